//! Moves the copies that lie on a level, a volume or a cloud: MIGRATE of a whole level, FREEVOL and
//! spill. Recycle builds on the same parts.

use std::collections::{BTreeMap, HashSet};

use arcd_parmlib::config::{Config, VolumeRole};
use arcd_parmlib::messages::{self, ACTION};
use arcd_parmlib::names::Volser;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::{Level, Move, MoveSource, MoveTarget, VolumeType, Work};
use arcd_storage::Id;
use arcd_storage::medium::Placement;
use arcd_storage::pace::Pace;
use arcd_storage::tape::{Mark, Tape};

use super::{keys, remove_copies, remove_unreferenced, tapes};
use crate::archive::Archive;
use crate::archive::ledger::{Container, Tier, View};
use crate::archive::media::contents::{Held, contents};
use crate::archive::media::ttoc::{self, Ttoc};
use crate::archive::media::{self, Pool};
use crate::archive::mover::Relocation;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::report::{Mention, Report, Row};
use crate::foundation::sizes::size_text;
use crate::primary::scope::Scope;
use crate::queue::activity::Activity;
use crate::queue::job::Task;

/// Moves a container, if it is a part of an image.
pub fn carry_part(task: Task<'_>, relocation: &Relocation<'_>, container: &Container, pool: &Pool) {
    if let Some(part) = container.header.part.filter(|_| container.unread.is_none()) {
        let moved = relocation.copy_part(container, part.image, pool);
        moved.unwrap_or_else(|failure| {
            task.job.fail(&[], &format!("IMAGE {}", part.image), &failure);
        });
    }
}

/// Gives up the recalled and deleted copies in these containers, so that they need not move. If
/// the search for their markers cannot be completed, they stay.
pub fn retire_invalid(archive: &Archive, containers: &[Id]) -> Result<()> {
    let mut invalid = HashSet::new();
    for (index, id) in containers.iter().enumerate() {
        if let Some(container) =
            archive.ledger.get::<Container>(&id.0)?.filter(|c| c.references > c.valid)
        {
            invalid.extend(
                contents(archive, &container)?
                    .iter()
                    .filter(|held| !held.valid)
                    .map(|held| held.copy.id()),
            );
        }
        if (invalid.len() >= remove_copies::MOST_AT_ONCE || index + 1 == containers.len())
            && let Err(failure) = remove_copies::copies(archive, &std::mem::take(&mut invalid))
        {
            tracing::warn!("recalled copies are moved and not dropped: {failure}");
        }
    }
    Ok(())
}

/// Moves copies of one container, and reports each.
pub fn carry(
    task: Task<'_>,
    relocation: &Relocation<'_>,
    held: &[Held],
    pool: &Pool,
    mention: Mention,
) {
    let copies: Vec<_> = held.iter().map(|held| held.copy.clone()).collect();
    task.report().found(copies.iter().map(|copy| copy.locator.stored_bytes).sum());
    for (held, outcome) in held.iter().zip(relocation.run(&copies, pool)) {
        conclude(task, held, pool, mention, outcome);
    }
}

/// Reports the move of one copy.
pub fn conclude(task: Task<'_>, held: &Held, pool: &Pool, mention: Mention, outcome: Result<()>) {
    let Held { name, copy, valid, age_days, .. } = held;
    match outcome {
        Ok(()) if *valid => {
            let action = if pool.tier() == Tier::Backup { "SPILL" } else { "MIGRATE" };
            task.log(
                name,
                Mention::Quiet,
                Activity {
                    action,
                    to: Some(pool.tier().name()),
                    bytes: copy.size,
                    age_days: *age_days,
                    ..Activity::default()
                },
            );
            let counted =
                match (matches!(task.job.work, Work::Recycle(_)), pool.tier() == Tier::Backup) {
                    (true, true) => Action::RecycleBackup,
                    (true, false) => Action::RecycleLevel2,
                    (false, true) => Action::Spill,
                    (false, false) => Action::MigrateOnward,
                };
            task.counting(counted, *age_days).done(
                name,
                mention,
                copy.size,
                copy.locator.stored_bytes,
            );
        }
        Ok(()) => {}
        Err(failure) => task.fail(name, &failure),
    }
}

