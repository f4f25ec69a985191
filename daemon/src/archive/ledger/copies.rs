//! The records of copies, and of the containers that hold them.

use arcd_storage::clock::Moment;
use arcd_storage::codec::Algorithm;
use arcd_storage::container::{
    Base, Digest, FileKind, FileTime, Header, Locator, Member, Permissions, Purpose,
};
use arcd_storage::medium::Placement;
use arcd_storage::{Error, Id};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::DataSetRecord;
use crate::foundation::failure::Result;
use crate::foundation::name::{CopyId, Name};

/// Where a copy is, and what listings and checks of rights need without reading it. Its permissions
/// and time of modification outrank the container's, since a mount can change them.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct StoredCopy {
    #[n(0)]
    pub stream: Id,
    #[n(1)]
    pub container: Id,
    #[n(2)]
    pub locator: Locator,
    /// Of the data.
    #[n(3)]
    pub digest: Digest,
    /// A hash of everything but the data and the access times.
    #[cbor(n(4), with = "minicbor::bytes")]
    pub shape: [u8; 16],
    #[n(5)]
    pub kind: FileKind,
    #[n(6)]
    pub size: u64,
    #[n(7)]
    pub permissions: Permissions,
    #[n(8)]
    pub guards: Vec<Permissions>,
    #[n(9)]
    pub modified: FileTime,
    #[n(10)]
    pub copied: Moment,
    #[n(11)]
    pub algorithm: Algorithm,
    /// The percentage saved when this data set was last compressed.
    #[n(12)]
    pub saving: Option<u8>,
    #[n(13)]
    pub shared_inode: Option<u64>,
    /// Whether it has extended attributes besides its ACL and its security label.
    #[n(14)]
    pub has_xattrs: bool,
    /// The versions that hold the rest of its data, if it has only what changed.
    #[n(15)]
    pub bases: Option<Vec<Base>>,
    /// Its place in the sequence of all copies, if the clock was behind an earlier one's.
    #[n(16)]
    pub order: Option<Moment>,
    /// The copies that hold some of its data.
    #[n(17)]
    pub holders: Option<Vec<CopyId>>,
    /// The length of the data in its own frames, if those are not all.
    #[n(18)]
    pub held: Option<u64>,
}

impl StoredCopy {
    /// The record of a member of the container that has this header.
    pub fn of(member: &Member, header: &Header, locator: Locator) -> Result<Self> {
        let whole =
            member.entries.first().ok_or_else(|| Error::damaged("a copy", "it is empty"))?;
        let notes = Notes::of(member)?;
        Ok(Self {
            stream: header.stream,
            container: header.container,
            locator,
            digest: member.data.digest,
            shape: arcd_storage::container::shape(&member.entries),
            kind: whole.kind,
            size: member.entries.iter().fold(0, |sum, entry| sum.saturating_add(entry.size)),
            permissions: whole.permissions.clone(),
            guards: member.guards.clone(),
            modified: whole.modified,
            copied: member.copied,
            algorithm: notes.algorithm.unwrap_or(Algorithm::None),
            order: notes.order,
            saving: None,
            bases: member.recipe.as_ref().map(|recipe| recipe.bases.clone()),
            holders: member
                .sharing
                .as_ref()
                .map(|own| own.holders.iter().copied().map(CopyId::from).collect::<Vec<_>>())
                .filter(|all| !all.is_empty()),
            held: member.sharing.as_ref().map(|_| member.data.length),
            shared_inode: whole.shared_inode,
            has_xattrs: whole
                .xattrs
                .iter()
                .any(|xattr| xattr.name != arcd_storage::container::Xattr::SECURITY_LABEL),
        })
    }

    pub fn id(&self) -> CopyId {
        CopyId { stream: self.stream, ordinal: self.locator.ordinal }
    }

    /// What tells which of two copies came first, whatever the clock did between them.
    pub fn order(&self) -> Moment {
        self.order.unwrap_or(self.copied)
    }

    pub fn base_ids(&self) -> impl Iterator<Item = CopyId> {
        self.bases.iter().flatten().map(CopyId::from)
    }

    pub fn holder_ids(&self) -> impl Iterator<Item = CopyId> {
        self.holders.iter().flatten().copied()
    }

    /// At most so many bytes of its data lie in its own frames.
    pub fn held_bytes(&self) -> u64 {
        self.held.unwrap_or(self.size)
    }

    /// Whether its own frames have all of its data.
    pub fn is_whole(&self) -> bool {
        self.bases.is_none() && self.held.is_none()
    }

    /// Whether it has the same pieces in its own frames as another form of the same copy.
    pub fn has_form_of(&self, other: &Self) -> bool {
        (&self.bases, self.held) == (&other.bases, other.held)
    }

