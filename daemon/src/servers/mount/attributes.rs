//! The status and extended attributes of a node.

use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, SystemTime};

use arcd_storage::container::{FileKind, FileTime, Permissions};
use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};
use rustix::fs::{self, AtFlags, Mode, OFlags, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::process::Process;
use super::view::{Item, Marked, Shown};
use super::{Result, samba};
use crate::archive::ledger::View as _;
use crate::foundation::rights::{self, READ, SEARCH, WRITE};
use crate::functions::amend;
use crate::primary::attributes::{ACCESS_ACL, Handle, SET_ID_BITS, Status};
use crate::primary::lineage::{self, OWN_XATTR_PREFIX};
use crate::primary::os;
use crate::primary::walk::Found;

/// It can be read and is not listed, so that programs that copy attributes leave it out.
const TIER_XATTR: &[u8] = b"user.arcd.tier";

#[derive(Clone, Copy, Default)]
pub(super) struct Change {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub times: [Option<TimeOrNow>; 2],
}

pub(super) fn system_time(time: FileTime) -> SystemTime {
    let (epoch, seconds) =
        (SystemTime::UNIX_EPOCH, Duration::from_secs(time.seconds.unsigned_abs()));
    let whole =
        if time.seconds < 0 { epoch.checked_sub(seconds) } else { epoch.checked_add(seconds) };
    whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanos.into())))
        .unwrap_or(epoch)
}

fn file_time(time: TimeOrNow) -> FileTime {
    let time = if let TimeOrNow::SpecificTime(time) = time { time } else { SystemTime::now() };
    let nanos = time.duration_since(SystemTime::UNIX_EPOCH).map_or_else(
        |before| -before.duration().as_nanos().cast_signed(),
        |since| since.as_nanos().cast_signed(),
    );
    FileTime {
        seconds: nanos.div_euclid(1_000_000_000).try_into().unwrap_or(0),
        nanos: nanos.rem_euclid(1_000_000_000).try_into().unwrap_or(0),
    }
}

pub(super) fn file_type(kind: Option<FileKind>) -> FileType {
    match kind {
        Some(FileKind::Regular) => FileType::RegularFile,
        Some(FileKind::Directory) => FileType::Directory,
        Some(FileKind::Symlink) => FileType::Symlink,
        Some(FileKind::Fifo) => FileType::NamedPipe,
        Some(FileKind::CharacterDevice) => FileType::CharDevice,
        Some(FileKind::BlockDevice) => FileType::BlockDevice,
        None => FileType::Socket,
    }
}

pub(super) fn of_status(node: u64, status: &Status) -> FileAttr {
    FileAttr {
        ino: INodeNo(node),
        size: status.size,
        blocks: status.allocated / 512,
        atime: system_time(status.accessed),
        mtime: system_time(status.modified),
        ctime: system_time(status.appearance.map_or(status.changed, |shown| shown.changed)),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(status.kind),
        perm: status.mode.try_into().unwrap_or(0),
        nlink: status.links,
        uid: status.uid,
        gid: status.gid,
        rdev: status.special_device.try_into().unwrap_or(0),
        blksize: 128 << 10,
        flags: 0,
    }
}

impl Item {
    pub fn attributes(&self, node: u64) -> FileAttr {
        of_status(node, &self.status())
    }

    /// That of the file, even if it is migrated.
    pub fn status(&self) -> Status {
        let mut status = self.found().status;
        let (kind, size, permissions, modified) = match self {
            Self::Resident(_) => return status,
            Self::Migrated(Marked { migration, .. }) => (
                migration.copy.kind,
                migration.copy.size,
                &migration.copy.permissions,
                migration.copy.modified,
            ),
            Self::Member(_, entry) => (entry.kind, entry.size, &entry.permissions, entry.modified),
        };
        // With no blocks, `tar -S` would take it for one hole and never read it.
        (status.kind, status.size, status.allocated, status.modified) =
            (Some(kind), size, size.next_multiple_of(4096), modified);
        (status.uid, status.gid, status.mode, status.links) =
            (permissions.uid, permissions.gid, permissions.mode, 1);
        status
    }
}

