//! MIGRATE: copy, commit, exchange for a marker, settle, remove.
//!
//! Three stages run at once, each on one batch: this thread leases and copies; a second syncs,
//! commits and exchanges; a third waits out the settling time and removes the originals.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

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

use super::{markers, pipeline, reap};
use crate::activity::Activity;
use crate::failure::{Cause, Failure, Result};
use crate::hsm::Hsm;
use crate::job::{Mention, Task};
use crate::ledger::{Intent, Migration, Notes, State, StoredCopy, Tx, View};
use crate::locks::Lock;
use crate::media::{self, Pool};
use crate::mover::{Batch, Description, Loaded, Packer, Profile, Relocation, Shipment};
use crate::name::{CopyId, Name};
use crate::primary::release::{Aborted, Release, SETTLING_TIME};
use crate::primary::source::{self, Options, Source};
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{dir, marker};
use crate::rights;
use crate::scope::Scope;
use crate::survey::Surveyor;
use arcd_parmlib::report::Action;

const MOST_FILES_PER_BATCH: usize = 4096;
const STAGES: usize = 3;
/// The most copies that wait to move to another level, and are sorted by container meanwhile.
const MOST_WAITING_MOVES: usize = 100_000;

struct Candidate<'a> {
    task: Task<'a>,
    found: Found,
    mention: Mention,
    /// The records that this name has already, oldest first.
    earlier: Vec<Migration>,
    /// The copy to rejoin, if the data set still equals it.
    old_copy: Option<StoredCopy>,
    last_used: Moment,
    tier: crate::ledger::Tier,
    _lock: Lock<'a>,
}

struct Copied {
    source: Source,
    copy: StoredCopy,
    reconnected: bool,
}

impl Loaded for Copied {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        Some(&mut self.copy).filter(|_| !self.reconnected)
    }
}

/// A batch whose data sets have been exchanged for markers.
struct Exchanged<'a> {
    intent: Id,
    settled: Instant,
    items: Vec<(Candidate<'a>, Copied, Result<(), Aborted>)>,
}

