//! The style sheet and the icon, which are part of the program.

use std::sync::LazyLock;

use axum::extract::Path;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

const STYLE: &str = concat!(
    include_str!("assets/base.css"),
    include_str!("assets/parts.css"),
    include_str!("assets/pages.css"),
    include_str!("assets/tables.css"),
    include_str!("assets/charts.css")
);
const ICON: &str = include_str!("assets/icon.svg");

/// It changes with the contents, so a browser may keep the sheet and still gets a new release's.
pub static STYLE_ADDRESS: LazyLock<String> = LazyLock::new(|| {
    format!("/assets/console.css?{}", &blake3::hash(STYLE.as_bytes()).to_hex()[..12])
});

pub async fn serve(Path(name): Path<String>) -> Response {
    let (kind, text) = match name.as_str() {
        "console.css" => ("text/css; charset=utf-8", STYLE),
        "icon.svg" => ("image/svg+xml", ICON),
        _ => return StatusCode::NOT_FOUND.into_response(),
    };
    ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=86400")], text).into_response()
}
