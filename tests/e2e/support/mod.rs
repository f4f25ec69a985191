//! A scratch site with a running daemon, and ways to drive and inspect it.
#![allow(dead_code, reason = "each test binary uses a part of it")]

mod calendar;
mod remote;
pub mod s3;
pub mod scsi;
mod tree;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub use self::calendar::*;
pub use self::remote::*;
pub use self::tree::*;

pub const ARCD: &str = env!("CARGO_BIN_EXE_arcd");
pub const HSEND: &str = env!("CARGO_BIN_EXE_hsend");
const PATIENCE: Duration = Duration::from_mins(1);

/// What a program printed, on both outputs, and its exit code.
#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub text: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        Self::from(command.output().expect("the program starts"))
    }

    pub fn wait(child: Child) -> Self {
        Self::from(child.wait_with_output().unwrap())
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "it printed:\n{}", self.text);
        self
    }

    #[track_caller]
    pub fn says(self, part: &str) -> Self {
        assert!(self.text.contains(part), "{part:?} is not in:\n{}", self.text);
        self
    }

    #[track_caller]
    pub fn lacks(self, part: &str) -> Self {
        assert!(!self.text.contains(part), "{part:?} is in:\n{}", self.text);
        self
    }

    pub fn json_lines(&self) -> Vec<Value> {
        self.text.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }
}

impl From<std::process::Output> for Output {
    fn from(output: std::process::Output) -> Self {
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        Self { code: output.status.code().unwrap_or(-1), text }
    }
}

/// The seeds of a random test: `count` of them, or the range FIRST..END in `ARCD_TEST_SEEDS`.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let given = std::env::var("ARCD_TEST_SEEDS").ok();
    given
        .as_ref()
        .and_then(|text| text.split_once(".."))
        .map_or(1..count + 1, |(first, end)| first.parse().unwrap()..end.parse().unwrap())
}

/// Waits for something that another process is about to do.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A directory with `site`, the files volume `data` and the datasets volume `sets`. Commands run
/// in it, so `./data/a` is a path that they can name.
pub struct Site {
    scratch: tempfile::TempDir,
    daemon: Option<Child>,
    pub env: Vec<(String, String)>,
}

impl Site {
    pub fn empty() -> Self {
        let scratch = tempfile::Builder::new().prefix("arcd-test-").tempdir().unwrap();
        fs::set_permissions(scratch.path(), fs::Permissions::from_mode(0o755)).unwrap();
        // In a container the scratch directory may lie on overlayfs, or another that is not tested.
        let kind = i128::from(rustix::fs::statfs(scratch.path()).unwrap().f_type);
        let is_tested = [0xEF53, 0x5846_5342, 0x9123_683E, 0x0102_1994].contains(&kind);
        let env =
            Vec::from_iter((!is_tested).then(|| ("ARCD_TRUST_FILE_SYSTEMS".into(), "1".into())));
        Self { scratch, daemon: None, env }
    }

    pub fn stopped_with(arguments: &str) -> Self {
        let site = Self::empty();
        site.arcd(&format!("init site --files DATA01=data --datasets SETS01=sets {arguments}"))
            .exits(0);
        site
    }

    pub fn stopped() -> Self {
        Self::stopped_with("")
    }

    pub fn running() -> Self {
        let mut site = Self::stopped();
        site.start();
        site
    }

    pub fn running_with(arguments: &str) -> Self {
        let mut site = Self::stopped_with(arguments);
        site.start();
        site
    }

    /// Describes a disk in the site's directory `directory`, and gives it a role.
    pub fn add_disk(&self, volser: &str, directory: &str, role: &str) {
        fs::create_dir(self.path("site").join(directory)).unwrap();
        self.append(
            "site/arcd.toml",
            &format!("[volumes.{volser}]\nkind = \"owned\"\npath = \"{directory}\"\n"),
        );
        self.ok(&format!("ADDVOL {volser} UNIT(3390) {role}"));
    }

    /// Makes level 2 the disk ML2001, in the site's directory `ml2`.
    pub fn use_level2_disk(&self) {
        self.add_disk("ML2001", "ml2", "MIGRATION(ML2)");
        self.ok("SETSYS TAPEMIGRATION(NONE)");
    }

