//! RECOVER with MIRROR: removes what a snapshot lacks.

use std::collections::HashSet;
use std::sync::Arc;

use arcd_parmlib::messages;
use arcd_parmlib::quote::quoted;
use arcd_proto::v1;
use arcd_storage::Context;

use crate::archive::destroy::files::Displaced;
use crate::archive::ledger::{DataSetRecord, State, View};
use crate::archive::ownership;
use crate::archive::snapshots::compare::Change;
use crate::archive::snapshots::live::{self, Meeting};
use crate::archive::snapshots::{Sight, dated};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::Acting;
use crate::functions::restore::{Root, Target};
use crate::functions::snapshots::change_row;
use crate::primary::dir::{self, Dir, Opener};
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::walk::Found;
use crate::queue::job::Task;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// Only lists what would go.
    Display,
    /// Removes what is a directory where the snapshot has none, and the other way round.
    Obstacles,
    Rest,
}

/// The directory that is made like the snapshot, as a scope. `None` if it does not exist.
fn place_of(task: Task<'_>, scope: &Scope, target: &Target) -> Result<Option<Scope>> {
    let (hsm, spot) = (task.hsm, target.directory_of(&scope.name)?);
    let root = match &spot.root {
        Root::Volume(volser) => {
            let volume = Arc::clone(hsm.volumes().primary(volser)?);
            ownership::check_own_volume(hsm, volser)?;
            return Ok(Some(Scope {
                name: Name { volser: volser.clone(), path: spot.path },
                ..Scope::whole(&volume, false)
            }));
        }
        Root::Directory(root) => root,
    };
    let (dir, exists) = Opener::new(Arc::clone(root)).nearest(&spot.path)?;
    if !exists {
        return Ok(None);
    }
    let (mut private, volumes) = (hsm.site.private_paths(), hsm.volumes());
    if hsm.site.keeps(&dir.path) || dir.path == hsm.site.root {
        return Err(Cause::NotEligible.because("its NEWDIR belongs to arcd itself"));
    }
    if let Some(volume) = crate::primary::scope::volume_of(&volumes, &dir.path) {
        ownership::check_own_volume(hsm, &volume.volser)?;
    }
    // A NEWDIR that is too high by mistake must cost no volume, nor the tree itself.
    private.extend(
        volumes
            .paths
            .values()
            .cloned()
            .chain([scope.volume.path_of(&scope.name)])
            .filter(|path| *path != dir.path),
    );
    let opened = Dir::open_root(&dir.path, true)?;
    if !opened.status.is_same_file(&dir.status) {
        return Err(Cause::Changed.because("its NEWDIR has just been replaced"));
    }
    Ok(Some(Scope::whole(&scope.volume.around(opened, false, &private), false)))
}

struct Remover<'a> {
    task: Task<'a>,
    place: Scope,
    acting: Acting<'a>,
    is_shown: bool,
    /// The directories that are to go, innermost last, each with whether something stays in it.
    open: Vec<(Name, Found, bool)>,
    /// The files with several names of which one has gone, which moves their change time.
    unlinked: HashSet<(u64, u64)>,
    count: u64,
}

/// Returns the number of names that have gone, or would.
pub fn run(
    task: Task<'_>,
    sight: &Sight<'_>,
    scope: &Scope,
    target: &Target,
    pass: Pass,
) -> Result<u64> {
    if sight.snapshot.is_doubted {
        let text = format!(
            "snapshot {} lacks a part of its record, so MIRROR cannot go by it",
            dated(task.hsm, sight.snapshot)
        );
        return Err(Cause::Damaged.because(text));
    }
    let Some(mut place) = place_of(task, scope, target)? else { return Ok(0) };
    if place.volume.has_stand_in() && scope.volume.holds_data_sets {
        Arc::make_mut(&mut place.volume).holds_data_sets = true;
    }
    let is_own = target.is_callers_choice() || !task.caller().is_admin();
    let acting = if is_own { Acting::as_caller(task.caller())? } else { Acting::Daemon };
    let (open, unlinked) = Default::default();
    let mut remover = Remover {
        task,
        place: place.clone(),
        acting,
        is_shown: pass == Pass::Display,
        open,
        unlinked,
        count: 0,
    };
    live::walk(sight, scope, &place, |name, meeting| {
        task.check()?;
        remover.close(Some(name));
        match meeting {
            Meeting::Now(found) if pass != Pass::Obstacles || !remover.open.is_empty() => {
                remover.meet(name, found);
            }
            Meeting::Both(entry, found)
                if entry
                    .saved()
                    .is_some_and(|own| own.is_directory != live::is_directory(&place, &found))
                    && *name != scope.name =>
            {
                remover.meet(name, found);
            }
            Meeting::Unread(why) => {
                remover.keep();
                (pass != Pass::Obstacles).then(|| task.fail(name, &why));
            }
            Meeting::Spared => remover.keep(),
            _ => {}
        }
        Ok(())
    })?;
    remover.close(None);
    if remover.count > 0 && pass != Pass::Display {
        dir::sync(&*task.hsm.disk, std::iter::once(&place.volume.open()?), true)?;
        task.hsm.ledger.sync()?;
    }
    Ok(remover.count)
}

