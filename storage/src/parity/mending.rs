//! Reads a container, and computes its damaged parts from its parity, if it has any.

use std::collections::{BTreeMap, BTreeSet};

use super::{GROUP_BYTES, HASH_BYTES, Layout, NOTE_BYTES, hash};
use crate::container::{self, DATA_FRAME_BYTES, Span};
use crate::medium::Source;
use crate::{Error, Result};

/// With more shards than this in memory, the earlier ones are computed again if they are wanted.
const MOST_PATCHES: usize = 1024;

/// A source that mends what it can. It looks for parity only once it meets a fault.
pub struct Mending {
    inner: Box<dyn Source>,
    length: u64,
    layout: Option<Layout>,
    examined: BTreeSet<u64>,
    /// The true bytes of the bad shards, by their offsets.
    patches: BTreeMap<u64, Vec<u8>>,
    notes: Vec<String>,
}

impl Mending {
    /// Reads a container of `length` bytes through `inner`.
    pub fn around(inner: Box<dyn Source>, length: u64) -> Box<dyn Source> {
        let (examined, patches, notes) = Default::default();
        Box::new(Self { inner, length, layout: None, examined, patches, notes })
    }

    fn layout(&mut self) -> Option<Layout> {
        let (source, end) = (&mut *self.inner, self.length.checked_sub(container::TRAILER_BYTES)?);
        let found = self.layout.or_else(|| Layout::read(source, end.checked_sub(NOTE_BYTES)?));
        self.layout = found.or_else(|| {
            container::end_of_frames(source).and_then(|offset| Layout::read(source, offset))
        });
        self.layout
    }

    /// Returns whether it has computed any shard of this group.
    fn mend_group(&mut self, layout: Layout, number: u64) -> Option<()> {
        let (bytes, shape) = layout.group(number)?;
        let (start, record) = (number * GROUP_BYTES as u64, layout.record_offset(number));
        let mut read = |offset: u64, length: usize, padded: usize| {
            let mut buffer = vec![0; padded];
            self.inner.read_at(offset, &mut buffer[..length]).ok().map(|()| buffer)
        };
        let (table, size) = (shape.table_bytes(), shape.shard_bytes);
        let tables = [record, record + shape.record_bytes() - table as u64]
            .map(|offset| read(offset, table, table));
        let mut good = |index: usize, offset: u64, length: usize| {
            let is_listed = |shard: &Vec<u8>| {
                tables
                    .iter()
                    .flatten()
                    .any(|table| table[index * HASH_BYTES..].starts_with(&hash(shard)))
            };
            read(offset, length, size).filter(is_listed)
        };
        let data: Vec<_> = (0..shape.data)
            .filter_map(|at| {
                Some((at, good(at, start + (at * size) as u64, size.min(bytes - at * size))?))
            })
            .collect();
        let spare_at = |at: usize| {
            Some((at, good(shape.data + at, record + (table + at * size) as u64, size)?))
        };
        let spare: Vec<_> =
            (0..shape.spare).filter_map(spare_at).take(shape.data - data.len()).collect();
        let computed = reed_solomon_simd::decode(shape.data, shape.spare, data, spare)
            .ok()
            .filter(|all| !all.is_empty())?;
        for (at, mut shard) in computed {
            shard.truncate(bytes - at * size);
            self.patches.insert(start + (at * size) as u64, shard);
        }
        Some(())
    }

    /// Returns whether the bytes from `offset` on, as far as a frame may reach, are now other than they were.
    fn mend(&mut self, offset: u64, fault: &Error) -> bool {
        if self.patches.len() > MOST_PATCHES {
            (self.patches, self.examined) = Default::default();
        }
        let [first, last] = [offset, offset.saturating_add(2 * DATA_FRAME_BYTES as u64)]
            .map(|offset| offset / GROUP_BYTES as u64);
        let groups: Vec<_> =
            (first..=last).filter(|number| self.examined.insert(*number)).collect();
        let Some(layout) = groups.first().and_then(|_| self.layout()) else { return false };
        let is_mended =
            groups.into_iter().filter_map(|number| self.mend_group(layout, number)).count() > 0;
        self.notes.extend(is_mended.then(|| format!("{fault}; its parity has made up for that")));
        is_mended
    }

    fn read_patched(&mut self, mut offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let patch = self.patches.range(..=offset).next_back();
            let patch = patch
                .and_then(|(start, shard)| shard.get(usize::try_from(offset - start).ok()?..))
                .filter(|rest| !rest.is_empty());
            let to_next = || {
                self.patches
                    .range(offset..)
                    .next()
                    .and_then(|(start, _)| usize::try_from(start - offset).ok())
            };
            let length =
                patch.map(<[u8]>::len).or_else(to_next).unwrap_or(usize::MAX).min(buffer.len());
            let (part, rest) = buffer.split_at_mut(length);
            match patch {
                Some(patch) => part.copy_from_slice(&patch[..length]),
                None => self.inner.read_at(offset, part)?,
            }
            (offset, buffer) = (offset + length as u64, rest);
        }
        Ok(())
    }
}

impl Source for Mending {
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.read_patched(offset, buffer) {
            Err(fault @ Error::Io { .. }) if self.mend(offset, &fault) => {
                self.read_patched(offset, buffer)
            }
            outcome => outcome,
        }
    }

    fn will_read(&mut self, spans: &[Span]) {
        self.inner.will_read(spans);
    }

    fn fall_back(&mut self, offset: u64, fault: &Error) -> bool {
        self.inner.fall_back(offset, fault)
            || (matches!(fault, Error::Damaged { .. }) && self.mend(offset, fault))
    }

    fn take_notes(&mut self) -> Vec<String> {
        self.inner.take_notes().into_iter().chain(self.notes.drain(..)).collect()
    }

    fn describe(&self) -> String {
        self.inner.describe()
    }
}
