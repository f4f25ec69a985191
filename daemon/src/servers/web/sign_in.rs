//! Signing in with a token or a client certificate, and signing out.

use arcd_parmlib::messages::WEB_SIGNED_IN;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;

use super::guard::{self, Arrival};
use super::layout;
use super::params::Link;
use super::parts::{self, Tone};
use super::visit::{Reply, Visit};
use crate::servers::access::{Identity, Refusal};

fn page(arrival: &Arrival, remark: Option<(Tone, &str)>) -> Response {
    let next = Link::given(arrival.params.text("next")).to_string();
    let body = html! {
        section.card.sign-in {
            h1 { "Sign in" }
            p.quiet { "Get a file back from its backups, or see how the site is doing." }
            @if let Some((tone, text)) = remark { (parts::notice(tone, text)) }
            form method="post" action="/sign-in" {
                (parts::hidden("next", &next))
                label for="token" { "Your token" }
                input
                    #token
                    type="password"
                    name="token"
                    autocomplete="current-password"
                    required
                    autofocus;
                button.primary { "Sign in" }
            }
            @if arrival.remote.certificate.is_some() {
                form method="post" action="/sign-in" {
                    (parts::hidden("next", &next))
                    button { "Sign in with your certificate" }
                }
            }
            p.quiet.small {
                "Ask an administrator for one. The command "
                code { "arcd\u{a0}token" }
                " makes it."
            }
        }
    };
    layout::Page::new("Sign in", layout::Section::None, body).render(None)
}

pub async fn form(arrival: Arrival) -> Response {
    page(
        &arrival,
        arrival
            .params
            .bytes("ended")
            .map(|_| (Tone::Plain, "Your session has ended. Sign in again to go on.")),
    )
}

pub async fn enter(arrival: Arrival) -> Response {
    let (console, token) =
        (&arrival.console, arrival.params.bytes("token").map(<[u8]>::trim_ascii));
    let frontend = &console.frontend;
    let (status, text) = match frontend.admission.admit(frontend, &arrival.remote, token, None) {
        Ok(Identity::Account { uid, user }) => {
            arrival.session().inspect(|earlier| console.sessions.end(earlier));
            let cookie = console.sessions.begin(uid, token.map(Into::into), frontend.now());
            tracing::info!(
                user,
                "{WEB_SIGNED_IN} SIGNED IN TO THE WEB CONSOLE FROM {}",
                arrival.remote.address
            );
            let next = Link::given(arrival.params.text("next")).to_string();
            return (guard::set_cookie(console, Some(&cookie)), Redirect::to(&next))
                .into_response();
        }
        Err(Refusal::TooMany) => (
            StatusCode::TOO_MANY_REQUESTS,
            "That is not valid either, and too many from your address have been wrong.",
        ),
        _ if token.is_none() => (
            StatusCode::FORBIDDEN,
            "Your browser has shown no registered certificate. Give a token.",
        ),
        _ => (StatusCode::FORBIDDEN, "That token is unknown, or has been revoked."),
    };
    (status, page(&arrival, Some((Tone::Bad, text)))).into_response()
}

#[expect(clippy::unnecessary_wraps, reason = "every page has this type")]
pub fn leave(visit: &Visit<'_>) -> Reply {
    visit.console.sessions.end(visit.session);
    Ok((guard::set_cookie(visit.console, None), Redirect::to("/sign-in")).into_response())
}
