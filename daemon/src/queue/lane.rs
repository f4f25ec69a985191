//! The kinds of work, each with its own hold and limit of tasks.

use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::config::{Config, Function};
use arcd_parmlib::recovery::{BackupPool, PoolAction, Protection};
use arcd_parmlib::request::{Automatic, Work};
use arcd_parmlib::settings::{Daily, TaskKind};

use crate::foundation::failure::{Cause, Failure};
use crate::queue::job::Job;

/// For the lanes that have no setting.
const OTHER_TASKS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Recall,
    Recover,
    Migrate,
    DataSetBackup,
    VolumeBackup,
    TapeRecall,
    TapeRecover,
    TapeBackup,
    Recycle,
    TapeCopy,
    TapeReplace,
    SpaceManagement,
    Interval,
    AutoBackup,
    ExpireVersions,
    Exchange,
    Dump,
    AutoDump,
    VolumeRecover,
    ControlBackup,
    AggregateBackup,
    AggregateRecover,
    PoolBackup,
    PoolDump,
    PoolRecover,
    PoolDataSetRecover,
    PoolTapeRecover,
    Audit,
    Replicate,
    Scrub,
    /// Requests that wait for data in an archive class, and then read them.
    Thaw,
    /// Work that changes only the control data sets.
    Records,
}

/// Why a request may not run though its lane may, if its aggregate is held.
pub fn aggregate_hold(job: &Job, config: &Config) -> Option<Failure> {
    let (function, name) = match &job.work {
        Work::Protect(Protection::BackupAggregate(request)) => {
            (Function::AggregateBackup, &request.name)
        }
        Work::Protect(Protection::RecoverAggregate(request)) => {
            (Function::AggregateRecover, &request.name)
        }
        _ => return None,
    };
    let is_held = config.held_aggregates.contains(&(function, name.clone()));
    is_held.then(|| {
        Cause::Held.because(format!("{function} is held for {name}; use NOWAIT, or RELEASE it"))
    })
}

impl Lane {
    pub fn daily(function: Daily) -> Self {
        match function {
            Daily::Backup => Self::AutoBackup,
            Daily::Secondary | Daily::Primary => Self::SpaceManagement,
            Daily::Dump => Self::AutoDump,
            Daily::Audit => Self::Audit,
        }
    }

    fn protecting(work: &Protection) -> Self {
        match work {
            Protection::Dump(_) => Self::Dump,
            Protection::RecoverVolume(_) => Self::VolumeRecover,
            Protection::BackupControl(_) => Self::ControlBackup,
            Protection::BackupAggregate(_) => Self::AggregateBackup,
            Protection::RecoverAggregate(_) => Self::AggregateRecover,
            Protection::ExpireAggregates { .. } => Self::ExpireVersions,
            Protection::BackupPool(BackupPool { action: PoolAction::Dump(_), .. }) => {
                Self::PoolDump
            }
            Protection::BackupPool(_) => Self::PoolBackup,
            Protection::RecoverPool(request) if !request.copies.disk => Self::PoolTapeRecover,
            Protection::RecoverPool(request) if request.selection.targets.is_empty() => {
                Self::PoolRecover
            }
            Protection::RecoverPool(_) => Self::PoolDataSetRecover,
            Protection::DeletePool(_) => Self::Records,
            Protection::Audit(_) => Self::Audit,
        }
    }

    pub fn of(job: &Job) -> Self {
        if job.memory.is_thawing.load(Relaxed) {
            Self::Thaw
        } else {
            Self::doing(&job.work, job.on_tape.load(Relaxed))
        }
    }

