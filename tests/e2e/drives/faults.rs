//! Drives that are reset or fail, tapes that are bad or swapped, and records that are out of date.

use rustix::process::{Signal, kill_process};

use super::{MIB, assert_intact, migrate, recall, running, stopped, tapes};
use crate::support::scsi::{LOCATE, READ, WRITE, WRITE_FILEMARKS, World, sense};
use crate::support::{eventually, noise};

#[test]
fn a_reset_at_any_command_loses_nothing_and_fails_nothing() {
    let (site, scsi) = running(1, 2, &[99 * MIB]);
    let commands = [(WRITE, 7), (WRITE_FILEMARKS, 4), (READ, 1), (LOCATE, 1)];
    let moments =
        commands.into_iter().flat_map(|(code, count)| (1..=count).map(move |nth| (code, nth)));
    for (name, (code, nth)) in (0..).zip([(WRITE, 2)].into_iter().chain(moments)) {
        scsi.world().before(code, nth, World::reset);
        migrate(&site, name, 1_200_000).exits(0);
        assert!(scsi.world().has_sprung(), "{code} {nth}");
        // Whatever has not been flushed by now is lost.
        scsi.world().reset(0);
    }
    assert_eq!(tapes(&site), ["A00001 PART"]);
    scsi.world().before(READ, 9, World::reset);
    (0..14).for_each(|name| recall(&site, name, 1_200_000));
}

#[test]
fn a_rewind_that_nobody_reports_does_not_overwrite_the_labels() {
    let (site, scsi) = running(1, 2, &[99 * MIB]);
    migrate(&site, 1, 1000).exits(0);
    scsi.world().before(0x34, 6, |world, drive| {
        world.reset(drive);
        world.drives[drive].attention = None;
    });
    migrate(&site, 2, 9 * MIB).exits(0);
    assert!(scsi.world().has_sprung());
    recall(&site, 1, 1000);
    recall(&site, 2, 9 * MIB);
}

#[test]
fn a_reset_after_more_than_is_kept_fails_the_file_and_leaves_it() {
    let (site, scsi) = running(1, 3, &[99 * MIB; 2]);
    migrate(&site, 1, 1000).exits(0);
    scsi.world().before(WRITE, 270, World::reset);
    migrate(&site, 2, 70 * MIB).exits(8).says("may not have reached it: the device has been reset");
    assert_intact(&site, 2, 70 * MIB);
    recall(&site, 1, 1000);
}

#[test]
fn an_error_that_shows_only_at_the_flush_releases_nothing_and_recycles_the_tape() {
    let (site, scsi) = running(2, 4, &[99 * MIB; 2]);
    migrate(&site, 1, MIB).exits(0);
    scsi.world().before(WRITE_FILEMARKS, 4, |world, drive| {
        world.reset(drive);
        world.drives[drive].attention = None;
        world.drives[drive].deferred = Some([&[0x71], &sense(3, 0x0C, 0)[1..]].concat());
    });
    migrate(&site, 2, MIB)
        .exits(8)
        .says("a block cannot be written, in an earlier write (sense 3/0C/00)");
    assert_intact(&site, 2, MIB);
    eventually("the recycling", || tapes(&site) == ["A00002 PART"]);
    site.hsend("QUERY HEALTH").says("such as A00001, have had errors");
    site.hsend("LIBRARY LABEL(A00001)").exits(8).says("has had errors");
    assert_eq!(site.library("scratch"), 0);
    recall(&site, 1, MIB);
}

#[test]
fn a_bad_block_costs_only_its_own_file() {
    let (mut site, scsi) = running(2, 4, &[99 * MIB; 2]);
    (1..=3).for_each(|name| drop(migrate(&site, name, 900_000).exits(0)));
    scsi.world().cartridge("A00001L9").bad = Some(4 + 5);
    site.stop();
    site.arcd("extract drive1 drive2 changer --to out").exits(8).says("a block cannot be read");
    assert!(
        [1, 3].iter().all(|name| site.read(format!("out/DATA01/{name}")) == noise(*name, 900_000))
    );
    site.start();
    site.hsend("HRECALL ./data/2").exits(8).says("a block cannot be read (sense 3/11/00)");
    eventually("the recycling", || tapes(&site) == ["A00001 FULL", "A00002 PART"]);
    site.wait_until_idle();
    [1, 3].into_iter().for_each(|name| recall(&site, name, 900_000));
}

#[test]
fn a_failing_drive_goes_offline_and_its_work_moves_on() {
    let (site, scsi) = running(3, 4, &[99 * MIB]);
    scsi.world().before(WRITE, 12, |world, drive| world.drives[drive].is_broken = true);
    migrate(&site, 1, 5 * MIB).exits(0);
    scsi.world().before(READ, 5, |world, drive| world.drives[drive].is_broken = true);
    recall(&site, 1, 5 * MIB);
    site.hsend("QUERY HEALTH")
        .says("drive 1 (")
        .says("drive 2 (")
        .says("is offline: the device has an internal fault (sense 4/44/00)");
    site.ok("LIBRARY OFFLINE(3)");
    assert_eq!(scsi.world().in_drive(2), None);
    migrate(&site, 2, 1000).exits(8).says("no tape drive is online");
    scsi.world().drives[0].is_broken = false;
    site.ok("LIBRARY ONLINE(1)");
    migrate(&site, 2, 1000).exits(0);
    assert_eq!(site.column("drive", "model", "QUERY TAPELIBRARY")[0], "EXAMPLE CONSTRUCTED 0001");
    site.hsend("LIBRARY ONLINE(4)").exits(8).says("numbered 1 to 3");
}

