//! Backup: walks a scope beside its records, to find what is new, changed or gone.

mod record;
mod renamed;
mod requests;
pub mod roll_off;
mod save;
pub mod trees;

pub use self::requests::{data_sets, scheduled, volumes};
use std::sync::Arc;

use arcd_parmlib::config::Config;
use arcd_parmlib::messages;
use arcd_parmlib::sms::CommandBackup;
use arcd_proto::v1::Severity;
use arcd_storage::Id;
use arcd_storage::cds::postgres::reading_ahead;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;

use self::record::Delivery;
use self::save::Candidate;
use crate::archive::assessment::Assessor;
use crate::archive::chunks::Matcher;
use crate::archive::directories::Directories;
use crate::archive::exits::{self, Verdict};
use crate::archive::ledger::{
    BackupSet, COMMIT_RECORDS, Gap, InStep, Item, Migration, SavedFile, StoredCopy, View,
};
use crate::archive::markers;
use crate::archive::media::Pool;
use crate::archive::mover::{Batch, Profile, pipeline};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Rules;
use crate::foundation::report::Mention;
use crate::foundation::rights;
use crate::foundation::site::exits::Exit;
use crate::functions::coverage;
use crate::functions::snapshots::taking::Tracker;
use crate::primary::prefetch::Prefetcher;
use crate::primary::scope::{Reach, Scope};
use crate::primary::sieve::Sieve;
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{marker, source};
use crate::queue::activity::Activity;
use crate::queue::job::Task;

const MOST_FILES_PER_BATCH: usize = 8192;
const EXCLUDED: Item = Item::Gap(Gap::Excluded);
const FAILED: Item = Item::Gap(Gap::Failed);

/// When a data set gets a new version.
#[derive(Clone, Copy)]
struct Rule {
    /// Whether even an unchanged one does; if not given, only one that is named by itself.
    total: Option<bool>,
    /// Whether FREQUENCY applies, as it does to BACKVOL.
    paced: bool,
    /// The least days between versions, if the command gave them.
    frequency_days: Option<u32>,
    retain_days: Option<u32>,
    /// Whether the command says where its versions go.
    has_target: bool,
}

struct Scanner<'a, 's> {
    task: Task<'a>,
    config: Arc<Config>,
    rule: Rule,
    /// Where the versions of the scope in hand go.
    pool: Pool,
    began: Moment,
    batch: Batch<Candidate<'a>>,
    matcher: Matcher<'a>,
    prefetcher: Prefetcher,
    /// What a directory weighs in a batch, so that the descriptors of a batch stay within bounds.
    directory_weight: usize,
    last_dir: Option<u64>,
    gone: Vec<Name>,
    /// The last container that was found to be where the command wants versions.
    last_on_target: Option<Id>,
    /// The snapshot that is being made of the scope in hand.
    tracker: Option<Tracker<'a>>,
    /// The directories above its root that not everyone may enter, once the root has been read.
    guards: Option<Vec<arcd_storage::container::Permissions>>,
    /// A key that some of its files are under.
    key: Option<arcd_parmlib::names::KeyLabel>,
    send: &'s dyn Fn(Delivery<'a>),
}

fn run(task: Task<'_>, rule: Rule, parts: impl Iterator<Item = trees::Part>) {
    let hsm = task.hsm;
    let directory_weight = (MOST_FILES_PER_BATCH * 32 / source::descriptor_limit()).max(1);
    let mut damaged = std::collections::BTreeSet::new();
    pipeline(
        |send| {
            let (config, began, batch, gone) =
                (hsm.config(), hsm.now(), Batch::default(), Vec::new());
            let mut scanner = Scanner {
                task,
                config,
                pool: Pool::DailyDisks(None),
                rule,
                began,
                batch,
                directory_weight,
                matcher: Matcher::new(hsm),
                prefetcher: Prefetcher::default(),
                last_dir: None,
                gone,
                last_on_target: None,
                tracker: None,
                guards: None,
                key: None,
                send,
            };
            for part in parts {
                let name = part.scope.name.clone();
                reading_ahead(|| scanner.part(part))
                    .unwrap_or_else(|failure| task.fail(&name, &failure));
            }
            reading_ahead(|| scanner.flush());
            damaged = scanner.matcher.damaged;
        },
        |deliveries| deliveries.for_each(|delivery| record::run(task, delivery)),
    );
    super::shared_data::heal(hsm, task.report(), &damaged);
    roll_off::after_backup(task).unwrap_or_else(|failure| {
        tracing::warn!("surplus versions are not rolled off yet: {failure}");
    });
    crate::functions::snapshots::upkeep::settle_soon(hsm);
    super::shared_data::free_space(hsm);
    super::replicas::after_backup(hsm, task.report(), &|| !task.must_stop());
}

