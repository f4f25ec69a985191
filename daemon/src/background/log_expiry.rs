//! Removes old logs and statistics.

use std::path::PathBuf;

use arcd_storage::{Context, disk};
use jiff::civil::Date;

use crate::foundation::failure::Result;
use crate::foundation::policy::Day;
use crate::queue::hsm::Hsm;
use crate::queue::statistics;

/// Removes the logs and statistics that are too old, and then the oldest for as long as they are
/// too many. Today's stay.
pub fn prune(hsm: &Hsm) -> Result<()> {
    let (limits, today) = (&hsm.site.description.logs, hsm.day(hsm.now()));
    let dated = |path: PathBuf| {
        let name = path.file_name()?.to_str()?;
        let rest = ["arcd-", "activity-", statistics::FILE_PREFIX]
            .iter()
            .find_map(|prefix| name.strip_prefix(prefix))?;
        Some((Day::from(rest.get(..10)?.parse::<Date>().ok()?), path.metadata().ok()?.len(), path))
    };
    let mut files: Vec<_> =
        disk::list_directory(&hsm.site.home().join("log"))?.into_iter().filter_map(dated).collect();
    files.sort_by(|a, b| (a.0, &a.2).cmp(&(b.0, &b.2)));
    let mut total: u64 = files.iter().map(|(_, bytes, _)| bytes).sum();
    for (day, bytes, path) in files {
        let is_open = day >= today && path.extension().is_none_or(|ending| ending != "jsonl");
        if !is_open && (today.since(day) > limits.keep_days || total > limits.most_size.bytes) {
            std::fs::remove_file(&path).doing(|| format!("remove {}", path.display()))?;
            total -= bytes;
        }
    }
    let mut old = statistics::roll_ups(hsm, &(Day::LONG_AGO..=today))?;
    let kept = hsm.config().settings.statistics_days();
    old.retain(|sums| today.since(sums.day) > kept);
    statistics::forget(hsm, &old)
}
