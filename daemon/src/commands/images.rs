//! The listings of dumps, aggregates, copy pools and backups of the control data sets, and DELVOL of
//! a dump tape.

use arcd_parmlib::messages;
use arcd_parmlib::names::{ClassName, Volser};
use arcd_parmlib::quote::quoted;
use arcd_parmlib::recovery::{DumpClass, DumpTapes, ImageListing};
use arcd_parmlib::request::{BackupTarget, VolumeRemoval};
use arcd_storage::container::Purpose;
use arcd_storage::tape::{Tape, Usage};

use super::Call;
use super::media::Rows;
use crate::archive::ledger::{Container, Image, ImageKind, PoolVersion, View};
use crate::archive::{images, media};
use crate::background::Daemon;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::policy::Day;
use crate::foundation::report::{Row, yes_no};
use crate::foundation::sizes::size_text;
use crate::functions::imaging::{self, Packed};

pub fn list(daemon: &Daemon, listing: &ImageListing, send: Rows<'_>) -> Result<()> {
    let is =
        |wanted: Option<&ClassName>, own: &str| wanted.is_none_or(|wanted| wanted.as_str() == own);
    let images = match listing {
        ImageListing::Classes(only) => {
            let config = daemon.config();
            let classes =
                config.dump_classes.iter().filter(|(name, _)| is(only.as_ref(), name.as_str()));
            return Ok(classes.for_each(|(name, class)| _ = send(class_row(name, class))));
        }
        ImageListing::Tapes(which) => return tapes(daemon, which, send),
        ImageListing::Dumps { volume, class } => daemon.ledger.images(|image| {
            image.kind == ImageKind::Dump
                && volume.as_ref().is_none_or(|only| only.as_str() == image.subject)
                && is(class.as_ref(), &image.class)
        }),
        ImageListing::Aggregates { name, date, version } => daemon.ledger.images(|image| {
            image.kind == ImageKind::Aggregate
                && is(name.as_ref(), &image.subject)
                && version.is_none_or(|only| only == image.number)
                && date.is_none_or(|only| only == daemon.local(image.created).date())
        }),
        ImageListing::Pools(only) => {
            let config = daemon.config();
            for (name, pool) in
                config.sms.copy_pools().filter(|(name, _)| is(only.as_ref(), name.as_str()))
            {
                let volumes = config
                    .sms
                    .volumes_of(pool)
                    .iter()
                    .map(Volser::as_str)
                    .collect::<Vec<_>>()
                    .join(",");
                let row = Row::new("copy_pool").line(format!(
                    "COPYPOOL={name} VOLUMES={volumes} VERSIONS KEPT={:02}",
                    pool.versions.0
                ));
                send(
                    row.field("pool", name.as_str())
                        .field("volumes", volumes)
                        .field("versions_kept", pool.versions.0),
                );
            }
            daemon.ledger.images(|image| {
                image.pool.as_ref().is_some_and(|pool| is(only.as_ref(), &pool.name))
            })
        }
        ImageListing::Targets(volser) => {
            daemon.ledger.images(|image| image.kind == ImageKind::Tree && image.class == *volser)
        }
        ImageListing::Control => daemon.ledger.images(|image| image.kind == ImageKind::Control),
    }?;
    images.iter().try_for_each(|image| image_row(daemon, image).map(|row| _ = send(row)))
}

fn class_row(name: &ClassName, class: &DumpClass) -> Row {
    let (reuse, restore, stack) = (
        class.auto_reuse == Some(true),
        class.data_set_restore == Some(true),
        class.stack.unwrap_or(1),
    );
    let target =
        if let Some(BackupTarget::Cloud(cloud)) = &class.target { cloud.as_str() } else { "TAPE" };
    let frequency =
        if class.day.is_some() { class.frequency_days } else { Some(class.least_days_between()) };
    let number = |number: Option<u32>, none: &str| {
        number.map_or_else(|| none.into(), |number| number.to_string())
    };
    Row::new("dump_class")
        .line(format!(
            "DUMPCLASS={name} TARGET={target} UNIT={} STACK={stack:03} RETPD={} AVAILABLE={}",
            class.unit.as_deref().unwrap_or("*"),
            number(class.retention_days(), "NOLIMIT"),
            yes_no(!class.disabled)
        ))
        .line(format!(
            "  DAY={} FREQUENCY={} AUTOREUSE={} DATASETRESTORE={} ZCOMPRESS={}",
            number(class.day.map(Into::into), "*"),
            number(frequency, "*"),
            yes_no(reuse),
            yes_no(restore),
            yes_no(class.zcompress == Some(true))
        ))
        .field("class", name.as_str())
        .field("target", target)
        .field("unit", class.unit.clone())
        .field("stack", stack)
        .field("retention_days", class.retention_days())
        .field("disabled", class.disabled)
        .field("day", class.day)
        .field("frequency_days", frequency)
        .field("auto_reuse", reuse)
        .field("data_set_restore", restore)
        .field("disposition", class.disposition.clone())
}

