//! The migration copies and backup versions that a caller may see, for LIST and the listing RPCs.

use std::ops::ControlFlow;

use arcd_parmlib::config::Function;
use arcd_parmlib::request::{CopyFilter, DataSetListing, Level};
use arcd_proto::v1;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;

use crate::archive::directories::Directories;
use crate::archive::ledger::{
    BackupSet, Container, Migration, Record, State, StoredCopy, Tier, View,
};
use crate::archive::{markers, media, targets};
use crate::background::Daemon;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Rulebook;
use crate::foundation::rights::Caller;
use crate::primary::scope::{Reach, Scope};

pub struct Inventory<'a> {
    daemon: &'a Daemon,
    caller: &'a Caller,
    listing: &'a DataSetListing,
    scopes: Vec<Scope>,
    /// The key after which to go on, for a later page.
    pub after: Vec<u8>,
    /// Whether RECURSE would have shown more.
    pub has_deeper: std::cell::Cell<bool>,
}

/// The versions of one name, newest first, and how they are kept.
pub struct Versions {
    pub all: Vec<v1::BackupVersion>,
    pub keep: u32,
    pub frequency_days: u32,
}

impl<'a> Inventory<'a> {
    pub fn new(
        daemon: &'a Daemon,
        caller: &'a Caller,
        listing: &'a DataSetListing,
    ) -> Result<Self> {
        if daemon.config().holder(Function::List).is_some() {
            return Err(Cause::Held.because("LIST is held; RELEASE LIST first"));
        }
        let mut scopes = Vec::new();
        for scope in targets::resolve(daemon, &listing.selection) {
            match scope {
                Ok(scope) => scopes.push(scope),
                // A name that is nowhere simply has nothing to list.
                Err((arcd_parmlib::names::Target::Name(_), why))
                    if why.cause == Cause::NotFound => {}
                Err((target, why)) => return Err(why.cause.because(format!("{target}: {why}"))),
            }
        }
        if listing.selection.targets.is_empty() {
            for volume in daemon.volumes().primary.values() {
                scopes.push(
                    Scope::whole(volume, false)
                        .excluding(&daemon.volumes(), &listing.selection.exclude)?,
                );
            }
        }
        // A directory stands for what is in it: nobody lists one to see its own attributes.
        for scope in scopes.iter_mut().filter(|scope| matches!(scope.reach, Reach::One)) {
            scope.reach = Reach::Tree;
        }
        scopes.sort_by_cached_key(Scope::key_prefix);
        Ok(Self { daemon, caller, listing, scopes, after: Vec::new(), has_deeper: false.into() })
    }

    /// Finds the markers that have been moved, which walks the directories that are listed.
    pub fn follow_markers(&self) {
        self.scopes.iter().for_each(|scope| markers::follow(self.daemon, scope, self.caller));
    }

