//! Makes the alternate of a tape, and puts it in the place of the original.

use super::{Library, Mark, Slot, Tape};
use crate::{Error, Id, Result};

impl Library {
    /// Makes an alternate of a tape, in place of any that it has, and returns its serial.
    ///
    /// # Errors
    /// If there is no cartridge for it, or the copy fails.
    pub fn copy(&self, id: Id, serial: Option<&str>) -> Result<String> {
        self.robot.iter().try_for_each(|robot| robot.look_around())?;
        loop {
            let mut chosen = None;
            let copied = self.copy_once(id, serial, &mut chosen);
            let Some((robot, (tape, volser))) = self.robot.as_ref().zip(chosen) else {
                return copied;
            };
            tape.alternate.iter().chain([&volser]).for_each(|volser| robot.wipe(volser));
            // A cartridge that had not been read may turn out to hold something.
            match copied {
                Err(fault)
                    if serial.is_none() && tape.is_real() && robot.is_unfit(&tape, &volser) =>
                {
                    tracing::warn!("ARC9126I {fault}");
                }
                other => return other,
            }
        }
    }

    fn copy_once(
        &self,
        id: Id,
        serial: Option<&str>,
        chosen: &mut Option<(Tape, String)>,
    ) -> Result<String> {
        let mut shelves = self.when_idle(id)?;
        let shelf = self.shelf(&shelves.slot(id)?.tape)?;
        let serial = match serial {
            Some(serial) => {
                self.check_unused(&mut shelves, shelf, serial).map(|()| serial.to_owned())?
            }
            None => self.scratch_serial(&mut shelves, shelf)?,
        };
        let slot = shelves.slot(id)?;
        self.check_recorded(&slot.tape)?;
        self.erase_leftover(slot)?;
        slot.tape.leftover = Some(serial.clone());
        self.save(slot).and_then(|()| self.store.sync())?;
        slot.writing = true;
        let tape = slot.tape.clone();
        drop(shelves);
        let copied = shelf.copy(&tape, &serial);
        *chosen = Some((tape, serial.clone()));
        let mut shelves = self.shelves.lock();

        let copied = copied.and_then(|()| self.lease_cartridges(&mut shelves, id));
        let slot = shelves.slot(id)?;
        slot.writing = false;
        self.released.notify_all();
        copied.inspect_err(|_| drop(self.erase_leftover(slot)))?;
        slot.tape.leftover = slot.tape.alternate.replace(serial.clone());
        slot.tape
            .marks
            .retain(|mark| !matches!(mark, Mark::FailedAlternate | Mark::DisasterAlternate));
        self.save(slot).and_then(|()| self.store.sync())?;
        self.erase_leftover(slot).map(|()| serial)
    }

    /// Makes a tape's alternate its only cartridge, and returns the old one to the scratch pool.
    ///
    /// # Errors
    /// If it has no alternate, or stays in use.
    pub fn replace(&self, id: Id) -> Result<()> {
        let mut shelves = self.when_idle(id)?;
        self.lease_cartridges(&mut shelves, id)?;
        let slot = shelves.slot(id)?;
        self.check_recorded(&slot.tape)?;
        self.erase_leftover(slot)?;
        let none = || Error::Unavailable("it has no alternate".into());
        let old =
            std::mem::replace(&mut slot.tape.volser, slot.tape.alternate.take().ok_or_else(none)?);
        slot.tape.marks.retain(|mark| matches!(mark, Mark::Full | Mark::Foreign));
        slot.tape.leftover = Some(old.clone());
        self.erase_leftover(slot)?;
        drop(shelves);
        Ok(self.robot.iter().for_each(|robot| robot.wipe(&old)))
    }

    /// Records a tape, and then returns its leftover to the scratch pool.
    pub(super) fn erase_leftover(&self, slot: &mut Slot) -> Result<()> {
        let Some(volser) = slot.tape.leftover.clone() else { return Ok(()) };
        self.save(slot).and_then(|()| self.store.sync())?;
        if !slot.tape.has(Mark::Foreign) {
            self.erase(&slot.tape, &volser)?;
        }
        slot.tape.leftover = None;
        self.save(slot)
    }
}
