//! Prints a request's events, as text or as JSON Lines, with a progress bar on a terminal.

use std::io::{IsTerminal, Write};

use arcd_parmlib::quote;
use arcd_proto::v1::event::Event;
use arcd_proto::v1::field::Value;
use arcd_proto::v1::{self, Severity};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value as Json, json};

const BAR: &str = "{bar:30} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {wide_msg}";

/// Writes events to standard output.
pub struct Printer {
    json: bool,
    needs_reader: bool,
    bar: Option<ProgressBar>,
}

impl Printer {
    /// A printer of JSON Lines, or else of text.
    pub fn new(json: bool) -> Self {
        Self { json, needs_reader: true, bar: None }
    }

    /// Goes on when nobody reads, for a program that has things to clear away.
    #[must_use]
    pub fn enduring(self) -> Self {
        Self { needs_reader: false, ..self }
    }

    /// Prints a message of the client's own.
    pub fn message(&mut self, severity: Severity, id: &str, text: String) {
        let message =
            v1::Message { id: id.into(), severity: severity.into(), text, name: Vec::new() };
        self.event(&Event::Message(message));
    }

    /// Prints an event, or shows it in the progress bar.
    pub fn event(&mut self, event: &Event) {
        match event {
            Event::Progress(progress) => return self.progress(progress),
            Event::Done(_) => self.bar.take().iter().for_each(ProgressBar::finish_and_clear),
            _ => {}
        }
        let text = match event {
            _ if self.json => format!("{}\n", to_json(event)),
            Event::Message(message) => format!("{} {}\n", message.id, message.text),
            Event::Record(record) => record.lines.iter().flat_map(|line| [line, "\n"]).collect(),
            Event::Progress(_) | Event::Done(_) => return,
        };
        let print = || {
            // With nobody left to read, as after `| head`, end as SIGPIPE would.
            if std::io::stdout().write_all(text.as_bytes()).is_err() && self.needs_reader {
                std::process::exit(141);
            }
        };
        self.bar.as_ref().map_or_else(print, |bar| bar.suspend(print));
    }

    fn progress(&mut self, progress: &v1::Progress) {
        if !std::io::stderr().is_terminal() {
            return;
        }
        let bar = self.bar.get_or_insert_with(|| {
            ProgressBar::new(0).with_style(
                ProgressStyle::with_template(BAR).unwrap_or_else(|_| ProgressStyle::default_bar()),
            )
        });
        let v1::Totals { done, skipped, failed, .. } = progress.totals.unwrap_or_default();
        bar.set_length(progress.found_bytes.max(progress.moved_bytes).max(1));
        bar.set_position(progress.moved_bytes);
        bar.set_message(if progress.queued {
            "waiting".into()
        } else {
            format!("{done} done, {skipped} skipped, {failed} failed")
        });
    }
}

fn to_json(event: &Event) -> Json {
    let mut object = Map::new();
    let mut put = |name: &str, value: Json| drop(object.insert(name.into(), value));
    match event {
        Event::Message(message) => {
            put("type", json!("message"));
            put("id", json!(message.id));
            put(
                "severity",
                json!(
                    message.severity().as_str_name().trim_start_matches("SEVERITY_").to_lowercase()
                ),
            );
            put("text", json!(message.text));
            if !message.name.is_empty() {
                put_name(&mut put, "name", &message.name);
            }
        }
        Event::Record(record) => {
            put("type", json!(record.kind));
            for field in &record.fields {
                match &field.value {
                    Some(Value::Text(text)) => put(&field.name, json!(text)),
                    Some(Value::Number(number)) => put(&field.name, json!(number)),
                    Some(Value::Flag(flag)) => put(&field.name, json!(flag)),
                    Some(Value::Raw(name)) => put_name(&mut put, &field.name, name),
                    None => put(&field.name, Json::Null),
                }
            }
            if record.fields.is_empty() {
                put("lines", json!(record.lines));
            }
        }
        Event::Done(done) => {
            let v1::Totals { done: finished, skipped, failed, bytes, stored_bytes } =
                done.totals.unwrap_or_default();
            let request = Some(done.request).filter(|&number| number > 0);
            return json!({"type": "done", "code": done.code, "request": request, "done": finished,
                "skipped": skipped, "failed": failed, "bytes": bytes, "stored_bytes": stored_bytes});
        }
        Event::Progress(_) => put("type", json!("progress")),
    }
    Json::Object(object)
}

/// JSON holds only UTF-8, so any other name is given in its quoted form, with its bytes beside it.
fn put_name(put: &mut impl FnMut(&str, Json), field: &str, name: &[u8]) {
    if let Ok(text) = std::str::from_utf8(name) {
        return put(field, json!(text));
    }
    put(field, json!(quote::quoted(name)));
    put(&format!("{field}_hex"), json!(hex::encode(name)));
}
