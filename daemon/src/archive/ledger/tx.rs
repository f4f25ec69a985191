//! A transaction on the control data sets.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};

use arcd_parmlib::config::Subject;
use arcd_parmlib::names::{Dsn, Volser};
use arcd_parmlib::request::Definition;
use arcd_storage::cds::{Changes, encode_value};
use arcd_storage::clock::Moment;
use arcd_storage::cloud::Cloud;
use arcd_storage::container::{Locator, Purpose};
use arcd_storage::crypto::WrappedKey;
use arcd_storage::medium::Placement;
use arcd_storage::{Error, Id};

use super::images::part_key;
use super::{
    BackupSet, CatalogEntry, Claim, Container, DataSetRecord, Doomed, Image, ImagePart, LastOrder,
    Ledger, Migration, MigrationOwner, Notes, Record, State, StoredCopy, StoredDefinition,
    TapeEntry, Version, VersionOwner, View, decode, migration_key, tagged, version_key,
};
use crate::archive::ledger::{Hidden, Tree, hidden_key, pages};
use crate::archive::ownership::Holder;
use crate::foundation::failure::Result;
use crate::foundation::name::{CopyId, Name};

pub struct Tx<'a> {
    ledger: &'a Ledger,
    changes: Changes,
    /// The containers whose counts are changing.
    containers: BTreeMap<Id, Container>,
    /// The images that hold markers, once they have been read.
    pinning: Option<Vec<Image>>,
    /// Whether it records events that later ones must follow.
    has_orders: bool,
    /// The containers that it records for the first time.
    added: Vec<(Holder, Id)>,
    /// The trees that have each of these names as their root, once they have been read.
    trees: HashMap<Name, Vec<Tree>>,
    pub(super) shares: super::shares::Unsettled,
}

impl View for Tx<'_> {
    fn get<R: Record>(&self, key: &[u8]) -> Result<Option<R>> {
        match self.changes.get(&(R::TABLE, tagged::<R>(key))) {
            Some(changed) => changed.as_deref().map(decode).transpose(),
            None => self.ledger.get(key),
        }
    }

    fn all<R: Record>(&self, prefix: &[u8]) -> Result<Vec<R>> {
        let mut all: BTreeMap<_, _> = self.ledger.scan(prefix).collect::<Result<_>>()?;
        let prefix = tagged::<R>(prefix);
        let changed = self.changes.range((R::TABLE, prefix.clone())..);
        for ((_, key), value) in
            changed.take_while(|((table, key), _)| *table == R::TABLE && key.starts_with(&prefix))
        {
            match value {
                Some(value) => all.insert(key[1..].to_vec(), decode(value)?),
                None => all.remove(&key[1..]),
            };
        }
        Ok(all.into_values().collect())
    }
}

impl<'a> Tx<'a> {
    pub(super) fn new(ledger: &'a Ledger) -> Self {
        Self {
            ledger,
            changes: Changes::new(),
            containers: BTreeMap::new(),
            pinning: None,
            has_orders: false,
            added: Vec::new(),
            trees: HashMap::new(),
            shares: super::shares::Unsettled::default(),
        }
    }

    pub(super) fn into_changes(mut self) -> Result<Changes> {
        self.settle_shares()?;
        if self.has_orders {
            let (sequence, stored) = (&self.ledger.sequence, self.get(&[])?);
            sequence.witness(stored.map_or(Moment(0), |LastOrder(last)| last));
            self.put(&[], &LastOrder(sequence.last()));
        }
        let doomed = self.containers.values().filter(|container| container.references == 0);
        for record in doomed.filter_map(|container| container.key_record).collect::<Vec<_>>() {
            self.refer_to_keys(record, -1)?;
        }
        for (holder, last) in std::mem::take(&mut self.added) {
            let count =
                self.get::<Claim>(&holder.key())?.unwrap_or_default().count.saturating_add(1);
            self.put(&holder.key(), &Claim { count, last });
        }
        for (id, container) in std::mem::take(&mut self.containers) {
            if container.references > 0 {
                self.put(&id.0, &container);
            } else {
                tape_keys(&container).for_each(|key| self.remove::<TapeEntry>(&key));
                self.remove::<Container>(&id.0);
                self.put(&id.0, &Doomed(container));
            }
        }
        Ok(self.changes)
    }

