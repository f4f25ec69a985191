//! What QUERY and LIST are asked.

use super::{BackupUse, Level, Selection, Tapes, VolumeType};
use crate::names::{CloudName, Target, Volser};
use crate::recovery::ImageListing;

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
