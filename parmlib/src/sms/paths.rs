//! Finds the `[[paths]]` rule of a path without trying every rule.

use std::collections::HashMap;

use crate::names;

/// The patterns of the rules, as the volumes spell their paths.
#[derive(Debug, Default)]
pub(super) struct PathIndex {
    /// Those of each rule.
    spellings: Vec<Vec<String>>,
    /// Each rule is listed under one name that every path which it matches must hold.
    by_component: HashMap<String, Vec<usize>>,
    /// The rules that have no such name.
    others: Vec<usize>,
}

fn is_literal(component: &str) -> bool {
    !component.contains(['*', '%', '?'])
}

fn literals(pattern: &str) -> impl Iterator<Item = &str> {
    pattern.split('/').filter(|component| !component.is_empty() && is_literal(component))
}

/// Splits a pattern into the components before its first wildcard, and the rest.
pub fn split_pattern(pattern: &str) -> (&str, &str) {
    let pattern = pattern.trim_end_matches('/');
    let wild = pattern.find(['*', '%', '?']);
    pattern.split_at(wild.map_or(pattern.len(), |at| pattern[..at].rfind('/').unwrap_or(0)))
}

/// What a pattern matches within the directory `root`, as patterns for the paths below it. An empty
/// one stands for all of them.
pub fn patterns_below(pattern: &str, root: &str) -> Vec<String> {
    let parts: Vec<_> = pattern.trim_end_matches('/').split('/').collect();
    let mut reached = vec![0];
    for component in root.trim_end_matches('/').split('/') {
        let mut next = Vec::new();
        for mut at in reached {
            while parts.get(at) == Some(&"**") {
                next.push(at);
                at += 1;
            }
            match parts.get(at) {
                None => next.push(at),
                Some(part) => next.extend(names::path_matches(part, component).then_some(at + 1)),
            }
        }
        next.sort_unstable();
        next.dedup();
        reached = next;
    }
    reached.into_iter().map(|at| parts[at..].join("/")).collect()
}

impl PathIndex {
    pub fn new(spellings: Vec<Vec<String>>) -> Self {
        let mut uses = HashMap::<_, usize>::new();
        for component in spellings.iter().flatten().flat_map(|pattern| literals(pattern)) {
            *uses.entry(component).or_default() += 1;
        }
        let (mut by_component, mut others) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for (rule, patterns) in spellings.iter().enumerate() {
            for pattern in patterns {
                match literals(pattern).min_by_key(|component| uses[component]) {
                    Some(rarest) => by_component.entry(rarest.to_owned()).or_default().push(rule),
                    None => others.push(rule),
                }
            }
        }
        Self { spellings, by_component, others }
    }

    pub fn spellings(&self, rule: usize) -> &[String] {
        self.spellings.get(rule).map_or(&[], Vec::as_slice)
    }

    /// The first rule that matches the path or a directory above it.
    pub fn first_match(&self, path: &str) -> Option<usize> {
        let matches = |rule: &usize| {
            self.spellings(*rule).iter().any(|pattern| names::path_or_parent_matches(pattern, path))
        };
        let lists = path.split('/').filter_map(|component| self.by_component.get(component));
        lists.chain([&self.others]).filter_map(|rules| rules.iter().copied().find(matches)).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_cut_down_to_what_lies_below_a_root() {
        assert_eq!(patterns_below("/srv/data/keep", "/srv/data"), ["keep"]);
        assert_eq!(patterns_below("/srv", "/srv/data"), [""]);
        assert_eq!(patterns_below("/srv/*/keep", "/srv/data"), ["keep"]);
        assert_eq!(patterns_below("/srv/keep", "/"), ["srv/keep"]);
        assert_eq!(patterns_below("**/data/keep", "/srv/data"), ["**/data/keep", "keep"]);
        assert!(patterns_below("/srv/data/keep", "/mnt/data").is_empty());
    }

    #[test]
    fn the_first_matching_rule_wins_whichever_name_it_is_listed_under() {
        let patterns = ["/srv/a/*.log", "**/tmp", "/srv/a", "**/*.bak"];
        let index = PathIndex::new(patterns.map(|pattern| vec![pattern.into()]).into());
        let paths = ["/srv/a/x.log", "/srv/a/tmp/x", "/srv/a/x.bak", "/srv/b/x.bak", "/srv/b"];
        assert_eq!(
            paths.map(|path| index.first_match(path)),
            [Some(0), Some(1), Some(2), Some(3), None]
        );
    }
}
