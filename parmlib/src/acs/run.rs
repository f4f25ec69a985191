//! Runs ACS routines on one case.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::{Comparison, Condition, Operand, Routine, Stage, Statement, VARIABLES, Variable};
use crate::{grammar, names, quote};

/// What the routines are told.
#[derive(Clone, Debug, Default)]
pub struct Case<'a> {
    /// The data set's name, for `&DSN`.
    pub dsn: &'a str,
    /// The file's path, for `&PATH`.
    pub path: Cow<'a, str>,
    /// Why the routines are asked, for `&ACSENVIR`.
    pub environment: &'a str,
    /// The file's owner, for `&OWNER`.
    pub owner: &'a str,
    /// The file's size, for `&SIZE`.
    pub size_kilobytes: u64,
    /// The classes and groups that are asked for, by [`Stage`].
    pub classes: [String; 4],
    /// Any other variable, with its index in parentheses if it has one.
    pub others: BTreeMap<String, String>,
}

impl Case<'_> {
    /// Sets a variable from text.
    ///
    /// # Errors
    /// If there is no such variable, or the value does not suit it.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let name = name.trim_start_matches('&').to_ascii_uppercase();
        let plain = name.split('(').next().unwrap_or_default();
        let unknown = || {
            format!(
                "&{} is no ACS variable{}",
                quote::printable(plain.as_bytes()),
                grammar::nearest(VARIABLES.into_iter(), plain)
            )
        };
        let variable = Variable::named(plain).ok_or_else(unknown)?;
        let value = if plain == "PATH" { value.to_owned() } else { value.to_ascii_uppercase() };
        match Stage::named(plain) {
            Some(stage) => self.classes[stage as usize] = value,
            None if variable.is_size() => {
                let size = super::kilobytes(&value)
                    .ok_or_else(|| format!("&{plain} is a size such as 500KB or 20MB"))?;
                self.others.insert(name, size.to_string());
            }
            None => drop(self.others.insert(name, value)),
        }
        Ok(())
    }

    fn value(&self, Variable(name): Variable, index: Option<usize>) -> Cow<'_, str> {
        let qualifiers = || self.dsn.split('.').filter(|qualifier| !qualifier.is_empty());
        let given = |key: &str| self.others.get(key).map(String::as_str);
        let path = || given("PATH").unwrap_or(&self.path);
        let index = index
            .map(|index| if index == super::LAST_QUALIFIER { qualifiers().count() } else { index });
        Cow::Borrowed(match (name, index) {
            ("DSN", Some(index)) => qualifiers().nth(index.wrapping_sub(1)).unwrap_or_default(),
            ("PATH", Some(index)) => path().split('/').nth(index).unwrap_or_default(),
            (_, Some(index)) => given(&format!("{name}({index})")).unwrap_or_default(),
            _ if self.others.contains_key(name) => given(name).unwrap_or_default(),
            ("DSN", _) => self.dsn,
            ("PATH", _) => path(),
            ("HLQ", _) => qualifiers().next().unwrap_or_default(),
            ("LLQ", _) => qualifiers().next_back().unwrap_or_default(),
            ("NQUAL", _) => return qualifiers().count().to_string().into(),
            ("SIZE" | "MAXSIZE", _) => {
                return given("SIZE")
                    .map_or_else(|| self.size_kilobytes.to_string().into(), Cow::Borrowed);
            }
            ("ACSENVIR", _) => self.environment,
            ("DSOWNER" | "OWNER" | "USER", _) => self.owner,
            ("DSORG", _) => "PS",
            ("DSTYPE", _) => "PERM",
            ("NVOL" | "RETPD" | "BLKSIZE" | "SECOND_QTY" | "FILENUM", _) => "0",
            _ => Stage::named(name).map_or("", |stage| &self.classes[stage as usize]),
        })
    }

    fn text<'t>(&'t self, operand: &'t Operand) -> Cow<'t, str> {
        match operand {
            Operand::Variable(variable, index) => self.value(*variable, *index),
            Operand::Literal(text) | Operand::Mask(text, _) => text.into(),
            Operand::Number(number) | Operand::Size(number) => number.to_string().into(),
            Operand::Filter(_) => "".into(),
        }
    }

    /// Orders a value against an operand: as numbers if both are, and else with letters before digits.
    fn order(&self, value: &str, operand: &Operand) -> Ordering {
        let other = self.text(operand);
        let rank = |c: char| (c.is_ascii_digit(), c.is_ascii_alphabetic(), c);
        match (value.parse::<u64>(), other.parse::<u64>()) {
            (Ok(value), Ok(other)) => value.cmp(&other),
            _ => value.chars().map(rank).cmp(other.trim_end().chars().map(rank)),
        }
    }

    fn matches(&self, value: &str, operand: &Operand, is_path: bool) -> bool {
        let any = |list: &[Operand]| list.iter().any(|item| self.matches(value, item, is_path));
        match operand {
            Operand::Filter(filter) => {
                (filter.include.is_empty() || any(&filter.include)) && !any(&filter.exclude)
            }
            Operand::Mask(_, mask) | Operand::Literal(mask) if is_path => {
                names::path_matches(mask, value)
            }
            Operand::Mask(mask, _) => names::qualifiers_match(mask, value),
            Operand::Literal(text) => text.trim_end().eq_ignore_ascii_case(value),
            _ => self.order(value, operand).is_eq(),
        }
    }

    fn holds(&self, condition: &Condition) -> bool {
        let (subject, comparison, operand) = match condition {
            Condition::Test(subject, comparison, operand) => (subject, comparison, operand),
            Condition::Chain(terms) => {
                return terms.iter().fold(false, |so_far, (and, term)| {
                    if *and == so_far { self.holds(term) } else { so_far }
                });
            }
        };
        let name = if let Operand::Variable(Variable(name), _) = subject { name } else { "" };
        let test = |value: &str| match comparison {
            Comparison::Equal => self.matches(value, operand, name == "PATH"),
            Comparison::Unequal => !self.matches(value, operand, name == "PATH"),
            // What is not given is neither above nor below a number.
            _ if value.is_empty() && self.text(operand).parse::<u64>().is_ok() => false,
            Comparison::Above => self.order(value, operand).is_gt(),
            Comparison::Below => self.order(value, operand).is_lt(),
            Comparison::AtLeast => self.order(value, operand).is_ge(),
            Comparison::AtMost => self.order(value, operand).is_le(),
        };
        match name {
            "ALLVOL" => self.text(subject).split(',').all(test),
            "ANYVOL" => self.text(subject).split(',').any(test),
            _ => test(&self.text(subject)),
        }
    }
}

