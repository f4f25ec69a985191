//! The destruction of containers and tapes.

use std::collections::{BTreeMap, BTreeSet};

use arcd_storage::Id;
use arcd_storage::medium::Placement;
use arcd_storage::tape::{Mark, Prefer, Tape};

use crate::archive::ledger::{Container, Doomed, Landing, View};
use crate::archive::media::{self, mounted, ttoc};
use crate::archive::ownership::{self, Holder};
use crate::foundation::failure::{Cause, Result};
use crate::queue::hsm::Hsm;

/// Removes the containers that nothing refers to. Those on a medium that is out of reach wait for
/// a later call, and those in a cloud that has just failed for [`reap_everywhere`].
pub fn reap(hsm: &Hsm) -> Result<()> {
    reap_where(hsm, |holder| match holder {
        Holder::Cloud(name) => hsm.media.cloud(name).is_ok_and(|cloud| !cloud.is_ailing()),
        _ => true,
    })
}

pub fn reap_everywhere(hsm: &Hsm) -> Result<()> {
    reap_where(hsm, |_| true)
}

fn reap_where(hsm: &Hsm, is_worth_trying: impl Fn(&Holder) -> bool) -> Result<()> {
    const AT_ONCE: usize = 1000;
    let (mut doomed, mut is_open) = (hsm.ledger.scan::<Doomed>(&[]), BTreeMap::new());
    loop {
        let mut batch: Vec<_> = doomed.by_ref().take(AT_ONCE).collect::<Result<_>>()?;
        if batch.is_empty() {
            return Ok(());
        }
        // Invariant 1: the commit that doomed them must outlast a power cut.
        hsm.ledger.sync()?;
        let mut disks = BTreeSet::new();
        batch.retain(|(_, Doomed(container))| {
            // The blocks on a tape stay until it is recycled.
            let holder = Holder::of(&container.placement);
            if holder == Holder::Tapes || media::is_foreign(hsm, container) {
                return true;
            }
            let is_open = is_open.entry(holder).or_insert_with_key(|holder| {
                is_worth_trying(holder) && ownership::check_removable(hsm, holder).is_ok()
            });
            *is_open = *is_open && remove(hsm, container).is_ok();
            if let (Placement::Dasd { volser }, true) = (&container.placement, *is_open) {
                disks.insert(volser.clone());
            }
            *is_open
        });
        // Otherwise a power cut could bring one back, with no record.
        for volser in disks {
            let volume = media::disk_volume(hsm, &volser)?;
            volume.sync()?;
        }
        hsm.ledger.update(|tx| Ok(batch.iter().for_each(|(key, _)| tx.remove::<Doomed>(key))))?;
    }
}

fn remove(hsm: &Hsm, container: &Container) -> Result<()> {
    Ok(match &container.placement {
        Placement::Dasd { volser } => media::disk_volume(hsm, volser)?.remove(container.id()),
        Placement::Cloud { name } => mounted::cloud(hsm, name)?.remove(container.id()),
        Placement::Tape { .. } => Ok(()),
    }?)
}

/// Removes the containers on disks that runs which have ended did not record.
pub fn abandoned(hsm: &Hsm) -> Result<()> {
    for row in hsm.ledger.scan::<Landing>(&[]) {
        let (key, Landing { run, volser }) = row?;
        let Some(&id) = key.as_array() else { continue };
        // One on a volume that is offline waits.
        if hsm.has_ended(run)?
            && hsm.ledger.get::<Landing>(&key)?.is_some()
            && ownership::check_removable(hsm, &Holder::Volume(volser.clone())).is_ok()
            && media::disk_volume(hsm, &volser)
                .is_ok_and(|volume| volume.remove(Id(id)).and_then(|()| volume.sync()).is_ok())
        {
            hsm.ledger.update(|tx| Ok(tx.remove::<Landing>(&key)))?;
        }
    }
    Ok(())
}

/// Removes what other runs have left half uploaded.
pub fn abandoned_uploads(hsm: &Hsm) {
    for (name, cloud) in
        hsm.media.clouds().iter().filter(|(_, cloud)| cloud.has_abandoned_uploads())
    {
        let proved = ownership::check_removable(hsm, &Holder::Cloud(name.to_string()));
        proved.and_then(|()| Ok(cloud.clean_up()?)).unwrap_or_else(|failure| {
            tracing::warn!("abandoned uploads are not removed yet: {failure}");
        });
    }
}

/// Fails unless the library is this site's to erase in. It looks at each cartridge itself.
fn check_library(hsm: &Hsm) -> Result<()> {
    mounted::library(hsm).and_then(|()| ownership::check_removable(hsm, &Holder::Tapes))
}

/// Empties a tape that is marked full, unless a record still refers to it.
pub fn tape(hsm: &Hsm, tape: &Tape, keep: bool) -> Result<()> {
    if !tape.has(Mark::Foreign) {
        check_library(hsm)?;
    }
    // A container may have been written to it and not be recorded yet (invariant 1).
    hsm.media.library.wait_until_idle(tape.id)?;
    drop(hsm.media.landing.write());
    if !ttoc::containers_on(hsm, tape.id)?.is_empty() {
        return Err(Cause::NotEligible.because("copies are left on it, so it stays; see LIST TTOC"));
    }
    Ok(hsm.media.library.release(tape.id, keep)?)
}

/// Erases the original of a tape, once its alternate has been read.
pub fn original_tape(hsm: &Hsm, tape: &Tape) -> Result<()> {
    if !tape.has(Mark::Foreign) {
        check_library(hsm)?;
    }
    crate::archive::media::contents::verify(hsm, tape, Prefer::OnlyAlternate(tape.id))?;
    Ok(hsm.media.library.replace(tape.id)?)
}

/// Makes an alternate of a tape once the tape has been read, and erases any earlier one. A copy of a
/// damaged tape would only look like protection, and might replace a good one.
pub fn earlier_alternate(hsm: &Hsm, tape: &Tape, serial: Option<&str>) -> Result<String> {
    check_library(hsm)?;
    crate::archive::media::contents::verify(hsm, tape, Prefer::OnlyOriginal(tape.id)).map_err(
        |failure| match &tape.alternate {
            Some(alternate) => failure
                .cause
                .because(format!("{failure}; or TAPEREPL puts {alternate} in its place")),
            None => failure,
        },
    )?;
    Ok(hsm.media.library.copy(tape.id, serial)?)
}

/// Cuts off what a crash has left at the ends of tapes.
pub fn torn_ends(hsm: &Hsm) {
    if ownership::check_removable(hsm, &Holder::Tapes).is_ok() {
        hsm.media.library.mend();
    }
}
