//! Reads and sets what a file has besides its data.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::PathBuf;

use arcd_parmlib::quote;
use arcd_storage::container::{Entry, FileKind, FileTime, Permissions, Xattr};
use arcd_storage::{Context, describe};
use rustix::fs::{
    self, AtFlags, FileType, Gid, Mode, StatxFlags, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Errno;

use super::os;
use crate::foundation::failure::Result;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
pub const SET_ID_BITS: u32 = 0o6000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    /// `None` for a socket.
    pub kind: Option<FileKind>,
    pub device: u64,
    pub inode: u64,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
    pub size: u64,
    pub allocated: u64,
    pub special_device: u64,
    pub accessed: FileTime,
    pub modified: FileTime,
    pub changed: FileTime,
    /// Whether `chattr` has made it append-only or immutable.
    pub is_locked: bool,
    /// Whether `chattr +d` asks backups to leave it out.
    pub is_nodump: bool,
    /// Zero if the file system does not say.
    pub born: FileTime,
    /// Set only by a mount in place.
    pub appearance: Option<super::lineage::Appearance>,
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::at(file, b"")
    }

    /// The status of a name in a directory; a link is not followed.
    pub fn at(directory: impl AsFd, leaf: &[u8]) -> io::Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH | AtFlags::NO_AUTOMOUNT;
        let stat =
            fs::statx(directory, os(leaf), flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
        let time =
            |time: fs::StatxTimestamp| FileTime { seconds: time.tv_sec, nanos: time.tv_nsec };
        let kind = match FileType::from_raw_mode(stat.stx_mode.into()) {
            FileType::RegularFile => Some(FileKind::Regular),
            FileType::Directory => Some(FileKind::Directory),
            FileType::Symlink => Some(FileKind::Symlink),
            FileType::Fifo => Some(FileKind::Fifo),
            FileType::CharacterDevice => Some(FileKind::CharacterDevice),
            FileType::BlockDevice => Some(FileKind::BlockDevice),
            FileType::Socket | FileType::Unknown => None,
        };
        Ok(Self {
            kind,
            device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            inode: stat.stx_ino,
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            mode: u32::from(stat.stx_mode) & 0o7777,
            size: stat.stx_size,
            allocated: stat.stx_blocks * 512,
            special_device: fs::makedev(stat.stx_rdev_major, stat.stx_rdev_minor),
            accessed: time(stat.stx_atime),
            modified: time(stat.stx_mtime),
            changed: time(stat.stx_ctime),
            is_locked: stat
                .stx_attributes
                .intersects(fs::StatxAttributes::APPEND | fs::StatxAttributes::IMMUTABLE),
            is_nodump: stat.stx_attributes.contains(fs::StatxAttributes::NODUMP),
            born: time(stat.stx_btime),
            appearance: None,
        })
    }

    pub fn is(&self, kind: FileKind) -> bool {
        self.kind == Some(kind)
    }

    /// Fails if it cannot be renamed or removed, or for a directory, if its entries cannot.
    pub fn check_unlocked(&self, what: &str) -> Result<()> {
        if self.is_locked {
            let text = format!("{what} is append-only or immutable; see lsattr and chattr");
            return Err(crate::foundation::failure::Cause::NotEligible.because(text));
        }
        Ok(())
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }

    /// A hash that changes whenever the file does, as far as its inode shows. It is stored, so it
    /// must not depend on the platform or on a device number.
    pub fn stamp(&self) -> u64 {
        let Self { inode, size, modified, changed, .. } = *self;
        let times =
            [modified, changed].map(|time| [time.seconds.cast_unsigned(), time.nanos.into()]);
        [inode, size].iter().chain(times.as_flattened()).fold(0, |hash, &word| mix(hash, word))
    }

    /// A hash that stays while the file is renamed or written, and differs for one that reuses its
    /// inode number. It is stored, as the stamp is.
    pub fn identity(&self) -> u64 {
        [self.inode, self.born.seconds.cast_unsigned(), self.born.nanos.into()]
            .into_iter()
            .fold(0, mix)
    }

    pub fn permissions(&self, acl: Option<Vec<u8>>) -> Permissions {
        Permissions { uid: self.uid, gid: self.gid, mode: self.mode, acl }
    }
}

