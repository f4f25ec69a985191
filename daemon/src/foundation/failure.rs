//! Why a function failed for a data set, with the return code and message that say so.

use std::fmt;
use std::io::ErrorKind;

use arcd_storage::Error;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is already as the function would leave it.
    Already,
    NotFound,
    NoCopy,
    NoVolume,
    InUse,
    Changed,
    NotEligible,
    /// SETMIG forbids it: by level (2) or by name (3).
    Restricted(u16),
    Unchanged,
    NoRoom,
    Denied,
    Exists,
    Offline,
    Damaged,
    Io,
    Held,
    Unsupported,
}

/// The block of message numbers that explains a function's return codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Recall = 11,
    Migration = 12,
    Backup = 13,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: Cause,
    /// The cause and the cure, in plain words.
    pub text: String,
    /// What the operating system said, if the failure is one of its errors.
    pub kind: Option<ErrorKind>,
}

impl Cause {
    pub fn because(self, text: impl Into<String>) -> Failure {
        Failure { cause: self, text: text.into(), kind: None }
    }

    /// Whether the next data set would fail as well.
    pub fn is_about_medium(self) -> bool {
        matches!(self, Self::NoRoom | Self::NoVolume | Self::Offline)
    }

    /// The return code, the reason code, and the text of the message.
    pub fn explain(self, family: Family) -> (u16, u16, &'static str) {
        use Family::{Backup, Migration};
        match (self, family) {
            (Self::Already, Migration) => (1, 0, "DATA SET ALREADY MIGRATED"),
            (Self::Already, _) => (1, 0, "DATA SET NOT MIGRATED"),
            (Self::NotFound, Backup) => (30, 0, "DATA SET NOT FOUND"),
            (Self::NotFound, _) => (2, 0, "DATA SET NOT FOUND"),
            (Self::NoCopy, _) => (2, 1, "NO MIGRATED COPY OR BACKUP VERSION EXISTS"),
            (Self::NoVolume, _) => (5, 6, "NO VOLUME AVAILABLE"),
            (Self::InUse | Self::Changed, Migration) => {
                let reason = if self == Self::InUse { 1 } else { 8 };
                (19, reason, "DATA SET IN USE BY ANOTHER USER OR JOB, MIGRATION REJECTED")
            }
            (Self::InUse, _) => (19, 1, "DATA SET IN USE BY ANOTHER USER OR JOB"),
            (Self::Changed, _) => (19, 8, "DATA SET IN USE BY ANOTHER USER OR JOB"),
            (Self::NotEligible, Migration) => (20, 4, "DATA SET NOT ELIGIBLE FOR MIGRATION"),
            (Self::NotEligible, _) => (20, 4, "DATA SET NOT ELIGIBLE"),
            (Self::Restricted(reason), _) => (45, reason, "DATA SET NOT ELIGIBLE FOR MIGRATION"),
            (Self::Unchanged, _) => (34, 0, "DATA SET NOT BACKED UP"),
            (Self::NoRoom, _) => (37, 0, "NOT ENOUGH SPACE"),
            (Self::Denied, _) => (39, 0, "SECURITY CHECK FAILED"),
            (Self::Exists, _) => (43, 0, "DATA SET ALREADY EXISTS"),
            (Self::Offline, _) => (22, 0, "VOLUME OR KEY NOT AVAILABLE"),
            (Self::Damaged, _) => (16, 4, "COPY IS DAMAGED"),
            (Self::Io, _) => (16, 0, "I/O ERROR"),
            (Self::Held, _) => (74, 0, "FUNCTION HELD"),
            (Self::Unsupported, Migration) => (99, 4, "UNSUPPORTED DATA SET FOR MIGRATION"),
            (Self::Unsupported, _) => (99, 4, "UNSUPPORTED DATA SET"),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Failure {}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (cause, cure) = match &error {
            _ if error.is_full() => (Cause::NoRoom, "; free some space or add a volume"),
            Error::Io { kind, .. } => match kind {
                ErrorKind::PermissionDenied => (Cause::Denied, "; check its owner, mode and flags"),
                ErrorKind::NotFound | ErrorKind::NotADirectory => (Cause::NotFound, ""),
                ErrorKind::AlreadyExists => (Cause::Exists, ""),
                ErrorKind::WouldBlock => (Cause::InUse, "; try again when it is closed"),
                _ => (Cause::Io, ""),
            },
            Error::Damaged { .. } => (Cause::Damaged, "; recover another version, if there is one"),
            Error::Limit(_) | Error::NewerFormat { .. } => (Cause::Unsupported, ""),
            Error::Full(_) | Error::Unavailable(_) => (Cause::Offline, ""),
        };
        let kind = if let Error::Io { kind, .. } = error { Some(kind) } else { None };
        Self { kind, ..cause.because(format!("{error}{cure}")) }
    }
}

/// Recovers the failure that a reader passed through `std::io::Read`.
impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        match error.downcast::<Self>().map_err(std::io::Error::downcast::<Error>) {
            Ok(failure) => failure,
            Err(Ok(error)) => error.into(),
            Err(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => {
                Cause::Changed.because("it shrank while it was read; try again when it is idle")
            }
            Err(Err(error)) => Error::io("read it", &error).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use arcd_parmlib::messages::{self, MessageId};

    use super::Cause::*;
    use super::Family;

    #[test]
    fn every_cause_has_its_message_in_the_catalogue() {
        let causes = [
            Already,
            NotFound,
            NoCopy,
            NoVolume,
            InUse,
            Changed,
            NotEligible,
            Restricted(2),
            Unchanged,
            NoRoom,
            Denied,
            Exists,
            Offline,
            Damaged,
            Io,
            Held,
            Unsupported,
        ];
        for family in [Family::Recall, Family::Migration, Family::Backup] {
            for cause in causes {
                assert_ne!(
                    MessageId::of_failure(family as u8, cause.explain(family).0),
                    messages::FAILED
                );
            }
        }
    }
}
