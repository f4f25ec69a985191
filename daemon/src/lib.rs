//! The arcd daemon.
//!
//! A request flows one way: `server` (text or RPC) makes a typed request, `commands` authorises it,
//! `queue` gives it a task, one of the `functions` does it, and `mover` writes to the `media`.
//! `primary` is all that touches users' files, and `ledger` all that touches the control data sets.
//! `automatic` queues the work that `policy` finds due in what `survey` gathers.
//! The invariants cited in comments are those of `docs/architecture.md`.

pub mod forecast;
pub mod run;
pub mod simulation;

mod archive;
mod background;
mod commands;
mod foundation;
mod functions;
mod primary;
mod queue;
mod servers;
mod startup;

pub use crate::foundation::sizes::size_text;

/// Creating a site, and settling what a copy of one is.
pub mod site {
    pub use crate::foundation::site::{
        DESCRIPTION_FILE, PARMLIB, Size, VolumeKind, read_text_file,
    };
    pub use crate::foundation::site::{Initialised, Plan, claim, fork, init, label};
}

/// Getting files and records back from the media alone.
pub mod salvage {
    pub use crate::functions::salvage::{Extracted, Rebuilt, extract, rebuild};
}

/// Several hosts on one PostgreSQL.
pub mod plex {
    pub use crate::background::plex::transfer;
}

pub use crate::servers::access;
