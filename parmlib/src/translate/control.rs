//! The commands that change the configuration.

use super::{Result, media, needs, work};
use crate::config::{
    Authority, Cycle, CycleKind, Function, KeyRanges, Migratability, Pool, PrimaryRole, Subject,
    Technique, VolumeRole,
};
use crate::diagnostic::{Diagnostic, Severity, Topic};
use crate::names::Target;
use crate::operands::Operand;
use crate::request::{Definition, Level, Request, VolumeRemoval, VolumeType};

pub(super) fn add_volume(command: &Operand) -> Result<Definition> {
    let volser = command.first().ok_or_else(|| needs(command, "a volume serial"))?;
    let role = if let Some(primary) = command.get("PRIMARY") {
        let on = |name| primary.pair(name).unwrap_or(true);
        let thresholds: Vec<u8> = command.list("THRESHOLD");
        VolumeRole::Primary(PrimaryRole {
            auto_migrate: on("AUTOMIGRATION"),
            auto_backup: on("AUTOBACKUP"),
            auto_recall: on("AUTORECALL"),
            backup_device: primary.get("BACKUPDEVICECATEGORY").and_then(media::device),
            thresholds: thresholds
                .first()
                .map(|&high| (high, thresholds.get(1).map_or(high, |&low| low.min(high)))),
            technique: match work::technique(primary) {
                None | Some(Technique::Migrate(Some(0))) => Technique::Migrate(None),
                Some(technique) => technique,
            },
        })
    } else if let Some(migration) = command.get("MIGRATION") {
        let drain = migration.pair("DRAIN").unwrap_or(false);
        if work::level(migration) == Some(Level::Ml2) {
            VolumeRole::Ml2 { drain }
        } else {
            VolumeRole::Ml1 {
                drain,
                overflow: migration.pair("OVERFLOW").unwrap_or(false),
                threshold: command.value("THRESHOLD"),
            }
        }
    } else if let Some(backup) = command.get("BACKUP") {
        VolumeRole::Backup { day: backup.value("DAILY"), spill: backup.has("SPILL") }
    } else if command.has("DUMP") {
        VolumeRole::Dump
    } else {
        let text = "ADDVOL needs PRIMARY, MIGRATION, BACKUP or DUMP";
        return Err(Diagnostic::new(Severity::Error, Topic::Syntax, command.at, text));
    };
    let kind = ["PRIMARY", "MIGRATION", "DUMP"].iter().find_map(|name| command.peek(name));
    let dump_classes = kind
        .filter(|kind| !kind.has("NOAUTODUMP"))
        .and_then(|kind| kind.get("AUTODUMP").or_else(|| kind.get("DUMPCLASS")))
        .map(Operand::all);
    Ok(Definition::Volume { volser, unit: command.value("UNIT"), role, dump_classes })
}

pub(super) fn delete_volume(command: &Operand) -> Result<VolumeRemoval> {
    let types = [
        ("PRIMARY", VolumeType::Primary),
        ("MIGRATION", VolumeType::Migration),
        ("BACKUP", VolumeType::Backup),
        ("DUMP", VolumeType::Dump),
    ];
    let given = types.into_iter().find_map(|(name, kind)| Some((command.get(name)?, kind)));
    let (Some(volser), Some((operand, kind))) = (command.first(), given) else {
        return Err(needs(command, "PRIMARY, MIGRATION, BACKUP or DUMP"));
    };
    let mark_full = !operand.has("PURGE") && kind != VolumeType::Primary && operand.has("MARKFULL");
    let keep = kind != VolumeType::Primary && (operand.has("UNASSIGN") || operand.has("REASSIGN"));

    let of_dump = |name| kind == VolumeType::Dump && operand.has(name);
    Ok(VolumeRemoval {
        volser,
        kind,
        mark_full,
        keep,
        purge: of_dump("PURGE"),
        last_copy: of_dump("LASTCOPY"),
        pool_copy: of_dump("COPYPOOLCOPY"),
    })
}

