//! Closing and deleting volumes.

use arcd_parmlib::messages;
use arcd_parmlib::names::Volser;
use arcd_parmlib::request::{VolumeRemoval, VolumeType};
use arcd_storage::tape::{Mark, Tape};

use super::Call;
use crate::archive::ledger::VolumeRecord;
use crate::archive::media::role_of;
use crate::archive::media::ttoc::Ttoc;
use crate::background::Daemon;
use crate::background::monitor::volumes::holdings;
use crate::foundation::failure::{Cause, Result};
use crate::functions::{keys, moves};

fn delete_tape(call: Call<'_>, tape: &Tape, removal: &VolumeRemoval) -> Result<()> {
    let (daemon, VolumeRemoval { volser, kind, .. }) = (call.daemon, removal);
    if *kind == VolumeType::Dump && !removal.mark_full {
        super::images::clear_tape(call, tape, removal)?;
    }
    let ttoc = Ttoc::read(daemon, tape.clone())?;
    if !removal.mark_full && ttoc.valid_copies > 0 {
        return Err(Cause::InUse.because(format!(
            "{volser} holds {} valid copies; RECYCLE VOLUME moves them",
            ttoc.valid_copies
        )));
    }
    daemon.media.library.mark(tape.id, Mark::Full, true)?;
    if removal.mark_full {
        daemon.ledger.sync()?;
        return Ok(call
            .report
            .info(messages::TAPE_FULL, format!("{kind} VOLUME {volser} IS NOW MARKED FULL")));
    }
    moves::retire_invalid(daemon, &ttoc.containers)?;
    keys::leave_tape(daemon, tape.id)?;
    crate::archive::destroy::media::tape(daemon, tape, removal.keep)?;
    Ok(call.report.info(messages::VOLUME_DELETED, format!("{kind} VOLUME {volser} ENTRY DELETED")))
}

pub fn mark_full(daemon: &Daemon, volser: &Volser, marked_full: bool) -> Result<()> {
    daemon.ledger.commit(|tx| Ok(tx.put(volser.as_str().as_bytes(), &VolumeRecord { marked_full })))
}

pub fn delete(call: Call<'_>, removal: &VolumeRemoval) -> Result<()> {
    let (daemon, VolumeRemoval { volser, kind, .. }) = (call.daemon, removal);
    if let Some(tape) = daemon
        .media
        .library
        .find(volser.as_str())
        .filter(|tape| role_of(tape.usage).kind() == *kind)
    {
        return delete_tape(call, &tape, removal);
    }
    if daemon.config().volumes.get(volser).is_none_or(|volume| volume.role.kind() != *kind) {
        return Err(
            Cause::NoVolume.because(format!("{volser} is not a {kind} volume; see LIST VOLUME"))
        );
    }
    if removal.mark_full {
        mark_full(daemon, volser, true)?;
        return Ok(call
            .report
            .info(messages::TAPE_FULL, format!("{kind} VOLUME {volser} IS NOW MARKED FULL")));
    }
    if let Some((copies @ 1.., _)) = holdings(daemon)?.get(volser.as_str()) {
        let text = format!(
            "{volser} holds {copies} valid copies; move, recall or delete them first, or use MARKFULL"
        );
        return Err(Cause::InUse.because(text));
    }
    daemon.ledger.commit(|tx| Ok(tx.forget_volume(volser)))?;
    daemon.change_config(|config| config.volumes.remove(volser));
    call.report.info(messages::VOLUME_DELETED, format!("{kind} VOLUME {volser} ENTRY DELETED"));
    call.report.note(
        messages::ADVICE,
        format!("if {} adds it, it is back at the next start", daemon.member),
    );
    Ok(())
}
