//! The shape of a data set: its record format, its space in tracks, and its records as text.
//!
//! A file holds fixed records end to end, variable ones each after a four-byte descriptor (the
//! length including it, big-endian, and two zeros), and undefined ones as plain bytes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::encoding::{CodePage, EBCDIC_BLANK};

const MAX_BLOCK_BYTES: u32 = 32_760;
/// The largest block of which two fit on a 3390 track.
const HALF_TRACK_BYTES: u32 = 27_998;
const DESCRIPTOR_BYTES: usize = 4;

const EBCDIC_NEW_LINE: u8 = 0x15;
/// More than any record's text can take in UTF-8.
const MAX_LINE_BYTES: usize = 4 * MAX_BLOCK_BYTES as usize;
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

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),* })
            }
        }
    };
}

words!(
    /// RECFM: fixed or variable records, blocked or not, or plain bytes.
    RecordFormat: F = "F", Fb = "FB", V = "V", Vb = "VB", U = "U"
);
words!(
    /// DSORG: whether a data set is one file, or a directory of members.
    Organisation: Sequential = "PS", Partitioned = "PO"
);
words!(
    /// A disk's track layout.
    Geometry: D3380 = "3380", D3390 = "3390"
);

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
            Some(1..=MAX_BLOCK_BYTES) | None if format == U => 0,
            Some(record @ 1..=MAX_BLOCK_BYTES) => record,
            _ => return Err(format!("RECFM({format}) needs an LRECL of 1 to {MAX_BLOCK_BYTES}")),
        };
        let block = block_bytes.filter(|&block| block > 0).unwrap_or(match format {
            F => record,
            Fb => (HALF_TRACK_BYTES / record).max(1) * record,
            V => record + 4,
            Vb | U => HALF_TRACK_BYTES.max(record + 4),
        });
        let (suits, rule) = match format {
            F => (block == record, "equal to LRECL"),
            Fb => (block.is_multiple_of(record), "a multiple of LRECL"),
            V | Vb => {
                (record > 4 && block >= record + 4, "4 or more above LRECL, itself at least 5")
            }
            U => (true, "a number"),
        };
        if !suits || block > MAX_BLOCK_BYTES {
            return Err(format!(
                "with RECFM({format}), BLKSIZE is {rule}, and at most {MAX_BLOCK_BYTES}"
            ));
        }
        Ok(Self { format, record_bytes: record, block_bytes: block })
    }

    fn is_variable(self) -> bool {
        matches!(self.format, RecordFormat::V | RecordFormat::Vb)
    }

    /// The tracks that this many bytes take in full blocks.
    pub fn tracks(self, geometry: Geometry, bytes: u64) -> u64 {
        let data_bytes = self.block_bytes - if self.is_variable() { 4 } else { 0 };
        bytes
            .div_ceil(data_bytes.into())
            .div_ceil(geometry.blocks_per_track(self.block_bytes).into())
    }
}

/// How a data set's records are given outside its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Form {
    /// As its file holds them.
    #[default]
    Bytes,
    /// As lines of UTF-8.
    Text(CodePage),
    /// Each after four bytes, big-endian, that give its length alone.
    Records,
}

impl Form {
    /// The conversion from a data set to this form.
    pub fn reading(self) -> Conversion {
        match self {
            Self::Bytes => Conversion::None,
            Self::Text(page) => Conversion::ToText(page),
            Self::Records => Conversion::ToRecords,
        }
    }

    /// The conversion from this form to a data set.
    pub fn writing(self) -> Conversion {
        match self {
            Self::Bytes => Conversion::Check,
            Self::Text(page) => Conversion::FromText(page),
            Self::Records => Conversion::FromRecords,
        }
    }
}

/// What happens to the bytes on their way into or out of a data set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conversion {
    /// Leave the bytes as they are.
    None,
    /// Leave them, but check that they are whole records.
    Check,
    /// From lines of UTF-8 to records of EBCDIC.
    FromText(CodePage),
    /// Records in this code page become lines of UTF-8.
    ToText(CodePage),
    /// Records that each follow their length become the data set's own form.
    FromRecords,
    /// The data set's records are each put after their length.
    ToRecords,
}

