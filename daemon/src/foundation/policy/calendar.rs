//! Which snapshots a keep rule keeps.

use std::collections::HashSet;

use arcd_parmlib::request::{Keep, Period};
use jiff::civil::DateTime;

/// What the times in one period have in common.
fn period_of(period: Period, index: usize, time: DateTime) -> (i16, usize) {
    let day = usize::from(time.day_of_year().unsigned_abs());
    match period {
        Period::Last => (0, index),
        Period::Hourly => (time.year(), day * 24 + usize::from(time.hour().unsigned_abs())),
        Period::Daily => (time.year(), day),
        Period::Weekly => {
            let week = time.date().iso_week_date();
            (week.year(), week.week().unsigned_abs().into())
        }
        Period::Monthly => (time.year(), time.month().unsigned_abs().into()),
        Period::Yearly => (time.year(), 0),
    }
}

/// For each of some snapshots, the periods that it is kept for. `times` are their local times, the
/// last made first. Only periods that have a snapshot count, so time alone removes none.
pub fn kept_for(keep: Keep, times: &[DateTime]) -> Vec<Vec<Period>> {
    let mut seen = Period::ALL.map(|_| HashSet::new());
    let judge = |(index, time): (usize, &DateTime)| {
        let is_kept = |period: &Period| {
            let seen = &mut seen[*period as usize];
            seen.len() < keep.count(*period) as usize
                && seen.insert(period_of(*period, index, *time))
        };
        Period::ALL.into_iter().filter(is_kept).collect()
    };
    times.iter().enumerate().map(judge).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(period: Period, count: u32, times: &[&str]) -> Vec<bool> {
        let times: Vec<_> = times.iter().map(|time| time.parse().unwrap()).collect();
        let keep = Keep::from_fn(|own| if own == period { count } else { 0 });
        kept_for(keep, &times).iter().map(|periods| !periods.is_empty()).collect()
    }

    #[test]
    fn it_keeps_the_newest_of_each_period_that_has_one() {
        let times = [
            "2027-01-04T09:00",
            "2027-01-03T23:00",
            "2027-01-03T01:00",
            "2026-12-28",
            "2026-03-01",
        ];
        assert_eq!(kept(Period::Last, 2, &times), [true, true, false, false, false]);
        assert_eq!(kept(Period::Daily, 3, &times), [true, true, false, true, false]);
        assert_eq!(kept(Period::Weekly, 3, &times), [true, true, false, false, true]);
        assert_eq!(kept(Period::Monthly, 9, &times), [true, false, false, true, true]);
        assert_eq!(kept(Period::Yearly, 9, &times), [true, false, false, true, false]);
    }

    #[test]
    fn a_date_from_a_wrong_clock_takes_only_one_place() {
        let times = ["2027-01-04T09:00", "2099-01-01", "2027-01-04T01:00", "2027-01-03"];
        assert_eq!(kept(Period::Daily, 3, &times), [true, true, false, true]);
    }
}
