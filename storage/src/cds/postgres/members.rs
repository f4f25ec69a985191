//! One daemon's place among those that share a database: its lease, its locks, and its peers.
//!
//! A run is *up* while it renews its lease. Once that lapses any peer declares it *lost*, and it can
//! commit nothing more. Its locks stay until a peer has made safe what they guarded, and *buries* it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::link::{Link, Server};
use crate::cds::Table;
use crate::{Error, Id, Result};

/// How often news is exchanged and locks are given back.
pub const BEAT: Duration = Duration::from_millis(100);
pub(super) const LAPSED: &str = "this host has lost its lease in the plex";

/// Whether a host is at work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It renews its lease.
    Up,
    /// Its lease has lapsed, and its work is not wound up yet.
    Lost,
    /// It has ended, and means to come back to its roles.
    Stopped,
}

/// A host of the plex, as last heard of.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Its run.
    pub run: Id,
    /// Its id.
    pub host: String,
    /// Whether it is at work.
    pub standing: Standing,
    /// What it says of itself.
    pub news: String,
}

/// This host's place in the plex: its lease and its locks.
pub struct Membership {
    /// This host's id.
    pub host: String,
    /// This run.
    pub run: Id,
    link: Link,
    /// Until when the lease surely holds, by [`uptime_ms`].
    valid_until_ms: AtomicI64,
    news: Mutex<String>,
    peers: Mutex<Vec<Peer>>,
    /// Locks that are still in the database, and no longer wanted.
    unlocked: Mutex<BTreeSet<Vec<u8>>>,
}

/// It goes on while the process is stopped or the machine is suspended.
fn uptime_ms() -> i64 {
    let now = clock_gettime(ClockId::Boottime);
    now.tv_sec * 1000 + now.tv_nsec / 1_000_000
}

pub(super) fn peers(link: &Link) -> Result<Vec<Peer>> {
    let peer = |row: tokio_postgres::Row| Peer {
        run: row.get::<_, &[u8]>(0).as_array().copied().map(Id).unwrap_or_default(),
        host: row.get(1),
        standing: match row.get(2) {
            "up" => Standing::Up,
            "stopped" => Standing::Stopped,
            _ => Standing::Lost,
        },
        news: row.get(3),
    };
    Ok(link
        .query("SELECT run, host, state, news FROM hosts ORDER BY host, run", &[])?
        .into_iter()
        .map(peer)
        .collect())
}

/// Declares lost the runs whose lease has lapsed, and ends their sessions, which may hold the turn.
pub(super) fn condemn(link: &Link) -> Result<()> {
    let sql = "WITH lapsed AS (UPDATE hosts SET state = 'lost' WHERE state = 'up' AND expires < clock_timestamp() RETURNING run)
        SELECT pg_terminate_backend(pid) FROM lapsed JOIN pg_stat_activity ON application_name = 'arcd ' || encode(run, 'hex') AND usename = current_user";
    link.query(sql, &[]).map(drop)
}

impl Membership {
    /// Returns nothing if a run of this host is up.
    pub(super) fn join(server: &Arc<Server>, host: &str, run: Id) -> Result<Option<Arc<Self>>> {
        let (link, heart, asked_ms) = (server.connect(false)?, server.connect(false)?, uptime_ms());
        condemn(&link)?;
        let sql = "WITH old AS (DELETE FROM hosts WHERE host = $2 AND state = 'stopped')
            INSERT INTO hosts VALUES ($1, $2, 'up', clock_timestamp() + make_interval(secs => $3), '') ON CONFLICT DO NOTHING RETURNING 1";
        if link.query(sql, &[&&run.0[..], &host, &server.settings.lease.as_secs_f64()])?.is_empty()
        {
            return Ok(None);
        }
        let (valid_until_ms, news, unlocked) = Default::default();
        let member = Arc::new(Self {
            host: host.into(),
            run,
            peers: peers(&link)?.into(),
            link,
            valid_until_ms,
            news,
            unlocked,
        });
        member.extend_from(asked_ms);
        let own = Arc::downgrade(&member);
        std::thread::Builder::new()
            .name("lease".into())
            .spawn(move || Self::beat(&own, &heart))
            .map_err(|error| Error::io("start a thread", &error))?;
        Ok(Some(member))
    }

    /// The server counts from later, and a fifth is left for clocks that run apart.
    fn extend_from(&self, asked_ms: i64) {
        self.valid_until_ms.store(asked_ms + self.lease_ms() * 4 / 5, SeqCst);
    }

    fn lease_ms(&self) -> i64 {
        self.link.server.settings.lease.as_millis().try_into().unwrap_or(i64::MAX)
    }

    fn beat(own: &Weak<Self>, heart: &Link) {
        let mut told = (i64::MIN, String::new());
        while let Some(member) = own.upgrade() {
            if let Err(fault) = member.renew(heart, &mut told) {
                return drop(heart.server.cut_off(fault.to_string()));
            }
            drop(member);
            std::thread::sleep(BEAT);
        }
    }

