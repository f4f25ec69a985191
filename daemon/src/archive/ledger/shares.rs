//! The records of the data that backup versions share.
//!
//! A version that stores a chunk is its *holder*, and a later one that needs the chunk has a [`Loan`].
//! Each transaction keeps these two promises: a holder that stops being a version stays as [`Lent`] while
//! it has a loan, and it goes with its last loan.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use arcd_parmlib::names::Volser;
use arcd_storage::Id;
use arcd_storage::container::{Address, LEAST_SHARED_BYTES};
use minicbor::{Decode, Encode};

use super::{Ledger, StoredCopy, Tx, VersionOwner, View};
use crate::foundation::failure::Result;
use crate::foundation::name::{CopyId, Name};

const CHUNKS_PER_PAGE: usize = 1024;
/// What a copy is called once it is only a holder.
const LENT_NAME: &[u8] = b".arcd-shared";
/// With less data than this in it, a holder is not worth trimming.
pub const LEAST_TRIMMED_BYTES: u64 = 512 << 10;

/// A hash of a chunk under the secret of its key label.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct ChunkId(#[cbor(n(0), with = "minicbor::bytes")] pub [u8; 20]);

/// A chunk that a member of some stream holds.
#[derive(Clone, Copy, Encode, Decode)]
pub struct Indexed {
    #[n(0)]
    pub id: ChunkId,
    #[n(1)]
    pub ordinal: u32,
    #[n(2)]
    pub offset: u64,
    #[n(3)]
    pub length: u64,
}

/// Under a stream and the place of the first, some of the chunks in that stream. They are only hints,
/// since a holder may have gone.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct ChunkPage(#[n(0)] pub Vec<Indexed>);

pub type PageKey = [u8; 24];

/// Ranges of a copy's data, in order, of which none touches another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Ranges(#[n(0)] Vec<(u64, u64)>);

impl Ranges {
    pub fn of(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut all: Vec<_> = ranges.into_iter().map(|own| (own.start, own.end)).collect();
        all.sort_unstable();
        all.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1;
            kept.1 = if touches { kept.1.max(next.1) } else { kept.1 };
            touches
        });
        Self(all)
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|&(start, end)| start..end)
    }

    pub fn bytes(&self) -> u64 {
        self.iter().map(|own| own.end - own.start).sum()
    }

    fn first_past(&self, offset: u64) -> Option<&(u64, u64)> {
        self.0.get(self.0.partition_point(|own| own.1 <= offset))
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.first_past(range.start).is_some_and(|own| own.0 < range.end)
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.iter().all(|range| {
            self.first_past(range.start)
                .is_some_and(|own| own.0 <= range.start && range.end <= own.1)
        })
    }
}

