//! The daily readings of the space by tier, which the console keeps because no report looks back.
//!
//! They are lines of JSON in the log directory. A line that cannot be read is passed over, and of several
//! for one day the last counts. Nothing else depends on them.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arcd_parmlib::messages::WEB_READING_LOST;
use arcd_proto::v1::Severity;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::line::Line;
use super::surveys;
use super::visit::Trouble;
use crate::background::Daemon;
use crate::commands::Call;
use crate::foundation::logs;

const FILE: &str = "log/space.jsonl";
const FORMAT_VERSION: u32 = 1;
/// By this hour the usual windows have closed.
const READING_HOUR: i8 = 7;
const TICK: Duration = Duration::from_millis(250);
pub const COMMAND: &str = "report --space tier";
/// As REPORT SPACE calls them.
const TIERS: [&str; 5] = ["PRIMARY", "ML1", "ML2", "CLOUD", "BACKUP"];

/// What each of [`TIERS`] holds on one day, and what that costs for a month.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reading {
    format: u32,
    pub date: Date,
    pub bytes: [u64; 5],
    pub cost: [f64; 5],
    /// Whether a volume or a directory could not be read.
    pub is_partial: bool,
}

fn path(daemon: &Daemon) -> PathBuf {
    daemon.site.home().join(FILE)
}

impl Reading {
    pub fn new(date: Date, bytes: [u64; 5], cost: [f64; 5]) -> Self {
        Self { format: FORMAT_VERSION, date, bytes, cost, is_partial: false }
    }

    pub fn take(call: Call<'_>) -> Result<Self, Trouble> {
        let (date, answer) = (call.daemon.today(), Line::of(COMMAND).ask(call)?);
        let rows = TIERS
            .map(|tier| (tier, answer.rows("space").iter().find(|row| row.text("group") == tier)));
        let bytes = rows.map(|(tier, row)| {
            row.map_or(0, |row| row.number(&format!("{}_bytes", tier.to_lowercase())))
        });
        let cost = rows.map(|(_, row)| {
            row.and_then(|row| row.text("cost_per_month").parse().ok()).unwrap_or(0.0)
        });
        Ok(Self {
            is_partial: answer.said(Severity::Warning).next().is_some(),
            ..Self::new(date, bytes, cost)
        })
    }

    fn record(&self, daemon: &Daemon) -> std::io::Result<()> {
        // Each begins a line of its own, so that one which a crash has torn spoils no other.
        logs::open_private(&path(daemon))?
            .write_all(format!("\n{}", serde_json::to_string(self)?).as_bytes())
    }
}

/// The readings of the last `days` days, by date.
pub fn read(daemon: &Daemon, days: u32) -> BTreeMap<Date, Reading> {
    let today = daemon.day(daemon.now());
    let (wanted, file) =
        (today.before(days).date()..=today.date(), std::fs::File::open(path(daemon)));
    let lines =
        file.into_iter().flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
    let readings = lines.filter_map(|line| serde_json::from_slice::<Reading>(&line).ok());
    readings
        .filter(|own| own.format == FORMAT_VERSION && wanted.contains(&own.date))
        .map(|own| (own.date, own))
        .collect()
}

fn record_today(daemon: &Arc<Daemon>) -> Result<(), String> {
    if !read(daemon, 0).is_empty() {
        return Ok(());
    }
    let reading = surveys::as_daemon(daemon, Reading::take).map_err(|trouble| trouble.text)?;
    reading.record(daemon).map_err(|error| format!("cannot write {FILE}: {error}"))
}

/// Looks once an hour whether the day still needs its reading.
pub async fn keep(daemon: Arc<Daemon>) {
    let mut last = None;
    loop {
        tokio::time::sleep(TICK).await;
        let now = daemon.local(daemon.now());
        let hour = Some((now.date(), now.hour()));
        if now.hour() >= READING_HOUR && std::mem::replace(&mut last, hour) != hour {
            let daemon = Arc::clone(&daemon);
            if let Ok(Err(why)) = tokio::task::spawn_blocking(move || record_today(&daemon)).await {
                tracing::warn!("{WEB_READING_LOST} today's space is not recorded: {why}");
            }
        }
    }
}
