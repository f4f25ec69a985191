//! One page of one directory, as it is now or as a snapshot has it.
//!
//! A page begins at a name and not at a count, so a late page costs no more than the first, and names
//! that come or go meanwhile shift nothing.

use std::iter::Peekable;

use arcd_parmlib::config::Function;
use arcd_parmlib::names::AbsPath;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;

use super::{check_not_held, not_there};
use crate::archive::assessment::Measure;
use crate::archive::directories::{Directories, Place};
use crate::archive::inventory::Entry;
use crate::archive::ledger::{BackupSet, Gap, Item, Listed, Snapshot, View};
use crate::archive::snapshots::Sight;
use crate::archive::{catalog, markers};
use crate::commands::Call;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::rights::{READ, SEARCH};
use crate::primary::dir::Dir;
use crate::primary::scope;
use crate::primary::walk::Found;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    /// A partitioned data set, which is handled as a whole.
    Library,
    Link,
    Special,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It is there, and holds no data of its own.
    Present,
    Resident,
    /// Its data lie on this level.
    Migrated(&'static str),
    /// Only its backups are left.
    Deleted,
    /// It is there, but cannot be examined.
    Unreadable,
    /// The rest are states in a snapshot.
    Saved,
    Outdated,
    Lost,
    Excluded,
    Failed,
}

/// A name, and what is known of it.
pub struct Shown {
    pub path: Vec<u8>,
    pub kind: Kind,
    pub state: State,
    pub size_bytes: Option<u64>,
    pub modified: Option<Moment>,
    pub backed_up: Option<Moment>,
    pub has_current_backup: bool,
}

#[derive(Default)]
pub struct Page {
    pub entries: Vec<Shown>,
    /// The leaf at which the next page begins. It is one that the caller may see.
    pub next: Option<Vec<u8>>,
}

/// Either the entries of a directory, or a file by itself.
pub struct Sighting {
    pub own: Shown,
    pub page: Page,
}

impl Shown {
    fn new(call: Call<'_>, name: &Name, kind: Option<FileKind>, state: State) -> Self {
        let is_library = || {
            !name.path.is_empty()
                && call.daemon.volumes().primary(&name.volser).is_ok_and(|own| own.holds_data_sets)
        };
        let kind = match kind {
            Some(FileKind::Regular) => Kind::File,
            Some(FileKind::Directory) if is_library() => Kind::Library,
            Some(FileKind::Directory) => Kind::Directory,
            Some(FileKind::Symlink) => Kind::Link,
            _ => Kind::Special,
        };
        let path = call.daemon.path_of(name);
        Self {
            path,
            kind,
            state,
            size_bytes: None,
            modified: None,
            backed_up: None,
            has_current_backup: false,
        }
    }

    fn measuring(self, size_bytes: u64, modified: impl Into<Moment>) -> Self {
        let size_bytes = matches!(self.kind, Kind::File | Kind::Library).then_some(size_bytes);
        Self { size_bytes, modified: Some(modified.into()), ..self }
    }
}

impl Page {
    /// Returns whether it has room for more.
    fn add(&mut self, most: usize, leaf: &[u8], entry: Shown) -> bool {
        if self.entries.len() < most {
            self.entries.push(entry);
        } else {
            self.next = Some(leaf.into());
        }
        self.next.is_none()
    }
}

/// The roots of the primary volumes that the caller may enter, each with whether it is online.
pub fn volumes(call: Call<'_>) -> Vec<(Vec<u8>, bool)> {
    let root = |volume: &std::sync::Arc<crate::primary::Primary>| {
        let opened = volume.open().ok();
        let is_shown =
            opened.as_ref().map_or(call.caller.is_admin(), |dir| call.caller.may_pass(&dir.guards));
        is_shown.then(|| (volume.root.as_os_str().as_encoded_bytes().to_vec(), opened.is_some()))
    };
    call.daemon.volumes().primary.values().filter_map(root).collect()
}

/// The place of a path, unless the caller may not get there or it is arcd's own.
pub(super) fn reach(call: Call<'_>, path: &AbsPath) -> Result<(Name, Place)> {
    let volumes = call.daemon.volumes();
    let name = scope::name_of_path(&volumes, path.as_path())?;
    let volume = volumes.primary(&name.volser)?;
    volume.open()?;
    let place = Directories::new(call.daemon).look_up(&name);
    let place = place.map_err(|why| if call.caller.is_admin() { why } else { not_there() })?;
    let is_reached = !volume.is_private(&name.path) && call.caller.may_pass(&place.dir.guards);
    is_reached.then_some((name, place)).ok_or_else(not_there)
}