impl Scanner<'_, '_> {
    fn scope(&mut self, scope: &Scope, sieve: &Sieve) -> Result<()> {
        let (task, hsm) = (self.task, self.task.hsm);
        let config = Arc::clone(&self.config);
        let assessor = Assessor::new(hsm, &config, &scope.volume);
        let mut records = InStep::new(hsm.ledger.scan::<BackupSet>(&scope.key_prefix()));
        let mut walk = Walk::new(scope, task.caller());
        loop {
            let step = walk.next();
            for name in walk.take_excluded() {
                self.track(|tracker| tracker.meet(&name, false, Some(EXCLUDED)))?;
            }
            let Some(step) = step else { break };
            task.check()?;
            let (key, name) = (step.name().key(), step.name().clone());
            while let Some((passed, set)) = records.next_if(|passed| passed < &key[..])? {
                self.note_absence(scope, &passed, &set)?;
            }
            let set = records.next_if(|next| next == key)?.map(|(_, set)| set).unwrap_or_default();
            let found = if let Step::DataSet(found) | Step::Directory(found, _) = &step {
                Some(found)
            } else {
                None
            };
            if sieve.leaves_out(&name, found) {
                walk.skip_below(&name.path);
                self.track(|tracker| tracker.meet(&name, false, Some(EXCLUDED)))?;
                continue;
            }
            let is_named_mount = matches!(step, Step::MountPoint(..)) && name == scope.name;
            if !is_named_mount {
                coverage::report(task, scope, &step);
            }
            let is_directory =
                matches!(&step, Step::Directory(_, is_empty) if !(*is_empty && set.mount_point));
            if name == scope.name {
                self.guards = found.filter(|_| is_directory).map(|found| found.dir.guards.clone());
            }
            let considered = match step {
                Step::DataSet(found) => self.consider(scope, (&assessor, sieve), found, set, true),
                Step::Directory(..) if !is_directory => {
                    task.report().count_skipped();
                    records.skip_below(&name).map(|()| Some(EXCLUDED))
                }
                Step::Directory(..) if matches!(scope.reach, Reach::Mask(_)) => Ok(None),
                Step::Directory(found, _) => self
                    .mark_mount_point(&name, &set, false)
                    .and_then(|()| self.consider(scope, (&assessor, sieve), found, set, false)),
                Step::MountPoint(_, why) => {
                    if is_named_mount {
                        task.fail(&name, &why);
                    } else {
                        task.report().count_skipped();
                    }
                    records
                        .skip_below(&name)
                        .and_then(|()| self.mark_mount_point(&name, &set, true))
                        .map(|()| Some(EXCLUDED))
                }
                Step::Failed(_, failure) => records.skip_below(&name).and(Err(failure)),
            };
            let item = considered.unwrap_or_else(|failure| {
                task.fail(&name, &failure);
                Some(FAILED)
            });
            // A tree whose root cannot be read stays as its last backup saw it.
            if self.guards.is_some() {
                self.track(|tracker| tracker.meet(&name, is_directory, item))?;
            }
            if self.batch.is_full(MOST_FILES_PER_BATCH) {
                self.flush();
            }
        }
        while let Some((passed, set)) = records.next_if(|_| true)? {
            self.note_absence(scope, &passed, &set)?;
        }
        self.record_deletions()
    }

