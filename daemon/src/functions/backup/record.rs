//! Commits the versions that a batch has written, and reports each.

use std::sync::Arc;

use arcd_parmlib::messages;
use arcd_proto::v1::Severity;
use arcd_storage::container::{FileKind, Purpose};

use super::save::{Candidate, Saved, retry_minutes, unchanged};
use crate::archive::catalog::parents;
use crate::archive::chunks::Matcher;
use crate::archive::ledger::{Gap, Item, RollOff, SavedFile, StoredCopy, Tx, Version, View};
use crate::archive::mover::Shipment;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::functions::snapshots::taking::{Taking, Update};
use crate::queue::activity::Activity;
use crate::queue::job::Task;

/// A batch that has been written, on its way to the thread that records it.
pub struct Delivery<'a> {
    pub shipment: Shipment<Candidate<'a>, Saved>,
    /// The snapshot that it belongs to, with what has changed there that needs no new version.
    pub snapshot: Option<(Arc<Taking>, Vec<Update>)>,
    /// Dropped once it is recorded, for whoever waits on that.
    pub _recorded: Option<crossbeam_channel::Sender<()>>,
}

/// What a snapshot has of a candidate whose outcome is recorded.
fn update_of(tx: &Tx<'_>, candidate: &Candidate<'_>, outcome: &Result<Saved>) -> Result<Update> {
    let saved = |copy: &StoredCopy| Item::Saved(SavedFile::of(copy, !candidate.counted));
    let item = match outcome {
        Ok(Saved::New(version, _)) => Some(saved(&version.copy)),
        Ok(Saved::Same(id, _)) => {
            let found = tx.copy_by_id(Purpose::Backup, *id)?;
            Some(found.map_or(Item::Gap(Gap::Failed), |(_, copy)| saved(&copy)))
        }
        Ok(Saved::Vanished) => (!candidate.counted).then_some(Item::Gap(Gap::Vanished)),
        Err(_) => Some(Item::Gap(Gap::Failed)),
    };
    Ok((candidate.found.name.clone(), item))
}

/// Syncs a batch and commits its versions. Those whose holders have changed meanwhile are written again.
pub fn run<'a>(task: Task<'a>, delivery: Delivery<'a>) {
    let Delivery { shipment, snapshot, _recorded } = delivery;
    let (taking, updates) =
        snapshot.map_or_else(Default::default, |(taking, updates)| (Some(taking), updates));
    let (mut again, mut is_last) = (commit(task, shipment, taking.as_deref(), updates), false);
    while !again.is_empty() {
        let mut batch = crate::archive::mover::Batch::default();
        for candidate in again {
            let (profile, bytes, standalone) =
                (candidate.profile.clone(), candidate.bytes, candidate.standalone || is_last);
            batch.push(profile, Candidate { standalone, ..candidate }, bytes, 1);
        }
        let shipment = super::save::batch(task, batch, &mut Matcher::new(task.hsm));
        (again, is_last) = (commit(task, shipment, taking.as_deref(), Vec::new()), true);
    }
}

/// Returns the candidates that have to be written again.
fn commit<'a>(
    task: Task<'a>,
    shipment: Shipment<Candidate<'a>, Saved>,
    taking: Option<&Taking>,
    mut updates: Vec<Update>,
) -> Vec<Candidate<'a>> {
    let _landing = task.hsm.media.landing.read();
    let (containers, mut outcomes) = shipment.land();
    if outcomes.is_empty() && updates.is_empty() {
        return Vec::new();
    }
    let mut is_void = vec![false; outcomes.len()];
    task.job
        .memory
        .streams
        .lock()
        .extend(containers.iter().map(|container| container.header.stream));
    let committed = task.hsm.ledger.commit(|tx| {
        containers.into_iter().for_each(|container| tx.add_container(container));
        let first_of_scope = outcomes.iter().filter(|(candidate, _)| candidate.starts_scope);
        parents::record(task.hsm, tx, first_of_scope.map(|(candidate, _)| &candidate.found))?;
        for ((candidate, outcome), is_void) in outcomes.iter_mut().zip(&mut is_void) {
            match outcome {
                Ok(Saved::New(_, borrowing)) if !borrowing.still_holds(tx)? => {
                    *is_void = true;
                    continue;
                }
                Ok(Saved::New(version, _))
                    if task.hsm.membership().is_some()
                        && is_overtaken(tx, &candidate.found.name, version)? =>
                {
                    *outcome = Err(Cause::Changed
                        .because("another host has just saved other data of it; try again"));
                }
                Ok(saved) => record_one(task, tx, candidate, saved)?,
                Err(_) => {}
            }
            updates.extend(taking.as_ref().map(|_| update_of(tx, candidate, outcome)).transpose()?);
        }
        taking.as_ref().map_or(Ok(()), |taking| taking.record(tx, updates))
    });
    taking.filter(|_| committed.is_err()).inspect(|taking| taking.abandon());

    let mut is_void = is_void.into_iter();
    let again = outcomes
        .extract_if(.., |_| is_void.next() == Some(true) && committed.is_ok())
        .map(|(candidate, _)| candidate)
        .collect();
    report(task, &outcomes, &committed);
    again
}

