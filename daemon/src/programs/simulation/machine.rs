//! A disk that knows what a power cut would leave of a tree.
//!
//! Each sync notes what its file or directory then holds. At a cut, each directory and each block of a
//! file is either as it was noted or as it is, by chance. Nothing is assumed of any order among them.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use arcd_storage::disk::{At, Disk, RealDisk};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, OFlags, RenameFlags};
use rustix::io::Errno;

const BLOCK_BYTES: usize = 512;
/// The site's directories that a cut loses whole, and the one that keeps its own promises.
const LOST: [&str; 2] = ["cds", "log"];
const CLOUD: &str = "cloud";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    PowerCut,
    /// The daemon dies, and what it has not synced stays in the cache for now.
    Kill,
    /// One call fails. A write may have got halfway.
    Error(Errno),
    /// Every write fails from then on.
    Full,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::PowerCut => "power cut",
            Self::Kill => "kill",
            Self::Error(Errno::NOSPC) => "ENOSPC",
            Self::Error(_) => "EIO",
            Self::Full => "full disk",
        })
    }
}

/// What a program does in the middle of a command. It returns what it then syncs.
pub type Meddling = Box<dyn FnOnce() -> Vec<File> + Send>;

#[derive(Clone)]
enum Content {
    File { bytes: Arc<[u8]>, mode: u32, modified: SystemTime },
    Directory(BTreeMap<OsString, u64>, u32),
    Link(PathBuf),
}

enum Remains {
    Leaf(Content),
    Directory(Vec<(OsString, Remains)>, u32),
}

struct Node {
    /// It also keeps the inode's number from being used again.
    handle: File,
    seen: Option<Content>,
    durable: Option<Content>,
    /// After a failed sync, Linux lets later ones succeed without writing what that lost.
    is_spoilt: bool,
}

struct State {
    nodes: HashMap<u64, Node>,
    root: u64,
    dice: fastrand::Rng,
    /// A fault, and the calls that succeed before it.
    planned: Option<(Fault, u32)>,
    meddling: Option<(Meddling, u32)>,
    /// Whether either has happened.
    was_disturbed: bool,
    is_killed: bool,
    remains: Option<io::Result<Remains>>,
}

pub struct Machine {
    root: PathBuf,
    /// Syncs of this kind, as [`Machine::kind_of`] names them, do nothing.
    skipped: Option<String>,
    state: Mutex<State>,
}

