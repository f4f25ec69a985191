//! SCHEDULE: checks a directory's schedule against its files, and lists the schedules.

use std::path::Path;

use arcd_parmlib::messages::{self, WINDOW_PROGRESS};
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::request::{Automatic, Definition, Schedule, Selection, TreeOptions};

use super::Call;
use crate::archive::{snapshots, targets};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Row;
use crate::functions::windows;
use crate::primary::scope::follow_links;
use crate::primary::sieve::{Sieve, SieveRules};

/// Refuses now what would otherwise fail every night.
pub fn check(call: Call<'_>, definition: &Definition) -> Result<()> {
    let Definition::Schedule(path, schedule) = definition else { return Ok(()) };
    let (daemon, real) = (call.daemon, follow_links(&call.daemon.volumes(), path.as_path()));
    let old = daemon.config().schedules.get(&real).cloned();
    let Some(schedule) = schedule else {
        return old
            .map(drop)
            .ok_or_else(|| Cause::NotFound.because(format!("{path} has no schedule")));
    };
    let selection = Selection { recurse: true, ..Selection::of(Target::Path(path.clone())) };
    let scope = targets::resolve(daemon, &selection).next().transpose().map_err(|(_, why)| why)?;
    let has_snapshots = |name: &crate::foundation::name::Name| {
        snapshots::all(daemon, |tree| tree.root == *name).is_ok_and(|all| !all.is_empty())
    };
    // A stream has no directory, and may have a rule.
    let scope = scope
        .filter(|scope| real.is_dir() || (schedule.at.is_none() && has_snapshots(&scope.name)));
    let scope = scope.ok_or_else(|| Cause::NotFound.because(format!("{path} is no directory")))?;
    let has_options = schedule.options != TreeOptions::default() || schedule.target.is_some();
    if schedule.at.is_none() && has_options && !scope.name.path.is_empty() {
        return Err(Cause::Unsupported.because(
            "it is not the root of a volume, so without AT no backup would use these operands",
        ));
    }
    Sieve::new(&scope.name, SieveRules::new(&scope, Vec::new(), &schedule.options, call.caller)?)?;
    if let Some(old) = old {
        call.report.note(messages::ADVICE, format!("this takes the place of {}", operands(&old)));
        if old.at.is_some() && schedule.at.is_none() {
            call.report
                .warning(messages::ADVICE, "it has no AT now, so SCHEDULE no longer backs it up");
        }
    }
    Ok(())
}

fn time_of(schedule: &Schedule) -> Option<String> {
    schedule.at.map(|at| format!("{:02}:{:02}", at / 60, at % 60))
}

/// A schedule as it would be typed.
fn operands(schedule: &Schedule) -> String {
    let (options, text) = (&schedule.options, |text: &String| {
        format!("'{}'", printable(text.as_bytes()).replace('\'', "''"))
    });
    let patterns = options.exclude.iter().map(text).collect::<Vec<_>>().join(" ");
    let all = [
        time_of(schedule).map(|time| format!("AT({})", time.replace(':', ""))),
        schedule.keep.map(|keep| keep.to_string()),
        (!patterns.is_empty()).then(|| format!("EXCLUDE({patterns})")),
        options.exclude_from.as_ref().map(|path| format!("EXCLUDEFROM({path})")),
        options.exclude_caches.then(|| "EXCLUDECACHES".into()),
        options.exclude_nodump.then(|| "EXCLUDENODUMP".into()),
        options.most_bytes.map(|most| format!("EXCLUDELARGERTHAN({most})")),
        options.tag.as_ref().map(|tag| format!("TAG({})", text(tag))),
        schedule.target.as_ref().map(|target| match target {
            arcd_parmlib::request::BackupTarget::Dasd => "TARGET(DASD)".into(),
            arcd_parmlib::request::BackupTarget::Tape => "TARGET(TAPE)".into(),
            arcd_parmlib::request::BackupTarget::Cloud(cloud) => format!("TARGET(CLOUD({cloud}))"),
        }),
    ];
    all.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn row(call: Call<'_>, path: &Path, schedule: &Schedule) -> Result<Row> {
    let (daemon, bytes) = (call.daemon, path.as_os_str().as_encoded_bytes());
    let run = windows::scheduled_run(daemon, path)?.filter(|_| schedule.at.is_some());
    let last = run.as_ref().and_then(|run| Some((run.day, run.code?)));
    let is_running = daemon.queue.automatic().iter().any(
        |work| matches!(work, Automatic::Scheduled { path: own, .. } if own.as_path() == path),
    );
    let next = schedule
        .at
        .zip(time_of(schedule))
        .map(|(at, time)| format!("{} {time}", daemon.last_day_past(at) + 1));
    let mut row = Row::new("schedule").line(format!(
        "{WINDOW_PROGRESS} SCHEDULE {} {}",
        quoted(bytes),
        operands(schedule)
    ));
    if let Some(next) = &next {
        let before = match last {
            _ if is_running => "Its backup is running. ".into(),
            Some((day, code)) => format!("Its backup of {day} ended with code {code}. "),
            None => String::new(),
        };
        row = row.line(format!("  {before}The next backup is at {next}."));
    }
    Ok(row
        .field("path", bytes)
        .field("at", time_of(schedule))
        .field("keep", schedule.keep.map(|keep| keep.to_string()))
        .field("operands", operands(schedule))
        .field("running", is_running)
        .field("last_date", last.map(|(day, _)| day.to_string()))
        .field("last_code", last.map(|(_, code)| code))
        .field("next", next))
}

pub fn rows(call: Call<'_>) -> Result<Vec<Row>> {
    call.daemon.config().schedules.iter().map(|(path, own)| row(call, path, own)).collect()
}

pub fn list(call: Call<'_>) -> Result<()> {
    call.daemon.scheduler.tick(call.daemon)?;
    let rows = rows(call)?;
    if rows.is_empty() {
        call.report
            .note(messages::ADVICE, "no directory has a schedule; see hsend schedule --help");
    }
    call.report.rows(rows);
    Ok(())
}

/// Says what is now in force for a directory.
pub fn confirm(call: Call<'_>, path: &AbsPath, schedule: Option<&Schedule>) -> Result<()> {
    if let Some(schedule) = schedule {
        call.report.row(row(call, path.as_path(), schedule)?);
    }
    Ok(call.report.info(messages::COMMAND_DONE, "SCHEDULE COMMAND COMPLETED"))
}
