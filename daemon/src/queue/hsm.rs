//! What every part of a running daemon shares.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use arcd_parmlib::config::Config;
use arcd_parmlib::names::{Dsn, HostId, Volser};
use arcd_storage::Id;
use arcd_storage::clock::{Clock, Moment};
use arcd_storage::disk::Disk;
use jiff::{Timestamp, ZonedDateTime};
use parking_lot::RwLock;

use crate::archive::ledger::{Intent, Ledger};
use crate::archive::ownership::Ownership;
use crate::foundation::failure::Result;
use crate::foundation::locks::Locks;
use crate::foundation::name::Name;
use crate::foundation::policy::Day;
use crate::foundation::site::Site;
use crate::primary::dir::{Dir, Opener};
use crate::primary::volumes::Volumes;
use crate::primary::walk::Found;
use crate::queue::Queue;

pub struct Hsm {
    pub site: Site,
    pub host: HostId,
    /// The name of the member that was read at start-up.
    pub member: String,
    /// Tells this run of the daemon from earlier ones.
    pub run: Id,
    pub started: Moment,
    pub clock: Arc<dyn Clock>,
    pub disk: Arc<dyn Disk>,
    pub ledger: Ledger,
    pub media: crate::archive::media::Media,
    pub ownership: Ownership,
    pub locks: Locks,
    pub queue: Queue,
    pub hosts: crate::archive::hosts::Hosts,
    /// Held while the date is compared with the last one seen.
    pub clock_watch: parking_lot::Mutex<()>,
    pub cleanup: crate::archive::cleanup_signals::CleanupSignals,
    pub signals: crate::queue::signals::Signals,
    pub plex: crate::background::plex::Plex,
    pub scheduler: crate::background::automatic::Scheduler,
    pub activity: crate::queue::activity::ActivityLog,
    pub statistics: crate::queue::statistics::Statistics,
    pub monitor: crate::background::monitor::Monitor,
    pub listings: crate::archive::census::Listings,
    pub exit_timeouts: crate::archive::exits::Timeouts,
    pub gate: crate::servers::access::Gate,
    pub stop: tokio::sync::Notify,
    /// The STOP commands whose callers wait for the end.
    pub stoppers: parking_lot::Mutex<Vec<Arc<crate::foundation::report::Report>>>,
    /// Why each mount that could not be made was not.
    pub failed_mounts: parking_lot::Mutex<Vec<String>>,
    pub config: RwLock<Arc<Config>>,
    pub volumes: RwLock<Arc<Volumes>>,
}

impl Hsm {
    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.config.read())
    }

    pub fn change_config<T>(&self, change: impl FnOnce(&mut Config) -> T) -> T {
        change(Arc::make_mut(&mut self.config.write()))
    }

    pub fn volumes(&self) -> Arc<Volumes> {
        Arc::clone(&self.volumes.read())
    }

    /// Protects the keys and the configuration files that links lead to, which can change at any time.
    pub fn protect_linked_files(&self) {
        let keys = &self.media.keys;
        let mut files: Vec<_> =
            keys.labels().iter().flatten().map(|label| keys.file_of(label)).collect();
        files.extend(self.site.linked_files());
        files.retain(|file| !file.starts_with(&self.site.root));
        if !files.is_empty() {
            Arc::make_mut(&mut self.volumes.write()).protect(&files);
        }
    }

    /// Whether a run is another than this, and will do nothing more. Read its records again after this.
    pub fn has_ended(&self, run: Id) -> Result<bool> {
        Ok(run != self.run && !self.ledger.store().is_running(run)?)
    }

    /// The intent to put hidden files in these directories. It is committed before the first is made.
    pub fn filling<'a>(&self, dirs: impl Iterator<Item = &'a Arc<Dir>>) -> Intent {
        let mut paths: Vec<_> = dirs.map(|dir| dir.path.as_os_str().as_encoded_bytes()).collect();
        paths.dedup();
        let filling = paths.into_iter().map(|path| path.to_vec().into()).collect();
        Intent { run: self.run, filling, ..Intent::default() }
    }

    pub fn now(&self) -> Moment {
        self.clock.now()
    }

    pub fn local(&self, moment: Moment) -> ZonedDateTime {
        let timestamp = Timestamp::from_nanosecond(moment.0.into()).unwrap_or_default();
        timestamp.to_zoned_datetime(self.site.zone.clone())
    }

    pub fn day(&self, moment: Moment) -> Day {
        let offset =
            self.site.zone.to_offset(Timestamp::from_second(moment.seconds()).unwrap_or_default());
        Day::of_local_seconds(moment.seconds() + i64::from(offset.seconds()))
    }

    /// The changes of date since then, which is how everything ages.
    pub fn days_since(&self, then: Moment) -> u32 {
        self.day(self.now()).since(self.day(then))
    }

    /// Whether something that was last done `then` has waited `days`. A date in the future comes
    /// from a wrong clock, and must not put it off.
    pub fn is_due_again(&self, then: Moment, days: u32) -> bool {
        self.days_since(then) >= days || self.day(then) > self.day(self.now())
    }

    /// Whether `made` lies between `began` and now, and so is not from a wrong clock.
    pub fn is_since(&self, began: Moment, made: Moment) -> bool {
        made > began && made <= self.now()
    }

    pub fn today(&self) -> jiff::civil::Date {
        self.local(self.now()).date()
    }

    pub fn dsn_of(&self, name: &Name) -> Option<Dsn> {
        self.volumes.read().primary.get(&name.volser)?.dsn_of(name)
    }

    pub fn path_of(&self, name: &Name) -> Vec<u8> {
        match self.volumes.read().primary.get(&name.volser) {
            Some(volume) => volume.path_of(name).into_os_string().into_vec(),
            None => [name.volser.as_str().as_bytes(), b":", &name.path].concat(),
        }
    }

    /// What users call a data set: its name if it has one, or else its path.
    pub fn label(&self, name: &Name) -> Vec<u8> {
        self.dsn_of(name).map_or_else(|| self.path_of(name), |_| name.path.clone())
    }
}

/// Opens directories on any primary volume, keeping those last used on each.
pub struct Directories<'a> {
    hsm: &'a Hsm,
    openers: BTreeMap<Volser, Opener>,
}

impl<'a> Directories<'a> {
    pub fn new(hsm: &'a Hsm) -> Self {
        Self { hsm, openers: BTreeMap::new() }
    }

    pub fn on(&mut self, volser: &Volser) -> Result<&mut Opener> {
        Ok(match self.openers.entry(volser.clone()) {
            std::collections::btree_map::Entry::Occupied(entry) => entry.into_mut(),
            std::collections::btree_map::Entry::Vacant(entry) => {
                entry.insert(Opener::new(self.hsm.volumes().primary(volser)?.open()?))
            }
        })
    }

    /// The nearest directory that exists above `name`, and what is at `name`, if anything.
    pub fn look_up(&mut self, name: &Name) -> Result<Place> {
        let (dir, exists) = self.on(&name.volser)?.nearest(name.parent_path())?;
        let status = if exists { dir.look_up(name.leaf())? } else { None };
        let found =
            status.map(|status| Found { dir: Arc::clone(&dir), name: name.clone(), status });
        Ok(Place { dir, found })
    }
}

pub struct Place {
    pub dir: Arc<Dir>,
    pub found: Option<Found>,
}
