//! A request that has been accepted for the queue.

mod memory;
mod task;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32};

use arcd_parmlib::messages::{self, MessageId};
use arcd_parmlib::names::Target;
use arcd_parmlib::quote;
use arcd_parmlib::recovery::{
    BackupAggregate, BackupPool, PoolAction, Protection, RecoverAggregate, Stage,
};
use arcd_parmlib::request::{
    Automatic, CopyTapes, Exchange, ExpireVersions, Level, Manage, Move, MoveSource, Recycle,
    RecycleMode, ReplaceTapes, Tapes, Work,
};
use arcd_parmlib::settings::Daily;
use arcd_proto::v1::Severity;
use arcd_storage::clock::Moment;
use parking_lot::Mutex;

use crate::foundation::failure::{Cause, Failure, Family};
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::foundation::sizes::size_text;

pub use self::memory::Memory;
pub use self::task::Task;

const INTERRUPTED: &str = "the request was interrupted";

/// Why a running request is to end after the data set in hand. A later reason outranks an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interruption {
    /// It waits for data in an archive class.
    Thaw,
    /// A more urgent request needs its task.
    Yield,
    /// It needs a tape, and so a task of those that may read one.
    NeedsTape,
    Hold,
    Stop,
    Cancel,
}

pub struct Job {
    pub number: u64,
    pub caller: Caller,
    pub work: Work,
    /// Whether the caller waits. If not, the request is stored until it ends.
    pub waited_for: bool,
    /// Whether it has a record, which goes when it ends.
    pub is_stored: AtomicBool,
    /// Set once that record is on the common queue.
    pub is_placed: AtomicBool,
    pub submitted: Moment,
    pub report: Arc<Report>,
    /// Whether an earlier attempt may have done part of the work.
    pub resumed: AtomicBool,
    pub interruption: Mutex<Option<Interruption>>,
    /// Whether the function saw the interruption, and so left work undone.
    pub cut_short: AtomicBool,
    /// Whether it belongs in the lane for tape.
    pub on_tape: AtomicBool,
    /// The first of the names that have failed, and in which attempt, so that a later one is silent.
    pub failed: Mutex<HashMap<Vec<u8>, u32>>,
    pub attempt: AtomicU32,
    /// When it last got a task.
    pub started: AtomicI64,
    /// The failures that are of no one data set, until they have their statistics records.
    pub unrecorded: Mutex<Vec<(String, Failure)>>,
    pub memory: Memory,
}

/// The name of a function in messages, and the family of those that explain its failures.
pub fn function_of(work: &Work) -> (&'static str, Family) {
    match work {
        Work::Protect(Protection::Dump(_))
        | Work::Automatic(Automatic::Window { function: Daily::Dump, .. }) => {
            ("DUMP", Family::Backup)
        }
        Work::ResumeAudit(_)
        | Work::Protect(Protection::Audit(_))
        | Work::Automatic(Automatic::Window { function: Daily::Audit, .. }) => {
            ("AUDIT", Family::Recall)
        }
        Work::Protect(Protection::BackupAggregate(_)) => ("ABACKUP", Family::Backup),
        Work::Protect(Protection::RecoverAggregate(_)) => ("ARECOVER", Family::Recall),
        Work::Protect(Protection::BackupPool(_)) => ("FRBACKUP", Family::Backup),
        Work::Protect(Protection::RecoverPool(_)) => ("FRRECOV", Family::Recall),
        Work::Protect(Protection::DeletePool(_)) => ("FRDELETE", Family::Backup),
        Work::Recall(_) => ("RECALL", Family::Recall),
        Work::Delete(_) => ("DELETE", Family::Recall),
        Work::Recover(_)
        | Work::RecoverSnapshot(..)
        | Work::Protect(Protection::RecoverVolume(_)) => ("RECOVER", Family::Recall),
        Work::Backup(_) | Work::BackupTrees(..) | Work::Automatic(Automatic::Scheduled { .. }) => {
            ("BACKDS", Family::Backup)
        }
        Work::BackupVolumes(_)
        | Work::BackupVolumeTrees(..)
        | Work::Protect(Protection::BackupControl(_))
        | Work::Automatic(Automatic::Window { function: Daily::Backup, volume: Some(_), .. }) => {
            ("BACKVOL", Family::Backup)
        }
        Work::DeleteVersions(_) => ("BDELETE", Family::Backup),
        Work::Scratch { .. } => ("SCRATCH", Family::Recall),
        Work::ExpireSnapshots(_)
        | Work::ExpireVersions(_)
        | Work::Protect(Protection::ExpireAggregates { .. })
        | Work::Automatic(Automatic::Window { function: Daily::Backup, volume: None, .. }) => {
            ("EXPIREBV", Family::Backup)
        }

        Work::Alter(_) => ("ALTERDS", Family::Backup),
        Work::Relocate(..)
        | Work::Migrate(_)
        | Work::Manage(_)
        | Work::Automatic(_)
        | Work::Move(Move { from: MoveSource::Level(Level::Ml1 | Level::Ml2), .. }) => {
            ("MIGRATE", Family::Migration)
        }
        Work::Move(_) => ("FREEVOL", Family::Migration),
        Work::Recycle(_) => ("RECYCLE", Family::Recall),
        Work::CopyTapes(_) => ("TAPECOPY", Family::Recall),
        Work::ReplaceTapes(_) => ("TAPEREPL", Family::Recall),
        Work::RotateKey { .. } | Work::Reencrypt { .. } => ("ROTATE", Family::Recall),
        Work::Replicate(_) => ("REPLICATE", Family::Recall),
        Work::Scrub { .. } => ("SCRUB", Family::Recall),
        Work::Exchange(Exchange { retrieve: None, .. }) => ("UPLOAD", Family::Recall),
        Work::Exchange(_) => ("DOWNLOAD", Family::Recall),
    }
}

