//! The health checks.

use std::collections::BTreeSet;

use arcd_parmlib::config::{Config, Function};
use arcd_parmlib::messages::{CDS_DISK_FULL, IN_DOUBT};
use arcd_parmlib::quote::printable;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::Selection;
use arcd_parmlib::settings::Daily;
use arcd_proto::{code, v1};
use arcd_storage::dasd::Space;
use arcd_storage::tape::{Mark, Tape, Usage};

use crate::archive::ledger::{Container, ImageKind, LastAudit, Tier, View};
use crate::archive::media::ttoc::Ttoc;
use crate::archive::{expiry_hold, inventory, path_rules};
use crate::background::{Daemon, scheduler};
use crate::foundation::failure::Result;
use crate::foundation::policy::Generation;
use crate::functions::windows::{self, Progress};
use crate::primary::Primary;
use crate::queue::statistics;

/// A volume without a threshold of its own is suspect above this percentage.
const FULL_PERCENT: u8 = 80;
const NEARLY_FULL_PERCENT: u8 = 97;
const FEW_SCRATCH_TAPES: usize = 10;
const OLD_REQUEST_SECONDS: i64 = 3600;
const GOOD_CONTROL_BACKUPS: usize = 4;
const OLD_CONTROL_BACKUP_DAYS: u32 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Ok,
    /// Worth knowing, and no cause for an alert.
    Note,
    Warning,
    Error,
}

pub struct Finding {
    pub check: &'static str,
    pub status: Status,
    pub text: String,
}

impl Status {
    pub fn name(self) -> &'static str {
        ["OK", "NOTE", "WARNING", "ERROR"][self as usize]
    }

    pub fn code(self) -> u32 {
        [code::DONE, code::DONE, code::WARNING, code::FAILED][self as usize]
    }
}

/// What one check has found; nothing if all is well.
type Found = Vec<(Status, String)>;

