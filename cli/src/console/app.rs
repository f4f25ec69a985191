//! What the console knows, when it asks for more, and what it makes of the answers.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use arcd_parmlib::messages;
use arcd_proto::code;
use arcd_proto::v1::Totals;
use jiff::tz::TimeZone;

use super::input::{History, Input};
use super::listing::Listing;
use super::requests::{
    Answer, Ask, Command, MOST_LINES, Output, Poll, Purpose, Row, command, of_kind,
};

const POLL_EVERY: Duration = Duration::from_secs(2);
/// While a listing is being made, or an action of the user's runs.
const BUSY_POLL_EVERY: Duration = Duration::from_millis(500);
/// The daemon closes a listing that is not read.
const KEEP_LISTING_EVERY: Duration = Duration::from_mins(1);
const MOST_SAMPLES: usize = 300;
const MOST_LOG_LINES: usize = 10_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum View {
    #[default]
    Overview,
    DataSets,
    Requests,
    Media,
    Log,
    Hosts,
    Snapshots,
}

impl View {
    pub const ALL: [Self; 7] = [
        Self::Overview,
        Self::DataSets,
        Self::Requests,
        Self::Media,
        Self::Log,
        Self::Hosts,
        Self::Snapshots,
    ];
}

/// What lies over the view, and takes the keys.
pub enum Overlay {
    Input(Input),
    Pager(Pager),
    Versions {
        path: Vec<u8>,
        versions: Vec<Row>,
        cursor: usize,
    },
    /// With no command, the question is whether to leave.
    Confirm {
        question: Vec<String>,
        command: Option<Command>,
    },
}

pub struct Pager {
    pub number: u64,
    pub title: String,
    pub lines: Vec<String>,
    pub top: usize,
}

/// The bytes that some functions move, by the second.
#[derive(Default)]
pub struct Graph {
    pub rates: VecDeque<u64>,
    last: Option<(Duration, u64)>,
}

pub const GRAPHS: [&str; 3] = ["Migration", "Recall, recovery", "Backup, dump"];

#[derive(Default)]
pub struct App {
    pub place: String,
    pub zone: Option<TimeZone>,
    pub view: View,
    pub overlay: Option<Overlay>,
    pub status: Vec<Row>,
    pub requests: Vec<Row>,
    pub media: Vec<Row>,
    pub hosts: Vec<Row>,
    pub log: VecDeque<Row>,
    pub graphs: [Graph; 3],
    pub listing: Listing,
    pub snapshots: super::history::Snapshots,
    pub search: String,
    /// The row that is chosen among requests or media; in the log, how far it is scrolled back.
    pub cursor: usize,
    /// The rows that a page key moves by.
    pub page: usize,
    pub history: History,
    /// Why the daemon cannot be reached.
    pub outage: Option<String>,
    /// Set for a user who is no administrator.
    pub is_limited: bool,
    /// The last outcome, with its exit code.
    pub notice: Option<(u32, String)>,
    pub actions: usize,
    pub asks: Vec<Ask>,
    pub has_changed: bool,
    pub has_ended: bool,
    pagers: u64,
    polling: BTreeSet<Poll>,
    polled: Option<Duration>,
    refreshed: Duration,
}

impl App {
    pub fn new(place: String, zone: TimeZone) -> Self {
        Self { place, zone: Some(zone), has_changed: true, ..Self::default() }
    }

    /// Asks for what is due, and returns the time until more is.
    pub fn tick(&mut self, now: Duration) -> Duration {
        let is_listing = self.view == View::DataSets && self.outage.is_none();
        let is_growing = is_listing && !self.listing.complete && self.listing.refusal.is_none();
        let every = if is_growing || self.actions > 0 { BUSY_POLL_EVERY } else { POLL_EVERY };
        if self.polled.is_none_or(|then| now >= then + every) {
            self.polled = Some(now);
            self.poll_view();
            if is_growing || now >= self.refreshed + KEEP_LISTING_EVERY {
                self.refreshed = now;
                self.listing.refresh();
            }
        }
        if is_listing {
            self.asks.extend(self.listing.next_ask());
        }
        self.polled.map_or(every, |then| (then + every).saturating_sub(now))
    }

    fn poll_view(&mut self) {
        self.poll(Poll::Status, &["QUERY STATUS"]);
        match self.view {
            View::Requests => self
                .poll(Poll::Requests, &[if self.is_limited { "HQUERY" } else { "QUERY REQUEST" }]),
            View::Media if !self.is_limited => {
                self.poll(Poll::Media, &["QUERY TAPELIBRARY", "LIST CLOUD", "LIST TTOC"]);
            }
            View::Hosts if !self.is_limited => self.poll(Poll::Hosts, &["QUERY IMAGE COMMONQUEUE"]),
            View::Snapshots if self.snapshots.levels.is_empty() => {
                self.poll(Poll::Snapshots, &["HLIST SNAPSHOTS"]);
            }
            View::Log if !self.is_limited => {
                let after = self.log.back().map_or(0, |row| row.number("number"));
                self.poll(Poll::Log, &[&format!("QUERY LOG({after})")]);
            }
            _ => {}
        }
    }

    fn poll(&mut self, poll: Poll, commands: &[&str]) {
        // Each refusal is logged, so one that would be refused again only shows that the daemon is there.
        let commands = if self.is_limited && poll == Poll::Status { &["HQUERY"] } else { commands };
        if self.polling.insert(poll) {
            self.asks.push(Ask::Run(
                Purpose::Poll(poll),
                commands.iter().copied().map(command).collect(),
            ));
        }
    }

    pub fn show(&mut self, view: View) {
        (self.view, self.cursor, self.polled) = (view, 0, None);
        self.listing.refresh();
    }

