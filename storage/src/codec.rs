//! Compression of one frame.

use std::cell::RefCell;
use std::io;

use flate2::{Compress, Decompress, FlushCompress, FlushDecompress, Status};
use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, Deserialize,
)]
/// A method of compression. The numbers are stored.
#[cbor(index_only)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    /// The bytes as they are.
    #[n(0)]
    None = 0,
    /// Zstandard.
    #[n(1)]
    Zstd = 1,
    /// Raw DEFLATE, RFC 1951.
    #[n(2)]
    Deflate = 2,
}

/// A method of compression, with its level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Codec {
    /// The method.
    #[serde(rename = "codec")]
    pub algorithm: Algorithm,
    /// The level.
    pub level: i32,
}

thread_local! {
    static COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default();
    static EXPANDER: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

impl Algorithm {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        [Self::None, Self::Zstd, Self::Deflate].get(usize::from(byte)).copied()
    }

    /// Its name in listings.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "NONE",
            Self::Zstd => "ZSTD",
            Self::Deflate => "DEFLATE",
        }
    }

    /// The levels that it has.
    pub fn levels(self) -> std::ops::RangeInclusive<i32> {
        match self {
            Self::None => 0..=0,
            Self::Zstd => -7..=19,
            Self::Deflate => 1..=9,
        }
    }

    /// Expands `stored` into `raw`, which must come to exactly `length` bytes.
    pub(crate) fn expand(self, stored: &[u8], length: usize, raw: &mut Vec<u8>) -> io::Result<()> {
        raw.clear();
        raw.reserve_exact(length + 1);
        match self {
            Self::None => raw.extend_from_slice(stored),
            Self::Zstd => {
                EXPANDER.with_borrow_mut(|zstd| zstd.decompress_to_buffer(stored, raw))?;
            }
            Self::Deflate => {
                Decompress::new(false).decompress_vec(stored, raw, FlushDecompress::Finish)?;
            }
        }
        if raw.len() == length { Ok(()) } else { Err(io::Error::other("its length is wrong")) }
    }

    /// At least the first `wanted` of the `length` bytes that `stored` expands to.
    pub(crate) fn expand_start(
        self,
        stored: &[u8],
        length: usize,
        wanted: usize,
    ) -> io::Result<Vec<u8>> {
        let mut raw = Vec::new();
        // Near the end, the copying of a stream costs more than it saves.
        if self != Self::Zstd || wanted > length / 8 * 7 {
            return self.expand(stored, length, &mut raw).map(|()| raw);
        }
        let mut stream = zstd::Decoder::with_buffer(stored)?;
        stream.window_log_max(WINDOW_LOG_MOST)?;
        raw.resize(wanted, 0);
        io::Read::read_exact(&mut stream, &mut raw).map(|()| raw)
    }
}

/// No data frame needs a larger window, so a damaged one cannot ask for one.
const WINDOW_LOG_MOST: u32 = 21;

impl Codec {
    /// No compression.
    pub const NONE: Self = Self { algorithm: Algorithm::None, level: 0 };
    /// Zstandard at its usual level.
    pub const ZSTD: Self = Self { algorithm: Algorithm::Zstd, level: 3 };
    /// DEFLATE at its usual level.
    pub const DEFLATE: Self = Self { algorithm: Algorithm::Deflate, level: 4 };

    /// Appends `raw` to `out`, compressed unless that saves under 1 part in 64, and returns how.
    pub(crate) fn compress(self, raw: &[u8], out: &mut Vec<u8>) -> io::Result<Algorithm> {
        let start = out.len();
        out.reserve(zstd::zstd_safe::compress_bound(raw.len()) + crate::crypto::TAG_BYTES);
        let complete = match self.algorithm {
            Algorithm::None => false,
            Algorithm::Zstd => COMPRESSOR.with_borrow_mut(|zstd| {
                zstd.set_compression_level(self.level)?;
                let mut cursor = io::Cursor::new(&mut *out);
                cursor.set_position(start as u64);
                zstd.compress_to_buffer(raw, &mut cursor).map(|_| true)
            })?,
            Algorithm::Deflate => {
                let mut deflate =
                    Compress::new(flate2::Compression::new(self.level.unsigned_abs()), false);
                deflate.compress_vec(raw, out, FlushCompress::Finish)? == Status::StreamEnd
            }
        };
        if complete && out.len() - start < raw.len() - raw.len() / 64 {
            return Ok(self.algorithm);
        }
        out.truncate(start);
        out.extend_from_slice(raw);
        Ok(Algorithm::None)
    }
}
