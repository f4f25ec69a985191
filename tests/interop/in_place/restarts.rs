//! A mount whose daemon has gone. `under-systemd` has the restarts that programs wait out.

use super::{covered, migrate};

#[test]
fn without_a_service_manager_a_kill_fails_closed_until_the_next_start() {
    let mut site = covered();
    site.write("data/a", "alpha");
    migrate(&site, "./data/a");
    site.kill();
    site.sh("! cat data/a; ! touch data/b").says("not connected");
    site.arcd("forecast site --days 1").says("% full").lacks("offline");
    site.start();
    assert_eq!(site.text("data/a"), "alpha");
    site.sh("umount data");
    crate::support::eventually("health knows", || {
        site.hsend("QUERY HEALTH").text.contains("has been unmounted")
    });
    site.stop();
    site.sh("! mountpoint data && ! mountpoint sets");
}
