//! The parts of `arcd.toml` that logs and reports go by.

use serde::Deserialize;

use super::Size;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Logs {
    pub keep_days: u32,
    pub most_size: Size,
}

impl Default for Logs {
    fn default() -> Self {
        Self { keep_days: 90, most_size: Size::of_bytes(1 << 30) }
    }
}

/// The price of a GB for a month, in any currency. A cloud has its own.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Costs {
    pub primary: f64,
    pub disk: f64,
    pub tape: f64,
}

impl Costs {
    pub fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(
            [self.primary, self.disk, self.tape]
                .iter()
                .all(|price| price.is_finite() && *price >= 0.0),
            "a cost is 0 or more"
        );
        Ok(())
    }
}
