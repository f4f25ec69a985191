//! The arcd daemon.
//!
//! Each folder is a layer, and imports only the layers before it in this list:
//!
//! 1. `foundation` has names, failures, rights, reports, the policy and the description of a site.
//! 2. `primary` is all that touches users' files.
//! 3. `archive` has the records (`ledger`), the `media`, and the `mover` that writes to them.
//! 4. `queue` decides when a request runs.
//! 5. `functions` does the work: migration, recall, backup, recovery and the rest.
//! 6. `background` has the threads that run on timers.
//! 7. `commands` authorises each request, and answers or queues it.
//! 8. `servers` translates gRPC, REST and the calls of mounts into requests.
//! 9. `programs` puts these together for each subcommand of `arcd`.
//!
//! The invariants cited in comments are those of `docs/design/architecture.md`.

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
pub use crate::programs::{forecast, run, simulation};
pub use crate::servers::access;

/// Creating a site, and settling what a copy of one is.
pub mod site {
    pub use crate::foundation::site::{
        DESCRIPTION_FILE, PARMLIB, Size, VolumeKind, read_text_file,
    };
    pub use crate::programs::claim::{claim, fork};
    pub use crate::programs::export_keys::export_keys;
    pub use crate::programs::init::{Initialised, Plan, init, init_in_place, init_with_read_only};
    pub use crate::programs::label::label;
}

/// Getting files and records back from the media alone.
pub mod salvage {
    pub use crate::programs::extract::{
        Extracted, ExtractedSnapshot, extract, extract_snapshot, list_snapshots,
    };
    pub use crate::programs::from_replica::{Origin, rebuild_from};
    pub use crate::programs::rebuild::{Rebuilt, rebuild};
}

/// Several hosts on one PostgreSQL.
pub mod plex {
    pub use crate::programs::move_cds as transfer;
}
