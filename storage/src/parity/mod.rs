//! Reed-Solomon parity, which lets a container outlive bad sectors.
//!
//! It lies between a container's directory frame and its trailer, where readers that do not know of it
//! never look. It covers all bytes before it, in *groups* that are cut into *shards*.

mod encoder;
mod mending;

use std::path::PathBuf;

pub(crate) use self::encoder::Encoder;
pub use self::mending::Mending;
use crate::Result;
use crate::medium::{Sink, Source, Unsynced};

/// The most parity, as a share of the data.
pub const MOST_PERCENT: u8 = 50;
const MAGIC: &[u8; 8] = b"ARCDPRTY";
const NOTE_BYTES: u64 = 24;
const GROUP_BYTES: usize = 8 << 20;
const MOST_SHARDS: usize = 256;
const SECTOR_BYTES: usize = 4096;
const HASH_BYTES: usize = 8;

/// The parity that a container is to get.
#[derive(Clone)]
pub struct Plan {
    /// Its share of the data.
    pub percent: u8,
    /// Where that of a large container waits for the container's end.
    pub scratch: PathBuf,
}

struct Planned(Box<dyn Sink>, Plan);

impl Plan {
    /// Has the container that is written to `sink` get this parity.
    pub fn apply(self, sink: Box<dyn Sink>) -> Box<dyn Sink> {
        Box::new(Planned(sink, self))
    }
}

impl Sink for Planned {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write(bytes)
    }

    fn parity(&self) -> Option<&Plan> {
        Some(&self.1)
    }

    fn close(self: Box<Self>) -> Result<Box<dyn Unsynced>> {
        self.0.close()
    }
}

/// The shards of one group.
#[derive(Clone, Copy)]
struct Shape {
    shard_bytes: usize,
    data: usize,
    spare: usize,
}

impl Shape {
    fn of(bytes: usize, percent: u8) -> Self {
        let shard_bytes = bytes
            .div_ceil(MOST_SHARDS)
            .next_multiple_of(SECTOR_BYTES)
            .min(bytes.next_multiple_of(64))
            .max(64);
        let data = bytes.div_ceil(shard_bytes);
        Self { shard_bytes, data, spare: (data * usize::from(percent) / 100).max(1) }
    }

    fn table_bytes(self) -> usize {
        (self.data + self.spare) * HASH_BYTES
    }

    /// The hashes of all its shards, the spare shards, and the hashes again.
    fn record_bytes(self) -> u64 {
        (2 * self.table_bytes() + self.spare * self.shard_bytes) as u64
    }
}

fn hash(shard: &[u8]) -> [u8; HASH_BYTES] {
    let hash = blake3::hash(shard);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// All that says where a container's parity lies. A note of it stands before the parity, and after.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub covered: u64,
    pub percent: u8,
}

impl Layout {
    fn note(self) -> Vec<u8> {
        let fields = [&MAGIC[..], &self.covered.to_le_bytes(), &[self.percent]].concat();
        [&fields[..], &hash(&fields)[..7]].concat()
    }

    pub fn read(source: &mut dyn Source, offset: u64) -> Option<Self> {
        let mut note = [0; 24];
        // Without parity, only a trailer's 16 bytes may be there.
        source.read_at(offset, &mut note[..8]).ok().filter(|()| note.starts_with(MAGIC))?;
        source.read_at(offset, &mut note).ok()?;
        let layout =
            Self { covered: u64::from_le_bytes(*note[8..].first_chunk()?), percent: note[16] };
        (layout.note() == note && layout.percent <= MOST_PERCENT && layout.covered <= offset)
            .then_some(layout)
    }

    /// The length of a group's data, and its shape.
    fn group(self, number: u64) -> Option<(usize, Shape)> {
        let rest = self
            .covered
            .checked_sub(number.checked_mul(GROUP_BYTES as u64)?)
            .filter(|rest| *rest > 0)?;
        let bytes = usize::try_from(rest).map_or(GROUP_BYTES, |rest| rest.min(GROUP_BYTES));
        Some((bytes, Shape::of(bytes, self.percent)))
    }

    fn record_offset(self, number: u64) -> u64 {
        self.covered + NOTE_BYTES + number * Shape::of(GROUP_BYTES, self.percent).record_bytes()
    }

    /// Where the parity ends.
    pub fn end(self) -> u64 {
        let whole = self.covered / GROUP_BYTES as u64;
        self.record_offset(whole)
            + self.group(whole).map_or(0, |(_, shape)| shape.record_bytes())
            + NOTE_BYTES
    }
}
