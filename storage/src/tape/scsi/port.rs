//! The way to one SCSI device.
//!
//! Every command goes through `sg`, which hands back the sense data of each and adds nothing of its own.
//! `st` would write a file mark when it is closed, and keeps a position of its own. A drive's `st` device
//! is held open all the same: it admits one opener, so `mt` and `tar` cannot move the tape meanwhile.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::OFlags;

use super::sense::{Fault, Outcome, Sense};
use super::sys::Generic;

const GOOD: u8 = 0x00;
const CHECK_CONDITION: u8 = 0x02;
const BUSY: u8 = 0x08;
const RESERVATION_CONFLICT: u8 = 0x18;
/// The kernel's `DID_RESET`.
const BUS_RESET: u16 = 0x08;
const MOST_BUSY_SECONDS: u32 = 60;
const MOST_ATTENTIONS: u32 = 8;
/// The time allowed for a command that moves no tape.
pub(super) const BRIEF: Duration = Duration::from_mins(2);

/// The data of a command.
pub(super) enum Data<'a> {
    None,
    In(&'a mut [u8]),
    Out(&'a [u8]),
}

impl Data<'_> {
    fn again(&mut self) -> Data<'_> {
        match self {
            Self::None => Data::None,
            Self::In(bytes) => Data::In(bytes),
            Self::Out(bytes) => Data::Out(bytes),
        }
    }
}

pub(super) struct Reply {
    pub status: u8,
    /// What the adapter or the kernel has to say, if the command did not get through.
    pub transport: u16,
    pub sense: Vec<u8>,
}

/// The peripheral device types of SPC that arcd drives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Drive = 1,
    Changer = 8,
}

enum Link {
    Kernel {
        generic: Generic,
        _tape: Option<File>,
    },
    /// A program that plays a device, for tests and benchmarks.
    Socket(UnixStream),
}

pub(super) struct Port {
    link: Link,
    /// The maker, product and firmware.
    pub model: String,
}

