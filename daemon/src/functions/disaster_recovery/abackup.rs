//! ABACKUP, and the expiry of the versions of aggregates.

use std::collections::{BTreeMap, HashSet};

use arcd_parmlib::config::Config;
use arcd_parmlib::messages;
use arcd_parmlib::names::{ClassName, Target};
use arcd_parmlib::quote::quoted;
use arcd_parmlib::recovery::BackupAggregate;
use arcd_parmlib::request::{BackupTarget, Delete, Selection};
use arcd_parmlib::sms::Aggregate;
use arcd_storage::container::FileKind;

use crate::archive::assessment::Assessor;
use crate::archive::catalog::{generations, records};
use crate::archive::directories::Directories;
use crate::archive::ledger::{DataSetRecord, Image, ImageKind, Setting, Tier, View};
use crate::archive::media::Pool;
use crate::archive::{images, markers};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::{Mention, Row};
use crate::functions::imaging::{self, Item, Outlet, Packed};
use crate::functions::migrated::Selected;
use crate::functions::scratch::{self, Precondition, Scratcher};
use crate::functions::{coverage, delete, make_room};
use crate::primary::walk::{Step, Walk};
use crate::primary::{marker, source};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

struct Gatherer<'a> {
    task: Task<'a>,
    request: &'a BackupAggregate,
    config: &'a Config,

    /// The hashes of the names that have been taken, since the lists may overlap.
    seen: HashSet<u128>,
    setting: Setting,
    /// The mounts and links that it has not reached through.
    omitted: u64,
}

fn of_aggregate(hsm: &Hsm, name: &str) -> Result<Vec<Image>> {
    hsm.ledger.images(|image| image.kind == ImageKind::Aggregate && image.subject == name)
}

/// What the line of an aggregate's instructions begins with that names what travels beside it.
pub const ACCOMPANY: &str = "THESE ACCOMPANY IT, AND ARE NOT IN IT: ";

pub fn run(task: Task<'_>, request: &BackupAggregate) -> Result<()> {
    let (hsm, config, name) = (task.hsm, task.hsm.config(), request.name.as_str());
    let aggregate = config.sms.aggregate(name).ok_or_else(|| {
        Cause::NotFound
            .because(format!("sms.toml has no [aggregates.{name}]; after adding it, give SETSMS"))
    })?;
    let mut gatherer = Gatherer {
        task,
        request,
        config: &config,
        seen: HashSet::new(),
        setting: Setting::default(),
        omitted: 0,
    };
    let instructions = accompanying(task, aggregate)?;
    let aggregate = &Aggregate { instructions, ..aggregate.clone() };
    if !request.execute {
        return gatherer.gather(aggregate, &mut |item| Ok(list(task, &item)));
    }
    let (_series, mut earlier) =
        (images::lock(hsm, &format!("aggregate {name}")), of_aggregate(hsm, name)?);
    let number = images::next_number(&earlier);
    // The versions that ARECOVER has found of another site's are no reason to give up any of this one's.
    earlier.retain(|image| hsm.site.is_own(image.site));
    let made = earlier.iter().rposition(|image| super::is_own_work(task, image));
    let image = made
        .and_then(|made| earlier.drain(..=made).next_back())
        .map_or_else(|| write(gatherer, aggregate, number), Ok)?;
    super::announce(task, &image)?;
    task.report().info(
        messages::AGGREGATE_NOTE,
        format!("ITS CONTROL FILE IS {name}.C.C01V{:04}", image.number),
    );
    let kept = aggregate.versions.map_or(usize::MAX, |versions| versions.0 as usize - 1);
    // Only a version that has been read back may take the place of anything.
    if (request.deletes || earlier.len() > kept)
        && let Err(failure) = imaging::verify(hsm, &image)
    {
        let removed = if failure.cause == Cause::Damaged {
            crate::archive::destroy::image(hsm, &image, true)
        } else {
            Ok(())
        };
        return removed.and(Err(failure));
    }
    if request.deletes {
        delete_originals(task, &image, aggregate)?;
    }
    let whole = std::iter::once(&image)
        .chain(&earlier)
        .find(|own| own.tally.omitted == 0)
        .map(|own| own.id);
    earlier
        .iter()
        .skip(kept)
        .filter(|old| Some(old.id) != whole)
        .try_for_each(|old| imaging::retire(task, old, true))
}

/// Writes a version. An application is recovered whole or not at all.
fn write(mut gatherer: Gatherer<'_>, aggregate: &Aggregate, number: u32) -> Result<Image> {
    let Gatherer { task, request, config, .. } = gatherer;
    let (hsm, name) = (task.hsm, request.name.as_str());
    let target =
        request.target.clone().or_else(|| aggregate.cloud.clone().map(BackupTarget::Cloud));
    let unit = request.unit.clone().unwrap_or_else(|| config.settings.aggregate_unit());
    let outlet = Outlet {
        pool: Pool::for_images(config, target.as_ref(), &format!("*{name}"), Some(unit)),
        codec: None,
        stack: 1,
        make_room,
    };
    let image = Image { number, ..imaging::begin(task, ImageKind::Aggregate, name) };
    imaging::make(task, &image, &outlet, |imager| {
        gatherer.gather(aggregate, &mut |item| {
            if request.output.is_some() {
                list(task, &item);
            }
            imager.add(item)
        })?;
        imager.count_omitted(gatherer.omitted);
        let sms = crate::archive::sms::stored(hsm)?
            .into_iter()
            .map(|(name, bytes)| (name, bytes.into()))
            .collect();
        Ok(Setting { sms, instructions: aggregate.instructions.clone(), ..gatherer.setting })
    })
}

