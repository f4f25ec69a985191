//! A simulated tape library: drives, a scratch pool, and cartridges that are AWSTAPE files.
//!
//! A tape holds one file, which is containers end to end; one may go on on a further tape. What is
//! known of each tape is kept in the OCDS. A cartridge that holds data and is not recorded there is
//! never written.

mod cartridge;
mod drives;
mod label;
mod shared;
mod sink;
mod source;
mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use minicbor::{Decode, Encode};
use parking_lot::{Condvar, Mutex};

use self::cartridge::Cartridge;
pub use self::cartridge::End;
use self::drives::Drives;
pub use self::drives::{Activity, Urgency};
use self::shared::Leased;
pub use self::source::Prefer;
pub use self::survey::Survey;
use crate::cds::{self, Changes, Store, Table};
use crate::clock::Moment;
use crate::disk::Disk;
use crate::{Error, Id, Result};

const TAG: u8 = b'T';
const VOLSER_CHARS: usize = 6;
/// How long to wait for the tasks that are using a tape before it is emptied or copied.
const IDLE_PATIENCE: Duration = Duration::from_mins(1);

#[derive(Clone, Debug)]
pub struct Settings {
    pub directory: PathBuf,
    pub drives: usize,
    /// The capacity of every new tape, whatever its unit.
    pub size_bytes: Option<u64>,
    /// The scratch pool is this many serials: the prefix and then a number.
    pub cartridges: u32,
    pub prefix: String,
    pub mount_delay: Duration,
    pub seek_delay: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Usage {
    #[n(0)]
    Ml2,
    /// For one day of the backup cycle, or any.
    #[n(1)]
    Daily(#[n(0)] Option<u8>),
    #[n(2)]
    Spill,
    /// For the images of one class, or if that is empty, of any.
    #[n(3)]
    Dump(#[n(0)] Class),
}

/// The name of a class of images, padded with blanks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct Class(#[cbor(n(0), with = "minicbor::bytes")] [u8; 8]);

impl Class {
    pub fn new(name: &str) -> Self {
        Self(std::array::from_fn(|index| name.as_bytes().get(index).copied().unwrap_or(b' ')))
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default().trim_end()
    }
}

/// What has happened to a tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
pub enum Mark {
    #[n(0)]
    Full,
    #[n(1)]
    FailedCreate,
    #[n(2)]
    FailedRecycle,
    #[n(3)]
    FailedAlternate,
    #[n(4)]
    DisasterAlternate,
    #[n(5)]
    TakenFromWriter,
    #[n(6)]
    TakenFromRecycle,
    /// Another site wrote it, so it is never written or erased here.
    #[n(7)]
    Foreign,
}

/// A tape in use, from when it leaves the scratch pool until it is emptied.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Tape {
    /// What containers know it by, which stays when an alternate takes its place.
    #[n(0)]
    pub id: Id,
    #[n(1)]
    pub volser: String,
    /// A cartridge with the same blocks in the same places.
    #[n(2)]
    pub alternate: Option<String>,
    #[n(3)]
    pub usage: Usage,
    #[n(4)]
    pub unit: String,
    #[n(5)]
    pub capacity_bytes: u64,
    #[n(6)]
    pub end: End,
    #[n(7)]
    pub marks: BTreeSet<Mark>,
    /// The tapes from and to which a container spans.
    #[n(8)]
    pub previous: Option<Id>,
    #[n(9)]
    pub next: Option<Id>,
    /// For its labels.
    #[n(10)]
    pub data_set: String,
    #[n(11)]
    pub created: Moment,
    #[n(12)]
    pub first_volser: String,
    #[n(13)]
    pub sequence: u32,
    /// A cartridge that is no part of it, and is to be erased: a copy that is unfinished or replaced.
    #[n(14)]
    pub leftover: Option<String>,
}

/// The part of a container that is on one tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Segment {
    #[n(0)]
    pub tape: Id,
    /// Of its first block, in the cartridge's file.
    #[n(1)]
    pub offset: u64,
    #[n(2)]
    pub length: u64,
}

/// How a container is to be written.
#[derive(Clone, Debug)]
pub struct Output {
    pub usage: Usage,
    pub unit: String,
    /// The name of a new tape's file.
    pub data_set: String,
    pub percent_full: u32,
    /// A container that is expected to be smaller than this starts a new tape rather than span two.
    pub span_bytes: u64,
    pub expected_bytes: u64,
    pub duplex: bool,
    /// Whether a tape whose alternate fails takes no further container.
    pub full_without_alternate: bool,
    /// Whether empty tapes that have this usage go before scratch tapes.
    pub prefer_added: bool,
    pub now: Moment,
}

struct Slot {
    tape: Tape,
    /// The end of what has been synced, which is the end that is recorded.
    durable_end: End,
    writing: bool,
    /// The readers, and the containers that are written but not yet synced.
    pins: usize,
}

#[derive(Default)]
struct Shelves {
    slots: BTreeMap<Id, Slot>,
    /// The tapes that have been written since they were last asked for.
    written: BTreeSet<Id>,

