//! Layer 6: the threads that run on timers: the scheduler, clean-up, monitoring and the plex.

pub mod cleanup;
pub mod log_expiry;
pub mod monitor;
pub mod plex;
pub mod replication;
pub mod scheduler;

use std::sync::Arc;

use arcd_storage::clock::Moment;
use parking_lot::Mutex;

use crate::archive::inventory::Listings;
use crate::foundation::report::Report;
use crate::queue::hsm::Hsm;

/// A running daemon: the queue and its archive, with the state of the background threads.
pub struct Daemon {
    pub hsm: Arc<Hsm>,
    pub started: Moment,
    pub plex: plex::Plex,
    pub scheduler: scheduler::Scheduler,
    pub monitor: monitor::Monitor,
    pub listings: Listings,
    pub stop: tokio::sync::Notify,
    /// The STOP commands whose callers wait for the end.
    pub stoppers: Mutex<Vec<Arc<Report>>>,
    /// Why each mount that could not be made was not.
    pub failed_mounts: Mutex<Vec<String>>,
}

impl Daemon {
    pub fn new(hsm: Arc<Hsm>) -> Self {
        let (plex, scheduler, monitor, listings, stop, stoppers, failed_mounts) =
            Default::default();
        Self {
            started: hsm.now(),
            hsm,
            plex,
            scheduler,
            monitor,
            listings,
            stop,
            stoppers,
            failed_mounts,
        }
    }
}

impl std::ops::Deref for Daemon {
    type Target = Arc<Hsm>;

    fn deref(&self) -> &Self::Target {
        &self.hsm
    }
}
