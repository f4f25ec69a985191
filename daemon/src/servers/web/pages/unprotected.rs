//! The files whose present data have no backup.

use arcd_proto::v1::{self, Severity};
use maud::{Markup, html};

use super::Window;
use crate::commands::browsing::directory::Kind;
use crate::servers::web::actions::Action;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::{Line, Record, Transcript};
use crate::servers::web::params::Link;
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::surveys::UNPROTECTED;
use crate::servers::web::visit::{Reply, Trouble, Visit};

/// What the report says that it could not check.
pub fn doubts(report: &Transcript) -> impl Iterator<Item = &v1::Message> {
    report.said(Severity::Warning)
}

fn row(visit: &Visit<'_>, row: &Record) -> Markup {
    let (name, reason) = (row.bytes("name"), row.bytes("reason"));
    let is_file = name.starts_with(b"/") && reason.is_empty();
    html! {
        tr {
            td.first {
                @if is_file { (parts::entry(&Link::of("/files", name), Kind::File, name)) } @else {
                    (parts::name(name))
                }
                @if !reason.is_empty() {
                    .quiet.small { (parts::name(reason)) }
                }
            }
            td.number { (parts::size(row.number("size_bytes"))) }
            td.quiet { (parts::capital(&parts::tier(row.text("tier")).to_lowercase())) }
            td.time {
                @match row.date("last_backup") {
                    Some(date) => (parts::capital(&visit.day(date))),
                    None => (parts::badge(Tone::Warn, "Never")),
                }
            }
            td.last {
                @if is_file { (Action::BackUp(name.into(), false).button(visit, "Back up")) }
            }
        }
    }
}

fn listing(visit: &Visit<'_>, report: &Transcript) -> Result<Markup, Trouble> {
    let (tally, rows) = (report.tally("unprotected"), report.rows("unprotected"));
    let window = Window::read(visit, |each| rows.iter().try_for_each(each))?;
    Ok(html! {
        @for doubt in doubts(report) { (parts::notice(Tone::Warn, &doubt.text)) }
        section.card.flush {
            @if rows.is_empty() {
                ({
                    parts::empty(
                        "Every file that could be checked has a backup of its present data.",
                    )
                })
            } @else {
                h2 { (parts::counted(tally.count, "file")) ", " (parts::size(tally.bytes)) }
                table.stacked {
                    thead {
                        tr {
                            th { "Name" }
                            th.number { "Size" }
                            th { "Lies on" }
                            th { "Last backup" }
                            th {
                                span.unseen { "Action" }
                            }
                        }
                    }
                    tbody {
                        @for own in &window.rows { (row(visit, own)) }
                    }
                }
            }
        }
        (window.pager(&Link::to("/unprotected")))
        @if tally.count > rows.len() as u64 {
            p.quiet {
                "These pages have the first "
                (parts::number(rows.len() as u64))
                ". The command lists them all."
            }
        }
    })
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let seen = visit.console.surveys.unprotected.see(visit);
    let body = html! {
        .heading {
            h1 { "Unprotected" }
            (seen.age(visit))
        }
        p.quiet {
            "These files are new, or have changed since their last backup. If their disk failed now, their present data would be lost."
        }
        (seen.excuse("What is unprotected"))
        @if let Some(report) = seen.value() { (listing(visit, report)?) }
        ({
            parts::commands(
                &[("List", Line::of(UNPROTECTED)), ("Back up", Line::of("hbackds PATH"))],
            )
        })
    };
    Ok(Page::new("Unprotected", Section::Overview, body)
        .following(seen.is_running)
        .render(Some(visit)))
}
