//! The arcd daemon.
//!
//! A request flows one way: `server` (text or RPC) makes a typed request, `commands` authorises it,
//! `queue` gives it a task, one of the `functions` does it, and `mover` writes to the `media`.
//! `primary` is all that touches users' files, and `ledger` all that touches the control data sets.
//! `automatic` queues the work that `policy` finds due in what `survey` gathers.
//! The invariants cited in comments are those of `docs/architecture.md`.

pub mod access;
pub mod forecast;
pub mod run;
pub mod salvage;
pub mod simulation;
pub mod site;

mod activity;
mod automatic;
mod catalog;
mod census;
mod commands;
mod definitions;
mod destroy;
mod exits;
mod failure;
mod functions;
mod guard;
mod hsm;
mod images;
mod janitor;
mod job;
mod ledger;
mod locks;
mod logs;
mod marker_search;
mod markers;
mod media;
mod monitor;
mod mount;
mod mover;
mod name;
mod omissions;
mod outdataset;
mod ownership;
mod path_rules;
pub mod plex;
mod policy;
mod primary;
mod queue;
mod report;
mod rest;
mod rights;
mod scope;
mod server;
mod sms;
mod startup;
mod statistics;
mod survey;
mod sys;

/// A size for people, such as `1.5 GiB`.
pub fn size_text(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}
