//! Where restored data goes: in place, on another volume, or where NEWNAME or NEWDIR says.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use arcd_parmlib::messages;
use arcd_parmlib::names::{self, Volser};
use arcd_parmlib::request::Destination;
use arcd_storage::Context;

use crate::archive::targets;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{self, Name};
use crate::foundation::rights::Acting;
use crate::primary::OWN_PREFIX;
use crate::primary::dir::{Dir, shown};
use crate::primary::scope::{self, Reach, Scope};
use crate::queue::job::Task;

/// What a path is relative to.
#[derive(Clone)]
pub enum Root {
    Volume(Volser),
    /// A directory that was opened with the caller's rights.
    Directory(Arc<Dir>),
}

/// Where one file goes.
#[derive(Clone)]
pub struct Spot {
    pub root: Root,
    pub path: Vec<u8>,
}

impl Spot {
    pub fn name(&self) -> Option<Name> {
        match &self.root {
            Root::Volume(volser) => Some(Name { volser: volser.clone(), path: self.path.clone() }),
            Root::Directory(_) => None,
        }
    }
}

/// Where the data sets of a scope go.
pub struct Target {
    to: Spot,
    /// The part of a name that `to` stands for.
    from: Vec<u8>,
    /// The name below NEWDIR that keeps this scope apart from the request's others, if it needs one.
    own: Vec<u8>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Volume,
    NewName,
    NewDirectory,
}

impl Target {
    pub fn new(task: Task<'_>, scope: &Scope, destination: &Destination) -> Result<Self> {
        let on = |volser: &Volser| Spot { root: Root::Volume(volser.clone()), path: Vec::new() };
        let volumes = task.hsm.volumes();
        let (to, kind) = match destination {
            Destination::InPlace => (on(&scope.name.volser), Kind::Volume),
            Destination::Volume(volser) => {
                if volumes.primary(volser)?.holds_data_sets != scope.volume.holds_data_sets {
                    return Err(Cause::NotEligible
                        .because(format!("{volser} is another kind of volume than its own")));
                }
                (on(volser), Kind::Volume)
            }
            Destination::Name(_) | Destination::NameOn(..)
                if task.job.targets().len() > 1 || matches!(scope.reach, Reach::Mask(_)) =>
            {
                return Err(one_name_only());
            }
            Destination::NameOn(dsn, volser) => {
                if !volumes.primary(volser)?.holds_data_sets {
                    return Err(Cause::NotEligible
                        .because(format!("{volser} holds files, and {dsn} is a data set's name")));
                }
                (Spot { path: dsn.as_str().into(), ..on(volser) }, Kind::NewName)
            }
            Destination::Name(names::Target::Name(dsn)) => {
                let catalogs: Vec<_> =
                    volumes.primary.values().filter(|v| v.holds_data_sets).collect();
                let home =
                    catalogs.iter().find(|v| v.volser == scope.name.volser).or(catalogs.first());
                let home = home.ok_or_else(|| {
                    Cause::NoVolume.because("there is no datasets volume; give NEWNAME a path")
                })?;
                let volser = targets::locate(task.hsm, &catalogs, dsn)
                    .map_or(home.volser.clone(), |name| name.volser);
                task.report().note(
                    messages::ADVICE,
                    format!(
                        "the new name is the data set {dsn} on {volser}; a path starts with / or ./"
                    ),
                );
                (Spot { path: dsn.as_str().into(), ..on(&volser) }, Kind::NewName)
            }
            Destination::Name(names::Target::Path(path)) => {
                let (Some(parent), Some(leaf)) =
                    (path.as_path().parent(), path.as_path().file_name())
                else {
                    return Err(Cause::Unsupported.because("NEWNAME must end in a file name"));
                };
                (
                    Spot { root: open_as_caller(task, parent)?, path: leaf.as_bytes().into() },
                    Kind::NewName,
                )
            }
            Destination::Name(names::Target::Mask(_) | names::Target::Generation(..)) => {
                return Err(
                    Cause::Unsupported.because("NEWNAME cannot be a mask or a relative generation")
                );
            }
            Destination::Directory(path) => {
                // What does not exist yet is created along with what goes into it.
                let path = path.as_path();
                let existing =
                    path.ancestors().find(|above| above.symlink_metadata().is_ok()).unwrap_or(path);
                let rest = path.strip_prefix(existing).unwrap_or(path).as_os_str().as_bytes();
                (
                    Spot { root: open_as_caller(task, existing)?, path: rest.into() },
                    Kind::NewDirectory,
                )
            }
        };
        if let Root::Volume(volser) = &to.root {
            volumes
                .primary(volser)?
                .check_writable()
                .map_err(|why| why.cause.because(format!("{why}; give NEWDIR")))?;
        }
        if name::components(&to.path).any(|part| part.starts_with(OWN_PREFIX) || part == b"..") {
            return Err(Cause::NotEligible.because(
                "a new name cannot begin with .arcd, or hold .. after a missing directory",
            ));
        }
        let from = if kind == Kind::Volume { Vec::new() } else { scope.name.path.clone() };
        let own =
            if kind == Kind::NewDirectory { name_among_others(task, scope) } else { Vec::new() };
        Ok(Self { to, from, own, kind })
    }

