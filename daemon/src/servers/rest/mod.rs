//! The data set and storage routes of z/OSMF's REST interface, as the Zowe CLI uses them.

mod commands;
mod content;
mod data_sets;
mod files;
mod listing;
mod storage;

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use base64::Engine;
use serde_json::{Value, json};
use tokio::sync::mpsc::Receiver;

use crate::background::Daemon;
use crate::foundation::failure::{Cause, Failure};
use crate::foundation::rights::Caller;
use crate::servers::access::{Admission, Connection, Frontend, Identity, Peer, Refusal};

const MAX_HEAD_BYTES: usize = 32 << 10;

type Reply = Result<Response, Refused>;

/// An answer that is no success.
struct Refused(StatusCode, String);

/// A caller who has shown a valid credential.
struct Client {
    frontend: Arc<Frontend>,
    identity: Identity,
}

pub async fn serve(frontend: Arc<Frontend>, connections: Receiver<Connection>) {
    let routes = Router::new()
        .route("/zosmf/info", get(info))
        .route("/zosmf/restfiles/ds", get(listing::data_sets))
        .route(
            "/zosmf/restfiles/ds/{*name}",
            get(content::get).put(data_sets::put).post(data_sets::create).delete(data_sets::delete),
        )
        .route("/zosmf/restfiles/ams", axum::routing::put(commands::ams))
        .route("/zosmf/restconsoles/consoles/{name}", axum::routing::put(commands::console))
        .route("/zosmf/restconsoles/consoles/{name}/solmsgs/{key}", get(commands::later_messages))
        .route("/zosmf/restfiles/fs", get(files::list))
        .route(
            "/zosmf/restfiles/fs/{*path}",
            get(files::get).put(files::put).post(files::create).delete(files::delete),
        )
        .route("/zosmf/storage/rest/v1/{kind}", get(storage::list))
        .route("/zosmf/storage/rest/v1/{kind}/{name}", get(storage::one))
        .fallback(async |_: Client| Refused(StatusCode::NOT_FOUND, "arcd has no such route".into()))
        .layer(Extension(frontend));
    super::http::serve(routes, connections, MAX_HEAD_BYTES).await;
}

async fn info(client: Client) -> Json<Value> {
    let (host, port) = (
        client.frontend.host.as_str(),
        client.frontend.site.description.rest.as_ref().map(|rest| rest.listen.port().to_string()),
    );
    Json(json!({
        "api_version": "1", "zosmf_version": "arcd", "zosmf_full_version": concat!("arcd ", env!("CARGO_PKG_VERSION")),
        "zos_version": "none", "zosmf_hostname": host, "zosmf_port": port, "zosmf_saf_realm": "arcd", "plugins": [],
    }))
}

fn text_of<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default().trim())
}

fn invalid(text: impl std::fmt::Display) -> Refused {
    Refused(StatusCode::BAD_REQUEST, text.to_string())
}

/// The token of a request, and the user that it claims to be of.
fn credential(headers: &HeaderMap) -> Option<(String, Option<String>)> {
    let cookie = || {
        text_of(headers, "cookie")?.split(';').find_map(|cookie| {
            let (name, token) = cookie.trim().split_once('=')?;
            ["LtpaToken2", "jwtToken"].contains(&name).then(|| (token.into(), None))
        })
    };
    let Some(authorization) = text_of(headers, "authorization") else { return cookie() };
    let (scheme, value) = authorization.split_once(' ').unwrap_or_default();
    if !scheme.eq_ignore_ascii_case("basic") {
        return Some((value.into(), None));
    }
    let pair = base64::engine::general_purpose::STANDARD.decode(value).unwrap_or_default();
    let pair = String::from_utf8_lossy(&pair);
    let (user, token) = pair.split_once(':').unwrap_or_default();
    Some((token.into(), Some(user.into())))
}

impl<S: Sync> FromRequestParts<S> for Client {
    type Rejection = Refused;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refused> {
        let (Some(frontend), Some(Peer::Remote(remote))) =
            (parts.extensions.get::<Arc<Frontend>>(), parts.extensions.get())
        else {
            return Err(Refused(StatusCode::UNAUTHORIZED, Refusal::Unknown.text().into()));
        };
        let (token, user) = credential(&parts.headers).unzip();
        let identity = frontend
            .admission
            .admit(frontend, remote, token.as_deref().map(str::as_bytes), user.flatten().as_deref())
            .map_err(|refusal| {
                Refused(
                    if refusal == Refusal::TooMany {
                        StatusCode::TOO_MANY_REQUESTS
                    } else {
                        StatusCode::UNAUTHORIZED
                    },
                    refusal.text().into(),
                )
            })?;
        // A browser adds a stored password by itself, but lets no other site's page add a header.
        let from_page =
            ["origin", "sec-fetch-site"].iter().any(|name| parts.headers.contains_key(*name));
        if from_page && !parts.headers.contains_key("x-csrf-zosmf-header") {
            return Err(Refused(
                StatusCode::FORBIDDEN,
                "a browser must send X-CSRF-ZOSMF-HEADER".into(),
            ));
        }
        Ok(Self { frontend: Arc::clone(frontend), identity })
    }
}

impl Client {
    async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Arc<Daemon>, &Caller) -> Result<T, Refused> + Send + 'static,
    ) -> Result<T, Refused> {
        Admission::run(self.frontend, self.identity, work).await?
    }
}

impl From<Failure> for Refused {
    fn from(failure: Failure) -> Self {
        let status = match failure.cause {
            Cause::Denied => StatusCode::FORBIDDEN,
            Cause::NotFound => StatusCode::NOT_FOUND,
            Cause::Exists | Cause::InUse | Cause::Changed | Cause::Already => StatusCode::CONFLICT,
            Cause::Held | Cause::Offline => StatusCode::SERVICE_UNAVAILABLE,
            Cause::Unsupported | Cause::NotEligible | Cause::Restricted(_) => {
                StatusCode::BAD_REQUEST
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, failure.text)
    }
}

impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        let (Self(status, _), text) = (&self, arcd_parmlib::quote::printable(self.1.as_bytes()));
        let category = if *status == StatusCode::BAD_REQUEST { 1 } else { 6 };
        let body = Json(
            json!({"category": category, "rc": 8, "reason": status.as_u16(), "message": text, "details": [text]}),
        );
        let challenge = (*status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Basic realm=\"arcd\"")]);
        (*status, challenge, body).into_response()
    }
}
