//! The files in which data sets come from z/OS and go back: XMIT files, and AWS and HET tapes.
//!
//! Each reader streams, holds at most one block and one library's directory, and trusts nothing that it
//! reads. Faults of the input are [`io::Error`]s that hold a [`Fault`].

mod blocks;
mod netdata;
mod tape;
mod unload;

use std::io::{self, BufRead};

pub use self::blocks::Deblocker;
pub use self::netdata::{Sender, write_xmit};
pub use self::tape::TapeWriter;

/// The bits of RECFM.
pub mod recfm {
    /// Fixed records. With [`VARIABLE`] it means undefined ones.
    pub const FIXED: u8 = 0x80;
    /// Variable records.
    pub const VARIABLE: u8 = 0x40;
    /// Each block is a record.
    pub const UNDEFINED: u8 = FIXED | VARIABLE;
    /// A block may hold several records.
    pub const BLOCKED: u8 = 0x10;
    /// A variable record may lie in several blocks.
    pub const SPANNED: u8 = 0x08;
    /// Each record begins with an ASA control character.
    pub const ASA: u8 = 0x04;
    /// Each record begins with a machine control code.
    pub const MACHINE: u8 = 0x02;
}

/// What is wrong with an input.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub String);

fn fault(text: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, Fault(text.into()))
}

/// RECFM, LRECL and BLKSIZE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    /// The bits of [`recfm`].
    pub recfm: u8,
    /// LRECL.
    pub record_bytes: u32,
    /// BLKSIZE.
    pub block_bytes: u32,
}

impl Shape {
    fn form(self) -> u8 {
        self.recfm & recfm::UNDEFINED
    }

    /// Old labels leave the length of an unblocked record to the block size.
    fn completed(self) -> Self {
        let is_implied = self.record_bytes == 0 && self.form() == recfm::FIXED;
        Self { record_bytes: if is_implied { self.block_bytes } else { self.record_bytes }, ..self }
    }
}

/// What kind of thing a file of an input is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A sequential data set.
    #[default]
    Sequential,
    /// A PDS.
    Partitioned,
    /// A PDSE.
    Library,
    /// The covering message of an XMIT file.
    Message,
}

/// One file of an input.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    /// Its place, from 1. A message has none.
    pub number: u32,
    /// As [`text_of`] gives it. It may be empty, or only the end of a name.
    pub name: String,
    /// Its kind.
    pub kind: Kind,
    /// Its records.
    pub shape: Shape,
}

/// An entry of a library's directory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberEntry {
    /// In EBCDIC, padded with blanks.
    pub name: [u8; 8],
    /// Whether it is a further name of another member.
    pub is_alias: bool,
    /// How many addresses on the original disk begin its user data, as in a load module.
    pub addresses: u8,
    /// Such as ISPF's statistics. At most 62 bytes.
    pub user_data: Vec<u8>,
}

/// Takes what a reader finds. Each method fails as its user wishes, and that ends the reading.
#[allow(clippy::missing_errors_doc)]
pub trait Sink {
    /// A file begins.
    fn begin(&mut self, file: &Description) -> io::Result<()>;
    /// A member begins, which has these names.
    fn member(&mut self, names: &[MemberEntry]) -> io::Result<()>;
    /// The next record, without any descriptor.
    fn record(&mut self, record: &[u8]) -> io::Result<()>;
    /// The file has ended, and is whole.
    fn end(&mut self) -> io::Result<()>;
}

/// Takes one record.
pub type Each<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

/// What a writer writes.
pub trait Content {
    /// The names of each member. A sequential data set has one member with none.
    fn members(&self) -> &[Vec<MemberEntry>];

    /// Gives the records of a member. It may be asked twice.
    ///
    /// # Errors
    /// If they cannot be read, or `each` fails.
    fn records(&self, member: usize, each: Each<'_>) -> io::Result<()>;
}

/// What to read of an input.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    /// The numbers of the files, or none for all. Nothing after the last of them is read.
    pub files: Vec<u32>,
    /// The records of a tape's file whose labels do not say. By default each block is one.
    pub assumed: Option<Shape>,
}

impl Choice {
    fn takes(&self, number: u32) -> bool {
        self.files.is_empty() || self.files.contains(&number)
    }

