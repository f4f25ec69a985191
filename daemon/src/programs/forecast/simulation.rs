//! Lets the days pass over an inventory, with each window doing what its function would.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use arcd_parmlib::config::{Config, CycleKind};
use arcd_parmlib::names::{CloudName, Volser};
use arcd_parmlib::quote;
use arcd_parmlib::settings::{Daily, TapeKind};
use arcd_parmlib::sms::CommandBackup;

use super::inventory::{Item, Place, Version, Volume, World, cloud_number};
use super::{Deletion, Holding, Standing};
use crate::archive::media::Pool;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::policy::retention::{Kept, Retention};
use crate::foundation::policy::{Day, Stop, window};
use crate::functions::space::secondary;
use crate::functions::windows;
use crate::queue::hsm::Hsm;

const MOST_DELETIONS_LISTED: usize = 1000;

/// The totals, as the days change them.
struct Books<'a> {
    hsm: &'a Hsm,
    config: &'a Config,
    clouds: &'a [CloudName],
    day: Day,
    standing: Standing,
    cloud_bytes: Vec<u64>,
    prices: super::prices::Prices,
    /// What has been written to level 2 and as backups since today.
    written: [u64; 2],
    level1_is_pressed: bool,
    deletions: Vec<Deletion>,
    /// The versions that only snapshots need, by the day on which that ends.
    hidden: BTreeMap<Day, Vec<Version>>,
}

