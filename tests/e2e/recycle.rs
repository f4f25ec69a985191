//! RECYCLE, FREEVOL, and moving whole levels.

use crate::support::*;

/// Four full tapes, of which 0, 1, 5 and all 9 files are valid.
fn four_tapes() -> (Site, Snapshot) {
    let site = Site::running_with("--tape-size 1MiB");
    site.ok("SETSYS PARTIALTAPE(MARKFULL)");
    let name = |tape: u64, file: u64| format!("data/{tape}/{file}");
    (0..36).for_each(|seed| site.write(name(seed / 9, seed % 9), noise(seed, 100_000)));
    let before = files(site.snapshot("data"));
    for (tape, valid) in (0..).zip([0, 1, 5, 9]) {
        site.ok(&format!("HMIGRATE ./data/{tape} RECURSE ML2"));
        (valid..9).for_each(|file| drop(site.ok(&format!("HRECALL ./{}", name(tape, file)))));
    }
    (site, before)
}

fn eligible(site: &Site, operands: &str) -> Vec<String> {
    site.column("eligible", "volser", &format!("RECYCLE {operands}"))
}

fn assert_all_come_back(site: &Site, before: &Snapshot) {
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(&files(site.snapshot("data")), before);
}

#[test]
fn display_and_verify_choose_by_percent_valid_and_change_nothing() {
    let (site, _) = four_tapes();
    assert_eq!(site.column("tape", "percent_valid", "LIST TTOC"), ["0", "10", "48", "87"]);
    assert_eq!(eligible(&site, "ML2 DISPLAY"), ["T00001", "T00002"]);
    assert_eq!(
        eligible(&site, "ALL VERIFY PERCENTVALID(50) SELECT(EXCLUDE(RANGE(T00002:T00002)))"),
        ["T00001", "T00003"]
    );
    assert_eq!(eligible(&site, "ML2 PERCENTVALID(100) LIMIT(3)").len(), 3);
    assert!(eligible(&site, "BACKUP PERCENTVALID(100)").is_empty());
    site.ok("SETSYS ML2RECYCLEPERCENT(5)");
    assert_eq!(eligible(&site, "ML2"), ["T00001"]);
    damage(&site.tape("T00004"), 500_000);
    site.hsend("RECYCLE VOLUME(T00004) VERIFY").exits(8).says("T00004 is damaged");
    assert_eq!(site.rows("tape", "LIST TTOC").len(), 4);
}

#[test]
fn execute_frees_tapes_and_really_drops_the_dead_data() {
    let (site, before) = four_tapes();
    let (scratch, mounts) = (site.library("scratch"), site.library("mounts"));
    site.ok("RECYCLE ML2 EXECUTE LIMIT(1)")
        .says("T00001 IS EMPTY AND RETURNED")
        .lacks("T00002 IS EMPTY");
    assert_eq!([site.library("scratch"), site.library("mounts")], [scratch + 1, mounts]);
    site.ok("SETSYS TAPEDELETION(HSMTAPE)");
    site.ok("RECYCLE ML2 EXECUTE PERCENTVALID(50)").says("6 DONE").says("KEPT AS AN EMPTY TAPE");
    assert_eq!(site.column("tape", "status", "LIST TTOC"), ["FULL", "EMPTY", "EMPTY", "FULL"]);
    assert!(site.tape("T00001").metadata().unwrap().len() < 850_000);
    assert_all_come_back(&site, &before);
}

#[test]
fn a_recalled_copy_that_has_a_second_marker_survives_recycle() {
    let site = Site::running();
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a ML2");
    site.copy_marker("data/a", "data/b");
    site.ok("HRECALL ./data/a");
    site.ok("RECYCLE VOLUME(T00001) EXECUTE").says("1 FREED");
    site.ok("HRECALL ./data/b");
    assert_eq!(site.text("data/b"), "alpha");
}

#[test]
fn a_connected_set_is_recycled_as_a_whole() {
    let site = Site::running_with("--tape-size 1MiB");
    site.ok("SETSYS TAPESPANSIZE(0)");
    for (seed, length) in (0..).zip([800_000, 400_000, 800_000]) {
        site.write(format!("data/{seed}"), noise(seed, length));
        site.ok(&format!("HMIGRATE ./data/{seed} ML2"));
    }
    site.ok("DELVOL T00002 MIGRATION(MARKFULL)");
    site.ok("HDELETE ./data/2");
    assert!(eligible(&site, "ML2 PERCENTVALID(60)").is_empty());
    assert_eq!(eligible(&site, "ML2 PERCENTVALID(60) CHECKFIRST(N)"), ["T00001", "T00002"]);
    site.ok("RECYCLE VOLUME(T00002) EXECUTE").says("2 FREED");
    site.ok("HRECALL ./data RECURSE");
    assert!(site.read("data/0") == noise(0, 800_000) && site.read("data/1") == noise(1, 400_000));
}

