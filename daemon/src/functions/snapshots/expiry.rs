//! EXPIREBV SNAPSHOTS, and the command that holds, releases or deletes one snapshot.

use arcd_parmlib::messages;
use arcd_parmlib::request::{ExpireSnapshots, SnapshotAction};

use super::{judged_row, publish, upkeep};
use crate::archive::destroy::{Ground, snapshots as removal};
use crate::archive::ledger::{Snapshot, Tree, View};
use crate::archive::snapshots::keeping::{self, Judged};
use crate::archive::{Archive, expiry_hold, snapshots};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Report;
use crate::foundation::rights::{self, Caller};
use crate::functions::{expiry_checks, remove_unreferenced};
use crate::primary::{os, scope};
use crate::queue::job::Task;

pub fn run(task: Task<'_>, request: &ExpireSnapshots) -> Result<()> {
    let hsm = task.hsm;
    let mut all = snapshots::filtered(hsm, task.caller(), &request.filter)?;
    if let Some(path) = &request.filter.path {
        // The rule for a directory must not thin out the snapshots of the tree above it.
        let real = scope::follow_links(&hsm.volumes(), path.as_path());
        all.retain(|own| std::path::Path::new(os(&hsm.path_of(&own.root))).starts_with(&real));
    }
    if all.is_empty() && (request.filter.path.is_some() || request.filter.tag.is_some()) {
        return Ok(task.report().warning(
            messages::NOTHING_DONE,
            "no snapshot is of that path or below it, with that tag; see LIST SNAPSHOTS",
        ));
    }
    let judged = keeping::judge(hsm, request.keep, all);
    task.report().rows(judged.iter().map(|own| judged_row(hsm, task.caller(), own)));
    if judged.iter().any(|own| own.rule.is_none()) {
        task.report().note(messages::ADVICE, "a tree with no rule keeps its snapshots until their versions roll off; give KEEP, or set a rule with SCHEDULE");
    }
    apply(task, &judged, request.execute, request.keep.is_some())
}

/// Applies each tree's own rule to the trees for which `wanted` holds.
pub fn by_rules(task: Task<'_>, executes: bool, wanted: impl Fn(&Tree) -> bool) -> Result<()> {
    let judged = keeping::judge(task.hsm, None, snapshots::all(task.hsm, wanted)?);
    if judged.iter().all(|own| !own.reasons.is_empty()) {
        Ok(())
    } else {
        apply(task, &judged, executes, false)
    }
}

/// With `is_asked`, the caller has given the rule, and so means whatever share it removes.
fn apply(task: Task<'_>, judged: &[Judged], executes: bool, is_asked: bool) -> Result<()> {
    let (hsm, report) = (task.hsm, task.report());
    let due: Vec<_> =
        judged.iter().filter(|own| own.reasons.is_empty()).map(|own| &own.snapshot).collect();
    let say = |count: usize, what| {
        report.info(
            messages::SNAPSHOTS_EXPIRED,
            format!("{count} OF {} SNAPSHOT(S) {what}", judged.len()),
        );
    };
    if !executes || task.is_debugging() {
        return Ok(say(due.len(), "WOULD BE REMOVED"));
    }
    if is_asked && !due.is_empty() && !expiry_hold::is_open(hsm)? {
        let text = format!("EXPIRY IS HELD: {} snapshots stay until RELEASE EXPIRY", due.len());
        return Ok(report.warning(messages::EXPIRY_HELD, text));
    }
    if !is_asked && !expiry_checks::allows(task, due.len(), judged.len(), "snapshots")? {
        return Ok(());
    }
    let removed = hsm.ledger.commit(|tx| {
        let mut removed = 0;
        for snapshot in &due {
            // It may have been held since it was judged, or the ones that were to stay may have gone.
            let is_last = tx
                .ledger()
                .first_from::<Snapshot>(&snapshot.tree.0, &[&snapshot.key()[..], &[0]].concat())?
                .is_none();
            let has_later = || {
                judged.iter().any(|own| {
                    own.snapshot.order > snapshot.order
                        && own.snapshot.root == snapshot.root
                        && matches!(tx.get::<Snapshot>(&own.snapshot.key()), Ok(Some(_)))
                })
            };
            if tx.get::<Snapshot>(&snapshot.key())?.is_some_and(|now| !now.is_held)
                && (!is_last || has_later())
            {
                removal::remove(hsm, tx, snapshot, Ground::Rule)?;
                removed += 1;
            }
        }
        Ok(removed)
    })?;
    conclude(hsm, report)?;
    Ok(say(removed, "REMOVED"))
}

/// Frees what is no longer needed, and then tells the media. In that order it works on a full disk.
fn conclude(archive: &Archive, report: &Report) -> Result<()> {
    upkeep::settle_all(archive)?;
    crate::functions::shared_data::free_space(archive);
    for tree in archive.ledger.all::<Tree>(&[])?.iter().filter(|tree| !tree.unwritten.is_empty()) {
        // A backup that has the lock writes the change along with its snapshot.
        let lock = archive.locks.try_acquire(&snapshots::lock_name(&tree.root, tree.owner));
        if let Some(Err(why)) = lock.as_ref().map(|_| publish::write(archive, tree, None, None)) {
            report.note(
                messages::SNAPSHOT_UNWRITTEN,
                format!("a rebuild from the media would not know of this yet: {why}"),
            );
        }
    }
    remove_unreferenced(archive);
    archive.ledger.sync()
}

/// SNAPSHOT.
pub fn change(
    archive: &Archive,
    caller: &Caller,
    report: &Report,
    id: &str,
    action: SnapshotAction,
) -> Result<()> {
    let all = snapshots::near(archive, caller, None)?;
    let snapshot = snapshots::by_id(&all, id)?;
    if !caller.is_admin()
        && (snapshot.owner != Some(caller.uid) || action != SnapshotAction::Delete)
    {
        return Err(rights::denied("hold or release a snapshot, or delete another user's"));
    }
    if action == SnapshotAction::Delete && archive.config().settings.emergency() {
        return Err(Cause::Held.because("SETSYS EMERGENCY is in force"));
    }
    archive.ledger.commit(|tx| {
        if action == SnapshotAction::Delete {
            return removal::remove(archive, tx, snapshot, Ground::Command);
        }
        let gone = || Cause::NoCopy.because("the snapshot has just been removed");
        let (now, tree) = tx
            .get::<Snapshot>(&snapshot.key())?
            .zip(tx.get::<Tree>(&snapshot.tree_key())?)
            .ok_or_else(gone)?;
        // Versions may roll off during the hold, so from now on only expiry removes it.
        tx.put(
            &now.key(),
            &Snapshot {
                is_held: action == SnapshotAction::Hold,
                is_ruled: now.is_ruled || now.is_held,
                ..now
            },
        );
        tx.change_tree(&tree, |tree| tree.unwritten.push(snapshot.order))
    })?;
    conclude(archive, report)?;
    let state = match action {
        SnapshotAction::Hold => "IS HELD",
        SnapshotAction::Delete => "IS DELETED",
        _ => "IS NO LONGER HELD",
    };
    Ok(report.info(
        messages::COMMAND_DONE,
        format!("SNAPSHOT {} {state}", snapshots::dated(archive, snapshot)),
    ))
}
