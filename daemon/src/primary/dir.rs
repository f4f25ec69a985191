//! Open directories.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::quote;
use arcd_storage::Context;
use arcd_storage::container::{FileKind, Permissions};
use arcd_storage::disk::{At, Disk};
use rustix::fs::{self, CWD, FileType, Mode, OFlags, RawDir, ResolveFlags, SeekFrom};
use rustix::io::Errno;

use super::attributes::{Handle, Status};
use super::os;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::{name, rights};

const MAX_DEPTH: usize = 500;
/// The most names of one directory that are in memory; a larger one is read several times.
const NAMES_PER_PASS: usize = 250_000;
/// Up to this many files or directories are synced one by one, and more with their file system.
pub const SYNCED_SINGLY: usize = 8;

pub struct Dir {
    fd: OwnedFd,
    pub path: PathBuf,
    pub status: Status,
    pub permissions: Permissions,
    /// This directory and those above it, if not everyone may enter them.
    pub guards: Vec<Permissions>,
    parent: Option<Arc<Dir>>,
    depth: usize,
    in_volume: bool,
    /// Whether its volume is mounted in place.
    pub is_covered: bool,
    /// Set once a whole listing has shown no name like that of a database's journal.
    lacks_journals: AtomicBool,
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Opens a name without touching its access time, where that is allowed.
pub fn open_quietly(
    directory: impl AsFd,
    leaf: &[u8],
    flags: OFlags,
    resolve: ResolveFlags,
) -> rustix::io::Result<OwnedFd> {
    let open =
        |flags| fs::openat2(&directory, os(leaf), flags | OFlags::CLOEXEC, Mode::empty(), resolve);
    match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags),
        other => other,
    }
}

pub fn shown(path: &Path) -> String {
    quote::quoted(path.as_os_str().as_bytes())
}

impl Dir {
    /// Opens a directory by its absolute path. Beneath it no link is followed, and if it is a
    /// volume no mount is crossed.
    pub fn open_root(path: &Path, in_volume: bool) -> Result<Arc<Self>> {
        Self::open_in_place_of(path, path, in_volume)
    }

    /// Opens the directory `source` as if it lay at `path`.
    pub fn open_in_place_of(source: &Path, path: &Path, in_volume: bool) -> Result<Arc<Self>> {
        let open = || {
            let mut guards = Vec::new();
            for above in path.ancestors().skip(1).filter(|_| in_volume) {
                let above = above.join(".");
                let above = above.as_os_str().as_bytes();
                let mut acl = [0; 4096];
                let length = fs::getxattr(os(above), "system.posix_acl_access", &mut acl);
                let acl = length.ok().map(|length| acl[..length].to_vec());
                add_guard(&mut guards, &Status::at(CWD, above)?.permissions(acl));
            }
            let fd = open_quietly(
                CWD,
                source.as_os_str().as_bytes(),
                OFlags::DIRECTORY,
                ResolveFlags::empty(),
            )?;
            Self::new(fd, path.to_owned(), guards, None, in_volume)
        };
        Ok(open().doing(|| format!("open {}", shown(source)))?)
    }

    fn new(
        fd: OwnedFd,
        path: PathBuf,
        mut guards: Vec<Permissions>,
        parent: Option<Arc<Self>>,
        in_volume: bool,
    ) -> io::Result<Arc<Self>> {
        let status = Status::of(&fd)?;
        let permissions = status.permissions(Handle::Open(fd.as_fd()).acl()?);
        add_guard(&mut guards, &permissions);
        let depth = parent.as_ref().map_or(0, |parent| parent.depth + 1);
        Ok(Arc::new(Self {
            fd,
            path,
            status,
            permissions,
            guards,
            is_covered: parent.as_ref().is_some_and(|parent| parent.is_covered),
            parent,
            depth,
            in_volume,
            lacks_journals: false.into(),
        }))
    }

