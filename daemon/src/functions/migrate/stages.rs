//! The three stages of a batch: it is copied, exchanged for markers, and removed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use arcd_parmlib::report::Action;
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;

use super::{Candidate, several_links};
use crate::archive::ledger::{Intent, Migration, Notes, State, StoredCopy, Tx, View};
use crate::archive::mover::{Description, Loaded, Packer, Shipment};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Mention;
use crate::foundation::rights;
use crate::functions::migrate::release::{Aborted, Release, SETTLING_TIME};
use crate::primary::source::{self, Options, Source};
use crate::primary::walk::Found;
use crate::primary::{dir, file_system};
use crate::queue::activity::Activity;
use crate::queue::hsm::Hsm;

pub struct Copied {
    source: Source,
    copy: StoredCopy,
    reconnected: bool,
}

impl Loaded for Copied {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        Some(&mut self.copy).filter(|_| !self.reconnected)
    }
}

/// A batch whose data sets have been exchanged for markers.
pub struct Exchanged<'a> {
    intent: Id,
    settled: Instant,
    items: Vec<(Candidate<'a>, Copied, Result<(), Aborted>)>,
}

pub fn copy(candidate: &Candidate<'_>, packer: &mut Packer<'_>) -> Result<Copied> {
    let Candidate { task, found, earlier, .. } = candidate;
    task.check()?;
    let source = Source::open(found, Options { members: true, leased: true })?;
    if !source.parts[0].status.is_same_file(&found.status) {
        return Err(source::changed());
    }
    if source.entries[1..].iter().any(|member| member.kind != FileKind::Regular) {
        return Err(Cause::Unsupported
            .because("a partitioned data set migrates only if all its members are regular files"));
    }
    if source.entries.iter().any(|entry| entry.shared_inode.is_some()) {
        return Err(several_links());
    }
    if let Some(lost) = source
        .entries
        .iter()
        .flat_map(|entry| &entry.xattrs)
        .find(|xattr| file_system::cannot_restore(&xattr.name))
    {
        let name = arcd_parmlib::quote::quoted(&lost.name);
        return Err(Cause::NotEligible.because(format!(
            "a recall could not put back its attribute {name}; give arcd CAP_SYS_ADMIN"
        )));
    }
    let whole = &source.entries[0].permissions;
    if source.entries[1..]
        .iter()
        .any(|member| !task.caller().may_unlink(whole, member.permissions.uid))
    {
        return Err(rights::denied("remove its members"));
    }
    if let Some(old) = &candidate.old_copy
        && arcd_storage::container::shape(&source.entries) == old.shape
        && source.digest()? == old.digest
    {
        return Ok(Copied { source, copy: old.clone(), reconnected: true });
    }
    packer.write(&source.entries, &mut source.data(), task.report())?;
    if !source.is_unchanged() {
        return Err(source::changed());
    }
    let copy = packer.describe(Description {
        made: None,
        notes: Notes {
            cataloged: crate::archive::catalog::records::of_data_set(task.hsm, &found.name)?,
            last_used: Some(candidate.last_used),
            ..Notes::default()
        },
        name: &found.name,
        version: 0,
        entries: &source.entries,
        guards: &found.dir.guards,
        earlier_saving: earlier.last().and_then(|migration| migration.copy.saving),
    })?;
    Ok(Copied { source, copy, reconnected: false })
}

fn release<'r>(hsm: &'r Hsm, candidate: &'r Candidate<'_>, copied: &'r Copied) -> Release<'r> {
    Release {
        disk: &*hsm.disk,
        found: &candidate.found,
        source: &copied.source,
        id: copied.copy.id(),
    }
}

/// Records a data set as migrated. Returns false if the copy that it was to rejoin has gone.
fn record(
    hsm: &Hsm,
    tx: &mut Tx<'_>,
    candidate: &Candidate<'_>,
    copied: &Copied,
    now: Moment,
) -> Result<bool> {
    let Candidate { found: Found { name, status, .. }, earlier, last_used, .. } = candidate;
    let times_migrated = earlier.last().map_or(0, |migration| migration.times_migrated) + 1;
    let migrated = |copy| Migration {
        copy,
        state: State::Migrated,
        since: now,
        last_used: *last_used,
        times_migrated,
        unclaimed: None,
        renamed: None,
        held_by: None,
        expired: None,
    };
    if !copied.reconnected {
        tx.add_migration(name, &migrated(copied.copy.clone()))?;
    } else if tx.migration(name, copied.copy.id())?.is_some() {
        tx.change_migration(name, copied.copy.id(), |old| {
            *old = Migration { held_by: old.held_by.take(), ..migrated(old.copy.clone()) };
        })?;
    } else {
        return Ok(false);
    }
    crate::archive::catalog::records::migrated(hsm, tx, name, status, copied.copy.id())?;
    hsm.dsn_of(name).map_or(Ok(()), |dsn| tx.catalog(&dsn, &name.volser)).map(|()| true)
}

