//! Looks chunks up in the pages of the index, and keeps the pages that it has read last.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use arcd_storage::Id;

use crate::archive::ledger::{ChunkId, ChunkPage, Indexed, Ledger, View};
use crate::foundation::failure::Result;
use crate::foundation::name::CopyId;

/// They take about 15 MB.
const MOST_CHUNKS_KEPT: usize = 100_000;
const MOST_PLACES: usize = 8;

pub struct Index<'a> {
    ledger: &'a Ledger,
    read: HashSet<Vec<u8>>,
    /// The holders of each chunk, with its offset there.
    places: HashMap<ChunkId, Vec<(CopyId, u64)>>,
    /// The chunks of the copy that was last asked about.
    of_copy: Option<(CopyId, Vec<Indexed>)>,
}

impl<'a> Index<'a> {
    pub fn new(ledger: &'a Ledger) -> Self {
        Self { ledger, read: HashSet::new(), places: HashMap::new(), of_copy: None }
    }

    fn take_in(&mut self, key: Vec<u8>, ChunkPage(page): ChunkPage) {
        let stream = Id(std::array::from_fn(|index| key[index]));
        for chunk in page.iter().filter(|_| !self.read.contains(&key)) {
            let places = self.places.entry(chunk.id).or_default();
            places.push((CopyId { stream, ordinal: chunk.ordinal }, chunk.offset));
            places.sort_unstable_by(|one, other| other.cmp(one));
            places.truncate(MOST_PLACES);
        }
        self.read.insert(key);
    }

    /// Reads the pages of a stream whose chunks are likely to come again, if the hints may miss them.
    pub fn expect(&mut self, stream: Id) -> Result<()> {
        for row in self.ledger.scan::<ChunkPage>(&stream.0).take(MOST_CHUNKS_KEPT / 2048) {
            row.map(|(key, page)| self.take_in(key, page))?;
        }
        Ok(())
    }

    /// The copies that have had a chunk, the newest first, each with its offset there.
    pub fn places_of(&mut self, id: &ChunkId) -> Result<Vec<(CopyId, u64)>> {
        if self.places.len() > MOST_CHUNKS_KEPT {
            (self.places, self.read) = Default::default();
        }
        for key in self.ledger.hints.pages_of(self.ledger, id)? {
            if !self.read.contains(&key[..])
                && let Some(page) = self.ledger.get(&key)?
            {
                self.take_in(key.into(), page);
            }
        }
        Ok(self.places.get(id).cloned().unwrap_or_default())
    }

    /// The other copies that have the chunk which holds this offset of a copy, each from that byte on.
    pub fn twins_of(&mut self, copy: CopyId, offset: u64) -> Result<Vec<(CopyId, Range<u64>)>> {
        if self.of_copy.as_ref().is_none_or(|(own, _)| *own != copy) {
            let pages = self.ledger.all::<ChunkPage>(&copy.stream.0)?.into_iter();
            self.of_copy = Some((
                copy,
                pages.flat_map(|page| page.0).filter(|own| own.ordinal == copy.ordinal).collect(),
            ));
        }
        let mut chunks = self.of_copy.iter().flat_map(|(_, chunks)| chunks);
        let Some(&chunk) =
            chunks.find(|own| (own.offset..own.offset + own.length).contains(&offset))
        else {
            return Ok(Vec::new());
        };
        let others = self.places_of(&chunk.id)?.into_iter().filter(|(holder, _)| *holder != copy);
        Ok(others
            .map(|(holder, start)| (holder, start + offset - chunk.offset..start + chunk.length))
            .collect())
    }
}
