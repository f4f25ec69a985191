//! One cartridge: an AWSTAPE file, in which each block or tape mark has a six-byte head.
//!
//! It holds VOL1 HDR1 HDR2, a mark, the data blocks, a mark, EOF1 EOF2 (EOV if the data go on on
//! another tape), and two marks. Appending writes over the labels at the end and adds new ones.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use minicbor::{Decode, Encode};

use super::Tape;
use super::label::{self, LABEL_BYTES, Label};
use crate::disk::{self, Disk};
use crate::{Context, Error, Id, Result};

/// Each container's blocks are this long, but for its last.
pub(super) const BLOCK_BYTES: usize = 32_760;
const HEAD_BYTES: usize = 6;
const LABEL_BLOCK_BYTES: usize = HEAD_BYTES + LABEL_BYTES;
const SCRATCH_BYTES: u64 = (2 * LABEL_BLOCK_BYTES + HEAD_BYTES) as u64;
const TRAILER_BYTES: usize = 2 * LABEL_BLOCK_BYTES + 3 * HEAD_BYTES;
const WHOLE_BLOCK: u8 = 0xA0;
const TAPE_MARK: u8 = 0x40;

/// Where the next data block goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct End {
    /// The offset in the cartridge's file.
    #[n(0)]
    pub offset: u64,
    /// The number of data blocks before it.
    #[n(1)]
    pub blocks: u64,
    #[n(2)]
    last_block_bytes: u16,
}

impl End {
    pub(super) const EMPTY: Self = Self {
        offset: (3 * LABEL_BLOCK_BYTES + HEAD_BYTES) as u64,
        blocks: 0,
        last_block_bytes: 0,
    };

    /// The data before it.
    pub fn data_bytes(self) -> u64 {
        self.offset.saturating_sub(Self::EMPTY.offset + self.blocks * HEAD_BYTES as u64)
    }
}

/// Blocks as they are laid out in the file.
struct Blocks {
    bytes: Vec<u8>,
    last_block_bytes: u16,
}

impl Blocks {
    fn after(last_block_bytes: u16, capacity: usize) -> Self {
        Self { bytes: Vec::with_capacity(capacity), last_block_bytes }
    }

    /// Adds a block, or a tape mark if `data` is empty.
    fn add(&mut self, data: &[u8]) {
        let length = u16::try_from(data.len()).unwrap_or(u16::MAX);
        self.bytes.extend(length.to_le_bytes());
        self.bytes.extend(self.last_block_bytes.to_le_bytes());
        self.bytes.extend([if data.is_empty() { TAPE_MARK } else { WHOLE_BLOCK }, 0]);
        self.bytes.extend_from_slice(data);
        self.last_block_bytes = length;
    }

    fn with_labels(mut self, labels: &[Label]) -> Self {
        labels.iter().for_each(|label| self.add(label));
        self.add(&[]);
        self
    }
}

/// Data laid out as blocks, and the end after them.
pub(super) fn lay_out(end: End, data: &[u8]) -> (Vec<u8>, End) {
    let count = data.len().div_ceil(BLOCK_BYTES);
    let mut blocks = Blocks::after(end.last_block_bytes, data.len() + count * HEAD_BYTES);
    data.chunks(BLOCK_BYTES).for_each(|block| blocks.add(block));
    let Blocks { bytes, last_block_bytes } = blocks;
    let after = End {
        offset: end.offset + bytes.len() as u64,
        blocks: end.blocks + count as u64,
        last_block_bytes,
    };
    (bytes, after)
}

/// Where byte `position` of the data whose first block is at `start` lies in the file.
pub(super) fn locate(start: u64, position: u64) -> u64 {
    start + position + (position / BLOCK_BYTES as u64 + 1) * HEAD_BYTES as u64
}

pub(super) fn path_of(directory: &Path, volser: &str) -> PathBuf {
    directory.join(format!("{volser}.aws"))
}

/// Whether a cartridge is there and is too short for any data, whatever has become of its labels.
pub(super) fn has_only_labels(directory: &Path, volser: &str) -> bool {
    path_of(directory, volser)
        .metadata()
        .is_ok_and(|metadata| metadata.len() <= End::EMPTY.offset + TRAILER_BYTES as u64)
}

pub(super) fn draft_prefix(run: Id) -> String {
    format!(".arcd-{run}-")
}

