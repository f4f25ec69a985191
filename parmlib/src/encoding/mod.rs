//! Turns a file into lines of text, however it was saved.

mod code_pages;

use self::code_pages::CP037;
pub use self::code_pages::CodePage;

const RECORD_BYTES: usize = 80;
pub(crate) const EBCDIC_BLANK: u8 = 0x40;
const CTRL_Z: char = '\u{1a}';

/// The lines of a file in UTF-8, UTF-16, UTF-32, Latin-1 or EBCDIC (037 or 1047), with any line
/// ending or as unbroken 80-byte records.
pub fn lines(bytes: &[u8]) -> Vec<String> {
    let text = decode(bytes).replace("\r\n", "\n").replace('\u{feff}', "");
    let text = text.trim_end_matches([CTRL_Z, '\0']);
    let is_break = |c| matches!(c, '\n' | '\r' | '\u{85}');
    let unbroken: Vec<char> = text.trim_end_matches(is_break).chars().collect();
    if unbroken.len().is_multiple_of(RECORD_BYTES) && !unbroken.iter().copied().any(is_break) {
        return unbroken.chunks(RECORD_BYTES).map(|record| record.iter().collect()).collect();
    }
    text.split(is_break).map(|line| line.trim_matches(CTRL_Z).to_owned()).collect()
}

fn decode(bytes: &[u8]) -> String {
    let zeros = |first: usize| bytes.iter().skip(first).step_by(2).filter(|b| **b == 0).count();
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] => utf16(bytes, u16::from_be_bytes),
        _ if zeros(1) > bytes.len() / 4 && zeros(0) == 0 => utf16(bytes, u16::from_le_bytes),
        _ if zeros(0) > bytes.len() / 4 && zeros(1) == 0 => utf16(bytes, u16::from_be_bytes),
        _ if is_ebcdic(bytes) => ebcdic(bytes),
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            // Byte 0x85 is an ellipsis to Windows, and would be a line break here.
            Err(_) => bytes.iter().map(|&b| if b == 0x85 { '…' } else { char::from(b) }).collect(),
        },
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    units.map(|c| char::from_u32(c).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

/// Whether the bytes hold more blanks, letters and digits as EBCDIC than as ASCII.
fn is_ebcdic(bytes: &[u8]) -> bool {
    let plain = |b: u8| b == b' ' || b.is_ascii_alphanumeric();
    let as_ascii = bytes.iter().filter(|&&b| plain(b)).count();
    let as_ebcdic = bytes.iter().filter(|&&b| plain(CP037[usize::from(b)])).count();
    bytes.contains(&EBCDIC_BLANK) && as_ebcdic > as_ascii
}

fn ebcdic(bytes: &[u8]) -> String {
    // Square brackets tell the two code pages apart; their other readings hardly occur.
    let count = |brackets: [u8; 2]| bytes.iter().filter(|b| brackets.contains(b)).count();
    let table =
        if count([0xAD, 0xBD]) > count([0xBA, 0xBB]) { CodePage::Cp1047 } else { CodePage::Cp037 }
            .characters();
    let bytes = bytes.strip_suffix(&[0x1A]).unwrap_or(bytes);
    bytes.iter().map(|&b| table[usize::from(b)]).collect()
}
