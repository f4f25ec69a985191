//! Finds snapshots, and reads and compares what they hold. `ledger::trees` says how they are recorded.

pub mod compare;
pub mod keeping;
pub mod live;
mod reader;
pub mod segments;
mod sight;
pub mod sizes;

use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::quote::quoted;
use arcd_parmlib::request::{Selection, SnapshotFilter, Which};

pub use self::reader::{Children, Reader};
pub use self::sight::Sight;
use crate::archive::ledger::{Snapshot, Tree, View};
use crate::archive::{Archive, targets};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::Caller;

/// The name of the lock that whoever changes the entries of a user's tree holds.
pub fn lock_name(root: &Name, owner: Option<u32>) -> (&'static str, Vec<u8>, Option<u32>) {
    ("SNAPSHOTS", root.key(), owner)
}

/// The snapshots of the trees for which `wanted` holds, oldest first.
pub fn all(archive: &Archive, wanted: impl Fn(&Tree) -> bool) -> Result<Vec<Snapshot>> {
    let mut all: Vec<Snapshot> = Vec::new();
    for tree in archive.ledger.all::<Tree>(&[])?.iter().filter(|tree| wanted(tree)) {
        all.extend(archive.ledger.all(&tree.id.0)?);
    }
    all.sort_by_key(|snapshot| snapshot.order);
    Ok(all)
}

/// Those that a caller may know of, of the trees that hold `name` or lie below it.
pub fn near(archive: &Archive, caller: &Caller, name: Option<&Name>) -> Result<Vec<Snapshot>> {
    let mut all = all(archive, |tree| {
        name.is_none_or(|name| tree.root.contains(name) || name.contains(&tree.root))
            && (caller.is_admin() || tree.owner.is_none_or(|owner| owner == caller.uid))
    })?;
    if !caller.is_admin() {
        let is_visible = |own: &Snapshot| {
            Sight::new(archive, caller, own).find(&own.root).is_ok_and(|root| root.is_some())
        };
        all.retain(is_visible);
    }
    Ok(all)
}

/// The place that a path or a data set name stands for, whether or not anything is there now.
pub fn name_of(archive: &Archive, target: &Target) -> Result<Name> {
    let selection = Selection { recurse: true, ..Selection::of(target.clone()) };
    let scope = targets::resolve(archive, &selection).next().transpose().map_err(|(_, why)| why)?;
    Ok(scope.ok_or_else(|| Cause::NotFound.because("it is on no primary volume"))?.name)
}

pub fn name_of_path(archive: &Archive, path: &AbsPath) -> Result<Name> {
    name_of(archive, &Target::Path(path.clone()))
        .map_err(|why| why.cause.because(format!("{path}: {why}")))
}

/// The snapshots that LIST SNAPSHOTS shows.
pub fn filtered(
    archive: &Archive,
    caller: &Caller,
    filter: &SnapshotFilter,
) -> Result<Vec<Snapshot>> {
    let mut all = near(archive, caller, None)?;
    if let Some(path) = &filter.path {
        // By their paths, since the path may lie above several volumes.
        let real = crate::primary::scope::follow_links(&archive.volumes(), path.as_path());
        let name = name_of_path(archive, path);
        if archive.volumes().within(&real).next().is_none() {
            name.clone()?;
        }
        let is_below = |own: &Snapshot| {
            std::path::Path::new(crate::primary::os(&archive.path_of(&own.root))).starts_with(&real)
        };
        all.retain(|own| is_below(own) || name.as_ref().is_ok_and(|name| own.root.contains(name)));
    }
    all.retain(|own| filter.tag.is_none() || own.tag == filter.tag);
    Ok(all)
}

/// The one of some snapshots whose id begins like this.
pub fn by_id<'s>(all: &'s [Snapshot], start: &str) -> Result<&'s Snapshot> {
    let mut found = all.iter().filter(|snapshot| snapshot.id.to_string().starts_with(start));
    match (found.next(), found.next()) {
        (Some(one), None) => Ok(one),
        (None, _) => Err(Cause::NoCopy.because(format!(
            "there is no snapshot {start}; LIST SNAPSHOTS shows those that are kept"
        ))),
        _ => Err(Cause::Unsupported
            .because(format!("several snapshots begin with {start}; give more of the id"))),
    }
}

/// The snapshots that say what was at `name`, oldest first. Another user's count only if there are
/// no others, since they hold only what that user could read.
pub fn holding(archive: &Archive, caller: &Caller, name: &Name) -> Result<Vec<Snapshot>> {
    let mut all = near(archive, caller, Some(name))?;
    all.retain(|snapshot| snapshot.root.contains(name));
    let is_own = |snapshot: &Snapshot| snapshot.owner.is_none_or(|owner| owner == caller.uid);
    if all.iter().any(is_own) {
        all.retain(is_own);
    }
    Ok(all)
}

/// The snapshot that `which` means for `name`.
pub fn choose(archive: &Archive, caller: &Caller, name: &Name, which: &Which) -> Result<Snapshot> {
    if let Which::Id(start) = which {
        let all = near(archive, caller, None)?;
        let named = by_id(&all, start)?;
        // One request makes a snapshot of each path and of each nested volume.
        let is_sibling =
            |own: &&Snapshot| (own.requested, own.owner) == (named.requested, named.owner);
        let found = std::iter::once(named)
            .chain(all.iter().filter(is_sibling))
            .find(|own| own.root.contains(name));
        let root = || quoted(&archive.path_of(&named.root));
        return found.cloned().ok_or_else(|| {
            Cause::NoCopy.because(format!(
                "snapshot {} is of {}; name that, or something in it",
                named.id,
                root()
            ))
        });
    }
    let today = archive.today();
    let (last_day, skipped) = match which {
        Which::Date(date) => (Some(*date), 0),
        Which::Yesterday => (today.yesterday().ok(), 0),
        _ => (None, usize::from(*which == Which::Previous)),
    };
    let all = holding(archive, caller, name)?;
    let is_early =
        |own: &&Snapshot| last_day.is_none_or(|day| archive.local(own.time).date() <= day);
    let early = || all.iter().rev().filter(is_early);
    // A backup that left the name out, or that was of a tree in which a stream has it, says nothing of it.
    let is_stream = archive.ledger.backup_set(name)?.is_stream.is_some();
    let is_telling = |own: &&Snapshot| {
        (!is_stream || own.root == *name)
            && !Reader::of(&archive.ledger, own).is_excluded(name).unwrap_or(false)
    };
    let found = early().filter(is_telling).nth(skipped).or_else(|| early().nth(skipped));
    found.cloned().ok_or_else(|| match all.first() {
        Some(first) => Cause::NoCopy.because(format!(
            "it has no snapshot that early; the first is {}",
            dated(archive, first)
        )),
        None => no_snapshot(archive, caller, name),
    })
}

fn no_snapshot(archive: &Archive, caller: &Caller, name: &Name) -> Failure {
    Cause::NoCopy.because(
        match near(archive, caller, Some(name)).ok().and_then(|mut all| all.pop()) {
            Some(inner) => format!(
                "no snapshot holds all of it, but {} has one",
                quoted(&archive.path_of(&inner.root))
            ),
            None => "no snapshot holds it; a backup of a directory with RECURSE makes one".into(),
        },
    )
}

/// A snapshot's id and time, for messages.
pub fn dated(archive: &Archive, snapshot: &Snapshot) -> String {
    format!("{} of {}", snapshot.id, archive.local(snapshot.time).strftime("%Y-%m-%d %H:%M:%S"))
}
