//! REPLICATE, and the same work as the daemon does it by itself.

mod catch_up;
pub mod mend;
mod prune;

use arcd_parmlib::messages;
use arcd_parmlib::quote::quoted;
use arcd_parmlib::request::Replicate;
use arcd_storage::cloud::Location;
use arcd_storage::dasd::Label;

use crate::archive::Archive;
use crate::archive::ledger::{Container, is_lent_name};
use crate::archive::media::contents;
use crate::archive::ownership::{self, Holder};
use crate::archive::replicas::lag::{self, Lags};
use crate::archive::replicas::{self, Replica, locks, site_record};
use crate::archive::snapshots::segments;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::{Report, Row};
use crate::foundation::sizes::size_text;
use crate::queue::job::Task;

/// Says whether work is to go on.
pub type GoesOn<'a> = &'a (dyn Fn() -> bool + Sync);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    Usual,
    /// It first looks whether the medium still has what is recorded there.
    Checking,
    /// It does that too, and makes room without waiting until the replica has caught up.
    Pruning,
}

/// Brings a replica up to date, and then removes from it what has gone.
pub fn update(
    archive: &Archive,
    replica: &Replica,
    pass: Pass,
    report: &Report,
    goes_on: GoesOn<'_>,
) -> Result<()> {
    let work = || {
        let (mut recorded, is_checked) = (Ok(()), pass != Pass::Usual);
        if pass == Pass::Pruning {
            prune::run(
                archive,
                &replica.holder,
                prune::dead(archive, &replica.holder)?,
                &std::collections::HashSet::new(),
                goes_on,
            )?;
        }
        if let Holder::Cloud(name) = &replica.holder {
            is_checked.then(|| catch_up::find_missing(archive, name)).transpose()?;
            recorded = site_record::renew(archive, name, is_checked);
        }
        let dead = prune::dead(archive, &replica.holder)?;
        let left = catch_up::run(archive, replica, report, goes_on)?;
        if left.is_behind && !dead.is_empty() {
            let hint = format!(
                "; if it is full, REPLICATE {} PRUNE first drops what the site no longer has",
                replica.name
            );
            return left.fault.map_or(recorded, |why| Err(why.cause.because(why.text + &hint)));
        }
        if goes_on() && !left.is_behind {
            prune::run(archive, &replica.holder, dead, &left.streams, goes_on).unwrap_or_else(
                |why| tracing::warn!("replica {} is not pruned yet: {why}", replica.name),
            );
        }
        left.fault.map_or(recorded, Err)
    };
    let outcome = work();
    archive.replicas.note(&format!("replica {}", replica.name), &outcome);
    outcome
}

/// Only one host and one thread update a replica at a time.
pub fn lock_name(replica: &Replica) -> (&'static str, &str) {
    ("REPLICATE", replica.name.as_str())
}

pub fn extend_locks(archive: &Archive, goes_on: GoesOn<'_>) -> Result<()> {
    let each = |(name, _): (arcd_parmlib::names::CloudName, _)| {
        let outcome = locks::extend_all(archive, name.as_str(), goes_on);
        archive.replicas.note(&format!("the locks in cloud {name}"), &outcome);
        outcome
    };
    archive.media.clouds().into_iter().map(each).fold(Ok(()), Result::and)
}

/// A backup ends only once the required replicas have it. If they cannot, it still counts.
pub fn after_backup(archive: &Archive, report: &Report, goes_on: GoesOn<'_>) {
    for replica in replicas::all(archive).iter().filter(|replica| replica.is_required) {
        if let Some(why) = catch_up::run(archive, replica, &Report::default(), goes_on)
            .map_or_else(Some, |left| left.fault)
        {
            report.warning(
                messages::REPLICA_LAGS,
                format!(
                    "replica {} is required, and does not have everything yet: {why}",
                    replica.name
                ),
            );
        }
    }
}

