//! The typed form of REPORT, and the kinds of action that statistics tell apart.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::names::Volser;
use crate::request::Selection;

/// What a function did to a data set. Numbers below 90 are those of DFSMShsm's statistics records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// A migration from a primary volume to level 1.
    MigrateToLevel1 = 1,
    /// A move of a migration copy to another level.
    MigrateOnward = 2,
    /// A migration from a primary volume straight to level 2 or a cloud.
    MigrateToLevel2 = 3,
    /// A recall from level 1.
    RecallFromLevel1 = 4,
    /// A recall from level 2 or a cloud.
    RecallFromLevel2 = 5,
    /// The deletion of a migrated data set.
    DeleteMigrated = 6,
    /// A backup.
    Backup = 7,
    /// A move of a backup version to a spill volume.
    Spill = 8,
    /// A recovery from a backup.
    Recover = 9,
    /// The recycling of a backup version.
    RecycleBackup = 10,
    /// The deletion of a data set on a primary volume.
    DeletePrimary = 11,
    /// The recycling of a migration copy.
    RecycleLevel2 = 12,
    /// A dump.
    Dump = 13,
    /// A recovery from a dump.
    Restore = 14,
    /// ABACKUP.
    AggregateBackup = 15,
    /// ARECOVER.
    AggregateRecover = 16,
    /// The expiry of a data set.
    Expire = 17,
    /// The expiry of a backup version.
    ExpireVersion = 19,
    /// The deletion of a backup version by command.
    DeleteVersion = 20,
    /// FRBACKUP.
    PoolBackup = 21,
    /// FRRECOV.
    PoolRecover = 22,
    /// FRDELETE.
    PoolDelete = 23,
    /// A backup of the control data sets.
    ControlBackup = 90,
    /// TAPECOPY.
    CopyTape = 91,
    /// TAPEREPL.
    ReplaceTape = 92,
    /// UPLOAD.
    Upload = 93,
    /// DOWNLOAD.
    Download = 94,
    /// Any other function, of which only failures are recorded.
    Other = 100,
    /// Of the daemon.
    Start = 101,
    /// A stop of the daemon.
    Stop = 102,
}

impl Action {
    /// Each with its function, and its row in a report.
    pub const ALL: [(Self, &str, &str); 30] = [
        (Self::MigrateToLevel1, "MIGRATION", "PRIMARY - LEVEL 1"),
        (Self::MigrateOnward, "MIGRATION", "SUBSEQUENT MIGS"),
        (Self::MigrateToLevel2, "MIGRATION", "PRIMARY - LEVEL 2"),
        (Self::RecallFromLevel1, "RECALL", "LEVEL 1 - PRIMARY"),
        (Self::RecallFromLevel2, "RECALL", "LEVEL 2 - PRIMARY"),
        (Self::DeleteMigrated, "DELETE", "MIGRATE DATA SETS"),
        (Self::DeletePrimary, "DELETE", "PRIMARY DATA SETS"),
        (Self::Expire, "DELETE", "EXPIRED DATA SETS"),
        (Self::Backup, "BACKUP", "DAILY BACKUP"),
        (Self::Spill, "BACKUP", "SUBSEQUENT BACKUP"),
        (Self::DeleteVersion, "BACKUP", "DELETE BACKUPS"),
        (Self::ExpireVersion, "BACKUP", "EXPIRE BACKUPS"),
        (Self::Recover, "RECOVER", "BACKUP - PRIMARY"),
        (Self::Restore, "RECOVER", "WHOLE VOLUMES"),
        (Self::RecycleBackup, "RECYCLE", "BACKUP - SPILL"),
        (Self::RecycleLevel2, "RECYCLE", "MIG L2 - MIG L2"),
        (Self::Dump, "DUMP", "VOLUME DUMP"),
        (Self::AggregateBackup, "ABACKUP", "AGGREGATE BACKUP"),
        (Self::AggregateRecover, "ARECOVER", "AGGREGATE RECOVERY"),
        (Self::PoolBackup, "FRBACKUP", "COPY POOL BACKUP"),
        (Self::PoolRecover, "FRRECOV", "COPY POOL RECOVERY"),
        (Self::PoolDelete, "FRDELETE", "COPY POOL DELETION"),
        (Self::ControlBackup, "BACKVOL", "CONTROL DATA SETS"),
        (Self::CopyTape, "TAPECOPY", "TAPE - ALTERNATE"),
        (Self::ReplaceTape, "TAPEREPL", "ALTERNATE - TAPE"),
        (Self::Upload, "UPLOAD", "PRIMARY - OBJECT"),
        (Self::Download, "DOWNLOAD", "OBJECT - PRIMARY"),
        (Self::Other, "OTHER", "OTHER FUNCTIONS"),
        (Self::Start, "DAEMON", "STARTUPS"),
        (Self::Stop, "DAEMON", "SHUTDOWNS"),
    ];

    /// The action that is stored as this number.
    pub fn of_number(number: u8) -> Option<Self> {
        Self::ALL.iter().map(|(action, ..)| *action).find(|action| *action as u8 == number)
    }

    /// Its function, and its row in a report.
    pub fn names(self) -> (&'static str, &'static str) {
        Self::ALL
            .iter()
            .find(|(own, ..)| *own == self)
            .map(|(_, function, row)| (*function, *row))
            .unwrap_or_default()
    }

    /// Whether it is a recall from any level.
    pub fn is_recall(self) -> bool {
        matches!(self, Self::RecallFromLevel1 | Self::RecallFromLevel2)
    }
}

/// The operands of REPORT.
#[derive(Clone, Debug)]
pub struct Reporting {
    /// What is reported.
    pub topic: Topic,
    /// With no target, everything.
    pub selection: Selection,
    /// The first day.
    pub from: Option<Date>,
    /// The last day.
    pub to: Option<Date>,
    /// Set if FUNCTION is given; empty for all.
    pub actions: Option<Vec<Action>>,
}

/// What a report is about.
#[derive(Clone, Debug)]
pub enum Topic {
    /// By day, and with `volumes` by volume too: by these, or if that is empty by all.
    Statistics {
        /// The volumes, if it is by volume. With none, all.
        volumes: Option<Vec<Volser>>,
        /// Whether the days are added together.
        summary: bool,
        /// Whether the statistics are deleted once they are reported.
        delete: bool,
    },
    /// Each action.
    History,
    /// The failures, by function and cause.
    Errors,
    /// The data sets that are recalled again and again.
    Thrashing {
        /// More often than this.
        times: u32,
        /// Within so many days.
        days: u32,
    },
    /// The data by idle days and level.
    Age,
    /// The space and its cost.
    Space(Grouping),
    /// The data that have no current backup.
    Unprotected,
    /// A line for each data set.
    Inventory {
        /// Whether the lines are CSV, and not JSON.
        csv: bool,
    },
    /// The recalls by user and program.
    Recalls,
}

/// How REPORT SPACE adds up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grouping {
    /// By first qualifier, or by top directory.
    Qualifier,
    /// By management class.
    Class,
    /// By level.
    Tier,
    /// By owner.
    Owner,
}