    /// Each name goes to its own path beneath `root`.
    pub fn beneath(root: Root) -> Self {
        Self {
            to: Spot { root, path: Vec::new() },
            from: Vec::new(),
            own: Vec::new(),
            kind: Kind::Volume,
        }
    }

    /// Whether the caller chose the place, which is then written with the caller's rights.
    pub fn is_callers_choice(&self) -> bool {
        self.kind != Kind::Volume
    }

    /// Where a directory of the tree goes.
    pub fn directory_of(&self, name: &Name) -> Result<Spot> {
        if self.kind == Kind::NewName {
            return Err(one_name_only());
        }
        Ok(self.joined(name::below(&name.path, &self.from).unwrap_or_default()))
    }

    /// Where a data set goes.
    pub fn place_of(&self, name: &Name) -> Result<Spot> {
        match (self.kind, name::below(&name.path, &self.from).unwrap_or_default()) {
            (Kind::NewDirectory, []) if self.own.is_empty() => Ok(self.joined(name.leaf())),
            (Kind::NewName, [_, ..]) => Err(one_name_only()),
            (_, below) => Ok(self.joined(below)),
        }
    }

    fn joined(&self, below: &[u8]) -> Spot {
        Spot {
            root: self.to.root.clone(),
            path: name::join(&self.to.path, &name::join(&self.own, below)),
        }
    }
}

/// Where a scope goes below NEWDIR. One tree goes straight into it. Several keep their last names,
/// or if two of those are the same, their paths below the directory that holds them all.
fn name_among_others(task: Task<'_>, scope: &Scope) -> Vec<u8> {
    let Some(named) = &scope.named else { return Vec::new() };
    let common_root = || {
        let volumes = task.hsm.volumes();
        let paths: BTreeSet<_> = (task.job.targets().iter())
            .filter_map(|target| match target {
                names::Target::Path(path) => Some(scope::follow_links(&volumes, path.as_path())),
                _ => None,
            })
            .collect();
        let leaves: BTreeSet<_> = paths.iter().map(|path| path.file_name()).collect();
        let holds_all =
            |root: &&Path| paths.iter().all(|path| path.starts_with(root) && path != root);
        let root = named.ancestors().find(holds_all).filter(|_| leaves.len() < paths.len());
        root.map(Path::to_owned)
    };
    let base = match task.job.memory.common_root.get_or_init(common_root) {
        Some(root) => root,
        None if task.job.targets().len() > 1 => named.parent().unwrap_or(named),
        None => named,
    };
    let own = scope.volume.path_of(&scope.name);
    own.strip_prefix(base).map(|own| own.as_os_str().as_bytes().into()).unwrap_or_default()
}

fn one_name_only() -> crate::foundation::failure::Failure {
    Cause::Unsupported.because("NEWNAME is for one data set; RECOVER takes NEWDIR for several")
}

fn open_as_caller(task: Task<'_>, path: &Path) -> Result<Root> {
    Acting::as_caller(task.caller())?.run(|| {
        let real = path.canonicalize().doing(|| format!("open {}", shown(path)))?;
        Dir::open_root(&task.hsm.volumes().beneath_mounts(&real), false).map(Root::Directory)
    })
}
