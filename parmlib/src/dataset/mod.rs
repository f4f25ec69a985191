//! The shape of a data set: its record format, its space in tracks, and its records as text.
//!
//! A file holds fixed records end to end, variable ones each after a four-byte descriptor (the
//! length including it, big-endian, and two zeros), and undefined ones as plain bytes.

mod convert;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use self::convert::{Conversion, Converter, Form};

const MAX_BLOCK_BYTES: u32 = 32_760;
/// SMF's spanned records have this length.
const MAX_SPANNED_BYTES: u32 = 32_767;
/// The largest block of which two fit on a 3390 track.
const HALF_TRACK_BYTES: u32 = 27_998;
/// The tracks in a cylinder of a 3380 or a 3390.
pub const TRACKS_PER_CYLINDER: u64 = 15;

macro_rules! words {
    ($(#[$doc:meta])* $name:ident: $($variant:ident = $word:literal),*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $(#[doc = concat!("Written `", $word, "`.")] #[serde(rename = $word)] $variant),*
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text.to_ascii_uppercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("it is one of {}", [$($word),*].join(", "))),
                }
            }
        }

        impl $name {
            /// As it is written.
            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word),* }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.word())
            }
        }
    };
}

words!(
    /// RECFM: fixed or variable records, or plain bytes. B is blocked, S spanned or standard, and with A or M
    /// each record begins with a printer's control character.
    RecordFormat: F = "F", Fb = "FB", V = "V", Vb = "VB", U = "U", Fa = "FA",
    Fm = "FM", Fs = "FS", Fsa = "FSA", Fsm = "FSM", Fba = "FBA", Fbm = "FBM",
    Fbs = "FBS", Fbsa = "FBSA", Fbsm = "FBSM", Va = "VA", Vm = "VM", Vs = "VS",
    Vsa = "VSA", Vsm = "VSM", Vba = "VBA", Vbm = "VBM", Vbs = "VBS", Vbsa = "VBSA",
    Vbsm = "VBSM", Ua = "UA", Um = "UM"
);
words!(
    /// DSORG: whether a data set is one file, or a directory of members.
    Organisation: Sequential = "PS", Partitioned = "PO", Library = "PO-E"
);
words!(
    /// A disk's track layout.
    Geometry: D3380 = "3380", D3390 = "3390"
);

/// The letters of RECFM with their bits, as a label of z/OS has them.
const FORMAT_BITS: [(char, u8); 7] =
    [('U', 0xC0), ('F', 0x80), ('V', 0x40), ('B', 0x10), ('S', 0x08), ('A', 0x04), ('M', 0x02)];

impl RecordFormat {
    /// The one of F, FB, V, VB and U whose records lie in a file as its own do.
    #[must_use]
    pub fn base(self) -> Self {
        match self.word().as_bytes() {
            [b'F', b'B', ..] => Self::Fb,
            [b'F', ..] => Self::F,
            [b'V', b'B', ..] => Self::Vb,
            [b'V', ..] => Self::V,
            _ => Self::U,
        }
    }

    /// Whether its file is plain bytes.
    pub fn is_undefined(self) -> bool {
        self.base() == Self::U
    }

    fn is_spanned(self) -> bool {
        self.word().starts_with('V') && self.word().contains('S')
    }

    /// Its bits in a label.
    pub fn bits(self) -> u8 {
        FORMAT_BITS
            .iter()
            .filter(|(letter, _)| self.word().contains(*letter))
            .map(|(_, bits)| bits)
            .sum()
    }

    /// The format that a label's bits give, without those that do not go together.
    pub fn of_bits(mut bits: u8) -> Self {
        let mut word = String::new();
        for (letter, own) in FORMAT_BITS {
            if bits & own == own && format!("{word}{letter}").parse::<Self>().is_ok() {
                word.push(letter);
                bits &= !own;
            }
        }
        word.parse().unwrap_or(Self::U)
    }
}

impl Organisation {
    /// Whether it is a PDS or a PDSE.
    pub fn has_members(self) -> bool {
        self != Self::Sequential
    }
}

impl Geometry {
    /// The capacity of a track.
    pub const fn track_bytes(self) -> u64 {
        match self {
            Self::D3380 => 47_476,
            Self::D3390 => 56_664,
        }
    }

    /// The blocks without keys that fit on a track, by the published formulas.
    pub fn blocks_per_track(self, block_bytes: u32) -> u32 {
        match self {
            Self::D3380 => 1499 / (15 + (block_bytes + 12).div_ceil(32)),
            Self::D3390 => {
                1729 / (19 + (block_bytes + 6 * (block_bytes + 6).div_ceil(232) + 6).div_ceil(34))
            }
        }
    }
}

/// How the records of a data set lie in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// RECFM.
    pub format: RecordFormat,
    /// LRECL.
    pub record_bytes: u32,
    /// BLKSIZE.
    pub block_bytes: u32,
}

impl Layout {
    /// That of a file of which nothing more is known.
    pub const UNDEFINED: Self =
        Self { format: RecordFormat::U, record_bytes: 0, block_bytes: HALF_TRACK_BYTES };

    /// Fills in what is not given: FB with a record length and U without, and half-track blocks.
    ///
    /// # Errors
    /// If the lengths do not suit the format.
    pub fn new(
        format: Option<RecordFormat>,
        record_bytes: Option<u32>,
        block_bytes: Option<u32>,
    ) -> Result<Self, String> {
        use RecordFormat::{F, Fb, U, V, Vb};
        let format = format.unwrap_or(if record_bytes.is_some() { Fb } else { U });
        let record = match record_bytes {
            Some(1..=MAX_BLOCK_BYTES) | None if format.is_undefined() => 0,
            Some(record @ 1..=MAX_SPANNED_BYTES) if format.is_spanned() => record,
            Some(record @ 1..=MAX_BLOCK_BYTES) => record,
            _ => return Err(format!("RECFM({format}) needs an LRECL of 1 to {MAX_BLOCK_BYTES}")),
        };
        let block = block_bytes.filter(|&block| block > 0).unwrap_or(match format.base() {
            _ if format.is_spanned() => HALF_TRACK_BYTES,
            F => record,
            Fb => (HALF_TRACK_BYTES / record).max(1) * record,
            V => record + 4,
            _ => HALF_TRACK_BYTES.max(record + 4),
        });
        let (suits, rule) = match format.base() {
            _ if format.is_spanned() => {
                (record > 4 && block > 8, "at least 9, with an LRECL of at least 5")
            }
            F => (block == record, "equal to LRECL"),
            Fb => (block.is_multiple_of(record), "a multiple of LRECL"),
            V | Vb => {
                (record > 4 && block >= record + 4, "4 or more above LRECL, itself at least 5")
            }
            _ => (true, "a number"),
        };
        if !suits || block > MAX_BLOCK_BYTES {
            return Err(format!(
                "with RECFM({format}), BLKSIZE is {rule}, and at most {MAX_BLOCK_BYTES}"
            ));
        }
        Ok(Self { format, record_bytes: record, block_bytes: block })
    }

    /// Whether each record in its file follows a descriptor.
    pub fn is_variable(self) -> bool {
        matches!(self.format.base(), RecordFormat::V | RecordFormat::Vb)
    }

    /// The tracks that this many bytes take in full blocks.
    pub fn tracks(self, geometry: Geometry, bytes: u64) -> u64 {
        let data_bytes = self.block_bytes - if self.is_variable() { 4 } else { 0 };
        bytes
            .div_ceil(data_bytes.into())
            .div_ceil(geometry.blocks_per_track(self.block_bytes).into())
    }
}
