//! The `[recalls]` of `arcd.toml`: what programs may recall by opening files in a mount.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::Deserialize;

use super::Size;

/// The name that stands for every user or program without an entry of its own.
pub const ANY: &str = "*";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Recalls {
    /// The programs that get an error in place of a recall.
    pub refuse: Vec<String>,
    pub users: BTreeMap<String, Limit>,
    /// Each is counted for each user apart.
    pub programs: BTreeMap<String, Limit>,
    pub fetch_ahead: bool,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Limit {
    pub files_per_hour: Option<u64>,
    pub bytes_per_hour: Option<Size>,
}

impl Default for Recalls {
    fn default() -> Self {
        let (refuse, users, programs) = Default::default();
        Self { refuse, users, programs, fetch_ahead: true }
    }
}

impl Recalls {
    pub(super) fn check(&self) -> Result<()> {
        for name in self.refuse.iter().chain(self.programs.keys()).chain(self.users.keys()) {
            ensure!(
                name == ANY || !(name.is_empty() || name.contains(['/', '*', '?'])),
                "recalls: {name:?} would match nothing; give a name such as \"grep\", with no directory and no pattern, or \"*\" for all"
            );
        }
        Ok(())
    }
}
