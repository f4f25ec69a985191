//! Joins the lines of a member into logical records: sequence numbers and continuation.

use crate::diagnostic::{Diagnostic, Position};
use crate::lexer::Piece;

const TEXT_COLUMNS: usize = 72;
const SEQUENCE_COLUMNS: usize = 8;

/// The text of one command, with the place of each byte.
#[derive(Default)]
pub(crate) struct Record {
    pub pieces: Vec<Piece>,
    /// The comment-only or blank line without a mark at which a continued command ended.
    pub cut_by: Option<Cut>,
}

#[derive(Clone, Copy)]
pub(crate) struct Cut {
    pub at: Position,
    pub what: &'static str,
}

/// The lines without their sequence numbers and trailing blanks.
pub(crate) fn without_sequence_numbers(
    lines: &[String],
    notes: &mut Vec<Diagnostic>,
) -> Vec<String> {
    let numbered = lines.iter().filter(|line| split_sequence(line).is_some()).count() * 2
        > lines.iter().filter(|line| !line.trim().is_empty()).count();
    (1..).zip(lines).map(|(number, line)| text_of(line, numbered, number, notes)).collect()
}

pub(crate) fn records(lines: &[String], diagnostics: &mut Vec<Diagnostic>) -> Vec<Record> {
    let mut records = Vec::new();
    let mut record = Record::default();
    let mut mark = None;
    for (index, text) in without_sequence_numbers(lines, diagnostics).iter().enumerate() {
        let next_mark = text.chars().last().filter(|c| matches!(c, '-' | '+'));
        let body = &text[..text.len() - usize::from(next_mark.is_some())];
        let significant = skip_filler(body);
        let kept = if mark == Some('+') { significant } else { body };
        let column_of = |tail: &str| body[..body.len() - tail.len()].chars().count() + 1;
        let at = Position { line: index + 1, column: column_of(kept) };
        if mark.is_some() && next_mark.is_none() && significant.is_empty() {
            let what = if body.is_empty() { "blank line" } else { "comment" };
            let at = Position { column: column_of(body.trim_start()), ..at };
            record.cut_by = Some(Cut { at, what });
        }
        record.pieces.push(Piece::Text(kept.as_bytes().to_vec(), at));
        mark = next_mark;
        if mark.is_none() {
            records.push(std::mem::take(&mut record));
        }
    }
    if mark.is_some() {
        records.push(record);
    }
    records
}

fn text_of(line: &str, numbered: bool, number: usize, notes: &mut Vec<Diagnostic>) -> String {
    let text = match split_sequence(line) {
        // Digits that run on from column 72 may be real text, unless most lines are numbered.
        Some(text) if numbered || text.ends_with([' ', '\t']) => text,
        _ => line,
    };
    let text: String = text.chars().map(|c| if c.is_whitespace() { ' ' } else { c }).collect();
    let text = text.trim_end();
    if text.chars().count() > TEXT_COLUMNS && !skip_filler(text).is_empty() {
        notes.push(Diagnostic::note(
            Position { line: number, column: TEXT_COLUMNS + 1 },
            "text past column 72 is read here; DFSMShsm would ignore it",
        ));
    }
    text.to_owned()
}

/// The first 72 columns, if the rest of the line looks like a sequence number.
pub(crate) fn split_sequence(line: &str) -> Option<&str> {
    let (split, _) = line.char_indices().nth(TEXT_COLUMNS)?;
    let field = line[split..].trim_end();
    let digits = field.trim_start().trim_start_matches(|c: char| c.is_ascii_alphabetic());
    let is_number = field.len() == SEQUENCE_COLUMNS
        && (digits.len() >= 3 || field.starts_with(' '))
        && !digits.is_empty()
        && digits.bytes().all(|b| b.is_ascii_digit());
    is_number.then_some(&line[..split])
}

/// What follows any leading blanks, commas and closed comments.
fn skip_filler(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches([' ', ',']);
        match text.strip_prefix("/*").and_then(|comment| comment.split_once("*/")) {
            Some((_, rest)) => text = rest,
            None => return text,
        }
    }
}
