//! Choosing among backup versions, and the commands that only change their records: BDELETE and
//! ALTERDS.

use arcd_parmlib::request::{Alter, DeleteVersions, VersionChoice};
use arcd_storage::clock::Moment;
use arcd_storage::container::FileKind;
use jiff::civil::{Date, Time};

use crate::archive::destroy::{self, Ground};
use crate::archive::directories::Directories;
use crate::archive::ledger::{BackupSet, StoredCopy, Version, View};
use crate::archive::markers;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::foundation::rights;
use crate::primary::scope::{Reach, Scope};
use crate::primary::walk::{Step, Walk};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

use crate::archive::ledger::Snapshot;
use crate::archive::snapshots;

/// The last moment of a day, or of one second of it, in the site's time zone.
pub fn end_of(hsm: &Hsm, date: Date, time: Option<Time>) -> Moment {
    let second = date.to_datetime(time.unwrap_or(Time::MAX));
    let later = hsm.site.zone.to_ambiguous_timestamp(second).later();
    later.map_or(Moment(i64::MAX), |moment| Moment::from_unix(moment.as_second(), 999_999_999))
}

/// The version that `choice` names among `versions`, which are newest first. A time must match
/// to the second.
pub fn pick<'v>(hsm: &Hsm, versions: &'v [Version], choice: VersionChoice) -> Option<&'v Version> {
    match choice {
        VersionChoice::Generation(back) => versions.get(back as usize),
        VersionChoice::Number(number) => versions.iter().find(|version| version.number == number),
        VersionChoice::Date(date, None) => {
            let end = end_of(hsm, date, None);
            versions.iter().find(|version| version.copy.copied <= end)
        }
        VersionChoice::Date(date, Some(time)) => versions.iter().find(|version| {
            let made = hsm.local(Moment::from_unix(version.copy.copied.seconds(), 0));
            made.datetime() == date.to_datetime(time)
        }),
    }
}

/// Whether a copy holds only the attributes of a directory, and is no data set.
pub fn is_tree_directory(scope: &Scope, name: &Name, copy: &StoredCopy) -> bool {
    copy.kind == FileKind::Directory && (!scope.volume.holds_data_sets || name.path.is_empty())
}

pub fn no_versions() -> Failure {
    Cause::NoCopy.because("it has no backup version")
}

pub fn no_such_version() -> Failure {
    Cause::NoCopy.because("it has no such version; LIST with BCDS shows those that it has, and TIME must be the second of one")
}

pub fn delete<'a>(task: Task<'a>, request: &'a DeleteVersions) {
    let hsm = task.hsm;
    let before = snapshots::near(hsm, task.caller(), None).unwrap_or_default();
    for scope in task.scopes(&request.selection) {
        markers::follow(hsm, &scope, task.caller());
        let (mut directories, mut any) = (Directories::new(hsm), false);
        let mut delete_all = || {
            for row in hsm.ledger.scan::<BackupSet>(&scope.key_prefix()).named() {
                let (name, set) = row?;
                let newest = set.newest.clone().map_or_else(
                    || hsm.ledger.hidden(&name, &set).map(|mut all| all.pop()),
                    |own| Ok(Some(own)),
                )?;
                let Some(newest) = newest.filter(|_| scope.covers(&name)) else { continue };
                task.check()?;
                let visible = task.caller().is_admin()
                    || directories
                        .look_up(&name)
                        .is_ok_and(|p| markers::may_read(task.caller(), &newest.copy, &p));
                let counted = !is_tree_directory(&scope, &name, &newest.copy);
                if !counted && matches!(scope.reach, Reach::One) {
                    return Err(Cause::Unsupported.because("it is a directory; add RECURSE"));
                }
                any |= visible;
                let mention = if counted { scope.mention(&name) } else { Mention::Quiet };
                match visible.then(|| delete_of(task, request, &name, mention)) {
                    Some(Err(failure)) => task.fail(&name, &failure),
                    Some(Ok(None)) if counted => task.pass_over(&name, mention, &no_such_version()),
                    Some(Ok(Some(bytes))) if counted => task.done(&name, mention, bytes, 0),
                    _ => {}
                }
            }
            hsm.ledger.sync()?;
            if any || matches!(scope.reach, Reach::Mask(_)) { Ok(()) } else { Err(no_versions()) }
        };
        delete_all().unwrap_or_else(|failure| task.fail(&scope.name, &failure));
    }
    report_snapshots(task, &before).unwrap_or_else(|failure| task.job.fail_whole(&failure));
    super::shared_data::free_space(hsm);
}

