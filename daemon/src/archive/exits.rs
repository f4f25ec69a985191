//! Installation exits: programs that `arcd.toml` names and SETSYS EXITON turns on. Each gets a JSON
//! object on standard input and may print one; no shell is involved.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use arcd_parmlib::config::Config;
use arcd_parmlib::messages::EXIT_FAILED;
use arcd_parmlib::names::Volser;
use arcd_parmlib::quote;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::archive::Archive;
use crate::foundation::failure::Cause;
use crate::foundation::name::Name;
use crate::foundation::site::Site;
use crate::foundation::site::exits::{Exit, Program};

const MOST_ANSWER_BYTES: u64 = 16 << 10;
/// After it has timed out, an exit counts as failed for this long without being called.
const REST: Duration = Duration::from_mins(1);

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase", tag = "verdict", content = "volume")]
pub enum Verdict {
    Allow,
    Veto,
    Volume(Volser),
}

/// When each exit last timed out.
#[derive(Default)]
pub struct Timeouts(Mutex<BTreeMap<Exit, Instant>>);

/// What to say of the exits that are on and have no program.
pub fn without_program(site: &Site, config: &Config) -> Option<String> {
    let mut on = config.settings.exits();
    on.retain(|name| {
        arcd_parmlib::config::calls_exit(name)
            && !site.description.exits.keys().any(|exit| exit.name() == name)
    });
    (!on.is_empty()).then(|| {
        format!(
            "EXITON({}) does nothing until arcd.toml has [exits.{}] at a start",
            on.join(" "),
            on[0]
        )
    })
}

/// Asks an exit about a data set, which is `age` days idle.
pub fn about(archive: &Archive, exit: Exit, name: &Name, size: u64, age: Option<u32>) -> Verdict {
    call(archive, exit, || {
        let path = archive.path_of(name);
        json!({
            "dsn": archive.dsn_of(name),
            "path": String::from_utf8_lossy(&path),
            "path_hex": hex::encode(&path),
            "volume": name.volser,
            "size_bytes": size,
            "age_days": age,
        })
    })
}

pub fn call(archive: &Archive, exit: Exit, input: impl FnOnce() -> Value) -> Verdict {
    let is_on =
        |_: &&Program| archive.config().settings.exits().iter().any(|name| name == exit.name());
    let Some(program) = archive.site.description.exits.get(&exit).filter(is_on) else {
        return Verdict::Allow;
    };
    // A broken exit must not cost data: nothing is moved or deleted, and backup and recall go on.
    let on_failure =
        if matches!(exit, Exit::Backup | Exit::Recall) { Verdict::Allow } else { Verdict::Veto };
    if archive.exit_timeouts.0.lock().get(&exit).is_some_and(|when| when.elapsed() < REST) {
        return on_failure;
    }
    let mut input = input();
    input["exit"] = exit.name().into();
    run(archive, Some(exit), program, &input).unwrap_or_else(|error| {
        tracing::error!(
            "{EXIT_FAILED} exit {} failed: {}",
            exit.name(),
            quote::printable(format!("{error:#}").as_bytes())
        );
        on_failure
    })
}

/// Calls an exit that needs no EXITON, and returns whether there is one.
pub fn require(
    archive: &Archive,
    exit: Exit,
    mut input: Value,
) -> crate::foundation::failure::Result<bool> {
    let Some(program) = archive.site.description.exits.get(&exit) else { return Ok(false) };
    input["exit"] = exit.name().into();
    let why = match run(archive, Some(exit), program, &input) {
        Ok(Verdict::Allow) => return Ok(true),
        Ok(_) => "it forbids it".into(),
        Err(error) => format!("{error:#}"),
    };
    Err(Cause::NotEligible.because(format!("the {} exit failed: {why}", exit.name())))
}

/// Runs the program of an exit, or of a rule.
pub fn run(
    archive: &Archive,
    exit: Option<Exit>,
    program: &Program,
    input: &Value,
) -> Result<Verdict> {
    let mut child = start(archive, program, input, Stdio::piped())?;
    let stdout = child.stdout.take().context("it has no pipe")?;
    // A child that it leaves behind must not block a task.
    let _ = rustix::io::ioctl_fionbio(&stdout, true);
    let seconds = program.timeout_seconds.unwrap_or(10);
    let Some(status) = wait(&mut child, Duration::from_secs(seconds))? else {
        archive.exit_timeouts.0.lock().extend(exit.map(|exit| (exit, Instant::now())));
        bail!("it took more than {seconds} second(s)");
    };
    ensure!(status.success(), "it ended with {status}");
    let mut answer = Vec::new();
    let _ = stdout.take(MOST_ANSWER_BYTES).read_to_end(&mut answer);
    if answer.trim_ascii().is_empty() {
        return Ok(Verdict::Allow);
    }
    let verdict = serde_json::from_slice(&answer).context("it printed no verdict")?;
    ensure!(
        exit == Some(Exit::Recall) || !matches!(verdict, Verdict::Volume(_)),
        "only RD may name a volume"
    );
    Ok(verdict)
}

/// Runs a program that gives no verdict. What it prints goes to the daemon's standard error.
pub fn run_to_its_end(archive: &Archive, program: &Program, input: &Value) -> Result<()> {
    let mut child = start(archive, program, input, std::io::stderr().into())?;
    let seconds = program.timeout_seconds.unwrap_or(Program::MOST_SECONDS);
    let status = wait(&mut child, Duration::from_secs(seconds))?
        .with_context(|| format!("it took more than {seconds} second(s)"))?;
    ensure!(status.success(), "it ended with {status}");
    Ok(())
}

fn start(archive: &Archive, program: &Program, input: &Value, output: Stdio) -> Result<Child> {
    let mut command = Command::new(program.path(&archive.site.root));
    // The daemon's environment may hold credentials.
    command
        .args(&program.command[1..])
        .env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.current_dir(&archive.site.root).process_group(0).stdin(Stdio::piped()).stdout(output);
    let mut child = command.spawn().context("cannot start it")?;
    let mut stdin = child.stdin.take().context("it has no pipe")?;
    // A program that does not read must not block a task.
    let _ = rustix::io::ioctl_fionbio(&stdin, true);
    let _ = stdin.write_all(format!("{input}\n").as_bytes());
    Ok(child)
}

/// Waits for a program, and kills it with all that it started if it takes too long.
fn wait(
    child: &mut Child,
    patience: Duration,
) -> std::io::Result<Option<std::process::ExitStatus>> {
    let start = Instant::now();
    while start.elapsed() < patience {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        std::thread::sleep(
            (start.elapsed() / 20).clamp(Duration::from_millis(1), Duration::from_millis(200)),
        );
    }
    // One that has become another user may be beyond the daemon's reach, and is then left running.
    if kill_process_group(Pid::from_child(child), Signal::KILL).is_ok() {
        child.wait()?;
    }
    Ok(None)
}
