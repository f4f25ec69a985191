//! The thread that keeps the replicas up to date, extends locks, and mends what reads have found damaged.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::archive::cleanup_signals::REST_FACTOR;
use crate::archive::ledger::{Container, View};
use crate::archive::replicas;
use crate::foundation::report::Report;
use crate::functions::replicas::{Pass, extend_locks, lock_name, mend, update};
use crate::queue::hsm::Hsm;

const LONGEST_PAUSE: Duration = Duration::from_mins(1);
const FIRST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub fn run(hsm: &Hsm) {
    let goes_on = &|| !hsm.replicas.is_stopping();
    // The replicas whose media have been checked, each with the day.
    let mut checked = HashSet::new();
    let (mut rest, mut pause) = (Duration::ZERO, Duration::ZERO);
    while hsm.replicas.wait(rest, pause) {
        let (start, report, hour, mut has_failed) =
            (Instant::now(), Report::default(), hsm.now().seconds() / 3600, false);
        if hsm.config().settings.emergency() {
            pause = LONGEST_PAUSE;
            continue;
        }
        mend_suspects(hsm);
        checked.retain(|(_, day)| *day == hour / 24);
        for replica in replicas::all(hsm).iter().take_while(|_| goes_on()) {
            let Some(_alone) = hsm.locks.try_acquire(&lock_name(replica)) else { continue };
            let today = (replica.name.clone(), hour / 24);
            let outcome = update(
                hsm,
                replica,
                if checked.contains(&today) { Pass::Usual } else { Pass::Checking },
                &report,
                goes_on,
            );
            has_failed |= outcome.is_err();
            checked.extend(
                outcome.err().is_none_or(|why| !why.cause.is_about_medium()).then_some(today),
            );
        }
        // A pass that finds nothing to do still reads the record of every container.
        let is_idle = report.totals().done == 0 && !has_failed;
        rest = if is_idle {
            (start.elapsed() * REST_FACTOR).min(LONGEST_PAUSE)
        } else {
            Duration::ZERO
        };
        pause = match (has_failed, pause) {
            (true, pause) if pause < LONGEST_PAUSE => {
                (pause * 2).clamp(FIRST_PAUSE_AFTER_FAILURE, LONGEST_PAUSE / 2)
            }
            (true, _) => FIRST_PAUSE_AFTER_FAILURE,
            (false, _) => LONGEST_PAUSE,
        };
    }
}

/// Extends locks every hour. It has a thread of its own, since a replica may take weeks to catch up.
pub fn keep_locks(hsm: &Hsm) {
    let (mut extended, mut pause) = (None, Duration::ZERO);
    while hsm.replicas.rest(pause) {
        let hour = hsm.now().seconds() / 3600;
        if extended != Some(hour) {
            extended = extend_locks(hsm, &|| !hsm.replicas.is_stopping()).ok().map(|()| hour);
        }
        pause = LONGEST_PAUSE;
    }
}

fn mend_suspects(hsm: &Hsm) {
    let progress = |_| {
        (!hsm.replicas.is_stopping())
            .then_some(())
            .ok_or_else(|| arcd_storage::Error::Unavailable("arcd is stopping".into()))
    };
    // One that an audit is mending just now is left to that.
    let is_audited = || {
        hsm.queue
            .standings()
            .iter()
            .any(|(job, ahead)| ahead.is_none() && matches!(job.function(), "AUDIT" | "SCRUB"))
    };
    let all = if is_audited() {
        std::collections::BTreeSet::new()
    } else {
        std::mem::take(&mut *hsm.replicas.suspects.lock())
    };
    for container in all.into_iter().filter_map(|id| hsm.ledger.get::<Container>(&id.0).ok()?) {
        let outcome = mend::run(hsm, &container, &Report::to_log(), &progress);
        hsm.replicas.note("a damaged container", &outcome);
    }
}
