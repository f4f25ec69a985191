//! The keep rule of each tree, and why each snapshot is kept.

use std::collections::BTreeMap;
use std::path::Path;

use arcd_parmlib::config::Config;
use arcd_parmlib::request::{Keep, Period};

use crate::archive::Archive;
use crate::archive::assessment::{Assessor, Measure};
use crate::archive::ledger::Snapshot;
use crate::foundation::name::Name;
use crate::foundation::policy::calendar;
use crate::primary::os;

/// The rule of the tree at `root`, and where that is set: by SCHEDULE, by its class, or by SETSYS.
pub fn rule_of(archive: &Archive, config: &Config, root: &Name) -> Option<(Keep, String)> {
    let scheduled =
        config.schedules.get(Path::new(os(&archive.path_of(root)))).and_then(|own| own.keep);
    let by_class = || {
        let volumes = archive.volumes();
        let assessor = Assessor::new(archive, config, volumes.primary.get(&root.volser)?);
        let measure = Measure { files: 1, size: 0, allocated: 0, touched: archive.now(), owner: 0 };
        let rules = assessor.assess(root, measure, None).rules;
        Some((rules.class.keep?, format!("the class {}", rules.classes[2])))
    };
    let by_setting = || config.settings.keep().map(|keep| (keep, "SETSYS".into()));
    scheduled.map(|keep| (keep, "SCHEDULE".into())).or_else(by_class).or_else(by_setting)
}

/// Why a snapshot stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Period(Period),
    Hold,
    /// It is its tree's newest, or its newest that is complete.
    Newest,
    /// Its tree has no rule.
    Unruled,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Period(period) => period.name(),
            Self::Hold => "HOLD",
            Self::Newest => "NEWEST",
            Self::Unruled => "NO RULE",
        }
    }
}

pub struct Judged {
    pub snapshot: Snapshot,
    /// With none, it is due to go.
    pub reasons: Vec<Reason>,
    pub rule: Option<(Keep, String)>,
}

/// Judges the snapshots of one tree, which are oldest first.
pub fn reasons(archive: &Archive, keep: Option<Keep>, all: &[Snapshot]) -> Vec<Vec<Reason>> {
    let times: Vec<_> = all.iter().rev().map(|own| archive.local(own.time).datetime()).collect();
    let periods = calendar::kept_for(keep.unwrap_or_default(), &times).into_iter().rev();
    let newest = [all.len().checked_sub(1), all.iter().rposition(Snapshot::is_complete)];
    let judge = |(index, (snapshot, periods)): (usize, (&Snapshot, Vec<Period>))| {
        let mut reasons: Vec<_> = periods.into_iter().map(Reason::Period).collect();
        reasons.extend(snapshot.is_held.then_some(Reason::Hold));
        reasons.extend(keep.is_none().then_some(Reason::Unruled));
        reasons.extend(
            (reasons.is_empty() && newest.contains(&Some(index))).then_some(Reason::Newest),
        );
        reasons
    };
    all.iter().zip(periods).enumerate().map(judge).collect()
}

/// Judges snapshots tree by tree, by `keep` or else by each tree's own rule. Both lists are oldest first.
pub fn judge(archive: &Archive, keep: Option<Keep>, all: Vec<Snapshot>) -> Vec<Judged> {
    let (config, mut trees, mut judged) =
        (archive.config(), BTreeMap::<_, Vec<_>>::new(), Vec::new());
    all.into_iter().for_each(|own| trees.entry((own.root.key(), own.owner)).or_default().push(own));
    for all in trees.into_values() {
        let rule = keep
            .map(|keep| (keep, "this command".into()))
            .or_else(|| rule_of(archive, &config, &all[0].root));
        let reasons = reasons(archive, rule.as_ref().map(|(keep, _)| *keep), &all);
        judged.extend(all.into_iter().zip(reasons).map(|(snapshot, reasons)| Judged {
            snapshot,
            reasons,
            rule: rule.clone(),
        }));
    }
    judged.sort_by_key(|own| own.snapshot.order);
    judged
}
