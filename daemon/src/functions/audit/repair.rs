//! Names the data sets that damage affects, and mends them from other copies of the same data.

use std::collections::HashMap;

use arcd_storage::container::{self, Locator, Part, Purpose, Span};
use arcd_storage::pace::Pace;
use arcd_storage::tape::{Mark, Urgency};

use super::{Auditor, Fault};
use crate::archive::ledger::{
    self, Container, Image, ImageKind, Manifest, Setting, StoredCopy, View,
};
use crate::archive::media::contents::{self, Held};
use crate::archive::media::{self, Pool, ttoc};
use crate::archive::mover::Form;
use crate::archive::mover::Relocation;
use crate::archive::{Archive, images};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::functions::audit::repair::images::Pins;
use crate::functions::imaging::{self, Outlet};
use crate::functions::shared_data;
use crate::functions::{keys, make_room};
use crate::queue::hsm::Hsm;

/// Tells which members of a container can be read, from any cartridge. Small ones share frames.
struct Prober<'a> {
    hsm: &'a Hsm,
    container: &'a Container,
    faults: HashMap<(Span, Span), Option<Failure>>,
}

impl Prober<'_> {
    fn fault(&mut self, locator: Locator) -> Option<Failure> {
        let verify = || {
            let mut source = media::open(self.hsm, self.container, Urgency::Recycle)?;
            container::verify(&mut *source, &[locator]).map_err(media::read_failure)
        };
        self.faults.entry((locator.data, locator.index)).or_insert_with(|| verify().err()).clone()
    }
}

impl Auditor<'_> {
    /// Deals with a container that is missing, or that could not be read from end to end.
    pub(super) fn damaged(&self, container: &Container, why: &Failure) -> Result<()> {
        let (hsm, subject) = (self.task.hsm, format!("{}.arc", container.id()));
        let relocation = Relocation {
            archive: hsm,
            report: self.task.report(),
            pace: &Pace::new(None),
            reclaim: false,
        };
        let mut prober = Prober { hsm, container, faults: HashMap::new() };
        if let Some(part) = container.header.part.filter(|_| container.unread.is_none()) {
            return self.damaged_part(&relocation, &mut prober, part, why);
        }
        let mut sound = Vec::new();
        let held = contents::contents(hsm, container)?;
        let kind = if container.header.purpose == Purpose::Backup {
            "a backup version"
        } else {
            "its migration copy"
        };
        let pins = Pins::read(hsm)?;
        for Held { name, copy, valid, .. } in &held {
            self.task.check()?;
            let Some(fault) = prober.fault(copy.locator) else {
                sound.push(copy.clone());
                continue;
            };
            // One that has moved meanwhile was read whole.
            if hsm
                .ledger
                .copy_by_id(container.header.purpose, copy.id())?
                .is_some_and(|(_, now)| now.container == copy.container)
            {
                let valid = *valid
                    || hsm
                        .ledger
                        .migration(name, copy.id())?
                        .is_some_and(|migration| pins.hold(name, &migration));
                // The control data sets have all that a segment says.
                let is_segment = crate::archive::snapshots::segments::is_segment(name);
                let (kind, valid) = if is_segment {
                    ("the record of some snapshots", false)
                } else {
                    (kind, valid)
                };
                // Whether anyone needs the damaged part shows when its borrowers are read.
                let (kind, valid) = if ledger::is_lent_name(name) {
                    ("the rest of a deleted version", false)
                } else {
                    (kind, valid)
                };
                let text = format!("{kind}, {}, cannot be read: {fault}", copy.id());
                if container.header.purpose == Purpose::Backup {
                    self.suspect(name, copy)?;
                }
                self.mendable(
                    if valid { Fault::Damaged } else { Fault::Weakened },
                    &hsm.label(name),
                    &text,
                    || mend(&relocation, container, name, copy, valid),
                );
                self.dependents(&relocation, copy)?;
            }
        }
        // What is left is damage to one cartridge of two, to the directory, or to dead data.
        if sound.len() == held.len() || (self.fixes() && !sound.is_empty()) {
            let text =
                format!("{why}; the {} copies that are left in it can still be read", sound.len());
            self.mendable(Fault::Weakened, subject.as_bytes(), &text, || {
                if container.header.purpose == Purpose::Keys {
                    return keys::renew(hsm, &[container.id()])
                        .map(|()| "its keys are written anew".into());
                }
                sound
                    .first()
                    .ok_or_else(|| Cause::NoCopy.because("nothing is known of what it holds"))?;
                relocation
                    .run(&sound, &fresh_pool(hsm, container)?)
                    .into_iter()
                    .collect::<Result<()>>()
                    .map(|()| "they are written anew".into())
            });
        }
        Ok(())
    }

    /// Has the next backup save a file anew, if this is its newest version and still cannot be read then.
    pub(super) fn suspect(&self, name: &Name, copy: &StoredCopy) -> Result<()> {
        self.task
            .hsm
            .ledger
            .update(|tx| {
                tx.change_backups(name, |_, versions| {
                    versions
                        .first_mut()
                        .filter(|own| own.copy.id() == copy.id())
                        .map(|own| own.is_suspect = Some(true))
                })
            })
            .map(drop)
    }

    /// Deals with the versions that need the damaged part of a copy.
    fn dependents(&self, relocation: &Relocation<'_>, base: &StoredCopy) -> Result<()> {
        let (hsm, mut reader) =
            (self.task.hsm, media::CopyReader::new(self.task.hsm, Urgency::Recycle).strict());
        let borrowers = ledger::borrowers_of(&hsm.ledger, base.id()).filter_map(|id| {
            id.and_then(|id| hsm.ledger.copy_by_id(Purpose::Backup, id)).transpose()
        });
        for dependent in hsm.ledger.dependents(base.id())?.into_iter().map(Ok).chain(borrowers) {
            let (name, copy) = dependent?;
            let Err(fault) = reader.verify(&copy) else { continue };
            self.suspect(&name, &copy)?;
            let (container, text) = (
                hsm.ledger.container(copy.container)?,
                format!(
                    "a backup version that builds on it, {}, cannot be read: {fault}",
                    copy.id()
                ),
            );
            self.mendable(Fault::Damaged, &hsm.label(&name), &text, || {
                mend(relocation, &container, &name, &copy, true)
            });
        }
        Ok(())
    }

    fn damaged_part(
        &self,
        relocation: &Relocation<'_>,
        prober: &mut Prober<'_>,
        part: Part,
        why: &Failure,
    ) -> Result<()> {
        let (hsm, container) = (self.task.hsm, prober.container);
        let Some(image) = hsm.ledger.get::<Image>(&part.image.0)? else { return Ok(()) };
        let listed = imaging::members(hsm, container).ok();
        let lost: Vec<_> = listed
            .iter()
            .flatten()
            .filter(|packed| prober.fault(packed.copy.locator).is_some())
            .collect();
        let is_readable = listed.is_some() && lost.is_empty();
        let mend = || {
            if part.number == Image::MANIFEST && image.kind != ImageKind::Aggregate {
                let outlet = Outlet {
                    pool: fresh_pool(hsm, container)?,
                    codec: None,
                    stack: u32::MAX,
                    make_room,
                };
                return outlet
                    .finish(hsm, Manifest { image: image.clone(), setting: Setting::default() })
                    .map(|_| "its manifest is written anew".into());
            }
            let twins = hsm
                .ledger
                .images(|other| other.generation == image.generation && other.id != image.id)?;
            let twins = twins.iter().filter_map(|twin| {
                hsm.ledger.container(hsm.ledger.part(Part { image: twin.id, ..part }).ok()??).ok()
            });
            let mut outcome = Err(Cause::NoCopy.because("there is no other copy of it; make a new one, and FIXCDS G with DELETE removes this"));
            for source in is_readable
                .then(|| container.clone())
                .into_iter()
                .chain(twins.filter(|twin| twin.header.stream == container.header.stream))
            {
                outcome = outcome.or_else(|_| {
                    relocation.copy_part(&source, image.id, &fresh_pool(hsm, container)?)
                });
            }
            outcome.map(|()| "that part is written anew".into())
        };
        let fault = if is_readable || part.number == Image::MANIFEST {
            Fault::Weakened
        } else {
            Fault::Damaged
        };
        self.mendable(
            fault,
            image.id.to_string().as_bytes(),
            &format!("{} has a fault: {why}", images::dated(hsm, &image)),
            mend,
        );
        if hsm.ledger.part(part)? == Some(container.id()) {
            lost.iter().for_each(|packed| {
                self.report(
                    Fault::Damaged,
                    &hsm.label(&packed.name),
                    &format!("its copy in {image} cannot be read"),
                    None,
                );
            });
        }
        Ok(())
    }
}

