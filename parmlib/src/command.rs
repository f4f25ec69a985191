//! One command, from text to a typed request.

use std::path::PathBuf;

use crate::diagnostic::{Diagnostic, Position, Severity, Topic};
use crate::grammar::{Keyword, Support};
pub use crate::lexer::MAX_COMMAND_BYTES;
use crate::lexer::{self, Node, Piece};
use crate::names::Dsn;
use crate::operands::Operand;
use crate::parser::{self, Parser};
use crate::request::Request;
use crate::{quote, translate};

/// An argument of a client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Word {
    /// Command text.
    Text(Vec<u8>),
    /// One literal path, which is never lexed.
    Path(Vec<u8>),
}

/// What a command's names are relative to.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// The directory at which relative paths start.
    pub cwd: Option<PathBuf>,
    /// The TSO prefix of unquoted names in user commands.
    pub prefix: Option<Dsn>,
}

/// A command that has been understood.
#[derive(Clone, Debug)]
pub struct Command {
    /// Its entry in the grammar.
    pub verb: &'static Keyword,
    /// Where it begins.
    pub at: Position,
    /// WAIT or NOWAIT, if either was given.
    pub wait: Option<bool>,
    /// What it asks for.
    pub request: Request,
}

/// A command, unless it was refused or leaves nothing to do, and all there is to say about it.
#[derive(Debug, Default)]
pub struct Parsed {
    /// The command, if it is to run.
    pub command: Option<Command>,
    /// Its errors, warnings and notes.
    pub diagnostics: Vec<Diagnostic>,
}

/// Parses a client's command, whose `words` are separated by blanks.
pub fn parse(words: &[Word], context: &Context) -> Parsed {
    let mut pieces = Vec::new();
    let mut at = Position::START;
    for word in words {
        let (piece, length) = match word {
            Word::Text(text) => (Piece::Text(text.clone(), at), text.len()),
            Word::Path(path) => (Piece::Path(path.clone(), at), path.len()),
        };
        pieces.extend([piece, Piece::Text(b" ".to_vec(), at)]);
        at.column += length + 1;
    }
    let mut parsed = Parsed::default();
    let result = read(&pieces, context, false, &mut parsed.diagnostics).and_then(|read| {
        let (mut operand, wait) = read
            .ok_or_else(|| Diagnostic::error(Position::START, "there is no command; try HELP"))?;
        if operand.keyword.traits.member {
            return Err(Diagnostic::error(operand.at, "ONLYIF belongs in a member"));
        }
        anchor_patterns(&mut operand, context);
        finish(operand, wait, &mut parsed.diagnostics)
    });
    match result {
        Ok(command) => parsed.command = command,
        Err(error) => parsed.diagnostics.push(error),
    }
    parsed
}

/// Splits DFSMShsm's `EXCLUDE('logs/,*.log')` at each comma that is not escaped, and not in braces or brackets.
fn split_patterns(command: &mut Operand) {
    let split = |list: &crate::value::Value| {
        let (mut patterns, mut depth, mut is_escaped) = (vec![String::new()], 0_usize, false);
        for c in list.to_string().chars() {
            match c {
                _ if is_escaped => {}
                '{' | '[' => depth += 1,
                '}' | ']' => depth = depth.saturating_sub(1),
                ',' if depth == 0 => {
                    patterns.push(String::new());
                    continue;
                }
                _ => {}
            }
            is_escaped = c == '\\' && !is_escaped;
            let is_later = patterns.len() > 1;
            patterns
                .last_mut()
                .filter(|last| !(is_later && last.is_empty() && c == ' '))
                .into_iter()
                .for_each(|last| last.push(c));
        }
        patterns.into_iter().map(crate::value::Value::Text)
    };
    for list in command.children.iter_mut().filter(|child| child.keyword.name == "EXCLUDE") {
        list.values = list.values.iter().flat_map(split).collect();
    }
}

