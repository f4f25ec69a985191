//! What each disk and tape holds, and how full it is.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;

use arcd_parmlib::config::VolumeRole;
use arcd_parmlib::names::Volser;
use arcd_proto::v1;
use arcd_storage::medium::Placement;
use arcd_storage::tape::{Mark, Tape};

use crate::archive::Archive;
use crate::archive::ledger::{Container, View, VolumeRecord};
use crate::archive::media::role_of;
use crate::archive::media::ttoc::Ttoc;
use crate::foundation::failure::Result;

/// Describes the volumes for which `wanted` holds, by serial.
pub fn describe(
    archive: &Archive,
    wanted: impl Fn(&Volser, Option<VolumeRole>) -> bool,
) -> Result<Vec<v1::Volume>> {
    let (config, volumes, holdings) = (archive.config(), archive.volumes(), holdings(archive)?);
    let mut described = Vec::new();
    for (volser, path) in &volumes.paths {
        let added = config.volumes.get(volser);
        let role = added.map(|volume| volume.role);
        if !wanted(volser, role) {
            continue;
        }
        let space = match volumes.owned.get(volser) {
            Some(owned) => owned.check_online().and_then(|()| owned.space()).ok(),
            None => crate::archive::assessment::space(volumes.primary(volser)?).ok(),
        };
        let (copies, valid_bytes) = holdings.get(volser.as_str()).copied().unwrap_or_default();
        let record =
            archive.ledger.get::<VolumeRecord>(volser.as_str().as_bytes())?.unwrap_or_default();
        let draining = matches!(
            role,
            Some(VolumeRole::Ml1 { drain: true, .. } | VolumeRole::Ml2 { drain: true })
        );
        described.push(v1::Volume {
            volser: volser.to_string(),
            role: role.map(VolumeRole::name).unwrap_or_default().into(),
            unit: added.and_then(|volume| volume.unit.clone()).unwrap_or_default(),
            path: path.as_os_str().as_bytes().into(),
            online: space.is_some(),
            capacity_bytes: space.unwrap_or_default().total_bytes,
            free_bytes: space.unwrap_or_default().free_bytes,
            copies,
            valid_bytes,
            closed: record.marked_full || draining,
            tape: false,
        });
    }
    for tape in archive.media.library.tapes() {
        if tape.volser.parse().is_ok_and(|volser| wanted(&volser, Some(role_of(tape.usage)))) {
            described.push(describe_tape(archive, tape)?);
        }
    }
    described.sort_by(|a, b| a.volser.cmp(&b.volser));
    Ok(described)
}

fn describe_tape(archive: &Archive, tape: Tape) -> Result<v1::Volume> {
    let Ttoc { tape, valid_copies, valid_bytes, .. } = Ttoc::read(archive, tape)?;
    let path = archive.site.tape_settings().directory.join(format!("{}.aws", tape.volser));
    Ok(v1::Volume {
        role: role_of(tape.usage).name().into(),
        path: if tape.is_real() { Vec::new() } else { path.as_os_str().as_bytes().into() },
        online: archive.media.library.holds(&tape.volser),
        capacity_bytes: tape.capacity_bytes,
        free_bytes: tape.capacity_bytes.saturating_sub(tape.end.data_bytes()),
        copies: valid_copies,
        valid_bytes,
        closed: tape.has(Mark::Full),
        tape: true,
        volser: tape.volser,
        unit: tape.unit,
    })
}

/// The number and size of the valid copies on each volume.
pub fn holdings(archive: &Archive) -> Result<BTreeMap<String, (u64, u64)>> {
    let mut holdings: BTreeMap<String, (u64, u64)> = BTreeMap::new();
    for container in archive.ledger.scan::<Container>(&[]).values() {
        let container = container?;
        let Placement::Dasd { volser } = &container.placement else { continue };
        let (copies, bytes) = holdings.entry(volser.clone()).or_default();
        *copies += u64::from(container.valid_copies());
        *bytes += container.valid_bytes;
    }
    Ok(holdings)
}
