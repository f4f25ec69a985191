//! `arcd simulate`: runs the real functions on a small site through faults and power cuts, and after
//! each compares the site with a plain model of what must be recoverable.
//!
//! A seed fixes the steps, the faults and what each cut leaves. Only the order in which the threads of
//! one function reach the disk can vary.

mod check;
mod life;
mod machine;
mod model;
mod operators;
mod snapshots;
mod steps;
mod users;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arcd_parmlib::command::{self, Word};
use arcd_parmlib::names::HostId;
use arcd_proto::v1::event::Event;
use arcd_storage::clock::{Clock, Moment, SystemClock};
use arcd_storage::disk::Disk;
use parking_lot::Mutex;

use self::machine::{Fault, Machine};
use self::model::Model;
use crate::background::{Daemon, cleanup};
use crate::commands::{Answer, Call};
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::foundation::site::{self, Site, Size, VolumeKind};
use crate::programs::init::{Plan, init};
use crate::programs::run::{self, Options};

const STEPS: usize = 60;
const DAY_NANOS: i64 = 86_400_000_000_000;
const VOLUMES: [(&str, &str, VolumeKind); 4] = [
    ("DATA01", "data", VolumeKind::Datasets),
    ("MORE01", "more", VolumeKind::Datasets),
    ("TREE01", "tree", VolumeKind::Files),
    ("ZONE01", "zone", VolumeKind::Files),
];
/// No file of arcd's own has these modes.
const USER_MODES: [u32; 2] = [0o640, 0o660];
/// As `MEMBER` and `SMS` say.
const VERSIONS: usize = 3;
const MEMBER: &str = "
SETSYS VERSIONS(3) MIGRATIONCLEANUPDAYS(1) DUPLEX(MIGRATION(Y)) MIGRATIONLEVEL1DAYS(10)
SETSYS SECONDARYSPMGMTSTART(0001 2359) TAPEMIGRATION(RECONNECT(ML2DIRECTEDONLY))
SETSYS KEEP(LAST(3))
DEFINE DUMPCLASS(WEEK RETENTIONPERIOD(3) AUTOREUSE)
DEFINE DUMPCLASS(AWAY RETENTIONPERIOD(3) CLOUD(LOCAL))
";
const SMS: &str = r#"
[management_classes.BRIEF]
expire_after_days_non_usage = 3
versions_exists = 3
versions_deleted = 3
retain_days_extra = "NOLIMIT"
retain_days_only = "NOLIMIT"
[management_classes.KEEP]
versions_exists = 3
versions_deleted = 3
retain_days_extra = "NOLIMIT"
retain_days_only = "NOLIMIT"
[[paths]]
pattern = "**/tree/d"
management_class = "BRIEF"
[[paths]]
pattern = "**/data/C"
management_class = "BRIEF"
[[paths]]
pattern = "**/tree"
management_class = "KEEP"
[storage_groups.TREE]
volumes = ["TREE01"]
[copy_pools.DB]
storage_groups = ["TREE"]
targets = ["BACK01"]
versions = 1
[aggregates.APP]
include = ["ROOT/tree"]
versions = 1
"#;
const HUNG: Duration = Duration::from_mins(2);

#[derive(Default)]
struct JumpingClock(AtomicI64);

impl Clock for JumpingClock {
    fn now(&self) -> Moment {
        Moment(SystemClock.now().0 + self.0.load(Relaxed))
    }
}

struct Trial {
    root: PathBuf,
    dice: fastrand::Rng,
    clock: Arc<JumpingClock>,
    skipped: Option<String>,
    machine: Arc<Machine>,
    daemon: Arc<Daemon>,
    model: Model,
    /// The steps so far.
    story: Vec<String>,
    power_cuts: u64,
    has_large_files: bool,
    /// What the last of those held.
    large: Vec<u8>,
}

/// The totals of a simulation.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The power cuts that it has made.
    pub power_cuts: u64,
    /// The seeds in which a promise was broken.
    pub failed_seeds: u64,
}

/// The serial of the volume on which a path lies.
fn volser_of(path: &str) -> &'static str {
    VOLUMES.iter().find(|(_, own, _)| path.starts_with(own)).map_or("", |(volser, ..)| volser)
}

