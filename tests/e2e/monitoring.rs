//! Health, rules, metrics, logs, questions to the operator, and readiness.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;

use crate::support::*;

#[test]
fn the_exit_code_of_the_health_checks_is_their_worst_finding() {
    let site = Site::running_with("--capacity 1MiB");
    site.ok("SETSYS MONITOR(MCDS(100) BCDS(100) OCDS(100) JOURNAL(100))");
    // These lie on the host's file system, however full that is.
    site.ok("DELVOL BACK01 BACKUP");
    site.ok("DELVOL ML1001 MIGRATION");
    site.ok("QUERY HEALTH(ALL)");
    site.write("data/big", noise(1, 950_000));
    site.hsend("QUERY HEALTH").exits(4).says("DATA01 is 9");
    site.remove("sets/.arcd-volume");
    site.hsend("QUERY HEALTH").exits(8).says("SETS01 is offline");
}

#[test]
fn a_rule_runs_its_program_no_more_often_than_it_may() {
    let (mut site, calendar) = (Site::stopped_with("--capacity 1MiB"), Calendar::new());
    let rule = |name: &str, most_runs: u32| {
        format!(
            "[[rules]]\nname = \"{name}\"\nmetric = \"volume_percent_full\"\nlabel = \"DATA01\"\nabove = 50\nmost_runs = {most_runs}\nperiod_minutes = 600\nrun = {{ command = [\"/bin/sh\", \"-c\", \"cat >>../{name}\"] }}\n"
        )
    };
    site.append("site/arcd.toml", &(rule("rare", 1) + &rule("often", 99)));
    site.write("data/big", noise(1, 600_000));
    ["rare", "often"].iter().for_each(|name| site.write(name, ""));
    calendar.set(&site, 0, 0);
    site.start();
    let runs = |name: &str| site.text(name).matches("\"label\":\"DATA01\"").count();
    for (step, (hour, rare)) in [(0, 1), (1, 1), (11, 2)].into_iter().enumerate() {
        calendar.set(&site, 0, hour);
        eventually("the rules have been tried", || runs("often") > step);
        assert_eq!(runs("rare"), rare);
    }
}

#[test]
fn metrics_are_served_and_the_example_alerts_name_real_ones() {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", "[metrics]\nlisten = \"127.0.0.1:0\"\n");
    site.write("data/secret", "text");
    site.start();
    site.ok("HMIGRATE ./data/secret");
    let mut text = String::new();
    eventually("the copy is counted", || {
        let mut stream = TcpStream::connect(site.address("metrics")).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: arcd\r\n\r\n").unwrap();
        stream.read_to_string(&mut text).unwrap();
        text.contains("arcd_tier_copies{tier=\"ML1\"} 1\n")
    });
    assert!(!text.contains("secret"));
    let words =
        include_str!("../../deploy/alerts.yml").split(|c: char| !c.is_alphanumeric() && c != '_');
    words
        .filter(|word| word.starts_with("arcd_"))
        .for_each(|name| assert!(text.contains(&format!("# TYPE {name} ")), "{name}"));
}

#[test]
fn logs_are_swapped_and_old_ones_removed() {
    let site = Site::running();
    site.write("site/log/activity-2001-01-01.log", "old");
    site.write("site/log/notes-2001-01-01.txt", "not arcd's");
    site.ok("HOLD RECYCLE");
    site.ok("SWAPLOG").says("THE OLD LOG IS");
    site.ok("RELEASE RECYCLE");
    let current = site.text("site/log/arcd.jsonl");
    assert!(current.contains("RELEASE RECYCLE") && !current.contains("HOLD RECYCLE"));
    site.ok("QUERY LOG").says("HOLD RECYCLE");
    site.shift_days(1);
    eventually("the old log has gone", || !site.exists("site/log/activity-2001-01-01.log"));
    assert!(site.exists("site/log/notes-2001-01-01.txt"));
}

#[test]
fn under_request_a_window_waits_for_its_reply() {
    let (site, calendar) = Site::with_policy("", "SETSYS REQUEST AUTOBACKUPSTART(0100 0200)\n", "");
    site.write("data/a", "a");
    for (day, reply, versions) in [(0, "N", 0), (1, "Y", 1)] {
        calendar.set(&site, day, 1);
        eventually("it asks", || !site.rows("question", "QUERY REPLIES").is_empty());
        let number = site.column("question", "number", "QUERY REPLIES").remove(0);
        site.ok(&format!("REPLY {number} {reply}"));
        site.hsend(&format!("REPLY {number} Y")).exits(8);
        site.run_windows();
        assert_eq!(site.rows("version", "LIST BCDS").len(), versions);
    }
}

#[test]
fn backup_tapes_are_switched_on_command() {
    let site = Site::running();
    site.ok("DEFINE SWITCHTAPES(DSBACKUP(PARTIALTAPE(MARKFULL)))");
    site.write("data/a", "a");
    site.ok("HBACKDS ./data/a TARGET(TAPE)");
    assert_eq!(site.column("tape", "status", "LIST TTOC"), ["PART"]);
    site.ok("HOLD BACKUP(DSCOMMAND(SWITCHTAPES))");
    assert_eq!(site.column("tape", "status", "LIST TTOC"), ["FULL"]);
    site.ok("BACKDS ./data/a TARGET(TAPE)");
}

#[test]
fn systemd_is_told_when_the_daemon_is_ready() {
    let mut site = Site::stopped();
    let (socket, mut message) = (UnixDatagram::bind(site.path("notify")).unwrap(), [0; 7]);
    site.env.push(("NOTIFY_SOCKET".into(), site.path("notify").display().to_string()));
    site.start();
    socket.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");
}