/// Makes the copies durable and recorded (invariant 1), and only then exchanges the originals.
pub fn exchange<'a>(
    hsm: &'a Hsm,
    shipment: Shipment<Candidate<'a>, Copied>,
) -> Option<Exchanged<'a>> {
    let landing = hsm.media.landing.read();
    let (containers, outcomes) = shipment.land();
    let mut copied = Vec::new();
    for (candidate, outcome) in outcomes {
        match outcome {
            Ok(one) => copied.push((candidate, one)),
            Err(failure) => candidate.task.fail(&candidate.found.name, &failure),
        }
    }
    copied.first()?;
    let (intent, now) = (Id::generate(), hsm.now());
    let committed = hsm.ledger.commit(|tx| {
        let streams: BTreeSet<_> = copied.iter().map(|(_, copied)| copied.copy.stream).collect();
        tx.put(
            &intent.0,
            &Intent { run: hsm.run, releasing: streams.into_iter().collect(), ..Intent::default() },
        );
        containers.into_iter().for_each(|container| tx.add_container(container));
        crate::archive::catalog::parents::record(
            hsm,
            tx,
            copied.iter().map(|(candidate, _)| &candidate.found),
        )?;
        let mut recorded = Vec::new();
        for (candidate, one) in &copied {
            recorded.push(record(hsm, tx, candidate, one, now)?);
        }
        Ok(recorded)
    });
    drop(landing);
    let mut recorded = committed.iter().flatten();
    copied.retain(|(candidate, _)| {
        let gone = || {
            Cause::Changed
                .because("the copy that it was to rejoin has just been removed; try again")
        };
        let failure = committed
            .as_ref()
            .err()
            .cloned()
            .or_else(|| (recorded.next() != Some(&true)).then(gone));
        failure.inspect(|failure| candidate.task.fail(&candidate.found.name, failure)).is_none()
    });
    committed.ok()?;
    let mut secured = std::collections::BTreeMap::new();
    let exchange = |(candidate, copied): (_, Copied)| {
        let secure = || crate::archive::replicas::copying::secure_version(hsm, &copied.copy);
        let secured = secured.entry(copied.copy.container).or_insert_with(secure).clone();
        let exchanged = secured
            .map_err(Aborted::Undone)
            .and_then(|()| release(hsm, &candidate, &copied).exchange());
        (candidate, copied, exchanged)
    };
    let items = copied.into_iter().map(exchange).collect();
    Some(Exchanged { intent, items, settled: Instant::now() + SETTLING_TIME })
}

pub fn finish(hsm: &Hsm, batch: Exchanged<'_>) {
    let Exchanged { intent, settled, mut items } = batch;
    let dirs: Vec<_> =
        items.iter().map(|(candidate, ..)| Arc::clone(&candidate.found.dir)).collect();
    let synced = dir::sync(&*hsm.disk, dirs.iter(), false);
    std::thread::sleep(settled.saturating_duration_since(Instant::now()));
    for (candidate, copied, outcome) in items.iter_mut().filter(|(.., outcome)| outcome.is_ok()) {
        let release = release(hsm, candidate, copied);
        *outcome = synced
            .clone()
            .map_or_else(|failure| Err(release.put_back(failure)), |()| release.finish());
    }
    // Closing the files is what frees their space, and must come before anyone is told so.
    let items: Vec<_> = items
        .into_iter()
        .map(|(candidate, copied, outcome)| (candidate, copied.copy, outcome))
        .collect();
    let settled = dir::sync(&*hsm.disk, dirs.iter(), false).is_ok()
        && !items.iter().any(|(.., outcome)| matches!(outcome, Err(Aborted::Stuck(_))));
    let (now, mut discarded) = (hsm.now(), false);
    let recorded = hsm.ledger.update(|tx| {
        for (Candidate { found, earlier, .. }, copy, outcome) in &items {
            let obsolete: Vec<_> = match outcome {
                Ok(()) => earlier
                    .iter()
                    .filter(|m| m.state == State::Recalled)
                    .map(|m| m.copy.id())
                    .filter(|id| *id != copy.id())
                    .collect(),
                Err(Aborted::Undone(_)) => {
                    tx.change_record(&found.name, |record| {
                        record.identity = found.status.identity();
                    })?;
                    vec![copy.id()]
                }
                Err(Aborted::Stuck(_)) => Vec::new(),
            };
            for id in obsolete {
                // Under another name it is some other marker's copy by now.
                if tx.migration(&found.name, id)?.is_some() {
                    tx.set_state(&found.name, id, State::Discarded, now)?;
                    discarded = true;
                }
            }
        }
        if settled {
            tx.remove::<Intent>(&intent.0);
        }
        Ok(())
    });
    if let Err(failure) = recorded {
        tracing::warn!("the end of a migration is settled at the next start: {failure}");
    }
    for (Candidate { task, found, mention, last_used, tier, .. }, copy, outcome) in &items {
        match outcome {
            Ok(()) => {
                let (to, age_days) = (Some(tier.name()), hsm.day(now).since(hsm.day(*last_used)));
                task.log(
                    &found.name,
                    Mention::Quiet,
                    Activity {
                        action: "MIGRATE",
                        to,
                        bytes: copy.size,
                        age_days,
                        ..Activity::default()
                    },
                );
                let counted = if *tier == crate::archive::ledger::Tier::Ml1 {
                    Action::MigrateToLevel1
                } else {
                    Action::MigrateToLevel2
                };
                task.counting(counted, age_days).done(
                    &found.name,
                    *mention,
                    copy.size,
                    copy.locator.stored_bytes,
                );
            }
            Err(Aborted::Undone(failure) | Aborted::Stuck(failure)) => {
                task.fail(&found.name, failure);
            }
        }
    }
    if discarded {
        hsm.cleanup.sweep_soon();
    }
}
