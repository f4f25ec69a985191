//! What each key does.

use arcd_parmlib::quote::quoted;
use arcd_proto::code;
use arcd_proto::v1::Order;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::app::{App, Overlay, View};
use super::input::{Field, Input};
use super::listing::MOST_MARKED;
use super::requests::{Ask, Command, Purpose, about, command, of_kind};

const HELP: &str = "\
Everywhere
  1-7, Tab       choose a view          :    type a command; Tab completes
  arrows, j k    move                   a    answer a waiting question
  PgUp PgDn      move by a page         ?    this help
  Home End, g G  first, last            q    leave; Esc closes a window
Data sets
  /      filter by mask, path or pattern     s  sort by name, size or last use
  Enter  copies, versions, history, rules    u  list them anew
  Space  mark, so that a key acts on many    Esc  drop the marks
  m  migrate       M  migrate to level 2     r  recall
  b  back up       v  recover a version      d  delete a migrated one
Requests
  c      cancel
Media
  Enter  what the tape or cloud holds
Log
  /      show only lines with this text      End  follow again

Snapshots
  Enter  look inside      Backspace  go back      c  compare with now
  v  recover in place     p  preview that         n  recover elsewhere";

/// The names that a question shows.
const MOST_NAMED: usize = 8;

/// Where a key moves a cursor among `count` rows, if it is one that does.
pub fn moved(key: KeyCode, at: usize, count: usize, page: usize) -> Option<usize> {
    let to = match key {
        KeyCode::Up | KeyCode::Char('k') => at.saturating_sub(1),
        KeyCode::Down | KeyCode::Char('j') => at.saturating_add(1),
        KeyCode::PageUp => at.saturating_sub(page),
        KeyCode::PageDown => at.saturating_add(page),
        KeyCode::Home | KeyCode::Char('g') => 0,
        KeyCode::End | KeyCode::Char('G') => count,
        _ => return None,
    };
    Some(to.min(count.saturating_sub(1)))
}

impl App {
    /// Pasted text goes to a line that is being typed, and never counts as keys.
    pub fn paste(&mut self, text: &str) {
        if let Some(Overlay::Input(input)) = &mut self.overlay {
            input.insert(text);
        }
    }

    pub fn press(&mut self, key: KeyEvent) {
        let is_control = key.modifiers.contains(KeyModifiers::CONTROL);
        let is_break = is_control && key.code == KeyCode::Char('c');
        match self.overlay.take() {
            Some(_) if is_break || key.code == KeyCode::Esc => {}
            Some(overlay) => self.press_on(overlay, key),
            None if is_break => self.leave(),
            None if is_control => {}
            None => self.press_on_view(key.code),
        }
    }

    fn press_on(&mut self, mut overlay: Overlay, key: KeyEvent) {
        match (&mut overlay, key.code) {
            (Overlay::Input(input), KeyCode::Enter) => {
                return self.enter(input.field, input.text().trim());
            }
            (Overlay::Input(input), _) => input.press(key, &self.history),
            (Overlay::Confirm { command: Some(command), .. }, KeyCode::Char('y' | 'Y')) => {
                self.listing.marked.clear();
                return self.act(Purpose::Action, std::mem::take(command));
            }
            (Overlay::Confirm { .. }, code) => {
                return self.has_ended = matches!(code, KeyCode::Char('y' | 'Y'));
            }
            (_, KeyCode::Char('q')) | (Overlay::Pager(_), KeyCode::Enter) => return,
            (Overlay::Pager(pager), code) => {
                let code = if code == KeyCode::Char(' ') { KeyCode::PageDown } else { code };
                // Drawing it, with its lines wrapped, shows where it ends.
                pager.top = moved(code, pager.top, usize::MAX, self.page).unwrap_or(pager.top);
            }
            (Overlay::Versions { path, versions, cursor }, KeyCode::Enter) => {
                let number = versions[*cursor].number("version");
                let question = format!("Replace what is there with version {number}");
                return self.confirm(
                    &question,
                    "HRECOVER",
                    vec![path.clone()],
                    &format!("VERSION({number}) REPLACE"),
                );
            }
            (Overlay::Versions { versions, cursor, .. }, code) => {
                *cursor = moved(code, *cursor, versions.len(), self.page).unwrap_or(*cursor);
            }
        }
        self.overlay = Some(overlay);
    }

    fn enter(&mut self, field: Field, text: &str) {
        match field {
            Field::Command if text.is_empty() => {}
            Field::Command => {
                self.history.add(text);
                self.act(Purpose::Typed, command(text));
            }
            Field::Filter => {
                self.listing.filter = text.into();
                self.listing.restart();
            }
            Field::Search => (self.search, self.cursor) = (text.into(), 0),
        }
    }

    fn leave(&mut self) {
        if self.actions == 0 {
            self.has_ended = true;
        } else {
            self.ask(
                vec![format!(
                    "Leave, and cancel the {} command(s) that are running?",
                    self.actions
                )],
                None,
            );
        }
    }

    fn ask(&mut self, question: Vec<String>, command: Option<Command>) {
        self.overlay = Some(Overlay::Confirm { question, command });
    }

    pub fn confirm(&mut self, what: &str, verb: &str, paths: Vec<Vec<u8>>, operands: &str) {
        let mut question = vec![format!("{what}?"), String::new()];
        question.extend(paths.iter().take(MOST_NAMED).map(|path| quoted(path)));
        question.extend(
            paths.len().checked_sub(MOST_NAMED + 1).map(|more| format!("and {} more", more + 1)),
        );
        self.ask(question, Some(about(verb, paths, operands)));
    }

    pub fn type_in(&mut self, field: Field, text: &str) {
        self.overlay = Some(Overlay::Input(Input::new(field, text)));
    }

