//! Starts the automatic functions. It only queues work, a volume to a request; what has been done
//! for which window is in the control data sets, so that a restart or a RELEASE goes on from there.

mod missed;
mod questions;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arcd_parmlib::config::Config;
use arcd_parmlib::messages::{self, MANY_VOLUMES_FULL};
use arcd_parmlib::names::{AbsPath, Target, Volser};
use arcd_parmlib::request::{Automatic, Backup, Selection, Work};
use arcd_parmlib::settings::{Daily, TaskKind};
use arcd_storage::dasd::Space;
use jiff::civil::Date;
use parking_lot::{Condvar, Mutex};

use crate::archive::hosts::Role;
use crate::archive::{assessment, expiry_hold};
use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::foundation::policy::{Day, Rulebook};
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::functions::windows::{self, INTERVAL, Progress, progress, record_run};
use crate::primary::Primary;
use crate::queue::Lane;

pub use self::missed::missed;

const TICK: Duration = Duration::from_secs(1);
/// Measuring a volume with a capacity of its own means walking it, so that rests this many times
/// as long as it took.
const REST_FACTOR: u32 = 10;

#[derive(Default)]
pub struct Scheduler {
    state: Mutex<State>,
    stopping: Mutex<bool>,
    woken: Condvar,
    pub questions: questions::Questions,
}

#[derive(Default)]
struct State {
    last_hour: Option<i64>,
    /// Whether each daily function had a window at the last look.
    has_window: BTreeMap<Daily, bool>,
    /// The date and minute of the day at the last look.
    last_minute: Option<(Date, u16)>,
    /// For each watched volume, its file system's free bytes when it was last found under its
    /// threshold, and when it may next be measured.
    measured: BTreeMap<Volser, (u64, Instant)>,
}

fn submit(daemon: &Arc<Daemon>, work: Automatic) -> Result<()> {
    // As a request with a waiting caller it is not stored, and a hold ends it.
    let report = Some(Arc::new(Report::to_log()));
    daemon.queue.submit(daemon, Caller::daemon(), Work::Automatic(work), report).map(drop)
}

impl Scheduler {
    pub fn run(&self, daemon: &Arc<Daemon>) {
        let mut last_failure = None;
        loop {
            let failure = self.tick(daemon).err().map(|failure| failure.text);
            failure
                .iter()
                .filter(|_| failure != last_failure)
                .for_each(|why| tracing::error!("automatic work cannot start: {why}"));
            last_failure = failure;
            daemon.statistics.flush(daemon);
            daemon.monitor.rules.tick(daemon);
            daemon.listings.forget_idle();
            let mut stopping = self.stopping.lock();
            self.woken.wait_while_for(&mut stopping, |stopping| !*stopping, TICK);
            if *stopping {
                return;
            }
        }
    }

    pub fn stop(&self) {
        *self.stopping.lock() = true;
        self.woken.notify_one();
    }

    /// Queues what is due.
    pub fn tick(&self, daemon: &Arc<Daemon>) -> Result<()> {
        let (mut state, config) = (self.state.lock(), daemon.config());
        if *self.stopping.lock() {
            return Ok(());
        }
        expiry_hold::watch_clock(daemon)?;
        for function in Daily::ALL {
            let has_window = config.settings.window(function).is_some();
            if state.has_window.get(&function) != Some(&has_window) {
                missed::note_window(daemon, &config, function)?;
                state.has_window.insert(function, has_window);
            }
            start_daily(daemon, &config, function)?;
        }
        start_scheduled(daemon, &config)?;
        start_scrub(daemon, &config)?;
        Self::retry_backups(daemon)?;
        switch_tapes(daemon, &config, &mut state)?;
        if Lane::Interval.hold(&config).is_some() || config.settings.tasks(TaskKind::Interval) == 0
        {
            return Ok(());
        }
        let (hour, busy) = (daemon.now().seconds().div_euclid(3600), daemon.queue.automatic());
        let mut new_hour = *state.last_hour.get_or_insert(hour) != hour;
        let is_wanted = || {
            daemon
                .volumes()
                .primary
                .keys()
                .any(|volser| Rulebook::new(&config, volser, None).interval_percent().is_some())
        };
        let answer = if new_hour && config.settings.asks_operator() && is_wanted() {
            self.questions.ask(INTERVAL, hour)
        } else {
            Some(true)
        };
        if answer.is_some() {
            state.last_hour = Some(hour);
            self.questions.withdraw(INTERVAL);
        }
        new_hour &= answer == Some(true);
        let mut on_demand = 0;
        for (volser, volume) in &daemon.volumes().primary {
            let book = Rulebook::new(&config, volser, None);
            let in_hand = busy.iter().any(|work| match work {
                Automatic::Window { function, volume, .. } => {
                    *function == Daily::Primary && volume.as_ref() == Some(volser)
                }
                Automatic::Relief { volume, .. } => volume == volser,
                Automatic::Scheduled { .. } => false,
            });
            let demanded = book
                .on_demand_percent()
                .filter(|&high| !in_hand && Self::has_crossed(daemon, &mut state, volume, high));
            on_demand += usize::from(demanded.is_some());
            if let Some(from_percent) =
                demanded.or(book.interval_percent().filter(|_| new_hour && !in_hand))
            {
                submit(daemon, Automatic::Relief { volume: volser.clone(), from_percent })?;
            }
        }
        let over = daemon.signals.unrelieved.lock().len();
        if on_demand > 0 && over >= config.settings.on_demand_notification_limit() {
            tracing::error!(
                "{MANY_VOLUMES_FULL} {over} VOLUME(S) ARE ELIGIBLE FOR ON-DEMAND MIGRATION"
            );
        }
        Ok(())
    }

