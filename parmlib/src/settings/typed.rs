//! The settings that the daemon acts on, each with its type.

use super::Settings;
use crate::value::Value;

/// Where a copy goes, as COMPACT and ZCOMPRESS tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataPath {
    DasdMigrate,
    TapeMigrate,
    DasdBackup,
    TapeBackup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Compact,
    Zcompress,
}

/// The kinds of request that each have a limit of tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TaskKind {
    Recall,
    Recover,
    Migrate,
    DataSetBackup,
    VolumeBackup,
    TapeRecall,
    TapeRecover,
    TapeBackup,
    Recycle,
    Interval,
    Dump,
    VolumeRecover,
    PoolBackup,
    PoolRecover,
    Aggregate,
    One,
}

impl Settings {
    pub fn backup_enabled(&self) -> bool {
        self.is_set(&["BACKUP"])
    }

    pub fn emergency(&self) -> bool {
        self.is_set(&["EMERGENCY"])
    }

    pub fn versions(&self) -> u32 {
        self.number(&["VERSIONS"])
    }

    pub fn frequency_days(&self) -> u32 {
        self.number(&["FREQUENCY"])
    }

    /// Whether a file that is in use is backed up all the same.
    pub fn backs_up_in_use(&self) -> bool {
        self.is(&["BACKUP", "INUSE", "SERIALIZATION"], "PREFERRED")
    }

    /// How long the copy of a recalled data set is kept.
    pub fn recalled_days(&self) -> u32 {
        self.number(&["MIGRATIONCLEANUPDAYS"])
    }

    /// How much longer than it had lain idle a copy that could be reconnected is kept.
    pub fn reconnect_days(&self) -> u32 {
        self.value(&["MIGRATIONCLEANUPDAYS"], 2).unwrap_or(0)
    }

    /// The least days that the cloud copy of a recalled data set is kept.
    pub fn recalled_cloud_days(&self) -> u32 {
        self.value(&["MIGRATIONCLEANUPDAYS"], 3).unwrap_or(0)
    }

    pub fn level1_days(&self) -> u32 {
        self.number(&["MIGRATIONLEVEL1DAYS"])
    }

    pub fn overflow_bytes(&self) -> u64 {
        self.number::<u64>(&["ML1OVERFLOW", "DATASETSIZE"]).saturating_mul(1024)
    }

    pub fn compact_percent(&self) -> u8 {
        self.number(&["COMPACTPERCENT"])
    }

    pub fn tasks(&self, kind: TaskKind) -> usize {
        self.number(match kind {
            TaskKind::Interval if self.is_set(&["MAXINTERVALTASKS"]) => &["MAXINTERVALTASKS"],
            TaskKind::One => return 1,
            TaskKind::Dump => &["MAXDUMPTASKS"],
            TaskKind::VolumeRecover => &["MAXDUMPRECOVERTASKS"],
            TaskKind::PoolBackup => &["MAXCOPYPOOLTASKS", "FRBACKUP"],
            TaskKind::PoolRecover => &["MAXCOPYPOOLTASKS", "FRRECOV"],
            TaskKind::Aggregate => &["MAXABARSADDRESSSPACE"],
            TaskKind::Recall => &["MAXRECALLTASKS"],
            TaskKind::Recover => &["MAXDSRECOVERTASKS"],
            TaskKind::Migrate | TaskKind::Interval => &["MAXMIGRATIONTASKS"],
            TaskKind::DataSetBackup => &["DSBACKUP", "DASD", "TASKS"],
            TaskKind::TapeRecall => &["TAPEMAXRECALLTASKS"],
            TaskKind::TapeRecover => &["MAXDSTAPERECOVERTASKS"],
            TaskKind::TapeBackup => &["DSBACKUP", "TAPE", "TASKS"],
            TaskKind::Recycle => &["MAXRECYCLETASKS"],
            TaskKind::VolumeBackup => &["MAXBACKUPTASKS"],
        })
    }

    pub fn compression(&self, path: DataPath) -> Compression {
        let name = match path {
            DataPath::DasdMigrate => "DASDMIGRATE",
            DataPath::TapeMigrate => "TAPEMIGRATE",
            DataPath::DasdBackup => "DASDBACKUP",
            DataPath::TapeBackup => "TAPEBACKUP",
        };
        let applies = |keyword: &str| {
            let own = self.find(&[keyword]).and_then(|s| s.child(name));
            own.map_or_else(
                || self.is_set(&[keyword, "ALL"]),
                |own| own.on && own.values != [Value::Flag(false)],
            )
        };
        if applies("ZCOMPRESS") {
            Compression::Zcompress
        } else if applies("COMPACT") {
            Compression::Compact
        } else {
            Compression::None
        }
    }
}
