//! What a request remembers from one data set to the next, and from one attempt to the next.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::OnceLock;

use arcd_parmlib::names::Volser;
use arcd_storage::Id;
use arcd_storage::clock::{Clock, Moment, SystemClock};
use parking_lot::Mutex;

pub struct Memory {
    /// The data sets that a recovery has put on another volume than their backups know.
    pub rehomed: Mutex<Vec<crate::foundation::name::Name>>,
    /// What ALTERPRI has made of it. The lowest goes first.
    pub priority: std::sync::atomic::AtomicI64,
    /// When this daemon got it, by the clock that stamps files.
    pub received: Moment,
    /// The streams in which it has made backup versions.
    pub streams: Mutex<HashSet<Id>>,
    /// The number of files on each volume whose data its backup has found replaced.
    pub rewritten: Mutex<BTreeMap<Volser, usize>>,
    /// The directories that it has made on a file system that drops the mode of unfinished ones.
    pub unfinished: Mutex<HashSet<PathBuf>>,
    /// The directory above all its paths, if their last names alone do not tell them apart.
    pub common_root: OnceLock<Option<PathBuf>>,
    /// The paths that it names, with their links followed.
    pub named: OnceLock<HashSet<PathBuf>>,
    /// Set once automatic work has found that it is due.
    pub has_run: std::sync::atomic::AtomicBool,
    /// Whether this attempt has met data that must thaw, and whether any attempt has.
    pub needs_thaw: std::sync::atomic::AtomicBool,
    pub is_thawing: std::sync::atomic::AtomicBool,
    /// The snapshots that it has made.
    pub snapshots: Mutex<Vec<crate::archive::ledger::Snapshot>>,
}

impl Default for Memory {
    fn default() -> Self {
        let (streams, rewritten, unfinished, common_root, named, snapshots) = Default::default();
        Self {
            rehomed: Mutex::default(),
            priority: 0.into(),
            received: SystemClock.now(),
            streams,
            rewritten,
            unfinished,
            common_root,
            named,
            has_run: false.into(),
            needs_thaw: false.into(),
            is_thawing: false.into(),
            snapshots,
        }
    }
}
