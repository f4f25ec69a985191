//! Several hosts on PostgreSQL.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arcd_storage::Id;
use arcd_storage::cds::LocalStore;
use arcd_storage::cds::postgres::{Postgres, Settings};
use arcd_storage::disk::RealDisk;
use rustix::process::Signal;

use crate::postgres::{Database, Host};
use crate::support::*;

const QUEUE: &str = "SETSYS COMMONQUEUE(RECALL(CONNECT(PLEX1)))\n";

#[test]
fn postgresql_keeps_the_contract() {
    let (database, site, disk) = (Database::new(), Site::empty(), Arc::new(RealDisk));
    LocalStore::create(&site.path(""), disk.clone()).unwrap();
    let settings = Settings {
        url: database.url(),
        ca: None,
        site: Id::generate(),
        lease: Duration::from_secs(10),
    };
    let store = Postgres::connect(&settings, &site.path(""), Id::generate(), disk.clone()).unwrap();
    store.fill_from(&LocalStore::open(&site.path(""), disk, u64::MAX).unwrap()).unwrap();
    crate::contract::check(&store);
}

#[test]
fn control_data_sets_move_there_over_tls_are_rebuilt_and_move_back() {
    let (database, mut site) = (Database::new(), Site::running());
    ["a", "b"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HMIGRATE ./data/a ML2");
    site.stop();
    site.arcd("certificate site").exits(0);
    site.append("site/arcd.toml", &(database.description() + "ca = \"tls/ca.pem\"\n"));
    site.arcd("move-cds site postgres").exits(8).says("TLS");
    ["server.pem", "server.key"]
        .iter()
        .for_each(|name| database.give(name, &site.read(format!("site/tls/{name}"))));
    database.configure("ssl = on\nssl_cert_file = 'server.pem'\nssl_key_file = 'server.key'\n");
    database.crash();
    database.start();
    site.arcd("run site").exits(8).says("move-cds");
    site.arcd("move-cds site postgres").exits(0).says("compared");
    site.arcd("move-cds site postgres").exits(8).says("already");

    let host = Host::start(&site, 'A');
    host.ok("HMIGRATE ./data/b");
    host.ok("BACKVOL CDS");
    host.ok("AUDIT ALL MEDIACONTROLS");
    site.arcd("forecast site --days 1").says("ML2            53 B");
    site.arcd("move-cds site sled").exits(8).says("A still run");
    host.stop("STOP");
    database.run(&format!("psql {} -c \"DO \\$\\$ BEGIN EXECUTE (SELECT 'DROP SCHEMA ' || nspname || ' CASCADE' FROM pg_namespace WHERE nspname LIKE 'arcd%'); END \\$\\$\"", database.url())).exits(0);
    site.arcd("rebuild site").exits(0).says("2 migrated");
    site.arcd("move-cds site sled").exits(0).says("compared");
    site.edit("site/arcd.toml", &(database.description() + "ca = \"tls/ca.pem\"\n"), "");
    site.start();
    site.ok("HRECALL ./data RECURSE");
    assert_eq!([site.text("data/a"), site.text("data/b")], ["a", "b"]);
}

#[test]
fn hosts_share_definitions_and_a_recall_queue_that_prefers_the_mounted_tape() {
    let database = Database::new();
    let site = database
        .site("", &format!("{QUEUE}ONLYIF HSMHOST(C)\nHOLD COMMONQUEUE(RECALL(SELECTION))\n"));
    let [a, b, c] = ['A', 'B', 'C'].map(|id| Host::start(&site, id));
    (0..4).for_each(|number| site.write(format!("data/{number}"), "text"));
    a.ok("DEFINE DUMPCLASS(WEEK)");
    b.ok("LIST DUMPCLASS").says("WEEK");
    a.ok("KEY CREATE(SPARE)");
    b.hsend("KEY DELETE(SPARE)").exits(8).says("another host");
    b.ok("HMIGRATE ./data RECURSE ML2");
    eventually("all know who has the tape", || {
        [&a, &c]
            .iter()
            .all(|host| host.column("host", "mounted", "QUERY IMAGE") == ["", "T00001", ""])
    });
    c.ok("HRECALL ./data/0");
    assert!(b.log().contains("HAS ENDED ON HOST=B") && site.text("data/0") == "text");

    [&a, &b].iter().for_each(|host| drop(host.ok("HOLD COMMONQUEUE")));
    c.ok("NOWAIT HRECALL ./data/1");
    c.ok("NOWAIT HRECALL ./data/2");
    c.ok("HCANCEL DATASETNAME(./data/2)");
    a.ok("QUERY COMMONQUEUE").says("WAITING=1");
    a.ok("HRECALL ./data/3");
    assert!(site.is_marker("data/1"));
    drop(c);
    a.ok("RELEASE COMMONQUEUE");
    eventually("A has selected it", || !site.is_marker("data/1"));
    assert!(site.is_marker("data/2"));
    eventually("B has written its record", || {
        a.ok("REPORT ./data/0 HISTORY").text.contains("RECALL")
    });
    a.ok("LIST HOST(B) ODS(./host.txt)");
    assert!(site.text("host.txt").contains("HOST=B"));

    // Either of these keeps a recall on its host, now that no host selects.
    a.ok("HOLD COMMONQUEUE(RECALL(SELECTION))");
    a.ok("HOLD COMMONQUEUE(RECALL(PLACEMENT))");
    a.ok("HRECALL ./data/2");
    a.ok("HMIGRATE ./data/2");
    a.ok("RELEASE COMMONQUEUE(RECALL(PLACEMENT))");
    a.ok("SETSYS COMMONQUEUE(RECALL(DISCONNECT))");
    a.ok("HRECALL ./data/2");

    site.write("site/parmlib/ARCCMD01", "SETSYS PLEXNAME(OTHER)\n");
    site.arcd("run site --host D --cmd 01").exits(8).says("ARC1006E");
}

#[test]
fn each_volume_is_backed_up_once_and_a_survivor_is_promoted() {
    let (database, calendar) = (Database::new(), Calendar::new());
    let site = database.site(
        "",
        "SETSYS AUTOBACKUPSTART(0100 0200)\nONLYIF HSMHOST(B)\nSETSYS PROMOTE(PRIMARYHOST(YES))\n",
    );
    ["data/a", "sets/B"].iter().for_each(|path| site.write(path, "text"));
    calendar.set(&site, 0, 0);
    let [a, b] = ['A', 'B'].map(|id| Host::start(&site, id));
    let roles = |expected: &[&str]| {
        eventually("the roles are settled", || {
            b.column("host", "roles", "QUERY IMAGE") == expected
        });
    };
    let night = |day: i64, count: usize| {
        calendar.set(&site, day, 1);
        eventually("the window has run", || {
            site.log().matches("AUTOMATIC BACKUP ENDED").count() >= count
                && b.column("window", "state", "QUERY AUTOPROGRESS").contains(&"DONE".into())
        });
        assert_eq!(site.log().matches("BACKUP STARTING ON VOLUME DATA01").count(), count);
    };
    roles(&["PRIMARY,SSM", ""]);
    night(0, 1);
    assert!(a.log().contains("ARC0740I") && !b.log().contains("ARC0740I"));
    drop(a);
    roles(&["PRIMARY"]);
    night(1, 2);
    assert!(b.log().contains("ARC0740I"));

    let a = Host::start(&site, 'A');
    roles(&["PRIMARY,SSM", ""]);
    a.stop("STOP");
    eventually("A is seen to have stopped", || b.hsend("LIST HOST(A) RESET").code == 0);
    roles(&["PRIMARY"]);
    let a = Host::start(&site, 'A');
    roles(&["PRIMARY,SSM", ""]);
    a.stop("STOP PROMOTE");
    roles(&["PRIMARY"]);
}

#[test]
fn a_host_that_wakes_in_the_middle_of_a_tape_write_damages_nothing() {
    let database = Database::new();
    let site = database.site("", "");
    let b = Host::start(&site, 'B');
    (0..3).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 3 << 20)));
    let before = site.snapshot("data");
    b.ok("HMIGRATE ./data/0 ML2");
    eventually("B has yielded the tape", || b.column("host", "locks", "LIST HOST(B)") == ["0"]);
    let a = Host::start_with(&site, 'A', &["--fault", "stop@write:2"]);
    a.ok("HOLD DUMP");
    a.hsend("NOWAIT HMIGRATE ./data/1 ML2");
    eventually("B has done A's request", || b.log().contains("HAS ENDED ON HOST=B"));
    b.ok("RECYCLE VOLUME(T00001) EXECUTE");
    b.ok("DELVOL T00002 MIGRATION(MARKFULL)");
    b.ok("HMIGRATE ./data/2 ML2");
    let reused = site.read(site.tape("T00001"));
    a.signal(Signal::CONT);
    eventually("A is back", || a.log().matches("ARC0008I").count() == 2);
    assert!(site.read(site.tape("T00001")) == reused);
    a.ok("QUERY ACTIVE").says(" DUMP=HELD");
    a.ok("AUDIT ALL MEDIACONTROLS");
    a.ok("HRECALL ./data RECURSE");
    assert_eq!(files(site.snapshot("data")), files(before));
}

