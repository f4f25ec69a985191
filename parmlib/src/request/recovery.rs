//! The typed requests of dumps, aggregates, copy pools, audit and repair.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::names::{ClassName, CloudName, Target, Volser};
use crate::request::{BackupTarget, Destination, Selection};

/// What DEFINE DUMPCLASS has said of a class. A later one changes only what it gives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DumpClass {
    /// Whether a tape is freed once its dumps have expired.
    pub auto_reuse: Option<bool>,
    /// Whether single data sets may be recovered from its dumps.
    pub data_set_restore: Option<bool>,
    /// The day of the dump cycle on which it is due.
    pub day: Option<u8>,
    /// The least days between two dumps of a volume.
    pub frequency_days: Option<u32>,
    /// How long its dumps are kept.
    pub retention: Option<Retention>,
    /// Whether it makes no more dumps.
    pub disabled: bool,
    /// Instructions for the operator.
    pub disposition: Option<String>,
    /// The most dumps on one tape.
    pub stack: Option<u32>,
    /// The kind of tape.
    pub unit: Option<String>,
    /// Whether its dumps are compressed with DEFLATE.
    pub zcompress: Option<bool>,
    /// The medium that its dumps go to.
    pub target: Option<BackupTarget>,
}

impl DumpClass {
    /// This definition, with what it leaves out taken from `old`.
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

    /// The days for which its dumps are kept, or `None` for no limit.
    pub fn retention_days(&self) -> Option<u32> {
        if let Some(Retention::Days(days)) = self.retention { Some(days) } else { None }
    }

    /// The days that must pass before a volume is dumped again.
    pub fn least_days_between(&self) -> u32 {
        self.frequency_days.unwrap_or(7)
    }
}

/// How long a dump is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Retention {
    /// For so many days.
    Days(u32),
    /// Until it is deleted by command.
    NoLimit,
}

/// Work that makes images, recovers from them or checks the site.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Protection {
    /// BACKVOL with DUMP.
    Dump(Dump),
    /// RECOVER of a whole volume.
    RecoverVolume(RecoverVolume),
    /// BACKVOL CDS, to this medium if not to that of SETSYS.
    BackupControl(Option<BackupTarget>),
    /// ABACKUP.
    BackupAggregate(BackupAggregate),
    /// ARECOVER.
    RecoverAggregate(RecoverAggregate),
    /// EXPIREBV ABARSVERSIONS.
    ExpireAggregates {
        /// The aggregate, or else all.
        name: Option<ClassName>,
        /// The versions to keep, if not as `sms.toml` says.
        keep: Option<u32>,
        /// Whether versions are deleted, and not only listed.
        execute: bool,
    },
    /// FRBACKUP.
    BackupPool(BackupPool),
    /// FRRECOV.
    RecoverPool(RecoverPool),
    /// FRDELETE.
    DeletePool(DeletePool),
    /// AUDIT.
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

/// The operands of a dump.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Dump {
    /// With no group either, every volume that has automatic dump.
    pub volumes: Vec<Volser>,
    /// The storage groups whose volumes are dumped.
    pub groups: Vec<ClassName>,
    /// With what the command changes of each. With none, the volume's own.
    pub classes: Vec<(ClassName, DumpClass)>,
    /// Whether each data set is reported.
    pub verbose: bool,
}

/// Which dumps a recovery may use. It takes the newest.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DumpChoice {
    /// Only a dump of this class.
    pub class: Option<ClassName>,
    /// Only the dump on this tape.
    pub tape: Option<Volser>,
    /// The dump this many back from the newest.
    pub generation: Option<u32>,
    /// Only a dump of this volume.
    pub source: Option<Volser>,
}

