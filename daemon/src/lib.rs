//! The arcd daemon.
//!
//! A request flows one way: `server` (text or RPC) makes a typed request, `commands` authorises it,
//! `queue` gives it a task, one of the `functions` does it, and `mover` writes to the `media`.
//! `primary` is all that touches users' files, and `ledger` all that touches the control data sets.
//! `automatic` queues the work that `policy` finds due in what `survey` gathers.
//! The invariants cited in comments are those of `docs/architecture.md`.

mod archive;
mod background;
mod commands;
mod foundation;
mod functions;
mod primary;
mod programs;
mod queue;
mod servers;

pub use crate::foundation::sizes::size_text;

/// Creating a site, and settling what a copy of one is.
pub mod site {
    pub use crate::foundation::site::{
        DESCRIPTION_FILE, PARMLIB, Size, VolumeKind, read_text_file,
    };
    pub use crate::programs::claim::{claim, fork};
    pub use crate::programs::init::{Initialised, Plan, init};
    pub use crate::programs::label::label;
}

/// Getting files and records back from the media alone.
pub mod salvage {
    pub use crate::programs::extract::{Extracted, extract};
    pub use crate::programs::rebuild::{Rebuilt, rebuild};
}

/// Several hosts on one PostgreSQL.
pub mod plex {
    pub use crate::programs::move_cds as transfer;
}

pub use crate::servers::access;

pub use crate::programs::{forecast, run, simulation};
