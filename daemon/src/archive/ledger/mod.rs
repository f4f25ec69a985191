//! Typed access to the control data sets. Every change goes through a [`Tx`], which keeps the
//! indexes and the containers' counts in step with the records.

mod copies;
mod hints;
mod images;
mod in_step;
pub mod pages;
mod records;
mod sequence;
mod shares;
mod trees;
mod tx;

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;

use arcd_parmlib::request::Definition;
use arcd_storage::cds::{Changes, Row, Store, Table};
use arcd_storage::clock::Moment;
use arcd_storage::container::Purpose;
use arcd_storage::{Error, Id};
use parking_lot::Mutex;

use crate::foundation::failure::Result;
use crate::foundation::name::{CopyId, Name};

pub use copies::*;
pub use images::{Image, ImageKind, ImagePart, Manifest, PoolVersion, Setting, Tally};
pub use in_step::InStep;
pub use records::*;
pub use shares::*;
pub use trees::*;
pub use tx::Tx;

pub struct Ledger {
    store: Arc<dyn Store>,
    /// Transactions take turns. They are short: none does I/O on a volume or waits for a sync.
    turn: Mutex<()>,
    pub sequence: sequence::Sequence,
    pub hints: hints::Hints,
    /// Has a further owner for each backup that needs the large holders to stay as they are.
    keepers: Arc<()>,
}

/// The most records that bulk work changes in one commit.
pub const COMMIT_RECORDS: usize = 2000;

fn tagged<R: Record>(key: &[u8]) -> Vec<u8> {
    [&[R::TAG], key].concat()
}

fn decode<R: Record>(value: &[u8]) -> Result<R> {
    Ok(arcd_storage::cds::decode_value(value)?)
}

fn name_of(key: &[u8]) -> Result<Name> {
    Ok(Name::from_key(key)
        .ok_or_else(|| Error::damaged("a control record", "its key is no name"))?)
}

/// A row of a backup of the control data sets, if it is a record of this kind.
pub fn record_in<'k, R: Record>(
    table: Table,
    key: &'k [u8],
    value: &[u8],
) -> Option<(&'k [u8], R)> {
    let key = key.strip_prefix(&[R::TAG]).filter(|_| table == R::TABLE)?;
    Some((key, decode(value).ok()?))
}

/// The writing of a record that no transaction needs to know of.
pub fn change_of<R: Record>(key: &[u8], record: &R) -> Changes {
    [((R::TABLE, tagged::<R>(key)), Some(arcd_storage::cds::encode_value(record)))].into()
}

pub fn migration_key(name: &Name, id: CopyId) -> Vec<u8> {
    [name.key(), id.key()].concat()
}

fn hidden_key(name: &Name, id: CopyId) -> Vec<u8> {
    [name.key(), id.key()].concat()
}

fn version_key(name: &Name, number: u32) -> Vec<u8> {
    [&name.key()[..], &number.to_be_bytes()].concat()
}

/// Reads that mean the same inside a transaction and outside.
pub trait View {
    fn get<R: Record>(&self, key: &[u8]) -> Result<Option<R>>;

    fn migration(&self, name: &Name, id: CopyId) -> Result<Option<Migration>> {
        self.get(&migration_key(name, id))
    }

    /// The migration record of a copy, whatever its name.
    fn migration_by_id(&self, id: CopyId) -> Result<Option<(Name, Migration)>> {
        let Some(MigrationOwner(key)) = self.get(&id.key())? else { return Ok(None) };
        let name = name_of(&key)?;
        Ok(self.migration(&name, id)?.map(|migration| (name, migration)))
    }

    fn backup_set(&self, name: &Name) -> Result<BackupSet> {
        Ok(self.get(&name.key())?.unwrap_or_default())
    }

    fn container(&self, id: Id) -> Result<Container> {
        let missing =
            || Error::Unavailable(format!("container {id} has just been moved or deleted"));
        Ok(self.get(&id.0)?.ok_or_else(missing)?)
    }

    /// The versions of a name, newest first.
    fn versions(&self, name: &Name, set: &BackupSet) -> Result<Vec<Version>> {
        let mut versions = if set.older > 0 { self.all(&name.key())? } else { Vec::new() };
        versions.extend(set.newest.clone());
        versions.reverse();
        Ok(versions)
    }

    /// The records whose keys begin with `prefix`, in key order.
    fn all<R: Record>(&self, prefix: &[u8]) -> Result<Vec<R>>;

