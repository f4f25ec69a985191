//! One suite for every medium: what a sink takes, a source gives back.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arcd_storage::cds::{LocalStore, Store};
use arcd_storage::clock::Moment;
use arcd_storage::cloud::{self, Cloud};
use arcd_storage::container::Span;
use arcd_storage::dasd::{Label, Volume};
use arcd_storage::disk::RealDisk;
use arcd_storage::medium::{Placement, Sink, Source};
use arcd_storage::tape::{self, Library};
use arcd_storage::{Id, Result};

use crate::support::{noise, s3};

trait Medium: Sync {
    fn create(&self, id: Id, bytes: u64) -> Box<dyn Sink>;
    fn open(&self, id: Id, placement: &Placement) -> Result<Box<dyn Source>>;
}

impl Medium for Arc<Volume> {
    fn create(&self, id: Id, _: u64) -> Box<dyn Sink> {
        Volume::create(self, id).unwrap()
    }

    fn open(&self, id: Id, _: &Placement) -> Result<Box<dyn Source>> {
        Volume::open(self, id)
    }
}

impl Medium for Arc<Cloud> {
    fn create(&self, id: Id, bytes: u64) -> Box<dyn Sink> {
        Cloud::create(self, id, bytes).unwrap()
    }

    fn open(&self, id: Id, _: &Placement) -> Result<Box<dyn Source>> {
        Ok(Cloud::open(self, id))
    }
}

impl Medium for Arc<Library> {
    fn create(&self, _: Id, expected_bytes: u64) -> Box<dyn Sink> {
        let output = tape::Output {
            usage: tape::Usage::Ml2,
            unit: "3590-1".into(),
            data_set: "HSM.HMIGTAPE.DATASET".into(),
            percent_full: 97,
            span_bytes: 2 << 20,
            expected_bytes,
            duplex: true,
            full_without_alternate: false,
            prefer_added: false,
            now: Moment(0),
        };
        Library::create(self, output).unwrap()
    }

    fn open(&self, _: Id, placement: &Placement) -> Result<Box<dyn Source>> {
        let Placement::Tape { segments } = placement else { panic!("{placement:?}") };
        self.open_container(segments, tape::Urgency::Recall, tape::Prefer::Original)
    }
}

fn write(medium: &dyn Medium, data: &[u8], random: &mut fastrand::Rng) -> (Id, Box<dyn Sink>) {
    let id = Id::generate();
    let (mut sink, mut rest) = (medium.create(id, data.len() as u64), data);
    while !rest.is_empty() {
        let (piece, later) = rest.split_at(random.usize(1..=rest.len().min(1_200_000)));
        sink.write(piece).unwrap();
        rest = later;
    }
    (id, sink)
}

fn assert_holds(
    medium: &dyn Medium,
    id: Id,
    placement: &Placement,
    data: &[u8],
    random: &mut fastrand::Rng,
) {
    let mut source = medium.open(id, placement).unwrap();
    for planned in [false, true] {
        if planned {
            source.will_read(&[Span { offset: 0, length: data.len() as u64 }]);
        }
        let start = random.usize(..data.len());
        for range in [start..random.usize(start + 1..=data.len()), 0..data.len()] {
            let mut read = vec![0; range.len()];
            source.read_at(range.start as u64, &mut read).unwrap();
            assert!(read == data[range.clone()], "{range:?} of {}", data.len());
        }
    }
    assert!(source.read_at(data.len() as u64 - 1, &mut [0; 2]).is_err());
}

/// Two writers at once, each abandoning a container before each that it keeps.
fn assert_keeps_the_contract(medium: &dyn Medium) {
    let writer = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut kept = Vec::new();
        for length in [1, 32_760, 32_761, 1_500_000, 1_900_000, 9 << 20] {
            drop(write(medium, &noise(0, length.min(3 << 20)), &mut random));
            let data = noise(seed, length);
            let (id, sink) = write(medium, &data, &mut random);
            kept.push((id, sink.close().unwrap().sync().unwrap(), data));
        }
        kept.iter().for_each(|(id, placement, data)| {
            assert_holds(medium, *id, placement, data, &mut random);
        });
    };
    std::thread::scope(|threads| {
        (1..=2).for_each(|seed| drop(threads.spawn(move || writer(seed))));
    });
}