/// Labels the new and empty directory of a replica.
fn relabel(archive: &Archive, replica: &Replica) -> Result<()> {
    let cloud = if let Holder::Cloud(name) = &replica.holder {
        Some(archive.media.cloud(name)?)
    } else {
        None
    };
    let Some(Location::Directory(path)) = cloud.as_ref().map(|cloud| &cloud.settings().location)
    else {
        return Err(Cause::Unsupported.because("it is no directory, and needs no RELABEL"));
    };
    ownership::check_own(archive, &replica.holder)?;
    if arcd_storage::disk::list_directory(path)?.iter().any(|entry| !entry.ends_with("lost+found"))
    {
        return Err(
            Cause::Exists.because(format!("{} is not empty", crate::primary::dir::shown(path)))
        );
    }
    Ok(Label::new(replica.holder.label(), archive.site.id).write(&*archive.disk, path)?)
}

pub fn on_command(task: Task<'_>, request: &Replicate) -> Result<()> {
    let (hsm, goes_on) = (task.hsm, &|| !task.must_stop());
    let is_meant =
        |replica: &Replica| request.name.as_ref().is_none_or(|name| *name == replica.name);
    let meant: Vec<_> = replicas::all(hsm).into_iter().filter(is_meant).collect();
    if meant.is_empty() {
        let name = request.name.as_ref().map_or("NAME".into(), ToString::to_string);
        return Err(Cause::NoVolume.because(format!(
            "arcd.toml had no [replicas.{name}] at the start; add it, and restart arcd"
        )));
    }
    for replica in meant.iter().filter(|_| !request.display) {
        let _alone = loop {
            task.check()?;
            if let Some(lock) =
                hsm.locks.acquire_within(&lock_name(replica), std::time::Duration::from_millis(100))
            {
                break lock;
            }
        };
        let updated = request.relabel.then(|| relabel(hsm, replica)).transpose().and_then(|_| {
            update(
                hsm,
                replica,
                if request.prune { Pass::Pruning } else { Pass::Checking },
                task.report(),
                goes_on,
            )
        });
        task.check()?;
        updated.unwrap_or_else(|why| task.job.fail(&[], replica.name.as_str(), &why));
    }
    for (replica, lag) in
        Lags::measure(hsm)?.replicas.iter().filter(|(replica, _)| is_meant(replica))
    {
        let state = if lag.count == 0 {
            "HAS CAUGHT UP".into()
        } else {
            format!("LACKS {} CONTAINER(S), {}", lag.count, size_text(lag.bytes))
        };
        let row = Row::new("replica")
            .field("name", replica.name.as_str())
            .field("on", replica.holder.to_string())
            .field("required", replica.is_required);
        let row = row
            .field("lag_containers", lag.count)
            .field("lag_bytes", lag.bytes)
            .field("lag_seconds", lag.age_seconds(hsm));
        task.report().row(row.line(format!(
            "{} REPLICA {} {state}",
            messages::REPLICA,
            replica.name
        )));
    }
    if request.display { list_single_copies(task) } else { extend_locks(hsm, goes_on) }
}

fn list_single_copies(task: Task<'_>) -> Result<()> {
    let hsm = task.hsm;
    for container in hsm.ledger.scan::<Container>(&[]).values() {
        let container = container?;
        task.check()?;
        if !lag::is_single(hsm, &container)? {
            continue;
        }
        let kind = if container.header.purpose == arcd_storage::container::Purpose::Backup {
            "backup"
        } else {
            "migration"
        };
        for held in contents::contents(hsm, &container)?.iter().filter(|held| {
            held.valid && !segments::is_segment(&held.name) && !is_lent_name(&held.name)
        }) {
            let label = hsm.label(&held.name);
            let row = Row::new("single_copy")
                .field("name", &label[..])
                .field("kind", kind)
                .field("copy", held.copy.id().to_string());
            task.report().row(
                row.field("size_bytes", held.copy.size)
                    .line(format!("ONE COPY  {kind:9} {}", quoted(&label))),
            );
        }
    }
    Ok(())
}
