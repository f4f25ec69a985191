//! The `arcd.v1` gRPC contract, and where a site serves it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

/// The messages and services of `arcd.proto`, which documents them.
#[allow(missing_docs, clippy::pedantic, clippy::large_enum_variant, reason = "generated code")]
pub mod v1 {
    tonic::include_proto!("arcd.v1");
}

/// The encoded descriptors of the contract, for reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("arcd.v1");

/// The name of the socket in a site's directory.
pub const SOCKET_NAME: &str = "arcd.sock";
/// Beside the socket, the file that a daemon keeps locked.
pub const LOCK_NAME: &str = "arcd.lock";

/// A name for a site's socket that fits a socket address, however long the site's path is.
pub struct SocketPath {
    site: File,
}

impl SocketPath {
    /// # Errors
    /// If the site's directory cannot be opened.
    pub fn of_site(site: &Path) -> io::Result<Self> {
        File::open(site).map(|site| Self { site })
    }

    /// The name, which is good for as long as `self` lives.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}/{SOCKET_NAME}", self.site.as_raw_fd()).into()
    }
}

/// The exit codes of `hsend`, which [`v1::Done`] carries.
pub mod code {
    /// All was done.
    pub const DONE: u32 = 0;
    /// All was done, with warnings.
    pub const WARNING: u32 = 4;
    /// Some or all failed.
    pub const FAILED: u32 = 8;
    /// The command was not understood.
    pub const NOT_UNDERSTOOD: u32 = 12;
    /// No daemon answered.
    pub const NO_DAEMON: u32 = 16;
}