impl Books<'_> {
    fn holding(&mut self, item: &Item<'_>) -> Option<(&mut Holding, u64)> {
        Some(match item.place {
            Place::Primary => (&mut self.standing.primary, item.allocated),
            Place::Migrated(Stop::Ml1) => (&mut self.standing.ml1, item.stored),
            Place::Migrated(Stop::Ml2) => (&mut self.standing.ml2, item.stored),
            Place::Migrated(Stop::Cloud) => (&mut self.standing.cloud, item.stored),
            Place::Elsewhere => return None,
        })
    }

    fn enter(&mut self, item: &Item<'_>) {
        self.holding(item).into_iter().for_each(|(holding, bytes)| holding.add(bytes));
        item.cloud.inspect(|&cloud| self.cloud_bytes[usize::from(cloud)] += item.stored);
    }

    fn put(&mut self, item: &mut Item<'_>, place: Place) {
        self.holding(item).into_iter().for_each(|(holding, bytes)| holding.remove(bytes));
        item.cloud.inspect(|&cloud| self.cloud_bytes[usize::from(cloud)] -= item.stored);
        if matches!(item.place, Place::Migrated(_)) {
            self.standing.cloud_early_deletion_cost +=
                self.prices.of_leaving(item.cloud, self.day.since(item.arrived), item.stored);
        }
        item.arrived = self.day;
        let cloud =
            item.plan.class.cloud.as_ref().filter(|_| place == Place::Migrated(Stop::Cloud));
        (item.place, item.cloud) =
            (place, cloud.and_then(|name| cloud_number(self.clouds, name.as_str())));
        self.written[0] += if place == Place::Migrated(Stop::Ml2) { item.stored } else { 0 };
        self.enter(item);
    }

    fn enter_version(&mut self, version: Version) {
        self.standing.backup.add(version.stored);
        version.cloud.inspect(|&cloud| self.cloud_bytes[usize::from(cloud)] += version.stored);
    }

    fn drop_version(&mut self, version: Version) {
        self.standing.backup.remove(version.stored);
        self.standing.deleted_versions.add(version.stored);
        self.hide_version(version);
    }

    /// Keeps the data of a version until the end of the day on which no snapshot needs them.
    fn hide_version(&mut self, version: Version) {
        self.standing.kept_by_snapshots.add(version.stored);
        self.hidden
            .entry(version.needed_until.unwrap_or(self.day).max(self.day))
            .or_default()
            .push(version);
    }

    fn free_version(&mut self, version: Version) {
        self.standing.kept_by_snapshots.remove(version.stored);
        self.standing.cloud_early_deletion_cost += self.prices.of_leaving(
            version.cloud,
            self.day.since(version.kept.made),
            version.stored,
        );
        version.cloud.inspect(|&cloud| self.cloud_bytes[usize::from(cloud)] -= version.stored);
    }

    /// Deletes a data set if that is due, and says whether it did.
    fn expire(&mut self, item: &mut Item<'_>, volser: &Volser, paths: &[u8]) -> bool {
        let schedule = item.plan.schedule;
        if schedule.expire > self.day || (schedule.needs_backup && !item.saved) {
            return false;
        }
        self.put(item, Place::Elsewhere);
        self.standing.deleted_data_sets.add(item.size);
        (item.saved, item.deleted) = (true, Some(self.day));
        if self.deletions.len() < MOST_DELETIONS_LISTED {
            let path = paths[item.path..].split(|&byte| byte == 0).next().unwrap_or_default();
            let label = self.hsm.label(&Name { volser: volser.clone(), path: path.into() });
            let (date, name) = (self.day.to_string(), quote::quoted(&label));
            self.deletions.push(Deletion {
                date,
                name,
                size_bytes: item.size,
                rule: schedule.expiry.rule(),
            });
        }
        true
    }

    /// Automatic backup, or with `is_scheduled` the backups of SCHEDULE.
    fn back_up(&mut self, volume: &mut Volume<'_>, is_scheduled: bool) {
        let (book, day) = (&volume.assessor.book, self.day);
        let (guaranteed, only_migrated) = (
            book.guaranteed_backup_days().filter(|_| !is_scheduled),
            self.config.settings.skips_primary_backup() && !is_scheduled,
        );
        for item in volume.items.iter_mut().filter(|item| !item.saved || guaranteed.is_some()) {
            let (class, rare) = (item.plan.class, item.rare.as_deref());
            let keep = rare.and_then(|rare| rare.keep).unwrap_or(class.versions_exists.0) as usize;
            let frequency =
                rare.and_then(|rare| rare.frequency_days).unwrap_or(class.backup_frequency.0);
            let age = item.versions.first().map_or(u32::MAX, |newest| day.since(newest.kept.made));
            let is_due = (!item.saved && age >= frequency)
                || (item.place == Place::Primary && guaranteed.is_some_and(|days| age >= days));
            let is_taken =
                class.auto_backup && class.command_backup != CommandBackup::None && keep > 0;
            if !is_due
                || !is_taken
                || (is_scheduled && !item.is_scheduled)
                || (only_migrated && !matches!(item.place, Place::Migrated(_)))
            {
                continue;
            }
            let version = Version {
                kept: Kept { made: day, retain_days: None },
                stored: item.stored,
                cloud: None,
                needed_until: None,
            };
            item.versions.reserve_exact(1);
            item.versions.insert(0, version);
            item.saved = true;
            self.enter_version(version);
            self.written[1] += item.stored;
            let surplus = item.versions.extract_if(keep.min(item.versions.len()).., |old| {
                old.kept.retained_until().is_none_or(|until| until <= day)
            });
            surplus.for_each(|old| self.drop_version(old));
        }
    }

    fn expire_versions(&mut self, volume: &mut Volume<'_>) {
        for item in volume
            .items
            .iter_mut()
            .filter(|item| item.versions.len() > 1 || item.place == Place::Elsewhere)
        {
            let (rare, Some(newest)) =
                (item.rare.as_deref(), item.versions.first().map(|newest| newest.kept.made))
            else {
                continue;
            };
            let retention = rare.and_then(|rare| rare.retention).unwrap_or_else(|| {
                if item.plan.managed {
                    Retention::of_class(
                        item.plan.class,
                        rare.and_then(|rare| rare.keep),
                        item.deleted,
                    )
                } else {
                    Retention::unclassed(None, None)
                }
            });
            let (day, mut newer) = (self.day, 0..);
            let due = item.versions.extract_if(.., |version| {
                retention.last_day(version.kept, newer.next().unwrap_or(0), newest) <= day
            });
            due.for_each(|version| self.drop_version(version));
        }
    }

    fn secondary(&mut self, volume: &mut Volume<'_>) {
        let settings = &self.config.settings;
        let cleans_up = settings.secondary_cleans_up()
            && self.config.runs_on(CycleKind::Cleanup, self.day.date());
        let moves = settings.secondary_moves();
        for item in &mut volume.items {
            let Place::Migrated(stop) = item.place else { continue };
            let due = item.plan.schedule.stop_on(self.day);
            if !(cleans_up && self.expire(item, &volume.assessor.volume.volser, &volume.paths))
                && moves
                && due > stop
                && (item.plan.managed || self.level1_is_pressed)
            {
                self.put(item, Place::Migrated(due));
            }
        }
    }

    /// Primary space management, or without `daily` interval migration.
    fn primary(&mut self, volume: &mut Volume<'_>, daily: bool) {
        let (day, space) = (self.day, &mut volume.space);
        for item in volume.items.iter_mut().filter(|item| daily && item.place == Place::Primary) {
            if self.expire(item, &volume.assessor.volume.volser, &volume.paths) {
                space.free_bytes += item.allocated;
            } else if let Some((_, plan)) =
                item.rare.as_mut().and_then(|rare| rare.later.pop_if(|(from, _)| *from <= day))
            {
                item.plan = plan;
            }
        }
        let surplus =
            volume.assessor.book.thresholds().map_or(u64::MAX, |(_, low)| space.above(low));
        if surplus == 0 {
            return;
        }
        let eligible = volume
            .items
            .iter_mut()
            .filter(|item| item.place == Place::Primary && item.plan.schedule.migrate <= day);
        let (mut candidates, mut freed): (Vec<_>, _) = (eligible.collect(), 0);
        if surplus < u64::MAX {
            candidates
                .sort_by_key(|item| Reverse(item.plan.schedule.priority(item.allocated, day)));
        }
        for item in candidates {
            if freed >= surplus {
                break;
            }
            freed += item.allocated;
            self.put(item, Place::Migrated(item.plan.schedule.stop_on(day)));
        }
        space.free_bytes += freed;
    }

    fn close(&mut self, volumes: &[Volume<'_>]) -> Standing {
        let (hsm, config, library) = (self.hsm, self.config, &self.hsm.media.library);
        let tapes = library.tapes();
        let any_name = volumes.first().map(|volume| Name::root(&volume.assessor.volume.volser));
        let on_tape = [
            any_name.is_some_and(|name| Pool::level2(hsm, config, None, &name).is_tape()),
            Pool::for_backup(hsm, config, None, true).is_tape(),
        ];
        let mut count = tapes.iter().filter(|tape| !tape.is_empty()).count() as u64;
        for (index, kind) in [TapeKind::Migration, TapeKind::Backup]
            .into_iter()
            .enumerate()
            .filter(|(index, _)| on_tape[*index])
        {
            let partial = tapes.iter().filter(|tape| {
                crate::archive::media::kind_of(tape.usage) == kind
                    && !tape.is_empty()
                    && !tape.has(arcd_storage::tape::Mark::Full)
            });
            let room: u64 =
                partial.map(|tape| tape.capacity_bytes.saturating_sub(tape.end.data_bytes())).sum();
            count += self.written[index]
                .saturating_sub(room)
                .div_ceil(library.capacity_of(&config.settings.tape_policy(kind).unit));
        }
        let Standing { ml1, ml2, cloud, backup, kept_by_snapshots, .. } = self.standing;
        let all = [ml1, ml2, cloud, backup, kept_by_snapshots].iter().map(|own| own.bytes).sum();
        let (cloud_bytes, cloud_cost_per_month, cloud_retrieval_cost) =
            self.prices.totals(&self.cloud_bytes, all);
        let standing = Standing {
            date: self.day.to_string(),
            percent_full: volumes
                .iter()
                .map(|volume| {
                    (volume.assessor.volume.volser.to_string(), volume.space.percent_used())
                })
                .collect(),
            tapes: count,
            cloud_bytes,
            cloud_cost_per_month,
            cloud_retrieval_cost,
            ..self.standing.clone()
        };
        (self.standing.deleted_data_sets, self.standing.deleted_versions) = Default::default();
        self.standing.cloud_early_deletion_cost = 0.0;
        standing
    }
}

