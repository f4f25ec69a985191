//! The `[[rules]]` of `arcd.toml`, and the metrics that they can watch.

use arcd_parmlib::quote::printable;
use serde::Deserialize;

use crate::foundation::site::exits::Program;

/// Each metric's name, the name of its label, and its help. A name that ends in `_total` counts up.
pub const METRICS: [(&str, &str, &str); 20] = [
    ("volume_online", "volume", "Whether the volume has its label"),
    ("volume_capacity_bytes", "volume", "The size of the volume"),
    ("volume_free_bytes", "volume", "What can still be written to it"),
    ("volume_percent_full", "volume", "How full it is, rounded down"),
    ("tier_copies", "tier", "Valid copies"),
    ("tier_stored_bytes", "tier", "What the containers take"),
    ("tier_valid_bytes", "tier", "The part of that which is still needed"),
    ("requests_running", "function", "Requests that have a task"),
    ("requests_waiting", "function", "Requests in the queue"),
    ("moved_bytes_total", "function", "Bytes read or written"),
    ("data_sets_total", "action", "Data sets done"),
    ("failures_total", "action", "Data sets and requests that failed"),
    ("function_held", "function", "Whether the function is held"),
    ("health", "check", "The exit code of the check: 0, 4 or 8"),
    ("replica_lag_bytes", "replica", "What it has yet to get"),
    ("replica_lag_seconds", "replica", "The age of the oldest container that it lacks"),
    (
        "single_copy_bytes",
        "",
        "What the containers take that have no replica, on a site with replicas",
    ),
    ("scratch_tapes", "", "Tapes in the scratch pool"),
    ("tape_mounts_total", "", "Tapes mounted"),
    ("journal_bytes", "", "The journal since the last local backup of the control data sets"),
];

/// A metric's name, the value of its label, and its value.
pub type Sample = (&'static str, String, u64);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: String,
    pub metric: String,
    /// The one volume, tier, function or check that it is about; by default each.
    pub label: Option<String>,
    pub above: Option<u64>,
    pub below: Option<u64>,
    /// It runs at most so many times in each period, which begins with a run.
    #[serde(default = "once")]
    pub most_runs: u32,
    #[serde(default = "an_hour")]
    pub period_minutes: u32,
    pub run: Program,
}

fn once() -> u32 {
    1
}

fn an_hour() -> u32 {
    60
}

impl Rule {
    pub fn check(&self) -> anyhow::Result<()> {
        let (name, names) = (printable(self.name.as_bytes()), METRICS.map(|(name, ..)| name));
        anyhow::ensure!(
            names.contains(&self.metric.as_str()),
            "the metric of rule {name} is one of {}",
            names.join(", ")
        );
        anyhow::ensure!(
            self.above.or(self.below).is_some(),
            "rule {name} needs `above` or `below`"
        );
        anyhow::ensure!(
            self.most_runs > 0 && self.period_minutes > 0,
            "most_runs and period_minutes of rule {name} are at least 1"
        );
        self.run.check()
    }

    pub fn is_hit(&self, (metric, label, value): &Sample) -> bool {
        *metric == self.metric
            && self.label.as_ref().is_none_or(|only| only.eq_ignore_ascii_case(label))
            && (self.above.is_some_and(|limit| *value > limit)
                || self.below.is_some_and(|limit| *value < limit))
    }
}
