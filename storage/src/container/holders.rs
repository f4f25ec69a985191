//! Reads members whose data lie partly in other members, and any range of a member's data.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::chunks::{Address, Origin};
use super::frame::{Frame, Kind};
use super::{DATA_FRAME_BYTES, Data, Digest, Locator, Member, Reader, Span};
use crate::pool::{self, Promise};
use crate::{Error, Id, Result};

const FRAME_BYTES: u64 = DATA_FRAME_BYTES as u64;
/// The containers and members that stay open, and the decoded frames that are kept.
const MOST_OPEN: usize = 64;
const MOST_FRAMES: usize = 48;
/// Once so many frames and descriptions of a container have been read, a cloud fetches ahead in it.
const READS_BEFORE_BULK: usize = 2;
/// A holder has what is asked of it itself, so only damaged records lead further than this.
const MOST_STEPS: u32 = 4;

/// Finds and opens the containers of members.
pub trait Finder {
    /// The container that has a member, and the member's place there.
    ///
    /// # Errors
    /// If it is not known.
    fn locate(&mut self, member: Address) -> Result<(Id, Locator)>;

    /// A reader of a container, and the container's length.
    ///
    /// # Errors
    /// If it or its key cannot be had.
    fn open(&mut self, container: Id) -> Result<(Reader, u64)>;

    /// Other places that have the chunk which holds this offset of a member, each from that byte on.
    fn spares(&mut self, _member: Address, _offset: u64) -> Vec<(Address, Range<u64>)> {
        Vec::new()
    }
}

/// A frame that the pool is decoding, or has decoded.
struct Decoding {
    promise: Mutex<Option<Promise<Vec<u8>>>>,
    raw: OnceLock<Result<Vec<u8>, String>>,
    length: usize,
}

pub(super) struct Slice(Arc<Decoding>, Range<usize>);

impl Slice {
    fn bytes(&self) -> Result<&[u8]> {
        let wait = || {
            self.0
                .promise
                .lock()
                .take()
                .map_or(Ok(Vec::new()), Promise::wait)
                .map_err(|error| error.to_string())
        };
        let raw = self
            .0
            .raw
            .get_or_init(wait)
            .as_ref()
            .map_err(|why| Error::damaged("a shared chunk", why))?;
        raw.get(self.1.clone())
            .ok_or_else(|| Error::damaged("a shared chunk", "its frame is too short"))
    }
}

struct OpenContainer {
    id: Id,
    reader: Reader,
    length: u64,
    /// The offsets of the frames that have been read and checked.
    sound: HashSet<u64>,
    reads: usize,
}

struct OpenMember {
    address: Address,
    container: Id,
    member: Arc<Member>,
    /// Where each piece begins in the whole data, and in the member's own.
    starts: Vec<(u64, u64)>,
    /// The offsets of its data frames, as far as they are known.
    frames: Vec<u64>,
}

impl OpenMember {
    fn new(address: Address, container: Id, member: Arc<Member>, locator: Locator) -> Self {
        let pieces = member.sharing.iter().flat_map(|sharing| &sharing.pieces);
        let starts = pieces.scan((0u64, 0u64), |next, (length, origin)| {
            let own = if *origin == Origin::Own { *length } else { 0 };
            Some(std::mem::replace(
                next,
                (next.0.saturating_add(*length), next.1.saturating_add(own)),
            ))
        });
        let mut frames = vec![locator.data.offset];
        for step in member.frames.as_deref().unwrap_or_default().as_chunks().0 {
            frames.push(frames[frames.len() - 1].saturating_add(u32::from_le_bytes(*step).into()));
        }
        Self { starts: starts.collect(), address, container, member, frames }
    }

