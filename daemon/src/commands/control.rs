//! The commands that change the configuration.

use std::os::unix::ffi::OsStrExt;

use arcd_parmlib::config::{Authority, Config, Cycle, CycleKind, Function, Subject, VolumeRole};
use arcd_parmlib::diagnostic::Severity;
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::request::{BackupTarget, Definition, Device};
use arcd_parmlib::settings::Changes;

use super::{Call, volumes};
use crate::failure::{Cause, Result};
use crate::hsm::Hsm;
use crate::ledger::{CycleStart, View};
use crate::media::mounted;
use crate::scope;

pub fn set(call: Call<'_>, changes: &Changes) {
    let idle_exits = crate::exits::without_program(&call.hsm.site, &call.hsm.config());
    for diagnostic in call.hsm.change_config(|config| config.settings.apply(changes)) {
        match diagnostic.severity {
            Severity::Error => call.report.error("ARC0103I", diagnostic.text),
            _ => call.report.diagnostic(&diagnostic),
        }
    }
    for name in changes.clouds() {
        let (hsm, media) = (call.hsm, &call.hsm.media);
        let loaded = volumes::reread_site(hsm)
            .and_then(|site| media.load_cloud(&site, &name, hsm.ledger.store(), hsm.run));
        let answers = loaded.and_then(|()| Ok(mounted::cloud(hsm, name.as_str())?.check()?));
        let fault = answers.map_or_else(
            |failure| Some(failure.text),
            |all| {
                let faults: Option<Vec<_>> =
                    all.into_iter().map(|endpoint| endpoint.fault).collect();
                faults?.first().map(ToString::to_string)
            },
        );
        fault.inspect(|why| {
            call.report.error("ARC1593I", arcd_parmlib::quote::printable(why.as_bytes()));
        });
    }
    call.hsm.queue.reconsider(call.hsm, false);
    crate::exits::without_program(&call.hsm.site, &call.hsm.config())
        .filter(|text| Some(text) != idle_exits.as_ref())
        .inspect(|text| call.report.note("ARC9003I", text));
    super::plex::idle_settings(call.hsm, &call.hsm.config())
        .inspect(|text| call.report.note("ARC9003I", *text));
    call.hsm.janitor.sweep_soon();
    call.report.info("ARC0100I", "SETSYS COMMAND COMPLETED");
}

pub fn hold(call: Call<'_>, functions: &[Function], finish_running: bool) {
    call.hsm.change_config(|config| config.hold(functions));
    call.hsm.queue.reconsider(call.hsm, finish_running);
    call.report.info("ARC0100I", "HOLD COMMAND COMPLETED");
}

pub fn release(call: Call<'_>, functions: &[Function]) -> Result<()> {
    if functions.contains(&Function::Expiry) {
        crate::automatic::guard::release(call.hsm)?;
    }
    let released = call.hsm.change_config(|config| config.release(functions));
    call.hsm.queue.reconsider(call.hsm, true);
    match released {
        Ok(()) => call.report.info("ARC0100I", "RELEASE COMMAND COMPLETED"),
        Err((part, whole)) => {
            let text = format!(
                "SUBFUNCTION {part} CANNOT BE RELEASED WHILE MAIN FUNCTION {whole} IS HELD"
            );
            call.report.error("ARC0111I", text);
        }
    }
    Ok(())
}

pub fn create_key(call: Call<'_>, label: &arcd_parmlib::names::KeyLabel) -> Result<()> {
    let keys = &call.hsm.media.keys;
    crate::functions::keys::generate(call.hsm, label, false)?;
    let path = crate::primary::dir::shown(&keys.path_of(label.as_str()));
    call.report.note(
        "ARC9019I",
        format!("keep a copy of {path} elsewhere too: without it, what it encrypts is lost"),
    );
    Ok(call.report.info("ARC0100I", "KEY COMMAND COMPLETED"))
}

/// Fills in the first day of a cycle: as given, else as stored for a cycle this long, else today.
fn date_cycle(hsm: &Hsm, kind: CycleKind, cycle: &mut Cycle) -> Result<()> {
    let (key, days, today) = ([kind as u8], cycle.days.len() as u64, hsm.today());
    if cycle.start.is_some_and(|start| start > today) {
        return Err(Cause::NotEligible.because("CYCLESTARTDATE lies in the future"));
    }
    let stored = hsm.ledger.get::<CycleStart>(&key)?.filter(|stored| stored.days == days);
    let stored = stored.and_then(|stored| stored.date.parse().ok());
    let start = *cycle.start.get_or_insert(stored.unwrap_or(today));
    if stored == Some(start) {
        return Ok(());
    }
    hsm.ledger.commit(|tx| Ok(tx.put(&key, &CycleStart { days, date: start.to_string() })))
}

pub fn swap_log(call: Call<'_>) -> Result<()> {
    let aside = crate::logs::swap()?;
    call.report.info(
        "ARC0100I",
        format!("SWAPLOG COMMAND COMPLETED: THE OLD LOG IS {}", crate::primary::dir::shown(&aside)),
    );
    crate::logs::prune(call.hsm)
}

pub fn reply(call: Call<'_>, number: u64, answer: bool) -> Result<()> {
    call.hsm.scheduler.questions.reply(number, answer)?;
    call.hsm
        .scheduler
        .tick(call.hsm)
        .map(|()| call.report.info("ARC0100I", "REPLY COMMAND COMPLETED"))
}

