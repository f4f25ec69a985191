//! A PostgreSQL of the test's own, and a site whose hosts share it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

pub const LEASE_SECONDS: u64 = 5;

pub struct Database {
    scratch: Site,
    port: u16,
}

impl Database {
    pub fn new() -> Self {
        let port = free_port();
        let database = Self { scratch: Site::empty(), port };
        Output::of(database.scratch.command("chown").args(["postgres", "."])).exits(0);
        database.run("initdb --no-sync --auth=trust --username=arcd db").exits(0);
        database.configure(&format!("listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = ''\nshared_buffers = 16MB\n"));
        database.start();
        database
    }

    /// A standby of this one, without which it acknowledges no commit.
    pub fn synchronous_standby(&self) -> Self {
        let standby = Self { scratch: Site::empty(), port: free_port() };
        standby.scratch.sh("chown postgres .");
        standby
            .run(&format!(
                "pg_basebackup --no-sync --checkpoint=fast --write-recovery-conf -D db -d {}",
                self.url()
            ))
            .exits(0);
        standby.configure(&format!("port = {}\n", standby.port));
        standby.start();
        self.configure("synchronous_standby_names = '*'\n");
        self.run("pg_ctl reload --pgdata=db").exits(0);
        eventually("it is synchronous", || {
            self.sql("SELECT sync_state FROM pg_stat_replication") == "sync"
        });
        standby
    }

    pub fn sql(&self, statement: &str) -> String {
        self.run(&format!("psql -XAt {} -c \"{statement}\"", self.url()))
            .exits(0)
            .text
            .trim()
            .into()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Runs one of its programs as its user.
    pub fn run(&self, command: &str) -> Output {
        let script = format!("exec $(ls -d /usr/lib/postgresql/*/bin | tail -1)/{command}");
        Output::of(self.scratch.command("setpriv").args([
            "--reuid=postgres",
            "--regid=postgres",
            "--clear-groups",
            "sh",
            "-c",
            &script,
        ]))
    }

    pub fn configure(&self, lines: &str) {
        self.scratch.append("db/postgresql.conf", lines);
    }

    /// Gives it a file that only it can read.
    pub fn give(&self, name: &str, contents: &[u8]) {
        self.scratch.write(format!("db/{name}"), contents);
        set_mode(&self.scratch.path(format!("db/{name}")), 0o600);
        Output::of(self.scratch.command("chown").args(["postgres", &format!("db/{name}")]))
            .exits(0);
    }

    pub fn start(&self) {
        self.run("pg_ctl start --wait --pgdata=db --log=log").exits(0);
    }

    pub fn crash(&self) {
        self.run("pg_ctl stop --wait --pgdata=db --mode=immediate");
    }

    pub fn url(&self) -> String {
        format!("postgres://arcd@127.0.0.1:{}/postgres", self.port)
    }

    /// The lines of `arcd.toml` for a plex whose primary host is A.
    pub fn description(&self) -> String {
        format!(
            "[plex]\nurl = \"{}\"\nprimary = \"A\"\nlease_seconds = {LEASE_SECONDS}\n",
            self.url()
        )
    }

    /// A site whose control data sets are here, and whose member ends in `member`.
    pub fn site(&self, arguments: &str, member: &str) -> Site {
        let site = Site::stopped_with(arguments);
        site.append("site/arcd.toml", &self.description());
        site.append("site/parmlib/ARCCMD00", member);
        site.arcd("move-cds site postgres").exits(0);
        site
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.crash();
    }
}

pub struct Host<'a> {
    pub site: &'a Site,
    pub id: char,
    daemon: Child,
}

impl<'a> Host<'a> {
    pub fn start(site: &'a Site, id: char) -> Self {
        Self::start_with(site, id, &[])
    }

    pub fn start_with(site: &'a Site, id: char, arguments: &[&str]) -> Self {
        let log = File::options().create(true).append(true).open(site.path("daemon.log")).unwrap();
        let mut command = site.command(ARCD);
        command
            .args(["run", "site", "--clock-shift-file", "clock", "--host", &id.to_string()])
            .args(arguments);
        let mut host =
            Self { site, id, daemon: command.stdout(Stdio::piped()).stderr(log).spawn().unwrap() };
        assert!(
            BufReader::new(host.daemon.stdout.take().unwrap())
                .lines()
                .any(|line| line.unwrap().starts_with("ARC0008I"))
        );
        host
    }

    /// `command` for this host, as `Site` takes it.
    pub fn to(&self, command: &str) -> String {
        format!("--site site/hosts/{} {command}", self.id)
    }

    pub fn hsend(&self, command: &str) -> Output {
        self.site.hsend(&self.to(command))
    }

    #[track_caller]
    pub fn ok(&self, command: &str) -> Output {
        self.hsend(command).exits(0)
    }

    pub fn column(&self, kind: &str, field: &str, command: &str) -> Vec<String> {
        self.site.column(kind, field, &self.to(command))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.daemon), signal).unwrap();
    }

    pub fn stop(mut self, command: &str) {
        self.ok(command);
        assert!(self.daemon.wait().unwrap().success());
    }

    pub fn log(&self) -> String {
        self.site.text(&format!("site/hosts/{}/log/arcd.jsonl", self.id))
    }

    pub fn wait_until_joined(&self) {
        eventually("it has joined", || self.hsend("QUERY IMAGE").code == 0);
    }
}

impl Drop for Host<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let path = self.site.path(format!("site/hosts/{}/log/arcd.jsonl", self.id));
            let log = std::fs::read_to_string(path).unwrap_or_default();
            let end = &log[log.floor_char_boundary(log.len().saturating_sub(3000))..];
            eprintln!(
                "host {} has the status {:?}, and logs:\n{end}",
                self.id,
                self.daemon.try_wait()
            );
        }
        let _ = self.daemon.kill().and_then(|()| self.daemon.wait());
    }
}
