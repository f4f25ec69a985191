//! The commands that change the configuration.

use arcd_parmlib::config::{Authority, Function, Subject, VolumeRole};
use arcd_parmlib::diagnostic::Severity;
use arcd_parmlib::messages;
use arcd_parmlib::names::Target;
use arcd_parmlib::request::Definition;
use arcd_parmlib::settings::Changes;

use super::{Call, volumes};
use crate::archive::definitions::apply;
use crate::archive::media::mounted;
use crate::foundation::failure::{Cause, Result};
use crate::functions::backup::roll_off;

pub fn set(call: Call<'_>, changes: &Changes) {
    let idle_exits =
        crate::archive::exits::without_program(&call.daemon.site, &call.daemon.config());
    for diagnostic in call.daemon.change_config(|config| config.settings.apply(changes)) {
        match diagnostic.severity {
            Severity::Error => call.report.error(messages::SETTING_REFUSED, diagnostic.text),
            _ => call.report.diagnostic(&diagnostic),
        }
    }
    for name in changes.clouds() {
        let (daemon, media) = (call.daemon, &call.daemon.media);
        let loaded = crate::archive::definitions::reread_site(daemon)
            .and_then(|site| media.load_cloud(&site, &name, daemon.ledger.store(), daemon.run));
        let answers = loaded.and_then(|()| Ok(mounted::cloud(daemon, name.as_str())?.check()?));
        let fault = answers.map_or_else(
            |failure| Some(failure.text),
            |all| {
                let faults: Option<Vec<_>> =
                    all.into_iter().map(|endpoint| endpoint.fault).collect();
                faults?.first().map(ToString::to_string)
            },
        );
        fault.inspect(|why| {
            call.report.error(
                messages::CLOUD_NOT_REFRESHED,
                arcd_parmlib::quote::printable(why.as_bytes()),
            );
        });
    }
    call.daemon.queue.reconsider(call.daemon, false);
    crate::archive::exits::without_program(&call.daemon.site, &call.daemon.config())
        .filter(|text| Some(text) != idle_exits.as_ref())
        .inspect(|text| call.report.note(messages::ADVICE, text));
    super::plex::idle_settings(call.daemon, &call.daemon.config())
        .inspect(|text| call.report.note(messages::ADVICE, *text));
    call.daemon.cleanup.sweep_soon();
    call.report.info(messages::COMMAND_DONE, "SETSYS COMMAND COMPLETED");
}

pub fn hold(call: Call<'_>, functions: &[Function], finish_running: bool) {
    call.daemon.change_config(|config| config.hold(functions));
    call.daemon.queue.reconsider(call.daemon, finish_running);
    call.report.info(messages::COMMAND_DONE, "HOLD COMMAND COMPLETED");
}

pub fn release(call: Call<'_>, functions: &[Function]) -> Result<()> {
    if functions.contains(&Function::Expiry) {
        crate::archive::expiry_hold::release(call.daemon)?;
        roll_off::leftovers(call.daemon, true)?;
        crate::functions::snapshots::upkeep::settle_soon(call.daemon);
        crate::functions::remove_unreferenced(call.daemon);
    }
    let released = call.daemon.change_config(|config| config.release(functions));
    call.daemon.queue.reconsider(call.daemon, true);
    match released {
        Ok(()) => call.report.info(messages::COMMAND_DONE, "RELEASE COMMAND COMPLETED"),
        Err((part, whole)) => {
            let text = format!(
                "SUBFUNCTION {part} CANNOT BE RELEASED WHILE MAIN FUNCTION {whole} IS HELD"
            );
            call.report.error(messages::STILL_HELD, text);
        }
    }
    Ok(())
}

pub fn create_key(call: Call<'_>, label: &arcd_parmlib::names::KeyLabel) -> Result<()> {
    let keys = &call.daemon.media.keys;
    crate::functions::keys::generate(call.daemon, label, false)?;
    let path = crate::primary::dir::shown(&keys.path_of(label.as_str()));
    call.report.note(
        messages::KEEP_THE_KEY,
        format!("keep a copy of {path} elsewhere too: without it, what it encrypts is lost"),
    );
    Ok(call.report.info(messages::COMMAND_DONE, "KEY COMMAND COMPLETED"))
}

pub fn swap_log(call: Call<'_>) -> Result<()> {
    let aside = crate::foundation::logs::swap()?;
    call.report.info(
        messages::COMMAND_DONE,
        format!("SWAPLOG COMMAND COMPLETED: THE OLD LOG IS {}", crate::primary::dir::shown(&aside)),
    );
    crate::background::log_expiry::prune(call.daemon)
}

pub fn reply(call: Call<'_>, number: u64, answer: bool) -> Result<()> {
    if !call.daemon.media.library.reply(number, answer) {
        call.daemon.scheduler.questions.reply(number, answer)?;
    }
    call.daemon
        .scheduler
        .tick(call.daemon)
        .map(|()| call.report.info(messages::COMMAND_DONE, "REPLY COMMAND COMPLETED"))
}

/// UPDATEC.
pub fn replay_journal(call: Call<'_>) -> Result<()> {
    call.daemon.ledger.sync()?;
    call.daemon.ledger.store().restore()?;
    Ok(call.report.info(
        messages::COMMAND_DONE,
        "UPDATEC COMMAND COMPLETED: THE CONTROL DATA SETS ARE BUILT ANEW",
    ))
}

