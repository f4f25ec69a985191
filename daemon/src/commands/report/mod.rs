//! REPORT, and QUERY STATISTICS.

mod events;
mod holdings;
mod sums;

use std::ops::RangeInclusive;

use arcd_parmlib::config::Function;
use arcd_parmlib::report::{Action, Reporting, Topic};

use super::Call;
use crate::background::Daemon;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::policy::Day;
use crate::foundation::report::Row;

pub use self::sums::today;

pub fn answer(call: Call<'_>, request: &Reporting) -> Result<()> {
    if call.daemon.config().holder(Function::Report).is_some() {
        return Err(Cause::Held.because("REPORT is held; RELEASE REPORT first"));
    }
    match &request.topic {
        Topic::Statistics { volumes, summary, delete } => {
            sums::report(call, request, volumes.as_deref(), *summary, *delete)
        }
        Topic::History => events::history(call, request),
        Topic::Errors => events::errors(call, request),
        Topic::Thrashing { times, days } => events::thrashing(call, request, *times, *days),
        Topic::Recalls => events::recalls(call, request),
        Topic::Age => holdings::age(call, &request.selection),
        Topic::Space(grouping) => holdings::space(call, &request.selection, *grouping),
        Topic::Unprotected => holdings::unprotected(call, &request.selection),
        Topic::Inventory { csv } => holdings::inventory(call, &request.selection, *csv),
    }
}

/// The days that a request gives; `usual` is the first, if it gives neither.
fn days(daemon: &Daemon, request: &Reporting, usual: Day) -> RangeInclusive<Day> {
    let first =
        request.from.map_or(if request.to.is_some() { Day::LONG_AGO } else { usual }, Into::into);
    first..=request.to.map_or(daemon.day(daemon.now()), Into::into)
}

fn takes(request: &Reporting, action: Action) -> bool {
    request.actions.as_ref().is_none_or(|actions| actions.is_empty() || actions.contains(&action))
}

fn heading(line: impl Into<String>) -> Row {
    Row::new("heading").line(line)
}
