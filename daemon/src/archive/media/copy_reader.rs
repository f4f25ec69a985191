//! Reads copies, wherever they are.

use std::sync::Arc;

use super::Recorded;
use arcd_storage::container::{
    Base, DATA_FRAME_BYTES, Data, Holders, Lender, Locator, Member, Purpose, Reader,
};
use arcd_storage::tape::Urgency;
use arcd_storage::{Error, Id};

use crate::archive::Archive;
use crate::archive::ledger::{StoredCopy, View};
use crate::foundation::failure::Result;

/// It keeps the last container open.
pub struct CopyReader<'a> {
    archive: &'a Archive,
    urgency: Urgency,
    /// The copies that will be read, so that a cloud can fetch neighbours in one request.
    planned: Vec<(Id, Locator)>,
    open: Option<(Id, Reader)>,
    /// The stream of that container.
    stream: Id,
    /// The last container that was found to need no thawing.
    thawed: Option<Id>,
    pub holders: Holders<Recorded<'a>>,
}

impl<'a> CopyReader<'a> {
    pub fn new(archive: &'a Archive, urgency: Urgency) -> Self {
        Self {
            archive,
            urgency,
            planned: Vec::new(),
            open: None,
            stream: Id::default(),
            thawed: None,
            holders: Holders::new(Recorded::new(archive)),
        }
    }

    /// One that fails for a damaged chunk even if another copy has it.
    #[must_use]
    pub fn strict(self) -> Self {
        Self { holders: Holders::new(Recorded::strict(self.archive)), ..self }
    }

    #[must_use]
    pub fn planning<'c>(self, copies: impl Iterator<Item = &'c StoredCopy>) -> Self {
        Self { planned: copies.map(|copy| (copy.container, copy.locator)).collect(), ..self }
    }

    /// Where a copy is now, if it has moved since `copy` was read.
    pub fn moved(&self, copy: &StoredCopy) -> Option<StoredCopy> {
        let find = |purpose| self.archive.ledger.copy_by_id(purpose, copy.id()).ok()?;
        let (_, now) = find(Purpose::Migration).or_else(|| find(Purpose::Backup))?;
        (now.container != copy.container).then_some(now)
    }

    /// The description of a copy, with a reader of all its data and its place there.
    pub fn fetch(&mut self, copy: &StoredCopy) -> Result<(Arc<Member>, &mut Self, Locator)> {
        let (archive, urgency) = (self.archive, self.urgency);
        let is_thawed = copy.is_whole() && self.thawed == Some(copy.container);
        if urgency == Urgency::Recall && !is_thawed && super::cold::has_any(archive) {
            super::cold::thaw_copy(archive, copy)?;
            self.thawed = Some(copy.container);
        }
        let (member, reader, locator) = self.fetch_own(copy)?;
        let open = |base: &Base| {
            let (base, mut copy_reader) =
                (super::base(archive, base.into())?, CopyReader::new(archive, urgency));
            let (member, _, locator) = copy_reader.fetch_own(&base)?;
            let (_, reader) =
                copy_reader.open.ok_or_else(|| Error::damaged("a base", "it is not open"))?;
            Ok(Lender::new(reader, member, &locator))
        };
        reader.lend(member.bases().iter().map(open).collect::<Result<_>>()?);
        self.stream = copy.stream;
        Ok((member, self, locator))
    }

    /// The data of the member that [`Self::fetch`] has just given.
    pub fn data(&mut self, member: &Arc<Member>, locator: &Locator) -> Data<'_> {
        let container = self.open.as_ref().map(|(id, _)| *id).unwrap_or_default();
        match self.open.as_mut().filter(|_| member.sharing.is_none()) {
            Some((_, reader)) => reader.data(member, locator),
            None => self.holders.data((self.stream, container), member, locator),
        }
    }

    /// The faults that the medium has got round since the last call.
    pub fn take_notes(&mut self) -> Vec<String> {
        let own = self.open.iter_mut().flat_map(|(_, reader)| reader.take_notes());
        own.chain(self.holders.take_notes()).collect()
    }

    /// Like [`Self::fetch`], without what its bases hold.
    pub fn fetch_own(&mut self, copy: &StoredCopy) -> Result<(Arc<Member>, &mut Reader, Locator)> {
        let (id, locator) = (copy.container, copy.locator);
        let opened = self
            .open
            .take()
            .filter(|(open, _)| *open == id)
            .map_or_else(|| self.open_container(id), |(_, r)| Ok(r));
        let reader = match opened {
            Ok(reader) => &mut self.open.insert((id, reader)).1,
            Err(failure) => {
                return self.moved(copy).map_or(Err(failure), |now| self.fetch_own(&now));
            }
        };
        reader.will_read(std::iter::once(locator));
        let mut member = reader.member(&locator).map_err(super::read_failure)?;
        if member.data.digest != copy.digest || member.entries.is_empty() {
            return Err(Error::damaged(
                format!("container {id}"),
                "it holds other data than recorded",
            )
            .into());
        }
        if (&member.entries[0].permissions, member.entries[0].modified)
            != (&copy.permissions, copy.modified)
        {
            let whole = &mut Arc::make_mut(&mut member).entries[0];
            (whole.permissions, whole.modified) = (copy.permissions.clone(), copy.modified);
        }
        Ok((member, reader, locator))
    }

    /// Decodes the frame of a small copy now, so that reading it waits for nothing. A fault shows then.
    pub fn prefetch(&mut self, copy: &StoredCopy) {
        if copy.size <= DATA_FRAME_BYTES as u64
            && let Ok((member, reader, locator)) = self.fetch_own(copy)
        {
            let _ = reader.own_data(&member, &locator).next_chunk(1);
        }
    }

    /// Reads all the data of a copy, and checks it.
    pub fn verify(&mut self, copy: &StoredCopy) -> Result<()> {
        let (member, reader, locator) = self.fetch(copy)?;
        reader.data(&member, &locator).verify().map_err(super::read_failure)
    }

    fn open_container(&self, id: Id) -> Result<Reader> {
        let container = self.archive.ledger.container(id)?;
        let key = self.archive.media.key_of(&container)?;
        let mut reader = Reader::new(super::open(self.archive, &container, self.urgency)?, key);
        reader.will_read(
            self.planned.iter().filter(|(own, _)| *own == id).map(|(_, locator)| *locator),
        );
        Ok(reader)
    }
}
