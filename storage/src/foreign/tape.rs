//! Other systems' tapes, as AWS files and as their compressed form, HET.

use std::io::{self, BufRead, Read, Write};

use super::blocks::{Blocker, Deblocker};
use super::unload::{self, Unload};
use super::{
    Choice, Content, Description, Kind, Shape, Sink, ebcdic, fault, read_whole, recfm, text_of,
};

const BEGINS: u8 = 0x80;
const MARK: u8 = 0x40;
const ENDS: u8 = 0x20;
const ZLIB: u8 = 0x01;
const BZIP2: u8 = 0x02;
const MOST_BLOCK_BYTES: usize = 2 << 20;
const MOST_FILES: u32 = 65_535;
const MOST_LABELS: usize = 32;
const LABEL_BYTES: usize = 80;

pub(super) fn is_tape(head: &[u8]) -> bool {
    matches!(head, [0, 0, 0, 0, MARK, 0, ..])
        || matches!(head, [_, _, 0, 0, flags, _, ..] if flags & !(ENDS | ZLIB | BZIP2) == BEGINS)
}

struct Blocks<R> {
    input: R,
    block: Vec<u8>,
}

impl<R: BufRead> Blocks<R> {
    /// Reads the next block, and returns false at a tape mark.
    fn next(&mut self) -> io::Result<bool> {
        self.block.clear();
        let mut compression = None;
        loop {
            let mut head = [0; 6];
            read_whole(&mut self.input, &mut head, "before its last tape mark")?;
            let (length, flags, start) =
                (usize::from(u16::from_le_bytes([head[0], head[1]])), head[4], self.block.len());
            if flags == MARK && length == 0 && compression.is_none() {
                return Ok(false);
            }
            let is_valid = flags & !(BEGINS | ENDS | ZLIB | BZIP2) == 0
                && (flags & BEGINS != 0) == compression.is_none();
            if !is_valid || length == 0 || start + length > MOST_BLOCK_BYTES {
                return Err(fault(
                    "the header of a block is damaged; if the tape was transferred as text, transfer it again in binary",
                ));
            }
            self.block.resize(start + length, 0);
            read_whole(&mut self.input, &mut self.block[start..], "within a block")?;
            // Some writers mark zlib in the second byte.
            let compression = *compression.get_or_insert(flags & (ZLIB | BZIP2) | head[5] >> 7);
            if flags & ENDS != 0 {
                return self.unpack(compression).map(|()| true);
            }
        }
    }

    fn unpack(&mut self, compression: u8) -> io::Result<()> {
        let (packed, mut whole) = (&self.block[..], Vec::new());
        let decoder: Box<dyn Read> = match compression {
            0 => return Ok(()),
            ZLIB => Box::new(flate2::read::ZlibDecoder::new(packed)),
            _ => Box::new(bzip2::read::BzDecoder::new(packed)),
        };
        let length = decoder.take(MOST_BLOCK_BYTES as u64 + 1).read_to_end(&mut whole);
        match length {
            Ok(1..=MOST_BLOCK_BYTES) => Ok(self.block = whole),
            _ => Err(fault("a compressed block is damaged, or is larger than 2 MiB")),
        }
    }

    fn is_label(&self, name: &str) -> bool {
        self.block.len() == LABEL_BYTES && self.block.starts_with(&ebcdic(name))
    }

    /// The labels from the block in hand, if there is one, to the next mark.
    fn labels(&mut self, mut has_block: bool) -> io::Result<Labels> {
        let mut labels = Vec::new();
        while has_block {
            if self.block.len() != LABEL_BYTES || labels.len() == MOST_LABELS {
                return Err(fault("it has data where its labels should be"));
            }
            labels.push(self.block.clone());
            has_block = self.next()?;
        }
        Ok(Labels(labels))
    }

    /// Reads a file from the block in hand, if there is one, to its mark. Returns its number of blocks.
    fn data(
        &mut self,
        mut has_block: bool,
        file: Option<(Description, bool)>,
        sink: &mut dyn Sink,
    ) -> io::Result<u64> {
        let (mut count, mut reading) = (0, None);
        if let Some((mut file, is_labelled)) = file {
            let is_unload = has_block
                && self.block.get(8..).is_some_and(|rest| {
                    rest.get(..56.min(rest.len())).is_some_and(unload::is_header)
                })
                && (!is_labelled || file.shape.form() == recfm::VARIABLE);
            if is_unload {
                file.shape = unload::container(file.shape);
            } else {
                sink.begin(&file)?;
            }
            reading = Some((Deblocker::new(file.shape), file, is_unload, None::<Unload>));
        }
        while has_block {
            if let Some((deblocker, file, is_unload, library)) = &mut reading {
                deblocker.block(&self.block, &mut |record| match library {
                    Some(library) => library.record(record, sink),
                    None if *is_unload => Ok(*library = Some(Unload::begin(record, file, sink)?)),
                    None => sink.record(record),
                })?;
            }
            (count, has_block) = (count + 1, self.next()?);
        }
        if let Some((deblocker, _, is_unload, library)) = reading {
            deblocker.finish()?;
            library.map_or(
                if is_unload { Err(fault("its library has no data")) } else { Ok(()) },
                |library| library.finish(),
            )?;
        }
        Ok(count)
    }
}

