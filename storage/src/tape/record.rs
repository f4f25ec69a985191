//! What the OCDS holds of a tape, and of a container on it.

use std::collections::BTreeSet;

use minicbor::{Decode, Encode};

use super::End;
use crate::Id;
use crate::clock::Moment;

/// What a tape is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Usage {
    /// Migration copies of level 2.
    #[n(0)]
    Ml2,
    /// For one day of the backup cycle, or any.
    #[n(1)]
    Daily(#[n(0)] Option<u8>),
    /// Older backup versions.
    #[n(2)]
    Spill,
    /// For the images of one class, or if that is empty, of any.
    #[n(3)]
    Dump(#[n(0)] Class),
}

/// The name of a class of images, padded with blanks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct Class(#[cbor(n(0), with = "minicbor::bytes")] [u8; 8]);

impl Class {
    /// The class of this name.
    pub fn new(name: &str) -> Self {
        Self(std::array::from_fn(|index| name.as_bytes().get(index).copied().unwrap_or(b' ')))
    }

    /// Its name.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default().trim_end()
    }
}

/// What has happened to a tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
pub enum Mark {
    /// Nothing more is written to it.
    #[n(0)]
    Full,
    /// A write to it has failed.
    #[n(1)]
    FailedCreate,
    /// RECYCLE could not empty it.
    #[n(2)]
    FailedRecycle,
    /// Its alternate could not be written.
    #[n(3)]
    FailedAlternate,
    /// Its alternate is marked for use in a disaster.
    #[n(4)]
    DisasterAlternate,
    /// A recall has taken it from a task that was writing it.
    #[n(5)]
    TakenFromWriter,
    /// A recall has taken it from RECYCLE.
    #[n(6)]
    TakenFromRecycle,
    /// Another site wrote it, so it is never written or erased here.
    #[n(7)]
    Foreign,
}

/// A tape in use, from when it leaves the scratch pool until it is emptied.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Tape {
    /// What containers know it by, which stays when an alternate takes its place.
    #[n(0)]
    pub id: Id,
    /// Its serial.
    #[n(1)]
    pub volser: String,
    /// A cartridge with the same blocks in the same places.
    #[n(2)]
    pub alternate: Option<String>,
    /// What it is for.
    #[n(3)]
    pub usage: Usage,
    /// Its kind.
    #[n(4)]
    pub unit: String,
    /// The data that it can hold.
    #[n(5)]
    pub capacity_bytes: u64,
    /// Where its recorded data end.
    #[n(6)]
    pub end: End,
    /// What has happened to it.
    #[n(7)]
    pub marks: BTreeSet<Mark>,
    /// The tapes from and to which a container spans.
    #[n(8)]
    pub previous: Option<Id>,
    /// The tape on which its last container goes on.
    #[n(9)]
    pub next: Option<Id>,
    /// For its labels.
    #[n(10)]
    pub data_set: String,
    /// When it was labelled.
    #[n(11)]
    pub created: Moment,
    /// The serial of the first tape of its chain.
    #[n(12)]
    pub first_volser: String,
    /// Its place in that chain.
    #[n(13)]
    pub sequence: u32,
    /// A cartridge that is no part of it, and is to be erased: a copy that is unfinished or replaced.
    #[n(14)]
    pub leftover: Option<String>,
    /// The length of a full block, if its cartridges are real ones.
    #[n(15)]
    pub block_bytes: Option<u32>,
}

impl Tape {
    pub(super) fn empty(
        id: Id,
        volser: &str,
        usage: Usage,
        unit: &str,
        capacity_bytes: u64,
    ) -> Self {
        Self {
            id,
            volser: volser.into(),
            alternate: None,
            usage,
            unit: unit.into(),
            capacity_bytes,
            end: End::EMPTY,
            marks: BTreeSet::new(),
            previous: None,
            next: None,
            data_set: String::new(),
            created: Moment::default(),
            first_volser: volser.into(),
            sequence: 1,
            leftover: None,
            block_bytes: None,
        }
    }

    /// Whether it has a mark.
    pub fn has(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }

    /// Whether it holds no data.
    pub fn is_empty(&self) -> bool {
        self.end.blocks == 0
    }

    /// Whether its cartridges are real ones, and no files.
    pub fn is_real(&self) -> bool {
        self.block_bytes.is_some()
    }

    pub(super) fn full_block_bytes(&self) -> usize {
        self.block_bytes.map_or(super::simulated::BLOCK_BYTES, |bytes| bytes as usize)
    }

    /// What a [`Segment`] calls the block that goes at `end`.
    pub(super) fn address(&self, end: End) -> u64 {
        if self.is_real() { end.blocks } else { end.offset }
    }

    /// The addresses of the blocks of a segment.
    pub(super) fn addresses(&self, segment: &Segment) -> std::ops::Range<u64> {
        let end = match self.block_bytes {
            Some(bytes) => segment.offset + segment.length.div_ceil(bytes.into()),
            None => super::simulated::locate(segment.offset, segment.length.saturating_sub(1)),
        };
        segment.offset..end
    }

    pub(super) fn cartridges(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.volser).chain(&self.alternate).chain(&self.leftover)
    }
}

/// The part of a container that is on one tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Segment {
    /// The tape.
    #[n(0)]
    pub tape: Id,
    /// The address of its first block: the offset in a simulated cartridge's file, or on a real cartridge
    /// the number of the block, from 0, in the file after the labels.
    #[n(1)]
    pub offset: u64,
    /// The bytes of the container that lie there.
    #[n(2)]
    pub length: u64,
}
