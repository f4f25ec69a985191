//! Does one piece of the work that the scheduler has queued.

use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::messages;
use arcd_parmlib::names::{AbsPath, Volser};
use arcd_parmlib::recovery::Audit;
use arcd_parmlib::request::{Automatic, BackupVolumes, ExpireVersions};
use arcd_parmlib::settings::Daily;

use super::space::{primary, secondary};
use super::{audit, backup, disaster_recovery, expire};
use crate::archive::ledger::{ScheduledRun, Tree};
use crate::foundation::failure::Result;
use crate::foundation::policy::Day;
use crate::functions::windows;
use crate::queue::Lane;
use crate::queue::job::{Interruption, Task};

pub fn run(task: Task<'_>, work: &Automatic) {
    let (hsm, fail) = (task.hsm, |failure| task.job.fail_whole(&failure));
    if let Automatic::Scheduled { path, date } = work {
        return scheduled(task, path, (*date).into()).unwrap_or_else(fail);
    }
    // Whichever host has a task for it first does it.
    let Some(_claim) = hsm.locks.try_acquire(&windows::claim(work)) else { return };
    let (function, date, volume) = match work {
        Automatic::Scheduled { .. } => return,
        Automatic::Relief { volume, from_percent } => {
            task.job.memory.has_run.store(true, Relaxed);
            return primary::automatic(task, volume, Some(*from_percent)).unwrap_or_else(fail);
        }
        Automatic::Window { function, date, volume } => (*function, *date, volume.as_ref()),
    };
    // It may have waited for a task until its window closed, or another host had done it.
    let is_due = |now: windows::Progress| {
        now.opening.date == date && now.opening.may_continue && now.left.contains(&volume.cloned())
    };
    if !windows::progress(hsm, &hsm.config(), function).is_ok_and(|now| now.is_some_and(is_due)) {
        return;
    }
    task.job.memory.has_run.store(true, Relaxed);
    part(task, function, volume, date).unwrap_or_else(fail);
    if goes_on_later(task) {
        return;
    }
    windows::record_run(hsm, function, volume, date.into()).unwrap_or_else(fail);
    if windows::progress(hsm, &hsm.config(), function)
        .is_ok_and(|now| now.is_some_and(|now| now.left.is_empty()))
    {
        let id = [
            messages::AUTO_BACKUP_ENDED,
            messages::SECONDARY_ENDED,
            messages::PRIMARY_ENDED,
            messages::AUTO_DUMP_ENDED,
            messages::AUDIT_ENDED,
        ][function as usize];
        task.report().info(id, format!("{} ENDED", function.name()));
    }
}

fn goes_on_later(task: Task<'_>) -> bool {
    task.job.cut_short.load(Relaxed) && *task.job.interruption.lock() != Some(Interruption::Cancel)
}

/// Backs up a directory as SCHEDULE says, and then applies the rule of its snapshots.
fn scheduled(task: Task<'_>, path: &AbsPath, day: Day) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    let Some(_claim) = hsm.locks.try_acquire(&(windows::SCHEDULED, path.as_path())) else {
        return Ok(());
    };
    // It may have been deleted meanwhile, or another host may have done it.
    let is_done = windows::scheduled_run(hsm, path.as_path())?.is_some_and(|last| last.day == day);
    let Some(schedule) = config.schedules.get(path.as_path()).filter(|_| !is_done) else {
        return Ok(());
    };
    task.job.memory.has_run.store(true, Relaxed);
    if config.settings.backup_enabled() {
        backup::scheduled(task, path, schedule);
    } else {
        task.job.fail_whole(&super::backup_is_off());
    }
    if goes_on_later(task) {
        return Ok(());
    }
    let made = task.job.memory.snapshots.lock().clone();
    let is_own = |tree: &Tree| tree.owner.is_none() && made.iter().any(|own| own.root == tree.root);
    if Lane::ExpireVersions.hold(&config).is_none() {
        super::snapshots::expiry::by_rules(task, true, is_own)
            .unwrap_or_else(|failure| task.job.fail_whole(&failure));
    }
    let is_cancelled = task.job.cut_short.load(Relaxed);
    let run = ScheduledRun {
        day,
        code: Some(if is_cancelled { arcd_proto::code::FAILED } else { task.report().code() }),
    };
    hsm.ledger.commit(|tx| Ok(tx.put(path.as_path().as_os_str().as_encoded_bytes(), &run)))
}

fn part(
    task: Task<'_>,
    function: Daily,
    volume: Option<&Volser>,
    date: jiff::civil::Date,
) -> Result<()> {
    match (function, volume) {
        (Daily::Primary, Some(volser)) => {
            primary::automatic(task, volser, None)?;
            if task.hsm.config().settings.monitors_space() {
                let space = crate::archive::assessment::space(task.hsm.volumes().primary(volser)?)?;
                task.report().info(
                    messages::VOLUME_SPACE,
                    format!("VOLUME {volser} IS {}% FREE", 100 - space.percent_used()),
                );
            }
            Ok(())
        }
        (Daily::Backup, Some(volser)) => Ok(backup::volumes(
            task,
            &BackupVolumes { volumes: vec![volser.clone()], ..BackupVolumes::default() },
            &arcd_parmlib::request::TreeOptions::default(),
        )),
        (Daily::Backup, None) => {
            let config = task.hsm.config();
            let expired = match Lane::ExpireVersions.hold(&config) {
                _ if !config.settings.expires_versions_daily() => Ok(()),
                Some(held) => Err(held),
                None => expire::run(
                    task,
                    &ExpireVersions { execute: true, ..ExpireVersions::default() },
                ),
            };
            if config.tape_switch.is_some_and(|switch| switch.after_backup) && !task.is_debugging()
            {
                super::tapes::switch(task.hsm)?;
            }
            task.check().and_then(|()| disaster_recovery::control::automatic(task)).and(expired)
        }
        (Daily::Dump, Some(volser)) => disaster_recovery::dump::automatic(task, volser, date),
        (Daily::Dump, None) => disaster_recovery::dump::expire(task, |_| true),
        (Daily::Audit, _) => {
            audit::run(task, &Audit::everything(true, task.hsm.config().settings.audit_fixes()))
        }
        (Daily::Secondary | Daily::Primary, _) => secondary::run(task, date),
    }
}
