//! Serves the reads of one open file from its copy, which can only be read from its start.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuser::ReplyData;

use crate::archive::Archive;
use crate::archive::ledger::StoredCopy;
use crate::archive::media::CopyReader;
use crate::foundation::failure::Result;
use crate::functions::snapshots::export::Filled;
use crate::servers::mount::Fault;

/// The kernel reads ahead on several threads, so its reads come a little out of order.
const WINDOW_BYTES: usize = 2 << 20;
/// A file that is left open gives up its tape drive and its buffers after this time.
const IDLE_LIMIT: Duration = Duration::from_secs(30);

pub struct Wanted {
    pub offset: u64,
    pub size: u32,
    pub reply: ReplyData,
}

/// Runs until the file is closed.
pub fn serve(archive: &Archive, copy: &StoredCopy, member: &[u8], reads: &Receiver<Wanted>) {
    let mut pending = None;
    while let Some(first) = pending.take().or_else(|| reads.recv().ok()) {
        pending = Some(first);
        if let Err(failure) = one_pass(archive, copy, member, reads, &mut pending) {
            let Fault(errno) = failure.into();
            pending.take().into_iter().for_each(|wanted| {
                wanted.reply.error(fuser::Errno::from_i32(errno.raw_os_error()));
            });
        }
    }
}

/// Answers reads until one lies too far back, and leaves that one in `pending`.
fn one_pass(
    archive: &Archive,
    copy: &StoredCopy,
    member: &[u8],
    reads: &Receiver<Wanted>,
    pending: &mut Option<Wanted>,
) -> Result<()> {
    let mut copy_reader = CopyReader::new(archive, arcd_storage::tape::Urgency::Recall);
    let (index, reader, locator) = copy_reader.fetch(copy)?;
    let mut data = reader.data(&index, &locator);
    for entry in &index.entries {
        let mut contents = Filled::new(entry, &mut data);
        if entry.path != member {
            io::copy(
                &mut contents.take(if entry.kind == arcd_storage::container::FileKind::Regular {
                    u64::MAX
                } else {
                    0
                }),
                &mut io::sink(),
            )?;
            continue;
        }
        // The window has the bytes just before `end`.
        let (mut window, mut end) = (VecDeque::<u8>::new(), 0u64);
        while let Some(&Wanted { offset, size, .. }) =
            pending.as_ref().filter(|own| own.offset + window.len() as u64 >= end)
        {
            let wanted_end = entry.size.min(offset + u64::from(size));
            while end < wanted_end {
                window.drain(..window.len().saturating_sub(WINDOW_BYTES + size as usize));
                end += io::copy(
                    &mut contents.by_ref().take((wanted_end - end).min(1 << 20)),
                    &mut window,
                )?;
            }
            let back = |position: u64| {
                window.len().saturating_sub(
                    usize::try_from(end.saturating_sub(position)).unwrap_or(usize::MAX),
                )
            };
            let range = back(offset.min(wanted_end))..back(wanted_end);
            let mut bytes = Vec::with_capacity(range.len());
            bytes.extend(window.range(range));
            pending.take().into_iter().for_each(|wanted| wanted.reply.data(&bytes));
            *pending = reads.recv_timeout(IDLE_LIMIT).ok();
        }
        return Ok(());
    }
    Err(crate::foundation::failure::Cause::NotFound.because("its copy has no such member"))
}
