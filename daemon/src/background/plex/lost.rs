//! Winds up the runs that are lost.
//!
//! A lost run keeps its locks until what it left half done is settled. Otherwise another host could
//! recall or delete a data set whose original still lay hidden, and that would then come back beside it.

use arcd_parmlib::messages::PLEX_TROUBLE;
use arcd_storage::cds::postgres::{Membership, Peer, Standing};

use crate::foundation::failure::Result;
use crate::functions::crash_recovery;
use crate::queue::hsm::Hsm;

pub(super) fn wind_up_all(hsm: &Hsm, member: &Membership) -> Result<()> {
    let is_lost = |peer: &&Peer| peer.standing == Standing::Lost && peer.run != hsm.run;
    member.peers().iter().filter(is_lost).try_for_each(|lost| wind_up(hsm, member, lost))
}

fn wind_up(hsm: &Hsm, member: &Membership, lost: &Peer) -> Result<()> {
    // Every host sees the loss. If the one that has this lock is lost too, it is wound up first.
    let Some(_alone) = hsm.locks.try_acquire(&lost.run) else { return Ok(()) };
    if hsm.has_ended(lost.run)? {
        return Ok(());
    }
    hsm.media.library.fence_off(lost.run, &member.locks_of(lost.run)?)?;
    crash_recovery::lost_run(hsm, lost.run)?;
    member.bury(lost.run)?;
    tracing::warn!("{PLEX_TROUBLE} HOST={} HAS LEFT THE PLEX; ITS WORK IS TAKEN UP", lost.host);
    hsm.cleanup.sweep_soon();
    Ok(hsm.cleanup.after_work())
}