struct Labels(Vec<Vec<u8>>);

impl Labels {
    fn text(&self, label: &str, offset: usize, length: usize) -> Option<String> {
        Some(text_of(
            &self.0.iter().find(|own| own.starts_with(&ebcdic(label)))?[offset..offset + length],
            ". ",
        ))
    }

    fn number(&self, label: &str, offset: usize, length: usize) -> Option<u32> {
        self.text(label, offset, length)?.trim().parse().ok()
    }

    fn shape(&self) -> Option<Shape> {
        let bits = |offset, table: &[(&str, u8)]| {
            let letter = self.text("HDR2", offset, 1)?;
            table.iter().find(|(own, _)| *own == letter).map(|(_, bits)| *bits)
        };
        let recfm =
            bits(4, &FORMS)? | bits(36, &CONTROLS).unwrap_or(0) | bits(38, &BLOCKINGS).unwrap_or(0);
        // A block of more than 32,760 bytes has its size at the end.
        let block_bytes = self
            .number("HDR2", 5, 5)
            .filter(|&bytes| bytes > 0)
            .or_else(|| self.number("HDR2", 70, 10));
        Some(
            Shape {
                recfm,
                record_bytes: self.number("HDR2", 10, 5).unwrap_or(0),
                block_bytes: block_bytes.unwrap_or(0),
            }
            .completed(),
        )
    }
}

const FORMS: [(&str, u8); 3] =
    [("U", recfm::UNDEFINED), ("F", recfm::FIXED), ("V", recfm::VARIABLE)];
const CONTROLS: [(&str, u8); 2] = [("A", recfm::ASA), ("M", recfm::MACHINE)];
const BLOCKINGS: [(&str, u8); 3] =
    [("R", recfm::BLOCKED | recfm::SPANNED), ("B", recfm::BLOCKED), ("S", recfm::SPANNED)];

/// Reads a file of a labelled tape, from its first label.
fn labelled(
    tape: &mut Blocks<impl BufRead>,
    mut file: Description,
    is_taken: bool,
    sink: &mut dyn Sink,
) -> io::Result<()> {
    let head = tape.labels(true)?;
    file.name =
        head.text("HDR1", 4, 17).ok_or_else(|| fault("it has no HDR1 label"))?.trim().into();
    if file.name.starts_with("00000000") {
        return Err(fault("the tape has only been initialised, and holds no data set"));
    }
    file.shape = head.shape().unwrap_or(file.shape);
    let has_block = tape.next()?;
    let count = tape.data(has_block, is_taken.then(|| (file, head.shape().is_some())), sink)?;
    let has_block = tape.next()?;
    let tail = tape.labels(has_block)?;
    match tail.number("EOF1", 54, 6) {
        _ if !is_taken => Ok(()),
        _ if tail.text("EOV1", 0, 4).is_some() || head.number("HDR1", 27, 4) > Some(1) => {
            Err(fault(
                "it is one part of a data set that lies on several tapes, which arcd cannot join",
            ))
        }
        None => Err(fault("it has no EOF1 label, so it was not written to its end")),
        // Some programs count no blocks.
        Some(said) if said != 0 && u64::from(said) != count % 1_000_000 => {
            Err(fault(format!("it has {count} block(s), and its EOF1 label says {said}")))
        }
        Some(_) => sink.end(),
    }
}

