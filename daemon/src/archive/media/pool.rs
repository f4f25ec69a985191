//! Where a new container goes: which medium the settings choose, and which disk.

use std::sync::Arc;

use arcd_parmlib::config::{Config, CycleKind, VolumeRole};
use arcd_parmlib::names::{CloudName, KeyLabel, Volser};
use arcd_parmlib::request::{Backup, BackupTarget, Device, Level};
use arcd_parmlib::settings::{DataPath, TapeKind, TaskKind};
use arcd_storage::container::Purpose;
use arcd_storage::dasd;
use arcd_storage::medium::Placement;
use arcd_storage::tape::{Class, Usage};

use crate::archive::Archive;
use crate::archive::ledger::{Container, Tier, View, VolumeRecord};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;

/// The volumes among which a new container is placed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pool {
    Ml1,
    /// With the volume of the data set's key range, if it has one.
    Ml2Disks(Option<Volser>),
    /// With the day of the backup cycle, if there is one.
    DailyDisks(Option<u8>),
    SpillDisks,
    /// One disk, whatever its role now is.
    Disk(String, Tier),
    Tape {
        usage: Usage,
        unit: String,
    },
    Cloud {
        name: CloudName,
        tier: Tier,
    },
}

fn has_disk(archive: &Archive, config: &Config, wanted: impl Fn(VolumeRole) -> bool) -> bool {
    let volumes = archive.volumes.read();
    config
        .volumes
        .iter()
        .any(|(volser, volume)| wanted(volume.role) && volumes.owned.contains_key(volser))
}

impl Pool {
    pub fn for_migration(
        archive: &Archive,
        config: &Config,
        level: Option<&Level>,
        name: &Name,
    ) -> Self {
        match level {
            None if config.settings.migrates_direct() => Self::level2(archive, config, None, name),
            None | Some(Level::Ml1) => Self::Ml1,
            Some(Level::Ml2) => Self::level2(archive, config, None, name),
            Some(Level::Cloud(name)) => Self::Cloud { name: name.clone(), tier: Tier::Cloud },
        }
    }

    pub fn level2(archive: &Archive, config: &Config, device: Option<Device>, name: &Name) -> Self {
        let settings = &config.settings;
        let by_setting = || {
            settings.level2_is_tape()
                || !has_disk(archive, config, |role| matches!(role, VolumeRole::Ml2 { .. }))
        };
        if device.map_or_else(by_setting, |device| device == Device::Tape) {
            Self::Tape { usage: Usage::Ml2, unit: settings.tape_policy(TapeKind::Migration).unit }
        } else {
            Self::Ml2Disks(config.key_ranges.volume_for(&name.path).cloned())
        }
    }

    /// Without a target or a setting, disk is used if there is a daily one and `may_use_disk`.
    pub fn for_backup(
        archive: &Archive,
        config: &Config,
        target: Option<&BackupTarget>,
        may_use_disk: bool,
    ) -> Self {
        let device = match target {
            Some(BackupTarget::Cloud(name)) => {
                return Self::Cloud { name: name.clone(), tier: Tier::Backup };
            }
            Some(BackupTarget::Dasd) => Some(Device::Dasd),
            Some(BackupTarget::Tape) => Some(Device::Tape),
            None => config.settings.backup_device(),
        };
        let day = config.cycles.get(&CycleKind::Backup).map(|cycle| cycle.day(archive.today()));
        let by_volumes = || {
            may_use_disk
                && has_disk(archive, config, |role| {
                    matches!(role, VolumeRole::Backup { spill: false, .. })
                })
        };
        if device.map_or_else(by_volumes, |device| device == Device::Dasd) {
            Self::DailyDisks(day)
        } else {
            Self::Tape {
                usage: Usage::Daily(day),
                unit: config.settings.tape_policy(TapeKind::Backup).unit,
            }
        }
    }

    /// Where images go. Those of one class share tapes with no others.
    pub fn for_images(
        config: &Config,
        target: Option<&BackupTarget>,
        class: &str,
        unit: Option<String>,
    ) -> Self {
        match target {
            Some(BackupTarget::Dasd) => Self::DailyDisks(None),
            Some(BackupTarget::Cloud(name)) => Self::Cloud { name: name.clone(), tier: Tier::Dump },
            Some(BackupTarget::Tape) | None => Self::Tape {
                usage: Usage::Dump(Class::new(class)),
                unit: unit.unwrap_or_else(|| config.settings.tape_policy(TapeKind::Dump).unit),
            },
        }
    }

    pub fn spill(archive: &Archive, config: &Config, device: Option<Device>) -> Self {
        let by_volumes = || {
            has_disk(archive, config, |role| matches!(role, VolumeRole::Backup { spill: true, .. }))
        };
        if device
            .or(config.settings.spill_device())
            .map_or_else(by_volumes, |device| device == Device::Dasd)
        {
            Self::SpillDisks
        } else {
            Self::Tape { usage: Usage::Spill, unit: config.settings.spill_unit() }
        }
    }

    /// The medium that holds `container`, or for a tape one of the same usage.
    pub fn beside(archive: &Archive, container: &Container) -> Result<Self> {
        let gone = || Cause::Offline.because("its medium is no longer known");
        Ok(match &container.placement {
            Placement::Dasd { volser } => Self::Disk(volser.clone(), container.tier),
            Placement::Cloud { name } => {
                Self::Cloud { name: name.parse().map_err(|_| gone())?, tier: container.tier }
            }
            Placement::Tape { segments } => {
                let tape = segments
                    .first()
                    .and_then(|first| archive.media.library.tape(first.tape))
                    .ok_or_else(gone)?;
                Self::Tape { usage: tape.usage, unit: tape.unit }
            }
        })
    }

