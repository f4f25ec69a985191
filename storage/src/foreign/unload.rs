//! A library as IEBCOPY unloads it: a header, its extents, its directory, and its members' blocks, each with
//! the address that it had on its disk. The directory finds a member by that address.

use std::collections::BTreeMap;
use std::io;

use super::blocks::{Blocker, Deblocker};
use super::{
    Content, Description, Each, Kind, MemberEntry, Shape, Sink, fault, halfword, number, text_of,
};

const SIGNATURE: [u8; 3] = [0xCA, 0x6D, 0x0F];
const MOST_MEMBERS: usize = 250_000;
const EXTENTS_BYTES: usize = 276;
const COUNT_BYTES: usize = 12;
const DIRECTORY_BYTES: usize = 256;
const LAST_NAME: [u8; 8] = [0xFF; 8];
/// The flags of a PDSE's blocks that are not its members' data.
const ATTRIBUTES: u8 = 0x06;
/// What is written describes a 3390.
const HEADS: u32 = 15;
const DEVICE: [u8; 20] = [
    0x30, 0x30, 0x20, 0x0F, 0, 0, 0x7F, 0xF8, 0x27, 0x21, 0, 15, 0xE5, 0xA2, 0, 0, 0x22, 0x52, 0, 0,
];

pub(super) fn is_header(record: &[u8]) -> bool {
    (28..=64).contains(&record.len()) && record[1..4] == SIGNATURE
}

enum Stage {
    Extents,
    Directory,
    /// With the member in hand.
    Members(Option<Deblocker>),
}

pub(super) struct Unload {
    shape: Shape,
    is_extended: bool,
    heads: u32,
    /// The first track on the disk, and the tracks of the earlier extents.
    extents: Vec<(u32, u32)>,
    stage: Stage,
    /// By their addresses, the members that have not come yet.
    directory: BTreeMap<u32, Vec<MemberEntry>>,
    names: std::collections::HashSet<[u8; 8]>,
    has_last_name: bool,
}

impl Unload {
    /// Begins a library at its header. The rest of `file` is what its container says.
    pub fn begin(header: &[u8], file: &Description, sink: &mut dyn Sink) -> io::Result<Self> {
        if !is_header(header) {
            return Err(fault("its library does not begin as IEBCOPY's do"));
        }
        if header[0] & 0x80 != 0 {
            return Err(fault("IEBCOPY has marked its unload as incomplete"));
        }
        let shape = Shape {
            recfm: header[10],
            record_bytes: number(&header[8..10]),
            block_bytes: number(&header[6..8]),
        }
        .completed();
        let is_extended = header[0] & 1 != 0;
        let kind = if is_extended || file.kind == Kind::Library {
            Kind::Library
        } else {
            Kind::Partitioned
        };
        sink.begin(&Description { kind, shape, ..file.clone() })?;
        let (extents, directory, names) = Default::default();
        Ok(Self {
            shape,
            is_extended,
            heads: number(&header[26..28]),
            extents,
            stage: Stage::Extents,
            directory,
            names,
            has_last_name: false,
        })
    }

    fn track(&self, cylinder_and_head: &[u8]) -> u32 {
        (number(&cylinder_and_head[..2]) * self.heads)
            .wrapping_add(number(&cylinder_and_head[2..4]))
    }

    pub fn record(&mut self, mut record: &[u8], sink: &mut dyn Sink) -> io::Result<()> {
        if let Stage::Extents = self.stage {
            let entries = record
                .get(16..EXTENTS_BYTES - 4)
                .ok_or_else(|| fault("its library's list of extents is damaged"))?;
            let mut earlier = 0;
            for entry in entries.chunks(16) {
                self.extents.push((self.track(&entry[6..10]), earlier));
                earlier += number(&entry[14..16]);
            }
            return Ok(self.stage = Stage::Directory);
        }
        while !record.is_empty() {
            let damaged = || fault("a block of its library is damaged");
            let (count, rest) = record.split_at_checked(COUNT_BYTES).ok_or_else(damaged)?;
            let data;
            (data, record) = rest
                .get(count[9].into()..)
                .and_then(|rest| rest.split_at_checked(number(&count[10..]) as usize))
                .ok_or_else(damaged)?;
            match self.stage {
                Stage::Directory if count[9] == 8 && data.len() == DIRECTORY_BYTES => {
                    self.directory_block(data)?;
                }
                Stage::Directory if !self.has_last_name => {
                    return Err(fault("its library's directory has no end"));
                }
                Stage::Directory
                    if data.is_empty() && !self.directory.contains_key(&self.address(count)) =>
                {
                    self.stage = Stage::Members(None);
                }
                _ => self.member_block(count, data, sink)?,
            }
        }
        Ok(())
    }

