//! A hidden name under which a caller's file is written, and which is cleared afterwards or after a crash.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use arcd_parmlib::names::Dsn;
use arcd_storage::container::{Entry, FileKind};
use arcd_storage::{Context, Id};
use rustix::fs::{Mode, RenameFlags};

use crate::archive::catalog::{self, records};
use crate::archive::destroy::files::Displaced;
use crate::archive::ledger::{DataSetRecord, Intent};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::{self, Acting, Caller, WRITE};
use crate::primary::attributes::{Handle, Status};
use crate::primary::dir::Dir;
use crate::primary::source::{Options, Source};
use crate::primary::{fill, marker};
use crate::queue::hsm::Hsm;

pub const FILE_MODE: u32 = 0o640;
const DIRECTORY_MODE: u32 = 0o750;

pub struct Draft<'a> {
    hsm: &'a Hsm,
    pub acting: Acting<'a>,
    pub dir: Arc<Dir>,
    pub hidden: Vec<u8>,
    intent: Id,
}

/// Writes a file from its start, with its owner's rights, so that quotas apply.
pub struct Output<'a> {
    hsm: &'a Hsm,
    acting: Acting<'a>,
    pub file: File,
    length: u64,
}

impl std::io::Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let written = self.acting.run(|| {
            Ok(self.hsm.disk.write_at(&self.file, bytes, self.length).doing(|| "write it")?)
        });
        self.length += bytes.len() as u64;
        written.map(|()| bytes.len()).map_err(std::io::Error::other)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Output<'_> {
    /// Gives it its mode, or the attributes of the file that it replaces, and makes it durable.
    pub fn finish(&self, old: Option<&Entry>) -> Result<Status> {
        let (file, written) = (&self.file, Status::of(&self.file)?);
        self.acting.run(|| match old {
            Some(old) => Handle::Open(file.as_fd())
                .apply(
                    &Entry {
                        accessed: written.modified,
                        modified: written.modified,
                        ..old.clone()
                    },
                    &mut Vec::new(),
                )
                .map(drop),
            None => Ok(rustix::fs::fchmod(file, Mode::from_raw_mode(FILE_MODE))
                .doing(|| "set its mode")?),
        })?;
        Ok(self.hsm.disk.sync(file.as_fd()).doing(|| "sync it").map(|()| written)?)
    }
}

impl<'a> Draft<'a> {
    pub fn begin(hsm: &'a Hsm, caller: &'a Caller, dir: &Arc<Dir>) -> Result<Self> {
        let (acting, intent) = (Acting::as_caller(caller)?, Id::generate());
        if !caller.may_pass(&dir.guards) {
            return Err(rights::denied("enter its directory"));
        }
        fill::check_may_hide(dir)?;
        hsm.ledger.commit(|tx| Ok(tx.put(&intent.0, &hsm.filling(std::iter::once(dir)))))?;
        Ok(Self {
            hsm,
            acting,
            dir: Arc::clone(dir),
            hidden: marker::hidden_fill(intent, 0, None),
            intent,
        })
    }

    /// Makes a file: the draft itself, or one in it.
    pub fn create(&self, dir: &Dir, leaf: &[u8]) -> Result<Output<'a>> {
        let file = self.acting.run(|| fill::create_file(&*self.hsm.disk, dir, leaf))?;
        Ok(Output { hsm: self.hsm, acting: self.acting, file, length: 0 })
    }

    pub fn create_library(&self) -> Result<Arc<Dir>> {
        self.acting.run(|| fill::create_directory(&*self.hsm.disk, &self.dir, &self.hidden))
    }

    pub fn finish_library(&self, library: &Dir) -> Result<Status> {
        self.acting.run(|| {
            Ok(rustix::fs::fchmod(library, Mode::from_raw_mode(DIRECTORY_MODE))
                .doing(|| "set its mode")?)
        })?;
        library.sync(&*self.hsm.disk).map(|()| library.status)
    }

    /// Makes it the new data set `name`, unless that name has been taken.
    pub fn catalog(
        &self,
        dsn: &Dsn,
        name: &Name,
        record: &DataSetRecord,
        status: &Status,
    ) -> Result<()> {
        let (hsm, dir) = (self.hsm, &self.dir);
        let _locks = (catalog::reserve(hsm, dsn)?, hsm.locks.acquire(name, || {}));
        self.acting.run(|| {
            Ok(hsm
                .disk
                .rename(dir.at(&self.hidden), dir.at(name.leaf()), RenameFlags::NOREPLACE)
                .doing(|| "give it its name")?)
        })?;
        dir.sync(&*hsm.disk)?;
        hsm.ledger.commit(|tx| {
            records::gather_versions(hsm, tx, name)?;
            tx.put(&name.key(), &DataSetRecord { identity: status.identity(), ..record.clone() });
            tx.catalog(dsn, &name.volser)
        })
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // After a failure the intent stays, and the next start clears the name.
        if self.acting.run(|| marker::discard(&*self.hsm.disk, &self.dir, &self.hidden)).is_ok() {
            let _ = self.hsm.ledger.update(|tx| Ok(tx.remove::<Intent>(&self.intent.0)));
        }
    }
}

/// Writes a plain file for a caller. It takes its name only when it is whole.
pub fn write_file(
    hsm: &Hsm,
    caller: &Caller,
    (dir, leaf): (&Arc<Dir>, &[u8]),
    replace: bool,
    fill: impl FnOnce(&mut Output<'_>) -> Result<()>,
) -> Result<()> {
    let draft = Draft::begin(hsm, caller, dir)?;
    let old = match dir.look_up(leaf)? {
        Some(old) if !replace || !old.is(FileKind::Regular) => {
            return Err(Cause::Exists.because("it exists; REPLACE overwrites a regular file"));
        }
        old => old
            .map(|old| Source::open_at(dir, leaf, &old, Options { members: false, leased: false }))
            .transpose()?,
    };
    let entry = old.as_ref().map(|old| &old.entries[0]);
    if entry.is_some_and(|old| !caller.may(WRITE, &old.permissions)) {
        return Err(rights::denied("write it"));
    }
    let mut output = draft.create(dir, &draft.hidden)?;
    fill(&mut output)?;
    let (status, displaced) =
        (output.finish(entry)?, Displaced::if_unwritten(dir, leaf, old.as_ref())?);
    draft.acting.run(|| {
        Ok(displaced
            .replace(&*hsm.disk, dir, &draft.hidden, leaf, &status)
            .doing(|| "give it its name")?)
    })?;
    dir.sync(&*hsm.disk)
}
