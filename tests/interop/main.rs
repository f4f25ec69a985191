//! Tests that need root or outside programs. They fail without them; `.ci/run` installs them.

mod alerts;
mod clients;
mod clouds;
#[path = "../../storage/tests/contract/mod.rs"]
mod contract;
mod file_systems;
mod format;
mod hercules;
mod in_place;
mod interchange;
mod kinds;
mod mount;
mod package;
mod plex;
mod postgres;
mod rights;
mod servers;
mod snapshots;
#[path = "../e2e/support/mod.rs"]
mod support;
mod tape;
mod terminal;
mod web;
