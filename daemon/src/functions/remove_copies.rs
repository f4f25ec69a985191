//! Removes migration copies that have been deleted, or recalled long enough ago.
//!
//! A marker can be copied, so before a copy goes the primary volumes are searched for other markers
//! of it. One search serves any number of copies.

use std::collections::HashSet;

use arcd_parmlib::settings::{Reconnect, Settings};
use arcd_storage::medium::Placement;

use crate::archive::directories::Directories;
use crate::archive::images::Pins;
use crate::archive::ledger::{COMMIT_RECORDS, Container, Migration, State, Tier, View};
use crate::archive::marker_search::{self, Marked};
use crate::archive::{Archive, destroy, ownership};
use crate::foundation::failure::Result;
use crate::foundation::name::{CopyId, Name};
use crate::primary::marker;

/// The most copies that one search looks for.
pub const MOST_AT_ONCE: usize = 1_000_000;

/// Removes those of `copies` that are not migrated and have no marker. Returns those that have one.
pub fn copies(archive: &Archive, copies: &HashSet<CopyId>) -> Result<Marked> {
    if copies.is_empty() {
        return Ok(Marked::new());
    }
    ownership::check_current(archive, &archive.ledger)?;
    let (unmarked, marked) = marker_search::search(archive, copies)?;
    destroy::migration_copies(archive, &unmarked).map(|()| marked)
}

/// Retires the copies for which `due` holds, and returns whether there were any.
pub fn where_due(archive: &Archive, due: impl Fn(&Migration) -> bool) -> Result<bool> {
    let (records, pins) = (archive.ledger.scan::<Migration>(&[]).named(), Pins::read(archive)?);
    // One that stays for an image is not searched for, unless a failed DELETE has left its marker.
    let mut directories = Directories::new(archive);
    let mut is_marked = |name: &Name, id| {
        directories
            .look_up(name)
            .is_ok_and(|place| place.found.as_ref().and_then(marker::of) == Some(id))
    };
    let mut ids = records.filter(|record| {
        record.as_ref().map_or(true, |(name, m)| {
            m.state != State::Migrated
                && due(m)
                && (!pins.hold(name, m) || is_marked(name, m.copy.id()))
        })
    });
    let mut any = false;
    loop {
        let batch: HashSet<_> =
            ids.by_ref().take(MOST_AT_ONCE).map(|m| Ok(m?.1.copy.id())).collect::<Result<_>>()?;
        if batch.is_empty() {
            return Ok(any);
        }
        any |= batch.len() > copies(archive, &batch)?.len();
    }
}

/// Retires what has been discarded, and what was recalled MIGRATIONCLEANUPDAYS ago.
pub fn sweep(archive: &Archive) -> Result<()> {
    let (config, ages) = (archive.config(), crate::archive::expiry_hold::is_open(archive)?);
    if config.settings.emergency() {
        return Ok(());
    }
    if ages {
        end_grace(archive, config.settings.grace_days())?;
    }
    where_due(archive, |migration| {
        migration.state == State::Discarded
            || (ages
                && archive.days_since(migration.since)
                    >= days_kept(archive, &config.settings, migration))
    })
    .map(drop)
}

/// Discards the copies that expired at least `days` ago.
fn end_grace(archive: &Archive, days: u32) -> Result<()> {
    let is_over = |migration: &Migration| {
        migration.expired.is_some_and(|then| archive.days_since(then) >= days)
    };
    let all = archive.ledger.scan::<Migration>(&[]).named();
    let mut due = all.filter(|row| row.as_ref().map_or(true, |(_, migration)| is_over(migration)));
    loop {
        let batch: Vec<_> = due.by_ref().take(COMMIT_RECORDS).collect::<Result<_>>()?;
        if batch.is_empty() {
            return Ok(());
        }
        archive.ledger.update(|tx| {
            for (name, migration) in &batch {
                // It may have been recalled since it was read.
                if tx.migration(name, migration.copy.id())?.as_ref().is_some_and(is_over) {
                    tx.set_state(name, migration.copy.id(), State::Discarded, archive.now())?;
                }
            }
            Ok(())
        })?;
    }
}

/// How long the copy of a recalled data set is kept. One that can be reconnected stays until the
/// data set could have lain idle as long as it did before.
fn days_kept(archive: &Archive, settings: &Settings, migration: &Migration) -> u32 {
    let (reconnect, least) =
        match archive.ledger.container(migration.copy.container).map(|c| c.placement) {
            Ok(Placement::Tape { .. }) => (settings.tape_reconnect(), 0),
            Ok(Placement::Cloud { .. }) => {
                (settings.cloud_reconnect(), settings.recalled_cloud_days())
            }
            _ => (Reconnect::None, 0),
        };
    let idle = archive.day(migration.copy.copied).since(archive.day(migration.last_used));
    let for_reconnect =
        if reconnect == Reconnect::None { 0 } else { idle + settings.reconnect_days() };
    settings.recalled_days().max(least).max(for_reconnect)
}

/// Gives up the recalled copies on the disks of a tier. Returns whether any went.
pub fn recalled_on(archive: &Archive, tier: Tier) -> Result<bool> {
    let here = |c: Container| c.tier == tier && matches!(c.placement, Placement::Dasd { .. });
    where_due(archive, |migration| {
        archive.ledger.container(migration.copy.container).is_ok_and(here)
    })
}
