//! `arcd simulate`: runs the real functions on a small site through faults and power cuts, and after
//! each compares the site with a plain model of what must be recoverable.
//!
//! A seed fixes the steps, the faults and what each cut leaves. Only the order in which the threads of
//! one function reach the disk can vary.

mod check;
mod machine;
mod steps;

use std::collections::{BTreeMap, HashSet};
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
use arcd_storage::container::Digest;
use parking_lot::Mutex;

use self::machine::Machine;
use crate::commands::{Answer, Call};
use crate::hsm::Hsm;
use crate::report::Report;
use crate::rights::Caller;
use crate::run::{self, Options};
use crate::site::{self, Plan, Site, Size, VolumeKind};

const STEPS: usize = 40;
const VOLUME: &str = "DATA01";
/// No file of arcd's own has this mode.
const USER_MODE: u32 = 0o640;
const MEMBER: &str = "SETSYS VERSIONS(100) MIGRATIONCLEANUPDAYS(1) DUPLEX(MIGRATION(Y))\nDEFINE DUMPCLASS(WEEK RETENTIONPERIOD(3) AUTOREUSE)\n";
const HUNG: Duration = Duration::from_mins(2);

#[derive(Default)]
struct JumpingClock(AtomicI64);

impl Clock for JumpingClock {
    fn now(&self) -> Moment {
        Moment(SystemClock.now().0 + self.0.load(Relaxed))
    }
}

/// What must be recoverable.
#[derive(Default)]
struct Model {
    /// What each name may hold. There are two answers while it is unknown whether a command took effect.
    files: BTreeMap<String, Vec<Option<Digest>>>,
    /// The data of the backups that have been acknowledged, and not deleted.
    versions: HashSet<Digest>,
}

struct Trial {
    root: PathBuf,
    dice: fastrand::Rng,
    clock: Arc<JumpingClock>,
    skipped: Option<String>,
    machine: Arc<Machine>,
    hsm: Arc<Hsm>,
    model: Model,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub power_cuts: u64,
    /// For each seed that failed, its steps and what was wrong.
    pub failures: Vec<String>,
}

fn start(root: &Path, clock: &Arc<JumpingClock>, machine: &Arc<Machine>) -> Result<Arc<Hsm>> {
    let site = root.join("site");
    std::fs::create_dir_all(site.join("log"))?;
    let options = Options {
        site: site.clone(),
        member_suffix: "00".into(),
        host: HostId::default(),
        clock: clock.clone(),
        disk: machine.clone(),
    };
    let site = Site::load(&site)?;
    let store = run::store_of(&site, &options, None, &|| true)?;
    let (hsm, _) = run::open(site, store, options, None)?;
    hsm.queue.open(&hsm);
    Ok(hsm)
}

impl Trial {
    fn new(root: &Path, seed: u64, skipped: Option<String>) -> Result<Self> {
        let (site, mut dice) = (root.join("site"), fastrand::Rng::with_seed(seed));
        let primaries = vec![(VOLUME.parse()?, VolumeKind::Datasets, root.join("data"))];
        let (tape_size, encrypt, host) =
            (Some(Size::of_bytes(128 << 10)), dice.bool(), HostId::default());
        site::init(&Plan {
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
        let (clock, machine) =
            (Arc::default(), Machine::boot(root, dice.u64(..), skipped.clone())?);
        Ok(Self {
            hsm: start(root, &clock, &machine)?,
            root: root.into(),
            dice,
            clock,
            skipped,
            machine,
            model: Model::default(),
        })
    }

    /// Runs a command, and returns its exit code and what it says.
    fn execute(&self, text: &str) -> Result<(u32, String)> {
        let parsed = command::parse(
            &[Word::Text(text.into())],
            &command::Context { cwd: Some(self.root.clone()), prefix: None },
        );
        let command =
            parsed.command.with_context(|| format!("{text}: {:?}", parsed.diagnostics))?;
        let (sender, mut events) = tokio::sync::mpsc::channel(10_000);
        let report = Arc::new(Report::to(sender));
        let answer =
            Call { hsm: &self.hsm, caller: &Caller::daemon(), report: &report }.execute(command);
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

    fn cut_power_and_restart(&mut self) -> Result<()> {
        self.machine.cut();
        self.hsm.queue.stop(&self.hsm);
        self.machine.restore()?;
        self.machine = Machine::boot(&self.root, self.dice.u64(..), self.skipped.clone())?;
        self.hsm =
            start(&self.root, &self.clock, &self.machine).context("the daemon does not start")?;
        Ok(())
    }

    fn run(&mut self, story: &mut Vec<String>, power_cuts: &AtomicU64) -> Result<()> {
        for _ in 0..STEPS {
            if self.step(story)? {
                power_cuts.fetch_add(1, Relaxed);
                self.cut_power_and_restart()?;
                self.check()?;
            }
        }
        story.push("everything is deleted".into());
        self.check().and_then(|()| self.check_that_all_space_comes_back())
    }
}

/// Tries each seed, on `threads` threads. Syncs of the kind `skipped` do nothing, which shows that
/// the simulation can fail; it then ends at the first failure.
///
/// # Errors
/// If there is no scratch directory.
pub fn simulate(seeds: Range<u64>, threads: usize, skipped: Option<&str>) -> Result<Outcome> {
    signal_hook::flag::register(signal_hook::consts::SIGIO, Arc::default())?;
    run::raise_descriptor_limit();
    let (scratch, seeds, power_cuts, failures) =
        (tempfile::tempdir()?, Mutex::new(seeds), AtomicU64::new(0), Mutex::new(Vec::new()));
    let base = scratch.path().canonicalize()?;
    let next = || seeds.lock().next().filter(|_| skipped.is_none() || failures.lock().is_empty());
    let try_seed = |seed: u64| {
        let (root, mut story) = (base.join(seed.to_string()), Vec::new());
        let outcome = Trial::new(&root, seed, skipped.map(String::from))
            .and_then(|mut trial| trial.run(&mut story, &power_cuts));
        failures.lock().extend(
            outcome
                .err()
                .map(|fault| format!("seed {seed}: {fault:#}\n  after {}", story.join("; "))),
        );
        let _ = std::fs::remove_dir_all(root);
    };
    std::thread::scope(|scope| {
        (0..threads)
            .for_each(|_| drop(scope.spawn(|| std::iter::from_fn(next).for_each(try_seed))));
    });
    Ok(Outcome { power_cuts: power_cuts.into_inner(), failures: failures.into_inner() })
}
