//! EXPLAIN: why a data set is where it is, and what will happen to it if nobody uses it.

use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::request::Selection;
use arcd_parmlib::settings::Daily;
use arcd_storage::container::Permissions;

use super::Call;
use crate::archive::assessment::{self, Assessment, Assessor};
use crate::archive::ledger::View;
use crate::archive::{markers, media, targets};
use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::foundation::policy::{Day, Origin, Stop, window};
use crate::foundation::report::Row;
use crate::foundation::rights::READ;
use crate::functions::space::secondary;
use crate::functions::windows;
use crate::primary::marker;
use crate::primary::walk::{Found, Step, Walk};

const DENIED: &str = "  You may not read it.";

/// Something that a rule will do.
struct Event {
    action: &'static str,
    due: Day,
    function: Daily,
    rule: String,
}

pub fn answer(call: Call<'_>, selection: &Selection) -> Result<()> {
    let (daemon, config) = (call.daemon, call.daemon.config());
    for scope in targets::resolve(daemon, selection) {
        let scope = scope.map_err(|(target, why)| why.cause.because(format!("{target}: {why}")))?;
        if matches!(scope.reach, crate::primary::scope::Reach::One)
            && super::snapshots::explain(call, &scope.name)?
        {
            continue;
        }
        let assessor = Assessor::complete(daemon, &config, &scope.volume, None)?;
        for step in Walk::new(&scope, call.caller) {
            match step {
                Step::DataSet(found) if !call.report.row(explain(call, &assessor, &found)?) => {
                    return Ok(());
                }
                Step::Failed(name, why) | Step::MountPoint(name, why) => {
                    return Err(why
                        .cause
                        .because(format!("{}: {why}", quoted(&daemon.label(&name)))));
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// The first day from `due` on which a function has yet to run.
fn next_run(daemon: &Daemon, assessor: &Assessor<'_>, function: Daily, due: Day) -> Result<Day> {
    let config = assessor.book.config;
    let Some(progress) = windows::progress(daemon, config, function)? else {
        return Ok(Day::NEVER);
    };
    let is_left =
        |volume: &Option<_>| volume.as_ref().is_none_or(|volser| *volser == assessor.volume.volser);
    let pending = progress.opening.may_continue && progress.left.iter().any(is_left);
    let next = Day::from(progress.opening.date) + u32::from(!pending);
    let runs = function != Daily::Primary || assessor.book.manages_space();
    Ok(if runs { window::first_run(config, function, due.max(next)) } else { Day::NEVER })
}

fn class_text(assessed: &Assessment<'_>) -> String {
    let name = Some(assessed.rules.classes[2].as_str())
        .filter(|name| !name.is_empty())
        .unwrap_or("the standard one");
    match assessed.rules.origin {
        Origin::Volume => "It has no class, so ADDVOL and SETSYS decide.".into(),
        Origin::Undefined => {
            format!("Its class {name} is no longer defined, so nothing moves or expires it.")
        }
        Origin::Catalog => format!("Its management class is {name}, from its catalog record."),
        Origin::Routines => format!("Its management class is {name}, from the ACS routines."),
        Origin::Group => {
            format!("Its management class is {name}, the default on its storage group.")
        }
        Origin::Pattern(pattern) => format!(
            "Its management class is {name}, from the pattern {}.",
            printable(pattern.as_bytes())
        ),
    }
}

fn events(
    daemon: &Daemon,
    assessor: &Assessor<'_>,
    assessed: &Assessment<'_>,
    stop: Option<Stop>,
) -> Vec<Event> {
    let Assessment { rules, schedule, .. } = assessed;
    let (class, managed) = (rules.class, rules.is_managed());
    let by = |attribute: &str, setting: &str, days: u32| {
        format!("{} = {days}", if managed { attribute } else { setting })
    };
    let backup = if schedule.needs_backup { ", once it has a current backup" } else { "" };
    let function = if stop.is_some() { Daily::Secondary } else { Daily::Primary };
    let mut events = vec![Event {
        action: "EXPIRE",
        due: schedule.expire,
        function,
        rule: format!("{}{backup}", schedule.expiry.rule()),
    }];
    if stop.is_none() {
        let mut rule = match schedule.urgency {
            0 => by("primary_days", "DAYS", class.primary_days.0),
            1 => "gdg_elements_on_primary".into(),
            _ => "rolled_off_action".into(),
        };
        assessor
            .book
            .thresholds()
            .inspect(|(_, low)| rule = format!("{rule}, while its volume is over {low}% full"));
        events.push(Event { action: "MIGRATE", due: schedule.migrate, function, rule });
        events.push(Event {
            action: "CHANGE CLASS",
            due: schedule.transition,
            function,
            rule: "transition".into(),
        });
        return events;
    }
    if stop < Some(Stop::Ml2) {
        let mut rule = by("level1_days", "MIGRATIONLEVEL1DAYS", class.level1_days.0.unwrap_or(0));
        if !managed && !secondary::level1_is_pressed(daemon, assessor.book.config) {
            rule.push_str(", once a level 1 volume reaches its THRESHOLD");
        }
        events.push(Event { action: "MOVE TO ML2", due: schedule.level2, function, rule });
    }
    if stop < Some(Stop::Cloud) {
        let rule = by("level2_days", "", class.level2_days.0.unwrap_or(0));
        events.push(Event { action: "MOVE TO CLOUD", due: schedule.cloud, function, rule });
    }
    events
}

/// Why the policy has left a file on its primary volume.
fn why_resident(found: &Found, assessed: &Assessment<'_>, today: Day) -> &'static str {
    match () {
        () if assessed.facts.restricted => "SETMIG keeps it there",
        () if assessed.schedule.migrate == Day::NEVER => "its policy has no automatic migration",
        () if !assessment::can_migrate(found, &assessed.measure) => {
            "migrating it would free nothing"
        }
        () if assessed.schedule.migrate > today => "it has not been idle long enough",
        () => "it is eligible, and space management has not taken it yet",
    }
}

fn explain(call: Call<'_>, assessor: &Assessor<'_>, found: &Found) -> Result<Row> {
    let (daemon, label) = (call.daemon, call.daemon.label(&found.name));
    let row = Row::new("explanation").field("name", &label[..]).line(quoted(&label));
    let may_read = |permissions: &Permissions| call.caller.may(READ, permissions);
    let (assessed, stop, place) = if let Some(id) = marker::of(found) {
        let (home, migration) = markers::record_of(daemon, found, id)?;
        if !markers::is_entitled(daemon, found, &home, &migration.copy)
            || !may_read(&migration.copy.permissions)
        {
            return Ok(row.line(DENIED));
        }
        let (container, left) =
            (daemon.ledger.container(migration.copy.container)?, daemon.day(migration.since));
        let (idle, volumes) = (
            left.since(daemon.day(migration.last_used)),
            media::place_of(daemon, &container).1.join(","),
        );
        let place = format!(
            "on {} ({volumes}): it migrated on {left}, after {idle} idle day(s)",
            container.tier.name()
        );
        (
            assessor.migrated(&home, &migration)?,
            Some(secondary::stop_of(&container)),
            (container.tier.name(), place),
        )
    } else if !may_read(&found.status.permissions(found.dir.handle(found.leaf()).acl()?)) {
        return Ok(row.line(DENIED));
    } else if assessment::holds_data(found) {
        let mut assessed = assessor.resident(found)?;
        let hides_reads = assessment::hides_reads(&assessor.volume, found);
        let is_doubted = assessor.volume.check_releasable(&found.dir).is_err();
        let why = match () {
            () if hides_reads => "chattr +A hides its use",
            () if is_doubted => {
                "arcd removes no file from this kind of file system; see trust_file_system"
            }
            () => why_resident(found, &assessed, assessor.today),
        };
        if !assessment::can_migrate(found, &assessed.measure) {
            assessed.schedule.migrate = Day::NEVER;
        }
        if hides_reads || is_doubted {
            (assessed.schedule.migrate, assessed.schedule.expire) = (Day::NEVER, Day::NEVER);
        }
        (assessed, None, ("PRIMARY", format!("on primary volume {}: {why}", found.name.volser)))
    } else {
        return Ok(row.line("  It holds no data, so space management leaves it alone."));
    };
    let (facts, versions) = (assessed.facts, daemon.ledger.backup_set(&found.name)?);
    let backups = versions.newest.as_ref().map_or("It has no backup.".into(), |newest| {
        format!(
            "It has {} backup version(s), the newest of {}.",
            versions.older + 1,
            daemon.day(newest.copy.copied)
        )
    });
    let mut row = row
        .field("tier", place.0)
        .field("management_class", assessed.rules.class_name())
        .field("last_used", facts.used.to_string())
        .line(format!("  It is {}.", place.1))
        .line(format!("  {}", class_text(&assessed)))
        .line(format!(
            "  It was last used on {}, {} day(s) ago. {backups}",
            facts.used,
            assessor.today.since(facts.used)
        ));
    let mut dated = Vec::new();
    for event in events(daemon, assessor, &assessed, stop)
        .into_iter()
        .filter(|event| event.due != Day::NEVER)
    {
        dated.push((next_run(daemon, assessor, event.function, event.due)?, event));
    }
    dated.sort_by_key(|(day, event)| (*day, event.due));
    for (day, Event { action, due, function, rule }) in &dated {
        row = row.line(match day.text() {
            Some(day) => format!("  {action} on {day}, by {rule}."),
            None => format!(
                "  {action} is due from {due}, by {rule}; but {} has no window in the SETSYS that is in force, or leaves this volume out.",
                function.name()
            ),
        });
    }
    if dated.is_empty() {
        row = row.line("  No rule will move or expire it.");
    }
    let next = dated.first().filter(|(day, _)| *day != Day::NEVER);
    Ok(row
        .field("next_action", next.map(|(_, event)| event.action))
        .field("next_date", next.and_then(|(day, _)| day.text()))
        .field("next_rule", next.map(|(_, event)| event.rule.as_str()))
        .field("expires", assessed.schedule.expire.text()))
}
