//! What one user may see of a snapshot: what they could read when it was made, in directories that
//! they may still enter.

use arcd_parmlib::quote::quoted;

use super::{Children, Reader};
use crate::archive::Archive;
use crate::archive::directories::Directories;
use crate::archive::ledger::{Gap, Item, Listed, SavedFile, Snapshot, Version, View};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::{Caller, READ, SEARCH};

pub struct Sight<'a> {
    pub archive: &'a Archive,
    pub caller: &'a Caller,
    pub snapshot: &'a Snapshot,
    pub reader: Reader<'a>,
}

impl<'a> Sight<'a> {
    pub fn new(archive: &'a Archive, caller: &'a Caller, snapshot: &'a Snapshot) -> Self {
        Self { archive, caller, snapshot, reader: Reader::of(&archive.ledger, snapshot) }
    }

    /// Whether the caller may enter a directory as it is now, or else the nearest one above it.
    fn may_enter_now(&self, directory: &Name) -> bool {
        let mut directories = Directories::new(self.archive);
        self.caller.is_admin()
            || (directories
                .on(&directory.volser)
                .and_then(|opener| opener.nearest(&directory.path)))
            .is_ok_and(|(dir, _)| self.caller.may_pass(&dir.guards))
    }

    fn may_pass(&self, entry: &Listed) -> bool {
        self.caller.is_admin()
            || entry.saved().is_some_and(|own| self.caller.may(SEARCH, &own.permissions))
    }

    /// Whether the caller may see an entry of a directory that they may enter.
    fn may_see(&self, entry: &Listed, may_list: bool) -> bool {
        let is_readable = |own: &SavedFile| {
            (may_list || own.permissions.uid == self.caller.uid)
                && self.caller.may(if own.is_directory { SEARCH } else { READ }, &own.permissions)
        };
        entry.saved().map_or(may_list && self.knows_gaps(), is_readable)
    }

    /// Nothing tells who could read what was left out, so only who made the backup learns of it.
    pub fn knows_gaps(&self) -> bool {
        self.caller.is_admin() || self.snapshot.owner == Some(self.caller.uid)
    }

    pub fn may_list(&self, directory: &Listed) -> bool {
        self.caller.is_admin()
            || directory.saved().is_some_and(|own| self.caller.may(READ, &own.permissions))
    }

    /// The entry of a name, if there is one that the caller may see.
    pub fn find(&self, name: &Name) -> Result<Option<Listed>> {
        self.look_up(name, true)
    }

    /// The same for a name that the caller has not given, and could learn only from its directories.
    pub fn discover(&self, name: &Name) -> Result<Option<Listed>> {
        self.look_up(name, false)
    }

    fn look_up(&self, name: &Name, is_named: bool) -> Result<Option<Listed>> {
        let Some(entry) = self.reader.get(name)? else { return Ok(None) };
        if self.caller.is_admin() {
            return Ok(Some(entry));
        }
        let mut inner = entry.clone();
        for above in name.ancestors().skip(1).take_while(|above| self.snapshot.root.contains(above))
        {
            match self.reader.get(&above)? {
                Some(own)
                    if self.may_pass(&own)
                        && self.may_see(&inner, is_named || self.may_list(&own)) =>
                {
                    inner = own;
                }
                _ => return Ok(None),
            }
        }
        let is_reached = self.caller.may_pass(&self.snapshot.guards)
            && self.may_see(&inner, true)
            && self.may_enter_now(&name.parent().unwrap_or_else(|| name.clone()));
        Ok(is_reached.then_some(entry))
    }

    /// Like [`Self::find`], with the reason if there is no version.
    pub fn existing(&self, name: &Name) -> Result<Listed> {
        let why = match self.find(name)? {
            Some(entry) if entry.may_have_children() || entry.saved().is_some() => {
                return Ok(entry);
            }
            _ if self.knows_gaps() && self.reader.is_excluded(name)? => "it was excluded",
            _ => "FIND tells which snapshots have it",
        };
        let (id, path) = (self.snapshot.id, quoted(&self.archive.label(name)));
        Err(Cause::NoCopy.because(format!("snapshot {id} does not have {path}; {why}")))
    }

    /// The version of an entry.
    pub fn version(&self, entry: &Listed) -> Result<Version> {
        let id = self.snapshot.id;
        let file = entry.saved().ok_or_else(|| {
            Cause::NoCopy.because(format!("its backup failed when snapshot {id} was made"))
        })?;
        let (ledger, find) =
            (&self.archive.ledger, || self.archive.ledger.version_by_id(file.copy));
        // It may be between two records just now. No commit runs beside a transaction.
        let found = find()?.map_or_else(|| ledger.update(|_| find()), |found| Ok(Some(found)))?;
        found.ok_or_else(|| self.deleted())
    }

    pub fn deleted(&self) -> Failure {
        Cause::NoCopy
            .because(format!("its version in snapshot {} has been deleted", self.snapshot.id))
    }

    /// The entries in a directory, unless the caller may not enter it.
    pub fn enter(&self, name: &Name, directory: &Listed) -> Option<Children> {
        (directory.may_have_children() && self.may_pass(directory) && self.may_enter_now(name))
            .then(|| self.reader.children(name))
    }

    /// The next of those that the caller may see.
    pub fn next(
        &self,
        name: &Name,
        may_list: bool,
        children: &mut Children,
    ) -> Result<Option<(Name, Listed)>> {
        while let Some((name, entry)) = self.reader.next(name, children)? {
            if self.may_see(&entry, may_list) {
                return Ok(Some((name, entry)));
            }
        }
        Ok(None)
    }

    /// A name and all below it, in the order of a walk.
    pub fn visit<'s>(&'s self, name: &Name) -> Result<Visit<'s>> {
        let start = self.find(name)?.map(|entry| (name.clone(), entry));
        Ok(Visit { sight: self, start, entering: None, levels: Vec::new() })
    }
}

pub struct Visit<'s> {
    sight: &'s Sight<'s>,
    start: Option<(Name, Listed)>,
    /// The directory that was given last.
    entering: Option<(Name, Listed)>,
    levels: Vec<(Name, bool, Children)>,
}

impl Visit<'_> {
    /// Passes over what is below the entry that was given last.
    pub fn skip_below(&mut self) {
        self.entering = None;
    }

    fn step(&mut self) -> Result<Option<(Name, Listed)>> {
        if let Some((name, directory)) = self.entering.take() {
            let children = self.sight.enter(&name, &directory);
            self.levels
                .extend(children.map(|children| (name, self.sight.may_list(&directory), children)));
        }
        let mut found = self.start.take();
        while found.is_none() {
            let Some((name, may_list, children)) = self.levels.last_mut() else { return Ok(None) };
            found = self.sight.next(name, *may_list, children)?;
            if found.is_none() {
                self.levels.pop();
            }
            // What was in a directory that went during its backup is not part of the tree.
            found.take_if(|(_, entry)| entry.item == Item::Gap(Gap::Vanished));
        }
        self.entering = found.as_ref().filter(|(_, entry)| entry.may_have_children()).cloned();
        Ok(found)
    }
}

impl Iterator for Visit<'_> {
    type Item = Result<(Name, Listed)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().inspect_err(|_| self.levels.clear()).transpose()
    }
}
