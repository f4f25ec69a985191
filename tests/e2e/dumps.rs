//! Dumps, and recovery from them.

use crate::support::*;

const DUMP: &str = "BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK))";

fn with_classes(arguments: &str) -> Site {
    let site = Site::running_with(arguments);
    site.ok("DEFINE DUMPCLASS(WEEK RETENTIONPERIOD(10) AUTOREUSE)");
    site.ok("DEFINE DUMPCLASS(AWAY CLOUD(LOCAL) DISPOSITION('to the vault'))");
    site
}

fn lose_volume(site: &Site, volume: &str) {
    site.remove(volume);
    std::fs::create_dir(site.path(volume)).unwrap();
}

#[test]
fn a_volume_comes_back_onto_another_with_its_own_later_backups() {
    let site = with_classes("--files DATA02=more");
    site.write("data/a", "dumped");
    site.ok(DUMP);
    site.write("data/b", "saved later");
    site.ok("HBACKDS ./data/b");
    site.hsend("RECOVER * TOVOLUME(DATA02) FROMDUMP(SOURCEVOLUME(DATA01))")
        .exits(12)
        .says("TARGETVOLUME");
    site.ok("RECOVER * TOVOLUME(DATA01) TARGETVOLUME(DATA02) FROMDUMP(APPLYINCREMENTAL)");
    assert_eq!([site.text("more/a"), site.text("more/b")], ["dumped", "saved later"]);
    site.hsend("AUDIT MEDIACONTROLS VOLUMES(DATA01 ML1001)").exits(8).says("each kind by itself");
}

#[test]
fn a_volume_comes_back_exactly_from_each_class() {
    let site = with_classes("--encrypt --tape-size 1MiB");
    site.write("data/big", noise(1, 5 << 20));
    site.write("data/sub/text", prose(2, 50_000));
    site.write("data/sub/cold", "migrated");
    std::fs::create_dir(site.path("data/empty")).unwrap();
    std::fs::hard_link(site.path("data/sub/text"), site.path("data/twin")).unwrap();
    std::os::unix::fs::symlink("sub/text", site.path("data/link")).unwrap();
    set_xattr(&site.path("data/big"), "user.note", b"kept");
    set_mode(&site.path("data/sub"), 0o750);
    site.ok("HMIGRATE ./data/sub/cold");
    let before = site.snapshot("data");
    site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK AWAY))")
        .says("to the vault")
        .says("T00001,T00002");
    for class in ["WEEK", "AWAY"] {
        lose_volume(&site, "data");
        site.ok(&format!("RECOVER * TOVOLUME(DATA01) FROMDUMP(DUMPCLASS({class}))"))
            .says("labelled");
        assert_eq!(site.snapshot("data"), before);
    }
    site.ok("LIST DUMPVOLUME DUMPCONTENTS").says("sub/cold SIZE=0 MIGRATED=YES");
    // Without the tapes, the copy in the cloud is taken.
    site.remove("site/tape/T00002.aws");
    site.remove("data/big");
    site.ok("RECOVER ./data/big FROMDUMP").says("AWAY");
    site.ok("HRECALL ./data/sub/cold");
    assert_eq!((site.text("data/sub/cold"), site.litter()), ("migrated".into(), vec![]));
}

#[test]
fn incremental_recovery_applies_what_happened_since() {
    let site = with_classes("");
    for name in ["same", "changed", "deleted", "migrated", "recalled", "expired"] {
        site.write(format!("data/{name}"), name);
    }
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data/recalled ./data/expired");
    site.ok(DUMP);
    site.ok("HRECALL ./data/recalled");
    site.ok("HDELETE ./data/expired");
    ["changed", "recalled", "dir/new"]
        .iter()
        .for_each(|name| site.write(format!("data/{name}"), "later"));
    site.remove("data/deleted");
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/migrated", "never backed up");
    site.ok("HMIGRATE ./data/migrated");
    let before = files(site.snapshot("data"));
    for how in ["FROMDUMP(APPLYINCREMENTAL)", ""] {
        lose_volume(&site, "data");
        site.ok(&format!("RECOVER * TOVOLUME(DATA01) {how}")).says("had been deleted");
        assert_eq!(files(site.snapshot("data")), before, "{how}");
    }
    site.hsend("RECOVER * TOVOLUME(DATA01) FROMDUMP").exits(8).says("add REPLACE");
    assert_eq!(site.text("data/changed"), "later");
}

