//! Primary volumes: everything that touches users' files.
//!
//! Paths are resolved one component at a time beneath their volume, following no link and crossing
//! no mount, and all further work goes through the descriptors so opened.

pub mod attributes;
pub mod companions;
pub mod dir;
pub mod file_system;
pub mod fill;
pub mod lease;
pub mod lineage;
pub mod marker;
pub mod prefetch;
pub mod scope;
pub mod sieve;
pub mod site_label;
pub mod source;
pub mod volumes;
pub mod walk;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arcd_parmlib::dataset::Geometry;
use arcd_parmlib::names::{Dsn, Volser};
use arcd_storage::Id;
use arcd_storage::dasd::Label;
use dir::Dir;

use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{self, Name};
use crate::foundation::site::{VolumeDescription, VolumeKind};

/// Whatever arcd keeps on a primary volume has a name that begins like this.
pub const OWN_PREFIX: &[u8] = b".arcd";

pub fn os(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}

#[derive(Clone)]
pub struct Primary {
    pub volser: Volser,
    pub root: PathBuf,
    pub holds_data_sets: bool,
    pub capacity_bytes: Option<u64>,
    pub geometry: Geometry,
    pub allow_noatime: bool,
    /// Whether an administrator has vouched for its file system.
    pub is_trusted: bool,
    /// Whether it is a live site's, which this one only reads for a drill.
    pub is_another_sites: bool,
    /// Whether `arcd.toml` lays a mount over it.
    pub in_place: bool,
    label: Label,
    /// Set if arcd may not write to it. This file of the site then stands for its label.
    site_label: Option<PathBuf>,
    /// The directory that is read in place of its root.
    stand_in: Option<Arc<Dir>>,
    /// The site's own files and directories that lie on this volume.
    private: Vec<Vec<u8>>,
}

impl Primary {
    pub fn new(volser: &Volser, volume: &VolumeDescription, site: Id) -> Self {
        Self {
            volser: volser.clone(),
            root: volume.path.clone(),
            is_another_sites: false,
            in_place: volume.in_place,
            holds_data_sets: volume.kind == VolumeKind::Datasets,
            capacity_bytes: volume.capacity.as_ref().map(|size| size.bytes),
            geometry: volume
                .capacity
                .as_ref()
                .map_or(Geometry::D3390, crate::foundation::site::Size::geometry),
            allow_noatime: volume.allow_noatime,
            is_trusted: volume.trust_file_system
                || std::env::var_os(file_system::TRUST_VARIABLE).is_some_and(|value| value == "1"),
            label: Label::new(volser.as_str(), site),
            private: Vec::new(),
            site_label: volume.site_label.clone(),
            stand_in: None,
        }
    }

    /// A labelled directory that is walked as a volume is, though it is no primary one.
    pub fn over(volser: &Volser, root: PathBuf, holds_data_sets: bool, site: Id) -> Arc<Self> {
        let kind = if holds_data_sets { VolumeKind::Datasets } else { VolumeKind::Files };
        Arc::new(Self::new(volser, &VolumeDescription::new(kind, root), site))
    }

    /// The volume as a snapshot of its file system at `source` has it. Its names keep their paths.
    pub fn read_from(&self, source: &Path) -> Result<Arc<Self>> {
        let root = Dir::open_in_place_of(source, &self.root, true)?;
        if self.site_label.is_none() {
            let why = |why| {
                format!(
                    "{} is no snapshot of the root of {}: {why}",
                    dir::shown(source),
                    self.volser
                )
            };
            self.label.expect_at(source).map_err(|error| Cause::Offline.because(why(error)))?;
        } else if root.list(b"")?.0.is_empty() {
            return Err(Cause::Offline
                .because(format!("{} is empty; is its file system mounted?", dir::shown(source))));
        }
        Ok(Arc::new(Self { stand_in: Some(root), ..self.clone() }))
    }

    /// Any directory, to be walked as this volume is. `private` are the paths to keep away from.
    pub fn around(&self, root: Arc<Dir>, holds_data_sets: bool, private: &[PathBuf]) -> Arc<Self> {
        let (path, stand_in) = (root.path.clone(), Some(root));
        let mut volume = Arc::new(Self {
            root: path,
            holds_data_sets,
            stand_in,
            private: Vec::new(),
            ..self.clone()
        });
        private.iter().for_each(|path| volume.protect(path));
        volume
    }

    /// Whether another directory is read in place of its root.
    pub fn has_stand_in(&self) -> bool {
        self.stand_in.is_some()
    }

    /// Fails if arcd may not write to it.
    pub fn check_writable(&self) -> Result<()> {
        if self.is_another_sites {
            return Err(Cause::NotEligible.because(format!(
                "this site is a drill, and changes nothing on {}; recover with NEWDIR",
                self.volser
            )));
        }
        let text = || format!("arcd.toml says that {} is read_only", self.volser);
        self.site_label.as_ref().map_or(Ok(()), |_| Err(Cause::NotEligible.because(text())))
    }

    /// Keeps every function away from an absolute path, if it lies on this volume.
    pub fn protect(self: &mut Arc<Self>, path: &Path) {
        let within = path.strip_prefix(&self.root).ok().map(|path| path.as_os_str().as_bytes());
        if let Some(new) = within.filter(|path| !self.private.iter().any(|own| own == path)) {
            Arc::make_mut(self).private.push(new.to_vec());
        }
    }

    /// Whether reading a file leaves no trace here, and nobody has said that that is all right.
    pub fn hides_reads(&self) -> bool {
        !self.allow_noatime
            && rustix::fs::statvfs(&self.root)
                .is_ok_and(|stat| stat.f_flag.contains(rustix::fs::StatVfsMountFlags::NOATIME))
    }

    /// Fails unless files may be removed from one of its directories on the strength of a lease.
    pub fn check_releasable(&self, dir: &Dir) -> Result<()> {
        self.check_writable()?;
        if self.is_trusted { Ok(()) } else { file_system::check(dir) }
    }

    /// Opens the volume, if it is online.
    pub fn open(&self) -> Result<Arc<Dir>> {
        if let Some(root) = &self.stand_in {
            return Ok(Arc::clone(root));
        }
        if let Some(file) = &self.site_label {
            return site_label::open(file, &self.volser, &self.root);
        }
        // Opened first: whatever is mounted after that, this directory is what gets labelled or not.
        let root = Dir::open_root(&self.root, true);
        self.label.expect_at(&self.root)?;
        let mut root = root?;
        Arc::get_mut(&mut root).into_iter().for_each(|root| root.is_covered = self.in_place);
        Ok(root)
    }

    /// Whether `path` is arcd's own, or holds the site as part of one partitioned data set.
    pub fn is_private(&self, path: &[u8]) -> bool {
        let in_unit = |own: &[u8]| {
            self.holds_data_sets && !path.is_empty() && name::below(own, path).is_some()
        };
        name::components(path).any(|component| component.starts_with(OWN_PREFIX))
            || self.private.iter().any(|own| name::below(path, own).is_some() || in_unit(own))
    }

    pub fn path_of(&self, name: &Name) -> PathBuf {
        if name.path.is_empty() {
            self.root.clone()
        } else {
            self.root.join(Path::new(os(&name.path)))
        }
    }

    pub fn dsn_of(&self, name: &Name) -> Option<Dsn> {
        self.holds_data_sets.then(|| Dsn::of_file(&name.path)).flatten()
    }
}
