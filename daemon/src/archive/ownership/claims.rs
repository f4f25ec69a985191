//! Notices control data sets that are older than the media, as they are when a copy of them is put back.
//!
//! The records count the containers that each medium has been given. Some time after each, that count
//! is written on the medium too, as the site's *claim*. So a claim that the records have not reached, or
//! never had, was written from other records than these.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arcd_parmlib::messages::IN_DOUBT;
use arcd_storage::cds::{decode_value, encode_value};
use arcd_storage::cloud::{Cloud, Location};
use arcd_storage::dasd::Label;
use arcd_storage::{Context, Id};

use super::Holder;
use crate::archive::Archive;
use crate::archive::ledger::{Behind, Claim, Container, Ledger, View};
use crate::foundation::failure::{Cause, Result};

/// A bucket may charge for each request and keep each version, so its claim is renewed at most this often.
const BUCKET_REST: Duration = Duration::from_mins(1);
/// A bucket that lacks so many of its containers, and has none, is taken to be the wrong one.
const PROBES: usize = 3;

/// What this run knows of the claim on one medium.
#[derive(Clone, Copy, Default)]
pub struct Known {
    /// The record when the run began, or when it last wrote the claim.
    settled: Claim,
    /// The claim as it was last read or written, if the medium has been looked at.
    seen: Option<Claim>,
    written: Option<Instant>,
}

enum Place {
    Directory(PathBuf),
    Bucket(Arc<Cloud>),
}

pub fn recorded(ledger: &Ledger) -> Result<BTreeMap<Holder, Known>> {
    let known = |row: Result<(Vec<u8>, Claim)>| {
        let (key, settled) = row?;
        Ok((arcd_storage::decode(&key, "a claim")?, Known { settled, ..Known::default() }))
    };
    ledger.scan(&[]).map(known).collect()
}

/// The media that can hold containers. Buckets come last, since they may be slow to answer.
pub fn holders(archive: &Archive, with_buckets: bool) -> Vec<Holder> {
    let volumes = archive.volumes();
    let mut clouds = archive.media.clouds();
    clouds.retain(|(_, cloud)| with_buckets || !is_bucket(cloud));
    clouds.sort_by_key(|(_, cloud)| is_bucket(cloud));
    let disks = volumes.owned.keys().map(|volser| Holder::Volume(volser.to_string()));
    disks
        .chain([Holder::Tapes])
        .chain(clouds.iter().map(|(name, _)| Holder::Cloud(name.to_string())))
        .collect()
}

pub fn is_bucket(cloud: &Cloud) -> bool {
    matches!(cloud.settings().location, Location::Bucket { .. })
}

impl Place {
    fn of(archive: &Archive, holder: &Holder) -> Result<Self> {
        let directory = match holder {
            Holder::Volume(volser) => {
                archive.volumes().paths.get(volser.as_str()).cloned().unwrap_or_default()
            }
            Holder::Tapes => archive.media.library.directory().into(),
            Holder::Cloud(name) => {
                let cloud = archive.media.cloud(name)?;
                match &cloud.settings().location {
                    Location::Directory(directory) => directory.clone(),
                    Location::Bucket { .. } => return Ok(Self::Bucket(cloud)),
                }
            }
        };
        Ok(Self::Directory(directory))
    }

    /// One that a power cut has torn counts as none.
    fn read(&self, archive: &Archive) -> Result<Option<Claim>> {
        let bytes = match self {
            Self::Directory(directory) => std::fs::read(directory.join(name(archive))).ok(),
            Self::Bucket(cloud) => cloud.read_note(&name(archive))?,
        };
        Ok(bytes.and_then(|bytes| decode_value(&bytes).ok()))
    }

    /// It bypasses the daemon's disk, whose calls the tests count, since it is written at any moment.
    fn write(&self, archive: &Archive, holder: &Holder, claim: Claim) -> Result<()> {
        let in_directory = |directory: &Path| {
            Label::new(holder.label(), archive.site.id).expect_at(directory)?;
            let (path, draft) = (
                directory.join(name(archive)),
                directory.join(format!("{}-{}", name(archive), archive.host)),
            );
            std::fs::write(&draft, encode_value(&claim))
                .and_then(|()| std::fs::File::open(&draft)?.sync_all())
                .and_then(|()| std::fs::rename(&draft, path))
                .and_then(|()| std::fs::File::open(directory)?.sync_all())
                .doing(|| format!("write the claim on {holder}"))
        };
        Ok(match self {
            Self::Directory(directory) => in_directory(directory),
            Self::Bucket(cloud) => cloud.write_note(&name(archive), encode_value(&claim)),
        }?)
    }
}

fn name(archive: &Archive) -> String {
    format!(".arcd-claim-{}", archive.site.id)
}

fn known(archive: &Archive, holder: &Holder) -> Known {
    archive.ownership.claims.lock().get(holder).copied().unwrap_or_default()
}

