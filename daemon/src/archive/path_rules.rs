//! Ties the `[[paths]]` rules to the volumes, and notices when one loses what it matched.
//!
//! Files that slip out of a rule fall to another class, which may expire them. So what each rule reaches
//! on each volume is recorded, and its loss holds expiry (invariant 10).

use std::collections::{BTreeMap, HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use arcd_parmlib::quote::quoted;
use arcd_parmlib::sms::{ManagementClass, PathRule, Sms, patterns_below, split_pattern};
use arcd_storage::container::FileKind;

use crate::archive::directories::Directories;
use crate::archive::ledger::{RuleReach, Witness};
use crate::archive::{Archive, expiry_hold};
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::rights::Caller;
use crate::foundation::site::Mountable;
use crate::primary::scope::{self, Scope};
use crate::primary::volumes::Volumes;
use crate::primary::walk::{Step, Walk};
use crate::primary::{Primary, marker};

/// A pattern as the volumes spell it: its start is resolved as a named path is.
pub fn respell(volumes: &Volumes, pattern: &str) -> Vec<String> {
    let (start, rest) = split_pattern(pattern);
    if start.is_empty() {
        return vec![pattern.into()];
    }
    let spell = |real: &Path| format!("{}{rest}", real.to_string_lossy().trim_end_matches('/'));
    let catalog = volumes.mounts.get(&Mountable::Catalog);
    match catalog.and_then(|at| Path::new(start).strip_prefix(at).ok()) {
        Some(within) => {
            let catalogs = volumes.primary.values().filter(|volume| volume.holds_data_sets);
            catalogs.map(|volume| spell(&volume.root.join(within))).collect()
        }
        None => vec![spell(&scope::follow_links(volumes, Path::new(start)))],
    }
}

fn below(spellings: &[String], volume: &Primary) -> Vec<String> {
    let root = volume.root.to_string_lossy();
    spellings.iter().flat_map(|pattern| patterns_below(pattern, &root)).collect()
}

/// Whether the start of a pattern leads through a link on a volume, where arcd follows none.
fn is_behind_link(volumes: &Volumes, pattern: &str) -> bool {
    let is_link = |path: &&Path| {
        path.read_link().is_ok_and(|target| marker::parse(target.as_os_str().as_bytes()).is_none())
    };
    Path::new(split_pattern(pattern).0)
        .ancestors()
        .any(|path| is_link(&path) && scope::volume_of(volumes, path).is_some())
}

/// What is wrong with each rule that cannot match what it seems to name.
pub fn faults(volumes: &Volumes, sms: &Sms) -> Vec<String> {
    let fault = |(rule, spellings): (&PathRule, &[String])| {
        let why = if volumes.primary.values().all(|volume| below(spellings, volume).is_empty()) {
            "it lies on no primary volume"
        } else if spellings.iter().any(|pattern| is_behind_link(volumes, pattern)) {
            "it leads through a symbolic link; write the path to which that link leads"
        } else {
            return None;
        };
        Some(format!(
            "the [[paths]] pattern {} matches no file: {why}",
            quoted(rule.pattern.as_bytes())
        ))
    };
    sms.path_rules().filter_map(fault).collect()
}

/// The class of a rule, unless its files are safer without it.
fn guarded_class<'r>(sms: &Sms, rule: &'r PathRule) -> Option<&'r str> {
    let expires = |(_, class): (_, &ManagementClass)| {
        class.expire_after_days_non_usage.0.is_some()
            || class.expire_after_days.0.is_some()
            || class.expire_after_date.is_some()
    };
    let [class, default] = [rule.management_class.as_ref()?.get_ref().as_str(), ""];
    let [own, other] = [class, default].map(|name| sms.management_class(name).is_some_and(expires));
    (other || !own).then_some(class)
}

