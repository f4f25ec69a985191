//! A tape library: drives, a scratch pool, and cartridges that are real or are simulated by AWSTAPE files.
//!
//! A tape holds one file, which is containers end to end; one may go on on a further tape. What is
//! known of each tape is kept in the OCDS. A cartridge that holds data and is not recorded there is
//! never written.

mod alternates;
mod device;
mod directory;
mod drives;
mod label;
mod operating;
mod proof;
mod record;
mod scan;
mod scratch;
mod scsi;
mod shared;
mod simulated;
mod sink;
mod source;
mod writers;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub use self::device::End;
use self::device::Shelf;
use self::directory::Directory;
use self::drives::Drives;
pub use self::drives::{Activity, Urgency};
pub use self::record::{Class, Mark, Segment, Tape, Usage};
pub use self::scan::Survey;
use self::scsi::Robot;
pub use self::scsi::{
    Attendant, CartridgeState, CartridgeStatus, Copied, Devices, DriveStatus, Hardware,
    Whereabouts, copy_tape, is_device, test_drive,
};
use self::shared::Leased;
pub use self::source::Prefer;
use crate::cds::{self, Changes, Store, Table};
use crate::clock::Moment;
use crate::disk::Disk;
use crate::{Error, Id, Result};

const TAG: u8 = b'T';
/// What a real cartridge is taken to hold until it tells, or ends. It is that of LTO-9.
const UNTOLD_CAPACITY_BYTES: u64 = 18_000_000_000_000;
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
    /// The containers that are being written to real tapes.
    writers: Vec<writers::Writer>,

    leased: BTreeSet<Leased>,
    /// The last commit to a tape's record that has been read.
    loaded: Option<u64>,
}

