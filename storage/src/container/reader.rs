//! Reads members back. Each frame is checked before use, and each member's data at its end.

use std::collections::VecDeque;
use std::sync::Arc;

use super::assembly::{Assembly, Lender};
use super::frame::{Frame, Kind};
use super::{DATA_FRAME_BYTES, Locator, Member, Span, Stream};
use crate::crypto::Key;
use crate::medium::Source;
use crate::pool::{self, Promise};
use crate::{Error, Result};

/// Reads one container. It keeps the last frames that it decoded, so members are best read in the
/// order of their ordinals.
pub struct Reader {
    source: Box<dyn Source>,
    name: Arc<str>,
    key: Option<Arc<Key>>,
    index: Option<Index>,
    frame: Option<Decoded>,
    lenders: Vec<Lender>,
}

/// An index frame. Its members are decoded only when they are wanted, which is mostly in order.
struct Index {
    offset: u64,
    raw: Vec<u8>,
    /// The member that was wanted last, and where the next one begins.
    last: Option<(Arc<Member>, usize)>,
}

impl Index {
    fn find(&mut self, ordinal: u32) -> Result<Option<Arc<Member>>, minicbor::decode::Error> {
        let mut decoder = minicbor::Decoder::new(&self.raw);
        match &self.last {
            Some((last, _)) if last.ordinal == ordinal => return Ok(Some(Arc::clone(last))),
            Some((last, next)) if last.ordinal < ordinal => decoder.set_position(*next),
            _ => {}
        }
        while decoder.position() < self.raw.len() {
            // The ordinal is a member's first field.
            let mut head = decoder.clone();
            if head.array().and_then(|_| head.u32())? == ordinal {
                let member = Arc::new(decoder.decode()?);
                self.last = Some((Arc::clone(&member), decoder.position()));
                return Ok(Some(member));
            }
            decoder.skip()?;
        }
        Ok(None)
    }
}

struct Decoded {
    span: Span,
    number: u32,
    raw: Vec<u8>,
    is_whole: bool,
}

/// The data of one member, as it is read.
pub struct Data<'a>(Feed<'a>);

enum Feed<'a> {
    Own(&'a mut Reader, Cursor),
    WithBases(&'a mut Reader, Cursor, Box<Assembly>),
    Gathered(super::holders::Gathering<'a>),
    /// It shares chunks, and no holders were given.
    Lacking,
}

/// How far the frames of one member have been read.
pub(super) struct Cursor {
    stream: Stream,
    /// The frames that have not been read yet.
    unread: Span,
    next_number: u32,
    ahead: VecDeque<Promise<Decoded>>,
    /// How much of the reader's frame is used up; `None` before the first frame.
    position: Option<usize>,
    left: u64,
    /// Absent if they are not all of its data.
    hasher: Option<blake3::Hasher>,
}

impl Reader {
    /// A reader of a container, with its key if it is encrypted.
    pub fn new(source: Box<dyn Source>, key: Option<Key>) -> Self {
        let name = source.describe().into();
        Self { source, name, key: key.map(Arc::new), index: None, frame: None, lenders: Vec::new() }
    }

    /// The faults that the medium has got round since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        self.source.take_notes()
    }

    /// Says of which members only the descriptions will be read.
    pub fn will_list(&mut self, locators: &[Locator]) {
        self.source.will_read(&Span::merge(locators.iter().map(|locator| locator.index)));
    }

    /// Says which members will be read.
    pub fn will_read(&mut self, locators: impl Iterator<Item = Locator>) {
        self.source.will_read(&Span::merge(locators.flat_map(|l| [l.data, l.index])));
    }

    /// # Errors
    /// If the index frame is unreadable or lacks the member.
    pub fn member(&mut self, locator: &Locator) -> Result<Arc<Member>> {
        let offset = locator.index.offset;
        let index = if let Some(index) = self.index.take().filter(|index| index.offset == offset) {
            index
        } else {
            let frame = Frame::read_checked(&mut *self.source, offset)?;
            let raw = match frame.kind {
                Kind::Index => frame.decode(self.key.as_deref(), &self.name)?,
                _ => Vec::new(),
            };
            Index { offset, raw, last: None }
        };
        let found = self.index.insert(index).find(locator.ordinal);
        found.map_err(|error| Error::damaged(&self.name, error))?.ok_or_else(|| {
            Error::damaged(&self.name, format!("it lacks member {}", locator.ordinal))
        })
    }

    pub(super) fn name(&self) -> Arc<str> {
        Arc::clone(&self.name)
    }

    /// Gives it the bases of the member that is read next, in the order of its recipe.
    pub fn lend(&mut self, lenders: Vec<Lender>) {
        self.lenders = lenders;
    }

    pub(super) fn source(&mut self) -> &mut dyn Source {
        &mut *self.source
    }

    pub(super) fn decode_later(&self, frame: Frame) -> Promise<Vec<u8>> {
        let (key, name) = (self.key.clone(), self.name());
        pool::submit(move || frame.decode(key.as_deref(), &name))
    }

    /// The data of a member, checked as they are read. One that shares chunks needs [`super::Holders`].
    pub fn data(&mut self, member: &Member, locator: &Locator) -> Data<'_> {
        let cursor = Cursor::new(member, locator);
        Data(match member.recipe.clone() {
            Some(recipe) => {
                let assembly =
                    Assembly::new(recipe, member.data.digest, std::mem::take(&mut self.lenders));
                Feed::WithBases(self, cursor, assembly.into())
            }
            None if member.sharing.is_some() => Feed::Lacking,
            None => Feed::Own(self, cursor),
        })
    }

    /// Only what the member holds itself.
    pub fn own_data(&mut self, member: &Member, locator: &Locator) -> Data<'_> {
        Data(Feed::Own(self, Cursor::new(member, locator)))
    }
}