/// Lists what is to travel beside an aggregate, which must exist. Returns the instructions with its names.
fn accompanying(task: Task<'_>, aggregate: &Aggregate) -> Result<String> {
    for name in &aggregate.accompany {
        let exists = match name.parse() {
            Ok(dsn) => crate::archive::catalog::find(task.hsm, &dsn)?.is_some(),
            Err(_) => name.starts_with('/') && std::fs::symlink_metadata(name).is_ok(),
        };
        if !exists {
            return Err(Cause::NotFound
                .because(format!("{name}, which is to accompany it, is no data set or file")));
        }
        let row = Row::new("aggregate_entry")
            .line(format!("DSN={} LIST=ACCOMPANY", quoted(name.as_bytes())));
        task.report().row(row.field("name", name.as_bytes()).field("list", "ACCOMPANY"));
    }
    let apart = (!aggregate.accompany.is_empty())
        .then(|| format!("{ACCOMPANY}{}", aggregate.accompany.join(" ")));
    Ok(Some(aggregate.instructions.clone())
        .filter(|own| !own.is_empty())
        .into_iter()
        .chain(apart)
        .collect::<Vec<_>>()
        .join("\n"))
}

fn list(task: Task<'_>, item: &Item) {
    let (label, volser) = (task.hsm.label(&item.found.name), item.found.name.volser.as_str());
    let level = item.notes.tier.map_or("PRIMARY", Tier::name);
    let (list, size) = (
        if item.emptied { "ALLOCATE" } else { "INCLUDE" },
        item.migrated.as_ref().map_or(item.found.status.size, |copy| copy.size),
    );
    let row = Row::new("aggregate_entry").line(format!(
        "DSN={} VOLUME={volser} LEVEL={level} LIST={list} SIZE={size}",
        quoted(&label)
    ));
    if item.counted {
        task.report().row(
            row.field("name", &label[..])
                .field("volume", volser)
                .field("level", level)
                .field("list", list)
                .field("size_bytes", size),
        );
    }
}

fn selection(names: &[String], aggregate: &Aggregate) -> Selection {
    let targets =
        names.iter().filter_map(|name| Target::parse(name.as_bytes(), None).ok()).collect();
    Selection { targets, recurse: true, exclude: aggregate.exclude.clone(), ..Selection::default() }
}

impl Gatherer<'_> {
    fn gather(
        &mut self,
        aggregate: &Aggregate,
        take: &mut dyn FnMut(Item) -> Result<()>,
    ) -> Result<()> {
        let (task, hsm) = (self.task, self.task.hsm);
        for (names, emptied) in [(&aggregate.allocate, true), (&aggregate.include, false)] {
            for scope in task.scopes(&selection(names, aggregate)) {
                let assessor = Assessor::new(hsm, self.config, &scope.volume);
                for step in Walk::new(&scope, task.caller()) {
                    task.check()?;
                    self.omitted += u64::from(coverage::report(task, &scope, &step).is_some());
                    let (found, counted) = match step {
                        Step::Directory(found, _) if !scope.volume.holds_data_sets => {
                            (found, false)
                        }
                        Step::DataSet(found) if found.status.kind.is_some() => (found, true),
                        Step::Directory(..) | Step::DataSet(_) => continue,
                        Step::MountPoint(name, _) if name != scope.name => continue,
                        Step::MountPoint(name, failure) | Step::Failed(name, failure) => {
                            task.fail(&name, &failure);
                            continue;
                        }
                    };
                    let name = found.name.clone();
                    let mention = if self.config.settings.aggregates_list_all() {
                        scope.mention(&name)
                    } else {
                        Mention::Quiet
                    };
                    match self.item(
                        &assessor,
                        Item { emptied, needs_data: true, ..Item::new(found, mention, counted) },
                    ) {
                        Ok(item) => item.map_or(Ok(()), &mut *take)?,
                        Err(failure) => task.fail(&name, &failure),
                    }
                }
            }
        }
        task.check()
    }

    /// Completes an item, unless it is left out.
    fn item(&mut self, assessor: &Assessor<'_>, mut item: Item) -> Result<Option<Item>> {
        let (hsm, name) = (self.task.hsm, item.found.name.clone());
        let hash = blake3::hash(&name.key());
        if !self
            .seen
            .insert(u128::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index])))
        {
            return Ok(None);
        }
        if !item.counted {
            return Ok(Some(item));
        }
        let rules = match marker::of(&item.found) {
            Some(id) => {
                let (home, migration) = markers::entitled_record(hsm, &item.found, id)?;
                item.notes.tier = Some(hsm.ledger.container(migration.copy.container)?.tier);
                (item.notes.last_used, item.migrated) =
                    (Some(migration.last_used), Some(migration.copy.clone()));
                assessor.migrated(&home, &migration)?.rules
            }
            None => assessor.resident(&item.found)?.rules,
        };
        if !self.request.levels
            [item.notes.tier.map_or(0, |tier| if tier == Tier::Ml1 { 1 } else { 2 })]
        {
            return Ok(None);
        }
        item.key = assessor.key(&rules);
        if assessor.volume.holds_data_sets
            && !self.setting.catalog_volumes.iter().any(|own| own == name.volser.as_str())
        {
            self.setting.catalog_volumes.push(name.volser.to_string());
        }
        let Some(dsn) = hsm.dsn_of(&name) else { return Ok(Some(item)) };
        // The site that recovers it may have no routines to give it its classes.
        let classes =
            Some(rules.classes).filter(|classes| classes.iter().any(|class| !class.is_empty()));
        item.notes.cataloged = Some(DataSetRecord {
            classes,
            ..records::of_data_set(hsm, &name)?.unwrap_or_default()
        });
        if let Some((base, _)) = dsn
            .generation()
            .filter(|(base, _)| !self.setting.groups.iter().any(|(own, _)| own == base.as_str()))
        {
            self.setting
                .groups
                .extend(generations::group(hsm, &base)?.map(|group| (base.to_string(), group)));
        }
        Ok(Some(item))
    }
}

