//! Opens files and directories.

use super::nodes::{InUse, Opened};
use crate::foundation::sys::{Backing, FileHandle};
use std::fs::File;
use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use arcd_parmlib::names::Dsn;
use arcd_storage::container::FileKind;
use fuser::FileType;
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
        // In place, the kernel announces each write that has to take the set-id bits away.
        let drops_set_id = if process.is_checked { flags.contains(OFlags::TRUNC) } else { writes };
        let wanted = match () {
            () if flags.contains(EXECUTING) => SEARCH,
            () if flags.contains(OFlags::WRONLY) => WRITE,
            () => READ | if writes { WRITE } else { 0 },
        };
        // The kernel guards a running program against any other open before it asks, and against this one too late.
        let empties_unguarded =
            flags.contains(OFlags::TRUNC) && !flags.intersects(OFlags::WRONLY | OFlags::RDWR);
        let is_running = |node: &super::nodes::Node| {
            node.files().iter().any(|own| own.flags & EXECUTING.bits() != 0)
        };
        if empties_unguarded && self.nodes.lock().get(node).is_some_and(is_running) {
            return Err(Errno::TXTBSY.into());
        }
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
                    return drops_set_id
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
            let key = key_of(&self.status_of(&file)?);
            if !self.nodes.lock().confirm(node, key) {
                return Err(Errno::STALE.into());
            }
            drops_set_id.then(|| attributes::drop_set_id(process, &file)).transpose()?;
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

    /// Keeps an open file under the number of the call that opened it. With a backing, the kernel reads and
    /// writes it directly.
    pub fn hold(
        &self,
        process: &Process,
        node: u64,
        file: File,
        flags: OFlags,
    ) -> Result<Option<Backing>> {
        let mut nodes = self.nodes.lock();
        let outlives = nodes.memory.is_some();
        let backing = nodes.change(node, |node| {
            let in_use = node.in_use.get_or_insert_with(|| {
                let backing = self
                    .kernel
                    .get()
                    .and_then(|kernel| Backing::open(kernel.device.as_fd(), file.as_fd()).ok());
                InUse {
                    files: Vec::new(),
                    backing,
                    beneath: outlives.then(|| FileHandle::of(file.as_fd())).flatten(),
                }
                .into()
            });
            in_use.files.retain(|own| own.handle != process.call);
            in_use.files.push(Opened {
                handle: process.call,
                flags: flags.bits(),
                file: Some(file.into()),
            });
            in_use.backing
        });
        Ok(backing.ok_or(Errno::STALE)?)
    }

    /// Lets go of what is left of a node's open files.
    pub fn let_go(&self, in_use: Option<Box<InUse>>) {
        if let (Some(backing), Some(kernel)) =
            (in_use.and_then(|in_use| in_use.backing), self.kernel.get())
        {
            backing.close(kernel.device.as_fd());
        }
    }

    pub fn close(&self, node: u64, handle: u64) {
        let taken = self.nodes.lock().change(node, |node| {
            let closed = node
                .in_use
                .as_mut()
                .and_then(|in_use| in_use.files.extract_if(.., |own| own.handle == handle).next());
            (
                closed,
                node.in_use.take_if(|in_use| in_use.files.is_empty()),
                Dsn::of_file(&node.link().1),
            )
        });
        let Some((closed, unused, dsn)) = taken else { return };
        let generation =
            dsn.and_then(|dsn| dsn.generation()).filter(|_| self.view == Mountable::Catalog);
        let written = generation.zip(closed).and_then(|((base, _), Opened { flags, file, .. })| {
            let writes = OFlags::from_bits_retain(flags).intersects(OFlags::WRONLY | OFlags::RDWR);
            writes.then_some((base, Status::of(&*file?).ok()?))
        });
        self.let_go(unused);
        if let Some((base, status)) = written {
            let hsm = Arc::clone(&self.hsm);
            std::thread::spawn(move || {
                groups::roll_after_close(&hsm, &base, &status);
            });
        }
    }

    pub fn open_directory(&self, process: &Process, node: u64) -> Result<u64> {
        self.item(process, node)?.check(process, if self.is_catalog(node) { 0 } else { READ })?;
        self.listings.lock().insert(process.call, Arc::<Mutex<Listing>>::default());
        Ok(process.call)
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
        if offset == 0 || offset < listing.first || (listing.first == 0 && listing.names.is_empty())
        {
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
                    .ok()?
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
