//! Sense data, which are a device's account of a command: in plain words, and with who is to blame.

use std::fmt;

use super::port::number;
use crate::Error;

const NO_SENSE: u8 = 0x0;
const RECOVERED_ERROR: u8 = 0x1;
const NOT_READY: u8 = 0x2;
const MEDIUM_ERROR: u8 = 0x3;
const ILLEGAL_REQUEST: u8 = 0x5;
const UNIT_ATTENTION: u8 = 0x6;
const DATA_PROTECT: u8 = 0x7;
const BLANK_CHECK: u8 = 0x8;
const ABORTED_COMMAND: u8 = 0xB;
const VOLUME_OVERFLOW: u8 = 0xD;

/// Additional sense codes, each with its qualifier or for any.
const MEANINGS: [(u8, Option<u8>, &str); 36] = [
    (0x00, Some(0x02), "the tape has ended"),
    (0x00, Some(0x05), "the data on the tape have ended"),
    (0x00, Some(0x17), "the drive needs cleaning"),
    (0x04, Some(0x01), "the device is getting ready"),
    (0x04, Some(0x02), "the cartridge is not loaded"),
    (0x04, Some(0x03), "the device needs an operator"),
    (0x04, None, "the device is not ready"),
    (0x09, None, "the head cannot follow the track"),
    (0x0C, None, "a block cannot be written"),
    (0x11, None, "a block cannot be read"),
    (0x14, Some(0x03), "the end of the data cannot be found"),
    (0x14, None, "a block cannot be found"),
    (0x15, None, "the mechanism cannot reach its position"),
    (0x20, None, "the device does not know the command"),
    (0x21, Some(0x01), "the changer has no such slot"),
    (0x24, None, "the device does not support a field of the command"),
    (0x27, None, "the cartridge is write-protected"),
    (0x28, None, "the cartridge may have been changed"),
    (0x29, None, "the device has been reset"),
    (0x2A, None, "another program has changed the device's settings"),
    (0x30, Some(0x03), "a cleaning cartridge is in the drive"),
    (0x30, Some(0x07), "the cleaning has failed"),
    (0x30, Some(0x0C), "a WORM cartridge cannot be overwritten"),
    (0x30, Some(0x0D), "the WORM cartridge fails its integrity check"),
    (0x30, None, "the drive cannot use this kind of cartridge"),
    (0x31, None, "the tape's format is corrupt"),
    (0x3A, None, "no cartridge is in the drive"),
    (0x3B, Some(0x0D), "the slot or drive is occupied"),
    (0x3B, Some(0x0E), "the slot or drive is empty"),
    (0x3B, None, "the position cannot be reached"),
    (0x44, None, "the device has an internal fault"),
    (0x47, None, "data were corrupted on the cable"),
    (0x52, None, "the cartridge is faulty"),
    (0x53, Some(0x02), "a program has locked the cartridge in"),
    (0x53, None, "the cartridge cannot be loaded or ejected"),
    (0x74, None, "the drive lacks the key to the tape's encryption"),
];

/// Why work on a device has failed.
#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// The tape may be elsewhere than it was, or another one.
    Moved(String),
    NotReady(Sense),
    /// The device does not do that.
    Unsupported(Sense),
    /// The cartridge is sound, and may not be used so.
    Refused(String),
    /// The cartridge is bad.
    Medium(String),
    /// The device is bad.
    Device(String),
    /// The device cannot be had now.
    Closed(String),
    /// The device has done as it was told, and the trouble lies elsewhere.
    Other(Error),
}

pub(super) type Outcome<T> = Result<T, Fault>;

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotReady(sense) | Self::Unsupported(sense) => sense.fmt(f),
            Self::Moved(why)
            | Self::Refused(why)
            | Self::Medium(why)
            | Self::Device(why)
            | Self::Closed(why) => f.write_str(why),
            Self::Other(error) => error.fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sense {
    key: u8,
    /// The additional sense code and its qualifier.
    pub code: (u8, u8),
    /// The FILEMARK, EOM and ILI bits.
    flags: u8,
    /// For a read, the length that was asked for less that of the block.
    pub information: Option<i64>,
    /// Whether it is about an earlier command, and this one has not run.
    is_deferred: bool,
}

