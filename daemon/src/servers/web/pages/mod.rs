//! The pages, a module each.

mod file;
pub mod files;
pub mod map;
pub mod media;
mod night;
pub mod overview;
pub mod queue;
pub mod recover;
pub mod result;
pub mod search;
pub mod snapshots;
pub mod space;
pub mod unprotected;

use std::io::ErrorKind;

use axum::http::StatusCode;
use maud::Markup;

use super::params::Link;
use super::parts;
use super::visit::{Reply, Trouble, Visit, redirect};
use crate::foundation::failure::{Cause, Failure, Result};

/// The rows of a page.
const PAGE_ROWS: usize = 100;

#[expect(clippy::unnecessary_wraps, reason = "every page has this type")]
pub fn start(visit: &Visit<'_>) -> Reply {
    Ok(redirect(&Link::to(if visit.call.caller.is_admin() { "/overview" } else { "/files" })))
}

pub fn unknown(_: &Visit<'_>) -> Reply {
    Err(Trouble::new(StatusCode::NOT_FOUND, "the console has no such page"))
}

/// One page of a listing that can be read only from its beginning.
struct Window<T> {
    skip: usize,
    seen: usize,
    rows: Vec<T>,
    has_more: bool,
}

impl<T> Window<T> {
    /// Has `list` give its rows, and stops it once the page that the request asks for is full.
    fn read(
        visit: &Visit<'_>,
        list: impl FnOnce(&mut dyn FnMut(T) -> Result<()>) -> Result<()>,
    ) -> Result<Self, Trouble> {
        let mut window = Self {
            skip: visit.params.parsed("skip")?.unwrap_or(0),
            seen: 0,
            rows: Vec::new(),
            has_more: false,
        };
        let listed = list(&mut |row| {
            window.has_more = window.rows.len() == PAGE_ROWS;
            if window.has_more {
                return Err(Failure {
                    kind: Some(ErrorKind::BrokenPipe),
                    ..Cause::Io.because("the page is full")
                });
            }
            window.rows.extend((window.seen >= window.skip).then_some(row));
            Ok(window.seen += 1)
        });
        Ok(listed
            .or_else(|failure| if window.has_more { Ok(()) } else { Err(failure) })
            .map(|()| window)?)
    }

    fn pager(&self, first: &Link) -> Markup {
        let next = self.has_more.then(|| first.clone().with("skip", self.seen.to_string()));
        parts::pager((self.skip > 0).then(|| first.clone()), next)
    }
}
