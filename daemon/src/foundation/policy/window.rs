//! When a daily function may run.

use arcd_parmlib::config::{Config, CycleKind};
use arcd_parmlib::settings::{Daily, Window};
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

use super::Day;

/// The latest opening of a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opening {
    /// The function runs once for each date, however long the day is.
    pub date: Date,
    pub may_begin: bool,
    pub may_continue: bool,
}

/// The second since 1970 of a time of day. One that the clocks skip is taken that much later.
fn instant(zone: &TimeZone, date: Date, minutes: u16) -> Option<i64> {
    let time = Time::midnight()
        .checked_add(jiff::SignedDuration::from_mins(minutes.into()))
        .unwrap_or(Time::MAX);
    Some(zone.to_ambiguous_timestamp(date.to_datetime(time)).compatible().ok()?.as_second())
}

/// `now` is in seconds since 1970, and falls on `today`.
pub fn opening(window: Window, zone: &TimeZone, today: Date, now: i64) -> Option<Opening> {
    let date =
        if instant(zone, today, window.start)? <= now { today } else { today.yesterday().ok()? };
    let start = instant(zone, date, window.start)?;
    let is_before = |minutes: u16| {
        let end = instant(
            zone,
            if minutes > window.start { date } else { date.tomorrow().ok()? },
            minutes,
        )?;
        // A window that lies in the skipped hour keeps its length.
        let skipped = start + 60 * i64::from(minutes.saturating_sub(window.start));
        Some(now < if end > start { end } else { skipped })
    };
    Some(Opening {
        date,
        may_begin: is_before(window.latest_start)?,
        may_continue: window.end.map_or(Some(true), is_before)?,
    })
}

/// Whether a function has a window, and its cycle has a Y for the day.
pub fn runs_on(config: &Config, function: Daily, date: Date) -> bool {
    let cycle = match function {
        Daily::Backup => CycleKind::Backup,
        Daily::Secondary => CycleKind::Secondary,
        Daily::Primary => CycleKind::Primary,
        Daily::Dump => CycleKind::Dump,
        Daily::Audit => CycleKind::Audit,
    };
    config.settings.window(function).is_some() && config.runs_on(cycle, date)
}

/// The first day from `day` on which a function runs.
pub fn first_run(config: &Config, function: Daily, day: Day) -> Day {
    const LONGEST_CYCLE: u32 = 31;
    let mut days = (0..=LONGEST_CYCLE).map(|later| day + later).filter(|day| *day != Day::NEVER);
    days.find(|day| runs_on(config, function, day.date())).unwrap_or(Day::NEVER)
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    fn at(window: Window, today: Date, hour: i8, minute: i8) -> Opening {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = zone.to_ambiguous_timestamp(today.at(hour, minute, 0, 0)).compatible().unwrap();
        opening(window, &zone, today, now.as_second()).unwrap()
    }

    #[test]
    fn a_window_that_crosses_midnight_belongs_to_the_day_on_which_it_opened() {
        let window = Window { start: 23 * 60, latest_start: 30, end: Some(120) };
        let opening = at(window, date(2026, 6, 2), 1, 0);
        assert_eq!(
            opening,
            Opening { date: date(2026, 6, 1), may_begin: false, may_continue: true }
        );
    }

    #[test]
    fn a_window_in_the_hour_that_the_clocks_skip_still_opens() {
        let window = Window { start: 2 * 60 + 30, latest_start: 3 * 60, end: None };
        let opening = at(window, date(2026, 3, 29), 3, 40);
        assert_eq!((opening.date, opening.may_begin), (date(2026, 3, 29), true));
    }
}
