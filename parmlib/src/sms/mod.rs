//! An SMS configuration: `sms.toml` and the ACS routines, which are valid as a whole or not at all.

mod classes;
mod paths;

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Deserialize;
use toml::Spanned;

pub use self::classes::*;
pub use self::paths::{patterns_below, split_pattern};
use crate::acs::{Routine, Routines, Stage};
use crate::diagnostic::{Diagnostic, Position};
use crate::member::MAX_MEMBER_BYTES;
use crate::names::{ClassName, CloudName, Volser};
use crate::{encoding, quote};

/// The file of the classes and groups, in `parmlib`.
pub const FILE_NAME: &str = "sms.toml";

type Named<T> = BTreeMap<ClassName, Spanned<T>>;

fn long_names<T>(table: &Named<T>) -> impl Iterator<Item = (Range<usize>, String)> {
    let long = table.iter().filter(|(name, _)| name.as_str().len() > 8);
    long.map(|(name, spanned)| {
        (
            spanned.span(),
            format!("{name} is too long: only a copy pool's name has more than 1 to 8 letters"),
        )
    })
}

/// A site's classes, groups, path rules and ACS routines.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Sms {
    default_management_class: Option<Spanned<ClassName>>,
    data_classes: Named<DataClass>,
    storage_classes: Named<StorageClass>,
    management_classes: Named<ManagementClass>,
    storage_groups: Named<StorageGroup>,
    paths: Vec<Spanned<PathRule>>,
    aggregates: Named<Aggregate>,
    copy_pools: Named<CopyPool>,
    /// The ACS routines.
    #[serde(skip)]
    pub routines: Routines,
    #[serde(skip)]
    path_index: paths::PathIndex,
}

/// What the site has, for a configuration to name.
pub struct Known<'a> {
    /// The primary volumes of `arcd.toml`.
    pub primary_volumes: &'a [Volser],
    /// The clouds of `arcd.toml`.
    pub clouds: &'a [CloudName],
}

/// A fault, and the file that it is in.
pub type Fault = (String, Diagnostic);

fn get<'a, T>(all: &'a Named<T>, name: &str) -> Option<(&'a ClassName, &'a T)> {
    all.get_key_value(name).map(|(name, value)| (name, value.get_ref()))
}

impl Sms {
    /// Reads the files of a configuration, each with its name: `sms.toml`, and ACS routines.
    ///
    /// # Errors
    /// With every fault that was found.
    pub fn parse(files: &[(String, Vec<u8>)], known: &Known<'_>) -> Result<Self, Vec<Fault>> {
        let (toml, routines): (Vec<_>, Vec<_>) =
            files.iter().partition(|(name, _)| name.ends_with(FILE_NAME));
        let (file, bytes) =
            toml.first().map_or((FILE_NAME, &[][..]), |(name, bytes)| (name, bytes));
        let text = encoding::lines(bytes).join("\n");
        let fault = |(span, why): (Range<usize>, String)| {
            (file.to_owned(), crate::settings_file::fault(&text, span, &why))
        };
        if bytes.len() > MAX_MEMBER_BYTES {
            return Err(vec![fault((0..0, "it is larger than 4 MiB".into()))]);
        }
        let mut sms: Self =
            crate::settings_file::read(&text).map_err(|fault| vec![(file.to_owned(), fault)])?;
        let mut faults: Vec<_> = sms
            .contradictions(known)
            .into_iter()
            .chain(sms.faults_of_groups(known))
            .map(fault)
            .collect();
        for (file, bytes) in routines {
            let added = Routine::translate(file, bytes).and_then(|routine| {
                let undefined =
                    routine.assigned.iter().filter(|(name, _)| !sms.defines(routine.stage, name));
                faults.extend(undefined.map(|(name, at)| {
                    let text = format!(
                        "{FILE_NAME} defines no {} {}",
                        routine.stage.name(),
                        quote::printable(name.as_bytes())
                    );
                    (file.clone(), Diagnostic::error(*at, text))
                }));
                sms.routines.add(routine).map_err(|why| Diagnostic::error(Position::START, why))
            });
            faults.extend(added.err().map(|fault| (file.clone(), fault)));
        }
        sms.respell_paths(|pattern| vec![pattern.into()]);
        if faults.is_empty() { Ok(sms) } else { Err(faults) }
    }