    pub fn act(&mut self, purpose: Purpose, command: Command) {
        (self.actions, self.notice) = (self.actions + 1, None);
        self.asks.push(Ask::Run(purpose, vec![command]));
    }

    pub fn open_pager(&mut self, title: String, lines: Vec<String>) {
        self.pagers += 1;
        self.overlay = Some(Overlay::Pager(Pager { number: self.pagers, title, lines, top: 0 }));
    }

    /// Opens a pager on what some commands will print.
    pub fn look_up(&mut self, title: String, commands: Vec<Command>) {
        self.open_pager(title, vec!["Asking…".into()]);
        self.asks.push(Ask::Run(Purpose::Page(self.pagers), commands));
    }

    pub fn take(&mut self, answer: Answer, now: Duration) {
        let (purpose, output) = match answer {
            Answer::Page(number, offset, page) => {
                if self.listing.take(number, offset, page) {
                    self.notice = Some((
                        code::WARNING,
                        "The list has been made anew, and the cursor is at its top.".into(),
                    ));
                }
                return;
            }
            Answer::Output(purpose, output) => (purpose, output),
        };
        if let Purpose::Poll(poll) = purpose {
            self.polling.remove(&poll);
            return match output {
                Ok(output) => self.take_poll(poll, output, now),
                Err(why) => self.outage = Some(why),
            };
        }
        let mut output = output.unwrap_or_else(|why| Output {
            lines: vec![why],
            code: code::NO_DAEMON,
            ..Output::default()
        });
        if output.lines.len() >= MOST_LINES {
            output.lines.push("The rest is left out; hsend prints it all.".into());
        }
        match (purpose, &mut self.overlay) {
            (Purpose::Page(number), Some(Overlay::Pager(pager))) if pager.number == number => {
                pager.lines = output.lines;
            }
            (Purpose::Entries(snapshot, path), _) => self.take_entries(&snapshot, &path, &output),
            (Purpose::Versions(path), None) => {
                let versions: Vec<_> = of_kind(&output.rows, "version").cloned().collect();
                self.notice = versions
                    .is_empty()
                    .then(|| (code::WARNING, "It has no backup version.".into()));
                self.overlay = (!versions.is_empty()).then_some(Overlay::Versions {
                    path,
                    versions,
                    cursor: 0,
                });
            }
            (purpose @ (Purpose::Action | Purpose::Typed), overlay) => {
                (self.actions, self.polled) = (self.actions - 1, None);
                self.listing.refresh();
                let is_long = output.lines.len() > 1
                    && (purpose == Purpose::Typed || output.code > code::DONE);
                let Totals { done, skipped, failed, .. } = output.totals;
                let summary = match &output.lines[..] {
                    [only] => only.clone(),
                    [] => "Done.".into(),
                    _ => format!("{done} done, {skipped} skipped, {failed} failed"),
                };
                self.notice = Some((output.code, summary));
                if is_long && overlay.is_none() {
                    self.notice = None;
                    self.open_pager(format!("Exit code {}", output.code), output.lines);
                }
            }
            _ => {}
        }
    }

    fn take_poll(&mut self, poll: Poll, output: Output, now: Duration) {
        match poll {
            Poll::Status => {
                let started =
                    |rows: &[Row]| of_kind(rows, "startup").next().map(|row| row.text("started"));
                if self.outage.take().is_some()
                    || (!self.status.is_empty() && started(&self.status) != started(&output.rows))
                {
                    self.log.clear();
                    self.listing.restart();
                }
                self.is_limited |= output
                    .lines
                    .iter()
                    .any(|line| line.starts_with(messages::NOT_AUTHORIZED.as_str()));
                self.status = if self.is_limited { Vec::new() } else { output.rows };
                self.sample(now);
            }
            Poll::Requests => self.requests = of_kind(&output.rows, "request").cloned().collect(),
            Poll::Media => self.media = output.rows,
            Poll::Hosts => self.hosts = output.rows,
            Poll::Snapshots => self.take_snapshots(&output.rows),
            Poll::Log => {
                for row in of_kind(&output.rows, "log") {
                    // Scrolled back, the screen keeps still.
                    self.cursor += usize::from(
                        self.view == View::Log && self.cursor > 0 && self.is_found(row),
                    );
                    self.log.push_back(row.clone());
                }
                self.log.drain(..self.log.len().saturating_sub(MOST_LOG_LINES));
            }
        }
    }

    fn sample(&mut self, now: Duration) {
        let mut moved = [0; 3];
        for row in of_kind(&self.status, "load") {
            let function = row.text("function");
            let has = |parts: &[&str]| parts.iter().any(|part| function.contains(part));
            let graph =
                if has(&["RECALL", "RECOV"]) { 1 } else { 2 * usize::from(has(&["BACK", "DUMP"])) };
            moved[graph] += row.number("moved_bytes");
        }
        for (graph, bytes) in self.graphs.iter_mut().zip(moved) {
            if graph.last.is_some_and(|(then, _)| now < then + POLL_EVERY * 3 / 4) {
                continue;
            }
            if let Some((then, before)) = graph.last.replace((now, bytes)) {
                let rate = u128::from(bytes.saturating_sub(before)) * 1000
                    / now.saturating_sub(then).as_millis().max(1);
                graph.rates.push_front(rate.try_into().unwrap_or(u64::MAX));
                graph.rates.truncate(MOST_SAMPLES);
            }
        }
    }

    pub fn is_found(&self, row: &Row) -> bool {
        self.search.is_empty()
            || row.text("text").to_lowercase().contains(&self.search.to_lowercase())
    }

    /// The rows of the media view that can be chosen.
    pub fn holders(&self) -> impl Iterator<Item = &Row> {
        of_kind(&self.media, "cloud").chain(of_kind(&self.media, "tape"))
    }
}
