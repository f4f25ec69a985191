//! The real cartridges as a shelf of the library: which may be written, where, and how one is emptied.

use std::sync::Arc;

use super::Robot;
use super::cards::{Card, Holds};
use super::cartridge::Real;
use super::changer::Place;
use super::content::{self, Content, Tail};
use super::drive::{BLOCK_BYTES, Drive};
use super::mounting::{Loaded, Need, Want};
use super::sense::{Fault, Outcome};
use super::writing::{self, Writing};
use crate::tape::device::{Cartridge, End, Shelf, Walk};
use crate::tape::label::{self, Label};
use crate::tape::{Segment, Tape, Urgency};
use crate::{Error, Result};

/// A copy writes so many blocks at once.
const COPIED_AT_ONCE: usize = 16;

fn unusable(loaded: &Loaded, why: &str) -> Fault {
    Error::damaged(format!("tape {}", loaded.volser), why).into()
}

/// Fails unless data can be added before this tail without harm.
fn check_open(loaded: &Loaded, tail: Tail) -> Outcome<()> {
    match tail {
        Tail::Foreign => Err(unusable(loaded, "another program has added a file to it")),
        Tail::Closed { .. } if loaded.medium.is_worm => {
            Err(unusable(loaded, "it is a WORM cartridge that has been closed"))
        }
        _ => Ok(()),
    }
}

impl Robot {
    /// Reads what follows the recorded end of a tape, unless that is known. Returns whether it is more data.
    fn examine(&self, drive: &mut Drive, loaded: &mut Loaded, end: End) -> Outcome<bool> {
        let writing = self.writing(&loaded.volser);
        let mut writing = writing.lock();
        writing.restore(drive, loaded)?;
        if loaded.end != Some(end) {
            writing.flush(drive)?;
            writing::go_to(drive, loaded, end)?;
            let tail = content::tail(drive)?;
            check_open(loaded, tail)?;
            loaded.end = (tail != Tail::More).then_some(end);
            writing.closed = if let Tail::Closed { is_whole: true, is_continued } = tail {
                Some((end, is_continued))
            } else {
                None
            };
        }
        let goes_on = loaded.end.is_none();
        self.cards.note(&loaded.volser, |card| card.goes_on_after = goes_on.then_some(end));
        Ok(goes_on)
    }

    /// Where to append to a tape. What follows its recorded end stays if it is whole, or cannot be cut off.
    fn find_end(&self, drive: &mut Drive, loaded: &mut Loaded, recorded: End) -> Outcome<End> {
        let mut walk = Walk { starts: Vec::new(), end: recorded, is_continued: false };
        if self.examine(drive, loaded, recorded)? {
            let tail = content::walk_on(drive, &mut walk, u64::MAX)?;
            check_open(loaded, tail)?;
            loaded.end = Some(walk.end);
            if !loaded.medium.is_worm
                && tail != (Tail::Closed { is_whole: true, is_continued: false })
            {
                walk.end = recorded;
            }
            self.cards.note(&loaded.volser, |card| card.goes_on_after = None);
        }
        let writing = self.writing(&loaded.volser);
        writing.lock().reached = Some(walk.end);
        Ok(walk.end)
    }

    /// Fails if a tape that has been emptied holds more than its records had.
    pub(super) fn check_released(&self, drive: &mut Drive, loaded: &Loaded) -> Outcome<()> {
        let Holds::Released(id, Some(end)) = self.cards.get(&loaded.volser).holds else {
            return Ok(());
        };
        if content::reach(drive, end)?
            && matches!(content::tail(drive)?, Tail::More | Tail::Foreign)
        {
            self.cards.note(&loaded.volser, |card| card.holds = Holds::Tape(id));
            let text = format!(
                "cartridge {} holds data past its recorded end, so it is left alone",
                loaded.volser
            );
            return Err(Error::Unavailable(text).into());
        }
        Ok(())
    }

    /// Puts new labels in the place of all that a cartridge holds.
    pub(super) fn relabel(
        &self,
        drive: &mut Drive,
        loaded: &mut Loaded,
        labels: &[Label],
    ) -> Outcome<()> {
        self.drop_spool(&loaded.volser);
        let writing = self.writing(&loaded.volser);
        let mut writing = writing.lock();
        *writing = Writing::after(&writing);
        writing::write_labels(drive, loaded, labels)?;
        (loaded.end, writing.reached) = (loaded.content.id().map(|_| End::EMPTY), Some(End::EMPTY));
        self.cards
            .note(&loaded.volser, |card| (card.holds, card.goes_on_after) = (Holds::Unknown, None));
        Ok(self.learn(loaded))
    }

