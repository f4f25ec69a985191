//! The mount that lies over its volume.

mod programs;
mod restarts;
mod storms;

use std::fs;

use crate::support::*;

fn covered_with(settings: &str) -> Site {
    let mut site = Site::stopped_with("--in-place");
    site.append("site/arcd.toml", settings);
    site.start();
    assert!(!site.log().contains("NOT MOUNTED"), "{}", site.log());
    site
}

fn covered() -> Site {
    covered_with("")
}

/// The kernel tells the daemon of a close only after it has returned.
fn migrate(site: &Site, what: &str) {
    eventually("all is closed", || site.hsend(&format!("HMIGRATE {what}")).code < 8);
}

fn migrated(site: &Site) -> usize {
    site.rows("migrated", "LIST").len()
}

#[test]
fn a_file_is_the_same_to_programs_through_migration_recall_and_a_restart() {
    let mut site = covered();
    site.write("data/dir/a", prose(1, 70_000));
    site.write("sets/MY.LIB/ONE", "member");
    set_xattr(&site.path("data/dir/a"), "user.note", b"kept");
    let look = "stat -c '%F %i %s %y %z %a' data/dir/a; stat -c '%F %i' sets/MY.LIB; ls -Ai data/dir; getfattr -d -m - data/dir/a; ls -A data sets/MY.LIB";
    let before = site.sh(look).says("user.note").lacks("arcd").text;
    migrate(&site, "./data/dir/a ML2");
    migrate(&site, "MY.LIB");
    assert_eq!((site.sh(look).text, migrated(&site)), (before.clone(), 2));
    site.stop();
    assert!(
        site.is_marker("data/dir/a")
            && site.is_marker("sets/MY.LIB")
            && fs::read(site.path("data/dir/a")).is_err()
    );
    site.start();
    assert_eq!((site.sh(look).text, site.library("mounts")), (before.clone(), 0));
    assert!(
        site.read("data/dir/a") == prose(1, 70_000) && site.text("sets/MY.LIB/ONE") == "member"
    );
    assert_eq!((site.sh(look).text, migrated(&site)), (before, 0));
    site.sh("changed=$(stat -c %z data/dir/a); chmod 644 data/dir/a; test \"$(stat -c %z data/dir/a)\" != \"$changed\"");
    site.sh("hsend HBACKDS ./data/dir/a; hsend HRECOVER ./data/dir/a 'NEWNAME(./out)'; getfattr -d -m - out").lacks("trusted");
}

#[test]
fn git_status_and_rsync_recall_nothing() {
    let mut site = Site::stopped_with("--in-place");
    (0..20).for_each(|n| site.write(format!("data/repo/src/{n}"), prose(n, 2000)));
    site.sh("cd data/repo; touch -d yesterday src/*; git init -q; git add .; git -c user.name=t -c user.email=t@example.invalid commit -qm one");
    site.start();
    site.sh("rsync -aX data/repo/src/ copy");
    migrate(&site, "./data/repo/src RECURSE");
    let is_quiet = "test -z \"$(git -C data/repo status --porcelain)$(rsync -aXi data/repo/src/ copy | grep -v '^.d')\"";
    site.sh(is_quiet);
    site.restart();
    site.sh(is_quiet);
    assert_eq!(migrated(&site), 20);
    site.sh("echo more >>data/repo/src/7; git -C data/repo status --porcelain").says(" M src/7");
}

#[test]
fn what_a_command_has_changed_shows_at_once() {
    let site = covered();
    site.write("data/dir/a", "first");
    site.sh(
        "hsend HBACKDS ./data RECURSE; echo second >data/dir/a; ls -l data/dir; cat data/dir/a; test ! -e data/dir/b
        until hsend HRECOVER ./data/dir/a REPLACE; do :; done; test $(stat -c %s data/dir/a)$(cat data/dir/a) = 5first
        hsend HRECOVER ./data/dir/a 'NEWNAME(./data/dir/b)'; test \"$(ls data/dir | xargs)$(cat data/dir/b)\" = 'a bfirst'
        until hsend HMIGRATE ./data/dir/a; do :; done; stat data/dir/a; hsend HDELETE ./data/dir/a; test ! -e data/dir/a; test $(ls data/dir) = b
        rm -r data/dir; test ! -e data/dir; hsend HRECOVER ./data RECURSE; test $(cat data/dir/a) = first
        test ! -e sets/NEW; echo one | hsend PUT NEW; grep -q one sets/NEW; hsend RENAME NEW OLD; test $(ls sets) = OLD; test ! -e sets/NEW",
    );
}

#[test]
fn programs_that_were_there_first_are_named_and_their_changes_show() {
    let mut site = Site::stopped_with("--in-place");
    site.write("data/dir/a", "old");
    let beneath = fs::File::open(site.path("data/dir")).unwrap();
    site.start();
    assert!(
        site.log().contains("ARC9054I")
            && site.log().contains(&format!("({})", std::process::id()))
    );
    assert_eq!(site.text("data/dir/a"), "old");
    rustix::fs::renameat(&beneath, "a", &beneath, "b").unwrap();
    eventually("the rename shows", || !site.exists("data/dir/a"));
    assert_eq!(site.sh("ls data/dir").text, "b\n");
}

