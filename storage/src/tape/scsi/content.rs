//! Reads what a cartridge holds at its start, and after the place where its data should end.

use std::fmt;

use super::drive::{BLOCK_BYTES, Drive, Met};
use super::sense::Outcome;
use crate::Id;
use crate::container::MAGIC;
use crate::tape::device::{End, Walk};
use crate::tape::label::{self, LABEL_BYTES, Label};

/// Two labels and three marks.
const CLOSING_OBJECTS: usize = 5;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// Nothing, or only file marks.
    Blank,
    /// arcd's labels with this serial, and no data.
    Scratch(String),
    Tape {
        volser: String,
        id: Id,
        labels: Box<[Label; 3]>,
    },
    /// Anything else, in words.
    Other(String),
}

impl Content {
    pub fn volser(&self) -> Option<&str> {
        match self {
            Self::Scratch(volser) | Self::Tape { volser, .. } => Some(volser),
            Self::Blank | Self::Other(_) => None,
        }
    }

    pub fn id(&self) -> Option<Id> {
        if let Self::Tape { id, .. } = self { Some(*id) } else { None }
    }
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blank => f.write_str("nothing"),
            Self::Scratch(volser) => write!(f, "the scratch tape {volser}"),
            Self::Tape { volser, id, .. } => write!(f, "arcd's tape {volser} with the id {id}"),
            Self::Other(what) => f.write_str(what),
        }
    }
}

/// Reads the next block, and gives it if it is as long as a label. The buffer has room for a whole
/// block, since some drives misplace the tape after a block that is longer than was asked for.
fn read_label(drive: &mut Drive) -> Outcome<(Met, Option<Label>)> {
    let mut block = vec![0; BLOCK_BYTES];
    let met = drive.read(&mut block)?;
    Ok((met, block.first_chunk().copied().filter(|_| met == Met::Block(LABEL_BYTES))))
}

/// Whether only a few marks lie between here and the end of the data.
fn has_no_more(drive: &mut Drive) -> Outcome<bool> {
    for _ in 0..CLOSING_OBJECTS {
        match read_label(drive)?.0 {
            Met::Mark => {}
            met => return Ok(met == Met::EndOfData),
        }
    }
    Ok(false)
}

/// Rewinds and reads the labels. A tape of arcd's is left at its first data block.
pub(super) fn identify(drive: &mut Drive) -> Outcome<Content> {
    drive.rewind()?;
    let mut labels = Vec::new();
    let stop = loop {
        match read_label(drive)? {
            (_, Some(label)) if labels.len() < 3 => labels.push(label),
            (met, _) => break met,
        }
    };
    let first = labels.first().copied();
    let own = first.filter(|first| label::is_own(first)).map(|first| label::serial(&first));
    if let (Some(volser), Ok(labels), Met::Mark) = (&own, <[Label; 3]>::try_from(&labels[..]), stop)
        && let Some((tape, _)) = label::tape_of(&labels)
    {
        drive.try_position()?;
        return Ok(Content::Tape { volser: volser.clone(), id: tape.id, labels: labels.into() });
    }
    let is_empty = stop == Met::EndOfData || (stop == Met::Mark && has_no_more(drive)?);
    Ok(match (first, own) {
        (None, _) if is_empty => Content::Blank,
        (_, Some(volser)) if is_empty => Content::Scratch(volser),
        (Some(first), _) if first.starts_with(b"VOL1") && first[24..].starts_with(b"LTFS") => {
            Content::Other("an LTFS volume".into())
        }
        (Some(first), _) if label::kind(&first) == "VOL1" => {
            Content::Other(format!("another program's tape {}", label::serial(&first)))
        }
        _ => Content::Other("another program's data".into()),
    })
}

/// What follows some data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tail {
    Nothing,
    /// A mark, and some or all of the closing labels.
    Closed {
        is_whole: bool,
        is_continued: bool,
    },
    /// Further data blocks.
    More,
    /// A file that another program has added.
    Foreign,
}

/// Reads on from the mark after the data.
fn closing(drive: &mut Drive) -> Outcome<Tail> {
    let mut kinds = Vec::new();
    let is_last = loop {
        match read_label(drive)? {
            (_, Some(label)) if kinds.len() < 2 && label::kind(&label).starts_with("EO") => {
                kinds.push(label::kind(&label));
            }
            (met, _) => break met == Met::EndOfData || (met == Met::Mark && has_no_more(drive)?),
        }
    };
    let is_continued = kinds.first().is_some_and(|kind| kind == "EOV1");
    Ok(if is_last {
        Tail::Closed { is_whole: kinds.len() == 2, is_continued }
    } else {
        Tail::Foreign
    })
}

pub(super) fn tail(drive: &mut Drive) -> Outcome<Tail> {
    match read_label(drive)?.0 {
        Met::EndOfData => Ok(Tail::Nothing),
        Met::Block(_) => Ok(Tail::More),
        Met::Mark => closing(drive),
    }
}

/// Goes to just after the block before `end`. Returns false unless that is there, and as long as recorded.
pub(super) fn reach(drive: &mut Drive, end: End) -> Outcome<bool> {
    let Some(last) = end.blocks.checked_sub(1) else { return drive.seek(0) };
    Ok(drive.seek(last)?
        && matches!(drive.read(&mut vec![0; BLOCK_BYTES])?, Met::Block(length) if length % (1 << 16) == usize::from(end.last_block_bytes)))
}

/// Takes a walk on by at most so many blocks, and says what follows.
pub(super) fn walk_on(drive: &mut Drive, walk: &mut Walk, blocks: u64) -> Outcome<Tail> {
    if !drive.seek(walk.end.blocks)? {
        return Ok(Tail::Nothing);
    }
    let mut block = vec![0; BLOCK_BYTES];
    for _ in 0..blocks {
        match drive.read(&mut block)? {
            Met::EndOfData => return Ok(Tail::Nothing),
            Met::Mark => return closing(drive),
            Met::Block(length) => {
                walk.starts.extend(
                    (length >= MAGIC.len() && block.starts_with(MAGIC)).then_some(walk.end),
                );
                walk.end = walk.end.after(length);
            }
        }
    }
    Ok(Tail::More)
}
