//! Keeps two tasks from working on one data set at once.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use parking_lot::{Condvar, Mutex};

use crate::name::Name;

/// Names are held by their hash: a collision only makes one task wait for another.
#[derive(Default)]
pub struct Locks {
    hasher: RandomState,
    held: Mutex<HashSet<u64>>,
    freed: Condvar,
}

pub struct Lock<'a> {
    locks: &'a Locks,
    hash: u64,
}

impl Locks {
    pub fn try_acquire(&self, name: &Name) -> Option<Lock<'_>> {
        let hash = self.hasher.hash_one(name);
        let free = self.held.lock().insert(hash);
        free.then(|| Lock { locks: self, hash })
    }

    /// For a caller that holds no other lock, or takes them in the order of their keys.
    pub fn acquire_within(&self, name: &Name, patience: std::time::Duration) -> Option<Lock<'_>> {
        let (hash, mut held) = (self.hasher.hash_one(name), self.held.lock());
        self.freed.wait_while_for(&mut held, |held| held.contains(&hash), patience);
        held.insert(hash).then(|| Lock { locks: self, hash })
    }

    /// Takes the lock on `name`. If it must wait, it first calls `hand_off`, which must pass on
    /// every lock that the caller holds to a stage that never waits for one. That rules out deadlock.
    pub fn acquire(&self, name: &impl std::hash::Hash, hand_off: impl FnOnce()) -> Lock<'_> {
        let hash = self.hasher.hash_one(name);
        if !self.held.lock().insert(hash) {
            hand_off();
            let mut held = self.held.lock();
            while !held.insert(hash) {
                self.freed.wait(&mut held);
            }
        }
        Lock { locks: self, hash }
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.locks.held.lock().remove(&self.hash);
        self.locks.freed.notify_all();
    }
}
