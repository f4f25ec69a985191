//! Opens or creates the directory of a wanted file, and decides whether to restore it at all.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsFd;
use std::sync::Arc;

use arcd_storage::container::FileKind;
use arcd_storage::{Context, Id};

use super::parents::{self, Unlocked};
use super::target::{Root, Spot};
use super::{Item, Links, Origin, Placing, Want};
use crate::archive::directories::Directories;
use crate::archive::ledger::View;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name;
use crate::foundation::report::Mention;
use crate::foundation::rights::Acting;
use crate::functions::recall;
use crate::primary::attributes::Status;
use crate::primary::dir::{Dir, Opener};
use crate::primary::source::{Options, Source};
use crate::primary::{fill, marker};
use crate::queue::hsm::Hsm;

use crate::archive::snapshots::compare::Change;

pub struct Preparer<'a> {
    hsm: &'a Hsm,
    volumes: Directories<'a>,
    /// The opener of the last directory that NEWNAME or NEWDIR gave.
    outside: Option<(Arc<Dir>, Opener)>,
    /// Whether each container that a marker stands for was there.
    probed: HashMap<Id, bool>,
    /// The files with several names of which one is being replaced.
    displaced: HashSet<(u64, u64)>,
    pub unlocked: Unlocked,
}

impl<'a> Preparer<'a> {
    pub fn new(hsm: &'a Hsm) -> Self {
        let (probed, displaced, unlocked) = Default::default();
        Self { hsm, volumes: Directories::new(hsm), outside: None, probed, displaced, unlocked }
    }

    fn opener(&mut self, root: &Root) -> Result<&mut Opener> {
        match root {
            Root::Volume(volser) => self.volumes.on(volser),
            Root::Directory(dir) => {
                self.outside.take_if(|(last, _)| !Arc::ptr_eq(last, dir));
                Ok(&mut self
                    .outside
                    .get_or_insert_with(|| (Arc::clone(dir), Opener::new(Arc::clone(dir))))
                    .1)
            }
        }
    }

    /// Opens the directory `path` of a want, creating what is missing.
    fn open(&mut self, want: &Want<'_>, path: &[u8]) -> Result<Arc<Dir>> {
        let (hsm, acting) = (self.hsm, want.acting()?);
        let (root, mut unlocked) = (&want.to.root, std::mem::take(&mut self.unlocked));
        let create = |parent: &Arc<Dir>, missing: &[u8], _| {
            check_entry(want, parent)?;
            let leaf = name::split(missing).1;
            if parent.look_up(leaf)?.is_some_and(|status| !status.is(FileKind::Directory)) {
                let text =
                    "a file or link stands where one of its directories should be; move that away";
                return Err(Cause::Exists.because(text));
            }
            unlocked.add(acting, parent, root, name::split(missing).0);
            let created = acting.run(|| fill::create_directory(&*hsm.disk, parent, leaf))?;
            // A directory of the tree stays private until it gets its own attributes.
            if !(want.placing == Placing::Directory && missing == want.to.path) {
                parents::stand_in(hsm, want, acting, &created, missing)?;
                hsm.disk.sync(parent.as_fd()).doing(|| "sync a new directory")?;
                return parent.child(leaf);
            }
            if !fill::is_unfinished(&created.status) {
                want.task.job.memory.unfinished.lock().insert(created.path.clone());
            }
            Ok(created)
        };
        let dir = self.opener(root).and_then(|opener| opener.open_or(path, create));
        self.unlocked = unlocked;
        dir.and_then(|dir| check_entry(want, &dir).map(|()| dir))
    }

    pub fn directory(&mut self, want: &Want<'_>) -> Result<()> {
        self.open(want, &want.to.path).map(drop)
    }

    /// What restoring a want would do to its place.
    pub fn change_of(&mut self, want: &Want<'_>) -> Result<Option<Change>> {
        let is_directory = want.placing == Placing::Directory;
        let (parent, leaf) =
            if is_directory { (&want.to.path[..], &[][..]) } else { name::split(&want.to.path) };
        let (dir, exists) = self.opener(&want.to.root)?.nearest(parent)?;
        check_entry(want, &dir)?;
        Ok(match dir.look_up(leaf)?.filter(|_| exists) {
            None => Some(Change::Added),
            // The directory that NEWDIR names keeps its own attributes.
            Some(_) if is_directory => (dir.permissions != want.copy.permissions
                && !want.to.path.is_empty())
            .then_some(Change::Modified),
            Some(status) => (!self.is_in_place(want, &dir, &status)).then_some(Change::Modified),
        })
    }

