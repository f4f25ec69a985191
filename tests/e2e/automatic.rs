//! Space management, automatic backup, windows, exits, and the guards on expiry.

use std::fs::File;

use crate::support::*;

const GROUP: &str =
    "[storage_groups.MAIN]\nvolumes = [\"DATA01\"]\nhigh_threshold = 80\nlow_threshold = 50\n";

fn class(attributes: &str) -> String {
    format!(
        "[management_classes.M]\n{attributes}\n[[paths]]\npattern = \"**/data\"\nmanagement_class = \"M\"\n"
    )
}

fn markers(site: &Site, names: &[&str]) -> Vec<bool> {
    names.iter().map(|name| site.is_marker(format!("data/{name}"))).collect()
}

#[test]
fn the_largest_and_longest_idle_go_first_and_only_down_to_the_low_threshold() {
    let (site, calendar) = Site::with_policy("--capacity 1MiB", "", GROUP);
    for (name, kilobytes, day) in
        [("large", 300, -3), ("old", 100, -20), ("small", 100, -3), ("fresh", 400, 0)]
    {
        calendar.write(&site, &format!("data/{name}"), noise(1, kilobytes << 10), day);
    }
    let names = ["large", "old", "small", "fresh"];
    site.ok("SETSYS DEBUG");
    site.ok("MIGRATE STORAGEGROUP(MAIN)")
        .says("data/old (DEBUG)")
        .says("data/large (DEBUG)")
        .lacks("small");
    assert_eq!(markers(&site, &names), [false; 4]);
    site.ok("SETSYS NODEBUG");
    site.ok("MIGRATE PRIMARY").says("ENDED ON VOLUME DATA01, 48% FULL");
    assert_eq!(markers(&site, &names), [true, true, false, false]);
    assert!(site.activity().contains("ARC0734I ACTION=MIGRATE FRVOL=DATA01 TOVOL=ML1"));
    site.ok("MIGRATE VOLUME(DATA01) DAYS(1)");
    assert_eq!(markers(&site, &names), [true, true, true, false]);
}

#[test]
fn a_volume_that_fills_is_relieved_on_demand_or_on_the_hour() {
    for on_demand in [true, false] {
        let (site, calendar) = Site::with_policy(
            "--capacity 1MiB",
            if on_demand { "SETSYS ODM(Y)\n" } else { "SETSYS INTERVALMIGRATION\n" },
            GROUP,
        );
        calendar.write(&site, "data/old", noise(1, 600 << 10), -10);
        site.run_windows();
        site.write("data/new", noise(2, 300 << 10));
        if !on_demand {
            site.run_windows();
            site.wait_until_idle();
            assert!(!site.is_marker("data/old"));
            calendar.set(&site, 0, 1);
        }
        eventually("the idle file migrates", || site.is_marker("data/old"));
    }
}

#[test]
fn a_window_runs_once_across_midnight_and_on_short_and_long_days() {
    // In Berlin the clocks skip 02:00 on 2030-03-31, and pass it twice on 2030-10-27.
    for (window, first) in [
        ("0200 0230", "2030-03-30T22:05Z"),
        ("0200 0230", "2030-10-26T21:05Z"),
        ("2330 0200", "2030-10-26T20:05Z"),
    ] {
        let (mut site, first) =
            (Site::stopped(), first.parse::<jiff::Timestamp>().unwrap().as_second());
        site.edit("site/arcd.toml", "format = 1", "format = 1\ntime_zone = \"Europe/Berlin\"");
        site.append("site/parmlib/ARCCMD00", &format!("SETSYS PRIMARYSPMGMTSTART({window})\n"));
        site.set_clock(first);
        site.start();
        for step in 0..24 {
            site.set_clock(first + step * 1200);
            site.run_windows();
        }
        assert_eq!(site.log().matches("STARTING ON VOLUME DATA01").count(), 1, "{window}");
    }
}

#[test]
fn cycles_holds_and_restarts_decide_what_is_left_to_do() {
    let member = format!("{WINDOWS}DEFINE PRIMARYSPMGMTCYCLE(NY)\n");
    let (mut site, calendar) = Site::with_policy("", &member, "");
    calendar.write(&site, "data/a", "alpha", -40);
    calendar.night(&site, 0);
    site.ok("EXPLAIN ./data/a")
        .says(&format!("MIGRATE on {}, by DAYS = 30", calendar.date(1)))
        .says("1 backup version");
    for stopper in ["SETSYS EMERGENCY", "HOLD AUTOMIGRATION", "SETSYS NOEMERGENCY"] {
        site.ok(stopper);
        calendar.set(&site, 1, 3);
        site.run_windows();
        assert!(!site.is_marker("data/a"));
    }
    site.ok("RELEASE AUTOMIGRATION");
    site.run_windows();
    site.restart();
    site.run_windows();
    assert_eq!(site.log().matches("STARTING ON VOLUME DATA01 (NONSMS)").count(), 1);
    site.ok("EXPLAIN ./data/a")
        .says("on ML1")
        .says(&format!("MOVE TO ML2 on {}", calendar.date(20)));
    calendar.night(&site, 20);
    assert_eq!(site.column("migrated", "tier", "LIST"), ["ML2"]);
}

