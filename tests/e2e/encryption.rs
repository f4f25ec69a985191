//! Encryption, and the life of keys.

use crate::support::*;

const SECRET: &str = "the-contents-of-the-payroll";

/// Whether the name or the data of the secret file can be seen anywhere on a medium.
fn shows_secret(site: &Site, medium: &str) -> bool {
    let files = walkdir::WalkDir::new(site.path("site").join(medium))
        .into_iter()
        .flatten()
        .filter(|e| e.file_type().is_file());
    files
        .map(|file| String::from_utf8_lossy(&site.read(file.path())).into_owned())
        .any(|text| text.contains("payroll"))
}

fn encrypted_site() -> Site {
    let mut site = Site::empty();
    site.arcd("init site --files DATA01=data --encrypt")
        .exits(0)
        .says("Keep a copy of that file elsewhere");
    site.start();
    site.ok("SETSYS COMPACT(NONE)");
    site
}

#[test]
fn no_medium_shows_data_or_names_and_moves_need_no_key() {
    let site = encrypted_site();
    site.write("data/payroll", SECRET);
    site.ok("HBACKDS ./data RECURSE");
    site.ok("HMIGRATE ./data/payroll");
    site.ok("LIST BOTH").says("KEYLABEL=DEFAULT");
    assert!(!shows_secret(&site, "ml1") && !shows_secret(&site, "backup"));

    site.rename("site/keys/DEFAULT.key", "aside");
    site.ok("HMIGRATE ./data/payroll ML2");
    site.ok("HMIGRATE ./data/payroll CLOUD(LOCAL)");
    assert!(!shows_secret(&site, "tape") && !shows_secret(&site, "cloud"));
    site.hsend("HRECALL ./data/payroll").exits(8).says("key DEFAULT is missing");
    site.write("data/other", "other");
    site.hsend("HMIGRATE ./data/other").exits(8).says("key DEFAULT is missing");
    site.ok("LIST KEYS").says("STATUS=MISSING");
    site.write("site/keys/DEFAULT.key", "1".repeat(64));
    set_mode(&site.path("site/keys/DEFAULT.key"), 0o600);
    site.hsend("HRECALL ./data/payroll").exits(8).says("key DEFAULT is not the one");
    site.rename("aside", "site/keys/DEFAULT.key");
    site.ok("HRECALL ./data/payroll");
    assert_eq!(site.text("data/payroll"), SECRET);
}

#[test]
fn clear_data_is_encrypted_on_its_way_to_a_cloud_that_names_a_key() {
    let site = Site::running();
    site.ok("SETSYS COMPACT(NONE)");
    site.ok("KEY CREATE(OFFSITE)");
    site.hsend("KEY CREATE(OFFSITE)").exits(8).says("exists already");
    site.edit("site/arcd.toml", "file://cloud\"", "file://cloud\"\nkey = \"OFFSITE\"");
    site.ok("SETSYS CLOUD(NAME(LOCAL) REFRESH)");
    site.write("data/payroll", SECRET);
    site.ok("HMIGRATE ./data/payroll");
    assert!(shows_secret(&site, "ml1"));
    site.ok("HMIGRATE ./data/payroll CLOUD(LOCAL)");
    assert!(!shows_secret(&site, "cloud"));
    assert_eq!(site.column("migrated", "key_label", "LIST"), ["OFFSITE"]);
    site.hsend("KEY DELETE(OFFSITE)").exits(8).says("cloud LOCAL");
    site.ok("HRECALL ./data/payroll");
    assert_eq!(site.text("data/payroll"), SECRET);
}

#[test]
fn a_rotation_rewrites_no_data_and_frees_the_old_key() {
    let mut site = encrypted_site();
    (0..3).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 50_000)));
    let before = site.snapshot("data");
    for (index, target) in ["ML1", "ML2", "CLOUD(LOCAL)"].into_iter().enumerate() {
        site.ok(&format!("HMIGRATE ./data/{index} {target}"));
    }
    let (container, bytes) =
        (site.containers("ml1").remove(0), site.read(&site.containers("ml1")[0]));
    site.ok("KEY ROTATE(DEFAULT)").says("3 DONE").says("keep elsewhere");
    site.ok("KEY CREATE(NEXT)");
    site.edit("site/arcd.toml", "default = \"DEFAULT\"", "default = \"NEXT\"");
    site.restart();
    site.hsend("KEY DELETE(DEFAULT)").exits(8).says("in use by 3");
    site.ok("KEY ROTATE(DEFAULT) TO(NEXT)").says("3 DONE");
    site.wait_until_idle();
    site.ok("KEY DELETE(DEFAULT)");
    assert_eq!(site.column("migrated", "key_label", "LIST"), ["NEXT"; 3]);
    assert_eq!(site.read(container), bytes);
    // Each medium has the newer key record beside its data, and the older one is gone.
    assert_eq!([site.containers("ml1").len(), site.containers("cloud").len()], [2, 2]);

    site.ok("RECYCLE VOLUME(T00001) EXECUTE").says("1 FREED");
    site.ok("SETSYS MIGRATIONCLEANUPDAYS(0)");
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(site.snapshot("data"), before);
    eventually("the key records go too", || {
        site.containers("ml1").is_empty() && site.containers("cloud").is_empty()
    });
}

#[test]
fn a_default_key_that_waits_for_a_restart_is_named_and_kept() {
    let mut site = Site::running();
    site.ok("KEY CREATE(NEXT)");
    site.append("site/arcd.toml", "[keys]\ndefault = \"NEXT\"\n");
    site.hsend("QUERY HEALTH").says("restart arcd");
    site.hsend("KEY DELETE(NEXT)").exits(8).says("in use");
    site.remove("site/keys/NEXT.key");
    site.restart();
    site.hsend("QUERY HEALTH").exits(8).says("key NEXT is missing");
}
