//! Makes and records the backup version of one data set.

use std::sync::Arc;

use arcd_parmlib::messages;
use arcd_proto::v1::Severity;
use arcd_storage::container::{Entry, FileKind, Purpose};
use arcd_storage::tape::Urgency;

use crate::archive::catalog::{parents, records};
use crate::archive::ledger::{
    BackupSet, Gap, Item, Notes, RollOff, SavedFile, StoredCopy, Tx, Version, View,
};
use crate::archive::media::{self, CopyReader};
use crate::archive::mover::{Description, Loaded, Packer, Shipment};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::{CopyId, Name};
use crate::foundation::report::Mention;
use crate::foundation::rights::{self, READ};
use crate::functions::snapshots::taking::{Taking, Update};
use crate::primary::marker;
use crate::primary::source::{self, Source};
use crate::primary::walk::Found;
use crate::queue::activity::Activity;
use crate::queue::job::Task;

const ATTEMPTS: usize = 3;

pub struct Candidate<'a> {
    pub found: Found,
    pub mention: Mention,
    /// False for a directory of a tree, of which only the attributes are saved.
    pub counted: bool,
    pub forced: bool,
    /// Whether it is what the request names, so that the directories above it are not saved.
    pub starts_scope: bool,
    /// Whether it is to need no earlier version.
    pub standalone: bool,
    /// The copy to take the data from, if the file is a marker.
    pub migrated: Option<StoredCopy>,
    /// The versions that its policy keeps, and its class.
    pub keep: u32,
    pub class: Option<String>,
    pub retain_days: Option<u32>,
    pub _lock: Lock<'a>,
}

impl Candidate<'_> {
    fn previous<'s>(&self, set: &'s BackupSet) -> Option<&'s StoredCopy> {
        set.newest.as_ref().filter(|_| !self.standalone).map(|newest| &newest.copy)
    }
}

pub enum Saved {
    New(Box<Version>),
    /// It equals this copy, which gets this stamp if it is still the newest version.
    Same(CopyId, Option<u64>),
    /// It has been removed since it was listed.
    Vanished,
}

impl Loaded for Saved {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        match self {
            Self::New(version) => Some(&mut version.copy),
            _ => None,
        }
    }
}

pub fn unchanged() -> Failure {
    Cause::Unchanged.because("it has not changed since its last version")
}

/// After how many minutes this request has the files that are in use tried again, if it does.
pub fn retry_minutes(task: Task<'_>) -> Option<u32> {
    task.hsm.config().settings.retry_minutes().filter(|_| task.job.is_volume_level())
}

pub struct Saver<'a> {
    task: Task<'a>,
    accepts_in_use: bool,
    copy_reader: CopyReader<'a>,
}

impl<'a> Saver<'a> {
    pub fn new(task: Task<'a>, accepts_in_use: bool) -> Self {
        Self { task, accepts_in_use, copy_reader: CopyReader::new(task.hsm, Urgency::Recycle) }
    }

    pub fn save(&mut self, candidate: &Candidate<'_>, packer: &mut Packer<'_>) -> Result<Saved> {
        self.task.check()?;
        // Read again under the lock, since the scan's record may be out of date.
        let set = self.task.hsm.ledger.backup_set(&candidate.found.name)?;
        // A request that names a file twice must not push out an earlier version for that.
        let streams = &self.task.job.memory.streams;
        if let Some(own) =
            set.newest.as_ref().filter(|newest| streams.lock().contains(&newest.copy.stream))
        {
            return Ok(Saved::Same(own.copy.id(), own.stamp));
        }
        let mut found = candidate.found.clone();
        for attempt in 1..=ATTEMPTS {
            let saved = match marker::of(&found) {
                Some(id) => self.save_migrated(candidate, &found, id, &set, packer),
                None => self.save_file(candidate, &found, &set, packer, attempt == ATTEMPTS),
            };
            match saved {
                Err(failure) if matches!(failure.cause, Cause::Changed | Cause::NotFound) => {
                    match found.dir.look_up(found.leaf())? {
                        Some(status) => found.status = status,
                        None => return Ok(Saved::Vanished),
                    }
                }
                other => return other,
            }
        }
        let text = "it kept changing while it was read; SETSYS BACKUP(INUSE(SERIALIZATION(PREFERRED))) accepts that";
        Err(Cause::Changed.because(text))
    }