/// Converts a data set as it streams by.
pub struct Converter {
    layout: Layout,
    conversion: Conversion,
    /// EBCDIC by Latin-1 when reading text, and the reverse otherwise.
    table: [u8; 256],
    held: Vec<u8>,
    records: u64,
    /// The records that are given, counted from 0.
    wanted: Option<std::ops::Range<u64>>,
}

impl Converter {
    /// A converter at the start of a data set.
    pub fn new(layout: Layout, conversion: Conversion) -> Self {
        let mut table = [0; 256];
        match conversion {
            Conversion::FromText(page) => {
                (0..=u8::MAX).zip(page.latin1()).for_each(|(code, c)| table[usize::from(c)] = code);
            }
            Conversion::ToText(page) => table = page.latin1(),
            _ => {}
        }
        Self { layout, conversion, table, held: Vec::new(), records: 0, wanted: None }
    }

    /// Leaves out all but these records, counted from 0.
    #[must_use]
    pub fn only(self, wanted: Option<std::ops::Range<u64>>) -> Self {
        Self { wanted, ..self }
    }

    /// Converts the next bytes; with `last`, also what has been held back.
    ///
    /// # Errors
    /// Naming the line or record that does not fit the format.
    pub fn convert(&mut self, bytes: &[u8], last: bool) -> Result<Vec<u8>, String> {
        let undefined = self.layout.format == RecordFormat::U;
        if (self.conversion == Conversion::None && self.wanted.is_none())
            || (undefined && self.conversion == Conversion::Check)
        {
            return Ok(bytes.to_vec());
        }
        let (mut held, mut out, mut used) =
            (std::mem::take(&mut self.held), Vec::with_capacity(bytes.len()), 0);
        held.extend_from_slice(bytes);
        while let Some(length) = self.next_length(&held[used..], last)? {
            self.records += 1;
            if self.wanted.as_ref().is_none_or(|wanted| wanted.contains(&(self.records - 1))) {
                self.one(&held[used..used + length], &mut out)?;
            }
            used += length;
        }
        held.drain(..used);
        self.held = held;
        if last && !self.held.is_empty() {
            return Err(format!(
                "record {} is cut short: the data are not RECFM({}) LRECL({})",
                self.records + 1,
                self.layout.format,
                self.layout.record_bytes
            ));
        }
        Ok(out)
    }

