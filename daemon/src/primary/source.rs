//! Opens a data set for copying, describes it, reads it, and tells whether it changed meanwhile.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arcd_parmlib::quote;
use arcd_storage::Context;
use arcd_storage::clock::{Clock, Moment, SystemClock};
use arcd_storage::container::{Digest, Entry, Extent, FileKind};
use rustix::fs::{self, OFlags, ResolveFlags, SeekFrom};
use rustix::io::Errno;

use super::attributes::{Handle, Status, mix};
use super::dir::{Dir, open_quietly};
use super::lease::{self, Lease};
use super::os;
use super::walk::Found;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name;

/// Past this many, the rest of a file is stored with its holes filled.
const MAX_EXTENTS: usize = 500_000;
const SMALLEST_BLOCK_BYTES: u64 = 1024;

/// One entry of a data set, as it was when it was opened.
pub struct Part {
    pub status: Status,
    pub file: Option<Arc<File>>,
    pub lease: Option<Lease>,
    pub dir: Option<Arc<Dir>>,
}

/// An open data set: `parts` and `entries` run side by side, the data set itself first.
pub struct Source {
    pub entries: Vec<Entry>,
    pub parts: Vec<Part>,
    opened: Moment,
}

#[derive(Clone, Copy)]
pub struct Options {
    /// Whether a directory comes with its contents.
    pub members: bool,
    /// Whether each file gets a write lease before it is examined.
    pub leased: bool,
}

/// The most descriptors that the process may have open.
pub fn descriptor_limit() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

pub fn changed() -> Failure {
    Cause::Changed
        .because("it was opened or changed while it was being copied; try again when it is idle")
}

impl Source {
    pub fn open(found: &Found, options: Options) -> Result<Self> {
        Self::open_at(&found.dir, found.leaf(), &found.status, options)
    }

    /// Opens a data set for a backup or a dump. A program that has a lease on a file, as Samba and
    /// the NFS server take, gets time to give it up.
    pub fn open_to_copy(found: &Found, members: bool) -> Result<Self> {
        lease::once_yielded(
            || Self::open(found, Options { members, leased: false }),
            |failure| failure.kind == Some(io::ErrorKind::WouldBlock),
        )
    }

    pub fn open_at(dir: &Arc<Dir>, leaf: &[u8], seen: &Status, options: Options) -> Result<Self> {
        let mut source = Self { entries: Vec::new(), parts: Vec::new(), opened: SystemClock.now() };
        source.add(dir, leaf, seen, Vec::new(), options)?;
        Ok(source)
    }

    fn add(
        &mut self,
        dir: &Arc<Dir>,
        leaf: &[u8],
        seen: &Status,
        path: Vec<u8>,
        options: Options,
    ) -> Result<()> {
        let kind = seen.kind.ok_or_else(|| Cause::Unsupported.because("it is a socket"))?;
        let mut part = Part { status: *seen, file: None, lease: None, dir: None };
        let mut entry = Entry { path, kind, ..Entry::default() };
        match kind {
            FileKind::Regular => {
                let file = Arc::new(open_regular(dir, leaf)?);
                part.lease = options.leased.then(|| Lease::take(&file)).transpose()?;
                part.file = Some(file);
            }
            FileKind::Directory => part.dir = Some(dir.child(leaf)?),
            FileKind::Symlink => {
                let target = match fs::readlinkat(&**dir, os(leaf), Vec::new()) {
                    // It is no link any more, as after a recall.
                    Err(Errno::INVAL) => return Err(changed()),
                    other => other.doing(|| "read the link")?,
                };
                entry.link_target = Some(target.into_bytes());
            }
            _ => entry.device = Some(seen.special_device),
        }
        part.describe(dir.handle(leaf), &mut entry)?;
        entry.shared_inode = dir.shared_inode(&part.status);
        let (inner, path) = (part.dir.clone().filter(|_| options.members), entry.path.clone());
        self.entries.push(entry);
        self.parts.push(part);
        let Some(inner) = inner else { return Ok(()) };
        let most = descriptor_limit() / 4;
        for member in inner.list_all()? {
            if self.parts.len() > most {
                let text =
                    format!("it has more than {most} members; raise arcd's limit on open files");
                return Err(Cause::Unsupported.because(text));
            }
            let status = inner.look_up(&member)?.ok_or_else(changed)?;
            let path = name::join(&path, &member);
            self.add(&inner, &member, &status, path, options).map_err(|failure| Failure {
                text: format!("member {}: {failure}", quote::quoted(&member)),
                ..failure
            })?;
        }
        Ok(())
    }

    pub fn data_bytes(&self) -> u64 {
        self.entries.iter().map(Entry::data_bytes).sum()
    }