    fn save_file(
        &self,
        candidate: &Candidate<'_>,
        found: &Found,
        set: &BackupSet,
        packer: &mut Packer<'_>,
        last: bool,
    ) -> Result<Saved> {
        let source = Source::open_to_copy(found, candidate.counted)?;
        if source.entries[0].link_target.as_deref().and_then(marker::parse).is_some() {
            return Err(source::changed());
        }
        if !source.entries.iter().all(|entry| self.task.caller().may(READ, &entry.permissions)) {
            return Err(rights::denied("read it"));
        }
        let in_use = source.is_being_written();
        if in_use && !self.accepts_in_use {
            let text = "it is open for writing; SETSYS BACKUP(INUSE(SERIALIZATION(PREFERRED))) copies it all the same";
            return Err(Cause::InUse.because(text));
        }
        // A writer's mapping can change a file without moving its times.
        let stamp = source.stamp().filter(|_| !in_use);
        if let Some(newest) =
            set.newest.as_ref().filter(|newest| newest.deleted.is_none() && !candidate.forced)
        {
            let same = (stamp.is_some() && stamp == newest.stamp)
                || (arcd_storage::container::shape(&source.entries) == newest.copy.shape
                    && source.digest()? == newest.copy.digest);
            if same && source.is_unchanged() {
                self.task.report().moved(source.data_bytes());
                return Ok(Saved::Same(newest.copy.id(), stamp));
            }
        }
        packer.write_version(
            &found.name,
            &source.entries,
            &mut source.data(),
            candidate.previous(set),
            self.task.report(),
        )?;
        let is_directory = !candidate.counted && found.status.is(FileKind::Directory);
        let steady = is_directory || source.is_unchanged();
        if !steady && !(self.accepts_in_use && (last || in_use)) {
            return Err(source::changed());
        }
        let version = self.version(candidate, set, &source.entries, in_use || !steady, packer)?;
        Ok(Saved::New(Box::new(Version { stamp: stamp.filter(|_| steady), ..version })))
    }

    /// Backs up a data set that migrated unsaved from its migration copy, without recalling it.
    fn save_migrated(
        &mut self,
        candidate: &Candidate<'_>,
        found: &Found,
        id: CopyId,
        set: &BackupSet,
        packer: &mut Packer<'_>,
    ) -> Result<Saved> {
        let copy = match candidate.migrated.clone().filter(|copy| copy.id() == id) {
            Some(copy) => copy,
            // It has migrated since it was listed.
            None => {
                self.task.hsm.ledger.migration(&found.name, id)?.ok_or_else(source::changed)?.copy
            }
        };
        if let Some(newest) = set
            .newest
            .as_ref()
            .filter(|v| v.deleted.is_none() && v.copy.is_same_as(&copy) && !candidate.forced)
        {
            return Ok(Saved::Same(newest.copy.id(), None));
        }
        let (member, reader, locator) = self.copy_reader.fetch(&copy)?;
        packer.write_version(
            &found.name,
            &member.entries,
            &mut reader.data(&member, &locator),
            candidate.previous(set),
            self.task.report(),
        )?;
        let mut version = self.version(candidate, set, &member.entries, false, packer)?;
        // They differ if its attributes were changed while it was migrated.
        version.copy.shape = copy.shape;
        Ok(Saved::New(Box::new(version)))
    }

