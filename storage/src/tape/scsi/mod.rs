//! Real tape drives, with a changer or an operator to feed them.
//!
//! All work on a cartridge goes through [`Robot::with`]. It takes a drive, has the cartridge put into it,
//! proves by the label that it is the one that is wanted, and decides whom a fault is to be blamed on.
//!
//! Locks are taken in this order: a drive, the changer, a cartridge's writing, and then the cards or the state.

mod alerts;
mod bays;
mod cards;
mod cartridge;
mod changer;
mod content;
mod drive;
mod manage;
mod mounting;
mod operator;
mod port;
mod sense;
mod shelf;
mod spool;
mod status;
mod sys;
mod tools;
mod writing;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use self::alerts::Calls;
use self::bays::{Bay, Claim, Offline, User};
use self::cards::Cards;
use self::changer::{Changer, Element};
pub(super) use self::drive::BLOCK_BYTES;
use self::drive::Drive;
use self::mounting::{Loaded, Need, Want};
pub use self::operator::Attendant;
use self::operator::Desk;
use self::sense::{Fault, Outcome};
use self::spool::Spool;
pub use self::status::{CartridgeState, CartridgeStatus, DriveStatus, Hardware, Whereabouts};
pub use self::tools::{Copied, copy_tape, is_device, test_drive};
use self::writing::Writing;
use super::{Activity, Settings, Urgency};
use crate::cds::Store;
use crate::{Error, Result};

/// How often in one read or write a drive may lose its place.
const MOST_UPSETS: usize = 4;
const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// How long a drive that could not be opened is passed over, if there are others.
const REOPEN_AFTER: Duration = Duration::from_mins(1);

/// The devices of a real library.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Devices {
    /// The `st` or `sg` device of each drive, in the order in which the changer counts them.
    pub drives: Vec<PathBuf>,
    /// The changer's `sg` device. Without it an operator mounts the tapes.
    pub changer: Option<PathBuf>,
    /// What the barcodes of arcd's cartridges begin with.
    pub barcode_prefix: String,
    /// The most that is read ahead to disk, when a tape has to share its drive with the one it is copied to.
    pub spool_bytes: u64,
}

impl Devices {
    /// These devices, with every cartridge for arcd and a spool of 4 GiB.
    pub fn new(drives: Vec<PathBuf>, changer: Option<PathBuf>) -> Self {
        Self { drives, changer, barcode_prefix: String::new(), spool_bytes: 4 << 30 }
    }
}

/// A drive that has been opened.
struct Unit {
    drive: Drive,
    /// Its cartridge, once the label has been read and for as long as nothing has cast doubt on it.
    loaded: Option<Loaded>,
}

#[derive(Default)]
struct State {
    bays: Vec<Bay>,
    /// What the changer said when it was last asked.
    elements: Option<Vec<Element>>,
    changer_fault: Option<String>,
    activity: Activity,
    /// The tapes for which a recall is waiting.
    wanted: Vec<String>,
    /// The tapes that a recall has taken, and from whom, since they were last asked for.
    taken: Vec<(String, Urgency)>,
    /// The cartridges that have turned out bad since they were last asked for.
    faulty: Vec<String>,
}

pub(super) struct Robot {
    devices: Devices,
    /// A program that works without a site has none.
    settings: Option<Settings>,
    units: Vec<Mutex<Option<Unit>>>,
    changer: Mutex<Option<Changer>>,
    cards: Cards,
    desk: Desk,
    writings: Mutex<BTreeMap<String, Arc<Mutex<Writing>>>>,
    spool: Mutex<Option<Spool>>,
    state: Mutex<State>,
    freed: Condvar,
    users: AtomicU64,
}

impl Robot {
    /// It opens no device until one is needed.
    pub fn new(devices: Devices, site: Option<(Settings, Arc<dyn Store>)>) -> Result<Arc<Self>> {
        let (settings, store) = site.unzip();
        Ok(Arc::new(Self {
            settings,
            units: devices.drives.iter().map(|_| Mutex::default()).collect(),
            changer: Mutex::default(),
            cards: Cards::load(store)?,
            desk: Desk::default(),
            writings: Mutex::default(),
            spool: Mutex::default(),
            state: Mutex::new(State {
                bays: devices.drives.iter().map(|_| Bay::new()).collect(),
                ..State::default()
            }),
            freed: Condvar::new(),
            users: AtomicU64::new(0),
            devices,
        }))
    }

    pub fn has_changer(&self) -> bool {
        self.devices.changer.is_some()
    }

    fn user(&self, urgency: Urgency) -> User {
        User { id: self.users.fetch_add(1, Relaxed), urgency, is_brief: false }
    }

    fn name(&self, index: usize) -> String {
        format!("drive {} ({})", index + 1, self.devices.drives[index].display())
    }

    fn is_in_a_drive(&self, volser: &str) -> bool {
        self.state.lock().bays.iter().any(|bay| bay.has(volser))
    }

    pub fn drives_online(&self) -> usize {
        self.state.lock().bays.iter().filter(|bay| bay.offline.is_none()).count()
    }

