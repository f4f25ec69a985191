//! What came first is known from sequence, so a wrong clock stops and confuses nothing.

use crate::support::*;

fn lose_control_data_sets(site: &mut Site) {
    site.stop();
    ["cds", "cds-backup", "journal"].iter().for_each(|name| site.remove(&format!("site/{name}")));
}

#[test]
fn a_version_from_the_future_stops_no_backup_and_outranks_none() {
    let (mut site, calendar) = Site::with_policy("", "SETSYS FREQUENCY(1)\n", "");
    for (day, text) in [(3650, "future"), (2, "second day"), (4, "fourth day")] {
        calendar.set(&site, day, 0);
        site.write("data/ledger", text);
        site.ok("BACKVOL VOLUMES(DATA01)").says("1 DONE");
    }
    lose_control_data_sets(&mut site);
    site.arcd("rebuild site").exits(0);
    site.start();
    site.remove("data/ledger");
    site.ok("HRECOVER ./data/ledger");
    assert_eq!(site.text("data/ledger"), "fourth day");
}

#[test]
fn the_last_dump_is_the_newest_and_later_backups_are_applied_to_it() {
    let (mut site, calendar) = Site::with_policy("", "DEFINE DUMPCLASS(WEEK)\n", "");
    for (day, text) in [(200, "first"), (10, "second")] {
        calendar.set(&site, day, 0);
        site.write("data/dumped", text);
        site.ok("BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(WEEK))");
        site.restart();
    }
    calendar.set(&site, 5, 0);
    site.write("data/saved", "later");
    site.ok("HBACKDS ./data/saved");
    site.sh("rm data/dumped data/saved");
    site.ok("RECOVER * TOVOLUME(DATA01) FROMDUMP(APPLYINCREMENTAL)");
    assert_eq!([site.text("data/dumped"), site.text("data/saved")], ["second", "later"]);
}

#[test]
fn level_1_comes_back_from_its_dump_after_a_rebuild_under_a_slow_clock() {
    let mut site = Site::running();
    site.write("data/a", "only copy");
    site.ok("HMIGRATE ./data/a");
    site.ok("DEFINE DUMPCLASS(WEEK)");
    site.ok("BACKVOL VOLUMES(ML1001) DUMP(DUMPCLASS(WEEK))");
    lose_control_data_sets(&mut site);
    site.sh("rm site/ml1/*.arc");
    site.shift_seconds(-3600);
    site.arcd("rebuild site --clock-shift-file clock").exits(0);
    site.start();
    site.ok("RECOVER * TOVOLUME(ML1001) FROMDUMP");
    site.ok("HRECALL ./data/a");
    assert_eq!(site.text("data/a"), "only copy");
}
