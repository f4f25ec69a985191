//! What is still needed of a container or a tape, and whether it can be read.

use arcd_storage::container::{self, Locator, Purpose};
use arcd_storage::tape::{Prefer, Tape, Urgency};

use crate::archive::Archive;
use crate::archive::ledger::{Container, Migration, State, StoredCopy, View};
use crate::archive::media::{self, ttoc};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;

/// A copy in a container.
pub struct Held {
    pub name: Name,
    pub copy: StoredCopy,
    /// False for the copy of a data set that has been recalled or deleted.
    pub valid: bool,
    pub age_days: u32,
    pub is_newest_version: bool,
}

impl Held {
    pub fn migrated(archive: &Archive, name: Name, migration: Migration) -> Self {
        let (valid, age_days) =
            (migration.state == State::Migrated, archive.days_since(migration.last_used));
        Self { name, copy: migration.copy, valid, age_days, is_newest_version: false }
    }
}

/// The copies that are recorded as lying in `container`, by ordinal.
pub fn contents(archive: &Archive, container: &Container) -> Result<Vec<Held>> {
    let (purpose, mut all) = (container.header.purpose, Vec::new());
    for id in archive.ledger.copies_of(purpose, container.header.stream)? {
        let held = if purpose == Purpose::Migration {
            archive
                .ledger
                .migration_by_id(id)?
                .map(|(name, migration)| Held::migrated(archive, name, migration))
        } else if let Some((name, copy)) = archive.ledger.copy_by_id(purpose, id)? {
            let is_newest_version = archive
                .ledger
                .backup_set(&name)?
                .newest
                .is_some_and(|newest| newest.copy.id() == id);
            Some(Held {
                name,
                age_days: archive.days_since(copy.copied),
                copy,
                valid: true,
                is_newest_version,
            })
        } else {
            None
        };
        all.extend(held.filter(|held| held.copy.container == container.header.container));
    }
    Ok(all)
}

/// Where all that is still needed of a container lies.
pub fn locators(archive: &Archive, container: &Container) -> Result<Vec<Locator>> {
    if matches!(container.header.purpose, Purpose::Migration | Purpose::Backup)
        && container.unread.is_none()
    {
        return Ok(contents(archive, container)?.iter().map(|held| held.copy.locator).collect());
    }
    Ok(media::inspect(archive, container)?.0.members)
}

/// Reads every frame of a tape that is still needed, and checks it.
pub fn verify(archive: &Archive, tape: &Tape, prefer: Prefer) -> Result<()> {
    for id in ttoc::containers_on(archive, tape.id)? {
        let Some(container) = archive.ledger.get::<Container>(&id.0)? else { continue };
        let locators = locators(archive, &container)?;
        // The tape may have a twin of it.
        let is_here =
            |own: &Container| ttoc::segments(own).iter().any(|segment| segment.tape == tape.id);
        let twins = crate::archive::replicas::twins_of(&archive.ledger, id)?.into_iter();
        let container = twins
            .map(|twin| Container { placement: twin.placement, ..container.clone() })
            .find(is_here)
            .unwrap_or(container);
        let mut source = archive.media.library.open_container(
            ttoc::segments(&container),
            Urgency::Recycle,
            prefer,
        )?;
        container::verify(&mut *source, &locators)?;
    }
    Ok(())
}
