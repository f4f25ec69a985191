//! The output of one request: messages and records for its caller, its totals, and its exit code.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use arcd_parmlib::diagnostic::{self, Diagnostic};
use arcd_parmlib::messages::{self, MessageId};
use arcd_proto::code;
use arcd_proto::v1::event::Event;
use arcd_proto::v1::field::Value;
use arcd_proto::v1::{self, Severity};
use parking_lot::{Condvar, Mutex};
use tokio::sync::mpsc::Sender;
use tokio::sync::mpsc::error::TrySendError;

use crate::foundation::failure::Cause;

pub type Events = Sender<Result<v1::Event, tonic::Status>>;

/// How long a task waits for a caller that has stopped reading, before it only logs.
const STALL_LIMIT: Duration = Duration::from_secs(5);

/// A place other than the caller to which the rows of a request go.
pub trait Listing: Send {
    /// Returns whether it can take more.
    fn write(&mut self, lines: &[String]) -> bool;

    /// Makes what was written durable, or says why some of it was not written.
    fn close(self: Box<Self>) -> crate::foundation::failure::Result<()>;
}

#[derive(Default)]
pub struct Report {
    events: Option<Events>,
    /// Whether plain information goes to the log too, as warnings and errors always do.
    logged: AtomicBool,
    stalled: AtomicBool,
    ended: Mutex<bool>,
    ending: tokio::sync::Notify,
    ending_for_threads: Condvar,
    /// Where rows go in place of the caller.
    listing: Mutex<Option<Box<dyn Listing>>>,
    /// The last error, for a request that arcd makes for someone.
    last_error: Mutex<String>,
    last_cause: Mutex<Option<Cause>>,
    pub request: AtomicU64,
    pub queued: AtomicBool,
    code: AtomicU32,
    done: AtomicU64,
    skipped: AtomicU64,
    failed: AtomicU64,
    bytes: AtomicU64,
    stored_bytes: AtomicU64,
    moved_bytes: AtomicU64,
    found_bytes: AtomicU64,
}

impl Report {
    pub fn to(events: Events) -> Self {
        Self { events: Some(events), ..Self::default() }
    }

    /// A report that nobody waits for.
    pub fn to_log() -> Self {
        Self { logged: true.into(), ..Self::default() }
    }

    pub fn log_everything(&self) {
        self.logged.store(true, Relaxed);
    }

    pub fn raise(&self, code: u32) {
        self.code.fetch_max(code, Relaxed);
    }

    pub fn code(&self) -> u32 {
        self.code.load(Relaxed)
    }

    /// Sends a message about the data set `name`. `text` must be safe to show.
    pub fn about(&self, name: &[u8], severity: Severity, id: MessageId, text: String) {
        let request = Some(self.request.load(Relaxed)).filter(|&number| number > 0);
        match severity {
            Severity::Error => {
                self.raise(code::FAILED);
                tracing::error!(request, "{id} {text}");
                *self.last_error.lock() = format!("{id} {text}");
            }
            Severity::Warning => {
                self.raise(code::WARNING);
                tracing::warn!(request, "{id} {text}");
            }
            _ if self.logged.load(Relaxed) => tracing::info!(request, "{id} {text}"),
            _ => {}
        }
        let message =
            v1::Message { id: id.to_string(), severity: severity.into(), text, name: name.into() };
        self.offer(Event::Message(message));
    }

    pub fn info(&self, id: MessageId, text: impl Into<String>) {
        self.about(&[], Severity::Info, id, text.into());
    }

    pub fn note(&self, id: MessageId, text: impl Into<String>) {
        self.about(&[], Severity::Note, id, text.into());
    }

    pub fn warning(&self, id: MessageId, text: impl Into<String>) {
        self.about(&[], Severity::Warning, id, text.into());
    }

    pub fn error(&self, id: MessageId, text: impl Into<String>) {
        self.about(&[], Severity::Error, id, text.into());
    }

    pub fn not_understood(&self, text: impl Into<String>) {
        self.error(messages::NOT_UNDERSTOOD, text);
        self.raise(code::NOT_UNDERSTOOD);
    }

    pub fn diagnostic(&self, diagnostic: &Diagnostic) {
        let (id, text) = (diagnostic.message(), &diagnostic.text);
        match diagnostic.severity {
            diagnostic::Severity::Note => self.note(id, text),
            diagnostic::Severity::Warning => self.warning(id, text),

            diagnostic::Severity::Error => {
                self.error(id, format!("column {}: {text}", diagnostic.at.column));
                self.raise(code::NOT_UNDERSTOOD);
            }
        }
    }

