//! Replicas: further media that get a *twin* of each container, with the same id and the same bytes.

pub mod copying;
pub mod lag;
pub mod locks;
pub mod site_record;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arcd_parmlib::names::ReplicaName;
use arcd_storage::Id;
use arcd_storage::container::Purpose;
use arcd_storage::medium::Placement;
use arcd_storage::tape::{Class, Usage};
use parking_lot::{Condvar, Mutex};

use crate::archive::ledger::{Container, Image, ImageKind, TapeEntry, Twin, Tx, View};
use crate::archive::ownership::Holder;
use crate::archive::{Archive, media};
use crate::foundation::failure::Result;

/// Further damaged containers wait for the scrub, or for the next read.
const MOST_SUSPECTS: usize = 100_000;

pub struct Replica {
    pub name: ReplicaName,
    pub holder: Holder,
    pub is_required: bool,
}

/// What the rest of the daemon leaves for the thread that replicates and mends, and that for them.
#[derive(Default)]
pub struct Signals {
    /// Whether there is work, and whether the daemon stops.
    wanted: Mutex<(bool, bool)>,
    changed: Condvar,
    /// As `Media::landing`, for twins.
    pub landing: parking_lot::RwLock<()>,
    /// The containers in which a read has met damage.
    pub suspects: Mutex<BTreeSet<Id>>,
    /// Why each replica, cloud or container could not be seen to the last time.
    pub faults: Mutex<BTreeMap<String, String>>,
}

impl Signals {
    pub fn wake(&self) {
        self.wanted.lock().0 = true;
        self.changed.notify_all();
    }

    pub fn stop(&self) {
        self.wanted.lock().1 = true;
        self.changed.notify_all();
    }

    pub fn is_stopping(&self) -> bool {
        self.wanted.lock().1
    }

    /// Returns false once the daemon stops.
    pub fn rest(&self, pause: Duration) -> bool {
        let mut wanted = self.wanted.lock();
        self.changed.wait_while_for(&mut wanted, |wanted| !wanted.1, pause);
        !wanted.1
    }

    /// Rests for `least`, and then waits for work until `most`. Returns false once the daemon stops.
    pub fn wait(&self, least: Duration, most: Duration) -> bool {
        self.rest(least);
        let mut wanted = self.wanted.lock();
        self.changed.wait_while_for(
            &mut wanted,
            |wanted| *wanted == (false, false),
            most.saturating_sub(least),
        );
        wanted.0 = false;
        !wanted.1
    }

    pub fn suspect(&self, container: Id) {
        let mut all = self.suspects.lock();
        if all.len() < MOST_SUSPECTS && all.insert(container) {
            self.wake();
        }
    }

    /// Remembers for the health check how some upkeep has ended.
    pub fn note(&self, subject: &str, outcome: &Result<()>) {
        let mut faults = self.faults.lock();
        match outcome {
            Ok(()) => drop(faults.remove(subject)),
            Err(why) if faults.insert(subject.into(), why.text.clone()).is_none() => {
                tracing::warn!("{} {subject}: {why}", arcd_parmlib::messages::REPLICA_LAGS);
            }
            Err(_) => {}
        }
    }
}

/// The tapes of a replica hold nothing else.
pub fn tape_usage() -> Usage {
    Usage::Dump(Class::new("*REPLICA"))
}

pub fn all(archive: &Archive) -> Vec<Replica> {
    let replicas = archive.site.description.replicas.iter();
    let holder = |cloud: Option<&ReplicaName>| {
        cloud.map_or(Holder::Tapes, |name| Holder::Cloud(name.to_string()))
    };
    replicas
        .map(|(name, own)| Replica {
            name: name.clone(),
            holder: holder(own.cloud.as_ref()),
            is_required: own.required,
        })
        .collect()
}

pub fn key_of(container: Id, holder: &Holder) -> Vec<u8> {
    [&container.0[..], &holder.key()].concat()
}

/// The twins of a container that can be read.
pub fn twins_of(view: &impl View, container: Id) -> Result<Vec<Twin>> {
    Ok(view.all::<Twin>(&container.0)?.into_iter().filter(|twin| twin.is_whole).collect())
}

pub fn is_control_backup(archive: &Archive, header: &arcd_storage::container::Header) -> bool {
    let image = header.part.and_then(|part| archive.ledger.get::<Image>(&part.image.0).ok()?);
    image.is_some_and(|image| image.kind == ImageKind::Control)
}

/// Whether replicas are to have a container. Dumps and aggregates say for themselves where their copies go.
pub fn is_wanted(archive: &Archive, container: &Container) -> bool {
    let is_copy =
        matches!(container.header.purpose, Purpose::Migration | Purpose::Backup | Purpose::Keys);
    (is_copy || is_control_backup(archive, &container.header))
        && container.unread.is_none()
        && !media::is_foreign(archive, container)
}

impl Replica {
    /// Whether the container itself lies in its cloud.
    pub fn is_home_of(&self, container: &Container) -> bool {
        self.holder != Holder::Tapes && self.holder == Holder::of(&container.placement)
    }

    pub fn lacks(&self, archive: &Archive, container: &Container) -> Result<bool> {
        let twin = || archive.ledger.get::<Twin>(&key_of(container.id(), &self.holder));
        Ok(!self.is_home_of(container)
            && twin()?.is_none_or(|twin| !twin.is_whole)
            && is_wanted(archive, container))
    }
}

fn tape_keys(twin: &Twin) -> Vec<Vec<u8>> {
    let Placement::Tape { segments } = &twin.placement else { return Vec::new() };
    segments
        .iter()
        .map(|segment| [&segment.tape.0[..], &segment.offset.to_be_bytes()].concat())
        .collect()
}

/// Removes the record of a twin, if there is one.
pub fn forget(tx: &mut Tx<'_>, key: &[u8]) -> Result<()> {
    tx.get::<Twin>(key)?.iter().flat_map(tape_keys).for_each(|key| tx.remove::<TapeEntry>(&key));
    Ok(tx.remove::<Twin>(key))
}

/// Records a twin, in the place of any other on its medium.
pub fn record(tx: &mut Tx<'_>, container: Id, twin: &Twin) -> Result<()> {
    let holder = Holder::of(&twin.placement);
    forget(tx, &key_of(container, &holder))?;
    tape_keys(twin).iter().for_each(|key| tx.put(key, &TapeEntry(container)));
    twin.is_whole.then(|| tx.count_on(holder.clone(), container));
    Ok(tx.put(&key_of(container, &holder), twin))
}
