//! OUTDATASET: a listing that is added to a data set or file, with the caller's rights.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use arcd_parmlib::dataset::{Conversion, Converter, Layout, Organisation};
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::request::{Allocation, Recall, Selection, Work};
use arcd_storage::Context;
use rustix::fs::{CWD, Mode, OFlags};

use crate::archive::catalog;
use crate::archive::directories::Directories;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::report::Listing;
use crate::foundation::rights::{Acting, Caller};
use crate::foundation::site;
use crate::functions::data_sets::transfer;
use crate::primary::{OWN_PREFIX, marker, os, scope};
use crate::queue::hsm::Hsm;

pub struct OutDataSet {
    file: BufWriter<File>,
    converter: Converter,
    fault: Option<Failure>,
}

/// A path as that of a data set's name, or else without links and mounts, and recalled if need be.
pub fn resolved(hsm: &Arc<Hsm>, caller: &Caller, target: &Target) -> Result<Target> {
    let (Target::Path(given), volumes) = (target, hsm.volumes()) else { return Ok(target.clone()) };
    let mut path = given.as_path().to_owned();
    if let Some((parent, leaf)) = given.as_path().parent().zip(given.as_path().file_name()) {
        let is_catalog =
            volumes.mounts.get(&site::Mountable::Catalog).is_some_and(|at| at == parent);
        path = if is_catalog {
            volumes.beneath_mounts(&path)
        } else {
            scope::follow_links(&volumes, parent).join(leaf)
        };
    }
    let name = scope::name_of_path(&volumes, &path).ok();
    if let Some(dsn) = name.as_ref().and_then(|name| hsm.dsn_of(name)) {
        return Ok(Target::Name(dsn));
    }
    let target = Target::Path(
        AbsPath::new(path.as_os_str().as_bytes(), None)
            .map_err(|why| Cause::Unsupported.because(why.to_string()))?,
    );
    if name
        .and_then(|name| marker::of(&Directories::new(hsm).look_up(&name).ok()?.found?))
        .is_some()
    {
        hsm.queue.perform(
            hsm,
            caller,
            Work::Recall(Recall { selection: Selection::of(target.clone()), ..Recall::default() }),
        )?;
    }
    Ok(target)
}

impl OutDataSet {
    pub fn open(hsm: &Arc<Hsm>, caller: &Caller, target: &Target) -> Result<Self> {
        let flags = OFlags::WRONLY
            | OFlags::APPEND
            | OFlags::NOFOLLOW
            | OFlags::NONBLOCK
            | OFlags::NOCTTY
            | OFlags::CLOEXEC;
        let (acting, opening) = (Acting::as_caller(caller)?, || format!("open {target}"));
        let (file, layout, page) = match &resolved(hsm, caller, target)? {
            Target::Path(path) => {
                let path = path.as_path();
                let is_hidden =
                    path.file_name().is_some_and(|leaf| leaf.as_bytes().starts_with(OWN_PREFIX));
                if is_hidden || hsm.site.keeps(&site::resolve(path)) {
                    return Err(
                        Cause::NotEligible.because(format!("{target} belongs to arcd itself"))
                    );
                }
                // A link could lead to the daemon's own open files, or into one of its mounts.
                let resolve = rustix::fs::ResolveFlags::NO_SYMLINKS;
                let open = || {
                    rustix::fs::openat2(
                        CWD,
                        path,
                        flags | OFlags::CREATE,
                        Mode::from_raw_mode(0o640),
                        resolve,
                    )
                };
                (acting.run(|| Ok(open().doing(opening)?))?, Layout::UNDEFINED, None)
            }
            Target::Name(dsn) => {
                if catalog::find(hsm, dsn)?.is_none() {
                    let sequential = Allocation {
                        organisation: Some(Organisation::Sequential),
                        ..Allocation::default()
                    };
                    transfer::allocate(hsm, caller, &dsn.clone().into(), &sequential)?;
                }
                let (found, record) = transfer::resident(hsm, caller, dsn)?;
                let open =
                    || rustix::fs::openat(&*found.dir, os(found.leaf()), flags, Mode::empty());
                (acting.run(|| Ok(open().doing(opening)?))?, record.layout(), record.code_page)
            }
            _ => {
                return Err(Cause::Unsupported.because("OUTDATASET is one data set name or a path"));
            }
        };
        let file = File::from(file);
        if !file.metadata().is_ok_and(|metadata| metadata.is_file()) {
            return Err(Cause::Unsupported.because(format!("{target} is not a regular file")));
        }
        let conversion = if layout.format.is_undefined() && page.is_none() {
            Conversion::None
        } else {
            Conversion::FromText(hsm.site.code_page(page))
        };
        Ok(Self {
            file: BufWriter::new(file),
            converter: Converter::new(layout, conversion),
            fault: None,
        })
    }
}

impl Listing for OutDataSet {
    fn write(&mut self, lines: &[String]) -> bool {
        for line in lines {
            let mut write = || {
                let bytes = self.converter.convert(format!("{line}\n").as_bytes(), false);
                Ok(self
                    .file
                    .write_all(&bytes.map_err(|why| Cause::Unsupported.because(why))?)
                    .doing(|| "write OUTDATASET")?)
            };
            if self.fault.is_none() {
                self.fault = write().err();
            }
        }
        self.fault.is_none()
    }

    fn close(mut self: Box<Self>) -> Result<()> {
        self.file
            .flush()
            .and_then(|()| self.file.get_ref().sync_all())
            .doing(|| "write OUTDATASET")?;
        self.fault.map_or(Ok(()), Err)
    }
}
