//! Large versions that store only what has changed in place. The daemon reads these, and writes its own
//! versions as `chunks` describes.
//!
//! The data of such a member is cut into *chunks* of one frame each, and its index lists their hashes.
//! The next version leaves out each chunk that has the same hash in the same place, and its
//! [`Recipe`] names the *base* that holds that chunk itself. No read goes further than those bases.

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use minicbor::{Decode, Encode};

use super::{DATA_FRAME_BYTES, Digest, Member};
use crate::Id;

const CHUNK_BYTES: u64 = DATA_FRAME_BYTES as u64;
/// The lengths of data for which it is done. At the most, the hashes take 16 MiB.
pub const CHUNKED_BYTES: std::ops::RangeInclusive<u64> = 4 << 20..=512 << 30;
/// Each is open, with frames in flight, while a version is read.
pub const MOST_BASES: usize = 12;

/// A member of another stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Base {
    /// The stream of the earlier copy.
    #[n(0)]
    pub stream: Id,
    /// Its place in that stream.
    #[n(1)]
    pub ordinal: u32,
    /// The chunks that it was written with.
    #[n(2)]
    pub chunks: u64,
}

/// How a version is put together from its own chunks and those of earlier copies.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Recipe {
    /// Of the whole data.
    #[n(0)]
    pub length: u64,
    /// The earlier copies.
    #[n(1)]
    pub bases: Vec<Base>,
    /// For each chunk, 0 if the member holds it, or else the number of its base, from 1.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub holders: Vec<u8>,
}

/// The chunks that a new version need not store.
#[derive(Default)]
pub struct Known {
    bases: Vec<Base>,
    holders: Vec<u8>,
    hashes: Vec<u8>,
}

impl Known {
    /// Those of `previous`, a member of `stream`, that lie in bases for which `is_usable` holds.
    ///
    /// A base that is more than half dead is left out, so that it can go. So are the smallest, if
    /// there are too many.
    pub fn of(previous: &Member, stream: Id, mut is_usable: impl FnMut(&Base) -> bool) -> Self {
        let hashes = previous.chunks.clone().unwrap_or_default();
        let (mut all, mut holders) = previous.recipe.clone().map_or_else(
            || (Vec::new(), vec![0; hashes.len() / blake3::OUT_LEN]),
            |recipe| (recipe.bases, recipe.holders),
        );
        all.insert(
            0,
            Base {
                stream,
                ordinal: previous.ordinal,
                chunks: previous.data.length.div_ceil(CHUNK_BYTES),
            },
        );
        let mut live = [0u64; 256];
        holders.iter().for_each(|&holder| live[usize::from(holder)] += 1);
        let mut kept: Vec<_> = (0..all.len().min(live.len()))
            .filter(|&at| live[at] > 0 && 2 * live[at] >= all[at].chunks)
            .collect();
        kept.sort_by_key(|&at| std::cmp::Reverse(live[at]));
        kept.truncate(MOST_BASES);
        kept.retain(|&at| is_usable(&all[at]));
        for holder in &mut holders {
            *holder = (1..)
                .zip(&kept)
                .find(|&(_, &at)| at == usize::from(*holder))
                .map_or(0, |(number, _)| number);
        }
        Self { bases: kept.into_iter().map(|at| all[at]).collect(), holders, hashes }
    }
}

/// Takes the chunks of a new version in turn.
pub(super) struct Chunker {
    known: Known,
    hashes: Vec<ChainingValue>,
    recipe: Recipe,
}

/// The hash of a chunk is that of its subtree in the BLAKE3 of the whole, so one pass gives both.
pub(super) fn hash(chunk: &[u8], index: u64) -> ChainingValue {
    blake3::Hasher::new().set_input_offset(index * CHUNK_BYTES).update(chunk).finalize_non_root()
}

fn halves(hashes: &[ChainingValue]) -> [ChainingValue; 2] {
    let (left, right) = hashes.split_at(hashes.len().next_power_of_two() / 2);
    [left, right].map(subtree)
}

fn subtree(hashes: &[ChainingValue]) -> ChainingValue {
    if let [only] = hashes {
        return *only;
    }
    let [left, right] = halves(hashes);
    hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
}

impl Chunker {
    pub fn new(known: Known, length: u64) -> Self {
        Self {
            known,
            hashes: Vec::new(),
            recipe: Recipe { length, bases: Vec::new(), holders: Vec::new() },
        }
    }

    /// Returns whether the chunk has to be stored.
    pub fn add(&mut self, chunk: &[u8]) -> bool {
        let (index, Known { bases, holders, hashes }) = (self.hashes.len(), &self.known);
        let own = hash(chunk, index as u64);
        let is_same = hashes.as_chunks().0.get(index) == Some(&own);
        let base = holders
            .get(index)
            .filter(|_| is_same)
            .and_then(|holder| bases.get(usize::from(holder.checked_sub(1)?)));
        let used = &mut self.recipe.bases;
        used.extend(base.filter(|base| !used.contains(base)));
        self.recipe.holders.push(
            (1..).zip(&*used).find(|(_, own)| Some(*own) == base).map_or(0, |(number, _)| number),
        );
        self.hashes.push(own);
        base.is_none()
    }

    /// The digest of the whole, the hashes of the chunks, and the recipe if any was left out.
    pub fn finish(self) -> (Digest, Vec<u8>, Option<Recipe>) {
        let [left, right] = halves(&self.hashes);
        let digest = hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into();
        (digest, self.hashes.concat(), Some(self.recipe).filter(|recipe| !recipe.bases.is_empty()))
    }
}
