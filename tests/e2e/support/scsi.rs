//! A changer and tape drives whose replies are constructed from SSC and SMC, on Unix sockets.
//!
//! Unlike tgt's, these drives have a buffer that a reset loses, LOCATE, `TapeAlert`, WORM and faults to order.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

pub const READ: u8 = 0x08;
pub const WRITE: u8 = 0x0A;
pub const WRITE_FILEMARKS: u8 = 0x10;
pub const SPACE: u8 = 0x11;
pub const LOCATE: u8 = 0x2B;
/// The room after the early warning.
const RESERVE_BYTES: usize = 3 << 20;
const FIRST_DOOR: usize = 16;
const FIRST_DRIVE: usize = 256;
const FIRST_SLOT: usize = 1024;

#[derive(Clone, Default, PartialEq)]
pub struct Cartridge {
    /// Blocks, and file marks, which are empty.
    pub objects: Vec<Vec<u8>>,
    /// How many of them have left the drive's buffer.
    pub flushed: usize,
    /// Where the early warning begins.
    pub warning_bytes: usize,
    pub is_worm: bool,
    pub is_protected: bool,
    /// An object that can be neither read nor written.
    pub bad: Option<usize>,
}

#[derive(Default)]
pub struct Drive {
    pub is_threaded: bool,
    pub at: usize,
    /// The additional sense code of a unit attention that is pending.
    pub attention: Option<u8>,
    /// Sense data that the next command gets, and does not run.
    pub deferred: Option<Vec<u8>>,
    pub alerts: Vec<u8>,
    pub is_broken: bool,
}

type Trap = Box<dyn FnOnce(&mut World, usize) + Send>;

#[derive(Default)]
pub struct World {
    pub cartridges: BTreeMap<String, Cartridge>,
    pub drives: Vec<Drive>,
    /// The barcode at each element address.
    pub places: BTreeMap<usize, String>,
    pub slots: usize,
    pub lacks_locate: bool,
    /// Whether the drives read a cartridge's capacity and kind from its chip.
    pub has_attributes: bool,
    /// How often each command has come.
    pub counts: BTreeMap<u8, u64>,
    pub flushes: u64,
    trap: Option<(u8, u64, Trap)>,
}

pub struct Scsi(Arc<Mutex<World>>);

/// The data of a reply and its sense data, if any.
type Reply = (Vec<u8>, Vec<u8>);

pub fn sense(key_and_flags: u8, code: u8, qualifier: u8) -> Vec<u8> {
    vec![0x70, 0, key_and_flags, 0, 0, 0, 0, 10, 0, 0, 0, 0, code, qualifier, 0, 0, 0, 0]
}

fn check(key_and_flags: u8, code: u8, qualifier: u8) -> Reply {
    (Vec::new(), sense(key_and_flags, code, qualifier))
}

fn good(data: &[u8]) -> Reply {
    (data.into(), Vec::new())
}

fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

fn bytes(number: usize, count: usize) -> Vec<u8> {
    (number as u64).to_be_bytes()[8 - count..].into()
}

impl Scsi {
    /// Listens at `drive1` and so on, and with any slots at `changer`. Without slots an operator is needed.
    pub fn start(directory: &Path, drives: usize, slots: usize) -> Self {
        let world = World {
            drives: (0..drives).map(|_| Drive::default()).collect(),
            slots,
            ..World::default()
        };
        let world = Arc::new(Mutex::new(world));
        for unit in (0..drives).map(Some).chain((slots > 0).then_some(None)) {
            let name = unit.map_or("changer".into(), |index| format!("drive{}", index + 1));
            let (listener, world) =
                (UnixListener::bind(directory.join(name)).unwrap(), Arc::clone(&world));
            std::thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    let world = Arc::clone(&world);
                    std::thread::spawn(move || serve(stream, &world, unit));
                }
            });
        }
        Self(world)
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap()
    }

    /// The keys of `[tape]` for a site in a directory beside the sockets.
    pub fn keys(&self) -> String {
        let world = self.world();
        let devices: Vec<_> =
            (1..=world.drives.len()).map(|number| format!("../drive{number}")).collect();
        format!(
            "devices = {devices:?}\n{}",
            if world.slots > 0 { "changer = \"../changer\"\n" } else { "" }
        )
    }
}

