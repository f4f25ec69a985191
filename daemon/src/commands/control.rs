//! The commands that change the configuration.

use arcd_parmlib::config::{Authority, Config, Function, Subject, VolumeRole};
use arcd_parmlib::diagnostic::Severity;
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::request::Definition;
use arcd_parmlib::settings::Changes;
use std::os::unix::ffi::OsStrExt;

use super::{Call, volumes};
use crate::failure::{Cause, Result};
use crate::hsm::Hsm;
use crate::scope;

pub fn set(call: Call<'_>, changes: &Changes) {
    for diagnostic in call.hsm.change_config(|config| config.settings.apply(changes)) {
        match diagnostic.severity {
            Severity::Error => call.report.error("ARC0103I", diagnostic.text),
            _ => call.report.diagnostic(&diagnostic),
        }
    }
    call.hsm.queue.reconsider(call.hsm, false);
    call.hsm.janitor.sweep_soon();
    call.report.info("ARC0100I", "SETSYS COMMAND COMPLETED");
}

pub fn hold(call: Call<'_>, functions: &[Function], finish_running: bool) {
    call.hsm.change_config(|config| config.hold(functions));
    call.hsm.queue.reconsider(call.hsm, finish_running);
    call.report.info("ARC0100I", "HOLD COMMAND COMPLETED");
}

pub fn release(call: Call<'_>, functions: &[Function]) {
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
        Definition::Volume { volser, unit, role } => {
            volumes::admit(hsm, volser, unit.as_deref(), *role)?;
        }
        Definition::Migratability(subjects, _) => {
            let volumes = hsm.volumes();
            for subject in subjects {
                if let Subject::DataSets(Target::Path(path)) = subject {
                    let name = scope::name_of_path(&volumes, path.as_path())?;
                    let real = volumes.primary(&name.volser)?.path_of(&name);
                    *path = AbsPath::new(real.as_os_str().as_bytes(), None)
                        .unwrap_or_else(|_| path.clone());
                }
            }
        }
        Definition::KeyRanges(_) | Definition::Authority(..) => {}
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
            if !lasts {
                report.note(
                    "ARC9003I",
                    format!("put this ADDVOL in {} too, or it ends with the daemon", hsm.member),
                );
            }
        }
        Definition::KeyRanges(_) => report.info("ARC0100I", "DEFINE COMMAND COMPLETED"),
        Definition::Migratability(subjects, _) => {
            for subject in subjects {
                let kind =
                    if matches!(subject, Subject::Level(_)) { "LEVEL" } else { "DATASETNAME" };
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
