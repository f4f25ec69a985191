//! Makes records of the copies in a container, from the container and the markers alone.

use std::collections::{HashMap, HashSet};

use arcd_storage::container::{CHUNKED_BYTES, FileKind, Purpose};
use arcd_storage::medium::Placement;

use crate::archive::catalog::records;
use crate::archive::directories::Directories;
use crate::archive::ledger::{
    CatalogEntry, Container, DataSetRecord, Migration, State, StoredCopy, Tx, View,
};
use crate::archive::{Archive, media};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::CopyId;
use crate::functions::imaging::{self, Packed};
use crate::primary::marker;
use crate::primary::walk::Found;

/// Records the copies of an unread container that have no record yet, and returns their number.
/// Once nothing of it is unknown it is no longer kept for its own sake.
pub fn take_in(archive: &Archive, container: &Container) -> Result<u64> {
    let purpose = container.header.purpose;
    if !matches!(purpose, Purpose::Migration | Purpose::Backup) {
        return Err(Cause::Damaged
            .because("it is a part of a dump or aggregate that was not found with it; `arcd rebuild --from-media` joins them if all their media are here, and `arcd extract` reads it"));
    }
    let (contents, _) = media::inspect(archive, container)?;
    let (mut directories, mut new, mut known) = (Directories::new(archive), Vec::new(), Vec::new());
    let mut unknown = HashSet::new();
    for locator in &contents.members {
        match archive.ledger.copy_by_id(
            purpose,
            CopyId { stream: container.header.stream, ordinal: locator.ordinal },
        )? {
            Some((_, recorded)) => known.push((recorded, *locator)),
            None => _ = unknown.insert(locator.ordinal),
        }
    }
    // What has all been moved needs no key, which may have been deleted since.
    let listed =
        if unknown.is_empty() { Vec::new() } else { imaging::members(archive, container)? };
    for packed in listed.into_iter().filter(|packed| unknown.contains(&packed.copy.locator.ordinal))
    {
        let found = (purpose == Purpose::Migration)
            .then(|| directories.look_up(&packed.name).ok()?.found)
            .flatten();
        let standing = found.map_or(Standing::Unclaimed, |found| standing_of(&found, &packed.copy));
        new.push((packed, standing));
    }
    // It may be removed next, so the copies that take its place must be sound (invariant 1).
    // On tape it stays until a recycle, and is used only if they are not where they are recorded.
    let is_spare = !matches!(container.placement, Placement::Tape { .. });
    let mut sound = HashMap::new();
    known.retain(|(recorded, _)| {
        let check = |other| {
            if is_spare {
                media::verify(archive, &other, recorded.locator)
            } else {
                media::probe(archive, &other)
            }
        };
        let verify = || archive.ledger.container(recorded.container).and_then(check).is_ok();
        !*sound
            .entry((recorded.container, recorded.locator.data, recorded.locator.index))
            .or_insert_with(verify)
    });
    // A copy that has been made whole since is not the same bytes, and the bases of the old may be gone.
    let before = known.len();
    if known.iter().any(|(recorded, _)| recorded.size >= *CHUNKED_BYTES.start()) {
        let held = imaging::members(archive, container)?;
        known.retain(|(recorded, _)| {
            held.iter().any(|packed| {
                packed.copy.id() == recorded.id() && packed.copy.bases == recorded.bases
            })
        });
    }
    let is_in_doubt = known.len() < before;

    let count = new.len() as u64;
    archive.ledger.update(|tx| {
        for (recorded, locator) in known {
            tx.repoint(purpose, &recorded, container.id(), locator)?;
        }
        for (packed, standing) in new {
            record(archive, tx, purpose, packed, standing)?;
        }
        tx.set_unread(container.id(), contents.tear.is_some() || is_in_doubt)
    })?;
    if is_in_doubt {
        return Err(Cause::Damaged.because(
            "it has an earlier form of a version that cannot be read just now, and is kept",
        ));
    }
    contents.tear.map_or(Ok(count), |tear| {
        Err(Cause::Damaged.because(format!("{tear}; the {count} copies before that are recorded")))
    })
}

/// What is at the name of a migration copy.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Marked,
    Recalled,
    Unclaimed,
}

fn standing_of(found: &Found, copy: &StoredCopy) -> Standing {
    let status = &found.status;
    if marker::of(found) == Some(copy.id()) {
        Standing::Marked
    } else if status.is(FileKind::Regular)
        && (status.size, status.modified) == (copy.size, copy.modified)
    {
        Standing::Recalled
    } else {
        Standing::Unclaimed
    }
}

fn record(
    archive: &Archive,
    tx: &mut Tx<'_>,
    purpose: Purpose,
    packed: Packed,
    standing: Standing,
) -> Result<()> {
    let Packed { name, copy, notes, version: number, .. } = packed;
    let (key, is_marked) = (name.key(), standing == Standing::Marked);
    if let Some(mut record) = notes.cataloged.clone() {
        if is_marked {
            record.identity = records::identity_of(copy.id());
        }
        let replaces = |old: DataSetRecord| {
            old.identity != record.identity && (is_marked || old.created < record.created)
        };
        if tx.get(&key)?.is_none_or(replaces) {
            tx.put(&key, &record);
        }
    }
    if let Some(dsn) = archive.dsn_of(&name)
        && (is_marked || tx.get::<CatalogEntry>(&name.path)?.is_none())
    {
        tx.catalog(&dsn, &name.volser)?;
    }
    if purpose == Purpose::Migration {
        let (state, since) = if standing == Standing::Recalled {
            (State::Recalled, archive.now())
        } else {
            (State::Migrated, copy.copied)
        };
        let (last_used, unclaimed) = (
            notes.last_used.unwrap_or(copy.copied),
            (standing == Standing::Unclaimed).then_some(true),
        );
        return tx.add_migration(
            &name,
            &Migration {
                copy,
                state,
                since,
                last_used,
                times_migrated: 1,
                unclaimed,
                renamed: None,
                held_by: None,
                expired: None,
            },
        );
    }
    tx.insert_version(&name, copy, number, notes)
}
