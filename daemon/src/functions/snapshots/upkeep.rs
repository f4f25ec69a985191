//! Brings the snapshots into line with the versions that have gone, and frees what none needs.

use std::collections::BTreeMap;

use arcd_storage::clock::Moment;

use crate::archive::Archive;
use crate::archive::destroy::{self, Ground, snapshots as removal};
use crate::archive::ledger::pages::Editor;
use crate::archive::ledger::{Loss, Snapshot, Touched, Tree, View, order_key};
use crate::archive::snapshots::{self, keeping};
use crate::foundation::failure::Result;
use crate::foundation::name::CopyId;

/// The deleted copies that one commit notes.
const LOSSES_AT_ONCE: usize = 500;

/// Does that for every tree. One that is being backed up waits for the end of its backup.
pub fn settle_all(archive: &Archive) -> Result<()> {
    let trees = archive.ledger.all::<Tree>(&[])?;
    trees.iter().map(|tree| settle(archive, tree)).fold(Ok(()), Result::and)
}

/// The same, for a function to which a failure is only a delay.
pub fn settle_soon(archive: &Archive) {
    settle_all(archive)
        .unwrap_or_else(|failure| tracing::warn!("the snapshots are not tidied yet: {failure}"));
}

fn settle(archive: &Archive, tree: &Tree) -> Result<()> {
    let ledger = &archive.ledger;
    let has_losses = note_losses(archive, tree)?;
    let is_empty = || ledger.scan::<Snapshot>(&tree.id.0).next().is_none();
    if !(has_losses || tree.is_untidy || !tree.lapsed.is_empty() || is_empty()) {
        return Ok(());
    }
    let Some(_lock) = archive.locks.try_acquire(&snapshots::lock_name(&tree.root, tree.owner))
    else {
        return Ok(());
    };
    if crate::archive::ownership::check_current(archive, ledger).is_err() {
        return Ok(());
    }
    drop_spent(archive, tree)?;
    let Some(tree) = ledger.get::<Tree>(&tree.key())? else { return Ok(()) };
    if is_empty() {
        removal::tree(archive, &tree)
    } else if tree.is_untidy {
        trim_lists(archive, &tree).and_then(|()| removal::prune(archive, &tree))
    } else {
        Ok(())
    }
}

/// Marks the entries whose versions have been deleted, and counts them. Returns whether there were any.
fn note_losses(archive: &Archive, tree: &Tree) -> Result<bool> {
    let mut any = false;
    while archive.ledger.scan::<Loss>(&tree.id.0).next().is_some() {
        any = true;
        archive.ledger.update(|tx| {
            let mut all = tx.all::<Snapshot>(&tree.id.0)?;
            let before: Vec<_> = all.iter().map(|own| own.census.lost).collect();
            Editor::edit(tx, tree, |editor| {
                for row in archive.ledger.scan::<Loss>(&tree.id.0).take(LOSSES_AT_ONCE) {
                    let (own, Loss(keys)) = row?;
                    let copy = CopyId::from_key(&own[tree.id.0.len()..]);
                    editor.tx.remove::<Loss>(&own);
                    for key in keys {
                        let (page, mut open) = (editor.page(&key)?, 0);
                        let range = page.range_of(&key);
                        for entry in page.entries[range]
                            .iter_mut()
                            .filter(|own| !own.is_lost && own.saved().map(|file| file.copy) == copy)
                        {
                            entry.is_lost = true;
                            open += u64::from(entry.until.is_none());
                            all.iter_mut()
                                .filter(|own| entry.holds_at(own.order))
                                .for_each(|own| own.census.lost += 1);
                        }
                        editor.tree.head.lost += open;
                    }
                }
                editor.tree.is_untidy = true;
                Ok(())
            })?;
            let changed = all.iter().zip(before).filter(|(own, lost)| own.census.lost != *lost);
            Ok(changed.for_each(|(own, _)| tx.put(&own.key(), own)))
        })?;
    }
    Ok(any)
}

/// Removes the snapshots of which nothing is left, and those that no rule keeps and that need a version
/// which has rolled off. So without a rule, snapshots keep no data that versions would not.
fn drop_spent(archive: &Archive, tree: &Tree) -> Result<()> {
    let has_rule = keeping::rule_of(archive, &archive.config(), &tree.root).is_some();
    archive.ledger.update(|tx| {
        let Some(now) = tx.get::<Tree>(&tree.key())? else { return Ok(()) };
        let rules_apply = destroy::check_rules_apply(archive, tx).is_ok();
        for snapshot in tx.all::<Snapshot>(&tree.id.0)?.iter().filter(|own| !own.is_held) {
            let census = snapshot.census;
            let has_lapsed =
                now.lapsed.iter().any(|(from, until)| (*from..*until).contains(&snapshot.order));
            if census.lost >= census.files + census.directories {
                removal::remove(archive, tx, snapshot, Ground::Command)?;
            } else if has_lapsed && rules_apply && !has_rule && !snapshot.is_ruled {
                removal::remove(archive, tx, snapshot, Ground::Rule)?;
            }
        }
        // What only an interrupted backup listed is spare too.
        tx.change_tree(tree, |tree| tree.lapsed.retain(|_| !rules_apply))
    })
}

/// Removes the lists of changes that would not make a comparison quicker.
fn trim_lists(archive: &Archive, tree: &Tree) -> Result<()> {
    let (ledger, mut lengths) = (&archive.ledger, BTreeMap::<Moment, u64>::new());
    let all = ledger.all::<Snapshot>(&tree.id.0)?;
    let ends: Vec<_> =
        all.iter().map(|own| [&order_key(tree.id, own.order)[..], &[u8::MAX]].concat()).collect();
    let next_of = |key: &[u8]| ends.partition_point(|end| **end < *key);
    for row in ledger.scan::<Touched>(&tree.id.0) {
        let (key, Touched(keys)) = row?;
        all.get(next_of(&key))
            .inspect(|next| *lengths.entry(next.order).or_default() += keys.len() as u64);
    }
    let is_useless = |index: usize| {
        all.get(index).is_some_and(|own| {
            index == 0
                || !own.lists_changes
                || lengths.get(&own.order) > Some(&(1000 + own.census.files))
        })
    };
    ledger.update(|tx| {
        for (_, snapshot) in
            all.iter().enumerate().filter(|(index, own)| own.lists_changes && is_useless(*index))
        {
            if let Some(now) = tx.get::<Snapshot>(&snapshot.key())? {
                tx.put(&snapshot.key(), &Snapshot { lists_changes: false, ..now });
            }
        }
        Ok(())
    })?;
    removal::remove_records::<Touched>(archive, tree, |key| is_useless(next_of(key)))
}
