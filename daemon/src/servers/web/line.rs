//! The arguments of an `hsend` command, which the console both shows and runs, and what it answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::command::{self, Context};
use arcd_parmlib::quote::quoted;
use arcd_parmlib::shell::{self, Translated};
use arcd_proto::v1::event::Event;
use arcd_proto::v1::field::Value;
use arcd_proto::v1::{self, Severity};
use axum::http::StatusCode;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::visit::Trouble;
use crate::commands::{Answer, Call};
use crate::foundation::report::Report;

const EVENTS_BUFFERED: usize = 512;
/// Further rows of a kind, and further messages of a severity, are only counted.
pub const MOST_ROWS: usize = 1000;
const MOST_MESSAGES: usize = 100;

#[derive(Clone)]
pub struct Line(Vec<Vec<u8>>);

/// A row of an answer. A field that it lacks reads as empty.
#[derive(Clone)]
pub struct Record(v1::Record);

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub count: u64,
    pub bytes: u64,
}

/// The beginning of what a command has said, and the amounts of all of it.
#[derive(Clone, Default)]
pub struct Transcript {
    rows: BTreeMap<String, Vec<Record>>,
    /// By the kind of row, and a change by what it is.
    tallies: BTreeMap<String, Tally>,
    pub messages: Vec<v1::Message>,
    pub messages_left_out: u64,
    /// The exit code, once the command has ended.
    pub code: Option<u32>,
}

/// A command that has been given, and that goes on whether or not anyone looks at it.
pub struct Started {
    pub report: Arc<Report>,
    pub transcript: Arc<Mutex<Transcript>>,
    pub listener: JoinHandle<()>,
}

impl Line {
    /// Words of the console's own, between blanks.
    pub fn of(words: &str) -> Self {
        Self(words.split(' ').map(Into::into).collect())
    }

    /// Adds one argument, which must be an absolute path or a word of the console's own.
    #[must_use]
    pub fn and(mut self, argument: impl AsRef<[u8]>) -> Self {
        self.0.push(argument.as_ref().into());
        self
    }

    #[must_use]
    pub fn flag(self, flag: &str, is_set: bool) -> Self {
        if is_set { self.and(flag) } else { self }
    }

    /// Adds an option with a value, unless that is empty. An option's value is never lexed.
    #[must_use]
    pub fn option(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        if value.as_ref().is_empty() { self } else { self.and(name).and(value) }
    }

    /// The arguments, as a shell takes them.
    pub fn arguments(&self) -> String {
        self.0.iter().map(|argument| quoted(argument)).collect::<Vec<_>>().join(" ")
    }

    /// Gives the command as the caller of `call`, as `hsend` would.
    pub fn start(&self, call: Call<'_>) -> Result<Started, Trouble> {
        let context = Context::default();
        let Translated::Command(words) =
            shell::translate(&self.0, &context, &|_| false).map_err(Trouble::invalid)?
        else {
            return Err(Trouble::invalid("that is no command"));
        };
        let parsed = command::parse(&words, &context);
        let fault = parsed
            .diagnostics
            .iter()
            .find(|own| own.severity == arcd_parmlib::diagnostic::Severity::Error);
        let (Some(command), None) = (parsed.command, fault) else {
            return Err(Trouble::invalid(fault.map_or("that is no command", |fault| &fault.text)));
        };
        let (sender, mut events) = tokio::sync::mpsc::channel(EVENTS_BUFFERED);
        let (report, transcript) =
            (Arc::new(Report::to(sender)), Arc::<Mutex<Transcript>>::default());
        let (followed, written) = (Arc::clone(&report), Arc::clone(&transcript));
        let listener = tokio::spawn(async move {
            loop {
                tokio::select! {
                    biased;
                    Some(Ok(event)) = events.recv() => written.lock().add(event),
                    () = followed.ended() => break,
                }
            }
            let mut written = written.lock();
            let rest = std::iter::from_fn(|| events.try_recv().ok()?.ok());
            rest.chain(followed.closing()).for_each(|event| written.add(event));
        });
        if (Call { report: &report, ..call }).execute(command) == Answer::Complete {
            report.end();
        }
        Ok(Started { report, transcript, listener })
    }

    /// Runs a command that needs no queue. An error in its answer fails it.
    pub fn ask(&self, call: Call<'_>) -> Result<Transcript, Trouble> {
        let Started { transcript, listener, .. } = self.start(call)?;
        let unavailable = |text: &str| Trouble::new(StatusCode::SERVICE_UNAVAILABLE, text);
        Handle::current().block_on(listener).map_err(|_| unavailable("the daemon is stopping"))?;
        let transcript = std::mem::take(&mut *transcript.lock());
        let fault = transcript.said(Severity::Error).next().map(|fault| unavailable(&fault.text));
        fault.map_or(Ok(transcript), Err)
    }
}

impl Transcript {
    fn add(&mut self, event: v1::Event) {
        match event.event {
            Some(Event::Record(record)) => {
                let record = Record(record);
                let class =
                    if record.0.kind == "change" { record.text("change") } else { &record.0.kind };
                let tally = self.tallies.entry(class.into()).or_default();
                *tally = Tally {
                    count: tally.count + 1,
                    bytes: tally.bytes.saturating_add(record.number("size_bytes")),
                };
                let rows = self.rows.entry(record.0.kind.clone()).or_default();
                rows.extend((rows.len() < MOST_ROWS).then_some(record));
            }
            Some(Event::Message(message))
                if self.said(message.severity()).count() < MOST_MESSAGES =>
            {
                self.messages.push(message);
            }
            Some(Event::Message(_)) => self.messages_left_out += 1,
            Some(Event::Done(done)) => self.code = Some(done.code),
            _ => {}
        }
    }

    pub fn rows(&self, kind: &str) -> &[Record] {
        self.rows.get(kind).map_or(&[], Vec::as_slice)
    }

    pub fn tally(&self, class: &str) -> Tally {
        self.tallies.get(class).copied().unwrap_or_default()
    }

    pub fn said(&self, severity: Severity) -> impl Iterator<Item = &v1::Message> {
        self.messages.iter().filter(move |message| message.severity() == severity)
    }
}

impl Record {
    fn value(&self, name: &str) -> Option<&Value> {
        self.0.fields.iter().find(|field| field.name == name)?.value.as_ref()
    }

    pub fn text(&self, name: &str) -> &str {
        if let Some(Value::Text(text)) = self.value(name) { text } else { "" }
    }

    pub fn bytes(&self, name: &str) -> &[u8] {
        if let Some(Value::Raw(bytes)) = self.value(name) {
            bytes
        } else {
            self.text(name).as_bytes()
        }
    }

    pub fn optional_number(&self, name: &str) -> Option<u64> {
        if let Some(Value::Number(number)) = self.value(name) { Some(*number) } else { None }
    }

    pub fn number(&self, name: &str) -> u64 {
        self.optional_number(name).unwrap_or(0)
    }

    pub fn flag(&self, name: &str) -> bool {
        self.value(name) == Some(&Value::Flag(true))
    }

    pub fn date(&self, name: &str) -> Option<jiff::civil::Date> {
        self.text(name).get(..10)?.parse().ok()
    }

    pub fn lines(&self) -> &[String] {
        &self.0.lines
    }
}
