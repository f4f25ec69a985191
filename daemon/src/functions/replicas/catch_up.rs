//! Sends a replica the containers that it lacks.

use std::collections::{HashMap, HashSet};

use arcd_storage::Id;
use arcd_storage::medium::Placement;
use parking_lot::Mutex;

use super::GoesOn;
use crate::archive::Archive;
use crate::archive::ledger::{Container, Twin, View};
use crate::archive::media::{self, cold};
use crate::archive::ownership::Holder;
use crate::archive::replicas::{self, Replica, copying};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::report::Report;

const AT_ONCE: usize = 1000;
const SENDERS: usize = 4;

/// What could not be sent.
#[derive(Default)]
pub struct Left {
    pub fault: Option<Failure>,
    pub streams: HashSet<Id>,
    /// Whether the fault is the replica's own, so that nothing more was tried.
    is_stalled: bool,
    /// Whether it lacks anything that it could still get.
    pub is_behind: bool,
}

pub fn run(
    archive: &Archive,
    replica: &Replica,
    report: &Report,
    goes_on: GoesOn<'_>,
) -> Result<Left> {
    let lacking = |container: Result<Container>| {
        container.and_then(|own| Ok(replica.lacks(archive, &own)?.then_some(own))).transpose()
    };
    let (mut all, left) = (
        archive.ledger.scan::<Container>(&[]).values().filter_map(lacking),
        Mutex::new(Left::default()),
    );
    let may_go_on = || goes_on() && !left.lock().is_stalled;
    loop {
        let mut batch: Vec<_> = all.by_ref().take(AT_ONCE).collect::<Result<_>>()?;
        if batch.is_empty() || !may_go_on() {
            return Ok(left.into_inner());
        }
        batch.sort_by_key(media::tape_order);
        batch.iter().for_each(|container| report.found(container.length));
        let has_tape = replica.holder == Holder::Tapes
            || batch.iter().any(|own| media::tape_order(own).is_some());
        let (senders, waiting) =
            (if has_tape { 1 } else { SENDERS.min(batch.len()) }, Mutex::new(batch.iter()));
        let next = || waiting.lock().next().filter(|_| may_go_on());
        let send_all = || {
            std::iter::from_fn(next)
                .for_each(|container| send(archive, replica, container, (report, goes_on), &left));
        };
        std::thread::scope(|threads| (0..senders).for_each(|_| drop(threads.spawn(send_all))));
    }
}

fn send(
    archive: &Archive,
    replica: &Replica,
    container: &Container,
    (report, goes_on): (&Report, GoesOn<'_>),
    left: &Mutex<Left>,
) {
    let progress = |bytes| {
        report.moved(bytes);
        goes_on()
            .then_some(())
            .ok_or_else(|| arcd_storage::Error::Unavailable("it was interrupted".into()))
    };
    let is_readable = || media::probe(archive, container).is_ok();
    match cold::thaw(archive, container, true)
        .and_then(|()| copying::supply(archive, container, replica, &progress))
    {
        Ok(true) => report.count_done(container.length, 0),
        Ok(false) => report.count_skipped(),
        // One that has gone meanwhile may have left its copies to a container that this pass does not meet.
        Err(_)
            if !goes_on()
                || matches!(archive.ledger.get::<Container>(&container.id().0), Ok(None)) =>
        {
            _ = left.lock().streams.insert(container.header.stream);
        }
        Err(why) => {
            let is_its_own = matches!(why.cause, Cause::Damaged | Cause::NotEligible)
                || cold::is_thawing(&why)
                || !is_readable();
            let mut left = left.lock();
            left.is_stalled |= !is_its_own;
            left.is_behind |= why.cause != Cause::Damaged;
            left.streams.insert(container.header.stream);
            left.fault.get_or_insert(why);
        }
    }
}

/// Notes the twins that a cloud should have and does not, as when it has been emptied or its url changed.
pub fn find_missing(archive: &Archive, name: &str) -> Result<()> {
    let (cloud, mut lengths) = (copying::cloud_of(archive, name)?, HashMap::new());
    cloud.list_containers(|id, length| _ = lengths.insert(id, length))?;
    for row in archive.ledger.scan::<Twin>(&[]) {
        let (key, twin) = row?;
        let is_here = twin.is_whole
            && matches!(&twin.placement, Placement::Cloud { name: own } if own == name);
        let Some(container) = is_here
            .then(|| archive.ledger.get::<Container>(&key[..size_of::<Id>()]))
            .transpose()?
            .flatten()
        else {
            continue;
        };
        // It may have arrived since the listing.
        if lengths.get(&container.id()) != Some(&container.length)
            && cloud
                .probe(container.id(), container.length)
                .is_err_and(|why| media::read_failure(why).cause == Cause::Damaged)
        {
            archive.ledger.update(|tx| {
                replicas::record(tx, container.id(), &Twin { is_whole: false, ..twin })
            })?;
        }
    }
    Ok(())
}