    /// Opens a subdirectory. A mount point fails with [`Cause::Offline`].
    pub fn child(self: &Arc<Self>, leaf: &[u8]) -> Result<Arc<Self>> {
        let path = self.path.join(os(leaf));
        if self.depth >= MAX_DEPTH {
            return Err(Cause::Unsupported.because("it lies more than 500 directories deep"));
        }
        let mut resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        resolve.set(ResolveFlags::NO_XDEV, self.in_volume);
        let fd = match open_quietly(self, leaf, OFlags::DIRECTORY, resolve) {
            Err(Errno::XDEV) => {
                let text =
                    format!("{} is another file system; make it a volume of its own", shown(&path));
                return Err(Cause::Offline.because(text));
            }
            Err(Errno::LOOP) => {
                let text =
                    format!("{} is a symbolic link, and arcd follows none here", shown(&path));
                return Err(Cause::NotFound.because(text));
            }
            other => other.doing(|| format!("open {}", shown(&path)))?,
        };
        let (guards, parent) = (self.guards.clone(), Some(Arc::clone(self)));
        Ok(Self::new(fd, path, guards, parent, self.in_volume).doing(|| "examine a directory")?)
    }

    /// Makes its entries durable.
    pub fn sync(&self, disk: &dyn Disk) -> Result<()> {
        Ok(disk.sync(self.as_fd()).doing(|| format!("sync {}", shown(&self.path)))?)
    }

    pub fn at<'a>(&'a self, leaf: &'a [u8]) -> At<'a> {
        (self.as_fd(), os(leaf))
    }

    pub fn handle<'a>(&'a self, leaf: &'a [u8]) -> Handle<'a> {
        Handle::Named(self.as_fd(), leaf)
    }

    /// The status of an entry, or `None` if there is none.
    pub fn look_up(&self, leaf: &[u8]) -> Result<Option<Status>> {
        match Status::at(self, leaf) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => Ok(Some(other.doing(|| "examine it")?)),
        }
    }

    /// The first names after `after`, in order, and whether more follow.
    pub fn list(&self, after: &[u8]) -> Result<(Listing, bool)> {
        let (mut names, mut more) = (Listing::new(), false);
        let mut keep_first = |names: &mut Listing| {
            names.sort_unstable_by(|a, b| a.0.cmp(&b.0));
            more |= names.len() > NAMES_PER_PASS;
            names.truncate(NAMES_PER_PASS);
        };
        let mut read = || {
            fs::seek(self, SeekFrom::Start(0))?;
            let mut buffer = vec![MaybeUninit::uninit(); 32 << 10];
            let mut entries = RawDir::new(self, &mut buffer);
            while let Some(entry) = entries.next().transpose()? {
                let leaf = entry.file_name().to_bytes();
                if leaf > after && leaf != b"." && leaf != b".." {
                    names.push((leaf.to_vec(), entry.file_type()));
                }
                if names.len() >= 2 * NAMES_PER_PASS {
                    keep_first(&mut names);
                }
            }
            keep_first(&mut names);
            Ok::<_, Errno>(())
        };
        read().doing(|| format!("read {}", shown(&self.path)))?;
        if after.is_empty() && !more {
            let is_plain =
                |(leaf, _): &(Vec<u8>, _)| super::companions::database_of(leaf).is_none();
            self.lacks_journals.store(names.iter().all(is_plain), Relaxed);
        }
        Ok((names, more))
    }

    /// False if its listing has shown that looking for a database's journal is not worth a call.
    pub fn may_have_journals(&self) -> bool {
        !self.lacks_journals.load(Relaxed)
    }

    /// This directory, and then each one above it up to the root that it was opened beneath.
    pub fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |dir| dir.parent.as_deref())
    }

    /// The number that the names of a file in this directory share, if it has several. An inode number is
    /// unique only on its device, and each btrfs subvolume is one. Device numbers change at a reboot.
    pub fn shared_inode(&self, file: &Status) -> Option<u64> {
        (file.links > 1 && !file.is(FileKind::Directory)).then(|| {
            let device = match file.device {
                device
                    if self.ancestors().last().is_some_and(|root| root.status.device == device) =>
                {
                    return file.inode;
                }
                device if device == self.status.device => {
                    fs::fstatvfs(self).map_or(device, |stat| stat.f_fsid)
                }
                device => device,
            };
            super::attributes::mix(super::attributes::mix(0, device), file.inode)
        })
    }

    /// Every name, for a directory that is handled as a whole.
    pub fn list_all(&self) -> Result<Vec<Vec<u8>>> {
        match self.list(b"")? {
            (names, false) => Ok(names.into_iter().map(|(leaf, _)| leaf).collect()),
            (_, true) => Err(Cause::Unsupported.because("it has more than 250,000 members")),
        }
    }
}

