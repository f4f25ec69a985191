//! Success means all that was asked: commands name what they leave out, and health tells the truth.

use crate::support::{Site, WINDOWS};

#[test]
fn a_link_that_leads_off_the_volumes_is_named_unless_it_is_excluded() {
    let site = Site::running();
    site.write("elsewhere/photo", "photo");
    site.write("data/real/a", "a");
    site.sh("cd data; ln -s ../elsewhere photos; ln -s real alias; ln -s /usr/bin/env tool; ln -s ../gone dangling");
    let output = site.hsend("HBACKDS ./data RECURSE").exits(4).says("photos IS NOT COVERED");
    assert_eq!(output.text.matches("ARC9023I").count(), 1);
    site.hsend("BACKVOL VOLUMES(DATA01)").exits(4).says("ARC9023I");
    site.ok("HBACKDS ./data RECURSE EXCLUDE(photos)");
    assert_eq!(site.column("unprotected", "tier", "REPORT UNPROTECTED"), ["LINK"]);
}

#[test]
fn a_link_that_is_named_is_not_taken_for_its_target() {
    let site = Site::running();
    site.write("data/real/a", "a");
    site.sh("ln -s real data/alias");
    site.hsend("HBACKDS ./data/alias RECURSE").exits(4).says("name that too");
    site.ok("HBACKDS ./data/alias ./data/real RECURSE");
}

#[test]
fn an_aggregate_that_has_moved_behind_a_link_keeps_its_last_whole_version() {
    let site = Site::running();
    ["conf", "db/table"].iter().for_each(|name| site.write(format!("data/app/{name}"), name));
    site.write(
        "site/parmlib/sms.toml",
        format!("[aggregates.APP]\ninclude = [{:?}]\nversions = 1\n", site.path("data/app")),
    );
    site.ok("SETSMS");
    site.ok("ABACKUP APP EXECUTE");
    site.sh("mv data/app/db db; ln -s $PWD/db data/app/db");
    (0..2).for_each(|_| drop(site.hsend("ABACKUP APP EXECUTE").exits(4).says("NOT COVERED")));
    site.ok("EXPIREBV ABARSVERSIONS EXECUTE");
    site.remove("data/app");
    site.ok("ARECOVER AGGREGATE(APP) VERSION(1) EXECUTE");
    assert_eq!(site.text("data/app/db/table"), "db/table");
}

#[test]
fn a_pattern_is_no_comment_and_cannot_be_empty() {
    let site = Site::running();
    ["keep", "cache/a", "log"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HBACKDS ./data RECURSE EXCLUDE(cache/* log)").says("1 DONE");
    site.hsend("HBACKDS ./data RECURSE EXCLUDE('')").exits(12).says("empty");
}

#[test]
fn health_counts_the_windows_that_passed_while_the_daemon_was_down() {
    let (mut site, calendar) = Site::with_policy("", WINDOWS, "");
    calendar.night(&site, 0);
    site.hsend("QUERY HEALTH").says("OK      WINDOWS");
    site.stop();
    calendar.set(&site, 4, 12);
    site.start();
    site.hsend("QUERY HEALTH").exits(4).says(&format!(
        "AUTOMATIC BACKUP has missed 4 window(s), the first on {}",
        calendar.date(1)
    ));
    calendar.night(&site, 5);
    site.hsend("QUERY HEALTH").says("OK      WINDOWS");
}

#[test]
fn data_on_tapes_inside_the_site_are_not_taken_for_dumped() {
    let mut site = Site::stopped();
    site.sh("mkdir bucket; printf '[clouds.AWAY]\\nurl = \"file://%s/bucket\"\\n' \"$PWD\" >>site/arcd.toml");
    site.start();
    site.write("data/old", "old");
    site.ok("HMIGRATE ./data/old ML2");
    site.ok("DEFINE DUMPCLASS(AWAY CLOUD(AWAY))");
    let dump = "BACKVOL VOLUMES(DATA01) DUMP(DUMPCLASS(AWAY))";
    site.hsend(dump).exits(4).says("1 migrated data set(s)");
    site.hsend("QUERY HEALTH").says("would be lost with the site");
    site.ok("HMIGRATE ./data/old CLOUD(AWAY)");
    site.ok(dump);
    site.hsend("QUERY HEALTH").lacks("would be lost");
}
