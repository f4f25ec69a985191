//! The reports that are made from the records of single actions.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use arcd_parmlib::quote::printable;
use arcd_parmlib::report::Reporting;

use super::heading;
use crate::archive::inventory;
use crate::background::Daemon;
use crate::commands::Call;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::policy::Day;
use crate::foundation::report::Row;
use crate::foundation::sizes::size_text;
use crate::queue::statistics::{self, Event};

fn name_of((volume, path): (&str, &str)) -> Option<Name> {
    Some(Name { volser: volume.parse().ok()?, path: path.into() })
}

fn label(daemon: &Daemon, place: (&str, &str)) -> String {
    name_of(place).map_or_else(|| place.1.into(), |name| printable(&daemon.label(&name)))
}

/// A test for the places that a request names.
fn meant(daemon: &Daemon, request: &Reporting) -> Result<impl Fn((&str, &str)) -> bool + use<>> {
    let mut scopes = (!request.selection.targets.is_empty())
        .then(|| inventory::scopes(daemon, &request.selection))
        .transpose()?;
    scopes
        .iter_mut()
        .flatten()
        .for_each(|scope| scope.name.path = printable(&scope.name.path).into());
    Ok(move |place: (&str, &str)| {
        scopes.as_ref().is_none_or(|scopes| {
            name_of(place).is_some_and(|name| {
                scopes.iter().any(|scope| scope.name.volser == name.volser && scope.covers(&name))
            })
        })
    })
}

fn each(
    daemon: &Daemon,
    request: &Reporting,
    hint: &str,
    mut take: impl FnMut(Event) -> bool,
) -> Result<()> {
    let is_meant = meant(daemon, request)?;
    statistics::events(daemon, &super::days(daemon, request, Day::LONG_AGO), hint, |event| {
        !(super::takes(request, event.action) && is_meant((&event.volume, &event.path)))
            || take(event)
    })
}

pub fn history(call: Call<'_>, request: &Reporting) -> Result<()> {
    let daemon = call.daemon;
    // For one name, most lines need not be parsed.
    let hint = match &inventory::scopes(daemon, &request.selection)?[..] {
        [one] => serde_json::to_string(&printable(&one.name.path))
            .unwrap_or_default()
            .trim_matches('"')
            .to_owned(),
        _ => String::new(),
    };
    each(daemon, request, &hint, |event| {
        let (name, (function, action)) =
            (label(daemon, (&event.volume, &event.path)), event.action.names());
        let (time, user) = (
            event
                .time
                .to_zoned_datetime(daemon.site.zone.clone())
                .strftime("%Y-%m-%d %H:%M:%S")
                .to_string(),
            event.user.as_deref().unwrap_or("*AUTO*"),
        );
        let outcome = event.error.as_ref().map_or_else(
            || size_text(event.bytes),
            |fault| format!("FAILED, {} {}", fault.message, fault.text),
        );
        let row = Row::new("action")
            .line(format!("{time} {function:9} {action:18} {user:8} {name}: {outcome}"));
        call.report.row(
            row.field("time", event.time.to_string())
                .field("function", function)
                .field("action", action)
                .field("name", name)
                .field("user", event.user)
                .field("request", event.request)
                .field("bytes", event.bytes)
                .field("error", event.error.map(|fault| fault.text)),
        )
    })
}

pub fn errors(call: Call<'_>, request: &Reporting) -> Result<()> {
    let mut causes = BTreeMap::<_, (u64, Option<Event>)>::new();
    each(call.daemon, request, "\"error\":", |event| {
        if let Some(fault) = &event.error {
            let (count, last) = causes
                .entry((event.action.names().0, fault.message.clone(), fault.reason))
                .or_default();
            (*count, *last) = (*count + 1, Some(event));
        }
        true
    })?;
    let mut causes = Vec::from_iter(causes);
    causes.sort_by_key(|(_, (count, _))| Reverse(*count));
    let row = |((function, message, reason), (count, last)): (
        (&str, String, u16),
        (u64, Option<Event>),
    )| {
        let last = last?;
        let (name, fault) = (label(call.daemon, (&last.volume, &last.path)), last.error?);
        let row = Row::new("error")
            .line(format!("{count:7} {function:9} {message}/{reason} {}", fault.title))
            .line(format!("        the last: {name}: {}", fault.text));
        Some(
            row.field("count", count)
                .field("function", function)
                .field("message", message)
                .field("reason", u32::from(reason))
                .field("name", name)
                .field("text", fault.text),
        )
    };
    call.report.rows(
        std::iter::once(heading("  COUNT FUNCTION  MESSAGE/REASON"))
            .chain(causes.into_iter().filter_map(row)),
    );
    Ok(())
}

pub fn thrashing(call: Call<'_>, request: &Reporting, times: u32, days: u32) -> Result<()> {
    let (is_meant, all) =
        (meant(call.daemon, request)?, statistics::thrashing(call.daemon, times, days)?);
    let rows = all.iter().filter(|((volume, path), _)| is_meant((volume, path))).map(
        |((volume, path), count)| {
            let name = label(call.daemon, (volume, path));
            Row::new("thrashing")
                .line(format!("{count:7} {name}"))
                .field("recalls", *count)
                .field("name", name)
        },
    );
    call.report.rows(
        std::iter::once(heading(format!(
            "RECALLS DATA SETS RECALLED MORE THAN {times} TIME(S) IN {days} DAY(S)"
        )))
        .chain(rows),
    );
    Ok(())
}

/// Who has caused recalls, the most bytes first.
pub fn recalls(call: Call<'_>, request: &Reporting) -> Result<()> {
    /// Further users and programs are added together.
    const MOST_ROWS: usize = 100_000;
    let (daemon, is_meant) = (call.daemon, meant(call.daemon, request)?);
    let mut sums = BTreeMap::<_, [u64; 3]>::new();
    statistics::events(
        daemon,
        &super::days(daemon, request, daemon.day(daemon.now())),
        "recall_from",
        |event| {
            if event.action.is_recall() && is_meant((&event.volume, &event.path)) {
                let who = Some((event.user, event.program))
                    .filter(|who| sums.len() < MOST_ROWS || sums.contains_key(who));
                let [bytes, done, failed] = sums.entry(who.unwrap_or_default()).or_default();
                *bytes += event.bytes;
                *if event.error.is_none() { done } else { failed } += 1;
            }
            true
        },
    )?;
    let mut sums = Vec::from_iter(sums);
    sums.sort_by_key(|(_, sums)| Reverse(*sums));
    let rows = sums.into_iter().map(|((user, program), [bytes, done, failed])| {
        let who = format!(
            "{:12} {}",
            user.as_deref().unwrap_or("*AUTO*"),
            program.as_deref().unwrap_or("*COMMAND*")
        );
        Row::new("recalls")
            .line(format!(
                "{done:7} {:>10} {failed:7} {}",
                size_text(bytes),
                printable(who.as_bytes())
            ))
            .field("user", user)
            .field("program", program)
            .field("recalls", done)
            .field("bytes", bytes)
            .field("failed", failed)
    });
    call.report.rows(
        std::iter::once(heading("RECALLS       SIZE  FAILED USER         PROGRAM")).chain(rows),
    );
    Ok(())
}
