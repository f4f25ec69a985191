//! The numbers that Prometheus scrapes and the rules watch. None of them names a data set or a user.

use arcd_parmlib::config::Function;
use arcd_parmlib::report::Action;

use super::Reading;
use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::foundation::site::rules::Sample;

pub fn samples(daemon: &Daemon, reading: &Reading) -> Result<Vec<Sample>> {
    let (mut all, config) = (Vec::new(), daemon.config());
    let mut add = |label: &str, values: &[(&'static str, u64)]| {
        all.extend(values.iter().map(|(name, value)| (*name, label.to_owned(), *value)));
    };
    for (volume, _) in &reading.volumes {
        add(&volume.volser, &[("volume_online", volume.online.into())]);
        if volume.online {
            add(
                &volume.volser,
                &[
                    ("volume_capacity_bytes", volume.capacity_bytes),
                    ("volume_free_bytes", volume.free_bytes),
                    ("volume_percent_full", super::percent_full(volume).into()),
                ],
            );
        }
    }
    for (tier, held) in &reading.tiers {
        add(
            tier.name(),
            &[
                ("tier_copies", held.copies),
                ("tier_stored_bytes", held.stored_bytes),
                ("tier_valid_bytes", held.valid_bytes),
            ],
        );
    }
    for (replica, lag) in &reading.lags.replicas {
        add(
            replica.name.as_str(),
            &[("replica_lag_bytes", lag.bytes), ("replica_lag_seconds", lag.age_seconds(daemon))],
        );
    }
    if !reading.lags.replicas.is_empty() {
        add("", &[("single_copy_bytes", reading.lags.single.bytes)]);
    }
    for (function, load) in daemon.queue.load() {
        add(
            function,
            &[
                ("requests_running", load.running),
                ("requests_waiting", load.waiting),
                ("moved_bytes_total", load.moved_bytes),
            ],
        );
    }
    let counted = daemon.statistics.since_start();
    for (action, ..) in Action::ALL.into_iter().filter(|(action, ..)| *action < Action::Start) {
        let (name, sums) = (
            serde_json::to_value(action).unwrap_or_default(),
            counted.get(&action).copied().unwrap_or_default(),
        );
        add(
            name.as_str().unwrap_or_default(),
            &[("data_sets_total", sums.done), ("failures_total", sums.failed)],
        );
    }
    for function in Function::ALL {
        add(&function.to_string(), &[("function_held", config.holder(function).is_some().into())]);
    }
    for found in reading.health.chunk_by(|a, b| a.check == b.check) {
        add(
            found[0].check,
            &[(
                "health",
                found.iter().map(|finding| finding.status.code()).max().unwrap_or(0).into(),
            )],
        );
    }
    let (library, journal_bytes) =
        (&daemon.media.library, daemon.ledger.store().usage()?.journal_bytes);
    add(
        "",
        &[
            ("scratch_tapes", library.scratch_count() as u64),
            ("tape_mounts_total", library.activity().mounts),
            ("journal_bytes", journal_bytes),
        ],
    );
    Ok(all)
}
