//! The health check of replicas, locks and the scrub.

use super::health::Status;
use crate::archive::ledger::{ScrubState, View};
use crate::archive::replicas::lag::Lags;
use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::foundation::sizes::size_text;

/// A shorter lag is only the copying itself.
const WORRYING_LAG_SECONDS: u64 = 6 * 3600;

pub fn check(daemon: &Daemon, lags: &Lags) -> Result<Vec<(Status, String)>> {
    let mut found = Vec::new();
    for (replica, lag) in lags.replicas.iter().filter(|(_, lag)| lag.count > 0) {
        let seconds = lag.age_seconds(daemon);
        let text = format!(
            "replica {} lags by {} and {} minute(s)",
            replica.name,
            size_text(lag.bytes),
            seconds / 60
        );
        found.push((
            if seconds > WORRYING_LAG_SECONDS { Status::Warning } else { Status::Note },
            text,
        ));
    }
    found.extend((lags.single.count > 0).then(|| {
        (
            Status::Note,
            format!(
                "{} have only one copy; REPLICATE DISPLAY names them",
                size_text(lags.single.bytes)
            ),
        )
    }));
    found.extend(
        daemon
            .replicas
            .faults
            .lock()
            .iter()
            .map(|(subject, why)| (Status::Warning, format!("{subject}: {why}"))),
    );
    let failed = daemon
        .ledger
        .get::<ScrubState>(&[])?
        .map_or(0, |state| state.failed[0].max(state.failed[1]));
    found.extend((failed > 0).then(|| (Status::Error, format!("the scrub could neither read nor mend {failed} container(s); AUDIT MEDIACONTROLS names their files, and a SCRUB ALL that finds none clears this"))));
    let device = |path: &std::path::Path| {
        path.metadata().ok().map(|own| std::os::unix::fs::MetadataExt::dev(&own))
    };
    let disks: Vec<_> = daemon.volumes().paths.values().filter_map(|path| device(path)).collect();
    for (name, replica) in &daemon.site.description.replicas {
        let is_beside = replica
            .path
            .as_ref()
            .and_then(|path| device(&daemon.site.root.join(path)))
            .is_some_and(|own| disks.contains(&own));
        found.extend(is_beside.then(|| (Status::Note, format!("replica {name} is on the same file system as a volume of the site; is its own disk mounted?"))));
    }
    let denying = daemon.media.clouds().into_iter().filter(|(_, cloud)| cloud.denies_removal());
    found.extend(denying.map(|(name, _)| {
        (
            Status::Note,
            format!("arcd may not delete in cloud {name}, so what it no longer needs stays there"),
        )
    }));
    Ok(found)
}