pub fn log(call: Call<'_>, text: &str) {
    if call.daemon.config().holder(Function::Log).is_some() {
        return call
            .report
            .error(messages::COMMAND_FAILED, "LOG FAILED: LOG is held; RELEASE LOG first");
    }
    tracing::info!(user = call.caller.login, "LOG {text}");
    call.report.info(messages::COMMAND_DONE, "LOG COMMAND COMPLETED");
}

pub fn define(call: Call<'_>, definition: &Definition) -> Result<()> {
    let Call { daemon, report, .. } = call;
    super::schedules::check(call, definition)?;
    let applied = match (apply(daemon, definition), definition) {
        (Err(failure), Definition::Volume { volser, role, .. }) => {
            let text =
                format!("{} VOLUME {volser} NOT ADDED, RC=0004, REAS=0000: {failure}", role.kind());
            return Ok(report.error(messages::VOLUME_ADDED, text));
        }
        (applied, _) => applied?,
    };
    // As in DFSMShsm, the member alone says which primary and level 1 volumes are in use.
    let lasts = !matches!(
        applied,
        Definition::Volume { role: VolumeRole::Primary { .. } | VolumeRole::Ml1 { .. }, .. }
    );
    if let Definition::Volume { volser, role, .. } = &applied
        && !daemon.volumes().paths.contains_key(volser)
    {
        return Ok(report.info(
            messages::VOLUME_ADDED,
            format!("{} VOLUME {volser} ADDED, RC=0000, REAS=0000", role.kind()),
        ));
    }
    if lasts {
        daemon.ledger.commit(|tx| tx.remember(&applied, daemon.now()))?;
    }
    match &applied {
        Definition::Volume { volser, role, .. } => {
            volumes::mark_full(daemon, volser, false)?;
            report.info(
                messages::VOLUME_ADDED,
                format!("{} VOLUME {volser} ADDED, RC=0000, REAS=0000", role.kind()),
            );
            if let Some(Err(offline)) =
                daemon.volumes().owned.get(volser).map(|own| own.check_online())
            {
                report.warning(messages::OFFLINE, format!("{offline}; `arcd label` lets an empty directory take the place of a lost volume"));
            }
            if !lasts {
                report.note(
                    messages::ADVICE,
                    format!("put this ADDVOL in {} too, or it ends with the daemon", daemon.member),
                );
            }
        }
        Definition::KeyRanges(_)
        | Definition::Cycle(..)
        | Definition::Pool(_)
        | Definition::DumpClass(..)
        | Definition::TapeSwitch(_) => {
            report.info(messages::COMMAND_DONE, "DEFINE COMMAND COMPLETED");
        }
        Definition::Schedule(path, schedule) => {
            super::schedules::confirm(call, path, schedule.as_deref())?;
        }
        Definition::Migratability(subjects, _) => {
            for subject in subjects {
                let kind = match subject {
                    Subject::Level(_) => "LEVEL",
                    Subject::Volume(_) => "VOLUME",
                    Subject::DataSets(_) => "DATASETNAME",
                };
                report
                    .info(messages::RESTRICTION_SET, format!("SETMIG {kind} {subject} PROCESSED"));
                if let Subject::DataSets(Target::Path(path)) = subject
                    && path.as_path().symlink_metadata().is_err()
                {
                    report.note(messages::ADVICE, format!("nothing has the name {subject} yet"));
                }
            }
        }
        Definition::Authority(user, authority) => {
            report.info(
                messages::AUTHORITY,
                format!("USER {user} AUTHORIZATION IS {}", authority_text(*authority)),
            );
            let known = user.parse::<u32>().is_ok()
                || nix::unistd::User::from_name(user).is_ok_and(|u| u.is_some());
            if !known && authority.is_some() {
                report.warning(
                    messages::ADVICE,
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

pub fn hold_aggregates(
    call: Call<'_>,
    aggregates: Vec<(Function, arcd_parmlib::names::ClassName)>,
    holds: bool,
) -> Result<()> {
    for (function, name) in &aggregates {
        let config = call.daemon.config();
        if !holds && config.holder(*function).is_some() {
            return Err(Cause::Held.because(format!(
                "{function} is held for every aggregate; RELEASE {function} first"
            )));
        }
        if *function == Function::AggregateBackup && config.sms.aggregate(name.as_str()).is_none() {
            call.report.warning(messages::ADVICE, format!("sms.toml has no aggregate {name}"));
        }
    }
    call.daemon.change_config(|config| {
        config.held_aggregates.retain(|held| !aggregates.contains(held));
        config.held_aggregates.extend(aggregates.into_iter().filter(|_| holds));
    });
    Ok(())
}

/// ALTERPRI.
pub fn prioritise(call: Call<'_>, filter: &arcd_parmlib::request::RequestFilter, go_first: bool) {
    match call.daemon.queue.prioritise(call.requests(filter), go_first) {
        0 => call.report.warning(messages::NOTHING_DONE, "no such request is waiting on this host"),
        count => call.report.info(
            messages::COMMAND_DONE,
            format!("ALTERPRI COMMAND COMPLETED: {count} REQUEST(S) MOVED"),
        ),
    }
}
