//! Slips of users and administrators that must not cost data, or pass unnoticed.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::*;

#[test]
fn rotations_at_the_same_time_keep_every_value_of_the_key() {
    let site = Site::running_with("--encrypt");
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a");
    for _ in 0..20 {
        let pair = [(); 2].map(|()| site.spawn("KEY ROTATE(DEFAULT)"));
        pair.into_iter().for_each(|rotation| drop(Output::wait(rotation).exits(0)));
    }
    assert_eq!(site.text("site/keys/DEFAULT.key").lines().count(), 42);
    site.ok("HRECALL ./data/a");
    site.hsend("KEY ROTATE(NOPE)").exits(8).says("there is no key NOPE");
}

#[test]
fn a_damaged_copy_is_not_rejoined() {
    for target in ["ML2", "CLOUD(LOCAL)"] {
        let site = Site::running();
        site.ok("SETSYS TAPEMIGRATION(RECONNECT(ALL)) CLOUDMIGRATION(RECONNECT(ALL))");
        site.write("data/a", noise(1, 100_000));
        site.ok(&format!("HMIGRATE ./data/a {target}"));
        site.ok("HRECALL ./data/a");
        damage(&site.containers("cloud").pop().unwrap_or(site.tape("T00001")), 50_000);
        site.ok(&format!("HMIGRATE ./data/a {target}"));
        site.ok("HRECALL ./data/a");
        assert_eq!(site.read("data/a"), noise(1, 100_000));
    }
}

#[test]
fn keys_and_clouds_that_come_to_lie_on_a_primary_volume_stay() {
    let site = Site::running_with("--encrypt");
    site.rename("site/keys/DEFAULT.key", "data/DEFAULT.key");
    symlink(site.path("data/DEFAULT.key"), site.path("site/keys/DEFAULT.key")).unwrap();
    fs::create_dir(site.path("data/objects")).unwrap();
    site.append("site/arcd.toml", "[clouds.NAS]\nurl = \"file://../data/objects\"\n");
    site.ok("SETSYS CLOUD(NAME(NAS) REFRESH)");
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data RECURSE CLOUD(NAS)").says("1 DONE");
    site.ok("KEY ROTATE(DEFAULT)");
    assert_eq!(site.text("data/DEFAULT.key").lines().count(), 3);
    site.ok("HMIGRATE ./data RECURSE CLOUD(NAS)").says("0 DONE");
    site.ok("HRECALL ./data/a");
}

#[test]
fn an_empty_mount_point_takes_no_tape_or_object() {
    let mut site = Site::running();
    site.write("data/a", "alpha");
    for (medium, target) in [("site/tape", "ML2"), ("site/cloud", "CLOUD(LOCAL)")] {
        site.rename(medium, &format!("{medium}.away"));
        fs::create_dir(site.path(medium)).unwrap();
        site.restart();
        site.hsend(&format!("HMIGRATE ./data/a {target}")).exits(8).says("mounted?");
        assert_eq!(fs::read_dir(site.path(medium)).unwrap().count(), 0);
    }
    site.ok("QUERY NETWORK").says("STATUS=BAD");
    assert_eq!(site.text("data/a"), "alpha");
}

#[test]
fn a_path_in_exclude_means_what_it_means_elsewhere() {
    let site = Site::running();
    ["data/e/k/b", "data/e/cache/c", "data/e/d"].iter().for_each(|path| site.write(path, path));
    symlink(site.path("data"), site.path("link")).unwrap();
    let cache = site.path("link/e/cach?").display().to_string();
    site.ok(&format!("HMIGRATE ./link/e RECURSE EXCLUDE({cache})")).says("2 DONE");
    site.hsend("HDELETE ./data/e RECURSE EXCLUDE(./k)").exits(12).says("not on a primary volume");
    site.hsend("HDELETE ./data/e RECURSE EXCLUDE(~/k)").exits(12);
    site.ok("HDELETE ./data/e RECURSE EXCLUDE(./data/e/k)").says("1 DONE");
    assert!(site.is_marker("data/e/k/b"));
    site.ok("HLIST ./data").says("add RECURSE");
}

#[test]
fn a_superseded_copy_is_deleted_only_when_that_is_meant() {
    let site = Site::running();
    site.write("data/a", "old");
    site.ok("HMIGRATE ./data/a");
    site.remove("data/a");
    site.write("data/a", "new");
    site.hsend("HDELETE ./data/a").exits(8).says("name it with COPY(");
    let copy = site.column("migrated", "copy", "LIST").remove(0);
    site.ok(&format!("HDELETE ./data/a COPY({copy})"));
    assert!(site.containers("ml1").is_empty() && site.text("data/a") == "new");
}

