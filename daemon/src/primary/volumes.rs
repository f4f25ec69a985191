//! The disk volumes of a site, and the places on them to which paths lead.

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::names::{HostId, Volser};
use arcd_storage::dasd::{self, Label};
use arcd_storage::disk::Disk;

use crate::foundation::failure::{Cause, Result};
use crate::foundation::site::{Mountable, Site, VolumeKind};
use crate::primary::Primary;

/// The disk volumes of `arcd.toml`, whatever their role.
#[derive(Clone, Default)]
pub struct Volumes {
    pub primary: BTreeMap<Volser, Arc<Primary>>,
    pub owned: BTreeMap<Volser, Arc<dasd::Volume>>,
    pub paths: BTreeMap<Volser, std::path::PathBuf>,
    /// Where each view is mounted.
    pub mounts: BTreeMap<Mountable, std::path::PathBuf>,
}

impl Volumes {
    /// Adds the volumes of `site` that are not here yet, and protects its own files. `is_shared` says
    /// whether a copy of the site may use a volume too.
    pub fn extend(
        &mut self,
        site: &Site,
        is_shared: impl Fn(&Volser) -> bool,
        disk: &Arc<dyn Disk>,
    ) {
        for (volser, volume) in &site.description.volumes {
            if self.paths.contains_key(volser) {
                continue;
            }
            self.paths.insert(volser.clone(), volume.path.clone());
            if volume.kind != VolumeKind::Owned {
                self.primary.insert(
                    volser.clone(),
                    Arc::new({
                        let mut primary = Primary::new(volser, volume, site.id);
                        primary.is_another_sites = site.description.drill && is_shared(volser);
                        primary
                    }),
                );
                continue;
            }
            let capacity = volume.capacity.as_ref().map(|size| size.bytes);
            let label = Label::new(volser.as_str(), site.id);
            let owned = dasd::Volume::new(label, volume.path.clone(), capacity, Arc::clone(disk))
                .shared_as(site.host.as_ref().map(HostId::as_str));
            // An offline volume is reported when it is added or used. What is unfinished on a shared one
            // may be the other site's work.
            let _ = if is_shared(volser) { owned.measure() } else { owned.prepare() };
            self.owned.insert(volser.clone(), Arc::new(owned));
        }
        self.protect(&site.private_paths());
        let roots: Vec<_> = self.primary.values().map(|volume| volume.root.clone()).collect();
        for outer in self.primary.values_mut() {
            let own = outer.root.clone();
            roots.iter().filter(|inner| **inner != own).for_each(|inner| outer.protect(inner));
        }
        for (view, mount) in &site.description.mounts {
            self.mounts.entry(view.clone()).or_insert_with(|| mount.at.clone());
        }
    }

    /// The path on its volume of a path that leads through a mount; any other as it is.
    pub fn beneath_mounts(&self, path: &std::path::Path) -> std::path::PathBuf {
        let beneath = self.mounts.iter().find_map(|(view, at)| match view {
            Mountable::Volume(volser) => Some(
                self.paths.get(volser)?.join(path.strip_prefix(at).ok()?).components().collect(),
            ),
            Mountable::Snapshots => None,
            Mountable::Catalog => {
                let within = path.strip_prefix(at).ok()?;
                let catalogs = || self.primary.values().filter(|volume| volume.holds_data_sets);
                let holder = catalogs().find(|volume| {
                    within
                        .iter()
                        .next()
                        .is_some_and(|first| volume.root.join(first).symlink_metadata().is_ok())
                });
                Some(holder.or_else(|| catalogs().next())?.root.join(within).components().collect())
            }
        });
        beneath.unwrap_or_else(|| path.to_owned())
    }

    /// The primary volumes at or below a path.
    pub fn within<'a>(
        &'a self,
        path: &'a std::path::Path,
    ) -> impl Iterator<Item = &'a Arc<Primary>> {
        self.primary.values().filter(move |volume| volume.root.starts_with(path))
    }

    pub fn protect(&mut self, paths: &[std::path::PathBuf]) {
        for volume in self.primary.values_mut() {
            paths.iter().for_each(|path| volume.protect(path));
        }
    }

    pub fn primary(&self, volser: &Volser) -> Result<&Arc<Primary>> {
        let unknown =
            || Cause::NoVolume.because(format!("arcd.toml has no primary volume {volser}"));
        self.primary.get(volser).ok_or_else(unknown)
    }
}
