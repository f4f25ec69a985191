//! What must be recoverable, and how a command changes that.

use std::collections::{BTreeMap, HashMap, HashSet};

use arcd_storage::Id;
use arcd_storage::container::Digest;

use crate::archive::ledger::ImageKind;

/// A file, or the members of a partitioned data set end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub digest: Digest,
    pub mode: u32,
}

/// What each path held at one time.
pub type Snapshot = BTreeMap<&'static str, Held>;

#[derive(Default)]
pub struct Model {
    /// What each path may hold. There are several answers while it is unknown how far a command got.
    pub files: BTreeMap<&'static str, Vec<Option<Held>>>,
    /// The data of the backups that have been acknowledged, and may not have gone.
    pub versions: HashSet<Digest>,
    /// The markers that users have copied, with the data that they stand for.
    pub copied: BTreeMap<String, Digest>,
    /// What each snapshot of each directory holds, oldest first.
    pub snapshots: BTreeMap<&'static str, Vec<(crate::archive::ledger::SnapshotId, Snapshot)>>,
    /// Whether a backup has been acknowledged whose snapshots are not among those yet.
    pub expects_snapshots: bool,
    /// The data of the versions that a user has deleted.
    pub deleted: HashSet<Digest>,
    /// What each image holds.
    pub images: HashMap<Id, Snapshot>,
    /// The kinds of which an image has been acknowledged, so that one must be left.
    pub promised: Vec<ImageKind>,
    /// What the last command has left to be settled.
    pub open: Open,
}

#[derive(Default)]
pub struct Open {
    /// Data that must be at one of these paths.
    pub moving: Option<(Held, [&'static str; 2])>,
    /// Data that may have gone from their paths only if a backup version or a new image has them.
    pub leaving: Snapshot,
    /// What a new image of this kind holds, and whether there must be one.
    pub imaged: Option<(ImageKind, Snapshot, bool)>,
    /// Whether a file may have taken the place of a marker.
    pub supersedes: bool,
    /// Whether what is leaving was migrated, and so keeps its copy for some days.
    pub has_grace: bool,
}

/// What a command does if it runs to its end.
pub enum Effect {
    None,
    Saves,
    /// The paths come to hold this.
    Leaves(Vec<(&'static str, Option<Held>)>),
    Moves([&'static str; 2]),
    /// It may delete these, if they have a backup.
    Expires(Snapshot),
    /// It makes an image of these, and with `moves` deletes them.
    Images {
        kind: ImageKind,
        of: Snapshot,
        moves: bool,
    },
}

impl Model {
    pub fn holds(&self, path: &str) -> Option<Held> {
        *self.files.get(path)?.first()?
    }

    pub fn set(&mut self, path: &'static str, held: Option<Held>) {
        self.files.insert(path, vec![held]);
    }

    pub fn snapshot(&self, prefix: &str) -> Snapshot {
        let paths = self.files.keys().filter(|path| path.starts_with(prefix));
        paths.filter_map(|&path| Some((path, self.holds(path)?))).collect()
    }

    fn change(&mut self, path: &'static str, new: Option<Held>, is_certain: bool) {
        let old = Some(self.holds(path)).filter(|_| !is_certain);
        self.files.insert(path, [new].into_iter().chain(old).collect());
    }

    pub fn apply(&mut self, effect: Effect, is_acknowledged: bool) {
        match effect {
            Effect::Saves if is_acknowledged => {
                self.expects_snapshots = true;
                self.versions.extend(self.snapshot("").values().map(|held| held.digest));
            }
            Effect::Saves | Effect::None => {}
            Effect::Leaves(all) => {
                all.into_iter().for_each(|(path, new)| self.change(path, new, is_acknowledged));
            }
            Effect::Moves([from, to]) => {
                let held = self.holds(from);
                self.open.moving = held.map(|held| (held, [from, to]));
                self.change(from, None, is_acknowledged);
                self.change(to, held, is_acknowledged);
            }
            Effect::Expires(due) => {
                due.keys().for_each(|path| self.change(path, None, false));
                self.open.leaving = due;
            }
            Effect::Images { kind, of, moves } => {
                if moves {
                    of.keys().for_each(|path| self.change(path, None, is_acknowledged));
                    self.open.leaving = of.clone();
                }
                self.open.imaged = Some((kind, of, is_acknowledged));
            }
        }
    }
}
