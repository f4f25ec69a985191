//! The statistics by day and by volume.

use std::collections::BTreeMap;

use arcd_parmlib::messages::{self, START_COUNTS, STATISTICS_DAY};
use arcd_parmlib::names::Volser;
use arcd_parmlib::report::{Action, Reporting};

use super::heading;
use crate::archive::ledger::Sums;
use crate::background::Daemon;
use crate::commands::Call;
use crate::foundation::failure::Result;
use crate::foundation::policy::Day;
use crate::foundation::report::Row;
use crate::foundation::sizes::size_text;
use crate::queue::statistics::{self, RollUp};

type ByAction = BTreeMap<Action, Sums>;

fn total(all: &ByAction, wanted: impl Fn(Action) -> bool) -> Sums {
    all.iter().filter(|(action, _)| wanted(**action)).fold(Sums::default(), |mut sum, (_, more)| {
        sum += *more;
        sum
    })
}

pub fn report(
    call: Call<'_>,
    request: &Reporting,
    volumes: Option<&[Volser]>,
    summary: bool,
    delete: bool,
) -> Result<()> {
    let (daemon, days) =
        (call.daemon, super::days(call.daemon, request, call.daemon.day(call.daemon.now())));
    let mut all = statistics::roll_ups(daemon, &days)?;
    all.retain(|one| {
        super::takes(request, one.action)
            && volumes.is_none_or(|only| {
                !one.volume.is_empty()
                    && (only.is_empty() || only.iter().any(|own| own.as_str() == one.volume))
            })
    });
    let mut groups = BTreeMap::<_, ByAction>::new();
    for RollUp { day, action, volume, sums } in &all {
        *groups
            .entry((volumes.map(|_| volume.as_str()), (!summary).then_some(*day)))
            .or_default()
            .entry(*action)
            .or_default() += *sums;
    }
    let mut rows = vec![heading(format!(
        "DFSMSHSM STATISTICS REPORT {} FOR HOST={}",
        daemon.local(daemon.now()).strftime("AT %H:%M:%S ON %Y/%m/%d"),
        if daemon.membership().is_some() { "*ALL*" } else { daemon.host.as_str() }
    ))];
    for ((volume, day), sums) in &groups {
        let when = day.map_or_else(
            || {
                format!(
                    "{} TO {}",
                    all.first().map_or(*days.start(), |first| first.day),
                    days.end()
                )
            },
            |day| day.to_string(),
        );
        let place = |row: Row| row.field("date", day.and_then(Day::text)).field("volume", *volume);
        let title = volume.map_or_else(
            || format!("DAILY STATISTICS REPORT FOR {when}"),
            |volume| format!("VOLUME STATISTICS REPORT FOR {volume} FOR {when}"),
        );
        let (work, count) = (total(sums, |action| action < Action::Start), |action| {
            total(sums, |own| own == action).done
        });
        let mut head = place(Row::new("totals")).line("").line(title);
        if volume.is_none() {
            head = head
                .line(format!(
                    "  STARTUPS={:03}, SHUTDOWNS={:03}",
                    count(Action::Start),
                    count(Action::Stop)
                ))
                .field("startups", count(Action::Start))
                .field("shutdowns", count(Action::Stop));
        }
        rows.push(
            head.line(format!(
                "  DATA SETS PROCESSED={}, FAILED={}, SIZE={}",
                work.done,
                work.failed,
                size_text(work.bytes)
            ))
            .field("done", work.done)
            .field("failed", work.failed)
            .field("bytes", work.bytes),
        );
        if request.actions.is_some() || volume.is_some() {
            rows.push(heading("                               NUMBER                            ---- REQUESTS ----  AVG  AVERAGE SECONDS").line("  FUNCTION                   DATASETS       SIZE     STORED  SYSTEM    USER FAILED  AGE  QUEUED  PROCESS"));
            rows.extend(
                Action::ALL.iter().filter(|(action, ..)| *action < Action::Start).filter_map(
                    |(action, ..)| Some(place(function_row(*action, sums.get(action)?))),
                ),
            );
        }
    }
    if groups.is_empty() {
        call.report.info(messages::NO_STATISTICS, "NO STATISTICS ARE KEPT FOR THAT");
    }
    if call.report.rows(rows) && delete { statistics::forget(daemon, &all) } else { Ok(()) }
}

fn function_row(action: Action, sums: &Sums) -> Row {
    let (
        Sums { done, failed, automatic, bytes, stored_bytes, age_days, queued_ms, process_ms },
        (function, name),
    ) = (*sums, action.names());
    let (all, seconds) =
        ((done + failed).max(1), |ms: u64| format!("{}.{}", ms / 1000, ms % 1000 / 100));
    let (user, age, queued, process) =
        (done + failed - automatic, age_days / done.max(1), queued_ms / all, process_ms / all);
    Row::new("function")
        .line(format!("  {function:9} {name:18} {done:6} {:>10} {:>10} {automatic:7} {user:7} {failed:6} {age:4} {:>7} {:>8}", size_text(bytes), size_text(stored_bytes), seconds(queued), seconds(process)))
        .field("function", function).field("action", name).field("record_type", action as u8).field("done", done).field("failed", failed).field("automatic", automatic)
        .field("bytes", bytes).field("stored_bytes", stored_bytes).field("average_age_days", age).field("average_queued_ms", queued).field("average_process_ms", process)
}

/// QUERY STATISTICS.
pub fn today(daemon: &Daemon) -> Result<Vec<Row>> {
    let (today, mut all) = (daemon.day(daemon.now()), ByAction::new());
    statistics::roll_ups(daemon, &(today..=today))?
        .into_iter()
        .for_each(|one| *all.entry(one.action).or_default() += one.sums);
    let count = |action| total(&all, |own| own == action).done;
    let head = heading(format!("{STATISTICS_DAY} DFSMSHSM STATISTICS FOR {today}")).line(format!(
        "{START_COUNTS} STARTUPS={:02}, SHUTDOWNS={:02}",
        count(Action::Start),
        count(Action::Stop)
    ));
    let functions = [
        (messages::MIGRATION_COUNTS, "MIGRATION"),
        (messages::RECALL_COUNTS, "RECALL"),
        (messages::BACKUP_COUNTS, "BACKUP"),
        (messages::BACKUP_COUNTS, "RECOVER"),
        (messages::DUMP_COUNTS, "DUMP"),
        (messages::DELETE_COUNTS, "DELETE"),
        (messages::RECYCLE_COUNTS, "RECYCLE"),
    ];
    let row = |(id, function): (messages::MessageId, &str)| {
        let Sums { done, failed, bytes, .. } = total(&all, |action| {
            action.names().0 == function && (function != "BACKUP" || action == Action::Backup)
        });
        let row = Row::new("statistics").line(format!(
            "{id} {function}: DATA SETS={done:08}, FAILED={failed:08}, SIZE={}",
            size_text(bytes)
        ));
        row.field("function", function)
            .field("done", done)
            .field("failed", failed)
            .field("bytes", bytes)
    };
    Ok(std::iter::once(head).chain(functions.map(row)).collect())
}
