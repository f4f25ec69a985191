//! Secondary space management: expires migrated data sets, gives up old copies, moves data sets on
//! to level 2 and clouds, and frees the space that dead copies take.

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::config::{Config, CycleKind, VolumeRole};
use arcd_parmlib::request::{Recycle, RecycleMode, Tapes};
use arcd_storage::Id;
use arcd_storage::container::Purpose;
use arcd_storage::medium::Placement;
use arcd_storage::pace::Pace;
use jiff::civil::Date;

use super::{activity, exits_allow, level_name, level_on};
use crate::archive::assessment::Assessor;
use crate::archive::directories::Directories;
use crate::archive::ledger::{Container, Migration, State, Tier, View};
use crate::archive::markers;
use crate::archive::media::contents::{self, Held};
use crate::archive::media::{self, Pool};
use crate::archive::mover::Relocation;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::policy::{Expiry, Stop};
use crate::foundation::report::Mention;
use crate::foundation::site::exits::Exit;
use crate::functions::migrated::Selected;
use crate::functions::{
    delete, expiry_checks, moves, recycle, remove_copies, remove_unreferenced, scratch,
};
use crate::primary::scope::Scope;
use crate::primary::{Primary, marker};
use crate::queue::Lane;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

const MOST_WAITING_MOVES: usize = 100_000;
/// A container with less dead data than this is not worth rewriting.
const LEAST_DEAD_BYTES: u64 = 64 << 10;

pub fn run(task: Task<'_>, date: Date) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    let cleans_up =
        config.settings.secondary_cleans_up() && config.runs_on(CycleKind::Cleanup, date);
    let pressed = level1_is_pressed(hsm, &config);
    for volume in hsm.volumes().primary.values() {
        let tend = || {
            volume.open()?;
            markers::follow(hsm, &Scope::whole(volume, false), task.caller());
            let assessor = Assessor::complete(hsm, &config, volume, None)?;
            if cleans_up {
                expiry_checks::watch_before_expiry(task, volume)?;
                expire(task, &assessor)?;
            }
            if config.settings.secondary_moves() {
                move_on(task, &assessor, pressed)
            } else {
                Ok(())
            }
        };
        tend().unwrap_or_else(|failure| task.job.fail(&[], volume.volser.as_str(), &failure));
    }
    if task.is_debugging() {
        return Ok(());
    }
    if cleans_up {
        task.check().and_then(|()| remove_copies::sweep(hsm)).and_then(|()| rewrite(task))?;
    }
    if config.settings.secondary_recycles() && Lane::Recycle.hold(&config).is_none() {
        recycle::run(task, &Recycle::new(Tapes::All, RecycleMode::Execute));
    }
    Ok(())
}

/// Whether a level 1 volume has reached its THRESHOLD, or the overflow volumes theirs. Only then do
/// data sets without a class move on.
pub fn level1_is_pressed(hsm: &Hsm, config: &Config) -> bool {
    let (volumes, mut overflows) = (hsm.volumes(), Vec::new());
    for (volser, added) in &config.volumes {
        let percent = || Some(volumes.owned.get(volser)?.space().ok()?.percent_used());
        match added.role {
            VolumeRole::Ml1 { overflow: true, .. } => overflows.extend(percent().map(usize::from)),
            VolumeRole::Ml1 { threshold: Some(threshold), .. } if percent() >= Some(threshold) => {
                return true;
            }
            _ => {}
        }
    }
    overflows.iter().sum::<usize>().checked_div(overflows.len())
        >= Some(config.settings.overflow_threshold().into())
}

pub fn migrated<'h>(
    hsm: &'h Hsm,
    volume: &Arc<Primary>,
) -> impl Iterator<Item = Result<(Name, Migration)>> + use<'h> {
    let all = hsm.ledger.scan::<Migration>(&Name::root(&volume.volser).tree_key()).named();
    let is_live =
        |migration: &Migration| migration.state == State::Migrated && migration.expired.is_none();
    all.filter(move |row| row.as_ref().map_or(true, |(_, migration)| is_live(migration)))
}

pub fn stop_of(container: &Container) -> Stop {
    match container.tier {
        Tier::Ml1 => Stop::Ml1,
        Tier::Ml2 => Stop::Ml2,
        Tier::Cloud | Tier::Backup | Tier::Dump => Stop::Cloud,
    }
}

