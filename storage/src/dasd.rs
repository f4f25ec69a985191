//! Disk volumes: the label that every volume carries, and containers as files in a directory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use crate::disk::{self, Disk};
use crate::medium::{Placement, Sink, Source, Unsynced};
use crate::{Context, Error, Id, Result};

/// The file that labels a volume.
pub const LABEL_FILE: &str = ".arcd-volume";
const LABEL_VERSION: u32 = 1;
const EXTENSION: &str = "arc";
/// Holds containers until they are whole and synced.
const INCOMING: &str = ".arcd-incoming";
const WRITEBACK_BYTES: u64 = 8 << 20;
/// Left free on a file system, so that the journal can go on when a volume fills it.
const MOST_RESERVE_BYTES: u64 = 64 << 20;

/// Says which volume of which site a directory is. Without it the volume is offline.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    format: u32,
    /// The volume's serial.
    pub volser: String,
    /// The id of the site that it belongs to.
    pub site: String,
}

impl Label {
    /// A label in the present format.
    pub fn new(volser: &str, site: Id) -> Self {
        Self { format: LABEL_VERSION, volser: volser.into(), site: site.to_string() }
    }

    /// # Errors
    /// If there is a label that cannot be read.
    pub fn read(directory: &Path) -> Result<Option<Self>> {
        use io::ErrorKind::{NotADirectory, NotFound};
        let path = directory.join(LABEL_FILE);
        let text = match std::fs::read_to_string(&path) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => return Ok(None),
            other => other.doing(|| format!("read {}", path.display()))?,
        };
        let label: Self = toml::from_str(&text)
            .map_err(|error| Error::damaged(path.display(), error.message()))?;
        Error::check_version(path.display(), label.format, LABEL_VERSION)?;
        Ok(Some(label))
    }

    /// # Errors
    /// If the directory cannot be written.
    pub fn write(&self, disk: &dyn Disk, directory: &Path) -> Result<()> {
        use std::os::unix::fs::PermissionsExt;
        let fields = toml::to_string(self).map_err(|error| Error::damaged("a label", error))?;
        let text = format!("# The label of an arcd volume, which is offline without it.\n{fields}");
        let path = directory.join(LABEL_FILE);
        disk.replace_file(&path, text.as_bytes())?;
        // Readable, so that users' own tools can walk a primary volume without an error.
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o644))
            .doing(|| format!("change the mode of {}", path.display()))
    }

    /// # Errors
    /// Unless `directory` carries this label.
    pub fn expect_at(&self, directory: &Path) -> Result<()> {
        let why = match Self::read(directory)? {
            Some(found) if found == *self => return Ok(()),
            Some(found) if found.site == self.site => format!("is labelled {}", found.volser),
            Some(_) => "belongs to another site".to_owned(),
            None if !directory.exists() => "is missing".to_owned(),
            None => format!(
                "has no {LABEL_FILE} label; is its file system mounted? If it is lost, see recovery.md in the manual"
            ),
        };
        let (volser, directory) = (&self.volser, directory.display());
        Err(Error::Unavailable(format!("volume {volser} is offline: {directory} {why}")))
    }
}

/// The size of a volume, and what can still be written.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// The capacity.
    pub total_bytes: u64,
    /// What can still be written.
    pub free_bytes: u64,
}

impl Space {
    /// # Errors
    /// If the file system does not answer.
    pub fn of_file_system(path: &Path) -> Result<Self> {
        let stat = rustix::fs::statvfs(path).doing(|| format!("measure {}", path.display()))?;
        Ok(Self {
            total_bytes: stat.f_blocks.saturating_mul(stat.f_frsize),
            free_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
        })
    }

    /// Rounded down.
    pub fn percent_used(self) -> u8 {
        let used = u128::from(self.total_bytes.saturating_sub(self.free_bytes));
        (used * 100)
            .checked_div(self.total_bytes.into())
            .and_then(|percent| percent.try_into().ok())
            .unwrap_or(100)
    }

    /// The bytes in use beyond this share of the whole.
    pub fn above(self, percent: u8) -> u64 {
        let allowed = u128::from(self.total_bytes) * u128::from(percent) / 100;
        self.total_bytes
            .saturating_sub(self.free_bytes)
            .saturating_sub(allowed.try_into().unwrap_or(u64::MAX))
    }

