//! How the rest of the daemon tells the clean-up thread that there is work for it.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// A sweep reads the whole MCDS, so it rests this many times as long as it worked.
pub const REST_FACTOR: u32 = 10;

#[derive(Default)]
struct Wanted {
    upkeep: bool,
    sweep: bool,
    stop: bool,
    /// Until when a search for markers is left to the clean-up thread.
    searches_until: Option<Instant>,
}

#[derive(Default)]
pub struct CleanupSignals {
    wanted: Mutex<Wanted>,
    changed: Condvar,
    /// Why the space of deleted versions could not be freed the last time.
    pub untrimmed: Mutex<Option<String>>,
}

impl CleanupSignals {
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

    /// Waits until there is work. Returns whether a sweep is due, or `None` once the daemon stops.
    /// A sweep that has been asked for is due at `earliest`, and otherwise one is due at `latest`.
    pub fn wait(&self, earliest: Instant, latest: Instant) -> Option<bool> {
        let mut wanted = self.wanted.lock();
        while !wanted.stop {
            let due = if wanted.sweep { earliest } else { latest };
            let is_due = Instant::now() >= due;
            if is_due || wanted.upkeep {
                wanted.upkeep = false;
                wanted.sweep &= !is_due;
                return Some(is_due);
            }
            self.changed.wait_until(&mut wanted, due);
        }
        None
    }
}
