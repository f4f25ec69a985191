//! The table of contents of a tape: what is on it, how much of that is valid, and which tapes it is
//! connected to. Only a tape whose table is empty is erased.

use std::collections::BTreeSet;

use arcd_parmlib::request::{BackupUse, Tapes};
use arcd_storage::Id;
use arcd_storage::medium::Placement;
use arcd_storage::tape::{Segment, Tape, Usage};

use crate::archive::Archive;
use crate::archive::ledger::{Container, TapeEntry, View};
use crate::foundation::failure::{Cause, Result};

pub struct Ttoc {
    pub tape: Tape,
    /// In the order in which they lie.
    pub containers: Vec<Id>,
    pub valid_copies: u64,
    pub valid_bytes: u64,
    /// The tapes from and to which a valid container spans.
    pub previous: Option<Id>,
    pub next: Option<Id>,
    /// The most tapes that one of its containers spans.
    pub widest: usize,
}

pub fn segments(container: &Container) -> &[Segment] {
    if let Placement::Tape { segments } = &container.placement { segments } else { &[] }
}

pub fn containers_on(archive: &Archive, tape: Id) -> Result<Vec<Id>> {
    archive.ledger.scan(&tape.0).values().map(|entry| entry.map(|TapeEntry(id)| id)).collect()
}

impl Ttoc {
    pub fn read(archive: &Archive, tape: Tape) -> Result<Self> {
        let containers = containers_on(archive, tape.id)?;
        let mut ttoc = Self {
            tape,
            containers,
            valid_copies: 0,
            valid_bytes: 0,
            previous: None,
            next: None,
            widest: 0,
        };
        for id in &ttoc.containers {
            let Some(container) = archive.ledger.get::<Container>(&id.0)?.filter(|c| c.valid > 0)
            else {
                continue;
            };
            let all = segments(&container);
            let Some(own) = all.iter().position(|segment| segment.tape == ttoc.tape.id) else {
                continue;
            };
            ttoc.valid_copies += u64::from(container.valid_copies());
            ttoc.valid_bytes += container.valid_share(all[own].length);
            ttoc.previous = ttoc.previous.or(own.checked_sub(1).map(|before| all[before].tape));
            ttoc.next = all.get(own + 1).map(|after| after.tape);
            ttoc.widest = ttoc.widest.max(all.len());
        }
        Ok(ttoc)
    }

    pub fn percent_valid(&self) -> u8 {
        percent_valid(std::slice::from_ref(self))
    }
}

/// The valid data of some tapes against their capacity. Only tapes with none come to 0.
pub fn percent_valid(tapes: &[Ttoc]) -> u8 {
    let sum =
        |bytes: fn(&Ttoc) -> u64| tapes.iter().map(|ttoc| u128::from(bytes(ttoc))).sum::<u128>();
    let percent =
        (100 * sum(|ttoc| ttoc.valid_bytes)).div_ceil(sum(|ttoc| ttoc.tape.capacity_bytes).max(1));
    u8::try_from(percent.min(100)).unwrap_or(100)
}

/// The tapes that are joined to `tape` by valid containers, itself included, first to last.
pub fn connected_set(archive: &Archive, tape: Tape) -> Result<Vec<Ttoc>> {
    let mut seen = BTreeSet::from([tape.id]);
    let mut set = vec![Ttoc::read(archive, tape)?];
    let mut unseen = |id: Option<Id>| {
        id.filter(|id| seen.insert(*id)).and_then(|id| archive.media.library.tape(id))
    };
    while let Some(previous) = unseen(set[0].previous) {
        set.insert(0, Ttoc::read(archive, previous)?);
    }
    while let Some(next) = unseen(set[set.len() - 1].next) {
        set.push(Ttoc::read(archive, next)?);
    }
    Ok(set)
}

pub fn usage_name(usage: Usage) -> String {
    match usage {
        Usage::Ml2 => "ML2".into(),
        Usage::Daily(Some(day)) => format!("D({day:02})"),
        Usage::Daily(None) => "DAILY".into(),
        Usage::Spill => "SPILL".into(),
        Usage::Dump(_) => "DUMP".into(),
    }
}

/// The tapes that a command means: those named in their order, or else by serial.
pub fn select(archive: &Archive, which: &Tapes) -> Result<Vec<Tape>> {
    let library = &archive.media.library;
    if let Tapes::Named(volsers) = which {
        let unknown = |volser: &arcd_parmlib::names::Volser| {
            let original = library
                .tapes()
                .into_iter()
                .find(|tape| tape.alternate.as_deref() == Some(volser.as_str()));
            Cause::NoVolume.because(match original {
                Some(tape) => format!("{volser} is the alternate of {}; name that", tape.volser),
                None => format!("{volser} is not a tape in use; see LIST TTOC"),
            })
        };
        return volsers
            .iter()
            .map(|volser| library.find(volser.as_str()).ok_or_else(|| unknown(volser)))
            .collect();
    }
    let mut tapes = library.tapes();
    tapes.retain(|tape| match (which, tape.usage) {
        (Tapes::Backup(BackupUse::Daily(wanted)), Usage::Daily(day)) => {
            wanted.is_none() || *wanted == day
        }
        (Tapes::Backup(BackupUse::All), usage) => matches!(usage, Usage::Daily(_) | Usage::Spill),
        (Tapes::All, _)
        | (Tapes::Ml2, Usage::Ml2)
        | (Tapes::Backup(BackupUse::Spill), Usage::Spill) => true,
        _ => false,
    });
    Ok(tapes)
}
