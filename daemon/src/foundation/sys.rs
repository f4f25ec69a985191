//! The system calls that have no safe wrapper. This is the only unsafe code in arcd.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeaseKind {
    None,
    Read,
    Write,
}

pub fn set_lease(file: BorrowedFd<'_>, kind: LeaseKind) -> io::Result<()> {
    let kind = match kind {
        LeaseKind::None => libc::F_UNLCK,
        LeaseKind::Read => libc::F_RDLCK,
        LeaseKind::Write => libc::F_WRLCK,
    };
    // SAFETY: F_SETLEASE takes an integer and touches no memory; the descriptor is borrowed.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Whether the write lease is held and nobody has begun to break it.
pub fn has_write_lease(file: BorrowedFd<'_>) -> bool {
    // SAFETY: F_GETLEASE takes no argument; the descriptor is borrowed.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETLEASE) == libc::F_WRLCK }
}

/// The supplementary groups of the process at the other end of a Unix socket.
pub fn peer_groups(socket: BorrowedFd<'_>) -> io::Result<Vec<u32>> {
    const GROUP_BYTES: usize = size_of::<libc::gid_t>();
    let mut groups = vec![0; 64];
    loop {
        let mut bytes = libc::socklen_t::try_from(groups.len() * GROUP_BYTES).unwrap_or(0);
        // SAFETY: the kernel writes at most `bytes` bytes, and `groups` is that long.
        let result = unsafe {
            let (level, name) = (libc::SOL_SOCKET, libc::SO_PEERGROUPS);
            libc::getsockopt(
                socket.as_raw_fd(),
                level,
                name,
                groups.as_mut_ptr().cast(),
                &raw mut bytes,
            )
        };
        let error = io::Error::last_os_error();
        groups.resize(bytes as usize / GROUP_BYTES, 0);
        match result {
            0 => return Ok(groups),
            _ if error.raw_os_error() == Some(libc::ERANGE) => {}
            _ => return Err(error),
        }
    }
}

/// A shared mapping that is never touched, and keeps its file open.
pub struct Mapping(*mut libc::c_void);

impl Mapping {
    pub fn of(file: BorrowedFd<'_>) -> io::Result<Self> {
        // SAFETY: the kernel chooses the address, so no memory in use is affected, and nothing reads it.
        let address = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                1,
                libc::PROT_WRITE,
                libc::MAP_SHARED,
                file.as_raw_fd(),
                0,
            )
        };
        if address == libc::MAP_FAILED {
            Err(io::Error::last_os_error())
        } else {
            Ok(Self(address))
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `of` made, and nothing refers to it.
        unsafe { libc::munmap(self.0, 1) };
    }
}
