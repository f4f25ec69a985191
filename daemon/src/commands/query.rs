//! QUERY and HQUERY.

use arcd_parmlib::config::{Function, Subject, VolumeRole};
use arcd_parmlib::grammar::Support;
use arcd_parmlib::messages::{
    self, BACKUP_SETTING, CDS_SIZES, GENERAL_SETTING, KEY_RANGE, RECOVERY_SETTING, REQUEST_RUNNING,
    REQUEST_WAITING, RESTRICTION, STARTUP_FACTS, VOLUME_SPACE, WAITING_COUNTS,
};
use arcd_parmlib::names::Volser;
use arcd_parmlib::recovery::ImageListing;
use arcd_parmlib::request::{BackupUse, Query, RequestFilter};
use arcd_parmlib::settings::TaskKind;
use arcd_proto::v1;

use super::list::{user_row, volume_row};
use super::{Call, control, progress};
use crate::background::monitor::volumes;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::{Row, yes_no};
use crate::foundation::rights::Caller;
use crate::foundation::site::Size;
use crate::foundation::sizes::size_text;
use crate::queue::{Lane, Standing};

pub fn answer(call: Call<'_>, query: &Query) -> Result<()> {
    let (keyword, rows) = match query {
        Query::Active => {
            ("ACTIVE", active(call).into_iter().chain(progress::alert(call)?).collect())
        }
        Query::Progress => ("AUTOPROGRESS", progress::windows(call)?),
        Query::Pools(by_volume) => {
            (if *by_volume { "VOLUMEPOOL" } else { "POOL" }, progress::pools(call, *by_volume))
        }
        Query::Backup(which) => ("BACKUP", backup(call, *which)?),
        Query::ControlDataSets => ("CONTROLDATASETS", control_data_sets(call)?),
        Query::Level2 => ("MIGRATIONLEVEL2", level2(call)?),
        Query::Requests(filter) => ("REQUEST", requests(call, filter)),
        Query::Library => ("TAPELIBRARY", super::media::library(call.daemon)),
        Query::Network => ("NETWORK", super::media::network(call.daemon)),
        Query::Retain => ("RETAIN", restrictions(call)),
        Query::Security => ("SECURITY", security(call)),
        Query::Settings => ("SETSYS", settings(call)),
        Query::Space(volsers) => ("SPACE", space(call, volsers)?),
        Query::Startup => ("STARTUP", vec![startup(call)]),
        Query::Images(listing) => {
            let rows = std::cell::RefCell::new(Vec::new());
            super::images::list(call.daemon, listing, &|row| {
                rows.borrow_mut().push(row);
                true
            })?;
            (
                match listing {
                    ImageListing::Control => "CDSVERSIONBACKUP",
                    ImageListing::Pools(_) => "COPYPOOL",
                    _ => "ABARS",
                },
                rows.into_inner(),
            )
        }
        Query::Statistics => ("STATISTICS", super::report::today(call.daemon)?),
        Query::Status => ("STATUS", super::status::status(call)?),
        Query::Health(all) => ("HEALTH", super::status::health(call, *all)?),
        Query::Log(after) => ("LOG", super::status::log(call.daemon, *after)),
        Query::Hosts => ("IMAGE", super::plex::hosts(call.daemon)?),
        Query::CommonQueue => ("COMMONQUEUE", super::plex::common_queue(call.daemon)?),
        Query::Replies => ("REPLIES", super::status::questions(call.daemon)),
        Query::Waiting => ("WAITING", vec![waiting(call)]),
    };
    let frame = |word| {
        call.report.info(
            messages::QUERY_BOUNDS,
            format!("QUERY {keyword} COMMAND {word} ON HOST={}", call.daemon.host),
        );
    };
    frame("STARTING");
    if rows.is_empty() && matches!(query, Query::Requests(_)) {
        call.report.info(messages::NO_REQUEST, "NO DFSMSHSM REQUEST FOUND FOR QUERY");
    }
    if call.report.rows(rows) {
        frame("COMPLETED");
    }
    Ok(())
}

