//! The commands and operands that are about snapshots.

use super::{Result, needs, output, work};
use crate::diagnostic::Diagnostic;
use crate::names::{AbsPath, Reference, Target};
use crate::operands::Operand;
use crate::request::{
    BackupStream, Definition, ExpireSnapshots, Export, FromSnapshot, Keep, Request, Schedule,
    SnapshotAction, SnapshotFilter, SnapshotRequest, TreeOptions, VersionChoice, Which, Work,
};

fn path_of(operand: &Operand) -> Option<AbsPath> {
    if let Target::Path(path) = operand.targets().pop()? { Some(path) } else { None }
}

fn tag(command: &Operand) -> Result<Option<String>> {
    match command.value::<String>("TAG") {
        Some(tag) if !(1..=TreeOptions::MOST_TAG_BYTES).contains(&tag.len()) => {
            Err(needs(command, "a TAG of 1 to 100 bytes"))
        }
        tag => Ok(tag),
    }
}

fn options(command: &Operand) -> Result<TreeOptions> {
    Ok(TreeOptions {
        tag: tag(command)?,
        exclude: Vec::new(),
        exclude_from: command.get("EXCLUDEFROM").and_then(path_of),
        exclude_caches: command.has("EXCLUDECACHES"),
        exclude_nodump: command.has("EXCLUDENODUMP"),
        most_bytes: command.value("EXCLUDELARGERTHAN"),
        read_from: command.get("READFROM").and_then(path_of),
    })
}

fn keep(command: &Operand) -> Result<Option<Keep>> {
    let Some(operand) = command.get("KEEP") else { return Ok(None) };
    let keep = Keep::from_fn(|period| operand.value(period.name()).unwrap_or(0));
    if keep.is_empty() {
        Err(needs(operand, "a count above 0, such as DAILY(7)"))
    } else {
        Ok(Some(keep))
    }
}

fn filter(command: &Operand) -> Result<SnapshotFilter> {
    let (inner, outer) = (command.get("SNAPSHOTS").and_then(path_of), command.targets());
    if outer.len() + usize::from(inner.is_some()) > 1 {
        return Err(needs(command, "at most one path with SNAPSHOTS"));
    }
    Ok(SnapshotFilter { path: inner.or_else(|| path_of(command)), tag: tag(command)? })
}

fn at_once(request: SnapshotRequest) -> Request {
    Request::Snapshots(request, None)
}

pub(super) fn list(command: &Operand) -> Result<Request> {
    command.has("TERMINAL");
    let request = if command.has("SIZES") { SnapshotRequest::Sizes } else { SnapshotRequest::List };
    Ok(Request::Snapshots(request(filter(command)?), output(command)?))
}

pub(super) fn expire(command: &Operand) -> Result<Work> {
    command.has("TERMINAL");
    Ok(Work::ExpireSnapshots(ExpireSnapshots {
        filter: filter(command)?,
        keep: keep(command)?,
        execute: command.which(&[("EXECUTE", true), ("DISPLAY", false)]).unwrap_or(false),
        output: output(command)?,
    }))
}

/// BACKDS of a stream.
pub(super) fn stream(command: &Operand) -> Result<Request> {
    let path = path_of(command).filter(|_| command.values.len() == 1);
    let path =
        path.ok_or_else(|| needs(command, "one path, of which the data become a version"))?;
    let shell = command.value::<String>("COMMAND");
    if shell.as_ref().is_some_and(|shell| shell.trim().is_empty()) {
        return Err(needs(command, "a COMMAND that is not empty; is a variable not set?"));
    }
    if let Some(operand) = command.peek("NOWAIT") {
        return Err(Diagnostic::error(operand.at, "a stream cannot be queued with NOWAIT"));
    }
    command.has("STDIN");
    Ok(at_once(SnapshotRequest::Stream(BackupStream {
        path,
        command: shell,
        target: command.get("TARGET").and_then(work::medium),
        retain_days: command.value("RETAINDAYS"),
        tag: tag(command)?,
    })))
}

