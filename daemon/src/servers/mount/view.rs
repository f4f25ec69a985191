//! Finds what a path of a view stands for.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arcd_parmlib::names::Dsn;
use arcd_storage::container::{Entry, FileKind, Permissions};
use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;

use super::files::Listing;
use super::frozen::Frozen;
use super::in_place::Cover;
use super::in_place::session::Terms;
use super::migrated::Indexes;
use super::nodes::ROOT;
use super::nodes::{Key, Link, Nodes};
use super::process::Process;
use super::recalls::Recalls;
use super::{Fault, Result};
use crate::archive::catalog::{self, records};
use crate::archive::directories::{Directories, Place};
use crate::archive::ledger::{Migration, State, View};
use crate::archive::{markers, targets};
use crate::foundation::failure::Cause;
use crate::foundation::name::{self, Name};
use crate::foundation::rights::SEARCH;
use crate::foundation::site::Mountable;
use crate::primary::attributes::Handle;
use crate::primary::attributes::{Status, mix};
use crate::primary::marker;
use crate::primary::walk::Found;
use crate::primary::{OWN_PREFIX, Primary, lineage};
use crate::queue::hsm::Hsm;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

/// The state of one mount.
pub(super) struct Shown {
    pub hsm: Arc<Hsm>,
    pub view: Mountable,
    pub nodes: Mutex<Nodes>,
    /// Held alone during a rename, while nodes and volume disagree.
    pub naming: RwLock<()>,
    pub listings: Mutex<HashMap<u64, Arc<Mutex<Listing>>>>,
    pub frozen: Arc<Frozen>,
    pub terms: OnceLock<Terms>,
    pub kernel: OnceLock<Kernel>,
    /// Set if it lies over its volume.
    pub cover: Option<Cover>,
    pub waiters: AtomicUsize,
    pub recalls: Recalls,
    pub indexes: Indexes,
}

/// The ways to the kernel that are no answer to a call.
pub(super) struct Kernel {
    pub device: OwnedFd,
    pub notifier: fuser::Notifier,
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
        identity: status
            .appearance
            .map_or_else(|| mix(status.identity(), status.device), |shown| shown.number),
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
        let (copy, status) = (&marked.migration.copy, &marked.found.status);
        let link = status.appearance.map_or_else(
            || mix(records::identity_of(copy.id()), status.identity()),
            |shown| shown.number,
        );
        let identity = member.iter().fold(link, |hash, &byte| mix(hash, byte.into()));
        Key {
            identity,
            is_directory: member.is_empty() && copy.kind == FileKind::Directory,
            migrated: Some((copy.id(), self.modified())),
        }
    }

    /// The inode number that it is shown with, unless another node has that.
    pub fn number(&self) -> u64 {
        match (self, self.found().status) {
            (Self::Member(..), _) => self.key().identity >> 1,
            (_, status) => status.appearance.map_or(status.inode, |shown| shown.number),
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
        let (nodes, naming, listings, frozen, terms, kernel, cover, waiters, recalls, indexes) =
            Default::default();
        Self {
            hsm: Arc::clone(hsm),
            view: view.clone(),
            nodes,
            naming,
            listings,
            frozen,
            terms,
            kernel,
            cover,
            waiters,
            recalls,
            indexes,
        }
    }

    pub fn connect(&self, session: &fuser::Session<super::calls::Calls>) -> std::io::Result<()> {
        let device = session.as_fd().try_clone_to_owned()?;
        self.kernel.get_or_init(|| Kernel { device, notifier: session.notifier() });
        Ok(())
    }

    /// The volume that it lies over.
    pub fn volume(&self) -> Result<&Arc<Primary>> {
        Ok(&self.cover.as_ref().ok_or(Errno::INVAL)?.volume)
    }

    /// Gives a file's status the appearance that it has in this view.
    pub fn seen(&self, file: Handle<'_>, status: Status) -> Status {
        let Some(cover) = &self.cover else { return status };
        let mut shown = lineage::appearance(file, &status);
        // A btrfs snapshot has its original's inode numbers, times and attributes.
        if status.device != cover.device {
            shown.number ^= mix(0, status.device) >> 34 << 33;
        }
        Status { appearance: Some(shown), ..status }
    }

    pub fn status_of(&self, file: &File) -> Result<Status> {
        Ok(self.seen(Handle::Open(file.as_fd()), Status::of(file)?))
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
        if self.cover.is_some() {
            // The site's own files there, such as its exits, must stay within people's reach.
            return name.leaf().starts_with(OWN_PREFIX);
        }
        !self.hsm.volumes().primary(&name.volser).is_ok_and(|volume| !volume.is_private(&name.path))
    }

    /// What a directory entry is to the view.
    pub fn item_of(&self, found: Found) -> Result<Item> {
        match marker::of(&found).map(|id| markers::entitled_record(&self.hsm, &found, id)) {
            Some(Ok((home, migration))) => Ok(Item::Migrated(Marked {
                is_home: home == found.name,
                found,
                migration: migration.into(),
            })),
            Some(Err(failure)) if !matches!(failure.cause, Cause::NoCopy | Cause::Denied) => {
                self.stall_if_handed_over();
                Err(failure.into())
            }
            // A marker that is forged or unknown stays the link that cannot be opened.
            _ => Ok(Item::Resident(found)),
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
        let path = name::join(&path, leaf);
        if let Some(found) = self.find_at_once(node, leaf, &path)? {
            return Ok(Item::Resident(found));
        }
        let (mut found, member) = self.look_up(process, path)?;
        found.status = self.seen(found.dir.handle(found.leaf()), found.status);
        let item = self.item_of(found)?;
        let dir = &item.found().dir;
        // A path may lead into another directory by now than the one that the caller is in.
        let holder = if member.is_some() {
            item.key()
        } else {
            key_of(&self.seen(Handle::Open(dir.as_fd()), dir.status))
        };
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

    /// Finds a resident file of a mount in place through its open directory. A marker takes the long way,
    /// which proves its path, since its record is under that.
    fn find_at_once(&self, node: u64, leaf: &[u8], path: &[u8]) -> Result<Option<Found>> {
        let Some(Cover { volume, cache, .. }) = &self.cover else { return Ok(None) };
        let parent =
            if leaf.is_empty() { self.nodes.lock().parent(node).unwrap_or(ROOT) } else { node };
        let name = Name { volser: volume.volser.clone(), path: path.into() };
        let dir = match self.directory_of(cache, parent) {
            _ if self.hides(&name) => return Err(Errno::NOENT.into()),
            Ok(dir) => dir,
            // Its directory may be a migrated data set.
            Err(_) if volume.holds_data_sets => return Ok(None),
            Err(Fault(Errno::NOENT | Errno::NOTDIR)) => return Err(Errno::STALE.into()),
            Err(fault) => return Err(fault),
        };
        let mut found = Found { status: Status::at(&*dir, name.leaf())?, dir, name };
        found.status = self.seen(found.dir.handle(found.leaf()), found.status);
        Ok(Some(found).filter(|found| marker::of(found).is_none()))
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
        let files = nodes.get(node)?.files().iter();
        files
            .filter(|own| handle.is_none_or(|handle| handle == own.handle))
            .find_map(|own| own.file.clone())
    }
}
