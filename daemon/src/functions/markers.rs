//! Matches markers with their records: markers that were moved, copied, forged or removed.

use std::collections::BTreeSet;

use arcd_proto::v1::{MigrationState, Severity};

use super::settle;
use crate::failure::{Cause, Failure, Result};
use crate::hsm::{Directories, Hsm, Place};
use crate::job::{Mention, Task};
use crate::ledger::Intent;
use crate::ledger::{Migration, State, StoredCopy, View};
use crate::name::{CopyId, Name};
use crate::primary::dir;
use crate::primary::marker;
use crate::primary::walk::{Found, Step, Walk};
use crate::rights::{Caller, READ};
use crate::scope::{Reach, Scope};
use arcd_storage::Id;

/// A migration copy that a request has selected.
pub struct Selected {
    /// The name that it is recorded under.
    pub name: Name,
    pub migration: Migration,
    /// The marker by which it was found, which may be a second one under another name.
    pub marker: Option<Found>,
    pub mention: Mention,
}

/// Whether a marker is one that arcd made, or a copy of it by its owner or root: nobody else can
/// make a link that belongs to the file's owner.
pub fn is_genuine(marker: &Found, copy: &StoredCopy) -> bool {
    marker.status.uid == copy.permissions.uid
}

/// Whether `caller` may read a copy whose name lies in or below the directory of `place`.
pub fn may_read(caller: &Caller, copy: &StoredCopy, place: &Place) -> bool {
    // The directories as they were matter if they may since have been replaced by open ones.
    let marked = |found: &Found| is_genuine(found, copy) && marker::of(found) == Some(copy.id());
    caller.may(READ, &copy.permissions)
        && caller.may_pass(&place.dir.guards)
        && (caller.uid == copy.permissions.uid
            || caller.may_pass(&copy.guards)
            || place.found.as_ref().is_some_and(marked))
}

/// Whether a second marker counts: whether whoever made it could have read the data anyway.
pub fn is_entitled(hsm: &Hsm, marker: &Found, home: &Name, copy: &StoredCopy) -> bool {
    is_genuine(marker, copy) || {
        let maker = Caller::of_user(marker.status.uid, marker.status.gid).authorised(&hsm.config());
        Directories::new(hsm).look_up(home).is_ok_and(|place| may_read(&maker, copy, &place))
    }
}

pub fn not_entitled() -> Failure {
    Cause::Denied.because(
        "it is a marker of a file that its owner may not read; if its owner was changed, \
             change it back with chown -h, and recall it first",
    )
}

/// The owners of the markers that are not where their copy is recorded.
pub fn strays(hsm: &Hsm) -> BTreeSet<(CopyId, u32)> {
    let (daemon, mut strays) = (Caller::daemon(), BTreeSet::new());
    for volume in hsm.volumes().primary.values() {
        for step in Walk::new(&Scope::whole(volume, false), &daemon).links_only() {
            let Step::DataSet(found) = step else { continue };
            let elsewhere =
                |id: &CopyId| matches!(hsm.ledger.migration(&found.name, *id), Ok(None));
            strays.extend(marker::of(&found).filter(elsewhere).map(|id| (id, found.status.uid)));
        }
    }
    strays
}

/// The record of a marker, and the name that it is under. A marker that has been moved takes its
/// record along first.
pub fn record_of(hsm: &Hsm, marker: &Found, id: CopyId) -> Result<(Name, Migration)> {
    if let Some(migration) = hsm.ledger.migration(&marker.name, id)? {
        return Ok((marker.name.clone(), migration));
    }
    let unknown =
        "it is a marker of a copy that this site does not have: deleted, or another site's";
    let (home, migration) =
        hsm.ledger.migration_by_id(id)?.ok_or_else(|| Cause::NoCopy.because(unknown))?;
    // An offline volume may still hold the first marker (invariant 4).
    let left = match Directories::new(hsm).look_up(&home) {
        Ok(Place { found, .. }) if found.as_ref().and_then(marker::of) != Some(id) => {
            Some(found.is_none())
        }
        _ => None,
    };
    match left.filter(|_| migration.state == State::Migrated && is_genuine(marker, &migration.copy))
    {
        Some(vacant) => Ok(move_record(hsm, id, marker, vacant)?.unwrap_or((home, migration))),
        None => Ok((home, migration)),
    }
}

