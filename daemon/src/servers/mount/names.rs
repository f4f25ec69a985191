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
use super::in_place::memory::Note;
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

/// A call that the last daemon did and could not answer fails the second time, with `errno`.
fn done_once(process: &Process, errno: Errno, result: Result<()>) -> Result<()> {
    result.or_else(|fault| if process.is_resent && fault.0 == errno { Ok(()) } else { Err(fault) })
}

impl Shown {
    pub fn enter(&self, process: &Process, link: Link) -> Result<FileAttr> {
        Ok(self.enter_item(&self.child(process, &link)?, link))
    }

    /// Counts a lookup of what has a name.
    pub fn enter_item(&self, item: &Item, link: Link) -> FileAttr {
        let node = self.nodes.lock().found(link, item.key(), item.number(), item.status().links);
        if std::mem::take(&mut self.nodes.lock().has_stale_names) {
            self.cache().inspect(|cache| self.forget_names(cache));
        }
        self.attributes(item, node)
    }

    /// Counts the lookup of a file that has just been made.
    fn enter_new(&self, link: Link, file: File) -> Result<(FileAttr, File)> {
        let status = self.status_of(&file)?;
        let wanted = status.appearance.map_or(status.inode, |shown| shown.number);
        Ok((
            attributes::of_status(
                self.nodes.lock().found(link, key_of(&status), wanted, 1),
                &status,
            ),
            file,
        ))
    }

    /// Makes a file that has no name yet.
    pub fn create_nameless(
        &self,
        process: &Process,
        parent: u64,
        flags: OFlags,
        mode: u32,
        umask: u32,
    ) -> Result<(FileAttr, File)> {
        if self.is_catalog(parent) {
            return Err(Errno::OPNOTSUPP.into());
        }
        // No file can have this name.
        let link = (parent, format!("/{}", process.call).into_bytes());
        let ((dir, _), flags) =
            (self.directory(process, &link)?, files::passed_on(flags) | OFlags::TMPFILE);
        let file =
            process.create(umask, || fs::openat(&*dir, ".", flags, Mode::from_raw_mode(mode)))?;
        self.enter_new(link, file.into())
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
        self.frozen.lift(&found.status);
        if self.hides(&name) {
            return Err(Errno::PERM.into());
        }
        let Some(cache) = self.cache() else { return Ok((found.dir.child(found.leaf())?, name)) };
        cache.expect_presence(link);
        Ok((self.directory_of(cache, *parent)?, name))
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
        done_once(process, Errno::EXIST, process.create(umask, || make(&dir, os(&link.1))))?;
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
                files::passed_on(flags)
                    | OFlags::CREATE
                    | if process.is_resent { OFlags::empty() } else { OFlags::EXCL },
            );
            process
                .create(umask, || fs::openat(&*dir, os(&link.1), flags, Mode::from_raw_mode(mode)))
                .and_then(|file| self.enter_new(link.clone(), file.into()))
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
        if let Some(file) = self
            .open_file(node, None)
            .filter(|file| Status::of(&**file).is_ok_and(|status| status.links == 0))
        {
            let path = format!("/proc/thread-self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&*file));
            return self.make(process, link, 0, |dir, leaf| {
                fs::linkat(fs::CWD, &path, dir, leaf, AtFlags::SYMLINK_FOLLOW)
            });
        }
        let old = self.resident(process, node, WRITE)?;
        self.touch(&old);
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
            && (markers::is_genuine(found, &migration.copy) || process.named().is_admin())
        {
            amend::discard(&self.hsm, &found.name, marked.id())?;
        }
        Ok(())
    }

    pub fn remove(&self, process: &Process, link: &Link, flags: AtFlags) -> Result<()> {
        let (dir, _) = self.directory(process, link)?;
        let (item, _lock) = self.pinned(process, link)?;
        let Some(item) = item else {
            return done_once(process, Errno::NOENT, Err(Errno::NOENT.into()));
        };
        self.check_removable(&item)?;
        let flags = if let Item::Migrated(_) = item { AtFlags::empty() } else { flags };
        process.act(|| self.hsm.disk.unlink(dir.at(&link.1), flags))?;
        self.nodes.lock().unlinked(link, &item.status());
        self.removed(process, &item)
    }

    /// Whether the last daemon has done this rename, given what has its first name now.
    fn was_renamed(&self, process: &Process, moved: Option<&Item>, exchanges: bool) -> bool {
        let begun = || {
            self.nodes
                .lock()
                .memory
                .as_ref()?
                .exchange
                .filter(|(call, _)| exchanges && *call == process.call)
        };
        process.is_resent
            && moved.is_none_or(|now| {
                begun().is_some_and(|(_, identity)| identity != now.key().identity)
            })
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
        if self.was_renamed(process, moved.as_ref(), exchanges) {
            let mut nodes = self.nodes.lock();
            if nodes.at(&from).is_some_and(|node| Some(node.key) != moved.as_ref().map(Item::key)) {
                nodes.renamed(from, to, exchanges);
            }
            return Ok(());
        }
        moved.iter().chain(&displaced).for_each(|item| self.touch(item.found()));
        let replaced = displaced.as_ref().filter(|_| !exchanges);
        replaced.map_or(Ok(()), |item| self.check_removable(item))?;
        let naming = self.naming.write();
        if let (Some(memory), Some(item), true) = (&mut self.nodes.lock().memory, &moved, exchanges)
        {
            memory.exchange = Some((process.call, item.key().identity));
            memory.note(&Note::Exchange(process.call, item.key().identity));
        }
        process.act(|| self.hsm.disk.rename(old_dir.at(&from.1), new_dir.at(&to.1), flags))?;
        replaced.inspect(|item| self.nodes.lock().unlinked(&to, &item.status()));
        if moved.iter().chain(&displaced).any(|item| item.key().is_directory) {
            self.cache().inspect(|cache| cache.close_directories());
        }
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
