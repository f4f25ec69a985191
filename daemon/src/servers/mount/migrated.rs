//! What a view needs of a migrated file beyond its record: its index, and its lock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use arcd_storage::container::{Member, Xattr};
use arcd_storage::tape::Urgency;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::Result;
use super::process::Process;
use super::view::{Marked, Shown};
use crate::archive::media::CopyReader;
use crate::foundation::locks::Lock;
use crate::foundation::name::{CopyId, Name};
use crate::primary::marker;

const INDEXES_KEPT: usize = 64;
/// How often a waiter looks for a signal.
pub(super) const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// The indexes that were read last.
#[derive(Default)]
pub(super) struct Indexes(Mutex<VecDeque<(CopyId, Arc<Member>)>>);

impl Marked {
    pub fn id(&self) -> CopyId {
        self.migration.copy.id()
    }

    pub fn is_there(&self) -> bool {
        marker::of(&self.found) == Some(self.id())
    }
}

impl Shown {
    /// The description of a copy, which is read from its medium.
    pub fn index(&self, marked: &Marked) -> Result<Arc<Member>> {
        if let Some((_, index)) = self.indexes.0.lock().iter().find(|(id, _)| *id == marked.id()) {
            return Ok(Arc::clone(index));
        }
        let (index, ..) =
            CopyReader::new(&self.hsm, Urgency::Recall).fetch(&marked.migration.copy)?;
        let mut kept = self.indexes.0.lock();
        kept.truncate(INDEXES_KEPT - 1);
        kept.push_front((marked.id(), Arc::clone(&index)));
        Ok(index)
    }

    pub fn xattrs(&self, marked: &Marked) -> Result<Vec<Xattr>> {
        if !marked.migration.copy.has_xattrs {
            return Ok(Vec::new());
        }
        let kept =
            crate::primary::lineage::kept_xattrs(marked.found.dir.handle(marked.found.leaf()));
        kept.map_or_else(|| Ok(self.index(marked)?.entries[0].xattrs.clone()), Ok)
    }

    /// Waits for whatever task works on a name.
    pub fn lock(&self, process: &Process, name: &Name) -> Result<Lock<'_>> {
        loop {
            if let Some(lock) = self.hsm.locks.acquire_within(name, SIGNAL_INTERVAL) {
                return Ok(lock);
            }
            if process.is_interrupted() {
                return Err(Errno::INTR.into());
            }
        }
    }
}