    fn scan<R: Record>(
        &self,
        mut each: impl FnMut(&[u8], &Scope, Name, R) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (selection, mut directories) = (&self.listing.selection, Directories::new(self.daemon));
        for scope in &self.scopes {
            let cursor = self.daemon.ledger.scan::<R>(&scope.key_prefix());
            for row in if self.after.is_empty() { cursor } else { cursor.after(&self.after) } {
                let (key, record) = row?;
                let deep = selection.recurse || selection.targets.is_empty();
                let near = |name: &Name| {
                    deep || *name == scope.name || name.parent_path() == scope.name.path
                };
                let Some(name) = Name::from_key(&key).filter(|name| scope.covers(name)) else {
                    continue;
                };
                if !near(&name) {
                    let visible = |place: crate::archive::directories::Place| {
                        self.caller.may_pass(&place.dir.guards)
                    };
                    self.has_deeper.set(
                        self.has_deeper.get() || directories.look_up(&name).is_ok_and(visible),
                    );
                } else if each(&key, scope, name, record)?.is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    pub fn migrated(
        &self,
        mut each: impl FnMut(&[u8], v1::MigratedDataSet) -> ControlFlow<()>,
    ) -> Result<()> {
        let (mut directories, mut last) = (Directories::new(self.daemon), None);
        self.scan(|key, scope, name, migration: Migration| {
            let shown = migration.state == State::Migrated
                || (migration.state == State::Recalled && self.listing.include_recalled);
            let place = shown.then(|| directories.look_up(&name).ok()).flatten();
            let readable = self.caller.is_admin()
                || place
                    .as_ref()
                    .is_some_and(|p| markers::may_read(self.caller, &migration.copy, p));
            if !shown || !readable {
                return Ok(ControlFlow::Continue(()));
            }
            let Some(copy) =
                self.describe(scope, &name, &migration.copy, migration.last_used, &mut last)?
            else {
                return Ok(ControlFlow::Continue(()));
            };
            Ok(each(
                key,
                v1::MigratedDataSet {
                    copy: Some(copy),
                    state: markers::state_of(&migration, place.as_ref()).into(),
                    last_used_at: migration.last_used.0,
                    times_migrated: migration.times_migrated,
                },
            ))
        })
    }

    pub fn versions(&self, mut each: impl FnMut(&[u8], Versions) -> ControlFlow<()>) -> Result<()> {
        let (config, mut directories, mut last) =
            (self.daemon.config(), Directories::new(self.daemon), None);
        self.scan(|key, scope, name, set: BackupSet| {
            let place =
                (!self.caller.is_admin()).then(|| directories.look_up(&name).ok()).flatten();
            let mut versions = Vec::new();
            for (generation, version) in (0..).zip(self.daemon.ledger.versions(&name, &set)?) {
                let copy = &version.copy;
                let readable = self.caller.is_admin()
                    || place.as_ref().is_some_and(|p| markers::may_read(self.caller, copy, p));
                let passes = self
                    .listing
                    .filter
                    .retained
                    .is_none_or(|wanted| wanted == version.retain_days.is_some());
                if readable && passes && kind_name(scope, &name, copy) != "DIRECTORY" {
                    versions.extend(
                        self.describe(scope, &name, copy, copy.copied, &mut last)?.map(|copy| {
                            v1::BackupVersion {
                                copy: Some(copy),
                                version: version.number,
                                generation,
                                deleted_at: version.deleted.map(|deleted| deleted.0),
                                unserialized: version.unserialized,
                                retain_days: version.retain_days,
                            }
                        }),
                    );
                }
            }
            let book = Rulebook::new(&config, &name.volser, None);
            let class = book.rules_of_backups(set.class).class;
            let keep = set.keep.unwrap_or(class.versions_exists.0);
            let frequency_days = set.frequency_days.unwrap_or(class.backup_frequency.0);
            Ok(if versions.is_empty() {
                ControlFlow::Continue(())
            } else {
                each(key, Versions { all: versions, keep, frequency_days })
            })
        })
    }

    /// Describes a copy, if it passes the filter. `last` keeps the container of the copy before.
    fn describe(
        &self,
        scope: &Scope,
        name: &Name,
        copy: &StoredCopy,
        aged_from: Moment,
        last: &mut Option<Container>,
    ) -> Result<Option<v1::Copy>> {
        last.take_if(|container| container.header.container != copy.container);
        if last.is_none() {
            *last = self.daemon.ledger.get(&copy.container.0)?;
        }
        // If its container has gone, so has the copy, or it has moved, since this page was read.
        let Some(container) = last else { return Ok(None) };
        let CopyFilter { age_days, level, volume, packed, empty, .. } = &self.listing.filter;
        let (age, (medium, volumes)) =
            (self.daemon.days_since(aged_from), media::place_of(self.daemon, container));
        let passes = age_days.is_none_or(|(least, most)| (least..=most).contains(&age))
            && level.as_ref().is_none_or(|level| {
                container.tier == if *level == Level::Ml1 { Tier::Ml1 } else { Tier::Ml2 }
            })
            && volume.as_ref().is_none_or(|volume| {
                volumes.contains(&volume.to_string()) || *volume == name.volser
            })
            && packed.is_none_or(|packed| packed == (container.members > 1))
            && (!empty || copy.size == 0);
        Ok(passes.then(|| v1::Copy {
            name: self.daemon.label(name),
            path: self.daemon.path_of(name),
            primary_volume: name.volser.to_string(),
            id: copy.id().to_string(),
            kind: kind_name(scope, name, copy).into(),
            size_bytes: copy.size,
            stored_bytes: copy.locator.stored_bytes,
            compression: copy.algorithm.name().into(),
            volume: volumes.first().cloned().unwrap_or_default(),
            medium: medium.into(),
            key_label: container
                .header
                .key
                .as_ref()
                .map(|key| key.label.clone())
                .unwrap_or_default(),
            tier: container.tier.name().into(),
            packed: container.members > 1,
            copied_at: copy.copied.0,
            modified_at: Moment::from(copy.modified).0,
            owner: copy.permissions.uid,
            mode: copy.permissions.mode,
            digest: copy.digest.0.into(),
        }))
    }
}

fn kind_name(scope: &Scope, name: &Name, copy: &StoredCopy) -> &'static str {
    match copy.kind {
        FileKind::Regular => "FILE",
        FileKind::Directory if scope.volume.holds_data_sets && !name.path.is_empty() => {
            "PARTITIONED"
        }
        FileKind::Directory => "DIRECTORY",
        FileKind::Symlink => "SYMLINK",
        _ => "SPECIAL",
    }
}
