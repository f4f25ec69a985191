//! Turns checked operands into typed requests.

mod catalog;
mod control;
mod idcams;
mod interchange;
mod library;
mod listing;
mod media;
mod recovery;
mod report;
mod snapshots;
mod work;

use crate::diagnostic::Diagnostic;
use crate::names::Target;
use crate::operands::Operand;
use crate::request::{Request, Selection, Work};
use crate::settings::Changes;

type Result<T> = std::result::Result<T, Diagnostic>;

pub(crate) fn request(command: &Operand) -> Result<Request> {
    let work = |work: Result<Work>| work.map(Request::Work);
    let protect = |protection: Result<_>| work(protection.map(Work::Protect));
    let define = |definition| Request::Define(vec![definition]);
    let has = |name| command.peek(name).is_some();
    let extended =
        |plain: Result<Work>| Ok(work::unix(command, snapshots::extend(command, plain?)?));
    match command.name() {
        "DEFINE" | "DELETE" | "ALTER" | "LISTCAT" if command.keyword.traits.release > 0 => {
            idcams::statement(command).map(Request::Catalog)
        }
        "IDCAMS" => Err(needs(command, "a statement")),
        "RECEIVE" => interchange::receive(command).map(Request::Catalog),
        "TRANSMIT" => interchange::transmit(command).map(Request::Catalog),
        "ALTERPRI" | "UPDTCDS" => control::adjust(command),
        "MIGRATE" if ["CONVERT", "MOVE", "TRANSITION"].into_iter().any(has) => {
            work(work::relocate(command))
        }
        "BROWSE" | "COMPARE" | "FIND" | "SCHEDULE" | "SNAPSHOT" => snapshots::request(command),
        "GET" if has("SNAPSHOT") || !command.targets().is_empty() => snapshots::get(command),
        "LIST" | "HLIST" if has("SNAPSHOTS") => snapshots::list(command),
        "EXPIREBV" if has("SNAPSHOTS") => work(snapshots::expire(command)),
        "BACKDS" | "HBACKDS" if has("STDIN") || has("COMMAND") => snapshots::stream(command),
        "MIGRATE"
            if ["VOLUME", "PRIMARY", "STORAGEGROUP"]
                .iter()
                .any(|name| command.peek(name).is_some()) =>
        {
            Ok(Request::Work(work::manage(command)))
        }
        "ALLOCATE" | "PUT" | "GET" | "RENAME" | "SCRATCH" | "GDG" | "LISTCAT" | "LISTDS" => {
            catalog::request(command)
        }
        "EXPLAIN" => named_selection(command).map(Request::Explain),
        "EXPIREBV" => work(work::expire_versions(command)),
        "SETSMS" => Ok(Request::Activate(
            command.which(&[("VALIDATE", false), ("ACTIVATE", true)]).unwrap_or(true),
        )),
        "MIGRATE" if media::moves_a_level(command) => work(media::move_level(command)),
        "FREEVOL" => work(media::free_volume(command)),
        "RECYCLE" => work(media::recycle(command)),
        "TAPECOPY" => work(media::copy_tapes(command)),
        "TAPEREPL" => work(media::replace_tapes(command)),
        "KEY" => media::key(command),
        "REPLICATE" => work(media::replicate(command)),
        "SCRUB" => Ok(Request::Work(Work::Scrub { all: command.has("ALL") })),
        "ABACKUP" => protect(recovery::backup_aggregate(command)),
        "ARECOVER" => protect(recovery::recover_aggregate(command)),
        "FRBACKUP" | "FRRECOV" | "FRDELETE" => protect(recovery::copy_pool(command)),
        "AUDIT" => work(recovery::audit(command).map(|audit| {
            if command.has("RESUME") {
                Work::ResumeAudit(audit)
            } else {
                Work::Protect(crate::recovery::Protection::Audit(audit))
            }
        })),
        "RECOVER" if command.is("*") => protect(recovery::recover_volume(command)),
        "REPORT" => report::report(command),
        "LIBRARY" => library::library(command),
        "SWAPLOG" => Ok(Request::SwapLog),
        "REPLY" => Ok(Request::Reply(
            command.first().unwrap_or_default(),
            command.values.get(1) == Some(&crate::value::Value::Flag(true)),
        )),
        "FIXCDS" => recovery::repair(command),
        "UPDATEC" => {
            command.use_all();
            Ok(Request::ReplayJournal)
        }
        "MIGRATE" | "HMIGRATE" => work(work::migrate(command)),
        "RECALL" | "HRECALL" => work(work::recall(command)),
        "DELETE" | "HDELETE" => work(work::delete(command)),
        "BACKDS" | "HBACKDS" => extended(work::backup(command)),
        "BACKVOL" => extended(work::backup_volumes(command)),
        "RECOVER" | "HRECOVER" => extended(work::recover(command)),
        "BDELETE" | "HBDELETE" => work(work::delete_versions(command)),
        "ALTERDS" | "HALTERDS" => work(work::alter(command)),
        "LIST" if command.peek("HOST").is_some() => listing::host(command),
        "LIST" | "HLIST" => Ok(Request::List(listing::list(command)?, output(command)?)),
        "UPLOAD" | "DOWNLOAD" => work(catalog::exchange(command)),
        "QUERY" | "HQUERY" => Ok(Request::Query(listing::query(command)?, output(command)?)),
        "CANCEL" | "HCANCEL" => listing::request_filter(command)
            .map(Request::Cancel)
            .ok_or_else(|| needs(command, "DATASETNAME, REQUEST or USERID")),
        "ADDVOL" => control::add_volume(command).map(define),
        "DELVOL" => control::delete_volume(command).map(Request::DeleteVolume),
        "DEFINE" => control::define(command).map(Request::Define),
        "SETMIG" => control::set_migration(command).map(define),
        "AUTH" => Ok(define(control::authorise(command))),
        "HOLD" | "RELEASE" => control::hold(command),
        "SETSYS" => {
            command.use_all();
            Ok(Request::Set(Changes(command.children.clone())))
        }
        "LOG" => Ok(Request::Log(command.first().unwrap_or_default())),
        "HELP" => Ok(Request::Help(command.all())),
        "STOP" => Ok(Request::Stop { promote: command.has("PROMOTE") }),
        other => Err(Diagnostic::error(command.at, format!("{other} cannot be run here"))),
    }
}

fn needs(command: &Operand, what: &str) -> Diagnostic {
    Diagnostic::error(command.at, format!("{} needs {what}", command.name()))
}

/// The names of a command, whether positional or in DATASETNAME, with RECURSE and EXCLUDE.
fn selection(command: &Operand) -> Selection {
    let mut targets = command.targets();
    targets.extend(
        ["DATASETNAME", "FILENAME"]
            .into_iter()
            .filter_map(|name| command.get(name))
            .flat_map(Operand::targets),
    );
    Selection {
        targets,
        recurse: command.has("RECURSE"),
        exclude: command.list("EXCLUDE"),
        volume: None,
        verbose: command.has("TERMINAL"),
    }
}

fn named_selection(command: &Operand) -> Result<Selection> {
    let selection = selection(command);
    if selection.targets.is_empty() {
        return Err(needs(command, "DATASETNAME(name) or a path"));
    }
    Ok(selection)
}

fn output(command: &Operand) -> Result<Option<Target>> {
    let Some(operand) = command.get("OUTDATASET") else { return Ok(None) };
    let target = operand
        .targets()
        .pop()
        .filter(|target| matches!(target, Target::Name(_) | Target::Path(_)));
    target.map(Some).ok_or_else(|| needs(operand, "a data set name or a path"))
}
