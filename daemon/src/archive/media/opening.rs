//! Opens a container so that a read which meets damage turns to its parity and to its twins.

use std::sync::Arc;

use arcd_storage::Error;
use arcd_storage::alternatives::{Alternatives, Opener};
use arcd_storage::container;
use arcd_storage::medium::{Placement, Source};
use arcd_storage::parity::Mending;
use arcd_storage::tape::{Prefer, Urgency};

use super::{disk_volume, is_foreign, mounted, read_failure};
use crate::archive::Archive;
use crate::archive::ledger::{Container, Twin, View};
use crate::foundation::failure::Result;

/// What opens one copy of a container, once its medium has proved to be the right one.
fn opener(
    archive: &Archive,
    container: &Container,
    placement: &Placement,
    urgency: Urgency,
) -> Result<Opener> {
    let (id, is_own) = (container.id(), !is_foreign(archive, container));
    Ok(match placement.clone() {
        Placement::Dasd { volser } => {
            let volume = disk_volume(archive, &volser)?;
            Box::new(move || volume.open(id))
        }
        Placement::Cloud { name } => {
            let cloud =
                if is_own { mounted::cloud(archive, &name) } else { archive.media.cloud(&name) }?;
            Box::new(move || Ok(cloud.open(id)))
        }
        Placement::Tape { segments } => {
            is_own.then(|| mounted::library(archive)).transpose()?;
            let prefer = if archive.config().settings.disaster_mode() {
                Prefer::DisasterAlternate
            } else {
                Prefer::Original
            };
            let library = Arc::clone(&archive.media.library);
            Box::new(move || library.open_container(&segments, urgency, prefer))
        }
    })
}

/// Opens just one copy of a container, as it is.
pub fn open_at(
    archive: &Archive,
    container: &Container,
    placement: &Placement,
    urgency: Urgency,
) -> Result<Box<dyn Source>> {
    opener(archive, container, placement, urgency)?().map_err(read_failure)
}

/// Checks the header and the directory of one copy, which an archive class keeps warm.
pub fn inspect_at(archive: &Archive, container: &Container, placement: &Placement) -> Result<()> {
    let mut source = open_at(archive, container, placement, Urgency::Recycle)?;
    let contents =
        container::inspect(&mut *source, container.length, |_| Ok(None)).map_err(read_failure)?;
    let other = || Error::damaged(source.describe(), "it holds another container than recorded");
    contents
        .tear
        .or_else(|| (contents.header.container != container.id()).then(other))
        .map_or(Ok(()), |fault| Err(fault.into()))
}

pub fn open(archive: &Archive, container: &Container, urgency: Urgency) -> Result<Box<dyn Source>> {
    let (id, length) = (container.id(), container.length);
    let mending = |placement: &Placement| -> Result<Opener> {
        let mut open = opener(archive, container, placement, urgency)?;
        Ok(if matches!(placement, Placement::Cloud { .. }) {
            open
        } else {
            Box::new(move || Ok(Mending::around(open()?, length)))
        })
    };
    // One that is not whole may still have the frame that is wanted.
    let mut twins: Vec<Twin> = archive.ledger.all(&id.0)?;
    if twins.is_empty() && archive.site.description.parity.is_none() {
        return mending(&container.placement)?().map_err(read_failure);
    }
    // The quickest go first.
    twins.sort_by_key(|twin| {
        (
            !twin.is_whole,
            super::cold::cloud_at(archive, &twin.placement).is_some(),
            matches!(twin.placement, Placement::Tape { .. }),
        )
    });
    let failing =
        |why: String| -> Opener { Box::new(move || Err(Error::Unavailable(why.clone()))) };
    let placements =
        [&container.placement].into_iter().chain(twins.iter().map(|twin| &twin.placement));
    let openers = placements
        .map(|placement| mending(placement).unwrap_or_else(|why| failing(why.text)))
        .collect();
    let signals = Arc::clone(&archive.replicas);
    // A medium that is only out of reach needs no mending.
    let on_fault = move |fault: &Error| {
        matches!(fault, Error::Damaged { .. } | Error::Io { .. })
            .then(|| signals.suspect(id))
            .unwrap_or_default();
    };
    Ok(Box::new(Alternatives::open(openers, Box::new(on_fault)).map_err(read_failure)?))
}
