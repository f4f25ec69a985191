//! The images that are recorded: where each lies, and which copies it keeps.
//! `ledger::images` says what an image is.

mod pins;
pub mod pool_trees;

use arcd_storage::Id;
use arcd_storage::tape::Tape;

use crate::archive::Archive;
use crate::archive::ledger::{Container, Image, ImageKind, View};
use crate::archive::media::{self, ttoc};
use crate::foundation::failure::Result;
use crate::foundation::locks::Lock;

pub use self::pins::Pins;

impl Image {
    pub fn has_expired(&self, archive: &Archive) -> bool {
        self.expires.is_some_and(|day| day <= archive.day(archive.now()))
    }
}

/// The number after the highest that these images have.
pub fn next_number(images: &[Image]) -> u32 {
    images.iter().map(|image| image.number).max().unwrap_or(0).saturating_add(1)
}

/// Keeps others from making or removing images of the same series meanwhile. Take it before any
/// lock on a data set, and that of a class of tapes after any other.
pub fn lock<'h>(archive: &'h Archive, series: &str) -> Lock<'h> {
    archive.locks.acquire(&format!("images of {series}"), || {})
}

/// The tapes on which an image lies, in order.
pub fn tapes_of(archive: &Archive, image: Id) -> Result<Vec<Tape>> {
    let parts = archive.ledger.parts(image)?;
    let mut ids: Vec<_> =
        parts.iter().flat_map(ttoc::segments).map(|segment| segment.tape).collect();
    ids.dedup();
    Ok(ids.into_iter().filter_map(|id| archive.media.library.tape(id)).collect())
}

/// The disks, tapes or cloud on which an image lies.
pub fn places_of(archive: &Archive, image: &Image) -> Result<Vec<String>> {
    if image.kind == ImageKind::Tree {
        return Ok(vec![image.class.clone()]);
    }
    let mut places: Vec<_> = archive
        .ledger
        .parts(image.id)?
        .iter()
        .flat_map(|part| media::place_of(archive, part).1)
        .collect();
    places.dedup();
    Ok(places)
}

pub fn on_tape(archive: &Archive, tape: Id) -> Result<Vec<Image>> {
    let mut ids = Vec::new();
    for id in ttoc::containers_on(archive, tape)? {
        ids.extend(
            archive
                .ledger
                .get::<Container>(&id.0)?
                .and_then(|container| Some(container.header.part?.image)),
        );
    }
    archive.ledger.images(|image| ids.contains(&image.id))
}

pub fn dated(archive: &Archive, image: &Image) -> String {
    format!("{image}, MADE {},", archive.local(image.created).strftime("%Y/%m/%d %H:%M:%S"))
}
