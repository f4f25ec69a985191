//! Appends a container to tape, going on to further tapes as they fill.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::device::Cartridge;
use super::label;
use super::scsi::Robot;
use super::shared::Leased;
use super::simulated::BLOCK_BYTES;
use super::{End, Library, Mark, Output, Segment, Shelves, Tape, Usage};
use crate::medium::{Placement, Sink, Unsynced};
use crate::{Error, Id, Result};

/// It is whole blocks on either kind of cartridge.
const WRITE_BYTES: usize = 32 * BLOCK_BYTES;
/// The most tapes that one container spans, as on z/OS.
const MAX_TAPES: usize = 255;

/// The part of the container on one tape.
struct Piece {
    /// With the end that it has now.
    tape: Tape,
    start: End,
    original: Box<dyn Cartridge>,
    alternate: Option<Box<dyn Cartridge>>,
    limit_bytes: u64,
}

struct TapeSink {
    library: Arc<Library>,
    output: Output,
    pieces: Vec<Piece>,
    /// What does not fill a write yet.
    pending: Vec<u8>,
    _admission: Option<super::writers::Admission>,
}

impl Library {
    /// Begins a container.
    ///
    /// # Errors
    /// If there is no tape for it.
    pub fn create(self: &Arc<Self>, output: Output) -> Result<Box<dyn Sink>> {
        let admission = self.admit(&output)?;
        let mut first = self.claim(&output, None, false)?;
        // A real tape is not read back to start over, so a container that is not to span must fit from the start.
        if first.tape.is_real()
            && first.is_small(&output)
            && output.expected_bytes > first.room_bytes()
        {
            first.limit_bytes = 0;
        }
        Ok(Box::new(TapeSink {
            library: Arc::clone(self),
            output,
            pieces: vec![first],
            pending: Vec::new(),
            _admission: admission,
        }))
    }

    /// Takes a tape to write on. One that turns out to be unusable is closed, and another is taken.
    fn claim(&self, output: &Output, after: Option<&Tape>, empty: bool) -> Result<Piece> {
        let (mut elsewhere, mut passed_over) = (BTreeSet::new(), None::<Error>);
        loop {
            let mut shelves = self.shelves.lock();
            self.catch_up(&mut shelves)?;
            let id = self.select(&mut shelves, output, empty, &elsewhere).map_err(|none| {
                match &passed_over {
                    Some(fault) => Error::Unavailable(format!("{fault}; and {none}")),
                    None => none,
                }
            })?;
            if !self.has_leased(&shelves, &Leased::Tape(id)) {
                // With the lease comes what other hosts have done to it, so it is chosen again.
                elsewhere.extend((!self.lease(&mut shelves, Leased::Tape(id))?).then_some(id));
                continue;
            }
            let mut tape = shelves.slot(id)?.tape.clone();
            if tape.is_empty() {
                if output.duplex && tape.alternate.is_none() {
                    tape.alternate = Some(self.scratch_serial(&mut shelves, self.new_shelf())?);
                }
                (tape.usage, tape.data_set, tape.created) =
                    (output.usage, output.data_set.clone(), output.now);
                tape.first_volser = after
                    .map_or_else(|| tape.volser.clone(), |previous| previous.first_volser.clone());
                tape.sequence = after.map_or(1, |previous| previous.sequence + 1);
                tape.previous = after.map(|previous| previous.id);
            }
            let slot = shelves.slot(id)?;
            slot.tape = tape.clone();
            // Recorded first: a cartridge with data and no record is never used again.
            if tape.is_empty() {
                self.save(slot)?;
            }
            slot.writing = true;
            drop(shelves);
            let proof = self.check_writable(&tape);
            let was_blank = tape.is_empty() && proof.is_ok();
            let fault = match proof.and_then(|()| self.open_piece(tape.clone(), output)) {
                Ok(piece) => return Ok(piece),
                Err(fault) => fault,
            };
            self.shelves.lock().slot(id)?.writing = false;
            self.released.notify_all();
            if let Some(robot) = &self.robot
                && !matches!(fault, Error::Damaged { .. } if !tape.is_empty())
                && !self.has_unrecorded_data(&tape)
            {
                passed_over = Some(fault.clone());
                self.pass_over(robot, &tape, fault)?;
                elsewhere.extend((!tape.is_empty()).then_some(id));
                continue;
            }
            if was_blank && !tape.is_real() {
                return Err(fault);
            }
            tracing::warn!("ARC0421I {fault}; it is marked full");
            [Mark::Full, Mark::FailedCreate]
                .into_iter()
                .try_for_each(|mark| self.mark(id, mark, true))?;
        }
    }

