//! Dumps: making them, on command and automatically, choosing one, and their expiry.

use std::collections::HashMap;
use std::sync::Arc;

use arcd_parmlib::config::{Config, CycleKind, VolumeRole};
use arcd_parmlib::messages;
use arcd_parmlib::names::{ClassName, Volser};
use arcd_parmlib::quote::printable;
use arcd_parmlib::recovery::{Dump, DumpChoice, DumpClass};
use arcd_parmlib::request::{BackupTarget, Recover, VersionChoice};
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use jiff::civil::Date;

use super::unpack::{Holding, Unpacker};
use crate::archive::assessment::{Assessor, Measure};
use crate::archive::catalog::records;
use crate::archive::ledger::{DataSetRecord, Image, ImageKind, Notes, Setting, View};
use crate::archive::media::{self, Pool};
use crate::archive::{images, omissions};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Rulebook;
use crate::foundation::report::Mention;
use crate::functions::disaster_recovery::images::Pins;
use crate::functions::imaging::{self, Imager, Item, Outlet};
use crate::functions::restore::Target;
use crate::functions::{coverage, expiry_checks, make_room, space, versions};
use crate::primary::Primary;
use crate::primary::scope::{Reach, Scope};
use crate::primary::walk::{Step, Walk};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// A dump class, as it applies to one dump.
pub type Class = (ClassName, DumpClass);

pub fn class(config: &Config, name: &ClassName) -> Result<Class> {
    match config.dump_classes.get(name) {
        Some(class) if class.disabled => {
            Err(Cause::NotEligible.because(format!("dump class {name} is disabled")))
        }
        Some(class) => Ok((name.clone(), class.clone())),
        None => Err(Cause::NotEligible
            .because(format!("there is no dump class {name}; DEFINE DUMPCLASS({name}) makes one"))),
    }
}

/// A primary volume, or a level 1 volume as if it were one.
pub fn volume(hsm: &Hsm, volser: &Volser) -> Result<Arc<Primary>> {
    let volumes = hsm.volumes();
    match (hsm.config().volumes.get(volser).map(|added| added.role), volumes.paths.get(volser)) {
        (Some(VolumeRole::Ml1 { .. }), Some(path)) => {
            Ok(Primary::over(volser, path.clone(), false, hsm.site.id))
        }
        _ => volumes.primary(volser).cloned(),
    }
}

pub fn run(task: Task<'_>, request: &Dump) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    let chosen = space::chosen_volumes(hsm, &config, &request.volumes, &request.groups, |book| {
        book.dump_classes().is_some()
    })?;
    let given = |(name, changes): &Class| {
        class(&config, name).map(|(name, class)| (name, changes.clone().over(class)))
    };
    let given: Vec<_> = request.classes.iter().map(given).collect::<Result<_>>()?;
    for volser in chosen.iter().take_while(|_| !task.must_stop()) {
        let dump_one = || {
            let own = Rulebook::new(&config, volser, None).dump_classes().unwrap_or_default();
            let mut classes = if given.is_empty() {
                own.iter().map(|name| class(&config, name)).collect::<Result<_>>()?
            } else {
                given.clone()
            };
            if classes.is_empty() {
                return Err(Cause::NotEligible
                    .because("it has no dump class of its own; give DUMP(DUMPCLASS(name))"));
            }
            let made = of_volume(hsm, volser.as_str())?;
            classes.retain(|(name, _)| {
                !made
                    .iter()
                    .any(|image| image.class == name.as_str() && super::is_own_work(task, image))
            });
            dump_volume(task, volser, &classes, request.verbose)
        };
        dump_one().unwrap_or_else(|failure| task.job.fail(&[], volser.as_str(), &failure));
    }
    expire(task, |image| chosen.iter().any(|volser| volser.as_str() == image.subject))
}

/// Dumps a volume in those of its classes that are due on `date`.
pub fn automatic(task: Task<'_>, volser: &Volser, date: Date) -> Result<()> {
    let (hsm, config, made) = (task.hsm, task.hsm.config(), of_volume(task.hsm, volser.as_str())?);
    let own = Rulebook::new(&config, volser, None).dump_classes().unwrap_or_default();
    if let Some(name) = own.iter().find(|name| !config.dump_classes.contains_key(*name)) {
        class(&config, name).map_or_else(|failure| task.job.fail_whole(&failure), drop);
    }
    let day = config.cycles.get(&CycleKind::Dump).map_or(1, |cycle| cycle.day(date));
    let is_due = |(name, class): &Class| {
        let least = if class.day.is_some() {
            class.frequency_days.unwrap_or(0)
        } else {
            class.least_days_between()
        };
        let last = made.iter().find(|image| image.class == name.as_str() && image.pool.is_none());
        !class.disabled
            && (own.is_empty() || own.contains(name))
            && class.day.is_none_or(|only| only == day)
            && last.is_none_or(|last| hsm.is_due_again(last.created, least))
    };
    dump_volume(
        task,
        volser,
        &config.dump_classes.clone().into_iter().filter(is_due).collect::<Vec<_>>(),
        false,
    )
}

