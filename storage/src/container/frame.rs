//! One frame: a fixed head, a BLAKE3 hash, and the stored bytes.

use std::cell::RefCell;

use crate::codec::{Algorithm, Codec};
use crate::crypto::{Key, TAG_BYTES};
use crate::medium::Source;
use crate::{Context, Error, Result};

/// The most data in a frame.
pub const DATA_FRAME_BYTES: usize = 1 << 20;
/// The most in a frame of any other kind.
pub(super) const MAX_INDEX_BYTES: usize = 64 << 20;

const MAGIC: &[u8; 4] = b"ARCF";
/// The part of the head that describes the contents, and that encryption authenticates.
const AUTHENTICATED_BYTES: usize = 16;
const HEAD_BYTES: usize = AUTHENTICATED_BYTES + 4;
pub(super) const PAYLOAD_START: usize = HEAD_BYTES + blake3::OUT_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Header = 0,
    Data = 1,
    Index = 2,
    Directory = 3,
}

/// A frame as it is stored.
pub(super) struct Frame {
    pub kind: Kind,
    pub number: u32,
    pub raw_length: usize,
    pub offset: u64,
    pub bytes: Vec<u8>,
    algorithm: Algorithm,
    encrypted: bool,
}

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = RefCell::default();
}

fn nonce(number: u32) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[..4].copy_from_slice(&number.to_le_bytes());
    nonce
}

fn hash(frame: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(&frame[..HEAD_BYTES]).update(&frame[PAYLOAD_START..]).finalize()
}

/// A header or directory frame, which is never encrypted.
pub(super) fn plain(kind: Kind, raw: &[u8]) -> Result<Vec<u8>> {
    let codec = if kind == Kind::Header { Codec::NONE } else { Codec::ZSTD };
    encode(kind, 0, raw, codec, None)
}

/// Makes a frame, and proves that it decodes to `raw` again.
pub(super) fn encode(
    kind: Kind,
    number: u32,
    raw: &[u8],
    codec: Codec,
    key: Option<&Key>,
) -> Result<Vec<u8>> {
    let length = |bytes: usize| match u32::try_from(bytes) {
        Ok(length) if bytes <= MAX_INDEX_BYTES + TAG_BYTES => Ok(length.to_le_bytes()),
        _ => Err(Error::Limit("an index frame would be larger than 64 MiB".into())),
    };
    let mut frame = vec![0; PAYLOAD_START];
    let algorithm = codec.compress(raw, &mut frame).doing(|| "compress")?;
    frame[..4].copy_from_slice(MAGIC);
    frame[4..8].copy_from_slice(&[kind as u8, algorithm as u8, key.is_some().into(), 0]);
    frame[8..12].copy_from_slice(&number.to_le_bytes());
    frame[12..16].copy_from_slice(&length(raw.len())?);
    let head: [u8; AUTHENTICATED_BYTES] = std::array::from_fn(|index| frame[index]);
    if let Some(key) = key {
        key.seal(nonce(number), &head, &mut frame, PAYLOAD_START)?;
    }
    let stored_length = length(frame.len() - PAYLOAD_START)?;
    frame[AUTHENTICATED_BYTES..HEAD_BYTES].copy_from_slice(&stored_length);
    let hash = hash(&frame);
    frame[HEAD_BYTES..PAYLOAD_START].copy_from_slice(hash.as_bytes());

    let matches = |stored: &[u8]| match algorithm {
        Algorithm::None => stored == raw,
        _ => {
            SCRATCH.with_borrow_mut(|s| algorithm.expand(stored, raw.len(), s).is_ok() && s == raw)
        }
    };
    let payload = &frame[PAYLOAD_START..];
    let sound = match key {
        Some(key) => key.open(nonce(number), &head, &mut payload.to_vec()).is_some_and(matches),
        None => matches(payload),
    };
    if !sound {
        return Err(Error::damaged(
            "a new frame",
            "it does not decode; test this machine's memory",
        ));
    }
    Ok(frame)
}