    leased: BTreeSet<Leased>,
    /// The last commit to a tape's record that has been read.
    loaded: Option<u64>,
}

pub struct Library {
    settings: Settings,
    store: Arc<dyn Store>,
    disk: Arc<dyn Disk>,
    drives: Arc<Drives>,
    shelves: Mutex<Shelves>,
    released: Condvar,
}

impl Tape {
    fn empty(id: Id, volser: &str, usage: Usage, unit: &str, capacity_bytes: u64) -> Self {
        Self {
            id,
            volser: volser.into(),
            alternate: None,
            usage,
            unit: unit.into(),
            capacity_bytes,
            end: End::EMPTY,
            marks: BTreeSet::new(),
            previous: None,
            next: None,
            data_set: String::new(),
            created: Moment::default(),
            first_volser: volser.into(),
            sequence: 1,
            leftover: None,
        }
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }

    pub fn is_empty(&self) -> bool {
        self.end.blocks == 0
    }

    fn cartridges(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.volser).chain(&self.alternate).chain(&self.leftover)
    }
}

impl Shelves {
    fn slot(&mut self, id: Id) -> Result<&mut Slot> {
        self.slots
            .get_mut(&id)
            .ok_or_else(|| Error::Unavailable("its tape has just been recycled".into()))
    }

    fn serials(&self) -> BTreeSet<&String> {
        self.slots.values().flat_map(|slot| slot.tape.cartridges()).collect()
    }
}

impl Library {
    /// # Errors
    /// If the records of the tapes cannot be read.
    pub fn open(
        settings: Settings,
        store: Arc<dyn Store>,
        disk: Arc<dyn Disk>,
    ) -> Result<Arc<Self>> {
        let drives = Drives::new(settings.drives, settings.mount_delay, settings.seek_delay);
        let library = Self {
            settings,
            store,
            disk,
            drives,
            shelves: Mutex::default(),
            released: Condvar::new(),
        };
        library.load(&mut library.shelves.lock())?;
        Ok(Arc::new(library))
    }

    fn initialise(&self, volser: &str, tape: Option<&Tape>) -> Result<Cartridge> {
        Cartridge::initialise(
            &*self.disk,
            &self.settings.directory,
            volser,
            tape,
            self.store.plex().map(|plex| plex.run),
        )
    }

    /// Closes properly any tape that a crash left in the middle of a write.
    pub fn mend(&self) {
        // In a plex it may be another host's write, and a lost host's tapes are closed for it.
        if self.store.plex().is_some() {
            return;
        }
        // One that stays is erased with its tape.
        self.shelves.lock().slots.values_mut().for_each(|slot| drop(self.erase_leftover(slot)));
        for tape in self.tapes().iter().filter(|tape| !tape.has(Mark::Full) && !tape.is_empty()) {
            for volser in std::iter::once(&tape.volser).chain(&tape.alternate) {
                // A fault is reported when the tape is next wanted.
                let _ = self.open_at_end(tape, volser);
            }
        }
    }

    /// Opens a cartridge for appending, and returns where its data end. That is after the recorded
    /// end if whole containers follow it, which are never written over.
    fn open_at_end(&self, tape: &Tape, volser: &str) -> Result<(Cartridge, End)> {
        let cartridge =
            Cartridge::open(&self.settings.directory, volser, volser != tape.volser, true)?;
        cartridge.check_length(tape.end.offset)?;
        if let Some(end) = cartridge.find_end()?.filter(|end| end.offset >= tape.end.offset) {
            return Ok((cartridge, end));
        }
        cartridge.seal(&*self.disk, tape, tape.end, false)?;
        Ok((cartridge, tape.end))
    }

    pub fn directory(&self) -> &std::path::Path {
        &self.settings.directory
    }

    pub fn capacity_of(&self, unit: &str) -> u64 {
        const MEGABYTE: u64 = 1_000_000;
        let by_unit = match unit {
            "3480" => 200,
            "3480X" => 400,
            "3490" => 800,
            "3592" => 300_000,
            _ => 10_000,
        };
        self.settings.size_bytes.unwrap_or(by_unit * MEGABYTE)
    }

