//! Threshold rules: programs that run when a metric passes a limit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arcd_parmlib::quote::printable;
use arcd_storage::clock::Moment;
use parking_lot::Mutex;
use serde::Deserialize;

use super::metrics::{self, METRICS, Sample};
use crate::archive::exits::{self, Program};
use crate::foundation::failure::Result;
use crate::queue::hsm::Hsm;

const INTERVAL_SECONDS: i64 = 60;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    name: String,
    metric: String,
    /// The one volume, tier, function or check that it is about; by default each.
    label: Option<String>,
    above: Option<u64>,
    below: Option<u64>,
    /// It runs at most so many times in each period, which begins with a run.
    #[serde(default = "once")]
    most_runs: u32,
    #[serde(default = "an_hour")]
    period_minutes: u32,
    pub run: Program,
}

fn once() -> u32 {
    1
}

fn an_hour() -> u32 {
    60
}

#[derive(Default)]
pub struct Watch {
    last_minute: AtomicI64,
    /// For each rule and label, when its period began and its runs since. It is locked while rules run.
    periods: Mutex<BTreeMap<(usize, String), (Moment, u32)>>,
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

    fn is_hit(&self, (metric, label, value): &Sample) -> bool {
        *metric == self.metric
            && self.label.as_ref().is_none_or(|only| only.eq_ignore_ascii_case(label))
            && (self.above.is_some_and(|limit| *value > limit)
                || self.below.is_some_and(|limit| *value < limit))
    }
}

impl Watch {
    /// Tries the rules once a minute, on a thread of their own.
    pub fn tick(&self, hsm: &Arc<Hsm>) {
        let minute = hsm.now().seconds() / INTERVAL_SECONDS;
        if hsm.site.description.rules.is_empty()
            || self.periods.is_locked()
            || self.last_minute.swap(minute, Relaxed) == minute
        {
            return;
        }
        let hsm = Arc::clone(hsm);
        std::thread::spawn(move || {
            hsm.monitor
                .rules
                .try_all(&hsm)
                .unwrap_or_else(|failure| tracing::warn!("the rules are not tried: {failure}"));
        });
    }

    fn try_all(&self, hsm: &Arc<Hsm>) -> Result<()> {
        let mut periods = self.periods.lock();
        let Some(reading) = hsm.monitor.reading(hsm, Duration::from_hours(1)) else {
            return Ok(());
        };
        let samples = metrics::samples(hsm, &reading)?;
        for (index, rule) in hsm.site.description.rules.iter().enumerate() {
            for (metric, label, value) in samples.iter().filter(|sample| rule.is_hit(sample)) {
                let (now, name) = (hsm.now(), printable(rule.name.as_bytes()));
                let (began, runs) = periods.entry((index, label.clone())).or_insert((now, 0));
                if !(0..60 * i64::from(rule.period_minutes))
                    .contains(&(now.seconds() - began.seconds()))
                {
                    (*began, *runs) = (now, 0);
                }
                if *runs < rule.most_runs {
                    *runs += 1;
                    tracing::warn!("ARC9070I RULE {name} RUNS: {metric} {label} IS {value}");
                    let input = serde_json::json!({"rule": rule.name, "metric": metric, "label": label, "value": value});
                    exits::run(hsm, None, &rule.run, &input).map_or_else(
                        |error| {
                            tracing::error!(
                                "ARC0535I rule {name} failed: {}",
                                printable(format!("{error:#}").as_bytes())
                            );
                        },
                        drop,
                    );
                }
            }
        }
        Ok(())
    }
}
