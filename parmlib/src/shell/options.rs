//! Reads `--options`, each of which is an operand of the grammar table.

use crate::command::Word;
use crate::grammar::{self, Keyword, Lookup, Support};
use crate::quote;
use crate::value::Kind;

/// An operand as an option, for help and completion.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShellOption {
    /// Its name, without the leading hyphens. An inner operand has its outer ones before it.
    pub name: String,
    /// What its value is, unless it needs none.
    pub value: Option<String>,
    /// Whether that value is a path.
    pub takes_path: bool,
    /// What it does.
    pub help: &'static str,
}

/// The options of a command.
pub fn options_of(command: &Keyword) -> Vec<ShellOption> {
    let mut all = Vec::new();
    for operand in command.children.iter().filter(|own| own.support == Support::Acts) {
        let shortest = operand.aliases.iter().find(|alias| alias.starts_with("ML"));
        let name = shortest.unwrap_or(&operand.name).to_ascii_lowercase();
        let slot = operand.slots.first().filter(|slot| !slot.optional);
        let value = slot.map(|slot| match slot.kind {
            Kind::Date => "yyyy-mm-dd".into(),
            Kind::Hhmmss => "hh:mm:ss".into(),
            kind => kind.to_string().to_ascii_lowercase(),
        });
        let takes_path = slot.is_some_and(|slot| matches!(slot.kind, Kind::Path | Kind::Name));
        all.push(ShellOption { name: name.clone(), value, takes_path, help: operand.help });
        let inner = options_of(operand).into_iter();
        all.extend(
            inner.map(|inner| ShellOption { name: format!("{name}-{}", inner.name), ..inner }),
        );
    }
    all
}

/// An operand that options have given.
struct Given {
    keyword: &'static Keyword,
    values: Vec<String>,
    inner: Vec<Given>,
}

/// The arguments after a verb.
#[derive(Default)]
pub(super) struct Split {
    /// Those that are no options, each with whether it stands outside all parentheses and quotes.
    plain: Vec<(Vec<u8>, bool)>,
    options: Vec<Given>,
}

impl Split {
    /// The words that follow the verb. `is_path` picks the plain arguments that are relative paths.
    pub fn words(&self, is_path: &dyn Fn(&[u8]) -> bool) -> Vec<Word> {
        let plain = self.plain.iter().map(|(text, is_outside)| match super::word(text) {
            Word::Text(text) if *is_outside && is_path(&text) => Word::Path(as_path(&text)),
            word => word,
        });
        plain.chain(self.options.iter().map(|given| Word::Text(given.text().into()))).collect()
    }

    pub fn has_options(&self) -> bool {
        !self.options.is_empty()
    }

    /// Whether the operand `name` is given, as an option or as a word.
    pub fn has(&self, verb: &Keyword, name: &str) -> bool {
        let is_named = |(text, _): &(Vec<u8>, bool)| {
            let word = String::from_utf8_lossy(text).to_ascii_uppercase();
            let word = word.split('(').next().unwrap_or_default();
            grammar::find(&verb.children, word).is_some_and(|own| own.name == name)
        };
        self.options.iter().any(|given| given.keyword.name == name)
            || self.plain.iter().any(is_named)
    }
}

impl Given {
    fn text(&self) -> String {
        let inside: Vec<_> =
            self.values.iter().cloned().chain(self.inner.iter().map(Self::text)).collect();
        match &inside[..] {
            [] => self.keyword.name.clone(),
            inside => format!("{}({})", self.keyword.name, inside.join(" ")),
        }
    }
}

