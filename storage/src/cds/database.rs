//! All that touches sled. It is only an index of the journal: it is never trusted to be durable,
//! and a panic inside it is treated as damage.
//!
//! Its values are pages of rows. Each lies under its *bound*, and has the keys up to that which lie past
//! the bound before. The last page of a table needs none.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use parking_lot::{Mutex, RwLock};
use sled::IVec;

use super::{Changes, Row, Table, page};
use crate::{Error, Result};

/// sled takes this as advice, and uses a small multiple of it.
const CACHE_BYTES: u64 = 64 << 20;
const APPLIED_KEY: &[u8] = b"applied to pages";
/// A database that has this key has a row to a value, as the first release wrote them.
const APPLIED_TO_ROWS_KEY: &[u8] = b"applied";
/// Under it stand the table and the bound of the page that was split last.
const SPLIT_KEY: &[u8] = b"split";
const LAST_BOUND: &[u8] = &[1];
const PAGES_REMEMBERED: usize = 8;

pub(super) struct Database {
    db: sled::Db,
    tables: Vec<Pages>,
}

#[derive(Clone)]
struct Page {
    /// No other page has a key from this one up to the bound.
    from: Vec<u8>,
    bound: IVec,
    rows: IVec,
}

struct Pages {
    tree: sled::Tree,
    /// Those that were read last. The outer lock keeps readers away from a split.
    recent: RwLock<Mutex<Vec<Page>>>,
}

fn guarded<T>(work: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => result.map_err(|error| Error::damaged("the control database", error)),
        Err(_) => Err(Error::damaged("the control database", "sled gave up")),
    }
}

fn bound_of(key: &[u8]) -> Vec<u8> {
    [&[0], key].concat()
}

fn is_within(key: &[u8], bound: &[u8]) -> bool {
    bound.strip_prefix(&[0]).is_none_or(|last| key <= last)
}

impl Pages {
    /// The bound and the rows of the page in which a key belongs.
    fn seek(&self, key: &[u8]) -> sled::Result<(IVec, IVec)> {
        Ok(self
            .tree
            .range(bound_of(key)..)
            .next()
            .transpose()?
            .unwrap_or_else(|| (LAST_BOUND.into(), IVec::default())))
    }

    fn page_of(&self, key: &[u8]) -> sled::Result<(IVec, IVec)> {
        let recent = self.recent.read();
        if let Some(page) =
            recent.lock().iter().find(|page| *page.from <= *key && is_within(key, &page.bound))
        {
            return Ok((page.bound.clone(), page.rows.clone()));
        }
        let (bound, rows) = self.seek(key)?;
        let from = page::rows(&rows).next().map_or(key, |(first, _)| first.min(key)).to_vec();
        let mut recent = recent.lock();
        recent.retain(|page| page.bound != bound);
        recent.truncate(PAGES_REMEMBERED - 1);
        recent.insert(0, Page { from, bound: bound.clone(), rows: rows.clone() });
        Ok((bound, rows))
    }