#[test]
fn a_clock_that_is_set_back_takes_no_copy_from_a_dump() {
    for (migrated, dumped, deleted) in [(0, 5, 2), (5, 2, 9)] {
        let site = with_classes("");
        site.write("data/a", "deleted");
        for (days, command) in
            [(migrated, "HMIGRATE ./data/a"), (dumped, DUMP), (deleted, "HDELETE ./data/a")]
        {
            site.shift_days(days);
            site.ok(command);
        }
        site.ok("RECOVER ./data/a FROMDUMP NEWNAME(./copy)");
        assert_eq!(site.text("copy"), "deleted");
    }
}

#[test]
fn a_dumped_marker_recalls_long_after_its_recall_or_deletion() {
    let site = with_classes("");
    site.write("data/a", "recalled");
    site.write("data/b", "deleted");
    site.ok("HMIGRATE ./data RECURSE");
    site.ok(DUMP);
    site.ok("SETSYS MIGRATIONCLEANUPDAYS(0)");
    site.ok("HDELETE ./data/b");
    site.ok("HRECALL ./data/a");
    site.write("data/a", "overwritten");
    site.ok("RECOVER ./data/b FROMDUMP NEWNAME(./copy)");
    site.ok("RECOVER * TOVOLUME(DATA01) FROMDUMP REPLACE");
    assert!(site.is_marker("data/a") && site.is_marker("data/b"));
    site.ok("AUDIT ALL");
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(
        ["data/a", "data/b", "copy"].map(|path| site.text(path)),
        ["recalled", "deleted", "deleted"]
    );
}

#[test]
fn a_data_set_comes_from_the_newest_dump_that_has_it_with_its_record() {
    let site = with_classes("");
    site.write("lines", "one\n");
    site.ok("PUT PAY.CARDS FILE(./lines) TEXT RECFM(FB) LRECL(80)");
    site.ok("BACKVOL VOLUMES(SETS01) DUMP(DUMPCLASS(AWAY))");
    site.ok("SCRATCH PAY.CARDS");
    site.ok("BACKVOL VOLUMES(SETS01) DUMP(DUMPCLASS(AWAY))");
    site.hsend("RECOVER PAY.CARDS").exits(8);
    site.hsend("RECOVER PAY.CARDS FROMDUMP(DUMPGENERATION(0))")
        .exits(8)
        .says("no such dump holds it");
    site.ok("DEFINE DUMPCLASS(AWAY DATASETRESTORE)");
    site.ok("RECOVER PAY.CARDS");
    site.ok("LISTCAT PAY.CARDS").says("RECFM=FB LRECL=80");
    assert_eq!(site.ok("GET PAY.CARDS TEXT").text, "one\n");
}