fn image_row(daemon: &Daemon, image: &Image) -> Result<Row> {
    let (Image { id, subject, class, number, pool, tally, .. }, made) =
        (image, daemon.local(image.created));
    let (places, expires) =
        (images::places_of(daemon, image)?.join(","), image.expires.and_then(Day::text));
    let (kind, head) = match image.kind {
        ImageKind::Dump => (
            "dump",
            format!(
                "SOURCE VOLSER={subject} CLASS={class} EXP DATE={}",
                expires.as_deref().unwrap_or("NOLIMIT")
            ),
        ),
        ImageKind::Aggregate => (
            "aggregate",
            format!(
                "AGGREGATE={subject} VERSION={number:04} CONTROL FILE={subject}.C.C01V{number:04}"
            ),
        ),
        ImageKind::Control => ("cds_backup", format!("CDS BACKUP VERSION={number:07}")),
        ImageKind::Tree => ("pool_version", format!("SOURCE VOLSER={subject} ON DISK")),
    };
    let mut row =
        Row::new(kind).line(format!("{head} {}", made.strftime("DATE=%Y/%m/%d TIME=%H:%M:%S")));
    if let Some(PoolVersion { name, token, consistent }) = pool {
        let text = token.as_ref().map(|token| quoted(token.as_bytes())).unwrap_or_default();
        row = row.line(format!(
            "  COPYPOOL={name} VERSION={number:03} CONSISTENT={} TOKEN={text}",
            yes_no(*consistent)
        ));
        row = row
            .field("pool", name.as_str())
            .field("token", token.clone())
            .field("consistent", *consistent);
    }
    Ok(row
        .line(format!(
            "  ON={places} DATA SETS={} SIZE={} OMITTED={} ID={id}",
            tally.data_sets,
            size_text(tally.bytes),
            tally.omitted
        ))
        .field("id", id.to_string())
        .field("subject", subject.as_str())
        .field("class", (image.kind == ImageKind::Dump).then_some(class.as_str()))
        .field("version", Some(*number).filter(|&number| number > 0))
        .field("created", made.timestamp().to_string())
        .field("expires", expires)
        .field("on", places)
        .field("data_sets", tally.data_sets)
        .field("size_bytes", tally.bytes)
        .field("omitted", tally.omitted))
}

fn tapes(daemon: &Daemon, which: &DumpTapes, send: Rows<'_>) -> Result<()> {
    for tape in daemon.media.library.tapes() {
        let (Usage::Dump(class), mut held) = (tape.usage, images::on_tape(daemon, tape.id)?) else {
            continue;
        };
        let expired = !tape.is_empty() && held.iter().all(|image| image.has_expired(daemon));
        let conditions = [
            (which.empty, tape.is_empty()),
            (which.expired, expired),
            (which.in_library, daemon.media.library.holds(&tape.volser)),
            (which.unlimited.then_some(true), held.iter().any(|image| image.expires.is_none())),
        ];
        if which.tape.as_ref().is_some_and(|only| only.as_str() != tape.volser)
            || which.class.as_ref().is_some_and(|only| only.as_str() != class.as_str())
            || conditions.iter().any(|(wanted, own)| wanted.is_some_and(|wanted| wanted != *own))
        {
            continue;
        }
        let status = if tape.is_empty() {
            "AVAIL"
        } else if expired {
            "EXPIRED"
        } else {
            "UNEXP"
        };
        let row = Row::new("dump_tape").line(format!(
            "DUMPVOL={} VOL STATUS={status} UNIT={} CLASS={} DUMPS={}",
            tape.volser,
            tape.unit,
            class.as_str(),
            held.len()
        ));
        send(
            row.field("volser", tape.volser.as_str())
                .field("status", status)
                .field("class", class.as_str())
                .field("dumps", held.len() as u64),
        );
        held.retain(|image| {
            which.source.as_ref().is_none_or(|only| only.as_str() == image.subject)
        });
        for image in &held {
            send(image_row(daemon, image)?);
            let is_here = |part: &&Container| {
                which.contents
                    && part.header.purpose == Purpose::Image
                    && media::tape_order(part).is_some_and(|(own, _)| own == tape.id)
            };
            for part in daemon.ledger.parts(image.id)?.iter().filter(is_here) {
                if !imaging::members(daemon, part)?
                    .iter()
                    .all(|packed| send(entry_row(daemon, packed)))
                {
                    return Ok(());
                }
            }
        }
    }
    Ok(())
}

