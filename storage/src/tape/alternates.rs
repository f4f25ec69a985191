//! Makes the alternate of a tape, and puts it in the place of the original.

use super::{End, Library, Mark, Slot, Tape, Urgency};
use crate::{Error, Id, Result};

impl Library {
    /// Makes an alternate of a tape, in place of any that it has, and returns its serial.
    ///
    /// # Errors
    /// If there is no cartridge for it, or the copy fails.
    pub fn copy(&self, id: Id, serial: Option<&str>) -> Result<String> {
        let mut shelves = self.when_idle(id)?;
        let serial = match serial {
            Some(serial) => self.check_unused(&mut shelves, serial).map(|()| serial.to_owned())?,
            None => self.scratch_serial(&mut shelves)?,
        };
        let slot = shelves.slot(id)?;
        self.check_recorded(&slot.tape)?;
        self.erase_leftover(slot)?;
        slot.tape.leftover = Some(serial.clone());
        self.save(slot).and_then(|()| self.store.sync())?;
        slot.writing = true;
        let tape = slot.tape.clone();
        drop(shelves);
        let copied = self.copy_blocks(&tape, &serial);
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

    fn copy_blocks(&self, tape: &Tape, serial: &str) -> Result<()> {
        const STEP_BYTES: usize = 4 << 20;
        let (disk, original) = (&*self.disk, self.open_cartridge(tape, &tape.volser, false)?);
        let alternate = self.initialise(serial, Some(tape))?;
        let (reading, writing) =
            (self.drives.session(Urgency::Recycle), self.drives.session(Urgency::Write));
        let mut buffer = vec![0; STEP_BYTES];
        for offset in (End::EMPTY.offset..tape.end.offset).step_by(STEP_BYTES) {
            let end = tape.end.offset.min(offset + STEP_BYTES as u64);
            let part = &mut buffer[..usize::try_from(end - offset).unwrap_or(STEP_BYTES)];
            reading.with(&tape.volser, offset, end, || original.read_raw(offset, part))?;
            writing.with(serial, offset, end, || alternate.write(disk, offset, part))?;
            alternate.start_writeback(offset, end);
        }
        alternate.seal(disk, tape, tape.end, tape.next.is_some())?;
        alternate.sync(disk)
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
        slot.tape.leftover = Some(old);
        self.erase_leftover(slot)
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
