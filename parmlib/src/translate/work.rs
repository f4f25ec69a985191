//! The commands that move or delete data.

use super::{Result, named_selection, needs, recovery};
use crate::config::Technique;
use crate::names::Target;
use crate::operands::Operand;
use crate::recovery::{Dump, Protection};
use crate::request::{
    Alter, Backup, BackupTarget, BackupVolumes, Delete, DeleteVersions, Destination,
    ExpireVersions, Level, Manage, Migrate, Override, Recall, Recover, Selection, VersionChoice,
    Work,
};
use crate::request::{Relocation, Request, UnixFiles};
use crate::value::Value;

pub(super) fn level(operand: &Operand) -> Option<Level> {
    if operand.has("MIGRATIONLEVEL2") {
        Some(Level::Ml2)
    } else {
        operand.has("MIGRATIONLEVEL1").then_some(Level::Ml1)
    }
}

pub(super) fn migrate(command: &Operand) -> Result<Work> {
    Ok(Work::Migrate(Migrate {
        selection: named_selection(command)?,
        level: command.value("CLOUD").map(Level::Cloud).or_else(|| level(command)),
        idle_days: command.value("DAYS"),
    }))
}

pub(super) fn destination(command: &Operand, volume_keyword: &str) -> Destination {
    let target = |name| command.get(name).and_then(|operand| operand.targets().pop());
    if let Some(name) = target("NEWNAME") {
        match name {
            Target::Name(dsn) if let Some(volser) = command.value(volume_keyword) => {
                Destination::NameOn(dsn, volser)
            }
            name => Destination::Name(name),
        }
    } else if let Some(Target::Path(directory)) = target("NEWDIR") {
        Destination::Directory(directory)
    } else {
        command.value(volume_keyword).map_or(Destination::InPlace, Destination::Volume)
    }
}

/// A backup or a recovery, as its paths and its RECURSE are given.
pub(super) fn unix(command: &Operand, work: Work) -> Request {
    let stays_on_volume =
        command.peek("RECURSE").is_some_and(|recurse| recurse.is("NOCROSSMOUNTS"));
    if command.has_quoted_path || stays_on_volume {
        Request::Unix(work, UnixFiles { expands: command.has_quoted_path, stays_on_volume })
    } else {
        Request::Work(work)
    }
}

pub(super) fn relocate(command: &Operand) -> Result<Work> {
    let how = match command.get("CONVERT") {
        Some(convert) => Relocation::Convert(convert.first()),
        None if command.has("MOVE") => Relocation::Move,
        None => command
            .has("TRANSITION")
            .then_some(Relocation::Transition)
            .ok_or_else(|| needs(command, "TRANSITION"))?,
    };
    let selection = match command.value("VOLUME") {
        Some(volser) => Selection {
            volume: Some(volser),
            ..Selection::of(Target::Mask(crate::names::Mask::all()))
        },
        None => named_selection(command)?,
    };
    Ok(Work::Relocate(selection, how))
}

pub(super) fn recall(command: &Operand) -> Result<Work> {
    Ok(Work::Recall(Recall {
        selection: named_selection(command)?,
        destination: destination(command, "VOLUME"),
        copy: command.value("COPY"),
        missing: command.has("MISSING"),
        unmanaged: command.has("FORCENONSMS"),
    }))
}

pub(super) fn delete(command: &Operand) -> Result<Work> {
    Ok(Work::Delete(Delete {
        purge: command.has("PURGE"),
        selection: named_selection(command)?,
        copy: command.value("COPY"),
        missing: command.has("MISSING"),
    }))
}

pub(super) fn backup(command: &Operand) -> Result<Work> {
    // What is left of CC asks for the ordinary copy that is always made.
    command.get("CC").inspect(|cc| cc.use_all());
    let made = || match dated(command)? {
        VersionChoice::Date(date, time) => Some(date.to_datetime(time.unwrap_or_default())),
        _ => None,
    };
    Ok(Work::Backup(Backup {
        new_name: command
            .get("NEWNAME")
            .and_then(|name| name.targets().pop())
            .map(|name| (name, made())),
        retain_days: command.value("RETAINDAYS"),
        selection: Selection { volume: command.value("VOLUME"), ..named_selection(command)? },
        total: command.which(&[("TOTAL", true), ("CHANGEDONLY", false)]),
        target: command.get("TARGET").and_then(medium),
    }))
}

pub(super) fn medium(target: &Operand) -> Option<BackupTarget> {
    let cloud = target.value("CLOUD").map(BackupTarget::Cloud);
    let disk = || target.has("DASD").then_some(BackupTarget::Dasd);
    cloud.or_else(disk).or_else(|| target.has("TAPE").then_some(BackupTarget::Tape))
}

