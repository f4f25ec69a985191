//! Keep rules, holds, and the versions that snapshots keep.

use crate::support::*;

#[test]
fn the_calendar_keeps_the_newest_of_each_period_and_says_why() {
    let (site, calendar) = Site::with_policy("", "", "");
    let mut ids = Vec::new();
    for (day, hour) in [(0, 1), (70, 1), (140, 1), (141, 1), (141, 5), (142, 1)] {
        calendar.set(&site, day, hour);
        site.write("data/a", format!("{day} {hour}"));
        ids.push(site.snap(""));
    }
    site.ok("RELEASE EXPIRY");
    let expire = "EXPIREBV SNAPSHOTS KEEP(LAST(1) DAILY(2))";
    assert_eq!(
        site.column("snapshot", "kept_by", expire),
        ["null", "null", "null", "null", "DAILY", "LAST,DAILY"]
    );
    assert_eq!(site.snapshot_ids(), ids);
    site.ok(&format!("SNAPSHOT {} HOLD", ids[0]));
    site.ok(&format!("{expire} EXECUTE"));
    assert_eq!(site.snapshot_ids(), [0, 4, 5].map(|at| ids[at].clone()));
    site.ok("EXPLAIN ./data").says("from SETSYS").says("HOLD");
    site.hsend(&format!("SNAPSHOT {} DELETE", ids[0])).exits(8).says("is held");
    site.ok(&format!("SNAPSHOT {} RELEASE", ids[0]));
    site.ok("forget --keep-last 1 --execute");
    assert_eq!(site.snapshot_ids(), ids[5..]);
}

#[test]
fn no_rule_removes_the_newest_complete_snapshot() {
    let site = Site::running();
    site.write("data/a", "a");
    let complete = site.snap("");
    site.write("data/b", "b");
    site.snap("");
    site.ok("HBDELETE ./data/b ALL").says("is now partial");
    for rule in ["KEEP()", "KEEP(LAST(0))", "KEEP(DAILY(0) MONTHLY(0))"] {
        site.hsend(&format!("EXPIREBV SNAPSHOTS {rule} EXECUTE")).exits(12);
    }
    site.hsend("SETSYS KEEP(LAST(0))").exits(8);
    assert_eq!(
        site.column("snapshot", "kept_by", "EXPIREBV SNAPSHOTS KEEP(LAST(1)) EXECUTE"),
        ["NEWEST", "LAST"]
    );
    assert_eq!(site.snapshot_ids()[0], complete);
}

#[test]
fn data_stay_while_a_snapshot_needs_them_and_versions_count_as_before() {
    let site = Site::running();
    site.ok("SETSYS VERSIONS(2)");
    let ids: Vec<_> = (0..4)
        .map(|round| {
            site.write("data/a", noise(round, 2 << 20));
            site.snap("")
        })
        .collect();
    assert_eq!(site.column("version", "version", "HLIST ./data/a BCDS"), ["4", "3"]);
    site.ok(&format!("GET ./data/a SNAPSHOT({}) FILE(./got)", ids[0]));
    assert_eq!(site.read("got"), noise(0, 2 << 20));
    site.ok("FREEVOL BACKUPVOLUME(BACK01) AGE(0) TARGETLEVEL(SPILL(TAPE))");
    site.ok("AUDIT ALL MEDIACONTROLS");
    site.ok(&format!("GET ./data/a SNAPSHOT({}) FILE(./got) REPLACE", ids[1]));
    assert_eq!(site.read("got"), noise(1, 2 << 20));
}

#[test]
fn expiry_frees_what_only_the_removed_snapshots_needed() {
    let site = Site::running();
    site.ok("SETSYS VERSIONS(1)");
    site.write("data/a", "");
    site.snap("");
    let large = || {
        site.containers("backup")
            .iter()
            .filter(|path| path.metadata().unwrap().len() > 1 << 20)
            .count()
    };
    for round in 0..4 {
        site.write("data/a", noise(round, 2 << 20));
        site.snap("");
    }
    assert_eq!(large(), 4);
    site.ok("EXPIREBV SNAPSHOTS KEEP(LAST(2)) EXECUTE");
    assert_eq!(large(), 2);
    site.ok("HBDELETE ./data RECURSE ALL").says("nothing of it is left");
    assert_eq!((site.containers("backup").len(), site.snapshot_ids().len()), (0, 0));
}

#[test]
fn without_a_rule_no_more_is_kept_than_the_versions() {
    let site = Site::running();
    site.ok("SETSYS NOKEEP VERSIONS(2)");
    site.write("data/a", "");
    site.snap("");
    let ids: Vec<_> = (0..4)
        .map(|round| {
            site.write("data/a", noise(round, 2 << 20));
            site.snap("")
        })
        .collect();
    assert_eq!(site.snapshot_ids(), ids[2..]);
    assert_eq!(
        site.containers("backup")
            .iter()
            .filter(|path| path.metadata().unwrap().len() > 1 << 20)
            .count(),
        2
    );
}

#[test]
fn a_class_gives_a_rule_and_the_forecast_follows_it() {
    let sms = "[management_classes.SHORT]\nversions_exists = 1\nkeep = { last = 2 }\n[[paths]]\npattern = \"**/data\"\nmanagement_class = \"SHORT\"\n";
    let (site, calendar) = Site::with_policy("", WINDOWS, sms);
    for day in 0..2i64 {
        calendar.write(&site, "data/a", noise(day.cast_unsigned(), 50_000), day);
        calendar.night(&site, day);
    }
    let forecast = site
        .arcd("forecast site --days 3 --json --clock-shift-file clock")
        .exits(0)
        .json_lines()
        .remove(0);
    for day in 2..5 {
        calendar.night(&site, day);
        let foretold = &forecast["days"][usize::try_from(day - 1).unwrap()];
        assert_eq!(foretold["snapshots"], site.snapshot_ids().len(), "{foretold}");
        assert_eq!(
            [&forecast["now"], foretold].map(|own| own["kept_by_snapshots"]["count"].clone()),
            [1, 0]
        );
    }
    assert_eq!(site.column("snapshot", "rule_from", "EXPLAIN ./data"), ["the class SHORT"; 2]);
}
