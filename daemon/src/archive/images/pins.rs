//! Which migration copies must stay for an image. It holds markers, so the copies that those stood for
//! stay as long as it does.

use std::collections::BTreeMap;

use arcd_parmlib::names::Volser;

use crate::archive::Archive;
use crate::archive::ledger::{Image, Migration, State};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;

pub struct Pins(BTreeMap<String, Vec<Image>>);

impl Pins {
    pub fn read(archive: &Archive) -> Result<Self> {
        let mut pins = BTreeMap::<_, Vec<_>>::new();
        for image in archive.ledger.pinning_images()? {
            pins.entry(image.subject.clone()).or_default().push(image);
        }
        Ok(Self(pins))
    }

    /// Whether a data set that is no longer migrated was so while an image was made.
    pub fn hold(&self, name: &Name, migration: &Migration) -> bool {
        let holds = |image: &Image| {
            let overlaps = image.created <= migration.since
                && image.tally.ended.is_none_or(|ended| migration.copy.copied <= ended);
            overlaps || migration.held_by.iter().flatten().any(|own| *own == image.generation)
        };
        // A marker that has moved may have been on any volume.
        let mut own = self
            .0
            .iter()
            .filter(|(volser, _)| migration.renamed.is_some() || *volser == name.volser.as_str());
        own.any(|(_, images)| images.iter().any(holds))
    }

    /// Lets an image of `volser` that has just begun hold the copies that are dated after it (invariant 4).
    pub fn add_later_copies(archive: &Archive, volser: &Volser, image: &Image) -> Result<()> {
        for row in archive.ledger.scan::<Migration>(&Name::root(volser).tree_key()).named() {
            let (name, Migration { copy, state, .. }) = row?;
            if state == State::Migrated && copy.copied > image.created {
                archive.ledger.update(|tx| {
                    tx.change_migration(&name, copy.id(), |own| own.hold_for(image.generation))
                })?;
            }
        }
        Ok(())
    }
}
