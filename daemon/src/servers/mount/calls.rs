//! Takes the kernel's calls, and gives those that may wait a thread of their own.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use arcd_parmlib::messages::MOUNT_CALL_FAILED;
use fuser::{
    AccessFlags, BsdFileFlags, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{self, AtFlags, FallocateFlags, Mode, OFlags, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use super::attributes::Change;
use super::in_place::cache::Cache;
use super::in_place::listing::Listed;
use super::in_place::session::Terms;
use super::nodes::Link;
use super::process::Process;
use super::view::{Item, Shown};
use super::{Fault, Result};
use crate::primary::os;
use fuser::{CopyFileRangeFlags, ReplyDirectoryPlus};
use std::fs::File;

const MOST_WAITERS: usize = 4096;
/// Beside the volume nothing else is cached, since other programs and arcd itself change it unseen.
const DIRECTORY_NAME_LIFE: Duration = Duration::from_secs(1);
/// What a listing gives for the number of a node that has not been looked up.
const UNKNOWN_NODE: INodeNo = INodeNo(0xffff_ffff);

/// The node 0 says that a name is absent.
const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: SystemTime::UNIX_EPOCH,
    mtime: SystemTime::UNIX_EPOCH,
    ctime: SystemTime::UNIX_EPOCH,
    crtime: SystemTime::UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

pub(super) struct Calls(pub Arc<Shown>);

/// Sends the answer to a call, or its fault.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $send:expr) => {
        match $result {
            Ok($value) => $send,
            Err(Fault(errno)) => $reply.error(fuser::Errno::from_i32(errno.raw_os_error())),
        }
    };
}

pub(super) use answer;

fn link(parent: INodeNo, name: &OsStr) -> Link {
    (parent.0, name.as_bytes().into())
}

impl Shown {
    /// For how long the kernel may keep a node's attributes and its name, and the node's generation.
    fn lives(&self, attributes: &FileAttr) -> (Duration, Duration, Generation) {
        let nodes = self.nodes.lock();
        let node = nodes.get(attributes.ino.0);
        // Beside the volume, no name of a file is cached.
        let generation =
            Generation(node.filter(|_| self.cover.is_some()).map_or(0, |node| node.generation));
        // Nothing announces a write through a mapping.
        let may_be_mapped = node.is_some_and(|node| {
            node.files().iter().any(|own| own.flags & OFlags::RDWR.bits() != 0)
        });
        match self.cache().map(Cache::life) {
            Some(life) => (if may_be_mapped { Duration::ZERO } else { life }, life, generation),
            None if attributes.kind == FileType::Directory => {
                (Duration::ZERO, DIRECTORY_NAME_LIFE, generation)
            }
            None => (Duration::ZERO, Duration::ZERO, generation),
        }
    }

    fn entry(&self, reply: ReplyEntry, result: Result<FileAttr>) {
        answer!(reply, result, attributes => {
            let (life, name_life, generation) = self.lives(&attributes);
            reply.entry_with_ttls(&life, &name_life, &attributes, generation);
        });
    }

    fn send_attributes(&self, reply: ReplyAttr, result: Result<FileAttr>) {
        answer!(reply, result, attributes => reply.attr(&self.lives(&attributes).0, &attributes));
    }

    fn created(
        &self,
        process: &Process,
        reply: ReplyCreate,
        flags: OFlags,
        result: Result<(FileAttr, File)>,
    ) {
        let held =
            result.and_then(|(new, file)| Ok((new, self.hold(process, new.ino.0, file, flags)?)));
        answer!(reply, held, (new, backing) => {
            let ((life, _, generation), handle) = (self.lives(&new), FileHandle(process.call));
            match backing {
                Some(backing) => backing.lend_to_create(reply, |reply, id| reply.created_passthrough(&life, &new, generation, handle, FopenFlags::FOPEN_NOFLUSH, id)),
                None => reply.created(&life, &new, generation, handle, FopenFlags::empty()),
            }
        });
    }
}

fn empty(reply: ReplyEmpty, result: Result<()>) {
    answer!(reply, result, () => reply.ok());
}

fn sized(reply: ReplyXattr, room: u32, result: Result<Vec<u8>>) {
    let result = result.and_then(|bytes| {
        if room > 0 && bytes.len() > room as usize { Err(Errno::RANGE.into()) } else { Ok(bytes) }
    });
    answer!(reply, result, bytes => if room == 0 { reply.size(bytes.len().try_into().unwrap_or(u32::MAX)) } else { reply.data(&bytes) });
}

impl Calls {
    fn process(&self, request: &Request) -> Process {
        self.0.stall_if_handed_over();
        if self.0.cover.is_some() { Process::checked(request) } else { Process::of(request) }
    }

