//! `arcd demo --web`: lives through four weeks of a small site on a shifted clock, and then serves its
//! web console. The files are made up, but every backup and migration is really done.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use arcd_daemon::access::tokens::Tokens;
use arcd_daemon::site::{self, Plan, VolumeKind};
use arcd_parmlib::messages;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use crate::demo_files::Users;
use crate::shown;

const DAYS: i64 = 28;
/// So many days ago, somebody deleted a file.
const BLUNDER_DAY: i64 = 3;
const PATIENCE: Duration = Duration::from_mins(2);

const WINDOWS: &str = "
SETSYS AUTOBACKUPSTART(0100 0200) AUTOEXPIREBV(Y) NOINTERVALMIGRATION
SETSYS SECONDARYSPMGMTSTART(0300 0400) PRIMARYSPMGMTSTART(0300 0400)
";

const POLICY: &str = r#"default_management_class = "USUAL"

[management_classes.USUAL]
primary_days = 21
level1_days = 75
level2_days = 200
cloud = "LOCAL"
versions_exists = 10

[storage_groups.OFFICE]
volumes = ["OFFICE"]
high_threshold = 85
low_threshold = 55
auto_migrate = "P"

[storage_groups.PROJECTS]
volumes = ["PROJ01"]
high_threshold = 75
low_threshold = 30
auto_migrate = "P"

[[paths]]
pattern = "**/*"
management_class = "USUAL"
"#;

/// It follows the last table of a new `arcd.toml`, which is that of the cloud LOCAL.
const DESCRIPTION: &str = r#"price_per_gb_month = 12.0

# The prices are a thousand times the usual ones, so that a megabyte stands for a gigabyte.
[costs]
primary = 100.0
disk = 25.0
tape = 4.0

[clouds.REMOTE]
url = "file://remote"

[replicas.OFFSITE]
cloud = "REMOTE"
"#;

#[derive(clap::Args)]
#[group(id = "of_the_web")]
pub struct Arguments {
    /// Instead make a site with four weeks of history, and serve its web console until Ctrl-C
    #[arg(long)]
    pub web: bool,
    /// Where that console listens
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8480", requires = "web")]
    listen: SocketAddr,
    /// The new directory for that site and its files [default: one in TMPDIR]
    #[arg(long = "in", value_name = "DIR", requires = "web")]
    place: Option<PathBuf>,
}

/// A daemon whose clock is in the past.
struct Past {
    daemon: Child,
    root: PathBuf,
}

impl Drop for Past {
    fn drop(&mut self) {
        let _ = self.daemon.kill();
        let _ = self.daemon.wait();
    }
}

fn moment(date: Date, hour: i8) -> Result<Timestamp> {
    Ok(TimeZone::system().to_timestamp(date.at(hour, 1, 0, 0))?)
}

fn system_time(time: Timestamp) -> std::time::SystemTime {
    std::time::UNIX_EPOCH + Duration::from_secs(time.as_second().unsigned_abs())
}

fn set_clock(root: &Path, time: Timestamp) -> Result<()> {
    fs::write(root.join("clock.new"), time.duration_since(Timestamp::now()).as_secs().to_string())?;
    Ok(fs::rename(root.join("clock.new"), root.join("clock"))?)
}

fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !holds()? {
        ensure!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

fn daemon_command(root: &Path) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("run").arg(root.join("site"));
    Ok(command)
}

impl Past {
    fn start(root: &Path) -> Result<Self> {
        let mut command = daemon_command(root)?;
        command
            .arg("--clock-shift-file")
            .arg(root.join("clock"))
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut past = Self { daemon: command.spawn()?, root: root.into() };
        let lines =
            BufReader::new(past.daemon.stdout.take().context("the daemon has no output")?).lines();
        let is_ready =
            lines.map_while(Result::ok).any(|line| line.starts_with(messages::READY.as_str()));
        ensure!(
            is_ready,
            "the daemon did not start; `arcd run {}` says why",
            shown(&root.join("site"))
        );
        Ok(past)
    }

    /// Gives a command, and returns its answer as JSON Lines.
    fn hsend(&self, command: &str) -> Result<String> {
        let mut hsend = Command::new(std::env::current_exe()?.with_file_name("hsend"));
        // A server that the user has set up for their real site must not get these commands.
        hsend.env_clear().arg("--site").arg(self.root.join("site")).args(["--json", command]);
        let output = hsend.output().context("cannot run hsend, which should lie beside arcd")?;
        let answer = String::from_utf8_lossy(&output.stdout).into_owned();
        ensure!(output.status.success(), "{command} failed:\n{answer}");
        Ok(answer)
    }

