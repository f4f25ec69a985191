//! The state that SETSYS, ADDVOL, DEFINE, SETMIG, AUTH, HOLD and RELEASE build.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::names::{ClassName, Dsn, Target, Volser};
use crate::recovery::DumpClass;
use crate::request::{Definition, Device, VolumeType};
use crate::settings::Settings;

/// The installation exits that the first release called. See [`calls_exit`].
pub const EXITS: [&str; 9] = ["AD", "BD", "IN", "MD", "MM", "MV", "RD", "SA", "SD"];

/// Whether arcd calls the exit of this name.
pub fn calls_exit(name: &str) -> bool {
    EXITS.contains(&name) || ["CB", "TV"].contains(&name)
}

/// What ADDVOL has made of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", tag = "type")]
pub enum VolumeRole {
    /// It holds users' files.
    Primary(PrimaryRole),
    /// It holds migration copies of level 1.
    Ml1 {
        /// Whether new copies avoid it.
        drain: bool,
        /// Whether large copies prefer it.
        overflow: bool,
        /// The percent full from which its copies move on to level 2.
        threshold: Option<u8>,
    },
    /// It holds migration copies of level 2.
    Ml2 {
        /// Whether new copies avoid it.
        drain: bool,
    },
    /// It holds backup versions.
    Backup {
        /// The day of the backup cycle on which it is preferred.
        day: Option<u8>,
        /// Whether it takes the older versions that are moved off daily volumes.
        spill: bool,
    },
    /// It is a tape for dumps.
    Dump,
}

/// How a primary volume outside any storage group is managed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrimaryRole {
    /// Whether space management takes it.
    pub auto_migrate: bool,
    /// Whether automatic backup takes it.
    pub auto_backup: bool,
    /// Whether data sets may be recalled to it.
    pub auto_recall: bool,
    /// Where BACKVOL puts its backups.
    pub backup_device: Option<Device>,
    /// High and low, in percent.
    pub thresholds: Option<(u8, u8)>,
    /// What space management does with its idle files.
    pub technique: Technique,
}

impl PrimaryRole {
    /// The role of a volume whose ADDVOL says only PRIMARY.
    pub const DEFAULT: Self = Self {
        auto_migrate: true,
        auto_backup: true,
        auto_recall: true,
        backup_device: None,
        thresholds: None,
        technique: Technique::Migrate(None),
    };
}

/// What space management does with an idle data set that has no class, and after how many days.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Technique {
    /// Migrate a file after so many idle days, or else after those of SETSYS DAYS.
    Migrate(Option<u32>),
    /// Delete a file after so many idle days.
    DeleteByAge(u32),
    /// The same, if the file has a current backup.
    DeleteIfBackedUp(u32),
}

impl VolumeRole {
    /// A primary volume for which ADDVOL says nothing more.
    pub const PRIMARY: Self = Self::Primary(PrimaryRole::DEFAULT);

    /// The type of volume that the role belongs to.
    pub fn kind(self) -> VolumeType {
        match self {
            Self::Primary { .. } => VolumeType::Primary,
            Self::Ml1 { .. } | Self::Ml2 { .. } => VolumeType::Migration,
            Self::Backup { .. } => VolumeType::Backup,
            Self::Dump => VolumeType::Dump,
        }
    }

    /// The role as listings show it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Primary { .. } => "PRIMARY",
            Self::Ml1 { .. } => "ML1",
            Self::Ml2 { .. } => "ML2",
            Self::Backup { spill: true, .. } => "SPILL",
            Self::Backup { .. } => "DAILY",
            Self::Dump => "DUMP",
        }
    }
}

impl fmt::Display for VolumeType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Primary => "PRIMARY",
            Self::Migration => "MIGRATION",
            Self::Backup => "BACKUP",
            Self::Dump => "DUMP",
        })
    }
}

/// A volume that ADDVOL has added.
#[derive(Clone, Debug, Serialize)]
pub struct Volume {
    /// Its kind of device.
    pub unit: Option<String>,
    /// What it is for.
    #[serde(flatten)]
    pub role: VolumeRole,
    /// The classes in which it is dumped automatically, if it is. With none, all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dump_classes: Option<Vec<ClassName>>,
}

/// Whether a unit name is that of a disk. Any other is taken for a tape unit.
pub fn is_disk_unit(unit: &str) -> bool {
    ["33", "9345", "SYSDA", "SYSALLDA", "DASD", "DISK"].iter().any(|disk| unit.starts_with(disk))
}

/// When the daily backup tapes that are partly full are switched, and how.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TapeSwitch {
    /// In minutes of the day.
    pub at: Option<u16>,
    /// Whether the tapes are switched when automatic backup ends.
    pub after_backup: bool,
    /// By default as PARTIALTAPE says.
    pub marks_full: Option<bool>,
}

