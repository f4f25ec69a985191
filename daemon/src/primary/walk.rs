//! Walks a tree in key order: each directory, and then its entries by name.

use std::sync::Arc;

use arcd_storage::container::FileKind;
use rustix::fs::FileType;

use super::attributes::Status;
use super::dir::{Dir, Opener};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::{self, Caller, READ, SEARCH};
use crate::primary::scope::{Reach, Scope};

/// An entry of an open directory.
#[derive(Clone)]
pub struct Found {
    pub dir: Arc<Dir>,
    pub name: Name,
    pub status: Status,
}

impl Found {
    /// Its name in `dir`. A volume is its own directory.
    pub fn leaf(&self) -> &[u8] {
        if self.name.path.is_empty() { b"." } else { self.name.leaf() }
    }

    /// How many directories it keeps open besides those of the entry before, whose directory was
    /// `last`. One that starts a walk has all of its own.
    pub fn newly_open_directories(&self, last: &mut Option<u64>, starts_walk: bool) -> usize {
        let own = super::attributes::mix(self.dir.status.identity(), self.dir.status.device);
        let moved = last.replace(own) != Some(own);
        if starts_walk {
            crate::foundation::name::components(&self.name.path).count()
        } else {
            moved.into()
        }
    }
}

pub enum Step {
    /// Anything but a directory of a tree; a partitioned data set is one of these.
    DataSet(Found),
    /// A directory whose entries come next, and whether it has none.
    Directory(Found, bool),
    MountPoint(Name, Failure),
    /// Nothing is known of this name, or of what has not yet been seen below it.
    Failed(Name, Failure),
}

impl Step {
    pub fn name(&self) -> &Name {
        let (Self::DataSet(Found { name, .. })
        | Self::Directory(Found { name, .. }, _)
        | Self::MountPoint(name, _)
        | Self::Failed(name, _)) = self;
        name
    }
}

struct Level {
    dir: Arc<Dir>,
    name: Name,
    names: std::vec::IntoIter<(Vec<u8>, FileType)>,
    /// The name after which to read on, if the directory is too large for one pass.
    resume: Option<Vec<u8>>,
}

pub struct Walk<'a> {
    scope: &'a Scope,
    caller: &'a Caller,
    started: bool,
    links_only: bool,
    levels: Vec<Level>,
    entries: usize,
    /// Set if the caller wants to learn of the names that the scope excludes.
    excluded: Option<Vec<Name>>,
}

impl Level {
    fn read(dir: Arc<Dir>, name: Name, after: &[u8]) -> Result<Self> {
        let (names, more) = dir.list(after)?;
        let resume = names.last().filter(|_| more).map(|(last, _)| last.clone());
        Ok(Self { dir, name, names: names.into_iter(), resume })
    }
}

impl<'a> Walk<'a> {
    pub fn new(scope: &'a Scope, caller: &'a Caller) -> Self {
        Self {
            scope,
            caller,
            started: false,
            links_only: false,
            levels: Vec::new(),
            entries: 0,
            excluded: None,
        }
    }

    /// Passes over the regular files below the start without examining them.
    #[must_use]
    pub fn links_only(self) -> Self {
        Self { links_only: true, ..self }
    }

    /// The names that the scope has excluded since the last call, before the step that was given last.
    /// They are gathered from the first call on.
    pub fn take_excluded(&mut self) -> Vec<Name> {
        self.excluded.replace(Vec::new()).unwrap_or_default()
    }

    /// Passes over the entries of the directory at `path`, if that is what it has just given.
    pub fn skip_below(&mut self, path: &[u8]) {
        self.levels.pop_if(|level| level.name.path == path);
    }

    /// How many names it has read so far.
    pub fn entries(&self) -> usize {
        self.entries
    }

    fn start(&mut self) -> Result<Step> {
        let name = self.scope.name.clone();
        let (dir, exists) = Opener::new(self.scope.volume.open()?).nearest(name.parent_path())?;
        if !self.caller.may_pass(&dir.guards) {
            return Err(rights::denied("enter its directory"));
        }
        let status = if exists { dir.look_up(name.leaf())? } else { None };
        let missing = "there is no such file, or its path holds a symbolic link";
        let status = status.ok_or_else(|| Cause::NotFound.because(missing))?;
        Ok(self.step(Found { dir, name, status }))
    }

    fn step(&mut self, found: Found) -> Step {
        let is_unit = self.scope.volume.holds_data_sets && !found.name.path.is_empty();
        if is_unit || !found.status.is(FileKind::Directory) {
            return Step::DataSet(found);
        }
        match self.enter(&found) {
            Ok(level) => {
                let empty = level.names.len() == 0;
                self.levels.push(level);
                Step::Directory(found, empty)
            }
            Err(failure) if failure.cause == Cause::Offline => {
                Step::MountPoint(found.name, failure)
            }
            Err(failure) => Step::Failed(found.name, failure),
        }
    }

    fn enter(&self, found: &Found) -> Result<Level> {
        if matches!(self.scope.reach, Reach::One) {
            return Err(Cause::Unsupported.because("it is a directory; add RECURSE"));
        }
        let is_root = found.name.path.is_empty();
        let dir = if is_root { Arc::clone(&found.dir) } else { found.dir.child(found.leaf())? };
        if !self.caller.may(READ | SEARCH, &dir.permissions) {
            return Err(rights::denied("read this directory"));
        }
        Level::read(dir, found.name.clone(), b"")
    }
}

impl Iterator for Walk<'_> {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        if !std::mem::replace(&mut self.started, true) {
            return Some(self.start().unwrap_or_else(|f| Step::Failed(self.scope.name.clone(), f)));
        }
        loop {
            let level = self.levels.last_mut()?;
            let Some((leaf, kind)) = level.names.next() else {
                let Level { dir, name, resume, .. } = self.levels.pop()?;
                match resume.map(|after| Level::read(dir, name.clone(), &after)) {
                    Some(Ok(level)) => self.levels.push(level),
                    Some(Err(failure)) => return Some(Step::Failed(name, failure)),
                    None => {}
                }
                continue;
            };
            self.entries += 1;
            if self.links_only && kind == FileType::RegularFile {
                continue;
            }
            let name = level.name.child(&leaf);
            if !self.scope.covers(&name) {
                let wanted =
                    self.excluded.as_mut().filter(|_| !self.scope.volume.is_private(&name.path));
                wanted.into_iter().zip([name]).for_each(|(all, name)| all.push(name));
                continue;
            }
            match level.dir.look_up(&leaf) {
                Ok(Some(status)) => {
                    let dir = Arc::clone(&level.dir);
                    return Some(self.step(Found { dir, name, status }));
                }
                Ok(None) => {}
                Err(failure) => return Some(Step::Failed(name, failure)),
            }
        }
    }
}
