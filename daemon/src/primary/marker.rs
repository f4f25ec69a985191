//! Markers, and the hidden names that files have on their way in or out.
//!
//! A marker is a symbolic link into `/proc/devices`, which is a regular file. Its target can
//! neither exist nor be created, and opening it fails with ENOTDIR, which programs do not take for
//! "no file yet".

use std::io;
use std::os::fd::AsFd;

use arcd_parmlib::messages::CONFLICT_FILE;
use arcd_storage::container::{Entry, FileKind, FileTime};
use arcd_storage::disk::Disk;
use arcd_storage::{Context, Id};
use rustix::fs::{self, RenameFlags};
use rustix::io::Errno;

use super::attributes::Status;
use super::dir::{Dir, shown};
use super::os;
use super::walk::Found;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::CopyId;
use crate::primary::source::changed;

const TARGET_PREFIX: &str = "/proc/devices/MIGRAT/";

/// How much of a name is kept in another that is made from it.
const MOST_KEPT_BYTES: usize = 200;

/// The copy that the entry `leaf` is a marker of, if it is one.
pub fn read(dir: &Dir, leaf: &[u8]) -> Option<CopyId> {
    let target = fs::readlinkat(dir, os(leaf), Vec::new()).ok()?;
    parse(target.as_bytes())
}

pub fn parse(target: &[u8]) -> Option<CopyId> {
    std::str::from_utf8(target).ok()?.strip_prefix(TARGET_PREFIX)?.parse().ok()
}

pub fn of(found: &Found) -> Option<CopyId> {
    found.status.is(FileKind::Symlink).then(|| read(&found.dir, found.leaf())).flatten()
}

/// Creates a marker with the owner and times of the file that it stands for.
pub fn create(
    disk: &dyn Disk,
    dir: &Dir,
    leaf: &[u8],
    id: CopyId,
    original: &Entry,
) -> io::Result<()> {
    disk.may_create()?;
    fs::symlinkat(format!("{TARGET_PREFIX}{id}"), dir.as_fd(), os(leaf))?;
    let marker = dir.handle(leaf);
    // Both are for show, and an unprivileged daemon may not be in the file's group.
    let _ = marker.set_owner(Some(original.permissions.uid), Some(original.permissions.gid));
    let _ = marker.set_times(original.accessed, original.modified);
    super::lineage::keep_xattrs(dir, leaf, original);
    Ok(())
}

/// The name of a marker before its exchange, and of the original after it.
pub fn hidden_original(id: CopyId) -> Vec<u8> {
    format!(".arcd-m-{id}").into_bytes()
}

/// What the names of the files that `intent` fills begin with.
pub fn fill_prefix(intent: Id) -> String {
    format!(".arcd-f-{intent}-")
}

/// The name of a file that is being filled. It ends in the id of the marker that it will be
/// exchanged with, if any: only such a name can ever come to hold a user's file.
pub fn hidden_fill(intent: Id, index: usize, marker: Option<CopyId>) -> Vec<u8> {
    let marker = marker.map(|id| format!("+{id}")).unwrap_or_default();
    format!("{}{index}{marker}", fill_prefix(intent)).into_bytes()
}

/// The name of a user's file while it is checked for the last time before it is deleted. It ends in
/// the file's own, or in what fits of that.
pub fn hidden_removal(intent: Id, index: usize, leaf: &[u8]) -> Vec<u8> {
    [
        format!("{}{index}=", fill_prefix(intent)).as_bytes(),
        &leaf[..leaf.len().min(MOST_KEPT_BYTES)],
    ]
    .concat()
}

pub fn leaf_of_removal(hidden: &[u8]) -> Option<&[u8]> {
    hidden.splitn(2, |&byte| byte == b'=').nth(1)
}

/// What a hidden name says of its file.
#[derive(Clone, Copy)]
pub enum Hidden {
    Original(CopyId),
    /// With its intent.
    Fill(Id),
}

impl Hidden {
    pub fn parse(leaf: &[u8]) -> Option<Self> {
        match std::str::from_utf8(leaf).ok()?.strip_prefix(".arcd-")?.split_once('-')? {
            ("m", id) => id.parse().ok().map(Self::Original),
            ("f", rest) => rest.split('-').next()?.parse().ok().map(Self::Fill),
            _ => None,
        }
    }
}

pub fn marker_of_fill(hidden: &[u8]) -> Option<CopyId> {
    std::str::from_utf8(hidden).ok()?.split_once('+')?.1.parse().ok()
}

pub fn exchange(disk: &dyn Disk, dir: &Dir, one: &[u8], other: &[u8]) -> io::Result<()> {
    disk.rename(dir.at(one), dir.at(other), RenameFlags::EXCHANGE)
}

/// Exchanges a [`hidden_fill`] with a name. A file system that cannot do that in one step gets three
/// renames, and after a crash between them what had the name is put back.
pub fn exchange_fill(disk: &dyn Disk, dir: &Dir, hidden: &[u8], leaf: &[u8]) -> io::Result<()> {
    const MOST_NAME_BYTES: usize = 255;
    match exchange(disk, dir, hidden, leaf) {
        Err(error)
            if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => {
        }
        other => return other,
    }
    let mut aside = [hidden, b"=", leaf].concat();
    aside.truncate(MOST_NAME_BYTES);
    let rename =
        |from: &[u8], to: &[u8]| disk.rename(dir.at(from), dir.at(to), RenameFlags::NOREPLACE);
    rename(leaf, &aside)?;
    rename(hidden, leaf).inspect_err(|_| drop(keep(disk, dir, &aside, leaf)))?;
    rename(&aside, hidden)
}

