//! Which volumes each automatic function has done in its latest window.

use arcd_parmlib::config::Config;
use arcd_parmlib::names::Volser;
use arcd_parmlib::request::Automatic;
use arcd_parmlib::settings::Daily;

use crate::archive::Archive;
use crate::archive::ledger::{LastRun, ScheduledRun, View};
use crate::foundation::failure::Result;
use crate::foundation::policy::window::{self, Opening};
use crate::foundation::policy::{Day, Rulebook};

pub const INTERVAL: &str = "INTERVAL MIGRATION";

pub const SCHEDULED: &str = "SCHEDULED BACKUP";

/// How far a daily function is with its latest window.
pub struct Progress {
    pub opening: Opening,
    pub parts: usize,
    /// The volumes that are left, longest neglected first; `None` is the part about no volume.
    pub left: Vec<Option<Volser>>,
}

pub fn run_key(function: Daily, volume: Option<&Volser>) -> Vec<u8> {
    [&[function as u8], volume.map_or("", Volser::as_str).as_bytes()].concat()
}

/// The name of the lock that keeps two hosts from doing the same work.
pub fn claim(work: &Automatic) -> (&'static str, Option<Volser>) {
    match work {
        Automatic::Scheduled { .. } => (SCHEDULED, None),
        Automatic::Window { function, volume, .. } => (function.name(), volume.clone()),
        Automatic::Relief { volume, .. } => (INTERVAL, Some(volume.clone())),
    }
}

pub fn record_run(
    archive: &Archive,
    function: Daily,
    volume: Option<&Volser>,
    day: Day,
) -> Result<()> {
    archive.ledger.update(|tx| Ok(tx.put(&run_key(function, volume), &LastRun(day))))
}

pub fn opening(archive: &Archive, config: &Config, function: Daily) -> Option<Opening> {
    let now = archive.now();
    window::opening(
        config.settings.window(function)?,
        &archive.site.zone,
        archive.local(now).date(),
        now.seconds(),
    )
}

/// The volumes that a function does, each with its priority; `None` is the part about no volume.
pub fn parts_of(archive: &Archive, config: &Config, function: Daily) -> Vec<(Option<Volser>, u32)> {
    let mut parts = Vec::new();
    for volser in archive.volumes().paths.keys() {
        let book = Rulebook::new(config, volser, None);
        if (function == Daily::Dump && book.dump_classes().is_some())
            || (function == Daily::Backup && book.backs_up())
            || (function == Daily::Primary && book.manages_space())
        {
            parts.push((Some(volser.clone()), book.priority()));
        }
    }
    if function != Daily::Primary {
        parts.push((None, 0));
    }
    parts
}

pub fn progress(archive: &Archive, config: &Config, function: Daily) -> Result<Option<Progress>> {
    let Some(opening) = opening(archive, config, function) else { return Ok(None) };
    let mut parts = parts_of(archive, config, function);
    parts.retain(|_| window::runs_on(config, function, opening.date));
    let (count, mut left) = (parts.len(), Vec::new());
    for (volume, priority) in parts {
        let last = archive.ledger.get(&run_key(function, volume.as_ref()))?.map(|LastRun(day)| day);
        if last != Some(opening.date.into()) {
            left.push((volume.is_none(), last, std::cmp::Reverse(priority), volume));
        }
    }
    left.sort();
    Ok(Some(Progress {
        opening,
        parts: count,
        left: left.into_iter().map(|(.., volume)| volume).collect(),
    }))
}

/// The record of the last run of a directory's schedule.
pub fn scheduled_run(archive: &Archive, path: &std::path::Path) -> Result<Option<ScheduledRun>> {
    archive.ledger.get(path.as_os_str().as_encoded_bytes())
}