#[test]
fn a_request_that_waits_for_a_lost_host_runs_after_its_work_is_settled() {
    let database = Database::new();
    let site = database.site("", "");
    let b = Host::start(&site, 'B');
    site.write("data/a", "text");
    // The original is hidden by then, and the marker has its name.
    let a = Host::start_with(&site, 'A', &["--fault", "stop@unlink:1"]);
    a.hsend("NOWAIT HMIGRATE ./data/a");
    eventually("A has stopped", || site.log().contains("injected fault"));
    assert!(site.is_marker("data/a") && site.litter().len() == 1);
    b.hsend("HRECALL ./data/a").exits(4).says("NOT MIGRATED");
    drop(a);
    eventually("its request has been run again", || b.log().contains("HAS ENDED ON HOST=B"));
    assert!(b.hsend("HRECALL ./data/a").code <= 4);
    assert_eq!((site.text("data/a"), site.litter()), ("text".into(), Vec::new()));
    b.ok("AUDIT ALL");
}

/// Has host A pause at `fault` in `command`, and wake once B has wound it up and `meanwhile` has run.
fn wake_late(site: &Site, b: &Host<'_>, fault: &str, command: &str, meanwhile: impl FnOnce()) {
    let a = Host::start_with(site, 'A', &["--fault", fault]);
    let client = site.spawn(&a.to(command));
    eventually("B has wound it up", || b.log().contains("HOST=A HAS LEFT"));
    assert!(site.log().contains("injected fault"));
    meanwhile();
    a.signal(Signal::CONT);
    Output::wait(client);
    eventually("A is back", || a.log().matches("ARC0008I").count() == 2);
    a.stop("STOP");
}

