//! The typed requests of dumps, aggregates, copy pools, audit and repair.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::names::{ClassName, CloudName, Target, Volser};
use crate::request::{BackupTarget, Destination, Selection};

/// What DEFINE DUMPCLASS has said of a class. A later one changes only what it gives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DumpClass {
    pub auto_reuse: Option<bool>,
    pub data_set_restore: Option<bool>,
    pub day: Option<u8>,
    pub frequency_days: Option<u32>,
    pub retention: Option<Retention>,
    pub disabled: bool,
    pub disposition: Option<String>,
    pub stack: Option<u32>,
    pub unit: Option<String>,
    pub zcompress: Option<bool>,
    pub target: Option<BackupTarget>,
}

impl DumpClass {
    #[must_use]
    pub fn over(self, old: Self) -> Self {
        Self {
            auto_reuse: self.auto_reuse.or(old.auto_reuse),
            data_set_restore: self.data_set_restore.or(old.data_set_restore),
            day: self.day.or(old.day),
            frequency_days: self.frequency_days.or(old.frequency_days),
            retention: self.retention.or(old.retention),
            disabled: self.disabled,
            disposition: self.disposition.or(old.disposition),
            stack: self.stack.or(old.stack),
            unit: self.unit.or(old.unit),
            zcompress: self.zcompress.or(old.zcompress),
            target: self.target.or(old.target),
        }
    }

    pub fn retention_days(&self) -> Option<u32> {
        if let Some(Retention::Days(days)) = self.retention { Some(days) } else { None }
    }

