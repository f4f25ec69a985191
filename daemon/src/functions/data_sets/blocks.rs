//! Takes apart a stream of blocks of variable records, each of which follows its block descriptor.

use arcd_storage::foreign::{Deblocker, Shape, recfm};

use crate::foundation::failure::{Cause, Result};

const MOST_BLOCK_BYTES: usize = 2 << 20;

pub struct Blocks {
    deblocker: Deblocker,
    held: Vec<u8>,
}

impl Default for Blocks {
    fn default() -> Self {
        Self {
            deblocker: Deblocker::new(Shape { recfm: recfm::VARIABLE, ..Shape::default() }),
            held: Vec::new(),
        }
    }
}

impl Blocks {
    /// The records that the next bytes complete, each after four bytes that give its length.
    pub fn records(&mut self, bytes: &[u8], are_last: bool) -> Result<Vec<u8>> {
        let (mut records, mut used) = (Vec::new(), 0);
        let refuse = |why: &dyn std::fmt::Display| {
            Cause::Unsupported
                .because(format!("{why}, so the data are not blocks with their descriptors"))
        };
        self.held.extend(bytes);
        while let Some(length) =
            self.held[used..].first_chunk().map(|descriptor| Deblocker::length_of(*descriptor))
        {
            if !(4..=MOST_BLOCK_BYTES).contains(&length) {
                return Err(refuse(&format!("a block claims to have {length} bytes")));
            }
            let Some(block) = self.held.get(used..used + length) else { break };
            let mut add = |record: &[u8]| {
                Ok(records.extend(
                    u32::try_from(record.len())
                        .unwrap_or(u32::MAX)
                        .to_be_bytes()
                        .iter()
                        .chain(record),
                ))
            };
            self.deblocker.block(block, &mut add).map_err(|why| refuse(&why))?;
            used += length;
        }
        self.held.drain(..used);
        if are_last && (!self.held.is_empty() || self.deblocker.finish().is_err()) {
            return Err(refuse(&"the last block or record is cut short"));
        }
        Ok(records)
    }
}
