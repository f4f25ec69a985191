//! The messages about real tape drives.

use super::MessageId;

catalogue! {
    /// A task waits for an operator to put a cartridge into a drive.
    MOUNT_WANTED = "ARC9120A", "Put the cartridge in, and arcd goes on by itself. REPLY with N gives up.";
    /// A tape drive has failed or cannot be opened, so its work goes to the others.
    DRIVE_OFFLINE = "ARC9121E", "Remove the cause, and give LIBRARY ONLINE with the drive's number.";
    /// A cartridge has had an error or a warning, so its tape is closed and queued for recycling.
    TAPE_FAULTY = "ARC9122E", "Once RECYCLE has emptied it, give LIBRARY EJECT and discard it.";
    /// A drive has warned of its own state.
    DRIVE_ALERT = "ARC9123I", "Clean or service the drive. LIBRARY ONLINE then clears the warning.";
    /// LIBRARY DISPLAY shows where a cartridge is and what it holds.
    CARTRIDGE = "ARC9124I";
    /// LIBRARY has done this to a cartridge or a drive.
    LIBRARY_DONE = "ARC9125I";
    /// A cartridge could not be written, and has been left as it is.
    PASSED_OVER = "ARC9126I", "LIBRARY DISPLAY shows what it holds. If that may go, give LIBRARY LABEL with REPLACE.";
}