/// Separates the options from the other arguments. `None` if they ask for help.
pub(super) fn split(
    verb: &'static Keyword,
    arguments: &[Vec<u8>],
) -> Result<Option<Split>, String> {
    let (mut split, mut rest) = (Split::default(), arguments.iter().map(Vec::as_slice).peekable());
    let (mut depth, mut in_quotes) = (0usize, false);
    while let Some(argument) = rest.next() {
        let is_outside = depth == 0 && !in_quotes;
        match argument.strip_prefix(b"--").filter(|_| is_outside) {
            Some(b"") => split.plain.extend(rest.by_ref().map(|path| (as_path(path), true))),
            Some(b"help") => return Ok(None),
            None if is_outside && argument == b"-h" => return Ok(None),
            Some(option) => {
                let (name, attached) = split_at(option, b'=');
                let mut path = resolve(verb, &String::from_utf8_lossy(name))?;
                let wanted = |next: &&[u8]| is_value_of(path[path.len() - 1], next);
                let value = attached.or_else(|| rest.next_if(wanted));
                let shown = format!("--{}", quote::printable(name));
                let value = descend(&mut path, value);
                add(verb, &mut split.options, &path, value)
                    .map_err(|why| format!("{shown} {why}"))?;
            }
            None => {
                let is_text = !quote::is_path(argument) && !super::has_plain_slash(argument);
                for byte in argument.iter().filter(|_| is_text) {
                    match byte {
                        b'\'' => in_quotes = !in_quotes,
                        b'(' if !in_quotes => depth += 1,
                        b')' if !in_quotes => depth = depth.saturating_sub(1),
                        _ => {}
                    }
                }
                split.plain.push((argument.to_vec(), is_outside));
            }
        }
    }
    Ok(Some(split))
}

fn split_at(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match text.iter().position(|byte| *byte == separator) {
        Some(at) => (&text[..at], Some(&text[at + 1..])),
        None => (text, None),
    }
}

fn as_path(text: &[u8]) -> Vec<u8> {
    let is_whole = quote::is_path(text) || text.is_empty() || text.starts_with(b"~/");
    if is_whole { text.to_vec() } else { [b"./", text].concat() }
}

