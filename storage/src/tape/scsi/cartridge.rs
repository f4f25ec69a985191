//! An open real cartridge.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::Robot;
use super::bays::User;
use super::content::{self, Tail};
use super::drive::{BLOCK_BYTES, Drive, Met};
use super::mounting::{Loaded, Need, Want};
use super::sense::{Fault, Outcome};
use super::spool::Spool;
use super::writing::Writing;
use crate::tape::Urgency;
use crate::tape::device::{Cartridge, End, Walk};
use crate::tape::label::Label;
use crate::{Error, Id, Result};

/// A frame's head and body are read apart, and may both reach into the next block.
const CACHED_BLOCKS: usize = 2;
/// A walk lets others have the drive after so many blocks.
const WALKED_AT_ONCE: u64 = 64;
const MOST_BAD_BLOCKS: usize = 16;

pub(super) struct Real {
    robot: Arc<Robot>,
    volser: String,
    id: Id,
    pub user: User,
    writing: Arc<Mutex<Writing>>,
    /// The cartridge's losses when it was opened. Any later one may have been of this one's blocks.
    losses: u64,
    /// Whether it is an alternate, which is written in turns with its original.
    pub needs_second_drive: bool,
    /// Whether it stays open for long between reads, and so keeps no claim.
    pub is_casual: bool,
    is_near_end: AtomicBool,
    cache: Mutex<VecDeque<(u64, Arc<Vec<u8>>)>>,
}

impl Real {
    pub fn new(robot: &Arc<Robot>, volser: &str, id: Id, urgency: Urgency) -> Self {
        let writing = robot.writing(volser);
        let losses = writing.lock().losses.0;
        Self {
            robot: Arc::clone(robot),
            volser: volser.into(),
            id,
            user: robot.user(urgency),
            writing,
            losses,
            needs_second_drive: false,
            is_casual: false,
            is_near_end: AtomicBool::new(false),
            cache: Mutex::default(),
        }
    }

    fn check(&self, writing: &Writing) -> Result<()> {
        let (losses, why) = &writing.losses;
        if *losses == self.losses {
            return Ok(());
        }
        Err(Error::Unavailable(format!(
            "what was being written to tape {} may not have reached it: {why}; repeat the command",
            self.volser
        )))
    }

    fn reading<T>(&self, mut work: impl FnMut(&mut Drive, &mut Loaded) -> Outcome<T>) -> Result<T> {
        let done = self.robot.with(
            self.user,
            Want::to_read(&self.volser, Need::Tape(self.id)),
            |drive, loaded| {
                self.writing.lock().flush(drive)?;
                work(drive, loaded)
            },
        );
        self.is_casual.then(|| self.rest());
        done
    }

    /// A data block, by its number from 0.
    pub fn block(&self, number: u64) -> Result<Arc<Vec<u8>>> {
        let mut cache = self.cache.lock();
        if let Some((_, block)) = cache.iter().find(|(own, _)| *own == number) {
            return Ok(Arc::clone(block));
        }
        let spooled = self
            .robot
            .spool
            .lock()
            .as_mut()
            .filter(|spool| spool.volser == self.volser)
            .and_then(|spool| spool.block(number));
        let block = Arc::new(spooled.map_or_else(
            || self.reading(|drive, loaded| self.read_block(drive, loaded, number)),
            Ok,
        )?);
        cache.truncate(CACHED_BLOCKS - 1);
        cache.push_front((number, Arc::clone(&block)));
        Ok(block)
    }

    fn read_block(&self, drive: &mut Drive, loaded: &mut Loaded, number: u64) -> Outcome<Vec<u8>> {
        let robot = &self.robot;
        // The writer will want the drive back, so as much as can be is read before it does.
        if std::mem::take(&mut loaded.has_ousted_writer)
            && let Some(settings) =
                robot.settings.as_ref().filter(|_| self.user.urgency == Urgency::Recycle)
            && drive.seek(number)?
        {
            *robot.spool.lock() = None;
            let mut spool =
                Spool::fill(drive, &self.volser, &settings.directory, robot.devices.spool_bytes)?;
            let block = spool.as_mut().and_then(|spool| spool.block(number));
            *robot.spool.lock() = spool;
            if let Some(block) = block {
                return Ok(block);
            }
        }
        let mut block = vec![0; BLOCK_BYTES];
        match if drive.seek(number)? { drive.read(&mut block)? } else { Met::EndOfData } {
            Met::Block(length) => block.truncate(length),
            Met::Mark | Met::EndOfData => return Err(self.damaged("it has been cut short").into()),
        }
        Ok(block)
    }