    /// For how long no drive has been used.
    pub fn still_for(&self) -> Duration {
        let still = |bay: &Bay| {
            if bay.busy_with.is_some() { Duration::ZERO } else { bay.last_used.elapsed() }
        };
        self.state.lock().bays.iter().map(still).min().unwrap_or_default()
    }

    /// Runs `work` with a cartridge mounted. After a reset, or in another drive, it is run again.
    fn with<T>(
        &self,
        user: User,
        want: Want<'_>,
        work: impl FnMut(&mut Drive, &mut Loaded) -> Outcome<T>,
    ) -> Result<T> {
        let done = self.with_unless(user, want, &|| false, work)?;
        done.ok_or_else(|| Error::Unavailable(format!("tape {} is not mounted", want.volser)))
    }

    /// Like [`Self::with`], for work that may become needless while it waits for a drive.
    fn with_unless<T>(
        &self,
        user: User,
        want: Want<'_>,
        is_needless: &dyn Fn() -> bool,
        mut work: impl FnMut(&mut Drive, &mut Loaded) -> Outcome<T>,
    ) -> Result<Option<T>> {
        if !self.is_in_a_drive(want.volser) && !is_needless() {
            self.look_around()?;
            self.check_at_hand(want.volser)?;
        }
        let mut upsets = 0;
        while let Some((index, ousts_writer)) = self.take(user, want, is_needless)? {
            let mut slot = self.units[index].lock();
            let outcome = self.open(index, &mut slot).and_then(|unit| {
                let (drive, loaded) = self.bring(index, unit, want)?;
                loaded.has_ousted_writer |= ousts_writer;
                work(drive, loaded)
            });
            outcome
                .as_ref()
                .err()
                .into_iter()
                .for_each(|fault| self.blame(index, &mut slot, want.volser, fault));
            self.give_back(index, &mut slot);
            let volser = want.volser;
            return Err(match outcome {
                Ok(done) => return Ok(Some(done)),
                Err(Fault::Device(_) | Fault::Closed(_)) => continue,
                Err(Fault::Moved(_) | Fault::NotReady(_)) if upsets < MOST_UPSETS => {
                    upsets += 1;
                    continue;
                }
                Err(Fault::Other(error)) => error,
                Err(Fault::Medium(why)) => Error::damaged(format!("tape {volser}"), why),
                Err(fault) => Error::Unavailable(format!(
                    "tape {volser} cannot be used in {}: {fault}",
                    self.name(index)
                )),
            });
        }
        Ok(None)
    }

    /// Waits for a drive. It also says whether a tape that is being written has to leave it.
    fn take(
        &self,
        user: User,
        want: Want<'_>,
        is_needless: &dyn Fn() -> bool,
    ) -> Result<Option<(usize, bool)>> {
        let (volser, is_recall) = (want.volser, user.urgency == Urgency::Recall);
        let takes_blank = !self.has_changer() && matches!(want.need, Need::Room(_));
        while !is_needless() {
            let mut state = self.state.lock();
            if state.bays.iter().all(|bay| bay.offline.is_some()) {
                return Err(self.none_online(&state));
            }
            let is_outranked = !is_recall && state.wanted.iter().any(|tape| tape == volser);
            let Some(index) =
                bays::pick(&state.bays, user, volser, takes_blank).filter(|_| !is_outranked)
            else {
                state.wanted.extend(is_recall.then(|| volser.to_owned()));
                self.freed.wait_for(&mut state, LOOK_AGAIN);
                let own = state.wanted.iter().position(|tape| is_recall && tape == volser);
                own.map(|own| state.wanted.swap_remove(own));
                continue;
            };
            let State { bays, activity, taken, .. } = &mut *state;
            let (is_there, rival) = (bays[index].has(volser), bays[index].rival(user));
            if let Some(loser) = rival.filter(|rival| {
                is_there && is_recall && rival.is_open && rival.user.urgency < user.urgency
            }) {
                activity.takeaways += 1;
                let takeaway = (volser.to_owned(), loser.user.urgency);
                taken.extend(Some(takeaway.clone()).filter(|_| !taken.contains(&takeaway)));
            }
            if !user.is_brief {
                bays[index].claim =
                    Some(Claim { user, thread: std::thread::current().id(), is_open: true });
            }
            bays[index].busy_with = Some(volser.into());
            return Ok(Some((
                index,
                !is_there && rival.is_some_and(|rival| rival.user.urgency == Urgency::Write),
            )));
        }
        Ok(None)
    }

    fn none_online(&self, state: &State) -> Error {
        let why = |(index, bay): (usize, &Bay)| {
            Some(format!("{}: {}", self.name(index), bay.offline.as_ref()?.why))
        };
        let whys: Vec<_> = state.bays.iter().enumerate().filter_map(why).collect();
        Error::Unavailable(format!("no tape drive is online; {}", whys.join("; ")))
    }

