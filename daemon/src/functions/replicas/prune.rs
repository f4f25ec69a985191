//! Removes from a replica the twins whose containers have gone, and frees its tapes.

use std::collections::HashSet;

use arcd_storage::Id;
use arcd_storage::tape::Mark;

use super::GoesOn;
use crate::archive::ledger::{Container, Twin, View};
use crate::archive::media::ttoc;
use crate::archive::ownership::Holder;
use crate::archive::replicas::{self, copying, locks};
use crate::archive::{Archive, destroy};
use crate::foundation::failure::Result;

const MOST_AT_ONCE: usize = 100_000;
/// A full tape with less than this share of it in use is written anew.
const LEAST_PERCENT_USED: u64 = 25;

/// The twins on a medium that may go, each with its stream. They are listed before the replica catches
/// up, so that it then has whatever took their place.
pub fn dead(archive: &Archive, holder: &Holder) -> Result<Vec<(Id, Id)>> {
    let mut dead = Vec::new();
    for row in archive.ledger.scan::<Twin>(&[]) {
        let (key, twin) = row?;
        let Some(&id) = key
            .first_chunk()
            .filter(|_| Holder::of(&twin.placement) == *holder && dead.len() < MOST_AT_ONCE)
        else {
            continue;
        };
        if archive.ledger.get::<Container>(&id)?.is_none()
            && !locks::is_locked(archive, holder, Id(id), None)
        {
            dead.push((Id(id), twin.stream));
        }
    }
    Ok(dead)
}

/// Of the streams that the replica still lacks, an earlier twin may be the only good copy, and stays.
pub fn run(
    archive: &Archive,
    holder: &Holder,
    dead: Vec<(Id, Id)>,
    lacking: &HashSet<Id>,
    goes_on: GoesOn<'_>,
) -> Result<()> {
    let ids: Vec<_> = dead
        .into_iter()
        .filter(|(_, stream)| !lacking.contains(stream))
        .map(|(id, _)| id)
        .collect();
    ids.chunks(100)
        .take_while(|_| goes_on())
        .try_for_each(|ids| destroy::media::twins(archive, holder, ids))?;
    let tapes =
        archive.media.library.tapes().into_iter().filter(|_| *holder == Holder::Tapes && goes_on());
    for tape in tapes.filter(|tape| {
        tape.usage == replicas::tape_usage() && tape.has(Mark::Full) && !tape.is_empty()
    }) {
        let held = ttoc::containers_on(archive, tape.id)?
            .into_iter()
            .map(|id| archive.ledger.get::<Container>(&id.0));
        let Some(held) = held.collect::<Result<Option<Vec<_>>>>()? else { continue };
        if held.iter().map(|own| own.length).sum::<u64>() * 100
            < tape.end.data_bytes() * LEAST_PERCENT_USED
        {
            held.iter().try_for_each(|container| {
                copying::write(archive, container, holder, &|_| Ok(()))
            })?;
            archive.ledger.sync()?;
            destroy::media::tape(archive, &tape, false)?;
        }
    }
    Ok(())
}
