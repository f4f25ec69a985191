//! Does one piece of the work that the scheduler has queued.

use arcd_parmlib::messages;
use arcd_parmlib::names::Volser;
use arcd_parmlib::recovery::Audit;
use arcd_parmlib::request::{Automatic, BackupVolumes, ExpireVersions};
use arcd_parmlib::settings::Daily;

use super::space::{primary, secondary};
use super::{audit, backup, disaster_recovery, expire};
use crate::foundation::failure::Result;
use crate::functions::windows;
use crate::queue::Lane;
use crate::queue::job::{Interruption, Task};

pub fn run(task: Task<'_>, work: &Automatic) {
    let (hsm, fail) = (task.hsm, |failure| task.job.fail_whole(&failure));
    // Whichever host has a task for it first does it.
    let Some(_claim) = hsm.locks.try_acquire(&windows::claim(work)) else { return };
    let (function, date, volume) = match work {
        Automatic::Relief { volume, from_percent } => {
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
    part(task, function, volume, date).unwrap_or_else(fail);
    let unfinished = task.job.cut_short.load(std::sync::atomic::Ordering::Relaxed);
    if unfinished && *task.job.interruption.lock() != Some(Interruption::Cancel) {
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
