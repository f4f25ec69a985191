//! The removal of snapshots, and of the entries and versions that only they needed.

use std::collections::HashMap;

use arcd_storage::clock::Moment;

use super::Ground;
use crate::archive::ledger::pages::{self, Editor, StoredPage};
use crate::archive::ledger::{
    COMMIT_RECORDS, Listed, Loss, Record, Segment, Snapshot, Touched, Tree, Tx, View,
};
use crate::archive::snapshots::segments;
use crate::archive::{Archive, ownership};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::CopyId;

/// The pages that one commit prunes.
const PAGES_AT_ONCE: usize = 32;

/// Those of some entries that a snapshot needs, by their copies.
pub(super) fn needed(
    tx: &Tx<'_>,
    listed: Vec<(Tree, Listed)>,
) -> Result<HashMap<CopyId, Vec<(Tree, Listed)>>> {
    let mut needed = HashMap::<_, Vec<_>>::new();
    for (tree, entry) in listed {
        if let Some(id) = entry.saved().map(|file| file.copy)
            && pages::is_needed(tx.ledger(), &tree, &entry)?
        {
            needed.entry(id).or_default().push((tree, entry));
        }
    }
    Ok(needed)
}

/// Notes what the removal of a version means for the snapshots that list it.
pub(super) fn note_removal(
    archive: &Archive,
    tx: &mut Tx<'_>,
    id: CopyId,
    listed: &[(Tree, Listed)],
    ground: Ground,
) -> Result<()> {
    for (tree, entry) in listed {
        if ground == Ground::Command {
            let key = [&tree.id.0[..], &id.key()].concat();
            let Loss(mut keys) = tx.get(&key)?.unwrap_or(Loss(Vec::new()));
            keys.push(entry.key.clone().into());
            tx.put(&key, &Loss(keys));
        } else {
            let until = entry.until.unwrap_or_else(|| archive.ledger.sequence.next(archive.now()));
            tx.change_tree(tree, |tree| tree.lapse((entry.from, until)))?;
        }
    }
    Ok(())
}

/// Does the same for a copy whose record is removed as a repair.
pub fn note_repair(
    archive: &Archive,
    tx: &mut Tx<'_>,
    name: &crate::foundation::name::Name,
    id: CopyId,
) -> Result<()> {
    let listed = pages::listings(tx, name)?;
    let listed = needed(tx, listed)?.remove(&id).unwrap_or_default();
    note_removal(archive, tx, id, &listed, Ground::Command)
}

/// Removes the record of a snapshot. [`prune`] then frees what only it needed.
pub fn remove(
    archive: &Archive,
    tx: &mut Tx<'_>,
    snapshot: &Snapshot,
    ground: Ground,
) -> Result<()> {
    match ground {
        Ground::Command => ownership::check_current(archive, tx)?,
        Ground::Rule => super::check_rules_apply(archive, tx)?,
    }
    let Some((now, mut tree)) =
        tx.get::<Snapshot>(&snapshot.key())?.zip(tx.get::<Tree>(&snapshot.tree_key())?)
    else {
        return Ok(());
    };
    if now.is_held {
        return Err(Cause::Held
            .because(format!("snapshot {0} is held; SNAPSHOT {0} RELEASE lets it go", now.id)));
    }
    tx.remove::<Snapshot>(&now.key());
    // The next one's changes are now those since the one before.
    if !now.lists_changes {
        match tx.all::<Snapshot>(&tree.id.0)?.into_iter().find(|next| next.order > now.order) {
            Some(next) => tx.put(&next.key(), &Snapshot { lists_changes: false, ..next }),
            None => tree.has_unlisted_changes = true,
        }
    }
    tree.unwritten.push(now.order);
    tree.is_untidy = true;
    Ok(tx.put(&tree.key(), &tree))
}