    /// One of the tape library's counts.
    pub fn library(&self, count: &str) -> u64 {
        self.rows("library", "QUERY TAPELIBRARY")[0][count].as_u64().unwrap()
    }

    pub fn tape(&self, volser: &str) -> PathBuf {
        self.path(format!("site/tape/{volser}.aws"))
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.scratch.path().join(relative)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.scratch.path())
            .env("ARCD_SITE", self.path("site"))
            .env("TZ", "UTC");
        command.env_remove("ARCD_PREFIX").env_remove("ARCD_LOG").envs(self.env.iter().cloned());
        command.stdin(Stdio::null());
        command
    }

    pub fn arcd(&self, arguments: &str) -> Output {
        Output::of(self.command(ARCD).args(arguments.split_whitespace()))
    }

    /// Runs a shell script that stops at the first failure, with `arcd` and `hsend` on its path.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Output {
        let programs = Path::new(ARCD).parent().unwrap().display();
        let path = format!("{programs}:{}", std::env::var("PATH").unwrap());
        let mut shell = self.command("bash");
        Output::of(shell.args(["-euo", "pipefail", "-c", script]).env("PATH", path)).exits(0)
    }

    pub fn start(&mut self) {
        assert!(self.try_start(&[]), "the daemon did not start:\n{}", self.log());
    }

    /// Starts the daemon with further arguments, and returns whether it got ready.
    pub fn try_start(&mut self, arguments: &[&str]) -> bool {
        let log = File::options().create(true).append(true).open(self.path("daemon.log")).unwrap();
        let mut command = self.command(ARCD);
        command.args(["run", "site", "--clock-shift-file", "clock"]).args(arguments);
        let daemon =
            self.daemon.insert(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let mut lines = BufReader::new(daemon.stdout.take().unwrap()).lines();
        lines.any(|line| line.unwrap().starts_with("ARC0008I"))
    }

    /// Restarts the daemon with a fault that is counted from its start.
    pub fn restart_with_fault(&mut self, fault: &str) -> bool {
        self.stop();
        self.try_start(&["--fault", fault])
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.daemon.as_ref().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Whether a `stop` fault has stopped the daemon.
    pub fn is_paused(&self) -> bool {
        let stat =
            fs::read_to_string(format!("/proc/{}/stat", self.pid().as_raw_nonzero())).unwrap();
        stat.rsplit(") ").next().unwrap().starts_with('T')
    }

    pub fn stop(&mut self) {
        if self.daemon.is_some() {
            self.signal(Signal::TERM);
            self.wait_for_exit();
        }
    }

    pub fn wait_for_exit(&mut self) -> std::process::ExitStatus {
        self.daemon.take().unwrap().wait().unwrap()
    }

    pub fn kill(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            let _ = daemon.kill();
            daemon.wait().unwrap();
        }
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("daemon.log")).unwrap_or_default()
    }

    /// Sets how far the daemon's clock is ahead.
    pub fn shift_days(&self, days: i64) {
        self.shift_seconds(days * 86_400);
    }

    pub fn shift_seconds(&self, seconds: i64) {
        fs::write(self.path("clock.new"), seconds.to_string()).unwrap();
        fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }

    pub fn hsend(&self, command: &str) -> Output {
        Output::of(self.command(HSEND).args(command.split_whitespace()))
    }

    #[track_caller]
    pub fn ok(&self, command: &str) -> Output {
        self.hsend(command).exits(0)
    }

    pub fn spawn(&self, command: &str) -> Child {
        self.command(HSEND).args(command.split_whitespace()).stdout(Stdio::piped()).spawn().unwrap()
    }

    /// Sends commands on standard input.
    pub fn script(&self, commands: &str) -> Output {
        self.write("script", commands);
        Output::of(self.command(HSEND).arg("-").stdin(File::open(self.path("script")).unwrap()))
    }

    /// The rows of one type that a command gives as JSON.
    #[track_caller]
    pub fn rows(&self, kind: &str, command: &str) -> Vec<Value> {
        let mut rows = self.ok(&format!("--json {command}")).json_lines();
        rows.retain(|row| row["type"] == kind);
        rows
    }

    /// One field of each such row, as text.
    #[track_caller]
    pub fn column(&self, kind: &str, field: &str, command: &str) -> Vec<String> {
        let text =
            |row: &Value| row[field].as_str().map_or_else(|| row[field].to_string(), Into::into);
        self.rows(kind, command).iter().map(text).collect()
    }

    pub fn wait_until_idle(&self) {
        eventually("the queue is empty", || self.rows("request", "QUERY REQUEST").is_empty());
    }

    pub fn write(&self, relative: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut file = File::create(&path).unwrap();
        file.write_all(contents.as_ref()).unwrap();
        // A child that another test is starting shares this descriptor until its exec, and the daemon
        // would find the file in use. The lock ends with the last copy of the descriptor.
        if path.starts_with(self.path("data"))
            && let (Ok(()), Ok(reader)) = (file.try_lock(), File::open(&path))
        {
            drop(file);
            reader.lock_shared().unwrap();
        }
    }

    pub fn append(&self, relative: &str, text: &str) {
        File::options()
            .append(true)
            .open(self.path(relative))
            .unwrap()
            .write_all(text.as_bytes())
            .unwrap();
    }

    pub fn edit(&self, relative: &str, from: &str, to: &str) {
        let text = self.text(relative);
        assert!(text.contains(from), "{from:?} is not in:\n{text}");
        self.write(relative, text.replace(from, to));
    }

    #[track_caller]
    pub fn read(&self, relative: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap()
    }

    #[track_caller]
    pub fn text(&self, relative: &str) -> String {
        String::from_utf8(self.read(relative)).unwrap()
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn remove(&self, relative: &str) {
        fs::remove_file(self.path(relative))
            .or_else(|_| fs::remove_dir_all(self.path(relative)))
            .unwrap();
    }

    pub fn exists(&self, relative: &str) -> bool {
        self.path(relative).symlink_metadata().is_ok()
    }

    pub fn is_marker(&self, relative: impl AsRef<Path>) -> bool {
        fs::read_link(self.path(relative))
            .is_ok_and(|target| target.starts_with("/proc/devices/MIGRAT"))
    }

    pub fn copy_marker(&self, from: &str, to: &str) {
        std::os::unix::fs::symlink(fs::read_link(self.path(from)).unwrap(), self.path(to)).unwrap();
    }

    pub fn snapshot(&self, relative: &str) -> Snapshot {
        snapshot(&self.path(relative))
    }

    /// The containers of a volume of the site, oldest first.
    pub fn containers(&self, volume: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path("site").join(volume))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let mut containers: Vec<_> =
            entries.filter(|path| path.extension().is_some_and(|e| e == "arc")).collect();
        containers.sort();
        containers
    }

    /// What arcd has left on the primary volumes, besides their labels.
    pub fn litter(&self) -> Vec<PathBuf> {
        let entries = ["data", "sets"]
            .into_iter()
            .flat_map(|volume| walkdir::WalkDir::new(self.path(volume)));
        let is_litter = |name: &str| {
            (name.starts_with(".arcd") && name != ".arcd-volume") || name.contains(".conflict-")
        };
        let litter =
            entries.flatten().filter(|entry| is_litter(&entry.file_name().to_string_lossy()));
        litter.map(walkdir::DirEntry::into_path).collect()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.kill();
        let mounts = fs::read_to_string("/proc/mounts").unwrap();
        for at in mounts
            .lines()
            .filter_map(|line| line.split(' ').nth(1))
            .filter(|at| Path::new(at).starts_with(self.scratch.path()))
        {
            let _ = rustix::mount::unmount(at, rustix::mount::UnmountFlags::DETACH);
        }
        let log = self.log();
        if std::thread::panicking() {
            eprintln!(
                "the end of the daemon's log:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(4000))..]
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

/// Sets a flag when it is dropped, even by a panic, so that threads which watch it end.
pub struct SetOnDrop<'a>(pub &'a std::sync::atomic::AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, std::sync::atomic::Ordering::SeqCst);
    }
}