    /// The length of the line or record with which `rest` begins, if it is all there.
    fn next_length(&self, rest: &[u8], last: bool) -> Result<Option<usize>, String> {
        let (most, number) = (self.layout.record_bytes as usize, self.records + 1);
        let length = match (self.conversion, rest) {
            (_, []) => None,
            (Conversion::FromText(_), _) => {
                match rest.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') {
                    None if rest.len() >= MAX_LINE_BYTES => {
                        return Err(format!("line {number} is longer than any record"));
                    }
                    end => end.map(|end| end + 1).or(last.then_some(rest.len())),
                }
            }
            (Conversion::FromRecords, &[_, a, b, c, ..]) => {
                match u32::from_be_bytes([0, a, b, c]) {
                    length @ ..=MAX_BLOCK_BYTES => Some(DESCRIPTOR_BYTES + length as usize),
                    length => return Err(format!("record {number} claims to have {length} bytes")),
                }
            }
            (Conversion::FromRecords, _) => None,
            (Conversion::ToRecords, _) if self.layout.format == RecordFormat::U => {
                let block = self.layout.block_bytes as usize;
                Some(if last { block.min(rest.len()) } else { block })
            }
            _ if self.layout.format == RecordFormat::U => Some(rest.len()),
            _ if !self.layout.is_variable() => Some(most),
            (_, &[high, low, 0, 0, ..])
                if (DESCRIPTOR_BYTES..=most).contains(&u16::from_be_bytes([high, low]).into()) =>
            {
                Some(u16::from_be_bytes([high, low]).into())
            }
            (_, [_, _, _, _, ..]) => {
                return Err(format!(
                    "record {number} has no valid descriptor for LRECL({most}); text needs TEXT"
                ));
            }
            _ => None,
        };
        Ok(length.filter(|&length| length <= rest.len()))
    }

    fn one(&self, unit: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        match self.conversion {
            Conversion::FromText(_) => return self.record_of(unit, out),
            Conversion::FromRecords => return self.store(&unit[DESCRIPTOR_BYTES..], out),
            Conversion::ToText(_) => self.line_of(unit, out),
            Conversion::ToRecords => {
                let data = &unit[if self.layout.is_variable() { DESCRIPTOR_BYTES } else { 0 }..];
                out.extend(u32::try_from(data.len()).unwrap_or(u32::MAX).to_be_bytes());
                out.extend_from_slice(data);
            }
            Conversion::None | Conversion::Check => out.extend_from_slice(unit),
        }
        Ok(())
    }

    fn record_of(&self, line: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        let (number, most) = (self.records, self.layout.record_bytes as usize);
        let line = std::str::from_utf8(line)
            .map_err(|_| format!("line {number} is not UTF-8; convert it with iconv"))?;
        let line =
            line.strip_suffix('\n').map_or(line, |line| line.strip_suffix('\r').unwrap_or(line));
        let line = line.strip_prefix('\u{feff}').filter(|_| number == 1).unwrap_or(line);
        let code = |c: char| {
            u8::try_from(c).map(|c| self.table[usize::from(c)]).map_err(|_| {
                format!("line {number} has U+{:04X}, which the code page lacks", u32::from(c))
            })
        };
        let mut record: Vec<u8> = line.chars().map(code).collect::<Result<_, _>>()?;
        match self.layout.format {
            RecordFormat::U => record.push(EBCDIC_NEW_LINE),
            _ if record.len() > self.room() => {
                return Err(format!(
                    "line {number} has {} characters, and a record holds {}",
                    record.len(),
                    self.room()
                ));
            }
            RecordFormat::F | RecordFormat::Fb => record.resize(most, EBCDIC_BLANK),
            RecordFormat::V | RecordFormat::Vb => {}
        }
        self.store(&record, out)
    }

    /// The most data in a record.
    fn room(&self) -> usize {
        self.layout.record_bytes as usize
            - if self.layout.is_variable() { DESCRIPTOR_BYTES } else { 0 }
    }

    /// Lays a record out as the file holds it.
    fn store(&self, record: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        let Layout { format, record_bytes, .. } = self.layout;
        match format {
            RecordFormat::U => {}
            RecordFormat::F | RecordFormat::Fb if record.len() == self.room() => {}
            RecordFormat::V | RecordFormat::Vb if record.len() <= self.room() => {
                out.extend(
                    u16::try_from(record.len() + DESCRIPTOR_BYTES)
                        .unwrap_or(u16::MAX)
                        .to_be_bytes(),
                );
                out.extend([0, 0]);
            }
            _ => {
                return Err(format!(
                    "record {} has {} bytes, which is not RECFM({format}) LRECL({record_bytes})",
                    self.records,
                    record.len()
                ));
            }
        }
        out.extend_from_slice(record);
        Ok(())
    }

    fn line_of(&self, record: &[u8], out: &mut Vec<u8>) {
        let undefined = self.layout.format == RecordFormat::U;
        let data = &record[if self.layout.is_variable() { DESCRIPTOR_BYTES } else { 0 }..];
        let character = |&code: &u8| {
            if undefined && code == EBCDIC_NEW_LINE {
                '\n'
            } else {
                self.table[usize::from(code)].into()
            }
        };
        let text: String = data.iter().map(character).collect();
        let padded = !undefined && !self.layout.is_variable();
        out.extend_from_slice(if padded { text.trim_end_matches(' ') } else { &text }.as_bytes());
        out.extend((!undefined).then_some(b'\n'));
    }
}
