//! Gets a cartridge into a drive, by the changer or by an operator, and proves which one it is.

use std::time::{Duration, Instant};

use super::alerts::Calls;
use super::cards::Holds;
use super::changer::{Changer, Element, Place};
use super::content::{self, Content};
use super::drive::{Drive, Medium};
use super::sense::{Fault, Outcome};
use super::{Robot, Unit};
use crate::tape::End;
use crate::{Error, Id, Result};

/// How long a drive may take to notice the cartridge that the changer has given it.
const ARRIVAL: Duration = Duration::from_mins(1);
/// How long a cleaning that the library has begun by itself may take.
const CLEANING: Duration = Duration::from_mins(10);
const POLL: Duration = Duration::from_secs(1);

/// What a cartridge must hold.
#[derive(Clone, Copy)]
pub(super) enum Need<'a> {
    Tape(Id),
    /// Nothing that is needed, or the labels of this tape.
    Room(Option<Id>),
    /// Anything but the tapes for which this holds.
    NoneOf(&'a dyn Fn(Id) -> bool),
}

#[derive(Clone, Copy)]
pub(super) struct Want<'a> {
    pub volser: &'a str,
    pub need: Need<'a>,
    pub is_to_write: bool,
    /// Whether it is worth an operator's while.
    pub may_ask: bool,
}

impl<'a> Want<'a> {
    pub fn to_read(volser: &'a str, need: Need<'a>) -> Self {
        Self { volser, need, is_to_write: false, may_ask: true }
    }

    pub fn to_write(volser: &'a str, need: Need<'a>) -> Self {
        Self { is_to_write: true, ..Self::to_read(volser, need) }
    }
}

/// The cartridge in a drive.
pub(super) struct Loaded {
    /// The number of the drive, from 0.
    pub index: usize,
    /// By its barcode, or where there is no changer by its label. Without either it is empty.
    pub volser: String,
    pub content: Content,
    pub medium: Medium,
    /// Where its data end, if that has been seen since it was loaded.
    pub end: Option<End>,
    /// Whether it has taken the drive from a tape that is being written.
    pub has_ousted_writer: bool,
}

fn unavailable(text: String) -> Fault {
    Fault::Other(Error::Unavailable(text))
}

/// A slot for a cartridge: the one that it came from, or else one that no other in a drive came from.
pub(super) fn free_slot(elements: &[Element], source: Option<u16>) -> Option<u16> {
    let is_kept = |slot: u16| {
        elements
            .iter()
            .any(|other| other.place == Place::Drive && other.is_full && other.source == Some(slot))
    };
    let free = elements.iter().filter(|element| element.place == Place::Slot && !element.is_full);
    free.map(|slot| slot.address).min_by_key(|&slot| (Some(slot) != source, is_kept(slot)))
}

