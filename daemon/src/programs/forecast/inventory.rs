//! Reads what a site holds into the small records on which the forecast works.

use std::collections::BTreeMap;

use arcd_parmlib::config::Config;
use arcd_parmlib::names::CloudName;
use arcd_parmlib::sms::ManagementClass;
use arcd_storage::dasd::Space;
use arcd_storage::medium::Placement;

use crate::archive::assessment::{self, Assessment, Assessor};
use crate::archive::catalog::records;
use crate::archive::ledger::{BackupSet, Container, DataSetRecord, InStep, View};
use crate::archive::markers;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::policy::retention::{Kept, Retention};
use crate::foundation::policy::{Day, Schedule, Stop, window};
use crate::foundation::rights::Caller;
use crate::functions::expire;
use crate::functions::space::secondary;
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};
use crate::queue::hsm::Hsm;

use super::snapshots::Outlook;

/// The most changes of class that are followed for one data set.
const MOST_TRANSITIONS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Primary,
    Migrated(Stop),
    /// Deleted, or holding no data; only its versions count.
    Elsewhere,
}

#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub schedule: Schedule,
    pub class: &'a ManagementClass,
    pub managed: bool,
}

#[derive(Clone, Copy)]
pub struct Version {
    pub kept: Kept,
    pub stored: u64,
    /// The number of its cloud.
    pub cloud: Option<u8>,
    /// The day on which the last snapshot that needs it goes.
    pub needed_until: Option<Day>,
}

/// What only some data sets need.
#[derive(Default)]
pub struct Rare<'a> {
    /// Its changes of class, the last first.
    pub later: Vec<(Day, Plan<'a>)>,
    pub keep: Option<u32>,
    pub frequency_days: Option<u32>,
    /// Set if it has gone before today.
    pub retention: Option<Retention>,
}

pub struct Item<'a> {
    pub place: Place,
    pub plan: Plan<'a>,
    /// The day on which its migration copy was written.
    pub arrived: Day,
    pub size: u64,
    pub allocated: u64,
    pub stored: u64,
    pub cloud: Option<u8>,
    /// Whether its newest version has its data.
    pub saved: bool,
    /// Whether SCHEDULE has it backed up.
    pub is_scheduled: bool,
    /// The day on which the forecast deletes it.
    pub deleted: Option<Day>,
    /// Where its path begins in its volume's `paths`.
    pub path: usize,
    /// Newest first.
    pub versions: Vec<Version>,
    pub rare: Option<Box<Rare<'a>>>,
}

pub struct Volume<'a> {
    pub assessor: &'a Assessor<'a>,
    pub space: Space,
    pub items: Vec<Item<'a>>,
    /// The paths of the data sets that may be deleted, each ended by a NUL.
    pub paths: Vec<u8>,
}

pub struct World<'a> {
    pub volumes: Vec<Volume<'a>>,
    pub clouds: Vec<CloudName>,
    pub snapshots: Outlook,
    /// The versions that only snapshots need.
    pub hidden: Vec<Version>,
}

struct Taker<'a> {
    hsm: &'a Hsm,
    config: &'a Config,
    last: Day,
    snapshots: Outlook,
    /// The stop and the cloud of each container.
    containers: BTreeMap<arcd_storage::Id, (Stop, Option<u8>)>,
}

pub fn cloud_number(clouds: &[CloudName], name: &str) -> Option<u8> {
    clouds.iter().position(|cloud| cloud.as_str() == name)?.try_into().ok()
}

