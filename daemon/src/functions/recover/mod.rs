//! RECOVER: brings back a version of a data set, or a tree as it stood at some time.

use arcd_parmlib::messages;
use arcd_parmlib::request::{Recover, VersionChoice};
use arcd_proto::v1::Severity;
use arcd_storage::clock::Moment;

use super::disaster_recovery;
use super::restore::{self, Origin, Placing, Restorer, Target, Want};
use super::versions::{self, is_tree_directory};
use crate::archive::directories::Directories;
use crate::archive::ledger::{BackupSet, DataSetRecord, Migration, Version, View};
use crate::archive::markers;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::primary::marker;
use crate::primary::scope::{Reach, Scope};
use crate::queue::job::Task;

mod layers;
mod mirror;

use self::layers::{Basis, Layers};
use self::mirror::Pass;
use crate::archive::ledger::{Gap, Item, Listed};
use crate::archive::snapshots::{self, Sight};
use arcd_parmlib::request::FromSnapshot;

struct Recovery<'a, 'r> {
    layers: std::rc::Rc<Layers>,
    task: Task<'a>,
    request: &'a Recover,
    scope: &'r Scope,
    target: Target,
    /// The time at which the tree is taken, if not the last scan.
    as_of: Option<Moment>,
    /// Whether anything in the scope has a migration copy, which may be newer than its backups.
    has_migrations: bool,
    directories: Directories<'a>,
    seen: u64,
    deleted: u64,
    /// Whether a version that the snapshot had has been deleted.
    has_lost: bool,
}

pub fn run<'a>(task: Task<'a>, request: &'a Recover, how: &FromSnapshot) {
    for scope in task.scopes(&request.selection) {
        markers::follow(task.hsm, &scope, task.caller());
        let recover = || {
            let is_plain = how.snapshot.is_none() && !how.mirror && !how.display;
            if is_plain && disaster_recovery::recover_from_dump(task, request, &scope)? {
                return Ok(());
            }
            let mut recovery = Recovery::new(task, (request, how), &scope)?;
            if how.display { recovery.display(how.mirror) } else { recovery.carry_out(how.mirror) }
        };
        recover().unwrap_or_else(|failure| task.fail(&scope.name, &failure));
        // Only now, since the recovery has been reading those records.
        for name in std::mem::take(&mut *task.job.memory.rehomed.lock()) {
            let gathered = task.hsm.ledger.commit(|tx| {
                crate::archive::catalog::records::gather_versions(task.hsm, tx, &name)
            });
            gathered.unwrap_or_else(|failure| task.fail(&name, &failure));
        }
    }
}