/// The tapes of a site, and the drives that they share.
pub struct Library {
    settings: Settings,
    store: Arc<dyn Store>,
    disk: Arc<dyn Disk>,
    directory: Directory,
    /// The real drives, which get all new tapes if there are any. Older simulated tapes are still read.
    robot: Option<Arc<Robot>>,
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
        Self::with_devices(settings, None, store, disk)
    }

    /// Like [`Self::open`], with real drives if `devices` names some. None is opened until it is needed.
    ///
    /// # Errors
    /// As for [`Self::open`], or if hosts of a plex would share real drives.
    pub fn with_devices(
        settings: Settings,
        devices: Option<Devices>,
        store: Arc<dyn Store>,
        disk: Arc<dyn Disk>,
    ) -> Result<Arc<Self>> {
        let run = store.plex().map(|plex| plex.run);
        if devices.as_ref().is_some_and(|devices| run.is_some() || devices.drives.is_empty()) {
            return Err(Error::Unavailable(
                "a real tape library needs a drive, and cannot serve a plex".into(),
            ));
        }
        let drives = Drives::new(settings.drives, settings.mount_delay, settings.seek_delay);
        let library = Self {
            robot: devices
                .map(|devices| Robot::new(devices, Some((settings.clone(), Arc::clone(&store)))))
                .transpose()?,
            directory: Directory {
                settings: settings.clone(),
                disk: Arc::clone(&disk),
                drives,
                run,
            },
            settings,
            store,
            disk,
            shelves: Mutex::default(),
            released: Condvar::new(),
        };
        library.load(&mut library.shelves.lock())?;
        Ok(Arc::new(library))
    }

    /// Where new tapes come from.
    fn new_shelf(&self) -> &dyn Shelf {
        match &self.robot {
            Some(robot) => robot,
            None => &self.directory,
        }
    }

    fn shelf(&self, tape: &Tape) -> Result<&dyn Shelf> {
        match (&self.robot, tape.is_real()) {
            (_, false) => Ok(&self.directory),
            (Some(robot), true) => Ok(robot),
            (None, true) => Err(Error::Unavailable(format!(
                "tape {} is a real cartridge, and arcd.toml names no tape.devices",
                tape.volser
            ))),
        }
    }

    /// Closes properly any simulated tape that a crash left in the middle of a write. A real one is put right
    /// when it is next written.
    pub fn mend(&self) {
        // In a plex it may be another host's write, and a lost host's tapes are closed for it.
        if self.store.plex().is_some() {
            return;
        }
        // One that stays is erased with its tape.
        self.shelves.lock().slots.values_mut().for_each(|slot| drop(self.erase_leftover(slot)));
        for tape in self.tapes().iter().filter(|tape| !tape.has(Mark::Full) && !tape.is_empty()) {
            // A fault is reported when the tape is next wanted.
            if !tape.is_real() && self.check_recorded(tape).is_ok() {
                std::iter::once(&tape.volser)
                    .chain(&tape.alternate)
                    .for_each(|volser| drop(self.directory.resume(tape, volser)));
            }
        }
        let shelves = self.shelves.lock();
        shelves.slots.keys().for_each(|&id| self.settle(&shelves, id));
    }

    /// The directory of the simulated cartridges, and of the library's label.
    pub fn directory(&self) -> &std::path::Path {
        &self.settings.directory
    }

    /// The capacity of a new tape of this kind.
    pub fn capacity_of(&self, unit: &str) -> u64 {
        const MEGABYTE: u64 = 1_000_000;
        if let Some(robot) = &self.robot {
            return self
                .settings
                .size_bytes
                .or_else(|| robot.largest_capacity())
                .unwrap_or(UNTOLD_CAPACITY_BYTES);
        }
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

    /// Whether a cartridge is at hand.
    pub fn holds(&self, volser: &str) -> bool {
        self.directory.holds(volser)
            || self.robot.as_ref().is_some_and(|robot| robot.knows(volser) && robot.holds(volser))
    }

    /// What the drives hold, and what they have done.
    pub fn activity(&self) -> Activity {
        self.robot
            .as_ref()
            .map_or_else(|| self.directory.drives.activity(), |robot| robot.activity())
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
        let mut faults = self.examine_open_tapes();
        let mut shelves = self.shelves.lock();
        self.catch_up(&mut shelves)?;
        let (mut known, mut known_real) = (BTreeSet::new(), Vec::new());
        for Slot { tape, .. } in shelves.slots.values() {
            // A former alternate has the same id, and what it holds up to here has had its records.
            survey.skip_to(tape.id, tape.end);
            if !self.has_unrecorded_data(tape) {
                known_real.extend(tape.cartridges().cloned());
                known.extend(
                    tape.cartridges()
                        .map(|volser| simulated::path_of(&self.settings.directory, volser)),
                );
            }
        }
        drop(shelves);
        paths.retain(|path| {
            path.extension().is_some_and(|ending| ending == "aws") && !known.contains(path)
        });
        faults.extend(paths.iter().filter_map(|path| survey.add(path).err()));
        faults.extend(self.robot.iter().flat_map(|robot| robot.survey(&mut survey, &known_real)));
        Ok((survey, faults))
    }

    /// Takes a tape that a survey has found into use, or if it is in use, the end that was found.
    ///
    /// # Errors
    /// If its serial is in use, or its file does not have that name.
    pub fn adopt(&self, mut tape: Tape) -> Result<()> {
        let mut shelves = self.shelves.lock();
        if let Some(slot) = shelves.slots.get_mut(&tape.id) {
            if tape.block_bytes != slot.tape.block_bytes {
                return Err(Error::Unavailable(format!(
                    "tape {} is in use here with blocks of another length",
                    tape.volser
                )));
            }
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
        if !tape.is_real() {
            simulated::TapeFile::open(&self.settings.directory, &tape.volser, false)?;
        }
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
        let real = self.robot.iter().flat_map(|robot| robot.takeaways());
        for (volser, from) in self.directory.drives.takeaways().into_iter().chain(real) {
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
