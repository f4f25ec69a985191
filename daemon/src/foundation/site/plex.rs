//! The `[plex]` of `arcd.toml`, and what is each host's own in a site that they share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use arcd_parmlib::names::HostId;
use arcd_storage::cds::postgres::Settings;
use serde::Deserialize;

use super::Site;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Plex {
    url: String,
    ca: Option<PathBuf>,
    #[serde(default)]
    pub primary: HostId,
    lease_seconds: Option<u64>,
}

impl Site {
    pub fn plex_settings(&self) -> Option<Settings> {
        let Plex { url, ca, lease_seconds, .. } = self.description.plex.as_ref()?;
        let (ca, lease) = (
            ca.as_ref().map(|path| self.root.join(path)),
            Duration::from_secs(lease_seconds.unwrap_or(10)),
        );
        Some(Settings { url: url.clone(), ca, site: self.id, lease })
    }

    pub(super) fn check_plex(&self) -> Result<()> {
        let Some(settings) = self.plex_settings() else { return Ok(()) };
        ensure!((2..=600).contains(&settings.lease.as_secs()), "lease_seconds is 2 to 600");
        Ok(settings.check()?)
    }

    #[must_use]
    pub fn seen_from(self, host: &HostId) -> Self {
        Self { host: self.description.plex.as_ref().map(|_| host.clone()), ..self }
    }

    /// Where each daemon that has run, in a plex or without, keeps its logs.
    pub(crate) fn log_directories(&self) -> arcd_storage::Result<Vec<PathBuf>> {
        let (mut homes, hosts) = (vec![self.root.clone()], self.root.join("hosts"));
        if hosts.exists() {
            homes.extend(arcd_storage::disk::list_directory(&hosts)?);
        }
        Ok(homes.into_iter().map(|home| home.join("log")).filter(|log| log.is_dir()).collect())
    }

    /// The directory of this daemon's socket, lock and logs.
    pub fn home(&self) -> PathBuf {
        self.host
            .as_ref()
            .map_or_else(|| self.root.clone(), |host| self.root.join("hosts").join(host.as_str()))
    }
}