/// Removes the entries of a tree that no snapshot needs, with the hidden versions that only they listed.
/// The caller holds the tree's lock.
pub fn prune(archive: &Archive, tree: &Tree) -> Result<()> {
    let ledger = &archive.ledger;
    ownership::check_current(archive, ledger)?;
    let orders: Vec<Moment> =
        ledger.all::<Snapshot>(&tree.id.0)?.iter().map(|own| own.order).collect();
    let is_spare = |entry: &Listed| match entry.until {
        Some(until) => orders
            .get(orders.partition_point(|order| *order < entry.from))
            .is_none_or(|first| *first >= until),
        None => tree.is_doomed,
    };
    let first_spare = |page: Result<pages::Page>| {
        page.map(|page| page.entries.into_iter().find(is_spare).map(|entry| entry.key)).transpose()
    };
    let mut keys = pages::all(ledger, tree.id).filter_map(first_spare);
    loop {
        let batch: Vec<_> = keys.by_ref().take(PAGES_AT_ONCE).collect::<Result<_>>()?;
        if batch.is_empty() {
            break;
        }
        ledger.update(|tx| {
            Editor::edit(tx, tree, |editor| {
                for key in &batch {
                    let spare: Vec<_> =
                        editor.page(key)?.entries.extract_if(.., |entry| is_spare(entry)).collect();
                    let written = editor.tree.written.map(|(order, _)| order);
                    // Otherwise the media would never learn of its end.
                    editor.tree.needs_base |= spare
                        .iter()
                        .any(|entry| written.is_some_and(|order| entry.holds_at(order)));
                    editor.tree.entries = editor.tree.entries.saturating_sub(spare.len() as u64);
                    spare
                        .iter()
                        .filter_map(Listed::saved)
                        .try_for_each(|file| release(editor.tx, file.copy))?;
                }
                Ok(())
            })
        })?;
    }
    ledger.update(|tx| {
        let is_done = tx.ledger().scan::<Snapshot>(&tree.id.0).count() == orders.len();
        tx.change_tree(tree, |tree| tree.is_untidy &= !is_done)
    })
}

/// Removes a version if it is hidden and no snapshot needs it.
fn release(tx: &mut Tx<'_>, id: CopyId) -> Result<()> {
    let Some((name, _)) = tx.hidden_by_id(id)? else { return Ok(()) };
    let mut listed = pages::listings(tx, &name)?;
    listed.retain(|(_, entry)| entry.saved().is_some_and(|file| file.copy == id));
    if needed(tx, listed)?.is_empty() {
        tx.change_with_hidden(&name, |_, _, hidden| {
            hidden.retain(|version| version.copy.id() != id);
        })?;
    }
    Ok(())
}

/// Removes the records of a tree whose keys `is_spare` picks.
pub fn remove_records<R: Record>(
    archive: &Archive,
    tree: &Tree,
    is_spare: impl Fn(&[u8]) -> bool,
) -> Result<()> {
    let mut keys = archive
        .ledger
        .scan::<R>(&tree.id.0)
        .map(|row| row.map(|(key, _)| key))
        .filter(|key| key.as_ref().map_or(true, |key| is_spare(key)));
    loop {
        let batch: Vec<_> = keys.by_ref().take(COMMIT_RECORDS).collect::<Result<_>>()?;
        if batch.is_empty() {
            return Ok(());
        }
        archive.ledger.update(|tx| Ok(batch.iter().for_each(|key| tx.remove::<R>(key))))?;
    }
}

/// Removes a tree that has no snapshot. The caller holds its lock.
pub fn tree(archive: &Archive, tree: &Tree) -> Result<()> {
    archive.ledger.update(|tx| {
        ownership::check_current(archive, tx)
            .and_then(|()| tx.change_tree(tree, |tree| tree.is_doomed = true))
    })?;
    prune(archive, &Tree { is_doomed: true, ..tree.clone() })?;
    forget(archive, tree)
}

/// Removes the records of a tree, and of its segments. Its versions stay.
pub fn forget(archive: &Archive, tree: &Tree) -> Result<()> {
    remove_records::<Snapshot>(archive, tree, |_| true)?;
    remove_records::<StoredPage>(archive, tree, |_| true)?;
    remove_records::<Touched>(archive, tree, |_| true)?;
    remove_records::<Loss>(archive, tree, |_| true)?;
    archive.ledger.update(|tx| {
        segments_before(tx, tree, Moment(i64::MAX)).map(|()| tx.remove::<Tree>(&tree.key()))
    })
}

/// Removes the segments of a tree that a base has superseded, unless another tree has them too.
pub fn segments_before(tx: &mut Tx<'_>, tree: &Tree, base: Moment) -> Result<()> {
    let mut shared = Vec::new();
    for other in tx.all::<Tree>(&tree.root.key())?.iter().filter(|other| other.id != tree.id) {
        shared.extend(tx.all::<Segment>(&other.id.0)?.iter().map(|segment| segment.id));
    }
    let end = crate::archive::ledger::order_key(tree.id, base);
    for row in tx.ledger().scan::<Segment>(&tree.id.0) {
        let (key, segment) = row?;
        if key < end {
            tx.remove::<Segment>(&key);
            if !shared.contains(&segment.id) {
                tx.change_backups(
                    &segments::name_of(&tree.root.volser, segment.id),
                    |_, versions| versions.clear(),
                )?;
            }
        }
    }
    Ok(())
}
