//! Requests about copies by where they lie, and about tapes.

use serde::{Deserialize, Serialize};

use super::{Level, Selection};
use crate::names::{CloudName, Target, Volser};

/// Moves the copies that lie somewhere, whatever their names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Move {
    /// Where the copies lie.
    pub from: MoveSource,
    /// Where they go, if not to the usual next place.
    pub to: Option<MoveTarget>,
    /// With no target, every name.
    pub selection: Selection,
    /// The least days since a data set was used, or since a version was made.
    pub age_days: Option<u32>,
    /// Only from tapes that are at most this valid.
    pub percent_valid: Option<u8>,
    /// Whether each data set's newest version stays.
    pub keep_newest: bool,
    /// Whether it only shows what would move.
    pub display: bool,
    /// The limit on its speed.
    pub megabytes_per_second: Option<u64>,
}

/// What copies are moved off.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MoveSource {
    /// A whole level, or a cloud.
    Level(Level),
    /// One migration volume.
    MigrationVolume(Volser),
    /// One backup volume.
    BackupVolume(Volser),
}

/// Where copies are moved to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MoveTarget {
    /// Level 1.
    Ml1,
    /// Level 2, on this kind of device if one is named.
    Ml2(Option<Device>),
    /// The spill volumes, on this kind of device if one is named.
    Spill(Option<Device>),
    /// A cloud.
    Cloud(CloudName),
}

/// A kind of device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Device {
    /// Disk.
    Dasd,
    /// Tape.
    Tape,
}

/// Which tapes a command means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tapes {
    /// The tapes of level 2 and of backup.
    All,
    /// The tapes of level 2.
    Ml2,
    /// These backup tapes.
    Backup(BackupUse),
    /// The tapes with these serials.
    Named(Vec<Volser>),
}

/// Which backup volumes a command means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BackupUse {
    /// Every backup volume.
    All,
    /// The daily volumes, or those of one day of the cycle.
    Daily(Option<u8>),
    /// The spill volumes.
    Spill,
    /// The volumes that have no use yet.
    Unassigned,
}

/// How far RECYCLE goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RecycleMode {
    /// It lists the eligible tapes.
    Display,
    /// It also reads and checks them.
    Verify,
    /// It empties them.
    Execute,
}

/// The operands of RECYCLE.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recycle {
    /// The tapes.
    pub tapes: Tapes,
    /// How far it goes.
    pub mode: RecycleMode,
    /// Only tapes that are at most this valid.
    pub percent_valid: Option<u8>,
    /// The number of freed tapes after which it stops.
    pub limit: Option<u32>,
    /// Whether a connected set is taken even if its first tape is above the limit.
    pub ignore_first: bool,
    /// Only tapes in these ranges of serials.
    pub include: Vec<(Volser, Volser)>,
    /// No tapes in these ranges.
    pub exclude: Vec<(Volser, Volser)>,
    /// Where the listing goes, if not to the caller.
    pub output: Option<Target>,
}

impl Recycle {
    /// A request with no further limits.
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

/// The operands of TAPECOPY.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CopyTapes {
    /// The originals.
    pub tapes: Tapes,
    /// The serial of the copy of each tape that is named, or none.
    pub alternates: Vec<Volser>,
}

/// What TAPEREPL does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Replacement {
    /// It puts each alternate in its original's place.
    Replace,
    /// The same, only for alternates that are marked for a disaster.
    ReplaceMarked,
    /// It marks the alternates for a disaster.
    Mark,
    /// It clears that mark.
    Unmark,
}

/// The operands of TAPEREPL.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplaceTapes {
    /// The originals.
    pub tapes: Tapes,
    /// The alternate that each tape that is named must have, or none.
    pub alternates: Vec<Volser>,
    /// What is done.
    pub action: Replacement,
}

/// The types of volume that ADDVOL knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VolumeType {
    /// It holds users' files.
    Primary,
    /// It holds migration copies.
    Migration,
    /// It holds backup versions.
    Backup,
    /// It holds dumps.
    Dump,
}

/// The operands of DELVOL.
#[derive(Clone, Debug)]
pub struct VolumeRemoval {
    /// The volume.
    pub volser: Volser,
    /// The type that it must have.
    pub kind: VolumeType,
    /// Whether it is only closed to new copies.
    pub mark_full: bool,
    /// Whether a tape stays in use, as an empty one.
    pub keep: bool,
    /// For a dump tape: whether dumps go that have not expired, that are a volume's last, or that are a copy pool's.
    pub purge: bool,
    /// Whether a tape goes even if it has the last dump of a volume.
    pub last_copy: bool,
    /// Whether a tape goes even if it has the dump of a copy pool.
    pub pool_copy: bool,
}
