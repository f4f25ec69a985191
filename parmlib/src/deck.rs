//! A deck of commands, as batch TSO and IDCAMS read one: cards with sequence numbers and continuation marks,
//! and the statements that test and set condition codes.

use crate::command::{self, MAX_COMMAND_BYTES};
use crate::names::Dsn;
use crate::{quote, records};

/// What a deck asks of its reader.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Run this command, and give its code to [`Deck::ended`].
    Run(Vec<u8>),
    /// Use this TSO prefix from now on.
    Prefix(Option<Dsn>),
}

/// A DO group.
struct Group {
    runs: bool,
    /// Whether an ELSE after its END runs.
    else_runs: Option<bool>,
}

/// The state between the cards of a deck.
#[derive(Default)]
pub struct Deck {
    pending: Vec<u8>,
    /// Whether the last card ended in a plus, which drops the next one's leading blanks.
    joins: bool,
    is_numbered: bool,
    last_code: u32,
    most_code: u32,
    groups: Vec<Group>,
    /// Whether an ELSE that comes next runs.
    else_runs: Option<bool>,
}

/// The first word of a statement in capitals, and the rest.
fn first_word(text: &str) -> (String, &str) {
    let (word, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(text.len()));
    (word.to_ascii_uppercase(), rest.trim_start())
}

fn first_number(text: &str) -> Option<(u32, &str)> {
    let (digits, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    Some((digits.parse().ok()?, rest.trim_start()))
}

impl Deck {
    /// The worst code so far, as SET MAXCC has left it.
    pub fn code(&self) -> u32 {
        self.most_code
    }

    /// Notes the code of a command.
    pub fn ended(&mut self, code: u32) {
        (self.last_code, self.most_code) = (code, self.most_code.max(code));
    }

    /// Whether a command has begun and is not complete.
    pub fn is_within_command(&self) -> bool {
        !self.pending.is_empty()
    }

    fn without_number<'a>(&mut self, card: &'a [u8]) -> &'a [u8] {
        // Digits that run on from column 72 may be real text, unless an earlier card was numbered.
        let is_apart = |text: &&str| {
            self.is_numbered
                || text.ends_with([' ', ')'])
                || text.ends_with(" -")
                || text.ends_with(" +")
        };
        let text =
            std::str::from_utf8(card).ok().and_then(records::split_sequence).filter(is_apart);
        self.is_numbered |= text.is_some();
        text.map_or(card, str::as_bytes)
    }

    /// Takes a card. The empty card after the last ends a command that was still continued.
    pub fn push(&mut self, card: &[u8]) -> Option<Step> {
        let card = self
            .without_number(card.strip_prefix("\u{feff}".as_bytes()).unwrap_or(card))
            .trim_ascii_end();
        let card = if std::mem::take(&mut self.joins) { card.trim_ascii_start() } else { card };
        let last_word = card.rsplit(u8::is_ascii_whitespace).next().unwrap_or_default();
        match card.split_last() {
            // A path may end in a hyphen of its own.
            Some((mark @ (b'-' | b'+'), text)) if !quote::is_path(last_word) => {
                self.pending.extend_from_slice(text);
                // Past the limit it is refused anyway.
                self.pending.truncate(MAX_COMMAND_BYTES + 1);
                self.joins = *mark == b'+';
                None
            }
            _ => {
                let whole = [&std::mem::take(&mut self.pending), card].concat();
                // JCL ends its data with a card that has only /*.
                Some(whole)
                    .filter(|whole| whole != b"/*" && !command::is_blank(whole))
                    .and_then(|whole| self.statement(whole))
            }
        }
    }

    fn statement(&mut self, whole: Vec<u8>) -> Option<Step> {
        let (mut runs, mut else_runs) =
            (self.groups.iter().all(|group| group.runs), self.else_runs.take());
        let Ok(all) = std::str::from_utf8(&whole) else { return runs.then_some(Step::Run(whole)) };
        let mut text = all.trim_start();
        if let (Some(own), ("ELSE", rest)) =
            (else_runs.take(), (first_word(text).0.as_str(), first_word(text).1))
        {
            (runs, text) = (runs && own, rest);
        }
        while let Some((holds, rest)) = self.condition(text) {
            (else_runs, runs, text) = (Some(runs && !holds), runs && holds, rest);
        }
        self.else_runs = else_runs;
        let (word, rest) = first_word(text);
        match word.as_str() {
            "DO" if command::is_blank(rest.as_bytes()) => {
                self.groups.push(Group { runs, else_runs: self.else_runs.take() });
            }
            "END" if command::is_blank(rest.as_bytes()) => {
                self.else_runs = self.groups.pop().and_then(|group| group.else_runs);
            }
            _ if !runs || command::is_blank(text.as_bytes()) => {}
            "SET" if self.set(rest).is_some() => {}
            _ => {
                let prefix =
                    Some(rest).filter(|_| word == "PROF" || word == "PROFILE").and_then(prefix);
                return Some(prefix.unwrap_or_else(|| {
                    Step::Run(if text.len() == all.trim_start().len() {
                        whole.clone()
                    } else {
                        text.into()
                    })
                }));
            }
        }
        None
    }

    /// `IF LASTCC > 4 THEN`: whether it holds, and what follows it.
    fn condition<'a>(&self, text: &'a str) -> Option<(bool, &'a str)> {
        let (name, rest) = first_word(Some(first_word(text)).filter(|(word, _)| word == "IF")?.1);
        let code = [("LASTCC", self.last_code), ("MAXCC", self.most_code)]
            .into_iter()
            .find(|(own, _)| *own == name)?
            .1;
        let (operator, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit())?);
        let (number, rest) = first_number(rest)?;
        let holds = match operator.trim().to_ascii_uppercase().as_str() {
            "=" | "EQ" => code == number,
            "¬=" | "^=" | "!=" | "NE" => code != number,
            ">" | "GT" => code > number,
            "<" | "LT" => code < number,
            ">=" | "GE" => code >= number,
            "<=" | "LE" => code <= number,
            _ => return None,
        };
        Some(first_word(rest)).filter(|(word, _)| word == "THEN").map(|(_, rest)| (holds, rest))
    }

    fn set(&mut self, text: &str) -> Option<()> {
        let (name, rest) = first_word(text);
        let (code, _) = first_number(rest.strip_prefix('=')?.trim_start())
            .filter(|(_, rest)| command::is_blank(rest.as_bytes()))?;
        match name.as_str() {
            "MAXCC" => Some(self.most_code = code.min(16)),
            "LASTCC" => Some(self.ended(code.min(16))),
            _ => None,
        }
    }
}

/// The operand of PROFILE.
fn prefix(text: &str) -> Option<Step> {
    match first_word(text) {
        (word, "") if word.len() >= 5 && "NOPREFIX".starts_with(&word) => Some(Step::Prefix(None)),
        (word, rest) if word.len() >= 3 && "PREFIX".starts_with(&word) => Some(Step::Prefix(Some(
            rest.strip_prefix('(')?.strip_suffix(')')?.trim().parse().ok()?,
        ))),
        _ => None,
    }
}
