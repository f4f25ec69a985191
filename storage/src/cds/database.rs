//! All that touches sled. It is only an index of the journal: it is never trusted to be durable,
//! and a panic inside it is treated as damage.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use super::{Changes, Row, Table};
use crate::{Error, Result};

/// sled takes this as advice, and uses a small multiple of it.
const CACHE_BYTES: u64 = 64 << 20;
const APPLIED_KEY: &[u8] = b"applied";

pub(super) struct Database {
    db: sled::Db,
    trees: Vec<sled::Tree>,
}

fn guarded<T>(work: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => result.map_err(|error| Error::damaged("the control database", error)),
        Err(_) => Err(Error::damaged("the control database", "sled gave up")),
    }
}

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        guarded(|| {
            let db = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).open()?;
            let trees = Table::ALL.iter().map(|table| db.open_tree(table.name()));
            Ok(Self { trees: trees.collect::<sled::Result<_>>()?, db })
        })
    }

    /// The last commit that the database holds whole.
    pub fn applied(&self) -> Result<Option<u64>> {
        let value = guarded(|| self.db.get(APPLIED_KEY))?;
        Ok(value.and_then(|value| value.as_array().copied()).map(u64::from_le_bytes))
    }

    /// Applies changes, and then records `number`. sled recovers a prefix of its writes, and
    /// applying a commit twice is harmless, so no sled transaction is needed.
    pub fn apply(&self, changes: &Changes, number: Option<u64>) -> Result<()> {
        guarded(|| {
            for ((table, key), value) in changes {
                let tree = &self.trees[*table as usize];
                match value {
                    Some(value) => tree.insert(&key[..], &value[..])?,
                    None => tree.remove(key)?,
                };
            }
            number.map_or(Ok(None), |n| self.db.insert(APPLIED_KEY, &n.to_le_bytes())).map(drop)
        })
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        guarded(|| Ok(self.trees[table as usize].get(key)?.map(|value| value.to_vec())))
    }

    pub fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<Row>> {
        guarded(|| {
            let mut rows = Vec::new();
            for row in self.trees[table as usize].range(from.max(prefix)..).take(limit) {
                let (key, value) = row?;
                if !key.starts_with(prefix) {
                    break;
                }
                rows.push((key.to_vec(), value.to_vec()));
            }
            Ok(rows)
        })
    }

    pub fn flush(&self) -> Result<()> {
        guarded(|| self.db.flush().map(drop))
    }

    pub fn size_bytes(&self) -> Result<u64> {
        guarded(|| self.db.size_on_disk())
    }
}
