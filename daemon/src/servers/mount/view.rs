//! Finds what a path of a view stands for.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use arcd_parmlib::names::Dsn;
use arcd_storage::container::{Entry, FileKind, Permissions};
use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;

use super::files::Listing;
use super::migrated::{Indexes, Recalls};
use super::nodes::{Key, Link, Nodes};
use super::process::Process;
use super::{Fault, Result};
use crate::archive::catalog::{self, records};
use crate::archive::directories::{Directories, Place};
use crate::archive::ledger::{Migration, State, View};
use crate::archive::{markers, targets};
use crate::foundation::name::{self, Name};
use crate::foundation::rights::SEARCH;
use crate::foundation::site::Mountable;
use crate::primary::attributes::{Status, mix};
use crate::primary::marker;
use crate::primary::walk::Found;
use crate::queue::hsm::Hsm;

/// The state of one mount.
pub(super) struct Shown {
    pub hsm: Arc<Hsm>,
    pub view: Mountable,
    pub nodes: Mutex<Nodes>,
    /// Held alone during a rename, while nodes and volume disagree.
    pub naming: RwLock<()>,
    pub listings: Mutex<HashMap<u64, Arc<Mutex<Listing>>>>,
    pub handles: AtomicU64,
    pub waiters: AtomicUsize,
    pub recalls: Recalls,
    pub indexes: Indexes,
}

/// A marker that counts, and its record.
#[derive(Clone)]
pub(super) struct Marked {
    pub found: Found,
    /// False for a further marker of the copy.
    pub is_home: bool,
    pub migration: Box<Migration>,
}

pub(super) enum Item {
    Resident(Found),
    Migrated(Marked),
    /// Of a migrated partitioned data set.
    Member(Marked, Box<Entry>),
}

pub(super) fn key_of(status: &Status) -> Key {
    Key {
        identity: mix(status.identity(), status.device),
        is_directory: status.is(FileKind::Directory),
        migrated: None,
    }
}

impl Item {
    /// The file, or the marker that stands for it.
    pub fn found(&self) -> &Found {
        let (Self::Resident(found)
        | Self::Migrated(Marked { found, .. })
        | Self::Member(Marked { found, .. }, _)) = self;
        found
    }

    pub fn key(&self) -> Key {
        let (marked, member) = match self {
            Self::Resident(found) => return key_of(&found.status),
            Self::Migrated(marked) => (marked, &[][..]),
            Self::Member(marked, entry) => (marked, &entry.path[..]),
        };
        let (copy, link) = (
            &marked.migration.copy,
            mix(records::identity_of(marked.migration.copy.id()), marked.found.status.identity()),
        );
        let identity = member.iter().fold(link, |hash, &byte| mix(hash, byte.into()));
        Key {
            identity,
            is_directory: member.is_empty() && copy.kind == FileKind::Directory,
            migrated: Some((copy.id(), self.modified())),
        }
    }

    fn modified(&self) -> (i64, u32) {
        let time = match self {
            Self::Resident(found) => found.status.modified,
            Self::Migrated(marked) => marked.migration.copy.modified,
            Self::Member(_, entry) => entry.modified,
        };
        (time.seconds, time.nanos)
    }

    pub fn permissions(&self) -> Result<Permissions> {
        Ok(match self {
            Self::Resident(found) => {
                found.status.permissions(found.dir.handle(found.leaf()).acl()?)
            }
            Self::Migrated(marked) => marked.migration.copy.permissions.clone(),
            Self::Member(_, entry) => entry.permissions.clone(),
        })
    }

    pub fn check(&self, process: &Process, wanted: u32) -> Result<()> {
        if process.caller.is_admin() || process.caller.may(wanted, &self.permissions()?) {
            Ok(())
        } else {
            Err(Errno::ACCESS.into())
        }
    }
}

impl Shown {
    pub fn new(hsm: &Arc<Hsm>, view: &Mountable) -> Self {
        let (nodes, naming, listings, handles, waiters, recalls, indexes) = Default::default();
        Self {
            hsm: Arc::clone(hsm),
            view: view.clone(),
            nodes,
            naming,
            listings,
            handles,
            waiters,
            recalls,
            indexes,
        }
    }

    /// Whether a node is the catalog itself, which is no one directory.
    pub fn is_catalog(&self, node: u64) -> bool {
        self.view == Mountable::Catalog && node == super::nodes::ROOT
    }

    fn name(&self, path: Vec<u8>) -> Result<Name> {
        let (hsm, first) = (&*self.hsm, name::components(&path).next());
        let volser = match (&self.view, first) {
            (Mountable::Volume(volser), _) => volser.clone(),
            (Mountable::Snapshots, _) => return Err(Errno::NOENT.into()),
            (Mountable::Catalog, None) => {
                catalog::volumes(hsm).first().ok_or(Errno::NOENT)?.volser.clone()
            }
            (Mountable::Catalog, Some(first)) => {
                targets::locate(
                    hsm,
                    &catalog::volumes(hsm).iter().collect::<Vec<_>>(),
                    &Dsn::of_file(first).ok_or(Errno::NOENT)?,
                )?
                .volser
            }
        };
        Ok(Name { volser, path })
    }

    /// Whether a name is arcd's own, and so is neither shown nor given to a file.
    pub fn hides(&self, name: &Name) -> bool {
        !self.hsm.volumes().primary(&name.volser).is_ok_and(|volume| !volume.is_private(&name.path))
    }

