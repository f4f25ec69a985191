//! Makes an image: its parts first, and then the manifest that says that it is whole.

use std::sync::Arc;

use arcd_parmlib::config::Config;
use arcd_parmlib::messages;
use arcd_parmlib::names::KeyLabel;
use arcd_proto::v1::Severity;
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::codec::Codec;
use arcd_storage::container::{Entry, FileKind, Purpose};
use arcd_storage::pace::Pace;
use arcd_storage::tape::{Mark, Urgency};
use parking_lot::Mutex;

use crate::archive::assessment::Measure;
use crate::archive::ledger::{
    CatalogEntry, Image, ImageKind, Manifest, Notes, Setting, StoredCopy, Tally, View,
};
use crate::archive::media::{CopyReader, Pool};
use crate::archive::mover::{
    self, Batch, Description, Loaded, MakeRoom, Packer, Profile, Relocation, Shipment,
};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::primary::marker;
use crate::primary::source::{self, Source};
use crate::primary::walk::Found;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

const MOST_FILES_PER_PART: usize = 8192;
const ATTEMPTS: usize = 3;

/// Where an image goes.
pub struct Outlet {
    pub pool: Pool,
    /// In place of that of backups.
    pub codec: Option<Codec>,
    /// The most images on one tape.
    pub stack: u32,
    pub make_room: MakeRoom,
}

/// A data set, or the attributes of a directory, that is to go into an image.
pub struct Item {
    /// When its data was read, if that was for a copy pool.
    pub made: Option<Moment>,
    pub found: Found,
    /// The name that it has in the image, if it was reached through a link of another name.
    pub alias: Option<Name>,
    pub mention: Mention,
    /// False for a directory of a tree.
    pub counted: bool,
    /// The data that go in for a marker. Without them, the marker itself does.
    pub migrated: Option<StoredCopy>,
    /// Whether its data are left out.
    pub emptied: bool,
    /// Whether a marker must not go in for it.
    pub needs_data: bool,
    pub notes: Notes,
    pub key: Option<KeyLabel>,
}

enum Taken {
    Copy { copy: Box<StoredCopy>, unserialized: bool },
    Vanished,
    Omitted(Failure),
}

impl Loaded for Taken {
    fn copy(&mut self) -> Option<&mut StoredCopy> {
        if let Self::Copy { copy, .. } = self { Some(copy) } else { None }
    }
}

pub struct Imager<'a, 's> {
    task: Task<'a>,
    config: Arc<Config>,
    id: Id,
    outlet: &'s Outlet,
    batch: Batch<Item>,
    last_dir: Option<u64>,
    copy_reader: CopyReader<'a>,
    progress: &'s Mutex<Result<Tally>>,
    send: &'s dyn Fn(Shipment<Item, Taken>),
}

impl Item {
    pub fn new(found: Found, mention: Mention, counted: bool) -> Self {
        Self {
            made: None,
            found,
            alias: None,
            mention,
            counted,
            migrated: None,
            emptied: false,
            needs_data: false,
            notes: Notes::default(),
            key: None,
        }
    }
}

impl Outlet {
    fn profile(&self, hsm: &Hsm, config: &Config, key: Option<KeyLabel>) -> Profile {
        Profile::new(hsm, &config.settings, self.pool.clone(), None, key).with_codec(self.codec)
    }

    /// Closes the tapes of its class that have enough images, or one of `subject`: a lost tape must
    /// not cost two generations.
    fn close_tapes(&self, hsm: &Hsm, subject: Option<&str>) -> Result<()> {
        let Pool::Tape { usage, .. } = &self.pool else { return Ok(()) };
        for tape in hsm
            .media
            .library
            .tapes()
            .iter()
            .filter(|tape| tape.usage == *usage && !tape.has(Mark::Full))
        {
            let held = crate::archive::images::on_tape(hsm, tape.id)?;
            if held.len() >= self.stack as usize
                || held.iter().any(|image| Some(image.subject.as_str()) == subject)
            {
                hsm.media.library.mark(tape.id, Mark::Full, true)?;
            }
        }
        Ok(())
    }

    /// Has `fill` write the parts of an image, and then finishes it. If that fails, nothing is left.
    fn write(
        &self,
        task: Task<'_>,
        image: &Image,
        fill: impl FnOnce() -> Result<(Tally, Setting)>,
    ) -> Result<Image> {
        let hsm = task.hsm;
        let _tapes = if let Pool::Tape { usage, .. } = &self.pool {
            Some(crate::archive::images::lock(hsm, &format!("{usage:?}")))
        } else {
            None
        };
        self.close_tapes(hsm, Some(&image.subject))?;
        hsm.ledger.commit(|tx| Ok(tx.put_image(image)))?;
        let whole = fill().and_then(|(tally, setting)| {
            self.finish(
                hsm,
                Manifest { image: Image { tally, unfinished: None, ..image.clone() }, setting },
            )
        });
        if whole.is_err()
            && let Err(failure) = crate::archive::destroy::image(hsm, image, true)
        {
            tracing::warn!("an unfinished image is not removed yet: {failure}");
        }
        self.close_tapes(hsm, None).and(whole)
    }