impl<'a> Data<'a> {
    pub(super) fn gathered(gathering: super::holders::Gathering<'a>) -> Self {
        Self(Feed::Gathered(gathering))
    }

    /// The next bytes, at most `most` of them; none at the end. The last are given only if the
    /// whole matches its digest.
    ///
    /// # Errors
    /// If the medium fails or the data is damaged.
    pub fn next_chunk(&mut self, most: u64) -> Result<&[u8]> {
        match &mut self.0 {
            Feed::Own(reader, cursor) => cursor.next(reader, most),
            Feed::WithBases(reader, cursor, assembly) => assembly.next(cursor, reader, most),
            Feed::Gathered(gathering) => gathering.next(most),
            Feed::Lacking => Err(Error::Unavailable(
                "it shares its data with other copies, which were not given".into(),
            )),
        }
    }

    /// Reads to the end.
    ///
    /// # Errors
    /// As for [`Data::next_chunk`].
    pub fn verify(mut self) -> Result<()> {
        while !self.next_chunk(u64::MAX)?.is_empty() {}
        Ok(())
    }
}

impl Cursor {
    pub fn new(member: &Member, locator: &Locator) -> Self {
        Self {
            stream: member.data,
            unread: locator.data,
            next_number: member.data.first_frame,
            ahead: VecDeque::new(),
            position: None,
            left: member.data.length,
            hasher: member.is_whole().then(blake3::Hasher::new),
        }
    }

