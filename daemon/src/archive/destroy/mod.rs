//! Every destruction of a copy or of a user's file, each with the proofs that it demands.
//!
//! | What goes | Function | Proofs |
//! |---|---|---|
//! | A migration copy's record | [`migration_copies`] | A whole search found no marker; it is not migrated; no image holds it |
//! | A backup version's record | [`versions`] | For a rule: no hold; not the newest of a file that exists, nor its last consistent one |
//! | A snapshot | [`snapshots::remove`] | The records are current; it is not held; for a rule, no hold on expiry |
//! | A version that only snapshots had | [`snapshots::prune`] | No snapshot of any tree lists it |
//! | A deleted version that held shared chunks | The commit that ends its last loan | No version has a loan of it |
//! | Chunks of such a version | `shared_data::free_space` | Its new container is synced, and covers every loan in the commit |
//! | An image | [`image`] | The records are current |
//! | A key | [`key`] | No container is under it, by current and durable records |
//! | A container | [`media::remove_unreferenced`] | Its doom is durable; this site wrote it; the medium is its alone |
//! | A replica's twin | [`media::twins`] | Its container has durably gone; the replica has what took its place; the medium is this site's alone |
//! | An unrecorded container | [`media::abandoned`] | A run that has ended noted it; the same of the medium |
//! | A tape | [`media::tape`] | Nothing recorded or unrecorded is on it; the same of the library |
//! | A migrated original | [`files::original`] | It is the file that was copied, and is still leased |
//! | A scratched data set | [`files::data_set`] | The same, checked again under a hidden name |
//! | A replaced file, or one that MIRROR removes | [`files::Displaced`] | It is as it was seen, and nobody has it open |
//!
//! While the control data sets are older than the media, no copy goes at all. A test keeps the calls
//! that destroy out of the rest of the daemon.

pub mod files;
pub mod media;
pub mod snapshots;

use arcd_parmlib::names::KeyLabel;
use arcd_parmlib::settings::TapeKind;
use arcd_storage::Id;
use arcd_storage::tape::{Mark, Usage};

use crate::archive::Archive;
use crate::archive::images::{self, Pins, pool_trees};
use crate::archive::ledger::{
    COMMIT_RECORDS, ExpiryGuard, Image, ImageKind, State, Tx, Version, View, pages,
};
use crate::archive::marker_search::Unmarked;
use crate::archive::media::ttoc;
use crate::archive::ownership::{self, Holder};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;

/// Removes the records of copies that are no longer migrated, and then their containers.
pub fn migration_copies(archive: &Archive, unmarked: &Unmarked) -> Result<()> {
    let pins = Pins::read(archive)?;
    for ids in unmarked.ids().chunks(COMMIT_RECORDS) {
        archive.ledger.update(|tx| {
            ownership::check_current(archive, tx)?;
            for &id in ids {
                if let Some((name, old)) = tx.migration_by_id(id)?
                    && old.state != State::Migrated
                    && !pins.hold(&name, &old)
                {
                    tx.remove_migration(&name, &old)?;
                }
            }
            Ok(())
        })?;
    }
    archive.ledger.sync()?;
    media::remove_unreferenced(archive)
}

/// Why backup versions go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ground {
    /// Someone has named them.
    Command,
    /// They are too many or too old.
    Rule,
}

/// Fails while no version may go by a rule.
pub fn check_rules_apply(archive: &Archive, view: &impl View) -> Result<()> {
    ownership::check_current(archive, view)?;
    match view.get::<ExpiryGuard>(&[])? {
        Some(ExpiryGuard { keeps_versions: Some(true), .. }) => {
            Err(Cause::Held.because("arcd has held EXPIRY; QUERY HEALTH says why"))
        }
        _ => Ok(()),
    }
}

/// Whether no rule may remove this one of the versions of a name, which are newest first.
pub fn is_indispensable(versions: &[Version], version: &Version) -> bool {
    let Some(newest) = versions.first().filter(|newest| newest.deleted.is_none()) else {
        return false;
    };
    let consistent = versions.iter().find(|version| !version.unserialized).unwrap_or(newest);
    [newest.number, consistent.number].contains(&version.number)
}

