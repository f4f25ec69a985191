//! The listings and queries of tapes, clouds and keys.

use arcd_parmlib::messages::{DRIVE, ENDPOINT, TAPE_LIBRARY};
use arcd_parmlib::names::CloudName;
use arcd_parmlib::quote::quoted;
use arcd_parmlib::request::{TapeListing, TapeTrait};
use arcd_storage::Id;
use arcd_storage::cloud::Location;
use arcd_storage::medium::Placement;
use arcd_storage::tape::Mark;

use crate::archive::Archive;
use crate::archive::ledger::{Container, View};
use crate::archive::media::contents;
use crate::archive::media::ttoc::{self, Ttoc};
use crate::foundation::failure::Result;
use crate::foundation::report::{Row, yes_no};
use crate::foundation::sizes::size_text;
use crate::functions::keys;

/// DFSMShsm counts tape in blocks of this size.
const BLOCK_BYTES: u64 = 16 << 10;
/// A data set on more tapes than this is what EXCESSIVEVOLUMES looks for.
const MANY_TAPES: usize = 4;

/// Takes a row, and says whether anyone still listens.
pub type Rows<'a> = &'a dyn Fn(Row) -> bool;

fn has_trait(archive: &Archive, ttoc: &Ttoc, which: &TapeTrait) -> Result<bool> {
    let (library, tape) = (&archive.media.library, &ttoc.tape);
    Ok(match which {
        TapeTrait::Empty => tape.is_empty(),
        TapeTrait::Full => tape.has(Mark::Full),
        TapeTrait::BeingWritten => library.is_being_written(tape.id),
        TapeTrait::Duplexed => tape.alternate.is_some(),
        TapeTrait::FailedRecycle => tape.has(Mark::FailedRecycle),
        TapeTrait::FailedCreate => tape.has(Mark::FailedCreate),
        TapeTrait::FailedAlternate => tape.has(Mark::FailedAlternate),
        TapeTrait::Excessive => ttoc.widest > MANY_TAPES,
        TapeTrait::TakenFromWriter => tape.has(Mark::TakenFromWriter),
        TapeTrait::TakenFromRecycle => tape.has(Mark::TakenFromRecycle),
        TapeTrait::DisasterAlternate => tape.has(Mark::DisasterAlternate),
        TapeTrait::Connected(None) => ttoc.previous.or(ttoc.next).is_some(),
        TapeTrait::Connected(Some(volser)) => ttoc::connected_set(archive, tape.clone())?
            .iter()
            .any(|other| other.tape.volser == volser.as_str()),
        TapeTrait::InLibrary => library.holds(&tape.volser),
        TapeTrait::AlternateInLibrary => {
            tape.alternate.as_ref().is_some_and(|volser| library.holds(volser))
        }
    })
}

pub fn tapes(archive: &Archive, listing: &TapeListing, send: Rows<'_>) -> Result<()> {
    'tapes: for tape in ttoc::select(archive, &listing.tapes)? {
        let ttoc = Ttoc::read(archive, tape)?;
        for (which, wanted) in &listing.conditions {
            if has_trait(archive, &ttoc, which)? != *wanted {
                continue 'tapes;
            }
        }
        if !send(tape_row(archive, &ttoc)) {
            break;
        }
        for (position, id) in (1u64..).zip(&ttoc.containers).filter(|_| listing.data_sets) {
            let Some(container) = archive.ledger.get::<Container>(&id.0)? else { continue };
            for held in
                contents::contents(archive, &container)?.into_iter().filter(|held| held.valid)
            {
                let (label, stored_bytes, id) =
                    (archive.label(&held.name), held.copy.locator.stored_bytes, held.copy.id());
                let blocks = stored_bytes.div_ceil(BLOCK_BYTES);
                let line = format!(
                    "  DSN={} NUM BLOCKS={blocks:06} RELATIVE FBID={position:06} COPY={id}",
                    quoted(&label)
                );
                let row = Row::new("tape_entry")
                    .field("volser", ttoc.tape.volser.as_str())
                    .field("name", &label[..]);
                send(
                    row.field("copy", id.to_string())
                        .field("position", position)
                        .field("stored_bytes", stored_bytes)
                        .line(line),
                );
            }
        }
    }
    Ok(())
}

