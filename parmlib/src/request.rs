//! Typed requests, in which command text and RPCs meet.

use jiff::civil::{Date, Time};
use serde::{Deserialize, Serialize};

use crate::config::{
    Authority, Cycle, CycleKind, Function, KeyRanges, Migratability, Pool, Subject, Technique,
    VolumeRole,
};
use crate::dataset::Form;
use crate::dataset::{Organisation, RecordFormat};
use crate::encoding::CodePage;
use crate::names::{AbsPath, ClassName, CloudName, Dsn, KeyLabel, Mask, Reference, Target, Volser};
use crate::recovery::{
    Audit, BackupAggregate, DumpChoice, DumpClass, ImageListing, Protection, Repair,
};
use crate::settings::{Changes, Daily};

#[derive(Clone, Debug)]
pub enum Request {
    /// Work for the queue.
    Work(Work),
    Define(Vec<Definition>),
    CreateKey(KeyLabel),
    Catalog(Catalog),
    Explain(Selection),
    /// Whether to put the SMS configuration in force, or only to check it.
    Activate(bool),
    DeleteKey(KeyLabel),
    Set(Changes),
    Hold {
        functions: Vec<Function>,
        finish_running: bool,
    },
    Release(Vec<Function>),
    DeleteVolume(VolumeRemoval),
    Cancel(RequestFilter),
    Query(Vec<Query>, Option<Target>),
    /// With the place that OUTDATASET gives.
    List(Listing, Option<Target>),
    Log(String),
    Help(Vec<String>),
    Repair(Repair, Option<Target>),
    /// UPDATEC.
    ReplayJournal,
    Report(crate::report::Reporting, Option<Target>),
    SwapLog,
    /// The number of a question, and whether the answer is yes.
    Reply(u64, bool),
    SwitchTapes,
    Stop {
        promote: bool,
    },
    /// LIST HOST.
    Host {
        host: crate::names::HostId,
        reset: bool,
    },
}

/// The data sets that a function works on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Selection {
    pub targets: Vec<Target>,
    pub recurse: bool,
    pub exclude: Vec<String>,
    /// Look for data set names on this volume only.
    pub volume: Option<Volser>,
    /// Report each data set of a directory, and not only the totals.
    pub verbose: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Work {
    Migrate(Migrate),
    Recall(Recall),
    Delete(Delete),
    Backup(Backup),
    BackupVolumes(BackupVolumes),
    Recover(Recover),
    DeleteVersions(DeleteVersions),
    Alter(Alter),
    Move(Move),
    Scratch { selection: Selection, purge: bool },
    Manage(Manage),
    ExpireVersions(ExpireVersions),
    Automatic(Automatic),
    Recycle(Recycle),
    CopyTapes(CopyTapes),
    ReplaceTapes(ReplaceTapes),
    RotateKey { from: KeyLabel, to: Option<KeyLabel> },
    Exchange(Exchange),
    Protect(Protection),
}

impl Selection {
    pub fn of(target: Target) -> Self {
        Self { targets: vec![target], ..Self::default() }
    }
}

impl Work {
    /// Where its listing goes, if not to the caller.
    pub fn output(&self) -> Option<&Target> {
        match self {
            Self::ExpireVersions(ExpireVersions { output, .. })
            | Self::Recycle(Recycle { output, .. })
            | Self::Protect(
                Protection::Audit(Audit { output, .. })
                | Protection::BackupAggregate(BackupAggregate { output, .. }),
            ) => output.as_ref(),
            _ => None,
        }
    }