impl Drop for Scsi {
    fn drop(&mut self) {
        let _ = self.0.lock().map(|mut world| world.cartridges.clear());
    }
}

fn serve(mut stream: UnixStream, world: &Mutex<World>, unit: Option<usize>) -> io::Result<()> {
    loop {
        let mut head = [0; 24];
        stream.read_exact(&mut head)?;
        let (mut out, room) = (vec![0; number(&head[16..20])], number(&head[20..]));
        stream.read_exact(&mut out)?;
        let (mut data, sense) = world.lock().unwrap().answer(unit, &head[..16], out);
        data.resize(room, 0);
        stream.write_all(
            &[&[if sense.is_empty() { 0 } else { 2 }], &bytes(sense.len(), 1)[..], &sense].concat(),
        )?;
        stream.write_all(&data)?;
    }
}

impl World {
    /// Makes a blank cartridge, in the first free slot if there is one.
    pub fn add(&mut self, barcode: &str, warning_bytes: usize) -> &mut Cartridge {
        let free =
            (FIRST_SLOT..FIRST_SLOT + self.slots).find(|slot| !self.places.contains_key(slot));
        self.places.extend(free.map(|slot| (slot, barcode.into())));
        self.cartridges
            .entry(barcode.into())
            .or_insert(Cartridge { warning_bytes, ..Cartridge::default() })
    }

    pub fn cartridge(&mut self, barcode: &str) -> &mut Cartridge {
        self.cartridges.get_mut(barcode).unwrap()
    }

    pub fn in_drive(&self, index: usize) -> Option<String> {
        self.places.get(&(FIRST_DRIVE + index)).cloned()
    }

    /// Puts a cartridge into a drive by hand, in the place of any other.
    pub fn insert(&mut self, index: usize, barcode: &str) {
        self.reset(index);
        self.places.retain(|_, own| own != barcode);
        self.places.insert(FIRST_DRIVE + index, barcode.into());
        (self.drives[index].is_threaded, self.drives[index].attention) = (true, Some(0x28));
    }

    pub fn empty_doors(&mut self) -> Vec<String> {
        self.places
            .extract_if(FIRST_DOOR..FIRST_DRIVE, |_, _| true)
            .map(|(_, barcode)| barcode)
            .collect()
    }

    pub fn put_in_door(&mut self, barcode: &str) {
        self.places.retain(|_, own| own != barcode);
        self.places.insert(FIRST_DOOR, barcode.into());
    }

    /// Loses the drive's buffer, and rewinds.
    pub fn reset(&mut self, index: usize) {
        if let Some(cartridge) =
            self.in_drive(index).and_then(|barcode| self.cartridges.get_mut(&barcode))
        {
            cartridge.objects.truncate(cartridge.flushed);
        }
        (self.drives[index].at, self.drives[index].attention) = (0, Some(0x29));
    }

    /// Does something just before the `nth` command of a kind from now on. It is told the drive.
    pub fn before(
        &mut self,
        code: u8,
        nth: u64,
        trap: impl FnOnce(&mut Self, usize) + Send + 'static,
    ) {
        self.trap = Some((code, self.count(code) + nth, Box::new(trap)));
    }

    pub fn has_sprung(&self) -> bool {
        self.trap.is_none()
    }

    pub fn count(&self, code: u8) -> u64 {
        self.counts.get(&code).copied().unwrap_or(0)
    }