pub type Listing = Vec<(Vec<u8>, FileType)>;

fn add_guard(guards: &mut Vec<Permissions>, directory: &Permissions) {
    if !rights::is_open_to_all(directory) && !guards.contains(directory) {
        guards.push(directory.clone());
    }
}

/// Makes the entries of these directories durable; with `contents`, their files' data too.
pub fn sync<'a>(
    disk: &dyn Disk,
    dirs: impl Iterator<Item = &'a Arc<Dir>>,
    contents: bool,
) -> Result<()> {
    let mut dirs: Vec<_> = dirs.collect();
    dirs.sort_unstable_by_key(|dir| (dir.status.device, dir.status.inode));
    dirs.dedup_by_key(|dir| (dir.status.device, dir.status.inode));
    let whole = (contents || dirs.len() > SYNCED_SINGLY)
        && !dirs.iter().all(|dir| super::file_system::ignores_syncfs(dir));
    if whole {
        dirs.dedup_by_key(|dir| dir.status.device);
    }
    for dir in dirs {
        let synced =
            if whole { disk.sync_file_system(dir.as_fd()) } else { disk.sync(dir.as_fd()) };
        synced.doing(|| format!("sync {}", shown(&dir.path)))?;
    }
    Ok(())
}

/// Opens directories beneath one root, reusing what the last one had in common with the next.
pub struct Opener {
    last: Arc<Dir>,
    last_path: Vec<u8>,
}

impl Opener {
    pub fn new(root: Arc<Dir>) -> Self {
        Self { last: root, last_path: Vec::new() }
    }

    /// Opens `path`. Where a directory is missing, `create` gets its parent, its path and the
    /// failure, and may make it.
    pub fn open_or(
        &mut self,
        path: &[u8],
        mut create: impl FnMut(&Arc<Dir>, &[u8], Failure) -> Result<Arc<Dir>>,
    ) -> Result<Arc<Dir>> {
        let rest = loop {
            match (name::below(path, &self.last_path), self.last.parent.clone()) {
                (None, Some(parent)) => {
                    self.last = parent;
                    self.last_path.truncate(name::split(&self.last_path).0.len());
                }
                (rest, _) => break rest.unwrap_or(path),
            }
        };
        for leaf in name::components(rest) {
            let path = name::join(&self.last_path, leaf);
            self.last = match self.last.child(leaf) {
                Err(missing) if missing.cause == Cause::NotFound => {
                    create(&self.last, &path, missing)?
                }
                other => other?,
            };
            self.last_path = path;
        }
        Ok(Arc::clone(&self.last))
    }

    pub fn open(&mut self, path: &[u8]) -> Result<Arc<Dir>> {
        self.open_or(path, |_, _, missing| Err(missing))
    }

    /// Opens `path`, or else the nearest directory above it that exists; says whether it is `path`.
    pub fn nearest(&mut self, path: &[u8]) -> Result<(Arc<Dir>, bool)> {
        match self.open(path) {
            Err(missing) if missing.cause == Cause::NotFound => Ok((Arc::clone(&self.last), false)),
            other => other.map(|dir| (dir, true)),
        }
    }
}
