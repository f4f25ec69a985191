//! Users change files while arcd works on them.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use crate::support::*;

/// Runs `command` again and again, with the daemon paused before a later durable operation each
/// time, until it ends without a pause. `race` runs during the pause, and `check` afterwards.
fn at_every_pause<T>(command: &str, prepare: fn(&Site), race: fn(&Site) -> T, check: fn(&Site, T)) {
    // The operations before these belong to the daemon's start.
    for count in 7.. {
        let mut site = Site::running();
        prepare(&site);
        assert!(site.restart_with_fault(&format!("stop@{count}")));
        let mut client = site.spawn(command);
        eventually("it pauses or ends", || {
            site.is_paused() || client.try_wait().unwrap().is_some()
        });
        if !site.is_paused() {
            client.wait().unwrap();
            return assert!(count > 10);
        }
        let raced = race(&site);
        site.signal(Signal::CONT);
        client.wait().unwrap();
        check(&site, raced);
        assert!(site.litter().is_empty(), "pause {count}: {:?}", site.litter());
    }
}

fn replace(site: &Site) {
    site.write("draft", "the user's");
    site.rename("draft", "data/a");
}

fn assert_users_file_is_there(site: &Site, (): ()) {
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(site.text("data/a"), "the user's");
}

fn original(site: &Site) {
    site.write("data/a", "original");
}

fn migrated(site: &Site) {
    original(site);
    site.ok("HMIGRATE ./data/a");
}

#[test]
fn a_file_renamed_over_one_that_is_migrating_wins() {
    at_every_pause("HMIGRATE ./data/a", original, replace, assert_users_file_is_there);
}

#[test]
fn a_file_renamed_over_a_marker_that_is_being_recalled_wins() {
    at_every_pause("HRECALL ./data/a", migrated, replace, assert_users_file_is_there);
}

#[test]
fn a_file_created_during_a_recovery_wins() {
    let lost = |site: &Site| {
        original(site);
        site.ok("HBACKDS ./data/a");
        site.remove("data/a");
    };
    at_every_pause("HRECOVER ./data/a", lost, replace, assert_users_file_is_there);
}

fn library(site: &Site) {
    site.write("sets/A.LIB/OLD", "old");
}

/// Under whatever name the library has, as a program whose working directory it is would.
fn add_member(site: &Site) -> bool {
    let mut entries = fs::read_dir(site.path("sets")).unwrap().map(|entry| entry.unwrap().path());
    entries
        .find(|path| path.is_dir())
        .is_some_and(|library| fs::write(library.join("NEW"), "new").is_ok())
}

#[test]
fn a_member_added_to_a_library_that_is_being_scratched_keeps_it() {
    let mut site = Site::running();
    library(&site);
    assert!(site.restart_with_fault("stop@rename:2"));
    let client = site.spawn("SCRATCH A.LIB");
    eventually("it pauses", || site.is_paused());
    assert!(add_member(&site));
    site.signal(Signal::CONT);
    Output::wait(client).exits(8);
    assert_eq!(site.text("sets/A.LIB/OLD") + &site.text("sets/A.LIB/NEW"), "oldnew");
}

#[test]
fn a_member_added_to_a_migrating_library_is_kept() {
    at_every_pause("HMIGRATE A.LIB", library, add_member, |site, added| {
        site.ok("HRECALL ./sets RECURSE");
        assert_eq!(site.text("sets/A.LIB/OLD"), "old");
        assert_eq!(site.exists("sets/A.LIB/NEW"), added);
    });
}

#[test]
fn no_append_is_lost_while_files_migrate_and_return() {
    const FILES: usize = 20;
    let site = Site::running();
    (0..FILES).for_each(|index| site.write(format!("data/{index}"), ""));
    let stop = AtomicBool::new(false);
    let appended = std::thread::scope(|threads| {
        let writer = threads.spawn(|| {
            let (mut random, mut appended) = (fastrand::Rng::with_seed(1), [0; FILES]);
            while !stop.load(Ordering::Relaxed) {
                let index = random.usize(..FILES);
                if let Ok(mut file) =
                    File::options().append(true).open(site.path(format!("data/{index}")))
                {
                    file.write_all(b"x").unwrap();
                    appended[index] += 1;
                }
                std::thread::yield_now();
            }
            appended
        });
        for _ in 0..15 {
            site.hsend("HMIGRATE ./data RECURSE");
            site.ok("HRECALL ./data RECURSE");
        }
        stop.store(true, Ordering::Relaxed);
        writer.join().unwrap()
    });
    assert_eq!(appended, std::array::from_fn(|index| site.read(format!("data/{index}")).len()));
    assert!(site.litter().is_empty());
}

/// Starts a program on the file, and returns once it has ended or waits for arcd's lease.
fn meddle(site: &Site, script: &str) -> std::process::Child {
    let mut program = site
        .command("sh")
        .args(["-c", script])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let waiter = format!(" {} ", program.id());
    let waits = || {
        fs::read_to_string("/proc/locks")
            .unwrap()
            .lines()
            .any(|line| line.contains("->") && line.contains(&waiter))
    };
    eventually("it ends or waits", || waits() || program.try_wait().unwrap().is_some());
    program
}

/// If the program succeeded the file must hold `changed`, and otherwise what it did before.
fn assert_outcome(site: &Site, program: std::process::Child, changed: &str) {
    let has_changed = Output::wait(program).code == 0;
    site.ok("HRECALL ./data RECURSE");
    assert_eq!(site.text("data/a"), if has_changed { changed } else { "original" });
}

#[test]
fn an_append_or_a_truncation_at_any_stage_is_kept_or_refused() {
    for (command, prepare) in
        [("HMIGRATE ./data/a", original as fn(&Site)), ("HRECALL ./data/a", migrated)]
    {
        at_every_pause(
            command,
            prepare,
            |site| meddle(site, "printf + >> data/a"),
            |site, program| assert_outcome(site, program, "original+"),
        );
        at_every_pause(
            command,
            prepare,
            |site| meddle(site, "printf new > data/a"),
            |site, program| assert_outcome(site, program, "new"),
        );
    }
}

#[test]
fn a_file_that_is_renamed_or_removed_at_any_stage_stays_so() {
    for (command, prepare) in
        [("HMIGRATE ./data/a", original as fn(&Site)), ("HRECALL ./data/a", migrated)]
    {
        at_every_pause(
            command,
            prepare,
            |site| site.rename("data/a", "data/b"),
            |site, ()| {
                site.ok("HRECALL ./data RECURSE");
                assert_eq!(
                    (site.text("data/b"), site.exists("data/a")),
                    ("original".into(), false)
                );
            },
        );
        at_every_pause(
            command,
            prepare,
            |site| site.remove("data/a"),
            |site, ()| assert!(!site.exists("data/a")),
        );
    }
}
