//! What a caller may see of snapshots, for the commands and for the typed calls alike.

use arcd_parmlib::config::Function;
use arcd_parmlib::names::AbsPath;
use arcd_parmlib::request::{SnapshotFilter, Which};
use arcd_proto::v1;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;

use crate::archive::ledger::{Gap, Item, Listed, Snapshot, pages};
use crate::archive::snapshots::compare::{self, Difference};
use crate::archive::snapshots::{self, Sight, live};
use crate::commands::Call;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::functions::snapshots::describe;
use crate::primary::os;
use crate::primary::scope::{Reach, Scope};

/// Takes each row of a listing, and fails once nobody listens.
pub type Each<'a, T> = &'a mut dyn FnMut(T) -> Result<()>;

const MOST_PATTERN_BYTES: usize = 4096;

fn check_allowed(call: Call<'_>) -> Result<()> {
    crate::archive::hosts::refresh(call.daemon)?;
    let held = call.daemon.config().holder(Function::List);
    held.map_or(Ok(()), |_| Err(Cause::Held.because("LIST is held; RELEASE LIST first")))
}

pub fn list(call: Call<'_>, filter: &SnapshotFilter) -> Result<Vec<v1::Snapshot>> {
    check_allowed(call)?;
    let all = snapshots::filtered(call.daemon, call.caller, filter)?;
    Ok(all.iter().map(|own| describe(call.daemon, call.caller, own)).collect())
}

/// The sizes of all backups, and what the deletion of each of some snapshots would free.
pub fn sizes(call: Call<'_>, filter: &SnapshotFilter) -> Result<v1::SnapshotSizes> {
    check_allowed(call)?;
    if !call.caller.is_admin() {
        return Err(Cause::Denied.because(
            "the sizes are those of all users' backups, so only an administrator may see them",
        ));
    }
    let (all, sizes) = (
        snapshots::filtered(call.daemon, call.caller, filter)?,
        snapshots::sizes::Sizes::measure(&call.daemon.ledger)?,
    );
    let size_of = |own: &Snapshot| v1::SnapshotSize {
        snapshot: Some(describe(call.daemon, call.caller, own)),
        frees_bytes: sizes.frees.get(&own.id).copied().unwrap_or(0),
    };
    Ok(v1::SnapshotSizes {
        logical_bytes: sizes.logical_bytes,
        stored_bytes: sizes.stored_bytes,
        snapshots: all.iter().map(size_of).collect(),
    })
}

/// The name of a path, and the snapshot that `which` means for it.
pub fn locate(call: Call<'_>, path: &AbsPath, which: &Which) -> Result<(Name, Snapshot)> {
    check_allowed(call)?;
    let name = snapshots::name_of_path(call.daemon, path)?;
    let snapshot = snapshots::choose(call.daemon, call.caller, &name, which)?;
    Ok((name, snapshot))
}

fn entry_of(call: Call<'_>, name: &Name, entry: &Listed) -> v1::SnapshotEntry {
    let path = call.daemon.path_of(name);
    let Some(file) = entry.saved() else {
        let state = if entry.item == Item::Gap(Gap::Excluded) { "excluded" } else { "failed" };
        return v1::SnapshotEntry { path, state: state.into(), ..Default::default() };
    };
    let kind = match file.kind {
        FileKind::Regular => "FILE",
        FileKind::Directory if file.is_directory => "DIRECTORY",
        FileKind::Directory => "PARTITIONED",
        FileKind::Symlink => "SYMLINK",
        _ => "SPECIAL",
    };
    let state = match (entry.is_lost, file.is_outdated) {
        (true, _) => "deleted",
        (false, true) => "outdated",
        (false, false) => "saved",
    };
    v1::SnapshotEntry {
        path,
        state: state.into(),
        kind: kind.into(),
        size_bytes: file.size,
        modified_at: Moment::from(file.modified).0,
        owner: file.permissions.uid,
        group: file.permissions.gid,
        mode: file.permissions.mode,
    }
}

/// Lists what is in a directory, or a file by itself.
pub fn browse(
    call: Call<'_>,
    (name, snapshot): &(Name, Snapshot),
    recurse: bool,
    each: Each<'_, v1::SnapshotEntry>,
) -> Result<()> {
    let sight = Sight::new(call.daemon, call.caller, snapshot);
    let is_directory = sight.existing(name)?.saved().is_some_and(|own| own.is_directory);
    let mut visit = sight.visit(name)?;
    while let Some((own, entry)) = visit.next().transpose()? {
        if own != *name && !recurse {
            visit.skip_below();
        }
        if own != *name || !is_directory {
            each(entry_of(call, &own, &entry))?;
        }
    }
    Ok(())
}

