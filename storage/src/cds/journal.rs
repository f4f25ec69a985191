//! The journal: every commit, in order, in segment files named for their first commit.

use std::fs::{File, OpenOptions};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Changes;
use super::record::{self, PREAMBLE_BYTES, Payload, Record};
use crate::disk::{self, Disk};
use crate::{Context, Error, Result};

const MAGIC: [u8; 8] = *b"ARCDJRNL";
const EXTENSION: &str = "jnl";
/// A segment is read whole at start-up, so they are kept small.
const SEGMENT_BYTES: u64 = 16 << 20;

/// Blocks that are held beyond the journal's end, so that commits go on when the disk is full.
const ROOM_BYTES: u64 = 1 << 20;

pub(super) struct Journal {
    directory: PathBuf,
    disk: Arc<dyn Disk>,
    pub file: Arc<File>,
    length: u64,
    /// The last commit written, and the last known to be durable.
    pub last: u64,
    pub synced: u64,
    /// Once a sync has failed, nothing says what is on the disk, so nothing more is written.
    pub fault: Option<Error>,
}

/// What [`replay`] found.
pub(super) struct Replayed {
    pub last: u64,
    /// The segment and length at which the next commit belongs, if the journal reaches `last`.
    end: Option<(u64, u64)>,
    /// Whether commits that were not needed this time are unreadable.
    pub has_gaps: bool,
}

fn path_of(directory: &Path, first: u64) -> PathBuf {
    directory.join(format!("{first:020}.{EXTENSION}"))
}

/// Gives `apply` each commit after `applied`.
///
/// A commit that is unreadable is taken for the torn end of the journal, unless a later record
/// says that it had been synced: then it may have been relied on, and the replay fails.
pub(super) fn replay(
    directory: &Path,
    applied: u64,
    apply: &mut dyn FnMut(u64, &Changes) -> Result<()>,
) -> Result<Replayed> {
    let segments = record::numbered_files(directory, EXTENSION)?;
    let start = segments.partition_point(|&first| first <= applied + 1).saturating_sub(1);
    let mut found = Replayed { last: applied, end: None, has_gaps: false };
    let lost =
        |number: u64| Error::damaged("the journal", format!("commit {number} is unreadable"));
    for &first in &segments[start..] {
        if first > found.last + 1 {
            return Err(lost(found.last + 1));
        }
        let path = path_of(directory, first);
        let bytes = std::fs::read(&path).doing(|| format!("read {}", path.display()))?;
        match record::check_preamble(&bytes, MAGIC, &path) {
            Err(Error::Damaged { .. }) => found.has_gaps = true,
            other => other?,
        }
        let (mut offset, mut expected) = (PREAMBLE_BYTES, first);
        if first == found.last + 1 {
            found.end = Some((first, offset as u64));
        }
        while offset < bytes.len() {
            let Some(record) = Record::parse(&bytes[offset..]) else {
                offset += 1;
                continue;
            };
            offset += record.length;
            if record.number == found.last + 1 {
                apply(record.number, &record.changes()?)?;
                found.last = record.number;
            } else if record.synced > found.last {
                return Err(lost(found.last + 1));
            }
            found.has_gaps |= record.number != expected && record.number <= found.last;
            expected = record.number + 1;
            if record.number == found.last {
                found.end = Some((first, offset as u64));
            }
        }
    }
    found.has_gaps |= found.end.is_none();
    Ok(found)
}

/// Whether a replay could begin after commit `applied`.
pub(super) fn reaches_back_to(directory: &Path, applied: u64) -> Result<bool> {
    Ok(record::numbered_files(directory, EXTENSION)?.first().is_some_and(|&n| n <= applied + 1))
}

