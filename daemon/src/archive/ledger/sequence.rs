//! Puts events in order, whatever the clock does.
//!
//! An event's order is the time of day, unless an earlier event has that or a later one. Then it is the
//! next nanosecond after that event's. So orders compare with the dates of records that have none.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use arcd_storage::clock::Moment;

#[derive(Default)]
pub struct Sequence(AtomicI64);

impl Sequence {
    /// The order of an event that happens at `now`.
    pub fn next(&self, now: Moment) -> Moment {
        let after = |last: i64| now.0.max(last.saturating_add(1));
        let (Ok(last) | Err(last)) = self.0.fetch_update(SeqCst, SeqCst, |last| Some(after(last)));
        Moment(after(last))
    }

    /// Makes all further events later than this one.
    pub fn witness(&self, order: Moment) {
        self.0.fetch_max(order.0, SeqCst);
    }

    pub fn last(&self) -> Moment {
        Moment(self.0.load(SeqCst))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_clock_forwards_and_never_back() {
        let sequence = Sequence::default();
        let orders = [10, 50, 20, 20, 90].map(|now| sequence.next(Moment(now)).0);
        assert_eq!(orders, [10, 50, 51, 52, 90]);
    }
}
