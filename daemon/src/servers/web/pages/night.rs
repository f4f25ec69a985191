//! Whether last night worked: the windows, the schedules, and the backups of the last weeks.

use std::collections::BTreeMap;

use arcd_parmlib::report::Action;
use arcd_parmlib::settings::Daily;
use jiff::civil::Date;
use maud::{Markup, html};

use crate::servers::web::line::{Record, Transcript};
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::visit::{Trouble, Visit};

const DAYS_SHOWN: u32 = 28;
const MOST_CAUSES: usize = 3;

/// The backups of one day.
#[derive(Clone, Copy, Default)]
struct Backups {
    files: u64,
    bytes: u64,
    failed: u64,
    /// Backups of the control data sets, which tell that a night without changes has run.
    others: u64,
}

/// A window or a schedule, and how its last run went.
struct Job {
    title: Markup,
    is_backup: bool,
    tone: Tone,
    state: &'static str,
    date: Option<Date>,
    next: String,
}

pub struct Night {
    jobs: Vec<Job>,
    days: BTreeMap<Date, Backups>,
    /// The day on which the last backups began.
    since: Date,
    /// The failures of all functions since then, or why they are not known.
    errors: Result<Transcript, Trouble>,
}

fn next_text(visit: &Visit<'_>, row: &Record) -> String {
    row.date("next").map_or_else(String::new, |date| {
        format!("Next {}{}", visit.day(date), &row.text("next")[10..])
    })
}

fn window(visit: &Visit<'_>, row: &Record) -> Option<Job> {
    let (tone, state) = match row.text("state") {
        "OFF" => return None,
        "DONE" => (Tone::Good, "Finished"),
        "RUNNING" | "WAITING" => (Tone::Busy, "Running"),
        "HELD" => (Tone::Bad, "Held"),
        "ASKING" => (Tone::Warn, "Awaits a REPLY"),
        _ if row.number("done") > 0 => (Tone::Bad, "Ran out of time"),
        _ => (Tone::Bad, "Did not run"),
    };
    let (title, is_backup) = (
        parts::capital(&row.text("function").to_lowercase()),
        row.text("function") == Daily::Backup.name(),
    );
    Some(Job {
        title: html! {
            (title)
        },
        is_backup,
        tone,
        state,
        date: row.date("date"),
        next: next_text(visit, row),
    })
}

fn schedule(visit: &Visit<'_>, row: &Record) -> Option<Job> {
    let (due, date) = (row.date("next")?.yesterday().ok()?, row.date("last_date"));
    let (tone, state) = match row
        .optional_number("last_code")
        .map(|code| Tone::of_code(u32::try_from(code).unwrap_or(u32::MAX)))
    {
        _ if row.flag("running") => (Tone::Busy, "Running"),
        None => (Tone::Warn, "Has not run yet"),
        Some(_) if date < Some(due) => (Tone::Bad, "Is overdue"),
        Some(Tone::Good) => (Tone::Good, "Finished"),
        Some(Tone::Warn) => (Tone::Warn, "Had warnings"),
        Some(_) => (Tone::Bad, "Failed"),
    };
    Some(Job {
        title: html! {
            "Backup of "
            (parts::name(row.bytes("path")))
        },
        is_backup: true,
        tone,
        state,
        date,
        next: next_text(visit, row),
    })
}

impl Night {
    /// `status` is the answer of QUERY STATUS.
    pub fn read(visit: &Visit<'_>, status: &Transcript) -> Self {
        let windows = status.rows("window").iter().filter_map(|row| window(visit, row));
        let jobs: Vec<_> = windows
            .chain(status.rows("schedule").iter().filter_map(|row| schedule(visit, row)))
            .collect();
        let today = visit.call.daemon.day(visit.call.daemon.now());
        let since = jobs
            .iter()
            .filter(|job| job.is_backup)
            .filter_map(|job| job.date)
            .min()
            .unwrap_or(today.before(1).date());
        let report = |operands: &str, first: Date| {
            visit.ask(&format!("REPORT {operands} FROMDATE({})", first.strftime("%Y/%m/%d")))
        };
        let mut days = BTreeMap::<_, Backups>::new();
        for row in report("DAILY FUNCTION", today.before(DAYS_SHOWN - 1).date())
            .unwrap_or_default()
            .rows("function")
        {
            let Some(day) = row.date("date").map(|date| days.entry(date).or_default()) else {
                continue;
            };
            match u8::try_from(row.number("record_type")).ok().and_then(Action::of_number) {
                Some(Action::Backup) => {
                    (day.files, day.bytes) = (row.number("done"), row.number("bytes"));
                }
                Some(Action::ControlBackup) => day.others = row.number("done"),
                _ => continue,
            }
            day.failed += row.number("failed");
        }
        Self { jobs, days, since, errors: report("ERRORS", since) }
    }

