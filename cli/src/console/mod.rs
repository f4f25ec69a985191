//! `hsend console`: the operator's screen.
//!
//! [`app::App`] is state alone. Keys and answers go in, questions for the daemon come out, and
//! `view` draws it. This file joins it to a terminal.

mod app;
mod history;
mod input;
mod keys;
mod listing;
mod requests;
#[cfg(test)]
mod tests;
mod view;

use std::io::IsTerminal;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Instant;

use anyhow::{Result, ensure};
use arcd_parmlib::names::Dsn;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{
    self, DisableBracketedPaste, EnableBracketedPaste, Event, KeyEventKind,
};
use ratatui::crossterm::execute;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use self::app::App;
use self::requests::{Answer, Wire};
use crate::link::Address;

enum Happening {
    Terminal(Event),
    Answer(Answer),
    End,
}

/// Runs the console until the user leaves it.
///
/// # Errors
/// If there is no terminal, or no daemon is named.
pub fn run(address: Address, prefix: Option<Dsn>) -> Result<()> {
    ensure!(
        std::io::stdin().is_terminal() && std::io::stdout().is_terminal(),
        "the console needs a terminal; QUERY STATUS prints the same facts"
    );
    let place =
        address.server.clone().or_else(|| Some(address.site.as_ref()?.display().to_string()));
    let place = place.ok_or_else(|| {
        anyhow::anyhow!("no site is given; use --site or --server, or set ARCD_SITE")
    })?;
    let (sender, happenings) = mpsc::channel();
    let answers = sender.clone();
    let wire =
        Wire::new(address, prefix, move |answer| drop(answers.send(Happening::Answer(answer))))?;
    let mut app = App::new(place, jiff::tz::TimeZone::system());
    app.history = input::History::load();
    let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    listen(sender)?;

    // This also restores the terminal before a panic's message.
    let mut terminal = ratatui::try_init()?;
    let outcome = execute!(std::io::stdout(), EnableBracketedPaste)
        .and_then(|()| serve(&mut terminal, &mut app, &wire, &happenings, is_plain));
    let _ = execute!(std::io::stdout(), DisableBracketedPaste);
    let _ = ratatui::try_restore();
    if terminal.show_cursor().is_err() {
        // It has hung up, and dropping this would try to say so on it.
        std::mem::forget(terminal);
    }
    Ok(outcome?)
}

/// Passes on keys, and the signals that end the program.
fn listen(sender: Sender<Happening>) -> Result<()> {
    let (mut signals, on_signal) =
        (signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])?, sender.clone());
    std::thread::spawn(move || {
        signals.forever().try_for_each(|_| on_signal.send(Happening::End).ok())
    });
    std::thread::spawn(move || {
        while let Ok(event) = event::read() {
            let _ = sender.send(Happening::Terminal(event));
        }
        let _ = sender.send(Happening::End);
    });
    Ok(())
}

fn serve(
    terminal: &mut DefaultTerminal,
    app: &mut App,
    wire: &Wire,
    happenings: &mpsc::Receiver<Happening>,
    is_plain: bool,
) -> std::io::Result<()> {
    let began = Instant::now();
    while !app.has_ended {
        let pause = app.tick(began.elapsed());
        app.asks.drain(..).for_each(|ask| wire.send(ask));
        if std::mem::take(&mut app.has_changed) {
            terminal.draw(|frame| view::draw(frame, app, is_plain))?;
        }
        let first = match happenings.recv_timeout(pause) {
            Err(RecvTimeoutError::Disconnected) => Some(Happening::End),
            other => other.ok(),
        };
        for happening in first.into_iter().chain(happenings.try_iter()) {
            app.has_changed = true;
            match happening {
                Happening::Terminal(Event::Key(key)) if key.kind != KeyEventKind::Release => {
                    app.press(key);
                }
                Happening::Terminal(Event::Paste(text)) => app.paste(&text),
                Happening::Terminal(_) => {}
                Happening::Answer(answer) => app.take(answer, began.elapsed()),
                Happening::End => app.has_ended = true,
            }
        }
    }
    Ok(())
}
