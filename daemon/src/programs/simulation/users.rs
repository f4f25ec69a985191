//! What users' programs do to their files, between commands and in the middle of them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use arcd_storage::disk;
use parking_lot::Mutex;
use rustix::fs::OFlags;

use super::machine::{self, Meddling};
use super::model::Held;
use super::steps::PATHS;
use super::{Trial, USER_MODES};
use crate::primary::lease;
use crate::servers::mount::direct::Direct;

const LIBRARY_MODE: u32 = 0o750;
const ADDED: &[u8] = b"added";

/// Something that a program does while a command is at work on the same path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Race {
    /// Renames a new file over it.
    Replace,
    Append,
    /// Appends through a name that it had resolved before the command began.
    LateAppend,
    /// Adds a member to it, as its working directory.
    AddMember,
    ChangeMode,
}

/// What a program does to a migrated file through a mount.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Read,
    Truncate,
    Remove,
    Rename(&'static str),
}

/// What the path must hold, once the program has been told that it has succeeded.
pub type Raced = Arc<Mutex<Option<Held>>>;

/// The file itself, or the members of a directory in order.
fn parts_of(path: &Path) -> Result<Vec<PathBuf>> {
    let mut parts = if path.is_dir() { disk::list_directory(path)? } else { vec![path.into()] };
    parts.sort();
    Ok(parts)
}

/// What a resident data set holds, with `more` after it.
pub fn read(path: &Path, more: &[u8]) -> Result<Held> {
    let mut hasher = blake3::Hasher::new();
    for part in parts_of(path)? {
        hasher.update(&fs::read(part)?);
    }
    Ok(Held {
        digest: hasher.update(more).finalize().into(),
        mode: path.metadata()?.mode() & 0o7777,
    })
}

pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    fs::write(path, bytes)?;
    fs::set_permissions(path, fs::Permissions::from_mode(USER_MODES[0]))
}

fn pin(path: &Path) -> io::Result<File> {
    machine::open(path, OFlags::PATH)
}

fn append(path: &Path) -> io::Result<File> {
    let flags = OFlags::NONBLOCK.bits().cast_signed();
    let open = || File::options().append(true).custom_flags(flags).open(path);
    // A daemon gives up the lease when its signal comes.
    let mut file = open().or_else(|_| {
        lease::yield_broken();
        open()
    })?;
    file.write_all(ADDED).map(|()| file)
}

impl Trial {
    /// Often the same as other files have or have had, so that backups share them.
    pub(super) fn noise(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; self.pick(&[20, 3000, 40_000, 100_000])];
        let seed = if self.dice.u8(..3) == 0 { 0 } else { self.dice.u64(..) };
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    /// Many chunks, of which some are as they were the last time, at other offsets.
    fn large(&mut self) -> Vec<u8> {
        let (dropped, kept) = (self.dice.usize(..=self.large.len()), self.large.len());
        self.large.drain(..dropped);
        self.large.resize(2 << 20, 0);
        self.dice.fill(&mut self.large[kept - dropped..]);
        self.large.clone()
    }

    pub(super) fn write(&mut self, name: &'static str) -> Result<()> {
        // A new file, since a write within one tick of the clock would go unseen here.
        let path = self.path(name);
        let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        if name.starts_with("data") && self.dice.u8(..4) == 0 {
            self.story.push(format!("write the library {name}"));
            fs::create_dir(&path)?;
            fs::set_permissions(&path, fs::Permissions::from_mode(LIBRARY_MODE))?;
            for member in ["M1", "M2", "M3"] {
                write(&path.join(member), &self.noise())?;
            }
        } else {
            self.story.push(format!("write {name}"));
            let is_large = self.has_large_files && name.starts_with("tree");
            write(&path, &if is_large { self.large() } else { self.noise() })?;
        }
        self.model.set(name, Some(read(&path, b"")?));
        Ok(parts_of(&path)?.iter().try_for_each(|part| self.machine.sync_path(part))?)
    }

