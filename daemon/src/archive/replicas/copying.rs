//! Gives a container its twins.

use std::sync::Arc;

use arcd_storage::cloud::{Cloud, Use};
use arcd_storage::container;
use arcd_storage::medium::{Placement, Sink};
use arcd_storage::tape::Urgency;

use super::{Replica, key_of, twins_of};
use crate::archive::Archive;
use crate::archive::ledger::{Container, StoredCopy, Twin, View, VolumeRecord};
use crate::archive::media::{self, Pool, cold, mounted};
use crate::archive::ownership::Holder;
use crate::foundation::failure::{Cause, Result};

/// Is told of the bytes that have moved, and may end the copy with an error.
pub type Progress<'a> = &'a (dyn Fn(u64) -> arcd_storage::Result<()> + Sync);

/// The cloud of a replica, ready to be written to. The directory of a `path` is made at its first use.
pub fn cloud_of(archive: &Archive, name: &str) -> Result<Arc<Cloud>> {
    if let arcd_storage::cloud::Location::Directory(path) =
        &archive.media.cloud(name)?.settings().location
        && path.parent().is_some_and(std::path::Path::is_dir)
        && !path.exists()
        && archive
            .ledger
            .get::<crate::archive::ledger::SiteRecord>(&Holder::Cloud(name.into()).key())?
            .is_none()
        && archive.ledger.get::<VolumeRecord>(path.as_os_str().as_encoded_bytes())?.is_none()
    {
        arcd_storage::disk::create_private_directory(path)?;
    }
    mounted::own_cloud(archive, name)
}

/// Reads all of one copy of a container, and nothing of the others.
pub fn check(
    archive: &Archive,
    container: &Container,
    placement: &Placement,
    progress: Progress<'_>,
) -> Result<()> {
    let mut source = media::open_at(archive, container, placement, Urgency::Recycle)?;
    let header = container::header(&mut *source, container.length).map_err(media::read_failure)?;
    if header.container != container.id() {
        return Err(Cause::Damaged
            .because(format!("{} holds another container than recorded", source.describe())));
    }
    container::verify_all(&mut *source, container.length, &mut |bytes| progress(bytes))
        .map_err(media::read_failure)?;
    source.take_notes().pop().map_or(Ok(()), |note| Err(Cause::Damaged.because(note)))
}

fn sink_in_cloud(archive: &Archive, container: &Container, name: &str) -> Result<Box<dyn Sink>> {
    let has_key = name.parse().is_ok_and(|name| archive.media.cloud_key(&name).is_some());
    if has_key
        && container.header.key.is_none()
        && container.header.purpose != container::Purpose::Keys
    {
        return Err(Cause::NotEligible.because(format!(
            "cloud {name} has a key, and some copies are not encrypted; a replica takes them as they are, so give [keys] a default, and move them with FREEVOL")));
    }
    let (cloud, placement) = (cloud_of(archive, name)?, Placement::Cloud { name: name.into() });
    // Whatever a crash leaves of it then has a record.
    archive.ledger.update(|tx| {
        match tx.get::<Twin>(&key_of(container.id(), &Holder::of(&placement)))? {
            Some(_) => Ok(()),
            None => super::record(
                tx,
                container.id(),
                &Twin { placement, stream: container.header.stream, is_whole: false },
            ),
        }
    })?;
    Ok(cloud.create_for(
        container.id(),
        container.length,
        Use { is_replica: true, is_warm: cold::stays_warm(archive, &container.header) },
    )?)
}

/// Writes a twin to a medium, in the place of any that is there.
pub fn write(
    archive: &Archive,
    container: &Container,
    holder: &Holder,
    progress: Progress<'_>,
) -> Result<()> {
    let sink = if let Holder::Cloud(name) = holder {
        sink_in_cloud(archive, container, name)?
    } else {
        let unit = archive.config().settings.tape_policy(media::kind_of(super::tape_usage())).unit;
        media::create(
            archive,
            &Pool::Tape { usage: super::tape_usage(), unit },
            &container.header,
            container.length,
            None,
        )?
    };
    let mut source = media::open(archive, container, Urgency::Recycle)?;
    let copied = container::duplicate(
        &mut *source,
        container.length,
        sink,
        &archive.site.root,
        &mut |bytes| progress(bytes),
    );
    let (finished, _landing) =
        (copied.map_err(media::read_failure)?, archive.replicas.landing.read());
    record(archive, container, finished.unsynced.sync()?)
}

fn record(archive: &Archive, container: &Container, placement: Placement) -> Result<()> {
    archive.ledger.commit(|tx| {
        super::record(
            tx,
            container.id(),
            &Twin { placement, stream: container.header.stream, is_whole: true },
        )
    })
}

/// Gives a replica a container, unless it has it. Returns whether it was sent.
pub fn supply(
    archive: &Archive,
    container: &Container,
    replica: &Replica,
    progress: Progress<'_>,
) -> Result<bool> {
    let _alone = archive.locks.acquire(&("twin", container.id(), replica.name.as_str()), || {});
    if !replica.lacks(archive, container)? {
        return Ok(false);
    }
    // After a crash or a rebuild, it may be there without a record.
    if let Holder::Cloud(name) = &replica.holder {
        let (cloud, placement) =
            (cloud_of(archive, name)?, Placement::Cloud { name: name.clone() });
        let is_cold = cloud.keeping().hours_to_thaw().is_some();
        let is_there = || {
            if is_cold {
                media::inspect_at(archive, container, &placement).is_ok()
            } else {
                check(archive, container, &placement, progress).is_ok()
            }
        };
        if cloud.probe(container.id(), container.length).is_ok() && is_there() {
            super::locks::extend(
                archive,
                &cloud,
                &replica.holder,
                super::locks::Object::Container(container.id()),
            )?;
            return record(archive, container, placement).map(|()| false);
        }
    }
    write(archive, container, &replica.holder, progress).map(|()| true)
}

/// Where a replica is required, returns once a container is on it, and so on a second medium. What the
/// container takes the place of may go only then.
pub fn secure(archive: &Archive, container: &Container) -> Result<()> {
    let all = super::all(archive);
    if !all.iter().any(|replica| replica.is_required) || !super::is_wanted(archive, container) {
        return Ok(());
    }
    let has_other = all.iter().any(|replica| replica.is_required && !replica.is_home_of(container));
    for replica in all.iter().filter(|replica| replica.is_required || !has_other) {
        supply(archive, container, replica, &|_| Ok(())).map_err(|why| {
            Cause::Offline.because(format!(
                "replica {} is required, and does not have the copy: {why}",
                replica.name
            ))
        })?;
    }
    if twins_of(&archive.ledger, container.id())?.is_empty() {
        return Err(Cause::NotEligible.because("a replica is required, and the copy would lie in that replica's own cloud; choose another place, or add a second replica"));
    }
    Ok(())
}

/// Does that for all the data of a backup version.
pub fn secure_version(archive: &Archive, copy: &StoredCopy) -> Result<()> {
    if archive.site.description.replicas.is_empty() {
        return Ok(());
    }
    media::containers_of(archive, copy)?.iter().try_for_each(|container| secure(archive, container))
}