#[test]
fn deletion_by_age_counts_from_first_sight_and_may_need_a_backup() {
    let (site, calendar) = Site::with_policy("", "", "");
    ["saved", "changed", "unsaved", "open", "reborn"]
        .iter()
        .for_each(|name| calendar.write(&site, &format!("data/{name}"), name, -100));
    site.ok("HBACKDS ./data/saved ./data/changed ./data/open ./data/reborn");
    calendar.write(&site, "data/changed", "CHANGED", -100);
    site.ok("MIGRATE VOLUME(DATA01 DELETEIFBACKEDUP(10))").says("0 DONE");
    site.remove("data/reborn");
    calendar.write(&site, "data/reborn", "reborn", -100);
    calendar.set(&site, 10, 0);
    let _open = File::open(site.path("data/open")).unwrap();
    site.ok("MIGRATE VOLUME(DATA01 DELETEIFBACKEDUP(10))").says("1 DONE");
    assert!(!site.exists("data/saved") && site.exists("data/changed"));
    site.ok("MIGRATE VOLUME(DATA01 DELETEBYAGE(10))").says("2 DONE");
    assert!(site.exists("data/open") && site.exists("data/reborn") && site.litter().is_empty());
    calendar.set(&site, 160, 0);
    site.ok("EXPIREBV EXECUTE").says("0 DONE");
    site.ok("EXPIREBV NONSMSVERSIONS(DBU)").says("data/saved VER=001").says("1 OF 4");
    site.ok("EXPIREBV EXECUTE NONSMSVERSIONS(DBU)").says("1 DONE");
    site.hsend("HRECOVER ./data/saved").exits(8);
}

#[test]
fn a_clock_jump_or_a_mass_expiry_holds_expiry_until_it_is_released() {
    for (files, day, why) in [(3, 4000, "the date has jumped"), (60, 10, "60 of 60 data sets")] {
        let (mut site, calendar) =
            Site::with_policy("", WINDOWS, &class("expire_after_days = 10\nmigrate = \"NONE\""));
        (0..files).for_each(|number| site.write(format!("data/{number}"), "data"));
        calendar.night(&site, 0);
        calendar.night(&site, day);
        site.restart();
        site.ok("RELEASE ALL");
        calendar.night(&site, day + 1);
        site.ok("QUERY ACTIVE").says("EXPIRY IS HELD").says(why);
        assert!(site.exists("data/0"));
        site.ok("RELEASE EXPIRY");
        calendar.night(&site, day + 2);
        assert!(!site.exists("data/0"));
    }
}

#[test]
fn backups_follow_frequency_guarantee_retaindays_and_retry() {
    let sms = format!(
        "{}{GROUP}guaranteed_backup_frequency = 10\n",
        class("backup_frequency = 3\nversions_exists = 2\nmigrate = \"COMMAND\"")
    );
    let (site, calendar) = Site::with_policy(
        "",
        &format!("{WINDOWS}SETSYS BACKUP(INUSE(RETRY(Y) DELAY(30)))\n"),
        &sms,
    );
    let versions =
        |name: &str| site.column("version", "version", &format!("LIST ./data/{name} BCDS"));
    ["data/a", "data/gone", "data/busy"].iter().for_each(|path| site.write(path, path));
    site.ok("HBACKDS ./data/a RETAINDAYS(20)");
    site.ok("HMIGRATE ./data/gone");
    let busy = File::options().append(true).open(site.path("data/busy")).unwrap();
    calendar.set(&site, 0, 1);
    site.run_windows();
    assert!(
        versions("busy").is_empty()
            && versions("gone") == ["1"]
            && site.activity().contains("BK-SCHD")
    );
    drop(busy);
    calendar.set(&site, 0, 2);
    eventually("the retry is made", || versions("busy") == ["1"]);
    for (day, changes, expected) in [
        (2, true, "1"),
        (3, false, "2 1"),
        (12, false, "2 1"),
        (13, false, "3 2 1"),
        (19, true, "4 3 1"),
        (20, false, "4 3"),
    ] {
        changes.then(|| site.append("data/a", "more"));
        calendar.night(&site, day);
        assert_eq!(versions("a").join(" "), expected, "day {day}");
    }
}

