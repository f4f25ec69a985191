//! Layer 3: the records and the media, and what they say about the primary volumes.
//! Nothing here queues work.

pub mod assessment;
pub mod catalog;
pub mod chunks;
pub mod cleanup_signals;
pub mod definitions;
pub mod destroy;
pub mod directories;
pub mod exits;
pub mod expiry_hold;
pub mod hosts;
pub mod images;
pub mod inventory;
pub mod ledger;
pub mod marker_search;
pub mod markers;
pub mod media;
pub mod mover;
pub mod off_site;
pub mod omissions;
pub mod ownership;
pub mod path_rules;
pub mod replicas;
pub mod sms;
pub mod snapshots;
pub mod targets;

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use arcd_parmlib::config::Config;
use arcd_parmlib::names::{Dsn, HostId};
use arcd_storage::Id;
use arcd_storage::clock::{Clock, Moment};
use arcd_storage::disk::Disk;
use jiff::{Timestamp, ZonedDateTime};
use parking_lot::{Mutex, RwLock};

use crate::archive::ledger::Intent;
use crate::foundation::failure::Result;
use crate::foundation::locks::Locks;
use crate::foundation::name::Name;
use crate::foundation::policy::Day;
use crate::foundation::site::Site;
use crate::primary::dir::Dir;
use crate::primary::volumes::Volumes;

/// A site that is open: its configuration, its records, its media and its primary volumes.
pub struct Archive {
    pub site: Site,
    pub host: HostId,
    /// The name of the member that was read at start-up.
    pub member: String,
    /// Tells this run of the daemon from earlier ones.
    pub run: Id,
    pub clock: Arc<dyn Clock>,
    pub disk: Arc<dyn Disk>,
    pub ledger: ledger::Ledger,
    pub media: media::Media,
    pub ownership: ownership::Ownership,
    pub hosts: hosts::Hosts,
    pub locks: Locks,
    pub cleanup: cleanup_signals::CleanupSignals,
    pub replicas: Arc<replicas::Signals>,
    pub exit_timeouts: exits::Timeouts,
    /// Held while the date is compared with the last one seen.
    pub clock_watch: Mutex<()>,
    pub config: RwLock<Arc<Config>>,
    pub volumes: RwLock<Arc<Volumes>>,
}

impl Archive {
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

    /// The last day on which this minute of the day has come.
    pub fn last_day_past(&self, minute: u16) -> Day {
        let now = self.local(self.now());
        let passed =
            u16::from(now.hour().unsigned_abs()) * 60 + u16::from(now.minute().unsigned_abs());
        Day::from(now.date()).before(u32::from(passed < minute))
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