    fn contradictions(&self, known: &Known<'_>) -> Vec<(Range<usize>, String)> {
        let mut faults = Vec::new();
        let mut check = |valid: bool, span: Range<usize>, why: String| {
            faults.extend((!valid).then_some((span, why)));
        };
        let mut references = vec![(Stage::Management, &self.default_management_class)];
        for spanned in &self.paths {
            let rule = spanned.get_ref();
            references.extend([
                (Stage::Management, &rule.management_class),
                (Stage::Data, &rule.data_class),
            ]);
            check(
                rule.pattern.starts_with('/') || rule.pattern.starts_with("**/"),
                spanned.span(),
                "a pattern starts with / or **/".into(),
            );
            check(
                rule.management_class.is_some() || rule.data_class.is_some(),
                spanned.span(),
                "this pattern is given no class".into(),
            );
        }
        for (stage, name) in
            references.into_iter().filter_map(|(stage, name)| Some((stage, name.as_ref()?)))
        {
            check(
                self.defines(stage, name.get_ref().as_str()),
                name.span(),
                format!("no {} {} is defined", stage.name(), name.get_ref()),
            );
        }
        for (name, spanned) in &self.management_classes {
            let class = spanned.get_ref();
            check(
                class.keep.is_none_or(|keep| !keep.is_empty()),
                spanned.span(),
                format!("the keep of {name} would keep nothing"),
            );
            check(
                class.cloud.is_some() == class.level2_days.0.is_some(),
                spanned.span(),
                format!("{name} needs both level2_days and cloud, or neither"),
            );
            check(
                class.cloud.as_ref().is_none_or(|cloud| known.clouds.contains(cloud)),
                spanned.span(),
                format!("arcd.toml does not have the cloud of {name}"),
            );
            check(
                class.expire_after_days.0.is_none() || class.expire_after_date.is_none(),
                spanned.span(),
                format!("{name} has both expire_after_days and expire_after_date"),
            );
        }
        for (name, spanned) in &self.data_classes {
            let DataClass { recfm, lrecl, blksize, .. } = spanned.get_ref();
            let layout = lrecl.map(|lrecl| {
                crate::dataset::Layout::new(*recfm, Some(lrecl.0), blksize.map(|size| size.0))
            });
            layout
                .and_then(Result::err)
                .inspect(|why| check(false, spanned.span(), format!("{name}: {why}")));
        }
        let mut grouped = BTreeMap::new();
        for (name, spanned) in &self.storage_groups {
            let group = spanned.get_ref();
            check(!group.volumes.is_empty(), spanned.span(), format!("{name} has no volumes"));
            check(
                group.low_threshold.0 <= group.high_threshold.0,
                spanned.span(),
                format!(
                    "the low_threshold of {name}, {}, is above its high_threshold",
                    group.low_threshold.0
                ),
            );
            for (volser, span) in
                group.volumes.iter().map(|volser| (volser.get_ref(), volser.span()))
            {
                check(
                    known.primary_volumes.contains(volser),
                    span.clone(),
                    format!("arcd.toml has no primary volume {volser}"),
                );
                grouped
                    .insert(volser, name)
                    .inspect(|other| check(false, span, format!("{volser} is in {other} already")));
            }
        }
        faults
    }

    fn faults_of_groups(&self, known: &Known<'_>) -> Vec<(Range<usize>, String)> {
        let mut faults = Vec::new();
        faults.extend(
            long_names(&self.data_classes)
                .chain(long_names(&self.storage_classes))
                .chain(long_names(&self.management_classes))
                .chain(long_names(&self.storage_groups))
                .chain(long_names(&self.aggregates)),
        );
        for (name, spanned) in &self.aggregates {
            let Aggregate { include, allocate, accompany, cloud, .. } = spanned.get_ref();
            let names = include.iter().chain(allocate).chain(accompany).filter_map(|text| {
                Some(crate::names::Target::parse(text.as_bytes(), None).err()?.to_string())
            });
            let cloud = cloud
                .iter()
                .filter(|cloud| !known.clouds.contains(cloud))
                .map(|cloud| format!("arcd.toml has no cloud {cloud}"));
            faults.extend(
                names
                    .chain(cloud)
                    .chain(include.is_empty().then(|| format!("{name} includes nothing")))
                    .map(|why| (spanned.span(), why)),
            );
        }
        for (name, spanned) in &self.copy_pools {
            let groups = &spanned.get_ref().storage_groups;
            let unknown = groups
                .iter()
                .filter(|group| self.group(group.as_str()).is_none())
                .map(|group| format!("no storage group {group} is defined"));
            faults.extend(
                unknown
                    .chain(groups.is_empty().then(|| format!("{name} has no storage_groups")))
                    .map(|why| (spanned.span(), why)),
            );
        }
        faults
    }