    fn mark_mount_point(&self, name: &Name, set: &BackupSet, mounted: bool) -> Result<()> {
        if set.mount_point == mounted {
            return Ok(());
        }
        self.task
            .hsm
            .ledger
            .commit(|tx| tx.change_backups(name, |set, _| set.mount_point = mounted))
    }

    /// Takes note of a record that the walk has not met. In a tree it may have been excluded, and is
    /// looked for all the same: otherwise it would come back after its deletion.
    fn note_absence(&mut self, scope: &Scope, key: &[u8], set: &BackupSet) -> Result<()> {
        let present = set.newest.as_ref().is_some_and(|newest| newest.deleted.is_none());
        let is_meant = |name: &Name| match scope.reach {
            Reach::Tree => !scope.volume.is_private(&name.path),
            _ => scope.covers(name),
        };
        self.gone.extend(
            Name::from_key(key).filter(|name| present && set.is_stream.is_none() && is_meant(name)),
        );
        if self.gone.len() >= COMMIT_RECORDS { self.record_deletions() } else { Ok(()) }
    }

    fn record_deletions(&mut self) -> Result<()> {
        let (hsm, mut gone) = (self.task.hsm, std::mem::take(&mut self.gone));
        // The listing may be old by now, or have been read while a file was being replaced.
        let mut directories = Directories::new(hsm);
        gone.retain(|name| directories.look_up(name).is_ok_and(|place| place.found.is_none()));
        if gone.is_empty() || self.task.is_debugging() {
            return Ok(());
        }
        hsm.ledger.commit(|tx| {
            gone.iter().try_for_each(|name| {
                tx.change_backups(name, |_, versions| {
                    let newest = versions
                        .first_mut()
                        .filter(|newest| !hsm.is_since(self.began, newest.copy.copied));
                    newest.map(|newest| newest.deleted.get_or_insert(self.began));
                })
            })
        })
    }

