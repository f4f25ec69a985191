//! Points to the neighbouring command when a recall or a recovery has found nothing.

use arcd_parmlib::messages;
use arcd_parmlib::request::{Recover, VersionChoice, Work};
use arcd_proto::code;
use arcd_proto::v1::Severity;

use super::versions;
use crate::archive::directories::Directories;
use crate::archive::ledger::{ImageKind, View};
use crate::archive::{images, markers, targets};
use crate::foundation::failure::{Cause, Result};
use crate::primary::scope::Scope;
use crate::queue::job::Task;

/// Only the first names of a request get a hint.
const MOST_HINTS: usize = 3;

pub fn offer(task: Task<'_>) {
    let (report, work) = (task.report(), &task.job.work);
    let found_nothing = report.totals().done == 0 || report.cause() == Some(Cause::NoCopy);
    let lacked = matches!(report.cause(), None | Some(Cause::NoCopy | Cause::NotFound));
    let is_due = report.code() > code::DONE && found_nothing && lacked;
    let Some(selection) = work.selection().filter(|_| is_due) else { return };
    for scope in targets::resolve(task.hsm, selection).take(MOST_HINTS).flatten() {
        let hint = match work {
            Work::Recall(_) => has_backup(task, &scope),
            Work::Recover(request) if request.dump.is_none() => has_dump(task, request, &scope),
            _ => return,
        };
        if let Ok(Some(hint)) = hint {
            task.say(&scope.name, Severity::Note, messages::TRY_INSTEAD, |name| {
                format!("{name} {hint}")
            });
        }
    }
}

fn has_backup(task: Task<'_>, scope: &Scope) -> Result<Option<String>> {
    let place = Directories::new(task.hsm).look_up(&scope.name)?;
    let newest = task.hsm.ledger.backup_set(&scope.name)?.newest;
    let is_there = newest.is_some_and(|own| markers::may_read(task.caller(), &own.copy, &place));
    Ok((is_there && place.found.is_none())
        .then(|| "is not migrated, but has a backup; HRECOVER brings it back".into()))
}

fn has_dump(task: Task<'_>, request: &Recover, scope: &Scope) -> Result<Option<String>> {
    let hsm = task.hsm;
    let until = match request.version {
        Some(VersionChoice::Date(date, time)) => Some(versions::end_of(hsm, date, time)),
        Some(_) => return Ok(None),
        None => None,
    };
    let dumps = hsm.ledger.images(|image| {
        image.kind == ImageKind::Dump
            && image.subject == scope.name.volser.as_str()
            && until.is_none_or(|until| image.created <= until)
    })?;
    let who = if task.caller().is_admin() { "give" } else { "ask an administrator for" };
    Ok(dumps.iter().max_by_key(|image| image.created).map(|dump| {
        format!("may be in {} so {who} RECOVER with FROMDUMP", images::dated(hsm, dump))
    }))
}
