//! Finishes or undoes what a crash left half done on primary volumes.
//!
//! The rule throughout: a hidden file is removed only when it is known to be arcd's own, or to
//! equal a recorded copy. Anything else is put back where users can see it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arcd_storage::container::{FileKind, Purpose};
use arcd_storage::tape::Urgency;
use arcd_storage::{Context, Id};
use minicbor::bytes::ByteVec;
use rustix::fs::AtFlags;

use crate::archive::Archive;
use crate::archive::assessment::Measure;
use crate::archive::catalog::records;
use crate::archive::directories::Directories;
use crate::archive::ledger::{Intent, Migration, State, StoredCopy, View};
use crate::archive::media::CopyReader;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::{CopyId, Name};
use crate::functions::migrate::release;
use crate::functions::migrated;
use crate::primary::attributes::Status;
use crate::primary::dir::Dir;
use crate::primary::source::{Options, Source};
use crate::primary::walk::Found;
use crate::primary::{fill, marker, os};

/// Settles the intents of earlier runs. One whose volume is offline is kept for a later call.
pub fn earlier_runs(archive: &Archive) -> Result<()> {
    runs(archive, |run| archive.has_ended(run))?;
    crate::archive::destroy::media::abandoned(archive)
}

/// The same for a run that can commit nothing more, and still has its locks.
pub fn lost_run(archive: &Archive, lost: Id) -> Result<()> {
    runs(archive, |run| Ok(run == lost))
}

fn runs(archive: &Archive, is_chosen: impl Fn(Id) -> Result<bool>) -> Result<()> {
    for row in archive.ledger.scan::<Intent>(&[]) {
        let (key, Intent { run, .. }) = row?;
        let id = key.as_array().copied().map(Id).unwrap_or_default();
        if is_chosen(run)?
            && let Err(failure) = intent(archive, id)
        {
            tracing::warn!("interrupted work cannot be settled yet: {failure}");
        }
    }
    Ok(())
}

/// Settles an intent whose work has ended, if it is still there.
pub fn intent(archive: &Archive, id: Id) -> Result<()> {
    // Several hosts may have found it.
    let Some(_alone) = archive.locks.try_acquire(&id) else { return Ok(()) };
    archive.ledger.get(&id.0)?.map_or(Ok(()), |intent| settle(archive, id, &intent))
}

/// Keeps all others from a data set, unless the lock that a lost `run` still has does that.
fn lock<'a>(
    archive: &'a Archive,
    run: Id,
    name: &Name,
    patience: Duration,
) -> Result<Option<Lock<'a>>> {
    if run != archive.run && archive.locks.holder(name)? == Some(run) {
        return Ok(None);
    }
    // Another lost host may have it, and is not wound up while this one is starting.
    let lock = archive.locks.acquire_within(name, patience);
    lock.map(Some).ok_or_else(|| Cause::InUse.because("one of its data sets is in use"))
}

/// One data set that cannot be settled yet keeps the intent, and holds up no other.
fn settle_releases(
    archive: &Archive,
    directories: &mut Directories<'_>,
    intent: &Intent,
) -> Result<()> {
    let (mut last, mut outcome) = (None::<Arc<Dir>>, Ok(()));
    for &stream in &intent.releasing {
        for copy in archive.ledger.copies_of(Purpose::Migration, stream)? {
            let Some((name, migration)) = archive.ledger.migration_by_id(copy)? else { continue };
            let patience = Duration::from_secs(outcome.is_ok().into());
            let settled = lock(archive, intent.run, &name, patience).and_then(|_lock| {
                let dir = settle_release(archive, directories, &name, &migration)?;
                // What a daemon did before it was killed may not have reached the disk either.
                let done = last.replace(Arc::clone(&dir)).filter(|last| !Arc::ptr_eq(last, &dir));
                done.map_or(Ok(()), |done| done.sync(&*archive.disk))
            });
            outcome = outcome.and(settled);
        }
    }
    outcome.and(last.map_or(Ok(()), |dir| dir.sync(&*archive.disk)))
}

fn settle_directory(archive: &Archive, id: Id, path: &Path, intent: &Intent) -> Result<()> {
    if let Some(volume) = crate::primary::scope::volume_of(&archive.volumes(), path) {
        volume.open()?;
    }
    match Dir::open_root(path, false) {
        Err(gone) if gone.cause == Cause::NotFound => Ok(()),
        dir => settle_fills(archive, id, &dir?, intent),
    }
}

