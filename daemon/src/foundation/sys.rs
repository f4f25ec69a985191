//! The system calls that have no safe wrapper. This is the only unsafe code in arcd.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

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

/// The descriptors that the service manager has kept for this process, by their names. Only the first
/// call gets them.
pub fn kept_descriptors() -> Vec<(String, OwnedFd)> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let all =
        sd_notify::listen_fds_with_names().ok().filter(|_| !TAKEN.swap(true, Ordering::SeqCst));
    // SAFETY: the service manager has passed these numbers to this very process, and they are taken once.
    all.into_iter()
        .flatten()
        .map(|(fd, name)| (name, unsafe { OwnedFd::from_raw_fd(fd) }))
        .collect()
}

/// Makes the descriptor `target` another one of the file `source`.
pub fn redirect(target: BorrowedFd<'_>, source: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: both are open, and `target` stays open, so its owner keeps a valid descriptor.
    let result = unsafe { libc::dup3(source.as_raw_fd(), target.as_raw_fd(), libc::O_CLOEXEC) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The kernel's number for a file that it reads and writes directly for a mount.
#[derive(Clone, Copy, minicbor::Encode, minicbor::Decode)]
#[cbor(transparent)]
pub struct Backing(#[n(0)] u32);

impl Backing {
    pub fn open(device: BorrowedFd<'_>, file: BorrowedFd<'_>) -> io::Result<Self> {
        fuser::BackingId::create_raw(device, file).map(Self)
    }

    pub fn close(self, device: BorrowedFd<'_>) {
        const FUSE_DEV_IOC_BACKING_CLOSE: rustix::ioctl::Opcode =
            rustix::ioctl::opcode::write::<u32>(229, 2);
        // SAFETY: this request reads one `u32`.
        let _ = unsafe {
            rustix::ioctl::ioctl(
                device,
                rustix::ioctl::Setter::<FUSE_DEV_IOC_BACKING_CLOSE, u32>::new(self.0),
            )
        };
    }

    /// Lends the number to the answer to an open.
    pub fn lend_to_open(
        self,
        reply: fuser::ReplyOpen,
        send: impl FnOnce(fuser::ReplyOpen, &fuser::BackingId),
    ) {
        // SAFETY: the number is open on this mount, and `into_raw` keeps fuser from closing it.
        let id = unsafe { reply.wrap_backing(self.0) };
        send(reply, &id);
        id.into_raw();
    }

    /// The same for a new file.
    pub fn lend_to_create(
        self,
        reply: fuser::ReplyCreate,
        send: impl FnOnce(fuser::ReplyCreate, &fuser::BackingId),
    ) {
        // SAFETY: as above.
        let id = unsafe { reply.wrap_backing(self.0) };
        send(reply, &id);
        id.into_raw();
    }
}

/// `struct file_handle`, with room for `MAX_HANDLE_SZ` bytes.
#[repr(C)]
struct RawHandle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

/// What a file system knows a file by, even one that has no name any more.
#[derive(Clone, minicbor::Encode, minicbor::Decode)]
pub struct FileHandle(#[n(0)] i32, #[cbor(n(1), with = "minicbor::bytes")] Vec<u8>);

impl FileHandle {
    pub fn of(file: BorrowedFd<'_>) -> Option<Self> {
        let (mut raw, mut mount) = (RawHandle { length: 128, kind: 0, bytes: [0; 128] }, 0_i32);
        // SAFETY: the kernel writes one integer to `mount`, and at most `length` bytes after the head of `raw`.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                file.as_raw_fd(),
                c"".as_ptr(),
                &raw mut raw,
                &raw mut mount,
                libc::AT_EMPTY_PATH,
            )
        };
        Some(Self(raw.kind, raw.bytes.get(..raw.length as usize).filter(|_| result == 0)?.to_vec()))
    }

    /// Opens it on the file system of `directory`.
    pub fn open(&self, directory: BorrowedFd<'_>, flags: rustix::fs::OFlags) -> Option<OwnedFd> {
        let mut raw =
            RawHandle { length: self.1.len().try_into().ok()?, kind: self.0, bytes: [0; 128] };
        raw.bytes.get_mut(..self.1.len())?.copy_from_slice(&self.1);
        // SAFETY: the kernel reads the head of `raw` and `length` bytes after it, which it has.
        let result = unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                directory.as_raw_fd(),
                &raw const raw,
                flags.bits(),
            )
        };
        let fd = i32::try_from(result).ok().filter(|&fd| fd >= 0)?;
        // SAFETY: the call has just made this descriptor.
        Some(unsafe { OwnedFd::from_raw_fd(fd) })
    }
}