/// Removes the versions of a name for which `is_doomed` holds, asking newest first. Returns them.
///
/// A rule only hides a version that a snapshot lists. A command removes it, and hidden ones too.
pub fn versions(
    archive: &Archive,
    tx: &mut Tx<'_>,
    name: &Name,
    ground: Ground,
    mut is_doomed: impl FnMut(&Version) -> bool,
) -> Result<Vec<Version>> {
    match ground {
        Ground::Command => ownership::check_current(archive, tx)?,
        Ground::Rule => check_rules_apply(archive, tx)?,
    }
    let listed = pages::listings(tx, name)?;
    let needed = snapshots::needed(tx, listed)?;
    let gone = tx.change_with_hidden(name, |_, versions, hidden| {
        let all = std::mem::take(versions);
        let goes = |version: &Version| {
            is_doomed(version) && (ground == Ground::Command || !is_indispensable(&all, version))
        };
        let mut gone: Vec<_>;
        (gone, *versions) = all.iter().cloned().partition(goes);
        // That the file is gone is a fact about its name, which outlives any one version.
        let deleted = all.first().and_then(|newest| newest.deleted);
        versions.iter_mut().take(1).for_each(|newest| newest.deleted = deleted);
        match ground {
            Ground::Command => gone.extend(hidden.extract_if(.., |version| is_doomed(version))),
            Ground::Rule => hidden
                .extend(gone.iter().filter(|own| needed.contains_key(&own.copy.id())).cloned()),
        }
        gone
    })?;
    for version in &gone {
        let listed = needed.get(&version.copy.id()).map_or(&[][..], Vec::as_slice);
        snapshots::note_removal(archive, tx, version.copy.id(), listed, ground)?;
    }
    Ok(gone)
}

/// Removes an image. With `frees_tapes`, the dump tapes that it leaves empty are freed.
pub fn image(archive: &Archive, image: &Image, frees_tapes: bool) -> Result<()> {
    ownership::check_current(archive, &archive.ledger)?;
    if image.kind == ImageKind::Tree {
        ownership::check_own(archive, &Holder::Volume(image.class.clone()))?;
        // Its record goes last, so that a removal that is cut short is finished at the next start.
        let hidden = Image { unfinished: Some(Id::default()), pool: None, ..image.clone() };
        pool_trees::directory(archive, image)?;
        archive.ledger.commit(|tx| Ok(tx.put(&image.id.0, &hidden)))?;
        pool_trees::remove(archive, image)?;
    }
    let used = images::tapes_of(archive, image.id)?;
    archive.ledger.commit(|tx| tx.remove_image(image.id))?;
    let keep = archive.config().settings.tape_policy(TapeKind::Dump).keep_emptied;
    for tape in used.iter().filter(|tape| frees_tapes && matches!(tape.usage, Usage::Dump(_))) {
        if ttoc::containers_on(archive, tape.id)?.is_empty() {
            archive.media.library.mark(tape.id, Mark::Full, true)?;
            media::tape(archive, tape, keep).unwrap_or_else(|failure| {
                tracing::warn!("tape {} is not freed: {failure}", tape.volser);
            });
        }
    }
    media::remove_unreferenced(archive)
}

pub fn key(archive: &Archive, label: &KeyLabel) -> Result<()> {
    // A copy of a site may have its original's directory of keys, too.
    if let Some(doubt) = ownership::doubts(archive)?.pop() {
        return Err(Cause::Held.because(doubt));
    }
    if let Some(count) = archive.ledger.key_uses()?.get(label.as_str()) {
        let text = format!(
            "key {label} is in use by {count} container(s); KEY ROTATE({label}) TO(another) frees it"
        );
        return Err(Cause::InUse.because(text));
    }
    archive.ledger.sync()?;
    Ok(archive.media.keys.delete(label.as_str())?)
}