    fn renew(&self, heart: &Link, told: &mut (i64, String)) -> Result<()> {
        let (now_ms, news) = (uptime_ms(), self.news.lock().clone());
        self.check()?;
        if now_ms >= told.0 + self.lease_ms() / 10 || news != told.1 {
            let sql = "UPDATE hosts SET expires = clock_timestamp() + make_interval(secs => $2), news = $3
                WHERE run = $1 AND state = 'up' AND expires > clock_timestamp() RETURNING 1";
            let renewed = heart.query(
                sql,
                &[&&self.run.0[..], &heart.server.settings.lease.as_secs_f64(), &news],
            )?;
            renewed.first().ok_or_else(|| Error::Unavailable(LAPSED.into()))?;
            self.extend_from(now_ms);
            *told = (now_ms, news);
            condemn(heart)?;
        }
        *self.peers.lock() = peers(heart)?;
        let mut unlocked = self.unlocked.lock();
        if !unlocked.is_empty() {
            heart.query(
                "DELETE FROM locks WHERE key = ANY($1) AND run = $2",
                &[&unlocked.iter().collect::<Vec<_>>(), &&self.run.0[..]],
            )?;
            unlocked.clear();
        }
        Ok(())
    }

    /// Tells the peers something, in place of what it last told them.
    pub fn tell(&self, news: String) {
        *self.news.lock() = news;
    }

    /// Every run, this one too, as of the last [`BEAT`].
    pub fn peers(&self) -> Vec<Peer> {
        self.peers.lock().clone()
    }

    /// Frees a lock of this run.
    pub fn unlock(&self, key: Vec<u8>) {
        self.unlocked.lock().insert(key);
    }
}

/// Each of these fails if this run is cut off, which it then stays.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
impl Membership {
    /// Succeeds only while no peer can take this run for lost.
    pub fn check(&self) -> Result<()> {
        self.link.server.check()?;
        if uptime_ms() < self.valid_until_ms.load(SeqCst) {
            Ok(())
        } else {
            Err(self.link.server.cut_off(LAPSED))
        }
    }

    /// Takes a lock that this run does not hold, unless another does. A crash of the server may lose one
    /// that is not `durable`.
    pub fn try_lock(&self, key: &[u8], durable: bool) -> Result<bool> {
        self.check()?;
        if self.unlocked.lock().remove(key) {
            return Ok(true);
        }
        let sql = "INSERT INTO locks VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING set_config('synchronous_commit', $3, true)";
        Ok(!self
            .link
            .query(sql, &[&key, &&self.run.0[..], &if durable { "on" } else { "off" }])?
            .is_empty())
    }

    /// The run that has a lock.
    pub fn holder(&self, key: &[u8]) -> Result<Option<Id>> {
        let rows = self.link.query("SELECT run FROM locks WHERE key = $1", &[&key])?;
        Ok(rows.first().and_then(|row| row.get::<_, &[u8]>(0).as_array().copied().map(Id)))
    }

    /// The keys of the locks that a run holds.
    pub fn locks_of(&self, run: Id) -> Result<Vec<Vec<u8>>> {
        Ok(self
            .link
            .query("SELECT key FROM locks WHERE run = $1", &[&&run.0[..]])?
            .iter()
            .map(|row| row.get(0))
            .collect())
    }

    /// The runs whose work must be left alone: those that are up, or lost and not yet buried.
    pub fn running(&self) -> Result<BTreeSet<Id>> {
        Ok(peers(&self.link)?
            .iter()
            .filter(|peer| peer.standing != Standing::Stopped)
            .map(|peer| peer.run)
            .collect())
    }

    /// The last commit that changed a record, by its table and tag.
    pub fn last_changes(&self) -> Result<BTreeMap<(Table, u8), u64>> {
        let entry = |row: &tokio_postgres::Row| {
            let &[table, tag] = row.get::<_, &[u8]>(0) else { return None };
            Some((
                (*Table::ALL.get(usize::from(table))?, tag),
                row.get::<_, i64>(1).cast_unsigned(),
            ))
        };
        Ok(self
            .link
            .query("SELECT kind, changed FROM kinds", &[])?
            .iter()
            .filter_map(entry)
            .collect())
    }

    /// Forgets a run that is not up, and frees its locks.
    pub fn bury(&self, run: Id) -> Result<()> {
        let sql = "WITH gone AS (DELETE FROM hosts WHERE run = $1 AND state <> 'up' RETURNING run) DELETE FROM locks WHERE run IN (SELECT run FROM gone)";
        self.link.query(sql, &[&&run.0[..]]).map(drop)
    }

    /// Ends a run that has no work in hand. Unless it `keeps_roles`, peers may take them over.
    pub fn leave(&self, keeps_roles: bool) -> Result<()> {
        self.check()?;
        let sql = "WITH own AS (UPDATE hosts SET state = $2 WHERE run = $1 AND state = 'up' RETURNING run) DELETE FROM locks WHERE run IN (SELECT run FROM own)";
        // Held so that no heartbeat begins, finds this run gone, and cuts the statement short.
        let heartbeat = self.news.lock();
        self.link.query(sql, &[&&self.run.0[..], &if keeps_roles { "stopped" } else { "lost" }])?;
        drop((self.link.server.cut_off("arcd is stopping"), heartbeat));
        Ok(())
    }
}
