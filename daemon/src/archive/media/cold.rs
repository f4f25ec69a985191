//! Archive classes, whose data must be thawed before they are read.

use std::sync::Arc;

use arcd_storage::cloud::Cloud;
use arcd_storage::container::{Header, Purpose};
use arcd_storage::medium::Placement;

use crate::archive::ledger::{Container, StoredCopy, View};
use crate::archive::snapshots::segments;
use crate::archive::{Archive, replicas};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::CopyId;

/// What the text of a failure begins with that waiting will cure.
const THAWING: &str = "its data lie in an archive class";

pub fn is_thawing(failure: &Failure) -> bool {
    failure.text.starts_with(THAWING)
}

/// The cloud of a placement, if that writes in an archive class.
pub fn cloud_at(archive: &Archive, placement: &Placement) -> Option<Arc<Cloud>> {
    let Placement::Cloud { name } = placement else { return None };
    archive.media.cloud(name).ok().filter(|cloud| cloud.keeping().hours_to_thaw().is_some())
}

/// Whether a rebuild reads the data of a container, and not only its index.
pub fn stays_warm(archive: &Archive, header: &Header) -> bool {
    let first = || {
        archive
            .ledger
            .copy_by_id(Purpose::Backup, CopyId { stream: header.stream, ordinal: 0 })
            .ok()
            .flatten()
    };
    match header.purpose {
        Purpose::Keys | Purpose::Manifest => true,
        Purpose::Image => replicas::is_control_backup(archive, header),
        Purpose::Backup => first().is_some_and(|(name, _)| segments::is_segment(&name)),
        Purpose::Migration => false,
    }
}

/// Has a container thawed, and fails until it is. With `tries_warm`, a copy in another class will do.
pub fn thaw(archive: &Archive, container: &Container, tries_warm: bool) -> Result<()> {
    if !has_any(archive) {
        return Ok(());
    }
    let twins =
        replicas::twins_of(&archive.ledger, container.id())?.into_iter().map(|twin| twin.placement);
    let all: Vec<_> = [container.placement.clone()].into_iter().chain(twins).collect();
    let is_warm = |placement: &Placement| {
        cloud_at(archive, placement).is_none()
            && super::probe(
                archive,
                &Container { placement: placement.clone(), ..container.clone() },
            )
            .is_ok()
    };
    let Some(cloud) = all.iter().find_map(|placement| cloud_at(archive, placement)) else {
        return Ok(());
    };
    if (tries_warm && all.iter().any(is_warm))
        || cloud.thaw(container.id()).map_err(super::read_failure)?
    {
        return Ok(());
    }
    let hours = cloud.keeping().hours_to_thaw().unwrap_or_default();
    Err(Cause::Offline
        .because(format!("{THAWING}, and are being thawed; try again in {hours} hours")))
}

/// Does that for all the containers that a copy needs at once.
pub fn thaw_copy(archive: &Archive, copy: &StoredCopy) -> Result<()> {
    // One that has just moved is found by the read itself.
    let all = super::containers_of(archive, copy).unwrap_or_default();
    all.iter().map(|container| thaw(archive, container, true)).fold(Ok(()), Result::and)
}

pub fn has_any(archive: &Archive) -> bool {
    archive.media.clouds.read().values().any(|(cloud, _)| cloud.keeping().hours_to_thaw().is_some())
}
