//! What a function checks before it deletes anything for its age.

use std::sync::Arc;

use arcd_parmlib::messages;

use crate::archive::expiry_hold::{hold, is_open};
use crate::archive::ledger::{ExpiryGuard, View};
use crate::archive::path_rules::watch;
use crate::foundation::failure::Result;
use crate::primary::Primary;
use crate::queue::job::Task;

/// Fewer expiries than this are plausible, whatever their share.
const LEAST_SUSPECT: usize = 50;

/// Whether a run may expire `due` of the `all` things that it looked at. If not, it says so.
pub fn allows(task: Task<'_>, due: usize, all: usize, what: &str) -> Result<bool> {
    let hsm = task.hsm;
    if due == 0 || task.is_debugging() {
        return Ok(true);
    }
    if !is_open(hsm)? {
        task.report().warning(
            messages::EXPIRY_HELD,
            format!("EXPIRY IS HELD: {due} {what} stay until RELEASE EXPIRY"),
        );
        return Ok(false);
    }
    let approved = hsm.ledger.get::<ExpiryGuard>(&[])?.and_then(|guard| guard.approved_until);
    let today = hsm.day(hsm.now());
    let plausible = due < LEAST_SUSPECT
        || due * 2 <= all
        || approved.is_some_and(|until| (today..=today + 1).contains(&until));
    if !plausible {
        task.report().error(
            messages::EXPIRY_HELD,
            hold(hsm, &format!("{due} of {all} {what} would have expired at once"))?,
        );
    }
    Ok(plausible)
}

/// Watches a volume on which a function is about to expire things.
pub fn watch_before_expiry(task: Task<'_>, volume: &Arc<Primary>) -> Result<()> {
    for alert in watch(task.hsm, volume, true)? {
        task.report().warning(messages::EXPIRY_HELD, alert);
    }
    Ok(())
}
