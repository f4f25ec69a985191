//! Learns what a container holds from the container alone, even if it is torn.

use std::collections::BTreeMap;

use super::frame::{Frame, Kind};
use super::{FORMAT_VERSION, Header, Locator, MAGIC, Member, PREAMBLE_BYTES, Span};
use crate::crypto::Key;
use crate::medium::Source;
use crate::{Error, Result};

/// What a container is found to hold.
pub struct Contents {
    /// Its header.
    pub header: Header,
    /// The members that can be read.
    pub members: Vec<Locator>,
    /// Why its end is unreadable.
    pub tear: Option<Error>,
}

pub(crate) const TRAILER_BYTES: u64 = 16;
/// More than any header takes, and the most that is fetched for it.
const HEADER_BYTES: u64 = 1024;

pub(super) fn read_preamble(source: &mut dyn Source) -> Result<[u8; PREAMBLE_BYTES]> {
    loop {
        let (name, mut preamble) = (source.describe(), [0; PREAMBLE_BYTES]);
        source.read_at(0, &mut preamble)?;
        let version = preamble.strip_prefix(MAGIC).and_then(|version| version.as_array());
        let version = version.ok_or_else(|| Error::damaged(&name, "it does not begin as one does"));
        match version.and_then(|version| {
            Error::check_version(&name, u32::from_le_bytes(*version), FORMAT_VERSION)
        }) {
            Err(fault @ Error::Damaged { .. }) if source.fall_back(0, &fault) => {}
            Err(fault @ Error::NewerFormat { .. })
                if source.fall_back(0, &Error::damaged(&name, &fault)) => {}
            checked => return checked.map(|()| preamble),
        }
    }
}

/// The header, and where it ends.
fn read_header(source: &mut dyn Source) -> Result<(Header, u64)> {
    read_preamble(source)?;
    let name = source.describe();
    let first = Frame::read_checked(source, PREAMBLE_BYTES as u64)?;
    let end = first.end();
    Ok((crate::decode(&first.decode(None, &name)?, &name)?, end))
}

/// The header of a container of `length` bytes.
///
/// # Errors
/// If it is unreadable or of a newer format.
pub fn header(source: &mut dyn Source, length: u64) -> Result<Header> {
    source.will_read(&[Span { offset: 0, length: length.min(HEADER_BYTES) }]);
    read_header(source).map(|(header, _)| header)
}

/// The length of the container with which `source` begins, by the heads of its frames.
pub fn measure(source: &mut dyn Source) -> Option<u64> {
    let end = end_of_frames(source)?;
    Some(
        crate::parity::Layout::read(source, end).map_or(end, crate::parity::Layout::end)
            + TRAILER_BYTES,
    )
}

pub(crate) fn end_of_frames(source: &mut dyn Source) -> Option<u64> {
    let mut offset = PREAMBLE_BYTES as u64;
    loop {
        let (frame, length) = Frame::read_head(source, offset).ok()?;
        offset += length as u64;
        if frame.kind == Kind::Directory {
            return Some(offset);
        }
    }
}

/// Reads only the header and the directory of a container of `length` bytes; failing that, scans it.
///
/// # Errors
/// As for [`scan`].
pub fn inspect(
    source: &mut dyn Source,
    length: u64,
    key_for: impl FnOnce(&Header) -> Result<Option<Key>>,
) -> Result<Contents> {
    let (name, header) = (source.describe(), header(source, length)?);
    let mut directory = || {
        let (mut trailer, end) = ([0; 16], length.saturating_sub(TRAILER_BYTES));
        source.read_at(end, &mut trailer)?;
        let offset = trailer
            .strip_suffix(super::END_MAGIC)
            .and_then(|offset| offset.as_array())
            .map(|offset| u64::from_le_bytes(*offset));
        let offset = offset
            .filter(|&offset| offset < end)
            .ok_or_else(|| Error::damaged(&name, "it does not end as one does"))?;
        source.will_read(&[Span { offset, length: end - offset }]);
        crate::decode(&Frame::read_checked(source, offset)?.decode(None, &name)?, &name)
    };
    match directory() {
        Ok(members) => Ok(Contents { header, members, tear: None }),
        Err(fault @ Error::Damaged { .. }) => scan(source, key_for)
            .map(|found| Contents { tear: found.tear.or(Some(fault)), ..found }),
        Err(fault) => Err(fault),
    }
}

/// Reads and checks every frame. `key_for` is asked only if the container is torn, since the
/// directory is not encrypted.
///
/// # Errors
/// If the header is unreadable or of a newer format, or `key_for` fails.
pub fn scan(
    source: &mut dyn Source,
    key_for: impl FnOnce(&Header) -> Result<Option<Key>>,
) -> Result<Contents> {
    let (name, (header, mut offset)) = (source.describe(), read_header(source)?);
    let mut frames = BTreeMap::new();
    let tear = loop {
        match Frame::read_checked(source, offset) {
            Ok(frame) if frame.kind == Kind::Directory => {
                let members = crate::decode(&frame.decode(None, &name)?, &name)?;
                return Ok(Contents { header, members, tear: None });
            }
            Ok(frame) => {
                let span = Span { offset, length: frame.bytes.len() as u64 };
                frames.insert(frame.number, (frame.kind, span, frame.raw_length as u64));
                offset = frame.end();
            }
            Err(tear) => break tear,
        }
    };
    let key = key_for(&header)?;
    let mut members = Vec::new();
    for (_, index, _) in frames.values().filter(|(kind, ..)| *kind == Kind::Index) {
        let raw = Frame::read_checked(source, index.offset)?.decode(key.as_ref(), &name)?;
        let described = decode_index(&raw, &name)?;
        members.extend(described.iter().filter_map(|member| locate(member, *index, &frames)));
    }
    Ok(Contents { header, members, tear: Some(tear) })
}

/// Where `member` lies, if all its frames are there.
fn locate(
    member: &Member,
    index: Span,
    frames: &BTreeMap<u32, (Kind, Span, u64)>,
) -> Option<Locator> {
    let mut data = Span::default();
    let mut needed = member.data.length.checked_add(member.data.skip.into())?;
    let mut number = member.data.first_frame;
    while needed > 0 {
        let (kind, span, raw_length) = frames.get(&number)?;
        if data.length == 0 {
            data.offset = span.offset;
        }
        data.length = span.end().checked_sub(data.offset)?;
        needed = needed.saturating_sub(if *kind == Kind::Data { *raw_length } else { 0 });
        number = number.checked_add(1)?;
    }
    Some(Locator { ordinal: member.ordinal, data, index, stored_bytes: data.length })
}

fn decode_index(raw: &[u8], name: &str) -> Result<Vec<Member>> {
    let mut decoder = minicbor::Decoder::new(raw);
    let mut members = Vec::new();
    while decoder.position() < raw.len() {
        members.push(decoder.decode().map_err(|error| Error::damaged(name, error))?);
    }
    Ok(members)
}
