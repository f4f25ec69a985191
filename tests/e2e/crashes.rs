//! The daemon is killed, or its disk fails, at any moment, and every file survives.

use std::time::Duration;

use crate::support::*;

/// The cycle. After DELETE only the backups are left.
const CYCLE: [&str; 6] = [
    "HBACKDS ./data ./sets RECURSE",
    "HMIGRATE ./data ./sets RECURSE",
    "HRECALL ./data ./sets RECURSE",
    "HMIGRATE ./data ./sets RECURSE ML2",
    "HDELETE ./data ./sets RECURSE",
    "HRECOVER ./data ./sets RECURSE",
];

fn state(site: &Site) -> [Snapshot; 2] {
    ["data", "sets"].map(|volume| files(site.snapshot(volume)))
}

/// Invariant 2: with no daemon running, whatever can be read is whole.
fn assert_readable_files_are_whole(site: &Site, original: &[Snapshot; 2], context: &str) {
    for (now, original) in state(site).iter().zip(original) {
        for (path, node) in
            now.iter().filter(|(_, node)| !node.contents.starts_with("link to /proc"))
        {
            let is_own = path.iter().any(|part| part.to_string_lossy().starts_with(".arcd"));
            assert!(
                is_own || Some(node) == original.get(path),
                "{context}: {} is wrong",
                path.display()
            );
        }
    }
}

/// Brings everything back after step `step` was interrupted. Before DELETE, recall alone must do.
fn assert_everything_comes_back(site: &Site, step: usize, original: &[Snapshot; 2], context: &str) {
    site.ok("HRECALL ./data ./sets RECURSE");
    if step >= 4 {
        site.ok("HRECOVER ./data ./sets RECURSE");
    }
    assert_eq!(&state(site), original, "{context}");
    assert_eq!(site.litter(), [] as [std::path::PathBuf; 0], "{context}");
}

#[test]
fn every_file_survives_kills_at_random_moments_of_the_cycle() {
    let seed = seeds(1).start;
    let (mut random, mut site) = (fastrand::Rng::with_seed(seed), Site::running());
    for index in 0..150 {
        site.write(format!("data/{}/{index}", index % 7), prose(index, random.usize(..20_000)));
    }
    site.write("data/large", noise(1, 6 << 20));
    site.write("sets/A.LIB/ONE", "one");
    site.write("sets/A.LIB/TWO", "two");
    let original = state(&site);
    // Each step is timed once, so that the kills fall within it on any machine.
    let durations = CYCLE.map(|command| {
        let start = std::time::Instant::now();
        site.ok(command);
        start.elapsed()
    });
    for round in 0..24 {
        let (step, context) = (round % CYCLE.len(), format!("seed {seed}, round {round}"));
        if step == 0 {
            site.ok("HBDELETE ./data ./sets RECURSE ALL");
        }
        for command in &CYCLE[..step] {
            site.ok(command);
        }
        let client = site.spawn(CYCLE[step]);
        std::thread::sleep(Duration::mul_f64(durations[step], random.f64()));
        site.kill();
        Output::wait(client);
        assert_readable_files_are_whole(&site, &original, &context);
        site.start();
        assert_everything_comes_back(&site, step, &original, &context);
    }
}

/// Runs `command` with a fault at each of its durable operations in turn, each time after `prepare`.
fn fault_at_every_operation(fault: &str, prepare: &[&str], command: &str) {
    let mut site = Site::running_with("--tape-size 64KiB");
    site.write("data/dir/a", noise(1, 70_000));
    site.write("sets/A.LIB/ONE", "one");
    site.write("sets/A.LIB/TWO", "two");
    let original = state(&site);
    let step = CYCLE.iter().position(|step| *step == command).unwrap_or(1);
    // The operations before these belong to the daemon's start.
    for count in 5.. {
        let context = format!("{fault}@{count} in {command}");
        prepare.iter().for_each(|command| drop(site.ok(command)));
        let faults = site.log().matches("injected fault").count();
        if site.restart_with_fault(&format!("{fault}@{count}")) {
            site.hsend(command);
        }
        site.kill();
        let finished = site.log().matches("injected fault").count() == faults;
        assert_readable_files_are_whole(&site, &original, &context);
        site.start();
        assert_everything_comes_back(&site, step, &original, &context);
        if step == 0 {
            site.ok(CYCLE[0]);
            site.ok("HRECOVER ./data RECURSE NEWDIR(./out)");
            assert_eq!(files(site.snapshot("out")), original[0], "{context}");
            site.remove("out");
            site.ok("HBDELETE ./data ./sets RECURSE ALL");
        }
        if finished {
            return assert!(count > 8, "{context}: too few operations were counted");
        }
    }
}

#[test]
fn a_marker_outlasts_an_interrupted_recall_to_a_volume_from_which_the_data_then_vanish() {
    let mut removals = 0;
    for count in 7.. {
        let mut site = Site::running_with("--datasets SETS02=more");
        site.write("sets/PAY.A", "text");
        site.ok("HMIGRATE PAY.A");
        assert!(site.restart_with_fault(&format!("kill@{count}")));
        if site.hsend("RECALL PAY.A VOLUME(SETS02) UNIT(3390)").code == 0 {
            return assert!(removals > 0);
        }
        site.kill();
        if site.is_marker("sets/PAY.A") && site.exists("more/PAY.A") {
            site.remove("more/PAY.A");
            removals += 1;
            site.start();
            site.ok("HRECALL ./sets/PAY.A");
            assert_eq!(site.text("sets/PAY.A"), "text", "kill@{count}");
        }
    }
}

macro_rules! at_every_operation {
    ($($name:ident: $fault:literal $prepare:tt $command:expr,)*) => {
        $(#[test]
        fn $name() {
            fault_at_every_operation($fault, &$prepare, $command);
        })*
    };
}

const ON_TAPE: &str = CYCLE[3];
const EMPTY_OLD_TAPES: &str = "RECYCLE ML2 EXECUTE PERCENTVALID(0)";

at_every_operation! {
    a_kill_at_any_step_of_backup_loses_nothing: "kill" [] CYCLE[0],
    a_kill_at_any_step_of_migration_loses_nothing: "kill" [] CYCLE[1],
    a_kill_at_any_step_of_recall_loses_nothing: "kill" [CYCLE[1]] CYCLE[2],
    a_kill_at_any_step_of_a_move_to_tape_loses_nothing: "kill" [CYCLE[1]] ON_TAPE,
    a_kill_at_any_step_of_recovery_loses_nothing: "kill" [CYCLE[0], CYCLE[1], CYCLE[4]] CYCLE[5],
    a_kill_at_any_step_of_recycle_loses_nothing: "kill"
        ["SETSYS PARTIALTAPE(MARKFULL)", EMPTY_OLD_TAPES, ON_TAPE] "RECYCLE ML2 EXECUTE PERCENTVALID(100) ",
    an_io_error_at_any_step_of_migration_to_tape_loses_nothing: "eio" [] ON_TAPE,
    a_full_disk_at_any_step_of_recall_loses_nothing: "enospc" [CYCLE[1]] CYCLE[2],
}