fn dump_volume(task: Task<'_>, volser: &Volser, classes: &[Class], verbose: bool) -> Result<()> {
    let (hsm, volume) = (task.hsm, volume(task.hsm, volser)?);
    if classes.is_empty() {
        return Ok(());
    }
    let settings = &hsm.config().settings;
    if settings.tasks(arcd_parmlib::settings::TaskKind::Dump) == 0 {
        return Err(
            Cause::NotEligible.because("SETSYS MAXDUMPTASKS(0) keeps this host from dumping")
        );
    }
    // The containers of a level 1 volume never change.
    let own = hsm
        .site
        .description
        .volumes
        .get(volser)
        .filter(|own| own.kind != crate::foundation::site::VolumeKind::Owned);
    let (is_wanted, is_required) = settings.dumps_from_snapshot();
    if is_required && own.is_some_and(|own| own.backup_from.is_none()) {
        return Err(Cause::NotEligible.because("SETSYS VOLUMEDUMP demands a copy of one moment; give the volume a backup_from in arcd.toml, or dump a copy pool"));
    }
    let names: Vec<_> = classes.iter().map(|(name, _)| name.as_str()).collect();
    let debug = if task.is_debugging() { " (DEBUG)" } else { "" };
    task.report().info(
        messages::DUMP_STARTING,
        format!(
            "FULL VOLUME DUMP STARTING ON VOLUME {volser} IN DUMP CLASS(ES) {}{debug}",
            names.join(",")
        ),
    );
    if task.is_debugging() {
        return Ok(());
    }
    volume.open()?;
    let pattern = imaging::begin(task, ImageKind::Dump, volser.as_str());
    Pins::add_later_copies(hsm, volser, &pattern)?;
    let read = |volume| {
        dump(task, &Scope::whole(&volume, verbose), &pattern, classes, &|name| {
            records::of_data_set(hsm, name)
        })
    };
    match own.filter(|_| is_wanted).and_then(|own| Some((own, own.backup_from.as_ref()?))) {
        None => read(volume)?,
        Some((own, source)) => {
            let run = |program: &Option<_>, setting| {
                crate::functions::backup::trees::run_program(
                    task,
                    &Scope::whole(&volume, false),
                    program.as_ref(),
                    setting,
                )
            };
            let dumped = run(&own.before_backup, "before_backup")
                .and_then(|()| read(volume.read_from(source)?));
            dumped.and(run(&own.after_backup, "after_backup"))?;
        }
    }
    if classes.iter().any(|(_, class)| matches!(class.target, Some(BackupTarget::Cloud(_)))) {
        crate::archive::off_site::warning(hsm, Some(volser))?
            .inspect(|text| task.report().warning(messages::NOT_OFF_SITE, text));
    }
    Ok(())
}

/// Makes a copy like `pattern` in each class. The volume is read once, unless the first copy fails.
pub fn dump(
    task: Task<'_>,
    scope: &Scope,
    pattern: &Image,
    classes: &[Class],
    cataloged: &dyn Fn(&Name) -> Result<Option<DataSetRecord>>,
) -> Result<()> {
    let (hsm, config, mut first) = (task.hsm, task.hsm.config(), None);
    for (name, class) in classes {
        let expires = class.retention_days().map(|days| hsm.day(hsm.now()) + days);
        let image =
            Image { id: Id::generate(), class: name.to_string(), expires, ..pattern.clone() };
        let outlet = Outlet {
            pool: Pool::for_images(
                &config,
                class.target.as_ref(),
                name.as_str(),
                class.unit.clone(),
            ),
            codec: (class.zcompress == Some(true))
                .then_some(hsm.site.description.compression.zcompress),
            stack: class.stack.unwrap_or(1),
            make_room,
        };
        let made = match &first {
            Some((original, codec)) if *codec == outlet.codec => {
                imaging::duplicate(task, original, &image, &outlet)
            }
            _ => imaging::make(task, &image, &outlet, |imager| {
                gather(task, imager, scope, image.pool.as_ref().map(|_| image.created), cataloged)
            }),
        };
        match made {
            Ok(image) => {
                super::announce(task, &image)?;
                class.disposition.iter().for_each(|text| {
                    task.report().info(
                        messages::DUMP_INSTRUCTIONS,
                        format!("{image}: {}", printable(text.as_bytes())),
                    );
                });
                first.get_or_insert((image, outlet.codec));
            }
            Err(failure) => {
                task.job.fail(&[], &format!("{} IN CLASS {name}", pattern.subject), &failure);
            }
        }
        task.check()?;
    }
    Ok(())
}

