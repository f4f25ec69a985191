//! FRBACKUP and FRDELETE: the versions of a copy pool, and their dumps.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use arcd_parmlib::config::Config;
use arcd_parmlib::messages;
use arcd_parmlib::names::{ClassName, Volser};
use arcd_parmlib::recovery::{
    BackupPool, DeletePool, PoolAction, PoolCopies, PoolVersions, Reflinks,
};
use arcd_parmlib::sms::CopyPool;
use arcd_proto::v1::Severity;
use arcd_storage::dasd::Space;
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::dump;
use crate::archive::exits;
use crate::archive::images::{self, pool_trees};
use crate::archive::ledger::{Image, ImageKind, Manifest, PoolVersion, Setting};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::site::exits::Exit;
use crate::functions::imaging;
use crate::functions::imaging::tree::{self, Copier};
use crate::functions::versions;
use crate::primary::dir::Dir;
use crate::primary::scope::Scope;
use crate::primary::{Primary, fill};
use crate::queue::Lane;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

pub fn definition<'c>(config: &'c Config, name: &ClassName) -> Result<&'c CopyPool> {
    let found = config.sms.copy_pools().find(|(own, _)| *own == name);
    found.map(|(_, pool)| pool).ok_or_else(|| {
        Cause::NotFound
            .because(format!("sms.toml has no [copy_pools.{name}]; after adding it, give SETSMS"))
    })
}

/// The images of the versions that are meant, newest first. Only DATE and TOKEN can mean several.
pub fn select(hsm: &Hsm, pool: &str, which: &PoolVersions) -> Result<Vec<Image>> {
    let mut all = hsm.ledger.images(|image| image.is_of_pool(pool))?;
    all.sort_by_key(|image| Reverse(image.number));
    let mut numbers: Vec<_> = all.iter().map(|image| image.number).collect();
    numbers.dedup();
    all.retain(|image| match which {
        PoolVersions::All => true,
        PoolVersions::Generation(back) => numbers.get(*back as usize) == Some(&image.number),
        PoolVersions::Numbers(wanted) => wanted.contains(&image.number),
        PoolVersions::Date(date) => image.created <= versions::end_of(hsm, *date, None),
        PoolVersions::Token(token) => image.pool.as_ref().is_some_and(|own| {
            own.token.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(token))
        }),
    });
    Some(all).filter(|all| !all.is_empty()).ok_or_else(|| {
        Cause::NoCopy
            .because(format!("copy pool {pool} has no such version; see LIST COPYPOOL({pool})"))
    })
}

/// The images of the newest version that is meant.
pub fn version(hsm: &Hsm, pool: &str, which: &PoolVersions) -> Result<Vec<Image>> {
    let mut all = select(hsm, pool, which)?;
    let newest = all[0].number;
    all.retain(|image| image.number == newest);
    Ok(all)
}

pub fn is_among(image: &Image, copies: &PoolCopies) -> bool {
    if image.kind == ImageKind::Tree {
        copies.disk
    } else {
        copies.dumps && copies.class.as_ref().is_none_or(|class| class.as_str() == image.class)
    }
}

pub fn run(task: Task<'_>, request: &BackupPool) -> Result<()> {
    let (hsm, config, name) = (task.hsm, task.hsm.config(), &request.pool);
    let (pool, _series) = (definition(&config, name)?, images::lock(hsm, &format!("pool {name}")));
    let classes = || {
        let names = if request.classes.is_empty() { &pool.dump_classes } else { &request.classes };
        if let Some(held) = Lane::PoolDump.hold(&config) {
            return Err(held);
        }
        if names.is_empty() {
            return Err(Cause::NotEligible.because("the pool has no dump_classes; give DUMPCLASS"));
        }
        names.iter().map(|name| dump::class(&config, name)).collect::<Result<Vec<_>>>()
    };
    match &request.action {
        PoolAction::Prepare => pairs(task, &config, pool, true).map(drop),
        PoolAction::Dump(which) => {
            dump_version(task, &version(hsm, name.as_str(), which)?, &classes()?)
        }
        PoolAction::Copy { dump: false, .. } if pool.versions.0 == 0 => {
            Err(Cause::NotEligible.because("the pool keeps no version on disk; add DUMP"))
        }
        PoolAction::Copy { token, dump } => {
            let classes = dump.then(classes).transpose()?;
            let trees = match version(hsm, name.as_str(), &PoolVersions::Generation(0)) {
                Ok(made) if super::is_own_work(task, &made[0]) => made,
                _ => copy(task, name, pool, &pairs(task, &config, pool, false)?, token.clone())?,
            };
            let dumped = classes.map_or(Ok(()), |classes| dump_version(task, &trees, &classes));
            // Until it has been dumped, even a pool that keeps none keeps this one.
            let least = usize::from(dumped.is_err() || task.report().totals().failed > 0);
            roll_off(task, name, least.max(pool.versions.0 as usize)).and(dumped)
        }
    }
}

