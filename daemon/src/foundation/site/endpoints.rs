//! The parts of `arcd.toml` that open other ways in than the socket: mounts and listeners.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use arcd_parmlib::names::{NameError, Volser};
use serde::Deserialize;

use super::{Description, VolumeKind, resolve};

/// What a mount shows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Mountable {
    Catalog,
    Volume(Volser),
    Snapshots,
}

impl TryFrom<String> for Mountable {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        if text.eq_ignore_ascii_case("CATALOG") {
            Ok(Self::Catalog)
        } else if text.eq_ignore_ascii_case("SNAPSHOTS") {
            Ok(Self::Snapshots)
        } else {
            text.parse().map(Self::Volume)
        }
    }
}

impl std::fmt::Display for Mountable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Catalog => "CATALOG",
            Self::Volume(volser) => volser.as_str(),
            Self::Snapshots => "SNAPSHOTS",
        })
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Mount {
    pub at: PathBuf,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listener {
    pub listen: SocketAddr,
}

/// PEM files. Without them the site's own, in `tls/`, are used.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tls {
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
}

impl Tls {
    pub fn files(&self, site: &Path) -> impl Iterator<Item = PathBuf> {
        [&self.certificate, &self.key, &self.client_ca]
            .into_iter()
            .flatten()
            .map(|path| resolve(&site.join(path)))
    }
}

/// Makes the mount points absolute, and refuses one that would hide something that arcd needs.
pub(super) fn check_mounts(site: &Path, description: &mut Description) -> Result<()> {
    let mut taken: Vec<PathBuf> = Vec::new();
    for (view, Mount { at }) in &mut description.mounts {
        let shows = |(volser, volume): (&Volser, &super::VolumeDescription)| match view {
            Mountable::Catalog => volume.kind == VolumeKind::Datasets,
            Mountable::Volume(own) => own == volser && volume.kind != VolumeKind::Owned,
            Mountable::Snapshots => volume.kind != VolumeKind::Owned,
        };
        ensure!(
            description.volumes.iter().any(shows),
            "mounts.{view}: there is no primary volume for it to show"
        );
        *at = resolve(&site.join(&at));
        let mut needed = description.volumes.values().map(|volume| &*volume.path).chain([site]);
        ensure!(
            !needed.any(|path| path.starts_with(&at))
                && !taken.iter().any(|other| other.starts_with(&at) || at.starts_with(other)),
            "mounts.{view}: {} would hide a volume, another mount or the site; give it a directory of its own",
            at.display()
        );
        taken.push(at.clone());
    }
    Ok(())
}
