//! MIGRATE: copy, commit, exchange for a marker, settle, remove.
//!
//! Three stages run at once, each on one batch: this thread leases and copies; a second syncs,
//! commits and exchanges; a third waits out the settling time and removes the originals.

pub mod release;
mod stages;

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::config::{Config, Migratability, Subject};
use arcd_parmlib::names::Target;
use arcd_parmlib::request::{Level, Migrate};
use arcd_parmlib::settings::{Reconnect, TaskKind};
use arcd_proto::v1::Severity;
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::container::{FileKind, Locator};
use arcd_storage::medium::Placement;
use arcd_storage::pace::Pace;

use self::stages::{Copied, copy, exchange, finish};
use super::{moves, remove_unreferenced};
use crate::archive::assessment::Assessor;
use crate::archive::ledger::{Migration, State, StoredCopy, View};
use crate::archive::markers;
use crate::archive::media::contents::Held;
use crate::archive::media::{self, Pool};
use crate::archive::mover::{Batch, Profile, Relocation, Shipment, pipeline};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::CopyId;
use crate::foundation::report::Mention;
use crate::foundation::rights;
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{companions, fill, marker, source};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

const MOST_FILES_PER_BATCH: usize = 4096;
const STAGES: usize = 3;
/// The most copies that wait to move to another level, and are sorted by container meanwhile.
const MOST_WAITING_MOVES: usize = 100_000;

pub struct Candidate<'a> {
    task: Task<'a>,
    found: Found,
    mention: Mention,
    /// The records that this name has already, oldest first.
    earlier: Vec<Migration>,
    /// The copy to rejoin, if the data set still equals it.
    old_copy: Option<StoredCopy>,
    last_used: Moment,
    tier: crate::archive::ledger::Tier,
    _lock: Lock<'a>,
}

/// A migrated data set whose copy is to move to another level.
struct Move<'a> {
    task: Task<'a>,
    mention: Mention,
    held: Held,
}

/// Copies move a container at a time, in the order in which those lie on tape.
type MoveOrder = (Option<(Id, u64)>, Id, Pool);

struct Migrator<'a, 's> {
    hsm: &'a Hsm,
    config: Arc<Config>,
    batch: Batch<Candidate<'a>>,
    /// Each leased file holds a descriptor, so batches are as large as the limit on those allows.
    most_descriptors: usize,
    last_dir: Option<u64>,
    /// The last device that was found to keep the promises that a release relies on.
    releasable: Option<u64>,
    moves: BTreeMap<MoveOrder, Vec<Move<'a>>>,
    waiting_moves: usize,
    /// Whether the frames that have been read for a reconnection were sound. Small files share them.
    verified: BTreeMap<(Id, [u64; 4]), bool>,
    send: &'s dyn Fn(Shipment<Candidate<'a>, Copied>),
}

pub fn run<'a>(hsm: &'a Hsm, requests: impl Iterator<Item = (Task<'a>, &'a Migrate)>) {
    with_migrator(hsm, |migrator| {
        for (task, request) in requests {
            task.scopes(&request.selection).for_each(|scope| migrator.scope(task, request, &scope));
        }
    });
}

/// Migrates the data sets that space management has chosen, each to its level.
pub fn chosen(task: Task<'_>, scope: &Scope, chosen: impl Iterator<Item = (Found, Level)>) {
    let config = task.hsm.config();
    let assessor = Assessor::new(task.hsm, &config, &scope.volume);
    with_migrator(task.hsm, |migrator| {
        for (found, level) in chosen {
            let (name, request) =
                (found.name.clone(), Migrate { level: Some(level), ..Migrate::default() });
            migrator
                .consider(task, &request, scope, &assessor, found)
                .unwrap_or_else(|failure| task.fail(&name, &failure));
        }
    });
}

fn with_migrator<'a>(hsm: &'a Hsm, work: impl FnOnce(&mut Migrator<'a, '_>)) {
    let config = hsm.config();
    let share = source::descriptor_limit() / 2 / STAGES / config.settings.tasks(TaskKind::Migrate);
    let most_descriptors = share.clamp(1, MOST_FILES_PER_BATCH);
    pipeline(
        |send| {
            let (batch, moves) = Default::default();
            let mut migrator = Migrator {
                hsm,
                config,
                batch,
                most_descriptors,
                last_dir: None,
                releasable: None,
                moves,
                waiting_moves: 0,
                verified: BTreeMap::new(),
                send,
            };
            work(&mut migrator);
            migrator.flush();
            migrator.move_copies();
        },
        |shipments| {
            pipeline(
                |send| shipments.filter_map(|shipment| exchange(hsm, shipment)).for_each(send),
                |batches| batches.for_each(|batch| finish(hsm, batch)),
            );
        },
    );
}

