//! The one mover: packs data sets into containers on any medium, and moves copies between media.

mod relocate;
mod rewrite;

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::names::KeyLabel;
use arcd_parmlib::settings::{Compression, Settings};
use arcd_storage::Id;
use arcd_storage::clock::Moment;
use arcd_storage::codec::{Algorithm, Codec};
use arcd_storage::container::{
    Entry, Finished, Header, Locator, Member, Part, Permissions, Purpose, Writer,
};
use arcd_storage::crypto::Key;

use crate::archive::Archive;
use crate::archive::chunks::{Borrowing, Lot, Matcher, Search, Secret};
use crate::archive::ledger::{Container, Image, Notes, StoredCopy, Tier};
use crate::archive::media::{self, Pool};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Report;

pub use self::relocate::Relocation;
pub use self::rewrite::Form;

/// A data set this large gets a container to itself, so that deleting it frees space at once.
const LARGE_BYTES: u64 = 4 << 20;
/// A batch shares one commit, and its small data sets one container.
const BATCH_BYTES: u64 = 128 << 20;
/// With less free than this, a batch that did not fit is not tried again in halves.
const LEAST_USEFUL_BYTES: u64 = 16 << 10;

static NEXT_PART: AtomicU64 = AtomicU64::new(0);

/// Data sets share a container only if they agree in all of this.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Profile {
    pool: Pool,
    codec: Codec,
    key: Option<KeyLabel>,
    purpose: Purpose,
    /// The image that they belong to.
    image: Option<Id>,
    /// Whether they stay out of an archive class.
    is_warm: bool,
}

impl Profile {
    /// `saving` is what compression saved the last time, which COMPACTPERCENT weighs, and `key`
    /// that of its data class.
    pub fn new(
        archive: &Archive,
        settings: &Settings,
        pool: Pool,
        saving: Option<u8>,
        key: Option<KeyLabel>,
    ) -> Self {
        let codecs = &archive.site.description.compression;
        let codec = match settings.compression(pool.data_path()) {
            Compression::Zcompress => codecs.zcompress,
            Compression::Compact if saving.is_none_or(|s| s >= settings.compact_percent()) => {
                codecs.compact
            }
            Compression::Compact | Compression::None => Codec::NONE,
        };
        Self {
            key: pool.own_key(archive).or(key).or_else(|| pool.key(archive)),
            purpose: pool.purpose(),
            pool,
            codec,
            image: None,
            is_warm: false,
        }
    }

    pub fn of_key_record(pool: Pool) -> Self {
        Self {
            pool,
            codec: Codec::NONE,
            key: None,
            purpose: Purpose::Keys,
            image: None,
            is_warm: false,
        }
    }

    pub fn key(&self) -> Option<&KeyLabel> {
        self.key.as_ref()
    }

    fn tier(&self) -> Tier {
        if self.image.is_some() { Tier::Dump } else { self.pool.tier() }
    }

    #[must_use]
    pub fn of_image(self, image: Id, purpose: Purpose) -> Self {
        Self { image: Some(image), purpose, ..self }
    }

    #[must_use]
    pub fn kept_warm(self) -> Self {
        Self { is_warm: true, ..self }
    }

    #[must_use]
    pub fn with_codec(self, codec: Option<Codec>) -> Self {
        Self { codec: codec.unwrap_or(self.codec), ..self }
    }
}

/// A container that is whole but may not be durable yet.
pub struct Sealed {
    pub header: Header,
    pub tier: Tier,
    pub finished: Finished,
}

impl Sealed {
    /// Makes the container durable. Its record is to be committed with those of its copies.
    pub fn sync(self) -> Result<Container> {
        let Finished { unsynced, length, locators } = self.finished;
        Ok(Container::new(self.header, unsynced.sync()?, self.tier, length, &locators))
    }

    /// Like [`Self::sync`], for one that takes the place of another. Where a replica is required and does not
    /// get it, it is doomed.
    pub fn sync_securely(self, archive: &Archive) -> Result<Container> {
        let container = self.sync()?;
        match crate::archive::replicas::copying::secure(archive, &container) {
            Ok(()) => Ok(container),
            Err(failure) => {
                archive.ledger.update(|tx| Ok(tx.add_container(container))).and(Err(failure))
            }
        }
    }

    pub fn locators(&self) -> &[Locator] {
        &self.finished.locators
    }
}

