//! Writes the backup version of one data set.

use arcd_storage::container::{Entry, FileKind};
use arcd_storage::tape::Urgency;

use crate::archive::catalog::records;
use crate::archive::chunks::{Borrowing, Matcher, Search};
use crate::archive::ledger::{BackupSet, Notes, StoredCopy, Version, View};
use crate::archive::media::CopyReader;
use crate::archive::mover::{Description, Loaded, Packer, Shipment};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::CopyId;
use crate::foundation::report::Mention;
use crate::foundation::rights::{self, READ};
use crate::primary::marker;
use crate::primary::source::{self, Source};
use crate::primary::walk::Found;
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
    /// Whether it is to need no other version.
    pub standalone: bool,
    /// How it is written, and its size.
    pub profile: crate::archive::mover::Profile,
    pub bytes: u64,
    /// The copy to take the data from, if the file is a marker.
    pub migrated: Option<StoredCopy>,
    /// The versions that its policy keeps, and its class.
    pub keep: u32,
    pub class: Option<String>,
    pub retain_days: Option<u32>,
    pub _lock: Lock<'a>,
}

pub enum Saved {
    New(Box<Version>, Borrowing),
    /// It equals this copy, which gets this stamp if it is still the newest version.
    Same(CopyId, Option<u64>),
    /// It has been removed since it was listed.
    Vanished,
}

impl Loaded for Saved {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        match self {
            Self::New(version, _) => Some(&mut version.copy),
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

struct Saver<'a, 'm> {
    task: Task<'a>,
    accepts_in_use: bool,
    copy_reader: CopyReader<'a>,
    matcher: &'m mut Matcher<'a>,
}

pub fn batch<'a>(
    task: Task<'a>,
    batch: crate::archive::mover::Batch<Candidate<'a>>,
    matcher: &mut Matcher<'a>,
) -> Shipment<Candidate<'a>, Saved> {
    let accepts_in_use =
        task.hsm.config().settings.backs_up_in_use() && retry_minutes(task).is_none();
    matcher.begin_batch();
    let mut saver = Saver {
        task,
        accepts_in_use,
        copy_reader: CopyReader::new(task.hsm, Urgency::Recycle),
        matcher,
    };
    batch.ship(task.hsm, crate::functions::make_room, |candidate, packer| {
        saver.save(candidate, packer)
    })
}

/// Writes the data of a new version.
fn write(
    task: Task<'_>,
    matcher: &mut Matcher<'_>,
    (candidate, set): (&Candidate<'_>, &BackupSet),
    entries: &[Entry],
    data: &mut dyn std::io::Read,
    packer: &mut Packer<'_>,
) -> Result<()> {
    let search = match (candidate.standalone, &set.newest) {
        (false, _) => Search::Share,
        (true, Some(Version { is_suspect: Some(_), .. })) => Search::Heal,
        (true, _) => Search::None,
    };
    let (owner, length) = (entries[0].permissions.uid, entries.iter().map(Entry::data_bytes).sum());
    matcher.begin_version(set.newest.as_ref().map(|newest| &newest.copy));
    packer.write_version((owner, Some(length)), data, (matcher, search), task.report()).map(drop)
}

impl Saver<'_, '_> {
    /// Whether a version will do for a file that equals it.
    fn will_do(&self, candidate: &Candidate<'_>, version: &Version) -> bool {
        let is_sound = || {
            CopyReader::new(self.task.hsm, Urgency::Recycle).strict().verify(&version.copy).is_ok()
        };
        version.deleted.is_none()
            && !candidate.forced
            && (version.is_suspect.is_none() || is_sound())
    }

    fn save(&mut self, candidate: &Candidate<'_>, packer: &mut Packer<'_>) -> Result<Saved> {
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
        &mut self,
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
        if let Some(newest) = set.newest.as_ref().filter(|newest| self.will_do(candidate, newest)) {
            let same = (stamp.is_some() && stamp == newest.stamp)
                || (arcd_storage::container::shape(&source.entries) == newest.copy.shape
                    && source.digest()? == newest.copy.digest);
            if same && source.is_unchanged() {
                self.task.report().moved(source.data_bytes());
                return Ok(Saved::Same(newest.copy.id(), stamp));
            }
        }
        write(
            self.task,
            self.matcher,
            (candidate, set),
            &source.entries,
            &mut source.data(),
            packer,
        )?;
        let is_directory = !candidate.counted && found.status.is(FileKind::Directory);
        let steady = is_directory || source.is_unchanged();
        if !steady && !(self.accepts_in_use && (last || in_use)) {
            return Err(source::changed());
        }
        let version = self.version(candidate, set, &source.entries, in_use || !steady, packer)?;
        let borrowing = packer.borrowing(self.matcher, &version.copy);
        Ok(Saved::New(Box::new(Version { stamp: stamp.filter(|_| steady), ..version }), borrowing))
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
        if let Some(newest) =
            set.newest.as_ref().filter(|v| v.copy.is_same_as(&copy) && self.will_do(candidate, v))
        {
            return Ok(Saved::Same(newest.copy.id(), None));
        }
        let (member, reader, locator) = self.copy_reader.fetch(&copy)?;
        write(
            self.task,
            self.matcher,
            (candidate, set),
            &member.entries,
            &mut reader.data(&member, &locator),
            packer,
        )?;
        let mut version = self.version(candidate, set, &member.entries, false, packer)?;
        // They differ if its attributes were changed while it was migrated.
        version.copy.shape = copy.shape;
        let borrowing = packer.borrowing(self.matcher, &version.copy);
        Ok(Saved::New(Box::new(version), borrowing))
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
            is_suspect: None,
            cataloged: cataloged.map(Box::new),
        })
    }
}
