//! The settings of dumps, aggregates, copy pools, audit, and backups of the control data sets.

use super::Settings;
use crate::recovery::{Generations, Reflinks};
use crate::request::BackupTarget;

impl Settings {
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

    pub fn audit_fixes(&self) -> bool {
        self.is(&["AUTOAUDITFIX"], "YES")
    }

    pub fn data_set_reflinks(&self) -> Reflinks {
        match self.number::<String>(&["FASTREPLICATION", "DATASETRECOVERY"]).as_str() {
            "REQUIRED" => Reflinks::Required,
            "PREFERRED" => Reflinks::Preferred,
            _ => Reflinks::None,
        }
    }

    pub fn reports_volume_pairs(&self) -> bool {
        self.is(&["FASTREPLICATION", "VOLUMEPAIRMESSAGES"], "YES")
    }

    pub fn aggregate_unit(&self) -> String {
        self.number(&["ABARSUNITNAME"])
    }

    pub fn aggregates_list_all(&self) -> bool {
        self.is(&["ABARSACTLOGMSGLVL"], "FULL")
    }

    pub fn aggregate_recovery_replaces(&self) -> bool {
        self.is_set(&["ARECOVERREPLACE"])
    }

    pub fn recovered_generations(&self) -> Generations {
        Generations::of(|word| self.is(&["ARECOVERTGTGDS"], word))
    }
}
