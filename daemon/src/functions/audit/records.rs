//! Compares the records of copies with their indexes and with their containers' counts.

use std::collections::HashMap;

use arcd_storage::Id;
use arcd_storage::container::Purpose;

use super::{Auditor, Fault};
use crate::archive::ledger::{
    self, BackupSet, Container, Ledger, Migration, MigrationOwner, State, StoredCopy, Version,
    VersionOwner, View,
};
use crate::archive::media::contents;
use crate::foundation::failure::{Failure, Result};
use crate::foundation::name::Name;

/// The references to a container, the valid ones, and their bytes.
type Counts = (u32, u32, u64);

fn count(counts: &mut Counts, copy: &StoredCopy, valid: bool) {
    *counts = (
        counts.0 + 1,
        counts.1 + u32::from(valid),
        counts.2 + if valid { copy.locator.stored_bytes } else { 0 },
    );
}

fn recorded(container: &Container) -> Counts {
    let pin = u32::from(container.unread.is_some());
    (
        container.references.saturating_sub(pin),
        container.valid.saturating_sub(pin),
        container.valid_bytes,
    )
}

impl Auditor<'_> {
    pub(super) fn records(&self) -> Result<()> {
        let (hsm, mut all) = (self.task.hsm, HashMap::<Id, Counts>::new());
        for row in hsm.ledger.scan::<Migration>(&[]).named().take_while(|_| self.request.migration)
        {
            let (name, Migration { copy, state, .. }) = row?;
            count(all.entry(copy.container).or_default(), &copy, state == State::Migrated);
            self.copy(&name, &copy, Purpose::Migration)?;
        }
        for row in hsm.ledger.scan::<BackupSet>(&[]).named().take_while(|_| self.request.backup) {
            let (name, set) = row?;
            let versions = hsm.ledger.all_versions(&name, &set)?;
            for copy in set.copies(&versions) {
                count(all.entry(copy.container).or_default(), copy, true);
                self.copy(&name, copy, Purpose::Backup)?;
            }
            let is_broken = |view: &Ledger, own: &Version| {
                set.lacks_a_base(&versions, &own.copy)
                    || ledger::lacks_a_holder(view, &own.copy).unwrap_or(false)
            };
            for version in versions.iter().filter(|own| is_broken(&hsm.ledger, own)) {
                let is_still = |tx: &mut ledger::Tx<'_>| {
                    Ok(tx.version_by_id(version.copy.id())?.as_ref() == Some(version)
                        && is_broken(tx.ledger(), version))
                };
                if hsm.ledger.update(is_still)? {
                    let text = format!(
                        "version {} needs data of another copy, which has no record",
                        version.number
                    );
                    self.report(Fault::Damaged, &hsm.label(&name), &text, None);
                    self.suspect(&name, &version.copy)?;
                }
            }
        }
        for lent in
            hsm.ledger.scan::<ledger::Lent>(&[]).values().take_while(|_| self.request.backup)
        {
            let copy = lent?.copy;
            count(all.entry(copy.container).or_default(), &copy, true);
        }
        for container in hsm.ledger.scan::<Container>(&[]).values() {
            let container = container?;
            let is_checked = match container.header.purpose {
                Purpose::Migration => self.request.migration,
                Purpose::Backup => self.request.backup,
                _ => false,
            };
            if is_checked
                && all.get(&container.id()).copied().unwrap_or_default() != recorded(&container)
            {
                self.recount(container.id())?;
            }
        }
        Ok(())
    }

    /// Checks that a copy can be found by its id, and that its container is recorded.
    fn copy(&self, name: &Name, copy: &StoredCopy, purpose: Purpose) -> Result<()> {
        let (hsm, id) = (self.task.hsm, copy.id());
        self.task.check()?;
        let look = || {
            let owner = if purpose == Purpose::Migration {
                hsm.ledger.get(&id.key())?.map(|MigrationOwner(key)| key)
            } else {
                hsm.ledger.get(&id.key())?.map(|VersionOwner(key)| key)
            };
            Ok::<_, Failure>((
                owner.is_some_and(|key| **key == name.key()),
                hsm.ledger.get::<Container>(&copy.container.0)?.is_some(),
            ))
        };
        if look()? == (true, true) {
            return Ok(());
        }
        let is_current = || {
            if purpose == Purpose::Migration {
                return Ok::<_, Failure>(
                    hsm.ledger.migration(name, id)?.is_some_and(|now| now.copy == *copy),
                );
            }
            let set = hsm.ledger.backup_set(name)?;
            Ok(set.copies(&hsm.ledger.all_versions(name, &set)?).any(|now| now == copy))
        };
        // No other transaction runs meanwhile.
        let (indexed, contained) =
            hsm.ledger.update(|_| if is_current()? { look() } else { Ok((true, true)) })?;
        if !contained {
            self.report(Fault::Index, &hsm.label(name), &format!("the container of copy {id} has no record; `arcd rebuild --from-media` makes all records anew"), None);
        }
        if !indexed {
            self.mendable(
                Fault::Index,
                &hsm.label(name),
                &format!("copy {id} cannot be found by its id"),
                || {
                    let owner = name.key().into();
                    hsm.ledger.update(|tx| {
                        Ok(if purpose == Purpose::Migration {
                            tx.put(&id.key(), &MigrationOwner(owner));
                        } else {
                            tx.put(&id.key(), &VersionOwner(owner));
                        })
                    })?;
                    Ok("now it can".into())
                },
            );
        }
        Ok(())
    }

    fn recount(&self, id: Id) -> Result<()> {
        let hsm = self.task.hsm;
        let wrong = hsm.ledger.update(|tx| {
            let Some(container) = tx.get::<Container>(&id.0)? else { return Ok(None) };
            let mut counts = Counts::default();
            contents::contents(hsm, &container)?
                .iter()
                .for_each(|held| count(&mut counts, &held.copy, held.valid));
            let before = recorded(&container);
            if counts != before && self.fixes() {
                // One to which nothing refers is kept until it has been read.
                let unread = container.unread.is_some() || counts.0 == 0;
                let (references, valid) =
                    (counts.0 + u32::from(unread), counts.1 + u32::from(unread));
                tx.put(
                    &id.0,
                    &Container {
                        references,
                        valid,
                        valid_bytes: counts.2,
                        unread: unread.then_some(true),
                        ..container
                    },
                );
            }
            Ok((counts != before).then(|| {
                format!(
                    "it counts {} copies, {} of them valid, and has {} and {}",
                    before.0, before.1, counts.0, counts.1
                )
            }))
        })?;
        Ok(wrong.iter().for_each(|text| {
            self.mendable(Fault::Count, format!("{id}.arc").as_bytes(), text, || {
                Ok("they are counted anew".into())
            });
        }))
    }
}
