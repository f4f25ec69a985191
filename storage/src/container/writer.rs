//! Writes a container. The caller's thread reads and writes while the pool encodes frames.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Read};
use std::sync::Arc;

use super::changes::{CHUNKED_BYTES, Chunker, Known, Recipe};
use super::chunks::{Chunk, Cutter, Find, Planner, Sharing};
use super::frame::{self, DATA_FRAME_BYTES, Kind, MAX_INDEX_BYTES};
use super::{Header, Locator, Member, Output, Span, Stream};
use crate::codec::Codec;
use crate::crypto::Key;
use crate::medium::{Sink, Unsynced};
use crate::pool::{self, Promise};
use crate::{Error, Result};

/// Reading one member decodes a whole index frame, so they are kept small.
const INDEX_FRAME_BYTES: usize = 48 << 10;
/// A tear costs the names of the members in at most this many frames before it.
const MOST_FRAMES_UNINDEXED: u32 = 16;

/// The frames of a backup are listed if it has so many. Fewer are quickly found by their heads.
const LISTED_FRAMES: std::ops::Range<u32> = 4..1 << 20;

/// A container that is whole, and where its members lie.
pub struct Finished {
    /// The container, which is not durable until this is synced.
    pub unsynced: Box<dyn Unsynced>,
    /// The container's length in bytes.
    pub length: u64,
    /// Where each member lies.
    pub locators: Vec<Locator>,
}

struct InFlight {
    number: u32,
    kind: Kind,
    raw_length: usize,
    /// Whether a locator will refer to the frame.
    wanted: bool,
    /// The frame, and the buffer that it was made from.
    promise: Promise<(Vec<u8>, Vec<u8>)>,
}

/// The data of a member that has been written and not yet named.
#[derive(Clone, Copy, Default)]
struct Written {
    stream: Stream,
    last_frame: u32,
    /// Where the data ends in its last frame.
    end: usize,
    index_frame: u32,
    ordinal: u32,
}

/// Packs members into a new container.
pub struct Writer {
    output: Output,
    codec: Codec,
    key: Option<Arc<Key>>,
    buffer: Vec<u8>,
    filled: usize,
    buffer_wanted: bool,
    spare_buffers: Vec<Vec<u8>>,
    next_frame: u32,
    in_flight: VecDeque<InFlight>,
    /// The place and raw length of each wanted frame.
    placed: BTreeMap<u32, (Span, usize)>,
    last_written: Written,
    last_chunks: Option<(Vec<u8>, Option<Recipe>)>,
    last_shared: Option<(Option<Sharing>, Option<Vec<Chunk>>)>,
    cutting_buffer: Vec<u8>,
    /// For a container of backups, the number and the offset of each data frame.
    data_frames: Option<Vec<(u32, u64)>>,
    members: Vec<Written>,
    /// The entries of the members from `indexed` on.
    index: Vec<u8>,
    indexed: usize,
    last_index_frame: u32,
}

impl Writer {
    /// # Errors
    /// If the medium fails.
    pub fn new(
        sink: Box<dyn Sink>,
        header: &Header,
        codec: Codec,
        key: Option<Key>,
    ) -> Result<Self> {
        Ok(Self {
            output: Output::begin(sink, header)?,
            codec,
            key: key.map(Arc::new),
            buffer: Vec::new(),
            filled: 0,
            buffer_wanted: false,
            spare_buffers: Vec::new(),
            next_frame: 0,
            in_flight: VecDeque::new(),
            placed: BTreeMap::new(),
            last_written: Written::default(),
            last_chunks: None,
            last_shared: None,
            cutting_buffer: Vec::new(),
            data_frames: (header.purpose == super::Purpose::Backup).then(Vec::new),
            members: Vec::new(),
            index: Vec::new(),
            indexed: 0,
            last_index_frame: 0,
        })
    }

    /// Appends `length` bytes of `source`. They become a member only through [`Writer::name`].
    ///
    /// # Errors
    /// The outer error is the medium's, and ends the container. The inner one is the source's,
    /// after which other members can still be written.
    pub fn write(&mut self, source: &mut dyn Read, length: u64) -> Result<io::Result<Stream>> {
        let mut hasher = blake3::Hasher::new();
        let mut stream = Stream { length, ..Stream::default() };
        let mut left = length;
        while left > 0 {
            if self.filled == DATA_FRAME_BYTES {
                self.end_frame()?;
            }
            if left == length {
                stream.first_frame = self.next_frame;
                stream.skip = u32::try_from(self.filled).unwrap_or(u32::MAX);
                self.buffer_wanted = true;
            }
            let room = DATA_FRAME_BYTES - self.filled;
            let end = self.filled + usize::try_from(left).map_or(room, |left| left.min(room));
            if self.buffer.len() < end {
                self.buffer.resize(end.next_power_of_two(), 0);
            }
            let part = &mut self.buffer[self.filled..end];
            if let Err(error) = source.read_exact(part) {
                return Ok(Err(error));
            }
            hasher.update(part);
            left -= part.len() as u64;
            self.filled = end;
        }
        self.buffer_wanted |= length > 0;
        (stream.digest, self.last_chunks, self.last_shared) =
            (hasher.finalize().into(), None, None);
        self.last_written =
            Written { stream, last_frame: self.next_frame, end: self.filled, ..Written::default() };
        Ok(Ok(stream))
    }