    pub(super) fn remove(&mut self, name: &'static str) -> Result<()> {
        self.story.push(format!("rm {name}"));
        let path = self.path(name);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
        for empty in path.ancestors().skip(1) {
            let _ = fs::remove_dir(empty);
        }
        self.model.set(name, None);
        Ok(self.machine.sync_path(&path)?)
    }

    /// Makes a call through a mount, and syncs what it has changed, as a careful program does.
    pub(super) fn call(&self, call: Call, name: &'static str) -> Result<()> {
        let view = Direct::new(&self.daemon, super::volser_of(name).parse()?);
        match call {
            Call::Read => {
                let digest = blake3::Hasher::new()
                    .update_reader(view.open(&name[5..], OFlags::RDONLY)?)?
                    .finalize();
                anyhow::ensure!(
                    self.model.holds(name).is_some_and(|held| held.digest == digest.into()),
                    "it reads other data"
                );
            }
            Call::Truncate => drop(view.open(&name[5..], OFlags::WRONLY | OFlags::TRUNC)?),
            Call::Remove => view.remove(&name.as_bytes()[5..], false)?,
            Call::Rename(to) => {
                view.rename(&name.as_bytes()[5..], &to.as_bytes()[5..], true)?;
                self.machine.sync_path(&self.path(to))?;
            }
        }
        Ok(self.machine.sync_path(&self.path(name))?)
    }

    /// A path on the same volume that holds nothing.
    pub(super) fn free_beside(&self, name: &str) -> Option<&'static str> {
        PATHS.into_iter().find(|other| other[..4] == name[..4] && self.is_free(other))
    }

    pub(super) fn rename(&mut self, name: &'static str) -> Result<()> {
        let Some(other) = self.free_beside(name) else { return Ok(()) };
        self.story.push(format!("mv {name} {other}"));
        let (from, to) = (self.path(name), self.path(other));
        fs::create_dir_all(to.parent().unwrap_or(&to))?;
        fs::rename(&from, &to)?;
        self.model.set(other, self.model.holds(name));
        self.model.set(name, None);
        Ok([from, to].iter().try_for_each(|path| self.machine.sync_path(path))?)
    }

    /// Prepares a program that acts on `name` when it is called, and gives what it then syncs.
    pub(super) fn racer(&mut self, race: Race, name: &str, raced: &Raced) -> Result<Meddling> {
        let (path, raced) = (self.path(name), Arc::clone(raced));
        let last = parts_of(&path)?.pop().unwrap_or_default();
        let (leaves, act): (_, Box<dyn FnOnce() -> io::Result<Vec<File>> + Send>) = match race {
            Race::Replace => {
                let draft = self.root.join("draft");
                write(&draft, &self.noise())?;
                let held = read(&draft, b"")?;
                let act = move || {
                    fs::rename(draft, &path)?;
                    [&path, path.parent().unwrap_or(&path)].into_iter().map(pin).collect()
                };
                (held, Box::new(act))
            }
            Race::Append => (read(&path, ADDED)?, Box::new(move || Ok(vec![append(&last)?]))),
            Race::LateAppend => {
                let resolved = pin(&last)?;
                let act = move || match resolved.metadata()?.nlink() {
                    // This is the window that remains.
                    0 => Err(io::ErrorKind::NotFound.into()),
                    _ => Ok(vec![append(&machine::through(&resolved))?]),
                };
                (read(&path, ADDED)?, Box::new(act))
            }
            Race::AddMember => {
                let library = pin(&path)?;
                let act = move || {
                    let member = machine::through(&library).join("NEW");
                    File::create_new(&member).and_then(|_| write(&member, ADDED))?;
                    Ok(vec![pin(&member)?, library])
                };
                (read(&path, ADDED)?, Box::new(act))
            }
            Race::ChangeMode => {
                let held = Held { mode: USER_MODES[1], ..read(&path, b"")? };
                let act = move || {
                    fs::set_permissions(&path, fs::Permissions::from_mode(held.mode))?;
                    Ok(vec![pin(&path)?])
                };
                (held, Box::new(act))
            }
        };
        Ok(Box::new(move || act().inspect(|_| *raced.lock() = Some(leaves)).unwrap_or_default()))
    }
}
