//! The control data sets of one host: sled behind a journal.
//!
//! The journal is the commit. sled is believed only if it was closed and synced, or if the machine
//! has not restarted since it was written; otherwise, and whenever it reports damage, it is built
//! anew from the last backup and the journal.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use super::database::Database;
use super::journal::{self, Journal, Replayed};
use super::record::Payload;
use super::reserve::Reserve;
use super::snapshot::{self, ROWS_PER_RECORD};
use super::{
    BACKUP_DIRECTORY, Changes, DATABASE_DIRECTORY, JOURNAL_DIRECTORY, Row, Store, Table, Usage,
};

use crate::disk::{self, Disk};
use crate::{Context, Error, Id, Result};

const BACKUPS_KEPT: usize = 2;
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
const CLOSED: &str = "closed";
/// Where the database goes when its own disk has no room for it, after the temporary directory.
const SHARED_MEMORY: &str = "/dev/shm";

struct Layout {
    cds: PathBuf,
    journal: PathBuf,
    backups: PathBuf,
    disk: Arc<dyn Disk>,
}

/// A database, and the name of its directory.
struct Index {
    database: Database,
    name: Id,
    /// The directory that stands in for `cds/` while that is full. It goes with the database.
    refuge: Option<tempfile::TempDir>,
}

/// The control data sets of one host: sled, with the journal as the commit.
pub struct LocalStore {
    layout: Layout,
    journal: Mutex<Journal>,
    index: RwLock<Index>,
    /// Held through a sync, so that those who wait share the next one.
    syncing: Mutex<()>,
    backing_up: Mutex<()>,
    journal_bytes: AtomicU64,
    backup_bytes: AtomicU64,
    least_journal_limit_bytes: u64,
    reserve: Reserve,
}

impl Layout {
    fn new(site: &Path, disk: Arc<dyn Disk>) -> Self {
        let (cds, journal) = (site.join(DATABASE_DIRECTORY), site.join(JOURNAL_DIRECTORY));
        Self { cds, journal, backups: site.join(BACKUP_DIRECTORY), disk }
    }

    /// Records which database is current, and either `CLOSED` or the boot in which it is open.
    fn write_state(&self, name: Id, state: &str) -> Result<()> {
        self.disk.replace_file(&self.cds.join("state"), format!("{name} {state}\n").as_bytes())
    }

    /// Opens a database. One of the first release is replaced by a copy, which has a new name.
    fn open_database(&self, name: Id) -> Result<(Id, Database)> {
        let (database, new_name) =
            (Database::open(&self.cds.join(name.to_string()))?, Id::generate());
        let Some(copy) = database.converted(&self.cds.join(new_name.to_string()))? else {
            return Ok((name, database));
        };
        drop(database);
        self.write_state(new_name, &boot_id())?;
        self.remove_all_but(&self.cds.join(new_name.to_string())).map(|()| (new_name, copy))
    }

    fn remove_all_but(&self, database: &Path) -> Result<()> {
        let others = disk::list_directory(&self.cds)?.into_iter();
        others.filter(|old| old.is_dir() && old != database).try_for_each(|old| {
            std::fs::remove_dir_all(&old).doing(|| format!("remove {}", old.display()))
        })
    }

    /// Opens the current database and brings it up to date, if it can be believed.
    fn reopen(&self) -> Result<(Index, Replayed)> {
        let doubt = |why: &str| Error::Unavailable(format!("the control database {why}"));
        let text = std::fs::read_to_string(self.cds.join("state")).unwrap_or_default();
        let (name, state) = text.trim().split_once(' ').ok_or_else(|| doubt("is missing"))?;
        let name: Id = name.parse().map_err(|_| doubt("is missing"))?;
        if state != CLOSED && state != boot_id() {
            return Err(doubt("was open when the machine went down"));
        }
        self.write_state(name, &boot_id())?;
        let (name, database) = self.open_database(name)?;
        let applied = database.applied()?.ok_or_else(|| doubt("is empty"))?;
        let apply = &mut |number, changes: &Changes| database.apply(changes, Some(number));
        let replayed = journal::replay(&self.journal, applied, apply)?;
        if state == CLOSED && replayed.last > applied {
            return Err(doubt("has lost commits since it was closed"));
        }
        Ok((Index { database, name, refuge: None }, replayed))
    }