    pub fn needs(&self, base: CopyId) -> bool {
        self.base_ids().any(|id| id == base)
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.digest, self.shape) == (other.digest, other.shape)
    }
}

/// What is written on the medium beside a copy, so that its records can be made anew (invariant 5).
#[derive(Clone, Debug, Default, Encode, Decode)]
#[cbor(map)]
pub struct Notes {
    #[n(0)]
    pub algorithm: Option<Algorithm>,
    #[n(1)]
    pub cataloged: Option<DataSetRecord>,
    #[n(2)]
    pub retain_days: Option<u32>,
    #[n(3)]
    pub unserialized: Option<bool>,
    /// The management class of a backup version.
    #[n(4)]
    pub class: Option<String>,
    #[n(5)]
    pub last_used: Option<Moment>,
    /// In an aggregate, where a data set that was migrated lay.
    #[n(6)]
    pub tier: Option<Tier>,
    #[n(7)]
    pub order: Option<Moment>,
    /// Set for a version that was made from a stream.
    #[n(8)]
    pub is_stream: Option<bool>,
}

impl Notes {
    pub fn of(member: &Member) -> Result<Self> {
        let notes =
            member.notes.as_deref().map(|notes| arcd_storage::decode(notes, "the notes of a copy"));
        Ok(notes.transpose()?.unwrap_or_default())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum State {
    #[n(0)]
    Migrated,
    /// The copy is kept for MIGRATIONCLEANUPDAYS.
    #[n(1)]
    Recalled,
    /// The copy is kept until a search has found no marker for it.
    #[n(2)]
    Discarded,
}

/// A migration copy, under its name and then its id: a name can have several.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Migration {
    #[n(0)]
    pub copy: StoredCopy,
    #[n(1)]
    pub state: State,
    /// When it took on its state.
    #[n(2)]
    pub since: Moment,
    #[n(3)]
    pub last_used: Moment,
    #[n(4)]
    pub times_migrated: u32,
    /// Set if it was found on its medium without a marker. It may be stale, or the only copy, so it
    /// is kept, and is taken only by its id.
    #[n(5)]
    pub unclaimed: Option<bool>,
    /// When its marker was last found under a new name.
    #[n(6)]
    pub renamed: Option<Moment>,
    /// The generations of the images that may hold its marker though their dates say otherwise, because
    /// the clock has been set back.
    #[n(7)]
    pub held_by: Option<Vec<Id>>,
    /// When it expired and lost its marker. It can be recalled for GRACEDAYS from then.
    #[n(8)]
    pub expired: Option<Moment>,
}

impl Migration {
    /// Whether it is the data of its name, as far as the records know.
    pub fn is_current(&self) -> bool {
        self.state == State::Migrated && self.unclaimed.is_none() && self.expired.is_none()
    }

    pub fn hold_for(&mut self, generation: Id) {
        let all = self.held_by.get_or_insert_default();
        if !all.contains(&generation) {
            all.push(generation);
        }
    }
}

/// Under the id of a migration copy, the key of its name.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct MigrationOwner(#[n(0)] pub ByteVec);

/// Under the id of a backup version, the key of its name.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct VersionOwner(#[n(0)] pub ByteVec);

/// A backup version. All but the newest are stored under their name and then their number.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Version {
    #[n(0)]
    pub copy: StoredCopy,
    #[n(1)]
    pub number: u32,
    /// While the file has this stamp it is unchanged. Absent if its times could not be trusted.
    #[n(2)]
    pub stamp: Option<u64>,
    /// When a scan found the file gone.
    #[n(3)]
    pub deleted: Option<Moment>,
    #[n(4)]
    pub unserialized: bool,
    #[n(5)]
    pub retain_days: Option<u32>,
    /// Set if DELETEIFBACKEDUP deleted the file.
    #[n(6)]
    pub retired: Option<bool>,
    /// A data set's record in the catalog, for its recovery.
    #[n(7)]
    pub cataloged: Option<Box<DataSetRecord>>,
    /// When the file was last found to equal it again, after it had been replaced or deleted.
    #[n(8)]
    pub confirmed: Option<Moment>,
    /// Set once an audit could not read it. The next backup then looks, and saves the file anew if need be.
    #[n(9)]
    pub is_suspect: Option<bool>,
}

impl Version {
    /// The last point in the sequence at which the file is known to have had this data.
    pub fn last_order(&self) -> Moment {
        self.confirmed.map_or(self.copy.order(), |confirmed| confirmed.max(self.copy.order()))
    }
}

/// Under its name and then its copy's id, a version that has rolled off and that a snapshot needs.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct Hidden(#[n(0)] pub Version);

