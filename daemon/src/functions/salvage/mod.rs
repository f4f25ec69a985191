//! Learns from the media alone what the control data sets do not know (invariant 5).

mod take_in;
mod unrecorded;

use std::collections::HashMap;
use std::io::Read;

use arcd_storage::Id;
use arcd_storage::container::{Header, Locator, Reader};
use arcd_storage::crypto::{Key, WrappedKey};
use arcd_storage::keyring::Keyring;
use arcd_storage::medium::Source;

use crate::foundation::failure::{Cause, Result};
use crate::functions::keys::Rewrapped;

pub(crate) use self::take_in::take_in;
pub(crate) use self::unrecorded::{Medium, Unrecorded, UnrecordedSearch};

/// More than any manifest or key record takes.
const MOST_RECORD_BYTES: u64 = 256 << 20;

/// The data of a container that holds one record of arcd's own.
pub(crate) fn only_member(
    source: Box<dyn Source>,
    members: &[Locator],
    key: Option<Key>,
) -> Result<Vec<u8>> {
    let locator = members
        .first()
        .ok_or_else(|| Cause::Damaged.because(format!("{} is empty", source.describe())))?;
    let (mut reader, mut data) = (Reader::new(source, key), Vec::new());
    let member = reader.member(locator)?;
    reader.data(&member, locator).take(MOST_RECORD_BYTES).read_to_end(&mut data)?;
    Ok(data)
}

/// The keys that have been wrapped anew since their containers were written.
#[derive(Default)]
pub struct Rewraps(HashMap<Id, Vec<WrappedKey>>);

pub fn key_record(mut source: Box<dyn Source>, length: u64) -> Result<Vec<Rewrapped>> {
    let members = arcd_storage::container::inspect(&mut *source, length, |_| Ok(None))?.members;
    Ok(arcd_storage::decode(&only_member(source, &members, None)?, "a key record")?)
}

impl Rewraps {
    /// Key records are added oldest first.
    pub fn add(&mut self, record: Vec<Rewrapped>) {
        record
            .into_iter()
            .for_each(|(container, _, key)| self.0.entry(container).or_default().push(key));
    }

    /// A header with the newest form of its key that can be opened, or else the newest.
    pub fn applied(&self, header: &Header, keys: &Keyring) -> Header {
        let forms = || self.0.get(&header.container).into_iter().flatten().rev().chain(&header.key);
        let key =
            forms().find(|key| keys.unwrap(header.stream, key).is_ok()).or_else(|| forms().next());
        Header { key: key.cloned(), ..header.clone() }
    }
}

pub fn key_of(header: &Header, keys: &Keyring) -> arcd_storage::Result<Option<Key>> {
    header.key.as_ref().map(|key| keys.unwrap(header.stream, key)).transpose()
}
