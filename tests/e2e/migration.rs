//! MIGRATE, RECALL and DELETE.

use std::fs::{self, File};
use std::io::ErrorKind;

use crate::support::*;

#[test]
fn a_marker_cannot_be_read_or_written_through() {
    let site = Site::running();
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a").says("MIGRATE PROCESSING ENDED");
    assert_eq!(fs::read(site.path("data/a")).unwrap_err().kind(), ErrorKind::NotADirectory);
    assert_eq!(fs::write(site.path("data/a"), "x").unwrap_err().kind(), ErrorKind::NotADirectory);
    site.hsend("HMIGRATE ./data/a").exits(4).says("ARC1201I");
    site.ok("HRECALL ./data/a");
    assert_eq!(site.text("data/a"), "alpha");
    site.hsend("HRECALL ./data/a").exits(4).says("ARC1101I");
}

#[test]
fn names_masks_and_exclusions_select_data_sets() {
    let site = Site::running();
    let names = ["PAY.A", "PAY.B.OLD", "PAY.TEMP.X", "PAYROLL.A", "SYS1.LINKLIB"];
    for name in names {
        site.write(format!("sets/{name}"), name);
    }
    site.ok("HMIGRATE pay.** EXCLUDE(PAY.TEMP.**)");
    assert_eq!(site.column("migrated", "name", "LIST"), ["PAY.A", "PAY.B.OLD"]);
    site.ok("MIGRATE DSN(PAYROLL.A)");
    assert_eq!(site.column("migrated", "name", "LIST LEVEL(PAY.)"), ["PAY.A", "PAY.B.OLD"]);
    site.hsend("HMIGRATE SYS1.LINKLIB").exits(8).says("ARC1245I");
    site.hsend("HMIGRATE NO.SUCH").exits(8).says("ARC1202I");
    site.hsend("HRECALL NO.*").exits(4).says("no data set");
    site.ok("--prefix PAY HRECALL A");
    assert_eq!(site.text("sets/PAY.A"), "PAY.A");
    site.ok("HRECALL *.%");
    assert_eq!(site.column("migrated", "name", "LIST"), ["PAY.B.OLD"]);
}

#[test]
fn a_tree_needs_recurse_and_honours_exclude_and_days() {
    let site = Site::running();
    for name in ["old", "new", "old.tmp", "cache/old", "sub/cache/old", "sub/old"] {
        site.write(format!("data/{name}"), name);
        age(&site.path(format!("data/{name}")), if name == "new" { 1 } else { 50 });
    }
    site.hsend("HMIGRATE ./data").exits(8).says("add RECURSE");
    site.ok("MIGRATE ./data RECURSE DAYS(30) EXCLUDE(*.tmp cache)").says("2 DONE, 1 SKIPPED");
    assert!(site.is_marker("data/old") && site.is_marker("data/sub/old"));
    site.ok("HRECALL ./data RECURSE").says("2 DONE");
    // The recall counts as a use, although the file's own times are as old as before.
    site.ok("MIGRATE ./data RECURSE DAYS(30) EXCLUDE(*.tmp cache)").says("0 DONE");
    site.shift_days(31);
    site.ok("MIGRATE ./data RECURSE DAYS(30) EXCLUDE(*.tmp cache)").says("3 DONE");
}

#[test]
fn open_and_linked_files_stay() {
    let site = Site::running();
    for name in ["open", "linked", "free"] {
        site.write(format!("data/{name}"), name);
    }
    site.write("sets/A.LIB/M", "member");
    fs::hard_link(site.path("data/linked"), site.path("data/other")).unwrap();
    let _held = [
        File::open(site.path("data/open")).unwrap(),
        File::open(site.path("sets/A.LIB/M")).unwrap(),
    ];
    site.hsend("HMIGRATE ./data RECURSE")
        .exits(8)
        .says("ARC1219I")
        .says("has it open")
        .says("several hard links");
    site.hsend("HMIGRATE A.LIB").exits(8).says("member M: another process has it open");
    assert_eq!(site.rows("migrated", "LIST").len(), 1);
    assert!(site.is_marker("data/free"));
    assert_eq!([site.text("data/open"), site.text("data/other")], ["open", "linked"]);
}

#[test]
fn a_copy_moves_between_levels_without_touching_the_primary() {
    let site = Site::running();
    site.use_level2_disk();
    for seed in 0..3 {
        site.write(format!("data/{seed}"), prose(seed, 700_000));
    }
    let before = site.snapshot("data");
    site.ok("HMIGRATE ./data RECURSE");
    let markers = site.snapshot("data");
    site.ok("HMIGRATE ./data/1 ML2");
    assert_eq!(site.column("migrated", "tier", "LIST"), ["ML1", "ML2", "ML1"]);
    assert_eq!(site.rows("migrated", "LIST SELECT(ML2)").len(), 1);
    site.ok("HMIGRATE ./data RECURSE ML2").says("2 DONE, 1 SKIPPED");
    assert!(site.containers("ml1").is_empty());
    assert_eq!(site.snapshot("data"), markers);
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(site.snapshot("data"), before);
}

#[test]
fn small_files_share_a_container_and_a_large_one_is_freed_at_once() {
    let site = Site::running();
    for seed in 0..20 {
        site.write(format!("data/small{seed}"), prose(seed, 5000));
    }
    site.write("data/large", noise(1, 5 << 20));
    site.ok("HMIGRATE ./data RECURSE");
    assert_eq!(site.containers("ml1").len(), 2);
    site.ok("HDELETE ./data/large");
    assert_eq!(site.containers("ml1").len(), 1);
    assert!(!site.exists("data/large"));
    site.ok("HRECALL ./data/small3");
    site.hsend("HDELETE ./data/small3").exits(8).says("ARC1101I");
    site.ok("HDELETE ./data RECURSE").says("19 DONE");
    assert_eq!(site.read("data/small3"), prose(3, 5000));
}