    pub fn doing(work: &Work, on_tape: bool) -> Self {
        match *work {
            Work::Recall(_) if on_tape => Self::TapeRecall,
            Work::Recover(_) | Work::RecoverSnapshot(..) if on_tape => Self::TapeRecover,
            Work::Backup(_) | Work::BackupTrees(..) if on_tape => Self::TapeBackup,
            Work::Recycle(_) | Work::Reencrypt { .. } => Self::Recycle,
            Work::Replicate(_) => Self::Replicate,
            Work::Scrub { .. } => Self::Scrub,
            Work::ResumeAudit(_) => Self::Audit,
            Work::Exchange(_) => Self::Exchange,
            Work::Protect(ref work) => Self::protecting(work),
            Work::CopyTapes(_) => Self::TapeCopy,
            Work::ReplaceTapes(_) => Self::TapeReplace,
            Work::Recall(_) | Work::Delete(_) | Work::Scratch { .. } => Self::Recall,
            Work::ExpireVersions(_) | Work::ExpireSnapshots(_) => Self::ExpireVersions,
            Work::Automatic(Automatic::Scheduled { .. }) => Self::AutoBackup,
            Work::Automatic(Automatic::Window { function, .. }) => Self::daily(function),
            Work::Automatic(Automatic::Relief { .. }) => Self::Interval,
            Work::Recover(_) | Work::RecoverSnapshot(..) => Self::Recover,
            Work::Migrate(_) | Work::Move(_) | Work::Manage(_) | Work::Relocate(..) => {
                Self::Migrate
            }
            Work::Backup(_) | Work::BackupTrees(..) => Self::DataSetBackup,
            Work::BackupVolumes(_) | Work::BackupVolumeTrees(..) => Self::VolumeBackup,
            Work::DeleteVersions(_) | Work::Alter(_) | Work::RotateKey { .. } => Self::Records,
        }
    }

    fn controls(self) -> Option<(Function, TaskKind)> {
        Some(match self {
            Self::Recall | Self::Thaw => (Function::Recall, TaskKind::Recall),
            Self::Recover => (Function::Recover, TaskKind::Recover),
            Self::Migrate => (Function::Migration, TaskKind::Migrate),
            Self::DataSetBackup => (Function::DiskBackup, TaskKind::DataSetBackup),
            Self::TapeRecall => (Function::TapeRecall, TaskKind::TapeRecall),
            Self::TapeRecover => (Function::TapeRecover, TaskKind::TapeRecover),
            Self::TapeBackup => (Function::TapeBackup, TaskKind::TapeBackup),
            Self::Recycle => (Function::Recycle, TaskKind::Recycle),
            Self::TapeCopy => (Function::TapeCopy, TaskKind::Recycle),
            Self::TapeReplace => (Function::TapeReplace, TaskKind::Recycle),
            Self::VolumeBackup => (Function::Backup, TaskKind::VolumeBackup),
            Self::SpaceManagement => (Function::AutoMigration, TaskKind::Migrate),
            Self::Interval => (Function::AutoMigration, TaskKind::Interval),
            Self::AutoBackup => (Function::AutoBackup, TaskKind::VolumeBackup),
            Self::ExpireVersions => (Function::ExpireVersions, TaskKind::VolumeBackup),
            Self::Dump => (Function::Dump, TaskKind::Dump),
            Self::AutoDump => (Function::AutoDump, TaskKind::Dump),
            Self::VolumeRecover => (Function::Recover, TaskKind::VolumeRecover),
            Self::AggregateBackup => (Function::AggregateBackup, TaskKind::Aggregate),
            Self::AggregateRecover => (Function::AggregateRecover, TaskKind::Aggregate),
            Self::PoolBackup => (Function::PoolBackup, TaskKind::PoolBackup),
            Self::PoolDump => (Function::PoolDump, TaskKind::Dump),
            Self::PoolRecover => (Function::PoolRecover, TaskKind::PoolRecover),
            Self::PoolDataSetRecover => (Function::PoolDataSetRecover, TaskKind::Recover),
            Self::PoolTapeRecover => (Function::PoolTapeRecover, TaskKind::VolumeRecover),
            Self::Audit | Self::Scrub => (Function::Audit, TaskKind::One),
            Self::Records | Self::Replicate | Self::Exchange | Self::ControlBackup => return None,
        })
    }

    pub fn function(self) -> Option<Function> {
        self.controls().map(|(function, _)| function)
    }

    /// A limit of 0 forbids a device; the request must still run, to be told so.
    pub(super) fn limit(self, config: &Config) -> usize {
        self.controls().map_or(OTHER_TASKS, |(_, kind)| config.settings.tasks(kind).max(1))
    }

    /// Why nothing in this lane may run, if that is so.
    pub fn hold(self, config: &Config) -> Option<Failure> {
        let text = if config.settings.emergency() && self != Self::ControlBackup {
            "SETSYS EMERGENCY is in force; use NOWAIT, or SETSYS NOEMERGENCY".to_owned()
        } else {
            let held = config.holder(self.function()?)?;
            format!("{held} is held; use NOWAIT, or RELEASE {held}")
        };
        Some(Cause::Held.because(text))
    }
}
