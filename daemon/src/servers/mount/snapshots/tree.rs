//! What the mount of snapshots shows, and to whom.

use std::collections::HashMap;
use std::sync::Arc;

use arcd_storage::container::{FileKind, FileTime, Member, Permissions};
use fuser::{FileAttr, FileType, INodeNo};
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::archive::ledger::{Listed, Snapshot, StoredCopy, View};
use crate::archive::media::CopyReader;
use crate::archive::snapshots::{self, Children, Sight};
use crate::foundation::name::{CopyId, Name};
use crate::foundation::rights::{Caller, READ, SEARCH};
use crate::queue::hsm::Hsm;
use crate::servers::mount::attributes::{file_type, system_time};
use crate::servers::mount::{Fault, Result};

pub const ROOT: u64 = 1;
/// Leaves room for the time and the id in a name of 255 bytes.
const MOST_LEAF_BYTES: usize = 200;

/// A file of a snapshot, or a member of a partitioned data set there.
#[derive(Clone)]
pub struct Place {
    snapshot: Arc<Snapshot>,
    name: Name,
    pub member: Vec<u8>,
}

/// How far a directory has been listed.
pub enum Listing {
    Entries(Children, bool),
    /// The rest of the names, the next one last.
    Names(Vec<(Vec<u8>, FileType)>),
}

pub struct Shown {
    pub hsm: Arc<Hsm>,
    /// With the number of times that the kernel has looked each up.
    nodes: Mutex<HashMap<u64, (Place, u64)>>,
    last_index: Mutex<Option<(CopyId, Arc<Member>)>>,
}

/// The number of a node, which is the same whenever it is looked up.
pub fn node_of(parent: u64, leaf: &[u8]) -> u64 {
    let hash = blake3::Hasher::new().update(&parent.to_le_bytes()).update(leaf).finalize();
    (u64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index])) >> 1).max(ROOT + 1)
}

fn attributes(
    node: u64,
    kind: FileKind,
    size: u64,
    modified: FileTime,
    permissions: &Permissions,
) -> FileAttr {
    let time = system_time(modified);
    FileAttr {
        ino: INodeNo(node),
        size,
        blocks: size.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: file_type(Some(kind)),
        perm: permissions.mode.try_into().unwrap_or(0),
        nlink: 1,
        uid: permissions.uid,
        gid: permissions.gid,
        rdev: 0,
        blksize: 128 << 10,
        flags: 0,
    }
}

impl Shown {
    pub fn new(hsm: &Arc<Hsm>) -> Self {
        Self { hsm: Arc::clone(hsm), nodes: Mutex::default(), last_index: Mutex::default() }
    }

    pub fn place(&self, node: u64) -> Result<Place> {
        Ok(self.nodes.lock().get(&node).ok_or(Errno::STALE)?.0.clone())
    }

    pub fn forget(&self, node: u64, lookups: u64) {
        let mut nodes = self.nodes.lock();
        if let Some((_, count)) = nodes.get_mut(&node) {
            *count = count.saturating_sub(lookups);
            if *count == 0 {
                nodes.remove(&node);
            }
        }
    }

    fn title(&self, snapshot: &Snapshot) -> Vec<u8> {
        let path = self.hsm.path_of(&snapshot.root);
        let (time, leaf) = (
            self.hsm.local(snapshot.time).strftime("%Y-%m-%dT%H.%M.%S_"),
            crate::foundation::name::split(&path).1,
        );
        [
            time.to_string().as_bytes(),
            &leaf[..leaf.len().min(MOST_LEAF_BYTES)],
            format!("_{}", snapshot.id).as_bytes(),
        ]
        .concat()
    }

    /// The entry of a place, if the caller may see it.
    fn entry(&self, caller: &Caller, place: &Place) -> Result<Listed> {
        let snapshot = &place.snapshot;
        let is_known = caller.is_admin() || snapshot.owner.is_none_or(|owner| owner == caller.uid);
        if !is_known || self.hsm.ledger.get::<Snapshot>(&snapshot.key())?.is_none() {
            return Err(Errno::NOENT.into());
        }
        let found = Sight::new(&self.hsm, caller, snapshot).find(&place.name)?;
        Ok(found.filter(|entry| entry.saved().is_some() && !entry.is_lost).ok_or(Errno::NOENT)?)
    }

    pub fn copy(&self, caller: &Caller, place: &Place) -> Result<StoredCopy> {
        Ok(Sight::new(&self.hsm, caller, &place.snapshot)
            .version(&self.entry(caller, place)?)?
            .copy)
    }

    /// The description of a place's copy, which is read from its medium.
    pub fn index(&self, caller: &Caller, place: &Place) -> Result<Arc<Member>> {
        let copy = self.copy(caller, place)?;
        if let Some((_, index)) = self.last_index.lock().as_ref().filter(|(id, _)| *id == copy.id())
        {
            return Ok(Arc::clone(index));
        }
        let (index, ..) =
            CopyReader::new(&self.hsm, arcd_storage::tape::Urgency::Recall).fetch(&copy)?;
        *self.last_index.lock() = Some((copy.id(), Arc::clone(&index)));
        Ok(index)
    }

