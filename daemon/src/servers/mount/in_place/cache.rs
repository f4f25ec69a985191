//! Lets the kernel cache names and attributes for a long time, and tells it when they change beneath.
//!
//! Only attributes are ever declared stale. The kernel then asks for them at the next use of a name, and
//! looks the name up again if the answer is ESTALE. Declaring a name stale would wait for its directory's
//! lock, which a program may hold while it waits for this daemon; killed then, the daemon could never end.

use std::collections::HashMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arcd_parmlib::messages::MOUNT;
use fuser::INodeNo;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use crate::primary::OWN_PREFIX;
use crate::primary::dir::Dir;
use crate::queue::signals::Cached;
use crate::servers::mount::Result;
use crate::servers::mount::nodes::{Link, Node, ROOT};
use crate::servers::mount::view::{Shown, key_of};

const LIFE: Duration = Duration::from_hours(1);
/// The life of all that is cached once a directory could not be watched.
const UNWATCHED_LIFE: Duration = Duration::from_secs(1);
const ABSENCE_LIFE: Duration = Duration::from_mins(1);
const MOST_ABSENCES: usize = 200_000;
const MOST_OPEN_DIRECTORIES: usize = 512;
/// Changes are gathered for this long, since most are programs' own, and come in bursts.
const GATHERING: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Watches {
    nodes: HashMap<i32, u64>,
    of_node: HashMap<u64, i32>,
}

pub struct Cache {
    events: OwnedFd,
    watches: Mutex<Watches>,
    /// Held while events are being passed on.
    reading: Mutex<()>,
    has_gaps: AtomicBool,
    directories: Mutex<HashMap<u64, Arc<Dir>>>,
    /// The names that the kernel has been told are absent, and when.
    absences: Mutex<HashMap<Link, Instant>>,
    /// Whether the kernel can be told to forget those, which takes Linux 6.16.
    caches_absences: AtomicBool,
}

impl Cache {
    pub fn new() -> io::Result<Self> {
        let (watches, reading, has_gaps, directories, absences, caches_absences) =
            Default::default();
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Self { events, watches, reading, has_gaps, directories, absences, caches_absences })
    }

    pub fn life(&self) -> Duration {
        if self.has_gaps.load(Relaxed) { UNWATCHED_LIFE } else { LIFE }
    }

    pub fn watch(&self, node: u64, dir: &Dir) {
        let changes = WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE
            | WatchFlags::ATTRIB
            | WatchFlags::MODIFY
            | WatchFlags::CLOSE_WRITE;
        let mut watches = self.watches.lock();
        match inotify::add_watch(
            &self.events,
            format!("/proc/self/fd/{}", dir.as_fd().as_raw_fd()),
            changes,
        ) {
            Ok(watch) => {
                watches.nodes.insert(watch, node);
                watches.of_node.insert(node, watch);
            }
            Err(error) if !self.has_gaps.swap(true, Relaxed) => tracing::warn!(
                "{MOUNT} a mount is slower from now on, since it cannot watch more directories ({error}); raise the sysctl fs.inotify.max_user_watches, and restart arcd"
            ),
            Err(_) => {}
        }
    }

    pub fn forget(&self, node: u64) {
        let mut watches = self.watches.lock();
        if let Some(watch) =
            watches.of_node.remove(&node).filter(|watch| watches.nodes.get(watch) == Some(&node))
        {
            watches.nodes.remove(&watch);
            let _ = inotify::remove_watch(&self.events, watch);
        }
        drop(watches);
        self.directories.lock().remove(&node);
    }

    /// Has the directories opened anew, since a path or a mode has changed.
    pub fn close_directories(&self) {
        drop(std::mem::take(&mut *self.directories.lock()));
    }

    /// Notes a name that is about to be looked up, and returns for how long its absence may be cached.
    pub fn expect_absence(&self, link: &Link) -> Option<Duration> {
        let mut absences = self.absences.lock();
        if absences.len() >= MOST_ABSENCES
            || !self.caches_absences.load(Relaxed)
            || self.has_gaps.load(Relaxed)
        {
            return None;
        }
        absences.insert(link.clone(), Instant::now());
        Some(ABSENCE_LIFE)
    }

    /// Notes that the kernel has no absence cached for a name, or is about to give it to a file.
    pub fn expect_presence(&self, link: &Link) -> bool {
        self.absences.lock().remove(link).is_some()
    }
}

