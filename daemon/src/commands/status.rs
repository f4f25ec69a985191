//! QUERY STATUS, HEALTH, LOG and REPLIES: what the console shows.

use std::time::Duration;

use arcd_parmlib::messages::{HEALTH, QUESTION};
use arcd_parmlib::quote::printable;

use super::{Call, list, progress, query};
use crate::background::Daemon;
use crate::background::monitor::health::{self, Finding};
use crate::background::monitor::{self, Reading};
use crate::foundation::failure::Result;
use crate::foundation::logs::{self, Logged};
use crate::foundation::report::Row;
use crate::foundation::sizes::size_text;
use crate::queue::Load;

/// How long the status waits for a new reading before it gives the last, if there is one.
const PATIENCE: Duration = Duration::from_millis(100);

pub fn status(call: Call<'_>) -> Result<Vec<Row>> {
    let (daemon, mut rows) = (call.daemon, vec![query::startup(call)]);
    if let Some(reading) = daemon.monitor.reading(daemon, PATIENCE) {
        for (volume, thresholds) in &reading.volumes {
            let (high, low) = thresholds.unzip();
            rows.push(
                list::volume_row(volume)
                    .field("percent_full", monitor::percent_full(volume))
                    .field("high", high)
                    .field("low", low),
            );
        }
        for (tier, held) in &reading.tiers {
            let row = Row::new("tier").line(format!(
                "LEVEL={} COPIES={} STORED={} VALID={}",
                tier.name(),
                held.copies,
                size_text(held.stored_bytes),
                size_text(held.valid_bytes)
            ));
            rows.push(
                row.field("tier", tier.name())
                    .field("copies", held.copies)
                    .field("stored_bytes", held.stored_bytes)
                    .field("valid_bytes", held.valid_bytes),
            );
        }
        rows.extend(reading.health.iter().map(health_row));
    }
    for (function, Load { moved_bytes, running, waiting }) in daemon.queue.load() {
        let row = Row::new("load").line(format!(
            "FUNCTION={function} RUNNING={running} WAITING={waiting} MOVED={}",
            size_text(moved_bytes)
        ));
        rows.push(
            row.field("function", function)
                .field("running", running)
                .field("waiting", waiting)
                .field("moved_bytes", moved_bytes),
        );
    }
    rows.extend(health::held(&daemon.config()).into_iter().map(|function| {
        Row::new("hold").line(format!("HELD={function}")).field("function", function)
    }));
    rows.extend(
        daemon
            .queue
            .standings()
            .iter()
            .filter(|(_, ahead)| ahead.is_none())
            .take(100)
            .map(query::request_row),
    );
    Ok(rows.into_iter().chain(progress::windows(call)?).chain(questions(daemon)).collect())
}

fn health_row(finding: &Finding) -> Row {
    let (Finding { check, text, .. }, status) = (finding, finding.status.name());
    let line =
        format!("{HEALTH} {status:7} {check}{}{text}", if text.is_empty() { "" } else { ": " });
    Row::new("health")
        .field("check", *check)
        .field("status", status)
        .field("text", text.as_str())
        .line(line)
}

pub fn health(call: Call<'_>, of_data_sets: bool) -> Result<Vec<Row>> {
    let mut findings = Reading::take(call.daemon)?.health;
    findings.extend(
        of_data_sets.then(|| health::of_data_sets(call.daemon)).transpose()?.into_iter().flatten(),
    );
    findings.iter().for_each(|finding| call.report.raise(finding.status.code()));
    Ok(findings.iter().map(health_row).collect())
}

pub fn log(daemon: &Daemon, after: u64) -> Vec<Row> {
    let row = |Logged { number, fields }: Logged| {
        let text = |name: &str| fields[name].as_str().map(|text| printable(text.as_bytes()));
        let time = text("timestamp")
            .and_then(|time| time.parse::<jiff::Timestamp>().ok())
            .unwrap_or_default();
        let time = time
            .to_zoned_datetime(daemon.site.zone.clone())
            .strftime("%Y-%m-%d %H:%M:%S")
            .to_string();
        let level = text("level").unwrap_or_default();
        let message = text("user").map(|user| format!("({user}) ")).unwrap_or_default()
            + &text("message").unwrap_or_default();
        Row::new("log")
            .line(format!("{time} {level:5} {message}"))
            .field("number", number)
            .field("time", time)
            .field("level", level)
            .field("text", message)
    };
    logs::recent(after).into_iter().map(row).collect()
}

pub fn questions(daemon: &Daemon) -> Vec<Row> {
    let row = |(number, text): (u64, String)| {
        Row::new("question")
            .line(format!("{QUESTION} {text}; REPLY {number} Y OR N"))
            .field("number", number)
            .field("text", text)
    };
    daemon.scheduler.questions.with_mounts(&daemon.media.library).into_iter().map(row).collect()
}
