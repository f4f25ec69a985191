//! Finds the migration copies that a request means, and removes their markers.

use arcd_parmlib::messages;
use arcd_proto::v1::{MigrationState, Severity};
use arcd_storage::Id;

use crate::archive::Archive;
use crate::archive::directories::Directories;
use crate::archive::ledger::{Intent, Migration, State};
use crate::archive::markers::{may_read, record_of, state_of};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{CopyId, Name};
use crate::foundation::report::Mention;
use crate::primary::scope::{Reach, Scope};
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{dir, marker};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// A migration copy that a request has selected.
pub struct Selected {
    /// The name that it is recorded under.
    pub name: Name,
    pub migration: Migration,
    /// The marker by which it was found, which may be a second one under another name.
    pub marker: Option<Found>,
    pub mention: Mention,
}

/// Removes the marker of a copy from a name, if it is there.
pub fn remove_at(archive: &Archive, name: &Name, id: CopyId) -> Result<()> {
    let found = Directories::new(archive).look_up(name)?.found;
    found.map_or(Ok(()), |found| remove(archive, &[(&found, id)]).into_iter().collect())
}

/// Removes markers durably, and gives the outcome for each.
pub fn remove(archive: &Archive, markers: &[(&Found, CopyId)]) -> Vec<Result<()>> {
    let dirs = || markers.iter().map(|(found, _)| &found.dir);
    let intent = Id::generate();
    let noted = archive.ledger.commit(|tx| Ok(tx.put(&intent.0, &archive.filling(dirs()))));
    let remove = |(index, &(found, id)): (usize, &(&Found, CopyId))| {
        noted.clone()?;
        let hidden = marker::hidden_fill(intent, index, Some(id));
        marker::remove(&*archive.disk, &found.dir, found.leaf(), id, &hidden)
    };
    let removed: Vec<_> = markers.iter().enumerate().map(remove).collect();
    let mut synced = dir::sync(&*archive.disk, dirs(), false);
    if removed.iter().all(Result::is_ok) {
        synced =
            synced.and_then(|()| archive.ledger.update(|tx| Ok(tx.remove::<Intent>(&intent.0))));
    }
    removed.into_iter().map(|removed| removed.and(synced.clone())).collect()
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
        if !is_tree
            && let Some(migration) = by_name(task.hsm, &scope.name, choice.copy, gone.is_some())?
        {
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
/// One that has expired counts only while the name `is_vacant`.
fn by_name(
    hsm: &Hsm,
    name: &Name,
    wanted: Option<&str>,
    is_vacant: bool,
) -> Result<Option<Migration>> {
    let mut all = hsm.ledger.migrations(name)?;
    let Some(wanted) = wanted else {
        all.retain(|migration| {
            migration.is_current() || (is_vacant && migration.expired.is_some())
        });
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
        if also.contains(&state) && (state != MigrationState::Expired || place.found.is_none()) {
            taken += 1;
            take(Selected { mention: scope.mention(&name), name, migration, marker: None });
        } else {
            left += u64::from(state == MigrationState::Missing);
        }
    }
    if left > 0 {
        task.say(&scope.name, Severity::Note, messages::MARKERS_MISSING, |name| {
            format!("{left} migrated data set(s) of {name} have lost their marker; add MISSING to include them")
        });
    }
    Ok(taken + left)
}