    pub fn is_being_written(&self) -> bool {
        self.parts.iter().filter_map(|part| part.file.as_deref()).any(lease::is_being_written)
    }

    /// Whether every part is as it was when it was opened, and still leased if it was.
    pub fn is_unchanged(&self) -> bool {
        self.parts.iter().all(|part| {
            let now = part.handle().map(Handle::status);
            part.lease.as_ref().is_none_or(Lease::holds)
                && now.is_none_or(|now| now.is_ok_and(|now| now.stamp() == part.status.stamp()))
        })
    }

    /// The stamp of the whole, unless a part changed so lately that a second write could have
    /// fallen in the same tick of the file system's clock.
    pub fn stamp(&self) -> Option<u64> {
        let settled = |part: &Part| {
            let changed = part.status.changed;
            let tick_nanos = if changed.nanos == 0 { 2_000_000_000 } else { 20_000_000 };
            Moment::from(changed).0.saturating_add(tick_nanos) < self.opened.0
        };
        let stamps = self.parts.iter().map(|part| part.status.stamp());
        self.parts.iter().all(settled).then(|| stamps.reduce(mix)).flatten()
    }

    /// The data of each entry in turn. It fails as soon as a lease is broken.
    pub fn data(&self) -> impl Read {
        let extents = self.entries.iter().zip(&self.parts);
        Data {
            extents: extents.flat_map(|(entry, part)| entry.data_extents().map(move |e| (part, e))),
            current: None,
        }
    }

    pub fn digest(&self) -> Result<Digest> {
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(self.data())?;
        Ok(hasher.finalize().into())
    }
}

fn open_regular(dir: &Dir, leaf: &[u8]) -> Result<File> {
    // NONBLOCK: neither a FIFO swapped in nor another program's lease may stall a task.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY;
    match open_quietly(dir, leaf, flags, ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV) {
        Err(Errno::LOOP) => Err(changed()),
        Err(Errno::XDEV) => Err(Cause::NotEligible.because("another file is mounted on it")),
        other => Ok(other.doing(|| "open it")?.into()),
    }
}

impl Part {
    pub fn handle(&self) -> Option<Handle<'_>> {
        let file = self.file.as_ref().map(AsFd::as_fd);
        file.or_else(|| self.dir.as_ref().map(AsFd::as_fd)).map(Handle::Open)
    }

    fn describe(&mut self, by_name: Handle<'_>, entry: &mut Entry) -> Result<()> {
        let handle = self.handle().unwrap_or(by_name);
        let status = handle.status().doing(|| "examine it")?;
        let (acl, xattrs) = handle.xattrs().doing(|| "read its extended attributes")?;
        if !status.is(entry.kind) {
            return Err(changed());
        }
        if let Some(file) = &self.file {
            entry.size = status.size;
            entry.extents = extents(file, status.size).doing(|| "find its holes")?;
        }
        (entry.permissions, entry.xattrs) = (status.permissions(acl), xattrs);
        (entry.accessed, entry.modified) = (status.accessed, status.modified);
        self.status = status;
        Ok(())
    }
}

/// The stretches of a file that are not holes, or `None` if it has no hole.
fn extents(file: &File, size: u64) -> io::Result<Option<Vec<Extent>>> {
    if size <= SMALLEST_BLOCK_BYTES
        || !fs::seek(file, SeekFrom::Hole(0)).is_ok_and(|hole| hole < size)
    {
        return Ok(None);
    }
    let (mut extents, mut end) = (Vec::new(), 0);
    while end < size {
        let offset = match fs::seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => break,
            other => other?.min(size),
        };
        let last = extents.len() + 1 == MAX_EXTENTS;
        end = if last {
            size
        } else {
            fs::seek(file, SeekFrom::Hole(offset)).unwrap_or(size).min(size)
        };
        extents.extend((end > offset).then_some(Extent { offset, length: end - offset }));
    }
    Ok(Some(extents))
}

struct Data<'a, I> {
    extents: I,
    current: Option<(&'a Part, Extent)>,
}

impl<'a, I: Iterator<Item = (&'a Part, Extent)>> Read for Data<'a, I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.current =
            self.current.filter(|(_, rest)| rest.length > 0).or_else(|| self.extents.next());
        let Some((Part { file: Some(file), lease, .. }, rest)) = &mut self.current else {
            return Ok(0);
        };
        if rest.offset > 0 && lease.as_ref().is_some_and(|lease| !lease.holds()) {
            return Err(io::Error::other(changed()));
        }
        let wanted =
            usize::try_from(rest.length).map_or(buffer.len(), |rest| rest.min(buffer.len()));
        file.read_exact_at(&mut buffer[..wanted], rest.offset)?;
        *rest = Extent { offset: rest.offset + wanted as u64, length: rest.length - wanted as u64 };
        Ok(wanted)
    }
}
