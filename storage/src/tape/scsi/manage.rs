//! What an operator has the library do, and the search for tapes that have no record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cards::{Card, Holds};
use super::cartridge::Real;
use super::changer::{Element, Place};
use super::content::Content;
use super::mounting::{Need, Want, free_slot};
use super::sense::{Fault, Outcome};
use super::{Attendant, BLOCK_BYTES, LOOK_AGAIN, Robot};
use crate::tape::device::Found;
use crate::tape::{IDLE_PATIENCE, Survey, Tape, Urgency, label};
use crate::{Error, Id, Result};

/// A spool that nobody has read for so long is done with.
const SPOOL_PATIENCE: Duration = Duration::from_mins(1);

fn refuse<T>(text: String) -> Outcome<T> {
    Err(Error::Unavailable(text).into())
}

impl Robot {
    pub fn questions(&self) -> Vec<(u64, String)> {
        self.desk.waiting()
    }

    pub fn reply(&self, number: u64, answer: bool) -> bool {
        self.desk.reply(number, answer)
    }

    pub fn set_patience(&self, patience: Duration) {
        self.desk.set_patience(patience);
    }

    pub fn set_attendant(&self, attendant: Attendant) {
        *self.desk.attendant.lock() = Some(attendant);
    }

    pub fn stop_asking(&self) {
        self.desk.close();
    }

    /// The tapes that recalls have taken since the last call. It also frees a spool that lies idle.
    pub fn takeaways(&self) -> Vec<(String, Urgency)> {
        self.spool.lock().take_if(|spool| spool.last_used.elapsed() >= SPOOL_PATIENCE);
        std::mem::take(&mut self.state.lock().taken)
    }

