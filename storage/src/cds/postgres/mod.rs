//! The control data sets of several hosts, in PostgreSQL.
//!
//! Transactions take turns by a lock on one row, as those of one host do by a mutex. Each is durable
//! when it ends, and is refused if its host's lease has lapsed.

mod ahead;
mod link;
mod members;
mod tls;
mod url;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

pub use self::ahead::reading_ahead;
pub use self::link::Settings;
use self::link::{Link, Server};
pub use self::members::{BEAT, Membership, Peer, Standing};
use super::{Changes, Row, Store, Table, Usage, journal, snapshot};
use crate::disk::{self, Disk};
use crate::{Error, Id, Result};

const FORMAT_VERSION: i32 = 1;
/// The part of a key that is indexed as it is.
const KEY_BYTES: usize = 2000;
const BACKUPS_KEPT: usize = 2;

const WRITE: &str = "WITH
    counted AS (UPDATE head SET commits = commits + 1
        WHERE $1::bytea IS NULL OR EXISTS (SELECT FROM hosts WHERE run = $1 AND state = 'up' AND expires > clock_timestamp()) RETURNING commits),
    put AS (INSERT INTO records SELECT * FROM unnest($2::bytea[], $3::bytea[], $4::bytea[])
        ON CONFLICT (key, (CASE rest WHEN '' THEN rest ELSE sha256(rest) END)) DO UPDATE SET value = excluded.value),
    removed AS (DELETE FROM records WHERE key = ANY($5) AND (rest = '' AND length(key) < 2000 OR key || rest = ANY($6))),
    noted AS (INSERT INTO kinds SELECT unnest($7::bytea[]), commits FROM counted ON CONFLICT (kind) DO UPDATE SET changed = excluded.changed)
    SELECT FROM counted";

/// The control data sets of a plex.
pub struct Postgres {
    reader: Link,
    writer: Mutex<Link>,
    run: Id,
    membership: Option<Arc<Membership>>,
    commits: AtomicU64,
    /// Where backups go.
    backups: Mutex<PathBuf>,
    disk: Arc<dyn Disk>,
}

fn full_key(table: Table, key: &[u8]) -> Vec<u8> {
    [&[table as u8], key].concat()
}

fn split(key: &[u8]) -> (&[u8], &[u8]) {
    key.split_at(key.len().min(KEY_BYTES))
}

