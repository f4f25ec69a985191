//! Gathers what the policy needs to know of data sets, from their volumes and their records.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use arcd_parmlib::acs::Case;
use arcd_parmlib::config::{Config, Migratability, Technique};
use arcd_parmlib::names::{Dsn, KeyLabel};
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;
use arcd_storage::dasd::Space;

use crate::archive::Archive;
use crate::archive::catalog::generations::{self, Standing};
use crate::archive::catalog::records;
use crate::archive::ledger::{DataSetRecord, Migration, StoredCopy, View};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::policy::{Classes, Day, Facts, Rulebook, Rules, Schedule};
use crate::foundation::rights::Caller;
use crate::primary::attributes::Status;
use crate::primary::scope::Scope;
use crate::primary::source::{Options, Source};
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{Primary, companions, file_system};

/// What a data set's own files, or the record of its copy, say of it.
#[derive(Clone, Copy)]
pub struct Measure {
    pub files: usize,
    pub size: u64,
    /// What it takes on its volume.
    pub allocated: u64,
    pub touched: Moment,
    pub owner: u32,
}

impl Measure {
    pub fn of(found: &Found) -> Result<Self> {
        let used = |status: &Status| Moment::from(status.accessed.max(status.modified));
        let Status { size, allocated, uid: owner, modified, .. } = found.status;
        if !found.status.is(FileKind::Directory) {
            return Ok(Self { files: 1, size, allocated, touched: used(&found.status), owner });
        }
        let inner = found.dir.child(found.leaf())?;
        let mut total = Self { files: 1, size: 0, allocated, touched: modified.into(), owner };
        for leaf in inner.list_all()? {
            if let Some(member) = inner.look_up(&leaf)? {
                total.files += 1;
                total.size += member.size;
                total.allocated += member.allocated;
                total.touched = total.touched.max(used(&member));
            }
        }
        Ok(total)
    }

    pub fn of_copy(copy: &StoredCopy) -> Self {
        Self {
            files: 1 + usize::from(copy.kind == FileKind::Directory),
            size: copy.size,
            allocated: 0,
            touched: copy.copied,
            owner: copy.permissions.uid,
        }
    }
}

/// Whether space management has anything to do with what a walk found.
pub fn holds_data(found: &Found) -> bool {
    found.status.is(FileKind::Regular) || found.status.is(FileKind::Directory)
}

/// Whether migrating a data set would free anything.
pub fn can_migrate(found: &Found, measure: &Measure) -> bool {
    measure.size > 0
        && measure.allocated > 0
        && (found.status.links == 1 || found.status.is(FileKind::Directory))
        && !found.status.is_locked
        && !found.dir.status.is_locked
        && companions::check_alone(found).is_ok()
}

/// Whether a data set may look idle though it is read, because `chattr +A` is set on it or on a member.
pub fn hides_reads(volume: &Primary, found: &Found) -> bool {
    let is_flagged = |source: Source| {
        source.parts.iter().filter_map(|part| part.file.as_deref()).any(file_system::hides_reads)
    };
    !volume.allow_noatime
        && Source::open(found, Options { members: true, leased: false }).is_ok_and(is_flagged)
}

/// The space of a primary volume whose data sets take `allocated` bytes, which counts only if it
/// has a capacity of its own.
pub fn space_given(volume: &Primary, allocated: u64) -> Result<Space> {
    volume.open()?;
    let space = Space::of_file_system(&volume.root)?;
    Ok(volume.capacity_bytes.map_or(space, |capacity| space.within(capacity, allocated)))
}

/// The space of a primary volume. One with a capacity of its own has to be walked.
pub fn space(volume: &Arc<Primary>) -> Result<Space> {
    let size = |step| match step {
        Step::DataSet(found) if holds_data(&found) => {
            Measure::of(&found).map_or(0, |m| m.allocated)
        }
        _ => 0,
    };
    let walk = |_| Walk::new(&Scope::whole(volume, false), &Caller::daemon()).map(size).sum();
    space_given(volume, volume.capacity_bytes.map_or(0, walk))
}

pub struct Assessment<'r> {
    pub rules: Rules<'r>,
    pub facts: Facts,
    pub schedule: Schedule,
    pub measure: Measure,
    pub last_used: Moment,
    /// Whether the catalog has a record of this very file.
    pub recorded: bool,
}

/// Applies the policy of one volume to its data sets.
pub struct Assessor<'a> {
    archive: &'a Archive,
    pub volume: Arc<Primary>,
    pub book: Rulebook<'a>,
    pub today: Day,
    generations: HashMap<Name, Standing>,
    owners: RefCell<HashMap<u32, String>>,
}

impl<'a> Assessor<'a> {
    /// One that knows no generations, and so can only classify.
    pub fn new(archive: &'a Archive, config: &'a Config, volume: &Arc<Primary>) -> Self {
        let book = Rulebook::new(config, &volume.volser, None);
        let (generations, owners) = Default::default();
        Self {
            archive,
            volume: Arc::clone(volume),
            book,
            today: archive.day(archive.now()),
            generations,
            owners,
        }
    }

    pub fn complete(
        archive: &'a Archive,
        config: &'a Config,
        volume: &Arc<Primary>,
        technique: Option<Technique>,
    ) -> Result<Self> {
        let generations =
            if volume.holds_data_sets { generations::standings(archive)? } else { HashMap::new() };
        let book = Rulebook::new(config, &volume.volser, technique);
        Ok(Self { book, generations, ..Self::new(archive, config, volume) })
    }