pub fn through(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

pub fn open(path: &Path, flags: OFlags) -> io::Result<File> {
    File::options().read(true).custom_flags(flags.bits().cast_signed()).open(path)
}

impl State {
    fn new(nodes: HashMap<u64, Node>, root: u64, dice: fastrand::Rng) -> Self {
        Self {
            nodes,
            root,
            dice,
            planned: None,
            meddling: None,
            was_disturbed: false,
            is_killed: false,
            remains: None,
        }
    }

    fn note(&mut self, path: &Path, flags: OFlags) -> io::Result<u64> {
        let handle = open(path, OFlags::PATH | flags)?;
        let inode = handle.metadata()?.ino();
        self.nodes.entry(inode).or_insert(Node {
            handle,
            seen: None,
            durable: None,
            is_spoilt: false,
        });
        Ok(inode)
    }

    fn node(&mut self, inode: u64) -> io::Result<&mut Node> {
        self.nodes.get_mut(&inode).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn read(&mut self, inode: u64) -> io::Result<Content> {
        let node = self.node(inode)?;
        let (path, metadata) = (through(&node.handle), node.handle.metadata()?);
        if metadata.is_symlink() {
            let target = rustix::fs::readlinkat(&node.handle, "", Vec::new())?;
            return Ok(Content::Link(target.to_string_lossy().into_owned().into()));
        }
        if metadata.is_file() {
            return node.read_file(&path, &metadata);
        }
        let names = fs::read_dir(&path)?
            .flatten()
            .map(|entry| entry.file_name())
            .filter(|name| !LOST.iter().any(|lost| name == lost));
        // What a task removes meanwhile is gone.
        Ok(Content::Directory(
            names
                .filter_map(|name| {
                    Some((name.clone(), self.note(&path.join(name), OFlags::NOFOLLOW).ok()?))
                })
                .collect(),
            metadata.mode() & 0o7777,
        ))
    }

    fn keep(&mut self, inode: u64, with_all_below: bool) -> io::Result<()> {
        let content = self.read(inode)?;
        if let (Content::Directory(entries, _), true) = (&content, with_all_below) {
            entries.values().try_for_each(|&inner| self.keep(inner, true))?;
        }
        let node = self.node(inode)?;
        node.durable = if node.is_spoilt { node.durable.take() } else { Some(content) };
        Ok(())
    }

    fn remains_of(&mut self, inode: u64, loses: bool) -> io::Result<Remains> {
        let now = self.read(inode)?;
        let left = match (now, self.node(inode)?.durable.clone()) {
            (now, _) if !loses || self.dice.u8(..3) == 0 => now,
            (Content::File { bytes, mode, modified }, then)
                if then.is_none() || self.dice.bool() =>
            {
                let old =
                    if let Some(Content::File { bytes, .. }) = &then { &bytes[..] } else { &[] };
                let mut torn = old.to_vec();
                torn.resize(
                    if self.dice.bool() { bytes.len() } else { old.len().min(bytes.len()) },
                    0,
                );
                for (block, new) in torn
                    .chunks_mut(BLOCK_BYTES)
                    .zip(bytes.chunks(BLOCK_BYTES))
                    .filter(|_| self.dice.bool())
                {
                    block.copy_from_slice(&new[..block.len()]);
                }
                Content::File { bytes: torn.into(), mode, modified }
            }
            (Content::Directory(_, mode), None) => Content::Directory(BTreeMap::new(), mode),
            (now, then) => then.unwrap_or(now),
        };
        let Content::Directory(entries, mode) = left else { return Ok(Remains::Leaf(left)) };
        let inner = |(name, inode): (OsString, u64)| {
            Ok((name.clone(), self.remains_of(inode, loses && name != CLOUD)?))
        };
        entries
            .into_iter()
            .map(inner)
            .collect::<io::Result<_>>()
            .map(|all| Remains::Directory(all, mode))
    }

    fn cut(&mut self) {
        if self.remains.is_none() {
            self.remains = Some(self.remains_of(self.root, true));
        }
    }

    /// Counts a call, and fails it if that is planned or the power is off.
    fn call(&mut self, is_write: bool) -> io::Result<()> {
        if let Some((meddling, _)) = self.meddling.take_if(|(_, left)| *left == 0) {
            self.was_disturbed = true;
            for file in meddling() {
                let inode = self.note(&through(&file), OFlags::empty())?;
                self.keep(inode, false)?;
            }
        }
        self.meddling.iter_mut().for_each(|(_, left)| *left -= 1);
        self.was_disturbed |= self.planned.is_some_and(|(_, left)| left == 0);

        match &mut self.planned {
            _ if self.remains.is_some() || self.is_killed => {}
            Some((_, left @ 1..)) => return Ok(*left -= 1),
            Some((Fault::PowerCut, _)) => self.cut(),
            Some((Fault::Kill, _)) => self.is_killed = true,
            Some((Fault::Full, _)) if is_write => return Err(Errno::NOSPC.into()),
            &mut Some((Fault::Error(errno), _)) => {
                self.planned = None;
                return Err(errno.into());
            }
            Some((Fault::Full, _)) | None => return Ok(()),
        }
        Err(Errno::IO.into())
    }
}

impl Node {
    /// Opening a file breaks its lease, so one that may be leased is read again only if it has changed.
    fn read_file(&mut self, path: &Path, metadata: &Metadata) -> io::Result<Content> {
        let (mode, modified) = (metadata.mode() & 0o7777, metadata.modified()?);
        let bytes = match &self.seen {
            Some(Content::File { bytes, modified: then, .. })
                if super::USER_MODES.contains(&mode)
                    && (bytes.len() as u64, *then) == (metadata.len(), modified) =>
            {
                Arc::clone(bytes)
            }
            _ => {
                let mut bytes = Vec::new();
                open(path, OFlags::NONBLOCK)?.read_to_end(&mut bytes)?;
                bytes.into()
            }
        };
        Ok(self.seen.insert(Content::File { bytes, mode, modified }).clone())
    }
}

impl Remains {
    fn write(&self, path: &Path) -> io::Result<()> {
        match self {
            Self::Directory(entries, mode) => {
                fs::create_dir(path)?;
                fs::set_permissions(path, fs::Permissions::from_mode(*mode))?;
                entries.iter().try_for_each(|(name, inner)| inner.write(&path.join(name)))
            }
            Self::Leaf(Content::File { bytes, mode, modified }) => {
                let file = File::create(path)?;
                io::Write::write_all(&mut &file, bytes)?;
                file.set_permissions(fs::Permissions::from_mode(*mode))
                    .and_then(|()| file.set_modified(*modified))
            }
            Self::Leaf(Content::Link(target)) => std::os::unix::fs::symlink(target, path),
            Self::Leaf(Content::Directory(..)) => fs::create_dir(path),
        }
    }
}

impl Machine {
    /// A machine that has just started, with everything below `root` on its disk.
    pub fn boot(root: &Path, seed: u64, skipped: Option<String>) -> io::Result<Arc<Self>> {
        let mut state = State::new(HashMap::new(), 0, fastrand::Rng::with_seed(seed));
        state.root = state.note(root, OFlags::empty())?;
        state.keep(state.root, true)?;
        Ok(Arc::new(Self { root: root.into(), skipped, state: state.into() }))
    }

    pub fn plan(&self, fault: Fault, after_calls: u32) {
        self.state.lock().planned = Some((fault, after_calls));
    }

    pub fn meddle(&self, meddling: Meddling, after_calls: u32) {
        self.state.lock().meddling = Some((meddling, after_calls));
    }

    /// Whether what was planned has happened.
    pub fn was_disturbed(&self) -> bool {
        self.state.lock().was_disturbed
    }

    /// Whether the daemon has been killed or has lost its power.
    pub fn is_off(&self) -> bool {
        let state = self.state.lock();
        state.remains.is_some() || state.is_killed
    }

    /// The same machine for the next daemon, if the last was killed.
    pub fn after_kill(&self) -> Option<Arc<Self>> {
        let mut old = self.state.lock();
        let state = old
            .is_killed
            .then(|| State::new(std::mem::take(&mut old.nodes), old.root, old.dice.fork()))?;
        Some(Arc::new(Self {
            root: self.root.clone(),
            skipped: self.skipped.clone(),
            state: state.into(),
        }))
    }

    /// Syncs what a user has done to one path, as that user's program would.
    pub fn sync_path(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state.lock();
        for path in path
            .ancestors()
            .take_while(|path| *path != self.root)
            .filter(|path| path.symlink_metadata().is_ok())
        {
            let inode = state.note(path, OFlags::NOFOLLOW)?;
            state.keep(inode, false)?;
        }
        Ok(())
    }

    pub fn cut(&self) {
        self.state.lock().cut();
    }

    /// Puts what the cut has left in the place of the tree.
    pub fn restore(&self) -> io::Result<()> {
        let remains = self.state.lock().remains.replace(Err(Errno::IO.into()));
        let remains = remains.ok_or(io::ErrorKind::NotFound)??;
        // The database of the last run may be writing its last file.
        fs::remove_dir_all(&self.root).or_else(|_| fs::remove_dir_all(&self.root))?;
        remains.write(&self.root)
    }

    /// The directory of the site or the volume that it lies in, with a `/` if it is a directory itself.
    fn kind_of(&self, file: BorrowedFd<'_>) -> io::Result<String> {
        let path = fs::read_link(through(&file))?;
        let place = path
            .strip_prefix(&self.root)
            .unwrap_or(&path)
            .iter()
            .find(|part| *part != "site")
            .unwrap_or_default();
        Ok(format!("{}{}", place.to_string_lossy(), if through(&file).is_dir() { "/" } else { "" }))
    }
}

impl Disk for Machine {
    fn write_at(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        // A file that is written anew has nothing left of what was lost.
        state.nodes.entry(file.metadata()?.ino()).and_modify(|node| node.is_spoilt &= offset > 0);
        let outcome = state.call(true);
        if state.is_killed {
            return outcome;
        }
        let length =
            if outcome.is_ok() { bytes.len() } else { state.dice.usize(..=bytes.len() / 2) };
        RealDisk.write_at(file, &bytes[..length], offset).and(outcome)
    }

    fn sync(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        let mut state = self.state.lock();
        let (outcome, inode) = (state.call(false), state.note(&through(&file), OFlags::empty())?);
        state.node(inode)?.is_spoilt |=
            outcome.is_err() && !state.is_killed && through(&file).is_file();
        outcome?;
        if self.skipped == Some(self.kind_of(file)?) {
            state.read(inode).map(drop)
        } else {
            state.keep(inode, false)
        }
    }

    fn sync_file_system(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        let mut state = self.state.lock();
        state.call(false)?;
        // The primary volumes share a file system, and each directory of the site has one of its own.
        let (path, site) = (fs::read_link(through(&file))?, self.root.join("site"));
        let roots = match path.strip_prefix(&site).ok().and_then(|rest| rest.iter().next()) {
            Some(own) => vec![site.join(own)],
            None => super::VOLUMES.iter().map(|(_, volume, _)| self.root.join(volume)).collect(),
        };
        roots.iter().try_for_each(|root| {
            let inode = state.note(root, OFlags::empty())?;
            state.keep(inode, true)
        })
    }

    fn rename(&self, from: At<'_>, to: At<'_>, flags: RenameFlags) -> io::Result<()> {
        let mut state = self.state.lock();
        state.call(false).and_then(|()| RealDisk.rename(from, to, flags))
    }

    fn unlink(&self, name: At<'_>, flags: AtFlags) -> io::Result<()> {
        let mut state = self.state.lock();
        state.call(false).and_then(|()| RealDisk.unlink(name, flags))
    }
}
