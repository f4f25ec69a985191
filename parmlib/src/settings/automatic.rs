//! The settings of the automatic functions.

use super::Settings;
use crate::request::Keep;

/// The functions that run once a day in a window.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Daily {
    /// Automatic backup.
    Backup = 0,
    /// Secondary space management.
    Secondary = 1,
    /// Primary space management.
    Primary = 2,
    /// Automatic dump.
    Dump = 3,
    /// Automatic audit.
    Audit = 4,
}

impl Daily {
    /// Every function that has a window.
    pub const ALL: [Self; 5] =
        [Self::Backup, Self::Secondary, Self::Primary, Self::Dump, Self::Audit];

    /// Its name in messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Backup => "AUTOMATIC BACKUP",
            Self::Secondary => "SECONDARY SPACE MANAGEMENT",
            Self::Primary => "PRIMARY SPACE MANAGEMENT",
            Self::Dump => "AUTOMATIC DUMP",
            Self::Audit => "AUTOMATIC AUDIT",
        }
    }

    /// The operand of SETSYS that gives its window.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Backup => "AUTOBACKUPSTART",
            Self::Secondary => "SECONDARYSPMGMTSTART",
            Self::Primary => "PRIMARYSPMGMTSTART",
            Self::Dump => "AUTODUMPSTART",
            Self::Audit => "AUTOAUDITSTART",
        }
    }
}

/// Times of day, in minutes. One that is not after `start` is on the next day.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// When it opens.
    pub start: u16,
    /// The function does not begin after this.
    pub latest_start: u16,
    /// It takes no new volume after this, if it is given.
    pub end: Option<u16>,
}

/// How much the activity log records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ActivityLevel {
    /// Every action.
    Full,
    /// Failures and deletions.
    Reduced,
    /// Only the failures.
    ExceptionOnly,
}

impl Settings {
    /// The window of a function, unless it does not run.
    pub fn window(&self, function: Daily) -> Option<Window> {
        let minutes = |index| {
            self.value::<u16>(&[function.keyword()], index).map(|hhmm| hhmm / 100 * 60 + hhmm % 100)
        };
        let (start, latest_start) = (minutes(0)?, minutes(1).filter(|&end| end > 0)?);
        let is_backup = matches!(function, Daily::Backup | Daily::Dump);
        let end = if is_backup { minutes(2).filter(|&end| end > 0) } else { Some(latest_start) };
        (!is_backup || self.backup_enabled()).then_some(Window { start, latest_start, end })
    }

    /// The idle days before a data set without a class migrates.
    pub fn days(&self) -> u32 {
        self.number(&["DAYS"])
    }

    /// Whether work on whole volumes only says what it would do.
    pub fn debug(&self) -> bool {
        self.is_set(&["DEBUG"])
    }

    /// Whether volumes are checked each hour.
    pub fn interval_migration(&self) -> bool {
        self.is_set(&["INTERVALMIGRATION"])
    }

    /// Whether volumes are checked every second.
    pub fn on_demand_migration(&self) -> bool {
        self.is(&["ONDEMANDMIGRATION"], "YES")
    }

    /// The number of full volumes from which the operator is told.
    pub fn on_demand_notification_limit(&self) -> usize {
        self.number(&["ODMNOTIFICATIONLIMIT"])
    }

    /// Whether secondary space management has tasks for cleaning up.
    pub fn secondary_cleans_up(&self) -> bool {
        self.number::<u32>(&["MAXSSMTASKS", "CLEANUP"]) > 0
    }

    /// Whether secondary space management has tasks for moving copies on.
    pub fn secondary_moves(&self) -> bool {
        self.number::<u32>(&["MAXSSMTASKS", "TAPEMOVEMENT"]) > 0
    }

    /// Whether secondary space management ends with RECYCLE.
    pub fn secondary_recycles(&self) -> bool {
        self.is(&["AUTORECYCLE"], "YES")
    }

    /// Whether automatic backup ends with EXPIREBV.
    pub fn expires_versions_daily(&self) -> bool {
        self.is(&["AUTOEXPIREBV"], "YES")
    }

