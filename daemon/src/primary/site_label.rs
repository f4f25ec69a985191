//! The label of a read-only volume, which lies in the site since it cannot lie on the volume.
//!
//! It describes the volume's root directory, so that an empty mount point or another disk does not pass
//! for the volume (invariants 4 and 8).

use std::path::Path;
use std::sync::Arc;

use arcd_parmlib::names::Volser;
use arcd_storage::Context;
use arcd_storage::disk::{self, Disk};

use super::dir::{Dir, shown};
use crate::foundation::failure::{Cause, Result};

fn text_of(root: &Dir) -> Result<String> {
    let kind = rustix::fs::fstatfs(root).doing(|| format!("examine {}", shown(&root.path)))?.f_type;
    Ok(format!(
        "format = 1\nfile_system = \"{kind:x}\"\nroot = \"{:016x}\"\n",
        root.status.identity()
    ))
}

/// Records that the directory now at `root` is the volume.
pub fn write(disk: &dyn Disk, file: &Path, root: &Path) -> Result<()> {
    let root = Dir::open_root(root, true)?;
    if root.list(b"")?.0.is_empty() {
        return Err(Cause::Offline
            .because(format!("{} is empty; is its file system mounted?", shown(&root.path))));
    }
    disk::create_private_directory(file.parent().unwrap_or(file))?;
    Ok(disk.replace_file(file, text_of(&root)?.as_bytes())?)
}

/// Opens the volume, if it is the one that was labelled.
pub fn open(file: &Path, volser: &Volser, root: &Path) -> Result<Arc<Dir>> {
    let offline = |why: String| {
        Cause::Offline.because(format!("volume {volser} is offline: {why}; mount it, or if it is there, give `arcd label` the site and {volser}"))
    };
    let root = Dir::open_root(root, true).map_err(|why| offline(why.text))?;
    match std::fs::read_to_string(file) {
        Ok(text) if text == text_of(&root)? => Ok(root),
        Ok(_) => {
            Err(offline(format!("{} is not the directory that was labelled", shown(&root.path))))
        }
        Err(_) => Err(offline("it has no label in the site".into())),
    }
}
