//! Containers: any members come back, a subset can be copied, and damage never gives wrong bytes.

use std::io::Read;
use std::sync::{Arc, Mutex};

use arcd_storage::clock::Moment;
use arcd_storage::codec::Codec;
use arcd_storage::container::{self, Header, Locator, Member, Purpose, Reader, Writer};
use arcd_storage::crypto::Key;
use arcd_storage::medium::{Placement, Sink, Source, Unsynced};
use arcd_storage::{Error, Id, Result};

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<Vec<u8>>>);

impl Memory {
    fn holding(bytes: &[u8]) -> Self {
        Self(Arc::new(Mutex::new(bytes.to_vec())))
    }

    fn bytes(&self) -> Vec<u8> {
        self.0.lock().unwrap().clone()
    }
}

impl Sink for Memory {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.lock().unwrap().extend_from_slice(bytes))
    }

    fn close(self: Box<Self>) -> Result<Box<dyn Unsynced>> {
        Ok(self)
    }
}

impl Unsynced for Memory {
    fn sync(self: Box<Self>) -> Result<Placement> {
        Ok(Placement::Dasd { volser: "MEMORY".into() })
    }
}

impl Source for Memory {
    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let (bytes, offset) = (self.0.lock().unwrap(), usize::try_from(offset).unwrap());
        let part = bytes
            .get(offset..offset + buffer.len())
            .ok_or_else(|| Error::damaged("memory", "short"))?;
        Ok(buffer.copy_from_slice(part))
    }

    fn describe(&self) -> String {
        "memory".into()
    }
}

fn header() -> Header {
    let id = Id::generate();
    Header {
        container: id,
        stream: id,
        site: id,
        purpose: Purpose::Backup,
        written: Moment(1),
        key: None,
        part: None,
    }
}

fn key(encrypted: bool) -> Option<Key> {
    encrypted.then(|| Key::from_bytes(&[7; 32]))
}

fn write(members: &[Vec<u8>], codec: Codec, encrypted: bool) -> (Memory, Vec<Locator>) {
    let memory = Memory::default();
    let mut writer =
        Writer::new(Box::new(memory.clone()), &header(), codec, key(encrypted)).unwrap();
    for (index, data) in members.iter().enumerate() {
        // A source that fails half-way leaves bytes that belong to no member.
        assert!(writer.write(&mut &b"abandoned"[..], 20).unwrap().is_err());
        writer.write(&mut &data[..], data.len() as u64).unwrap().unwrap();
        let mut member =
            Member { path: format!("secret-name-{index}").into(), ..Member::default() };
        writer.name(&mut member).unwrap().unwrap();
    }
    (memory, writer.finish().unwrap().locators)
}

fn read(memory: &Memory, locator: &Locator, encrypted: bool) -> std::io::Result<Vec<u8>> {
    let (mut reader, mut data) =
        (Reader::new(Box::new(memory.clone()), key(encrypted)), Vec::new());
    let member = reader.member(locator).map_err(std::io::Error::other)?;
    reader.data(&member, locator).read_to_end(&mut data).map(|_| data)
}

fn random_members(random: &mut fastrand::Rng, count: usize) -> Vec<Vec<u8>> {
    let member = |_| {
        let length = [0, 1, 5000, 1 << 20, 1_500_000][random.usize(..5)];
        let mut data = vec![random.u8(..); length];
        random.fill(&mut data[..length * random.clone().usize(..3) / 2]);
        data
    };
    (0..count).map(member).collect()
}

#[test]
fn members_come_back_whole_and_from_any_copied_subset() {
    let mut random = fastrand::Rng::with_seed(1);
    for (codec, encrypted) in
        [(Codec::NONE, false), (Codec::ZSTD, true), (Codec::DEFLATE, false), (Codec::NONE, true)]
    {
        let members = random_members(&mut random, 40);
        let (mut memory, locators) = write(&members, codec, encrypted);
        let (subset, copy): (Vec<_>, _) =
            (locators.iter().copied().filter(|_| random.u8(..4) == 0).collect(), Memory::default());
        let copied =
            container::copy(&mut memory, &subset, Box::new(copy.clone()), &header(), &mut |_| {
                Ok(())
            })
            .unwrap();
        assert!(copy.bytes().len() < memory.bytes().len());
        for (memory, locators) in [(memory, locators), (copy, copied.locators)] {
            assert_eq!(
                container::scan(&mut memory.clone(), |_| Ok(None)).unwrap().members,
                locators
            );
            assert!(
                locators
                    .iter()
                    .all(|l| read(&memory, l, encrypted).unwrap() == members[l.ordinal as usize])
            );
        }
    }
}

#[test]
fn no_flipped_bit_gives_wrong_bytes() {
    let members = [vec![1; 300], b"second".to_vec()];
    let (memory, locators) = write(&members, Codec::ZSTD, false);
    let (sound, mut noticed) = (memory.bytes(), 0);
    for position in 0..sound.len() {
        let mut bytes = sound.clone();
        bytes[position] ^= 1 << (position % 8);
        let damaged = Memory::holding(&bytes);
        for (locator, expected) in locators.iter().zip(&members) {
            read(&damaged, locator, false)
                .map_or_else(|_| noticed += 1, |data| assert_eq!(&data, expected));
        }
    }
    assert_eq!(noticed, 2 * (locators[0].data.length + locators[0].index.length));
}

#[test]
fn a_torn_container_is_read_up_to_the_tear() {
    let members: Vec<_> = (0..40).map(|index| vec![index; 1 << 20]).collect();
    let bytes = write(&members, Codec::NONE, true).0.bytes();
    let mut torn = Memory::holding(&bytes[..bytes.len() / 2]);
    let contents = container::scan(&mut torn, |_| Ok(key(true))).unwrap();
    assert!(contents.tear.is_some() && contents.members.len() >= 14);
    assert!(
        contents
            .members
            .iter()
            .all(|l| read(&torn, l, true).unwrap() == members[l.ordinal as usize])
    );
}

#[test]
fn a_newer_container_is_refused_by_name() {
    let mut bytes = write(&[], Codec::NONE, false).0.bytes();
    bytes[8] = 9;
    let refused = container::scan(&mut Memory::holding(&bytes), |_| Ok(None)).err().unwrap();
    assert!(refused.to_string().contains("format version 9"));
}
