//! Changes a migrated file without recalling it. The caller has checked the rights, and holds the
//! lock on its name.

use std::os::fd::AsFd;

use arcd_storage::container::{Entry, FileTime, Permissions, Xattr};
use arcd_storage::{Context, Id};

use crate::archive::Archive;
use crate::archive::catalog::records;
use crate::archive::ledger::{Intent, State, StoredCopy};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{CopyId, Name};
use crate::primary::attributes::Handle;
use crate::primary::walk::Found;
use crate::primary::{fill, marker};

/// Gives it another owner, mode or times, in its record and as far as they show on its marker.
pub fn attributes(
    archive: &Archive,
    found: &Found,
    id: CopyId,
    permissions: &Permissions,
    [accessed, modified]: [FileTime; 2],
) -> Result<()> {
    let link = found.dir.handle(found.leaf());
    archive.ledger.commit(|tx| {
        tx.change_migration(&found.name, id, |migration| {
            let copy = &mut migration.copy;
            if (&copy.permissions, copy.modified) != (permissions, modified) {
                let hash =
                    blake3::hash(&arcd_storage::encode(&(copy.shape, permissions, modified)));
                copy.shape = std::array::from_fn(|index| hash.as_bytes()[index]);
                (copy.permissions, copy.modified) = (permissions.clone(), modified);
            }
            migration.last_used = migration.last_used.max(accessed.max(modified).into());
        })
    })?;
    link.set_owner(Some(permissions.uid), Some(permissions.gid))
        .doing(|| "change the owner of its marker")?;
    Ok(link.set_times(accessed, modified).doing(|| "change the times of its marker")?)
}

/// Puts an empty file in its marker's place. Its copy then counts as recalled, if it is this name's.
pub fn truncate(
    archive: &Archive,
    found: &Found,
    copy: &StoredCopy,
    xattrs: Vec<Xattr>,
    is_home: bool,
) -> Result<()> {
    let (disk, dir, id, intent) = (&*archive.disk, &found.dir, copy.id(), Id::generate());
    fill::check_may_hide(dir)?;
    archive.ledger.commit(|tx| Ok(tx.put(&intent.0, &archive.filling(std::iter::once(dir)))))?;
    let hidden = marker::hidden_fill(intent, 0, Some(id));
    let replace = || {
        let file = fill::create_file(&*archive.disk, dir, &hidden)?;
        let now = Handle::Open(file.as_fd()).status().doing(|| "examine it")?.modified;
        let entry = Entry {
            permissions: copy.permissions.clone(),
            xattrs,
            accessed: now,
            modified: now,
            ..Entry::default()
        };
        let status = Handle::Open(file.as_fd()).apply(&entry, &mut Vec::new())?;
        marker::replace(disk, dir, &hidden, found.leaf(), id, &status, now)
            .map(|tidy| (status, tidy))
    };
    let (status, tidy) = replace().inspect_err(|failure| {
        if failure.cause != Cause::Changed {
            let _ = marker::discard(disk, dir, &hidden);
        }
    })?;
    dir.sync(disk)?;
    archive.ledger.update(|tx| {
        tidy.then(|| tx.remove::<Intent>(&intent.0));
        if !is_home {
            return Ok(());
        }
        tx.set_state(&found.name, id, State::Recalled, archive.now())?;
        records::returned(archive, tx, &found.name, &status, id)
    })
}

/// Gives up a copy whose marker a user has removed. It goes once a search has found no other.
pub fn discard(archive: &Archive, name: &Name, id: CopyId) -> Result<()> {
    archive.ledger.update(|tx| tx.set_state(name, id, State::Discarded, archive.now()))?;
    Ok(archive.cleanup.sweep_soon())
}
