//! The ordinary life of a library with a changer.

use super::{MIB, configure, migrate, recall, running, stopped, tapes};
use crate::support::scsi::{Scsi, WRITE, WRITE_FILEMARKS};
use crate::support::{Site, noise};

#[test]
fn a_file_spans_at_the_early_warning_and_comes_back_after_a_rebuild() {
    let (mut site, scsi) = running(2, 6, &[2 * MIB, 2 * MIB, 9 * MIB, 9 * MIB]);
    migrate(&site, 1, 1000).exits(0);
    migrate(&site, 2, 7 * MIB).exits(0);
    assert_eq!(tapes(&site), ["A00001 FULL", "A00002 FULL", "A00003 PART"]);
    assert!(
        scsi.world()
            .cartridges
            .values()
            .all(|cartridge| cartridge.flushed == cartridge.objects.len())
    );
    site.stop();
    site.arcd("rebuild site --from-media").exits(0).says("2 migrated data set(s)");
    site.start();
    site.ok("AUDIT ALL MEDIACONTROLS");
    recall(&site, 2, 7 * MIB);
    recall(&site, 1, 1000);
}

#[test]
fn a_stream_has_large_blocks_and_one_flush() {
    let (site, scsi) = running(1, 2, &[99 * MIB]);
    migrate(&site, 1, 1000).exits(0);
    let counts = || {
        let world = scsi.world();
        [world.count(WRITE), world.count(WRITE_FILEMARKS), world.flushes]
    };
    let before = counts();
    migrate(&site, 2, 10 * MIB).exits(0);
    // The data and two closing labels; three marks that do not wait, and the flush.
    assert_eq!(counts(), [before[0] + 41 + 2, before[1] + 4, before[2] + 1]);
}

#[test]
fn recycling_with_one_drive_takes_few_mounts_and_erases_the_tape() {
    let (site, scsi) = running(1, 4, &[99 * MIB; 2]);
    (1..=3).for_each(|name| drop(migrate(&site, name, 4 * MIB).exits(0)));
    let mounts = site.library("mounts");
    site.ok("RECYCLE VOLUME(A00001) EXECUTE").says("RETURNED TO THE SCRATCH POOL");
    assert!(site.library("mounts") - mounts <= 5, "{}", site.library("mounts") - mounts);
    assert_eq!(scsi.world().cartridge("A00001L9").objects.len(), 3);
    (1..=3).for_each(|name| recall(&site, name, 4 * MIB));
}

#[test]
fn alternates_are_written_copied_and_put_in_place() {
    let (site, scsi) = running(2, 6, &[99 * MIB; 4]);
    site.ok("SETSYS DUPLEX(MIGRATION(Y))");
    [(1, 300_000), (2, 2 * MIB)]
        .into_iter()
        .for_each(|(name, size)| drop(migrate(&site, name, size).exits(0)));
    assert_eq!(site.library("mounts"), 2);
    scsi.world().cartridge("A00003L9").append(&[b"a tar file", b""]);
    site.ok("TAPECOPY ORIGINALVOLUMES(A00001)").says("COPIED TO A00004");
    site.ok("TAPEREPL ORIGINALVOLUMES(A00001)").says("REPLACED BY A00004");
    assert_eq!(
        site.column("cartridge", "state", "LIBRARY"),
        ["SCRATCH", "SCRATCH", "FOREIGN", "INUSE"]
    );
    recall(&site, 2, 2 * MIB);
    recall(&site, 1, 300_000);
}

#[test]
fn duplex_is_refused_with_one_drive() {
    let (site, _scsi) = running(1, 4, &[9 * MIB; 2]);
    site.ok("SETSYS DUPLEX(MIGRATION(Y))");
    migrate(&site, 1, 1000).exits(8).says("DUPLEX needs two tape drives");
}

