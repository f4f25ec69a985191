//! The file operations on which durability rests, behind one interface so that tests can fail them.

use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{AtFlags, CWD, RenameFlags};
use rustix::io::Errno;

use crate::{Context, Result};

/// A name in an open directory.
pub type At<'a> = (BorrowedFd<'a>, &'a OsStr);

/// Each method fails as the system call of its name does.
#[expect(clippy::missing_errors_doc, reason = "said once, above")]
pub trait Disk: Send + Sync {
    /// Writes all of `bytes` at an offset.
    fn write_at(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Syncs a file or a directory.
    fn sync(&self, file: BorrowedFd<'_>) -> io::Result<()>;
    /// Makes all that is written to a file's file system durable.
    fn sync_file_system(&self, file: BorrowedFd<'_>) -> io::Result<()>;
    /// Renames or exchanges, as `renameat2` does.
    fn rename(&self, from: At<'_>, to: At<'_>, flags: RenameFlags) -> io::Result<()>;
    /// Removes a name, as `unlinkat` does.
    fn unlink(&self, name: At<'_>, flags: AtFlags) -> io::Result<()>;

    /// Asked just before a name is made on a primary volume.
    fn may_create(&self) -> io::Result<()> {
        Ok(())
    }

    /// The disk behind it, if this one may refuse a call because its host has lost the right to it.
    fn unfenced(&self) -> Option<&dyn Disk> {
        None
    }
}

/// The system calls themselves.
pub struct RealDisk;

impl Disk for RealDisk {
    fn write_at(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    fn sync(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        Ok(rustix::fs::fsync(file)?)
    }

    fn sync_file_system(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        Ok(rustix::fs::syncfs(file)?)
    }

    fn rename(&self, from: At<'_>, to: At<'_>, flags: RenameFlags) -> io::Result<()> {
        match rustix::fs::renameat_with(from.0, from.1, to.0, to.1, flags) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) if flags == RenameFlags::NOREPLACE => {
                Ok(rename_to_vacant(from, to)?)
            }
            other => Ok(other?),
        }
    }

    fn unlink(&self, name: At<'_>, flags: AtFlags) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(name.0, name.1, flags)?)
    }
}

/// Renames without replacing, on a file system whose rename takes no flags, such as NFS.
fn rename_to_vacant(from: At<'_>, to: At<'_>) -> rustix::io::Result<()> {
    use rustix::fs::{self, FileType, Mode, OFlags};
    let mode = fs::statat(from.0, from.1, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
    // Each way takes the new name with a call that fails if the name is in use.
    let placeholder = if FileType::from_raw_mode(mode).is_dir() {
        fs::mkdirat(to.0, to.1, Mode::RWXU)?;
        AtFlags::REMOVEDIR
    } else {
        match fs::linkat(from.0, from.1, to.0, to.1, AtFlags::empty()) {
            Ok(()) => return fs::unlinkat(from.0, from.1, AtFlags::empty()),
            Err(Errno::PERM | Errno::NOSYS | Errno::NOTSUP) => {}
            Err(error) => return Err(error),
        }
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        fs::openat(to.0, to.1, flags, Mode::empty())?;
        AtFlags::empty()
    };
    fs::renameat(from.0, from.1, to.0, to.1)
        .inspect_err(|_| _ = fs::unlinkat(to.0, to.1, placeholder))
}

/// A disk on which every call fails, for work that must change nothing.
pub struct ReadOnlyDisk;

fn read_only() -> io::Result<()> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk for ReadOnlyDisk {
    fn may_create(&self) -> io::Result<()> {
        read_only()
    }

    fn write_at(&self, _: &File, _: &[u8], _: u64) -> io::Result<()> {
        read_only()
    }

    fn sync(&self, _: BorrowedFd<'_>) -> io::Result<()> {
        read_only()
    }

    fn sync_file_system(&self, _: BorrowedFd<'_>) -> io::Result<()> {
        read_only()
    }

    fn rename(&self, _: At<'_>, _: At<'_>, _: RenameFlags) -> io::Result<()> {
        read_only()
    }

    fn unlink(&self, _: At<'_>, _: AtFlags) -> io::Result<()> {
        read_only()
    }
}

impl dyn Disk + '_ {
    /// # Errors
    /// If the directory cannot be opened or synced.
    pub fn sync_directory(&self, path: &Path) -> Result<()> {
        File::open(path)
            .and_then(|directory| self.sync(directory.as_fd()))
            .doing(|| format!("sync {}", path.display()))
    }

    /// Syncs `file`, which was written at `from`, and durably renames it to `to`.
    ///
    /// # Errors
    /// If a step fails.
    pub fn publish(&self, file: &File, from: &Path, to: &Path) -> Result<()> {
        self.sync(file.as_fd()).doing(|| format!("sync {}", from.display()))?;
        self.rename((CWD, from.as_os_str()), (CWD, to.as_os_str()), RenameFlags::empty())
            .doing(|| format!("rename {}", from.display()))?;
        self.sync_directory(to.parent().unwrap_or(Path::new(".")))
    }

    /// Gives a private file these contents, whole or not at all.
    ///
    /// # Errors
    /// If a step fails.
    pub fn replace_file(&self, path: &Path, contents: &[u8]) -> Result<()> {
        self.replace_by_way_of(&path.with_added_extension("new"), path, contents)
    }

    /// Like [`Self::replace_file`], with a draft that no other host could be writing.
    ///
    /// # Errors
    /// If a step fails.
    pub fn replace_shared_file(&self, path: &Path, contents: &[u8]) -> Result<()> {
        let draft = path.with_added_extension(crate::Id::generate().to_string());
        self.replace_by_way_of(&draft, path, contents)
            .inspect_err(|_| drop(std::fs::remove_file(&draft)))
    }

    fn replace_by_way_of(&self, draft: &Path, path: &Path, contents: &[u8]) -> Result<()> {
        let file = create_private(draft)?;
        self.write_at(&file, contents, 0).doing(|| format!("write {}", draft.display()))?;
        self.publish(&file, draft, path)
    }

    /// Removes a file, if it is there.
    ///
    /// # Errors
    /// If it is there and stays.
    pub fn remove_file(&self, path: &Path) -> Result<()> {
        match self.unlink((CWD, path.as_os_str()), AtFlags::empty()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.doing(|| format!("remove {}", path.display())),
        }
    }
}

/// Creates or empties a file that only its owner can read.
///
/// # Errors
/// If it cannot be opened.
pub fn create_private(path: &Path) -> Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(true).mode(0o600);
    options.open(path).doing(|| format!("create {}", path.display()))
}

/// Creates a directory that only its owner can enter, unless it exists.
///
/// # Errors
/// If it cannot be created.
pub fn create_private_directory(path: &Path) -> Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    builder.recursive(true).mode(0o700).create(path).doing(|| format!("create {}", path.display()))
}

/// The entries of a directory that holds few.
///
/// # Errors
/// If it cannot be read.
pub fn list_directory(path: &Path) -> Result<Vec<PathBuf>> {
    std::fs::read_dir(path)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .doing(|| format!("read {}", path.display()))
}

/// Starts writing a range out and drops it from the cache once it is clean, so that the sync at
/// the end of a large file is short and the file does not push users' data out of memory.
pub fn start_writeback(file: &File, offset: u64, length: u64) {
    // Only advice: a failure costs time, and the sync reports any real fault.
    let _ = rustix::fs::fadvise(file, offset, length.try_into().ok(), rustix::fs::Advice::DontNeed);
}

/// A disk on which one call goes wrong, written `FAULT@N` for the Nth call: `kill` ends the
/// process at once, `stop` stops it until SIGCONT, and `enospc` and `eio` fail the call. With
/// `FAULT@CALL:N` only calls to `write`, `sync`, `rename` or `unlink` are counted.
#[derive(Debug)]
pub struct FaultyDisk {
    fault: Fault,
    call: Option<String>,
    calls_left: AtomicU64,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Signal(rustix::process::Signal),
    Fail(Errno),
}

impl FromStr for FaultyDisk {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text} is not a fault such as kill@3 or eio@sync:2");
        let (fault, when) = text.split_once('@').ok_or_else(invalid)?;
        let (call, count) = when.split_once(':').map_or((None, when), |(c, n)| (Some(c.into()), n));
        let fault = match fault {
            "kill" => Fault::Signal(rustix::process::Signal::KILL),
            "stop" => Fault::Signal(rustix::process::Signal::STOP),
            "enospc" => Fault::Fail(Errno::NOSPC),
            "eio" => Fault::Fail(Errno::IO),
            _ => return Err(invalid()),
        };
        Ok(Self { fault, call, calls_left: AtomicU64::new(count.parse().map_err(|_| invalid())?) })
    }
}