pub(super) fn define(command: &Operand) -> Result<Vec<Definition>> {
    let mut definitions = Vec::new();
    definitions.extend(command.get("MIGRATIONLEVEL2").map(key_ranges).transpose()?);
    definitions.extend(command.get("DUMPCLASS").map(super::recovery::dump_class).transpose()?);
    definitions.extend(command.get("SWITCHTAPES").and_then(|switch| switch.get("DSBACKUP")).map(
        |switch| {
            Definition::TapeSwitch(crate::config::TapeSwitch {
                at: switch
                    .value::<u16>("TIME")
                    .filter(|&hhmm| hhmm > 0)
                    .map(|hhmm| hhmm / 100 * 60 + hhmm % 100),
                after_backup: switch.has("AUTOBACKUPEND"),
                marks_full: switch
                    .get("PARTIALTAPE")
                    .filter(|how| !how.is("SETSYS"))
                    .map(|how| how.is("MARKFULL")),
            })
        },
    ));
    let cycles = [
        ("DUMPCYCLE", CycleKind::Dump),
        ("AUDITCYCLE", CycleKind::Audit),
        ("BACKUP", CycleKind::Backup),
        ("PRIMARYSPMGMTCYCLE", CycleKind::Primary),
        ("SECONDARYSPMGMTCYCLE", CycleKind::Secondary),
        ("MIGRATIONCLEANUPCYCLE", CycleKind::Cleanup),
    ];
    definitions.extend(
        cycles
            .into_iter()
            .filter_map(|(name, kind)| Some(Definition::Cycle(kind, cycle(command.get(name)?)))),
    );
    for (pool, by_volume) in [("POOL", false), ("VOLUMEPOOL", true)]
        .into_iter()
        .filter_map(|(name, by)| Some((command.get(name)?, by)))
    {
        definitions.push(Definition::Pool(Pool {
            name: pool.first().unwrap_or_default(),
            by_volume,
            volumes: pool.list("VOLUMES"),
        }));
    }
    if definitions.is_empty() { Err(needs(command, "an operand")) } else { Ok(definitions) }
}

fn cycle(operand: &Operand) -> Cycle {
    let days =
        operand.first::<String>().unwrap_or_default().chars().map(|day| day == 'Y').collect();
    Cycle { days, start: operand.date("CYCLESTARTDATE") }
}

fn key_ranges(ranges: &Operand) -> Result<Definition> {
    let (keys, volumes): (Vec<String>, Vec<_>) = (ranges.list("KEYS"), ranges.list("VOLUMES"));
    if volumes.len() > keys.len() + 1 {
        let text = format!("{} KEYS make {} ranges, one a volume", keys.len(), keys.len() + 1);
        return Err(Diagnostic::error(ranges.at, text));
    }
    if !keys.is_sorted_by(|a, b| a < b) {
        return Err(Diagnostic::error(ranges.at, "KEYS must be in ascending order"));
    }
    Ok(Definition::KeyRanges(KeyRanges { keys, volumes }))
}

pub(super) fn set_migration(command: &Operand) -> Result<Definition> {
    let mut targets = command.targets();
    targets.extend(command.get("DATASETNAME").map(Operand::targets).unwrap_or_default());
    let mut subjects: Vec<_> = targets.into_iter().map(Subject::DataSets).collect();
    if let Some(level) = command.get("LEVEL") {
        let path = level.targets().pop().map(Subject::DataSets);
        subjects.extend(path.or_else(|| level.first().map(Subject::Level)));
    }
    subjects.extend(command.value("VOLUME").map(Subject::Volume));
    if subjects.is_empty()
        || subjects.iter().any(|s| matches!(s, Subject::DataSets(Target::Generation(..))))
    {
        return Err(needs(command, "DATASETNAME with a full name, LEVEL, VOLUME or a path"));
    }
    let rule = command.which(&[
        ("MIGRATION", Migratability::Allowed),
        ("NOMIGRATION", Migratability::Forbidden),
        ("COMMANDMIGRATION", Migratability::CommandOnly),
    ]);
    let rule = rule.ok_or_else(|| needs(command, "MIGRATION, NOMIGRATION or COMMANDMIGRATION"))?;
    Ok(Definition::Migratability(subjects, rule))
}

