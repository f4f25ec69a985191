//! The functions that make images, and recover from them.

mod abackup;
mod arecover;
pub mod control;
pub mod dump;
mod frbackup;
mod frrecov;
mod remigrate;
mod unpack;
mod volume;

use arcd_parmlib::messages;
use arcd_parmlib::recovery::Protection;

use super::audit;
use crate::archive::images;
use crate::archive::ledger::{Image, Tally};
use crate::foundation::failure::Result;
use crate::foundation::sizes::size_text;
use crate::queue::job::Task;

pub use self::dump::recover as recover_from_dump;

pub fn run<'a>(task: Task<'a>, work: &'a Protection) -> Result<()> {
    match work {
        Protection::Dump(request) => dump::run(task, request),
        Protection::RecoverVolume(request) => volume::run(task, request),
        Protection::BackupControl(target) => control::back_up(task, target.as_ref()),
        Protection::BackupAggregate(request) => abackup::run(task, request),
        Protection::RecoverAggregate(request) => arecover::run(task, request),
        Protection::ExpireAggregates { name, keep, execute } => {
            abackup::expire(task, name.as_ref(), *keep, *execute)
        }
        Protection::BackupPool(request) => frbackup::run(task, request),
        Protection::RecoverPool(request) => frrecov::run(task, request),
        Protection::DeletePool(request) => frbackup::delete(task, request),
        Protection::Audit(request) => audit::run(task, request),
    }
}

/// Says that an image is whole, and where it lies.
fn announce(task: Task<'_>, image: &Image) -> Result<()> {
    let (Tally { data_sets, bytes, omitted, .. }, places) =
        (image.tally, images::places_of(task.hsm, image)?.join(","));
    task.report().info(
        messages::IMAGE_MADE,
        format!("{image} IS ON {places}: {data_sets} DATA SET(S), {}", size_text(bytes)),
    );
    if omitted > 0 {
        task.report().warning(
            messages::IMAGE_LACKS,
            format!("{image} LACKS {omitted} DATA SET(S) OR DIRECTORIES THAT COULD NOT BE READ OR REACHED"),
        );
    }
    Ok(())
}

/// Warns if a dump that a tree or a volume comes from is not whole.
fn warn_of_gaps(task: Task<'_>, image: &Image) {
    if image.tally.omitted > 0 {
        task.report().warning(messages::IMAGE_LACKS, format!("{image} LACKS {} DATA SET(S); RECOVER with the volume's path and RECURSE adds those that have a backup", image.tally.omitted));
    }
}

/// Whether a request that is run again has made this image already.
fn is_own_work(task: Task<'_>, image: &Image) -> bool {
    task.is_resumed() && is_newer(task, image) && image.request == Some(task.job.number)
}

/// Whether an image has been made since the request.
fn is_newer(task: Task<'_>, image: &Image) -> bool {
    task.precedes(image.created)
}