/// The level 2 disk for each range of names.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct KeyRanges {
    /// The names at which one range ends and the next begins.
    pub keys: Vec<String>,
    /// The volume of each range.
    pub volumes: Vec<Volser>,
}

impl KeyRanges {
    /// The volume for `name`, if its range has one.
    pub fn volume_for(&self, name: &[u8]) -> Option<&Volser> {
        let name = name.to_ascii_uppercase();
        self.volumes.get(self.keys.partition_point(|key| key.as_bytes() <= name.as_slice()))
    }
}

/// A cycle of days that DEFINE sets. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum CycleKind {
    /// The days of automatic backup.
    Backup = 0,
    /// The days of secondary space management.
    Secondary = 1,
    /// The days of primary space management.
    Primary = 2,
    /// The days on which secondary space management also cleans up.
    Cleanup = 3,
    /// The days of automatic dump.
    Dump = 4,
    /// The days of automatic audit.
    Audit = 5,
}

/// Volumes to which data sets are recalled: those with the first qualifier `name`, or with
/// `by_volume` those that came from any of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    /// The first qualifier that it is for, or the name of a VOLUMEPOOL.
    pub name: String,
    /// Whether it is a VOLUMEPOOL, which goes by the volume that a data set left.
    pub by_volume: bool,
    /// Its volumes.
    pub volumes: Vec<Volser>,
}

/// The days on which something runs, repeating from a first day.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cycle {
    /// Whether the function runs on each day of the cycle.
    pub days: Vec<bool>,
    /// The daemon fills this in if the command gave none.
    pub start: Option<Date>,
}

impl Cycle {
    /// Whether the function runs on a date.
    pub fn runs_on(&self, date: Date) -> bool {
        self.days.get(usize::from(self.day(date)) - 1) == Some(&true)
    }

    /// Which day of the cycle `date` is, from 1.
    pub fn day(&self, date: Date) -> u8 {
        let since = date.duration_since(self.start.unwrap_or(date)).as_hours() / 24;
        u8::try_from(since.rem_euclid(i64::try_from(self.days.len()).unwrap_or(1).max(1)))
            .unwrap_or(0)
            + 1
    }
}

/// What SETMIG allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Migratability {
    /// It may migrate.
    Allowed,
    /// It may not migrate.
    Forbidden,
    /// It may migrate only by command.
    CommandOnly,
}

impl fmt::Display for Migratability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Allowed => "MIGRATION",
            Self::Forbidden => "NOMIGRATION",
            Self::CommandOnly => "COMMANDMIGRATION",
        })
    }
}

/// What a SETMIG is about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// A name, a mask, or all below a path.
    DataSets(Target),
    /// The names that begin like this.
    Level(String),
    /// A volume.
    Volume(Volser),
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DataSets(target) => target.fmt(f),
            Self::Level(prefix) => prefix.fmt(f),
            Self::Volume(volser) => volser.fmt(f),
        }
    }
}

/// What AUTH lets a user do. A later one includes an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Authority {
    /// Issue the commands of administrators.
    User,
    /// Issue AUTH too.
    Control,
}

/// What HOLD and RELEASE name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Function {
    /// All migration.
    Migration,
    /// Recall, and the deletion of migrated data sets.
    Recall,
    /// All backup.
    Backup,
    /// BACKDS and HBACKDS.
    DataSetBackup,
    /// Recovery.
    Recover,
    /// Listings.
    List,
    /// The logging of commands.
    Log,
    /// Recalls that need a tape.
    TapeRecall,
    /// BACKDS to disk.
    DiskBackup,
    /// BACKDS to tape.
    TapeBackup,
    /// Recoveries that need a tape.
    TapeRecover,
    /// RECYCLE.
    Recycle,
    /// TAPECOPY.
    TapeCopy,
    /// TAPEREPL.
    TapeReplace,
    /// Automatic space management.
    AutoMigration,
    /// Automatic backup.
    AutoBackup,
    /// EXPIREBV.
    ExpireVersions,
    /// All deletion by age.
    Expiry,
    /// All dumps.
    Dump,
    /// Automatic dump.
    AutoDump,
    /// The dumps of copy pools.
    PoolDump,
    /// AUDIT.
    Audit,
    /// FRBACKUP.
    PoolBackup,
    /// FRRECOV.
    PoolRecover,
    /// FRRECOV of single data sets.
    PoolDataSetRecover,
    /// FRRECOV from a dump.
    PoolTapeRecover,
    /// ABACKUP.
    AggregateBackup,
    /// ARECOVER.
    AggregateRecover,
    /// REPORT.
    Report,
    /// This host's use of every common queue.
    CommonQueue,
    /// Its use of the common recall queue.
    CommonRecall,
    /// Taking requests from that queue.
    Selection,
    /// Putting requests on that queue.
    Placement,
}