    /// The tapes in use, by serial.
    pub fn tapes(&self) -> Vec<Tape> {
        let mut tapes: Vec<_> =
            self.shelves.lock().slots.values().map(|slot| slot.tape.clone()).collect();
        tapes.sort_by(|a, b| a.volser.cmp(&b.volser));
        tapes
    }

    pub fn tape(&self, id: Id) -> Option<Tape> {
        self.shelves_with(std::iter::once(id)).slots.get(&id).map(|slot| slot.tape.clone())
    }

    pub fn find(&self, volser: &str) -> Option<Tape> {
        self.shelves
            .lock()
            .slots
            .values()
            .find(|slot| slot.tape.volser == volser)
            .map(|slot| slot.tape.clone())
    }

    pub fn is_being_written(&self, id: Id) -> bool {
        self.shelves.lock().slots.get(&id).is_some_and(|slot| slot.writing)
    }

    /// Whether a cartridge's file is there.
    pub fn holds(&self, volser: &str) -> bool {
        cartridge::path_of(&self.settings.directory, volser).exists()
    }

    pub fn activity(&self) -> Activity {
        self.drives.activity()
    }

    pub fn scratch_count(&self) -> usize {
        let shelves = self.shelves.lock();
        let used = shelves.serials();
        self.pool().filter(|volser| !used.contains(volser)).count()
    }

    fn pool(&self) -> impl Iterator<Item = String> {
        let Settings { prefix, cartridges, .. } = &self.settings;
        let digits = VOLSER_CHARS.saturating_sub(prefix.len());
        (1..=*cartridges).map(move |number| format!("{prefix}{number:0digits$}"))
    }

    fn scratch_serial(&self, shelves: &mut Shelves) -> Result<String> {
        // The directory is not made here: if it is missing, its file system may be.
        if !self.settings.directory.is_dir() {
            let text = format!("the tape library {} is missing", self.settings.directory.display());
            return Err(Error::Unavailable(text));
        }
        let mut taken = BTreeSet::new();
        loop {
            let used = shelves.serials();
            let blank = |volser: &String| {
                !used.contains(volser)
                    && !taken.contains(volser)
                    && cartridge::is_blank(&self.settings.directory, volser)
            };
            let none =
                "no scratch tape is left, until RECYCLE frees one or arcd.toml has more cartridges";
            let volser = self.pool().find(blank).ok_or_else(|| Error::Full(none.into()))?;
            let serial = Leased::Serial(volser.clone());
            if self.has_leased(shelves, &serial) {
                return Ok(volser);
            }
            // With the lease comes what other hosts have done, so it is looked for again.
            taken.extend((!self.lease(shelves, serial)?).then_some(volser));
        }
    }

    fn check_unused(&self, shelves: &mut Shelves, volser: &str) -> Result<()> {
        if !self.lease(shelves, Leased::Serial(volser.into()))?
            || shelves.serials().iter().any(|used| *used == volser)
            || !cartridge::is_blank(&self.settings.directory, volser)
        {
            return Err(Error::Unavailable(format!("tape {volser} is in use, or holds data")));
        }
        Ok(())
    }

    fn save(&self, slot: &Slot) -> Result<()> {
        let record = cds::encode_value(&Tape { end: slot.durable_end, ..slot.tape.clone() });
        self.store.commit(&Changes::from([(
            (Table::Ocds, Leased::Tape(slot.tape.id).key()),
            Some(record),
        )]))
    }

    fn shelve(&self, shelves: &mut Shelves, volser: &str, usage: Usage, unit: &str) -> Result<Id> {
        let tape = Tape::empty(Id::generate(), volser, usage, unit, self.capacity_of(unit));
        let (id, slot) = (tape.id, Slot { tape, durable_end: End::EMPTY, writing: false, pins: 0 });
        self.lease(shelves, Leased::Tape(id))?;
        self.save(&slot)?;
        shelves.slots.insert(id, slot);
        Ok(id)
    }

    /// Adds an empty tape for a usage, inside the scratch pool or outside.
    ///
    /// # Errors
    /// If the serial is in use, or its cartridge holds data.
    pub fn add(&self, volser: &str, usage: Usage, unit: &str) -> Result<()> {
        let mut shelves = self.shelves.lock();
        self.check_unused(&mut shelves, volser)?;
        self.initialise(volser, None)?;
        self.shelve(&mut shelves, volser, usage, unit).and_then(|_| self.store.sync())
    }