pub(super) fn authorise(command: &Operand) -> Definition {
    let control = command.get("DATABASEAUTHORITY").is_some_and(|level| level.is("CONTROL"));
    let authority = if control { Authority::Control } else { Authority::User };
    let authority = (!command.has("REVOKE")).then_some(authority);
    Definition::Authority(command.first().unwrap_or_default(), authority)
}

pub(super) fn hold(command: &Operand) -> Result<Request> {
    let switch = ["BACKUP", "DSCOMMAND", "SWITCHTAPES"]
        .iter()
        .try_fold(command, |outer, name| outer.get(name));
    if switch.is_some() {
        return if command.name() == "HOLD" {
            Ok(Request::SwitchTapes)
        } else {
            Err(needs(command, "a function: SWITCHTAPES is for HOLD"))
        };
    }
    let (mut functions, mut aggregates) = (Vec::new(), Vec::new());
    if command.has("ALL") {
        // A hold that arcd has put on expiry must be lifted on purpose.
        functions.extend(
            Function::ALL
                .into_iter()
                .filter(|function| ![Function::Log, Function::Expiry].contains(function)),
        );
    }
    functions.extend(command.has("AUTOMIGRATION").then_some(Function::AutoMigration));
    for function in Function::ALL {
        // The innermost keyword is the one meant: BACKUP(DSCOMMAND) does not hold BACKUP.
        let operand = function.keywords().iter().try_fold(command, |outer, name| outer.get(name));
        if let Some(named) = operand.map(aggregate).transpose()?.flatten() {
            aggregates.push((function, named));
        } else if operand.is_some_and(|operand| operand.children.is_empty()) {
            functions.push(function);
        }
    }
    if functions.is_empty() && aggregates.is_empty() {
        return Err(needs(command, "a function, or ALL"));
    }
    let (holds, ends) =
        (command.name() == "HOLD", [("ENDOFVOLUME", true), ("ENDOFDATASET", false)]);
    let rest = if holds {
        Request::Hold { functions, finish_running: command.which(&ends).unwrap_or(false) }
    } else {
        Request::Release(functions)
    };
    Ok(if aggregates.is_empty() {
        rest
    } else {
        Request::HoldAggregates { aggregates, holds, rest: rest.into() }
    })
}

/// The aggregate that an operand of HOLD or RELEASE names, by itself or by its control file.
fn aggregate(function: &Operand) -> Result<Option<crate::names::ClassName>> {
    let by_file = |file: String| {
        file.split(".C.C")
            .next()
            .and_then(|name| name.rsplit('.').next())
            .unwrap_or_default()
            .to_owned()
    };
    let name = function
        .first()
        .or_else(|| function.value("AGGREGATE"))
        .or_else(|| function.value("DATASETNAME").map(by_file));
    name.map(|name: String| name.parse().map_err(|_| needs(function, "the name of an aggregate")))
        .transpose()
}

/// ALTERPRI and UPDTCDS.
pub(super) fn adjust(command: &Operand) -> Result<Request> {
    if command.name() == "ALTERPRI" {
        let filter = super::listing::request_filter(command)
            .ok_or_else(|| needs(command, "DATASETNAME, REQUEST or USERID"))?;
        return Ok(Request::Prioritise(
            filter,
            command.which(&[("LOW", false), ("HIGH", true)]).unwrap_or(true),
        ));
    }
    let change = command
        .get("DUMPEXPIRATION")
        .filter(|change| change.has("NEWDATE") || change.has("NOLIMIT"));
    let (Some(pool), Some(version), Some(change)) =
        (command.value("COPYPOOL"), command.value("VERSION"), change)
    else {
        return Err(needs(
            command,
            "COPYPOOL, VERSION, and DUMPEXPIRATION with NEWDATE or NOLIMIT",
        ));
    };
    Ok(Request::DumpExpiry {
        pool,
        version,
        class: change.value("DUMPCLASS"),
        date: change.date("NEWDATE"),
    })
}
