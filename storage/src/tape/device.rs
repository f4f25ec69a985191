//! The one interface to cartridges, which simulated and real ones both have.
//!
//! Either kind holds VOL1 HDR1 HDR2, a mark, the data blocks, a mark, EOF1 EOF2 (EOV if the data go on
//! on another tape), and two marks. Appending writes over the labels at the end and adds new ones.

use minicbor::{Decode, Encode};

use super::label::{LABEL_BYTES, Label};
use super::{Segment, Tape, Urgency};
use crate::Result;

/// What an AWSTAPE file has before each block.
pub(super) const HEAD_BYTES: usize = 6;

/// Where the next data block goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct End {
    /// The offset in the cartridge's file. A real cartridge is counted as if it were such a file.
    #[n(0)]
    pub offset: u64,
    /// The number of data blocks before it.
    #[n(1)]
    pub blocks: u64,
    /// The low 16 bits of the length of the block before it.
    #[n(2)]
    pub(super) last_block_bytes: u16,
}

impl End {
    pub(super) const EMPTY: Self = Self {
        offset: (3 * (HEAD_BYTES + LABEL_BYTES) + HEAD_BYTES) as u64,
        blocks: 0,
        last_block_bytes: 0,
    };

    /// The data before it.
    pub fn data_bytes(self) -> u64 {
        self.offset.saturating_sub(Self::EMPTY.offset + self.blocks * HEAD_BYTES as u64)
    }

    /// The end after one more block.
    pub(super) fn after(self, block_bytes: usize) -> Self {
        Self {
            offset: self.offset + (HEAD_BYTES + block_bytes) as u64,
            blocks: self.blocks + 1,
            last_block_bytes: u16::try_from(block_bytes % (1 << 16)).unwrap_or_default(),
        }
    }
}

/// What going through all the data blocks of a cartridge has found.
pub(super) struct Walk {
    /// The blocks that begin as a container does. User data can too.
    pub starts: Vec<End>,
    pub end: End,
    /// Whether the closing labels say that the data go on on another tape.
    pub is_continued: bool,
}

/// A cartridge that has been opened without any record.
pub(super) struct Found {
    pub cartridge: Box<dyn Cartridge>,
    /// What its labels say.
    pub tape: Tape,
    pub is_alternate: bool,
    pub labels: [Label; 3],
}

/// An open cartridge. It takes a drive whenever it needs one.
pub(super) trait Cartridge: Send + Sync {
    fn volser(&self) -> &str;

    /// Adds whole blocks, or the last of a container, at `end`. Returns the new end.
    fn append(&self, end: End, data: &[u8]) -> Result<End>;

    /// Whether the drive has warned that the tape is about to end.
    fn is_near_end(&self) -> bool {
        false
    }

    /// The data that it holds at most, if it tells.
    fn capacity_bytes(&self) -> Option<u64> {
        None
    }

    /// Puts these closing labels at `end`, and drops whatever followed if it can.
    fn seal(&self, end: End, labels: [Label; 2]) -> Result<()>;

    /// Returns once all that has been written would survive a power cut.
    fn sync(&self) -> Result<()>;

    /// Lets other tasks have its drive.
    fn rest(&self);

    /// Reads from `position` on of the data whose first block has the address `start`.
    fn read(&self, start: u64, position: u64, buffer: &mut [u8]) -> Result<()>;

    fn walk(&self) -> Result<Walk>;
}

/// The cartridges of one kind, with their drives.
///
/// A method may wait for a mount only if it says so. The others are called with the library locked.
pub(super) trait Shelf: Send + Sync {
    /// Whether a cartridge is at hand.
    fn holds(&self, volser: &str) -> bool;

    /// The serials of the scratch pool, the best first. Some may be in use.
    fn pool(&self) -> Vec<String>;

    /// Whether nothing that is known of a cartridge speaks against labelling it.
    fn is_blank(&self, volser: &str) -> bool;

    /// Readies a blank cartridge that is to be kept as an empty tape.
    fn reserve(&self, volser: &str) -> Result<()>;

    /// Opens a cartridge of `tape` for reading. Reads may mount it, and fail if it is another.
    fn open(&self, tape: &Tape, volser: &str, urgency: Urgency) -> Result<Box<dyn Cartridge>>;

    /// Fails unless a cartridge is `tape`'s, or is blank while the tape is empty. It may mount it.
    fn prove(&self, tape: &Tape, volser: &str) -> Result<()>;

    /// Labels a cartridge for `tape`, and returns where its data are to begin. It may mount it.
    fn initialise(&self, tape: &Tape, volser: &str) -> Result<(Box<dyn Cartridge>, End)>;

    /// Opens a cartridge for appending, and returns where its data end. That is after the recorded
    /// end if whole containers follow it, which are never written over. It may mount it.
    fn resume(&self, tape: &Tape, volser: &str) -> Result<(Box<dyn Cartridge>, End)>;

    /// Whether data are known to follow the recorded end, in place of the closing labels.
    fn goes_on(&self, tape: &Tape, volser: &str) -> bool;

    /// Whether a cartridge is known to end durably as recorded.
    fn is_sealed(&self, tape: &Tape, volser: &str) -> bool;

    /// Fails if a segment is known to be out of reach.
    fn probe(&self, tape: &Tape, segment: &Segment) -> Result<()>;

    /// Gives the cartridge `serial` the same blocks as `tape`. It may mount both.
    fn copy(&self, tape: &Tape, serial: &str) -> Result<()>;

    /// Returns a cartridge of `tape` to the scratch pool, unless it is some other tape.
    /// `is_unsettled` says that the remains of a crash may follow the recorded end.
    fn erase(&self, tape: &Tape, volser: &str, is_unsettled: bool) -> Result<()>;
}
