//! One request of a signed-in user, as a page sees it, and the ways in which it can fail.

use std::sync::Arc;

use arcd_storage::clock::Moment;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};

use super::line::{Line, Transcript};
use super::params::{Link, Params};
use super::sessions::Session;
use super::{Console, layout, parts};
use crate::commands::Call;
use crate::foundation::failure::{Cause, Failure};

pub type Reply = Result<Response, Trouble>;

pub struct Visit<'a> {
    pub call: Call<'a>,
    pub console: &'a Arc<Console>,
    pub session: &'a Session,
    pub params: &'a Params,
    /// The address of the page.
    pub here: Link,
}

/// Why a request gets a page of error.
#[derive(Clone)]
pub struct Trouble {
    pub status: StatusCode,
    pub text: String,
}

impl Trouble {
    pub fn new(status: StatusCode, text: impl std::fmt::Display) -> Self {
        Self { status, text: text.to_string() }
    }

    pub fn invalid(text: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, text)
    }
}

impl From<Failure> for Trouble {
    fn from(failure: Failure) -> Self {
        let status = match failure.cause {
            _ if failure.kind == Some(std::io::ErrorKind::InvalidFilename) => {
                StatusCode::BAD_REQUEST
            }
            Cause::Denied => StatusCode::FORBIDDEN,
            Cause::NotFound | Cause::NoCopy => StatusCode::NOT_FOUND,
            Cause::Exists | Cause::InUse | Cause::Changed | Cause::Already => StatusCode::CONFLICT,
            Cause::Held | Cause::Offline | Cause::NoRoom => StatusCode::SERVICE_UNAVAILABLE,
            Cause::Unsupported | Cause::NotEligible | Cause::Restricted(_) => {
                StatusCode::BAD_REQUEST
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, failure.text)
    }
}

impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        layout::trouble(None, &self)
    }
}

pub fn redirect(link: &Link) -> Response {
    Redirect::to(&link.to_string()).into_response()
}

impl Visit<'_> {
    /// Runs a command that needs no queue, and gives what it has said.
    pub fn ask(&self, command: &str) -> Result<Transcript, Trouble> {
        Line::of(command).ask(self.call)
    }

    /// A form that changes something, with the key that guards it against forgery.
    pub fn form(&self, route: &str, inner: &Markup) -> Markup {
        html! {
            form method="post" action=(route) {
                input type="hidden" name="key" value=(self.session.form_key);
                (inner)
            }
        }
    }

    /// A time in the site's zone.
    pub fn time(&self, moment: Moment) -> String {
        self.call.daemon.local(moment).strftime("%Y-%m-%d %H:%M").to_string()
    }

    /// The same in the words for today and yesterday.
    pub fn when(&self, moment: Moment) -> String {
        let local = self.call.daemon.local(moment);
        format!("{} {}", self.day(local.date()), local.strftime("%H:%M"))
    }

    pub fn day(&self, date: jiff::civil::Date) -> String {
        parts::day(date, self.call.daemon.today())
    }
}
