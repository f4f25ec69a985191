//! The classes and storage groups of `sms.toml`, with the defaults of z/OS.

use jiff::civil::Date;
use serde::Deserialize;
use toml::Spanned;

use crate::dataset::{Organisation, RecordFormat};
use crate::names::{ClassName, CloudName, KeyLabel, Volser};

/// A number within bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "i64")]
pub struct Within<const LEAST: u32, const MOST: u32>(pub u32);

impl<const LEAST: u32, const MOST: u32> TryFrom<i64> for Within<LEAST, MOST> {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        let within = u32::try_from(number).ok().filter(|number| (LEAST..=MOST).contains(number));
        within.map(Self).ok_or_else(|| format!("{number} is not {LEAST} to {MOST}"))
    }
}

/// A number of days, or `None` for NOLIMIT.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Days<const LEAST: u32>(pub Option<u32>);

impl<const LEAST: u32> TryFrom<toml::Value> for Days<LEAST> {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        match value {
            toml::Value::Integer(days) => {
                Within::<LEAST, 93_000>::try_from(days).map(|days| Self(Some(days.0)))
            }
            toml::Value::String(word) if word.eq_ignore_ascii_case("NOLIMIT") => Ok(Self(None)),
            toml::Value::String(word) if let Ok(days) = word.trim().parse::<i64>() => {
                Self::try_from(toml::Value::Integer(days))
            }
            _ => Err("this is a number of days, or \"NOLIMIT\"".into()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct CalendarDate(pub Date);

impl TryFrom<toml::Value> for CalendarDate {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        text.replace('/', "-")
            .parse()
            .map(Self)
            .map_err(|_| "this is a date such as \"2030-12-31\"")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Migrate {
    Both,
    Command,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum CommandBackup {
    Both,
    Admin,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum RolledOff {
    Migrate,
    Expire,
}

/// When the ACS routines are asked again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transition {
    DaysSinceCreation(u16),
    DaysSinceUse(u16),
    EveryDays(std::num::NonZeroU16),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ManagementClass {
    pub expire_after_days_non_usage: Days<1>,
    pub expire_after_days: Days<0>,
    pub expire_after_date: Option<CalendarDate>,
    pub retention_limit: Days<0>,
    pub primary_days: Within<0, 9999>,
    pub level1_days: Days<0>,
    pub level2_days: Days<0>,
    pub cloud: Option<CloudName>,
    pub migrate: Migrate,
    pub gdg_elements_on_primary: Option<Within<0, 999>>,
    pub rolled_off_action: Option<RolledOff>,
    pub backup_frequency: Within<0, 9999>,
    pub versions_exists: Within<1, 100>,
    pub versions_deleted: Within<0, 100>,
    pub retain_days_only: Days<1>,
    pub retain_days_extra: Days<1>,
    pub command_backup: CommandBackup,
    pub auto_backup: bool,
    pub transition: Option<Transition>,
}

impl Default for ManagementClass {
    fn default() -> Self {
        Self {
            expire_after_days_non_usage: Days(None),
            expire_after_days: Days(None),
            expire_after_date: None,
            retention_limit: Days(None),
            primary_days: Within(2),
            level1_days: Days(Some(60)),
            level2_days: Days(None),
            cloud: None,
            migrate: Migrate::Both,
            gdg_elements_on_primary: None,
            rolled_off_action: None,
            backup_frequency: Within(1),
            versions_exists: Within(2),
            versions_deleted: Within(1),
            retain_days_only: Days(Some(60)),
            retain_days_extra: Days(Some(30)),
            command_backup: CommandBackup::Both,
            auto_backup: true,
            transition: None,
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct DataClass {
    pub dsorg: Option<Organisation>,
    pub recfm: Option<RecordFormat>,
    pub lrecl: Option<Within<1, 32_760>>,
    pub blksize: Option<Within<1, 32_760>>,
    pub primary_tracks: Option<Within<1, 16_777_215>>,
    pub secondary_tracks: Option<Within<0, 16_777_215>>,
    pub retention_days: Option<Within<0, 93_000>>,
    /// The key under which its copies are encrypted.
    pub key_label: Option<KeyLabel>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct StorageClass {
    /// Whether an allocation goes to the volume that it names.
    pub guaranteed_space: bool,
    /// Whether storage groups are tried in the order in which the routine lists them.
    pub multi_tiered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum AutoMigrate {
    /// Daily, and hourly or on demand if SETSYS says so.
    Y,
    /// Daily and hourly.
    I,
    /// Daily only.
    P,
    N,
}

/// Whether a group takes new data sets. A later one is less willing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum GroupStatus {
    Enable,
    Quiesce,
    Disable,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct StorageGroup {
    pub volumes: Vec<Spanned<Volser>>,
    pub auto_migrate: AutoMigrate,
    pub auto_backup: bool,
    pub auto_dump: bool,
    pub dump_classes: Vec<ClassName>,
    pub high_threshold: Within<1, 100>,
    pub low_threshold: Within<0, 99>,
    pub guaranteed_backup_frequency: Days<1>,
    pub priority: Within<1, 100>,
    pub overflow: bool,
    pub status: GroupStatus,
}

impl Default for StorageGroup {
    fn default() -> Self {
        Self {
            volumes: Vec::new(),
            auto_migrate: AutoMigrate::Y,
            auto_backup: true,
            auto_dump: false,
            dump_classes: Vec::new(),
            high_threshold: Within(85),
            low_threshold: Within(70),
            guaranteed_backup_frequency: Days(None),
            priority: Within(50),
            overflow: false,
            status: GroupStatus::Enable,
        }
    }
}

/// The classes of the files whose paths match.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PathRule {
    pub pattern: String,
    pub management_class: Option<Spanned<ClassName>>,
    pub data_class: Option<Spanned<ClassName>>,
}

/// An application's data, which are backed up and recovered together.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Aggregate {
    /// Names, masks and paths. A directory stands for all below it.
    pub include: Vec<String>,
    #[serde(default)]
    pub exclude: Vec<String>,
    /// What is recovered empty.
    #[serde(default)]
    pub allocate: Vec<String>,
    /// Without one it goes to tape.
    pub cloud: Option<CloudName>,
    /// Without a number, all stay.
    pub versions: Option<Within<1, 9999>>,
    /// For whoever recovers it.
    #[serde(default)]
    pub instructions: String,
}

/// Storage groups that are copied at one moment.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CopyPool {
    pub storage_groups: Vec<ClassName>,
    pub versions: Within<0, 85>,
    /// Owned volumes that take the versions. With none, each volume holds its own.
    pub targets: Vec<Volser>,
    pub fast_replication: crate::recovery::Reflinks,
    pub dump_classes: Vec<ClassName>,
}

impl Default for CopyPool {
    fn default() -> Self {
        let (storage_groups, targets, fast_replication, dump_classes) = Default::default();
        Self { storage_groups, versions: Within(2), targets, fast_replication, dump_classes }
    }
}