#[test]
fn what_is_not_blank_is_left_alone_until_a_command_replaces_it() {
    let (mut site, scsi) = stopped(1, 9, &[9 * MIB; 4]);
    configure(&site, "prefix = 'A'");
    {
        let mut world = scsi.world();
        world
            .cartridge("A00001L9")
            .append(&[format!("{:24}{:56}", "VOL1A00001", "LTFS").as_bytes(), b""]);
        world.cartridge("A00002L9").append(&[b"", &noise(1, MIB), b""]);
        world.cartridge("A00003L9").is_protected = true;
        ["CLN001CU", "B00001L9", "?"]
            .into_iter()
            .for_each(|barcode| _ = world.add(barcode, 9 * MIB));
    }
    let before = scsi.world().cartridges.clone();
    site.start();
    migrate(&site, 1, 1000).exits(0);
    assert_eq!(tapes(&site), ["A00004 PART"]);
    site.ok("LIBRARY")
        .says("STATE=FOREIGN: it holds an LTFS volume")
        .says("write-protected")
        .says("VOLSER=CLN001CU PLACE=SLOT(5) STATE=CLEANING")
        .says("VOLSER=B00001 PLACE=SLOT(6) STATE=IGNORED");
    site.hsend("QUERY HEALTH").says("2 cartridge(s), such as A00001, hold something else");
    site.ok("DELVOL A00004 MIGRATION(MARKFULL)");
    migrate(&site, 2, 1000).exits(8).says("no scratch tape is left");
    site.hsend("LIBRARY LABEL(A00001)").exits(8).says("REPLACE destroys that");
    site.hsend("LIBRARY LABEL(A00004) REPLACE").exits(8).says("is in use");
    site.hsend("LIBRARY REPLACE").exits(12);
    assert!(
        before
            .iter()
            .all(|(barcode, old)| barcode == "A00004L9" || scsi.world().cartridge(barcode) == old)
    );
    site.ok("LIBRARY LABEL(A00001) REPLACE");
    migrate(&site, 2, 1000).exits(0);
    assert_eq!(tapes(&site), ["A00001 PART", "A00004 FULL"]);
}

#[test]
fn a_tape_goes_off_site_and_comes_back() {
    let (mut site, scsi) = running(1, 4, &[9 * MIB; 2]);
    migrate(&site, 1, 1000).exits(0);
    site.ok("LIBRARY EJECT(A00001) LOCATION(VAULT)").says("IS IN AN EXPORT SLOT");
    assert_eq!(scsi.world().empty_doors(), ["A00001L9"]);
    site.restart();
    site.ok("LIBRARY").says("VOLSER=A00001 PLACE=OFFSITE(VAULT) STATE=INUSE");
    site.hsend("QUERY HEALTH").lacks("not in the library");
    site.hsend("HRECALL ./data/1").exits(8).says("is off site, at VAULT");
    migrate(&site, 2, 1000).exits(0);
    assert_eq!(tapes(&site), ["A00001 PART", "A00002 PART"]);
    site.hsend("LIBRARY EJECT(A00009)").exits(8).says("no cartridge A00009 is known");
    site.hsend("LIBRARY ENTER(A00001)").exits(8).says("in no import slot");
    scsi.world().put_in_door("A00001L9");
    site.ok("LIBRARY ENTER").says("TAPE A00001 IS ON SITE");
    recall(&site, 1, 1000);
    // One that is taken out without a word is missed.
    scsi.world().places.retain(|_, barcode| barcode != "A00002L9");
    site.ok("LIBRARY INVENTORY").says("VOLSER=A00002 PLACE=MISSING");
    site.hsend("QUERY HEALTH").exits(8).says("such as A00002, are not in the library");
}

#[test]
fn a_worm_cartridge_is_only_appended_to_and_never_used_again() {
    let (mut site, scsi) = stopped(2, 4, &[3 * MIB, 99 * MIB, 99 * MIB]);
    ["A00001L9", "A00002L9"]
        .into_iter()
        .for_each(|barcode| scsi.world().cartridge(barcode).is_worm = true);
    site.start();
    migrate(&site, 1, 1000).exits(0);
    site.restart();
    migrate(&site, 2, 5 * MIB).exits(0);
    migrate(&site, 3, 1000).exits(0);
    assert_eq!(tapes(&site), ["A00001 FULL", "A00002 PART"]);
    site.ok("RECYCLE VOLUME(A00001) EXECUTE");
    site.ok("LIBRARY").says("STATE=SPENT WORM");
    site.hsend("LIBRARY LABEL(A00001) REPLACE").exits(8).says("WORM");
    [(1, 1000), (2, 5 * MIB), (3, 1000)]
        .into_iter()
        .for_each(|(name, size)| recall(&site, name, size));
}

