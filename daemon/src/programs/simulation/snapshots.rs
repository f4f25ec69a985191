//! The model of snapshots: each one that is kept has exactly what its paths held when it was made.

use anyhow::{Result, ensure};

use super::Trial;
use super::check::name_of;
use super::model::{Effect, Held};
use super::steps::{PATHS, Step};
use crate::archive::ledger::{Gap, Item, Snapshot};
use crate::archive::snapshots::{self, Sight};
use crate::foundation::rights::Caller;

/// As `MEMBER` says.
const KEPT: usize = 3;
const ROOTS: [&str; 3] = ["data", "more", "tree"];

impl Trial {
    fn snapshots_of(&self, root: &str) -> Result<Vec<Snapshot>> {
        Ok(snapshots::all(&self.daemon, |tree| {
            tree.root.volser.as_str() == super::volser_of(root)
        })?)
    }

    /// Takes the snapshots that the last backup has made into the model.
    pub(super) fn note_snapshots(&mut self) -> Result<()> {
        let is_promised = std::mem::take(&mut self.model.expects_snapshots);
        for root in ROOTS {
            let (held, all) = (self.model.snapshot(root), self.snapshots_of(root)?);
            let known = self.model.snapshots.entry(root).or_default();
            let new: Vec<_> =
                all.iter().filter(|own| known.iter().all(|(id, _)| *id != own.id)).collect();
            ensure!(
                !is_promised || new.iter().any(|own| own.is_complete()),
                "the backup of {root} has left no complete snapshot"
            );
            known.extend(new.iter().map(|own| (own.id, held.clone())));
        }
        Ok(())
    }

    pub(super) fn check_snapshots(&mut self) -> Result<()> {
        self.note_snapshots()?;
        for (root, known) in &self.model.snapshots {
            let all = self.snapshots_of(root)?;
            for (age, (id, held)) in known.iter().rev().enumerate() {
                let Some(snapshot) = all.iter().find(|own| own.id == *id) else {
                    ensure!(age >= KEPT, "snapshot {id} of {root} is lost");
                    continue;
                };
                PATHS
                    .iter()
                    .filter(|path| path.starts_with(root))
                    .try_for_each(|path| self.check_entry(snapshot, path, held.get(path)))?;
            }
        }
        Ok(())
    }

    fn check_entry(&self, snapshot: &Snapshot, path: &str, held: Option<&Held>) -> Result<()> {
        let (own, name) = (Caller::daemon(), name_of(path)?);
        let sight = Sight::new(&self.daemon, &own, snapshot);
        let is_right = match (sight.reader.get(&name)?, held) {
            (None, None) => true,
            (Some(entry), Some(held)) if entry.saved().is_some() => match sight.version(&entry) {
                Ok(version) => Held::from(&version.copy) == *held,
                Err(_) => {
                    entry.is_lost
                        && !snapshot.is_complete()
                        && self.model.deleted.contains(&held.digest)
                }
            },
            // Only a snapshot that says that it is partial may lack a file.
            (entry, held) => {
                held.is_some()
                    && !snapshot.is_complete()
                    && entry.is_none_or(|own| own.item == Item::Gap(Gap::Failed))
            }
        };
        ensure!(is_right, "snapshot {} no longer has {path} as it was", snapshot.id);
        Ok(())
    }

    /// Makes `tree` exactly what one of its snapshots has.
    pub(super) fn mirror_a_snapshot(&mut self) -> Result<Option<Step>> {
        let paths = || PATHS.into_iter().filter(|path| path.starts_with("tree"));
        let complete: Vec<_> =
            self.snapshots_of("tree")?.into_iter().filter(Snapshot::is_complete).collect();
        let Some(chosen) = self
            .dice
            .choice(complete)
            .filter(|_| paths().all(|path| !self.path(path).is_symlink()))
        else {
            return Ok(None);
        };
        let known =
            self.model.snapshots.get("tree").into_iter().flatten().find(|(id, _)| *id == chosen.id);
        let effect = known.map(|(_, held)| {
            Effect::Leaves(paths().map(|path| (path, held.get(path).copied())).collect())
        });
        Ok(effect.map(|effect| {
            Step::of(
                format!("HRECOVER ./tree RECURSE SNAPSHOT({}) MIRROR REPLACE", chosen.id),
                effect,
            )
        }))
    }
}
