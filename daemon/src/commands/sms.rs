//! SETSMS.

use arcd_parmlib::messages;

use super::Call;
use crate::archive::path_rules;
use crate::archive::sms::{activate, parse, read};
use crate::foundation::failure::{Cause, Result};

pub fn set(call: Call<'_>, activates: bool) -> Result<()> {
    let (daemon, files) =
        (call.daemon, read(&crate::archive::definitions::reread_site(call.daemon)?)?);
    let sms = parse(daemon, &files).map_err(|faults| {
        faults.into_iter().for_each(|fault| call.report.error(messages::POLICY_FAULT, fault));
        Cause::Unsupported.because("the configuration is refused, and the one in force stays")
    })?;
    let names: Vec<_> = files.iter().map(|(name, _)| name.as_str()).collect();
    let text = format!(
        "THE SMS CONFIGURATION ({}) IS {}",
        names.join(", "),
        if activates { "ACTIVE" } else { "VALID" }
    );
    for fault in path_rules::faults(&daemon.volumes(), &sms) {
        call.report.warning(messages::POLICY_FAULT, fault);
    }
    if activates {
        activate(daemon, files, sms)?;
        path_rules::watch_all(daemon)?
            .into_iter()
            .for_each(|alert| call.report.warning(messages::EXPIRY_HELD, alert));
    }
    Ok(call.report.info(messages::POLICY_FAULT, text))
}