    /// Deals with a real tape that cannot be written now. It fails if no other would do better.
    fn pass_over(&self, robot: &Robot, tape: &Tape, fault: Error) -> Result<()> {
        let unfit_alternate = tape.alternate.as_ref().filter(|volser| robot.is_unfit(tape, volser));
        if tape.is_empty() && robot.is_unfit(tape, &tape.volser) {
            self.release(tape.id, false)?;
        } else if let Some(volser) = unfit_alternate.filter(|_| tape.is_empty()) {
            let mut shelves = self.shelves.lock();
            let slot = shelves.slot(tape.id)?;
            (slot.tape.alternate, slot.tape.leftover) = (None, Some(volser.clone()));
            self.erase_leftover(slot)?;
        } else if tape.is_empty() {
            return Err(fault);
        }
        Ok(tracing::warn!("ARC9126I {fault}; another tape is taken"))
    }

    fn select(
        &self,
        shelves: &mut Shelves,
        output: &Output,
        empty: bool,
        elsewhere: &BTreeSet<Id>,
    ) -> Result<Id> {
        let suits = |usage: Usage| {
            usage == output.usage
                || matches!((usage, output.usage), (Usage::Dump(class), Usage::Dump(_)) if class.as_str().is_empty())
                || matches!(
                    (usage, output.usage),
                    (Usage::Daily(None), Usage::Daily(_)) | (Usage::Daily(_), Usage::Daily(None))
                )
        };
        let open = shelves.slots.values().filter(|slot| !slot.writing).map(|slot| &slot.tape);
        let is_at_hand = |tape: &Tape| {
            self.robot
                .as_ref()
                .map_or(!tape.is_real(), |robot| tape.is_real() && robot.takes_more(tape))
        };
        let is_mounted =
            |tape: &Tape| self.robot.as_ref().is_some_and(|robot| robot.is_mounted(tape));
        let open: Vec<_> = open
            .filter(|tape| {
                suits(tape.usage)
                    && !tape.has(Mark::Full)
                    && !elsewhere.contains(&tape.id)
                    && is_at_hand(tape)
            })
            .collect();
        let continues = |tape: &&&Tape| {
            !empty
                && !tape.is_empty()
                && tape.unit == output.unit
                && (tape.alternate.is_some() || !output.duplex)
        };
        let partial = open
            .iter()
            .filter(continues)
            .max_by_key(|tape| (is_mounted(tape), tape.end.offset))
            .map(|tape| tape.id);
        // An empty tape that has a label of its own was begun, and its container abandoned.
        let begun = open
            .iter()
            .find(|tape| tape.is_empty() && !tape.data_set.is_empty())
            .map(|tape| tape.id);
        let added = open.iter().find(|tape| tape.is_empty()).map(|tape| tape.id);
        if let Some(id) = partial.or(begun).or(added.filter(|_| output.prefer_added)) {
            return Ok(id);
        }
        match self.scratch_serial(shelves, self.new_shelf()) {
            Ok(volser) => self.shelve(shelves, &volser, output.usage, &output.unit),
            Err(none) => added.ok_or(none),
        }
    }

    fn open_piece(&self, mut tape: Tape, output: &Output) -> Result<Piece> {
        self.unsettle(tape.id)?;
        let shelf = self.shelf(&tape)?;
        let open = |tape: &Tape, volser: &str| {
            if tape.is_empty() {
                shelf.initialise(tape, volser)
            } else {
                shelf.resume(tape, volser)
            }
        };
        let (original, end) = open(&tape, &tape.volser)?;
        let alternate = tape.alternate.as_ref().map(|volser| open(&tape, volser)).transpose()?;
        if alternate.as_ref().is_some_and(|(_, other)| *other != end) {
            return Err(Error::damaged(
                format!("tape {}", tape.volser),
                "it ends elsewhere than its alternate",
            ));
        }
        if tape.is_real() && tape.is_empty() {
            let told = std::iter::once(&original)
                .chain(alternate.iter().map(|(other, _)| other))
                .filter_map(|cartridge| cartridge.capacity_bytes())
                .min();
            tape.capacity_bytes = self.settings.size_bytes.or(told).unwrap_or(tape.capacity_bytes);
        }
        tape.end = end;
        let limit_bytes = (tape.capacity_bytes / 100).saturating_mul(output.percent_full.into());
        Ok(Piece { tape, start: end, original, alternate: alternate.map(|(a, _)| a), limit_bytes })
    }

