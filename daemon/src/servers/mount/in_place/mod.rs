//! The mounts that lie over their own volumes, and that outlive the daemon under systemd.
//!
//! Here the kernel checks all rights and caches what it is told, and inode numbers last. The service
//! manager keeps the mount's descriptor and the [`memory`] of its nodes, so that calls wait for the next daemon.

pub mod cache;
mod holders;
pub mod listing;
pub mod memory;
pub mod session;

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, bail, ensure};
use arcd_parmlib::messages::{MOUNT, PROGRAMS_BENEATH};
use arcd_storage::container::FileTime;
use fuser::{InitFlags, Session};
use rustix::fs::{MemfdFlags, OFlags};
use rustix::io::Errno;
use sd_notify::NotifyState;

use self::cache::Cache;
use self::memory::Memory;
use super::calls::Calls;
use super::process::Process;
use super::view::Shown;
use crate::background::Daemon;
use crate::foundation::site::Mountable;
use crate::foundation::{beneath, mount_table, sys};
use crate::primary::Primary;
use crate::primary::dir::shown;
use crate::queue::signals::Cached;

/// What only a mount in place has.
pub(super) struct Cover {
    pub volume: Arc<Primary>,
    /// That of the volume's root.
    pub device: u64,
    pub cache: Cache,
    /// Set once calls are left to the next daemon.
    pub is_handed_over: AtomicBool,
}

/// The mounts in place. They end when this is dropped, unless they have been handed over.
#[derive(Default)]
pub struct Covers(Vec<Arc<Shown>>);

/// The names under which the service manager keeps the device and the memory of a volume's mount.
fn kept_names(volume: &Primary) -> [String; 3] {
    ["fuse", "notes-a", "notes-b"].map(|kind| format!("{kind}-{}", volume.volser))
}

fn let_go(name: &str) {
    let _ = sd_notify::notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(name)]);
}

fn unmount(at: &Path) {
    let at = at.to_owned();
    beneath::outside(move || super::unmount(&at));
}

impl Covers {
    /// Takes over the mounts that the service manager has kept, and makes the others. One that fails is
    /// reported, and its volume shows its markers.
    pub fn lay(daemon: &Arc<Daemon>) -> Self {
        let (mut kept, mut covers): (HashMap<_, _>, _) =
            (sys::kept_descriptors().into_iter().collect(), Self::default());
        let volumes = daemon.volumes();
        let mut wanted = Vec::new();
        for volume in volumes.primary.values().filter(|volume| volume.in_place) {
            let descriptors = kept_names(volume).map(|name| kept.remove(&name));
            match resume(daemon, volume, descriptors) {
                Some(mount) => covers.0.push(mount),
                None => wanted.push(volume),
            }
        }
        // Those of volumes that have no mount any more, and what a daemon that was killed has left.
        kept.into_keys()
            .chain(wanted.iter().flat_map(|volume| kept_names(volume)))
            .for_each(|name| let_go(&name));
        for old in beneath::covers().into_iter().filter(|old| {
            covers.0.iter().all(|own| own.volume().is_ok_and(|volume| volume.root != old.at))
        }) {
            let at = old.at.clone();
            // One that still answers is served by a copy of this site.
            if matches!(
                beneath::outside(move || rustix::fs::statvfs(at)),
                Err(Errno::NOTCONN | Errno::CONNABORTED)
            ) {
                unmount(&old.at);
            }
        }
        for volume in wanted {
            match mount(daemon, volume) {
                Ok(mount) => covers.0.push(mount),
                Err(error) => report_absence(daemon, volume, &format!("{error:#}")),
            }
        }
        covers
    }

    /// Leaves the mounts that the service manager keeps to the next daemon. Calls wait from now on.
    pub fn hand_over(&mut self) {
        for mount in self.0.extract_if(.., |mount| mount.nodes.lock().memory.is_some()) {
            mount.cover.iter().for_each(|cover| cover.is_handed_over.store(true, SeqCst));
        }
    }
}

impl Drop for Covers {
    fn drop(&mut self) {
        for Cover { volume, .. } in self.0.iter().filter_map(|mount| mount.cover.as_ref()) {
            // Someone may have unmounted it, and then the volume's own file system is on top.
            beneath::covers()
                .iter()
                .filter(|own| own.at == volume.root)
                .for_each(|own| unmount(&own.at));
            kept_names(volume).iter().for_each(|name| let_go(name));
        }
    }
}

fn report_absence(daemon: &Daemon, volume: &Primary, why: &str) {
    let (volser, at) = (&volume.volser, shown(&volume.root));
    daemon.failed_mounts.lock().push(format!("{volser} is not mounted in place: {why}"));
    tracing::error!(
        "{MOUNT} {volser} IS NOT MOUNTED AT {at}: {why}. Programs see its markers, and all else works"
    );
}

fn view(daemon: &Daemon, volume: &Arc<Primary>) -> Result<Arc<Shown>> {
    let root = volume.open()?.status;
    ensure!(
        root.born != FileTime::default(),
        "its file system records no times of birth, which lasting inode numbers need"
    );
    let cover = Cover {
        volume: Arc::clone(volume),
        device: root.device,
        cache: Cache::new()?,
        is_handed_over: false.into(),
    };
    Ok(Arc::new(Shown {
        cover: Some(cover),
        ..Shown::new(daemon, &Mountable::Volume(volume.volser.clone()))
    }))
}