    fn damaged(&self, why: &str) -> Error {
        Error::damaged(format!("tape {}", self.volser), why)
    }
}

impl Cartridge for Real {
    fn volser(&self) -> &str {
        &self.volser
    }

    fn append(&self, end: End, data: &[u8]) -> Result<End> {
        if self.needs_second_drive && self.robot.drives_online() < 2 {
            return Err(Error::Unavailable("only one drive is online".into()));
        }
        self.check(&self.writing.lock())?;
        self.robot.drop_spool(&self.volser);
        let want = Want::to_write(&self.volser, Need::Tape(self.id));
        let (end, is_near_end) = self.robot.with(self.user, want, |drive, loaded| {
            let mut writing = self.writing.lock();
            self.check(&writing)?;
            writing.append(drive, loaded, end, data)
        })?;
        self.is_near_end.fetch_or(is_near_end, Relaxed);
        Ok(end)
    }

    fn is_near_end(&self) -> bool {
        self.is_near_end.load(Relaxed)
    }

    fn capacity_bytes(&self) -> Option<u64> {
        self.robot.cards.get(&self.volser).capacity_bytes
    }

    fn seal(&self, end: End, labels: [Label; 2]) -> Result<()> {
        let mut writing = self.writing.lock();
        self.check(&writing)?;
        let can_wait = writing.seal(end, labels);
        drop(writing);
        if can_wait { Ok(()) } else { self.sync() }
    }

    fn sync(&self) -> Result<()> {
        // A cartridge is flushed before it leaves its drive, and labels alone are not worth a mount.
        let is_needless = || {
            let writing = self.writing.lock();
            !(writing.has_backlog()
                || writing.has_due_labels() && self.robot.is_in_a_drive(&self.volser))
        };
        let (user, want) = (
            User { is_brief: true, ..self.user },
            Want::to_write(&self.volser, Need::Tape(self.id)),
        );
        let done = self.robot.with_unless(user, want, &is_needless, |drive, loaded| {
            let mut writing = self.writing.lock();
            writing.restore(drive, loaded).and_then(|()| writing.finish(drive, loaded))?;
            drop(writing);
            self.robot.hear_alerts(loaded.index, drive, &self.volser)
        });
        let mut writing = self.writing.lock();
        if let Err(fault) = done {
            writing.give_up(&fault.to_string());
            return Err(fault);
        }
        self.check(&writing)
    }

    fn rest(&self) {
        self.robot.rest(self.user);
    }

    fn read(&self, start: u64, mut position: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let in_block = usize::try_from(position % BLOCK_BYTES as u64).unwrap_or(0);
            let (part, rest) = buffer.split_at_mut(buffer.len().min(BLOCK_BYTES - in_block));
            let block = self.block(start + position / BLOCK_BYTES as u64)?;
            part.copy_from_slice(
                block
                    .get(in_block..in_block + part.len())
                    .ok_or_else(|| self.damaged("a block is too short"))?,
            );
            (position, buffer) = (position + part.len() as u64, rest);
        }
        Ok(())
    }

    fn walk(&self) -> Result<Walk> {
        let (mut walk, mut bad_blocks) =
            (Walk { starts: Vec::new(), end: End::EMPTY, is_continued: false }, 0);
        loop {
            let mut is_bad = false;
            let tail = self.reading(|drive, _| {
                content::walk_on(drive, &mut walk, WALKED_AT_ONCE)
                    .inspect_err(|fault| is_bad = matches!(fault, Fault::Medium(_)))
            });
            match tail {
                Ok(Tail::More) => {}
                Ok(tail) => {
                    return Ok(Walk {
                        is_continued: matches!(tail, Tail::Closed { is_continued: true, .. }),
                        ..walk
                    });
                }
                // A block that cannot be read is most likely a full one.
                Err(_) if is_bad && bad_blocks < MOST_BAD_BLOCKS => {
                    (walk.end, bad_blocks) = (walk.end.after(BLOCK_BYTES), bad_blocks + 1);
                }
                Err(fault) => return Err(fault),
            }
        }
    }
}

impl Drop for Real {
    fn drop(&mut self) {
        self.rest();
    }
}
