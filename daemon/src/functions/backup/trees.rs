//! The part of a backup that makes a snapshot of a directory, and the programs that run around it.

use std::sync::Arc;

use arcd_parmlib::messages;
use arcd_parmlib::request::{TreeOptions, Work};
use arcd_proto::v1::Severity;
use arcd_storage::container::FileKind;

use super::Scanner;
use crate::archive::ledger::Snapshot;
use crate::archive::{exits, snapshots};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::rights;
use crate::foundation::site::exits::Program;
use crate::foundation::sizes::size_text;
use crate::functions::snapshots::taking::{self, Closing, Taking, Tracker};
use crate::functions::snapshots::{describe, row};
use crate::primary::dir::Opener;
use crate::primary::scope::{Reach, Scope};
use crate::primary::sieve::{Sieve, SieveRules};
use crate::queue::job::Task;

/// A scope, with what is left out of it.
pub struct Part {
    pub scope: Scope,
    pub pool: crate::archive::media::Pool,
    /// Its `exclude` has the patterns of the scope.
    pub options: TreeOptions,
}

/// Runs one of a volume's programs, if it has it.
pub fn run_program(
    task: Task<'_>,
    scope: &Scope,
    program: Option<&Program>,
    setting: &str,
) -> Result<()> {
    let input = serde_json::json!({
        "program": setting,
        "volume": scope.name.volser,
        "path": scope.volume.path_of(&scope.name).to_string_lossy(),
        "code": task.report().code(),
    });
    let failed = |why| {
        Cause::NotEligible
            .because(format!("the {setting} program of {} failed: {why:#}", scope.name.volser))
    };
    program
        .map_or(Ok(()), |program| exits::run_to_its_end(task.hsm, program, &input).map_err(failed))
}

impl<'a> Scanner<'a, '_> {
    /// Backs up a part. Where it is a volume's own backup, the volume's programs run before and after.
    pub(super) fn part(&mut self, part: Part) -> Result<()> {
        let (task, Part { mut scope, pool, options }) = (self.task, part);
        self.pool = pool;
        let own = task
            .hsm
            .site
            .description
            .volumes
            .get(&scope.name.volser)
            .filter(|_| task.job.is_volume_level() && !task.is_debugging());
        if options.read_from.is_some() && !task.caller().is_admin() {
            return Err(rights::denied("give READFROM"));
        }
        let source = options
            .read_from
            .as_ref()
            .map(arcd_parmlib::names::AbsPath::as_path)
            .or(own.and_then(|own| own.backup_from.as_deref()));
        let (live, before, after) = (
            scope.clone(),
            own.and_then(|own| own.before_backup.as_ref()),
            own.and_then(|own| own.after_backup.as_ref()),
        );
        // No program runs for a volume that is offline.
        before.or(after).map_or(Ok(()), |_| scope.volume.open().map(drop))?;
        let done = run_program(task, &live, before, "before_backup").and_then(|()| {
            if let Some(source) = source {
                scope.volume = scope.volume.read_from(source)?;
            }
            self.tree(&scope, &options)
        });
        // The file system's snapshot cannot be unmounted while its files are open.
        drop(scope);
        if after.is_some() {
            self.drain();
        }
        done.unwrap_or_else(|failure| task.fail(&live.name, &failure));
        run_program(task, &live, after, "after_backup")
    }

    /// Whether the backup of a scope makes a snapshot.
    fn wants_snapshot(&self, scope: &Scope) -> Result<bool> {
        let task = self.task;
        let takes_little = self.config.settings.skips_primary_backup()
            && matches!(task.job.work, Work::Automatic(_));
        let is_unit = scope.volume.holds_data_sets && !scope.name.path.is_empty();
        let is_directory = || {
            let parent =
                Opener::new(scope.volume.open().ok()?).open(scope.name.parent_path()).ok()?;
            parent.look_up(scope.name.leaf()).ok()?.filter(|status| status.is(FileKind::Directory))
        };
        if !matches!(scope.reach, Reach::Tree)
            || takes_little
            || is_unit
            || task.is_debugging()
            || is_directory().is_none()
        {
            return Ok(false);
        }
        // It may be named twice, or have been done before an interruption.
        let earlier = if task.is_resumed() {
            snapshots::all(task.hsm, |tree| tree.root == scope.name)?
        } else {
            Vec::new()
        };
        let is_this =
            |own: &Snapshot| own.root == scope.name && own.requested == task.job.submitted;
        Ok(!earlier.iter().chain(&*task.job.memory.snapshots.lock()).any(is_this))
    }

    fn tree(&mut self, scope: &Scope, options: &TreeOptions) -> Result<()> {
        let (task, hsm) = (self.task, self.task.hsm);
        let sieve = Sieve::new(
            &scope.name,
            SieveRules::new(scope, options.exclude.clone(), options, task.caller())?,
        )?;
        if !self.wants_snapshot(scope)? {
            return self.scope(scope, &sieve);
        }
        self.flush();
        let lock = taking::lock(hsm, task.caller(), &scope.name, || task.check())?;
        let taking = Taking::begin(hsm, task.caller(), &scope.name)?;
        (self.began, self.guards, self.key) = (taking.time, None, None);
        self.tracker = Some(Tracker::new(hsm, taking, &sieve.rules)?);
        let walked = self
            .scope(scope, &sieve)
            .and_then(|()| self.track(|tracker| tracker.leave_until(None)));
        self.drain();
        let taking = self.tracker.take().map(|tracker| Arc::clone(&tracker.taking));
        walked.and_then(|()| task.check())?;
        // Without its root, the failure has been reported.
        let Some((taking, guards)) = taking.zip(self.guards.take()) else { return Ok(()) };
        let closing = Closing {
            requested: task.job.submitted,
            tag: options.tag.clone(),
            guards,
            pool: &self.pool,
            key: self.key.take(),
        };
        let snapshot = taking.complete(hsm, closing)?;
        drop(lock);
        announce(task, &snapshot);
        Ok(task.job.memory.snapshots.lock().push(snapshot))
    }

    /// Tells the snapshot in hand, if there is one.
    pub(super) fn track(
        &mut self,
        tell: impl FnOnce(&mut Tracker<'a>) -> Result<()>,
    ) -> Result<()> {
        self.tracker.as_mut().map_or(Ok(()), tell)?;
        if self.tracker.as_ref().is_some_and(Tracker::is_full) {
            self.flush();
        }
        Ok(())
    }
}

fn announce(task: Task<'_>, snapshot: &Snapshot) {
    let (census, id) = (snapshot.census, snapshot.id);
    let excluded =
        if census.excluded > 0 { format!(", {} EXCLUDED", census.excluded) } else { String::new() };
    task.say(&snapshot.root, Severity::Info, messages::SNAPSHOT_MADE, |name| {
        format!(
            "SNAPSHOT {id} OF {name}: {} FILE(S), {}{excluded}",
            census.files,
            size_text(census.bytes)
        )
    });
    if census.failed > 0 {
        task.say(&snapshot.root, Severity::Warning, messages::SNAPSHOT_PARTIAL, |name| {
            format!(
                "snapshot {id} of {name} is partial: {} name(s) could not be backed up",
                census.failed
            )
        });
    }
    task.report()
        .offer_row(row(task.hsm, &describe(task.hsm, task.caller(), snapshot), "").without_lines());
}