fn settle(archive: &Archive, id: Id, intent: &Intent) -> Result<()> {
    // The original of a copied site may be in the middle of this very work.
    archive
        .volumes()
        .primary
        .keys()
        .try_for_each(|volser| crate::archive::ownership::check_own_volume(archive, volser))?;
    let mut directories = Directories::new(archive);
    let released = settle_releases(archive, &mut directories, intent);
    let filled = |path: &ByteVec| settle_directory(archive, id, Path::new(os(path)), intent);
    intent.filling.iter().map(filled).fold(released, Result::and)?;
    for copy in intent.recalling.iter().filter_map(|key| CopyId::from_key(key)) {
        settle_recall(archive, &mut directories, copy, None)?;
    }
    let parse = |(copy, to): &(ByteVec, ByteVec)| CopyId::from_key(copy).zip(Name::from_key(to));
    for (copy, to) in intent.moving.iter().flatten().filter_map(parse) {
        settle_recall(archive, &mut directories, copy, Some(&to))?;
    }
    for (copy, to) in intent.marking.iter().flatten().filter_map(parse) {
        if let Some(found) =
            directories.look_up(&to)?.found.filter(|found| marker::of(found) == Some(copy))
        {
            found.dir.sync(&*archive.disk)?;
            archive.ledger.update(|tx| tx.mark_again(copy))?;
        }
    }
    for &stream in intent.claiming.iter().flatten() {
        discard_unclaimed(archive, stream)?;
    }
    archive.ledger.commit(|tx| Ok(tx.remove::<Intent>(&id.0)))
}

/// One that has a marker after all is restored by the search that goes before its removal.
fn discard_unclaimed(archive: &Archive, stream: Id) -> Result<()> {
    let copies = archive.ledger.copies_of(Purpose::Migration, stream)?;
    archive.ledger.update(|tx| {
        for id in copies {
            if let Some((name, _)) =
                tx.migration_by_id(id)?.filter(|(_, own)| own.unclaimed.is_some())
            {
                tx.set_state(&name, id, State::Discarded, archive.now())?;
            }
        }
        Ok(())
    })
}

/// Finishes a recall whose data have reached their name: their own, or `elsewhere`.
fn settle_recall(
    archive: &Archive,
    directories: &mut Directories<'_>,
    copy: CopyId,
    elsewhere: Option<&Name>,
) -> Result<()> {
    let Some((home, migration)) = archive.ledger.migration_by_id(copy)? else { return Ok(()) };
    let to = elsewhere.unwrap_or(&home);
    let is_unrecorded = migration.state == State::Migrated;
    // Whatever the record says, a marker goes only once its data are seen elsewhere.
    let found = directories.look_up(to)?.found.filter(|_| is_unrecorded || elsewhere.is_some());
    let Some(found) = found else { return Ok(()) };
    if !equals(&found.dir, found.leaf(), &found.status, &migration.copy)? {
        return Ok(());
    }
    found.dir.sync(&*archive.disk)?;
    if is_unrecorded {
        archive.ledger.commit(|tx| {
            if *to != home {
                records::rename(archive, tx, &home, to, Measure::of_copy(&migration.copy))?;
            }
            records::returned(archive, tx, to, &found.status, copy)?;
            archive.dsn_of(to).map_or(Ok(()), |dsn| tx.catalog(&dsn, &to.volser))?;
            tx.set_state(&home, copy, State::Recalled, archive.now())
        })?;
    }
    elsewhere.map_or(Ok(()), |_| migrated::remove_at(archive, &home, copy))
}

/// Opens an entry, if it can be. One that is in use is an error, since a later attempt can tell more.
fn open(dir: &Arc<Dir>, leaf: &[u8], status: &Status, leased: bool) -> Result<Option<Source>> {
    match Source::open_at(dir, leaf, status, Options { members: true, leased }) {
        Err(failure) if failure.cause == Cause::InUse => Err(failure),
        opened => Ok(opened.ok()),
    }
}

/// Whether an entry holds the data of `copy`.
fn equals(dir: &Arc<Dir>, leaf: &[u8], status: &Status, copy: &StoredCopy) -> Result<bool> {
    Ok(status.is(copy.kind)
        && open(dir, leaf, status, false)?.is_some_and(|source| {
            source.entries.iter().map(|entry| entry.size).sum::<u64>() == copy.size
                && source.digest().is_ok_and(|digest| digest == copy.digest)
        }))
}

