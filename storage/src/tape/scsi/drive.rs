//! One tape drive: the commands of SSC that arcd sends, and where they leave the tape.

use std::path::Path;
use std::time::{Duration, Instant};

use super::alerts::{self, Calls};
use super::port::{BRIEF, Data, Kind, Port, number};
use super::sense::{Fault, Outcome, Sense};

/// The length of a full block. Adapters commonly carry 256 KiB, and eight simulated blocks make one.
pub(in crate::tape) const BLOCK_BYTES: usize = 8 * crate::tape::simulated::BLOCK_BYTES;
/// A drive may retry a read or a write for this long.
const TRANSFER: Duration = Duration::from_mins(40);
/// `st` allows about as much for a command that may pass over the whole tape. The first load of an LTO-9
/// cartridge can take two hours.
const LONG: Duration = Duration::from_hours(4);
/// The three labels and the mark before the data.
const OBJECTS_BEFORE_DATA: u64 = 4;
/// Reading on over so many blocks is quicker than stopping the tape.
const NEAR_BLOCKS: u64 = 32;
/// The count of SPACE has 24 bits and a sign.
const MOST_SPACED: u64 = (1 << 23) - 1;
const MOST_ATTENTIONS: u32 = 16;
/// The attribute of a cartridge that gives its size in MiB.
const MAXIMUM_CAPACITY: [u8; 2] = [0x00, 0x01];
const MEDIUM_TYPE: [u8; 2] = [0x04, 0x08];

/// A place on a tape. The labels are file 0 and the data file 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Position {
    pub file: u64,
    pub block: u64,
}

/// What a read has met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Met {
    /// A block of this length, which may be more than was read of it.
    Block(usize),
    Mark,
    EndOfData,
}

/// What a drive says of its cartridge.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Medium {
    pub is_protected: bool,
    pub is_worm: bool,
    pub capacity_bytes: Option<u64>,
}

pub(super) struct Drive {
    port: Port,
    /// Where the tape is, and how many blocks and marks lie before that.
    at: Option<(Position, u64)>,
    /// Whether READ POSITION has proved to count as arcd does.
    pub tells_position: bool,
    pub can_locate: bool,
    pub seeks: u64,
}

/// A command of six bytes with a count in three.
fn counted(code: u8, flags: u8, count: u64) -> [u8; 6] {
    let [.., high, middle, low] = count.to_be_bytes();
    [code, flags, high, middle, low, 0]
}

/// Takes a command that the drive does not know for no answer.
fn optional(outcome: Outcome<Sense>) -> Outcome<bool> {
    match outcome {
        Err(Fault::Unsupported(_)) => Ok(false),
        other => other.map(|_| true),
    }
}

impl Drive {
    pub fn open(path: &Path) -> Outcome<Self> {
        Ok(Self {
            port: Port::open(path, Kind::Drive)?,
            at: None,
            tells_position: false,
            can_locate: true,
            seeks: 0,
        })
    }

    pub fn model(&self) -> &str {
        &self.port.model
    }

    pub fn position(&self) -> Option<Position> {
        self.at.map(|(position, _)| position)
    }