#[test]
fn a_cartridge_that_tells_its_capacity_is_filled_to_the_utilisation() {
    let (site, scsi) = running(1, 4, &[4 * MIB; 3]);
    scsi.world().has_attributes = true;
    site.ok("SETSYS TAPEUTILIZATION(LIBRARYMIGRATION PERCENTFULL(50))");
    (1..=2).for_each(|name| drop(migrate(&site, name, 3 * MIB / 2).exits(0)));
    assert_eq!(tapes(&site), ["A00001 FULL", "A00002 PART"]);
    // The second has not spanned, since it is smaller than a tape.
    site.ok("LIST TTOC").lacks("SUCC VOL=A");
    recall(&site, 2, 3 * MIB / 2);
}

#[test]
fn simulated_tapes_are_still_read_and_recycle_onto_real_ones() {
    let mut site = Site::running();
    (1..=2).for_each(|name| drop(migrate(&site, name, 400_000).exits(0)));
    site.hsend("LIBRARY").exits(8).says("the tape library is simulated");
    let scsi = Scsi::start(&site.path(""), 1, 2);
    scsi.world().add("A00001L9", 9 * MIB);
    let simulated = site.text("site/arcd.toml");
    configure(&site, &scsi.keys());
    site.restart();
    recall(&site, 1, 400_000);
    site.ok("RECYCLE VOLUME(T00001) EXECUTE");
    assert_eq!(tapes(&site), ["A00001 PART"]);
    site.write("site/arcd.toml", &simulated);
    site.restart();
    site.hsend("HRECALL ./data/2").exits(8).says("is a real cartridge");
    configure(&site, &scsi.keys());
    site.restart();
    recall(&site, 2, 400_000);
}

#[test]
fn a_copy_of_the_site_writes_no_real_tape_and_cannot_be_forked() {
    let (mut site, scsi) = running(1, 2, &[9 * MIB]);
    migrate(&site, 1, 1000).exits(0);
    site.stop();
    site.sh("mv site original; cp -a original site").exits(0);
    site.arcd("fork site").exits(8).says("real tape drives cannot be forked");
    let before = scsi.world().cartridges.clone();
    site.start();
    migrate(&site, 2, 1000).exits(8).says("is a copy of");
    site.hsend("LIBRARY EJECT(A00001)").exits(8).says("is a copy of");
    assert!(scsi.world().cartridges == before);
}

#[test]
fn settings_that_contradict_real_drives_are_refused() {
    let site = Site::stopped();
    let plain = site.text("site/arcd.toml");
    for (table, words) in [
        ("changer = 'c'", "need tape.devices"),
        ("devices = []", "names 1 to 64 drives"),
        ("devices = ['d', 'd']", "a device twice"),
        ("devices = ['d']\ndrives = 2", "for the simulated library"),
        ("devices = ['d']\nchanger = 'c'\ncartridges = 5", "counts its own cartridges"),
        (
            "devices = ['d']\n[plex]\nurl = 'postgres://127.0.0.1:1/none'",
            "a plex cannot use real tape drives",
        ),
    ] {
        site.write("site/arcd.toml", plain.replace("drives = 4\ncartridges = 1000", table));
        site.arcd("forecast site --days 1").exits(8).says(words);
    }
}

#[test]
fn backups_dumps_and_recoveries_take_turns_at_one_drive() {
    let (site, _scsi) = running(1, 6, &[99 * MIB; 5]);
    migrate(&site, 1, 2 * MIB).exits(0);
    (0..20).for_each(|name| {
        site.write(format!("data/tree/{name}"), noise(name, if name < 2 { 3 * MIB } else { 9000 }));
    });
    let before = crate::support::files(site.snapshot("data/tree"));
    site.ok("DEFINE DUMPCLASS(WEEKLY)");
    for commands in [
        ["HBACKDS ./data/tree RECURSE TARGET(TAPE)", "HRECALL ./data/1"],
        [
            "BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEKLY))",
            "HRECOVER ./data/tree RECURSE NEWDIR(./out)",
        ],
    ] {
        commands
            .map(|command| site.spawn(command))
            .into_iter()
            .for_each(|child| drop(crate::support::Output::wait(child).exits(0)));
    }
    site.sh("rm -r data/tree").exits(0);
    site.ok("HRECOVER ./data/tree RECURSE");
    assert_eq!(crate::support::files(site.snapshot("data/tree")), before);
    site.ok("AUDIT ALL MEDIACONTROLS");
    assert!(site.library("mounts") < 20, "{}", site.library("mounts"));
}
