//! The checksummed records of which the journal and the backups of the control data sets consist.

use std::path::Path;

use super::{Changes, Table};
use crate::{Context, Error, Result};

/// Version 2 reads as version 1 does. It stops an arcd that cannot read the values from starting at all.
const FORMAT_VERSION: u32 = 2;
pub(super) const PREAMBLE_BYTES: usize = 12;

const MAGIC: &[u8; 4] = b"ARCR";
const FIELDS_BYTES: usize = 28;
const HASH_BYTES: usize = 16;
pub(super) const HEAD_BYTES: usize = FIELDS_BYTES + HASH_BYTES;
const MAX_COMMIT_BYTES: usize = 256 << 20;

pub(super) fn preamble(magic: [u8; 8]) -> Vec<u8> {
    [&magic[..], &FORMAT_VERSION.to_le_bytes()].concat()
}

pub(super) fn check_preamble(bytes: &[u8], magic: [u8; 8], path: &Path) -> Result<()> {
    match bytes.strip_prefix(&magic).and_then(|rest| rest.first_chunk()) {
        Some(found) => {
            Error::check_version(path.display(), u32::from_le_bytes(*found), FORMAT_VERSION)
        }
        None => Err(Error::damaged(path.display(), "it does not begin as it should")),
    }
}

/// Changes, encoded and compressed.
pub(super) struct Payload {
    raw_length: u32,
    stored: Vec<u8>,
}

impl Payload {
    pub fn new(changes: &Changes) -> Result<Self> {
        let mut raw = Vec::new();
        for ((table, key), value) in changes {
            let value = value.as_deref().map(<&minicbor::bytes::ByteSlice>::from);
            let change = (*table as u8, <&minicbor::bytes::ByteSlice>::from(&key[..]), value);
            minicbor::encode(change, &mut raw)
                .map_err(|error| Error::damaged("a commit", error))?;
        }
        let raw_length = u32::try_from(raw.len()).ok().filter(|_| raw.len() <= MAX_COMMIT_BYTES);
        let raw_length =
            raw_length.ok_or_else(|| Error::Limit("a commit exceeds 256 MiB".into()))?;
        Ok(Self {
            raw_length,
            stored: zstd::bulk::compress(&raw, 1).doing(|| "compress a commit")?,
        })
    }

    /// The record of commit `number`, written when those up to `synced` were known to be durable.
    pub fn record(&self, number: u64, synced: u64) -> Vec<u8> {
        let stored_length = u32::try_from(self.stored.len()).unwrap_or(u32::MAX);
        let fields = [
            &MAGIC[..],
            &stored_length.to_le_bytes(),
            &self.raw_length.to_le_bytes(),
            &number.to_le_bytes(),
            &synced.to_le_bytes(),
        ]
        .concat();
        [&fields, &hash(&fields, &self.stored)[..], &self.stored].concat()
    }
}

fn hash(fields: &[u8], stored: &[u8]) -> [u8; HASH_BYTES] {
    let hash = blake3::Hasher::new().update(fields).update(stored).finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// A record whose checksum is right.
pub(super) struct Record<'a> {
    pub number: u64,
    pub synced: u64,
    pub length: usize,
    raw_length: usize,
    stored: &'a [u8],
}

/// The length of the record that has this head.
pub(super) fn length(head: &[u8]) -> Option<usize> {
    let stored = u32::from_le_bytes(*head.strip_prefix(MAGIC)?.first_chunk()?) as usize;
    (stored <= 2 * MAX_COMMIT_BYTES).then_some(HEAD_BYTES + stored)
}

impl<'a> Record<'a> {
    /// The record with which `bytes` begin, if it is whole.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let length = length(bytes)?;
        let (head, stored) = bytes.get(..length)?.split_at(HEAD_BYTES);
        let (fields, checksum) = head.split_at(FIELDS_BYTES);
        (hash(fields, stored) == checksum).then_some(())?;
        Some(Self {
            raw_length: u32::from_le_bytes(*fields[8..].first_chunk()?) as usize,
            number: u64::from_le_bytes(*fields[12..].first_chunk()?),
            synced: u64::from_le_bytes(*fields[20..].first_chunk()?),
            length,
            stored,
        })
    }

    pub fn changes(&self) -> Result<Changes> {
        type Bytes = minicbor::bytes::ByteVec;
        let bad =
            |why: &dyn std::fmt::Display| Error::damaged(format!("commit {}", self.number), why);
        let raw = zstd::bulk::decompress(self.stored, self.raw_length.min(MAX_COMMIT_BYTES))
            .map_err(|error| bad(&error))?;
        let mut decoder = minicbor::Decoder::new(&raw);
        let mut changes = Changes::new();
        while decoder.position() < raw.len() {
            let (table, key, value): (u8, Bytes, Option<Bytes>) =
                decoder.decode().map_err(|error| bad(&error))?;
            let table = *Table::ALL.get(usize::from(table)).ok_or_else(|| bad(&"unknown table"))?;
            changes.insert((table, key.into()), value.map(Into::into));
        }
        Ok(changes)
    }
}

/// The numbers of the files `NUMBER.extension` in a directory, ascending.
pub(super) fn numbered_files(directory: &Path, extension: &str) -> Result<Vec<u64>> {
    let paths = match crate::disk::list_directory(directory) {
        Err(error) if error.is_not_found() => Vec::new(),
        other => other?,
    };
    let number = |path: &std::path::PathBuf| {
        (path.extension()? == extension).then(|| path.file_stem()?.to_str()?.parse().ok())?
    };
    let mut numbers: Vec<u64> = paths.iter().filter_map(number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}
