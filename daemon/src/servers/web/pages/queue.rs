//! The requests that run or wait, what the visitor has done lately, and the holds.

use arcd_parmlib::config::Function;
use maud::{Markup, html};

use crate::servers::web::actions::Action;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::{Line, Record};
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::visit::{Reply, Visit};

/// The functions that always have a button. Any other gets one while it is held.
const USUAL: [(Function, &str); 6] = [
    (Function::Backup, "Backup"),
    (Function::Recover, "Recovery"),
    (Function::Migration, "Migration"),
    (Function::Recall, "Recall"),
    (Function::Recycle, "Recycling of tapes"),
    (Function::Expiry, "All deletion by age"),
];

fn request(visit: &Visit<'_>, row: &Record) -> Markup {
    let (number, moved, found) =
        (row.number("request"), row.number("moved_bytes"), row.number("found_bytes"));
    html! {
        tr {
            td.first {
                strong { (parts::function(row.text("function"))) }
                " "
                (parts::name(row.bytes("subject")))
                .quiet.small { "Request " (number) " of " (parts::name(row.bytes("user"))) }
            }
            td.progress {
                @if row.flag("running") {
                    ({
                        parts::meter(
                            Tone::Busy,
                            parts::percent(moved, found),
                            &[],
                            &format!(
                                "{}% of what has been found so far",
                                parts::percent(moved, found).min(100),
                            ),
                        )
                    })
                    .quiet.small {
                        (parts::counted(row.number("done"), "file"))
                        ", "
                        (parts::size(moved))
                        " of "
                        (parts::size(found.max(moved)))
                        @if row.number("failed") > 0 {
                            " "
                            ({
                                parts::badge(
                                    Tone::Bad,
                                    &format!("{} failed", row.number("failed")),
                                )
                            })
                        }
                    }
                } @else {
                    (parts::badge(Tone::Plain, "Waiting"))
                    " "
                    span.quiet.small { (row.number("ahead")) " ahead of it" }
                }
            }
            td.last { (Action::Cancel(number).explained(visit, "Cancel")) }
        }
    }
}

fn holds(visit: &Visit<'_>) -> Markup {
    let config = visit.call.daemon.config();
    let is_other = |own: &Function| {
        config.holder(*own) == Some(*own) && USUAL.iter().all(|(usual, _)| usual != own)
    };
    let others = Function::ALL.into_iter().filter(is_other).map(|own| (own, own.to_string()));
    html! {
        section.card.flush {
            h2 { "Holds" }
            p.quiet {
                "A held function takes no new work, and running work stops after the file in hand. A hold that you set lasts until the daemon stops."
            }
            // Whoever releases a hold that arcd has set itself must see its reason.
            @if let Ok(Some(alert)) = crate::archive::expiry_hold::standing_alert(visit.call.daemon) {
                (parts::notice(Tone::Bad, &parts::sentence(&alert)))
            }
            @if config.settings.emergency() {
                ({
                    parts::notice(
                        Tone::Bad,
                        "SETSYS EMERGENCY holds every function. SETSYS NOEMERGENCY ends that.",
                    )
                })
            }
            table.stacked {
                thead.unseen {
                    tr {
                        th { "Function" }
                        th { "Action" }
                    }
                }
                tbody {
                    @for (function, title) in {
                        USUAL
                            .into_iter()
                            .map(|(own, title)| (own, title.into()))
                            .chain(others)
                    } {
                        tr {
                            @if let Some(holder) = config.holder(function) {
                                td.first { (title) " " (parts::badge(Tone::Warn, "Held")) }
                                td.last { (Action::Release(holder).explained(visit, "Release")) }
                            } @else {
                                td.first { (title) }
                                td.last { (Action::Hold(function).explained(visit, "Hold")) }
                            }
                        }
                    }
                }
            }
        }
    }
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let is_admin = visit.call.caller.is_admin();
    let line = Line::of(if is_admin { "query --request" } else { "hquery" });
    let (answer, runs) = (line.ask(visit.call)?, visit.console.runs.of(visit));
    let (mut requests, count) = (answer.rows("request").to_vec(), answer.tally("request").count);
    requests.sort_by_key(|row| !row.flag("running"));
    requests.truncate(super::PAGE_ROWS);
    let body = html! {
        h1 { "Queue" }
        section.card.flush {
            h2 {
                @if is_admin { "Requests" } @else { "Your requests" }
            }
            @if requests.is_empty() { (parts::empty("Nothing is running or waiting.")) } @else {
                table.stacked {
                    thead.unseen {
                        tr {
                            th { "Request" }
                            th { "Progress" }
                            th { "Action" }
                        }
                    }
                    tbody {
                        @for row in &requests { (request(visit, row)) }
                    }
                }
                @if count > requests.len() as u64 {
                    p.quiet { "These are the first of " (parts::counted(count, "request")) "." }
                }
            }
        }
        @if is_admin { (holds(visit)) }
        @if !runs.is_empty() {
            section.card.flush {
                h2 { "What you have done here" }
                table.stacked {
                    thead.unseen {
                        tr {
                            th { "Command" }
                            th { "Given" }
                            th { "Outcome" }
                        }
                    }
                    tbody {
                        @for run in &runs {
                            tr {
                                td.first {
                                    a href=(run.link()) {
                                        @if run.sequel.is_some() { "Preview: " }
                                        bdi { (run.title) }
                                    }
                                }
                                td.quiet.time { (parts::capital(&visit.when(run.began))) }
                                td.last {
                                    @match run.code().map(Tone::of_code) {
                                        None => (parts::badge(Tone::Busy, "Under way")),
                                        Some(Tone::Good) => (parts::badge(Tone::Good, "Done")),
                                        Some(Tone::Warn) => (parts::badge(Tone::Warn, "Warnings")),
                                        Some(_) => (parts::badge(Tone::Bad, "Failed")),
                                    }
                                }
                            }
                        }
                    }
                }
            }
        }
        (parts::commands(&[("Requests", line)]))
    };
    Ok(Page::new("Queue", Section::Queue, body)
        .following(requests.iter().any(|row| row.flag("running")))
        .render(Some(visit)))
}
