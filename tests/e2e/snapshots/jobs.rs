//! What real backup jobs need: exclusions, programs around them, streams, schedules and notices.

use std::io::{BufRead, BufReader, Write};

use crate::support::*;

#[test]
fn a_file_of_patterns_a_tag_and_a_size_leave_things_out() {
    let site = Site::running();
    for path in
        ["a.log", "keep.log", "build/x", "src/build/y", "tmp/z", "src/tmp", "cache/c", "fake/c"]
    {
        site.write(format!("data/{path}"), "x");
    }
    site.write("data/cache/CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
    site.write("data/fake/CACHEDIR.TAG", "no signature");
    site.write("data/big", [0; 2049]);
    site.write("ignore", "\u{feff}# notes\r\n*.log\r\n!keep.log\r\n/build\r\ntmp/\r\n");
    site.snap("EXCLUDEFROM(./ignore) EXCLUDECACHES EXCLUDELARGERTHAN(2K)");
    assert_eq!(
        site.paths("omission", "BROWSE ./data RECURSE"),
        ["a.log", "big", "build", "cache", "tmp"].map(|name| format!("data/{name}"))
    );
    site.hsend("backup data --excludefrom missing").exits(8).says("missing");
    assert_eq!(site.snapshot_ids().len(), 1);
}

#[test]
fn the_nodump_flag_leaves_a_file_out_when_asked() {
    let site = Site::running();
    site.write("data/scratch", "x");
    let file = std::fs::File::open(site.path("data/scratch")).unwrap();
    let flags = rustix::fs::ioctl_getflags(&file)
        .expect("the tests need a TMPDIR that has the flags of chattr");
    rustix::fs::ioctl_setflags(&file, flags | rustix::fs::IFlags::NODUMP).unwrap();
    site.snap("EXCLUDENODUMP");
    assert_eq!(site.paths("omission", "BROWSE ./data"), ["data/scratch"]);
    site.snap("");
    assert_eq!(site.paths("entry", "BROWSE ./data"), ["data/scratch"]);
}

#[test]
fn a_volume_is_read_from_the_snapshot_that_its_program_makes() {
    let mut site = Site::stopped();
    let settings = "[volumes.DATA01]\nbackup_from = \"../frozen\"\n\
        before_backup = { command = [\"/bin/sh\", \"-c\", \"test ! -e ../refuse && cp -a ../data ../frozen && echo later > ../data/a\"] }\n\
        after_backup = { command = [\"/bin/sh\", \"-c\", \"rm -rf ../frozen; cat >> ../told\"] }\n";
    site.edit("site/arcd.toml", "[volumes.DATA01]\n", settings);
    site.write("data/a", "frozen");
    site.start();
    site.ok("BACKVOL VOLUMES(DATA01)");
    assert_eq!(site.ok("GET ./data/a SNAPSHOT(LATEST)").text, "frozen");
    assert!(!site.exists("frozen"));

    site.write("refuse", "");
    site.hsend("BACKVOL VOLUMES(DATA01)").exits(8).says("before_backup");
    assert_eq!((site.snapshot_ids().len(), site.text("told").lines().count()), (1, 2));
    site.hsend("HBACKDS ./data RECURSE READFROM(./sets)")
        .exits(8)
        .says("is no snapshot of the root");
}

#[test]
fn a_read_only_volume_is_never_written_to() {
    let mut site = Site::empty();
    site.write("data/a", noise(1, 9000));
    site.arcd("init site --read-only DATA01=data").exits(0);
    let before = site.snapshot("data");
    site.start();
    let id = site.snap("");
    for command in
        ["HMIGRATE ./data/a", "HRECOVER ./data/a REPLACE", "HRECOVER ./data RECURSE MIRROR REPLACE"]
    {
        site.hsend(command).exits(8).says("read_only");
    }
    assert!(
        site.recovered(&id) == before
            && site.snapshot("data") == before
            && !site.exists("data/.arcd-volume")
    );

    // Another directory at its place is not taken for it.
    site.rename("data", "away");
    site.write("data/other", "o");
    site.hsend("HBACKDS ./data RECURSE").exits(8).says("offline");
    site.arcd("label site DATA01").exits(0);
    site.snap("");
}

#[test]
fn a_stream_becomes_a_version_unless_its_command_fails() {
    let site = Site::running();
    site.write("dump", noise(1, 5_000_000));
    site.sh("hsend HBACKDS ./data/db.sql STDIN < dump; hsend cat ./data/db.sql --snapshot latest | cmp - dump");
    for command in ["cat dump; exit 3", "false | cat", "no-such-program"] {
        Output::of(site.command(HSEND).args(["backup", "./data/db.sql", "--command", command]))
            .exits(8)
            .says("no version is made");
    }
    site.sh("hsend backup ./data/db.sql --command 'echo second'");
    assert_eq!(site.rows("version", "HLIST ./data/db.sql BCDS").len(), 2);
    site.hsend("HBACKDS ./data/empty STDIN").exits(4).says("empty");

    // It has no file, and a backup of its directory does not take it for deleted.
    site.snap("");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)");
    assert_eq!(site.text("out/db.sql"), "second\n");
    site.ok("AUDIT ALL MEDIACONTROLS");
}

#[test]
fn a_schedule_outlasts_a_restart_keeps_by_its_rule_and_tells_of_each_run() {
    let (mut site, calendar) = Site::with_policy("", "", "");
    let hook = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    site.append("site/arcd.toml", &format!("[notify]\nurl = \"http://{}/{{code}}\"\nrun = {{ command = [\"/bin/sh\", \"-c\", \"cat >> ../told\"] }}\n", hook.local_addr().unwrap()));
    site.write("data/app/a", "a");
    site.write("data/app/node_modules/m", "m");
    site.hsend("schedule data/typo --at 01:00").exits(8);
    site.hsend("schedule data/app --exclude x").exits(8).says("without AT");
    site.ok("schedule data/app --at 01:00 --keep-daily 2 --exclude node_modules");
    site.restart();
    let night = |day| {
        calendar.set(&site, day, 1);
        site.ok("SCHEDULE");
        let mut request = BufReader::new(hook.accept().unwrap().0);
        let head: Vec<_> = (&mut request)
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect();
        request.get_mut().write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").unwrap();
        site.wait_until_idle();
        head[0].clone()
    };
    (0..3).for_each(|day| assert_eq!(night(day), "POST /0 HTTP/1.1"));
    assert_eq!(site.snapshot_ids().len(), 2);
    assert_eq!(site.paths("omission", "BROWSE ./data/app"), ["data/app/node_modules"]);

    site.rename("data/app", "data/moved");
    assert_eq!(night(3), "POST /8 HTTP/1.1");
    site.hsend("QUERY HEALTH").exits(8).says("ended with code 8");
    let outcomes: Vec<serde_json::Value> =
        site.text("told").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        outcomes.iter().map(|told| &told["outcome"]).collect::<Vec<_>>(),
        ["ok", "ok", "ok", "failed"]
    );
    site.ok("SCHEDULE ./data/app DELETE");
    assert_eq!((site.rows("schedule", "SCHEDULE").len(), site.snapshot_ids().len()), (0, 2));
}

#[test]
fn the_exclusions_of_a_volume_apply_to_its_automatic_backup() {
    let (site, calendar) = Site::with_policy("", WINDOWS, "");
    site.write("data/node_modules/m", "m");
    site.ok("SCHEDULE ./data EXCLUDE(node_modules)");
    calendar.night(&site, 0);
    assert_eq!(site.paths("omission", "BROWSE ./data"), ["data/node_modules"]);
}