#[test]
fn dumps_stack_and_expire_but_for_the_last() {
    let mut site = with_classes("");
    site.ok("DEFINE DUMPCLASS(WEEK STACK(3))");
    site.write("data/a", "a");
    site.write("sets/B", "b");
    site.ok("BACKVOL VOLUMES(DATA01 SETS01) DUMP(DUMPCLASS(WEEK))");
    site.ok(DUMP);
    assert_eq!(site.column("dump", "on", "LIST ALLDUMPS"), ["T00002", "T00001", "T00001"]);
    site.restart();
    site.shift_days(30);
    site.ok(DUMP).says("IS DELETED");
    assert_eq!(site.column("dump", "subject", "LIST ALLDUMPS"), ["DATA01", "SETS01"]);
    assert_eq!(site.column("dump_tape", "status", "LIST DUMPVOLUME"), ["EXPIRED", "UNEXP"]);
    site.hsend("RECYCLE VOLUME(T00001) EXECUTE").exits(8).says("dump tape");
    site.hsend("DELVOL T00001 DUMP").exits(8).says("LASTCOPY");
    site.ok("DELVOL T00001 DUMP(LASTCOPY)");
    site.hsend("DELVOL T00003 DUMP(LASTCOPY)").exits(8).says("PURGE");
}

#[test]
fn automatic_dump_follows_the_cycle_and_each_class() {
    let member = "SETSYS AUTODUMPSTART(0100 0200)\nDEFINE DUMPCYCLE(YYNY)\n\
        DEFINE DUMPCLASS(DAILY FREQUENCY(1) RETENTIONPERIOD(3) AUTOREUSE)\nDEFINE DUMPCLASS(SECOND DAY(2) CLOUD(LOCAL))\n\
        ADDVOL DATA01 UNIT(3390) PRIMARY(AUTODUMP)\n";
    let (site, calendar) = Site::with_policy("", member, "");
    site.write("data/a", "a");
    (0..6).for_each(|day| calendar.night(&site, day));
    let made = |class| {
        site.column("dump", "created", &format!("LIST ALLDUMPS SELECT(DUMPCLASS({class}))"))
            .iter()
            .map(|time| time[..10].to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(made("DAILY"), [5, 4, 3].map(|day| calendar.date(day)));
    assert_eq!(made("SECOND"), [5, 1].map(|day| calendar.date(day)));
    assert_eq!(site.rows("dump_tape", "LIST DUMPVOLUME").len(), 3);
}

#[test]
fn a_dump_that_is_cut_short_never_counts() {
    let mut site = with_classes("");
    site.write("data/a", noise(1, 100_000));
    let mut cut = 0;
    for (fault, class) in (1..)
        .flat_map(|call| ["kill", "eio"].map(|fault| format!("{fault}@sync:{call}")))
        .zip(["WEEK", "WEEK", "AWAY"].iter().cycle())
        .take(24)
    {
        let before = site.rows("dump", "LIST ALLDUMPS").len();
        let made = site.restart_with_fault(&fault)
            && site.hsend(&format!("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS({class}))")).code == 0;
        cut += usize::from(!made);
        site.kill();
        site.start();
        let after = site.rows("dump", "LIST ALLDUMPS").len();
        assert!(after >= before + usize::from(made), "{fault}");
        if after > 0 {
            site.remove("data/a");
            site.ok("RECOVER ./data/a FROMDUMP");
        }
    }
    assert!(cut > 4 && site.read("data/a") == noise(1, 100_000));
    site.ok("AUDIT MEDIACONTROLS");
}

#[test]
fn a_failed_backup_of_the_control_data_sets_rolls_off_nothing() {
    let site = Site::running();
    site.ok("SETSYS CDSVERSIONBACKUP(BACKUPCOPIES(2))");
    for medium in ["DASD", "TAPE", "CLOUD(LOCAL)"] {
        site.ok(&format!("BACKVOL CDS(BACKUPDEVICECATEGORY({medium}))"));
    }
    assert_eq!(site.column("cds_backup", "on", "QUERY CDSVERSIONBACKUP"), ["LOCAL", "T00001"]);
    site.remove("site/backup/.arcd-volume");
    site.hsend("BACKVOL CDS").exits(8).says("offline");
    assert_eq!(site.column("cds_backup", "version", "QUERY CDSVERSIONBACKUP"), ["3", "2"]);
}

#[test]
fn nothing_expires_unless_what_stays_can_be_read() {
    let site = with_classes("");
    site.write("data/a", "a");
    site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK AWAY))");
    site.remove("site/cloud");
    lose_volume(&site, "data");
    site.shift_days(11);
    site.hsend(DUMP).exits(8).lacks("IS DELETED");
    site.ok("RECOVER * TOVOLUME(DATA01) FROMDUMP");
    site.hsend("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(AWAY))").exits(8).lacks("IS DELETED");
    assert_eq!(site.text("data/a"), "a");
}

