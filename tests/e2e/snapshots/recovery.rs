//! Recovery from snapshots, with DISPLAY and MIRROR.

use crate::support::*;

#[test]
fn a_marker_that_moves_changes_no_snapshot() {
    let site = Site::running();
    site.write("data/a/file", noise(1, 9000));
    let before = files(site.snapshot("data"));
    site.ok("HMIGRATE ./data RECURSE");
    let first = site.snap("");
    site.rename("data/a", "data/b");
    let second = site.snap("");
    assert_eq!(files(site.recovered(&first)), before);
    assert_eq!(
        files(site.recovered(&second)).into_keys().collect::<Vec<_>>(),
        [std::path::Path::new("b/file")]
    );
}

#[test]
fn a_file_that_was_excluded_and_then_deleted_does_not_come_back() {
    let site = Site::running();
    site.write("data/kept", "k");
    site.write("data/cache", "c");
    site.snap("");
    site.remove("data/cache");
    site.snap("EXCLUDE(cache)");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)");
    assert!(site.exists("out/kept") && !site.exists("out/cache"));
}

#[test]
fn recovery_with_no_operand_adds_what_was_saved_after_the_snapshot() {
    let site = Site::running();
    site.write("data/a", "1");
    let first = site.snap("");
    site.write("data/a", "2");
    site.ok("HBACKDS ./data/a");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./newest)");
    site.ok(&format!("HRECOVER ./data/a SNAPSHOT({first}) NEWNAME(./old)"));
    assert_eq!([site.text("newest/a"), site.text("old")], ["2", "1"]);
}

#[test]
fn mirror_removes_what_the_snapshot_lacks_and_display_only_says_so() {
    let site = Site::running();
    for path in ["data/edited", "data/gone", "data/was_file", "data/was_dir/x", "data/old.tmp"] {
        site.write(path, path);
    }
    let before = site.snapshot("data");
    site.snap("EXCLUDE(*.tmp)");
    site.sh("cd data; echo 2 > edited; rm -r gone was_file was_dir; mkdir -p was_file new/deep; touch was_file/y was_dir new/deep/z");
    let changed = site.snapshot("data");

    site.hsend("HRECOVER ./data RECURSE SNAPSHOT(LATEST) MIRROR").exits(12).says("REPLACE");
    let shown = site.changes("HRECOVER ./data RECURSE SNAPSHOT(LATEST) MIRROR DISPLAY");
    for change in
        ["added data/gone", "modified data/edited", "removed data/new/deep/z", "removed data/new"]
    {
        assert!(shown.iter().any(|own| own == change), "{change} is not in {shown:?}");
    }
    assert_eq!(site.snapshot("data"), changed);
    site.ok("restore data --snapshot latest --mirror --replace");
    assert_eq!(site.snapshot("data"), before);
    assert_eq!(site.changes("HRECOVER ./data RECURSE MIRROR DISPLAY"), [""; 0]);
}

#[test]
fn mirror_leaves_what_was_excluded_and_markers_that_have_no_backup() {
    let site = Site::running();
    site.write("data/a", "a");
    site.write("data/node_modules/x", "x");
    site.write("ignore", "*.log\n");
    let first = site.snap("EXCLUDE(node_modules) EXCLUDEFROM(./ignore) EXCLUDELARGERTHAN(1M)");
    site.write("data/new/saved", noise(1, 9000));
    site.ok("HBACKDS ./data/new/saved");
    for (path, size) in
        [("new/node_modules/y", 1), ("new/app.log", 1), ("big", 2 << 20), ("only/copy", 9000)]
    {
        site.write(format!("data/{path}"), noise(2, size));
    }
    site.ok("HMIGRATE ./data/only/copy ./data/new/saved");
    site.hsend(&format!("HRECOVER ./data RECURSE SNAPSHOT({first}) MIRROR REPLACE"))
        .exits(4)
        .says("has no backup");
    for path in ["node_modules/x", "new/node_modules/y", "new/app.log", "big", "only/copy"] {
        assert!(site.exists(&format!("data/{path}")), "{path}");
    }
    assert!(!site.exists("data/new/saved"));
    site.ok("HRECALL ./data/only/copy");
    site.ok("AUDIT ALL");
}

#[test]
fn mirror_into_a_directory_above_the_site_takes_no_volume() {
    let site = Site::running();
    site.write("data/sub/a", "a");
    site.write("sets/A.B", "b");
    site.snap("");
    site.hsend("HRECOVER ./data/sub RECURSE MIRROR REPLACE NEWDIR(./)");
    assert!(["data/sub/a", "sets/A.B", "site/arcd.toml"].iter().all(|path| site.exists(path)));
}

#[test]
fn an_interrupted_backup_leaves_no_snapshot_and_the_next_reuses_its_work() {
    let mut site = Site::running();
    site.write("data/a", "old");
    let (first, before) = (site.snap(""), site.snapshot("data"));
    site.write("data/a", "new");
    let mut reused = false;
    for calls in 1.. {
        site.write(format!("data/f{calls}"), noise(calls, 5000));
        if !site.restart_with_fault(&format!("kill@{calls}")) {
            site.kill();
            continue;
        }
        let code = site.hsend("HBACKDS ./data RECURSE").code;
        site.kill();
        site.start();
        site.wait_until_idle();
        let ids = site.snapshot_ids();
        assert_eq!(site.recovered(&first), before);
        if ids.len() > 1 {
            assert_eq!(site.recovered(&ids[1]), site.snapshot("data"));
            break;
        }
        assert_ne!(code, 0);
        reused |= site.rows("version", "HLIST ./data/a BCDS").len() == 2;
    }
    assert!(reused && site.rows("version", "HLIST ./data/a BCDS").len() == 2);
}
