//! EXPIREBV: deletes the backup versions that their retention no longer covers.

use arcd_parmlib::messages;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::ExpireVersions;
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;

use crate::archive::assessment::{self, Assessor, Measure};
use crate::archive::destroy::{self, Ground};
use crate::archive::directories::Directories;
use crate::archive::ledger::{BackupSet, ExpiryCursor, Version, View};
use crate::archive::markers;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::retention::{Kept, Retention};
use crate::foundation::policy::{Day, Origin};
use crate::foundation::report::Mention;
use crate::functions::expiry_checks;
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::queue::activity::Activity;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

use crate::functions::snapshots;

pub fn kept(hsm: &Hsm, version: &Version) -> Kept {
    Kept { made: hsm.day(version.copy.copied), retain_days: version.retain_days }
}

/// The limits on the versions of a data set that has gone, by the pattern that its path matches, or
/// else the class that it had at its last backup.
pub fn retention_of_deleted(
    assessor: &Assessor<'_>,
    name: &Name,
    set: &BackupSet,
    unclassed_days: Option<u32>,
    deleted: Day,
) -> Retention {
    let by_name = set
        .newest
        .as_ref()
        .map(|newest| assessor.assess(name, Measure::of_copy(&newest.copy), None).rules);
    let by_name =
        by_name.filter(|rules| set.class.is_none() || matches!(rules.origin, Origin::Pattern(_)));
    let rules = by_name.unwrap_or_else(|| assessor.book.rules_of_backups(set.class.clone()));
    if rules.is_managed() {
        Retention::of_class(rules.class, set.keep, Some(deleted))
    } else {
        Retention::unclassed(unclassed_days, Some(deleted))
    }
}

/// The versions of one name that are due.
struct Verdict {
    due: Vec<Version>,
    all: usize,
    /// Whether the data set is gone, if its record says otherwise.
    now_gone: Option<bool>,
}

struct Expirer<'a> {
    task: Task<'a>,
    request: &'a ExpireVersions,
    after: Option<Vec<u8>>,
    began: Moment,
}

pub fn run(task: Task<'_>, request: &ExpireVersions) -> Result<()> {
    let (hsm, executes) = (task.hsm, request.execute && !task.is_debugging());
    let after = hsm
        .ledger
        .get::<ExpiryCursor>(&[])?
        .filter(|_| request.resume)
        .map(|cursor| cursor.0.into());
    for volume in hsm.volumes().primary.values().filter(|_| executes) {
        expiry_checks::watch_before_expiry(task, volume)?;
    }
    if request.first.is_none() && request.last.is_none() {
        snapshots::expiry::by_rules(task, executes, |_| true)?;
    }
    let expirer = Expirer { task, request, after, began: hsm.now() };
    let (mut due, mut all) = (0, 0);
    expirer.each(!executes, |name, verdict| {
        (due, all) = (due + verdict.due.len(), all + verdict.all);
        verdict.due.iter().filter(|_| !executes).for_each(|version| expirer.show(name, version));
        Ok(())
    })?;
    if !executes {
        return Ok(task.report().info(
            messages::VERSION_EXPIRY_ENDED,
            format!("EXPIRE BACKUP VERSIONS ENDING: {due} OF {all} VERSION(S) WOULD BE DELETED"),
        ));
    }
    let (allowed, mut last) = (expiry_checks::allows(task, due, all, "backup versions")?, None);
    let outcome = expirer.each(true, |name, mut verdict| {
        verdict.due.retain(|_| allowed);
        expirer.apply(name, &verdict).map(|()| last = Some(name.key()))
    });
    hsm.ledger.commit(|tx| {
        Ok(match last.filter(|_| outcome.is_err()) {
            Some(key) => tx.put(&[], &ExpiryCursor(key.into())),
            None if outcome.is_ok() => tx.remove::<ExpiryCursor>(&[]),
            None => {}
        })
    })?;
    snapshots::upkeep::settle_soon(hsm);
    super::shared_data::free_space(hsm);
    outcome
}

