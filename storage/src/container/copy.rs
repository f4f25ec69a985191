//! Moves members to a new container by copying their frames, checked but not decoded.

use super::frame::Frame;
use super::{Finished, Header, Locator, Output, Span};
use crate::Result;
use crate::medium::{Sink, Source};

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
