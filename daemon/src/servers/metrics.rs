//! Serves the metrics to Prometheus.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::background::Daemon;
use crate::background::monitor::metrics::samples;
use crate::foundation::site::rules::{METRICS, Sample};

const PATIENCE: Duration = Duration::from_secs(20);

const MOST_CONNECTIONS: usize = 32;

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

pub async fn serve(daemon: Arc<Daemon>, listener: TcpListener) {
    let scrape = move || async move {
        let measure = move || {
            Some(exposition(
                &samples(&daemon, &*daemon.monitor.reading(&daemon, PATIENCE / 4)?).ok()?,
            ))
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
