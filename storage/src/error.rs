use std::fmt::Display;
use std::io;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, on what. It can be cloned, since one fault may fail a whole batch.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The operating system has refused or failed.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was being done.
        action: String,
        /// The kind of error.
        kind: io::ErrorKind,
        /// What the system said.
        cause: String,
    },
    /// Stored data are not what they should be.
    #[error("{what} is damaged: {why}")]
    Damaged {
        /// The thing that is damaged.
        what: String,
        /// How that shows.
        why: String,
    },
    /// Something was written by a later release.
    #[error("{what} has format version {found}, and this arcd reads up to {known}; upgrade arcd")]
    NewerFormat {
        /// The thing.
        what: String,
        /// Its format version.
        found: u32,
        /// The latest version that this release reads.
        known: u32,
    },
    /// There is no room on a medium.
    #[error("{0}")]
    Full(String),
    /// A medium, a key or the control data sets cannot be had now.
    #[error("{0}")]
    Unavailable(String),
    /// A stated limit is exceeded.
    #[error("{0}")]
    Limit(String),
}

impl Error {
    /// Says that `what` is damaged.
    pub fn damaged(what: impl Display, why: impl Display) -> Self {
        Self::Damaged { what: what.to_string(), why: why.to_string() }
    }

    /// Says that `action` has failed.
    pub fn io(action: impl Display, error: &io::Error) -> Self {
        Self::Io { action: action.to_string(), kind: error.kind(), cause: describe(error) }
    }

    /// Whether a medium or a file system has no room.
    pub fn is_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Full(_) | Self::Io { kind: StorageFull | QuotaExceeded, .. })
    }

    /// Whether a file or an object does not exist.
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { kind: io::ErrorKind::NotFound, .. })
    }

    /// Refuses a format version that is newer than `known`.
    ///
    /// # Errors
    /// If it is.
    pub fn check_version(what: impl Display, found: u32, known: u32) -> Result<()> {
        if found > known {
            return Err(Self::NewerFormat { what: what.to_string(), found, known });
        }
        Ok(())
    }
}

/// An operating system error in words, without its number.
pub fn describe(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}

/// Adds to an operating system error what was being done.
pub trait Context<T> {
    /// # Errors
    /// The error of `self`, as "cannot `action`".
    fn doing<A: Display>(self, action: impl FnOnce() -> A) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn doing<A: Display>(self, action: impl FnOnce() -> A) -> Result<T> {
        self.map_err(|error| Error::io(action(), &error.into()))
    }
}
