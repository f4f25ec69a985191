//! Remembers the owner and mode of the directories above a copy. A backup of a tree saves those inside
//! the tree, but none is saved above it, and none for a migrated file.

use crate::archive::Archive;
use crate::archive::ledger::{BackupSet, COMMIT_RECORDS, Migration, Parent, Tx, View};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::primary::walk::Found;

/// Records the directories above these files, which are in the order of a walk.
pub fn record<'f>(
    archive: &Archive,
    tx: &mut Tx<'_>,
    files: impl Iterator<Item = &'f Found>,
) -> Result<()> {
    let mut last: Option<&Name> = None;
    for Found { dir, name, .. } in files {
        let mut above = name.clone();
        for dir in dir.ancestors() {
            above.path.truncate(above.parent_path().len());
            if above.path.is_empty() || last.is_some_and(|last| above.contains(last)) {
                break;
            }
            let key = above.key();
            if tx.get::<Parent>(&key)?.is_none_or(|old| old.permissions != dir.permissions) {
                tx.put(
                    &key,
                    &Parent { permissions: dir.permissions.clone(), since: archive.now() },
                );
            }
        }
        last = Some(name);
    }
    Ok(())
}

/// Forgets the directories below which nothing has a copy any more.
pub fn prune(archive: &Archive) -> Result<()> {
    let ledger = &archive.ledger;
    let is_idle = |name: &Name| {
        let below = name.tree_key();
        ledger.scan::<Migration>(&below).next().is_none()
            && ledger.scan::<BackupSet>(&below).next().is_none()
    };
    let mut idle =
        ledger.scan::<Parent>(&[]).named().flatten().map(|(name, _)| name).filter(is_idle);
    loop {
        let names: Vec<_> = idle.by_ref().take(COMMIT_RECORDS).collect();
        if names.is_empty() {
            return Ok(());
        }
        ledger.update(|tx| {
            Ok(names
                .iter()
                .filter(|name| is_idle(name))
                .for_each(|name| tx.remove::<Parent>(&name.key())))
        })?;
    }
}
