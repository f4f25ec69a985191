//! BACKDS, BACKVOL, RECOVER, BDELETE and ALTERDS.

use std::fs::File;

use crate::support::*;

fn numbers(site: &Site, name: &str) -> Vec<String> {
    site.column("version", "version", &format!("LIST DSN({name}) BCDS"))
}

/// The day of the newest version of any data set, as DATE takes it.
fn last_backup_day(site: &Site) -> String {
    site.column("version", "copied", "LIST BCDS").iter().max().unwrap()[..10].replace('-', "/")
}

#[test]
fn a_tree_backup_copies_only_what_changed_even_behind_a_reset_time() {
    let site = Site::running();
    site.write("data/a", "one");
    site.write("data/b", "two");
    site.ok("HBACKDS ./data RECURSE").says("2 DONE");
    site.ok("HBACKDS ./data RECURSE").says("0 DONE, 2 SKIPPED");
    let modified = site.path("data/a").metadata().unwrap().modified().unwrap();
    site.write("data/a", "ONE");
    File::open(site.path("data/a")).unwrap().set_modified(modified).unwrap();
    site.ok("HBACKDS ./data RECURSE").says("1 DONE");
    set_mode(&site.path("data/b"), 0o600);
    site.ok("HBACKDS ./data RECURSE").says("1 DONE");
    site.ok("HBACKDS ./data RECURSE TOTAL").says("2 DONE");
}

#[test]
fn migration_is_no_change_and_unsaved_data_is_backed_up_from_its_copy() {
    let site = Site::running();
    site.write("data/saved", "saved");
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/unsaved", prose(1, 3 << 20));
    let before = site.snapshot("data");
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("HBACKDS ./data RECURSE").says("1 DONE, 1 SKIPPED");
    assert!(site.is_marker("data/unsaved"));
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)");
    assert_eq!(site.snapshot("out"), before);
    site.ok("HRECALL ./data RECURSE");
    site.ok("HBACKDS ./data RECURSE").says("0 DONE");
}

#[test]
fn versions_are_chosen_by_generation_number_date_and_time() {
    let site = Site::running();
    for day in 0..3 {
        site.shift_days(day * 2);
        site.write("sets/PAY.A", format!("day {day}"));
        site.ok("HBACKDS PAY.A");
    }
    let made = site.column("version", "copied", "LIST BCDS");
    let (date, time) = (made[1][..10].replace('-', "/"), made[1][11..19].replace(':', ""));
    site.hsend("HRECOVER PAY.A").exits(8).says("add REPLACE");
    let choices = [
        ("GEN(2)", 0),
        ("VERSION(2)", 1),
        ("", 2),
        (&format!("DATE({date})"), 1),
        (&format!("DATE({date}) TIME({time})"), 1),
    ];
    for (choice, day) in choices {
        site.ok(&format!("HRECOVER PAY.A {choice} REPLACE")).says("ARC0778I");
        assert_eq!(site.text("sets/PAY.A"), format!("day {day}"));
    }
    for absent in ["GEN(3)", "VERSION(9)", "DATE(2001/01/01)"] {
        site.hsend(&format!("HRECOVER PAY.A {absent} REPLACE")).exits(8).says("ARC1102I");
    }
    site.ok("HRECOVER PAY.A GEN(2) NEWNAME(PAY.OLD)");
    assert_eq!(site.text("sets/PAY.OLD"), "day 0");
    site.hsend("HRECOVER PAY.A NEWNAME(PAY.OLD)").exits(8).says("ALREADY EXISTS");
    site.hsend("HRECOVER PAY.* NEWNAME(PAY.NEW)").exits(8).says("one data set");
}

#[test]
fn versions_roll_off_by_setsys_and_alterds_and_free_their_space() {
    let mut site = Site::running();
    site.write("sets/A", "a");
    site.write("sets/B", "b");
    site.ok("HALTERDS B VERSIONS(1)");
    site.restart();
    site.ok("SETSYS VERSIONS(3)");
    for _ in 0..5 {
        site.ok("HBACKDS (A B)");
    }
    assert_eq!(
        (numbers(&site, "A"), numbers(&site, "B").len()),
        (vec!["5".into(), "4".into(), "3".into()], 1)
    );
    assert_eq!(site.containers("backup").len(), 3);
    site.ok("ALTERDS B VERSIONS(0)");
    site.hsend("HBACKDS B").exits(8).says("ARC1320I");
    site.ok("ALTERDS B SYSVERSIONS");
    site.ok("HBACKDS B");

    site.hsend("BDELETE A VERSIONS(4 9)").exits(8).says("no such version");
    site.ok("BDELETE A VERSIONS(5 3)");
    assert_eq!(numbers(&site, "A"), ["4"]);
    site.hsend("BDELETE *").exits(12).says("needs ALL");
    site.ok("HBDELETE * ALL");
    assert!(site.containers("backup").is_empty());
}

