//! The files that the kernel knows of in a view. A node outlives the exchange of a file and its
//! marker, so that a program sees one file throughout.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::in_place::memory::{Memory, Note};
use crate::foundation::name::{self, CopyId};
use crate::foundation::sys::{Backing, FileHandle};
use crate::primary::attributes::Status;

pub(super) const ROOT: u64 = 1;
/// The most names that are remembered of a file with several.
const MOST_LINKS: usize = 16;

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

/// One opening of a node.
#[derive(Clone, Encode, Decode)]
pub(super) struct Opened {
    #[n(0)]
    pub handle: u64,
    /// Those of `open`.
    #[n(1)]
    pub flags: u32,
    /// Absent if a daemon that has taken the mount over could not open it again.
    #[cbor(skip)]
    pub file: Option<Arc<File>>,
}

/// What the open files of a node share.
#[derive(Clone, Default, Encode, Decode)]
pub(super) struct InUse {
    #[n(0)]
    pub files: Vec<Opened>,
    /// The kernel wants one for all of them, or none.
    #[n(1)]
    pub backing: Option<Backing>,
    #[n(2)]
    pub beneath: Option<FileHandle>,
}

pub(super) struct Node {
    /// The names by which it was found, the latest last. There is always one.
    links: Vec<Link>,
    pub key: Key,
    lookups: u64,
    /// Has the kernel drop what it knows under this number, which has another file or another name now.
    pub generation: u64,
    pub in_use: Option<Box<InUse>>,
    /// What it was like when its last name was removed.
    pub remains: Option<Box<Status>>,
    /// Whether another file has taken the name that it had while it was migrated.
    pub is_replaced: bool,
}

impl Node {
    pub fn link(&self) -> &Link {
        &self.links[self.links.len() - 1]
    }

    pub fn has_several_names(&self) -> bool {
        self.links.len() > 1
    }

    pub fn files(&self) -> &[Opened] {
        self.in_use.as_ref().map_or(&[], |in_use| &in_use.files)
    }
}

/// A node as the next daemon finds it.
#[derive(Encode, Decode)]
pub(super) struct Saved {
    #[n(0)]
    pub id: u64,
    #[n(1)]
    links: Vec<(u64, ByteVec)>,
    #[n(2)]
    identity: u64,
    #[n(3)]
    is_directory: bool,
    #[n(4)]
    migrated: Option<(ByteVec, (i64, u32))>,
    #[n(5)]
    generation: u64,
    #[n(6)]
    in_use: Option<Box<InUse>>,
}

impl Saved {
    fn of(id: u64, node: &Node) -> Self {
        let Key { identity, is_directory, migrated } = node.key;
        Self {
            id,
            links: node.links.iter().map(|(parent, leaf)| (*parent, leaf.clone().into())).collect(),
            identity,
            is_directory,
            migrated: migrated.map(|(copy, time)| (copy.key().into(), time)),
            generation: node.generation,
            in_use: node.in_use.clone(),
        }
    }
}

#[derive(Default)]
pub(super) struct Nodes {
    all: HashMap<u64, Node>,
    by_key: HashMap<Key, u64>,
    by_link: HashMap<Link, u64>,
    /// Where each change is noted, if the mount is to outlive this daemon.
    pub memory: Option<Memory>,
    /// Set when an open file has turned up under another name.
    pub has_stale_names: bool,
}

impl Nodes {
    pub fn get(&self, node: u64) -> Option<&Node> {
        self.all.get(&node)
    }

    pub fn ids(&self) -> Vec<u64> {
        self.all.keys().copied().collect()
    }

    /// Changes a node, and notes that.
    pub fn change<T>(&mut self, id: u64, change: impl FnOnce(&mut Node) -> T) -> Option<T> {
        let result = self.all.get_mut(&id).map(change);
        self.save(id);
        result
    }

    fn save(&mut self, id: u64) {
        let Some(memory) = &mut self.memory else { return };
        memory.note(
            &self.all.get(&id).map_or(Note::Forgotten(id), |node| Note::Node(Saved::of(id, node))),
        );
        if memory.is_bloated() {
            self.save_all();
        }
    }

    pub fn save_all(&mut self) {
        if let Some(memory) = &mut self.memory {
            memory.rewrite(self.all.iter().map(|(id, node)| Saved::of(*id, node)));
        }
    }

    /// Takes a node over from the last daemon. Its lookups are not known, so its next forgetting ends it.
    pub fn restore(&mut self, saved: Saved) {
        let Saved { id, links, identity, is_directory, migrated, generation, in_use } = saved;
        let migrated = migrated.and_then(|(copy, time)| Some((CopyId::from_key(&copy)?, time)));
        let (key, links) = (
            Key { identity, is_directory, migrated },
            links.into_iter().map(|(parent, leaf)| (parent, leaf.into())),
        );
        let node = Node {
            links: links.collect(),
            key,
            lookups: 1,
            generation,
            in_use,
            remains: None,
            is_replaced: false,
        };
        if !node.links.is_empty() {
            self.by_key.insert(key, id);
            self.by_link.extend(node.links.iter().map(|link| (link.clone(), id)));
            self.all.insert(id, node);
        }
    }