fn present(call: Call<'_>, found: &Found) -> Result<Option<Shown>> {
    let (status, shown) =
        (found.status, Shown::new(call, &found.name, found.status.kind, State::Present));
    let may_enter = || {
        let acl = found.dir.handle(found.leaf()).acl();
        shown.kind == Kind::Directory
            && acl.is_ok_and(|acl| call.caller.may(SEARCH, &status.permissions(acl)))
    };
    if !catalog::is_visible(call.daemon, call.caller, found) && !may_enter() {
        return Ok(None);
    }
    let entry = (shown.kind != Kind::Directory).then(|| Entry::of(call.daemon, found.clone()));
    let Some(entry) = entry.transpose()?.flatten() else {
        return Ok(Some(shown.measuring(0, status.modified)));
    };
    let shown = if let Some((migration, _)) = &entry.migrated {
        let copy = &migration.copy;
        Shown::new(call, &found.name, Some(copy.kind), State::Migrated(entry.tier()))
            .measuring(copy.size, copy.modified)
    } else {
        let size = Measure::of(found).map_or(status.size, |measure| measure.size);
        Shown { state: State::Resident, ..shown }.measuring(size, status.modified)
    };
    let backed_up = entry.backups.newest.as_ref().map(|newest| newest.copy.copied);
    Ok(Some(Shown { backed_up, has_current_backup: entry.has_current_backup(), ..shown }))
}

/// A name as it is now. In a directory that the caller may not list, only their own names count.
fn now(call: Call<'_>, name: &Name, place: &Place, may_list: bool) -> Result<Option<Shown>> {
    if let Some(found) = &place.found {
        return if may_list || found.status.uid == call.caller.uid {
            present(call, found)
        } else {
            Ok(None)
        };
    }
    let copy =
        call.daemon.ledger.backup_set(name)?.newest.map(|newest| newest.copy).filter(|copy| {
            (may_list || copy.permissions.uid == call.caller.uid)
                && markers::may_read(call.caller, copy, place)
        });
    Ok(copy.map(|copy| Shown {
        backed_up: Some(copy.copied),
        ..Shown::new(call, name, Some(copy.kind), State::Deleted)
            .measuring(copy.size, copy.modified)
    }))
}

/// The leaves that a directory has from `from` on, in order.
fn live_leaves<'a>(
    dir: Option<&'a Dir>,
    from: &[u8],
) -> impl Iterator<Item = Result<Vec<u8>>> + use<'a> {
    let first = (!matches!(from, b"" | b"." | b"..") && from.len() <= 255).then(|| from.to_vec());
    let (mut after, mut leaves) = (Some(from.to_vec()), Vec::new().into_iter());
    let later = std::iter::from_fn(move || {
        if leaves.len() == 0 {
            let (listed, has_more) = match dir?.list(&after.take()?) {
                Ok(listed) => listed,
                Err(failure) => return Some(Err(failure)),
            };
            after = listed.last().filter(|_| has_more).map(|(leaf, _)| leaf.clone());
            leaves = listed.into_iter();
        }
        leaves.next().map(|(leaf, _)| Ok(leaf))
    });
    first.map(Ok).into_iter().chain(later)
}

/// The leaves of a directory that have backups at or below them, from `from` on, in order.
fn saved_leaves<'a>(
    call: Call<'a>,
    directory: &Name,
    from: &[u8],
) -> impl Iterator<Item = Result<Vec<u8>>> + use<'a> {
    let prefix = directory.tree_key();
    let mut start = [&prefix[..], from.max(&[1])].concat();
    std::iter::from_fn(move || {
        let found = call.daemon.ledger.first_from::<BackupSet>(&prefix, &start).transpose()?;
        Some(found.map(|(key, _)| {
            let leaf = key[prefix.len()..].split(|&byte| byte == 0).next().unwrap_or_default();
            // This passes over all that lies below the leaf.
            start = [&prefix[..], leaf, &[1]].concat();
            leaf.to_vec()
        }))
    })
}

/// Takes the first leaf of two ordered lists from each that has it.
fn next_of_both(
    one: &mut Peekable<impl Iterator<Item = Result<Vec<u8>>>>,
    other: &mut Peekable<impl Iterator<Item = Result<Vec<u8>>>>,
) -> Result<Option<Vec<u8>>> {
    let heads = [one.peek().cloned().transpose()?, other.peek().cloned().transpose()?];
    let first = heads.into_iter().flatten().min();
    let is_first = |own: &Result<Vec<u8>>| own.as_ref().ok() == first.as_ref();
    drop((one.next_if(is_first), other.next_if(is_first)));
    Ok(first)
}

/// What the caller has typed as the start of a page, up to the first byte that no leaf can hold.
fn leaf_of(from: &[u8]) -> &[u8] {
    from.split(|byte| b"/\0".contains(byte)).next().unwrap_or_default()
}