/// Whether a cartridge holds nothing, or has not been made yet.
pub(super) fn is_blank(directory: &Path, volser: &str) -> bool {
    match path_of(directory, volser).metadata() {
        Ok(metadata) => metadata.len() <= SCRATCH_BYTES,
        Err(error) => error.kind() == std::io::ErrorKind::NotFound,
    }
}

pub(super) struct Cartridge {
    pub volser: String,
    /// The tape that its label names, if it names one.
    pub tape: Option<Id>,
    file: File,
    is_alternate: bool,
}

impl Cartridge {
    /// Opens a cartridge, and checks that its label is `volser`.
    pub fn open(directory: &Path, volser: &str, is_alternate: bool, writing: bool) -> Result<Self> {
        let path = path_of(directory, volser);
        let file = match File::options().read(true).write(writing).open(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                let text =
                    format!("tape {volser} is not in the library: {} is missing", path.display());
                return Err(Error::Unavailable(text));
            }
            other => other.doing(|| format!("open tape {volser}"))?,
        };
        let (mut cartridge, mut block) = (
            Self { volser: volser.into(), tape: None, file, is_alternate },
            [0; LABEL_BLOCK_BYTES],
        );
        cartridge.read_raw(0, &mut block)?;
        let (kind, found) =
            (label::field(&block[HEAD_BYTES..], 1..=4), label::field(&block[HEAD_BYTES..], 5..=10));
        if (kind.as_str(), found.as_str()) != ("VOL1", volser) {
            let found =
                if kind == "VOL1" { format!("is labelled {found}") } else { "has no label".into() };
            return Err(Error::Unavailable(format!(
                "tape {volser} is mislabelled: {} {found}",
                path.display()
            )));
        }
        cartridge.tape = label::field(&block[HEAD_BYTES..], 52..=75).parse().ok();
        Ok(cartridge)
    }

    /// Opens any file as a cartridge. Unless it is a scratch tape, gives what its labels say.
    pub fn identify(path: &Path) -> Result<Option<(Self, Tape, bool)>> {
        let file = File::open(path).doing(|| format!("open {}", path.display()))?;
        let (mut cartridge, mut blocks) = (
            Self { volser: path.display().to_string(), tape: None, file, is_alternate: false },
            [0; 3 * LABEL_BLOCK_BYTES],
        );
        if cartridge.check_length(0)? <= SCRATCH_BYTES {
            return Ok(None);
        }
        cartridge.read_raw(0, &mut blocks)?;
        let labels = std::array::from_fn(|index| {
            &blocks[index * LABEL_BLOCK_BYTES + HEAD_BYTES..][..LABEL_BYTES]
        });
        let (tape, is_alternate) = label::tape_of(labels)
            .ok_or_else(|| Error::damaged(path.display(), "it has no label of arcd's"))?;
        cartridge.volser.clone_from(&tape.volser);
        Ok(Some((cartridge, tape, is_alternate)))
    }

    /// Goes through the data blocks. Returns those that begin with `magic`, and the end.
    pub fn walk(&self, magic: &[u8]) -> Result<(Vec<End>, End)> {
        let (length, mut starts, mut end) = (self.check_length(0)?, Vec::new(), End::EMPTY);
        let mut head = [0; HEAD_BYTES + 8];
        while end.offset + head.len() as u64 <= length {
            self.read_raw(end.offset, &mut head)?;
            let bytes = match head {
                [0, 0, _, _, TAPE_MARK, ..] => break,
                [low, high, _, _, WHOLE_BLOCK, ..] => u16::from_le_bytes([low, high]),
                // A damaged head is most likely that of a full block.
                _ => u16::try_from(BLOCK_BYTES).unwrap_or(u16::MAX),
            };
            starts.extend(head.ends_with(magic).then_some(end));
            end = End {
                offset: length.min(end.offset + HEAD_BYTES as u64 + u64::from(bytes)),
                blocks: end.blocks + 1,
                last_block_bytes: bytes,
            };
        }
        Ok((starts, end))
    }

    /// Makes a cartridge that holds an empty file for `tape`, or with none a scratch tape. The `run` of a
    /// host of a plex makes it a new file, out of reach of a lost host that has the old one open.
    pub fn initialise(
        disk: &dyn Disk,
        directory: &Path,
        volser: &str,
        tape: Option<&Tape>,
        run: Option<Id>,
    ) -> Result<Self> {
        let (path, draft) =
            (path_of(directory, volser), run.map(|run| directory.join(draft_prefix(run) + volser)));
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        let file = options
            .open(draft.as_ref().unwrap_or(&path))
            .doing(|| format!("create tape {volser}"))?;
        let is_alternate = tape.is_some_and(|tape| tape.volser != volser);
        let cartridge =
            Self { volser: volser.into(), tape: tape.map(|tape| tape.id), file, is_alternate };
        let mut labels = vec![label::volume(volser, tape)];
        match tape {
            Some(tape) => labels.extend(label::file("HDR", tape, is_alternate, 0)),
            None => labels.push(label::empty_header()),
        }
        cartridge.write(disk, 0, &Blocks::after(0, 0).with_labels(&labels).bytes)?;
        tape.map_or(Ok(()), |tape| cartridge.seal(disk, tape, End::EMPTY, false))?;
        match draft {
            Some(draft) => disk.publish(&cartridge.file, &draft, &path)?,
            None => cartridge.sync(disk).and_then(|()| disk.sync_directory(directory))?,
        }
        Ok(cartridge)
    }

    pub fn write(&self, disk: &dyn Disk, offset: u64, bytes: &[u8]) -> Result<()> {
        disk.write_at(&self.file, bytes, offset).doing(|| format!("write tape {}", self.volser))
    }

    pub fn start_writeback(&self, from: u64, to: u64) {
        disk::start_writeback(&self.file, from, to - from);
    }

    /// Writes the closing labels at `end`, and drops whatever followed.
    pub fn seal(&self, disk: &dyn Disk, tape: &Tape, end: End, continued: bool) -> Result<()> {
        let labels =
            label::file(if continued { "EOV" } else { "EOF" }, tape, self.is_alternate, end.blocks);
        let trailer = Blocks::after(end.last_block_bytes, TRAILER_BYTES)
            .with_labels(&[])
            .with_labels(&labels)
            .with_labels(&[]);
        // The write goes first, since `disk` refuses it for a host that has lost its lease.
        self.write(disk, end.offset, &trailer.bytes)?;
        self.file
            .set_len(end.offset + TRAILER_BYTES as u64)
            .doing(|| format!("write tape {}", self.volser))
    }

    pub fn sync(&self, disk: &dyn Disk) -> Result<()> {
        disk.sync(self.file.as_fd()).doing(|| format!("sync tape {}", self.volser))
    }

    /// Fails unless the cartridge reaches to `end`.
    pub fn check_length(&self, end: u64) -> Result<u64> {
        let length = self.file.metadata().doing(|| format!("examine tape {}", self.volser))?.len();
        if length < end { Err(self.cut_short()) } else { Ok(length) }
    }

    /// The end of the data, if the cartridge closes with EOF labels.
    pub fn find_end(&self) -> Result<Option<End>> {
        let Some(offset) = self.check_length(0)?.checked_sub(TRAILER_BYTES as u64) else {
            return Ok(None);
        };
        let mut trailer = [0; TRAILER_BYTES];
        self.read_raw(offset, &mut trailer)?;
        let [0, 0, low, high, TAPE_MARK, 0, ..] = trailer else { return Ok(None) };
        let last_block_bytes = u16::from_le_bytes([low, high]);
        Ok(label::blocks(&trailer[2 * HEAD_BYTES..]).map(|blocks| End {
            offset,
            blocks,
            last_block_bytes,
        }))
    }

    /// Whether further blocks follow `end`, in place of the closing labels.
    pub fn goes_on_after(&self, end: End) -> bool {
        let mut head = [0; HEAD_BYTES];
        self.check_length(end.offset + TRAILER_BYTES as u64 + 1).is_ok()
            && !(self.read_raw(end.offset, &mut head).is_ok()
                && matches!(head, [0, 0, _, _, TAPE_MARK, _]))
    }

    fn cut_short(&self) -> Error {
        Error::damaged(format!("tape {}", self.volser), "it has been cut short")
    }

    pub fn read_raw(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.file.read_exact_at(buffer, offset) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                Err(self.cut_short())
            }
            other => other.doing(|| format!("read tape {}", self.volser)),
        }
    }

    /// Reads from `position` on of the data whose first block is at `start`.
    pub fn read(&self, start: u64, mut position: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let in_block = usize::try_from(position % BLOCK_BYTES as u64).unwrap_or(0);
            let (part, rest) = buffer.split_at_mut(buffer.len().min(BLOCK_BYTES - in_block));
            self.read_raw(locate(start, position), part)?;
            position += part.len() as u64;
            buffer = rest;
        }
        Ok(())
    }
}