impl Remover<'_> {
    fn keep(&mut self) {
        self.open.iter_mut().for_each(|(.., is_kept)| *is_kept = true);
    }

    /// Removes the directories that the walk has left.
    fn close(&mut self, next: Option<&Name>) {
        while let Some((name, found, is_kept)) =
            self.open.pop_if(|(own, ..)| next.is_none_or(|next| !own.contains(next)))
        {
            if !is_kept {
                self.take(&name, &found);
            }
        }
    }

    fn meet(&mut self, name: &Name, found: Found) {
        if live::is_directory(&self.place, &found) {
            self.open.push((name.clone(), found, false));
        } else {
            self.take(name, &found);
        }
    }

    fn take(&mut self, name: &Name, found: &Found) {
        let (task, path) = (
            self.task,
            self.place.volume.path_of(&found.name).into_os_string().into_encoded_bytes(),
        );
        let is_directory = live::is_directory(&self.place, found);
        match self
            .check(name, found)
            .and_then(|()| if self.is_shown { Ok(()) } else { self.remove(found, &path) })
        {
            Ok(()) => {
                self.count += 1;
                let change = v1::SnapshotChange {
                    path,
                    change: Change::Removed.name().into(),
                    is_directory,
                    size_bytes: found.status.size,
                };
                if self.is_shown {
                    task.report().row(change_row(&change, ""));
                } else {
                    tracing::info!(
                        "{} MIRROR HAS REMOVED {}",
                        messages::CHANGES,
                        quoted(&change.path)
                    );
                }
            }
            Err(why) => {
                self.keep();
                task.report().about(
                    &path,
                    v1::Severity::Warning,
                    messages::MIRROR_LEAVES,
                    format!("{} stays: {why}", quoted(&path)),
                );
            }
        }
    }

    /// Fails for what MIRROR must leave.
    fn check(&self, name: &Name, found: &Found) -> Result<()> {
        let (hsm, mut status) = (self.task.hsm, found.status);
        if let Some(id) = marker::of(found) {
            let has_backup = |(home, migration): (Name, crate::archive::ledger::Migration)| {
                let all =
                    hsm.ledger.backup_set(&home).and_then(|set| hsm.ledger.versions(&home, &set));
                all.is_ok_and(|all| all.iter().any(|own| own.copy.digest == migration.copy.digest))
            };
            if !hsm.ledger.migration_by_id(id)?.is_some_and(has_backup) {
                return Err(Cause::NotEligible
                    .because("it is migrated and has no backup; HDELETE removes it"));
            }
        }
        let expiry = hsm.ledger.get::<DataSetRecord>(&name.key())?.and_then(|record| record.expiry);
        if !self.place.volume.has_stand_in() && expiry > Some(hsm.day(hsm.now())) {
            return Err(Cause::NotEligible
                .because("its expiry date has not come; SCRATCH with PURGE removes it"));
        }
        if self.unlinked.contains(&(status.device, status.inode)) {
            status.changed = status.modified;
        }
        if !live::is_directory(&self.place, found)
            && self.task.predates(&found.dir, found.leaf(), &status)
        {
            return Err(Cause::Changed.because("it has been written since this request was made"));
        }
        Ok(())
    }

    fn remove(&mut self, found: &Found, path: &[u8]) -> Result<()> {
        let (hsm, dir, leaf) = (self.task.hsm, &found.dir, found.leaf());
        let _lock =
            (!self.place.volume.has_stand_in()).then(|| hsm.locks.acquire(&found.name, || {}));
        let is_directory = found.status.is(arcd_storage::container::FileKind::Directory);
        // A directory's time has moved as its entries went.
        let seen = if is_directory {
            dir.look_up(leaf)?.filter(|now| now.is_same_file(&found.status))
        } else {
            Some(found.status)
        };
        let (id, whole) = (marker::of(found), Displaced::if_closed(dir, leaf, seen)?);
        let unlink = |old: &Displaced, dir: &Dir, leaf: &[u8]| {
            self.acting.run(|| Ok(old.remove(&*hsm.disk, dir, leaf).doing(|| "remove it")?))
        };
        if is_directory && !live::is_directory(&self.place, found) {
            drop(whole);
            let library = dir.child(leaf)?;
            for member in library.list_all()? {
                unlink(
                    &Displaced::if_closed(&library, &member, library.look_up(&member)?)?,
                    &library,
                    &member,
                )?;
            }
            return unlink(&Displaced::if_closed(dir, leaf, dir.look_up(leaf)?)?, dir, leaf);
        }
        unlink(&whole, dir, leaf)?;
        self.unlinked.extend(
            (!is_directory && found.status.links > 1)
                .then_some((found.status.device, found.status.inode)),
        );
        let Some((home, migration)) =
            id.map(|id| hsm.ledger.migration_by_id(id)).transpose()?.flatten()
        else {
            return Ok(());
        };
        if hsm.path_of(&home) == path && migration.state == State::Migrated {
            dir.sync(&*hsm.disk)?;
            hsm.ledger.update(|tx| {
                tx.set_state(&home, migration.copy.id(), State::Discarded, hsm.now())
            })?;
            hsm.cleanup.sweep_soon();
        }
        Ok(())
    }
}
