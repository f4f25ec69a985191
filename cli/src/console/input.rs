//! A line that is being typed, and the commands typed before it.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use rustyline::history::{FileHistory, History as _};

use crate::script;

const MOST_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Command,
    Filter,
    Search,
}

pub struct Input {
    pub field: Field,
    /// The text on each side of the cursor.
    pub before: String,
    pub after: String,
    /// The ways to go on, after a Tab that could not choose.
    pub candidates: Vec<String>,
    /// How far back in the history it is.
    back: usize,
}

/// It shares its file with the prompt.
#[derive(Default)]
pub struct History {
    commands: Vec<String>,
    file: Option<(FileHistory, std::path::PathBuf)>,
}

impl History {
    pub fn load() -> Self {
        let (mut file, path) = (FileHistory::new(), script::history_path());
        // The console works without it.
        let _ = path.as_ref().map(|path| file.load(path));
        Self { commands: file.iter().cloned().collect(), file: path.map(|path| (file, path)) }
    }

    pub fn add(&mut self, command: &str) {
        self.commands.push(command.into());
        if let Some((file, path)) = &mut self.file {
            let _ = file.add(command).and_then(|_| file.append(path));
        }
    }
}

impl Input {
    pub fn new(field: Field, text: &str) -> Self {
        Self { field, before: text.into(), after: String::new(), candidates: Vec::new(), back: 0 }
    }

    pub fn text(&self) -> String {
        format!("{}{}", self.before, self.after)
    }

    pub fn insert(&mut self, text: &str) {
        let room = MOST_BYTES.saturating_sub(self.before.len() + self.after.len());
        self.before.extend(text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(room));
    }

    pub fn press(&mut self, key: KeyEvent, history: &History) {
        let (control, is_command) =
            (key.modifiers.contains(KeyModifiers::CONTROL), self.field == Field::Command);
        self.candidates.clear();
        match (key.code, control) {
            (KeyCode::Home, _) | (KeyCode::Char('a'), true) => {
                (self.after, self.before) = (self.text(), String::new());
            }
            (KeyCode::End, _) | (KeyCode::Char('e'), true) => {
                (self.before, self.after) = (self.text(), String::new());
            }
            (KeyCode::Char('u'), true) => self.before.clear(),
            (KeyCode::Char('w'), true) => {
                self.before.truncate(self.before.trim_end().rfind(' ').map_or(0, |at| at + 1));
            }
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => _ = self.before.pop(),
            (KeyCode::Char(c), false) => self.insert(c.encode_utf8(&mut [0; 4])),
            (KeyCode::Delete, _) if !self.after.is_empty() => _ = self.after.remove(0),
            (KeyCode::Left, _) => {
                self.before.pop().into_iter().for_each(|c| self.after.insert(0, c));
            }
            (KeyCode::Right, _) if !self.after.is_empty() => self.before.push(self.after.remove(0)),
            (KeyCode::Up, _) if is_command => self.recall(history, self.back + 1),
            (KeyCode::Down, _) if is_command => self.recall(history, self.back.saturating_sub(1)),
            (KeyCode::Tab, _) if is_command => self.complete(),
            _ => {}
        }
    }

    fn recall(&mut self, history: &History, back: usize) {
        let Some(index) = history.commands.len().checked_sub(back) else { return };
        *self = Self { back, ..Self::new(self.field, "") };
        self.insert(history.commands.get(index).map_or("", String::as_str));
    }

    fn complete(&mut self) {
        let (start, candidates) = script::complete(&self.before);
        let Some(first) = candidates.first() else { return };
        let shared = first.char_indices().find(|&(at, c)| {
            !candidates.iter().all(|other| other.starts_with(&first[..at + c.len_utf8()]))
        });
        let shared = &first[..shared.map_or(first.len(), |(at, _)| at)];
        if shared.len() >= self.before.len() - start {
            self.before.replace_range(start.., shared);
        }
        if candidates.len() > 1 {
            self.candidates = candidates;
        }
    }
}