/// Writes data sets into one container, which is created when the first arrives.
pub struct Packer<'a> {
    archive: &'a Archive,
    profile: &'a Profile,
    expected_bytes: u64,
    open: Option<(Header, Writer)>,
    /// A fault of the medium, which loses the whole container.
    fault: Option<Failure>,
    /// Set once it has a version that shares chunks, or may.
    lot: Option<Arc<Lot>>,
    /// The member that was described last.
    last: Member,
}

/// What is recorded of a data set besides its data.
pub struct Description<'a> {
    pub name: &'a Name,
    pub version: u32,
    /// The time that it is of, if not now.
    pub made: Option<Moment>,
    pub entries: &'a [Entry],
    pub guards: &'a [Permissions],
    pub earlier_saving: Option<u8>,
    pub notes: Notes,
}

struct Counted<'a>(&'a mut dyn Read, &'a Report);

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&length| self.1.moved(length as u64))
    }
}

impl<'a> Packer<'a> {
    fn new(archive: &'a Archive, profile: &'a Profile, expected_bytes: u64) -> Self {
        Self {
            archive,
            profile,
            expected_bytes,
            open: None,
            fault: None,
            lot: None,
            last: Member::default(),
        }
    }

    fn begin(&self) -> Result<(Header, Writer)> {
        let (archive, id, Profile { pool, codec, key: label, purpose, image, is_warm }) =
            (self.archive, Id::generate(), self.profile);
        let key = label.as_ref().map(|_| Key::generate());
        let wrapped = label
            .as_ref()
            .zip(key.as_ref())
            .map(|(label, key)| media::wrap(archive, label.as_str(), id, key));
        let (site, written, purpose) = (archive.site.id, archive.now(), *purpose);
        let part = image.map(|image| Part {
            image,
            number: if purpose == Purpose::Manifest {
                Image::MANIFEST
            } else {
                NEXT_PART.fetch_add(1, Relaxed)
            },
        });
        let header = Header {
            container: id,
            stream: id,
            site,
            purpose,
            written,
            key: wrapped.transpose()?,
            part,
        };
        let is_warm = *is_warm
            || (media::cold::has_any(archive) && media::cold::stays_warm(archive, &header));
        let sink = media::create_as(archive, pool, (id, is_warm), self.expected_bytes, None)?;
        Ok((header.clone(), Writer::new(sink, &header, *codec, key)?))
    }

    fn writing<T>(
        &mut self,
        work: impl FnOnce(&mut Writer) -> arcd_storage::Result<T>,
    ) -> Result<T> {
        let earlier = self.fault.clone();
        let attempt = || {
            let (header, mut writer) =
                if let Some(open) = self.open.take() { open } else { self.begin()? };
            let result = work(&mut writer)?;
            self.open = Some((header, writer));
            Ok(result)
        };
        let result: Result<T> = earlier.map_or_else(attempt, Err);
        result.inspect_err(|fault| self.fault = Some(fault.clone()))
    }

    /// Writes the data of `entries`. It is kept only if [`Self::describe`] follows.
    pub fn write(&mut self, entries: &[Entry], data: &mut dyn Read, report: &Report) -> Result<()> {
        let length = entries.iter().map(Entry::data_bytes).sum();
        self.writing(|writer| writer.write(&mut Counted(data, report), length))??;
        Ok(())
    }

    /// Writes all that `data` has, and returns its length.
    pub fn write_to_end(&mut self, data: &mut dyn Read, report: &Report) -> Result<u64> {
        Ok(self.writing(|writer| writer.write_to_end(&mut Counted(data, report)))??.length)
    }