pub fn describe_request((job, ahead): &Standing) -> v1::QueuedRequest {
    v1::QueuedRequest {
        number: job.number,
        function: job.function().into(),
        user: job.caller.login.clone(),
        subject: job.subject(),
        running: ahead.is_none(),
        ahead: ahead.unwrap_or(0),
        totals: Some(job.report.totals()),
    }
}

pub fn request_row(standing: &Standing) -> Row {
    let v1::QueuedRequest { number, function, user, subject, running, ahead, totals } =
        describe_request(standing);
    let v1::Totals { done, failed, bytes, .. } = totals.unwrap_or_default();
    let (moved_bytes, found_bytes) = standing.0.report.moved_bytes();
    let line = if running {
        format!(
            "{REQUEST_RUNNING} {function} OF {subject} FOR USER {user}, REQUEST {number:08}, IS RUNNING: {done} DONE, {failed} FAILED, {}",
            size_text(bytes)
        )
    } else {
        format!(
            "{REQUEST_WAITING} {function} MWE FOR DATA SET {subject} FOR USER {user}, REQUEST {number:08}, WAITING TO BE PROCESSED, {ahead:05} MWE(S) AHEAD OF THIS ONE"
        )
    };
    let row = Row::new("request")
        .field("request", number)
        .field("function", function)
        .field("user", user);
    row.field("subject", subject)
        .field("running", running)
        .field("ahead", ahead)
        .field("done", done)
        .field("failed", failed)
        .field("moved_bytes", moved_bytes)
        .field("found_bytes", found_bytes)
        .line(line)
}

fn requests(call: Call<'_>, filter: &RequestFilter) -> Vec<Row> {
    let wanted = call.requests(filter);
    call.daemon.queue.standings().iter().filter(|(job, _)| wanted(job)).map(request_row).collect()
}

