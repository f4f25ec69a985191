//! The rules of SETMIG, indexed so that their number does not slow a walk.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::config::{Migratability, Subject};
use crate::names::{Dsn, Target};

/// Names that begin like this do not migrate until SETMIG allows it.
const SYSTEM_LEVELS: [&str; 3] = ["SYS1.", "SYSCTLG.", "HSM."];

pub(crate) type Rule = (Subject, Migratability);

#[derive(Clone, Debug, Default)]
pub(crate) struct Restrictions {
    /// In the order in which they were first given.
    rules: Vec<Rule>,
    by_path: HashMap<PathBuf, usize>,
    /// The other rules, each under what the names that it is about begin with.
    by_prefix: HashMap<String, Vec<usize>>,
}

fn prefix_of(subject: &Subject) -> String {
    match subject {
        Subject::DataSets(Target::Mask(mask)) => mask.fixed_prefix().into(),
        other => other.to_string(),
    }
}

impl Restrictions {
    fn position(&self, subject: &Subject) -> Option<usize> {
        if let Subject::DataSets(Target::Path(path)) = subject {
            return self.by_path.get(path.as_path()).copied();
        }
        self.by_prefix
            .get(&prefix_of(subject))?
            .iter()
            .copied()
            .find(|&at| self.rules[at].0 == *subject)
    }

    pub fn get(&self, subject: &Subject) -> Option<Migratability> {
        self.position(subject).map(|at| self.rules[at].1)
    }

    pub fn set(&mut self, subject: &Subject, rule: Migratability) {
        let next = self.rules.len();
        match (self.position(subject), subject) {
            (Some(at), _) => return self.rules[at].1 = rule,
            (None, Subject::DataSets(Target::Path(path))) => {
                _ = self.by_path.insert(path.as_path().into(), next);
            }
            (None, _) => self.by_prefix.entry(prefix_of(subject)).or_default().push(next),
        }
        self.rules.push((subject.clone(), rule));
    }

    pub fn has_paths(&self) -> bool {
        !self.by_path.is_empty()
    }

    /// Every rule, and then those of the system's levels that none has changed.
    pub fn all(&self) -> impl Iterator<Item = Rule> {
        let system = SYSTEM_LEVELS.map(|level| Subject::Level(level.into())).into_iter();
        let unchanged = system.filter(|level| self.get(level).is_none());
        self.rules.iter().cloned().chain(unchanged.map(|level| (level, Migratability::Forbidden)))
    }

    /// The rule that names a file, or else that of the deepest path above it, or else the first mask
    /// or level that matches.
    pub fn of_file(&self, path: &Path, dsn: Option<&Dsn>) -> Option<Rule> {
        let by_name =
            dsn.and_then(|dsn| self.position(&Subject::DataSets(Target::Name(dsn.clone()))));
        let by_path = || path.ancestors().find_map(|above| self.by_path.get(above).copied());
        let given = by_name.or_else(by_path).or_else(|| self.first_pattern(dsn?));
        given.map(|at| self.rules[at].clone()).or_else(|| {
            let name = dsn?.as_str();
            let level = SYSTEM_LEVELS.into_iter().find(|level| name.starts_with(level))?;
            Some((Subject::Level(level.into()), Migratability::Forbidden))
        })
    }

    fn first_pattern(&self, dsn: &Dsn) -> Option<usize> {
        let matches = |at: &usize| match &self.rules[*at].0 {
            Subject::DataSets(Target::Mask(mask)) => mask.matches(dsn),
            other => matches!(other, Subject::Level(_)),
        };
        let name = dsn.as_str();
        let lists = (0..=name.len()).filter_map(|end| self.by_prefix.get(name.get(..end)?));
        lists.filter_map(|rules| rules.iter().copied().find(matches)).min()
    }
}