    pub fn tier(&self) -> Tier {
        match self {
            Self::Ml1 => Tier::Ml1,
            Self::Ml2Disks(_) | Self::Tape { usage: Usage::Ml2, .. } => Tier::Ml2,
            Self::Tape { usage: Usage::Dump(_), .. } => Tier::Dump,
            Self::DailyDisks(_) | Self::SpillDisks | Self::Tape { .. } => Tier::Backup,
            Self::Disk(_, tier) | Self::Cloud { tier, .. } => *tier,
        }
    }

    pub fn purpose(&self) -> Purpose {
        if self.tier() == Tier::Backup { Purpose::Backup } else { Purpose::Migration }
    }

    pub fn is_tape(&self) -> bool {
        matches!(self, Self::Tape { .. })
    }

    pub fn is_disk(&self) -> bool {
        !matches!(self, Self::Tape { .. } | Self::Cloud { .. })
    }

    /// A cloud is compressed as a disk is.
    pub fn data_path(&self) -> DataPath {
        match (self.is_tape(), self.tier()) {
            (true, Tier::Backup | Tier::Dump) => DataPath::TapeBackup,
            (true, _) => DataPath::TapeMigrate,
            (false, Tier::Backup | Tier::Dump) => DataPath::DasdBackup,
            (false, _) => DataPath::DasdMigrate,
        }
    }

    /// Whether `container` is on this level already.
    pub fn holds(&self, container: &Container) -> bool {
        match (self, &container.placement) {
            (Self::Cloud { name, .. }, Placement::Cloud { name: own }) => name.as_str() == own,
            (Self::Cloud { .. }, _) => false,
            _ => self.tier() == container.tier,
        }
    }

    /// Whether a placement is on its kind of medium, and for a cloud in that very one.
    pub fn is_medium_of(&self, placement: &Placement) -> bool {
        match placement {
            Placement::Dasd { .. } => self.is_disk(),
            Placement::Tape { .. } => self.is_tape(),
            Placement::Cloud { name: own } => {
                matches!(self, Self::Cloud { name, .. } if name.as_str() == own)
            }
        }
    }

    /// The key that a cloud names for itself.
    pub fn own_key(&self, archive: &Archive) -> Option<KeyLabel> {
        if let Self::Cloud { name, .. } = self { archive.media.cloud_key(name) } else { None }
    }

    /// The key of new containers, if they are encrypted.
    pub fn key(&self, archive: &Archive) -> Option<KeyLabel> {
        self.own_key(archive).or_else(|| archive.site.description.keys.default.clone())
    }

    /// The most data that small files may share a container with, so that few span tapes.
    pub fn most_shared_bytes(&self, archive: &Archive) -> u64 {
        if let Self::Tape { unit, .. } = self {
            archive.media.library.capacity_of(unit) / 4
        } else {
            u64::MAX
        }
    }

    /// Whether a disk takes copies of this pool, and if so whether it is a first choice.
    fn admits(&self, volser: &Volser, role: VolumeRole, large: bool) -> Option<bool> {
        match (self, role) {
            (Self::Ml1, VolumeRole::Ml1 { drain: false, overflow, .. }) => Some(overflow == large),
            (Self::Ml2Disks(range), VolumeRole::Ml2 { drain: false }) => {
                range.as_ref().is_none_or(|only| only == volser).then_some(true)
            }
            (Self::DailyDisks(today), VolumeRole::Backup { spill: false, day }) => {
                Some(day.is_none() || day == today.or(Some(1)))
            }
            (Self::SpillDisks, VolumeRole::Backup { spill: true, .. }) => Some(true),
            _ => None,
        }
    }

    /// The disk for about `bytes`: one with room, then a first choice, then the emptiest. Returns it
    /// with its free bytes.
    pub fn choose(
        &self,
        archive: &Archive,
        bytes: u64,
        avoid: Option<&str>,
    ) -> Result<(Arc<dasd::Volume>, u64)> {
        if let Self::Disk(volser, _) = self {
            let volume = super::disk_volume(archive, volser)?;
            return Ok((Arc::clone(&volume), volume.space()?.free_bytes));
        }
        let (config, volumes) = (archive.config(), archive.volumes());
        let large = bytes >= config.settings.overflow_bytes();
        let (mut best, mut offline) = (None, None);
        for (volser, added) in
            config.volumes.iter().filter(|(volser, _)| Some(volser.as_str()) != avoid)
        {
            let (Some(preferred), Some(volume)) =
                (self.admits(volser, added.role, large), volumes.owned.get(volser))
            else {
                continue;
            };
            if archive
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
            let which = match self {
                Self::Ml2Disks(Some(volser)) => {
                    format!("{volser}, the level 2 disk of its key range, takes no")
                }
                Self::SpillDisks => "no spill disk takes".into(),
                pool => format!("no {} disk takes", pool.tier().name()),
            };
            Cause::NoVolume.because(format!("{which} new copies; see LIST VOLUME and ADDVOL"))
        };
        best.map(|((.., free), volume)| (Arc::clone(volume), free))
            .ok_or_else(|| offline.unwrap_or_else(none))
    }
}

/// Where BACKDS puts its versions.
pub fn pool_for(archive: &Archive, config: &Config, request: &Backup) -> Pool {
    Pool::for_backup(
        archive,
        config,
        request.target.as_ref(),
        config.settings.tasks(TaskKind::DataSetBackup) > 0,
    )
}
