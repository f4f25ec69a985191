//! Which snapshots a recovery goes by, and what they say of each name.
//!
//! A recovery that names no snapshot takes each name from the newest snapshot that holds it. Versions
//! decide only where that snapshot has a gap, and where they are newer than it.

use arcd_parmlib::request::{FromSnapshot, Recover, VersionChoice};
use arcd_storage::clock::Moment;

use crate::archive::ledger::{BackupSet, Gap, InStep, Item, Listed, Snapshot, Version, View};
use crate::archive::snapshots::{self, Reader, Sight};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::primary::scope::{Reach, Scope};
use crate::queue::job::Task;

/// What says how a name comes back.
pub enum Basis<'s> {
    Versions,
    Entry(&'s Sight<'s>, Listed),
    /// The snapshot does not have it, and so it does not.
    Absent,
}

#[derive(Default)]
pub struct Layers {
    /// The snapshot of the whole scope.
    pub base: Option<Snapshot>,
    /// Newer ones of directories in it, newest first.
    inner: Vec<Snapshot>,
    /// Whether `base` alone counts.
    pub is_exact: bool,
}

/// Whether a snapshot has a gap at or above a name, and so does not know if it was there.
fn is_in_gap(reader: &Reader<'_>, name: &Name) -> Result<bool> {
    for above in name.ancestors() {
        if let Some(entry) = reader.get(&above)? {
            return Ok(matches!(entry.item, Item::Gap(Gap::Excluded | Gap::Failed)));
        }
    }
    Ok(false)
}

impl Layers {
    pub fn choose(
        task: Task<'_>,
        (request, how): (&Recover, &FromSnapshot),
        scope: &Scope,
        as_of: Option<Moment>,
    ) -> Result<Self> {
        let (hsm, caller, name) = (task.hsm, task.caller(), &scope.name);
        let is_early = |own: &Snapshot| as_of.is_none_or(|then| own.time <= then);
        let is_dated = matches!(request.version, Some(VersionChoice::Date(..)));
        if how.snapshot.is_some() || how.mirror {
            let base = if is_dated {
                let none =
                    || Cause::NoCopy.because("it has no snapshot that early, and MIRROR needs one");
                snapshots::holding(hsm, caller, name)?
                    .into_iter()
                    .rfind(is_early)
                    .ok_or_else(none)?
            } else {
                snapshots::choose(hsm, caller, name, &how.snapshot.clone().unwrap_or_default())?
            };
            return Ok(Self { base: Some(base), inner: Vec::new(), is_exact: true });
        }
        let mut layers = Self::default();
        if !matches!(scope.reach, Reach::Tree) || !(request.version.is_none() || is_dated) {
            return Ok(layers);
        }
        let is_usable = |own: &Snapshot| {
            is_early(own) && !own.is_doubted && own.owner.is_none_or(|owner| owner == caller.uid)
        };
        for snapshot in
            snapshots::near(hsm, caller, Some(name))?.into_iter().rev().filter(is_usable)
        {
            if !snapshot.root.contains(name) {
                let is_hidden =
                    layers.inner.iter().any(|newer| newer.root.contains(&snapshot.root));
                layers.inner.extend((!is_hidden).then_some(snapshot));
                continue;
            }
            let sight = Sight::new(hsm, caller, &snapshot);
            let is_known = match sight.find(name)? {
                Some(entry) => entry.saved().is_some_and(|own| own.is_directory),
                None if is_in_gap(&sight.reader, name)? => false,
                // A directory that has been deleted comes back as it last was.
                None if !is_dated => continue,
                // What the caller may not see must look like what has no versions.
                None => {
                    caller.is_admin()
                        || sight.find(&name.parent().unwrap_or_else(|| name.clone()))?.is_some()
                            && sight.reader.get(name)?.is_none()
                }
            };
            layers.base = is_known.then_some(snapshot);
            break;
        }
        Ok(layers)
    }

