//! Finds the holders of shared chunks by their records.

use std::ops::Range;

use arcd_storage::container::{Address, Finder, Locator, Reader};
use arcd_storage::tape::Urgency;
use arcd_storage::{Error, Id};

use crate::archive::Archive;
use crate::archive::chunks::Index;
use crate::archive::ledger::View;
use crate::foundation::failure::{Cause, Failure};

pub struct Recorded<'a> {
    archive: &'a Archive,
    /// With it, a chunk that cannot be read is taken from any other copy that has it.
    index: Option<Index<'a>>,
}

fn as_error(failure: Failure) -> Error {
    if failure.cause == Cause::Damaged {
        Error::damaged("a copy that has some of its data", failure)
    } else {
        Error::Unavailable(failure.text)
    }
}

impl<'a> Recorded<'a> {
    pub fn new(archive: &'a Archive) -> Self {
        Self { archive, index: Some(Index::new(&archive.ledger)) }
    }

    /// One that takes each chunk only from the holder that is named for it.
    pub fn strict(archive: &'a Archive) -> Self {
        Self { archive, index: None }
    }
}

impl Finder for Recorded<'_> {
    fn locate(&mut self, member: Address) -> arcd_storage::Result<(Id, Locator)> {
        let (ledger, find) = (&self.archive.ledger, || super::base(self.archive, member.into()));
        // It may be between two records just now. No commit runs beside a transaction.
        let copy = find().or_else(|_| ledger.update(|_| find())).map_err(as_error)?;
        Ok((copy.container, copy.locator))
    }

    fn open(&mut self, container: Id) -> arcd_storage::Result<(Reader, u64)> {
        let open = || {
            let container = self.archive.ledger.container(container)?;
            let key = self.archive.media.key_of(&container)?;
            Ok((
                Reader::new(super::open(self.archive, &container, Urgency::Recall)?, key),
                container.length,
            ))
        };
        open().map_err(as_error)
    }

    fn spares(&mut self, member: Address, offset: u64) -> Vec<(Address, Range<u64>)> {
        let twins = self
            .index
            .as_mut()
            .and_then(|index| index.twins_of(member.into(), offset).ok())
            .unwrap_or_default();
        // A tape would keep its drive for as long as the other holders stay open.
        let is_near = |id| {
            super::base(self.archive, id)
                .and_then(|copy| self.archive.ledger.container(copy.container))
                .is_ok_and(|own| super::tape_order(&own).is_none())
        };
        twins
            .into_iter()
            .filter(|(id, _)| is_near(*id))
            .map(|(id, range)| (id.into(), range))
            .collect()
    }
}
