//! The replicas and their lag, and the tape library.

use maud::{Markup, html};

use super::Window;
use crate::background::monitor::Reading;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::{Line, Record};
use crate::servers::web::params::Link;
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::visit::{Reply, Visit};

const LIBRARY: &str = "query --tapelibrary";
const TAPES: &str = "list --ttoc";

/// As in the health check, a lag of less than six hours is only the copying itself.
pub fn lag_tone(seconds: u64) -> Tone {
    if seconds > 6 * 3600 { Tone::Warn } else { Tone::Busy }
}

fn replicas(visit: &Visit<'_>, reading: &Reading) -> Markup {
    let (lags, described) = (&reading.lags, &visit.call.daemon.site.description.replicas);
    html! {
        @if lags.replicas.is_empty() {
            ({
                parts::empty(
                    "The site has no replica, so a migrated file's copy may be its only one.",
                )
            })
        } @else {
            table.stacked {
                thead {
                    tr {
                        th { "Name" }
                        th { "On" }
                        th { "State" }
                        th.number { "Lacks" }
                    }
                }
                tbody {
                    @for (replica, lag) in &lags.replicas {
                        @let seconds = lag.age_seconds(visit.call.daemon);
                        tr {
                            td.first {
                                strong { (replica.name) }
                                @if replica.is_required {
                                    " "
                                    (parts::badge(Tone::Plain, "Required"))
                                }
                            }
                            td.quiet {
                                @match described
                                .get(&replica.name)
                                .and_then(|own| own.path.as_ref()) {
                                    Some(path) => (parts::name(path.as_os_str().as_encoded_bytes())),
                                    None => (parts::capital(&replica.holder.to_string())),
                                }
                            }
                            td {
                                @if lag.count == 0 { (parts::badge(Tone::Good, "Caught up")) } @else {
                                    ({
                                        parts::badge(
                                            lag_tone(seconds),
                                            &format!("Lags by {}", parts::span_of(seconds)),
                                        )
                                    })
                                }
                            }
                            td.number {
                                @if lag.count > 0 {
                                    (parts::size(lag.bytes))
                                    " in "
                                    (parts::counted(lag.count, "container"))
                                } @else {
                                    span.quiet.optional { "Nothing" }
                                }
                            }
                        }
                    }
                }
            }
        }
        @for finding in {
            reading
                .health
                .iter()
                .filter(|own| own.check == "REPLICAS" && !own.text.is_empty())
        } {
            p.quiet.small { (parts::sentence(&finding.text)) }
        }
    }
}

fn tape(row: &Record) -> Markup {
    let (capacity, written, valid) =
        (row.number("capacity_bytes"), row.number("written_bytes"), row.number("valid_bytes"));
    let [written_share, valid_share] = [written, valid.min(written)]
        .map(|bytes| format!("{}%", parts::percent(bytes, capacity).min(100)));
    let state = match row.text("status") {
        "PART" => "Partly written".into(),
        other => parts::capital(&other.to_lowercase()),
    };
    html! {
        tr {
            td.first {
                strong { (row.text("volser")) }
                @if !row.text("alternate").is_empty() {
                    " "
                    span.quiet.small { "with alternate " (row.text("alternate")) }
                }
            }
            td.quiet { (parts::tier(row.text("usage"))) }
            td { (parts::badge(Tone::Plain, &state)) }
            td.progress {
                svg.meter.busy aria-hidden="true" {
                    rect.track y="3" width="100%" height="8" rx="4" {}
                    rect.level.dead y="3" width=(written_share) height="8" rx="4" {}
                    rect.level y="3" width=(valid_share) height="8" rx="4" {}
                }
                .quiet.small {
                    (parts::size(valid))
                    " valid; "
                    (parts::size(written))
                    " of "
                    (parts::size(capacity))
                    " written"
                }
            }
            td.number.optional { (parts::number(row.number("copies"))) }
        }
    }
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let (reading, library, tapes) =
        (super::overview::reading(visit), visit.ask(LIBRARY)?, visit.ask(TAPES)?);
    let (rows, count) = (tapes.rows("tape"), tapes.tally("tape").count);
    let window = Window::read(visit, |each| rows.iter().try_for_each(each))?;
    let of_library =
        |name| parts::number(library.rows("library").first().map_or(0, |row| row.number(name)));
    let body = html! {
        h1 { "Media" }
        section.card.flush {
            h2 { "Replicas" }
            @if let Some(reading) = &reading { (replicas(visit, reading)) } @else {
                (parts::empty("Their lag is being measured."))
            }
        }
        section.card {
            h2 { "Tape library" }
            .figures {
                (parts::figure("Tapes in use", &parts::number(count), ""))
                (parts::figure("Scratch tapes", &of_library("scratch"), ""))
                (parts::figure("Mounts since the start", &of_library("mounts"), ""))
            }
            ul.drives {
                @for row in library.rows("drive") {
                    li {
                        span.quiet.small { "Drive " (row.number("drive")) }
                        @if row.text("volser").is_empty() {
                            span.quiet { "Empty" }
                        } @else {
                            strong { (row.text("volser")) }
                        }
                    }
                }
            }
        }
        @if !rows.is_empty() {
            section.card.flush {
                h2 { "Tapes" }
                table.stacked {
                    thead {
                        tr {
                            th { "Tape" }
                            th { "Holds" }
                            th { "State" }
                            th { "Use" }
                            th.number { "Copies" }
                        }
                    }
                    tbody {
                        @for row in &window.rows { (tape(row)) }
                    }
                }
            }
            (window.pager(&Link::to("/media")))
            @if count > rows.len() as u64 {
                p.quiet {
                    "These pages have the first "
                    (parts::number(rows.len() as u64))
                    " tapes. The command lists them all."
                }
            }
        }
        ({
            parts::commands(
                &[
                    ("Replicas", Line::of("replicate --display")),
                    ("Library", Line::of(LIBRARY)),
                    ("Tapes", Line::of(TAPES)),
                ],
            )
        })
    };
    Ok(Page::new("Media", Section::Media, body).following(reading.is_none()).render(Some(visit)))
}
