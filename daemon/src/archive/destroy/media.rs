//! The destruction of containers and tapes.

use std::collections::{BTreeMap, BTreeSet};

use arcd_storage::Id;
use arcd_storage::medium::Placement;
use arcd_storage::tape::{Mark, Prefer, Tape};

use crate::archive::Archive;
use crate::archive::ledger::LockedUntil;
use crate::archive::ledger::{Container, Doomed, Landing, View};
use crate::archive::media::{self, mounted, ttoc};
use crate::archive::ownership::{self, Holder};
use crate::archive::replicas::{self, locks};
use crate::foundation::failure::{Cause, Result};

/// Removes the containers that nothing refers to. Those on a medium that is out of reach wait for
/// a later call, and those in a cloud that has just failed for [`remove_unreferenced_everywhere`].
pub fn remove_unreferenced(archive: &Archive) -> Result<()> {
    remove_unreferenced_where(archive, |holder| match holder {
        Holder::Cloud(name) => archive
            .media
            .cloud(name)
            .is_ok_and(|cloud| !cloud.denies_removal() && !cloud.is_ailing()),
        _ => true,
    })
}

pub fn remove_unreferenced_everywhere(archive: &Archive) -> Result<()> {
    remove_unreferenced_where(archive, |_| true)
}

fn remove_unreferenced_where(
    archive: &Archive,
    is_worth_trying: impl Fn(&Holder) -> bool,
) -> Result<()> {
    const AT_ONCE: usize = 1000;
    let (mut doomed, mut is_open) = (archive.ledger.scan::<Doomed>(&[]), BTreeMap::new());
    loop {
        let mut batch: Vec<_> = doomed.by_ref().take(AT_ONCE).collect::<Result<_>>()?;
        if batch.is_empty() {
            return Ok(());
        }
        // Invariant 1: the commit that doomed them must outlast a power cut.
        archive.ledger.sync()?;
        let mut disks = BTreeSet::new();
        batch.retain(|(_, Doomed(container))| {
            // The blocks on a tape stay until it is recycled.
            let holder = Holder::of(&container.placement);
            if holder == Holder::Tapes || media::is_foreign(archive, container) {
                return true;
            }
            if locks::is_locked(archive, &holder, container.id(), Some(container.header.written)) {
                return false;
            }
            let is_open = is_open.entry(holder).or_insert_with_key(|holder| {
                is_worth_trying(holder) && ownership::check_removable(archive, holder).is_ok()
            });
            *is_open = *is_open && remove(archive, container).is_ok();
            if let (Placement::Dasd { volser }, true) = (&container.placement, *is_open) {
                disks.insert(volser.clone());
            }
            *is_open
        });
        // Otherwise a power cut could bring one back, with no record.
        for volser in disks {
            let volume = media::disk_volume(archive, &volser)?;
            volume.sync()?;
        }
        archive.ledger.update(|tx| {
            for (key, Doomed(container)) in &batch {
                tx.remove::<Doomed>(key);
                if let holder @ Holder::Cloud(_) = Holder::of(&container.placement) {
                    tx.remove::<LockedUntil>(
                        &locks::Object::Container(container.id()).key(&holder),
                    );
                }
            }
            Ok(())
        })?;
    }
}

fn from_disk(
    archive: &Archive,
    volume: &arcd_storage::dasd::Volume,
    container: arcd_storage::Id,
) -> Result<()> {
    if archive.config().settings.erases() {
        volume.erase(container)?;
    }
    Ok(volume.remove(container)?)
}

fn remove(archive: &Archive, container: &Container) -> Result<()> {
    Ok(match &container.placement {
        Placement::Dasd { volser } => {
            return from_disk(archive, &*media::disk_volume(archive, volser)?, container.id());
        }
        Placement::Cloud { name } => mounted::cloud(archive, name)?.remove(container.id()),
        Placement::Tape { .. } => Ok(()),
    }?)
}

/// Removes twins from a medium. The caller has found that their containers have no record, and that the
/// medium has what took their place.
pub fn twins(archive: &Archive, holder: &Holder, ids: &[arcd_storage::Id]) -> Result<()> {
    ownership::check_removable(archive, holder)?;
    // A twin may be recorded just before its container is.
    archive.await_landings();
    archive.ledger.sync()?;
    for &id in ids {
        if archive.ledger.get::<Container>(&id.0)?.is_some() {
            continue;
        }
        if let Holder::Cloud(name) = holder {
            let cloud = mounted::cloud(archive, name)?;
            match cloud.remove(id) {
                Err(_) if cloud.denies_removal() => return Ok(()),
                removed => removed?,
            }
        }
        archive.ledger.update(|tx| {
            tx.remove::<LockedUntil>(&locks::Object::Container(id).key(holder));
            replicas::forget(tx, &replicas::key_of(id, holder))
        })?;
    }
    Ok(())
}

