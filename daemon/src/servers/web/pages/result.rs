//! A command that the visitor has given: its progress, and then its outcome or its preview.

use std::sync::atomic::Ordering::Relaxed;

use arcd_proto::code;
use arcd_proto::v1::Severity;
use maud::{Markup, html};

use super::snapshots::change_badge;
use crate::commands::browsing::directory::Kind;
use crate::servers::web::actions::Action;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::{MOST_ROWS, Transcript};
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::runs::{Run, Sequel};
use crate::servers::web::visit::{Reply, Visit};

fn progress(visit: &Visit<'_>, run: &Run) -> Markup {
    let (report, (moved, found)) = (&run.report, run.report.moved_bytes());
    let text =
        if report.queued.load(Relaxed) { "It waits in the queue." } else { "It is running." };
    html! {
        ({
            parts::notice(
                Tone::Busy,
                &format!("{text} It goes on if you leave this page."),
            )
        })
        section.card {
            p {
                (parts::counted(report.totals().done, "file"))
                " done, "
                (parts::size(moved))
                " of "
                (parts::size(found.max(moved)))
                " found so far"
            }
            (parts::meter(Tone::Busy, parts::percent(moved, found), &[], "Progress"))
            (Action::Cancel(report.request.load(Relaxed)).explained(visit, "Cancel"))
        }
    }
}

fn messages(transcript: &Transcript) -> Markup {
    let is_urgent = |severity| matches!(severity, Severity::Error | Severity::Warning);
    let has_urgent = transcript.messages.iter().any(|own| is_urgent(own.severity()));
    html! {
        @if !transcript.messages.is_empty() {
            details.card open[has_urgent] {
                summary { "What arcd said" }
                ul.plain.messages {
                    @for own in &transcript.messages {
                        li.urgent[is_urgent(own.severity())] {
                            span.quiet { (own.id) }
                            " "
                            (parts::name(own.text.as_bytes()))
                        }
                    }
                    @if transcript.messages_left_out > 0 {
                        li.quiet {
                            "and "
                            (parts::number(transcript.messages_left_out))
                            " more; the daemon's log has every warning and error"
                        }
                    }
                }
            }
        }
    }
}

fn outcome(run: &Run, code: u32) -> Markup {
    let totals = run.report.totals();
    let done = format!("{}, {}", parts::counted(totals.done, "file"), parts::size(totals.bytes));
    let text = match code {
        code::DONE if totals.done > 0 => format!("Done: {done}."),
        code::DONE => "Done. No file needed any work.".into(),
        code::WARNING => format!("Done, with warnings: {done}."),
        _ if totals.done > 0 => format!("It has not all worked. Done: {done}."),
        _ => "It has not worked.".into(),
    };
    html! {
        (parts::notice(Tone::of_code(code), &text))
        .actions {
            a.button.primary href=(run.back) { "Continue" }
        }
    }
}

fn preview(visit: &Visit<'_>, run: &Run, sequel: &Sequel, transcript: &Transcript) -> Markup {
    let [added, modified, removed] =
        ["added", "modified", "removed"].map(|change| transcript.tally(change));
    let (listed, has_failed) = (transcript.rows("change"), transcript.code >= Some(code::FAILED));
    let lost = removed.count + if sequel.replaces { modified.count } else { 0 };
    let (given, is_stale) = (sequel.given.lock().clone(), run.is_stale(visit));
    let (tone, text) = match () {
        () if given.is_some() => (Tone::Plain, "You have carried out this recovery.".into()),
        () if is_stale => (Tone::Warn, "This preview is old, and the files may have changed since. Go back, and make a new one.".into()),
        () if has_failed => (Tone::Bad, "The preview has met errors, so its list may not be whole. Nothing has changed yet.".into()),
        () if lost > 0 => (Tone::Warn, format!("This is a preview. If you go on, {} will be overwritten or removed.", parts::counted(lost, "name"))),
        () if added.count > 0 => (Tone::Plain, "This is a preview. Nothing that is there now will be overwritten or removed.".into()),
        () => (Tone::Plain, "This recovery would change nothing.".into()),
    };
    let is_offered = given.is_none() && !is_stale && added.count + lost > 0;
    let button = html! {
        (parts::hidden("id", &run.id))
        button.primary.danger[lost > 0] { "Recover now" }
    };
    html! {
        (parts::notice(tone, &text))
        .card.figures {
            (parts::figure("Added", &parts::number(added.count), ""))
            @if sequel.replaces || modified.count > 0 {
                ({
                    parts::figure(
                        if sequel.replaces {
                            "Overwritten"
                        } else {
                            "Different, and left alone"
                        },
                        &parts::number(modified.count),
                        "",
                    )
                })
            }
            (parts::figure("Removed", &parts::number(removed.count), ""))
        }
        .actions {
            @if is_offered { (visit.form("/confirm", &button)) }
            @if let Some(link) = given {
                a.button.primary href=(link) { "See how it went" }
            }
            a.button href=(run.back) { "Go back" }
        }
        @if !listed.is_empty() {
            section.card.flush {
                table.stacked {
                    thead {
                        tr {
                            th { "Name" }
                            th { "Change" }
                            th.number { "Size" }
                        }
                    }
                    tbody {
                        @for row in listed {
                            tr {
                                td.first {
                                    span.entry {
                                        ({
                                            parts::kind_icon(
                                                if row.flag("is_directory") {
                                                    Kind::Directory
                                                } else {
                                                    Kind::File
                                                },
                                            )
                                        })
                                        (parts::name(row.bytes("path")))
                                    }
                                }
                                td {
                                    @if row.text("change") == "modified" && !sequel.replaces {
                                        (parts::badge(Tone::Plain, "Left alone"))
                                    } @else { (change_badge(row.text("change"))) }
                                }
                                td.number {
                                    @if !row.flag("is_directory") {
                                        (parts::size(row.number("size_bytes")))
                                    }
                                }
                            }
                        }
                    }
                }
            }
            @if added.count + modified.count + removed.count > listed.len() as u64 {
                p.quiet {
                    "These are the first "
                    (parts::number(MOST_ROWS as u64))
                    " changes. The preview's command lists them all."
                }
            }
        }
    }
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let run = visit.console.runs.named(visit)?;
    let transcript = run.transcript.lock().clone();
    let commands = match &run.sequel {
        Some(sequel) => vec![("Preview", run.line.clone()), ("Recover now", sequel.line.clone())],
        None => vec![("This command", run.line.clone())],
    };
    let body = html! {
        h1 {
            bdi { (run.title) }
        }
        @match (transcript.code, &run.sequel) {
            (None, _) => (progress(visit, &run)),
            (Some(_), Some(sequel)) => (preview(visit, &run, sequel, &transcript)),
            (Some(code), None) => (outcome(&run, code)),
        }
        (messages(&transcript))
        (parts::commands(&commands))
    };
    Ok(Page::new(&run.title, Section::None, body)
        .following(transcript.code.is_none())
        .render(Some(visit)))
}
