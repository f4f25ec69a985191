//! What two unprivileged users can do with each other's data.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown, lchown};
use std::os::unix::process::CommandExt;

use crate::support::*;

pub const ALICE: u32 = 60_001;
pub const BOB: u32 = 60_002;

/// Alice has a private and a public directory, Bob has one of his own, and all is backed up.
pub fn shared_site() -> Site {
    let site = Site::running();
    // The build directory may be closed to other users.
    fs::copy(HSEND, site.path("hsend")).unwrap();
    for (path, owner, mode) in [
        ("private/notes", ALICE, 0o644),
        ("public/secret", ALICE, 0o600),
        ("public/open", ALICE, 0o644),
        ("public/lent", ALICE, 0o600),
        ("bob/own", BOB, 0o600),
        ("private", ALICE, 0o700),
        ("public", ALICE, 0o755),
        ("bob", BOB, 0o755),
    ] {
        let full = site.path("data").join(path);
        if path.contains('/') {
            site.write(&full, path);
        }
        chown(&full, Some(owner), Some(owner)).expect("the interop suite must run as root");
        set_mode(&full, mode);
    }
    set_xattr(&site.path("data/public/lent"), "system.posix_acl_access", &acl_for(BOB, 4));
    site.ok("HBACKDS ./data RECURSE");
    site
}

pub fn by(user: u32, site: &Site, command: &str) -> Output {
    Output::of(
        site.command(site.path("hsend")).args(command.split_whitespace()).uid(user).gid(user),
    )
}

#[test]
fn owners_run_the_cycle_and_get_their_files_back_as_theirs() {
    let site = shared_site();
    let before = site.snapshot("data/private");
    for command in ["HMIGRATE", "HRECALL", "HMIGRATE", "HDELETE", "HRECOVER"] {
        by(ALICE, &site, &format!("{command} ./data/private RECURSE")).exits(0).says("1 DONE");
    }
    assert_eq!(site.snapshot("data/private"), before);
    let everything = files(site.snapshot("data"));
    site.ok("HMIGRATE ./data RECURSE");
    site.ok("HRECALL ./data RECURSE");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)");
    assert_eq!(
        [files(site.snapshot("data")), files(site.snapshot("out"))],
        [everything.clone(), everything]
    );
}

#[test]
fn others_get_only_what_they_could_read_and_change_nothing() {
    let site = shared_site();
    by(BOB, &site, "HMIGRATE ./data/public/open").exits(8).says("ARC1239I");
    // It counts as unchanged, or is refused if it would have to be read to tell.
    by(BOB, &site, "HBACKDS ./data/public/secret").says("ARC133").lacks("PROCESSING ENDED");
    site.ok("HMIGRATE ./data RECURSE");
    by(BOB, &site, "HLIST BOTH").exits(0).says("open").says("lent").lacks("secret").lacks("notes");
    for command in [
        "HRECALL ./data/public/secret",
        "HRECALL ./data/private/notes",
        "HRECALL ./data/public/secret NEWNAME(./data/bob/loot)",
        "HRECOVER ./data/public/secret NEWNAME(./data/bob/loot)",
        "HRECOVER ./data/private RECURSE NEWDIR(./data/bob/loot)",
        "HRECOVER ./data/public/open REPLACE",
        "HRECOVER ./data/bob/own NEWNAME(./data/public/planted)",
        "HRECOVER ./data/bob/own NEWNAME(./site/arcd.toml) REPLACE",
        "HDELETE ./data/public/open",
        "HBDELETE ./data/public/open",
        "HALTERDS ./data/public/open VERSIONS(0)",
    ] {
        by(BOB, &site, command).exits(8);
    }
    assert!(
        !site.exists("data/bob/loot")
            && !site.exists("data/public/planted")
            && site.litter().is_empty()
    );
    assert_eq!(
        [site.rows("migrated", "LIST").len(), site.rows("version", "LIST BCDS").len()],
        [5, 5]
    );

    by(BOB, &site, "HRECALL ./data/public/lent").exits(0);
    assert_eq!(site.path("data/public/lent").metadata().unwrap().uid(), ALICE);
    by(BOB, &site, "HRECOVER ./data/public/open NEWNAME(./data/bob/copy)")
        .exits(4)
        .says("without the owner");
    assert_eq!(site.path("data/bob/copy").metadata().unwrap().uid(), BOB);
}

