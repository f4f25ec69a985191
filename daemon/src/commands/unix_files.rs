//! Paths as DFSMShsm takes them: a directory stands for its own files, and a last component may be a pattern.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;

use arcd_parmlib::messages::ADVICE;
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::request::{UnixFiles, Work};
use arcd_storage::container::FileKind;

use super::Call;
use crate::archive::directories::Directories;
use crate::archive::ledger::{BackupSet, View};
use crate::archive::markers;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::primary::os;
use crate::primary::scope::{self, Reach, Scope};
use crate::primary::walk::{Step, Walk};

const MOST_FILES: usize = 100_000;

/// The files in or below `directory` that the caller may know of: those that are there, or those that have backups.
fn files(
    call: Call<'_>,
    directory: &Name,
    recurses: bool,
    of_backups: bool,
    is_meant: impl Fn(&[u8]) -> bool,
) -> Result<BTreeSet<Vec<u8>>> {
    let (daemon, mut found) = (call.daemon, BTreeSet::new());
    let mut add = |name: Name| {
        found.extend(
            ((recurses || name.parent_path() == directory.path) && is_meant(name.leaf()))
                .then(|| daemon.path_of(&name)),
        );
        if found.len() > MOST_FILES {
            Err(Cause::Unsupported
                .because("it stands for more than 100,000 files; name the directory with RECURSE"))
        } else {
            Ok(())
        }
    };
    if of_backups {
        let mut directories = Directories::new(daemon);
        for row in daemon.ledger.scan::<BackupSet>(&directory.tree_key()).named() {
            let (name, set) = row?;
            let Some(newest) = set.newest.filter(|newest| {
                newest.copy.kind != FileKind::Directory && newest.deleted.is_none()
            }) else {
                continue;
            };
            if directories
                .look_up(&name)
                .is_ok_and(|place| markers::may_read(call.caller, &newest.copy, &place))
            {
                add(name)?;
            }
        }
    } else {
        let whole = Scope::whole(daemon.volumes().primary(&directory.volser)?, false);
        let deeper = (!recurses).then(|| {
            format!("{}/*/*", globset::escape(&whole.volume.path_of(directory).to_string_lossy()))
        });
        let exclude =
            scope::Exclusions::new(&daemon.volumes(), deeper.as_slice()).unwrap_or_default().into();
        for step in Walk::new(
            &Scope { name: directory.clone(), reach: Reach::Tree, exclude, ..whole },
            call.caller,
        ) {
            match step {
                Step::DataSet(found) => add(found.name)?,
                Step::Failed(name, why) if recurses || name == *directory => return Err(why),
                _ => {}
            }
        }
    }
    Ok(found)
}

/// The files that a path stands for, unless that is just itself.
fn expansion(
    call: Call<'_>,
    path: &AbsPath,
    recurses: bool,
    of_backups: bool,
) -> Result<Option<Vec<Target>>> {
    let (daemon, volumes) = (call.daemon, call.daemon.volumes());
    let name = scope::name_of_path(&volumes, path.as_path())
        .ok()
        .filter(|name| volumes.primary(&name.volser).is_ok_and(|own| !own.holds_data_sets));
    let Some(name) = name else { return Ok(None) };
    let there = || {
        Some(Directories::new(daemon).look_up(&name).ok()?.found?.status.is(FileKind::Directory))
    };
    let saved = daemon
        .ledger
        .backup_set(&name)?
        .newest
        .map(|newest| newest.copy.kind == FileKind::Directory);
    let paths = match (there().or(saved), name.parent()) {
        (Some(true), _) if !recurses => {
            call.report.note(
                ADVICE,
                format!("{path} stands for its own files; RECURSE takes those below it too"),
            );
            files(call, &name, false, of_backups, |_| true)?
        }
        (None, Some(parent)) if name.leaf().iter().any(|byte| b"*?".contains(byte)) => {
            let pattern: String = String::from_utf8_lossy(name.leaf())
                .chars()
                .map(|c| if "[]{}".contains(c) { format!("[{c}]") } else { c.into() })
                .collect();
            let pattern = globset::Glob::new(&pattern)
                .map_err(|why| Cause::Unsupported.because(why.to_string()))?
                .compile_matcher();
            files(call, &parent, recurses, of_backups, |leaf| pattern.is_match(os(leaf)))?
        }
        _ => return Ok(None),
    };
    if paths.is_empty() {
        return Err(Cause::NotFound.because(format!("{path} stands for no file")));
    }
    Ok(Some(
        paths
            .iter()
            .filter_map(|path| AbsPath::new(os(path).as_bytes(), None).ok().map(Target::Path))
            .collect(),
    ))
}

/// The work with its paths spelled out.
pub fn spelled_out(call: Call<'_>, mut work: Work, how: UnixFiles) -> Result<Work> {
    let (selection, total) = match &mut work {
        Work::Backup(backup) | Work::BackupTrees(backup, _) => {
            (&mut backup.selection, Some(&mut backup.total))
        }
        Work::Recover(recover) | Work::RecoverSnapshot(recover, _) => {
            (&mut recover.selection, None)
        }
        _ => return Ok(work),
    };
    let (mut volumes, mut has_expanded) = (BTreeSet::new(), false);
    for target in std::mem::take(&mut selection.targets) {
        let mut files = None;
        if let Target::Path(path) = &target {
            volumes.extend(
                scope::name_of_path(&call.daemon.volumes(), path.as_path())
                    .ok()
                    .map(|name| name.volser),
            );
            files = how
                .expands
                .then(|| expansion(call, path, selection.recurse, total.is_none()))
                .transpose()?
                .flatten();
        }
        has_expanded |= files.is_some();
        selection.targets.extend(files.unwrap_or_else(|| vec![target]));
    }
    if how.stays_on_volume && volumes.len() > 1 {
        return Err(Cause::Unsupported
            .because("with NOCROSSMOUNTS, give the paths of one volume at a time"));
    }
    selection.volume =
        selection.volume.take().or(volumes.pop_first().filter(|_| how.stays_on_volume));
    // As for any directory, what is unchanged is skipped.
    total.filter(|_| has_expanded).into_iter().for_each(|total| *total = total.or(Some(false)));
    Ok(work)
}
