//! Space management: of the primary volumes, and of what has migrated from them.

pub mod primary;
pub mod relocate;
pub mod secondary;

use arcd_parmlib::config::Config;
use arcd_parmlib::names::{ClassName, Volser};
use arcd_parmlib::request::Level;

use crate::archive::assessment::Assessment;
use crate::archive::exits::{self, Verdict};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::{Day, Rulebook, Stop};
use crate::foundation::site::exits::Exit;
use crate::queue::activity::Activity;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// The volumes that a command names, itself or by their groups; with neither, those for which
/// `automatic` holds. Groups of a higher priority come first.
pub fn chosen_volumes<'c>(
    hsm: &Hsm,
    config: &'c Config,
    named: &[Volser],
    groups: &[ClassName],
    automatic: impl Fn(&Rulebook<'c>) -> bool,
) -> Result<Vec<Volser>> {
    let mut chosen = named.to_vec();
    for name in groups {
        let group = config.sms.group(name.as_str()).ok_or_else(|| {
            Cause::NoVolume.because(format!("sms.toml has no storage group {name}"))
        })?;
        chosen.extend(group.volumes.iter().map(|volser| volser.get_ref().clone()));
    }
    if chosen.is_empty() {
        chosen.extend(
            hsm.volumes()
                .primary
                .keys()
                .filter(|volser| automatic(&Rulebook::new(config, volser, None)))
                .cloned(),
        );
    }
    let mut seen = std::collections::BTreeSet::new();
    chosen.retain(|volser| seen.insert(volser.clone()));
    chosen.sort_by_key(|volser| std::cmp::Reverse(Rulebook::new(config, volser, None).priority()));
    let none =
        || Cause::NoVolume.because("no primary volume has this function automatically; see ADDVOL");
    Some(chosen).filter(|chosen| !chosen.is_empty()).ok_or_else(none)
}

/// The level on which a data set belongs on a day.
fn level_on(assessed: &Assessment<'_>, day: Day) -> Level {
    match (assessed.schedule.stop_on(day), &assessed.rules.class.cloud) {
        (Stop::Cloud, Some(cloud)) => Level::Cloud(cloud.clone()),
        (Stop::Ml1, _) => Level::Ml1,
        _ => Level::Ml2,
    }
}

pub fn level_name(level: &Level) -> &str {
    match level {
        Level::Ml1 => "ML1",
        Level::Ml2 => "ML2",
        Level::Cloud(name) => name.as_str(),
    }
}

fn activity<'a>(
    action: &'a str,
    to: Option<&'a str>,
    assessed: &Assessment<'_>,
    today: Day,
) -> Activity<'a> {
    Activity {
        action,
        to,
        bytes: assessed.measure.size,
        age_days: today.since(assessed.facts.used),
        codes: (0, 0),
    }
}

/// Whether both the SA exit and `exit` allow an action.
fn exits_allow(task: Task<'_>, exit: Exit, name: &Name, activity: Activity<'_>) -> bool {
    let ask = |exit| {
        exits::about(task.hsm, exit, name, activity.bytes, Some(activity.age_days))
            == Verdict::Allow
    };
    let allowed = ask(Exit::DataSet) && ask(exit);
    if !allowed {
        const VETOED: (u16, u16) = (45, 8);
        task.log(
            name,
            crate::foundation::report::Mention::Quiet,
            Activity { codes: VETOED, ..activity },
        );
        task.report().count_skipped();
    }
    allowed
}