impl Function {
    /// Every function that can be held.
    pub const ALL: [Self; 33] = [
        Self::Migration,
        Self::AutoMigration,
        Self::AutoBackup,
        Self::ExpireVersions,
        Self::Expiry,
        Self::Recall,
        Self::TapeRecall,
        Self::Backup,
        Self::DataSetBackup,
        Self::DiskBackup,
        Self::TapeBackup,
        Self::Recover,
        Self::TapeRecover,
        Self::Recycle,
        Self::TapeCopy,
        Self::TapeReplace,
        Self::Dump,
        Self::AutoDump,
        Self::PoolDump,
        Self::Audit,
        Self::PoolBackup,
        Self::PoolRecover,
        Self::PoolDataSetRecover,
        Self::PoolTapeRecover,
        Self::AggregateBackup,
        Self::AggregateRecover,
        Self::CommonQueue,
        Self::CommonRecall,
        Self::Selection,
        Self::Placement,
        Self::Report,
        Self::List,
        Self::Log,
    ];

    /// The nested keywords that name it.
    pub(crate) fn keywords(self) -> &'static [&'static str] {
        match self {
            Self::Migration => &["MIGRATION"],
            Self::Recall => &["RECALL"],
            Self::Backup => &["BACKUP"],
            Self::DataSetBackup => &["BACKUP", "DSCOMMAND"],
            Self::Recover => &["RECOVER"],
            Self::TapeRecall => &["RECALL", "TAPE"],
            Self::DiskBackup => &["BACKUP", "DSCOMMAND", "DASD"],
            Self::TapeBackup => &["BACKUP", "DSCOMMAND", "TAPE"],
            Self::TapeRecover => &["RECOVER", "TAPEDATASET"],
            Self::Recycle => &["RECYCLE"],
            Self::TapeCopy => &["TAPECOPY"],
            Self::TapeReplace => &["TAPEREPL"],
            Self::AutoMigration => &["MIGRATION", "AUTO"],
            Self::AutoBackup => &["BACKUP", "AUTO"],
            Self::ExpireVersions => &["EXPIREBV"],
            Self::Expiry => &["EXPIRY"],
            Self::Dump => &["DUMP"],
            Self::AutoDump => &["DUMP", "AUTO"],
            Self::PoolDump => &["DUMP", "FASTREPLICATIONBACKUP"],
            Self::Audit => &["AUDIT"],
            Self::PoolBackup => &["FRBACKUP"],
            Self::PoolRecover => &["FRRECOV"],
            Self::PoolDataSetRecover => &["FRRECOV", "DATASET"],
            Self::PoolTapeRecover => &["FRRECOV", "TAPE"],
            Self::AggregateBackup => &["ABACKUP"],
            Self::AggregateRecover => &["ARECOVER"],
            Self::CommonQueue => &["COMMONQUEUE"],
            Self::CommonRecall => &["COMMONQUEUE", "RECALL"],
            Self::Selection => &["COMMONQUEUE", "RECALL", "SELECTION"],
            Self::Placement => &["COMMONQUEUE", "RECALL", "PLACEMENT"],
            Self::Report => &["REPORT"],
            Self::List => &["LIST"],
            Self::Log => &["LOG"],
        }
    }

    /// Whether holding this function holds `part` too.
    pub fn includes(self, part: Self) -> bool {
        part.keywords().starts_with(self.keywords())
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keywords = self.keywords();
        write!(f, "{}{}", keywords.join("("), ")".repeat(keywords.len() - 1))
    }
}

/// The settings, definitions and holds that are in force.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// What SETSYS has set.
    pub settings: Settings,
    /// What ADDVOL has added.
    pub volumes: BTreeMap<Volser, Volume>,
    /// How names are divided among the level 2 disks.
    pub key_ranges: KeyRanges,
    /// When backup tapes are switched.
    pub tape_switch: Option<TapeSwitch>,
    /// The recall pools.
    pub pools: Vec<Pool>,
    /// The classes, groups and routines.
    pub sms: std::sync::Arc<crate::sms::Sms>,
    /// The cycles that DEFINE has set.
    pub cycles: BTreeMap<CycleKind, Cycle>,
    /// The dump classes that DEFINE has set.
    pub dump_classes: BTreeMap<ClassName, DumpClass>,
    /// The users that AUTH names, by login name or number.
    pub users: BTreeMap<String, Authority>,
    /// What SCHEDULE has set, by the path of its directory.
    pub schedules: BTreeMap<std::path::PathBuf, crate::request::Schedule>,
    /// The functions that are held for one aggregate.
    pub held_aggregates: std::collections::BTreeSet<(Function, ClassName)>,
    restrictions: crate::restrictions::Restrictions,
    holds: BTreeSet<Function>,
}

