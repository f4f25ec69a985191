//! Requests about copies by where they lie, and about tapes.

use serde::{Deserialize, Serialize};

use super::{Level, Selection};
use crate::names::{CloudName, Target, Volser};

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

/// Which backup volumes a command means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BackupUse {
    All,
    Daily(Option<u8>),
    Spill,
    Unassigned,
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
