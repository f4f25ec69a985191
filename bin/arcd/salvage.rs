//! `arcd rebuild` and `arcd extract`.

use std::path::PathBuf;

use anyhow::Result;
use arcd_daemon::run::Options;
use arcd_daemon::salvage::{self, Extracted};
use arcd_parmlib::quote::printable;
use arcd_proto::code;
use clap::Args;

#[derive(Args)]
pub struct Extract {
    /// Containers (ID.arc) and tapes (VOLSER.aws); give together the tapes that a file spans
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Put each file at DIR/VOLSER/PATH, overwriting nothing [default: only list them]
    #[arg(long, value_name = "DIR")]
    to: Option<PathBuf>,
    /// The directory of the LABEL.key files, for what is encrypted
    #[arg(long, value_name = "DIR", default_value = "keys")]
    keys: PathBuf,
    /// List the snapshots, and not the files
    #[arg(long, conflicts_with_all = ["to", "snapshot"])]
    snapshots: bool,
    /// Take only the files of this snapshot, as it has them: an id, or LATEST
    #[arg(long, value_name = "ID")]
    snapshot: Option<String>,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

pub fn rebuild(options: Options, from_media: bool) -> Result<u32> {
    let rebuilt = salvage::rebuild(options, from_media)?;
    rebuilt
        .notes
        .iter()
        .flat_map(|note| note.lines())
        .for_each(|line| say!("{}", printable(line.as_bytes())));
    rebuilt
        .warnings
        .iter()
        .for_each(|warning| complain!("warning: {}", printable(warning.as_bytes())));
    Ok(if rebuilt.warnings.is_empty() { code::DONE } else { code::WARNING })
}

pub fn extract(arguments: &Extract) -> Result<u32> {
    let (mut outcome, mut markers) = (code::DONE, 0u64);
    let mut each = |found: Result<Extracted, String>| {
        markers += u64::from(found.as_ref().is_ok_and(|found| found.marker));
        match found {
            Ok(found) if arguments.json => {
                say!("{}", serde_json::to_string(&found).unwrap_or_default());
            }
            Ok(Extracted { name, copy, purpose, size_bytes, copied, written, .. }) => say!(
                "{copied}  {purpose:9}  {copy:30}  {size_bytes:12}  {}",
                written.unwrap_or(name)
            ),
            Err(fault) => {
                complain!("arcd: {fault}");
                outcome = code::FAILED;
            }
        }
    };
    let Extract { files, to, keys, .. } = arguments;
    if arguments.snapshots {
        for own in salvage::list_snapshots(files, keys, &mut |fault| each(Err(fault))) {
            if arguments.json {
                say!("{}", serde_json::to_string(&own).unwrap_or_default());
            } else {
                say!("{}  {}  {}  {} file(s)", own.id, own.time, own.name, own.files);
            }
        }
    } else if let Some(id) = &arguments.snapshot {
        salvage::extract_snapshot(files, id, to.as_deref(), keys, &mut each)?;
    } else {
        salvage::extract(files, to.as_deref(), keys, &mut each)?;
    }
    if markers > 0 && !arguments.json {
        complain!(
            "note: {markers} of these are markers; their data are in the containers of migration copies, which a dump of a level 1 volume holds as *.arc. Extract those too."
        );
    }
    Ok(outcome)
}