impl Job {
    pub fn function(&self) -> &'static str {
        function_of(&self.work).0
    }

    pub fn targets(&self) -> &[Target] {
        self.work.selection().map_or(&[], |selection| &selection.targets)
    }

    /// Whether it may cover any number of data sets.
    pub fn is_bulk(&self) -> bool {
        let is_mask = |target: &Target| matches!(target, Target::Mask(_));
        self.work
            .selection()
            .is_none_or(|s| s.recurse || s.targets.is_empty() || s.targets.iter().any(is_mask))
    }

    /// Whether it is what DEBUG stops and the activity log records.
    pub fn is_volume_level(&self) -> bool {
        matches!(
            self.work,
            Work::Automatic(_)
                | Work::Manage(_)
                | Work::BackupVolumes(_)
                | Work::ExpireVersions(_)
                | Work::BackupVolumeTrees(..)
                | Work::ExpireSnapshots(_)
                | Work::Move(_)
                | Work::Protect(Protection::Dump(_))
        )
    }

    /// What it names, for messages.
    pub fn subject(&self) -> String {
        match (&self.work, self.targets()) {
            (
                Work::Automatic(
                    Automatic::Window { volume: Some(volser), .. }
                    | Automatic::Relief { volume: volser, .. },
                ),
                _,
            ) => volser.to_string(),
            (
                Work::BackupVolumes(arcd_parmlib::request::BackupVolumes { volumes, .. })
                | Work::BackupVolumeTrees(arcd_parmlib::request::BackupVolumes { volumes, .. }, _)
                | Work::Manage(Manage { volumes, .. }),
                _,
            ) if !volumes.is_empty() => {
                volumes.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
            }
            (Work::Move(Move { from, .. }), _) => match from {
                MoveSource::Level(Level::Ml1) => "ML1".into(),
                MoveSource::Level(Level::Ml2) => "ML2".into(),
                MoveSource::Level(Level::Cloud(name)) => name.to_string(),
                MoveSource::MigrationVolume(volser) | MoveSource::BackupVolume(volser) => {
                    volser.to_string()
                }
            },
            (
                Work::Recycle(Recycle { tapes, .. })
                | Work::CopyTapes(CopyTapes { tapes, .. })
                | Work::ReplaceTapes(ReplaceTapes { tapes, .. }),
                _,
            ) => match tapes {
                Tapes::All => "ALL".into(),
                Tapes::Ml2 => "ML2".into(),
                Tapes::Backup(_) => "BACKUP".into(),
                Tapes::Named(volsers) => {
                    volsers.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
                }
            },
            (Work::Protect(work), []) => work.subject(),
            (Work::Automatic(Automatic::Scheduled { path, .. }), _) => path.to_string(),
            (Work::Replicate(arcd_parmlib::request::Replicate { name: Some(name), .. }), _) => {
                name.to_string()
            }
            (Work::RotateKey { from, .. } | Work::Reencrypt { from, .. }, _) => from.to_string(),
            (Work::Exchange(Exchange { cloud, .. }), _) => cloud.to_string(),
            (_, []) => "*".into(),
            (_, [only]) => only.to_string(),
            (_, [first, rest @ ..]) => format!("{first} AND {} MORE", rest.len()),
        }
    }

    pub fn interrupt(&self, reason: Interruption) {
        let mut interruption = self.interruption.lock();
        *interruption = (*interruption).max(Some(reason));
    }

    /// Reports that the function failed for `label`, and why.
    pub fn fail(&self, label: &[u8], shown: &str, failure: &Failure) {
        const MOST_UNRECORDED: usize = 1000;
        if self.report_failure(label, shown, failure) {
            let mut unrecorded = self.unrecorded.lock();
            unrecorded.truncate(MOST_UNRECORDED);
            unrecorded.push((shown.into(), failure.clone()));
        }
    }

    /// Returns false if it has been reported before, or is only an interruption.
    fn report_failure(&self, label: &[u8], shown: &str, failure: &Failure) -> bool {
        const MOST_REMEMBERED: usize = 10_000;
        if crate::archive::media::cold::is_thawing(failure) {
            self.memory.needs_thaw.store(true, Relaxed);
            return false;
        }
        let (attempt, mut failed) = (self.attempt.load(Relaxed), self.failed.lock());
        if failed.get(label).is_some_and(|&first| first < attempt)
            || (failure.cause == Cause::Held && failure.text == INTERRUPTED)
        {
            return false;
        }
        if !label.is_empty() && failed.len() < MOST_REMEMBERED {
            failed.insert(label.to_vec(), attempt);
        }
        drop(failed);
        let (function, family) = function_of(&self.work);
        let (rc, reason, _) = failure.cause.explain(family);
        self.report.count_failed(failure.cause);
        let text = format!("{shown} {function} FAILED, RC={rc:04}, REAS={reason:04}");
        self.report.about(label, Severity::Error, messages::FAILED, text);
        self.explain(label, Severity::Error, failure, "");
        true
    }

    pub fn fail_whole(&self, failure: &Failure) {
        self.fail(&[], &self.subject(), failure);
    }

    fn explain(&self, label: &[u8], severity: Severity, failure: &Failure, subject: &str) {
        let family = function_of(&self.work).1;
        let (rc, _, title) = failure.cause.explain(family);
        let why = quote::printable(failure.text.as_bytes());
        self.report.about(
            label,
            severity,
            MessageId::of_failure(family as u8, rc),
            format!("{subject}{title}: {why}"),
        );
    }

    /// Gives the totals of a request that has run to its end.
    pub fn summarise(&self) {
        let totals = self.report.totals();
        let only_shows = matches!(
            self.work,
            Work::Move(Move { display: true, .. })
                | Work::Scrub { .. }
                | Work::Replicate(arcd_parmlib::request::Replicate { display: true, .. })
                | Work::ExpireSnapshots(_)
                | Work::RecoverSnapshot(
                    _,
                    arcd_parmlib::request::FromSnapshot { display: true, .. }
                )
                | Work::Protect(
                    Protection::Audit(_)
                        | Protection::BackupControl(_)
                        | Protection::ExpireAggregates { .. }
                        | Protection::DeletePool(_)
                        | Protection::BackupPool(BackupPool { action: PoolAction::Prepare, .. })
                        | Protection::BackupAggregate(BackupAggregate { execute: false, .. })
                        | Protection::RecoverAggregate(RecoverAggregate {
                            stage: Stage::Prepare | Stage::Verify,
                            ..
                        })
                )
                | Work::ExpireVersions(ExpireVersions { execute: false, .. })
                | Work::Recycle(Recycle { mode: RecycleMode::Display | RecycleMode::Verify, .. })
        );
        let is_idle = matches!(self.work, Work::Automatic(_))
            && totals.done + totals.skipped + totals.failed == 0;
        if !self.is_bulk() || only_shows || is_idle {
            return;
        }
        let (function, subject) = (self.function(), self.subject());
        let sizes = match totals.stored_bytes {
            0 if totals.bytes == 0 => String::new(),
            0 => format!("; {}", size_text(totals.bytes)),
            stored => format!("; {} STORED AS {}", size_text(totals.bytes), size_text(stored)),
        };
        let (done, skipped, failed) = (totals.done, totals.skipped, totals.failed);
        self.report.info(
            messages::TOTALS,
            format!("{function}: {done} DONE, {skipped} SKIPPED, {failed} FAILED{sizes}"),
        );
        let only_masks = matches!(self.targets(), [Target::Mask(_), ..]);
        if only_masks && done + skipped + failed == 0 {
            self.report.warning(
                messages::NOTHING_DONE,
                format!("{subject}: no data set that {function} applies to matches"),
            );
        } else if failed == 0 && !only_masks {
            self.report.info(messages::ENDED, format!("{subject} {function} PROCESSING ENDED"));
        }
    }
}
