//! The control data sets: ordered tables of keys and values, changed by atomic commits.

mod database;
mod journal;
mod local;
mod page;
pub mod postgres;
mod record;
mod reserve;
mod snapshot;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use local::LocalStore;
pub use snapshot::read as read_backup;

use crate::{Error, Id, Result};

/// The directories of a site that the local store uses.
pub const DATABASE_DIRECTORY: &str = "cds";
/// The site's directory of the journal.
pub const JOURNAL_DIRECTORY: &str = "journal";
/// The site's directory of the backups from which the database is rebuilt.
pub const BACKUP_DIRECTORY: &str = "cds-backup";

/// Version 2 reads as version 1 does. It keeps out an arcd that does not know what snapshots and
/// shared chunks need, and would delete it.
const VALUE_VERSION: u8 = 2;

/// A record as it is stored: a format version, and CBOR.
pub fn encode_value<T: minicbor::Encode<()>>(record: &T) -> Vec<u8> {
    let mut value = crate::encode(record);
    value.insert(0, VALUE_VERSION);
    value
}

/// # Errors
/// If the value is of a newer format, or is no such record.
pub fn decode_value<T: for<'b> minicbor::Decode<'b, ()>>(value: &[u8]) -> Result<T> {
    let what = "a control record";
    let (&version, fields) = value.split_first().unwrap_or((&0, &[]));
    Error::check_version(what, version.into(), VALUE_VERSION.into())?;
    crate::decode(fields, what)
}

/// One of the control data sets. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// Migration copies, requests and definitions.
    Mcds = 0,
    /// Backup versions and images.
    Bcds = 1,
    /// Containers and tapes.
    Ocds = 2,
    /// Data sets by name.
    Catalog = 3,
}

impl Table {
    /// Every table.
    pub const ALL: [Self; 4] = [Self::Mcds, Self::Bcds, Self::Ocds, Self::Catalog];

    /// Its name in messages and in the database.
    pub fn name(self) -> &'static str {
        ["MCDS", "BCDS", "OCDS", "CATALOG"][self as usize]
    }
}

/// The new value of each key, or `None` to remove it. A map, so that it is written in key order.
pub type Changes = BTreeMap<(Table, Vec<u8>), Option<Vec<u8>>>;

/// A key and its value.
pub type Row = (Vec<u8>, Vec<u8>);

/// The space that the control data sets take.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// The size of the database.
    pub database_bytes: u64,
    /// The journal written since the last backup of the control data sets.
    pub journal_bytes: u64,
    /// The size of the journal at which the next backup is taken.
    pub journal_limit_bytes: u64,
    /// The size of its last backup.
    pub backup_bytes: u64,
    /// The number of commits so far.
    pub commits: u64,
}

/// Each method fails if the control data sets cannot be reached or are damaged beyond repair.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
pub trait Store: Send + Sync {
    /// The value of a key.
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// At most `limit` rows in key order, from the key `from` on, while keys begin with `prefix`.
    fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<Row>>;

    /// Makes the changes. After a crash either all or none of them are there, and if they are, so
    /// is every earlier commit.
    fn commit(&self, changes: &Changes) -> Result<()>;

    /// Commits what `work` gives, with no other host committing from its first read on.
    fn transact(&self, work: &mut dyn FnMut() -> Changes) -> Result<()> {
        self.commit(&work())
    }

    /// Returns once every commit made so far would survive a power cut.
    fn sync(&self) -> Result<()>;

    /// Does whatever upkeep is due; it may take a while, and commits go on meanwhile.
    fn maintain(&self) -> Result<()>;

    /// Backs the control data sets up while commits go on. Returns the backup's file.
    fn back_up(&self) -> Result<std::path::PathBuf>;

    /// Builds the control data sets anew from their last backup and the journal.
    fn restore(&self) -> Result<()>;

    /// The space that the control data sets take.
    fn usage(&self) -> Result<Usage>;

    /// Syncs everything and refuses further commits.
    fn close(&self) -> Result<()>;

    /// This daemon's place among the hosts that share them, if any do.
    fn plex(&self) -> Option<&Arc<postgres::Membership>> {
        None
    }

    /// Whether another run than this one may still be at work. A record of its work must be read again
    /// after this, since it may have finished that just before it ended.
    fn is_running(&self, run: Id) -> Result<bool> {
        self.plex().map_or(Ok(false), |plex| Ok(plex.running()?.contains(&run)))
    }
}

fn for_each_page(
    store: &dyn Store,
    mut each: impl FnMut(Table, Vec<Row>) -> Result<()>,
) -> Result<()> {
    for table in Table::ALL {
        let mut from = Vec::new();
        loop {
            let page = store.scan(table, &[], &from, snapshot::ROWS_PER_RECORD)?;
            let Some((last, _)) = page.last() else { break };
            from = [last, &[0][..]].concat();
            each(table, page)?;
        }
    }
    Ok(())
}

/// The number of rows that two stores have.
///
/// # Errors
/// If those are not the same, or cannot be read.
pub fn compare(one: &dyn Store, other: &dyn Store) -> Result<u64> {
    let summary = |store| {
        let (mut hasher, mut count) = (blake3::Hasher::new(), 0);
        for_each_page(store, |table, rows| {
            count += rows.len() as u64;
            Ok(rows.iter().for_each(|(key, value)| {
                _ = hasher
                    .update(&[table as u8])
                    .update(&key.len().to_le_bytes())
                    .update(key)
                    .update(&value.len().to_le_bytes())
                    .update(value);
            }))
        })?;
        Ok::<_, Error>((count, hasher.finalize()))
    };
    let (one, other) = (summary(one)?, summary(other)?);
    if one == other {
        Ok(one.0)
    } else {
        Err(Error::damaged("the copy of the control data sets", "it differs from them"))
    }
}
