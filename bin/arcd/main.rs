//! The `arcd` program: its arguments, and what `init` prints.

/// Like `println!`, but a closed pipe is no reason to panic.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

/// The same for standard error.
macro_rules! complain {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($argument)*);
    }};
}

mod access;
mod acs;
mod chart;
mod check;
mod demo;
mod demo_files;
mod demo_web;
mod manual;
mod salvage;
mod tape;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use arcd_daemon::run::Options;
use arcd_daemon::site::{self, Plan, Size, VolumeKind};
use arcd_parmlib::diagnostic::Severity;
use arcd_parmlib::names::{HostId, Volser};
use arcd_parmlib::quote;
use arcd_proto::code;
use arcd_storage::clock::{Clock, ShiftedClock, SystemClock};
use arcd_storage::disk::{Disk, FaultyDisk, RealDisk};
use clap::{Args, Parser, Subcommand};

/// Frames are allocated on one thread and freed on another, which the system's allocator does
/// slowly and with much memory left over.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A DFSMShsm-style migration and backup daemon for Linux. `hsend` sends it commands.
#[derive(Parser)]
#[command(name = "arcd", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create a site: its configuration, control data sets and volumes
    Init(Init),
    /// Run the daemon in the foreground, until STOP or SIGTERM
    Run(Run),
    /// Check ARCCMDxx members; no site is needed
    Check {
        #[arg(required = true, value_name = "MEMBER")]
        members: Vec<PathBuf>,
        /// The host id that ONLYIF tests
        #[arg(long, value_name = "ID", default_value_t)]
        host: HostId,
        /// Print one JSON object, with the settings in force at the end and the diagnostics
        #[arg(long)]
        json: bool,
    },
    /// Run ACS routines on a test case; no site is needed
    Acs(acs::Arguments),
    /// Show what the policy would do in the days ahead; nothing is changed
    Forecast {
        #[command(flatten)]
        site: Run,
        /// How many days to look ahead
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=36_500))]
        days: u32,
        /// Print one JSON object, with every day
        #[arg(long)]
        json: bool,
    },
    /// Build the control data sets anew from their backup and journal or from the media, or a whole site from a replica
    Rebuild {
        #[command(flatten)]
        site: Run,
        #[command(flatten)]
        how: salvage::Sources,
    },
    /// Copy the site's keys elsewhere, or have its replicas keep them under a passphrase
    #[command(group = clap::ArgGroup::new("how").required(true).multiple(true))]
    ExportKeys {
        site: PathBuf,
        /// The directory to copy them to, such as one on a memory stick
        #[arg(long, value_name = "DIR", group = "how")]
        to: Option<PathBuf>,
        /// A file whose first line is the passphrase, or /dev/stdin
        #[arg(long, value_name = "FILE", group = "how")]
        passphrase_file: Option<PathBuf>,
    },
    /// Label a volume of arcd.toml: a copy pool's target, the empty replacement of a lost disk, or a read-only volume
    Label { site: PathBuf, volser: arcd_parmlib::names::Volser },
    /// Make a site that has been moved or restored the owner of its media, in its original's place
    Claim(Run),
    /// Make a copy of a site a site of its own, with a new id
    Fork(Run),
    /// Move a stopped site's control data sets to the PostgreSQL of its [plex], or back, and compare them
    MoveCds {
        site: PathBuf,
        #[arg(value_parser = ["postgres", "sled"])]
        to: String,
    },
    /// List or get the files in containers and tapes; no site and no daemon are needed
    Extract(salvage::Extract),
    /// Try a tape drive on a blank cartridge; no site is needed
    TapeTest(tape::Test),
    /// Copy a tape from a drive to an AWSTAPE file, or back; no site is needed
    TapeCopy(tape::Copy),
    /// Print a new token, which is a user's password for the remote listeners; or list or revoke them
    Token(access::Token),
    /// Make a TLS certificate for the daemon or a client, signed by the site's own authority
    Certificate(access::Certificate),
    /// Try the functions on scratch sites through faults and power cuts; TMPDIR is best on tmpfs
    Simulate {
        #[arg(long, value_name = "N", default_value_t = 1)]
        first_seed: u32,
        /// How many seeds to try; each has about 40 power cuts
        #[arg(long, value_name = "N", default_value_t = 16)]
        seeds: u32,
        #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..))]
        threads: u8,
        /// Show that it can fail, by making syncs do nothing: those of the files in a directory such as
        /// journal, or with a / those of the directory itself
        #[arg(long, value_name = "KIND")]
        skip_sync: Option<String>,
    },
    /// Show the whole cycle on a scratch copy of DIR, or of some of this machine's documentation
    Demo {
        #[arg(conflicts_with = "web")]
        dir: Option<PathBuf>,
        #[command(flatten)]
        web: demo_web::Arguments,
    },
    /// Write the manual pages, the shell completions and the command reference below DIR, such as
    /// ~/.local/share
    Manual { dir: PathBuf },
}

