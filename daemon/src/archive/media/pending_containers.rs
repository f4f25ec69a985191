//! Notes each container that is on its way to a disk, so that one that a crash keeps from being
//! recorded can be removed. Without a note it would have to stay: a lost record looks the same.

use std::sync::Arc;

use arcd_storage::Id;
use arcd_storage::cds::{Changes, Store};
use arcd_storage::dasd::Volume;
use arcd_storage::medium::{Placement, Sink, Unsynced};

use crate::archive::Archive;
use crate::archive::ledger::{Landing, change_of};
use crate::archive::ownership::{self, Holder};
use crate::foundation::failure::Result;

struct Noted<T: ?Sized> {
    store: Arc<dyn Store>,
    note: Changes,
    inner: Box<T>,
}

pub fn create(archive: &Archive, volume: &Arc<Volume>, container: Id) -> Result<Box<dyn Sink>> {
    ownership::check_writable(archive, &Holder::Volume(volume.volser().into()))?;
    let note =
        change_of(&container.0, &Landing { run: archive.run, volser: volume.volser().into() });
    Ok(Box::new(Noted {
        store: Arc::clone(archive.ledger.store()),
        note,
        inner: volume.create(container)?,
    }))
}

impl Sink for Noted<dyn Sink> {
    fn write(&mut self, bytes: &[u8]) -> arcd_storage::Result<()> {
        self.inner.write(bytes)
    }

    fn close(self: Box<Self>) -> arcd_storage::Result<Box<dyn Unsynced>> {
        Ok(Box::new(Noted { inner: self.inner.close()?, store: self.store, note: self.note }))
    }
}

impl Unsynced for Noted<dyn Unsynced> {
    fn sync(self: Box<Self>) -> arcd_storage::Result<Placement> {
        self.store.commit(&self.note).and_then(|()| self.store.sync())?;
        self.inner.sync()
    }
}