    fn answer(&mut self, unit: Option<usize>, command: &[u8], out: Vec<u8>) -> Reply {
        if command[..3] == [0x12, 1, 0xB0] {
            return good(&[1, 0xB0, 0, 4, 1]);
        }
        if command[0] == 0x12 {
            return good(
                &[
                    &[if unit.is_some() { 1 } else { 8 }, 0x80, 6, 2, 31, 0, 0, 0],
                    &b"EXAMPLE CONSTRUCTED     0001"[..],
                ]
                .concat(),
            );
        }
        let Some(index) = unit else { return self.changer(command) };
        *self.counts.entry(command[0]).or_default() += 1;
        let count = self.count(command[0]);
        if let Some((.., trap)) =
            self.trap.take_if(|(code, nth, _)| (*code, *nth) == (command[0], count))
        {
            trap(self, index);
        }
        let (barcode, drive) = (self.in_drive(index), &mut self.drives[index]);
        if let Some(sense) =
            drive.deferred.take().or(drive.attention.take().map(|code| sense(6, code, 0)))
        {
            return (Vec::new(), sense);
        }
        if command[0] == 0x4D {
            let flags =
                (1..=64).flat_map(|flag| [0, flag, 3, 1, drive.alerts.contains(&flag).into()]);
            let page: Vec<_> = [0x2E, 0, 1, 64].into_iter().chain(flags).collect();
            drive.alerts.clear();
            return good(&page);
        }
        let Some(cartridge) = barcode.and_then(|barcode| self.cartridges.get_mut(&barcode)) else {
            return check(2, 0x3A, 0);
        };
        if drive.is_broken && command[0] != 0x1B {
            cartridge.objects.truncate(cartridge.flushed);
            return check(4, 0x44, 0);
        }
        let is_flush = command[0] == WRITE_FILEMARKS && command[1] & 1 == 0;
        if [0x01, READ, SPACE, LOCATE, 0x1B].contains(&command[0]) {
            cartridge.flushed = cartridge.objects.len();
        }
        match command[0] {
            0x1B => {
                (drive.is_threaded, drive.at) = (command[4] & 1 == 1, 0);
                (self.slots == 0 && !drive.is_threaded)
                    .then(|| self.places.remove(&(FIRST_DRIVE + index)));
                good(&[])
            }
            _ if !drive.is_threaded => check(2, 0x04, 2),
            LOCATE if self.lacks_locate => check(5, 0x20, 0),
            0x8C if self.has_attributes && command[8] == 4 => {
                good(&[0, 0, 0, 6, 4, 8, 0x80, 0, 1, u8::from(cartridge.is_worm) << 7])
            }
            0x8C if self.has_attributes => good(
                &[&[0, 0, 0, 13, 0, 1, 0x80, 0, 8], &bytes(cartridge.warning_bytes >> 20, 8)[..]]
                    .concat(),
            ),
            _ => {
                let reply = cartridge.answer(&mut drive.at, command, out);
                if is_flush {
                    (cartridge.flushed, self.flushes) = (cartridge.objects.len(), self.flushes + 1);
                }
                reply
            }
        }
    }

    fn changer(&mut self, command: &[u8]) -> Reply {
        let ranges =
            [(1, 1), (FIRST_SLOT, self.slots), (FIRST_DOOR, 2), (FIRST_DRIVE, self.drives.len())];
        match command[0] {
            0x07 => good(&[]),
            0x1A => {
                let ranges = ranges
                    .iter()
                    .flat_map(|&(first, count)| [bytes(first, 2), bytes(count, 2)].concat());
                good(&[23, 0, 0, 0, 0x1D, 18].into_iter().chain(ranges).collect::<Vec<_>>())
            }
            0xB8 => {
                let (kind, from, most) =
                    (command[1] & 0x0F, number(&command[2..4]), number(&command[4..6]));
                let (first, count) = ranges[usize::from(kind) - 1];
                let describe = |address| {
                    let barcode = self.places.get(&address);
                    let tag = format!("{:32}\0\0\0\0", barcode.map_or("", String::as_str));
                    [&bytes(address, 2)[..], &[barcode.is_some().into()], &[0; 9], tag.as_bytes()]
                        .concat()
                };
                let all: Vec<_> =
                    (first.max(from)..first + count).take(most).flat_map(describe).collect();
                let head = [
                    bytes(from, 2),
                    bytes(all.len() / 48, 2),
                    bytes(all.len() + 8, 4),
                    vec![kind, 0x80, 0, 48],
                    bytes(all.len(), 4),
                ];
                good(&[head.concat(), all].concat())
            }
            0xA5 => {
                let (from, to) = (number(&command[4..6]), number(&command[6..8]));
                let drive = |address: usize| {
                    address.checked_sub(FIRST_DRIVE).filter(|index| *index < ranges[3].1)
                };
                match self.places.get(&from).cloned() {
                    None => return check(5, 0x3B, 0x0E),
                    Some(_) if self.places.contains_key(&to) => return check(5, 0x3B, 0x0D),
                    Some(_) if drive(from).is_some_and(|index| self.drives[index].is_threaded) => {
                        return check(5, 0x3B, 0x90);
                    }
                    Some(barcode) => {
                        self.places.remove(&from);
                        match drive(to) {
                            Some(index) => self.insert(index, &barcode),
                            None => drop(self.places.insert(to, barcode)),
                        }
                    }
                }
                good(&[])
            }
            _ => check(5, 0x20, 0),
        }
    }
}

