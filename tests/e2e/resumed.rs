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

#[test]
fn a_library_whose_member_has_been_edited_is_neither_replaced_nor_scratched() {
    for command in ["HRECOVER A.LIB REPLACE", "SCRATCH A.LIB"] {
        let mut site = Site::running();
        site.write("sets/A.LIB/ONE", "saved");
        site.ok("HBACKDS A.LIB");
        resume(&mut site, &[command], |site| site.append("sets/A.LIB/ONE", " and edited"));
        assert_eq!(site.text("sets/A.LIB/ONE"), "saved and edited");
    }
}

#[test]
fn a_recovery_replaces_every_name_of_a_file() {
    let mut site = Site::running();
    site.write("data/a", "saved");
    std::fs::hard_link(site.path("data/a"), site.path("data/b")).unwrap();
    site.ok("HBACKDS ./data RECURSE");
    site.write("data/a", "spoilt");
    resume(&mut site, &["HRECOVER ./data RECURSE REPLACE"], |_| ());
    assert_eq!([site.text("data/a"), site.text("data/b")], ["saved"; 2]);
}

#[test]
fn a_backup_of_an_aggregate_takes_no_other_requests_version_for_its_own() {
    let mut site = Site::running();
    site.write("site/parmlib/sms.toml", "[aggregates.PAY]\ninclude = [\"PAY.**\"]\n");
    site.ok("SETSMS");
    site.write("sets/PAY.A", "text");
    resume(&mut site, &["ABACKUP PAY EXECUTE", "ABACKUP PAY EXECUTE CLOUD(LOCAL)"], |_| ());
    assert_eq!(site.column("aggregate", "version", "LIST AGGREGATE(*)"), ["2", "1"]);
}
