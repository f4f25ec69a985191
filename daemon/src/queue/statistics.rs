//! A record of each action, in files that are kept with the logs, and their sums by day and volume,
//! in the control data sets. Both are written about once a second, so a crash loses the last of them.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::messages::MessageId;
use arcd_parmlib::quote::printable;
use arcd_parmlib::recovery::Protection;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::{Automatic, Level, Migrate, Work};
use arcd_parmlib::settings::Daily;
use arcd_storage::clock::Moment;
use arcd_storage::disk;
use jiff::Timestamp;
use jiff::civil::Date;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::archive::ledger::{Sums, Tx, View};
use crate::foundation::failure::{Failure, Family, Result};
use crate::foundation::logs;
use crate::foundation::name::Name;
use crate::foundation::policy::Day;
use crate::foundation::rights::Caller;
use crate::queue::hsm::Hsm;
use crate::queue::job::{Task, function_of};

const FLUSH_BYTES: usize = 1 << 20;
pub const FILE_PREFIX: &str = "fsr-";

/// A function statistics record.
#[derive(Serialize, Deserialize)]
pub struct Event {
    pub time: Timestamp,
    pub action: Action,
    pub volume: String,
    /// Within the volume, with what is not printable escaped; or what a failed request named.
    pub path: String,
    /// Absent for automatic work.
    pub user: Option<String>,
    /// The program that asked, by opening a file in a mount.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<String>,
    pub request: u64,
    pub bytes: u64,
    pub stored_bytes: u64,
    pub age_days: u32,
    /// From the request to its start, and from there to this action.
    pub queued_ms: u64,
    pub process_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Fault>,
}

#[derive(Serialize, Deserialize)]
pub struct Fault {
    pub message: String,
    pub reason: u16,
    pub title: String,
    pub text: String,
}

impl Fault {
    fn of(family: Family, failure: &Failure) -> Self {
        let (rc, reason, title) = failure.cause.explain(family);
        let message = MessageId::of_failure(family as u8, rc).to_string();
        Self { message, reason, title: title.into(), text: printable(failure.text.as_bytes()) }
    }
}

#[derive(Default)]
struct Pending {
    lines: Vec<u8>,
    day: Day,
    sums: BTreeMap<(Action, String), Sums>,
}

#[derive(Default)]
pub struct Statistics {
    pending: Mutex<Pending>,
    /// Held while a batch is written, so that a reader finds all that came before.
    writing: Mutex<()>,
    since_start: Mutex<BTreeMap<Action, Sums>>,
}

impl std::ops::AddAssign for Sums {
    fn add_assign(&mut self, other: Self) {
        let Self { done, failed, automatic, bytes, stored_bytes, age_days, queued_ms, process_ms } =
            other;
        let pairs = [
            (&mut self.done, done),
            (&mut self.failed, failed),
            (&mut self.automatic, automatic),
            (&mut self.bytes, bytes),
            (&mut self.stored_bytes, stored_bytes),
            (&mut self.age_days, age_days),
            (&mut self.queued_ms, queued_ms),
            (&mut self.process_ms, process_ms),
        ];
        pairs.into_iter().for_each(|(sum, more)| *sum = sum.saturating_add(more));
    }
}

/// What a request's actions are, unless its function says more exactly.
fn usual_action(work: &Work) -> Action {
    match (function_of(work).0, work) {
        (_, Work::Migrate(Migrate { level: Some(Level::Ml2 | Level::Cloud(_)), .. })) => {
            Action::MigrateToLevel2
        }
        (
            _,
            Work::Move(_) | Work::Automatic(Automatic::Window { function: Daily::Secondary, .. }),
        ) => Action::MigrateOnward,
        (_, Work::Protect(Protection::RecoverVolume(_))) => Action::Restore,
        (_, Work::Protect(Protection::BackupControl(_))) => Action::ControlBackup,
        (_, Work::Automatic(Automatic::Window { function: Daily::Backup, volume: None, .. })) => {
            Action::Other
        }
        ("MIGRATE", _) => Action::MigrateToLevel1,
        ("RECALL", _) => Action::RecallFromLevel1,
        ("DELETE", _) => Action::DeleteMigrated,
        ("SCRATCH", _) => Action::DeletePrimary,
        ("BACKDS" | "BACKVOL", _) => Action::Backup,
        ("RECOVER", _) => Action::Recover,
        ("RECYCLE", _) => Action::RecycleLevel2,
        ("BDELETE", _) => Action::DeleteVersion,
        ("EXPIREBV", _) => Action::ExpireVersion,
        ("DUMP", _) => Action::Dump,
        ("ABACKUP", _) => Action::AggregateBackup,
        ("ARECOVER", _) => Action::AggregateRecover,
        ("FRBACKUP", _) => Action::PoolBackup,
        ("FRRECOV", _) => Action::PoolRecover,
        ("FRDELETE", _) => Action::PoolDelete,
        ("TAPECOPY", _) => Action::CopyTape,
        ("TAPEREPL", _) => Action::ReplaceTape,
        ("UPLOAD", _) => Action::Upload,
        ("DOWNLOAD", _) => Action::Download,
        _ => Action::Other,
    }
}

