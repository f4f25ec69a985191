//! RECYCLE: moves what is still valid off tapes that are mostly dead, and frees them.

use std::collections::BTreeSet;

use arcd_parmlib::config::Config;
use arcd_parmlib::messages::{self, TAPE_ELIGIBLE};
use arcd_parmlib::names::Volser;
use arcd_parmlib::request::{Recycle, RecycleMode, Tapes};
use arcd_storage::Id;
use arcd_storage::container::Purpose;
use arcd_storage::pace::Pace;
use arcd_storage::tape::{Mark, Prefer, Usage};

use super::{keys, moves, remove_unreferenced, tapes};
use crate::archive::ledger::{Container, View};
use crate::archive::media::ttoc::{self, Ttoc};
use crate::archive::media::{self, Pool, contents};
use crate::archive::mover::Relocation;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::{Mention, Row};
use crate::queue::job::Task;

pub fn run(task: Task<'_>, request: &Recycle) {
    recycle(task, request).unwrap_or_else(|failure| task.job.fail_whole(&failure));
    remove_unreferenced(task.hsm);
}

fn recycle(task: Task<'_>, request: &Recycle) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    task.report().info(messages::RECYCLE_STARTING, "RECYCLE COMMAND PROCESSING STARTING");
    let sets = eligible(task, request, &config)?;
    let mut freed = 0;
    if request.mode == RecycleMode::Execute {
        let containers: Vec<_> =
            sets.iter().flatten().flat_map(|ttoc| ttoc.containers.iter().copied()).collect();
        moves::retire_invalid(hsm, &containers)?;
    }
    // Level 2 tapes and backup tapes each have the whole LIMIT.
    for kind in sets.chunk_by(|a, b| is_ml2(a) == is_ml2(b)) {
        let in_use = || {
            hsm.media
                .library
                .tapes()
                .iter()
                .filter(|t| !t.is_empty() && (t.usage == Usage::Ml2) == is_ml2(&kind[0]))
                .count()
        };
        let (before, mut planned) = (in_use(), 0);
        for set in kind {
            let net = if request.mode == RecycleMode::Execute {
                before.saturating_sub(in_use())
            } else {
                planned
            };
            if request.limit.is_some_and(|limit| net >= limit as usize) || task.must_stop() {
                break;
            }
            planned += set.len();
            set.iter().for_each(|ttoc| show(task, ttoc, set));
            match request.mode {
                RecycleMode::Display => {}
                RecycleMode::Verify => set.iter().for_each(|ttoc| {
                    let verified = contents::verify(hsm, &ttoc.tape, Prefer::Original);
                    verified
                        .unwrap_or_else(|failure| task.job.fail(&[], &ttoc.tape.volser, &failure));
                }),
                RecycleMode::Execute => freed += empty(task, &config, set)?,
            }
        }
    }
    let eligible: usize = sets.iter().map(Vec::len).sum();
    task.report().info(
        messages::RECYCLE_ENDED,
        format!("RECYCLE COMMAND PROCESSING ENDING: {eligible} TAPE(S) ELIGIBLE, {freed} FREED"),
    );
    Ok(())
}

fn is_ml2(set: &[Ttoc]) -> bool {
    set.first().is_some_and(|ttoc| ttoc.tape.usage == Usage::Ml2)
}

