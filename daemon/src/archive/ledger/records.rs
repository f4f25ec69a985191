//! The records of the control data sets. A field's number is part of the stored format: add new
//! fields as `Option`s with new numbers, and never reuse one.

use arcd_storage::Id;
use arcd_storage::cds::Table;
use arcd_storage::clock::Moment;
use arcd_storage::container::Permissions;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{
    BackupSet, Container, Image, ImagePart, Migration, MigrationOwner, Version, VersionOwner,
};
use crate::archive::ledger::pages::StoredPage;
use crate::archive::ledger::{Hidden, Loss, Segment, Snapshot, Touched, Tree};
use crate::foundation::policy::{Classes, Day};

/// A kind of record. Its keys begin with `TAG`.
pub trait Record: Encode<()> + for<'b> Decode<'b, ()> {
    const TABLE: Table;
    const TAG: u8;
}

macro_rules! stored {
    ($($record:ty: $table:ident $tag:literal,)*) => {
        $(impl Record for $record {
            const TABLE: Table = Table::$table;
            const TAG: u8 = $tag;
        })*
    };
}

stored! {
    Migration: Mcds b'D',
    MigrationOwner: Mcds b'A',
    Intent: Mcds b'I',
    QueuedRequest: Mcds b'Q',
    RequestCounter: Mcds b'N',
    StoredDefinition: Mcds b'S',
    VolumeRecord: Mcds b'V',
    BackupSet: Bcds b'B',
    Version: Bcds b'C',
    VersionOwner: Bcds b'A',
    Container: Ocds b'C',
    Doomed: Ocds b'X',
    Landing: Ocds b'L',
    TapeEntry: Ocds b'E',
    CycleStart: Mcds b'Y',
    CatalogEntry: Catalog b'E',
    DataSetRecord: Catalog b'D',
    GenerationGroup: Catalog b'G',
    LastRun: Mcds b'W',
    ExpiryGuard: Mcds b'G',
    ActiveSms: Mcds b'M',
    ExpiryCursor: Bcds b'R',
Image: Bcds b'G',
ImagePart: Bcds b'P',
LastAudit: Mcds b'U',
    AuditCursor: Mcds b'C',
LastRebuild: Mcds b'R',
Sums: Mcds b'Z',
    SiteId: Mcds b'H',
    Behind: Mcds b'B',
    Claim: Ocds b'K',
    LastOrder: Mcds b'O',
    Parent: Catalog b'P',
    RollOff: Bcds b'F',
    RuleReach: Mcds b'P',
    WindowSince: Mcds b'F',
    Hidden: Bcds b'H',
    Tree: Bcds b'T',
    Snapshot: Bcds b'S',
    StoredPage: Bcds b'E',
    Touched: Bcds b'D',
    Loss: Bcds b'L',
    Segment: Bcds b'M',
    ScheduledRun: Mcds b'T',
    super::ChunkPage: Bcds b'I',
    super::Loan: Bcds b'N',
    super::Lent: Bcds b'O',
    super::Slack: Bcds b'K',
    super::LoansInDoubt: Bcds b'J',
    Twin: Ocds b'R',
    LockedUntil: Ocds b'O',
    SiteRecord: Ocds b'F',
    ScrubState: Ocds b'S',
}

/// Under a tape's id and an offset on it, the container that lies there.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct TapeEntry(#[n(0)] pub Id);

/// Under the kind of a cycle, its length and its first day.
#[derive(Encode, Decode)]
pub struct CycleStart {
    #[n(0)]
    pub days: u64,
    #[n(1)]
    pub date: String,
}

/// A container that nothing refers to, until it has been removed from its medium.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct Doomed(#[n(0)] pub Container);

/// Work on primary volumes that a crash would leave half done.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Intent {
    /// The run of the daemon that is doing it.
    #[n(0)]
    pub run: Id,
    /// The streams whose members are being released.
    #[n(1)]
    pub releasing: Vec<Id>,
    /// The directories in which hidden files are being filled.
    #[n(2)]
    pub filling: Vec<ByteVec>,
    /// The keys of the ids of the copies that are being recalled.
    #[n(3)]
    pub recalling: Vec<ByteVec>,
    /// Those of the copies that are being recalled to another volume, each with the key of its new name.
    #[n(4)]
    pub moving: Option<Vec<(ByteVec, ByteVec)>>,
    /// The same for the copies whose markers are being recovered.
    #[n(5)]
    pub marking: Option<Vec<(ByteVec, ByteVec)>>,
    /// The streams of new migration copies, which are of no use unless they get a marker.
    #[n(6)]
    pub claiming: Option<Vec<Id>>,
}