    /// Writes the manifest, and records the image as it says.
    pub fn finish(&self, hsm: &Hsm, manifest: Manifest) -> Result<Image> {
        let (data, image) = (arcd_storage::encode(&manifest), manifest.image);
        let profile = self.profile(hsm, &hsm.config(), None).of_image(image.id, Purpose::Manifest);
        let sealed = mover::pack_record(hsm, &profile, &data)?;
        let _landing = hsm.media.landing.read();
        let container = sealed.sync()?;
        hsm.ledger.commit(|tx| {
            tx.put(&image.id.0, &image);
            tx.add_part(container)
        })?;
        Ok(image)
    }
}

/// Makes an image of what `gather` adds.
pub fn make<'a>(
    task: Task<'a>,
    image: &Image,
    outlet: &Outlet,
    gather: impl FnOnce(&mut Imager<'a, '_>) -> Result<Setting>,
) -> Result<Image> {
    let (hsm, id, ended) = (task.hsm, image.id, image.tally.ended);
    outlet.write(task, image, || {
        let (progress, mut setting) = (Mutex::new(Ok(Tally::default())), Ok(Setting::default()));
        mover::pipeline(
            |send| {
                let (config, batch, copy_reader) =
                    (hsm.config(), Batch::default(), CopyReader::new(hsm, Urgency::Recycle));
                let mut imager = Imager {
                    task,
                    config,
                    id,
                    outlet,
                    batch,
                    last_dir: None,
                    copy_reader,
                    progress: &progress,
                    send,
                };
                setting = gather(&mut imager).inspect(|_| imager.flush());
            },
            |shipments| {
                for shipment in shipments {
                    let landed = record(task, shipment, &progress);
                    landed.unwrap_or_else(|fault| *progress.lock() = Err(fault));
                }
            },
        );
        let (tally, setting) = (progress.into_inner()?, setting?);
        // An interruption has left out the data sets that were in hand.
        task.check()?;
        let flaw = match (image.kind, task.report().totals().failed, tally.data_sets) {
            (ImageKind::Aggregate, 1.., _) => "not all of it could be read, so no version is kept",
            (ImageKind::Aggregate, _, 0) => "it includes no data set",
            _ => return Ok((Tally { ended: ended.or(Some(hsm.now())), ..tally }, setting)),
        };
        Err(Cause::NotEligible.because(flaw))
    })
}

/// Makes `image` of the frames of `original`, which are not read from their volume again.
pub fn duplicate(
    task: Task<'_>,
    original: &Image,
    image: &Image,
    outlet: &Outlet,
) -> Result<Image> {
    let (hsm, id) = (task.hsm, image.id);
    let relocation =
        Relocation { archive: hsm, report: task.report(), pace: &Pace::new(None), reclaim: false };
    outlet.write(task, image, || {
        for part in hsm
            .ledger
            .parts(original.id)?
            .iter()
            .filter(|part| part.header.purpose == Purpose::Image)
        {
            task.check()?;
            relocation.copy_part(part, id, &outlet.pool)?;
        }
        Ok((original.tally, Setting::default()))
    })
}

impl Imager<'_, '_> {
    pub fn add(&mut self, item: Item) -> Result<()> {
        self.task.check()?;
        let (found, profile) =
            (&item.found, self.outlet.profile(self.task.hsm, &self.config, item.key.clone()));
        let bytes = match &item.migrated {
            Some(copy) => copy.size,
            None if item.counted && found.status.is(FileKind::Directory) => {
                Measure::of(found).map_or(0, |measure| measure.size)
            }
            None => found.status.size.min(found.status.allocated),
        };
        // Each directory holds a descriptor until its files have been read.
        let directories =
            found.newly_open_directories(&mut self.last_dir, item.mention == Mention::Named);
        let weight = (directories * MOST_FILES_PER_PART * 32 / source::descriptor_limit()).max(1);
        self.task.report().found(bytes);
        self.batch.push(profile.of_image(self.id, Purpose::Image), item, bytes, weight);
        if self.batch.is_full(MOST_FILES_PER_PART) {
            self.flush();
        }
        self.progress.lock().clone().map(drop)
    }

    /// Counts things that the image does not reach, and that have been reported.
    pub fn count_omitted(&self, count: u64) {
        self.progress.lock().iter_mut().for_each(|tally| tally.omitted += count);
    }

    /// Reports something that belongs in the image and cannot be read.
    pub fn omit(&self, name: &Name, failure: &Failure) {
        omit(self.task, name, failure, self.progress);
    }

