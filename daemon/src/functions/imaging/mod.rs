//! Images: writing them, reading them, and removing them. `ledger::images` says what one is.

mod pins;
mod read;
pub mod tree;
mod write;

use arcd_storage::Id;
use arcd_storage::tape::Tape;

use crate::archive::ledger::{Container, Image, ImageKind, Tally, View};
use crate::archive::media::{self, ttoc};
use crate::archive::{destroy, exits};
use crate::foundation::failure::Result;
use crate::foundation::locks::Lock;
use crate::foundation::site::exits::Exit;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

pub use self::pins::Pins;
pub use self::read::{Packed, for_each, manifest, members, verify};
pub use self::write::{Imager, Item, Outlet, duplicate, make};

impl Image {
    /// An image that a task begins now.
    pub fn begin(task: Task<'_>, kind: ImageKind, subject: &str) -> Self {
        let (hsm, id, created) = (task.hsm, Id::generate(), task.hsm.now());
        Self {
            id,
            kind,
            subject: subject.into(),
            created,
            order: Some(hsm.ledger.sequence.next(created)),
            site: hsm.site.id,
            generation: id,
            class: String::new(),
            expires: None,
            number: 0,
            pool: None,
            tally: Tally::default(),
            unfinished: Some(hsm.run),
            request: Some(task.job.number),
        }
    }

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

/// Removes an image for its age or its number, and says so.
pub fn retire(task: Task<'_>, image: &Image, frees_tapes: bool) -> Result<()> {
    destroy::image(task.hsm, image, frees_tapes)?;
    Ok(task.report().info("ARC9062I", format!("{} IS DELETED", dated(task.hsm, image))))
}

pub fn dated(hsm: &Hsm, image: &Image) -> String {
    format!("{image}, MADE {},", hsm.local(image.created).strftime("%Y/%m/%d %H:%M:%S"))
}

/// Removes what earlier runs began and did not finish.
pub fn remove_unfinished(hsm: &Hsm) -> Result<()> {
    let mut resumed = Vec::new();
    for image in hsm.ledger.scan::<Image>(&[]).values() {
        let image = image?;
        let Some(run) = image.unfinished else { continue };
        if !hsm.has_ended(run)?
            || hsm.ledger.get::<Image>(&image.id.0)?.is_none_or(|now| now.unfinished != Some(run))
        {
            continue;
        }
        if let Some(pool) = image
            .pool
            .as_ref()
            .filter(|pool| image.kind == ImageKind::Tree && !resumed.contains(&pool.name))
        {
            // Its applications may still be waiting.
            resumed.push(pool.name.clone());
            let called = exits::require(hsm, Exit::Resume, serde_json::json!({"pool": pool.name}));
            called.map_or_else(|failure| tracing::error!("ARC0535I {failure}"), drop);
        }
        destroy::image(hsm, &image, true).unwrap_or_else(|failure| {
            tracing::warn!("an unfinished image is not removed yet: {failure}");
        });
    }
    Ok(())
}
