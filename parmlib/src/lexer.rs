//! Splits the text of one command into a tree of words, strings, paths and parentheses.

use crate::diagnostic::{Diagnostic, Position};
use crate::quote;

/// The most text in one command, literal paths aside.
pub const MAX_COMMAND_BYTES: usize = 64 * 1024;
const MAX_NESTING: usize = 16;

/// A stretch of a command. Adjacent texts are joined with nothing in between.
pub(crate) enum Piece {
    Text(Vec<u8>, Position),
    /// A path that the client passed whole, and that is never lexed.
    Path(Vec<u8>, Position),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Word,
    Quoted,
    /// Parentheses that follow no word.
    Group,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub form: Form,
    pub text: Vec<u8>,
    pub at: Position,
    pub args: Option<Vec<Node>>,
    /// Whether it is a path that the client has passed whole.
    pub is_literal: bool,
}

impl Node {
    pub fn is_path(&self) -> bool {
        quote::is_path(&self.text)
    }

    /// Whether it can only be a path below the current directory, as `data/x` is.
    pub fn is_relative_path(&self) -> bool {
        self.text.contains(&b'/') && self.args.is_none() && !quote::has_password(&self.text)
    }

    /// The text in upper case, safe to show.
    pub fn upper(&self) -> String {
        const MOST_SHOWN: usize = 100;
        quote::printable(&self.text[..self.text.len().min(MOST_SHOWN)]).to_ascii_uppercase()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Unit {
    Byte(u8),
    /// The index of a [`Piece::Path`].
    Path(usize),
}

struct Lexer<'a> {
    pieces: &'a [Piece],
    units: Vec<(Unit, Position)>,
    next: usize,
    in_member: bool,
    /// Whether the values in hand are those of EXCLUDE, where `/*` is part of a pattern.
    in_patterns: bool,
    diagnostics: &'a mut Vec<Diagnostic>,
}

/// Lexes one command. A member gets a warning for dropped text where a client gets an error.
pub(crate) fn lex(
    pieces: &[Piece],
    in_member: bool,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<Vec<Node>, Diagnostic> {
    let mut units = Vec::new();
    let mut text_bytes = 0;
    for (index, piece) in pieces.iter().enumerate() {
        match piece {
            Piece::Path(_, at) => units.push((Unit::Path(index), *at)),
            Piece::Text(text, start) => {
                text_bytes += if text == b" " { 0 } else { text.len() };
                if text_bytes > MAX_COMMAND_BYTES {
                    let text = format!("the command is longer than {MAX_COMMAND_BYTES} bytes");
                    return Err(Diagnostic::error(*start, text));
                }
                let mut at = *start;
                for &byte in text {
                    units.push((Unit::Byte(byte), at));
                    at.column += usize::from(byte & 0xC0 != 0x80);
                }
            }
        }
    }
    Lexer { pieces, units, next: 0, in_member, in_patterns: false, diagnostics }
        .list(&mut Vec::new())
}

fn ends_word(byte: u8) -> bool {
    byte.is_ascii_whitespace() || b",();".contains(&byte)
}

impl Lexer<'_> {
    fn byte(&self, ahead: usize) -> Option<u8> {
        match self.units.get(self.next + ahead) {
            Some((Unit::Byte(byte), _)) => Some(*byte),
            _ => None,
        }
    }

    fn looking_at(&self, text: [u8; 2]) -> bool {
        [self.byte(0), self.byte(1)] == text.map(Some)
    }

    /// Among patterns, a comment has a blank after its `/*`.
    fn at_comment(&self) -> bool {
        self.looking_at(*b"/*")
            && (!self.in_patterns || self.byte(2).is_some_and(|byte| byte.is_ascii_whitespace()))
    }

    /// The nodes up to the parenthesis that closes the last of `open`.
    fn list(&mut self, open: &mut Vec<Position>) -> Result<Vec<Node>, Diagnostic> {
        let mut nodes: Vec<Node> = Vec::new();
        while let Some(&(unit, at)) = self.units.get(self.next) {
            let node = |form, text| Node { form, text, at, args: None, is_literal: false };
            match unit {
                Unit::Path(index) => {
                    self.next += 1;
                    let (Piece::Path(path, _) | Piece::Text(path, _)) = &self.pieces[index];
                    nodes.push(Node { is_literal: true, ..node(Form::Quoted, path.clone()) });
                }
                Unit::Byte(b'/') if self.at_comment() => self.comment(at)?,
                Unit::Byte(b';') => self.semicolon(at)?,
                Unit::Byte(b')') => {
                    self.next += 1;
                    return match open.pop() {
                        Some(_) => Ok(nodes),
                        None => Err(Diagnostic::error(at, "this ) closes nothing")),
                    };
                }
                Unit::Byte(b'(') => {
                    self.next += 1;
                    open.push(at);
                    if open.len() > MAX_NESTING {
                        let text = format!("parentheses nest more than {MAX_NESTING} deep");
                        return Err(Diagnostic::error(at, text));
                    }
                    let takes_patterns = nodes.last().is_some_and(|word| {
                        word.text.len() > 1 && "EXCLUDE".starts_with(&word.upper())
                    });
                    let outer = std::mem::replace(&mut self.in_patterns, takes_patterns);
                    let args = Some(self.list(open)?);
                    self.in_patterns = outer;
                    match nodes.last_mut() {
                        Some(word) if word.form == Form::Word && word.args.is_none() => {
                            word.args = args;
                        }
                        _ => nodes.push(Node { args, ..node(Form::Group, Vec::new()) }),
                    }
                }
                Unit::Byte(byte) if ends_word(byte) => self.next += 1,
                Unit::Byte(_) => {
                    let (form, text) = self.atom(at)?;
                    nodes.push(node(form, text));
                }
            }
        }
        if let Some(at) = open.pop() {
            let text = "this ( is never closed; a ) is supplied at the end of the command";
            self.diagnostics.push(Diagnostic::note(at, text));
        }
        Ok(nodes)
    }

    fn dropped(&mut self, at: Position, text: &str) -> Result<(), Diagnostic> {
        self.next = self.units.len();
        if !self.in_member {
            return Err(Diagnostic::error(at, text));
        }
        self.diagnostics.push(Diagnostic::warning(at, text));
        Ok(())
    }

    fn comment(&mut self, at: Position) -> Result<(), Diagnostic> {
        let is_wildcard = (self.byte(2), self.byte(3)) == (Some(b'*'), Some(b'/'))
            && self.byte(4).is_some_and(|byte| !ends_word(byte));
        if is_wildcard && !self.in_member {
            let text = "/**/ is a comment here, and would split this word in two; quote the word";
            return Err(Diagnostic::error(at, text));
        }
        self.next += 2;
        while self.next < self.units.len() {
            if self.looking_at(*b"*/") {
                self.next += 2;
                return Ok(());
            }
            self.next += 1;
        }
        self.dropped(at, "this comment is never closed, so it runs to the end of the command; add */, or quote a name that holds /*")
    }

    fn semicolon(&mut self, at: Position) -> Result<(), Diagnostic> {
        self.next += 1;
        while let Some(&(_, here)) = self.units.get(self.next) {
            if self.looking_at(*b"/*") {
                self.comment(here)?;
            } else if self.byte(0).is_some_and(|byte| byte.is_ascii_whitespace()) {
                self.next += 1;
            } else {
                let text = "; ends the command, and the text after it is not run; give one command at a time";
                return self.dropped(at, text);
            }
        }
        Ok(())
    }

    fn atom(&mut self, at: Position) -> Result<(Form, Vec<u8>), Diagnostic> {
        if self.byte(0) == Some(b'\'') {
            return Ok((Form::Quoted, self.string(at, false)?));
        }
        if self.looking_at(*b"$'") {
            self.next += 1;
            let text = quote::unescape(&self.string(at, true)?)
                .ok_or_else(|| Diagnostic::error(at, r"an escape is one of \\ \' \n \t \xHH"))?;
            return Ok((Form::Quoted, text));
        }
        let mut text = Vec::new();
        // Within a path, /* is no comment: cutting /srv/* down to /srv would widen a command.
        while let Some(byte) = self.byte(0).filter(|&byte| !ends_word(byte)) {
            let in_path = quote::is_path(&text) || text == b"." || text == b"..";
            if self.looking_at(*b"/*") && !in_path && !self.in_patterns {
                break;
            }
            text.push(byte);
            self.next += 1;
        }
        Ok((Form::Word, text))
    }

    fn string(&mut self, at: Position, escapes: bool) -> Result<Vec<u8>, Diagnostic> {
        let mut text = Vec::new();
        self.next += 1;
        loop {
            match (self.byte(0), self.byte(1)) {
                (None, _) => return Err(Diagnostic::error(at, "this quote is never closed")),
                (Some(b'\\'), Some(escaped)) if escapes => {
                    text.extend([b'\\', escaped]);
                    self.next += 1;
                }
                (Some(b'\''), Some(b'\'')) => {
                    text.push(b'\'');
                    self.next += 1;
                }
                (Some(b'\''), _) => break,
                (Some(byte), _) => text.push(byte),
            }
            self.next += 1;
        }
        self.next += 1;
        if self.byte(0).is_some_and(|byte| !ends_word(byte)) && !self.looking_at(*b"/*") {
            let text =
                "text follows the closing quote; write '' for a quote, and give no /password";
            return Err(Diagnostic::error(at, text));
        }
        Ok(text)
    }
}
