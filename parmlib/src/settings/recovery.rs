//! The settings of dumps, aggregates, copy pools, audit, and backups of the control data sets.

use super::Settings;
use crate::recovery::{Generations, Reflinks};
use crate::request::BackupTarget;

impl Settings {
    /// The number of backups of the control data sets that are kept.
    pub fn control_backups_kept(&self) -> usize {
        self.number(&["CDSVERSIONBACKUP", "BACKUPCOPIES"])
    }

    /// Where backups of the control data sets go, and the unit if that is tape.
    pub fn control_backup_target(&self) -> (BackupTarget, Option<String>) {
        let [setting, device] = ["CDSVERSIONBACKUP", "BACKUPDEVICECATEGORY"];
        let other = if self.is_set(&[setting, device, "DASD"]) {
            BackupTarget::Dasd
        } else {
            BackupTarget::Tape
        };
        (
            self.value(&[setting, device, "CLOUD"], 0).map_or(other, BackupTarget::Cloud),
            self.value(&[setting, device, "TAPE", "UNITNAME"], 0),
        )
    }

    /// Whether automatic audit mends what it finds.
    pub fn audit_fixes(&self) -> bool {
        self.is(&["AUTOAUDITFIX"], "YES")
    }

    /// Whether FRRECOV of data sets uses reflinks.
    pub fn data_set_reflinks(&self) -> Reflinks {
        match self.number::<String>(&["FASTREPLICATION", "DATASETRECOVERY"]).as_str() {
            "REQUIRED" => Reflinks::Required,
            "PREFERRED" => Reflinks::Preferred,
            _ => Reflinks::None,
        }
    }

    /// Whether FRBACKUP reports the target of each volume.
    pub fn reports_volume_pairs(&self) -> bool {
        self.is(&["FASTREPLICATION", "VOLUMEPAIRMESSAGES"], "YES")
    }

    /// The kind of tape for aggregates.
    pub fn aggregate_unit(&self) -> String {
        self.number(&["ABARSUNITNAME"])
    }

    /// Whether the functions of aggregates report each data set.
    pub fn aggregates_list_all(&self) -> bool {
        self.is(&["ABARSACTLOGMSGLVL"], "FULL")
    }

    /// Whether ARECOVER overwrites what is there by default.
    pub fn aggregate_recovery_replaces(&self) -> bool {
        self.is_set(&["ARECOVERREPLACE"])
    }

    /// Whether a dump reads a snapshot of its volume where there is one, and whether there must be one.
    pub fn dumps_from_snapshot(&self) -> (bool, bool) {
        let technique: String = self.value(&["VOLUMEDUMP"], 0).unwrap_or_default();
        (technique == "CC" || technique.ends_with("ED"), technique.ends_with("REQUIRED"))
    }

    /// Whether a copy that leaves a disk is overwritten first.
    pub fn erases(&self) -> bool {
        self.is_set(&["ERASEONSCRATCH"])
    }

    /// What ARECOVER makes of generations by default.
    pub fn recovered_generations(&self) -> Generations {
        Generations::of(|word| self.is(&["ARECOVERTGTGDS"], word))
    }
}
