//! Holds expiry when the clock or the policy looks wrong, until an operator releases it.

use arcd_parmlib::config::Function;
use arcd_parmlib::messages::EXPIRY_HELD;

use crate::archive::Archive;
use crate::archive::ledger::{ExpiryGuard, View};
use crate::foundation::failure::Result;

/// A longer step of the clock, or time without a daemon, is a jump.
const MOST_DAYS_AT_ONCE: u32 = 366;

/// Further reasons for one hold are only logged.
const MOST_REASON_BYTES: usize = 2000;

pub fn hold(archive: &Archive, why: &str) -> Result<String> {
    archive.change_config(|config| config.hold(&[Function::Expiry]));
    change(archive, |guard| match &mut guard.held {
        Some(earlier) if earlier.contains(why) || earlier.len() > MOST_REASON_BYTES => {}
        Some(earlier) => *earlier = format!("{earlier}; also, {why}"),
        None => guard.held = Some(why.into()),
    })?;
    Ok(alert(why))
}

/// Holds expiry, and also the roll-off of surplus backup versions. Returns the alert.
pub fn hold_with_versions(archive: &Archive, why: &str) -> Result<String> {
    let alert = hold(archive, why)?;
    change(archive, |guard| guard.keeps_versions = Some(true)).map(|()| alert)
}

fn alert(why: &str) -> String {
    format!("EXPIRY IS HELD: {why}; check with `arcd forecast`, and then RELEASE EXPIRY")
}

fn change(archive: &Archive, change: impl FnOnce(&mut ExpiryGuard)) -> Result<()> {
    archive.ledger.commit(|tx| {
        let mut guard = tx.get(&[])?.unwrap_or_default();
        change(&mut guard);
        Ok(tx.put(&[], &guard))
    })
}

/// What to tell an operator, if arcd has held expiry.
pub fn standing_alert(archive: &Archive) -> Result<Option<String>> {
    Ok(archive.ledger.get::<ExpiryGuard>(&[])?.and_then(|guard| guard.held).map(|why| alert(&why)))
}

/// Puts back the hold of an earlier run.
pub fn resume(archive: &Archive) -> Result<()> {
    if let Some(alert) = standing_alert(archive)? {
        archive.change_config(|config| config.hold(&[Function::Expiry]));
        tracing::error!("{EXPIRY_HELD} {alert}");
    }
    watch_clock(archive)
}

/// Lifts a hold of arcd's, and lets today's and tomorrow's runs expire any share. Someone who
/// accepts rewritten files or a changed rule has not approved of that, and is asked again.
pub fn release(archive: &Archive) -> Result<()> {
    let tomorrow = archive.day(archive.now()) + 1;
    change(archive, |guard| {
        guard.held = None;
        guard.approved_until = guard.keeps_versions.take().is_none().then_some(tomorrow);
    })
}

pub fn watch_clock(archive: &Archive) -> Result<()> {
    let _watching = archive.clock_watch.lock();
    let (today, seen) = (
        archive.day(archive.now()),
        archive.ledger.get::<ExpiryGuard>(&[])?.and_then(|guard| guard.seen),
    );
    if let Some(seen) = seen.filter(|&seen| today.since(seen) > MOST_DAYS_AT_ONCE) {
        tracing::error!(
            "{EXPIRY_HELD} {}",
            hold(archive, &format!("the date has jumped from {seen} to {today}"))?
        );
    }
    if seen == Some(today) { Ok(()) } else { change(archive, |guard| guard.seen = Some(today)) }
}

/// Whether anything may be deleted for its age.
pub fn is_open(archive: &Archive) -> Result<bool> {
    watch_clock(archive).map(|()| archive.config().holder(Function::Expiry).is_none())
}