/// The permissions after a change, if the caller may make it, by the kernel's rules.
fn changed(process: &Process, old: &Permissions, change: Change) -> Result<Permissions> {
    let (caller, mut new) = (&process.caller, old.clone());
    let (is_root, is_owner) = (caller.uid == 0 || process.is_checked, caller.uid == old.uid);
    let sets_time =
        change.times.iter().any(|time| matches!(time, Some(TimeOrNow::SpecificTime(_))));
    let owns_enough =
        is_owner || !(sets_time || change.mode.or(change.uid).or(change.gid).is_some());
    let gives_away = change.uid.is_some_and(|uid| uid != old.uid)
        || change.gid.is_some_and(|gid| gid != old.gid && !caller.in_group(gid));
    if !is_root && (gives_away || !owns_enough) {
        return Err(Errno::PERM.into());
    }
    if !is_owner && !caller.may(WRITE, old) {
        return Err(Errno::ACCESS.into());
    }
    if change.uid.or(change.gid).is_some() {
        (new.uid, new.gid, new.mode) =
            (change.uid.unwrap_or(old.uid), change.gid.unwrap_or(old.gid), old.mode & !SET_ID_BITS);
    }
    if let Some(mode) = change.mode {
        rights::set_mode(
            &mut new,
            mode & if is_root || caller.in_group(change.gid.unwrap_or(old.gid)) {
                0o7777
            } else {
                0o5777
            },
        );
    }
    Ok(new)
}

impl Shown {
    pub fn status(&self, process: &Process, node: u64) -> Result<FileAttr> {
        if let Some(file) = self.open_file(node, None) {
            return Ok(of_status(node, &self.status_of(&file)?));
        }
        if let Some(remains) = self.nodes.lock().get(node).and_then(|node| node.remains.as_deref())
        {
            return Ok(of_status(node, remains));
        }
        Ok(self.attributes(&self.item(process, node)?, node))
    }

    pub fn attributes(&self, item: &Item, node: u64) -> FileAttr {
        let mut status = item.status();
        if status.is(FileKind::Directory) {
            self.frozen.apply(&mut status);
        }
        of_status(node, &status)
    }

    /// Lets a file whose inode a program is about to change show its true change time.
    pub fn touch(&self, found: &Found) {
        self.frozen.lift(&found.status);
        if found.status.appearance.is_some_and(|shown| shown.changed != found.status.changed) {
            lineage::touch(found.dir.handle(found.leaf()), &found.status);
        }
    }

    pub fn access(&self, process: &Process, node: u64, wanted: u32) -> Result<()> {
        let item = self.item(process, node)?;
        let is_runnable = item.key().is_directory || item.attributes(node).perm & 0o111 != 0;
        if wanted & SEARCH != 0 && !is_runnable {
            Err(Errno::ACCESS.into())
        } else {
            item.check(process, wanted)
        }
    }

    /// Runs `work` as the caller on a path that leads to the resident file and nowhere else.
    fn on_file<T>(
        &self,
        process: &Process,
        node: u64,
        wanted: u32,
        work: impl FnOnce(&str) -> rustix::io::Result<T>,
    ) -> Result<T> {
        let pinned = if let Some(file) = self.open_file(node, None) {
            self.cover
                .as_ref()
                .map(|_| Status::of(&*file))
                .transpose()?
                .inspect(|status| lineage::touch(Handle::Open(file.as_fd()), status));
            file
        } else {
            let found = self.resident(process, node, wanted)?;
            self.touch(&found);
            let file = fs::openat(
                &*found.dir,
                os(found.leaf()),
                OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                Mode::empty(),
            )?;
            if !Status::of(&file)?.is_same_file(&found.status) {
                return Err(Errno::STALE.into());
            }
            std::fs::File::from(file).into()
        };
        process.act(|| work(&format!("/proc/thread-self/fd/{}", pinned.as_raw_fd())))
    }