/// MOVE: deletes the data sets that still have the data that the image has of them.
fn delete_originals(task: Task<'_>, image: &Image, aggregate: &Aggregate) -> Result<()> {
    let (hsm, allocated) = (task.hsm, selection(&aggregate.allocate, aggregate));
    let allocated: Vec<_> = task.scopes(&allocated).collect();
    let (mut directories, mut scratcher, mut migrated) =
        (Directories::new(hsm), Scratcher::new(task), Vec::new());
    imaging::for_each(task, image, |Packed { name, copy, .. }| {
        task.check()?;
        let is_unit = hsm.volumes().primary(&name.volser)?.holds_data_sets;
        if !(copy.kind == FileKind::Regular || (is_unit && copy.kind == FileKind::Directory))
            || allocated.iter().any(|scope| scope.name.volser == name.volser && scope.covers(&name))
        {
            return Ok(());
        }
        let mut delete = || {
            let Some(found) = directories.look_up(&name)?.found else { return Ok(()) };
            let Some(id) = marker::of(&found) else {
                scratch::check_expired(
                    hsm,
                    records::of_file(hsm, &hsm.ledger, &name, &found.status)?.expiry,
                )?;
                return scratcher.scratch(&found, Precondition::Equals(copy.digest));
            };
            let (name, migration) = markers::record_of(hsm, &found, id)?;
            if migration.copy.digest != copy.digest {
                return Err(source::changed());
            }
            Ok(migrated.push(Selected {
                name,
                migration,
                marker: Some(found),
                mention: Mention::Quiet,
            }))
        };
        delete().unwrap_or_else(|failure| task.fail(&name, &failure));
        // The deleter holds locks, so it does not outlast one batch.
        if migrated.len() >= source::descriptor_limit() / 32 {
            delete::selected(task, &Delete::default(), migrated.drain(..));
        }
        Ok(())
    })?;
    delete::selected(task, &Delete::default(), migrated);
    scratcher.finish()
}

/// EXPIREBV ABARSVERSIONS.
pub fn expire(
    task: Task<'_>,
    only: Option<&ClassName>,
    keep: Option<u32>,
    execute: bool,
) -> Result<()> {
    let (hsm, config, mut newer) = (task.hsm, task.hsm.config(), BTreeMap::<_, u32>::new());
    let mut has_whole = HashSet::new();
    for image in hsm.ledger.images(|image| {
        image.kind == ImageKind::Aggregate && only.is_none_or(|only| only.as_str() == image.subject)
    })? {
        let (kept, count) = (
            keep.or_else(|| Some(config.sms.aggregate(&image.subject)?.versions?.0)),
            newer.entry((image.site, image.subject.clone())).or_default(),
        );
        *count += 1;
        let is_last_whole =
            image.tally.omitted == 0 && has_whole.insert((image.site, image.subject.clone()));
        match kept.is_some_and(|kept| *count > kept && (kept == 0 || !is_last_whole))
            && !super::is_newer(task, &image)
        {
            true if execute => imaging::retire(task, &image, true)?,
            true => task.report().info(
                messages::IMAGE_DELETED,
                format!("{} WOULD BE DELETED", images::dated(hsm, &image)),
            ),
            false => {}
        }
    }
    Ok(task.report().info(messages::VERSION_EXPIRY_ENDED, "EXPIRE BACKUP VERSIONS ENDING"))
}