    /// Makes all further events later than this one, also after a restart.
    pub fn witness(&mut self, order: Moment) {
        self.ledger.sequence.witness(order);
        self.has_orders = true;
    }

    pub fn put_image(&mut self, image: &Image) {
        self.witness(image.order());
        self.put(&image.id.0, image);
    }

    fn refer_to_keys(&mut self, record: Id, change: i32) -> Result<()> {
        let record = self.container_mut(record)?;
        record.references = record.references.saturating_add_signed(change);
        record.valid = record.references;
        Ok(())
    }

    /// Gives a container, if it is still there, the key that the key record `record` holds for it.
    pub fn rekey(&mut self, id: Id, key: WrappedKey, record: Id) -> Result<()> {
        if self.get::<Container>(&id.0)?.is_none() {
            return Ok(());
        }
        let container = self.container_mut(id)?;
        container.header.key = Some(key);
        container.key_record.replace(record).map_or(Ok(()), |old| self.refer_to_keys(old, -1))?;
        self.refer_to_keys(record, 1)
    }

    /// Writes a record that refers to no copy; those that do have methods of their own.
    pub fn put<R: Record>(&mut self, key: &[u8], record: &R) {
        self.changes.insert((R::TABLE, tagged::<R>(key)), Some(encode_value(record)));
    }

    pub fn remove<R: Record>(&mut self, key: &[u8]) {
        self.changes.insert((R::TABLE, tagged::<R>(key)), None);
    }

    /// Records a container that has been synced. Unless this transaction also refers to it, it is
    /// doomed at once.
    pub fn add_container(&mut self, container: Container) {
        let id = container.header.container;
        tape_keys(&container).for_each(|key| self.put(&key, &TapeEntry(id)));
        match container.placement {
            Placement::Cloud { .. } => _ = self.changes.insert(Cloud::pending_key(id), None),
            Placement::Dasd { .. } => self.remove::<super::Landing>(&id.0),
            Placement::Tape { .. } => {}
        }
        self.added.push((Holder::of(&container.placement), id));
        self.containers.insert(id, container);
    }

    /// Counts a twin towards the claim on its medium.
    pub fn count_on(&mut self, holder: Holder, container: Id) {
        self.added.push((holder, container));
    }

    /// Records a synced container as the part of an image that its header says, in place of any other.
    pub fn add_part(&mut self, container: Container) -> Result<()> {
        let key = container
            .header
            .part
            .map(part_key)
            .ok_or_else(|| Error::damaged("a container", "it is no part of an image"))?;
        if self.get::<Image>(&key[..size_of::<Id>()])?.is_none() {
            // The image has just been removed.
            return Ok(self.add_container(container));
        }
        if let Some(ImagePart(old)) = self.get(&key)? {
            self.container_mut(old)?.references = 0;
        }
        self.put(&key, &ImagePart(container.id()));
        Ok(self.add_container(Container {
            references: 1,
            valid: container.members,
            valid_bytes: container.member_bytes,
            unread: None,
            ..container
        }))
    }

    pub fn remove_image(&mut self, id: Id) -> Result<()> {
        for row in self.ledger.scan::<ImagePart>(&id.0) {
            let (key, ImagePart(container)) = row?;
            self.remove::<ImagePart>(&key);
            self.container_mut(container)?.references = 0;
        }
        Ok(self.remove::<Image>(&id.0))
    }

    /// Keeps a container whose contents are not all recorded, or stops doing so.
    pub fn set_unread(&mut self, id: Id, unread: bool) -> Result<()> {
        let container = self.container_mut(id)?;
        let change = i32::from(unread) - i32::from(container.unread.is_some());
        container.unread = unread.then_some(true);
        container.references = container.references.saturating_add_signed(change);
        container.valid = container.valid.saturating_add_signed(change);
        Ok(())
    }