impl FaultyDisk {
    fn before(&self, call: &str) -> io::Result<RealDisk> {
        let counted = self.call.as_deref().is_none_or(|wanted| wanted == call);
        if counted && self.calls_left.fetch_sub(1, Ordering::SeqCst) == 1 {
            tracing::warn!(call, fault = ?self.fault, "injected fault");
            match self.fault {
                Fault::Signal(signal) => {
                    rustix::process::kill_process(rustix::process::getpid(), signal)?;
                    // Another thread may take the signal; this one must not run on meanwhile.
                    std::thread::sleep(std::time::Duration::from_millis(50));
                }
                Fault::Fail(errno) => return Err(errno.into()),
            }
        }
        Ok(RealDisk)
    }
}

impl Disk for FaultyDisk {
    fn write_at(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.before("write")?.write_at(file, bytes, offset)
    }

    fn sync(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        self.before("sync")?.sync(file)
    }

    fn sync_file_system(&self, file: BorrowedFd<'_>) -> io::Result<()> {
        self.before("sync")?.sync_file_system(file)
    }

    fn rename(&self, from: At<'_>, to: At<'_>, flags: RenameFlags) -> io::Result<()> {
        self.before("rename")?.rename(from, to, flags)
    }

    fn unlink(&self, name: At<'_>, flags: AtFlags) -> io::Result<()> {
        self.before("unlink")?.unlink(name, flags)
    }
}
