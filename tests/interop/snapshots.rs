//! Snapshots through their mount, and for other users.

use std::os::unix::process::CommandExt;

use crate::rights::{ALICE, BOB, by, shared_site};
use crate::support::*;

const MOUNT: &str = "[mounts.SNAPSHOTS]\nat = \"../past\"\n";

#[test]
fn the_mount_shows_each_snapshot_as_it_was_and_takes_no_change() {
    let mut site = Site::stopped();
    site.append("site/arcd.toml", MOUNT);
    site.start();
    site.write("data/large", noise(1, 9_000_000));
    site.write("sets/A.LIB/ONE", "one");
    site.write("sets/A.LIB/TWO", "two");
    (0..600).for_each(|number| site.write(format!("data/many/{number}"), number.to_string()));
    site.sh(
        "ln -s large data/link; truncate -s 3M data/sparse; cp -a data then; rm then/.arcd-volume",
    );
    site.ok("HMIGRATE ./data/large");
    site.ok("BACKVOL PRIMARY");
    site.sh("rm -r data/many; hsend backup data");
    site.sh("set -- past/*_data_*; test $# = 2; for one; do if test -e $one/many; then ln -s $one first; fi; done");

    site.sh("diff -r --no-dereference then first/; test $(stat -c %a.%Y first/large) = $(stat -c %a.%Y then/large)");
    site.sh("cmp <(tac first/large) <(tac then/large)");
    assert_eq!(site.sh("cat past/*_sets_*/A.LIB/*").text, "onetwo");
    site.sh("! touch first/new; ! rm first/large").says("Read-only file system");
    site.ok("EXPIREBV SNAPSHOTS KEEP(LAST(1)) EXECUTE");
    site.sh("test ! -e first/");
}

#[test]
fn users_see_only_what_they_could_read() {
    let mut site = shared_site();
    site.append("site/arcd.toml", MOUNT);
    site.restart();
    site.write("data/private/notes", "changed");
    site.write("data/public/open", "changed");
    site.ok("HBACKDS ./data RECURSE");
    let as_bob = |script| Output::of(site.command("sh").args(["-c", script]).uid(BOB).gid(BOB));
    site.sh("cat past/*/public/secret past/*/private/notes");
    for seen in [
        by(BOB, &site, "BROWSE ./data RECURSE"),
        by(BOB, &site, "FIND *"),
        by(BOB, &site, "COMPARE ./data SNAPSHOT(PREVIOUS) WITH(LATEST)"),
        by(BOB, &site, "COMPARE ./data SNAPSHOT(PREVIOUS)"),
        as_bob("./hsend cat ./data --snapshot latest --tar | tar -tf -"),
        as_bob("find past"),
    ] {
        seen.exits(0).says("open").lacks("secret").lacks("notes");
    }
    for path in ["public/secret", "private/notes"] {
        by(BOB, &site, &format!("GET ./data/{path} SNAPSHOT(LATEST)")).exits(8);
        by(ALICE, &site, &format!("GET ./data/{path} SNAPSHOT(PREVIOUS)")).exits(0).says(path);
    }
    for title in site.sh("ls past").text.lines() {
        let read = |path| {
            Output::of(site.command("cat").arg(format!("past/{title}/{path}")).uid(BOB).gid(BOB))
                .code
        };
        assert_eq!(["public/lent", "public/secret", "private/notes"].map(read), [0, 1, 1]);
    }

    // What is closed to a user now is closed in the past too.
    set_mode(&site.path("data/public"), 0o700);
    by(BOB, &site, "GET ./data/public/open SNAPSHOT(LATEST)").exits(8);
}

#[test]
fn a_user_changes_only_their_own_snapshots() {
    let site = shared_site();
    let shared = site.column("snapshot", "id", "LIST SNAPSHOTS").remove(0);
    for command in [
        &format!("SNAPSHOT {shared} DELETE"),
        &format!("SNAPSHOT {shared} HOLD"),
        "EXPIREBV SNAPSHOTS KEEP(LAST(1)) EXECUTE",
        "SCHEDULE ./data/bob AT(0100)",
        "HBACKDS ./data/public/open COMMAND(id)",
        "HBACKDS ./data/bob RECURSE READFROM(./data)",
        "HBACKDS ./data/bob RECURSE EXCLUDEFROM(./data/public/secret)",
    ] {
        by(BOB, &site, command).exits(8);
    }
    site.write("data/public/new", "n");
    by(BOB, &site, "HRECOVER ./data/public RECURSE MIRROR REPLACE");
    assert!(["new", "secret"].iter().all(|name| site.exists(&format!("data/public/{name}"))));

    by(BOB, &site, "HBACKDS ./data/bob RECURSE").exits(0);
    let own = site.column("snapshot", "id", "LIST SNAPSHOTS").remove(1);
    by(ALICE, &site, "LIST SNAPSHOTS").exits(0).says(&shared).lacks(&own);
    by(BOB, &site, &format!("SNAPSHOT {own} DELETE")).exits(0);
}
