//! Makes records of the copies in a container, from the container and the markers alone.

use std::collections::{HashMap, HashSet};

use arcd_storage::container::{FileKind, Purpose};
use arcd_storage::medium::Placement;

use crate::archive::catalog::records;
use crate::archive::chunks::Secret;
use crate::archive::directories::Directories;
use crate::archive::ledger::{
    CatalogEntry, Container, DataSetRecord, Migration, State, StoredCopy, Tx, View,
};
use crate::archive::ledger::{Lent, Ranges, is_lent_name};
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
    let (mut faults, mut lost) = (HashMap::new(), HashSet::new());
    // Copies whose own frames may be sound, and that are of less use than their forms here may be.
    let mut wanting = HashSet::new();
    known.retain(|(recorded, _)| {
        if purpose == Purpose::Backup && is_wanting(archive, recorded, container).unwrap_or(false) {
            wanting.insert(recorded.id());
            return true;
        }
        let fault = *faults
            .entry((recorded.container, recorded.locator.data, recorded.locator.index))
            .or_insert_with(|| fault_of(archive, recorded, is_spare));
        lost.extend(matches!(fault, Some(Cause::Damaged | Cause::NotFound)).then(|| recorded.id()));
        fault.is_some()
    });
    // A copy may have another form here. An earlier one may need holders that are gone. A later one, which
    // is whole or trimmed, is what the versions made after these records need.
    let (mut is_in_doubt, mut later) = (false, Vec::new());
    if purpose == Purpose::Backup && !known.is_empty() {
        let mut held: HashMap<_, _> = imaging::members(archive, container)?
            .into_iter()
            .map(|own| (own.copy.id(), own))
            .collect();
        known.retain(|(recorded, _)| match held.remove(&recorded.id()) {
            Some(packed) if packed.copy.has_form_of(recorded) => true,
            Some(packed) if wanting.contains(&recorded.id()) => {
                let name = archive
                    .ledger
                    .get::<Lent>(&recorded.id().key())
                    .ok()
                    .flatten()
                    .map(|lent| lent.name);
                later.push(Packed { name: name.unwrap_or(packed.name), ..packed });
                false
            }
            Some(packed)
                if lost.contains(&recorded.id()) && container.id() > recorded.container =>
            {
                later.push(packed);
                false
            }
            _ => {
                is_in_doubt = true;
                false
            }
        });
    }
    let is_offered = purpose == Purpose::Backup && is_spare && !new.is_empty();
    let secret = is_offered
        .then(|| Secret::of(archive, container.header.key.as_ref().map(|key| key.label.as_str())))
        .transpose()?;
    let count = new.len() as u64;
    archive.ledger.update(|tx| {
        for (recorded, locator) in known {
            tx.repoint(purpose, &recorded, container.id(), locator)?;
        }
        later.into_iter().try_for_each(|packed| take_later_form(archive, tx, packed))?;
        for (packed, standing) in new {
            packed.shares.record(tx, packed.copy.id(), secret);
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

/// Why a copy cannot be read where it is recorded. Only a thorough check reads its frames.
fn fault_of(archive: &Archive, copy: &StoredCopy, is_thorough: bool) -> Option<Cause> {
    let check = |container| {
        if is_thorough {
            media::verify(archive, &container, copy.locator)
        } else {
            media::probe(archive, &container)
        }
    };
    archive.ledger.container(copy.container).and_then(check).err().map(|why| why.cause)
}

/// Whether a version lacks a holder and `other` is a later form of it, or a holder has been trimmed of what
/// is needed and `other` is an earlier form.
fn is_wanting(archive: &Archive, recorded: &StoredCopy, other: &Container) -> Result<bool> {
    if other.id() > recorded.container {
        return crate::archive::ledger::lacks_a_holder(&archive.ledger, recorded);
    }
    let Some(left) = archive.ledger.get::<Lent>(&recorded.id().key())?.and_then(|lent| lent.left)
    else {
        return Ok(false);
    };
    Ok(!left.covers(&crate::archive::ledger::needed_of(&archive.ledger, recorded.id(), |_| true)?))
}

fn lent_of(packed: Packed) -> Lent {
    let left = packed.copy.held.map(|_| {
        Ranges::of(packed.shares.chunks.iter().map(arcd_storage::container::Chunk::range))
    });
    Lent { name: packed.name, copy: packed.copy, left }
}

/// Puts a later form of a backup copy in the place of the recorded one, which is lost.
fn take_later_form(archive: &Archive, tx: &mut Tx<'_>, packed: Packed) -> Result<()> {
    let id = packed.copy.id();
    let Some((name, _)) = tx.copy_by_id(Purpose::Backup, id)? else { return Ok(()) };
    if !is_lent_name(&packed.name) {
        let StoredCopy { container, locator, bases, holders, held, .. } = packed.copy;
        return tx.change_version(&name, id, |own| {
            (own.container, own.locator, own.bases, own.holders, own.held) =
                (container, locator, bases.clone(), holders.clone(), held);
        });
    }
    crate::archive::destroy::snapshots::note_repair(archive, tx, &name, id)?;
    tx.change_with_hidden(&name, |_, versions, hidden| {
        [versions, hidden].map(|all| all.retain(|own| own.copy.id() != id))
    })?;
    tx.put_lent(lent_of(packed))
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
    if purpose == Purpose::Backup && is_lent_name(&packed.name) {
        return tx.put_lent(lent_of(packed));
    }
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
