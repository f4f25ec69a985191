//! The numbers that Prometheus scrapes and the rules watch. None of them names a data set or a user.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use arcd_parmlib::config::Function;
use arcd_parmlib::report::Action;
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::Reading;
use crate::foundation::failure::Result;
use crate::foundation::site::rules::{METRICS, Sample};
use crate::queue::hsm::Hsm;

const PATIENCE: Duration = Duration::from_secs(20);
const MOST_CONNECTIONS: usize = 32;

pub fn samples(hsm: &Hsm, reading: &Reading) -> Result<Vec<Sample>> {
    let (mut all, config) = (Vec::new(), hsm.config());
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
    for (function, load) in hsm.queue.load() {
        add(
            function,
            &[
                ("requests_running", load.running),
                ("requests_waiting", load.waiting),
                ("moved_bytes_total", load.moved_bytes),
            ],
        );
    }
    let counted = hsm.statistics.since_start();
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
    let (library, journal_bytes) = (&hsm.media.library, hsm.ledger.store().usage()?.journal_bytes);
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

fn exposition(samples: &[Sample]) -> String {
    let mut text = String::new();
    for (name, label, help) in METRICS {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP arcd_{name} {help}\n# TYPE arcd_{name} {kind}");
        for (_, own, value) in samples.iter().filter(|(own, ..)| *own == name) {
            let _ = if label.is_empty() {
                writeln!(text, "arcd_{name} {value}")
            } else {
                writeln!(text, "arcd_{name}{{{label}={own:?}}} {value}")
            };
        }
    }
    text
}

pub async fn serve(hsm: Arc<Hsm>, listener: TcpListener) {
    let scrape = move || async move {
        let measure = move || {
            Some(exposition(&samples(&hsm, &*hsm.monitor.reading(&hsm, PATIENCE / 4)?).ok()?))
        };
        let text = tokio::task::spawn_blocking(measure).await.ok().flatten();
        text.map(|text| ([(CONTENT_TYPE, "text/plain; version=0.0.4")], text))
            .ok_or(StatusCode::SERVICE_UNAVAILABLE)
    };
    let (routes, room) =
        (Router::new().route("/metrics", get(scrape)), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
    while let Ok(permit) = Arc::clone(&room).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let connection = http1::Builder::new()
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(
            async move { drop((tokio::time::timeout(PATIENCE, connection).await, permit)) },
        );
    }
}
