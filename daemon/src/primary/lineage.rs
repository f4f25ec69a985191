//! Lets a file stay the same file, in the eyes of programs, while it migrates and is recalled.
//!
//! On a volume that is mounted in place, a marker and a recalled file each carry the inode number and the
//! change time of what they replaced, in an extended attribute that only root can set. It is never part
//! of a copy. If it is lost, the file gets a new number, and nothing worse happens.

use arcd_storage::container::{Entry, FileKind, FileTime, Xattr};
use minicbor::{Decode, Encode};

use super::attributes::{Handle, Status, mix};
use super::dir::Dir;

pub const OWN_XATTR_PREFIX: &[u8] = b"trusted.arcd.";
const INHERITANCE: &[u8] = b"trusted.arcd.was";
/// On a marker, its file's own extended attributes, so that a listing mounts no tape for them.
const KEPT_XATTRS: &[u8] = b"trusted.arcd.xattrs";
/// A file whose inode has changed later than this after it inherited shows its true change time.
const EXCHANGE_SECONDS: i64 = 5;

/// What a mount shows in place of a file's inode number and change time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appearance {
    pub number: u64,
    pub changed: FileTime,
}

#[derive(Encode, Decode)]
struct Inheritance {
    /// The heir's own number. A copy of the file, with all its attributes, has another.
    #[n(0)]
    heir: u64,
    #[n(1)]
    number: u64,
    #[n(2)]
    changed: FileTime,
    /// The change time holds while the heir has this time of modification, and has not changed after `until`.
    #[n(3)]
    modified: FileTime,
    #[n(4)]
    until: i64,
}

/// The lower half is the inode's own, so that an index that git made on the bare volume still fits. The
/// upper half tells apart the files that have had that inode.
fn own_number(status: &Status) -> u64 {
    let upper = mix(status.identity(), status.kind.map_or(0, |kind| kind as u64 + 1)) >> 33 | 1;
    upper << 32 | status.inode & 0xFFFF_FFFF
}

fn inheritance(file: Handle<'_>, status: &Status) -> Option<Inheritance> {
    let stored: Inheritance = minicbor::decode(&file.xattr(INHERITANCE).ok()??).ok()?;
    // Two names of one marker become two files when they are recalled.
    let is_split = status.is(FileKind::Symlink) && status.links > 1;
    (stored.heir == own_number(status) && !is_split).then_some(stored)
}

pub fn appearance(file: Handle<'_>, status: &Status) -> Appearance {
    let Some(Inheritance { number, changed, modified, until, .. }) = inheritance(file, status)
    else {
        return Appearance { number: own_number(status), changed: status.changed };
    };
    let is_untouched = status.modified == modified && status.changed.seconds <= until;
    Appearance { number, changed: if is_untouched { changed } else { status.changed } }
}

/// Gives the entry `heir` the appearance of `leaf`, with which it is about to be exchanged.
pub fn pass_on(dir: &Dir, leaf: &[u8], heir: &[u8]) {
    let inherit = || {
        let (old, new) = (Status::at(dir, leaf).ok()?, Status::at(dir, heir).ok()?);
        let Appearance { number, changed } = Some(appearance(dir.handle(leaf), &old))
            .filter(|_| old.links == 1 || old.is(FileKind::Directory))?;
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Realtime).tv_sec;
        let stored = Inheritance {
            heir: own_number(&new),
            number,
            changed,
            modified: new.modified,
            until: now + EXCHANGE_SECONDS,
        };
        dir.handle(heir).set_xattr(INHERITANCE, Some(&arcd_storage::encode(&stored))).ok()
    };
    if dir.is_covered {
        inherit();
    }
}

/// Lets a file show its true change time from now on, since a program is changing its inode.
pub fn touch(file: Handle<'_>, status: &Status) {
    if let Some(stored) = inheritance(file, status).filter(|stored| stored.until != 0) {
        let _ = file.set_xattr(
            INHERITANCE,
            Some(&arcd_storage::encode(&Inheritance { until: 0, ..stored })),
        );
    }
}

/// Puts a file's extended attributes on its new marker, if the file system has room for them there.
pub fn keep_xattrs(dir: &Dir, marker: &[u8], original: &Entry) {
    if dir.is_covered && !original.xattrs.is_empty() {
        let _ = dir
            .handle(marker)
            .set_xattr(KEPT_XATTRS, Some(&arcd_storage::encode(&original.xattrs)));
    }
}

pub fn kept_xattrs(marker: Handle<'_>) -> Option<Vec<Xattr>> {
    minicbor::decode(&marker.xattr(KEPT_XATTRS).ok()??).ok()
}