    fn directory_block(&mut self, block: &[u8]) -> io::Result<()> {
        let damaged = || fault("its library's directory is damaged");
        let mut rest = if self.has_last_name {
            &[]
        } else {
            block.get(2..number(&block[..2]) as usize).ok_or_else(damaged)?
        };
        while let Some((name, after)) = rest.split_first_chunk::<8>() {
            if *name == LAST_NAME {
                return Ok(self.has_last_name = true);
            }
            let ([address @ .., flags], after) =
                after.split_first_chunk::<4>().ok_or_else(damaged)?;
            let user_data;
            (user_data, rest) =
                after.split_at_checked(2 * usize::from(flags & 0x1F)).ok_or_else(damaged)?;
            if !self.names.insert(*name) {
                return Err(fault(format!(
                    "its library has two members called {}",
                    text_of(name, "")
                )));
            }
            if self.names.len() > MOST_MEMBERS {
                return Err(fault("its library has more than 250,000 members"));
            }
            let entry = MemberEntry {
                name: *name,
                is_alias: flags & 0x80 != 0,
                addresses: flags >> 5 & 3,
                user_data: user_data.into(),
            };
            self.directory.entry(number(address)).or_default().push(entry);
        }
        Ok(())
    }

    /// The track within the library, and the record on that.
    fn address(&self, count: &[u8]) -> u32 {
        let (first, earlier) = self.extents.get(usize::from(count[1])).copied().unwrap_or_default();
        self.track(&count[4..8])
            .wrapping_sub(first)
            .wrapping_add(earlier)
            .saturating_mul(256)
            .saturating_add(count[8].into())
    }

    fn member_block(&mut self, count: &[u8], data: &[u8], sink: &mut dyn Sink) -> io::Result<()> {
        if self.is_extended && count[0] & ATTRIBUTES != 0 {
            return Ok(());
        }
        let mut member = match std::mem::replace(&mut self.stage, Stage::Members(None)) {
            Stage::Members(Some(member)) => member,
            _ => match self.directory.remove(&self.address(count)) {
                Some(mut names) => {
                    names.sort_by_key(|entry| entry.is_alias);
                    sink.member(&names)?;
                    Deblocker::new(self.shape)
                }
                None if data.is_empty() => return Ok(()),
                None => return Err(fault("its library has data that belong to no member")),
            },
        };
        if data.is_empty() {
            return member.finish();
        }
        member.block(data, &mut |record| sink.record(record))?;
        Ok(self.stage = Stage::Members(Some(member)))
    }

    pub fn finish(&self) -> io::Result<()> {
        match (self.directory.values().next(), &self.stage) {
            (Some(names), _) => Err(fault(format!(
                "its library lacks the data of the member {}",
                text_of(&names[0].name, "")
            ))),
            (_, Stage::Members(Some(_))) => Err(fault("its library's last member has no end")),
            _ if !self.has_last_name => Err(fault("its library's directory has no end")),
            _ => Ok(()),
        }
    }
}

/// Gives blocks their addresses on a 3390, in order.
#[derive(Clone, Copy, Default)]
struct Tracks {
    track: u32,
    record: u8,
    cells: usize,
}

impl Tracks {
    /// The count of the next block. A track has 1,729 cells of 34 bytes.
    fn next(&mut self, key_bytes: u8, data_bytes: usize) -> [u8; COUNT_BYTES] {
        let cells_of = |bytes: usize| 9 + (bytes + 6 * (bytes + 6).div_ceil(232) + 6).div_ceil(34);
        let cells =
            10 + cells_of(data_bytes) + if key_bytes > 0 { cells_of(key_bytes.into()) } else { 0 };
        if self.cells + cells > 1729 {
            *self = Self { track: self.track + 1, ..Self::default() };
        }
        (self.record, self.cells) = (self.record + 1, self.cells + cells);
        let ([c0, c1], [h0, h1], [d0, d1]) =
            (halfword(self.track / HEADS + 1), halfword(self.track % HEADS), halfword(data_bytes));
        [0, 0, 0, 0, c0, c1, h0, h1, self.record, key_bytes, d0, d1]
    }
}

