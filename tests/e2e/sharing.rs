//! Backups store each piece of data once, across names and volumes, and give the space back.

use rustix::process::Signal;

use crate::support::*;

const MIB: usize = 1 << 20;

fn bytes_in(site: &Site, medium: &str) -> usize {
    site.containers(medium).iter().map(|path| site.read(path).len()).sum()
}

#[track_caller]
fn assert_recovers(site: &Site, path: &str, contents: &[u8]) {
    site.ok(&format!("HRECOVER {path} NEWNAME(./out) REPLACE"));
    assert!(site.read("out") == contents, "{path}");
}

/// The data of `a`, and those of `b`, which are its first quarter.
fn lender_and_borrower() -> [Vec<u8>; 2] {
    [noise(1, 8 * MIB), noise(1, 8 * MIB)[..2 * MIB].to_vec()]
}

fn save_both(site: &Site, target: &str) {
    for (path, contents) in ["data/a", "data/b"].iter().zip(lender_and_borrower()) {
        site.write(path, contents);
        site.ok(&format!("HBACKDS ./{path} {target}"));
    }
}

fn rebuild(site: &mut Site) {
    site.stop();
    site.arcd("rebuild site --from-media").exits(0);
    site.start();
}

#[test]
fn a_tree_that_is_renamed_copied_or_linked_is_not_stored_again() {
    for (target, medium) in [("", "backup"), ("TARGET(CLOUD(LOCAL))", "cloud")] {
        let mut site = Site::running_with("--encrypt");
        (0..50).for_each(|seed| site.write(format!("data/one/{seed}"), noise(seed, 30_000)));
        site.write("data/one/large", noise(99, 5 * MIB));
        site.ok(&format!("HBACKDS ./data RECURSE {target}"));
        let first = bytes_in(&site, medium);
        site.sh("mv data/one data/two; cp -a data/two data/copy; cp -al data/two data/links; cp data/two/large sets/A.B");
        site.restart();
        site.ok(&format!("HBACKDS ./data RECURSE {target}"));
        site.ok(&format!("HBACKDS A.B {target}"));
        rebuild(&mut site);
        site.sh("cp -a data/two data/later");
        site.ok(&format!("HBACKDS ./data RECURSE {target}"));
        assert!(bytes_in(&site, medium) < first + first / 50, "{medium}");

        site.ok("HBDELETE ./data/one RECURSE ALL");
        site.ok("HRECOVER ./data RECURSE NEWDIR(./tree)");
        assert_eq!(files(site.snapshot("tree")), files(site.snapshot("data")));
        assert_recovers(&site, "A.B", &noise(99, 5 * MIB));
        site.ok("AUDIT ALL MEDIACONTROLS");
    }
}

#[test]
fn an_insertion_costs_about_one_chunk_and_so_does_a_repetition() {
    let (site, contents) = (Site::running_with("--encrypt"), noise(1, 12 * MIB));
    site.write("data/a", contents.repeat(2));
    site.ok("HBACKDS ./data/a");
    let first = bytes_in(&site, "backup");
    let changed = [b"new", &contents.repeat(2)[..]].concat();
    site.write("data/a", &changed);
    site.ok("HBACKDS ./data/a");
    assert!(first < 15 * MIB && bytes_in(&site, "backup") < first + 2 * MIB);
    assert_recovers(&site, "./data/a", &changed);
}

#[test]
fn nothing_is_shared_across_keys_or_media_or_with_a_migration_copy() {
    let (mut site, contents) = (Site::running(), noise(1, MIB));
    let store = |site: &Site, name: &str, command: &str, medium: &str| {
        let before = bytes_in(site, medium);
        site.write(format!("data/{name}"), &contents);
        site.ok(&command.replace('%', &format!("./data/{name}")));
        (bytes_in(site, medium) - before) / MIB
    };
    site.ok("SETSYS NOBACKUP");
    assert_eq!(store(&site, "migrated", "HMIGRATE %", "ml1"), 1);
    site.ok("SETSYS BACKUP(DASD)");
    assert_eq!(store(&site, "first", "HBACKDS %", "backup"), 1);
    assert_eq!(store(&site, "second", "HBACKDS %", "backup"), 0);
    assert_eq!(store(&site, "far", "HBACKDS % TARGET(CLOUD(LOCAL))", "cloud"), 1);
    site.ok("KEY CREATE(NEXT)");
    site.append("site/arcd.toml", "[keys]\ndefault = \"NEXT\"\n");
    site.restart();
    assert_eq!(store(&site, "secret", "HBACKDS %", "backup"), 1);
    site.ok("KEY ROTATE(NEXT)");
    assert_eq!(store(&site, "rotated", "HBACKDS %", "backup"), 0);
}