    /// The answer to the question, and a sentence that backs it.
    pub fn verdict(&self, visit: &Visit<'_>) -> (Tone, &'static str, String) {
        let sum = |of: fn(&Backups) -> u64| {
            self.days.range(self.since..).map(|(_, day)| of(day)).sum::<u64>()
        };
        let (failed, since) = (sum(|day| day.failed), visit.day(self.since));
        let when = if since == "today" { "Today".into() } else { format!("Since {since}") };
        let counts = format!(
            "{when}, {} ({}) got a new version",
            parts::counted(sum(|day| day.files), "file"),
            parts::size(sum(|day| day.bytes))
        );
        let counts = if failed > 0 {
            format!("{counts}, and {} failed.", parts::counted(failed, "backup"))
        } else {
            format!("{counts}, and no backup failed.")
        };
        let is_older = self.since < visit.call.daemon.day(visit.call.daemon.now()).before(1).date();
        match (self.jobs.iter().filter(|job| job.is_backup).map(|job| job.tone).max(), &self.errors)
        {
            (None, _) => (
                Tone::Warn,
                "Nothing is backed up by itself",
                "Give a directory a SCHEDULE, or set SETSYS AUTOBACKUPSTART.".into(),
            ),
            (_, Err(why)) => {
                (Tone::Warn, "How last night went is not known", parts::sentence(&why.text))
            }
            (Some(Tone::Bad), _) => (Tone::Bad, "Last night's backup did not work", counts),
            _ if failed > 0 => (Tone::Bad, "Some backups have failed", counts),
            (Some(Tone::Warn), _) => (Tone::Warn, "Last night's backup needs a look", counts),
            (Some(Tone::Busy), _) => (Tone::Busy, "The backup is running", counts),
            _ if is_older => (Tone::Good, "The last backup that was due worked", counts),
            _ => (Tone::Good, "Last night's backup worked", counts),
        }
    }

    /// A cell for each of the last days.
    pub fn strip(&self, visit: &Visit<'_>) -> Markup {
        let today = visit.call.daemon.day(visit.call.daemon.now());
        let cell = |back: u32| {
            let date = today.before(back).date();
            let day = self.days.get(&date).copied().unwrap_or_default();
            let (tone, text) = match day {
                Backups { failed: 1.., .. } => {
                    (Tone::Bad, format!("{} failed", parts::counted(day.failed, "backup")))
                }
                Backups { files: 0, others: 0, .. } => {
                    (Tone::Plain, "nothing was backed up".into())
                }
                _ => (
                    Tone::Good,
                    format!("{}, {}", parts::counted(day.files, "file"), parts::size(day.bytes)),
                ),
            };
            html! {
                li class=(tone.class()) title={ (date) ": " (text) } {
                    span.unseen { (date) ": " (text) }
                }
            }
        };
        html! {
            .strip {
                ol aria-label="The backups of the last four weeks" {
                    @for back in (0..DAYS_SHOWN).rev() { (cell(back)) }
                }
                .ends.quiet.small aria-hidden="true" {
                    span { "4 weeks ago" }
                    span { "Today" }
                }
            }
        }
    }

    pub fn card(&self, visit: &Visit<'_>) -> Markup {
        let causes = self.errors.as_ref().map_or(&[][..], |errors| errors.rows("error"));
        html! {
            section.card {
                h2 { "Automatic work" }
                @if self.jobs.is_empty() {
                    p.quiet { "No window and no schedule is set." }
                }
                ul.rows {
                    @for job in &self.jobs {
                        li {
                            div {
                                (job.title)
                                .quiet.small {
                                    @if let Some(date) = job.date {
                                        (parts::capital(&visit.day(date)))
                                        " · "
                                    }
                                    (job.next)
                                }
                            }
                            (parts::badge(job.tone, job.state))
                        }
                    }
                    @for row in causes.iter().take(MOST_CAUSES) {
                        li {
                            div {
                                (parts::name(row.bytes("name")))
                                .quiet.small { (parts::name(row.bytes("text"))) }
                            }
                            ({
                                parts::badge(
                                    Tone::Bad,
                                    &format!(
                                        "{}: {} failed",
                                        parts::function(row.text("function")),
                                        parts::number(row.number("count")),
                                    ),
                                )
                            })
                        }
                    }
                }
                @if causes.len() > MOST_CAUSES {
                    p.quiet.small {
                        "There are more causes of failure. "
                        code { "hsend report --errors" }
                        " lists them."
                    }
                }
            }
        }
    }
}
