//! The functions that the queue runs, a module each, and what they share.

pub mod amend;
pub mod audit;
pub mod backup;
pub mod coverage;
pub mod crash_recovery;
pub mod data_sets;
pub mod disaster_recovery;
pub mod expire;
pub mod expiry_checks;
pub mod imaging;
pub mod import;
pub mod keys;
pub mod moves;
pub mod outdataset;
pub mod remove_copies;
pub mod replicas;
pub mod salvage;
pub mod scrub;
pub mod shared_data;
pub mod snapshots;
pub mod space;
pub mod tapes;
pub mod windows;

mod automatic;
mod delete;
mod exchange;
mod hints;
pub mod migrate;
mod migrated;
mod notify;
mod recall;
mod recover;
mod recycle;
mod restore;
pub mod scratch;
mod thaw;
pub mod versions;

use std::sync::Arc;

use arcd_parmlib::request::{FromSnapshot, TreeOptions};

use arcd_parmlib::recovery::Protection;
use arcd_parmlib::request::Work;

use crate::archive::Archive;
use crate::archive::media::Pool;
use crate::foundation::failure::{Cause, Failure};
use crate::functions::outdataset::OutDataSet;
use crate::queue::hsm::Hsm;
use crate::queue::job::{Job, Task};

/// What the queue calls to have its requests done.
pub struct Functions;

impl crate::queue::Runner for Functions {
    fn run(&self, hsm: &Arc<Hsm>, jobs: &[Arc<Job>]) {
        run(hsm, jobs);
    }

    fn after_task(&self, hsm: &Arc<Hsm>, may_mend: bool) -> Result<(), Failure> {
        tapes::after_task(hsm, may_mend)
    }
}

fn run(hsm: &Arc<Hsm>, jobs: &[Arc<Job>]) {
    let Some(job) = jobs.first().filter(|_| thaw::wait(hsm, jobs)) else { return };
    let listing =
        job.work.output().map(|target| OutDataSet::open(hsm, &job.caller, target)).transpose();
    listing
        .and_then(|listing| job.report.listing_to(listing, || dispatch(hsm, jobs)))
        .unwrap_or_else(|failure| job.fail_whole(&failure));
    for job in jobs {
        thaw::put_off(hsm, job);
        hints::offer(Task { hsm, job, action: None });
        notify::of_run(Task { hsm, job, action: None });
        let failures = std::mem::take(&mut *job.unrecorded.lock());
        failures.iter().for_each(|(subject, failure)| {
            Task { hsm, job, action: None }.record("", subject.as_bytes(), Err(failure));
        });
    }
}

fn dispatch(hsm: &Arc<Hsm>, jobs: &[Arc<Job>]) {
    let tasks = || jobs.iter().map(|job| (Task { hsm, job, action: None }, &job.work));
    macro_rules! each {
        ($kind:path) => {
            tasks().filter_map(
                |(task, work)| if let $kind(request) = work { Some((task, request)) } else { None },
            )
        };
    }
    let Some((task, work)) = tasks().next() else { return };
    let needs_backup = matches!(
        work,
        Work::Backup(_)
            | Work::BackupVolumes(_)
            | Work::Recover(_)
            | Work::ExpireVersions(_)
            | Work::BackupTrees(..)
            | Work::BackupVolumeTrees(..)
            | Work::RecoverSnapshot(..)
            | Work::ExpireSnapshots(_)
            | Work::Protect(Protection::Dump(_) | Protection::RecoverVolume(_))
    );
    if needs_backup && !hsm.config().settings.backup_enabled() {
        return task.job.fail_whole(&backup_is_off());
    }
    hsm.protect_linked_files();
    if let Err(failure) = crate::archive::hosts::refresh(hsm) {
        return jobs.iter().for_each(|job| job.fail_whole(&failure));
    }
    let fail = |failure| task.job.fail_whole(&failure);
    match work {
        Work::Migrate(_) => migrate::run(hsm, each!(Work::Migrate)),
        Work::Recall(_) => recall::run(hsm, each!(Work::Recall)),
        Work::Delete(_) => delete::run(hsm, each!(Work::Delete)),
        Work::Backup(request) => backup::data_sets(task, request, &TreeOptions::default()),
        Work::BackupTrees(request, options) => backup::data_sets(task, request, options),
        Work::BackupVolumes(request) => backup::volumes(task, request, &TreeOptions::default()),
        Work::BackupVolumeTrees(request, options) => backup::volumes(task, request, options),
        Work::Recover(request) => recover::run(task, request, &FromSnapshot::default()),
        Work::RecoverSnapshot(request, how) => recover::run(task, request, how),
        Work::ExpireSnapshots(request) => {
            snapshots::expiry::run(task, request).unwrap_or_else(fail);
        }
        Work::DeleteVersions(request) => versions::delete(task, request),
        Work::Move(request) => moves::run(task, request),
        Work::Replicate(request) => replicas::on_command(task, request).unwrap_or_else(fail),
        Work::Relocate(selection, how) => space::relocate::run(task, selection, how),
        Work::ResumeAudit(request) => audit::run(task, request).unwrap_or_else(fail),
        Work::Scrub { all } => scrub::run(task, *all).unwrap_or_else(fail),
        Work::Reencrypt { from, to } => keys::reencrypt(task, from, to).unwrap_or_else(fail),
        Work::Recycle(request) => recycle::run(task, request),
        Work::CopyTapes(request) => tapes::copy(task, request),
        Work::ReplaceTapes(request) => tapes::replace(task, request),
        Work::RotateKey { from, to } => keys::rotate(task, from, to.as_ref()),
        Work::Scratch { selection, purge } => {
            scratch::run(task, selection, *purge).unwrap_or_else(fail);
        }
        Work::Manage(request) => space::primary::on_command(task, request).unwrap_or_else(fail),
        Work::ExpireVersions(request) => expire::run(task, request).unwrap_or_else(fail),
        Work::Automatic(work) => automatic::run(task, work),
        Work::Exchange(request) => exchange::run(hsm, task, request),
        Work::Alter(request) => versions::alter(task, request),
        Work::Protect(request) => disaster_recovery::run(task, request).unwrap_or_else(fail),
    }
}

pub fn backup_is_off() -> Failure {
    Cause::Held.because("backup and recovery are switched off; SETSYS BACKUP switches them on")
}

/// Removes the containers that a function has doomed. A failure only delays that.
pub fn remove_unreferenced(archive: &Archive) {
    if let Err(failure) = crate::archive::destroy::media::remove_unreferenced(archive) {
        tracing::warn!("unused containers are not removed yet: {failure}");
    }
}

/// Tries to free space on the disks of a pool that is full, and returns whether it did.
pub fn make_room(archive: &Archive, pool: &Pool) -> bool {
    let made = match pool {
        Pool::Ml1 | Pool::Ml2Disks(_) => remove_copies::recalled_on(archive, pool.tier()),
        Pool::DailyDisks(_) => moves::spill(archive),
        _ => Ok(false),
    };
    made.inspect_err(|failure| tracing::warn!("no room could be made: {failure}")).unwrap_or(false)
}