#[test]
fn a_recalled_copy_goes_after_migrationcleanupdays() {
    let mut site = Site::running();
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a");
    site.ok("HRECALL ./data/a");
    assert!(site.rows("migrated", "LIST").is_empty());
    site.ok("LIST INCLUDEPRIMARY").says("MIGVOL=ONLINE");
    site.shift_days(10);
    site.restart();
    eventually("the copy is gone", || site.containers("ml1").is_empty());

    site.ok("SETSYS MIGRATIONCLEANUPDAYS(0)");
    site.ok("HMIGRATE ./data/a");
    site.ok("HRECALL ./data/a");
    eventually("the copy is gone", || site.containers("ml1").is_empty());
    assert_eq!(site.text("data/a"), "alpha");
}

#[test]
fn compactpercent_governs_later_copies_and_never_the_first() {
    let site = Site::running();
    site.write("sets/GOOD", prose(1, 200_000));
    site.write("sets/POOR", [noise(1, 170_000), vec![0; 30_000]].concat());
    site.ok("SETSYS COMPACTPERCENT(40)");
    for expected in [["ZSTD", "ZSTD"], ["ZSTD", "NONE"], ["ZSTD", "NONE"]] {
        site.ok("HMIGRATE GOOD");
        site.ok("HMIGRATE POOR");
        assert_eq!(site.column("migrated", "compression", "LIST"), expected);
        site.ok("HRECALL *");
    }
    site.ok("SETSYS COMPACT(NODASDMIGRATE)");
    site.ok("HBACKDS GOOD");
    site.ok("HMIGRATE GOOD");
    assert!(site.rows("version", "LIST BCDS")[0]["stored_bytes"].as_u64().unwrap() < 100_000);
    assert!(site.rows("migrated", "LIST")[0]["stored_bytes"].as_u64().unwrap() >= 200_000);
}

#[test]
fn setmig_protects_names_levels_and_paths_across_a_restart() {
    let mut site = Site::running();
    for name in
        ["sets/A.ONE", "sets/A.TWO", "sets/B.ONE", "data/keep/x", "data/keep/but/y", "data/z"]
    {
        site.write(name, name);
    }
    site.ok("SETMIG LEVEL(A.) NOMIGRATION");
    site.ok("SETMIG DSN(A.TWO) MIGRATION");
    site.ok("SETMIG DSN(./data/keep) NOMIGRATION");
    site.ok("SETMIG ./data/keep/but COMMANDMIGRATION");
    site.restart();
    site.ok("QUERY RETAIN").says("QUALIFIER=A. RESTRICTION TYPE=NOMIGRATION");
    site.hsend("HMIGRATE A.ONE").exits(8).says("RC=0045, REAS=0002");
    site.ok("HMIGRATE ./data ./sets RECURSE").says("4 DONE, 2 SKIPPED");
    assert!(!site.is_marker("sets/A.ONE") && !site.is_marker("data/keep/x"));
}

#[test]
fn volumes_are_added_drained_filled_by_key_range_and_deleted() {
    let mut site = Site::running();
    site.use_level2_disk();
    site.add_disk("ML1002", "second", "MIGRATION(ML1)");
    site.add_disk("ML2002", "third", "MIGRATION(ML2)");
    for name in ["ALPHA", "BETA", "OMEGA"] {
        site.write(format!("sets/{name}"), name);
    }
    site.hsend("ADDVOL NOSUCH UNIT(3390) MIGRATION").exits(8).says("arcd.toml has no");
    site.hsend("ADDVOL ML1002 UNIT(3390) PRIMARY").exits(8).says("NOT ADDED");
    site.ok("ADDVOL ML1002 UNIT(3390) MIGRATION(ML1)");
    site.ok("ADDVOL ML1001 MIGRATION(ML1 DRAIN)");
    site.ok("HMIGRATE BETA");
    site.hsend("DELVOL ML1002 MIGRATION(PURGE)").exits(8).says("holds 1 valid copies");
    site.ok("DELVOL ML1002 MIGRATION(MARKFULL)");
    site.hsend("HMIGRATE ALPHA").exits(8).says("ARC1205I");

    site.ok("DEFINE MIGRATIONLEVEL2(KEYS(M) VOLUMES(ML2001 ML2002))");
    site.restart();
    site.ok("SETSYS TAPEMIGRATION(NONE)");
    site.ok("HMIGRATE (ALPHA OMEGA) ML2");
    assert_eq!(site.column("migrated", "volume", "LIST"), ["ML2001", "ML1002", "ML2002"]);
    site.ok("HRECALL OMEGA");
    site.ok("DELVOL ML2002 MIGRATION");
    assert_eq!(site.column("volume", "volser", "LIST ML2"), ["ML2001"]);
}

#[test]
fn recall_to_another_volume_takes_the_catalog_and_backups_along() {
    let mut site = Site::stopped_with("--datasets SETS02=more");
    site.start();
    site.write("sets/PAY.A", "alpha");
    site.ok("HBACKDS PAY.A");
    site.ok("HMIGRATE PAY.A");
    site.ok("RECALL PAY.A VOLUME(SETS02) UNIT(3390)");
    assert_eq!(site.text("more/PAY.A"), "alpha");
    assert!(!site.exists("sets/PAY.A"));
    site.remove("more/PAY.A");
    site.ok("HRECOVER PAY.A");
    assert_eq!(site.text("more/PAY.A"), "alpha");
}
