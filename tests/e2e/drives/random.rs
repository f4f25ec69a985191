//! Random writes, faults and crashes. Whatever has been synced must read back, on every kind of drive.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arcd_storage::cds::{LocalStore, Store};
use arcd_storage::clock::Moment;
use arcd_storage::disk::RealDisk;
use arcd_storage::medium::{Placement, Unsynced};
use arcd_storage::tape::{Devices, Library, Output, Prefer, Settings, Urgency, Usage};

use super::MIB;
use crate::support::scsi::{LOCATE, READ, Scsi, WRITE, WRITE_FILEMARKS, World, sense};
use crate::support::{noise, seeds};

const DRIVES: usize = 3;

fn open(root: &Path, store: &Arc<dyn Store>) -> Arc<Library> {
    let settings = Settings {
        directory: root.into(),
        drives: 1,
        size_bytes: None,
        cartridges: 1,
        prefix: "T".into(),
        mount_delay: Duration::ZERO,
        seek_delay: Duration::ZERO,
    };
    let drives = (1..=DRIVES).map(|number| root.join(format!("drive{number}"))).collect();
    Library::with_devices(
        settings,
        Some(Devices::new(drives, Some(root.join("changer")))),
        Arc::clone(store),
        Arc::new(RealDisk),
    )
    .unwrap()
}

fn output(duplex: bool) -> Output {
    Output {
        usage: Usage::Ml2,
        unit: "LTO".into(),
        data_set: "A.B".into(),
        percent_full: 97,
        span_bytes: 0,
        expected_bytes: 1,
        duplex,
        full_without_alternate: false,
        prefer_added: false,
        now: Moment(0),
    }
}

fn fault(kind: u8) -> impl FnOnce(&mut World, usize) {
    move |world, drive| {
        world.reset(drive);
        match kind {
            0 => world.drives[drive].is_broken = true,
            1 => world.drives[drive].deferred = Some([&[0x71], &sense(3, 0x0C, 0)[1..]].concat()),
            2 => world.drives[drive].deferred = Some(sense(0xB, 0x47, 0)),
            _ => {}
        }
    }
}

fn read(
    library: &Arc<Library>,
    (data, placement): &(Vec<u8>, Placement),
    prefer: Prefer,
) -> arcd_storage::Result<()> {
    let (Placement::Tape { segments }, mut read) = (placement, vec![0; data.len()]) else {
        panic!("{placement:?}")
    };
    library.open_container(segments, Urgency::Recycle, prefer)?.read_at(0, &mut read)?;
    assert!(read == *data, "{segments:?} has other data");
    Ok(())
}

fn mend(scsi: &Scsi, library: &Library) {
    scsi.world().drives.iter_mut().for_each(|drive| drive.is_broken = false);
    (1..=DRIVES).for_each(|drive| library.vary(drive, true).unwrap());
}

fn run(seed: u64) -> usize {
    let (root, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
    let scsi = Scsi::start(root.path(), DRIVES, 80);
    scsi.world().lacks_locate = random.bool();
    (0..80).for_each(|number| {
        scsi.world().add(&format!("A{number:05}L9"), random.usize(MIB..9 * MIB)).is_worm =
            seed.is_multiple_of(3);
    });
    LocalStore::create(root.path(), Arc::new(RealDisk)).unwrap();
    let store: Arc<dyn Store> =
        Arc::new(LocalStore::open(root.path(), Arc::new(RealDisk), u64::MAX).unwrap());
    let (mut library, stock, duplex) =
        (open(root.path(), &store), noise(seed, 4 * MIB), random.bool());
    let (mut closed, mut synced) = (Vec::<(Vec<u8>, Box<dyn Unsynced>)>::new(), Vec::new());
    for _ in 0..40 {
        if random.u8(..3) == 0 {
            let code = [WRITE, WRITE, WRITE_FILEMARKS, READ, LOCATE][random.usize(..5)];
            scsi.world().before(code, random.u64(1..6), fault(random.u8(..6)));
        }
        let data = stock[random.usize(..MIB)..]
            [..[random.usize(1..3 * MIB), random.usize(1..999), 262_080][random.usize(..3)]]
            .to_vec();
        let begin = || {
            library.create(output(duplex)).and_then(|mut sink| {
                data.chunks(700_000).try_for_each(|part| sink.write(part)).map(|()| sink)
            })
        };
        match random.u8(..12) {
            0 => drop(begin()),
            1 => {
                // A crash runs no destructor, and a power cut empties the buffers too.
                std::mem::forget((begin(), std::mem::take(&mut closed)));
                (0..DRIVES).filter(|_| random.bool()).for_each(|drive| scsi.world().reset(drive));
                library = open(root.path(), &store);
            }
            2 => drop(
                random.choice(&synced).map(|container| read(&library, container, Prefer::Original)),
            ),
            3..7 => synced.extend(
                closed.drain(..).filter_map(|(data, unsynced)| Some((data, unsynced.sync().ok()?))),
            ),
            _ => closed.extend(
                begin()
                    .and_then(arcd_storage::medium::Sink::close)
                    .ok()
                    .map(|unsynced| (data.clone(), unsynced)),
            ),
        }
        library.take_written();
        mend(&scsi, &library);
    }
    scsi.world().before(0xFF, 1, |_, _| ());
    (0..DRIVES).for_each(|drive| {
        scsi.world().reset(drive);
        scsi.world().drives[drive].deferred = None;
    });
    let library = open(root.path(), &store);
    for container in &synced {
        let Placement::Tape { segments } = &container.1 else { continue };
        for prefer in segments
            .iter()
            .map(|segment| Prefer::OnlyAlternate(segment.tape))
            .chain([Prefer::Original])
        {
            read(&library, container, prefer)
                .unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
        }
    }
    synced.len()
}

#[test]
fn what_has_been_synced_survives_resets_failures_and_crashes() {
    let synced: Vec<_> = seeds(6)
        .map(|seed| {
            println!("seed {seed}");
            run(seed)
        })
        .collect();
    assert!(synced.iter().sum::<usize>() > 4 * synced.len(), "{synced:?}");
}