#[test]
fn a_host_that_wakes_as_it_releases_a_library_takes_no_member_from_it() {
    let database = Database::new();
    let site = database.site("", "");
    let b = Host::start(&site, 'B');
    ["ONE", "TWO"].iter().for_each(|name| site.write(format!("sets/A.LIB/{name}"), name));
    wake_late(&site, &b, "stop@unlink:1", "HMIGRATE A.LIB", || ());
    assert!(b.hsend("HRECALL A.LIB").code <= 4);
    assert_eq!(site.text("sets/A.LIB/ONE") + &site.text("sets/A.LIB/TWO"), "ONETWO");
    eventually("the rest is settled", || site.litter().is_empty());
    b.ok("AUDIT ALL");
}

#[test]
fn a_host_that_wakes_as_it_deletes_leaves_a_new_file_of_that_name_in_view() {
    for (command, is_migrated) in [("SCRATCH A.B", false), ("HDELETE A.B", true)] {
        let database = Database::new();
        let site = database.site("", "");
        let b = Host::start(&site, 'B');
        site.write("sets/A.B", "old");
        if is_migrated {
            b.ok("HMIGRATE A.B");
        }
        wake_late(&site, &b, "stop@rename:1", command, || {
            site.write("draft", "new");
            site.rename("draft", "sets/A.B");
        });
        assert_eq!((site.text("sets/A.B"), site.litter()), ("new".into(), Vec::new()));
    }
}