impl Journal {
    /// Goes on where a replay ended, cutting off any torn end.
    pub fn resume(directory: &Path, disk: Arc<dyn Disk>, replayed: &Replayed) -> Result<Self> {
        let last = replayed.last;
        let (file, length) = if let Some((first, length)) = replayed.end {
            let path = path_of(directory, first);
            let file = OpenOptions::new().read(true).write(true).open(&path).and_then(|file| {
                // A segment that an earlier release began is about to get this one's commits.
                let (own, mut found) = (record::preamble(MAGIC), [0; PREAMBLE_BYTES]);
                if file.read_exact_at(&mut found, 0).is_ok()
                    && found.starts_with(&MAGIC)
                    && own != found
                {
                    disk.write_at(&file, &own, 0)?;
                }
                // Even to the same length, this gives up the blocks that are held.
                if file.metadata()?.len() != length {
                    file.set_len(length)?;
                }
                disk.sync(file.as_fd()).map(|()| file)
            });
            (file.doing(|| format!("write {}", path.display()))?, length)
        } else {
            disk::create_private_directory(directory)?;
            (new_segment(directory, &*disk, last + 1)?, PREAMBLE_BYTES as u64)
        };
        let (directory, file) = (directory.to_owned(), Arc::new(file));
        Ok(Self { directory, disk, file, length, last, synced: last, fault: None })
    }

    /// Holds room for further commits, if the disk has any.
    pub fn hold_room(&self) {
        let flags = rustix::fs::FallocateFlags::KEEP_SIZE;
        let _ = rustix::fs::fallocate(&*self.file, flags, self.length, ROOM_BYTES);
    }

    pub fn check(&self) -> Result<()> {
        self.fault.clone().map_or(Ok(()), Err)
    }

    /// Writes a commit, and returns its length.
    pub fn append(&mut self, payload: &Payload) -> Result<u64> {
        self.check()?;
        if self.length >= SEGMENT_BYTES {
            // On a full disk this segment may still have room.
            self.rotate()
                .or_else(|error| if error.is_full() { self.check() } else { Err(error) })?;
        }
        let record = payload.record(self.last + 1, self.synced);
        if let Err(error) = self.disk.write_at(&self.file, &record, self.length) {
            self.fault = self.file.set_len(self.length).doing(|| "repair the journal").err();
            return Err(error).doing(|| "write the journal");
        }
        self.length += record.len() as u64;
        self.last += 1;
        Ok(record.len() as u64)
    }

    /// Takes the result of a sync that began when `last` was the last commit.
    pub fn note_sync(&mut self, last: u64, result: std::io::Result<()>) -> Result<()> {
        if let Err(error) = result.doing(|| "sync the journal") {
            self.fault =
                Some(Error::Unavailable(format!("{error}; check the disk and restart arcd")));
        }
        self.check()?;
        self.synced = self.synced.max(last);
        Ok(())
    }

    /// Syncs this segment and begins another.
    pub fn rotate(&mut self) -> Result<()> {
        self.note_sync(self.last, self.disk.sync(self.file.as_fd()))?;
        match new_segment(&self.directory, &*self.disk, self.last + 1) {
            Ok(file) => {
                // The old segment needs its room no longer.
                let _ = self.file.set_len(self.length);
                (self.file, self.length) = (Arc::new(file), PREAMBLE_BYTES as u64);
                self.hold_room();
            }
            // The new segment may exist, and would hide commits added to the old one.
            Err(error) if path_of(&self.directory, self.last + 1).exists() => {
                self.fault = Some(error);
            }
            Err(error) => return Err(error),
        }
        self.check()
    }

    /// Removes the segments that hold nothing after commit `number`.
    pub fn discard_up_to(&self, number: u64) -> Result<()> {
        let segments = record::numbered_files(&self.directory, EXTENSION)?;
        for pair in segments.windows(2).filter(|pair| pair[1] <= number + 1) {
            self.disk.remove_file(&path_of(&self.directory, pair[0]))?;
        }
        Ok(())
    }

    /// The size of the segments that begin after commit `number`.
    pub fn bytes_after(&self, number: u64) -> Result<u64> {
        let segments = record::numbered_files(&self.directory, EXTENSION)?.into_iter();
        let size = |first| path_of(&self.directory, first).metadata().map_or(0, |m| m.len());
        Ok(segments.filter(|&first| first > number).map(size).sum())
    }
}

pub(super) fn new_segment(directory: &Path, disk: &dyn Disk, first: u64) -> Result<File> {
    let path = path_of(directory, first);
    disk.replace_file(&path, &record::preamble(MAGIC))?;
    OpenOptions::new().write(true).open(&path).doing(|| format!("open {}", path.display()))
}