    /// Sends an event, unless the caller has stalled: a task holds leases and locks, and must go on.
    fn offer(&self, event: Event) {
        let Some(events) = &self.events else { return };
        let (mut item, start) = (Ok(v1::Event { event: Some(event) }), Instant::now());
        while let Err(TrySendError::Full(unsent)) = events.try_send(item) {
            if self.stalled.load(Relaxed) || start.elapsed() > STALL_LIMIT {
                return self.stalled.store(true, Relaxed);
            }
            item = unsent;
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Sends a row, waiting for the caller to read. Returns false once nobody listens.
    pub fn row(&self, row: Row) -> bool {
        if let Some(listing) = &mut *self.listing.lock() {
            return listing.write(&row.0.lines);
        }
        let Some(events) = &self.events else {
            row.0.lines.iter().for_each(|line| tracing::info!("{line}"));
            return true;
        };
        events.blocking_send(Ok(v1::Event { event: Some(Event::Record(row.0)) })).is_ok()
    }

    /// Sends a row as a message is sent, so that a task need not wait for its caller.
    pub fn offer_row(&self, row: Row) {
        self.offer(Event::Record(row.0));
    }

    /// Sends rows for as long as anyone listens, and returns whether that was so to the end.
    pub fn rows(&self, rows: impl IntoIterator<Item = Row>) -> bool {
        rows.into_iter().all(|row| self.row(row))
    }

    /// Runs `work` with its rows going to `listing`, if there is one.
    pub fn listing_to<T>(
        &self,
        listing: Option<impl Listing + 'static>,
        work: impl FnOnce() -> T,
    ) -> crate::foundation::failure::Result<T> {
        *self.listing.lock() = listing.map(|listing| Box::new(listing) as Box<dyn Listing>);
        let outcome = work();
        self.listing.lock().take().map_or(Ok(()), Listing::close).map(|()| outcome)
    }

    pub fn count_done(&self, bytes: u64, stored_bytes: u64) {
        self.done.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
        self.stored_bytes.fetch_add(stored_bytes, Relaxed);
    }

    pub fn count_skipped(&self) {
        self.skipped.fetch_add(1, Relaxed);
    }

    pub fn count_failed(&self, cause: Cause) {
        self.failed.fetch_add(1, Relaxed);
        *self.last_cause.lock() = Some(cause);
    }

    /// Why the last data set that failed did so.
    pub fn cause(&self) -> Option<Cause> {
        *self.last_cause.lock()
    }

    pub fn moved(&self, bytes: u64) {
        self.moved_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn found(&self, bytes: u64) {
        self.found_bytes.fetch_add(bytes, Relaxed);
    }

    /// The bytes that have been read or written, and those that have been found so far.
    pub fn moved_bytes(&self) -> (u64, u64) {
        (self.moved_bytes.load(Relaxed), self.found_bytes.load(Relaxed))
    }

    pub fn totals(&self) -> v1::Totals {
        v1::Totals {
            done: self.done.load(Relaxed),
            skipped: self.skipped.load(Relaxed),
            failed: self.failed.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            stored_bytes: self.stored_bytes.load(Relaxed),
        }
    }

    pub fn progress(&self) -> v1::Event {
        let progress = v1::Progress {
            totals: Some(self.totals()),
            moved_bytes: self.moved_bytes.load(Relaxed),
            found_bytes: self.found_bytes.load(Relaxed),
            queued: self.queued.load(Relaxed),
        };
        v1::Event { event: Some(Event::Progress(progress)) }
    }

    /// Says that no more messages will come. The server then sends [`Self::closing`].
    pub fn end(&self) {
        *self.ended.lock() = true;
        self.ending.notify_one();
        self.ending_for_threads.notify_all();
    }

    /// Waits for the end, at most so long, and returns whether it has come.
    pub fn ends_within(&self, patience: Duration) -> bool {
        let mut ended = self.ended.lock();
        self.ending_for_threads.wait_while_for(&mut ended, |ended| !*ended, patience);
        *ended
    }

    /// The last error, if the request failed.
    pub fn fault(&self) -> Option<String> {
        (self.code() >= code::FAILED).then(|| self.last_error.lock().clone())
    }

    pub async fn ended(&self) {
        while !*self.ended.lock() {
            self.ending.notified().await;
        }
    }

    /// The last events of the stream.
    pub fn closing(&self) -> Vec<v1::Event> {
        let text =
            "the caller stopped reading, so some messages are only in the daemon's log".into();
        let dropped = v1::Message {
            id: messages::MESSAGES_DROPPED.to_string(),
            severity: Severity::Note.into(),
            text,
            name: Vec::new(),
        };
        let request = self.request.load(Relaxed);
        let done = v1::Done { code: self.code(), request, totals: Some(self.totals()) };
        let dropped = self.stalled.load(Relaxed).then_some(Event::Message(dropped));
        dropped
            .into_iter()
            .chain([Event::Done(done)])
            .map(|event| v1::Event { event: Some(event) })
            .collect()
    }
}

pub fn yes_no(flag: bool) -> &'static str {
    if flag { "YES" } else { "NO" }
}

/// One row of a listing or query.
pub struct Row(v1::Record);

/// What a field of a row can hold.
pub trait Cell {
    fn value(self) -> Option<Value>;
}

macro_rules! cells {
    ($($kind:ty => $variant:ident,)*) => {
        $(impl Cell for $kind {
            fn value(self) -> Option<Value> {
                Some(Value::$variant(self.into()))
            }
        })*
    };
}

cells! { &str => Text, String => Text, u64 => Number, u32 => Number, u8 => Number, bool => Flag, &[u8] => Raw, }

impl<T: Cell> Cell for Option<T> {
    fn value(self) -> Option<Value> {
        self?.value()
    }
}

impl Row {
    pub fn new(kind: &str) -> Self {
        Self(v1::Record { kind: kind.into(), ..v1::Record::default() })
    }

    #[must_use]
    pub fn field(mut self, name: &str, cell: impl Cell) -> Self {
        self.0.fields.push(v1::Field { name: name.into(), value: cell.value() });
        self
    }

    #[must_use]
    pub fn line(mut self, line: impl Into<String>) -> Self {
        self.0.lines.push(line.into());
        self
    }

    #[must_use]
    pub fn without_lines(mut self) -> Self {
        self.0.lines.clear();
        self
    }

    pub fn line_count(&self) -> usize {
        self.0.lines.len()
    }
}

/// How a data set came to be chosen, which decides how much is said of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mention {
    /// One of many in a tree: only failures are reported.
    Quiet,
    /// Matched by a mask: successes are reported too.
    Listed,
    /// Named by itself: so is a reason for leaving it alone.
    Named,
}