/// Starts the patterns of EXCLUDE that begin with `./` or `../` at the current directory.
fn anchor_patterns(command: &mut Operand, context: &Context) {
    let Some(cwd) = context.cwd.as_ref().and_then(|cwd| cwd.to_str()) else { return };
    let escape = |c| "*?[]{}\\".contains(c).then_some('\\').into_iter().chain([c]);
    let cwd: String = cwd.trim_end_matches('/').chars().flat_map(escape).collect();
    let lists = command.children.iter_mut().filter(|child| child.keyword.name == "EXCLUDE");
    for value in lists.flat_map(|list| &mut list.values) {
        if let crate::value::Value::Text(pattern) = value
            && (pattern.starts_with("./") || pattern.starts_with("../"))
        {
            *pattern = format!("{cwd}/{}", pattern.trim_start_matches("./"));
        }
    }
}

/// Whether a line holds nothing but blanks and comments.
pub fn is_blank(line: &[u8]) -> bool {
    let pieces = [Piece::Text(line.to_vec(), Position::START)];
    lexer::lex(&pieces, false, &mut Vec::new()).is_ok_and(|nodes| nodes.is_empty())
}

/// Lexes and parses one command; `None` if there is only a comment.
pub(crate) fn read(
    pieces: &[Piece],
    context: &Context,
    in_member: bool,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<Option<(Operand, Option<bool>)>, Diagnostic> {
    if let Some(log) = log_command(pieces) {
        return Ok(Some((log, None)));
    }
    let mut nodes = lexer::lex(pieces, in_member, diagnostics)?;
    let wait = parser::strip_prefixes(&mut nodes);
    let Some(first) = nodes.first() else { return Ok(None) };
    let verb = parser::verb(first);
    if !in_member
        && let Some(statement) =
            statement(&nodes, verb.as_ref().ok().copied(), context, diagnostics)
    {
        return Ok(Some((statement?, wait)));
    }
    let verb = verb?;
    if verb.name == "LOG" {
        nodes = join_text(nodes);
    }
    let mut operand = Parser { context: context.clone(), diagnostics }.command(verb, nodes)?;
    split_patterns(&mut operand);
    Ok(Some((operand, wait)))
}

/// A statement of IDCAMS. Without that word before it, it is one only if it is no command of DFSMShsm's.
fn statement(
    nodes: &[Node],
    verb: Option<&'static Keyword>,
    context: &Context,
    diagnostics: &mut Vec<Diagnostic>,
) -> Option<Result<Operand, Diagnostic>> {
    let statements = &crate::grammar::find(crate::grammar::commands(), "IDCAMS")?.children;
    let is_named = verb.is_some_and(|verb| verb.name == "IDCAMS");
    let (word, own) = (nodes.get(usize::from(is_named))?.upper(), &nodes[usize::from(is_named)..]);
    let Some(statement) = crate::grammar::find(statements, &word).filter(|_| word.len() >= 3)
    else {
        return is_named.then(|| {
            Err(Diagnostic::error(
                own[0].at,
                format!("of IDCAMS, arcd has DEFINE GDG, DELETE, ALTER and LISTCAT, and no {word}"),
            ))
        });
    };
    let parse = |verb, diagnostics: &mut Vec<Diagnostic>| {
        Parser { context: context.clone(), diagnostics }.command(verb, own.to_vec())
    };
    let as_command = verb.filter(|_| !is_named).map(|verb| parse(verb, &mut Vec::new()));
    match (as_command, parse(statement, &mut Vec::new())) {
        (Some(Ok(_)), _) => None,
        (Some(Err(first)), Err(second)) if first.at.column >= second.at.column => None,
        _ => Some(parse(statement, diagnostics)),
    }
}

/// `LOG text`, whose text is not lexed, so that it may hold quotes and parentheses.
fn log_command(pieces: &[Piece]) -> Option<Operand> {
    let (Piece::Text(_, at) | Piece::Path(_, at)) = pieces.first()?;
    let bytes = pieces.iter().flat_map(|(Piece::Text(text, _) | Piece::Path(text, _))| text);
    let line: Vec<u8> = bytes.copied().take(MAX_COMMAND_BYTES + 1).collect();
    let (verb, text) = line.trim_ascii().split_at_checked(4)?;
    if !verb.eq_ignore_ascii_case(b"LOG ") || line.len() > MAX_COMMAND_BYTES {
        return None;
    }
    let mut operand = Operand::new(crate::grammar::find(crate::grammar::commands(), "LOG")?, *at);
    operand.values.push(crate::value::Value::Text(quote::printable(text.trim_ascii())));
    Some(operand)
}

/// Makes one operand of the words that follow a prefixed or abbreviated LOG.
fn join_text(mut nodes: Vec<Node>) -> Vec<Node> {
    fn flat(nodes: &[Node]) -> Vec<u8> {
        let one = |node: &Node| match &node.args {
            Some(args) => [&node.text[..], b"(", &flat(args), b")"].concat(),
            None => node.text.clone(),
        };
        nodes.iter().map(one).collect::<Vec<_>>().join(&b' ')
    }
    if nodes.len() > 1 {
        nodes[1] = Node { text: flat(&nodes[1..]), args: None, ..nodes[1].clone() };
        nodes.truncate(2);
    }
    nodes
}

/// Reports the operands that do not act, and translates the rest.
pub(crate) fn finish(
    mut operand: Operand,
    wait: Option<bool>,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<Option<Command>, Diagnostic> {
    let verb = operand.keyword;
    let given = operand.children.len();
    let mut review = Review { keep: verb.name == "SETSYS", diagnostics };
    let acts = review.operand(&mut operand, "")?;

    let emptied = given > 0 && operand.children.is_empty() && operand.values.is_empty();
    let needs_operands = ["DEFINE", "FREEVOL", "HOLD", "QUERY", "RELEASE", "SETSYS"];
    if !acts || (emptied && needs_operands.contains(&verb.name.as_str())) {
        return Ok(None);
    }
    let wait = operand.pair("WAIT").or(wait);
    let request = translate::request(&operand)?;
    if let Some(unused) = operand.first_unused() {
        let text = match unused.name() {
            "TIME" => "TIME needs DATE".to_owned(),
            name => format!("{name} does not apply with the other operands given"),
        };
        return Err(Diagnostic::error(unused.at, text));
    }
    Ok(Some(Command { verb, at: operand.at, wait, request }))
}

struct Review<'a> {
    /// Whether operands that do not act stay in the command. Settings are recorded regardless.
    keep: bool,
    diagnostics: &'a mut Vec<Diagnostic>,
}

impl Review<'_> {
    /// Returns whether the operand stays.
    fn operand(&mut self, operand: &mut Operand, outer: &str) -> Result<bool, Diagnostic> {
        let (keyword, at) = (operand.keyword, operand.at);
        let name = format!("{outer}{}", keyword.name);
        match keyword.support {
            Support::Never => {
                return Err(Diagnostic::error(at, format!("{name} is refused: {}", keyword.help)));
            }
            Support::Inert => {
                let text = format!("{name} has no meaning on Linux: {}", keyword.help);
                self.diagnostics.push(Diagnostic::new(Severity::Note, Topic::NoMeaning, at, text));
                return Ok(self.keep);
            }
            Support::Acts if name == "DEFINE BACKUP" && operand.values.len() > 1 => {
                let text = "the tapes a day have no meaning on Linux: each tape is filled before the next is begun";
                self.diagnostics.push(Diagnostic::new(Severity::Note, Topic::NoMeaning, at, text));
            }
            Support::Acts if name == "ADDVOL" && !takes_threshold(operand) => {
                for threshold in
                    operand.children.extract_if(.., |child| child.name() == "THRESHOLD")
                {
                    let text = "THRESHOLD has no meaning on Linux for this type: the volume is used until it is full";
                    self.diagnostics.push(Diagnostic::new(
                        Severity::Note,
                        Topic::NoMeaning,
                        threshold.at,
                        text,
                    ));
                }
            }
            Support::Acts => {}
        }
        for mut child in std::mem::take(&mut operand.children) {
            if self.operand(&mut child, &format!("{name} "))? {
                operand.children.push(child);
            }
        }
        Ok(true)
    }
}

/// Whether an ADDVOL is of a primary or a level 1 volume.
fn takes_threshold(command: &Operand) -> bool {
    let is_level1 = |migration: &Operand| migration.peek("MIGRATIONLEVEL2").is_none();
    command.peek("PRIMARY").is_some() || command.peek("MIGRATION").is_some_and(is_level1)
}