/// Folds a word into a hash, by the finaliser of `SplitMix64`.
pub fn mix(hash: u64, word: u64) -> u64 {
    let x = (hash ^ word).wrapping_add(0x9E37_79B9_7F4A_7C15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ (x >> 31)
}

/// An open file, or the name of one that cannot be opened, such as a link or a device.
#[derive(Clone, Copy)]
pub enum Handle<'a> {
    Open(BorrowedFd<'a>),
    Named(BorrowedFd<'a>, &'a [u8]),
}

fn by_name(directory: BorrowedFd<'_>, leaf: &[u8]) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd())).join(os(leaf))
}

/// Calls something that fills a buffer with an extended attribute, or with the list of them.
fn sized(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> io::Result<Option<Vec<u8>>> {
    /// The kernel's limit on either.
    const MOST_BYTES: usize = 64 << 10;
    let read = |buffer: &mut [u8]| call(buffer).map(|length| buffer[..length].to_vec());
    let read = match read(&mut [0; 256]) {
        Err(Errno::RANGE) => read(&mut vec![0; MOST_BYTES]),
        other => other,
    };
    match read {
        Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
        other => Ok(Some(other?)),
    }
}

impl Handle<'_> {
    pub fn xattr(self, name: &[u8]) -> io::Result<Option<Vec<u8>>> {
        sized(|buffer| match self {
            Self::Open(file) => fs::fgetxattr(file, os(name), buffer),
            Self::Named(directory, leaf) => {
                fs::lgetxattr(by_name(directory, leaf), os(name), buffer)
            }
        })
    }

    pub fn acl(self) -> io::Result<Option<Vec<u8>>> {
        self.xattr(ACCESS_ACL)
    }

    /// The names of the extended attributes, each followed by a NUL.
    pub fn xattr_names(self) -> io::Result<Vec<u8>> {
        sized(|buffer| match self {
            Self::Open(file) => fs::flistxattr(file, buffer),
            Self::Named(directory, leaf) => fs::llistxattr(by_name(directory, leaf), buffer),
        })
        .map(Option::unwrap_or_default)
    }

    /// The access ACL, and the other extended attributes by name.
    pub fn xattrs(self) -> io::Result<(Option<Vec<u8>>, Vec<Xattr>)> {
        let (mut acl, mut xattrs) = (None, Vec::new());
        for name in self
            .xattr_names()?
            .split(|&b| b == 0)
            .filter(|name| !name.is_empty() && !name.starts_with(super::lineage::OWN_XATTR_PREFIX))
        {
            match self.xattr(name)? {
                value if name == ACCESS_ACL => acl = value,
                value => xattrs.extend(value.map(|value| Xattr { name: name.to_vec(), value })),
            }
        }
        xattrs.sort_unstable();
        Ok((acl, xattrs))
    }

    pub(super) fn set_xattr(self, name: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        let (key, flags) = (os(name), XattrFlags::empty());
        Ok(match (self, value) {
            (Self::Open(file), Some(value)) => fs::fsetxattr(file, key, value, flags),
            (Self::Named(dir, leaf), Some(value)) => {
                fs::lsetxattr(by_name(dir, leaf), key, value, flags)
            }
            (_, None) if self.xattr(name)?.is_none() => Ok(()),
            (Self::Open(file), None) => fs::fremovexattr(file, key),
            (Self::Named(dir, leaf), None) => fs::lremovexattr(by_name(dir, leaf), key),
        }?)
    }

    pub fn status(self) -> io::Result<Status> {
        match self {
            Self::Open(file) => Status::of(file),
            Self::Named(directory, leaf) => Status::at(directory, leaf),
        }
    }

    pub fn set_owner(self, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
        Ok(match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Named(dir, leaf) => {
                fs::chownat(dir, os(leaf), uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }

    fn set_mode(self, mode: u32) -> io::Result<()> {
        let mode = Mode::from_raw_mode(mode);
        match self {
            Self::Open(file) => Ok(fs::fchmod(file, mode)?),
            // chmod follows links, so pin the file first: its name may have been swapped for one.
            Self::Named(directory, leaf) => {
                let flags = fs::OFlags::PATH | fs::OFlags::NOFOLLOW | fs::OFlags::CLOEXEC;
                let pinned = fs::openat(directory, os(leaf), flags, Mode::empty())?;
                if Status::of(&pinned)?.is(FileKind::Symlink) {
                    return Err(Errno::LOOP.into());
                }
                Ok(fs::chmod(format!("/proc/self/fd/{}", pinned.as_raw_fd()), mode)?)
            }
        }
    }

    pub fn set_times(self, accessed: FileTime, modified: FileTime) -> io::Result<()> {
        let time = |time: FileTime| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times = Timestamps { last_access: time(accessed), last_modification: time(modified) };
        Ok(match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Named(dir, leaf) => {
                fs::utimensat(dir, os(leaf), &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }

    /// Gives the file the owner, attributes, mode and times of `entry`, in that order, since a
    /// change of owner clears set-id bits and capabilities. What cannot be set, for whatever
    /// reason, is added to `dropped`: it must not cost the data. Returns the status from before.
    pub fn apply(self, entry: &Entry, dropped: &mut Vec<String>) -> Result<Status> {
        let Permissions { uid, gid, mut mode, ref acl } = entry.permissions;
        let mut tolerate = |result: io::Result<()>, what: &dyn Fn() -> String| match result {
            Err(error) => {
                dropped.push(format!("{} ({})", what(), describe(&error)));
                false
            }
            Ok(()) => true,
        };
        let status = self.status().doing(|| "examine the new file")?;
        if (status.uid, status.gid) != (uid, gid)
            && !tolerate(self.set_owner(Some(uid), Some(gid)), &|| format!("the owner {uid}:{gid}"))
        {
            // The group alone may still be allowed. If it is not, its rights must not pass to ours.
            if self.set_owner(None, Some(gid)).is_err() {
                mode &= !0o070 | (mode << 3);
            }
            mode &= !SET_ID_BITS;
        }
        for Xattr { name, value } in &entry.xattrs {
            tolerate(self.set_xattr(name, Some(value)), &|| {
                format!("xattr {}", quote::quoted(name))
            });
        }
        // A directory that is recovered in place may have gained some since.
        let present =
            (entry.kind == FileKind::Directory).then(|| self.xattr_names().ok()).flatten();
        for name in present.iter().flat_map(|names| names.split(|&byte| byte == 0)) {
            let is_users = (name.starts_with(b"user.") || name.starts_with(b"trusted."))
                && !name.starts_with(super::lineage::OWN_XATTR_PREFIX);
            if is_users && entry.xattrs.iter().all(|saved| saved.name != name) {
                tolerate(self.set_xattr(name, None), &|| {
                    format!("the removal of xattr {}", quote::quoted(name))
                });
            }
        }
        // A new file inherits ACLs from its directory, which the original may not have had.
        if entry.kind == FileKind::Directory && !entry.xattrs.iter().any(|x| x.name == DEFAULT_ACL)
        {
            tolerate(self.set_xattr(DEFAULT_ACL, None), &|| "the default ACL".into());
        }
        if entry.kind != FileKind::Symlink {
            if !tolerate(self.set_xattr(ACCESS_ACL, acl.as_deref()), &|| "the ACL".into()) {
                mode &= !0o070;
            }
            tolerate(self.set_mode(mode), &|| "the mode".into());
        }
        tolerate(self.set_times(entry.accessed, entry.modified), &|| "the times".into());
        Ok(status)
    }
}
