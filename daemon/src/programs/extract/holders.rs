//! Finds the holders of shared chunks among the containers that were given.

use std::collections::HashMap;

use arcd_storage::container::{self, Address, Finder, Header, Locator, Reader};
use arcd_storage::keyring::Keyring;
use arcd_storage::{Error, Id, Result};

use super::Origin;
use crate::foundation::name::CopyId;
use crate::functions::salvage::key_of;

pub(super) struct Given<'a> {
    containers: &'a [(Header, &'a Origin, u64)],
    keys: &'a Keyring,
    /// The members of each container that has been looked into.
    members: HashMap<Id, Vec<Locator>>,
}

impl<'a> Given<'a> {
    pub fn new(containers: &'a [(Header, &'a Origin, u64)], keys: &'a Keyring) -> Self {
        Self { containers, keys, members: HashMap::new() }
    }
}

fn source(origin: &Origin) -> Result<Box<dyn arcd_storage::medium::Source>> {
    match origin {
        Origin::File(path) => super::open_file(path),
        Origin::Tape(_) => {
            Err(Error::Unavailable("a copy on tape holds no data for others".into()))
        }
    }
}

impl Finder for Given<'_> {
    fn locate(&mut self, member: Address) -> Result<(Id, Locator)> {
        // The earliest form of a holder has the most.
        let mut forms: Vec<_> =
            self.containers.iter().filter(|(header, ..)| header.stream == member.stream).collect();
        forms.sort_by_key(|(header, ..)| header.container);
        for (header, origin, length) in forms {
            let read = || {
                source(origin).and_then(|mut own| {
                    container::inspect(&mut *own, *length, |_| key_of(header, self.keys))
                })
            };
            let all = self
                .members
                .entry(header.container)
                .or_insert_with(|| read().map(|own| own.members).unwrap_or_default());
            if let Ok(at) = all.binary_search_by_key(&member.ordinal, |own| own.ordinal) {
                return Ok((header.container, all[at]));
            }
        }
        Err(Error::Unavailable(format!(
            "some of its data lie in copy {}; give that container too",
            CopyId::from(member)
        )))
    }

    fn open(&mut self, container: Id) -> Result<(Reader, u64)> {
        let found = self.containers.iter().find(|(header, ..)| header.container == container);
        let (header, origin, length) = found
            .ok_or_else(|| Error::Unavailable(format!("container {container} was not given")))?;
        Ok((Reader::new(source(origin)?, key_of(header, self.keys)?), *length))
    }
}