    fn container_mut(&mut self, id: Id) -> Result<&mut Container> {
        Ok(match self.containers.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(self.ledger.container(id)?),
        })
    }

    /// Whether any record's key begins with `prefix`.
    pub fn has_any<R: Record>(&self, prefix: &[u8]) -> Result<bool> {
        let start = tagged::<R>(prefix);
        let changed = self.changes.range((R::TABLE, start.clone())..);
        if changed
            .take_while(|((table, key), _)| *table == R::TABLE && key.starts_with(&start))
            .any(|(_, value)| value.is_some())
        {
            return Ok(true);
        }
        let is_removed = |key: &[u8]| self.changes.contains_key(&(R::TABLE, tagged::<R>(key)));
        Ok(self
            .ledger
            .scan::<R>(prefix)
            .find(|row| !row.as_ref().is_ok_and(|(key, _)| is_removed(key)))
            .transpose()?
            .is_some())
    }

    pub(super) fn count(&mut self, copy: &StoredCopy, valid: bool, change: i32) -> Result<()> {
        if change > 0 {
            self.witness(copy.order());
        }
        let container = self.container_mut(copy.container)?;
        let miscounted = || Error::damaged("a container's record", "it counts too few copies");
        container.references =
            container.references.checked_add_signed(change).ok_or_else(miscounted)?;
        if valid {
            let bytes = copy.locator.stored_bytes.cast_signed() * i64::from(change);
            container.valid = container.valid.saturating_add_signed(change);
            container.valid_bytes = container.valid_bytes.saturating_add_signed(bytes);
        }
        Ok(())
    }

    pub fn add_migration(&mut self, name: &Name, migration: &Migration) -> Result<()> {
        let id = migration.copy.id();
        self.put(&migration_key(name, id), migration);
        self.put(&id.key(), &MigrationOwner(name.key().into()));
        self.count(&migration.copy, migration.state == State::Migrated, 1)
    }

    /// Removes a record, which must have been read in this transaction.
    pub fn remove_migration(&mut self, name: &Name, migration: &Migration) -> Result<()> {
        let id = migration.copy.id();
        self.remove::<Migration>(&migration_key(name, id));
        self.remove::<MigrationOwner>(&id.key());
        self.count(&migration.copy, migration.state == State::Migrated, -1)
    }

    /// Changes the record of copy `id`, which is looked for under `name` first.
    pub fn change_migration(
        &mut self,
        name: &Name,
        id: CopyId,
        change: impl FnOnce(&mut Migration),
    ) -> Result<()> {
        let found = self.migration(name, id)?.map(|migration| (name.clone(), migration));
        let Some((name, old)) = found.map_or_else(|| self.migration_by_id(id), |f| Ok(Some(f)))?
        else {
            return Ok(());
        };
        let mut new = old.clone();
        change(&mut new);
        self.put(&migration_key(&name, id), &new);
        self.count(&new.copy, new.state == State::Migrated, 1)?;
        self.count(&old.copy, old.state == State::Migrated, -1)
    }

    pub fn set_state(&mut self, name: &Name, id: CopyId, state: State, now: Moment) -> Result<()> {
        if self.pinning.is_none() {
            self.pinning = Some(self.ledger.pinning_images()?);
        }
        let later = self.pinning.iter().flatten().filter(|image| image.created > now);
        let later: Vec<_> = later.map(|image| image.generation).collect();
        self.change_migration(name, id, |migration| {
            if migration.state == State::Migrated {
                later.into_iter().for_each(|generation| migration.hold_for(generation));
            }
            (migration.state, migration.since) = (state, now);
            (migration.unclaimed, migration.expired) = (None, None);
        })
    }

    /// Records that a copy has a marker again. Returns false if it has gone.
    pub fn mark_again(&mut self, id: CopyId) -> Result<bool> {
        let Some((home, migration)) = self.migration_by_id(id)? else { return Ok(false) };
        if !migration.is_current() {
            // This is no new migration, and must not outrank what was saved since the real one.
            self.set_state(&home, id, State::Migrated, migration.copy.copied)?;
        }
        Ok(true)
    }

    /// The ledger as it was when this transaction began.
    pub fn ledger(&self) -> &'a Ledger {
        self.ledger
    }

    /// The trees that hold a name, as they were when this transaction began.
    pub fn trees_holding(&mut self, name: &Name) -> Result<Vec<Tree>> {
        let mut all = Vec::new();
        for above in name.ancestors() {
            if !self.trees.contains_key(&above) {
                self.trees.insert(above.clone(), self.ledger.all(&above.key())?);
            }
            all.extend_from_slice(&self.trees[&above]);
        }
        Ok(all)
    }

    /// Changes the record of a tree, if it is still there.
    pub fn change_tree(&mut self, tree: &Tree, change: impl FnOnce(&mut Tree)) -> Result<()> {
        if let Some(mut now) = self.get::<Tree>(&tree.key())? {
            change(&mut now);
            self.put(&tree.key(), &now);
        }
        Ok(())
    }

    /// Changes the backups of a name. `change` gets the versions newest first, and must leave
    /// them so; it need not set the `newest`, `older`, `hidden` and `retained` of the set.
    pub fn change_backups<T>(
        &mut self,
        name: &Name,
        change: impl FnOnce(&mut BackupSet, &mut Vec<Version>) -> T,
    ) -> Result<T> {
        self.change_with_hidden(name, |set, versions, _| change(set, versions))
    }

    /// Like [`Self::change_backups`], and `change` gets the hidden versions too.
    pub fn change_with_hidden<T>(
        &mut self,
        name: &Name,
        change: impl FnOnce(&mut BackupSet, &mut Vec<Version>, &mut Vec<Version>) -> T,
    ) -> Result<T> {
        let old_set = self.backup_set(name)?;
        let (old, old_hidden) = (self.versions(name, &old_set)?, self.hidden(name, &old_set)?);
        let (mut set, mut new, mut hidden) = (old_set.clone(), old.clone(), old_hidden.clone());
        let result = change(&mut set, &mut new, &mut hidden);
        let before = by_id(old_set.copies(&old).chain(old_hidden.iter().map(|own| &own.copy)));
        let mut after = by_id(new.iter().chain(&hidden).map(|version| &version.copy));
        let mut retained: Vec<StoredCopy> = Vec::new();
        for id in after.values().flat_map(|copy| copy.base_ids()) {
            if !after.contains_key(&id) && retained.iter().all(|copy| copy.id() != id) {
                // `change` may have altered one that is retained already.
                let altered = set.copies(&[]).find(|copy| copy.id() == id);
                retained.extend(altered.or(before.get(&id).copied()).cloned());
            }
        }
        after.extend(by_id(retained.iter()));
        for (id, gone) in missing_from(&before, &after) {
            self.remove::<VersionOwner>(&id.key());
            self.count(gone, true, -1)?;
            self.note_departure(name, gone);
        }
        for (id, added) in missing_from(&after, &before) {
            self.put(&id.key(), &VersionOwner(name.key().into()));
            self.count(added, true, 1)?;
            self.note_arrival(added);
        }
        let has_copies = !after.is_empty();
        let rest = |all: &'_ [Version]| all.len().min(1);
        self.rewrite(
            &old[rest(&old)..],
            &new[rest(&new)..],
            |own| version_key(name, own.number),
            Version::clone,
        );
        self.rewrite(
            &old_hidden,
            &hidden,
            |own| hidden_key(name, own.copy.id()),
            |own| Hidden(own.clone()),
        );
        set.retained = Some(retained).filter(|retained| !retained.is_empty());
        set.older = u32::try_from(new.len() - rest(&new)).unwrap_or(u32::MAX);
        set.hidden = u32::try_from(hidden.len()).ok().filter(|count| *count > 0);
        set.newest = new.into_iter().next();
        if set.newest.is_none() {
            (set.first_copied, set.class, set.is_stream) = (None, None, None);
        }
        if !has_copies {
            (set.last_number, set.former_names) = (0, None);
        }
        if set == BackupSet::default() && set != old_set {
            self.remove::<BackupSet>(&name.key());
        } else if set != old_set {
            self.put(&name.key(), &set);
        }
        Ok(result)
    }

    /// Writes the difference between two lists of versions, each of which has a record.
    fn rewrite<R: Record>(
        &mut self,
        old: &[Version],
        new: &[Version],
        key: impl Fn(&Version) -> Vec<u8>,
        record: impl Fn(&Version) -> R,
    ) {
        if old != new {
            let [old, new] = [old, new]
                .map(|all| all.iter().map(|own| (key(own), own)).collect::<BTreeMap<_, _>>());
            missing_from(&old, &new).for_each(|(key, _)| self.remove::<R>(key));
            missing_from(&new, &old).for_each(|(key, version)| self.put(key, &record(version)));
        }
    }

    /// Adds a version where its order puts it among the others. None rolls off.
    pub fn insert_version(
        &mut self,
        name: &Name,
        copy: StoredCopy,
        number: u32,
        notes: Notes,
    ) -> Result<()> {
        self.change_backups(name, |set, versions| {
            let at = versions.partition_point(|other| other.copy.order() > copy.order());
            set.first_copied =
                Some(set.first_copied.map_or(copy.copied, |first| first.min(copy.copied)));
            if at == 0 {
                (set.class, set.is_stream) = (notes.class, notes.is_stream);
            }
            let (unserialized, cataloged) =
                (notes.unserialized.is_some(), notes.cataloged.map(Box::new));
            let deleted = versions
                .first()
                .and_then(|newest| newest.deleted)
                .filter(|&deleted| at == 0 && deleted > copy.copied && notes.is_stream.is_none());
            versions.insert(
                at,
                Version {
                    copy,
                    number,
                    stamp: None,
                    deleted,
                    unserialized,
                    retain_days: notes.retain_days,
                    retired: None,
                    confirmed: None,
                    is_suspect: None,
                    cataloged,
                },
            );
            // Numbers begin again once all the versions of a name have been deleted.
            let highest = versions.iter_mut().rev().fold(0, |below: u32, version| {
                version.number = version.number.max(below.saturating_add(1));
                version.number
            });
            set.last_number = set.last_number.max(highest);
        })
    }

    /// Changes the catalog's record of a name, if it has one.
    pub fn change_record(
        &mut self,
        name: &Name,
        change: impl FnOnce(&mut DataSetRecord),
    ) -> Result<()> {
        if let Some(mut record) = self.get(&name.key())? {
            change(&mut record);
            self.put(&name.key(), &record);
        }
        Ok(())
    }

    /// Gives the catalog's record of `from` to `to`, and its backups too, unless that name has
    /// versions of its own.
    pub fn rename(&mut self, from: &Name, to: &Name) -> Result<()> {
        if let Some(record) = self.get::<DataSetRecord>(&from.key())? {
            self.remove::<DataSetRecord>(&from.key());
            self.put(&to.key(), &record);
        }
        if self.backup_set(to)?.newest.is_some() {
            return Ok(());
        }
        let is_listed = !pages::listings(self, from)?.is_empty();
        let (mut taken, all, mut unseen) = self.change_with_hidden(from, |set, all, hidden| {
            (std::mem::take(set), std::mem::take(all), std::mem::take(hidden))
        })?;
        self.change_with_hidden(to, |set, versions, hidden| {
            let mut former: Vec<_> = [set.former_names.take(), taken.former_names.take()]
                .into_iter()
                .flatten()
                .flatten()
                .collect();
            former.extend((is_listed && !former.contains(from)).then(|| from.clone()));
            former.retain(|name| name != to);
            taken.former_names = Some(former).filter(|former| !former.is_empty());
            taken.last_number = taken.last_number.max(set.last_number);
            hidden.append(&mut unseen);
            (*set, *versions) = (taken, all);
            // A scan may have missed the file at its old name before one found it at the new.
            versions.iter_mut().take(1).for_each(|newest| newest.deleted = None);
        })
    }

    /// Points the copy of `name` that `old` describes at another container, unless it has been
    /// moved or deleted meanwhile. Returns whether it did.
    pub fn repoint(
        &mut self,
        purpose: Purpose,
        old: &StoredCopy,
        to: Id,
        locator: Locator,
    ) -> Result<bool> {
        let id = old.id();
        let Some((name, _)) =
            self.copy_by_id(purpose, id)?.filter(|(_, c)| c.container == old.container)
        else {
            return Ok(false);
        };
        let point = |copy: &mut StoredCopy| (copy.container, copy.locator) = (to, locator);
        match purpose {
            Purpose::Migration => self.change_migration(&name, id, |m| point(&mut m.copy))?,
            _ => self.change_version(&name, id, point)?,
        }
        Ok(true)
    }

    /// Changes the record of a backup copy, whether that is a version, is retained or is lent.
    pub fn change_version(
        &mut self,
        name: &Name,
        id: CopyId,
        change: impl Fn(&mut StoredCopy),
    ) -> Result<()> {
        if let Some(mut lent) = super::is_lent_name(name)
            .then(|| self.get::<super::Lent>(&id.key()))
            .transpose()?
            .flatten()
        {
            change(&mut lent.copy);
            return self.put_lent(lent);
        }
        self.change_with_hidden(name, |set, versions, hidden| {
            let copies = versions
                .iter_mut()
                .chain(hidden)
                .map(|version| &mut version.copy)
                .chain(set.retained.iter_mut().flatten());
            copies.filter(|copy| copy.id() == id).for_each(change);
        })
    }

    /// Records the volume of a data set, unless the catalog already says so.
    pub fn catalog(&mut self, dsn: &Dsn, volser: &Volser) -> Result<()> {
        let key = dsn.as_str().as_bytes();
        if self.get::<CatalogEntry>(key)?.is_none_or(|entry| entry.volser != volser.as_str()) {
            self.put(key, &CatalogEntry { volser: volser.to_string() });
        }
        Ok(())
    }

    /// Stores a definition in place of any earlier one of the same thing.
    pub fn remember(&mut self, definition: &Definition, now: Moment) -> Result<()> {
        let key = match definition {
            Definition::Volume { volser, .. } => format!("V{volser}"),
            Definition::KeyRanges(_) => "K".to_owned(),
            Definition::TapeSwitch(_) => "T".to_owned(),
            Definition::DumpClass(name, _) => format!("D{name}"),
            Definition::Cycle(kind, _) => format!("Y{}", *kind as u8),
            Definition::Pool(pool) => format!("P{}{}", u8::from(pool.by_volume), pool.name),
            Definition::Authority(user, _) => format!("U{user}"),
            Definition::Schedule(path, schedule) => {
                let key = format!("B{path}");
                if schedule.is_none() {
                    return Ok(self.remove::<StoredDefinition>(key.as_bytes()));
                }
                key
            }
            Definition::Migratability(subjects, rule) => match &subjects[..] {
                [Subject::Level(prefix)] => format!("L{prefix}"),
                [Subject::Volume(volser)] => format!("O{volser}"),
                [Subject::DataSets(target)] => format!("M{target}"),
                subjects => {
                    let each = |s: &_| Definition::Migratability(vec![Clone::clone(s)], *rule);
                    return subjects
                        .iter()
                        .try_for_each(|subject| self.remember(&each(subject), now));
                }
            },
        };
        let json =
            serde_json::to_string(definition).map_err(|e| Error::damaged("a definition", e))?;
        let given = self
            .get::<StoredDefinition>(key.as_bytes())?
            .map_or_else(|| self.ledger.sequence.next(now), |old| old.given);
        self.witness(given);
        self.put(key.as_bytes(), &StoredDefinition { json, given });
        Ok(())
    }

    pub fn forget_volume(&mut self, volser: &Volser) {
        self.remove::<StoredDefinition>(format!("V{volser}").as_bytes());
    }
}

/// The keys of a container's entries in the tables of contents of its tapes.
fn tape_keys(container: &Container) -> impl Iterator<Item = Vec<u8>> {
    let segments =
        if let Placement::Tape { segments } = &container.placement { &segments[..] } else { &[] };
    segments.iter().map(|segment| [&segment.tape.0[..], &segment.offset.to_be_bytes()].concat())
}

fn by_id<'c>(copies: impl Iterator<Item = &'c StoredCopy>) -> BTreeMap<CopyId, &'c StoredCopy> {
    copies.map(|copy| (copy.id(), copy)).collect()
}

/// What `one` has and `other` lacks, or has with another value.
fn missing_from<'m, K: Ord, V: PartialEq>(
    one: &'m BTreeMap<K, V>,
    other: &'m BTreeMap<K, V>,
) -> impl Iterator<Item = (&'m K, &'m V)> {
    one.iter().filter(|(key, value)| other.get(key) != Some(value))
}