    /// Builds a new database in `cds/`, or outside the site if the disk has no room for one.
    fn rebuild(&self, least: u64, reserve: &Reserve) -> Result<(Index, Replayed)> {
        let fault = match self.rebuild_in(None, least) {
            Err(fault) if fault.is_full() || reserve.is_disk_full() => fault,
            outcome => return outcome,
        };
        // The old database falls behind from here on, and must not be believed again.
        self.disk.remove_file(&self.cds.join("state"))?;
        let elsewhere = |place: PathBuf| {
            let refuge = tempfile::Builder::new().prefix(".arcd-cds-").tempdir_in(&place).ok()?;
            let built = self.rebuild_in(Some(refuge), least).ok()?;
            tracing::error!(
                "ARC0909E the disk of the control data sets is full, so their database lies in {} until the next start; free some space",
                place.display()
            );
            Some(built)
        };
        [std::env::temp_dir(), SHARED_MEMORY.into()].into_iter().find_map(elsewhere).ok_or(fault)
    }

    /// Builds a new database from the newest backup that can be read, and the journal, which must
    /// reach to commit `least`.
    fn rebuild_in(
        &self,
        refuge: Option<tempfile::TempDir>,
        least: u64,
    ) -> Result<(Index, Replayed)> {
        let mut first_fault = None;
        disk::create_private_directory(&self.cds)?;
        for number in snapshot::list(&self.backups)?.into_iter().rev() {
            let name = Id::generate();
            let path =
                refuge.as_ref().map_or(&*self.cds, |refuge| refuge.path()).join(name.to_string());
            let reaches = |restored: (Database, Replayed)| {
                if restored.1.last < least {
                    Err(Error::damaged("the journal", "its end is missing"))
                } else {
                    Ok(restored)
                }
            };
            let noted = |restored| match refuge {
                Some(_) => Ok(restored),
                None => self.write_state(name, &boot_id()).map(|()| restored),
            };
            match self.restore(number, &path).and_then(reaches).and_then(noted) {
                Ok((database, replayed)) => {
                    self.remove_all_but(&path)?;
                    return Ok((Index { database, name, refuge }, replayed));
                }
                Err(fault) => {
                    let _ = std::fs::remove_dir_all(&path);
                    first_fault.get_or_insert(fault);
                }
            }
        }
        let none =
            || format!("{} holds no backup of the control data sets", self.backups.display());
        Err(first_fault.unwrap_or_else(|| Error::Unavailable(none())))
    }

    fn restore(&self, number: u64, path: &Path) -> Result<(Database, Replayed)> {
        if !journal::reaches_back_to(&self.journal, number)? {
            return Err(Error::damaged("the journal", "it does not reach back to the last backup"));
        }
        let database = Database::open(path)?;
        let backup = snapshot::path_of(&self.backups, number);
        snapshot::read(&backup, &mut |changes| database.apply(changes, None))?;
        database.apply(&Changes::new(), Some(number))?;
        let apply = &mut |number, changes: &Changes| database.apply(changes, Some(number));
        let replayed = journal::replay(&self.journal, number, apply)?;
        Ok((database, replayed))
    }
}

fn boot_id() -> String {
    // Without an id no boot can be recognised, so give one that never matches.
    std::fs::read_to_string(BOOT_ID)
        .map_or_else(|_| Id::generate().to_string(), |id| id.trim().into())
}

impl LocalStore {
    /// Creates empty control data sets in `site`.
    ///
    /// # Errors
    /// If there are some already, or they cannot be written.
    pub fn create(site: &Path, disk: Arc<dyn Disk>) -> Result<()> {
        let layout = Layout::new(site, disk);
        if !snapshot::list(&layout.backups)?.is_empty() {
            return Err(Error::Unavailable(format!("{} has control data sets", site.display())));
        }
        disk::create_private_directory(&layout.journal)?;
        journal::new_segment(&layout.journal, &*layout.disk, 1)?;
        snapshot::write(&layout.backups, &*layout.disk, 0, |_, _| Ok(Vec::new()))?;
        layout.disk.sync_directory(site)
    }

