//! The entries of a tree, which are stored many to a record.
//!
//! A page has all entries whose keys lie after its `after` and up to its bound, which is its own key.
//! The entries of one directory lie together, so listing it reads few pages.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use arcd_storage::clock::Moment;
use arcd_storage::{Error, Id};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{Census, Gap, Item, Ledger, Listed, Snapshot, Touched, Tree, Tx, View, order_key};
use crate::foundation::failure::Result;
use crate::foundation::name::{self, Name};

/// A page with more entries is split.
const MOST_ENTRIES: usize = 128;
/// The key of the entry that has a backup's rules. It is that of a file in the root with no name.
pub const SIEVE_KEY: &[u8] = &[0];

/// What the keys of the entries in a directory begin with.
pub fn directory_key(root: &Name, directory: &[u8]) -> Vec<u8> {
    let below = name::below(directory, &root.path).unwrap_or_default();
    name::components(below).flat_map(|part| part.iter().copied().chain([0])).chain([0]).collect()
}

/// The key of a name in the tree at `root`: each directory on the way with a NUL after it, another
/// NUL, and its leaf. That of the root is empty.
pub fn key_of(root: &Name, name: &Name) -> Vec<u8> {
    if name == root {
        return Vec::new();
    }
    let mut key = directory_key(root, name.parent_path());
    key.extend_from_slice(name.leaf());
    key
}

pub fn name_of(root: &Name, key: &[u8]) -> Name {
    let parts: Vec<_> = key.split(|&byte| byte == 0).filter(|part| !part.is_empty()).collect();
    root.child(&parts.join(&b'/'))
}

/// A page as it is stored. Each key lacks as many first bytes as it shares with the one before.
#[derive(Encode, Decode)]
pub struct StoredPage {
    #[n(0)]
    after: Option<ByteVec>,
    #[n(1)]
    entries: Vec<(u32, Listed)>,
}

#[derive(Default)]
pub struct Page {
    after: Option<Vec<u8>>,
    /// The last page has none.
    pub bound: Option<Vec<u8>>,
    /// By key, and then by age.
    pub entries: Vec<Listed>,
}

fn record_key(tree: Id, bound: Option<&[u8]>) -> Vec<u8> {
    [&tree.0[..], &[bound.is_none().into()], bound.unwrap_or_default()].concat()
}

impl Page {
    fn unpack(record_key: &[u8], stored: StoredPage) -> Self {
        let mut entries: Vec<Listed> = Vec::with_capacity(stored.entries.len());
        for (shared, mut entry) in stored.entries {
            let shared = entries.last().and_then(|last| last.key.get(..shared as usize));
            entry.key = [shared.unwrap_or_default(), &entry.key].concat();
            entries.push(entry);
        }
        let bound = record_key.get(size_of::<Id>()..).and_then(|rest| rest.strip_prefix(&[0]));
        Self { after: stored.after.map(Into::into), bound: bound.map(Vec::from), entries }
    }

    fn store(self, tx: &mut Tx<'_>, tree: Id) {
        let mut last = Vec::new();
        let pack = |mut entry: Listed| {
            let shared =
                last.iter().zip(&entry.key).take_while(|(one, other)| one == other).count();
            let rest = entry.key[shared..].to_vec();
            last = std::mem::replace(&mut entry.key, rest);
            (u32::try_from(shared).unwrap_or(0), entry)
        };
        let stored = StoredPage {
            after: self.after.map(Into::into),
            entries: self.entries.into_iter().map(pack).collect(),
        };
        tx.put(&record_key(tree, self.bound.as_deref()), &stored);
    }