/// Says which of these snapshots have lost versions since.
fn report_snapshots(task: Task<'_>, before: &[Snapshot]) -> Result<()> {
    let hsm = task.hsm;
    crate::functions::snapshots::upkeep::settle_all(hsm)?;
    for old in before {
        let what = match hsm.ledger.get::<Snapshot>(&old.key())? {
            Some(now) if now.census.lost == old.census.lost => continue,
            Some(now) => format!(
                "is now partial: it has lost {} more name(s)",
                now.census.lost - old.census.lost
            ),
            None => "is removed, since nothing of it is left".into(),
        };
        task.say(
            &old.root,
            arcd_proto::v1::Severity::Note,
            arcd_parmlib::messages::SNAPSHOT_PARTIAL,
            |name| format!("snapshot {} of {name} {what}", snapshots::dated(hsm, old)),
        );
    }
    hsm.ledger.sync()
}

/// Deletes the chosen versions of one name, and returns their size if there were any.
fn delete_of(
    task: Task<'_>,
    request: &DeleteVersions,
    name: &Name,
    mention: Mention,
) -> Result<Option<u64>> {
    let (hsm, caller) = (task.hsm, task.caller());
    let _lock = hsm.locks.acquire(name, || {});
    hsm.ledger.update(|tx| {
        let set = tx.backup_set(name)?;
        let (versions, hidden) = (tx.versions(name, &set)?, tx.hidden(name, &set)?);
        let picked: Vec<_> =
            request.versions.iter().map(|&c| pick(hsm, &versions, c).map(|v| v.number)).collect();
        if mention == Mention::Named && picked.contains(&None) {
            return Ok(None);
        }
        // A request that has waited must not take versions made since.
        let chosen = |version: &Version| {
            (picked.is_empty() || picked.contains(&Some(version.number)))
                && !task.precedes(version.copy.copied)
        };
        if versions
            .iter()
            .chain(&hidden)
            .any(|v| chosen(v) && !caller.is_admin() && v.copy.permissions.uid != caller.uid)
        {
            return Err(rights::denied("delete versions of another user's file"));
        }
        let gone = destroy::versions(hsm, tx, name, Ground::Command, chosen)?;
        Ok(gone.iter().map(|version| version.copy.size).reduce(|a, b| a + b))
    })
}

pub fn alter<'a>(task: Task<'a>, request: &'a Alter) {
    let (hsm, caller) = (task.hsm, task.caller());
    let alter_one = |scope: &Scope, name: &Name, owner: Option<u32>| {
        let altered = hsm.ledger.update(|tx| {
            tx.change_backups(name, |set, versions| {
                let mut owners = owner
                    .into_iter()
                    .chain(versions.iter().map(|v| v.copy.permissions.uid))
                    .peekable();
                if owners.peek().is_none() {
                    return Err(Cause::NotFound
                        .because("there is no such file, and it has no backup version"));
                }
                if !caller.is_admin() && owners.any(|owner| owner != caller.uid) {
                    return Err(rights::denied("change the backups of another user's file"));
                }
                request.versions.apply(&mut set.keep);
                request.frequency_days.apply(&mut set.frequency_days);
                Ok(())
            })?
        });
        altered.map_or_else(
            |failure| task.fail(name, &failure),
            |()| task.done(name, scope.mention(name), 0, 0),
        );
    };
    for scope in task.scopes(&request.selection) {
        markers::follow(hsm, &scope, caller);
        for step in Walk::new(&scope, caller).take_while(|_| !task.must_stop()) {
            match step {
                Step::Directory(..) => {}
                Step::DataSet(found) => alter_one(&scope, &found.name, Some(found.status.uid)),
                Step::Failed(name, why) if why.cause == Cause::NotFound => {
                    alter_one(&scope, &name, None);
                }
                Step::Failed(name, failure) => task.fail(&name, &failure),
                Step::MountPoint(name, why) => task.mount_point(&name, scope.mention(&name), &why),
            }
        }
    }
    hsm.ledger.sync().unwrap_or_else(|failure| task.job.fail_whole(&failure));
}