    fn is_migrated(&self, node: INodeNo) -> bool {
        self.0.nodes.lock().get(node.0).is_some_and(|node| node.key.migrated.is_some())
    }

    /// Whether changing a name may have to wait.
    fn is_slow(&self, link: &Link) -> bool {
        self.0.is_catalog(link.0)
            || self.is_migrated(INodeNo(link.0))
            || self.0.nodes.lock().at(link).is_some_and(|node| node.key.migrated.is_some())
    }

    /// A reply that is dropped, as it is past the limit, gives EIO.
    fn run(
        &self,
        request: &Request,
        may_wait: bool,
        work: impl FnOnce(&Shown, &Process) + Send + 'static,
    ) {
        let (shown, process) = (Arc::clone(&self.0), self.process(request));
        if !may_wait {
            return work(&shown, &process);
        }
        let apart = move || {
            work(&shown, &process);
            shown.waiters.fetch_sub(1, Relaxed);
        };
        if self.0.waiters.fetch_add(1, Relaxed) >= MOST_WAITERS
            || std::thread::Builder::new().name("waiter".into()).spawn(apart).is_err()
        {
            self.0.waiters.fetch_sub(1, Relaxed);
            tracing::warn!(
                "{MOUNT_CALL_FAILED} a call through a mount failed: too many are waiting"
            );
        }
    }

    fn file(&self, node: INodeNo, handle: FileHandle) -> Result<Arc<std::fs::File>> {
        Ok(self.0.open_file(node.0, Some(handle.0)).ok_or(Errno::BADF)?)
    }
}

