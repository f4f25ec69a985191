//! The settings that the daemon acts on, each with its type.

use super::Settings;
use crate::value::Value;

/// Where a copy goes, as COMPACT and ZCOMPRESS tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataPath {
    /// Migration to disk.
    DasdMigrate,
    /// Migration to tape.
    TapeMigrate,
    /// Backup to disk.
    DasdBackup,
    /// Backup to tape.
    TapeBackup,
}

/// Which compression SETSYS has chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// None.
    None,
    /// That of COMPACT, which is zstd by default.
    Compact,
    /// That of ZCOMPRESS, which is DEFLATE by default.
    Zcompress,
}

/// The kinds of request that each have a limit of tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TaskKind {
    /// Recalls.
    Recall,
    /// Recoveries of data sets.
    Recover,
    /// Migration.
    Migrate,
    /// BACKDS to disk.
    DataSetBackup,
    /// Backups of volumes.
    VolumeBackup,
    /// Recalls from tape.
    TapeRecall,
    /// Recoveries from tape.
    TapeRecover,
    /// BACKDS to tape.
    TapeBackup,
    /// RECYCLE.
    Recycle,
    /// Interval migration.
    Interval,
    /// Dumps.
    Dump,
    /// Recoveries of volumes.
    VolumeRecover,
    /// FRBACKUP.
    PoolBackup,
    /// FRRECOV.
    PoolRecover,
    /// ABACKUP and ARECOVER.
    Aggregate,
    /// Work of which only one request runs at a time.
    One,
}

impl Settings {
    /// Whether backup and recovery are switched on.
    pub fn backup_enabled(&self) -> bool {
        self.is_set(&["BACKUP"])
    }

    /// Whether every function is stopped.
    pub fn emergency(&self) -> bool {
        self.is_set(&["EMERGENCY"])
    }

    /// The versions that a data set without a class keeps.
    pub fn versions(&self) -> u32 {
        self.number(&["VERSIONS"])
    }

    /// The least days between its automatic versions.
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

    /// The idle days after which its copy moves to level 2.
    pub fn level1_days(&self) -> u32 {
        self.number(&["MIGRATIONLEVEL1DAYS"])
    }

    /// The size from which a copy prefers an overflow volume.
    pub fn overflow_bytes(&self) -> u64 {
        self.number::<u64>(&["ML1OVERFLOW", "DATASETSIZE"]).saturating_mul(1024)
    }

    /// The saving below which a data set is not compacted the next time.
    pub fn compact_percent(&self) -> u8 {
        self.number(&["COMPACTPERCENT"])
    }

    /// The most tasks of a kind that may run at once.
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

    /// The compression on one way to a medium.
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
