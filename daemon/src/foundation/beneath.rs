//! Keeps arcd beneath the mounts that it lays over its volumes.
//!
//! A site that has such mounts runs in a mount namespace of its own, which has every mount of the
//! machine but those. So no path leads arcd or an exit through them, however it is spelled. That matters:
//! a daemon that is killed while it waits for its own mount could never end.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::OnceLock;

use arcd_parmlib::messages::MOUNT;
use arcd_parmlib::names::Volser;
use arcd_storage::Id;
use crossbeam_channel::Sender;
use nix::sched::{CloneFlags, unshare};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::CWD;
use rustix::mount::{self, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags};

use super::mount_table::{self, MountEntry};

/// The namespace in which the process began.
struct Outside {
    site: Id,
    /// To a thread that has stayed there.
    work: Sender<Box<dyn FnOnce() + Send>>,
    /// Its table of mounts, and what that held when it was last followed.
    table: Mutex<(File, Vec<MountEntry>)>,
}

static OUTSIDE: OnceLock<Outside> = OnceLock::new();

/// What the table of mounts gives as the source of a volume's mount.
pub fn source_of(site: Id, volser: &Volser) -> String {
    format!("arcd:{volser}:{site}")
}

fn is_own(site: Id, entry: &MountEntry) -> bool {
    entry.source.starts_with("arcd:") && entry.source.ends_with(&format!(":{site}"))
}

/// Goes beneath the site's mounts if it has any now, and if this is the main thread.
pub fn enter_if_covered(site: Id) -> io::Result<()> {
    let may_enter = rustix::thread::gettid() == rustix::process::getpid()
        && rustix::process::geteuid().is_root();
    if may_enter && mount_table::read().iter().any(|entry| is_own(site, entry)) {
        enter(site)?;
    }
    Ok(())
}

/// Gives this thread, and all that it starts from now on, a namespace without the site's mounts.
pub fn enter(site: Id) -> io::Result<()> {
    if OUTSIDE.get().is_some() {
        return Ok(());
    }
    let open_table = || File::open("/proc/thread-self/mountinfo");
    let (table, alarm, known) = (open_table()?, open_table()?, mount_table::read());
    let (work, jobs) = crossbeam_channel::unbounded::<Box<dyn FnOnce() + Send>>();
    std::thread::Builder::new()
        .name("outside".into())
        .spawn(|| jobs.into_iter().for_each(|job| job()))?;
    let directory = std::env::current_dir();
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount::mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?;
    OUTSIDE.get_or_init(|| Outside { site, work, table: Mutex::new((table, known)) });
    uncover()?;
    // It may have lain in one of those mounts.
    let _ = directory.and_then(std::env::set_current_dir);
    std::thread::Builder::new().name("follower".into()).spawn(move || {
        loop {
            if has_changed(&alarm, None) {
                follow();
            }
        }
    })?;
    Ok(())
}

pub fn has_entered() -> bool {
    OUTSIDE.get().is_some()
}

/// Takes the site's mounts out of this namespace, to which a new one may have spread.
pub fn uncover() -> io::Result<()> {
    let Some(outside) = OUTSIDE.get() else { return Ok(()) };
    while let Some(own) = mount_table::read().iter().rfind(|entry| is_own(outside.site, entry)) {
        mount::unmount(&own.at, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW)?;
    }
    Ok(())
}

/// The site's mounts, as other programs see them.
pub fn covers() -> Vec<MountEntry> {
    let Some(site) = OUTSIDE.get().map(|outside| outside.site) else { return Vec::new() };
    outside(mount_table::read).into_iter().filter(|entry| is_own(site, entry)).collect()
}

/// Runs `work` where other programs see what it mounts.
pub fn outside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let Some(outside) = OUTSIDE.get() else { return work() };
    let (result, answer) = crossbeam_channel::bounded(1);
    let _ = outside.work.send(Box::new(move || drop(result.send(work()))));
    answer.recv().expect("the thread outside runs as long as the process")
}

fn has_changed(table: &File, patience: Option<&Timespec>) -> bool {
    poll(&mut [PollFd::new(table, PollFlags::PRI)], patience).is_ok_and(|ready| ready > 0)
}

/// Repeats here what has been mounted and unmounted outside. Where mounts are shared, as they are under
/// systemd, the kernel has done that already.
pub fn follow() {
    let Some(Outside { site, table, .. }) = OUTSIDE.get() else { return };
    let ((file, known), mut text) = (&mut *table.lock(), Vec::new());
    if !has_changed(file, Some(&Timespec::default()))
        || file.rewind().and_then(|()| file.read_to_end(&mut text)).is_err()
    {
        return;
    }
    let now = mount_table::parse(&text);
    let is_here = |entry: &MountEntry| mount_table::read().iter().any(|own| own.is_like(entry));
    for gone in known.iter().rev().filter(|entry| !now.contains(entry) && is_here(entry)) {
        let _ = mount::unmount(&gone.at, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW);
    }
    for new in now
        .iter()
        .filter(|entry| !known.contains(entry) && !is_own(*site, entry) && !is_here(entry))
    {
        let (at, flags) =
            (new.at.clone(), OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC);
        let copied = outside(move || mount::open_tree(CWD, at, flags)).and_then(|tree| {
            mount::move_mount(tree, "", CWD, &new.at, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)
        });
        if let Err(error) = copied {
            tracing::warn!(
                "{MOUNT} arcd does not see the new mount at {:?} until its next start: {error}",
                new.at
            );
        }
    }
    *known = now;
}
