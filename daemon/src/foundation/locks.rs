//! Keeps two tasks, on this host or on any of a plex, from working on one data set at once.

use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arcd_storage::Id;
use arcd_storage::cds::postgres::Membership;
use parking_lot::{Condvar, Mutex};

/// How often a lock that another host has is asked for.
const POLL: Duration = Duration::from_millis(20);

/// A tag and a hash of the name, which every host must work out alike.
type Key = [u8; 17];

struct KeyHasher(blake3::Hasher);

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn write_usize(&mut self, length: usize) {
        self.write(&(length as u64).to_le_bytes());
    }

    fn finish(&self) -> u64 {
        self.0.count()
    }
}

fn key_of(name: &impl Hash) -> Key {
    let (mut hasher, mut key) = (KeyHasher(blake3::Hasher::new()), [b'N'; 17]);
    name.hash(&mut hasher);
    hasher.0.finalize_xof().fill(&mut key[1..]);
    key
}

pub struct Locks {
    held: Mutex<HashSet<Key>>,
    freed: Condvar,
    plex: Option<Arc<Membership>>,
}

pub struct Lock<'a> {
    locks: &'a Locks,
    key: Key,
    /// Set once other hosts are kept out too.
    plex: Option<&'a Membership>,
}

impl Locks {
    pub fn new(plex: Option<Arc<Membership>>) -> Self {
        Self { held: Mutex::default(), freed: Condvar::new(), plex }
    }

    pub fn try_acquire(&self, name: &impl Hash) -> Option<Lock<'_>> {
        self.acquire_within(name, Duration::ZERO)
    }

    /// For a caller that holds no other lock, or takes them in the order of their keys.
    pub fn acquire_within(&self, name: &impl Hash, patience: Duration) -> Option<Lock<'_>> {
        let (key, deadline, mut held) = (key_of(name), Instant::now() + patience, self.held.lock());
        self.freed.wait_while_until(&mut held, |held| held.contains(&key), deadline);
        let mut lock = held.insert(key).then(|| Lock { locks: self, key, plex: None })?;
        drop(held);
        while !lock.widen() {
            (Instant::now() < deadline).then(|| std::thread::sleep(POLL))?;
        }
        Some(lock)
    }

    /// Takes the lock on `name`. If it must wait, it first calls `hand_off`, which must pass on
    /// every lock that the caller holds to a stage that never waits for one. That rules out deadlock.
    pub fn acquire(&self, name: &impl Hash, hand_off: impl FnOnce()) -> Lock<'_> {
        let mut hand_off = Some(hand_off);
        let mut once = || hand_off.take().into_iter().for_each(|hand_off| hand_off());
        let mut lock = self.acquire_here(name, &mut once);
        while !lock.widen() {
            once();
            std::thread::sleep(POLL);
        }
        lock
    }

    /// Like [`Self::acquire`], against the tasks of this host alone.
    pub fn acquire_here(&self, name: &impl Hash, hand_off: impl FnOnce()) -> Lock<'_> {
        let key = key_of(name);
        if !self.held.lock().insert(key) {
            hand_off();
            let mut held = self.held.lock();
            while !held.insert(key) {
                self.freed.wait(&mut held);
            }
        }
        Lock { locks: self, key, plex: None }
    }

    /// The run that has the lock on `name` in the plex.
    pub fn holder(&self, name: &impl Hash) -> arcd_storage::Result<Option<Id>> {
        self.plex.as_ref().map_or(Ok(None), |plex| plex.holder(&key_of(name)))
    }

    pub fn is_held_elsewhere(&self, name: &impl Hash) -> bool {
        let own = self.plex.as_ref().map(|plex| plex.run);
        self.holder(name).map_or(true, |holder| holder.is_some() && holder != own)
    }
}

impl Lock<'_> {
    /// Tries to keep other hosts out too. A host that is cut off can change nothing, and need not wait.
    fn widen(&mut self) -> bool {
        let Some(plex) = self.locks.plex.as_deref() else { return true };
        self.plex = plex.try_lock(&self.key, false).is_ok_and(|taken| taken).then_some(plex);
        self.plex.is_some() || plex.check().is_err()
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.plex.inspect(|plex| plex.unlock(self.key.into()));
        self.locks.held.lock().remove(&self.key);
        self.locks.freed.notify_all();
    }
}