    /// The aggregate of this name.
    pub fn aggregate(&self, name: &str) -> Option<&Aggregate> {
        get(&self.aggregates, name).map(|(_, aggregate)| aggregate)
    }

    /// Every copy pool, with its name.
    pub fn copy_pools(&self) -> impl Iterator<Item = (&ClassName, &CopyPool)> {
        self.copy_pools.iter().map(|(name, pool)| (name, pool.get_ref()))
    }

    /// The volumes of a copy pool's groups.
    pub fn volumes_of(&self, pool: &CopyPool) -> std::collections::BTreeSet<Volser> {
        let groups = pool.storage_groups.iter().filter_map(|name| self.group(name.as_str()));
        groups.flat_map(|group| &group.volumes).map(|volser| volser.get_ref().clone()).collect()
    }

    /// Whether there is a class or group of this name for a routine to choose.
    pub fn defines(&self, stage: Stage, name: &str) -> bool {
        self.names(stage).iter().any(|own| own.as_str() == name)
    }

    /// The names from which a routine can choose.
    pub fn names(&self, stage: Stage) -> Vec<&ClassName> {
        match stage {
            Stage::Data => self.data_classes.keys().collect(),
            Stage::Storage => self.storage_classes.keys().collect(),
            Stage::Management => self.management_classes.keys().collect(),
            Stage::Group => self.storage_groups.keys().collect(),
        }
    }

    /// The data class of this name.
    pub fn data_class(&self, name: &str) -> Option<&DataClass> {
        get(&self.data_classes, name).map(|(_, class)| class)
    }

    /// The storage class of this name.
    pub fn storage_class(&self, name: &str) -> Option<&StorageClass> {
        get(&self.storage_classes, name).map(|(_, class)| class)
    }

    /// The class called `name`, or for no name the default one.
    pub fn management_class(&self, name: &str) -> Option<(&ClassName, &ManagementClass)> {
        let default = self.default_management_class.as_ref().filter(|_| name.is_empty());
        get(&self.management_classes, default.map_or(name, |name| name.get_ref().as_str()))
    }

    /// The storage group of this name.
    pub fn group(&self, name: &str) -> Option<&StorageGroup> {
        get(&self.storage_groups, name).map(|(_, group)| group)
    }

    /// The storage group that a volume is in.
    pub fn group_of(&self, volser: &Volser) -> Option<(&ClassName, &StorageGroup)> {
        let mut groups = self.storage_groups.iter().map(|(name, group)| (name, group.get_ref()));
        groups.find(|(_, group)| group.volumes.iter().any(|own| own.get_ref() == volser))
    }

    /// Whether some data class has a key of its own.
    pub fn names_keys(&self) -> bool {
        self.data_classes.values().any(|class| class.get_ref().key_label.is_some())
    }

    /// Whether there is any `[[paths]]` entry.
    pub fn has_path_rules(&self) -> bool {
        !self.paths.is_empty()
    }

    /// The first rule whose pattern matches the path or a directory above it.
    pub fn path_rule(&self, path: &str) -> Option<&PathRule> {
        self.path_index.first_match(path).map(|rule| self.paths[rule].get_ref())
    }

    /// Has each rule match what `respell` makes of its pattern.
    pub fn respell_paths(&mut self, respell: impl Fn(&str) -> Vec<String>) {
        let spellings = self.paths.iter().map(|rule| respell(&rule.get_ref().pattern));
        self.path_index = paths::PathIndex::new(spellings.collect());
    }

    /// Each rule, with the patterns by which it matches.
    pub fn path_rules(&self) -> impl Iterator<Item = (&PathRule, &[String])> {
        self.paths
            .iter()
            .enumerate()
            .map(|(index, rule)| (rule.get_ref(), self.path_index.spellings(index)))
    }
}