/// UPDATEC.
pub fn replay_journal(call: Call<'_>) -> Result<()> {
    call.hsm.ledger.sync()?;
    call.hsm.ledger.store().restore()?;
    Ok(call
        .report
        .info("ARC0100I", "UPDATEC COMMAND COMPLETED: THE CONTROL DATA SETS ARE BUILT ANEW"))
}

pub fn log(call: Call<'_>, text: &str) {
    if call.hsm.config().holder(Function::Log).is_some() {
        return call.report.error("ARC9005I", "LOG FAILED: LOG is held; RELEASE LOG first");
    }
    tracing::info!(user = call.caller.login, "LOG {text}");
    call.report.info("ARC0100I", "LOG COMMAND COMPLETED");
}

/// Checks a definition against the site and puts it in force. Returns it as it is stored, with
/// each path as its volume spells it.
pub fn apply(hsm: &Hsm, definition: &Definition) -> Result<Definition> {
    let mut definition = definition.clone();
    match &mut definition {
        Definition::Volume { volser, unit, role, dump_classes } => {
            // The library keeps its own record of a tape.
            if volumes::admit(
                hsm,
                volser,
                unit.as_deref(),
                *role,
                dump_classes.iter().flatten().next(),
            )? == Device::Tape
            {
                return Ok(definition);
            }
        }
        Definition::Cycle(kind, cycle) => date_cycle(hsm, *kind, cycle)?,
        Definition::Migratability(subjects, _) => {
            let volumes = hsm.volumes();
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
        Definition::Pool(pool) => {
            let volumes = hsm.volumes();
            pool.volumes.iter().try_for_each(|volser| volumes.primary(volser).map(drop))?;
        }
        Definition::DumpClass(name, class) => {
            if let Some(BackupTarget::Cloud(cloud)) = &class.target {
                hsm.media.cloud(cloud.as_str())?;
            }
            *class = class
                .clone()
                .over(hsm.config().dump_classes.get(name).cloned().unwrap_or_default());
        }
        Definition::KeyRanges(_) | Definition::Authority(..) | Definition::TapeSwitch(_) => {}
    }
    hsm.change_config(|config| config.define(&definition))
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
        Definition::Cycle(kind, _) => config.cycles.contains_key(kind),
        Definition::DumpClass(name, _) => config.dump_classes.contains_key(name),
        Definition::Authority(user, _) => config.users.contains_key(user),
    }
}

pub fn define(call: Call<'_>, definition: &Definition) -> Result<()> {
    let Call { hsm, report, .. } = call;
    let applied = match (apply(hsm, definition), definition) {
        (Err(failure), Definition::Volume { volser, role, .. }) => {
            let text =
                format!("{} VOLUME {volser} NOT ADDED, RC=0004, REAS=0000: {failure}", role.kind());
            return Ok(report.error("ARC0120I", text));
        }
        (applied, _) => applied?,
    };
    // As in DFSMShsm, the member alone says which primary and level 1 volumes are in use.
    let lasts = !matches!(
        applied,
        Definition::Volume { role: VolumeRole::Primary { .. } | VolumeRole::Ml1 { .. }, .. }
    );
    if let Definition::Volume { volser, role, .. } = &applied
        && !hsm.volumes().paths.contains_key(volser)
    {
        return Ok(report.info(
            "ARC0120I",
            format!("{} VOLUME {volser} ADDED, RC=0000, REAS=0000", role.kind()),
        ));
    }
    if lasts {
        hsm.ledger.commit(|tx| tx.remember(&applied, hsm.now()))?;
    }
    match &applied {
        Definition::Volume { volser, role, .. } => {
            volumes::mark_full(hsm, volser, false)?;
            report.info(
                "ARC0120I",
                format!("{} VOLUME {volser} ADDED, RC=0000, REAS=0000", role.kind()),
            );
            if let Some(Err(offline)) =
                hsm.volumes().owned.get(volser).map(|own| own.check_online())
            {
                report.warning("ARC9021I", format!("{offline}; `arcd label` lets an empty directory take the place of a lost volume"));
            }
            if !lasts {
                report.note(
                    "ARC9003I",
                    format!("put this ADDVOL in {} too, or it ends with the daemon", hsm.member),
                );
            }
        }
        Definition::KeyRanges(_)
        | Definition::Cycle(..)
        | Definition::Pool(_)
        | Definition::DumpClass(..)
        | Definition::TapeSwitch(_) => {
            report.info("ARC0100I", "DEFINE COMMAND COMPLETED");
        }
        Definition::Migratability(subjects, _) => {
            for subject in subjects {
                let kind = match subject {
                    Subject::Level(_) => "LEVEL",
                    Subject::Volume(_) => "VOLUME",
                    Subject::DataSets(_) => "DATASETNAME",
                };
                report.info("ARC0171I", format!("SETMIG {kind} {subject} PROCESSED"));
            }
        }
        Definition::Authority(user, authority) => {
            report.info(
                "ARC0180I",
                format!("USER {user} AUTHORIZATION IS {}", authority_text(*authority)),
            );
            let known = user.parse::<u32>().is_ok()
                || nix::unistd::User::from_name(user).is_ok_and(|u| u.is_some());
            if !known && authority.is_some() {
                report.warning(
                    "ARC9003I",
                    format!("this machine has no user {user}; quote a name that has capitals"),
                );
            }
        }
    }
    Ok(())
}

pub fn authority_text(authority: Option<Authority>) -> &'static str {
    match authority {
        Some(Authority::Control) => "CONTROL",
        Some(Authority::User) => "USER",
        None => "REVOKED",
    }
}