/// A NOWAIT request or one on the common queue, under its number: who asked, and the work, as JSON.
#[derive(Encode, Decode)]
pub struct QueuedRequest {
    #[n(0)]
    pub json: String,
    #[n(1)]
    pub submitted: Moment,
    /// The run that is to do it.
    #[n(2)]
    pub run: Option<Id>,
    #[n(3)]
    pub common: Option<Common>,
}

/// A request's place on a common recall queue.
#[derive(Clone, Encode, Decode)]
pub struct Common {
    #[n(0)]
    pub queue: String,
    #[n(1)]
    pub tape: Option<String>,
    #[n(2)]
    pub waited_for: bool,
}

#[derive(Encode, Decode)]
pub struct RequestCounter(#[n(0)] pub u64);

/// An ADDVOL, DEFINE, SETMIG or AUTH that outlives the daemon, as JSON.
#[derive(Encode, Decode)]
pub struct StoredDefinition {
    #[n(0)]
    pub json: String,
    #[n(1)]
    pub given: Moment,
}

/// Under its serial, a volume that has been labelled, or under its path, a directory of tapes or
/// objects. It is never labelled again, so that an empty mount point cannot pass for it.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct VolumeRecord {
    #[n(0)]
    pub marked_full: bool,
}

/// Under a data set name, its volume.
#[derive(Encode, Decode)]
pub struct CatalogEntry {
    #[n(0)]
    pub volser: String,
}

/// Under its name, what a data set's file cannot say of it. On a files volume, only a file that has
/// been recalled, or whose policy counts from its creation, has one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct DataSetRecord {
    /// A hash of the file or the migration copy that it describes.
    #[n(0)]
    pub identity: u64,
    /// When arcd allocated it or first saw it.
    #[n(1)]
    pub created: Moment,
    /// When arcd last recalled, read or wrote it for someone.
    #[n(2)]
    pub used: Option<Moment>,
    #[n(3)]
    pub classes: Option<Classes>,
    /// RECFM, LRECL and BLKSIZE.
    #[n(4)]
    pub layout: Option<(String, u32, u32)>,
    /// The primary and the secondary tracks.
    #[n(5)]
    pub space: Option<(u32, u32)>,
    #[n(6)]
    pub expiry: Option<Day>,
    #[n(7)]
    pub rolled_off: bool,
    #[n(8)]
    pub transitioned: Option<Day>,
    /// The day from which its class counts its age, if it has come to that class from another.
    #[n(9)]
    pub reclassed: Option<Day>,
    /// Set if it had rolled off before another file took its name. Roll-off does not expire that file.
    #[n(10)]
    pub spared: Option<bool>,
    /// Set if it is a PDSE.
    #[n(11)]
    pub is_library: Option<bool>,
    /// The number of the code page of its text, if that is known.
    #[n(12)]
    pub code_page: Option<u16>,
}

/// A generation data group, under its name.
#[derive(Clone, Encode, Decode)]
pub struct GenerationGroup {
    #[n(0)]
    pub limit: u16,
    #[n(1)]
    pub scratch: bool,
    #[n(2)]
    pub empty: bool,
    #[n(3)]
    pub owner: u32,
}

