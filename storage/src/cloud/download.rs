//! Reads a container from a cloud by ranges: only what has been asked for, in few requests.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use object_store::ObjectStoreExt;
use tokio::task::JoinHandle;

use super::{Cloud, runtime};
use crate::container::Span;
use crate::medium::Source;
use crate::{Error, Id, Result};

const WINDOW_BYTES: u64 = 4 << 20;
/// Enough for the data in hand, the index frames that describe it, and what is fetched ahead.
const WINDOWS_KEPT: usize = 6;
const WINDOWS_AHEAD: u64 = 2;

enum Window {
    Coming(JoinHandle<Result<Bytes>>),
    Here(Bytes),
}

struct Download {
    cloud: Arc<Cloud>,
    container: Id,
    plan: Vec<Span>,
    /// The one used last is at the back.
    windows: VecDeque<(Span, Window)>,
}

impl Cloud {
    /// Opens a container for reading. Nothing is fetched until it is read.
    pub fn open(self: &Arc<Self>, container: Id) -> Box<dyn Source> {
        Box::new(Download {
            cloud: Arc::clone(self),
            container,
            plan: Vec::new(),
            windows: VecDeque::new(),
        })
    }
}

impl Download {
    /// The window of the plan that holds `offset`.
    fn planned(&self, offset: u64) -> Option<Span> {
        let run = self
            .plan
            .get(self.plan.partition_point(|run| run.end() <= offset))
            .filter(|run| run.offset <= offset)?;
        let start = offset - (offset - run.offset) % WINDOW_BYTES;
        Some(Span { offset: start, length: WINDOW_BYTES.min(run.end() - start) })
    }

    fn position_of(&self, offset: u64) -> Option<usize> {
        self.windows.iter().position(|(span, _)| (span.offset..span.end()).contains(&offset))
    }

    fn fetch(&self, span: Span) -> Result<(Span, Window)> {
        let (cloud, path) = (Arc::clone(&self.cloud), self.cloud.path_of(self.container));
        cloud.pace.wait_for(span.length);
        let coming = runtime()?.spawn(async move {
            let path = &path;
            cloud
                .request(|client| async move {
                    client.store.get_range(path, span.offset..span.end()).await
                })
                .await
        });
        Ok((span, Window::Coming(coming)))
    }

    /// The bytes from `offset` on, as far as one window has them.
    fn bytes_at(&mut self, offset: u64, wanted: u64) -> Result<Bytes> {
        let (span, window) = match self
            .position_of(offset)
            .and_then(|index| self.windows.remove(index))
        {
            Some(known) => known,
            None => self.fetch(self.planned(offset).unwrap_or(Span { offset, length: wanted }))?,
        };
        for ahead in (0..WINDOWS_AHEAD).map(|step| span.end() + step * WINDOW_BYTES) {
            let next = self
                .planned(ahead)
                .filter(|next| span.length == WINDOW_BYTES && next.offset == ahead);
            if let Some(next) = next.filter(|_| self.position_of(ahead).is_none()) {
                self.windows.push_back(self.fetch(next)?);
            }
        }
        let bytes = match window {
            Window::Here(bytes) => bytes,
            Window::Coming(coming) => {
                runtime()?.block_on(coming).map_err(|e| Error::Unavailable(e.to_string()))??
            }
        };
        if (bytes.len() as u64) < span.length {
            return Err(Error::damaged(self.describe(), "it has been cut short"));
        }
        self.windows.push_back((span, Window::Here(bytes.clone())));
        self.windows.drain(..self.windows.len().saturating_sub(WINDOWS_KEPT));
        Ok(bytes.slice(usize::try_from(offset - span.offset).unwrap_or(bytes.len())..))
    }
}

impl Source for Download {
    fn read_at(&mut self, mut offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let bytes = self.bytes_at(offset, buffer.len() as u64)?;
            let (part, rest) = buffer.split_at_mut(buffer.len().min(bytes.len()));
            part.copy_from_slice(&bytes[..part.len()]);
            offset += part.len() as u64;
            buffer = rest;
        }
        Ok(())
    }

    fn will_read(&mut self, spans: &[Span]) {
        self.plan = Span::merge(self.plan.iter().chain(spans).copied());
    }

    fn describe(&self) -> String {
        format!("object {} of cloud {}", self.cloud.path_of(self.container), self.cloud.name)
    }
}
