//! What a walk of a volume does not reach, though a user would take it to be there: other file systems,
//! and what symbolic links lead to. A copy that leaves out such a thing says so (invariant 10).

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use arcd_storage::container::FileKind;

use crate::archive::Archive;
use crate::archive::ledger::View;
use crate::foundation::rights::{Acting, Caller};
use crate::primary::dir::shown;
use crate::primary::scope::{self, Scope};
use crate::primary::walk::{Found, Step};
use crate::primary::{marker, os};

/// What is mounted in these is the kernel's view of the running system, and holds no files to keep.
const RUNTIME_DIRECTORIES: [&str; 4] = ["/dev", "/proc", "/run", "/sys"];
/// The magic numbers of proc, sysfs, devpts, cgroup and cgroup2, as a chroot may have them.
const KERNEL_FILE_SYSTEMS: [i128; 5] = [0x9fa0, 0x6265_6572, 0x1cd1, 0x27_e0eb, 0x6367_7270];
/// A link into these, as every Python environment has, leads to what the system's packages install.
const INSTALLED_DIRECTORIES: [&str; 8] =
    ["/bin", "/etc", "/lib", "/lib64", "/nix", "/sbin", "/snap", "/usr"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Mount,
    Link,
}

pub struct Omission {
    pub kind: Kind,
    /// The cause and the cure.
    pub why: String,
}

fn is_within(path: &Path, directories: &[&str]) -> bool {
    // Shared memory is where people put files too.
    directories.iter().any(|directory| path.starts_with(directory)) && !path.starts_with("/dev/shm")
}

/// What a walk leaves out at this step, if anything.
pub fn at(archive: &Archive, caller: &Caller, scope: &Scope, step: &Step) -> Option<Omission> {
    match step {
        Step::MountPoint(name, _) => {
            let path = scope.volume.path_of(name);
            let is_kernels = rustix::fs::statfs(&path)
                .is_ok_and(|stat| KERNEL_FILE_SYSTEMS.contains(&stat.f_type.into()));
            let why = "it is another file system; make it a volume of its own, or exclude it";
            (!is_kernels && !is_within(&path, &RUNTIME_DIRECTORIES))
                .then(|| Omission { kind: Kind::Mount, why: why.into() })
        }
        Step::Directory(found, true)
            if archive.ledger.backup_set(&found.name).ok()?.mount_point =>
        {
            let why = "it is a mount point with nothing mounted; mount its file system, or remove or exclude it";
            Some(Omission { kind: Kind::Mount, why: why.into() })
        }
        Step::DataSet(found) if found.status.is(FileKind::Symlink) => {
            of_link(archive, caller, scope, found)
        }
        _ => None,
    }
}

/// Where a link leads, unless it is a marker.
pub fn target_of(archive: &Archive, found: &Found) -> Option<PathBuf> {
    let target = rustix::fs::readlinkat(&*found.dir, os(found.leaf()), Vec::new()).ok()?;
    let path = found.dir.path.join(os(target.as_bytes()));
    marker::parse(target.as_bytes())
        .is_none()
        .then(|| scope::follow_links(&archive.volumes(), &path))
}

/// A file on a volume has a backup of its own, or shows as unprotected. So a link to one counts only if
/// it is what the request names.
fn of_link(archive: &Archive, caller: &Caller, scope: &Scope, found: &Found) -> Option<Omission> {
    let (target, is_named) = (target_of(archive, found)?, found.name == scope.name);
    let is_on_volume = scope::volume_of(&archive.volumes(), &target).is_some();
    let is_systems = is_within(&target, &RUNTIME_DIRECTORIES)
        || (!is_named && is_within(&target, &INSTALLED_DIRECTORIES));
    if is_systems || (is_on_volume && !is_named) {
        return None;
    }
    // With the caller's rights, so that a link tells nobody what they could not find out.
    let is_there = Acting::as_caller(caller).ok()?.run(|| {
        let is_marker = || {
            target.read_link().is_ok_and(|own| marker::parse(own.as_os_str().as_bytes()).is_some())
        };
        Ok(target.metadata().is_ok_and(|own| own.is_dir() || own.is_file()) || is_marker())
    });
    let cure =
        if is_on_volume { "name that too" } else { "put that on a volume, or exclude the link" };
    let why = format!(
        "it is a symbolic link, and what it leads to, {}, is not copied; {cure}",
        shown(&target)
    );
    is_there.ok()?.then_some(Omission { kind: Kind::Link, why })
}