/// The operands of the recovery of a whole volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoverVolume {
    /// The volume whose files are recovered.
    pub volume: Volser,
    /// Another volume to put them on.
    pub target: Option<Volser>,
    /// Without one, backups alone are used.
    pub dump: Option<DumpChoice>,
    /// Whether backups and migration copies are applied.
    pub incremental: bool,
    /// The day as of which it is recovered.
    pub date: Option<Date>,
    /// Whether files that are there are overwritten.
    pub replace: bool,
    /// Whether each data set is reported.
    pub verbose: bool,
}

/// Where the data sets of an aggregate are: on level 0, level 1, or beyond.
pub type Levels = [bool; 3];

/// The operands of ABACKUP.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupAggregate {
    /// The aggregate.
    pub name: ClassName,
    /// Whether it is copied, and not only listed.
    pub execute: bool,
    /// The medium, if not the aggregate's own.
    pub target: Option<BackupTarget>,
    /// The kind of tape.
    pub unit: Option<String>,
    /// Whether the originals are deleted afterwards.
    pub deletes: bool,
    /// The levels whose data sets are taken.
    pub levels: Levels,
    /// Where the list of data sets goes.
    pub output: Option<Target>,
}

/// How far ARECOVER goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// It only finds the version and records it.
    Prepare,
    /// It lists the data sets and the conflicts.
    Verify,
    /// It recovers them.
    Execute,
}

/// What ARECOVER does when a name is taken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conflict {
    /// It leaves that data set out.
    Bypass,
    /// It overwrites what is there.
    Replace,
    /// With the first qualifier that the recovered data set gets.
    RenameSource(String),
    /// Or that the one in its way gets.
    RenameTarget(String),
}

/// The operands of ARECOVER.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoverAggregate {
    /// The aggregate.
    pub name: ClassName,
    /// The number of the version.
    pub version: Option<u32>,
    /// The newest version made on or before this day.
    pub date: Option<Date>,
    /// How far it goes.
    pub stage: Stage,
    /// Where to look for it, if not on every tape and in every cloud.
    pub tapes: Vec<Volser>,
    /// The cloud to take it from.
    pub cloud: Option<CloudName>,
    /// The volume for all data sets of that volume's kind.
    pub volume: Option<Volser>,
    /// What to do when a name is taken.
    pub conflict: Option<Conflict>,
    /// Whether what was migrated goes to level 2; by default as it was.
    pub to_level2: Option<bool>,
    /// Only these data sets.
    pub only: Option<Target>,
    /// Old and new first qualifiers; an empty old one stands for any.
    pub renames: Vec<(String, String)>,
    /// What becomes of generations.
    pub generations: Option<Generations>,
    /// Whether the aggregate's instructions are shown.
    pub shows_instructions: bool,
}

/// Which versions of a copy pool are meant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PoolVersions {
    /// Every version.
    All,
    /// The one this many back from the newest.
    Generation(u32),
    /// Those with these numbers.
    Numbers(Vec<u32>),
    /// The newest made on or before this day.
    Date(Date),
    /// Those with this token.
    Token(String),
}

/// What FRBACKUP does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PoolAction {
    /// It only checks the targets.
    Prepare,
    /// It makes a version on disk.
    Copy {
        /// A label for the version.
        token: Option<String>,
        /// Whether the version is dumped too.
        dump: bool,
    },
    /// It dumps a version that is on disk.
    Dump(PoolVersions),
}

/// The operands of FRBACKUP.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupPool {
    /// The copy pool.
    pub pool: ClassName,
    /// What is done.
    pub action: PoolAction,
    /// The dump classes, if not the pool's.
    pub classes: Vec<ClassName>,
}

/// Whether a copy shares its blocks with the original.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Reflinks {
    /// It never does.
    None,
    /// It does where the file system can.
    #[default]
    Preferred,
    /// It must, or the copy fails.
    Required,
}

/// Which of a version's copies are meant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolCopies {
    /// Whether the versions on disk are meant.
    pub disk: bool,
    /// Whether the dumps are meant.
    pub dumps: bool,
    /// Only the dumps of this class.
    pub class: Option<ClassName>,
}

