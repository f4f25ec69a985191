//! Volume serials, data set names, masks and paths.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::quote;

const MAX_DSN_CHARS: usize = 44;
const MAX_QUALIFIER_CHARS: usize = 8;
/// The longest path in a command.
pub const MAX_PATH_BYTES: usize = 16 * 1024;

/// Why some text is not a valid name.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NameError(String);

fn invalid(text: &str, what: &str, rule: &str) -> NameError {
    let shown: String = text.chars().take(100).collect();
    NameError(format!("{} is not {what}: {rule}", quote::printable(shown.as_bytes())))
}

macro_rules! upper_case_name {
    ($(#[$doc:meta])* $name:ident, $what:literal, $rule:literal, $valid:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The name, in capitals.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = NameError;

            fn from_str(text: &str) -> Result<Self, NameError> {
                let upper = text.to_ascii_uppercase();
                let valid: fn(&str) -> bool = $valid;
                if valid(&upper) { Ok(Self(upper)) } else { Err(invalid(text, $what, $rule)) }
            }
        }

        impl TryFrom<String> for $name {
            type Error = NameError;

            fn try_from(text: String) -> Result<Self, NameError> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

fn is_name_char(c: char) -> bool {
    c.is_ascii_uppercase() || c.is_ascii_digit() || "@#$-".contains(c)
}

pub(crate) fn is_qualifier(text: &str) -> bool {
    (1..=MAX_QUALIFIER_CHARS).contains(&text.len())
        && text.chars().all(is_name_char)
        && !text.starts_with(|c: char| c.is_ascii_digit() || c == '-')
}

upper_case_name!(
    /// A volume serial.
    Volser,
    "a volume serial",
    "it has 1 to 6 letters, digits or @#$-",
    |text| (1..=6).contains(&text.len()) && text.chars().all(is_name_char)
);

/// The name of a replica in `arcd.toml`. One that is a directory is a cloud of that name too.
pub type ReplicaName = CloudName;

upper_case_name!(
    /// The name of a cloud in `arcd.toml`.
    CloudName,
    "a cloud name",
    "it has 1 to 30 letters, digits or @#$-_",
    |text| (1..=30).contains(&text.len()) && text.chars().all(|c| is_name_char(c) || c == '_')
);

upper_case_name!(
    /// The name of an SMS class, a storage group or a copy pool. Only a copy pool's is longer than 8.
    ClassName,
    "the name of a class or group",
    "it has 1 to 8 letters, digits or @#$, or for a copy pool up to 30, and starts with a letter",
    |text| text.len() <= 30 && text.chars().all(|c| is_name_char(c) && c != '-') && text.starts_with(|c: char| !c.is_ascii_digit())
);

impl std::borrow::Borrow<str> for Volser {
    fn borrow(&self) -> &str {
        self.as_str()
    }
}

impl std::borrow::Borrow<str> for ClassName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

upper_case_name!(
    /// The name of a member of a partitioned data set.
    MemberName,
    "a member name",
    "it has 1 to 8 letters, digits or @#$, and starts with a letter",
    |text| is_qualifier(text) && !text.contains('-')
);

upper_case_name!(
    /// The name of an encryption key.
    KeyLabel,
    "a key label",
    "it has 1 to 64 letters, digits or @#$.-, and starts with a letter",
    |text| text.len() <= 64 && text.get(..1).is_some_and(is_qualifier) && text.chars().all(|c| is_name_char(c) || c == '.')
);

upper_case_name!(
    /// The id of one daemon among those that share a member.
    HostId,
    "a host id",
    "it is one letter, digit or @#$",
    |text| text.len() == 1 && text != "-" && text.chars().all(is_name_char)
);

impl Default for HostId {
    fn default() -> Self {
        Self("1".into())
    }
}

upper_case_name!(
    /// A data set name.
    Dsn,
    "a data set name",
    "it has up to 44 characters, in qualifiers of 1 to 8 that start with a letter; \
     a path starts with / or ./",
    |text| text.len() <= MAX_DSN_CHARS && text.split('.').all(is_qualifier)
);

upper_case_name!(
    /// A pattern of data set names: `%` is one character, `*` any within a qualifier, and `**`
    /// any number of qualifiers.
    Mask,
    "a mask",
    "it is a data set name with %, * or a qualifier **; a path starts with / or ./",
    |text| {
        let qualifier = |q: &str| {
            q == "**"
                || (!q.is_empty()
                    && !q.contains("**")
                    && q.chars().all(|c| is_name_char(c) || "*%".contains(c)))
        };
        text.len() <= 2 * MAX_DSN_CHARS && text.split('.').all(qualifier)
    }
);

impl Dsn {
    /// The group and the number of a name that ends in `GnnnnVnn`.
    pub fn generation(&self) -> Option<(Self, u16)> {
        let (base, last) = self.0.rsplit_once('.')?;
        let (number, version) = last.strip_prefix('G')?.split_once('V')?;
        let valid =
            number.len() == 4 && version.len() == 2 && version.bytes().all(|b| b.is_ascii_digit());
        Some((Self(base.into()), number.parse().ok().filter(|_| valid)?))
    }

    /// The data set that a top-level entry of a datasets volume is, if its name is a valid one.
    pub fn of_file(name: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(name).ok()?;
        text.parse::<Self>().ok().filter(|dsn| dsn.as_str() == text)
    }
}

impl Mask {
    /// The mask of every name.
    pub fn all() -> Self {
        Self("**".into())
    }

    /// The mask of the names that begin with these characters, as DFSMShsm's LEVEL means them.
    pub(crate) fn of_level(level: &str) -> Option<Self> {
        let is_whole =
            level.rsplit('.').next().is_some_and(|last| last.len() == MAX_QUALIFIER_CHARS);
        format!("{level}{}.**", if is_whole { "" } else { "*" }).parse().ok()
    }

    /// The text that every matching name begins with.
    pub fn fixed_prefix(&self) -> &str {
        self.0.split(['*', '%']).next().unwrap_or_default().trim_end_matches('.')
    }

    /// Whether the mask matches a name.
    pub fn matches(&self, name: &Dsn) -> bool {
        self.matches_text(name.as_str())
    }

    /// The same for text that need not be a valid name.
    pub fn matches_text(&self, name: &str) -> bool {
        qualifiers_match(&self.0, name)
    }
}

/// Matches items against a pattern in which a part for which `any` holds stands for any run of them.
fn wildcard<P: Iterator + Clone, I: Iterator + Clone>(
    mut pattern: P,
    mut items: I,
    any: impl Fn(&P::Item) -> bool,
    one: impl Fn(P::Item, I::Item) -> bool,
) -> bool {
    // Where to go on if what follows the last such part does not match.
    let mut fallback: Option<(P, I)> = None;
    loop {
        match pattern.next() {
            Some(part) if any(&part) => fallback = Some((pattern.clone(), items.clone())),
            part => match (part, items.next()) {
                (None, None) => return true,
                (part, item) => {
                    if part.zip(item).is_some_and(|(part, item)| one(part, item)) {
                        continue;
                    }
                    let Some((rest, skipped)) = &mut fallback else { return false };
                    if skipped.next().is_none() {
                        return false;
                    }
                    (pattern, items) = (rest.clone(), skipped.clone());
                }
            },
        }
    }
}

fn part_matches(mask: &str, text: &str) -> bool {
    wildcard(mask.chars(), text.chars(), |c| *c == '*', |m, c| m == c || m == '%' || m == '?')
}

pub(crate) fn qualifiers_match(mask: &str, name: &str) -> bool {
    wildcard(mask.split('.'), name.split('.'), |part| *part == "**", part_matches)
}

pub(crate) fn path_matches(mask: &str, path: &str) -> bool {
    wildcard(mask.split('/'), path.split('/'), |part| *part == "**", part_matches)
}

pub(crate) fn path_or_parent_matches(mask: &str, path: &str) -> bool {
    let parts = mask.trim_end_matches('/').split('/').chain(["**"]);
    wildcard(parts, path.split('/'), |part| *part == "**", part_matches)
}

/// A data set, one of its members, or a generation of it by its relative number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reference {
    /// The data set, or the generation data group.
    pub name: Dsn,
    /// The relative generation, as in `NAME(-1)`.
    pub generation: Option<i16>,
    /// The member, as in `NAME(MEMBER)`.
    pub member: Option<MemberName>,
}

impl From<Dsn> for Reference {
    fn from(name: Dsn) -> Self {
        Self { name, generation: None, member: None }
    }
}

impl FromStr for Reference {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let (name, part) = text
            .strip_suffix(')')
            .and_then(|text| text.split_once('('))
            .map_or((text, None), |(n, p)| (n, Some(p)));
        let generation = part.and_then(|part| part.parse().ok());
        let member = part.filter(|_| generation.is_none()).map(str::parse).transpose()?;
        Ok(Self { name: name.parse()?, generation, member })
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.member, self.generation) {
            (Some(member), _) => write!(f, "{}({member})", self.name),
            (None, Some(relative)) => write!(f, "{}({relative})", self.name),
            (None, None) => self.name.fmt(f),
        }
    }
}

