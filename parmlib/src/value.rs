//! The values that operands take, and how each kind is read.

use std::fmt;

use jiff::civil::{Date, Time};

use crate::command::Context;
use crate::encoding::CodePage;
use crate::lexer::{Form, Node};
use crate::names::{self, AbsPath, Target, Volser};
use crate::{grammar, quote};

const EXITS: &str = "AD/BD/BE/CB/CD/CR/ED/IN/M2/MD/MM/MV/RD/RP/SA/SD/SK/TD/TE/TV";
const MAX_CYCLE_DAYS: usize = 31;

/// What may stand in one position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Words and ranges of numbers, joined by `/`.
    Choice(&'static str),
    /// A whole number.
    Number,
    /// YES or NO.
    YesNo,
    /// Any word, folded to capitals.
    Word,
    /// Any word, as it was typed.
    Text,
    /// A volume serial.
    Volser,
    /// Two volume serials, `first:last`.
    Range,
    /// A kind of device, such as 3390.
    Unit,
    /// The name of a cloud.
    Cloud,
    /// The label of a key.
    Label,
    /// The id of a host.
    Host,
    /// A data set name, mask or path.
    Name,
    /// A data set, perhaps with a member or a relative generation.
    Reference,
    /// A mask of data set names.
    Mask,
    /// The name of a class or group.
    Class,
    /// An expiry date: `yyyy/mm/dd`, `yyyy/ddd` or `yyddd`.
    Expiry,
    /// A path.
    Path,
    /// The beginning of a name, or a path.
    Prefix,
    /// A pattern of EXCLUDE.
    Pattern,
    /// One qualifier of a data set name.
    Qualifier,
    /// A login name or a user id.
    User,
    /// A date.
    Date,
    /// A time of day, to the minute.
    Hhmm,
    /// A time of day, to the second.
    Hhmmss,
    /// A letter Y or N for each day of a cycle.
    Cycle,
    /// A path, or any word.
    Key,
    /// Anything, parentheses included.
    Any,
    /// The rest of the command, as it was typed.
    Rest,
    /// A data set as for [`Kind::Reference`], or a path.
    Source,
    /// A number of bytes, perhaps with K, M, G or T.
    Bytes,
    /// A snapshot: its id, a date, LATEST, PREVIOUS or YESTERDAY.
    Snapshot,
    /// A data set, a member or a mask.
    Entry,
    /// The number of an EBCDIC code page.
    CodePage,
}

const KINDS: [(&str, Kind); 33] = [
    ("entry", Kind::Entry),
    ("codepage", Kind::CodePage),
    ("source", Kind::Source),
    ("size", Kind::Bytes),
    ("id", Kind::Snapshot),
    ("n", Kind::Number),
    ("yn", Kind::YesNo),
    ("word", Kind::Word),
    ("text", Kind::Text),
    ("volser", Kind::Volser),
    ("range", Kind::Range),
    ("unit", Kind::Unit),
    ("cloud", Kind::Cloud),
    ("host", Kind::Host),
    ("label", Kind::Label),
    ("name", Kind::Name),
    ("path", Kind::Path),
    ("dataset", Kind::Reference),
    ("mask", Kind::Mask),
    ("class", Kind::Class),
    ("expiry", Kind::Expiry),
    ("prefix", Kind::Prefix),
    ("pattern", Kind::Pattern),
    ("qualifier", Kind::Qualifier),
    ("user", Kind::User),
    ("date", Kind::Date),
    ("hhmm", Kind::Hhmm),
    ("hhmmss", Kind::Hhmmss),
    ("cycle", Kind::Cycle),
    ("any", Kind::Any),
    ("key", Kind::Key),
    ("rest", Kind::Rest),
    ("exit", Kind::Choice(EXITS)),
];

/// A value that has been read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A whole number.
    Number(u64),
    /// YES or NO.
    Flag(bool),
    /// A word or a name.
    Text(String),
    /// A data set, a mask or a path.
    Target(Target),
    /// A date.
    Date(Date),
    /// A time of day.
    Time(Time),
    /// A time of day as `hhmm`, which may be 2400.
    Clock(u16),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Flag(flag) => f.write_str(if *flag { "YES" } else { "NO" }),
            Self::Text(text) => text.fmt(f),
            Self::Target(target) => target.fmt(f),
            Self::Date(date) => date.strftime("%Y/%m/%d").fmt(f),
            Self::Time(time) => time.strftime("%H%M%S").fmt(f),
            Self::Clock(hhmm) => write!(f, "{hhmm:04}"),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Choice(choices) => f.write_str(&choices.replace('/', "|")),
            Self::YesNo => f.write_str("YES|NO"),
            Self::Date => f.write_str("yyyy/mm/dd"),
            Self::Rest => f.write_str("text"),
            kind => f.write_str(KINDS.iter().find(|(_, k)| k == kind).map_or("", |(name, _)| name)),
        }
    }
}