/// A path as it is now. A directory comes with a page of its entries, and of those that have gone but
/// have backups.
pub fn live(call: Call<'_>, path: &AbsPath, from: &[u8], most: usize) -> Result<Sighting> {
    check_not_held(call, Function::List)?;
    let ((name, place), from) = (reach(call, path)?, leaf_of(from));
    let (own, mut page) = (now(call, &name, &place, true)?.ok_or_else(not_there)?, Page::default());
    if own.kind != Kind::Directory {
        return Ok(Sighting { own, page });
    }
    let (volumes, mut directories) = (call.daemon.volumes(), Directories::new(call.daemon));
    let (dir, exists) = directories.on(&name.volser)?.nearest(&name.path)?;
    if !call.caller.may_pass(&dir.guards) {
        return Err(crate::foundation::rights::denied("enter this directory"));
    }
    let (volume, may_list) =
        (volumes.primary(&name.volser)?, !exists || call.caller.may(READ, &dir.permissions));
    let mut live = live_leaves(exists.then_some(&*dir), from).peekable();
    let mut saved = saved_leaves(call, &name, from).peekable();
    while let Some(leaf) = next_of_both(&mut live, &mut saved)? {
        let name = name.child(&leaf);
        if volume.is_private(&name.path) {
            continue;
        }
        // One bad name, such as a dead mount, must not hide the others.
        let entry = directories.look_up(&name).and_then(|place| now(call, &name, &place, may_list));
        let entry = entry.unwrap_or_else(|_| {
            (exists && may_list).then(|| Shown::new(call, &name, None, State::Unreadable))
        });
        if entry.is_some_and(|entry| !page.add(most, &leaf, entry)) {
            break;
        }
    }
    Ok(Sighting { own, page })
}

fn then(call: Call<'_>, name: &Name, entry: &Listed) -> Shown {
    let Some(file) = entry.saved() else {
        let state =
            if entry.item == Item::Gap(Gap::Excluded) { State::Excluded } else { State::Failed };
        return Shown::new(
            call,
            name,
            entry.may_have_children().then_some(FileKind::Directory),
            state,
        );
    };
    let state = match (entry.is_lost, file.is_outdated) {
        (true, _) => State::Lost,
        (false, true) => State::Outdated,
        (false, false) => State::Saved,
    };
    Shown::new(call, name, Some(file.kind), state).measuring(file.size, file.modified)
}

/// The same of a place in a snapshot, which `looking::locate` has given.
pub fn in_snapshot(
    call: Call<'_>,
    (name, snapshot): &(Name, Snapshot),
    from: &[u8],
    most: usize,
) -> Result<Sighting> {
    let (sight, mut page) = (Sight::new(call.daemon, call.caller, snapshot), Page::default());
    let own = sight.existing(name)?;
    if let Some(mut children) = sight.enter(name, &own) {
        children.seek(leaf_of(from));
        while let Some((child, entry)) = sight.next(name, sight.may_list(&own), &mut children)? {
            if entry.item != Item::Gap(Gap::Vanished)
                && !page.add(most, child.leaf(), then(call, &child, &entry))
            {
                break;
            }
        }
    }
    Ok(Sighting { own: then(call, name, &own), page })
}

/// A snapshot that has a path.
pub struct Holder {
    pub snapshot: arcd_proto::v1::Snapshot,
    pub entry: Shown,
    /// The version that it has, unless that is lost.
    pub copy: Option<crate::foundation::name::CopyId>,
}

/// The snapshots that have a path, the newest first.
pub fn holders(call: Call<'_>, path: &AbsPath) -> Result<Vec<Holder>> {
    let (daemon, mut holders) = (call.daemon, Vec::new());
    let name = scope::name_of_path(&daemon.volumes(), path.as_path())?;
    for own in crate::archive::snapshots::holding(daemon, call.caller, &name)?.iter().rev() {
        // One that cannot be read has just been removed.
        let found = Sight::new(daemon, call.caller, own).find(&name).ok().flatten();
        holders.extend(
            found.filter(|entry| entry.saved().is_some() || entry.may_have_children()).map(
                |entry| Holder {
                    snapshot: crate::functions::snapshots::describe(daemon, call.caller, own),
                    entry: then(call, &name, &entry),
                    copy: entry.saved().filter(|_| !entry.is_lost).map(|file| file.copy),
                },
            ),
        );
    }
    Ok(holders)
}

/// The caller's home directory, if it lies on a volume.
pub fn home(call: Call<'_>) -> Option<Vec<u8>> {
    let home = nix::unistd::User::from_uid(call.caller.uid.into()).ok()??.dir;
    let (name, place) =
        reach(call, &AbsPath::new(home.as_os_str().as_encoded_bytes(), None).ok()?).ok()?;
    let is_own = place.found?.status.uid == call.caller.uid && !name.path.is_empty();
    is_own.then(|| call.daemon.path_of(&name))
}

/// The paths from the root of a path's volume down to it.
pub fn way_to(call: Call<'_>, path: &AbsPath) -> Vec<Vec<u8>> {
    let name = scope::name_of_path(&call.daemon.volumes(), path.as_path());
    let mut way: Vec<_> =
        name.iter().flat_map(Name::ancestors).map(|above| call.daemon.path_of(&above)).collect();
    way.reverse();
    way
}