    /// The page in which `key` belongs.
    pub fn read(ledger: &Ledger, tree: Id, key: &[u8]) -> Result<Self> {
        // The records of one commit do not appear at one instant, so pages may not meet for a moment.
        for _ in 0..5000 {
            let Some((own, stored)) = ledger.first_from(&tree.0, &record_key(tree, Some(key)))?
            else {
                return Ok(Self::default());
            };
            let page = Self::unpack(&own, stored);
            if page.holds(key) {
                return Ok(page);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Err(Error::damaged("the record of a snapshot", "it lacks a page").into())
    }

    /// The first key that belongs in the page after it.
    pub fn next_key(&self) -> Option<Vec<u8>> {
        self.bound.as_ref().map(|bound| [bound, &[0][..]].concat())
    }

    pub fn holds(&self, key: &[u8]) -> bool {
        self.after.as_deref().is_none_or(|after| after < key)
            && self.bound.as_deref().is_none_or(|bound| key <= bound)
    }

    /// Where the entries of a key lie, or would.
    pub fn range_of(&self, key: &[u8]) -> Range<usize> {
        let start = self.entries.partition_point(|entry| *entry.key < *key);
        start..start + self.entries[start..].iter().take_while(|entry| entry.key == key).count()
    }
}

/// Every page of a tree, in order.
pub fn all(ledger: &Ledger, tree: Id) -> impl Iterator<Item = Result<Page>> + '_ {
    let mut next = Some(Vec::new());
    std::iter::from_fn(move || {
        let from = next.take()?;
        Some(Page::read(ledger, tree, &from).map(|mut page| {
            // It may have taken the place of the pages before it meanwhile.
            page.entries.retain(|entry| entry.key >= from);
            next = page.next_key();
            page
        }))
    })
}

/// Whether a snapshot needs an entry, or the next one may.
pub fn is_needed(ledger: &Ledger, tree: &Tree, entry: &Listed) -> Result<bool> {
    let Some(until) = entry.until else { return Ok(!tree.is_doomed) };
    let first = ledger.first_from::<Snapshot>(&tree.id.0, &order_key(tree.id, entry.from))?;
    Ok(first.is_some_and(|(_, snapshot)| snapshot.order < until))
}

/// The entries that snapshots have under a name, and under the names that its versions had before.
pub fn listings(tx: &mut Tx<'_>, name: &Name) -> Result<Vec<(Tree, Listed)>> {
    let (former, mut all) = (tx.backup_set(name)?.former_names, Vec::new());
    for name in former.iter().flatten().chain([name]) {
        for tree in tx.trees_holding(name)? {
            let key = key_of(&tree.root, name);
            let mut page = Page::read(tx.ledger(), tree.id, &key)?;
            let range = page.range_of(&key);
            all.extend(page.entries.drain(range).map(|entry| (tree.clone(), entry)));
        }
    }
    Ok(all)
}

/// Changes the entries of a tree within one transaction.
pub struct Editor<'t, 'l> {
    pub tx: &'t mut Tx<'l>,
    pub tree: Tree,
    /// By the keys of their records.
    pages: BTreeMap<Vec<u8>, Page>,
    touched: BTreeMap<Moment, Vec<ByteVec>>,
}

impl<'t, 'l> Editor<'t, 'l> {
    /// Runs `work` on a tree as it now is, and stores what it has changed.
    pub fn edit<T>(
        tx: &'t mut Tx<'l>,
        tree: &Tree,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let tree = tx
            .get(&tree.key())?
            .ok_or_else(|| Error::Unavailable("its snapshots have just been removed".into()))?;
        let mut editor = Self { tx, tree, pages: BTreeMap::new(), touched: BTreeMap::new() };
        let result = work(&mut editor)?;
        editor.finish().map(|()| result)
    }

    pub fn page(&mut self, key: &[u8]) -> Result<&mut Page> {
        let wanted = record_key(self.tree.id, Some(key));
        let known = self.pages.range(wanted..).next().filter(|(_, page)| page.holds(key));
        let own = if let Some((own, _)) = known {
            own.clone()
        } else {
            let page = Page::read(self.tx.ledger(), self.tree.id, key)?;
            let own = record_key(self.tree.id, page.bound.as_deref());
            self.pages.insert(own.clone(), page);
            own
        };
        Ok(self.pages.entry(own).or_default())
    }

