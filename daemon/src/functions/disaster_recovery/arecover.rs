//! ARECOVER: recovers an aggregate, which this site need never have heard of.

use std::cell::Cell;
use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use arcd_parmlib::names::{Dsn, Target, Volser};
use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::recovery::{Conflict, Generations, RecoverAggregate, Stage};
use arcd_parmlib::request::Level;
use arcd_parmlib::{acs, messages};
use arcd_proto::v1::Severity;
use arcd_storage::container::FileKind;
use arcd_storage::{Context, Id, disk};
use rustix::fs::RenameFlags;

use super::remigrate::remigrate;
use crate::archive::catalog::{self, generations};
use crate::archive::directories::Directories;
use crate::archive::ledger::{DataSetRecord, Image, ImageKind, Setting, Tier};
use crate::archive::media::{self, Pool};
use crate::archive::mover::{Batch, Profile};
use crate::archive::{images, markers};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::report::{Mention, Row, yes_no};
use crate::functions::imaging::{self, Packed};
use crate::functions::restore::{self, Origin, Placing, Restorer, Root, Spot, Want};
use crate::functions::salvage::{Medium, UnrecordedSearch};
use crate::functions::{crash_recovery, versions};
use crate::primary::dir::shown;
use crate::primary::walk::Found;
use crate::primary::{marker, scope};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

const MOST_MIGRATED_PER_BATCH: usize = 4096;

struct Recovery<'a> {
    task: Task<'a>,
    request: &'a RecoverAggregate,
    setting: Setting,
    conflict: Conflict,
    directories: Directories<'a>,
    /// The classes that its data sets have and this site does not define.
    undefined: BTreeSet<String>,
    /// How many entries were asked for.
    matched: Cell<u64>,
    /// The hashes of the names that VERIFY has shown.
    shown: HashSet<[u8; 32]>,
    /// Those of the migration copies that it has made.
    intents: Vec<Id>,
}

pub fn run<'a>(task: Task<'a>, request: &'a RecoverAggregate) -> Result<()> {
    let (hsm, _series) = (task.hsm, images::lock(task.hsm, &format!("aggregate {}", request.name)));
    request.volume.iter().try_for_each(|volser| hsm.volumes().primary(volser).map(drop))?;
    let image = find(task, request)?;
    super::announce(task, &image)?;
    let last = hsm
        .ledger
        .parts(image.id)?
        .pop()
        .ok_or_else(|| Cause::Damaged.because("it has no manifest"))?;
    let (contents, source) = media::inspect(hsm, &last)?;
    let setting = imaging::manifest(source, &contents.members, hsm.media.key_of(&last)?)?.setting;
    for line in setting
        .instructions
        .lines()
        .filter(|line| request.shows_instructions || line.starts_with(super::abackup::ACCOMPANY))
    {
        task.report().info(messages::AGGREGATE_NOTE, printable(line.as_bytes()));
    }
    if request.stage == Stage::Prepare {
        return Ok(());
    }
    let usual = if hsm.config().settings.aggregate_recovery_replaces() {
        Conflict::Replace
    } else {
        Conflict::Bypass
    };
    let conflict = request.conflict.clone().unwrap_or(usual);
    let mut recovery = Recovery {
        task,
        request,
        setting,
        conflict,
        directories: Directories::new(hsm),
        undefined: BTreeSet::new(),
        matched: Cell::new(0),
        shown: HashSet::new(),
        intents: Vec::new(),
    };
    if request.stage == Stage::Verify {
        return imaging::for_each(task, &image, |packed| recovery.show(&packed))
            .and_then(|()| recovery.check_matched());
    }
    let files = restore::run(hsm, |restorer| recovery.files(&image, restorer));
    let files = files
        .and(recovery.intents.iter().try_for_each(|&intent| crash_recovery::intent(hsm, intent)));
    let directories = restore::run(hsm, |restorer| {
        imaging::for_each(task, &image, |packed| {
            if let Some(name) =
                recovery.new_name(&packed).ok().flatten().filter(|_| recovery.is_directory(&packed))
            {
                restorer.add(recovery.want(
                    &packed,
                    name,
                    Placing::Attributes { replace: recovery.conflict == Conflict::Replace },
                ));
            }
            Ok(())
        })
    });
    files
        .and(directories)
        .and_then(|()| recovery.check_matched())
        .and_then(|()| recovery.define_groups())
        .and_then(|()| recovery.leave_classes())
}

