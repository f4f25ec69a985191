//! Proves that a cartridge is the tape that its record describes, and ends where that says.
//!
//! Data past the recorded end are either the remains of a write that a crash cut short, or the work of
//! a daemon whose records have since been lost. Only the first kind may be written over. To tell them
//! apart, a tape is noted as unsettled from before a write until its cartridges end as recorded again.

use super::shared::Leased;
use super::{Library, Mark, Shelves, Tape};
use crate::cds::{self, Changes, Table};
use crate::{Error, Id, Result};

const UNSETTLED: u8 = b'W';

fn key_of(tape: Id) -> Vec<u8> {
    [&[UNSETTLED], &tape.0[..]].concat()
}

/// The change that says that a tape is no longer unsettled.
pub(super) fn settled(tape: Id) -> Changes {
    Changes::from([((Table::Ocds, key_of(tape)), None)])
}

impl Library {
    pub(super) fn is_unsettled(&self, tape: Id) -> Result<bool> {
        Ok(self.store.get(Table::Ocds, &key_of(tape))?.is_some())
    }

    /// Whether a cartridge of a tape goes on past the recorded end with data that may be the only copy.
    /// Of a real cartridge, that is what was seen when it was last mounted.
    pub fn has_unrecorded_data(&self, tape: &Tape) -> bool {
        let goes_on =
            |volser: &String| self.shelf(tape).is_ok_and(|shelf| shelf.goes_on(tape, volser));
        // A write may have been settled since the caller read the record.
        std::iter::once(&tape.volser).chain(&tape.alternate).any(goes_on)
            && !self.is_unsettled(tape.id).unwrap_or(false)
    }

    /// Fails if a tape must be neither written nor erased, since its records lack some of its data.
    pub(super) fn check_recorded(&self, tape: &Tape) -> Result<()> {
        if self.has_unrecorded_data(tape) {
            return Err(Error::Unavailable(format!(
                "tape {} holds data past its recorded end, so the control data sets may be out of date; \
                 AUDIT ALL FIX takes those data in",
                tape.volser
            )));
        }
        Ok(())
    }

    /// Fails unless writing at the recorded end of a tape destroys nothing.
    pub(super) fn check_writable(&self, tape: &Tape) -> Result<()> {
        let shelf = self.shelf(tape)?;
        std::iter::once(&tape.volser)
            .chain(&tape.alternate)
            .try_for_each(|volser| shelf.prove(tape, volser))?;
        self.check_recorded(tape)
    }

    /// Notes durably that a tape is about to be written.
    pub(super) fn unsettle(&self, tape: Id) -> Result<()> {
        if !self.is_unsettled(tape)? {
            let note = Some(cds::encode_value(&()));
            self.store.commit(&Changes::from([((Table::Ocds, key_of(tape)), note)]))?;
        }
        self.store.sync()
    }

    /// Drops the note of a tape that is idle and durably ends as recorded. If that fails, the note stays.
    pub(super) fn settle(&self, shelves: &Shelves, id: Id) {
        let Some(slot) = shelves.slots.get(&id) else { return };
        let tape = &slot.tape;
        let is_sealed =
            |volser: &String| self.shelf(tape).is_ok_and(|shelf| shelf.is_sealed(tape, volser));
        if !slot.writing && slot.durable_end == tape.end
            && !tape.has(Mark::FailedCreate)
            && self.has_leased(shelves, &Leased::Tape(id))
            && self.is_unsettled(id).unwrap_or(false)
            && std::iter::once(&tape.volser).chain(&tape.alternate).all(is_sealed)
            // The commit that was to record its end may have failed.
            && self.save(slot).is_ok()
        {
            let _ = self.store.commit(&settled(id));
        }
    }

    /// Stops taking data past a recorded end for the remains of a crash, since the records are out of date.
    ///
    /// # Errors
    /// If that cannot be recorded.
    pub fn distrust_ends(&self) -> Result<()> {
        self.robot.iter().for_each(|robot| robot.distrust_cards());
        let shelves = self.shelves.lock();
        let idle = shelves.slots.values().filter(|slot| !slot.writing && slot.pins == 0);
        self.store.commit(&idle.flat_map(|slot| settled(slot.tape.id)).collect())
    }
}