    /// Who has the byte at `offset`, if not its own frames, and where it and the rest of its piece lie there.
    fn place(&self, offset: u64) -> Result<(Option<Address>, Range<u64>)> {
        let lacking = || {
            Error::damaged(
                format!("copy {}-{}", self.address.stream, self.address.ordinal),
                "it lacks data that are needed",
            )
        };
        let Some(sharing) = &self.member.sharing else {
            return Some((None, offset..self.member.data.length))
                .filter(|(_, own)| !own.is_empty())
                .ok_or_else(lacking);
        };
        let at = self
            .starts
            .partition_point(|(start, _)| *start <= offset)
            .checked_sub(1)
            .ok_or_else(lacking)?;
        let ((start, own_start), (length, origin)) = (self.starts[at], sharing.pieces[at]);
        let (holder, from) = match origin {
            _ if offset - start >= length => return Err(lacking()),
            Origin::Own => (None, own_start),
            Origin::Repeat(from) => (Some(self.address), from),
            Origin::Holder(number, from) => {
                (Some(*sharing.holders.get(number as usize).ok_or_else(lacking)?), from)
            }
            Origin::Gone => return Err(lacking()),
        };
        Ok((holder, from.saturating_add(offset - start)..from.saturating_add(length)))
    }

    /// The offset of the frame that has this byte of its own data, and the byte's place in that frame.
    fn frame_of(&mut self, reader: &mut Reader, own: u64) -> Result<(u64, usize)> {
        let position = own.saturating_add(self.member.data.skip.into());
        let index = usize::try_from(position / FRAME_BYTES).unwrap_or(usize::MAX);
        while self.frames.len() <= index {
            let last = self.frames[self.frames.len() - 1];
            let mut next = last + Frame::read_checked(reader.source(), last)?.bytes.len() as u64;
            while let (Frame { kind: Kind::Index, .. }, length) =
                Frame::read_head(reader.source(), next)?
            {
                next += length as u64;
            }
            self.frames.push(next);
        }
        Ok((self.frames[index], usize::try_from(position % FRAME_BYTES).unwrap_or(0)))
    }
}

/// Puts the one of `all` that `is_wanted` last, making it if need be, and returns it.
fn used_last<T>(
    all: &mut VecDeque<T>,
    is_wanted: impl Fn(&T) -> bool,
    make: impl FnOnce() -> Result<T>,
) -> Result<&mut T> {
    let known = all.iter().rposition(is_wanted).and_then(|at| all.remove(at));
    let one = known.map_or_else(make, Ok)?;
    all.drain(..all.len().saturating_sub(MOST_OPEN - 1));
    Ok(all.push_back_mut(one))
}

fn container<'c>(
    all: &'c mut VecDeque<OpenContainer>,
    finder: &mut impl Finder,
    id: Id,
) -> Result<&'c mut OpenContainer> {
    used_last(
        all,
        |own| own.id == id,
        || {
            finder.open(id).map(|(reader, length)| OpenContainer {
                id,
                reader,
                length,
                sound: HashSet::new(),
                reads: 0,
            })
        },
    )
}

impl OpenContainer {
    fn count_read(&mut self) {
        if self.reads == READS_BEFORE_BULK {
            self.reader.source().will_read(&[Span { offset: 0, length: self.length }]);
        }
        self.reads += 1;
    }

    fn read(&mut self, offset: u64) -> Result<Frame> {
        self.count_read();
        let frame = Frame::read_checked(self.reader.source(), offset)?;
        if frame.kind != Kind::Data {
            return Err(Error::damaged(
                self.reader.name(),
                format!("no data frame begins at byte {offset}"),
            ));
        }
        self.sound.insert(offset);
        Ok(frame)
    }
}

/// Keeps the holders open that have been read last.
pub struct Holders<F> {
    /// What finds them.
    pub finder: F,
    containers: VecDeque<OpenContainer>,
    members: VecDeque<OpenMember>,
    frames: VecDeque<((Id, u64), Arc<Decoding>)>,
}

impl<F: Finder> Holders<F> {
    /// With nothing open yet.
    pub fn new(finder: F) -> Self {
        Self {
            finder,
            containers: VecDeque::new(),
            members: VecDeque::new(),
            frames: VecDeque::new(),
        }
    }