    fn status_of(&self, caller: &Caller, node: u64, place: &Place) -> Result<FileAttr> {
        let entry = self.entry(caller, place)?;
        let file = entry.saved().ok_or(Errno::NOENT)?;
        if place.member.is_empty() {
            return Ok(attributes(node, file.kind, file.size, file.modified, &file.permissions));
        }
        if file.kind != FileKind::Directory
            || !(caller.is_admin() || caller.may(SEARCH, &file.permissions))
        {
            return Err(Errno::ACCESS.into());
        }
        let index = self.index(caller, place)?;
        let is_meant = |own: &&arcd_storage::container::Entry| {
            own.path == place.member && (caller.is_admin() || caller.may(READ, &own.permissions))
        };
        let own = index.entries.iter().find(is_meant).ok_or(Errno::NOENT)?;
        Ok(attributes(node, own.kind, own.size, own.modified, &own.permissions))
    }

    pub fn status(&self, caller: &Caller, node: u64) -> Result<FileAttr> {
        if node == ROOT {
            let (own, now) =
                (Caller::daemon(), FileTime { seconds: self.hsm.now().seconds(), nanos: 0 });
            return Ok(attributes(
                ROOT,
                FileKind::Directory,
                0,
                now,
                &Permissions { uid: own.uid, gid: own.gid, mode: 0o555, acl: None },
            ));
        }
        self.status_of(caller, node, &self.place(node)?)
    }

    pub fn look_up(&self, caller: &Caller, parent: u64, leaf: &[u8]) -> Result<FileAttr> {
        let node = node_of(parent, leaf);
        let place = self.place(node).or_else(|_| {
            if parent == ROOT {
                let found = snapshots::all(&self.hsm, |_| true)?.into_iter().find(|own| {
                    leaf.ends_with(own.id.to_string().as_bytes()) && self.title(own) == leaf
                });
                let snapshot = found.ok_or(Errno::NOENT)?;
                return Ok::<_, Fault>(Place {
                    name: snapshot.root.clone(),
                    snapshot: snapshot.into(),
                    member: Vec::new(),
                });
            }
            let above = self.place(parent)?;
            let is_directory = self.entry(caller, &above)?.may_have_children();
            Ok(if is_directory {
                Place { name: above.name.child(leaf), ..above }
            } else {
                Place { member: leaf.into(), ..above }
            })
        })?;
        let status = self.status_of(caller, node, &place)?;
        self.nodes.lock().entry(node).or_insert((place, 0)).1 += 1;
        Ok(status)
    }

    pub fn list(&self, caller: &Caller, node: u64) -> Result<Listing> {
        if node == ROOT {
            let kind = |own: &Snapshot| {
                let root =
                    snapshots::Reader::of(&self.hsm.ledger, own).get(&own.root).ok().flatten();
                file_type(Some(
                    root.as_ref()
                        .and_then(Listed::saved)
                        .map_or(FileKind::Directory, |file| file.kind),
                ))
            };
            return Ok(Listing::Names(
                snapshots::near(&self.hsm, caller, None)?
                    .iter()
                    .rev()
                    .map(|own| (self.title(own), kind(own)))
                    .collect(),
            ));
        }
        let place = self.place(node)?;
        let (entry, sight) =
            (self.entry(caller, &place)?, Sight::new(&self.hsm, caller, &place.snapshot));
        if !entry.may_have_children() {
            let index = self.index(caller, &place)?;
            let members = index.entries[1..]
                .iter()
                .rev()
                .filter(|own| caller.is_admin() || caller.may(READ, &own.permissions));
            return Ok(Listing::Names(
                members.map(|own| (own.path.clone(), file_type(Some(own.kind)))).collect(),
            ));
        }
        Ok(Listing::Entries(
            sight.enter(&place.name, &entry).ok_or(Errno::ACCESS)?,
            sight.may_list(&entry),
        ))
    }

    /// Offers `take` the next names of a directory until it says that it is full.
    pub fn go_on(
        &self,
        caller: &Caller,
        node: u64,
        listing: &mut Listing,
        mut take: impl FnMut(&[u8], FileType) -> bool,
    ) -> Result<()> {
        match listing {
            Listing::Names(names) => {
                while names.pop_if(|(leaf, kind)| !take(leaf, *kind)).is_some() {}
            }
            Listing::Entries(children, may_list) => {
                let place = self.place(node)?;
                let (sight, mut ahead) =
                    (Sight::new(&self.hsm, caller, &place.snapshot), children.clone());
                while let Some((name, entry)) = sight.next(&place.name, *may_list, &mut ahead)? {
                    if entry.saved().is_some_and(|file| {
                        !entry.is_lost && take(name.leaf(), file_type(Some(file.kind)))
                    }) {
                        break;
                    }
                    children.clone_from(&ahead);
                }
            }
        }
        Ok(())
    }
}
