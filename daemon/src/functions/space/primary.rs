//! Space management of a primary volume. One walk finds what is due; then it expires, changes
//! classes, and migrates in order of priority until the volume is down to its low threshold.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};

use arcd_parmlib::messages;
use arcd_parmlib::names::{Target, Volser};
use arcd_parmlib::report::Action;
use arcd_parmlib::request::{Destination, Level, Manage, Recall, Selection};
use arcd_storage::dasd::Space;

use super::{activity, chosen_volumes, exits_allow, level_name, level_on};
use crate::archive::assessment::{self, Assessment, Assessor};
use crate::archive::catalog::{placement, records};
use crate::archive::directories::Directories;
use crate::archive::exits;
use crate::archive::ledger::{DataSetRecord, InStep};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::{Day, Expiry, Priority};
use crate::foundation::site::exits::Exit;
use crate::functions::scratch::{Precondition, Scratcher};
use crate::functions::{expiry_checks, migrate, recall};
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};
use crate::queue::job::Task;

/// The most candidates, and the most expiries, that one walk keeps. If there are more, it is repeated.
const MOST_AT_ONCE: usize = 250_000;

/// What a walk found.
#[derive(Default)]
struct Findings {
    data_sets: usize,
    allocated: u64,
    expiring: Vec<Vec<u8>>,
    due_to_expire: usize,
    changing: Vec<Vec<u8>>,
    /// The lowest priority on top, with each one's path and allocated bytes.
    candidates: BinaryHeap<(Reverse<Priority>, Vec<u8>, u64)>,
    overflowed: bool,
}

pub(super) struct Manager<'a> {
    task: Task<'a>,
    request: &'a Manage,
    pub assessor: Assessor<'a>,
    scope: Scope,
    /// Interval and on-demand migration only migrate.
    only_migrates: bool,
    /// What is taken to have left the volume under DEBUG.
    pretended_bytes: u64,
}

pub fn on_command(task: Task<'_>, request: &Manage) -> Result<()> {
    let config = task.hsm.config();
    for volser in chosen_volumes(
        task.hsm,
        &config,
        &request.volumes,
        &request.groups,
        crate::foundation::policy::Rulebook::manages_space,
    )? {
        task.check()?;
        manage(task, request, &volser, false)
            .unwrap_or_else(|failure| task.job.fail(&[], volser.as_str(), &failure));
    }
    Ok(())
}

/// With `from_percent`, it only migrates, and only if the volume is that full.
pub fn automatic(task: Task<'_>, volser: &Volser, from_percent: Option<u8>) -> Result<()> {
    let volumes = task.hsm.volumes();
    let volume = volumes.primary(volser)?;
    if let Some(percent) = from_percent
        && assessment::space(volume)?.percent_used() < percent
    {
        return Ok(());
    }
    if volume.hides_reads() {
        let text = "its file system is mounted noatime, so files that are read every day look idle; \
                    remount it, or give the volume allow_noatime = true in arcd.toml";
        return Err(Cause::NotEligible.because(text));
    }
    manage(task, &Manage::default(), volser, from_percent.is_some())
}

fn manage(task: Task<'_>, request: &Manage, volser: &Volser, only_migrates: bool) -> Result<()> {
    let (hsm, config, volumes) = (task.hsm, task.hsm.config(), task.hsm.volumes());
    let volume = volumes.primary(volser)?;
    let _alone = hsm.locks.acquire(&Name::root(volser).child(b".arcd-space-management"), || {});
    volume.open()?;
    if volume.holds_data_sets {
        records::pick_up(hsm, volume)?;
    }
    if !only_migrates {
        expiry_checks::watch_before_expiry(task, volume)?;
    }
    let assessor = Assessor::complete(hsm, &config, volume, request.technique)?;
    let kind = if assessor.book.group.is_some() { "SMS" } else { "NONSMS" };
    let when = hsm.local(hsm.now()).strftime("%H:%M:%S ON %Y/%m/%d");
    task.report().info(
        messages::VOLUME_MANAGEMENT_STARTING,
        format!("SPACE MANAGEMENT STARTING ON VOLUME {volser} ({kind}) AT {when}"),
    );
    let scope = Scope::whole(volume, request.verbose);
    let mut manager = Manager { only_migrates, ..Manager::new(task, request, assessor, scope) };
    let percent = manager.run()?.percent_used();
    task.report().info(
        messages::VOLUME_MANAGEMENT_ENDED,
        format!("SPACE MANAGEMENT ENDED ON VOLUME {volser}, {percent}% FULL"),
    );
    match manager.assessor.book.thresholds() {
        Some((high, _)) if percent >= high && high > 0 && !task.is_debugging() => {
            let text = format!(
                "VOLUME {volser} STAYS AT OR ABOVE ITS HIGH THRESHOLD OF {high}%: nothing else on it could migrate"
            );
            task.report().warning(messages::VOLUME_STAYS_FULL, text);
        }
        _ => hsm.signals.relieved(volser),
    }
    exits::call(
        hsm,
        Exit::VolumeDone,
        || serde_json::json!({"volume": volser, "percent_full": percent}),
    );
    Ok(())
}