pub fn take<'a>(
    hsm: &Hsm,
    config: &Config,
    assessors: &'a [Assessor<'a>],
    (last, snapshots): (Day, Outlook),
    warnings: &mut Vec<String>,
) -> Result<World<'a>> {
    let clouds: Vec<_> = hsm.site.description.clouds.keys().cloned().collect();
    let mut taker = Taker { hsm, config, last, snapshots, containers: BTreeMap::new() };
    for container in hsm.ledger.scan::<Container>(&[]).values() {
        let container = container?;
        let cloud = if let Placement::Cloud { name } = &container.placement {
            cloud_number(&clouds, name)
        } else {
            None
        };
        taker
            .containers
            .insert(container.header.container, (secondary::stop_of(&container), cloud));
    }
    let mut volumes = Vec::new();
    for assessor in assessors {
        let mut paths = Vec::new();
        let (mut items, unread) = taker.volume(assessor, &mut paths)?;
        let volser = &assessor.volume.volser;
        warnings.extend(
            (unread > 0)
                .then(|| format!("{unread} name(s) on {volser} cannot be read, and are left out")),
        );
        warnings.extend(assessor.volume.hides_reads().then(|| {
            format!("{volser} is mounted noatime, so it has no automatic space management")
        }));
        items.shrink_to_fit();
        let allocated = items
            .iter()
            .filter(|item| item.place == Place::Primary)
            .map(|item| item.allocated)
            .sum();
        volumes.push(Volume {
            assessor,
            space: assessment::space_given(&assessor.volume, allocated)?,
            items,
            paths,
        });
    }
    let known =
        || volumes.iter().flat_map(|volume| &volume.items).filter(|item| item.stored != u64::MAX);
    let (stored, size) = known().fold((0, 0), |(stored, size), item| {
        (stored + u128::from(item.stored), size + u128::from(item.size))
    });
    for item in volumes
        .iter_mut()
        .flat_map(|volume| &mut volume.items)
        .filter(|item| item.stored == u64::MAX)
    {
        item.stored = (u128::from(item.size) * stored)
            .checked_div(size)
            .and_then(|bytes| bytes.try_into().ok())
            .unwrap_or(item.size);
    }
    let hidden = hsm
        .ledger
        .scan(&[])
        .values()
        .map(|row| row.map(|crate::archive::ledger::Hidden(own)| taker.version(&own)))
        .collect::<Result<_>>()?;
    Ok(World {
        volumes,
        clouds,
        hidden,
        snapshots: Outlook { needed_until: std::collections::HashMap::new(), ..taker.snapshots },
    })
}