    /// Like [`Writer::write`], for all that `source` has.
    ///
    /// # Errors
    /// As for [`Writer::write`].
    pub fn write_to_end(&mut self, source: &mut dyn Read) -> Result<io::Result<Stream>> {
        self.end_frame()?;
        let (mut hasher, mut written) = (blake3::Hasher::new(), Written::default());
        loop {
            let mut chunk = Vec::with_capacity(DATA_FRAME_BYTES);
            match source.take(DATA_FRAME_BYTES as u64).read_to_end(&mut chunk) {
                Ok(0) => break,
                Ok(_) => self.end_frame()?,
                Err(error) => return Ok(Err(error)),
            }
            if written.stream.length == 0 {
                (written.stream.first_frame, self.buffer_wanted) = (self.next_frame, true);
            }
            hasher.update(&chunk);
            written.stream.length += chunk.len() as u64;
            (written.last_frame, written.end) = (self.next_frame, chunk.len());
            (self.filled, self.buffer) = (chunk.len(), chunk);
        }
        self.buffer_wanted = self.filled > 0;
        written.stream.digest = hasher.finalize().into();
        (self.last_written, self.last_chunks, self.last_shared) = (written, None, None);
        Ok(Ok(written.stream))
    }

    /// Like [`Writer::write`], but cuts the data into chunks and leaves out those that `find` knows.
    /// Without a `length` it reads to the end. The cuts depend on `seed`.
    ///
    /// # Errors
    /// As for [`Writer::write`].
    pub fn write_shared(
        &mut self,
        source: &mut dyn Read,
        length: Option<u64>,
        seed: u64,
        find: Find<'_>,
    ) -> Result<io::Result<Stream>> {
        let (mut buffer, mut planner, mut written) =
            (std::mem::take(&mut self.cutting_buffer), Planner::default(), Written::default());
        let (mut cutter, mut hasher, mut digest) =
            (Cutter::new(source, length, seed, &mut buffer), blake3::Hasher::new(), None);
        loop {
            let (chunk, hash, is_whole) = match cutter.next(planner.expected.take()) {
                Ok(Some(next)) => next,
                Ok(None) => break,
                Err(error) => return Ok(Err(error)),
            };
            if is_whole {
                digest = Some(hash);
            } else {
                hasher.update(chunk);
            }
            if planner.add(chunk.len() as u64, hash, find) {
                self.append(chunk, &mut written)?;
            }
        }
        self.buffer_wanted |= written.stream.length > 0;
        written.stream.digest = digest.unwrap_or_else(|| hasher.finalize().into());
        (self.last_written, self.last_chunks, self.last_shared) =
            (written, None, Some(planner.finish()));
        self.cutting_buffer = buffer;
        Ok(Ok(written.stream))
    }

    fn append(&mut self, mut bytes: &[u8], written: &mut Written) -> Result<()> {
        while !bytes.is_empty() {
            if self.filled == DATA_FRAME_BYTES {
                self.end_frame()?;
            }
            if written.stream.length == 0 {
                (written.stream.first_frame, written.stream.skip) =
                    (self.next_frame, u32::try_from(self.filled).unwrap_or(u32::MAX));
                self.buffer_wanted = true;
            }
            let (part, rest) = bytes.split_at(bytes.len().min(DATA_FRAME_BYTES - self.filled));
            self.buffer.truncate(self.filled);
            self.buffer.reserve_exact(DATA_FRAME_BYTES - self.filled);
            self.buffer.extend_from_slice(part);
            (self.filled, bytes) = (self.buffer.len(), rest);
            written.stream.length += part.len() as u64;
            (written.last_frame, written.end) = (self.next_frame, self.filled);
        }
        Ok(())
    }