#[test]
fn files_that_a_paused_host_had_not_exchanged_do_not_stay_recorded_as_migrated() {
    let database = Database::new();
    let site = database.site("", "");
    let b = Host::start(&site, 'B');
    ["a", "b", "c"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    // The first gives the container its name.
    wake_late(&site, &b, "stop@rename:2", "HMIGRATE ./data RECURSE", || {
        assert_eq!(b.column("migrated", "name", "LIST").len(), 2);
    });
    eventually("they are settled", || {
        b.ok("HBACKDS ./data RECURSE");
        b.column("migrated", "name", "LIST").is_empty()
    });
    b.ok("AUDIT ALL");
}

#[test]
fn a_lost_hosts_request_waits_neither_for_slow_settling_nor_for_a_host_that_holds_it() {
    let database = Database::new();
    let site = database.site("", "");
    ["sets/A.LIB/ONE", "data/a"].iter().for_each(|path| site.write(path, "text"));
    let a = Host::start_with(&site, 'A', &["--fault", "stop@unlink:1"]);
    site.edit("site/arcd.toml", "drives = 4", "drives = 4\nmount_delay_ms = 600000");
    let [b, c] = ['B', 'C'].map(|id| Host::start(&site, id));
    [&a, &c].iter().for_each(|host| drop(host.ok("HOLD BACKUP")));
    a.ok("NOWAIT HBACKDS ./data/a");
    a.hsend("NOWAIT HMIGRATE A.LIB ML2");
    eventually("A has stopped", || site.log().contains("injected fault"));
    drop(a);
    eventually("B has done the backup", || b.column("version", "name", "LIST BCDS").len() == 1);
    assert!(!site.log().contains("HAS LEFT"));
}

#[test]
fn under_load_no_loss_of_a_host_or_of_the_database_loses_a_request_or_a_byte() {
    let database = Database::new();
    let site = database.site("--tape-size 1MiB", QUEUE);
    (0..30).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 60_000)));
    let before = files(site.snapshot("data"));
    let [a, b, c] = ['A', 'B', 'C'].map(|id| Host::start(&site, id));
    let (accepted, is_over, sent) =
        (Mutex::new(Vec::new()), AtomicBool::new(false), AtomicUsize::new(0));
    let load = |host: char| {
        let mut random = fastrand::Rng::with_seed(host.into());
        while !is_over.load(SeqCst) {
            let path = format!("./data/{}", random.u8(..30));
            let command = match random.u8(..12) {
                0 => "RECYCLE ALL EXECUTE PERCENTVALID(90)".into(),
                1..4 => format!("HMIGRATE {path}"),
                4..7 => format!("HMIGRATE {path} ML2"),
                _ => format!("HRECALL {path}"),
            };
            let answer = site.hsend(&format!("--json --site site/hosts/{host} NOWAIT {command}"));
            accepted.lock().unwrap().extend(
                answer
                    .json_lines()
                    .iter()
                    .filter(|_| answer.code == 0)
                    .filter_map(|line| line["request"].as_u64()),
            );
            sent.fetch_add(usize::from(answer.code == 0), SeqCst);
            // It paces the load, and waits for nothing.
            std::thread::sleep(Duration::from_millis(100));
        }
    };
    let some_more = || {
        let then = sent.load(SeqCst);
        eventually("more is accepted", || sent.load(SeqCst) > then + 20);
    };
    let is_gone = |host: &str| {
        eventually("it is buried", || {
            !a.column("host", "host", "QUERY IMAGE").iter().any(|own| own == host)
        });
    };
    let b = std::thread::scope(|threads| {
        let _ends = SetOnDrop(&is_over);
        _ = ['A', 'B', 'C'].map(|host| threads.spawn(move || load(host)));
        some_more();
        drop(b);
        c.signal(Signal::STOP);
        ["B", "C"].into_iter().for_each(is_gone);
        c.signal(Signal::CONT);
        let b = Host::start(&site, 'B');
        some_more();
        database.crash();
        a.hsend("HRECALL ./data/0").exits(8).says("PostgreSQL is out of reach");
        database.start();
        [&a, &b, &c].iter().for_each(|host| host.wait_until_joined());
        some_more();
        b
    });

    let count = format!(
        "psql {} -Atc \"SELECT set_config('search_path', nspname, false) FROM pg_namespace WHERE nspname LIKE 'arcd%'\" -c \"SELECT 'left ' || count(*) FROM records WHERE substr(key, 1, 2) = '\\x0051'\"",
        database.url()
    );
    eventually("no request is left", || database.run(&count).text.contains("left 0"));
    let log = site.log();
    let ended: Vec<u64> =
        log.split("ARC9081I REQUEST ").skip(1).map(|rest| rest[..8].parse().unwrap()).collect();
    let once: BTreeSet<_> = ended.iter().collect();
    assert_eq!(once.len(), ended.len());
    // A host may be lost between the end of some and its word of that.
    let (accepted, unsaid) = (accepted.into_inner().unwrap(), 10);
    assert!(accepted.iter().filter(|number| !once.contains(number)).count() <= unsaid);
    b.ok("HRECALL ./data RECURSE");
    assert_eq!(files(site.snapshot("data")), before);
    assert!(a.hsend("AUDIT ALL MEDIACONTROLS FIX").code <= 4);
    a.ok("AUDIT ALL MEDIACONTROLS");
}