    /// Gives `each` every name of the scope that has an entry or versions, each directory before its own.
    pub fn scan(
        &self,
        task: Task<'_>,
        scope: &Scope,
        as_of: Option<Moment>,
        mut each: impl FnMut(Name, &BackupSet, Basis<'_>) -> Result<()>,
    ) -> Result<()> {
        let outermost = (&scope.name, scope.key_prefix(), self.base.as_ref(), &self.inner[..]);
        let inner = self
            .inner
            .iter()
            .enumerate()
            .rev()
            .map(|(at, own)| (&own.root, own.root.tree_key(), Some(own), &self.inner[..at]));
        for (root, prefix, snapshot, newer) in std::iter::once(outermost).chain(inner) {
            let sight = snapshot.map(|snapshot| Sight::new(task.hsm, task.caller(), snapshot));
            let mut sets = InStep::new(task.hsm.ledger.scan::<BackupSet>(&prefix));
            let mut meet = |name: Name, set: BackupSet, entry: Option<Listed>| {
                let is_own =
                    scope.covers(&name) && !newer.iter().any(|own| own.root.contains(&name));
                if !is_own || (entry.is_none() && (self.is_exact || set.newest.is_none())) {
                    return Ok(());
                }
                let basis = match (&sight, entry) {
                    (Some(sight), Some(entry)) if self.is_exact => Basis::Entry(sight, entry),
                    (Some(sight), entry) => basis_of(sight, scope, &name, &set, entry, as_of)?,
                    (None, _) => Basis::Versions,
                };
                each(name, &set, basis)
            };
            let visit = sight.as_ref().map(|sight| sight.visit(root)).transpose()?;
            let most = if matches!(scope.reach, Reach::One) { 1 } else { usize::MAX };
            for row in visit.into_iter().flatten().take(most).map(Some).chain([None]) {
                let row = row.transpose()?;
                let key = row.as_ref().map(|(name, _)| name.key());
                while let Some((passed, set)) =
                    sets.next_if(|next| key.as_deref().is_none_or(|key| next < key))?
                {
                    Name::from_key(&passed).map_or(Ok(()), |name| meet(name, set, None))?;
                }
                if let Some((name, entry)) = row {
                    let set =
                        sets.next_if(|next| Some(next) == key.as_deref())?.map(|(_, set)| set);
                    meet(name, set.unwrap_or_default(), Some(entry))?;
                }
            }
        }
        Ok(())
    }
}

fn basis_of<'s>(
    sight: &'s Sight<'s>,
    scope: &Scope,
    name: &Name,
    set: &BackupSet,
    entry: Option<Listed>,
    as_of: Option<Moment>,
) -> Result<Basis<'s>> {
    let (snapshot, ledger) = (sight.snapshot, &sight.archive.ledger);
    let listed = entry.as_ref().and_then(Listed::saved).map(|own| own.copy);
    let is_later = |version: &Version| {
        let order = if as_of.is_some() { version.copy.order() } else { version.last_order() };
        order > snapshot.order && Some(version.copy.id()) != listed
    };
    let earlier;
    let current = match (&set.newest, as_of) {
        (Some(newest), Some(then))
            if newest.copy.copied > then && Some(newest.copy.id()) != listed =>
        {
            earlier = ledger.versions(name, set)?;
            earlier.iter().find(|version| version.copy.copied <= then)
        }
        (newest, _) => newest.as_ref(),
    };
    // A data set is deleted on purpose. That a file has merely been missed since undoes no backup.
    let is_deleted = |deleted: Moment| {
        deleted > snapshot.time
            && as_of.map_or(scope.volume.holds_data_sets, |then| deleted <= then)
    };
    let is_overtaken = current.is_some_and(|own| {
        is_later(own)
            || own.deleted.is_some_and(is_deleted)
            || (as_of.is_none() && own.retired.is_some())
    });
    Ok(match entry {
        _ if is_overtaken => Basis::Versions,
        Some(entry) if listed.is_some() && !entry.is_lost => Basis::Entry(sight, entry),
        Some(_) => Basis::Versions,
        None if set.is_stream.is_some() => Basis::Versions,
        None if snapshot.census.excluded + snapshot.census.failed > 0
            && is_in_gap(&sight.reader, name)? =>
        {
            Basis::Versions
        }
        None => Basis::Absent,
    })
}
