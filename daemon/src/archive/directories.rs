//! Opens directories on the primary volumes.

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::names::Volser;

use crate::archive::Archive;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::primary::dir::{Dir, Opener};
use crate::primary::walk::Found;

/// Opens directories on any primary volume, keeping those last used on each.
pub struct Directories<'a> {
    archive: &'a Archive,
    openers: BTreeMap<Volser, Opener>,
}

impl<'a> Directories<'a> {
    pub fn new(archive: &'a Archive) -> Self {
        Self { archive, openers: BTreeMap::new() }
    }

    pub fn on(&mut self, volser: &Volser) -> Result<&mut Opener> {
        Ok(match self.openers.entry(volser.clone()) {
            std::collections::btree_map::Entry::Occupied(entry) => entry.into_mut(),
            std::collections::btree_map::Entry::Vacant(entry) => {
                entry.insert(Opener::new(self.archive.volumes().primary(volser)?.open()?))
            }
        })
    }

    /// The nearest directory that exists above `name`, and what is at `name`, if anything.
    pub fn look_up(&mut self, name: &Name) -> Result<Place> {
        let (dir, exists) = self.on(&name.volser)?.nearest(name.parent_path())?;
        let status = if exists { dir.look_up(name.leaf())? } else { None };
        let found =
            status.map(|status| Found { dir: Arc::clone(&dir), name: name.clone(), status });
        Ok(Place { dir, found })
    }
}

pub struct Place {
    pub dir: Arc<Dir>,
    pub found: Option<Found>,
}
