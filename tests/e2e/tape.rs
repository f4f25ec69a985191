//! Migration and backup to tape, alternates, and bad tapes.

use std::fs;

use crate::support::*;

fn site_with(count: u64, length: usize) -> (Site, Snapshot) {
    let site = Site::running_with("--tape-size 1MiB");
    (0..count).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, length)));
    let before = site.snapshot("data");
    (site, before)
}

fn tapes(site: &Site, select: &str) -> Vec<String> {
    site.column("tape", "volser", &format!("LIST TTOC SELECT({select})"))
}

#[test]
fn a_data_set_spans_tapes_and_comes_back_after_a_restart() {
    let (mut site, before) = site_with(1, 4_500_000);
    site.ok("HMIGRATE ./data/0 ML2");
    site.restart();
    assert_eq!(
        site.column("tape", "next", "LIST TTOC"),
        ["T00002", "T00003", "T00004", "T00005", "null"]
    );
    assert_eq!(
        [tapes(&site, "FULL").len(), tapes(&site, "EXCESSIVEVOLUMES CONNECTED(T00003)").len()],
        [4, 5]
    );
    assert!(tapes(&site, "NOTCONNECTED").is_empty() && tapes(&site, "BACKUP").is_empty());
    site.ok("LIST TTOC(T00005)").says("PREV VOL=T00004").says("data/0 NUM BLOCKS");
    assert_eq!(site.rows("migrated", "LIST SELECT(VOLUME(T00003))").len(), 1);
    assert_eq!(
        [site.rows("volume", "LIST ML2(TAPE)").len(), site.rows("volume", "LIST ML2(DASD)").len()],
        [5, 0]
    );
    site.ok("HRECALL ./data/0");
    assert_eq!(site.snapshot("data"), before);
    assert_eq!(site.column("tape", "percent_valid", "LIST TTOC"), ["0"; 5]);
}

#[test]
fn settings_decide_how_tapes_are_filled() {
    for (settings, used, connected) in [
        ("TAPESPANSIZE(500)", 2, 0),
        ("TAPESPANSIZE(0)", 2, 2),
        ("PARTIALTAPE(MIGRATION(MARKFULL))", 4, 0),
        ("TAPEUTILIZATION(UNITTYPE(3590-1) PERCENTFULL(50))", 4, 0),
        ("TAPEUTILIZATION(LIBRARYMIGRATION PERCENTFULL(200))", 1, 0),
    ] {
        let (site, before) = site_with(4, 400_000);
        site.ok(&format!("SETSYS TAPEMIGRATION(DIRECT) {settings}"));
        (0..4).for_each(|index| drop(site.ok(&format!("HMIGRATE ./data/{index}"))));
        assert_eq!(
            [tapes(&site, "ML2").len(), tapes(&site, "CONNECTED").len()],
            [used, connected],
            "{settings}"
        );
        site.ok("HRECALL ./data RECURSE");
        assert_eq!(site.snapshot("data"), before);
    }
}

#[test]
fn queued_recalls_cost_one_mount_a_tape() {
    const FILES: usize = 600;
    let mut site = Site::stopped();
    site.edit("site/arcd.toml", "drives = 4", "drives = 1");
    site.start();
    site.ok("SETSYS PARTIALTAPE(MARKFULL)");
    (0..FILES)
        .for_each(|index| site.write(format!("data/{}/{index}", index % 10), index.to_string()));
    (0..10).for_each(|tape| drop(site.ok(&format!("HMIGRATE ./data/{tape} RECURSE ML2"))));
    site.write("data/disk", "on level 1");
    site.ok("HMIGRATE ./data/disk");
    site.restart();
    site.ok("HOLD RECALL(TAPE)");
    site.hsend("HRECALL ./data/0/0").exits(8).says("RECALL(TAPE) is held");
    site.ok("HRECALL ./data/disk");
    let script: Vec<_> =
        (0..FILES).map(|index| format!("HRECALL ./data/{}/{index} NOWAIT\n", index % 10)).collect();
    site.script(&script.concat()).exits(0);
    eventually("all wait for tape", || {
        !site.column("request", "running", "QUERY REQUEST").contains(&"true".into())
    });
    site.ok("RELEASE RECALL(TAPE)");
    site.wait_until_idle();
    assert_eq!(site.library("mounts"), 10);
    assert!(
        (0..FILES)
            .all(|index| site.text(&format!("data/{}/{index}", index % 10)) == index.to_string())
    );
}