    pub fn least_days_between(&self) -> u32 {
        self.frequency_days.unwrap_or(7)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Retention {
    Days(u32),
    NoLimit,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Protection {
    Dump(Dump),
    RecoverVolume(RecoverVolume),
    BackupControl(Option<BackupTarget>),
    BackupAggregate(BackupAggregate),
    RecoverAggregate(RecoverAggregate),
    ExpireAggregates { name: Option<ClassName>, keep: Option<u32>, execute: bool },
    BackupPool(BackupPool),
    RecoverPool(RecoverPool),
    DeletePool(DeletePool),
    Audit(Audit),
}

impl Protection {
    /// What it names, for messages.
    pub fn subject(&self) -> String {
        match self {
            Self::Dump(Dump { volumes, .. }) if !volumes.is_empty() => {
                volumes.iter().map(Volser::as_str).collect::<Vec<_>>().join(",")
            }
            Self::RecoverVolume(RecoverVolume { volume, .. })
            | Self::RecoverPool(RecoverPool {
                selection: Selection { volume: Some(volume), .. },
                ..
            }) => volume.to_string(),
            Self::BackupControl(_) => "CDS".into(),
            Self::BackupAggregate(BackupAggregate { name, .. })
            | Self::RecoverAggregate(RecoverAggregate { name, .. })
            | Self::ExpireAggregates { name: Some(name), .. }
            | Self::BackupPool(BackupPool { pool: name, .. })
            | Self::RecoverPool(RecoverPool { pool: Some(name), .. })
            | Self::DeletePool(DeletePool { pool: name, .. }) => name.to_string(),
            _ => "*".into(),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Dump {
    /// With no group either, every volume that has automatic dump.
    pub volumes: Vec<Volser>,
    pub groups: Vec<ClassName>,
    /// With what the command changes of each. With none, the volume's own.
    pub classes: Vec<(ClassName, DumpClass)>,
    pub verbose: bool,
}

/// Which dumps a recovery may use. It takes the newest.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DumpChoice {
    pub class: Option<ClassName>,
    pub tape: Option<Volser>,
    pub generation: Option<u32>,
    pub source: Option<Volser>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoverVolume {
    pub volume: Volser,
    pub target: Option<Volser>,
    /// Without one, backups alone are used.
    pub dump: Option<DumpChoice>,
    pub incremental: bool,
    pub date: Option<Date>,
    pub replace: bool,
    pub verbose: bool,
}

/// Where the data sets of an aggregate are: on level 0, level 1, or beyond.
pub type Levels = [bool; 3];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupAggregate {
    pub name: ClassName,
    pub execute: bool,
    pub target: Option<BackupTarget>,
    pub unit: Option<String>,
    pub deletes: bool,
    pub levels: Levels,
    pub output: Option<Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Prepare,
    Verify,
    Execute,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conflict {
    Bypass,
    Replace,
    /// With the first qualifier that the recovered data set gets.
    RenameSource(String),
    /// Or that the one in its way gets.
    RenameTarget(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoverAggregate {
    pub name: ClassName,
    pub version: Option<u32>,
    pub date: Option<Date>,
    pub stage: Stage,
    /// Where to look for it, if not on every tape and in every cloud.
    pub tapes: Vec<Volser>,
    pub cloud: Option<CloudName>,
    pub volume: Option<Volser>,
    pub conflict: Option<Conflict>,
    /// Whether what was migrated goes to level 2; by default as it was.
    pub to_level2: Option<bool>,
    pub only: Option<Target>,
    /// Old and new first qualifiers; an empty old one stands for any.
    pub renames: Vec<(String, String)>,
    pub generations: Option<Generations>,
    pub shows_instructions: bool,
}

/// Which versions of a copy pool are meant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PoolVersions {
    All,
    Generation(u32),
    Numbers(Vec<u32>),
    Date(Date),
    Token(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PoolAction {
    Prepare,
    Copy { token: Option<String>, dump: bool },
    Dump(PoolVersions),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupPool {
    pub pool: ClassName,
    pub action: PoolAction,
    pub classes: Vec<ClassName>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Reflinks {
    None,
    #[default]
    Preferred,
    Required,
}

/// Which of a version's copies are meant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolCopies {
    pub disk: bool,
    pub dumps: bool,
    pub class: Option<ClassName>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoverPool {
    pub pool: Option<ClassName>,
    /// With neither a target nor a volume, the whole pool.
    pub selection: Selection,
    pub destination: Destination,
    pub version: PoolVersions,
    pub copies: PoolCopies,
    pub verify: bool,
    pub replace: bool,
    pub reflinks: Option<Reflinks>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeletePool {
    pub pool: ClassName,
    pub versions: PoolVersions,
    pub copies: PoolCopies,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Audit {
    pub fix: bool,
    pub verbose: bool,
    /// Markers and the catalog against the records; with no target, on every volume or those given.
    pub names: bool,
    pub selection: Selection,
    /// Records against each other and against the containers that are there.
    pub migration: bool,
    pub backup: bool,
    pub images: bool,
    /// Whether every frame is read.
    pub frames: bool,
    /// Disks, tapes and clouds; none means all.
    pub volumes: Vec<String>,
    /// Only the images of this aggregate or copy pool.
    pub group: Option<String>,
    pub output: Option<Target>,
}

impl Audit {
    pub fn everything(frames: bool, fix: bool) -> Self {
        Self {
            fix,
            names: true,
            migration: true,
            backup: true,
            images: true,
            frames,
            ..Self::default()
        }
    }
}

/// FIXCDS.
#[derive(Clone, Debug)]
pub struct Repair {
    pub kind: String,
    pub key: String,
    /// The key, if it is a name or a path.
    pub name: Option<Target>,
    /// Fields and their values.
    pub verify: Vec<(String, String)>,
    pub patch: Vec<(String, String)>,
    pub delete: bool,
}

#[derive(Clone, Debug)]
pub enum ImageListing {
    Classes(Option<ClassName>),
    Dumps {
        volume: Option<Volser>,
        class: Option<ClassName>,
    },
    Tapes(DumpTapes),
    Aggregates {
        name: Option<ClassName>,
        date: Option<Date>,
        version: Option<u32>,
    },
    Pools(Option<ClassName>),
    /// The disk versions on a volume.
    Targets(String),
    Control,
}

#[derive(Clone, Debug, Default)]
pub struct DumpTapes {
    pub tape: Option<Volser>,
    pub class: Option<ClassName>,
    pub empty: Option<bool>,
    pub expired: Option<bool>,
    pub in_library: Option<bool>,
    pub unlimited: bool,
    /// Whether to list the data sets, of all volumes or of one.
    pub contents: bool,
    pub source: Option<Volser>,
}

/// What recovered generations of a group become.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Generations {
    AsTheyWere,
    Active,
    RolledOff,
}

impl Generations {
    /// From a test of the value of TGTGDS.
    pub(crate) fn of(is: impl Fn(&str) -> bool) -> Self {
        match (is("SOURCE"), is("ACTIVE")) {
            (true, _) => Self::AsTheyWere,
            (_, true) => Self::Active,
            _ => Self::RolledOff,
        }
    }
}