/// Whether the frame with this head holds data, and the length of what follows the head.
pub(super) fn peek(head: &[u8; PAYLOAD_START]) -> (bool, u64) {
    let length = u32::from_le_bytes(std::array::from_fn(|index| head[AUTHENTICATED_BYTES + index]));
    (head[4] == Kind::Data as u8, length.into())
}

pub(super) fn is_head(bytes: &[u8]) -> bool {
    bytes.starts_with(MAGIC)
}

impl Frame {
    /// Reads the frame at `offset`, without checking its hash.
    pub fn read(source: &mut dyn Source, offset: u64) -> Result<Self> {
        let (mut frame, length) = Self::read_head(source, offset)?;
        frame.bytes.resize(length, 0);
        source
            .read_at(offset + PAYLOAD_START as u64, &mut frame.bytes[PAYLOAD_START..])
            .map(|()| frame)
    }

    /// A frame without its stored bytes, and its whole length.
    pub fn read_head(source: &mut dyn Source, offset: u64) -> Result<(Self, usize)> {
        let mut head = [0; PAYLOAD_START];
        source.read_at(offset, &mut head)?;
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| head[at + index]));
        let kinds = [Kind::Header, Kind::Data, Kind::Index, Kind::Directory];
        let (raw_length, stored_length) = (word(12) as usize, word(16) as usize);
        let fits = |kind: &Kind| {
            let most = if *kind == Kind::Data { DATA_FRAME_BYTES } else { MAX_INDEX_BYTES };
            head.starts_with(MAGIC) && raw_length <= most && stored_length <= raw_length + TAG_BYTES
        };
        let kind = kinds.get(usize::from(head[4])).copied().filter(fits);
        let (Some(kind), Some(algorithm)) = (kind, Algorithm::from_byte(head[5])) else {
            return Err(Error::damaged(
                source.describe(),
                format!("no frame begins at byte {offset}"),
            ));
        };
        let frame = Self {
            kind,
            number: word(8),
            raw_length,
            offset,
            bytes: head.into(),
            algorithm,
            encrypted: head[6] != 0,
        };
        Ok((frame, PAYLOAD_START + stored_length))
    }

    /// Reads and checks the frame at `offset`, from another copy if the first is bad.
    pub fn read_checked(source: &mut dyn Source, offset: u64) -> Result<Self> {
        loop {
            let frame = Self::read(source, offset).and_then(|frame| {
                if hash(&frame.bytes) == frame.bytes[HEAD_BYTES..PAYLOAD_START] {
                    return Ok(frame);
                }
                let why = format!("the frame at byte {offset} fails its checksum");
                Err(Error::damaged(source.describe(), why))
            });
            match frame {
                Err(fault) if source.fall_back(offset, &fault) => {}
                other => return other,
            }
        }
    }

    pub fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    /// The contents of a checked frame of the container `name`.
    pub fn decode(self, key: Option<&Key>, name: &str) -> Result<Vec<u8>> {
        self.decode_start(key, name, usize::MAX)
    }

    /// Like [`Self::decode`], but it may stop after `wanted` bytes.
    pub fn decode_start(mut self, key: Option<&Key>, name: &str, wanted: usize) -> Result<Vec<u8>> {
        let offset = self.offset;
        let bad = |why: &str| Error::damaged(name, format!("the frame at byte {offset} {why}"));
        let (head, payload) = self.bytes.split_at_mut(PAYLOAD_START);
        let stored = match (self.encrypted, key) {
            (false, None) => payload,
            (true, Some(key)) => key
                .open(nonce(self.number), &head[..AUTHENTICATED_BYTES], payload)
                .ok_or_else(|| bad("fails authentication"))?,
            (true, None) => return Err(bad("is encrypted, and no key is recorded for it")),
            (false, Some(_)) => return Err(bad("should be encrypted, and is not")),
        };
        let expanded = self.algorithm.expand_start(stored, self.raw_length, wanted);
        expanded.map_err(|error| bad(&format!("does not expand: {error}")))
    }
}
