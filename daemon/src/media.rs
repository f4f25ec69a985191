//! Chooses where a new container goes, opens the recorded ones, and removes the doomed ones.

use std::sync::Arc;

use arcd_parmlib::config::VolumeRole;
use arcd_parmlib::names::Volser;
use arcd_parmlib::settings::DataPath;
use arcd_storage::container::{Locator, Member, Purpose, Reader};
use arcd_storage::medium::{Placement, Sink, Source};
use arcd_storage::{Error, Id, dasd};

use crate::failure::{Cause, Failure, Result};
use crate::hsm::Hsm;
use crate::ledger::{Container, Doomed, StoredCopy, Tier, View, VolumeRecord};

/// The volumes among which a new container is placed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pool {
    Ml1,
    /// With the volume of the data set's key range, if it has one.
    Ml2Dasd(Option<Volser>),
    BackupDasd,
}

impl Pool {
    pub fn tier(&self) -> Tier {
        match self {
            Self::Ml1 => Tier::Ml1,
            Self::Ml2Dasd(_) => Tier::Ml2,
            Self::BackupDasd => Tier::Backup,
        }
    }

    pub fn purpose(&self) -> Purpose {
        if self.tier() == Tier::Backup { Purpose::Backup } else { Purpose::Migration }
    }

    pub fn data_path(&self) -> DataPath {
        match self {
            Self::Ml1 | Self::Ml2Dasd(_) => DataPath::DasdMigrate,
            Self::BackupDasd => DataPath::DasdBackup,
        }
    }

    /// Whether a volume takes copies of this pool, and if so whether it is a first choice.
    fn admits(&self, volser: &Volser, role: VolumeRole, large: bool) -> Option<bool> {
        match (self, role) {
            (Self::Ml1, VolumeRole::Ml1 { drain: false, overflow }) => Some(overflow == large),
            (Self::Ml2Dasd(range), VolumeRole::Ml2 { drain: false }) => {
                range.as_ref().is_none_or(|only| only == volser).then_some(true)
            }
            (Self::BackupDasd, VolumeRole::Backup { spill: false, .. }) => Some(true),
            _ => None,
        }
    }
}

/// The volume of `pool` for about `bytes`: one with room, then a first choice, then the emptiest.
/// Returns it with its free bytes.
pub fn choose(hsm: &Hsm, pool: &Pool, bytes: u64) -> Result<(Arc<dasd::Volume>, u64)> {
    let (config, volumes) = (hsm.config(), hsm.volumes());
    let large = bytes >= config.settings.overflow_bytes();
    let (mut best, mut offline) = (None, None);
    for (volser, added) in &config.volumes {
        let (Some(preferred), Some(volume)) =
            (pool.admits(volser, added.role, large), volumes.owned.get(volser))
        else {
            continue;
        };
        if hsm
            .ledger
            .get::<VolumeRecord>(volser.as_str().as_bytes())?
            .is_some_and(|v| v.marked_full)
        {
            continue;
        }
        match volume.check_online().and_then(|()| volume.space()) {
            Ok(space) => {
                let fits = space.free_bytes >= bytes;
                let merit = (fits, fits && preferred, space.free_bytes);
                best = best.filter(|(other, _)| *other >= merit).or(Some((merit, volume)));
            }
            Err(error) => offline = Some(Failure::from(error)),
        }
    }
    let none = || {
        let which = match pool {
            Pool::Ml2Dasd(Some(volser)) => {
                format!("{volser}, the level 2 volume of its key range,")
            }
            pool => format!("no {} disk", pool.tier().name()),
        };
        let verb = if matches!(pool, Pool::Ml2Dasd(Some(_))) { "takes no" } else { "takes" };
        Cause::NoVolume.because(format!("{which} {verb} new copies; see LIST VOLUME and ADDVOL"))
    };
    best.map(|((.., free), volume)| (Arc::clone(volume), free))
        .ok_or_else(|| offline.unwrap_or_else(none))
}

