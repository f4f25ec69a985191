//! A command after it has been checked against the grammar.
//!
//! Reading an operand marks it as used. Whatever `translate` leaves unmarked is refused, so no
//! operand can be ignored in silence.

use std::cell::Cell;
use std::str::FromStr;

use crate::diagnostic::Position;
use crate::grammar::Keyword;
use crate::names::Target;
use crate::value::Value;

#[derive(Clone, Debug)]
pub(crate) struct Operand {
    pub keyword: &'static Keyword,
    pub at: Position,
    pub values: Vec<Value>,
    pub children: Vec<Operand>,
    /// Whether a value is a path in quotes, which is how DFSMShsm takes UNIX files.
    pub has_quoted_path: bool,
    used: Cell<bool>,
}

impl Operand {
    pub fn new(keyword: &'static Keyword, at: Position) -> Self {
        Self {
            keyword,
            at,
            values: Vec::new(),
            children: Vec::new(),
            has_quoted_path: false,
            used: Cell::new(false),
        }
    }

    pub fn name(&self) -> &'static str {
        &self.keyword.name
    }

    /// The sub-keyword `name`, without marking it.
    pub fn peek(&self, name: &str) -> Option<&Operand> {
        self.children.iter().find(|child| child.name() == name)
    }

    pub fn get(&self, name: &str) -> Option<&Operand> {
        self.peek(name).inspect(|child| child.used.set(true))
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The value paired with the first of `choices` that was given.
    pub fn which<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(name, _)| self.has(name)).map(|(_, value)| *value)
    }

    /// Whether `name` or `NOname` was given.
    pub fn pair(&self, name: &str) -> Option<bool> {
        self.which(&[(name, true), (&format!("NO{name}"), false)])
    }

    pub fn use_all(&self) {
        self.used.set(true);
        self.children.iter().for_each(Self::use_all);
    }

    pub fn first_unused(&self) -> Option<&Operand> {
        self.children
            .iter()
            .find_map(|child| if child.used.get() { child.first_unused() } else { Some(child) })
    }

    /// The values, as a type that the grammar has already checked them to be.
    pub fn all<T: FromStr>(&self) -> Vec<T> {
        self.values.iter().filter_map(|value| value.to_string().parse().ok()).collect()
    }

    pub fn first<T: FromStr>(&self) -> Option<T> {
        self.values.first()?.to_string().parse().ok()
    }

    /// The first value of the sub-keyword `name`.
    pub fn value<T: FromStr>(&self, name: &str) -> Option<T> {
        self.get(name)?.first()
    }

    pub fn date(&self, name: &str) -> Option<jiff::civil::Date> {
        if let Value::Date(date) = self.get(name)?.values.first()? { Some(*date) } else { None }
    }

    pub fn list<T: FromStr>(&self, name: &str) -> Vec<T> {
        self.get(name).map(Self::all).unwrap_or_default()
    }

    pub fn is(&self, word: &str) -> bool {
        self.first::<String>().is_some_and(|value| value == word)
    }

    /// The path in the sub-keyword `name`.
    pub fn path(&self, name: &str) -> Option<crate::names::AbsPath> {
        if let Target::Path(path) = self.get(name)?.targets().pop()? { Some(path) } else { None }
    }

    pub fn targets(&self) -> Vec<Target> {
        let target = |value: &Value| match value {
            Value::Target(target) => Some(target.clone()),
            _ => None,
        };
        self.values.iter().filter_map(target).collect()
    }
}
