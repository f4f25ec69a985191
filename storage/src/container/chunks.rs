//! Cuts a member's data into chunks by their content, and says where each part of the data lies.
//!
//! A member stores only the chunks that no other has. Its [`Sharing`] names the *holders* of the rest.
//! An offset always counts in the whole data of a member, so it stays true when the holder is rewritten.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;

use fastcdc::v2020::{FastCDC, Normalization};
use minicbor::{Decode, Encode};

use super::{Digest, Member};
use crate::Id;

/// Shorter data take less room than a reference to them would.
pub const LEAST_SHARED_BYTES: u64 = 256;
/// Data of at most this length are one chunk.
const WHOLE_BYTES: usize = 256 << 10;
/// These keep the description of a member within its limit. Past them, data are simply stored.
const MOST_CHUNKS: usize = 500_000;
const MOST_PIECES: usize = 250_000;
const MOST_HOLDERS: usize = 1000;

/// A member of some stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Address {
    /// The stream.
    #[n(0)]
    pub stream: Id,
    /// The member's place in it.
    #[n(1)]
    pub ordinal: u32,
}

/// A chunk that a member holds itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Chunk {
    /// Where it begins in the member's data.
    #[n(0)]
    pub offset: u64,
    /// Its length.
    #[n(1)]
    pub length: u64,
    /// Its BLAKE3 hash.
    #[n(2)]
    pub hash: Digest,
}

/// Where a piece of a member's data lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Origin {
    /// In the member's own frames, after the pieces before it.
    #[n(0)]
    Own,
    /// At this earlier offset of the same member.
    #[n(1)]
    Repeat(#[n(0)] u64),
    /// In the holder that has this number, at this offset.
    #[n(2)]
    Holder(#[n(0)] u32, #[n(1)] u64),
    /// Nowhere. The member is no version any more, and nobody needs this piece.
    #[n(3)]
    Gone,
}

/// How the data of a member are put together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Sharing {
    /// The other members that it needs.
    #[n(0)]
    pub holders: Vec<Address>,
    /// The length and the origin of each piece, in order.
    #[n(1)]
    pub pieces: Vec<(u64, Origin)>,
}

impl Chunk {
    /// Where it lies in its member's data.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length)
    }
}

impl Sharing {
    /// That of data of which only these chunks are left.
    pub fn of_remains(chunks: &[Chunk], length: u64) -> Self {
        let (mut sharing, mut end) = (Self::default(), 0);
        for chunk in chunks {
            sharing.push(chunk.offset.saturating_sub(end), Origin::Gone);
            sharing.push(chunk.length, Origin::Own);
            end = chunk.range().end;
        }
        sharing.push(length.saturating_sub(end), Origin::Gone);
        sharing
    }

    /// The length of the whole data.
    pub fn length(&self) -> u64 {
        self.pieces.iter().fold(0, |sum, (length, _)| sum.saturating_add(*length))
    }

    /// What it needs of each of its holders.
    pub fn borrowed(&self) -> Vec<(Address, Vec<Range<u64>>)> {
        let mut all: Vec<_> = self.holders.iter().map(|holder| (*holder, Vec::new())).collect();
        for (length, origin) in &self.pieces {
            if let Origin::Holder(number, offset) = *origin
                && let Some((_, ranges)) = all.get_mut(number as usize)
            {
                ranges.push(offset..offset.saturating_add(*length));
            }
        }
        all
    }

    fn push(&mut self, length: u64, origin: Origin) {
        let continued = |(before, origin): (u64, Origin)| match origin {
            Origin::Repeat(offset) => Origin::Repeat(offset + before),
            Origin::Holder(number, offset) => Origin::Holder(number, offset + before),
            other => other,
        };
        match self.pieces.last_mut() {
            _ if length == 0 => {}
            Some(last) if continued(*last) == origin => last.0 += length,
            _ => self.pieces.push((length, origin)),
        }
    }
}

impl Member {
    /// The chunks that other members can take from it.
    pub fn own_chunks(&self) -> Vec<Chunk> {
        let (length, hash) = (self.data.length, self.data.digest);
        let is_one =
            self.sharing.is_none() && (LEAST_SHARED_BYTES..=WHOLE_BYTES as u64).contains(&length);
        self.cuts
            .clone()
            .unwrap_or_else(|| Vec::from_iter(is_one.then_some(Chunk { offset: 0, length, hash })))
    }
}

/// Where a chunk is stored already.
#[derive(Clone, Copy)]
pub struct Match {
    /// The member that holds it.
    pub holder: Address,
    /// Its offset in that member's data.
    pub offset: u64,
    /// The chunk after it there, which is likely to come next here too.
    pub next: Option<Chunk>,
}

/// Looks for a chunk among those that are stored.
pub type Find<'a> = &'a mut dyn FnMut(&Chunk) -> Option<Match>;

/// Takes the chunks of a new member in turn.
#[derive(Default)]
pub(super) struct Planner {
    sharing: Sharing,
    cuts: Vec<Chunk>,
    offsets: HashMap<Digest, u64>,
    /// What the last match expects next.
    pub expected: Option<Chunk>,
    length: u64,
}

impl Planner {
    /// Returns whether the chunk has to be stored.
    pub fn add(&mut self, length: u64, hash: Digest, find: Find<'_>) -> bool {
        let chunk = Chunk { offset: self.length, length, hash };
        let may_share = length >= LEAST_SHARED_BYTES && self.sharing.pieces.len() < MOST_PIECES;
        let origin = may_share.then(|| self.origin_of(&chunk, find)).flatten();
        self.sharing.push(length, origin.unwrap_or(Origin::Own));
        self.length += length;
        if origin.is_none() && self.cuts.len() < MOST_CHUNKS {
            self.offsets.insert(hash, chunk.offset);
            self.cuts.push(chunk);
        }
        origin.is_none()
    }