    /// Lets the windows of a night run, as far as their time has come, and then the console's reading.
    fn night(&self, date: Date) -> Result<()> {
        for hour in [1, 3, 7] {
            let time = moment(date, hour)?;
            if time > Timestamp::now() {
                break;
            }
            set_clock(&self.root, time)?;
            wait_until("the night's work was done", || {
                Ok(if hour == 7 {
                    fs::read_to_string(self.root.join("site/log/space.jsonl"))
                        .is_ok_and(|text| text.contains(&date.to_string()))
                } else {
                    let progress = self.hsend("QUERY AUTOPROGRESS")?;
                    !progress.contains("\"RUNNING\"") && !progress.contains("\"WAITING\"")
                })
            })?;
        }
        Ok(())
    }
}

fn create_site(root: &Path, address: SocketAddr) -> Result<()> {
    let site = root.join("site");
    let volume = |volser: &str, directory| {
        anyhow::Ok((volser.parse()?, VolumeKind::Files, root.join(directory)))
    };
    let size = |text: &str| text.parse().map(Some).map_err(anyhow::Error::msg);
    let primaries = vec![volume("OFFICE", "office")?, volume("PROJ01", "projects")?];
    site::init(&Plan {
        site: site.clone(),
        primaries,
        capacity: size("40MiB")?,
        tape_size: size("4MiB")?,
        ..Plan::default()
    })?;
    fs::create_dir(site.join("remote"))?;
    let (description, member) = (site.join(site::DESCRIPTION_FILE), site.join("parmlib/ARCCMD00"));
    // No other program uses the files, so any file system will do.
    let text = fs::read_to_string(&description)?
        .replace(
            "kind = \"files\"\n",
            "kind = \"files\"\ntrust_file_system = true\nallow_noatime = true\n",
        )
        .replace("[volumes.ML1001]\n", "[volumes.ML1001]\ncapacity = \"64MiB\"\n")
        .replace("[volumes.BACK01]\n", "[volumes.BACK01]\ncapacity = \"256MiB\"\n")
        .replace("cartridges = 1000", "cartridges = 40");
    fs::write(description, format!("{text}{DESCRIPTION}\n[web]\nlisten = \"{address}\"\n"))?;
    fs::write(&member, fs::read_to_string(&member)? + WINDOWS)?;
    Ok(fs::write(site.join("parmlib/sms.toml"), POLICY)?)
}

/// Returns the path of the file that was deleted on the way.
fn live_through(root: &Path, address: SocketAddr) -> Result<PathBuf> {
    let today = TimeZone::system().to_datetime(Timestamp::now()).date();
    let date = |ago: i64| today.checked_sub(SignedDuration::from_hours(24 * ago));
    let (first, mut deleted) = (moment(date(DAYS)?, 0)?, PathBuf::new());
    let mut users = Users::begin(root, system_time(first))?;
    create_site(root, address)?;
    set_clock(root, first)?;
    let mut past = Past::start(root)?;
    for ago in (0..=DAYS).rev() {
        past.night(date(ago)?)?;
        // There is always some work of today that no backup has yet.
        if ago == 0 || date(ago)?.weekday().to_monday_one_offset() <= 5 {
            users.work(system_time(moment(date(ago)?, 14)?.min(Timestamp::now())))?;
        }
        if ago == BLUNDER_DAY {
            deleted = users.blunder()?;
        }
        let _ = std::io::stdout().write_all(b".").and_then(|()| std::io::stdout().flush());
    }
    past.hsend("REPLICATE")?;
    past.hsend("STOP")?;
    ensure!(past.daemon.wait()?.success(), "the daemon did not stop cleanly");
    fs::remove_file(root.join("clock"))?;
    Ok(deleted)
}

pub fn demo(arguments: &Arguments) -> Result<()> {
    // A port that is taken should fail now, and not after the wait.
    let address = TcpListener::bind(arguments.listen).and_then(|free| free.local_addr());
    let address = address
        .with_context(|| format!("cannot listen on {}; give another --listen", arguments.listen))?;
    let root = match &arguments.place {
        Some(place) => fs::create_dir(place)
            .and_then(|()| place.canonicalize())
            .with_context(|| format!("cannot create {}", shown(place)))?,
        None => tempfile::Builder::new().prefix("arcd-demo-").tempdir()?.keep(),
    };
    say!("Making a site in {}, and living through {DAYS} days of it:", shown(&root));
    let deleted = live_through(&root, address)
        .with_context(|| format!("the demo has failed, and left {}", shown(&root)))?;
    let (site, owner) = (root.join("site"), root.join("site").metadata()?.uid());
    let (_, token) = Tokens::of_site(&site)?.create(&owner.to_string())?;
    say!("\n\nOpen https://{address}/ and sign in with this token:\n\n  {token}\n");
    say!(
        "Your browser will warn of the certificate, which {} has signed.",
        shown(&site.join("tls/ca.pem"))
    );
    say!("Somebody deleted {} {BLUNDER_DAY} days ago. Try to get it back.\n", shown(&deleted));
    say!("Ctrl-C stops the daemon, and `arcd run {}` starts it again.", shown(&site));
    say!("The site stays until you remove {}.\n", shown(&root));
    Err(daemon_command(&root)?.env("ARCD_LOG", "warn").exec()).context("cannot run the daemon")
}
