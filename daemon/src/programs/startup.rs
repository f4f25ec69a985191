//! Puts a site's parts together under its member, for the daemon and for the forecast.

use std::sync::Arc;

use anyhow::Result;
use arcd_parmlib::command::Command;
use arcd_parmlib::config::Config;
use arcd_parmlib::diagnostic::Diagnostic;
use arcd_parmlib::member::{self, Member};
use arcd_parmlib::request::{Definition, Request};
use arcd_storage::Id;
use arcd_storage::cds::Store;

use crate::archive::Archive;
use crate::archive::ledger::Ledger;
use crate::foundation::site::{Site, read_text_file};
use crate::primary::volumes::Volumes;
use crate::programs::run::Options;
use crate::queue::hsm::Hsm;

/// Reads the member and applies its settings and holds.
pub fn assemble(site: Site, store: Arc<dyn Store>, options: Options) -> Result<(Arc<Hsm>, Member)> {
    let Options { member_suffix, host, clock, disk, .. } = options;
    let name = format!("ARCCMD{}", member_suffix.to_ascii_uppercase());
    let (mut loaded, mut volumes, run) = (
        Config::default(),
        Volumes::default(),
        store.plex().map_or_else(Id::generate, |member| member.run),
    );
    let disk = store.plex().map_or(Arc::clone(&disk), |member| {
        Arc::new(crate::background::plex::entry::Fenced(disk, Arc::clone(member)))
    });
    let member = member::load(&read_text_file(&site.parmlib().join(&name))?, &host, &mut loaded);
    let ledger = Ledger::new(store);
    let store = ledger.store();
    let ownership = crate::archive::ownership::Ownership::of(&site, &ledger)?;
    volumes.extend(&site, |volser| ownership.shares(volser), &disk);
    let archive = Archive {
        media: crate::archive::media::Media::open(&site, store, &disk, run)?,
        site,
        host,
        member: name,
        run,
        clock,
        disk,
        locks: crate::foundation::locks::Locks::new(store.plex().cloned()),
        ledger,
        ownership,
        hosts: crate::archive::hosts::Hosts::default(),
        cleanup: crate::archive::cleanup_signals::CleanupSignals::default(),
        exit_timeouts: crate::archive::exits::Timeouts::default(),
        replicas: Arc::default(),
        clock_watch: parking_lot::Mutex::default(),
        config: Arc::new(loaded.without_definitions()).into(),
        volumes: Arc::new(volumes).into(),
    };
    let hsm = Hsm {
        archive: Arc::new(archive),
        queue: crate::queue::Queue::new(crate::functions::Functions),
        activity: crate::queue::activity::ActivityLog::default(),
        statistics: crate::queue::statistics::Statistics::default(),
        signals: crate::queue::signals::Signals::default(),
    };
    Ok((Arc::new(hsm), member))
}

/// Applies the member's definitions, and then the stored ones that it does not override. Returns
/// the member's other commands, and all there is to say about it.
pub fn define(
    archive: &Archive,
    member: Member,
    apply: impl Fn(&Archive, &Definition) -> crate::foundation::failure::Result<()>,
) -> Result<(Vec<Command>, Vec<Diagnostic>)> {
    let (mut later, mut diagnostics) = (Vec::new(), member.diagnostics);
    for command in member.commands {
        match &command.request {
            Request::Define(definitions) => {
                for definition in definitions {
                    let Err(failure) = apply(archive, definition) else { continue };
                    let what = if let Definition::Volume { volser, .. } = definition {
                        format!(" {volser}")
                    } else {
                        String::new()
                    };
                    diagnostics.push(Diagnostic::error(
                        command.at,
                        format!("{}{what}: {failure}", command.verb.name),
                    ));
                }
            }
            Request::Set(_) | Request::Hold { .. } | Request::Release(_) => {}
            _ => later.push(command),
        }
    }
    for definition in archive.ledger.definitions()? {
        if !crate::archive::definitions::is_overridden(&archive.config(), &definition)
            && let Err(failure) = apply(archive, &definition)
        {
            tracing::warn!("a stored definition no longer applies: {failure}");
        }
    }
    Ok((later, diagnostics))
}
