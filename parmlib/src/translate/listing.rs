//! The commands that only show things.

use super::{Result, needs, selection, work};
use crate::names::Target;
use crate::operands::Operand;
use crate::recovery::ImageListing;
use crate::request::{
    BackupUse, CopyFilter, DataSetListing, Level, Listing, Query, RequestFilter, VolumeListing,
    VolumeType,
};

pub(super) fn list(command: &Operand) -> Result<Listing> {
    command.has("TERMINAL");
    if let Some(user) = command.get("USER") {
        return Ok(Listing::Users(user.first()));
    }
    if let Some(images) = super::recovery::listing(command) {
        control_data_sets(command);
        return Ok(Listing::Images(images));
    }
    if command.has("KEYS") {
        return Ok(Listing::Keys);
    }
    if let Some(cloud) = command.get("CLOUD") {
        return Ok(match cloud.first().and_then(|name| Some((name, command.get("PREFIX")?))) {
            Some((name, prefix)) => Listing::Objects(name, prefix.first().unwrap_or_default()),
            None => Listing::Clouds(cloud.first()),
        });
    }
    if let Some(ttoc) = command.get("TAPETABLEOFCONTENTS") {
        return Ok(Listing::Tapes(super::media::tape_listing(command, ttoc)));
    }
    if let Some(volume) = command.peek("BACKUPCONTENTS").and_then(|_| command.get("PRIMARYVOLUME"))
    {
        command.has("BACKUPCONTENTS");
        control_data_sets(command);
        let filter = CopyFilter { volume: volume.first(), ..CopyFilter::default() };
        return Ok(Listing::DataSets(DataSetListing {
            backups: true,
            filter,
            ..DataSetListing::default()
        }));
    }
    match volumes(command) {
        Some(volumes) => Ok(Listing::Volumes(volumes)),
        None => data_sets(command).map(Listing::DataSets),
    }
}

/// Whether MCDS and BCDS were asked for.
fn control_data_sets(command: &Operand) -> Option<(bool, bool)> {
    command.which(&[
        ("MIGRATIONCONTROLDATASET", (true, false)),
        ("BACKUPCONTROLDATASET", (false, true)),
        ("BOTH", (true, true)),
    ])
}

fn volumes(command: &Operand) -> Option<VolumeListing> {
    use VolumeType::{Backup, Migration, Primary};
    let kinds: [(&str, &[VolumeType], Option<Level>); 6] = [
        ("PRIMARYVOLUME", &[Primary], None),
        ("MIGRATIONVOLUME", &[Migration], None),
        ("BACKUPVOLUME", &[Backup], None),
        ("VOLUME", &[Primary, Migration], None),
        ("MIGRATIONLEVEL1", &[Migration], Some(Level::Ml1)),
        ("MIGRATIONLEVEL2", &[Migration], Some(Level::Ml2)),
    ];
    let (operand, types, level) = kinds
        .into_iter()
        .find_map(|(name, types, level)| Some((command.get(name)?, types, level)))?;
    // A volume's one entry holds what either control data set knows of it.
    control_data_sets(command);
    let select = command.get("SELECT");
    Some(VolumeListing {
        types: types.to_vec(),
        volser: operand.first().filter(|_| level.is_none()),
        on_tape: operand.values.first().filter(|_| level.is_some()).map(|_| operand.is("TAPE")),
        level,
        empty: select.is_some_and(|select| select.has("EMPTY")),
        overflow: select.and_then(|select| select.pair("OVERFLOW")),
    })
}

fn data_sets(command: &Operand) -> Result<DataSetListing> {
    let mut selection = selection(command);
    if let Some(level) = command.get("LEVEL") {
        if let Some(path) = level.targets().pop() {
            selection.targets.push(path);
            selection.recurse = true;
        } else {
            let prefix: String = level.first().unwrap_or_default();
            let mask = crate::names::Mask::of_level(&prefix)
                .ok_or_else(|| needs(level, "the beginning of names"))?;
            selection.targets.push(Target::Mask(mask));
        }
    }
    if let Some(directory) = command.path("FILELEVEL") {
        if !std::mem::replace(&mut selection.recurse, true) {
            let escape = |c: char| "*?[]{}\\".contains(c).then_some('\\').into_iter().chain([c]);
            let own: String = directory
                .as_path()
                .to_string_lossy()
                .trim_end_matches('/')
                .chars()
                .flat_map(escape)
                .collect();
            selection.exclude.push(format!("{own}/*/*"));
        }
        selection.targets.push(Target::Path(directory));
    }
    let (migrated, backups) = control_data_sets(command).unwrap_or((true, false));
    Ok(DataSetListing {
        selection,
        migrated,
        backups,
        include_recalled: migrated && command.has("INCLUDEPRIMARY"),
        summary: command.has("SUMMARY"),
        filter: command.get("SELECT").map(|select| filter(select, migrated)).unwrap_or_default(),
    })
}