/// A line that had a part in the result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// The file of the routine.
    pub file: String,
    /// The line of the statement.
    pub line: usize,
    /// What the statement did.
    pub text: String,
}

/// What the routines have chosen.
#[derive(Debug, Default)]
pub struct Outcome {
    /// By [`Stage`]; several groups are joined by commas.
    pub classes: [String; 4],
    /// What WRITE wrote.
    pub messages: Vec<String>,
    /// Why the case is refused, if a routine ended with a code other than 0.
    pub refusal: Option<String>,
    /// Only when an explanation is asked for.
    pub steps: Vec<Step>,
}

/// A site's routines, at most one for each stage.
#[derive(Debug, Default)]
pub struct Routines([Option<Routine>; 4]);

struct Run<'a, 'c> {
    case: Case<'c>,
    routine: &'a Routine,
    outcome: &'a mut Outcome,
    explain: bool,
}

impl Routines {
    /// # Errors
    /// If there is a routine of its kind already.
    pub fn add(&mut self, routine: Routine) -> Result<(), String> {
        match &mut self.0[routine.stage as usize] {
            Some(other) => Err(format!("{} is a {} routine too", other.file, routine.stage.name())),
            free => Ok(*free = Some(routine)),
        }
    }

    /// The routine of a stage, if there is one.
    pub fn get(&self, stage: Stage) -> Option<&Routine> {
        self.0[stage as usize].as_ref()
    }

    /// Whether there is no routine at all.
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    /// Runs the routines from `first` on. The last two run only for a case that has a storage
    /// class, unless there is no routine that could give it one.
    pub fn run(&self, mut case: Case<'_>, first: Stage, explain: bool) -> Outcome {
        let mut outcome = Outcome::default();
        for routine in self.0[first as usize..].iter().flatten() {
            let unmanaged = case.classes[Stage::Storage as usize].is_empty()
                && self.get(Stage::Storage).is_some();
            if outcome.refusal.is_some()
                || (unmanaged && matches!(routine.stage, Stage::Management | Stage::Group))
            {
                break;
            }
            let mut run = Run { case, routine, outcome: &mut outcome, explain };
            let _ = run.block(&routine.body);
            case = run.case;
        }
        Outcome { classes: case.classes, ..outcome }
    }
}

impl Run<'_, '_> {
    fn note(&mut self, line: usize, text: impl FnOnce(&Self) -> String) {
        if self.explain {
            let text = quote::printable(text(self).as_bytes());
            self.outcome.steps.push(Step { file: self.routine.file.clone(), line, text });
        }
    }

    fn joined(&self, operands: &[Operand], separator: &str) -> String {
        operands.iter().map(|operand| self.case.text(operand)).collect::<Vec<_>>().join(separator)
    }

    fn block(&mut self, statements: &[Statement]) -> ControlFlow<()> {
        let stage = self.routine.stage;
        for statement in statements {
            match statement {
                Statement::Set(line, values) => {
                    self.case.classes[stage as usize] = self.joined(values, ",");
                    self.note(*line, |run| {
                        format!("sets &{} to '{}'", stage.name(), run.case.classes[stage as usize])
                    });
                }
                Statement::Choose(branches) => {
                    let taken = branches.iter().find(|(_, test, _)| {
                        test.as_ref().is_none_or(|test| self.case.holds(test))
                    });
                    if let Some((line, test, body)) = taken {
                        self.note(*line, |_| {
                            if test.is_some() {
                                "is true"
                            } else {
                                "is taken, as nothing before it was true"
                            }
                            .into()
                        });
                        self.block(body)?;
                    }
                }
                Statement::Write(line, parts) => {
                    self.outcome.messages.push(quote::printable(self.joined(parts, "").as_bytes()));
                    self.note(*line, |_| "writes a message".into());
                }
                Statement::Exit(line, code) => {
                    self.note(*line, |_| format!("exits with code {code}"));
                    let refusal = || {
                        format!(
                            "{}:{line}: the {} routine exits with code {code}",
                            self.routine.file,
                            stage.name()
                        )
                    };
                    self.outcome.refusal = (*code != 0).then(refusal);
                    return ControlFlow::Break(());
                }
            }
        }
        ControlFlow::Continue(())
    }
}
