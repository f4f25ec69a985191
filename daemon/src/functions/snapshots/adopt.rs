//! Makes the records of snapshots from their segments (invariant 5), and checks them against their sums.

use std::collections::HashSet;
use std::io::Read;

use arcd_storage::Id;
use arcd_storage::tape::Urgency;

use crate::archive::Archive;
use crate::archive::destroy::snapshots as removal;
use crate::archive::ledger::pages::{self, Editor};
use crate::archive::ledger::{
    BackupSet, Census, Segment, Snapshot, StoredCopy, Tree, VersionOwner, View, order_key,
};
use crate::archive::media::CopyReader;
use crate::archive::snapshots::segments::{self, Heading};
use crate::archive::snapshots::{self, dated};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;

/// The entries that one commit takes in.
const ENTRIES_AT_ONCE: usize = 20_000;

fn read<T>(
    archive: &Archive,
    copy: &StoredCopy,
    work: impl FnOnce(&mut dyn Read) -> Result<T>,
) -> Result<T> {
    let mut copy_reader = CopyReader::new(archive, Urgency::Recycle);
    let (member, reader, locator) = copy_reader.fetch(copy)?;
    work(&mut reader.data(&member, &locator))
}

/// The segments that are recorded as versions, with their names.
fn recorded(archive: &Archive) -> Result<Vec<(Name, StoredCopy)>> {
    let (ledger, mut all, mut from) = (&archive.ledger, Vec::new(), Vec::new());
    // Volume by volume, whether or not `arcd.toml` still has it.
    while let Some(first) =
        ledger.first_from::<BackupSet>(&[], &from)?.and_then(|(key, _)| Name::from_key(&key))
    {
        for row in ledger.scan::<BackupSet>(&segments::directory(&first.volser).tree_key()).named()
        {
            let (name, set) = row?;
            all.extend(set.newest.map(|version| (name, version.copy)));
        }
        from = [first.volser.as_str().as_bytes(), &[1]].concat();
    }
    Ok(all)
}

fn used(archive: &Archive) -> Result<HashSet<String>> {
    Ok(archive.ledger.all::<Segment>(&[])?.iter().map(|segment| segment.id.to_string()).collect())
}

/// The number of segments that belong to no tree.
pub fn count_unused(archive: &Archive) -> Result<usize> {
    // No commit runs beside a transaction.
    archive.ledger.update(|_| {
        let used = used(archive)?;
        Ok(recorded(archive)?
            .iter()
            .filter(|(name, _)| !used.contains(&*String::from_utf8_lossy(name.leaf())))
            .count())
    })
}

/// Takes in the segments that belong to no tree. Returns what is to be said of them.
pub fn run(archive: &Archive) -> Result<Vec<String>> {
    let (mut warnings, mut headings) = (Vec::new(), Vec::new());
    if count_unused(archive)? == 0 {
        return Ok(warnings);
    }
    for (name, copy) in recorded(archive)? {
        match read(archive, &copy, segments::read_heading) {
            Ok(heading) if segments::name_of(&heading.root.volser, heading.id) == name => {
                headings.push(heading);
            }
            Ok(_) => warnings.push(format!(
                "the record of a snapshot in copy {} is not under its own name",
                copy.id()
            )),
            Err(why) => warnings.push(format!(
                "the record of a snapshot in copy {} cannot be read: {why}",
                copy.id()
            )),
        }
    }
    for chain in segments::chains(&headings) {
        let Some(last) = chain.last() else { continue };
        let name = snapshots::lock_name(&last.root, last.owner);
        let _lock = archive.locks.acquire(&name, || {});
        if !used(archive)?.contains(&last.id.to_string()) {
            replay(archive, &chain, last, &mut warnings)?;
        }
    }
    // The rest have been superseded by a base.
    archive.ledger.update(|tx| {
        let used = used(archive)?;
        let mut spare = headings
            .iter()
            .filter(|own| warnings.is_empty() && !used.contains(&own.id.to_string()));
        spare.try_for_each(|own| {
            tx.change_backups(&segments::name_of(&own.root.volser, own.id), |_, versions| {
                versions.clear();
            })
        })
    })?;
    Ok(warnings)
}

/// Adds the entries of one segment to a tree, and returns its weight.
fn merge_segment(
    archive: &Archive,
    tree: &Tree,
    heading: &Heading,
    warnings: &mut Vec<String>,
) -> Result<u64> {
    let ledger = &archive.ledger;
    let version = ledger.backup_set(&segments::name_of(&tree.root.volser, heading.id))?.newest;
    let copy = version
        .ok_or_else(|| Cause::Changed.because("the record of a snapshot has just been removed"))?
        .copy;
    let (mut waiting, mut weight) = (Vec::new(), heading.snapshots.len() as u64);
    let merge = |all: Vec<_>| {
        ledger.update(|tx| {
            Editor::edit(tx, tree, |editor| {
                all.into_iter().try_for_each(|entry| editor.merge(entry))
            })
        })
    };
    let merged = read(archive, &copy, |data| {
        segments::read_entries(data, |mut entries| {
            weight += entries.len() as u64;
            waiting.append(&mut entries);
            if waiting.len() >= ENTRIES_AT_ONCE {
                merge(std::mem::take(&mut waiting))
            } else {
                Ok(())
            }
        })
    });
    warnings.extend(merged.err().map(|why| {
        format!("the record of a snapshot in copy {} cannot be read: {why}", copy.id())
    }));
    merge(waiting).map(|()| weight)
}

