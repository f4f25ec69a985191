//! The directories that restored files need: those that are missing, and those that are read-only.

use std::os::fd::AsFd;

use arcd_parmlib::messages;
use arcd_proto::v1::Severity;
use arcd_storage::container::{Entry, FileKind, Permissions};
use rustix::fs::{Mode, fchmod};

use super::{Root, Spot, Want};
use crate::archive::Archive;
use crate::archive::directories::Directories;
use crate::archive::ledger::{Parent, View};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::rights::Acting;
use crate::primary::attributes::{Handle, Status};
use crate::primary::dir::{Dir, Opener};

const OWNER_WRITES: u32 = 0o200;

/// The owner and mode that a directory had when arcd last saw it.
fn recorded(archive: &Archive, name: &Name) -> Result<Option<Permissions>> {
    let saved = archive.ledger.backup_set(name)?.newest.map(|version| version.copy);
    let saved = saved
        .filter(|copy| copy.kind == FileKind::Directory)
        .map(|copy| (copy.copied, copy.permissions));
    let seen =
        archive.ledger.get::<Parent>(&name.key())?.map(|parent| (parent.since, parent.permissions));
    Ok(saved
        .into_iter()
        .chain(seen)
        .max_by_key(|(when, _)| *when)
        .map(|(_, permissions)| permissions))
}

/// Gives a directory that is created only to hold a file its recorded owner and mode. With no record
/// it gets the file's owner, and a mode no more open than the directories above the file were.
pub fn stand_in(
    archive: &Archive,
    want: &Want<'_>,
    acting: Acting<'_>,
    dir: &Dir,
    path: &[u8],
) -> Result<()> {
    let name = Name { volser: want.name.volser.clone(), path: path.into() };
    let is_on_volume = matches!(want.to.root, Root::Volume(_));
    let own = if is_on_volume { recorded(archive, &name)? } else { None };
    let permissions = own.unwrap_or_else(|| {
        let hidden = want.copy.guards.iter().any(|guard| !dir.guards.contains(guard));
        let owner = if want.as_caller { &dir.permissions } else { &want.copy.permissions };
        if is_on_volume && owner.uid != dir.permissions.uid {
            want.task.say(&name, Severity::Warning, messages::ATTRIBUTES_DIFFER, |name| {
                format!("the owner of the directory {name} is not recorded, so it gets that of a file in it, {}", owner.uid)
            });
        }
        Permissions { mode: if hidden { 0o700 } else { 0o755 }, acl: None, ..owner.clone() }
    });
    let (accessed, modified) = (dir.status.accessed, dir.status.modified);
    let entry =
        Entry { kind: FileKind::Directory, permissions, accessed, modified, ..Entry::default() };
    acting.run(|| Handle::Open(dir.as_fd()).apply(&entry, &mut Vec::new())).map(drop)
}

/// The read-only directories that have been made writable for their own owner, with their modes.
#[derive(Default)]
pub struct Unlocked(Vec<(Spot, Status)>);

impl Unlocked {
    /// Lets the user who restores into a directory write there, if it is theirs.
    pub fn add(&mut self, acting: Acting<'_>, dir: &Dir, root: &Root, path: &[u8]) {
        if dir.status.mode & OWNER_WRITES != 0 {
            return;
        }
        let user = match acting {
            Acting::User(caller) => caller.uid,
            Acting::Daemon => rustix::process::geteuid().as_raw(),
        };
        let is_barred = |now: &Status| user != 0 && now.uid == user && now.mode & OWNER_WRITES == 0;
        if let Some(status) = Status::of(dir).ok().filter(is_barred)
            && fchmod(dir, Mode::from_raw_mode(status.mode | OWNER_WRITES)).is_ok()
        {
            self.0.push((Spot { root: root.clone(), path: path.into() }, status));
        }
    }

    /// Gives each its mode back, unless it has been given another one meanwhile.
    pub fn lock_again(self, archive: &Archive) {
        let mut volumes = Directories::new(archive);
        for (Spot { root, path }, before) in self.0 {
            let dir = match root {
                Root::Volume(volser) => volumes.on(&volser).and_then(|opener| opener.open(&path)),
                Root::Directory(dir) => Opener::new(dir).open(&path),
            };
            if let Ok(dir) = dir
                && Status::of(&*dir).is_ok_and(|now| {
                    now.is_same_file(&before) && now.mode == before.mode | OWNER_WRITES
                })
                && let Err(error) = fchmod(&*dir, Mode::from_raw_mode(before.mode))
            {
                tracing::warn!("a read-only directory stays writable: {error}");
            }
        }
    }
}
