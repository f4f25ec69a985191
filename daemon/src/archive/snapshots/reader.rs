//! Reads the entries of one snapshot, whoever asks.

use std::sync::Arc;

use arcd_storage::Id;
use arcd_storage::clock::Moment;
use parking_lot::Mutex;

use crate::archive::ledger::pages::{self, Page};
use crate::archive::ledger::{Gap, Item, Ledger, Listed, Snapshot, Tree, View, order_key};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::primary::sieve::SieveRules;

pub struct Reader<'a> {
    ledger: &'a Ledger,
    tree: Id,
    pub root: Name,
    /// The order of the snapshot. Without one it reads the entries that have not ended.
    order: Option<Moment>,
    last: Mutex<Option<Arc<Page>>>,
}

/// A place among the entries of one directory.
#[derive(Clone)]
pub struct Children {
    prefix: Vec<u8>,
    /// The key from which to go on once `page` is used up.
    next: Option<Vec<u8>>,
    page: Option<(Arc<Page>, usize)>,
}

impl<'a> Reader<'a> {
    pub fn of(ledger: &'a Ledger, snapshot: &Snapshot) -> Self {
        Self {
            ledger,
            tree: snapshot.tree,
            root: snapshot.root.clone(),
            order: Some(snapshot.order),
            last: Mutex::default(),
        }
    }

    /// A reader of a tree as its last backup left it.
    pub fn of_head(ledger: &'a Ledger, tree: &Tree) -> Self {
        Self { ledger, tree: tree.id, root: tree.root.clone(), order: None, last: Mutex::default() }
    }

    fn page(&self, key: &[u8]) -> Result<Arc<Page>> {
        let mut last = self.last.lock();
        if let Some(page) = last.as_ref().filter(|page| page.holds(key)) {
            return Ok(Arc::clone(page));
        }
        let page = Page::read(self.ledger, self.tree, key)?;
        // Entries go only after their snapshot, so the page is whole if that is still there.
        if let Some(order) = self.order
            && self.ledger.get::<Snapshot>(&order_key(self.tree, order))?.is_none()
        {
            return Err(Cause::NoCopy.because("the snapshot has just been removed"));
        }
        Ok(Arc::clone(last.insert(Arc::new(page))))
    }

    fn shows(&self, entry: &Listed) -> bool {
        self.order.map_or(entry.until.is_none(), |order| entry.holds_at(order))
    }

    pub fn by_key(&self, key: &[u8]) -> Result<Option<Listed>> {
        let page = self.page(key)?;
        Ok(page.entries[page.range_of(key)].iter().find(|entry| self.shows(entry)).cloned())
    }

    pub fn get(&self, name: &Name) -> Result<Option<Listed>> {
        if self.root.contains(name) {
            self.by_key(&pages::key_of(&self.root, name))
        } else {
            Ok(None)
        }
    }

    /// Whether the backup was told to leave out a name, or a directory above it.
    pub fn is_excluded(&self, name: &Name) -> Result<bool> {
        for above in name.ancestors() {
            if let Some(entry) = self.get(&above)? {
                return Ok(entry.item == Item::Gap(Gap::Excluded));
            }
        }
        Ok(false)
    }

    /// The rules by which the backup left names out.
    pub fn sieve(&self) -> Result<SieveRules> {
        let Some(Listed { item: Item::Sieve(json), .. }) = self.by_key(pages::SIEVE_KEY)? else {
            return Ok(SieveRules::default());
        };
        Ok(serde_json::from_str(&json)
            .map_err(|error| arcd_storage::Error::damaged("the rules of a snapshot", error))?)
    }

    pub fn children(&self, directory: &Name) -> Children {
        let prefix = pages::directory_key(&self.root, &directory.path);
        // No leaf is empty, or begins with a NUL.
        Children { next: Some([&prefix[..], &[1]].concat()), prefix, page: None }
    }

    /// The leaf and the entry that `children` is at, which it then stays at.
    pub fn peek<'c>(&self, children: &'c mut Children) -> Result<Option<(&'c [u8], &'c Listed)>> {
        loop {
            match &mut children.page {
                Some((page, at)) if *at < page.entries.len() => {
                    if !page.entries[*at].key.starts_with(&children.prefix) {
                        (children.page, children.next) = (None, None);
                    } else if self.shows(&page.entries[*at]) {
                        break;
                    } else {
                        *at += 1;
                    }
                }
                _ => {
                    let Some(key) = children.next.take() else { return Ok(None) };
                    let page = self.page(&key)?;
                    children.next =
                        page.next_key().filter(|next| next.starts_with(&children.prefix));
                    let at = page.range_of(&key).start;
                    children.page = Some((page, at));
                }
            }
        }
        let entry = children.page.as_ref().map(|(page, at)| &page.entries[*at]);
        Ok(entry.map(|entry| (&entry.key[children.prefix.len()..], entry)))
    }

    /// The next entry of a directory, with its name.
    pub fn next(
        &self,
        directory: &Name,
        children: &mut Children,
    ) -> Result<Option<(Name, Listed)>> {
        let found =
            self.peek(children)?.map(|(leaf, entry)| (directory.child(leaf), entry.clone()));
        children.advance();
        Ok(found)
    }
}

impl Children {
    /// Goes on at this leaf, or else at the first after it.
    pub fn seek(&mut self, leaf: &[u8]) {
        (self.page, self.next) = (None, Some([&self.prefix[..], leaf.max(&[1])].concat()));
    }

    /// Passes the entry that [`Reader::peek`] has given.
    pub fn advance(&mut self) {
        self.page.iter_mut().for_each(|(_, at)| *at += 1);
    }
}
