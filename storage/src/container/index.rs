//! What an index frame says of each member.

use minicbor::{Decode, Encode};

use crate::clock::Moment;

/// A BLAKE3 hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct Digest(#[cbor(n(0), with = "minicbor::bytes")] pub [u8; 32]);

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

/// The type of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum FileKind {
    /// A regular file.
    #[default]
    #[n(0)]
    Regular,
    /// A directory.
    #[n(1)]
    Directory,
    /// A symbolic link.
    #[n(2)]
    Symlink,
    /// A named pipe.
    #[n(3)]
    Fifo,
    /// A character device.
    #[n(4)]
    CharacterDevice,
    /// A block device.
    #[n(5)]
    BlockDevice,
}

/// A time as a file system keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct FileTime {
    /// The whole seconds since 1970.
    #[n(0)]
    pub seconds: i64,
    /// The nanoseconds after those.
    #[n(1)]
    pub nanos: u32,
}

impl From<FileTime> for Moment {
    fn from(time: FileTime) -> Self {
        Self::from_unix(time.seconds, time.nanos)
    }
}

/// Who may do what with a file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Permissions {
    /// The owner.
    #[n(0)]
    pub uid: u32,
    /// The group.
    #[n(1)]
    pub gid: u32,
    /// The low twelve bits of the mode.
    #[n(2)]
    pub mode: u32,
    /// The value of `system.posix_acl_access`.
    #[cbor(n(3), with = "minicbor::bytes")]
    pub acl: Option<Vec<u8>>,
}

/// An extended attribute.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Xattr {
    /// Its name.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub name: Vec<u8>,
    /// Its value.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub value: Vec<u8>,
}

/// A stretch of a file that is not a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Extent {
    /// Where it begins in the file.
    #[n(0)]
    pub offset: u64,
    /// Its length in bytes.
    #[n(1)]
    pub length: u64,
}

/// One file, directory or link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Entry {
    /// Empty for the data set itself; for a member of a partitioned one, its path within it.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub path: Vec<u8>,
    /// The type of the file.
    #[n(1)]
    pub kind: FileKind,
    /// Its owner, mode and ACL.
    #[n(2)]
    pub permissions: Permissions,
    /// Its size, holes included.
    #[n(3)]
    pub size: u64,
    /// When it was last written.
    #[n(4)]
    pub modified: FileTime,
    /// When it was last read.
    #[n(5)]
    pub accessed: FileTime,
    /// All but the access ACL, by name.
    #[n(6)]
    pub xattrs: Vec<Xattr>,
    /// Absent for a file without holes.
    #[n(7)]
    pub extents: Option<Vec<Extent>>,
    /// What a symbolic link leads to.
    #[cbor(n(8), with = "minicbor::bytes")]
    pub link_target: Option<Vec<u8>>,
    /// The inode number of a file that has several names.
    #[n(9)]
    pub shared_inode: Option<u64>,
    /// The number of a device.
    #[n(10)]
    pub device: Option<u64>,
}

impl Entry {
    /// The stretches of the file whose bytes are stored, in order.
    pub fn data_extents(&self) -> impl Iterator<Item = Extent> {
        let whole = (self.kind == FileKind::Regular && self.extents.is_none() && self.size > 0)
            .then_some(Extent { offset: 0, length: self.size });
        whole.into_iter().chain(self.extents.iter().flatten().copied())
    }

    /// The bytes that are stored, which leaves out the holes.
    pub fn data_bytes(&self) -> u64 {
        self.data_extents().fold(0, |sum, extent| sum.saturating_add(extent.length))
    }
}

/// The range of a stream that holds a member's data: that of its entries, one after another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Stream {
    /// The number of the frame in which the data begin.
    #[n(0)]
    pub first_frame: u32,
    /// The bytes of the first frame that belong to earlier members.
    #[n(1)]
    pub skip: u32,
    /// The length of the data.
    #[n(2)]
    pub length: u64,
    /// The BLAKE3 hash of the data.
    #[n(3)]
    pub digest: Digest,
}

impl Xattr {
    /// The name of the one that a system gives every file.
    pub const SECURITY_LABEL: &[u8] = b"security.selinux";
}

/// One copy of one data set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Member {
    /// Its place in its stream.
    #[n(0)]
    pub ordinal: u32,
    /// The primary volume that it came from.
    #[n(1)]
    pub volser: String,
    /// Its path within that volume.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub path: Vec<u8>,
    /// When it was copied.
    #[n(3)]
    pub copied: Moment,
    /// The number of a backup version; 0 for a migration copy.
    #[n(4)]
    pub version: u32,
    /// Where its data lie.
    #[n(5)]
    pub data: Stream,
    /// The data set itself, and then any members, each directory before its contents.
    #[n(6)]
    pub entries: Vec<Entry>,
    /// The directories above it that not everyone may enter.
    #[n(7)]
    pub guards: Vec<Permissions>,
    /// What the daemon knows of it besides, in CBOR.
    #[cbor(n(8), with = "minicbor::bytes")]
    pub notes: Option<Vec<u8>>,
    /// The hashes of its chunks, one after another.
    #[cbor(n(9), with = "minicbor::bytes")]
    pub chunks: Option<Vec<u8>>,
    /// With one, `data` is just the chunks that it holds itself, but has the digest of the whole.
    #[n(10)]
    pub recipe: Option<super::Recipe>,
    /// The same holds with this, which says where the rest of its data lie.
    #[n(11)]
    pub sharing: Option<super::Sharing>,
    /// The chunks that it holds itself, if its data were cut.
    #[n(12)]
    pub cuts: Option<Vec<super::Chunk>>,
    /// For large data, the distance from each of their frames to the next, in 4 bytes each.
    #[cbor(n(13), with = "minicbor::bytes")]
    pub frames: Option<Vec<u8>>,
}

impl Member {
    /// Whether its own frames have all of its data.
    pub fn is_whole(&self) -> bool {
        self.recipe.is_none() && self.sharing.is_none()
    }

    /// Of its data, with what other members hold.
    pub fn length(&self) -> u64 {
        let shared = self.sharing.as_ref().map(super::Sharing::length);
        self.recipe.as_ref().map(|recipe| recipe.length).or(shared).unwrap_or(self.data.length)
    }

    /// The earlier copies that it builds on.
    pub fn bases(&self) -> &[super::Base] {
        self.recipe.as_ref().map_or(&[], |recipe| &recipe.bases)
    }
}

/// A hash of all but the data and the access times.
pub fn shape(entries: &[Entry]) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    for entry in entries {
        hasher.update(&crate::encode(&Entry { accessed: entry.modified, ..entry.clone() }));
    }
    let hash = hasher.finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}
