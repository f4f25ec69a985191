//! The files that the kernel knows of in a view. A node outlives the exchange of a file and its
//! marker, so that a program sees one file throughout.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use arcd_storage::container::FileTime;
use fuser::BackingId;

use super::view::key_of;
use crate::foundation::name::{self, CopyId};
use crate::primary::attributes::Status;

pub(super) const ROOT: u64 = 1;

/// A node's directory, and its name there.
pub(super) type Link = (u64, Vec<u8>);

/// What lies behind a node.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub identity: u64,
    pub is_directory: bool,
    /// The copy of one that is migrated, and its time of modification.
    pub migrated: Option<(CopyId, (i64, u32))>,
}

pub(super) struct Node {
    /// The name by which it was last found.
    link: Link,
    pub key: Key,
    lookups: u64,
    /// By their handles.
    pub files: Vec<(u64, Arc<File>)>,
    /// The kernel wants one for all the open files of a node, or none.
    pub backing: Option<Arc<BackingId>>,
    pub frozen: Option<Frozen>,
    /// Whether another file has taken the name that it had while it was migrated.
    pub is_replaced: bool,
}

impl Node {
    pub fn leaf(&self) -> &[u8] {
        &self.link.1
    }
}

/// The times that a directory had before a recall in it. `tar` fails if they move while it reads.
#[derive(Clone, Copy)]
pub(super) struct Frozen {
    pub modified: FileTime,
    pub changed: FileTime,
    /// Its true change time after the recall. Once that moves, its true times are shown again.
    pub until: Option<FileTime>,
}

#[derive(Default)]
pub(super) struct Nodes {
    all: HashMap<u64, Node>,
    by_key: HashMap<Key, u64>,
    by_link: HashMap<Link, u64>,
}

impl Nodes {
    pub fn get(&self, node: u64) -> Option<&Node> {
        self.all.get(&node)
    }

    pub fn get_mut(&mut self, node: u64) -> Option<&mut Node> {
        self.all.get_mut(&node)
    }

    pub fn at(&self, link: &Link) -> Option<&Node> {
        self.all.get(self.by_link.get(link)?)
    }

    /// The directory in which a node was last found.
    pub fn parent(&self, node: u64) -> Option<u64> {
        Some(self.all.get(&node)?.link.0)
    }

    /// The node that a directory has under a name, or with no name the node itself.
    pub fn named(&mut self, node: u64, leaf: &[u8]) -> Option<&mut Node> {
        let id = if leaf.is_empty() { node } else { *self.by_link.get(&(node, leaf.to_vec()))? };
        self.all.get_mut(&id)
    }

    /// The frozen times of a directory, if they still hold.
    pub fn frozen(&mut self, directory: &Status) -> Option<&mut Option<Frozen>> {
        let frozen = &mut self.all.get_mut(self.by_key.get(&key_of(directory))?)?.frozen;
        frozen.take_if(|frozen| frozen.until.is_some_and(|until| until != directory.changed));
        Some(frozen)
    }

    /// The path of a node in the view.
    pub fn path(&self, mut node: u64) -> Option<Vec<u8>> {
        let mut path = Vec::new();
        // Moves beneath the view can leave links that lead in a circle.
        for _ in 0..=self.all.len() {
            if node == ROOT {
                return Some(path);
            }
            let (parent, leaf) = &self.all.get(&node)?.link;
            (node, path) = (*parent, name::join(leaf, &path));
        }
        None
    }

    /// Whether `key` is still, or is by migration or recall, what lies behind a node.
    pub fn confirm(&mut self, id: u64, key: Key) -> bool {
        let Some(node) = self.all.get_mut(&id) else { return id == ROOT };
        let follows = node.key.is_directory == key.is_directory
            && node.key.migrated.or(key.migrated).is_some()
            && !node.is_replaced
            && node.files.is_empty();
        if node.key != key && follows && !self.by_key.contains_key(&key) {
            self.by_key.remove(&std::mem::replace(&mut node.key, key));
            self.by_key.insert(key, id);
        }
        node.key == key
    }

    /// Counts a lookup. A new node gets the number `wanted` if that is free.
    pub fn found(&mut self, link: Link, key: Key, wanted: u64) -> u64 {
        let known = self
            .by_key
            .get(&key)
            .copied()
            .or_else(|| self.by_link.get(&link).copied().filter(|&id| self.confirm(id, key)));
        let id = known.unwrap_or_else(|| {
            let mut id = wanted;
            while id <= ROOT || self.all.contains_key(&id) {
                id = crate::primary::attributes::mix(id, key.identity) >> 1;
            }
            self.all.insert(
                id,
                Node {
                    link: link.clone(),
                    key,
                    lookups: 0,
                    files: Vec::new(),
                    backing: None,
                    frozen: None,
                    is_replaced: false,
                },
            );
            self.by_key.insert(key, id);
            id
        });
        self.all.entry(id).and_modify(|node| node.lookups += 1);
        self.place(id, link);
        id
    }

    fn place(&mut self, id: u64, link: Link) {
        let Some(node) = self.all.get_mut(&id) else { return };
        let old = std::mem::replace(&mut node.link, link.clone());
        if self.by_link.get(&old) == Some(&id) {
            self.by_link.remove(&old);
        }
        self.by_link.insert(link, id);
    }

    pub fn unlinked(&mut self, link: &Link) {
        self.by_link.remove(link);
    }

    pub fn renamed(&mut self, from: Link, to: Link, exchanged: bool) {
        let (moved, displaced) = (self.by_link.remove(&from), self.by_link.remove(&to));
        moved.inspect(|&id| self.place(id, to));
        displaced.filter(|_| exchanged).inspect(|&id| self.place(id, from));
    }

    pub fn forget(&mut self, id: u64, lookups: u64) {
        let Some(node) = self.all.get_mut(&id) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0
            && let Some(Node { link, key, .. }) = self.all.remove(&id)
        {
            self.by_key.remove(&key);
            if self.by_link.get(&link) == Some(&id) {
                self.by_link.remove(&link);
            }
        }
    }
}
