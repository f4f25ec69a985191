//! Puts ADDVOL, DEFINE, SETMIG and AUTH in force, whether a command, the member or another host gives them.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use arcd_parmlib::config::{Config, Cycle, CycleKind, Subject, VolumeRole, is_disk_unit};
use arcd_parmlib::names::{AbsPath, ClassName, Target, Volser};
use arcd_parmlib::request::{BackupTarget, Definition, Device, VolumeType};
use arcd_storage::dasd::Label;
use arcd_storage::tape::{Class, Usage};

use crate::archive::Archive;
use crate::archive::ledger::{CycleStart, ScheduledRun, View, VolumeRecord};
use crate::archive::media::{mounted, role_of};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::site::Site;
use crate::primary::scope;
use arcd_parmlib::request::Schedule;

/// Fills in the first day of a cycle: as given, else as stored for a cycle this long, else today.
fn date_cycle(archive: &Archive, kind: CycleKind, cycle: &mut Cycle) -> Result<()> {
    let (key, days, today) = ([kind as u8], cycle.days.len() as u64, archive.today());
    if cycle.start.is_some_and(|start| start > today) {
        return Err(Cause::NotEligible.because("CYCLESTARTDATE lies in the future"));
    }
    let stored = archive.ledger.get::<CycleStart>(&key)?.filter(|stored| stored.days == days);
    let stored = stored.and_then(|stored| stored.date.parse().ok());
    let start = *cycle.start.get_or_insert(stored.unwrap_or(today));
    if stored == Some(start) {
        return Ok(());
    }
    archive.ledger.commit(|tx| Ok(tx.put(&key, &CycleStart { days, date: start.to_string() })))
}

/// Checks a definition against the site and puts it in force. Returns it as it is stored, with
/// each path as its volume spells it.
pub fn apply(archive: &Archive, definition: &Definition) -> Result<Definition> {
    let mut definition = definition.clone();
    match &mut definition {
        Definition::Volume { volser, unit, role, dump_classes } => {
            // The library keeps its own record of a tape.
            if admit(archive, volser, unit.as_deref(), *role, dump_classes.iter().flatten().next())?
                == Device::Tape
            {
                return Ok(definition);
            }
        }
        Definition::Cycle(kind, cycle) => date_cycle(archive, *kind, cycle)?,
        Definition::Migratability(subjects, _) => {
            let volumes = archive.volumes();
            for subject in subjects {
                if let Subject::Volume(volser) = subject {
                    volumes.primary(volser)?;
                }
                if let Subject::DataSets(Target::Path(path)) = subject {
                    let name = scope::name_of_path(&volumes, path.as_path())?;
                    let real = volumes.primary(&name.volser)?.path_of(&name);
                    *path = AbsPath::new(real.as_os_str().as_bytes(), None)
                        .unwrap_or_else(|_| path.clone());
                }
            }
        }
        Definition::Schedule(path, schedule) => {
            *path = admit_schedule(archive, path, schedule.as_deref())?;
        }
        Definition::Pool(pool) => {
            let volumes = archive.volumes();
            pool.volumes.iter().try_for_each(|volser| volumes.primary(volser).map(drop))?;
        }
        Definition::DumpClass(name, class) => {
            if let Some(BackupTarget::Cloud(cloud)) = &class.target {
                archive.media.cloud(cloud.as_str())?;
            }
            *class = class
                .clone()
                .over(archive.config().dump_classes.get(name).cloned().unwrap_or_default());
        }
        Definition::KeyRanges(_) | Definition::Authority(..) | Definition::TapeSwitch(_) => {}
    }
    archive
        .change_config(|config| config.define(&definition))
        .map_err(|text| Cause::NotEligible.because(text))?;
    Ok(definition)
}

/// Whether the member has already said something about what `definition` is about.
pub fn is_overridden(config: &Config, definition: &Definition) -> bool {
    match definition {
        Definition::Volume { volser, .. } => config.volumes.contains_key(volser),
        Definition::KeyRanges(_) => !config.key_ranges.volumes.is_empty(),
        Definition::Migratability(subjects, _) => {
            subjects.iter().all(|subject| config.has_rule_for(subject))
        }
        Definition::Pool(pool) => config
            .pools
            .iter()
            .any(|own| (&own.name, own.by_volume) == (&pool.name, pool.by_volume)),
        Definition::TapeSwitch(_) => config.tape_switch.is_some(),
        Definition::Schedule(path, _) => config.schedules.contains_key(path.as_path()),
        Definition::Cycle(kind, _) => config.cycles.contains_key(kind),
        Definition::DumpClass(name, _) => config.dump_classes.contains_key(name),
        Definition::Authority(user, _) => config.users.contains_key(user),
    }
}

