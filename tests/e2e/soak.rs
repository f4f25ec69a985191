//! Many clients at once, and a daemon that is killed at random. `ARCD_SOAK_SECONDS` makes it long.

use std::fs::OpenOptions;
use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use crate::support::*;

const CLIENTS: u64 = 64;
const COMMANDS: [&str; 8] = [
    "HMIGRATE @",
    "HMIGRATE @ ML2",
    "HMIGRATE @ CLOUD(LOCAL)",
    "HRECALL @",
    "HRECALL @",
    "HBACKDS @",
    "HLIST @ BOTH",
    "RECYCLE ALL EXECUTE PERCENTVALID(50)",
];

/// The daemon's resident megabytes and open descriptors.
fn footprint(site: &Site) -> (usize, usize) {
    let process = format!("/proc/{}", site.pid().as_raw_nonzero());
    let pages: usize = std::fs::read_to_string(format!("{process}/statm"))
        .unwrap()
        .split(' ')
        .nth(1)
        .unwrap()
        .parse()
        .unwrap();
    (pages >> 8, std::fs::read_dir(format!("{process}/fd")).unwrap().count())
}

#[test]
fn every_append_of_64_clients_outlasts_random_kills() {
    let seconds = std::env::var("ARCD_SOAK_SECONDS").map_or(0, |text| text.parse().unwrap());
    let (mut site, mut dice) =
        (Site::running_with("--tape-size 4MiB"), fastrand::Rng::with_seed(seeds(1).start));
    let (root, is_over, commands, began) =
        (site.path(""), AtomicBool::new(false), AtomicU64::new(0), Instant::now());
    (0..CLIENTS).for_each(|client| site.write(format!("data/{client}"), ""));
    // Each appends to its own file, and sends commands about anyone's.
    let client = |client: u64| {
        let (mut dice, mut expected) = (fastrand::Rng::with_seed(client), String::new());
        while !is_over.load(SeqCst) {
            let line = format!("{}\n", dice.u64(..));
            if let Ok(mut file) =
                OpenOptions::new().append(true).open(root.join(format!("data/{client}")))
            {
                file.write_all(line.as_bytes()).unwrap();
                expected += &line;
            }
            let command = COMMANDS[dice.usize(..COMMANDS.len())]
                .replace('@', &format!("./data/{}", dice.u64(..CLIENTS)));
            let code = Output::of(
                std::process::Command::new(HSEND)
                    .current_dir(&root)
                    .args(["--site", "site"])
                    .args(command.split(' ')),
            )
            .code;
            commands.fetch_add(u64::from(code != 16), SeqCst);
            // It paces the load, and waits for nothing.
            std::thread::sleep(Duration::from_millis(dice.u64(..1000)));
        }
        expected
    };
    let expected: Vec<_> = std::thread::scope(|threads| {
        let ends = SetOnDrop(&is_over);
        let clients: Vec<_> =
            (0..CLIENTS).map(|number| threads.spawn(move || client(number))).collect();
        for kills in 0.. {
            // One life in a long run is long, to show what grows.
            for _ in 0..if seconds > 0 && kills == 5 { 40 } else { 1 } {
                let until = commands.load(SeqCst) + dice.u64(50..300);
                eventually("commands are answered", || commands.load(SeqCst) >= until);
                println!(
                    "{:.0?} {kills} kills, {until} commands, (MB, descriptors) {:?}",
                    began.elapsed(),
                    footprint(&site)
                );
            }
            site.kill();
            site.start();
            if kills >= 2 && began.elapsed().as_secs() >= seconds {
                break;
            }
        }
        drop(ends);
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });
    site.ok("HRECALL ./data RECURSE");
    (0..)
        .zip(expected)
        .for_each(|(client, expected)| assert_eq!(site.text(&format!("data/{client}")), expected));
    assert_eq!(site.litter(), Vec::<std::path::PathBuf>::new());
    // A file that was written between a kill and the record of its recall may be any file.
    let audit = site.hsend("AUDIT ALL MEDIACONTROLS").says(" 0 ERROR(S)").text;
    assert_eq!(
        audit.matches("*ERR").count(),
        audit.matches("has taken its marker's place").count(),
        "{audit}"
    );
}