#[test]
fn the_space_that_nobody_needs_comes_back_by_itself() {
    for (target, medium) in [("", "backup"), ("TARGET(CLOUD(LOCAL))", "cloud")] {
        let (mut site, [_, small]) = (Site::running(), lender_and_borrower());
        save_both(&site, target);
        site.ok("HBDELETE ./data/a ALL");
        assert!((2 * MIB..3 * MIB).contains(&bytes_in(&site, medium)), "{medium}");
        let reported = site.rows("space", "REPORT SPACE");
        assert!(reported.iter().any(|row| row["backup_bytes"].as_u64() >= Some(2 << 20)));
        rebuild(&mut site);
        assert_eq!(site.rows("version", "LIST BCDS").len(), 1);
        site.ok("AUDIT ALL MEDIACONTROLS FIX");
        assert_recovers(&site, "./data/b", &small);
        site.ok("HBDELETE ./data/b ALL");
        assert!(site.containers(medium).is_empty());
    }
}

#[test]
fn space_that_cannot_be_freed_yet_is_reported_and_comes_back_later() {
    let mut site = Site::running_with("--encrypt");
    save_both(&site, "");
    site.rename("site/keys/DEFAULT.key", "aside");
    site.restart();
    site.ok("HBDELETE ./data/a ALL");
    eventually("health says so", || site.hsend("QUERY HEALTH").text.contains("not free yet"));
    site.rename("aside", "site/keys/DEFAULT.key");
    site.restart();
    eventually("it is free", || {
        site.rows("backup_sizes", "LIST SNAPSHOTS SIZES")[0]["stored_bytes"].as_u64()
            < Some(3 << 20)
    });
    site.hsend("QUERY HEALTH").lacks("not free yet");
}

#[test]
fn a_crash_at_any_step_of_freeing_loses_no_shared_chunk() {
    let [_, small] = lender_and_borrower();
    for count in 7.. {
        let mut site = Site::running();
        save_both(&site, "");
        if site.restart_with_fault(&format!("kill@{count}"))
            && site.hsend("HBDELETE ./data/a ALL").code == 0
        {
            return assert!(count > 10);
        }
        site.kill();
        site.start();
        assert_recovers(&site, "./data/b", &small);
        site.ok("AUDIT ALL MEDIACONTROLS");
    }
}

#[test]
fn a_backup_survives_the_deletion_of_what_it_has_just_found() {
    let [large, _] = lender_and_borrower();
    for count in 7.. {
        let mut site = Site::running();
        save_both(&site, "");
        site.write("data/c", &large);
        assert!(site.restart_with_fault(&format!("stop@{count}")));
        let mut backup = site.spawn("HBACKDS ./data/c");
        eventually("it pauses or ends", || {
            site.is_paused() || backup.try_wait().unwrap().is_some()
        });
        if !site.is_paused() {
            return assert!(backup.wait().unwrap().success() && count > 8);
        }
        let deletion = site.spawn("HBDELETE ./data/a ALL");
        site.signal(Signal::CONT);
        Output::wait(backup).exits(0);
        Output::wait(deletion).exits(0);
        assert_recovers(&site, "./data/c", &large);
    }
}

#[test]
fn total_makes_a_version_that_needs_no_other() {
    let (site, [_, small]) = (Site::running(), lender_and_borrower());
    save_both(&site, "TOTAL");
    site.remove(site.containers("backup")[0].to_str().unwrap());
    assert_recovers(&site, "./data/b", &small);
}

#[test]
fn a_stream_keeps_what_it_has_found_until_it_ends() {
    let (site, [large, _]) = (Site::running(), lender_and_borrower());
    site.write("data/a", &large);
    site.ok("HBACKDS ./data/a");
    site.sh("{ cat data/a data/a data/a; hsend HBDELETE ./data/a ALL >&2; } | hsend HBACKDS ./data/dump STDIN");
    assert_recovers(&site, "./data/dump", &large.repeat(3));
    site.ok("HBDELETE ./data/dump ALL");
    assert!(bytes_in(&site, "backup") < MIB);
}