    /// Gives up the claim on a piece's tape, which keeps what the piece says of it.
    fn put_back(&self, piece: &Piece, pinned: bool) -> Result<()> {
        let mut shelves = self.shelves.lock();
        shelves.written.insert(piece.tape.id);
        let slot = shelves.slot(piece.tape.id)?;
        let marks = slot.tape.marks.union(&piece.tape.marks).copied().collect();
        let leftover = slot.tape.leftover.clone();
        let failed = slot.tape.alternate.clone().filter(|_| piece.tape.alternate.is_none());
        (slot.tape, slot.writing) = (Tape { marks, ..piece.tape.clone() }, false);
        slot.pins += usize::from(pinned);
        self.released.notify_all();
        slot.tape.leftover = failed.or(leftover);
        // If this fails it is tried again at the next start.
        let _ = self.erase_leftover(slot);
        if pinned { Ok(()) } else { self.save(slot) }
    }

    /// Takes an unfinished container off a tape again.
    fn roll_back(&self, mut piece: Piece) {
        piece.tape.end = piece.start;
        let cartridges = std::iter::once(&piece.original).chain(&piece.alternate);
        if cartridges.map(|cartridge| seal(&**cartridge, &piece.tape, false)).any(|r| r.is_err()) {
            piece.tape.marks.extend([Mark::Full, Mark::FailedCreate]);
        }
        // If this is not recorded, the tape is put right when it is next opened.
        let _ = self.put_back(&piece, false);
    }
}

fn seal(cartridge: &dyn Cartridge, tape: &Tape, is_continued: bool) -> Result<()> {
    cartridge.seal(tape.end, label::closing(tape, cartridge.volser(), tape.end, is_continued))
}

impl Piece {
    fn room_bytes(&self) -> u64 {
        let room = self.limit_bytes.saturating_sub(self.tape.end.data_bytes());
        if self.tape.is_empty() { room.max(self.tape.full_block_bytes() as u64) } else { room }
    }

    /// Whether the container is one that should start a new tape rather than span two.
    fn is_small(&self, output: &Output) -> bool {
        output.expected_bytes < output.span_bytes && output.expected_bytes <= self.limit_bytes
    }

    fn cartridges(&self) -> impl Iterator<Item = &dyn Cartridge> {
        std::iter::once(&self.original).chain(&self.alternate).map(|cartridge| &**cartridge)
    }

    fn length(&self) -> u64 {
        self.tape.end.data_bytes() - self.start.data_bytes()
    }

    /// Does something to both cartridges. If the alternate fails, the original goes on without it.
    fn both<T>(
        &mut self,
        output: &Output,
        work: impl Fn(&dyn Cartridge, &Tape) -> Result<T>,
    ) -> Result<T> {
        let done = work(&*self.original, &self.tape)?;
        if let Some(Err(fault)) =
            self.alternate.as_ref().map(|alternate| work(&**alternate, &self.tape))
        {
            tracing::warn!(
                "ARC0425I tape {} goes on without its alternate: {fault}",
                self.tape.volser
            );
            (self.alternate, self.tape.alternate) = (None, None);
            self.tape.marks.insert(Mark::FailedAlternate);
            self.tape.marks.extend(output.full_without_alternate.then_some(Mark::Full));
        }
        Ok(done)
    }
}

impl TapeSink {
    /// Writes whole blocks, or the last of the container.
    fn emit(&mut self, mut data: &[u8]) -> Result<()> {
        while let (Some(piece), false) = (self.pieces.last_mut(), data.is_empty()) {
            let room = usize::try_from(piece.room_bytes()).unwrap_or(usize::MAX);
            // A drive has room for only a little after its warning.
            let room = if piece.tape.is_real() { room.min(2 * WRITE_BYTES) } else { room };
            let fitting = if data.len() <= room {
                data.len()
            } else {
                room - room % piece.tape.full_block_bytes()
            };
            if fitting == 0 {
                self.next_tape()?;
                continue;
            }
            piece.tape.end = piece.both(&self.output, |cartridge, tape| {
                cartridge.append(tape.end, &data[..fitting])
            })?;
            data = &data[fitting..];
            if piece.cartridges().any(Cartridge::is_near_end) {
                (piece.limit_bytes, piece.tape.capacity_bytes) = (0, piece.tape.end.data_bytes());
            }
        }
        Ok(())
    }