    /// The item for a want, unless there is nothing to do for it, which is then reported.
    pub fn item(
        &mut self,
        want: Want<'a>,
        lock: Option<Lock<'a>>,
        links: &Links,
    ) -> Result<Option<Item<'a>>> {
        let (task, acting) = (want.task, want.acting()?);
        let (parent, leaf) = name::split(&want.to.path);
        let (dir, existing) = match want.placing {
            Placing::Attributes { replace } => {
                let is_new = |dir: &Dir| {
                    fill::is_unfinished(&dir.status)
                        || task.job.memory.unfinished.lock().remove(&dir.path)
                };
                match self.opener(&want.to.root)?.open(&want.to.path) {
                    Ok(dir) if (is_new(&dir) || replace) && check_entry(&want, &dir).is_ok() => {
                        (dir, None)
                    }
                    // If it could not be created, that has been reported.
                    _ => return Ok(None),
                }
            }
            Placing::OverMarker => {
                let dir = self.opener(&want.to.root)?.open(parent)?;
                if marker::read(&dir, leaf) != Some(want.copy.id()) {
                    recall::resident(task, &want.name, want.mention);
                    return Ok(None);
                }
                (dir, None)
            }
            _ => {
                let dir = self.open(&want, parent)?;
                let existing = dir.look_up(leaf)?;
                // A whole volume, and an aggregate, come back as they were.
                let is_single =
                    matches!(task.job.work.selection(), Some(own) if !own.targets.is_empty());
                if let Some(to) = want.to.name().filter(|_| {
                    is_single && existing.is_none() && want.origin != Origin::RecallElsewhere
                }) {
                    crate::archive::catalog::check_only_one(self.hsm, &to)?;
                }
                if let Some(status) =
                    existing.filter(|status| self.is_in_place(&want, &dir, status))
                {
                    remember_link(&want, status, links);
                    match want.origin {
                        Origin::Recall => recall::resident(task, &want.name, want.mention),
                        _ => task.report().count_skipped(),
                    }
                    return Ok(None);
                }
                existing.map_or(Ok(()), |status| self.check_replaceable(&want, &dir, &status))?;
                (dir, existing)
            }
        };
        if !matches!(want.placing, Placing::Attributes { .. }) {
            fill::check_may_hide(&dir)?;
            self.unlocked.add(acting, &dir, &want.to.root, parent);
        }
        let first = want.link_key().and_then(|key| links.lock().get(&key).cloned().flatten());
        let link = first.and_then(|(Spot { root, path }, status)| {
            let (parent, leaf) = name::split(&path);
            Some((self.opener(&root).ok()?.open(parent).ok()?, leaf.to_vec(), status))
        });
        Ok(Some(Item { want, acting, dir, existing, link, _lock: lock }))
    }

    /// Notes a further name of a file that is still in place, so that lost names are linked to it.
    pub fn note_if_in_place(&mut self, want: &Want<'_>, links: &Links) {
        let (parent, leaf) = name::split(&want.to.path);
        if want.link_key().is_some_and(|key| matches!(links.lock().get(&key), Some(None)))
            && let Ok(dir) = self.opener(&want.to.root).and_then(|opener| opener.open(parent))
            && let Ok(Some(status)) = dir.look_up(leaf)
            && check_entry(want, &dir).is_ok()
            && self.is_in_place(want, &dir, &status)
        {
            remember_link(want, status, links);
        }
    }

    /// Whether what has the name is already what would be restored.
    fn is_in_place(&mut self, want: &Want<'_>, dir: &Arc<Dir>, status: &Status) -> bool {
        let (copy, leaf) = (&want.copy, name::split(&want.to.path).1);
        let stamp = match want.origin {
            // Another request has brought back the same missing data set.
            Origin::Recall => {
                let record = self.hsm.ledger.migration(&want.name, copy.id());
                return record.is_ok_and(|m| {
                    m.is_some_and(|m| {
                        m.state == crate::archive::ledger::State::Recalled
                            && m.since >= want.task.job.submitted
                    })
                });
            }
            Origin::Version { stamp, .. }
                if want.mention != Mention::Named
                    || want.task.is_resumed()
                    || want.task.predates(dir, leaf, status) =>
            {
                stamp
            }
            Origin::Marker if marker::read(dir, leaf) == Some(copy.id()) => return true,
            Origin::Marker => None,
            Origin::Fetch if want.mention != Mention::Named => None,
            _ if want.task.is_resumed() => None,
            _ => return false,
        };
        if let Some(id) = status.is(FileKind::Symlink).then(|| marker::read(dir, leaf)).flatten() {
            let migrated = self.hsm.ledger.migration_by_id(id).ok().flatten();
            let is_there = |id| {
                self.hsm
                    .ledger
                    .container(id)
                    .and_then(|c| crate::archive::media::probe(self.hsm, &c))
                    .is_ok()
            };
            return want.placing == Placing::Create
                && migrated.is_some_and(|(_, m)| {
                    m.copy.digest == copy.digest
                        && *self
                            .probed
                            .entry(m.copy.container)
                            .or_insert_with(|| is_there(m.copy.container))
                });
        }
        if !status.is(copy.kind) || (status.is(FileKind::Regular) && status.size != copy.size) {
            return false;
        }
        if want.tree.is_some() {
            return (want.placing == Placing::Create || want.task.predates(dir, leaf, status))
                && status.modified == copy.modified;
        }
        // With REPLACE the data is compared whatever the stamp says: it may have rotted.
        if want.placing == Placing::Create
            && !status.is(FileKind::Directory)
            && stamp == Some(status.stamp())
        {
            return true;
        }
        Source::open_at(dir, leaf, status, Options { members: true, leased: false }).is_ok_and(
            |mut source| {
                // A file that has been recovered before has another inode number than the original.
                source.entries[0].shared_inode =
                    source.entries[0].shared_inode.and(copy.shared_inode);
                let data_suffices =
                    want.placing == Placing::Create && copy.kind == FileKind::Regular;
                (data_suffices || arcd_storage::container::shape(&source.entries) == copy.shape)
                    && source.digest().is_ok_and(|digest| digest == copy.digest)
            },
        )
    }

    fn check_replaceable(
        &mut self,
        want: &Want<'_>,
        dir: &Arc<Dir>,
        existing: &Status,
    ) -> Result<()> {
        if let (Placing::Replace, Root::Volume(volser)) = (want.placing, &want.to.root) {
            crate::archive::ownership::check_own_volume(self.hsm, volser)?;
        }
        // Replacing one name of a file moves the change time of its others.
        let mut seen = *existing;
        let file = (seen.device, seen.inode);
        if want.link_key().is_some() || self.displaced.contains(&file) {
            seen.changed = seen.modified;
        }
        if seen.links > 1
            && !seen.is(FileKind::Directory)
            && self.displaced.len() < super::MOST_LINKED_FILES
        {
            self.displaced.insert(file);
        }
        if want.placing == Placing::Replace
            && want.task.predates(dir, name::split(&want.to.path).1, &seen)
        {
            return Err(Cause::Changed.because(
                "it has been written since this request was made; to replace it, ask again",
            ));
        }
        let on_catalog = want.to.name().is_some_and(|name| {
            self.hsm.volumes().primary(&name.volser).is_ok_and(|v| v.holds_data_sets)
        });
        let text = match (want.placing, want.origin) {
            (Placing::Replace, _) if on_catalog || !existing.is(FileKind::Directory) => {
                return Ok(());
            }
            (Placing::Replace, _) => {
                "a directory has its name, and arcd removes none; move that away"
            }
            (_, Origin::Version { .. } | Origin::Marker) => {
                "add REPLACE to overwrite it, or give NEWNAME or NEWDIR"
            }
            (_, Origin::Recall) => {
                "another file has taken its marker's place; fetch the migrated data with NEWNAME"
            }
            _ => "the new name is taken",
        };
        Err(Cause::Exists.because(text))
    }
}

/// The daemon has opened the directory with its own rights, so the caller's are checked here.
fn check_entry(want: &Want<'_>, dir: &Dir) -> Result<()> {
    let caller =
        crate::foundation::rights::Caller { authority: None, ..want.task.caller().clone() };
    let exempt = matches!(want.acting()?, Acting::Daemon);
    if exempt || caller.may_pass(&dir.guards) {
        Ok(())
    } else {
        Err(crate::foundation::rights::denied("enter its directory"))
    }
}

pub fn remember_link(want: &Want<'_>, status: Status, links: &Links) {
    // A marker may have the name, and stand for the same data.
    if let Some(key) = want.link_key().filter(|_| status.is(want.copy.kind)) {
        links.lock().entry(key).and_modify(|first| {
            first.get_or_insert((want.to.clone(), status));
        });
    }
}