    /// Labels an emptied cartridge as a scratch tape, if that needs no operator. Otherwise its data stay
    /// until it is next used.
    pub fn wipe(&self, volser: &str) {
        let card = self.cards.get(volser);
        let Holds::Released(id, _) = card.holds else { return };
        let is_needless = || {
            self.cards.get(volser).holds != card.holds
                || !(self.has_changer() || self.is_in_a_drive(volser))
        };
        if !card.may_be_labelled() || card.off_site.is_some() {
            return;
        }
        let (user, want) = (
            self.user(Urgency::Recycle),
            Want { may_ask: false, ..Want::to_write(volser, Need::Tape(id)) },
        );
        let wiped = self.with_unless(user, want, &is_needless, |drive, loaded| {
            self.check_released(drive, loaded)?;
            self.relabel(drive, loaded, &label::scratch(volser))
        });
        self.rest(user);
        wiped.err().into_iter().for_each(|fault| {
            tracing::warn!("ARC9126I tape {volser} keeps its old data for now: {fault}");
        });
    }

    /// Whether a cartridge has turned out to be of no use for `tape`.
    pub fn is_unfit(&self, tape: &Tape, volser: &str) -> bool {
        let card = self.cards.get(volser);
        !(card.may_be_labelled() || card.is_writable() && card.holds == Holds::Tape(tape.id))
    }

    /// Whether a tape is worth trying for the next container.
    pub fn takes_more(self: &Arc<Self>, tape: &Tape) -> bool {
        let cartridges = || std::iter::once(&tape.volser).chain(&tape.alternate);
        let is_fit = |volser: &String| self.holds(volser) && !self.is_unfit(tape, volser);
        if !cartridges().all(is_fit) || (tape.alternate.is_some() && self.drives_online() < 2) {
            return false;
        }
        // An operator who has put in an empty cartridge means it to be used.
        let takes_blank =
            matches!(self.cards.get(&tape.volser).holds, Holds::Unknown | Holds::Blank);
        let is_offered = |(volser, is_blank): &(String, bool)| {
            if *is_blank { !takes_blank } else { self.is_blank(volser) }
        };
        self.has_changer() || self.is_mounted(tape) || !self.mounted().iter().any(is_offered)
    }

    /// Whether there is any sign that a cartridge exists.
    pub fn knows(&self, volser: &str) -> bool {
        self.has_changer() || self.cards.get(volser) != Card::default()
    }

    pub fn is_mounted(&self, tape: &Tape) -> bool {
        self.is_in_a_drive(&tape.volser)
    }

    /// The serial of each cartridge that is in a drive, and whether it is blank.
    fn mounted(&self) -> Vec<(String, bool)> {
        let state = self.state.lock();
        let online = state.bays.iter().filter(|bay| bay.offline.is_none());
        online.filter_map(|bay| Some((bay.volser.clone()?, bay.has_blank))).collect()
    }

    /// The cartridges that the changer can reach and that are arcd's to use.
    pub(super) fn within_reach(&self) -> Vec<String> {
        let state = self.state.lock();
        let inside = state.elements.iter().flatten().filter(|element| element.place != Place::Door);
        let mut all: Vec<_> = inside
            .filter_map(|element| element.volser())
            .filter(|volser| volser.starts_with(&self.devices.barcode_prefix))
            .collect();
        all.sort_unstable();
        all.chunk_by(|a, b| a == b)
            .filter(|same| same.len() == 1)
            .map(|same| same[0].into())
            .collect()
    }

    /// The capacity of the largest cartridge that has told it.
    pub fn largest_capacity(&self) -> Option<u64> {
        self.cards.all().values().filter_map(|card| card.capacity_bytes).max()
    }

    pub(super) fn drop_spool(&self, volser: &str) {
        self.spool.lock().take_if(|spool| spool.volser == volser);
    }

    /// Looks whether a tape goes on past its recorded end, if that needs no operator.
    pub fn examine_end(self: &Arc<Self>, tape: &Tape) -> Result<()> {
        if !self.holds(&tape.volser) || !(self.has_changer() || self.is_mounted(tape)) {
            return Ok(());
        }
        let real = Real::new(self, &tape.volser, tape.id, Urgency::Recycle);
        self.with(real.user, Want::to_read(&tape.volser, Need::Tape(tape.id)), |drive, loaded| {
            self.examine(drive, loaded, tape.end).map(drop)
        })
    }

    /// Labels a cartridge for `tape`. With `own` it may have that tape's labels already.
    fn begin(self: &Arc<Self>, tape: &Tape, volser: &str, is_own: bool) -> Result<(Real, End)> {
        let (real, labels) =
            (Real::new(self, volser, tape.id, Urgency::Write), label::opening(tape, volser));
        let want = Want::to_write(volser, Need::Room(is_own.then_some(tape.id)));
        let end = self.with(real.user, want, |drive, loaded| match &loaded.content {
            Content::Tape { labels: old, .. }
                if loaded.medium.is_worm && old[0] == labels[0] && is_own =>
            {
                self.find_end(drive, loaded, End::EMPTY)
            }
            _ => {
                self.check_released(drive, loaded)?;
                self.relabel(drive, loaded, &labels).map(|()| End::EMPTY)
            }
        })?;
        Ok((real, end))
    }
}

