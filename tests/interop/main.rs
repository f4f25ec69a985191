//! Tests that need root or outside programs. They fail without them; `.ci/run` installs them.

mod clients;
mod clouds;
mod file_systems;
mod format;
mod hercules;
mod mount;
mod package;
mod rights;
#[path = "../e2e/support/mod.rs"]
mod support;
mod terminal;