    /// All the data of a member whose description has been read, checked against its digest.
    pub fn data(
        &mut self,
        (stream, container): (Id, Id),
        member: &Arc<Member>,
        locator: &Locator,
    ) -> Data<'_> {
        let address = Address { stream, ordinal: locator.ordinal };
        self.members.retain(|own| own.address != address);
        self.members.push_back(OpenMember::new(address, container, Arc::clone(member), *locator));
        self.range(address, 0..member.length(), member.data.digest)
    }

    /// A range of a member's data, which must have this hash.
    pub fn range(&mut self, member: Address, range: Range<u64>, hash: Digest) -> Data<'_> {
        Data::gathered(Gathering {
            holders: self,
            member,
            unasked: range,
            ahead: VecDeque::new(),
            given: 0,
            hasher: blake3::Hasher::new(),
            hash,
        })
    }

    /// Reads and checks the frames in which a member holds a range of its data. Returns the container, or
    /// nothing if the member does not hold that range itself.
    ///
    /// # Errors
    /// If those frames or the member's description cannot be read.
    pub fn check(&mut self, address: Address, range: &Range<u64>) -> Result<Option<Id>> {
        let length = range.end - range.start;
        let own = match self.member(address)?.place(range.start) {
            Ok((None, own)) if own.end - own.start >= length => own.start..own.start + length,
            _ => return Ok(None),
        };
        let Some(member) = self.members.back_mut() else { return Ok(None) };
        let open = container(&mut self.containers, &mut self.finder, member.container)?;
        for position in own.clone().step_by(DATA_FRAME_BYTES).chain(own.last()) {
            let (offset, _) = member.frame_of(&mut open.reader, position)?;
            if !open.sound.contains(&offset) {
                open.read(offset)?;
            }
        }
        Ok(Some(member.container))
    }

    /// The faults that the media have got round since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        self.containers.iter_mut().flat_map(|open| open.reader.take_notes()).collect()
    }

    /// The chunk that a member holds at this offset.
    pub fn chunk_at(&mut self, address: Address, offset: u64) -> Option<super::Chunk> {
        let cuts = self.member(address).ok()?.member.cuts.as_ref()?;
        Some(cuts[cuts.binary_search_by_key(&offset, |chunk| chunk.offset).ok()?])
    }

    fn member(&mut self, address: Address) -> Result<&mut OpenMember> {
        used_last(
            &mut self.members,
            |own| own.address == address,
            || {
                let mut place = self.finder.locate(address)?;
                loop {
                    let (id, locator) = place;
                    let read =
                        container(&mut self.containers, &mut self.finder, id).and_then(|open| {
                            open.count_read();
                            open.reader.will_read(
                                std::iter::once(locator)
                                    .filter(|own| own.data.length <= 2 * FRAME_BYTES),
                            );
                            open.reader.will_list(&[locator]);
                            open.reader.member(&locator)
                        });
                    // It may have moved since it was located.
                    match read.is_err().then(|| self.finder.locate(address)) {
                        Some(Ok(now)) if now.0 != id => place = now,
                        _ => return Ok(OpenMember::new(address, id, read?, locator)),
                    }
                }
            },
        )
    }

    fn own_slice(&mut self, address: Address, wanted: Range<u64>, steps: u32) -> Result<Slice> {
        let (holder, place) = self.member(address)?.place(wanted.start)?;
        let place =
            place.start..place.end.min(place.start.saturating_add(wanted.end - wanted.start));
        let (None, Some(member)) = (holder, self.members.back_mut()) else {
            return self.slice_within(holder.unwrap_or(address), place, steps + 1);
        };
        let open = container(&mut self.containers, &mut self.finder, member.container)?;
        let (offset, start) = member.frame_of(&mut open.reader, place.start)?;
        let key = (open.id, offset);
        let known = self
            .frames
            .iter()
            .rposition(|(own, _)| *own == key)
            .and_then(|at| self.frames.remove(at));
        let decoding = if let Some((_, known)) = known {
            known
        } else {
            let frame = open.read(offset)?;
            Arc::new(Decoding {
                length: frame.raw_length,
                promise: Some(open.reader.decode_later(frame)).into(),
                raw: OnceLock::new(),
            })
        };
        // A container is mostly read forwards, so two of its frames are enough.
        let older = self
            .frames
            .iter()
            .enumerate()
            .rev()
            .filter(|(_, (own, _))| own.0 == key.0)
            .nth(1)
            .map(|(at, _)| at);
        older.or((self.frames.len() >= MOST_FRAMES).then_some(0)).map(|at| self.frames.remove(at));
        self.frames.push_back((key, Arc::clone(&decoding)));
        let end = usize::try_from(place.end - place.start)
            .map_or(decoding.length, |length| decoding.length.min(start.saturating_add(length)));
        if end <= start {
            return Err(Error::damaged(
                open.reader.name(),
                "a frame is shorter than its index says",
            ));
        }
        Ok(Slice(decoding, start..end))
    }

    fn slice_within(&mut self, address: Address, wanted: Range<u64>, steps: u32) -> Result<Slice> {
        if steps > MOST_STEPS {
            return Err(Error::damaged("a shared chunk", "its holders refer to each other"));
        }
        self.own_slice(address, wanted.clone(), steps).or_else(|fault| {
            // It may have moved since it was opened.
            let was = self
                .members
                .iter()
                .position(|own| own.address == address)
                .and_then(|at| self.members.remove(at));
            if was.is_some_and(|was| {
                self.finder.locate(address).is_ok_and(|(now, _)| now != was.container)
            }) {
                return self.slice_within(address, wanted, steps);
            }
            let length = wanted.end - wanted.start;
            let spares = if steps < MOST_STEPS {
                self.finder.spares(address, wanted.start)
            } else {
                Vec::new()
            };
            let read = |(spare, rest): (Address, Range<u64>)| {
                self.own_slice(spare, rest.start..rest.end.min(rest.start + length), MOST_STEPS)
                    .ok()
            };
            spares.into_iter().find_map(read).ok_or(fault)
        })
    }
}