fn start(site: &Path, clock: &Arc<JumpingClock>, disk: Arc<dyn Disk>) -> Result<Arc<Daemon>> {
    std::fs::create_dir_all(site.join("log"))?;
    let options = Options {
        site: site.into(),
        member_suffix: "00".into(),
        host: HostId::default(),
        clock: clock.clone(),
        disk,
    };
    let site = Site::load(site)?;
    let store = run::store_of(&site, &options, None, &|| true)?;
    let (daemon, _) = run::open(site, store, options, None)?;
    daemon.queue.open(&daemon);
    Ok(daemon)
}

impl Trial {
    fn new(root: &Path, seed: u64, skipped: Option<String>) -> Result<Self> {
        let (site, mut dice) = (root.join("site"), fastrand::Rng::with_seed(seed));
        let primaries = VOLUMES
            .iter()
            .map(|&(volser, path, kind)| Ok((volser.parse()?, kind, root.join(path))));
        let primaries = primaries.collect::<Result<_>>()?;
        let (tape_size, encrypt, host) =
            (Some(Size::of_bytes(128 << 10)), dice.bool(), HostId::default());
        // No mount is made, but markers and recalled files then inherit as they do beneath one.
        let init = if seed.is_multiple_of(3) {
            |plan| crate::programs::init::init_in_place(plan, &[])
        } else {
            init
        };
        init(&Plan {
            site: site.clone(),
            primaries,
            capacity: None,
            ml1: None,
            backup: None,
            member: None,
            host,
            tape_size,
            encrypt,
            site_id: None,
        })?;
        for (file, more) in [
            ("parmlib/ARCCMD00", MEMBER),
            (site::DESCRIPTION_FILE, "[journal]\nbackup_after = \"8KiB\"\n"),
        ] {
            std::fs::write(site.join(file), std::fs::read_to_string(site.join(file))? + more)?;
        }
        // A directory of this name keeps its own promises through a cut.
        let (replica, mut more) = (root.join("away/cloud"), String::new());
        std::fs::create_dir_all(&replica)?;
        more.extend(seed.is_multiple_of(3).then(|| {
            format!("[replicas.AWAY]\npath = \"{}\"\nrequired = true\n", replica.display())
        }));
        more.extend(seed.is_multiple_of(4).then_some("[parity]\n"));
        // Its users map no file, so any scratch directory will do.
        let description = std::fs::read_to_string(site.join(site::DESCRIPTION_FILE))?;
        std::fs::write(
            site.join(site::DESCRIPTION_FILE),
            description.replace("\nkind = ", "\ntrust_file_system = true\nkind = ") + &more,
        )?;
        std::fs::write(
            site.join("parmlib/sms.toml"),
            SMS.replace("ROOT", &root.to_string_lossy()),
        )?;
        let (clock, machine) =
            (Arc::default(), Machine::boot(root, dice.u64(..), skipped.clone())?);
        Ok(Self {
            daemon: start(&site, &clock, machine.clone())?,
            power_cuts: 0,
            root: root.into(),
            has_large_files: dice.u8(..6) == 0,
            large: Vec::new(),
            story: Vec::new(),
            dice,
            clock,
            skipped,
            machine,
            model: Model::default(),
        })
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }

