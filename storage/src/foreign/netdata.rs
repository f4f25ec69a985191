//! XMIT files, whose format is NETDATA: records in segments of at most 255 bytes, of which the control
//! records describe the files that follow.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};

use super::blocks::{Deblocker, MOST_UNLOAD_BYTES};
use super::unload::{self, Unload};
use super::{
    Choice, Content, Description, Kind, Shape, Sink, ebcdic, fault, halfword, number, read_whole,
    recfm, text_of,
};

const FIRST: u8 = 0x80;
const LAST: u8 = 0x40;
const CONTROL: u8 = 0x20;
const MOST_FILES: usize = 1000;

// The keys of text units.
const NAME: u16 = 0x0002;
const DIRECTORY_BLOCKS: u16 = 0x000C;
const IS_MESSAGE: u16 = 0x0028;
const BLKSIZE: u16 = 0x0030;
const DSORG: u16 = 0x003C;
const LRECL: u16 = 0x0042;
const RECFM: u16 = 0x0049;
const TO_NODE: u16 = 0x1001;
const TO_USER: u16 = 0x1002;
const FROM_NODE: u16 = 0x1011;
const FROM_USER: u16 = 0x1012;
const TIME: u16 = 0x1024;
const UTILITY: u16 = 0x1028;
const SIZE: u16 = 0x102C;
const FILES: u16 = 0x102F;
const TYPE: u16 = 0x8012;

const PARTITIONED: u32 = 0x0200;
const SEQUENTIAL: u32 = 0x4000;
/// In the second byte of RECFM: the records have no descriptors.
const BARE: u8 = 0x02;

/// Reads the next record, and returns whether it is a control record. While data are too long to hold,
/// `spill` may take some from their front.
fn next(
    input: &mut impl BufRead,
    record: &mut Vec<u8>,
    spill: &mut dyn FnMut(&mut Vec<u8>) -> io::Result<()>,
) -> io::Result<bool> {
    record.clear();
    let mut kind = None;
    loop {
        if kind == Some(false) && record.len() > MOST_UNLOAD_BYTES {
            spill(record)?;
        }
        let mut head = [0; 2];
        read_whole(input, &mut head, "before its last record")?;
        let ([length, flags], start) = (head, record.len());
        if length < 2
            || flags & 0x1F != 0
            || (flags & FIRST != 0) != kind.is_none()
            || start > MOST_UNLOAD_BYTES
        {
            return Err(fault(
                "a segment of it is damaged; if it was transferred as text, transfer it again in binary",
            ));
        }
        record.resize(start + usize::from(length) - 2, 0);
        read_whole(input, &mut record[start..], "within a record")?;
        let is_control = *kind.get_or_insert(flags & CONTROL != 0);
        if flags & LAST != 0 {
            return Ok(is_control);
        }
    }
}

fn units(mut rest: &[u8]) -> Option<BTreeMap<u16, Vec<&[u8]>>> {
    let mut units = BTreeMap::new();
    while !rest.is_empty() {
        let (&[k0, k1, count @ ..], after) = rest.split_first_chunk::<4>()?;
        rest = after;
        let mut value = |_| {
            let (length, after) = rest.split_first_chunk::<2>()?;
            let value;
            (value, rest) = after.split_at_checked(number(length) as usize)?;
            Some(value)
        };
        units.insert(
            u16::from_be_bytes([k0, k1]),
            (0..number(&count)).map(&mut value).collect::<Option<_>>()?,
        );
    }
    Some(units)
}

/// A file as its first INMR02 describes it.
struct File {
    description: Description,
    /// Whether its variable records are known to have no descriptors.
    is_bare: bool,
}