/// The connected sets to recycle: those of level 2 first, and the emptiest first.
fn eligible(task: Task<'_>, request: &Recycle, config: &Config) -> Result<Vec<Vec<Ttoc>>> {
    let (named, mut seen, mut sets) =
        (matches!(request.tapes, Tapes::Named(_)), BTreeSet::new(), Vec::new());
    let within = |ranges: &[(Volser, Volser)], ttoc: &Ttoc| {
        ranges.iter().any(|(first, last)| {
            (first.as_str()..=last.as_str()).contains(&ttoc.tape.volser.as_str())
        })
    };
    for tape in ttoc::select(task.hsm, &request.tapes)? {
        if matches!(tape.usage, Usage::Dump(_)) && named {
            return Err(Cause::NotEligible.because(format!(
                "{} is a dump tape, which is freed when its dumps have expired, or by DELVOL",
                tape.volser
            )));
        }
        if seen.contains(&tape.id) || matches!(tape.usage, Usage::Dump(_)) {
            continue;
        }
        let (own, policy) = (tape.id, config.settings.tape_policy(media::kind_of(tape.usage)));
        let mut set = ttoc::connected_set(task.hsm, tape)?;
        seen.extend(set.iter().map(|ttoc| ttoc.tape.id));
        // The last tape of a set may still be filling. It stays, and only what spans onto it moves.
        set.retain(|ttoc| ttoc.tape.has(Mark::Full) || (named && ttoc.tape.id == own));
        let most = request.percent_valid.unwrap_or(policy.recycle_percent);
        let Some(first) = set.first() else { continue };
        let empty_enough = ttoc::percent_valid(&set) <= most
            && (request.ignore_first || first.percent_valid() <= most);
        let selected = (request.include.is_empty() || within(&request.include, first))
            && !within(&request.exclude, first);
        if named || (empty_enough && selected) {
            sets.push(set);
        }
    }
    sets.sort_by_key(|set| (!is_ml2(set), ttoc::percent_valid(set)));
    Ok(sets)
}

fn show(task: Task<'_>, ttoc: &Ttoc, set: &[Ttoc]) {
    let (volser, usage, first) =
        (&ttoc.tape.volser, ttoc::usage_name(ttoc.tape.usage), &set[0].tape.volser);
    let (percent, of_set) = (ttoc.percent_valid(), ttoc::percent_valid(set));
    let connected = if set.len() > 1 {
        format!(", IN THE CONNECTED SET OF {first}, {of_set}% VALID")
    } else {
        String::new()
    };
    let line = format!(
        "{TAPE_ELIGIBLE} VOLUME {volser} ({usage}) IS ELIGIBLE: {percent}% VALID, {} COPIES{connected}",
        ttoc.valid_copies
    );
    let row = Row::new("eligible")
        .field("volser", volser.as_str())
        .field("usage", usage)
        .field("percent_valid", percent);
    task.report().row(
        row.field("copies", ttoc.valid_copies).field("first_volser", first.as_str()).line(line),
    );
}

/// Empties the tapes of a set, and returns how many it freed. One on which anything is left stays.
fn empty(task: Task<'_>, config: &Config, set: &[Ttoc]) -> Result<usize> {
    let (hsm, library, pace) = (task.hsm, &task.hsm.media.library, Pace::new(None));
    let relocation = Relocation { archive: hsm, report: task.report(), pace: &pace, reclaim: true };
    let usage = if is_ml2(set) { Usage::Ml2 } else { Usage::Spill };
    let pool =
        Pool::Tape { usage, unit: config.settings.tape_policy(media::kind_of(usage)).recycle_unit };
    set.iter().try_for_each(|ttoc| library.mark(ttoc.tape.id, Mark::Full, true))?;
    let (mut tried, mut freed) = (BTreeSet::<Id>::new(), 0);
    for Ttoc { tape, .. } in set {
        for id in ttoc::containers_on(hsm, tape.id)?.into_iter().filter(|id| tried.insert(*id)) {
            task.check()?;
            if let Some(container) =
                hsm.ledger.get::<Container>(&id.0)?.filter(|c| c.header.purpose != Purpose::Keys)
            {
                moves::carry_part(task, &relocation, &container, &pool);
                moves::carry(
                    task,
                    &relocation,
                    &contents::contents(hsm, &container)?,
                    &pool,
                    Mention::Quiet,
                );
            }
        }
        match keys::leave_tape(hsm, tape.id).and_then(|()| tapes::release(task, tape)) {
            Ok(()) => freed += 1,
            Err(failure) => {
                task.job.fail(&[], &tape.volser, &failure);
                library.mark(tape.id, Mark::FailedRecycle, true)?;
            }
        }
    }
    Ok(freed)
}