fn store(root: &Path) -> Arc<dyn Store> {
    LocalStore::create(root, Arc::new(RealDisk)).unwrap();
    Arc::new(LocalStore::open(root, Arc::new(RealDisk), u64::MAX).unwrap())
}

fn cloud_at(root: &Path, url: &str, endpoints: Vec<String>) -> Arc<Cloud> {
    let keys = root.join("keys");
    std::fs::write(
        &keys,
        format!(
            "AWS_ACCESS_KEY_ID={}\nexport AWS_SECRET_ACCESS_KEY='{}'",
            s3::ACCESS_KEY,
            s3::SECRET_KEY
        ),
    )
    .unwrap();
    let settings = cloud::Settings {
        location: cloud::Location::parse(url, root).unwrap(),
        endpoints,
        region: None,
        credentials: Some(cloud::Credentials::File(keys)),
        bytes_per_second: None,
        retries: 0,
        timeout: Duration::from_mins(1),
    };
    Cloud::new("TEST", settings, store(root), Id::generate())
}

#[test]
fn a_disk_keeps_the_contract() {
    let (root, label) = (tempfile::tempdir().unwrap(), Label::new("DISK01", Id::generate()));
    label.write(&RealDisk, root.path()).unwrap();
    assert_keeps_the_contract(&Arc::new(Volume::new(
        label,
        root.path().into(),
        None,
        Arc::new(RealDisk),
    )));
}

#[test]
fn real_drives_keep_the_contract_with_locate_and_without() {
    for lacks_locate in [false, true] {
        let root = tempfile::tempdir().unwrap();
        let scsi = crate::support::scsi::Scsi::start(root.path(), 3, 60);
        scsi.world().lacks_locate = lacks_locate;
        // The warning comes at different places on the two cartridges of a tape.
        (0..60).for_each(|number| {
            _ = scsi.world().add(&format!("A{number:05}L9"), (2 << 20) + number % 3 * 700_000);
        });
        let drives = (1..=3).map(|number| root.path().join(format!("drive{number}"))).collect();
        let devices = tape::Devices::new(drives, Some(root.path().join("changer")));
        assert_keeps_the_contract(
            &Library::with_devices(
                tape_settings(root.path()),
                Some(devices),
                store(root.path()),
                Arc::new(RealDisk),
            )
            .unwrap(),
        );
        assert_eq!(scsi.world().count(crate::support::scsi::SPACE) > 0, lacks_locate);
    }
}

fn tape_settings(root: &Path) -> tape::Settings {
    tape::Settings {
        directory: root.into(),
        drives: 4,
        size_bytes: Some(3 << 20),
        cartridges: 100,
        prefix: "T".into(),
        mount_delay: Duration::ZERO,
        seek_delay: Duration::ZERO,
    }
}

#[test]
fn tape_keeps_the_contract() {
    let root = tempfile::tempdir().unwrap();
    let settings = tape_settings(root.path());
    assert_keeps_the_contract(
        &Library::open(settings, store(root.path()), Arc::new(RealDisk)).unwrap(),
    );
}

#[test]
fn a_directory_cloud_keeps_the_contract() {
    let root = tempfile::tempdir().unwrap();
    std::fs::create_dir(root.path().join("objects")).unwrap();
    assert_keeps_the_contract(&cloud_at(root.path(), "file://objects", Vec::new()));
}

#[test]
fn s3_keeps_the_contract() {
    let (root, server) = (tempfile::tempdir().unwrap(), s3::S3::start());
    assert_keeps_the_contract(&cloud_at(
        root.path(),
        "s3://bucket/a/b",
        vec![server.endpoint.clone()],
    ));
}