/// The newest version that fits, among those that are recorded and those found on the media.
fn find(task: Task<'_>, request: &RecoverAggregate) -> Result<Image> {
    let hsm = task.hsm;
    let fits = |image: &Image| {
        image.kind == ImageKind::Aggregate
            && image.subject == request.name.as_str()
            && request.version.is_none_or(|number| number == image.number)
            && request.date.is_none_or(|date| image.created <= versions::end_of(hsm, date, None))
    };
    let named: Vec<_> = request
        .tapes
        .iter()
        .map(ToString::to_string)
        .chain(request.cloud.iter().map(ToString::to_string))
        .collect();
    // Forgetting it destroys nothing, and the tapes that it lacked may have arrived.
    let is_partial =
        |image: &Image| fits(image) && !hsm.site.is_own(image.site) && image.tally.omitted > 0;
    hsm.ledger
        .images(is_partial)?
        .iter()
        .try_for_each(|image| crate::archive::destroy::image(hsm, image, true))?;
    let (mut strays, faults) = UnrecordedSearch::find(hsm, &|medium, name| {
        medium != Medium::Disk
            && (named.is_empty() || medium == Medium::Tape || named.iter().any(|own| own == name))
    });
    let found = strays.images(hsm);
    for image in found.iter().flatten().filter(|image| fits(image)) {
        strays.adopt_image(hsm, image)?;
    }
    let lies_there = |image: &Image| {
        named.is_empty()
            || images::places_of(hsm, image)
                .is_ok_and(|places| places.iter().any(|place| named.contains(place)))
    };
    let unread = faults.iter().chain(found.iter().filter_map(|image| image.as_ref().err()));
    unread.for_each(|fault| {
        task.report().warning(
            messages::AGGREGATE_NOTE,
            format!(
                "a newer version could be hidden by this: {}",
                printable(fault.text.as_bytes())
            ),
        );
    });
    let none = || {
        Cause::NoCopy
            .because("no tape in the library and no cloud of arcd.toml holds such a version")
    };
    hsm.ledger.images(fits)?.into_iter().find(lies_there).ok_or_else(none)
}

/// A name with another first qualifier, or a path with an ending.
fn requalified(hsm: &Hsm, name: &Name, qualifier: &str) -> Result<Name> {
    let Some(dsn) = hsm.dsn_of(name) else {
        let valid = Some(qualifier)
            .filter(|ending| !ending.contains('/'))
            .ok_or_else(|| Cause::Unsupported.because("an ending cannot hold a /"))?;
        return Ok(Name {
            path: [&name.path[..], b".", valid.as_bytes()].concat(),
            ..name.clone()
        });
    };
    Ok(Name::root(&name.volser).child(with_qualifier(&dsn, qualifier)?.as_str().as_bytes()))
}

fn with_qualifier(dsn: &Dsn, qualifier: &str) -> Result<Dsn> {
    let text =
        format!("{qualifier}{}", dsn.as_str().find('.').map_or("", |at| &dsn.as_str()[at..]));
    text.parse().map_err(|error| Cause::Unsupported.because(format!("{text}: {error}")))
}

impl<'a> Recovery<'a> {
    fn check_matched(&self) -> Result<()> {
        match &self.request.only {
            Some(only) if self.matched.get() == 0 => {
                Err(Cause::NoCopy.because(format!("that version does not hold {only}")))
            }
            _ => Ok(()),
        }
    }

    fn holds_data_sets(&self, packed: &Packed) -> bool {
        self.setting.catalog_volumes.iter().any(|own| own == packed.name.volser.as_str())
    }

    fn is_directory(&self, packed: &Packed) -> bool {
        packed.copy.kind == FileKind::Directory && !self.holds_data_sets(packed)
    }

    fn renamed(&self, dsn: &Dsn) -> Result<Dsn> {
        let first = dsn.as_str().split('.').next().unwrap_or_default();
        let rule = self.request.renames.iter().find(|(old, _)| old.is_empty() || old == first);
        rule.map_or_else(|| Ok(dsn.clone()), |(_, new)| with_qualifier(dsn, new))
    }