/// Each volume of a pool, with the volume that takes its versions.
fn pairs(
    task: Task<'_>,
    config: &Config,
    pool: &CopyPool,
    tell: bool,
) -> Result<Vec<(Arc<Primary>, Volser)>> {
    let (hsm, volumes, mut pairs) = (task.hsm, task.hsm.volumes(), Vec::new());
    for volser in config.sms.volumes_of(pool) {
        let (volume, mut best) = (volumes.primary(&volser)?, None::<(_, Volser, _)>);
        let device = volume.open()?.status.device;
        for target in
            if pool.targets.is_empty() { std::slice::from_ref(&volser) } else { &pool.targets }
        {
            let holder = pool_trees::open_holder(hsm, target.as_str())?;
            let fault = if holder.status.device == device {
                try_reflink(&holder).err()
            } else {
                Some(Errno::XDEV)
            };
            let merit = (fault.is_none(), Space::of_file_system(&holder.path)?.free_bytes);
            best =
                best.filter(|(other, ..)| *other >= merit).or(Some((merit, target.clone(), fault)));
        }
        let Some((_, target, fault)) = best else { continue };
        if let Some(fault) = fault.filter(|_| pool.fast_replication == Reflinks::Required) {
            return Err(fill::no_reflinks(fault));
        }
        if tell || config.settings.reports_volume_pairs() {
            let how = if fault.is_none() && pool.fast_replication != Reflinks::None {
                "REFLINKS"
            } else {
                "COPYING"
            };
            task.report()
                .info(messages::POOL_TARGET, format!("VOLUME {volser} GOES TO {target} BY {how}"));
        }
        pairs.push((Arc::clone(volume), target));
    }
    Ok(pairs)
}

fn try_reflink(dir: &Dir) -> rustix::io::Result<()> {
    let unnamed =
        || fs::openat(dir, ".", OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR);
    fs::ioctl_ficlone(unnamed()?, unnamed()?)
}

/// Makes a version: of all the volumes, or of none.
fn copy(
    task: Task<'_>,
    name: &ClassName,
    pool: &CopyPool,
    pairs: &[(Arc<Primary>, Volser)],
    token: Option<String>,
) -> Result<Vec<Image>> {
    let hsm = task.hsm;
    let number = images::next_number(&hsm.ledger.images(|image| image.is_of_pool(name.as_str()))?);
    let input = serde_json::json!({"pool": name, "version": number, "token": token, "paths": pairs.iter().map(|(volume, _)| volume.root.to_string_lossy()).collect::<Vec<_>>()});
    let (tag, created) =
        (PoolVersion { name: name.to_string(), token, consistent: false }, hsm.now());
    let order = Some(hsm.ledger.sequence.next(created));
    let begin = |(volume, target): &(Arc<Primary>, Volser)| {
        let image = Image {
            created,
            order,
            number,
            class: target.to_string(),
            pool: Some(tag.clone()),
            ..imaging::begin(task, ImageKind::Tree, volume.volser.as_str())
        };
        Manifest { image, setting: Setting::default() }
    };
    let mut manifests: Vec<_> = pairs.iter().map(begin).collect();
    let record = |manifests: &[Manifest]| {
        hsm.ledger.commit(|tx| {
            Ok(manifests.iter().for_each(|Manifest { image, .. }| tx.put_image(image)))
        })
    };
    record(&manifests)?;
    let mut make = || {
        let copied = exits::require(hsm, Exit::Quiesce, input.clone()).and_then(|quiesced| {
            let mut copier = Copier::new(task, pool.fast_replication, quiesced);
            let roots = pairs
                .iter()
                .zip(&mut manifests)
                .map(|((volume, _), manifest)| copier.copy(volume, manifest));
            Ok((roots.collect::<Result<Vec<_>>>()?, copier))
        });
        // Even a quiesce that failed may have stopped something.
        exits::require(hsm, Exit::Resume, input.clone())
            .map_or_else(|failure| task.job.fail_whole(&failure), drop);
        let (roots, mut copier) = copied?;
        for (manifest, root) in manifests.iter_mut().zip(&roots) {
            manifest.image.pool =
                Some(PoolVersion { consistent: copier.unsteady.is_none(), ..tag.clone() });
            manifest.image.unfinished = None;
            tree::seal(hsm, manifest, root)?;
        }
        record(&manifests).map(|()| (copier.take_copied(), copier.unsteady))
    };
    let made = make();
    let trees: Vec<_> = manifests.into_iter().map(|manifest| manifest.image).collect();
    let (copied, unsteady) = made.inspect_err(|_| {
        trees.iter().for_each(|tree| drop(crate::archive::destroy::image(hsm, tree, false)));
    })?;
    trees.iter().try_for_each(|tree| super::announce(task, tree))?;
    let version = format!(
        "VERSION {number} OF COPY POOL {name}, MADE BY {},",
        if copied { "COPYING" } else { "REFLINKS" }
    );
    match unsteady {
        None => task.report().info(messages::CONSISTENCY, format!("{version} IS CONSISTENT")),
        Some(changed) => task.say(&changed, Severity::Warning, messages::CONSISTENCY, |name| format!("{version} IS NOT CONSISTENT: {name} was changed or was open for writing meanwhile; a QUIESCE exit can prevent that")),
    }
    Ok(trees)
}

