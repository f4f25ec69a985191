//! A library that several hosts use. Any may read a tape, but only the one that has leased it may
//! write it or change its record. Without a plex everything counts as leased.

use std::collections::BTreeSet;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::{IDLE_PATIENCE, Library, Mark, Shelves, Slot, TAG, Tape, simulated};
use crate::cds::postgres::BEAT;
use crate::cds::{self, Changes, Table};
use crate::{Error, Id, Result, disk};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Leased {
    Tape(Id),
    /// A cartridge that is about to come into use.
    Serial(String),
}

impl Leased {
    /// That of a tape is also the key of its record.
    pub fn key(&self) -> Vec<u8> {
        match self {
            Self::Tape(id) => [&[TAG], &id.0[..]].concat(),
            Self::Serial(volser) => [b"V", volser.as_bytes()].concat(),
        }
    }
}

impl Library {
    /// Reads the records of the tapes that this host has not leased.
    pub(super) fn load(&self, shelves: &mut Shelves) -> Result<()> {
        let mut recorded = BTreeSet::new();
        for (_, value) in self.store.scan(Table::Ocds, &[TAG], &[], usize::MAX)? {
            let tape: Tape = cds::decode_value(&value)?;
            recorded.insert(tape.id);
            if !shelves.leased.contains(&Leased::Tape(tape.id)) {
                let pins = shelves.slots.get(&tape.id).map_or(0, |slot| slot.pins);
                shelves
                    .slots
                    .insert(tape.id, Slot { durable_end: tape.end, tape, writing: false, pins });
            }
        }
        let Shelves { slots, leased, .. } = shelves;
        slots.retain(|id, _| recorded.contains(id) || leased.contains(&Leased::Tape(*id)));
        Ok(())
    }

    pub(super) fn catch_up(&self, shelves: &mut Shelves) -> Result<()> {
        let Some(plex) = self.store.plex() else { return Ok(()) };
        let last = plex.last_changes()?.get(&(Table::Ocds, TAG)).copied();
        if last != shelves.loaded {
            self.load(shelves)?;
            shelves.loaded = last;
        }
        Ok(())
    }

    /// Learns what other hosts have done to the tapes.
    ///
    /// # Errors
    /// If their records cannot be read.
    pub fn refresh(&self) -> Result<()> {
        self.catch_up(&mut self.shelves.lock())
    }

    /// The shelves, brought up to date if they lack one of these tapes.
    pub(super) fn shelves_with(
        &self,
        mut tapes: impl Iterator<Item = Id>,
    ) -> MutexGuard<'_, Shelves> {
        let mut shelves = self.shelves.lock();
        if tapes.any(|id| !shelves.slots.contains_key(&id)) {
            // The caller then finds the tape missing.
            let _ = self.catch_up(&mut shelves);
        }
        shelves
    }

    pub(super) fn has_leased(&self, shelves: &Shelves, what: &Leased) -> bool {
        self.store.plex().is_none() || shelves.leased.contains(what)
    }

    /// Takes a lease unless another host has it. A new one brings the shelves up to date.
    pub(super) fn lease(&self, shelves: &mut Shelves, what: Leased) -> Result<bool> {
        let Some(plex) = self.store.plex().filter(|_| !shelves.leased.contains(&what)) else {
            return Ok(true);
        };
        if !plex.try_lock(&what.key(), true)? {
            return Ok(false);
        }
        self.catch_up(shelves).inspect_err(|_| plex.unlock(what.key()))?;
        Ok(shelves.leased.insert(what))
    }

    /// Keeps other hosts from taking the cartridges of a tape, from before its record frees them until
    /// the library is unlocked.
    pub(super) fn lease_cartridges(&self, shelves: &mut Shelves, id: Id) -> Result<()> {
        for volser in shelves.slot(id)?.tape.cartridges().cloned().collect::<Vec<_>>() {
            if !self.lease(shelves, Leased::Serial(volser.clone()))? {
                return Err(Error::Unavailable(format!("tape {volser} is in use; try again")));
            }
        }
        Ok(())
    }

    /// Waits until a tape is leased and `is_ready`, and returns with the library locked.
    pub(super) fn when(
        &self,
        id: Id,
        is_ready: impl Fn(&Slot) -> bool,
    ) -> Result<MutexGuard<'_, Shelves>> {
        let (mut shelves, deadline) =
            (self.shelves_with(std::iter::once(id)), Instant::now() + IDLE_PATIENCE);
        loop {
            let is_leased = self.lease(&mut shelves, Leased::Tape(id))?;
            let slot = shelves.slot(id)?;
            if is_leased && is_ready(slot) {
                return Ok(shelves);
            }
            if Instant::now() >= deadline {
                return Err(Error::Unavailable(format!(
                    "tape {} is in use; try again",
                    slot.tape.volser
                )));
            }
            self.released.wait_for(&mut shelves, BEAT);
        }
    }

    /// Gives up the leases that no task is using. Every container that has been synced must have
    /// its record by now, so that the next host to lease a tape sees all that is on it.
    pub fn yield_idle(&self) {
        let (Some(plex), Shelves { slots, leased, .. }) =
            (self.store.plex(), &mut *self.shelves.lock())
        else {
            return;
        };
        let is_idle = |what: &Leased| match what {
            Leased::Tape(id) => slots.get(id).is_none_or(|slot| !slot.writing && slot.pins == 0),
            // Its use is recorded by now.
            Leased::Serial(_) => true,
        };
        leased.extract_if(.., is_idle).for_each(|what| plex.unlock(what.key()));
    }

    /// Makes harmless whatever a lost run, which has these locks, may still do to tapes if it wakes.
    /// Nobody appends to those that it was writing, and it cannot put a new cartridge in place.
    ///
    /// # Errors
    /// If that cannot be done.
    pub fn fence_off(&self, run: Id, locks: &[Vec<u8>]) -> Result<()> {
        let is_draft = |path: &&std::path::PathBuf| {
            path.file_name().is_some_and(|name| {
                name.to_string_lossy().starts_with(&simulated::draft_prefix(run))
            })
        };
        disk::list_directory(&self.settings.directory)
            .iter()
            .flatten()
            .filter(is_draft)
            .try_for_each(|path| self.disk.remove_file(path))?;
        let close = |key: &Vec<u8>| {
            let tape: Option<Tape> =
                self.store.get(Table::Ocds, key)?.as_deref().map(cds::decode_value).transpose()?;
            Ok(tape.filter(|tape| !tape.is_empty()).map(|mut tape| {
                tape.marks.insert(Mark::Full);
                ((Table::Ocds, key.clone()), Some(cds::encode_value(&tape)))
            }))
        };
        // The turn also waits out a commit that the run had begun.
        let mut closed = Ok(Changes::new());
        self.store.transact(&mut || {
            closed = locks
                .iter()
                .filter(|key| key.first() == Some(&TAG))
                .filter_map(|key| close(key).transpose())
                .collect();
            closed.clone().unwrap_or_default()
        })?;
        closed.map(drop)
    }
}
