//! Makes a FUSE mount, and takes up the session of one that another process has made.
//!
//! fuser begins each session with the kernel's greeting, which comes once for a mount. So a resumed session
//! gets the same greeting again from a socket, and its descriptor is then turned into the real one.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;

use fuser::{Config, Filesystem, InitFlags, Session, SessionACL};
use minicbor::{Decode, Encode};
use rustix::fs::StatVfsMountFlags;
use rustix::mount::MountFlags;
use rustix::net::{AddressFamily, SocketFlags, SocketType};

use crate::foundation::{beneath, sys};

const FUSE_INIT: u32 = 26;
const FUSE_NOTIFY_RESEND: u32 = 7;

/// What the kernel has said in its greeting.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Terms {
    #[n(0)]
    pub minor_version: u32,
    #[n(1)]
    pub capabilities: u64,
}

impl Terms {
    pub fn has(self, capability: InitFlags) -> bool {
        InitFlags::from_bits_retain(self.capabilities).contains(capability)
    }

    /// `fuse_in_header` and `fuse_init_in`.
    fn greeting(self) -> Vec<u8> {
        let flags = self.capabilities | InitFlags::FUSE_INIT_EXT.bits();
        let half = |shift: u32| u32::try_from(flags >> shift & 0xFFFF_FFFF).unwrap_or(0);
        let mut words = [0; 26];
        words[..2].copy_from_slice(&[26 * 4, FUSE_INIT]);
        words[10..15].copy_from_slice(&[7, self.minor_version, 128 << 10, half(0), half(32)]);
        words.into_iter().flat_map(u32::to_ne_bytes).collect()
    }
}

fn config() -> Config {
    let mut config = Config::default();
    config.n_threads = Some(crate::servers::mount::THREADS);
    config
}

/// Mounts over `at`, with the restrictions that the file system there has. The kernel checks all rights.
pub fn mount<F: Filesystem>(calls: F, at: &Path, source: String) -> io::Result<Session<F>> {
    let (device, own) = (
        File::options().read(true).write(true).open("/dev/fuse")?,
        rustix::fs::statvfs(at)?.f_flag,
    );
    let restrictions = [
        (StatVfsMountFlags::NOSUID, MountFlags::NOSUID),
        (StatVfsMountFlags::NODEV, MountFlags::NODEV),
        (StatVfsMountFlags::NOEXEC, MountFlags::NOEXEC),
        (StatVfsMountFlags::RDONLY, MountFlags::RDONLY),
    ];
    let flags = restrictions
        .into_iter()
        .filter(|(flag, _)| own.contains(*flag))
        .map(|(_, flag)| flag)
        .collect();
    let options = format!(
        "fd={},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions",
        device.as_raw_fd()
    );
    let (at, options) = (at.to_owned(), std::ffi::CString::new(options)?);
    beneath::outside(move || rustix::mount::mount(source, at, "fuse.arcd", flags, &*options))?;
    beneath::uncover()?;
    Session::from_fd(calls, device.into(), SessionACL::All, config())
}

/// Takes up a session, and has the kernel repeat the calls that were read and not answered.
pub fn resume<F: Filesystem>(calls: F, device: &OwnedFd, terms: Terms) -> io::Result<Session<F>> {
    // `fuse_out_header`. It fails if the mount has ended.
    rustix::io::write(device, [16, FUSE_NOTIFY_RESEND, 0, 0].map(u32::to_ne_bytes).as_flattened())?;
    let (kernel, own) = rustix::net::socketpair(
        AddressFamily::UNIX,
        SocketType::SEQPACKET,
        SocketFlags::CLOEXEC,
        None,
    )?;
    rustix::io::write(&kernel, &terms.greeting())?;
    let session = Session::from_fd(calls, own, SessionACL::All, config())?;
    sys::redirect(session.as_fd(), device.as_fd())?;
    Ok(session)
}