    /// What remains of this space for a volume of `capacity_bytes` that holds `used_bytes`.
    #[must_use]
    pub fn within(self, capacity_bytes: u64, used_bytes: u64) -> Self {
        let free_bytes = self.free_bytes.min(capacity_bytes.saturating_sub(used_bytes));
        Self { total_bytes: capacity_bytes, free_bytes }
    }
}

/// A directory of containers.
pub struct Volume {
    label: Label,
    directory: PathBuf,
    incoming: PathBuf,
    capacity_bytes: Option<u64>,
    /// Kept only for a volume with a capacity.
    used_bytes: AtomicU64,
    /// Set while it is offline, since it may come back with other contents.
    is_away: AtomicBool,
    disk: Arc<dyn Disk>,
}

impl Volume {
    /// A volume in a directory. Nothing is read or written yet.
    pub fn new(
        label: Label,
        directory: PathBuf,
        capacity: Option<u64>,
        disk: Arc<dyn Disk>,
    ) -> Self {
        Self {
            label,
            incoming: directory.join(INCOMING),
            directory,
            capacity_bytes: capacity,
            used_bytes: AtomicU64::new(0),
            is_away: AtomicBool::new(false),
            disk,
        }
    }

    /// Keeps this host's unfinished containers apart from those of the others that share the volume.
    #[must_use]
    pub fn shared_as(self, host: Option<&str>) -> Self {
        Self {
            incoming: host
                .map_or(self.incoming, |host| self.directory.join(format!("{INCOMING}-{host}"))),
            ..self
        }
    }

    /// Removes the containers that an earlier daemon left unfinished, and measures the rest.
    ///
    /// # Errors
    /// If the volume is offline or cannot be read.
    pub fn prepare(&self) -> Result<()> {
        self.check_online()?;
        let incoming = &self.incoming;
        disk::create_private_directory(incoming)?;
        for path in disk::list_directory(incoming)? {
            self.disk.remove_file(&path)?;
        }
        self.measure()
    }

    /// Its serial.
    pub fn volser(&self) -> &str {
        &self.label.volser
    }

    /// Makes durable that containers have been removed.
    ///
    /// # Errors
    /// If the sync fails.
    pub fn sync(&self) -> Result<()> {
        self.disk.sync_directory(&self.directory)
    }

    /// Counts what the containers take.
    ///
    /// # Errors
    /// If the volume cannot be read.
    pub fn measure(&self) -> Result<()> {
        if self.capacity_bytes.is_some() {
            let used = std::fs::read_dir(&self.directory)
                .and_then(|entries| {
                    entries
                        .map(|entry| Ok(entry?.metadata().map_or(0, |metadata| metadata.len())))
                        .sum()
                })
                .doing(|| format!("read {}", self.directory.display()))?;
            self.used_bytes.store(used, Ordering::Relaxed);
        }
        Ok(())
    }

    /// # Errors
    /// If the label is missing or is another volume's.
    pub fn check_online(&self) -> Result<()> {
        self.label
            .expect_at(&self.directory)
            .inspect_err(|_| self.is_away.store(true, Ordering::Relaxed))?;
        if self.is_away.swap(false, Ordering::Relaxed) { self.measure() } else { Ok(()) }
    }

    /// # Errors
    /// If the file system does not answer.
    pub fn space(&self) -> Result<Space> {
        let mut space = Space::of_file_system(&self.directory)?;
        let reserve = MOST_RESERVE_BYTES.min(space.total_bytes / 20);
        space.free_bytes = space.free_bytes.saturating_sub(reserve);
        let used = self.used_bytes.load(Ordering::Relaxed);
        Ok(self.capacity_bytes.map_or(space, |capacity| space.within(capacity, used)))
    }

