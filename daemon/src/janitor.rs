//! Upkeep in the background: backups of the control data sets, and copies that are no longer needed.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::failure::Result;
use crate::functions::{retire, settle};
use crate::hsm::Hsm;
use crate::media;

const SWEEP_INTERVAL: Duration = Duration::from_hours(1);
/// A sweep reads the whole MCDS, so it rests this many times as long as it worked.
const REST_FACTOR: u32 = 10;

#[derive(Default)]
struct Wanted {
    upkeep: bool,
    sweep: bool,
    stop: bool,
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
            crate::ownership::claims::renew(hsm, false);
            if start < due {
                // Alone, a daemon has settled at its start, and only an offline volume leaves any for later.
                let settled = hsm.membership().map_or(Ok(()), |_| settle::earlier_runs(hsm));
                abort_uploads(hsm);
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

/// Removes what other runs have left half uploaded.
fn abort_uploads(hsm: &Hsm) {
    for (_, cloud) in hsm.media.clouds() {
        cloud.clean_up().unwrap_or_else(|error| {
            tracing::warn!("abandoned uploads are not removed yet: {error}");
        });
    }
}

/// Removes all that is no longer needed. A step that fails holds up no other.
pub fn tidy(hsm: &Hsm) -> Result<()> {
    const STEPS: [fn(&Hsm) -> Result<()>; 6] = [
        settle::earlier_runs,
        crate::images::remove_unfinished,
        retire::sweep,
        media::reap_everywhere,
        crate::catalog::parents::prune,
        crate::logs::prune,
    ];
    abort_uploads(hsm);
    STEPS.map(|step| step(hsm)).into_iter().collect()
}
