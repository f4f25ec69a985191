//! The operands of migration, backup, and the functions that undo them.

use jiff::civil::{Date, Time};
use serde::{Deserialize, Serialize};

use super::Selection;
use crate::config::Technique;
use crate::names::{AbsPath, ClassName, CloudName, Target, Volser};
use crate::recovery::DumpChoice;

/// Where migration copies lie.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Level {
    /// Level 1, which is disk.
    Ml1,
    /// Level 2, which is tape or disk.
    Ml2,
    /// A cloud.
    Cloud(CloudName),
}

/// The operands of MIGRATE for data sets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Migrate {
    /// The data sets.
    pub selection: Selection,
    /// The level, if not the usual one.
    pub level: Option<Level>,
    /// Only data sets that have been idle for so many days.
    pub idle_days: Option<u32>,
}

/// The operands of RECALL.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recall {
    /// The data sets.
    pub selection: Selection,
    /// Where the data go.
    pub destination: Destination,
    /// The id of a copy, where a name has several.
    pub copy: Option<String>,
    /// Whether data sets whose markers are gone are included.
    pub missing: bool,
    /// Whether it leaves its classes behind.
    pub unmanaged: bool,
}

/// The operands of DELETE.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Delete {
    /// Whether an expiry date that has not come is overridden.
    pub purge: bool,
    /// The data sets.
    pub selection: Selection,
    /// The id of a copy, where a name has several.
    pub copy: Option<String>,
    /// Whether data sets whose markers are gone are included.
    pub missing: bool,
}

/// The medium of a backup.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BackupTarget {
    /// Disk.
    Dasd,
    /// Tape.
    Tape,
    /// A cloud.
    Cloud(CloudName),
}

/// The operands of BACKDS.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Backup {
    /// The data sets.
    pub selection: Selection,
    /// Whether unchanged data is copied; by default, only a data set that is named by itself is.
    pub total: Option<bool>,
    /// The medium, if not the usual one.
    pub target: Option<BackupTarget>,
    /// The days for which the versions are kept, whatever else applies.
    pub retain_days: Option<u32>,
    /// The other name whose version it becomes, and the time that it is of, if not now.
    pub new_name: Option<(Target, Option<jiff::civil::DateTime>)>,
}

/// The operands of BACKVOL.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BackupVolumes {
    /// The storage groups whose volumes are backed up.
    pub groups: Vec<ClassName>,
    /// With no group either, every volume that has automatic backup.
    pub volumes: Vec<Volser>,
    /// Whether unchanged files are copied too.
    pub total: bool,
    /// The least days since a file's last version.
    pub frequency_days: Option<u32>,
    /// Whether each data set is reported.
    pub verbose: bool,
}

/// Which backup version is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum VersionChoice {
    /// The one this many back from the newest.
    Generation(u32),
    /// The one with this number.
    Number(u32),
    /// The newest of this day or before, or the one of this time.
    Date(Date, Option<Time>),
}

/// Where recalled or recovered data go.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Destination {
    /// To their own name.
    #[default]
    InPlace,
    /// To this name.
    Name(Target),
    /// Into this directory.
    Directory(AbsPath),
    /// To their own name on this volume.
    Volume(Volser),
    /// To this name on this volume.
    NameOn(crate::names::Dsn, Volser),
}

/// What MIGRATE does in place of migrating.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Relocation {
    /// Migrate and recall at once, to this volume or to the one that a recall chooses.
    Convert(Option<Volser>),
    /// The same to another volume of its kind.
    Move,
    /// Ask the ACS routines for its classes, and move it if they say so.
    Transition,
}

/// How a request takes paths that are given in DFSMShsm's way.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct UnixFiles {
    /// Whether a directory stands for its own files, and a last component may hold `*` and `?`.
    pub expands: bool,
    /// Whether the volumes that are mounted below a path are left out.
    pub stays_on_volume: bool,
}

/// The operands of RECOVER.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recover {
    /// The data sets.
    pub selection: Selection,
    /// The version, if not the newest.
    pub version: Option<VersionChoice>,
    /// Where the data go.
    pub destination: Destination,
    /// Whether files that are there are overwritten.
    pub replace: bool,
    /// The dump to take them from, in place of backups.
    pub dump: Option<DumpChoice>,
}

/// The operands of BDELETE.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DeleteVersions {
    /// The data sets.
    pub selection: Selection,
    /// Empty for all.
    pub versions: Vec<VersionChoice>,
}

/// What ALTERDS does with one of a data set's own settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Override {
    /// Leave it as it is.
    #[default]
    Keep,
    /// Give it this value.
    Set(u32),
    /// Follow SETSYS again.
    Clear,
}

impl Override {
    /// Changes a data set's setting accordingly.
    pub fn apply(self, value: &mut Option<u32>) {
        match self {
            Self::Keep => {}
            Self::Set(new) => *value = Some(new),
            Self::Clear => *value = None,
        }
    }
}

/// The operands of ALTERDS.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Alter {
    /// The data sets.
    pub selection: Selection,
    /// The number of versions to keep.
    pub versions: Override,
    /// The least days between versions.
    pub frequency_days: Override,
}

/// Space management of primary volumes, on command.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manage {
    /// With no group either, every volume that has automatic migration.
    pub volumes: Vec<Volser>,
    /// The storage groups whose volumes are managed.
    pub groups: Vec<ClassName>,
    /// For data sets without a class, in place of their volume's.
    pub technique: Option<Technique>,
    /// Migrate all that has been idle this long, whatever its class and the thresholds.
    pub idle_days: Option<u32>,
    /// The level, if not the usual one.
    pub level: Option<Level>,
    /// Whether each data set is reported.
    pub verbose: bool,
}

/// The operands of EXPIREBV.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ExpireVersions {
    /// Whether versions are deleted, and not only listed.
    pub execute: bool,
    /// For data sets without a class, the days after their deletion: by DELETEIFBACKEDUP, of a
    /// cataloged data set, and of a file known by its path.
    pub retired_days: Option<u32>,
    /// The days for a cataloged data set.
    pub cataloged_days: Option<u32>,
    /// The days for a file that is known by its path.
    pub uncataloged_days: Option<u32>,
    /// The name at which to begin.
    pub first: Option<String>,
    /// The beginning of the names after which to end.
    pub last: Option<String>,
    /// Whether to begin where the last run was stopped.
    pub resume: bool,
    /// Where the listing goes, if not to the caller.
    pub output: Option<Target>,
    /// Whether each version is reported.
    pub verbose: bool,
}
