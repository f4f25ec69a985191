//! What functions, mounts and the scheduler leave for each other.

use std::collections::BTreeMap;

use arcd_parmlib::names::{AbsPath, Volser};
use arcd_storage::clock::Moment;
use parking_lot::Mutex;

use crate::foundation::name::Name;
use crate::queue::hsm::Hsm;

const MOST_RETRIES: usize = 100_000;

/// A mount whose files the kernel caches.
pub trait Cached: Send + Sync {
    /// Tells the kernel of all that has changed beneath the mount so far.
    fn refresh(&self);
}

#[derive(Default)]
pub struct Signals {
    /// Why `[notify]` could not be told of the last automatic run.
    pub unnotified: Mutex<Option<String>>,
    /// When on-demand migration last began on each volume that it has not brought under its threshold.
    pub unrelieved: Mutex<BTreeMap<Volser, Moment>>,
    /// The files that a volume backup found in use, and when to try them again.
    pub retries: Mutex<Vec<(Moment, AbsPath)>>,
    /// The free bytes that a waiting recall needs on each volume.
    pub wanted_room: Mutex<BTreeMap<Volser, u64>>,
    pub recall_limits: super::recall_limits::RecallLimits,
    pub cached: parking_lot::RwLock<Vec<std::sync::Weak<dyn Cached>>>,
}

impl Signals {
    /// Called before a request ends, so that its caller finds in the mounts what it has done.
    pub fn refresh_mounts(&self) {
        self.cached
            .read()
            .iter()
            .filter_map(std::sync::Weak::upgrade)
            .for_each(|mount| mount.refresh());
    }

    /// Says that a volume is under its high threshold.
    pub fn relieved(&self, volser: &Volser) {
        self.unrelieved.lock().remove(volser);
    }

    /// Has a file backed up after a delay. Returns whether it will be.
    pub fn retry_backup(&self, hsm: &Hsm, name: &Name, minutes: u32) -> bool {
        let due = Moment::from_unix(hsm.now().seconds() + 60 * i64::from(minutes), 0);
        let mut retries = self.retries.lock();
        let path =
            AbsPath::new(&hsm.path_of(name), None).ok().filter(|_| retries.len() < MOST_RETRIES);
        path.map(|path| retries.push((due, path))).is_some()
    }
}