#[test]
fn exits_get_json_and_can_veto_and_one_that_hangs_costs_no_data() {
    let (mut site, calendar) = Site::with_policy("", "", "");
    site.write(
        "site/md",
        "#!/bin/sh\ntee -a seen | grep -q keep && echo '{\"verdict\": \"veto\"}'\nexit 0\n",
    );
    set_mode(&site.path("site/md"), 0o755);
    site.append("site/arcd.toml", "[exits.MD]\ncommand = [\"md\"]\n[exits.AD]\ncommand = [\"/bin/sleep\", \"60\"]\ntimeout_seconds = 1\n");
    site.restart();
    ["keep", "go; touch pwned"]
        .iter()
        .for_each(|name| calendar.write(&site, &format!("data/{name}"), name, -40));
    site.ok("SETSYS EXITON(MD AD BD)").says("EXITON(BD) does nothing");
    site.ok("MIGRATE VOLUME(DATA01)").says("1 DONE, 1 SKIPPED");
    assert_eq!(markers(&site, &["keep", "go; touch pwned"]), [false, true]);
    assert!(site.text("site/seen").contains("\"age_days\":40") && !site.exists("site/pwned"));
    site.ok("MIGRATE VOLUME(DATA01 DELETEBYAGE(0))").says("0 DONE");
    assert!(
        site.exists("data/keep")
            && site.log().contains("exit AD failed: it took more than 1 second")
    );
}

#[test]
fn a_container_that_is_mostly_dead_is_written_anew() {
    let (site, calendar) = Site::with_policy("", WINDOWS, "");
    (0..10).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 100_000)));
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("HDELETE ./data RECURSE EXCLUDE(3)");
    calendar.night(&site, 0);
    assert!(
        site.containers("ml1").iter().map(|path| path.metadata().unwrap().len()).sum::<u64>()
            < 150_000
    );
    site.ok("HRECALL ./data/3");
    assert_eq!(site.read("data/3"), noise(3, 100_000));
}

#[test]
fn a_forecast_changes_nothing_and_can_try_another_member() {
    let (mut site, calendar) =
        Site::with_policy("", "", &class("level1_days = 5\nlevel2_days = 9\ncloud = \"LOCAL\""));
    site.edit("site/arcd.toml", "file://cloud\"", "file://cloud\"\nprice_per_gb_month = 1000.0");
    calendar.write(&site, "data/a", noise(1, 1_000_000), 0);
    site.write("site/parmlib/ARCCMD01", site.text("site/parmlib/ARCCMD00") + WINDOWS);
    site.stop();
    let before = (site.snapshot("site"), site.snapshot("data"));
    site.arcd("forecast site --days 30").exits(4).says("sets no window");
    let chart = site.arcd("forecast site --days 30 --cmd 01 --clock-shift-file clock").exits(0);
    chart.says("█").says("1.00 at the end").says("Assumptions:");
    assert_eq!((site.snapshot("site"), site.snapshot("data")), before);
}

#[test]
fn a_file_that_comes_back_no_longer_counts_as_deleted() {
    let (site, calendar) = Site::with_policy("", "", &class(""));
    ["data/a", "data/b"].iter().for_each(|path| site.write(path, path));
    site.ok("HBACKDS ./data RECURSE");
    site.rename("data/a", "a");
    site.remove("data/b");
    site.ok("EXPIREBV EXECUTE");
    site.rename("a", "data/a");
    site.ok("EXPIREBV EXECUTE");
    site.ok("HRECOVER ./data/b");
    calendar.set(&site, 100, 0);
    ["data/a", "data/b"].iter().for_each(|path| site.remove(path));
    site.ok("EXPIREBV EXECUTE").says("0 DONE");
}

#[test]
fn a_data_set_with_subdirectories_does_not_expire() {
    let (site, _) = Site::with_policy("", "", "");
    ["sets/TREE/sub/live", "sets/FLAT/member"].iter().for_each(|path| site.write(path, path));
    site.ok("MIGRATE VOLUME(SETS01 DELETEBYAGE(0))").says("1 DONE");
    assert!(site.exists("sets/TREE/sub/live") && !site.exists("sets/FLAT"));
}

#[test]
fn a_damaged_backup_does_not_allow_a_deletion() {
    let (site, calendar) = Site::with_policy("", "", "");
    site.write("data/a", noise(1, 100_000));
    site.ok("HBACKDS ./data/a");
    site.ok("MIGRATE VOLUME(DATA01 DELETEIFBACKEDUP(1))");
    damage(&site.containers("backup")[0], 50_000);
    calendar.set(&site, 5, 0);
    site.ok("MIGRATE VOLUME(DATA01 DELETEIFBACKEDUP(1))").says("0 DONE, 1 SKIPPED");
    site.ok("HBACKDS ./data/a");
    site.ok("MIGRATE VOLUME(DATA01 DELETEIFBACKEDUP(1))").says("1 DONE");
}