/// A big-endian number.
pub(super) fn number(bytes: &[u8], at: std::ops::Range<usize>) -> Option<u64> {
    Some(bytes.get(at)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

/// A device's text, of which only printable ASCII is kept.
pub(super) fn text(bytes: &[u8]) -> String {
    let words = bytes.split(|byte| !byte.is_ascii_graphic()).filter(|word| !word.is_empty());
    words.map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
}

/// The directory in which sysfs describes the SCSI device behind a character device.
fn described_at(path: &Path) -> io::Result<PathBuf> {
    let metadata = path.metadata()?;
    let (major, minor) = (rustix::fs::major(metadata.rdev()), rustix::fs::minor(metadata.rdev()));
    let directory = PathBuf::from(format!("/sys/dev/char/{major}:{minor}/device"));
    if !metadata.file_type().is_char_device() || !directory.join("scsi_level").exists() {
        return Err(io::Error::other("it is not a SCSI tape drive or changer"));
    }
    Ok(directory)
}

/// The first device in `/dev` that a class of sysfs has for it, of those whose name begins so.
fn sibling(class: &Path, prefix: &str) -> Option<PathBuf> {
    let names = std::fs::read_dir(class).ok()?.flatten().map(|entry| entry.file_name());
    Some(
        Path::new("/dev")
            .join(names.filter(|name| name.to_string_lossy().starts_with(prefix)).min()?),
    )
}

impl Link {
    fn open(path: &Path, kind: Kind) -> io::Result<Self> {
        if path.metadata()?.file_type().is_socket() {
            return UnixStream::connect(path).map(Self::Socket);
        }
        let directory = described_at(path)?;
        // A mistyped name may be a disk's, which is not even opened.
        if std::fs::read_to_string(directory.join("type"))?.trim() != (kind as u8).to_string() {
            return Err(kind.lacking());
        }
        let generic = sibling(&directory.join("scsi_generic"), "sg")
            .ok_or_else(|| io::Error::other("it has no sg device; give `modprobe sg`"))?;
        // Without O_NONBLOCK, st waits for a tape and sg for the other openers.
        let open = |path: &Path, flags: OFlags, writing| {
            let flags = (flags | OFlags::NONBLOCK).bits().cast_signed();
            File::options().read(true).write(writing).custom_flags(flags).open(path)
        };
        let tape = sibling(&directory.join("scsi_tape"), "nst")
            .map(|tape| open(&tape, OFlags::empty(), false));
        let exclusive = if kind == Kind::Drive { OFlags::EXCL } else { OFlags::empty() };
        Ok(Self::Kernel {
            _tape: tape.transpose()?,
            generic: Generic::new(open(&generic, exclusive, true)?)?,
        })
    }

    fn execute(&mut self, command: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Reply> {
        let socket = match self {
            Self::Kernel { generic, .. } => return generic.execute(command, data, timeout),
            Self::Socket(socket) => socket,
        };
        // A request is the command in 16 bytes, the lengths of the data out and in in 4 each, and the
        // data out. A reply is the status, the length of the sense data, those, and all the data in.
        let (out, into): (&[u8], &mut [u8]) = match data {
            Data::None => (&[], &mut []),
            Data::Out(bytes) => (bytes, &mut []),
            Data::In(bytes) => (&[], bytes),
        };
        let mut head = command.to_vec();
        head.resize(16, 0);
        for length in [out.len(), into.len()] {
            head.extend(u32::try_from(length).map_err(io::Error::other)?.to_be_bytes());
        }
        socket.set_read_timeout(Some(timeout))?;
        socket.write_all(&head).and_then(|()| socket.write_all(out))?;
        let mut reply = [0; 2];
        socket.read_exact(&mut reply)?;
        let mut sense = vec![0; reply[1].into()];
        socket.read_exact(&mut sense).and_then(|()| socket.read_exact(into))?;
        Ok(Reply { status: reply[0], transport: 0, sense })
    }
}

impl Kind {
    fn lacking(self) -> io::Error {
        io::Error::other(if self == Self::Drive {
            "it is not a tape drive"
        } else {
            "it is not a tape changer"
        })
    }
}

impl Port {
    pub fn open(path: &Path, kind: Kind) -> Outcome<Self> {
        let closed = |error: io::Error| {
            Fault::Closed(match error.kind() {
                io::ErrorKind::ResourceBusy => "another program is using it".into(),
                _ => crate::describe(&error),
            })
        };
        let mut port = Self { link: Link::open(path, kind).map_err(closed)?, model: String::new() };
        let mut inquiry = [0; 36];
        port.insist(&[0x12, 0, 0, 0, 36, 0], Data::In(&mut inquiry), BRIEF)?;
        if inquiry[0] != kind as u8 {
            return Err(closed(kind.lacking()));
        }
        port.model = [8..16, 16..32, 32..36].map(|field| text(&inquiry[field])).join(" ");
        Ok(port)
    }

    /// Sends a command. Sense data that tell of no fault, such as of a file mark, are returned.
    pub fn run(&mut self, command: &[u8], mut data: Data<'_>, timeout: Duration) -> Outcome<Sense> {
        for _ in 0..MOST_BUSY_SECONDS {
            let reply = match self.link.execute(command, data.again(), timeout) {
                // The command may have run or not, so it is not simply sent again.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                    return Err(Fault::Moved("a signal has interrupted a command".into()));
                }
                other => other.map_err(|error| {
                    Fault::Device(format!("it cannot be reached: {}", crate::describe(&error)))
                })?,
            };
            return match (reply.transport, reply.status) {
                (0, GOOD) => Ok(Sense::default()),
                (0, BUSY) => {
                    std::thread::sleep(Duration::from_secs(1));
                    continue;
                }
                (_, RESERVATION_CONFLICT) => {
                    Err(Fault::Closed("another host has reserved it".into()))
                }
                (BUS_RESET, _) => Err(Fault::Moved("the bus has been reset".into())),
                // The kernel adds a verdict of its own to some sense data.
                (transport, CHECK_CONDITION) if transport == 0 || !reply.sense.is_empty() => {
                    Sense::parse(&reply.sense)
                        .ok_or_else(|| Fault::Device("it has failed without saying why".into()))?
                        .judge()
                }
                (0, status) => {
                    Err(Fault::Device(format!("it answers with the status {status:02X}h")))
                }
                (code, _) => {
                    Err(Fault::Device(format!("it does not answer (transport error {code:02X}h)")))
                }
            };
        }
        Err(Fault::Device("it stays busy".into()))
    }

    /// Like [`Self::run`], for a command to which an earlier reset or change of cartridge does not matter.
    pub fn insist(
        &mut self,
        command: &[u8],
        mut data: Data<'_>,
        timeout: Duration,
    ) -> Outcome<Sense> {
        for _ in 0..MOST_ATTENTIONS {
            match self.run(command, data.again(), timeout) {
                Err(Fault::Moved(_)) => {}
                other => return other,
            }
        }
        self.run(command, data, timeout)
    }
}