#[test]
fn a_tree_recovery_does_not_count_on_a_lost_migration_copy() {
    let site = Site::running();
    site.write("data/a", "alpha");
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data/a");
    site.ok("HRECOVER ./data RECURSE").says("1 SKIPPED");
    fs::remove_file(&site.containers("ml1")[0]).unwrap();
    site.hsend("HRECOVER ./data RECURSE").exits(8).says("add REPLACE");
    site.ok("HRECOVER ./data RECURSE REPLACE");
    assert_eq!(site.text("data/a"), "alpha");
}

#[test]
fn small_files_that_move_to_tape_do_not_all_depend_on_its_last_one() {
    let site = Site::running_with("--tape-size 1MiB");
    (0..6).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 400_000)));
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("MIGRATE ML1 DAYS(0)").says("6 DONE");
    site.remove("site/tape/T00003.aws");
    site.ok("HRECALL ./data/0");
}

#[test]
fn a_move_says_what_it_leaves() {
    let site = Site::running();
    ["data/a", "data/b"].iter().for_each(|path| site.write(path, path));
    site.ok("HBACKDS ./data/a TARGET(CLOUD(LOCAL))");
    site.hsend("FREEVOL CLOUD(LOCAL) TARGETLEVEL(ML1)").exits(4).says("1 copies stay");
    site.hsend("FREEVOL CLOUD(LOCAL) TARGETLEVEL(CLOUD(LOCAL))").exits(8);
    site.hsend("MIGRATE ./data/a ML1 CLOUD(LOCAL)").exits(4).says("nothing that is named");
    site.ok("HMIGRATE ./data/b ML2");
    site.ok("FREEVOL MVOL(T00001) AGE(999)");
    assert_eq!(site.column("volume", "closed", "LIST MVOL(T00001)"), ["false"]);
    site.hsend("TAPECOPY OVOL(T00001) AVOL(DATA01)").exits(8).says("is a disk");
}

#[test]
fn a_key_that_is_away_is_not_made_anew() {
    let site = Site::running_with("--encrypt");
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a");
    site.rename("site/keys/DEFAULT.key", "away");
    site.hsend("KEY CREATE(DEFAULT)").exits(8).says("put that back");
    symlink("/nowhere/OTHER.key", site.path("site/keys/OTHER.key")).unwrap();
    site.hsend("KEY CREATE(OTHER)").exits(8).says("exists already");
}

#[test]
fn a_tree_that_expiry_has_found_deleted_comes_back_with_its_files() {
    let site = Site::running();
    site.write("data/project/sub/a", "alpha");
    site.ok("HBACKDS ./data RECURSE");
    site.remove("data/project");
    site.ok("EXPIREBV EXECUTE");
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HRECOVER ./data/project RECURSE");
    assert_eq!(site.text("data/project/sub/a"), "alpha");
}

#[test]
fn retaindays_do_not_cut_short_the_last_version_of_a_deleted_file() {
    let site = Site::running();
    site.write("data/a", "alpha");
    site.ok("HBACKDS ./data/a RETAINDAYS(5)");
    site.remove("data/a");
    for (day, versions) in [(30, 1), (41, 0)] {
        site.shift_days(day);
        site.ok("EXPIREBV EXECUTE NONSMSVERSIONS(UNCATALOGEDDATA(10))");
        assert_eq!(site.rows("version", "LIST BCDS").len(), versions);
    }
}

#[test]
fn an_expired_copy_stays_while_a_volume_cannot_be_searched_for_its_markers() {
    let sms = "[management_classes.BRIEF]\nexpire_after_days_non_usage = 5\nauto_backup = false\n[[paths]]\npattern = \"**/data\"\nmanagement_class = \"BRIEF\"\n";
    let (site, calendar) =
        Site::with_policy("--files DATA02=more", "SETSYS SECONDARYSPMGMTSTART(0100 0200)\n", sms);
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a");
    site.copy_marker("data/a", "more/a");
    site.rename("more", "away");
    calendar.set(&site, 9, 1);
    site.run_windows();
    assert!(!site.exists("data/a"));
    site.rename("away", "more");
    site.ok("HRECALL ./more/a");
    assert_eq!(site.text("more/a"), "alpha");
}

#[test]
fn a_rename_says_when_the_backups_stay_behind() {
    let site = Site::running();
    ["sets/PAY.NOW", "sets/PAY.OLD"].iter().for_each(|path| site.write(path, path));
    site.ok("HBACKDS PAY.*");
    site.ok("SCRATCH PAY.OLD");
    site.ok("RENAME PAY.NOW PAY.OLD").says("stay under PAY.NOW");
    site.ok("RENAME PAY.OLD PAY.NEW").lacks("stay under");
}