/// Like [`record_of`], unless the marker is a forgery.
pub fn entitled_record(hsm: &Hsm, marker: &Found, id: CopyId) -> Result<(Name, Migration)> {
    let (home, migration) = record_of(hsm, marker, id)?;
    if is_entitled(hsm, marker, &home, &migration.copy) {
        Ok((home, migration))
    } else {
        Err(not_entitled())
    }
}

/// Makes `marker` the one marker of a migrated copy.
pub fn move_record(
    hsm: &Hsm,
    id: CopyId,
    marker: &Found,
    with_backups: bool,
) -> Result<Option<(Name, Migration)>> {
    hsm.ledger.update(|tx| {
        let Some((home, old)) = tx.migration_by_id(id)? else { return Ok(None) };
        let mut new = old.clone();
        new.copy.guards.clone_from(&marker.dir.guards);
        new.unclaimed = None;
        new.renamed = (home != marker.name).then(|| hsm.now()).or(old.renamed);
        if old.state != State::Migrated {
            (new.state, new.since) = (State::Migrated, old.copy.copied);
        }
        tx.remove_migration(&home, &old)?;
        tx.add_migration(&marker.name, &new)?;
        if with_backups {
            tx.rename(&home, &marker.name)?;
        }
        hsm.dsn_of(&marker.name).map_or(Ok(()), |dsn| tx.catalog(&dsn, &marker.name.volser))?;
        Ok(Some((marker.name.clone(), new)))
    })
}

/// Lets the markers in a scope that have been moved there take their records along.
pub fn follow(hsm: &Hsm, scope: &Scope, caller: &Caller) {
    for step in Walk::new(scope, caller).links_only() {
        if let Step::DataSet(found) = step {
            // One that cannot be matched is reported by the functions that need its copy.
            let _ = marker::of(&found).map(|id| record_of(hsm, &found, id));
        }
    }
}

/// Removes the marker of a copy from a name, if it is there.
pub fn remove_at(hsm: &Hsm, name: &Name, id: CopyId) -> Result<()> {
    let found = Directories::new(hsm).look_up(name)?.found;
    found.map_or(Ok(()), |found| remove(hsm, &[(&found, id)]).into_iter().collect())
}

/// Removes markers durably, and gives the outcome for each.
pub fn remove(hsm: &Hsm, markers: &[(&Found, CopyId)]) -> Vec<Result<()>> {
    let dirs = || markers.iter().map(|(found, _)| &found.dir);
    let intent = Id::generate();
    let noted = hsm.ledger.commit(|tx| Ok(tx.put(&intent.0, &settle::filling(hsm, dirs()))));
    let remove = |(index, &(found, id)): (usize, &(&Found, CopyId))| {
        noted.clone()?;
        let hidden = marker::hidden_fill(intent, index, Some(id));
        marker::remove(&*hsm.disk, &found.dir, found.leaf(), id, &hidden)
    };
    let removed: Vec<_> = markers.iter().enumerate().map(remove).collect();
    let mut synced = dir::sync(&*hsm.disk, dirs(), false);
    if removed.iter().all(Result::is_ok) {
        synced = synced.and_then(|()| hsm.ledger.update(|tx| Ok(tx.remove::<Intent>(&intent.0))));
    }
    removed.into_iter().map(|removed| removed.and(synced.clone())).collect()
}

/// The state of a record, given what is at its name.
pub fn state_of(migration: &Migration, place: Option<&Place>) -> MigrationState {
    match (migration.state, place.map(|place| &place.found)) {
        (State::Recalled | State::Discarded, _) => MigrationState::Recalled,

        (_, Some(Some(found))) if marker::of(found) == Some(migration.copy.id()) => {
            MigrationState::Migrated
        }
        _ if migration.unclaimed.is_some() => MigrationState::Unclaimed,
        (_, None) => MigrationState::Offline,
        (_, Some(None)) => MigrationState::Missing,
        (_, Some(Some(_))) => MigrationState::Superseded,
    }
}

pub fn not_migrated() -> Failure {
    Cause::Already.because("it is on its primary volume")
}

/// Which copies RECALL and DELETE take besides those with a marker.
#[derive(Clone, Copy)]
pub struct Choice<'a> {
    pub copy: Option<&'a str>,
    /// The states, other than migrated, that a mask or tree takes.
    pub also: &'a [MigrationState],
    /// Whether a tree that has gone altogether takes its missing data sets without being asked.
    pub whole_if_gone: bool,
}

