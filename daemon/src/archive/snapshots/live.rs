//! Walks a directory as it is now, beside a snapshot of it.

use arcd_parmlib::sms::CommandBackup;
use arcd_storage::container::{self, FileKind, Xattr};

use super::Sight;
use super::compare::{Change, Difference};
use crate::archive::assessment::{Assessor, Measure};
use crate::archive::ledger::{Gap, Item, Listed, SavedFile, View};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::{self, Name};
use crate::foundation::rights::READ;
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::sieve::Sieve;
use crate::primary::source::{Options, Source};
use crate::primary::walk::{Found, Step, Walk};

/// What is known of one name.
pub enum Meeting {
    /// Only the snapshot has it.
    Then(Listed),
    /// Only the directory has it, and a backup like the snapshot's would take it.
    Now(Found),
    Both(Listed, Found),
    /// It is there, and the snapshot says nothing of it or of what is below it.
    Spared,
    /// It cannot be read, and nothing is known of what is below it.
    Unread(Failure),
}

/// Gives `each` every name of `scope` that the snapshot has or that `place` has, in the order of a
/// walk. `place` is the scope itself, or a directory that stands for it.
pub fn walk(
    sight: &Sight<'_>,
    scope: &Scope,
    place: &Scope,
    mut each: impl FnMut(&Name, Meeting) -> Result<()>,
) -> Result<()> {
    let (archive, config) = (sight.archive, sight.archive.config());
    let sieve = Sieve::of_snapshot(
        &archive.volumes(),
        &scope.volume,
        &sight.snapshot.root,
        sight.reader.sieve()?,
    )?;
    let assessor = Assessor::new(archive, &config, &scope.volume);
    let is_unwanted = |name: &Name, found: &Found| {
        let measure = Measure {
            files: 1,
            size: found.status.size,
            allocated: 0,
            touched: archive.now(),
            owner: found.status.uid,
        };
        let class = || assessor.assess(name, measure, None).rules.class.clone();
        !scope.covers(name)
            || found.status.kind.is_none()
            || sieve.leaves_out(name, Some(found))
            || (!found.status.is(FileKind::Directory)
                && matches!(class(), own if own.command_backup == CommandBackup::None || !own.auto_backup))
    };
    let mut then = sight.visit(&scope.name)?;
    let (mut next, mut now) = (then.next().transpose()?, Walk::new(place, sight.caller));
    while let Some(step) = now.next() {
        let name =
            scope.name.child(name::below(&step.name().path, &place.name.path).unwrap_or_default());
        if matches!(&step, Step::Failed(_, why) if why.cause == Cause::NotFound) {
            continue;
        }
        let key = name.key();
        while let Some((passed, entry)) = next.take_if(|(own, _)| *own != name && own.key() < key) {
            if scope.covers(&passed) {
                each(&passed, Meeting::Then(entry))?;
            }
            next = then.next().transpose()?;
        }
        let entry = next.take_if(|(own, _)| *own == name).map(|(_, entry)| entry);
        let had_entry = entry.is_some();
        let meeting = match (step, entry) {
            (Step::MountPoint(..), _) => Meeting::Spared,
            (_, Some(entry)) if entry.saved().is_none() || !scope.covers(&name) => Meeting::Spared,
            (Step::Failed(..), None) if sieve.leaves_out(&name, None) => Meeting::Spared,
            (Step::Failed(_, why), _) => Meeting::Unread(why),
            (Step::DataSet(found) | Step::Directory(found, _), Some(entry)) => {
                Meeting::Both(entry, found)
            }
            // The snapshot may have something there that the caller may not see.
            (Step::DataSet(found) | Step::Directory(found, _), None) => {
                let is_unseen = !sight.caller.is_admin()
                    && sight
                        .reader
                        .get(&name)?
                        .is_some_and(|own| own.item != Item::Gap(Gap::Vanished));
                if is_unseen || is_unwanted(&name, &found) {
                    Meeting::Spared
                } else {
                    Meeting::Now(found)
                }
            }
        };
        if matches!(meeting, Meeting::Spared | Meeting::Unread(_)) {
            now.skip_below(&name::join(
                &place.name.path,
                name::below(&name.path, &scope.name.path).unwrap_or_default(),
            ));
            if had_entry {
                then.skip_below();
            }
        }
        if had_entry {
            next = then.next().transpose()?;
        }
        // A listing may break off in the middle of a directory.
        while matches!(meeting, Meeting::Unread(_))
            && next.as_ref().is_some_and(|(own, _)| name.contains(own))
        {
            next = then.next().transpose()?;
        }
        each(&name, meeting)?;
    }
    next.map(Ok).into_iter().chain(then).try_for_each(|row| {
        row.and_then(
            |(name, entry)| {
                if scope.covers(&name) { each(&name, Meeting::Then(entry)) } else { Ok(()) }
            },
        )
    })
}