pub(super) fn read(input: impl BufRead, choice: &Choice, sink: &mut dyn Sink) -> io::Result<()> {
    let mut tape = Blocks { input, block: Vec::new() };
    // An unlabelled tape may begin with a mark.
    let mut has_block = tape.next()? || tape.next()?;
    if tape.block.len() == LABEL_BYTES && tape.block.starts_with(b"VOL1") {
        return Err(fault("its labels are ASCII, and arcd reads only IBM's standard labels"));
    }
    let (is_labelled, undefined) =
        (tape.is_label("VOL1"), Shape { recfm: recfm::UNDEFINED, ..Shape::default() });
    for number in 1.. {
        if !has_block {
            break;
        }
        if number > MOST_FILES {
            return Err(fault("it has more than 65,535 files"));
        }
        let (file, is_taken) = (
            Description {
                number,
                shape: choice.assumed.unwrap_or(undefined),
                ..Description::default()
            },
            choice.takes(number),
        );
        let read = if is_labelled {
            labelled(&mut tape, file, is_taken, sink)
        } else {
            tape.data(true, is_taken.then_some((file, false)), sink)
                .and_then(|_| if is_taken { sink.end() } else { Ok(()) })
        };
        read.map_err(|error| match error.downcast::<super::Fault>() {
            Ok(why) => fault(format!("file {number}: {why}")),
            Err(other) => other,
        })?;
        if choice.ends_before(number + 1) {
            break;
        }
        if tape.input.fill_buf()?.is_empty() {
            return Err(fault(format!(
                "it is cut off after file {number}, where a second tape mark should end it; FILENUMBER takes the files that it has"
            )));
        }
        has_block = tape.next()?;
    }
    Ok(())
}

/// Writes an AWS file with standard labels.
pub struct TapeWriter<W> {
    output: W,
    volser: String,
    previous: u16,
    files: u32,
}

impl<W: Write> TapeWriter<W> {
    /// # Errors
    /// If the label cannot be written.
    pub fn new(output: W, volser: &str) -> io::Result<Self> {
        let mut writer = Self { output, volser: volser.into(), previous: 0, files: 0 };
        writer.label(&format!("VOL1{volser:6}")).map(|()| writer)
    }

    /// An empty block is a mark.
    fn block(&mut self, block: &[u8]) -> io::Result<()> {
        let length =
            u16::try_from(block.len()).map_err(|_| fault("a block is longer than 65,535 bytes"))?;
        let flags = [if length == 0 { MARK } else { BEGINS | ENDS }, 0];
        self.output.write_all(
            [
                length.to_le_bytes(),
                std::mem::replace(&mut self.previous, length).to_le_bytes(),
                flags,
            ]
            .as_flattened(),
        )?;
        self.output.write_all(block)
    }

    fn label(&mut self, text: &str) -> io::Result<()> {
        self.block(&ebcdic(&format!("{text:LABEL_BYTES$}")))
    }

    /// Adds a data set, made on this day of this year. A library becomes an IEBCOPY unload.
    ///
    /// # Errors
    /// If it cannot be read or written.
    pub fn add(
        &mut self,
        file: &Description,
        (year, day): (i16, i16),
        content: &dyn Content,
    ) -> io::Result<()> {
        self.files += 1;
        if self.files > 9999 {
            return Err(fault("a tape's labels count at most 9,999 files"));
        }
        let shape =
            if file.kind == Kind::Sequential { file.shape } else { unload::container(file.shape) };
        let letter = |table: &[(&'static str, u8)]| {
            table
                .iter()
                .find(|(_, bits)| shape.recfm & bits == *bits)
                .map_or(" ", |(letter, _)| letter)
        };
        let name: String = file.name.chars().skip(file.name.len().saturating_sub(17)).collect();
        let first = format!(
            "{name:17}{:6}0001{:04}      {}{:02}{day:03}0000000",
            self.volser,
            self.files,
            (year / 100 - 20).clamp(0, 9),
            year % 100
        );
        let second = format!(
            "{}{:05}{:05}00{:17}  {} {}",
            letter(&FORMS),
            shape.block_bytes,
            shape.record_bytes,
            "ARCD    /TRANSMIT",
            letter(&CONTROLS),
            letter(&BLOCKINGS)
        );
        let labels = |writer: &mut Self, kind: &str, blocks: u64| {
            writer.label(&format!("{kind}1{first}{:06}ARCD", blocks % 1_000_000))?;
            writer.label(&format!("{kind}2{second}"))?;
            writer.block(&[])
        };
        labels(self, "HDR", 0)?;
        let (mut blocker, mut count) = (Blocker::new(shape), 0);
        let mut write = |block: &[u8]| self.block(block).map(|()| count += 1);
        let mut add = |record: &[u8]| blocker.record(record, &mut write);
        if file.kind == Kind::Sequential {
            content.records(0, &mut add)
        } else {
            unload::write(file.shape, content, &mut add)
        }?;
        blocker.finish(&mut write)?;
        self.block(&[])?;
        labels(self, "EOF", count)
    }

    /// # Errors
    /// If the last mark cannot be written.
    pub fn finish(mut self) -> io::Result<()> {
        self.block(&[]).and_then(|()| self.output.flush())
    }
}
