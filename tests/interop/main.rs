//! Tests that need root or outside programs. They fail without them; `.ci/run` installs them.

mod clouds;
mod file_systems;
mod format;
mod hercules;
mod prompt;
mod rights;
#[path = "../e2e/support/mod.rs"]
mod support;
