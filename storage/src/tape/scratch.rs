//! The scratch pool: how a cartridge comes into use, and how it is emptied.

use std::collections::BTreeSet;

use super::device::Shelf;
use super::shared::Leased;
use super::{End, Library, Mark, Settings, Shelves, Slot, Tape, Usage};
use crate::cds::Table;
use crate::{Error, Id, Result};

const VOLSER_CHARS: usize = 6;

impl Settings {
    /// The serials that are given out where no barcode gives one.
    pub(super) fn serials(&self) -> impl Iterator<Item = String> {
        let Self { prefix, cartridges, .. } = self;
        let digits = VOLSER_CHARS.saturating_sub(prefix.len());
        (1..=*cartridges).map(move |number| format!("{prefix}{number:0digits$}"))
    }
}

impl Library {
    /// The number of tapes in the scratch pool.
    pub fn scratch_count(&self) -> usize {
        let shelves = self.shelves.lock();
        let used = shelves.serials();
        self.new_shelf().pool().iter().filter(|volser| !used.contains(volser)).count()
    }

    pub(super) fn scratch_serial(
        &self,
        shelves: &mut Shelves,
        shelf: &dyn Shelf,
    ) -> Result<String> {
        // The directory is not made here: if it is missing, its file system may be.
        if !self.settings.directory.is_dir() {
            let text = format!("the tape library {} is missing", self.settings.directory.display());
            return Err(Error::Unavailable(text));
        }
        let mut taken = BTreeSet::new();
        loop {
            let used = shelves.serials();
            let blank = |volser: &String| {
                !used.contains(volser) && !taken.contains(volser) && shelf.is_blank(volser)
            };
            let more = if self.robot.as_ref().is_some_and(|robot| robot.has_changer()) {
                "LIBRARY ENTER takes in"
            } else {
                "arcd.toml has"
            };
            let none = || {
                Error::Full(format!(
                    "no scratch tape is left, until RECYCLE frees one or {more} more cartridges"
                ))
            };
            let volser = shelf.pool().into_iter().find(blank).ok_or_else(none)?;
            let serial = Leased::Serial(volser.clone());
            if self.has_leased(shelves, &serial) {
                return Ok(volser);
            }
            // With the lease comes what other hosts have done, so it is looked for again.
            taken.extend((!self.lease(shelves, serial)?).then_some(volser));
        }
    }

    pub(super) fn check_unused(
        &self,
        shelves: &mut Shelves,
        shelf: &dyn Shelf,
        volser: &str,
    ) -> Result<()> {
        if !self.lease(shelves, Leased::Serial(volser.into()))?
            || shelves.serials().iter().any(|used| *used == volser)
            || !shelf.is_blank(volser)
        {
            return Err(Error::Unavailable(format!("tape {volser} is in use, or holds data")));
        }
        Ok(())
    }

    pub(super) fn shelve(
        &self,
        shelves: &mut Shelves,
        volser: &str,
        usage: Usage,
        unit: &str,
    ) -> Result<Id> {
        let block_bytes =
            self.robot.as_ref().and_then(|_| u32::try_from(super::scsi::BLOCK_BYTES).ok());
        let tape = Tape {
            block_bytes,
            ..Tape::empty(Id::generate(), volser, usage, unit, self.capacity_of(unit))
        };
        let (id, slot) = (tape.id, Slot { tape, durable_end: End::EMPTY, writing: false, pins: 0 });
        self.lease(shelves, Leased::Tape(id))?;
        self.save(&slot)?;
        shelves.slots.insert(id, slot);
        Ok(id)
    }

    /// Adds an empty tape for a usage, inside the scratch pool or outside.
    ///
    /// # Errors
    /// If the serial is in use, or its cartridge holds data.
    pub fn add(&self, volser: &str, usage: Usage, unit: &str) -> Result<()> {
        let mut shelves = self.shelves.lock();
        self.check_unused(&mut shelves, self.new_shelf(), volser)?;
        self.new_shelf().reserve(volser)?;
        self.shelve(&mut shelves, volser, usage, unit).and_then(|_| self.store.sync())
    }

    /// Empties a cartridge of `tape`, unless it is missing or is some other tape.
    pub(super) fn erase(&self, tape: &Tape, volser: &str) -> Result<()> {
        self.shelf(tape)?.erase(tape, volser, self.is_unsettled(tape.id)?)
    }

    /// Empties a tape that is marked full, and its alternate. It keeps its usage if `keep`, and
    /// otherwise is a scratch tape again. Nothing durable may refer to its containers any more.
    ///
    /// # Errors
    /// If it stays in use, holds data that have no record, or cannot be written.
    pub fn release(&self, id: Id, keep: bool) -> Result<()> {
        let mut shelves = self.when_idle(id)?;
        self.lease_cartridges(&mut shelves, id)?;
        let tape = shelves.slot(id)?.tape.clone();
        self.store.sync()?;
        let is_own = !tape.has(Mark::Foreign);
        if is_own {
            self.check_recorded(&tape)?;
            tape.cartridges().try_for_each(|volser| self.erase(&tape, volser))?;
        }
        let mut gone = super::proof::settled(id);
        gone.insert((Table::Ocds, Leased::Tape(id).key()), None);
        self.store.commit(&gone)?;
        shelves.slots.remove(&id);
        for other in [tape.previous, tape.next].into_iter().flatten() {
            // A link that stays leads nowhere, which means the same.
            let is_leased = self.lease(&mut shelves, Leased::Tape(other))?;
            let Some(slot) = shelves.slots.get_mut(&other).filter(|_| is_leased) else { continue };
            let links = [&mut slot.tape.previous, &mut slot.tape.next];
            if links.into_iter().any(|link| link.take_if(|other| *other == id).is_some()) {
                self.save(slot)?;
            }
        }
        // Neither a file in a real library nor a cartridge that cannot be written again is kept.
        let is_reusable =
            self.robot.as_ref().is_none_or(|robot| tape.is_real() && robot.is_blank(&tape.volser));
        if keep && is_own && is_reusable {
            self.shelve(&mut shelves, &tape.volser, tape.usage, &tape.unit)?;
        }
        self.store.sync()?;
        drop(shelves);
        Ok(self
            .robot
            .iter()
            .for_each(|robot| tape.cartridges().for_each(|volser| robot.wipe(volser))))
    }
}