#[test]
fn backvol_honours_frequency_total_and_autobackup() {
    let site = Site::running();
    site.write("data/a", "1");
    site.write("sets/B", "1");
    site.ok("SETSYS FREQUENCY(3)");
    site.ok("BACKVOL PRIMARY").says("2 DONE");
    site.write("data/a", "22");
    site.write("sets/B", "22");
    site.ok("ALTERDS B FREQUENCY(1)");
    site.shift_days(2);
    site.ok("BACKVOL PRIMARY TERMINAL").says("1 DONE").says("ARC1000I B BACKVOL");
    site.ok("BACKVOL VOLUMES(DATA01) FREQUENCY(2)").says("1 DONE");
    site.ok("ADDVOL SETS01 PRIMARY(NOAUTOBACKUP)");
    site.ok("BACKVOL PRIMARY TOTAL").says("1 DONE, 0 SKIPPED");
    site.ok("SETSYS NOBACKUP");
    site.hsend("BACKVOL PRIMARY").exits(8).says("SETSYS BACKUP");
}

#[test]
fn a_tree_comes_back_as_it_stood_on_a_date() {
    let site = Site::running();
    for name in ["stays", "changes", "dir/goes"] {
        site.write(format!("data/{name}"), "first");
    }
    site.ok("HBACKDS ./data RECURSE");
    let (first, first_day) = (site.snapshot("data"), last_backup_day(&site));
    site.shift_days(2);
    site.write("data/changes", "second");
    site.write("data/comes", "second");
    site.remove("data/dir");
    site.ok("HBACKDS ./data RECURSE");
    let (second, second_day) = (site.snapshot("data"), last_backup_day(&site));

    site.ok(&format!("HRECOVER ./data RECURSE NEWDIR(./first) DATE({first_day})"));
    assert_eq!(site.snapshot("first"), first);
    site.ok(&format!("HRECOVER ./data RECURSE NEWDIR(./second) DATE({second_day})"));
    assert_eq!(site.snapshot("second"), second);
    site.ok("HRECOVER ./data RECURSE NEWDIR(./latest)").says("1 data set(s)").says("left out");
    assert_eq!(site.snapshot("latest"), second);
    site.ok("HRECOVER ./data/dir RECURSE NEWDIR(./dir)");
    assert_eq!(site.text("dir/goes"), "first");

    site.hsend(&format!("HRECOVER ./data RECURSE DATE({first_day})"))
        .exits(8)
        .says("1 DONE, 1 SKIPPED, 1 FAILED");
    assert_eq!(site.text("data/changes"), "second");
    site.ok(&format!("HRECOVER ./data RECURSE DATE({first_day}) REPLACE"));
    assert_eq!([site.text("data/changes"), site.text("data/comes")], ["first", "second"]);

    site.ok("SETSYS VERSIONS(1)");
    site.ok("HBACKDS ./data/changes");
    site.ok(&format!("HRECOVER ./data RECURSE NEWDIR(./kept) DATE({first_day})"));
    assert_eq!(site.snapshot("kept"), first);
    site.ok("EXPIREBV SNAPSHOTS KEEP(LAST(1)) EXECUTE");
    site.hsend(&format!("HRECOVER ./data RECURSE NEWDIR(./third) DATE({first_day})"))
        .exits(8)
        .says("changes RECOVER FAILED")
        .says("rolled off");
}

#[test]
fn what_a_scan_leaves_out_is_not_taken_for_deleted() {
    let site = Site::running();
    site.write("data/cache/x", "x");
    site.write("data/y", "y");
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HBACKDS ./data RECURSE EXCLUDE(cache)");
    site.rename("data/cache", "aside");
    site.hsend("HBACKDS ./data/cache RECURSE").exits(8);
    assert_eq!(site.column("version", "deleted", "LIST BCDS"), ["null"; 2]);
}

#[test]
fn serialization_decides_about_a_file_that_is_open_for_writing() {
    let site = Site::running();
    site.write("data/log", "entry");
    let _reader = File::open(site.path("data/log")).unwrap();
    site.ok("HBACKDS ./data/log");
    let _writer = File::options().append(true).open(site.path("data/log")).unwrap();
    site.hsend("HBACKDS ./data/log").exits(4).says("may be inconsistent");
    site.ok("SETSYS BACKUP(INUSE(SERIALIZATION(REQUIRED)))");
    site.hsend("HBACKDS ./data/log").exits(8).says("ARC1319I");
    assert_eq!(site.column("version", "unserialized", "LIST BCDS"), ["true", "false"]);
}

#[test]
fn replacing_a_marker_takes_replace() {
    let site = Site::running();
    site.write("data/a", "saved");
    site.ok("HBACKDS ./data/a");
    site.write("data/a", "newer");
    site.ok("HMIGRATE ./data/a");
    site.hsend("HRECOVER ./data/a").exits(8).says("REPLACE");
    site.ok("HRECOVER ./data/a REPLACE");
    assert_eq!(site.text("data/a"), "saved");
    site.ok("HRECALL ./data/a NEWNAME(./newer)");
    assert_eq!(site.text("newer"), "newer");
}