/// Whether what a walk has found is a directory of a tree.
pub fn is_directory(place: &Scope, found: &Found) -> bool {
    found.status.is(FileKind::Directory)
        && (!place.volume.holds_data_sets || found.name.path.is_empty())
}

/// Whether a file is as a snapshot has it. Its data are read only if nothing else tells.
fn is_unchanged(
    sight: &Sight<'_>,
    scope: &Scope,
    name: &Name,
    then: &SavedFile,
    found: &Found,
) -> Result<bool> {
    let (ledger, is_directory) = (&sight.archive.ledger, is_directory(scope, found));
    if let Some((_, migration)) =
        marker::of(found).map(|id| ledger.migration_by_id(id)).transpose()?.flatten()
    {
        return Ok(then.is_like(&SavedFile::of(&migration.copy, false)));
    }
    let is_unit = found.status.is(FileKind::Directory) && !is_directory;
    let newest = ledger
        .backup_set(name)?
        .newest
        .filter(|newest| !is_unit && newest.stamp == Some(found.status.stamp()));
    if let Some(newest) = newest {
        return Ok(then.is_like(&SavedFile::of(&newest.copy, is_directory)));
    }
    if !found.status.is(then.kind) || (!is_directory && found.status.modified != then.modified) {
        return Ok(false);
    }
    let source = Source::open_at(
        &found.dir,
        found.leaf(),
        &found.status,
        Options { members: is_unit, leased: false },
    )?;
    let whole = &source.entries[0];
    let is_plain = whole.kind == FileKind::Regular
        && whole.xattrs.iter().all(|own| own.name == Xattr::SECURITY_LABEL);
    let shape = (!is_plain).then(|| container::shape(&source.entries));
    Ok(whole.permissions == then.permissions
        && (is_directory || SavedFile::content_of(&source.digest()?.0, shape) == then.content))
}

/// Gives `each` the differences from a snapshot to the files as they are, or why a name cannot be read.
pub fn compare(
    sight: &Sight<'_>,
    scope: &Scope,
    mut each: impl FnMut(Result<Difference, (Name, Failure)>) -> Result<()>,
) -> Result<()> {
    let may_read = |found: &Found| {
        let acl = || found.dir.handle(found.leaf()).acl().ok().flatten();
        let copy = || {
            sight
                .archive
                .ledger
                .migration_by_id(marker::of(found)?)
                .ok()?
                .map(|(_, own)| own.copy.permissions)
        };
        sight.caller.is_admin()
            || sight.caller.may(READ, &copy().unwrap_or_else(|| found.status.permissions(acl())))
    };
    walk(sight, scope, scope, |name, meeting| {
        let of = |change, found: &Found| Difference {
            name: name.clone(),
            change,
            is_directory: is_directory(scope, found),
            size: found.status.size,
        };
        let outcome = match meeting {
            Meeting::Then(Listed { item: Item::Saved(then), .. }) => Ok(Difference {
                name: name.clone(),
                change: Change::Removed,
                is_directory: then.is_directory,
                size: then.size,
            }),
            Meeting::Now(found) if may_read(&found) => Ok(of(Change::Added, &found)),
            Meeting::Both(Listed { item: Item::Saved(then), .. }, found) if may_read(&found) => {
                match is_unchanged(sight, scope, name, &then, &found) {
                    Ok(true) => return Ok(()),
                    Ok(false) => Ok(of(Change::Modified, &found)),
                    Err(why) => Err((name.clone(), why)),
                }
            }
            Meeting::Unread(why) if sight.caller.is_admin() || why.cause != Cause::Denied => {
                Err((name.clone(), why))
            }
            _ => return Ok(()),
        };
        each(outcome)
    })
}
