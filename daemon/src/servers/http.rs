//! HTTP/1.1 over the connections that a listener has let in.

use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::sync::mpsc::Receiver;

use crate::servers::access::Connection;

const HEAD_PATIENCE: Duration = Duration::from_secs(30);

/// Answers each connection with `routes`. Every request carries its connection's peer.
pub async fn serve(routes: Router, mut connections: Receiver<Connection>, most_head_bytes: usize) {
    while let Some(connection) = connections.recv().await {
        let (routes, peer) = (TowerToHyperService::new(routes.clone()), connection.peer.clone());
        let service = hyper::service::service_fn(move |mut request: Request<_>| {
            request.extensions_mut().insert(peer.clone());
            hyper::service::Service::call(&routes, request)
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_PATIENCE)
            .max_buf_size(most_head_bytes);
        tokio::spawn(http.serve_connection(TokioIo::new(connection), service));
    }
}