    /// Whether a volume has reached its threshold, or has stayed there for a day.
    fn has_crossed(daemon: &Daemon, state: &mut State, volume: &Arc<Primary>, high: u8) -> bool {
        let (Ok(whole), start) = (Space::of_file_system(&volume.root), Instant::now()) else {
            return false;
        };
        let unchanged = |(free, next): &(u64, Instant)| {
            start < *next || (*free == whole.free_bytes && start < *next + TICK * 60)
        };
        if state.measured.get(&volume.volser).is_some_and(unchanged) {
            return false;
        }
        let is_over = assessment::space(volume).is_ok_and(|space| space.percent_used() >= high);
        state.measured.insert(
            volume.volser.clone(),
            (if is_over { 0 } else { whole.free_bytes }, start + start.elapsed() * REST_FACTOR),
        );
        let (now, mut unrelieved) = (daemon.now(), daemon.signals.unrelieved.lock());
        if !is_over {
            unrelieved.remove(&volume.volser);
        }
        let begins = is_over
            && unrelieved.get(&volume.volser).is_none_or(|&tried| now.days_since(tried) > 0);
        unrelieved.extend(begins.then(|| (volume.volser.clone(), now)));
        begins
    }

    fn retry_backups(daemon: &Arc<Daemon>) -> Result<()> {
        let now = daemon.now();
        let targets: Vec<_> = daemon
            .signals
            .retries
            .lock()
            .extract_if(.., |(due, _)| *due <= now)
            .map(|(_, path)| Target::Path(path))
            .collect();
        if targets.is_empty() {
            return Ok(());
        }
        let selection = Selection { targets, ..Selection::default() };
        let backup = Backup {
            selection,
            total: Some(false),
            target: None,
            retain_days: None,
            new_name: None,
        };
        daemon.queue.submit(daemon, Caller::daemon(), Work::Backup(backup), None).map(drop)
    }
}

/// Switches the backup tapes if their time of day has passed since the last look.
fn switch_tapes(daemon: &Daemon, config: &Config, state: &mut State) -> Result<()> {
    let Some(at) = config.tape_switch.and_then(|switch| switch.at) else { return Ok(()) };
    let local = daemon.local(daemon.now());
    let now = (
        local.date(),
        u16::from(local.hour().unsigned_abs()) * 60 + u16::from(local.minute().unsigned_abs()),
    );
    let due = if at <= now.1 { Ok(now.0) } else { now.0.yesterday() };
    let has_passed =
        state.last_minute.replace(now).is_some_and(|last| due.is_ok_and(|date| last < (date, at)));
    if has_passed { crate::functions::tapes::switch(daemon).map(drop) } else { Ok(()) }
}

