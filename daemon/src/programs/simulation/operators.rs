//! What operators do to a site: copy it for a test, and put back earlier control data sets.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use arcd_storage::container::Purpose;
use arcd_storage::disk::{self, RealDisk};

use super::Trial;
use super::steps::{MOVES, PATHS};
use crate::archive::ledger::{Container, View};
use crate::archive::ownership::claims;
use crate::archive::replicas;
use crate::background::cleanup;

/// The control data sets, without the database, which is built again from these.
const RECORDS: [&str; 2] = ["journal", "cds-backup"];
const MEDIA: [&str; 4] = ["ml1", "backup", "tape", "cloud"];

fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        disk::create_private_directory(to)?;
        for path in disk::list_directory(from)? {
            copy(&path, &to.join(path.file_name().unwrap_or_default()))?;
        }
    } else if from.exists() {
        fs::copy(from, to)?;
    }
    Ok(())
}

impl Trial {
    /// Copies the site, with its volumes and media left where they are, and clears out the copy.
    pub(super) fn run_a_clone(&mut self) -> Result<()> {
        self.story.push("a copy of the site deletes everything".into());
        let (site, scratch) = (self.path("site"), tempfile::tempdir()?);
        let clone = scratch.path().canonicalize()?.join("site");
        self.restart(|| {
            fs::create_dir(&clone)?;
            for name in RECORDS.into_iter().chain(["arcd.toml", "parmlib", "keys"]) {
                copy(&site.join(name), &clone.join(name))?;
            }
            Ok(MEDIA.iter().try_for_each(|name| {
                std::os::unix::fs::symlink(site.join(name), clone.join(name))
            })?)
        })?;
        self.wait_until_idle()?;
        // The simulated disk does not know that this file is synced, and may have lost it in the cut.
        copy(&site.join("arcd.home"), &clone.join("arcd.home"))?;
        let other = super::start(&clone, &self.clock, Arc::new(RealDisk))?;
        let clearing = ["HDELETE (./data ./tree) RECURSE", "HBDELETE (./data ./tree) RECURSE ALL"];
        let commands =
            [self.pick(&MOVES), clearing[0], clearing[1], self.pick(&MOVES), "RECYCLE ALL EXECUTE"];
        for text in
            commands.into_iter().filter(|text| !text.contains('@') && !text.starts_with("HRECALL"))
        {
            self.execute_on(&other, text)?;
        }
        let _ = cleanup::tidy(&other);
        other.queue.stop(&other);
        other.ledger.store().close()?;
        self.check()
    }

    /// Takes all containers off one medium, with no warning to the replica, and has them mended.
    pub(super) fn lose_a_medium(&mut self) -> Result<()> {
        let medium = self.pick(&["site/ml1", "site/backup", "site/cloud", "away/cloud"]);
        self.story.push(format!("{medium} is lost"));
        // A backup that a fault has cut short has promised nothing, and its versions may have no replica yet.
        let is_at_stake = |own: &Container| match own.header.purpose {
            Purpose::Migration => own.valid > 0,
            Purpose::Backup => {
                !replicas::twins_of(&self.daemon.ledger, own.id()).unwrap_or_default().is_empty()
            }
            _ => false,
        };
        let all: Vec<Container> = self.daemon.ledger.all(&[])?;
        let lost: Vec<_> = all
            .iter()
            .filter(|own| is_at_stake(own))
            .map(|own| self.path(medium).join(format!("{}.arc", own.id())))
            .collect();
        self.restart(|| {
            Ok(lost.iter().filter(|path| path.exists()).try_for_each(fs::remove_file)?)
        })?;
        self.order("SCRUB ALL")?;
        self.check()
    }

    /// Migrates a new file, puts back the control data sets of just before, and works on with those.
    pub(super) fn put_back_old_records(&mut self) -> Result<()> {
        let Some(name) = PATHS.into_iter().find(|name| self.is_free(name)) else { return Ok(()) };
        let (site, saved) = (self.path("site"), tempfile::tempdir()?);
        self.story.push("the control data sets are saved".into());
        self.restart(|| {
            RECORDS.iter().try_for_each(|name| copy(&site.join(name), &saved.path().join(name)))
        })?;
        self.write(name)?;
        let level = self.pick(&["ML1", "ML2", "ML2", "CLOUD(LOCAL)"]);
        self.order(&format!("HMIGRATE ./{name} {level}"))?;
        self.wait_until_idle()?;
        claims::renew(&self.daemon, true);
        // They have been synced, but not through the simulated disk.
        let claim = format!(".arcd-claim-{}", self.daemon.site.id);
        MEDIA
            .iter()
            .try_for_each(|medium| self.machine.sync_path(&site.join(medium).join(&claim)))?;

        self.story.push("they are put back".into());
        self.restart(|| {
            RECORDS.iter().try_for_each(|name| {
                fs::remove_dir_all(site.join(name))?;
                copy(&saved.path().join(name), &site.join(name))
            })
        })?;
        for text in [self.pick(&MOVES), "RECYCLE ALL EXECUTE PERCENTVALID(100)", "AUDIT ALL FIX"] {
            self.story.push(text.replace('@', "./tree/g"));
            self.execute(&text.replace('@', "./tree/g"))?;
            self.wait_until_idle()?;
            let _ = cleanup::tidy(&self.daemon);
        }
        // The remains of earlier crashes on tapes are in doubt now, and the audit says how to give them up.
        for _ in 0..3 {
            let (_, said) = self.execute("AUDIT ALL MEDIACONTROLS FIX")?;
            let torn = said
                .split(" | ")
                .filter(|own| own.contains("the 0 copies") || own.contains("not found with it"))
                .filter_map(|own| own.split_once(".arc:")?.0.rsplit(' ').next());
            torn.collect::<std::collections::BTreeSet<_>>()
                .iter()
                .try_for_each(|id| self.order(&format!("FIXCDS O {id} DELETE")))?;
        }
        // A daemon does this by itself, for the copies that it has taken in.
        self.execute("REPLICATE")?;
        self.check()
    }
}