#[test]
fn tape_alerts_warn_of_cleaning_retire_a_tape_and_stop_a_drive() {
    let (site, scsi) = running(2, 4, &[99 * MIB; 2]);
    scsi.world().drives[0].alerts = vec![20, 10];
    migrate(&site, 1, 1000).exits(0);
    site.hsend("QUERY HEALTH").says("it needs cleaning now (TapeAlert 20)");
    site.ok("LIBRARY ONLINE(1)");
    site.hsend("QUERY HEALTH").lacks("cleaning");
    scsi.world().drives[0].alerts = vec![6, 31];
    migrate(&site, 2, 1000).exits(0);
    site.ok("QUERY TAPELIBRARY").says("OFFLINE: its hardware has failed (TapeAlert 31)");
    assert_eq!(tapes(&site), ["A00001 PART"]);
    scsi.world().drives[1].alerts = vec![19];
    migrate(&site, 3, 1000).exits(0);
    eventually("the recycling", || tapes(&site) == ["A00002 PART"]);
    site.ok("LIBRARY").says("STATE=FAULTY: it is at or near the end of its life");
    (1..=3).for_each(|name| recall(&site, name, 1000));
}

#[test]
fn a_cartridge_under_anothers_barcode_is_neither_written_nor_trusted() {
    let (site, scsi) = running(1, 4, &[99 * MIB; 3]);
    migrate(&site, 1, 1000).exits(0);
    let right = scsi.world().cartridge("A00001L9").clone();
    // It has the same serial, and another id.
    let mut wrong = right.clone();
    wrong.objects[0][60] = if wrong.objects[0][60] == 0xF0 { 0xF1 } else { 0xF0 };
    *scsi.world().cartridge("A00001L9") = wrong.clone();
    scsi.world().insert(0, "A00001L9");
    migrate(&site, 2, 1000).exits(0);
    site.hsend("HRECALL ./data/1").exits(8).says("so it is left alone");
    site.hsend("QUERY HEALTH").exits(8).says("such as A00001, are not the tapes");
    assert!(*scsi.world().cartridge("A00001L9") == wrong);
    *scsi.world().cartridge("A00001L9") = right;
    scsi.world().insert(0, "A00001L9");
    recall(&site, 1, 1000);
}

#[test]
fn a_file_that_another_program_has_added_is_never_written_over() {
    let (mut site, scsi) = running(1, 4, &[99 * MIB; 2]);
    migrate(&site, 1, 1000).exits(0);
    site.stop();
    scsi.world().cartridge("A00001L9").append(&[b"a tar file", b""]);
    let before = scsi.world().cartridge("A00001L9").clone();
    site.start();
    migrate(&site, 2, 1000).exits(0);
    site.ok("RECYCLE VOLUME(A00001) EXECUTE");
    assert!(*scsi.world().cartridge("A00001L9") == before);
    assert_eq!(site.library("scratch"), 0);
}

#[test]
fn after_a_kill_in_mid_write_the_tape_is_written_on() {
    for is_worm in [false, true] {
        let (mut site, scsi) = stopped(1, 2, &[99 * MIB]);
        scsi.world().cartridge("A00001L9").is_worm = is_worm;
        site.start();
        for name in [1, 2] {
            let pid = site.pid();
            scsi.world().before(WRITE, 9, move |_, _| kill_process(pid, Signal::KILL).unwrap());
            migrate(&site, name, 3 * MIB).exits(16);
            site.wait_for_exit();
            site.start();
            site.wait_until_idle();
            assert_intact(&site, name, 3 * MIB);
            migrate(&site, name, 3 * MIB).exits(0);
        }
        assert_eq!(tapes(&site), ["A00001 PART"]);
        assert_eq!(scsi.world().cartridge("A00001L9").objects.len() > 4 + 2 * 13 + 5, is_worm);
        (1..=2).for_each(|name| recall(&site, name, 3 * MIB));
    }
}

#[test]
fn data_that_older_records_lack_are_kept_and_taken_in() {
    let (mut site, _scsi) = running(1, 4, &[99 * MIB; 3]);
    migrate(&site, 1, 1000).exits(0);
    site.stop();
    site.sh("mkdir old; cp -a site/cds* site/journal old/").exits(0);
    site.start();
    migrate(&site, 2, 400_000).exits(0);
    site.ok("DELVOL A00001 MIGRATION(MARKFULL)");
    migrate(&site, 3, 400_000).exits(0);
    site.stop();
    site.sh("rm -r site/cds* site/journal; cp -a old/* site/").exits(0);
    site.start();
    migrate(&site, 4, 1000).exits(0);
    site.hsend("QUERY HEALTH").says("such as A00001, hold data that have no record");
    site.hsend("AUDIT ALL FIX");
    [(1, 1000), (2, 400_000), (3, 400_000), (4, 1000)]
        .into_iter()
        .for_each(|(name, size)| recall(&site, name, size));
}

#[test]
fn devices_in_the_wrong_order_label_nothing() {
    let (mut site, scsi) = stopped(2, 4, &[9 * MIB; 2]);
    site.edit("site/arcd.toml", "\"../drive1\", \"../drive2\"", "\"../drive2\", \"../drive1\"");
    scsi.world().insert(0, "A00001L9");
    scsi.world().insert(1, "A00002L9");
    site.start();
    migrate(&site, 1, 1000).exits(8);
    assert!(scsi.world().cartridges.values().all(|cartridge| cartridge.objects.is_empty()));
}
