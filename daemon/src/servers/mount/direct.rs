//! Makes a program's calls on a view without the kernel, for the simulation and for REST's file routes.

use std::fs::File;
use std::io;
use std::sync::Arc;

use arcd_parmlib::names::Volser;
use fuser::FileAttr;
use rustix::fs::{AtFlags, OFlags, RenameFlags};

use super::attributes::Change;
use super::nodes::{Link, ROOT};
use super::process::Process;
use super::view::Shown;
use super::{Fault, Result};
use crate::foundation::name;
use crate::foundation::rights::Caller;
use crate::foundation::site::Mountable;
use crate::queue::hsm::Hsm;

/// A view of one volume. Its paths are those within the volume.
pub struct Direct {
    shown: Shown,
    process: Process,
}

fn outcome<T>(work: impl FnOnce() -> Result<T>) -> io::Result<T> {
    work().map_err(|Fault(errno)| errno.into())
}

impl Direct {
    pub fn new(hsm: &Arc<Hsm>, volser: Volser) -> Self {
        Self { shown: Shown::new(hsm, &Mountable::Volume(volser)), process: Process::own() }
    }

    /// As in a mount, AUTH gives the caller no rights to files.
    pub fn for_caller(hsm: &Arc<Hsm>, volser: Volser, caller: &Caller) -> Self {
        let caller =
            Caller { authority: caller.authority.filter(|_| caller.uid == 0), ..caller.clone() };
        Self { process: Process { caller, ..Process::own() }, ..Self::new(hsm, volser) }
    }

    pub fn caller(&self) -> &Caller {
        &self.process.caller
    }

    fn node(&self, path: &[u8]) -> Result<u64> {
        name::components(path).try_fold(ROOT, |parent, leaf| {
            Ok(self.shown.enter(&self.process, (parent, leaf.into()))?.ino.0)
        })
    }

    fn link(&self, path: &[u8]) -> Result<Link> {
        let (directory, leaf) = name::split(path);
        Ok((self.node(directory)?, leaf.into()))
    }

    pub fn status(&self, path: &[u8]) -> io::Result<FileAttr> {
        outcome(|| self.shown.status(&self.process, self.node(path)?))
    }

    /// The first names of a directory, in order.
    pub fn list(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        const MOST_NAMES: usize = 1_000_000;
        outcome(|| {
            let (node, mut names) = (self.node(path)?, Vec::new());
            let handle = self.shown.open_directory(&self.process, node)?;
            self.shown.list(&self.process, node, handle, 2, |_, _, leaf| {
                names.push(leaf.to_vec());
                names.len() >= MOST_NAMES
            })?;
            Ok(names)
        })
    }

    pub fn open(&self, path: &str, flags: OFlags) -> io::Result<File> {
        outcome(|| self.shown.open(&self.process, self.node(path.as_bytes())?, flags))
    }

    pub fn create(&self, path: &[u8], is_directory: bool, mode: u32) -> io::Result<()> {
        outcome(|| {
            if is_directory {
                self.shown.make_directory(&self.process, self.link(path)?, mode, 0).map(drop)
            } else {
                self.shown
                    .create(
                        &self.process,
                        &self.link(path)?,
                        OFlags::WRONLY | OFlags::EXCL,
                        mode,
                        0,
                    )
                    .map(drop)
            }
        })
    }

    pub fn set_mode(&self, path: &[u8], mode: u32) -> io::Result<()> {
        outcome(|| {
            self.shown
                .change(
                    &self.process,
                    self.node(path)?,
                    None,
                    Change { mode: Some(mode), ..Change::default() },
                )
                .map(drop)
        })
    }

    pub fn remove(&self, path: &[u8], is_directory: bool) -> io::Result<()> {
        outcome(|| {
            self.shown.remove(
                &self.process,
                &self.link(path)?,
                if is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() },
            )
        })
    }

    pub fn rename(&self, from: &[u8], to: &[u8], replaces: bool) -> io::Result<()> {
        outcome(|| {
            self.shown.rename(
                &self.process,
                self.link(from)?,
                self.link(to)?,
                if replaces { RenameFlags::empty() } else { RenameFlags::NOREPLACE },
            )
        })
    }
}