trait Slices {
    /// The start of a range of a member's data, as far as it lies in one frame.
    fn slice(&mut self, member: Address, wanted: Range<u64>) -> Result<Slice>;
}

impl<F: Finder> Slices for Holders<F> {
    fn slice(&mut self, member: Address, wanted: Range<u64>) -> Result<Slice> {
        self.slice_within(member, wanted, 0)
    }
}

/// A range of a member's data, as it is read.
pub(super) struct Gathering<'a> {
    holders: &'a mut dyn Slices,
    member: Address,
    /// What lies beyond the slices in `ahead`.
    unasked: Range<u64>,
    ahead: VecDeque<Slice>,
    /// The bytes of the first slice that have been given.
    given: usize,
    hasher: blake3::Hasher,
    hash: Digest,
}

impl Gathering<'_> {
    pub fn next(&mut self, most: u64) -> Result<&[u8]> {
        if self.ahead.pop_front_if(|first| first.1.len() == self.given).is_some() {
            self.given = 0;
        }
        while self.given == 0 && !self.unasked.is_empty() && self.ahead.len() < 2 * pool::depth() {
            let slice = match self.holders.slice(self.member, self.unasked.clone()) {
                // It may never be wanted, and is read again if it is.
                Err(_) if !self.ahead.is_empty() => break,
                slice => slice?,
            };
            self.unasked.start += slice.1.len() as u64;
            self.ahead.push_back(slice);
        }
        let Some(first) = self.ahead.front() else { return Ok(&[]) };
        let rest = &first.bytes()?[self.given..];
        let bytes = &rest[..usize::try_from(most).map_or(rest.len(), |most| most.min(rest.len()))];
        self.given += bytes.len();
        self.hasher.update(bytes);
        let is_last = bytes.len() == rest.len() && self.ahead.len() == 1 && self.unasked.is_empty();
        if is_last && self.hasher.finalize() != self.hash.0 {
            return Err(Error::damaged(
                "a copy",
                "the chunks that it shares do not match its digest",
            ));
        }
        Ok(bytes)
    }
}
