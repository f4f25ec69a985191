//! A simulated cartridge: an AWSTAPE file, in which each block or tape mark has a six-byte head.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::device::{Cartridge, End, Found, HEAD_BYTES, Walk};
use super::drives::Session;
use super::label::{self, LABEL_BYTES, Label};
use crate::disk::{self, Disk, ReadOnlyDisk};
use crate::{Context, Error, Id, Result, container};

/// Each container's blocks are this long, but for its last.
pub(super) const BLOCK_BYTES: usize = 32_760;
const WRITEBACK_BYTES: u64 = 8 << 20;
const LABEL_BLOCK_BYTES: usize = HEAD_BYTES + LABEL_BYTES;
const SCRATCH_BYTES: u64 = (2 * LABEL_BLOCK_BYTES + HEAD_BYTES) as u64;
const TRAILER_BYTES: usize = 2 * LABEL_BLOCK_BYTES + 3 * HEAD_BYTES;
const WHOLE_BLOCK: u8 = 0xA0;
const TAPE_MARK: u8 = 0x40;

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
fn lay_out(end: End, data: &[u8]) -> (Vec<u8>, End) {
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

pub(super) struct TapeFile {
    volser: String,
    /// The tape that its label names, if it names one.
    pub tape: Option<Id>,
    file: File,
    disk: Arc<dyn Disk>,
    /// Its use of the simulated drives, if that is counted.
    session: Option<Session>,
    /// For a writer, from where on the kernel has not been asked to write it out.
    unflushed: Option<AtomicU64>,
}

impl TapeFile {
    fn new(volser: String, file: File) -> Self {
        Self {
            volser,
            tape: None,
            file,
            disk: Arc::new(ReadOnlyDisk),
            session: None,
            unflushed: None,
        }
    }

    pub fn in_session(self, session: Session) -> Self {
        Self { session: Some(session), ..self }
    }

    /// Readies it for appending at `end`.
    pub fn writing(self, disk: &Arc<dyn Disk>, end: End) -> Self {
        Self { disk: Arc::clone(disk), unflushed: Some(end.offset.into()), ..self }
    }

    fn mounted<T>(&self, from: u64, to: u64, work: impl FnOnce() -> T) -> T {
        match &self.session {
            Some(session) => session.with(&self.volser, from, to, work),
            None => work(),
        }
    }

    /// Opens a cartridge, and checks that its label is `volser`.
    pub fn open(directory: &Path, volser: &str, writing: bool) -> Result<Self> {
        let path = path_of(directory, volser);
        let file = match File::options().read(true).write(writing).open(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                let text =
                    format!("tape {volser} is not in the library: {} is missing", path.display());
                return Err(Error::Unavailable(text));
            }
            other => other.doing(|| format!("open tape {volser}"))?,
        };
        let (mut cartridge, mut block) = (Self::new(volser.into(), file), [0; LABEL_BLOCK_BYTES]);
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
    pub fn identify(path: &Path) -> Result<Option<Found>> {
        let file = File::open(path).doing(|| format!("open {}", path.display()))?;
        let (mut cartridge, mut blocks) =
            (Self::new(path.display().to_string(), file), [0; 3 * LABEL_BLOCK_BYTES]);
        if cartridge.check_length(0)? <= SCRATCH_BYTES {
            return Ok(None);
        }
        cartridge.read_raw(0, &mut blocks)?;
        let labels: [Label; 3] = std::array::from_fn(|index| {
            std::array::from_fn(|column| blocks[index * LABEL_BLOCK_BYTES + HEAD_BYTES + column])
        });
        let (tape, is_alternate) = label::tape_of(&labels)
            .ok_or_else(|| Error::damaged(path.display(), "it has no label of arcd's"))?;
        cartridge.volser.clone_from(&tape.volser);
        Ok(Some(Found { cartridge: Box::new(cartridge), tape, is_alternate, labels }))
    }

    /// Makes a cartridge with these labels at its start and, unless it is a scratch tape, at its end. The
    /// `run` of a host of a plex makes it a new file, out of reach of a lost host that has the old one open.
    pub fn create(
        disk: &Arc<dyn Disk>,
        path: &Path,
        (opening, closing): (&[Label], Option<[Label; 2]>),
        run: Option<Id>,
    ) -> Result<Self> {
        let volser = opening.first().map(|first| label::serial(first)).unwrap_or_default();
        let draft = run.map(|run| path.with_file_name(draft_prefix(run) + &volser));
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        let file = options
            .open(draft.as_deref().unwrap_or(path))
            .doing(|| format!("create tape {volser}"))?;
        let cartridge = Self::new(volser, file).writing(disk, End::EMPTY);
        cartridge.write(0, &Blocks::after(0, 0).with_labels(opening).bytes)?;
        closing.map_or(Ok(()), |labels| cartridge.seal(End::EMPTY, labels))?;
        match draft {
            Some(draft) => disk.publish(&cartridge.file, &draft, path)?,
            None => cartridge
                .sync()
                .and_then(|()| disk.sync_directory(path.parent().unwrap_or(path)))?,
        }
        Ok(cartridge)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.disk
            .write_at(&self.file, bytes, offset)
            .doing(|| format!("write tape {}", self.volser))
    }

    /// Takes over the blocks of `original` up to `end`, with their heads as they are.
    pub fn copy_from(&self, original: &Self, end: End) -> Result<()> {
        const STEP_BYTES: usize = 4 << 20;
        let mut buffer = vec![0; STEP_BYTES];
        for from in (End::EMPTY.offset..end.offset).step_by(STEP_BYTES) {
            let to = end.offset.min(from + STEP_BYTES as u64);
            let part = &mut buffer[..usize::try_from(to - from).unwrap_or(STEP_BYTES)];
            original.mounted(from, to, || original.read_raw(from, part))?;
            self.mounted(from, to, || self.write(from, part))?;
            disk::start_writeback(&self.file, from, to - from);
        }
        Ok(())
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

    fn read_raw(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.file.read_exact_at(buffer, offset) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                Err(self.cut_short())
            }
            other => other.doing(|| format!("read tape {}", self.volser)),
        }
    }

    fn read_data(&self, start: u64, mut position: u64, mut buffer: &mut [u8]) -> Result<()> {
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

impl Cartridge for TapeFile {
    fn volser(&self) -> &str {
        &self.volser
    }

    fn append(&self, end: End, data: &[u8]) -> Result<End> {
        let (blocks, after) = lay_out(end, data);
        self.mounted(end.offset, after.offset, || self.write(end.offset, &blocks))?;
        if let Some(unflushed) = &self.unflushed
            && after.offset.saturating_sub(unflushed.load(Relaxed)) >= WRITEBACK_BYTES
        {
            let from = unflushed.swap(after.offset, Relaxed);
            disk::start_writeback(&self.file, from, after.offset - from);
        }
        Ok(after)
    }

    fn seal(&self, end: End, labels: [Label; 2]) -> Result<()> {
        let trailer = Blocks::after(end.last_block_bytes, TRAILER_BYTES)
            .with_labels(&[])
            .with_labels(&labels)
            .with_labels(&[]);
        // The write goes first, since the disk refuses it for a host that has lost its lease.
        self.write(end.offset, &trailer.bytes)?;
        self.file
            .set_len(end.offset + TRAILER_BYTES as u64)
            .doing(|| format!("write tape {}", self.volser))
    }

    fn sync(&self) -> Result<()> {
        self.disk.sync(self.file.as_fd()).doing(|| format!("sync tape {}", self.volser))
    }

    fn rest(&self) {
        self.session.iter().for_each(Session::rest);
    }

    fn read(&self, start: u64, position: u64, buffer: &mut [u8]) -> Result<()> {
        // What a writer reads back stands for data that it would still have at hand.
        if self.unflushed.is_some() {
            return self.read_data(start, position, buffer);
        }
        let [from, to] = [position, position + buffer.len() as u64].map(|at| locate(start, at));
        self.mounted(from, to, || self.read_data(start, position, buffer))
    }

    fn walk(&self) -> Result<Walk> {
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
            starts.extend(head.ends_with(container::MAGIC).then_some(end));
            end = End {
                offset: length.min(end.offset + HEAD_BYTES as u64 + u64::from(bytes)),
                blocks: end.blocks + 1,
                last_block_bytes: bytes,
            };
        }
        let mut closing = [0; LABEL_BYTES];
        let is_continued = self.read_raw(end.offset + 2 * HEAD_BYTES as u64, &mut closing).is_ok()
            && label::kind(&closing) == "EOV1";
        Ok(Walk { starts, end, is_continued })
    }
}
