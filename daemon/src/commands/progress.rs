//! QUERY AUTOPROGRESS, POOL and VOLUMEPOOL.

use arcd_parmlib::messages::{EXPIRY_HELD, POOL, WINDOW_PROGRESS};
use arcd_parmlib::settings::Daily;

use super::Call;
use crate::foundation::failure::Result;
use crate::foundation::report::Row;
use crate::functions::windows::{self, Progress};
use crate::queue::Lane;

pub fn windows(call: Call<'_>) -> Result<Vec<Row>> {
    let daemon = call.daemon;
    // What is due starts now, so that the answer is not a second out of date.
    daemon.scheduler.tick(daemon)?;
    let (config, queued, mut rows) = (daemon.config(), daemon.queue.automatic(), Vec::new());
    for function in Daily::ALL {
        let (name, row) = (function.name(), Row::new("window").field("function", function.name()));
        let Some((window, Progress { opening, parts, left })) =
            config.settings.window(function).zip(windows::progress(daemon, &config, function)?)
        else {
            let line = format!(
                "{WINDOW_PROGRESS} {name} HAS NO WINDOW; SETSYS {} GIVES IT ONE",
                function.keyword()
            );
            rows.push(row.field("state", "OFF").line(line));
            continue;
        };
        let is_own = |work: &_| matches!(work, arcd_parmlib::request::Automatic::Window { function: own, .. } if *own == function);
        let state = match () {
            () if queued.iter().any(is_own) => "RUNNING",
            () if Lane::daily(function).hold(&config).is_some() => "HELD",
            () if left.is_empty() => "DONE",
            () if daemon
                .scheduler
                .questions
                .waiting()
                .iter()
                .any(|(_, text)| text.starts_with(name)) =>
            {
                "ASKING"
            }
            () if opening.may_begin => "WAITING",
            () => "CLOSED",
        };
        let times = [window.start, window.latest_start]
            .map(|minutes| format!("{:02}{:02}", minutes / 60, minutes % 60))
            .join(" ");
        let first = crate::foundation::policy::Day::from(opening.date)
            + u32::from(!matches!(state, "WAITING" | "HELD") || !opening.may_begin);
        let next = crate::foundation::policy::window::first_run(&config, function, first)
            .text()
            .map(|day| format!("{day} {:02}:{:02}", window.start / 60, window.start % 60));
        let (date, done) = (opening.date.to_string(), parts - left.len());
        let row = row.line(format!(
            "{WINDOW_PROGRESS} {name} ({times}) OF {date} IS {state}: {done} OF {parts} PART(S) DONE"
        ));
        rows.push(
            row.field("state", state)
                .field("date", date)
                .field("done", done as u64)
                .field("parts", parts as u64)
                .field("next", next),
        );
    }
    Ok(rows.into_iter().chain(super::schedules::rows(call)?).chain(alert(call)?).collect())
}

pub fn alert(call: Call<'_>) -> Result<Option<Row>> {
    let text = crate::archive::expiry_hold::standing_alert(call.daemon)?;
    Ok(text.map(|text| Row::new("alert").line(format!("{EXPIRY_HELD} {text}")).field("text", text)))
}

pub fn pools(call: Call<'_>, by_volume: bool) -> Vec<Row> {
    let row = |pool: &arcd_parmlib::config::Pool| {
        let volumes = pool.volumes.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
        let line = format!(
            "{POOL} POOL={} VOLUMES={volumes}",
            arcd_parmlib::quote::printable(pool.name.as_bytes())
        );
        Row::new("pool").field("name", pool.name.as_str()).field("volumes", volumes).line(line)
    };
    call.daemon.config().pools.iter().filter(|pool| pool.by_volume == by_volume).map(row).collect()
}