    /// Calls `ask` with what the routines and the patterns are told of a data set.
    fn with_case<T>(
        &self,
        name: &Name,
        measure: Measure,
        ask: impl FnOnce(&mut Case<'_>) -> T,
    ) -> T {
        let sms = &self.book.config.sms;
        if !sms.has_path_rules() && sms.routines.is_empty() {
            return ask(&mut Case::default());
        }
        let (path, dsn, mut owners) =
            (self.volume.path_of(name), self.volume.dsn_of(name), self.owners.borrow_mut());
        let login = || Caller::new(measure.owner, 0, Vec::new()).login.to_uppercase();
        let mut case = Case {
            dsn: dsn.as_ref().map_or("", Dsn::as_str),
            path: path.to_string_lossy(),
            owner: owners.entry(measure.owner).or_insert_with(login),
            size_kilobytes: measure.size.div_ceil(1024),
            ..Case::default()
        };
        if dsn.is_some() {
            let kind = if self.generations.contains_key(name) { "GDS" } else { "PERM" };
            let organisation = if measure.files > 1 { "PO" } else { "PS" };
            let others = [
                ("DSTYPE", kind),
                ("DSORG", organisation),
                ("ANYVOL", name.volser.as_str()),
                ("ALLVOL", name.volser.as_str()),
            ];
            case.others.extend(others.map(|(variable, value)| (variable.into(), value.into())));
        }
        ask(&mut case)
    }

    pub fn assess(
        &self,
        name: &Name,
        measure: Measure,
        record: Option<&DataSetRecord>,
    ) -> Assessment<'_> {
        let (archive, config, dsn) = (self.archive, self.book.config, self.volume.dsn_of(name));
        let stored = record.and_then(|record| record.classes.as_ref());
        let rules = self.with_case(name, measure, |case| {
            self.book.classify(
                stored,
                record.is_some_and(|record| record.transitioned.is_some()),
                case,
            )
        });
        let last_used = record
            .and_then(|record| record.used)
            .map_or(measure.touched, |used| used.max(measure.touched));
        let restricted = (dsn.is_some() || config.restricts_paths())
            && config
                .restriction(&self.volume.path_of(name), dsn.as_ref())
                .is_some_and(|(_, rule)| rule != Migratability::Allowed);
        let standing = dsn.as_ref().and_then(|_| self.generations.get(name));
        let facts = Facts {
            created: record.map_or(self.today, |record| archive.day(record.created)),
            reclassed: record.and_then(|record| record.reclassed),
            used: archive.day(last_used),
            transitioned: record.and_then(|record| record.transitioned),
            expiry_date: record.and_then(|record| record.expiry),
            generation: standing.map(|standing| standing.generation),
            is_spared: standing.is_some_and(|standing| standing.is_spared)
                || record.is_some_and(|record| record.spared.is_some()),
            is_listing: dsn.is_some_and(|dsn| {
                [".LIST", ".OUTLIST", ".LINKLIST"].iter().any(|end| dsn.as_str().ends_with(end))
            }),
            restricted,
        };
        let schedule = self.book.schedule(&rules, &facts);
        Assessment { rules, facts, schedule, measure, last_used, recorded: record.is_some() }
    }

    /// `record` is what the catalog has under its name, which may be of an earlier file.
    pub fn resident_with(
        &self,
        found: &Found,
        record: Option<DataSetRecord>,
    ) -> Result<Assessment<'_>> {
        let recorded =
            record.as_ref().is_some_and(|record| record.identity == found.status.identity());
        let record = record.map(|old| {
            if recorded {
                old
            } else {
                records::succeeding(self.archive, &found.name, Some(old), &found.status)
            }
        });
        Ok(Assessment {
            recorded,
            ..self.assess(&found.name, Measure::of(found)?, record.as_ref())
        })
    }

    pub fn resident(&self, found: &Found) -> Result<Assessment<'_>> {
        self.resident_with(found, self.archive.ledger.get(&found.name.key())?)
    }

    pub fn migrated(&self, name: &Name, migration: &Migration) -> Result<Assessment<'_>> {
        let record: Option<DataSetRecord> = self.archive.ledger.get(&name.key())?;
        // One that came later is of another file.
        let record =
            record.filter(|record| record.identity == records::identity_of(migration.copy.id()));
        let record = record.unwrap_or(DataSetRecord {
            created: migration.copy.copied,
            ..DataSetRecord::default()
        });
        Ok(self.assess(
            name,
            Measure { touched: migration.last_used, ..Measure::of_copy(&migration.copy) },
            Some(&record),
        ))
    }

    /// The classes and storage groups that the routines give a data set at a later event.
    pub fn reconsider(
        &self,
        name: &Name,
        assessed: &Assessment<'_>,
        environment: &'static str,
    ) -> Option<(Classes, String)> {
        self.with_case(name, assessed.measure, |case| {
            self.book.reconsider(&assessed.rules.classes, case, environment)
        })
    }

    /// A data set as it is once it has been given these classes on `day`.
    pub fn transitioned(
        &self,
        old: &Assessment<'_>,
        classes: &Classes,
        day: Day,
    ) -> Assessment<'_> {
        let rules = self.book.classify(Some(classes), true, &mut Case::default());
        let facts = Facts { transitioned: Some(day), ..old.facts };
        let Assessment { measure, last_used, recorded, .. } = *old;
        Assessment {
            schedule: self.book.schedule(&rules, &facts),
            rules,
            facts,
            measure,
            last_used,
            recorded,
        }
    }

    /// The key that its data class names.
    pub fn key(&self, rules: &Rules<'_>) -> Option<KeyLabel> {
        self.book.config.sms.data_class(&rules.classes[0])?.key_label.clone()
    }
}