    fn version(
        &self,
        candidate: &Candidate<'_>,
        set: &BackupSet,
        entries: &[Entry],
        unserialized: bool,
        packer: &mut Packer<'_>,
    ) -> Result<Version> {
        let (found, retain_days, number) =
            (&candidate.found, candidate.retain_days, set.last_number.saturating_add(1));
        let cataloged = records::of_data_set(self.task.hsm, &found.name)?;
        let copy = packer.describe(Description {
            made: None,
            name: &found.name,
            version: number,
            entries,
            guards: &found.dir.guards,
            earlier_saving: set.newest.as_ref().and_then(|newest| newest.copy.saving),
            notes: Notes {
                cataloged: cataloged.clone(),
                retain_days,
                unserialized: unserialized.then_some(true),
                class: candidate.class.clone(),
                ..Notes::default()
            },
        })?;
        Ok(Version {
            copy,
            number,
            stamp: None,
            deleted: None,
            unserialized,
            retain_days,
            retired: None,
            confirmed: None,
            cataloged: cataloged.map(Box::new),
        })
    }
}

/// A batch that has been written, on its way to the thread that records it.
pub struct Delivery<'a> {
    pub shipment: Shipment<Candidate<'a>, Saved>,
    /// The snapshot that it belongs to, with what has changed there that needs no new version.
    pub snapshot: Option<(Arc<Taking>, Vec<Update>)>,
    /// Dropped once it is recorded, for whoever waits on that.
    pub _recorded: Option<crossbeam_channel::Sender<()>>,
}

/// What a snapshot has of a candidate whose outcome is recorded.
fn update_of(tx: &Tx<'_>, candidate: &Candidate<'_>, outcome: &Result<Saved>) -> Result<Update> {
    let saved = |copy: &StoredCopy| Item::Saved(SavedFile::of(copy, !candidate.counted));
    let item = match outcome {
        Ok(Saved::New(version)) => Some(saved(&version.copy)),
        Ok(Saved::Same(id, _)) => {
            let found = tx.copy_by_id(Purpose::Backup, *id)?;
            Some(found.map_or(Item::Gap(Gap::Failed), |(_, copy)| saved(&copy)))
        }
        Ok(Saved::Vanished) => (!candidate.counted).then_some(Item::Gap(Gap::Vanished)),
        Err(_) => Some(Item::Gap(Gap::Failed)),
    };
    Ok((candidate.found.name.clone(), item))
}

/// Syncs a batch and commits its versions.
pub fn record(task: Task<'_>, delivery: Delivery<'_>) {
    let Delivery { shipment, snapshot, _recorded } = delivery;
    let _landing = task.hsm.media.landing.read();
    let (containers, mut outcomes) = shipment.land();
    let (taking, mut updates) =
        snapshot.map_or_else(Default::default, |(taking, updates)| (Some(taking), updates));
    if outcomes.is_empty() && updates.is_empty() {
        return;
    }

    task.job
        .memory
        .streams
        .lock()
        .extend(containers.iter().map(|container| container.header.stream));
    let committed = task.hsm.ledger.commit(|tx| {
        containers.into_iter().for_each(|container| tx.add_container(container));
        let first_of_scope = outcomes.iter().filter(|(candidate, _)| candidate.starts_scope);
        parents::record(task.hsm, tx, first_of_scope.map(|(candidate, _)| &candidate.found))?;
        for (candidate, outcome) in &mut outcomes {
            match outcome {
                Ok(Saved::New(version))
                    if !has_its_bases(tx, &candidate.found.name, &version.copy)? =>
                {
                    *outcome = Err(Cause::Changed
                        .because("the version that it was compared with has just gone; try again"));
                }
                Ok(Saved::New(version))
                    if task.hsm.membership().is_some()
                        && is_overtaken(tx, &candidate.found.name, version)? =>
                {
                    *outcome = Err(Cause::Changed
                        .because("another host has just saved other data of it; try again"));
                }
                Ok(saved) => record_one(task, tx, candidate, saved)?,
                Err(_) => {}
            }
            updates.extend(taking.as_ref().map(|_| update_of(tx, candidate, outcome)).transpose()?);
        }
        taking.as_ref().map_or(Ok(()), |taking| taking.record(tx, updates))
    });
    taking.filter(|_| committed.is_err()).inspect(|taking| taking.abandon());

    for (Candidate { found, mention, counted, .. }, saved) in &outcomes {
        match committed.as_ref().and(saved.as_ref()) {
            Err(failure)
                if matches!(failure.cause, Cause::InUse | Cause::Changed)
                    && retry_minutes(task).is_some_and(|minutes| {
                        task.hsm.signals.retry_backup(task.hsm, &found.name, minutes)
                    }) =>
            {
                task.log(
                    &found.name,
                    Mention::Listed,
                    Activity { action: "BK-SCHD", codes: (19, 1), ..Activity::default() },
                );
                task.report().count_skipped();
            }
            Err(failure) => task.fail(&found.name, failure),
            Ok(_) if !counted => {}
            Ok(Saved::New(version)) => {
                task.log(
                    &found.name,
                    Mention::Quiet,
                    Activity {
                        action: "BACK-UP",
                        to: Some("BACKUP"),
                        bytes: version.copy.size,
                        ..Activity::default()
                    },
                );
                if version.unserialized {
                    task.say(&found.name, Severity::Warning, messages::MAY_BE_INCONSISTENT, |name| {
                        format!("{name} was in use while it was copied, so this version may be inconsistent")
                    });
                }
                task.done(
                    &found.name,
                    *mention,
                    version.copy.size,
                    version.copy.locator.stored_bytes,
                );
            }
            Ok(Saved::Same(..)) => task.pass_over(&found.name, *mention, &unchanged()),
            Ok(Saved::Vanished) => task.pass_over(
                &found.name,
                *mention,
                &Cause::NotFound.because("it has just been removed"),
            ),
        }
    }
}