    /// Like [`Self::write`], for a backup version of a file that `owner` has. On disk or in a cloud it leaves
    /// out the chunks that `matcher` finds. Without a `length` it reads to the end. Returns the length.
    pub fn write_version(
        &mut self,
        (owner, length): (u32, Option<u64>),
        data: &mut dyn Read,
        (matcher, search): (&mut Matcher<'_>, Search),
        report: &Report,
    ) -> Result<u64> {
        let Profile { pool, key: label, .. } = self.profile;
        if pool.is_tape() {
            let Some(length) = length else { return self.write_to_end(data, report) };
            return Ok(self
                .writing(|writer| writer.write(&mut Counted(data, report), length))??
                .length);
        }
        if self.lot.is_none() {
            let secret = Secret::of(self.archive, label.as_ref().map(KeyLabel::as_str))?;
            self.lot = Some(Arc::new(Lot {
                pool: pool.clone(),
                label: label.clone(),
                secret,
                is_abandoned: false.into(),
            }));
        }
        let Some(lot) = self.lot.clone() else { return Ok(0) };
        let mut counted = Counted(data, report).take(u64::MAX);
        self.writing(|writer| {
            writer.write_shared(&mut counted, length, lot.secret.seed(), &mut |chunk| {
                matcher.find(&lot, owner, search, chunk)
            })
        })??;
        Ok(u64::MAX - counted.limit())
    }

    /// What the version that has just been described shares.
    pub fn borrowing(&self, matcher: &mut Matcher<'_>, copy: &StoredCopy) -> Borrowing {
        self.lot.as_ref().map(|lot| matcher.end_version(lot, &self.last, copy)).unwrap_or_default()
    }

    pub fn describe(&mut self, description: Description<'_>) -> Result<StoredCopy> {
        let Description { name, version, made, entries, guards, earlier_saving, notes } =
            description;
        let copied = made.unwrap_or_else(|| self.archive.now());
        let order = made
            .is_none()
            .then(|| self.archive.ledger.sequence.next(copied))
            .filter(|&order| order != copied);
        let notes = Notes { algorithm: Some(self.profile.codec.algorithm), order, ..notes };
        let mut member = Member {
            volser: name.volser.to_string(),
            path: name.path.clone(),
            copied,
            version,
            entries: entries.to_vec(),
            guards: guards.to_vec(),
            notes: Some(arcd_storage::encode(&notes)),
            ..Member::default()
        };
        let ordinal = self.writing(|writer| writer.name(&mut member))??;
        // Until the container is finished, this holds the size before compression.
        let locator = Locator { ordinal, stored_bytes: member.data.length, ..Locator::default() };
        let (header, _) =
            self.open.as_ref().ok_or_else(|| Cause::Io.because("its container has gone"))?;
        let copy =
            StoredCopy { saving: earlier_saving, ..StoredCopy::of(&member, header, locator)? };
        self.last = member;
        Ok(copy)
    }

    fn finish(mut self) -> Result<Option<Sealed>> {
        let tier = self.profile.tier();
        match (self.fault, self.open.take()) {
            (Some(fault), _) => Err(fault),
            (None, Some((header, writer))) => {
                Ok(Some(Sealed { header, tier, finished: writer.finish()? }))
            }
            (None, None) => Ok(None),
        }
    }
}

/// Writes a container whose one member is a record of arcd's own.
pub fn pack_record(archive: &Archive, profile: &Profile, data: &[u8]) -> Result<Sealed> {
    let packer = Packer::new(archive, profile, data.len() as u64);
    let (header, mut writer) = packer.begin()?;
    writer.write(&mut &data[..], data.len() as u64)??;
    writer.name(&mut Member { copied: header.written, ..Member::default() })??;
    Ok(Sealed { header, tier: profile.tier(), finished: writer.finish()? })
}

/// Tries to free space in a pool that is full, and returns whether it did.
pub type MakeRoom = fn(&Archive, &Pool) -> bool;

/// What a function made of one data set.
pub trait Loaded {
    /// The copy that it wrote, if any.
    fn copy(&mut self) -> Option<&mut StoredCopy>;
}

/// Data sets that wait to be written together.
pub struct Batch<T> {
    small: BTreeMap<Profile, Vec<(T, u64)>>,
    large: Vec<(Profile, (T, u64))>,
    bytes: u64,
    /// What the items cost in open descriptors, or in whatever else the function limits.
    pub weight: usize,
}

/// A batch that has been written.
pub struct Shipment<T, L>(Vec<(Option<Sealed>, Outcomes<T, L>)>);

pub type Outcomes<T, L> = Vec<(T, Result<L>)>;

impl<T> Default for Batch<T> {
    fn default() -> Self {
        Self { small: BTreeMap::new(), large: Vec::new(), bytes: 0, weight: 0 }
    }
}

impl<T> Batch<T> {
    pub fn push(&mut self, profile: Profile, item: T, bytes: u64, weight: usize) {
        self.bytes += bytes;
        self.weight += weight;
        if bytes >= LARGE_BYTES && profile.image.is_none() {
            self.large.push((profile, (item, bytes)));
        } else {
            self.small.entry(profile).or_default().push((item, bytes));
        }
    }

    pub fn is_full(&self, most_weight: usize) -> bool {
        self.bytes >= BATCH_BYTES || self.weight >= most_weight
    }

