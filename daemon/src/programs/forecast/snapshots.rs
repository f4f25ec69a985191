//! Lets the days pass over the snapshots, and so learns how long they keep each version.
//!
//! Since no file changes in a forecast, that does not depend on what the other functions do.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use arcd_parmlib::config::Config;
use arcd_parmlib::request::Keep;
use arcd_parmlib::settings::Daily;
use jiff::civil::{DateTime, Time};

use crate::archive::assessment::Assessor;
use crate::archive::ledger::{Snapshot, Tree, View, pages};
use crate::archive::snapshots::keeping;
use crate::foundation::failure::Result;
use crate::foundation::name::{CopyId, Name};
use crate::foundation::policy::{Day, calendar, window};
use crate::primary::scope;
use crate::queue::hsm::Hsm;

#[derive(Default)]
pub struct Outlook {
    /// How many snapshots there are now.
    pub count: u64,
    /// How many are made and how many removed on each day.
    pub changes: BTreeMap<Day, [u64; 2]>,
    /// The day on which the last snapshot that needs a version goes.
    pub needed_until: HashMap<CopyId, Day>,
    /// The directories that SCHEDULE has backed up.
    pub scheduled: Vec<Name>,
}

/// What happens to one tree each day.
struct Routine {
    keep: Option<Keep>,
    /// The minute of its scheduled backup, and the day of the first.
    scheduled: Option<(u16, Day)>,
    /// Whether automatic backup takes it, as the root of a volume.
    is_automatic: bool,
}

pub fn outlook(
    hsm: &Hsm,
    config: &Config,
    assessors: &[Assessor<'_>],
    last: Day,
) -> Result<Outlook> {
    let (mut outlook, volumes) = (Outlook::default(), hsm.volumes());
    let name_of = |path: &Path| scope::name_of_path(&volumes, path).ok();
    let times: HashMap<_, _> =
        config.schedules.iter().filter_map(|(path, own)| Some((name_of(path)?, own.at?))).collect();
    let automatic: Vec<_> = assessors
        .iter()
        .filter(|own| own.book.backs_up())
        .map(|own| Name::root(&own.volume.volser))
        .collect();
    let mut trees = hsm.ledger.all::<Tree>(&[])?;
    for root in times.keys().chain(&automatic) {
        if !trees.iter().any(|tree| tree.root == *root && tree.owner.is_none()) {
            trees.push(Tree::new(arcd_storage::Id::generate(), root.clone(), None));
        }
    }
    for tree in &trees {
        let routine = Routine {
            keep: keeping::rule_of(hsm, config, &tree.root).map(|(keep, _)| keep),
            scheduled: times
                .get(&tree.root)
                .filter(|_| tree.owner.is_none())
                .map(|at| (*at, hsm.last_day_past(*at) + 1)),
            is_automatic: tree.owner.is_none() && automatic.contains(&tree.root),
        };
        let all = hsm.ledger.all::<Snapshot>(&tree.id.0)?;
        let ends = outlook.pass_days(hsm, config, &routine, &all, last);
        let pins = |own: &Snapshot| routine.keep.is_some() || own.is_ruled || own.is_held;
        let ends: Vec<_> = all
            .iter()
            .zip(ends)
            .filter(|(own, _)| pins(own))
            .map(|(own, end)| (own.order, end))
            .collect();
        for page in pages::all(&hsm.ledger, tree.id).take_while(|_| !ends.is_empty()) {
            for entry in page?.entries {
                let later = &ends[ends.partition_point(|(order, _)| *order < entry.from)..];
                let end = later
                    .iter()
                    .take_while(|(order, _)| entry.holds_at(*order))
                    .map(|(_, end)| *end)
                    .max();
                if let Some((file, end)) = entry.saved().zip(end) {
                    outlook
                        .needed_until
                        .entry(file.copy)
                        .and_modify(|own| *own = end.max(*own))
                        .or_insert(end);
                }
            }
        }
    }
    outlook.scheduled = times.into_keys().collect();
    Ok(outlook)
}

impl Outlook {
    /// Returns the day on which each of `all` goes.
    fn pass_days(
        &mut self,
        hsm: &Hsm,
        config: &Config,
        routine: &Routine,
        all: &[Snapshot],
        last: Day,
    ) -> Vec<Day> {
        let mut ends = vec![Day::NEVER; all.len()];
        // The newest first, each with its place in `all`.
        let mut kept: Vec<(DateTime, Option<usize>)> = all
            .iter()
            .enumerate()
            .rev()
            .map(|(at, own)| (hsm.local(own.time).datetime(), Some(at)))
            .collect();
        self.count += all.len() as u64;
        let nightly = config
            .settings
            .window(Daily::Backup)
            .map(|own| (own.start, hsm.last_day_past(own.start) + 1));
        let mut day = hsm.day(hsm.now());
        while day <= last {
            let is_due = |(_, first): &(u16, Day)| *first <= day;
            let nightly = nightly
                .filter(is_due)
                .filter(|_| window::runs_on(config, Daily::Backup, day.date()));
            let (scheduled, counts) =
                (routine.scheduled.filter(is_due), self.changes.entry(day).or_default());
            for (minute, _) in scheduled.into_iter().chain(nightly.filter(|_| routine.is_automatic))
            {
                let time = day
                    .date()
                    .to_datetime(Time::midnight())
                    .saturating_add(jiff::SignedDuration::from_mins(minute.into()));
                kept.insert(0, (time, None));
                counts[0] += 1;
            }
            let expires = scheduled.is_some()
                || (nightly.is_some() && config.settings.expires_versions_daily());
            if let Some(keep) = routine.keep.filter(|_| expires) {
                let mut periods = calendar::kept_for(
                    keep,
                    &kept.iter().map(|(time, _)| *time).collect::<Vec<_>>(),
                )
                .into_iter();
                for (_, at) in kept.extract_if(.., |(_, at)| {
                    periods.next().is_some_and(|own| own.is_empty())
                        && at.is_none_or(|at| !all[at].is_held)
                }) {
                    at.inspect(|at| ends[*at] = day);
                    counts[1] += 1;
                }
            }
            day = day + 1;
        }
        ends
    }
}