/// Checks a schedule, and returns its path as its volume spells it.
fn admit_schedule(
    archive: &Archive,
    path: &AbsPath,
    schedule: Option<&Schedule>,
) -> Result<AbsPath> {
    let volumes = archive.volumes();
    let real = scope::follow_links(&volumes, path.as_path());
    let key = real.as_os_str().as_bytes();
    let stored = archive.ledger.get::<ScheduledRun>(key)?;
    match schedule {
        Some(schedule) => {
            scope::name_of_path(&volumes, &real)?;
            scope::Exclusions::new(&volumes, &schedule.options.exclude)
                .map_err(|text| Cause::Unsupported.because(text))?;
            if let Some(BackupTarget::Cloud(cloud)) = &schedule.target {
                archive.media.cloud(cloud.as_str())?;
            }
            // A new schedule first runs when its time next comes.
            if let (Some(at), None) = (schedule.at, stored) {
                let run = ScheduledRun { day: archive.last_day_past(at), code: None };
                archive.ledger.commit(|tx| Ok(tx.put(key, &run)))?;
            }
        }
        None => archive.ledger.update(|tx| Ok(tx.remove::<ScheduledRun>(key)))?,
    }
    Ok(AbsPath::new(key, None).unwrap_or_else(|_| path.clone()))
}

/// Checks that a volume exists and suits its role, and labels it if it is new.
fn admit(
    archive: &Archive,
    volser: &Volser,
    unit: Option<&str>,
    role: VolumeRole,
    class: Option<&ClassName>,
) -> Result<Device> {
    let refuse = |text: String| Err(Cause::NoVolume.because(text));
    if !archive.volumes().paths.contains_key(volser) {
        // It may have been written into arcd.toml since the start.
        reread_site(archive)?;
    }
    let volumes = archive.volumes();
    let Some(path) = volumes.paths.get(volser) else {
        return match unit.filter(|unit| !is_disk_unit(unit)) {
            Some(unit) => add_tape(archive, volser, unit, role, class).map(|()| Device::Tape),
            None => refuse(format!("arcd.toml has no [volumes.{volser}]")),
        };
    };
    if role == VolumeRole::Dump {
        return refuse("dumps go to tape or to a cloud, and this is a disk".into());
    }
    if volumes.primary.contains_key(volser) != (role.kind() == VolumeType::Primary) {
        let kind = if role.kind() == VolumeType::Primary {
            "\"files\" or \"datasets\""
        } else {
            "\"owned\""
        };
        return refuse(format!("for this role, arcd.toml must give it kind = {kind}"));
    }
    let key = volser.as_str().as_bytes();
    if archive.ledger.get::<VolumeRecord>(key)?.is_none() {
        let site = reread_site(archive)?;
        crate::foundation::site::check_overlaps(&site.root, &site.description.volumes, |own| {
            own == volser
        })
        .map_err(|error| Cause::NoVolume.because(format!("{error:#}")))?;
        let label = Label::new(volser.as_str(), archive.site.id);
        let site_label =
            site.description.volumes.get(volser).and_then(|own| own.site_label.as_ref());
        match Label::read(path)? {
            _ if let Some(file) = site_label => {
                crate::primary::site_label::write(&*archive.disk, file, path)?;
            }
            None if !path.is_dir() => {
                return refuse(format!("make its directory, {}, first", path.display()));
            }
            None => label.write(&*archive.disk, path)?,
            Some(_) => label.expect_at(path)?,
        }
        archive.ledger.commit(|tx| Ok(tx.put(key, &VolumeRecord::default())))?;
    }
    Ok(Device::Dasd)
}

/// Reads `arcd.toml` again, and takes in the volumes and private paths that it has gained.
pub fn reread_site(archive: &Archive) -> Result<Site> {
    let site = Site::load(&archive.site.root)
        .map(|site| site.seen_from(&archive.host))
        .map_err(|error| Cause::NoVolume.because(format!("{error:#}")))?;
    Arc::make_mut(&mut archive.volumes.write()).extend(
        &site,
        |volser| archive.ownership.shares(volser),
        &archive.disk,
    );
    Ok(site)
}

fn add_tape(
    archive: &Archive,
    volser: &Volser,
    unit: &str,
    role: VolumeRole,
    class: Option<&ClassName>,
) -> Result<()> {
    let usage = match role {
        VolumeRole::Ml2 { drain: false } => Usage::Ml2,
        VolumeRole::Backup { spill: true, .. } => Usage::Spill,
        VolumeRole::Backup { day, .. } => Usage::Daily(day),
        VolumeRole::Dump => Usage::Dump(Class::new(class.map_or("", ClassName::as_str))),
        _ => {
            return Err(Cause::NoVolume.because(format!(
                "a tape of unit {unit} can be only ML2, without DRAIN, BACKUP or DUMP"
            )));
        }
    };
    match archive.media.library.find(volser.as_str()) {
        // A member adds its tapes at every start.
        Some(tape) if role_of(tape.usage).kind() == role.kind() => Ok(()),
        _ => mounted::own_library(archive)
            .and_then(|()| Ok(archive.media.library.add(volser.as_str(), usage, unit)?)),
    }
}
