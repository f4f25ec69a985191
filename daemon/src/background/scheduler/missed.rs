//! Counts the windows that have passed without their function, as while the daemon was down.

use arcd_parmlib::config::Config;
use arcd_parmlib::settings::Daily;

use crate::archive::ledger::{LastRun, View, WindowSince};
use crate::foundation::failure::Result;
use crate::foundation::policy::{Day, window};
use crate::functions::windows::{opening, parts_of, run_key};
use crate::queue::hsm::Hsm;

/// No more than this many days are counted.
const MOST_DAYS: u32 = 3660;

/// The date of the first window that can still begin.
fn next_window(hsm: &Hsm, config: &Config, function: Daily) -> Option<Day> {
    opening(hsm, config, function)
        .map(|opening| Day::from(opening.date) + u32::from(!opening.may_begin))
}

/// Records that a function has got a window, or has lost it.
pub(super) fn note_window(hsm: &Hsm, config: &Config, function: Daily) -> Result<()> {
    let key = run_key(function, None);
    match (next_window(hsm, config, function), hsm.ledger.get(&key)?) {
        (Some(next), Some(WindowSince(since))) if since <= next => Ok(()),
        (Some(next), _) => hsm.ledger.update(|tx| Ok(tx.put(&key, &WindowSince(next)))),
        // Another host may have the window.
        (None, Some(_)) if hsm.membership().is_none() => {
            hsm.ledger.update(|tx| Ok(tx.remove::<WindowSince>(&key)))
        }
        (None, _) => Ok(()),
    }
}

/// How many windows a function has missed since it last ran, and the date of the first of them.
pub fn missed(hsm: &Hsm, config: &Config, function: Daily) -> Result<Option<(usize, Day)>> {
    let since = hsm.ledger.get(&run_key(function, None))?;
    let parts = parts_of(hsm, config, function);
    let Some((next, WindowSince(mut first))) =
        next_window(hsm, config, function).zip(since).filter(|_| !parts.is_empty())
    else {
        return Ok(None);
    };
    for (volume, _) in parts {
        if let Some(LastRun(day)) = hsm.ledger.get(&run_key(function, volume.as_ref()))? {
            first = first.max(day + 1);
        }
    }
    let is_running = hsm
        .queue
        .automatic()
        .iter()
        .any(|work| crate::functions::windows::claim(work).0 == function.name());
    let days = (0..next.since(first).min(MOST_DAYS)).map(|later| first + later);
    let mut days = days.filter(|day| !is_running && window::runs_on(config, function, day.date()));
    Ok(days.next().map(|first| (1 + days.count(), first)))
}
