//! The pages of administrators.

use super::client::*;
use crate::support::*;

fn nightly(description: &str, sms: &str) -> (Site, Calendar) {
    let (mut site, calendar) = (Site::stopped(), Calendar::new());
    site.append("site/arcd.toml", &format!("{description}\n{WEB}"));
    site.append("site/parmlib/ARCCMD00", WINDOWS);
    site.write("site/parmlib/sms.toml", sms);
    calendar.set(&site, 0, 0);
    site.start();
    (site, calendar)
}

/// A page with measurements that are not older than this call.
fn measured(visitor: &Visitor<'_>, address: &str) -> Answer {
    visitor.press(&visitor.get("/unprotected"), "Measure again", "");
    visitor.get(address)
}

#[test]
fn the_overview_tells_a_good_night_from_a_missed_and_a_failed_one() {
    let (site, calendar) = nightly("", "");
    calendar.write(&site, "data/a", "text", 0);
    calendar.night(&site, 0);
    let overview = || measured(&Visitor::administrator(&site), "/");
    overview()
        .says("Last night's backup worked Today, 1 file (4 B) got a new version")
        .says("Unprotected Nothing")
        .says("DATA01 Primary");

    calendar.write(&site, "data/b", "fresh", 0);
    calendar.set(&site, 1, 12);
    overview()
        .says("Last night's backup did not work")
        .says("Did not run")
        .says("Unprotected 1 file 5 B");

    site.rename("site/backup", "site/unmounted");
    calendar.set(&site, 2, 1);
    eventually("the backup has failed", || site.hsend("REPORT ERRORS").text.contains("BACKUP"));
    eventually("the overview shows it", || overview().text().contains("BACK01 Backups Offline"));
    overview().lacks("backup worked").says("backups failed").says("BACK01 is offline");

    site.rename("site/unmounted", "site/backup");
    let visitor = Visitor::administrator(&site);
    calendar.write(&site, "data/c", "fresh", 2);
    let first = measured(&visitor, "/unprotected").says("data/c").says("Never");
    visitor.press(&first, "Back up", "").says("Done");
}

#[test]
fn a_site_without_a_schedule_is_not_called_well() {
    let (site, calendar) = (serving(), Calendar::new());
    calendar.set(&site, 0, 12);
    let overview = || Visitor::administrator(&site).get("/");
    overview().says("Nothing is backed up by itself");
    site.ok("SCHEDULE ./data AT(0100)");
    overview().says("needs a look").says("Has not run yet");
    calendar.set(&site, 1, 12);
    eventually("the schedule has run", || overview().text().contains("Last night's backup worked"));
    site.ok("HOLD REPORT");
    overview().says("How last night went is not known").says("REPORT is held");
}

#[test]
fn the_space_has_its_history_its_cost_and_the_forecast() {
    let sms = "[management_classes.SHORT]\nexpire_after_days_non_usage = 20\nmigrate = \"NONE\"\n\
               [[paths]]\npattern = \"**/short\"\nmanagement_class = \"SHORT\"\n";
    let (mut site, calendar) = nightly("[costs]\nprimary = 1e4", sms);
    let has_reading = |site: &Site, day| {
        std::fs::read_to_string(site.path("site/log/space.jsonl"))
            .is_ok_and(|text| text.contains(&calendar.date(day)))
    };
    for day in 0..3 {
        calendar.write(&site, &format!("data/short/{day}"), prose(1, 1 << 20), day);
        calendar.night(&site, day);
        eventually("the day has its reading", || has_reading(&site, day));
        // A crash may tear a line, and a restart must not add a second reading.
        site.append("site/log/space.jsonl", "\n{\"format\":1,\"da");
        site.restart();
    }
    let page = Visitor::administrator(&site).get("/space");
    let page = page
        .says(&format!("Tier {} Now In 60 days", calendar.date(0)))
        .says("Primary 1.0 MiB 3.0 MiB 0 B 31.46 0.00");
    page.says("will delete 3 files").says("Forecast");
    assert_eq!(site.text("site/log/space.jsonl").matches("\"date\"").count(), 3);
}