impl<'a> Manager<'a> {
    pub fn new(task: Task<'a>, request: &'a Manage, assessor: Assessor<'a>, scope: Scope) -> Self {
        Self { task, request, assessor, scope, only_migrates: false, pretended_bytes: 0 }
    }

    fn run(&mut self) -> Result<Space> {
        loop {
            let (done, mut findings) = (self.task.report().totals().done, self.survey()?);
            let gone = self.expire(&mut findings)?;
            findings.candidates.retain(|(_, path, _)| !gone.contains(path));
            let changed = self.transition(&findings.changing)?;
            if changed {
                self.only_migrates = true;
                continue;
            }
            let space = self.migrate(&mut findings)?;
            let more = findings.due_to_expire > MOST_AT_ONCE
                || (findings.overflowed && self.surplus(space) > 0);
            if !more || self.task.report().totals().done == done {
                return Ok(space);
            }
        }
    }

    fn name(&self, path: &[u8]) -> Name {
        Name { volser: self.scope.name.volser.clone(), path: path.into() }
    }

    /// Its priority, if it may migrate today.
    fn priority(&self, found: &Found, assessed: &Assessment<'_>) -> Option<Priority> {
        let (Assessment { schedule, facts, measure, .. }, today) = (assessed, self.assessor.today);
        let due = match self.request.idle_days {
            Some(days) if schedule.migrate != Day::NEVER => facts.used + days,
            _ => schedule.migrate,
        };
        (due <= today && assessment::can_migrate(found, measure))
            .then(|| schedule.priority(measure.allocated, today))
    }

    fn survey(&self) -> Result<Findings> {
        let (task, hsm, today) = (self.task, self.task.hsm, self.assessor.today);
        let mut recorded = InStep::<DataSetRecord>::new(hsm.ledger.scan(&self.scope.key_prefix()));
        let (mut findings, mut stale) = (Findings::default(), Vec::new());
        for step in Walk::new(&self.scope, task.caller()) {
            task.check()?;
            let found = match step {
                Step::DataSet(found) => found,
                Step::Failed(name, failure) => {
                    task.fail(&name, &failure);
                    continue;
                }
                Step::Directory(..) | Step::MountPoint(..) => continue,
            };
            let record = recorded.advance_to(&found.name, |passed| stale.push(passed))?;
            if !assessment::holds_data(&found) {
                continue;
            }
            let had_record = record.is_some();
            let Ok(assessed) = self
                .assessor
                .resident_with(&found, record)
                .inspect_err(|failure| task.fail(&found.name, failure))
            else {
                continue;
            };
            findings.data_sets += 1;
            findings.allocated += assessed.measure.allocated;
            if !assessed.recorded && (had_record || assessed.schedule.counts_from_creation()) {
                stale.push(found.name.clone());
            }
            if assessed.schedule.expire <= today && !self.only_migrates {
                findings.due_to_expire += 1;
                findings.expiring.extend(
                    (findings.due_to_expire <= MOST_AT_ONCE).then(|| found.name.path.clone()),
                );
            }
            if assessed.schedule.transition <= today
                && !self.assessor.book.config.sms.routines.is_empty()
                && !self.only_migrates
                && findings.changing.len() < MOST_AT_ONCE
            {
                findings.changing.push(found.name.path.clone());
            }
            if let Some(priority) = self.priority(&found, &assessed) {
                findings.candidates.push((
                    Reverse(priority),
                    found.name.path,
                    assessed.measure.allocated,
                ));
                if findings.candidates.len() > MOST_AT_ONCE {
                    findings.overflowed = findings.candidates.pop().is_some();
                }
            }
            if stale.len() >= MOST_AT_ONCE / 10 {
                records::refresh(hsm, &std::mem::take(&mut stale))?;
            }
        }
        recorded.finish(|passed| stale.push(passed))?;
        records::refresh(hsm, &stale).map(|()| findings)
    }