fn active(call: Call<'_>) -> Vec<Row> {
    let (config, mut running) = (call.daemon.config(), call.daemon.queue.standings());
    running.retain(|(_, ahead)| ahead.is_none());
    let mut rows = Vec::new();
    for function in Function::ALL {
        let (id, label) = match function {
            Function::Migration => (messages::MIGRATION_STATE, "MIGRATION"),
            Function::Recall => (messages::MIGRATION_STATE, "RECALL"),
            Function::Backup => (messages::BACKUP_STATE, "BACKUP"),
            Function::DataSetBackup => (messages::BACKUP_STATE, "DATA SET BACKUP"),
            Function::Recover => (messages::BACKUP_STATE, "RECOVERY"),
            Function::TapeRecall => (messages::MIGRATION_STATE, "TAPERECALL"),
            Function::DiskBackup => (messages::DATA_SET_BACKUP_STATE, "DASD DATA SET BACKUP"),
            Function::TapeBackup => (messages::DATA_SET_BACKUP_STATE, "TAPE DATA SET BACKUP"),
            Function::TapeRecover => (messages::BACKUP_STATE, "TAPEDATASETRECOVERY"),
            Function::Recycle => (messages::AUDIT_STATE, "RECYCLE"),
            Function::TapeCopy => (messages::TAPE_COPY_STATE, "TAPECOPY"),
            Function::TapeReplace => (messages::TAPE_COPY_STATE, "TAPEREPL"),
            Function::AutoMigration => (messages::MIGRATION_STATE, "AUTOMIGRATION"),
            Function::AutoBackup => (messages::BACKUP_STATE, "AUTOBACKUP"),
            Function::ExpireVersions => (messages::EXPIRY_STATE, "EXPIREBV"),
            Function::Expiry => (messages::EXPIRY_STATE, "EXPIRY"),
            Function::Dump => (messages::DUMP_STATE, "DUMP"),
            Function::AutoDump => (messages::DUMP_STATE, "AUTODUMP"),
            Function::PoolDump => (messages::COPY_POOL_STATE, "FRBACKUP DUMP"),
            Function::PoolBackup => (messages::COPY_POOL_STATE, "FRBACKUP"),
            Function::PoolRecover => (messages::COPY_POOL_STATE, "FRRECOV"),
            Function::PoolDataSetRecover => (messages::COPY_POOL_STATE, "FRRECOV(DATASET)"),
            Function::PoolTapeRecover => (messages::COPY_POOL_STATE, "FRRECOV(TAPE)"),
            Function::AggregateBackup => (messages::AGGREGATE_STATE, "AGGREGATE BACKUP"),
            Function::AggregateRecover => (messages::AGGREGATE_STATE, "AGGREGATE RECOVERY"),
            Function::CommonQueue | Function::CommonRecall => continue,
            Function::Selection => {
                (messages::COMMON_QUEUE_SELECTION, "COMMON RECALL QUEUE SELECTION")
            }
            Function::Placement => (messages::COMMON_QUEUE, "COMMON RECALL QUEUE PLACEMENT"),
            Function::Audit => (messages::AUDIT_STATE, "AUDIT"),
            Function::Report => (messages::AUDIT_STATE, "REPORT"),
            Function::List => (messages::AUDIT_STATE, "LIST"),
            Function::Log => (messages::AUDIT_STATE, "LOG"),
        };
        let held = config.holder(function).is_some();
        let active = running
            .iter()
            .any(|(job, _)| Lane::of(job).function().is_some_and(|own| function.includes(own)));
        let line = format!(
            "{id} {label}={} AND {}",
            if held { "HELD" } else { "NOT HELD" },
            if active { "ACTIVE" } else { "INACTIVE" }
        );
        rows.push(
            Row::new("function")
                .field("function", function.to_string())
                .field("held", held)
                .field("active", active)
                .line(line),
        );
    }
    for (function, name) in &config.held_aggregates {
        let row = Row::new("held_aggregate")
            .line(format!("{} {function} OF {name}=HELD", messages::AUDIT_STATE));
        rows.push(row.field("function", function.to_string()).field("aggregate", name.as_str()));
    }
    if config.settings.emergency() {
        rows.push(
            Row::new("emergency")
                .line(format!("{GENERAL_SETTING} EMERGENCY=YES: EVERY FUNCTION IS HELD")),
        );
    }
    rows.extend(super::media::library(call.daemon).into_iter().take(1));
    rows.extend(running.iter().map(request_row));
    rows
}

fn waiting(call: Call<'_>) -> Row {
    let mut standings = call.daemon.queue.standings();
    standings.retain(|(_, ahead)| ahead.is_some());
    let class = |function| match function {
        "BACKDS" | "BACKVOL" => "BACKUP",
        "MIGRATE" | "RECALL" | "DELETE" | "RECOVER" => function,
        _ => "COMMAND",
    };
    let (mut row, mut fields) = (Row::new("waiting"), Vec::new());
    for label in ["MIGRATE", "RECALL", "DELETE", "BACKUP", "RECOVER", "COMMAND", "TOTAL"] {
        let count = standings
            .iter()
            .filter(|(job, _)| label == "TOTAL" || class(job.function()) == label)
            .count();
        row = row.field(&label.to_lowercase(), count as u64);
        fields.push(format!("{label}={count:08}"));
    }
    row.line(format!("{WAITING_COUNTS} WAITING MWES: {}", fields.join(", ")))
}

