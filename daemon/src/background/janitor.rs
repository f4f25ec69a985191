//! Upkeep in the background: backups of the control data sets, and copies that are no longer needed.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::archive::destroy::media;
use crate::foundation::failure::Result;
use crate::functions::backup::roll_off;
use crate::functions::{retire, settle};
use crate::queue::hsm::Hsm;

const SWEEP_INTERVAL: Duration = Duration::from_hours(1);
/// A sweep reads the whole MCDS, so it rests this many times as long as it worked.
const REST_FACTOR: u32 = 10;

#[derive(Default)]
struct Wanted {
    upkeep: bool,
    sweep: bool,
    stop: bool,
    /// Until when a search for markers is left to the janitor.
    searches_until: Option<Instant>,
}

#[derive(Default)]
pub struct Janitor {
    wanted: Mutex<Wanted>,
    changed: Condvar,
}

impl Janitor {
    fn want(&self, change: impl FnOnce(&mut Wanted)) {
        change(&mut self.wanted.lock());
        self.changed.notify_one();
    }

    /// Says that the journal may have grown.
    pub fn after_work(&self) {
        self.want(|wanted| wanted.upkeep = true);
    }

    /// Says that some copy has been discarded.
    pub fn sweep_soon(&self) {
        self.want(|wanted| wanted.sweep = true);
    }

    /// Says that a search of large volumes took this long. Those that soon follow it are made as one.
    pub fn after_long_search(&self, took: Duration) {
        self.wanted.lock().searches_until = Some(Instant::now() + took * REST_FACTOR);
    }

    pub fn takes_searches(&self) -> bool {
        self.wanted.lock().searches_until.is_some_and(|until| Instant::now() < until)
    }

    pub fn stop(&self) {
        self.want(|wanted| wanted.stop = true);
    }

    pub fn is_stopping(&self) -> bool {
        self.wanted.lock().stop
    }

    pub fn run(&self, hsm: &Hsm) {
        let (mut earliest, mut latest) = (Instant::now(), Instant::now());
        loop {
            let mut wanted = self.wanted.lock();
            let due = if wanted.sweep { earliest } else { latest };
            if wanted.stop {
                return;
            }
            if !wanted.upkeep && Instant::now() < due {
                self.changed.wait_until(&mut wanted, due);
                continue;
            }
            let start = Instant::now();
            wanted.upkeep = false;
            wanted.sweep &= start < due;
            drop(wanted);
            if let Err(error) = hsm.ledger.store().maintain() {
                tracing::error!("ARC0744E the backup of the control data sets failed: {error}");
            }
            crate::archive::ownership::claims::renew(hsm, false);
            if start < due {
                // Alone, a daemon has settled at its start, and only an offline volume leaves any for later.
                let settled = hsm.membership().map_or(Ok(()), |_| settle::earlier_runs(hsm));
                media::abandoned_uploads(hsm);
                settled.unwrap_or_else(|failure| tracing::warn!("clean-up is put off: {failure}"));
            } else {
                let swept = tidy(hsm);
                if let Err(failure) = swept {
                    tracing::warn!("clean-up is put off: {failure}");
                }
                let now = Instant::now();
                (earliest, latest) = (now + (now - start) * REST_FACTOR, now + SWEEP_INTERVAL);
            }
        }
    }
}

/// Removes all that is no longer needed. A step that fails holds up no other.
pub fn tidy(hsm: &Hsm) -> Result<()> {
    const STEPS: [fn(&Hsm) -> Result<()>; 7] = [
        settle::earlier_runs,
        crate::functions::imaging::remove_unfinished,
        retire::sweep,
        |hsm| roll_off::leftovers(hsm, false),
        media::reap_everywhere,
        crate::archive::catalog::parents::prune,
        crate::background::log_expiry::prune,
    ];
    media::abandoned_uploads(hsm);
    STEPS.map(|step| step(hsm)).into_iter().collect()
}