    /// Surveys the cartridges of the library that are not in use. Returns the faults of those that
    /// it leaves out.
    ///
    /// # Errors
    /// If the library cannot be listed.
    pub fn survey_unknown(&self) -> Result<(Survey, Vec<Error>)> {
        let (mut survey, mut paths) =
            (Survey::default(), crate::disk::list_directory(&self.settings.directory)?);
        let mut shelves = self.shelves.lock();
        self.catch_up(&mut shelves)?;
        let known: BTreeSet<_> = shelves
            .serials()
            .iter()
            .map(|volser| cartridge::path_of(&self.settings.directory, volser))
            .collect();
        drop(shelves);
        paths.retain(|path| {
            path.extension().is_some_and(|ending| ending == "aws") && !known.contains(path)
        });
        let faults = paths.iter().filter_map(|path| survey.add(path).err()).collect();
        Ok((survey, faults))
    }

    /// Takes a tape that a survey has found into use, unless it is so already.
    ///
    /// # Errors
    /// If its serial is in use, or its file does not have that name.
    pub fn adopt(&self, mut tape: Tape) -> Result<()> {
        let mut shelves = self.shelves.lock();
        if shelves.slots.contains_key(&tape.id) {
            return Ok(());
        }
        if tape.cartridges().any(|volser| shelves.serials().contains(volser)) {
            return Err(Error::Unavailable(format!("another tape {} is in use here", tape.volser)));
        }
        Cartridge::open(&self.settings.directory, &tape.volser, false, false)?;
        tape.capacity_bytes = self.capacity_of(&tape.unit).max(tape.end.data_bytes());
        let slot = Slot { durable_end: tape.end, tape, writing: false, pins: 0 };
        self.save(&slot)?;
        shelves.slots.insert(slot.tape.id, slot);
        Ok(())
    }

    /// Sets or clears a mark.
    ///
    /// # Errors
    /// If the tape is gone, or the change cannot be recorded.
    pub fn mark(&self, id: Id, mark: Mark, set: bool) -> Result<()> {
        let mut shelves = self.when(id, |_| true)?;
        let slot = shelves.slot(id)?;
        let changed =
            if set { slot.tape.marks.insert(mark) } else { slot.tape.marks.remove(&mark) };
        if changed { self.save(slot) } else { Ok(()) }
    }

    /// The tapes written since the last call that no task is writing now. It also records which
    /// tapes recalls have taken away.
    pub fn take_written(&self) -> Vec<Tape> {
        for (volser, from) in self.drives.takeaways() {
            let mark = if from == Urgency::Recycle {
                Mark::TakenFromRecycle
            } else {
                Mark::TakenFromWriter
            };
            // The mark is only for listings.
            let _ = self.find(&volser).map(|tape| self.mark(tape.id, mark, true));
        }
        let Shelves { slots, written, .. } = &mut *self.shelves.lock();
        let idle = written.extract_if(.., |id| slots.get(id).is_none_or(|slot| !slot.writing));
        idle.filter_map(|id| Some(slots.get(&id)?.tape.clone())).collect()
    }