/// Under a daily function and a volume, the day of the last window in which that was done.
#[derive(Encode, Decode)]
pub struct LastRun(#[n(0)] pub Day);

#[derive(Default, Encode, Decode)]
pub struct ExpiryGuard {
    /// The date when the clock was last looked at.
    #[n(0)]
    pub seen: Option<Day>,
    /// Why arcd has held expiry.
    #[n(1)]
    pub held: Option<String>,
    #[n(2)]
    pub approved_until: Option<Day>,
    /// Set if that hold also keeps surplus backup versions from rolling off.
    #[n(3)]
    pub keeps_versions: Option<bool>,
}

/// The names and contents of the SMS files that were last activated.
#[derive(Encode, Decode)]
pub struct ActiveSms(#[n(0)] pub Vec<(String, ByteVec)>);

/// The key of the last name that an interrupted EXPIREBV did.
#[derive(Encode, Decode)]
pub struct ExpiryCursor(#[n(0)] pub ByteVec);

/// Under a hash of what an audit was to check, the last container that it has checked.
#[derive(Encode, Decode)]
pub struct AuditCursor {
    #[n(0)]
    pub last: Id,
    /// The findings so far that it has not mended.
    #[n(1)]
    pub findings: u64,
}

/// What the last audit found.
#[derive(Clone, Copy, Encode, Decode)]
pub struct LastAudit {
    #[n(0)]
    pub ended: Moment,
    /// The findings that it did not mend.
    #[n(1)]
    pub errors: u64,
    #[n(2)]
    pub warnings: u64,
    #[n(3)]
    pub read_frames: bool,
}

/// The latest order that any record has.
#[derive(Encode, Decode)]
pub struct LastOrder(#[n(0)] pub Moment);

/// The order of the last building of the control data sets from the media.
#[derive(Encode, Decode)]
pub struct LastRebuild(#[n(0)] pub Moment);

/// Under a date, an action and a volume, the sums of the statistics records.
#[derive(Clone, Copy, Default, Encode, Decode)]
pub struct Sums {
    #[n(0)]
    pub done: u64,
    #[n(1)]
    pub failed: u64,
    /// Those of either that no user asked for.
    #[n(2)]
    pub automatic: u64,
    #[n(3)]
    pub bytes: u64,
    #[n(4)]
    pub stored_bytes: u64,
    #[n(5)]
    pub age_days: u64,
    #[n(6)]
    pub queued_ms: u64,
    #[n(7)]
    pub process_ms: u64,
}

/// Under the id of a container, that it may lie on a disk and is not recorded yet.
#[derive(Encode, Decode)]
pub struct Landing {
    #[n(0)]
    pub run: Id,
    #[n(1)]
    pub volser: String,
}

/// Under its name, a directory above something that has a copy, so that it can be made again.
#[derive(Encode, Decode)]
pub struct Parent {
    #[n(0)]
    pub permissions: Permissions,
    /// When it was first seen with these.
    #[n(1)]
    pub since: Moment,
}

/// The site whose control data sets these are.
#[derive(Encode, Decode)]
pub struct SiteId(#[n(0)] pub Id);

/// The medium that has shown that the control data sets are out of date.
#[derive(Encode, Decode)]
pub struct Behind(#[n(0)] pub String);

/// Under a medium, how many containers it has been given, and the last of them.
#[derive(Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct Claim {
    #[n(0)]
    pub count: u64,
    #[n(1)]
    pub last: Id,
}

/// Under the number of a request and then a name, that the request has left it too many versions.
#[derive(Encode, Decode)]
pub struct RollOff {
    /// How many its policy kept at that backup.
    #[n(0)]
    pub keep: u32,
    /// The only user whose versions count and go, unless an administrator made the backup.
    #[n(1)]
    pub owner: Option<u32>,
    #[n(2)]
    pub run: Id,
    /// Whether the new version has other data than the one before it.
    #[n(3)]
    pub is_rewritten: bool,
}

/// Under a volume and then the pattern of a `[[paths]]` rule, what the rule last reached there.
#[derive(PartialEq, Eq, Encode, Decode)]
pub struct RuleReach {
    #[n(0)]
    pub class: String,
    /// What is left of the pattern below the volume's own path.
    #[n(1)]
    pub below: Vec<String>,
    #[n(2)]
    pub witness: Option<Witness>,
}

/// A directory that a rule matched.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct Witness {
    #[n(0)]
    pub path: ByteVec,
    #[n(1)]
    pub identity: u64,
}

/// Under a daily function, the date of the first window in which it could have run.
#[derive(Encode, Decode)]
pub struct WindowSince(#[n(0)] pub Day);

/// Under the path of a directory, the last day for which SCHEDULE has had it backed up.
#[derive(Encode, Decode)]
pub struct ScheduledRun {
    #[n(0)]
    pub day: Day,
    /// The exit code of that backup. There is none before the first.
    #[n(1)]
    pub code: Option<u32>,
}

/// Under a container's id and then a medium, a replica's copy of that container.
#[derive(Clone, Encode, Decode)]
pub struct Twin {
    #[n(0)]
    pub placement: arcd_storage::medium::Placement,
    #[n(1)]
    pub stream: Id,
    /// False from before it is written until it is durable, and once it has been found missing.
    #[n(2)]
    pub is_whole: bool,
}

/// Under a medium and then the name of an object, until when that is locked.
#[derive(Encode, Decode)]
pub struct LockedUntil(#[n(0)] pub Moment);

/// Under a medium, the object there that has the site's configuration, and a hash of that.
#[derive(Encode, Decode)]
pub struct SiteRecord {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub hash: ByteVec,
}

/// How far the scrub has come.
#[derive(Clone, Copy, Default, Encode, Decode)]
pub struct ScrubState {
    /// The last container that this round has read.
    #[n(0)]
    pub after: Option<Id>,
    /// The last night for which it has begun.
    #[n(1)]
    pub night: Option<Day>,
    /// The containers that it could neither read nor mend: in this round, and in the one before.
    #[n(2)]
    pub failed: [u64; 2],
}