/// The operands, from the outermost in, that an option's name stands for.
fn resolve(verb: &'static Keyword, name: &str) -> Result<Vec<&'static Keyword>, String> {
    let upper = name.to_ascii_uppercase();
    let (parts, joined): (Vec<_>, _) = (upper.split('-').collect(), upper.replace('-', ""));
    let mut inner = Vec::new();
    spelled_below(verb, &joined, &mut Vec::new(), &mut inner);
    let found = by_parts(verb, &parts).or_else(|| inner.pop().filter(|_| inner.is_empty()));
    let shown = quote::printable(name.as_bytes());
    found.ok_or_else(|| {
        if let Lookup::Ambiguous(names) = grammar::lookup(&verb.children, &joined) {
            format!("--{shown} could be --{}", names.join(" or --").to_ascii_lowercase())
        } else {
            let all = options_of(verb);
            let near = grammar::nearest(all.iter().map(|own| own.name.as_str()), name);
            let cure = match near.replace("mean ", "mean --") {
                near if near.is_empty() => "; --help lists the options".into(),
                near => near,
            };
            format!("--{shown} is not an option of {}{cure}", verb.name)
        }
    })
}

fn by_parts(outer: &'static Keyword, parts: &[&str]) -> Option<Vec<&'static Keyword>> {
    if parts.is_empty() {
        return Some(Vec::new());
    }
    (1..=parts.len().min(4)).rev().find_map(|count| {
        let word = Some(parts[..count].concat()).filter(|word| !word.is_empty())?;
        let keyword = grammar::find(&outer.children, &word)?;
        Some([vec![keyword], by_parts(keyword, &parts[count..])?].concat())
    })
}

fn spelled_below(
    outer: &'static Keyword,
    word: &str,
    path: &mut Vec<&'static Keyword>,
    found: &mut Vec<Vec<&'static Keyword>>,
) {
    for keyword in &outer.children {
        path.push(keyword);
        found.extend(keyword.spellings().any(|own| own == word).then(|| path.clone()));
        spelled_below(keyword, word, path, found);
        path.pop();
    }
}

/// The inner operand that a value names, as in `tape`, `cloud=S3` or `cloud(S3)`, and its own value.
fn inner_of<'v>(
    outer: &'static Keyword,
    value: &'v [u8],
) -> Option<(&'static Keyword, Option<&'v [u8]>)> {
    let (name, own) = match value.strip_suffix(b")") {
        Some(open) => split_at(open, b'('),
        None => split_at(value, b'='),
    };
    let word =
        Some(str::from_utf8(name).ok()?.to_ascii_uppercase()).filter(|word| !word.is_empty())?;
    Some((grammar::find(&outer.children, &word)?, own))
}

/// Whether the argument after an option is its value.
fn is_value_of(keyword: &'static Keyword, next: &[u8]) -> bool {
    let Some(slot) = keyword.slots.first() else { return inner_of(keyword, next).is_some() };
    let takes_path = matches!(slot.kind, Kind::Path | Kind::Name | Kind::Prefix);
    let is_name = quote::is_path(next) || next.contains(&b'.');
    !next.starts_with(b"--") && (!slot.optional || takes_path || !is_name)
}

/// Follows a value that names an inner operand, and returns what is left of it.
fn descend<'v>(path: &mut Vec<&'static Keyword>, mut value: Option<&'v [u8]>) -> Option<&'v [u8]> {
    while let Some(&outer) = path.last().filter(|outer| outer.slots.is_empty())
        && let Some((inner, own)) = value.and_then(|value| inner_of(outer, value))
    {
        path.push(inner);
        value = own;
    }
    value
}

fn add(
    outer: &'static Keyword,
    options: &mut Vec<Given>,
    path: &[&'static Keyword],
    value: Option<&[u8]>,
) -> Result<(), String> {
    let Some((&keyword, below)) = path.split_first() else { return Ok(()) };
    let takes_more = |given: &Given| {
        let has_room =
            keyword.slots.iter().any(|slot| slot.list) || given.values.len() < keyword.slots.len();
        std::ptr::eq(given.keyword, keyword) && (has_room || value.is_none() || !below.is_empty())
    };
    let at = options.iter().rposition(takes_more).unwrap_or_else(|| {
        options.push(Given { keyword, values: Vec::new(), inner: Vec::new() });
        options.len() - 1
    });
    let slot = keyword.slots.get(options[at].values.len()).or(keyword.slots.last());
    match (slot, value) {
        _ if !below.is_empty() => add(keyword, &mut options[at].inner, below, value),
        (Some(slot), None) if !slot.optional => Err(format!("needs a value: {}", slot.kind)),
        (_, None) => Ok(()),
        (None, Some(_)) if keyword.children.is_empty() => Err("takes no value".into()),
        (None, Some(_)) => {
            let names: Vec<_> = options_of(keyword).into_iter().map(|own| own.name).collect();
            Err(format!("takes one of {}", names.join(", ")))
        }
        (Some(slot), Some(value)) => {
            let at_time = value.iter().position(|byte| b"Tt ".contains(byte));
            let time = grammar::find(&outer.children, "TIME").filter(|_| slot.kind == Kind::Date);
            let (value, time) = match at_time.zip(time) {
                Some((at, time)) if at > 0 => (&value[..at], Some((time, &value[at + 1..]))),
                _ => (value, None),
            };
            options[at].values.extend(literals(&keyword.name, slot.kind, value));
            time.map_or(Ok(()), |(time, value)| add(outer, options, &[time], Some(value)))
        }
    }
}

/// A value as command text. Only kinds that can hold neither a blank nor a comma are split at those.
fn literals(name: &str, kind: Kind, value: &[u8]) -> Vec<String> {
    let parts = || value.split(|byte| b", ".contains(byte));
    let digits =
        |time: &[u8]| time.iter().copied().filter(|byte| *byte != b':').collect::<Vec<_>>();
    let values = match kind {
        Kind::Path => vec![as_path(value)],
        Kind::Name | Kind::Prefix if value.contains(&b'/') => vec![as_path(value)],
        Kind::Hhmm => parts().map(digits).collect(),
        // An option's value is one pattern, and no list of them.
        Kind::Pattern if name == "EXCLUDE" && !value.iter().any(|byte| b"{[\\".contains(byte)) => {
            vec![value.split(|&byte| byte == b',').collect::<Vec<_>>().join(&b"\\,"[..])]
        }
        Kind::Hhmmss if value.len() == 5 => vec![[value, b":00"].concat()],
        Kind::Choice(_) | Kind::Number | Kind::Volser | Kind::Class => {
            parts().map(Vec::from).collect()
        }
        _ => vec![value.to_vec()],
    };
    values.iter().map(|value| quote::always_quoted(value)).collect()
}