impl Robot {
    /// Has `want` in a drive that has been taken for it.
    pub(super) fn bring<'u>(
        &self,
        index: usize,
        unit: &'u mut Unit,
        want: Want<'_>,
    ) -> Outcome<(&'u mut Drive, &'u mut Loaded)> {
        if self.has_changer() {
            self.fetch(index, unit, want)
        } else {
            self.ask_for(index, unit, want)
        }?;
        let loaded =
            unit.loaded.as_mut().ok_or_else(|| Fault::Moved("the cartridge has gone".into()))?;
        Ok((&mut unit.drive, loaded))
    }

    /// Why a cartridge is not the one that is wanted.
    fn objection(&self, loaded: &Loaded, want: Want<'_>) -> Option<String> {
        let (content, holds) = (&loaded.content, || self.cards.get(want.volser).holds);
        let is_named_so = content.volser() == Some(want.volser);
        let suits = match (want.need, content) {
            (Need::NoneOf(is_barred), _) => !content.id().is_some_and(is_barred),
            (Need::Tape(id), _) => is_named_so && content.id() == Some(id),
            // A second cartridge must not get the serial of one that lies on a shelf.
            (Need::Room(_), Content::Blank) => matches!(holds(), Holds::Unknown | Holds::Blank),
            (Need::Room(own), Content::Tape { id, .. }) => {
                is_named_so
                    && (own == Some(*id)
                        || matches!(holds(), Holds::Released(released, _) if released == *id))
            }
            (Need::Room(_), _) => is_named_so,
        };
        if !suits {
            return Some(format!("holds {content}"));
        }
        (want.is_to_write && loaded.medium.is_protected).then(|| "is write-protected".into())
    }

    /// Reads the cartridge in a drive, if there is one and it has not been read. A changer gives its `barcode`.
    pub(super) fn look(&self, index: usize, unit: &mut Unit, barcode: Option<&str>) -> Outcome<()> {
        if unit.loaded.is_some() {
            match unit.drive.confirm() {
                Err(fault @ (Fault::Moved(_) | Fault::NotReady(_))) => {
                    self.doubt(index, unit, &fault);
                }
                other => return other,
            }
        }
        if !unit.drive.is_ready()? {
            return Ok(if barcode.is_none() { self.note_empty(index) } else { Default::default() });
        }
        let drive = &mut unit.drive;
        let (medium, content) =
            match drive.prepare().and_then(|medium| Ok((medium, content::identify(drive)?))) {
                // Without a barcode, nothing says which cartridge is to blame.
                Err(Fault::Medium(why) | Fault::Refused(why)) if barcode.is_none() => {
                    (Medium::default(), Content::Other(format!("something unreadable: {why}")))
                }
                other => other?,
            };
        let volser = barcode.or(content.volser()).unwrap_or_default().to_owned();
        let loaded = Loaded { index, volser, content, medium, end: None, has_ousted_writer: false };
        self.writing(&loaded.volser).lock().begin_mount();
        self.learn(&loaded);
        unit.loaded = Some(loaded);
        Ok(())
    }

    /// Records what a drive holds.
    pub(super) fn learn(&self, loaded: &Loaded) {
        let Loaded { volser, content, medium, .. } = loaded;
        self.cards.note(volser, |card| {
            card.holds = match content {
                Content::Blank => Holds::Blank,
                _ if content.volser() != Some(volser) => Holds::Other(content.to_string()),
                Content::Tape { id, .. } if matches!(card.holds, Holds::Released(own, _) if own == *id) => card.holds.clone(),
                _ => content.id().map_or(Holds::Scratch, Holds::Tape),
            };
            (card.is_worm, card.capacity_bytes, card.off_site) = (medium.is_worm, medium.capacity_bytes, None);
            card.refusal = medium.is_protected.then(|| "it is write-protected".into());
        });
        let mut state = self.state.lock();
        let bay = &mut state.bays[loaded.index];
        bay.has_blank = *content == Content::Blank;
        if bay.volser.replace(volser.clone()).is_none_or(|old| old != *volser && !old.is_empty()) {
            // A drive that still needs cleaning says so again.
            bay.alerts.retain(|_, calls| *calls != Calls::Cleaning);
            state.activity.mounts += 1;
        }
    }

    fn note_empty(&self, index: usize) {
        let bay = &mut self.state.lock().bays[index];
        (bay.volser, bay.has_blank) = (None, false);
        self.freed.notify_all();
    }

    /// Learns what is where, as far as that needs no waiting for a drive.
    pub fn look_around(&self) -> Result<()> {
        self.reopen();
        if self.has_changer() {
            let is_known = self.state.lock().elements.is_some();
            return if is_known { Ok(()) } else { self.with_changer(|_, _| Ok(())) };
        }
        for index in 0..self.units.len() {
            let is_idle = {
                let bay = &mut self.state.lock().bays[index];
                let is_idle = bay.offline.is_none() && bay.busy_with.is_none();
                is_idle && bay.busy_with.replace(String::new()).is_none()
            };
            if is_idle {
                let mut slot = self.units[index].lock();
                if let Err(fault) =
                    self.open(index, &mut slot).and_then(|unit| self.look(index, unit, None))
                {
                    self.blame(index, &mut slot, "", &fault);
                }
                self.give_back(index, &mut slot);
            }
        }
        Ok(())
    }

    /// Finishes the writing of a drive's cartridge, ejects it, and has the changer put it away.
    pub(super) fn empty(&self, index: usize, unit: &mut Unit) -> Outcome<()> {
        if let Unit { drive, loaded: Some(loaded) } = unit {
            let volser = loaded.volser.clone();
            let finished =
                drive.confirm().and_then(|()| self.writing(&volser).lock().finish(drive, loaded));
            if let Err(fault) = finished.and_then(|()| self.hear_alerts(index, drive, &volser)) {
                self.doubt(index, unit, &fault);
                match fault {
                    Fault::Medium(why) => self.condemn(&volser, &why),
                    Fault::Device(_) | Fault::Closed(_) => return Err(fault),
                    _ => {}
                }
            }
        }
        unit.loaded = None;
        let stuck = |fault| Fault::Device(format!("it cannot eject its cartridge: {fault}"));
        if !self.has_changer()
            || self.with_changer(|_, elements| Ok(self.element(elements, index)?.is_full))?
        {
            unit.drive.load(false).map_err(stuck)?;
        }
        if self.has_changer() {
            self.with_changer(|changer, elements| {
                let own = self.element(elements, index)?;
                if !own.is_full || own.is_cleaning {
                    return Ok(());
                }
                let full = || {
                    unavailable(format!(
                        "no slot is free for the cartridge in {}",
                        self.name(index)
                    ))
                };
                changer.carry(own.address, free_slot(elements, own.source).ok_or_else(full)?)
            })?;
        }
        Ok(self.note_empty(index))
    }

    /// The changer's element for a drive.
    fn element<'e>(&self, elements: &'e [Element], index: usize) -> Outcome<&'e Element> {
        let own = elements.iter().filter(|element| element.place == Place::Drive).nth(index);
        own.ok_or_else(|| {
            unavailable(format!("it has fewer drives than the {} that are named", self.units.len()))
        })
    }

    /// Runs `work` with what the changer says now, and remembers what it says afterwards.
    pub(super) fn with_changer<T>(
        &self,
        work: impl FnOnce(&mut Changer, &[Element]) -> Outcome<T>,
    ) -> Result<T> {
        let path = self
            .devices
            .changer
            .as_ref()
            .ok_or_else(|| Error::Unavailable("there is no changer".into()))?;
        let (mut slot, mut seen) = (self.changer.lock(), None);
        let outcome =
            slot.take().map_or_else(|| Changer::open(path), Ok).and_then(|mut changer| {
                let before = changer.elements()?;
                self.element(&before, self.units.len().saturating_sub(1))?;
                let done = work(&mut changer, &before);
                seen = Some(if std::mem::take(&mut changer.has_changed) {
                    changer.elements()?
                } else {
                    before
                });
                *slot = Some(changer);
                done
            });
        let mut state = self.state.lock();
        let fault = outcome
            .as_ref()
            .err()
            .filter(|fault| seen.is_none() || !matches!(fault, Fault::Other(_)));
        state.changer_fault =
            fault.map(|fault| format!("the changer {} cannot be used: {fault}", path.display()));
        if let Some(elements) = seen {
            let drives = elements.iter().filter(|element| element.place == Place::Drive);
            for (bay, element) in
                state.bays.iter_mut().zip(drives).filter(|(bay, _)| bay.busy_with.is_none())
            {
                bay.volser = element.is_full.then(|| element.volser().unwrap_or_default().into());
            }
            state.elements = Some(elements);
        }
        outcome.map_err(|fault| {
            Error::Unavailable(state.changer_fault.clone().unwrap_or_else(|| fault.to_string()))
        })
    }

    /// The one element that has a cartridge, unless that is an import and export slot.
    pub(super) fn find<'e>(&self, elements: &'e [Element], volser: &str) -> Result<&'e Element> {
        let found: Vec<_> =
            elements.iter().filter(|element| element.volser() == Some(volser)).collect();
        let why = match (&found[..], self.cards.get(volser).off_site) {
            ([_, _, ..], _) => "is the barcode of several cartridges; take all but the right one out, and give LIBRARY INVENTORY".into(),
            ([only], _) if only.place != Place::Door => return Ok(only),
            ([_], _) => "is in an import and export slot; LIBRARY ENTER takes it in".into(),
            ([], Some(place)) => format!("is off site, at {place}; put it into an import slot, and give LIBRARY ENTER"),
            ([], None) => "is not in the library; put it into an import slot, and give LIBRARY ENTER".to_owned(),
        };
        Err(Error::Unavailable(format!("tape {volser} {why}")))
    }

    /// Fails if there is a changer, and it cannot reach a cartridge.
    pub(super) fn check_at_hand(&self, volser: &str) -> Result<()> {
        let elements = self.state.lock().elements.clone().unwrap_or_default();
        if !self.has_changer() || self.find(&elements, volser).is_ok() {
            return Ok(());
        }
        self.with_changer(|_, elements| Ok(self.find(elements, volser).map(drop)?))
    }

    fn fetch(&self, index: usize, unit: &mut Unit, want: Want<'_>) -> Outcome<()> {
        let volser = want.volser;
        // After a reset only the changer can say that it is still the same barcode.
        let is_there = match &unit.loaded {
            Some(loaded) => loaded.volser == volser && unit.drive.confirm().map(|()| true)?,
            None => self.has_it_already(index, unit, volser)?,
        };
        if !is_there {
            self.await_cleaning(index)?;
            self.empty(index, unit)?;
            self.load(index, unit, volser)?;
        }
        match unit.loaded.as_ref().and_then(|loaded| self.objection(loaded, want)) {
            Some(why) => Err(unavailable(format!("cartridge {volser} {why}, so it is left alone"))),
            None => Ok(()),
        }
    }

    /// Whether a cartridge lay in a drive before arcd asked for it. Only a label can prove that.
    fn has_it_already(&self, index: usize, unit: &mut Unit, volser: &str) -> Outcome<bool> {
        if !self.with_changer(|_, elements| {
            Ok(self.element(elements, index)?.volser() == Some(volser))
        })? {
            return Ok(false);
        }
        if !unit.drive.is_ready()? {
            unit.drive.load(true)?;
        }
        if !unit.drive.is_ready()? || content::identify(&mut unit.drive)?.volser() != Some(volser) {
            return Ok(false);
        }
        self.look(index, unit, Some(volser)).map(|()| unit.loaded.is_some())
    }

    fn await_cleaning(&self, index: usize) -> Outcome<()> {
        let deadline = Instant::now() + CLEANING;
        while self.with_changer(|_, elements| Ok(self.element(elements, index)?.is_cleaning))? {
            if Instant::now() >= deadline {
                return Err(Fault::Closed("a cleaning cartridge has been left in it".into()));
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    /// Fills an empty drive. That it is empty before and loaded after proves that the changer means this one.
    fn load(&self, index: usize, unit: &mut Unit, volser: &str) -> Outcome<()> {
        let disorder = || {
            Fault::Device(format!(
                "it is not the changer's drive {}; name the devices in the changer's order",
                index + 1
            ))
        };
        if unit.drive.is_ready()? {
            return Err(disorder());
        }
        self.with_changer(|changer, elements| {
            let from = self.find(elements, volser)?;
            let other = elements
                .iter()
                .filter(|element| element.place == Place::Drive)
                .position(|drive| drive == from);
            // It is taken only from a drive that has failed.
            if other.is_some_and(|other| {
                self.state.lock().bays.get(other).is_none_or(|bay| bay.offline.is_none())
            }) {
                return Err(unavailable(format!("tape {volser} is in another drive; try again")));
            }
            changer.carry(from.address, self.element(elements, index)?.address)
        })?;
        let deadline = Instant::now() + ARRIVAL;
        loop {
            self.look(index, unit, Some(volser))?;
            if unit.loaded.is_some() {
                return Ok(());
            } else if Instant::now() >= deadline {
                return Err(disorder());
            }
            std::thread::sleep(POLL);
            // Most drives load by themselves, and the others are told to.
            unit.drive.load(true)?;
        }
    }

    fn ask_for(&self, index: usize, unit: &mut Unit, want: Want<'_>) -> Outcome<()> {
        let (mut request, mut complaint, mut has_asked) =
            (self.desk.request(want.volser), String::new(), false);
        loop {
            self.look(index, unit, None)?;
            let why =
                match unit.loaded.as_mut().map(|loaded| (self.objection(loaded, want), loaded)) {
                    Some((None, loaded)) => {
                        if matches!(want.need, Need::Room(_)) && loaded.volser != want.volser {
                            loaded.volser = want.volser.into();
                            self.learn(loaded);
                        }
                        return Ok(());
                    }
                    // It is the one that was asked for, so asking again would not help.
                    Some((Some(why), loaded))
                        if matches!(want.need, Need::Room(_))
                            && loaded.volser == want.volser
                            && !loaded.medium.is_protected =>
                    {
                        return Err(unavailable(format!(
                            "cartridge {} {why}, so it is left alone",
                            want.volser
                        )));
                    }
                    Some((why, _)) => why,
                    None => None,
                };
            if !want.may_ask {
                let why = why
                    .map_or("has no cartridge".into(), |why| format!("has a cartridge that {why}"));
                return Err(unavailable(format!("{} {why}", self.name(index))));
            }
            request.check()?;
            if let Some(why) = why {
                // What merely lay in the drive before is nobody's mistake.
                if has_asked {
                    complaint = format!("; THE LAST CARTRIDGE {}", why.to_uppercase());
                }
                self.empty(index, unit)?;
            }
            request.wait(&format!("{}{complaint}", self.mount_text(index, want)))?;
            has_asked = true;
        }
    }

    fn mount_text(&self, index: usize, want: Want<'_>) -> String {
        let (volser, card) = (want.volser, self.cards.get(want.volser));
        let what = match want.need {
            Need::Room(_) if matches!(card.holds, Holds::Unknown | Holds::Blank) => {
                format!("A BLANK CARTRIDGE, TO BECOME {volser},")
            }
            Need::NoneOf(_) => format!("THE CARTRIDGE THAT IS TO BECOME {volser}"),
            _ => format!(
                "TAPE {volser}{}",
                card.off_site
                    .map(|place| format!(", WHICH IS OFF SITE AT {place},"))
                    .unwrap_or_default()
            ),
        };
        let purpose = if want.is_to_write { "WRITING" } else { "READING" };
        format!(
            "MOUNT {what} IN DRIVE {} ({}) FOR {purpose}",
            index + 1,
            self.devices.drives[index].display()
        )
    }
}