/// What is known of the backups of one name. It holds the newest version, so that finding a file
/// unchanged takes one read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct BackupSet {
    #[n(0)]
    pub newest: Option<Version>,
    #[n(1)]
    pub older: u32,
    #[n(2)]
    pub last_number: u32,
    /// When the first version was made, even if it has rolled off.
    #[n(3)]
    pub first_copied: Option<Moment>,
    /// Set by ALTERDS.
    #[n(4)]
    pub keep: Option<u32>,
    #[n(5)]
    pub frequency_days: Option<u32>,
    /// Whether the last scan found another file system mounted here.
    #[n(6)]
    pub mount_point: bool,
    /// The management class at the last backup, if it had one; empty for the default.
    #[n(7)]
    pub class: Option<String>,
    /// Copies that are no longer versions, and are kept because some version has them as a base.
    #[n(8)]
    pub retained: Option<Vec<StoredCopy>>,
    /// The number of its [`Hidden`] versions.
    #[n(9)]
    pub hidden: Option<u32>,
    /// The names that its versions had before, under which snapshots may list them.
    #[n(10)]
    pub former_names: Option<Vec<Name>>,
    /// Set if its newest version is of a stream, so that no file need have its name.
    #[n(11)]
    pub is_stream: Option<bool>,
}

impl BackupSet {
    pub fn lacks_a_base(&self, versions: &[Version], copy: &StoredCopy) -> bool {
        copy.base_ids().any(|id| self.copies(versions).all(|other| other.id() != id))
    }

    /// Every copy that it has: those of its `versions`, and those that it retains.
    pub fn copies<'a>(
        &'a self,
        versions: &'a [Version],
    ) -> impl Iterator<Item = &'a StoredCopy> + Clone {
        versions.iter().map(|version| &version.copy).chain(self.retained.iter().flatten())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
pub enum Tier {
    #[n(0)]
    Ml1,
    #[n(1)]
    Ml2,
    #[n(2)]
    Backup,
    /// Migration copies in a cloud.
    #[n(3)]
    Cloud,
    /// The parts of images, on any medium.
    #[n(4)]
    Dump,
}

impl Tier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ml1 => "ML1",
            Self::Ml2 => "ML2",
            Self::Backup => "BACKUP",
            Self::Cloud => "CLOUD",
            Self::Dump => "DUMP",
        }
    }
}

/// A container, under its id.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Container {
    #[n(0)]
    pub header: Header,
    #[n(1)]
    pub placement: Placement,
    #[n(2)]
    pub tier: Tier,
    #[n(3)]
    pub length: u64,
    /// The members that it was written with, and the sum of their stored bytes.
    #[n(4)]
    pub members: u32,
    #[n(5)]
    pub member_bytes: u64,
    /// The records that refer to it. When none does, it is doomed.
    #[n(6)]
    pub references: u32,
    /// Those of them that are versions or are still migrated, and their stored bytes.
    #[n(7)]
    pub valid: u32,
    #[n(8)]
    pub valid_bytes: u64,
    /// The key record that holds its key, if that has been wrapped anew since it was written. A key
    /// record counts the containers that name it here as its valid references.
    #[n(9)]
    pub key_record: Option<Id>,
    /// Set if it was found on its medium and not all that it holds could be recorded. That counts as
    /// a valid reference, so that it stays.
    #[n(10)]
    pub unread: Option<bool>,
}

impl Container {
    /// The record of a container to which nothing refers yet.
    pub fn new(
        header: Header,
        placement: Placement,
        tier: Tier,
        length: u64,
        locators: &[Locator],
    ) -> Self {
        Self {
            header,
            placement,
            tier,
            length,
            members: u32::try_from(locators.len()).unwrap_or(u32::MAX),
            member_bytes: locators.iter().map(|locator| locator.stored_bytes).sum(),
            references: 0,
            valid: 0,
            valid_bytes: 0,
            key_record: None,
            unread: None,
        }
    }

    pub fn id(&self) -> Id {
        self.header.container
    }

    pub fn valid_copies(&self) -> u32 {
        if matches!(self.header.purpose, Purpose::Keys | Purpose::Manifest) {
            0
        } else {
            self.valid
        }
    }

    /// The part of `bytes` of this container that counts as valid.
    pub fn valid_share(&self, bytes: u64) -> u64 {
        let (valid, all) = match self.member_bytes {
            _ if self.header.purpose == Purpose::Keys || self.unread.is_some() => (1, 1),
            0 => (self.valid.into(), self.members.max(1).into()),
            all => (self.valid_bytes, all),
        };
        u64::try_from((u128::from(bytes) * u128::from(valid)).div_ceil(all.into())).unwrap_or(bytes)
    }
}