    /// Waits for the work that the daemon queues by itself, such as copying a tape whose alternate has
    /// failed. Otherwise its calls would be counted among those of the next step.
    fn wait_until_idle(&self) -> Result<()> {
        let began = std::time::Instant::now();
        while !self.daemon.queue.standings().is_empty() {
            ensure!(began.elapsed() < HUNG, "a request hangs");
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Runs a command, and returns its exit code and what it says.
    fn execute(&self, text: &str) -> Result<(u32, String)> {
        self.execute_on(&self.daemon, text)
    }

    fn execute_on(&self, daemon: &Arc<Daemon>, text: &str) -> Result<(u32, String)> {
        let parsed = command::parse(
            &[Word::Text(text.into())],
            &command::Context { cwd: Some(self.root.clone()), prefix: None },
        );
        let command =
            parsed.command.with_context(|| format!("{text}: {:?}", parsed.diagnostics))?;
        let (sender, mut events) = tokio::sync::mpsc::channel(10_000);
        let report = Arc::new(Report::to(sender));
        let answer = Call { daemon, caller: &Caller::daemon(), report: &report }.execute(command);
        ensure!(answer == Answer::Complete || report.ends_within(HUNG), "{text} hangs");
        let said = std::iter::from_fn(|| events.try_recv().ok()).filter_map(|event| {
            match event.ok()?.event? {
                Event::Message(message) => Some(message.text),
                Event::Record(record) => Some(record.lines.concat()),
                _ => None,
            }
        });
        Ok((report.code(), said.collect::<Vec<_>>().join(" | ")))
    }

    fn start(&self) -> Result<Arc<Daemon>> {
        start(&self.path("site"), &self.clock, self.machine.clone())
            .context("the daemon does not start")
    }

    /// Boots the machine after a cut, once `while_off` has done what an operator does meanwhile.
    fn boot(&mut self, while_off: impl FnOnce() -> Result<()>) -> Result<()> {
        self.power_cuts += 1;
        self.machine.restore()?;
        while_off()?;
        self.machine = Machine::boot(&self.root, self.dice.u64(..), self.skipped.clone())?;
        Ok(())
    }

    /// Cuts the power of a daemon that has met no fault, and starts it again.
    fn restart(&mut self, while_off: impl FnOnce() -> Result<()>) -> Result<()> {
        self.machine.cut();
        self.daemon.queue.stop(&self.daemon);
        self.boot(while_off)?;
        self.daemon = self.start()?;
        Ok(())
    }

    /// Cuts the power, which may fail again during the start, and then compares the site with the model.
    fn cut_and_check(&mut self) -> Result<()> {
        if !self.machine.is_off() {
            self.machine.cut();
        }
        self.daemon.queue.stop(&self.daemon);
        if let Some(machine) = self.machine.after_kill() {
            self.machine = machine;
            self.start_until_a_cut();
        }
        loop {
            self.boot(|| Ok(()))?;
            if self.dice.u8(..5) > 0 {
                self.daemon = self.start()?;
                return self.check();
            }
            self.start_until_a_cut();
        }
    }

    fn start_until_a_cut(&mut self) {
        let after_calls = self.dice.u32(..20);
        self.story.push(format!("the start [power cut after {after_calls} call(s)]"));
        self.machine.plan(Fault::PowerCut, after_calls);
        let _ = self.start().map(|daemon| cleanup::tidy(&daemon));
        self.machine.cut();
    }

    fn run(&mut self) -> Result<()> {
        for _ in 0..STEPS {
            self.wait_until_idle()?;
            if !self.daemon.site.description.replicas.is_empty() && self.dice.u8(..12) == 0 {
                self.lose_a_medium()?;
            }
            if self.step()? {
                self.cut_and_check()?;
            }
        }
        self.story.push("everything is deleted".into());
        self.check().and_then(|()| self.check_that_all_space_comes_back())
    }
}

/// Tries each seed, on `threads` threads, and tells `failed` the fault and the steps of each that fails.
/// Syncs of the kind `skipped` do nothing, which shows that it can fail; it then ends at the first failure.
///
/// # Errors
/// If there is no scratch directory.
pub fn simulate(
    seeds: Range<u64>,
    threads: usize,
    skipped: Option<&str>,
    failed: &(dyn Fn(String) + Sync),
) -> Result<Outcome> {
    signal_hook::flag::register(signal_hook::consts::SIGIO, Arc::default())?;
    run::raise_descriptor_limit();
    let (scratch, seeds, power_cuts, failures) =
        (tempfile::tempdir()?, Mutex::new(seeds), AtomicU64::new(0), AtomicU64::new(0));
    let base = scratch.path().canonicalize()?;
    let next = || seeds.lock().next().filter(|_| skipped.is_none() || failures.load(Relaxed) == 0);
    let try_seed = |seed: u64| {
        let root = base.join(seed.to_string());
        let outcome = Trial::new(&root, seed, skipped.map(String::from)).and_then(|mut trial| {
            let outcome = trial.run();
            power_cuts.fetch_add(trial.power_cuts, Relaxed);
            outcome
                .map_err(|fault| anyhow::anyhow!("{fault:#}\n  after {}", trial.story.join("; ")))
        });
        if let Err(fault) = outcome {
            failures.fetch_add(1, Relaxed);
            failed(format!("seed {seed}: {fault:#}"));
        }
        let _ = std::fs::remove_dir_all(root);
    };
    std::thread::scope(|scope| {
        (0..threads)
            .for_each(|_| drop(scope.spawn(|| std::iter::from_fn(next).for_each(try_seed))));
    });
    Ok(Outcome { power_cuts: power_cuts.into_inner(), failed_seeds: failures.into_inner() })
}