    pub fn change(
        &self,
        process: &Process,
        node: u64,
        handle: Option<u64>,
        change: Change,
    ) -> Result<FileAttr> {
        if let Some(size) = change.size {
            let open = || {
                self.open(
                    process,
                    node,
                    OFlags::WRONLY | if size == 0 { OFlags::TRUNC } else { OFlags::empty() },
                )
                .map(Into::into)
            };
            let file = handle.and_then(|_| self.open_file(node, handle)).map_or_else(open, Ok)?;
            process.act(|| file.set_len(size))?;
            drop_set_id(process, &file)?;
        }
        let Change { mode, uid, gid, times, .. } = change;
        // Truncating has set the times, and whoever may do that may not be allowed to set them.
        let times =
            times.map(|time| time.filter(|time| change.size.is_none() || *time != TimeOrNow::Now));
        if mode.or(uid).or(gid).is_none() && times == [None; 2] {
            // So the kernel announces a write that it passes through with the daemon's rights.
            if let Some(file) = self.open_file(node, None).filter(|_| change.size.is_none()) {
                drop_set_id(process, &file)?;
            }
            return self.status(process, node);
        }
        if self.open_file(node, None).is_none() && self.change_migrated(process, node, change)? {
            return self.status(process, node);
        }
        self.on_file(process, node, 0, |path| {
            if uid.or(gid).is_some() {
                fs::chown(path, uid.map(fs::Uid::from_raw), gid.map(fs::Gid::from_raw))?;
            }
            mode.map_or(Ok(()), |mode| fs::chmod(path, Mode::from_raw_mode(mode)))?;
            let [last_access, last_modification] = times.map(|time| match time {
                None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
                Some(TimeOrNow::Now) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
                Some(time) => Timespec {
                    tv_sec: file_time(time).seconds,
                    tv_nsec: file_time(time).nanos.into(),
                },
            });
            fs::utimensat(
                fs::CWD,
                path,
                &Timestamps { last_access, last_modification },
                AtFlags::empty(),
            )
        })?;
        self.status(process, node)
    }

    /// Returns false if the change is left to be made on the file itself.
    fn change_migrated(&self, process: &Process, node: u64, change: Change) -> Result<bool> {
        let item = self.item(process, node)?;
        if matches!(item, Item::Resident(_)) {
            return Ok(false);
        }
        changed(process, &item.permissions()?, change)?;
        let _lock = self.lock(process, &item.found().name)?;
        let Item::Migrated(marked @ Marked { is_home: true, .. }) = self.item(process, node)?
        else {
            return Ok(false);
        };
        let (copy, [accessed, modified]) =
            (&marked.migration.copy, change.times.map(|time| time.map(file_time)));
        let times =
            [accessed.unwrap_or(marked.found.status.accessed), modified.unwrap_or(copy.modified)];
        self.touch(&marked.found);
        amend::attributes(
            &self.hsm,
            &marked.found,
            marked.id(),
            &changed(process, &copy.permissions, change)?,
            times,
        )?;
        Ok(true)
    }

