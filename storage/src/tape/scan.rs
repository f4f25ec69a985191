//! Learns what cartridges hold from the cartridges alone.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use super::device::{Cartridge, End, Found, Walk};
use super::simulated::TapeFile;
use super::{Segment, Tape};
use crate::medium::Source;
use crate::{Error, Id, Result, container};

struct Reel {
    tape: Tape,
    cartridge: Arc<dyn Cartridge>,
    /// The blocks that begin as a container does. User data can too.
    starts: Vec<End>,
}

/// What some cartridges hold, as read without any record.
#[derive(Default)]
pub struct Survey {
    reels: BTreeMap<Id, Reel>,
    /// How far each tape that is in use has records.
    recorded: BTreeMap<Id, u64>,
}

struct ReelSource(Vec<(Arc<dyn Cartridge>, Segment)>);

impl Survey {
    /// Takes in a cartridge's file. Of a tape and its alternate, the one that holds more is read.
    ///
    /// # Errors
    /// If it is no tape of arcd's.
    pub fn add(&mut self, path: &Path) -> Result<()> {
        TapeFile::identify(path)?.map_or(Ok(()), |found| self.take(found))
    }

    pub(super) fn take(&mut self, found: Found) -> Result<()> {
        let walk = found.cartridge.walk()?;
        Ok(self.insert(found, walk))
    }

    pub(super) fn insert(
        &mut self,
        Found { cartridge, tape, is_alternate, .. }: Found,
        Walk { starts, end, .. }: Walk,
    ) {
        let mut reel = Reel { tape: Tape { end, ..tape }, cartridge: cartridge.into(), starts };
        if let Some(mut other) = self.reels.remove(&reel.tape.id) {
            if (other.tape.end.data_bytes(), is_alternate) > (end.data_bytes(), false) {
                std::mem::swap(&mut reel, &mut other);
            }
            // A copy of a real tape in a file has other blocks, and so is no alternate.
            let is_alike =
                (other.tape.end, other.tape.block_bytes) == (reel.tape.end, reel.tape.block_bytes);
            reel.tape.alternate = is_alike.then_some(other.tape.volser);
        }
        self.reels.insert(reel.tape.id, reel);
    }

    pub(super) fn tape_count(&self) -> usize {
        self.reels.len()
    }

    /// A tape with the blocks at which containers begin, and without those at which user data only look so.
    pub(super) fn true_starts(&self, id: Id) -> Option<(&dyn Cartridge, &Tape, Vec<End>)> {
        let (reel, mut starts) = (self.reels.get(&id)?, Vec::<End>::new());
        for &start in &reel.starts {
            // Only the last block of a container is short. After a full one, the container before must be measured.
            let follows_whole = |&last: &End| {
                let length = start.data_bytes() - last.data_bytes();
                !length.is_multiple_of(reel.tape.full_block_bytes() as u64)
                    || container::measure(&mut *self.open(&self.segments(reel, last, u64::MAX)))
                        .is_some_and(|whole| whole <= length)
            };
            if reel.tape.is_real() || starts.last().is_none_or(follows_whole) {
                starts.push(start);
            }
        }
        Some((&*reel.cartridge, &reel.tape, starts))
    }

    /// Leaves out the containers that begin before `end` on a tape.
    pub(super) fn skip_to(&mut self, tape: Id, end: End) {
        self.recorded.insert(tape, end.offset);
    }

    fn next(&self, id: Id) -> Option<&Reel> {
        self.reels.values().find(|reel| reel.tape.previous == Some(id))
    }

    /// What the labels say of a tape.
    pub fn tape(&self, id: Id) -> Option<Tape> {
        Some(Tape {
            next: self.next(id).map(|reel| reel.tape.id),
            ..self.reels.get(&id)?.tape.clone()
        })
    }

    /// At most `bytes` of data from a block on, through the tapes that follow.
    fn segments<'s>(&'s self, mut reel: &'s Reel, mut from: End, mut bytes: u64) -> Vec<Segment> {
        let mut segments = Vec::new();
        loop {
            let length = bytes.min(reel.tape.end.data_bytes().saturating_sub(from.data_bytes()));
            segments.push(Segment { tape: reel.tape.id, offset: reel.tape.address(from), length });
            bytes -= length;
            match self.next(reel.tape.id).filter(|_| bytes > 0 && segments.len() < self.reels.len())
            {
                Some(next) => (reel, from) = (next, End::EMPTY),
                None => return segments,
            }
        }
    }

    /// Where each container lies. One that is torn reaches to the next.
    pub fn containers(&self) -> Vec<Vec<Segment>> {
        let (mut all, mut inside) = (Vec::new(), BTreeSet::new());
        let mut reels: Vec<_> = self.reels.values().collect();
        reels.sort_by_key(|reel| reel.tape.sequence);
        for reel in reels {
            for (index, start) in reel.starts.iter().enumerate() {
                let is_recorded =
                    self.recorded.get(&reel.tape.id).is_some_and(|&end| start.offset < end);
                if is_recorded || inside.contains(&(reel.tape.id, reel.tape.address(*start))) {
                    continue;
                }
                let measured =
                    container::measure(&mut *self.open(&self.segments(reel, *start, u64::MAX)));
                let to_next = reel
                    .starts
                    .get(index + 1)
                    .map_or(u64::MAX, |next| next.data_bytes() - start.data_bytes());
                let segments = self.segments(reel, *start, measured.unwrap_or(to_next));
                for segment in &segments {
                    let Reel { tape, starts, .. } = &self.reels[&segment.tape];
                    let (covered, starts) =
                        (tape.addresses(segment), starts.iter().map(|start| tape.address(*start)));
                    inside.extend(
                        starts
                            .filter(|offset| covered.contains(offset))
                            .map(|offset| (segment.tape, offset)),
                    );
                }
                all.push(segments);
            }
        }
        all
    }

    /// Opens the container that lies in these segments.
    pub fn open(&self, segments: &[Segment]) -> Box<dyn Source> {
        let part = |segment: &Segment| {
            Some((Arc::clone(&self.reels.get(&segment.tape)?.cartridge), *segment))
        };
        Box::new(ReelSource(segments.iter().map_while(part).collect()))
    }
}

impl Source for ReelSource {
    fn read_at(&mut self, position: u64, buffer: &mut [u8]) -> Result<()> {
        let lengths = self.0.iter().map(|(_, segment)| segment.length);
        let whole =
            super::source::read_across(lengths, position, buffer, |index, position, part| {
                self.0[index].0.read(self.0[index].1.offset, position, part)
            })?;
        if whole {
            Ok(())
        } else {
            Err(Error::damaged(self.describe(), "a container goes on on a tape that is not here"))
        }
    }

    fn describe(&self) -> String {
        format!("tape {}", self.0.first().map_or("", |(cartridge, _)| cartridge.volser()))
    }
}