/// Compares the rules with what they reached before, and returns an alert for each that holds expiry.
/// Only with `walks` does it look for the directories that they match.
pub fn watch(archive: &Archive, volume: &Arc<Primary>, walks: bool) -> Result<Vec<String>> {
    let (config, prefix) = (archive.config(), Name::root(&volume.volser).key());
    let mut before = BTreeMap::new();
    for row in archive.ledger.scan::<RuleReach>(&prefix) {
        let (key, reach) = row?;
        before.insert(String::from_utf8_lossy(&key[prefix.len()..]).into_owned(), reach);
    }
    let mut watch =
        Watch { archive, sms: &config.sms, volume, now: BTreeMap::new(), losses: Vec::new() };
    watch.compare_patterns(&before);
    if walks && volume.open().is_ok() {
        watch.compare_directories();
    }
    watch.compare_removed_rules(&before);

    let Watch { now, losses, .. } = watch;
    let alerts = losses
        .iter()
        .map(|why| expiry_hold::hold_with_versions(archive, why))
        .collect::<Result<_>>()?;
    if now != before {
        let key = |pattern: &str| [&prefix, pattern.as_bytes()].concat();
        archive.ledger.update(|tx| {
            before.keys().for_each(|pattern| tx.remove::<RuleReach>(&key(pattern)));
            Ok(now.iter().for_each(|(pattern, reach)| tx.put(&key(pattern), reach)))
        })?;
    }
    Ok(alerts)
}

/// Watches every volume, without a walk.
pub fn watch_all(archive: &Archive) -> Result<Vec<String>> {
    let alerts: Result<Vec<_>> =
        archive.volumes().primary.values().map(|volume| watch(archive, volume, false)).collect();
    Ok(alerts?.concat())
}

struct Watch<'a> {
    archive: &'a Archive,
    sms: &'a Sms,
    volume: &'a Arc<Primary>,
    /// By the pattern as it is written.
    now: BTreeMap<String, RuleReach>,
    losses: Vec<String>,
}

