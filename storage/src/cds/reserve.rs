//! Space that is held in `cds/`, so that on a full disk there is still room to record a deletion.
//!
//! It is given up a slice at a time, because whatever has filled the disk takes what is freed.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::dasd::Space;

const MOST_BYTES: u64 = 16 << 20;
const SLICES: u64 = 8;
/// With less free than this, sled cannot add a segment and its files.
const FULL_BYTES: u64 = 4 << 20;

pub(super) struct Reserve {
    directory: PathBuf,
    wanted_bytes: u64,
    held_bytes: AtomicU64,
}

impl Reserve {
    /// The reserve in `directory`, as an earlier run has left it. It grows to at most `most_bytes`.
    pub fn of(directory: &Path, most_bytes: u64) -> Self {
        let held_bytes = directory.join("reserve").metadata().map_or(0, |file| file.len()).into();
        Self { directory: directory.into(), wanted_bytes: most_bytes.min(MOST_BYTES), held_bytes }
    }

    fn open(&self) -> std::io::Result<File> {
        let path = self.directory.join("reserve");
        File::options().write(true).create(true).truncate(false).mode(0o600).open(path)
    }

    fn free_bytes(&self) -> u64 {
        Space::of_file_system(&self.directory).map_or(u64::MAX, |space| space.free_bytes)
    }

    pub fn is_disk_full(&self) -> bool {
        self.free_bytes() < FULL_BYTES
    }

    /// Gives up a slice if the disk has less than half of one left.
    pub fn yield_if_full(&self) {
        let (held, slice) = (self.held_bytes.load(Relaxed), self.wanted_bytes / SLICES);
        if held == 0 || self.free_bytes() >= slice / 2 {
            return;
        }
        tracing::error!(
            "ARC0909E the disk of the control data sets is full, and their reserve is being used; free some space"
        );
        let left = held.saturating_sub(slice);
        if self.open().and_then(|file| file.set_len(left)).is_ok() {
            self.held_bytes.store(left, Relaxed);
        }
    }

    /// Takes the whole reserve again, if there is room.
    pub fn renew(&self) {
        let wanted = self.wanted_bytes;
        let take =
            |file| rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, wanted);
        if self.held_bytes.load(Relaxed) < wanted
            && self.free_bytes() > 2 * wanted
            && self.open().is_ok_and(|file| take(file).is_ok())
        {
            self.held_bytes.store(wanted, Relaxed);
        }
    }
}
