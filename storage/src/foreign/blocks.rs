//! Records in blocks: fixed ones end to end, and variable ones after their descriptors.

use std::io;

use super::{Each, Shape, fault, halfword, number, recfm};

/// The longest record that a data set here can have, without its descriptor.
const MOST_RECORD_BYTES: usize = 32_763;
/// An unload's record is a block of its library, after a count and a key.
pub(super) const MOST_UNLOAD_BYTES: usize = 1 << 16;

/// Takes blocks apart.
pub struct Deblocker {
    shape: Shape,
    /// The segments so far of a spanned record.
    begun: Option<Vec<u8>>,
    blocks: u64,
}

impl Deblocker {
    /// One at the start of a data set.
    pub fn new(shape: Shape) -> Self {
        Self { shape, begun: None, blocks: 0 }
    }

    /// The length that a block descriptor gives, itself included.
    pub fn length_of(descriptor: [u8; 4]) -> usize {
        let whole = u32::from_be_bytes(descriptor);
        (if whole >> 31 == 1 { whole & 0x7FFF_FFFF } else { whole >> 16 }) as usize
    }

    /// How many of so many bytes are whole fixed records.
    pub(super) fn whole_records(&self, length: usize) -> usize {
        length - length.checked_rem(self.shape.record_bytes as usize).unwrap_or(0)
    }

    /// Gives the records of the next block.
    ///
    /// # Errors
    /// If the block is not of the format, or `each` fails.
    pub fn block(&mut self, block: &[u8], each: Each<'_>) -> io::Result<()> {
        self.blocks += 1;
        let (count, length) = (self.blocks, self.shape.record_bytes as usize);
        let bad = |why: String| fault(format!("block {count} {why}"));
        match self.shape.form() {
            recfm::FIXED if length > 0 && block.len().is_multiple_of(length) => {
                block.chunks(length).try_for_each(each)
            }
            recfm::FIXED => {
                Err(bad(format!("has {} bytes, which are not records of {length}", block.len())))
            }
            recfm::VARIABLE => {
                // A drive pads a block to at least 18 bytes.
                let fits = |length: &usize| {
                    *length == block.len()
                        || (*length >= 4 && (*length..=18).contains(&block.len()))
                };
                let length = block.first_chunk().map(|head| Self::length_of(*head)).filter(fits);
                let mut rest = &block[4.min(block.len())
                    ..length.ok_or_else(|| bad("has no valid block descriptor".into()))?];
                while !rest.is_empty() {
                    let split = rest
                        .get(..2)
                        .map(|head| number(head) as usize)
                        .filter(|&length| length >= 4)
                        .and_then(|length| rest.split_at_checked(length));
                    let segment;
                    (segment, rest) =
                        split.ok_or_else(|| bad("has a record with no valid descriptor".into()))?;
                    self.segment(segment[2], &segment[4..], each)?;
                }
                Ok(())
            }
            _ if block.len() > MOST_RECORD_BYTES => Err(bad(format!(
                "has {} bytes, and an undefined record has at most 32,760; give RECFM and LRECL",
                block.len()
            ))),
            _ => each(block),
        }
    }

    fn segment(&mut self, place: u8, data: &[u8], each: Each<'_>) -> io::Result<()> {
        match (place, self.begun.take()) {
            (0, None) => each(data),
            (1, None) => Ok(self.begun = Some(data.into())),
            (2 | 3, Some(begun)) if begun.len() + data.len() > MOST_UNLOAD_BYTES => {
                Err(fault(format!(
                    "block {} continues a record that is longer than 32,763 bytes",
                    self.blocks
                )))
            }
            (2, Some(begun)) => each(&[&begun, data].concat()),
            (3, Some(mut begun)) => {
                begun.extend(data);
                Ok(self.begun = Some(begun))
            }
            _ => Err(fault(format!(
                "block {} has a segment of a spanned record out of its order",
                self.blocks
            ))),
        }
    }

    /// # Errors
    /// If a spanned record lacks its end.
    pub fn finish(&self) -> io::Result<()> {
        self.begun.as_ref().map_or(Ok(()), |_| Err(fault("it is cut off within a spanned record")))
    }
}

/// Puts records together into blocks.
pub(super) struct Blocker {
    shape: Shape,
    block: Vec<u8>,
}

impl Blocker {
    pub fn new(shape: Shape) -> Self {
        Self { shape, block: Vec::new() }
    }

    pub fn record(&mut self, mut record: &[u8], each: Each<'_>) -> io::Result<()> {
        let (Shape { recfm, block_bytes, .. }, mut is_first) = (self.shape, true);
        let descriptors = if self.shape.form() == recfm::VARIABLE { 8 } else { 0 };
        let spans = descriptors > 0 && recfm & recfm::SPANNED != 0;
        loop {
            let room = (block_bytes as usize).saturating_sub(self.block.len() + descriptors);
            let fits = if spans {
                room > 0
            } else {
                room >= record.len() && self.block.len() + descriptors <= block_bytes as usize
            };
            if !fits && !self.block.is_empty() {
                self.finish(each)?;
                continue;
            }
            let segment;
            (segment, record) = record.split_at(if spans {
                room.clamp(1, record.len().max(1)).min(record.len())
            } else {
                record.len()
            });
            if descriptors > 0 {
                let place = [[3, 2], [1, 0]][usize::from(is_first)][usize::from(record.is_empty())];
                self.block.extend(halfword(segment.len() + 4).into_iter().chain([place, 0]));
            }
            self.block.extend(segment);
            if recfm & recfm::BLOCKED == 0 || self.shape.form() == recfm::UNDEFINED {
                self.finish(each)?;
            }
            if record.is_empty() {
                return Ok(());
            }
            is_first = false;
        }
    }

    /// Gives the block in hand.
    pub fn finish(&mut self, each: Each<'_>) -> io::Result<()> {
        match std::mem::take(&mut self.block) {
            block if block.is_empty() => Ok(()),
            block if self.shape.form() == recfm::VARIABLE => {
                each(&[&halfword(block.len() + 4)[..], &[0, 0], &block].concat())
            }
            block => each(&block),
        }
    }
}