    /// Whether a cartridge is loaded, once the drive has settled. Its position is then unknown.
    pub fn is_ready(&mut self) -> Outcome<bool> {
        self.at = None;
        let (deadline, mut attentions) = (Instant::now() + LONG, 0);
        loop {
            match self.port.run(&[0; 6], Data::None, BRIEF) {
                Ok(_) => return Ok(true),
                Err(Fault::Moved(_)) if attentions < MOST_ATTENTIONS => attentions += 1,
                Err(Fault::NotReady(sense))
                    if sense.is_becoming_ready() && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_millis(250));
                }
                Err(Fault::NotReady(_)) => return Ok(false),
                Err(fault) => return Err(fault),
            }
        }
    }

    /// Loads a cartridge that lies in the drive, or rewinds and ejects it. An empty drive does nothing.
    pub fn load(&mut self, is_loading: bool) -> Outcome<()> {
        self.at = None;
        match self.port.insist(&[0x1B, 0, 0, 0, is_loading.into(), 0], Data::None, LONG) {
            Err(Fault::NotReady(_)) => Ok(()),
            other => other.map(drop),
        }
    }

    /// Readies the drive for buffered blocks of any length, and asks about the cartridge.
    pub fn prepare(&mut self) -> Outcome<Medium> {
        let (mut limits, mut mode) = ([0; 6], [0; 12]);
        optional(self.port.run(&[0x05, 0, 0, 0, 0, 0], Data::In(&mut limits), BRIEF))?;
        if let Some(most) =
            number(&limits, 1..4).filter(|most| (1..BLOCK_BYTES as u64).contains(most))
        {
            return Err(Fault::Device(format!(
                "its blocks hold {most} bytes at most, and arcd's hold {BLOCK_BYTES}"
            )));
        }
        // Page 3Fh is all pages, which every drive has. Only the header and block descriptor are read.
        self.port.run(&[0x1A, 0, 0x3F, 0, 12, 0], Data::In(&mut mode), BRIEF)?;
        if mode[2] & 0x70 == 0 || (mode[3] >= 8 && mode[9..] != [0; 3]) {
            let wanted =
                [0, 0, 0x10, 8, if mode[3] >= 8 { mode[4] } else { 0 }, 0, 0, 0, 0, 0, 0, 0];
            optional(self.port.run(&[0x15, 0x10, 0, 0, 12, 0], Data::Out(&wanted), BRIEF))?;
        }
        let mebibytes = self.attribute(MAXIMUM_CAPACITY)?.filter(|size| *size > 0);
        Ok(Medium {
            is_protected: mode[2] & 0x80 != 0,
            is_worm: self.is_worm()?,
            capacity_bytes: mebibytes.and_then(|size| size.checked_mul(1 << 20)),
        })
    }

    /// A number from the cartridge's memory.
    fn attribute(&mut self, id: [u8; 2]) -> Outcome<Option<u64>> {
        let (command, mut reply) =
            ([0x8C, 0, 0, 0, 0, 0, 0, 0, id[0], id[1], 0, 0, 0, 17, 0, 0], [0; 17]);
        let is_told = match self.port.run(&command, Data::In(&mut reply), BRIEF) {
            // The tape can do without its chip.
            Err(Fault::Medium(_)) => false,
            other => optional(other)?,
        };
        Ok(number(&reply, 9..9 + usize::from(reply[8])).filter(|_| is_told && reply[4..6] == id))
    }

    fn is_worm(&mut self) -> Outcome<bool> {
        if let Some(kind) = self.attribute(MEDIUM_TYPE)? {
            return Ok(kind == 0x80);
        }
        // The bit WORMM of the medium configuration page counts only if the drive says that it can do WORM.
        let (mut abilities, mut page) = ([0; 8], [0; 36]);
        Ok(optional(self.port.run(&[0x12, 1, 0xB0, 0, 8, 0], Data::In(&mut abilities), BRIEF))?
            && abilities[1] == 0xB0
            && abilities[4] & 1 == 1
            && optional(self.port.run(&[0x1A, 0x08, 0x1D, 0, 36, 0], Data::In(&mut page), BRIEF))?
            && matches!(page.get(4 + usize::from(page[3])..), Some([code, _, bits, ..]) if code & 0x3F == 0x1D && bits & 1 == 1))
    }

    pub fn rewind(&mut self) -> Outcome<()> {
        self.at = None;
        self.port.run(&[0x01, 0, 0, 0, 0, 0], Data::None, LONG)?;
        self.at = Some((Position::default(), 0));
        Ok(())
    }

    /// The number of blocks and marks before the tape's position, if the drive knows it.
    fn read_position(&mut self) -> Outcome<Option<u64>> {
        let mut reply = [0; 20];
        let is_known = optional(self.port.run(
            &[0x34, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            Data::In(&mut reply),
            BRIEF,
        ))?;
        // The bits say that the position is unknown, or too large.
        Ok(number(&reply, 4..8).filter(|_| is_known && reply[0] & 0x06 == 0))
    }

    /// Finds out whether the drive tells its position. The tape must be past its start.
    pub fn try_position(&mut self) -> Outcome<()> {
        let expected = self.at.map(|(_, objects)| objects).filter(|objects| *objects > 0);
        Ok(self.tells_position = expected.is_some() && self.read_position()? == expected)
    }

    /// Fails if the drive has been reset, or the tape changed or moved, since the last command.
    pub fn confirm(&mut self) -> Outcome<()> {
        let Some((_, objects)) = self.at.filter(|_| self.tells_position) else {
            return self.port.run(&[0; 6], Data::None, BRIEF).map(drop);
        };
        if self.read_position()? == Some(objects) {
            return Ok(());
        }
        self.at = None;
        Err(Fault::Moved("the tape is not where arcd left it".into()))
    }

    /// Sends a command that moves the tape. Until the caller says where to, that is unknown.
    fn moving(
        &mut self,
        command: &[u8],
        data: Data<'_>,
        timeout: Duration,
    ) -> Outcome<(Sense, Position, u64)> {
        let (position, objects) =
            self.at.take().ok_or_else(|| Fault::Moved("the tape's position is unknown".into()))?;
        Ok((self.port.run(command, data, timeout)?, position, objects))
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> Outcome<Met> {
        // Of a block that is shorter than was asked for, tgt's virtual drive sends only as much as is missing.
        if !self.model().starts_with("IET VIRTUAL-TAPE") {
            return self.read_as_asked(buffer);
        }
        let mut wide = vec![0; 2 * buffer.len()];
        self.read_as_asked(&mut wide).inspect(|_| buffer.copy_from_slice(&wide[..buffer.len()]))
    }

    fn read_as_asked(&mut self, buffer: &mut [u8]) -> Outcome<Met> {
        let room = buffer.len();
        let (sense, at, objects) =
            self.moving(&counted(0x08, 0, room as u64), Data::In(buffer), TRANSFER)?;
        if sense.is_end_of_data() {
            self.at = Some((at, objects));
            return Ok(Met::EndOfData);
        }
        if sense.is_file_mark() {
            self.at = Some((Position { file: at.file + 1, block: 0 }, objects + 1));
            return Ok(Met::Mark);
        }
        let unread = if sense.is_other_length() { sense.information } else { Some(0) };
        let length = unread.and_then(|unread| room.checked_sub_signed(unread.try_into().ok()?));
        let length =
            length.ok_or_else(|| Fault::Device("it does not tell the length of a block".into()))?;
        self.at = Some((Position { block: at.block + 1, ..at }, objects + 1));
        Ok(Met::Block(length))
    }

    /// Puts a block into the drive's buffer. Returns whether the tape is about to end.
    pub fn write(&mut self, block: &[u8]) -> Outcome<bool> {
        let (sense, at, objects) =
            self.moving(&counted(0x0A, 0, block.len() as u64), Data::Out(block), TRANSFER)?;
        Self::check_taken(sense)?;
        self.at = Some((Position { block: at.block + 1, ..at }, objects + 1));
        Ok(sense.is_near_end())
    }

    /// A WORM drive refuses a write with BLANK CHECK, which for a read is no fault.
    fn check_taken(sense: Sense) -> Outcome<()> {
        if sense.is_end_of_data() { Err(Fault::Refused(sense.to_string())) } else { Ok(()) }
    }

    /// Puts a file mark into the drive's buffer, without stopping the tape.
    pub fn write_mark(&mut self) -> Outcome<()> {
        let (sense, at, objects) = self.moving(&counted(0x10, 1, 1), Data::None, TRANSFER)?;
        Self::check_taken(sense)?;
        Ok(self.at = Some((Position { file: at.file + 1, block: 0 }, objects + 1)))
    }

    /// Returns once the drive's buffer is on the tape. That is WRITE FILEMARKS, with none and no IMMED.
    pub fn flush(&mut self) -> Outcome<()> {
        let (sense, at, objects) = self.moving(&counted(0x10, 0, 0), Data::None, TRANSFER)?;
        Self::check_taken(sense)?;
        Ok(self.at = Some((at, objects)))
    }

    /// Goes to a data block of a tape that has arcd's labels. Returns false if the tape ends before.
    pub fn seek(&mut self, block: u64) -> Outcome<bool> {
        let (to, objects) = (Position { file: 1, block }, OBJECTS_BEFORE_DATA + block);
        let mut ahead =
            self.position().filter(|at| at.file == 1).and_then(|at| block.checked_sub(at.block));
        if let Some(count @ ..=NEAR_BLOCKS) = ahead {
            let mut passed = vec![0; if count == 0 { 0 } else { BLOCK_BYTES }];
            for _ in 0..count {
                match self.read(&mut passed) {
                    Ok(Met::Block(_)) => {}
                    Ok(_) => return Ok(false),
                    // A bad block on the way is no reason to miss a good one.
                    Err(Fault::Medium(_)) => break,
                    Err(fault) => return Err(fault),
                }
            }
            if self.position() == Some(to) {
                return Ok(true);
            }
            ahead = None;
        }
        self.seeks += 1;
        if let Some(address) =
            u32::try_from(objects).ok().filter(|_| self.can_locate && self.tells_position)
        {
            let (before, [a, b, c, d]) = (self.at.take(), address.to_be_bytes());
            match self.port.run(&[0x2B, 0, 0, a, b, c, d, 0, 0, 0], Data::None, LONG) {
                Err(Fault::Unsupported(_)) => (self.can_locate, self.at) = (false, before),
                Err(fault) => return Err(fault),
                Ok(sense) if sense.is_end_of_data() => return Ok(false),
                Ok(_) => {
                    self.at = Some((to, objects));
                    return self.confirm().map(|()| true);
                }
            }
        }
        // Drives differ in where spacing backwards ends, so the way back is from the start.
        if ahead.is_none() {
            self.rewind()?;
            if !self.space(1, 1)? {
                return Ok(false);
            }
        }
        let mut left = ahead.unwrap_or(block);
        while left > 0 {
            if !self.space(0, left.min(MOST_SPACED))? {
                return Ok(false);
            }
            left = left.saturating_sub(MOST_SPACED);
        }
        self.at = Some((to, objects));
        self.confirm().map(|()| true)
    }

    /// Passes over blocks (code 0) or file marks (code 1). Returns whether there were so many.
    fn space(&mut self, code: u8, count: u64) -> Outcome<bool> {
        self.at = None;
        let sense = self.port.run(&counted(0x11, code, count), Data::None, LONG)?;
        Ok(!sense.is_end_of_data() && !sense.is_file_mark())
    }

    /// The `TapeAlert` flags, which reading clears, or nothing if the drive has none to tell.
    pub fn alerts(&mut self) -> Outcome<Option<Vec<(Calls, String)>>> {
        let mut page = [0; 512];
        let has_page = optional(self.port.run(
            &[0x4D, 0, 0x6E, 0, 0, 0, 0, 2, 0, 0],
            Data::In(&mut page),
            BRIEF,
        ))?;
        Ok(has_page.then(|| alerts::parse(&page)))
    }
}
