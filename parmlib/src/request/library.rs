//! What LIBRARY asks of a real tape library.

use crate::names::Volser;

/// One operation of the library. Later releases add variants, so match it with a wildcard.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LibraryRequest {
    /// List the cartridges.
    Display,
    /// Read every barcode again.
    Inventory,
    /// Take in these cartridges, or with none all that wait.
    Enter(Vec<Volser>),
    /// Hand these cartridges out, for the place that is named.
    Eject(Vec<Volser>, String),
    /// Make a scratch tape of a cartridge.
    Label {
        /// Its serial.
        volser: Volser,
        /// Whether what it holds may be destroyed.
        replace: bool,
    },
    /// Put a drive online or offline.
    Vary {
        /// Its number, from 1.
        drive: usize,
        /// Whether it is to be used.
        online: bool,
    },
}
