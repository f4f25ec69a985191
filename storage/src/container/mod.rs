//! The one format of every copy on every medium.
//!
//! A [`Writer`] packs the data of its members into a *stream* of numbered frames, each compressed,
//! encrypted and hashed on its own, with index frames among them that describe the members. A
//! *container* holds a stream, or after [`copy`] some of its frames, between a header and a
//! directory. Frames never change once written, so moving them needs no key.

mod assembly;
mod changes;
mod chunks;
mod copy;
mod frame;
mod holders;
mod index;
mod outline;
mod reader;
mod scan;
mod writer;

pub use assembly::Lender;
pub use changes::{Base, CHUNKED_BYTES, Known, Recipe};
pub use chunks::{Address, Chunk, Find, LEAST_SHARED_BYTES, Match, Origin, Sharing};
pub use copy::{copy, duplicate, verify, verify_all};
pub use frame::DATA_FRAME_BYTES;
use frame::Kind;
pub use holders::{Finder, Holders};
pub use index::{
    Digest, Entry, Extent, FileKind, FileTime, Member, Permissions, Stream, Xattr, shape,
};
use minicbor::{Decode, Encode};
pub(crate) use outline::{Outline, Outliner};
pub use reader::{Data, Reader};
pub use scan::{Contents, header, inspect, measure, scan};
pub(crate) use scan::{TRAILER_BYTES, end_of_frames};
pub use writer::{Finished, Writer};

use crate::clock::Moment;
use crate::crypto::WrappedKey;
use crate::medium::Sink;
use crate::{Id, Result};

pub(crate) const MAGIC: &[u8; 8] = b"ARCDCNTR";
const END_MAGIC: &[u8; 8] = b"ARCDTAIL";
/// Only backups have version 2, in which members may share chunks.
const FORMAT_VERSION: u32 = 2;
const PREAMBLE_BYTES: usize = MAGIC.len() + 4;

/// Why a container was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
pub enum Purpose {
    /// It holds migration copies.
    #[n(0)]
    Migration,
    /// It holds backup versions.
    #[n(1)]
    Backup,
    /// Its one member lists the keys of other containers, wrapped anew.
    #[n(2)]
    Keys,
    /// A part of an image: of a dump, an aggregate, or the control data sets.
    #[n(3)]
    Image,
    /// Its one member describes an image, and is written when that is whole.
    #[n(4)]
    Manifest,
}

/// Which image a container belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Part {
    /// The image that it belongs to.
    #[n(0)]
    pub image: Id,
    /// It ascends through an image, with gaps. The copies of one dump have the same numbers.
    #[n(1)]
    pub number: u64,
}

/// What a container says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Header {
    /// The container's id.
    #[n(0)]
    pub container: Id,
    /// The container in which these frames were first written.
    #[n(1)]
    pub stream: Id,
    /// The site that wrote it.
    #[n(2)]
    pub site: Id,
    /// What it holds.
    #[n(3)]
    pub purpose: Purpose,
    /// When it was begun.
    #[n(4)]
    pub written: Moment,
    /// Its key, if it is encrypted.
    #[n(5)]
    pub key: Option<WrappedKey>,
    /// Its place in an image, if it is part of one.
    #[n(6)]
    pub part: Option<Part>,
}

/// A run of whole frames in a container.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Span {
    /// Where it begins in the container.
    #[n(0)]
    pub offset: u64,
    /// Its length in bytes.
    #[n(1)]
    pub length: u64,
}

impl Span {
    /// The offset just after it.
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    /// The fewest spans, in order, that cover these.
    pub fn merge(spans: impl IntoIterator<Item = Span>) -> Vec<Span> {
        let mut spans: Vec<_> = spans.into_iter().filter(|span| span.length > 0).collect();
        spans.sort_unstable();
        spans.dedup_by(|next, kept| {
            let touches = next.offset <= kept.end();
            if touches {
                kept.length = kept.end().max(next.end()) - kept.offset;
            }
            touches
        });
        spans
    }
}

/// Where one member lies in a container.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Locator {
    /// The member's number in its stream.
    #[n(0)]
    pub ordinal: u32,
    /// The frames that hold the member's data.
    #[n(1)]
    pub data: Span,
    /// The frame that describes the member.
    #[n(2)]
    pub index: Span,
    /// The member's share of the stored data frames.
    #[n(3)]
    pub stored_bytes: u64,
}

/// A sink, and how much it has taken. Small writes are gathered, since some media pay for each.
struct Output {
    sink: Box<dyn Sink>,
    length: u64,
    gathered: Vec<u8>,
    parity: Option<crate::parity::Encoder>,
}

impl Output {
    const GATHER_BYTES: usize = 64 << 10;

    fn new(sink: Box<dyn Sink>) -> Self {
        Self {
            parity: sink.parity().map(crate::parity::Encoder::new),
            sink,
            length: 0,
            gathered: Vec::new(),
        }
    }

    fn begin(sink: Box<dyn Sink>, header: &Header) -> Result<Self> {
        let mut output = Self::new(sink);
        output.write(MAGIC)?;
        output.write(
            &if header.purpose == Purpose::Backup { FORMAT_VERSION } else { 1 }.to_le_bytes(),
        )?;
        output.write(&frame::plain(Kind::Header, &crate::encode(header))?)?;
        Ok(output)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<Span> {
        let span = Span { offset: self.length, length: bytes.len() as u64 };
        self.length = span.end();
        self.parity.as_mut().map_or(Ok(()), |parity| parity.add(bytes))?;
        if self.gathered.len() + bytes.len() <= Self::GATHER_BYTES {
            self.gathered.extend_from_slice(bytes);
        } else {
            self.flush()?;
            self.sink.write(bytes)?;
        }
        Ok(span)
    }

    fn flush(&mut self) -> Result<()> {
        if !self.gathered.is_empty() {
            self.sink.write(&self.gathered)?;
            self.gathered.clear();
        }
        Ok(())
    }

    fn end(mut self, locators: Vec<Locator>) -> Result<Finished> {
        let directory = self.write(&frame::plain(Kind::Directory, &crate::encode(&locators))?)?;
        self.close(directory, locators)
    }

    fn close(mut self, directory: Span, locators: Vec<Locator>) -> Result<Finished> {
        self.parity
            .take()
            .map_or(Ok(()), |parity| parity.finish(|bytes| self.write(bytes).map(drop)))?;
        self.write(&directory.offset.to_le_bytes())?;
        self.write(END_MAGIC)?;
        self.flush()?;
        Ok(Finished { length: self.length, locators, unsynced: self.sink.close()? })
    }
}