impl Sense {
    /// Reads either format of SPC, the fixed one or that with descriptors.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let at = |index: usize| bytes.get(index).copied().unwrap_or(0);
        let mut sense = Self { is_deferred: at(0) & 1 == 1, ..Self::default() };
        match at(0) & 0x7F {
            0x70 | 0x71 => {
                (sense.key, sense.flags, sense.code) =
                    (bytes.get(2)? & 0x0F, at(2) & 0xE0, (at(12), at(13)));
                let information = i32::from_be_bytes([3, 4, 5, 6].map(at));
                sense.information = (at(0) & 0x80 != 0).then_some(information.into());
            }
            0x72 | 0x73 => {
                (sense.key, sense.code) = (bytes.get(1)? & 0x0F, (at(2), at(3)));
                let mut rest =
                    bytes.get(8..bytes.len().min(8 + usize::from(at(7)))).unwrap_or_default();
                while let [kind, length, body @ ..] = rest {
                    match (kind, body) {
                        (0x00, [valid, ..]) if valid & 0x80 != 0 => {
                            sense.information = number(body, 2..10).map(u64::cast_signed);
                        }
                        (0x04, [_, flags, ..]) => sense.flags = flags & 0xE0,
                        _ => {}
                    }
                    rest = body.get(usize::from(*length)..).unwrap_or_default();
                }
            }
            _ => return None,
        }
        Some(sense)
    }

    pub fn is_file_mark(self) -> bool {
        self.flags & 0x80 != 0
    }

    /// For a write, the early warning: the block is taken, and the tape is about to end.
    pub fn is_near_end(self) -> bool {
        self.flags & 0x40 != 0
    }

    pub fn is_other_length(self) -> bool {
        self.flags & 0x20 != 0
    }

    pub fn is_end_of_data(self) -> bool {
        self.key == BLANK_CHECK || self.code == (0x00, 0x05)
    }

    /// Whether waiting will make the device ready.
    pub fn is_becoming_ready(self) -> bool {
        matches!(self.code, (0x04, 0x00 | 0x01 | 0x07))
    }

    /// Returns it, unless it tells of a fault.
    pub fn judge(self) -> Outcome<Self> {
        let why = || self.to_string();
        Err(match (self.key, self.code.0) {
            // Whatever it was about, the command that got it must not be taken for done.
            (NO_SENSE | RECOVERED_ERROR, _) if self.is_deferred => Fault::Moved(why()),
            (NO_SENSE | RECOVERED_ERROR | BLANK_CHECK, _) if !self.is_deferred => return Ok(self),
            (UNIT_ATTENTION | ABORTED_COMMAND, _) => Fault::Moved(why()),
            (NOT_READY, _) => Fault::NotReady(self),
            (DATA_PROTECT | VOLUME_OVERFLOW | BLANK_CHECK, _) | (_, 0x30) => Fault::Refused(why()),
            (MEDIUM_ERROR, _) => Fault::Medium(why()),
            (ILLEGAL_REQUEST, _) if !self.is_deferred => Fault::Unsupported(self),
            _ => Fault::Device(why()),
        })
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, code: (code, qualifier), .. } = *self;
        let known = MEANINGS
            .iter()
            .find(|(own, only, _)| *own == code && only.is_none_or(|only| only == qualifier));
        let meaning = known.map_or(
            match key {
                NOT_READY => "the device is not ready",
                MEDIUM_ERROR => "the tape is bad",
                ILLEGAL_REQUEST => "the device has refused a command",
                UNIT_ATTENTION => "the device's state has changed",
                DATA_PROTECT => "the cartridge is protected",
                ABORTED_COMMAND => "the device has given up a command",
                VOLUME_OVERFLOW => "the tape has ended",
                _ => "the device has a fault",
            },
            |(.., meaning)| meaning,
        );
        let when = if self.is_deferred { ", in an earlier write" } else { "" };
        write!(f, "{meaning}{when} (sense {key:X}/{code:02X}/{qualifier:02X})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_formats_tell_of_a_short_block() {
        let fixed = [0xF0, 0, 0x20, 0, 0, 0, 24, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let descriptors =
            [0x72, 0, 0, 0, 0, 0, 0, 16, 0, 10, 0x80, 0, 0, 0, 0, 0, 0, 0, 0, 24, 4, 2, 0, 0x20];
        let sense = Sense::parse(&fixed).unwrap();
        assert_eq!(Sense::parse(&descriptors), Some(sense));
        assert!(sense.judge().unwrap().is_other_length() && sense.information == Some(24));
    }

    #[test]
    fn no_deferred_report_passes_for_success() {
        for key in 0..16 {
            assert!(Sense::parse(&[0x71, 0, key]).unwrap().judge().is_err(), "{key}");
        }
        let fault = Sense::parse(&[0x73, 3, 0x0C, 0]).unwrap().judge().unwrap_err();
        assert_eq!(
            fault.to_string(),
            "a block cannot be written, in an earlier write (sense 3/0C/00)"
        );
    }

    #[test]
    fn any_bytes_are_read_without_a_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut bytes = vec![random.u8(0x70..0x74)];
            bytes.extend(
                (0..random.usize(..40)).map(|_| [0, 4, 0x80, random.u8(..)][random.usize(..4)]),
            );
            assert!(Sense::parse(&bytes).is_some() || bytes.len() < 3, "{bytes:?}");
        }
    }
}
