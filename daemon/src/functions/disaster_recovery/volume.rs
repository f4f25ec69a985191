//! Recovers a whole volume: from a dump, from backups and migration copies, or from both.

use std::sync::Arc;

use arcd_parmlib::messages;
use arcd_parmlib::quote::printable;
use arcd_parmlib::recovery::RecoverVolume;
use arcd_proto::v1::Severity;
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::dasd::Label;
use arcd_storage::medium::Placement;

use super::dump;
use super::unpack::{Holding, Unpacker};
use crate::archive::catalog::records;
use crate::archive::chunks::Shares;
use crate::archive::ledger::{
    BackupSet, Container, Image, LastRebuild, Migration, Notes, State, StoredCopy, Version, View,
};
use crate::archive::{images, markers, media};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::functions::imaging::Packed;
use crate::functions::restore::{self, Root, Target};
use crate::functions::salvage::{Medium, UnrecordedSearch};
use crate::functions::{moves, versions};
use crate::primary::Primary;
use crate::primary::dir::{Dir, shown};
use crate::primary::scope::Scope;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// The last thing that is known to have happened to a name.
enum Latest {
    Version(Box<Version>),
    Migrated(Box<Migration>),
    Deleted(Moment),
}

/// What the control data sets know of the time between a dump and some moment.
struct History<'a> {
    hsm: &'a Hsm,
    /// The order of the dump.
    after: Option<Moment>,
    as_of: Moment,
    /// Whether a copy that is dated in the future counts. It was made under a wrong clock, at some earlier time.
    takes_misdated: bool,
}

pub fn run(task: Task<'_>, request: &RecoverVolume) -> Result<()> {
    let (hsm, source) = (task.hsm, dump::volume(task.hsm, &request.volume)?);
    let target = request
        .target
        .as_ref()
        .map_or_else(|| Ok(Arc::clone(&source)), |volser| dump::volume(hsm, volser))?;
    let is_primary = |volume: &Primary| hsm.volumes().primary.contains_key(&volume.volser);
    if target.holds_data_sets != source.holds_data_sets
        || (target.volser != source.volser && !(is_primary(&source) && is_primary(&target)))
    {
        return Err(Cause::NotEligible.because(format!(
            "{} is another kind of volume than {}",
            target.volser, source.volser
        )));
    }
    let dated = request.date.map(|date| versions::end_of(hsm, date, None));
    let image = request
        .dump
        .as_ref()
        .map(|choice| dump::choose(hsm, &source.volser, choice, dated))
        .transpose()?
        .map(|mut all| all.swap_remove(0));
    let scope = Scope::whole(&source, request.verbose);
    if image.is_none()
        && hsm.ledger.scan::<BackupSet>(&scope.key_prefix()).next().is_none()
        && hsm.ledger.scan::<Migration>(&scope.key_prefix()).next().is_none()
    {
        return Err(Cause::NoCopy.because(
            "nothing of it has been backed up or migrated; if it has a dump, add FROMDUMP",
        ));
    }
    bring_online(task, &target, request.replace)?;
    if let Some(image) = &image {
        task.report()
            .info(messages::IMAGE_READ, format!("{} IS BEING READ", images::dated(hsm, image)));
        super::warn_of_gaps(task, image);
    }
    if let Some(image) = image.as_ref().filter(|_| !is_primary(&source)) {
        return level1(task, &scope, image, request.replace);
    }
    let unpacker = Unpacker::new(
        task,
        &scope,
        Target::beneath(Root::Volume(target.volser.clone())),
        request.replace,
    );
    // A backup that meets the volume half recovered must not make the rest count as deleted.
    let history = History {
        hsm,
        after: image.as_ref().map(Image::order),
        takes_misdated: dated.is_none(),
        as_of: dated.unwrap_or(Moment(i64::MAX)).min(task.job.submitted),
    };
    let is_current = |packed: &Packed| Ok(!request.incremental || history.leaves(packed)?);
    let dumped = image.as_ref().map(Holding::Image);
    let mut outcome =
        dumped.as_ref().map_or(Ok(()), |dumped| unpacker.files(dumped, &is_current).map(drop));
    if request.incremental {
        outcome = outcome.and_then(|()| history.apply(&unpacker, &scope, false));
    }
    outcome =
        outcome.and(dumped.map_or(Ok(()), |dumped| unpacker.directories(&dumped, &is_current)));
    if request.incremental {
        outcome = outcome.and(history.apply(&unpacker, &scope, true));
    }
    markers::follow(hsm, &Scope::whole(&target, false), task.caller());
    outcome
}