    fn origin_of(&mut self, chunk: &Chunk, find: Find<'_>) -> Option<Origin> {
        if let Some(offset) = self.offsets.get(&chunk.hash) {
            return Some(Origin::Repeat(*offset));
        }
        let (Match { holder, offset, next }, holders) = (find(chunk)?, &mut self.sharing.holders);
        self.expected = next;
        let number = holders.iter().position(|own| *own == holder).unwrap_or(holders.len());
        holders.extend((number == holders.len() && number < MOST_HOLDERS).then_some(holder));
        Some(Origin::Holder(u32::try_from(number).ok().filter(|_| number < MOST_HOLDERS)?, offset))
    }

    /// The sharing, unless it holds all itself, and its own chunks, unless its data are one.
    pub fn finish(self) -> (Option<Sharing>, Option<Vec<Chunk>>) {
        let is_whole = self.sharing.pieces.iter().all(|(_, origin)| *origin == Origin::Own);
        (
            (!is_whole).then_some(self.sharing),
            (self.length > WHOLE_BYTES as u64).then_some(self.cuts),
        )
    }
}

/// Reads data and gives them chunk by chunk.
pub(super) struct Cutter<'a> {
    source: io::Take<&'a mut dyn Read>,
    length: Option<u64>,
    seed: u64,
    buffer: &'a mut Vec<u8>,
    /// What the buffer has that has not been given yet.
    rest: Range<usize>,
    has_ended: bool,
    is_first: bool,
}

impl<'a> Cutter<'a> {
    /// Without a `length`, it reads to the end. The cuts depend on `seed`.
    pub fn new(
        source: &'a mut dyn Read,
        length: Option<u64>,
        seed: u64,
        buffer: &'a mut Vec<u8>,
    ) -> Self {
        Self {
            source: source.take(length.unwrap_or(u64::MAX)),
            length,
            seed,
            buffer,
            rest: 0..0,
            has_ended: false,
            is_first: true,
        }
    }

    /// The average length of a chunk. Huge files get larger ones, so that all can be listed.
    fn average(&self) -> usize {
        match self.length.unwrap_or(0) >> 30 {
            ..64 => 256 << 10,
            64..256 => 1 << 20,
            _ => 4 << 20,
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        self.buffer.copy_within(self.rest.clone(), 0);
        self.rest = 0..self.rest.len();
        let left = usize::try_from(self.source.limit()).unwrap_or(usize::MAX);
        let end = left.saturating_add(self.rest.end).min(8 * self.average());
        self.buffer.resize(self.buffer.len().max(end), 0);
        while self.rest.end < end && !self.has_ended {
            match self.source.read(&mut self.buffer[self.rest.end..end]) {
                Ok(0) if self.length.is_some() => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(length) => {
                    (self.rest.end, self.has_ended) = (self.rest.end + length, length == 0);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.has_ended |= self.source.limit() == 0;
        Ok(())
    }

    /// The next chunk, its hash, and whether it is all of the data. Trying the `expected` one first is
    /// much quicker than looking for a cut.
    pub fn next(&mut self, expected: Option<Chunk>) -> io::Result<Option<(&[u8], Digest, bool)>> {
        if let Some((Ok(length @ 1..), hash)) =
            expected.map(|own| (usize::try_from(own.length), own.hash))
        {
            if self.rest.len() < length && !self.has_ended {
                self.fill()?;
            }
            let start = self.rest.start;
            if self.rest.len() >= length && blake3::hash(&self.buffer[start..][..length]) == hash.0
            {
                self.rest.start += length;
                return Ok(Some((&self.buffer[start..][..length], hash, false)));
            }
        }
        loop {
            let (rest, average) = (&self.buffer[self.rest.clone()], self.average());
            let is_whole = self.is_first && self.has_ended && rest.len() <= WHOLE_BYTES;
            let cut = || {
                FastCDC::with_level_and_seed(
                    rest,
                    (average / 2).min(fastcdc::v2020::MINIMUM_MAX),
                    average,
                    average * 4,
                    Normalization::Level2,
                    self.seed,
                )
                .cut(0, rest.len())
                .1
            };
            let length = if is_whole || rest.is_empty() { rest.len() } else { cut() };
            // A cut at the very end of the buffer says only that the data there are used up.
            if !self.has_ended && length + 2 >= rest.len() {
                self.fill()?;
                continue;
            }
            let chunk = self.rest.start..self.rest.start + length;
            (self.rest.start, self.is_first) = (chunk.end, false);
            let bytes = &self.buffer[chunk];
            return Ok((length > 0).then(|| (bytes, blake3::hash(bytes).into(), is_whole)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cuts(data: &[u8], length: Option<u64>, seed: u64) -> Vec<Digest> {
        let (mut source, mut buffer, mut all) = (data, Vec::new(), Vec::new());
        let mut cutter = Cutter::new(&mut source, length, seed, &mut buffer);
        while let Some((_, hash, _)) = cutter.next(None).unwrap() {
            all.push(hash);
        }
        all
    }

    #[test]
    fn cuts_follow_the_content_and_the_seed() {
        let mut data = vec![0; 9 << 20];
        blake3::Hasher::new().finalize_xof().fill(&mut data);
        let all = cuts(&data, None, 1);
        assert_eq!(all, cuts(&data, Some(9 << 20), 1));
        let shifted = cuts(&data[1001..], None, 1);
        assert!(all.len() > 20 && all.iter().filter(|own| !shifted.contains(own)).count() <= 2);
        assert!(cuts(&data, None, 2).iter().all(|own| !all.contains(own)));
    }
}