/// An absolute path, as the caller wrote it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AbsPath(OsString);

impl AbsPath {
    /// Takes `path`, from `cwd` if it is relative.
    ///
    /// # Errors
    /// If the result is not absolute, is too long, or holds a NUL.
    pub fn new(path: &[u8], cwd: Option<&Path>) -> Result<Self, NameError> {
        let joined = cwd.unwrap_or(Path::new("")).join(OsStr::from_bytes(path));
        let rule = if path.len() > MAX_PATH_BYTES {
            "it is longer than 16384 bytes"
        } else if joined.as_os_str().as_bytes().contains(&0) {
            "it holds a NUL"
        } else if path.starts_with(b"~/") {
            "only a shell expands ~, and not within quotes or a word; use $HOME"
        } else if !joined.is_absolute() {
            "here it must start with /"
        } else {
            return Ok(Self(joined.components().collect::<std::path::PathBuf>().into()));
        };
        Err(invalid(&String::from_utf8_lossy(path), "a usable path", rule))
    }

    /// The path, for the standard library.
    pub fn as_path(&self) -> &Path {
        Path::new(&self.0)
    }
}

impl fmt::Display for AbsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quote::quoted(self.0.as_bytes()))
    }
}

/// What a command names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Target {
    /// One data set.
    Name(Dsn),
    /// The data sets that match.
    Mask(Mask),
    /// A file or a directory.
    Path(AbsPath),
    /// A generation of a group: 0 is the newest, and -1 the one before.
    Generation(Dsn, i16),
}

impl Target {
    /// Reads a name, mask or path.
    ///
    /// # Errors
    /// If the text is none of them.
    pub fn parse(text: &[u8], cwd: Option<&Path>) -> Result<Self, NameError> {
        if quote::is_path(text) || text == b"." || text == b".." {
            return AbsPath::new(text, cwd).map(Self::Path);
        }
        let text = String::from_utf8_lossy(text);
        if let Ok(Reference { name, generation: Some(relative), .. }) = text.parse() {
            Ok(Self::Generation(name, relative))
        } else if text.contains(['*', '%']) {
            text.parse().map(Self::Mask)
        } else {
            text.parse().map(Self::Name)
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Mask(mask) => mask.fmt(f),
            Self::Path(path) => path.fmt(f),
            Self::Generation(base, relative) => write!(f, "{base}({relative})"),
        }
    }
}
