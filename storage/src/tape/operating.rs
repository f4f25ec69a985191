//! What an operator sees of a real library, and can have it do.

use std::sync::Arc;
use std::time::Duration;

use super::scsi::Robot;
use super::{Attendant, Hardware, Library, Mark, Tape};
use crate::{Error, Result};

/// How long the start of the daemon waits for the devices. A changer that has just got power takes minutes.
const WAKING: Duration = Duration::from_secs(5);

impl Library {
    fn real(&self) -> Result<&Arc<Robot>> {
        self.robot.as_ref().ok_or_else(|| {
            Error::Unavailable(
                "the tape library is simulated; tape.devices in arcd.toml names real drives".into(),
            )
        })
    }

    /// Begins to find out which real cartridges are there. A fault shows in [`Self::hardware`].
    pub fn wake(&self) {
        let Some(robot) = self.robot.clone() else { return };
        let (waking, woken) = crossbeam_channel::bounded(1);
        std::thread::spawn(move || waking.send(robot.look_around()));
        let _ = woken.recv_timeout(WAKING);
    }

    /// The real drives and cartridges as they were last seen, unless the library is simulated.
    pub fn hardware(&self) -> Option<Hardware> {
        let (robot, mut tapes) = (self.robot.as_ref()?, self.tapes());
        tapes.retain(Tape::is_real);
        Some(robot.hardware(&tapes))
    }

    /// Where a cartridge has been sent, if it is off site.
    pub fn off_site(&self, volser: &str) -> Option<String> {
        self.robot.as_ref()?.off_site(volser)
    }

    /// The requests for a mount that wait for an operator, each with its number.
    pub fn questions(&self) -> Vec<(u64, String)> {
        self.robot.iter().flat_map(|robot| robot.questions()).collect()
    }

    /// Has a request wait anew, or fail. Returns whether there is one with this number.
    pub fn reply(&self, number: u64, goes_on: bool) -> bool {
        self.robot.as_ref().is_some_and(|robot| robot.reply(number, goes_on))
    }

    /// Sets how long a request waits for an operator.
    pub fn set_mount_wait(&self, patience: Duration) {
        self.robot.iter().for_each(|robot| robot.set_patience(patience));
    }

    /// Puts the requests to `attendant`, in a program that has no console.
    pub fn set_attendant(&self, attendant: Attendant) {
        if let Some(robot) = &self.robot {
            robot.set_attendant(attendant);
        }
    }

    /// Fails the requests that wait for an operator, and all later ones.
    pub fn stop_asking(&self) {
        self.robot.iter().for_each(|robot| robot.stop_asking());
    }

    /// Closes the tapes of which a cartridge has shown errors since the last call, and returns them.
    pub fn take_faulty(&self) -> Vec<Tape> {
        let (faulty, mut tapes) = (
            self.robot.iter().flat_map(|robot| robot.take_faulty()).collect::<Vec<_>>(),
            Vec::new(),
        );
        if !faulty.is_empty() {
            tapes = self.tapes();
            tapes.retain(|tape| {
                tape.is_real()
                    && tape.cartridges().any(|volser| faulty.contains(volser))
                    && self.mark(tape.id, Mark::Full, true).is_ok()
            });
        }
        tapes
    }

    /// Looks at the ends of the real tapes that are still being filled. Returns the faults.
    pub(super) fn examine_open_tapes(&self) -> Vec<Error> {
        let Some(robot) = &self.robot else { return Vec::new() };
        let mut faults = Vec::from_iter(robot.look_around().err());
        for listed in self
            .tapes()
            .iter()
            .filter(|tape| tape.is_real() && !tape.is_empty() && !tape.has(Mark::Full))
        {
            // It is kept from writers meanwhile, so that its recorded end stays as it is.
            let take = |slot: &mut super::Slot| {
                (!std::mem::replace(&mut slot.writing, true)).then(|| slot.tape.clone())
            };
            let Some(tape) = self.shelves.lock().slot(listed.id).ok().and_then(take) else {
                continue;
            };
            faults.extend(robot.examine_end(&tape).err());
            let _ = self.shelves.lock().slot(tape.id).map(|slot| slot.writing = false);
            self.released.notify_all();
        }
        faults
    }

    /// Has the changer read every barcode again. What each cartridge holds is read when it is next wanted.
    ///
    /// # Errors
    /// If the library is simulated, or the changer fails.
    pub fn take_inventory(&self) -> Result<()> {
        self.real()?.take_inventory()
    }

    /// Takes in cartridges from the import slots, or with no serials all. Returns their serials.
    ///
    /// # Errors
    /// If one is not there, or no slot is free.
    pub fn enter(&self, volsers: &[String]) -> Result<Vec<String>> {
        let entered = self.real()?.enter(volsers)?;
        self.store.sync().map(|()| entered)
    }

    /// Hands a cartridge out and records it as off site, at `place`. Returns whether it was there.
    ///
    /// # Errors
    /// If it is unknown or stays in use, or no export slot is free.
    pub fn eject(&self, volser: &str, place: &str) -> Result<bool> {
        let robot = self.real()?;
        let tape = self
            .tapes()
            .into_iter()
            .find(|tape| tape.is_real() && tape.cartridges().any(|own| own == volser));
        tape.iter().try_for_each(|tape| self.wait_until_idle(tape.id))?;
        let was_there = robot.eject(volser, place, tape.is_some())?;
        self.store.sync().map(|()| was_there)
    }

    /// Puts a drive online or offline, by its number from 1.
    ///
    /// # Errors
    /// If there is no such drive, or it stays busy.
    pub fn vary(&self, drive: usize, is_online: bool) -> Result<()> {
        self.real()?.vary(drive, is_online)
    }

    /// Makes a scratch tape of a real cartridge. With `replace`, whatever it holds is destroyed.
    ///
    /// # Errors
    /// If it is a tape in use, or holds something and may not be replaced.
    pub fn relabel(&self, volser: &str, replace: bool) -> Result<()> {
        let is_in_use = |id| self.tape(id).is_some();
        if self.shelves.lock().serials().iter().any(|own| *own == volser) {
            return Err(Error::Unavailable(format!(
                "tape {volser} is in use; RECYCLE or DELVOL frees it"
            )));
        }
        self.real()?.label(volser, replace, &is_in_use)
    }
}
