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

/// The installation exits that arcd calls.
pub const EXITS: [&str; 9] = ["AD", "BD", "IN", "MD", "MM", "MV", "RD", "SA", "SD"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", tag = "type")]
pub enum VolumeRole {
    Primary(PrimaryRole),
    Ml1 { drain: bool, overflow: bool, threshold: Option<u8> },
    Ml2 { drain: bool },
    Backup { day: Option<u8>, spill: bool },
    Dump,
}

/// How a primary volume outside any storage group is managed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrimaryRole {
    pub auto_migrate: bool,
    pub auto_backup: bool,
    pub auto_recall: bool,
    pub backup_device: Option<Device>,
    /// High and low, in percent.
    pub thresholds: Option<(u8, u8)>,
    pub technique: Technique,
}

impl PrimaryRole {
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
    Migrate(Option<u32>),
    DeleteByAge(u32),
    DeleteIfBackedUp(u32),
}

impl VolumeRole {
    /// A primary volume for which ADDVOL says nothing more.
    pub const PRIMARY: Self = Self::Primary(PrimaryRole::DEFAULT);

    pub fn kind(self) -> VolumeType {
        match self {
            Self::Primary { .. } => VolumeType::Primary,
            Self::Ml1 { .. } | Self::Ml2 { .. } => VolumeType::Migration,
            Self::Backup { .. } => VolumeType::Backup,
            Self::Dump => VolumeType::Dump,
        }
    }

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

#[derive(Clone, Debug, Serialize)]
pub struct Volume {
    pub unit: Option<String>,
    #[serde(flatten)]
    pub role: VolumeRole,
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
    pub after_backup: bool,
    /// By default as PARTIALTAPE says.
    pub marks_full: Option<bool>,
}

/// The level 2 disk for each range of names.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct KeyRanges {
    pub keys: Vec<String>,
    pub volumes: Vec<Volser>,
}

impl KeyRanges {
    /// The volume for `name`, if its range has one.
    pub fn volume_for(&self, name: &[u8]) -> Option<&Volser> {
        let name = name.to_ascii_uppercase();
        self.volumes.get(self.keys.partition_point(|key| key.as_bytes() <= name.as_slice()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum CycleKind {
    Backup = 0,
    Secondary = 1,
    Primary = 2,
    Cleanup = 3,
    Dump = 4,
    Audit = 5,
}

/// Volumes to which data sets are recalled: those with the first qualifier `name`, or with
/// `by_volume` those that came from any of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    pub name: String,
    pub by_volume: bool,
    pub volumes: Vec<Volser>,
}

/// The days on which something runs, repeating from a first day.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cycle {
    pub days: Vec<bool>,
    /// The daemon fills this in if the command gave none.
    pub start: Option<Date>,
}

impl Cycle {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Migratability {
    Allowed,
    Forbidden,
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
    DataSets(Target),
    Level(String),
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Authority {
    User,
    Control,
}

/// What HOLD and RELEASE name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Function {
    Migration,
    Recall,
    Backup,
    DataSetBackup,
    Recover,
    List,
    Log,
    TapeRecall,
    DiskBackup,
    TapeBackup,
    TapeRecover,
    Recycle,
    TapeCopy,
    TapeReplace,
    AutoMigration,
    AutoBackup,
    ExpireVersions,
    Expiry,
    Dump,
    AutoDump,
    PoolDump,
    Audit,
    PoolBackup,
    PoolRecover,
    PoolDataSetRecover,
    PoolTapeRecover,
    AggregateBackup,
    AggregateRecover,
    Report,
    CommonQueue,
    CommonRecall,
    Selection,
    Placement,
}

impl Function {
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

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub settings: Settings,
    pub volumes: BTreeMap<Volser, Volume>,
    pub key_ranges: KeyRanges,
    pub tape_switch: Option<TapeSwitch>,
    /// The recall pools.
    pub pools: Vec<Pool>,
    pub sms: std::sync::Arc<crate::sms::Sms>,
    pub cycles: BTreeMap<CycleKind, Cycle>,
    pub dump_classes: BTreeMap<ClassName, DumpClass>,
    /// The users that AUTH names, by login name or number.
    pub users: BTreeMap<String, Authority>,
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

    pub fn hold(&mut self, functions: &[Function]) {
        self.holds.extend(functions);
    }

    /// # Errors
    /// With a part and its whole, if the part was named while the whole stays held.
    pub fn release(&mut self, functions: &[Function]) -> Result<(), (Function, Function)> {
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
