//! Reads each copy of a container, and writes the bad ones anew from what is good.

use arcd_parmlib::messages;
use arcd_storage::container::Purpose;
use arcd_storage::medium::Placement;
use arcd_storage::pace::Pace;
use arcd_storage::tape::Mark;

use crate::archive::ledger::{Container, View};
use crate::archive::media::{self, Pool, cold, contents, ttoc};
use crate::archive::mover::Relocation;
use crate::archive::ownership::Holder;
use crate::archive::replicas::{self, copying};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::report::Report;
use crate::functions::{keys, remove_unreferenced};
use crate::queue::hsm::Hsm;

/// Nothing more goes to the tapes of a bad copy.
fn close_tapes(hsm: &Hsm, container: &Container, placement: &Placement) -> Result<()> {
    let there = Container { placement: placement.clone(), ..container.clone() };
    Ok(ttoc::segments(&there)
        .iter()
        .try_for_each(|segment| hsm.media.library.mark(segment.tape, Mark::Full, true))?)
}

/// Moves what is needed of a container to a new one on the same medium.
fn write_anew(hsm: &Hsm, container: &Container) -> Result<()> {
    let (report, pace, pool) = (Report::default(), Pace::new(None), Pool::beside(hsm, container)?);
    let relocation = Relocation { archive: hsm, report: &report, pace: &pace, reclaim: false };
    match (container.header.part, container.header.purpose) {
        _ if container.unread.is_some() => {
            Err(Cause::Damaged.because("not all that it holds is recorded"))
        }
        (Some(part), _) => relocation.copy_part(container, part.image, &pool),
        (None, Purpose::Keys) => keys::renew(hsm, &[container.id()]),
        _ => {
            let copies: Vec<_> =
                contents::contents(hsm, container)?.into_iter().map(|held| held.copy).collect();
            relocation.run(&copies, &pool).into_iter().collect()
        }
    }
}

/// If this fails, the replica lacks the container, and replication tries again.
fn write_twin(
    hsm: &Hsm,
    container: &Container,
    placement: &Placement,
    progress: copying::Progress<'_>,
) -> Result<()> {
    let bad = crate::archive::ledger::Twin {
        placement: placement.clone(),
        stream: container.header.stream,
        is_whole: false,
    };
    // In a cloud, a lost upload would leave the old object, which has the right length.
    let is_read_back =
        matches!(placement, Placement::Cloud { .. }) && cold::cloud_at(hsm, placement).is_none();
    let written = copying::write(hsm, container, &Holder::of(placement), progress);
    let written = written.and_then(|()| {
        if is_read_back { copying::check(hsm, container, placement, progress) } else { Ok(()) }
    });
    written.or_else(|why| {
        hsm.ledger.update(|tx| replicas::record(tx, container.id(), &bad)).and(Err(why))
    })
}

/// Fails if a copy is out of reach, or is bad and stays so.
pub fn run(
    hsm: &Hsm,
    container: &Container,
    report: &Report,
    progress: copying::Progress<'_>,
) -> Result<()> {
    let twins =
        replicas::twins_of(&hsm.ledger, container.id())?.into_iter().map(|twin| twin.placement);
    let mend = |placement: &Placement, fault: Failure| {
        let is_twin = *placement != container.placement;
        // The only good copy may have to thaw first.
        let write = || {
            if is_twin {
                write_twin(hsm, container, placement, progress)
            } else {
                write_anew(hsm, container)
            }
        };
        let written = close_tapes(hsm, container, placement)
            .and_then(|()| write().or_else(|why| cold::thaw(hsm, container, false).and(Err(why))));
        written.map_err(|why| {
            why.cause.because(format!("{fault}; it could not be written anew: {why}"))
        })?;
        Ok(report.warning(
            messages::MENDED,
            format!(
                "{}; it has been written anew from what is good",
                fault.text.split("; ").next().unwrap_or_default()
            ),
        ))
    };
    let each = |placement: Placement| {
        let checked = match cold::cloud_at(hsm, &placement) {
            Some(cloud) => {
                cloud.probe(container.id(), container.length).map_err(media::read_failure)
            }
            None => copying::check(hsm, container, &placement, progress),
        };
        match checked {
            Err(_) if hsm.ledger.get::<Container>(&container.id().0)?.is_none() => Ok(()),
            Err(fault) if matches!(fault.cause, Cause::Damaged | Cause::Io) => {
                mend(&placement, fault)
            }
            other => other,
        }
    };
    // The container itself comes last, since its mending gives it another id.
    let outcome = twins.chain([container.placement.clone()]).map(each).fold(Ok(()), Result::and);
    hsm.replicas.suspects.lock().remove(&container.id());
    remove_unreferenced(hsm);
    outcome
}
