//! What has been sent to a cartridge and is not yet known to be on it.
//!
//! A drive takes blocks into its buffer and reports success at once. So they count for nothing until a
//! flush has succeeded. If a reset or a failure comes first, they are written again if they are few
//! enough to have been kept, and otherwise every container that has some of them fails.

use super::content::{self, Content};
use super::drive::{BLOCK_BYTES, Drive, Position};
use super::mounting::Loaded;
use super::sense::{Fault, Outcome};
use crate::Error;
use crate::tape::End;
use crate::tape::label::{self, Label};

/// The most unflushed data of one cartridge that are kept. Flushing in time to keep all would stop the tape.
const MOST_KEPT_BYTES: u64 = 64 << 20;

/// The blocks since the last flush.
struct Backlog {
    from: End,
    to: End,
    kept: Option<Vec<Vec<u8>>>,
    /// Whether the drive that has the cartridge has been given them.
    is_sent: bool,
}

#[derive(Default)]
pub(super) struct Writing {
    backlog: Option<Backlog>,
    /// The closing labels wait for a flush, since the next container would have to back up over them.
    due: Option<(End, [Label; 2])>,
    /// Where the last writer has got to.
    pub reached: Option<End>,
    /// Where the cartridge durably ends, and whether it says that it is continued.
    pub closed: Option<(End, bool)>,
    /// How often a backlog has been lost, and why the last one was.
    pub losses: (u64, String),
}

/// Goes to `end`, after proving that the tape has the block that should come before it.
pub(super) fn go_to(drive: &mut Drive, loaded: &Loaded, end: End) -> Outcome<()> {
    // Such a drive would not show that its cartridge has been changed.
    if !drive.tells_position {
        check_unchanged(drive, loaded)?;
    }
    if content::reach(drive, end)? {
        return Ok(());
    }
    Err(Error::damaged(format!("tape {}", loaded.volser), "it has been cut short").into())
}

fn check_unchanged(drive: &mut Drive, loaded: &Loaded) -> Outcome<()> {
    if content::identify(drive)? == loaded.content {
        Ok(())
    } else {
        Err(Fault::Moved("the cartridge has been changed".into()))
    }
}

/// Writes over all that a cartridge holds, with these labels and a mark.
pub(super) fn write_labels(
    drive: &mut Drive,
    loaded: &mut Loaded,
    labels: &[Label],
) -> Outcome<()> {
    if loaded.medium.is_worm && loaded.content != Content::Blank {
        return Err(Fault::Refused("it is a WORM cartridge, and has been written".into()));
    }
    check_unchanged(drive, loaded)?;
    drive.rewind()?;
    labels.iter().try_for_each(|label| drive.write(label).map(drop))?;
    drive.write_mark().and_then(|()| drive.flush())?;
    (loaded.content, loaded.end) = (content::identify(drive)?, None);
    if loaded.content.volser() != labels.first().map(|first| label::serial(first)).as_deref() {
        return Err(Fault::Medium("its new labels cannot be read back".into()));
    }
    Ok(())
}

/// Returns whether the tape is about to end.
fn send(drive: &mut Drive, data: &[u8]) -> Outcome<bool> {
    data.chunks(BLOCK_BYTES)
        .try_fold(false, |is_near_end, block| Ok(drive.write(block)? || is_near_end))
}

fn is_at(drive: &Drive, loaded: &Loaded, end: End) -> bool {
    loaded.end == Some(end) && drive.position() == Some(Position { file: 1, block: end.blocks })
}

