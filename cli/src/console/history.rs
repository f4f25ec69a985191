//! The view of snapshots: their list, the directories of one of them, and the keys that recover from it.

use ratatui::crossterm::event::KeyCode;

use super::app::App;
use super::keys::moved;
use super::requests::{Ask, MOST_LINES, Output, Purpose, Row, about, of_kind};
use arcd_parmlib::quote::quoted;

#[derive(Default)]
pub struct Snapshots {
    /// Newest first.
    pub all: Vec<Row>,
    /// The directories that have been entered, the innermost last.
    pub levels: Vec<Level>,
}

pub struct Level {
    pub snapshot: String,
    pub path: Vec<u8>,
    /// None until the daemon has answered.
    pub entries: Option<Vec<Row>>,
    /// Where the cursor was when it was entered.
    came_from: usize,
}

impl Snapshots {
    pub fn rows(&self) -> &[Row] {
        self.levels.last().map_or(&self.all, |level| level.entries.as_deref().unwrap_or_default())
    }
}

impl App {
    pub fn take_snapshots(&mut self, rows: &[Row]) {
        let chosen = self.snapshots.all.get(self.cursor).map(|row| row.text("id"));
        self.snapshots.all =
            rows.iter().rev().filter(|row| row.0.kind == "snapshot").cloned().collect();
        // A new snapshot must not slip under the cursor.
        if self.view == super::app::View::Snapshots && self.snapshots.levels.is_empty() {
            self.cursor = self
                .snapshots
                .all
                .iter()
                .position(|row| Some(row.text("id")) == chosen)
                .unwrap_or(0);
        }
    }

    pub fn take_entries(&mut self, snapshot: &str, path: &[u8], output: &Output) {
        let Some(level) = self
            .snapshots
            .levels
            .last_mut()
            .filter(|own| own.snapshot == snapshot && own.path == path)
        else {
            return;
        };
        level.entries = Some(of_kind(&output.rows, "entry").cloned().collect());
        if output.code > 0 {
            self.notice = output.lines.last().map(|line| (output.code, line.clone()));
        } else if output.lines.len() >= MOST_LINES {
            self.notice = Some((
                arcd_proto::code::WARNING,
                "The rest is left out; hsend ls prints it all.".into(),
            ));
        }
    }

    pub fn press_on_snapshots(&mut self, key: KeyCode) {
        if let Some(to) = moved(key, self.cursor, self.snapshots.rows().len(), self.page) {
            return self.cursor = to;
        }
        if matches!(key, KeyCode::Backspace | KeyCode::Esc) {
            return self.cursor =
                self.snapshots.levels.pop().map_or(self.cursor, |left| left.came_from);
        }
        let Some(row) = self.snapshots.rows().get(self.cursor) else { return };
        let snapshot = self
            .snapshots
            .levels
            .last()
            .map_or_else(|| row.text("id"), |level| level.snapshot.clone());
        let is_directory = row.text("kind") == "DIRECTORY"
            || (row.0.kind == "snapshot" && row.optional("directories") != Some(0));
        let (path, from) = (row.raw("path"), format!("SNAPSHOT({snapshot})"));
        let operands = if is_directory { format!("RECURSE {from}") } else { from.clone() };
        match key {
            KeyCode::Enter if is_directory => {
                self.asks.push(Ask::Run(
                    Purpose::Entries(snapshot.clone(), path.clone()),
                    vec![about("BROWSE", [path.clone()], &from)],
                ));
                self.snapshots.levels.push(Level {
                    snapshot,
                    path,
                    entries: None,
                    came_from: std::mem::take(&mut self.cursor),
                });
            }
            KeyCode::Char('c') => self.look_up(
                format!("Changes since {snapshot}"),
                vec![about("COMPARE", [path], &from)],
            ),
            KeyCode::Char('p') => self.look_up(
                format!("What a recovery from {snapshot} would change"),
                vec![about("HRECOVER", [path], &format!("{operands} REPLACE DISPLAY"))],
            ),
            KeyCode::Char('v') => self.confirm(
                &format!("Replace what is there with what snapshot {snapshot} has"),
                "HRECOVER",
                vec![path],
                &format!("{operands} REPLACE"),
            ),
            KeyCode::Char('n') => self.type_in(
                super::input::Field::Command,
                &format!("HRECOVER {} {operands} NEWDIR(", quoted(&path)),
            ),
            _ => {}
        }
    }
}
