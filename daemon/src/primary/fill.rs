//! Makes a file, link or partitioned data set from a copy, under a hidden name.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arcd_parmlib::recovery::Reflinks;
use arcd_storage::container::{Data, Entry, FileKind};
use arcd_storage::disk::{self, Disk};
use arcd_storage::{Context, Error};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};

use super::attributes::{Handle, Status};
use super::dir::{Dir, Opener};
use super::os;
use super::source::Source;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name;
use crate::foundation::report::Report;
use crate::foundation::rights::Acting;

/// The modes of what arcd has created and not yet finished. The sticky bit on something private
/// means nothing, so after a crash it tells such a file from a user's.
pub const UNFINISHED_FILE: u32 = 0o1600;
pub const UNFINISHED_DIRECTORY: u32 = 0o1700;
const WRITEBACK_BYTES: u64 = 16 << 20;

pub struct Filler<'a> {
    pub disk: &'a dyn Disk,
    pub acting: Acting<'a>,
    pub report: &'a Report,
    /// What could not be restored.
    pub dropped: Vec<String>,
    /// Whether the blocks of some file were copied, and not shared.
    pub copied: bool,
}

/// Where the data of a new file come from.
pub enum Supply<'s, 'd> {
    Copy(&'s mut Data<'d>),
    /// Open files, whose blocks are shared where that is wanted and possible.
    Files(&'s Source, Reflinks),
}

pub struct Filled {
    pub status: Status,
    /// The file, if syncing it alone makes all that was written durable.
    pub file: Option<File>,
}

pub fn create_file(disk: &dyn Disk, dir: &Dir, leaf: &[u8]) -> Result<File> {
    disk.may_create().doing(|| "create a file in its directory")?;
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let created = fs::openat(dir, os(leaf), flags, Mode::from_raw_mode(UNFINISHED_FILE));
    Ok(created.doing(|| "create a file in its directory")?.into())
}

pub fn create_directory(disk: &dyn Disk, parent: &Arc<Dir>, leaf: &[u8]) -> Result<Arc<Dir>> {
    disk.may_create().doing(|| "create a directory")?;
    match fs::mkdirat(&**parent, os(leaf), Mode::from_raw_mode(UNFINISHED_DIRECTORY)) {
        Err(rustix::io::Errno::EXIST) => {}
        other => other.doing(|| "create a directory")?,
    }
    parent.child(leaf)
}

pub fn is_unfinished(status: &Status) -> bool {
    // A directory may have inherited the set-group-id bit.
    status.mode & !0o2000
        == if status.is(FileKind::Directory) { UNFINISHED_DIRECTORY } else { UNFINISHED_FILE }
}

pub fn no_reflinks(error: rustix::io::Errno) -> Failure {
    let why = arcd_storage::describe(&error.into());
    Cause::Unsupported.because(format!("fast replication is REQUIRED, and no reflink can be made here ({why}); use XFS or btrfs, with source and target on one file system"))
}

/// Fails if a hidden name could be made in `dir`, and then neither be renamed nor removed.
pub fn check_may_hide(dir: &Dir) -> Result<()> {
    dir.status.check_unlocked("its directory")
}

impl<'a> Filler<'a> {
    pub fn new(disk: &'a dyn Disk, acting: Acting<'a>, report: &'a Report) -> Self {
        Self { disk, acting, report, dropped: Vec::new(), copied: false }
    }

    /// Creates `hidden` in `dir` from the entries and data of a copy.
    pub fn fill(
        &mut self,
        dir: &Arc<Dir>,
        hidden: &[u8],
        entries: &[Entry],
        data: &mut Supply<'_, '_>,
    ) -> Result<Filled> {
        let bad = |why| Error::damaged("the copy", why);
        let (whole, members) = entries.split_first().ok_or_else(|| bad("it is empty"))?;
        if whole.kind != FileKind::Directory {
            return self.entry(dir, hidden, (0, whole), data);
        }
        let root = self.acting.run(|| create_directory(self.disk, dir, hidden))?;
        let mut opener = Opener::new(Arc::clone(&root));
        let mut inodes: HashMap<u64, &[u8]> = HashMap::new();
        for (index, member) in (1..).zip(members) {
            let (parent, leaf) = name::split(&member.path);
            if leaf.is_empty() || name::components(&member.path).any(|c| c == b"." || c == b"..") {
                return Err(bad("a member's name leads out of it").into());
            }
            let parent = self.acting.run(|| opener.open(parent))?;
            if member.kind == FileKind::Directory {
                self.acting.run(|| create_directory(self.disk, &parent, leaf))?;
                continue;
            }
            self.entry(&parent, leaf, (index, member), data)?;
            if let Some(first) =
                member.shared_inode.and_then(|inode| inodes.insert(inode, &member.path))
            {
                self.acting.run(|| {
                    let (from, first) = (opener.open(name::split(first).0)?, name::split(first).1);
                    fs::unlinkat(&*parent, os(leaf), AtFlags::empty())
                        .and_then(|()| {
                            fs::linkat(&*from, os(first), &*parent, os(leaf), AtFlags::empty())
                        })
                        .doing(|| "make a hard link")
                        .map_err(Into::into)
                })?;
            }
        }
        for directory in entries.iter().rev().filter(|entry| entry.kind == FileKind::Directory) {
            let opened = self.acting.run(|| opener.open(&directory.path))?;
            self.finish(Handle::Open(opened.as_fd()), directory)?;
        }
        Ok(Filled { status: root.status, file: None })
    }

