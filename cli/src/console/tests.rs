//! The screens, by snapshot. The interop suite drives the real console.

use std::time::Duration;

use arcd_proto::v1::event::Event;
use arcd_proto::v1::field::Value;
use arcd_proto::v1::{self, BrowseResponse, BrowsedDataSet};
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;
use ratatui::style::Color;
use serde_json::{Value as Json, json};

use super::app::App;
use super::requests::{Answer, Ask, Output, Poll, Purpose, Row, about};
use super::view;

fn row(object: &Json) -> Row {
    let field = |(name, value): (&String, &Json)| {
        let value = value
            .as_u64()
            .map(Value::Number)
            .or(value.as_bool().map(Value::Flag))
            .or(value.as_str().map(|text| Value::Text(text.into())));
        let value = value.map(|own| match own {
            Value::Text(path) if name == "path" => Value::Raw(path.into()),
            other => other,
        });
        v1::Field { name: name.clone(), value }
    };
    Row(v1::Record {
        kind: object["type"].as_str().unwrap().into(),
        fields: object.as_object().unwrap().iter().map(field).collect(),
        lines: Vec::new(),
    })
}

fn answer(app: &mut App, purpose: Purpose, seconds: u64, rows: &Json) {
    let output =
        Output { rows: rows.as_array().unwrap().iter().map(row).collect(), ..Output::default() };
    app.take(Answer::Output(purpose, Ok(output)), Duration::from_secs(seconds));
}

fn screen(app: &mut App, width: u16, height: u16, is_plain: bool) -> TestBackend {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view::draw(frame, app, is_plain)).unwrap();
    terminal.backend().clone()
}

/// Presses keys, and answers for a daemon that has a million data sets.
fn press(app: &mut App, keys: &str) {
    for key in keys.chars() {
        app.press(
            match key {
                '\n' => KeyCode::Enter,
                '\t' => KeyCode::Tab,
                '\x1b' => KeyCode::Esc,
                other => KeyCode::Char(other),
            }
            .into(),
        );
        screen(app, 80, 24, false);
        let Some(Ask::Browse(number, request)) = app.listing.next_ask() else { continue };
        let data_set = |index: u64| {
            let path = format!(
                "/srv/{index:07}{}",
                ["", "\x1b[2J\n", "/a/name/that/is/far/too/long/for/its/column"]
                    [(index % 3) as usize]
            )
            .into_bytes();
            let state = ["PRIMARY", "ML1"][(index % 2) as usize].into();
            BrowsedDataSet {
                name: path.clone(),
                path,
                state,
                size_bytes: index << 10,
                versions: (index % 3) as u32,
                backup_is_current: index % 2 == 1,
                ..Default::default()
            }
        };
        let data_sets =
            (request.offset..1_000_000).take(request.page_size as usize).map(data_set).collect();
        app.take(
            Answer::Page(
                number,
                request.offset,
                Ok(BrowseResponse { listing: 1, total: 1_000_000, complete: true, data_sets }),
            ),
            Duration::ZERO,
        );
    }
}

fn busy() -> App {
    let mut app = App::new("/var/lib/arcd".into(), jiff::tz::TimeZone::UTC);
    let request = json!({"type": "request", "request": 7, "function": "MIGRATE", "user": "root", "subject": "/srv", "running": true, "done": 12, "moved_bytes": 600, "found_bytes": 1000});
    for second in [0u64, 2, 4, 6] {
        let status = json!([
            {"type": "volume", "volser": "DATA01", "role": "PRIMARY", "online": true, "percent_full": 91, "high": 85, "low": 60, "capacity_bytes": 1 << 30},
            {"type": "volume", "volser": "ML1001", "role": "ML1", "online": false},
            {"type": "tier", "tier": "ML1", "copies": 1200, "stored_bytes": 5_000_000},
            {"type": "load", "function": "MIGRATE", "waiting": 2, "moved_bytes": (second * second) << 20},
            {"type": "hold", "function": "RECYCLE"},
            {"type": "window", "function": "AUTOMATIC BACKUP", "state": "WAITING", "next": "2026-12-21 01:00"},
            {"type": "health", "check": "VOLUMES", "status": "ERROR", "text": "ML1001 is offline"},
            {"type": "question", "number": 3, "text": "MAY AUTOMATIC BACKUP START"},
            request,
        ]);
        answer(&mut app, Purpose::Poll(Poll::Status), second, &status);
    }
    answer(
        &mut app,
        Purpose::Poll(Poll::Requests),
        6,
        &json!([request, {"type": "request", "request": 8, "function": "RECALL", "user": "pay", "subject": "PAY.**", "ahead": 1}]),
    );
    let media = json!([
        {"type": "drive", "drive": 1, "volser": "T00001"}, {"type": "drive", "drive": 2}, {"type": "library", "scratch": 9, "mounts": 4},
        {"type": "cloud", "cloud": "S3", "copies": 3, "size_bytes": 9000, "location": "s3://bucket"},
        {"type": "tape", "volser": "T00001", "usage": "ML2", "status": "FULL", "copies": 40, "written_bytes": 70_000, "percent_valid": 40},
    ]);
    answer(&mut app, Purpose::Poll(Poll::Media), 6, &media);
    let hosts = json!([{"type": "host", "host": "A", "state": "LOST", "running": 0, "waiting": 0}, {"type": "host", "host": "B", "this": true, "state": "UP", "roles": "PRIMARY,SSM", "queue": "PLEX1", "selects": true, "running": 2, "waiting": 0, "mounted": "T00001"}, {"type": "common_queue", "waiting": 5, "selected": 2}]);
    answer(&mut app, Purpose::Poll(Poll::Hosts), 6, &hosts);
    let snapshot = |id: &str, time: &str, complete| json!({"type": "snapshot", "id": id, "time": time, "path": "/srv", "complete": complete, "directories": 2, "size_bytes": 5000});
    answer(
        &mut app,
        Purpose::Poll(Poll::Snapshots),
        6,
        &json!([
            snapshot("0123456789ab", "2026-12-19T01:00:00Z", false),
            snapshot("cdef01234567", "2026-12-20T01:00:00Z", true)
        ]),
    );
    let line = |number: u64, text: &str| json!({"type": "log", "number": number, "time": "2026-12-20 05:00:00", "level": "INFO", "text": text});
    answer(
        &mut app,
        Purpose::Poll(Poll::Log),
        6,
        &json!([line(1, "ARC0008I READY"), line(2, "ARC1001I \x1b]0;x\x07 FAILED")]),
    );
    app
}

