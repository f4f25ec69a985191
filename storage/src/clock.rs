//! The time by which data sets age. Tests move it; timeouts use the real one.

use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use minicbor::{Decode, Encode};

const NANOS_PER_SECOND: i64 = 1_000_000_000;
const SECONDS_PER_DAY: i64 = 86_400;

/// Nanoseconds since 1970, UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct Moment(#[n(0)] pub i64);

impl Moment {
    /// The nearest moment that can be held, which is between the years 1678 and 2262.
    pub fn from_unix(seconds: i64, nanos: u32) -> Self {
        Self(seconds.saturating_mul(NANOS_PER_SECOND).saturating_add(nanos.into()))
    }

    /// The whole seconds since 1970.
    pub fn seconds(self) -> i64 {
        self.0.div_euclid(NANOS_PER_SECOND)
    }

    /// The whole days that have passed since `earlier`.
    pub fn days_since(self, earlier: Self) -> u32 {
        let days = self.0.saturating_sub(earlier.0) / (NANOS_PER_SECOND * SECONDS_PER_DAY);
        u32::try_from(days).unwrap_or(0)
    }
}

/// The source of the time, which tests replace.
pub trait Clock: Send + Sync {
    /// The present moment.
    fn now(&self) -> Moment;
}

/// The machine's clock.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Moment {
        let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Moment(i64::try_from(since.as_nanos()).unwrap_or(i64::MAX))
    }
}

/// A clock that runs ahead of the system's by the number of seconds written in a file.
pub struct ShiftedClock(pub PathBuf);

impl Clock for ShiftedClock {
    fn now(&self) -> Moment {
        let text = std::fs::read_to_string(&self.0).unwrap_or_default();
        let shift = Moment::from_unix(text.trim().parse().unwrap_or(0), 0);
        Moment(SystemClock.now().0.saturating_add(shift.0))
    }
}
