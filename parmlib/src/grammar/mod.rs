//! The one table of commands and keywords. It drives parsing, help and completion.
//!
//! The table is text, a keyword a line, with sub-keywords indented below it:
//!
//! ```text
//! NAME=ALIAS(value value? value...) @group !attribute : help
//! ```
//!
//! - `A|B` declares keywords that exclude each other, as do those that share an `@group`.
//!   `[NO]X` declares `X` and `NOX`.
//! - A value is a [`Kind`], `low-high`, or choices joined by `/`. `?` makes it optional and
//!   `...` a list.
//! - `%name` opens a block of lines that `+name` includes.
//! - `!inert` and `!never` set the [`Support`]; their help is the reason.
//!   The other attributes are the fields of [`Traits`]. `!ext2` and `!ext3` are `!ext` for later releases.

mod load;

use std::sync::LazyLock;

use crate::value::Kind;

pub(crate) const DEFAULTS: &str = include_str!("defaults.txt");

static COMMANDS: LazyLock<Vec<Keyword>> = LazyLock::new(|| {
    let mut commands = load::table(include_str!("commands.txt"));
    commands.extend(load::table(include_str!("setsys.txt")));
    commands.extend(load::table(include_str!("library.txt")));
    commands.sort_by(|a, b| a.name.cmp(&b.name));
    commands
});

/// Every command, by name.
pub fn commands() -> &'static [Keyword] {
    &COMMANDS
}

/// What arcd does with a keyword.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Support {
    /// It has its effect.
    #[default]
    Acts,
    /// It has no meaning on Linux, and is accepted with a note.
    Inert,
    /// It asks for something that arcd will not do, and is refused.
    Never,
}

/// What the attributes in the table say of a keyword.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    /// A command that any user may issue.
    pub user: bool,
    /// A command that only a member may hold.
    pub member: bool,

    /// An addition of arcd's, which never makes a DFSMShsm abbreviation ambiguous.
    pub ext: bool,
    /// The release that added it, counted from 0. It makes no abbreviation of an earlier one ambiguous.
    pub release: u8,
    /// A setting that cancels the others at its level.
    pub clears: bool,
    /// A setting whose values accumulate.
    pub adds: bool,
    /// The `NO` form of a pair.
    pub negative: bool,
}

/// A positional value of a command or keyword.
#[derive(Clone, Debug)]
pub struct Slot {
    /// What may stand there.
    pub kind: Kind,
    /// Whether it may be left out.
    pub optional: bool,
    /// Whether several values may stand there.
    pub list: bool,
}

/// A command or a keyword.
#[derive(Clone, Debug, Default)]
pub struct Keyword {
    /// Its full spelling, in capitals.
    pub name: String,
    /// Its other spellings.
    pub aliases: Vec<String>,
    /// Its positional values.
    pub slots: Vec<Slot>,
    /// The keywords that may stand inside it.
    pub children: Vec<Keyword>,
    /// The name that it shares with the keywords that it excludes.
    pub group: Option<String>,
    /// Whether it acts.
    pub support: Support,
    /// Its attributes.
    pub traits: Traits,
    /// What it does, or why it does not act.
    pub help: &'static str,
}

impl Keyword {
    pub(crate) fn spellings(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name.as_str()).chain(self.aliases.iter().map(String::as_str))
    }

    /// Whether giving `other` after this keyword replaces it.
    pub(crate) fn yields_to(&self, other: &Keyword) -> bool {
        self.name == other.name || (self.group.is_some() && self.group == other.group)
    }
}

pub(crate) enum Lookup<'a> {
    Found(&'a Keyword),
    Ambiguous(Vec<&'a str>),
    Unknown,
}

/// Finds the upper-case `word` among `keywords`: an exact spelling, or else a unique prefix.
pub(crate) fn lookup<'a>(keywords: &'a [Keyword], word: &str) -> Lookup<'a> {
    if let Some(exact) = keywords.iter().find(|k| k.spellings().any(|s| s == word)) {
        return Lookup::Found(exact);
    }
    let mut found: Vec<_> =
        keywords.iter().filter(|k| k.spellings().any(|s| s.starts_with(word))).collect();
    let rank = |keyword: &Keyword| (keyword.traits.release, keyword.traits.ext);
    let first = found.iter().map(|keyword| rank(keyword)).min();
    found.retain(|keyword| Some(rank(keyword)) == first);
    match found[..] {
        [] => Lookup::Unknown,
        [one] => Lookup::Found(one),
        _ => Lookup::Ambiguous(found.iter().map(|k| k.name.as_str()).collect()),
    }
}

pub(crate) fn find<'a>(keywords: &'a [Keyword], word: &str) -> Option<&'a Keyword> {
    match lookup(keywords, word) {
        Lookup::Found(keyword) => Some(keyword),
        _ => None,
    }
}

/// `; did you mean X?` for the spelling nearest to `word`, or nothing if none is near.
pub(crate) fn suggestion(keywords: &[Keyword], word: &str) -> String {
    nearest(keywords.iter().flat_map(Keyword::spellings), word)
}

pub(crate) fn nearest<'a>(spellings: impl Iterator<Item = &'a str>, word: &str) -> String {
    const LONGEST_KEYWORD: usize = 40;
    if word.len() > LONGEST_KEYWORD {
        return String::new();
    }
    spellings
        .map(|spelling| (strsim::damerau_levenshtein(spelling, word), spelling))
        .min()
        .filter(|(distance, _)| *distance <= word.len().div_ceil(3))
        .map_or_else(String::new, |(_, spelling)| format!("; did you mean {spelling}?"))
}