#[test]
fn a_host_that_fails_to_start_again_after_an_outage_keeps_trying() {
    let database = Database::new();
    let site = database.site("", "");
    let host = Host::start(&site, 'A');
    database.crash();
    site.sh("mv site/parmlib/ARCCMD00 member");
    database.start();
    eventually("it has failed", || host.log().contains("tries to join again"));
    site.sh("mv member site/parmlib/ARCCMD00");
    host.wait_until_joined();
}

#[test]
fn the_hosts_of_a_plex_share_their_snapshots_and_make_a_scheduled_one_once() {
    let database = Database::new();
    let site = database.site("", "");
    let (a, b) = (Host::start(&site, 'A'), Host::start(&site, 'B'));
    site.write("data/file", "first");
    a.ok("HBACKDS ./data RECURSE");
    site.write("data/file", "second");
    b.ok("HBACKDS ./data RECURSE");
    assert_eq!(
        a.column("change", "change", "COMPARE ./data SNAPSHOT(PREVIOUS) WITH(LATEST)"),
        ["modified"]
    );
    assert_eq!(b.ok("GET ./data/file SNAPSHOT(PREVIOUS)").text, "first");

    a.ok("SCHEDULE ./data AT(0000) KEEP(LAST(9))");
    site.shift_days(1);
    eventually("it has run", || {
        [&a, &b].iter().all(|host| host.column("schedule", "last_code", "SCHEDULE") == ["0"])
    });
    assert_eq!(b.column("snapshot", "id", "LIST SNAPSHOTS").len(), 3);
    b.ok("EXPIREBV SNAPSHOTS KEEP(LAST(1)) EXECUTE");
    a.ok("AUDIT ALL MEDIACONTROLS");
}

#[test]
fn the_hosts_of_a_plex_share_their_chunks() {
    let database = Database::new();
    let site = database.site("", "");
    let (a, b) = (Host::start(&site, 'A'), Host::start(&site, 'B'));
    for (name, host, seed) in [("own", &b, 2), ("first", &a, 1), ("second", &b, 1)] {
        site.write(format!("data/{name}"), noise(seed, 2 << 20));
        host.ok(&format!("HBACKDS ./data/{name}"));
    }
    assert_eq!(a.column("version", "stored_bytes", "HLIST ./data/second BCDS"), ["0"]);
    a.ok("HBDELETE ./data/first ALL");
    b.ok("HRECOVER ./data/second NEWNAME(./out)");
    assert!(site.read("out") == noise(1, 2 << 20));
    a.ok("AUDIT ALL MEDIACONTROLS");
}

#[test]
fn the_hosts_of_a_plex_share_a_replica() {
    let database = Database::new();
    let site = database.site("", "");
    site.append("site/arcd.toml", "[replicas.USB]\npath = \"../usb\"\nrequired = true\n");
    let (a, b) = (Host::start(&site, 'A'), Host::start(&site, 'B'));
    site.write("data/file", noise(1, 100_000));
    a.ok("HBACKDS ./data/file");
    b.ok("REPLICATE").says(" 0 DONE");
    site.sh("rm site/backup/*.arc");
    b.hsend("SCRUB ALL").exits(4).says("written anew");
    a.ok("HRECOVER ./data/file NEWNAME(./out)");
    assert!(site.read("out") == noise(1, 100_000));
}