pub fn create(hsm: &Hsm, pool: &Pool, container: Id, bytes: u64) -> Result<Box<dyn Sink>> {
    Ok(choose(hsm, pool, bytes)?.0.create(container)?)
}

fn disk_volume(hsm: &Hsm, volser: &str) -> Result<Arc<dasd::Volume>> {
    let volume = volser.parse().ok().and_then(|volser| hsm.volumes().owned.get(&volser).cloned());
    volume.ok_or_else(|| Cause::Offline.because(format!("volume {volser} is not in arcd.toml")))
}

/// The volume that holds a container, for listings.
pub fn volume_of(container: &Container) -> &str {
    match &container.placement {
        Placement::Dasd { volser } => volser,
    }
}

pub fn open(hsm: &Hsm, container: &Container) -> Result<Box<dyn Source>> {
    let opened = match &container.placement {
        Placement::Dasd { volser } => disk_volume(hsm, volser)?.open(container.header.container),
    };
    opened.map_err(|error| match error {
        error if error.is_not_found() => {
            Cause::Damaged.because(format!("{error}; put it back, or recover a backup"))
        }
        error => error.into(),
    })
}

/// Removes the containers that nothing refers to. One on an offline volume waits for a later call.
pub fn reap(hsm: &Hsm) -> Result<()> {
    const AT_ONCE: usize = 1000;
    let mut doomed = hsm.ledger.scan::<Doomed>(&[]);
    loop {
        let batch: Vec<_> = doomed.by_ref().take(AT_ONCE).collect::<Result<_>>()?;
        if batch.is_empty() {
            return Ok(());
        }
        // Invariant 1: the commit that doomed them must outlast a power cut.
        hsm.ledger.sync()?;
        let remove = |container: &Container| match &container.placement {
            Placement::Dasd { volser } => {
                Ok::<_, Failure>(disk_volume(hsm, volser)?.remove(container.header.container)?)
            }
        };
        let removed: Vec<_> =
            batch.iter().filter(|(_, Doomed(container))| remove(container).is_ok()).collect();
        hsm.ledger.update(|tx| {
            removed.iter().for_each(|(key, _)| tx.remove::<Doomed>(key));
            Ok(())
        })?;
    }
}

/// Reads copies, keeping the last container open.
pub struct Shelf<'a> {
    hsm: &'a Hsm,
    purpose: Purpose,
    open: Option<(Id, Reader)>,
}

impl<'a> Shelf<'a> {
    pub fn new(hsm: &'a Hsm, purpose: Purpose) -> Self {
        Self { hsm, purpose, open: None }
    }

    /// The description of a copy, with its reader and its place there. It is found even if it has
    /// moved since `copy` was read.
    pub fn fetch(&mut self, copy: &StoredCopy) -> Result<(Arc<Member>, &mut Reader, Locator)> {
        let (mut container, mut locator) = (copy.container, copy.locator);
        let mut reader = loop {
            let opened = match self.open.take().filter(|(open, _)| *open == container) {
                Some((_, reader)) => Ok(reader),
                None => self.open_container(container),
            };
            match opened {
                Ok(reader) => break reader,
                Err(failure) => match self.hsm.ledger.copy_by_id(self.purpose, copy.id())? {
                    Some((_, now)) if now.container != container => {
                        (container, locator) = (now.container, now.locator);
                    }
                    _ => return Err(failure),
                },
            }
        };
        let member = reader.member(&locator);
        let reader = &mut self.open.insert((container, reader)).1;
        let member = member?;
        if member.data.digest != copy.digest || member.entries.is_empty() {
            return Err(Error::damaged(
                format!("container {container}"),
                "it holds other data than recorded",
            )
            .into());
        }
        Ok((member, reader, locator))
    }

    fn open_container(&self, id: Id) -> Result<Reader> {
        Ok(Reader::new(open(self.hsm, &self.hsm.ledger.container(id)?)?, None))
    }
}
