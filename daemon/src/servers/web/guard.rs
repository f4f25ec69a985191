//! What every request must pass before a page sees it, and the headers that every answer has.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use arcd_parmlib::messages::WEB_FORM_REFUSED;
use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};

use super::params::{Link, Params};
use super::sessions::Session;
use super::visit::{Reply, Trouble, Visit};
use super::{Console, layout};
use crate::commands::Call;
use crate::foundation::failure::Cause;
use crate::servers::access::{Admission, Identity, Peer, Remote};

const MOST_FORM_BYTES: usize = 256 << 10;
const FORM_PATIENCE: Duration = Duration::from_secs(30);
/// No script runs, and nothing is loaded from another site or sent to one.
const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
/// A page that loads itself again adds this field, so that it keeps no session alive.
pub const UNATTENDED: &str = "unattended";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    User,
    Administrator,
}

/// A request from anyone, with the fields of its address or else of its form.
pub struct Arrival {
    pub console: Arc<Console>,
    pub remote: Arc<Remote>,
    pub params: Params,
    cookie: Option<String>,
    address: String,
    is_form: bool,
}

/// A request from a user who is signed in.
pub struct Admitted {
    arrival: Arrival,
    session: Arc<Session>,
    identity: Identity,
}

fn text_of<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Whether the browser says that another site's page has made the request. Another port is another site.
fn is_foreign(headers: &HeaderMap) -> bool {
    match (text_of(headers, "sec-fetch-site"), text_of(headers, "origin")) {
        (Some(site), _) => !["same-origin", "none"].contains(&site),
        (None, Some(origin)) => origin
            .strip_prefix("https://")
            .is_none_or(|host| Some(host) != text_of(headers, "host")),
        (None, None) => false,
    }
}

/// The address of a page, without the fields that say whether it loads itself again.
fn address_of(uri: &axum::http::Uri) -> String {
    let is_kept = |field: &&str| {
        !["", UNATTENDED, "still"].contains(&field.split('=').next().unwrap_or_default())
    };
    let fields: Vec<_> = uri.query().unwrap_or_default().split('&').filter(is_kept).collect();
    format!("{}{}{}", uri.path(), if fields.is_empty() { "" } else { "?" }, fields.join("&"))
}

fn forged() -> Trouble {
    Trouble::new(
        StatusCode::FORBIDDEN,
        "this form is not from your session, so nothing was done; go back, load the page again, and repeat it",
    )
}

/// Browsers share cookies among the ports of a host, so each site's and each daemon's has its own name.
fn cookie_name(console: &Console) -> String {
    let daemon = &console.frontend;
    format!(
        "__Host-arcd-{}",
        &blake3::hash(format!("{}{}", daemon.site.id, daemon.host).as_bytes()).to_hex()[..8]
    )
}

/// The header that sets the session's cookie, or with none removes it.
pub fn set_cookie(console: &Console, cookie: Option<&str>) -> [(header::HeaderName, String); 1] {
    let (name, life) = (cookie_name(console), if cookie.is_some() { "" } else { "; Max-Age=0" });
    [(
        header::SET_COOKIE,
        format!(
            "{name}={}; Path=/; Secure; HttpOnly; SameSite=Strict{life}",
            cookie.unwrap_or_default()
        ),
    )]
}

