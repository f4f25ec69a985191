//! Recovery harms nothing, and gives the newest data that arcd has.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use crate::support::*;

#[test]
fn replace_leaves_an_open_file_and_an_open_member_alone() {
    let site = Site::running();
    for (name, path) in [("./data/orders", "data/orders"), ("PAY.LIB", "sets/PAY.LIB/A")] {
        site.write(path, "monday");
        site.ok(&format!("HBACKDS {name}"));
        site.write(path, "tuesday");
        let open = File::options().append(true).open(site.path(path)).unwrap();
        site.hsend(&format!("HRECOVER {name} REPLACE")).exits(8).says("has it open");
        assert_eq!(site.text(path), "tuesday");
        drop(open);
        site.ok(&format!("HRECOVER {name} REPLACE"));
        assert_eq!(site.text(path), "monday");
    }
    assert!(site.litter().is_empty());
}

#[test]
fn a_request_that_has_waited_spares_what_was_done_meanwhile() {
    let site = Site::running();
    site.write("data/thesis", "draft");
    site.ok("HBACKDS ./data/thesis");
    site.ok("HOLD RECOVER");
    site.ok("NOWAIT HRECOVER ./data/thesis REPLACE");
    let asked = std::time::SystemTime::now();
    eventually("the file's clock has moved on", || {
        site.write("data/thesis", "new work");
        site.path("data/thesis").metadata().unwrap().modified().unwrap() > asked
    });
    site.ok("RELEASE RECOVER");
    site.wait_until_idle();
    assert_eq!(site.text("data/thesis"), "new work");
    assert!(site.log().contains("has been written since this request"));
}

#[test]
fn migrated_data_that_are_newer_than_the_backup_come_back() {
    let site = Site::running();
    site.write("data/docs/thesis", "old");
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/docs/thesis", "new");
    site.write("data/docs/sub/unsaved", "only copy");
    site.ok("HMIGRATE ./data/docs RECURSE");
    let is_newest = |root: &str| {
        let texts = ["thesis", "sub/unsaved"].map(|name| site.text(&format!("{root}/{name}")));
        assert_eq!(texts, ["new", "only copy"]);
    };
    site.ok("HRECOVER ./data/docs RECURSE NEWDIR(./out)");
    is_newest("out");
    site.ok("HRECOVER ./data/docs/thesis GENERATION(0) NEWNAME(./old)");
    assert_eq!(site.text("old"), "old");
    site.remove("data/docs");
    site.ok("HRECOVER ./data/docs RECURSE");
    is_newest("data/docs");
    site.ok("AUDIT ALL");
}

#[test]
fn a_backup_that_is_newer_than_a_superseded_migration_copy_wins() {
    let site = Site::running();
    site.write("data/a", "migrated");
    site.ok("HMIGRATE ./data/a");
    site.remove("data/a");
    site.shift_days(-3);
    site.write("data/a", "saved under a slow clock");
    site.ok("HBACKDS ./data/a");
    site.remove("data/a");
    site.ok("HRECOVER ./data/a");
    assert_eq!(site.text("data/a"), "saved under a slow clock");
}

#[test]
fn trees_keep_apart_under_newdir() {
    let site = Site::running();
    let paths = ["ann/docs/notes", "bob/docs/notes"];
    paths.iter().for_each(|path| site.write(format!("data/{path}"), path));
    site.ok("HBACKDS ./data RECURSE");
    for (number, names) in [
        "./data/ann ./data/bob",
        "./data/ann/docs ./data/bob/docs",
        "./data/ann/docs/notes ./data/bob/docs/notes",
    ]
    .iter()
    .enumerate()
    {
        site.ok(&format!("HRECOVER {names} RECURSE NEWDIR(./out{number})"));
        paths.iter().for_each(|path| assert_eq!(site.text(&format!("out{number}/{path}")), *path));
    }
}

