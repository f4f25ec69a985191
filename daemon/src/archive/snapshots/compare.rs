//! The differences between two snapshots.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::Sight;
use crate::archive::ledger::{Listed, SavedFile, Snapshot, Touched, View, order_key, pages};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;

/// With more changed names than this, reading both trees is as quick, and takes no memory.
const MOST_LISTED: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Removed,
    Modified,
}

impl Change {
    pub fn name(self) -> &'static str {
        ["added", "removed", "modified"][self as usize]
    }
}

pub struct Difference {
    pub name: Name,
    pub change: Change,
    pub is_directory: bool,
    /// Its size in the later state, or else in the earlier.
    pub size: u64,
}

impl Difference {
    fn between(name: Name, old: Option<&Listed>, new: Option<&Listed>) -> Option<Self> {
        let (change, file): (_, &SavedFile) =
            match (old.and_then(Listed::saved), new.and_then(Listed::saved)) {
                (Some(old), Some(new)) if !old.is_like(new) => (Change::Modified, new),
                (None, Some(new)) => (Change::Added, new),
                (Some(old), None) => (Change::Removed, old),
                _ => return None,
            };
        Some(Self { name, change, is_directory: file.is_directory, size: file.size })
    }
}

/// Gives `each` the differences at and below `name`, in the order of a walk.
pub fn between(
    old: &Sight<'_>,
    new: &Sight<'_>,
    name: &Name,
    mut each: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let mut report = |name, old: Option<&Listed>, new: Option<&Listed>| {
        Difference::between(name, old, new).map_or(Ok(()), &mut each)
    };
    if let Some(names) = changed_names(old, new.snapshot, name)? {
        for name in names.into_values() {
            report(name.clone(), old.discover(&name)?.as_ref(), new.discover(&name)?.as_ref())?;
        }
        return Ok(());
    }
    let (mut olds, mut news) = (old.visit(name)?, new.visit(name)?);
    let (mut one, mut other) = (olds.next().transpose()?, news.next().transpose()?);
    loop {
        let first = match (&one, &other) {
            (None, None) => return Ok(()),
            (Some((one, _)), Some((other, _))) if one == other => Ordering::Equal,
            (Some((one, _)), Some((other, _))) => one.key().cmp(&other.key()),
            (one, _) => {
                if one.is_some() {
                    Ordering::Less
                } else {
                    Ordering::Greater
                }
            }
        };
        let before = if first.is_le() {
            std::mem::replace(&mut one, olds.next().transpose()?)
        } else {
            None
        };
        let after = if first.is_ge() {
            std::mem::replace(&mut other, news.next().transpose()?)
        } else {
            None
        };
        if let Some((name, _)) = before.as_ref().or(after.as_ref()) {
            report(
                name.clone(),
                before.as_ref().map(|own| &own.1),
                after.as_ref().map(|own| &own.1),
            )?;
        }
    }
}

/// The names that the backups between two snapshots have changed, by their keys, if those are recorded.
fn changed_names(
    one: &Sight<'_>,
    other: &Snapshot,
    scope: &Name,
) -> Result<Option<BTreeMap<Vec<u8>, Name>>> {
    let (ledger, tree) = (&one.archive.ledger, other.tree);
    let (first, last) = (one.snapshot.order.min(other.order), one.snapshot.order.max(other.order));
    let are_listed = || {
        let mut between = ledger
            .all::<Snapshot>(&tree.0)?
            .into_iter()
            .filter(|own| first < own.order && own.order <= last);
        Ok::<_, crate::foundation::failure::Failure>(between.all(|own| own.lists_changes))
    };
    if one.snapshot.tree != tree || !are_listed()? {
        return Ok(None);
    }
    let (mut names, end) = (BTreeMap::new(), [&order_key(tree, last)[..], &[u8::MAX]].concat());
    for row in
        ledger.scan::<Touched>(&tree.0).after(&[&order_key(tree, first)[..], &[u8::MAX]].concat())
    {
        let (key, Touched(keys)) = row?;
        if key > end {
            break;
        }
        let found = keys
            .iter()
            .filter(|key| ***key != pages::SIEVE_KEY)
            .map(|key| pages::name_of(&other.root, key));
        names.extend(found.filter(|name| scope.contains(name)).map(|name| (name.key(), name)));
        if names.len() > MOST_LISTED {
            return Ok(None);
        }
    }
    // Expiry may have removed some of the lists meanwhile.
    Ok(are_listed()?.then_some(names))
}
