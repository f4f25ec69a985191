//! The parts of `arcd.toml` that open other ways in than the socket: mounts and listeners.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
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
    #[serde(default)]
    pub at: PathBuf,
    #[serde(default)]
    in_place: bool,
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

/// Moves the mounts that lie over their volumes out of `mounts`, and marks those volumes.
fn take_in_place(site: &Path, description: &mut Description) -> Result<()> {
    for (view, Mount { at, in_place }) in &description.mounts {
        ensure!(
            at.as_os_str().is_empty() == *in_place,
            "mounts.{view}: give it either `at` or `in_place = true`"
        );
    }
    for (view, _) in description.mounts.extract_if(.., |_, mount| mount.in_place) {
        let own = description.volumes.iter_mut().find(|(volser, volume)| {
            view == Mountable::Volume((*volser).clone()) && volume.kind != VolumeKind::Owned
        });
        let Some((_, volume)) = own else {
            bail!("mounts.{view}: only a primary volume can be mounted in_place");
        };
        ensure!(
            description.plex.is_none(),
            "mounts.{view}: in_place does not work on a plex, since no host hears what the others change; use `at`"
        );
        ensure!(
            !volume.read_only,
            "mounts.{view}: nothing migrates from a read_only volume, so it needs no mount in_place"
        );
        ensure!(
            !site.starts_with(&volume.path),
            "mounts.{view}: the site lies on this volume, and in_place would hide its socket; keep the site elsewhere"
        );
        volume.in_place = !description.drill;
    }
    Ok(())
}

/// Makes the mount points absolute, and refuses one that would hide something that arcd needs.
pub(super) fn check_mounts(site: &Path, description: &mut Description) -> Result<()> {
    take_in_place(site, description)?;
    let covered = description.volumes.values().filter(|volume| volume.in_place);
    let mut taken: Vec<_> = covered.map(|volume| volume.path.clone()).collect();
    for (view, Mount { at, .. }) in &mut description.mounts {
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
