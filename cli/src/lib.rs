//! `hsend`, the client of arcd.

pub mod client;
mod console;
pub mod link;
pub mod output;

mod script;
mod transfer;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use arcd_parmlib::command::Word;
use arcd_parmlib::names::Dsn;
use arcd_parmlib::quote;
use arcd_proto::code;
use clap::Parser;
use clap::parser::ValueSource;
use client::Session;
use output::Printer;

const AFTER_HELP: &str = "\
Examples:
  hsend HBACKDS /srv/data RECURSE
  hsend HMIGRATE /srv/data RECURSE
  hsend HRECALL /srv/data/report.pdf
  hsend HRECOVER /srv/data RECURSE 'NEWDIR(/tmp/out)' 'DATE(2026/12/01)'
  hsend console
  hsend HELP

Exit codes: 0 done, 4 done with warnings, 8 some or all failed, 12 not understood, 16 no daemon.";

/// Sends commands to an arcd daemon.
#[derive(Parser)]
#[command(name = "hsend", version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(flatten)]
    address: link::Address,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
    /// Only parse the command; no daemon is needed
    #[arg(long)]
    check: bool,
    /// The TSO prefix to put before unquoted data set names in user commands
    #[arg(long, env = "ARCD_PREFIX")]
    prefix: Option<Dsn>,
    /// [WAIT|NOWAIT] and a command; `console` opens the operator's screen; - reads commands from standard input; none gives a prompt
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// An argument as a piece of a command. One that starts like a path is one literal path.
pub fn word(argument: OsString) -> Word {
    let bytes = argument.into_vec();
    if quote::is_path(&bytes) { Word::Path(bytes) } else { Word::Text(bytes) }
}

/// Parses a program's arguments, or else prints help or the fault and gives the exit code.
///
/// # Errors
/// If the program is to end.
pub fn parse_arguments<T: Parser>() -> Result<T, ExitCode> {
    T::try_parse().map_err(|error| {
        let _ = error.print();
        exit_code(if error.use_stderr() { code::NOT_UNDERSTOOD } else { code::DONE })
    })
}

/// The arguments of `hsend`, for its manual page and completions.
pub fn arguments() -> clap::Command {
    <Arguments as clap::CommandFactory>::command()
}

pub fn exit_code(code: u32) -> ExitCode {
    u8::try_from(code).unwrap_or(u8::MAX).into()
}

pub fn main() -> ExitCode {
    let Arguments { mut address, json, check, prefix, command } = match parse_arguments() {
        Ok(arguments) => arguments,
        Err(code) => return code,
    };
    // What is said on the command line outranks the environment.
    let source = |name| arguments().try_get_matches().ok()?.value_source(name);
    if address.server.is_some()
        && [source("site"), source("server")]
            == [Some(ValueSource::CommandLine), Some(ValueSource::EnvVariable)]
    {
        address.server = None;
    }
    if matches!(&command[..], [only] if only.eq_ignore_ascii_case("console")) && !check {
        return exit_code(console::run(address, prefix).map_or_else(
            |error| {
                eprintln!("hsend: {error:#}");
                code::FAILED
            },
            |()| code::DONE,
        ));
    }
    let mut session = Session::new(address, Printer::new(json));
    (session.check_only, session.prefix) = (check, prefix);
    exit_code(match &command[..] {
        [] if std::io::stdin().is_terminal() => script::prompt(&mut session),
        [] => script::standard_input(&mut session),
        [dash] if dash == "-" => script::standard_input(&mut session),
        _ => session.run(&command.into_iter().map(word).collect::<Vec<_>>()).code,
    })
}