fn gather(
    task: Task<'_>,
    imager: &mut Imager<'_, '_>,
    scope: &Scope,
    made: Option<Moment>,
    cataloged: &dyn Fn(&Name) -> Result<Option<DataSetRecord>>,
) -> Result<Setting> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    // The classes of a copy pool's files are those of the files that they were copied from.
    let assessor = hsm
        .volumes()
        .primary
        .get(&scope.name.volser)
        .filter(|_| config.sms.names_keys())
        .map(|volume| Assessor::new(hsm, &config, volume));
    for step in Walk::new(scope, task.caller()) {
        imager.count_omitted(
            (coverage::report(task, scope, &step) == Some(omissions::Kind::Mount)).into(),
        );
        match step {
            Step::Directory(found, _) => {
                imager.add(Item { made, ..Item::new(found, Mention::Quiet, false) })?;
            }
            Step::DataSet(found) if found.status.kind.is_none() => task.report().count_skipped(),
            Step::DataSet(found) => {
                let (record, mention) = (cataloged(&found.name)?, scope.mention(&found.name));
                let key = assessor.as_ref().and_then(|assessor| {
                    assessor.key(
                        &assessor
                            .assess(&found.name, Measure::of(&found).ok()?, record.as_ref())
                            .rules,
                    )
                });
                imager.add(Item {
                    key,
                    made,
                    notes: Notes { cataloged: record, ..Notes::default() },
                    ..Item::new(found, mention, true)
                })?;
            }
            Step::MountPoint(..) => task.report().count_skipped(),
            Step::Failed(name, failure) if name == scope.name => return Err(failure),
            Step::Failed(name, failure) => imager.omit(&name, &failure),
        }
    }
    Ok(Setting::default())
}

/// The dumps of a volume, newest first.
fn of_volume(hsm: &Hsm, volser: &str) -> Result<Vec<Image>> {
    hsm.ledger.images(|image| image.kind == ImageKind::Dump && image.subject == volser)
}

/// Deletes the dumps that have expired, apart from each volume's last.
pub fn expire(task: Task<'_>, wanted: impl Fn(&Image) -> bool) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    let all = hsm.ledger.images(|image| image.kind == ImageKind::Dump && wanted(image))?;
    let mut kept = HashMap::new();
    for image in all.iter().filter(|image| image.has_expired(hsm)) {
        kept.entry(&image.subject).or_insert_with(|| survivor(task, &all, &image.subject));
    }
    let due: Vec<_> = all
        .iter()
        .filter(|image| {
            image.has_expired(hsm) && kept[&image.subject].is_some_and(|id| id != image.id)
        })
        .collect();
    if task.is_debugging() || !expiry_checks::allows(task, due.len(), all.len(), "dumps")? {
        return Ok(());
    }
    due.into_iter().try_for_each(|image| imaging::retire(task, image, frees_tapes(&config, image)))
}

/// The dump of a volume that is best to have left: whole, then unexpired, then the newest. There is
/// none, so that all stay, while the volume is offline or none of them can be read back.
fn survivor(task: Task<'_>, all: &[Image], volser: &str) -> Option<Id> {
    let hsm = task.hsm;
    let is_lost = volser
        .parse()
        .ok()
        .and_then(|volser| volume(hsm, &volser).ok())
        .is_some_and(|volume| volume.open().is_err());
    let mut own: Vec<_> = all.iter().filter(|image| image.subject == volser && !is_lost).collect();
    own.sort_by_key(|image| (image.tally.omitted > 0, image.has_expired(hsm)));
    let is_sound = |image: &Image| {
        own.len() == 1 || super::is_own_work(task, image) || imaging::verify(hsm, image).is_ok()
    };
    own.iter().find(|image| is_sound(image)).map(|image| image.id)
}

pub fn frees_tapes(config: &Config, image: &Image) -> bool {
    config
        .dump_classes
        .get(image.class.as_str())
        .is_some_and(|class| class.auto_reuse == Some(true))
}

/// The dumps of a volume that fit a choice, newest first.
pub fn choose(
    hsm: &Hsm,
    volser: &Volser,
    choice: &DumpChoice,
    as_of: Option<Moment>,
) -> Result<Vec<Image>> {
    choose_among(hsm, volser, choice, as_of, |_| true)
}

