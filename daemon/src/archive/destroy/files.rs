//! The destruction of users' files. Each check here is the last one, just before the call that destroys.

use std::sync::Arc;

use arcd_storage::Context;
use arcd_storage::container::FileKind;
use arcd_storage::disk::Disk;
use rustix::fs::{AtFlags, RenameFlags};

use crate::foundation::failure::{Cause, Result};
use crate::primary::attributes::Status;
use crate::primary::dir::Dir;
use crate::primary::lease::Lease;
use crate::primary::marker;
use crate::primary::source::{Options, Part, Source, changed};
use crate::primary::walk::Found;

/// Unlinks a file, or a member, whose copy is durable and recorded.
pub fn original(disk: &dyn Disk, dir: &Dir, leaf: &[u8], part: &Part) -> Result<()> {
    let same = Status::at(dir, leaf).is_ok_and(|now| now.is_same_file(&part.status));
    if !same || !part.lease.as_ref().is_some_and(Lease::holds) {
        return Err(changed());
    }
    Ok(disk.unlink(dir.at(leaf), AtFlags::empty()).doing(|| "remove it")?)
}

/// What has become of a data set that was to be deleted.
pub struct Scratched {
    pub outcome: Result<()>,
    /// Whether its hidden name is gone.
    pub tidied: Result<()>,
}

/// Checks a leased data set once more, under the name `hidden`, and removes it or puts it back.
/// `doomed` is a hidden name from which no start puts anything back.
pub fn data_set(
    disk: &dyn Disk,
    found: &Found,
    source: &Source,
    hidden: &[u8],
    doomed: &[u8],
) -> Scratched {
    let (dir, status) = (&found.dir, &source.parts[0].status);
    let check = |name: &[u8]| {
        let is_same = dir
            .look_up(name)?
            .is_some_and(|now| now.is_same_file(status) && now.modified == status.modified);
        let is_idle = source.parts.iter().flat_map(|part| &part.lease).all(Lease::holds);
        if is_same && is_idle { Ok(()) } else { Err(changed()) }
    };
    let (name, outcome) = match check(hidden) {
        Ok(()) if !status.is(FileKind::Directory) => (hidden, marker::discard(disk, dir, hidden)),
        // Its members go one by one, and half of them must never come back as the whole.
        Ok(()) => match disk.rename(dir.at(hidden), dir.at(doomed), RenameFlags::NOREPLACE) {
            Ok(()) => (doomed, dir.sync(disk).and_then(|()| check(doomed))),
            Err(error) => (hidden, Err(arcd_storage::Error::io("delete it", &error).into())),
        },
        failed => (hidden, failed),
    };
    let tidied = match outcome {
        Ok(()) if name == hidden => Ok(()),
        Ok(()) => marker::discard(disk, dir, doomed),
        Err(_) if name == hidden => marker::unhide(disk, dir, name, found.leaf()),
        Err(_) => marker::keep(disk, dir, name, found.leaf()),
    };
    Scratched { outcome, tidied }
}

/// The proof that a file may lose its name to another. Otherwise a program could go on writing to a
/// file that has no name (invariant 3).
pub struct Displaced {
    /// What has the name, if anything still has.
    status: Option<Status>,
    _leased: Option<Source>,
}

impl Displaced {
    /// Fails if what has a name is open, or is no longer as it was `seen`.
    pub fn if_closed(dir: &Arc<Dir>, leaf: &[u8], seen: Option<Status>) -> Result<Self> {
        let (Some(seen), Some(now)) = (seen, seen.map_or(Ok(None), |_| dir.look_up(leaf))?) else {
            return Ok(Self { status: None, _leased: None });
        };
        // Replacing one name of a file moves the change time of its others.
        let is_unchanged = now.is_same_file(&seen)
            && (now.size, now.modified) == (seen.size, seen.modified)
            && (seen.links > 1 || now.changed == seen.changed);
        if !is_unchanged {
            return Err(Cause::Changed.because(
                "it has been written since this request was made; to replace it, ask again",
            ));
        }
        match Source::open_at(dir, leaf, &now, Options { members: true, leased: true }) {
            Err(open) if open.cause == Cause::InUse => Err(open),
            // Where no lease is to be had, nothing tells whether it is open.
            opened => Ok(Self { status: Some(now), _leased: opened.ok() }),
        }
    }

    /// The same for a writer that has the old file open itself, and lets others go on reading that.
    pub fn if_unwritten(dir: &Dir, leaf: &[u8], old: Option<&Source>) -> Result<Self> {
        let status = old.map(|old| old.parts[0].status);
        if dir.look_up(leaf)?.map(|now| now.stamp()) != status.map(|status| status.stamp()) {
            return Err(changed());
        }
        if old.is_some_and(Source::is_being_written) {
            return Err(Cause::InUse
                .because("a program has it open for writing; try again when it is closed"));
        }
        Ok(Self { status, _leased: None })
    }

    /// Removes the file. A directory goes only if it is empty.
    pub fn remove(&self, disk: &dyn Disk, dir: &Dir, leaf: &[u8]) -> std::io::Result<()> {
        let flags = |old: Status| {
            if old.is(FileKind::Directory) { AtFlags::REMOVEDIR } else { AtFlags::empty() }
        };
        self.status.map_or(Ok(()), |old| disk.unlink(dir.at(leaf), flags(old)))
    }

    /// Gives the name to the file `hidden`. If either is a directory, the old one is left there.
    pub fn replace(
        &self,
        disk: &dyn Disk,
        dir: &Dir,
        hidden: &[u8],
        leaf: &[u8],
        new: &Status,
    ) -> std::io::Result<()> {
        match self.status {
            Some(old) if old.is(FileKind::Directory) || new.is(FileKind::Directory) => {
                marker::exchange_fill(disk, dir, hidden, leaf)
            }
            Some(_) => disk.rename(dir.at(hidden), dir.at(leaf), RenameFlags::empty()),
            None => disk.rename(dir.at(hidden), dir.at(leaf), RenameFlags::NOREPLACE),
        }
    }
}
