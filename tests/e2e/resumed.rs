//! A NOWAIT request that is run again after a restart does what was asked, and no harm.

use crate::support::*;

/// Queues commands that cannot start, and has them run after `meanwhile` and a restart.
fn resume(site: &mut Site, commands: &[&str], meanwhile: impl FnOnce(&Site)) {
    site.ok("SETSYS EMERGENCY");
    commands.iter().for_each(|command| drop(site.ok(&format!("NOWAIT {command}"))));
    site.stop();
    meanwhile(site);
    site.start();
    site.wait_until_idle();
}

#[test]
fn a_download_replaces_nothing_newer_than_itself() {
    let mut site = Site::running();
    site.write("sets/A.B", "old");
    site.ok("UPLOAD A.B CLOUD(LOCAL)");
    resume(&mut site, &["DOWNLOAD A.B CLOUD(LOCAL) REPLACE"], |site| {
        site.write("sets/A.B", "edited");
    });
    assert_eq!(site.text("sets/A.B"), "edited");
    assert!(site.log().contains("is left alone"));
}

#[test]
fn a_recovery_replaces_nothing_newer_than_itself() {
    let mut site = Site::running();
    ["data/a", "data/b"].iter().for_each(|path| site.write(path, "saved"));
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/b", "spoilt");
    resume(&mut site, &["HRECOVER ./data RECURSE REPLACE"], |site| site.write("data/a", "edited"));
    assert_eq!([site.text("data/a"), site.text("data/b")], ["edited", "saved"]);
    assert!(site.log().contains("ask again"));
}

#[test]
fn a_deletion_does_not_go_on_to_a_superseded_copy() {
    let mut site = Site::running();
    site.write("data/a", "first");
    site.ok("HMIGRATE ./data/a");
    resume(&mut site, &["HDELETE ./data/a"], |site| site.remove("data/a"));
    site.ok("HRECALL ./data/a");
    assert_eq!(site.text("data/a"), "first");
}

#[test]
fn a_backup_takes_no_other_kind_of_version_for_its_own() {
    let mut site = Site::running();
    site.write("data/a", "text");
    site.append("site/parmlib/ARCCMD00", "SETSYS DSBACKUP(DASD(TASKS(1)))\n");
    resume(&mut site, &["HBACKDS ./data/a", "HBACKDS ./data/a RETAINDAYS(3650)"], |_| ());
    site.ok("LIST BCDS").says("3650");
}

#[test]
fn a_rotation_adds_no_second_value() {
    let mut site = Site::running_with("--encrypt");
    let key = site.text("site/keys/DEFAULT.key") + &"1".repeat(64) + "\n";
    resume(&mut site, &["KEY ROTATE(DEFAULT)"], |site| site.write("site/keys/DEFAULT.key", &key));
    assert_eq!(site.text("site/keys/DEFAULT.key"), key);
}
