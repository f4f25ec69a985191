//! Kernel leases, by which arcd knows that nobody else has a file open.
//!
//! Whoever opens a leased file waits, and the daemon gets SIGIO. [`yield_broken`] then gives that
//! lease up at once, and the task that holds it finds out when it next checks.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::foundation::failure::{Cause, Result};
use crate::foundation::sys::{self, LeaseKind};

static HELD: Mutex<BTreeMap<RawFd, Arc<File>>> = Mutex::new(BTreeMap::new());

pub struct Lease(Arc<File>);

impl Lease {
    pub fn take(file: &Arc<File>) -> Result<Self> {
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

/// Repeats an open for as long as it fails because of a lease that it has begun to break.
pub fn once_yielded<T, E>(
    mut open: impl FnMut() -> Result<T, E>,
    is_leased: impl Fn(&E) -> bool,
) -> Result<T, E> {
    /// Just longer than the kernel gives a holder by default.
    const PATIENCE: Duration = Duration::from_secs(46);
    let mut deadline = None;
    loop {
        match open() {
            Err(error)
                if is_leased(&error)
                    && *deadline.get_or_insert_with(|| Instant::now() + PATIENCE)
                        > Instant::now() =>
            {
                yield_broken();
                std::thread::sleep(Duration::from_millis(10));
            }
            opened => return opened,
        }
    }
}
