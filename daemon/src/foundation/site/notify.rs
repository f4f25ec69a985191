//! The `[notify]` of `arcd.toml`: who is told of each automatic run.

use anyhow::{Result, ensure};
use serde::Deserialize;

use super::exits::Program;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Notify {
    pub run: Option<Program>,
    /// A web hook. `{code}` in it stands for the run's exit code.
    pub url: Option<String>,
    /// Whether a run that ends with 0 is passed over.
    #[serde(default)]
    pub only_failures: bool,
}

impl Notify {
    pub fn check(&self) -> Result<()> {
        ensure!(self.run.is_some() || self.url.is_some(), "[notify] needs `run` or `url`");
        let is_web = |url: &String| {
            reqwest::Url::parse(url).is_ok_and(|url| ["http", "https"].contains(&url.scheme()))
        };
        ensure!(self.url.iter().all(is_web), "the url of [notify] begins with http:// or https://");
        self.run.iter().try_for_each(Program::check)
    }
}
