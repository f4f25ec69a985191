//! A changer: the commands of SMC that arcd sends, and what a barcode says.

use std::path::Path;
use std::time::{Duration, Instant};

use super::port::{BRIEF, Data, Kind, Port, number, text};
use super::sense::{Fault, Outcome};

const MOVING: Duration = Duration::from_mins(30);
/// The most elements that one command asks about, so that the answer fits [`REPLY_BYTES`].
const ELEMENTS_AT_ONCE: u16 = 500;
const REPLY_BYTES: usize = 65_535;
const VOLSER_CHARS: usize = 6;

/// The element types of SMC that can keep a cartridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Slot = 2,
    /// An import and export slot, which an operator can reach.
    Door = 3,
    Drive = 4,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Element {
    pub place: Place,
    pub address: u16,
    pub is_full: bool,
    /// Empty if it cannot be read.
    pub barcode: String,
    /// The slot from which its cartridge came.
    pub source: Option<u16>,
    pub is_cleaning: bool,
}

impl Element {
    /// The serial of its data cartridge: the barcode, less the two characters that tell the kind.
    pub fn volser(&self) -> Option<&str> {
        let volser = match self.barcode.len() {
            1..=VOLSER_CHARS => &self.barcode,
            8 => self.barcode.get(..VOLSER_CHARS)?,
            _ => return None,
        };
        let is_valid = volser.bytes().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit());
        (is_valid && self.is_full && !self.is_cleaning).then_some(volser)
    }
}

pub(super) struct Changer {
    port: Port,
    robot: u16,
    /// Whether what it says of its elements may have changed by its own doing.
    pub has_changed: bool,
    /// The first address and the number of each kind of element.
    ranges: [(Place, u16, u16); 3],
}

fn short(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The elements in an answer to READ ELEMENT STATUS about one kind.
fn parse(reply: &[u8], place: Place) -> Option<Vec<Element>> {
    let page = reply.get(8..).filter(|page| page.len() >= 8 && page[0] == place as u8)?;
    let (has_tags, each) =
        (page[1] & 0x80 != 0, usize::from(short(page, 2).filter(|each| *each >= 12)?));
    let length = usize::try_from(number(page, 5..8)?).ok()?;
    let element = |bytes: &[u8]| {
        let barcode = bytes.get(12..44).filter(|_| has_tags).map(text).unwrap_or_default();
        Some(Element {
            place,
            address: short(bytes, 0)?,
            is_full: bytes[2] & 1 == 1,
            source: short(bytes, 10).filter(|_| bytes[9] & 0x80 != 0),
            is_cleaning: bytes[2] & 1 == 1 && (barcode.starts_with("CLN") || bytes[9] & 0x07 == 2),
            barcode,
        })
    };
    page[8..page.len().min(8 + length)].chunks_exact(each).map(element).collect()
}

impl Changer {
    pub fn open(path: &Path) -> Outcome<Self> {
        let (mut port, mut reply) = (Port::open(path, Kind::Changer)?, [0; 64]);
        // The element address assignment page.
        port.insist(&[0x1A, 0x08, 0x1D, 0, 64, 0], Data::In(&mut reply), BRIEF)?;
        let page = reply
            .get(4 + usize::from(reply[3])..)
            .filter(|page| page.len() >= 18 && page[0] & 0x3F == 0x1D);
        let page = page.ok_or_else(|| Fault::Device("it does not tell its slots".into()))?;
        let at = |index| short(page, index).unwrap_or(0);
        let ranges = [(Place::Slot, 6), (Place::Door, 10), (Place::Drive, 14)]
            .map(|(place, index)| (place, at(index), at(index + 2)));
        Ok(Self { port, robot: at(2), has_changed: false, ranges })
    }

    fn run(&mut self, command: &[u8], reply: &mut [u8]) -> Outcome<()> {
        let deadline = Instant::now() + MOVING;
        loop {
            let data = if reply.is_empty() { Data::None } else { Data::In(reply) };
            match self.port.insist(command, data, MOVING) {
                Err(Fault::NotReady(sense))
                    if sense.is_becoming_ready() && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_secs(1));
                }
                other => return other.map(drop),
            }
        }
    }

    /// Has the robot read every barcode again.
    pub fn scan(&mut self) -> Outcome<()> {
        self.has_changed = true;
        match self.run(&[0x07, 0, 0, 0, 0, 0], &mut []) {
            Err(Fault::Unsupported(_)) => Ok(()),
            other => other,
        }
    }

    /// What the changer remembers of each slot and drive, in the order of their addresses.
    pub fn elements(&mut self) -> Outcome<Vec<Element>> {
        let mut all = Vec::new();
        for (place, mut first, mut left) in self.ranges {
            while left > 0 {
                let ([a, b], [c, d]) =
                    (first.to_be_bytes(), left.min(ELEMENTS_AT_ONCE).to_be_bytes());
                let mut reply = vec![0; REPLY_BYTES];
                self.run(
                    &[0xB8, 0x10 | place as u8, a, b, c, d, 0, 0, 0xFF, 0xFF, 0, 0],
                    &mut reply,
                )?;
                let mut some = parse(&reply, place).unwrap_or_default();
                some.retain(|element| element.address >= first);
                some.truncate(left.into());
                // A library with a magazine out has fewer elements than addresses.
                let Some(last) = some.last() else { break };
                (first, left) = (
                    last.address.saturating_add(1),
                    left - u16::try_from(some.len()).unwrap_or(left),
                );
                all.extend(some);
            }
        }
        Ok(all)
    }

    pub fn carry(&mut self, from: u16, to: u16) -> Outcome<()> {
        let addresses = [self.robot, from, to].map(u16::to_be_bytes);
        self.has_changed = true;
        self.run(&[&[0xA5, 0], addresses.as_flattened(), &[0; 4]].concat(), &mut [])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The start of what tgt answers about its slots.
    fn recorded() -> Vec<u8> {
        let head = [
            4, 0, 0, 10, 0, 0, 2, 0x10, 2, 0x80, 0, 0x34, 0, 0, 2, 8, 4, 0, 1, 0, 0, 0, 0, 0, 0, 0,
            0, 0,
        ];
        [&head[..], format!("{:32}", "A00001L9").as_bytes(), &[0; 8]].concat()
    }

    #[test]
    fn a_barcode_gives_a_serial_unless_it_is_a_cleaning_cartridges() {
        let slot = parse(&recorded(), Place::Slot).unwrap().remove(0);
        assert_eq!((slot.address, slot.volser()), (1024, Some("A00001")));
        for (barcode, volser) in [
            ("CLN001CU", None),
            ("T1      ", Some("T1")),
            ("a\x1b[31m  ", None),
            ("        ", None),
        ] {
            let mut reply = recorded();
            reply[28..36].copy_from_slice(barcode.as_bytes());
            assert_eq!(parse(&reply, Place::Slot).unwrap()[0].volser(), volser);
        }
    }

    #[test]
    fn an_answer_that_is_cut_short_gives_no_element() {
        for length in 0..recorded().len() {
            assert!(parse(&recorded()[..length], Place::Slot).unwrap_or_default().is_empty());
        }
    }
}
