//! The programs that use a drive without a daemon.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rustix::pty;

use super::{MIB, migrate, recall, running, stopped};
use crate::support::scsi::READ;
use crate::support::{Site, noise};

#[test]
fn a_tape_copied_to_a_file_and_back_has_the_same_blocks() {
    let (mut site, scsi) = running(1, 0, &[99 * MIB; 2]);
    scsi.world().insert(0, "A00001L9");
    let files = [(1, 5), (2, 700_000), (3, 3 * MIB)];
    files.into_iter().for_each(|(name, size)| drop(migrate(&site, name, size).exits(0)));
    site.stop();
    site.arcd("tape-copy drive1 copy.aws").exits(0).says("Tape T00001 is copied");
    site.arcd("tape-copy drive1 copy.aws").exits(8).says("exists");
    site.arcd("tape-copy copy.aws drive1").exits(8).says("nothing has been written");
    for source in ["copy.aws", "drive1"] {
        site.arcd(&format!("extract {source} --to from-{source}")).exits(0);
        assert!(
            files.iter().all(|(name, size)| site.read(format!("from-{source}/DATA01/{name}"))
                == noise(*name, *size))
        );
    }
    scsi.world().insert(0, "A00002L9");
    site.arcd("extract drive1").exits(8).says("no tape of arcd's");
    site.arcd("tape-copy copy.aws drive1").exits(0);
    let [original, copy] =
        ["A00001L9", "A00002L9"].map(|barcode| scsi.world().cartridge(barcode).objects.clone());
    assert!(original == copy);
    site.start();
    recall(&site, 3, 3 * MIB);
    site.stop();
    site.arcd("rebuild site --from-media").exits(4).says("only the tapes in the drives were read");
    site.start();
    recall(&site, 2, 700_000);
}

#[test]
fn a_simulated_tape_copied_to_a_drive_and_back_is_the_same_file() {
    let site = Site::running();
    (1..=3).for_each(|name| drop(migrate(&site, name, 400_000).exits(0)));
    let scsi = crate::support::scsi::Scsi::start(&site.path(""), 1, 0);
    scsi.world().add("blank", 9 * MIB);
    scsi.world().insert(0, "blank");
    site.arcd("tape-copy site/tape/T00001.aws drive1").exits(0);
    site.arcd("tape-copy drive1 back.aws").exits(0);
    assert!(site.read("back.aws") == site.read("site/tape/T00001.aws"));
}

#[test]
fn the_test_of_a_drive_needs_a_blank_cartridge_and_leaves_one() {
    let (site, scsi) = stopped(1, 0, &[3 * MIB; 2]);
    let test = || site.arcd("tape-test drive1 --size 9MiB");
    test().exits(8).says("has no cartridge");
    site.arcd("tape-test site/arcd.toml").exits(8).says("not a SCSI tape drive");
    scsi.world().cartridge("A00002L9").append(&[b"a tar file", b""]);
    scsi.world().insert(0, "A00002L9");
    test().exits(8).says("holds another program's data");
    scsi.world().insert(0, "A00001L9");
    test()
        .exits(0)
        .says("up to the warning of the tape's end")
        .says("by LOCATE")
        .says("blank again");
    assert_eq!(scsi.world().cartridge("A00001L9").objects, [b""]);
    scsi.world().before(READ, 20, |world, _| world.cartridge("A00001L9").objects[12][5] ^= 1);
    test().exits(8).says("are not those that were written");
    scsi.world().drives[0].alerts = vec![20];
    test().exits(8).says("it needs cleaning now");
    scsi.world().cartridge("A00001L9").is_worm = true;
    for has_attributes in [false, true] {
        scsi.world().has_attributes = has_attributes;
        test().exits(8).says("WORM");
    }
}

#[test]
fn on_a_terminal_a_rebuild_asks_for_each_tape_of_a_lone_drive() {
    let (mut site, scsi) = running(1, 0, &[MIB, 9 * MIB]);
    scsi.world().insert(0, "A00001L9");
    site.write("data/1", noise(1, 3 * MIB));
    let migration = site.spawn("HMIGRATE ./data/1 ML2");
    super::question(&site, "TO BECOME T00002");
    scsi.world().insert(0, "A00002L9");
    crate::support::Output::wait(migration).exits(0);
    site.stop();

    let mut keys = std::fs::File::from(
        pty::openpt(pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY | pty::OpenptFlags::CLOEXEC)
            .unwrap(),
    );
    pty::unlockpt(&keys).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(
        &keys,
        pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY | pty::OpenptFlags::CLOEXEC,
    )
    .unwrap();
    let mut command = site.command(env!("CARGO_BIN_EXE_arcd"));
    let mut rebuild = command
        .args(["rebuild", "site", "--from-media"])
        .stdin(terminal)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut offers = ["y\n", "n\n"].into_iter();
    for prompt in BufReader::new(rebuild.stderr.take().unwrap()).split(b']') {
        let prompt = String::from_utf8(prompt.unwrap()).unwrap();
        if prompt.contains("MOUNT") {
            scsi.world().insert(0, if prompt.contains("T00002") { "A00002L9" } else { "A00001L9" });
        }
        keys.write_all(
            if prompt.contains("ANOTHER TAPE") { offers.next().unwrap() } else { "\n" }.as_bytes(),
        )
        .unwrap();
    }
    assert!(rebuild.wait().unwrap().success());
    site.start();
    assert_eq!(super::tapes(&site), ["T00001 FULL", "T00002 FULL"]);
    site.ok("LIST TTOC").says("SUCC VOL=T00002");
}
