//! Removes migration copies that have been deleted, or recalled long enough ago.
//!
//! A marker can be copied, so before a copy goes the primary volumes are searched for other markers
//! of it. One search serves any number of copies.

use std::collections::HashSet;

use arcd_parmlib::settings::{Reconnect, Settings};
use arcd_storage::medium::Placement;

use crate::failure::{Cause, Result};
use crate::hsm::{Directories, Hsm};
use crate::images::Pins;
use crate::ledger::{COMMIT_RECORDS, Container, Migration, State, Tier, View};
use crate::name::{CopyId, Name};
use crate::primary::marker;
use crate::primary::walk::{Step, Walk};
use crate::rights::Caller;
use crate::scope::Scope;
use crate::{markers, media};

/// The most copies that one search looks for.
pub const MOST_AT_ONCE: usize = 1_000_000;

/// How sure the search must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// Someone asked for the deletion, so a volume that cannot be searched does not stop it.
    BestEffort,
    Complete,
}

/// Removes those of `copies` that are not migrated and have no marker. A copy with a genuine marker
/// is migrated again, under that name. Returns the copies that stay.
pub fn copies(hsm: &Hsm, mut copies: HashSet<CopyId>, search: Search) -> Result<HashSet<CopyId>> {
    let (daemon, mut kept) = (Caller::daemon(), HashSet::new());
    if copies.is_empty() {
        return Ok(kept);
    }
    for volume in hsm.volumes().primary.values() {
        for step in Walk::new(&Scope::whole(volume, false), &daemon).links_only() {
            let found = match step {
                _ if search == Search::Complete && hsm.janitor.is_stopping() => {
                    return Err(Cause::Held.because("arcd is stopping"));
                }
                Step::DataSet(found) => found,
                Step::Failed(_, why)
                    if search == Search::Complete && why.cause != Cause::Denied =>
                {
                    return Err(why);
                }
                _ => continue,
            };
            let Some(id) = marker::of(&found).filter(|id| copies.contains(id)) else { continue };
            let Some((home, migration)) = hsm.ledger.migration_by_id(id)? else { continue };
            if markers::is_entitled(hsm, &found, &home, &migration.copy) {
                kept.insert(id);
            }
            // A marker that is being recalled or deleted just now is left to the next search.
            let lock = hsm.locks.try_acquire(&found.name);
            if lock.is_some()
                && markers::is_genuine(&found, &migration.copy)
                && marker::of(&found) == Some(id)
            {
                markers::move_record(hsm, id, &found, false)?;
                copies.remove(&id);
            }
        }
    }
    let pins = Pins::read(hsm)?;
    let mut doomed: Vec<_> = copies.difference(&kept).copied().collect();
    doomed.sort_unstable();
    for ids in doomed.chunks(COMMIT_RECORDS) {
        hsm.ledger.update(|tx| {
            for &id in ids {
                if let Some((name, old)) = tx
                    .migration_by_id(id)?
                    .filter(|(name, m)| m.state != State::Migrated && !pins.hold(name, m))
                {
                    tx.remove_migration(&name, &old)?;
                }
            }
            Ok(())
        })?;
    }
    hsm.ledger.sync()?;
    media::reap(hsm).map(|()| kept)
}

/// Retires the copies for which `due` holds, and returns whether there were any.
pub fn where_due(hsm: &Hsm, due: impl Fn(&Migration) -> bool) -> Result<bool> {
    let (records, pins) = (hsm.ledger.scan::<Migration>(&[]).named(), Pins::read(hsm)?);
    // One that stays for an image is not searched for, unless a failed DELETE has left its marker.
    let mut directories = Directories::new(hsm);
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
        any |= batch.len() > copies(hsm, batch, Search::Complete)?.len();
    }
}

/// Retires what has been discarded, and what was recalled MIGRATIONCLEANUPDAYS ago.
pub fn sweep(hsm: &Hsm) -> Result<()> {
    let (config, ages) = (hsm.config(), crate::guard::is_open(hsm)?);
    if config.settings.emergency() {
        return Ok(());
    }
    where_due(hsm, |migration| {
        migration.state == State::Discarded
            || (ages
                && hsm.days_since(migration.since) >= days_kept(hsm, &config.settings, migration))
    })
    .map(drop)
}

/// How long the copy of a recalled data set is kept. One that can be reconnected stays until the
/// data set could have lain idle as long as it did before.
fn days_kept(hsm: &Hsm, settings: &Settings, migration: &Migration) -> u32 {
    let (reconnect, least) =
        match hsm.ledger.container(migration.copy.container).map(|c| c.placement) {
            Ok(Placement::Tape { .. }) => (settings.tape_reconnect(), 0),
            Ok(Placement::Cloud { .. }) => {
                (settings.cloud_reconnect(), settings.recalled_cloud_days())
            }
            _ => (Reconnect::None, 0),
        };
    let idle = hsm.day(migration.copy.copied).since(hsm.day(migration.last_used));
    let for_reconnect =
        if reconnect == Reconnect::None { 0 } else { idle + settings.reconnect_days() };
    settings.recalled_days().max(least).max(for_reconnect)
}

/// Gives up the recalled copies on the disks of a tier. Returns whether any went.
pub fn recalled_on(hsm: &Hsm, tier: Tier) -> Result<bool> {
    let here = |c: Container| c.tier == tier && matches!(c.placement, Placement::Dasd { .. });
    where_due(hsm, |migration| hsm.ledger.container(migration.copy.container).is_ok_and(here))
}