fn report(task: Task<'_>, outcomes: &[(Candidate<'_>, Result<Saved>)], committed: &Result<()>) {
    for (Candidate { found, mention, counted, .. }, saved) in outcomes {
        match committed.as_ref().and(saved.as_ref()) {
            Err(failure)
                if matches!(failure.cause, Cause::InUse | Cause::Changed)
                    && retry_minutes(task).is_some_and(|minutes| {
                        task.hsm.signals.retry_backup(task.hsm, &found.name, minutes)
                    }) =>
            {
                task.log(
                    &found.name,
                    Mention::Listed,
                    Activity { action: "BK-SCHD", codes: (19, 1), ..Activity::default() },
                );
                task.report().count_skipped();
            }
            Err(failure) => task.fail(&found.name, failure),
            Ok(_) if !counted => {}
            Ok(Saved::New(version, _)) => {
                task.log(
                    &found.name,
                    Mention::Quiet,
                    Activity {
                        action: "BACK-UP",
                        to: Some("BACKUP"),
                        bytes: version.copy.size,
                        ..Activity::default()
                    },
                );
                if version.unserialized {
                    task.say(&found.name, Severity::Warning, messages::MAY_BE_INCONSISTENT, |name| {
                        format!("{name} was in use while it was copied, so this version may be inconsistent")
                    });
                }
                task.done(
                    &found.name,
                    *mention,
                    version.copy.size,
                    version.copy.locator.stored_bytes,
                );
            }
            Ok(Saved::Same(..)) => task.pass_over(&found.name, *mention, &unchanged()),
            Ok(Saved::Vanished) => task.pass_over(
                &found.name,
                *mention,
                &Cause::NotFound.because("it has just been removed"),
            ),
        }
    }
}

/// Whether a version with other data has been recorded since this one was begun. That may be the later.
fn is_overtaken(tx: &Tx<'_>, name: &Name, version: &Version) -> Result<bool> {
    Ok(tx.backup_set(name)?.newest.is_some_and(|newest| {
        newest.number >= version.number && !newest.copy.is_same_as(&version.copy)
    }))
}

fn record_one(
    task: Task<'_>,
    tx: &mut Tx<'_>,
    candidate: &Candidate<'_>,
    saved: &Saved,
) -> Result<()> {
    let Candidate { found, keep, class, .. } = candidate;
    let dsn = task.hsm.dsn_of(&found.name);

    let mut surplus = None;
    tx.change_backups(&found.name, |set, versions| match saved {
        Saved::New(version, _) => {
            // A moved marker may have brought other versions to this name meanwhile.
            set.last_number = version.number.max(set.last_number.saturating_add(1));
            set.first_copied.get_or_insert(version.copy.copied);
            let is_rewritten = matches!(version.copy.kind, FileKind::Regular | FileKind::Directory)
                && versions.first().is_some_and(|last| last.copy.digest != version.copy.digest);
            if is_rewritten {
                *task.job.memory.rewritten.lock().entry(found.name.volser.clone()).or_default() +=
                    1;
            }
            versions.insert(0, Version { number: set.last_number, ..(**version).clone() });
            set.class.clone_from(class);
            set.is_stream = None;
            // A user who takes over a name must not push out the versions of its last owner.
            let owner = (!task.caller().is_admin()).then_some(version.copy.permissions.uid);
            surplus = (versions.len() > set.keep.unwrap_or(*keep).max(1) as usize)
                .then_some(RollOff { keep: *keep, owner, run: task.hsm.run, is_rewritten });
        }
        Saved::Same(id, stamp) => {
            versions.iter_mut().take(1).filter(|newest| newest.copy.id() == *id).for_each(
                |newest| {
                    (newest.stamp, newest.confirmed, newest.is_suspect) =
                        (*stamp, Some(task.hsm.now()), None);
                },
            );
        }
        Saved::Vanished => {}
    })?;
    if let Saved::New(version, borrowing) = saved {
        borrowing.record(tx, version.copy.id());
    }
    surplus.inspect(|record| super::roll_off::note(task, tx, &found.name, record));
    dsn.map_or(Ok(()), |dsn| tx.catalog(&dsn, &found.name.volser))
}