    /// Records what the backup of this order has found under a key, or that it has found nothing.
    pub fn revise(&mut self, order: Moment, key: Vec<u8>, item: Option<Item>) -> Result<()> {
        let (mut head, mut count) = (self.tree.head, self.tree.entries);
        let page = self.page(&key)?;
        let range = page.range_of(&key);
        let mut end = range.end;
        match page.entries[range].last_mut().filter(|entry| entry.until.is_none()) {
            None if item.is_none() => return Ok(()),
            None => {}
            Some(open) if !open.is_lost && Some(&open.item) == item.as_ref() => return Ok(()),
            // A directory whose listing broke off stays a failure, though its attributes are saved.
            Some(open) if open.from == order && open.item == Item::Gap(Gap::Failed) => {
                return Ok(());
            }
            Some(open) => {
                head.subtract(&Census::of(open));
                open.until = Some(order);
                if open.from == order {
                    (end, count) = (end - 1, count - 1);
                    page.entries.remove(end);
                }
            }
        }
        if let Some(item) = item {
            let entry = Listed { key: key.clone(), from: order, item, is_lost: false, until: None };
            head.add(&Census::of(&entry));
            page.entries.insert(end, entry);
            count += 1;
        }
        (self.tree.head, self.tree.entries, self.tree.changed) = (head, count, order);
        if self.tree.written.is_some() {
            self.touched.entry(order).or_default().push(key.into());
        }
        Ok(())
    }

    /// Adds an entry from the media, or gives the one that is here its end.
    pub fn merge(&mut self, mut entry: Listed) -> Result<()> {
        let page = self.page(&entry.key)?;
        let range = page.range_of(&entry.key);
        let at =
            range.start + page.entries[range.clone()].partition_point(|own| own.from < entry.from);
        if at > range.start {
            // The segment that ended it may be missing.
            page.entries[at - 1].until.get_or_insert(entry.from);
        }
        entry.is_lost = false;
        match page.entries[at..range.end].first_mut() {
            Some(own) if own.from == entry.from => *own = entry,
            _ => page.entries.insert(at, entry),
        }
        Ok(())
    }

    fn finish(mut self) -> Result<()> {
        let id = self.tree.id;
        while let Some((own, mut page)) = self.pages.pop_first() {
            if let Some(next) = page.next_key().filter(|_| page.entries.is_empty()) {
                self.page(&next)?.after = page.after;
                self.tx.remove::<StoredPage>(&own);
                continue;
            }
            let is_full = page.entries.len() > MOST_ENTRIES;
            let (mut entries, mut part) =
                (std::mem::take(&mut page.entries).into_iter(), Vec::<Listed>::new());
            while let Some(entry) = entries.next() {
                let has_enough = is_full
                    && part.len() >= MOST_ENTRIES * 3 / 4
                    && entries.len() >= MOST_ENTRIES / 4;
                if let Some(last) = part.last().filter(|last| has_enough && last.key != entry.key) {
                    let bound = Some(last.key.clone());
                    let after = std::mem::replace(&mut page.after, bound.clone());
                    Page { after, bound, entries: std::mem::take(&mut part) }.store(self.tx, id);
                }
                part.push(entry);
            }
            Page { entries: part, ..page }.store(self.tx, id);
        }
        for (order, keys) in self.touched {
            self.tx.put(&[&order_key(id, order)[..], &Id::generate().0].concat(), &Touched(keys));
        }
        self.tx.witness(self.tree.changed);
        Ok(self.tx.put(&self.tree.key(), &self.tree))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entries_of_a_directory_lie_together_and_keys_lead_back_to_names() {
        let root = Name { volser: "DATA01".parse().unwrap(), path: "top".into() };
        let names = ["", "a", "a b", "z", "a/x", "a/y", "a/x/1", "a b/x"]
            .map(|path| root.child(path.as_bytes()));
        assert!(names.is_sorted_by_key(|name| key_of(&root, name)));
        assert!(names.iter().all(|name| name_of(&root, &key_of(&root, name)) == *name));
    }
}