fn filter(select: &Operand, migrated: bool) -> CopyFilter {
    let ages: Vec<u32> = select.list("AGE");
    CopyFilter {
        age_days: ages.first().map(|&least| (least, ages.get(1).copied().unwrap_or(u32::MAX))),
        level: if migrated { work::level(select) } else { None },
        volume: select.value("VOLUME"),
        packed: select.pair("SMALLDATASETPACKING"),
        empty: select.has("EMPTY"),
        retained: select.which(&[("RETAINDAYS", true), ("ACTIVE", false)]),
    }
}

pub(super) fn request_filter(command: &Operand) -> Option<RequestFilter> {
    let everyone =
        if command.keyword.traits.user { RequestFilter::Own } else { RequestFilter::All };
    let targets = selection(command).targets;
    if !targets.is_empty() {
        Some(RequestFilter::Naming(targets))
    } else if let Some(numbers) = command.get("REQUEST").map(Operand::all::<u64>) {
        Some(if numbers.is_empty() { everyone } else { RequestFilter::Numbers(numbers) })
    } else {
        let user = command.get("USER").or_else(|| command.get("USERID"))?;
        Some(user.first().map_or(everyone, RequestFilter::User))
    }
}

pub(super) fn backup_use(operand: &Operand) -> Option<BackupUse> {
    operand.get("DAILY").map(|daily| BackupUse::Daily(daily.first())).or_else(|| {
        operand.which(&[
            ("ALL", BackupUse::All),
            ("SPILL", BackupUse::Spill),
            ("UNASSIGNED", BackupUse::Unassigned),
        ])
    })
}

pub(super) fn query(command: &Operand) -> Result<Vec<Query>> {
    let mut queries: Vec<_> = request_filter(command).map(Query::Requests).into_iter().collect();
    for operand in &command.children {
        queries.push(match operand.name() {
            "ACTIVE" => Query::Active,
            "BACKUP" => Query::Backup(backup_use(operand).unwrap_or(BackupUse::All)),
            "CONTROLDATASETS" => Query::ControlDataSets,
            "MIGRATIONLEVEL2" => Query::Level2,
            "NETWORK" => Query::Network,
            "TAPELIBRARY" => Query::Library,
            "AUTOPROGRESS" => Query::Progress,
            "POOL" => Query::Pools(false),
            "VOLUMEPOOL" => Query::Pools(true),
            "RETAIN" => Query::Retain,
            "SECURITY" => Query::Security,
            "SETSYS" => Query::Settings,
            "SPACE" => Query::Space(operand.all()),
            "STARTUP" => Query::Startup,
            "WAITING" => Query::Waiting,
            "STATISTICS" => Query::Statistics,
            "STATUS" => Query::Status,
            "HEALTH" => Query::Health(operand.is("ALL")),
            "LOG" => Query::Log(operand.first().unwrap_or(0)),
            "REPLIES" => Query::Replies,
            "IMAGE" => Query::Hosts,
            "COMMONQUEUE" => {
                operand.use_all();
                Query::CommonQueue
            }
            "ABARS" => {
                Query::Images(ImageListing::Aggregates { name: None, date: None, version: None })
            }
            "CDSVERSIONBACKUP" => Query::Images(ImageListing::Control),
            "COPYPOOL" => Query::Images(ImageListing::Pools(operand.first())),
            _ => continue,
        });
        command.has(operand.name());
    }
    match command.name() {
        "HQUERY" if queries.is_empty() => Ok(vec![Query::Requests(RequestFilter::Own)]),
        _ if queries.is_empty() => Err(needs(command, "an operand such as ACTIVE or SETSYS")),
        _ => Ok(queries),
    }
}

pub fn host(command: &Operand) -> Result<crate::request::Request> {
    let host =
        command.get("HOST").and_then(Operand::first::<String>).and_then(|text| text.parse().ok());
    Ok(crate::request::Request::Host {
        host: host.ok_or_else(|| super::needs(command, "a host's id in HOST"))?,
        reset: command.has("RESET"),
        output: super::output(command)?,
    })
}