impl Shelf for Arc<Robot> {
    fn holds(&self, volser: &str) -> bool {
        let has = |element: &super::Element| {
            element.place != Place::Door && element.volser() == Some(volser)
        };
        let by_changer =
            self.state.lock().elements.as_ref().map(|elements| elements.iter().any(has));
        by_changer.unwrap_or_else(|| self.cards.get(volser).off_site.is_none())
    }

    fn pool(&self) -> Vec<String> {
        let (cards, mounted) = (self.cards.all(), self.mounted());
        let mut pool = self.within_reach();
        if !self.has_changer() {
            let unlabelled = self
                .settings
                .iter()
                .flat_map(crate::tape::Settings::serials)
                .filter(|volser| !cards.contains_key(volser));
            pool = cards.keys().cloned().chain(unlabelled).collect();
        }
        let has_blank = !self.has_changer() && mounted.iter().any(|(_, is_blank)| *is_blank);
        let unknown = Card::default();
        let card = |volser: &String| cards.get(volser).unwrap_or(&unknown);
        pool.retain(|volser| {
            card(volser).may_be_labelled()
                && (self.has_changer() || card(volser).off_site.is_none())
        });
        pool.sort_by_key(|volser| {
            (
                !mounted.iter().any(|(own, _)| own == volser),
                matches!(card(volser).holds, Holds::Unknown | Holds::Blank) != has_blank,
            )
        });
        pool
    }

    fn is_blank(&self, volser: &str) -> bool {
        !volser.is_empty() && self.cards.get(volser).may_be_labelled()
    }

    fn reserve(&self, volser: &str) -> Result<()> {
        let elements = self.state.lock().elements.clone();
        elements.map_or(Ok(()), |elements| self.find(&elements, volser).map(drop))
    }

    fn open(&self, tape: &Tape, volser: &str, urgency: Urgency) -> Result<Box<dyn Cartridge>> {
        Ok(Box::new(Real::new(self, volser, tape.id, urgency)))
    }

    fn prove(&self, tape: &Tape, volser: &str) -> Result<()> {
        let need = if tape.is_empty() { Need::Room(Some(tape.id)) } else { Need::Tape(tape.id) };
        let real = Real::new(self, volser, tape.id, Urgency::Write);
        self.with(real.user, Want::to_write(volser, need), |drive, loaded| {
            (loaded.content.id() == Some(tape.id))
                .then(|| self.examine(drive, loaded, tape.end))
                .transpose()
                .map(drop)
        })
    }

    fn initialise(&self, tape: &Tape, volser: &str) -> Result<(Box<dyn Cartridge>, End)> {
        let (mut real, end) = self.begin(tape, volser, true)?;
        real.needs_second_drive = volser != tape.volser;
        Ok((Box::new(real), end))
    }

    fn resume(&self, tape: &Tape, volser: &str) -> Result<(Box<dyn Cartridge>, End)> {
        let mut real = Real::new(self, volser, tape.id, Urgency::Write);
        real.needs_second_drive = volser != tape.volser;
        let end =
            self.with(real.user, Want::to_write(volser, Need::Tape(tape.id)), |drive, loaded| {
                self.find_end(drive, loaded, tape.end)
            })?;
        Ok((Box::new(real), end))
    }

    fn goes_on(&self, tape: &Tape, volser: &str) -> bool {
        self.cards.get(volser).goes_on_after == Some(tape.end)
    }

    fn is_sealed(&self, tape: &Tape, volser: &str) -> bool {
        // A drive may be busy with it for minutes, and the library is locked meanwhile.
        self.writing(volser)
            .try_lock()
            .is_some_and(|writing| writing.closed.is_some_and(|(end, _)| end == tape.end))
    }

    fn probe(&self, tape: &Tape, _: &Segment) -> Result<()> {
        self.check_at_hand(&tape.volser)
    }

    fn copy(&self, tape: &Tape, serial: &str) -> Result<()> {
        let original = Real::new(self, &tape.volser, tape.id, Urgency::Recycle);
        let ((alternate, mut end), mut run) = (self.begin(tape, serial, false)?, Vec::new());
        for number in 0..tape.end.blocks {
            let block = original.block(number)?;
            run.extend_from_slice(&block);
            if block.len() < BLOCK_BYTES
                || run.len() >= COPIED_AT_ONCE * BLOCK_BYTES
                || number + 1 == tape.end.blocks
            {
                end = alternate.append(end, &run)?;
                run.clear();
            }
        }
        self.drop_spool(&tape.volser);
        alternate.seal(end, label::closing(tape, serial, end, tape.next.is_some()))?;
        alternate.sync()
    }

    fn erase(&self, tape: &Tape, volser: &str, is_unsettled: bool) -> Result<()> {
        self.drop_spool(volser);
        self.cards.change(volser, |card| {
            if card.holds == Holds::Tape(tape.id)
                || (card.holds == Holds::Unknown && self.has_changer())
            {
                card.holds = Holds::Released(tape.id, (!is_unsettled).then_some(tape.end));
            }
        })
    }
}
