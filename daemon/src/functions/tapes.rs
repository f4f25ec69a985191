//! Whole tapes: checking, copying, replacing and freeing them.

use std::sync::Arc;

use arcd_parmlib::messages::{self, TAPE_FULL};
use arcd_parmlib::names::Volser;
use arcd_parmlib::request::{
    CopyTapes, Recycle, RecycleMode, ReplaceTapes, Replacement, Tapes, Work,
};
use arcd_parmlib::settings::{AlternateFailure, TapeKind};
use arcd_storage::tape::{Mark, Tape, Usage};

use crate::archive::destroy;
use crate::archive::media::{self, ttoc};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::rights::Caller;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// Frees an emptied tape as TAPEDELETION says.
pub fn release(task: Task<'_>, tape: &Tape) -> Result<()> {
    let keep = task.hsm.config().settings.tape_policy(media::kind_of(tape.usage)).keep_emptied;
    destroy::media::tape(task.hsm, tape, keep)?;
    let fate = if keep { "KEPT AS AN EMPTY TAPE" } else { "RETURNED TO THE SCRATCH POOL" };
    Ok(task
        .report()
        .info(messages::TAPE_FREED, format!("VOLUME {} IS EMPTY AND {fate}", tape.volser)))
}

/// Runs `each` for the tapes of a request, with the alternate given for it.
fn for_each(
    task: Task<'_>,
    which: &Tapes,
    alternates: &[Volser],
    suits: fn(&Tape) -> bool,
    each: impl Fn(&Tape, Option<&str>) -> Result<String>,
) {
    let tapes = match ttoc::select(task.hsm, which) {
        Ok(tapes) => tapes,
        Err(failure) => return task.job.fail_whole(&failure),
    };
    let chosen = tapes
        .iter()
        .enumerate()
        .filter(|(_, tape)| matches!(which, Tapes::Named(_)) || suits(tape));
    for (index, tape) in chosen.take_while(|_| !task.must_stop()) {
        match each(tape, alternates.get(index).map(Volser::as_str)) {
            Ok(text) => {
                task.report().count_done(tape.end.data_bytes(), 0);
                task.record(&tape.volser, b"", Ok((tape.end.data_bytes(), 0)));
                task.report().info(messages::TAPE_COPIED, format!("VOLUME {} {text}", tape.volser));
            }
            Err(failure) => task.job.fail(&[], &tape.volser, &failure),
        }
    }
}

pub fn copy(task: Task<'_>, request: &CopyTapes) {
    let suits = |tape: &Tape| tape.has(Mark::Full) && tape.alternate.is_none() && !tape.is_empty();
    for_each(task, &request.tapes, &request.alternates, suits, |tape, serial| {
        if tape.is_empty() {
            return Err(Cause::NotEligible.because("it is empty"));
        }
        if let Some(disk) =
            task.hsm.volumes().paths.keys().find(|disk| Some(disk.as_str()) == serial)
        {
            return Err(Cause::NoVolume.because(format!("{disk} is a disk")));
        }
        Ok(format!(
            "HAS BEEN COPIED TO {}",
            destroy::media::earlier_alternate(task.hsm, tape, serial)?
        ))
    });
}

pub fn replace(task: Task<'_>, request: &ReplaceTapes) {
    let (hsm, library) = (task.hsm, &task.hsm.media.library);
    let suits: fn(&Tape) -> bool = match request.action {
        Replacement::Replace | Replacement::Mark => |tape| tape.alternate.is_some(),
        Replacement::ReplaceMarked | Replacement::Unmark => {
            |tape| tape.has(Mark::DisasterAlternate)
        }
    };
    for_each(task, &request.tapes, &request.alternates, suits, |tape, expected| {
        let alternate = tape
            .alternate
            .as_deref()
            .filter(|own| suits(tape) && expected.is_none_or(|e| e == *own));
        let alternate = alternate
            .ok_or_else(|| Cause::NotEligible.because("it has no such alternate; see LIST TTOC"))?;
        if let Replacement::Mark | Replacement::Unmark = request.action {
            let marked = request.action == Replacement::Mark;
            library.mark(tape.id, Mark::DisasterAlternate, marked)?;
            hsm.ledger.sync()?;
            return Ok(format!(
                "HAS {alternate} {} FOR A DISASTER",
                if marked { "MARKED" } else { "NO LONGER MARKED" }
            ));
        }
        destroy::media::original_tape(hsm, tape)?;
        Ok(format!("HAS BEEN REPLACED BY {alternate}"))
    });
}

/// SWITCHTAPES. No task keeps a tape mounted, so all that is left to do is to mark the partly full
/// daily tapes, if that is asked for. Returns how many it marked.
pub fn switch(hsm: &Hsm) -> Result<usize> {
    let (config, mut tapes) = (hsm.config(), hsm.media.library.tapes());
    let marks = config
        .tape_switch
        .and_then(|switch| switch.marks_full)
        .unwrap_or(config.settings.tape_policy(TapeKind::Backup).mark_partial_full);
    tapes.retain(|tape| {
        marks && matches!(tape.usage, Usage::Daily(_)) && !tape.is_empty() && !tape.has(Mark::Full)
    });
    for tape in &tapes {
        hsm.media.library.mark(tape.id, Mark::Full, true)?;
        tracing::info!("{TAPE_FULL} BACKUP VOLUME {} IS NOW MARKED FULL", tape.volser);
    }
    Ok(tapes.len())
}

/// Applies PARTIALTAPE and ERRORALTERNATE to the tapes that a task has written. One that was itself
/// mending a tape starts no further mending, which could go on for ever.
/// A tape that has shown errors is recycled in any case, since that happens only once for each cartridge.
pub fn after_task(hsm: &Arc<Hsm>, may_mend: bool) -> Result<()> {
    for tape in hsm
        .media
        .library
        .take_faulty()
        .iter()
        .filter(|tape| !matches!(tape.usage, Usage::Dump(_)) && !tape.has(Mark::Foreign))
    {
        let recycle = Recycle::new(
            Tapes::Named(tape.volser.parse().into_iter().collect()),
            RecycleMode::Execute,
        );
        hsm.queue.submit(hsm, Caller::daemon(), Work::Recycle(recycle), None)?;
    }
    for tape in hsm.media.library.take_written().iter().filter(|tape| !tape.is_empty()) {
        let policy = hsm.config().settings.tape_policy(media::kind_of(tape.usage));
        if policy.mark_partial_full && !matches!(tape.usage, Usage::Dump(_)) {
            hsm.media.library.mark(tape.id, Mark::Full, true)?;
        }
        let tapes = Tapes::Named(tape.volser.parse().into_iter().collect());
        let mend = match policy.alternate_failure {
            _ if !may_mend || !tape.has(Mark::FailedAlternate) => continue,
            AlternateFailure::MarkFull => continue,
            AlternateFailure::Copy => Work::CopyTapes(CopyTapes { tapes, alternates: Vec::new() }),
            AlternateFailure::Recycle => Work::Recycle(Recycle::new(tapes, RecycleMode::Execute)),
        };
        hsm.queue.submit(hsm, Caller::daemon(), mend, None)?;
    }
    Ok(())
}
