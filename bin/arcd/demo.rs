//! `arcd demo`: the whole cycle, on a scratch copy of real files, against a real daemon.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use arcd_cli::client::Session;
use arcd_cli::output::Printer;
use arcd_daemon::site::{self, Plan, VolumeKind};
use arcd_daemon::size_text;
use arcd_parmlib::messages;
use walkdir::WalkDir;

use crate::shown;

/// Where a machine is likely to have some files that anyone may read.
const SOURCES: [&str; 3] = ["/usr/include", "/usr/share/doc", "/usr/share"];
/// The most files and bytes copied from one of those, and from a directory that the user gave.
const SAMPLE: (usize, u64) = (3000, 100 << 20);
const MOST: (usize, u64) = (200_000, 4 << 30);

/// Each file's hash, mode and time of modification.
type Fingerprints = BTreeMap<PathBuf, (blake3::Hash, u32, i64, i64)>;

struct Demo {
    session: Session,
    daemon: Child,
    data: PathBuf,
    site: PathBuf,
    original: Fingerprints,
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.daemon.kill();
        let _ = self.daemon.wait();
    }
}

pub fn demo(source: Option<&Path>) -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("arcd-demo-").tempdir()?;
    let (data, site) = (scratch.path().join("data"), scratch.path().join("site"));
    let (source, count) = copy_some(source, &data)?;
    let before = disk_usage(&data);
    say!(
        "Copied {count} files ({}) from {} to {}.",
        size_text(before),
        shown(&source),
        shown(scratch.path())
    );
    say!("The originals are not touched.");
    let original = fingerprints(&data)?;
    // The commands that are shown are relative to the scratch directory.
    std::env::set_current_dir(scratch.path())?;

    say!("\n$ arcd init site --files DATA01=data --encrypt\n$ arcd run site &");
    let primaries = vec![("DATA01".parse()?, VolumeKind::Files, data.clone())];
    site::init(&Plan { site: site.clone(), primaries, encrypt: true, ..Plan::default() })?;
    let (daemon, session) = (
        start(&site)?,
        Session::new(
            arcd_cli::link::Address::of_site(site.clone()),
            Printer::new(false).enduring(),
        ),
    );
    let mut demo = Demo { session, daemon, data, site, original };
    demo.cycle(before)?;
    demo.hsend(&["STOP"])?;
    ensure!(demo.daemon.wait()?.success(), "the daemon did not stop cleanly");
    say!("\nEverything came back as it went in. The scratch directory has been removed.");
    Ok(())
}

impl Demo {
    fn cycle(&mut self, before: u64) -> Result<()> {
        heading("Back up; a second backup finds nothing to do");
        self.hsend(&["HBACKDS", "./data", "RECURSE"])?;
        self.hsend(&["HBACKDS", "./data", "RECURSE"])?;

        heading("Migrate: each file becomes a marker, and its data moves to level 1");
        self.hsend(&["HMIGRATE", "./data", "RECURSE"])?;
        let (after, copies) = (disk_usage(&self.data), disk_usage(&self.site.join("ml1")));
        let saved =
            u128::from(before.saturating_sub(after + copies)) * 100 / u128::from(before.max(1));
        let sizes = [before, after, copies].map(size_text);
        say!(
            "The volume went from {} to {}, and level 1 holds {}: {saved}% saved.",
            sizes[0],
            sizes[1],
            sizes[2]
        );
        let one =
            Path::new("./data").join(self.original.keys().next().context("there is no file")?);
        say!("$ readlink {}\n{}", shown(&one), fs::read_link(&one)?.display());
        self.hsend_words(vec!["HLIST".into(), one.into()])?;

        heading("Move the copies to tape, on to a cloud and back to another tape");
        self.hsend(&["SETSYS", "PARTIALTAPE(MARKFULL)"])?;
        self.hsend(&["HMIGRATE", "./data", "RECURSE", "ML2"])?;
        self.hsend(&["HMIGRATE", "./data", "RECURSE", "CLOUD(LOCAL)"])?;
        self.hsend(&["LIST", "CLOUD"])?;
        self.hsend(&["HMIGRATE", "./data", "RECURSE", "ML2"])?;
        self.hsend(&["LIST", "TTOC"])?;

        heading(
            "Recycle: the first tape is dead, and what is valid on the second moves to a third",
        );
        self.hsend(&["RECYCLE", "ML2", "EXECUTE", "PERCENTVALID(100)"])?;

        heading("Recall from tape");
        self.hsend(&["HRECALL", "./data", "RECURSE"])?;
        self.compare()?;

        heading("Migrate again, and delete: now only the backups are left");
        self.hsend(&["HMIGRATE", "./data", "RECURSE"])?;
        self.hsend(&["HDELETE", "./data", "RECURSE"])?;
        ensure!(fingerprints(&self.data)?.is_empty(), "files are left after the delete");

        heading("Recover");
        self.hsend(&["HRECOVER", "./data", "RECURSE"])?;
        self.compare()
    }

