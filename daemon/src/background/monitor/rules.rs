//! Threshold rules: programs that run when a metric passes a limit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arcd_parmlib::messages::{EXIT_FAILED, RULE_RUNS};
use arcd_parmlib::quote::printable;
use arcd_storage::clock::Moment;
use parking_lot::Mutex;

use super::metrics;
use crate::archive::exits;
use crate::background::Daemon;
use crate::foundation::failure::Result;

const INTERVAL_SECONDS: i64 = 60;

#[derive(Default)]
pub struct Watch {
    last_minute: AtomicI64,
    /// For each rule and label, when its period began and its runs since. It is locked while rules run.
    periods: Mutex<BTreeMap<(usize, String), (Moment, u32)>>,
}

impl Watch {
    /// Tries the rules once a minute, on a thread of their own.
    pub fn tick(&self, daemon: &Arc<Daemon>) {
        let minute = daemon.now().seconds() / INTERVAL_SECONDS;
        if daemon.site.description.rules.is_empty()
            || self.periods.is_locked()
            || self.last_minute.swap(minute, Relaxed) == minute
        {
            return;
        }
        let daemon = Arc::clone(daemon);
        std::thread::spawn(move || {
            daemon
                .monitor
                .rules
                .try_all(&daemon)
                .unwrap_or_else(|failure| tracing::warn!("the rules are not tried: {failure}"));
        });
    }

    fn try_all(&self, daemon: &Arc<Daemon>) -> Result<()> {
        let mut periods = self.periods.lock();
        let Some(reading) = daemon.monitor.reading(daemon, Duration::from_hours(1)) else {
            return Ok(());
        };
        let samples = metrics::samples(daemon, &reading)?;
        for (index, rule) in daemon.site.description.rules.iter().enumerate() {
            for (metric, label, value) in samples.iter().filter(|sample| rule.is_hit(sample)) {
                let (now, name) = (daemon.now(), printable(rule.name.as_bytes()));
                let (began, runs) = periods.entry((index, label.clone())).or_insert((now, 0));
                if !(0..60 * i64::from(rule.period_minutes))
                    .contains(&(now.seconds() - began.seconds()))
                {
                    (*began, *runs) = (now, 0);
                }
                if *runs < rule.most_runs {
                    *runs += 1;
                    tracing::warn!("{RULE_RUNS} RULE {name} RUNS: {metric} {label} IS {value}");
                    let input = serde_json::json!({"rule": rule.name, "metric": metric, "label": label, "value": value});
                    exits::run(daemon, None, &rule.run, &input).map_or_else(
                        |error| {
                            tracing::error!(
                                "{EXIT_FAILED} rule {name} failed: {}",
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