    /// The distances between the frames of the data last written, if they are worth listing.
    fn list_frames(&mut self) -> Result<Option<Vec<u8>>> {
        let Written { stream, last_frame, .. } = self.last_written;
        if self.data_frames.is_none()
            || stream.length == 0
            || !LISTED_FRAMES.contains(&(last_frame - stream.first_frame))
        {
            return Ok(None);
        }
        self.end_frame().and_then(|()| self.drain(0))?;
        let own: Vec<_> = self
            .data_frames
            .iter()
            .flatten()
            .filter(|(number, _)| *number >= stream.first_frame)
            .collect();
        Ok(Some(
            own.array_windows()
                .flat_map(|[one, next]| {
                    u32::try_from(next.1 - one.1).unwrap_or(u32::MAX).to_le_bytes()
                })
                .collect(),
        ))
    }

    /// Like [`Writer::write`], but leaves out the chunks that are `known`, if `length` is within
    /// [`CHUNKED_BYTES`].
    ///
    /// # Errors
    /// As for [`Writer::write`].
    pub fn write_changes(
        &mut self,
        source: &mut dyn Read,
        length: u64,
        known: Known,
    ) -> Result<io::Result<Stream>> {
        if !CHUNKED_BYTES.contains(&length) {
            return self.write(source, length);
        }
        self.end_frame()?;
        let (mut chunker, mut written) = (Chunker::new(known, length), Written::default());
        let mut chunk = Vec::new();
        for offset in (0..length).step_by(DATA_FRAME_BYTES) {
            let end = usize::try_from(length - offset)
                .map_or(DATA_FRAME_BYTES, |rest| rest.min(DATA_FRAME_BYTES));
            chunk.resize(DATA_FRAME_BYTES, 0);
            if let Err(error) = source.read_exact(&mut chunk[..end]) {
                return Ok(Err(error));
            }
            if !chunker.add(&chunk[..end]) {
                continue;
            }
            self.end_frame()?;
            if written.stream.length == 0 {
                (written.stream.first_frame, self.buffer_wanted) = (self.next_frame, true);
            }
            std::mem::swap(&mut self.buffer, &mut chunk);
            written.stream.length += end as u64;
            (written.last_frame, written.end, self.filled) = (self.next_frame, end, end);
        }
        self.buffer_wanted = self.filled > 0;
        let (digest, chunks, recipe) = chunker.finish();
        written.stream.digest = digest;
        (self.last_written, self.last_chunks, self.last_shared) =
            (written, Some((chunks, recipe)), None);
        Ok(Ok(written.stream))
    }

    /// Makes a member of the data last written, and returns its ordinal.
    ///
    /// # Errors
    /// As for [`Writer::write`]; the inner error says that the member's description is too large.
    pub fn name(&mut self, member: &mut Member) -> Result<Result<u32>> {
        member.ordinal = u32::try_from(self.members.len()).unwrap_or(u32::MAX);
        self.name_again(member)
    }

    /// Like [`Writer::name`], for a member that keeps its ordinal. Those must ascend.
    ///
    /// # Errors
    /// As for [`Writer::name`].
    pub fn name_again(&mut self, member: &mut Member) -> Result<Result<u32>> {
        // What is packed anew of a member that is not whole is not all that its digest covers.
        let digest =
            if member.is_whole() { self.last_written.stream.digest } else { member.data.digest };
        if let Some(shared) = self.last_shared.take() {
            (member.sharing, member.cuts) = shared;
        }
        member.frames = if member.cuts.is_some() { self.list_frames()? } else { None };
        member.data = Stream { digest, ..self.last_written.stream };
        if let Some((chunks, recipe)) = self.last_chunks.take() {
            (member.chunks, member.recipe) = (Some(chunks), recipe);
        }
        let entry = crate::encode(member);
        if entry.len() > MAX_INDEX_BYTES / 2 {
            return Ok(Err(Error::Limit("its names and attributes take more than 32 MiB".into())));
        }
        self.index.extend_from_slice(&entry);
        self.members.push(Written { ordinal: member.ordinal, ..self.last_written });
        // Many empty or tiny members fill the index before they fill a frame.
        if self.index.len() >= 4 * INDEX_FRAME_BYTES {
            self.end_frame()?;
        }
        Ok(Ok(member.ordinal))
    }

    /// # Errors
    /// If the medium fails.
    pub fn finish(mut self) -> Result<Finished> {
        self.end_frame()?;
        self.end_index()?;
        self.drain(0)?;
        let locators = self.members.iter().map(|member| self.locate(member)).collect();
        self.output.end(locators)
    }