#[derive(Args)]
struct Init {
    /// The directory to create
    site: PathBuf,
    /// A primary volume whose top-level entries are data sets, such as PAY.MASTER
    #[arg(long, value_name = "VOLSER=DIR", value_parser = volume)]
    datasets: Vec<(Volser, PathBuf)>,
    /// A primary volume on which every file of any tree is managed by path
    #[arg(long, value_name = "VOLSER=DIR", value_parser = volume)]
    files: Vec<(Volser, PathBuf)>,
    /// Like --files, for a tree that arcd backs up and never writes to
    #[arg(long, value_name = "VOLSER=DIR", value_parser = volume)]
    read_only: Vec<(Volser, PathBuf)>,
    /// Mount each primary volume over its own path, so that opening a migrated file recalls it
    #[arg(long)]
    in_place: bool,
    /// The capacity of each primary volume, such as 500GiB or 3390-9 [default: its file system's]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Size>,
    /// Where level 1 copies go [default: SITE/ml1]
    #[arg(long, value_name = "DIR")]
    ml1: Option<PathBuf>,
    /// Where backups go [default: SITE/backup]
    #[arg(long, value_name = "DIR")]
    backup: Option<PathBuf>,
    /// The capacity of each tape, such as 2GiB [default: by its unit; 10GB for a 3590-1]
    #[arg(long, value_name = "SIZE")]
    tape_size: Option<Size>,
    /// Encrypt every copy, under a new key in SITE/keys
    #[arg(long)]
    encrypt: bool,
    /// Build the site around this ARCCMDxx, with a directory for each disk volume that it adds
    #[arg(long, value_name = "FILE")]
    member: Option<PathBuf>,
    /// Take the place of the lost site with this id; `arcd rebuild` then reads its media
    #[arg(long, value_name = "ID", value_parser = |text: &str| text.parse::<arcd_storage::Id>().map_err(|_| "it is the 24 hex digits of `site` in arcd.toml"))]
    site_id: Option<arcd_storage::Id>,
    /// The host id that ONLYIF in the member tests
    #[arg(long, value_name = "ID", default_value_t)]
    host: HostId,
}

#[derive(Args)]
struct Run {
    site: PathBuf,
    /// Read parmlib/ARCCMDxx
    #[arg(long, value_name = "XX", default_value = "00", value_parser = suffix)]
    cmd: String,
    /// The host id that ONLYIF tests, and that it has in a plex
    #[arg(long, value_name = "ID", default_value_t)]
    host: HostId,
    /// For tests: run ahead of the system's clock by the seconds written in this file
    #[arg(long, hide = true)]
    clock_shift_file: Option<PathBuf>,
    /// For tests: make one file operation go wrong, such as kill@3 or eio@sync:2
    #[arg(long, hide = true)]
    fault: Option<String>,
}

