//! The operands of migration, backup, and the functions that undo them.

use jiff::civil::{Date, Time};
use serde::{Deserialize, Serialize};

use super::Selection;
use crate::config::Technique;
use crate::names::{AbsPath, ClassName, CloudName, Target, Volser};
use crate::recovery::DumpChoice;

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