impl<'a> Migrator<'a, '_> {
    fn scope(&mut self, task: Task<'a>, request: &Migrate, scope: &Scope) {
        let config = Arc::clone(&self.config);
        let assessor = Assessor::new(self.hsm, &config, &scope.volume);
        for step in Walk::new(scope, task.caller()).take_while(|_| !task.must_stop()) {
            match step {
                Step::Directory(..) => {}
                Step::DataSet(found) => {
                    let name = found.name.clone();
                    if let Err(failure) = self.consider(task, request, scope, &assessor, found) {
                        task.fail(&name, &failure);
                    }
                }
                Step::MountPoint(name, why) => task.mount_point(&name, scope.mention(&name), &why),
                Step::Failed(name, failure) => task.fail(&name, &failure),
            }
        }
    }

    fn consider(
        &mut self,
        task: Task<'a>,
        request: &Migrate,
        scope: &Scope,
        assessor: &Assessor<'_>,
        found: Found,
    ) -> Result<()> {
        let (hsm, name, status) = (self.hsm, &found.name, found.status);
        let mention = scope.mention(name);
        if let Some(id) = marker::of(&found) {
            return self.consider_move(task, request, &found, id, mention);
        }
        crate::archive::ownership::check_own_volume(hsm, &name.volser)?;
        if let Err(why) = self.eligibility(scope, &found) {
            return Ok(task.pass_over(name, mention, &why));
        }
        if self.releasable != Some(found.dir.status.device) {
            scope.volume.check_releasable(&found.dir)?;
            self.releasable = Some(found.dir.status.device).filter(|_| !scope.volume.is_trusted);
        }
        if !task.caller().may_unlink(&found.dir.permissions, status.uid) {
            return Err(rights::denied("remove it from its directory"));
        }
        if status.is(FileKind::Regular) && status.links > 1 && mention != Mention::Named {
            return Ok(task.skip_with(name, Severity::Warning, &several_links()));
        }
        let obstacle = status.check_unlocked("it").and_then(|()| fill::check_may_hide(&found.dir));
        match obstacle.and_then(|()| companions::check_alone(&found)) {
            Err(why) if mention == Mention::Named => return Err(why),
            Err(why) => return Ok(task.skip_with(name, Severity::Warning, &why)),
            Ok(()) => {}
        }
        let lock = hsm.locks.acquire(name, || self.flush());
        let earlier = hsm.ledger.migrations(name)?;
        let assessed = assessor.resident(&found)?;
        if assessed.rules.class.migrate == arcd_parmlib::sms::Migrate::None {
            let why = Cause::NotEligible
                .because(format!("its class {} has migrate = NONE", assessed.rules.classes[2]));
            return Ok(task.pass_over(name, mention, &why));
        }
        let (members, last_used) = (assessed.measure.files, assessed.last_used);
        let bytes = assessed.measure.size.min(assessed.measure.allocated);
        if let Some(why) = too_recent(task, request, last_used) {
            return Ok(task.pass_over(name, mention, &why));
        }
        let pool = Pool::for_migration(hsm, &self.config, request.level.as_ref(), name);
        let saving = earlier.last().and_then(|migration| migration.copy.saving);
        let tier = pool.tier();
        let old_copy = self.reconnectable(&found, &earlier, &pool, request);
        let profile =
            Profile::new(hsm, &self.config.settings, pool, saving, assessor.key(&assessed.rules));
        let directories =
            found.newly_open_directories(&mut self.last_dir, mention == Mention::Named);
        task.report().found(bytes);
        let candidate =
            Candidate { task, found, mention, earlier, old_copy, last_used, tier, _lock: lock };
        self.batch.push(profile, candidate, bytes, members + directories);
        if self.batch.is_full(self.most_descriptors) {
            self.flush();
        }
        Ok(())
    }

    fn eligibility(&self, scope: &Scope, found: &Found) -> Result<()> {
        if !found.status.is(FileKind::Regular) && !found.status.is(FileKind::Directory) {
            return Err(
                Cause::Unsupported.because("only regular files and partitioned data sets migrate")
            );
        }
        let (path, dsn) = (scope.volume.path_of(&found.name), scope.volume.dsn_of(&found.name));
        match self.config.restriction(&path, dsn.as_ref()) {
            Some((subject, Migratability::Forbidden)) => {
                let by_name = matches!(&subject, Subject::DataSets(Target::Name(_)))
                    || matches!(&subject, Subject::DataSets(Target::Path(own)) if own.as_path() == path);
                let text =
                    format!("{subject} is set to NOMIGRATION; SETMIG with MIGRATION allows it");
                Err(Cause::Restricted(if by_name { 3 } else { 2 }).because(text))
            }
            _ => Ok(()),
        }
    }

    fn consider_move(
        &mut self,
        task: Task<'a>,
        request: &Migrate,
        found: &Found,
        id: CopyId,
        mention: Mention,
    ) -> Result<()> {
        let (name, migration) = markers::record_of(self.hsm, found, id)?;
        let container = self.hsm.ledger.container(migration.copy.container)?;
        let pool = Pool::for_migration(self.hsm, &self.config, request.level.as_ref(), &name);
        if request.level.is_none() || pool.holds(&container) || name != found.name {
            let why = Cause::Already.because(format!("its copy is on {}", container.tier.name()));
            return Ok(task.pass_over(&found.name, mention, &why));
        }
        if !task.caller().may_unlink(&found.dir.permissions, migration.copy.permissions.uid) {
            return Err(rights::denied("remove it from its directory"));
        }
        if let Some(why) = too_recent(task, request, migration.last_used) {
            return Ok(task.pass_over(&name, mention, &why));
        }
        task.report().found(migration.copy.locator.stored_bytes);
        let group = self
            .moves
            .entry((media::tape_order(&container), migration.copy.container, pool))
            .or_default();
        group.push(Move { task, mention, held: Held::migrated(self.hsm, name, migration) });
        self.waiting_moves += 1;
        if self.waiting_moves >= MOST_WAITING_MOVES {
            self.move_copies();
        }
        Ok(())
    }

    fn flush(&mut self) {
        let batch = std::mem::take(&mut self.batch);
        self.last_dir = None;
        if batch.weight > 0 {
            (self.send)(batch.ship(self.hsm, super::make_room, copy));
        }
    }

    fn move_copies(&mut self) {
        self.waiting_moves = 0;
        for ((.., pool), mut moves) in std::mem::take(&mut self.moves) {
            moves.retain(|item| !item.task.must_stop());
            moves.sort_by_key(|item| item.held.copy.locator.ordinal);
            self.move_group(&pool, &moves);
        }
    }

    fn move_group(&self, pool: &Pool, moves: &[Move<'_>]) {
        let Some(first) = moves.first() else { return };
        let copies: Vec<_> = moves.iter().map(|item| item.held.copy.clone()).collect();
        let relocation = Relocation {
            archive: self.hsm,
            report: first.task.report(),
            pace: &Pace::new(None),
            reclaim: false,
        };
        for (Move { task, mention, held }, moved) in moves.iter().zip(relocation.run(&copies, pool))
        {
            moves::conclude(*task, held, pool, *mention, moved);
        }
        remove_unreferenced(self.hsm);
    }

    /// The old copy of a recalled data set, if the settings let this migration rejoin it.
    fn reconnectable(
        &mut self,
        found: &Found,
        earlier: &[Migration],
        pool: &Pool,
        request: &Migrate,
    ) -> Option<StoredCopy> {
        let old = earlier.last().filter(|migration| migration.state == State::Recalled)?;
        let container = self.hsm.ledger.container(old.copy.container).ok()?;
        let (rule, directed) = match container.placement {
            Placement::Tape { .. } => (self.config.settings.tape_reconnect(), pool.is_tape()),
            Placement::Cloud { .. } => {
                (self.config.settings.cloud_reconnect(), pool.holds(&container))
            }
            Placement::Dasd { .. } => return None,
        };
        let allowed = rule != Reconnect::None
            && (directed || (rule == Reconnect::All && request.level.is_none()));
        // The original is about to go, so the copy must be sound and its key there (invariant 1).
        let is_sound = || {
            self.hsm
                .media
                .key_of(&container)
                .and_then(|_| media::verify(self.hsm, &container, old.copy.locator))
                .is_ok()
        };
        let Locator { data, index, .. } = old.copy.locator;
        let frames = (old.copy.container, [data.offset, data.length, index.offset, index.length]);
        let looks_unchanged = found.status.modified == old.copy.modified;
        (allowed && looks_unchanged && *self.verified.entry(frames).or_insert_with(is_sound))
            .then(|| old.copy.clone())
    }
}

fn several_links() -> Failure {
    Cause::NotEligible
        .because("it has several hard links, so migrating one name would free nothing")
}

fn too_recent(task: Task<'_>, request: &Migrate, last_used: Moment) -> Option<Failure> {
    let least = request.idle_days?;
    let idle = task.hsm.days_since(last_used);
    (idle < least).then(|| {
        Cause::NotEligible.because(format!("it was used {idle} day(s) ago, and DAYS is {least}"))
    })
}