fn choose_among(
    hsm: &Hsm,
    volser: &Volser,
    choice: &DumpChoice,
    as_of: Option<Moment>,
    serves: impl Fn(&Image) -> bool,
) -> Result<Vec<Image>> {
    let volser = choice.source.as_ref().unwrap_or(volser);
    let mut all = of_volume(hsm, volser.as_str())?;
    let mut generations: Vec<_> = all.iter().map(|image| image.generation).collect();
    generations.dedup();
    let lies_on = |image: &Image, tape: &Volser| {
        images::tapes_of(hsm, image.id)
            .is_ok_and(|tapes| tapes.iter().any(|own| own.volser == tape.as_str()))
    };
    all.retain(|image| {
        serves(image)
            && choice.class.as_ref().is_none_or(|class| class.as_str() == image.class)
            && choice
                .generation
                .is_none_or(|back| generations.get(back as usize) == Some(&image.generation))
            && as_of.is_none_or(|then| image.created <= then)
            && choice.tape.as_ref().is_none_or(|tape| lies_on(image, tape))
    });
    // Of the copies of one dump, one that is within reach goes first, and then one that is whole.
    for copies in
        all.chunk_by_mut(|a, b| a.generation == b.generation).filter(|copies| copies.len() > 1)
    {
        copies.sort_by_cached_key(|image| {
            let parts = hsm.ledger.parts(image.id);
            (
                !parts.is_ok_and(|parts| parts.iter().all(|part| media::probe(hsm, part).is_ok())),
                image.tally.omitted,
            )
        });
    }
    all.dedup_by_key(|image| image.generation);
    Some(all).filter(|all| !all.is_empty()).ok_or_else(|| {
        Cause::NoCopy.because(format!("{volser} has no such dump; see LIST ALLDUMPS"))
    })
}

/// Recovers a scope from a dump, if that is asked for or is newer than its backups. Returns whether
/// it has dealt with the scope.
pub fn recover<'a>(task: Task<'a>, request: &'a Recover, scope: &Scope) -> Result<bool> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    let as_of = match request.version {
        Some(VersionChoice::Date(date, time)) => Some(versions::end_of(hsm, date, time)),
        Some(_) if request.dump.is_some() => {
            return Err(Cause::Unsupported.because("a dump is chosen by DUMPGENERATION or DATE"));
        }
        _ => None,
    };
    let dumps = match &request.dump {
        Some(choice) => {
            let serves = |image: &Image| {
                config
                    .dump_classes
                    .get(image.class.as_str())
                    .is_none_or(|class| class.data_set_restore != Some(false))
            };
            choose(hsm, &scope.name.volser, choice, as_of)?;
            let refused = |_| {
                Cause::NotEligible.because(
                    "its dump class has NODATASETRESTORE, and gives back only whole volumes",
                )
            };
            choose_among(hsm, &scope.name.volser, choice, as_of, serves).map_err(refused)?
        }
        None if request.version.is_some() || !matches!(scope.reach, Reach::One) => {
            return Ok(false);
        }
        None => {
            let saved =
                hsm.ledger.backup_set(&scope.name)?.newest.map(|newest| newest.copy.order());
            let serves = |image: &Image| {
                config
                    .dump_classes
                    .get(image.class.as_str())
                    .is_some_and(|class| class.data_set_restore == Some(true))
            };
            of_volume(hsm, scope.name.volser.as_str())?
                .into_iter()
                .filter(|image| serves(image) && Some(image.order()) > saved)
                .collect()
        }
    };
    if dumps.is_empty() || !task.may_read_tape() {
        return Ok(!dumps.is_empty());
    }
    let unpacker = Unpacker::new(
        task,
        scope,
        Target::new(task, scope, &request.destination)?,
        request.replace,
    );
    // What has been deleted is only in the older dumps. A mask means what the newest has.
    for image in
        dumps.iter().take(if matches!(scope.reach, Reach::Mask(_)) { 1 } else { usize::MAX })
    {
        if unpacker.unpack(&Holding::Image(image), &|_| Ok(true))? > 0 {
            task.report()
                .info(messages::IMAGE_READ, format!("{} HAS BEEN READ", images::dated(hsm, image)));
            if !matches!(scope.reach, Reach::One) {
                super::warn_of_gaps(task, image);
            }
            return Ok(true);
        }
    }
    if request.dump.is_none() || matches!(scope.reach, Reach::Mask(_)) {
        return Ok(request.dump.is_some());
    }
    Err(Cause::NoCopy.because("no such dump holds it; see LIST DUMPVOLUME DUMPCONTENTS"))
}