    fn press_on_view(&mut self, key: KeyCode) {
        let (views, at) = (View::ALL, self.view as usize);
        self.notice = None;
        match (key, self.view) {
            (KeyCode::Char('q'), _) => self.leave(),
            (KeyCode::Char('?') | KeyCode::F(1), _) => {
                self.open_pager("Help".into(), HELP.lines().map(String::from).collect());
            }
            (KeyCode::Char(':'), _) => self.type_in(Field::Command, ""),
            (KeyCode::Char(digit @ '1'..='7'), _) => {
                self.show(views[digit as usize - '1' as usize]);
            }
            (KeyCode::Tab | KeyCode::Right, _) => self.show(views[(at + 1) % views.len()]),
            (KeyCode::BackTab | KeyCode::Left, _) => {
                self.show(views[(at + views.len() - 1) % views.len()]);
            }
            (KeyCode::Char('a'), _) => {
                let number =
                    of_kind(&self.status, "question").next().map(|row| row.number("number"));
                number
                    .into_iter()
                    .for_each(|number| self.type_in(Field::Command, &format!("REPLY {number} ")));
            }
            (_, View::DataSets) => self.press_on_data_sets(key),
            (_, View::Snapshots) => self.press_on_snapshots(key),
            (KeyCode::Char('c') | KeyCode::Delete, View::Requests) => {
                let Some(row) = self.requests.get(self.cursor) else { return };
                let number = row.number("request");
                let question = vec![
                    format!("Cancel request {number}?"),
                    String::new(),
                    format!("{} {}", row.text("function"), row.text("subject")),
                ];
                self.ask(
                    question,
                    Some(command(format!(
                        "{}CANCEL REQUEST({number})",
                        if self.is_limited { "H" } else { "" }
                    ))),
                );
            }
            (KeyCode::Enter, View::Media) => {
                let Some(row) = self.holders().nth(self.cursor) else { return };
                let text = if row.0.kind == "tape" {
                    format!("LIST TTOC({})", row.text("volser"))
                } else {
                    format!("LIST CLOUD({})", row.text("cloud"))
                };
                self.look_up(text.clone(), vec![command(text)]);
            }
            (KeyCode::Char('/'), View::Log) => self.type_in(Field::Search, &self.search.clone()),
            (KeyCode::Esc, View::Log) => self.enter(Field::Search, ""),
            (_, View::Log) => {
                let last = self
                    .log
                    .iter()
                    .filter(|row| self.is_found(row))
                    .count()
                    .saturating_sub(self.page);
                self.cursor = moved(key, last.saturating_sub(self.cursor), last + 1, self.page)
                    .map_or(self.cursor, |top| last - top);
            }
            (_, view) => {
                let count =
                    if view == View::Media { self.holders().count() } else { self.requests.len() };
                self.cursor = moved(key, self.cursor, count, self.page).unwrap_or(self.cursor);
            }
        }
    }

    fn press_on_data_sets(&mut self, key: KeyCode) {
        let (listing, size) =
            (&mut self.listing, |number| usize::try_from(number).unwrap_or(usize::MAX));
        if let Some(to) = moved(key, size(listing.cursor), size(listing.total), self.page) {
            return listing.go_to(to as u64);
        }
        let (paths, current) = (listing.chosen(), listing.current().map(|row| row.path.clone()));
        let mut act = |verb: &str, operands: &str| {
            self.listing.marked.clear();
            self.act(Purpose::Action, about(verb, paths.clone(), operands));
        };
        match (key, current) {
            (KeyCode::Char('/'), _) => self.type_in(Field::Filter, &self.listing.filter.clone()),
            (KeyCode::Char('u'), _) => self.listing.restart(),
            (KeyCode::Esc, _) => self.listing.marked.clear(),
            (KeyCode::Char('s'), _) => {
                self.listing.order =
                    Order::try_from(self.listing.order as i32 + 1).unwrap_or_default();
                self.listing.restart();
            }
            (_, None) => {}
            (KeyCode::Char('m'), _) => act("HMIGRATE", ""),
            (KeyCode::Char('M'), _) => act("HMIGRATE", "ML2"),
            (KeyCode::Char('r'), _) => act("HRECALL", ""),
            (KeyCode::Char('b'), _) => act("HBACKDS", ""),
            (KeyCode::Char('d') | KeyCode::Delete, _) => {
                self.confirm("Delete these migrated data sets for good", "HDELETE", paths, "");
            }
            (KeyCode::Char('v'), _) if paths.len() > 1 => {
                self.confirm("Replace each with its newest version", "HRECOVER", paths, "REPLACE");
            }
            (KeyCode::Char('v'), _) => self.asks.push(Ask::Run(
                Purpose::Versions(paths[0].clone()),
                vec![about("HLIST", paths, "BCDS")],
            )),
            (KeyCode::Char(' '), Some(path)) => self.mark(path),
            (KeyCode::Enter, Some(path)) => {
                let mut commands = vec![
                    about("EXPLAIN", [path.clone()], ""),
                    about("HLIST", [path.clone()], "BOTH"),
                ];
                commands
                    .extend((!self.is_limited).then(|| about("REPORT", [path.clone()], "HISTORY")));
                self.look_up(quoted(&path), commands);
            }
            _ => {}
        }
    }

    fn mark(&mut self, path: Vec<u8>) {
        let listing = &mut self.listing;
        if listing.marked.remove(&path)
            || (listing.marked.len() < MOST_MARKED && listing.marked.insert(path))
        {
            listing.go_to(listing.cursor + 1);
        } else {
            self.notice = Some((
                code::WARNING,
                format!("At most {MOST_MARKED} can be marked; a command takes a mask or RECURSE."),
            ));
        }
    }
}
