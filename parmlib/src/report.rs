//! The typed form of REPORT, and the kinds of action that statistics tell apart.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::names::Volser;
use crate::request::Selection;

/// What a function did to a data set. Numbers below 90 are those of DFSMShsm's statistics records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    MigrateToLevel1 = 1,
    MigrateOnward = 2,
    MigrateToLevel2 = 3,
    RecallFromLevel1 = 4,
    RecallFromLevel2 = 5,
    DeleteMigrated = 6,
    Backup = 7,
    Spill = 8,
    Recover = 9,
    RecycleBackup = 10,
    DeletePrimary = 11,
    RecycleLevel2 = 12,
    Dump = 13,
    Restore = 14,
    AggregateBackup = 15,
    AggregateRecover = 16,
    Expire = 17,
    ExpireVersion = 19,
    DeleteVersion = 20,
    PoolBackup = 21,
    PoolRecover = 22,
    PoolDelete = 23,
    ControlBackup = 90,
    CopyTape = 91,
    ReplaceTape = 92,
    Upload = 93,
    Download = 94,
    /// Any other function, of which only failures are recorded.
    Other = 100,
    /// Of the daemon.
    Start = 101,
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

    pub fn is_recall(self) -> bool {
        matches!(self, Self::RecallFromLevel1 | Self::RecallFromLevel2)
    }
}

#[derive(Clone, Debug)]
pub struct Reporting {
    pub topic: Topic,
    /// With no target, everything.
    pub selection: Selection,
    pub from: Option<Date>,
    pub to: Option<Date>,
    /// Set if FUNCTION is given; empty for all.
    pub actions: Option<Vec<Action>>,
}

#[derive(Clone, Debug)]
pub enum Topic {
    /// By day, and with `volumes` by volume too: by these, or if that is empty by all.
    Statistics {
        volumes: Option<Vec<Volser>>,
        summary: bool,
        delete: bool,
    },
    History,
    Errors,
    Thrashing {
        times: u32,
        days: u32,
    },
    Age,
    Space(Grouping),
    Unprotected,
    Inventory {
        csv: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grouping {
    Qualifier,
    Class,
    Tier,
    Owner,
}