/// Whether a name is gone, if its newest version says otherwise.
fn now_gone(newest: &Version, is_gone: bool) -> Option<bool> {
    (is_gone != newest.deleted.is_some()).then_some(is_gone)
}

/// A directory's versions do not expire. But it is noted as gone along with its files, so that a recovery of
/// it goes back to before that.
fn judge_directory(
    directories: &mut Directories<'_>,
    name: &Name,
    newest: &Version,
) -> Result<Verdict> {
    let now_gone = now_gone(newest, directories.look_up(name)?.found.is_none());
    Ok(Verdict { due: Vec::new(), all: 0, now_gone })
}

impl Expirer<'_> {
    fn is_within_keys(&self, name: &Name) -> bool {
        let ExpireVersions { first, last, .. } = self.request;
        let label = || self.task.hsm.label(name);
        first.as_ref().is_none_or(|first| label().as_slice() >= first.as_bytes())
            && last.as_ref().is_none_or(|last| {
                label().as_slice() <= last.as_bytes() || label().starts_with(last.as_bytes())
            })
            && self.after.as_ref().is_none_or(|after| name.key() > *after)
    }

    /// Calls `each` for the names that have versions. Those of an offline volume, or below a mount
    /// point, are left alone (invariant 4).
    fn each(&self, warns: bool, mut each: impl FnMut(&Name, Verdict) -> Result<()>) -> Result<()> {
        let (task, hsm, config) = (self.task, self.task.hsm, self.task.hsm.config());
        for volume in hsm.volumes().primary.values() {
            if let Err(offline) = volume.open() {
                warns.then(|| {
                    task.report()
                        .warning(messages::OFFLINE, format!("its versions stay: {offline}"));
                });
                continue;
            }
            let (scope, assessor) =
                (Scope::whole(volume, false), Assessor::new(hsm, &config, volume));
            markers::follow(hsm, &scope, task.caller());
            let (mut directories, mut mount_point) = (Directories::new(hsm), None::<Name>);
            for row in hsm.ledger.scan::<BackupSet>(&scope.key_prefix()).named() {
                let (name, set) = task.check().and(row)?;
                mount_point = mount_point
                    .filter(|above| above.contains(&name))
                    .or(set.mount_point.then(|| name.clone()));
                let is_data_set = |newest: &Version| {
                    newest.copy.kind != FileKind::Directory || volume.holds_data_sets
                };
                if let Some(newest) =
                    set.newest.as_ref().filter(|_| mount_point.is_none() && !name.path.is_empty())
                    && self.is_within_keys(&name)
                    && !volume.is_private(&name.path)
                {
                    let verdict = if is_data_set(newest) {
                        self.judge(&assessor, &mut directories, &name, &set)
                    } else {
                        judge_directory(&mut directories, &name, newest)
                    };
                    match verdict {
                        Ok(verdict) => each(&name, verdict)?,
                        Err(failure) if failure.cause == Cause::Offline || !warns => {}
                        Err(failure) => task.fail(&name, &failure),
                    }
                }
            }
        }
        Ok(())
    }

    fn judge(
        &self,
        assessor: &Assessor<'_>,
        directories: &mut Directories<'_>,
        name: &Name,
        set: &BackupSet,
    ) -> Result<Verdict> {
        let (hsm, request) = (self.task.hsm, self.request);
        let (versions, found) = (hsm.ledger.versions(name, set)?, directories.look_up(name)?.found);
        let Some(newest) = versions.first() else {
            return Ok(Verdict { due: Vec::new(), all: 0, now_gone: None });
        };
        // A stream has no file that could be gone.
        let is_there = found.is_some() || set.is_stream.is_some();
        let retention = if is_there && found.is_none() {
            Retention::unclassed(None, None)
        } else if let Some(found) = &found {
            let assessed = match marker::of(found) {
                _ if versions.len() == 1 => None,
                Some(id) => Some(
                    markers::record_of(hsm, found, id)
                        .and_then(|(home, m)| assessor.migrated(&home, &m))?,
                ),
                None => {
                    assessment::holds_data(found).then(|| assessor.resident(found)).transpose()?
                }
            };
            let trims = request
                .retired_days
                .or(request.cataloged_days)
                .or(request.uncataloged_days)
                .is_some();
            let assessed = assessed.filter(|assessed| assessed.rules.is_managed() || trims);
            assessed.map_or(Retention::unclassed(None, None), |assessed| {
                Retention::of_class(assessed.rules.class, set.keep, None)
                    .reclassed(assessed.facts.reclassed)
            })
        } else {
            let days = match (newest.retired, hsm.dsn_of(name)) {
                (Some(true), _) => request.retired_days,
                (_, Some(_)) => request.cataloged_days,
                (_, None) => request.uncataloged_days,
            };
            retention_of_deleted(
                assessor,
                name,
                set,
                days,
                hsm.day(newest.deleted.unwrap_or(self.began)),
            )
        };
        let (made, now_gone) = (hsm.day(newest.copy.copied), now_gone(newest, !is_there));
        let is_due = |(newer, version): &(usize, &Version)| {
            retention.last_day(kept(hsm, version), *newer, made) <= assessor.today
                && !(is_there && destroy::is_indispensable(&versions, version))
        };
        let due = versions
            .iter()
            .enumerate()
            .filter(is_due)
            .map(|(_, version)| version.clone())
            .collect();
        Ok(Verdict { due, all: versions.len(), now_gone })
    }

    fn activity(&self, version: &Version) -> Activity<'static> {
        let hsm = self.task.hsm;
        let age_days = hsm.day(self.began).since(hsm.day(version.copy.copied));
        Activity { action: "EXBACKV", bytes: version.copy.size, age_days, ..Activity::default() }
    }

    fn show(&self, name: &Name, version: &Version) {
        let (task, activity) = (self.task, self.activity(version));
        if self.request.execute {
            task.only_logs(name, activity);
            return;
        }
        let (label, number, age) = (task.hsm.label(name), version.number, activity.age_days);
        let row = crate::foundation::report::Row::new("expiring")
            .field("name", &label[..])
            .field("version", number)
            .field("age_days", age);
        task.report().row(row.line(format!(
            "DSN={} VER={number:03} AGE={age}",
            arcd_parmlib::quote::quoted(&label)
        )));
    }

    fn apply(&self, name: &Name, verdict: &Verdict) -> Result<()> {
        let (task, hsm) = (self.task, self.task.hsm);
        // A name that is being backed up or recovered just now waits for the next run.
        let lock = (verdict.now_gone.is_some() || !verdict.due.is_empty())
            .then(|| hsm.locks.try_acquire(name))
            .flatten();
        let Some(_lock) = lock else { return Ok(()) };
        let gone = hsm.ledger.update(|tx| {
            let is_as_judged = tx.change_backups(name, |_, versions| {
                let newest = versions
                    .first_mut()
                    .filter(|newest| !hsm.is_since(self.began, newest.copy.copied));
                newest.map(|newest| {
                    newest.deleted =
                        verdict.now_gone.map_or(newest.deleted, |gone| gone.then_some(self.began));
                })
            })?;
            if is_as_judged.is_none() || verdict.due.is_empty() {
                return Ok(Vec::new());
            }
            let is_due = |version: &Version| {
                verdict.due.iter().any(|due| due.copy.id() == version.copy.id())
            };
            destroy::versions(hsm, tx, name, Ground::Rule, is_due)
        })?;
        for version in &gone {
            task.log(
                name,
                if self.request.verbose { Mention::Listed } else { Mention::Quiet },
                self.activity(version),
            );
            task.counting(Action::ExpireVersion, hsm.days_since(version.copy.copied)).done(
                name,
                Mention::Quiet,
                version.copy.size,
                0,
            );
        }
        Ok(())
    }
}
