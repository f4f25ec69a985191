//! The mounts: views of a volume or of the catalog in which a migrated file looks like itself, and
//! opening it recalls it.
//!
//! A view keeps no data and no rights of its own. Each call finds its file on the volume again. Beside the
//! volume, whatever changes or opens a file runs with the caller's ids, so the kernel decides. For a mount
//! [`in_place`], the kernel has decided before the call arrives.

mod attributes;
mod calls;
pub mod direct;
mod files;
mod frozen;
mod in_place;
mod migrated;
mod names;
mod nodes;
mod process;
mod recalls;
mod samba;
mod snapshots;
mod view;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use arcd_parmlib::messages::{MOUNT, MOUNT_CALL_FAILED};
use fuser::{MountOption, Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

pub use self::in_place::Covers;
use crate::background::Daemon;
use crate::foundation::beneath;
use crate::foundation::site::Mountable;

/// They serve what cannot wait for a recall or a lock; the rest gets a thread of its own.
const THREADS: usize = 4;

type Result<T> = std::result::Result<T, Fault>;

/// What a call returns to its program.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Fault(Errno);

/// A mount, which ends when this is dropped.
pub struct Mounted(PathBuf);

impl Drop for Mounted {
    fn drop(&mut self) {
        let at = self.0.clone();
        beneath::outside(move || unmount(&at));
    }
}

/// Detaches a mount even if it is in use. A failure leaves it for the next start.
fn unmount(at: &Path) {
    if rustix::mount::unmount(at, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).is_err() {
        let _ = Command::new("fusermount3")
            .args(["-u", "-z", "--"])
            .arg(at)
            .stderr(Stdio::null())
            .status();
    }
}

/// Mounts what `arcd.toml` asks for. One that fails is reported, and the daemon does without it.
pub fn mount_all(daemon: &Arc<Daemon>) -> Vec<Mounted> {
    let one = |(view, at): (&Mountable, &PathBuf)| match mount(daemon, view, at) {
        Ok(mounted) => {
            tracing::info!("{MOUNT} {view} IS MOUNTED AT {}", at.display());
            Some(mounted)
        }
        Err(error) => {
            let why = arcd_storage::describe(&error);
            daemon
                .failed_mounts
                .lock()
                .push(format!("{view} is not mounted at {}: {why}", at.display()));
            let cure = "a mount needs an empty directory, a /dev/fuse that this user may open, and the package fuse3 (apt install fuse3)";
            tracing::error!(
                "{MOUNT} {view} IS NOT MOUNTED AT {}: {why}; {cure}. All else works without it",
                at.display()
            );
            None
        }
    };
    daemon.volumes().mounts.iter().filter_map(one).collect()
}

fn mount(daemon: &Arc<Daemon>, view: &Mountable, at: &Path) -> std::io::Result<Mounted> {
    // What a daemon that was killed has left.
    if matches!(rustix::fs::statvfs(at), Err(Errno::NOTCONN | Errno::CONNABORTED)) {
        drop(Mounted(at.to_owned()));
        beneath::follow();
    }
    std::fs::create_dir_all(at)?;
    if std::fs::read_dir(at)?.next().is_some() {
        return Err(ErrorKind::DirectoryNotEmpty.into());
    }
    let mut config = fuser::Config::default();
    config.mount_options = vec![
        MountOption::FSName(format!("arcd:{view}")),
        MountOption::Subtype("arcd".into()),
        MountOption::NoSuid,
        MountOption::NoDev,
    ];
    config.acl =
        if rustix::process::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(THREADS);
    let thread = std::thread::Builder::new().name("mount".into());
    if *view == Mountable::Snapshots {
        config.mount_options.push(MountOption::RO);
        let session = begin(snapshots::Calls::new(daemon), at, config)?;
        thread.spawn(|| session.run())?;
    } else {
        if matches!(view, Mountable::Volume(volser) if daemon.site.description.volumes.get(volser).is_some_and(|own| own.read_only))
        {
            config.mount_options.push(MountOption::RO);
        }
        let shown = Arc::new(view::Shown::new(daemon, view));
        let session = begin(calls::Calls(Arc::clone(&shown)), at, config)?;
        shown.connect(&session)?;
        thread.spawn(|| session.run())?;
    }
    Ok(Mounted(at.to_owned()))
}

fn begin<F: fuser::Filesystem>(
    calls: F,
    at: &Path,
    config: fuser::Config,
) -> std::io::Result<Session<F>> {
    let at = at.to_owned();
    beneath::outside(move || Session::new(calls, at, &config))
}

impl From<Errno> for Fault {
    fn from(errno: Errno) -> Self {
        Self(errno)
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self(Errno::from_io_error(&error).unwrap_or(Errno::IO))
    }
}

impl From<crate::foundation::failure::Failure> for Fault {
    fn from(failure: crate::foundation::failure::Failure) -> Self {
        use crate::foundation::failure::Cause;
        let of_volume = match failure.kind {
            Some(ErrorKind::InvalidFilename) => Some(Errno::NAMETOOLONG),
            Some(ErrorKind::ReadOnlyFilesystem) => Some(Errno::ROFS),
            Some(ErrorKind::QuotaExceeded) => Some(Errno::DQUOT),
            Some(ErrorKind::FileTooLarge) => Some(Errno::FBIG),
            Some(ErrorKind::TooManyLinks) => Some(Errno::MLINK),
            Some(ErrorKind::DirectoryNotEmpty) => Some(Errno::NOTEMPTY),
            Some(ErrorKind::IsADirectory) => Some(Errno::ISDIR),
            Some(ErrorKind::NotADirectory) => Some(Errno::NOTDIR),
            Some(ErrorKind::StaleNetworkFileHandle) => Some(Errno::STALE),
            _ => None,
        };
        if let Some(errno) = of_volume {
            return Self(errno);
        }
        Self(match failure.cause {
            Cause::NotFound => Errno::NOENT,
            Cause::Denied => Errno::ACCESS,
            Cause::Exists => Errno::EXIST,
            Cause::NoRoom => Errno::NOSPC,
            cause => {
                tracing::warn!(
                    "{MOUNT_CALL_FAILED} a call through a mount failed: {}",
                    arcd_parmlib::quote::printable(failure.text.as_bytes())
                );
                if cause == Cause::NotEligible { Errno::PERM } else { Errno::IO }
            }
        })
    }
}
