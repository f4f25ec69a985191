//! The images that are recorded: where each lies, and which copies it keeps.
//! `ledger::images` says what an image is.

mod pins;
pub mod pool_trees;

use arcd_storage::Id;
use arcd_storage::tape::Tape;

use crate::archive::ledger::{Container, Image, ImageKind, View};
use crate::archive::media::{self, ttoc};
use crate::foundation::failure::Result;
use crate::foundation::locks::Lock;
use crate::queue::hsm::Hsm;

pub use self::pins::Pins;

impl Image {
    pub fn has_expired(&self, hsm: &Hsm) -> bool {
        self.expires.is_some_and(|day| day <= hsm.day(hsm.now()))
    }
}

/// The number after the highest that these images have.
pub fn next_number(images: &[Image]) -> u32 {
    images.iter().map(|image| image.number).max().unwrap_or(0).saturating_add(1)
}

/// Keeps others from making or removing images of the same series meanwhile. Take it before any
/// lock on a data set, and that of a class of tapes after any other.
pub fn lock<'h>(hsm: &'h Hsm, series: &str) -> Lock<'h> {
    hsm.locks.acquire(&format!("images of {series}"), || {})
}

/// The tapes on which an image lies, in order.
pub fn tapes_of(hsm: &Hsm, image: Id) -> Result<Vec<Tape>> {
    let parts = hsm.ledger.parts(image)?;
    let mut ids: Vec<_> =
        parts.iter().flat_map(ttoc::segments).map(|segment| segment.tape).collect();
    ids.dedup();
    Ok(ids.into_iter().filter_map(|id| hsm.media.library.tape(id)).collect())
}

/// The disks, tapes or cloud on which an image lies.
pub fn places_of(hsm: &Hsm, image: &Image) -> Result<Vec<String>> {
    if image.kind == ImageKind::Tree {
        return Ok(vec![image.class.clone()]);
    }
    let mut places: Vec<_> =
        hsm.ledger.parts(image.id)?.iter().flat_map(|part| media::place_of(hsm, part).1).collect();
    places.dedup();
    Ok(places)
}

pub fn on_tape(hsm: &Hsm, tape: Id) -> Result<Vec<Image>> {
    let mut ids = Vec::new();
    for id in ttoc::containers_on(hsm, tape)? {
        ids.extend(
            hsm.ledger
                .get::<Container>(&id.0)?
                .and_then(|container| Some(container.header.part?.image)),
        );
    }
    hsm.ledger.images(|image| ids.contains(&image.id))
}

pub fn dated(hsm: &Hsm, image: &Image) -> String {
    format!("{image}, MADE {},", hsm.local(image.created).strftime("%Y/%m/%d %H:%M:%S"))
}