impl Shown {
    /// The open directory of a node, which is being watched.
    pub fn directory_of(&self, cache: &Cache, node: u64) -> Result<Arc<Dir>> {
        let (mut missing, mut above) = (Vec::new(), node);
        let mut dir = loop {
            if let Some(dir) = cache.directories.lock().get(&above) {
                break Arc::clone(dir);
            }
            if above == ROOT {
                let root = self.volume()?.open()?;
                cache.watch(ROOT, &root);
                cache.directories.lock().insert(ROOT, Arc::clone(&root));
                break root;
            }
            let (parent, leaf) = self.nodes.lock().get(above).ok_or(Errno::STALE)?.link().clone();
            // Moves beneath the view can leave links that lead in a circle.
            if missing.iter().any(|(own, _)| *own == above) {
                return Err(Errno::STALE.into());
            }
            missing.push((std::mem::replace(&mut above, parent), leaf));
        };
        for (node, leaf) in missing.into_iter().rev() {
            dir = dir.child(&leaf)?;
            let key = key_of(&self.seen(dir.handle(b"."), dir.status));
            if !self.nodes.lock().confirm(node, key) {
                return Err(Errno::STALE.into());
            }
            cache.watch(node, &dir);
            if cache.directories.lock().len() >= MOST_OPEN_DIRECTORIES {
                cache.close_directories();
            }
            // A partitioned data set is another directory after each recall.
            if !self.volume()?.holds_data_sets {
                cache.directories.lock().insert(node, Arc::clone(&dir));
            }
        }
        Ok(dir)
    }

    /// Declares the attributes of a node stale, and with `listing` its entries too.
    pub fn declare_stale(&self, node: u64, listing: bool) {
        // It fails for a node that the kernel has just forgotten.
        let _ = self.kernel.get().map(|kernel| {
            kernel.notifier.inval_inode(INodeNo(node), if listing { 0 } else { -1 }, 0)
        });
    }

    /// Has the kernel look every name up again, which waits for no lock.
    pub fn forget_names(&self, cache: &Cache) {
        cache.absences.lock().clear();
        cache.caches_absences.store(
            self.kernel.get().is_some_and(|kernel| kernel.notifier.inc_epoch().is_ok()),
            Relaxed,
        );
    }

    /// For when changes may have been missed.
    pub fn declare_all_stale(&self, cache: &Cache) {
        cache.close_directories();
        self.forget_names(cache);
        let all = self.nodes.lock().ids();
        for node in all.into_iter().chain([ROOT]) {
            let is_directory = self.nodes.lock().get(node).is_none_or(|node| node.key.is_directory);
            self.declare_stale(node, is_directory);
        }
    }

    /// Passes changes on for as long as the process runs.
    pub fn watch(&self, cache: &Cache) {
        let mut pruned = Instant::now();
        loop {
            let _ = poll(&mut [PollFd::new(&cache.events, PollFlags::IN)], None);
            self.refresh();
            if pruned.elapsed() > ABSENCE_LIFE {
                cache.absences.lock().retain(|_, since| since.elapsed() < 2 * ABSENCE_LIFE);
                pruned = Instant::now();
            }
            std::thread::sleep(GATHERING);
        }
    }
}

impl Cached for Shown {
    fn refresh(&self) {
        let Some(cache) = self.cache() else { return };
        let (_reading, mut buffer) = (cache.reading.lock(), vec![MaybeUninit::uninit(); 64 << 10]);
        let (mut events, mut stale) =
            (inotify::Reader::new(&cache.events, &mut buffer), HashMap::new());
        let (mut has_stale_names, mut has_missed) = (false, false);
        while let Ok(event) = events.next() {
            let (kind, leaf) = (
                event.events(),
                event.file_name().map(|name| name.to_bytes().to_vec()).unwrap_or_default(),
            );
            has_missed |= kind.contains(ReadFlags::QUEUE_OVERFLOW);
            let Some(directory) = cache
                .watches
                .lock()
                .nodes
                .get(&event.wd())
                .copied()
                .filter(|_| !leaf.starts_with(OWN_PREFIX))
            else {
                continue;
            };
            let (link, appears) =
                ((directory, leaf), kind.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO));
            if kind.contains(ReadFlags::ISDIR) && !kind.contains(ReadFlags::CREATE) {
                cache.close_directories();
            }
            if appears
                || kind.intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM)
                || link.1.is_empty()
            {
                stale.insert(directory, true);
            }
            has_stale_names |= appears && cache.expect_presence(&link);
            let nodes = self.nodes.lock();
            // A file's other names would keep its attributes fresh.
            has_stale_names |= kind
                .intersects(ReadFlags::DELETE | ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO)
                && nodes.at(&link).is_some_and(Node::has_several_names);
            if let Some(node) = nodes.id_at(&link) {
                *stale.entry(node).or_default() |= appears && kind.contains(ReadFlags::ISDIR);
            }
        }
        if has_missed {
            return self.declare_all_stale(cache);
        }
        stale.into_iter().for_each(|(node, listing)| self.declare_stale(node, listing));
        if has_stale_names {
            self.forget_names(cache);
        }
    }
}
