//! What a caller may see and read of the primary volumes, one directory or one file at a time.
//!
//! The rights are those of LIST and GET. Nothing here changes a file or a record.

pub mod contents;
pub mod directory;
pub mod usage;

use arcd_parmlib::config::Function;

use crate::commands::Call;
use crate::foundation::failure::{Cause, Failure, Result};

fn check_not_held(call: Call<'_>, function: Function) -> Result<()> {
    crate::archive::hosts::refresh(call.daemon)?;
    let held = call.daemon.config().holder(function);
    held.map_or(Ok(()), |held| {
        Err(Cause::Held.because(format!("{held} is held; RELEASE {held} first")))
    })
}

/// The one answer for what is not there and for what is hidden, so that neither tells of the other.
fn not_there() -> Failure {
    Cause::NotFound.because("there is nothing of that name that you may see")
}
