//! The plain verbs, and the short help that `--help` gives on each.

use std::sync::LazyLock;

use super::options::{ShellOption, Split, options_of};
use crate::command::Word;
use crate::grammar::{self, Keyword};

/// A plain verb: the command that it stands for, and what most people need to know of it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Guide {
    /// The verb, in small letters.
    pub verb: &'static str,
    /// The command that it stands for.
    pub command: &'static Keyword,
    /// What it is for, in one sentence.
    pub purpose: &'static str,
    /// The names of its common options.
    pub options: Vec<&'static str>,
    /// Command lines, without `hsend`.
    pub examples: Vec<&'static str>,
    /// The operands that it adds. One that ends in `?` is added only if a path is named, and one that
    /// ends in `()` takes the path.
    implied: Vec<&'static str>,
    /// The operands that keep those from being added.
    unless: Vec<&'static str>,
}

/// Every plain verb, the most common first.
pub fn guides() -> &'static [Guide] {
    static GUIDES: LazyLock<Vec<Guide>> = LazyLock::new(|| {
        let entries = include_str!("../grammar/verbs.txt").split("\n\n");
        entries.filter(|entry| !entry.starts_with('#')).filter_map(Guide::read).collect()
    });
    &GUIDES
}

impl Guide {
    fn read(entry: &'static str) -> Option<Self> {
        let (head, purpose) = entry.lines().next()?.split_once(" : ")?;
        let (verb, meaning) = head.split_once(" = ")?;
        let mut words = meaning.split(' ');
        let lines = |start| entry.lines().filter_map(move |line| line.trim().strip_prefix(start));
        Some(Self {
            verb,
            command: grammar::find(grammar::commands(), words.next()?)?,
            purpose,
            options: lines("options ").flat_map(|line| line.split(' ')).collect(),
            examples: lines("hsend ").collect(),
            implied: words.collect(),
            unless: lines("unless ").flat_map(|line| line.split(' ')).collect(),
        })
    }

    pub(super) fn add_implied(&self, words: &mut Vec<Word>, given: &Split) {
        let names_path = words.iter().any(|word| match word {
            Word::Path(_) => true,
            Word::Text(text) => text == b"." || text == b"..",
        });
        let is_wanted = names_path && !self.unless.iter().any(|name| given.has(self.command, name));
        for operand in self.implied.iter().filter(|own| is_wanted || !own.ends_with('?')) {
            let operand = operand.trim_end_matches('?');
            if operand.ends_with("()") {
                // The path is that operand's value.
                let first = words.iter().position(|word| matches!(word, Word::Path(_)));
                words.insert(
                    first.unwrap_or(words.len()),
                    Word::Text(operand.trim_end_matches("()").into()),
                );
                continue;
            }
            words.extend((!given.has(self.command, operand)).then(|| Word::Text(operand.into())));
        }
    }
}

/// The common options of a plain verb with examples, or all the options of any other command.
pub(super) fn help(verb: &'static Keyword, guide: Option<&Guide>) -> Vec<String> {
    const SYNTAX_COLUMNS: usize = 28;
    let command = guide.map_or(verb, |guide| guide.command);
    let name = guide.map_or_else(|| verb.name.to_ascii_lowercase(), |guide| guide.verb.into());
    let mut options = options_of(command);
    if let Some(guide) = guide {
        let rank = |option: &ShellOption| guide.options.iter().position(|own| *own == option.name);
        options.retain(|option| rank(option).is_some());
        options.sort_by_key(rank);
    }
    let names = crate::help::slots(command).replace("name", "path");
    let mut lines = vec![
        format!("{}.", guide.map_or(verb.help, |guide| guide.purpose)),
        String::new(),
        format!("Usage: hsend {name} {names} [options]").replace("  ", " "),
    ];
    lines.extend((!options.is_empty()).then(|| "\nOptions:".into()));
    for ShellOption { name, value, help, .. } in options {
        let syntax = format!("  --{name} {} ", value.unwrap_or_default());
        lines.push(format!("{syntax:SYNTAX_COLUMNS$}{help}").trim_end().into());
    }
    if let Some(guide) = guide {
        lines.push("\nExamples:".into());
        lines.extend(guide.examples.iter().map(|example| format!("  hsend {example}")));
        lines.push(format!("\n`hsend {} --help` lists every option.", command.name));
    }
    lines
}
