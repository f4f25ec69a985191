//! The site's media behind one face: creates containers, and opens the recorded ones.

pub mod cold;
pub mod contents;
mod copy_reader;
pub mod mounted;
mod opening;
pub mod pending_containers;
pub mod pool;
mod recorded;
pub mod ttoc;

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::config::VolumeRole;
use arcd_parmlib::names::{CloudName, KeyLabel, Volser};
use arcd_parmlib::settings::{AlternateFailure, TapeKind};
use arcd_storage::cds::Store;
use arcd_storage::cloud::Cloud;
use arcd_storage::container::{self, Contents, Locator, Purpose};
use arcd_storage::crypto::{Key, WrappedKey};
use arcd_storage::disk::Disk;
use arcd_storage::keyring::Keyring;
use arcd_storage::medium::{Placement, Sink, Source};
use arcd_storage::tape::{Library, Output, Urgency, Usage};
use arcd_storage::{Error, Id, dasd};
use parking_lot::{Mutex, RwLock};

use crate::archive::Archive;
use crate::archive::ledger::{Container, StoredCopy, View};
use crate::archive::ownership::claims;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::CopyId;
use crate::foundation::site::Site;

pub use self::copy_reader::CopyReader;
pub use self::opening::{inspect_at, open, open_at};
pub use self::pool::Pool;
pub use self::recorded::Recorded;

/// A cloud, with the key that it names for itself.
type KeyedCloud = (Arc<Cloud>, Option<KeyLabel>);

/// The media other than disks, and the keys.
pub struct Media {
    pub library: Arc<Library>,
    pub keys: Keyring,
    /// For each label, a key that was wrapped by a value that has proved to be the right one.
    proved_keys: Mutex<BTreeMap<String, WrappedKey>>,

    clouds: RwLock<BTreeMap<CloudName, KeyedCloud>>,
    /// Held shared from the sync of a container to the commit that records it. Taking it alone
    /// shows that every synced container is recorded, and so that a tape without records is empty.
    pub landing: RwLock<()>,
}

impl Media {
    pub fn open(
        site: &Site,
        store: &Arc<dyn Store>,
        disk: &Arc<dyn Disk>,
        run: Id,
    ) -> Result<Self> {
        let media = Self {
            library: Library::with_devices(
                site.tape_settings(),
                site.tape_devices(),
                Arc::clone(store),
                Arc::clone(disk),
            )?,
            keys: Keyring::new(site.key_directory(), Arc::clone(disk)),
            proved_keys: Mutex::default(),
            clouds: RwLock::default(),
            landing: RwLock::default(),
        };
        site.description
            .clouds
            .keys()
            .try_for_each(|name| media.load_cloud(site, name, store, run))?;
        Ok(media)
    }

    /// Takes a cloud's description from `site`. Its credentials are read at its next use.
    pub fn load_cloud(
        &self,
        site: &Site,
        name: &CloudName,
        store: &Arc<dyn Store>,
        run: Id,
    ) -> Result<()> {
        let description =
            site.description.clouds.get(name).ok_or_else(|| no_cloud(name.as_str()))?;
        let settings = description
            .settings(&site.root)
            .map_err(|error| Cause::NoVolume.because(error.to_string()))?;
        let cloud = Cloud::with_keeping(
            name.as_str(),
            settings,
            description.profile.clone(),
            description.keeping(),
            Arc::clone(store),
            run,
        );
        self.clouds.write().insert(name.clone(), (cloud, description.key.clone()));
        Ok(())
    }

    pub fn cloud(&self, name: &str) -> Result<Arc<Cloud>> {
        let cloud =
            name.parse().ok().and_then(|name| Some(Arc::clone(&self.clouds.read().get(&name)?.0)));
        cloud.ok_or_else(|| no_cloud(name))
    }

    pub fn clouds(&self) -> Vec<(CloudName, Arc<Cloud>)> {
        self.clouds
            .read()
            .iter()
            .map(|(name, (cloud, _))| (name.clone(), Arc::clone(cloud)))
            .collect()
    }

    pub fn cloud_key(&self, name: &CloudName) -> Option<KeyLabel> {
        self.clouds.read().get(name)?.1.clone()
    }

    /// The key of a container, if it is encrypted.
    pub fn key_of(&self, container: &Container) -> Result<Option<Key>> {
        let header = &container.header;
        Ok(header
            .key
            .as_ref()
            .map(|wrapped| self.keys.unwrap(header.stream, wrapped))
            .transpose()?)
    }
}

fn no_cloud(name: &str) -> Failure {
    Cause::NoVolume.because(format!(
        "arcd.toml had no [clouds.{name}] when it was read; after adding it, give SETSYS CLOUD(NAME({name}))"
    ))
}

