//! Images: writing them, reading them, and removing them. `ledger::images` says what one is.

mod read;
pub mod tree;
mod write;

use arcd_parmlib::messages::{self, EXIT_FAILED};
use arcd_storage::Id;

use crate::archive::images::dated;
use crate::archive::ledger::{Image, ImageKind, Tally, View};
use crate::archive::{destroy, exits};
use crate::foundation::failure::Result;
use crate::foundation::site::exits::Exit;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

pub use self::read::{Packed, for_each, manifest, members, verify};
pub use self::write::{Imager, Item, Outlet, duplicate, make};

/// An image that a task begins now.
pub fn begin(task: Task<'_>, kind: ImageKind, subject: &str) -> Image {
    let (hsm, id, created) = (task.hsm, Id::generate(), task.hsm.now());
    Image {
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

/// Removes an image for its age or its number, and says so.
pub fn retire(task: Task<'_>, image: &Image, frees_tapes: bool) -> Result<()> {
    destroy::image(task.hsm, image, frees_tapes)?;
    Ok(task
        .report()
        .info(messages::IMAGE_DELETED, format!("{} IS DELETED", dated(task.hsm, image))))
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
            called.map_or_else(|failure| tracing::error!("{EXIT_FAILED} {failure}"), drop);
        }
        destroy::image(hsm, &image, true).unwrap_or_else(|failure| {
            tracing::warn!("an unfinished image is not removed yet: {failure}");
        });
    }
    Ok(())
}
