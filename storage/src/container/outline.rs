//! The outline of a container: all its bytes but the data. With it, a container can be listed unread.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::PREAMBLE_BYTES;
use super::frame::{self, PAYLOAD_START};

/// Runs of a container's bytes, in order, each with its offset.
#[derive(Default, Encode, Decode)]
#[cbor(transparent)]
pub struct Outline(#[n(0)] Vec<(u64, ByteVec)>);

impl Outline {
    pub fn get(&self, offset: u64, length: usize) -> Option<&[u8]> {
        let (start, run) =
            &self.0[self.0.partition_point(|(start, _)| *start <= offset).checked_sub(1)?];
        run.get(usize::try_from(offset - start).ok()?..)?.get(..length)
    }

    fn add(&mut self, offset: u64, bytes: &[u8]) {
        match self.0.last_mut() {
            Some((start, run)) if *start + run.len() as u64 == offset => {
                run.extend_from_slice(bytes);
            }
            _ => self.0.push((offset, bytes.to_vec().into())),
        }
    }
}

/// Takes the outline of a container as it passes.
pub struct Outliner {
    outline: Outline,
    offset: u64,
    /// What is left of the frame in hand, and whether that is kept.
    rest: (u64, bool),
    head: Vec<u8>,
    /// The last bytes so far, which in the end are the trailer.
    tail: Vec<u8>,
}

impl Default for Outliner {
    fn default() -> Self {
        Self {
            outline: Outline::default(),
            offset: 0,
            rest: (PREAMBLE_BYTES as u64, true),
            head: Vec::new(),
            tail: Vec::new(),
        }
    }
}

impl Outliner {
    pub fn add(&mut self, mut bytes: &[u8]) {
        self.tail.extend_from_slice(&bytes[bytes.len().saturating_sub(16)..]);
        self.tail.drain(..self.tail.len().saturating_sub(16));
        while !bytes.is_empty() {
            let wanted = usize::try_from(self.rest.0).unwrap_or(usize::MAX);
            let wanted = if wanted == 0 { PAYLOAD_START - self.head.len() } else { wanted };
            let (part, later) = bytes.split_at(bytes.len().min(wanted));
            if self.rest.0 == 0 {
                self.head.extend_from_slice(part);
            } else {
                self.rest.1.then(|| self.outline.add(self.offset, part));
                self.rest.0 -= part.len() as u64;
            }
            (self.offset, bytes) = (self.offset + part.len() as u64, later);
            if let Some(head) = self.head.as_array() {
                // What follows the frames is parity.
                let (is_data, length) =
                    if frame::is_head(head) { frame::peek(head) } else { (true, u64::MAX) };
                (!is_data).then(|| self.outline.add(self.offset - PAYLOAD_START as u64, head));
                self.rest = (length, !is_data);
                self.head.clear();
            }
        }
    }

    pub fn finish(mut self) -> Outline {
        self.outline.add(self.offset - self.tail.len() as u64, &self.tail);
        self.outline
    }
}