#[test]
fn parents_get_their_recorded_mode_back() {
    let site = Site::running();
    for (top, save, fetch) in
        [("saved", "HBACKDS", "HRECOVER"), ("migrated", "HMIGRATE", "HRECALL")]
    {
        site.write(format!("data/{top}/ann/notes"), "notes");
        set_mode(&site.path(format!("data/{top}")), 0o2771);
        site.ok(&format!("{save} ./data/{top}/ann RECURSE"));
        site.remove(&format!("data/{top}"));
        site.ok(&format!("{fetch} ./data/{top}/ann RECURSE"));
        assert_eq!(site.path(format!("data/{top}")).metadata().unwrap().mode() & 0o7777, 0o2771);
    }
}

#[test]
fn any_lost_name_of_a_file_is_linked_again() {
    let site = Site::running();
    site.write("data/mail/a", "letter");
    site.sh("cd data/mail; ln a b; ln a c");
    site.ok("HBACKDS ./data RECURSE");
    for name in ["c", "a", "b"] {
        site.remove(&format!("data/mail/{name}"));
        site.ok("HRECOVER ./data/mail RECURSE");
        assert_eq!(site.path("data/mail/a").metadata().unwrap().nlink(), 3, "{name}");
    }
}

#[test]
fn replace_takes_later_attributes_off_a_directory() {
    let site = Site::running();
    site.write("data/payroll/march", "figures");
    set_xattr(&site.path("data/payroll"), "user.kept", b"yes");
    let before = site.snapshot("data/payroll");
    site.ok("HBACKDS ./data RECURSE");
    set_xattr(&site.path("data/payroll"), "user.published", b"yes");
    site.ok("HRECOVER ./data/payroll RECURSE REPLACE");
    assert_eq!(site.snapshot("data/payroll"), before);
    assert!(
        rustix::fs::getxattr(site.path("data/payroll"), "user.published", &mut [0; 8]).is_err()
    );
}

#[test]
fn a_directory_that_has_become_a_link_is_recovered_by_time() {
    let (site, calendar) = Site::with_policy("", "", "");
    site.write("data/logs/monday", "line");
    site.ok("HBACKDS ./data RECURSE");
    site.sh("mv data/logs data/logs-2; ln -s logs-2 data/logs");
    calendar.set(&site, 3, 0);
    site.ok("HBACKDS ./data RECURSE");
    let date = calendar.date(1).replace('-', "/");
    site.ok(&format!("HRECOVER ./data/logs RECURSE DATE({date}) TIME(120000) NEWDIR(./back)"));
    assert_eq!(site.text("back/monday"), "line");
}

#[test]
fn a_database_and_its_journal_do_not_part() {
    let site = Site::running();
    for name in [
        "hot.db",
        "hot.db-journal",
        "wal.db",
        "wal.db-wal",
        "wal.db-shm",
        "idle.db",
        "other-journal",
    ] {
        site.write(format!("data/{name}"), name);
    }
    site.hsend("HMIGRATE ./data RECURSE").exits(4).says("2 DONE, 5 SKIPPED");
    assert!(site.is_marker("data/idle.db") && site.is_marker("data/other-journal"));
    site.hsend("HMIGRATE ./data/hot.db").exits(8).says("hot.db-journal");
    // A journal that did migrate comes back with its database.
    site.rename("data/other-journal", "data/idle.db-journal");
    site.ok("HRECALL ./data/idle.db");
    assert_eq!(site.text("data/idle.db-journal"), "other-journal");
}

#[test]
fn one_command_makes_one_version_however_often_it_names_a_file() {
    let site = Site::running();
    site.write("data/docs/ledger", "good");
    site.ok("HBACKDS ./data/docs ./data/docs/ledger ./data/docs/ledger RECURSE");
    site.ok("BACKVOL VOLUMES(DATA01 DATA01) TOTAL");
    assert_eq!(site.column("version", "version", "LIST BCDS"), ["2", "1"]);
}