impl Kind {
    pub(crate) fn from_table(text: &'static str) -> Self {
        KINDS.iter().find(|(name, _)| *name == text).map_or(Self::Choice(text), |(_, kind)| *kind)
    }

    /// Reads `node`, or says what is wrong with it.
    pub(crate) fn read(self, node: &Node, context: &Context) -> Result<Value, String> {
        let upper = node.upper();
        let as_typed = || Value::Text(quote::printable(&node.text));
        let expected = |what: &str| format!("{upper} is not {what}");
        let text_if = |valid: bool, what: &str| {
            if valid { Ok(Value::Text(upper.clone())) } else { Err(expected(what)) }
        };
        let checked = |result: Result<(), names::NameError>| {
            result.map(|()| Value::Text(upper.clone())).map_err(|error| error.to_string())
        };
        if !matches!(self, Self::Any | Self::Rest | Self::Pattern) {
            unfilled(node)?;
        }
        match self {
            Self::Choice(choices) => choice(choices, &upper),
            Self::Number => number(&upper).map(Value::Number).ok_or_else(|| expected("a number")),
            Self::YesNo => match upper.as_str() {
                "Y" | "YES" => Ok(Value::Flag(true)),
                "N" | "NO" => Ok(Value::Flag(false)),
                _ => Err(expected("YES or NO")),
            },
            Self::Key | Self::Source if node.is_path() => Self::Path.read(node, context),
            Self::Source => Self::Reference.read(node, context),
            Self::Bytes => {
                bytes(&upper).map(Value::Number).ok_or_else(|| expected("a size such as 500M"))
            }
            Self::Snapshot => text_if(
                upper.parse::<crate::request::Which>().is_ok(),
                "a snapshot: at least 4 digits of its id, a date, LATEST, PREVIOUS or YESTERDAY",
            ),
            Self::Word | Self::Any | Self::Key => Ok(Value::Text(upper)),
            Self::Text | Self::Rest => Ok(as_typed()),
            Self::Pattern => String::from_utf8(node.text.clone())
                .map(Value::Text)
                .map_err(|_| "a pattern must be UTF-8; write ? for any other byte".into()),
            Self::User if node.form == Form::Quoted => Ok(as_typed()),
            Self::User => Ok(Value::Text(upper.to_ascii_lowercase())),
            Self::Volser => checked(upper.parse::<Volser>().map(drop)),
            Self::Cloud => checked(upper.parse::<names::CloudName>().map(drop)),
            Self::Label => checked(upper.parse::<names::KeyLabel>().map(drop)),
            Self::Reference | Self::Mask => {
                let prefix = context.prefix.as_ref().filter(|_| node.form == Form::Word);
                let full =
                    prefix.map_or_else(|| upper.clone(), |prefix| format!("{prefix}.{upper}"));
                let valid = if self == Self::Mask {
                    full.parse::<names::Mask>().map(drop)
                } else {
                    full.parse::<names::Reference>().map(drop)
                };
                valid.map(|()| Value::Text(full)).map_err(|error| error.to_string())
            }
            Self::Entry => Self::Reference
                .read(node, context)
                .or_else(|why| Self::Mask.read(node, context).map_err(|_| why)),
            Self::CodePage => {
                let page = upper
                    .trim_start_matches("IBM")
                    .trim_start_matches("CP")
                    .trim_start_matches('-')
                    .parse()
                    .ok()
                    .and_then(CodePage::of_number);
                page.and_then(CodePage::number)
                    .map(|number| Value::Number(number.into()))
                    .ok_or_else(|| expected(&format!("one of the code pages {}", CodePage::KNOWN)))
            }
            Self::Class => checked(upper.parse::<names::ClassName>().map(drop)),
            Self::Expiry => {
                expiry(&upper).ok_or_else(|| expected("a date yyyy/mm/dd, yyyy/ddd or yyddd"))
            }
            Self::Host => checked(upper.parse::<names::HostId>().map(drop)),
            Self::Range => text_if(volser_range(&upper).is_some(), "a range such as A00000:A00099"),
            Self::Unit => text_if(
                upper.len() <= 8
                    && upper.chars().all(|c| c.is_alphanumeric() || "-@#$".contains(c)),
                "a unit name such as 3390 or 3590-1",
            ),
            Self::Qualifier => {
                text_if(upper.len() < 8 && names::is_qualifier(&upper), "a qualifier of 1 to 7")
            }
            Self::Cycle => text_if(
                upper.len() <= MAX_CYCLE_DAYS && upper.chars().all(|c| "YN".contains(c)),
                "a cycle of 1 to 31 letters Y and N",
            ),
            Self::Prefix if !node.is_path() => {
                checked(upper.trim_end_matches('.').parse::<names::Dsn>().map(drop))
            }
            Self::Path | Self::Prefix => AbsPath::new(&node.text, context.cwd.as_deref())
                .map(|path| Value::Target(Target::Path(path)))
                .map_err(|error| error.to_string()),
            Self::Name => target(node, context).map(Value::Target),
            Self::Date => {
                date(&upper).map(Value::Date).ok_or_else(|| expected("a date yyyy/mm/dd"))
            }
            Self::Hhmm => hhmm(&upper).map(Value::Clock).ok_or_else(|| expected("a time hhmm")),
            Self::Hhmmss => time(&upper).map(Value::Time).ok_or_else(|| expected("a time hhmmss")),
        }
    }
}