pub fn role_of(usage: Usage) -> VolumeRole {
    match usage {
        Usage::Ml2 => VolumeRole::Ml2 { drain: false },
        Usage::Daily(day) => VolumeRole::Backup { day, spill: false },
        Usage::Spill => VolumeRole::Backup { day: None, spill: true },
        Usage::Dump(_) => VolumeRole::Dump,
    }
}

pub fn kind_of(usage: Usage) -> TapeKind {
    match usage {
        Usage::Ml2 => TapeKind::Migration,
        Usage::Daily(_) | Usage::Spill => TapeKind::Backup,
        Usage::Dump(_) => TapeKind::Dump,
    }
}

/// Begins a container of about `bytes` in `pool`, on any disk but `avoid`.
pub fn create(
    archive: &Archive,
    pool: &Pool,
    header: &container::Header,
    bytes: u64,
    avoid: Option<&str>,
) -> Result<Box<dyn Sink>> {
    create_as(
        archive,
        pool,
        (header.container, cold::has_any(archive) && cold::stays_warm(archive, header)),
        bytes,
        avoid,
    )
}

/// Like [`create`], for a container of which the caller knows whether it stays out of an archive class.
pub fn create_as(
    archive: &Archive,
    pool: &Pool,
    (container, is_warm): (Id, bool),
    bytes: u64,
    avoid: Option<&str>,
) -> Result<Box<dyn Sink>> {
    let sink = match pool {
        Pool::Cloud { name, .. } => {
            let purpose = arcd_storage::cloud::Use { is_replica: false, is_warm };
            return Ok(mounted::own_cloud(archive, name.as_str())?
                .create_for(container, bytes, purpose)?);
        }
        Pool::Tape { usage, unit } => {
            mounted::own_library(archive)?;
            let (settings, kind) = (&archive.config().settings, kind_of(*usage));
            let policy = settings.tape_policy(kind);
            archive.media.library.create(Output {
                usage: *usage,
                unit: unit.clone(),
                percent_full: settings.percent_full(kind, unit),
                span_bytes: policy.span_bytes,
                expected_bytes: bytes,
                duplex: policy.duplex,
                full_without_alternate: policy.alternate_failure == AlternateFailure::MarkFull,
                prefer_added: policy.prefer_added,
                data_set: policy.data_set,
                now: archive.now(),
            })?
        }
        disks => {
            pending_containers::create(archive, &disks.choose(archive, bytes, avoid)?.0, container)?
        }
    };
    Ok(match &archive.site.description.parity {
        Some(parity) => arcd_storage::parity::Plan {
            percent: parity.percent,
            scratch: archive.site.root.clone(),
        }
        .apply(sink),
        None => sink,
    })
}

pub fn disk_volume(archive: &Archive, volser: &str) -> Result<Arc<dasd::Volume>> {
    let volume = volser
        .parse::<Volser>()
        .ok()
        .and_then(|volser| archive.volumes().owned.get(&volser).cloned());
    volume.ok_or_else(|| Cause::Offline.because(format!("volume {volser} is not in arcd.toml")))
}

/// The kind of medium that holds a container, and the disk, tapes or cloud.
pub fn place_of(archive: &Archive, container: &Container) -> (&'static str, Vec<String>) {
    match &container.placement {
        Placement::Dasd { volser } => ("DASD", vec![volser.clone()]),
        Placement::Cloud { name } => ("CLOUD", vec![name.clone()]),
        Placement::Tape { segments } => (
            "TAPE",
            segments
                .iter()
                .filter_map(|s| Some(archive.media.library.tape(s.tape)?.volser))
                .collect(),
        ),
    }
}

/// Sorts containers on tape as they lie there; `None` for those on other media.
pub fn tape_order(container: &Container) -> Option<(Id, u64)> {
    match &container.placement {
        Placement::Tape { segments } => segments.first().map(|first| (first.tape, first.offset)),
        _ => None,
    }
}

/// A container that is not where its record says is a damaged copy, and no missing data set.
pub fn read_failure(error: Error) -> Failure {
    if error.is_not_found() {
        Cause::Damaged.because(format!("{error}; put it back, or recover a backup"))
    } else {
        error.into()
    }
}

/// Whether another site wrote it. Its medium may carry that site's label, and it is never removed.
pub fn is_foreign(archive: &Archive, container: &Container) -> bool {
    is_foreign_at(archive, container.header.site, &container.placement)
}