const SCREENS: [(&str, &str); 11] = [
    ("snapshots", "7"),
    ("hosts", "6"),
    ("overview", "1"),
    ("data_sets", "2"),
    ("last_page", "2G"),
    ("delete", "2  d"),
    ("requests", "3"),
    ("media", "4"),
    ("search", "5/failed\n"),
    ("help", "?"),
    ("completion", ":hre\t"),
];

#[test]
fn screens_at_80_by_24() {
    for (name, keys) in SCREENS {
        let mut app = busy();
        press(&mut app, keys);
        insta::assert_snapshot!(name, screen(&mut app, 80, 24, false));
    }
}

#[test]
fn every_screen_is_plain_on_request_at_any_size() {
    for (_, keys) in SCREENS {
        let mut app = busy();
        press(&mut app, keys);
        for (width, height) in [(0, 0), (1, 1), (9, 3), (40, 10), (250, 70)] {
            let screen = screen(&mut app, width, height, true);
            let is_plain = |cell: &ratatui::buffer::Cell| {
                cell.fg == Color::Reset && !cell.symbol().contains(char::is_control)
            };
            assert!(screen.buffer().content.iter().all(is_plain), "{keys}");
        }
    }
}

#[test]
fn only_y_deletes_and_paths_go_as_they_are() {
    let mut app = busy();
    press(&mut app, "2  d\nd\x1bdn");
    app.paste("dy");
    assert!(app.asks.is_empty());
    press(&mut app, "dy");
    let paths = [b"/srv/0000000".to_vec(), b"/srv/0000001\x1b[2J\n".to_vec()];
    assert_eq!(app.asks, [Ask::Run(Purpose::Action, vec![about("HDELETE", paths, "")])]);
    press(&mut app, "q");
    assert!(!app.has_ended, "leaving would cancel it");
}

#[test]
fn marks_output_and_the_log_are_bounded() {
    let mut app = busy();
    press(&mut app, &format!("2{}", " ".repeat(501)));
    assert_eq!(app.listing.marked.len(), 500);
    assert!(app.notice.as_ref().unwrap().1.starts_with("At most 500"));

    let lines = (3..10_010).map(|number| json!({"type": "log", "number": number, "text": "x"}));
    answer(&mut app, Purpose::Poll(Poll::Log), 8, &lines.collect());
    assert_eq!((app.log.len(), app.log[9999].number("number")), (10_000, 10_009));

    let mut output = Output::default();
    (0..20_010).for_each(|_| _ = output.add(Some(Event::Message(v1::Message::default()))));
    assert_eq!(output.lines.len(), 20_000);
}

#[test]
fn a_listing_is_kept_alive_and_one_that_lapses_keeps_its_marks() {
    let mut app = busy();
    press(&mut app, "2  ");
    app.tick(Duration::from_secs(70));
    let Some(&Ask::Browse(number, _)) = app.asks.last() else { panic!("{:?}", app.asks) };
    app.take(Answer::Page(number, 0, Err(tonic::Status::not_found(""))), Duration::from_secs(70));
    assert_eq!((app.listing.cursor, app.listing.marked.len()), (0, 2));
    assert!(app.notice.unwrap().1.contains("made anew"));
}

#[test]
fn a_snapshot_is_browsed_and_a_file_is_recovered_from_it() {
    let mut app = busy();
    press(&mut app, "7j\n");
    let Some(Ask::Run(purpose, commands)) = app.asks.pop() else { panic!("nothing is asked") };
    assert_eq!(commands, [about("BROWSE", [b"/srv".to_vec()], "SNAPSHOT(0123456789ab)")]);
    let entry = |path: &str, kind: &str| json!({"type": "entry", "path": path, "kind": kind, "state": "saved", "size_bytes": 12, "modified": "2026-12-18T09:30:00Z"});
    answer(
        &mut app,
        purpose,
        7,
        &json!([entry("/srv/web", "DIRECTORY"), entry("/srv/a\x1b[2J", "FILE")]),
    );
    insta::assert_snapshot!("inside_a_snapshot", screen(&mut app, 80, 24, false));
    press(&mut app, "jvy");
    let recovery = about("HRECOVER", [b"/srv/a\x1b[2J".to_vec()], "SNAPSHOT(0123456789ab) REPLACE");
    assert_eq!(app.asks, [Ask::Run(Purpose::Action, vec![recovery])]);
    press(&mut app, "\x1b");
    assert_eq!((app.snapshots.levels.len(), app.cursor), (0, 1));
}