impl Cartridge {
    /// Gives it these blocks and marks, as another program would.
    pub fn append(&mut self, objects: &[&[u8]]) {
        self.objects.extend(objects.iter().map(|object| object.to_vec()));
        self.flushed = self.objects.len();
    }

    fn answer(&mut self, at: &mut usize, command: &[u8], out: Vec<u8>) -> Reply {
        let count = number(&command[2..5]);
        match command[0] {
            0x00 | 0x15 => good(&[]),
            0x01 => {
                *at = 0;
                good(&[])
            }
            0x05 => good(&[0, 0x80, 0, 0, 0, 1]),
            0x1A if command[2] == 0x1D => good(&[35, 0, 0x10, 0, 0x1D, 30, self.is_worm.into()]),
            0x1A => good(&[11, 0, 0x10 | u8::from(self.is_protected) << 7, 8]),
            0x34 => good(&[vec![0; 4], bytes(*at, 4)].concat()),
            READ => self.read(at, count),
            WRITE => self.write(at, out),
            WRITE_FILEMARKS => (0..count).fold(good(&[]), |_, _| self.write(at, Vec::new())),
            LOCATE => {
                *at = number(&command[3..7]).min(self.objects.len());
                if *at == number(&command[3..7]) { good(&[]) } else { check(8, 0, 5) }
            }
            SPACE => {
                let (is_by_marks, mut left) = (command[1] == 1, count);
                while left > 0 {
                    let Some(object) = self.objects.get(*at) else { return check(8, 0, 5) };
                    *at += 1;
                    if object.is_empty() && !is_by_marks {
                        return check(0x80, 0, 1);
                    }
                    left -= usize::from(object.is_empty() == is_by_marks);
                }
                good(&[])
            }
            _ => check(5, 0x20, 0),
        }
    }

    fn read(&self, at: &mut usize, room: usize) -> Reply {
        let Some(object) = self.objects.get(*at) else { return check(8, 0, 5) };
        *at += 1;
        match object.len() {
            _ if self.bad == Some(*at - 1) => check(3, 0x11, 0),
            0 => check(0x80, 0, 1),
            length if length == room => good(object),
            // This one comes in the format with descriptors.
            length => {
                let sense = [
                    &[0x72, 0, 0, 0, 0, 0, 0, 16, 0, 10, 0x80, 0],
                    &bytes(room.wrapping_sub(length), 8)[..],
                    &[4, 2, 0, 0x20],
                ];
                (object.clone(), sense.concat())
            }
        }
    }

    fn write(&mut self, at: &mut usize, object: Vec<u8>) -> Reply {
        let used = object.len() + self.objects[..*at].iter().map(Vec::len).sum::<usize>();
        match () {
            () if self.is_protected => return check(7, 0x27, 0),
            () if self.is_worm && *at < self.objects.len() => return check(7, 0x30, 0x0C),
            () if self.bad == Some(*at) => return check(3, 0x0C, 0),
            () if used > self.warning_bytes + RESERVE_BYTES => return check(0x4D, 0, 2),
            () => {}
        }
        self.objects.truncate(*at);
        self.objects.push(object);
        (self.flushed, *at) = (self.flushed.min(*at), *at + 1);
        if used > self.warning_bytes { check(0x40, 0, 2) } else { good(&[]) }
    }
}
