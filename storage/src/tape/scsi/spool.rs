//! Blocks that have been read ahead to disk, so that one drive can serve both ends of a copy.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use super::drive::{BLOCK_BYTES, Drive, Met};
use super::sense::{Fault, Outcome};

pub(super) struct Spool {
    pub volser: String,
    pub last_used: Instant,
    first_block: u64,
    /// Where each block begins in the file, and where the last ends.
    bounds: Vec<u64>,
    /// It has no name, so a crash leaves nothing behind.
    file: File,
}

impl Spool {
    /// Reads on from where the tape is. It takes at most half of the free space, and may take nothing.
    pub fn fill(
        drive: &mut Drive,
        volser: &str,
        directory: &Path,
        most_bytes: u64,
    ) -> Outcome<Option<Self>> {
        let free_bytes = rustix::fs::statvfs(directory)
            .map_or(0, |space| space.f_bavail.saturating_mul(space.f_frsize));
        let (Some(at), Ok(file)) = (drive.position(), tempfile::tempfile_in(directory)) else {
            return Ok(None);
        };
        let (mut bounds, mut length, mut block) = (vec![0], 0, vec![0; BLOCK_BYTES]);
        while length < most_bytes.min(free_bytes / 2) {
            let read = match drive.read(&mut block) {
                Ok(Met::Block(read @ ..=BLOCK_BYTES)) => read,
                // A bad block matters only if it is wanted, and is then met again.
                Ok(_) | Err(Fault::Medium(_)) => break,
                Err(fault) => return Err(fault),
            };
            if file.write_all_at(&block[..read], length).is_err() {
                break;
            }
            length += read as u64;
            bounds.push(length);
        }
        Ok(Some(Self {
            volser: volser.into(),
            last_used: Instant::now(),
            first_block: at.block,
            bounds,
            file,
        }))
    }

    pub fn block(&mut self, number: u64) -> Option<Vec<u8>> {
        let index = usize::try_from(number.checked_sub(self.first_block)?).ok()?;
        let [from, to] = *self.bounds.get(index..)?.first_chunk()?;
        let mut block = vec![0; usize::try_from(to - from).ok()?];
        self.last_used = Instant::now();
        self.file.read_exact_at(&mut block, from).ok().map(|()| block)
    }
}