/// Lists the changes from a snapshot to another, or else to the files as they are. A live name that
/// cannot be read comes with the reason.
pub fn compare(
    call: Call<'_>,
    (name, from): &(Name, Snapshot),
    to: Option<&Snapshot>,
    each: Each<'_, (v1::SnapshotChange, Option<Failure>)>,
) -> Result<()> {
    let (daemon, old) = (call.daemon, Sight::new(call.daemon, call.caller, from));
    let change_of = |own: Difference| v1::SnapshotChange {
        path: daemon.path_of(&own.name),
        change: own.change.name().into(),
        is_directory: own.is_directory,
        size_bytes: own.size,
    };
    if let Some(to) = to {
        // A mistyped path must not pass for one without changes.
        let new = Sight::new(daemon, call.caller, to);
        old.existing(name).or_else(|_| new.existing(name))?;
        return compare::between(&old, &new, name, |own| each((change_of(own), None)));
    }
    let volumes = daemon.volumes();
    let scope = Scope {
        name: name.clone(),
        reach: Reach::Tree,
        ..Scope::whole(volumes.primary(&name.volser)?, false)
    };
    // On a volume that is offline, every file would seem to have been removed.
    scope.volume.open()?;
    let is_there = || {
        crate::archive::directories::Directories::new(daemon)
            .look_up(name)
            .is_ok_and(|place| place.found.is_some() && call.caller.may_pass(&place.dir.guards))
    };
    old.existing(name).map(drop).or_else(|why| if is_there() { Ok(()) } else { Err(why) })?;
    live::compare(&old, &scope, |outcome| {
        each(match outcome {
            Ok(own) => (change_of(own), None),
            Err((name, why)) => (
                v1::SnapshotChange {
                    path: daemon.path_of(&name),
                    change: "unread".into(),
                    ..Default::default()
                },
                Some(why),
            ),
        })
    })
}

/// Searches the names of all snapshots, reading each tree's entries once.
pub fn find(
    call: Call<'_>,
    pattern: &str,
    below: Option<&AbsPath>,
    each: Each<'_, v1::FoundFile>,
) -> Result<()> {
    check_allowed(call)?;
    if !(1..=MOST_PATTERN_BYTES).contains(&pattern.len()) {
        return Err(
            Cause::Unsupported.because(format!("a pattern has 1 to {MOST_PATTERN_BYTES} bytes"))
        );
    }
    let (daemon, pattern) = (call.daemon, pattern.trim_end_matches('/'));
    let is_of_paths = pattern.contains('/');
    let whole = if is_of_paths && !pattern.starts_with('/') {
        format!("**/{pattern}")
    } else {
        pattern.into()
    };
    let glob = globset::GlobBuilder::new(&whole).literal_separator(true).build();
    let glob =
        glob.map_err(|error| Cause::Unsupported.because(error.to_string()))?.compile_matcher();
    let mut filter = SnapshotFilter::default();
    filter.path = below.cloned();
    let mut all = snapshots::filtered(daemon, call.caller, &filter)?;
    let below =
        below.map(|path| crate::primary::scope::follow_links(&daemon.volumes(), path.as_path()));
    all.sort_by_cached_key(|own| (own.tree_key(), own.order));
    for of_tree in all.chunk_by(|one, other| one.tree == other.tree) {
        let root = &of_tree[0].root;
        for page in pages::all(&daemon.ledger, of_tree[0].tree) {
            for entry in page?.entries.iter().filter(|entry| entry.saved().is_some()) {
                let leaf = entry
                    .key
                    .rsplit(|&byte| byte == 0)
                    .next()
                    .filter(|leaf| !leaf.is_empty())
                    .unwrap_or(root.leaf());
                if !is_of_paths && !glob.is_match(os(leaf)) {
                    continue;
                }
                let name = pages::name_of(root, &entry.key);
                let path = std::path::PathBuf::from(os(&daemon.path_of(&name)));
                if (is_of_paths && !glob.is_match(&path))
                    || below.as_ref().is_some_and(|below| !path.starts_with(below))
                {
                    continue;
                }
                let is_seen = |own: &&Snapshot| {
                    call.caller.is_admin()
                        || Sight::new(daemon, call.caller, own)
                            .discover(&name)
                            .is_ok_and(|found| found.is_some())
                };
                let holding: Vec<_> = of_tree
                    .iter()
                    .filter(|own| entry.holds_at(own.order))
                    .filter(is_seen)
                    .collect();
                let [first, last] = [holding.first(), holding.last()]
                    .map(|own| own.map(|own| describe(daemon, call.caller, own)));
                if last.is_some() {
                    each(v1::FoundFile {
                        entry: Some(entry_of(call, &name, entry)),
                        first,
                        last,
                        snapshots: holding.len() as u64,
                    })?;
                }
            }
        }
    }
    Ok(())
}
