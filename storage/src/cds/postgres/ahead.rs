//! Saves round trips for a thread that asks for records in the order of their keys.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::Result;
use crate::cds::Row;

const MOST_ROWS: usize = 1024;
const MOST_AGE: Duration = Duration::from_secs(1);

/// All the records of one kind from a key on, up to the last of `rows` if that has `limit`.
struct Stretch {
    from: Vec<u8>,
    rows: Vec<Row>,
    limit: usize,
    read: Instant,
    commits: u64,
}

type Stretches = BTreeMap<Vec<u8>, Stretch>;

thread_local! {
    static STRETCHES: RefCell<Option<Stretches>> = const { RefCell::new(None) };
}

/// Runs `work`, in which a record that this thread gets may lack what other hosts have changed in
/// the last second. Scans and transactions lack nothing.
pub fn reading_ahead<T>(work: impl FnOnce() -> T) -> T {
    let outer = STRETCHES.replace(Some(Stretches::new()));
    let result = work();
    STRETCHES.set(outer.map(|_| Stretches::new()));
    result
}

/// The value of `key`, if this thread reads ahead. `commits` counts this host's own, and `scan` gives
/// so many rows of the key's `kind` from the key on.
pub(super) fn get(
    kind: &[u8],
    key: &[u8],
    commits: u64,
    scan: impl FnOnce(usize) -> Result<Vec<Row>>,
) -> Option<Result<Option<Vec<u8>>>> {
    let look_up = |stretches: &mut Stretches| {
        let old = stretches.get(kind).filter(|old| *old.from <= *key);
        let reaches =
            |old: &Stretch| old.rows.get(old.limit - 1).is_none_or(|(last, _)| *key <= **last);
        if !old.is_some_and(|old| {
            reaches(old) && old.commits == commits && old.read.elapsed() < MOST_AGE
        }) {
            let (limit, read) = (old.map_or(1, |old| MOST_ROWS.min(4 * old.limit)), Instant::now());
            stretches.insert(
                kind.into(),
                Stretch { from: key.into(), rows: scan(limit)?, limit, read, commits },
            );
        }
        let rows = &stretches[kind].rows;
        Ok(rows.binary_search_by(|(own, _)| own[..].cmp(key)).ok().map(|at| rows[at].1.clone()))
    };
    STRETCHES.with_borrow_mut(|stretches| stretches.as_mut().map(look_up))
}
