//! Decides which stored chunks a new version may use.
//!
//! A holder must lie on the same kind of medium under the same key label, so that neither is needed for
//! the sake of the other. It must have the same owner or be readable by all, so that the size of a version
//! tells nobody what another user has. Its frames are read and checked, so that no version inherits damage.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arcd_parmlib::names::KeyLabel;
use arcd_storage::Id;
use arcd_storage::container::{Chunk, Holders, Match, Member, Purpose};

use super::{Index, Secret, Shares};
use crate::archive::Archive;
use crate::archive::ledger::{ChunkId, StoredCopy, View};
use crate::archive::media::{self, Pool, Recorded};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::CopyId;

/// Past this many, further damage waits for the next backup to be healed.
const MOST_DAMAGED: usize = 100_000;

/// A container that is being written, or whose commit may not have come yet.
pub struct Lot {
    pub pool: Pool,
    pub label: Option<KeyLabel>,
    pub secret: Secret,
    pub is_abandoned: AtomicBool,
}

/// How far a new version relies on what is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    Share,
    /// It stores all its data, and only looks for damaged chunks that it can heal.
    Heal,
    None,
}

struct Fresh {
    lot: Arc<Lot>,
    copy: CopyId,
    offset: u64,
    /// The only user whose versions may use it, if there is one.
    only_for: Option<u32>,
}

pub struct Matcher<'a> {
    archive: &'a Archive,
    index: Index<'a>,
    holders: Holders<Recorded<'a>>,
    /// The chunks of the batch in hand, and of the one before.
    fresh: [HashMap<ChunkId, Fresh>; 2],
    /// The holders that the version in hand has met, with the container of each that it may use.
    met: HashMap<CopyId, Option<Id>>,
    /// The holders in which a wanted chunk is damaged.
    pub damaged: BTreeSet<CopyId>,
}

fn only_for(copy: &StoredCopy) -> Option<u32> {
    let is_public = copy.guards.is_empty()
        && copy.permissions.mode & 0o004 != 0
        && copy.permissions.acl.is_none();
    (!is_public).then_some(copy.permissions.uid)
}

impl<'a> Matcher<'a> {
    pub fn new(archive: &'a Archive) -> Self {
        if archive.membership().is_some() {
            archive.ledger.hints.catch_up(&archive.ledger).unwrap_or_else(|why| {
                tracing::warn!("the other hosts' chunks are not known: {why}");
            });
        }
        let (fresh, met, damaged) = Default::default();
        Self {
            archive,
            index: Index::new(&archive.ledger),
            holders: Holders::new(Recorded::strict(archive)),
            fresh,
            met,
            damaged,
        }
    }

    /// Says that the batch before the last has been committed, and that a new one begins.
    pub fn begin_batch(&mut self) {
        self.fresh.swap(0, 1);
        self.fresh[0].clear();
        // A container must not stay open for hours after it has been deleted.
        self.holders = Holders::new(Recorded::strict(self.archive));
    }

    /// Says that a new version begins, which may be much like `previous`.
    pub fn begin_version(&mut self, previous: Option<&StoredCopy>) {
        self.met.clear();
        if let Some(previous) =
            previous.filter(|own| own.size >= 4 << 20 && self.archive.ledger.hints.is_sampled())
        {
            previous
                .holder_ids()
                .chain([previous.id()])
                .for_each(|id| drop(self.index.expect(id.stream)));
        }
    }

    /// The container of a holder, if a version of this lot and owner may use it.
    fn suitable(&self, id: CopyId, lot: &Lot, owner: u32) -> Option<Id> {
        let (_, copy) = self.archive.ledger.copy_by_id(Purpose::Backup, id).ok()??;
        let container = self.archive.ledger.container(copy.container).ok()?;
        let is_beside = lot.pool.is_medium_of(&container.placement)
            && !media::is_foreign(self.archive, &container);
        let has_key = container.header.key.as_ref().map(|key| key.label.as_str())
            == lot.label.as_ref().map(KeyLabel::as_str);
        (is_beside && has_key && only_for(&copy).is_none_or(|uid| uid == owner))
            .then_some(copy.container)
    }

    pub fn find(&mut self, lot: &Lot, owner: u32, search: Search, chunk: &Chunk) -> Option<Match> {
        let id = Some(lot.secret.id_of(chunk)).filter(|_| search != Search::None)?;
        let is_usable = |own: &&Fresh| {
            own.lot.pool == lot.pool
                && own.lot.label == lot.label
                && !own.lot.is_abandoned.load(Relaxed)
                && own.only_for.is_none_or(|uid| uid == owner)
        };
        if let Some(fresh) = self
            .fresh
            .iter()
            .filter_map(|all| all.get(&id))
            .find(is_usable)
            .filter(|_| search == Search::Share)
        {
            self.met.insert(fresh.copy, Some(fresh.copy.stream));
            return Some(Match { holder: fresh.copy.into(), offset: fresh.offset, next: None });
        }
        for (holder, offset) in self.index.places_of(&id).ok()? {
            let container =
                self.met.get(&holder).copied().unwrap_or_else(|| self.suitable(holder, lot, owner));
            self.met.insert(holder, container);
            match container.map(|_| {
                self.holders
                    .check(holder.into(), &(offset..offset + chunk.length))
                    .map_err(media::read_failure)
            }) {
                Some(Ok(checked)) if checked == container && search == Search::Share => {
                    let next = self.holders.chunk_at(holder.into(), offset + chunk.length);
                    return Some(Match { holder: holder.into(), offset, next });
                }
                Some(Err(why)) if why.cause == Cause::Damaged => {
                    self.damaged.extend((self.damaged.len() < MOST_DAMAGED).then_some(holder));
                }
                // Its medium is out of reach, and is not tried again for each chunk.
                Some(Err(_)) => _ = self.met.insert(holder, None),
                _ => {}
            }
        }
        None
    }

    /// Takes note of the version that has just been described, and returns what its commit needs.
    pub fn end_version(&mut self, lot: &Arc<Lot>, member: &Member, copy: &StoredCopy) -> Borrowing {
        let shares = Shares::of(member);
        for chunk in &shares.chunks {
            let fresh = Fresh {
                lot: Arc::clone(lot),
                copy: copy.id(),
                offset: chunk.offset,
                only_for: only_for(copy),
            };
            self.fresh[0].insert(lot.secret.id_of(chunk), fresh);
        }
        let seen = copy
            .holder_ids()
            .map(|holder| (holder, self.met.get(&holder).copied().flatten()))
            .collect();
        Borrowing { shares, secret: Some(lot.secret), seen }
    }
}

/// What a new version shares, until that is recorded.
#[derive(Default)]
pub struct Borrowing {
    shares: Shares,
    secret: Option<Secret>,
    /// The container in which each holder was checked.
    seen: Vec<(CopyId, Option<Id>)>,
}

impl Borrowing {
    /// Whether each holder is still as it was checked. One that is trimmed or moved gets a new container.
    pub fn still_holds(&self, view: &impl View) -> Result<bool> {
        for (holder, container) in &self.seen {
            if view
                .copy_by_id(Purpose::Backup, *holder)?
                .is_none_or(|(_, now)| Some(now.container) != *container)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn record(&self, tx: &mut crate::archive::ledger::Tx<'_>, id: CopyId) {
        self.shares.record(tx, id, self.secret);
    }
}