/// The containers for which `wanted` holds, those on tape in the order in which they lie.
pub fn containers(
    archive: &Archive,
    mut wanted: impl FnMut(&Container) -> Result<bool>,
) -> Result<Vec<Id>> {
    let mut found = Vec::new();
    for container in archive.ledger.scan::<Container>(&[]).values() {
        let container = container?;
        if wanted(&container)? {
            found.push((media::tape_order(&container), container.header.container));
        }
    }
    found.sort_unstable();
    Ok(found.into_iter().map(|(_, id)| id).collect())
}

struct Mover<'a> {
    task: Task<'a>,
    request: &'a Move,
    config: &'a Config,
    /// The tape that is being freed.
    tape: Option<Tape>,
    scopes: Vec<Scope>,
    age_days: u32,
}

pub fn run<'a>(task: Task<'a>, request: &'a Move) {
    let config = task.hsm.config();
    let outcome = Mover::new(task, request, &config).and_then(|mover| mover.run());
    outcome.unwrap_or_else(|failure| task.job.fail_whole(&failure));
    remove_unreferenced(task.hsm);
}

impl<'a> Mover<'a> {
    fn new(task: Task<'a>, request: &'a Move, config: &'a Config) -> Result<Self> {
        let hsm = task.hsm;
        let volume = |volser: &Volser, kind| {
            let tape = hsm.media.library.find(volser.as_str());
            let of_tape = |tape: &Tape| crate::archive::media::role_of(tape.usage).kind();
            let found = tape
                .as_ref()
                .map(of_tape)
                .or_else(|| config.volumes.get(volser).map(|v| v.role.kind()));
            if found == Some(kind) {
                Ok(tape)
            } else {
                Err(Cause::NoVolume.because(format!("{volser} is not a {kind} volume")))
            }
        };
        let tape = match &request.from {
            MoveSource::MigrationVolume(volser) => volume(volser, VolumeType::Migration)?,
            MoveSource::BackupVolume(volser) => volume(volser, VolumeType::Backup)?,
            MoveSource::Level(Level::Cloud(name)) => {
                hsm.media.cloud(name.as_str()).map(|_| None)?
            }
            MoveSource::Level(_) => None,
        };
        if let Some(MoveTarget::Cloud(name)) = &request.to {
            hsm.media.cloud(name.as_str())?;
            if request.from == MoveSource::Level(Level::Cloud(name.clone())) {
                return Err(Cause::NotEligible.because("its copies are in that cloud already"));
            }
        }
        let mut scopes: Vec<_> = task.scopes(&request.selection).collect();
        if request.selection.targets.is_empty() && !request.selection.exclude.is_empty() {
            let whole = |volume| {
                Scope::whole(volume, false).excluding(&hsm.volumes(), &request.selection.exclude)
            };
            scopes = hsm.volumes().primary.values().map(whole).collect::<Result<_>>()?;
        }
        let from_level1 =
            request.from == MoveSource::Level(Level::Ml1) && request.selection.targets.is_empty();
        let age_days =
            request.age_days.unwrap_or(if from_level1 { config.settings.level1_days() } else { 0 });
        Ok(Self { task, request, config, tape, scopes, age_days })
    }

    fn lies_here(&self, container: &Container, percents: &mut BTreeMap<Id, u8>) -> Result<bool> {
        let hsm = self.task.hsm;
        let here = match (&self.request.from, &container.placement) {
            (MoveSource::Level(Level::Cloud(cloud)), Placement::Cloud { name }) => {
                cloud.as_str() == name
            }
            (MoveSource::Level(Level::Ml1), _) => container.tier == Tier::Ml1,
            (MoveSource::Level(Level::Ml2), _) => container.tier == Tier::Ml2,
            (
                MoveSource::MigrationVolume(own) | MoveSource::BackupVolume(own),
                Placement::Dasd { volser },
            ) => own.as_str() == volser,
            _ => self
                .tape
                .as_ref()
                .is_some_and(|tape| ttoc::segments(container).iter().any(|s| s.tape == tape.id)),
        };
        let Some(most) = self.request.percent_valid.filter(|_| here) else { return Ok(here) };
        let Some(tape) =
            media::tape_order(container).and_then(|(id, _)| hsm.media.library.tape(id))
        else {
            return Ok(false);
        };
        let id = tape.id;
        if let std::collections::btree_map::Entry::Vacant(entry) = percents.entry(id) {
            entry.insert(Ttoc::read(hsm, tape)?.percent_valid());
        }
        Ok(percents[&id] <= most)
    }