/// Returns how things are now, how they are after each day up to `last`, and the first deletions.
pub fn run(
    hsm: &Hsm,
    config: &Config,
    world: World<'_>,
    last: Day,
) -> Result<(Standing, Vec<Standing>, Vec<Deletion>)> {
    let (World { mut volumes, clouds, snapshots, hidden }, today) = (world, hsm.day(hsm.now()));
    let mut books = Books {
        hsm,
        config,
        clouds: &clouds,
        day: today,
        standing: Standing { snapshots: snapshots.count, ..Standing::default() },
        hidden: BTreeMap::new(),
        cloud_bytes: vec![0; clouds.len()],
        prices: super::prices::Prices::of(&hsm.site.description),
        written: [0; 2],
        level1_is_pressed: secondary::level1_is_pressed(hsm, config),
        deletions: Vec::new(),
    };
    for item in volumes.iter().flat_map(|volume| &volume.items) {
        books.enter(item);
        item.versions.iter().for_each(|version| books.enter_version(*version));
    }
    for version in hidden {
        version.cloud.inspect(|&cloud| books.cloud_bytes[usize::from(cloud)] += version.stored);
        books.hide_version(version);
    }
    let (now, mut days, mut functions) = (books.close(&volumes), Vec::new(), Vec::new());
    for function in Daily::ALL {
        let (Some(window), Some(progress)) =
            (config.settings.window(function), windows::progress(hsm, config, function)?)
        else {
            continue;
        };
        let is_over = Day::from(progress.opening.date) == today
            && (progress.left.is_empty() || !progress.opening.may_begin);
        functions.push((window.start, function, today + u32::from(is_over)));
    }
    functions.sort();
    while books.day <= last {
        let day = books.day;
        let due: Vec<_> = functions
            .iter()
            .filter(|(_, function, first)| {
                day >= *first && window::runs_on(config, *function, day.date())
            })
            .collect();
        for volume in &mut volumes {
            let book = &volume.assessor.book;
            let is_managed = book.manages_space() && !volume.assessor.volume.hides_reads();
            if is_managed
                && book
                    .interval_percent()
                    .or(book.on_demand_percent())
                    .is_some_and(|from| volume.space.percent_used() >= from)
            {
                books.primary(volume, false);
            }
            if day > today && !snapshots.scheduled.is_empty() {
                books.back_up(volume, true);
            }
            for (_, function, _) in &due {
                match function {
                    Daily::Backup => {
                        book.backs_up().then(|| books.back_up(volume, false));
                        config
                            .settings
                            .expires_versions_daily()
                            .then(|| books.expire_versions(volume));
                    }
                    Daily::Secondary => books.secondary(volume),
                    Daily::Primary if is_managed => books.primary(volume, true),
                    Daily::Primary | Daily::Dump | Daily::Audit => {}
                }
            }
        }
        let [made, removed] = snapshots.changes.get(&day).copied().unwrap_or_default();
        (books.standing.snapshots, books.standing.deleted_snapshots) =
            (books.standing.snapshots + made - removed, removed);
        books
            .hidden
            .remove(&day)
            .into_iter()
            .flatten()
            .for_each(|version| books.free_version(version));
        days.push(books.close(&volumes));
        books.day = day + 1;
    }
    Ok((now, days, books.deletions))
}