    /// Frees a drive that has been taken. One that has gone offline gives up its cartridge if it can.
    fn give_back(&self, index: usize, slot: &mut Option<Unit>) {
        let seeks = slot.as_mut().map_or(0, |unit| std::mem::take(&mut unit.drive.seeks));
        if self.state.lock().bays[index].offline.is_some()
            && let Some(mut unit) = slot.take()
        {
            // A cartridge that stays in it is reported when it is next wanted.
            let _ = self.empty(index, &mut unit);
        }
        let mut state = self.state.lock();
        state.activity.seeks += seeks;
        let bay = &mut state.bays[index];
        // A drive that has only been looked at has not been used.
        if bay.busy_with.take().is_some_and(|volser| !volser.is_empty()) {
            bay.last_used = Instant::now();
        }
        self.freed.notify_all();
    }

    /// Says that a user has no more to do for now.
    fn rest(&self, user: User) {
        let mut state = self.state.lock();
        let claims = state.bays.iter_mut().filter_map(|bay| bay.claim.as_mut());
        claims.filter(|claim| claim.user.id == user.id).for_each(|claim| claim.is_open = false);
        self.freed.notify_all();
    }

    fn open<'u>(&self, index: usize, slot: &'u mut Option<Unit>) -> Outcome<&'u mut Unit> {
        if let Some(unit) = slot {
            return Ok(unit);
        }
        let drive = Drive::open(&self.devices.drives[index])?;
        self.state.lock().bays[index].model = Some(drive.model().into());
        Ok(slot.insert(Unit { drive, loaded: None }))
    }

    /// Gives the drives that could not be opened another chance.
    fn reopen(&self) {
        let mut state = self.state.lock();
        let is_last_hope = state.bays.iter().all(|bay| bay.offline.is_some());
        for bay in &mut state.bays {
            bay.offline.take_if(|offline| {
                offline.closed_at.is_some_and(|when| is_last_hope || when.elapsed() >= REOPEN_AFTER)
            });
        }
    }

    /// Draws the conclusions from a fault in the work on a cartridge.
    fn blame(&self, index: usize, slot: &mut Option<Unit>, volser: &str, fault: &Fault) {
        match fault {
            Fault::Other(_) => return,
            Fault::Medium(why) => self.condemn(volser, why),
            Fault::Refused(why) => self.cards.note(volser, |card| card.refusal = Some(why.clone())),
            Fault::Device(why) => self.take_offline(index, why, None),
            Fault::Closed(why) => self.take_offline(index, why, Some(Instant::now())),
            Fault::Moved(_) | Fault::NotReady(_) | Fault::Unsupported(_) => {}
        }
        if let Some(unit) = slot {
            self.doubt(index, unit, fault);
        }
    }

    /// Forgets which cartridge a drive has, and that its buffer has been given anything.
    fn doubt(&self, index: usize, unit: &mut Unit, fault: &Fault) {
        let Some(loaded) = unit.loaded.take() else { return };
        self.writing(&loaded.volser).lock().interrupt(fault, loaded.medium.is_worm);
        if matches!(fault, Fault::Medium(_) | Fault::Device(_)) {
            // The fault itself has been dealt with, whatever more the drive has to say.
            let _ = self.hear_alerts(index, &mut unit.drive, &loaded.volser);
        }
    }

    fn take_offline(&self, index: usize, why: &str, closed_at: Option<Instant>) {
        let bay = &mut self.state.lock().bays[index];
        if bay.offline.is_none() {
            tracing::error!("ARC9121E {} is offline: {why}", self.name(index));
            bay.offline = Some(Offline { why: why.into(), closed_at });
        }
    }

    fn condemn(&self, volser: &str, why: &str) {
        if !volser.is_empty() && self.cards.get(volser).errors.is_none() {
            tracing::error!("ARC9122E tape {volser} has errors, and is written no more: {why}");
            self.cards.note(volser, |card| card.errors = Some(why.into()));
            self.state.lock().faulty.push(volser.into());
        }
    }

    fn hear_alerts(&self, index: usize, drive: &mut Drive, volser: &str) -> Outcome<()> {
        let alerts = drive.alerts()?.unwrap_or_default();
        let broken = alerts.iter().filter(|(calls, _)| *calls == Calls::Repair);
        broken.for_each(|(_, text)| self.take_offline(index, text, None));
        let is_sound = self.state.lock().bays[index].offline.is_none();
        for (calls, text) in alerts {
            match calls {
                // A drive that is failing would speak ill of any tape.
                Calls::Retiring if is_sound => self.condemn(volser, &text),
                Calls::Retiring | Calls::Repair => {}
                Calls::Cleaning | Calls::Attention => {
                    if self.state.lock().bays[index].alerts.insert(text.clone(), calls).is_none() {
                        tracing::warn!("ARC9123I {}: {text}", self.name(index));
                    }
                }
            }
        }
        Ok(())
    }

    fn writing(&self, volser: &str) -> Arc<Mutex<Writing>> {
        Arc::clone(self.writings.lock().entry(volser.into()).or_default())
    }
}
