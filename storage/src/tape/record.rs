//! What the OCDS holds of a tape, and of a container on it.

use std::collections::BTreeSet;

use minicbor::{Decode, Encode};

use super::End;
use crate::Id;
use crate::clock::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Usage {
    #[n(0)]
    Ml2,
    /// For one day of the backup cycle, or any.
    #[n(1)]
    Daily(#[n(0)] Option<u8>),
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
    pub fn new(name: &str) -> Self {
        Self(std::array::from_fn(|index| name.as_bytes().get(index).copied().unwrap_or(b' ')))
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default().trim_end()
    }
}

/// What has happened to a tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
pub enum Mark {
    #[n(0)]
    Full,
    #[n(1)]
    FailedCreate,
    #[n(2)]
    FailedRecycle,
    #[n(3)]
    FailedAlternate,
    #[n(4)]
    DisasterAlternate,
    #[n(5)]
    TakenFromWriter,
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
    #[n(1)]
    pub volser: String,
    /// A cartridge with the same blocks in the same places.
    #[n(2)]
    pub alternate: Option<String>,
    #[n(3)]
    pub usage: Usage,
    #[n(4)]
    pub unit: String,
    #[n(5)]
    pub capacity_bytes: u64,
    #[n(6)]
    pub end: End,
    #[n(7)]
    pub marks: BTreeSet<Mark>,
    /// The tapes from and to which a container spans.
    #[n(8)]
    pub previous: Option<Id>,
    #[n(9)]
    pub next: Option<Id>,
    /// For its labels.
    #[n(10)]
    pub data_set: String,
    #[n(11)]
    pub created: Moment,
    #[n(12)]
    pub first_volser: String,
    #[n(13)]
    pub sequence: u32,
    /// A cartridge that is no part of it, and is to be erased: a copy that is unfinished or replaced.
    #[n(14)]
    pub leftover: Option<String>,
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
        }
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }

    pub fn is_empty(&self) -> bool {
        self.end.blocks == 0
    }

    pub(super) fn cartridges(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.volser).chain(&self.alternate).chain(&self.leftover)
    }
}

/// The part of a container that is on one tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Segment {
    #[n(0)]
    pub tape: Id,
    /// Of its first block, in the cartridge's file.
    #[n(1)]
    pub offset: u64,
    #[n(2)]
    pub length: u64,
}
