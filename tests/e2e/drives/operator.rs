//! A lone drive, and the operator who feeds it.

use super::{MIB, assert_intact, migrate, question, recall, running, tapes};
use crate::support::scsi::WRITE;
use crate::support::{Output, noise};

#[test]
fn the_operator_is_asked_for_each_tape_while_other_work_goes_on() {
    let (site, scsi) = running(1, 0, &[2 * MIB, 9 * MIB, 9 * MIB]);
    site.write("data/1", noise(1, 4 * MIB));
    let migration = site.spawn("HMIGRATE ./data/1 ML2");
    question(&site, "MOUNT A BLANK CARTRIDGE, TO BECOME T00001, IN DRIVE 1");
    site.write("data/other", "for the disk");
    site.ok("HMIGRATE ./data/other");
    site.ok("LIST TTOC");
    site.hsend("QUERY HEALTH").says("MOUNT A BLANK CARTRIDGE");
    assert_eq!(site.rows("question", "QUERY STATUS").len(), 1);
    scsi.world().insert(0, "A00001L9");
    question(&site, "TO BECOME T00002");
    scsi.world().cartridge("A00003L9").append(&[b"a tar file", b""]);
    scsi.world().insert(0, "A00003L9");
    question(&site, "THE LAST CARTRIDGE HOLDS ANOTHER PROGRAM'S DATA");
    scsi.world().cartridge("A00002L9").is_protected = true;
    scsi.world().insert(0, "A00002L9");
    question(&site, "IS WRITE-PROTECTED");
    scsi.world().cartridge("A00002L9").is_protected = false;
    scsi.world().insert(0, "A00002L9");
    Output::wait(migration).exits(0);
    assert_eq!(tapes(&site), ["T00001 FULL", "T00002 PART"]);

    let recall = site.spawn("HRECALL ./data/1");
    for (volser, barcode) in [("T00001", "A00001L9"), ("T00002", "A00002L9")] {
        question(&site, &format!("MOUNT TAPE {volser} IN DRIVE 1"));
        scsi.world().insert(0, barcode);
    }
    Output::wait(recall).exits(0);
    assert_intact(&site, 1, 4 * MIB);
}

#[test]
fn a_request_can_be_declined_and_does_not_hold_up_a_stop() {
    let (mut site, scsi) = running(1, 0, &[9 * MIB]);
    scsi.world().insert(0, "A00001L9");
    migrate(&site, 1, 1000).exits(0);
    site.ok("LIBRARY EJECT(T00001) LOCATION(HOME)").says("HAS BEEN EJECTED");
    let declined = site.spawn("HRECALL ./data/1");
    site.ok(&format!("REPLY {} N", question(&site, "WHICH IS OFF SITE AT HOME")));
    Output::wait(declined).exits(8).says("the operator has declined");
    site.restart();
    let stopped = site.spawn("HRECALL ./data/1");
    question(&site, "MOUNT TAPE T00001");
    site.restart();
    Output::wait(stopped).exits(8);
    scsi.world().insert(0, "A00001L9");
    recall(&site, 1, 1000);
    site.ok("LIBRARY").says("VOLSER=T00001 PLACE=DRIVE(1)");
}

#[test]
fn a_cartridge_swapped_in_mid_write_is_not_written() {
    let (site, scsi) = running(1, 0, &[99 * MIB; 2]);
    scsi.world().insert(0, "A00001L9");
    scsi.world().before(WRITE, 10, |world, drive| world.insert(drive, "A00002L9"));
    site.write("data/1", noise(1, 3 * MIB));
    let migration = site.spawn("HMIGRATE ./data/1 ML2");
    question(&site, "MOUNT TAPE T00001");
    scsi.world().insert(0, "A00001L9");
    Output::wait(migration).exits(0);
    assert!(scsi.world().cartridge("A00002L9").objects.is_empty());
    recall(&site, 1, 3 * MIB);
}

#[test]
fn a_blank_that_is_put_in_is_used_and_recycling_asks_for_few_swaps() {
    let (site, scsi) = running(1, 0, &[99 * MIB; 2]);
    for (name, barcode) in [(1, "A00001L9"), (2, "A00001L9"), (3, "A00002L9")] {
        scsi.world().insert(0, barcode);
        migrate(&site, name, 3 * MIB).exits(0);
    }
    assert_eq!(tapes(&site), ["T00001 PART", "T00002 PART"]);
    let (mut recycling, mut swaps) = (site.spawn("RECYCLE VOLUME(T00001) EXECUTE"), 0);
    crate::support::eventually("the recycling", || {
        for text in site.column("question", "text", "QUERY REPLIES") {
            // A question that has been met may be seen once more.
            if scsi.world().in_drive(0).is_none()
                && site.column("question", "text", "QUERY REPLIES").contains(&text)
            {
                scsi.world().insert(
                    0,
                    if text.starts_with("MOUNT TAPE T00001") { "A00001L9" } else { "A00002L9" },
                );
                swaps += 1;
            }
        }
        recycling.try_wait().unwrap().is_some()
    });
    Output::wait(recycling).exits(0);
    assert!(swaps <= 4, "{swaps}");
    (1..=3).for_each(|name| recall(&site, name, 3 * MIB));
    // The emptied tape was not in the drive, and is labelled anew when it is put in.
    site.ok("DELVOL T00002 MIGRATION(MARKFULL)");
    scsi.world().insert(0, "A00001L9");
    migrate(&site, 4, 1000).exits(0);
    assert_eq!(scsi.world().cartridge("A00001L9").objects.len(), 4 + 1 + 5);
}

#[test]
fn requests_that_run_at_once_share_the_one_cartridge() {
    let (site, scsi) = running(1, 0, &[99 * MIB]);
    scsi.world().insert(0, "A00001L9");
    for name in 0..60 {
        site.write(
            format!("data/{}/{name}", name % 3),
            noise(name, if name % 10 == 0 { 5 * MIB } else { 9000 }),
        );
    }
    let before = crate::support::files(site.snapshot("data"));
    let migrations: Vec<_> =
        (0..3).map(|tree| site.spawn(&format!("HMIGRATE ./data/{tree} RECURSE ML2"))).collect();
    migrations.into_iter().for_each(|migration| drop(Output::wait(migration).exits(0)));
    assert_eq!(tapes(&site), ["T00001 PART"]);
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(crate::support::files(site.snapshot("data")), before);
}
