//! Computes the parity of a container while that is written.

use std::io::{Read, Seek, Write};

use tempfile::SpooledTempFile;

use super::{GROUP_BYTES, Layout, Plan, Shape, hash};
use crate::pool::{self, Promise};
use crate::{Context, Error, Result};

const MOST_BYTES_IN_MEMORY: usize = 16 << 20;

pub struct Encoder {
    layout: Layout,
    group: Vec<u8>,
    /// The record of the group before.
    pending: Option<Promise<Vec<u8>>>,
    records: SpooledTempFile,
}

fn record(mut group: Vec<u8>, percent: u8) -> Result<Vec<u8>> {
    let shape = Shape::of(group.len(), percent);
    group.resize(shape.data * shape.shard_bytes, 0);
    let data = group.chunks(shape.shard_bytes);
    let spare = reed_solomon_simd::encode(shape.data, shape.spare, data.clone())
        .map_err(|error| Error::Limit(format!("no parity can be computed: {error}")))?;
    let table: Vec<u8> = data.chain(spare.iter().map(Vec::as_slice)).flat_map(hash).collect();
    Ok([&table[..], &spare.concat(), &table].concat())
}

impl Encoder {
    pub fn new(plan: &Plan) -> Self {
        let records = tempfile::spooled_tempfile_in(MOST_BYTES_IN_MEMORY, &plan.scratch);
        Self {
            layout: Layout { covered: 0, percent: plan.percent },
            group: Vec::new(),
            pending: None,
            records,
        }
    }

    pub fn add(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.layout.covered += bytes.len() as u64;
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(GROUP_BYTES - self.group.len()));
            self.group.extend_from_slice(part);
            bytes = rest;
            if self.group.len() == GROUP_BYTES {
                self.end_group()?;
                self.group.reserve_exact(GROUP_BYTES);
            }
        }
        Ok(())
    }

    fn end_group(&mut self) -> Result<()> {
        if let Some(pending) = self.pending.take() {
            self.records.write_all(&pending.wait()?).doing(|| "put a container's parity aside")?;
        }
        let (group, percent) = (std::mem::take(&mut self.group), self.layout.percent);
        self.pending = (!group.is_empty()).then(|| pool::submit(move || record(group, percent)));
        Ok(())
    }

    /// Gives `write` all of the parity.
    pub fn finish(mut self, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.end_group().and_then(|()| self.end_group())?;
        write(&self.layout.note())?;
        let (reading, mut buffer) = (|| "read a container's parity back", Vec::new());
        self.records.rewind().doing(reading)?;
        while (&mut self.records).take(1 << 20).read_to_end(&mut buffer).doing(reading)? > 0 {
            write(&buffer)?;
            buffer.clear();
        }
        write(&self.layout.note())
    }
}
