//! Looks names up, and creates, renames and removes them.

use std::fs::File;
use std::sync::Arc;

use arcd_parmlib::dataset::Organisation;
use arcd_parmlib::names::Dsn;
use arcd_parmlib::request::Allocation;
use fuser::FileAttr;
use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::attributes::{self, Change};
use super::nodes::Link;
use super::process::Process;
use super::view::{Item, Marked, Shown, key_of};
use super::{Fault, Result, files};
use crate::archive::catalog::records;
use crate::archive::ledger::{DataSetRecord, View as _};
use crate::archive::markers;
use crate::foundation::locks::Lock;
use crate::foundation::name::Name;
use crate::foundation::rights::{SEARCH, WRITE};
use crate::functions::data_sets::{rename, transfer};
use crate::functions::{amend, scratch};
use crate::primary::attributes::Status;
use crate::primary::dir::Dir;
use crate::primary::os;
use crate::primary::walk::Found;

fn absent_is_none<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|fault| if fault.0 == Errno::NOENT { Ok(None) } else { Err(fault) })
}

impl Shown {
    pub fn enter(&self, process: &Process, link: Link) -> Result<FileAttr> {
        let item = self.child(process, &link)?;
        let wanted = if let Item::Member(..) = item {
            item.key().identity >> 1
        } else {
            item.found().status.inode
        };
        Ok(item.attributes(self.nodes.lock().found(link, item.key(), wanted)))
    }

    /// The directory in which a name is to change, and that name on its volume.
    fn directory(
        &self,
        process: &Process,
        link @ (parent, leaf): &Link,
    ) -> Result<(Arc<Dir>, Name)> {
        if self.is_catalog(*parent) {
            let Found { dir, name, .. } = self.child(process, link)?.found().clone();
            return Ok((dir, name));
        }
        let found = self.resident(process, *parent, WRITE | SEARCH)?;
        let name = found.name.child(leaf);
        self.nodes.lock().frozen(&found.status).map(Option::take);
        if self.hides(&name) {
            Err(Errno::PERM.into())
        } else {
            Ok((found.dir.child(found.leaf())?, name))
        }
    }

    /// Makes an entry by `make`, as the caller.
    pub fn make(
        &self,
        process: &Process,
        link: Link,
        umask: u32,
        make: impl FnOnce(&Dir, &std::ffi::OsStr) -> rustix::io::Result<()>,
    ) -> Result<FileAttr> {
        if self.is_catalog(link.0) {
            return Err(Errno::PERM.into());
        }
        let (dir, _) = self.directory(process, &link)?;
        process.create(umask, || make(&dir, os(&link.1)))?;
        self.enter(process, link)
    }

    /// Allocates a data set through the ACS routines.
    fn allocate(
        &self,
        process: &Process,
        link: Link,
        organisation: Organisation,
    ) -> Result<FileAttr> {
        let (dsn, allocation) = (
            Dsn::of_file(&link.1).ok_or(Errno::INVAL)?,
            Allocation { organisation: Some(organisation), ..Allocation::default() },
        );
        transfer::allocate(&self.hsm, &process.named(), &dsn.into(), &allocation)?;
        self.enter(process, link)
    }

    pub fn make_directory(
        &self,
        process: &Process,
        link: Link,
        mode: u32,
        umask: u32,
    ) -> Result<FileAttr> {
        if !self.is_catalog(link.0) {
            return self.make(process, link, umask, |dir, leaf| {
                fs::mkdirat(dir, leaf, Mode::from_raw_mode(mode))
            });
        }
        let node = self.allocate(process, link, Organisation::Partitioned)?.ino.0;
        self.change(process, node, None, Change { mode: Some(mode & !umask), ..Change::default() })
    }

    pub fn create(
        &self,
        process: &Process,
        link: &Link,
        flags: OFlags,
        mode: u32,
        umask: u32,
    ) -> Result<(FileAttr, File)> {
        let created = if self.is_catalog(link.0) {
            self.allocate(process, link.clone(), Organisation::Sequential).and_then(|new| {
                let file = self.open(process, new.ino.0, flags)?;
                process.act(|| fs::fchmod(&file, Mode::from_raw_mode(mode & !umask)))?;
                Ok((attributes::of_status(new.ino.0, &Status::of(&file)?), file))
            })
        } else {
            let ((dir, _), flags) = (
                self.directory(process, link)?,
                files::passed_on(flags) | OFlags::CREATE | OFlags::EXCL,
            );
            process
                .create(umask, || fs::openat(&*dir, os(&link.1), flags, Mode::from_raw_mode(mode)))
                .and_then(|file| {
                    let status = Status::of(&file)?;
                    Ok((
                        attributes::of_status(
                            self.nodes.lock().found(link.clone(), key_of(&status), status.inode),
                            &status,
                        ),
                        file.into(),
                    ))
                })
        };
        // Another program has just made it beneath the view, so the kernel is to look again.
        created.map_err(|fault| {
            if fault.0 == Errno::EXIST && !flags.contains(OFlags::EXCL) {
                Fault(Errno::STALE)
            } else {
                fault
            }
        })
    }

