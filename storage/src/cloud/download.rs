//! Reads a container from a cloud by ranges: only what has been asked for, in few requests.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use object_store::ObjectStore;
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
    /// The versions that are left to try, once they are known.
    versions: Vec<Option<String>>,
    /// In an archive class, what can be read without thawing it, once that has been fetched.
    outline: Option<crate::container::Outline>,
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
            versions: Vec::new(),
            outline: None,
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
        let (range, version) =
            (Some((span.offset..span.end()).into()), self.versions.first().cloned().flatten());
        let options =
            object_store::GetOptions { range, version, ..object_store::GetOptions::default() };
        let coming = runtime()?.spawn(async move {
            let (path, options) = (&path, &options);
            cloud
                .request(|client| async move {
                    client.store.get_opts(path, options.clone()).await?.bytes().await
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
        if self.outline.is_none() && self.cloud.keeping.hours_to_thaw().is_some() {
            let stored = self.cloud.read_whole(&self.cloud.outline_path(self.container))?;
            self.outline = Some(
                stored
                    .and_then(|bytes| crate::decode(&bytes, "an outline").ok())
                    .unwrap_or_default(),
            );
        }
        if let Some(known) =
            self.outline.as_ref().and_then(|outline| outline.get(offset, buffer.len()))
        {
            return Ok(buffer.copy_from_slice(known));
        }
        if self.versions.is_empty() {
            self.versions = self.cloud.readable_versions(&self.cloud.path_of(self.container))?;
        }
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

    fn fall_back(&mut self, _offset: u64, fault: &Error) -> bool {
        let has_more = self.versions.len() > 1 && matches!(fault, Error::Damaged { .. });
        if has_more {
            self.versions.remove(0);
            self.windows.clear();
        }
        has_more
    }

    fn describe(&self) -> String {
        format!("object {} of cloud {}", self.cloud.path_of(self.container), self.cloud.name)
    }
}