pub(super) fn backup_volumes(command: &Operand) -> Result<Work> {
    if let Some(control) = command.get("CONTROLDATASETS") {
        return Ok(Work::Protect(recovery::control_backup(control)));
    }
    let (volumes, groups) = (command.list("VOLUMES"), command.list("STORAGEGROUP"));
    if volumes.is_empty() && groups.is_empty() && !command.has("PRIMARY") {
        return Err(needs(command, "PRIMARY, VOLUMES or STORAGEGROUP"));
    }
    if let Some(dump) = command.get("DUMP") {
        return recovery::dump(
            command,
            dump,
            Dump { volumes, groups, classes: Vec::new(), verbose: command.has("TERMINAL") },
        )
        .map(Work::Protect);
    }
    let total = command.which(&[("TOTAL", true), ("INCREMENTAL", false)]).unwrap_or(false);
    Ok(Work::BackupVolumes(BackupVolumes {
        volumes,
        groups,
        total,
        frequency_days: if total { None } else { command.value("FREQUENCY") },
        verbose: command.has("TERMINAL"),
    }))
}

fn dated(command: &Operand) -> Option<VersionChoice> {
    let date = command.date("DATE")?;
    let time = match command.get("TIME").and_then(|time| time.values.first()) {
        Some(Value::Time(time)) => Some(*time),
        _ => None,
    };
    Some(VersionChoice::Date(date, time))
}

pub(super) fn recover(command: &Operand) -> Result<Work> {
    let selection = Selection { volume: command.value("FROMVOLUME"), ..named_selection(command)? };
    let dump = command.get("FROMDUMP").map(recovery::dump_choice);
    let of_backups = |name| dump.as_ref().map_or_else(|| command.value(name), |_| None);
    let (generation, number) = (
        of_backups("GENERATION").map(VersionChoice::Generation),
        of_backups("VERSION").map(VersionChoice::Number),
    );
    Ok(Work::Recover(Recover {
        selection,
        version: generation.or(number).or_else(|| dated(command)),
        destination: destination(command, "TOVOLUME"),
        replace: command.has("REPLACE"),
        dump,
    }))
}

pub(super) fn delete_versions(command: &Operand) -> Result<Work> {
    let selection = Selection { volume: command.value("FROMVOLUME"), ..named_selection(command)? };
    let versions = match dated(command) {
        Some(VersionChoice::Date(_, None)) => return Err(needs(command, "TIME with DATE")),
        Some(choice) => vec![choice],
        None => command.list("VERSIONS").into_iter().map(VersionChoice::Number).collect(),
    };
    let many = selection.recurse || selection.targets.iter().any(|t| matches!(t, Target::Mask(_)));
    if !command.has("ALL") && versions.is_empty() && many {
        return Err(needs(command, "ALL, to delete every version of many data sets"));
    }
    Ok(Work::DeleteVersions(DeleteVersions { selection, versions }))
}

pub(super) fn alter(command: &Operand) -> Result<Work> {
    let change = |name: &str| match command.value(name) {
        Some(value) => Override::Set(value),
        None if command.has(&format!("SYS{name}")) => Override::Clear,
        None => Override::Keep,
    };
    let (versions, frequency_days) = (change("VERSIONS"), change("FREQUENCY"));
    if (versions, frequency_days) == (Override::Keep, Override::Keep) {
        return Err(needs(command, "VERSIONS, SYSVERSIONS, FREQUENCY or SYSFREQUENCY"));
    }
    Ok(Work::Alter(Alter { selection: named_selection(command)?, versions, frequency_days }))
}

pub(super) fn technique(operand: &Operand) -> Option<Technique> {
    (operand.value("DELETEBYAGE").map(Technique::DeleteByAge))
        .or_else(|| operand.value("DELETEIFBACKEDUP").map(Technique::DeleteIfBackedUp))
        .or_else(|| operand.get("MIGRATE").map(|days| Technique::Migrate(days.first())))
}

pub(super) fn manage(command: &Operand) -> Work {
    command.has("PRIMARY");
    let technique = command.get("VOLUME").and_then(technique);
    // MIGRATE(days) on command takes all that is so old, as DAYS does.
    let given = if let Some(Technique::Migrate(days)) = technique { days } else { None };
    Work::Manage(Manage {
        volumes: command.list("VOLUME"),
        groups: command.list("STORAGEGROUP"),
        idle_days: given.or_else(|| command.value("DAYS")),
        technique,
        level: command.value("CLOUD").map(Level::Cloud).or_else(|| level(command)),
        verbose: command.has("TERMINAL"),
    })
}

pub(super) fn expire_versions(command: &Operand) -> Result<Work> {
    let execute = command.which(&[("EXECUTE", true), ("DISPLAY", false)]).unwrap_or(false);
    if let Some(aggregates) = command.get("ABARSVERSIONS") {
        return Ok(Work::Protect(Protection::ExpireAggregates {
            name: aggregates.value("AGNAME"),
            keep: command.value("RETAINVERSIONS"),
            execute,
        }));
    }
    let days =
        |name, default| Some(command.get("NONSMSVERSIONS")?.get(name)?.first().unwrap_or(default));
    Ok(Work::ExpireVersions(ExpireVersions {
        output: super::output(command)?,
        execute,
        retired_days: days("DELETEIFBACKEDUP", 150),
        cataloged_days: days("CATALOGEDDATA", 60),
        uncataloged_days: days("UNCATALOGEDDATA", 60),
        first: command.value("STARTKEY"),
        last: command.value("ENDKEY"),
        resume: command.has("RESUME"),
        verbose: command.has("TERMINAL"),
    }))
}
