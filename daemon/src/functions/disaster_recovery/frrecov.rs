//! FRRECOV: recovers a copy pool, a volume or data sets from a version of the pool.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use arcd_parmlib::messages;
use arcd_parmlib::names::Volser;
use arcd_parmlib::recovery::{RecoverPool, Reflinks};
use arcd_proto::v1::Severity;

use super::unpack::{Holding, Unpacker};
use super::{dump, frbackup, volume};
use crate::archive::images::{self, pool_trees};
use crate::archive::ledger::{Image, ImageKind};
use crate::archive::{markers, media};
use crate::foundation::failure::{Cause, Result};
use crate::functions::imaging::tree;
use crate::functions::restore::{Root, Target};
use crate::primary::Primary;
use crate::primary::scope::{Reach, Scope};
use crate::primary::walk::{Step, Walk};
use crate::queue::Lane;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// The most names that are given of those that a version lacks.
const MOST_NAMED: usize = 10;

pub fn run<'a>(task: Task<'a>, request: &'a RecoverPool) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    if !request.selection.targets.is_empty() {
        for scope in task.scopes(&request.selection) {
            data_sets(task, request, &scope)
                .unwrap_or_else(|failure| task.fail(&scope.name, &failure));
        }
        return Ok(());
    }
    if !request.selection.exclude.is_empty() {
        return Err(Cause::Unsupported
            .because("EXCLUDE needs DSNAME; a pool or a volume is recovered whole"));
    }
    let pool = pool_of(hsm, request, request.selection.volume.as_ref())?;
    let _series = images::lock(hsm, &format!("pool {pool}"));
    let version = frbackup::version(hsm, &pool, &request.version)?;
    let mut volsers: BTreeSet<Volser> =
        version.iter().filter_map(|image| image.subject.parse().ok()).collect();
    let defined = request.pool.as_ref().and_then(|name| frbackup::definition(&config, name).ok());
    match &request.selection.volume {
        Some(only) => volsers = [only.clone()].into(),
        None => volsers.extend(
            defined
                .filter(|_| request.verify)
                .into_iter()
                .flat_map(|pool| config.sms.volumes_of(pool)),
        ),
    }
    // All are found first, so that a pool is not left half recovered for want of one.
    let find = |volser: &Volser| {
        Ok((
            dump::volume(hsm, volser)?,
            holding(task, request, &version, volser, Reflinks::Preferred)?,
        ))
    };
    let sources: Vec<(Arc<Primary>, _)> = volsers.iter().map(find).collect::<Result<_>>()?;
    say_which(task, &version[0]);
    for (volume, holding) in sources {
        volume::bring_online(task, &volume, request.replace)?;
        let (scope, hasher, held) = (
            Scope::whole(&volume, request.selection.verbose),
            RandomState::new(),
            RefCell::new(HashSet::new()),
        );
        let unpacker = Unpacker::new(
            task,
            &scope,
            Target::beneath(Root::Volume(volume.volser.clone())),
            request.replace,
        );
        unpacker.unpack(&holding, &|packed| {
            held.borrow_mut().insert(hasher.hash_one(&packed.name));
            Ok(true)
        })?;
        markers::follow(hsm, &scope, task.caller());
        let mut newer = Walk::new(&scope, task.caller()).filter_map(|step| match step {
            Step::DataSet(found)
                if found.status.kind.is_some()
                    && !held.borrow().contains(&hasher.hash_one(&found.name)) =>
            {
                Some(found.name)
            }
            _ => None,
        });
        for name in newer.by_ref().take(MOST_NAMED) {
            task.say(&name, Severity::Warning, messages::CONSISTENCY, |name| {
                format!("{name} is not in the version, and has been left where it is")
            });
        }
        if let more @ 1.. = newer.count() {
            task.report().warning(
                messages::CONSISTENCY,
                format!("so have {more} more on {}", volume.volser),
            );
        }
    }
    Ok(())
}

