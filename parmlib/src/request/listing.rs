//! What QUERY and LIST are asked.

use super::{BackupUse, Level, Selection, Tapes, VolumeType};
use crate::names::{CloudName, Target, Volser};
use crate::recovery::ImageListing;

/// Which queued or running requests a command means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RequestFilter {
    /// Everyone's.
    All,
    /// The caller's.
    Own,
    /// Those with these numbers.
    Numbers(Vec<u64>),
    /// Those that name these data sets.
    Naming(Vec<Target>),
    /// This user's.
    User(String),
}

/// One operand of QUERY.
#[derive(Clone, Debug)]
pub enum Query {
    /// The holds and the running requests.
    Active,
    /// The settings and volumes of backup.
    Backup(BackupUse),
    /// The sizes of the control data sets.
    ControlDataSets,
    /// The level 2 volumes and key ranges.
    Level2,
    /// The tape library.
    Library,
    /// The endpoints of each cloud.
    Network,
    /// How far the automatic functions are.
    Progress,
    /// The pools by volume, or else those by qualifier.
    Pools(bool),
    /// The requests that run or wait.
    Requests(RequestFilter),
    /// What SETMIG restricts.
    Retain,
    /// Who is an administrator.
    Security,
    /// The settings in force.
    Settings,
    /// The free space of these volumes, or of all.
    Space(Vec<Volser>),
    /// How the daemon was started.
    Startup,
    /// The number of waiting requests of each function.
    Waiting,
    /// Aggregates, copy pools, or backups of the control data sets.
    Images(ImageListing),
    /// What has been done today.
    Statistics,
    /// All that the console shows.
    Status,
    /// Whether each data set is checked too.
    Health(bool),
    /// After the message with this number.
    Log(u64),
    /// The questions that wait for a REPLY.
    Replies,
    /// The hosts of the plex.
    Hosts,
    /// The common recall queue.
    CommonQueue,
}

/// What LIST shows.
#[derive(Clone, Debug)]
pub enum Listing {
    /// Migration copies and backup versions.
    DataSets(DataSetListing),
    /// Volumes.
    Volumes(VolumeListing),
    /// The users that AUTH has named, or one.
    Users(Option<String>),
    /// The tables of contents of tapes.
    Tapes(TapeListing),
    /// The clouds, or the containers in one.
    Clouds(Option<CloudName>),
    /// The plain objects of a cloud whose names begin like this.
    Objects(CloudName, String),
    /// Dumps and other images.
    Images(ImageListing),
    /// The encryption keys.
    Keys,
}

/// Which copies LIST shows.
#[derive(Clone, Debug, Default)]
pub struct DataSetListing {
    /// With no target, everything.
    pub selection: Selection,
    /// Whether migration copies are shown.
    pub migrated: bool,
    /// Whether backup versions are shown.
    pub backups: bool,
    /// Whether the copies of recalled data sets are shown too.
    pub include_recalled: bool,
    /// Whether only the totals are shown.
    pub summary: bool,
    /// What a copy must be like.
    pub filter: CopyFilter,
}

/// The operands of SELECT for copies.
#[derive(Clone, Debug, Default)]
pub struct CopyFilter {
    /// The least and the most age.
    pub age_days: Option<(u32, u32)>,
    /// Only copies on this level.
    pub level: Option<Level>,
    /// Only copies on or from this volume.
    pub volume: Option<Volser>,
    /// Only copies that share a container, or that do not.
    pub packed: Option<bool>,
    /// Only versions with RETAINDAYS, or without.
    pub retained: Option<bool>,
    /// Only copies that hold no data.
    pub empty: bool,
}

/// Which volumes LIST shows.
#[derive(Clone, Debug, Default)]
pub struct VolumeListing {
    /// Their types.
    pub types: Vec<VolumeType>,
    /// Only this volume.
    pub volser: Option<Volser>,
    /// Only volumes of this level.
    pub level: Option<Level>,
    /// Only tapes, or only disks.
    pub on_tape: Option<bool>,
    /// Only volumes that hold no copy.
    pub empty: bool,
    /// Only overflow volumes, or only the others.
    pub overflow: Option<bool>,
}

/// Which tapes LIST TTOC shows.
#[derive(Clone, Debug)]
pub struct TapeListing {
    /// The tapes.
    pub tapes: Tapes,
    /// Whether the data sets on each are listed.
    pub data_sets: bool,
    /// What a tape must be, or not be.
    pub conditions: Vec<(TapeTrait, bool)>,
}

/// What LIST TTOC can select tapes by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TapeTrait {
    /// It holds nothing.
    Empty,
    /// It is marked full.
    Full,
    /// A task is writing it.
    BeingWritten,
    /// It has an alternate.
    Duplexed,
    /// RECYCLE could not empty it.
    FailedRecycle,
    /// A write to it has failed.
    FailedCreate,
    /// Its alternate could not be written.
    FailedAlternate,
    /// A container on it spans very many tapes.
    Excessive,
    /// A recall has taken it from a task that was writing it.
    TakenFromWriter,
    /// A recall has taken it from RECYCLE.
    TakenFromRecycle,
    /// Its alternate is marked for use in a disaster.
    DisasterAlternate,
    /// To any tape, or to this one.
    Connected(Option<Volser>),
    /// Its cartridge is in the library.
    InLibrary,
    /// Its alternate's cartridge is in the library.
    AlternateInLibrary,
}