/// Under the id of a holder and then that of a version, what the version needs of the holder.
#[derive(Encode, Decode)]
#[cbor(transparent)]
pub struct Loan(#[n(0)] pub Ranges);

/// Under its id, a copy that is no version any more, and stays for what others need of it.
#[derive(Clone, Encode, Decode)]
pub struct Lent {
    #[n(0)]
    pub name: Name,
    #[n(1)]
    pub copy: StoredCopy,
    /// What is left of its data, once it has been trimmed.
    #[n(2)]
    pub left: Option<Ranges>,
}

/// Under the id of a [`Lent`] copy, that less of it may be needed than when it was last looked at.
#[derive(Encode, Decode)]
pub struct Slack;

/// That a rebuild could not read every medium, so that versions may exist whose loans have no record.
#[derive(Encode, Decode)]
pub struct LoansInDoubt;

pub fn lent_name(volser: &Volser) -> Name {
    Name::root(volser).child(LENT_NAME)
}

pub fn is_lent_name(name: &Name) -> bool {
    name.path == LENT_NAME
}

pub fn loan_key(holder: CopyId, borrower: CopyId) -> Vec<u8> {
    [holder.key(), borrower.key()].concat()
}

impl From<Address> for CopyId {
    fn from(Address { stream, ordinal }: Address) -> Self {
        Self { stream, ordinal }
    }
}

impl From<CopyId> for Address {
    fn from(CopyId { stream, ordinal }: CopyId) -> Self {
        Self { stream, ordinal }
    }
}

/// All that is needed of a holder by the borrowers for which `counts` holds.
pub fn needed_of(
    ledger: &Ledger,
    holder: CopyId,
    counts: impl Fn(CopyId) -> bool,
) -> Result<Ranges> {
    let (prefix, mut all) = (holder.key(), Ranges::default());
    for row in ledger.scan::<Loan>(&prefix) {
        let (key, Loan(more)) = row?;
        if CopyId::from_key(&key[prefix.len()..]).is_none_or(&counts) && !all.covers(&more) {
            all = Ranges::of(all.iter().chain(more.iter()));
        }
    }
    Ok(all)
}

/// The versions that need some of a holder's data.
pub fn borrowers_of(ledger: &Ledger, holder: CopyId) -> impl Iterator<Item = Result<CopyId>> {
    let length = holder.key().len();
    ledger
        .scan::<Loan>(&holder.key())
        .filter_map(move |row| row.map(|(key, _)| CopyId::from_key(&key[length..])).transpose())
}

/// Whether the records show that a holder of a version has gone, or no longer has what that needs.
pub fn lacks_a_holder(view: &impl View, copy: &StoredCopy) -> Result<bool> {
    for holder in copy.holder_ids() {
        let loan = view.get::<Loan>(&loan_key(holder, copy.id()))?;
        let left = view.get::<Lent>(&holder.key())?.and_then(|lent| lent.left);
        if view.get::<VersionOwner>(&holder.key())?.is_none()
            || loan.is_none_or(|Loan(needed)| left.is_some_and(|left| !left.covers(&needed)))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Ledger {
    /// Until the result is dropped, no large copy goes or is trimmed on this host. A backup that cannot
    /// read its data twice may be about to use it.
    pub fn keep_lent(&self) -> std::sync::Arc<()> {
        self.keepers.clone()
    }

    pub fn is_keeping_lent(&self) -> bool {
        std::sync::Arc::strong_count(&self.keepers) > 1
    }
}

/// What a transaction has yet to settle.
#[derive(Default)]
pub(super) struct Unsettled {
    /// The copies that have left their names. One that is only moving arrives again.
    departed: BTreeMap<CopyId, (Volser, StoredCopy)>,
    /// The holders that have lost a loan.
    relieved: BTreeSet<CopyId>,
    chunks: BTreeMap<Id, Vec<Indexed>>,
}

impl Tx<'_> {
    /// Records what a new copy needs of others, and what it holds.
    pub fn add_shares(
        &mut self,
        id: CopyId,
        loans: &[(CopyId, Ranges)],
        chunks: impl IntoIterator<Item = Indexed>,
    ) {
        loans
            .iter()
            .for_each(|(holder, ranges)| self.put(&loan_key(*holder, id), &Loan(ranges.clone())));
        self.shares.chunks.entry(id.stream).or_default().extend(chunks);
    }

    pub fn has_loans(&self, holder: CopyId) -> Result<bool> {
        self.has_any::<Loan>(&holder.key())
    }

    pub(super) fn note_departure(&mut self, name: &Name, copy: &StoredCopy) {
        if copy.size >= LEAST_SHARED_BYTES {
            self.shares.departed.insert(copy.id(), (name.volser.clone(), copy.clone()));
        }
    }

    pub(super) fn note_arrival(&mut self, copy: &StoredCopy) {
        if let Some((_, old)) =
            self.shares.departed.remove(&copy.id()).filter(|_| copy.holders.is_none())
        {
            self.end_loans(&old);
        }
    }

    fn end_loans(&mut self, borrower: &StoredCopy) {
        for holder in borrower.holder_ids() {
            self.remove::<Loan>(&loan_key(holder, borrower.id()));
            self.shares.relieved.insert(holder);
        }
    }

    /// Records a copy as one that only holds data for others, in place of any such record that it has.
    pub fn put_lent(&mut self, mut lent: Lent) -> Result<()> {
        let key = lent.copy.id().key();
        lent.copy.holders = None;
        self.note_arrival(&lent.copy);
        self.count(&lent.copy, true, 1)?;
        self.get::<Lent>(&key)?.map_or(Ok(()), |old| self.count(&old.copy, true, -1))?;
        self.put(&key, &VersionOwner(lent.name.key().into()));
        Ok(self.put(&key, &lent))
    }

    /// Has the transaction remove a lent copy, if nobody needs it at the end.
    pub fn reconsider_lent(&mut self, id: CopyId) {
        self.shares.relieved.insert(id);
    }

    pub(super) fn settle_shares(&mut self) -> Result<()> {
        let departed = std::mem::take(&mut self.shares.departed);
        departed.values().for_each(|(_, copy)| self.end_loans(copy));
        let is_keeping = self.ledger().is_keeping_lent();
        let is_in_doubt = (!departed.is_empty() || !self.shares.relieved.is_empty())
            && self.get::<LoansInDoubt>(&[])?.is_some();
        let is_kept = |copy: &StoredCopy| {
            is_in_doubt || (is_keeping && copy.held_bytes() >= LEAST_TRIMMED_BYTES)
        };
        for (id, (volser, copy)) in departed {
            if is_kept(&copy) || self.has_loans(id)? {
                self.put_lent(Lent { name: lent_name(&volser), copy, left: None })?;
                self.reconsider_lent(id);
            }
        }
        for id in std::mem::take(&mut self.shares.relieved) {
            let (key, Some(Lent { copy, .. })) = (id.key(), self.get(&id.key())?) else { continue };
            if !is_kept(&copy) && !self.has_loans(id)? {
                self.remove::<Lent>(&key);
                self.remove::<VersionOwner>(&key);
                self.count(&copy, true, -1)?;
            } else if copy.held_bytes() >= LEAST_TRIMMED_BYTES {
                self.put(&key, &Slack);
            }
        }
        for (stream, chunks) in std::mem::take(&mut self.shares.chunks) {
            for page in chunks.chunks(CHUNKS_PER_PAGE) {
                let key =
                    [&stream.0[..], &page[0].ordinal.to_be_bytes(), &page[0].offset.to_be_bytes()]
                        .concat();
                self.ledger().hints.add(&key, page);
                self.put(&key, &ChunkPage(page.to_vec()));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_join_and_tell_what_they_cover() {
        let ranges = Ranges::of([20..30, 0..5, 5..10, 22..25]);
        assert_eq!((ranges.iter().collect::<Vec<_>>(), ranges.bytes()), (vec![0..10, 20..30], 20));
        assert_eq!([9..12, 10..20, 29..40].map(|own| ranges.overlaps(&own)), [true, false, true]);
        assert_eq!(
            [0..10, 5..21, 30..31].map(|own| ranges.covers(&Ranges::of([own]))),
            [true, false, false]
        );
    }
}