/// Gives a member's blocks, and last the empty one that ends it.
fn blocks(content: &dyn Content, member: usize, shape: Shape, each: Each<'_>) -> io::Result<()> {
    let mut blocker = Blocker::new(shape);
    content.records(member, &mut |record| blocker.record(record, each))?;
    blocker.finish(each)?;
    each(&[])
}

/// The key and the data of each block of a directory.
fn directory(members: &[Vec<MemberEntry>], starts: &[Tracks]) -> Vec<Vec<u8>> {
    let mut entries: Vec<_> = members
        .iter()
        .enumerate()
        .flat_map(|(index, names)| names.iter().map(move |entry| (entry, index)))
        .map(|(entry, index)| {
            let (start, halfwords) = (
                starts.get(index).copied().unwrap_or_default(),
                (entry.user_data.len() / 2).min(31),
            );
            let flags = u8::from(entry.is_alias) << 7 | halfword(halfwords)[1];
            [
                &entry.name[..],
                &halfword(start.track),
                &[start.record, flags],
                &entry.user_data[..2 * halfwords],
            ]
            .concat()
        })
        .collect();
    entries.sort_unstable();
    entries.push([&LAST_NAME[..], &[0; 4]].concat());
    let mut blocks: Vec<Vec<u8>> = Vec::new();
    for entry in entries {
        if blocks.last().is_none_or(|block| block.len() + entry.len() > 8 + DIRECTORY_BYTES) {
            blocks.push(vec![0; 10]);
        }
        let Some(block) = blocks.last_mut() else { continue };
        block.extend(&entry);
        let used = halfword(block.len() - 8);
        block[..10].copy_from_slice(&[&entry[..8], &used].concat());
    }
    blocks.iter_mut().for_each(|block| block.resize(8 + DIRECTORY_BYTES, 0));
    blocks
}

pub(super) fn directory_blocks(content: &dyn Content) -> usize {
    directory(content.members(), &[]).len()
}

/// Gives the records of an unload. It is that of a PDS, from which z/OS can load a PDSE too.
pub(super) fn write(shape: Shape, content: &dyn Content, each: Each<'_>) -> io::Result<()> {
    let (members, mut first) = (content.members(), Tracks::default());
    for _ in 0..directory_blocks(content) {
        first.next(8, DIRECTORY_BYTES);
    }
    first.next(0, 0);
    let (mut tracks, mut starts) = (first, Vec::new());
    for member in 0..members.len() {
        blocks(content, member, shape, &mut |block| {
            tracks.next(0, block.len());
            Ok(starts.extend((starts.len() == member).then_some(tracks)))
        })?;
    }
    if tracks.track >= u16::MAX.into() {
        return Err(fault("a library can have at most 65,535 tracks"));
    }
    let mut header = [
        &[0][..],
        &SIGNATURE,
        &[2, 0],
        &halfword(shape.block_bytes),
        &halfword(shape.record_bytes),
        &[shape.recfm, 0, 0, 0],
        &halfword(container(shape).block_bytes),
        &DEVICE,
        &[0, 2],
    ]
    .concat();
    header.resize(56, 0);
    each(&header)?;
    let mut extents = vec![0; EXTENTS_BYTES];
    extents[0] = 1;
    extents[22..32].copy_from_slice(
        [1, 0, tracks.track / HEADS + 1, tracks.track % HEADS, tracks.track + 1]
            .map(halfword)
            .as_flattened(),
    );
    each(&extents)?;
    let (all, count) = (directory(members, &starts), [0, 0, 0, 0, 0, 0, 0, 0, 0, 8, 1, 0]);
    for (index, block) in (1..).zip(&all) {
        each(
            &[&count[..], block, if index == all.len() { &[0; COUNT_BYTES] } else { &[] }].concat(),
        )?;
    }
    tracks = first;
    for (member, start) in starts.iter().enumerate() {
        let mut is_first = true;
        blocks(content, member, shape, &mut |block| {
            let count = tracks.next(0, block.len());
            if std::mem::take(&mut is_first)
                && (tracks.track, tracks.record) != (start.track, start.record)
            {
                return Err(fault("a member has changed while it was read"));
            }
            each(&[&count[..], block].concat())
        })?;
    }
    Ok(())
}

/// The records of the sequential data set that holds the unload of a library.
pub(super) fn container(library: Shape) -> Shape {
    let record_bytes = library.block_bytes.max(280) + 16;
    Shape {
        recfm: super::recfm::VARIABLE | super::recfm::SPANNED,
        record_bytes,
        block_bytes: (record_bytes + 4).min(32_760),
    }
}