    /// Waits until no task is reading or writing a tape, and returns with the library locked.
    fn when_idle(&self, id: Id) -> Result<parking_lot::MutexGuard<'_, Shelves>> {
        self.when(id, |slot| !slot.writing && slot.pins == 0)
    }

    /// Returns once every container that has been begun on a tape is synced or abandoned.
    ///
    /// # Errors
    /// If the tape stays in use.
    pub fn wait_until_idle(&self, id: Id) -> Result<()> {
        self.when_idle(id).map(drop)
    }

    /// Empties a cartridge, unless it is missing or is some other tape.
    fn erase(&self, volser: &str) -> Result<()> {
        self.drives.unload(volser);
        match Cartridge::open(&self.settings.directory, volser, false, false) {
            Err(Error::Unavailable(_))
                if !cartridge::has_only_labels(&self.settings.directory, volser) =>
            {
                Ok(())
            }
            _ => self.initialise(volser, None).map(drop),
        }
    }

    /// Records a tape, and then returns its leftover to the scratch pool.
    fn erase_leftover(&self, slot: &mut Slot) -> Result<()> {
        let Some(volser) = slot.tape.leftover.clone() else { return Ok(()) };
        self.save(slot).and_then(|()| self.store.sync())?;
        if !slot.tape.has(Mark::Foreign) {
            self.erase(&volser)?;
        }
        slot.tape.leftover = None;
        self.save(slot)
    }

    /// Empties a tape that is marked full, and its alternate. It keeps its usage if `keep`, and
    /// otherwise is a scratch tape again. Nothing durable may refer to its containers any more.
    ///
    /// # Errors
    /// If it stays in use, or cannot be written.
    pub fn release(&self, id: Id, keep: bool) -> Result<()> {
        let mut shelves = self.when_idle(id)?;
        self.lease_cartridges(&mut shelves, id)?;
        let tape = shelves.slot(id)?.tape.clone();
        self.store.sync()?;
        let is_own = !tape.has(Mark::Foreign);
        tape.cartridges().filter(|_| is_own).try_for_each(|volser| self.erase(volser))?;
        self.store.commit(&Changes::from([((Table::Ocds, Leased::Tape(id).key()), None)]))?;
        shelves.slots.remove(&id);
        for other in [tape.previous, tape.next].into_iter().flatten() {
            // A link that stays leads nowhere, which means the same.
            let is_leased = self.lease(&mut shelves, Leased::Tape(other))?;
            let Some(slot) = shelves.slots.get_mut(&other).filter(|_| is_leased) else { continue };
            let links = [&mut slot.tape.previous, &mut slot.tape.next];
            if links.into_iter().any(|link| link.take_if(|other| *other == id).is_some()) {
                self.save(slot)?;
            }
        }
        if keep && is_own {
            self.shelve(&mut shelves, &tape.volser, tape.usage, &tape.unit)?;
        }
        self.store.sync()
    }

    /// Makes an alternate of a tape, in place of any that it has, and returns its serial.
    ///
    /// # Errors
    /// If there is no cartridge for it, or the copy fails.
    pub fn copy(&self, id: Id, serial: Option<&str>) -> Result<String> {
        let mut shelves = self.when_idle(id)?;
        let serial = match serial {
            Some(serial) => self.check_unused(&mut shelves, serial).map(|()| serial.to_owned())?,
            None => self.scratch_serial(&mut shelves)?,
        };
        let slot = shelves.slot(id)?;
        self.erase_leftover(slot)?;
        slot.tape.leftover = Some(serial.clone());
        self.save(slot).and_then(|()| self.store.sync())?;
        slot.writing = true;
        let tape = slot.tape.clone();
        drop(shelves);
        let copied = self.copy_blocks(&tape, &serial);
        let mut shelves = self.shelves.lock();

        let copied = copied.and_then(|()| self.lease_cartridges(&mut shelves, id));
        let slot = shelves.slot(id)?;
        slot.writing = false;
        self.released.notify_all();
        copied.inspect_err(|_| drop(self.erase_leftover(slot)))?;
        slot.tape.leftover = slot.tape.alternate.replace(serial.clone());
        slot.tape
            .marks
            .retain(|mark| !matches!(mark, Mark::FailedAlternate | Mark::DisasterAlternate));
        self.save(slot).and_then(|()| self.store.sync())?;
        self.erase_leftover(slot).map(|()| serial)
    }

    fn copy_blocks(&self, tape: &Tape, serial: &str) -> Result<()> {
        const STEP_BYTES: usize = 4 << 20;
        let (disk, directory) = (&*self.disk, &self.settings.directory);
        let original = Cartridge::open(directory, &tape.volser, false, false)?;
        let alternate = self.initialise(serial, Some(tape))?;
        let (reading, writing) =
            (self.drives.session(Urgency::Recycle), self.drives.session(Urgency::Write));
        let mut buffer = vec![0; STEP_BYTES];
        for offset in (End::EMPTY.offset..tape.end.offset).step_by(STEP_BYTES) {
            let end = tape.end.offset.min(offset + STEP_BYTES as u64);
            let part = &mut buffer[..usize::try_from(end - offset).unwrap_or(STEP_BYTES)];
            reading.with(&tape.volser, offset, end, || original.read_raw(offset, part))?;
            writing.with(serial, offset, end, || alternate.write(disk, offset, part))?;
            alternate.start_writeback(offset, end);
        }
        alternate.seal(disk, tape, tape.end, tape.next.is_some())?;
        alternate.sync(disk)
    }

    /// Makes a tape's alternate its only cartridge, and returns the old one to the scratch pool.
    ///
    /// # Errors
    /// If it has no alternate, or stays in use.
    pub fn replace(&self, id: Id) -> Result<()> {
        let mut shelves = self.when_idle(id)?;
        self.lease_cartridges(&mut shelves, id)?;
        let slot = shelves.slot(id)?;
        self.erase_leftover(slot)?;
        let none = || Error::Unavailable("it has no alternate".into());
        let old =
            std::mem::replace(&mut slot.tape.volser, slot.tape.alternate.take().ok_or_else(none)?);
        slot.tape.marks.retain(|mark| matches!(mark, Mark::Full | Mark::Foreign));
        slot.tape.leftover = Some(old);
        self.erase_leftover(slot)
    }
}
