//! Tells a site from a copy of it, by where it last ran.
//!
//! A copy has the same id, the same records and often the same media as its original. What `cp`,
//! `rsync` and `tar` cannot copy is the inode number and birth time of the site's directory.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use arcd_storage::cds::{decode_value, encode_value};
use arcd_storage::disk::{Disk, RealDisk};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::holder::{Address, Holder};
use crate::foundation::site::Site;
use crate::primary::attributes::Status;
use crate::primary::os;

const FILE: &str = "arcd.home";
const MACHINE_ID: &str = "/etc/machine-id";

/// A directory with its identity, or the URL of a bucket.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
struct Place {
    #[n(0)]
    address: ByteVec,
    #[n(1)]
    identity: Option<u64>,
}

/// The contents of `arcd.home`.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct Home {
    #[n(0)]
    root: Place,
    #[n(1)]
    machine: String,
    #[n(2)]
    holders: Vec<(Holder, Place)>,
}

/// How a site stands to the place where it last ran.
#[derive(Default)]
pub struct Standing {
    /// What another site with the same records may be using.
    pub shared: BTreeSet<Holder>,
    /// That site, if it is on this machine.
    pub original: Option<PathBuf>,
    /// The volumes that are reached by another path than before.
    pub moved: Vec<Holder>,
}

fn status_of(directory: &Path) -> Option<Status> {
    Status::at(rustix::fs::CWD, directory.join(".").as_os_str().as_bytes()).ok()
}

fn is_same_directory(one: &Path, other: &Path) -> bool {
    status_of(one)
        .zip(status_of(other))
        .map_or(one == other, |(one, other)| one.is_same_file(&other))
}

impl Place {
    fn of(address: &Address) -> Self {
        match address {
            Address::Directory(path) => Self {
                address: path.as_os_str().as_bytes().to_vec().into(),
                identity: status_of(path).map(|status| status.identity()),
            },
            Address::Bucket(url) => {
                Self { address: url.as_bytes().to_vec().into(), identity: None }
            }
        }
    }

    fn path(&self) -> &Path {
        Path::new(os(&self.address))
    }
}

impl Home {
    pub fn of(site: &Site) -> Self {
        let holders =
            Holder::all_of(site).into_iter().map(|(holder, address)| (holder, Place::of(&address)));
        Self {
            root: Place::of(&Address::Directory(site.root.clone())),
            machine: std::fs::read_to_string(MACHINE_ID).unwrap_or_default().trim().into(),
            holders: holders.collect(),
        }
    }

    /// A site that an earlier release made has none. Nor has a plex, whose hosts may each have a directory.
    fn read(site: &Site) -> Option<Self> {
        decode_value(
            &std::fs::read(site.root.join(FILE))
                .ok()
                .filter(|_| site.description.plex.is_none())?,
        )
        .ok()
    }

    pub fn write(&self, site: &Site) -> arcd_storage::Result<()> {
        if site.description.plex.is_some() || Self::read(site).as_ref() == Some(self) {
            return Ok(());
        }
        (&RealDisk as &dyn Disk).replace_file(&site.root.join(FILE), &encode_value(self))
    }
}

impl Standing {
    pub fn of(site: &Site) -> Self {
        if site.description.drill {
            let is_outside = |(_, address): &(Holder, Address)| !matches!(address, Address::Directory(path) if path.starts_with(&site.root));
            return Self {
                shared: Holder::all_of(site)
                    .into_iter()
                    .filter(is_outside)
                    .map(|(holder, _)| holder)
                    .collect(),
                ..Self::default()
            };
        }
        let (Some(last), now) = (Home::read(site), Home::of(site)) else { return Self::default() };
        let is_other =
            |other: &Site| other.id == site.id && !is_same_directory(&other.root, &site.root);
        let original = Site::load(last.root.path()).ok().filter(is_other);
        let is_copy = original.is_some() || last.root.identity != now.root.identity;
        let theirs = original.as_ref().map(Holder::all_of).unwrap_or_default();
        let is_shared = |(_, own): &(Holder, Address)| {
            let is_theirs = theirs.iter().any(|(_, other)| match (own, other) {
                (Address::Directory(own), Address::Directory(other)) => {
                    is_same_directory(own, other)
                }
                (Address::Bucket(own), Address::Bucket(other)) => own == other,
                _ => false,
            });
            // An original on another machine reaches a bucket too, and a directory on a network.
            let is_in_reach = matches!(own, Address::Bucket(_)) || last.machine != now.machine;
            is_theirs
                || (is_in_reach && last.holders.iter().any(|(_, place)| *place == Place::of(own)))
        };
        let shared = Holder::all_of(site).into_iter().filter(|holder| is_copy && is_shared(holder));
        let has_moved = |(holder, place): &&(Holder, Place)| {
            matches!(holder, Holder::Volume(_))
                && last
                    .holders
                    .iter()
                    .any(|(own, old)| own == holder && old.address != place.address)
        };
        Self {
            shared: shared.map(|(holder, _)| holder).collect(),
            moved: now.holders.iter().filter(has_moved).map(|(holder, _)| holder.clone()).collect(),
            original: original.map(|original| original.root),
        }
    }

    /// Notes where the site runs now, unless that would hide what it shares. A copy goes on
    /// remembering its original, since it may be given the original's media later.
    pub fn remember(&self, site: &Site) -> arcd_storage::Result<()> {
        let mut home = Home::of(site);
        if let Some(last) = Home::read(site).filter(|_| self.original.is_some()) {
            home.root = last.root;
        }
        if self.shared.is_empty() { home.write(site) } else { Ok(()) }
    }
}