    fn flush(&mut self) {
        let (task, batch) = (self.task, std::mem::take(&mut self.batch));
        self.last_dir = None;
        // An error that is left in the shipment is then the medium's.
        let load = |item: &Item, packer: &mut Packer<'_>| {
            Ok(take(task, item, &mut self.copy_reader, packer).unwrap_or_else(Taken::Omitted))
        };
        (self.send)(batch.ship(task.hsm, self.outlet.make_room, load));
    }
}

fn omit(task: Task<'_>, name: &Name, failure: &Failure, progress: &Mutex<Result<Tally>>) {
    task.fail(name, failure);
    progress.lock().iter_mut().for_each(|tally| tally.omitted += 1);
}

/// Writes one data set. One that will not keep still is taken as it is, and marked.
fn take(
    task: Task<'_>,
    item: &Item,
    copy_reader: &mut CopyReader<'_>,
    packer: &mut Packer<'_>,
) -> Result<Taken> {
    task.check()?;
    let (_lock, mut found) = (task.hsm.locks.acquire(&item.found.name, || {}), item.found.clone());
    let describe = |packer: &mut Packer<'_>, entries: &[Entry], unserialized: bool| {
        let notes = Notes { unserialized: unserialized.then_some(true), ..item.notes.clone() };
        let copy = packer.describe(Description {
            made: item.made,
            name: item.alias.as_ref().unwrap_or(&item.found.name),
            version: 0,
            entries,
            guards: &item.found.dir.guards,
            earlier_saving: None,
            notes,
        })?;
        Ok(Taken::Copy { copy: Box::new(copy), unserialized })
    };
    if let Some(copy) = &item.migrated {
        let (member, reader, locator) = copy_reader.fetch(copy)?;
        let entries = if item.emptied { &emptied(&member.entries[0]) } else { &member.entries[..] };
        packer.write(entries, &mut reader.data(&member, &locator), task.report())?;
        return describe(packer, entries, false);
    }
    for attempt in 1..=ATTEMPTS {
        let mut copy = || {
            let source = Source::open_to_copy(&found, item.counted)?;
            if item.needs_data
                && source.entries[0].link_target.as_deref().and_then(marker::parse).is_some()
            {
                return Err(
                    Cause::InUse.because("it migrated while it was being copied; try again")
                );
            }
            let entries =
                if item.emptied { &emptied(&source.entries[0]) } else { &source.entries[..] };
            let in_use = source.is_being_written();
            packer.write(entries, &mut source.data(), task.report())?;
            let steady = !item.counted || source.is_unchanged();
            if !steady && !in_use && attempt < ATTEMPTS {
                return Err(source::changed());
            }
            describe(packer, entries, in_use || !steady)
        };
        match copy() {
            Err(failure) if matches!(failure.cause, Cause::Changed | Cause::NotFound) => {
                match found.dir.look_up(found.leaf())? {
                    Some(status) => found.status = status,
                    None => return Ok(Taken::Vanished),
                }
            }
            other => return other,
        }
    }
    Err(source::changed())
}

fn emptied(whole: &Entry) -> [Entry; 1] {
    [Entry { size: 0, extents: None, shared_inode: None, ..whole.clone() }]
}

fn record(
    task: Task<'_>,
    shipment: Shipment<Item, Taken>,
    progress: &Mutex<Result<Tally>>,
) -> Result<()> {
    let (hsm, _landing) = (task.hsm, task.hsm.media.landing.read());
    let (containers, outcomes) = shipment.land();
    let (mut data_sets, mut bytes, parts) = (0, 0, containers.len() as u64);
    hsm.ledger.commit(|tx| {
        // So that one that is deleted can still be asked for by name.
        for name in outcomes.iter().map(|(item, _)| &item.found.name) {
            if let Some(dsn) = hsm.dsn_of(name)
                && tx.get::<CatalogEntry>(&name.path)?.is_none()
            {
                tx.catalog(&dsn, &name.volser)?;
            }
        }
        containers.into_iter().try_for_each(|container| tx.add_part(container))
    })?;
    for (Item { found: Found { name, .. }, mention, counted, .. }, taken) in outcomes {
        match taken? {
            Taken::Copy { copy, unserialized } if counted => {
                if unserialized {
                    task.say(&name, Severity::Warning, messages::MAY_BE_INCONSISTENT, |name| format!("{name} was in use while it was copied, so this copy may be inconsistent"));
                }
                (data_sets, bytes) = (data_sets + 1, bytes + copy.size);
                task.done(&name, mention, copy.size, copy.locator.stored_bytes);
            }
            Taken::Omitted(failure) => omit(task, &name, &failure, progress),
            Taken::Copy { .. } | Taken::Vanished => {}
        }
    }
    for tally in progress.lock().iter_mut() {
        (tally.parts, tally.data_sets, tally.bytes) =
            (tally.parts + parts, tally.data_sets + data_sets, tally.bytes + bytes);
    }
    Ok(())
}
