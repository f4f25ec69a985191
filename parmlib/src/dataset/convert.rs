//! Converts a data set's records to and from text, and to and from records with lengths.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{Layout, MAX_BLOCK_BYTES, MAX_SPANNED_BYTES, RecordFormat};
use crate::encoding::{CodePage, EBCDIC_BLANK};

const DESCRIPTOR_BYTES: usize = 4;

const EBCDIC_NEW_LINE: u8 = 0x15;
/// More than any record's text can take in UTF-8.
const MAX_LINE_BYTES: usize = 4 * MAX_BLOCK_BYTES as usize;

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
    characters: [char; 256],
    /// The codes of the characters of Latin-1, and of the others.
    codes: ([Option<u8>; 256], HashMap<char, u8>),
    held: Vec<u8>,
    records: u64,
    /// The records that are given, counted from 0.
    wanted: Option<std::ops::Range<u64>>,
}

impl Converter {
    /// A converter at the start of a data set.
    pub fn new(layout: Layout, conversion: Conversion) -> Self {
        let (mut characters, mut codes) = (['\0'; 256], ([None; 256], HashMap::new()));
        if let Conversion::FromText(page) | Conversion::ToText(page) = conversion {
            characters = page.characters();
        }
        for (code, c) in (0..=u8::MAX).zip(characters) {
            match codes.0.get_mut(c as usize) {
                Some(own) => *own = Some(code),
                None => _ = codes.1.insert(c, code),
            }
        }
        Self { layout, conversion, characters, codes, held: Vec::new(), records: 0, wanted: None }
    }

    /// How many lines or records it has met.
    pub fn records(&self) -> u64 {
        self.records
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
        let undefined = self.layout.format.is_undefined();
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
                    length @ ..=MAX_SPANNED_BYTES => Some(DESCRIPTOR_BYTES + length as usize),
                    length => return Err(format!("record {number} claims to have {length} bytes")),
                }
            }
            (Conversion::FromRecords, _) => None,
            (Conversion::ToRecords, _) if self.layout.format.is_undefined() => {
                let block = self.layout.block_bytes as usize;
                Some(if last { block.min(rest.len()) } else { block })
            }
            _ if self.layout.format.is_undefined() => Some(rest.len()),
            _ if !self.layout.is_variable() => Some(most),
            (_, &[high, low, 0, 0, ..])
                if (DESCRIPTOR_BYTES..=most).contains(&u16::from_be_bytes([high, low]).into()) =>
            {
                Some(u16::from_be_bytes([high, low]).into())
            }
            (_, [_, _, _, _, ..]) => {
                return Err(format!(
                    "record {number} has no valid descriptor for LRECL({most}); text needs TEXT, and blocks with their descriptors BDW"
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
            Conversion::ToText(_) => return self.line_of(unit, out),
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
            self.codes
                .0
                .get(c as usize)
                .map_or_else(|| self.codes.1.get(&c).copied(), |code| *code)
                .ok_or_else(|| {
                    format!("line {number} has U+{:04X}, which the code page lacks", u32::from(c))
                })
        };
        let mut record: Vec<u8> = line.chars().map(code).collect::<Result<_, _>>()?;
        match self.layout.format.base() {
            RecordFormat::U => record.push(EBCDIC_NEW_LINE),
            _ if record.len() > self.room() => {
                return Err(format!(
                    "line {number} has {} characters, and a record holds {}",
                    record.len(),
                    self.room()
                ));
            }
            RecordFormat::F | RecordFormat::Fb => record.resize(most, EBCDIC_BLANK),
            _ => {}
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
        match format.base() {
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

    fn line_of(&self, record: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        let undefined = self.layout.format.is_undefined();
        let data = &record[if self.layout.is_variable() { DESCRIPTOR_BYTES } else { 0 }..];
        let character = |&code: &u8| {
            if undefined && code == EBCDIC_NEW_LINE {
                '\n'
            } else {
                self.characters[usize::from(code)]
            }
        };
        let text: String = data.iter().map(character).collect();
        if !undefined && text.contains('\n') {
            return Err(format!(
                "record {} holds a line feed, X'25', which would split it in two; it is no text",
                self.records
            ));
        }
        let padded = !undefined && !self.layout.is_variable();
        out.extend_from_slice(if padded { text.trim_end_matches(' ') } else { &text }.as_bytes());
        Ok(out.extend((!undefined).then_some(b'\n')))
    }
}