    pub fn selection(&self) -> Option<&Selection> {
        match self {
            Self::Migrate(Migrate { selection, .. })
            | Self::Recall(Recall { selection, .. })
            | Self::Delete(Delete { selection, .. })
            | Self::Backup(Backup { selection, .. })
            | Self::Recover(Recover { selection, .. })
            | Self::DeleteVersions(DeleteVersions { selection, .. })
            | Self::Scratch { selection, .. }
            | Self::Protect(Protection::RecoverPool(crate::recovery::RecoverPool {
                selection,
                ..
            }))
            | Self::Alter(Alter { selection, .. }) => Some(selection),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Level {
    Ml1,
    Ml2,
    Cloud(CloudName),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Migrate {
    pub selection: Selection,
    pub level: Option<Level>,
    pub idle_days: Option<u32>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recall {
    pub selection: Selection,
    pub destination: Destination,
    /// The id of a copy, where a name has several.
    pub copy: Option<String>,
    pub missing: bool,
    /// Whether it leaves its classes behind.
    pub unmanaged: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Delete {
    /// Whether an expiry date that has not come is overridden.
    pub purge: bool,
    pub selection: Selection,
    pub copy: Option<String>,
    pub missing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BackupTarget {
    Dasd,
    Tape,
    Cloud(CloudName),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Backup {
    pub selection: Selection,
    /// Whether unchanged data is copied; by default, only a data set that is named by itself is.
    pub total: Option<bool>,
    pub target: Option<BackupTarget>,
    pub retain_days: Option<u32>,
    /// The other name whose version it becomes, and the time that it is of, if not now.
    pub new_name: Option<(Target, Option<jiff::civil::DateTime>)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupVolumes {
    pub groups: Vec<ClassName>,
    /// With no group either, every volume that has automatic backup.
    pub volumes: Vec<Volser>,
    pub total: bool,
    pub frequency_days: Option<u32>,
    pub verbose: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VersionChoice {
    Generation(u32),
    Number(u32),
    Date(Date, Option<Time>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Destination {
    #[default]
    InPlace,
    Name(Target),
    Directory(AbsPath),
    Volume(Volser),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recover {
    pub selection: Selection,
    pub version: Option<VersionChoice>,
    pub destination: Destination,
    pub replace: bool,
    pub dump: Option<DumpChoice>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DeleteVersions {
    pub selection: Selection,
    /// Empty for all.
    pub versions: Vec<VersionChoice>,
}

/// What ALTERDS does with one of a data set's own settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Override {
    #[default]
    Keep,
    Set(u32),
    /// Follow SETSYS again.
    Clear,
}

impl Override {
    pub fn apply(self, value: &mut Option<u32>) {
        match self {
            Self::Keep => {}
            Self::Set(new) => *value = Some(new),
            Self::Clear => *value = None,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Alter {
    pub selection: Selection,
    pub versions: Override,
    pub frequency_days: Override,
}

/// Moves the copies that lie somewhere, whatever their names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Move {
    pub from: MoveSource,
    pub to: Option<MoveTarget>,
    /// With no target, every name.
    pub selection: Selection,
    /// The least days since a data set was used, or since a version was made.
    pub age_days: Option<u32>,
    pub percent_valid: Option<u8>,
    pub keep_newest: bool,
    pub display: bool,
    pub megabytes_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MoveSource {
    Level(Level),
    MigrationVolume(Volser),
    BackupVolume(Volser),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MoveTarget {
    Ml1,
    Ml2(Option<Device>),
    Spill(Option<Device>),
    Cloud(CloudName),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Device {
    Dasd,
    Tape,
}

/// Which tapes a command means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tapes {
    All,
    Ml2,
    Backup(BackupUse),
    Named(Vec<Volser>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RecycleMode {
    Display,
    Verify,
    Execute,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recycle {
    pub tapes: Tapes,
    pub mode: RecycleMode,
    pub percent_valid: Option<u8>,
    pub limit: Option<u32>,
    /// Whether a connected set is taken even if its first tape is above the limit.
    pub ignore_first: bool,
    pub include: Vec<(Volser, Volser)>,
    pub exclude: Vec<(Volser, Volser)>,
    pub output: Option<Target>,
}

impl Recycle {
    pub fn new(tapes: Tapes, mode: RecycleMode) -> Self {
        let (include, exclude) = Default::default();
        Self {
            tapes,
            mode,
            percent_valid: None,
            limit: None,
            ignore_first: false,
            include,
            exclude,
            output: None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CopyTapes {
    pub tapes: Tapes,
    /// The serial of the copy of each tape that is named, or none.
    pub alternates: Vec<Volser>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Replacement {
    Replace,
    ReplaceMarked,
    Mark,
    Unmark,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplaceTapes {
    pub tapes: Tapes,
    /// The alternate that each tape that is named must have, or none.
    pub alternates: Vec<Volser>,
    pub action: Replacement,
}

/// A change to the configuration that may outlive the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Definition {
    Volume {
        volser: Volser,
        unit: Option<String>,
        role: VolumeRole,
        /// Set if it is dumped automatically, or for a dump tape. With no class, any.
        dump_classes: Option<Vec<ClassName>>,
    },
    DumpClass(ClassName, DumpClass),
    KeyRanges(KeyRanges),
    TapeSwitch(crate::config::TapeSwitch),
    Cycle(CycleKind, Cycle),
    Pool(Pool),
    Migratability(Vec<Subject>, Migratability),
    Authority(String, Option<Authority>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VolumeType {
    Primary,
    Migration,
    Backup,
    Dump,
}

#[derive(Clone, Debug)]
pub struct VolumeRemoval {
    pub volser: Volser,
    pub kind: VolumeType,
    pub mark_full: bool,
    /// Whether a tape stays in use, as an empty one.
    pub keep: bool,
    /// For a dump tape: whether dumps go that have not expired, that are a volume's last, or that are a copy pool's.
    pub purge: bool,
    pub last_copy: bool,
    pub pool_copy: bool,
}

/// Which queued or running requests a command means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RequestFilter {
    All,
    Own,
    Numbers(Vec<u64>),
    Naming(Vec<Target>),
    User(String),
}

#[derive(Clone, Debug)]
pub enum Query {
    Active,
    Backup(BackupUse),
    ControlDataSets,
    Level2,
    Library,
    Network,
    Progress,
    /// The pools by volume, or else those by qualifier.
    Pools(bool),
    Requests(RequestFilter),
    Retain,
    Security,
    Settings,
    Space(Vec<Volser>),
    Startup,
    Waiting,
    Images(ImageListing),
    Statistics,
    Status,
    /// Whether each data set is checked too.
    Health(bool),
    /// After the message with this number.
    Log(u64),
    Replies,
    Hosts,
    CommonQueue,
}

/// Which backup volumes a command means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BackupUse {
    All,
    Daily(Option<u8>),
    Spill,
    Unassigned,
}

#[derive(Clone, Debug)]
pub enum Listing {
    DataSets(DataSetListing),
    Volumes(VolumeListing),
    Users(Option<String>),
    Tapes(TapeListing),
    Clouds(Option<CloudName>),
    /// The plain objects of a cloud whose names begin like this.
    Objects(CloudName, String),
    Images(ImageListing),
    Keys,
}

#[derive(Clone, Debug, Default)]
pub struct DataSetListing {
    /// With no target, everything.
    pub selection: Selection,
    pub migrated: bool,
    pub backups: bool,
    pub include_recalled: bool,
    pub summary: bool,
    pub filter: CopyFilter,
}

#[derive(Clone, Debug, Default)]
pub struct CopyFilter {
    pub age_days: Option<(u32, u32)>,
    pub level: Option<Level>,
    pub volume: Option<Volser>,
    pub packed: Option<bool>,
    pub retained: Option<bool>,
    pub empty: bool,
}

#[derive(Clone, Debug, Default)]
pub struct VolumeListing {
    pub types: Vec<VolumeType>,
    pub volser: Option<Volser>,
    pub level: Option<Level>,
    pub on_tape: Option<bool>,
    pub empty: bool,
    pub overflow: Option<bool>,
}

#[derive(Clone, Debug)]
pub struct TapeListing {
    pub tapes: Tapes,
    pub data_sets: bool,
    /// What a tape must be, or not be.
    pub conditions: Vec<(TapeTrait, bool)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TapeTrait {
    Empty,
    Full,
    BeingWritten,
    Duplexed,
    FailedRecycle,
    FailedCreate,
    FailedAlternate,
    Excessive,
    TakenFromWriter,
    TakenFromRecycle,
    DisasterAlternate,
    /// To any tape, or to this one.
    Connected(Option<Volser>),
    InLibrary,
    AlternateInLibrary,
}

/// Space management of primary volumes, on command.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manage {
    /// With no group either, every volume that has automatic migration.
    pub volumes: Vec<Volser>,
    pub groups: Vec<ClassName>,
    /// For data sets without a class, in place of their volume's.
    pub technique: Option<Technique>,
    /// Migrate all that has been idle this long, whatever its class and the thresholds.
    pub idle_days: Option<u32>,
    pub level: Option<Level>,
    pub verbose: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ExpireVersions {
    pub execute: bool,
    /// For data sets without a class, the days after their deletion: by DELETEIFBACKEDUP, of a
    /// cataloged data set, and of a file known by its path.
    pub retired_days: Option<u32>,
    pub cataloged_days: Option<u32>,
    pub uncataloged_days: Option<u32>,
    pub first: Option<String>,
    pub last: Option<String>,
    pub resume: bool,
    pub output: Option<Target>,
    pub verbose: bool,
}

/// One piece of the work that the daemon starts by itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Automatic {
    /// For the window that opened on `date`: a volume, or with none the part that is about no volume.
    Window { function: Daily, date: Date, volume: Option<Volser> },
    /// Interval or on-demand migration, if the volume is this many percent full.
    Relief { volume: Volser, from_percent: u8 },
}

#[derive(Clone, Debug)]
pub enum Catalog {
    Allocate(Reference, Allocation),
    Put(Transfer, Allocation),
    Get(Transfer),
    Rename(Reference, Dsn),
    /// With no definition, the group is deleted.
    Gdg(Dsn, Option<Gdg>),
    List(Vec<Mask>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allocation {
    /// The data, storage and management class that are asked for.
    pub classes: [Option<ClassName>; 3],
    pub organisation: Option<Organisation>,
    pub format: Option<RecordFormat>,
    pub record_bytes: Option<u32>,
    pub block_bytes: Option<u32>,
    pub space: Option<Space>,
    pub volume: Option<Volser>,
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub primary_tracks: u32,
    pub secondary_tracks: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    On(Date),
    Days(u32),
    Never,
}

/// The client does the local half of a transfer.
#[derive(Clone, Debug)]
pub struct Transfer {
    pub data_set: Reference,
    pub file: Option<AbsPath>,
    pub text: Option<CodePage>,
    pub replace: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Gdg {
    pub limit: u16,
    pub scratch: bool,
    pub empty: bool,
}

/// Sends data sets to a cloud as plain objects, or retrieves them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub data_sets: Vec<Reference>,
    pub cloud: CloudName,
    /// An object's name. If it is empty or ends in `/`, the data set's name follows it.
    pub object: String,
    /// By default bytes when sending, and what the object's tags say when retrieving.
    pub form: Option<Form>,
    pub replace: bool,
    /// Set to retrieve: what a new data set gets in place of the tags' values.
    pub retrieve: Option<Allocation>,
}