    /// Puts these rows in the place of a page. If that splits, the new pages come first.
    fn store(
        &self,
        bound: IVec,
        rows: &[page::Row<'_>],
        before_split: impl FnOnce(&[u8]) -> sled::Result<()>,
    ) -> sled::Result<()> {
        let mut pages = page::pack(rows);
        let own = pages.pop();
        if !pages.is_empty() {
            before_split(&bound)?;
        }
        for (last, page) in pages {
            self.tree.insert(bound_of(last), page)?;
        }
        match own {
            Some((_, page)) => self.tree.insert(bound, page).map(drop),
            None => self.tree.remove(bound).map(drop),
        }
    }

    /// Takes from a page the rows that a split, which was cut short, has already given to others.
    fn finish_split(&self, bound: &[u8]) -> sled::Result<()> {
        let (Some(rows), Some((before, _))) = (self.tree.get(bound)?, self.tree.get_lt(bound)?)
        else {
            return Ok(());
        };
        let own: Vec<_> = page::rows(&rows).filter(|(key, _)| !is_within(key, &before)).collect();
        if own.len() == page::rows(&rows).count() {
            Ok(())
        } else {
            self.store(bound.into(), &own, |_| Ok(()))
        }
    }
}

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        guarded(|| {
            let db = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).open()?;
            let open = |table: &Table| {
                Ok(Pages {
                    tree: db.open_tree(format!("{} pages", table.name()))?,
                    recent: RwLock::default(),
                })
            };
            let tables = Table::ALL.iter().map(open).collect::<sled::Result<Vec<_>>>()?;
            if let Some((table, bound)) =
                db.get(SPLIT_KEY)?.as_deref().and_then(<[u8]>::split_first)
            {
                tables
                    .get(usize::from(*table))
                    .map_or(Ok(()), |pages| pages.finish_split(bound))?;
            }
            Ok(Self { db, tables })
        })
    }

    fn number(&self, key: &[u8]) -> Result<Option<u64>> {
        let value = guarded(|| self.db.get(key))?;
        Ok(value.and_then(|value| value.as_array().copied()).map(u64::from_le_bytes))
    }

    /// The last commit that the database holds whole.
    pub fn applied(&self) -> Result<Option<u64>> {
        self.number(APPLIED_KEY)
    }

    /// If this is a database of the first release, a copy of it in pages, at `path`.
    pub fn converted(&self, path: &Path) -> Result<Option<Self>> {
        let Some(applied) = self.number(APPLIED_TO_ROWS_KEY)? else { return Ok(None) };
        let copy = Self::open(path)?;
        for table in Table::ALL {
            let mut rows = guarded(|| self.db.open_tree(table.name()))?.iter();
            let change = |(key, value): (IVec, IVec)| ((table, key.to_vec()), Some(value.to_vec()));
            loop {
                let changes: Changes =
                    guarded(|| rows.by_ref().take(4096).map(|row| row.map(change)).collect())?;
                if changes.is_empty() {
                    break;
                }
                copy.apply(&changes, None)?;
            }
        }
        copy.apply(&Changes::new(), Some(applied))?;
        copy.flush().map(|()| Some(copy))
    }

    /// Applies changes, and then records `number`. sled recovers a prefix of its writes, and
    /// applying a commit twice is harmless, so no sled transaction is needed.
    pub fn apply(&self, changes: &Changes, number: Option<u64>) -> Result<()> {
        guarded(|| {
            let mut rest = changes.iter().peekable();
            while let Some(&(&(table, ref first), _)) = rest.peek() {
                let pages = &self.tables[table as usize];
                let mut recent = pages.recent.write();
                let (bound, old) = pages.seek(first)?;
                let own = std::iter::from_fn(|| {
                    rest.next_if(|((own, key), _)| *own == table && is_within(key, &bound))
                });
                let rows =
                    page::changed(&old, own.map(|((_, key), value)| (&key[..], value.as_deref())));
                recent.get_mut().retain(|page| page.bound != bound);
                pages.store(bound, &rows, |bound| {
                    self.db.insert(SPLIT_KEY, [&[table as u8], bound].concat()).map(drop)
                })?;
            }
            number.map_or(Ok(None), |n| self.db.insert(APPLIED_KEY, &n.to_le_bytes())).map(drop)
        })
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (_, rows) = guarded(|| self.tables[table as usize].page_of(key))?;
        Ok(page::rows(&rows)
            .find(|row| row.0 >= key)
            .filter(|row| row.0 == key)
            .map(|row| row.1.to_vec()))
    }

    pub fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<Row>> {
        let (mut all, mut from) = (Vec::new(), from.max(prefix).to_vec());
        loop {
            let (bound, rows) = guarded(|| self.tables[table as usize].page_of(&from))?;
            let wanted = page::rows(&rows)
                .skip_while(|row| *row.0 < *from)
                .take_while(|row| row.0.starts_with(prefix));
            all.extend(
                wanted.take(limit - all.len()).map(|(key, value)| (key.to_vec(), value.to_vec())),
            );
            match bound.strip_prefix(&[0]) {
                Some(last) if all.len() < limit && last.starts_with(prefix) => {
                    from = [last, &[0]].concat();
                }
                _ => return Ok(all),
            }
        }
    }

    pub fn flush(&self) -> Result<()> {
        guarded(|| self.db.flush().map(drop))
    }

    pub fn size_bytes(&self) -> Result<u64> {
        guarded(|| self.db.size_on_disk())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn pages_agree_with_a_map_through_splits_and_removals() {
        let (directory, mut dice, mut model) =
            (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1), BTreeMap::new());
        let database = Database::open(directory.path()).unwrap();
        let key = |dice: &mut fastrand::Rng| {
            (0..dice.usize(..5)).map(|_| [0, 1, 7, 255][dice.usize(..4)]).collect::<Vec<u8>>()
        };
        for round in 0..300 {
            let mut changes = Changes::new();
            for _ in 0..dice.usize(..80) {
                let value = vec![dice.u8(..); [0, 40, 700, 9000][dice.usize(..4)]];
                changes.insert(
                    (Table::Bcds, key(&mut dice)),
                    (dice.u32(..50) > round % 60).then_some(value),
                );
            }
            database.apply(&changes, None).unwrap();
            for ((_, key), value) in changes {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            for _ in 0..10 {
                let (prefix, from, limit) = (key(&mut dice), key(&mut dice), dice.usize(1..50));
                assert_eq!(database.get(Table::Bcds, &from).unwrap().as_ref(), model.get(&from));
                let expected = model
                    .range(from.clone()..)
                    .filter(|(key, _)| key.starts_with(&prefix))
                    .take(limit);
                assert!(
                    database
                        .scan(Table::Bcds, &prefix, &from, limit)
                        .unwrap()
                        .iter()
                        .map(|(key, value)| (key, value))
                        .eq(expected)
                );
            }
        }
    }

    #[test]
    fn a_split_that_was_cut_short_leaves_no_row_twice() {
        let directory = tempfile::tempdir().unwrap();
        let database = Database::open(directory.path()).unwrap();
        let change =
            |key: u8, value: Option<Vec<u8>>| Changes::from([((Table::Mcds, vec![key]), value)]);
        database.apply(&change(1, Some(vec![0; 3000])), None).unwrap();
        let (pages, before) = (&database.tables[0], database.tables[0].seek(&[]).unwrap().1);
        database.apply(&change(2, Some(vec![0; 3000])), None).unwrap();
        pages.tree.insert(LAST_BOUND, before).unwrap();

        pages.finish_split(&database.db.get(SPLIT_KEY).unwrap().unwrap()[1..]).unwrap();
        database.apply(&change(1, None), None).unwrap();
        assert_eq!(database.get(Table::Mcds, &[1]).unwrap(), None);
    }
}
