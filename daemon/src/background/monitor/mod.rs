//! Watches the site: how full it is and how healthy, for the console, Prometheus and the rules.

mod drives;
pub mod health;
pub mod metrics;
mod replicas;
pub mod rules;
mod snapshots;
pub mod volumes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arcd_parmlib::config::VolumeRole;
use arcd_proto::v1;
use arcd_storage::dasd::Space;
use parking_lot::{Condvar, Mutex};

use crate::archive::ledger::{Container, Tier};
use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::foundation::policy::Rulebook;

/// Measuring may mean walking a volume, so a reading lasts this many times as long as it took.
const REST_FACTOR: u32 = 20;
const LEAST_REST: Duration = Duration::from_secs(2);

/// What is dear to find out.
pub struct Reading {
    /// The disks, each with its high and low threshold, if it has them.
    pub volumes: Vec<(v1::Volume, Option<(u8, u8)>)>,
    pub tiers: BTreeMap<Tier, Holding>,
    pub health: Vec<health::Finding>,
    pub lags: crate::archive::replicas::lag::Lags,
    lasts_until: Instant,
}

#[derive(Clone, Copy, Default)]
pub struct Holding {
    pub copies: u64,
    pub stored_bytes: u64,
    pub valid_bytes: u64,
}

#[derive(Default)]
pub struct Monitor {
    latest: Mutex<Option<Arc<Reading>>>,
    taken: Condvar,
    is_reading: AtomicBool,
    pub rules: rules::Watch,
}

pub fn percent_full(volume: &v1::Volume) -> u8 {
    Space { total_bytes: volume.capacity_bytes, free_bytes: volume.free_bytes }.percent_used()
}

impl Reading {
    pub fn take(daemon: &Daemon) -> Result<Self> {
        let (start, config, disks, mut tiers) =
            (Instant::now(), daemon.config(), daemon.volumes(), BTreeMap::<_, Holding>::new());
        for container in daemon.ledger.scan::<Container>(&[]).values() {
            let container = container?;
            let tier = tiers.entry(container.tier).or_default();
            tier.copies += u64::from(container.valid_copies());
            (tier.stored_bytes, tier.valid_bytes) = (
                tier.stored_bytes + container.length,
                tier.valid_bytes + container.valid_share(container.length),
            );
        }
        let thresholds = |volser: &str| match config.volumes.get(volser).map(|added| added.role) {
            Some(VolumeRole::Ml1 { threshold, .. }) => {
                threshold.filter(|&high| high > 0).map(|high| (high, high))
            }
            _ => Rulebook::new(&config, disks.primary.get_key_value(volser)?.0, None).thresholds(),
        };
        let described = volumes::describe(daemon, |volser, _| disks.paths.contains_key(volser))?;
        let volumes: Vec<_> = described
            .into_iter()
            .map(|volume| (thresholds(&volume.volser), volume))
            .map(|(limits, volume)| (volume, limits))
            .collect();
        let lags = crate::archive::replicas::lag::Lags::measure(daemon)?;
        let health = health::of_site(daemon, &volumes, &lags)?;
        Ok(Self {
            volumes,
            tiers,
            health,
            lags,
            lasts_until: Instant::now() + (start.elapsed() * REST_FACTOR).max(LEAST_REST),
        })
    }
}

impl Monitor {
    /// The latest reading. If that is old, a new one is begun, and waited for at most so long.
    pub fn reading(&self, daemon: &Arc<Daemon>, patience: Duration) -> Option<Arc<Reading>> {
        let mut latest = self.latest.lock();
        if latest.as_ref().is_some_and(|reading| Instant::now() < reading.lasts_until) {
            return latest.clone();
        }
        if !self.is_reading.swap(true, Relaxed) {
            let daemon = Arc::clone(daemon);
            std::thread::spawn(move || {
                let reading = Reading::take(&daemon).inspect_err(|failure| {
                    tracing::warn!("the site cannot be measured: {failure}");
                });
                let mut latest = daemon.monitor.latest.lock();
                *latest = reading.ok().map(Arc::new);
                daemon.monitor.is_reading.store(false, Relaxed);
                daemon.monitor.taken.notify_all();
            });
        }
        self.taken.wait_for(&mut latest, patience);
        latest.clone()
    }
}
