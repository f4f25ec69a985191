//! Opens files and directories.

use std::fs::File;
use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::names::Dsn;
use arcd_storage::container::FileKind;
use fuser::{BackingId, FileType};
use parking_lot::Mutex;
use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::process::Process;
use super::view::{Item, Shown, key_of};
use super::{Fault, Result, attributes};
use crate::archive::catalog;
use crate::foundation::name::Name;
use crate::foundation::rights::{READ, SEARCH, WRITE};
use crate::functions::amend;
use crate::functions::data_sets::groups;
use crate::primary::attributes::{Handle, Status};
use crate::primary::dir::Dir;
use crate::primary::os;
use crate::primary::walk::Found;
use crate::servers::mount::Mountable;

/// The flag with which the kernel opens a program to run it.
const EXECUTING: OFlags = OFlags::from_bits_retain(0x20);
/// A file that keeps migrating under an opener is given up after this many tries.
const ATTEMPTS: usize = 10;

/// The part of an open directory that is being read.
#[derive(Default)]
pub(super) struct Listing {
    /// The offset of the first name.
    first: u64,
    names: Vec<(Vec<u8>, FileType)>,
    /// The name after which the next part begins.
    resume: Option<Vec<u8>>,
}

/// The flags that are passed on. `O_APPEND` is not: a write through a mapping has its offset.
pub(super) fn passed_on(flags: OFlags) -> OFlags {
    flags & (OFlags::ACCMODE | OFlags::TRUNC | OFlags::SYNC | OFlags::DSYNC | OFlags::NOATIME)
        | OFlags::NOFOLLOW
        | OFlags::NOCTTY
        | OFlags::CLOEXEC
}

/// Writes at the end, which another writer may have moved since the kernel last asked for it.
pub(super) fn append(file: &File, mut data: &[u8]) -> std::io::Result<()> {
    while !data.is_empty() {
        match rustix::io::pwritev2(file, &[IoSlice::new(data)], 0, ReadWriteFlags::APPEND)? {
            0 => return Err(std::io::ErrorKind::WriteZero.into()),
            written => data = &data[written..],
        }
    }
    Ok(())
}