fn settings(call: Call<'_>) -> Vec<Row> {
    let config = call.daemon.config();
    let row = |setting: &arcd_parmlib::settings::Setting| {
        let (name, value) = (setting.keyword.name.as_str(), setting.value_text());
        let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
        let id = match () {
            () if has(&["COMPACT", "ZCOMPRESS"]) => messages::COMPRESSION_SETTING,
            () if has(&["TAPE", "UNIT", "RECYCLE", "DUPLEX"]) => messages::TAPE_SETTING,
            () if has(&["RECALL"]) => messages::RECALL_SETTING,
            () if has(&["BACKUP", "VERSIONS", "FREQUENCY", "RECOVER", "SPILL"]) => {
                messages::BACKUP_SETTING
            }
            () if has(&["MIGRAT", "DAYS", "ML1", "SPMGMT"]) => messages::MIGRATION_SETTING,
            () => messages::GENERAL_SETTING,
        };
        let (effect, remark) = match setting.keyword.support {
            Support::Acts => ("acts", ""),
            Support::Inert => ("none", " (NO MEANING ON LINUX)"),
            Support::Never => ("refused", " (REFUSED)"),
        };
        let line = format!(
            "{id} {name}={}{remark}",
            if value.contains(' ') { format!("({value})") } else { value.clone() }
        );
        Row::new("setting")
            .field("keyword", name)
            .field("value", value)
            .field("effect", effect)
            .line(line)
    };
    let mut all = config.settings.all();
    all.sort_by_key(|setting| setting.keyword.support != Support::Acts);
    all.into_iter().map(row).collect()
}

fn backup(call: Call<'_>, which: BackupUse) -> Result<Vec<Row>> {
    let settings = &call.daemon.config().settings;
    let (enabled, versions, days) =
        (settings.backup_enabled(), settings.versions(), settings.frequency_days());
    let head = Row::new("backup")
        .field("enabled", enabled)
        .field("versions", versions)
        .field("frequency_days", days)
        .line(format!(
            "{RECOVERY_SETTING} BACKUP={}, MAXDSRECOVERTASKS={:02}",
            yes_no(enabled),
            settings.tasks(TaskKind::Recover)
        ))
        .line(format!(
            "{BACKUP_SETTING} MAXBACKUPTASKS={:02}, VERSIONS={versions:03}, FREQUENCY={days:03}",
            settings.tasks(TaskKind::VolumeBackup)
        ));
    let volumes = volumes::describe(call.daemon, |_, role| match (role, which) {
        (Some(VolumeRole::Backup { .. }), BackupUse::All) => true,
        (Some(VolumeRole::Backup { day, spill }), BackupUse::Daily(wanted)) => {
            !spill && (wanted.is_none() || wanted == day)
        }
        (Some(VolumeRole::Backup { spill, .. }), BackupUse::Spill) => spill,
        (Some(VolumeRole::Backup { day, spill }), BackupUse::Unassigned) => !spill && day.is_none(),
        _ => false,
    })?;
    Ok(std::iter::once(head).chain(volumes.iter().map(volume_row)).collect())
}

fn level2(call: Call<'_>) -> Result<Vec<Row>> {
    let ranges = &call.daemon.config().key_ranges;
    let range = |(index, volser): (usize, &Volser)| {
        let (low, high) =
            (index.checked_sub(1).and_then(|i| ranges.keys.get(i)), ranges.keys.get(index));
        let line = format!(
            "{KEY_RANGE} LOW KEY={} HIGH KEY={} VOLSER={volser}",
            low.map_or("*", |k| k),
            high.map_or("*", |k| k)
        );
        Row::new("key_range")
            .field("low", low.cloned())
            .field("high", high.cloned())
            .field("volser", volser.as_str())
            .line(line)
    };
    let volumes =
        volumes::describe(call.daemon, |_, role| matches!(role, Some(VolumeRole::Ml2 { .. })))?;
    Ok(ranges.volumes.iter().enumerate().map(range).chain(volumes.iter().map(volume_row)).collect())
}