#[test]
fn a_forged_marker_grants_nothing() {
    let site = shared_site();
    site.ok("HMIGRATE ./data/private RECURSE");
    site.copy_marker("data/private/notes", "data/bob/forged");
    lchown(site.path("data/bob/forged"), Some(BOB), Some(BOB)).unwrap();
    site.remove("data/private/notes");
    by(BOB, &site, "HRECALL ./data/bob/forged").exits(8).says("ARC1139I");
    site.hsend("HRECALL ./data/bob RECURSE").exits(8).says("its owner may not read");
    site.hsend("HBACKDS ./data/bob RECURSE").exits(4);
    by(BOB, &site, "HDELETE ./data/bob/forged").exits(0);
    by(ALICE, &site, "HRECALL ./data/private/notes").exits(0);
    assert_eq!(site.text("data/private/notes"), "private/notes");
}

#[test]
fn administrator_commands_need_auth() {
    let site = shared_site();
    site.ok("HOLD MIGRATION");
    by(ALICE, &site, "NOWAIT HMIGRATE ./data/private/notes").exits(0);
    by(BOB, &site, "HQUERY").says("ARC0166I");
    by(BOB, &site, "HCANCEL REQUEST(2)").says("CANCELLED=0");
    for command in ["STOP", "SETSYS VERSIONS(1)", "RELEASE ALL", "LIST", "AUTH 60002 DBA(CONTROL)"]
    {
        by(BOB, &site, command).exits(8).says("ARC1604I");
    }
    site.ok("AUTH 60002 DBA(USER)");
    by(BOB, &site, "CANCEL USERID(60001)").exits(0).says("CANCELLED=1");
    by(BOB, &site, "AUTH 60001 DBA(USER)").exits(8);
    site.ok("AUTH 60002 REVOKE");
    by(BOB, &site, "LIST").exits(8);
    for private in ["cds", "cds-backup", "journal", "log", "ml1", "backup"] {
        assert_eq!(
            site.path("site").join(private).metadata().unwrap().mode() & 0o077,
            0,
            "{private}"
        );
    }
}

#[test]
fn an_unprivileged_daemon_runs_the_demo_and_migrates_only_its_own_files() {
    let site = shared_site();
    fs::copy(ARCD, site.path("arcd")).unwrap();
    let arcd = |arguments: &str| {
        let mut command = site.command(site.path("arcd"));
        command.args(arguments.split_whitespace()).uid(BOB).gid(BOB);
        command
    };
    Output::of(&mut arcd("demo data/public")).exits(0).says("Compared 2 files");

    site.write("data/bob/vol/roots", "not his");
    site.write("data/bob/vol/closed", "not readable");
    site.write("data/bob/vol/his", "his");
    set_mode(&site.path("data/bob/vol/closed"), 0o600);
    ["vol", "vol/his"]
        .iter()
        .for_each(|path| chown(site.path("data/bob").join(path), Some(BOB), Some(BOB)).unwrap());
    Output::of(&mut arcd("init data/bob/site --files MINE=data/bob/vol")).exits(0);
    let daemon = arcd("run data/bob/site")
        .stdout(std::process::Stdio::piped())
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let his = |command: &str| by(BOB, &site, &format!("--site data/bob/site {command}"));
    eventually("his daemon is up", || his("QUERY ACTIVE").code == 0);
    let outputs = [
        his("HBACKDS ./data/bob/vol RECURSE"),
        his("HMIGRATE ./data/bob/vol RECURSE"),
        his("STOP"),
    ];
    Output::wait(daemon).exits(0);
    let [backup, migrate, _] = outputs;
    backup.exits(8).says("2 DONE, 0 SKIPPED, 1 FAILED").says("Permission denied");
    migrate.exits(8).says("1 DONE").says("only on its own user's files");
}

#[test]
fn whoever_takes_over_a_name_cannot_block_or_push_out_its_versions() {
    let site = shared_site();
    site.remove("data/public/secret");
    site.write("data/public/secret", "Bob's");
    chown(site.path("data/public/secret"), Some(BOB), Some(BOB)).unwrap();
    set_mode(&site.path("data/public/secret"), 0o600);
    site.ok("SETSYS VERSIONS(2)");
    (0..3).for_each(|_| drop(by(BOB, &site, "HBACKDS ./data/public/secret").exits(0)));
    by(BOB, &site, "HRECOVER ./data/public/secret VERSION(1) NEWNAME(./data/bob/x)").exits(8);
    by(ALICE, &site, "HRECOVER ./data/public/secret VERSION(1) NEWNAME(./data/public/x)").exits(0);
    assert_eq!(site.text("data/public/x"), "public/secret");
}

#[test]
fn a_marker_that_is_moved_and_handed_over_keeps_its_copy() {
    let site = shared_site();
    site.ok("HMIGRATE ./data/public/secret");
    site.rename("data/public/secret", "data/bob/secret");
    lchown(site.path("data/bob/secret"), Some(BOB), Some(BOB)).unwrap();
    site.hsend("HDELETE ./data/public RECURSE MISSING").exits(8).says("a marker elsewhere");
    site.hsend("HRECALL ./data/bob/secret").exits(8).says("chown -h");
    lchown(site.path("data/bob/secret"), Some(ALICE), Some(ALICE)).unwrap();
    site.ok("HRECALL ./data/bob/secret");
}

