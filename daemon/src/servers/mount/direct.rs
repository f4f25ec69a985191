//! Makes a program's calls on a view without the kernel, so that the simulation needs no FUSE.

use std::fs::File;
use std::io;
use std::sync::Arc;

use arcd_parmlib::names::Volser;
use rustix::fs::{AtFlags, OFlags, RenameFlags};

use super::nodes::{Link, ROOT};
use super::process::Process;
use super::view::Shown;
use super::{Fault, Result};
use crate::foundation::site::Mountable;
use crate::queue::hsm::Hsm;

/// A view of one volume. Its paths are those within the volume.
pub struct Direct {
    shown: Shown,
    process: Process,
}

fn outcome<T>(result: Result<T>) -> io::Result<T> {
    result.map_err(|Fault(errno)| errno.into())
}

impl Direct {
    pub fn new(hsm: &Arc<Hsm>, volser: Volser) -> Self {
        Self { shown: Shown::new(hsm, &Mountable::Volume(volser)), process: Process::own() }
    }

    fn node(&self, link: Link) -> Result<u64> {
        Ok(self.shown.enter(&self.process, link)?.ino.0)
    }

    fn link(&self, path: &str) -> Result<Link> {
        let (directory, leaf) = crate::foundation::name::split(path.as_bytes());
        let parent = crate::foundation::name::components(directory)
            .try_fold(ROOT, |parent, leaf| self.node((parent, leaf.into())))?;
        Ok((parent, leaf.into()))
    }

    pub fn open(&self, path: &str, flags: OFlags) -> io::Result<File> {
        let node = self.link(path).and_then(|link| self.node(link));
        outcome(node.and_then(|node| self.shown.open(&self.process, node, flags)))
    }

    pub fn remove(&self, path: &str) -> io::Result<()> {
        outcome(
            self.link(path)
                .and_then(|link| self.shown.remove(&self.process, &link, AtFlags::empty())),
        )
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (outcome(self.link(from))?, outcome(self.link(to))?);
        outcome(self.shown.rename(&self.process, from, to, RenameFlags::empty()))
    }
}