impl Writing {
    /// For a cartridge that gets new labels. The count of losses goes on, since old writers compare it.
    pub fn after(old: &Self) -> Self {
        Self { losses: old.losses.clone(), ..Self::default() }
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    pub fn has_due_labels(&self) -> bool {
        self.due.is_some()
    }

    /// Anything may have been done to a cartridge while it was out of sight.
    pub fn begin_mount(&mut self) {
        self.due.take_if(|_| self.backlog.is_none());
    }

    /// Takes in that the drive's buffer may not have reached the tape.
    pub fn interrupt(&mut self, fault: &Fault, is_worm: bool) {
        let Some(backlog) = &mut self.backlog else { return };
        backlog.is_sent = false;
        if is_worm
            || backlog.kept.is_none()
            || matches!(fault, Fault::Medium(_) | Fault::Refused(_) | Fault::Other(_))
        {
            self.give_up(&fault.to_string());
        }
    }

    /// Fails the containers that have not been flushed.
    pub fn give_up(&mut self, why: &str) {
        *self = Self { losses: (self.losses.0 + 1, why.into()), ..Self::default() };
    }

    /// Sends again what an interruption may have lost.
    pub fn restore(&mut self, drive: &mut Drive, loaded: &mut Loaded) -> Outcome<()> {
        let Some(backlog) = self.backlog.as_mut().filter(|backlog| !backlog.is_sent) else {
            return Ok(());
        };
        go_to(drive, loaded, backlog.from)?;
        backlog.kept.iter().flatten().try_for_each(|data| send(drive, data).map(drop))?;
        (backlog.is_sent, loaded.end) = (true, Some(backlog.to));
        Ok(())
    }

    /// Returns the new end, and whether the tape is about to end.
    pub fn append(
        &mut self,
        drive: &mut Drive,
        loaded: &mut Loaded,
        end: End,
        data: &[u8],
    ) -> Outcome<(End, bool)> {
        self.restore(drive, loaded)?;
        if !is_at(drive, loaded, end) {
            self.flush(drive)?;
            go_to(drive, loaded, end)?;
        }
        (self.due, self.closed, loaded.end) = (None, None, None);
        let backlog = self.backlog.get_or_insert(Backlog {
            from: end,
            to: end,
            kept: Some(Vec::new()),
            is_sent: true,
        });
        let is_near_end = send(drive, data)?;
        backlog.to = data.chunks(BLOCK_BYTES).fold(end, |end, block| end.after(block.len()));
        backlog.kept.take_if(|_| backlog.to.offset - backlog.from.offset > MOST_KEPT_BYTES);
        backlog.kept.iter_mut().for_each(|kept| kept.push(data.to_vec()));
        (self.reached, loaded.end) = (Some(backlog.to), Some(backlog.to));
        Ok((backlog.to, is_near_end))
    }

    /// Notes where the closing labels go. Returns whether they can wait for the next flush.
    pub fn seal(&mut self, end: End, labels: [Label; 2]) -> bool {
        if self.closed == Some((end, label::kind(&labels[0]) == "EOV1")) {
            return true;
        }
        self.backlog.take_if(|backlog| !backlog.is_sent && backlog.from >= end);
        self.due = Some((end, labels));
        self.reached.replace(end) == Some(end) && self.backlog.is_some()
    }

    /// Has the drive put on the tape what it has been sent, which it must before the tape is moved.
    pub fn flush(&mut self, drive: &mut Drive) -> Outcome<()> {
        if self.backlog.as_ref().is_some_and(|backlog| backlog.is_sent) {
            // The count shows a block that was dropped, or sent twice after a signal.
            drive.flush().and_then(|()| drive.confirm())?;
            self.backlog = None;
        }
        Ok(())
    }

    /// Writes any closing labels that are due, and flushes.
    pub fn finish(&mut self, drive: &mut Drive, loaded: &mut Loaded) -> Outcome<()> {
        if loaded.medium.is_protected
            || self.backlog.as_ref().is_some_and(|backlog| !backlog.is_sent)
        {
            return Ok(());
        }
        let Some((end, labels)) = self.due else { return self.flush(drive) };
        let is_continued = label::kind(&labels[0]) == "EOV1";
        // Labels on a WORM cartridge would close it for good, and nothing can be cut off it.
        if loaded.medium.is_worm && !(is_continued && loaded.end == Some(end)) {
            self.flush(drive)?;
        } else {
            if !is_at(drive, loaded, end) {
                self.flush(drive)?;
                go_to(drive, loaded, end)?;
            }
            drive.write_mark()?;
            labels.iter().try_for_each(|label| drive.write(label).map(drop))?;
            (0..2).try_for_each(|_| drive.write_mark())?;
            drive.flush().and_then(|()| drive.confirm())?;
            (self.backlog, loaded.end) = (None, Some(end));
        }
        (self.due, self.closed) = (None, (loaded.end == Some(end)).then_some((end, is_continued)));
        Ok(())
    }
}