/// Reads the claim on a medium, and records it if the control data sets are behind it.
/// Returns whether there is one.
pub fn verify(archive: &Archive, holder: &Holder) -> Result<bool> {
    let (before, found) = (known(archive, holder), Place::of(archive, holder)?.read(archive)?);
    let record = archive.ledger.get::<Claim>(&holder.key())?.unwrap_or_default();
    // The other hosts of a plex write claims too.
    let settled = if archive.membership().is_some() { record } else { before.settled };
    let is_own = |claim: Claim| {
        claim.count < settled.count
            || [settled, record, known(archive, holder).settled].contains(&claim)
    };
    if found.is_some_and(|claim| !is_own(claim)) && archive.ledger.get::<Behind>(&[])?.is_none() {
        archive.media.library.distrust_ends()?;
        let behind = Behind(holder.to_string());
        archive.ledger.commit(|tx| Ok(tx.put(&[], &behind)))?;
        tracing::error!("{IN_DOUBT} {}", super::behind_text(archive, &behind));
    }
    let seen = found.or((record == Claim::default()).then_some(record));
    archive.ownership.claims.lock().entry(holder.clone()).and_modify(|known| known.seen = seen);
    Ok(found.is_some())
}

/// Fails if a bucket has neither the site's claim nor the containers that are recorded in it.
pub fn check_bucket(archive: &Archive, holder: &Holder) -> Result<()> {
    // If the cloud does not answer, the work itself says so.
    if known(archive, holder).seen.is_some() || verify(archive, holder).unwrap_or(true) {
        return Ok(());
    }
    let all = archive.ledger.scan::<Container>(&[]).values().flatten();
    let some: Vec<_> = all
        .filter(|container| {
            let twin = archive.ledger.get::<crate::archive::ledger::Twin>(
                &crate::archive::replicas::key_of(container.id(), holder),
            );
            Holder::of(&container.placement) == *holder
                || twin.is_ok_and(|twin| twin.is_some_and(|twin| twin.is_whole))
        })
        .take(PROBES)
        .collect();
    let cloud = archive.media.cloud(if let Holder::Cloud(name) = holder { name } else { "" })?;
    let is_absent = |container: &Container| {
        cloud.probe(container.id(), container.length).is_err_and(|error| error.is_not_found())
    };
    if some.is_empty() || !some.iter().all(is_absent) {
        archive.ownership.claims.lock().entry(holder.clone()).or_default().seen =
            Some(Claim::default());
        return Ok(());
    }
    Err(Cause::Offline.because(format!(
        "{holder} holds nothing of this site, though copies are recorded there; correct its url in \
         arcd.toml, or if they are lost, stop arcd and give `arcd claim {}`",
        archive.site.root.display()
    )))
}

/// Writes the claims that are out of date. That of a bucket waits for its rest, unless `at_once`.
pub fn renew(archive: &Archive, at_once: bool) {
    let renew = |holder: &Holder| {
        let (known, place) = (known(archive, holder), Place::of(archive, holder)?);
        let Some(record) = archive
            .ledger
            .get::<Claim>(&holder.key())?
            .filter(|record| known.seen != Some(*record))
        else {
            return Ok(());
        };
        let rests = |cloud: &Cloud| {
            known.written.is_some_and(|then| then.elapsed() < BUCKET_REST) || cloud.is_ailing()
        };
        // A bucket that this run has not written to is left alone, since it may be out of reach.
        if matches!(&place, Place::Bucket(cloud) if record == known.settled && known.written.is_none() || !at_once && rests(cloud))
        {
            return Ok(());
        }
        super::check_removable(archive, holder)?;
        // A claim must never be ahead of the records that outlast a power cut.
        archive.ledger.sync()?;
        write(archive, holder, &place, record)
    };
    let Some(_alone) = archive.ownership.renewing.try_lock_for(Duration::from_secs(at_once.into()))
    else {
        return;
    };
    for holder in holders(archive, true) {
        renew(&holder)
            .unwrap_or_else(|failure| tracing::debug!("a claim is not renewed: {failure}"));
    }
}

fn write(archive: &Archive, holder: &Holder, place: &Place, claim: Claim) -> Result<()> {
    // Noted first, since the medium may take it and the answer be lost.
    archive.ownership.claims.lock().entry(holder.clone()).or_default().settled = claim;
    let written = place.write(archive, holder, claim);
    let known = Known {
        settled: claim,
        seen: written.is_ok().then_some(claim),
        written: Some(Instant::now()),
    };
    archive.ownership.claims.lock().insert(holder.clone(), known);
    written
}

/// Makes these records the later ones, whatever the claims on the media say. With `marks_empty`, a
/// medium that has no claim gets one too.
pub fn overtake(archive: &Archive, marks_empty: bool) -> Result<()> {
    let (_alone, mut outcome) = (archive.ownership.renewing.lock(), Ok(()));
    for holder in
        holders(archive, true).iter().filter(|holder| super::check_own(archive, holder).is_ok())
    {
        let overtake = || {
            let place = Place::of(archive, holder)?;
            let found = place.read(archive)?;
            if found.is_none() && !(marks_empty && matches!(place, Place::Bucket(_))) {
                return Ok(());
            }
            let claim = archive.ledger.commit(|tx| {
                let own = tx.get::<Claim>(&holder.key())?.unwrap_or_default();
                let count = own.count.max(found.unwrap_or_default().count).saturating_add(1);
                let claim = Claim { count, last: Id::generate() };
                tx.put(&holder.key(), &claim);
                Ok(claim)
            })?;
            write(archive, holder, &place, claim)
        };
        outcome = outcome.and(overtake());
    }
    outcome
}
