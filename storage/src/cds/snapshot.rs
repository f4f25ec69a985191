//! Backups of the control data sets: every row, in a file named for the last commit before it began.
//!
//! Commits go on while one is written, so it may hold parts of later ones. Replaying the journal
//! from its number makes it exact.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use super::record::{self, HEAD_BYTES, PREAMBLE_BYTES, Payload, Record};
use super::{Changes, Row, Table};
use crate::disk::{self, Disk};
use crate::{Context, Error, Result};

const MAGIC: [u8; 8] = *b"ARCDCDSB";
const EXTENSION: &str = "cdsb";
pub(super) const ROWS_PER_RECORD: usize = 4096;

pub(super) fn path_of(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{number:020}.{EXTENSION}"))
}

pub(super) fn list(directory: &Path) -> Result<Vec<u64>> {
    record::numbered_files(directory, EXTENSION)
}

/// Writes a backup, and reads it back. `rows` gives the next rows of a table from a key on.
pub(super) fn write(
    directory: &Path,
    disk: &dyn Disk,
    number: u64,
    rows: impl Fn(Table, &[u8]) -> Result<Vec<Row>>,
) -> Result<()> {
    disk::create_private_directory(directory)?;
    let draft = directory.join("draft");
    let file = disk::create_private(&draft)?;
    let mut length = 0;
    let mut append = |bytes: &[u8]| {
        length += bytes.len() as u64;
        disk.write_at(&file, bytes, length - bytes.len() as u64)
            .doing(|| format!("write {}", draft.display()))
    };
    let mut write_all = || {
        append(&record::preamble(MAGIC))?;
        let mut count = 0;
        for table in Table::ALL {
            let mut from = Vec::new();
            while let page @ [.., (last, _)] = &rows(table, &from)?[..] {
                from = [last, &[0][..]].concat();
                let changes = page.iter().map(|(k, v)| ((table, k.clone()), Some(v.clone())));
                append(&Payload::new(&changes.collect())?.record(count, number))?;
                count += 1;
            }
        }
        // An empty record marks the end, so that a backup cut between records is not taken whole.
        append(&Payload::new(&Changes::new())?.record(count, number))?;
        read(&draft, &mut |_| Ok(()))?;
        disk.publish(&file, &draft, &path_of(directory, number))
    };
    write_all().inspect_err(|_| drop(std::fs::remove_file(&draft)))
}

/// Gives `apply` the rows of a backup.
///
/// # Errors
/// If it is unreadable, or `apply` fails.
pub fn read(path: &Path, apply: &mut dyn FnMut(&Changes) -> Result<()>) -> Result<()> {
    let reading = || format!("read {}", path.display());
    let mut file = BufReader::new(File::open(path).doing(reading)?);
    let mut take = |buffer: &mut Vec<u8>, length: usize| {
        (&mut file).take(length as u64).read_to_end(buffer).doing(reading)
    };
    let mut buffer = Vec::new();
    take(&mut buffer, PREAMBLE_BYTES)?;
    record::check_preamble(&buffer, MAGIC, path)?;
    for count in 0.. {
        buffer.clear();
        take(&mut buffer, HEAD_BYTES)?;
        let rest = record::length(&buffer).map_or(0, |length| length - HEAD_BYTES);
        take(&mut buffer, rest)?;
        let record = Record::parse(&buffer).filter(|record| record.number == count);
        let why = || Error::damaged(path.display(), format!("record {count} is unreadable"));
        let changes = record.ok_or_else(why)?.changes()?;
        if changes.is_empty() {
            break;
        }
        apply(&changes)?;
    }
    Ok(())
}
