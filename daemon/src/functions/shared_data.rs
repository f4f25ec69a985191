//! Looks after the data that versions share: frees what nobody needs, and heals what is damaged.

use std::collections::{BTreeMap, BTreeSet};

use arcd_parmlib::messages;
use arcd_storage::Id;
use arcd_storage::container::Purpose;
use arcd_storage::medium::Placement;
use arcd_storage::pace::Pace;
use arcd_storage::tape::Urgency;

use super::remove_unreferenced;
use crate::archive::ledger::{
    self, COMMIT_RECORDS, ChunkPage, Container, LEAST_TRIMMED_BYTES, Lent, Slack, StoredCopy,
    VersionOwner, View,
};
use crate::archive::media::{self, CopyReader, Pool, contents};
use crate::archive::mover::{Form, Relocation};
use crate::archive::{Archive, ownership};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::CopyId;
use crate::foundation::report::Report;

/// A container of small versions is rewritten outside any window once so much of it is dead.
const LEAST_DEAD_BYTES: u64 = 8 << 20;

/// Removes the containers that nothing refers to, and cuts from the holders what nobody needs any more.
pub fn free_space(archive: &Archive) {
    // First, since trimming needs some room.
    remove_unreferenced(archive);
    if archive.ledger.scan::<Slack>(&[]).next().is_some() {
        trim(archive)
            .unwrap_or_else(|failure| tracing::warn!("shared data are not trimmed yet: {failure}"));
    }
}

fn may_run(archive: &Archive) -> bool {
    ownership::check_current(archive, &archive.ledger).is_ok()
        && !archive.config().settings.emergency()
}

fn is_worth_trimming(lent: &Lent, container: &Container, needed: u64) -> bool {
    let (held, is_disk) =
        (lent.copy.held_bytes(), matches!(container.placement, Placement::Dasd { .. }));
    // In a cloud, what stays has to be fetched and sent again.
    held.saturating_sub(needed) >= LEAST_TRIMMED_BYTES.max(held / if is_disk { 4 } else { 2 })
}

fn trim(archive: &Archive) -> Result<()> {
    let Some(_alone) = archive.locks.try_acquire(&"TRIM").filter(|_| may_run(archive)) else {
        return Ok(());
    };
    let (ledger, report, pace) = (&archive.ledger, Report::default(), Pace::new(None));
    let (relocation, mut outcome) =
        (Relocation { archive, report: &report, pace: &pace, reclaim: true }, Ok(()));
    for row in ledger.scan::<Slack>(&[]) {
        let (key, Slack) = row?;
        if ledger.is_keeping_lent() || ledger.get::<ledger::LoansInDoubt>(&[])?.is_some() {
            break;
        }
        let trim_one = || {
            let Some(lent) = ledger.get::<Lent>(&key)? else { return Ok(0) };
            let (container, needed) = (
                ledger.container(lent.copy.container)?,
                ledger::needed_of(ledger, lent.copy.id(), |_| true)?.bytes(),
            );
            if needed > 0
                && media::cold::cloud_at(archive, &container.placement).is_none()
                && is_worth_trimming(&lent, &container, needed)
            {
                relocation
                    .rewrite(&[lent.copy], &Pool::beside(archive, &container)?, Form::Needed)
                    .into_iter()
                    .collect::<Result<()>>()?;
                remove_unreferenced(archive);
            }
            Ok::<_, crate::foundation::failure::Failure>(needed)
        };
        match trim_one() {
            // It is tried again later. Damage does not pass by itself, and is an audit's business.
            Err(failure) if failure.cause != Cause::Damaged => outcome = Err(failure),
            trimmed => ledger.update(|tx| {
                let (id, looked_at) = (CopyId::from_key(&key), trimmed.ok());
                let needed = id.map(|id| ledger::needed_of(ledger, id, |_| true)).transpose()?;
                if looked_at.is_none() || needed.is_none_or(|now| Some(now.bytes()) == looked_at) {
                    tx.remove::<Slack>(&key);
                }
                id.filter(|_| looked_at == Some(0)).inspect(|id| tx.reconsider_lent(*id));
                Ok(())
            })?,
        }
    }
    remove_unreferenced(archive);
    *archive.cleanup.untrimmed.lock() = outcome.as_ref().err().map(ToString::to_string);
    outcome
}

/// Removes the lent copies that have no borrower. Only a rebuild leaves any, so the caller has read all media.
pub fn drop_unneeded(archive: &Archive) -> Result<()> {
    if archive.ledger.get::<ledger::LoansInDoubt>(&[])?.is_some() {
        archive.ledger.update(|tx| Ok(tx.remove::<ledger::LoansInDoubt>(&[])))?;
    }
    let mut ids =
        archive.ledger.scan::<Lent>(&[]).values().map(|lent| lent.map(|lent| lent.copy.id()));
    loop {
        let batch: Vec<_> = ids.by_ref().take(COMMIT_RECORDS).collect::<Result<_>>()?;
        if batch.is_empty() || !may_run(archive) {
            return Ok(());
        }
        archive.ledger.update(|tx| Ok(batch.iter().for_each(|id| tx.reconsider_lent(*id))))?;
    }
}

