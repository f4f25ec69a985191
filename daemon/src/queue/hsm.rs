//! What the functions share.

use std::sync::Arc;

use arcd_storage::clock::Moment;

use super::activity::ActivityLog;
use super::signals::Signals;
use super::statistics::Statistics;
use crate::archive::Archive;
use crate::queue::Queue;

/// The archive, with the queue that works on it. Every function gets one.
pub struct Hsm {
    pub archive: Arc<Archive>,
    pub queue: Queue,
    pub activity: ActivityLog,
    pub statistics: Statistics,
    pub signals: Signals,
    pub started: Moment,
    pub plex: crate::background::plex::Plex,
    pub scheduler: crate::background::automatic::Scheduler,
    pub monitor: crate::background::monitor::Monitor,
    pub listings: crate::archive::census::Listings,
    pub gate: crate::servers::access::Gate,
    pub stop: tokio::sync::Notify,
    pub stoppers: parking_lot::Mutex<Vec<Arc<crate::foundation::report::Report>>>,
    pub failed_mounts: parking_lot::Mutex<Vec<String>>,
}

impl std::ops::Deref for Hsm {
    type Target = Arc<Archive>;

    fn deref(&self) -> &Self::Target {
        &self.archive
    }
}
