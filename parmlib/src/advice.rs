//! Warnings about a member that parses: commands in the wrong order, and dangerous settings.

use std::collections::{HashMap, HashSet};

use crate::config::{Config, VolumeRole};
use crate::diagnostic::{Diagnostic, Position};
use crate::operands::Operand;

/// Pairs of SETSYS keywords, of which DFSMShsm wants the first before the second.
const ORDER: [(&str, &str); 5] = [
    ("SYSOUT", "ACTLOGTYPE"),
    ("MAXRECALLTASKS", "TAPEMAXRECALLTASKS"),
    ("MAXDSRECOVERTASKS", "MAXDSTAPERECOVERTASKS"),
    ("USERDATASETSERIALIZATION", "DAYS"),
    ("USERDATASETSERIALIZATION", "MIGRATIONSUBTASKS"),
];

#[derive(Default)]
pub(crate) struct Advice {
    /// Where each SETSYS keyword was last given.
    given: HashMap<&'static str, Position>,
    /// What has been relied on, and where first.
    used: HashMap<String, Position>,
    added: HashSet<String>,
    first_volume: Option<Position>,
}

impl Advice {
    pub fn observe(&mut self, command: &Operand, diagnostics: &mut Vec<Diagnostic>) {
        self.note_uses(command, command.name() == "ADDVOL");
        let mut provides = |what: String, at: Position| {
            if let Some(used) = self.used.get(&what).filter(|used| **used < at) {
                let text =
                    format!("{what} should come before line {}, which relies on it", used.line);
                diagnostics.push(Diagnostic::warning(at, text));
            }
        };
        match command.name() {
            "ADDVOL" => {
                let volser: String = command.first().unwrap_or_default();
                if self.added.insert(volser.clone()) {
                    provides(format!("ADDVOL {volser}"), command.at);
                }
                self.first_volume.get_or_insert(command.at);
            }
            "DEFINE" => {
                if let Some(class) = command.peek("DUMPCLASS").and_then(Operand::first::<String>) {
                    provides(format!("DEFINE DUMPCLASS({class})"), command.at);
                }
            }
            "SETSYS" => {
                for setting in &command.children {
                    if self.given.insert(setting.name(), setting.at).is_none() {
                        provides(format!("SETSYS {}", setting.name()), setting.at);
                    }
                    if setting.name() == "USERUNITTABLE" {
                        for names in setting.all::<String>() {
                            let unit = names.split(':').next().unwrap_or_default();
                            provides(format!("USERUNITTABLE({unit})"), setting.at);
                        }
                    }
                }
            }
            _ => {}
        }
        diagnostics.extend(dangerous_volume(command));
    }

    fn note_uses(&mut self, operand: &Operand, in_addvol: bool) {
        let values = operand.all::<String>();
        let mut needs: Vec<String> = match operand.name() {
            "ADDVOL" | "DEFINE" => vec!["SETSYS JES2".into(), "SETSYS JES3".into()],
            "AUTODUMP" => values.iter().map(|class| format!("DEFINE DUMPCLASS({class})")).collect(),
            "SMALLDATASETPACKING" if in_addvol => vec!["SETSYS SMALLDATASETPACKING".into()],
            "POOL" => {
                let volumes = operand.peek("VOLUMES").map(Operand::all::<String>);
                volumes.into_iter().flatten().map(|volser| format!("ADDVOL {volser}")).collect()
            }
            name => {
                let firsts = ORDER.iter().filter(|(_, second)| *second == name);
                firsts.map(|(first, _)| format!("SETSYS {first}")).collect()
            }
        };
        if operand.keyword.slots.iter().any(|slot| slot.kind == crate::value::Kind::Unit) {
            needs.extend(values.iter().map(|unit| format!("USERUNITTABLE({unit})")));
        }
        for need in needs {
            self.used.entry(need).or_insert(operand.at);
        }
        for child in &operand.children {
            self.note_uses(child, in_addvol);
        }
    }

    /// The warnings about what is in force at the end.
    pub fn conclude(&self, config: &Config) -> Vec<Diagnostic> {
        let settings = &config.settings;
        let is = |path: &[&str], value: &str| {
            settings.value::<String>(path, 0).is_some_and(|given| given == value)
        };
        let backup = settings.backup_enabled();
        let dangers = [
            ("VERSIONS", is(&["VERSIONS"], "0"), "VERSIONS(0) makes no backups at all"),
            (
                "VERSIONS",
                is(&["VERSIONS"], "1"),
                "with VERSIONS(1), backing up a damaged file replaces its only good version",
            ),
            ("NOBACKUP", !backup, "NOBACKUP stops all backup and recovery"),
            ("EMERGENCY", settings.emergency(), "EMERGENCY holds every function, recall included"),
            ("DAYS", is(&["DAYS"], "0"), "DAYS(0) makes files eligible on the day they are used"),
            (
                "EXPIREDDATASETS",
                is(&["EXPIREDDATASETS"], "SCRATCH") && !backup,
                "EXPIREDDATASETS(SCRATCH) deletes data while backup is off",
            ),
            (
                "CDSVERSIONBACKUP",
                is(&["CDSVERSIONBACKUP", "BACKUPCOPIES"], "1"),
                "BACKUPCOPIES(1) leaves no older backup of the control data sets",
            ),
        ];
        let mut warnings: Vec<_> = dangers
            .into_iter()
            .filter(|(_, applies, _)| *applies)
            .filter_map(|(name, _, text)| Some(Diagnostic::warning(*self.given.get(name)?, text)))
            .collect();
        let migrates = config.volumes.values().any(|v| matches!(v.role, VolumeRole::Ml1 { .. }));
        if let Some(at) = self.first_volume
            && migrates
            && !backup
            && !self.given.contains_key("NOBACKUP")
        {
            let text =
                "backup is off by default, so a migrated file has one copy; add SETSYS BACKUP";
            warnings.push(Diagnostic::warning(at, text));
        }
        warnings
    }
}

fn dangerous_volume(command: &Operand) -> Vec<Diagnostic> {
    let mut warnings = Vec::new();
    if command.name() != "ADDVOL" {
        return warnings;
    }
    if let Some(delete) = command.peek("PRIMARY").and_then(|primary| primary.peek("DELETEBYAGE")) {
        let text = "DELETEBYAGE deletes files whether or not they have a backup";
        warnings.push(Diagnostic::warning(delete.at, text));
    }
    if let Some(threshold) = command.peek("THRESHOLD")
        && let [high, low] = threshold.all::<u8>()[..]
        && low > high
    {
        let text = "the low THRESHOLD is above the high one; the order is THRESHOLD(high low)";
        warnings.push(Diagnostic::warning(threshold.at, text));
    }
    warnings
}