#[test]
fn backups_go_where_the_command_the_volume_or_the_settings_say() {
    let (site, before) = site_with(1, 1000);
    site.ok("DEFINE BACKUP(YYY)");
    site.ok("HBACKDS ./data RECURSE TARGET(TAPE)");
    site.ok("HBACKDS ./data/0");
    site.shift_days(1);
    site.ok("ADDVOL DATA01 PRIMARY(BUDEVCAT(TAPE))");
    site.ok("BACKVOL VOLUMES(DATA01) TOTAL");
    site.ok("SETSYS BACKUP(TAPE(3490))");
    site.ok("HBACKDS ./data/0");
    site.ok("HBACKDS ./data/0 TARGET(CLOUD(LOCAL))");
    assert_eq!(
        site.column("version", "volume", "LIST BCDS"),
        ["LOCAL", "T00003", "T00002", "BACK01", "T00001"]
    );
    assert_eq!(site.column("tape", "usage", "LIST TTOC"), ["D(01)", "D(02)", "D(02)"]);
    for generation in 0..5 {
        site.ok(&format!("HRECOVER ./data RECURSE GEN({generation}) NEWDIR(./out{generation})"));
        assert_eq!(site.snapshot(&format!("out{generation}")), before);
    }
    site.ok("SETSYS DSBACKUP(TAPE(TASKS(0)))");
    site.hsend("HBACKDS ./data/0").exits(8).says("forbids");
    site.ok("HOLD RECOVER(TAPEDATASET)");
    site.hsend("HRECOVER ./data/0 GEN(1) REPLACE").exits(8).says("is held");
    site.ok("HRECOVER ./data/0 GEN(3) REPLACE");
}

#[test]
fn older_versions_spill_off_a_full_daily_disk() {
    let mut site = Site::stopped();
    site.edit("site/arcd.toml", "path = \"backup\"", "path = \"backup\"\ncapacity = \"1MiB\"");
    site.start();
    site.ok("SETSYS NOSPILL");
    for seed in 0..3 {
        site.write("sets/A", noise(seed, 400_000));
        site.hsend("HBACKDS A").exits(if seed < 2 { 0 } else { 8 });
    }
    site.ok("SETSYS SPILL(TAPE)");
    site.ok("HBACKDS A");
    assert_eq!(site.column("version", "medium", "LIST BCDS"), ["DASD", "DASD", "TAPE"]);
    site.ok("HRECOVER A VERSION(1) REPLACE");
    assert_eq!(site.read("sets/A"), noise(0, 400_000));
}

#[test]
fn a_bad_tape_is_named_and_nothing_is_written_over_it() {
    type Harm = fn(&Site);
    let harms: [(&str, Harm); 4] = [
        ("is not in the library", |site| site.remove("site/tape/T00001.aws")),
        ("cut short", |site| {
            fs::File::options()
                .write(true)
                .open(site.tape("T00001"))
                .unwrap()
                .set_len(5000)
                .unwrap();
        }),
        ("mislabelled", |site| damage(&site.tape("T00001"), 12)),
        ("fails its checksum", |site| damage(&site.tape("T00001"), 50_000)),
    ];
    for (why, harm) in harms {
        let (site, before) = site_with(2, 100_000);
        site.ok("HMIGRATE ./data/0 ML2");
        let sound = fs::read(site.tape("T00001")).unwrap();
        harm(&site);
        site.hsend("HRECALL ./data/0").exits(8).says("tape T00001").says(why);
        site.hsend("RECYCLE VOLUME(T00001) EXECUTE").exits(8).says(why);
        assert_eq!(tapes(&site, "FAILEDRECYCLE"), ["T00001"]);
        site.ok("HMIGRATE ./data/1 ML2");
        fs::write(site.tape("T00001"), sound).unwrap();
        site.ok("HRECALL ./data RECURSE");
        assert_eq!(site.snapshot("data"), before);
    }
}

#[test]
fn a_short_partial_tape_is_closed_and_an_unrecorded_one_is_left_alone() {
    let (site, _) = site_with(2, 100_000);
    site.ok("HMIGRATE ./data/0 ML2");
    fs::copy(site.tape("T00001"), site.tape("T00002")).unwrap();
    fs::File::options().write(true).open(site.tape("T00001")).unwrap().set_len(5000).unwrap();
    let stranger = fs::read(site.tape("T00002")).unwrap();
    site.ok("HMIGRATE ./data/1 ML2");
    assert_eq!([tapes(&site, "FAILEDCREATE"), tapes(&site, "NOTFULL")], [["T00001"], ["T00003"]]);
    assert_eq!(fs::read(site.tape("T00002")).unwrap(), stranger);
}

#[test]
fn with_no_scratch_tape_left_the_source_stays() {
    let mut site = Site::stopped_with("--tape-size 1MiB");
    site.edit("site/arcd.toml", "cartridges = 1000", "cartridges = 2");
    site.start();
    site.write("data/large", noise(1, 2_500_000));
    site.hsend("HMIGRATE ./data/large ML2").exits(8).says("no scratch tape is left");
    assert_eq!(site.read("data/large"), noise(1, 2_500_000));
    site.ok("ADDVOL OWN001 UNIT(3590-1) MIGRATION(ML2)");
    site.ok("HMIGRATE ./data/large ML2");
    site.ok("HRECALL ./data/large");
    assert_eq!(site.read("data/large"), noise(1, 2_500_000));
}