    /// Whether the request is to leave nothing behind.
    fn empties(&self) -> bool {
        let Move { from, keep_newest, .. } = self.request;
        self.age_days == 0
            && !keep_newest
            && !matches!(from, MoveSource::Level(Level::Ml1 | Level::Ml2))
    }

    fn takes(&self, held: &Held) -> bool {
        let named =
            self.request.selection.targets.is_empty() && self.request.selection.exclude.is_empty();
        (held.valid || self.empties())
            && held.age_days >= self.age_days
            && !(self.request.keep_newest && held.is_newest_version)
            && (named
                || self
                    .scopes
                    .iter()
                    .any(|scope| scope.name.volser == held.name.volser && scope.covers(&held.name)))
    }

    /// Where a copy of this tier goes, if the target suits it.
    fn pool(&self, tier: Tier, name: &Name) -> Option<Pool> {
        let (hsm, config) = (self.task.hsm, self.config);
        if tier == Tier::Backup {
            return self.pool_of_backups();
        }
        Some(match &self.request.to {
            Some(MoveTarget::Cloud(name)) => Pool::Cloud { name: name.clone(), tier: Tier::Cloud },
            Some(MoveTarget::Ml1) => Pool::Ml1,
            Some(MoveTarget::Ml2(device)) => Pool::level2(hsm, config, *device, name),
            None => Pool::level2(hsm, config, None, name),
            Some(MoveTarget::Spill(_)) => return None,
        })
    }

    fn pool_of_backups(&self) -> Option<Pool> {
        match &self.request.to {
            Some(MoveTarget::Cloud(name)) => {
                Some(Pool::Cloud { name: name.clone(), tier: Tier::Backup })
            }
            Some(MoveTarget::Spill(device)) => {
                Some(Pool::spill(self.task.hsm, self.config, *device))
            }
            None => Some(Pool::spill(self.task.hsm, self.config, None)),
            Some(MoveTarget::Ml1 | MoveTarget::Ml2(_)) => None,
        }
    }

    fn run(&self) -> Result<()> {
        let (task, hsm, request) = (self.task, self.task.hsm, self.request);
        let display = request.display || task.is_debugging();
        // Otherwise its copies could be written to its own end.
        let close = || {
            self.tape.iter().try_for_each(|tape| hsm.media.library.mark(tape.id, Mark::Full, true))
        };
        if self.empties() && !display {
            close()?;
        }
        let mut percents = BTreeMap::new();
        let ids = containers(hsm, |container| self.lies_here(container, &mut percents))?;
        if self.empties() && !display {
            retire_invalid(hsm, &ids)?;
        }
        let pace = Pace::new(request.megabytes_per_second.map(|rate| rate * 1_000_000));
        let relocation = Relocation {
            archive: hsm,
            report: task.report(),
            pace: &pace,
            reclaim: self.empties(),
        };
        let mention = if request.selection.verbose { Mention::Listed } else { Mention::Quiet };
        let (mut shown, mut unsuited, mut unread) = ((0, 0), 0u32, 0u32);
        for id in ids {
            let Some(container) = hsm.ledger.get::<Container>(&id.0)? else { continue };
            if task.must_stop() {
                return Ok(());
            }
            unread += u32::from(container.unread.is_some());
            if container.tier == Tier::Dump && self.empties() && self.scopes.is_empty() && !display
            {
                match self.pool_of_backups() {
                    Some(pool) => carry_part(task, &relocation, &container, &pool),
                    None => unsuited += container.valid_copies(),
                }
            }
            let mut groups: BTreeMap<Pool, Vec<Held>> = BTreeMap::new();
            for held in contents(hsm, &container)?.into_iter().filter(|held| self.takes(held)) {
                if let Some(pool) = self.pool(container.tier, &held.name) {
                    groups.entry(pool).or_default().push(held);
                } else {
                    unsuited += 1;
                    task.report().count_skipped();
                }
            }
            for (pool, held) in groups {
                if display {
                    shown = held.iter().fold(shown, |(count, bytes), held| {
                        (count + 1, bytes + self.show(held, &container))
                    });
                } else {
                    close()?;
                    carry(task, &relocation, &held, &pool, mention);
                }
            }
            remove_unreferenced(hsm);
        }
        let totals = task.report().totals();
        if unread > 0 && self.empties() {
            task.report().warning(messages::NOTHING_DONE, format!("{unread} container(s) stay, since not all that they hold is recorded; see AUDIT ALL FIX"));
        }
        if unsuited > 0 {
            task.report().warning(messages::NOTHING_DONE, format!("{unsuited} copies stay: backup versions and dumps go only to SPILL or a cloud, and migration copies not to SPILL"));
        } else if !display && !self.scopes.is_empty() && totals.done + totals.failed == 0 {
            task.report().warning(
                messages::NOTHING_DONE,
                "nothing that is named has a copy there that is old enough to move",
            );
        }
        if display {
            let text = format!(
                "{} DATA SET(S), STORED AS {}, WOULD MOVE; EXECUTE MOVES THEM",
                shown.0,
                size_text(shown.1)
            );
            return Ok(task.report().info(messages::WOULD_MOVE, text));
        }
        match &self.tape {
            Some(tape) if self.empties() && task.report().totals().failed == 0 => {
                keys::leave_tape(hsm, tape.id)?;
                tapes::release(task, tape)
            }
            _ => Ok(()),
        }
    }