    /// The backups of the control data sets of `site`, oldest first.
    ///
    /// # Errors
    /// If their directory is there and cannot be read.
    pub fn backups(site: &Path) -> Result<Vec<PathBuf>> {
        let directory = site.join(BACKUP_DIRECTORY);
        Ok(snapshot::list(&directory)?
            .into_iter()
            .map(|number| snapshot::path_of(&directory, number))
            .collect())
    }

    /// Opens the control data sets of `site`. They are backed up when the journal has grown by
    /// `journal_limit_bytes`, or by the size of the last backup if that is more.
    ///
    /// # Errors
    /// If neither the database nor a backup with the journal gives every commit.
    pub fn open(site: &Path, disk: Arc<dyn Disk>, journal_limit_bytes: u64) -> Result<Self> {
        let layout = Layout::new(site, disk);
        let reserve = Reserve::of(&layout.cds, journal_limit_bytes / 4);
        reserve.yield_if_full();
        let (index, replayed) = match layout.reopen() {
            Err(newer @ Error::NewerFormat { .. }) => return Err(newer),
            Err(fault) => {
                if layout.cds.exists() {
                    tracing::warn!("{fault}; restoring it from its backup and the journal");
                }
                layout
                    .rebuild(0, &reserve)
                    .map_err(|cause| Error::Unavailable(format!("{fault}, and {cause}")))?
            }
            Ok(opened) => opened,
        };
        let journal = Journal::resume(&layout.journal, Arc::clone(&layout.disk), &replayed)?;
        let store = Self {
            layout,
            journal: Mutex::new(journal),
            index: RwLock::new(index),
            syncing: Mutex::new(()),
            backing_up: Mutex::new(()),
            journal_bytes: AtomicU64::new(0),
            backup_bytes: AtomicU64::new(0),
            least_journal_limit_bytes: journal_limit_bytes,
            reserve,
        };
        match snapshot::list(&store.layout.backups)?.last() {
            Some(&newest) if !replayed.has_gaps => store.measure(newest)?,
            _ => {
                tracing::warn!("the journal or its backup is incomplete; taking a new backup");
                match store.take_backup() {
                    Err(full) if full.is_full() => {
                        tracing::error!("ARC0744E {full}");
                        // The backup stays due.
                        store
                            .journal_bytes
                            .store(journal_limit_bytes.min(u64::MAX / 2), Ordering::Relaxed);
                    }
                    outcome => drop(outcome?),
                }
            }
        }
        Ok(store)
    }

    fn measure(&self, backup: u64) -> Result<()> {
        let size =
            snapshot::path_of(&self.layout.backups, backup).metadata().map_or(0, |m| m.len());
        self.backup_bytes.store(size, Ordering::Relaxed);
        self.journal_bytes.store(self.journal.lock().bytes_after(backup)?, Ordering::Relaxed);
        Ok(())
    }

    fn journal_limit_bytes(&self) -> u64 {
        self.least_journal_limit_bytes.max(self.backup_bytes.load(Ordering::Relaxed))
    }

    /// Backs the control data sets up, and only then drops what the backups kept no longer need.
    fn take_backup(&self) -> Result<PathBuf> {
        let _one_at_a_time = self.backing_up.lock();
        let Layout { backups, disk, .. } = &self.layout;
        let number = {
            let mut journal = self.journal.lock();
            journal.rotate()?;
            journal.last
        };
        let rows = |table, from: &[u8]| {
            let rows = self.scan(table, &[], from, ROWS_PER_RECORD)?;
            // The backup must not outlive a commit of which it holds a part.
            if rows.is_empty() { self.sync().map(|()| rows) } else { Ok(rows) }
        };
        snapshot::write(backups, &**disk, number, rows)?;
        let all = snapshot::list(backups)?;
        let (old, kept) = all.split_at(all.len().saturating_sub(BACKUPS_KEPT));
        for &old in old {
            disk.remove_file(&snapshot::path_of(backups, old))?;
        }
        self.journal.lock().discard_up_to(kept.first().copied().unwrap_or(0))?;
        tracing::info!(commit = number, "ARC0741I CDS BACKUP ENDING, STATUS=SUCCESSFUL");
        self.measure(number).map(|()| snapshot::path_of(backups, number))
    }

