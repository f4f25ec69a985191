//! Replaces a copied data set by its marker, without losing a write that races with it.
//!
//! [`Release::exchange`] swaps the file and a marker. An `open` that had already resolved the name
//! can still land on the original, so that is kept hidden for [`SETTLING_TIME`]. Then
//! [`Release::finish`] checks the lease, unlinks, and checks again. On any surprise the original
//! goes back.

use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use arcd_storage::Context;
use arcd_storage::container::{Entry, FileKind};
use arcd_storage::disk::Disk;
use rustix::fs::AtFlags;

use crate::foundation::failure::{Failure, Result};
use crate::foundation::name::CopyId;
use crate::primary::attributes::{Handle, Status};
use crate::primary::dir::{self, Dir};
use crate::primary::fill;
use crate::primary::lease::Lease;
use crate::primary::marker::{self, exchange_failure};
use crate::primary::source::{Part, Source, changed};
use crate::primary::walk::Found;

pub const SETTLING_TIME: Duration = Duration::from_millis(100);
/// How long a program that opened a file as it was unlinked gets to close it.
const LATE_OPENER_PATIENCE: Duration = Duration::from_secs(10);

pub struct Release<'a> {
    pub disk: &'a dyn Disk,
    pub found: &'a Found,
    pub source: &'a Source,
    pub id: CopyId,
}

/// Why a data set was not released.
pub enum Aborted {
    /// The original is in its place, and the copy is not needed.
    Undone(Failure),
    /// The marker may be in use: the copy must stay, and the hidden name be settled later.
    Stuck(Failure),
}

impl Release<'_> {
    fn dir(&self) -> &Dir {
        &self.found.dir
    }

    pub fn exchange(&self) -> Result<(), Aborted> {
        let (dir, leaf, hidden) = (self.dir(), self.found.leaf(), marker::hidden_original(self.id));
        let is_original = |leaf: &[u8]| {
            Status::at(dir, leaf).is_ok_and(|now| now.is_same_file(&self.source.parts[0].status))
        };
        marker::create(self.disk, dir, &hidden, self.id, &self.source.entries[0])
            .doing(|| "create its marker")
            .map_err(|error| Aborted::Undone(error.into()))?;
        crate::primary::lineage::pass_on(dir, leaf, &hidden);
        let exchanged = if self.source.is_unchanged() && is_original(leaf) {
            marker::exchange(self.disk, dir, leaf, &hidden).map_err(|e| exchange_failure(&e))
        } else {
            Err(changed())
        };
        match exchanged {
            Ok(()) if is_original(&hidden) => Ok(()),
            Ok(()) => Err(self.put_back(changed())),
            Err(failure) => Err(match self.disk.unlink(dir.at(&hidden), AtFlags::empty()) {
                Ok(()) => Aborted::Undone(failure),
                Err(_) => Aborted::Stuck(failure),
            }),
        }
    }

    /// Undoes the exchange.
    pub fn put_back(&self, why: Failure) -> Aborted {
        match put_back(self.disk, self.found, self.id) {
            Ok(true) => Aborted::Undone(why),
            Ok(false) => Aborted::Stuck(why),
            Err(failure) => Aborted::Stuck(failure),
        }
    }

    /// Removes the hidden original. The exchange must be durable, and have had time to settle.
    pub fn finish(&self) -> Result<(), Aborted> {
        let hidden = marker::hidden_original(self.id);
        let mut parts = self.source.parts.iter().zip(&self.source.entries);
        if !parts.all(|(part, entry)| is_untouched(part, entry, part.status.links)) {
            return Err(self.put_back(changed()));
        }
        let files: Vec<_> = match &self.source.parts[0].dir {
            Some(inner) => {
                let members = self.source.parts.iter().zip(&self.source.entries).skip(1);
                members.map(|(part, entry)| (&**inner, &entry.path[..], part, entry)).collect()
            }
            None => vec![(self.dir(), &hidden[..], &self.source.parts[0], &self.source.entries[0])],
        };
        let mut unlinked = 0;
        let mut remove_all = || {
            for &(dir, leaf, part, entry) in &files {
                crate::archive::destroy::files::original(self.disk, dir, leaf, part)?;
                unlinked += 1;
                if !part.lease.as_ref().is_some_and(Lease::holds) && !was_only_read(part, entry) {
                    return Err(changed());
                }
            }
            if self.source.parts[0].dir.is_some() {
                // This fails if a member has been added, so it needs no check before it.
                self.disk
                    .unlink(self.dir().at(&hidden), AtFlags::REMOVEDIR)
                    .map_err(|_| changed())?;
            }
            Ok(())
        };
        let Err(why) = remove_all() else { return Ok(()) };
        for &(dir, leaf, part, entry) in &files[..unlinked] {
            self.resurrect(dir, leaf, part, entry).map_err(Aborted::Stuck)?;
        }
        let inner = self.source.parts[0].dir.iter();
        dir::sync(self.disk, inner, false).map_err(Aborted::Stuck)?;
        Err(self.put_back(why))
    }

    /// Writes an unlinked file out again from its descriptor.
    fn resurrect(&self, dir: &Dir, leaf: &[u8], part: &Part, entry: &Entry) -> Result<()> {
        let Some(old) = &part.file else { return Ok(()) };
        let new = fill::create_file(self.disk, dir, leaf)?;
        let (mut buffer, mut offset) = (vec![0; 1 << 20], 0);
        let mut copy = || {
            while let length @ 1.. = old.read_at(&mut buffer, offset)? {
                self.disk.write_at(&new, &buffer[..length], offset)?;
                offset += length as u64;
            }
            // Until the data is durable, the mode must say that the file is unfinished.
            self.disk.sync(new.as_fd()).and_then(|()| Status::of(&**old))
        };
        let modified = copy().doing(|| "write it out again")?.modified;
        Handle::Open(new.as_fd()).apply(&Entry { modified, ..entry.clone() }, &mut Vec::new())?;
        Ok(self.disk.sync(new.as_fd()).doing(|| "sync it")?)
    }
}

