//! `arcd acs`.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use arcd_daemon::site::read_text_file;
use arcd_parmlib::acs::{Case, Routine, Routines, Stage};
use arcd_parmlib::names::Dsn;
use arcd_parmlib::quote;
use arcd_proto::code;

#[derive(clap::Args)]
pub struct Arguments {
    /// Up to one routine of each kind
    #[arg(required = true, value_name = "ROUTINE")]
    routines: Vec<PathBuf>,
    /// The data set's name
    #[arg(long, value_name = "NAME", required_unless_present = "path")]
    dsn: Option<Dsn>,
    /// The file's path, as on a files volume
    #[arg(long)]
    path: Option<String>,
    /// Any other variable, such as SIZE=20MB, OWNER=ANN or STORCLAS=FAST
    #[arg(long, value_name = "VAR=VALUE")]
    set: Vec<String>,
    /// Also print the lines that decided
    #[arg(long)]
    explain: bool,
}

pub fn run(arguments: &Arguments) -> Result<u32> {
    let mut routines = Routines::default();
    for path in &arguments.routines {
        let file = quote::printable(path.as_os_str().as_encoded_bytes());
        match Routine::translate(&file, &read_text_file(path)?) {
            Ok(routine) => routines.add(routine).map_err(|why| anyhow!("{file}: {why}"))?,
            Err(fault) => {
                complain!("{file}:{fault}");
                return Ok(code::FAILED);
            }
        }
    }
    let mut case = Case {
        dsn: arguments.dsn.as_ref().map_or("", Dsn::as_str),
        path: arguments.path.as_deref().unwrap_or_default().into(),
        environment: if arguments.dsn.is_some() { "ALLOC" } else { "CONVERT" },
        ..Case::default()
    };
    for given in &arguments.set {
        let split = given.split_once('=').ok_or_else(|| "write VAR=VALUE".to_owned());
        if let Err(why) = split.and_then(|(name, value)| case.set(name, value)) {
            complain!("arcd: --set: {why}");
            return Ok(code::NOT_UNDERSTOOD);
        }
    }
    let outcome = routines.run(case, Stage::Data, arguments.explain);
    outcome.steps.iter().for_each(|step| say!("{}:{}: {}", step.file, step.line, step.text));
    outcome.messages.iter().for_each(|message| say!("WRITE: {message}"));
    for (stage, class) in Stage::ALL.into_iter().zip(&outcome.classes) {
        say!("{}={}", stage.name(), quote::printable(class.as_bytes()));
    }
    Ok(outcome.refusal.inspect(|why| complain!("{why}")).map_or(code::DONE, |_| code::FAILED))
}