fn data_sets<'a>(task: Task<'a>, request: &'a RecoverPool, scope: &Scope) -> Result<()> {
    let (hsm, is_mask) = (task.hsm, matches!(scope.reach, Reach::Mask(_)));
    let pool = match pool_of(hsm, request, Some(&scope.name.volser)) {
        Err(none) if is_mask && none.cause == Cause::NoCopy => return Ok(()),
        pool => pool?,
    };
    let _series = images::lock(hsm, &format!("pool {pool}"));
    let version = frbackup::version(hsm, &pool, &request.version)?;
    if is_mask && !version.iter().any(|image| image.subject == scope.name.volser.as_str()) {
        return Ok(());
    }
    let holding = holding(
        task,
        request,
        &version,
        &scope.name.volser,
        hsm.config().settings.data_set_reflinks(),
    )?;
    say_which(task, &version[0]);
    let unpacker = Unpacker::new(
        task,
        scope,
        Target::new(task, scope, &request.destination)?,
        request.replace,
    );
    if unpacker.unpack(&holding, &|_| Ok(true))? == 0 && !is_mask {
        return Err(Cause::NoCopy.because(format!(
            "version {} of copy pool {pool} does not hold it",
            version[0].number
        )));
    }
    Ok(())
}

/// The pool that is named, or else the one that has versions of a volume.
fn pool_of(hsm: &Hsm, request: &RecoverPool, volser: Option<&Volser>) -> Result<String> {
    if let Some(name) = &request.pool {
        return Ok(name.to_string());
    }
    let all =
        hsm.ledger.images(|image| Some(image.subject.as_str()) == volser.map(Volser::as_str))?;
    let mut pools: BTreeSet<_> =
        all.into_iter().filter_map(|image| Some(image.pool?.name)).collect();
    match (pools.pop_first(), pools.first()) {
        (Some(only), None) => Ok(only),
        (Some(one), Some(other)) => Err(Cause::NotEligible
            .because(format!("its volume is in both {one} and {other}; give FROMCOPYPOOL"))),
        (None, _) => Err(Cause::NoCopy.because("no copy pool has a version of its volume")),
    }
}

/// A volume's tree if that is there, or else a dump of it.
fn holding<'i>(
    task: Task<'_>,
    request: &RecoverPool,
    version: &'i [Image],
    volser: &Volser,
    reflinks: Reflinks,
) -> Result<Holding<'i>> {
    let (hsm, own) = (task.hsm, || {
        version.iter().filter(|image| {
            image.subject == volser.as_str() && frbackup::is_among(image, &request.copies)
        })
    });
    let reflinks = request.reflinks.unwrap_or(reflinks);
    let mut damaged = None;
    let mut fault = Cause::NoCopy.because(format!("that version has no such copy of {volser}; for a pool that has grown since, VERIFY(N) recovers the rest"));
    for image in own().filter(|image| image.kind == ImageKind::Tree) {
        match pool_trees::directory(hsm, image).and_then(|path| tree::manifest(&path)) {
            Ok(_) => match tree::check(hsm, image) {
                Ok(()) => return Ok(Holding::Tree(image, reflinks)),
                Err(failure) => {
                    fault = failure.cause.because(format!(
                        "{image}: {failure}; without REPLACE, what is left of it is recovered"
                    ));
                    damaged = Some((image, failure));
                }
            },
            Err(failure) => {
                fault = Cause::Offline.because(format!("{image} is out of reach: {failure}"));
            }
        }
    }
    let mut dumps: Vec<_> = own()
        .filter(|image| {
            image.kind == ImageKind::Dump && request.reflinks != Some(Reflinks::Required)
        })
        .collect();
    dumps.sort_by_key(|image| image.tally.omitted);
    for image in dumps {
        let held = Lane::PoolTapeRecover.hold(&hsm.config()).map_or(Ok(()), Err);
        match held.and_then(|()| {
            hsm.ledger.parts(image.id)?.iter().try_for_each(|part| media::probe(hsm, part))
        }) {
            Ok(()) => {
                super::warn_of_gaps(task, image);
                return Ok(Holding::Image(image));
            }
            Err(failure) => fault = failure,
        }
    }
    let (image, failure) = damaged.filter(|_| !request.replace).ok_or(fault)?;
    task.job.fail(&[], &image.to_string(), &failure);
    Ok(Holding::Tree(image, reflinks))
}

fn say_which(task: Task<'_>, image: &Image) {
    let Some(pool) = &image.pool else { return };
    let version = format!(
        "VERSION {} OF COPY POOL {}, MADE {},",
        image.number,
        pool.name,
        task.hsm.local(image.created).strftime("%Y/%m/%d %H:%M:%S")
    );
    if pool.consistent {
        task.report().info(messages::IMAGE_READ, format!("{version} IS BEING READ"));
    } else {
        task.report().warning(
            messages::CONSISTENCY,
            format!("{version} IS BEING READ, AND IS NOT CONSISTENT"),
        );
    }
}
