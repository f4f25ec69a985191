//! Upkeep in the background: backups of the control data sets, and copies that are no longer needed.

use std::time::{Duration, Instant};

use arcd_parmlib::messages::CDS_BACKUP_FAILED;

use super::log_expiry;
use crate::archive::catalog::parents;
use crate::archive::cleanup_signals::REST_FACTOR;
use crate::archive::destroy::media;
use crate::foundation::failure::Result;
use crate::functions::backup::roll_off;
use crate::functions::{crash_recovery, imaging, remove_copies};
use crate::queue::hsm::Hsm;

const SWEEP_INTERVAL: Duration = Duration::from_hours(1);

pub fn run(hsm: &Hsm) {
    let (mut earliest, mut latest) = (Instant::now(), Instant::now());
    while let Some(sweeps) = hsm.cleanup.wait(earliest, latest) {
        let start = Instant::now();
        if let Err(error) = hsm.ledger.store().maintain() {
            tracing::error!(
                "{CDS_BACKUP_FAILED} the backup of the control data sets failed: {error}"
            );
        }
        crate::archive::ownership::claims::renew(hsm, false);
        if sweeps {
            let swept = tidy(hsm);
            if let Err(failure) = swept {
                tracing::warn!("clean-up is put off: {failure}");
            }
            let now = Instant::now();
            (earliest, latest) = (now + (now - start) * REST_FACTOR, now + SWEEP_INTERVAL);
        } else {
            // Alone, a daemon has settled at its start, and only an offline volume leaves any for later.
            let settled = hsm.membership().map_or(Ok(()), |_| crash_recovery::earlier_runs(hsm));
            media::abandoned_uploads(hsm);
            settled.unwrap_or_else(|failure| tracing::warn!("clean-up is put off: {failure}"));
        }
    }
}

/// Removes all that is no longer needed. A step that fails holds up no other.
pub fn tidy(hsm: &Hsm) -> Result<()> {
    media::abandoned_uploads(hsm);
    [
        crash_recovery::earlier_runs(hsm),
        imaging::remove_unfinished(hsm),
        remove_copies::sweep(hsm),
        roll_off::leftovers(hsm, false),
        crate::functions::snapshots::upkeep::settle_all(hsm),
        media::remove_unreferenced_everywhere(hsm),
        crate::functions::shared_data::tidy(hsm).and_then(|()| media::remove_unreferenced(hsm)),
        parents::prune(hsm),
        log_expiry::prune(hsm),
    ]
    .into_iter()
    .collect()
}
