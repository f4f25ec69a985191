//! What the backups hold and take, and what the deletion of each snapshot would free.

use std::collections::BTreeMap;

use arcd_storage::container::Purpose;

use crate::archive::ledger::{
    BackupSet, Container, Hidden, Ledger, Lent, Loan, Snapshot, SnapshotId, StoredCopy, Tx, View,
    order_key, pages,
};
use crate::foundation::failure::Result;
use crate::foundation::name::CopyId;

#[derive(Default)]
pub struct Sizes {
    /// The sum of the sizes of all backup versions.
    pub logical_bytes: u64,
    /// What the containers of backups take, on all media.
    pub stored_bytes: u64,
    /// The stored bytes that only one snapshot needs.
    pub frees: BTreeMap<SnapshotId, u64>,
}

/// The snapshot for whose sake alone a version stays.
fn keeper_of(tx: &mut Tx<'_>, id: CopyId) -> Result<Option<SnapshotId>> {
    let Some((name, _)) = tx.hidden_by_id(id)? else { return Ok(None) };
    let mut keepers = Vec::new();
    for (tree, entry) in pages::listings(tx, &name)? {
        let mut from = order_key(tree.id, entry.from);
        while keepers.len() < 2
            && entry.saved().is_some_and(|file| file.copy == id)
            && let Some((key, snapshot)) = tx.ledger().first_from::<Snapshot>(&tree.id.0, &from)?
            && entry.holds_at(snapshot.order)
        {
            keepers.push(snapshot.id);
            keepers.dedup();
            from = [&key[..], &[0]].concat();
        }
    }
    Ok(keepers.pop().filter(|_| keepers.is_empty()))
}

/// Who needs which bytes of one copy: at each offset, how many more ranges of a keeper begin than end.
#[derive(Default)]
struct Needs(BTreeMap<(u64, Option<SnapshotId>), i64>);

impl Needs {
    fn add(&mut self, keeper: Option<SnapshotId>, range: &std::ops::Range<u64>) {
        *self.0.entry((range.start, keeper)).or_default() += 1;
        *self.0.entry((range.end, keeper)).or_default() -= 1;
    }

    /// The bytes that each snapshot needs, and nothing else does.
    fn exclusive(self) -> BTreeMap<SnapshotId, u64> {
        let (mut open, mut last, mut bytes) = (BTreeMap::<_, i64>::new(), 0, BTreeMap::new());
        for ((offset, keeper), change) in self.0 {
            if let Some(&Some(only)) = open.keys().next().filter(|_| open.len() == 1) {
                *bytes.entry(only).or_default() += offset - last;
            }
            *open.entry(keeper).or_default() += change;
            open.retain(|_, count| *count != 0);
            last = offset;
        }
        bytes
    }
}

impl Sizes {
    pub fn measure(ledger: &Ledger) -> Result<Self> {
        let mut sizes = Self::default();
        for container in ledger.scan::<Container>(&[]).values() {
            sizes.stored_bytes += container
                .map(|own| if own.header.purpose == Purpose::Backup { own.length } else { 0 })?;
        }
        for row in ledger.scan::<BackupSet>(&[]).named() {
            let (name, set) = row?;
            if !super::segments::is_segment(&name) {
                sizes.logical_bytes +=
                    ledger.all_versions(&name, &set)?.iter().map(|own| own.copy.size).sum::<u64>();
            }
        }
        for hidden in ledger.scan::<Hidden>(&[]).values() {
            let (copy, mut view) = (hidden?.0.copy, ledger.reading());
            if let Some(keeper) = keeper_of(&mut view, copy.id())? {
                sizes.share_out(&mut view, &copy, Some(keeper))?;
            }
        }
        for lent in ledger.scan::<Lent>(&[]).values() {
            sizes.share_out(&mut ledger.reading(), &lent?.copy, None)?;
        }
        Ok(sizes)
    }

    /// Counts the parts of a copy that only one snapshot needs. They are taken to compress alike.
    fn share_out(
        &mut self,
        view: &mut Tx<'_>,
        copy: &StoredCopy,
        keeper: Option<SnapshotId>,
    ) -> Result<()> {
        let (prefix, mut needs, held) = (copy.id().key(), Needs::default(), copy.held_bytes());
        keeper.inspect(|_| needs.add(keeper, &(0..copy.size)));
        for row in view.ledger().scan::<Loan>(&prefix) {
            let (key, Loan(ranges)) = row?;
            let borrower = CopyId::from_key(&key[prefix.len()..])
                .map_or(Ok(None), |id| keeper_of(view, id))?;
            ranges.iter().for_each(|range| needs.add(borrower, &range));
        }
        for (id, bytes) in needs.exclusive() {
            let elsewhere = if Some(id) == keeper { copy.size.saturating_sub(held) } else { 0 };
            let stored = u128::from(bytes.saturating_sub(elsewhere))
                * u128::from(copy.locator.stored_bytes)
                / u128::from(held.max(1));
            *self.frees.entry(id).or_default() += u64::try_from(stored).unwrap_or(0);
        }
        Ok(())
    }
}
