//! Days of the calendar, by which everything ages.

use std::fmt;
use std::ops::Add;

use jiff::civil::{Date, date};
use minicbor::{Decode, Encode};

const EPOCH: Date = date(1970, 1, 1);
const SECONDS: i64 = 86_400;

/// Days since 1970, in the site's time zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct Day(#[n(0)] i32);

impl Day {
    pub const LONG_AGO: Self = Self(0);
    pub const NEVER: Self = Self(i32::MAX);

    /// `seconds` is since 1970, on the local clock.
    pub fn of_local_seconds(seconds: i64) -> Self {
        i32::try_from(seconds.div_euclid(SECONDS)).map_or(Self::NEVER, Self)
    }

    pub fn date(self) -> Date {
        let since = jiff::SignedDuration::from_secs(i64::from(self.0) * SECONDS);
        EPOCH.checked_add(since).unwrap_or(Date::MAX)
    }

    pub fn since(self, earlier: Self) -> u32 {
        u32::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0)
    }

    #[must_use]
    pub fn before(self, days: u32) -> Self {
        Self(self.0.saturating_sub_unsigned(days))
    }

    /// The day that many later, or never.
    #[must_use]
    pub fn after(self, days: Option<u32>) -> Self {
        days.map_or(Self::NEVER, |days| self + days)
    }

    /// The day as text, unless it never comes.
    pub fn text(self) -> Option<String> {
        (self != Self::NEVER).then(|| self.to_string())
    }
}

impl From<Date> for Day {
    fn from(date: Date) -> Self {
        Self::of_local_seconds(date.duration_since(EPOCH).as_secs())
    }
}

impl Add<u32> for Day {
    type Output = Self;

    fn add(self, days: u32) -> Self {
        Self(self.0.saturating_add_unsigned(days))
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NEVER { f.write_str("NEVER") } else { self.date().fmt(f) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_is_a_date() {
        let leap = Day::from(date(2028, 2, 28)) + 1;
        assert_eq!(leap.text().as_deref(), Some("2028-02-29"));
        assert_eq!(Day::of_local_seconds(-1).date(), date(1969, 12, 31));
    }

    #[test]
    fn never_stays_never_and_no_age_is_negative() {
        assert_eq!((Day::NEVER + 5).text(), None);
        assert_eq!(Day::LONG_AGO.after(None), Day::NEVER);
        assert_eq!(Day::LONG_AGO.since(Day::LONG_AGO + 3), 0);
    }
}
