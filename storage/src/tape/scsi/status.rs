//! What is known of the real drives and cartridges, for listings and health.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::Robot;
use super::cards::{Card, Holds};
use super::changer::Place;
use crate::tape::{Activity, Tape};

/// The state of a real library.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Hardware {
    /// Whether a changer mounts the tapes, and no operator.
    pub has_changer: bool,
    /// Why the changer failed when it was last used.
    pub changer_fault: Option<String>,
    /// In the order of `arcd.toml`.
    pub drives: Vec<DriveStatus>,
    /// By serial.
    pub cartridges: Vec<CartridgeStatus>,
}

/// The state of a real drive.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DriveStatus {
    /// Its device.
    pub device: PathBuf,
    /// Its maker, product and firmware, once it has been opened.
    pub model: Option<String>,
    /// Why it is offline.
    pub offline: Option<String>,
    /// What it has warned of.
    pub alerts: Vec<String>,
}

/// The state of a real cartridge.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CartridgeStatus {
    /// Its serial, or its barcode if that gives none.
    pub volser: String,
    /// Where it is.
    pub place: Whereabouts,
    /// What it is to arcd.
    pub state: CartridgeState,
    /// Why it is in that state, or why it is not written.
    pub detail: Option<String>,
    /// Whether it can be written only once.
    pub is_worm: bool,
}

/// Where a cartridge is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Whereabouts {
    /// In the drive with this number, from 1.
    Drive(usize),
    /// In the storage slot with this number, from 1.
    Slot(usize),
    /// In the import and export slot with this number, from 1.
    Door(usize),
    /// At the place that was given when it was ejected.
    OffSite(String),
    /// With the operator, where there is no changer.
    Shelf,
    /// Not in the changer, and not known to be anywhere else.
    Missing,
}

/// What a cartridge is to arcd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CartridgeState {
    /// A tape that has a record.
    InUse,
    /// It is blank or has been emptied.
    Scratch,
    /// It has not been read yet, and is used if it proves to be blank.
    Unread,
    /// It holds a tape of arcd's that has no record here.
    Unrecorded,
    /// It holds something else.
    Foreign,
    /// It has a record, and holds something else.
    Mismatched,
    /// It has had errors.
    Faulty,
    /// It is a WORM cartridge that is no longer needed.
    Spent,
    /// A cleaning cartridge.
    Cleaning,
    /// Its barcode is unreadable, unfit, not its alone, or outside arcd's prefix.
    Ignored,
}

impl CartridgeState {
    /// Its name in listings.
    pub fn name(self) -> &'static str {
        [
            "INUSE",
            "SCRATCH",
            "UNREAD",
            "UNRECORDED",
            "FOREIGN",
            "MISMATCHED",
            "FAULTY",
            "SPENT",
            "CLEANING",
            "IGNORED",
        ][self as usize]
    }
}

fn state_of(card: &Card, tape: Option<&Tape>) -> (CartridgeState, Option<String>) {
    let state = match (&card.holds, tape) {
        _ if card.errors.is_some() => return (CartridgeState::Faulty, card.errors.clone()),
        (Holds::Other(what), None) => {
            return (CartridgeState::Foreign, Some(format!("it holds {what}")));
        }
        (Holds::Other(what), Some(_)) => {
            return (CartridgeState::Mismatched, Some(format!("it holds {what}")));
        }
        (Holds::Tape(id), Some(tape)) if *id != tape.id => CartridgeState::Mismatched,
        (Holds::Blank | Holds::Scratch, Some(tape)) if !tape.is_empty() => {
            CartridgeState::Mismatched
        }
        (_, Some(_)) => CartridgeState::InUse,
        (Holds::Unknown, None) => CartridgeState::Unread,
        (Holds::Tape(_), None) => CartridgeState::Unrecorded,
        (Holds::Scratch | Holds::Released(..), None) if card.is_worm => CartridgeState::Spent,
        (_, None) => CartridgeState::Scratch,
    };
    (state, card.refusal.clone())
}

impl Robot {
    pub fn activity(&self) -> Activity {
        let state = self.state.lock();
        let drives =
            state.bays.iter().map(|bay| bay.volser.clone().filter(|volser| !volser.is_empty()));
        Activity { drives: drives.collect(), ..state.activity.clone() }
    }

    /// `tapes` are the real ones that have records.
    pub fn hardware(&self, tapes: &[Tape]) -> Hardware {
        let tapes: BTreeMap<_, _> = tapes
            .iter()
            .flat_map(|tape| tape.cartridges().map(move |volser| (volser.as_str(), tape)))
            .collect();
        let (mut cards, usable) = (self.cards.all(), self.within_reach());
        tapes.keys().for_each(|volser| _ = cards.entry((*volser).into()).or_default());
        let describe = |volser: &str, card: &Card, place| {
            let (state, detail) = state_of(card, tapes.get(volser).copied());
            CartridgeStatus { volser: volser.into(), place, state, detail, is_worm: card.is_worm }
        };
        let (state, mut cartridges, mut counts) = (self.state.lock(), Vec::new(), [0; 5]);
        for element in state.elements.iter().flatten() {
            counts[element.place as usize] += 1;
            let number = counts[element.place as usize];
            let (volser, is_door) = (element.volser(), element.place == Place::Door);
            let card = volser.and_then(|volser| cards.remove(volser)).unwrap_or_default();
            let place = match element.place {
                Place::Slot => Whereabouts::Slot(number),
                Place::Door => Whereabouts::Door(number),
                Place::Drive => Whereabouts::Drive(number),
            };
            let mut status = describe(volser.unwrap_or(&element.barcode), &card, place);
            if element.is_cleaning {
                status.state = CartridgeState::Cleaning;
            } else if volser.is_none()
                || (!is_door
                    && status.state == CartridgeState::Unread
                    && usable.binary_search(&status.volser).is_err())
            {
                status.state = CartridgeState::Ignored;
            }
            cartridges.extend(element.is_full.then_some(status));
        }
        for (volser, card) in &cards {
            let drive = state
                .bays
                .iter()
                .position(|bay| bay.has(volser))
                .map(|index| Whereabouts::Drive(index + 1));
            let elsewhere =
                if self.has_changer() { Whereabouts::Missing } else { Whereabouts::Shelf };
            let place =
                drive.or(card.off_site.clone().map(Whereabouts::OffSite)).unwrap_or(elsewhere);
            // One that has left and that nothing needs is of no interest.
            cartridges.extend(
                (place != Whereabouts::Missing || tapes.contains_key(volser.as_str()))
                    .then(|| describe(volser, card, place)),
            );
        }
        cartridges.sort_by(|a, b| a.volser.cmp(&b.volser));
        let drives = state.bays.iter().zip(&self.devices.drives).map(|(bay, device)| DriveStatus {
            device: device.clone(),
            model: bay.model.clone(),
            offline: bay.offline.as_ref().map(|offline| offline.why.clone()),
            alerts: bay.alerts.keys().cloned().collect(),
        });
        Hardware {
            has_changer: self.has_changer(),
            changer_fault: state.changer_fault.clone(),
            drives: drives.collect(),
            cartridges,
        }
    }
}
