//! The operands of the commands that make, read and expire snapshots.

use std::fmt;
use std::str::FromStr;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{Backup, BackupTarget};
use crate::names::{AbsPath, Target};

/// What a keep rule counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Period {
    /// Single snapshots.
    Last,
    /// Hours.
    Hourly,
    /// Days.
    Daily,
    /// Weeks, which begin on Monday.
    Weekly,
    /// Months.
    Monthly,
    /// Years.
    Yearly,
}

impl Period {
    /// Every period, the shortest first.
    pub const ALL: [Self; 6] =
        [Self::Last, Self::Hourly, Self::Daily, Self::Weekly, Self::Monthly, Self::Yearly];

    /// Its operand of KEEP.
    pub fn name(self) -> &'static str {
        ["LAST", "HOURLY", "DAILY", "WEEKLY", "MONTHLY", "YEARLY"][self as usize]
    }
}

/// A rule that keeps the newest snapshot of each of the last so many periods that have one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Keep {
    last: u32,
    hourly: u32,
    daily: u32,
    weekly: u32,
    monthly: u32,
    yearly: u32,
}

impl Keep {
    /// The rule that has these counts.
    pub fn from_fn(count: impl FnMut(Period) -> u32) -> Self {
        let [last, hourly, daily, weekly, monthly, yearly] = Period::ALL.map(count);
        Self { last, hourly, daily, weekly, monthly, yearly }
    }

    /// The number of periods of one length that it keeps.
    pub fn count(self, period: Period) -> u32 {
        [self.last, self.hourly, self.daily, self.weekly, self.monthly, self.yearly]
            [period as usize]
    }

    /// Whether it keeps nothing.
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }
}

/// The rule as it would be typed.
impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let given = Period::ALL.into_iter().filter(|period| self.count(*period) > 0);
        let parts: Vec<_> =
            given.map(|own| format!("{}({})", own.name(), self.count(own))).collect();
        write!(f, "KEEP({})", parts.join(" "))
    }
}

/// Which snapshot is meant.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Which {
    /// The newest.
    #[default]
    Latest,
    /// The one before the newest.
    Previous,
    /// The newest that was made before today.
    Yesterday,
    /// The newest of this day or before.
    Date(Date),
    /// The one whose id begins with these hex digits, in small letters.
    Id(String),
}

impl FromStr for Which {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_id =
            (4..=12).contains(&text.len()) && text.bytes().all(|own| own.is_ascii_hexdigit());
        match text.to_ascii_uppercase().as_str() {
            "LATEST" => Ok(Self::Latest),
            "PREVIOUS" => Ok(Self::Previous),
            "YESTERDAY" => Ok(Self::Yesterday),
            _ if is_id => Ok(Self::Id(text.to_ascii_lowercase())),
            date => (Date::strptime("%Y-%m-%d", date.replace('/', "-")).map(Self::Date)).map_err(
                |_| "a snapshot is named by its id, a date, LATEST, PREVIOUS or YESTERDAY",
            ),
        }
    }
}

/// What a backup of a tree leaves out, and how it labels its snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TreeOptions {
    /// The label of the snapshot.
    pub tag: Option<String>,
    /// The patterns of EXCLUDE, for a request that has no selection to hold them.
    pub exclude: Vec<String>,
    /// A file of patterns in the syntax of `.gitignore`.
    pub exclude_from: Option<AbsPath>,
    /// Whether directories with a `CACHEDIR.TAG` are left out.
    pub exclude_caches: bool,
    /// Whether what has the nodump flag is left out.
    pub exclude_nodump: bool,
    /// The size above which files are left out.
    pub most_bytes: Option<u64>,
    /// A snapshot of the volume's file system, from which the files are read.
    pub read_from: Option<AbsPath>,
}

impl TreeOptions {
    /// The length of the longest tag.
    pub const MOST_TAG_BYTES: usize = 100;
}

/// What SCHEDULE says of a directory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Schedule {
    /// The minute of the day at which it is backed up.
    pub at: Option<u16>,
    /// The rule for its snapshots.
    pub keep: Option<Keep>,
    /// What is left out.
    pub options: TreeOptions,
    /// The medium, if not the usual one.
    pub target: Option<BackupTarget>,
}

/// What RECOVER does beyond bringing files back.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FromSnapshot {
    /// The one snapshot that it goes by.
    pub snapshot: Option<Which>,
    /// Whether it removes what the snapshot lacks.
    pub mirror: bool,
    /// Whether it only lists what would change.
    pub display: bool,
}

/// Some of the snapshots.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SnapshotFilter {
    /// Only those that hold this path or lie below it.
    pub path: Option<AbsPath>,
    /// Only those with this label.
    pub tag: Option<String>,
}

/// The operands of EXPIREBV SNAPSHOTS.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ExpireSnapshots {
    /// The snapshots that it looks at. A path stands only for the trees at or below it.
    pub filter: SnapshotFilter,
    /// The rule, in place of each tree's own.
    pub keep: Option<Keep>,
    /// Whether snapshots are removed, and not only listed.
    pub execute: bool,
    /// Where the listing goes, if not to the caller.
    pub output: Option<Target>,
}

/// What the SNAPSHOT command does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SnapshotAction {
    /// Keep it whatever the rules say.
    Hold,
    /// Leave it to the rules again.
    Release,
    /// Remove it.
    Delete,
}

/// GET from a snapshot. The client writes the data.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Export {
    /// The file, data set or directory.
    pub source: Target,
    /// The snapshot.
    pub snapshot: Which,
    /// Whether it comes as a tar archive.
    pub tar: bool,
    /// The client's file, if not standard output.
    pub file: Option<AbsPath>,
    /// Whether that file is overwritten.
    pub replace: bool,
}

/// BACKDS of a stream. The client reads the data.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackupStream {
    /// The path that it becomes a version of.
    pub path: AbsPath,
    /// The shell command whose output it is, if not standard input.
    pub command: Option<String>,
    /// The medium, if not the usual one.
    pub target: Option<BackupTarget>,
    /// The days for which the version is kept, whatever else applies.
    pub retain_days: Option<u32>,
    /// The label of its snapshot.
    pub tag: Option<String>,
}

/// A command about snapshots that needs no queue. Later releases add variants.
#[derive(Clone, Debug)]
pub enum SnapshotRequest {
    /// LIST SNAPSHOTS.
    List(SnapshotFilter),
    /// LIST SNAPSHOTS SIZES.
    Sizes(SnapshotFilter),
    /// BROWSE.
    Browse {
        /// The directory or file.
        path: AbsPath,
        /// The snapshot.
        snapshot: Which,
        /// Whether everything below it is listed.
        recurse: bool,
    },
    /// COMPARE.
    Compare {
        /// The directory or file.
        path: AbsPath,
        /// The first state.
        from: Which,
        /// The second state, if not the files as they are now.
        to: Option<Which>,
    },
    /// FIND.
    Find {
        /// A pattern of names, or with a slash of the ends of paths.
        pattern: String,
        /// Only below this directory.
        path: Option<AbsPath>,
    },
    /// SNAPSHOT, with the beginning of an id.
    Change(String, SnapshotAction),
    /// SCHEDULE by itself.
    Schedules,
    /// GET with SNAPSHOT.
    Get(Export),
    /// BACKDS with STDIN or COMMAND.
    Stream(BackupStream),
}

impl super::Work {
    /// Its operands, if it is BACKDS in either form.
    pub fn backup(&self) -> Option<&Backup> {
        if let Self::Backup(request) | Self::BackupTrees(request, _) = self {
            Some(request)
        } else {
            None
        }
    }
}
