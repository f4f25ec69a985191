//! Splits an ACS routine into tokens.

use crate::diagnostic::{Diagnostic, Position};

const MAX_LITERAL_CHARS: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// A keyword, a number or a mask, as it was written.
    Word(String),
    /// `&NAME`, in capitals and without the `&`.
    Variable(String),
    Literal(String),
    /// Punctuation, or an operator in its letter form.
    Sign(&'static str),
}

/// Longer signs come first.
const SIGNS: [(&str, &str); 19] = [
    ("¬=", "NE"),
    ("^=", "NE"),
    ("!=", "NE"),
    ("<>", "NE"),
    ("¬>", "LE"),
    ("^>", "LE"),
    ("¬<", "GE"),
    ("^<", "GE"),
    (">=", "GE"),
    ("<=", "LE"),
    ("&&", "AND"),
    ("||", "OR"),
    ("|", "OR"),
    ("=", "EQ"),
    (">", "GT"),
    ("<", "LT"),
    ("(", "("),
    (")", ")"),
    (",", ","),
];
const WORDS: [(&str, &str); 10] = [
    ("EQ", "EQ"),
    ("NE", "NE"),
    ("GT", "GT"),
    ("LT", "LT"),
    ("GE", "GE"),
    ("LE", "LE"),
    ("NG", "LE"),
    ("NL", "GE"),
    ("AND", "AND"),
    ("OR", "OR"),
];

struct Lexer<'a> {
    lines: &'a [String],
    line: usize,
    rest: &'a str,
    column: usize,
}

/// Whether the rest of a line is a continuation mark, and perhaps a comment.
fn is_continuation(rest: &str) -> bool {
    rest.strip_prefix(['-', '+'])
        .map(str::trim_start)
        .is_some_and(|after| after.is_empty() || after.starts_with("/*"))
}

pub(super) fn tokens(lines: &[String]) -> Result<Vec<(Token, Position)>, Diagnostic> {
    let (mut lexer, mut tokens) = (Lexer { lines, line: 0, rest: "", column: 1 }, Vec::new());
    loop {
        lexer.take(lexer.rest.len() - lexer.rest.trim_start_matches([' ', ';']).len());
        let at = Position { line: lexer.line, column: lexer.column };
        // Statements run on by themselves, so a continuation mark outside a literal says nothing.
        if is_continuation(lexer.rest) {
            lexer.take(1);
        } else if lexer.rest.is_empty() {
            if !lexer.next_line() {
                return Ok(tokens);
            }
        } else if lexer.rest.starts_with("/*") {
            lexer.comment(at)?;
        } else {
            tokens.push((lexer.token(at)?, at));
        }
    }
}

impl<'a> Lexer<'a> {
    fn next_line(&mut self) -> bool {
        let Some(line) = self.lines.get(self.line) else { return false };
        (self.line, self.rest, self.column) = (self.line + 1, line, 1);
        true
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        (self.rest, self.column) = (rest, self.column + taken.chars().count());
        taken
    }

    fn comment(&mut self, at: Position) -> Result<(), Diagnostic> {
        self.take(2);
        loop {
            if let Some(end) = self.rest.find("*/") {
                self.take(end + 2);
                return Ok(());
            }
            if !self.next_line() {
                return Err(Diagnostic::error(at, "this comment is never closed"));
            }
        }
    }

    fn token(&mut self, at: Position) -> Result<Token, Diagnostic> {
        if let Some((sign, name)) = SIGNS.iter().find(|(sign, _)| self.rest.starts_with(sign)) {
            self.take(sign.len());
            return Ok(Token::Sign(name));
        }
        if self.rest.starts_with('\'') {
            return self.literal(at).map(Token::Literal);
        }
        // Within a path, /* is part of a mask.
        let is_path = self.rest.starts_with('/') || self.rest.starts_with("**/");
        let ends = |(index, c): (usize, char)| {
            index > 0
                && (" ;(),'=<>|&¬^!".contains(c)
                    || is_continuation(&self.rest[index..])
                    || (!is_path && self.rest[index..].starts_with("/*")))
        };
        let word = self.take(
            self.rest
                .char_indices()
                .find(|&item| ends(item))
                .map_or(self.rest.len(), |(index, _)| index),
        );
        if word.contains(char::is_control) {
            return Err(Diagnostic::error(at, "there is a control character here"));
        }
        Ok(
            match (
                word.strip_prefix('&'),
                WORDS.iter().find(|(own, _)| own.eq_ignore_ascii_case(word)),
            ) {
                (Some(name), _) => Token::Variable(name.to_ascii_uppercase()),
                (None, Some((_, sign))) => Token::Sign(sign),
                (None, None) => Token::Word(word.into()),
            },
        )
    }

    fn literal(&mut self, at: Position) -> Result<String, Diagnostic> {
        let mut text = String::new();
        self.take(1);
        while text.chars().count() <= MAX_LITERAL_CHARS {
            if let Some(end) = self.rest.find('\'') {
                text.push_str(self.take(end));
                self.take(1);
                if self.rest.starts_with('\'') {
                    text.push_str(self.take(1));
                } else if text.chars().count() <= MAX_LITERAL_CHARS {
                    return Ok(text);
                }
                continue;
            }
            let (part, drops_blanks) =
                (self.rest.strip_suffix(['-', '+']), self.rest.ends_with('+'));
            let Some(part) = part.filter(|_| self.next_line()) else {
                return Err(Diagnostic::error(
                    at,
                    "this quote is never closed; end the line with + or - to go on",
                ));
            };
            text.push_str(part);
            self.take(if drops_blanks {
                self.rest.len() - self.rest.trim_start().len()
            } else {
                0
            });
        }
        Err(Diagnostic::error(at, "a literal has at most 255 characters"))
    }
}
