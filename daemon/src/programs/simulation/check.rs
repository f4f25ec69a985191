//! Compares a site that has just started with the model.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail, ensure};
use arcd_storage::container::Digest;
use arcd_storage::tape::Urgency;
use arcd_storage::{Id, disk};

use super::model::{Held, Open};
use super::steps::PATHS;
use super::{DAY_NANOS, Trial, VOLUMES, users};
use crate::archive::directories::Directories;
use crate::archive::ledger::{BackupSet, Container, ImageKind, Migration, State, StoredCopy, View};
use crate::archive::media::CopyReader;
use crate::archive::{marker_search, markers};
use crate::background::cleanup;
use crate::foundation::name::{CopyId, Name};
use crate::foundation::rights::Caller;
use crate::primary::marker;
use crate::primary::scope::Scope;

pub fn name_of(path: &str) -> Result<Name> {
    Ok(Name { volser: super::volser_of(path).parse()?, path: path[5..].into() })
}

impl From<&StoredCopy> for Held {
    fn from(copy: &StoredCopy) -> Self {
        Self { digest: copy.digest, mode: copy.permissions.mode }
    }
}

impl Trial {
    pub(super) fn versions_of(&self, path: &str) -> Result<Vec<StoredCopy>> {
        let (name, ledger) = (name_of(path)?, &self.daemon.ledger);
        let versions = ledger.versions(&name, &ledger.backup_set(&name)?)?;
        Ok(versions.into_iter().map(|version| version.copy).collect())
    }

    pub(super) fn newest_image(&self, kind: ImageKind) -> Result<Option<Id>> {
        let is_wanted = |image: &crate::archive::ledger::Image| {
            image.kind == kind && (kind != ImageKind::Dump || image.pool.is_none())
        };
        Ok(self.daemon.ledger.images(is_wanted)?.first().map(|image| image.id))
    }

    pub(super) fn follow_markers(&self) {
        for volume in self.daemon.volumes().primary.values() {
            markers::follow(&self.daemon, &Scope::whole(volume, false), &Caller::daemon());
        }
    }

    fn read(&self, copy: &StoredCopy) -> Result<Digest> {
        let mut copy_reader = CopyReader::new(&self.daemon, Urgency::Recall);
        let (member, reader, locator) = copy_reader.fetch(copy)?;
        Ok(blake3::Hasher::new().update_reader(reader.data(&member, &locator))?.finalize().into())
    }

    pub(super) fn check(&mut self) -> Result<()> {
        self.wait_until_idle()?;
        cleanup::tidy(&self.daemon)?;
        let Open { moving, leaving, imaged, supersedes, has_grace } =
            std::mem::take(&mut self.model.open);
        let (mut marked, saved) = (self.check_files()?, self.check_versions()?);
        self.check_snapshots()?;
        let copied = self.check_copied_markers()?;
        marked.extend(&copied);
        // A further marker of a copy that has been recalled is worth a warning, which this settles.
        marker_search::search(&self.daemon, &copied)?;
        if let Some((held, paths)) = moving {
            let count = paths.iter().filter(|path| self.model.holds(path) == Some(held)).count();
            ensure!(count == 1, "what was moving is at {count} of its two paths");
        }
        let changes_volume = moving.is_some_and(|(_, [from, to])| from[..4] != to[..4]);
        if !changes_volume
            && let Some(path) =
                ["data/A", "more/A"].into_iter().find(|path| self.model.holds(path).is_some())
        {
            // A name that has turned up on another volume is rightly worth a warning.
            let (dsn, volser) = ("A".parse()?, name_of(path)?.volser);
            self.daemon.ledger.commit(|tx| tx.catalog(&dsn, &volser))?;
        }
        let mut is_imaged = false;
        if let Some((kind, snapshot, is_acknowledged)) = imaged {
            for image in self.daemon.ledger.images(|image| image.kind == kind)? {
                is_imaged |= !self.model.images.contains_key(&image.id);
                self.model.images.entry(image.id).or_insert_with(|| snapshot.clone());
            }
            ensure!(is_imaged || !is_acknowledged, "the new image is lost");
            self.model.promised.extend(is_acknowledged.then_some(kind));
        }
        for &kind in &self.model.promised {
            ensure!(self.newest_image(kind)?.is_some(), "no image of the kind {kind:?} is left");
        }
        for (path, held) in leaving {
            let is_safe =
                self.model.holds(path).is_some() || is_imaged || saved.contains(&held.digest);
            ensure!(is_safe, "{path} has gone without a copy");
            let is_kept = || {
                self.daemon
                    .ledger
                    .scan::<Migration>(&[])
                    .values()
                    .flatten()
                    .any(|own| own.copy.digest == held.digest)
            };
            ensure!(
                !has_grace || self.model.holds(path).is_some() || is_kept(),
                "{path} has expired without its days of grace"
            );
        }
        self.check_that_nothing_is_left_lying(&marked, supersedes)?;
        let (code, said) = self.execute("AUDIT ALL MEDIACONTROLS")?;
        ensure!(code == 0, "{said}");
        Ok(())
    }

