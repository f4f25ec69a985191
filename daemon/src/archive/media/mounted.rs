//! The directories of the tape library and of directory clouds carry a label, as disks do, so that
//! an empty mount point cannot pass for them (invariant 4).

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use arcd_storage::cloud::{Cloud, Location};
use arcd_storage::dasd::Label;

use crate::archive::Archive;
use crate::archive::ledger::{View, VolumeRecord};
use crate::archive::ownership::{self, Holder};
use crate::foundation::failure::Result;

/// Checks the label of a directory, or writes it if the directory has never had one.
fn check(archive: &Archive, name: &str, directory: &Path) -> Result<()> {
    // The medium itself reports a directory that is missing.
    if !directory.is_dir() {
        return Ok(());
    }
    let (label, key) = (Label::new(name, archive.site.id), directory.as_os_str().as_bytes());
    if archive.site.description.drill && !directory.starts_with(&archive.site.root) {
        return Ok(());
    }
    if archive.ledger.get::<VolumeRecord>(key)?.is_none() {
        if Label::read(directory)?.is_none() {
            label.write(&*archive.disk, directory)?;
        }
        archive.ledger.commit(|tx| Ok(tx.put(key, &VolumeRecord::default())))?;
    }
    Ok(label.expect_at(directory)?)
}

/// Like [`library`], before a cartridge is written.
pub fn own_library(archive: &Archive) -> Result<()> {
    library(archive).and_then(|()| ownership::check_writable(archive, &Holder::Tapes))
}

/// Like [`cloud`], before an object is written.
pub fn own_cloud(archive: &Archive, name: &str) -> Result<Arc<Cloud>> {
    let cloud = cloud(archive, name)?;
    ownership::check_writable(archive, &Holder::Cloud(name.into())).map(|()| cloud)
}

pub fn library(archive: &Archive) -> Result<()> {
    // Every use of a tape comes by here.
    archive.media.library.set_mount_wait(archive.config().settings.mount_wait());
    check(archive, "TAPE", archive.media.library.directory())
}

pub fn cloud(archive: &Archive, name: &str) -> Result<Arc<Cloud>> {
    let cloud = archive.media.cloud(name)?;
    if let Location::Directory(directory) = &cloud.settings().location {
        check(archive, "CLOUD", directory)?;
    }
    Ok(cloud)
}
