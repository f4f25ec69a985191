//! Compares what is on the primary volumes with its records.

use std::sync::Arc;

use arcd_parmlib::quote::quoted;
use arcd_proto::v1::MigrationState;

use super::{Auditor, Fault};
use crate::archive::directories::Directories;
use crate::archive::ledger::{CatalogEntry, Intent, Migration, State, View};
use crate::archive::{catalog, markers};
use crate::foundation::failure::{Cause, Result};
use crate::functions::crash_recovery;
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{OWN_PREFIX, Primary, marker};

impl Auditor<'_> {
    pub(super) fn names(&self, scope: &Scope) -> Result<()> {
        let (task, hsm) = (self.task, self.task.hsm);
        if let Err(offline) = scope.volume.open() {
            return Ok(self.report(
                Fault::Offline,
                scope.name.volser.as_str().as_bytes(),
                &offline.text,
                None,
            ));
        }
        let walk = Walk::new(scope, task.caller());
        for step in if scope.volume.holds_data_sets { walk } else { walk.links_only() } {
            task.check()?;
            match step {
                Step::Directory(found, _) => self.leftovers(&found)?,
                Step::DataSet(found) => {
                    self.marker(&found).and_then(|()| self.cataloged(&found))?;
                }
                Step::Failed(name, why) if why.cause != Cause::NotFound => {
                    self.report(Fault::Offline, &hsm.label(&name), &why.text, None);
                }
                Step::Failed(..) | Step::MountPoint(..) => {}
            }
        }
        let mut directories = Directories::new(hsm);
        for row in hsm.ledger.scan::<Migration>(&scope.key_prefix()).named() {
            let (name, migration) = row?;
            task.check()?;
            let is_marked = |state| {
                matches!(
                    state,
                    MigrationState::Migrated | MigrationState::Recalled | MigrationState::Offline
                )
            };
            if !scope.covers(&name)
                || is_marked(markers::state_of(
                    &migration,
                    directories.look_up(&name).ok().as_ref(),
                ))
            {
                continue;
            }
            let (id, lock) = (migration.copy.id(), hsm.locks.acquire(&name, || {}));
            let now = hsm.ledger.migration(&name, id)?.map(|now| {
                markers::state_of(&now, Directories::new(hsm).look_up(&name).ok().as_ref())
            });
            drop(lock);
            let why = match now {
                Some(MigrationState::Missing) => "its marker has gone",
                Some(MigrationState::Superseded) => "something else has taken its marker's place",
                Some(MigrationState::Unclaimed) => {
                    "it was found without a marker, and may be out of date"
                }
                _ => continue,
            };
            self.report(
                Fault::NoMarker,
                &hsm.label(&name),
                &format!("{why}; RECALL or DELETE it with COPY({id})"),
                None,
            );
        }
        Ok(())
    }

    fn marker(&self, found: &Found) -> Result<()> {
        let (hsm, name) = (self.task.hsm, &found.name);
        let is_in_order = |id| {
            hsm.ledger.migration(name, id).map(|own| {
                own.is_some_and(|own| own.state == State::Migrated && own.unclaimed.is_none())
            })
        };
        let Some(id) = marker::of(found) else { return Ok(()) };
        if is_in_order(id)? {
            return Ok(());
        }
        let (lock, label) = (hsm.locks.acquire(name, || {}), hsm.label(name));
        if marker::of(found) != Some(id) || is_in_order(id)? {
            return Ok(());
        }
        let Some((home, migration)) = hsm.ledger.migration_by_id(id)? else {
            drop(lock);
            let cure = if hsm.ledger.backup_set(name)?.newest.is_some() {
                "RECOVER with REPLACE brings back its last backup"
            } else {
                "it has no backup either"
            };
            return Ok(self.report(
                Fault::NoRecord,
                &label,
                &format!("it is a marker of copy {id}, which this site does not have; {cure}"),
                None,
            ));
        };
        let place = Directories::new(hsm).look_up(&home).ok();
        let is_second = home != *name
            && migration.state == State::Migrated
            && place
                .as_ref()
                .is_none_or(|place| place.found.as_ref().and_then(marker::of) == Some(id));
        if is_second || !markers::is_genuine(found, &migration.copy) {
            return Ok(());
        }
        let text = if home == *name {
            "its record does not say that it is migrated".into()
        } else {
            format!("its copy is recorded under {}", quoted(&hsm.label(&home)))
        };
        self.mendable(Fault::MarkerAstray, &label, &text, || {
            markers::move_record(
                hsm,
                id,
                found,
                home != *name && place.is_some_and(|place| place.found.is_none()),
            )
            .map(|_| "the record follows the marker".into())
        });
        Ok(())
    }

    fn cataloged(&self, found: &Found) -> Result<()> {
        let (hsm, name) = (self.task.hsm, &found.name);
        let Some(dsn) = hsm.dsn_of(name) else { return Ok(()) };
        let has_it = |volume: &&Arc<Primary>| {
            volume.volser != name.volser
                && volume
                    .open()
                    .is_ok_and(|root| root.look_up(&name.path).is_ok_and(|status| status.is_some()))
        };
        let entry = hsm
            .ledger
            .get::<CatalogEntry>(&name.path)?
            .filter(|entry| entry.volser != name.volser.as_str());
        match (catalog::volumes(hsm).iter().find(has_it), entry) {
            (Some(other), _) if other.volser > name.volser => self.report(
                Fault::Catalog,
                &name.path,
                &format!(
                    "it is on both {} and {}; rename or remove one",
                    name.volser, other.volser
                ),
                None,
            ),
            (None, Some(entry)) => self.mendable(
                Fault::Catalog,
                &name.path,
                &format!("it is on {}, and cataloged on {}", name.volser, entry.volser),
                || {
                    hsm.ledger
                        .update(|tx| tx.catalog(&dsn, &name.volser))
                        .map(|()| format!("it is cataloged on {}", name.volser))
                },
            ),
            _ => {}
        }
        Ok(())
    }

    /// Looks for hidden files of work that no intent covers, which a power cut can leave.
    fn leftovers(&self, directory: &Found) -> Result<()> {
        let hsm = self.task.hsm;
        let opened = if directory.name.path.is_empty() {
            Ok(Arc::clone(&directory.dir))
        } else {
            directory.dir.child(directory.leaf())
        };
        let Ok((names, dir)) = opened.and_then(|dir| Ok((dir.list(OWN_PREFIX)?.0, dir))) else {
            return Ok(());
        };
        for (leaf, _) in names.iter().take_while(|(leaf, _)| leaf.starts_with(OWN_PREFIX)) {
            let Some(hidden) = marker::Hidden::parse(leaf) else { continue };
            let is_covered = match hidden {
                marker::Hidden::Fill(intent) => hsm.ledger.get::<Intent>(&intent.0)?.is_some(),
                marker::Hidden::Original(id) => {
                    hsm.ledger.scan::<Intent>(&[]).values().any(|intent| {
                        intent.is_ok_and(|intent| intent.releasing.contains(&id.stream))
                    })
                }
            };
            if is_covered || dir.look_up(leaf)?.is_none() {
                continue;
            }
            self.mendable(
                Fault::Leftover,
                &hsm.path_of(&directory.name.child(leaf)),
                "interrupted work has left it hidden",
                || {
                    match hidden {
                        marker::Hidden::Fill(intent) => crash_recovery::settle_fills(
                            hsm,
                            intent,
                            &dir,
                            &crate::archive::ledger::Intent::default(),
                        )?,
                        marker::Hidden::Original(id) if marker::read(&dir, leaf) == Some(id) => {
                            marker::discard(&*hsm.disk, &dir, leaf)?;
                        }
                        marker::Hidden::Original(_) => {
                            marker::keep_beside(&*hsm.disk, &dir, leaf, b"migrated")?;
                        }
                    }
                    Ok("it is removed, or if it may hold a user's data, named *.conflict-ID".into())
                },
            );
        }
        Ok(())
    }
}