#[test]
fn a_recall_takes_a_tape_away_from_recycle() {
    let mut site = Site::running();
    site.write("data/large", noise(1, 5 << 20));
    site.write("data/wanted", "wanted");
    let before = site.snapshot("data");
    site.ok("HMIGRATE ./data/large ML2");
    site.ok("HMIGRATE ./data/wanted ML2");
    // With one drive, recycle changes tapes for every frame, and so takes its time.
    site.edit("site/arcd.toml", "drives = 4", "drives = 1\nmount_delay_ms = 300");
    site.restart();
    site.ok("NOWAIT RECYCLE VOLUME(T00001) EXECUTE");
    eventually("recycle has the tape", || {
        site.column("drive", "volser", "QUERY TAPELIBRARY") == ["T00001"]
    });
    site.ok("HRECALL ./data/wanted");
    assert_eq!(site.column("request", "function", "QUERY REQUEST"), ["RECYCLE"]);
    assert_eq!(site.library("takeaways"), 1);
    site.wait_until_idle();
    assert_all_come_back(&site, &before);
}

#[test]
fn level1_moves_by_age_and_freevol_empties_any_volume() {
    let site = Site::running();
    for (name, days) in [("old", 70), ("new", 10)] {
        site.write(format!("data/{name}"), name);
        age(&site.path(format!("data/{name}")), days);
    }
    let before = site.snapshot("data");
    let places = || site.column("migrated", "volume", "LIST");
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("MIGRATE ML1 DAYS(5) DISPLAY").says("2 DATA SET(S)");
    site.ok("MIGRATE MIGRATIONLEVEL1");
    assert_eq!(places(), ["ML1001", "T00001"]);
    site.ok("FREEVOL MVOL(ML1001) TARGETLEVEL(CLOUD(LOCAL))");
    assert!(site.containers("ml1").is_empty());
    site.ok("FREEVOL MVOL(T00001) AGE(0) TARGETLEVEL(ML1)").says("T00001 IS EMPTY");
    site.ok("FREEVOL CLOUD(LOCAL)");
    assert_eq!(places(), ["T00001", "ML1001"]);
    assert!(site.containers("cloud").is_empty());
    site.hsend("FREEVOL MVOL(BACK01)").exits(8).says("not a MIGRATION volume");
    site.hsend("FREEVOL MVOL(ML1001) TARGETLEVEL(SPILL)").exits(12);
    assert_all_come_back(&site, &before);
}

#[test]
fn backup_versions_move_to_spill_volumes_and_are_recycled_there() {
    let site = Site::running();
    for seed in 0..3 {
        site.write("sets/A", noise(seed, 1000));
        site.ok("HBACKDS A");
    }
    let places = || site.column("version", "volume", "LIST BCDS");
    site.ok("FREEVOL BVOL(BACK01) RETAINNEWESTVERSION");
    assert_eq!(places(), ["BACK01", "T00001", "T00001"]);
    site.ok("BDELETE A VERSIONS(2)");
    site.ok("DELVOL T00001 BACKUP(MARKFULL)");
    site.ok("RECYCLE SPILL EXECUTE").says("1 DONE");
    site.add_disk("SPILL1", "spill", "BACKUP(SPILL)");
    site.ok("FREEVOL BVOL(BACK01) TARGETLEVEL(SPILL(DASD))");
    assert_eq!(places(), ["SPILL1", "T00002"]);
    site.ok("HRECOVER A VERSION(1) REPLACE");
    assert_eq!(site.read("sets/A"), noise(0, 1000));
}

#[test]
fn a_bulk_move_to_a_cloud_selects_shows_first_and_resumes() {
    let (mut site, before) = four_tapes();
    let shown = |site: &Site, operands: &str| {
        site.rows("candidate", &format!("MIGRATE {operands} ML2 CLOUD(LOCAL)")).len()
    };
    let counts = ["", "PERCENTVALID(50)", "./data/3 RECURSE EXCLUDE(8)", "DAYS(3)"]
        .map(|operands| shown(&site, operands));
    assert_eq!(counts, [15, 6, 8, 0]);
    assert!(site.containers("cloud").is_empty());

    site.ok("NOWAIT MIGRATE ML2 CLOUD(LOCAL) EXECUTE RATE(1)");
    eventually("some have moved", || !site.containers("cloud").is_empty());
    site.stop();
    assert!(!site.log().contains("ML2 MIGRATE PROCESSING ENDED"));
    site.start();
    site.wait_until_idle();
    assert_eq!(site.column("migrated", "tier", "LIST"), ["CLOUD"; 15]);
    assert_all_come_back(&site, &before);
}
