//! The parts of `arcd.toml` that guard against the loss of a medium: replicas, parity and the scrub.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use arcd_parmlib::names::{CloudName, ReplicaName};
use arcd_storage::parity::MOST_PERCENT;
use serde::Deserialize;

use super::Size;
use super::media::CloudDescription;

const MOST_REPLICAS: usize = 8;
const MOST_SCRUB_DAYS: u32 = 3650;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReplicaDescription {
    /// Once it is settled, this is absent only for tape.
    pub cloud: Option<CloudName>,
    pub path: Option<PathBuf>,
    #[serde(default)]
    tape: bool,
    #[serde(default)]
    pub required: bool,
}

/// Checks the replicas, and makes a directory cloud of each that has a `path`, under the replica's name.
pub fn settle(
    replicas: &mut BTreeMap<ReplicaName, ReplicaDescription>,
    clouds: &mut BTreeMap<CloudName, CloudDescription>,
) -> Result<()> {
    ensure!(replicas.len() <= MOST_REPLICAS, "a site has at most {MOST_REPLICAS} replicas");
    let mut used = BTreeSet::new();
    for (name, replica) in replicas {
        match (&replica.cloud, &replica.path, replica.tape) {
            (Some(cloud), None, false) => ensure!(
                clouds.contains_key(cloud),
                "replica {name} names the cloud {cloud}, and there is no [clouds.{cloud}]"
            ),
            (None, Some(path), false) => {
                let path = path
                    .to_str()
                    .filter(|path| !path.is_empty())
                    .with_context(|| format!("the path of replica {name} is empty"))?;
                let taken = clouds.insert(name.clone(), CloudDescription::of_directory(path));
                ensure!(
                    taken.is_none(),
                    "a cloud has the name of replica {name}; give the replica cloud = \"{name}\", or another name"
                );
                replica.cloud = Some(name.clone());
            }
            (None, None, true) => {}
            _ => bail!("replica {name} needs just one of `cloud`, `path` and `tape = true`"),
        }
        ensure!(used.insert(replica.cloud.clone()), "replica {name} lies where another does");
    }
    Ok(())
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Parity {
    pub percent: u8,
}

impl Default for Parity {
    fn default() -> Self {
        Self { percent: 4 }
    }
}

impl Parity {
    pub fn check(&self) -> Result<()> {
        ensure!(
            (1..=MOST_PERCENT).contains(&self.percent),
            "parity.percent is 1 to {MOST_PERCENT}"
        );
        Ok(())
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Scrub {
    /// In how many nights everything is read.
    pub days: u32,
    /// Bytes a second.
    pub bandwidth: Option<Size>,
    at: String,
}

impl Default for Scrub {
    fn default() -> Self {
        Self { days: 30, bandwidth: None, at: "04:00".into() }
    }
}

impl Scrub {
    /// The minute of the day at which it begins.
    pub fn minute(&self) -> Option<u16> {
        let (hour, minute) = self.at.split_once(':')?;
        let (hour, minute) = (hour.parse::<u16>().ok()?, minute.parse::<u16>().ok()?);
        (hour < 24 && minute < 60).then(|| hour * 60 + minute)
    }

    pub fn check(&self) -> Result<()> {
        ensure!((1..=MOST_SCRUB_DAYS).contains(&self.days), "scrub.days is 1 to {MOST_SCRUB_DAYS}");
        ensure!(
            self.bandwidth.as_ref().is_none_or(|rate| rate.bytes >= 64 << 10),
            "scrub.bandwidth is at least 64KiB"
        );
        self.minute().map(drop).context("scrub.at is a time of day, such as \"04:00\"")
    }
}
