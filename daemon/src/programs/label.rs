//! `arcd label`.

use std::path::Path;

use anyhow::{Context, Result};
use arcd_parmlib::names::Volser;
use arcd_storage::dasd::Label;
use arcd_storage::disk::RealDisk;

use crate::foundation::site::VolumeKind;

/// Labels the empty directory of an owned volume, or records which directory a read-only volume is.
///
/// # Errors
/// If there is no such volume, or its directory is missing or holds anything.
pub fn label(site: &Path, volser: &Volser) -> Result<()> {
    let site = crate::foundation::site::Site::load(site)?;
    if let Some(own) = site.description.volumes.get(volser)
        && let Some(file) = &own.site_label
    {
        return Ok(crate::primary::site_label::write(&RealDisk, file, &own.path)?);
    }
    let volume =
        site.description.volumes.get(volser).filter(|volume| volume.kind == VolumeKind::Owned);
    let volume = volume.with_context(|| {
        format!("arcd.toml has no [volumes.{volser}] that is \"owned\" or read_only")
    })?;
    let path = site.root.join(&volume.path);
    let is_empty = arcd_storage::disk::list_directory(&path)?
        .iter()
        .all(|entry| entry.ends_with("lost+found"));
    anyhow::ensure!(is_empty, "{} is not empty", path.display());
    Ok(Label::new(volser.as_str(), site.id).write(&RealDisk, &path)?)
}
