//! The frame of every page.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::assets;
use super::guard::UNATTENDED;
use super::parts::{self, Tone};
use super::visit::{Trouble, Visit};

const REFRESH_SECONDS: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Section {
    None,
    Overview,
    Files,
    Search,
    Queue,
    Space,
    Map,
    Media,
}

/// Each section's name and address, and whether every user has it.
const SECTIONS: [(Section, &str, &str, bool); 7] = [
    (Section::Overview, "Overview", "/overview", false),
    (Section::Files, "Files", "/files", true),
    (Section::Search, "Search", "/search", true),
    (Section::Queue, "Queue", "/queue", true),
    (Section::Space, "Space", "/space", false),
    (Section::Map, "Map", "/map", false),
    (Section::Media, "Media", "/media", false),
];

pub struct Page {
    title: String,
    section: Section,
    body: Markup,
    is_changing: bool,
}

impl Page {
    pub fn new(title: impl Into<String>, section: Section, body: Markup) -> Self {
        Self { title: title.into(), section, body, is_changing: false }
    }

    /// Has the page load itself again, for as long as what it shows is under way.
    #[must_use]
    pub fn following(self, is_changing: bool) -> Self {
        Self { is_changing, ..self }
    }

    pub fn render(self, visit: Option<&Visit<'_>>) -> Response {
        let followed = visit.filter(|_| self.is_changing);
        let is_still = followed.is_some_and(|visit| visit.params.bytes("still").is_some());
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta name="color-scheme" content="light dark";
                    @if let Some(visit) = followed.filter(|_| !is_still) {
                        meta
                            http-equiv="refresh"
                            content={
                                (REFRESH_SECONDS)
                                "; url="
                                (visit.here.clone().with(UNATTENDED, "1"))
                            };
                    }
                    title { (self.title) " · arcd" }
                    link rel="stylesheet" href=(*assets::STYLE_ADDRESS);
                    link rel="icon" href="/assets/icon.svg";
                }
                body {
                    header {
                        a.skip href="#main" { "Skip to the content" }
                        @if let Some(visit) = followed {
                            p.following {
                                @if is_still {
                                    "This page stands still. "
                                    a href=(visit.here) { "Follow again" }
                                } @else {
                                    "This page updates itself. "
                                    a href=(visit.here.clone().with("still", "1")) {
                                        "Stop updating"
                                    }
                                }
                            }
                        }
                        .bar {
                            a.brand href="/" {
                                img src="/assets/icon.svg" alt="" width="26" height="26";
                                "arcd"
                            }
                            @if let Some(visit) = visit { (navigation(visit, self.section)) }
                        }
                    }
                    main #main tabindex="-1" { (self.body) }
                }
            }
        };
        Html(page.into_string()).into_response()
    }
}

fn navigation(visit: &Visit<'_>, current: Section) -> Markup {
    let caller = visit.call.caller;
    html! {
        nav aria-label="Sections" {
            @for (section, name, address, _) in SECTIONS.into_iter().filter(|own| own.3 || caller.is_admin()) {
                a href=(address) aria-current=[(section == current).then_some("page")] { (name) }
            }
        }
        .account {
            span.quiet { (parts::name(caller.login.as_bytes())) }
            ({
                visit
                    .form(
                        "/sign-out",
                        &html! {
                            button { "Sign out" }
                        },
                    )
            })
        }
    }
}

pub fn trouble(visit: Option<&Visit<'_>>, trouble: &Trouble) -> Response {
    let title = match trouble.status {
        StatusCode::NOT_FOUND => "Not found",
        StatusCode::FORBIDDEN => "Not allowed",
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => "Not possible just now",
        _ => "That did not work",
    };
    let path = visit.and_then(|visit| visit.params.bytes("path"));
    let body = html! {
        h1 { (title) }
        @if let Some(path) = path {
            p.quiet { (parts::name(path)) }
        }
        (parts::notice(Tone::Bad, &parts::sentence(&trouble.text)))
        .actions {
            a.button href="/" { "Go to the start" }
            // Backups outlive their volume, and a snapshot may lack what another has.
            @if let Some(path) = path {
                a.button href=(super::params::Link::of("/snapshots", path)) {
                    "Look in its snapshots"
                }
            }
        }
    };
    (trouble.status, Page::new(title, Section::None, body).render(visit)).into_response()
}