    pub fn take_faulty(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().faulty)
    }

    pub fn off_site(&self, volser: &str) -> Option<String> {
        self.cards.get(volser).off_site
    }

    /// Has the changer's cartridges read again when they are next wanted. The records may be out of date.
    pub fn distrust_cards(&self) {
        for volser in self.cards.all().keys() {
            self.cards.note(volser, |card| self.distrust(card));
        }
    }

    fn distrust(&self, card: &mut Card) {
        card.refusal = None;
        if self.has_changer() && !matches!(card.holds, Holds::Released(..)) {
            card.holds = Holds::Unknown;
        }
    }

    /// Finds out anew which cartridges are there.
    pub fn take_inventory(&self) -> Result<()> {
        self.desk.forget_refusals();
        self.has_changer().then(|| self.with_changer(|changer, _| changer.scan())).transpose()?;
        self.distrust_cards();
        self.within_reach()
            .iter()
            .try_for_each(|volser| self.cards.change(volser, |card| card.off_site = None))?;
        self.look_around()
    }

    /// Takes in these cartridges, or with none all that wait at the door. Returns their serials.
    pub fn enter(&self, volsers: &[String]) -> Result<Vec<String>> {
        let mut entered = Vec::new();
        let mut note = |volser: &str| {
            entered.push(volser.to_owned());
            self.cards.change(volser, |card| {
                card.off_site = None;
                self.distrust(card);
            })
        };
        if !self.has_changer() {
            if volsers.is_empty() || volsers.iter().any(|volser| self.off_site(volser).is_none()) {
                return Err(Error::Unavailable(
                    "there is no changer, so name tapes that are recorded as off site".into(),
                ));
            }
            volsers.iter().try_for_each(|volser| note(volser))?;
            return Ok(entered);
        }
        self.with_changer(|changer, before| {
            let is_meant = |volser: &str| {
                if volsers.is_empty() {
                    volser.starts_with(&self.devices.barcode_prefix)
                } else {
                    volsers.iter().any(|own| own == volser)
                }
            };
            let waiting = || {
                before
                    .iter()
                    .filter(|door| door.place == Place::Door)
                    .filter_map(|door| Some((door.address, door.volser()?)))
            };
            if let Some(missing) =
                volsers.iter().find(|volser| !waiting().any(|(_, own)| own == *volser))
            {
                return refuse(format!("tape {missing} is in no import slot"));
            }
            for (address, volser) in waiting().filter(|(_, volser)| is_meant(volser)) {
                let elements = changer.elements()?;
                let count = |place, is_full| {
                    elements
                        .iter()
                        .filter(|own| own.place == place && own.is_full == is_full)
                        .count()
                };
                // Each cartridge in a drive needs a slot to go back to.
                let Some(slot) = free_slot(&elements, None)
                    .filter(|_| count(Place::Slot, false) > count(Place::Drive, true))
                else {
                    return refuse(format!(
                        "no slot is free for {volser}; LIBRARY EJECT makes room"
                    ));
                };
                changer.carry(address, slot)?;
                note(volser)?;
            }
            Ok(())
        })?;
        Ok(entered)
    }

    /// Takes the cartridge out of a drive, if `only` is none or names it. Any `why` takes the drive offline.
    fn vacate(&self, index: usize, only: Option<&str>, why: Option<&str>) -> Result<()> {
        let (mut state, deadline) = (self.state.lock(), Instant::now() + IDLE_PATIENCE);
        while state.bays[index].busy_with.is_some() {
            if Instant::now() >= deadline {
                return Err(Error::Unavailable(format!("{} is busy; try again", self.name(index))));
            }
            self.freed.wait_for(&mut state, LOOK_AGAIN);
        }
        if only.is_some_and(|volser| !state.bays[index].has(volser)) {
            return Ok(());
        }
        state.bays[index].busy_with = Some(String::new());
        drop(state);
        let mut slot = self.units[index].lock();
        let emptied = self.open(index, &mut slot).and_then(|unit| self.empty(index, unit));
        if let Some(why) = why {
            *slot = None;
            self.state.lock().bays[index].offline =
                Some(super::Offline { why: why.into(), closed_at: None });
        }
        self.give_back(index, &mut slot);
        match emptied {
            Err(Fault::Closed(_)) if why.is_some() => Ok(()),
            other => other.map_err(|fault| {
                Error::Unavailable(format!("{} keeps its cartridge: {fault}", self.name(index)))
            }),
        }
    }

    /// Hands a cartridge out, and records where it goes. Returns whether it was there to be handed out.
    pub fn eject(&self, volser: &str, place: &str, is_in_use: bool) -> Result<bool> {
        self.look_around()?;
        let index = self.state.lock().bays.iter().position(|bay| bay.has(volser));
        index.map_or(Ok(()), |index| self.vacate(index, Some(volser), None))?;
        let hand_out = |changer: &mut super::Changer, elements: &[Element]| {
            let Some(own) = elements.iter().find(|element| element.volser() == Some(volser)) else {
                return Ok(false);
            };
            match (
                own.place,
                elements.iter().find(|door| door.place == Place::Door && !door.is_full),
            ) {
                (Place::Door, _) => Ok(true),
                (Place::Drive, _) => refuse(format!("tape {volser} is in a drive; try again")),
                (Place::Slot, Some(door)) => {
                    changer.carry(own.address, door.address).map(|()| true)
                }
                (Place::Slot, None) => refuse(format!(
                    "no export slot is free for {volser}; empty one, or take the cartridge out by hand, and repeat this"
                )),
            }
        };
        let was_there =
            if self.has_changer() { self.with_changer(hand_out)? } else { index.is_some() };
        if !was_there && !is_in_use && self.cards.get(volser) == Card::default() {
            return Err(Error::Unavailable(format!(
                "no cartridge {volser} is known; see LIBRARY DISPLAY"
            )));
        }
        self.cards.change(volser, |card| card.off_site = Some(place.into())).map(|()| was_there)
    }

    /// Puts a drive online or offline, by its number from 1.
    pub fn vary(&self, number: usize, is_online: bool) -> Result<()> {
        let count = self.units.len();
        let index = number.checked_sub(1).filter(|index| *index < count);
        let index = index
            .ok_or_else(|| Error::Unavailable(format!("the drives are numbered 1 to {count}")))?;
        if !is_online {
            return self.vacate(index, None, Some("an operator has taken it offline"));
        }
        let bay = &mut self.state.lock().bays[index];
        bay.alerts.clear();
        Ok(bay.offline = None)
    }

    /// Makes a scratch tape of a cartridge that is no tape in use.
    pub fn label(&self, volser: &str, replace: bool, is_in_use: &dyn Fn(Id) -> bool) -> Result<()> {
        let user = self.user(Urgency::Write);
        let labelled = self.with(user, Want::to_write(volser, Need::NoneOf(is_in_use)), |drive, loaded| {
            let card = self.cards.get(&loaded.volser);
            if loaded.medium.is_worm {
                return refuse(format!("{volser} is a WORM cartridge, which is labelled only once, with its first data"));
            }
            if !replace {
                if let Some(why) = card.errors {
                    return refuse(format!("{volser} has had errors: {why}; REPLACE takes it into use all the same"));
                }
                if !matches!(loaded.content, Content::Blank | Content::Scratch(_)) && !matches!(card.holds, Holds::Released(..)) {
                    return refuse(format!("the cartridge holds {}; REPLACE destroys that", loaded.content));
                }
                self.check_released(drive, loaded)?;
            }
            let old = std::mem::replace(&mut loaded.volser, volser.into());
            // The serial on a stranger's tape may be that of a tape in use here.
            self.cards.note(&old, |card| if card.may_be_labelled() { *card = Card::default() } else { Default::default() });
            self.relabel(drive, loaded, &label::scratch(volser))?;
            Ok(self.cards.change(volser, |card| card.errors = None)?)
        });
        self.rest(user);
        labelled
    }

    /// Opens what a cartridge holds, if that is a tape of arcd's.
    pub(super) fn identify(self: &Arc<Self>, volser: &str) -> Result<Option<Found>> {
        let (user, want) = (
            self.user(Urgency::Recycle),
            Want { may_ask: false, ..Want::to_read(volser, Need::NoneOf(&|_| false)) },
        );
        let content = self.with(user, want, |_, loaded| Ok(loaded.content.clone()));
        self.rest(user);
        let Content::Tape { volser: own, labels, .. } = content? else { return Ok(None) };
        if own != volser {
            return Err(Error::Unavailable(format!(
                "cartridge {volser} is labelled {own}; give it that barcode"
            )));
        }
        Ok(label::tape_of(&labels).map(|(tape, is_alternate)| {
            let mut real = Real::new(self, volser, tape.id, Urgency::Recycle);
            real.is_casual = true;
            let tape = Tape { block_bytes: u32::try_from(BLOCK_BYTES).ok(), ..tape };
            Found { cartridge: Box::new(real), tape, is_alternate, labels: *labels }
        }))
    }

    /// Adds the tapes at hand to a survey, but for the `known` ones. Returns the faults.
    pub fn survey(self: &Arc<Self>, survey: &mut Survey, known: &[String]) -> Vec<Error> {
        let (mut faults, mut seen) = (Vec::new(), known.to_vec());
        loop {
            faults.extend(
                if self.has_changer() {
                    self.with_changer(|_, _| Ok(()))
                } else {
                    self.look_around()
                }
                .err(),
            );
            let mut volsers = self.within_reach();
            {
                let state = self.state.lock();
                volsers.extend(
                    state
                        .bays
                        .iter()
                        .filter(|_| !self.has_changer())
                        .filter_map(|bay| bay.volser.clone()),
                );
                faults.extend(
                    state
                        .bays
                        .iter()
                        .all(|bay| bay.offline.is_some())
                        .then(|| self.none_online(&state)),
                );
            }
            volsers.retain(|volser| {
                !volser.is_empty()
                    && !seen.contains(volser)
                    && matches!(self.cards.get(volser).holds, Holds::Unknown | Holds::Tape(_))
            });
            for volser in &volsers {
                faults.extend(
                    self.identify(volser)
                        .and_then(|found| found.map_or(Ok(()), |found| survey.take(found)))
                        .err(),
                );
            }
            seen.extend(volsers);
            if self.has_changer() || !self.is_offered_another() {
                return faults;
            }
        }
    }

    /// Asks the user of a program without a console whether there is a further tape to read.
    fn is_offered_another(&self) -> bool {
        let attendant = self.desk.attendant.lock();
        attendant.as_ref().is_some_and(|attendant| {
            // The question has to be answered first, since the drive is kept from `mt` meanwhile.
            attendant("IS THERE ANOTHER TAPE TO READ")
                && self.vacate(0, None, None).is_ok()
                && attendant(&format!("MOUNT IT IN DRIVE 1 ({})", self.devices.drives[0].display()))
        })
    }
}