    /// Looks at each of these again, since the walk may be long past.
    fn revisit<'s>(
        &'s self,
        paths: impl Iterator<Item = &'s Vec<u8>>,
    ) -> impl Iterator<Item = (Found, Assessment<'s>)> {
        let mut directories = Directories::new(self.task.hsm);
        paths.take_while(|_| !self.task.must_stop()).filter_map(move |path| {
            let found =
                directories.look_up(&self.name(path)).ok()?.found.filter(assessment::holds_data)?;
            self.assessor.resident(&found).ok().map(|assessed| (found, assessed))
        })
    }

    /// Passes over a data set whose reads leave no trace, and says whether it has.
    fn may_be_in_use(&self, found: &Found) -> bool {
        let hides_reads = assessment::hides_reads(&self.assessor.volume, found);
        if hides_reads {
            let why = "chattr +A hides its use; take that flag off, or give the volume allow_noatime = true in arcd.toml";
            self.task.skip_with(
                &found.name,
                arcd_proto::v1::Severity::Note,
                &Cause::NotEligible.because(why),
            );
        }
        hides_reads
    }

    /// Returns the paths of what has gone.
    fn expire(&mut self, findings: &mut Findings) -> Result<HashSet<Vec<u8>>> {
        let (task, today, what) =
            (self.task, self.assessor.today, format!("data sets on {}", self.scope.name.volser));
        if !expiry_checks::allows(task, findings.due_to_expire, findings.data_sets, &what)? {
            return Ok(HashSet::new());
        }
        let (mut scratcher, mut gone, mut freed) = (Scratcher::new(task), HashSet::new(), 0);
        for (found, assessed) in self
            .revisit(findings.expiring.iter())
            .filter(|(_, assessed)| assessed.schedule.expire <= today)
        {
            let (schedule, activity) = (
                assessed.schedule,
                activity(assessed.schedule.expiry.action(), None, &assessed, today),
            );
            let precondition = match schedule.expiry {
                Expiry::BackedUp => Precondition::Retired,
                _ if schedule.needs_backup => Precondition::BackedUp,
                _ => Precondition::None,
            };
            let (name, mention) = (&found.name, self.scope.mention(&found.name));
            if self.may_be_in_use(&found) || !exits_allow(task, Exit::Deletion, name, activity) {
                continue;
            }
            match scratcher.scratch(&found, precondition) {
                Ok(()) => {
                    if !task.only_logs(name, activity) {
                        task.log(name, mention, activity);
                        task.counting(Action::Expire, activity.age_days).done(
                            name,
                            crate::foundation::report::Mention::Quiet,
                            activity.bytes,
                            0,
                        );
                    }
                    freed += assessed.measure.allocated;
                    gone.insert(found.name.path);
                }
                Err(failure) => {
                    let (rc, reason, _) =
                        failure.cause.explain(crate::foundation::failure::Family::Migration);
                    task.log(
                        name,
                        mention,
                        crate::queue::activity::Activity { codes: (rc, reason), ..activity },
                    );
                    task.report().count_skipped();
                }
            }
        }
        scratcher.finish()?;
        if task.is_debugging() {
            self.pretended_bytes += freed;
        } else {
            findings.allocated -= freed.min(findings.allocated);
        }
        Ok(gone)
    }

    /// Asks the routines again. Returns whether any class changed.
    pub fn transition(&self, paths: &[Vec<u8>]) -> Result<bool> {
        let (task, hsm, today, mut changed) =
            (self.task, self.task.hsm, self.assessor.today, false);
        for (found, assessed) in self.revisit(paths.iter()) {
            let Some((classes, groups)) =
                self.assessor.reconsider(&found.name, &assessed, "SPMGCLTR")
            else {
                continue;
            };
            let to =
                placement::regrouped(hsm, &self.assessor, &classes, &groups, assessed.measure.size);
            let activity = activity(
                "CLASS-TR",
                Some(to.as_ref().unwrap_or(&found.name.volser).as_str()),
                &assessed,
                today,
            );
            let differs = classes != assessed.rules.classes || to.is_some();
            let periodic = self
                .assessor
                .transitioned(&assessed, &assessed.rules.classes, today)
                .schedule
                .transition
                > today;
            let goes_on = if differs {
                exits_allow(task, Exit::Migration, &found.name, activity)
                    && !task.only_logs(&found.name, activity)
            } else {
                periodic
            };
            if !goes_on {
                continue;
            }
            hsm.ledger.update(|tx| {
                tx.change_record(&found.name, |record| {
                    record.transitioned = Some(today);
                    record.classes = Some(classes);
                })
            })?;
            if differs {
                task.log(&found.name, self.scope.mention(&found.name), activity);
                changed = true;
            }
            to.into_iter()
                .try_for_each(|volser| self.relocate(&found, volser, assessed.last_used))?;
        }
        Ok(changed)
    }

    /// Moves a data set to another primary volume by way of level 1, which is no use of it.
    pub fn relocate(
        &self,
        found: &Found,
        volser: Volser,
        used: arcd_storage::clock::Moment,
    ) -> Result<()> {
        let (task, hsm, to) = (
            self.task,
            self.task.hsm,
            Name { volser: volser.clone(), path: found.name.path.clone() },
        );
        migrate::chosen(task, &self.scope, std::iter::once((found.clone(), Level::Ml1)));
        let Some(dsn) =
            hsm.dsn_of(&found.name).filter(|_| marker::read(&found.dir, found.leaf()).is_some())
        else {
            return Ok(());
        };
        let selection = Selection::of(Target::Name(dsn));
        let request =
            Recall { selection, destination: Destination::Volume(volser), ..Recall::default() };
        recall::run(hsm, std::iter::once((task, &request)));
        hsm.ledger.update(|tx| tx.change_record(&to, |record| record.used = Some(used)))
    }

    /// The bytes that should leave the volume.
    fn surplus(&self, space: Space) -> u64 {
        let low = self.assessor.book.thresholds().filter(|_| self.request.idle_days.is_none());
        let wanted = self.task.hsm.signals.wanted_room.lock().get(&self.scope.name.volser).copied();
        let lacking = wanted.unwrap_or(0).saturating_sub(space.free_bytes);
        low.map_or(u64::MAX, |(_, low)| {
            space.above(low).max(lacking).saturating_sub(self.pretended_bytes)
        })
    }

    fn migrate(&mut self, findings: &mut Findings) -> Result<Space> {
        let (task, today) = (self.task, self.assessor.today);
        let mut candidates = std::mem::take(&mut findings.candidates).into_sorted_vec().into_iter();
        loop {
            task.check()?;
            let space = assessment::space_given(&self.assessor.volume, findings.allocated)?;
            let (surplus, mut round, mut bytes) = (self.surplus(space), Vec::new(), 0);
            while bytes < surplus
                && let Some((_, path, allocated)) = candidates.next()
            {
                bytes += allocated;
                round.push(path);
            }
            if round.is_empty() {
                return Ok(space);
            }
            round.sort_unstable();
            let (mut sent, mut pretended) = (Vec::new(), 0);
            let chosen = self.revisit(round.iter()).filter_map(|(found, assessed)| {
                self.priority(&found, &assessed)
                    .filter(|_| self.request.idle_days == Some(0) || !self.may_be_in_use(&found))?;
                let level =
                    self.request.level.clone().unwrap_or_else(|| level_on(&assessed, today));
                let activity = activity("MIGRATE", Some(level_name(&level)), &assessed, today);
                exits_allow(task, Exit::Migration, &found.name, activity).then_some(())?;
                if task.only_logs(&found.name, activity) {
                    pretended += assessed.measure.allocated;
                    return None;
                }
                sent.push((found.name.clone(), assessed.measure.allocated));
                Some((found, level))
            });
            migrate::chosen(task, &self.scope, chosen);
            self.pretended_bytes += pretended;
            let (mut directories, tried) = (Directories::new(task.hsm), sent.len());
            sent.retain(|(name, _)| {
                directories
                    .look_up(name)
                    .is_ok_and(|place| place.found.as_ref().and_then(marker::of).is_some())
            });
            findings.allocated = findings
                .allocated
                .saturating_sub(sent.iter().map(|(_, allocated)| allocated).sum());
            if tried > 0
                && sent.is_empty()
                && task.report().cause().is_some_and(Cause::is_about_medium)
            {
                return assessment::space_given(&self.assessor.volume, findings.allocated);
            }
        }
    }
}