impl fuser::Filesystem for Calls {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Without it, a truncating open would recall first.
        config
            .add_capabilities(InitFlags::FUSE_ATOMIC_O_TRUNC)
            .map_err(|_| std::io::ErrorKind::Unsupported)?;
        let optional = InitFlags::FUSE_PASSTHROUGH
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_AUTO_INVAL_DATA;
        let in_place = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
        if self.0.cover.is_some() {
            config.add_capabilities(in_place).map_err(|_| std::io::ErrorKind::Unsupported)?;
        }
        self.0.terms.get_or_init(|| Terms {
            minor_version: config.kernel_abi().1,
            capabilities: config.capabilities().bits(),
        });
        let _ = (
            config.add_capabilities(optional & config.capabilities()),
            config.set_max_stack_depth(2),
        );
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let link = link(parent, name);
        self.run(request, self.is_migrated(parent), move |shown, process| {
            // Noted before the name is looked for, so that no file can appear unseen in between.
            let absence_life = shown.cache().and_then(|cache| cache.expect_absence(&link));
            match (shown.enter(process, link.clone()), absence_life) {
                (Err(Fault(Errno::NOENT)), Some(life)) => {
                    reply.entry(&life, &ABSENT, Generation(0));
                }
                (found, _) => {
                    shown.cache().map(|cache| cache.expect_presence(&link));
                    shown.entry(reply, found);
                }
            }
        });
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        let Some(forgotten) = self.0.nodes.lock().forget(node.0, lookups) else { return };
        self.0.cache().filter(|_| forgotten.key.is_directory).inspect(|cache| cache.forget(node.0));
        self.0.let_go(forgotten.in_use);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.send_attributes(reply, self.0.status(&self.process(request), node.0));
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let change = Change { mode, uid, gid, size, times: [accessed, modified] };
        self.run(request, self.is_migrated(node), move |shown, process| {
            shown.send_attributes(
                reply,
                shown.change(process, node.0, handle.map(|handle| handle.0), change),
            );
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let read = |item: Item| match item {
            Item::Resident(found) => Ok(fs::readlinkat(&*found.dir, os(found.leaf()), Vec::new())?),
            _ => Err(Fault(Errno::STALE)),
        };
        answer!(reply, self.0.item(&self.process(request), node.0).and_then(read), target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (link, kind) = (link(parent, name), fs::FileType::from_raw_mode(mode));
        self.run(request, self.is_slow(&link), move |shown, process| {
            shown.entry(
                reply,
                shown.make(process, link, umask, |dir, leaf| {
                    fs::mknodat(dir, leaf, kind, Mode::from_raw_mode(mode), device.into())
                }),
            );
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let link = link(parent, name);
        self.run(request, self.is_slow(&link), move |shown, process| {
            shown.entry(reply, shown.make_directory(process, link, mode, umask));
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let (link, target) = (link(parent, name), target.to_owned());
        self.run(request, self.is_slow(&link), move |shown, process| {
            shown.entry(
                reply,
                shown.make(process, link, 0, |dir, leaf| fs::symlinkat(&target, dir, leaf)),
            );
        });
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let link = link(parent, name);
        self.run(request, self.is_slow(&link) || self.is_migrated(node), move |shown, process| {
            shown.entry(reply, shown.link(process, node.0, link));
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let link = link(parent, name);
        self.run(request, self.is_slow(&link), move |shown, process| {
            empty(reply, shown.remove(process, &link, AtFlags::empty()));
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let link = link(parent, name);
        self.run(request, self.is_slow(&link), move |shown, process| {
            empty(reply, shown.remove(process, &link, AtFlags::REMOVEDIR));
        });
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: fuser::RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to, flags) = (
            link(parent, name),
            link(new_parent, new_name),
            RenameFlags::from_bits_retain(flags.bits()),
        );
        self.run(request, self.is_slow(&from) || self.is_slow(&to), move |shown, process| {
            empty(reply, shown.rename(process, from, to, flags));
        });
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = OFlags::from_bits_retain(flags.0.cast_unsigned());
        let is_leased = |fault: &Fault| fault.0 == Errno::BUSY;
        let at_once = (!self.is_migrated(node)).then(|| {
            self.0.open(&Process { is_hurried: true, ..self.process(request) }, node.0, flags)
        });
        let at_once = at_once.filter(|opened| !opened.as_ref().is_err_and(is_leased));
        self.run(request, at_once.is_none(), move |shown, process| {
let waits = |fault: &Fault| is_leased(fault) && !process.is_interrupted();
let opened = at_once.unwrap_or_else(|| crate::primary::lease::once_yielded(|| shown.open(process, node.0, flags), waits));
            let held = opened.and_then(|file| shown.hold(process, node.0, file, flags));
            if shown.cover.is_some() && flags.contains(OFlags::RDWR) {
                shown.declare_stale(node.0, false);
            }
            let handle = FileHandle(process.call);
            answer!(reply, held, backing => match backing {
                Some(backing) => backing.lend_to_open(reply, |reply, id| reply.opened_passthrough(handle, FopenFlags::FOPEN_NOFLUSH, id)),
                None => reply.opened(handle, FopenFlags::empty()),
            });
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (link, flags) = (link(parent, name), OFlags::from_bits_retain(flags.cast_unsigned()));
        self.run(request, self.is_slow(&link), move |shown, process| {
            shown.created(process, reply, flags, shown.create(process, &link, flags, mode, umask));
        });
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let flags = OFlags::from_bits_retain(flags.cast_unsigned());
        self.run(request, self.is_migrated(parent), move |shown, process| {
            shown.created(
                process,
                reply,
                flags,
                shown.create_nameless(process, parent.0, flags, mode, umask),
            );
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        from_handle: FileHandle,
        mut from_offset: u64,
        to: INodeNo,
        to_handle: FileHandle,
        mut to_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        /// The answer has 32 bits, and a caller asks again for the rest.
        const MOST_BYTES: u32 = 1 << 30;
        let files =
            self.file(from, from_handle).and_then(|from| Ok((from, self.file(to, to_handle)?)));
        let length = u32::try_from(length).unwrap_or(u32::MAX).min(MOST_BYTES) as usize;
        let is_long = files
            .as_ref()
            .is_ok_and(|(from, _)| from.metadata().is_ok_and(|status| status.len() > 1 << 20));
        self.run(request, is_long, move |_, process| {
            let copied = files.and_then(|(from, to)| {
                process.act(|| {
                    fs::copy_file_range(
                        from,
                        Some(&mut from_offset),
                        to,
                        Some(&mut to_offset),
                        length,
                    )
                })
            });
            answer!(reply, copied, bytes => reply.written(bytes.try_into().unwrap_or(MOST_BYTES)));
        });
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = self.file(node, handle).and_then(|file| {
            // The kernel takes a short read for the end of the file.
            let (mut buffer, mut filled) = (vec![0; size as usize], 0);
            while let length @ 1.. = file.read_at(&mut buffer[filled..], offset + filled as u64)? {
                filled += length;
            }
            Ok((buffer, filled))
        });
        answer!(reply, read, (buffer, filled) => reply.data(&buffer[..filled]));
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.file(node, handle).and_then(|file| {
            flags
                .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
                .then(|| super::attributes::drop_set_id(&self.process(request), &file))
                .transpose()?;
            let appends =
                opened.0 & libc::O_APPEND != 0 && !flags.contains(WriteFlags::FUSE_WRITE_CACHE);
            Ok(if appends {
                super::files::append(&file, data)
            } else {
                file.write_all_at(data, offset)
            }?)
        });
        answer!(reply, written, () => reply.written(data.len().try_into().unwrap_or(u32::MAX)));
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.close(node.0, handle.0);
        reply.ok();
    }

    fn fsync(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        only_data: bool,
        reply: ReplyEmpty,
    ) {
        let file = self.file(node, handle);
        self.run(request, true, move |_, _| {
            empty(
                reply,
                file.and_then(|file| {
                    Ok(if only_data { file.sync_data() } else { file.sync_all() }?)
                }),
            );
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode.cast_unsigned());
        empty(
            reply,
            self.file(node, handle).and_then(|file| {
                self.process(request).act(|| fs::fallocate(&file, mode, offset, length))
            }),
        );
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let from = if whence == libc::SEEK_DATA { SeekFrom::Data } else { SeekFrom::Hole }(
            offset.cast_unsigned(),
        );
        answer!(reply, self.file(node, handle).and_then(|file| Ok(fs::seek(&file, from)?)), found => reply.offset(found.cast_signed()));
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.0.cover.is_some() {
            // The kernel then never asks again, and caches listings.
            return reply.error(fuser::Errno::ENOSYS);
        }
        answer!(reply, self.0.open_directory(&self.process(request), node.0), handle => reply.opened(FileHandle(handle), FopenFlags::empty()));
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.run(request, self.is_migrated(node), move |shown, process| {
            let listed = match shown.cache() {
                Some(cache) => shown.list_in_place(
                    cache,
                    process,
                    (node.0, offset),
                    |Listed { leaf, next, number, kind, .. }| {
                        reply.add(INodeNo(number), next, kind, os(leaf))
                    },
                ),
                None => shown.list(process, node.0, handle.0, offset, |next, kind, leaf| {
                    reply.add(UNKNOWN_NODE, next, kind, os(leaf))
                }),
            };
            answer!(reply, listed, () => reply.ok());
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.run(request, self.is_migrated(node), move |shown, process| {
            let Some(cache) = shown.cache() else { return reply.error(fuser::Errno::ENOSYS) };
            let mut count = 0;
            let listed = shown.list_in_place(cache, process, (node.0, offset), |Listed { leaf, next, number, kind, item }| {
                // The kernel counts no lookup of `.` and `..`, nor of an entry that does not fit.
                let attributes = item.as_ref().map_or(FileAttr { ino: INodeNo(number), kind, ..ABSENT }, |item| shown.enter_item(item, (node.0, leaf.into())));
                let (life, _, generation) = shown.lives(&attributes);
                let is_full = reply.add(attributes.ino, next, os(leaf), &life, &attributes, generation);
                if is_full && item.is_some() {
                    shown.nodes.lock().forget(attributes.ino.0, 1);
                }
                count += 1;
                is_full
            });
            // The entries before a fault have been counted, so the kernel must get them.
            answer!(reply, listed.or_else(|fault| if count > 0 { Ok(()) } else { Err(fault) }), () => reply.ok());
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.0.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.run(request, true, move |shown, process| {
            let sync = |item| {
                let Item::Resident(found) = item else { return Ok(()) };
                let dir = found.dir.child(found.leaf())?;
                // The catalog lies on several volumes; the records of markers lie in the journal.
                let others = crate::archive::catalog::volumes(&shown.hsm)
                    .into_iter()
                    .filter(|_| shown.is_catalog(node.0))
                    .filter_map(|volume| volume.open().ok());
                others.chain([dir]).try_for_each(|dir| shown.hsm.disk.sync(dir.as_fd()))?;
                Ok(shown.hsm.ledger.sync()?)
            };
            empty(reply, shown.item(process, node.0).and_then(sync));
        });
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        let space = self
            .0
            .item(&self.process(request), node.0)
            .and_then(|item| Ok(fs::fstatvfs(&*item.found().dir)?));
        let narrow = |value: u64| value.try_into().unwrap_or(u32::MAX);
        answer!(reply, space, s => reply.statfs(s.f_blocks, s.f_bfree, s.f_bavail, s.f_files, s.f_ffree, narrow(s.f_bsize), narrow(s.f_namemax), narrow(s.f_frsize)));
    }

    fn access(&self, request: &Request, node: INodeNo, wanted: AccessFlags, reply: ReplyEmpty) {
        empty(reply, self.0.access(&self.process(request), node.0, wanted.bits().cast_unsigned()));
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let name = name.as_bytes().to_vec();
        self.run(request, self.is_migrated(node), move |shown, process| {
            sized(reply, room, shown.xattr(process, node.0, &name));
        });
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        self.run(request, self.is_migrated(node), move |shown, process| {
            sized(reply, room, shown.xattr_names(process, node.0));
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value, flags) = (
            name.as_bytes().to_vec(),
            value.to_vec(),
            XattrFlags::from_bits_retain(flags.cast_unsigned()),
        );
        self.run(request, self.is_migrated(node), move |shown, process| {
            empty(reply, shown.set_xattr(process, node.0, &name, Some((&value, flags))));
        });
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.run(request, self.is_migrated(node), move |shown, process| {
            empty(reply, shown.set_xattr(process, node.0, &name, None));
        });
    }
}