fn volume(text: &str) -> Result<(Volser, PathBuf), String> {
    let (volser, dir) = text
        .split_once('=')
        .filter(|(_, dir)| !dir.is_empty())
        .ok_or("write VOLSER=DIR, such as DATA01=/srv/data")?;
    Ok((volser.parse().map_err(|error| format!("{error}"))?, dir.into()))
}

fn suffix(text: &str) -> Result<String, &'static str> {
    let valid =
        text.len() == 2 && text.chars().all(|c| c.is_ascii_alphanumeric() || "@#$".contains(c));
    valid.then(|| text.to_owned()).ok_or("it is two letters or digits, such as 00")
}

fn shown(path: &std::path::Path) -> String {
    quote::quoted(path.as_os_str().as_encoded_bytes())
}

fn main() -> ExitCode {
    let result = match arcd_cli::parse_arguments::<Arguments>().map(|arguments| arguments.command) {
        Err(code) => return code,
        Ok(Command::Init(arguments)) => init(arguments),
        Ok(Command::Run(arguments)) => run(arguments),
        Ok(Command::Check { members, host, json }) => Ok(check::check(&members, &host, json)),
        Ok(Command::Acs(arguments)) => acs::run(&arguments),
        Ok(Command::Forecast { site, days, json }) => forecast(site, days, json),
        Ok(Command::Rebuild { site, how }) => {
            options(site).and_then(|options| salvage::rebuild(options, how))
        }
        Ok(Command::ExportKeys { site, to, passphrase_file }) => {
            site::export_keys(&site, to.as_deref(), passphrase_file.as_deref())
                .map(|notes| tell(&notes))
        }
        Ok(Command::Label { site, volser }) => site::label(&site, &volser).map(|()| code::DONE),
        Ok(Command::MoveCds { site, to }) => {
            arcd_daemon::plex::transfer::move_control_data_sets(&site, to == "postgres")
                .map(|notes| tell(&notes))
        }
        Ok(Command::Claim(site)) => options(site).and_then(site::claim).map(|notes| tell(&notes)),
        Ok(Command::Fork(site)) => {
            options(site).and_then(|options| site::fork(&options)).map(|notes| tell(&notes))
        }
        Ok(Command::Extract(arguments)) => salvage::extract(&arguments),
        Ok(Command::TapeTest(arguments)) => tape::test(&arguments).map(|()| code::DONE),
        Ok(Command::TapeCopy(arguments)) => tape::copy(&arguments).map(|()| code::DONE),
        Ok(Command::Token(arguments)) => access::token(arguments).map(|()| code::DONE),
        Ok(Command::Certificate(arguments)) => access::certificate(arguments).map(|()| code::DONE),
        Ok(Command::Manual { dir }) => {
            manual::write(<Arguments as clap::CommandFactory>::command(), &dir).map(|()| code::DONE)
        }
        Ok(Command::Simulate { first_seed, seeds, threads, skip_sync }) => {
            simulate(first_seed.into(), seeds.into(), threads.into(), skip_sync.as_deref())
        }
        Ok(Command::Demo { web, .. }) if web.web => demo_web::demo(&web).map(|()| code::DONE),
        Ok(Command::Demo { dir, .. }) => demo::demo(dir.as_deref()).map(|()| code::DONE),
    };
    arcd_cli::exit_code(result.unwrap_or_else(|error| {
        complain!("arcd: {error:#}");
        code::FAILED
    }))
}

fn tell(notes: &[String]) -> u32 {
    notes.iter().for_each(|note| say!("{note}"));
    code::DONE
}

