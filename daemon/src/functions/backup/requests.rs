//! BACKDS, BACKVOL and the backups of SCHEDULE: what each means, and where its versions go.

use std::path::Path;

use arcd_parmlib::config::Config;
use arcd_parmlib::messages;
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::request::{
    Backup, BackupTarget, BackupVolumes, Device, Schedule, Selection, TreeOptions,
};
use arcd_parmlib::settings::TaskKind;

use super::trees::Part;
use super::{Rule, renamed, run};
use crate::archive::media::Pool;
use crate::archive::media::pool::pool_for;
use crate::foundation::failure::Cause;
use crate::foundation::policy::Rulebook;
use crate::functions::space;
use crate::primary::scope::Scope;
use crate::queue::job::Task;

pub fn data_sets<'a>(task: Task<'a>, request: &'a Backup, options: &TreeOptions) {
    let config = task.hsm.config();
    let pool = pool_for(task.hsm, &config, request);
    let (kind, device) = if pool.is_tape() {
        (TaskKind::TapeBackup, "TAPE")
    } else {
        (TaskKind::DataSetBackup, "DASD")
    };
    if config.settings.tasks(kind) == 0 && (pool.is_tape() || pool.is_disk()) {
        let text = format!("SETSYS DSBACKUP({device}(TASKS(0))) forbids this backup");
        return task.job.fail_whole(&Cause::NoVolume.because(text));
    }
    if let Some(new) = &request.new_name {
        return renamed::run(task, request, new, pool)
            .unwrap_or_else(|failure| task.job.fail_whole(&failure));
    }
    let rule = Rule {
        total: request.total,
        paced: false,
        frequency_days: None,
        retain_days: request.retain_days,
        has_target: request.target.is_some(),
    };
    let mut options = options.clone();
    options.exclude.clone_from(&request.selection.exclude);
    let part = |scope| Part { scope, pool: pool.clone(), options: options.clone() };
    run(task, rule, task.scopes(&request.selection).map(part));
}

/// The backup that SCHEDULE has set for a directory.
pub fn scheduled(task: Task<'_>, path: &AbsPath, schedule: &Schedule) {
    let mut selection = Selection { recurse: true, ..Selection::of(Target::Path(path.clone())) };
    selection.exclude.clone_from(&schedule.options.exclude);
    let request = Backup {
        selection,
        total: Some(false),
        target: schedule.target.clone(),
        ..Backup::default()
    };
    data_sets(task, &request, &schedule.options);
}

/// What a command gives, and for the rest what SCHEDULE says of a volume's root.
fn options_of(config: &Config, root: &Path, given: &TreeOptions) -> TreeOptions {
    let mut options = config.schedules.get(root).map(|own| own.options.clone()).unwrap_or_default();
    options.exclude.extend_from_slice(&given.exclude);
    options.exclude_caches |= given.exclude_caches;
    options.exclude_nodump |= given.exclude_nodump;
    options.exclude_from = given.exclude_from.clone().or(options.exclude_from);
    options.most_bytes = given.most_bytes.or(options.most_bytes);
    options.tag = given.tag.clone().or(options.tag);
    options
}

pub fn volumes(task: Task<'_>, request: &BackupVolumes, given: &TreeOptions) {
    let (config, volumes) = (task.hsm.config(), task.hsm.volumes());
    let chosen = match space::chosen_volumes(
        task.hsm,
        &config,
        &request.volumes,
        &request.groups,
        Rulebook::backs_up,
    ) {
        Ok(chosen) => chosen,
        Err(failure) => return task.job.fail_whole(&failure),
    };
    let scopes = chosen.iter().take_while(|_| !task.must_stop()).filter_map(|volser| {
        let volume = volumes
            .primary(volser)
            .map_err(|failure| task.job.fail(&[], volser.as_str(), &failure))
            .ok()?;
        task.report()
            .info(messages::VOLUME_BACKUP_STARTING, format!("BACKUP STARTING ON VOLUME {volser}"));
        for inner in volumes.within(&volume.root).filter(|inner| inner.volser != *volser) {
            if let Err(why) = inner.open() {
                task.report().warning(
                    messages::NOT_COVERED,
                    format!("{} IS NOT COVERED: {why}", inner.volser),
                );
            }
        }
        let device = config.primary_role(volser).and_then(|role| role.backup_device);
        let target = device.map(|device| {
            if device == Device::Dasd { BackupTarget::Dasd } else { BackupTarget::Tape }
        });
        let target =
            config.schedules.get(&volume.root).and_then(|own| own.target.clone()).or(target);
        let options = options_of(&config, &volume.root, given);
        let scope = Scope::whole(volume, request.verbose).excluding(&volumes, &options.exclude);
        let scope = scope.map_err(|failure| task.job.fail(&[], volser.as_str(), &failure)).ok()?;
        Some(Part {
            scope,
            pool: Pool::for_backup(task.hsm, &config, target.as_ref(), true),
            options,
        })
    });
    let (paced, frequency_days) = (!request.total, request.frequency_days);
    run(
        task,
        Rule {
            total: Some(request.total),
            paced,
            frequency_days,
            retain_days: None,
            has_target: false,
        },
        scopes,
    );
}