/// Removes the containers on disks that runs which have ended did not record.
pub fn abandoned(archive: &Archive) -> Result<()> {
    for row in archive.ledger.scan::<Landing>(&[]) {
        let (key, Landing { run, volser }) = row?;
        let Some(&id) = key.as_array() else { continue };
        // One on a volume that is offline waits.
        if archive.has_ended(run)?
            && archive.ledger.get::<Landing>(&key)?.is_some()
            && ownership::check_removable(archive, &Holder::Volume(volser.clone())).is_ok()
            && media::disk_volume(archive, &volser)
                .is_ok_and(|volume| volume.remove(Id(id)).and_then(|()| volume.sync()).is_ok())
        {
            archive.ledger.update(|tx| Ok(tx.remove::<Landing>(&key)))?;
        }
    }
    Ok(())
}

/// Removes what other runs have left half uploaded.
pub fn abandoned_uploads(archive: &Archive) {
    for (name, cloud) in
        archive.media.clouds().iter().filter(|(_, cloud)| cloud.has_abandoned_uploads())
    {
        let proved = ownership::check_removable(archive, &Holder::Cloud(name.to_string()));
        proved.and_then(|()| Ok(cloud.clean_up()?)).unwrap_or_else(|failure| {
            tracing::warn!("abandoned uploads are not removed yet: {failure}");
        });
    }
}

/// Fails unless the library is this site's to erase in. It looks at each cartridge itself.
fn check_library(archive: &Archive) -> Result<()> {
    mounted::library(archive).and_then(|()| ownership::check_removable(archive, &Holder::Tapes))
}

/// Empties a tape that is marked full, unless a record still refers to it.
pub fn tape(archive: &Archive, tape: &Tape, keep: bool) -> Result<()> {
    if !tape.has(Mark::Foreign) {
        check_library(archive)?;
    }
    // A container may have been written to it and not be recorded yet (invariant 1).
    archive.media.library.wait_until_idle(tape.id)?;
    drop(archive.media.landing.write());
    drop(archive.replicas.landing.write());
    if !ttoc::containers_on(archive, tape.id)?.is_empty() {
        return Err(Cause::NotEligible.because("copies are left on it, so it stays; see LIST TTOC"));
    }
    archive.media.library.release(tape.id, keep)?;
    let about = || serde_json::json!({"volume": tape.volser, "alternate": tape.alternate, "scratch": !keep});
    crate::archive::exits::call(archive, crate::foundation::site::exits::Exit::TapeReleased, about);
    Ok(())
}

/// Erases the original of a tape, once its alternate has been read.
pub fn original_tape(archive: &Archive, tape: &Tape) -> Result<()> {
    if !tape.has(Mark::Foreign) {
        check_library(archive)?;
    }
    crate::archive::media::contents::verify(archive, tape, Prefer::OnlyAlternate(tape.id))?;
    Ok(archive.media.library.replace(tape.id)?)
}

/// Makes an alternate of a tape once the tape has been read, and erases any earlier one. A copy of a
/// damaged tape would only look like protection, and might replace a good one.
pub fn earlier_alternate(archive: &Archive, tape: &Tape, serial: Option<&str>) -> Result<String> {
    check_library(archive)?;
    crate::archive::media::contents::verify(archive, tape, Prefer::OnlyOriginal(tape.id)).map_err(
        |failure| match &tape.alternate {
            Some(alternate) => failure
                .cause
                .because(format!("{failure}; or TAPEREPL puts {alternate} in its place")),
            None => failure,
        },
    )?;
    Ok(archive.media.library.copy(tape.id, serial)?)
}

/// Makes a scratch tape of a real cartridge that has no record. Only `replace` lets it destroy data.
pub fn cartridge(
    archive: &Archive,
    volser: &arcd_parmlib::names::Volser,
    replace: bool,
) -> Result<()> {
    check_library(archive)?;
    Ok(archive.media.library.relabel(volser.as_str(), replace)?)
}

/// Cuts off what a crash has left at the ends of tapes.
pub fn torn_ends(archive: &Archive) {
    if ownership::check_removable(archive, &Holder::Tapes).is_ok() {
        archive.media.library.mend();
    }
}
