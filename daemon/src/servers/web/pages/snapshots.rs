//! The snapshots of a path, and the differences between two of them.

use arcd_parmlib::request::{SnapshotFilter, Which};
use arcd_proto::v1;
use arcd_storage::clock::Moment;
use maud::{Markup, html};

use super::Window;
use super::files::choices;
use crate::commands::browsing::directory::Kind;
use crate::commands::snapshots::looking;
use crate::foundation::failure::Failure;
use crate::foundation::name;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::Line;
use crate::servers::web::params::{Link, bytes_of};
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::visit::{Reply, Trouble, Visit};

/// The snapshots that hold a path or lie below it, the newest first.
fn near(
    visit: &Visit<'_>,
    path: &arcd_parmlib::names::AbsPath,
) -> Result<Vec<v1::Snapshot>, Trouble> {
    let mut filter = SnapshotFilter::default();
    filter.path = Some(path.clone());
    Ok(looking::list(visit.call, &filter)?.into_iter().rev().collect())
}

fn heading(title: &str, path: &[u8]) -> Markup {
    html! {
        nav.crumbs aria-label="Folders above" {
            a href="/files" { "Files" }
            a href=(Link::of("/files", path)) { (parts::name(path)) }
        }
        h1 { (title) }
    }
}

pub fn list(visit: &Visit<'_>) -> Reply {
    let path = visit.params.path()?;
    let (all, path) = (near(visit, &path)?, bytes_of(&path));
    let window = Window::read(visit, |each| all.iter().enumerate().try_for_each(each))?;
    let row = |&(index, own): &(usize, &v1::Snapshot)| {
        let inner = if name::below(&own.path, path).is_some() { &own.path[..] } else { path };
        let earlier = all[index + 1..]
            .iter()
            .find(|other| (&other.path, other.owner) == (&own.path, own.owner));
        html! {
            tr {
                td.first {
                    a href=(Link::of("/files", inner).with("snapshot", &own.id)) {
                        (parts::capital(&visit.when(Moment(own.time))))
                    }
                    @if !own.tag.is_empty() {
                        " "
                        span.badge.plain { (parts::name(own.tag.as_bytes())) }
                    }
                    @if own.held { " " (parts::badge(Tone::Plain, "Held")) }
                    @if !own.complete { " " (parts::badge(Tone::Warn, "Partial")) }
                }
                td.quiet { (parts::name(&own.path)) }
                td.number {
                    @if let Some(counts) = own.counts {
                        (parts::counted(counts.files, "file"))
                        ", "
                        (parts::size(counts.size_bytes))
                    }
                }
                td.quiet.optional {
                    code { (own.id) }
                }
                td.last {
                    @if let Some(earlier) = earlier {
                        a   href=({
                                Link::of("/compare", inner)
                                    .with("snapshot", &earlier.id)
                                    .with("with", &own.id)
                            })
                        { "What changed" }
                    }
                }
            }
        }
    };
    let body = html! {
        (heading("Snapshots", path))
        section.card.flush {
            @if window.rows.is_empty() {
                (parts::empty("No snapshot that you may see holds this path."))
            } @else {
                table.stacked {
                    thead {
                        tr {
                            th { "Made" }
                            th { "Of" }
                            th.number { "Holds" }
                            th { "Id" }
                            th {
                                span.unseen { "Changes" }
                            }
                        }
                    }
                    tbody {
                        @for own in &window.rows { (row(own)) }
                    }
                }
            }
        }
        (window.pager(&Link::of("/snapshots", path)))
        (parts::commands(&[("List", Line::of("snapshots").and(path))]))
    };
    Ok(Page::new("Snapshots", Section::Files, body).render(Some(visit)))
}

pub fn change_badge(change: &str) -> Markup {
    let tone = match change {
        "added" => Tone::Good,
        "modified" => Tone::Busy,
        "removed" => Tone::Bad,
        _ => Tone::Warn,
    };
    parts::badge(tone, &parts::capital(change))
}

/// A difference below `path` between two snapshots, of which the later has no id if it is the present.
fn change_row(
    (own, fault): &(v1::SnapshotChange, Option<Failure>),
    path: &[u8],
    [from, to]: [&str; 2],
) -> Markup {
    let label = name::below(&own.path, path)
        .filter(|below| !below.is_empty())
        .unwrap_or(name::split(&own.path).1);
    let link = Link::of("/files", &own.path)
        .with("snapshot", if own.change == "removed" { from } else { to });
    let kind = if own.is_directory { Kind::Directory } else { Kind::File };
    html! {
        tr {
            td.first { (parts::entry(&link, kind, label)) }
            td {
                (change_badge(&own.change))
                @if let Some(why) = fault {
                    " "
                    span.quiet { (parts::name(why.text.as_bytes())) }
                }
            }
            td.number {
                @if !own.is_directory { (parts::size(own.size_bytes)) }
            }
            td.last {
                @if ["removed", "modified"].contains(&own.change.as_str()) {
                    a href=(Link::of("/recover", &own.path).with("snapshot", from)) {
                        "Get it back…"
                    }
                }
            }
        }
    }
}

pub fn compare(visit: &Visit<'_>) -> Reply {
    let (call, path) = (visit.call, visit.params.path()?);
    let place = looking::locate(call, &path, &visit.params.snapshot()?.unwrap_or_default())?;
    let later = visit
        .params
        .parsed::<Which>("with")?
        .map(|which| looking::locate(call, &path, &which))
        .transpose()?
        .map(|(_, own)| own);
    let window = Window::read(visit, |each| looking::compare(call, &place, later.as_ref(), each))?;
    let is_partial = std::iter::once(&place.1).chain(&later).any(|own| !own.is_complete());
    let (from, to) =
        (place.1.id.to_string(), later.map(|own| own.id.to_string()).unwrap_or_default());
    let (mut all, path) = (near(visit, &path)?, call.daemon.path_of(&place.0));
    all.retain(|own| name::below(&path, &own.path).is_some());
    let first = Link::of("/compare", &path).with("snapshot", &from).with("with", &to);
    let line = Line::of("diff").and(&path).option("--snapshot", &from).option("--with", &to);
    let body = html! {
        (heading("What has changed", &path))
        .timeline {
            form.inline action="/compare" {
                (parts::hidden("path", &path))
                span.pair {
                    label for="snapshot" { "From" }
                    select #snapshot name="snapshot" { (choices(visit, &all, &from)) }
                }
                span.pair {
                    label for="with" { "to" }
                    select #with name="with" {
                        option value="" { "Now" }
                        (choices(visit, &all, &to))
                    }
                }
                button { "Compare" }
            }
        }
        @if is_partial {
            ({
                parts::notice(
                    Tone::Warn,
                    "One of these snapshots is partial, so what it lacks may have been there.",
                )
            })
        }
        section.card.flush {
            @if window.rows.is_empty() { (parts::empty("Nothing differs.")) } @else {
                table.stacked {
                    thead {
                        tr {
                            th { "Name" }
                            th { "Change" }
                            th.number { "Size" }
                            th {
                                span.unseen { "Actions" }
                            }
                        }
                    }
                    tbody {
                        @for own in &window.rows { (change_row(own, &path, [&from, &to])) }
                    }
                }
            }
        }
        (window.pager(&first))
        (parts::commands(&[("Compare", line)]))
    };
    Ok(Page::new("What has changed", Section::Files, body).render(Some(visit)))
}
