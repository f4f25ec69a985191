//! The unsafe calls: `SG_IO`, which has the kernel send a SCSI command, and the signal mask around it.
#![expect(unsafe_code, reason = "no safe interface to SG_IO exists")]

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;
use std::io;
use std::ptr::null_mut;
use std::time::Duration;

use rustix::ioctl::{Opcode, Updater, ioctl};

use super::port::{Data, Reply};

const SG_IO: Opcode = 0x2285;
const NO_DATA: c_int = -1;
const TO_DEVICE: c_int = -2;
const FROM_DEVICE: c_int = -3;
const SENSE_BYTES: u8 = 96;
/// The bit of `driver_status` that only says that there are sense data.
const DRIVER_SENSE: u16 = 0x08;

/// `struct sg_io_hdr` of `<scsi/sg.h>`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    dxfer_direction: c_int,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: c_uint,
    dxferp: *mut c_void,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: c_uint,
    flags: c_uint,
    pack_id: c_int,
    usr_ptr: *mut c_void,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: c_int,
    duration: c_uint,
    info: c_uint,
}

#[cfg(target_pointer_width = "64")]
const _: () = assert!(size_of::<Header>() == 88);

/// Keeps signals from this thread. After a handler the kernel would begin `SG_IO` anew, and so send the
/// command twice.
struct Undisturbed(libc::sigset_t);

impl Undisturbed {
    fn begin() -> Self {
        // SAFETY: a set of all zeros is valid, and both calls only read and write the sets that they are given.
        unsafe {
            let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
            libc::sigfillset(&raw mut all);
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const all, &raw mut before);
            Self(before)
        }
    }
}

impl Drop for Undisturbed {
    fn drop(&mut self) {
        // SAFETY: the set is the one that the same call has filled in.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const self.0, null_mut()) };
    }
}

/// A device of the `sg` driver.
pub(super) struct Generic(File);

impl Generic {
    const MAJOR: u32 = 21;

    /// Takes a file if it is such a device. Another driver may mean something else by the same call.
    pub fn new(file: File) -> io::Result<Self> {
        let status = rustix::fs::fstat(&file)?;
        let kind = rustix::fs::FileType::from_raw_mode(status.st_mode);
        if !kind.is_char_device() || rustix::fs::major(status.st_rdev) != Self::MAJOR {
            return Err(io::Error::other("it is not a SCSI generic device"));
        }
        Ok(Self(file))
    }

    pub fn execute(&self, command: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Reply> {
        let (direction, pointer, length) = match data {
            Data::None => (NO_DATA, null_mut(), 0),
            Data::Out(bytes) => (TO_DEVICE, bytes.as_ptr().cast_mut(), bytes.len()),
            Data::In(bytes) => (FROM_DEVICE, bytes.as_mut_ptr(), bytes.len()),
        };
        let mut sense = vec![0; SENSE_BYTES.into()];
        let mut header = Header {
            interface_id: b'S'.into(),
            dxfer_direction: direction,
            cmd_len: command.len().try_into().map_err(io::Error::other)?,
            mx_sb_len: SENSE_BYTES,
            iovec_count: 0,
            dxfer_len: length.try_into().map_err(io::Error::other)?,
            dxferp: pointer.cast(),
            cmdp: command.as_ptr(),
            sbp: sense.as_mut_ptr(),
            timeout: timeout.as_millis().try_into().map_err(io::Error::other)?,
            flags: 0,
            pack_id: 0,
            usr_ptr: null_mut(),
            status: 0,
            masked_status: 0,
            msg_status: 0,
            sb_len_wr: 0,
            host_status: 0,
            driver_status: 0,
            resid: 0,
            duration: 0,
            info: 0,
        };
        let _undisturbed = Undisturbed::begin();
        // SAFETY: the file is a device of the sg driver, whose SG_IO takes a `Header`. Each pointer is
        // to a buffer of the length given, which outlives the call, and the kernel only reads that of
        // `Data::Out`. With no flags it copies to and from a buffer of its own, so a call that is
        // interrupted leaves nothing that could touch them later.
        unsafe { ioctl(&self.0, Updater::<SG_IO, Header>::new(&mut header)) }?;
        sense.truncate(header.sb_len_wr.into());
        Ok(Reply {
            status: header.status,
            transport: if header.host_status == 0 {
                (header.driver_status & 0x0F & !DRIVER_SENSE) << 8
            } else {
                header.host_status
            },
            sense,
        })
    }
}