    pub fn next<'r>(&mut self, reader: &'r mut Reader, most: u64) -> Result<&'r [u8]> {
        if self.left.min(most) == 0 {
            return Ok(&[]);
        }
        let held = reader.frame.as_ref().map_or(0, |frame| frame.raw.len());
        let start = match self.position {
            Some(position) if position < held => position,
            Some(_) => self.advance(reader).map(|()| 0)?,
            None => self.begin(reader).map(|()| self.stream.skip as usize)?,
        };
        let name = &reader.name;
        let rest = reader.frame.as_ref().and_then(|frame| frame.raw.get(start..));
        let Some(rest) = rest.filter(|rest| !rest.is_empty()) else {
            return Err(Error::damaged(name, "a frame is shorter than its index says"));
        };
        let wanted = usize::try_from(self.left.min(most)).unwrap_or(usize::MAX);
        let chunk = &rest[..rest.len().min(wanted)];
        self.position = Some(start + chunk.len());
        self.left -= chunk.len() as u64;
        let hasher = self.hasher.as_mut().map(|hasher| hasher.update(chunk));
        if self.left == 0 && hasher.is_some_and(|hasher| hasher.finalize() != self.stream.digest.0)
        {
            return Err(Error::damaged(name, "a member's data does not match its digest"));
        }
        Ok(chunk)
    }

    /// Passes over whole chunks. Where each is a frame, those are neither read nor checked.
    pub fn skip(&mut self, reader: &mut Reader, chunks: usize) -> Result<()> {
        let mut unwanted = (chunks * DATA_FRAME_BYTES) as u64;
        while unwanted > 0 && self.left > 0 {
            if self.stream.skip > 0 {
                unwanted -= self.next(reader, unwanted)?.len() as u64;
                continue;
            }
            if self.ahead.pop_front().is_none() {
                let (frame, length) = Frame::read_head(&mut *reader.source, self.unread.offset)?;
                self.consume(frame.offset + length as u64);
                if frame.kind != Kind::Data {
                    continue;
                }
            }
            (self.position, self.hasher) = (Some(usize::MAX), None);
            (unwanted, self.left) = (
                unwanted - DATA_FRAME_BYTES as u64,
                self.left.saturating_sub(DATA_FRAME_BYTES as u64),
            );
        }
        Ok(())
    }

    fn begin(&mut self, reader: &mut Reader) -> Result<()> {
        match &reader.frame {
            Some(held)
                if (held.span.offset, held.number) == (self.unread.offset, self.next_number)
                    && (held.is_whole || self.end_in_first_frame() <= held.raw.len()) =>
            {
                self.consume(held.span.end());
                Ok(())
            }
            _ => self.advance(reader),
        }
    }

    /// Where the data end, counted from the start of their first frame, before any are read.
    fn end_in_first_frame(&self) -> usize {
        usize::try_from(self.left.saturating_add(self.stream.skip.into())).unwrap_or(usize::MAX)
    }

    fn consume(&mut self, up_to: u64) {
        self.unread = Span { offset: up_to, length: self.unread.end().saturating_sub(up_to) };
        self.next_number = self.next_number.wrapping_add(1);
    }

    /// Makes the next data frame the reader's, and keeps the pool busy with those after it.
    fn advance(&mut self, reader: &mut Reader) -> Result<()> {
        while self.unread.length > 0 && self.ahead.len() < pool::depth() {
            let frame = match Frame::read_checked(&mut *reader.source, self.unread.offset) {
                // It may never be wanted, and is read again if it is.
                Err(_) if !self.ahead.is_empty() => break,
                frame => frame?,
            };
            if frame.number != self.next_number {
                let why = format!("the frame at byte {} is out of sequence", frame.offset);
                return Err(Error::damaged(&reader.name, why));
            }
            self.consume(frame.end());
            if frame.kind != Kind::Data {
                continue;
            }
            let (key, name) = (reader.key.clone(), Arc::clone(&reader.name));
            let span = Span { offset: frame.offset, length: frame.bytes.len() as u64 };
            let number = frame.number;
            let decode = move |wanted| {
                let length = frame.raw_length;
                let raw = frame.decode_start(key.as_deref(), &name, wanted)?;
                Ok(Decoded { span, number, is_whole: raw.len() == length, raw })
            };
            // A lone frame is decoded here, so that a small recall never queues behind bulk work. Of a
            // reader's first, only one member may ever be wanted.
            if self.unread.length == 0 && self.ahead.is_empty() {
                let is_first = reader.frame.is_none() && self.position.is_none();
                reader.frame =
                    Some(decode(if is_first { self.end_in_first_frame() } else { usize::MAX })?);
                return Ok(());
            }
            self.ahead.push_back(pool::submit(|| decode(usize::MAX)));
        }
        let next = self.ahead.pop_front();
        let next = next.ok_or_else(|| Error::damaged(&reader.name, "a member ends early"))?;
        reader.frame = Some(next.wait()?);
        Ok(())
    }
}

impl std::io::Read for Data<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let chunk = self.next_chunk(buffer.len() as u64).map_err(std::io::Error::other)?;
        buffer[..chunk.len()].copy_from_slice(chunk);
        Ok(chunk.len())
    }
}