#[test]
fn incremental_recovery_follows_renamed_markers_and_recoveries() {
    let site = with_classes("");
    ["log", "moved", "undeleted", "mended", "stale"]
        .iter()
        .for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data/log ./data/moved ./data/stale");
    site.remove("data/undeleted");
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/mended", "a bad edit");
    site.ok(DUMP);
    site.rename("data/log", "data/log.1");
    site.rename("data/moved", "data/there");
    site.ok("HRECOVER ./data/undeleted ./data/mended REPLACE");
    site.ok("HRECALL ./data/stale");
    site.ok("BACKVOL VOLUMES(DATA01)");
    ["log", "stale"].iter().for_each(|name| site.write(format!("data/{name}"), "later"));
    site.ok("BACKVOL VOLUMES(DATA01)");
    let before = files(site.snapshot("data"));
    lose_volume(&site, "data");
    site.ok("RECOVER * TOVOLUME(DATA01) FROMDUMP(APPLYINCREMENTAL)");
    assert_eq!(files(site.snapshot("data")), before);

    lose_volume(&site, "data");
    site.ok("RECOVER * TOVOLUME(DATA01) FROMDUMP");
    site.ok("RECOVER * TOVOLUME(DATA01) FROMDUMP(APPLYINCREMENTAL) REPLACE");
    assert_eq!(site.text("data/stale"), "later");
}

#[test]
fn level_1_gets_back_a_copy_whose_container_was_rewritten() {
    let site = with_classes("");
    site.write("data/a", noise(1, 400_000));
    site.write("data/b", noise(2, 400_000));
    site.write("data/kept", "kept");
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("BACKVOL VOLUMES(ML1001) DUMP(DUMPCLASS(WEEK))");
    let dumped = site.containers("ml1");
    site.ok("HDELETE ./data/a ./data/b");
    let calendar = Calendar::new();
    site.ok("SETSYS SECONDARYSPMGMTSTART(0300 0400)");
    calendar.set(&site, 0, 3);
    site.run_windows();
    assert_ne!(site.containers("ml1"), dumped);
    lose_volume(&site, "site/ml1");
    site.ok("RECOVER * TOVOLUME(ML1001) FROMDUMP");
    site.ok("HRECALL ./data/kept");
    assert_eq!(site.text("data/kept"), "kept");
}

#[test]
fn a_dump_pins_a_copy_whose_marker_has_left_the_volume() {
    let site = with_classes("");
    site.write("data/a", "dumped");
    site.ok("HMIGRATE ./data/a");
    site.ok(DUMP);
    site.rename("data/a", "sets/A");
    site.ok("HDELETE A");
    site.ok("RECOVER ./data/a FROMDUMP NEWNAME(./copy)");
    assert_eq!(site.text("copy"), "dumped");
    site.containers("ml1").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    site.hsend("AUDIT ALL").exits(8).says("DAMAGED");
}

#[test]
fn a_dump_takes_files_whose_markers_give_way_to_them_meanwhile() {
    let site = Site::running();
    site.ok("DEFINE DUMPCLASS(WEEK CLOUD(LOCAL))");
    (0..300).for_each(|number| site.write(format!("data/{number}"), "text"));
    for _ in 0..3 {
        site.ok("HMIGRATE ./data RECURSE");
        let recall = site.spawn("HRECALL ./data RECURSE");
        site.hsend("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK))")
            .says("300 DATA SET(S)")
            .lacks("FAILED,");
        Output::wait(recall).exits(0);
    }
}
