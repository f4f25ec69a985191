//! LIBRARY.

use super::{Result, needs};
use crate::operands::Operand;
use crate::request::{LibraryRequest, Request};

const MOST_LOCATION_CHARS: usize = 32;

pub(super) fn library(command: &Operand) -> Result<Request> {
    let vary = |name, online| Some(LibraryRequest::Vary { drive: command.value(name)?, online });
    if command.peek("LOCATION").is_some() && command.peek("EJECT").is_none() {
        return Err(needs(command, "EJECT with LOCATION"));
    }
    if command.peek("REPLACE").is_some() && command.peek("LABEL").is_none() {
        return Err(needs(command, "LABEL with REPLACE"));
    }
    Ok(Request::Library(if command.has("INVENTORY") {
        LibraryRequest::Inventory
    } else if command.has("ENTER") {
        LibraryRequest::Enter(command.list("ENTER"))
    } else if command.has("EJECT") {
        let place: String = command.value("LOCATION").unwrap_or_else(|| "OFFSITE".into());
        if place.is_empty()
            || place.chars().count() > MOST_LOCATION_CHARS
            || place.contains(char::is_control)
        {
            return Err(needs(command, "a LOCATION of 1 to 32 printable characters"));
        }
        LibraryRequest::Eject(command.list("EJECT"), place)
    } else if let Some(volser) = command.value("LABEL") {
        LibraryRequest::Label { volser, replace: command.has("REPLACE") }
    } else {
        command.has("DISPLAY");
        vary("ONLINE", true).or_else(|| vary("OFFLINE", false)).unwrap_or(LibraryRequest::Display)
    }))
}