fn control_data_sets(call: Call<'_>) -> Result<Vec<Row>> {
    let usage = call.daemon.ledger.store().usage()?;
    let percent = usage.journal_bytes.saturating_mul(100) / usage.journal_limit_bytes.max(1);
    Ok(vec![
        Row::new("cds")
            .field("database_bytes", usage.database_bytes)
            .field("journal_bytes", usage.journal_bytes)
            .field("journal_limit_bytes", usage.journal_limit_bytes)
            .field("backup_bytes", usage.backup_bytes)
            .field("commits", usage.commits)
            .line(format!("{CDS_SIZES} MCDS, BCDS AND OCDS TOTAL SPACE={} K-BYTES, LAST BACKUP={} K-BYTES", usage.database_bytes / 1024, usage.backup_bytes.div_ceil(1024)))
            .line(format!("{CDS_SIZES} JOURNAL TOTAL SPACE={} K-BYTES, CURRENTLY ABOUT {percent}% FULL, COMMITS={}", usage.journal_limit_bytes / 1024, usage.commits)),
    ])
}

fn restrictions(call: Call<'_>) -> Vec<Row> {
    let row = |(subject, rule): (Subject, _)| {
        let label = match subject {
            Subject::Level(_) => "QUALIFIER",
            Subject::Volume(_) => "VOLUME",
            Subject::DataSets(_) => "DATASETNAME",
        };
        let line = format!("{RESTRICTION} {label}={subject} RESTRICTION TYPE={rule}");
        Row::new("restriction")
            .field("subject", subject.to_string())
            .field("rule", format!("{rule}"))
            .line(line)
    };
    call.daemon.config().restrictions().map(row).collect()
}

fn security(call: Call<'_>) -> Vec<Row> {
    let mut users = call.daemon.config().users.clone();
    users.extend(
        ["root".into(), Caller::daemon().login]
            .map(|user| (user, arcd_parmlib::config::Authority::Control)),
    );
    users
        .iter()
        .map(|(user, authority)| user_row(user, control::authority_text(Some(*authority))))
        .collect()
}

fn space(call: Call<'_>, volsers: &[Volser]) -> Result<Vec<Row>> {
    let known = call.daemon.volumes();
    if let Some(unknown) = volsers.iter().find(|volser| !known.paths.contains_key(*volser)) {
        return Err(Cause::NoVolume.because(format!("arcd.toml has no volume {unknown}")));
    }
    let usual = |role| matches!(role, Some(VolumeRole::Primary { .. } | VolumeRole::Ml1 { .. }));
    let volumes = volumes::describe(call.daemon, |volser, role| {
        volsers.contains(volser) || (volsers.is_empty() && usual(role))
    })?;
    let row = |volume: &v1::Volume| {
        let (volser, free) = (&volume.volser, volume.free_bytes);
        let percent = u128::from(free) * 100 / u128::from(volume.capacity_bytes.max(1));
        let (tracks, cylinders) = (free / Size::TRACK_BYTES, free / Size::CYLINDER_BYTES);
        volume_row(volume).without_lines().line(if volume.online {
            format!("{VOLUME_SPACE} VOLUME {volser} IS {percent}% FREE, {tracks} FREE TRACK(S), {cylinders} FREE CYLINDER(S), {} OF {}", size_text(free), size_text(volume.capacity_bytes))
        } else {
            format!("{VOLUME_SPACE} VOLUME {volser} IS OFFLINE")
        })
    };
    Ok(volumes.iter().map(row).collect())
}

pub fn startup(call: Call<'_>) -> Row {
    let (daemon, user) = (call.daemon, Caller::daemon().login);
    let (started, version) = (daemon.local(daemon.started), env!("CARGO_PKG_VERSION"));
    let site = crate::primary::dir::shown(&daemon.site.root);
    Row::new("startup")
        .line(format!("{STARTUP_FACTS} PARMLIB MEMBER={}, DFSMSHSM AUTHORIZED USERID={user}, HOSTID={}, PRIMARY HOST=YES", daemon.member, daemon.host))
        .line(format!("{STARTUP_FACTS} (CONT.) VERSION={version}, STARTED={}, SITE={site}", started.strftime("%Y/%m/%d %H:%M:%S")))
        .field("member", daemon.member.as_str())
        .field("user", user)
        .field("host", daemon.host.as_str())
        .field("version", version)
        .field("started", started.timestamp().to_string())
}