fn scan(link: &Link, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<Row>> {
    let (from, mut end) =
        (full_key(table, from.max(prefix)), split(&full_key(table, prefix)).0.to_vec());
    while end.pop_if(|last| *last == u8::MAX).is_some() {}
    end.last_mut().into_iter().for_each(|last| *last += 1);
    let sql = "SELECT key || rest, value FROM records WHERE key >= $1 AND key < $2 AND key || rest >= $3 ORDER BY key, rest LIMIT $4";
    let rows = link
        .query(sql, &[&split(&from).0, &end, &from, &i64::try_from(limit).unwrap_or(i64::MAX)])?;
    let rows = rows.iter().map(|row| (row.get::<_, &[u8]>(0)[1..].to_vec(), row.get(1)));
    Ok(rows.take_while(|(key, _)| key.starts_with(prefix)).collect())
}

/// Each of these fails if the server cannot be reached or refuses.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl Postgres {
    /// Connects for the site at `site`, as no host of the plex.
    pub fn connect(settings: &Settings, site: &Path, run: Id, disk: Arc<dyn Disk>) -> Result<Self> {
        let server = Server::new(settings, run)?;
        let (reader, writer, backups) =
            (server.connect(true)?, server.connect(true)?.into(), site.join("cds-backup").into());
        Ok(Self {
            reader,
            writer,
            run,
            membership: None,
            commits: AtomicU64::new(0),
            backups,
            disk,
        })
    }

    fn has_schema(&self) -> Result<bool> {
        Ok(self
            .reader
            .query("SELECT to_regclass('head') IS NOT NULL", &[])?
            .first()
            .is_some_and(|row| row.get(0)))
    }

    /// Whether the database holds the site's control data sets, whole.
    pub fn is_filled(&self) -> Result<bool> {
        let head = if self.has_schema()? {
            self.reader.query("SELECT format, is_whole FROM head", &[])?
        } else {
            Vec::new()
        };
        let Some(head) = head.first() else { return Ok(false) };
        Error::check_version(
            "the schema in PostgreSQL",
            head.get::<_, i32>(0).cast_unsigned(),
            FORMAT_VERSION.cast_unsigned(),
        )?;
        Ok(head.get(1))
    }

    /// Becomes a host of the plex. Returns false if a run of that host is up. `earlier` is one that
    /// is known to have ended.
    pub fn join(&mut self, host: &str, earlier: Option<Id>) -> Result<bool> {
        let sql = "UPDATE hosts SET expires = '-infinity' WHERE run = $1";
        earlier.map(|run| self.reader.query(sql, &[&&run.0[..]])).transpose()?;
        self.membership = Membership::join(&self.reader.server, host, self.run)?;
        Ok(self.membership.is_some())
    }

    /// Keeps hosts from joining for as long as this is connected, and returns those that are up.
    pub fn shut_out_hosts(&self) -> Result<Vec<String>> {
        if !self.has_schema()? {
            return Ok(Vec::new());
        }
        let writer = self.writer.lock();
        members::condemn(&writer)?;
        writer.batch("BEGIN; LOCK TABLE hosts IN EXCLUSIVE MODE")?;
        Ok(members::peers(&writer)?
            .into_iter()
            .filter(|peer| peer.standing == Standing::Up)
            .map(|peer| peer.host)
            .collect())
    }

    /// Gives the site's schema another name, which it returns, if there is one.
    pub fn set_aside(&self) -> Result<Option<String>> {
        let schema = self.reader.server.settings.schema();
        let aside = self.has_schema()?.then(|| format!("{schema}_{}", Id::generate()));
        aside.iter().try_for_each(|aside| {
            self.writer.lock().batch(&format!("ALTER SCHEMA {schema} RENAME TO {aside}; COMMIT"))
        })?;
        Ok(aside)
    }

    /// Fills a new schema from other control data sets, and compares the two. Returns the records.
    pub fn fill_from(&self, other: &dyn Store) -> Result<u64> {
        let (schema, commits) = (self.reader.server.settings.schema(), other.usage()?.commits);
        let tables = include_str!("schema.sql");
        self.writer.lock().batch(&format!("CREATE SCHEMA {schema}; {tables} INSERT INTO head VALUES ({FORMAT_VERSION}, {commits}, false)"))?;
        super::for_each_page(other, |table, rows| {
            self.commit(&rows.into_iter().map(|(key, value)| ((table, key), Some(value))).collect())
        })?;
        let count = super::compare(other, self)?;
        self.writer.lock().batch("UPDATE head SET is_whole = true").map(|()| count)
    }

    /// Writes a backup of the rows as they are at one instant, and returns its number.
    fn snapshot(&self, directory: &Path) -> Result<u64> {
        let link = self.reader.server.connect(true)?;
        link.batch("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")?;
        let number = link
            .query("SELECT commits FROM head", &[])?
            .first()
            .map_or(0, |row| row.get::<_, i64>(0).cast_unsigned());
        snapshot::write(directory, &*self.disk, number, |table, from| {
            scan(&link, table, &[], from, snapshot::ROWS_PER_RECORD)
        })?;
        Ok(number)
    }

    /// Makes control data sets for one host in `site`, which has none.
    pub fn export(&self, site: &Path) -> Result<()> {
        let number = self.snapshot(&site.join("cds-backup"))?;
        disk::create_private_directory(&site.join("journal"))?;
        journal::new_segment(&site.join("journal"), &*self.disk, number + 1)?;
        self.disk.sync_directory(site)
    }

    fn write(&self, writer: &Link, changes: &Changes) -> Result<()> {
        let all: Vec<_> =
            changes.iter().map(|((table, key), value)| (full_key(*table, key), value)).collect();
        let kinds: BTreeSet<_> = all.iter().filter_map(|(key, _)| key.get(..2)).collect();
        let puts = all.iter().filter_map(|(key, value)| Some((split(key), value.as_deref()?)));
        let ((keys, rests), values): ((Vec<_>, Vec<_>), Vec<_>) = puts.unzip();
        let removed = || all.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| &key[..]);
        let (heads, long): (Vec<_>, Vec<_>) = (
            removed().map(|key| split(key).0).collect(),
            removed().filter(|key| key.len() >= KEY_BYTES).collect(),
        );
        let run = self.membership.as_ref().map(|member| &member.run.0[..]);
        let counted = writer.query(
            WRITE,
            &[&run, &keys, &rests, &values, &heads, &long, &kinds.into_iter().collect::<Vec<_>>()],
        )?;
        counted.first().map(drop).ok_or_else(|| writer.server.cut_off(members::LAPSED))
    }
}

