//! Changes generation data groups, and queues the deletion of the generations that roll off.

use std::sync::Arc;

use arcd_parmlib::names::Dsn;
use arcd_parmlib::request::{Gdg, Selection, Work};

use crate::archive::catalog::generations;
use crate::foundation::failure::Result;
use crate::foundation::rights::Caller;
use crate::primary::attributes::Status;
use crate::queue::hsm::Hsm;
use arcd_parmlib::names::Target;

/// Rolls off the generations beyond a group's limit. Returns their names.
pub fn roll(hsm: &Arc<Hsm>, caller: &Caller, base: &Dsn) -> Result<Vec<Dsn>> {
    let surplus = generations::roll_off(hsm, base)?;
    if !surplus.is_empty() && generations::group(hsm, base)?.is_some_and(|group| group.scratch) {
        let targets = surplus.iter().cloned().map(Target::Name).collect();
        let selection = Selection { targets, ..Selection::default() };
        hsm.queue.submit(hsm, caller.clone(), Work::Scratch { selection, purge: false }, None)?;
    }
    Ok(surplus)
}

/// Lets a generation that a program has written and closed push out the older ones, with the rights
/// of its owner.
pub fn roll_after_close(hsm: &Arc<Hsm>, base: &Dsn, owner: &Status) {
    generations::wait_until_closed(hsm, base);
    let caller = Caller::of_user(owner.uid, owner.gid).authorised(&hsm.config());
    let rolled =
        generations::check_owner(hsm, &caller, base).and_then(|()| roll(hsm, &caller, base));
    if let Err(failure) = rolled {
        tracing::warn!("no generation of {base} rolls off yet: {failure}");
    }
}

/// Defines, changes or forgets a group. Returns the generations that roll off.
pub fn define(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    base: &Dsn,
    definition: Option<Gdg>,
) -> Result<Vec<Dsn>> {
    generations::define(hsm, caller, base, definition)?;
    roll(hsm, caller, base)
}