    /// Overwrites a container with zeros, unless its file has another name too.
    ///
    /// # Errors
    /// If the volume is offline, or the zeros cannot be made durable.
    pub fn erase(&self, container: Id) -> Result<()> {
        const STEP_BYTES: usize = 1 << 20;
        self.check_online()?;
        let (path, zeros) = (self.path_of(container), vec![0; STEP_BYTES]);
        let overwrite = || {
            let file = match File::options().write(true).open(&path) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(()),
                file => file?,
            };
            let status = file.metadata()?;
            let length =
                if std::os::unix::fs::MetadataExt::nlink(&status) == 1 { status.len() } else { 0 };
            for offset in (0..length).step_by(STEP_BYTES) {
                self.disk.write_at(
                    &file,
                    &zeros[..usize::try_from(length - offset)
                        .map_or(STEP_BYTES, |rest| rest.min(STEP_BYTES))],
                    offset,
                )?;
            }
            self.disk.sync(std::os::fd::AsFd::as_fd(&file))
        };
        overwrite().doing(|| format!("erase {}", path.display()))
    }

    fn path_of(&self, container: Id) -> PathBuf {
        self.directory.join(format!("{container}.{EXTENSION}"))
    }

    fn give_back(&self, bytes: u64) {
        let less = |used: u64| Some(used.saturating_sub(bytes));
        let _ = self.used_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less);
    }

    /// # Errors
    /// If the volume is offline or cannot be written.
    pub fn create(self: &Arc<Self>, container: Id) -> Result<Box<dyn Sink>> {
        self.check_online()?;
        let incoming = &self.incoming;
        disk::create_private_directory(incoming)?;
        let path = incoming.join(container.to_string());
        let file = disk::create_private(&path)?;
        let volume = Arc::clone(self);
        Ok(Box::new(Draft { volume, container, file, path, length: 0, flushed: 0, kept: false }))
    }

    /// # Errors
    /// If the volume is offline or lacks the container.
    pub fn open(&self, container: Id) -> Result<Box<dyn Source>> {
        FileSource::open(self.path_of(container))
            .or_else(|error| self.check_online().and(Err(error)))
    }

    /// Gives `each` the id and length of every container.
    ///
    /// # Errors
    /// If the volume is offline or cannot be read.
    pub fn list(&self, mut each: impl FnMut(Id, u64)) -> Result<()> {
        self.check_online()?;
        let reading = || format!("read {}", self.directory.display());
        for entry in std::fs::read_dir(&self.directory).doing(reading)? {
            let entry = entry.doing(reading)?;
            let id = entry
                .file_name()
                .to_str()
                .and_then(|name| name.strip_suffix(EXTENSION)?.strip_suffix('.')?.parse().ok());
            if let Some((id, metadata)) = id.zip(entry.metadata().ok()) {
                each(id, metadata.len());
            }
        }
        Ok(())
    }

    /// Removes a container, if it is there.
    ///
    /// # Errors
    /// If the volume is offline, since the container may then still exist.
    pub fn remove(&self, container: Id) -> Result<()> {
        self.check_online()?;
        let path = self.path_of(container);
        let length = path.metadata().map_or(0, |metadata| metadata.len());
        self.disk.remove_file(&path)?;
        self.give_back(length);
        Ok(())
    }
}

struct Draft {
    volume: Arc<Volume>,
    container: Id,
    file: File,
    path: PathBuf,
    length: u64,
    flushed: u64,
    kept: bool,
}

impl Sink for Draft {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let (volume, offset) = (&self.volume, self.length);
        if volume.space()?.free_bytes < bytes.len() as u64 {
            return Err(Error::Full(format!("volume {} is full", volume.label.volser)));
        }
        volume.used_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.length += bytes.len() as u64;
        let written = volume.disk.write_at(&self.file, bytes, offset);
        written.doing(|| format!("write to volume {}", volume.label.volser))?;
        if self.length - self.flushed >= WRITEBACK_BYTES {
            disk::start_writeback(&self.file, self.flushed, self.length - self.flushed);
            self.flushed = self.length;
        }
        Ok(())
    }

    fn close(self: Box<Self>) -> Result<Box<dyn Unsynced>> {
        Ok(self)
    }
}

impl Unsynced for Draft {
    fn sync(mut self: Box<Self>) -> Result<Placement> {
        self.volume.disk.publish(&self.file, &self.path, &self.volume.path_of(self.container))?;
        self.kept = true;
        Ok(Placement::Dasd { volser: self.volume.label.volser.clone() })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.kept {
            // What cannot be removed now is removed by the next `prepare`.
            let _ = std::fs::remove_file(&self.path);
            let _ = std::fs::remove_file(self.volume.path_of(self.container));
            self.volume.give_back(self.length);
        }
    }
}

/// A container that is a file.
pub struct FileSource {
    file: File,
    path: PathBuf,
}

impl FileSource {
    /// # Errors
    /// If the file cannot be opened.
    pub fn open(path: PathBuf) -> Result<Box<dyn Source>> {
        let file = File::open(&path).doing(|| format!("open container {}", path.display()))?;
        Ok(Box::new(Self { file, path }))
    }
}

impl Source for FileSource {
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.file.read_exact_at(buffer, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(Error::damaged(self.describe(), "it has been cut short"))
            }
            other => other.doing(|| format!("read {}", self.describe())),
        }
    }

    fn describe(&self) -> String {
        format!("container {}", self.path.display())
    }
}
