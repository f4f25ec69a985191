//! The classes and storage groups of `sms.toml`, with the defaults of z/OS.

use jiff::civil::Date;
use serde::Deserialize;
use toml::Spanned;

use crate::dataset::{Organisation, RecordFormat};
use crate::names::{ClassName, CloudName, KeyLabel, Volser};
use crate::request::Keep;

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

/// A date, as TOML or with slashes.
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

/// Who may migrate a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Migrate {
    /// Space management and commands.
    Both,
    /// Only commands.
    Command,
    /// Nobody.
    None,
}

/// Who may back a file up by command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum CommandBackup {
    /// Every user.
    Both,
    /// Only administrators.
    Admin,
    /// Nobody, and automatic backup leaves it out too.
    None,
}

/// What becomes of a generation that has rolled off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum RolledOff {
    /// It migrates.
    Migrate,
    /// It is deleted.
    Expire,
}

/// When the ACS routines are asked again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transition {
    /// So many days after the file was created.
    DaysSinceCreation(u16),
    /// After so many idle days.
    DaysSinceUse(u16),
    /// Every so many days.
    EveryDays(std::num::NonZeroU16),
}

/// When files migrate, expire and are backed up.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ManagementClass {
    /// The idle days before a file is deleted.
    pub expire_after_days_non_usage: Days<1>,
    /// The days from its creation until it is deleted.
    pub expire_after_days: Days<0>,
    /// The day on which it is deleted.
    pub expire_after_date: Option<CalendarDate>,
    /// The cap on a data set's own expiry date.
    pub retention_limit: Days<0>,
    /// The idle days before it may migrate.
    pub primary_days: Within<0, 9999>,
    /// The idle days in all before it moves to level 2.
    pub level1_days: Days<0>,
    /// The idle days in all before it moves to the cloud.
    pub level2_days: Days<0>,
    /// That cloud.
    pub cloud: Option<CloudName>,
    /// Who may migrate it.
    pub migrate: Migrate,
    /// The number of generations that stay, beyond which they migrate at any age.
    pub gdg_elements_on_primary: Option<Within<0, 999>>,
    /// What becomes of a generation that has rolled off.
    pub rolled_off_action: Option<RolledOff>,
    /// The least days between automatic versions.
    pub backup_frequency: Within<0, 9999>,
    /// The versions that are kept while the file exists.
    pub versions_exists: Within<1, 100>,
    /// The versions that are kept once it is deleted.
    pub versions_deleted: Within<0, 100>,
    /// The days for which any version is kept once it is deleted.
    pub retain_days_only: Days<1>,
    /// The days for which older versions are kept.
    pub retain_days_extra: Days<1>,
    /// Who may back it up by command.
    pub command_backup: CommandBackup,
    /// Whether backups of volumes take it.
    pub auto_backup: bool,
    /// When the ACS routines are asked again.
    pub transition: Option<Transition>,
    /// The snapshots that are kept of a directory that has this class.
    pub keep: Option<Keep>,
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
            keep: None,
        }
    }
}

/// The attributes that new data sets get.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct DataClass {
    /// Sequential or partitioned.
    pub dsorg: Option<Organisation>,
    /// The record format.
    pub recfm: Option<RecordFormat>,
    /// The record length.
    pub lrecl: Option<Within<1, 32_760>>,
    /// The block size.
    pub blksize: Option<Within<1, 32_760>>,
    /// The first amount of space.
    pub primary_tracks: Option<Within<1, 16_777_215>>,
    /// The amount by which the space may grow.
    pub secondary_tracks: Option<Within<0, 16_777_215>>,
    /// The days until a data set's own expiry date.
    pub retention_days: Option<Within<0, 93_000>>,
    /// The key under which its copies are encrypted.
    pub key_label: Option<KeyLabel>,
}

/// How a volume is chosen for a new data set.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct StorageClass {
    /// Whether an allocation goes to the volume that it names.
    pub guaranteed_space: bool,
    /// Whether storage groups are tried in the order in which the routine lists them.
    pub multi_tiered: bool,
}

/// When space management takes the volumes of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum AutoMigrate {
    /// Daily, and hourly or on demand if SETSYS says so.
    Y,
    /// Daily and hourly.
    I,
    /// Daily only.
    P,
    /// Never.
    N,
}

/// Whether a group takes new data sets. A later one is less willing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum GroupStatus {
    /// It takes them.
    Enable,
    /// It takes them only if no enabled group can.
    Quiesce,
    /// It takes none.
    Disable,
}

/// Primary volumes that are managed alike.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct StorageGroup {
    /// The volumes.
    pub volumes: Vec<Spanned<Volser>>,
    /// When space management takes them.
    pub auto_migrate: AutoMigrate,
    /// Whether automatic backup takes them.
    pub auto_backup: bool,
    /// Whether automatic dump takes them.
    pub auto_dump: bool,
    /// The classes of those dumps.
    pub dump_classes: Vec<ClassName>,
    /// The percent full at which migration starts.
    pub high_threshold: Within<1, 100>,
    /// The percent full down to which it goes.
    pub low_threshold: Within<0, 99>,
    /// The days after which even an unchanged file gets a version.
    pub guaranteed_backup_frequency: Days<1>,
    /// Groups with a higher one are managed first.
    pub priority: Within<1, 100>,
    /// Whether it takes new data sets only when the others are full.
    pub overflow: bool,
    /// Whether it takes new data sets.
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
    /// The pattern of the paths.
    pub pattern: String,
    /// Their management class.
    pub management_class: Option<Spanned<ClassName>>,
    /// Their data class.
    pub data_class: Option<Spanned<ClassName>>,
}

/// An application's data, which are backed up and recovered together.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Aggregate {
    /// Names, masks and paths. A directory stands for all below it.
    pub include: Vec<String>,
    /// The patterns of what is left out.
    #[serde(default)]
    pub exclude: Vec<String>,
    /// What is recovered empty.
    #[serde(default)]
    pub allocate: Vec<String>,
    /// What travels apart from it, such as the files of tapes. It is named, and not copied.
    #[serde(default)]
    pub accompany: Vec<String>,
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
    /// The groups whose volumes are copied.
    pub storage_groups: Vec<ClassName>,
    /// The versions that are kept on disk.
    pub versions: Within<0, 85>,
    /// Owned volumes that take the versions. With none, each volume holds its own.
    pub targets: Vec<Volser>,
    /// Whether the copies are reflinks.
    pub fast_replication: crate::recovery::Reflinks,
    /// The classes in which versions are dumped.
    pub dump_classes: Vec<ClassName>,
}

impl Default for CopyPool {
    fn default() -> Self {
        let (storage_groups, targets, fast_replication, dump_classes) = Default::default();
        Self { storage_groups, versions: Within(2), targets, fast_replication, dump_classes }
    }
}
