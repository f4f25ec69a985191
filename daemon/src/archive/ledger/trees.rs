//! The records of snapshots.
//!
//! A *tree* is a directory with all its snapshots. They share one set of *entries*: each says what a
//! name was from one backup until another. So a snapshot costs only what has changed, and the entries
//! that have not ended are the tree as the last backup saw it, even if that was interrupted.

use std::fmt;

use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::container::{FileKind, FileTime, Permissions};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::StoredCopy;
use crate::foundation::name::{CopyId, Name};

/// Under the name of its root and then its id, a directory that has snapshots.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Tree {
    #[n(0)]
    pub id: Id,
    #[n(1)]
    pub root: Name,
    /// The user whose backups make them, unless administrators' do.
    #[n(2)]
    pub owner: Option<u32>,
    /// The count of the entries that have not ended.
    #[n(3)]
    pub head: Census,
    /// The number of all its entries.
    #[n(4)]
    pub entries: u64,
    /// The order and the id of its last segment. The media have every change up to that order.
    #[n(5)]
    pub written: Option<(Moment, Id)>,
    /// The order of the last backup that changed an entry.
    #[n(6)]
    pub changed: Moment,
    /// Whether the next segment must be a base, since the changes alone no longer tell all.
    #[n(7)]
    pub needs_base: bool,
    /// The orders of the snapshots that have been changed or removed since the last segment.
    #[n(8)]
    pub unwritten: Vec<Moment>,
    /// The spans of orders whose snapshots need a version that has rolled off.
    #[n(9)]
    pub lapsed: Vec<(Moment, Moment)>,
    /// Whether it may have entries that no snapshot needs.
    #[n(10)]
    pub is_untidy: bool,
    /// Whether it is being removed.
    #[n(11)]
    pub is_doomed: bool,
    /// Whether [`Touched`] records may lack some of what has changed since its newest snapshot.
    #[n(12)]
    pub has_unlisted_changes: bool,
}

impl Tree {
    pub fn new(id: Id, root: Name, owner: Option<u32>) -> Self {
        let (head, unwritten, lapsed) = Default::default();
        Self {
            id,
            root,
            owner,
            head,
            entries: 0,
            written: None,
            changed: Moment(0),
            needs_base: false,
            unwritten,
            lapsed,
            is_untidy: false,
            is_doomed: false,
            has_unlisted_changes: true,
        }
    }

    pub fn key(&self) -> Vec<u8> {
        [&self.root.key()[..], &self.id.0].concat()
    }

    /// Notes that the snapshots of an entry need a version that has rolled off.
    pub fn lapse(&mut self, mut span: (Moment, Moment)) {
        self.lapsed.retain(|&(from, until)| {
            let touches = from <= span.1 && span.0 <= until;
            if touches {
                span = (from.min(span.0), until.max(span.1));
            }
            !touches
        });
        self.lapsed.push(span);
    }
}

/// The key of what a tree has for one order.
pub fn order_key(tree: Id, order: Moment) -> Vec<u8> {
    [&tree.0[..], &order.0.max(0).to_be_bytes()].concat()
}

/// What users call a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct SnapshotId(#[cbor(n(0), with = "minicbor::bytes")] [u8; 6]);

impl SnapshotId {
    pub fn generate() -> Self {
        let id = Id::generate();
        Self(std::array::from_fn(|index| id.0[6 + index]))
    }
}

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Under its tree's id and its order, a snapshot whose backup has run to its end.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Snapshot {
    #[n(0)]
    pub id: SnapshotId,
    #[n(1)]
    pub tree: Id,
    #[n(2)]
    pub root: Name,
    #[n(3)]
    pub owner: Option<u32>,
    /// The place of its backup's start in the sequence of all copies.
    #[n(4)]
    pub order: Moment,
    /// When its backup began.
    #[n(5)]
    pub time: Moment,
    /// When the request for it was made, which the snapshots of one request have in common.
    #[n(6)]
    pub requested: Moment,
    #[n(7)]
    pub tag: Option<String>,
    #[n(8)]
    pub census: Census,
    /// The directories above its root that not everyone could enter.
    #[n(9)]
    pub guards: Vec<Permissions>,
    /// Whether its tree had a keep rule. It then stays until expiry removes it.
    #[n(10)]
    pub is_ruled: bool,
    #[n(11)]
    pub is_held: bool,
    /// Whether [`Touched`] records name all that has changed since the snapshot before.
    #[n(12)]
    pub lists_changes: bool,
    /// Whether a rebuild did not find all its entries. What it lacks may then have been there.
    #[n(13)]
    pub is_doubted: bool,
}

impl Snapshot {
    pub fn key(&self) -> Vec<u8> {
        order_key(self.tree, self.order)
    }

    pub fn tree_key(&self) -> Vec<u8> {
        [&self.root.key()[..], &self.tree.0].concat()
    }

    /// Whether it has all that its backup was asked to copy.
    pub fn is_complete(&self) -> bool {
        self.census.failed + self.census.lost == 0 && !self.is_doubted
    }
}