    fn locate(&self, member: &Written) -> Locator {
        let (ordinal, index) = (member.ordinal, self.placed[&member.index_frame].0);
        let Stream { first_frame, skip, length, .. } = member.stream;
        if length == 0 {
            return Locator { ordinal, index, ..Locator::default() };
        }
        let (first, first_raw) = self.placed[&first_frame];
        let (last, last_raw) = self.placed[&member.last_frame];
        let data = Span { offset: first.offset, length: last.end() - first.offset };
        let share = |frame: Span, part: usize, raw: usize| frame.length * part as u64 / raw as u64;
        let stored_bytes = if first == last {
            share(first, member.end - skip as usize, first_raw)
        } else {
            let between = self.placed.range(first_frame + 1..member.last_frame);
            let indexes: u64 = between.map(|(_, (span, _))| span.length).sum();
            share(first, first_raw - skip as usize, first_raw)
                + (last.offset - first.end() - indexes)
                + share(last, member.end, last_raw)
        };
        Locator { ordinal, data, index, stored_bytes }
    }

    fn end_frame(&mut self) -> Result<()> {
        if self.filled > 0 {
            let next = self.spare_buffers.pop().unwrap_or_default();
            let buffer = std::mem::replace(&mut self.buffer, next);
            let (filled, wanted) = (self.filled, self.buffer_wanted);
            (self.filled, self.buffer_wanted) = (0, false);
            self.submit(Kind::Data, buffer, filled, wanted)?;
        }
        let overdue = self.next_frame - self.last_index_frame >= MOST_FRAMES_UNINDEXED;
        if self.index.len() >= INDEX_FRAME_BYTES || overdue {
            self.end_index()?;
        }
        Ok(())
    }

    fn end_index(&mut self) -> Result<()> {
        if self.index.is_empty() {
            return Ok(());
        }
        self.last_index_frame = self.next_frame;
        for member in &mut self.members[self.indexed..] {
            member.index_frame = self.next_frame;
        }
        self.indexed = self.members.len();
        let index = std::mem::take(&mut self.index);
        let length = index.len();
        self.submit(Kind::Index, index, length, true)
    }

    fn submit(&mut self, kind: Kind, raw: Vec<u8>, raw_length: usize, wanted: bool) -> Result<()> {
        let number = self.next_frame;
        // The number is the nonce, so it must never come round again.
        self.next_frame = number
            .checked_add(1)
            .ok_or_else(|| Error::Limit("a container holds at most 4 PiB".into()))?;
        let codec = if kind == Kind::Data { self.codec } else { Codec::ZSTD };
        let key = self.key.clone();
        let promise = pool::submit(move || {
            Ok((frame::encode(kind, number, &raw[..raw_length], codec, key.as_deref())?, raw))
        });
        self.in_flight.push_back(InFlight { number, kind, raw_length, wanted, promise });
        self.drain(pool::depth())
    }

    /// Writes out the frames that are ready, and waits until at most `keep` are in flight.
    fn drain(&mut self, keep: usize) -> Result<()> {
        loop {
            let crowded = self.in_flight.len() > keep;
            let Some(next) = self.in_flight.pop_front_if(|next| crowded || next.promise.is_ready())
            else {
                return Ok(());
            };
            let (frame, buffer) = next.promise.wait()?;
            let span = self.output.write(&frame)?;
            if let Some(frames) = self.data_frames.as_mut().filter(|_| next.kind == Kind::Data) {
                frames.push((next.number, span.offset));
            }
            if next.wanted {
                self.placed.insert(next.number, (span, next.raw_length));
            }
            if buffer.len() == DATA_FRAME_BYTES {
                self.spare_buffers.push(buffer);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Id;
    use crate::container::Purpose;

    struct Void;

    impl Sink for Void {
        fn write(&mut self, _: &[u8]) -> Result<()> {
            Ok(())
        }

        fn close(self: Box<Self>) -> Result<Box<dyn Unsynced>> {
            Err(Error::Unavailable("it keeps nothing".into()))
        }
    }

    fn writer() -> Writer {
        let (id, written) = (Id::generate(), crate::clock::Moment(0));
        let header = Header {
            container: id,
            stream: id,
            site: id,
            purpose: Purpose::Backup,
            written,
            key: None,
            part: None,
        };
        Writer::new(Box::new(Void), &header, Codec::NONE, None).unwrap()
    }

    #[test]
    fn the_number_of_a_frame_never_comes_round_again() {
        let mut writer = Writer { next_frame: u32::MAX - 1, ..writer() };
        let refusal = writer.write(&mut io::repeat(0), 3 << 20).unwrap_err();
        assert!(refusal.to_string().contains("4 PiB"));
    }

    #[test]
    fn a_member_with_too_long_a_description_fails_alone() {
        let mut writer = writer();
        let mut long = Member { notes: Some(vec![0; 32 << 20]), ..Member::default() };
        assert!(writer.name(&mut long).unwrap().unwrap_err().to_string().contains("32 MiB"));
        assert_eq!(writer.name(&mut Member::default()).unwrap().unwrap(), 0);
    }
}
