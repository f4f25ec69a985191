//! `hsend`, the client of arcd.

mod arguments;
pub mod client;
mod console;
pub mod link;
pub mod output;

mod script;
mod streams;
mod transfer;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use arcd_parmlib::command::Word;
use arcd_proto::code;
use clap::Parser;
use clap::parser::ValueSource;
use client::Session;
use output::Printer;

use crate::arguments::Arguments;

/// An argument as a piece of a command. One that starts like a path is one literal path.
pub fn word(argument: OsString) -> Word {
    arcd_parmlib::shell::word(&argument.into_vec())
}

/// Parses a program's arguments, or else prints help or the fault and gives the exit code.
///
/// # Errors
/// If the program is to end.
pub fn parse_arguments<T: Parser>() -> Result<T, ExitCode> {
    parse_from(std::env::args_os().collect())
}

fn parse_from<T: Parser>(all: Vec<OsString>) -> Result<T, ExitCode> {
    T::try_parse_from(all).map_err(|error| {
        let _ = error.print();
        exit_code(if error.use_stderr() { code::NOT_UNDERSTOOD } else { code::DONE })
    })
}

/// The arguments of `hsend`, for its manual page and completions.
pub fn arguments() -> clap::Command {
    <Arguments as clap::CommandFactory>::command()
}

/// The arguments of `hsend` with its verbs and their options, for a shell's completion.
pub fn completions() -> clap::Command {
    arguments::for_completion()
}

/// The exit status for one of the codes of [`arcd_proto::code`].
pub fn exit_code(code: u32) -> ExitCode {
    u8::try_from(code).unwrap_or(u8::MAX).into()
}

/// Runs `hsend` with the process's arguments.
pub fn main() -> ExitCode {
    let all = arguments::with_own_options_first();
    let Arguments { mut address, json, check, prefix, command } = match parse_from(all.clone()) {
        Ok(arguments) => arguments,
        Err(code) => return code,
    };
    // What is said on the command line outranks the environment.
    let source = |name| arguments().try_get_matches_from(&all).ok()?.value_source(name);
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
        _ => {
            session
                .run_arguments(&command.into_iter().map(OsString::into_vec).collect::<Vec<_>>())
                .code
        }
    })
}