impl Watch<'_> {
    fn lose(&mut self, pattern: &str, what: &str) {
        self.losses.push(format!(
            "the [[paths]] pattern {} no longer matches {what}",
            quoted(pattern.as_bytes())
        ));
    }

    fn name_of(&self, witness: &Witness) -> Name {
        Name { volser: self.volume.volser.clone(), path: witness.path.to_vec() }
    }

    fn rule_of(&self, name: &Name) -> Option<&PathRule> {
        self.sms.path_rule(&self.volume.path_of(name).to_string_lossy())
    }

    /// Finds the rules that reach less of the volume, because it lies at another path.
    fn compare_patterns(&mut self, before: &BTreeMap<String, RuleReach>) {
        for (rule, spellings) in self.sms.path_rules() {
            let Some(class) = guarded_class(self.sms, rule) else { continue };
            let (below, old) = (below(spellings, self.volume), before.get(&rule.pattern));
            let has_shrunk =
                old.is_some_and(|old| old.below.iter().any(|part| !below.contains(part)));
            if has_shrunk {
                self.lose(
                    &rule.pattern,
                    &format!("what it matched on volume {}", self.volume.volser),
                );
            }
            let witness = old.filter(|_| !has_shrunk).and_then(|old| old.witness.clone());
            if !below.is_empty() {
                self.now.entry(rule.pattern.clone()).or_insert(RuleReach {
                    class: class.into(),
                    below,
                    witness,
                });
            }
        }
    }

    /// Finds the rules whose directory has been moved away, and a directory for each that has none.
    fn compare_directories(&mut self) {
        let (mut directories, mut sought) = (Directories::new(self.archive), HashMap::new());
        let witnesses: Vec<_> = self
            .now
            .iter()
            .filter_map(|(pattern, reach)| Some((pattern.clone(), reach.witness.clone()?)))
            .collect();
        for (pattern, witness) in witnesses {
            let name = self.name_of(&witness);
            let Ok(place) = directories.look_up(&name) else { continue };
            let status = place.found.map(|found| found.status);
            let mut now = None;
            match status {
                Some(status) if status.is(FileKind::Directory) => {
                    now = Some(Witness { identity: status.identity(), ..witness });
                }
                _ => _ = sought.insert(witness.identity, pattern.clone()),
            }
            self.now.entry(pattern).and_modify(|reach| reach.witness = now);
        }
        let mut wanting = self.now.values().filter(|reach| reach.witness.is_none()).count();
        let (scope, daemon) = (Scope::whole(self.volume, false), Caller::daemon());
        for step in Walk::new(&scope, &daemon).links_only() {
            if wanting == 0 && sought.is_empty() {
                break;
            }
            let Step::Directory(found, _) = step else { continue };
            let (identity, rule) = (found.status.identity(), self.rule_of(&found.name).cloned());
            let class = rule.as_ref().and_then(|rule| guarded_class(self.sms, rule));
            if let Some(pattern) =
                sought.remove(&identity).filter(|pattern| class != Some(&self.now[pattern].class))
            {
                self.lose(
                    &pattern,
                    &format!(
                        "the directory that is now {}",
                        quoted(&self.archive.path_of(&found.name))
                    ),
                );
            }
            if let Some(reach) = rule
                .and_then(|rule| self.now.get_mut(&rule.pattern))
                .filter(|reach| reach.witness.is_none())
            {
                reach.witness = Some(Witness { path: found.name.path.into(), identity });
                wanting -= 1;
            }
        }
    }

    /// Finds the rules that have been mistyped: the class has lost a directory that is still there, and
    /// has a new pattern that names nothing.
    fn compare_removed_rules(&mut self, before: &BTreeMap<String, RuleReach>) {
        let written: HashSet<_> = self.sms.path_rules().map(|(rule, _)| &rule.pattern).collect();
        let names_nothing = |pattern: &String| {
            let start = split_pattern(pattern).0;
            start.is_empty() || Path::new(start).symlink_metadata().is_err()
        };
        let (mut directories, sms) = (Directories::new(self.archive), self.sms);
        let new_rules = sms.path_rules().filter(|(rule, _)| !before.contains_key(&rule.pattern));
        let suspects: HashMap<_, _> = new_rules
            .filter(|(_, spellings)| spellings.iter().all(names_nothing))
            .filter_map(|(rule, _)| Some((guarded_class(sms, rule)?, &rule.pattern)))
            .collect();
        for (_, old) in before.iter().filter(|(pattern, _)| !written.contains(pattern)) {
            let Some((witness, new)) = old.witness.as_ref().zip(suspects.get(old.class.as_str()))
            else {
                continue;
            };
            let name = self.name_of(witness);
            if self.rule_of(&name).and_then(|rule| guarded_class(sms, rule)) != Some(&old.class)
                && directories.look_up(&name).is_ok_and(|place| place.found.is_some())
            {
                self.lose(
                    new,
                    &format!(
                        "{}, as it did before it was changed",
                        quoted(&self.archive.path_of(&name))
                    ),
                );
            }
        }
    }
}

/// Holds expiry if a volume lies at a new path, and rules that arcd cannot follow there may name the old.
/// `has_lost_setmig` says that a SETMIG could not be applied.
pub fn watch_moved_volumes(archive: &Archive, has_lost_setmig: bool) -> Result<Option<String>> {
    let volumes = archive.volumes();
    let is_primary =
        |holder: &&crate::archive::ownership::Holder| volumes.primary.contains_key(holder.label());
    let Some(moved) = archive.ownership.standing.moved.iter().find(is_primary) else {
        return Ok(None);
    };
    let tests_paths = |(_, bytes): &(String, Vec<u8>)| {
        arcd_parmlib::encoding::lines(bytes)
            .iter()
            .any(|line| line.to_ascii_uppercase().contains("&PATH"))
    };
    let what =
        match (has_lost_setmig, crate::archive::sms::stored(archive)?.iter().any(tests_paths)) {
            (true, _) => "a SETMIG names a path that is on no volume",
            (false, true) => "the ACS routines test &PATH",
            (false, false) => return Ok(None),
        };
    expiry_hold::hold_with_versions(
        archive,
        &format!("{moved} lies at another path than before, and {what}"),
    )
    .map(Some)
}
