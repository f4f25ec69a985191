//! The simulated library: a directory of cartridges, and drives that only count and wait.

use std::sync::Arc;

use super::device::{Cartridge, End, Shelf};
use super::drives::{Drives, Urgency};
use super::simulated::{self, TapeFile};
use super::{Segment, Settings, Tape, label};
use crate::disk::Disk;
use crate::{Error, Id, Result};

pub(super) struct Directory {
    pub settings: Settings,
    pub disk: Arc<dyn Disk>,
    pub drives: Arc<Drives>,
    /// The run of this host, if it is one of a plex.
    pub run: Option<Id>,
}

impl Directory {
    /// Opens a cartridge of `tape`, and checks that its label names no other tape.
    fn file(&self, tape: &Tape, volser: &str, writing: bool) -> Result<TapeFile> {
        let cartridge = TapeFile::open(&self.settings.directory, volser, writing)?;
        // A reader checks the data themselves, so for that a damaged label does no harm.
        if cartridge.tape == Some(tape.id) || (cartridge.tape.is_none() && !writing) {
            return Ok(cartridge);
        }
        Err(Error::Unavailable(format!(
            "cartridge {volser} is not the tape that the control data sets describe; put the right one \
             back, or if they are out of date, stop arcd and give `arcd rebuild --from-media`"
        )))
    }

    /// Makes a cartridge that holds an empty file for `tape`.
    fn create(&self, tape: &Tape, volser: &str) -> Result<TapeFile> {
        let path = simulated::path_of(&self.settings.directory, volser);
        let closing = label::closing(tape, volser, End::EMPTY, false);
        let file = TapeFile::create(
            &self.disk,
            &path,
            (&label::opening(tape, volser), Some(closing)),
            self.run,
        )?;
        Ok(file.in_session(self.drives.session(Urgency::Write)))
    }
}

impl Shelf for Directory {
    fn holds(&self, volser: &str) -> bool {
        simulated::path_of(&self.settings.directory, volser).exists()
    }

    fn pool(&self) -> Vec<String> {
        self.settings.serials().collect()
    }

    fn is_blank(&self, volser: &str) -> bool {
        simulated::is_blank(&self.settings.directory, volser)
    }

    fn reserve(&self, volser: &str) -> Result<()> {
        let path = simulated::path_of(&self.settings.directory, volser);
        TapeFile::create(&self.disk, &path, (&label::scratch(volser), None), self.run).map(drop)
    }

    fn open(&self, tape: &Tape, volser: &str, urgency: Urgency) -> Result<Box<dyn Cartridge>> {
        Ok(Box::new(self.file(tape, volser, false)?.in_session(self.drives.session(urgency))))
    }

    fn prove(&self, tape: &Tape, volser: &str) -> Result<()> {
        if self.is_blank(volser) || simulated::has_only_labels(&self.settings.directory, volser) {
            return Ok(());
        }
        self.file(tape, volser, true).map(drop)
    }

    fn initialise(&self, tape: &Tape, volser: &str) -> Result<(Box<dyn Cartridge>, End)> {
        Ok((Box::new(self.create(tape, volser)?), End::EMPTY))
    }

    fn resume(&self, tape: &Tape, volser: &str) -> Result<(Box<dyn Cartridge>, End)> {
        let file = self.file(tape, volser, true)?;
        file.check_length(tape.end.offset)?;
        let found = file.find_end()?.filter(|end| end.offset >= tape.end.offset);
        let end = found.unwrap_or(tape.end);
        let file = file.writing(&self.disk, end).in_session(self.drives.session(Urgency::Write));
        if found.is_none() {
            file.seal(end, label::closing(tape, volser, end, false))?;
        }
        Ok((Box::new(file), end))
    }

    fn goes_on(&self, tape: &Tape, volser: &str) -> bool {
        self.file(tape, volser, false).is_ok_and(|file| file.goes_on_after(tape.end))
    }

    fn is_sealed(&self, tape: &Tape, volser: &str) -> bool {
        self.file(tape, volser, false).is_ok_and(|file| {
            !file.goes_on_after(tape.end) && file.writing(&self.disk, tape.end).sync().is_ok()
        })
    }

    fn probe(&self, tape: &Tape, segment: &Segment) -> Result<()> {
        let file = self.file(tape, &tape.volser, false)?;
        file.check_length(simulated::locate(segment.offset, segment.length)).map(drop)
    }

    fn copy(&self, tape: &Tape, serial: &str) -> Result<()> {
        let original =
            self.file(tape, &tape.volser, false)?.in_session(self.drives.session(Urgency::Recycle));
        let alternate = self.create(tape, serial)?;
        alternate.copy_from(&original, tape.end)?;
        alternate.seal(tape.end, label::closing(tape, serial, tape.end, tape.next.is_some()))?;
        alternate.sync()
    }

    fn erase(&self, tape: &Tape, volser: &str, _: bool) -> Result<()> {
        self.drives.unload(volser);
        match self.file(tape, volser, true) {
            _ if simulated::has_only_labels(&self.settings.directory, volser) => {}
            Err(Error::Unavailable(_)) => return Ok(()),
            opened => drop(opened?),
        }
        self.reserve(volser)
    }
}
