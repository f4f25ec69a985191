//! Searches the primary volumes for markers. A marker can be copied anywhere and given to anyone, so a
//! copy goes only once a search of every directory has found none of it.

use std::collections::{HashMap, HashSet};
use std::os::fd::OwnedFd;

use arcd_storage::Context;
use arcd_storage::container::FileKind;
use rustix::fs::{self, FileType, OFlags, ResolveFlags};
use rustix::io::Errno;

use crate::archive::directories::Directories;
use crate::archive::ledger::{View, VolumeRecord};
use crate::archive::{Archive, markers};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::{CopyId, Name};
use crate::foundation::rights::Caller;
use crate::primary::attributes::Status;
use crate::primary::dir::open_quietly;
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};

/// A search that meets more entries than this is too dear to repeat for each single request.
const FEW_ENTRIES: usize = 1000;

/// Copies of which a whole search has found no marker, in order.
pub struct Unmarked(Vec<CopyId>);

impl Unmarked {
    pub fn ids(&self) -> &[CopyId] {
        &self.0
    }
}

/// The copies that have a marker. If that cannot be recalled as it is, each has where it lies.
pub type Marked = HashMap<CopyId, Option<Name>>;

/// Looks for the markers of `copies`. A copy with a genuine one is migrated again, under that name.
/// It fails if a volume cannot be searched (invariant 4).
pub fn search(archive: &Archive, copies: &HashSet<CopyId>) -> Result<(Unmarked, Marked)> {
    let (daemon, began, mut marked, mut entries) =
        (Caller::daemon(), std::time::Instant::now(), Marked::new(), 0);
    for volume in archive.volumes().primary.values() {
        // One that has never been labelled has never been in use.
        if archive.ledger.get::<VolumeRecord>(volume.volser.as_str().as_bytes())?.is_none() {
            continue;
        }
        volume.open()?;
        let scope = Scope::whole(volume, false);
        let mut walk = Walk::new(&scope, &daemon).links_only();
        for step in &mut walk {
            if archive.cleanup.is_stopping() {
                return Err(Cause::Held.because("arcd is stopping"));
            }
            // The walk enters neither a partitioned data set nor a very deep directory.
            let closed = match step {
                Step::DataSet(found) if found.status.is(FileKind::Directory) => Some(found),
                Step::Failed(name, why) if why.cause == Cause::Unsupported => {
                    Directories::new(archive).look_up(&name)?.found
                }
                Step::Failed(_, why) if why.cause != Cause::Denied => return Err(why),
                Step::DataSet(found) => {
                    let id = marker::of(&found).filter(|id| copies.contains(id));
                    id.map_or(Ok(()), |id| adopt(archive, &found, id, &mut marked))?;
                    None
                }
                _ => None,
            };
            if let Some(directory) = closed {
                let note = |id| {
                    _ = copies
                        .contains(&id)
                        .then(|| marked.entry(id).or_insert(Some(directory.name.clone())));
                };
                each_below(&directory, note).doing(|| "search a directory for markers")?;
            }
        }
        entries += walk.entries();
    }
    if entries > FEW_ENTRIES {
        archive.cleanup.after_long_search(began.elapsed());
    }
    let mut unmarked: Vec<_> =
        copies.iter().filter(|id| !marked.contains_key(id)).copied().collect();
    unmarked.sort_unstable();
    Ok((Unmarked(unmarked), marked))
}

fn adopt(archive: &Archive, found: &Found, id: CopyId, marked: &mut Marked) -> Result<()> {
    let Some((home, migration)) = archive.ledger.migration_by_id(id)? else { return Ok(()) };
    if !markers::is_entitled(archive, found, &home, &migration.copy) {
        marked.entry(id).or_insert_with(|| Some(found.name.clone()));
        return Ok(());
    }
    let is_first = marked.insert(id, None) != Some(None) || !migration.is_current();
    // A marker that is being recalled or deleted just now is left to the next search.
    let lock = archive.locks.try_acquire(&found.name);
    if lock.is_some()
        && is_first
        && markers::is_genuine(found, &migration.copy)
        && marker::of(found) == Some(id)
    {
        markers::move_record(archive, id, found, false)?;
    }
    Ok(())
}

/// Gives `each` the markers below a directory, however deep they lie. It keeps one directory open.
fn each_below(top: &Found, mut each: impl FnMut(CopyId)) -> std::io::Result<()> {
    let enter = |from: &dyn std::os::fd::AsFd, leaf: &[u8]| -> std::io::Result<Option<OwnedFd>> {
        match open_quietly(
            from,
            leaf,
            OFlags::DIRECTORY,
            ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV,
        ) {
            Err(Errno::XDEV | Errno::ACCESS | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            opened => Ok(Some(opened?)),
        }
    };
    let mut read = |dir: &OwnedFd| -> std::io::Result<(Status, Vec<Vec<u8>>)> {
        let mut inner = Vec::new();
        for entry in fs::Dir::read_from(dir)? {
            let entry = entry?;
            let (leaf, kind) = (entry.file_name(), entry.file_type());
            if matches!(kind, FileType::Symlink | FileType::Unknown) {
                let target = fs::readlinkat(dir, leaf, Vec::new()).ok();
                target
                    .and_then(|target| marker::parse(target.as_bytes()))
                    .into_iter()
                    .for_each(&mut each);
            }
            if matches!(kind, FileType::Directory | FileType::Unknown)
                && ![c".", c".."].contains(&leaf)
            {
                inner.push(leaf.to_bytes().to_vec());
            }
        }
        Ok((Status::of(dir)?, inner))
    };
    let Some(mut dir) = enter(&*top.dir, top.leaf())? else { return Ok(()) };
    let mut levels = vec![read(&dir)?];
    while let Some((_, inner)) = levels.last_mut() {
        if let Some(leaf) = inner.pop() {
            // One that may be read but not entered has no way back.
            if let Some(child) =
                enter(&dir, &leaf)?.filter(|child| Status::at(child, b"..").is_ok())
            {
                levels.push(read(&child)?);
                dir = child;
            }
            continue;
        }
        levels.pop();
        let Some((expected, _)) = levels.last() else { break };
        let parent = enter(&dir, b"..")?
            .filter(|parent| Status::of(parent).is_ok_and(|now| now.is_same_file(expected)));
        dir = parent.ok_or_else(|| std::io::Error::other("it was moved meanwhile"))?;
    }
    Ok(())
}
