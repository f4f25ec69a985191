//! The places that a site writes to, and that a copy of the site may therefore share with it.

use std::fmt;
use std::path::PathBuf;

use arcd_storage::cloud::Location;
use arcd_storage::medium::Placement;
use minicbor::{Decode, Encode};

use crate::foundation::site::Site;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Holder {
    /// A disk volume of any kind.
    #[n(0)]
    Volume(#[n(0)] String),
    #[n(1)]
    Tapes,
    #[n(2)]
    Cloud(#[n(0)] String),
}

pub enum Address {
    Directory(PathBuf),
    /// Its URL. Real tape drives count as one, since a copy of the site does not copy their cartridges.
    Bucket(String),
}

impl Holder {
    pub fn of(placement: &Placement) -> Self {
        match placement {
            Placement::Dasd { volser } => Self::Volume(volser.clone()),
            Placement::Tape { .. } => Self::Tapes,
            Placement::Cloud { name } => Self::Cloud(name.clone()),
        }
    }

    pub fn key(&self) -> Vec<u8> {
        arcd_storage::encode(self)
    }

    /// Every one that `arcd.toml` describes. A read-only volume is none, since nothing writes to it.
    pub fn all_of(site: &Site) -> Vec<(Self, Address)> {
        let volumes = site.description.volumes.iter().filter(|(_, volume)| !volume.read_only).map(
            |(volser, volume)| {
                (Self::Volume(volser.to_string()), Address::Directory(volume.path.clone()))
            },
        );
        let clouds = site.description.clouds.iter().filter_map(|(name, cloud)| {
            let address = match cloud.settings(&site.root).ok()?.location {
                Location::Directory(path) => Address::Directory(path),
                Location::Bucket { .. } => Address::Bucket(cloud.url.trim_end_matches('/').into()),
            };
            Some((Self::Cloud(name.to_string()), address))
        });
        volumes
            .chain([(Self::Tapes, Address::Directory(site.tape_settings().directory))])
            .chain(
                site.tape_devices()
                    .map(|_| (Self::Tapes, Address::Bucket("real tape drives".into()))),
            )
            .chain(clouds)
            .collect()
    }

    /// What the label of its directory calls it.
    pub fn label(&self) -> &str {
        match self {
            Self::Volume(volser) => volser,
            Self::Tapes => "TAPE",
            Self::Cloud(_) => "CLOUD",
        }
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Volume(volser) => write!(f, "volume {volser}"),
            Self::Tapes => f.write_str("the tape library"),
            Self::Cloud(name) => write!(f, "cloud {name}"),
        }
    }
}
