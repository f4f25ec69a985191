//! Writes what has changed in a tree's record to the media, as a segment.

use std::cell::Cell;

use arcd_parmlib::names::KeyLabel;
use arcd_storage::Id;
use arcd_storage::container::{Entry, Permissions};

use crate::archive::destroy::snapshots::segments_before;
use crate::archive::ledger::{
    Container, Listed, Notes, Segment, Snapshot, StoredCopy, Tree, View, order_key, pages,
};
use crate::archive::media::Pool;
use crate::archive::mover::{Batch, Description, Loaded, Profile};
use crate::archive::snapshots::segments::{self, Blocks, Heading};
use crate::archive::{Archive, ownership};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Report;
use crate::functions::make_room;

/// A segment costs about as much as this many entries, whatever it holds.
const SEGMENT_WEIGHT: u64 = 20;

/// A snapshot that is recorded along with its segment.
pub struct New {
    pub snapshot: Snapshot,
    pub key: Option<KeyLabel>,
}

struct Written(StoredCopy);

impl Loaded for Written {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        Some(&mut self.0)
    }
}

fn last_container(archive: &Archive, tree: &Tree) -> Option<Container> {
    let name = segments::name_of(&tree.root.volser, tree.written?.1);
    archive.ledger.container(archive.ledger.backup_set(&name).ok()?.newest?.copy.container).ok()
}

/// Whether a base would be less than half as large as the segments that it would supersede.
fn is_worth_a_base(archive: &Archive, tree: &Tree, snapshots: usize) -> Result<bool> {
    let weights = archive
        .ledger
        .all::<Segment>(&tree.id.0)?
        .into_iter()
        .map(|own| own.weight + SEGMENT_WEIGHT);
    Ok(weights.sum::<u64>() > 2 * (tree.entries + snapshots as u64) + 50 * SEGMENT_WEIGHT)
}

/// Writes a segment, unless the media have all. The caller holds the tree's lock. Without `pool` it goes
/// beside the last one. Returns `new` as it is recorded.
pub fn write(
    archive: &Archive,
    tree: &Tree,
    pool: Option<&Pool>,
    new: Option<New>,
) -> Result<Option<Snapshot>> {
    let (ledger, config) = (&archive.ledger, archive.config());
    let is_due = |tree: &Tree| new.is_some() || tree.needs_base || !tree.unwritten.is_empty();
    let Some(tree) = ledger.get::<Tree>(&tree.key())?.filter(is_due) else { return Ok(None) };
    let (last, mut all) = (last_container(archive, &tree), ledger.all::<Snapshot>(&tree.id.0)?);
    let pool = match (pool, &last) {
        (Some(pool), _) => pool.clone(),
        (None, Some(last)) => Pool::beside(archive, last)?,
        (None, None) => Pool::for_backup(archive, &config, None, true),
    };
    let is_current = ownership::check_current(archive, ledger).is_ok();
    let is_base = last.is_none()
        || tree.needs_base
        || (is_current && is_worth_a_base(archive, &tree, all.len())?);
    let removed = tree
        .unwritten
        .iter()
        .filter(|order| all.iter().all(|own| own.order != **order))
        .copied()
        .collect();
    all.retain(|own| is_base || tree.unwritten.contains(&own.order));
    all.extend(new.as_ref().map(|new| Snapshot { census: tree.head, ..new.snapshot.clone() }));
    let heading = Heading {
        id: Id::generate(),
        previous: tree.written.map(|(_, id)| id),
        is_base,
        order: ledger.sequence.next(archive.now()),
        root: tree.root.clone(),
        owner: tree.owner,
        snapshots: all,
        removed,
    };
    // Names are as secret as the most secret of the files.
    let earlier_key = last.and_then(|last| last.header.key?.label.parse().ok());
    let key = new
        .as_ref()
        .and_then(|new| new.key.clone())
        .or(earlier_key)
        .filter(|_| pool.key(archive).is_none());
    let profile = Profile::new(archive, &config.settings, pool, None, key)
        .with_codec(Some(arcd_storage::codec::Codec {
            level: 7,
            ..arcd_storage::codec::Codec::ZSTD
        }))
        .kept_warm();
    let (name, weight, mut batch) =
        (segments::name_of(&tree.root.volser, heading.id), Cell::new(0), Batch::default());
    batch.push(profile, (), if is_base { tree.entries * 32 } else { 4096 }, 1);
    let shipment = batch.ship(archive, make_room, |(), packer| {
        weight.set(heading.snapshots.len() as u64);
        let blocks = std::iter::once(Ok(segments::block(&heading)))
            .chain(blocks_of(archive, &tree, is_base, &weight));
        let size = packer
            .write_to_end(&mut Blocks(blocks, std::io::Cursor::default()), &Report::default())?;
        let entries = [Entry {
            size,
            permissions: Permissions { mode: 0o600, ..Permissions::default() },
            ..Entry::default()
        }];
        let description = Description {
            name: &name,
            version: 1,
            made: None,
            entries: &entries,
            guards: &[],
            earlier_saving: None,
            notes: Notes::default(),
        };
        packer.describe(description).map(Written)
    });
    let _landing = archive.media.landing.read();
    let (containers, mut outcomes) = shipment.land();
    let Written(copy) = outcomes.pop().ok_or_else(|| Cause::Io.because("nothing was written"))?.1?;
    ledger.commit(|tx| {
        containers.into_iter().for_each(|container| tx.add_container(container));
        let Some(mut now) = tx.get::<Tree>(&tree.key())? else { return Ok(None) };
        tx.insert_version(&name, copy, 1, Notes::default())?;
        tx.put(
            &order_key(tree.id, heading.order),
            &Segment { id: heading.id, weight: weight.get() },
        );
        if is_base && is_current {
            segments_before(tx, &tree, heading.order)?;
        }
        let made = new.map(|new| Snapshot {
            census: now.head,
            lists_changes: !now.has_unlisted_changes,
            ..new.snapshot
        });
        made.iter().for_each(|made| tx.put(&made.key(), made));
        now.has_unlisted_changes &= made.is_none();
        now.unwritten.drain(..tree.unwritten.len().min(now.unwritten.len()));
        (now.written, now.needs_base) = (Some((heading.order, heading.id)), false);
        tx.witness(heading.order);
        tx.put(&now.key(), &now);
        Ok(made)
    })
}

/// The entries that have begun or ended since the last segment, or for a base all, a page to a block.
fn blocks_of<'a>(
    archive: &'a Archive,
    tree: &Tree,
    is_base: bool,
    weight: &'a Cell<u64>,
) -> impl Iterator<Item = Result<Vec<u8>>> + 'a {
    let since = tree.written.map(|(order, _)| order).filter(|_| !is_base);
    let pages = (Some(tree.changed) > since).then(|| pages::all(&archive.ledger, tree.id));
    let block = move |page: pages::Page| {
        let is_new = |entry: &Listed| Some(entry.until.unwrap_or(entry.from)) > since;
        let entries: Vec<_> = page.entries.into_iter().filter(is_new).collect();
        weight.update(|weight| weight + entries.len() as u64);
        if entries.is_empty() { Vec::new() } else { segments::block(&entries) }
    };
    pages.into_iter().flatten().map(move |page| page.map(block))
}