/// Like [`is_foreign`]. A forked site has copies of its original's directories, but not of its buckets.
pub fn is_foreign_at(archive: &Archive, writer: Id, placement: &Placement) -> bool {
    let is_in_bucket = || matches!(placement, Placement::Cloud { name } if archive.media.cloud(name).is_ok_and(|cloud| claims::is_bucket(&cloud)));
    writer != archive.site.id && (!archive.site.is_own(writer) || is_in_bucket())
}

/// Wraps the key of a new stream, once the key file has proved to be the one that earlier copies need.
/// Otherwise no one file would open them all, and whichever is then put back loses some.
pub fn wrap(archive: &Archive, label: &str, stream: Id, key: &Key) -> Result<WrappedKey> {
    let (keys, mut proved) = (&archive.media.keys, archive.media.proved_keys.lock());
    let wrapped = keys.wrap(label, stream, key)?;
    if proved.get(label).is_some_and(|last| last.fingerprint == wrapped.fingerprint) {
        return Ok(wrapped);
    }
    let is_under_label = |container: &Container| {
        container.header.key.as_ref().is_some_and(|key| key.label == label)
            && !is_foreign(archive, container)
    };
    if let Some(last) =
        archive.ledger.scan::<Container>(&[]).values().flatten().filter(is_under_label).last()
    {
        archive.media.key_of(&last).map_err(|failure| {
            failure.cause.because(format!(
                "an earlier copy cannot be opened: {failure}, or give new copies another key label"
            ))
        })?;
    }
    proved.insert(label.into(), wrapped.clone());
    Ok(wrapped)
}

/// The containers that have some of a copy's data.
pub fn containers_of(archive: &Archive, copy: &StoredCopy) -> Result<Vec<Container>> {
    let others =
        copy.holder_ids().chain(copy.base_ids()).map(|id| Ok(base(archive, id)?.container));
    let ids: std::collections::BTreeSet<_> =
        others.chain([Ok(copy.container)]).collect::<Result<_>>()?;
    ids.into_iter().map(|id| archive.ledger.container(id)).collect()
}

/// What a container itself says that it holds, and a reader of it.
pub fn inspect(archive: &Archive, container: &Container) -> Result<(Contents, Box<dyn Source>)> {
    let mut source = open(archive, container, Urgency::Recycle)?;
    let key = |_: &_| {
        container
            .header
            .key
            .as_ref()
            .map(|key| archive.media.keys.unwrap(container.header.stream, key))
            .transpose()
    };
    let contents = container::inspect(&mut *source, container.length, key).map_err(read_failure)?;
    if contents.header.container != container.id() {
        return Err(
            Error::damaged(source.describe(), "it holds another container than recorded").into()
        );
    }
    Ok((contents, source))
}

/// Checks, without reading it, that a container is where its record says.
pub fn probe(archive: &Archive, container: &Container) -> Result<()> {
    let id = container.header.container;
    Ok(match &container.placement {
        Placement::Dasd { volser } => disk_volume(archive, volser)?.open(id).map(drop),
        Placement::Cloud { name } => {
            let cloud = mounted::cloud(archive, name)?;
            let probed = cloud.probe(id, container.length);
            // Under a mistyped prefix every object is missing, and none is lost.
            if probed.as_ref().is_err_and(arcd_storage::Error::is_not_found)
                && claims::is_bucket(&cloud)
            {
                claims::check_bucket(
                    archive,
                    &crate::archive::ownership::Holder::Cloud(name.clone()),
                )?;
            }
            probed
        }
        Placement::Tape { segments } => archive.media.library.probe(segments),
    }?)
}

/// Reads the frames of a copy and checks their hashes.
pub fn verify(archive: &Archive, container: &Container, locator: Locator) -> Result<()> {
    probe(archive, container)?;
    Ok(container::verify(&mut *open(archive, container, Urgency::Recycle)?, &[locator])?)
}

/// The record of a copy that has some of a version's data.
pub fn base(archive: &Archive, id: CopyId) -> Result<StoredCopy> {
    let missing = || {
        Cause::Damaged.because(format!("some of its data lie in copy {id}, which has no record"))
    };
    Ok(archive.ledger.copy_by_id(Purpose::Backup, id)?.ok_or_else(missing)?.1)
}

/// Checks the frames of a copy and of its bases, and that their keys are there.
pub fn verify_whole(archive: &Archive, copy: &StoredCopy) -> Result<()> {
    if copy.holders.is_some() {
        return CopyReader::new(archive, Urgency::Recycle).strict().verify(copy);
    }
    copy.base_ids().map(|id| base(archive, id)).chain([Ok(copy.clone())]).try_for_each(|copy| {
        let copy = copy?;
        let container = archive.ledger.container(copy.container)?;
        archive.media.key_of(&container)?;
        verify(archive, &container, copy.locator)
    })
}