impl Taker<'_> {
    /// Returns the items, and the number of names that could not be read.
    fn volume<'a>(
        &self,
        assessor: &'a Assessor<'a>,
        paths: &mut Vec<u8>,
    ) -> Result<(Vec<Item<'a>>, u64)> {
        let (hsm, scope, daemon) =
            (self.hsm, Scope::whole(&assessor.volume, false), Caller::daemon());
        if assessor.volume.holds_data_sets {
            records::pick_up(hsm, &assessor.volume)?;
        }
        let mut recorded = InStep::<DataSetRecord>::new(hsm.ledger.scan(&scope.key_prefix()));
        let mut backed_up = InStep::<BackupSet>::new(hsm.ledger.scan(&scope.key_prefix()));
        let (mut items, mut gone, mut unread) = (Vec::new(), Vec::new(), 0);
        for step in Walk::new(&scope, &daemon) {
            match step {
                Step::DataSet(found) => {
                    let record = recorded.advance_to(&found.name, drop)?;
                    let set = backed_up
                        .advance_to(&found.name, |passed| gone.push(passed))?
                        .unwrap_or_default();
                    let Ok(item) = self.present(assessor, &found, record, &set) else {
                        unread += 1;
                        continue;
                    };
                    let (path, may_go) = (
                        paths.len(),
                        item.plan.schedule.expire <= self.last || item.rare.is_some(),
                    );
                    paths.extend(found.name.path.iter().chain(&[0]).filter(|_| may_go));
                    items.push(Item { path, ..item });
                }
                Step::Directory(found, _) => {
                    drop(backed_up.advance_to(&found.name, |passed| gone.push(passed))?);
                }
                Step::Failed(..) | Step::MountPoint(..) => unread += 1,
            }
        }
        backed_up.finish(|passed| gone.push(passed))?;
        for name in
            gone.into_iter().filter(|name| !crate::archive::snapshots::segments::is_segment(name))
        {
            let set = hsm.ledger.backup_set(&name)?;
            let is_data_set = |newest: &&crate::archive::ledger::Version| {
                assessor.volume.holds_data_sets
                    || newest.copy.kind != arcd_storage::container::FileKind::Directory
            };
            let Some(newest) = set.newest.as_ref().filter(is_data_set) else { continue };
            let deleted = newest.deleted.map_or_else(
                || {
                    window::first_run(
                        self.config,
                        arcd_parmlib::settings::Daily::Backup,
                        assessor.today,
                    )
                },
                |at| hsm.day(at),
            );
            let measure = assessment::Measure::of_copy(&newest.copy);
            let mut item = self.item(&name, &assessor.assess(&name, measure, None), &set)?;
            item.rare.get_or_insert_default().retention = Some(match set.is_stream {
                Some(_) => Retention::unclassed(None, None),
                None => expire::retention_of_deleted(assessor, &name, &set, None, deleted),
            });
            items.push(Item { place: Place::Elsewhere, saved: true, ..item });
        }
        Ok((items, unread))
    }

    fn version(&self, version: &crate::archive::ledger::Version) -> Version {
        Version {
            kept: expire::kept(self.hsm, version),
            stored: version.copy.locator.stored_bytes,
            cloud: self.containers.get(&version.copy.container).and_then(|(_, cloud)| *cloud),
            needed_until: self.snapshots.needed_until.get(&version.copy.id()).copied(),
        }
    }

    fn item<'a>(
        &self,
        name: &Name,
        assessed: &Assessment<'a>,
        set: &BackupSet,
    ) -> Result<Item<'a>> {
        let (size, keep, frequency_days) = (assessed.measure.size, set.keep, set.frequency_days);
        let same_size = set.newest.as_ref().filter(|newest| newest.copy.size == size);

        let rare = || Box::new(Rare { keep, frequency_days, ..Rare::default() });
        Ok(Item {
            place: Place::Primary,
            plan: plan_of(assessed),
            arrived: Day::LONG_AGO,
            size,
            allocated: assessed.measure.allocated,
            stored: same_size.map_or(u64::MAX, |newest| newest.copy.locator.stored_bytes),
            cloud: None,
            saved: false,
            is_scheduled: self.snapshots.scheduled.iter().any(|root| root.contains(name)),
            deleted: None,
            path: 0,
            versions: self
                .hsm
                .ledger
                .versions(name, set)?
                .iter()
                .map(|own| self.version(own))
                .collect(),
            rare: keep.or(frequency_days).map(|_| rare()),
        })
    }

    fn present<'a>(
        &self,
        assessor: &'a Assessor<'a>,
        found: &Found,
        record: Option<DataSetRecord>,
        set: &BackupSet,
    ) -> Result<Item<'a>> {
        let newest = set.newest.as_ref().filter(|newest| newest.deleted.is_none());
        if let Some(id) = marker::of(found) {
            let (home, migration) = markers::record_of(self.hsm, found, id)?;
            let (copy, item) = (
                &migration.copy,
                self.item(&found.name, &assessor.migrated(&home, &migration)?, set)?,
            );
            let (stop, cloud) =
                self.containers.get(&copy.container).copied().unwrap_or((Stop::Ml1, None));
            let place = if home == found.name { Place::Migrated(stop) } else { Place::Elsewhere };
            let saved = newest.is_some_and(|newest| newest.copy.is_same_as(copy));
            return Ok(Item {
                place,
                cloud,
                saved,
                stored: copy.locator.stored_bytes,
                arrived: self.hsm.day(copy.copied),
                ..item
            });
        }
        let mut assessed = assessor.resident_with(found, record)?;
        let mut item = self.item(&found.name, &assessed, set)?;
        let is_unit = assessed.measure.files > 1;
        item.saved = newest.is_some_and(|newest| {
            newest.copy.modified == found.status.modified
                && (is_unit || newest.copy.size == found.status.size)
        });
        item.place = if assessment::holds_data(found) { Place::Primary } else { Place::Elsewhere };
        let (mut later, mut earliest) = (Vec::new(), assessor.today);
        while later.len() < MOST_TRANSITIONS {
            let day = window::first_run(
                self.config,
                arcd_parmlib::settings::Daily::Primary,
                assessed.schedule.transition.max(earliest),
            );
            let answer = (day <= self.last)
                .then(|| assessor.reconsider(&found.name, &assessed, "SPMGCLTR"))
                .flatten();
            let Some((classes, _)) =
                answer.filter(|(classes, _)| *classes != assessed.rules.classes)
            else {
                break;
            };
            (assessed, earliest) = (assessor.transitioned(&assessed, &classes, day), day + 1);
            later.insert(0, (day, plan_of(&assessed)));
        }
        if !assessment::can_migrate(found, &assessed.measure) {
            let plans = later.iter_mut().map(|(_, plan)| plan).chain([&mut item.plan]);
            plans.for_each(|plan| plan.schedule.migrate = Day::NEVER);
        }
        if !later.is_empty() {
            item.rare.get_or_insert_default().later = later;
        }
        Ok(item)
    }
}

fn plan_of<'a>(assessed: &Assessment<'a>) -> Plan<'a> {
    Plan {
        schedule: assessed.schedule,
        class: assessed.rules.class,
        managed: assessed.rules.is_managed(),
    }
}
