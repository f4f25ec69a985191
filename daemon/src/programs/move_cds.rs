//! `arcd move-cds`: moves a stopped site's control data sets between sled and PostgreSQL.
//!
//! What they were moved from is set aside, so that no daemon can start on it, and is never removed.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arcd_storage::Id;
use arcd_storage::cds::postgres::Postgres;
use arcd_storage::cds::{self, LocalStore, Store};
use arcd_storage::disk::{Disk, RealDisk};

use crate::background::plex::entry;
use crate::foundation::site::Site;
use crate::primary::dir::shown;
use crate::programs::rebuild::{put_in_place, set_aside, workshop};
use crate::programs::run;

/// Returns what it has done.
///
/// # Errors
/// If a daemon is running, the destination has them already, or the two do not agree.
pub fn move_control_data_sets(site: &Path, to_postgres: bool) -> Result<Vec<String>> {
    let (site, disk): (_, Arc<dyn Disk>) = (Site::load(site)?, Arc::new(RealDisk));
    let (_lock, database) = (run::lock(&site.root)?, without_hosts(&site, &disk)?);
    if to_postgres {
        ensure!(!database.is_filled()?, "PostgreSQL has this site's control data sets already");
        return upload(&site, &database, &disk);
    }
    ensure!(database.is_filled()?, "PostgreSQL does not hold this site's control data sets");
    let workshop = workshop(&site.root);
    database.export(&workshop)?;
    let local = LocalStore::open(&workshop, Arc::clone(&disk), u64::MAX)?;
    let count = cds::compare(&database, &local)?;
    local.close()?;
    put_in_place(&site.root, &*disk)?;
    let aside = database.set_aside()?.unwrap_or_default();
    Ok(vec![
        format!(
            "{count} record(s) are in the site, and have been compared. The schema is now {aside}, and may be dropped."
        ),
        "Take [plex] out of arcd.toml before the next start.".into(),
    ])
}

/// The site's database, which no host can join meanwhile.
pub(crate) fn without_hosts(site: &Site, disk: &Arc<dyn Disk>) -> Result<Postgres> {
    let database = entry::connect(site, Id::generate(), disk)?;
    let up = database.shut_out_hosts()?;
    ensure!(up.is_empty(), "stop every host first; {} still run(s)", up.join(", "));
    Ok(database)
}

/// Puts the site's own control data sets in the place of any that PostgreSQL has.
pub(crate) fn upload(
    site: &Site,
    database: &Postgres,
    disk: &Arc<dyn Disk>,
) -> Result<Vec<String>> {
    let local = LocalStore::open(&site.root, Arc::clone(disk), u64::MAX)
        .context("the site's own control data sets cannot be opened")?;
    let mut notes: Vec<_> = database
        .set_aside()?
        .map(|schema| format!("What PostgreSQL had is now the schema {schema}."))
        .into_iter()
        .collect();
    notes.push(format!(
        "{} record(s) are in PostgreSQL, and have been compared.",
        database.fill_from(&local)?
    ));
    local.close()?;
    notes
        .extend(set_aside(&site.root, &**disk)?.map(|old| {
            format!("The site's own are now in {}, which may be removed.", shown(&old))
        }));
    database.back_up()?;
    Ok(notes)
}