fn init(arguments: Init) -> Result<u32> {
    let Init {
        site,
        datasets,
        mut files,
        read_only,
        in_place,
        capacity,
        ml1,
        backup,
        tape_size,
        encrypt,
        member,
        site_id,
        host,
    } = arguments;
    files.extend_from_slice(&read_only);
    let read_only: Vec<_> = read_only.into_iter().map(|(volser, _)| volser).collect();
    let of_kind =
        |volumes: Vec<_>, kind| volumes.into_iter().map(move |(volser, dir)| (volser, kind, dir));
    let primaries =
        of_kind(datasets, VolumeKind::Datasets).chain(of_kind(files, VolumeKind::Files)).collect();
    let plan =
        Plan { site, primaries, capacity, ml1, backup, member, host, tape_size, encrypt, site_id };
    let created =
        if in_place { site::init_in_place } else { site::init_with_read_only }(&plan, &read_only)?;
    let site = shown(&std::path::absolute(&plan.site)?);
    say!("Created the site {site} with these volumes:");
    for (volser, role, path) in &created.volumes {
        say!("  {volser:6}  {role:7}  {}", shown(path));
    }
    let errors =
        created.diagnostics.iter().filter(|diagnostic| diagnostic.severity == Severity::Error);
    for diagnostic in errors {
        complain!("{}:{diagnostic}", plan.member.as_deref().map(shown).unwrap_or_default());
    }
    created.warnings.iter().for_each(|warning| complain!("warning: {warning}"));
    if site_id.is_some() {
        say!(
            "\nNext: put back its keys, its tapes and its clouds' entries in arcd.toml, and then\n  arcd rebuild {site}"
        );
        return Ok(code::DONE);
    }
    if let Some(key) = &created.key {
        say!(
            "\nEvery copy will be encrypted under the key {}.\nKeep a copy of that file elsewhere too: without it, nothing can be recalled or recovered.\n\
             `arcd export-keys {site} --to DIR` makes that copy, and `hsend status` warns until it has.\n\
             Write down where that copy is, and the URL and credentials of each replica. Those are all that\n\
             `arcd rebuild --from` needs.",
            shown(key)
        );
    }
    if in_place {
        say!(
            "\nWhile the daemon runs as root, a migrated file looks like itself, and opening it recalls it.\n\
             Start the daemon before the programs that use these volumes. While it is stopped, a migrated\n\
             file is a marker: a symbolic link that cannot be opened, and for which `test -e` is false."
        );
    } else {
        say!(
            "\nA migrated file becomes a marker: a symbolic link that cannot be opened until the file is\n\
             recalled. `test -e` is false for it, and other backup tools save only the link."
        );
    }
    say!("\nNext:\n  arcd run {site} &\n  export ARCD_SITE={site}\n  hsend HELP");
    Ok(code::DONE)
}

fn run(arguments: Run) -> Result<u32> {
    arcd_daemon::run::run(&options(arguments)?).map(|()| code::DONE)
}

fn forecast(arguments: Run, days: u32, json: bool) -> Result<u32> {
    let forecast = arcd_daemon::forecast::forecast(options(arguments)?, days)?;
    if json {
        say!("{}", serde_json::to_string(&forecast)?);
    } else {
        chart::print(&forecast);
    }
    Ok(if forecast.warnings.is_empty() { code::DONE } else { code::WARNING })
}

fn simulate(first: u64, seeds: u64, threads: usize, skipped: Option<&str>) -> Result<u32> {
    let outcome =
        arcd_daemon::simulation::simulate(first..first + seeds, threads, skipped, &|failure| {
            say!("{failure}");
        })?;
    say!("{} power cut(s); {} seed(s) failed", outcome.power_cuts, outcome.failed_seeds);
    Ok(if outcome.failed_seeds == 0 { code::DONE } else { code::FAILED })
}

fn options(arguments: Run) -> Result<Options> {
    let clock: Arc<dyn Clock> = match arguments.clock_shift_file {
        Some(path) => Arc::new(ShiftedClock(path)),
        None => Arc::new(SystemClock),
    };
    let disk: Arc<dyn Disk> = match arguments.fault {
        Some(fault) => Arc::new(fault.parse::<FaultyDisk>().map_err(anyhow::Error::msg)?),
        None => Arc::new(RealDisk),
    };
    let Run { site, cmd: member_suffix, host, .. } = arguments;
    Ok(Options { site, member_suffix, host, clock, disk })
}