impl Config {
    /// The settings and holds alone.
    #[must_use]
    pub fn without_definitions(self) -> Self {
        Self { settings: self.settings, holds: self.holds, ..Self::default() }
    }

    /// # Errors
    /// If the definition contradicts an earlier one.
    pub fn define(&mut self, definition: &Definition) -> Result<(), String> {
        match definition {
            Definition::DumpClass(name, class) => {
                let old = self.dump_classes.remove(name).unwrap_or_default();
                self.dump_classes.insert(name.clone(), class.clone().over(old));
            }
            Definition::Volume { volser, unit, role, dump_classes } => {
                let old = self.volumes.get(volser);
                if let Some(old) = old.filter(|old| discriminant(old.role) != discriminant(*role)) {
                    let name = old.role.name();
                    return Err(format!("{volser} is already a {name} volume; DELVOL it first"));
                }
                let unit = unit.clone().or_else(|| old.and_then(|old| old.unit.clone()));
                self.volumes.insert(
                    volser.clone(),
                    Volume { unit, role: *role, dump_classes: dump_classes.clone() },
                );
            }
            Definition::TapeSwitch(switch) => self.tape_switch = Some(*switch),
            Definition::Schedule(path, Some(schedule)) => {
                self.schedules.insert(path.as_path().into(), (**schedule).clone());
            }
            Definition::Schedule(path, None) => drop(self.schedules.remove(path.as_path())),
            Definition::KeyRanges(ranges) => self.key_ranges = ranges.clone(),
            Definition::Pool(pool) => {
                self.pools.retain(|old| (&old.name, old.by_volume) != (&pool.name, pool.by_volume));
                self.pools.push(pool.clone());
            }
            Definition::Cycle(kind, cycle) => drop(self.cycles.insert(*kind, cycle.clone())),
            Definition::Migratability(subjects, rule) => {
                subjects.iter().for_each(|subject| self.restrictions.set(subject, *rule));
            }
            Definition::Authority(user, Some(authority)) => {
                self.users.insert(user.clone(), *authority);
            }
            Definition::Authority(user, None) => drop(self.users.remove(user)),
        }
        Ok(())
    }

    /// Whether a SETMIG has named `subject`.
    pub fn has_rule_for(&self, subject: &Subject) -> bool {
        self.restrictions.get(subject).is_some()
    }

    /// Whether SETMIG keeps space management off a volume.
    pub fn restricts_volume(&self, volser: &Volser) -> bool {
        self.restrictions
            .get(&Subject::Volume(volser.clone()))
            .is_some_and(|rule| rule != Migratability::Allowed)
    }

    /// The role of a volume, if it is a primary one.
    pub fn primary_role(&self, volser: &Volser) -> Option<PrimaryRole> {
        if let VolumeRole::Primary(role) = self.volumes.get(volser)?.role {
            Some(role)
        } else {
            None
        }
    }

    /// Whether a function runs on a date. Without a cycle it runs every day.
    pub fn runs_on(&self, kind: CycleKind, date: Date) -> bool {
        self.cycles.get(&kind).is_none_or(|cycle| cycle.runs_on(date))
    }

    /// Whether any SETMIG rule could apply to a file that has no data set name.
    pub fn restricts_paths(&self) -> bool {
        self.restrictions.has_paths()
    }

    /// The SETMIG rules, in the order in which they are tried.
    pub fn restrictions(&self) -> impl Iterator<Item = (Subject, Migratability)> {
        self.restrictions.all()
    }

    /// The rule for a file. Its own name decides; then the deepest path above it; then the first
    /// mask or level that matches.
    pub fn restriction(&self, path: &Path, dsn: Option<&Dsn>) -> Option<(Subject, Migratability)> {
        self.restrictions.of_file(path, dsn)
    }

    /// Holds these functions.
    pub fn hold(&mut self, functions: &[Function]) {
        self.holds.extend(functions);
    }

    /// # Errors
    /// With a part and its whole, if the part was named while the whole stays held.
    pub fn release(&mut self, functions: &[Function]) -> Result<(), (Function, Function)> {
        self.held_aggregates.retain(|(held, _)| !functions.contains(held));
        self.holds.retain(|held| !functions.iter().any(|function| function.includes(*held)));
        let still_held = |&part: &Function| Some((part, self.holder(part)?));
        functions.iter().find_map(still_held).map_or(Ok(()), Err)
    }

    /// The hold that stops `function`, if any.
    pub fn holder(&self, function: Function) -> Option<Function> {
        self.holds.iter().copied().find(|held| held.includes(function))
    }
}

fn discriminant(role: VolumeRole) -> std::mem::Discriminant<VolumeRole> {
    std::mem::discriminant(&role)
}