/// Queues the backups of SCHEDULE whose time has come. One that was missed is made up for at once.
fn start_scheduled(daemon: &Arc<Daemon>, config: &Config) -> Result<()> {
    if config.schedules.is_empty() || Lane::AutoBackup.hold(config).is_some() {
        return Ok(());
    }
    let busy = daemon.queue.automatic();
    for (path, due) in config
        .schedules
        .iter()
        .filter_map(|(path, own)| Some((path, daemon.last_day_past(own.at?))))
    {
        let is_queued = busy.iter().any(
            |work| matches!(work, Automatic::Scheduled { path: own, .. } if own.as_path() == path),
        );
        // A run that is dated later than tomorrow comes from a wrong clock.
        let is_done = windows::scheduled_run(daemon, path)?
            .is_some_and(|last| (due..=due + 1).contains(&last.day));
        if let Ok(own) = AbsPath::new(path.as_os_str().as_encoded_bytes(), None)
            && !is_queued
            && !is_done
            && !daemon.locks.is_held_elsewhere(&(windows::SCHEDULED, path.as_path()))
        {
            submit(daemon, Automatic::Scheduled { path: own, date: due.date() })?;
        }
    }
    Ok(())
}

fn start_scrub(daemon: &Arc<Daemon>, config: &Config) -> Result<()> {
    let Some(due) = daemon
        .site
        .description
        .scrub
        .as_ref()
        .and_then(|scrub| Some(daemon.last_day_past(scrub.minute()?)))
    else {
        return Ok(());
    };
    let is_queued =
        daemon.queue.standings().iter().any(|(job, _)| matches!(job.work, Work::Scrub { .. }));
    let last = crate::archive::ledger::View::get::<crate::archive::ledger::ScrubState>(
        &daemon.ledger,
        &[],
    )?
    .and_then(|state| state.night);
    if is_queued
        || last == Some(due)
        || !daemon.has_role(Role::Primary)
        || Lane::Scrub.hold(config).is_some()
        || daemon.locks.is_held_elsewhere(&crate::functions::scrub::LOCK_NAME)
    {
        return Ok(());
    }
    daemon
        .queue
        .submit(
            daemon,
            Caller::daemon(),
            Work::Scrub { all: false },
            Some(Arc::new(Report::to_log())),
        )
        .map(drop)
}

fn start_daily(daemon: &Arc<Daemon>, config: &Config, function: Daily) -> Result<()> {
    // Secondary space management makes room on level 1 for primary.
    let in_the_way = |work: &Automatic| matches!(work, Automatic::Window { function: other, .. } if *other == function || matches!((*other, function), (Daily::Secondary, Daily::Primary)));
    if config.settings.window(function).is_none()
        || Lane::daily(function).hold(config).is_some()
        || daemon.queue.automatic().iter().any(in_the_way)
    {
        return Ok(());
    }
    let Some(Progress { opening, parts, mut left }) = progress(daemon, config, function)? else {
        return Ok(());
    };
    let begun = left.len() < parts;
    // The part that is about no volume comes after them all, and on the host that has its role.
    let role = if function == Daily::Secondary { Role::Ssm } else { Role::Primary };
    if left.len() > 1 || !daemon.has_role(role) {
        left.retain(Option::is_some);
    }
    left.retain(|volume| !daemon.locks.is_held_elsewhere(&(function.name(), volume)));
    if left.is_empty() || !opening.may_continue || !(begun || opening.may_begin) {
        return Ok(daemon.scheduler.questions.withdraw(function.name()));
    }
    let occasion = i64::from(Day::from(opening.date).since(Day::LONG_AGO));
    match if config.settings.asks_operator() && !begun {
        daemon.scheduler.questions.ask(function.name(), occasion)
    } else {
        Some(true)
    } {
        None => return Ok(()),
        Some(false) => {
            return left.iter().chain([&None]).try_for_each(|volume| {
                record_run(daemon, function, volume.as_ref(), opening.date.into())
            });
        }
        Some(true) => daemon.scheduler.questions.withdraw(function.name()),
    }
    if !begun {
        let id = [
            messages::AUTO_BACKUP_STARTING,
            messages::SECONDARY_STARTING,
            messages::PRIMARY_STARTING,
            messages::AUTO_DUMP_STARTING,
            messages::AUDIT_STARTING,
        ][function as usize];
        tracing::info!("{id} {} STARTING", function.name());
    }
    left.into_iter().try_for_each(|volume| {
        submit(daemon, Automatic::Window { function, date: opening.date, volume })
    })
}
