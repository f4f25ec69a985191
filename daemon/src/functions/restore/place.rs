//! Syncs the hidden files of a batch, gives them their names, and records and reports that.

use std::os::fd::AsFd;

use arcd_parmlib::messages;
use arcd_parmlib::report::Action;
use arcd_proto::v1::Severity;
use arcd_storage::Context;
use arcd_storage::container::FileKind;

use super::prepare::remember_link;
use super::{Batch, Item, Links, Origin, Outcome, Placing};
use crate::archive::Archive;
use crate::archive::assessment::Measure;
use crate::archive::catalog::records;
use crate::archive::destroy::files::Displaced;
use crate::archive::ledger::{DataSetRecord, Intent, State, Tx, View};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::CopyId;
use crate::foundation::report::Mention;
use crate::functions::migrated;
use crate::primary::attributes::Status;
use crate::primary::{companions, dir, marker};

pub fn finish(archive: &Archive, batch: Batch<'_>, links: &Links) {
    let Batch { intent, mut items, placed: _placed } = batch;
    if items.is_empty() {
        return;
    }
    let disk = &*archive.disk;
    // Invariant 2: a name never leads to data that a power cut could take back.
    let synced = sync_data(archive, &items);
    let (mut replaced_markers, mut settled) = (Vec::new(), true);
    for (index, (item, outcome)) in items.iter_mut().enumerate() {
        let Ok((filled, _)) = outcome else { continue };
        let old_marker = item
            .existing
            .filter(|old| old.is(FileKind::Symlink))
            .and_then(|_| marker::read(&item.dir, item.leaf()));
        let replaced = item.existing.filter(|_| item.want.placing == Placing::Replace);
        let placed = synced
            .clone()
            .and_then(|()| Displaced::if_closed(&item.dir, item.leaf(), replaced))
            .and_then(|old| {
                item.acting
                    .run(|| place(archive, item, &item.hidden(intent, index), &filled.status, &old))
            });
        match placed {
            Ok(tidy) => {
                settled &= tidy;
                replaced_markers.extend(old_marker.map(|id| (index, id)));
            }
            Err(failure) => *outcome = Err(failure),
        }
    }
    let placed = dir::sync(disk, items.iter().map(|(item, _)| &item.dir), false);
    settled &= placed.is_ok();
    let mut discarded = Vec::new();
    for (index, (item, outcome)) in items.iter().enumerate() {
        // What is left under a hidden name is a failed fill, or what REPLACE has displaced.
        let is_unit = item.want.copy.kind == FileKind::Directory
            || item.existing.is_some_and(|old| old.is(FileKind::Directory));
        let hidden = item.hidden(intent, index);
        let swapped = item.want.placing == Placing::OverMarker
            && outcome.as_ref().is_err_and(|f| f.cause == Cause::Changed);
        if swapped {
            settled = false;
        } else if outcome.is_err() || (placed.is_ok() && (is_unit || item.link.is_some())) {
            settled &= item.acting.run(|| marker::discard(disk, &item.dir, &hidden)).is_ok();
            discarded.push(&item.dir);
        }
    }
    settled &= dir::sync(disk, discarded.into_iter(), false).is_ok();
    // Their intent lasts until their markers have gone.
    let has_moves = items.iter().any(|(item, _)| item.want.origin == Origin::RecallElsewhere);
    let recorded = placed.and_then(|()| {
        archive.ledger.commit(|tx| {
            items
                .iter()
                .filter_map(|(item, outcome)| Some((item, &outcome.as_ref().ok()?.0.status)))
                .try_for_each(|(item, status)| record(archive, tx, item, status))?;
            replaced_markers
                .iter()
                .try_for_each(|&(index, id)| record_replaced(archive, tx, &items[index].0, id))?;
            Ok((settled && !has_moves).then(|| tx.remove::<Intent>(&intent.0)))
        })
    });
    for (item, outcome) in &items {
        let concluded = outcome.as_ref().map_err(Clone::clone).and_then(|(filled, dropped)| {
            recorded.clone()?;
            remember_link(&item.want, filled.status, links);
            conclude(archive, item, dropped).inspect_err(|_| settled = false)
        });
        concluded.unwrap_or_else(|failure| item.want.task.fail(&item.want.name, &failure));
    }
    if has_moves && settled && recorded.is_ok() {
        // If this fails, the next start finds nothing to do.
        let _ = archive.ledger.update(|tx| Ok(tx.remove::<Intent>(&intent.0)));
    }
}