fn mount(daemon: &Arc<Daemon>, volume: &Arc<Primary>) -> Result<Arc<Shown>> {
    ensure!(
        beneath::has_entered(),
        "arcd must run as root, and be allowed a mount namespace; under systemd, install mounts.conf"
    );
    let at = &volume.root;
    for other in beneath::outside(mount_table::read).iter().filter(|other| other.at.starts_with(at))
    {
        ensure!(
            other.at == *at,
            "another file system is mounted at {}, and would be hidden; mount it after arcd has started",
            shown(&other.at)
        );
        if other.source.starts_with("arcd:") {
            bail!("another daemon has mounted it");
        }
    }
    let (view, holders) = (view(daemon, volume)?, holders::describe(at));
    let session = session::mount(
        Calls(Arc::clone(&view)),
        at,
        beneath::source_of(daemon.site.id, &volume.volser),
    )
    .context("it needs /dev/fuse and the right to mount; under systemd, install mounts.conf")?;
    let terms = *view.terms.get().context("the kernel has not greeted")?;
    if std::env::var_os("NOTIFY_SOCKET").is_some() && terms.has(InitFlags::FUSE_HAS_RESEND) {
        let new = || rustix::fs::memfd_create("arcd-mount", MemfdFlags::CLOEXEC).map(File::from);
        let (memory, mut nodes) = (Memory::new([new()?, new()?], terms), view.nodes.lock());
        let [first, second] = memory.files();
        for (name, descriptor) in
            kept_names(volume).iter().zip([session.as_fd(), first.as_fd(), second.as_fd()])
        {
            let _ = sd_notify::notify_with_fds(
                &[NotifyState::FdStore, NotifyState::FdName(name)],
                &[descriptor],
            );
        }
        nodes.memory = Some(memory);
        nodes.save_all();
    }
    serve(daemon, &view, session)?;
    tracing::info!("{MOUNT} {} IS MOUNTED AT {}", volume.volser, shown(at));
    if let Some(holders) = holders {
        tracing::warn!(
            "{PROGRAMS_BENEATH} these programs were on {} before its mount, and do not see it: {holders}",
            volume.volser
        );
    }
    Ok(view)
}

fn resume(
    daemon: &Arc<Daemon>,
    volume: &Arc<Primary>,
    descriptors: [Option<OwnedFd>; 3],
) -> Option<Arc<Shown>> {
    let [Some(device), Some(first), Some(second)] = descriptors else { return None };
    let take_over = || {
        ensure!(
            beneath::covers().iter().any(|own| own.at == volume.root),
            "it is no longer at the volume's path"
        );
        let (memory, terms, saved) = Memory::read([first.into(), second.into()])
            .context("the last daemon's notes cannot be read")?;
        let view = view(daemon, volume)?;
        saved.into_iter().for_each(|node| view.nodes.lock().restore(node));
        view.reopen_files(volume)?;
        view.nodes.lock().memory = Some(memory);
        view.nodes.lock().save_all();
        let session = session::resume(Calls(Arc::clone(&view)), &device, terms)?;
        serve(daemon, &view, session).map(|()| view)
    };
    let volser = &volume.volser;
    take_over()
        .inspect(|_| tracing::info!("{MOUNT} {volser} IS STILL MOUNTED AT {}", shown(&volume.root)))
        .inspect_err(|error| tracing::warn!("{MOUNT} {volser} is mounted anew, and programs must open their files again: {error:#}"))
        .ok()
}

fn serve(daemon: &Arc<Daemon>, view: &Arc<Shown>, session: Session<Calls>) -> Result<()> {
    view.connect(&session)?;
    view.cache().inspect(|cache| view.declare_all_stale(cache));
    daemon.signals.cached.write().push(Arc::downgrade(view) as std::sync::Weak<dyn Cached>);
    let (watched, served, daemon) = (Arc::clone(view), Arc::clone(view), Arc::clone(daemon));
    std::thread::Builder::new()
        .name("watch".into())
        .spawn(move || watched.cache().map(|cache| watched.watch(cache)))?;
    std::thread::Builder::new().name("mount".into()).spawn(move || {
        let _ = session.run();
        let why = format!(
            "{} has been unmounted, so programs see its markers until arcd is restarted",
            served.view
        );
        daemon.failed_mounts.lock().push(why);
    })?;
    Ok(())
}

impl Shown {
    pub(super) fn cache(&self) -> Option<&Cache> {
        self.cover.as_ref().map(|cover| &cover.cache)
    }

    /// Never returns once the mount is handed over. The kernel sends an unanswered call to the next daemon.
    pub(super) fn stall_if_handed_over(&self) {
        while self.cover.as_ref().is_some_and(|cover| cover.is_handed_over.load(SeqCst)) {
            std::thread::park();
        }
    }

    /// Opens again what programs have open. The kernel reads and writes those files even if this fails.
    fn reopen_files(&self, volume: &Primary) -> Result<()> {
        let (root, process, ids) = (volume.open()?, Process::own(), self.nodes.lock().ids());
        for id in ids {
            let Some(mut in_use) = self.nodes.lock().get(id).and_then(|node| node.in_use.clone())
            else {
                continue;
            };
            for opened in &mut in_use.files {
                let flags =
                    super::files::passed_on(OFlags::from_bits_retain(opened.flags)) - OFlags::TRUNC;
                let by_handle = in_use
                    .beneath
                    .as_ref()
                    .and_then(|handle| handle.open(root.as_fd(), flags))
                    .map(File::from);
                let by_name =
                    || self.open(&Process { is_hurried: true, ..process.clone() }, id, flags).ok();
                opened.file = by_handle.or_else(by_name).map(Arc::new);
            }
            self.nodes.lock().change(id, |node| node.in_use = Some(in_use));
        }
        Ok(())
    }
}