    /// Its name here, unless it is not asked for.
    fn new_name(&self, packed: &Packed) -> Result<Option<Name>> {
        let (hsm, volumes, is_unit) =
            (self.task.hsm, self.task.hsm.volumes(), self.holds_data_sets(packed));
        let suitable =
            || volumes.primary.values().filter(|volume| volume.holds_data_sets == is_unit);
        let called = |volser: &Volser| suitable().find(|volume| volume.volser == *volser);
        let volume = self
            .request
            .volume
            .as_ref()
            .and_then(called)
            .or_else(|| called(&packed.name.volser))
            .or_else(|| suitable().next());
        let volume = volume.ok_or_else(|| {
            Cause::NoVolume.because(format!(
                "arcd.toml has no volume of kind \"{}\"",
                if is_unit { "datasets" } else { "files" }
            ))
        })?;
        let name = Name { volser: volume.volser.clone(), path: packed.name.path.clone() };
        let dsn = hsm.dsn_of(&name);
        let is_meant = match &self.request.only {
            None => true,
            Some(Target::Name(only)) => dsn.as_ref() == Some(only),
            Some(Target::Mask(mask)) => dsn.as_ref().is_some_and(|dsn| mask.matches(dsn)),
            Some(Target::Path(path)) => {
                scope::name_of_path(&volumes, path.as_path())?.contains(&name)
            }
            Some(Target::Generation(..)) => {
                return Err(Cause::Unsupported.because("give a generation's full name"));
            }
        };
        if volume.is_private(&name.path) || (is_unit && !name.parent_path().is_empty()) {
            return Err(Cause::NotEligible
                .because("its place here belongs to arcd itself, or to another data set"));
        }
        if !is_meant {
            return Ok(None);
        }
        self.matched.update(|count| count + 1);
        if let Some(other) = self.request.volume.as_ref().filter(|asked| **asked != volume.volser) {
            return Err(Cause::NotEligible
                .because(format!("{other} is another kind of volume than it lay on")));
        }
        let ending = self
            .request
            .renames
            .iter()
            .find(|(old, _)| old.is_empty() && !self.is_directory(packed));
        Ok(Some(match (dsn, ending) {
            (Some(dsn), _) => {
                Name::root(&volume.volser).child(self.renamed(&dsn)?.as_str().as_bytes())
            }
            (None, Some((_, ending))) => requalified(hsm, &name, ending)?,
            (None, None) => name,
        }))
    }

    /// What has this name already, on whichever volume.
    fn occupant(&mut self, name: &Name) -> Result<Option<Found>> {
        match self.task.hsm.dsn_of(name) {
            Some(dsn) => catalog::find(self.task.hsm, &dsn),
            None => Ok(self.directories.look_up(name)?.found),
        }
    }

    fn show(&mut self, packed: &Packed) -> Result<()> {
        let Some(name) = self.new_name(packed)?.filter(|_| !self.is_directory(packed)) else {
            return Ok(());
        };
        let (label, taken, level) = (
            self.task.hsm.label(&name),
            !self.shown.insert(blake3::hash(&name.key()).into()) || self.occupant(&name)?.is_some(),
            packed.notes.tier.map_or("PRIMARY", Tier::name),
        );
        let row = Row::new("aggregate_entry").line(format!(
            "DSN={} VOLUME={} LEVEL={level} SIZE={} CONFLICT={}",
            quoted(&label),
            name.volser,
            packed.copy.size,
            yes_no(taken)
        ));
        self.task.report().row(
            row.field("name", &label[..])
                .field("volume", name.volser.as_str())
                .field("level", level)
                .field("size_bytes", packed.copy.size)
                .field("conflict", taken),
        );
        Ok(())
    }

    /// Where it goes and how, once any conflict is resolved; `None` if it is left out.
    fn place(&mut self, packed: &Packed) -> Result<Option<(Name, Placing)>> {
        let (task, hsm) = (self.task, self.task.hsm);
        let Some(name) = self.new_name(packed)? else { return Ok(None) };
        if self.is_directory(packed) {
            return Ok(Some((name, Placing::Directory)));
        }
        let Some(old) = self.occupant(&name)? else { return Ok(Some((name, Placing::Create))) };
        // An earlier attempt may have put it there.
        if task.predates(&old.dir, old.leaf(), &old.status) {
            return Ok(None);
        }
        let conflict = self.conflict.clone();
        let mut free = |qualifier: &str, name: &Name| {
            let other = requalified(hsm, name, qualifier)?;
            self.occupant(&other)?.map_or(Ok(other), |found| {
                Err(Cause::Exists
                    .because(format!("{} is taken too", quoted(&hsm.label(&found.name)))))
            })
        };
        Ok(match &conflict {
            Conflict::Replace => Some((old.name, Placing::Replace)),
            Conflict::RenameSource(qualifier) => Some((free(qualifier, &name)?, Placing::Create)),
            Conflict::RenameTarget(qualifier) => {
                let aside = free(qualifier, &old.name)?;
                let _lock = hsm.locks.acquire(&old.name, || {});
                hsm.disk
                    .rename(
                        old.dir.at(old.leaf()),
                        old.dir.at(aside.leaf()),
                        RenameFlags::NOREPLACE,
                    )
                    .doing(|| "rename what has its name")?;
                hsm.ledger.update(|tx| tx.rename(&old.name, &aside))?;
                let moved = Found { name: aside, ..old };
                marker::of(&moved).map(|id| markers::record_of(hsm, &moved, id)).transpose()?;
                Some((name, Placing::Create))
            }
            Conflict::Bypass => {
                task.skip_with(
                    &name,
                    Severity::Warning,
                    &Cause::Exists.because("it is left as it is; see DATASETCONFLICT"),
                );
                None
            }
        })
    }

