//! Restores what an image holds of a scope.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use arcd_parmlib::recovery::Reflinks;
use arcd_storage::clock::Moment;
use arcd_storage::codec::Algorithm;

use crate::archive::chunks::Shares;
use crate::archive::directories::{Directories, Place};
use crate::archive::ledger::{DataSetRecord, Image, LastRebuild, Notes, StoredCopy, View};
use crate::archive::markers;
use crate::foundation::failure::{Cause, Result};
use crate::functions::imaging::{self, Packed, tree};
use crate::functions::restore::{self, Origin, Placing, Target, Want};
use crate::functions::versions;
use crate::primary::scope::{Reach, Scope};
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{Primary, marker};
use crate::queue::job::Task;

/// Where the data sets are taken from.
pub enum Holding<'i> {
    Image(&'i Image),
    Tree(&'i Image, Reflinks),
}

pub struct Unpacker<'a, 's> {
    pub task: Task<'a>,
    scope: &'s Scope,
    target: Target,
    replace: bool,
    /// Whether it is the recovery of a whole volume, which leaves data sets exactly as they were.
    is_whole: bool,
    directories: RefCell<Directories<'a>>,
}

type Tree = Option<(Arc<Primary>, Reflinks)>;

impl<'a, 's> Unpacker<'a, 's> {
    pub fn new(task: Task<'a>, scope: &'s Scope, target: Target, replace: bool) -> Self {
        let is_whole = scope.name.path.is_empty()
            && matches!(scope.reach, Reach::Tree)
            && task.job.targets().is_empty();
        Self {
            task,
            scope,
            target,
            replace,
            is_whole,
            directories: Directories::new(task.hsm).into(),
        }
    }

    /// Restores those for which `wanted` holds, and returns how many the scope has there.
    pub fn unpack(
        &self,
        holding: &Holding<'_>,
        wanted: &dyn Fn(&Packed) -> Result<bool>,
    ) -> Result<u64> {
        let files = self.files(holding, wanted);
        self.directories(holding, wanted).and(files)
    }

    pub fn files(
        &self,
        holding: &Holding<'_>,
        wanted: &dyn Fn(&Packed) -> Result<bool>,
    ) -> Result<u64> {
        let mut seen = 0;
        restore::run(self.task.hsm, |restorer| {
            self.each(holding, |packed, tree| {
                self.task.check()?;
                seen += 1;
                let name = packed.name.clone();
                let added = wanted(&packed).and_then(|wanted| {
                    if wanted {
                        self.want(packed, tree).map(|want| restorer.add(want))
                    } else {
                        Ok(())
                    }
                });
                Ok(added.unwrap_or_else(|failure| self.task.fail(&name, &failure)))
            })
        })?;
        Ok(seen)
    }

    /// Gives directories their attributes. It comes last, since creating a file changes its
    /// directory's time, and even after a failure, since nobody else can enter them before.
    pub fn directories(
        &self,
        holding: &Holding<'_>,
        wanted: &dyn Fn(&Packed) -> Result<bool>,
    ) -> Result<()> {
        if !matches!(self.scope.reach, Reach::Tree) {
            return Ok(());
        }
        restore::run(self.task.hsm, |restorer| {
            self.each(holding, |packed, tree| {
                if self.is_directory(&packed) && wanted(&packed)? {
                    restorer.add(self.attributes(self.want(packed, tree)?));
                }
                Ok(())
            })
        })
    }

    pub fn is_directory(&self, packed: &Packed) -> bool {
        versions::is_tree_directory(self.scope, &packed.name, &packed.copy)
    }

    pub fn attributes(&self, want: Want<'a>) -> Want<'a> {
        // The directory that NEWDIR names is the caller's, and not one to replace.
        let own = want.name == self.scope.name && self.target.is_callers_choice();
        Want {
            placing: Placing::Attributes { replace: self.is_whole || (self.replace && !own) },
            ..want
        }
    }

    /// Gives `each` what the scope covers and the caller may read.
    fn each(
        &self,
        holding: &Holding<'_>,
        mut each: impl FnMut(Packed, Tree) -> Result<()>,
    ) -> Result<()> {
        let (hsm, caller, scope) = (self.task.hsm, self.task.caller(), self.scope);
        match *holding {
            Holding::Image(image) => imaging::for_each(self.task, image, |mut packed| {
                packed.name.volser.clone_from(&scope.name.volser);
                let data = packed
                    .marker
                    .and_then(|id| hsm.ledger.migration_by_id(id).ok()?)
                    .map(|(_, migration)| migration.copy);
                let may_read = |place: Place| {
                    [Some(&packed.copy), data.as_ref()]
                        .into_iter()
                        .flatten()
                        .all(|copy| markers::may_read(caller, copy, &place))
                };
                let is_meant = scope.covers(&packed.name)
                    && (caller.is_admin()
                        || self.directories.borrow_mut().look_up(&packed.name).is_ok_and(may_read));
                if is_meant { each(packed, None) } else { Ok(()) }
            }),
            Holding::Tree(image, reflinks) => {
                let view = tree::view(hsm, image, &scope.volume)?;
                let mut cataloged: HashMap<_, _> = tree::manifest(&view.root)?
                    .setting
                    .cataloged
                    .into_iter()
                    .map(|(path, record)| (Vec::from(path), record))
                    .collect();
                for step in Walk::new(&scope.on(&view), caller) {
                    let found = match step {
                        Step::Directory(..) if matches!(scope.reach, Reach::Mask(_)) => continue,
                        Step::Directory(found, _) | Step::DataSet(found) => found,
                        Step::Failed(name, why)
                            if name == scope.name && why.cause == Cause::NotFound =>
                        {
                            continue;
                        }
                        Step::Failed(_, failure) | Step::MountPoint(_, failure) => {
                            return Err(failure);
                        }
                    };
                    let notes =
                        Notes { cataloged: cataloged.remove(&found.name.path), ..Notes::default() };
                    let (copy, marker) = (outline(&found, image.created), marker::of(&found));
                    each(
                        Packed {
                            name: found.name,
                            copy,
                            notes,
                            version: 0,
                            marker,
                            shares: Shares::default(),
                        },
                        Some((Arc::clone(&view), reflinks)),
                    )?;
                }
                Ok(())
            }
        }
    }

    pub fn want(&self, packed: Packed, tree: Tree) -> Result<Want<'a>> {
        let (task, is_directory) = (self.task, self.is_directory(&packed));
        let Packed { name, copy, notes, marker, .. } = packed;
        if is_directory && matches!(self.scope.reach, Reach::One) {
            return Err(Cause::Unsupported.because("it is a directory; add RECURSE"));
        }
        let (placing, to) = match (is_directory, self.replace) {
            (true, _) => (Placing::Directory, self.target.directory_of(&name)?),
            (false, true) => (Placing::Replace, self.target.place_of(&name)?),
            (false, false) => (Placing::Create, self.target.place_of(&name)?),
        };
        let as_caller = self.target.is_callers_choice() || !task.caller().is_admin();
        // One that is asked for must not expire again that night for having rolled off.
        let cataloged = notes.cataloged.map(|record| {
            Box::new(DataSetRecord { rolled_off: record.rolled_off && self.is_whole, ..record })
        });
        let origin = Origin::Version { unserialized: notes.unserialized.is_some(), stamp: None };
        let want = Want {
            task,
            mention: self.scope.mention(&name),
            name,
            copy,
            to,
            placing,
            as_caller,
            origin,
            cataloged,
            tree,
        };
        let Some(id) = marker else { return Ok(want) };
        let deleted = || {
            let or_rebuild = match task.hsm.ledger.get::<LastRebuild>(&[]) {
                Ok(Some(_)) => {
                    ", or lies on a medium that the last rebuild lacked; put that back and run `arcd rebuild --from-media`, or"
                }
                _ => ";",
            };
            Cause::NoCopy.because(format!("it was migrated at that time, and its copy has been deleted{or_rebuild} recover a backup version"))
        };
        let copy = task.hsm.ledger.migration_by_id(id)?.ok_or_else(deleted)?.1.copy;
        // Anyone can make a link that looks like a marker, and it must not become a real one.
        if want.copy.permissions.uid != copy.permissions.uid {
            return if as_caller { Err(markers::not_entitled()) } else { Ok(want) };
        }
        Ok(Want {
            copy,
            origin: if as_caller { origin } else { Origin::Marker },
            tree: None,
            ..want
        })
    }
}

/// Describes a file of a tree as a copy is described. It has no container and no hashes.
fn outline(found: &Found, copied: Moment) -> StoredCopy {
    let status = found.status;
    let (stream, container, locator, digest, shape, guards) = Default::default();
    StoredCopy {
        stream,
        container,
        locator,
        digest,
        shape,
        guards,
        copied,
        kind: status.kind.unwrap_or_default(),
        size: status.size,
        permissions: status.permissions(None),
        modified: status.modified,
        algorithm: Algorithm::None,
        saving: None,
        bases: None,
        holders: None,
        held: None,
        order: None,
        shared_inode: found.dir.shared_inode(&found.status),
        has_xattrs: false,
    }
}