/// Returns its directory, which is still to be synced.
fn settle_release(
    archive: &Archive,
    directories: &mut Directories<'_>,
    name: &Name,
    migration: &Migration,
) -> Result<Arc<Dir>> {
    let (disk, id) = (&*archive.disk, migration.copy.id());
    let (place, hidden) = (directories.look_up(name)?, marker::hidden_original(id));
    let dir = &place.dir;
    let undone = match dir.look_up(&hidden)? {
        // Either it was never exchanged, or it was and then was put back.
        Some(_) if marker::read(dir, &hidden) == Some(id) => {
            marker::discard(disk, dir, &hidden).map(|()| true)?
        }
        Some(status)
            if status.is(FileKind::Regular)
                && fill::is_unfinished(&status)
                && status.mode != migration.copy.permissions.mode =>
        {
            marker::discard(disk, dir, &hidden).map(|()| false)?
        }
        Some(status)
            if status.is(FileKind::Directory)
                && !is_whole(archive, dir, &hidden, name, migration)? =>
        {
            false
        }
        Some(status) => {
            // A paused host may be about to unlink a member, which it would find under any name of the
            // directory. For as long as it may, it has them all open.
            if status.is(FileKind::Directory) && archive.membership().is_some() {
                open(dir, &hidden, &status, true)?;
            }
            let found = Found { dir: Arc::clone(dir), name: name.clone(), status };
            release::put_back(disk, &found, id)?
        }
        // It was released, or never touched: only in the second case is its data still there.
        None => place
            .found
            .filter(|_| migration.state == State::Migrated)
            .map_or(Ok(false), |found| equals(dir, found.leaf(), &found.status, &migration.copy))?,
    };
    if undone && migration.state == State::Migrated {
        dir.sync(disk)?;
        archive.ledger.update(|tx| tx.set_state(name, id, State::Discarded, archive.now()))?;
    }
    Ok(place.dir)
}

/// Whether a hidden partitioned data set still has every member. If its removal had begun, that is
/// finished for the members that equal the copy, and any others are brought into view.
fn is_whole(
    archive: &Archive,
    dir: &Arc<Dir>,
    hidden: &[u8],
    name: &Name,
    migration: &Migration,
) -> Result<bool> {
    let (disk, inner) = (&*archive.disk, dir.child(hidden)?);
    let mut copy_reader = CopyReader::new(archive, Urgency::Recall);
    let (member, reader, locator) = copy_reader.fetch(&migration.copy)?;
    let mut present = Vec::new();
    for entry in &member.entries[1..] {
        let status = inner.look_up(&entry.path)?;
        if status.is_some_and(|status| {
            fill::is_unfinished(&status) && status.mode != entry.permissions.mode
        }) {
            marker::discard(disk, &inner, &entry.path)?;
            present.push(None);
        } else {
            present.push(status);
        }
    }
    if present.iter().all(Option::is_some) {
        return Ok(true);
    }
    let (mut data, mut same) = (reader.data(&member, &locator), Vec::new());
    for (entry, status) in member.entries[1..].iter().zip(present) {
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(std::io::Read::take(&mut data, entry.data_bytes()))?;
        let copy = StoredCopy {
            kind: entry.kind,
            size: entry.size,
            digest: hasher.finalize().into(),
            ..migration.copy.clone()
        };
        if status.map_or(Ok(false), |status| equals(&inner, &entry.path, &status, &copy))? {
            same.push(&entry.path);
        }
    }
    same.into_iter().try_for_each(|leaf| marker::discard(disk, &inner, leaf))?;
    if inner.list_all()?.is_empty() {
        disk.unlink(dir.at(hidden), AtFlags::REMOVEDIR).doing(|| "remove a hidden directory")?;
    } else {
        marker::keep_beside(disk, dir, hidden, name.leaf())?;
    }
    Ok(false)
}

pub fn settle_fills(archive: &Archive, id: Id, dir: &Arc<Dir>, intent: &Intent) -> Result<()> {
    let (prefix, mut outcome) = (marker::fill_prefix(id).into_bytes(), Ok(()));
    for (hidden, _) in dir.list(&prefix)?.0.iter().take_while(|(leaf, _)| leaf.starts_with(&prefix))
    {
        let Some(status) = dir.look_up(hidden)? else { continue };
        if let Some(leaf) = marker::leaf_of_removal(hidden) {
            marker::keep(&*archive.disk, dir, hidden, leaf)?;
            continue;
        }
        // Only a file that was to be exchanged with a marker can have been swapped for a user's.
        let at_risk = marker::marker_of_fill(hidden)
            .filter(|&id| marker::read(dir, hidden) != Some(id) && !fill::is_unfinished(&status));
        let is_recall =
            at_risk.is_some_and(|id| intent.recalling.iter().any(|key| **key == id.key()));
        match at_risk.map(|id| archive.ledger.migration_by_id(id)).transpose()? {
            // With the marker in place nothing was exchanged, however a power cut has left the file.
            Some(Some((name, migration)))
                if (is_recall && marker::read(dir, name.leaf()) == Some(migration.copy.id()))
                    // Truncation through a mount prepares an empty file.
|| (status.is(FileKind::Regular) && status.size == 0)
|| equals(dir, hidden, &status, &migration.copy).unwrap_or(false) => {}
            Some(record) => {
                let leaf = record.as_ref().map_or(&b"recalled"[..], |(name, _)| name.leaf());
                marker::keep_beside(&*archive.disk, dir, hidden, leaf)?;
                continue;
            }
            None => {}
        }
        // One that cannot go must not keep a user's file hidden.
        outcome = outcome.and(marker::discard(&*archive.disk, dir, hidden));
    }
    dir.sync(&*archive.disk).and(outcome)
}