fn expire(task: Task<'_>, assessor: &Assessor<'_>) -> Result<()> {
    let (hsm, today) = (task.hsm, assessor.today);
    let (mut all, mut due) = (0, 0);
    for row in migrated(hsm, &assessor.volume) {
        let (name, migration) = task.check().and(row)?;
        let assessed = assessor.migrated(&name, &migration)?;
        (all, due) = (all + 1, due + usize::from(assessed.schedule.expire <= today));
    }

    if due == 0
        || !expiry_checks::allows(
            task,
            due,
            all,
            &format!("data sets migrated from {}", assessor.volume.volser),
        )?
    {
        return Ok(());
    }
    let (mut directories, mut deleter) = (Directories::new(hsm), delete::Deleter::new(hsm));
    for row in migrated(hsm, &assessor.volume).take_while(|_| !task.must_stop()) {
        let Ok((name, migration)) = row else { break };
        let Ok(assessed) = assessor.migrated(&name, &migration) else { continue };
        let schedule = assessed.schedule;
        // A copy whose marker has been replaced or removed is left to DELETE.
        let is_marker = |found: &_| marker::of(found) == Some(migration.copy.id());
        let Some(marker) = (schedule.expire <= today)
            .then(|| directories.look_up(&name).ok()?.found.filter(is_marker))
            .flatten()
        else {
            continue;
        };
        let activity = activity(schedule.expiry.action(), None, &assessed, today);
        let saved = || {
            scratch::sound_backup(hsm, &name)
                .is_some_and(|version| version.copy.digest == migration.copy.digest)
        };
        if (!schedule.needs_backup || saved())
            && exits_allow(task, Exit::Deletion, &name, activity)
            && !task.only_logs(&name, activity)
        {
            let retired = schedule.expiry == Expiry::BackedUp;
            deleter.expire(
                task,
                Selected { name, migration, marker: Some(marker), mention: Mention::Quiet },
                activity,
                retired,
            );
        }
    }
    Ok(deleter.finish())
}

type Moves = BTreeMap<(Option<(Id, u64)>, Id, Pool), Vec<Held>>;

fn move_on(task: Task<'_>, assessor: &Assessor<'_>, pressed: bool) -> Result<()> {
    let (hsm, today, mut moves, mut waiting) = (task.hsm, assessor.today, Moves::new(), 0);
    for row in migrated(hsm, &assessor.volume) {
        let (name, migration) = task.check().and(row)?;
        let assessed = assessor.migrated(&name, &migration)?;
        let stop = assessed.schedule.stop_on(today);
        if stop == Stop::Ml1 || !(pressed || assessed.rules.is_managed()) {
            continue;
        }
        let Some(container) =
            hsm.ledger.get::<Container>(&migration.copy.container.0)?.filter(|c| stop_of(c) < stop)
        else {
            continue;
        };
        let level = level_on(&assessed, today);
        let activity = activity("MIGRATE", Some(level_name(&level)), &assessed, today);
        if !exits_allow(task, Exit::Move, &name, activity) || task.only_logs(&name, activity) {
            continue;
        }
        let pool = Pool::for_migration(hsm, assessor.book.config, Some(&level), &name);
        let held = Held {
            name,
            copy: migration.copy,
            valid: true,
            age_days: activity.age_days,
            is_newest_version: false,
        };
        moves
            .entry((media::tape_order(&container), container.header.container, pool))
            .or_default()
            .push(held);
        waiting += 1;
        if waiting % MOST_WAITING_MOVES == 0 {
            carry(task, std::mem::take(&mut moves));
        }
    }
    Ok(carry(task, moves))
}

fn carry(task: Task<'_>, moves: Moves) {
    let relocation = Relocation {
        archive: task.hsm,
        report: task.report(),
        pace: &Pace::new(None),
        reclaim: true,
    };
    for ((.., pool), mut held) in moves.into_iter().take_while(|_| !task.must_stop()) {
        held.sort_by_key(|held| held.copy.locator.ordinal);
        moves::carry(task, &relocation, &held, &pool, Mention::Quiet);
    }
    remove_unreferenced(task.hsm);
}

/// Writes anew the containers on disks and in clouds of which more than half is dead.
fn rewrite(task: Task<'_>) -> Result<()> {
    let hsm = task.hsm;
    let relocation =
        Relocation { archive: hsm, report: task.report(), pace: &Pace::new(None), reclaim: true };
    let mostly_dead = |container: &Container| {
        !matches!(container.placement, Placement::Tape { .. })
            && container.header.purpose != Purpose::Keys
            && container.references == container.valid
            && container.valid < container.members
            && container.length > 2 * container.valid_bytes + LEAST_DEAD_BYTES
            && container.member_bytes > 2 * container.valid_bytes
    };
    for id in moves::containers(hsm, |container| Ok(mostly_dead(container)))? {
        let Some(container) = task.check().and_then(|()| hsm.ledger.get::<Container>(&id.0))?
        else {
            continue;
        };
        let held = contents::contents(hsm, &container)?;
        let copies: Vec<_> = held.iter().map(|held| held.copy.clone()).collect();
        for (held, outcome) in
            held.iter().zip(relocation.run(&copies, &Pool::beside(hsm, &container)?))
        {
            outcome.unwrap_or_else(|failure| task.fail(&held.name, &failure));
        }
        remove_unreferenced(hsm);
    }
    Ok(())
}