/// Gives BACKDS, BACKVOL or RECOVER those of these operands that the command has.
pub(super) fn extend(command: &Operand, work: Work) -> Result<Work> {
    Ok(match work {
        Work::Backup(request) if request.new_name.is_none() => match options(command)? {
            options if options == TreeOptions::default() => Work::Backup(request),
            _ if !request.selection.recurse => {
                return Err(needs(command, "RECURSE, since only a directory gets a snapshot"));
            }
            options => Work::BackupTrees(request, options),
        },
        Work::BackupVolumes(request) => {
            match (TreeOptions { exclude: command.list("EXCLUDE"), ..options(command)? }) {
                options if options == TreeOptions::default() => Work::BackupVolumes(request),
                options => Work::BackupVolumeTrees(request, options),
            }
        }
        Work::Recover(mut request) if request.dump.is_none() => {
            let (snapshot, mirror, display) =
                (command.value("SNAPSHOT"), command.has("MIRROR"), command.has("DISPLAY"));
            let is_counted =
                request.version.is_some_and(|own| !matches!(own, VersionChoice::Date(..)));
            if mirror && (!request.selection.recurse || is_counted) {
                return Err(needs(command, "RECURSE with MIRROR, and no GENERATION or VERSION"));
            }
            if mirror && !request.replace && !display {
                return Err(needs(command, "REPLACE with MIRROR, since that removes files"));
            }
            request.replace |= mirror;
            if snapshot.is_none() && !mirror && !display {
                return Ok(Work::Recover(request));
            }
            Work::RecoverSnapshot(request, FromSnapshot { snapshot, mirror, display })
        }
        other => other,
    })
}

/// GET of a path, or with SNAPSHOT.
pub(super) fn get(command: &Operand) -> Result<Request> {
    let snapshot = command
        .value("SNAPSHOT")
        .ok_or_else(|| needs(command, "SNAPSHOT(id) or SNAPSHOT(LATEST) with a path"))?;
    let by_name = || command.value::<Reference>("DATASETNAME").or_else(|| command.first());
    let source = path_of(command).map(Target::Path).or_else(|| {
        by_name()
            .filter(|own| own.member.is_none() && own.generation.is_none())
            .map(|own| Target::Name(own.name))
    });
    Ok(at_once(SnapshotRequest::Get(Export {
        source: source
            .ok_or_else(|| needs(command, "a path or the full name of a data set with SNAPSHOT"))?,
        snapshot,
        tar: command.has("TAR"),
        file: command.get("FILE").and_then(path_of),
        replace: command.has("REPLACE"),
    })))
}

fn schedule(command: &Operand) -> Result<Request> {
    let Some(path) = path_of(command) else {
        return if command.children.is_empty() {
            Ok(at_once(SnapshotRequest::Schedules))
        } else {
            Err(needs(command, "a directory"))
        };
    };
    if command.has("DELETE") {
        return Ok(Request::Define(vec![Definition::Schedule(path, None)]));
    }
    if command.children.is_empty() {
        return Err(needs(command, "AT, KEEP, something to exclude, or DELETE"));
    }
    let schedule = Schedule {
        at: command.value::<u16>("AT").map(|hhmm| hhmm / 100 * 60 + hhmm % 100),
        keep: keep(command)?,
        options: TreeOptions { exclude: command.list("EXCLUDE"), ..options(command)? },
        target: command.get("TARGET").and_then(work::medium),
    };
    Ok(Request::Define(vec![Definition::Schedule(path, Some(Box::new(schedule)))]))
}

pub(super) fn request(command: &Operand) -> Result<Request> {
    let path = || path_of(command).ok_or_else(|| needs(command, "a path"));
    let snapshot = || command.value("SNAPSHOT").unwrap_or_default();
    Ok(at_once(match command.name() {
        "BROWSE" => SnapshotRequest::Browse {
            path: path()?,
            snapshot: snapshot(),
            recurse: command.has("RECURSE"),
        },
        "COMPARE" => {
            SnapshotRequest::Compare { path: path()?, from: snapshot(), to: command.value("WITH") }
        }
        "FIND" => SnapshotRequest::Find {
            pattern: command.first().unwrap_or_default(),
            path: path_of(command),
        },
        "SCHEDULE" => return schedule(command),
        _ => {
            use SnapshotAction::{Delete, Hold, Release};
            let action = command.which(&[("HOLD", Hold), ("RELEASE", Release), ("DELETE", Delete)]);
            let (Some(Which::Id(id)), Some(action)) = (command.first(), action) else {
                return Err(needs(
                    command,
                    "an id as LIST SNAPSHOTS shows it, and HOLD, RELEASE or DELETE",
                ));
            };
            SnapshotRequest::Change(id, action)
        }
    }))
}