    /// Lists a copy that would move, and returns its size.
    fn show(&self, held: &Held, container: &Container) -> u64 {
        let (hsm, stored_bytes) = (self.task.hsm, held.copy.locator.stored_bytes);
        let (label, volumes) = (hsm.label(&held.name), media::place_of(hsm, container).1.join(","));
        let line = format!(
            "DSN={} VOLUME={volumes} AGE={} STORED={stored_bytes}",
            arcd_parmlib::quote::quoted(&label),
            held.age_days
        );
        let row = Row::new("candidate")
            .field("name", &label[..])
            .field("volume", volumes)
            .field("age_days", held.age_days);
        self.task.report().row(row.field("stored_bytes", stored_bytes).line(line));
        stored_bytes
    }
}

/// Makes room on the daily disks by moving all but each data set's newest version to spill
/// volumes. Returns whether anything moved.
pub fn spill(archive: &Archive) -> Result<bool> {
    let config = archive.config();
    if !config.settings.spills() {
        return Ok(false);
    }
    let is_daily = |volser: &str| {
        let role = config.volumes.get(volser).map(|volume| volume.role);
        matches!(role, Some(VolumeRole::Backup { spill: false, .. }))
    };
    let (pool, report, pace) =
        (Pool::spill(archive, &config, None), Report::to_log(), Pace::new(None));
    let (relocation, mut moved) =
        (Relocation { archive, report: &report, pace: &pace, reclaim: true }, 0);
    for id in containers(archive, |c| {
        Ok(matches!(&c.placement, Placement::Dasd { volser } if is_daily(volser)))
    })? {
        let Some(container) = archive.ledger.get::<Container>(&id.0)? else { continue };
        let (newest, older): (Vec<_>, Vec<_>) =
            contents(archive, &container)?.into_iter().partition(|held| held.is_newest_version);
        let [newest, older] =
            [newest, older].map(|all| all.into_iter().map(|held| held.copy).collect::<Vec<_>>());
        if older.is_empty() {
            continue;
        }
        relocation.run(&older, &pool).into_iter().collect::<Result<()>>()?;
        moved += older.len();
        // The container goes only when the newest versions have left it too. If there is no room
        // to rewrite them beside it, they spill with the rest.
        if !newest.is_empty()
            && relocation
                .run(&newest, &Pool::beside(archive, &container)?)
                .iter()
                .any(Result::is_err)
        {
            relocation.run(&newest, &pool).into_iter().collect::<Result<()>>()?;
        }
        crate::archive::destroy::media::remove_unreferenced(archive)?;
    }
    tracing::info!("{ACTION} ACTION=SPILL: {moved} older version(s) moved off the daily disks");
    Ok(moved > 0)
}