#[test]
fn the_map_has_the_largest_and_the_coldest_folders() {
    let (site, calendar) = nightly("", "");
    calendar.write(&site, "data/warm/large/a", prose(1, 3 << 20), 0);
    calendar.write(&site, "data/warm/b", prose(2, 1 << 20), -8);
    calendar.write(&site, "data/cold <b>/a", prose(3, 2 << 20), -400);
    site.ok("HMIGRATE ./data/warm/large/a");
    let visitor = Visitor::administrator(&site);
    let map = visitor
        .at("/map", "data", "")
        .says("warm 4.0 MiB 2 2 days")
        .says("cold <b> 2.0 MiB 1 400 days");
    assert_eq!(map.names(), ["warm", "cold <b>", "cold <b>", "warm/large"]);
    assert!(map.html().contains("<a class=\"age-4\"") && !map.html().contains("<b>"));
    site.sh(&map.command("Sizes by age")).says("2.0 MiB");
    assert_eq!(
        visitor.follow(&map, "Not migrated").says("warm 1.0 MiB 1 8 days").names()[0],
        "cold <b>"
    );
    visitor.follow(&map, "warm/large").says("Other files: 3.0 MiB");
}

#[test]
fn the_media_show_tapes_and_a_replica_that_lags() {
    let mut site = Site::stopped();
    site.sh("mkdir usb");
    site.append(
        "site/arcd.toml",
        &format!("[replicas.USB]\npath = \"{}\"\n{WEB}", site.path("usb").display()),
    );
    site.start();
    site.write("data/a", prose(1, 100_000));
    site.ok("REPLICATE");
    site.rename("usb", "unplugged");
    site.hsend("HMIGRATE ./data/a ML2");
    site.shift_seconds(8 * 3600);
    let (visitor, tape) =
        (Visitor::administrator(&site), site.column("tape", "volser", "LIST TTOC").remove(0));
    eventually("the lag shows", || visitor.get("/media").text().contains("Lags by 8 hours"));
    visitor.get("/").says("USB lags by 8 hours");
    let media = visitor
        .get("/media")
        .says(&format!("{tape} Level 2 Partly written"))
        .says("KiB valid")
        .says("Scratch tapes 999");
    site.sh(&media.command("Tapes")).says(&tape);
    site.rename("unplugged", "usb");
    site.ok("REPLICATE");
    eventually("the lag has gone", || visitor.get("/media").text().contains("Caught up"));
}

#[test]
fn the_queue_holds_cancels_and_releases() {
    let site = serving();
    site.write("data/a", "text");
    site.write("data/b", "text");
    let visitor = Visitor::administrator(&site);
    let held = visitor
        .press(&visitor.get("/queue").says("Nothing is running"), "Hold", "")
        .says("Backup Held Release hsend release backup");
    site.ok("NOWAIT HBACKDS ./data/a");
    site.ok("NOWAIT HBACKDS ./data/b");
    visitor
        .press(&visitor.get("/queue").says("data/a").says("Waiting 1 ahead"), "Cancel", "")
        .lacks("data/a")
        .says("data/b");
    visitor.press(&held, "Release", "");
    site.wait_until_idle();
    site.ok("HLIST ./data BCDS").says("data/b").lacks("data/a");

    site.ok("HOLD RECALL(TAPE)");
    visitor.press(&visitor.get("/queue").says("hsend release 'recall(tape)'"), "Release", "");
    site.ok("QUERY STATUS").lacks("HELD=");
}

#[test]
fn a_running_request_shows_its_progress_and_can_be_cancelled() {
    let mut site = serving();
    site.write("data/a", "text");
    site.ok("HMIGRATE ./data/a ML2");
    site.edit("site/arcd.toml", "[tape]\n", "[tape]\nmount_delay_ms = 600000\n");
    site.restart();
    let visitor = Visitor::administrator(&site);
    let post = |page: &Answer, button: &str| {
        let (route, fields) = page.form(button);
        visitor
            .send(&format!("POST {route} HTTP/1.1"), &fields)
            .has_status(303)
            .header("location")
            .to_owned()
    };
    let address = post(&visitor.at("/files", "data/a", ""), "Recall");
    eventually("it runs", || visitor.glance(&address).text().contains("It is running"));
    let queue =
        visitor.glance("/queue").says("0 files, 0 B of").says("Under way").says("updates itself");
    visitor.follow(&queue, "Stop updating").says("stands still").lacks("http-equiv");
    assert_eq!(post(&queue, "Cancel"), "/queue");
    let cancel = visitor
        .glance("/queue")
        .html()
        .split("href=\"/result")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .to_owned();
    visitor.get(&format!("/result{cancel}")).says("CANCELLED=1");
}

#[test]
fn a_hold_that_arcd_has_set_itself_shows_its_reason() {
    let (site, calendar) = nightly("", "");
    calendar.night(&site, 0);
    calendar.set(&site, 4000, 12);
    eventually("expiry is held", || !site.rows("alert", "QUERY AUTOPROGRESS").is_empty());
    let reason = site.column("alert", "text", "QUERY AUTOPROGRESS").remove(0);
    Visitor::administrator(&site).get("/queue").says(&reason[1..]).says("All deletion by age Held");
}