/// The medium of a container, or for a tape another one of the same use.
fn fresh_pool(archive: &Archive, container: &Container) -> Result<Pool> {
    ttoc::segments(container)
        .iter()
        .try_for_each(|segment| archive.media.library.mark(segment.tape, Mark::Full, true))?;
    Pool::beside(archive, container)
}

/// Writes a copy anew from any other copy of its name that has the same data.
fn mend(
    relocation: &Relocation<'_>,
    container: &Container,
    name: &Name,
    copy: &StoredCopy,
    valid: bool,
) -> Result<String> {
    let (hsm, ledger) = (relocation.archive, &relocation.archive.ledger);
    if crate::archive::snapshots::segments::is_segment(name) {
        return super::snapshots::write_anew(hsm, name, &fresh_pool(hsm, container)?);
    }
    if container.header.purpose == Purpose::Backup && media::tape_order(container).is_none() {
        let is_sound =
            |id| media::base(hsm, id).and_then(|now| media::verify_whole(hsm, &now)).is_ok();
        let is_healed = shared_data::heal_one(relocation, copy).is_ok() && is_sound(copy.id());
        let make_whole = || {
            let (now, pool) = (media::base(hsm, copy.id())?, fresh_pool(hsm, container)?);
            relocation.rewrite(&[now], &pool, Form::Whole).into_iter().collect::<Result<()>>()
        };
        if is_healed || (copy.holders.is_some() && make_whole().is_ok()) {
            return Ok("it is written anew from other copies of its chunks".into());
        }
    }
    let copy = &ledger
        .copy_by_id(container.header.purpose, copy.id())?
        .map_or_else(|| copy.clone(), |(_, now)| now);
    let versions = ledger
        .all_versions(name, &ledger.backup_set(name)?)?
        .into_iter()
        .map(|version| version.copy);
    let twins =
        versions.chain(ledger.migrations(name)?.into_iter().map(|migration| migration.copy));
    let none = if valid {
        "no other copy has the same data"
    } else {
        "no other copy has the same data, but it is no longer in use"
    };
    let mut outcome = Err(Cause::NoCopy.because(none));
    for twin in twins.filter(|twin| twin.id() != copy.id() && twin.digest == copy.digest) {
        outcome = outcome.or_else(|_| {
            relocation
                .mend(name, copy, &twin, &fresh_pool(hsm, container)?)
                .map(|()| format!("it is written anew from copy {}", twin.id()))
        });
    }
    outcome
}
