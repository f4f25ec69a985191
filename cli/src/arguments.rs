//! The arguments of `hsend`: its own options, wherever they stand, and their completion.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use arcd_parmlib::grammar::{self, Keyword, Support};
use arcd_parmlib::names::Dsn;
use arcd_parmlib::shell;
use clap::{Arg, ArgAction, Command, CommandFactory, Parser, ValueHint};

use crate::link;

/// Sends commands to an arcd daemon.
#[derive(Parser)]
#[command(name = "hsend", version, after_help = after_help())]
pub struct Arguments {
    #[command(flatten)]
    pub address: link::Address,
    /// Print JSON Lines
    #[arg(long)]
    pub json: bool,
    /// Only parse the command; no daemon is needed
    #[arg(long)]
    pub check: bool,
    /// The TSO prefix to put before unquoted data set names in user commands
    #[arg(long, env = "ARCD_PREFIX")]
    pub prefix: Option<Dsn>,
    /// A verb with its paths and options; - reads commands from standard input; none gives a prompt
    #[arg(trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

fn after_help() -> String {
    let verbs =
        shell::guides().iter().map(|guide| format!("  {:11}{}\n", guide.verb, guide.purpose));
    format!(
        "Common verbs:\n{}  console    Open the operator's screen\n\n\
         `hsend VERB --help` gives options and examples, and `hsend HELP` lists every command.\n\n\
         Exit codes: 0 done, 4 done with warnings, 8 some or all failed, 12 not understood, 16 no daemon.",
        verbs.collect::<String>()
    )
}

/// The program's arguments, with each of its own options that follows the verb moved before it.
pub fn with_own_options_first() -> Vec<OsString> {
    let mut all: Vec<_> = std::env::args_os().collect();
    let Ok(Arguments { command, .. }) = Arguments::try_parse_from(&all) else { return all };
    let bytes: Vec<_> = command.iter().map(|word| word.as_bytes().to_vec()).collect();
    let (program, mut words) = (Arguments::command(), Vec::new());
    let is_console = command.first().is_some_and(|verb| verb.eq_ignore_ascii_case("console"));
    let mut rest = all.split_off(all.len() - command.len()).into_iter();
    let mut own = Vec::new();
    while let Some(word) = rest.next() {
        let option = word.to_str().and_then(|word| word.strip_prefix("--"));
        let name = option.and_then(|option| option.split('=').next());
        let known = name
            .filter(|name| is_console || shell::leaves_option(&bytes, name))
            .and_then(|name| program.get_arguments().find(|own| own.get_long() == Some(name)));
        if let Some(known) = known {
            let has_value = known.get_action().takes_values() && option == name;
            own.push(word);
            own.extend(rest.by_ref().take(has_value.into()));
        } else {
            let ends_options = word == "--";
            words.push(word);
            words.extend(rest.by_ref().take(if ends_options { usize::MAX } else { 0 }));
        }
    }
    all.splice(1..1, own);
    all.extend(words);
    all
}

/// `hsend` with each verb as a subcommand and each operand as an option, as a shell completes them.
pub fn for_completion() -> Command {
    let verb = |name: String, command: &Keyword, about: &'static str| {
        let mut options = shell::options_of(command);
        options.sort_by(|a, b| a.name.cmp(&b.name));
        options.dedup_by(|a, b| a.name == b.name);
        let options = options.into_iter().map(|option| {
            let name = &*option.name.leak();
            let argument = Arg::new(name).long(name).help(option.help);
            match option.value {
                None => argument.action(ArgAction::SetTrue),
                Some(_) if option.takes_path => argument.value_hint(ValueHint::AnyPath),
                Some(_) => argument.value_hint(ValueHint::Other),
            }
        });
        let paths = Arg::new("PATH").num_args(0..).value_hint(ValueHint::AnyPath);
        Command::new(&*name.leak()).about(about).args(options).arg(paths)
    };
    let plain = shell::guides().iter().map(|own| verb(own.verb.into(), own.command, own.purpose));
    let acting = grammar::commands().iter().filter(|command| command.support == Support::Acts);
    Arguments::command()
        .subcommands(plain)
        .subcommand(Command::new("console").about("Open the operator's screen"))
        .subcommands(acting.map(|command| verb(command.name.clone(), command, command.help)))
}
