//! Labelled keys: a directory with a file `LABEL.key` for each, holding a key a line in hex.
//!
//! The last line wraps the keys of new containers. Earlier ones stay, since the headers of older
//! containers still name them.

use std::path::PathBuf;
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::crypto::{KEY_BYTES, Key, WrappedKey};
use crate::disk::{self, Disk};
use crate::{Error, Id, Result};

const EXTENSION: &str = "key";

/// The labelled keys of a site.
pub struct Keyring {
    directory: PathBuf,
    disk: Arc<dyn Disk>,
    /// Held while a key file is rewritten, so that no generation is lost.
    changing: parking_lot::Mutex<()>,
}

impl Keyring {
    /// The keys in a directory.
    pub fn new(directory: PathBuf, disk: Arc<dyn Disk>) -> Self {
        Self { directory, disk, changing: parking_lot::Mutex::default() }
    }

    /// Where the key of this label is written.
    pub fn path_of(&self, label: &str) -> PathBuf {
        self.directory.join(format!("{label}.{EXTENSION}"))
    }

    /// The file that holds a key, which may lie elsewhere behind a link.
    pub fn file_of(&self, label: &str) -> PathBuf {
        let path = self.path_of(label);
        path.canonicalize().unwrap_or(path)
    }

    /// # Errors
    /// If the directory is there and cannot be read.
    pub fn labels(&self) -> Result<Vec<String>> {
        let paths = if self.directory.exists() {
            disk::list_directory(&self.directory)?
        } else {
            Vec::new()
        };
        let label = |path: &PathBuf| {
            (path.extension()? == EXTENSION).then(|| path.file_stem()?.to_str().map(Into::into))?
        };
        Ok(paths.iter().filter_map(label).collect())
    }

    /// The generations of a key, oldest first. They are read each time, so that a key file that is
    /// taken away or put back takes effect at once.
    ///
    /// # Errors
    /// If its file is missing or malformed.
    pub fn generations(&self, label: &str) -> Result<Vec<Key>> {
        let path = self.path_of(label);
        let text = match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                return Err(Error::Unavailable(format!(
                    "key {label} is missing; put its file back as {}",
                    path.display()
                )));
            }
            other => Zeroizing::new(other.map_err(|error| {
                Error::Unavailable(format!("cannot read key {label}: {error}"))
            })?),
        };
        let malformed = || {
            Error::Unavailable(format!(
                "key {label} is malformed: each line of {} is 64 hex digits",
                path.display()
            ))
        };
        Self::parse(&text).ok_or_else(malformed)
    }

    /// The generations in the text of a key's file, unless that is malformed.
    pub fn parse(text: &str) -> Option<Vec<Key>> {
        let key = |line: &str| {
            let mut bytes = Zeroizing::new([0; KEY_BYTES]);
            hex::decode_to_slice(line, &mut *bytes).ok().map(|()| Key::from_bytes(&bytes))
        };
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
        let keys: Option<Vec<_>> =
            lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(key).collect();
        keys.filter(|keys| !keys.is_empty())
    }

    /// Creates a key, or with `again` adds a generation to one that exists.
    ///
    /// # Errors
    /// If it exists and should not, or the reverse, or its file cannot be written.
    pub fn generate(&self, label: &str, again: bool) -> Result<()> {
        let _changing = self.changing.lock();
        if !again && self.path_of(label).symlink_metadata().is_ok() {
            return Err(Error::Unavailable(format!("key {label} exists already")));
        }
        let keys = if again { self.generations(label)? } else { Vec::new() };
        let mut text = Zeroizing::new(format!(
            "# arcd key {label}. Without this file, what it encrypts is lost.\n"
        ));
        for key in keys.iter().chain([&Key::generate()]) {
            text.push_str(&Zeroizing::new(hex::encode(key.bytes())));
            text.push('\n');
        }
        disk::create_private_directory(&self.directory)?;
        self.disk.replace_shared_file(&self.file_of(label), text.as_bytes())?;
        self.directory.parent().map_or(Ok(()), |parent| self.disk.sync_directory(parent))
    }

    /// # Errors
    /// If its file stays.
    pub fn delete(&self, label: &str) -> Result<()> {
        let _changing = self.changing.lock();
        self.disk.remove_file(&self.path_of(label))
    }

    /// Wraps the key of a stream under the newest generation of `label`.
    ///
    /// # Errors
    /// As for [`Self::generations`].
    pub fn wrap(&self, label: &str, stream: Id, key: &Key) -> Result<WrappedKey> {
        let generations = self.generations(label)?;
        generations[generations.len() - 1].wrap(label, stream, key)
    }

    /// # Errors
    /// If the key that wrapped it is not here.
    pub fn unwrap(&self, stream: Id, wrapped: &WrappedKey) -> Result<Key> {
        let (label, generations) = (&wrapped.label, self.generations(&wrapped.label)?);
        let other = || {
            Error::Unavailable(format!(
                "key {label} is not the one that encrypted it; put the right {label}.key back"
            ))
        };
        generations
            .iter()
            .find(|key| key.fingerprint() == wrapped.fingerprint)
            .ok_or_else(other)?
            .unwrap(stream, wrapped)
    }
}