    /// Goes on on an empty tape, taking along what has been written if it is not to span.
    fn next_tape(&mut self) -> Result<()> {
        let count = self.pieces.len();
        let Some(last) = self.pieces.last_mut() else { return Ok(()) };
        if count == MAX_TAPES {
            return Err(Error::Limit(format!(
                "it would span more than {MAX_TAPES} tapes; use larger ones"
            )));
        }
        let small = last.is_small(&self.output) && !last.tape.is_real();
        let moves = count == 1 && last.start.blocks > 0 && (small || last.length() == 0);
        if last.tape.is_real() && !moves {
            // It is finished now, so that it need not be mounted again.
            last.both(&self.output, |cartridge, tape| {
                seal(cartridge, tape, true).and_then(|()| cartridge.sync())
            })?;
            // After the warning it takes no more, even if this container is abandoned.
            last.tape.marks.extend((last.limit_bytes == 0).then_some(Mark::Full));
        }
        last.cartridges().for_each(Cartridge::rest);
        let claimed = self.library.claim(&self.output, Some(&last.tape).filter(|_| !moves), true);
        // However that went, a tape with no room for one more block is of no use as it is.
        last.tape
            .marks
            .extend((last.length() == 0 || (moves && claimed.is_ok())).then_some(Mark::Full));
        self.pieces.push(claimed?);
        if !moves {
            return Ok(());
        }
        let (old, mut buffer) = (self.pieces.remove(0), vec![0; WRITE_BYTES]);
        let moved = (0..old.length()).step_by(WRITE_BYTES).try_for_each(|position| {
            let part = &mut buffer[..usize::try_from(old.length() - position)
                .map_or(WRITE_BYTES, |n| n.min(WRITE_BYTES))];
            old.original.read(old.tape.address(old.start), position, part)?;
            self.emit(part)
        });
        self.library.roll_back(old);
        moved
    }
}

impl Sink for TapeSink {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend_from_slice(bytes);
        if pending.len() >= WRITE_BYTES {
            let block_bytes =
                self.pieces.last().map_or(BLOCK_BYTES, |piece| piece.tape.full_block_bytes());
            let whole = pending.len() - pending.len() % block_bytes;
            self.emit(&pending[..whole])?;
            pending.drain(..whole);
        }
        self.pending = pending;
        Ok(())
    }

    fn close(mut self: Box<Self>) -> Result<Box<dyn Unsynced>> {
        let pending = std::mem::take(&mut self.pending);
        self.emit(&pending)?;
        let Self { library, output, pieces, .. } = &mut *self;
        let ids: Vec<_> = pieces.iter().map(|piece| piece.tape.id).collect();
        for (index, piece) in pieces.iter_mut().enumerate() {
            let continued = index + 1 < ids.len();
            piece.both(output, |cartridge, tape| seal(cartridge, tape, continued))?;
            piece.cartridges().for_each(Cartridge::rest);
        }
        let mut pieces = std::mem::take(pieces);
        for (index, piece) in pieces.iter_mut().enumerate() {
            piece.tape.previous =
                index.checked_sub(1).map(|before| ids[before]).or(piece.tape.previous);
            piece.tape.next = ids.get(index + 1).copied();
            let full = piece.tape.next.is_some()
                || piece.room_bytes() < piece.tape.full_block_bytes() as u64;
            piece.tape.marks.extend(full.then_some(Mark::Full));
            library.put_back(piece, true)?;
        }
        Ok(Box::new(Written { library: Arc::clone(library), pieces }))
    }
}

impl Drop for TapeSink {
    fn drop(&mut self) {
        self.pieces.drain(..).for_each(|piece| self.library.roll_back(piece));
    }
}

struct Written {
    library: Arc<Library>,
    pieces: Vec<Piece>,
}

impl Unsynced for Written {
    fn sync(self: Box<Self>) -> Result<Placement> {
        let library = &self.library;
        for piece in &self.pieces {
            let tape = &piece.tape;
            if let Err(fault) = piece.cartridges().try_for_each(Cartridge::sync) {
                // After a failed sync nothing says what is on the tape, so nothing more goes onto it.
                let _ =
                    [Mark::Full, Mark::FailedCreate].map(|mark| library.mark(tape.id, mark, true));
                return Err(fault);
            }
            let mut shelves = library.shelves.lock();
            let slot = shelves.slot(tape.id)?;
            if slot.tape.has(Mark::FailedCreate) {
                // The sync that failed may have dropped these blocks too.
                return Err(Error::Unavailable(format!("tape {} has just failed", tape.volser)));
            }
            slot.durable_end = slot.durable_end.max(tape.end);
            library.save(slot)?;
        }
        let segment = |piece: &Piece| Segment {
            tape: piece.tape.id,
            offset: piece.tape.address(piece.start),
            length: piece.length(),
        };
        Ok(Placement::Tape { segments: self.pieces.iter().map(segment).collect() })
    }
}

impl Drop for Written {
    fn drop(&mut self) {
        self.library.unpin(self.pieces.iter().map(|piece| piece.tape.id));
    }
}