    fn hsend(&mut self, arguments: &[&str]) -> Result<()> {
        self.hsend_words(arguments.iter().map(Into::into).collect())
    }

    fn hsend_words(&mut self, arguments: Vec<std::ffi::OsString>) -> Result<()> {
        say!(
            "$ hsend {}",
            arguments.iter().map(|argument| shown(argument.as_ref())).collect::<Vec<_>>().join(" ")
        );
        let code =
            self.session.run(&arguments.into_iter().map(arcd_cli::word).collect::<Vec<_>>()).code;
        ensure!(code == 0, "that command ended with code {code}");
        Ok(())
    }

    fn compare(&self) -> Result<()> {
        ensure!(fingerprints(&self.data)? == self.original, "the files differ from the originals");
        say!(
            "Compared {} files with the originals: data, modes and times are identical.",
            self.original.len()
        );
        Ok(())
    }
}

fn heading(text: &str) {
    say!("\n# {text}");
}

fn start(site: &Path) -> Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("run").arg(site).env("ARCD_LOG", "off").stdin(Stdio::null()).stdout(Stdio::piped());
    // No other program uses the scratch copy, so any file system will do.
    command.env("ARCD_TRUST_FILE_SYSTEMS", "1");
    let mut daemon = command.spawn()?;
    let mut lines =
        BufReader::new(daemon.stdout.take().context("the daemon has no output")?).lines();
    match lines.find_map(|line| line.ok().filter(|line| line.starts_with(messages::READY.as_str())))
    {
        Some(ready) => say!("{ready}"),
        None => bail!("the daemon did not start: {}", daemon.wait()?),
    }
    Ok(daemon)
}

/// Copies readable regular files, and returns from where and how many.
fn copy_some(given: Option<&Path>, to: &Path) -> Result<(PathBuf, usize)> {
    if let Some(given) = given {
        ensure!(given.is_dir(), "{} is not a directory", shown(given));
    }
    let (most_files, most_bytes) = if given.is_some() { MOST } else { SAMPLE };
    for source in given.map_or_else(|| SOURCES.map(Path::new).to_vec(), |given| vec![given]) {
        let (mut count, mut bytes) = (0, 0);
        let wanted = |entry: &walkdir::DirEntry| {
            !entry.file_name().as_encoded_bytes().starts_with(b".arcd") && entry.path() != to
        };
        let entries = WalkDir::new(source)
            .sort_by_file_name()
            .same_file_system(true)
            .into_iter()
            .filter_entry(wanted);
        for entry in entries.flatten().filter(|entry| entry.file_type().is_file()) {
            let size = entry.metadata().map_or(0, |metadata| metadata.len());
            if count == most_files || bytes + size > most_bytes || File::open(entry.path()).is_err()
            {
                continue;
            }
            let copy = to.join(entry.path().strip_prefix(source)?);
            fs::create_dir_all(copy.parent().unwrap_or(to))?;
            fs::copy(entry.path(), &copy)
                .with_context(|| format!("cannot copy {}", shown(entry.path())))?;
            (count, bytes) = (count + 1, bytes + size);
        }
        if count > 0 {
            return Ok((source.to_owned(), count));
        }
    }
    bail!("found no file to copy; name a directory that has some")
}

fn fingerprints(root: &Path) -> Result<Fingerprints> {
    let mut all = Fingerprints::new();
    for entry in WalkDir::new(root) {
        let entry = entry?;
        if !entry.file_type().is_dir()
            && !entry.file_name().as_encoded_bytes().starts_with(b".arcd")
        {
            let hash = blake3::Hasher::new().update_reader(File::open(entry.path())?)?.finalize();
            let metadata = entry.metadata()?;
            let fingerprint = (hash, metadata.mode(), metadata.mtime(), metadata.mtime_nsec());
            all.insert(entry.path().strip_prefix(root)?.to_owned(), fingerprint);
        }
    }
    Ok(all)
}

fn disk_usage(root: &Path) -> u64 {
    WalkDir::new(root)
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.metadata().ok())
        .map(|m| m.blocks() * 512)
        .sum()
}