/// Labels a directory that stands in for a lost volume.
pub fn bring_online(task: Task<'_>, volume: &Primary, replace: bool) -> Result<()> {
    volume.check_writable()?;
    if Label::read(&volume.root)?.is_some() {
        return volume.open().map(drop);
    }
    let path = shown(&volume.root);
    let root = Dir::open_root(&volume.root, true).map_err(|failure| {
        Cause::Offline.because(format!("{failure}; create it, or mount its new file system"))
    })?;
    if !replace && root.list(b"")?.0.iter().any(|(leaf, _)| leaf != b"lost+found") {
        return Err(Cause::Offline.because(format!(
            "{path} has no label and is not empty; if it is to be {}, add REPLACE",
            volume.volser
        )));
    }
    Label::new(volume.volser.as_str(), task.hsm.site.id).write(&*task.hsm.disk, &volume.root)?;
    Ok(task
        .report()
        .note(messages::IMAGE_READ, format!("{path} has been labelled {}", volume.volser)))
}

/// Puts back those containers of a level 1 volume that are still needed.
fn level1(task: Task<'_>, scope: &Scope, image: &Image, replace: bool) -> Result<()> {
    let (hsm, volser) = (task.hsm, &scope.name.volser);
    let unpacker =
        Unpacker::new(task, scope, Target::beneath(Root::Directory(scope.volume.open()?)), replace);
    let is_here = |container: &Container| matches!(&container.placement, Placement::Dasd { volser: own } if own == volser.as_str());
    // Records that were rebuilt without this volume cannot tell what is no longer needed.
    let takes_all = hsm.ledger.get(&[])?.is_some_and(|LastRebuild(when)| when > image.order());
    let restore = |wanted: &dyn Fn(Id, Option<Container>) -> bool| {
        unpacker.files(&Holding::Image(image), &|packed| {
            let id = std::str::from_utf8(&packed.name.path)
                .ok()
                .and_then(|leaf| leaf.strip_suffix(".arc")?.parse::<Id>().ok());
            id.map_or(Ok(false), |id| Ok(wanted(id, hsm.ledger.get(&id.0)?)))
        })
    };
    let lost = || {
        moves::containers(hsm, |container| {
            Ok(is_here(container) && media::probe(hsm, container).is_err())
        })
    };
    restore(&|_, recorded| recorded.as_ref().map_or(takes_all, is_here))?;
    // One that has been rewritten since is in the dump under an earlier id.
    let rewritten: Vec<_> = lost()?
        .into_iter()
        .filter_map(|id| Some(hsm.ledger.container(id).ok()?.header.stream..id))
        .filter(|ids| !takes_all && !ids.is_empty())
        .collect();
    if !rewritten.is_empty() {
        restore(&|id, recorded| {
            recorded.is_none() && rewritten.iter().any(|ids| ids.contains(&id))
        })?;
    }
    media::disk_volume(hsm, volser.as_str())?.measure()?;
    if takes_all || !rewritten.is_empty() {
        let (strays, faults) = UnrecordedSearch::find(hsm, &|medium, name| {
            medium == Medium::Disk && name == volser.as_str()
        });
        let texts = faults.into_iter().map(|fault| fault.text).chain(strays.take_all(hsm));
        texts.for_each(|text| {
            task.report().warning(messages::IMAGE_LACKS, printable(text.as_bytes()));
        });
        hsm.ledger.sync()?;
    }
    let lost = lost()?.len();
    if lost > 0 {
        task.report().warning(messages::IMAGE_LACKS, format!("{lost} CONTAINER(S) OF {volser} ARE NEWER THAN THE DUMP; AUDIT MEDIACONTROLS VOLUMES({volser}) FIX makes them anew from backups"));
    }
    Ok(())
}

