//! SCRUB: reads every copy of every container in turn, a share each night, and mends what is bad.

use arcd_parmlib::messages;
use arcd_storage::pace::Pace;

use super::replicas::mend;
use crate::archive::ledger::{Container, ScrubState, View};
use crate::archive::media;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::site::replicas::Scrub;
use crate::foundation::sizes::size_text;
use crate::queue::job::Task;

pub const LOCK_NAME: &str = "SCRUB";

pub fn run(task: Task<'_>, is_of_all: bool) -> Result<()> {
    let (hsm, usual) = (task.hsm, Scrub::default());
    let _alone = hsm
        .locks
        .try_acquire(&LOCK_NAME)
        .ok_or_else(|| Cause::InUse.because("another scrub is running"))?;
    let settings = hsm.site.description.scrub.as_ref().unwrap_or(&usual);
    let mut state = hsm.ledger.get::<ScrubState>(&[])?.unwrap_or_default();
    let save = |state: ScrubState| hsm.ledger.update(|tx| Ok(tx.put(&[], &state)));
    if is_of_all && !task.is_resumed() {
        (state.after, state.failed[0]) = (None, 0);
    }
    state.night = settings.minute().map(|minute| hsm.last_day_past(minute));
    save(state)?;
    let total: u64 = hsm
        .ledger
        .scan::<Container>(&[])
        .values()
        .map(|own| own.map(|own| own.length))
        .sum::<Result<_>>()?;
    let share = if is_of_all { u64::MAX } else { total.div_ceil(settings.days.into()) };
    let pace = Pace::new(settings.bandwidth.as_ref().map(|rate| rate.bytes));
    let progress = |bytes| {
        task.report().moved(bytes);
        pace.wait_for(bytes);
        (!task.must_stop())
            .then_some(())
            .ok_or_else(|| arcd_storage::Error::Unavailable("it was interrupted".into()))
    };
    // What this run writes anew is not read again.
    let (began, mut count, mut bytes) = (arcd_storage::Id::generate(), 0u64, 0);
    let rest =
        hsm.ledger.scan::<Container>(&[]).after(state.after.as_ref().map_or(&[], |id| &id.0));
    let mut rest = rest
        .values()
        .filter(|own| {
            !own.as_ref().is_ok_and(|own| {
                media::is_foreign(hsm, own)
                    || (own.id() > began && own.header.written >= task.job.submitted)
            })
        })
        .peekable();
    while let Some(container) = rest.next_if(|_| bytes < share).transpose()? {
        let outcome = mend::run(hsm, &container, task.report(), &progress);
        task.check()?;
        if let Err(why) = outcome {
            state.failed[0] += 1;
            task.job.fail(&[], &format!("{}.arc", container.id()), &why);
        }
        (state.after, count, bytes) = (Some(container.id()), count + 1, bytes + container.length);
        task.report().count_done(container.length, 0);
        save(state)?;
    }
    let has_ended = rest.peek().is_none();
    if has_ended {
        save(ScrubState { after: None, failed: [0, state.failed[0]], ..state })?;
    }
    let end = if has_ended { "; THE ROUND IS COMPLETE" } else { "" };
    Ok(task.report().info(
        messages::SCRUBBED,
        format!(
            "SCRUB ENDING: {count} CONTAINER(S), {} OF {}{end}",
            size_text(bytes),
            size_text(total)
        ),
    ))
}