/// The operands of FRRECOV.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoverPool {
    /// The copy pool, if it is named.
    pub pool: Option<ClassName>,
    /// With neither a target nor a volume, the whole pool.
    pub selection: Selection,
    /// Where the data go.
    pub destination: Destination,
    /// The version.
    pub version: PoolVersions,
    /// Whether it is taken from disk or from a dump.
    pub copies: PoolCopies,
    /// Whether a version that lacks one of the pool's volumes is refused.
    pub verify: bool,
    /// Whether files that are there are overwritten.
    pub replace: bool,
    /// Whether reflinks are used.
    pub reflinks: Option<Reflinks>,
}

/// The operands of FRDELETE.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeletePool {
    /// The copy pool.
    pub pool: ClassName,
    /// The versions.
    pub versions: PoolVersions,
    /// Whether they go from disk, from dumps or from both.
    pub copies: PoolCopies,
}

/// The operands of AUDIT.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Audit {
    /// Whether what can be mended is mended.
    pub fix: bool,
    /// Whether containers that are in order are listed too.
    pub verbose: bool,
    /// Markers and the catalog against the records; with no target, on every volume or those given.
    pub names: bool,
    /// The data sets; with no target, all.
    pub selection: Selection,
    /// Records against each other and against the containers that are there.
    pub migration: bool,
    /// Whether backup versions are checked.
    pub backup: bool,
    /// Whether dumps and other images are checked.
    pub images: bool,
    /// Whether every frame is read.
    pub frames: bool,
    /// Disks, tapes and clouds; none means all.
    pub volumes: Vec<String>,
    /// Only the images of this aggregate or copy pool.
    pub group: Option<String>,
    /// Where the findings go, if not to the caller.
    pub output: Option<Target>,
}

impl Audit {
    /// An audit of the whole site. With `frames` it reads every copy.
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
    /// The letter of the record's type.
    pub kind: String,
    /// The record's key, as it was typed.
    pub key: String,
    /// The key, if it is a name or a path.
    pub name: Option<Target>,
    /// Fields and their values.
    pub verify: Vec<(String, String)>,
    /// Each field to change, with its new value.
    pub patch: Vec<(String, String)>,
    /// Whether the record is removed.
    pub delete: bool,
}

/// A listing of dumps or other images.
#[derive(Clone, Debug)]
pub enum ImageListing {
    /// The dump classes, or one.
    Classes(Option<ClassName>),
    /// The dumps.
    Dumps {
        /// Only those of this volume.
        volume: Option<Volser>,
        /// Only those of this class.
        class: Option<ClassName>,
    },
    /// The dump tapes.
    Tapes(DumpTapes),
    /// The versions of aggregates.
    Aggregates {
        /// Only those of this aggregate.
        name: Option<ClassName>,
        /// Only those made on this day.
        date: Option<Date>,
        /// Only the one with this number.
        version: Option<u32>,
    },
    /// The copy pools and their versions, or one pool.
    Pools(Option<ClassName>),
    /// The disk versions on a volume.
    Targets(String),
    /// The backups of the control data sets.
    Control,
}

/// Which dump tapes are listed.
#[derive(Clone, Debug, Default)]
pub struct DumpTapes {
    /// Only this tape.
    pub tape: Option<Volser>,
    /// Only tapes of this class.
    pub class: Option<ClassName>,
    /// Only tapes that are empty, or that are not.
    pub empty: Option<bool>,
    /// Only tapes whose dumps have expired, or have not.
    pub expired: Option<bool>,
    /// Only tapes that are in the library, or that are not.
    pub in_library: Option<bool>,
    /// Only tapes whose dumps never expire.
    pub unlimited: bool,
    /// Whether to list the data sets, of all volumes or of one.
    pub contents: bool,
    /// Only the contents of this volume's dumps.
    pub source: Option<Volser>,
}

/// What recovered generations of a group become.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Generations {
    /// Each is active or rolled off as it was.
    AsTheyWere,
    /// All become active.
    Active,
    /// All are rolled off.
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
