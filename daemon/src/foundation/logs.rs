//! The daemon's log, and its rotation.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use arcd_storage::{Context, disk};
use parking_lot::Mutex;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{EnvFilter, Layer, fmt};

use crate::foundation::failure::{Cause, Result};

const FILE_NAME: &str = "arcd.jsonl";
const ROTATE_BYTES: u64 = 32 << 20;
/// The most messages that QUERY LOG can give.
const RECENT: usize = 2000;

/// There is one for the process, as there is one subscriber.
static LOG: Mutex<Option<Log>> = Mutex::new(None);

struct Log {
    directory: PathBuf,
    file: File,
    bytes: u64,
    recent: VecDeque<Vec<u8>>,
    count: u64,
}

/// Takes one whole line at each write.
struct Lines;

/// A message of the log, and its number in this run.
pub struct Logged {
    pub number: u64,
    pub fields: serde_json::Value,
}

/// Opens a file that only the daemon's user can read, for appending.
pub fn open_private(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).mode(0o600).open(path)
}

impl Log {
    fn rotate(&mut self) -> io::Result<PathBuf> {
        let (path, now) = (self.directory.join(FILE_NAME), jiff::Timestamp::now());
        let aside =
            self.directory.join(format!("arcd-{}.jsonl", now.strftime("%Y-%m-%d-%H%M%S%.3f")));
        // Another program may have moved it already.
        std::fs::rename(&path, &aside)
            .or_else(|error| if path.exists() { Err(error) } else { Ok(()) })?;
        (self.file, self.bytes) = (open_private(&path)?, 0);
        Ok(aside)
    }
}

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut log = LOG.lock();
        let Some(log) = log.as_mut() else { return Ok(line.len()) };
        log.recent.drain(..log.recent.len().saturating_sub(RECENT - 1));
        log.recent.push_back(line.to_vec());
        (log.count, log.bytes) = (log.count + 1, log.bytes + line.len() as u64);
        if log.bytes > ROTATE_BYTES {
            let _ = log.rotate();
        }
        log.file.write_all(line).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Logs as text to standard error, and as JSON Lines to the site's `log/`.
pub fn start(site: &Path) -> anyhow::Result<()> {
    let directory = site.join("log");
    disk::create_private_directory(&directory)?;
    let file = open_private(&directory.join(FILE_NAME))
        .doing(|| format!("open the log in {}", directory.display()))?;
    *LOG.lock() = Some(Log {
        directory,
        bytes: file.metadata()?.len(),
        file,
        recent: VecDeque::new(),
        count: 0,
    });
    let filter = |extra: &str| {
        let mut levels = std::env::var("ARCD_LOG").unwrap_or_default();
        // The filter takes an unknown word for a module's name, and would then log nothing else.
        if !levels.split(',').any(|part| {
            !part.is_empty() && part.parse::<tracing::level_filters::LevelFilter>().is_ok()
        }) {
            levels = format!("info,{levels}");
        }
        // The HTTP clients would log addresses and headers that hold credentials.
        let silent = "object_store=off,reqwest=off,hyper=off,hyper_util=off,h2=off,rustls=off";
        EnvFilter::new(format!("{levels},{silent}{extra}"))
    };
    // A full disk or a closed pipe must not become a panic in the middle of a task.
    let text = fmt::layer()
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false);
    let json =
        fmt::layer().json().flatten_event(true).with_target(false).log_internal_errors(false);
    let registry = tracing_subscriber::registry()
        .with(text.with_writer(io::stderr).with_filter(filter(",announced=off")))
        .with(json.with_writer(|| Lines).with_filter(filter("")));
    Ok(tracing::subscriber::set_global_default(registry)?)
}

/// SWAPLOG. Returns where the log has gone.
pub fn swap() -> Result<PathBuf> {
    let rotated = LOG
        .lock()
        .as_mut()
        .map(Log::rotate)
        .ok_or_else(|| Cause::NotFound.because("there is no log"))?;
    Ok(rotated.doing(|| "set the log aside")?)
}

pub fn recent(after: u64) -> Vec<Logged> {
    let log = LOG.lock();
    let numbered =
        log.iter().flat_map(|log| (log.count + 1 - log.recent.len() as u64..).zip(&log.recent));
    numbered
        .filter(|(number, _)| *number > after)
        .filter_map(|(number, line)| {
            Some(Logged { number, fields: serde_json::from_slice(line).ok()? })
        })
        .collect()
}