    /// Replaces the database called `name`, unless another thread has done so.
    fn heal(&self, journal: &mut Journal, name: Id, fault: &Error) -> Result<()> {
        let mut index = self.index.write();
        if index.name == name {
            journal.check()?;
            tracing::warn!("{fault}; restoring it from its backup and the journal");
            match self.layout.rebuild(journal.last, &self.reserve) {
                Ok((rebuilt, _)) => *index = rebuilt,
                Err(cause) => {
                    journal.fault = Some(Error::Unavailable(format!("{fault}, and {cause}")));
                }
            }
        }
        journal.check()
    }

    fn read<T>(&self, read: impl Fn(&Database) -> Result<T>) -> Result<T> {
        let index = self.index.read();
        read(&index.database).or_else(|fault| {
            let name = index.name;
            drop(index);
            self.heal(&mut self.journal.lock(), name, &fault)?;
            read(&self.index.read().database)
        })
    }
}

impl Store for LocalStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(|database| database.get(table, key))
    }

    fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<Row>> {
        self.read(|database| database.scan(table, prefix, from, limit))
    }

    fn commit(&self, changes: &Changes) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let payload = Payload::new(changes)?;
        self.reserve.yield_if_full();
        let mut journal = self.journal.lock();
        self.journal_bytes.fetch_add(journal.append(&payload)?, Ordering::Relaxed);
        let index = self.index.read();
        index.database.apply(changes, Some(journal.last)).or_else(|fault| {
            let name = index.name;
            drop(index);
            self.heal(&mut journal, name, &fault)
        })
    }

    fn sync(&self) -> Result<()> {
        let wanted = self.journal.lock().last;
        let _turn = self.syncing.lock();
        let (file, last) = {
            let journal = self.journal.lock();
            journal.check()?;
            if journal.synced >= wanted {
                return Ok(());
            }
            (Arc::clone(&journal.file), journal.last)
        };
        let result = self.layout.disk.sync(file.as_fd());
        self.journal.lock().note_sync(last, result)
    }

    fn maintain(&self) -> Result<()> {
        self.journal.lock().hold_room();
        self.reserve.renew();
        if self.journal_bytes.load(Ordering::Relaxed) < self.journal_limit_bytes() {
            return Ok(());
        }
        self.take_backup().map(drop)
    }

    fn back_up(&self) -> Result<PathBuf> {
        self.take_backup()
    }

    fn restore(&self) -> Result<()> {
        let (_no_backup, journal) = (self.backing_up.lock(), self.journal.lock());
        let mut index = self.index.write();
        *index = self.layout.rebuild(journal.last, &self.reserve)?.0;
        Ok(())
    }

    fn usage(&self) -> Result<Usage> {
        let commits = self.journal.lock().last;
        Ok(Usage {
            database_bytes: self.index.read().database.size_bytes()?,
            journal_bytes: self.journal_bytes.load(Ordering::Relaxed),
            journal_limit_bytes: self.journal_limit_bytes(),
            backup_bytes: self.backup_bytes.load(Ordering::Relaxed),
            commits,
        })
    }

    fn close(&self) -> Result<()> {
        let _no_backup = self.backing_up.lock();
        let mut journal = self.journal.lock();
        let (last, synced) = (journal.last, self.layout.disk.sync(journal.file.as_fd()));
        journal.note_sync(last, synced)?;
        journal.fault = Some(Error::Unavailable("arcd is stopping".into()));
        let index = self.index.read();
        if let Some(refuge) = &index.refuge {
            // The process may end without dropping the store.
            let _ = std::fs::remove_dir_all(refuge.path());
            return Ok(());
        }
        let closed = index.database.flush().and_then(|()| {
            // sled syncs neither its large pages nor its directories.
            File::open(&self.layout.cds)
                .and_then(|directory| self.layout.disk.sync_file_system(directory.as_fd()))
                .doing(|| "sync the control database")?;
            self.layout.write_state(index.name, CLOSED)
        });
        match closed {
            // The journal has every commit, and the next start builds the database from it.
            Err(_) if self.reserve.is_disk_full() => {
                self.layout.disk.remove_file(&self.layout.cds.join("state"))
            }
            closed => closed,
        }
    }
}