fn tape_row(archive: &Archive, ttoc: &Ttoc) -> Row {
    let tape = &ttoc.tape;
    let volser_of = |id: Option<Id>| Some(archive.media.library.tape(id?)?.volser);
    let (previous, next, usage) =
        (volser_of(ttoc.previous), volser_of(ttoc.next), ttoc::usage_name(tape.usage));
    let status = if tape.has(Mark::Full) {
        "FULL"
    } else if tape.is_empty() {
        "EMPTY"
    } else {
        "PART"
    };
    let or_none = |volser: &Option<String>| volser.clone().unwrap_or_else(|| "*NONE*".into());
    Row::new("tape")
        .line(format!(
            "VOLSER={} UNIT={} VOL TYPE={usage} REUSE CAPACITY={:08} VALID BLKS={:08} PCT VALID={:03}",
            tape.volser,
            tape.unit,
            tape.capacity_bytes / BLOCK_BYTES,
            ttoc.valid_bytes.div_ceil(BLOCK_BYTES),
            ttoc.percent_valid()
        ))
        .line(format!(
            "  VOL STATUS={status} PREV VOL={} SUCC VOL={} ALT VOL={} COPIES={} WRITTEN={}",
            or_none(&previous),
            or_none(&next),
            or_none(&tape.alternate),
            ttoc.valid_copies,
            size_text(tape.end.data_bytes())
        ))
        .field("volser", tape.volser.as_str())
        .field("unit", tape.unit.as_str())
        .field("usage", usage)
        .field("status", status)
        .field("capacity_bytes", tape.capacity_bytes)
        .field("written_bytes", tape.end.data_bytes())
        .field("valid_bytes", ttoc.valid_bytes)
        .field("percent_valid", ttoc.percent_valid())
        .field("copies", ttoc.valid_copies)
        .field("previous", previous)
        .field("next", next)
        .field("alternate", tape.alternate.clone())
}