    fn ends_before(&self, number: u32) -> bool {
        self.files.iter().max().is_some_and(|&last| last < number)
    }
}

/// Reads an XMIT file or a tape, whichever it is.
///
/// # Errors
/// If it is neither, is damaged or cannot be read, or if the sink fails.
pub fn read(mut input: impl BufRead, choice: &Choice, sink: &mut dyn Sink) -> io::Result<()> {
    let head = input.fill_buf()?;
    let is_ended_by = |ending: &[u8]| {
        (1..=3).all(|line| {
            head.get(line * (80 + ending.len()) - ending.len()..)
                .is_some_and(|rest| rest.starts_with(ending))
        })
    };
    let starts_with = |text: &[u8]| head.windows(text.len()).take(12).any(|part| part == text);
    let has_lines = is_ended_by(b"\n") || is_ended_by(b"\r\n");
    if head.get(2..8) == Some(&ebcdic("INMR01")) && !has_lines {
        return netdata::read(input, choice, sink);
    }
    if tape::is_tape(head) {
        return tape::read(input, choice, sink);
    }
    let marks = [&b"INMR01"[..], b"VOL1", "ÉÕÔÙðñ".as_bytes(), &ebcdic("INMR01")];
    Err(fault(match head {
        [] => "it is empty",
        _ if marks.into_iter().any(starts_with) => {
            "it has been transferred as text, which cannot be undone; transfer it again in binary"
        }
        [0x1F, 0x8B, ..] | [b'P', b'K', 3, 4, ..] | [b'B', b'Z', b'h', ..] => {
            "it is compressed; unpack it first"
        }
        _ => "it is neither an XMIT file nor an AWS or HET tape; was it transferred in binary?",
    }))
}

/// Fills `buffer`, and says of what part an input that ends first is cut off.
fn read_whole(input: &mut impl BufRead, buffer: &mut [u8], part: &str) -> io::Result<()> {
    input.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => fault(format!("it is cut off {part}; transfer it again")),
        _ => error,
    })
}

/// A big-endian number of any width, or the largest if it does not fit.
fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, &byte| sum.saturating_mul(256).saturating_add(byte.into()))
}

/// Two bytes, big-endian, of a number that its caller has bounded.
fn halfword(number: impl TryInto<u16>) -> [u8; 2] {
    number.try_into().unwrap_or(u16::MAX).to_be_bytes()
}

/// The characters of names: each run with its first EBCDIC code. They are the same in code pages 037 and 1047.
const RUNS: [(&str, u8); 10] = [
    ("ABCDEFGHI", 0xC1),
    ("JKLMNOPQR", 0xD1),
    ("STUVWXYZ", 0xE2),
    ("0123456789", 0xF0),
    ("#@", 0x7B),
    ("$", 0x5B),
    (".", 0x4B),
    ("-", 0x60),
    (" ", 0x40),
    ("/", 0x61),
];

fn codes() -> impl Iterator<Item = (char, u8)> {
    RUNS.into_iter().flat_map(|(run, first)| run.chars().zip(first..=u8::MAX))
}

/// A name in EBCDIC. `%XX` stands for any byte.
pub fn ebcdic(text: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text.chars());
    while let Some(c) = rest.next() {
        let escaped = || u8::from_str_radix(&rest.by_ref().take(2).collect::<String>(), 16).ok();
        bytes.push(
            (c == '%')
                .then(escaped)
                .flatten()
                .or_else(|| codes().find(|(own, _)| *own == c).map(|(_, code)| code))
                .unwrap_or(0x5B),
        );
    }
    bytes
}

/// A name as text, without its padding. Only capitals, digits, `@#$-` and those in `also` stand for
/// themselves, and any other byte is written `%XX`. So no name can be a path.
pub fn text_of(name: &[u8], also: &str) -> String {
    let length = name.iter().rposition(|&byte| byte != 0x40).map_or(0, |last| last + 1);
    let one = |&byte: &u8| {
        codes()
            .find(|&(c, code)| code == byte && (!" ./".contains(c) || also.contains(c)))
            .map_or_else(|| format!("%{byte:02X}"), |(c, _)| c.into())
    };
    name[..length].iter().map(one).collect()
}