#[test]
fn the_catalog_gives_nobody_more_than_the_files_would() {
    let site = shared_site();
    by(ALICE, &site, "PUT ALICE.DATA FILE(./data/public/secret)").exits(8);
    set_mode(&site.path("sets"), 0o1777);
    by(ALICE, &site, "PUT ALICE.DATA FILE(./data/public/secret)").exits(0);
    by(ALICE, &site, "GDG ALICE.GENS LIMIT(1) SCRATCH").exits(0);
    assert_eq!(site.path("sets/ALICE.DATA").metadata().unwrap().uid(), ALICE);
    for _ in ["resident", "migrated"] {
        for command in [
            "GET ALICE.DATA",
            "PUT ALICE.DATA FILE(./data/bob/own) REPLACE",
            "RENAME ALICE.DATA BOB.DATA",
            "SCRATCH ALICE.DATA",
            "ALLOCATE ALICE.GENS(+1)",
            "GDG ALICE.GENS DELETE",
            "PUT BOB.X FILE(./data/public/secret)",
        ] {
            by(BOB, &site, command).exits(8);
        }
        by(BOB, &site, "PUT BOB.OWN FILE(./data/bob/own) REPLACE").exits(0);
        by(BOB, &site, "RENAME BOB.OWN ALICE.GENS.G0007V00").exits(8);
        by(BOB, &site, "EXPLAIN ALICE.DATA").says("may not read");
        site.hsend("HMIGRATE ALICE.DATA");
    }
    site.rename("sets/BOB.OWN", "sets/ALICE.GENS.G0007V00");
    by(ALICE, &site, "ALLOCATE ALICE.GENS(+1)").exits(0).says("G0001V00");
    assert_eq!(by(ALICE, &site, "GET ALICE.DATA").exits(0).text, "public/secret");
}

#[test]
fn a_put_that_cannot_keep_the_owner_says_so_and_a_get_keeps_it() {
    let site = shared_site();
    set_mode(&site.path("sets"), 0o777);
    by(ALICE, &site, "PUT ALICE.DATA FILE(./data/public/open)").exits(0);
    set_mode(&site.path("sets/ALICE.DATA"), 0o666);
    by(BOB, &site, "PUT ALICE.DATA FILE(./data/bob/own) REPLACE")
        .exits(0)
        .says("without the owner");
    site.ok("GET ALICE.DATA FILE(./data/public/secret) REPLACE");
    assert_eq!(site.path("data/public/secret").metadata().unwrap().uid(), ALICE);
}

#[test]
fn a_copied_marker_that_is_handed_over_keeps_the_data_when_the_first_is_deleted() {
    let site = shared_site();
    site.ok("HMIGRATE ./data/public/secret");
    site.sh(&format!("cp -a data/public data/handed; chown -R {BOB} data/handed"));
    site.ok("HDELETE ./data/public/secret").says("stays");
    site.sh(&format!("chown -h {ALICE} data/handed/secret"));
    site.ok("HRECALL ./data/handed/secret");
    assert_eq!(site.text("data/handed/secret"), "public/secret");
}

#[test]
fn an_owner_recovers_a_read_only_directory() {
    let site = shared_site();
    site.write("data/bob/closed/a", "alpha");
    site.sh(&format!(
        "chown -R {BOB}:{BOB} data/bob; chmod 444 data/bob/closed/a; chmod 555 data/bob/closed"
    ));
    site.ok("HBACKDS ./data RECURSE");
    let before = site.snapshot("data/bob/closed");
    site.remove("data/bob/closed");
    by(BOB, &site, "HRECOVER ./data/bob/closed RECURSE").exits(0);
    assert_eq!(site.snapshot("data/bob/closed"), before);
}

#[test]
fn the_size_of_a_version_tells_nobody_what_another_user_has() {
    let (site, secret) = (shared_site(), noise(1, 1 << 20));
    let stored_for = |user, path: &str, mode| {
        site.write(path, &secret);
        chown(site.path(path), Some(user), Some(user)).unwrap();
        set_mode(&site.path(path), mode);
        by(user, &site, &format!("HBACKDS ./{path}")).exits(0);
        site.rows("version", &format!("HLIST ./{path} BCDS"))[0]["stored_bytes"].as_u64().unwrap()
            >> 20
    };
    assert_eq!(stored_for(ALICE, "data/private/one", 0o600), 1);
    assert_eq!(stored_for(ALICE, "data/private/two", 0o600), 0);
    assert_eq!(stored_for(BOB, "data/bob/guess", 0o600), 1);
    by(BOB, &site, "HLIST SNAPSHOTS SIZES").exits(8).says("administrator");
}
