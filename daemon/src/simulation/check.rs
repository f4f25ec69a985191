//! Compares a site that has just started with the model.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use arcd_storage::container::Digest;
use arcd_storage::disk;
use arcd_storage::tape::Urgency;

use super::{Trial, VOLUME};
use crate::functions::markers;
use crate::hsm::Directories;
use crate::ledger::{BackupSet, Container, Migration, State, StoredCopy, View};
use crate::media::Shelf;
use crate::name::Name;
use crate::primary::marker;
use crate::rights::Caller;
use crate::scope::Scope;
use crate::{images, janitor};

fn name_of(leaf: &str) -> Result<Name> {
    Ok(Name::root(&VOLUME.parse()?).child(leaf.as_bytes()))
}

impl Trial {
    pub(super) fn versions_of(&self, leaf: &str) -> Result<Vec<StoredCopy>> {
        let (name, ledger) = (name_of(leaf)?, &self.hsm.ledger);
        Ok(ledger
            .versions(&name, &ledger.backup_set(&name)?)?
            .into_iter()
            .map(|version| version.copy)
            .collect())
    }

    pub(super) fn follow_markers(&self) -> Result<()> {
        let scope = Scope::whole(self.hsm.volumes().primary(&VOLUME.parse()?)?, false);
        Ok(markers::follow(&self.hsm, &scope, &Caller::daemon()))
    }

    fn read(&self, copy: &StoredCopy) -> Result<Digest> {
        let mut shelf = Shelf::new(&self.hsm, Urgency::Recall);
        let (member, reader, locator) = shelf.fetch(copy)?;
        Ok(blake3::Hasher::new().update_reader(reader.data(&member, &locator))?.finalize().into())
    }

    pub(super) fn check(&mut self) -> Result<()> {
        janitor::tidy(&self.hsm)?;
        let (hsm, mut marked) = (&self.hsm, HashSet::new());
        for (leaf, allowed) in self.model.files.clone() {
            let found = Directories::new(hsm).look_up(&name_of(&leaf)?)?.found;
            let held = match found.as_ref().map(marker::of) {
                None => None,
                Some(None) => Some(blake3::hash(&std::fs::read(self.path(&leaf))?).into()),
                Some(Some(id)) => {
                    let (_, migration) = hsm
                        .ledger
                        .migration_by_id(id)?
                        .with_context(|| format!("the marker {leaf} has no copy"))?;
                    marked.insert(id);
                    Some(
                        self.read(&migration.copy)
                            .with_context(|| format!("the copy of {leaf}"))?,
                    )
                }
            };
            ensure!(
                allowed.contains(&held),
                "{leaf} {}",
                if held.is_some() { "holds other data than it should" } else { "is lost" }
            );
            self.model.files.insert(leaf, vec![held]);
        }
        let mut saved = HashSet::new();
        for row in hsm.ledger.scan::<BackupSet>(&[]).named() {
            let (name, set) = row?;
            for version in hsm.ledger.versions(&name, &set)? {
                saved.insert(self.read(&version.copy).context("a backup version")?);
            }
        }
        ensure!(self.model.versions.is_subset(&saved), "a backup version is lost");

        for path in disk::list_directory(&self.path(""))? {
            let leaf = path.file_name().unwrap_or_default().to_string_lossy();
            ensure!(
                leaf == arcd_storage::dasd::LABEL_FILE || self.model.files.contains_key(&*leaf),
                "{leaf} is left lying"
            );
        }
        for migration in hsm.ledger.scan::<Migration>(&[]).values() {
            let migration = migration?;
            ensure!(
                migration.state != State::Migrated || marked.contains(&migration.copy.id()),
                "a copy without a marker counts as migrated"
            );
        }
        // Markers that were renamed are worth a warning, which this settles.
        self.follow_markers()?;
        let (code, said) = self.execute("AUDIT ALL MEDIACONTROLS")?;
        ensure!(code == 0, "{said}");
        Ok(())
    }

    pub(super) fn check_that_all_space_comes_back(&self) -> Result<()> {
        let hsm = &self.hsm;
        hsm.ledger
            .images(|_| true)?
            .iter()
            .try_for_each(|image| images::remove(hsm, image, true))?;
        for command in ["HDELETE ./data RECURSE", "HBDELETE ./data RECURSE ALL"] {
            self.execute(command)?;
        }
        self.clock.0.fetch_add(100 * 86_400_000_000_000, Relaxed);
        janitor::tidy(hsm)?;
        ensure!(
            hsm.ledger.scan::<Container>(&[]).next().is_none(),
            "a container is still recorded"
        );
        for place in ["ml1", "backup", "cloud"] {
            let left = disk::list_directory(&self.root.join("site").join(place))?;
            ensure!(
                !left.iter().any(|path| path.extension().is_some_and(|ending| ending == "arc")),
                "a container is left in {place}"
            );
        }
        Ok(())
    }
}