/// The count of a snapshot's entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Census {
    #[n(0)]
    pub files: u64,
    #[n(1)]
    pub directories: u64,
    #[n(2)]
    pub bytes: u64,
    #[n(3)]
    pub excluded: u64,
    #[n(4)]
    pub failed: u64,
    /// The files and directories whose versions have been deleted since.
    #[n(5)]
    pub lost: u64,
    /// The sum of the entries' hashes, which shows that they are still the same.
    #[n(6)]
    pub sum: u64,
}

impl Census {
    pub fn of(entry: &Listed) -> Self {
        let hash = blake3::Hasher::new()
            .update(&entry.key)
            .update(&arcd_storage::encode(&entry.item))
            .finalize();
        let sum = u64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]));
        let mut census = Self { sum, lost: entry.is_lost.into(), ..Self::default() };
        match &entry.item {
            Item::Saved(file) if file.is_directory => census.directories = 1,
            Item::Saved(file) => (census.files, census.bytes) = (1, file.size),
            Item::Gap(Gap::Excluded) => census.excluded = 1,
            Item::Gap(Gap::Failed) => census.failed = 1,
            Item::Gap(Gap::Vanished) | Item::Sieve(_) => {}
        }
        census
    }

    fn combine(&mut self, other: &Self, how: fn(u64, u64) -> u64) {
        let Self { files, directories, bytes, excluded, failed, lost, sum } = self;
        let others = [
            other.files,
            other.directories,
            other.bytes,
            other.excluded,
            other.failed,
            other.lost,
            other.sum,
        ];
        for (own, other) in
            [files, directories, bytes, excluded, failed, lost, sum].into_iter().zip(others)
        {
            *own = how(*own, other);
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.combine(other, u64::wrapping_add);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.combine(other, u64::wrapping_sub);
    }
}

/// An entry: what a name was in the snapshots from one order until another.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Listed {
    /// Its place in the tree, as [`super::pages::key_of`] gives it.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub key: Vec<u8>,
    #[n(1)]
    pub from: Moment,
    #[n(2)]
    pub item: Item,
    /// Whether its version has been deleted.
    #[n(3)]
    pub is_lost: bool,
    #[n(4)]
    pub until: Option<Moment>,
}

impl Listed {
    pub fn holds_at(&self, order: Moment) -> bool {
        self.from <= order && self.until.is_none_or(|until| order < until)
    }

    pub fn saved(&self) -> Option<&SavedFile> {
        if let Item::Saved(file) = &self.item { Some(file) } else { None }
    }

    /// Whether the tree may have entries below it.
    pub fn may_have_children(&self) -> bool {
        self.saved().map_or(self.item != Item::Gap(Gap::Excluded), |file| file.is_directory)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Item {
    #[n(0)]
    Saved(#[n(0)] SavedFile),
    #[n(1)]
    Gap(#[n(0)] Gap),
    /// The rules by which the backup left names out, as JSON. It has a key that no name has.
    #[n(2)]
    Sieve(#[n(0)] String),
}

/// Why a snapshot has nothing of a name that was there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Gap {
    #[n(0)]
    Excluded,
    #[n(1)]
    Failed,
    /// It is a directory that was removed while the backup read it.
    #[n(2)]
    Vanished,
}

/// The version that a snapshot has of a name, and what listings show of it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct SavedFile {
    #[n(0)]
    pub copy: CopyId,
    #[n(1)]
    pub kind: FileKind,
    /// False for a partitioned data set, whose one copy has its members.
    #[n(2)]
    pub is_directory: bool,
    #[n(3)]
    pub size: u64,
    #[n(4)]
    pub modified: FileTime,
    #[n(5)]
    pub permissions: Permissions,
    /// A hash of the data, and of whatever else the fields above do not show.
    #[n(6)]
    pub content: u64,
    /// Whether the file had changed, and its policy allowed it no new version yet.
    #[n(7)]
    pub is_outdated: bool,
}

impl SavedFile {
    pub fn of(copy: &StoredCopy, is_directory: bool) -> Self {
        let is_plain = copy.kind == FileKind::Regular && !copy.has_xattrs;
        let content = if is_directory {
            0
        } else {
            Self::content_of(&copy.digest.0, (!is_plain).then_some(copy.shape))
        };
        let StoredCopy { kind, size, modified, .. } = *copy;
        Self {
            copy: copy.id(),
            kind,
            is_directory,
            size,
            modified,
            permissions: copy.permissions.clone(),
            content,
            is_outdated: false,
        }
    }

    pub fn content_of(digest: &[u8; 32], shape: Option<[u8; 16]>) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|index| {
            digest[index] ^ shape.unwrap_or_default()[index]
        }))
    }

    /// Whether a user would call them the same. A directory's time moves with its entries.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.kind, self.is_directory, &self.permissions)
            == (other.kind, other.is_directory, &other.permissions)
            && (self.is_directory
                || (self.size, self.modified, self.content)
                    == (other.size, other.modified, other.content))
    }
}

/// Under a tree's id, a backup's order and an id, the keys of some entries that the backup changed.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct Touched(#[n(0)] pub Vec<ByteVec>);

/// Under a tree's id and a copy's, that the copy has been deleted and its entries do not say so yet.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct Loss(#[n(0)] pub Vec<ByteVec>);

/// Under a tree's id and an order, a part of the tree's record on the media.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Segment {
    #[n(0)]
    pub id: Id,
    /// The number of entries and snapshots that it holds.
    #[n(1)]
    pub weight: u64,
}