impl History<'_> {
    /// The latest of these times that is not past the one that is asked for.
    fn last_of(&self, first: Moment, later: &[Option<Moment>]) -> Moment {
        later.iter().flatten().copied().filter(|&when| when <= self.as_of).fold(first, Moment::max)
    }

    fn has(&self, copy: &StoredCopy) -> bool {
        copy.copied <= self.as_of || (self.takes_misdated && copy.copied > self.hsm.now())
    }

    fn latest(&self, name: &Name) -> Result<Option<Latest>> {
        let ledger = &self.hsm.ledger;
        let version = ledger
            .versions(name, &ledger.backup_set(name)?)?
            .into_iter()
            .find(|version| self.has(&version.copy));
        let mut migrations = ledger.migrations(name)?;
        migrations.retain(|migration| {
            migration.state != State::Discarded
                && migration.expired.is_none()
                && self.has(&migration.copy)
        });
        let migrated_at = |migration: &Migration| {
            let since = (migration.state == State::Migrated).then_some(migration.since);
            self.last_of(migration.copy.order(), &[since, migration.renamed])
        };
        let is_alive =
            |migration: &Migration| migration.expired.is_none_or(|then| then > self.as_of);
        let migration = migrations.into_iter().filter(is_alive).max_by_key(migrated_at);
        let deleted = version
            .as_ref()
            .and_then(|version| version.deleted)
            .filter(|&deleted| deleted <= self.as_of);
        let (mut saved, mut moved) = (
            version
                .as_ref()
                .map(|version| self.last_of(version.copy.order(), &[version.confirmed])),
            migration.as_ref().map(migrated_at),
        );
        // With the same data in both, it comes back as it last was.
        if let Some((_, migration)) =
            version.as_ref().zip(migration.as_ref()).filter(|(v, m)| v.copy.digest == m.copy.digest)
        {
            let later = saved.max(moved);
            (saved, moved) =
                if migration.state == State::Migrated { (None, later) } else { (later, None) };
        }
        let events = [
            (saved, version.map(|version| Latest::Version(version.into()))),
            (moved, migration.map(|migration| Latest::Migrated(migration.into()))),
            (deleted, deleted.map(Latest::Deleted)),
        ];
        Ok(events
            .into_iter()
            .filter(|(when, _)| *when > self.after)
            .max_by_key(|(when, _)| *when)
            .and_then(|(_, event)| event))
    }

    /// Whether what a dump holds is still the last that is known of its name.
    fn leaves(&self, packed: &Packed) -> Result<bool> {
        let record =
            packed.marker.map(|id| self.hsm.ledger.migration_by_id(id)).transpose()?.flatten();
        Ok(match self.latest(&packed.name)? {
            None => !record.is_some_and(|(home, migration)| {
                let has_moved = home.path != packed.name.path
                    && migration.renamed > self.after
                    && migration.renamed <= Some(self.as_of);
                has_moved
                    || migration.expired.is_some_and(|expired| expired <= self.as_of)
                    || (migration.state == State::Discarded && migration.since <= self.as_of)
            }),
            Some(Latest::Deleted(when)) => when < packed.copy.copied,
            Some(_) => false,
        })
    }

    /// Restores what is newer than the dump: the data sets, or else the attributes of directories.
    fn apply(&self, unpacker: &Unpacker<'_, '_>, scope: &Scope, attributes: bool) -> Result<()> {
        let (task, ledger, prefix, mut deleted) =
            (unpacker.task, &self.hsm.ledger, scope.key_prefix(), 0);
        let saved =
            ledger.scan::<BackupSet>(&prefix).named().map(|row| row.map(|(name, _)| (name, None)));
        let migrated = ledger
            .scan::<Migration>(&prefix)
            .named()
            .map(|row| row.map(|(name, migration)| (name, Some(migration.copy.id()))));
        restore::run(self.hsm, |restorer| {
            for row in saved.chain(migrated.take_while(|_| !attributes)) {
                let (name, marker) = row?;
                if !attributes {
                    task.check()?;
                }
                let (copy, notes) = match self.latest(&name)?.filter(|_| scope.covers(&name)) {
                    Some(Latest::Version(version)) if marker.is_none() => {
                        let (cataloged, unserialized) = (
                            version.cataloged.map(|record| *record),
                            version.unserialized.then_some(true),
                        );
                        (version.copy, Notes { cataloged, unserialized, ..Notes::default() })
                    }
                    Some(Latest::Migrated(migration)) if marker == Some(migration.copy.id()) => {
                        if migration.unclaimed.is_some() {
                            task.say(&name, Severity::Warning, messages::IMAGE_LACKS, |name| format!("{name} comes from a migration copy that was found without its marker, and may be out of date"));
                        }
                        (
                            migration.copy,
                            Notes {
                                cataloged: records::of_data_set(self.hsm, &name)?,
                                ..Notes::default()
                            },
                        )
                    }
                    latest => {
                        deleted += u64::from(
                            marker.is_none() && matches!(latest, Some(Latest::Deleted(_))),
                        );
                        continue;
                    }
                };
                let packed = Packed {
                    name: name.clone(),
                    copy,
                    notes,
                    version: 0,
                    marker,
                    shares: Shares::default(),
                };
                if !attributes || unpacker.is_directory(&packed) {
                    let want = unpacker
                        .want(packed, None)
                        .map(|want| if attributes { unpacker.attributes(want) } else { want });
                    want.map_or_else(
                        |failure| task.fail(&name, &failure),
                        |want| restorer.add(want),
                    );
                }
            }
            if deleted > 0 && !attributes {
                task.report().note(messages::RECOVERY_NOTE, format!("{deleted} name(s) had been deleted by the last backup, and are left out; an earlier DATE brings them back"));
            }
            Ok(())
        })
    }
}