impl Task<'_> {
    /// The same task, for which what is done or fails next counts as `action`.
    #[must_use]
    pub fn counting(self, action: Action, age_days: u32) -> Self {
        Self { action: Some((action, age_days)), ..self }
    }

    /// Records an action, by its sizes, or a failure.
    pub fn record(self, volume: &str, path: &[u8], outcome: Result<(u64, u64), &Failure>) {
        let (job, now) = (self.job, self.hsm.now());
        let (action, age_days) = self.action.unwrap_or_else(|| (usual_action(&job.work), 0));
        if action == Action::Other && outcome.is_ok() {
            return;
        }
        let (started, (bytes, stored_bytes)) =
            (Moment(job.started.load(Relaxed)), outcome.unwrap_or_default());
        let milliseconds =
            |from: Moment, to: Moment| u64::try_from((to.0 - from.0) / 1_000_000).unwrap_or(0);
        let error = outcome.err().map(|failure| Fault::of(function_of(&job.work).1, failure));
        let user = (!matches!(job.work, Work::Automatic(_))).then(|| job.caller.login.clone());
        let (queued_ms, process_ms) =
            (milliseconds(job.submitted, started), milliseconds(started, now));
        let time = Timestamp::from_millisecond(now.0 / 1_000_000).unwrap_or_default();
        let event = Event {
            time,
            action,
            volume: volume.into(),
            path: printable(path),
            user,
            program: job.caller.program.clone(),
            request: job.number,
            bytes,
            stored_bytes,
            age_days,
            queued_ms,
            process_ms,
            error,
        };
        self.hsm.statistics.add(self.hsm, self.hsm.day(now), event);
    }
}

fn key_of(day: Day, action: Action, volume: &str) -> Vec<u8> {
    [day.to_string().as_bytes(), &[0, action as u8], volume.as_bytes()].concat()
}

/// The sums of one kind of action, on one day and volume.
pub struct RollUp {
    pub day: Day,
    pub action: Action,
    pub volume: String,
    pub sums: Sums,
}

impl Statistics {
    fn add(&self, hsm: &Hsm, day: Day, event: Event) {
        let Event { action, bytes, stored_bytes, queued_ms, process_ms, .. } = event;
        let (failed, automatic) = (event.error.is_some().into(), event.user.is_none().into());
        let sums = Sums {
            done: 1 - failed,
            failed,
            automatic,
            bytes,
            stored_bytes,
            age_days: event.age_days.into(),
            queued_ms,
            process_ms,
        };
        *self.since_start.lock().entry(action).or_default() += sums;
        let is_due = |pending: &Pending| pending.day != day || pending.lines.len() >= FLUSH_BYTES;
        if is_due(&self.pending.lock()) {
            self.flush(hsm);
        }
        let mut pending = self.pending.lock();
        let _ = serde_json::to_writer(&mut pending.lines, &event);
        pending.lines.push(b'\n');
        pending.day = day;
        *pending.sums.entry((action, event.volume)).or_default() += sums;
    }

    /// Records a recall that a program has not got.
    pub fn refused(&self, hsm: &Hsm, caller: &Caller, name: &Name, why: &Failure) {
        let event = Event {
            time: Timestamp::from_millisecond(hsm.now().0 / 1_000_000).unwrap_or_default(),
            action: Action::RecallFromLevel1,
            volume: name.volser.to_string(),
            path: printable(&name.path),
            user: Some(caller.login.clone()),
            program: caller.program.clone(),
            request: 0,
            bytes: 0,
            stored_bytes: 0,
            age_days: 0,
            queued_ms: 0,
            process_ms: 0,
            error: Some(Fault::of(Family::Recall, why)),
        };
        self.add(hsm, hsm.day(hsm.now()), event);
    }

    /// Counts a start or a stop of the daemon.
    pub fn mark(&self, hsm: &Hsm, action: Action) {
        self.flush(hsm);
        let mut pending = self.pending.lock();
        pending.day = hsm.day(hsm.now());
        pending.sums.entry((action, String::new())).or_default().done += 1;
    }

    pub fn since_start(&self) -> BTreeMap<Action, Sums> {
        self.since_start.lock().clone()
    }