fn findings(checks: impl IntoIterator<Item = (&'static str, Found)>) -> Vec<Finding> {
    let each = |(check, mut found): (_, Found)| {
        found.extend(found.is_empty().then(|| (Status::Ok, String::new())));
        found.into_iter().map(move |(status, text)| Finding {
            check,
            status,
            text: printable(text.as_bytes()),
        })
    };
    checks.into_iter().flat_map(each).collect()
}

/// The checks that need no walk of the data sets.
pub fn of_site(
    daemon: &Daemon,
    volumes: &[(v1::Volume, Option<(u8, u8)>)],
    lags: &crate::archive::replicas::lag::Lags,
) -> Result<Vec<Finding>> {
    let replicas = Some(super::replicas::check(daemon, lags)?)
        .filter(|found| !found.is_empty() || !lags.replicas.is_empty());
    Ok(findings(
        [
            (
                "VOLUMES",
                volumes
                    .iter()
                    .filter_map(|(volume, thresholds)| of_volume(volume, *thresholds))
                    .chain(doubted_file_systems(daemon))
                    .chain(
                        daemon
                            .failed_mounts
                            .lock()
                            .iter()
                            .map(|why| (Status::Warning, why.clone())),
                    )
                    .collect(),
            ),
            ("CDS", control_data_sets(daemon)?),
            ("MEDIA", media(daemon)?.into_iter().chain(untrimmed(daemon)).collect()),
            ("HOLDS", holds(daemon)?),
            ("REQUESTS", requests(daemon)?.into_iter().chain(recall_storms(daemon)).collect()),
            ("WINDOWS", windows(daemon)?),
            ("POLICY", policy(daemon)?),
            ("SNAPSHOTS", super::snapshots::check(daemon)?),
        ]
        .into_iter()
        .chain(replicas.map(|found| ("REPLICAS", found)))
        .chain(
            daemon
                .media
                .library
                .hardware()
                .map(|hardware| ("DRIVES", super::drives::check(&hardware))),
        ),
    ))
}

fn recall_storms(daemon: &Daemon) -> Option<(Status, String)> {
    let limited = daemon.signals.recall_limits.limited(daemon.now());
    let ((login, program), count) = (limited.first()?, limited.len());
    Some((
        Status::Warning,
        format!(
            "{count} program(s) have met a limit of [recalls] in the last hour, such as {login}'s {program}; see REPORT RECALLS"
        ),
    ))
}

fn untrimmed(daemon: &Daemon) -> Option<(Status, String)> {
    if daemon
        .ledger
        .get::<crate::archive::ledger::LoansInDoubt>(&[])
        .is_ok_and(|doubt| doubt.is_some())
    {
        return Some((Status::Warning, "the last rebuild could not read everything, so deleted versions keep their space until AUDIT ALL FIX finds no fault".into()));
    }
    let why = daemon.cleanup.untrimmed.lock().clone()?;
    Some((
        Status::Warning,
        format!(
            "the space of some deleted versions is not free yet, since the data that others share could not be rewritten: {why}"
        ),
    ))
}

fn of_volume(volume: &v1::Volume, thresholds: Option<(u8, u8)>) -> Option<(Status, String)> {
    let (volser, percent, high) = (
        &volume.volser,
        super::percent_full(volume),
        thresholds.map_or(FULL_PERCENT, |(high, _)| high),
    );
    match () {
        () if volume.role.is_empty() || (volume.online && volume.closed) => None,
        () if !volume.online => Some((Status::Error, format!("{volser} is offline"))),
        () if percent >= NEARLY_FULL_PERCENT => {
            Some((Status::Error, format!("{volser} is {percent}% full")))
        }
        () => (percent > high)
            .then(|| (Status::Warning, format!("{volser} is {percent}% full, above {high}%"))),
    }
}

fn doubted_file_systems(daemon: &Daemon) -> Found {
    let doubt = |volume: &std::sync::Arc<Primary>| {
        let why = volume.check_releasable(&*volume.open().ok()?).err()?;
        Some((Status::Note, format!("nothing on {} migrates or expires: {why}", volume.volser)))
    };
    daemon.volumes().primary.values().filter_map(doubt).collect()
}

fn control_data_sets(daemon: &Daemon) -> Result<Found> {
    let (mut found, (cds, journal), usage) = (
        Found::new(),
        daemon.config().settings.control_thresholds(),
        daemon.ledger.store().usage()?,
    );
    for (directory, most) in [("cds", cds), ("journal", journal)] {
        let percent =
            Space::of_file_system(&daemon.site.root.join(directory)).map_or(0, Space::percent_used);
        found.extend((percent > most).then(|| (Status::Warning, format!("{CDS_DISK_FULL} the file system of {directory}/ is {percent}% full, above MONITOR's {most}%"))));
    }
    found.extend(
        (usage.journal_bytes / 3 > usage.journal_limit_bytes)
            .then(|| (Status::Error, "the journal is not being cut; the log says why".into())),
    );
    found.extend(
        crate::archive::ownership::doubts(daemon)?
            .into_iter()
            .map(|doubt| (Status::Error, format!("{IN_DOUBT} {doubt}"))),
    );
    let backups = daemon.ledger.images(|image| image.kind == ImageKind::Control)?;
    let holds_data = daemon.ledger.scan::<Container>(&[]).next().is_some();
    found.extend(match backups.first().map(|newest| daemon.days_since(newest.created)) {
        None if holds_data => {
            Some((Status::Warning, "they have no backup on a medium; give BACKVOL CDS".into()))
        }
        Some(days) if days > OLD_CONTROL_BACKUP_DAYS => {
            Some((Status::Warning, format!("their newest backup on a medium is {days} days old")))
        }
        Some(_) if backups.len() < GOOD_CONTROL_BACKUPS => Some((
            Status::Note,
            format!(
                "they have {} backup(s), and {GOOD_CONTROL_BACKUPS} are advised",
                backups.len()
            ),
        )),
        _ => None,
    });
    Ok(found)
}

fn media(daemon: &Daemon) -> Result<Found> {
    let (mut found, library) = (Found::new(), &daemon.media.library);
    let (tapes, scratch) = (library.tapes(), library.scratch_count());
    found.extend(
        (scratch < FEW_SCRATCH_TAPES.min(tapes.len()))
            .then(|| (Status::Warning, format!("{scratch} scratch tape(s) are left"))),
    );
    let (mut absent, mut failed, mut dead) = (Vec::new(), Vec::new(), Vec::new());
    for tape in tapes.iter().filter(|tape| !tape.is_empty()) {
        let is_dump = matches!(tape.usage, Usage::Dump(_));
        absent.extend(
            (!is_dump && !library.holds(&tape.volser) && library.off_site(&tape.volser).is_none())
                .then_some(tape.volser.as_str()),
        );
        failed.extend(
            [Mark::FailedCreate, Mark::FailedRecycle, Mark::FailedAlternate]
                .iter()
                .any(|mark| tape.has(*mark))
                .then_some(tape.volser.as_str()),
        );
        dead.extend(
            (!is_dump
                && tape.has(Mark::Full)
                && Ttoc::read(daemon, tape.clone())?.percent_valid() < 10)
                .then_some(tape.volser.as_str()),
        );
    }
    // A tape that has been written since the list was read is looked at again.
    let goes_on = |tape: &&Tape| {
        library.has_unrecorded_data(tape)
            && library.tape(tape.id).is_some_and(|now| now.end == tape.end)
    };
    let longer = tapes.iter().filter(goes_on).map(|tape| tape.volser.as_str()).collect();
    for (status, tapes, what) in [
        (Status::Error, longer, "hold data that have no record; AUDIT ALL FIX takes those in"),
        (Status::Error, absent, "are not in the library"),
        (Status::Warning, failed, "have had a failure"),
        (Status::Note, dead, "are under 10% valid; RECYCLE frees them"),
    ] {
        found.extend(
            tapes
                .first()
                .map(|first| (status, format!("{} tape(s), such as {first}, {what}", tapes.len()))),
        );
    }
    found.extend(daemon.media.clouds().iter().filter(|(_, cloud)| cloud.is_ailing()).map(
        |(name, _)| (Status::Warning, format!("cloud {name} has just failed; see QUERY NETWORK")),
    ));
    found.extend(daemon.media.clouds().iter().filter(|(_, cloud)| cloud.keeps_versions()).map(|(name, _)| {
    (Status::Note, format!("the bucket of cloud {name} keeps versions, so only a lifecycle rule frees what arcd deletes"))
}));
    found.extend(
        crate::archive::off_site::warning(daemon, None)?.map(|text| (Status::Warning, text)),
    );
    let default = &daemon.site.description.keys.default;
    let mut labels: BTreeSet<_> = daemon.ledger.key_uses()?.into_keys().collect();
    labels.extend(default.iter().map(ToString::to_string));
    found.extend((daemon.site.next_default_key() != *default).then(|| {
        (
            Status::Warning,
            "arcd.toml names another default key than is in force; restart arcd".into(),
        )
    }));
    found.extend(
        labels
            .iter()
            .filter_map(|label| daemon.media.keys.generations(label).err())
            .map(|fault| (Status::Error, fault.to_string())),
    );
    let unexported = labels.iter().filter(|label| {
        crate::foundation::site::exported_keys::is_unexported(&daemon.media.keys, label)
    });
    found.extend(unexported.map(|label| (Status::Warning, format!("key {label} has not been exported, and would be lost with the site; see `arcd export-keys --help`"))));
    found.extend(daemon.ledger.get::<LastAudit>(&[])?.filter(|last| last.errors > 0).map(|last| {
        (
            Status::Error,
            format!("the audit of {} left {} error(s); an audit of everything that finds none clears this", daemon.day(last.ended), last.errors),
        )
    }));
    Ok(found)
}

/// The functions that are held, without those that a wider hold takes in.
pub fn held(config: &Config) -> Vec<String> {
    let held = Function::ALL
        .into_iter()
        .filter(|function| config.holder(*function) == Some(*function))
        .map(|function| function.to_string());
    held.chain(config.settings.emergency().then(|| "EMERGENCY".into())).collect()
}

fn holds(daemon: &Daemon) -> Result<Found> {
    let held = Some(held(&daemon.config()))
        .filter(|held| !held.is_empty())
        .map(|held| (Status::Warning, format!("held: {}", held.join(", "))));
    let questions = daemon
        .scheduler
        .questions
        .with_mounts(&daemon.media.library)
        .into_iter()
        .map(|(number, text)| (Status::Warning, format!("question {number} waits: {text}")));
    Ok(expiry_hold::standing_alert(daemon)?
        .map(|alert| (Status::Error, alert))
        .into_iter()
        .chain(held)
        .chain(daemon.config().settings.debug().then(|| {
            (
                Status::Warning,
                "SETSYS DEBUG is in force, so automatic functions change nothing".into(),
            )
        }))
        .chain(questions)
        .collect())
}

fn requests(daemon: &Daemon) -> Result<Found> {
    let (now, today) = (daemon.now(), daemon.day(daemon.now()));
    let old = daemon
        .queue
        .standings()
        .iter()
        .filter(|(job, ahead)| {
            ahead.is_some() && now.seconds() - job.submitted.seconds() > OLD_REQUEST_SECONDS
        })
        .count();
    let recent = statistics::roll_ups(daemon, &(today.before(1)..=today))?;
    let failed: u64 = recent
        .iter()
        .filter(|sums| {
            matches!(
                sums.action,
                Action::Backup
                    | Action::ControlBackup
                    | Action::Dump
                    | Action::AggregateBackup
                    | Action::PoolBackup
            )
        })
        .map(|sums| sums.sums.failed)
        .sum();
    let found = [
        (old > 0).then(|| format!("{old} request(s) have waited more than an hour")),
        (failed > 0)
            .then(|| format!("{failed} backup(s) failed today or yesterday; see REPORT ERRORS")),
    ];
    Ok(found.into_iter().flatten().map(|text| (Status::Warning, text)).collect())
}

fn windows(daemon: &Daemon) -> Result<Found> {
    let (config, mut found) = (daemon.config(), Found::new());
    for function in Daily::ALL {
        let Some(Progress { opening, parts, left }) = windows::progress(daemon, &config, function)?
        else {
            continue;
        };
        found.extend(scheduler::missed(daemon, &config, function)?.map(|(count, first)| {
            (
                Status::Warning,
                format!("{} has missed {count} window(s), the first on {first}", function.name()),
            )
        }));
        found.extend((function == Daily::Dump && parts == 1).then(|| {
            (
                Status::Warning,
                "automatic dump has a window, and no volume has AUTODUMP or auto_dump".into(),
            )
        }));
        let overran = !left.is_empty() && left.len() < parts && !opening.may_continue;
        found.extend(overran.then(|| {
            (
                Status::Warning,
                format!(
                    "{} of {} ended with {} of {parts} part(s) left",
                    function.name(),
                    opening.date,
                    left.len()
                ),
            )
        }));
    }
    Ok(found)
}

fn policy(daemon: &Daemon) -> Result<Found> {
    let faults = path_rules::faults(&daemon.volumes(), &daemon.config().sms);
    let mut found: Found = faults.into_iter().map(|fault| (Status::Warning, fault)).collect();
    if crate::archive::sms::read(&daemon.site).ok() != Some(crate::archive::sms::stored(daemon)?) {
        let text =
            "the SMS files in parmlib/ are not those in force; SETSMS checks and activates them";
        found.push((Status::Note, text.into()));
    }
    Ok(found)
}

/// The checks that look at every data set.
pub fn of_data_sets(daemon: &Daemon) -> Result<Vec<Finding>> {
    const CHECKS: [(Status, &str); 5] = [
        (Status::Warning, "are migrated and have no current backup; see REPORT UNPROTECTED"),
        (Status::Note, "are on primary and have not been used for 180 days"),
        (Status::Note, "have been on level 1 for a year"),
        (
            Status::Note,
            "are generations that have rolled off, and have lain on primary for 60 days",
        ),
        (Status::Note, "have been empty for more than a day"),
    ];
    let mut counts = [0u64; CHECKS.len()];
    inventory::assess_each(
        daemon,
        &Selection::default(),
        |_, _| (),
        |entry, assessed| {
            let (idle, is_resident) =
                (daemon.days_since(assessed.last_used), entry.migrated.is_none());
            let holds = [
                !is_resident && !entry.has_current_backup(),
                is_resident && idle > 180,
                entry.migrated.as_ref().is_some_and(|(migration, container)| {
                    container.tier == Tier::Ml1 && daemon.days_since(migration.since) > 365
                }),
                is_resident
                    && idle > 60
                    && assessed.facts.generation == Some(Generation::RolledOff),
                assessed.measure.size == 0
                    && idle > 1
                    && daemon.dsn_of(&entry.found.name).is_some(),
            ];
            counts.iter_mut().zip(holds).for_each(|(count, holds)| *count += u64::from(holds));
            true
        },
    )?;
    let mut found: Found = counts
        .iter()
        .zip(CHECKS)
        .filter(|(count, _)| **count > 0)
        .map(|(count, (status, text))| (status, format!("{count} data set(s) {text}")))
        .collect();
    let mut unreached = 0u64;
    inventory::omissions(daemon, &Selection::default(), |_, _| unreached += 1)?;
    found.extend((unreached > 0).then(|| {
    (Status::Warning, format!("{unreached} mount(s) or link(s) lead to data that no backup covers; see REPORT UNPROTECTED"))
}));
    let thrashing = statistics::thrashing(daemon, 3, 7)?.len();
    found.extend((thrashing > 0).then(|| {
        (
            Status::Warning,
            format!("{thrashing} data set(s) are recalled again and again; see REPORT THRASHING"),
        )
    }));
    Ok(findings([("DATA SETS", found)]))
}
