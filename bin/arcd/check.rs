//! `arcd check`.

use std::path::PathBuf;

use arcd_daemon::site::read_text_file;
use arcd_parmlib::config::Config;
use arcd_parmlib::diagnostic::{Diagnostic, Position, Severity};
use arcd_parmlib::names::HostId;
use arcd_parmlib::{member, quote};
use arcd_proto::code;
use serde_json::json;

/// Checks each member by itself. The JSON has what is in force when they are read in turn.
pub fn check(members: &[PathBuf], host: &HostId, json: bool) -> u32 {
    let (mut combined, mut all) = (Config::default(), Vec::new());
    for path in members {
        let diagnostics = match read_text_file(path) {
            Ok(bytes) => {
                member::load(&bytes, host, &mut combined);
                member::load(&bytes, host, &mut Config::default()).diagnostics
            }
            Err(error) => vec![Diagnostic::error(
                Position::START,
                format!("cannot read it: {}", error.root_cause()),
            )],
        };
        let path = quote::printable(path.as_os_str().as_encoded_bytes());
        all.extend(diagnostics.into_iter().map(|diagnostic| (path.clone(), diagnostic)));
    }
    if json {
        let diagnostic = |(path, diagnostic): &(String, Diagnostic)| {
            let Diagnostic { at, severity, text, .. } = diagnostic;
            json!({"path": path, "line": at.line, "column": at.column, "severity": severity, "text": text})
        };
        let rule =
            |(subject, rule)| json!({"subject": format!("{subject}"), "rule": format!("{rule}")});
        let report = json!({
            "settings": combined.settings.to_json(),
            "volumes": combined.volumes,
            "users": combined.users,
            "restrictions": combined.restrictions().map(rule).collect::<Vec<_>>(),
            "diagnostics": all.iter().map(diagnostic).collect::<Vec<_>>(),
        });
        say!("{report}");
    } else {
        all.iter().for_each(|(path, diagnostic)| say!("{path}:{diagnostic}"));
    }
    match all.iter().map(|(_, diagnostic)| diagnostic.severity).max() {
        Some(Severity::Error) => code::FAILED,
        Some(Severity::Warning) => code::WARNING,
        Some(Severity::Note) | None => code::DONE,
    }
}
