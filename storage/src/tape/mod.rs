//! A simulated tape library: drives, a scratch pool, and cartridges that are AWSTAPE files.
//!
//! A tape holds one file, which is containers end to end; one may go on on a further tape. What is
//! known of each tape is kept in the OCDS. A cartridge that holds data and is not recorded there is
//! never written.

mod alternates;
mod cartridge;
mod drives;
mod label;
mod proof;
mod record;
mod scan;
mod scratch;
mod shared;
mod sink;
mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use self::cartridge::Cartridge;
pub use self::cartridge::End;
use self::drives::Drives;
pub use self::drives::{Activity, Urgency};
pub use self::record::{Class, Mark, Segment, Tape, Usage};
pub use self::scan::Survey;
use self::shared::Leased;
pub use self::source::Prefer;
use crate::cds::{self, Changes, Store, Table};
use crate::clock::Moment;
use crate::disk::Disk;
use crate::{Error, Id, Result};

const TAG: u8 = b'T';
/// How long to wait for the tasks that are using a tape before it is emptied or copied.
const IDLE_PATIENCE: Duration = Duration::from_mins(1);

/// What a tape library has.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The directory of its cartridges.
    pub directory: PathBuf,
    /// The number of drives.
    pub drives: usize,
    /// The capacity of every new tape, whatever its unit.
    pub size_bytes: Option<u64>,
    /// The scratch pool is this many serials: the prefix and then a number.
    pub cartridges: u32,
    /// What the serials of scratch tapes begin with.
    pub prefix: String,
    /// The time that a mount takes.
    pub mount_delay: Duration,
    /// The time that a seek takes.
    pub seek_delay: Duration,
}

/// How a container is to be written.
#[derive(Clone, Debug)]
pub struct Output {
    /// What the tape is for.
    pub usage: Usage,
    /// The kind of tape.
    pub unit: String,
    /// The name of a new tape's file.
    pub data_set: String,
    /// The share of a tape's capacity that is used.
    pub percent_full: u32,
    /// A container that is expected to be smaller than this starts a new tape rather than span two.
    pub span_bytes: u64,
    /// The size that the container is likely to have.
    pub expected_bytes: u64,
    /// Whether an alternate is written too.
    pub duplex: bool,
    /// Whether a tape whose alternate fails takes no further container.
    pub full_without_alternate: bool,
    /// Whether empty tapes that have this usage go before scratch tapes.
    pub prefer_added: bool,
    /// The time for new labels.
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

/// The tapes of a site, and the drives that they share.
pub struct Library {
    settings: Settings,
    store: Arc<dyn Store>,
    disk: Arc<dyn Disk>,
    drives: Arc<Drives>,
    shelves: Mutex<Shelves>,
    released: Condvar,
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
            // A fault is reported when the tape is next wanted.
            if self.check_recorded(tape).is_ok() {
                std::iter::once(&tape.volser)
                    .chain(&tape.alternate)
                    .for_each(|volser| drop(self.open_at_end(tape, volser)));
            }
        }
        let shelves = self.shelves.lock();
        shelves.slots.keys().for_each(|&id| self.settle(&shelves, id));
    }

    /// Opens a cartridge for appending, and returns where its data end. That is after the recorded
    /// end if whole containers follow it, which are never written over.
    fn open_at_end(&self, tape: &Tape, volser: &str) -> Result<(Cartridge, End)> {
        let cartridge = self.open_cartridge(tape, volser, true)?;
        cartridge.check_length(tape.end.offset)?;
        if let Some(end) = cartridge.find_end()?.filter(|end| end.offset >= tape.end.offset) {
            return Ok((cartridge, end));
        }
        cartridge.seal(&*self.disk, tape, tape.end, false)?;
        Ok((cartridge, tape.end))
    }

    /// The directory of the cartridges.
    pub fn directory(&self) -> &std::path::Path {
        &self.settings.directory
    }

    /// The capacity of a new tape of this kind.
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

    /// The record of a tape.
    pub fn tape(&self, id: Id) -> Option<Tape> {
        self.shelves_with(std::iter::once(id)).slots.get(&id).map(|slot| slot.tape.clone())
    }

    /// The record of the tape with this serial.
    pub fn find(&self, volser: &str) -> Option<Tape> {
        self.shelves
            .lock()
            .slots
            .values()
            .find(|slot| slot.tape.volser == volser)
            .map(|slot| slot.tape.clone())
    }

    /// Whether a task is writing a tape.
    pub fn is_being_written(&self, id: Id) -> bool {
        self.shelves.lock().slots.get(&id).is_some_and(|slot| slot.writing)
    }

    /// Whether a cartridge's file is there.
    pub fn holds(&self, volser: &str) -> bool {
        cartridge::path_of(&self.settings.directory, volser).exists()
    }

    /// What the drives hold, and what they have done.
    pub fn activity(&self) -> Activity {
        self.drives.activity()
    }

    fn save(&self, slot: &Slot) -> Result<()> {
        let record = cds::encode_value(&Tape { end: slot.durable_end, ..slot.tape.clone() });
        self.store.commit(&Changes::from([(
            (Table::Ocds, Leased::Tape(slot.tape.id).key()),
            Some(record),
        )]))
    }

    /// Surveys what the library holds and no record describes: cartridges that are not in use, and data
    /// past the recorded end of those that are. Returns the faults of the cartridges that it leaves out.
    ///
    /// # Errors
    /// If the library cannot be listed.
    pub fn survey_unknown(&self) -> Result<(Survey, Vec<Error>)> {
        let (mut survey, mut paths) =
            (Survey::default(), crate::disk::list_directory(&self.settings.directory)?);
        let mut shelves = self.shelves.lock();
        self.catch_up(&mut shelves)?;
        let mut known = BTreeSet::new();
        for Slot { tape, .. } in shelves.slots.values() {
            // A former alternate has the same id, and what it holds up to here has had its records.
            survey.skip_to(tape.id, tape.end);
            if !self.has_unrecorded_data(tape) {
                known.extend(
                    tape.cartridges()
                        .map(|volser| cartridge::path_of(&self.settings.directory, volser)),
                );
            }
        }
        drop(shelves);
        paths.retain(|path| {
            path.extension().is_some_and(|ending| ending == "aws") && !known.contains(path)
        });
        let faults = paths.iter().filter_map(|path| survey.add(path).err()).collect();
        Ok((survey, faults))
    }

    /// Takes a tape that a survey has found into use, or if it is in use, the end that was found.
    ///
    /// # Errors
    /// If its serial is in use, or its file does not have that name.
    pub fn adopt(&self, mut tape: Tape) -> Result<()> {
        let mut shelves = self.shelves.lock();
        if let Some(slot) = shelves.slots.get_mut(&tape.id) {
            if tape.end <= slot.tape.end {
                return Ok(());
            }
            let own = &mut slot.tape;
            (own.volser, own.alternate, own.end, own.next) =
                (tape.volser, tape.alternate, tape.end, tape.next);
            own.marks.insert(Mark::Full);
            slot.durable_end = tape.end;
            return self.save(slot);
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
        let mut shelves = self.shelves.lock();
        shelves.written.iter().for_each(|&id| self.settle(&shelves, id));
        let Shelves { slots, written, .. } = &mut *shelves;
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
}
