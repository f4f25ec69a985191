//! Holds, cancellation, NOWAIT requests, task limits and stopping.

use rustix::process::Signal;

use crate::support::*;

fn with_files(count: u64) -> Site {
    let site = Site::running();
    (0..count).for_each(|index| site.write(format!("data/{index}"), prose(index, 2000)));
    site
}

#[test]
fn under_a_hold_wait_fails_and_nowait_stays_queued() {
    let site = with_files(2);
    site.ok("HOLD MIGRATION BACKUP");
    site.hsend("HMIGRATE ./data/0").exits(8).says("ARC1274I").says("RELEASE MIGRATION");
    site.ok("NOWAIT HMIGRATE ./data/0").says("ARC1007I MIGRATE REQUEST");
    site.ok("HMIGRATE ./data/1 NOWAIT");
    site.ok("QUERY WAITING").says("MIGRATE=00000002");
    site.ok("QUERY ACTIVE").says("MIGRATION=HELD").says("RECALL=NOT HELD");
    site.ok("HQUERY DSN(./data/1)").says("00001 MWE(S) AHEAD");
    site.hsend("RELEASE BACKUP(DSCOMMAND)").exits(8).says("ARC0111I");
    site.ok("CANCEL DSN(./data/1)").says("CANCELLED=1");
    site.ok("RELEASE ALL");
    site.wait_until_idle();
    assert!(site.is_marker("data/0") && !site.is_marker("data/1"));
    site.ok("SETSYS EMERGENCY");
    site.hsend("HDELETE ./data/0").exits(8).says("EMERGENCY");
}

#[test]
fn nowait_requests_survive_a_stop_and_a_kill() {
    let mut site = with_files(3);
    for (index, end) in [Site::stop as fn(&mut Site), Site::kill].into_iter().enumerate() {
        site.ok("HOLD ALL");
        site.ok(&format!("NOWAIT HMIGRATE ./data/{index}"));
        let number = site.column("done", "request", "NOWAIT HMIGRATE ./data/2").remove(0);
        site.ok(&format!("CANCEL REQUEST({number})"));
        end(&mut site);
        site.start();
        site.wait_until_idle();
        assert!(site.is_marker(format!("data/{index}")) && !site.is_marker("data/2"));
    }
}

#[test]
fn many_waiters_share_one_recall() {
    let site = with_files(0);
    site.write("data/wanted", noise(1, 8 << 20));
    site.ok("HMIGRATE ./data/wanted");
    site.ok("HOLD RECALL");
    site.script(&"HRECALL ./data/wanted NOWAIT\n".repeat(20)).exits(0);
    site.ok("RELEASE RECALL");
    site.wait_until_idle();
    assert_eq!(site.log().matches("wanted RECALL PROCESSING ENDED").count(), 20);
    assert_eq!(site.read("data/wanted"), noise(1, 8 << 20));
}

#[test]
fn the_task_limit_holds_and_recalls_do_not_wait_for_bulk_work() {
    let site = with_files(0);
    (0..30).for_each(|index| site.write(format!("data/{index}/file"), "x"));
    site.write("sets/URGENT", "now");
    site.ok("HMIGRATE URGENT");
    site.ok("SETSYS MAXMIGRATIONTASKS(1)");
    site.ok("HOLD MIGRATION");
    (0..30).for_each(|index| drop(site.ok(&format!("NOWAIT HMIGRATE ./data/{index} RECURSE"))));
    site.ok("RELEASE MIGRATION");
    site.ok("HRECALL URGENT");
    let running = site.column("request", "running", "QUERY REQUEST");
    assert!(running.len() > 1, "each migration settles for a while, so some are left");
    assert!(running.iter().filter(|running| *running == "true").count() <= 1);
    site.wait_until_idle();
    assert_eq!(site.rows("migrated", "LIST").len(), 30);
}

#[test]
fn sigterm_finishes_the_data_set_in_hand() {
    let mut site = with_files(1);
    assert!(site.restart_with_fault("stop@rename:2"));
    let client = site.spawn("HMIGRATE ./data/0");
    eventually("the copy is written", || site.is_paused());
    site.signal(Signal::TERM);
    site.signal(Signal::CONT);
    Output::wait(client).exits(0).says("ARC1000I");
    assert!(site.wait_for_exit().success());
    assert!(site.is_marker("data/0") && site.litter().is_empty());
}

#[test]
fn stop_returns_once_the_site_is_free() {
    let mut site = with_files(0);
    site.arcd("run site").exits(8).says("already running");
    site.ok("F HSM,STOP").says("ARC0002I");
    assert!(site.wait_for_exit().success());
    site.hsend("QUERY ACTIVE").exits(16).says("arcd run");
}