impl Store for Postgres {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (full, tag) = (full_key(table, key), &key[..key.len().min(1)]);
        let ahead = |limit| self.scan(table, tag, key, limit);
        ahead::get(&full[..=tag.len()], key, self.commits.load(SeqCst), ahead).unwrap_or_else(
            || {
                let (key, rest) = split(&full);
                Ok(self
                    .reader
                    .query(
                        "SELECT value FROM records WHERE key = $1 AND rest = $2",
                        &[&key, &rest],
                    )?
                    .first()
                    .map(|row| row.get(0)))
            },
        )
    }

    fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<Row>> {
        scan(&self.reader, table, prefix, from, limit)
    }

    fn commit(&self, changes: &Changes) -> Result<()> {
        self.transact(&mut || changes.clone())
    }

    fn transact(&self, work: &mut dyn FnMut() -> Changes) -> Result<()> {
        let writer = self.writer.lock();
        // The timeout is for a lost host whose session its peers have no right to end.
        let outcome = writer.batch("BEGIN; SET LOCAL idle_in_transaction_session_timeout = '2min'; SELECT FROM head FOR UPDATE").and_then(|()| {
            let changes =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| reading_ahead(work)));
            let changes = changes.map_err(|_| {
                Error::Unavailable("arcd met a bug of its own; its log has the details".into())
            })?;
            if changes.is_empty() { Ok(()) } else { self.write(&writer, &changes) }
        });
        let ended = writer.batch(if outcome.is_ok() { "COMMIT" } else { "ROLLBACK" });
        self.commits.fetch_add(1, SeqCst);
        outcome.and(ended)
    }

    fn sync(&self) -> Result<()> {
        self.membership.as_ref().map_or_else(|| self.reader.server.check(), |member| member.check())
    }

    fn maintain(&self) -> Result<()> {
        Ok(())
    }

    fn back_up(&self) -> Result<PathBuf> {
        let directory = self.backups.lock();
        let (number, all) = (self.snapshot(&directory)?, snapshot::list(&directory)?);
        let old = all.iter().rev().filter(|other| **other != number).skip(BACKUPS_KEPT - 1);
        old.into_iter()
            .try_for_each(|old| self.disk.remove_file(&snapshot::path_of(&directory, *old)))?;
        Ok(snapshot::path_of(&directory, number))
    }

    fn restore(&self) -> Result<()> {
        Err(Error::Unavailable("PostgreSQL replays its own log; if it has lost the records, stop every host and run `arcd rebuild`".into()))
    }

    fn usage(&self) -> Result<Usage> {
        let rows = self
            .reader
            .query("SELECT pg_total_relation_size('records'), commits FROM head", &[])?;
        let number =
            |column: usize| rows.first().map_or(0, |row| row.get::<_, i64>(column).cast_unsigned());
        Ok(Usage { database_bytes: number(0), commits: number(1), ..Usage::default() })
    }

    fn close(&self) -> Result<()> {
        drop(self.reader.server.cut_off("arcd is stopping"));
        Ok(())
    }

    fn plex(&self) -> Option<&Arc<Membership>> {
        self.membership.as_ref()
    }
}
