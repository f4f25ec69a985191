//! Makes the forecast for the web console, which lies in a lower layer than `arcd forecast`.

use std::sync::Arc;

use super::forecast::{self, Standing};
use super::run::Options;
use crate::background::Daemon;
use crate::servers::web::{Outlook, OutlookDay};

/// What `arcd forecast` would say of a running daemon's site.
pub fn of(daemon: &Daemon, days: u32) -> anyhow::Result<Outlook> {
    let options = Options {
        site: daemon.site.root.clone(),
        member_suffix: daemon.member.trim_start_matches("ARCCMD").into(),
        host: daemon.host.clone(),
        clock: Arc::clone(&daemon.clock),
        disk: Arc::clone(&daemon.disk),
    };
    let forecast = forecast::forecast(options, days)?;
    let day = |own: &Standing| {
        anyhow::Ok(OutlookDay {
            date: own.date.parse()?,
            bytes: [own.primary, own.ml1, own.ml2, own.cloud, own.backup].map(|held| held.bytes),
            deleted_files: own.deleted_data_sets.count,
        })
    };
    Ok(Outlook {
        days: forecast.days.iter().map(day).collect::<anyhow::Result<_>>()?,
        assumptions: forecast.assumptions,
        warnings: forecast.warnings,
    })
}