    /// The rule for the snapshots of a tree that has none of its own.
    pub fn keep(&self) -> Option<Keep> {
        self.is_set(&["KEEP"])
            .then(|| Keep::from_fn(|period| self.number(&["KEEP", period.name()])))
    }

    /// The share of a volume's files that a backup may find rewritten without raising an alert.
    pub fn rewrite_percent(&self) -> Option<usize> {
        Some(self.number(&["REWRITEPERCENT"])).filter(|&percent| percent > 0)
    }

    /// The days for which the copy of a migrated data set stays once that has expired.
    pub fn grace_days(&self) -> u32 {
        self.number(&["GRACEDAYS"])
    }

    /// Whether a data set is deleted at its own expiry date.
    pub fn scratches_expired(&self) -> bool {
        self.is(&["EXPIREDDATASETS"], "SCRATCH")
    }

    /// The days after which a list data set is deleted.
    pub fn list_days(&self) -> Option<u32> {
        Some(self.number(&["SCRATCHFREQUENCY"])).filter(|&days| days < 9999)
    }

    /// The percent full from which copies leave the overflow volumes.
    pub fn overflow_threshold(&self) -> u8 {
        self.number(&["ML1OVERFLOW", "THRESHOLD"])
    }

    /// The minutes after which a volume backup tries a file that is in use again, if it does.
    pub fn retry_minutes(&self) -> Option<u32> {
        self.is(&["BACKUP", "INUSE", "RETRY"], "YES")
            .then(|| self.number(&["BACKUP", "INUSE", "DELAY"]))
    }

    /// Whether automatic backup leaves out the primary volumes.
    pub fn skips_primary_backup(&self) -> bool {
        self.is_set(&["SKIPABPRIMARY"])
    }

    /// How much the activity log records.
    pub fn activity_level(&self) -> ActivityLevel {
        match self.number::<String>(&["ACTLOGMSGLVL"]).as_str() {
            "REDUCED" => ActivityLevel::Reduced,
            "EXCEPTIONONLY" => ActivityLevel::ExceptionOnly,
            _ => ActivityLevel::Full,
        }
    }

    /// Whether an operator is asked before an automatic function starts.
    pub fn asks_operator(&self) -> bool {
        self.is_set(&["REQUEST"])
    }

    /// The common recall queue that this host is connected to.
    pub fn common_queue(&self) -> Option<String> {
        self.value(&["COMMONQUEUE", "RECALL", "CONNECT"], 0)
    }

    /// The name of the plex.
    pub fn plex_name(&self) -> String {
        format!("ARC{}", self.value(&["PLEXNAME"], 0).unwrap_or_else(|| "PLEX0".to_owned()))
    }

    /// Whether this host may take over the primary host's work, and its secondary space management.
    pub fn promotes(&self) -> [bool; 2] {
        ["PRIMARYHOST", "SSM"].map(|role| self.is(&["PROMOTE", role], "YES"))
    }

    /// Whether the settings are logged at the start.
    pub fn monitors_startup(&self) -> bool {
        self.is_set(&["MONITOR", "STARTUP"])
    }

    /// Whether each action on a volume goes to the log too.
    pub fn monitors_volumes(&self) -> bool {
        self.is_set(&["MONITOR", "VOLUME"])
    }

    /// Whether a volume's free space is reported after space management.
    pub fn monitors_space(&self) -> bool {
        self.is_set(&["MONITOR", "SPACE"])
    }

    /// How full the file systems of the control data sets and of the journal may be, in percent.
    pub fn control_thresholds(&self) -> (u8, u8) {
        let percent = |name| self.number::<u8>(&["MONITOR", name]);
        let lowest = ["MIGRATIONCONTROLDATASET", "BACKUPCONTROLDATASET", "OFFLINECONTROLDATASET"]
            .map(percent)
            .into_iter()
            .min();
        (lowest.unwrap_or(100), percent("JOURNAL"))
    }

    /// How long the statistics by day and by volume are kept.
    pub fn statistics_days(&self) -> u32 {
        self.value(&["MIGRATIONCLEANUPDAYS"], 1).unwrap_or(30)
    }

    /// The two-letter names of the exits that are on.
    pub fn exits(&self) -> Vec<String> {
        (0..).map_while(|index| self.value(&["EXITON"], index)).collect()
    }
}
