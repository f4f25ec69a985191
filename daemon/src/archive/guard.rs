//! Holds expiry when the clock or the policy looks wrong, until an operator releases it.

use arcd_parmlib::config::Function;

use crate::archive::ledger::{ExpiryGuard, View};
use crate::foundation::failure::Result;
use crate::queue::hsm::Hsm;

/// A longer step of the clock, or time without a daemon, is a jump.
const MOST_DAYS_AT_ONCE: u32 = 366;

/// Further reasons for one hold are only logged.
const MOST_REASON_BYTES: usize = 2000;

pub fn hold(hsm: &Hsm, why: &str) -> Result<String> {
    hsm.change_config(|config| config.hold(&[Function::Expiry]));
    change(hsm, |guard| match &mut guard.held {
        Some(earlier) if earlier.contains(why) || earlier.len() > MOST_REASON_BYTES => {}
        Some(earlier) => *earlier = format!("{earlier}; also, {why}"),
        None => guard.held = Some(why.into()),
    })?;
    Ok(alert(why))
}

/// Holds expiry, and also the roll-off of surplus backup versions. Returns the alert.
pub fn hold_with_versions(hsm: &Hsm, why: &str) -> Result<String> {
    let alert = hold(hsm, why)?;
    change(hsm, |guard| guard.keeps_versions = Some(true)).map(|()| alert)
}

fn alert(why: &str) -> String {
    format!("EXPIRY IS HELD: {why}; check with `arcd forecast`, and then RELEASE EXPIRY")
}

fn change(hsm: &Hsm, change: impl FnOnce(&mut ExpiryGuard)) -> Result<()> {
    hsm.ledger.commit(|tx| {
        let mut guard = tx.get(&[])?.unwrap_or_default();
        change(&mut guard);
        Ok(tx.put(&[], &guard))
    })
}

/// What to tell an operator, if arcd has held expiry.
pub fn standing_alert(hsm: &Hsm) -> Result<Option<String>> {
    Ok(hsm.ledger.get::<ExpiryGuard>(&[])?.and_then(|guard| guard.held).map(|why| alert(&why)))
}

/// Puts back the hold of an earlier run.
pub fn resume(hsm: &Hsm) -> Result<()> {
    if let Some(alert) = standing_alert(hsm)? {
        hsm.change_config(|config| config.hold(&[Function::Expiry]));
        tracing::error!("ARC9040E {alert}");
    }
    watch_clock(hsm)
}

/// Lifts a hold of arcd's, and lets today's and tomorrow's runs expire any share. Someone who
/// accepts rewritten files or a changed rule has not approved of that, and is asked again.
pub fn release(hsm: &Hsm) -> Result<()> {
    let tomorrow = hsm.day(hsm.now()) + 1;
    change(hsm, |guard| {
        guard.held = None;
        guard.approved_until = guard.keeps_versions.take().is_none().then_some(tomorrow);
    })
}

pub fn watch_clock(hsm: &Hsm) -> Result<()> {
    let _watching = hsm.clock_watch.lock();
    let (today, seen) =
        (hsm.day(hsm.now()), hsm.ledger.get::<ExpiryGuard>(&[])?.and_then(|guard| guard.seen));
    if let Some(seen) = seen.filter(|&seen| today.since(seen) > MOST_DAYS_AT_ONCE) {
        tracing::error!(
            "ARC9040E {}",
            hold(hsm, &format!("the date has jumped from {seen} to {today}"))?
        );
    }
    if seen == Some(today) { Ok(()) } else { change(hsm, |guard| guard.seen = Some(today)) }
}

/// Whether anything may be deleted for its age.
pub fn is_open(hsm: &Hsm) -> Result<bool> {
    watch_clock(hsm).map(|()| hsm.config().holder(Function::Expiry).is_none())
}