#[test]
fn the_daemon_works_beneath_and_sees_later_mounts() {
    let site = covered();
    site.write("data/a", "alpha");
    site.sh("hsend HBACKDS ./data/a; mkdir stick; mount -t tmpfs stick stick; hsend HRECOVER ./data/a 'NEWNAME(./stick/a)'; grep -q alpha stick/a
        umount stick; hsend HRECOVER ./data/a 'NEWNAME(./stick/b)'; test $(ls stick) = b");
    site.arcd("forecast site --days 1").says("% full").lacks("offline");
    let own =
        fs::read_to_string(format!("/proc/{}/mountinfo", site.pid().as_raw_nonzero())).unwrap();
    assert!(!own.contains(site.path("data").to_str().unwrap()));
}

#[test]
fn a_mount_that_would_hide_something_is_refused_by_name() {
    let mut site = Site::stopped_with("--in-place");
    site.sh("mkdir data/usb; mount -t tmpfs usb data/usb; echo there >data/usb/a");
    site.start();
    site.hsend("QUERY HEALTH").says("DATA01 is not mounted in place").says("data/usb");
    assert_eq!(site.text("data/usb/a"), "there\n");
    site.arcd("init other/site --files A=other --in-place").exits(8).says("hide its socket");
    site.stop();
    for (settings, why) in [
        ("[plex]\nurl = \"postgres://a@127.0.0.1/a\"", "plex"),
        ("[mounts.CATALOG]\nin_place = true", "only a primary volume"),
        ("[mounts.CATALOG]", "either"),
        ("[recalls]\nrefuse = [\"/bin/grep\"]", "match nothing"),
    ] {
        site.append("site/arcd.toml", settings);
        site.arcd("run site").exits(8).says(why);
        site.edit("site/arcd.toml", settings, "");
    }
}

#[test]
fn a_long_listing_loses_nothing_while_it_is_being_removed() {
    let site = covered();
    site.sh("mkdir data/many; cd data/many; seq 3000 | xargs touch; ls >/dev/null");
    fs::read_dir(site.path("data/many"))
        .unwrap()
        .for_each(|entry| fs::remove_file(entry.unwrap().path()).unwrap());
    fs::remove_dir(site.path("data/many")).unwrap();
}

#[test]
fn rights_are_those_of_the_bare_volume() {
    let site = covered();
    site.sh("cd data; mkdir -m 770 team; chgrp 60009 team; echo secret >own; chmod 600 own; cp own shared; setfacl -m u:60001:r shared
        cp /usr/bin/id id; chmod 4755 id");
    migrate(&site, "./data RECURSE");
    site.sh("cd data; as='setpriv --reuid=60001 --regid=60001 --groups=60009'; if $as cat own || $as rm -f own || $as chmod 644 own; then exit 1; fi
        test $(getfattr --only-values -n user.arcd.tier own) = ML1; $as grep -q secret shared; test $($as ./id -u) = 0
        $as touch team/new; test $(stat -c %u:%g team/new) = 60001:60001
        $as --inh-caps=+dac_read_search --ambient-caps=+dac_read_search grep -q secret own");
}

#[test]
fn pjdfstest_passes_as_on_the_bare_file_system() {
    let site = covered();
    let settings = "[features]\nposix_fallocate = {}\nrename_ctime = {}\nutime_now = {}\nutimensat = {}\n[settings]\nnaptime = 0.012\nallow_remount = false\n\
        [dummy_auth]\nentries = [[\"nobody\", \"nogroup\"], [\"daemon\", \"daemon\"], [\"bin\", \"bin\"]]\n";
    site.write("pjdfstest.toml", settings);
    let run = |at| {
        let text = site.sh(&format!("mkdir -p {at} other; NO_COLOR=1 pjdfstest -c pjdfstest.toml -p $PWD/{at} -s /dev/shm 2>&1 || true")).text;
        let results = text.lines().filter(|line| {
            [" ok", " FAILED", " skipped"].iter().any(|end| line.trim_end().ends_with(end))
        });
        // The manual says why these two may go either way.
        let is_steady = |line: &&str| {
            !["rmdir::ebusy ", "utimensat::follow_symlink "]
                .iter()
                .any(|name| line.starts_with(name))
        };
        results.filter(is_steady).map(str::to_owned).collect::<std::collections::BTreeSet<_>>()
    };
    let (bare, mounted) = std::thread::scope(|threads| {
        let bare = threads.spawn(|| run("bare"));
        let mounted = run("data");
        (bare.join().unwrap(), mounted)
    });
    assert!(bare.iter().filter(|line| line.ends_with(" ok")).count() > 350, "{bare:?}");
    assert_eq!(mounted.symmetric_difference(&bare).collect::<Vec<_>>(), [] as [&String; 0]);
}

#[test]
fn an_open_that_is_refused_does_not_empty_a_running_program() {
    let site = covered();
    site.sh("cp /bin/cat data/cat");
    let mut program =
        site.command(site.path("data/cat")).stdin(std::process::Stdio::piped()).spawn().unwrap();
    let opened = rustix::fs::open(
        site.path("data/cat"),
        rustix::fs::OFlags::TRUNC,
        rustix::fs::Mode::empty(),
    );
    drop(program.stdin.take());
    assert_eq!(
        (opened.err(), program.wait().unwrap().success()),
        (Some(rustix::io::Errno::TXTBSY), true)
    );
    site.sh("cmp /bin/cat data/cat");
}