/// Makes a new tree from a chain. It takes the place of any tree that has only a beginning of the chain.
fn replay(
    archive: &Archive,
    chain: &[&Heading],
    last: &Heading,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let ledger = &archive.ledger;
    // Until it is whole, a backup passes it over and upkeep would remove it.
    let tree = Tree {
        is_doomed: true,
        changed: last.order,
        ..Tree::new(Id::generate(), last.root.clone(), last.owner)
    };
    ledger.update(|tx| Ok(tx.put(&tree.key(), &tree)))?;
    let weights = chain
        .iter()
        .map(|heading| merge_segment(archive, &tree, heading, warnings))
        .collect::<Result<Vec<_>>>()?;
    let mut all = segments::snapshots_of(chain);
    join_with_versions(archive, &tree)?;
    let (counts, entries) = count(archive, &tree, &all)?;
    for (snapshot, found) in all.iter_mut().zip(&counts) {
        let is_whole = found.sum == snapshot.census.sum;
        if !is_whole {
            warnings.push(format!(
                "snapshot {} lacks a part of its record, and is marked as partial",
                dated(archive, snapshot)
            ));
        }
        *snapshot = Snapshot {
            tree: tree.id,
            census: *found,
            lists_changes: false,
            is_doubted: snapshot.is_doubted || !is_whole,
            ..snapshot.clone()
        };
    }
    let others = ledger
        .all::<Tree>(&tree.root.key())?
        .into_iter()
        .filter(|own| own.owner == tree.owner && own.id != tree.id);
    let (earlier, apart): (Vec<_>, Vec<_>) = others.partition(|own| {
        own.written.is_none_or(|(order, id)| {
            chain.iter().any(|link| link.id == id) || (chain[0].is_base && order < chain[0].order)
        })
    });
    ledger.commit(|tx| {
        for snapshot in &all {
            let is_in = |other: &Tree| {
                matches!(tx.get::<Snapshot>(&order_key(other.id, snapshot.order)), Ok(Some(_)))
            };
            if !apart.iter().any(is_in) {
                tx.put(&snapshot.key(), snapshot);
            }
        }
        for (heading, weight) in chain.iter().zip(weights) {
            tx.put(&order_key(tree.id, heading.order), &Segment { id: heading.id, weight });
        }
        for old in &earlier {
            tx.all::<Snapshot>(&old.id.0)?.iter().for_each(|own| tx.remove::<Snapshot>(&own.key()));
        }
        tx.witness(last.order);
        let (head, written) =
            (counts.last().copied().unwrap_or_default(), Some((last.order, last.id)));
        let needs_base = all.iter().any(|own| own.is_doubted);
        tx.put(
            &tree.key(),
            &Tree {
                head,
                entries,
                written,
                needs_base,
                is_doomed: false,
                is_untidy: true,
                ..tree.clone()
            },
        );
        Ok(())
    })?;
    // With records that are not current, upkeep does this later.
    Ok(earlier.iter().for_each(|old| drop(removal::tree(archive, old))))
}

/// Marks the entries whose copies are not recorded, and tells the others' versions where they are listed.
fn join_with_versions(archive: &Archive, tree: &Tree) -> Result<()> {
    for page in pages::all(&archive.ledger, tree.id) {
        let mut astray = Vec::new();
        for entry in page?.entries {
            let Some(copy) = entry.saved().map(|file| file.copy) else { continue };
            let (name, owner) =
                (pages::name_of(&tree.root, &entry.key), archive.ledger.get(&copy.key())?);
            let home = owner
                .and_then(|VersionOwner(key)| Name::from_key(&key))
                .filter(|home| !crate::archive::ledger::is_lent_name(home));
            astray.extend((home.as_ref() != Some(&name)).then_some((entry, name, home)));
        }
        let mend = |editor: &mut Editor<'_, '_>| {
            for (entry, name, home) in &astray {
                if let Some(home) = home {
                    editor.tx.change_backups(home, |set, _| {
                        let former = set.former_names.get_or_insert_default();
                        former.extend((!former.contains(name)).then(|| name.clone()));
                    })?;
                } else {
                    editor
                        .page(&entry.key)?
                        .entries
                        .iter_mut()
                        .filter(|own| *own == entry)
                        .for_each(|own| own.is_lost = true);
                }
            }
            Ok(())
        };
        if !astray.is_empty() {
            archive.ledger.update(|tx| Editor::edit(tx, tree, mend))?;
        }
    }
    Ok(())
}

/// What the entries of a tree add up to for each of its snapshots and then for its head, and their number.
pub fn count(archive: &Archive, tree: &Tree, all: &[Snapshot]) -> Result<(Vec<Census>, u64)> {
    // Each is at first the difference from the one before.
    let (mut counts, mut entries) = (vec![Census::default(); all.len() + 1], 0);
    for page in pages::all(&archive.ledger, tree.id) {
        for entry in page?.entries {
            let (own, first) = (Census::of(&entry), |order| {
                all.partition_point(|snapshot| snapshot.order < order)
            });
            counts[first(entry.from)].add(&own);
            entry.until.inspect(|until| counts[first(*until)].subtract(&own));
            entries += 1;
        }
    }
    let mut sum = Census::default();
    for count in &mut counts {
        sum.add(count);
        *count = sum;
    }
    Ok((counts, entries))
}