/// A migrated data set whose copy is to move to another level.
struct Move<'a> {
    task: Task<'a>,
    name: Name,
    mention: Mention,
    copy: StoredCopy,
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
    let surveyor = Surveyor::new(task.hsm, &config, &scope.volume);
    with_migrator(task.hsm, |migrator| {
        for (found, level) in chosen {
            let (name, request) =
                (found.name.clone(), Migrate { level: Some(level), ..Migrate::default() });
            migrator
                .consider(task, &request, scope, &surveyor, found)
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
        let surveyor = Surveyor::new(self.hsm, &config, &scope.volume);
        for step in Walk::new(scope, task.caller()).take_while(|_| !task.must_stop()) {
            match step {
                Step::Directory(..) => {}
                Step::DataSet(found) => {
                    let name = found.name.clone();
                    if let Err(failure) = self.consider(task, request, scope, &surveyor, found) {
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
        surveyor: &Surveyor<'_>,
        found: Found,
    ) -> Result<()> {
        let (hsm, name, status) = (self.hsm, &found.name, found.status);
        let mention = scope.mention(name);
        if let Some(id) = marker::of(&found) {
            return self.consider_move(task, request, &found, id, mention);
        }
        if let Err(why) = self.eligibility(scope, &found) {
            return Ok(task.pass_over(name, mention, &why));
        }
        if !task.caller().may_unlink(&found.dir.permissions, status.uid) {
            return Err(rights::denied("remove it from its directory"));
        }
        if status.is(FileKind::Regular) && status.links > 1 && mention != Mention::Named {
            return Ok(task.skip_with(name, Severity::Warning, &several_links()));
        }
        let lock = hsm.locks.acquire(name, || self.flush());
        let earlier = hsm.ledger.migrations(name)?;
        let assessed = surveyor.resident(&found)?;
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
            Profile::new(hsm, &self.config.settings, pool, saving, surveyor.key(&assessed.rules));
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
        group.push(Move { task, name, mention, copy: migration.copy });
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
            (self.send)(batch.ship(self.hsm, copy));
        }
    }

    fn move_copies(&mut self) {
        self.waiting_moves = 0;
        for ((.., pool), mut moves) in std::mem::take(&mut self.moves) {
            moves.retain(|item| !item.task.must_stop());
            moves.sort_by_key(|item| item.copy.locator.ordinal);
            self.move_group(&pool, &moves);
        }
    }

    fn move_group(&self, pool: &Pool, moves: &[Move<'_>]) {
        let Some(first) = moves.first() else { return };
        let copies: Vec<_> = moves.iter().map(|item| item.copy.clone()).collect();
        let relocation = Relocation {
            hsm: self.hsm,
            report: first.task.report(),
            pace: &Pace::new(None),
            reclaim: false,
        };
        for (Move { task, name, mention, copy }, moved) in
            moves.iter().zip(relocation.run(&copies, pool))
        {
            match moved {
                Ok(()) => task.counting(Action::MigrateOnward, 0).done(
                    name,
                    *mention,
                    copy.size,
                    copy.locator.stored_bytes,
                ),
                Err(failure) => task.fail(name, &failure),
            }
        }
        reap(self.hsm);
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

fn copy(candidate: &Candidate<'_>, packer: &mut Packer<'_>) -> Result<Copied> {
    let Candidate { task, found, earlier, .. } = candidate;
    task.check()?;
    let source = Source::open(found, Options { members: true, leased: true })?;
    if !source.parts[0].status.is_same_file(&found.status) {
        return Err(source::changed());
    }
    if source.entries[1..].iter().any(|member| member.kind != FileKind::Regular) {
        return Err(Cause::Unsupported
            .because("a partitioned data set migrates only if all its members are regular files"));
    }
    if source.entries.iter().any(|entry| entry.shared_inode.is_some()) {
        return Err(several_links());
    }
    let whole = &source.entries[0].permissions;
    if source.entries[1..]
        .iter()
        .any(|member| !task.caller().may_unlink(whole, member.permissions.uid))
    {
        return Err(rights::denied("remove its members"));
    }
    if let Some(old) = &candidate.old_copy
        && source::shape(&source.entries) == old.shape
        && source.digest()? == old.digest
    {
        return Ok(Copied { source, copy: old.clone(), reconnected: true });
    }
    packer.write(&source.entries, &mut source.data(), task.report())?;
    if !source.is_unchanged() {
        return Err(source::changed());
    }
    let copy = packer.describe(Description {
        made: None,
        notes: Notes {
            cataloged: crate::catalog::records::of_data_set(task.hsm, &found.name)?,
            last_used: Some(candidate.last_used),
            ..Notes::default()
        },
        name: &found.name,
        version: 0,
        entries: &source.entries,
        guards: &found.dir.guards,
        earlier_saving: earlier.last().and_then(|migration| migration.copy.saving),
    })?;
    Ok(Copied { source, copy, reconnected: false })
}

fn release<'r>(hsm: &'r Hsm, candidate: &'r Candidate<'_>, copied: &'r Copied) -> Release<'r> {
    Release {
        disk: &*hsm.disk,
        found: &candidate.found,
        source: &copied.source,
        id: copied.copy.id(),
    }
}

/// Records a data set as migrated. Returns false if the copy that it was to rejoin has gone.
fn record(
    hsm: &Hsm,
    tx: &mut Tx<'_>,
    candidate: &Candidate<'_>,
    copied: &Copied,
    now: Moment,
) -> Result<bool> {
    let Candidate { found: Found { name, status, .. }, earlier, last_used, .. } = candidate;
    let times_migrated = earlier.last().map_or(0, |migration| migration.times_migrated) + 1;
    let migrated = |copy| Migration {
        copy,
        state: State::Migrated,
        since: now,
        last_used: *last_used,
        times_migrated,
        unclaimed: None,
        renamed: None,
        held_by: None,
    };
    if !copied.reconnected {
        tx.add_migration(name, &migrated(copied.copy.clone()))?;
    } else if tx.migration(name, copied.copy.id())?.is_some() {
        tx.change_migration(name, copied.copy.id(), |old| {
            *old = Migration { held_by: old.held_by.take(), ..migrated(old.copy.clone()) };
        })?;
    } else {
        return Ok(false);
    }
    crate::catalog::records::migrated(hsm, tx, name, status, copied.copy.id())?;
    hsm.dsn_of(name).map_or(Ok(()), |dsn| tx.catalog(&dsn, &name.volser)).map(|()| true)
}

/// Makes the copies durable and recorded (invariant 1), and only then exchanges the originals.
fn exchange<'a>(hsm: &'a Hsm, shipment: Shipment<Candidate<'a>, Copied>) -> Option<Exchanged<'a>> {
    let landing = hsm.media.landing.read();
    let (containers, outcomes) = shipment.land();
    let mut copied = Vec::new();
    for (candidate, outcome) in outcomes {
        match outcome {
            Ok(one) => copied.push((candidate, one)),
            Err(failure) => candidate.task.fail(&candidate.found.name, &failure),
        }
    }
    copied.first()?;
    let (intent, now) = (Id::generate(), hsm.now());
    let committed = hsm.ledger.commit(|tx| {
        let streams: BTreeSet<_> = copied.iter().map(|(_, copied)| copied.copy.stream).collect();
        tx.put(
            &intent.0,
            &Intent { run: hsm.run, releasing: streams.into_iter().collect(), ..Intent::default() },
        );
        containers.into_iter().for_each(|container| tx.add_container(container));
        let mut recorded = Vec::new();
        for (candidate, one) in &copied {
            recorded.push(record(hsm, tx, candidate, one, now)?);
        }
        Ok(recorded)
    });
    drop(landing);
    let mut recorded = committed.iter().flatten();
    copied.retain(|(candidate, _)| {
        let gone = || {
            Cause::Changed
                .because("the copy that it was to rejoin has just been removed; try again")
        };
        let failure = committed
            .as_ref()
            .err()
            .cloned()
            .or_else(|| (recorded.next() != Some(&true)).then(gone));
        failure.inspect(|failure| candidate.task.fail(&candidate.found.name, failure)).is_none()
    });
    committed.ok()?;
    let exchange = |(candidate, copied)| {
        let exchanged = release(hsm, &candidate, &copied).exchange();
        (candidate, copied, exchanged)
    };
    let items = copied.into_iter().map(exchange).collect();
    Some(Exchanged { intent, items, settled: Instant::now() + SETTLING_TIME })
}

fn finish(hsm: &Hsm, batch: Exchanged<'_>) {
    let Exchanged { intent, settled, mut items } = batch;
    let dirs: Vec<_> =
        items.iter().map(|(candidate, ..)| Arc::clone(&candidate.found.dir)).collect();
    let synced = dir::sync(&*hsm.disk, dirs.iter(), false);
    std::thread::sleep(settled.saturating_duration_since(Instant::now()));
    for (candidate, copied, outcome) in items.iter_mut().filter(|(.., outcome)| outcome.is_ok()) {
        let release = release(hsm, candidate, copied);
        *outcome = synced
            .clone()
            .map_or_else(|failure| Err(release.put_back(failure)), |()| release.finish());
    }
    // Closing the files is what frees their space, and must come before anyone is told so.
    let items: Vec<_> = items
        .into_iter()
        .map(|(candidate, copied, outcome)| (candidate, copied.copy, outcome))
        .collect();
    let settled = dir::sync(&*hsm.disk, dirs.iter(), false).is_ok()
        && !items.iter().any(|(.., outcome)| matches!(outcome, Err(Aborted::Stuck(_))));
    let (now, mut discarded) = (hsm.now(), false);
    let recorded = hsm.ledger.update(|tx| {
        for (Candidate { found, earlier, .. }, copy, outcome) in &items {
            let obsolete: Vec<_> = match outcome {
                Ok(()) => earlier
                    .iter()
                    .filter(|m| m.state == State::Recalled)
                    .map(|m| m.copy.id())
                    .filter(|id| *id != copy.id())
                    .collect(),
                Err(Aborted::Undone(_)) => {
                    tx.change_record(&found.name, |record| {
                        record.identity = found.status.identity();
                    })?;
                    vec![copy.id()]
                }
                Err(Aborted::Stuck(_)) => Vec::new(),
            };
            for id in obsolete {
                // Under another name it is some other marker's copy by now.
                if tx.migration(&found.name, id)?.is_some() {
                    tx.set_state(&found.name, id, State::Discarded, now)?;
                    discarded = true;
                }
            }
        }
        if settled {
            tx.remove::<Intent>(&intent.0);
        }
        Ok(())
    });
    if let Err(failure) = recorded {
        tracing::warn!("the end of a migration is settled at the next start: {failure}");
    }
    for (Candidate { task, found, mention, last_used, tier, .. }, copy, outcome) in &items {
        match outcome {
            Ok(()) => {
                let (to, age_days) = (Some(tier.name()), hsm.day(now).since(hsm.day(*last_used)));
                task.log(
                    &found.name,
                    Mention::Quiet,
                    Activity {
                        action: "MIGRATE",
                        to,
                        bytes: copy.size,
                        age_days,
                        ..Activity::default()
                    },
                );
                let counted = if *tier == crate::ledger::Tier::Ml1 {
                    Action::MigrateToLevel1
                } else {
                    Action::MigrateToLevel2
                };
                task.counting(counted, age_days).done(
                    &found.name,
                    *mention,
                    copy.size,
                    copy.locator.stored_bytes,
                );
            }
            Err(Aborted::Undone(failure) | Aborted::Stuck(failure)) => {
                task.fail(&found.name, failure);
            }
        }
    }
    if discarded {
        hsm.janitor.sweep_soon();
    }
}
