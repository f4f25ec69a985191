//! The web console: pages that are made here, and that need no script.
//!
//! It only translates. A page asks `commands` as the signed-in user, and an action runs the very `hsend`
//! command that its page shows.

mod actions;
mod assets;
mod charts;
mod download;
mod guard;
mod history;
mod layout;
mod line;
mod pages;
mod params;
mod parts;
mod runs;
mod sessions;
mod sign_in;
mod surveys;
mod visit;

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Extension, Router};
use tokio::sync::mpsc::Receiver;

use self::guard::{Access, page};
pub use self::surveys::{Forecaster, Outlook, OutlookDay};
use crate::servers::access::{Connection, Frontend};

/// A path of 16 KiB may take three times that in an address, and comes again as the referrer.
const MAX_HEAD_BYTES: usize = 128 << 10;

/// What the console remembers between requests. Only the history outlives the daemon.
struct Console {
    frontend: Arc<Frontend>,
    sessions: sessions::Sessions,
    runs: runs::Runs,
    surveys: surveys::Surveys,
}

fn routes() -> Router {
    use Access::{Administrator, User};
    Router::new()
        .route("/", get(page(User, pages::start)))
        .route("/sign-in", get(sign_in::form).post(sign_in::enter))
        .route("/sign-out", post(page(User, sign_in::leave)))
        .route("/files", get(page(User, pages::files::show)))
        .route("/search", get(page(User, pages::search::show)))
        .route("/snapshots", get(page(User, pages::snapshots::list)))
        .route("/compare", get(page(User, pages::snapshots::compare)))
        .route("/download", get(download::serve))
        .route(
            "/recover",
            get(page(User, pages::recover::form)).post(page(User, pages::recover::preview)),
        )
        .route("/confirm", post(page(User, pages::recover::confirm)))
        .route("/act", post(page(User, actions::act)))
        .route("/result", get(page(User, pages::result::show)))
        .route("/queue", get(page(User, pages::queue::show)))
        .route("/overview", get(page(Administrator, pages::overview::show)))
        .route("/unprotected", get(page(Administrator, pages::unprotected::show)))
        .route("/space", get(page(Administrator, pages::space::show)))
        .route("/map", get(page(Administrator, pages::map::show)))
        .route("/media", get(page(Administrator, pages::media::show)))
        .route("/measure", post(page(Administrator, surveys::measure_again)))
        .route("/assets/{name}", get(assets::serve))
        .fallback(page(User, pages::unknown))
        .layer(axum::middleware::map_response(guard::add_headers))
}

pub async fn serve(
    frontend: Arc<Frontend>,
    connections: Receiver<Connection>,
    forecaster: Forecaster,
) {
    let surveys = surveys::Surveys::new(forecaster);
    let console = Arc::new(Console {
        frontend,
        sessions: sessions::Sessions::default(),
        runs: runs::Runs::default(),
        surveys,
    });
    tokio::spawn(history::keep(Arc::clone(&console.frontend.daemon)));
    let routes = routes().layer(Extension(console));
    super::http::serve(routes, connections, MAX_HEAD_BYTES).await;
}
