//! Kernel leases, by which arcd knows that nobody else has a file open.
//!
//! Whoever opens a leased file waits, and the daemon gets SIGIO. [`yield_broken`] then gives that
//! lease up at once, and the task that holds it finds out when it next checks.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::failure::{Cause, Result};
use crate::sys::{self, LeaseKind};

static HELD: Mutex<BTreeMap<RawFd, Arc<File>>> = Mutex::new(BTreeMap::new());

pub struct Lease(Arc<File>);

impl Lease {
    pub fn take(file: &Arc<File>) -> Result<Self> {
        if is_shared(file) {
            return Err(Cause::NotEligible.because("other machines can open files on its file system unseen, so arcd cannot tell that it is idle; use the host that has the disk"));
        }
        if let Err(error) = sys::set_lease(file.as_fd(), LeaseKind::Write) {
            return Err(match Errno::from_io_error(&error) {
                Some(Errno::AGAIN) => {
                    Cause::InUse.because("another process has it open; try again when it is closed")
                }
                Some(Errno::ACCESS | Errno::PERM) => Cause::Denied.because(
                    "arcd can take a lease only on its own user's files; run it as root to migrate others'",
                ),
                _ => Cause::NotEligible.because(format!(
                    "its file system grants no lease ({}), so arcd cannot tell that it is idle",
                    arcd_storage::describe(&error)
                )),
            });
        }
        HELD.lock().insert(file.as_raw_fd(), Arc::clone(file));
        // The signal may have come before the lease was listed.
        yield_if_broken(file);
        Ok(Self(Arc::clone(file)))
    }

    pub fn holds(&self) -> bool {
        sys::has_write_lease(self.0.as_fd())
    }

    /// Takes a broken lease again, which succeeds once everyone else has closed the file.
    pub fn renew(&self) -> bool {
        sys::set_lease(self.0.as_fd(), LeaseKind::Write).is_ok()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // The lease itself ends when the file is closed.
        let listed = HELD.lock().remove(&self.0.as_raw_fd());
        drop(listed);
    }
}

/// Whether a file lies on a network or cluster file system, where a lease says nothing of other machines.
fn is_shared(file: &File) -> bool {
    /// NFS, CIFS, SMB2, Ceph, GFS2, OCFS2, Lustre, GPFS, 9P, AFS, and FUSE, which may be any of them.
    const KINDS: [u32; 11] = [
        0x6969,
        0xFF53_4D42,
        0xFE53_4D42,
        0x00C3_6400,
        0x0116_1970,
        0x7461_636F,
        0x0BD0_0BD0,
        0x4750_4653,
        0x0102_1997,
        0x6B41_4653,
        0x6573_5546,
    ];
    rustix::fs::fstatfs(file)
        .is_ok_and(|system| u32::try_from(system.f_type).is_ok_and(|kind| KINDS.contains(&kind)))
}

fn yield_if_broken(file: &File) {
    if !sys::has_write_lease(file.as_fd()) {
        // Fails only if the lease is gone already.
        let _ = sys::set_lease(file.as_fd(), LeaseKind::None);
    }
}

/// Gives up every lease for which someone is waiting.
pub fn yield_broken() {
    HELD.lock().values().for_each(|file| yield_if_broken(file));
}

/// Whether some process has the file open for writing, as far as can be told.
pub fn is_being_written(file: &File) -> bool {
    match sys::set_lease(file.as_fd(), LeaseKind::Read) {
        Ok(()) => sys::set_lease(file.as_fd(), LeaseKind::None).is_err(),
        Err(error) => Errno::from_io_error(&error) == Some(Errno::AGAIN),
    }
}
