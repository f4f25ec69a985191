//! How fast the daemon feeds a tape drive that takes no time, and reads from one: `cargo bench --bench tape`.
//!
//! The drive is the tests' constructed one, in this process. It needs 4 GiB of memory, with `TMPDIR` on tmpfs.

#[expect(dead_code, reason = "the faults are for the tests")]
#[path = "../tests/e2e/support/scsi.rs"]
mod scsi;

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

const FILE_BYTES: usize = 1 << 30;
const RUNS: usize = 3;

fn run(root: &Path, program: &str, arguments: &str) {
    let output = Command::new(program)
        .args(arguments.split(' '))
        .current_dir(root)
        .env("ARCD_SITE", "site")
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// Data that do not compress.
fn write_noise(path: &Path) {
    let (mut file, mut state) =
        (std::io::BufWriter::new(std::fs::File::create(path).unwrap()), 1u64);
    for _ in 0..FILE_BYTES / 8 {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        file.write_all(&state.to_le_bytes()).unwrap();
    }
    file.flush().unwrap();
}

/// The processor time that a process has used, in hundredths of a second.
fn ticks(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    status.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum()
}

fn measure(root: &Path, options: &str) {
    let (arcd, hsend) = (env!("CARGO_BIN_EXE_arcd"), env!("CARGO_BIN_EXE_hsend"));
    std::fs::create_dir_all(root.join("data")).unwrap();
    let drive = scsi::Scsi::start(root, 1, 1);
    drive.world().add("A00001L9", 99 << 30);
    run(root, arcd, &format!("init site --files DATA01=data{options}"));
    let description = root.join("site/arcd.toml");
    let text = std::fs::read_to_string(&description).unwrap();
    std::fs::write(&description, text.replace("drives = 4\n", &drive.keys())).unwrap();
    let mut daemon = Command::new(arcd)
        .args(["run", "site"])
        .current_dir(root)
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(daemon.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("ARC0008I")));
    for _ in 0..RUNS {
        write_noise(&root.join("data/file"));
        for command in ["HMIGRATE ./data/file ML2", "HRECALL ./data/file"] {
            let (began, used) = (Instant::now(), ticks(daemon.id()));
            run(root, hsend, command);
            let rate = FILE_BYTES as u128 / began.elapsed().as_micros();
            println!(
                "{command:26}{options:12}{rate:5} MB/s, {:5} ms of the daemon's processor time",
                (ticks(daemon.id()) - used) * 10
            );
        }
    }
    run(root, hsend, "STOP");
    daemon.wait().unwrap();
}

/// The path to the drive alone, without the containers that a migration makes and checks.
fn measure_path(root: &Path) {
    std::fs::create_dir_all(root).unwrap();
    let drive = scsi::Scsi::start(root, 1, 0);
    drive.world().add("blank", 99 << 30);
    drive.world().insert(0, "blank");
    for _ in 0..RUNS {
        let mut test = Command::new(env!("CARGO_BIN_EXE_arcd"));
        test.args(["tape-test", "drive1", "--size", "1GiB"]).current_dir(root);
        let output = test.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let text = String::from_utf8_lossy(&output.stdout);
        text.lines().filter(|line| line.contains("MB/s")).for_each(|line| println!("{line}"));
    }
}

fn main() {
    let root = std::env::temp_dir().join(format!("arcd-bench-{}", std::process::id()));
    measure_path(&root);
    std::fs::remove_dir_all(&root).unwrap();
    for options in ["", " --encrypt"] {
        measure(&root, options);
        std::fs::remove_dir_all(&root).unwrap();
    }
}