/// Puts the hidden original of `id` back at `found`. Returns false if its marker has gone from
/// there, and so may be in use elsewhere.
pub fn put_back(disk: &dyn Disk, found: &Found, id: CopyId) -> Result<bool> {
    let (dir, leaf, hidden) = (&found.dir, found.leaf(), marker::hidden_original(id));
    if marker::read(dir, leaf) == Some(id) {
        marker::exchange(disk, dir, leaf, &hidden).doing(|| "put it back")?;
    }
    let undone = marker::read(dir, &hidden) == Some(id);
    if undone {
        disk.unlink(dir.at(&hidden), AtFlags::empty()).doing(|| "remove its marker")?;
    } else {
        marker::keep(disk, dir, &hidden, leaf)?;
    }
    dir.sync(disk).map(|()| undone)
}

/// Whether a part is as its entry describes it. The exchange has moved its change time, so that
/// cannot be used.
fn is_untouched(part: &Part, entry: &Entry, links: u32) -> bool {
    let Some(handle) = part.handle() else { return false };
    let (Ok(now), Ok((acl, xattrs))) = (handle.status(), handle.xattrs()) else { return false };
    (now.permissions(acl), xattrs) == (entry.permissions.clone(), entry.xattrs.clone())
        && (now.size, now.modified, now.links) == (part.status.size, entry.modified, links)
        && (entry.kind == FileKind::Directory || part.lease.as_ref().is_some_and(Lease::holds))
}

/// Waits for whoever opened a file as it was unlinked to close it, and says if it is unchanged.
fn was_only_read(part: &Part, entry: &Entry) -> bool {
    let deadline = Instant::now() + LATE_OPENER_PATIENCE;
    while !part.lease.as_ref().is_some_and(Lease::renew) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    is_untouched(part, entry, 0)
}
