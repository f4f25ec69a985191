//! The health check of schedules and snapshots.

use arcd_parmlib::quote::quoted;
use arcd_proto::code;

use super::health::Status;
use crate::archive::snapshots::{self, keeping};
use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::functions::windows;

/// With more snapshots that no rule keeps, it seems that nothing expires them.
const MOST_SURPLUS: usize = 100;

pub fn check(daemon: &Daemon) -> Result<Vec<(Status, String)>> {
    let mut found = Vec::new();
    for (path, at) in
        daemon.config().schedules.iter().filter_map(|(path, own)| Some((path, own.at?)))
    {
        let Some(run) = windows::scheduled_run(daemon, path)? else { continue };
        let (name, missed) =
            (quoted(path.as_os_str().as_encoded_bytes()), daemon.last_day_past(at).since(run.day));
        // The one that is due now may be waiting or running.
        found.extend((missed > 1).then(|| {
            (
                Status::Warning,
                format!("the scheduled backup of {name} has not run since {}", run.day),
            )
        }));
        found.extend(run.code.filter(|code| *code > code::DONE).map(|code| {
            let status = if code > code::WARNING { Status::Error } else { Status::Warning };
            (status, format!("the scheduled backup of {name} on {} ended with code {code}; see REPORT ERRORS", run.day))
        }));
    }
    found.extend(
        daemon
            .signals
            .unnotified
            .lock()
            .as_ref()
            .map(|why| (Status::Warning, format!("[notify] was not told of the last run: {why}"))),
    );

    let all = snapshots::all(daemon, |tree| tree.owner.is_none())?;
    let newest: std::collections::BTreeMap<_, _> =
        all.iter().map(|own| (own.root.key(), own)).collect();
    let partial: Vec<_> =
        newest.into_values().filter(|own| own.census.failed > 0 || own.is_doubted).collect();
    found.extend(partial.first().map(|first| {
        (
            Status::Warning,
            format!(
                "the newest snapshot of {} tree(s), such as {}, is partial",
                partial.len(),
                quoted(&daemon.path_of(&first.root))
            ),
        )
    }));
    let surplus =
        keeping::judge(daemon, None, all).iter().filter(|own| own.reasons.is_empty()).count();
    found.extend((surplus > MOST_SURPLUS).then(|| {
        (
            Status::Note,
            format!(
                "{surplus} snapshots are past their rules; EXPIREBV SNAPSHOTS EXECUTE removes them"
            ),
        )
    }));
    Ok(found)
}