pub fn taken() -> Failure {
    Cause::Exists.because("another file has just taken its name, and is left alone")
}

/// Exchanges the hidden file `filled`, whose time is `modified`, with the marker `id`. Returns false
/// if the marker is still there, hidden. If it fails with [`Cause::Changed`], the hidden name may
/// hold a user's file, and is left for the next start to settle.
pub fn replace(
    disk: &dyn Disk,
    dir: &Dir,
    hidden: &[u8],
    leaf: &[u8],
    id: CopyId,
    filled: &Status,
    modified: FileTime,
) -> Result<bool> {
    if read(dir, leaf) != Some(id) {
        return Err(taken());
    }
    super::lineage::pass_on(dir, leaf, hidden);
    exchange_fill(disk, dir, hidden, leaf).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            Cause::NotFound.because("its marker has just been moved or removed")
        }
        _ => exchange_failure(&error),
    })?;
    if read(dir, hidden) == Some(id) {
        return Ok(disk.unlink(dir.at(hidden), fs::AtFlags::empty()).is_ok());
    }
    // A user's file replaced the marker in that instant, and must have its name back.
    let undo = || {
        exchange_fill(disk, dir, hidden, leaf).doing(|| "put back a file that took its name")?;
        let ours = dir
            .look_up(hidden)?
            .is_some_and(|now| now.is_same_file(filled) && now.modified == modified);
        if ours { Ok(()) } else { keep_beside(disk, dir, hidden, leaf) }
    };
    Err(undo().map_or_else(|failure| Cause::Changed.because(failure.text), |()| taken()))
}

/// Removes the marker `id` at `leaf`, and nothing else that may have taken its place. It goes by way
/// of `hidden`, which must be the [`hidden_fill`] of a recorded intent.
pub fn remove(disk: &dyn Disk, dir: &Dir, leaf: &[u8], id: CopyId, hidden: &[u8]) -> Result<()> {
    if read(dir, leaf) != Some(id) {
        return Ok(());
    }
    disk.rename(dir.at(leaf), dir.at(hidden), RenameFlags::empty())
        .doing(|| "remove its marker")?;
    if read(dir, hidden) != Some(id) {
        return unhide(disk, dir, hidden, leaf);
    }
    let removed = disk.unlink(dir.at(hidden), fs::AtFlags::empty()).doing(|| "remove its marker");
    Ok(removed.inspect_err(|_| drop(unhide(disk, dir, hidden, leaf)))?)
}

fn conflict_name(leaf: &[u8]) -> Vec<u8> {
    [&leaf[..leaf.len().min(MOST_KEPT_BYTES)], format!(".conflict-{}", Id::generate()).as_bytes()]
        .concat()
}

/// Brings a hidden file that may hold a user's data into view: as `leaf` if that name is free,
/// and otherwise beside it.
pub fn keep(disk: &dyn Disk, dir: &Dir, hidden: &[u8], leaf: &[u8]) -> Result<()> {
    disk.rename(dir.at(hidden), dir.at(leaf), RenameFlags::NOREPLACE)
        .or_else(|_| keep_beside(disk, dir, hidden, leaf))
}

/// Like [`keep`], for what this task has just hidden. A host that was paused before it did so must undo
/// that even without its lease, since its intent may have been settled meanwhile.
pub fn unhide(disk: &dyn Disk, dir: &Dir, hidden: &[u8], leaf: &[u8]) -> Result<()> {
    keep(disk.unfenced().unwrap_or(disk), dir, hidden, leaf)
}

pub fn keep_beside(disk: &dyn Disk, dir: &Dir, hidden: &[u8], leaf: &[u8]) -> Result<()> {
    let (beside, path) = (conflict_name(leaf), |leaf: &[u8]| shown(&dir.path.join(os(leaf))));
    disk.rename(dir.at(hidden), dir.at(&beside), RenameFlags::NOREPLACE)
        .doing(|| format!("put back {}", path(hidden)))?;
    tracing::warn!(
        "{CONFLICT_FILE} {} holds data that was written while its name was taken",
        path(&beside)
    );
    Ok(())
}

/// Removes a hidden entry that arcd made, with all that is in it.
pub fn discard(disk: &dyn Disk, dir: &std::sync::Arc<Dir>, hidden: &[u8]) -> Result<()> {
    let mut flags = fs::AtFlags::empty();
    match Status::at(&**dir, hidden) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        Ok(status) if status.is(FileKind::Directory) => {
            let inner = dir.child(hidden)?;
            let _ = fs::fchmod(&*inner, fs::Mode::RWXU);
            inner.list_all()?.iter().try_for_each(|leaf| discard(disk, &inner, leaf))?;
            flags = fs::AtFlags::REMOVEDIR;
        }
        _ => {}
    }
    Ok(disk.unlink(dir.at(hidden), flags).doing(|| "remove a hidden file")?)
}

pub fn exchange_failure(error: &std::io::Error) -> Failure {
    match Errno::from_io_error(error) {
        Some(Errno::INVAL | Errno::NOSYS) => Cause::NotEligible.because(
            "its file system cannot exchange two names, which arcd needs to do this safely",
        ),
        Some(Errno::NOENT) => changed(),
        _ => arcd_storage::Error::io("exchange it with its marker", error).into(),
    }
}