    pub fn xattr(&self, process: &Process, node: u64, name: &[u8]) -> Result<Vec<u8>> {
        if name.starts_with(OWN_XATTR_PREFIX) {
            return Err(Errno::NODATA.into());
        }
        let value = match self
            .open_file(node, None)
            .map_or_else(|| self.item(process, node).map(Some), |_| Ok(None))?
        {
            None | Some(Item::Resident(_)) if name == TIER_XATTR => Some(b"PRIMARY".to_vec()),
            None => self
                .open_file(node, None)
                .map(|file| process.act(|| Handle::Open(file.as_fd()).xattr(name)))
                .transpose()?
                .flatten(),
            Some(Item::Migrated(marked) | Item::Member(marked, _)) if name == TIER_XATTR => {
                Some(self.hsm.ledger.container(marked.migration.copy.container)?.tier.name().into())
            }
            Some(item)
                if matches!(item, Item::Resident(_))
                    || name == arcd_storage::container::Xattr::SECURITY_LABEL =>
            {
                process.act(|| item.found().dir.handle(item.found().leaf()).xattr(name))?
            }
            Some(item) if name == ACCESS_ACL => item.permissions()?.acl,
            Some(item) => {
                item.check(process, if name.starts_with(b"user.") { READ } else { 0 })?;
                let own = self
                    .stored_xattrs(&item)?
                    .into_iter()
                    .find(|xattr| xattr.name == name)
                    .map(|xattr| xattr.value);
                if name == samba::DOS_XATTR && !item.key().is_directory {
                    Some(samba::offline(own))
                } else {
                    own
                }
            }
        };
        Ok(value.ok_or(Errno::NODATA)?)
    }

    fn stored_xattrs(&self, item: &Item) -> Result<Vec<arcd_storage::container::Xattr>> {
        Ok(match item {
            Item::Migrated(marked) => self.xattrs(marked)?,
            Item::Member(_, entry) => entry.xattrs.clone(),
            Item::Resident(_) => Vec::new(),
        })
    }

    /// The names, each followed by a NUL.
    pub fn xattr_names(&self, process: &Process, node: u64) -> Result<Vec<u8>> {
        let is_shown = |name: &&[u8]| {
            !name.starts_with(if process.caller.uid == 0 { OWN_XATTR_PREFIX } else { b"trusted." })
        };
        Ok(self
            .all_xattr_names(process, node)?
            .split_inclusive(|&byte| byte == 0)
            .filter(is_shown)
            .flatten()
            .copied()
            .collect())
    }

    fn all_xattr_names(&self, process: &Process, node: u64) -> Result<Vec<u8>> {
        if let Some(file) = self.open_file(node, None) {
            return process.act(|| Handle::Open(file.as_fd()).xattr_names());
        }
        let item = self.item(process, node)?;
        if let Item::Resident(found) = &item {
            return process.act(|| found.dir.handle(found.leaf()).xattr_names());
        }
        let names = self.stored_xattrs(&item)?.into_iter().map(|xattr| xattr.name);
        Ok(names
            .chain(item.permissions()?.acl.map(|_| ACCESS_ACL.into()))
            .flat_map(|name| name.into_iter().chain([0]))
            .collect())
    }

    /// With no value, it removes one.
    pub fn set_xattr(
        &self,
        process: &Process,
        node: u64,
        name: &[u8],
        value: Option<(&[u8], XattrFlags)>,
    ) -> Result<()> {
        if name == TIER_XATTR || name.starts_with(OWN_XATTR_PREFIX) {
            return Err(Errno::PERM.into());
        }
        // Whether an ACL takes the set-group-id bit away depends on who sets it.
        let process =
            &if name == ACCESS_ACL { process.clone().unchecked() } else { process.clone() };
        self.on_file(process, node, if name.starts_with(b"user.") { WRITE } else { READ }, |path| {
            match value {
                Some((value, flags)) => fs::setxattr(path, os(name), value, flags),
                None => fs::removexattr(path, os(name)),
            }
        })
    }
}

/// Takes the set-id bits off a file that is about to be written, as the kernel would.
pub(super) fn drop_set_id(process: &Process, file: &std::fs::File) -> Result<()> {
    let mode = Status::of(file)?.mode;
    let bits = mode & if mode & 0o010 == 0 { 0o4000 } else { SET_ID_BITS };
    if bits != 0 && process.caller.uid != 0 {
        fs::fchmod(file, Mode::from_raw_mode(mode & !bits))?;
    }
    Ok(())
}