fn entry_row(daemon: &Daemon, packed: &Packed) -> Row {
    let (label, size, migrated) =
        (daemon.label(&packed.name), packed.copy.size, packed.marker.is_some());
    let row = Row::new("dump_entry").line(format!(
        "    DSN={} SIZE={size} MIGRATED={}",
        quoted(&label),
        yes_no(migrated)
    ));
    row.field("name", &label[..]).field("size_bytes", size).field("migrated", migrated)
}

/// Deletes the images on a tape, if the operands allow that for each.
pub fn clear_tape(call: Call<'_>, tape: &Tape, removal: &VolumeRemoval) -> Result<()> {
    let (daemon, held) = (call.daemon, images::on_tape(call.daemon, tape.id)?);
    for image in &held {
        let is_other = |other: &Image| {
            (other.kind, &other.subject) == (image.kind, &image.subject)
                && other.tally.omitted <= image.tally.omitted
                && held.iter().all(|own| own.id != other.id)
        };
        let needs = [
            (!removal.purge && !image.has_expired(daemon), "has not expired", "PURGE"),
            (
                !removal.last_copy && daemon.ledger.images(is_other)?.is_empty(),
                "is the last copy",
                "LASTCOPY",
            ),
            (!removal.pool_copy && image.pool.is_some(), "is a copy pool's", "COPYPOOLCOPY"),
        ];
        if let Some((_, why, operand)) = needs.iter().find(|(needed, ..)| *needed) {
            return Err(Cause::InUse.because(format!(
                "{} {why}; add {operand} to delete it all the same",
                images::dated(daemon, image)
            )));
        }
    }
    for image in &held {
        crate::archive::destroy::image(daemon, image, false)?;
        call.report
            .info(messages::IMAGE_DELETED, format!("{} IS DELETED", images::dated(daemon, image)));
    }
    Ok(())
}

/// UPDTCDS.
pub fn change_expiry(
    call: super::Call<'_>,
    pool: &str,
    version: u32,
    class: Option<&str>,
    date: Option<jiff::civil::Date>,
) -> Result<()> {
    let (daemon, expires) = (call.daemon, date.map(Into::into));
    if expires.is_some_and(|day| day <= daemon.day(daemon.now())) {
        return Err(
            Cause::NotEligible.because("NEWDATE must be after today; FRDELETE deletes a dump now")
        );
    }
    let dumps = daemon.ledger.images(|image| {
        image.kind == ImageKind::Dump
            && image.is_of_pool(pool)
            && image.number == version
            && class.is_none_or(|class| class == image.class)
    })?;
    if dumps.is_empty() {
        return Err(Cause::NoCopy
            .because(format!("version {version} of {pool} has no such dump; see LIST COPYPOOL")));
    }
    daemon.ledger.commit(|tx| {
        dumps.iter().try_for_each(|dump| {
            Ok(tx
                .get::<Image>(&dump.id.0)?
                .into_iter()
                .for_each(|now| tx.put(&dump.id.0, &Image { expires, ..now })))
        })
    })?;
    Ok(call.report.info(
        messages::COMMAND_DONE,
        format!("UPDTCDS COMMAND COMPLETED: {} DUMP(S) CHANGED", dumps.len()),
    ))
}
