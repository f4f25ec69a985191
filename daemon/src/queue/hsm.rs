//! What the functions share.

use std::sync::Arc;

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
}

impl std::ops::Deref for Hsm {
    type Target = Arc<Archive>;

    fn deref(&self) -> &Self::Target {
        &self.archive
    }
}