fn describe(record: &[u8], files: &mut BTreeMap<u32, File>) -> io::Result<()> {
    let units = record
        .get(10..)
        .and_then(units)
        .filter(|_| files.len() < MOST_FILES)
        .ok_or_else(|| fault("a description of a file in it is damaged"))?;
    let first =
        |key| units.get(&key).and_then(|values| values.first().copied()).unwrap_or_default();
    let kind = match (text_of(first(UTILITY), "").as_str(), number(first(DSORG))) {
        ("AMSCIPHR", _) => {
            return Err(fault("it is enciphered; transmit it again without ENCIPHER"));
        }
        _ if units.contains_key(&IS_MESSAGE) => Kind::Message,
        ("IEBCOPY", _) if first(TYPE).first().is_some_and(|kind| kind & 0x80 != 0) => Kind::Library,
        ("IEBCOPY", _) => Kind::Partitioned,
        ("INMCOPY", 0 | SEQUENTIAL | PARTITIONED) => Kind::Sequential,
        (utility, _) => {
            return Err(fault(format!(
                "it holds what {utility} has made of a data set that is neither sequential nor partitioned"
            )));
        }
    };
    let shape = Shape {
        recfm: first(RECFM).first().copied().unwrap_or(0),
        record_bytes: number(first(LRECL)),
        block_bytes: number(first(BLKSIZE)),
    };
    // Some senders give no format but that of the transmission, whose records are variable.
    let shape = if shape.form() == 0 {
        Shape { recfm: recfm::VARIABLE | recfm::BLOCKED, ..shape }
    } else {
        shape.completed()
    };
    let name = units
        .get(&NAME)
        .into_iter()
        .flatten()
        .map(|part| text_of(part, "."))
        .collect::<Vec<_>>()
        .join(".");
    let is_bare = first(RECFM).get(1).is_some_and(|flags| flags & BARE != 0);
    files
        .entry(number(&record[6..10]))
        .or_insert(File { description: Description { number: 0, name, kind, shape }, is_bare });
    Ok(())
}

enum Reading {
    Nothing,
    Skipping,
    Fixed(Deblocker),
    /// With whether a record may begin with its descriptor.
    Whole(bool),
    Library(Description, Option<Unload>),
}

impl Reading {
    fn begin(File { description, is_bare }: File, sink: &mut dyn Sink) -> io::Result<Self> {
        if matches!(description.kind, Kind::Partitioned | Kind::Library) {
            return Ok(Self::Library(description, None));
        }
        sink.begin(&description)?;
        Ok(match description.shape.form() {
            recfm::FIXED if description.kind != Kind::Message => {
                Self::Fixed(Deblocker::new(description.shape))
            }
            form => Self::Whole(form == recfm::VARIABLE && !is_bare),
        })
    }

    fn record(&mut self, record: &[u8], sink: &mut dyn Sink) -> io::Result<()> {
        match (self, record) {
            (Self::Nothing, _) => Err(fault("it has data that belong to no file")),
            (Self::Skipping, _) => Ok(()),
            (Self::Fixed(deblocker), _) => {
                deblocker.block(record, &mut |record| sink.record(record))
            }
            (Self::Whole(true), [high, low, 0, 0, data @ ..])
                if number(&[*high, *low]) as usize == record.len() =>
            {
                sink.record(data)
            }
            (Self::Whole(_), _) => sink.record(record),
            (Self::Library(_, Some(unload)), _) => unload.record(record, sink),
            (Self::Library(file, unload), _) => {
                Ok(*unload = Some(Unload::begin(record, file, sink)?))
            }
        }
    }

    /// Some senders make one record of all the data of a data set with fixed records.
    fn spill(&mut self, data: &mut Vec<u8>, sink: &mut dyn Sink) -> io::Result<()> {
        let whole = match self {
            Self::Skipping => data.len(),
            Self::Fixed(deblocker) => deblocker.whole_records(data.len()),
            _ => return Ok(()),
        };
        self.record(&data[..whole], sink).map(|()| drop(data.drain(..whole)))
    }

    fn end(self, sink: &mut dyn Sink) -> io::Result<()> {
        match self {
            Self::Nothing | Self::Skipping => Ok(()),
            Self::Library(_, unload) => unload
                .ok_or_else(|| fault("its library has no data"))?
                .finish()
                .and_then(|()| sink.end()),
            Self::Fixed(_) | Self::Whole(_) => sink.end(),
        }
    }
}

pub(super) fn read(
    mut input: impl BufRead,
    choice: &Choice,
    sink: &mut dyn Sink,
) -> io::Result<()> {
    let (mut files, mut reading, mut record, mut count) =
        (BTreeMap::new(), Reading::Nothing, Vec::new(), 0);
    loop {
        if !next(&mut input, &mut record, &mut |data| reading.spill(data, sink))? {
            reading.record(&record, sink)?;
            continue;
        }
        match text_of(&record[..record.len().min(6)], "").as_str() {
            "INMR01" if count == 0 && files.is_empty() => {}
            "INMR04" => {}
            "INMR02" => describe(&record, &mut files)?,
            "INMR03" => {
                reading.end(sink)?;
                let (_, mut file) = files
                    .pop_first()
                    .ok_or_else(|| fault("it has a file that it does not describe"))?;
                if file.description.kind != Kind::Message {
                    count += 1;
                    file.description.number = count;
                }
                reading = if file.description.kind == Kind::Message || choice.takes(count) {
                    Reading::begin(file, sink)?
                } else {
                    Reading::Skipping
                };
            }
            "INMR06" if files.is_empty() => return reading.end(sink),
            "INMR06" => return Err(fault("it describes a file that it does not hold")),
            "INMR07" => return Err(fault("it is an acknowledgement, and holds no data set")),
            _ => return Err(fault("a control record of it is damaged")),
        }
    }
}