#[test]
fn what_moves_to_tape_is_whole_and_what_moves_to_a_cloud_needs_no_disk() {
    for (level, medium, most) in [("SPILL(TAPE)", "tape", 0), ("CLOUD(LOCAL)", "cloud", 10 * MIB)] {
        let (site, [large, small]) = (Site::running(), lender_and_borrower());
        save_both(&site, "");
        site.ok(&format!("FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL({level})"));
        assert!(
            site.containers("backup").is_empty() && bytes_in(&site, "cloud") <= most,
            "{medium}"
        );
        assert_recovers(&site, "./data/a", &large);
        site.ok("HBDELETE ./data/a ALL");
        assert_recovers(&site, "./data/b", &small);
        site.ok("AUDIT ALL MEDIACONTROLS");
    }
}

#[test]
fn a_holder_that_moves_to_a_cloud_takes_its_borrowers_along() {
    let (site, [large, small]) = (Site::running(), lender_and_borrower());
    site.write("data/a", large);
    site.ok("HBACKDS ./data/a");
    site.shift_days(10);
    site.write("data/b", &small);
    site.ok("HBACKDS ./data/b");
    site.ok("FREEVOL BACKUPVOLUME(BACK01) AGE(5) TARGETLEVEL(CLOUD(LOCAL))");
    assert!(site.containers("backup").is_empty());
    assert_recovers(&site, "./data/b", &small);
}

#[test]
fn after_a_rebuild_that_missed_a_borrower_its_holder_is_kept() {
    let (mut site, [_, small]) = (Site::running(), lender_and_borrower());
    save_both(&site, "");
    site.stop();
    let borrower = site.containers("backup").remove(1);
    let bytes = site.read(&borrower);
    site.write(&borrower, "unreadable for now");
    site.arcd("rebuild site --from-media").exits(4);
    site.start();
    site.ok("HBDELETE ./data/a ALL");
    site.hsend("QUERY HEALTH").says("keep their space");
    site.write(&borrower, bytes);
    site.hsend("AUDIT ALL FIX");
    assert_recovers(&site, "./data/b", &small);
    eventually("the rest is freed", || {
        site.hsend("AUDIT ALL FIX").code == 0
            && site.hsend("HBACKDS ./data/b").code == 0
            && bytes_in(&site, "backup") < 3 * MIB
    });
}

#[test]
fn a_backup_never_builds_on_damage_that_no_audit_has_seen() {
    let (site, contents) = (Site::running(), noise(1, 50_000));
    ["data/a", "data/b"].iter().for_each(|path| site.write(path, &contents));
    site.ok("HBACKDS ./data/a ./data/b");
    damage(&site.containers("backup")[0], 5000);
    site.hsend("HRECOVER ./data/b NEWNAME(./out)").exits(8).says("damaged");
    site.write("data/c", &contents);
    site.ok("HBACKDS ./data/c").says("they are healed");
    ["./data/a", "./data/b", "./data/c"]
        .iter()
        .for_each(|path| assert_recovers(&site, path, &contents));
    site.hsend("AUDIT ALL MEDIACONTROLS FIX").lacks("DAMAGED");
    site.ok("AUDIT ALL MEDIACONTROLS");
}

#[test]
fn the_sizes_say_what_deleting_a_snapshot_frees() {
    let site = Site::running();
    site.ok("SETSYS VERSIONS(1) KEEP(LAST(9))");
    for parts in [[1, 2], [2, 3], [2, 3], [4, 5]] {
        site.write("data/a", parts.map(|seed| noise(seed, 6 * MIB)).concat());
        site.ok("HBACKDS ./data RECURSE");
    }
    let mebibytes = |kind, field: &str| -> Vec<_> {
        site.rows(kind, "LIST SNAPSHOTS SIZES")
            .iter()
            .map(|row| row[field].as_u64().unwrap() >> 20)
            .collect()
    };
    let (frees, stored) =
        (mebibytes("snapshot", "frees_bytes"), mebibytes("backup_sizes", "stored_bytes")[0]);
    assert!(
        matches!(frees[..], [6 | 7, 0, _, 0]) && (30..33).contains(&stored),
        "{frees:?} {stored}"
    );
    assert!(mebibytes("backup_sizes", "logical_bytes")[0] >= 36);
    site.ok(&format!("SNAPSHOT {} DELETE", site.column("snapshot", "id", "LIST SNAPSHOTS")[0]));
    eventually("the space is back", || {
        (stored - mebibytes("backup_sizes", "stored_bytes")[0]).abs_diff(frees[0]) <= 1
    });
}
