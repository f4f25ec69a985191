//! Markers that users move, copy, replace or remove.

use crate::support::*;

fn migrated(names: &[&str]) -> Site {
    let site = Site::running();
    for name in names {
        site.write(format!("data/{name}"), name);
    }
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data RECURSE");
    site
}

#[test]
fn a_moved_marker_takes_its_record_and_backups_along() {
    let site = migrated(&["dir/a", "dir/b", "z/c"]);
    site.rename("data/dir", "data/later");
    site.rename("data/z/c", "data/c");
    site.ok("HBACKDS ./data RECURSE").says("0 DONE");
    assert_eq!(site.column("migrated", "state", "LIST"), ["MIGRATED"; 3]);
    assert_eq!(site.column("version", "deleted", "LIST BCDS"), ["null"; 3]);
    site.ok("HRECALL ./data/later/a");
    assert_eq!(site.text("data/later/a"), "dir/a");
    site.rename("data/later/b", "data/b");
    site.ok("HRECOVER ./data/b NEWNAME(./out)");
    assert_eq!(site.text("out"), "dir/b");
}

#[test]
fn missing_and_superseded_data_sets_are_listed_and_can_be_fetched() {
    let site = migrated(&["gone", "replaced"]);
    site.remove("data/gone");
    site.remove("data/replaced");
    site.write("data/replaced", "newer");
    assert_eq!(site.column("migrated", "state", "LIST"), ["MISSING", "SUPERSEDED"]);
    site.ok("HRECALL ./data RECURSE").says("add MISSING");
    site.ok("HRECALL ./data/gone");
    assert_eq!(site.text("data/gone"), "gone");
    site.hsend("HRECALL ./data/replaced").exits(8).says("NEWNAME");
    assert_eq!(site.text("data/replaced"), "newer");

    let old = site.column("migrated", "copy", "LIST").remove(0);
    site.ok("HMIGRATE ./data/replaced");
    site.ok(&format!("HRECALL ./data/replaced COPY({old}) NEWNAME(./old)"));
    assert_eq!(site.text("old"), "replaced");
    site.ok(&format!("HDELETE ./data/replaced COPY({old})"));
    site.ok("HRECALL ./data/replaced");
    assert_eq!(site.text("data/replaced"), "newer");
}

#[test]
fn a_removed_tree_of_markers_can_be_recalled() {
    let site = migrated(&["tree/a", "tree/sub/b"]);
    site.remove("data/tree");
    site.ok("HRECALL ./data/tree RECURSE").says("2 DONE");
    assert_eq!(site.text("data/tree/sub/b"), "tree/sub/b");
}

#[test]
fn a_copy_outlives_every_marker_but_the_last() {
    let site = migrated(&["a"]);
    site.copy_marker("data/a", "data/second");
    site.copy_marker("data/a", "data/third");
    site.ok("HDELETE ./data/third").says("stays");
    site.ok("HDELETE ./data/a").says("stays");
    site.copy_marker("data/second", "data/fourth");
    site.ok("SETSYS MIGRATIONCLEANUPDAYS(0)");
    site.ok("HRECALL ./data/second");
    site.ok("HRECALL ./data/fourth");
    assert_eq!([site.text("data/second"), site.text("data/fourth")], ["a", "a"]);
    eventually("the copy is gone", || site.containers("ml1").is_empty());
}

#[test]
fn a_marker_of_nothing_is_an_error_and_is_not_saved_as_a_link() {
    let site = Site::running();
    let target = "/proc/devices/MIGRAT/0123456789abcdef01234567-0";
    std::os::unix::fs::symlink(target, site.path("data/forged")).unwrap();
    site.hsend("HRECALL ./data/forged").exits(8).says("ARC1102I");
    site.hsend("HBACKDS ./data RECURSE").exits(4).says("does not have");
    assert!(site.rows("version", "LIST BCDS").is_empty());
}

#[test]
fn an_offline_volume_loses_nothing() {
    let mut site = migrated(&["a", "b"]);
    site.ok("HRECALL ./data/b");
    site.rename("data", "unmounted");
    std::fs::create_dir(site.path("data")).unwrap();
    site.shift_days(5000);
    site.restart();
    site.hsend("HBACKDS ./data RECURSE").exits(8).says("offline");
    site.hsend("HRECALL ./data/a").exits(8).says("is its file system mounted?");
    assert_eq!(site.column("migrated", "state", "LIST INCLUDEPRIMARY"), ["OFFLINE", "RECALLED"]);
    assert_eq!(site.column("version", "deleted", "LIST BCDS"), ["null"; 2]);
    site.remove("data");
    site.rename("unmounted", "data");
    site.ok("HRECALL ./data/a");
    assert_eq!(site.text("data/a"), "a");
}

#[test]
fn no_path_leads_through_a_link_on_a_volume() {
    let site = Site::running();
    site.write("outside/secret", "secret");
    site.write("data/real/a", "a");
    std::os::unix::fs::symlink(site.path("outside"), site.path("data/door")).unwrap();
    std::os::unix::fs::symlink("data", site.path("alias")).unwrap();
    site.hsend("HMIGRATE ./data/door/secret").exits(8);
    site.hsend("HMIGRATE ./data/../outside/secret").exits(8).says("not on a primary volume");
    site.hsend("HMIGRATE ./data/.arcd-volume").exits(8).says("belongs to arcd");
    site.ok("HBACKDS ./alias/real RECURSE");
    site.remove("data/real");
    site.rename("data/door", "data/real");
    site.hsend("HRECOVER ./data/real/a").exits(8).says("stands where");
    assert_eq!(site.snapshot("outside").len(), 1);
}