fn dump_version(task: Task<'_>, version: &[Image], classes: &[dump::Class]) -> Result<()> {
    let (hsm, mut trees) =
        (task.hsm, version.iter().filter(|image| image.kind == ImageKind::Tree).peekable());
    trees.peek().ok_or_else(|| Cause::NoCopy.because("that version is no longer on disk"))?;
    for image in trees {
        let mut classes = classes.to_vec();
        classes.retain(|(name, _)| {
            !version.iter().any(|made| {
                made.kind == ImageKind::Dump
                    && made.subject == image.subject
                    && made.class == name.as_str()
                    && made.tally.omitted == 0
            })
        });
        if classes.is_empty() {
            task.report().note(messages::ADVICE, format!("{image} has been dumped so already"));
        }
        let volume = image
            .subject
            .parse()
            .map_err(|_| Cause::Damaged.because("a version names no volume"))
            .and_then(|volser| dump::volume(hsm, &volser))?;
        tree::check(hsm, image)?;
        let view = tree::view(hsm, image, &volume)?;
        let cataloged: HashMap<_, _> = tree::manifest(&view.root)?
            .setting
            .cataloged
            .into_iter()
            .map(|(path, record)| (Vec::from(path), record))
            .collect();
        let pattern = Image { kind: ImageKind::Dump, unfinished: Some(hsm.run), ..image.clone() };
        dump::dump(task, &Scope::whole(&view, false), &pattern, &classes, &|name| {
            Ok(cataloged.get(&name.path).cloned())
        })?;
    }
    dump::expire(task, |image| version.iter().any(|own| own.subject == image.subject))
}

/// Removes from disk all but the newest versions, the newest that is consistent, and the newest that
/// lacks nothing.
fn roll_off(task: Task<'_>, pool: &ClassName, kept: usize) -> Result<()> {
    let mut trees = select(task.hsm, pool.as_str(), &PoolVersions::All)?;
    trees.retain(|image| image.kind == ImageKind::Tree);
    let consistent = trees
        .iter()
        .find(|image| kept > 0 && image.pool.as_ref().is_some_and(|own| own.consistent))
        .map(|image| image.number);
    let versions = || trees.chunk_by(|a, b| a.number == b.number);
    let whole =
        versions().find(|version| kept > 0 && version.iter().all(|image| image.tally.omitted == 0));
    let spared = [consistent, whole.map(|version| version[0].number)];
    versions()
        .skip(kept)
        .flatten()
        .filter(|image| !spared.contains(&Some(image.number)))
        .try_for_each(|image| imaging::retire(task, image, false))
}

pub fn delete(task: Task<'_>, request: &DeletePool) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    let _series = images::lock(hsm, &format!("pool {}", request.pool));
    let mut chosen = select(hsm, request.pool.as_str(), &request.versions)?;
    // A request that has waited must not take versions made since.
    chosen.retain(|image| is_among(image, &request.copies) && !super::is_newer(task, image));
    chosen.first().ok_or_else(|| Cause::NoCopy.because("those versions have no such copy"))?;
    chosen.iter().try_for_each(|image| {
        imaging::retire(task, image, dump::frees_tapes(&config, image))?;
        Ok(task.record(&image.subject, b"", Ok((image.tally.bytes, 0))))
    })
}