    /// Writes the items by `load`, which may be called again for an item if a volume fills.
    pub fn ship<L: Loaded>(
        self,
        archive: &Archive,
        make_room: MakeRoom,
        mut load: impl FnMut(&T, &mut Packer<'_>) -> Result<L>,
    ) -> Shipment<T, L> {
        let large = self.large.into_iter().map(|(profile, item)| (profile, vec![item]));
        let mut groups: Vec<_> = self.small.into_iter().chain(large).rev().collect();
        let (mut shipment, mut made_room) = (Shipment(Vec::new()), false);
        while let Some((profile, mut items)) = groups.pop() {
            let expected_bytes = items.iter().map(|(_, bytes)| bytes).sum();
            if items.len() > 1 && expected_bytes > profile.pool.most_shared_bytes(archive) {
                groups.push((profile.clone(), items.split_off(items.len() / 2)));
                groups.push((profile, items));
                continue;
            }
            let mut packer = Packer::new(archive, &profile, expected_bytes);
            let mut loaded = Vec::with_capacity(items.len());
            while let Some((item, _)) = items.get(loaded.len()).filter(|_| packer.fault.is_none()) {
                loaded.push(load(item, &mut packer));
            }
            let lot = packer.lot.clone();
            let fault = match packer.finish() {
                Ok(sealed) => {
                    shipment
                        .add(sealed, items.into_iter().map(|(item, _)| item).zip(loaded).collect());
                    continue;
                }
                Err(fault) => fault,
            };
            drop(loaded);
            lot.inspect(|lot| lot.is_abandoned.store(true, Relaxed));
            let full = fault.cause == Cause::NoRoom;
            if full && !std::mem::replace(&mut made_room, true) && make_room(archive, &profile.pool)
            {
                groups.push((profile, items));
            } else if full && items.len() > 1 && has_room(archive, &profile.pool) {
                groups.push((profile.clone(), items.split_off(items.len() / 2)));
                groups.push((profile, items));
            } else {
                shipment.add(
                    None,
                    items.into_iter().map(|(item, _)| (item, Err(fault.clone()))).collect(),
                );
            }
        }
        shipment
    }
}

fn has_room(archive: &Archive, pool: &Pool) -> bool {
    pool.choose(archive, LEAST_USEFUL_BYTES, None).is_ok_and(|(_, free)| free >= LEAST_USEFUL_BYTES)
}

impl<T, L: Loaded> Shipment<T, L> {
    fn add(&mut self, sealed: Option<Sealed>, mut outcomes: Outcomes<T, L>) {
        let locators = sealed.as_ref().map_or(&[][..], Sealed::locators);
        for copy in outcomes.iter_mut().filter_map(|(_, loaded)| loaded.as_mut().ok()?.copy()) {
            let raw_bytes = copy.locator.stored_bytes;
            copy.locator = locators[copy.locator.ordinal as usize];
            if copy.algorithm != Algorithm::None && raw_bytes > 0 {
                let saved = u128::from(raw_bytes.saturating_sub(copy.locator.stored_bytes));
                copy.saving = u8::try_from(saved * 100 / u128::from(raw_bytes)).ok();
            }
        }
        // A container in which every member failed is abandoned.
        self.0.push((sealed.filter(|sealed| !sealed.locators().is_empty()), outcomes));
    }

    /// Makes the containers durable. Where that fails, so do the data sets in them. The caller
    /// holds `Media::landing` from before this until it has committed them.
    pub fn land(self) -> (Vec<Container>, Outcomes<T, L>) {
        let (mut containers, mut all) = (Vec::new(), Vec::new());
        for (sealed, outcomes) in self.0 {
            match sealed.map(Sealed::sync).transpose() {
                Ok(container) => {
                    containers.extend(container);
                    all.extend(outcomes);
                }
                Err(fault) => all.extend(
                    outcomes.into_iter().map(|(item, l)| (item, l.and(Err(fault.clone())))),
                ),
            }
        }
        (containers, all)
    }
}

/// Runs `produce` here and `consume` on a second thread, which takes one item at a time. So the
/// sync and commit of one batch overlap with the reading and writing of the next.
pub fn pipeline<T: Send>(
    produce: impl FnOnce(&dyn Fn(T)),
    consume: impl FnOnce(crossbeam_channel::IntoIter<T>) + Send,
) {
    let (sender, receiver) = crossbeam_channel::bounded(0);
    std::thread::scope(|threads| {
        threads.spawn(|| consume(receiver.into_iter()));
        // A send fails only if the consumer has panicked, which the scope then passes on.
        produce(&|item| drop(sender.send(item)));
        drop(sender);
    });
}