fn sync_data(archive: &Archive, items: &[(Item<'_>, Outcome)]) -> Result<()> {
    let filled =
        || items.iter().filter_map(|(item, outcome)| Some((item, &outcome.as_ref().ok()?.0)));
    if filled().any(|(_, filled)| filled.file.is_none()) {
        return dir::sync(&*archive.disk, filled().map(|(item, _)| &item.dir), true);
    }
    let mut files = filled().filter_map(|(_, filled)| filled.file.as_ref());
    Ok(files.try_for_each(|file| archive.disk.sync(file.as_fd())).doing(|| "sync it")?)
}

/// Returns false if the file is in place but its marker is still there, hidden.
fn place(
    archive: &Archive,
    item: &Item<'_>,
    hidden: &[u8],
    filled: &Status,
    old: &Displaced,
) -> Result<bool> {
    let (disk, dir, leaf) = (&*archive.disk, &*item.dir, item.leaf());
    let renamed = match item.want.placing {
        Placing::Directory | Placing::Attributes { .. } => return Ok(true),
        Placing::OverMarker => {
            return marker::replace(
                disk,
                dir,
                hidden,
                leaf,
                item.want.copy.id(),
                filled,
                item.want.copy.modified,
            );
        }
        Placing::Create | Placing::Replace => old.replace(disk, dir, hidden, leaf, filled),
    };
    match renamed {
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => Err(marker::taken()),
        other => Ok(other.doing(|| "give it its name").map(|()| true)?),
    }
}

fn record(archive: &Archive, tx: &mut Tx<'_>, item: &Item<'_>, status: &Status) -> Result<()> {
    let (want, to) = (&item.want, item.want.to.name());
    if matches!(want.origin, Origin::Recall | Origin::RecallElsewhere) {
        tx.set_state(&want.name, want.copy.id(), State::Recalled, archive.now())?;
    }
    if want.origin == Origin::Marker && !tx.mark_again(want.copy.id())? {
        return Err(Cause::NoCopy.because("its migration copy has just been removed"));
    }
    let Some(to) = to else { return Ok(()) };
    if want.origin == Origin::RecallElsewhere {
        records::rename(archive, tx, &want.name, &to, Measure::of_copy(&want.copy))?;
    }
    if matches!(want.origin, Origin::Recall | Origin::RecallElsewhere) {
        records::returned(archive, tx, &to, status, want.copy.id())?;
    }
    if to.path == want.name.path
        && to.volser != want.name.volser
        && archive.dsn_of(&to).is_some()
        && matches!(want.origin, Origin::Version { .. })
        && want.task.job.work.selection().is_some_and(|own| !own.targets.is_empty())
    {
        want.task.job.memory.rehomed.lock().push(to.clone());
    }
    // Otherwise its versions would go on ageing from a deletion that has been undone.
    if to == want.name && tx.backup_set(&to)?.newest.is_some_and(|newest| newest.deleted.is_some())
    {
        tx.change_backups(&to, |_, versions| {
            (versions[0].deleted, versions[0].retired) = (None, None);
            versions[0].confirmed = Some(archive.now());
        })?;
    }
    let Some(dsn) = archive.dsn_of(&to) else { return Ok(()) };
    let attributes = match want.origin {
        Origin::Fetch => {
            tx.get(&want.name.key())?.map(|record| DataSetRecord { rolled_off: false, ..record })
        }
        _ => want.cataloged.as_deref().cloned(),
    };
    if let Some(rolled_off) = attributes.as_ref().map(|record| record.rolled_off) {
        let record = records::succeeding(archive, &to, attributes, status);
        let identity = if want.origin == Origin::Marker {
            records::identity_of(want.copy.id())
        } else {
            record.identity
        };
        tx.put(&to.key(), &DataSetRecord { identity, rolled_off, spared: None, ..record });
    }
    tx.catalog(&dsn, &to.volser)
}

/// A marker that was replaced by the very data that it stood for counts as recalled.
fn record_replaced(archive: &Archive, tx: &mut Tx<'_>, item: &Item<'_>, id: CopyId) -> Result<()> {
    let Some(name) = item.want.to.name() else { return Ok(()) };
    match tx.migration(&name, id)? {
        Some(migration)
            if migration.copy.is_same_as(&item.want.copy) && item.want.origin != Origin::Marker =>
        {
            tx.set_state(&name, id, State::Recalled, archive.now())
        }
        _ => Ok(()),
    }
}

fn conclude(archive: &Archive, item: &Item<'_>, dropped: &[String]) -> Result<()> {
    let super::Want { task, name, mention, copy, origin, placing, .. } = &item.want;
    if !dropped.is_empty() {
        task.say(name, Severity::Warning, messages::ATTRIBUTES_DIFFER, |name| {
            format!("{name} is restored without {}", dropped.join(", "))
        });
    }
    match origin {
        _ if matches!(placing, Placing::Attributes { .. }) => return Ok(()),
        Origin::RecallElsewhere => migrated::remove_at(archive, name, copy.id())?,
        Origin::Version { unserialized, .. } => {
            if *unserialized {
                task.say(name, Severity::Warning, messages::MAY_BE_INCONSISTENT, |name| {
                    format!(
                        "{name} was in use when this version was made, so it may be inconsistent"
                    )
                });
            }
            if *mention == Mention::Named
                && let Some(journal) = companions::journal_of(&item.dir, item.leaf())
            {
                let journal = arcd_parmlib::quote::quoted(&journal);
                task.say(name, Severity::Warning, messages::MAY_BE_INCONSISTENT, |name| {
                    format!("{name} has the journal {journal} beside it, which may not fit this version; recover or remove that too")
                });
            }
            if *mention > Mention::Quiet {
                let made = archive.local(copy.copied).strftime("%H:%M:%S ON %Y/%m/%d");
                task.say(name, Severity::Info, messages::RECOVERED_FROM, |name| {
                    format!("DATA SET/FILE {name} WAS RECOVERED FROM A BACKUP MADE AT {made}")
                });
            }
        }
        Origin::Marker => return Ok(task.done(name, *mention, 0, 0)),
        Origin::Recall | Origin::Fetch => {}
    }
    if matches!(origin, Origin::Version { .. }) {
        return Ok(task.done(name, *mention, copy.size, 0));
    }
    let is_near = archive
        .ledger
        .container(copy.container)
        .is_ok_and(|container| container.tier == crate::archive::ledger::Tier::Ml1);
    let counted = if is_near { Action::RecallFromLevel1 } else { Action::RecallFromLevel2 };
    Ok(task.counting(counted, archive.days_since(copy.copied)).done(name, *mention, copy.size, 0))
}