    /// The versions of a name that only snapshots need.
    fn hidden(&self, name: &Name, set: &BackupSet) -> Result<Vec<Version>> {
        let all = if set.hidden.is_some() { self.all(&name.key())? } else { Vec::new() };
        Ok(all.into_iter().map(|Hidden(version)| version).collect())
    }

    /// The versions of a name, and then its hidden ones.
    fn all_versions(&self, name: &Name, set: &BackupSet) -> Result<Vec<Version>> {
        Ok([self.versions(name, set)?, self.hidden(name, set)?].concat())
    }

    /// The hidden version that has the copy `id`, with its name.
    fn hidden_by_id(&self, id: CopyId) -> Result<Option<(Name, Version)>> {
        let Some(VersionOwner(key)) = self.get(&id.key())? else { return Ok(None) };
        let name = name_of(&key)?;
        Ok(self.get(&hidden_key(&name, id))?.map(|Hidden(version)| (name, version)))
    }

    /// The version that has the copy `id`, hidden or not.
    fn version_by_id(&self, id: CopyId) -> Result<Option<Version>> {
        let Some(VersionOwner(key)) = self.get(&id.key())? else { return Ok(None) };
        let name = name_of(&key)?;
        let versions = self.versions(&name, &self.backup_set(&name)?)?;
        match versions.into_iter().find(|version| version.copy.id() == id) {
            None => Ok(self.get(&hidden_key(&name, id))?.map(|Hidden(version)| version)),
            found => Ok(found),
        }
    }

    /// The versions that have the backup copy `id` as a base.
    fn dependents(&self, id: CopyId) -> Result<Vec<(Name, StoredCopy)>> {
        let Some(VersionOwner(key)) = self.get(&id.key())? else { return Ok(Vec::new()) };
        let name = name_of(&key)?;
        let copies = self
            .all_versions(&name, &self.backup_set(&name)?)?
            .into_iter()
            .map(|version| version.copy);
        Ok(copies.filter(|copy| copy.needs(id)).map(|copy| (name.clone(), copy)).collect())
    }

    /// The copy `id` as it now is, with its name.
    fn copy_by_id(&self, purpose: Purpose, id: CopyId) -> Result<Option<(Name, StoredCopy)>> {
        if purpose == Purpose::Migration {
            return Ok(self.migration_by_id(id)?.map(|(name, migration)| (name, migration.copy)));
        }
        let Some(VersionOwner(key)) = self.get(&id.key())? else { return Ok(None) };
        let name = name_of(&key)?;
        if is_lent_name(&name) {
            return Ok(self.get::<Lent>(&id.key())?.map(|lent| (name, lent.copy)));
        }
        let set = self.backup_set(&name)?;
        let versions = match &set.newest {
            Some(newest) if newest.copy.id() == id => vec![newest.clone()],
            _ if set.hidden.is_some()
                && let Some(Hidden(own)) = self.get(&hidden_key(&name, id))? =>
            {
                vec![own]
            }
            _ => self.versions(&name, &set)?,
        };
        Ok(set.copies(&versions).find(|copy| copy.id() == id).map(|copy| (name, copy.clone())))
    }
}

impl View for Ledger {
    fn get<R: Record>(&self, key: &[u8]) -> Result<Option<R>> {
        self.store.get(R::TABLE, &tagged::<R>(key))?.as_deref().map(decode).transpose()
    }

    fn all<R: Record>(&self, prefix: &[u8]) -> Result<Vec<R>> {
        self.scan(prefix).values().collect()
    }
}

