//! The directories in which the versions of copy pools lie on disk.

use std::path::PathBuf;
use std::sync::Arc;

use arcd_storage::dasd::Label;
use arcd_storage::disk;
use rustix::fs::MetadataExt;

use crate::archive::Archive;
use crate::archive::ledger::Image;
use crate::archive::ownership::{self, Holder};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::rights::Caller;
use crate::primary::dir::{Dir, shown};
use crate::primary::marker;

pub const POOLS: &str = ".arcd-pools";

pub const MANIFEST: &str = ".arcd-image";

/// The directory of the trees that a volume holds, if that is online.
pub fn holder(archive: &Archive, volser: &str) -> Result<PathBuf> {
    let volumes = archive.volumes();
    let path = volumes
        .paths
        .get(volser)
        .ok_or_else(|| Cause::Offline.because(format!("volume {volser} is not in arcd.toml")))?;
    Label::new(volser, archive.site.id).expect_at(path).map_err(|offline| {
        Cause::Offline.because(format!("{offline} (`arcd label` labels a new target)"))
    })?;
    let pools = path.join(POOLS);
    // Where anyone may create a name, someone may have taken this one.
    match pools.symlink_metadata() {
        Ok(found)
            if !found.is_dir()
                || found.uid() != Caller::daemon().uid
                || found.mode() & 0o077 != 0 =>
        {
            Err(Cause::Denied.because(format!(
                "{} is not a private directory of arcd's; move it away",
                shown(&pools)
            )))
        }
        _ => Ok(pools),
    }
}

pub fn directory(archive: &Archive, image: &Image) -> Result<PathBuf> {
    Ok(holder(archive, &image.class)?.join(image.id.to_string()))
}

/// Opens the directory of the trees of a volume, creating it if need be.
pub fn open_holder(archive: &Archive, volser: &str) -> Result<Arc<Dir>> {
    ownership::check_own(archive, &Holder::Volume(volser.into()))?;
    disk::create_private_directory(&holder(archive, volser)?)?;
    Dir::open_root(&holder(archive, volser)?, false)
}

pub fn remove(archive: &Archive, image: &Image) -> Result<()> {
    let holder = open_holder(archive, &image.class)?;
    archive.disk.remove_file(&directory(archive, image)?.join(MANIFEST))?;
    marker::discard(&*archive.disk, &holder, image.id.to_string().as_bytes())?;
    // Otherwise a power cut could bring it back, with no record.
    holder.sync(&*archive.disk)
}
