//! Reads a container from tape, turning to the alternates where the originals are bad.

use std::sync::Arc;

use super::device::Cartridge;
use super::drives::Urgency;
use super::{Library, Mark, Segment, Tape};
use crate::medium::Source;
use crate::{Error, Id, Result};

/// Which cartridges are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefer {
    /// The original, and the alternate where that fails.
    Original,
    /// The alternates that are marked for use after a disaster.
    DisasterAlternate,
    /// The original of this tape and never its alternate, to check it.
    OnlyOriginal(Id),
    /// Only the alternate of this tape.
    OnlyAlternate(Id),
}

struct TapeSource {
    library: Arc<Library>,
    urgency: Urgency,
    parts: Vec<(Segment, Tape)>,
    prefer: Prefer,
    /// Whether the other cartridge than the preferred one is being read.
    turned: bool,
    last_fault: Option<u64>,
    open: Option<Box<dyn Cartridge>>,
    notes: Vec<String>,
}

impl Library {
    /// Opens a container. Its tapes are not emptied while it is open.
    ///
    /// # Errors
    /// If one of them has been emptied already.
    pub fn open_container(
        self: &Arc<Self>,
        segments: &[Segment],
        urgency: Urgency,
        prefer: Prefer,
    ) -> Result<Box<dyn Source>> {
        let mut shelves = self.shelves_with(segments.iter().map(|segment| segment.tape));
        let part = |segment: &Segment| Ok((*segment, shelves.slot(segment.tape)?.tape.clone()));
        let parts: Vec<_> = segments.iter().map(part).collect::<Result<_>>()?;
        segments
            .iter()
            .try_for_each(|segment| shelves.slot(segment.tape).map(|slot| slot.pins += 1))?;
        Ok(Box::new(TapeSource {
            library: Arc::clone(self),
            urgency,
            parts,
            prefer,
            turned: false,
            last_fault: None,
            open: None,
            notes: Vec::new(),
        }))
    }

    /// Checks, without a mount, that a container's tapes are there, open to use and long enough.
    ///
    /// # Errors
    /// If one is not.
    pub fn probe(&self, segments: &[Segment]) -> Result<()> {
        for segment in segments {
            let tape =
                self.shelves_with(std::iter::once(segment.tape)).slot(segment.tape)?.tape.clone();
            self.shelf(&tape)?.probe(&tape, segment)?;
        }
        Ok(())
    }

    pub(super) fn unpin(&self, tapes: impl Iterator<Item = Id>) {
        let mut shelves = self.shelves.lock();
        tapes.for_each(|id| drop(shelves.slot(id).map(|slot| slot.pins -= 1)));
        self.released.notify_all();
    }
}

impl TapeSource {
    fn cartridge_of<'t>(&self, tape: &'t Tape) -> &'t str {
        let alternate = match self.prefer {
            Prefer::OnlyOriginal(id) | Prefer::OnlyAlternate(id) if id == tape.id => {
                self.prefer == Prefer::OnlyAlternate(id)
            }
            Prefer::DisasterAlternate => tape.has(Mark::DisasterAlternate) != self.turned,
            _ => self.turned,
        };
        tape.alternate.as_ref().filter(|_| alternate).unwrap_or(&tape.volser)
    }
}

/// Reads data that lie in parts of these lengths. `read` gets a part's index and a position in it.
/// Returns whether they reach far enough.
pub(super) fn read_across(
    lengths: impl Iterator<Item = u64>,
    mut position: u64,
    mut buffer: &mut [u8],
    mut read: impl FnMut(usize, u64, &mut [u8]) -> Result<()>,
) -> Result<bool> {
    for (index, length) in lengths.enumerate() {
        let rest = usize::try_from(length.saturating_sub(position)).unwrap_or(usize::MAX);
        let (part, later) = buffer.split_at_mut(buffer.len().min(rest));
        if !part.is_empty() {
            read(index, position, part)?;
        }
        (position, buffer) = (position.saturating_sub(length), later);
    }
    Ok(buffer.is_empty())
}

impl Source for TapeSource {
    fn read_at(&mut self, position: u64, buffer: &mut [u8]) -> Result<()> {
        let mut open = self.open.take();
        let whole = read_across(
            self.parts.iter().map(|(segment, _)| segment.length),
            position,
            buffer,
            |index, position, part| {
                let (segment, tape) = &self.parts[index];
                let volser = self.cartridge_of(tape);
                let cartridge = match open.take().filter(|open| open.volser() == volser) {
                    Some(open) => open,
                    None => self.library.shelf(tape)?.open(tape, volser, self.urgency)?,
                };
                cartridge.read(segment.offset, position, part)?;
                open = Some(cartridge);
                Ok(())
            },
        )?;
        self.open = open;
        if whole {
            Ok(())
        } else {
            Err(Error::damaged(self.describe(), "a frame runs past its end"))
        }
    }

    fn fall_back(&mut self, offset: u64, fault: &Error) -> bool {
        let before = self.describe();
        self.turned = !self.turned;
        if self.last_fault.replace(offset) == Some(offset) || self.describe() == before {
            self.last_fault = None;
            return false;
        }
        self.notes.push(format!("{fault}; {} was read instead", self.describe()));
        true
    }

    fn take_notes(&mut self) -> Vec<String> {
        std::mem::take(&mut self.notes)
    }

    fn describe(&self) -> String {
        let volsers: Vec<_> = self.parts.iter().map(|(_, tape)| self.cartridge_of(tape)).collect();
        format!("tape {}", volsers.join(" or "))
    }
}

impl Drop for TapeSource {
    fn drop(&mut self) {
        self.library.unpin(self.parts.iter().map(|(segment, _)| segment.tape));
    }
}