impl Ledger {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let ledger = Self {
            store,
            turn: Mutex::new(()),
            sequence: sequence::Sequence::default(),
            hints: hints::Hints::default(),
            keepers: Arc::default(),
        };
        // If the record cannot be read now, the first transaction that needs it says so.
        ledger
            .sequence
            .witness(ledger.get(&[]).ok().flatten().map_or(Moment(0), |LastOrder(last)| last));
        ledger
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    /// A transaction that only reads. It waits for no other, and is never committed.
    pub fn reading(&self) -> Tx<'_> {
        Tx::new(self)
    }

    /// Runs a transaction and commits it. It is durable only after [`Self::sync`].
    pub fn update<T>(&self, work: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        let _turn = self.turn.lock();
        let (mut work, mut outcome) = (Some(work), None);
        self.store.transact(&mut || {
            let mut tx = Tx::new(self);
            let (Some(work), mut changes) = (work.take(), Changes::new()) else {
                return Changes::new();
            };
            outcome =
                Some(work(&mut tx).and_then(|result| {
                    tx.into_changes().map(|made| changes = made).map(|()| result)
                }));
            changes
        })?;
        outcome
            .unwrap_or_else(|| Err(Error::Unavailable("a transaction was not run".into()).into()))
    }

    /// Runs a transaction, and returns once it is durable.
    pub fn commit<T>(&self, work: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        let result = self.update(work)?;
        self.sync().map(|()| result)
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.store.sync()?)
    }

    /// The records whose keys begin with `prefix`, in key order, read a page at a time.
    pub fn scan<R: Record>(&self, prefix: &[u8]) -> Cursor<'_, R> {
        let (prefix, page) = (tagged::<R>(prefix), Vec::new().into_iter());
        Cursor {
            ledger: self,
            from: Some(prefix.clone()),
            prefix,
            page,
            rows: 16,
            record: PhantomData,
        }
    }

    /// The first record from the key `from` on, if its key begins with `prefix`.
    pub fn first_from<R: Record>(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<Option<(Vec<u8>, R)>> {
        Cursor { from: Some(tagged::<R>(from)), rows: 1, ..self.scan(prefix) }.next().transpose()
    }

    /// The migration records of a name, oldest first.
    pub fn migrations(&self, name: &Name) -> Result<Vec<Migration>> {
        let mut all: Vec<Migration> = self.scan(&name.key()).values().collect::<Result<_>>()?;
        all.sort_by_key(|migration| (migration.times_migrated, migration.copy.order()));
        Ok(all)
    }

    /// The ids of the recorded copies of a stream, in whichever containers they are.
    pub fn copies_of(&self, purpose: Purpose, stream: Id) -> Result<Vec<CopyId>> {
        fn ids<R: Record>(cursor: Cursor<'_, R>) -> Result<Vec<CopyId>> {
            cursor
                .filter_map(|row| row.map(|(key, _)| CopyId::from_key(&key)).transpose())
                .collect()
        }
        match purpose {
            Purpose::Migration => ids(self.scan::<MigrationOwner>(&stream.0)),
            Purpose::Keys | Purpose::Image | Purpose::Manifest => Ok(Vec::new()),
            Purpose::Backup => ids(self.scan::<VersionOwner>(&stream.0)),
        }
    }

    /// The number of containers under each key label.
    pub fn key_uses(&self) -> Result<BTreeMap<String, u64>> {
        let mut uses = BTreeMap::new();
        for container in self.scan::<Container>(&[]).values() {
            container?
                .header
                .key
                .into_iter()
                .for_each(|key| *uses.entry(key.label).or_default() += 1);
        }
        Ok(uses)
    }

    /// The stored definitions, in the order in which they were given.
    pub fn definitions(&self) -> Result<Vec<Definition>> {
        let mut stored: Vec<StoredDefinition> = self.scan(&[]).values().collect::<Result<_>>()?;
        stored.sort_by_key(|definition| definition.given);
        let parse = |stored: &StoredDefinition| {
            serde_json::from_str(&stored.json).map_err(|e| Error::damaged("a stored definition", e))
        };
        Ok(stored.iter().map(parse).collect::<Result<_, _>>()?)
    }
}

pub struct Cursor<'a, R> {
    ledger: &'a Ledger,
    prefix: Vec<u8>,
    from: Option<Vec<u8>>,
    page: std::vec::IntoIter<Row>,
    rows: usize,
    record: PhantomData<R>,
}

impl<R: Record> Cursor<'_, R> {
    const MOST_ROWS: usize = 512;

    /// Skips the keys up to and including `key`.
    #[must_use]
    pub fn after(self, key: &[u8]) -> Self {
        Self { from: Some([&[R::TAG], key, &[0]].concat()), ..self }
    }

    pub fn values(self) -> impl Iterator<Item = Result<R>> {
        self.map(|row| Ok(row?.1))
    }

    /// The records with their names, for kinds whose keys begin with one.
    pub fn named(self) -> impl Iterator<Item = Result<(Name, R)>> {
        self.map(|row| row.and_then(|(key, record)| Ok((name_of(&key)?, record))))
    }
}

impl<R: Record> Iterator for Cursor<'_, R> {
    type Item = Result<(Vec<u8>, R)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.page.len() == 0 {
            let page =
                match self.ledger.store.scan(R::TABLE, &self.prefix, &self.from.take()?, self.rows)
                {
                    Ok(page) => page,
                    Err(error) => return Some(Err(error.into())),
                };
            self.from = page.get(self.rows - 1).map(|(last, _)| [last, &[0][..]].concat());
            self.rows = (self.rows * 2).min(Self::MOST_ROWS);
            self.page = page.into_iter();
        }
        let (mut key, value) = self.page.next()?;
        key.remove(0);
        Some(decode(&value).map(|record| (key, record)))
    }
}