    /// What a directory entry is to the view.
    pub fn item_of(&self, found: Found) -> Item {
        match marker::of(&found).map(|id| markers::entitled_record(&self.hsm, &found, id)) {
            Some(Ok((home, migration))) => Item::Migrated(Marked {
                is_home: home == found.name,
                found,
                migration: migration.into(),
            }),
            // A marker that is forged or unknown stays the link that cannot be opened.
            _ => Item::Resident(found),
        }
    }

    /// What lies at a path, or the marker above it.
    fn look_up(&self, process: &Process, path: Vec<u8>) -> Result<(Found, Option<Vec<u8>>)> {
        let (name, mut directories) = (self.name(path)?, Directories::new(&self.hsm));
        if self.hides(&name) {
            return Err(Errno::NOENT.into());
        }
        let Place { dir, found } = directories.look_up(&name)?;
        if !process.caller.may_pass(&dir.guards) {
            return Err(Errno::ACCESS.into());
        }
        if let Some(found) = found {
            return Ok((found, None));
        }
        let above = directories
            .look_up(&Name { volser: name.volser.clone(), path: name.parent_path().into() })?
            .found;
        Ok((
            above.filter(|above| above.status.is(FileKind::Symlink)).ok_or(Errno::NOENT)?,
            Some(name.leaf().into()),
        ))
    }

    /// What has a name in the directory `node`, or with no name the node itself.
    fn resolve(&self, process: &Process, node: u64, leaf: &[u8]) -> Result<Item> {
        let item = self.find(process, node, leaf)?;
        let was = self.nodes.lock().named(node, leaf).and_then(|node| node.key.migrated);
        // A file with another time is the same one only if its copy has been recalled to this name.
        if let Some((id, _)) = was.filter(|(_, modified)| *modified != item.modified()) {
            let is_same = item.key().migrated.is_some_and(|(own, _)| own == id)
                || self
                    .hsm
                    .ledger
                    .migration(&item.found().name, id)?
                    .is_some_and(|migration| migration.state == State::Recalled);
            self.nodes
                .lock()
                .named(node, leaf)
                .into_iter()
                .for_each(|node| node.is_replaced = !is_same);
        }
        Ok(item)
    }

    fn find(&self, process: &Process, node: u64, leaf: &[u8]) -> Result<Item> {
        let naming = self.naming.read();
        let path = self.nodes.lock().path(node).ok_or(Errno::STALE)?;
        let (found, member) = self.look_up(process, name::join(&path, leaf))?;
        let item = self.item_of(found);
        // A path may lead into another directory by now than the one that the caller is in.
        let holder = if member.is_some() { item.key() } else { key_of(&item.found().dir.status) };
        let mut nodes = self.nodes.lock();
        let directory = if leaf.is_empty() { nodes.parent(node) } else { Some(node) };
        if directory.is_some_and(|directory| !nodes.confirm(directory, holder)) {
            return Err(Errno::STALE.into());
        }
        drop((nodes, naming));
        match (item, member) {
            (item, None) => Ok(item),
            (Item::Migrated(marked), Some(member))
                if marked.migration.copy.kind == FileKind::Directory =>
            {
                if !process.caller.may(SEARCH, &marked.migration.copy.permissions) {
                    return Err(Errno::ACCESS.into());
                }
                let index = self.index(&marked)?;
                let entry = index.entries[1..]
                    .iter()
                    .find(|entry| entry.path == member)
                    .ok_or(Errno::NOENT)?;
                Ok(Item::Member(marked, entry.clone().into()))
            }
            _ => Err(Errno::NOENT.into()),
        }
    }

    pub fn child(&self, process: &Process, (parent, leaf): &Link) -> Result<Item> {
        let item = self.resolve(process, *parent, leaf)?;
        // The kernel opens a FIFO or a socket without asking, so only who may use one can find it.
        let status = item.found().status;
        if (status.kind.is_none() || status.is(FileKind::Fifo)) && status.uid != process.caller.uid
        {
            item.check(
                process,
                crate::foundation::rights::READ | crate::foundation::rights::WRITE,
            )?;
        }
        Ok(item)
    }

    /// On ESTALE the kernel looks the path up again.
    pub fn item(&self, process: &Process, node: u64) -> Result<Item> {
        let item = self
            .resolve(process, node, b"")
            .map_err(|fault| if fault.0 == Errno::NOENT { Fault(Errno::STALE) } else { fault })?;
        if self.nodes.lock().confirm(node, item.key()) {
            Ok(item)
        } else {
            Err(Errno::STALE.into())
        }
    }

    /// A node as it is once it has been recalled, for a caller who has `wanted` rights to it.
    pub fn resident(&self, process: &Process, node: u64, wanted: u32) -> Result<Found> {
        loop {
            let item = self.item(process, node)?;
            let (Item::Migrated(marked) | Item::Member(marked, _)) = &item else {
                return Ok(item.found().clone());
            };
            item.check(process, wanted)?;
            self.recall(process, marked)?;
        }
    }

    /// One of a node's open files. It may have no name any more.
    pub fn open_file(&self, node: u64, handle: Option<u64>) -> Option<Arc<File>> {
        let nodes = self.nodes.lock();
        nodes
            .get(node)?
            .files
            .iter()
            .find(|(own, _)| handle.is_none_or(|handle| handle == *own))
            .map(|(_, file)| Arc::clone(file))
    }
}
