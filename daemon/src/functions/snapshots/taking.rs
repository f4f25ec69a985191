//! Follows a backup's walk beside the tree that the last one saw, and records what differs.
//!
//! Every entry stays reachable from the root, wherever the backup is interrupted: a directory's entry
//! begins no later than those in it, and ends after them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arcd_parmlib::names::KeyLabel;
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::container::Permissions;

use super::publish::{self, New};
use crate::archive::Archive;
use crate::archive::ledger::pages::{self, Editor};
use crate::archive::ledger::{
    COMMIT_RECORDS, Gap, Item, Listed, Snapshot, SnapshotId, Tree, Tx, VersionOwner, View,
};
use crate::archive::media::Pool;
use crate::archive::snapshots::{self, Children, Reader, keeping};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::Name;
use crate::foundation::rights::Caller;
use crate::primary::sieve::SieveRules;

/// What a name is now. `None` if it has gone.
pub type Update = (Name, Option<Item>);

/// A snapshot that is being made.
pub struct Taking {
    tree: Tree,
    order: Moment,
    pub time: Moment,
    /// Set once a commit has failed, after which the entries are no longer what the backup saw.
    is_broken: AtomicBool,
}

/// Waits until no other backup is making a snapshot of this tree. The caller holds no other lock.
pub fn lock<'a>(
    archive: &'a Archive,
    caller: &Caller,
    root: &Name,
    check: impl Fn() -> Result<()>,
) -> Result<Lock<'a>> {
    loop {
        let name = snapshots::lock_name(root, owner_of(caller));
        if let Some(lock) = archive.locks.acquire_within(&name, Duration::from_millis(100)) {
            return Ok(lock);
        }
        check()?;
    }
}

/// A user's snapshots are a tree of their own, so that they push out nobody else's.
fn owner_of(caller: &Caller) -> Option<u32> {
    (!caller.is_admin()).then_some(caller.uid)
}

impl Taking {
    /// Begins a snapshot. The caller holds its [`lock`].
    pub fn begin(archive: &Archive, caller: &Caller, root: &Name) -> Result<Self> {
        let owner = owner_of(caller);
        let trees = archive.ledger.all::<Tree>(&root.key())?.into_iter();
        let known = trees
            .filter(|tree| tree.owner == owner && !tree.is_doomed)
            .max_by_key(|tree| tree.written);
        let create = || {
            let tree = Tree::new(Id::generate(), root.clone(), owner);
            archive.ledger.update(|tx| Ok(tx.put(&tree.key(), &tree))).map(|()| tree)
        };
        let (tree, time) = (known.map_or_else(create, Ok)?, archive.now());
        // Another host of a plex may have a faster clock.
        archive
            .ledger
            .sequence
            .witness(tree.changed.max(tree.written.map_or(Moment(0), |(order, _)| order)));
        Ok(Self { tree, order: archive.ledger.sequence.next(time), time, is_broken: false.into() })
    }

    /// Records what some names are now.
    pub fn record(&self, tx: &mut Tx<'_>, updates: impl IntoIterator<Item = Update>) -> Result<()> {
        let mut updates = updates.into_iter().peekable();
        if self.is_broken.load(SeqCst) || updates.peek().is_none() {
            return Ok(());
        }
        Editor::edit(tx, &self.tree, |editor| {
            for (name, mut item) in updates {
                // Its version may have been deleted or renamed since the walk read it.
                if let Some(Item::Saved(file)) = &item
                    && editor
                        .tx
                        .get(&file.copy.key())?
                        .is_none_or(|VersionOwner(key)| **key != name.key())
                {
                    item = Some(Item::Gap(Gap::Failed));
                }
                editor.revise(self.order, pages::key_of(&self.tree.root, &name), item)?;
            }
            Ok(())
        })
    }

    pub fn abandon(&self) {
        self.is_broken.store(true, SeqCst);
    }

    /// Writes the snapshot to the media, and only then records it.
    pub fn complete(&self, archive: &Archive, closing: Closing<'_>) -> Result<Snapshot> {
        if self.is_broken.load(SeqCst) {
            return Err(Cause::Io
                .because("it gets no snapshot, since some of its records could not be written"));
        }
        let head =
            archive.ledger.get::<Tree>(&self.tree.key())?.map(|tree| tree.head).unwrap_or_default();
        if head.files + head.directories == 0 {
            return Err(
                Cause::Io.because("it gets no snapshot, since nothing of it could be saved")
            );
        }
        let Closing { requested, tag, guards, pool, key } = closing;
        let snapshot = Snapshot {
            id: SnapshotId::generate(),
            tree: self.tree.id,
            root: self.tree.root.clone(),
            owner: self.tree.owner,
            order: self.order,
            time: self.time,
            requested,
            tag,
            census: self.tree.head,
            guards,
            is_ruled: keeping::rule_of(archive, &archive.config(), &self.tree.root).is_some(),
            is_held: false,
            lists_changes: false,
            is_doubted: false,
        };
        let made = publish::write(archive, &self.tree, Some(pool), Some(New { snapshot, key }));
        made.and_then(|made| {
            made.ok_or_else(|| Cause::Changed.because("its tree has just been removed"))
        })
        .map_err(|why| why.cause.because(format!("it gets no snapshot: {why}")))
    }
}