    /// Returns the copies that have a marker.
    fn check_files(&mut self) -> Result<HashSet<CopyId>> {
        let (hsm, mut marked) = (&self.daemon, HashSet::new());
        for path in PATHS {
            let found = Directories::new(hsm).look_up(&name_of(path)?)?.found;
            let held = match found.as_ref().map(marker::of) {
                None => None,
                Some(None) => Some(users::read(&self.path(path), b"")?),
                Some(Some(id)) => {
                    let record = hsm.ledger.migration_by_id(id)?;
                    let copy =
                        record.with_context(|| format!("the marker {path} has no copy"))?.1.copy;
                    let digest = self.read(&copy).with_context(|| format!("the copy of {path}"))?;
                    marked.insert(id);
                    Some(Held { digest, ..Held::from(&copy) })
                }
            };
            if !self.model.files.get(path).map_or(held.is_none(), |allowed| allowed.contains(&held))
            {
                bail!(
                    "{path} {}",
                    if held.is_some() { "is not as it should be" } else { "is lost" }
                );
            }
            self.model.set(path, held);
        }
        Ok(marked)
    }

    /// Returns the copies that those markers stand for.
    fn check_copied_markers(&self) -> Result<HashSet<CopyId>> {
        let check = |(path, digest): (&String, &Digest)| {
            let found = Directories::new(&self.daemon).look_up(&name_of(path)?)?.found;
            let id =
                found.as_ref().and_then(marker::of).with_context(|| format!("{path} is lost"))?;
            let record = self
                .daemon
                .ledger
                .migration_by_id(id)?
                .with_context(|| format!("the marker {path} has no copy"))?;
            ensure!(self.read(&record.1.copy)? == *digest, "{path} is not as it should be");
            Ok(id)
        };
        self.model.copied.iter().map(check).collect()
    }

    /// Returns the data of all versions.
    fn check_versions(&self) -> Result<HashSet<Digest>> {
        let (ledger, mut saved) = (&self.daemon.ledger, HashSet::new());
        for row in ledger.scan::<BackupSet>(&[]).named() {
            let (name, set) = row?;
            for version in ledger.all_versions(&name, &set)? {
                saved.insert(self.read(&version.copy).context("a backup version")?);
            }
        }
        ensure!(self.model.versions.is_subset(&saved), "a backup version is lost");
        Ok(saved)
    }

    fn check_that_nothing_is_left_lying(
        &self,
        marked: &HashSet<CopyId>,
        supersedes: bool,
    ) -> Result<()> {
        let mut directories: Vec<_> = VOLUMES.iter().map(|(_, path, _)| self.path(path)).collect();
        while let Some(directory) = directories.pop() {
            for path in disk::list_directory(&directory)? {
                let is_expected = path.ends_with(arcd_storage::dasd::LABEL_FILE)
                    || self.is_generation(&path)
                    || path.ends_with("zone/many")
                    || self.model.copied.keys().any(|own| path.ends_with(own));
                match PATHS.iter().map(|own| self.path(own)).find(|own| own.starts_with(&path)) {
                    Some(own) => directories.extend((own != path).then_some(path)),
                    None => ensure!(is_expected, "{} is left lying", path.display()),
                }
            }
        }
        // Markers that were renamed are worth a warning, which this settles.
        self.follow_markers();
        for row in self.daemon.ledger.scan::<Migration>(&[]).named() {
            let (name, Migration { state, copy, expired, .. }) = row?;
            if state == State::Migrated && expired.is_none() && !marked.contains(&copy.id()) {
                ensure!(supersedes, "a copy without a marker counts as migrated");
                let path = self.daemon.volumes().primary(&name.volser)?.path_of(&name);
                self.execute(&format!("HDELETE {} COPY({})", path.display(), copy.id()))?;
            }
        }
        Ok(())
    }

    pub(super) fn check_that_all_space_comes_back(&self) -> Result<()> {
        let hsm = &self.daemon;
        hsm.ledger
            .images(|_| true)?
            .iter()
            .try_for_each(|image| crate::archive::destroy::image(hsm, image, true))?;
        self.execute("HDELETE (./data ./more ./tree ./zone) RECURSE")?;
        self.execute("HBDELETE (./data ./more ./tree ./zone) RECURSE ALL")?;
        self.clock.0.fetch_add(300 * DAY_NANOS, Relaxed);
        self.execute("RELEASE EXPIRY")?;
        cleanup::tidy(hsm)?;
        ensure!(
            hsm.ledger.scan::<Container>(&[]).next().is_none(),
            "a container is still recorded"
        );
        self.execute("REPLICATE")?;
        for place in ["../away/cloud", "ml1", "backup", "cloud", "backup/.arcd-pools"] {
            let left =
                disk::list_directory(&self.root.join("site").join(place)).unwrap_or_default();
            let is_data = |path: &&std::path::PathBuf| {
                place.ends_with("pools") || path.extension().is_some_and(|ending| ending == "arc")
            };
            if let Some(path) = left.iter().find(is_data) {
                bail!("{} is left", path.display());
            }
        }
        Ok(())
    }
}