    pub fn finish(&mut self, handle: Handle<'_>, entry: &Entry) -> Result<Status> {
        self.acting.run(|| handle.apply(entry, &mut self.dropped))
    }

    fn entry(
        &mut self,
        dir: &Dir,
        leaf: &[u8],
        (index, entry): (usize, &Entry),
        data: &mut Supply<'_, '_>,
    ) -> Result<Filled> {
        let node = |kind| fs::mknodat(dir, os(leaf), kind, Mode::RUSR, entry.device.unwrap_or(0));
        let create_special = || match entry.kind {
            FileKind::Fifo => node(FileType::Fifo),
            FileKind::CharacterDevice => node(FileType::CharacterDevice),
            FileKind::BlockDevice => node(FileType::BlockDevice),
            _ => fs::symlinkat(os(entry.link_target.as_deref().unwrap_or_default()), dir, os(leaf)),
        };
        if entry.kind != FileKind::Regular {
            self.acting.run(|| Ok(create_special().doing(|| "create it")?))?;
            return Ok(Filled { status: self.finish(dir.handle(leaf), entry)?, file: None });
        }
        let file = self.acting.run(|| create_file(self.disk, dir, leaf))?;
        match data {
            Supply::Copy(data) => self.write(&file, entry, data)?,
            Supply::Files(source, reflinks) => self.copy(
                &file,
                entry,
                source.parts[index].file.as_deref().ok_or_else(super::source::changed)?,
                *reflinks,
            )?,
        }
        let status = self.finish(Handle::Open(file.as_fd()), entry)?;
        if super::file_system::ignores_syncfs(dir) {
            self.disk.sync(file.as_fd()).doing(|| "sync it")?;
        }
        Ok(Filled { status, file: Some(file) })
    }

    fn copy(&mut self, file: &File, entry: &Entry, from: &File, reflinks: Reflinks) -> Result<()> {
        const STEP_BYTES: usize = 1 << 20;
        match (reflinks != Reflinks::None).then(|| fs::ioctl_ficlone(file, from)) {
            Some(Ok(())) => return Ok(self.report.moved(entry.data_bytes())),
            Some(Err(error)) if reflinks == Reflinks::Required => return Err(no_reflinks(error)),
            _ => self.copied = true,
        }
        let mut buffer =
            vec![0; usize::try_from(entry.size).map_or(STEP_BYTES, |size| size.min(STEP_BYTES))];
        for extent in entry.data_extents() {
            let end = extent.offset + extent.length;
            for offset in (extent.offset..end).step_by(STEP_BYTES) {
                let chunk = &mut buffer[..usize::try_from(end - offset)
                    .map_or(STEP_BYTES, |rest| rest.min(STEP_BYTES))];
                from.read_exact_at(chunk, offset)?;
                self.acting
                    .run(|| Ok(self.disk.write_at(file, chunk, offset).doing(|| "write it")?))?;
                self.report.moved(chunk.len() as u64);
            }
        }
        Ok(file.set_len(entry.size).doing(|| "set its size")?)
    }

    fn write(&self, file: &File, entry: &Entry, data: &mut Data<'_>) -> Result<()> {
        let mut flushed = 0;
        for extent in entry.data_extents() {
            let (mut offset, end) = (extent.offset, extent.offset.saturating_add(extent.length));
            while offset < end {
                let chunk = data.next_chunk(end - offset)?;
                if chunk.is_empty() {
                    return Err(
                        Error::damaged("the copy", "it holds less than it describes").into()
                    );
                }
                self.acting
                    .run(|| Ok(self.disk.write_at(file, chunk, offset).doing(|| "write it")?))?;
                offset += chunk.len() as u64;
                self.report.moved(chunk.len() as u64);
                if offset.saturating_sub(flushed) >= WRITEBACK_BYTES {
                    disk::start_writeback(file, flushed, offset - flushed);
                    flushed = offset;
                }
            }
        }
        if entry.extents.is_some() {
            file.set_len(entry.size).doing(|| "set its size")?;
        }
        Ok(())
    }
}
