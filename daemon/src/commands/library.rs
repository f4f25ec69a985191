//! LIBRARY: what an operator has a real tape library do.

use arcd_parmlib::messages::{CARTRIDGE, COMMAND_DONE, LIBRARY_DONE};
use arcd_parmlib::request::LibraryRequest;
use arcd_storage::tape::{CartridgeStatus, Whereabouts};

use super::Call;
use crate::archive::destroy;
use crate::archive::ownership::{self, Holder};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Row;

pub fn answer(call: Call<'_>, request: &LibraryRequest) -> Result<()> {
    let library = &call.daemon.media.library;
    let simulated = || {
        Cause::NoVolume
            .because("the tape library is simulated; tape.devices in arcd.toml names real drives")
    };
    let has_changer = library.hardware().ok_or_else(simulated)?.has_changer;
    let done = |text: String| call.report.info(LIBRARY_DONE, text);
    if *request != LibraryRequest::Display {
        ownership::check_own(call.daemon, &Holder::Tapes)?;
    }
    match request {
        LibraryRequest::Enter(volsers) => {
            let volsers: Vec<_> = volsers.iter().map(ToString::to_string).collect();
            library
                .enter(&volsers)?
                .iter()
                .for_each(|volser| done(format!("TAPE {volser} IS ON SITE")));
        }
        LibraryRequest::Eject(volsers, place) => {
            for volser in volsers {
                let handed = match library.eject(volser.as_str(), place)? {
                    true if has_changer => " IS IN AN EXPORT SLOT, AND",
                    true => " HAS BEEN EJECTED, AND",
                    false => "",
                };
                done(format!("TAPE {volser}{handed} IS RECORDED AS OFF SITE AT {place}"));
            }
        }
        LibraryRequest::Label { volser, replace } => {
            destroy::media::cartridge(call.daemon, volser, *replace)?;
            done(format!("TAPE {volser} IS A SCRATCH TAPE"));
        }
        &LibraryRequest::Vary { drive, online } => {
            library.vary(drive, online)?;
            done(format!("DRIVE {drive} IS {}", if online { "ONLINE" } else { "OFFLINE" }));
        }
        _ => {
            (*request == LibraryRequest::Inventory)
                .then(|| library.take_inventory())
                .transpose()?;
            library
                .hardware()
                .iter()
                .flat_map(|hardware| &hardware.cartridges)
                .for_each(|cartridge| _ = call.report.row(row(cartridge)));
        }
    }
    Ok(call.report.info(COMMAND_DONE, "LIBRARY COMMAND COMPLETED"))
}

fn row(cartridge: &CartridgeStatus) -> Row {
    let CartridgeStatus { volser, state, detail, is_worm, .. } = cartridge;
    let (place, number, location) = match &cartridge.place {
        Whereabouts::Drive(number) => ("DRIVE", Some(*number as u64), None),
        Whereabouts::Slot(number) => ("SLOT", Some(*number as u64), None),
        Whereabouts::Door(number) => ("IOSLOT", Some(*number as u64), None),
        Whereabouts::OffSite(location) => ("OFFSITE", None, Some(location.clone())),
        Whereabouts::Shelf => ("SHELF", None, None),
        Whereabouts::Missing => ("MISSING", None, None),
    };
    let which = number
        .map(|number| number.to_string())
        .or(location.clone())
        .map(|which| format!("({which})"));
    let line = format!(
        "{CARTRIDGE} VOLSER={} PLACE={place}{} STATE={}{}{}",
        if volser.is_empty() { "*NONE*" } else { volser },
        which.unwrap_or_default(),
        state.name(),
        if *is_worm { " WORM" } else { "" },
        detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default()
    );
    let row = Row::new("cartridge")
        .field("volser", volser.as_str())
        .field("place", place)
        .field("number", number)
        .field("location", location);
    row.field("state", state.name())
        .field("worm", *is_worm)
        .field("detail", detail.clone())
        .line(line)
}