/// Who has made an XMIT file.
pub struct Sender {
    /// The user and the node that it comes from.
    pub from: [String; 2],
    /// Those that it is for.
    pub to: [String; 2],
    /// As `yyyymmddhhmmss`.
    pub time: String,
}

struct Segments<W> {
    output: W,
    written: u64,
}

impl<W: Write> Segments<W> {
    fn record(&mut self, kind: u8, mut record: &[u8]) -> io::Result<()> {
        let mut first = FIRST;
        loop {
            let segment;
            (segment, record) = record.split_at(record.len().min(253));
            let flags =
                kind | std::mem::take(&mut first) | if record.is_empty() { LAST } else { 0 };
            self.output.write_all(&[halfword(segment.len() + 2)[1], flags])?;
            self.output.write_all(segment)?;
            self.written += segment.len() as u64 + 2;
            if record.is_empty() {
                return Ok(());
            }
        }
    }

    fn control(&mut self, name: &str, units: &[Vec<u8>]) -> io::Result<()> {
        self.record(CONTROL, &[ebcdic(name), units.concat()].concat())
    }
}

fn unit(key: u16, values: &[Vec<u8>]) -> Vec<u8> {
    let bytes = values
        .iter()
        .flat_map(|value| halfword(value.len()).into_iter().chain(value.iter().copied()));
    key.to_be_bytes().into_iter().chain(halfword(values.len())).chain(bytes).collect()
}

/// Writes one data set, of about `size_bytes`, as an XMIT file.
///
/// # Errors
/// If it cannot be read or written, or is a library that is too large.
pub fn write_xmit(
    output: impl Write,
    sender: &Sender,
    (file, size_bytes): (&Description, u64),
    content: &dyn Content,
) -> io::Result<()> {
    let text = |key, text: &str| unit(key, &[ebcdic(text)]);
    let word = |key, value: u32| unit(key, &[value.to_be_bytes().into()]);
    let half = |key, value: u32| unit(key, &[halfword(value).into()]);
    let size = word(SIZE, size_bytes.try_into().unwrap_or(u32::MAX));
    let attributes = |utility, organisation, Shape { recfm, record_bytes, block_bytes }| {
        let format = unit(RECFM, &[vec![recfm, if utility == "INMCOPY" { BARE } else { 0 }]]);
        vec![
            1_u32.to_be_bytes().into(),
            text(UTILITY, utility),
            size.clone(),
            half(DSORG, organisation),
            word(LRECL, record_bytes),
            word(BLKSIZE, block_bytes),
            format,
        ]
    };
    let (name, mut out) = (
        unit(NAME, &file.name.split('.').map(ebcdic).collect::<Vec<_>>()),
        Segments { output, written: 0 },
    );
    let Sender { from, to, time } = sender;
    out.control(
        "INMR01",
        &[
            half(LRECL, 80),
            text(FROM_NODE, &from[1]),
            text(FROM_USER, &from[0]),
            text(TO_NODE, &to[1]),
            text(TO_USER, &to[0]),
            text(TIME, time),
            word(FILES, 1),
        ],
    )?;
    if file.kind == Kind::Sequential {
        out.control(
            "INMR02",
            &[attributes("INMCOPY", SEQUENTIAL, file.shape), vec![name]].concat(),
        )?;
    } else {
        let kind = unit(TYPE, &[vec![if file.kind == Kind::Library { 0x80 } else { 0x40 }]]);
        let blocks = word(
            DIRECTORY_BLOCKS,
            unload::directory_blocks(content).try_into().unwrap_or(u32::MAX),
        );
        out.control(
            "INMR02",
            &[attributes("IEBCOPY", PARTITIONED, file.shape), vec![kind, blocks, name]].concat(),
        )?;
        out.control("INMR02", &attributes("INMCOPY", SEQUENTIAL, unload::container(file.shape)))?;
    }
    out.control(
        "INMR03",
        &[size.clone(), half(DSORG, SEQUENTIAL), half(LRECL, 80), half(RECFM, 1)],
    )?;
    let mut data = |record: &[u8]| out.record(0, record);
    if file.kind == Kind::Sequential {
        content.records(0, &mut data)
    } else {
        unload::write(file.shape, content, &mut data)
    }?;
    out.control("INMR06", &[])?;
    (out.written..out.written.next_multiple_of(80))
        .try_for_each(|_| out.output.write_all(&[0x40]))?;
    out.output.flush()
}