/// Gives `take` each migration copy that a scope means. `resident` is told of a data set that is
/// named by itself and has none.
pub fn select(
    task: Task<'_>,
    scope: &Scope,
    choice: Choice<'_>,
    take: &mut dyn FnMut(Selected),
    resident: &dyn Fn(&Name),
) {
    let (mut is_tree, mut gone) = (false, None);
    for step in Walk::new(scope, task.caller()).links_only().take_while(|_| !task.must_stop()) {
        match step {
            Step::Directory(..) => is_tree = true,
            Step::DataSet(found) => match marker::of(&found) {
                Some(id)
                    if choice
                        .copy
                        .is_none_or(|wanted| wanted.eq_ignore_ascii_case(&id.to_string())) =>
                {
                    let mention = scope.mention(&found.name);
                    match record_of(task.hsm, &found, id) {
                        Ok((name, migration)) => {
                            take(Selected { name, migration, marker: Some(found), mention });
                        }
                        Err(failure) => task.fail(&found.name, &failure),
                    }
                    if !is_tree {
                        return;
                    }
                }
                _ => {}
            },
            Step::MountPoint(name, why) | Step::Failed(name, why) if name == scope.name => {
                if why.cause != Cause::NotFound {
                    return task.fail(&name, &why);
                }
                gone = Some(why);
            }
            Step::MountPoint(name, why) => task.mount_point(&name, scope.mention(&name), &why),
            Step::Failed(name, failure) => task.fail(&name, &failure),
        }
    }
    if task.job.cut_short.load(std::sync::atomic::Ordering::Relaxed) {
        return;
    }
    let mut unmarked = || {
        if !is_tree && let Some(migration) = by_name(task.hsm, &scope.name, choice.copy)? {
            take(Selected {
                name: scope.name.clone(),
                migration,
                marker: None,
                mention: Mention::Named,
            });
            return Ok(());
        }
        let all = [MigrationState::Missing];
        let also = if choice.whole_if_gone && gone.is_some() { &all[..] } else { choice.also };
        let seen = if matches!(scope.reach, Reach::One) {
            0
        } else {
            without_markers(task, scope, choice.copy, also, take)?
        };
        match gone.take() {
            Some(why) if seen == 0 => Err(why),
            None if !is_tree => Ok(resident(&scope.name)),
            _ => Ok(()),
        }
    };
    if let Err(failure) = unmarked() {
        task.fail(&scope.name, &failure);
    }
}

/// The copy of a name that has no marker: the one asked for, or else the newest still migrated.
fn by_name(hsm: &Hsm, name: &Name, wanted: Option<&str>) -> Result<Option<Migration>> {
    let mut all = hsm.ledger.migrations(name)?;
    let Some(wanted) = wanted else {
        all.retain(|migration| migration.state == State::Migrated && migration.unclaimed.is_none());
        return Ok(all.pop());
    };
    all.retain(|m| {
        m.state != State::Discarded && wanted.eq_ignore_ascii_case(&m.copy.id().to_string())
    });
    all.pop()
        .map(Some)
        .ok_or_else(|| Cause::NoCopy.because("it has no copy with that id; see LIST"))
}

/// Takes the copies of a tree that are in one of the states `also`, and tells of missing ones that
/// it leaves. Returns how many it took or told of.
fn without_markers(
    task: Task<'_>,
    scope: &Scope,
    wanted: Option<&str>,
    also: &[MigrationState],
    take: &mut dyn FnMut(Selected),
) -> Result<u64> {
    let (mut directories, mut taken, mut left) = (Directories::new(task.hsm), 0, 0);
    for row in task.hsm.ledger.scan::<Migration>(&scope.key_prefix()).named() {
        let (name, migration) = row?;
        let other =
            wanted.is_some_and(|id| !id.eq_ignore_ascii_case(&migration.copy.id().to_string()));
        if migration.state != State::Migrated || other || !scope.covers(&name) {
            continue;
        }
        task.check()?;
        let Ok(place) = directories.look_up(&name) else { continue };
        let state = state_of(&migration, Some(&place));
        if state == MigrationState::Migrated || !may_read(task.caller(), &migration.copy, &place) {
            continue;
        }
        if also.contains(&state) {
            taken += 1;
            take(Selected { mention: scope.mention(&name), name, migration, marker: None });
        } else {
            left += u64::from(state == MigrationState::Missing);
        }
    }
    if left > 0 {
        task.say(&scope.name, Severity::Note, "ARC9012I", |name| {
            format!("{left} migrated data set(s) of {name} have lost their marker; add MISSING to include them")
        });
    }
    Ok(taken + left)
}
