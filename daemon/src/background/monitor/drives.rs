//! The health check of real tape drives and their cartridges.

use arcd_storage::tape::{CartridgeState, CartridgeStatus, Hardware, Whereabouts};

use super::health::Status;

pub fn check(hardware: &Hardware) -> Vec<(Status, String)> {
    let mut found =
        Vec::from_iter(hardware.changer_fault.clone().map(|fault| (Status::Error, fault)));
    let is_any_online = hardware.drives.iter().any(|drive| drive.offline.is_none());
    for (number, drive) in (1..).zip(&hardware.drives) {
        let name = format!("drive {number} ({})", drive.device.display());
        let status = if is_any_online { Status::Warning } else { Status::Error };
        found.extend(drive.offline.iter().map(|why| {
            (status, format!("{name} is offline: {why}; LIBRARY ONLINE({number}) uses it again"))
        }));
        found
            .extend(drive.alerts.iter().map(|alert| (Status::Warning, format!("{name}: {alert}"))));
    }
    for (state, status, what) in [
        (
            CartridgeState::Mismatched,
            Status::Error,
            "are not the tapes that their records describe; put the right ones back",
        ),
        (
            CartridgeState::Faulty,
            Status::Warning,
            "have had errors; once RECYCLE has emptied them, LIBRARY EJECT hands them out",
        ),
        (
            CartridgeState::Unrecorded,
            Status::Note,
            "hold tapes of arcd's that have no record; AUDIT ALL FIX takes those in",
        ),
        (CartridgeState::Foreign, Status::Note, "hold something else, and are left alone"),
        (CartridgeState::Spent, Status::Note, "are WORM cartridges that are no longer needed"),
    ] {
        let is_here = |cartridge: &&CartridgeStatus| {
            !matches!(cartridge.place, Whereabouts::OffSite(_) | Whereabouts::Door(_))
        };
        let such: Vec<_> = hardware
            .cartridges
            .iter()
            .filter(is_here)
            .filter(|cartridge| cartridge.state == state)
            .collect();
        found.extend(such.first().map(|first| {
            (status, format!("{} cartridge(s), such as {}, {what}", such.len(), first.volser))
        }));
    }
    found
}