pub fn library(archive: &Archive) -> Vec<Row> {
    let (activity, scratch) =
        (archive.media.library.activity(), archive.media.library.scratch_count() as u64);
    let (mounts, seeks, takeaways) = (activity.mounts, activity.seeks, activity.takeaways);
    let line = format!(
        "{TAPE_LIBRARY} TAPE LIBRARY: SCRATCH={scratch}, MOUNTS={mounts}, SEEKS={seeks}, TAKEAWAYS={takeaways}"
    );
    let head =
        Row::new("library").field("scratch", scratch).field("mounts", mounts).field("seeks", seeks);
    let hardware = archive.media.library.hardware();
    let drive = |(number, tape): (u32, Option<String>)| {
        let line = format!("{DRIVE} DRIVE {number}: {}", tape.as_deref().unwrap_or("EMPTY"));
        let row = Row::new("drive").field("drive", number).field("volser", tape);
        let Some(real) = hardware.as_ref().and_then(|all| all.drives.get(number as usize - 1))
        else {
            return row.line(line);
        };
        let (device, alerts) = (real.device.display().to_string(), real.alerts.join("; "));
        let parts = [
            Some(format!("{line}, DEVICE={device}")),
            real.model.as_ref().map(|model| format!("MODEL={model}")),
            real.offline.as_ref().map(|why| format!("OFFLINE: {why}")),
            (!alerts.is_empty()).then(|| format!("ALERTS: {alerts}")),
        ];
        let row = row
            .field("device", device)
            .field("model", real.model.clone())
            .field("offline", real.offline.clone());
        row.field("alerts", alerts).line(parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    };
    std::iter::once(head.field("takeaways", takeaways).line(line))
        .chain((1..).zip(activity.drives).map(drive))
        .collect()
}

/// Lists the clouds, or one with its objects, as the control data sets have them.
pub fn clouds(archive: &Archive, only: Option<&CloudName>, send: Rows<'_>) -> Result<()> {
    only.map(|name| archive.media.cloud(name.as_str())).transpose()?;
    for (name, cloud) in
        archive.media.clouds().into_iter().filter(|(name, _)| only.is_none_or(|only| only == name))
    {
        let (mut objects, mut bytes, mut copies) = (0u64, 0, 0);
        for container in archive.ledger.scan::<Container>(&[]).values() {
            let container = container?;
            if !matches!(&container.placement, Placement::Cloud { name: own } if own == name.as_str())
            {
                continue;
            }
            let (object, length, valid) = (
                format!("{}.arc", container.header.container),
                container.length,
                container.valid_copies(),
            );
            (objects, bytes, copies) = (objects + 1, bytes + length, copies + u64::from(valid));
            let line = format!(
                "  OBJECT={object} SIZE={length} COPIES={valid} LEVEL={}",
                container.tier.name()
            );
            if only.is_some()
                && !send(
                    Row::new("object")
                        .field("object", object)
                        .field("size_bytes", length)
                        .field("copies", valid)
                        .line(line),
                )
            {
                return Ok(());
            }
        }
        let location = match &cloud.settings().location {
            Location::Directory(path) => crate::primary::dir::shown(path),
            Location::Bucket { provider, bucket, prefix } => {
                quoted(format!("{provider:?}:{bucket}/{prefix}").as_bytes())
            }
        };
        let key = archive
            .media
            .cloud_key(&name)
            .or_else(|| archive.site.description.keys.default.clone())
            .map(|key| key.to_string());
        let line = format!(
            "CLOUD={name} AT={location} OBJECTS={objects} SIZE={} COPIES={copies} KEYLABEL={}",
            size_text(bytes),
            key.as_deref().unwrap_or("*NONE*")
        );
        let row = Row::new("cloud")
            .field("cloud", name.as_str())
            .field("location", location)
            .field("objects", objects);
        send(
            row.field("size_bytes", bytes)
                .field("copies", copies)
                .field("key_label", key)
                .line(line),
        );
    }
    Ok(())
}

pub fn objects(archive: &Archive, cloud: &CloudName, start: &str, send: Rows<'_>) -> Result<()> {
    Ok(crate::archive::media::mounted::cloud(archive, cloud.as_str())?.list_plain(
        start,
        |name, bytes| {
            let line = format!("OBJECT={} SIZE={bytes}", quoted(name.as_bytes()));
            send(Row::new("object").field("object", name).field("size_bytes", bytes).line(line))
        },
    )?)
}

/// Asks each endpoint of each cloud whether it answers.
pub fn network(archive: &Archive) -> Vec<Row> {
    let mut rows = Vec::new();
    for (name, cloud) in archive.media.clouds() {
        let unusable = |fault| {
            vec![arcd_storage::cloud::Health {
                endpoint: "*".into(),
                in_use: false,
                fault: Some(fault),
            }]
        };
        let mounted = crate::archive::media::mounted::cloud(archive, name.as_str())
            .map_err(|failure| arcd_storage::Error::Unavailable(failure.text));
        for (index, health) in
            mounted.and_then(|_| cloud.check()).unwrap_or_else(unusable).into_iter().enumerate()
        {
            let fault = health
                .fault
                .map(|fault| arcd_parmlib::quote::printable(fault.to_string().as_bytes()));
            let (preference, status) = (
                if index == 0 { "PREFERRED" } else { "BACKUP" },
                if fault.is_some() { "BAD" } else { "GOOD" },
            );
            let mut row = Row::new("endpoint").line(format!(
                "{ENDPOINT} CLOUD={name} ENDPOINT={} PREFERENCE={preference} STATUS={status} IN USE={}",
                health.endpoint,
                yes_no(health.in_use)
            ));
            row = fault
                .iter()
                .fold(row, |row, fault| row.line(format!("{ENDPOINT} (CONT.) {fault}")));
            row = row
                .field("cloud", name.as_str())
                .field("endpoint", health.endpoint)
                .field("status", status);
            rows.push(row.field("in_use", health.in_use).field("fault", fault));
        }
    }
    rows
}

pub fn key_labels(archive: &Archive, send: Rows<'_>) -> Result<()> {
    let mut uses = archive.ledger.key_uses()?;
    let named =
        archive.media.clouds().into_iter().filter_map(|(name, _)| archive.media.cloud_key(&name));
    let named =
        named.chain(archive.site.description.keys.default.clone()).map(|label| label.to_string());
    for label in archive.media.keys.labels()?.into_iter().chain(named) {
        uses.entry(label).or_default();
    }
    for (label, containers) in uses {
        let values = archive.media.keys.generations(&label).map_or(0, |all| all.len() as u64);
        let (status, users) = (
            if values == 0 { "MISSING" } else { "PRESENT" },
            keys::named_by(archive, &label).join(", "),
        );
        let used_by = if users.is_empty() { String::new() } else { format!(" USED BY={users}") };
        let line = format!(
            "KEYLABEL={} STATUS={status} VALUES={values} CONTAINERS={containers}{used_by}",
            quoted(label.as_bytes())
        );
        send(
            Row::new("key")
                .field("key_label", label)
                .field("status", status)
                .field("values", values)
                .field("containers", containers)
                .line(line),
        );
    }
    Ok(())
}
