//! Commands from standard input, or from a prompt with history and completion.

use std::io::{BufRead, Read};
use std::path::PathBuf;

use arcd_parmlib::command::MAX_COMMAND_BYTES;
use arcd_parmlib::deck::{Deck, Step};
use arcd_parmlib::{help, messages, quote};
use arcd_proto::code;
use arcd_proto::v1::Severity;
use rustyline::completion::{Completer, Pair};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor, Helper, Highlighter, Hinter, Validator};

use crate::client::Session;

/// Gives a line to the deck, and does what that asks for. Returns whether the daemon was there, if need be.
fn run_line(session: &mut Session, deck: &mut Deck, line: &[u8]) -> bool {
    match deck.push(line) {
        Some(Step::Run(command)) => {
            let code = session.run_line(command).code;
            deck.ended(code);
            return code != code::NO_DAEMON;
        }
        Some(Step::Prefix(prefix)) => session.prefix = prefix,
        None => {}
    }
    true
}

/// Runs each command of standard input, and returns the worst exit code.
pub fn standard_input(session: &mut Session) -> u32 {
    session.reads_commands = true;
    let (mut input, mut deck) = (std::io::stdin().lock(), Deck::default());
    loop {
        let mut line = Vec::new();
        let read = input.by_ref().take(MAX_COMMAND_BYTES as u64 + 1).read_until(b'\n', &mut line);
        if read.is_err() || line.len() > MAX_COMMAND_BYTES {
            let text = "standard input is unreadable, or has a line of more than 64 KiB";
            session.printer.message(
                Severity::Error,
                messages::NOT_UNDERSTOOD.as_str(),
                text.into(),
            );
            return code::NOT_UNDERSTOOD;
        }
        if !run_line(session, &mut deck, &line) || line.is_empty() {
            return deck.code();
        }
    }
}

#[derive(Helper, Highlighter, Hinter, Validator)]
struct Completion;

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        position: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (start, candidates) = complete(&line[..position]);
        Ok((
            start,
            candidates
                .into_iter()
                .map(|text| Pair { display: text.clone(), replacement: text })
                .collect(),
        ))
    }
}

/// Where the last word of a line starts, and what it could become.
pub fn complete(line: &str) -> (usize, Vec<String>) {
    let (start, keywords) = help::complete(line);
    (
        start,
        if quote::is_path(&line.as_bytes()[start..]) { paths(&line[start..]) } else { keywords },
    )
}

/// The paths that begin with `typed`, each as a command would have it.
fn paths(typed: &str) -> Vec<String> {
    use std::os::unix::ffi::OsStrExt;
    const MOST: usize = 1000;
    let (directory, begun) = typed.split_at(typed.rfind('/').map_or(0, |slash| slash + 1));
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let matching =
        entries.filter(|entry| entry.file_name().as_bytes().starts_with(begun.as_bytes()));
    let shown = |entry: std::fs::DirEntry| {
        let slash: &[u8] =
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) { b"/" } else { b"" };
        quote::quoted(&[directory.as_bytes(), entry.file_name().as_bytes(), slash].concat())
    };
    let mut paths: Vec<_> = matching.take(MOST).map(shown).collect();
    paths.sort();
    paths
}

pub fn history_path() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let directory =
        state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("arcd");
    std::fs::create_dir_all(&directory).ok().map(|()| directory.join("hsend-history"))
}

pub fn prompt(session: &mut Session) -> u32 {
    let config =
        Config::builder().completion_type(CompletionType::List).auto_add_history(true).build();
    let Ok(mut editor) = Editor::<Completion, FileHistory>::with_config(config) else {
        return standard_input(session);
    };
    editor.set_helper(Some(Completion));
    let (history, mut deck) = (history_path(), Deck::default());
    // A prompt works without its history.
    let _ = history.as_ref().map(|path| editor.load_history(path));
    session.interactive = true;
    println!("HELP lists the commands, Tab completes, and END or Ctrl-D leaves.");
    loop {
        match editor.readline(if deck.is_within_command() { "     > " } else { "hsend> " }) {
            Ok(line)
                if ["END", "EXIT", "QUIT"]
                    .iter()
                    .any(|word| line.trim().eq_ignore_ascii_case(word)) =>
            {
                return code::DONE;
            }
            Ok(line) => {
                let _ = history.as_ref().map(|path| editor.append_history(path));
                run_line(session, &mut deck, line.as_bytes());
            }
            Err(ReadlineError::Interrupted) => deck = Deck::default(),
            Err(_) => return code::DONE,
        }
    }
}
