//! Rolls off the versions that a backup has made surplus, once it has ended.
//!
//! Only then is it known how much of a volume has been rewritten. If that share is unusual, as after
//! ransomware or a runaway script, the earlier versions stay until RELEASE EXPIRY.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::messages::{self, EXPIRY_HELD};
use arcd_parmlib::names::Volser;
use arcd_storage::container::FileKind;

use crate::archive::destroy::{self, Ground};
use crate::archive::expiry_hold;
use crate::archive::ledger::{BackupSet, COMMIT_RECORDS, RollOff, Tx, Version, View};
use crate::archive::snapshots::segments;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::policy::Rulebook;
use crate::functions::expire;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// Fewer rewritten files than this are plausible, whatever their share.
const LEAST_SUSPECT: usize = 20;

/// Notes that a name has more versions than its policy keeps.
pub fn note(task: Task<'_>, tx: &mut Tx<'_>, name: &Name, record: &RollOff) {
    tx.put(&[&task.job.number.to_be_bytes()[..], &name.key()].concat(), record);
}

/// Splits a key into the number of the request and the name.
fn parts_of(key: &[u8]) -> Option<(u64, Name)> {
    let (number, name) = key.split_first_chunk()?;
    Some((u64::from_be_bytes(*number), Name::from_key(name)?))
}

/// Judges what a backup has found, and rolls off its surplus unless it is to go on later.
pub fn after_backup(task: Task<'_>) -> Result<()> {
    let (hsm, request) = (task.hsm, task.job.number);
    // The records outlive a restart, and the count in memory has the names without a surplus too.
    let mut rewritten = count_rewritten(hsm, request)?;
    for (volser, &count) in &*task.job.memory.rewritten.lock() {
        let most = rewritten.entry(volser.clone()).or_default();
        *most = count.max(*most);
    }
    for alert in hold_if_unusual(hsm, &rewritten)? {
        task.report().warning(messages::EXPIRY_HELD, alert);
    }
    if task.job.cut_short.load(Relaxed) { Ok(()) } else { carry_out(hsm, request) }
}

/// Rolls off what requests that have ended left. With `is_approved`, their share is not judged.
pub fn leftovers(hsm: &Hsm, is_approved: bool) -> Result<()> {
    let mut after = Vec::new();
    while let Some((key, record)) =
        hsm.ledger.scan::<RollOff>(&[]).after(&after).next().transpose()?
    {
        let Some((request, _)) = parts_of(&key) else { break };
        // No name's key begins with this byte.
        after = [&request.to_be_bytes()[..], &[u8::MAX]].concat();
        let is_queued = hsm.queue.standings().iter().any(|(job, _)| job.number == request);
        if is_queued || (record.run != hsm.run && !hsm.has_ended(record.run)?) {
            continue;
        }
        if !is_approved && destroy::check_rules_apply(hsm, &hsm.ledger).is_ok() {
            for alert in hold_if_unusual(hsm, &count_rewritten(hsm, request)?)? {
                tracing::error!("{EXPIRY_HELD} {alert}");
            }
        }
        carry_out(hsm, request)?;
    }
    Ok(())
}

fn count_rewritten(hsm: &Hsm, request: u64) -> Result<BTreeMap<Volser, usize>> {
    let mut counts = BTreeMap::new();
    for row in hsm.ledger.scan::<RollOff>(&request.to_be_bytes()) {
        let (key, record) = row?;
        if let Some((_, name)) = parts_of(&key).filter(|_| record.is_rewritten) {
            *counts.entry(name.volser).or_default() += 1;
        }
    }
    Ok(counts)
}

/// Returns the alert of each volume for which it holds expiry.
fn hold_if_unusual(hsm: &Hsm, rewritten: &BTreeMap<Volser, usize>) -> Result<Vec<String>> {
    let Some(percent) = hsm.config().settings.rewrite_percent() else { return Ok(Vec::new()) };
    let mut alerts = Vec::new();
    for (volser, &count) in rewritten.iter().filter(|(_, count)| **count >= LEAST_SUSPECT) {
        // A volume with this many files may have had `count` of them rewritten.
        let enough = (count * 100).div_ceil(percent);
        let files = count_files(hsm, volser, enough)?;
        if files < enough {
            let why = format!(
                "a backup found {count} of the {files} files of {volser} rewritten, which is more than \
                 REWRITEPERCENT({percent}), so their earlier versions stay; look at the files"
            );
            alerts.push(expiry_hold::hold_with_versions(hsm, &why)?);
        }
    }
    Ok(alerts)
}

/// The files of a volume that exist and have a backup, or `most` if there are more.
fn count_files(hsm: &Hsm, volser: &Volser, most: usize) -> Result<usize> {
    let is_catalog = hsm.volumes().primary(volser)?.holds_data_sets;
    let is_file = |newest: &Version| {
        newest.deleted.is_none() && (is_catalog || newest.copy.kind == FileKind::Regular)
    };
    let sets = hsm.ledger.scan::<BackupSet>(&Name::root(volser).tree_key()).named();
    let sets = sets
        .filter(|row| !row.as_ref().is_ok_and(|(name, _)| segments::is_segment(name)))
        .map(|row| row.map(|(_, set)| set));
    sets.filter(|set| set.as_ref().map_or(true, |set| set.newest.as_ref().is_some_and(is_file)))
        .take(most)
        .try_fold(0, |count, set| set.map(|_| count + 1))
}

fn carry_out(hsm: &Hsm, request: u64) -> Result<()> {
    let (config, mut books) = (hsm.config(), BTreeMap::new());
    let mut noted = hsm.ledger.scan::<RollOff>(&request.to_be_bytes());
    loop {
        let batch: Vec<_> = noted.by_ref().take(COMMIT_RECORDS).collect::<Result<_>>()?;
        if batch.is_empty() || destroy::check_rules_apply(hsm, &hsm.ledger).is_err() {
            return Ok(());
        }
        hsm.ledger.update(|tx| {
            for (key, record) in &batch {
                tx.remove::<RollOff>(key);
                let Some((_, name)) = parts_of(key) else { continue };
                let book = books
                    .entry(name.volser.clone())
                    .or_insert_with(|| Rulebook::new(&config, &name.volser, None));
                trim(hsm, tx, book, &name, record)?;
            }
            Ok(())
        })?;
    }
}

/// Rolls off the surplus versions of one name.
pub fn trim(
    hsm: &Hsm,
    tx: &mut Tx<'_>,
    book: &Rulebook<'_>,
    name: &Name,
    record: &RollOff,
) -> Result<()> {
    let set = tx.backup_set(name)?;
    let Some(made) = set.newest.map(|newest| hsm.day(newest.copy.copied)) else { return Ok(()) };
    // The number may have been raised during a hold, to keep just these versions.
    let by_class = book.rules_of_backups(set.class).class.versions_exists.0.max(record.keep);
    let mut room = set.keep.unwrap_or(by_class).max(1);
    let is_surplus = |version: &Version| {
        record.owner.is_none_or(|owner| owner == version.copy.permissions.uid)
            && room.checked_sub(1).map(|left| room = left).is_none()
            && expire::kept(hsm, version).retained_until() <= Some(made)
    };
    destroy::versions(hsm, tx, name, Ground::Rule, is_surplus).map(drop)
}