/// Whether a version with other data has been recorded since this one was begun. That may be the later.
fn is_overtaken(tx: &Tx<'_>, name: &Name, version: &Version) -> Result<bool> {
    Ok(tx.backup_set(name)?.newest.is_some_and(|newest| {
        newest.number >= version.number && !newest.copy.is_same_as(&version.copy)
    }))
}

/// Whether the bases of a new copy still belong to its name, and lie on no tape.
fn has_its_bases(tx: &Tx<'_>, name: &Name, copy: &StoredCopy) -> Result<bool> {
    for id in copy.base_ids() {
        let Some((_, base)) = tx.copy_by_id(Purpose::Backup, id)?.filter(|(own, _)| own == name)
        else {
            return Ok(false);
        };
        if media::tape_order(&tx.container(base.container)?).is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn record_one(
    task: Task<'_>,
    tx: &mut Tx<'_>,
    candidate: &Candidate<'_>,
    saved: &Saved,
) -> Result<()> {
    let Candidate { found, keep, class, .. } = candidate;
    let dsn = task.hsm.dsn_of(&found.name);

    let mut surplus = None;
    tx.change_backups(&found.name, |set, versions| match saved {
        Saved::New(version) => {
            // A moved marker may have brought other versions to this name meanwhile.
            set.last_number = version.number.max(set.last_number.saturating_add(1));
            set.first_copied.get_or_insert(version.copy.copied);
            let is_rewritten = matches!(version.copy.kind, FileKind::Regular | FileKind::Directory)
                && versions.first().is_some_and(|last| last.copy.digest != version.copy.digest);
            if is_rewritten {
                *task.job.memory.rewritten.lock().entry(found.name.volser.clone()).or_default() +=
                    1;
            }
            versions.insert(0, Version { number: set.last_number, ..(**version).clone() });
            set.class.clone_from(class);
            set.is_stream = None;
            // A user who takes over a name must not push out the versions of its last owner.
            let owner = (!task.caller().is_admin()).then_some(version.copy.permissions.uid);
            surplus = (versions.len() > set.keep.unwrap_or(*keep).max(1) as usize)
                .then_some(RollOff { keep: *keep, owner, run: task.hsm.run, is_rewritten });
        }
        Saved::Same(id, stamp) => {
            versions.iter_mut().take(1).filter(|newest| newest.copy.id() == *id).for_each(
                |newest| (newest.stamp, newest.confirmed) = (*stamp, Some(task.hsm.now())),
            );
        }
        Saved::Vanished => {}
    })?;
    surplus.inspect(|record| super::roll_off::note(task, tx, &found.name, record));
    dsn.map_or(Ok(()), |dsn| tx.catalog(&dsn, &found.name.volser))
}
