//! What a view needs of a migrated file beyond its record: its index, and its recall.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arcd_parmlib::config::Authority;
use arcd_parmlib::messages::MOUNT_CALL_FAILED;
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::quote;
use arcd_parmlib::request::{Recall, Selection, Work};
use arcd_storage::container::{Member, Xattr};
use arcd_storage::tape::Urgency;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::Result;
use super::nodes::Frozen;
use super::process::Process;
use super::view::{Marked, Shown};
use crate::archive::media::CopyReader;
use crate::foundation::locks::Lock;
use crate::foundation::name::{CopyId, Name};
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::primary::attributes::Status;
use crate::primary::marker;

const INDEXES_KEPT: usize = 64;
/// How often a waiter looks for a signal.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// The recalls that are under way.
#[derive(Default)]
pub(super) struct Recalls(Mutex<HashMap<Name, Weak<Report>>>);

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
        Ok(if marked.migration.copy.has_xattrs {
            self.index(marked)?.entries[0].xattrs.clone()
        } else {
            Vec::new()
        })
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

    /// Waits until the marker has gone. A recall goes on when its waiters are interrupted.
    pub fn recall(&self, process: &Process, marked: &Marked) -> Result<()> {
        let before @ Status { modified, changed, .. } = marked.found.dir.status;
        if let Some(frozen) = self.nodes.lock().frozen(&before) {
            frozen.get_or_insert(Frozen { modified, changed, until: None }).until = None;
        }
        let (recalled, after) =
            (self.await_recall(process, marked), Status::of(&*marked.found.dir)?);
        if let Some(Some(frozen)) = self.nodes.lock().frozen(&after) {
            frozen.until = Some(after.changed);
        }
        recalled
    }

    fn await_recall(&self, process: &Process, marked: &Marked) -> Result<()> {
        let (hsm, name) = (&self.hsm, &marked.found.name);
        let (mut recalls, path) = (self.recalls.0.lock(), hsm.path_of(name));
        recalls.retain(|_, report| {
            report.upgrade().is_some_and(|report| !report.ends_within(Duration::ZERO))
        });
        let report = if let Some(shared) = recalls.get(name).and_then(Weak::upgrade) {
            shared
        } else {
            let (report, path) = (
                Arc::<Report>::default(),
                AbsPath::new(&path, None).map_err(|_| Errno::NAMETOOLONG)?,
            );
            let recall =
                Recall { selection: Selection::of(Target::Path(path)), ..Recall::default() };
            // The right to open it has been checked, and need not be the right to read it.
            let caller = Caller { authority: Some(Authority::User), ..process.named() };
            hsm.queue.submit(hsm, caller, Work::Recall(recall), Some(Arc::clone(&report)))?;
            recalls.insert(name.clone(), Arc::downgrade(&report));
            report
        };
        drop(recalls);
        while !report.ends_within(SIGNAL_INTERVAL) {
            if process.is_interrupted() {
                return Err(Errno::INTR.into());
            }
        }
        // A marker that has been recalled and has migrated again may have the same id.
        let unchanged = marked
            .found
            .dir
            .look_up(marked.found.leaf())?
            .is_some_and(|now| now.stamp() == marked.found.status.stamp());
        if !unchanged {
            return Ok(());
        }
        let why = report.fault().unwrap_or_else(|| "its recall left it migrated".into());
        tracing::error!("{MOUNT_CALL_FAILED} {} cannot be opened: {why}", quote::quoted(&path));
        Err(Errno::IO.into())
    }
}
