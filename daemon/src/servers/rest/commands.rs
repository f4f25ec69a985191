//! Commands from the operator's console and statements of IDCAMS, which run as `hsend` would run them.

use std::sync::Arc;
use std::time::Duration;

use arcd_parmlib::deck::{Deck, Step};
use arcd_proto::code;
use arcd_proto::v1::event::Event;
use arcd_proto::v1::{self, word};
use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::data_sets::json;
use super::{Client, Refused, Reply};
use crate::background::Daemon;
use crate::commands::{Answer, Call};
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::servers::grpc;

const MOST_LINES: usize = 50_000;

/// Runs a command to its end, adds what it prints to `lines`, and returns its exit code.
fn run(daemon: &Arc<Daemon>, caller: &Caller, text: Vec<u8>, lines: &mut Vec<String>) -> u32 {
    let (events, mut receiver) = tokio::sync::mpsc::channel(64);
    let report = Arc::new(Report::to(events.clone()));
    let request = v1::ExecuteRequest {
        words: vec![v1::Word { word: Some(word::Word::Text(text)) }],
        working_directory: b"/".into(),
        prefix: String::new(),
    };
    std::thread::scope(|threads| {
        threads.spawn(move || {
            while let Some(Ok(v1::Event { event: Some(event) })) = receiver.blocking_recv() {
                match event {
                    _ if lines.len() > MOST_LINES => {}
                    _ if lines.len() == MOST_LINES => {
                        lines.push("THE REST IS LEFT OUT; USE OUTDATASET".into());
                    }
                    Event::Message(message) => {
                        lines.push(format!("{} {}", message.id, message.text));
                    }
                    Event::Record(record) => {
                        lines.extend(record.lines.into_iter().take(MOST_LINES - lines.len()));
                    }
                    _ => {}
                }
            }
        });
        if grpc::execute(Call { daemon, caller, report: &report }, request) == Answer::Pending {
            while !report.ends_within(Duration::from_hours(1)) {}
        }
        // An empty event ends the gathering.
        let _ = events.blocking_send(Ok(v1::Event::default()));
    });
    report.code()
}

#[derive(Deserialize)]
struct Console {
    cmd: String,
    #[serde(rename = "sol-key")]
    key: Option<String>,
}

pub(super) async fn console(client: Client, body: Body) -> Reply {
    let Console { cmd, key } = json(body).await?;
    client
        .run(move |daemon, caller| {
            let mut lines = Vec::new();
            run(daemon, caller, cmd.into(), &mut lines);
            let text = lines.join("\r");
            let mut answer = json!({"cmd-response": text, "cmd-response-key": "0"});
            if let Some(key) = key {
                answer["sol-key-detected"] = json!(text.contains(&key));
            }
            Ok(Json(answer).into_response())
        })
        .await
}

/// The first answer has all the messages of a command.
pub(super) async fn later_messages(_: Client) -> Json<Value> {
    Json(json!({"cmd-response": ""}))
}

#[derive(Deserialize)]
struct Statements {
    input: Vec<String>,
}

pub(super) async fn ams(client: Client, body: Body) -> Reply {
    let Statements { input } = json(body).await?;
    client
        .run(move |daemon, caller| {
            let (mut deck, mut lines) = (Deck::default(), Vec::new());
            for card in input.iter().flat_map(|text| text.lines()).chain([""]) {
                match deck.push(card.as_bytes()) {
                    Some(Step::Run(text)) => {
                        lines.push(arcd_parmlib::quote::printable(&text));
                        deck.ended(run(
                            daemon,
                            caller,
                            [b"IDCAMS ", &text[..]].concat(),
                            &mut lines,
                        ));
                    }
                    Some(Step::Prefix(_)) => {
                        return Err(super::invalid("PROFILE is TSO's, and no statement of IDCAMS"));
                    }
                    None => {}
                }
            }
            lines.push(format!("MAXIMUM CONDITION CODE WAS {}", deck.code()));
            if deck.code() >= code::FAILED {
                return Err(Refused(StatusCode::INTERNAL_SERVER_ERROR, lines.join(" | ")));
            }
            Ok(Json(json!({"output": lines, "JSONversion": 1})).into_response())
        })
        .await
}
