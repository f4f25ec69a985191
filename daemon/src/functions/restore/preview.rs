//! RECOVER with DISPLAY: says what restoring would change, and changes nothing.

use arcd_proto::v1;

use super::prepare::Preparer;
use super::{Placing, Root, Want};
use crate::archive::snapshots::compare::Change;
use crate::foundation::name;
use crate::functions::snapshots::change_row;
use crate::queue::hsm::Hsm;

pub struct Preview<'a> {
    preparer: Preparer<'a>,
    replaces: bool,
    /// The number of names that would be added, and of those that would be replaced.
    pub counts: [u64; 2],
}

impl<'a> Preview<'a> {
    pub fn new(hsm: &'a Hsm, replaces: bool) -> Self {
        Self { preparer: Preparer::new(hsm), replaces, counts: [0; 2] }
    }

    pub fn add(&mut self, want: &Want<'a>) {
        let (task, is_directory) = (want.task, want.placing == Placing::Directory);
        let change = match self.preparer.change_of(want) {
            Ok(Some(Change::Modified)) if is_directory && !self.replaces => return,
            Ok(Some(change)) => change,
            Ok(None) => return,
            Err(failure) => return task.fail(&want.name, &failure),
        };
        let path = match &want.to.root {
            Root::Volume(_) => {
                want.to.name().map(|name| task.hsm.path_of(&name)).unwrap_or_default()
            }
            Root::Directory(dir) => {
                name::join(dir.path.as_os_str().as_encoded_bytes(), &want.to.path)
            }
        };
        self.counts[usize::from(change == Change::Modified)] += 1;
        let more =
            if change == Change::Modified && !self.replaces { "  (only with REPLACE)" } else { "" };
        let change = v1::SnapshotChange {
            path,
            change: change.name().into(),
            is_directory,
            size_bytes: want.copy.size,
        };
        task.report().row(change_row(&change, more));
    }
}
