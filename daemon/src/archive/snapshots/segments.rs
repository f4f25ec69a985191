//! The record of a tree on the media.
//!
//! It is a chain of *segments*. A *base* has all the entries and snapshots of the tree, and each later
//! segment has what has changed since the one before. Each is the one version of a private name, so it
//! moves, is encrypted and is audited as any backup is.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Read};

use arcd_parmlib::names::Volser;
use arcd_storage::clock::Moment;
use arcd_storage::{Error, Id};
use minicbor::{Decode, Encode};

use crate::archive::ledger::{Listed, Snapshot};
use crate::foundation::failure::Result;
use crate::foundation::name::{self, Name};

const DIRECTORY: &[u8] = b".arcd-snapshots";
/// More than any block takes.
const MOST_BLOCK_BYTES: u64 = 256 << 20;

/// The first block of a segment. The others are lists of entries.
#[derive(Clone, Encode, Decode)]
pub struct Heading {
    #[n(0)]
    pub id: Id,
    #[n(1)]
    pub previous: Option<Id>,
    #[n(2)]
    pub is_base: bool,
    #[n(3)]
    pub order: Moment,
    #[n(4)]
    pub root: Name,
    #[n(5)]
    pub owner: Option<u32>,
    /// The snapshots that are new or changed.
    #[n(6)]
    pub snapshots: Vec<Snapshot>,
    /// The orders of those that have been removed.
    #[n(7)]
    pub removed: Vec<Moment>,
}

/// The directory that has the names of a volume's segments.
pub fn directory(volser: &Volser) -> Name {
    Name::root(volser).child(DIRECTORY)
}

pub fn name_of(volser: &Volser, id: Id) -> Name {
    directory(volser).child(id.to_string().as_bytes())
}

pub fn is_segment(name: &Name) -> bool {
    name::below(&name.path, DIRECTORY).is_some()
}

/// A block: its length in 4 bytes, and CBOR.
pub fn block<T: Encode<()>>(value: &T) -> Vec<u8> {
    let bytes = arcd_storage::encode(value);
    [&u32::try_from(bytes.len()).unwrap_or(u32::MAX).to_le_bytes()[..], &bytes].concat()
}

fn read_block<T: for<'b> Decode<'b, ()>>(data: &mut dyn Read) -> Result<Option<T>> {
    let (mut length, mut bytes) = (Vec::new(), Vec::new());
    data.take(4).read_to_end(&mut length)?;
    let Some(length) = length.as_array().map(|length| u32::from_le_bytes(*length)) else {
        return Ok(None);
    };
    data.take(MOST_BLOCK_BYTES.min(length.into())).read_to_end(&mut bytes)?;
    Ok(Some(arcd_storage::decode(&bytes, "the record of a snapshot")?))
}

pub fn read_heading(data: &mut dyn Read) -> Result<Heading> {
    Ok(read_block(data)?
        .ok_or_else(|| Error::damaged("the record of a snapshot", "it is empty"))?)
}

/// Gives `each` the entries of a segment, a block at a time.
pub fn read_entries(
    data: &mut dyn Read,
    mut each: impl FnMut(Vec<Listed>) -> Result<()>,
) -> Result<()> {
    read_heading(data)?;
    while let Some(entries) = read_block::<Vec<Listed>>(data)? {
        // Media may come from anywhere.
        let is_plain = |part: &[u8]| part != b"." && part != b".." && !part.contains(&b'/');
        if !entries.iter().all(|entry| entry.key.split(|&byte| byte == 0).all(is_plain)) {
            return Err(
                Error::damaged("the record of a snapshot", "a name leads out of its tree").into()
            );
        }
        each(entries)?;
    }
    Ok(())
}

/// Reads as the blocks that an iterator gives.
pub struct Blocks<I>(pub I, pub io::Cursor<Vec<u8>>);

impl<I: Iterator<Item = Result<Vec<u8>>>> Read for Blocks<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.1.position() == self.1.get_ref().len() as u64 {
            let Some(next) = self.0.next() else { break };
            self.1 = io::Cursor::new(next.map_err(io::Error::other)?);
        }
        self.1.read(buffer)
    }
}

/// Puts segments into chains, each oldest first. A tree has several if its site was rolled back and
/// then used. Those that a later base has superseded are in none.
pub fn chains(all: &[Heading]) -> Vec<Vec<&Heading>> {
    let mut trees = BTreeMap::<_, Vec<&Heading>>::new();
    all.iter().for_each(|own| trees.entry((own.root.key(), own.owner)).or_default().push(own));
    let mut chains = Vec::new();
    for mut all in trees.into_values() {
        all.sort_by_key(|own| std::cmp::Reverse(own.order));
        let superseded =
            all.iter().find(|own| own.is_base && own.previous.is_some()).map(|base| base.order);
        let (by_id, mut used): (BTreeMap<_, _>, _) =
            (all.iter().map(|own| (own.id, *own)).collect(), HashSet::new());
        for last in all.iter().filter(|own| Some(own.order) >= superseded) {
            if used.contains(&last.id) {
                continue;
            }
            // Where a link is missing, the snapshots after it may be whole all the same.
            let before = |own: &&Heading| {
                let named = own
                    .previous
                    .and_then(|id| by_id.get(&id))
                    .filter(|other| other.order < own.order);
                named
                    .or_else(|| all.iter().find(|other| other.order < own.order))
                    .copied()
                    .filter(|_| !own.is_base)
            };
            let mut chain: Vec<_> = std::iter::successors(Some(*last), before).collect();
            used.extend(chain.iter().map(|own| own.id));
            chain.reverse();
            chains.push(chain);
        }
    }
    chains
}

/// The snapshots that are left at the end of a chain, oldest first.
pub fn snapshots_of(chain: &[&Heading]) -> Vec<Snapshot> {
    let mut all = BTreeMap::new();
    for heading in chain {
        all.extend(heading.snapshots.iter().map(|own| (own.order, own.clone())));
        heading.removed.iter().for_each(|order| drop(all.remove(order)));
    }
    all.into_values().collect()
}
