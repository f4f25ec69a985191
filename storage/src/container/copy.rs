//! Moves members to a new container by copying their frames, checked but not decoded.

use super::frame::Frame;
use super::{Finished, Header, Locator, Output, Span};
use crate::medium::{Sink, Source};
use crate::parity::{Encoder, Layout, Plan};
use crate::{Error, Result};

/// Copies the frames of `members`. After each frame `progress` gets its length, and may end the
/// copy with an error.
///
/// # Errors
/// If a frame is damaged or either medium fails; the new container is then abandoned.
pub fn copy(
    source: &mut dyn Source,
    members: &[Locator],
    sink: Box<dyn Sink>,
    header: &Header,
    progress: &mut dyn FnMut(u64) -> Result<()>,
) -> Result<Finished> {
    let runs = runs_of(members);
    let mut output = Output::begin(sink, header)?;
    let mut new_offsets = Vec::with_capacity(runs.len());
    runs.iter().fold(output.length, |offset, run| {
        new_offsets.push(offset);
        offset + run.length
    });
    each_frame(source, &runs, |frame| progress(output.write(frame)?.length))?;
    let moved = |span: Span| {
        let run = runs.partition_point(|run| run.offset <= span.offset).checked_sub(1);
        match run.filter(|_| span.length > 0) {
            Some(run) => Span { offset: span.offset - runs[run].offset + new_offsets[run], ..span },
            None => Span::default(),
        }
    };
    let relocate =
        |old: &Locator| Locator { data: moved(old.data), index: moved(old.index), ..*old };
    output.end(members.iter().map(relocate).collect())
}

/// Reads the frames of `members` and checks their hashes, which needs no key.
///
/// # Errors
/// If one is damaged or the medium fails.
pub fn verify(source: &mut dyn Source, members: &[Locator]) -> Result<()> {
    each_frame(source, &runs_of(members), |_| Ok(()))
}

fn runs_of(members: &[Locator]) -> Vec<Span> {
    Span::merge(members.iter().flat_map(|member| [member.data, member.index]))
}

fn each_frame(
    source: &mut dyn Source,
    runs: &[Span],
    mut each: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    source.will_read(runs);
    for run in runs {
        let mut offset = run.offset;
        while offset < run.end() {
            let frame = Frame::read_checked(source, offset)?;
            offset = frame.end();
            each(&frame.bytes)?;
        }
    }
    Ok(())
}

/// Copies a whole container of `length` bytes as it is, checking each frame. `progress` is as for [`copy`].
///
/// # Errors
/// As for [`copy`].
pub fn duplicate(
    source: &mut dyn Source,
    length: u64,
    sink: Box<dyn Sink>,
    scratch: &std::path::Path,
    progress: &mut dyn FnMut(u64) -> Result<()>,
) -> Result<Finished> {
    let mut output = Output::new(sink);
    // Its parity is computed again, since nothing else would check it.
    let layout = length
        .checked_sub(super::TRAILER_BYTES + 24)
        .and_then(|offset| Layout::read(source, offset));
    let layout = layout.or_else(|| with_parity(source, length));
    output.parity = layout
        .map(|Layout { percent, .. }| Encoder::new(&Plan { percent, scratch: scratch.into() }));
    let directory = walk(source, length, |bytes| progress(output.write(bytes)?.length))?;
    let finished = output.close(directory, Vec::new())?;
    if finished.length != length {
        return Err(Error::damaged(
            source.describe(),
            format!("it has {} bytes, not {length}", finished.length),
        ));
    }
    Ok(finished)
}

/// The parity that makes a container so long, found without its notes.
fn with_parity(source: &mut dyn Source, length: u64) -> Option<Layout> {
    let mut trailer = [0; 8];
    source.read_at(length.checked_sub(super::TRAILER_BYTES)?, &mut trailer).ok()?;
    let offset = u64::from_le_bytes(trailer);
    let head = Some(offset)
        .filter(|offset| *offset < length)
        .and_then(|offset| Frame::read_head(source, offset).ok());
    let covered =
        head.map(|(_, bytes)| offset + bytes as u64).or_else(|| super::end_of_frames(source))?;
    (1..=crate::parity::MOST_PERCENT)
        .map(|percent| Layout { covered, percent })
        .find(|own| own.end() + super::TRAILER_BYTES == length)
}

/// Reads and checks every frame of a container of `length` bytes, and its trailer. `progress` is as for [`copy`].
///
/// # Errors
/// If any is damaged, or the medium fails.
pub fn verify_all(
    source: &mut dyn Source,
    length: u64,
    progress: &mut dyn FnMut(u64) -> Result<()>,
) -> Result<()> {
    let (directory, mut trailer) =
        (walk(source, length, |bytes| progress(bytes.len() as u64))?, [0; 16]);
    source.read_at(length.saturating_sub(super::TRAILER_BYTES), &mut trailer)?;
    if trailer[..] != [&directory.offset.to_le_bytes(), &super::END_MAGIC[..]].concat() {
        return Err(Error::damaged(source.describe(), "it does not end as one does"));
    }
    Ok(())
}

/// Gives `each` the preamble and every frame, and returns where the last, which is the directory, lies.
fn walk(
    source: &mut dyn Source,
    length: u64,
    mut each: impl FnMut(&[u8]) -> Result<()>,
) -> Result<Span> {
    source.will_read(&[Span { offset: 0, length }]);
    each(&super::scan::read_preamble(source)?)?;
    let mut offset = super::PREAMBLE_BYTES as u64;
    loop {
        let frame = Frame::read_checked(source, offset)?;
        each(&frame.bytes)?;
        if frame.kind == super::Kind::Directory {
            return Ok(Span { offset, length: frame.bytes.len() as u64 });
        }
        offset = frame.end();
    }
}
