//! Files that belong together: a database, and the journal that holds its latest changes.
//!
//! SQLite takes a journal that it cannot open for no journal, and then reads a half-made change
//! without an error. So neither file leaves its volume while the other is needed.

use arcd_parmlib::quote::quoted;
use arcd_storage::container::FileKind;

use super::dir::Dir;
use super::walk::Found;
use crate::foundation::failure::{Cause, Result};

/// What SQLite and DuckDB add to the name of a database for a file that holds its data.
pub const JOURNALS: [&[u8]; 3] = [b"-journal", b"-wal", b".wal"];
/// The same for SQLite's index of its journal, which it makes anew when it is missing.
const INDEX: &[u8] = b"-shm";

/// The name of the database that a file of this name would belong to.
pub fn database_of(leaf: &[u8]) -> Option<&[u8]> {
    let mut endings = JOURNALS.into_iter().chain([INDEX]);
    endings.find_map(|ending| leaf.strip_suffix(ending)).filter(|database| !database.is_empty())
}

/// The name of a journal of the file `leaf` that holds something.
pub fn journal_of(dir: &Dir, leaf: &[u8]) -> Option<Vec<u8>> {
    let holds_data = |journal: &Vec<u8>| {
        let status = dir.look_up(journal).ok().flatten();
        status.is_some_and(|status| status.is(FileKind::Regular) && status.size > 0)
    };
    dir.may_have_journals().then_some(())?;
    JOURNALS.into_iter().map(|ending| [leaf, ending].concat()).find(holds_data)
}

/// Fails if a file must not leave its volume without another one.
pub fn check_alone(found: &Found) -> Result<()> {
    let (dir, leaf) = (&found.dir, found.leaf());
    let is_there = |database: &&[u8]| dir.look_up(database).is_ok_and(|status| status.is_some());
    let text = match (database_of(leaf).filter(is_there), journal_of(dir, leaf)) {
        (Some(database), _) => {
            format!("it belongs to the database {}, which needs it", quoted(database))
        }
        (None, Some(journal)) => format!(
            "it is a database that has changes in {}; open and close it once, so that it takes them in",
            quoted(&journal)
        ),
        (None, None) => return Ok(()),
    };
    Err(Cause::NotEligible.because(text))
}