    fn want(&self, packed: &Packed, name: Name, placing: Placing) -> Want<'a> {
        let usual = self.task.hsm.config().settings.recovered_generations();
        let rolled_off = match self.request.generations.unwrap_or(usual) {
            Generations::AsTheyWere => None,
            other => Some(other == Generations::RolledOff),
        };
        let is_generation =
            self.task.hsm.dsn_of(&name).is_some_and(|dsn| dsn.generation().is_some());
        let cataloged = packed.notes.cataloged.clone().map(|record| {
            Box::new(DataSetRecord {
                rolled_off: is_generation && rolled_off.unwrap_or(record.rolled_off),
                ..record
            })
        });
        Want {
            task: self.task,
            mention: Mention::Quiet,
            copy: packed.copy.clone(),
            to: Spot { root: Root::Volume(name.volser.clone()), path: name.path.clone() },
            name,
            placing,
            as_caller: false,
            origin: Origin::Version {
                unserialized: packed.notes.unserialized.is_some(),
                stamp: None,
            },
            cataloged,
            tree: None,
        }
    }

    fn files(&mut self, image: &Image, restorer: &mut Restorer<'a, '_>) -> Result<()> {
        let (task, hsm, config, mut migrated) =
            (self.task, self.task.hsm, self.task.hsm.config(), Batch::default());
        let listed = imaging::for_each(task, image, |packed| {
            task.check()?;
            let (name, placing) = match self.place(&packed) {
                Ok(Some(place)) => place,
                Err(failure) if failure.cause == Cause::NoVolume => return Err(failure),
                other => {
                    return Ok(other
                        .err()
                        .iter()
                        .for_each(|failure| task.fail(&packed.name, failure)));
                }
            };
            let classes = packed
                .notes
                .cataloged
                .iter()
                .filter_map(|record| record.classes.as_ref())
                .flatten()
                .zip([acs::Stage::Data, acs::Stage::Storage, acs::Stage::Management]);
            self.undefined.extend(
                classes
                    .filter(|(class, stage)| {
                        !class.is_empty() && !config.sms.defines(*stage, class)
                    })
                    .map(|(class, _)| class.clone()),
            );
            let want = self.want(&packed, name, placing);
            let Some(tier) = packed.notes.tier.filter(|_| packed.copy.size > 0) else {
                return Ok(restorer.add(want));
            };
            let level = if self.request.to_level2.unwrap_or(tier != Tier::Ml1) {
                Level::Ml2
            } else {
                Level::Ml1
            };
            let key = want.cataloged.as_ref().and_then(|record| {
                config.sms.data_class(&record.classes.as_ref()?[0])?.key_label.clone()
            });
            let profile = Profile::new(
                hsm,
                &config.settings,
                Pool::for_migration(hsm, &config, Some(&level), &want.name),
                None,
                key,
            );
            migrated.push(profile, (want, packed.notes), packed.copy.size, 1);
            if migrated.is_full(MOST_MIGRATED_PER_BATCH) {
                remigrate(task, &mut self.intents, std::mem::take(&mut migrated), restorer)?;
            }
            Ok(())
        });
        listed.and_then(|()| remigrate(task, &mut self.intents, migrated, restorer))
    }

    fn define_groups(&self) -> Result<()> {
        let hsm = self.task.hsm;
        for (base, group) in self.setting.groups.iter().filter(|_| self.request.only.is_none()) {
            let base = base
                .parse()
                .map_err(|_| Cause::Damaged.because("a group has no name"))
                .and_then(|base| self.renamed(&base))?;
            if generations::group(hsm, &base)?.is_none() && catalog::find(hsm, &base)?.is_none() {
                hsm.ledger.commit(|tx| Ok(tx.put(base.as_str().as_bytes(), group)))?;
            }
        }
        Ok(())
    }

    /// Leaves the SMS files of the site that made it where they can be merged with this site's.
    fn leave_classes(&self) -> Result<()> {
        if self.undefined.is_empty() {
            return Ok(());
        }
        let (hsm, names) = (
            self.task.hsm,
            self.undefined.iter().map(String::as_str).collect::<Vec<_>>().join(", "),
        );
        let directory = hsm.site.parmlib().join(format!("aggregate-{}", self.request.name));
        disk::create_private_directory(&directory)?;
        for (leaf, contents) in self
            .setting
            .sms
            .iter()
            .filter_map(|(name, contents)| Some((Path::new(name).file_name()?, contents)))
        {
            hsm.disk.replace_file(&directory.join(leaf), contents)?;
        }
        let text = format!(
            "sms.toml does not define {}, so nothing of those classes expires or migrates by itself; their definitions are in {}",
            printable(names.as_bytes()),
            shown(&directory)
        );
        Ok(self.task.report().note(messages::AGGREGATE_NOTE, text))
    }
}