pub async fn add_headers(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("cache-control", "no-store"),
        ("cross-origin-opener-policy", "same-origin"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

impl<S: Sync> FromRequest<S> for Arrival {
    type Rejection = Trouble;

    async fn from_request(request: Request, _: &S) -> Result<Self, Trouble> {
        let (head, body) = request.into_parts();
        let (Some(console), Some(Peer::Remote(remote))) =
            (head.extensions.get::<Arc<Console>>(), head.extensions.get())
        else {
            return Err(Trouble::invalid("the connection is unknown"));
        };
        let is_form = head.method == Method::POST;
        let params = if !is_form {
            Params::parse(head.uri.query().unwrap_or_default().as_bytes())
        } else if is_foreign(&head.headers) {
            return Err(forged());
        } else {
            let read =
                tokio::time::timeout(FORM_PATIENCE, axum::body::to_bytes(body, MOST_FORM_BYTES))
                    .await;
            let refused = || {
                Trouble::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "the form is too large, or came too slowly",
                )
            };
            Params::parse(&read.ok().and_then(Result::ok).ok_or_else(refused)?)
        };
        let start = cookie_name(console) + "=";
        let mut cookies = text_of(&head.headers, "cookie").unwrap_or_default().split(';');
        Ok(Self {
            console: Arc::clone(console),
            remote: Arc::clone(remote),
            params,
            cookie: cookies.find_map(|cookie| Some(cookie.trim().strip_prefix(&start)?.into())),
            address: address_of(&head.uri),
            is_form,
        })
    }
}

impl Arrival {
    pub fn session(&self) -> Option<Arc<Session>> {
        self.console.sessions.find(self.cookie.as_ref()?, self.console.frontend.now())
    }

    /// The session and its user, if its credential still holds.
    fn user(&self) -> Option<(Arc<Session>, Identity)> {
        let (session, frontend) = (self.session()?, &self.console.frontend);
        let identity = frontend.admission.admit(
            frontend,
            &self.remote,
            session.token.as_deref(),
            Some(&session.uid.to_string()),
        );
        let identity = identity.inspect_err(|_| self.console.sessions.end(&session)).ok()?;
        Some((session, identity))
    }

    /// The way to the sign-in page, and from there back to what was asked for. A form is not sent again.
    fn way_in(&self) -> Link {
        let next = if self.is_form || self.address == "/" { "" } else { &self.address };
        Link::to("/sign-in")
            .with("next", next)
            .with("ended", if self.cookie.is_some() { "1" } else { "" })
    }
}

impl<S: Sync> FromRequest<S> for Admitted {
    type Rejection = Response;

    async fn from_request(request: Request, state: &S) -> Result<Self, Response> {
        let arrival =
            Arrival::from_request(request, state).await.map_err(IntoResponse::into_response)?;
        let Some((session, identity)) = arrival.user() else {
            let forget = arrival.cookie.is_some().then(|| set_cookie(&arrival.console, None));
            return Err((forget, Redirect::to(&arrival.way_in().to_string())).into_response());
        };
        if arrival.is_form && !session.owns_form(arrival.params.bytes("key").unwrap_or_default()) {
            tracing::warn!(
                "{WEB_FORM_REFUSED} a form for user {} from {} lacks its session's key",
                session.uid,
                arrival.remote.address
            );
            return Err(forged().into_response());
        }
        if arrival.params.bytes(UNATTENDED).is_none() {
            session.note_use(arrival.console.frontend.now());
        }
        Ok(Self { arrival, session, identity })
    }
}

impl Admitted {
    /// Runs `work` as the user, on a thread that may block.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Visit<'_>) -> T + Send + 'static,
    ) -> Result<T, Trouble> {
        let Self { arrival: Arrival { console, params, address, is_form, .. }, session, identity } =
            self;
        let done =
            Admission::run(Arc::clone(&console.frontend), identity, move |daemon, caller| {
                let call = Call { daemon, caller, report: &Arc::default() };
                let here = Link::given((!is_form).then_some(&address));
                work(&Visit { call, console: &console, session: &session, params: &params, here })
            });
        Ok(done.await?)
    }
}

/// The handler of a route, from the function that makes its page.
pub fn page(
    access: Access,
    make: fn(&Visit<'_>) -> Reply,
) -> impl Fn(Admitted) -> Pin<Box<dyn Future<Output = Response> + Send>> + Clone {
    move |admitted| {
        let answer = move |visit: &Visit<'_>| {
            let made = if access == Access::User || visit.call.caller.is_admin() {
                make(visit)
            } else {
                Err(Cause::Denied.because("this page is for administrators").into())
            };
            made.unwrap_or_else(|trouble| layout::trouble(Some(visit), &trouble))
        };
        Box::pin(async move { admitted.run(answer).await.into_response() })
    }
}