    pub fn id_at(&self, link: &Link) -> Option<u64> {
        self.by_link.get(link).copied()
    }

    pub fn at(&self, link: &Link) -> Option<&Node> {
        self.all.get(&self.id_at(link)?)
    }

    /// The directory in which a node was last found.
    pub fn parent(&self, node: u64) -> Option<u64> {
        Some(self.all.get(&node)?.link().0)
    }

    /// The node that a directory has under a name, or with no name the node itself.
    pub fn named(&mut self, node: u64, leaf: &[u8]) -> Option<&mut Node> {
        let id = if leaf.is_empty() { node } else { self.id_at(&(node, leaf.to_vec()))? };
        self.all.get_mut(&id)
    }

    /// The path of a node in the view.
    pub fn path(&self, mut node: u64) -> Option<Vec<u8>> {
        let mut path = Vec::new();
        // Moves beneath the view can leave links that lead in a circle.
        for _ in 0..=self.all.len() {
            if node == ROOT {
                return Some(path);
            }
            let (parent, leaf) = self.all.get(&node)?.link();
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
            && node.in_use.is_none();
        if node.key != key && follows && !self.by_key.contains_key(&key) {
            self.by_key.remove(&std::mem::replace(&mut node.key, key));
            self.by_key.insert(key, id);
            self.save(id);
            return true;
        }
        node.key == key
    }

    /// Counts a lookup of a file that has so many names. A new node gets the number `wanted` if that is free.
    pub fn found(&mut self, link: Link, key: Key, wanted: u64, names: u32) -> u64 {
        let is_heir = self.all.get(&wanted).is_some_and(|node| node.key.identity == key.identity);
        let known = self.by_key.get(&key).copied().or_else(|| {
            let candidates = [Some(wanted).filter(|_| is_heir), self.id_at(&link)];
            candidates.into_iter().flatten().find(|&id| self.confirm(id, key))
        });
        let id = known.unwrap_or_else(|| {
            let mut id = wanted;
            while id <= ROOT || self.all.contains_key(&id) {
                id = crate::primary::attributes::mix(id, key.identity) >> 1;
            }
            let (links, in_use, remains) = Default::default();
            self.all.insert(
                id,
                Node { links, key, lookups: 0, generation: 0, in_use, remains, is_replaced: false },
            );
            self.by_key.insert(key, id);
            id
        });
        let mut is_new = self.id_at(&link) != Some(id);
        self.all.entry(id).and_modify(|node| {
            node.lookups += 1;
            // The kernel would go on finding a file under a name that it has lost beneath the view.
            let has_moved = is_new
                && names == 1
                && !key.is_directory
                && node.links.iter().any(|own| self.by_link.get(own) == Some(&id));
            self.has_stale_names |= has_moved && node.in_use.is_some();
            node.generation +=
                u64::from((node.remains.take().is_some() || has_moved) && node.in_use.is_none());
            is_new |= node.links.last() != Some(&link);
        });
        if is_new {
            self.place(
                id,
                link,
                if key.is_directory { 1 } else { (names as usize).clamp(1, MOST_LINKS) },
            );
        }
        id
    }

    /// Gives a node a name, and keeps its latest `most`.
    fn place(&mut self, id: u64, link: Link, most: usize) {
        let Some(node) = self.all.get_mut(&id) else { return };
        node.links.retain(|own| *own != link && self.by_link.get(own) == Some(&id));
        for old in node.links.drain(..node.links.len().saturating_sub(most - 1)) {
            self.by_link.remove(&old);
        }
        node.links.push(link.clone());
        self.by_link.insert(link, id);
        self.save(id);
    }

    /// Takes a name from its node, whose status that was.
    pub fn unlinked(&mut self, link: &Link, status: &Status) {
        let Some(id) = self.by_link.remove(link) else { return };
        self.change(id, |node| {
            if node.links.len() > 1 {
                node.links.retain(|own| own != link);
            } else if status.links == 1 || node.key.is_directory {
                node.remains = Some(Status { links: 0, ..*status }.into());
            }
        });
    }

    pub fn renamed(&mut self, from: Link, to: Link, exchanged: bool) {
        let (moved, displaced) = (self.by_link.remove(&from), self.by_link.remove(&to));
        moved.inspect(|&id| self.place(id, to, MOST_LINKS));
        displaced.filter(|_| exchanged).inspect(|&id| self.place(id, from, MOST_LINKS));
    }

    /// Returns the node, if the kernel now knows nothing of it.
    pub fn forget(&mut self, id: u64, lookups: u64) -> Option<Node> {
        let node = self.all.get_mut(&id)?;
        node.lookups = node.lookups.saturating_sub(lookups);
        let node = (node.lookups == 0).then(|| self.all.remove(&id))??;
        self.by_key.remove(&node.key);
        for link in &node.links {
            if self.id_at(link) == Some(id) {
                self.by_link.remove(link);
            }
        }
        self.save(id);
        Some(node)
    }
}