    /// Queues a data set, or the attributes of a directory, unless it is plainly unchanged. If it does
    /// not, it returns what a snapshot has of it.
    fn consider(
        &mut self,
        scope: &Scope,
        (assessor, sieve): (&Assessor<'_>, &Sieve),
        found: Found,
        mut set: BackupSet,
        counted: bool,
    ) -> Result<Option<Item>> {
        let (task, hsm, name) = (self.task, self.task.hsm, &found.name);
        let mention = if counted { scope.mention(name) } else { Mention::Quiet };
        let migrated =
            match marker::of(&found).map(|id| self.migration(scope, &found, id)).transpose() {
                Ok(None) => None,
                Ok(copy) => {
                    // The marker may just have brought its backups along.
                    set = hsm.ledger.backup_set(name)?;
                    copy
                }
                Err(why) if mention == Mention::Named => return Err(why),
                Err(why) => {
                    task.skip_with(name, Severity::Warning, &why);
                    return Ok(Some(FAILED));
                }
            };
        if migrated.as_ref().is_some_and(|own| sieve.is_too_large(own.copy.size)) {
            return Ok(Some(EXCLUDED));
        }
        let forced = self.is_forced(assessor, &found, &set, migrated.as_ref(), mention)
            && (counted || self.rule.total == Some(true));
        let pass_over = |why: Failure, is_outdated| {
            if counted {
                task.pass_over(name, mention, &why);
            }
            let newest = set.newest.as_ref().filter(|_| why.cause == Cause::Unchanged);
            let saved = newest
                .map(|newest| SavedFile { is_outdated, ..SavedFile::of(&newest.copy, !counted) });
            Ok(Some(saved.map_or(EXCLUDED, Item::Saved)))
        };
        if let Some(why) = self.needs_none(
            &found,
            &set,
            migrated.as_ref().map(|migration| &migration.copy),
            forced,
            counted,
        ) {
            set.newest.iter().for_each(|newest| self.note_other_target(newest.copy.container));
            return pass_over(why, false);
        }
        let rules = match &migrated {
            Some(migration) => assessor.migrated(name, migration)?.rules,
            None if counted => assessor.resident(&found)?.rules,
            None => assessor.book.rules_of_backups(None),
        };
        // A snapshot needs each of its directories as it is.
        if let Some(why) =
            self.gets_none(&rules, &set, forced).filter(|_| counted || self.tracker.is_none())
        {
            return pass_over(why, true);
        }
        let size = migrated.as_ref().map_or(found.status.size, |migration| migration.copy.size);
        let activity =
            Activity { action: "BACK-UP", to: Some("BACKUP"), bytes: size, ..Activity::default() };
        if task.job.is_volume_level()
            && counted
            && exits::about(hsm, Exit::Backup, name, size, None) == Verdict::Veto
        {
            return pass_over(Cause::NotEligible.because("the BD exit forbids it"), false);
        }
        if task.is_debugging() {
            if counted {
                task.only_logs(name, activity);
            }
            return Ok(None);
        }
        let migrated = migrated.map(|migration| migration.copy);
        let bytes = if migrated.is_some() { size } else { size.min(found.status.allocated) };
        let saving = set.newest.as_ref().and_then(|newest| newest.copy.saving);
        let profile = Profile::new(
            hsm,
            &self.config.settings,
            self.pool.clone(),
            saving,
            assessor.key(&rules),
        );
        self.key = self.key.take().or_else(|| profile.key().cloned());
        // It changes no file, and its commit checks what it built on, so other hosts need not wait.
        let lock = hsm.locks.acquire_here(name, || self.flush());
        let starts_scope = *name == scope.name;
        let directories = found.newly_open_directories(&mut self.last_dir, starts_scope);
        task.report().found(bytes);
        self.prefetcher.expect(&found);
        let (keep, class, retain_days) =
            (rules.class.versions_exists.0, rules.class_name(), self.rule.retain_days);
        let candidate = Candidate {
            found,
            mention,
            counted,
            forced,
            starts_scope,
            standalone: self.rule.total == Some(true),
            profile: profile.clone(),
            bytes,
            migrated,
            keep,
            class,
            retain_days,
            _lock: lock,
        };
        self.batch.push(profile, candidate, bytes, (directories * self.directory_weight).max(1));
        Ok(None)
    }

    /// Says, once, that TARGET does not make an unchanged data set's version go there.
    fn note_other_target(&mut self, id: Id) {
        if !self.rule.has_target || self.last_on_target.replace(id) == Some(id) {
            return;
        }
        let container = self.task.hsm.ledger.container(id);
        let is_elsewhere = container.is_ok_and(|own| !self.pool.is_medium_of(&own.placement));
        if is_elsewhere {
            self.rule.has_target = false;
            self.task.report().note(messages::ADVICE, "some data sets are unchanged since a version that is not on this TARGET, and get none there; add TOTAL to copy them too");
        }
    }

    /// Whether it gets a version even if it is unchanged.
    fn is_forced(
        &self,
        assessor: &Assessor<'_>,
        found: &Found,
        set: &BackupSet,
        migrated: Option<&Migration>,
        mention: Mention,
    ) -> bool {
        let (task, hsm) = (self.task, self.task.hsm);
        // Only an owner can force new versions, which would push the old ones out.
        let owner = migrated.map_or(found.status.uid, |migration| migration.copy.permissions.uid);
        let is_as_asked = |version: &crate::archive::ledger::Version| {
            let container = || hsm.ledger.container(version.copy.container);
            version.copy.copied >= task.job.submitted
                && version.retain_days == self.rule.retain_days
                && container().is_ok_and(|own| self.pool.is_medium_of(&own.placement))
        };
        let again = task.is_resumed() && set.newest.as_ref().is_some_and(is_as_asked);
        let is_overdue = |days| {
            set.newest.as_ref().is_some_and(|newest| hsm.is_due_again(newest.copy.copied, days))
        };
        let guaranteed = self.rule.paced
            && migrated.is_none()
            && assessor.book.guaranteed_backup_days().is_some_and(is_overdue);
        (guaranteed
            || self
                .rule
                .total
                .unwrap_or(mention == Mention::Named || self.rule.retain_days.is_some()))
            && !again
            && (task.caller().is_admin() || task.caller().uid == owner)
    }

    fn migration(
        &self,
        scope: &Scope,
        found: &Found,
        id: crate::foundation::name::CopyId,
    ) -> Result<Migration> {
        // A marker in a snapshot of the file system may have moved since, and takes no record along.
        let frozen = scope
            .volume
            .has_stand_in()
            .then(|| self.task.hsm.ledger.migration_by_id(id))
            .transpose()?;
        let (home, migration) =
            frozen.flatten().map_or_else(|| markers::record_of(self.task.hsm, found, id), Ok)?;
        if home != found.name && !markers::is_entitled(self.task.hsm, found, &home, &migration.copy)
        {
            return Err(markers::not_entitled());
        }
        if !self.task.caller().may(rights::READ, &migration.copy.permissions) {
            return Err(rights::denied("read it"));
        }
        Ok(migration)
    }

    /// Why a data set needs no version, if that can be told without its policy.
    fn needs_none(
        &self,
        found: &Found,
        set: &BackupSet,
        migrated: Option<&StoredCopy>,
        forced: bool,
        counted: bool,
    ) -> Option<Failure> {
        let only_migrated = self.config.settings.skips_primary_backup()
            && matches!(self.task.job.work, arcd_parmlib::request::Work::Automatic(_));
        if only_migrated && migrated.is_none() {
            return Some(Cause::NotEligible.because("SETSYS SKIPABPRIMARY is in force"));
        }
        if found.status.kind.is_none() {
            return Some(Cause::Unsupported.because("it is a socket"));
        }
        let newest = set
            .newest
            .as_ref()
            .filter(|newest| newest.deleted.is_none() && newest.is_suspect.is_none() && !forced);
        let unchanged = newest.is_some_and(|newest| match migrated {
            Some(copy) => copy.is_same_as(&newest.copy),
            // The stamp of a partitioned data set takes in its members, which needs opening it.
            None => {
                !(counted && found.status.is(FileKind::Directory))
                    && newest.stamp == Some(found.status.stamp())
            }
        });
        unchanged.then(save::unchanged)
    }

    /// Why its policy allows a data set no version now.
    fn gets_none(&self, rules: &Rules<'_>, set: &BackupSet, forced: bool) -> Option<Failure> {
        let (task, class) = (self.task, rules.class);
        let forbidden = match class.command_backup {
            _ if task.job.is_volume_level() => !rules.backs_up_with_volume(),
            CommandBackup::Both => false,
            CommandBackup::Admin => !task.caller().is_admin(),
            CommandBackup::None => true,
        };
        if forbidden {
            return Some(
                Cause::NotEligible
                    .because(format!("its class {} allows no such backup", rules.classes[2])),
            );
        }
        if set.keep.unwrap_or(class.versions_exists.0) == 0 {
            return Some(
                Cause::NotEligible
                    .because("it is set to keep 0 versions; see ALTERDS and SETSYS VERSIONS"),
            );
        }
        let newest = set.newest.as_ref().filter(|newest| {
            newest.deleted.is_none() && newest.is_suspect.is_none() && !forced && self.rule.paced
        })?;
        let least =
            self.rule.frequency_days.or(set.frequency_days).unwrap_or(class.backup_frequency.0);
        (!task.hsm.is_due_again(newest.copy.copied, least)).then(|| {
            Cause::Unchanged.because(format!("its last version is less than {least} day(s) old"))
        })
    }

    fn flush(&mut self) {
        self.deliver(None);
    }

    /// Flushes, and waits until all that has been sent is recorded.
    fn drain(&mut self) {
        let (recorded, wait) = crossbeam_channel::bounded(0);
        self.deliver(Some(recorded));
        let _ = wait.recv();
    }

    fn deliver(&mut self, recorded: Option<crossbeam_channel::Sender<()>>) {
        let (task, batch) = (self.task, std::mem::take(&mut self.batch));
        self.last_dir = None;
        let snapshot = self
            .tracker
            .as_mut()
            .map(|tracker| (Arc::clone(&tracker.taking), tracker.take_updates()));
        if batch.weight > 0 || snapshot.is_some() || recorded.is_some() {
            let shipment = save::batch(task, batch, &mut self.matcher);
            (self.send)(Delivery { shipment, snapshot, _recorded: recorded });
        }
    }
}