#[test]
fn added_tapes_are_selected_and_deleted() {
    let (site, _) = site_with(1, 1000);
    site.ok("ADDVOL OWN001 UNIT(3590-1) MIGRATION(ML2)");
    site.hsend("ADDVOL OWN002 UNIT(3590-1) MIGRATION(ML1)").exits(8).says("NOT ADDED");
    assert_eq!(tapes(&site, "EMPTY"), ["OWN001"]);
    site.ok("SETSYS SELECTVOLUME(MIGRATION(SPECIFIC))");
    site.ok("HMIGRATE ./data/0 ML2");
    site.hsend("DELVOL OWN001 MIGRATION(PURGE)").exits(8).says("holds 1 valid");
    site.ok("HRECALL ./data/0");
    site.ok("DELVOL OWN001 MIGRATION(UNASSIGN)");
    assert_eq!(tapes(&site, "EMPTY"), ["OWN001"]);
    site.ok("DELVOL OWN001 MIGRATION(PURGE)");
    assert!(tapes(&site, "BOTH").is_empty());
}

#[test]
fn a_recall_reads_the_alternate_of_a_bad_original_and_says_so() {
    let (site, before) = site_with(1, 1_500_000);
    site.ok("SETSYS DUPLEX(MIGRATION(Y))");
    site.ok("HMIGRATE ./data/0 ML2");
    assert_eq!(site.column("tape", "alternate", "LIST TTOC"), ["T00002", "T00004"]);
    damage(&site.tape("T00001"), 50_000);
    site.hsend("HRECALL ./data/0 NEWNAME(./one)").exits(4).says("ARC9017I").says("T00002");
    site.hsend("TAPECOPY ORIGINALVOLUMES(T00001)").exits(8).says("fails its checksum");

    site.ok("TAPEREPL ALL DISASTERALTERNATEVOLUMES");
    site.ok("SETSYS DISASTERMODE(Y)");
    site.ok("HRECALL ./data/0 NEWNAME(./two)");
    site.ok("SETSYS DISASTERMODE(N)");
    site.ok("TAPEREPL OVOL(T00001) AVOL(T00002)");
    assert_eq!(tapes(&site, "NOALTERNATEVOLUME"), ["T00002"]);
    site.ok("TAPECOPY ML2").says("T00002 HAS BEEN COPIED TO T00001");
    site.remove("site/tape/T00002.aws");
    site.hsend("HRECALL ./data/0").exits(4).says("not in the library");
    assert_eq!(site.snapshot("data"), before);
}

#[test]
fn a_damaged_alternate_does_not_replace_its_original() {
    let (site, before) = site_with(1, 100_000);
    site.ok("HMIGRATE ./data/0 ML2");
    site.ok("TAPECOPY OVOL(T00001) AVOL(COPY01)");
    damage(&site.tape("COPY01"), 50_000);
    site.hsend("TAPEREPL MIGRATION").exits(8).says("tape COPY01 is damaged");
    site.ok("HRECALL ./data/0");
    assert_eq!(site.snapshot("data"), before);
}

#[test]
fn an_alternate_that_fails_is_made_again_afterwards() {
    // Each write of a duplexed migration fails in turn, until one is to the alternate.
    let mended = (3..20).any(|count| {
        let (mut site, before) = site_with(1, 100_000);
        assert!(site.restart_with_fault(&format!("eio@write:{count}")));
        site.ok("SETSYS DUPLEX(MIGRATION(Y))");
        site.hsend("HMIGRATE ./data/0 ML2");
        site.wait_until_idle();
        let mended = site.log().contains("HAS BEEN COPIED TO");
        if mended {
            site.remove("site/tape/T00001.aws");
        }
        site.hsend("HRECALL ./data RECURSE").exits(if mended { 4 } else { 0 });
        assert_eq!(site.snapshot("data"), before);
        mended
    });
    assert!(mended);
}

#[test]
fn an_unchanged_data_set_reconnects_and_a_changed_one_does_not() {
    let places = [
        ("TAPEMIGRATION(RECONNECT(ML2DIRECTEDONLY))", "ML2"),
        ("CLOUDMIGRATION(RECONNECT(ALL))", "CLOUD(LOCAL)"),
    ];
    for (setting, target) in places {
        let (site, _) = site_with(2, 100_000);
        let again = || {
            site.ok("HRECALL ./data RECURSE");
            site.append("data/1", "changed");
            site.ok(&format!("HMIGRATE ./data RECURSE {target}"));
            site.column("migrated", "copy", "LIST")
        };
        let (first, second) = (again(), again());
        site.ok(&format!("SETSYS {setting}"));
        let third = again();
        assert!(
            first[0] != second[0] && second[0] == third[0] && second[1] != third[1],
            "{target}"
        );
        site.ok("HRECALL ./data/0");
        // With its copy gone, it must be written again.
        ["site/tape", "site/cloud"].iter().for_each(|medium| {
            fs::read_dir(site.path(medium))
                .unwrap()
                .map(|entry| entry.unwrap().path())
                .filter(|path| path.extension().is_some())
                .for_each(|path| fs::remove_file(path).unwrap());
        });
        site.ok(&format!("HMIGRATE ./data/0 {target}"));
        site.ok("HRECALL ./data/0");
        assert_eq!(site.read("data/0"), noise(0, 100_000));
    }
}
