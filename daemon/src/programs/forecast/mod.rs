//! `arcd forecast`: runs the policy over today's inventory for the days ahead.
//!
//! It works on a copy of the control data sets and through a disk that refuses to write, so it
//! changes nothing, and needs no daemon nor minds one.

mod inventory;
mod prices;
mod simulation;
mod snapshots;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arcd_storage::cds::{BACKUP_DIRECTORY, JOURNAL_DIRECTORY, LocalStore};
use arcd_storage::disk::{self, Disk, ReadOnlyDisk, RealDisk};
use serde::Serialize;

use crate::archive::assessment::Assessor;
use crate::foundation::site::Site;
use crate::programs::run::Options;
use crate::programs::startup;

const ASSUMPTIONS: [&str; 7] = [
    "No data set is created, read, changed, recalled or deleted by anyone.",
    "Each window that is set runs to its end; nothing is held or in use, and no exit vetoes.",
    "The member and the SMS files apply as they now are; SETSYS commands given since the start do not.",
    "A new copy compresses as its backup did, or else as the site's copies have, if there are any.",
    "Sizes are those of valid copies. No tape is recycled, no dump is counted, and no class change moves data between volumes.",
    "Only the snapshots that exist today keep a version past its other rules.",
    "Level 1 stays over or under its THRESHOLD as it is today, and no medium fills up.",
];

/// What the policy would do in the days ahead.
#[derive(Debug, Serialize)]
pub struct Forecast {
    /// The member whose settings were used.
    pub member: String,
    /// What the forecast takes for granted.
    pub assumptions: Vec<String>,
    /// How things are now.
    pub now: Standing,
    /// How they are once each day's windows have run, from today.
    pub days: Vec<Standing>,
    /// The first of the data sets that would be deleted.
    pub deletions: Vec<Deletion>,
    /// What makes it less certain.
    pub warnings: Vec<String>,
}

/// Where the data lie at the end of one day.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Standing {
    /// The day.
    pub date: String,
    /// The files on primary volumes.
    pub primary: Holding,
    /// The migration copies on level 1.
    pub ml1: Holding,
    /// The migration copies on level 2.
    pub ml2: Holding,
    /// The migration copies in clouds.
    pub cloud: Holding,
    /// The backup versions.
    pub backup: Holding,
    /// How full each volume is, by its serial.
    pub percent_full: BTreeMap<String, u8>,
    /// The tapes in use.
    pub tapes: u64,
    /// Migration copies, backups and replicas together.
    pub cloud_bytes: u64,
    /// What the clouds would cost for a month.
    pub cloud_cost_per_month: f64,
    /// What the clouds charge for the data that left them on this day before their minimum storage time.
    pub cloud_early_deletion_cost: f64,
    /// What it would cost to read all that the clouds hold.
    pub cloud_retrieval_cost: f64,
    /// On this day.
    pub deleted_data_sets: Holding,
    /// The backup versions that expiry has deleted.
    pub deleted_versions: Holding,
    /// The versions that have rolled off or expired, and that snapshots still keep.
    pub kept_by_snapshots: Holding,
    /// The number of snapshots.
    pub snapshots: u64,
    /// The snapshots that their rules have removed on this day.
    pub deleted_snapshots: u64,
}

/// An amount of data.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Holding {
    /// The number of files or copies.
    pub count: u64,
    /// Their size together.
    pub bytes: u64,
}

/// A file that the policy would delete.
#[derive(Debug, Serialize)]
pub struct Deletion {
    /// The day of its deletion.
    pub date: String,
    /// Quoted as in a command.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
    /// The rule that deletes it.
    pub rule: &'static str,
}

impl Holding {
    fn add(&mut self, bytes: u64) {
        (self.count, self.bytes) = (self.count + 1, self.bytes + bytes);
    }

    fn remove(&mut self, bytes: u64) {
        (self.count, self.bytes) = (self.count - 1, self.bytes - bytes);
    }
}

/// Builds the control data sets in `scratch`, from the site's backups of them and its journal.
fn copy_store(site: &Site, scratch: &Path) -> Result<LocalStore> {
    let disk: Arc<dyn Disk> = Arc::new(RealDisk);
    if site.description.plex.is_some() {
        crate::background::plex::entry::connect(site, arcd_storage::Id::generate(), &disk)?
            .export(scratch)?;
        return Ok(LocalStore::open(scratch, disk, u64::MAX)?);
    }
    for directory in [BACKUP_DIRECTORY, JOURNAL_DIRECTORY] {
        disk::create_private_directory(&scratch.join(directory))?;
        for path in disk::list_directory(&site.root.join(directory))? {
            let copy = scratch.join(directory).join(path.file_name().unwrap_or_default());
            std::fs::copy(&path, copy)
                .with_context(|| format!("cannot copy {}", path.display()))?;
        }
    }
    Ok(LocalStore::open(scratch, disk, u64::MAX)?)
}

/// # Errors
/// If the site cannot be read, or its SMS configuration is invalid.
pub fn forecast(options: Options, days: u32) -> Result<Forecast> {
    let site = Site::load(&options.site)?;
    let attempt = || {
        let scratch = tempfile::tempdir()?;
        copy_store(&site, scratch.path()).map(|store| (scratch, store))
    };
    // A running daemon may replace a file while it is copied.
    let (_scratch, store) =
        attempt().or_else(|_| attempt()).context("cannot read the control data sets")?;
    let (hsm, member) = startup::assemble(
        site,
        Arc::new(store),
        Options { disk: Arc::new(ReadOnlyDisk), ..options },
    )?;
    let (_, diagnostics) = startup::define(&hsm, member, |hsm, definition| match definition {
        // Adding a volume might label it.
        arcd_parmlib::request::Definition::Volume { .. } => {
            Ok(drop(hsm.change_config(|config| config.define(definition))))
        }
        _ => crate::archive::definitions::apply(hsm, definition).map(drop),
    })?;
    let faults = crate::archive::sms::load(&hsm)?;
    if !faults.is_empty() {
        bail!("the SMS configuration is invalid:\n{}", faults.join("\n"));
    }
    let errors =
        diagnostics.iter().filter(|d| d.severity == arcd_parmlib::diagnostic::Severity::Error);
    let mut warnings: Vec<_> = errors.map(|error| format!("{}:{error}", hsm.member)).collect();
    let (config, mut assessors) = (hsm.config(), Vec::new());
    for volume in hsm.volumes().primary.values() {
        match volume.open() {
            Ok(_) => assessors.push(Assessor::complete(&hsm, &config, volume, None)?),
            Err(offline) => warnings.push(format!("left out: {offline}")),
        }
    }
    let last = hsm.day(hsm.now()) + days;
    let outlook = snapshots::outlook(&hsm, &config, &assessors, last)?;
    let world = inventory::take(&hsm, &config, &assessors, (last, outlook), &mut warnings)?;
    let (now, days, deletions) = simulation::run(&hsm, &config, world, last)?;
    if arcd_parmlib::settings::Daily::ALL
        .iter()
        .all(|&function| config.settings.window(function).is_none())
        && config.schedules.values().all(|own| own.at.is_none())
    {
        warnings.push(format!(
            "{} sets no window, so nothing expires or is backed up by itself",
            hsm.member
        ));
    }
    Ok(Forecast {
        member: hsm.member.clone(),
        assumptions: ASSUMPTIONS.map(Into::into).into(),
        now,
        days,
        deletions,
        warnings,
    })
}
