//! SETSMS.

use super::Call;
use crate::archive::path_rules;
use crate::archive::sms::{activate, parse, read};
use crate::foundation::failure::{Cause, Result};

pub fn set(call: Call<'_>, activates: bool) -> Result<()> {
    let (hsm, files) = (call.hsm, read(&crate::archive::definitions::reread_site(call.hsm)?)?);
    let sms = parse(hsm, &files).map_err(|faults| {
        faults.into_iter().for_each(|fault| call.report.error("ARC9042I", fault));
        Cause::Unsupported.because("the configuration is refused, and the one in force stays")
    })?;
    let names: Vec<_> = files.iter().map(|(name, _)| name.as_str()).collect();
    let text = format!(
        "THE SMS CONFIGURATION ({}) IS {}",
        names.join(", "),
        if activates { "ACTIVE" } else { "VALID" }
    );
    for fault in path_rules::faults(&hsm.volumes(), &sms) {
        call.report.warning("ARC9042I", fault);
    }
    if activates {
        activate(hsm, files, sms)?;
        path_rules::watch_all(hsm)?
            .into_iter()
            .for_each(|alert| call.report.warning("ARC9040E", alert));
    }
    Ok(call.report.info("ARC9042I", text))
}