/// Refuses what a template or a system symbol left to be filled in.
pub(crate) fn unfilled(node: &Node) -> Result<(), String> {
    match node.text.first() {
        Some(b'?' | b'_') if node.form == Form::Word => {
            Err(format!("{} is a placeholder that has not been filled in", node.upper()))
        }
        Some(b'&') if node.form == Form::Word => Err(format!(
            "{} is a system symbol, and none is defined; write its value",
            node.upper()
        )),
        None => Err("a value is empty".into()),
        _ => Ok(()),
    }
}

fn number(text: &str) -> Option<u64> {
    text.bytes().all(|b| b.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}

fn choice(choices: &'static str, text: &str) -> Result<Value, String> {
    // An exit may be given by the name of its module.
    let text = text
        .strip_prefix("ARC")
        .and_then(|name| name.strip_suffix("EXT"))
        .filter(|_| choices == EXITS)
        .unwrap_or(text);
    let range = |choice: &str| {
        let (low, high) = choice.split_once('-').unwrap_or((choice, choice));
        Some(number(low)?..=number(high)?)
    };
    if let Some(n) = number(text)
        && choices.split('/').filter_map(range).any(|range| range.contains(&n))
    {
        return Ok(Value::Number(n));
    }
    let words = || choices.split('/').filter(|choice| range(choice).is_none());
    let abbreviated: Vec<_> = words().filter(|word| word.starts_with(text)).collect();
    match (words().find(|word| *word == text), &abbreviated[..]) {
        (Some(word), _) | (None, &[word]) => Ok(Value::Text(word.to_owned())),
        _ => {
            let valid = choices.replace('-', " to ").replace('/', " or ");
            Err(format!("{text} is not {valid}{}", grammar::nearest(words(), text)))
        }
    }
}

pub(crate) fn volser_range(text: &str) -> Option<(Volser, Volser)> {
    let (first, last) = text.split_once(':')?;
    Some((first.parse().ok()?, last.parse().ok()?))
}

fn target(node: &Node, context: &Context) -> Result<Target, String> {
    if node.is_relative_path() && context.cwd.is_some() {
        let path = AbsPath::new(&node.text, context.cwd.as_deref());
        return path.map(Target::Path).map_err(|error| error.to_string());
    }
    let parse = |text| Target::parse(text, context.cwd.as_deref()).map_err(|e| e.to_string());
    match (parse(&node.text)?, &context.prefix) {
        (Target::Name(_) | Target::Mask(_) | Target::Generation(..), Some(prefix))
            if node.form == Form::Word =>
        {
            parse(&[prefix.as_str().as_bytes(), b".", &node.text].concat())
        }
        (target, _) => Ok(target),
    }
}

fn date(text: &str) -> Option<Date> {
    let [year, month, day] = text.split(['/', '-']).collect::<Vec<_>>()[..] else { return None };
    let year = match (year.len(), i16::try_from(number(year)?).ok()?) {
        (2, year @ 70..) => 1900 + year,
        (2, year) => 2000 + year,
        (4, year) => year,
        _ => return None,
    };
    Date::new(year, number(month)?.try_into().ok()?, number(day)?.try_into().ok()?).ok()
}

/// A date, or `Flag(false)` for one of those that mean never.
fn expiry(text: &str) -> Option<Value> {
    if ["99365", "99366", "99999", "1999/365", "1999/366", "1999365", "1999366"].contains(&text) {
        return Some(Value::Flag(false));
    }
    let full = if text.len() == 5 {
        format!("19{}/{}", text.get(..2)?, text.get(2..)?)
    } else if number(text).is_some() && text.len() == 7 {
        format!("{}/{}", &text[..4], &text[4..])
    } else {
        text.to_owned()
    };
    date(text).or_else(|| Date::strptime("%Y/%j", full).ok()).map(Value::Date)
}

fn hhmm(text: &str) -> Option<u16> {
    u16::try_from(number(text)?).ok().filter(|hhmm| *hhmm <= 2400 && hhmm % 100 < 60)
}

fn time(text: &str) -> Option<Time> {
    let digits = text.replace(':', "");
    (digits.len() == 6).then(|| Time::strptime("%H%M%S", digits).ok()).flatten()
}

/// A size, whose units are powers of 1024.
fn bytes(text: &str) -> Option<u64> {
    let text = text.trim_end_matches('B').trim_end_matches('I');
    let unit = text.chars().last().and_then(|last| "KMGT".find(last));
    let digits = unit.map_or(text, |_| &text[..text.len() - 1]);
    digits.trim().parse::<u64>().ok()?.checked_mul(unit.map_or(1, |unit| 1 << (10 * (unit + 1))))
}
