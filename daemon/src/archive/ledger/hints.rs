//! Which pages of the chunk index may have a chunk. This is all of the index that is kept in memory.
//!
//! It has 8 bytes for a chunk. On a large site it has only a sample of the chunks, which is enough:
//! data that come again come in runs, and one hit brings in the page of its neighbours.

use std::collections::{BTreeSet, HashSet};

use parking_lot::Mutex;

use super::{ChunkId, ChunkPage, Indexed, Ledger, PageKey};
use crate::foundation::failure::Result;

/// They take about 30 MB.
const MOST_HINTS: usize = 2_000_000;
/// Of the pages that have one chunk, only the newest are tried.
const MOST_PAGES_TRIED: usize = 8;
/// Another host may commit a container so long after it began it, and this one still learns of it.
const LATENESS_MILLIS: u64 = 6 * 3_600_000;

#[derive(Default)]
pub struct Hints(Mutex<Option<Table>>);

#[derive(Default)]
struct Table {
    /// The first 4 bytes of an id, and then the number of a page.
    hints: BTreeSet<u64>,
    pages: Vec<PageKey>,
    /// Only the ids that begin with so many zero bits are there.
    sparseness: u32,
}

fn start_of(id: &ChunkId) -> u64 {
    u64::from(u32::from_be_bytes(std::array::from_fn(|index| id.0[index]))) << 32
}

impl Table {
    fn add(&mut self, key: &[u8], page: &[Indexed]) {
        let (before, number) = (self.hints.len(), self.pages.len() as u64);
        let sampled = page
            .iter()
            .map(|chunk| start_of(&chunk.id))
            .filter(|start| start.leading_zeros() >= self.sparseness);
        self.hints.extend(sampled.map(|start| start | number));
        self.pages.extend(key.as_array().filter(|_| self.hints.len() > before));
    }

    fn load(ledger: &Ledger, most: usize) -> Result<Self> {
        let mut table = Self::default();
        for row in ledger.scan::<ChunkPage>(&[]) {
            let (key, ChunkPage(page)) = row?;
            table.add(&key, &page);
            while table.hints.len() > most && table.sparseness < 31 {
                table.sparseness += 1;
                table.hints.split_off(&(1 << (64 - table.sparseness)));
            }
        }
        Ok(table)
    }
}

impl Hints {
    pub(super) fn add(&self, key: &[u8], page: &[Indexed]) {
        let mut table = self.0.lock();
        table.iter_mut().for_each(|table| table.add(key, page));
        // It is read anew, without the pages that have gone, when it is next needed.
        table.take_if(|table| table.hints.len() > MOST_HINTS);
    }

    /// The pages that may have a chunk, the newest first.
    pub fn pages_of(&self, ledger: &Ledger, id: &ChunkId) -> Result<Vec<PageKey>> {
        let mut guard = self.0.lock();
        let table = match &mut *guard {
            Some(table) => table,
            none => none.insert(Table::load(ledger, MOST_HINTS / 4 * 3)?),
        };
        let (start, numbers) = (start_of(id), u64::from(u32::MAX));
        let hints = table.hints.range(start..=start | numbers).rev().take(MOST_PAGES_TRIED);
        Ok(hints
            .filter_map(|hint| table.pages.get(usize::try_from(hint & numbers).ok()?).copied())
            .collect())
    }

    pub fn is_sampled(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|table| table.sparseness > 0)
    }

    /// Adds the pages that the other hosts of a plex have written lately.
    pub fn catch_up(&self, ledger: &Ledger) -> Result<()> {
        let mut guard = self.0.lock();
        let Some(table) = &mut *guard else { return Ok(()) };
        // A key begins with the milliseconds of its stream's id.
        let newest = table
            .pages
            .iter()
            .max()
            .map_or(0, |key| u64::from_be_bytes(std::array::from_fn(|index| key[index])));
        let from = newest.saturating_sub(LATENESS_MILLIS << 16).to_be_bytes();
        let known: HashSet<_> =
            table.pages.iter().filter(|key| key[..] > from[..]).map(|key| key.to_vec()).collect();
        for row in ledger.scan::<ChunkPage>(&[]).after(&from) {
            let (key, ChunkPage(page)) = row?;
            if !known.contains(&key) {
                table.add(&key, &page);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arcd_storage::cds::LocalStore;
    use arcd_storage::disk::RealDisk;

    use super::*;
    use crate::foundation::name::CopyId;

    #[test]
    fn past_its_limit_a_sample_still_leads_to_every_page() {
        let site = tempfile::tempdir().unwrap();
        LocalStore::create(site.path(), Arc::new(RealDisk)).unwrap();
        let ledger = Ledger::new(Arc::new(
            LocalStore::open(site.path(), Arc::new(RealDisk), u64::MAX).unwrap(),
        ));
        let chunk = |ordinal: u32| Indexed {
            id: ChunkId(std::array::from_fn(|at| {
                blake3::hash(&ordinal.to_le_bytes()).as_bytes()[at]
            })),
            ordinal,
            offset: 0,
            length: 1,
        };
        let copy = CopyId { stream: arcd_storage::Id::generate(), ordinal: 0 };
        ledger.update(|tx| Ok(tx.add_shares(copy, &[], (0..8192).map(chunk)))).unwrap();

        let table = Table::load(&ledger, 500).unwrap();
        assert!((100..=500).contains(&table.hints.len()));
        let hints = Hints(Some(table).into());
        let found: HashSet<_> = (0..8192)
            .flat_map(|ordinal| hints.pages_of(&ledger, &chunk(ordinal).id).unwrap())
            .collect();
        assert_eq!(found.len(), 8);
    }
}