    /// Writes what is pending. Statistics never stop a function, so a failure is only logged.
    pub fn flush(&self, hsm: &Hsm) {
        let (_writing, mut pending) = (self.writing.lock(), self.pending.lock());
        let (day, lines, sums) =
            (pending.day, std::mem::take(&mut pending.lines), std::mem::take(&mut pending.sums));
        drop(pending);
        // Each run has a file of its own, so that a torn end hides nothing that follows.
        let path = hsm.site.home().join(format!("log/{FILE_PREFIX}{day}-{}.jsonl.zst", hsm.run));
        let append = || logs::open_private(&path)?.write_all(&zstd::bulk::compress(&lines, 1)?);
        let written = if lines.is_empty() { Ok(()) } else { append().map_err(Failure::from) };
        let add = |tx: &mut Tx<'_>| {
            for ((action, volume), more) in &sums {
                let key = key_of(day, *action, volume);
                let mut sum: Sums = tx.get(&key)?.unwrap_or_default();
                sum += *more;
                tx.put(&key, &sum);
            }
            Ok(())
        };
        if let Err(failure) =
            written.and(if sums.is_empty() { Ok(()) } else { hsm.ledger.update(add) })
        {
            tracing::warn!("some statistics are lost: {failure}");
        }
    }
}

/// The sums of these days, by day and then by action.
pub fn roll_ups(hsm: &Hsm, days: &RangeInclusive<Day>) -> Result<Vec<RollUp>> {
    hsm.statistics.flush(hsm);
    let parse = |key: &[u8], sums| {
        let (date, rest) = key.split_at(key.iter().position(|&byte| byte == 0)?);
        let day = std::str::from_utf8(date).ok()?.parse::<Date>().ok()?.into();
        Some(RollUp {
            day,
            action: Action::of_number(*rest.get(1)?)?,
            volume: String::from_utf8_lossy(rest.get(2..)?).into(),
            sums,
        })
    };
    let rows = hsm
        .ledger
        .scan::<Sums>(&[])
        .after(days.start().to_string().as_bytes())
        .map(|row| row.map(|(key, sums)| parse(&key, sums)));
    rows.filter_map(Result::transpose)
        .take_while(|row| row.as_ref().map_or(true, |row| days.contains(&row.day)))
        .collect()
}

pub fn forget(hsm: &Hsm, roll_ups: &[RollUp]) -> Result<()> {
    hsm.ledger.update(|tx| {
        Ok(roll_ups
            .iter()
            .for_each(|old| tx.remove::<Sums>(&key_of(old.day, old.action, &old.volume))))
    })
}

/// Gives `each` the events of these days on every host, by day and run, for as long as it returns true. Only lines
/// that hold `hint` are parsed.
pub fn events(
    hsm: &Hsm,
    days: &RangeInclusive<Day>,
    hint: &str,
    mut each: impl FnMut(Event) -> bool,
) -> Result<()> {
    hsm.statistics.flush(hsm);
    let day_of = |path: &PathBuf| {
        Some(Day::from(
            path.file_name()?
                .to_str()?
                .strip_prefix(FILE_PREFIX)?
                .get(..10)?
                .parse::<Date>()
                .ok()?,
        ))
    };
    let mut paths = Vec::new();
    for directory in hsm.site.log_directories()? {
        paths.extend(disk::list_directory(&directory)?);
    }
    paths.retain(|path| day_of(path).is_some_and(|day| days.contains(&day)));
    paths.sort_by(|a, b| a.file_name().cmp(&b.file_name()));
    for decoder in
        paths.iter().filter_map(|path| File::open(path).and_then(zstd::Decoder::new).ok())
    {
        let lines = BufReader::new(decoder)
            .lines()
            .map_while(Result::ok)
            .filter(|line| line.contains(hint));
        if !lines.filter_map(|line| serde_json::from_str(&line).ok()).all(&mut each) {
            break;
        }
    }
    Ok(())
}

/// A data set's volume and path, as its records have them.
pub type Place = (String, String);

/// The data sets that have been recalled more than so often in the last days, most often first.
pub fn thrashing(hsm: &Hsm, times: u32, days: u32) -> Result<Vec<(Place, u32)>> {
    /// Past this many names, those that have been recalled only once so far are forgotten.
    const MOST_NAMES: usize = 1_000_000;
    let (today, mut counts) = (hsm.day(hsm.now()), HashMap::<Place, u32>::new());
    events(hsm, &(today.before(days.saturating_sub(1))..=today), "recall_from", |event| {
        if counts.len() >= MOST_NAMES {
            let least = counts.values().copied().min();
            counts.retain(|_, count| Some(*count) > least);
        }
        if event.action.is_recall() && event.error.is_none() {
            *counts.entry((event.volume, event.path)).or_default() += 1;
        }
        true
    })?;
    let mut often: Vec<_> = counts.into_iter().filter(|(_, count)| *count > times).collect();
    often.sort_by(|a, b| (b.1, &a.0).cmp(&(a.1, &b.0)));
    Ok(often)
}
