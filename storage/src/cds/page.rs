//! Packs neighbouring rows into one value of sled, whose cost is mostly by the value.
//!
//! A page is its rows in key order. Each is the lengths of its key and its value in 4 bytes, and then those.

use std::cmp::Ordering;

/// A longer page is split. One change rewrites a whole page, so they stay small.
const MOST_BYTES: usize = 4096;
const HEAD_BYTES: usize = 8;

pub type Row<'a> = (&'a [u8], &'a [u8]);

pub fn rows(mut page: &[u8]) -> impl Iterator<Item = Row<'_>> {
    std::iter::from_fn(move || {
        let (key_length, rest) = page.split_first_chunk()?;
        let (value_length, rest) = rest.split_first_chunk()?;
        let (key, rest) = rest.split_at_checked(u32::from_le_bytes(*key_length) as usize)?;
        let (value, rest) = rest.split_at_checked(u32::from_le_bytes(*value_length) as usize)?;
        page = rest;
        Some((key, value))
    })
}

/// The rows of a page after some changes, which are in key order.
pub fn changed<'a>(
    page: &'a [u8],
    changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
) -> Vec<Row<'a>> {
    let (mut old, mut new) = (rows(page).peekable(), Vec::new());
    for (key, value) in changes {
        while let Some(row) = old.next_if(|row| row.0 <= key) {
            new.extend((row.0.cmp(key) == Ordering::Less).then_some(row));
        }
        new.extend(value.map(|value| (key, value)));
    }
    new.extend(old);
    new
}

fn bytes_of((key, value): &Row<'_>) -> usize {
    HEAD_BYTES + key.len() + value.len()
}

/// Makes pages of about the same size, and gives each with its last key.
pub fn pack<'a>(rows: &[Row<'a>]) -> Vec<(&'a [u8], Vec<u8>)> {
    let total: usize = rows.iter().map(bytes_of).sum();
    let (share, mut pages) =
        (total / total.div_ceil(MOST_BYTES).max(1), Vec::<(_, Vec<u8>)>::new());
    for row @ &(key, value) in rows {
        if pages.last().is_none_or(|(_, page)| {
            page.len() >= share || page.len() + bytes_of(row) > 2 * MOST_BYTES
        }) {
            pages.push((key, Vec::with_capacity(MOST_BYTES)));
        }
        if let Some((last, page)) = pages.last_mut() {
            let lengths = [key, value]
                .map(|part| u32::try_from(part.len()).unwrap_or(u32::MAX).to_le_bytes());
            [lengths.as_flattened(), key, value]
                .iter()
                .for_each(|part| page.extend_from_slice(part));
            *last = key;
        }
    }
    pages
}
