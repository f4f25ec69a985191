//! A limit on bytes a second.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Shared by all who draw on the limit.
pub struct Pace {
    bytes_per_second: Option<u64>,
    /// When the bytes taken so far will have been paid for.
    paid_until: Mutex<Instant>,
}

impl Pace {
    /// A limit on speed, or none.
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second, paid_until: Mutex::new(Instant::now()) }
    }

    /// Takes `bytes` at `now`, and returns how long to wait before moving them. Time that went
    /// unused earns no credit.
    pub fn delay(&self, bytes: u64, now: Instant) -> Duration {
        let Some(rate) = self.bytes_per_second else { return Duration::ZERO };
        let nanos = u128::from(bytes) * 1_000_000_000 / u128::from(rate.max(1));
        let mut paid_until = self.paid_until.lock();
        *paid_until =
            now.max(*paid_until) + Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX));
        paid_until.saturating_duration_since(now)
    }

    /// Waits until so many more bytes may pass.
    pub fn wait_for(&self, bytes: u64) {
        std::thread::sleep(self.delay(bytes, Instant::now()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_queue_behind_each_other_and_idle_time_earns_nothing() {
        let pace = Pace::new(Some(1000));
        let start = Instant::now();
        let delays = [(500, 0), (500, 0), (100, 60)]
            .map(|(bytes, at)| pace.delay(bytes, start + Duration::from_secs(at)));
        assert_eq!(delays, [500, 1000, 100].map(Duration::from_millis));
        assert_eq!(Pace::new(None).delay(u64::MAX, start), Duration::ZERO);
    }
}