/// The work that nobody waits for: it also rewrites the backup containers on disks that are mostly dead,
/// and removes the pages of the index whose streams have gone.
pub fn tidy(archive: &Archive) -> Result<()> {
    let (ledger, trimmed) = (&archive.ledger, trim(archive));
    for row in ledger.scan::<ChunkPage>(&[]) {
        let (key, _) = row?;
        let stream = &key[..size_of::<Id>()];
        if ledger.scan::<VersionOwner>(stream).next().is_none() {
            ledger.update(|tx| {
                Ok((!tx.has_any::<VersionOwner>(stream)?).then(|| tx.remove::<ChunkPage>(&key)))
            })?;
        }
    }
    let Some(_alone) = archive.locks.try_acquire(&"TRIM").filter(|_| may_run(archive)) else {
        return trimmed;
    };
    let (report, pace) = (Report::default(), Pace::new(None));
    let is_mostly_dead = |own: &Container| {
        let is_due = if archive.config().settings.erases() {
            matches!(own.header.purpose, Purpose::Backup | Purpose::Migration)
                && own.valid < own.members
                && own.references == own.valid
        } else {
            own.header.purpose == Purpose::Backup
                && own.member_bytes > 2 * own.valid_bytes + LEAST_DEAD_BYTES
        };
        is_due && matches!(own.placement, Placement::Dasd { .. }) && own.unread.is_none()
    };
    for id in super::moves::containers(archive, |own| Ok(is_mostly_dead(own)))? {
        let Some(container) = ledger.get::<Container>(&id.0)? else { continue };
        let copies: Vec<_> =
            contents::contents(archive, &container)?.into_iter().map(|held| held.copy).collect();
        let relocation = Relocation { archive, report: &report, pace: &pace, reclaim: true };
        relocation
            .run(&copies, &Pool::beside(archive, &container)?)
            .into_iter()
            .collect::<Result<()>>()?;
    }
    trimmed
}

/// Rewrites copies where they lie, those of each container together. Returns those that fail.
fn rewrite(
    relocation: &Relocation<'_>,
    copies: impl Iterator<Item = StoredCopy>,
    form: Form,
) -> Vec<(StoredCopy, crate::foundation::failure::Failure)> {
    let (archive, mut groups, mut failed) =
        (relocation.archive, BTreeMap::<Id, Vec<_>>::new(), Vec::new());
    copies.for_each(|copy| groups.entry(copy.container).or_default().push(copy));
    for (container, copies) in groups {
        let outcomes =
            match archive.ledger.container(container).and_then(|own| Pool::beside(archive, &own)) {
                Ok(pool) => relocation.rewrite(&copies, &pool, form),
                Err(failure) => vec![Err(failure); copies.len()],
            };
        failed.extend(
            copies
                .into_iter()
                .zip(outcomes)
                .filter_map(|(copy, outcome)| Some((copy, outcome.err()?))),
        );
    }
    failed
}

/// Writes one damaged holder anew, with each chunk from any copy that has it.
pub fn heal_one(relocation: &Relocation<'_>, copy: &StoredCopy) -> Result<()> {
    rewrite(relocation, std::iter::once(copy.clone()), Form::Needed)
        .pop()
        .map_or(Ok(()), |(_, failure)| Err(failure))
}

/// Heals the holders in which a backup has found damage, now that it has stored those chunks anew. Where
/// a holder lacks other chunks too, its borrowers that need none of those are made whole.
pub fn heal(archive: &Archive, report: &Report, damaged: &BTreeSet<CopyId>) {
    if damaged.is_empty() || !may_run(archive) {
        return;
    }
    let (quiet, pace) = (Report::default(), Pace::new(None));
    let (relocation, now) =
        (Relocation { archive, report: &quiet, pace: &pace, reclaim: true }, |id: CopyId| {
            media::base(archive, id).ok()
        });
    let failed = rewrite(&relocation, damaged.iter().copied().filter_map(now), Form::Needed);
    let borrowers: BTreeSet<_> = failed
        .iter()
        .flat_map(|(holder, _)| ledger::borrowers_of(&archive.ledger, holder.id()))
        .flatten()
        .collect();
    let mut reader = CopyReader::new(archive, Urgency::Recycle).strict();
    rewrite(
        &relocation,
        borrowers.into_iter().filter_map(now).filter(|copy| reader.verify(copy).is_err()),
        Form::Whole,
    );

    let left = failed.iter().filter(|(holder, _)| now(holder.id()).is_some()).count();
    let text = format!(
        "{} earlier copies were damaged, so their data have been stored anew",
        damaged.len()
    );
    if left == 0 {
        report.note(messages::HEALED, format!("{text}, and they are healed"));
    } else {
        report.note(
            messages::HEALED,
            format!(
                "{text}; {left} of them lack other data too, and AUDIT MEDIACONTROLS names those"
            ),
        );
    }
}
