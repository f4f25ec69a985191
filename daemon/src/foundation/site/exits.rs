//! The programs that `arcd.toml` names as exits.

use anyhow::{Result, ensure};
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub enum Exit {
    #[serde(rename = "AD")]
    Deletion,
    #[serde(rename = "BD")]
    Backup,
    #[serde(rename = "IN")]
    Start,
    #[serde(rename = "MD")]
    Migration,
    #[serde(rename = "MM")]
    Move,
    #[serde(rename = "MV")]
    VolumeDone,
    #[serde(rename = "RD")]
    Recall,
    #[serde(rename = "SA")]
    DataSet,
    #[serde(rename = "SD")]
    Stop,
    #[serde(rename = "QUIESCE")]
    Quiesce,
    #[serde(rename = "RESUME")]
    Resume,
    #[serde(rename = "CB")]
    ControlBackup,
    #[serde(rename = "TV")]
    TapeReleased,
}

impl Exit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Quiesce => "QUIESCE",
            Self::Resume => "RESUME",
            Self::ControlBackup => "CB",
            Self::TapeReleased => "TV",
            _ => arcd_parmlib::config::EXITS[self as usize],
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Program {
    /// Its path, from the site if relative, and its arguments.
    pub command: Vec<String>,
    pub timeout_seconds: Option<u64>,
}

impl Program {
    pub const MOST_SECONDS: u64 = 3600;

    pub fn check(&self) -> Result<()> {
        ensure!(!self.command.is_empty(), "an exit's command is its program and any arguments");
        let valid =
            self.timeout_seconds.is_none_or(|seconds| (1..=Self::MOST_SECONDS).contains(&seconds));
        ensure!(valid, "an exit's timeout_seconds is 1 to {}", Self::MOST_SECONDS);
        Ok(())
    }

    pub fn path(&self, site: &std::path::Path) -> std::path::PathBuf {
        site.join(&self.command[0])
    }
}