impl Shown {
    pub fn open(&self, process: &Process, node: u64, flags: OFlags) -> Result<File> {
        let writes = flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC);
        let wanted = match () {
            () if flags.contains(EXECUTING) => SEARCH,
            () if flags.contains(OFlags::WRONLY) => WRITE,
            () => READ | if writes { WRITE } else { 0 },
        };
        for _ in 0..ATTEMPTS {
            if flags.contains(OFlags::TRUNC) {
                self.empty_if_migrated(process, node, wanted)?;
            }
            let found = match (self.resident(process, node, wanted), self.open_file(node, None)) {
                // It has no name any more, and is opened again through /proc or /dev/fd.
                (Err(Fault(Errno::STALE)), Some(held))
                    if Status::of(&*held)?.links == 0 && wanted != SEARCH =>
                {
                    let path = format!("/proc/self/fd/{}", held.as_raw_fd());
                    let permissions =
                        Status::of(&*held)?.permissions(Handle::Open(held.as_fd()).acl()?);
                    if !process.caller.may(wanted, &permissions) {
                        return Err(Errno::ACCESS.into());
                    }
                    let file = File::from(fs::open(
                        path,
                        passed_on(flags) - OFlags::NOFOLLOW,
                        Mode::empty(),
                    )?);
                    return writes
                        .then(|| attributes::drop_set_id(process, &file))
                        .transpose()
                        .map(|_| file);
                }
                (found, _) => found?,
            };
            // Neither a FIFO that is swapped in nor a lease may hold up a thread of the mount.
            let flags = passed_on(flags) | OFlags::NONBLOCK;
            let open = || {
                fs::openat2(
                    &*found.dir,
                    os(found.leaf()),
                    flags,
                    Mode::empty(),
                    ResolveFlags::NO_XDEV,
                )
            };
            let opened = if wanted == SEARCH {
                Item::Resident(found.clone()).check(process, SEARCH).and_then(|()| Ok(open()?))
            } else {
                process.act(open)
            };
            let file = match opened {
                // It is migrating just now.
                Err(Fault(Errno::LOOP | Errno::AGAIN)) => {
                    crate::primary::lease::yield_broken();
                    std::thread::sleep(std::time::Duration::from_millis(5));
                    continue;
                }
                opened => File::from(opened?),
            };
            if !self.nodes.lock().confirm(node, key_of(&Status::of(&file)?)) {
                return Err(Errno::STALE.into());
            }
            writes.then(|| attributes::drop_set_id(process, &file)).transpose()?;
            return Ok(file);
        }
        Err(Errno::BUSY.into())
    }

    fn empty_if_migrated(&self, process: &Process, node: u64, wanted: u32) -> Result<()> {
        let item @ Item::Migrated(marked) = &self.item(process, node)? else { return Ok(()) };
        item.check(process, wanted)?;
        let (xattrs, _lock) = (self.xattrs(marked)?, self.lock(process, &marked.found.name)?);
        if marked.is_there() {
            amend::truncate(
                &self.hsm,
                &marked.found,
                &marked.migration.copy,
                xattrs,
                marked.is_home,
            )?;
        }
        Ok(())
    }

    /// Gives an open file a handle. With a backing id, the kernel reads and writes it directly.
    pub fn hold(
        &self,
        node: u64,
        file: File,
        register: impl FnOnce(&File) -> std::io::Result<BackingId>,
    ) -> Result<(u64, Option<Arc<BackingId>>)> {
        let (handle, mut nodes) = (self.handles.fetch_add(1, Relaxed), self.nodes.lock());
        let node = nodes.get_mut(node).ok_or(Errno::STALE)?;
        if node.files.is_empty() {
            node.backing = register(&file).ok().map(Arc::new);
        }
        node.files.push((handle, Arc::new(file)));
        Ok((handle, node.backing.clone()))
    }

    pub fn close(&self, node: u64, handle: u64) {
        let mut nodes = self.nodes.lock();
        let Some(node) = nodes.get_mut(node) else { return };
        let closed: Vec<_> = node.files.extract_if(.., |(own, _)| *own == handle).collect();
        let backing = node.backing.take_if(|_| node.files.is_empty());
        let generation = Dsn::of_file(node.leaf()).and_then(|dsn| dsn.generation());
        let written =
            generation.filter(|_| self.view == Mountable::Catalog).and_then(|(base, _)| {
                let (_, file) = closed.first()?;
                let writes = fs::fcntl_getfl(file).ok()?.intersects(OFlags::WRONLY | OFlags::RDWR);
                writes.then_some((base, Status::of(&**file).ok()?))
            });
        // The last close of a large file that has no name takes long.
        drop((nodes, backing, closed));
        if let Some((base, status)) = written {
            let hsm = Arc::clone(&self.hsm);
            std::thread::spawn(move || {
                groups::roll_after_close(&hsm, &base, &status);
            });
        }
    }

    pub fn open_directory(&self, process: &Process, node: u64) -> Result<u64> {
        self.item(process, node)?.check(process, if self.is_catalog(node) { 0 } else { READ })?;
        let handle = self.handles.fetch_add(1, Relaxed);
        self.listings.lock().insert(handle, Arc::<Mutex<Listing>>::default());
        Ok(handle)
    }

    /// Gives `add` each entry from an offset on, with the offset of the next, until it returns true.
    pub fn list(
        &self,
        process: &Process,
        node: u64,
        handle: u64,
        mut offset: u64,
        mut add: impl FnMut(u64, FileType, &[u8]) -> bool,
    ) -> Result<()> {
        let listing = self.listings.lock().get(&handle).cloned().ok_or(Errno::BADF)?;
        let mut listing = listing.lock();
        if offset == 0 || offset < listing.first {
            let dots = [&b"."[..], b".."].map(|dots| (dots.to_vec(), FileType::Directory));
            *listing = Listing { first: 0, names: dots.into(), resume: Some(Vec::new()) };
        }
        loop {
            for (leaf, kind) in listing
                .names
                .iter()
                .skip(usize::try_from(offset - listing.first).unwrap_or(usize::MAX))
            {
                offset += 1;
                if add(offset, *kind, leaf) {
                    return Ok(());
                }
            }
            let Some(after) = &listing.resume else { return Ok(()) };
            *listing = Listing {
                first: listing.first + listing.names.len() as u64,
                ..self.read_part(process, node, after)?
            };
        }
    }

    fn read_part(&self, process: &Process, node: u64, after: &[u8]) -> Result<Listing> {
        if self.is_catalog(node) {
            return self.read_catalog(process, after);
        }
        match self.item(process, node)? {
            Item::Resident(found) => {
                self.read_directory(&found.dir.child(found.leaf())?, &found.name, after)
            }
            Item::Migrated(marked) => {
                let names = self.index(&marked)?.entries[1..]
                    .iter()
                    .map(|entry| (entry.path.clone(), FileType::RegularFile))
                    .collect();
                Ok(Listing { names, ..Listing::default() })
            }
            Item::Member(..) => Err(Errno::NOTDIR.into()),
        }
    }

    fn read_directory(&self, dir: &Arc<Dir>, name: &Name, after: &[u8]) -> Result<Listing> {
        let (entries, more) = dir.list(after)?;
        let resume = entries.last().filter(|_| more).map(|(last, _)| last.clone());
        let shown = |(leaf, kind): (Vec<u8>, fs::FileType)| {
            let name = Some(name.child(&leaf)).filter(|name| !self.hides(name))?;
            let kind = match kind {
                fs::FileType::RegularFile => FileType::RegularFile,
                fs::FileType::Directory => FileType::Directory,
                _ => {
                    self.item_of(Found {
                        dir: Arc::clone(dir),
                        name,
                        status: dir.look_up(&leaf).ok()??,
                    })
                    .attributes(0)
                    .kind
                }
            };
            Some((leaf, kind))
        };
        Ok(Listing { first: 0, names: entries.into_iter().filter_map(shown).collect(), resume })
    }

    fn read_catalog(&self, process: &Process, after: &[u8]) -> Result<Listing> {
        let (mut all, caller) = (Listing::default(), &process.caller);
        for volume in catalog::volumes(&self.hsm) {
            let Some(root) = volume.open().ok().filter(|root| {
                caller.may_pass(&root.guards) && caller.may(READ, &root.permissions)
            }) else {
                continue;
            };
            let Listing { mut names, resume, .. } =
                self.read_directory(&root, &Name::root(&volume.volser), after)?;
            let is_visible = |leaf: &[u8]| {
                let found = |status| Found {
                    dir: Arc::clone(&root),
                    name: Name::root(&volume.volser).child(leaf),
                    status,
                };
                let status = || {
                    root.look_up(leaf)
                        .ok()
                        .flatten()
                        .filter(|status| status.kind.is_some() && !status.is(FileKind::Fifo))
                };
                caller.is_admin()
                    || status().is_some_and(|status| {
                        catalog::is_visible(&self.hsm, caller, &found(status))
                    })
            };
            names.retain(|(leaf, _)| Dsn::of_file(leaf).is_some() && is_visible(leaf));
            all.names.append(&mut names);
            all.resume = all.resume.into_iter().chain(resume).min();
        }
        all.names.retain(|(leaf, _)| all.resume.as_ref().is_none_or(|last| leaf <= last));
        all.names.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        all.names.dedup_by(|a, b| a.0 == b.0);
        Ok(all)
    }
}
