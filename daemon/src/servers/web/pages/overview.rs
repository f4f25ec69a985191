//! The site at a glance.

use std::time::Duration;

use maud::{Markup, html};

use super::night::Night;
use crate::background::monitor::health::Status;
use crate::background::monitor::{self, Reading};
use crate::servers::web::charts::{Quantity, Stack};
use crate::servers::web::history;
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::{Line, Transcript};
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::surveys::UNPROTECTED;
use crate::servers::web::visit::{Reply, Visit};

const PATIENCE: Duration = Duration::from_secs(2);
const DAYS_CHARTED: u32 = 45;
/// As in the health check, a volume is in danger from here on, and suspect above its usual limit.
const NEARLY_FULL_PERCENT: u8 = 97;
const USUAL_LIMIT_PERCENT: u8 = 80;

pub fn reading(visit: &Visit<'_>) -> Option<std::sync::Arc<Reading>> {
    visit.call.daemon.monitor.reading(visit.call.daemon, PATIENCE)
}

fn volumes(reading: &Reading) -> Markup {
    let mut all: Vec<_> =
        reading.volumes.iter().filter(|(volume, _)| !volume.role.is_empty()).collect();
    all.sort_by_key(|(volume, _)| {
        ["PRIMARY", "ML1", "ML2"].iter().position(|role| *role == volume.role).unwrap_or(3)
    });
    html! {
        section.card {
            h2 { "Volumes" }
            ul.volumes {
                @for (volume, thresholds) in all {
                    @let (percent, high) = (
                        monitor::percent_full(volume),
                        thresholds.map_or(USUAL_LIMIT_PERCENT, |(high, _)| high),
                    );
                    @let tone = if percent >= NEARLY_FULL_PERCENT {
                        Tone::Bad
                    } else if percent > high {
                        Tone::Warn
                    } else {
                        Tone::Busy
                    };
                    @let marks: Vec<_> = thresholds
                        .iter()
                        .flat_map(|&(high, low)| [low, high])
                        .map(u64::from)
                        .collect();
                    li {
                        .ends {
                            span {
                                strong { (volume.volser) }
                                " "
                                span.quiet { (parts::tier(&volume.role)) }
                            }
                            @if !volume.online { (parts::badge(Tone::Bad, "Offline")) } @else if tone == Tone::Busy {
                                span { (percent) "%" }
                            } @else { (parts::badge(tone, &format!("{percent}%, above {high}%"))) }
                        }
                        @if volume.online {
                            ({
                                parts::meter(
                                    tone,
                                    percent.into(),
                                    &marks,
                                    &format!("{} is {percent}% full", volume.volser),
                                )
                            })
                            .ends.quiet.small {
                                span {
                                    (parts::size(volume.free_bytes))
                                    " free of "
                                    (parts::size(volume.capacity_bytes))
                                }
                                @match thresholds {
                                    Some((high, low)) if high == low => span {
                                        "Threshold "
                                        (high)
                                        "%"
                                    },
                                    Some((high, low)) => span { "Thresholds " (low) "–" (high) "%" },
                                    None => {}
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn health(reading: &Reading) -> Markup {
    let mut findings: Vec<_> =
        reading.health.iter().filter(|own| own.status != Status::Ok).collect();
    findings.sort_by_key(|own| std::cmp::Reverse(own.status));
    let tone = |status| match status {
        Status::Error => Tone::Bad,
        Status::Warning => Tone::Warn,
        _ => Tone::Plain,
    };
    html! {
        section #health.card {
            h2 { "Health" }
            ul.findings {
                @if findings.iter().all(|own| own.status < Status::Warning) {
                    li.good {
                        (Tone::Good.icon())
                        span { "No check has found a fault." }
                    }
                }
                @for own in findings {
                    li class=(tone(own.status).class()) {
                        (tone(own.status).icon())
                        span {
                            span.unseen { (own.status.name()) " " }
                            span.quiet.small { (own.check) }
                            " "
                            (parts::sentence(&own.text))
                        }
                    }
                }
            }
        }
    }
}

fn tile(address: &str, tone: Tone, title: &str, value: &str, remark: &str) -> Markup {
    html! {
        a.card.tile.(tone.class()) href=(address) {
            (parts::figure(title, value, remark))
            @if tone != Tone::Plain { (tone.icon()) }
        }
    }
}

fn health_tile(reading: &Reading) -> Markup {
    let count = |status| reading.health.iter().filter(|own| own.status == status).count() as u64;
    let (tone, value) = match (count(Status::Error), count(Status::Warning)) {
        (0, 0) => (Tone::Good, "Sound".into()),
        (0, warnings) => (Tone::Warn, parts::counted(warnings, "warning")),
        (errors, _) => (Tone::Bad, parts::counted(errors, "error")),
    };
    let notes = count(Status::Note);
    tile(
        "#health",
        tone,
        "Health",
        &value,
        &if notes == 0 && tone == Tone::Good {
            "Every check passes".into()
        } else {
            parts::counted(notes, "note")
        },
    )
}

fn replica_tile(visit: &Visit<'_>, reading: &Reading) -> Markup {
    match reading
        .lags
        .replicas
        .iter()
        .max_by_key(|(_, lag)| (lag.count > 0, lag.age_seconds(visit.call.daemon)))
    {
        None => tile("/media", Tone::Plain, "Replicas", "None", "Each copy is the only one"),
        Some((_, lag)) if lag.count == 0 => tile(
            "/media",
            Tone::Good,
            "Replicas",
            "Caught up",
            &parts::counted(reading.lags.replicas.len() as u64, "replica"),
        ),
        Some((replica, lag)) => {
            let seconds = lag.age_seconds(visit.call.daemon);
            let remark = format!("{} lags by {}", replica.name, parts::span_of(seconds));
            tile(
                "/media",
                super::media::lag_tone(seconds),
                "Replicas",
                &format!("{} behind", parts::size(lag.bytes)),
                &remark,
            )
        }
    }
}

fn unprotected_tile(report: Option<&Transcript>) -> Markup {
    let (tone, value, remark) = match report
        .map(|own| (own.tally("unprotected"), super::unprotected::doubts(own).count()))
    {
        None => (Tone::Plain, "Not known yet".into(), String::new()),
        Some((tally, 0)) if tally.count == 0 => {
            (Tone::Good, "Nothing".into(), "Every file has a current backup".into())
        }
        Some((tally, 0)) => (
            Tone::Warn,
            parts::counted(tally.count, "file"),
            format!("{} without a current backup", parts::size(tally.bytes)),
        ),
        Some((tally, _)) => (
            Tone::Warn,
            format!("{} or more", parts::number(tally.count)),
            "Not everything could be checked".into(),
        ),
    };
    tile("/unprotected", tone, "Unprotected", &value, &remark)
}

fn queue_tile(status: &Transcript) -> Markup {
    let load = |name| status.rows("load").iter().map(|row| row.number(name)).sum::<u64>();
    let (running, waiting, held) = (load("running"), load("waiting"), status.tally("hold").count);
    let value = if running + waiting == 0 { "Idle".into() } else { format!("{running} running") };
    let remark = match (waiting, held) {
        (0, 0) => "Nothing waits or is held".into(),
        (_, 0) => format!("{} waiting", parts::number(waiting)),
        _ => format!("{} waiting, {}", parts::number(waiting), parts::counted(held, "hold")),
    };
    tile("/queue", if held > 0 { Tone::Warn } else { Tone::Plain }, "Queue", &value, &remark)
}

fn space(visit: &Visit<'_>) -> Markup {
    let daemon = visit.call.daemon;
    let readings: Vec<_> = history::read(daemon, DAYS_CHARTED).into_values().collect();
    let chart = if readings.is_empty() {
        parts::empty("The console takes a reading each morning, and this chart grows from those.")
    } else {
        let stack = Stack { readings: &readings, today: daemon.today(), quantity: Quantity::Bytes };
        stack.render(620, "The bytes on each tier, by day. The page Space has the numbers.")
    };
    html! {
        section.card {
            .heading {
                h2 { "Space by tier" }
                a href="/space" { "Cost and forecast" }
            }
            (chart)
        }
    }
}

pub fn show(visit: &Visit<'_>) -> Reply {
    let survey = &visit.console.surveys.unprotected;
    survey.begin(visit);
    let (reading, status) = (reading(visit), visit.ask("QUERY STATUS")?);
    let (night, unprotected) = (Night::read(visit, &status), survey.see(visit));
    let (tone, verdict, detail) = night.verdict(visit);
    let measured =
        |show: &dyn Fn(&Reading) -> Markup| reading.as_deref().map(show).unwrap_or_default();
    let commands = [
        ("Last night, and health", Line::of("status")),
        ("Failures", Line::of("report --errors")),
        ("Unprotected", Line::of(UNPROTECTED)),
        ("Volumes", Line::of("query --status")),
    ];
    let body = html! {
        section.card.verdict.(tone.class()) {
            .answer {
                (tone.icon())
                div {
                    h1 { (verdict) }
                    p.quiet { (detail) }
                }
            }
            (night.strip(visit))
        }
        .tiles {
            (unprotected_tile(unprotected.value()))
            (measured(&health_tile))
            (measured(&|reading| replica_tile(visit, reading)))
            (queue_tile(&status))
        }
        @if reading.is_none() { (parts::notice(Tone::Busy, "The volumes are being measured.")) }
        .columns { (space(visit)) (measured(&volumes)) (night.card(visit)) (measured(&health)) }
        (parts::commands(&commands))
    };
    let is_changing =
        reading.is_none() || (unprotected.is_running && unprotected.value().is_none());
    Ok(Page::new("Overview", Section::Overview, body).following(is_changing).render(Some(visit)))
}