/// What a snapshot has besides its entries, and where it is written.
pub struct Closing<'a> {
    pub requested: Moment,
    pub tag: Option<String>,
    pub guards: Vec<Permissions>,
    pub pool: &'a Pool,
    /// A key that some of its files are under.
    pub key: Option<KeyLabel>,
}

/// The walk's place among the entries that have not ended.
pub struct Tracker<'a> {
    archive: &'a Archive,
    pub taking: Arc<Taking>,
    reader: Reader<'a>,
    levels: Vec<(Name, Children)>,
    ended: Vec<Update>,
    /// These wait for the commit of the batch that has their directories' versions.
    begun: Vec<Update>,
}

impl<'a> Tracker<'a> {
    pub fn new(archive: &'a Archive, taking: Taking, rules: &SieveRules) -> Result<Self> {
        let reader = Reader::of_head(&archive.ledger, &taking.tree);
        if reader.sieve().ok().as_ref() != Some(rules) {
            let item = serde_json::to_string(rules).ok().map(Item::Sieve);
            let revise = |editor: &mut Editor<'_, '_>| {
                editor.revise(taking.order, pages::SIEVE_KEY.into(), item)
            };
            archive.ledger.update(|tx| Editor::edit(tx, &taking.tree, revise))?;
        }
        let (levels, ended, begun) = Default::default();
        Ok(Self { archive, taking: Arc::new(taking), reader, levels, ended, begun })
    }

    /// Takes note of the next name of the walk. Without `item`, the commit of its version will tell.
    pub fn meet(&mut self, name: &Name, is_directory: bool, item: Option<Item>) -> Result<()> {
        let is_same = |old: &Listed| !old.is_lost && Some(&old.item) == item.as_ref();
        let mut old = None;
        if *name == self.reader.root {
            self.leave_until(None)?;
            old = self.reader.get(name)?.map(|own| (is_same(&own), own.may_have_children()));
        } else {
            self.leave_until(Some(name.parent_path()))?;
            if let Some((directory, mut children)) = self.levels.pop() {
                while let Some((leaf, entry)) =
                    self.reader.peek(&mut children)?.filter(|(leaf, _)| *leaf <= name.leaf())
                {
                    if leaf == name.leaf() {
                        old = Some((is_same(entry), entry.may_have_children()));
                    } else {
                        self.end(directory.child(leaf), entry.may_have_children())?;
                    }
                    children.advance();
                }
                self.levels.push((directory, children));
            }
        }
        let (is_same, had_children) = old.unwrap_or_default();
        if is_directory {
            self.levels.push((name.clone(), self.reader.children(name)));
        } else if had_children && *name != self.reader.root {
            self.end_rest(name, self.reader.children(name))?;
        }
        self.begun.extend(item.filter(|_| !is_same).map(|item| (name.clone(), Some(item))));
        Ok(())
    }

    /// Ends what the walk has not met in the directories that it has left.
    pub fn leave_until(&mut self, parent: Option<&[u8]>) -> Result<()> {
        while let Some((directory, children)) =
            self.levels.pop_if(|(own, _)| Some(&own.path[..]) != parent)
        {
            self.end_rest(&directory, children)?;
        }
        Ok(())
    }

    fn end_rest(&mut self, directory: &Name, mut children: Children) -> Result<()> {
        while let Some((name, entry)) = self.reader.next(directory, &mut children)? {
            self.end(name, entry.may_have_children())?;
        }
        Ok(())
    }

    fn end(&mut self, name: Name, has_children: bool) -> Result<()> {
        if has_children {
            self.end_rest(&name, self.reader.children(&name))?;
        }
        self.ended.push((name, None));
        if self.ended.len() >= COMMIT_RECORDS { self.record_ends() } else { Ok(()) }
    }

    fn record_ends(&mut self) -> Result<()> {
        let ended = std::mem::take(&mut self.ended);
        if ended.is_empty() {
            Ok(())
        } else {
            self.archive.ledger.update(|tx| self.taking.record(tx, ended))
        }
    }

    pub fn is_full(&self) -> bool {
        self.begun.len() >= 8 * COMMIT_RECORDS
    }

    /// What is to be committed with the next batch.
    pub fn take_updates(&mut self) -> Vec<Update> {
        if let Err(failure) = self.record_ends() {
            tracing::error!("a snapshot is given up: {failure}");
            self.taking.abandon();
        }
        std::mem::take(&mut self.begun)
    }
}
