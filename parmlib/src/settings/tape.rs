//! The settings that say when and how tape is used.

use super::Settings;
use crate::request::Device;

/// What a tape is written for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TapeKind {
    /// Migration copies.
    Migration,
    /// Backup versions.
    Backup,
    /// Dumps.
    Dump,
}

/// What happens to a tape whose alternate could not be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AlternateFailure {
    /// It is copied afterwards.
    Copy,
    /// It is recycled.
    Recycle,
    /// It is only marked full.
    MarkFull,
}

/// Which migrations may rejoin a recalled data set's old copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reconnect {
    /// A recalled data set never rejoins its old copy.
    None,
    /// Those that would go to that level anyway.
    Directed,
    /// It rejoins it whenever it migrates unchanged.
    All,
}

/// How the tapes of one kind are handled.
#[derive(Clone, Debug)]
pub struct TapePolicy {
    /// The kind of tape.
    pub unit: String,
    /// The kind of tape that RECYCLE writes.
    pub recycle_unit: String,
    /// The name of the one file on each tape.
    pub data_set: String,
    /// The size below which a container starts over on a new tape, and spans none.
    pub span_bytes: u64,
    /// Whether each tape is written twice.
    pub duplex: bool,
    /// What happens when the second cannot be written.
    pub alternate_failure: AlternateFailure,
    /// Whether a tape is closed when the request that wrote it ends.
    pub mark_partial_full: bool,
    /// Whether tapes that ADDVOL has added are used before scratch tapes.
    pub prefer_added: bool,
    /// Whether an emptied tape keeps its role.
    pub keep_emptied: bool,
    /// The percent valid up to which a tape is recycled.
    pub recycle_percent: u8,
}

const DEFAULT_PERCENT_FULL: u32 = 97;

impl Settings {
    /// The first unit that one of these settings names.
    fn unit(&self, paths: &[&[&str]]) -> Option<String> {
        paths.iter().find_map(|path| self.value(path, 0).filter(|unit: &String| unit != "ANY"))
    }

    /// The settings for one kind of tape.
    pub fn tape_policy(&self, kind: TapeKind) -> TapePolicy {
        let (own, prefix, file, units): (_, _, _, &[&[&str]]) = match kind {
            TapeKind::Dump => ("DUMP", "BACKUPPREFIX", "DMPTAPE", &[&["UNITNAME"]]),
            TapeKind::Migration => (
                "MIGRATION",
                "MIGRATEPREFIX",
                "HMIGTAPE",
                &[
                    &["TAPEMIGRATION", "DIRECT", "TAPE"],
                    &["TAPEMIGRATION", "ML2TAPE", "TAPE"],
                    &["TAPEMIGRATION", "NONE", "ROUTETOTAPE"],
                    &["MIGUNITNAME"],
                ],
            ),
            TapeKind::Backup => {
                ("BACKUP", "BACKUPPREFIX", "BACKTAPE", &[&["BACKUP", "TAPE"], &["UNITNAME"]])
            }
        };
        // A value for this kind of tape goes before one for all.
        let chosen = |keyword, word| {
            self.value::<String>(&[keyword, own], 0)
                .map_or(self.is_set(&[keyword, word]), |given| given == word)
        };
        let on_failure = |then| ["DUPLEX", own, "ERRORALTERNATE", then];
        let unit = self.unit(units).unwrap_or_default();
        let own_percent =
            self.value(&["ML2RECYCLEPERCENT"], 0).filter(|_| kind == TapeKind::Migration);
        TapePolicy {
            recycle_unit: self.unit(&[&["RECYCLEOUTPUT", own]]).unwrap_or_else(|| unit.clone()),
            unit,
            data_set: format!("{}.{file}.DATASET", self.number::<String>(&[prefix])),
            span_bytes: self.number::<u64>(&["TAPESPANSIZE"]) * 1_000_000,
            duplex: self.is(&["DUPLEX", own], "YES"),
            alternate_failure: match () {
                () if self.is_set(&on_failure("MARKFULL")) => AlternateFailure::MarkFull,
                () if self.is(&on_failure("CONTINUE"), "RECYCLE") => AlternateFailure::Recycle,
                () => AlternateFailure::Copy,
            },
            mark_partial_full: chosen("PARTIALTAPE", "MARKFULL"),
            prefer_added: chosen("SELECTVOLUME", "SPECIFIC"),
            keep_emptied: chosen("TAPEDELETION", "HSMTAPE"),
            recycle_percent: own_percent.unwrap_or_else(|| self.number(&["RECYCLEPERCENT"])),
        }
    }

    /// How long a task waits for an operator to mount a tape.
    pub fn mount_wait(&self) -> std::time::Duration {
        std::time::Duration::from_mins(self.number(&["MOUNTWAITTIME"]))
    }

    /// How far a tape is filled: as set for its kind, or else for its unit.
    pub fn percent_full(&self, kind: TapeKind, unit: &str) -> u32 {
        let library =
            if kind == TapeKind::Migration { "LIBRARYMIGRATION" } else { "LIBRARYBACKUP" };
        let all = || self.top.iter().filter(|setting| setting.keyword.name == "TAPEUTILIZATION");
        let for_unit =
            || all().find(|s| s.child("UNITTYPE").is_some_and(|own| own.value_text() == unit));
        match all().find(|setting| setting.child(library).is_some()).or_else(for_unit) {
            Some(setting) => setting
                .child("PERCENTFULL")
                .and_then(|p| p.value_text().parse().ok())
                .unwrap_or(100),
            None => DEFAULT_PERCENT_FULL,
        }
    }

    /// Whether migration that names no level goes straight to tape.
    pub fn migrates_direct(&self) -> bool {
        self.is_set(&["TAPEMIGRATION", "DIRECT"])
    }

    /// Whether level 2 is tape.
    pub fn level2_is_tape(&self) -> bool {
        !self.is_set(&["TAPEMIGRATION", "NONE"])
    }

    /// When a recalled data set rejoins its copy on tape.
    pub fn tape_reconnect(&self) -> Reconnect {
        match self.number::<String>(&["TAPEMIGRATION", "RECONNECT"]).as_str() {
            "ALL" => Reconnect::All,
            "ML2DIRECTEDONLY" => Reconnect::Directed,
            _ => Reconnect::None,
        }
    }

    /// When a recalled data set rejoins its copy in a cloud.
    pub fn cloud_reconnect(&self) -> Reconnect {
        if self.is(&["CLOUDMIGRATION", "RECONNECT"], "ALL") {
            Reconnect::All
        } else {
            Reconnect::None
        }
    }

    fn device(&self, keyword: &str) -> Option<Device> {
        let devices = [("DASD", Device::Dasd), ("TAPE", Device::Tape)];
        devices
            .into_iter()
            .find(|(name, _)| self.is_set(&[keyword, name]))
            .map(|(_, device)| device)
    }

    /// `None` for either.
    pub fn backup_device(&self) -> Option<Device> {
        self.device("BACKUP")
    }

    /// Whether older versions move off daily disks that are full.
    pub fn spills(&self) -> bool {
        self.is_set(&["SPILL"])
    }

    /// `None` for either.
    pub fn spill_device(&self) -> Option<Device> {
        self.device("SPILL")
    }

    /// The kind of tape for spilled versions.
    pub fn spill_unit(&self) -> String {
        self.unit(&[&["SPILL", "TAPE"], &["UNITNAME"]]).unwrap_or_default()
    }

    /// Whether the alternates that are marked for a disaster are read first.
    pub fn disaster_mode(&self) -> bool {
        self.is(&["DISASTERMODE"], "YES")
    }
}
