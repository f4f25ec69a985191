//! Reads an ARCCMDxx member: which commands run on this host, and what they leave in force.

use crate::advice::Advice;
use crate::command::{self, Command, Context};
use crate::config::Config;
use crate::diagnostic::{Diagnostic, Position, Severity, Topic};
use crate::encoding;
use crate::lexer::{self, Node};
use crate::names::HostId;
use crate::records::{self, Cut, Record};
use crate::request::Request;

/// The largest member.
pub const MAX_MEMBER_BYTES: usize = 4 << 20;

/// A member that has been read.
#[derive(Debug, Default)]
pub struct Member {
    /// The commands for this host that were understood, in order.
    pub commands: Vec<Command>,
    /// Its errors, warnings and notes.
    pub diagnostics: Vec<Diagnostic>,
}

/// What an ONLYIF guards, and whether it runs here.
#[derive(Clone, Copy)]
enum Guard {
    None,
    Next(Position, bool),
    Group(Position, bool),
}

struct Loader<'a> {
    host: &'a HostId,
    config: &'a mut Config,
    member: Member,
    guard: Guard,
    advice: Advice,
    /// Where the command before this one was cut short.
    cut: Option<Cut>,
}

/// Reads a member, and applies it to `config`. A bad command is reported and the rest loads.
pub fn load(bytes: &[u8], host: &HostId, config: &mut Config) -> Member {
    let refused = |text: &str| Member {
        commands: Vec::new(),
        diagnostics: vec![Diagnostic::error(Position::START, text)],
    };
    if bytes.len() > MAX_MEMBER_BYTES {
        return refused("the member is larger than 4 MiB");
    }
    let lines = encoding::lines(bytes);
    if lines.iter().any(|line| line.contains('\0')) {
        return refused("this is not a text file: it holds NUL bytes");
    }
    let (member, advice) = (Member::default(), Advice::default());
    let mut loader = Loader { host, config, member, guard: Guard::None, advice, cut: None };
    for record in records::records(&lines, &mut loader.member.diagnostics) {
        if let Err(error) = loader.record(&record) {
            loader.member.diagnostics.push(error);
        }
    }
    let Loader { mut member, guard, advice, config, .. } = loader;
    match guard {
        Guard::None => {}
        Guard::Next(at, _) => {
            member.diagnostics.push(Diagnostic::error(at, "ONLYIF guards nothing"));
        }
        Guard::Group(at, _) => member.diagnostics.push(Diagnostic::error(at, "BEGIN has no END")),
    }
    member.diagnostics.extend(advice.conclude(config));
    member.diagnostics.sort_by_key(|diagnostic| diagnostic.at);
    member
}

impl Loader<'_> {
    fn record(&mut self, record: &Record) -> Result<(), Diagnostic> {
        let nodes = lexer::lex(&record.pieces, true, &mut Vec::new());
        let first = nodes.as_ref().ok().and_then(|nodes| nodes.first());
        if let Ok([word]) = nodes.as_deref()
            && matches!(word.upper().as_str(), "BEGIN" | "END")
        {
            return self.bracket(word);
        }
        let is_guard =
            first.is_some_and(|n| crate::parser::verb(n).is_ok_and(|verb| verb.traits.member));
        let mut diagnostics = Vec::new();
        let read = command::read(&record.pieces, &Context::default(), true, &mut diagnostics);
        let faulty = diagnostics.iter().any(|d| d.severity == Severity::Error);
        self.member.diagnostics.append(&mut diagnostics);
        let Some(read) = read.transpose() else { return Ok(()) };
        let cut = std::mem::replace(&mut self.cut, record.cut_by);
        if let (true, Some(first)) = (is_guard, first) {
            // When the ONLYIF itself is bad, what it guards runs on no host.
            let hosts = read.as_ref().map(|(guard, _)| guard.list::<HostId>("HSMHOST"));
            let runs = hosts.as_ref().is_ok_and(|hosts| hosts.contains(self.host));
            if !matches!(self.guard, Guard::None) {
                return Err(Diagnostic::error(first.at, "ONLYIF does not nest"));
            }
            self.guard = Guard::Next(first.at, runs);
            return match hosts {
                Ok(hosts) if hosts.is_empty() => {
                    Err(Diagnostic::error(first.at, "ONLYIF needs HSMHOST(id)"))
                }
                Ok(_) if !runs => {
                    let text = format!("what this guards is skipped on host {}", self.host);
                    Err(Diagnostic::note(first.at, text))
                }
                other => other.map(drop).map_err(Clone::clone),
            };
        }
        let runs = self.take_guard();
        let (operand, wait) = read.map_err(|error| blame(error, cut))?;
        if operand.children.is_empty() && operand.values.is_empty() && !faulty {
            let verb = operand.name();
            if let Some(Cut { at, what }) = record.cut_by.filter(|_| verb != "STOP") {
                return Err(Diagnostic::error(
                    at,
                    format!(
                        "this {what} has no continuation mark, so it cuts the {verb} of line {} off \
                     from its operands; end it with -",
                        operand.at.line
                    ),
                ));
            }
            if verb == "SETSYS" {
                return Err(Diagnostic::error(operand.at, "SETSYS needs a keyword"));
            }
        }
        if runs {
            self.advice.observe(&operand, &mut self.member.diagnostics);
        }
        let mut diagnostics = Vec::new();
        let command = command::finish(operand, wait, &mut diagnostics);
        if runs {
            self.member.diagnostics.append(&mut diagnostics);
        }
        command?.filter(|_| runs).map_or(Ok(()), |command| self.apply(command))
    }

    fn take_guard(&mut self) -> bool {
        match self.guard {
            Guard::None => true,
            Guard::Group(_, runs) => runs,
            Guard::Next(_, runs) => {
                self.guard = Guard::None;
                runs
            }
        }
    }

    fn bracket(&mut self, word: &Node) -> Result<(), Diagnostic> {
        self.guard = match (word.upper().as_str(), self.guard) {
            ("BEGIN", Guard::Next(_, runs)) => Guard::Group(word.at, runs),
            ("END", Guard::Group(..)) => Guard::None,
            ("BEGIN", _) => return Err(Diagnostic::error(word.at, "BEGIN must follow an ONLYIF")),
            _ => return Err(Diagnostic::error(word.at, "END has no BEGIN")),
        };
        Ok(())
    }

    fn apply(&mut self, command: Command) -> Result<(), Diagnostic> {
        let fail = |text| Diagnostic::error(command.at, text);
        match &command.request {
            Request::Set(changes) => {
                self.member.diagnostics.extend(self.config.settings.apply(changes));
            }
            Request::Define(all) => {
                all.iter().try_for_each(|one| self.config.define(one)).map_err(fail)?;
            }
            Request::Hold { functions, .. } => self.config.hold(functions),
            Request::Release(functions) => {
                self.config.release(functions).map_err(|(part, whole)| {
                    fail(format!("{part} cannot be released while {whole} is held"))
                })?;
            }
            _ => {}
        }
        self.member.commands.push(command);
        Ok(())
    }
}

/// Explains an unknown command that is really the rest of the one before.
fn blame(mut error: Diagnostic, cut: Option<Cut>) -> Diagnostic {
    if let (Topic::UnknownCommand, Some(Cut { at, what })) = (error.topic, cut) {
        let word = error.text.split(' ').next().unwrap_or_default();
        error.text = format!(
            "{word} is not a command: the {what} on line {} has no continuation mark, and ended \
             the command that it belongs to",
            at.line
        );
    }
    error
}