impl<'a, 'r> Recovery<'a, 'r> {
    fn new(
        task: Task<'a>,
        (request, how): (&'a Recover, &FromSnapshot),
        scope: &'r Scope,
    ) -> Result<Self> {
        let hsm = task.hsm;
        let root = hsm.ledger.backup_set(&scope.name)?.newest;
        let has_migrations = hsm.ledger.scan::<Migration>(&scope.key_prefix()).next().is_some();
        if root.is_none()
            && !has_migrations
            && matches!(scope.reach, Reach::One)
            && how.snapshot.is_none()
        {
            return Err(versions::no_versions());
        }
        let as_of = match request.version {
            Some(VersionChoice::Date(date, time)) => Some(versions::end_of(hsm, date, time)),
            // A directory that has been deleted comes back as it was just before.
            _ => root.and_then(|root| root.deleted).map(|deleted| Moment(deleted.0 - 1)),
        };
        let layers = Layers::choose(task, (request, how), scope, as_of)?;
        if let Some(snapshot) = &layers.base {
            if layers.is_exact {
                Sight::new(hsm, task.caller(), snapshot).existing(&scope.name)?;
            }
            task.say(&scope.name, Severity::Info, messages::SNAPSHOT_READ, |name| {
                format!("{name} COMES FROM SNAPSHOT {}", snapshots::dated(hsm, snapshot))
            });
        }
        let target = Target::new(task, scope, &request.destination)?;
        let has_migrations = has_migrations && !layers.is_exact;
        Ok(Self {
            layers: layers.into(),
            task,
            request,
            scope,
            target,
            as_of,
            has_migrations,
            directories: Directories::new(hsm),
            seen: 0,
            deleted: 0,
            has_lost: false,
        })
    }

    fn mirror(&self, mirrors: bool, pass: Pass) -> Result<u64> {
        let Some(snapshot) = self.layers.base.as_ref().filter(|_| mirrors) else { return Ok(0) };
        let sight = Sight::new(self.task.hsm, self.task.caller(), snapshot);
        let is_tree = sight.existing(&self.scope.name)?.saved().is_some_and(|own| own.is_directory);
        if is_tree { mirror::run(self.task, &sight, self.scope, &self.target, pass) } else { Ok(0) }
    }

    fn carry_out(&mut self, mirrors: bool) -> Result<()> {
        let (task, mut removed) = (self.task, self.mirror(mirrors, Pass::Obstacles)?);
        let failed = task.report().totals().failed;
        let files = restore::run(task.hsm, |restorer| self.files(&mut |want| restorer.add(want)));
        // What is to go may be all that is left of a file that has been renamed.
        let is_whole = task.report().totals().failed == failed && !self.has_lost;
        let files = files
            .and_then(|()| task.check().or_else(|cut| if mirrors { Err(cut) } else { Ok(()) }));
        let files = files.and_then(|()| {
            self.mirror(mirrors && is_whole, Pass::Rest).map(|count| removed += count)
        });
        // Last, since creating a file changes its directory's time; and even after a failure,
        // since nobody else can enter the new directories before this.
        let directories = restore::run(task.hsm, |restorer| self.attributes(restorer));
        if mirrors && files.is_ok() {
            task.report().info(messages::CHANGES, format!("MIRROR HAS REMOVED {removed} NAME(S)"));
        }
        if mirrors && !is_whole {
            task.report().warning(
                messages::MIRROR_LEAVES,
                "what the snapshot lacks stays, since not all that it has could be recovered",
            );
        }
        files.and(directories).and_then(|()| self.conclude(false))
    }

    fn display(&mut self, mirrors: bool) -> Result<()> {
        let mut preview = restore::Preview::new(self.task.hsm, self.request.replace);
        self.files(&mut |want| preview.add(&want))?;
        let ([added, replaced], removed) =
            (preview.counts, self.mirror(mirrors && !self.has_lost, Pass::Display)?);
        self.conclude(true)?;
        Ok(self.task.report().info(
            messages::CHANGES,
            format!("{added} NAME(S) WOULD BE ADDED, {replaced} MODIFIED AND {removed} REMOVED"),
        ))
    }

    /// Calls `each` with every name of the scope that has versions or is in its snapshot.
    fn scan(
        &mut self,
        mut each: impl FnMut(&mut Self, Name, &BackupSet, Basis<'_>) -> Result<()>,
    ) -> Result<()> {
        let layers = std::rc::Rc::clone(&self.layers);
        layers.scan(self.task, self.scope, self.as_of, |name, set, basis| {
            each(self, name, set, basis)
        })
    }

    fn files(&mut self, add: &mut dyn FnMut(Want<'a>)) -> Result<()> {
        self.scan(|this, name, set, basis| {
            this.task.check()?;
            let chosen = match basis {
                Basis::Versions => this.choose(&name, set),
                Basis::Entry(sight, entry) => this.listed(sight, &name, set, &entry),
                Basis::Absent => this.absent(&name, set, add).map(|()| None),
            };
            let added = chosen.and_then(|chosen| match chosen {
                Some(version) => match this.newer_migration(&name, Some(&version))? {
                    Some(want) => Ok(want),
                    None => this.want(name.clone(), version),
                }
                .map(&mut *add),
                None => Ok(()),
            });
            Ok(added.unwrap_or_else(|failure| this.task.fail(&name, &failure)))
        })?;
        self.unsaved(add)
    }

    /// The version that a snapshot has of a name, unless it has none.
    fn listed(
        &mut self,
        sight: &Sight<'_>,
        name: &Name,
        set: &BackupSet,
        entry: &Listed,
    ) -> Result<Option<Version>> {
        if entry.item == Item::Gap(Gap::Excluded) {
            return Ok(None);
        }
        self.seen += 1;
        if entry.saved().is_some_and(|own| own.is_directory)
            && matches!(self.scope.reach, Reach::One)
        {
            return Err(Cause::Unsupported.because("it is a directory; add RECURSE"));
        }
        let newest = set
            .newest
            .as_ref()
            .filter(|own| entry.saved().is_some_and(|file| file.copy == own.copy.id()));
        match newest.cloned().map_or_else(|| sight.version(entry), Ok) {
            Err(why)
                if why.cause == Cause::NoCopy && self.scope.mention(name) != Mention::Named =>
            {
                self.has_lost |= entry.saved().is_some();
                self.task.say(name, Severity::Warning, messages::SNAPSHOT_PARTIAL, |name| {
                    format!("{name} is left out: {why}")
                });
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Deals with a name that has versions and that its snapshot does not have.
    fn absent(
        &mut self,
        name: &Name,
        set: &BackupSet,
        add: &mut dyn FnMut(Want<'a>),
    ) -> Result<()> {
        let Some(newest) = set.newest.as_ref().filter(|own| self.may_read(name, own)) else {
            return Ok(());
        };
        // A new file may have taken the name since, and have migrated.
        match self.newer_migration(name, Some(newest))? {
            Some(want)
                if self.layers.base.as_ref().is_some_and(|own| want.copy.order() > own.order) =>
            {
                self.seen += 1;
                add(want);
            }
            _ => {
                self.deleted += u64::from(
                    newest.deleted.is_some() && !is_tree_directory(self.scope, name, &newest.copy),
                );
            }
        }
        Ok(())
    }

    /// Adds what has migrated without ever being backed up.
    fn unsaved(&mut self, add: &mut dyn FnMut(Want<'a>)) -> Result<()> {
        let (ledger, mut last) = (&self.task.hsm.ledger, None);
        for row in ledger.scan::<Migration>(&self.scope.key_prefix()).named() {
            let (name, _) = self.task.check().and(row)?;
            if last.as_ref() != Some(&name)
                && self.scope.covers(&name)
                && ledger.backup_set(&name)?.newest.is_none()
            {
                match self.newer_migration(&name, None) {
                    Ok(want) => {
                        self.seen += u64::from(want.is_some());
                        want.into_iter().for_each(&mut *add);
                    }
                    Err(failure) => self.task.fail(&name, &failure),
                }
            }
            last = Some(name);
        }
        Ok(())
    }

    /// The migration copy of a name, if it has newer data than `version` and no version is asked for.
    fn newer_migration(
        &mut self,
        name: &Name,
        version: Option<&Version>,
    ) -> Result<Option<Want<'a>>> {
        let (task, mention) = (self.task, self.scope.mention(name));
        let wants_newest = match self.request.version {
            None => true,
            Some(VersionChoice::Date(..)) => mention != Mention::Named,
            Some(_) => false,
        };
        if !self.has_migrations || !wants_newest {
            return Ok(None);
        }
        let is_newer = |migration: &Migration| {
            let copy = &migration.copy;
            migration.is_current()
                && self.as_of.is_none_or(|then| copy.copied <= then)
                && version.is_none_or(|version| {
                    version.copy.digest != copy.digest && version.last_order() < copy.order()
                })
        };
        let Some(Migration { copy, .. }) =
            task.hsm.ledger.migrations(name)?.into_iter().rfind(is_newer)
        else {
            return Ok(None);
        };
        let (place, to) = (self.directories.look_up(name)?, self.target.place_of(name)?);
        let in_place = to.name().as_ref() == Some(name);
        // What has the name now is either its marker, which REPLACE is meant to undo, or is newer still.
        let is_meant = place
            .found
            .as_ref()
            .is_none_or(|found| !in_place && marker::of(found) == Some(copy.id()));
        if !is_meant || !markers::may_read(task.caller(), &copy, &place) {
            return Ok(None);
        }
        if mention > Mention::Quiet {
            task.say(name, Severity::Note, messages::RECOVERY_NOTE, |name| {
                format!("{name} comes from its migration copy, which is newer than any backup")
            });
        }
        Ok(Some(Want {
            task,
            name: name.clone(),
            mention,
            copy,
            to,
            placing: if self.request.replace { Placing::Replace } else { Placing::Create },
            as_caller: self.target.is_callers_choice() || !task.caller().is_admin(),
            origin: if in_place { Origin::Recall } else { Origin::Fetch },
            cataloged: None,
            tree: None,
        }))
    }

    fn attributes(&mut self, restorer: &mut Restorer<'a, '_>) -> Result<()> {
        if !matches!(self.scope.reach, Reach::Tree) || self.task.is_changing_to_tape() {
            return Ok(());
        }
        let counts = (self.seen, self.deleted);
        let scanned = self.scan(|this, name, set, basis| {
            let was_directory = set.older > 0
                || set.newest.iter().any(|v| is_tree_directory(this.scope, &name, &v.copy));
            let chosen = match basis {
                Basis::Versions if was_directory => this.choose(&name, set).ok().flatten(),
                Basis::Entry(sight, entry) if entry.saved().is_some_and(|own| own.is_directory) => {
                    sight.version(&entry).ok()
                }
                _ => None,
            };
            if let Some(version) =
                chosen.filter(|version| is_tree_directory(this.scope, &name, &version.copy))
            {
                // The directory that NEWDIR names is the caller's, and not one to replace.
                let own = name == this.scope.name && this.target.is_callers_choice();
                let placing = Placing::Attributes { replace: this.request.replace && !own };
                restorer.add(Want { placing, ..this.want(name, version)? });
            }
            Ok(())
        });
        (self.seen, self.deleted) = counts;
        scanned
    }

    fn may_read(&mut self, name: &Name, version: &Version) -> bool {
        let caller = self.task.caller();
        caller.is_admin()
            || self
                .directories
                .look_up(name)
                .is_ok_and(|place| markers::may_read(caller, &version.copy, &place))
    }

    /// The version of `name` to recover, if it belongs in the result.
    fn choose(&mut self, name: &Name, set: &BackupSet) -> Result<Option<Version>> {
        let (hsm, choice) = (self.task.hsm, self.request.version);
        let newest_is_readable =
            set.newest.as_ref().is_some_and(|newest| self.may_read(name, newest));
        let all = match (choice, self.as_of) {
            (None, None) if newest_is_readable => set.newest.clone().into_iter().collect(),
            _ => hsm.ledger.versions(name, set)?,
        };
        let (Some(newest), Some(oldest)) = (all.first(), all.last()) else { return Ok(None) };
        let is_directory = is_tree_directory(self.scope, name, &newest.copy);
        // A link or a file may since have taken the name of the tree that is asked for.
        let was_tree = matches!(self.scope.reach, Reach::Tree)
            && (all.iter().find(|version| Some(version.copy.copied) <= self.as_of))
                .is_some_and(|then| is_tree_directory(self.scope, name, &then.copy));
        let named = self.scope.mention(name) == Mention::Named && !is_directory && !was_tree;
        // What the caller may not read is not even mentioned.
        if !newest_is_readable && !all.iter().any(|version| self.may_read(name, version)) {
            return Ok(None);
        }
        self.seen += 1;
        if is_directory && matches!(self.scope.reach, Reach::One) {
            return Err(Cause::Unsupported.because("it is a directory; add RECURSE"));
        }
        let counted =
            matches!(choice, Some(VersionChoice::Generation(_) | VersionChoice::Number(_)));
        let by_choice =
            || versions::pick(hsm, &all, choice.unwrap_or(VersionChoice::Generation(0)));
        let current = match self.as_of {
            _ if named => Some(newest),
            Some(then) => {
                // One that is dated in the future was made under a wrong clock, before the tree went.
                let is_misdated =
                    |version: &Version| choice.is_none() && version.copy.copied > hsm.now();
                all.iter().find(|version| version.copy.copied <= then || is_misdated(version))
            }
            None => Some(newest),
        };
        let chosen = match current {
            _ if named => by_choice().ok_or_else(versions::no_such_version)?,
            Some(version)
                if version
                    .deleted
                    .is_some_and(|deleted| self.as_of.is_none_or(|then| deleted <= then)) =>
            {
                self.deleted += u64::from(!is_directory);
                return Ok(None);
            }
            Some(_) if counted && !is_directory => {
                by_choice().ok_or_else(versions::no_such_version)?
            }
            Some(version) => version,
            None if set.first_copied.is_none_or(|first| Some(first) > self.as_of) => {
                return Ok(None);
            }
            None if is_directory => oldest,
            None => {
                let made = hsm.local(oldest.copy.copied).strftime("%Y/%m/%d");
                return Err(Cause::NoCopy.because(format!(
                    "its version of that time has rolled off; the oldest is of {made}"
                )));
            }
        };
        match self.may_read(name, chosen) {
            false if named => Err(crate::foundation::rights::denied("read that version")),
            readable => Ok(readable.then(|| chosen.clone())),
        }
    }

    fn want(&self, name: Name, version: Version) -> Result<Want<'a>> {
        let placing =
            match (is_tree_directory(self.scope, &name, &version.copy), self.request.replace) {
                (true, _) => Placing::Directory,
                (false, true) => Placing::Replace,
                (false, false) => Placing::Create,
            };
        let to = if placing == Placing::Directory {
            self.target.directory_of(&name)
        } else {
            self.target.place_of(&name)
        }?;
        Ok(Want {
            task: self.task,
            mention: self.scope.mention(&name),
            as_caller: self.target.is_callers_choice() || !self.task.caller().is_admin(),
            origin: Origin::Version { unserialized: version.unserialized, stamp: version.stamp },
            cataloged: version
                .cataloged
                .map(|record| Box::new(DataSetRecord { rolled_off: false, ..*record })),
            tree: None,
            copy: version.copy,
            name,
            to,
            placing,
        })
    }

    fn conclude(&self, is_shown: bool) -> Result<()> {
        if self.seen == 0
            && self.layers.base.is_none()
            && !matches!(self.scope.reach, Reach::Mask(_))
        {
            return Err(versions::no_versions());
        }
        let totals = self.task.report().totals();
        if self.deleted > 0 && self.as_of.is_none() {
            self.task.say(&self.scope.name, Severity::Note, messages::RECOVERY_NOTE, |name| {
                format!("{} data set(s) of {name} were deleted before its last backup, and are left out; name them, or give a DATE", self.deleted)
            });
        } else if self.as_of.is_some()
            && !(is_shown || self.layers.is_exact)
            && (self.seen > 0 || self.layers.base.is_some())
            && totals.done + totals.skipped + totals.failed == 0
        {
            self.task.say(&self.scope.name, Severity::Warning, messages::RECOVERY_NOTE, |name| {
                format!("{name} had no backed-up file at that time")
            });
        }
        Ok(())
    }
}
