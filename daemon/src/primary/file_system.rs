//! Which file systems keep the promises that removing a user's file relies on.
//!
//! A file goes only under a write lease, which the kernel must refuse while any program has the file open
//! or mapped. That is tested on a few file systems, and tried again on each one that arcd meets.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};

use parking_lot::Mutex;
use rustix::fs::{self, IFlags, Mode, OFlags};
use rustix::thread::{CapabilitySet, capabilities};

use super::dir::Dir;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::sys::{self, LeaseKind, Mapping};

/// Set to 1, this stands for `trust_file_system = true` on every volume, as a container may need.
pub const TRUST_VARIABLE: &str = "ARCD_TRUST_FILE_SYSTEMS";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Tested,
    /// Other machines can open its files.
    Shared(&'static str),
    Overlay,
    Untested,
}

/// By the magic numbers of `linux/magic.h`, and of the file systems that are not part of Linux.
fn kind_of(magic: u32) -> Kind {
    match magic {
        // ext2 to ext4, XFS, btrfs and tmpfs.
        0xEF53 | 0x5846_5342 | 0x9123_683E | 0x0102_1994 => Kind::Tested,
        0x794C_7630 => Kind::Overlay,
        0x6969 => Kind::Shared("NFS"),
        0x517B | 0xFF53_4D42 | 0xFE53_4D42 => Kind::Shared("SMB"),
        0x00C3_6400 => Kind::Shared("Ceph"),
        0x0116_1970 => Kind::Shared("GFS2"),
        0x7461_636F => Kind::Shared("OCFS2"),
        0x0BD0_0BD0 => Kind::Shared("Lustre"),
        0x4750_4653 => Kind::Shared("GPFS"),
        0x0102_1997 => Kind::Shared("9P"),
        0x5346_414F | 0x6B41_4653 => Kind::Shared("AFS"),
        0x6573_5546 => Kind::Shared("FUSE"),
        _ => Kind::Untested,
    }
}

fn magic_of(dir: impl AsFd) -> u32 {
    // The field is signed on some platforms, and the numbers have 32 bits.
    fs::fstatfs(dir)
        .map_or(0, |stat| u32::try_from(i128::from(stat.f_type) & 0xFFFF_FFFF).unwrap_or(0))
}

pub fn is_shared(dir: &Dir) -> bool {
    matches!(kind_of(magic_of(dir)), Kind::Shared(_))
}

/// Whether `syncfs` does nothing here. The kernel does not pass it on to a FUSE server.
pub fn ignores_syncfs(dir: &Dir) -> bool {
    fs::major(dir.status.device) == 0 && kind_of(magic_of(dir)) == Kind::Shared("FUSE")
}

/// Whether a lease is granted on a file that is mapped and closed. `None` if no file can be made to try.
fn lease_misses_a_mapping(dir: &Dir) -> Option<bool> {
    let writer =
        fs::openat(dir, ".", OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR).ok()?;
    let reader = File::open(format!("/proc/self/fd/{}", writer.as_raw_fd())).ok()?;
    let _mapping = Mapping::of(writer.as_fd()).ok()?;
    drop(writer);
    Some(sys::set_lease(reader.as_fd(), LeaseKind::Write).is_ok())
}

/// Why arcd cannot tell that the files of a directory are idle, if it cannot.
pub fn doubt(dir: &Dir) -> Option<String> {
    static PROBED: Mutex<BTreeMap<u64, bool>> = Mutex::new(BTreeMap::new());
    let fails_probe = || {
        let mut probed = PROBED.lock();
        probed.get(&dir.status.device).copied().or_else(|| {
            lease_misses_a_mapping(dir)
                .inspect(|&misses| _ = probed.insert(dir.status.device, misses))
        })
    };
    let magic = magic_of(dir);
    match kind_of(magic) {
        Kind::Tested => (fails_probe() == Some(true))
            .then(|| "its file system hides a program that has mapped a file".into()),
        Kind::Shared(name) => {
            Some(format!("it lies on {name}, where other machines can open files unseen"))
        }
        Kind::Overlay => {
            Some("it lies on overlayfs, which hides a program that has mapped a file".into())
        }
        Kind::Untested => Some(format!(
            "its file system (type {magic:#x}) is none of ext4, XFS, btrfs and tmpfs, which are tested"
        )),
    }
}

/// Fails unless the files of a directory may be released.
pub fn check(dir: &Dir) -> Result<()> {
    doubt(dir).map_or(Ok(()), |why| {
        Err(Cause::NotEligible.because(format!(
            "{why}, so arcd cannot tell that a file is idle; to accept that risk, give the volume \
             trust_file_system = true in arcd.toml"
        )))
    })
}

/// Whether `chattr +A` keeps a file's access time from moving.
pub fn hides_reads(file: &File) -> bool {
    fs::ioctl_getflags(file).is_ok_and(|flags| flags.contains(IFlags::NOATIME))
}

/// Whether the daemon may set `security.*` attributes and see `trusted.*` ones.
pub fn has_all_xattrs() -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
}

/// Whether the daemon could read an attribute of this name, and not put it back.
pub fn cannot_restore(name: &[u8]) -> bool {
    // The kernel gives labels by itself, and file capabilities need another right.
    let is_exempt =
        [&b"security.selinux"[..], b"security.capability", b"security.SMACK64"].contains(&name);
    name.starts_with(b"security.") && !is_exempt && !has_all_xattrs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_magic_numbers_are_those_of_the_c_library() {
        let kind = |magic: libc::c_long| kind_of(u32::try_from(magic & 0xFFFF_FFFF).unwrap());
        let tested = [
            libc::EXT4_SUPER_MAGIC,
            libc::XFS_SUPER_MAGIC,
            libc::BTRFS_SUPER_MAGIC,
            libc::TMPFS_MAGIC,
        ];
        assert_eq!(tested.map(kind), [Kind::Tested; 4]);
        let shared = [
            libc::NFS_SUPER_MAGIC,
            libc::SMB_SUPER_MAGIC,
            libc::OCFS2_SUPER_MAGIC,
            libc::AFS_SUPER_MAGIC,
            libc::FUSE_SUPER_MAGIC,
        ];
        assert_eq!(shared.map(kind), ["NFS", "SMB", "OCFS2", "AFS", "FUSE"].map(Kind::Shared));
        assert_eq!(kind(libc::OVERLAYFS_SUPER_MAGIC), Kind::Overlay);
    }
}
