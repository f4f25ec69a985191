//! Keeps a recall from moving the times of its directory. `tar` fails if they move while it reads.

use std::collections::HashMap;

use arcd_storage::container::FileTime;
use parking_lot::Mutex;

use super::view::key_of;
use crate::primary::attributes::Status;
use crate::primary::dir::Dir;

/// Past this many directories, those in which nothing is being recalled show their true times.
const MOST_DIRECTORIES: usize = 100_000;

struct Times {
    modified: FileTime,
    changed: FileTime,
    recalls: usize,
    /// Its true change time after the last recall. Once that moves, its true times are shown again.
    until: FileTime,
}

/// The times that directories had before their recalls.
#[derive(Default)]
pub(super) struct Frozen(Mutex<HashMap<u64, Times>>);

fn identity(status: &Status) -> u64 {
    key_of(&Status { appearance: None, ..*status }).identity
}

impl Frozen {
    pub fn begin(&self, dir: &Dir) {
        let (mut all, status) = (self.0.lock(), Status::of(dir).unwrap_or(dir.status));
        if all.len() >= MOST_DIRECTORIES {
            all.retain(|_, times| times.recalls > 0);
        }
        let now = || Times {
            modified: status.modified,
            changed: status.changed,
            recalls: 0,
            until: status.changed,
        };
        let times = all.entry(identity(&status)).or_insert_with(now);
        if times.recalls == 0 && times.until != status.changed {
            *times = now();
        }
        times.recalls += 1;
    }

    pub fn end(&self, dir: &Dir) {
        let (mut all, status) = (self.0.lock(), Status::of(dir).unwrap_or(dir.status));
        if let Some(times) = all.get_mut(&identity(&status)) {
            (times.recalls, times.until) = (times.recalls.saturating_sub(1), status.changed);
        }
    }

    /// Lets a directory that a program changes show that.
    pub fn lift(&self, directory: &Status) {
        self.0.lock().remove(&identity(directory));
    }

    pub fn apply(&self, directory: &mut Status) {
        let all = self.0.lock();
        if let Some(times) = all
            .get(&identity(directory))
            .filter(|times| times.recalls > 0 || times.until == directory.changed)
        {
            (directory.modified, directory.changed) = (times.modified, times.changed);
            directory
                .appearance
                .iter_mut()
                .for_each(|shown| shown.changed = shown.changed.min(times.changed));
        }
    }
}