    pub fn link(&self, process: &Process, node: u64, link: Link) -> Result<FileAttr> {
        let old = self.resident(process, node, WRITE)?;
        self.make(process, link, 0, |dir, leaf| {
            fs::linkat(&*old.dir, os(old.leaf()), dir, leaf, AtFlags::empty())
        })
    }

    /// What has a name that is about to change. If it is migrated, no task works on it meanwhile.
    fn pinned(&self, process: &Process, link: &Link) -> Result<(Option<Item>, Option<Lock<'_>>)> {
        match absent_is_none(self.child(process, link))? {
            Some(Item::Migrated(marked)) => {
                let lock = self.lock(process, &marked.found.name)?;
                Ok((absent_is_none(self.child(process, link))?, Some(lock)))
            }
            other => Ok((other, None)),
        }
    }

    /// Refuses to give up a data set that has members, or whose expiry date has not come.
    fn check_removable(&self, item: &Item) -> Result<()> {
        let (hsm, Found { name, status, .. }) = (&*self.hsm, item.found());
        let record = match item {
            Item::Migrated(marked)
                if item.key().is_directory && self.index(marked)?.entries.len() > 1 =>
            {
                return Err(Errno::NOTEMPTY.into());
            }
            Item::Migrated(marked) => hsm
                .ledger
                .get::<DataSetRecord>(&name.key())?
                .filter(|record| record.identity == records::identity_of(marked.id())),
            _ => Some(records::of_file(hsm, &hsm.ledger, name, status)?),
        };
        Ok(scratch::check_expired(hsm, record.and_then(|record| record.expiry))?)
    }

    fn removed(&self, process: &Process, item: &Item) -> Result<()> {
        if let Item::Migrated(marked @ Marked { is_home: true, found, migration }) = item
            && (markers::is_genuine(found, &migration.copy) || process.caller.is_admin())
        {
            amend::discard(&self.hsm, &found.name, marked.id())?;
        }
        Ok(())
    }

    pub fn remove(&self, process: &Process, link: &Link, flags: AtFlags) -> Result<()> {
        let (dir, _) = self.directory(process, link)?;
        let (item, _lock) = self.pinned(process, link)?;
        let item = item.ok_or(Errno::NOENT)?;
        self.check_removable(&item)?;
        let flags = if let Item::Migrated(_) = item { AtFlags::empty() } else { flags };
        process.act(|| self.hsm.disk.unlink(dir.at(&link.1), flags))?;
        self.nodes.lock().unlinked(link);
        self.removed(process, &item)
    }

    pub fn rename(
        &self,
        process: &Process,
        from: Link,
        to: Link,
        flags: RenameFlags,
    ) -> Result<()> {
        match (self.is_catalog(from.0), self.is_catalog(to.0)) {
            (false, false) => {}
            (true, true) if !flags.contains(RenameFlags::EXCHANGE) => {
                let [old, new] =
                    [&from, &to].map(|(_, leaf)| Dsn::of_file(leaf).ok_or(Errno::INVAL));
                rename::rename(&self.hsm, &process.named(), &old?.into(), &new?)?;
                return Ok(self.nodes.lock().renamed(from, to, false));
            }
            // `mv` then copies, which allocates.
            _ => return Err(Errno::XDEV.into()),
        }
        let ((old_dir, old), (new_dir, new)) =
            (self.directory(process, &from)?, self.directory(process, &to)?);
        // Locks are taken in one order, so that two renames cannot wait for each other.
        let ((moved, _first), (displaced, _second)) = if old.key() < new.key() {
            (self.pinned(process, &from)?, self.pinned(process, &to)?)
        } else {
            let later = self.pinned(process, &to)?;
            (self.pinned(process, &from)?, later)
        };
        let exchanges = flags.contains(RenameFlags::EXCHANGE);
        let replaced = displaced.as_ref().filter(|_| !exchanges);
        replaced.map_or(Ok(()), |item| self.check_removable(item))?;
        let naming = self.naming.write();
        process.act(|| self.hsm.disk.rename(old_dir.at(&from.1), new_dir.at(&to.1), flags))?;
        self.nodes.lock().renamed(from, to, exchanges);
        // The records are in place before another call can find a marker without one.
        let is_same_copy = matches!((&moved, replaced), (Some(Item::Migrated(one)), Some(Item::Migrated(other))) if one.id() == other.id());
        replaced.filter(|_| !is_same_copy).map_or(Ok(()), |item| self.removed(process, item))?;
        for (item, dir, name) in
            [(moved, new_dir, new), (displaced.filter(|_| exchanges), old_dir, old)]
        {
            if let Some(Item::Migrated(marked)) = item {
                markers::record_of(
                    &self.hsm,
                    &Found { dir, name, status: marked.found.status },
                    marked.id(),
                )?;
            }
        }
        Ok(drop(naming))
    }
}
