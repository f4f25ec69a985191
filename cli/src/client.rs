//! Runs one command after another against a daemon.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use arcd_parmlib::request::SnapshotRequest;
use arcd_parmlib::shell::{self, Translated};

use anyhow::{Context as _, Result, anyhow};
use arcd_parmlib::command::{self, Context, Parsed, Word};
use arcd_parmlib::messages::{self, COMMAND_FAILED};
use arcd_parmlib::names::Dsn;
use arcd_parmlib::request::{Catalog, Request};
use arcd_parmlib::{diagnostic, help};
use arcd_proto::code;
use arcd_proto::v1::event::Event;
use arcd_proto::v1::{self, Severity};

use crate::link::Address;
use crate::output::Printer;
use crate::transfer;

/// A client's way to a daemon, and how it prints the answers.
pub struct Session {
    address: Address,
    /// Prints the answers.
    pub printer: Printer,
    /// Whether commands are only parsed.
    pub check_only: bool,
    /// The TSO prefix of unquoted names in user commands.
    pub prefix: Option<Dsn>,
    /// Whether Ctrl-C cancels the command in hand instead of ending the program.
    pub interactive: bool,
    /// Whether standard input holds commands, and so no data.
    pub reads_commands: bool,
    runtime: Option<tokio::runtime::Runtime>,
}

impl Session {
    /// A session that has not connected yet.
    pub fn new(address: Address, printer: Printer) -> Self {
        Self {
            address,
            printer,
            check_only: false,
            prefix: None,
            interactive: false,
            reads_commands: false,
            runtime: None,
        }
    }

    fn context(&self) -> Context {
        Context { cwd: std::env::current_dir().ok(), prefix: self.prefix.clone() }
    }

    /// Runs a command as a shell user types it, with a plain verb, options and relative paths.
    pub fn run_arguments(&mut self, arguments: &[Vec<u8>]) -> v1::Done {
        let exists = |path: &[u8]| std::fs::symlink_metadata(OsStr::from_bytes(path)).is_ok();
        let code = match shell::translate(arguments, &self.context(), &exists) {
            Ok(Translated::Command(words)) => return self.run(&words),
            Ok(Translated::Help(lines)) => {
                let help = v1::Record { kind: "help".into(), fields: Vec::new(), lines };
                self.printer.event(&Event::Record(help));
                code::DONE
            }
            Ok(_) => code::NOT_UNDERSTOOD,
            Err(why) => {
                self.printer.message(Severity::Error, messages::NOT_UNDERSTOOD.as_str(), why);
                code::NOT_UNDERSTOOD
            }
        };
        let done = v1::Done { code, ..v1::Done::default() };
        self.printer.event(&Event::Done(done));
        done
    }

    /// Runs a line of a script or of the prompt. One that is no command, but begins with a plain verb
    /// or has an option, is split as a shell would split it.
    pub fn run_line(&mut self, line: Vec<u8>) -> v1::Done {
        let split = shlex::bytes::split(&line).unwrap_or_default();
        let is_plain =
            |verb: &Vec<u8>| shell::guides().iter().any(|own| own.verb.as_bytes() == verb);
        let is_shells =
            split.first().is_some_and(is_plain) || split.iter().any(|own| own.starts_with(b"--"));
        let words = [Word::Text(line)];
        let is_wrong = |own: &diagnostic::Diagnostic| own.severity == diagnostic::Severity::Error;
        if is_shells && command::parse(&words, &self.context()).diagnostics.iter().any(is_wrong) {
            return self.run_arguments(&split);
        }
        self.run(&words)
    }

    /// Runs a command and prints its output.
    pub fn run(&mut self, words: &[Word]) -> v1::Done {
        let context = self.context();
        let parsed = command::parse(words, &context);
        let is_help =
            parsed.command.as_ref().is_some_and(|c| matches!(c.request, Request::Help(_)));
        let understood =
            parsed.diagnostics.iter().all(|d| d.severity != diagnostic::Severity::Error);
        let done = if self.check_only || is_help || (parsed.command.is_none() && !understood) {
            let code = self.answer_locally(&parsed);
            v1::Done { code, ..v1::Done::default() }
        } else {
            let sent = match parsed.command.as_ref().map(|command| &command.request) {
                Some(Request::Catalog(
                    request @ (Catalog::Put(..) | Catalog::PutBlocks(..) | Catalog::Get(_)),
                )) => self.transfer(request),
                Some(Request::Snapshots(
                    request @ (SnapshotRequest::Get(_) | SnapshotRequest::Stream(_)),
                    _,
                )) => self.stream(request),
                _ => self.send(words, context),
            };
            sent.unwrap_or_else(|error| {
                self.printer.message(
                    Severity::Error,
                    messages::NO_DAEMON.as_str(),
                    format!("DFSMSHSM IS NOT ACTIVE: {error:#}"),
                );
                v1::Done { code: code::NO_DAEMON, ..v1::Done::default() }
            })
        };
        let printed_data = parsed.command.is_some_and(|c| match c.request {
            Request::Catalog(Catalog::Get(get)) => get.file.is_none(),
            Request::Snapshots(SnapshotRequest::Get(get), _) => get.file.is_none(),
            _ => false,
        });
        if !printed_data {
            self.printer.event(&Event::Done(done));
        }
        done
    }

    fn answer_locally(&mut self, parsed: &Parsed) -> u32 {
        let mut worst = code::DONE;
        for diagnostic in &parsed.diagnostics {
            let (severity, code) = match diagnostic.severity {
                diagnostic::Severity::Note => (Severity::Note, code::DONE),
                diagnostic::Severity::Warning => (Severity::Warning, code::WARNING),
                diagnostic::Severity::Error => (Severity::Error, code::NOT_UNDERSTOOD),
            };
            let column = if code == code::NOT_UNDERSTOOD {
                format!("column {}: ", diagnostic.at.column)
            } else {
                String::new()
            };
            self.printer.message(
                severity,
                diagnostic.message_id(),
                format!("{column}{}", diagnostic.text),
            );
            worst = worst.max(code);
        }
        if let Some(Request::Help(topic)) =
            parsed.command.as_ref().map(|c| &c.request).filter(|_| !self.check_only)
        {
            match help::help(topic) {
                Ok(lines) => self.printer.event(&Event::Record(v1::Record {
                    kind: "help".into(),
                    fields: Vec::new(),
                    lines,
                })),
                Err(text) => {
                    self.printer.message(Severity::Error, messages::NOT_UNDERSTOOD.as_str(), text);
                    return code::NOT_UNDERSTOOD;
                }
            }
        }
        worst
    }

    fn prepare(&mut self) -> Result<tokio::runtime::Runtime> {
        // A worker of its own closes a dropped connection even while the prompt waits for input.
        let new =
            || tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        Ok(self.runtime.take().map_or_else(new, Ok)?)
    }

    fn transfer(&mut self, request: &Catalog) -> Result<v1::Done> {
        let runtime = self.prepare()?;
        let client = runtime.block_on(self.address.connect())?;
        let (verb, outcome) = match request {
            Catalog::Put(put, _) | Catalog::PutBlocks(put, _)
                if put.file.is_none() && (self.reads_commands || self.interactive) =>
            {
                ("PUT", Err(anyhow!("standard input holds commands; give FILE(path)")))
            }
            Catalog::Put(put, allocation) | Catalog::PutBlocks(put, allocation) => (
                "PUT",
                runtime
                    .block_on(unless_interrupted(
                        self.interactive,
                        transfer::put(
                            client,
                            put,
                            allocation,
                            matches!(request, Catalog::PutBlocks(..)),
                        ),
                    ))
                    .map(Some),
            ),
            Catalog::Get(get) => (
                "GET",
                runtime
                    .block_on(unless_interrupted(self.interactive, transfer::get(client, get)))
                    .map(|()| None),
            ),
            _ => return Ok(v1::Done::default()),
        };
        self.runtime = Some(runtime);
        match outcome {
            Ok(None) => {}
            Ok(Some(v1::DataSet { name, volume, size_bytes, messages, .. })) => {
                messages.into_iter().for_each(|text| {
                    self.printer.message(Severity::Info, messages::CATALOG_NOTE.as_str(), text);
                });
                self.printer.message(
                    Severity::Info,
                    messages::ENDED.as_str(),
                    format!(
                        "{name} PUT PROCESSING ENDED: IT HOLDS {size_bytes} BYTE(S) ON {volume}"
                    ),
                );
            }
            Err(error) => {
                return Ok(self.fail(
                    verb,
                    &error,
                    matches!(request, Catalog::Get(get) if get.file.is_none()),
                ));
            }
        }
        Ok(v1::Done::default())
    }

    /// Reports a transfer that has failed. Where standard output has data, it does so on standard error.
    fn fail(&mut self, verb: &str, error: &anyhow::Error, has_printed_data: bool) -> v1::Done {
        let text = format!(
            "{verb} FAILED: {}",
            arcd_parmlib::quote::printable(format!("{error:#}").as_bytes())
        );
        if has_printed_data {
            eprintln!("{COMMAND_FAILED} {text}");
        } else {
            self.printer.message(Severity::Error, COMMAND_FAILED.as_str(), text);
        }
        v1::Done { code: code::FAILED, ..v1::Done::default() }
    }

    fn stream(&mut self, request: &SnapshotRequest) -> Result<v1::Done> {
        let runtime = self.prepare()?;
        let (client, is_prompt) =
            (runtime.block_on(self.address.connect_to_snapshots())?, self.interactive);
        let done = match request {
            SnapshotRequest::Stream(stream)
                if stream.command.is_none() && (self.reads_commands || is_prompt) =>
            {
                self.fail("BACKDS", &anyhow!("standard input holds commands; give COMMAND"), false)
            }
            SnapshotRequest::Stream(stream) => {
                let sent = runtime.block_on(unless_interrupted(
                    is_prompt,
                    crate::streams::back_up(client, stream, &mut self.printer),
                ));
                sent.unwrap_or_else(|error| self.fail("BACKDS", &error, false))
            }
            SnapshotRequest::Get(export) => {
                let got = runtime
                    .block_on(unless_interrupted(is_prompt, crate::streams::get(client, export)));
                got.unwrap_or_else(|error| self.fail("GET", &error, export.file.is_none()))
            }
            _ => v1::Done::default(),
        };
        self.runtime = Some(runtime);
        Ok(done)
    }

    fn send(&mut self, words: &[Word], context: Context) -> Result<v1::Done> {
        let runtime = self.prepare()?;
        let word = |word: &Word| match word.clone() {
            Word::Text(text) => v1::Word { word: Some(v1::word::Word::Text(text)) },
            Word::Path(path) => v1::Word { word: Some(v1::word::Word::Path(path)) },
        };
        let request = v1::ExecuteRequest {
            words: words.iter().map(word).collect(),
            working_directory: context.cwd.unwrap_or_default().into_os_string().into_vec(),
            prefix: context.prefix.map(|prefix| prefix.to_string()).unwrap_or_default(),
        };
        let (address, printer, interactive) = (&self.address, &mut self.printer, self.interactive);
        let done = runtime.block_on(async {
            tokio::select! {
                done = exchange(address, request, printer) => done,
                _ = tokio::signal::ctrl_c(), if interactive => Ok(v1::Done { code: code::FAILED, ..v1::Done::default() }),
            }
        });
        self.runtime = Some(runtime);
        done
    }
}

async fn exchange(
    address: &Address,
    request: v1::ExecuteRequest,
    printer: &mut Printer,
) -> Result<v1::Done> {
    const LOST: &str =
        "the daemon went away before the command ended; once it is back, repeat the command";
    let mut events = match address.connect().await?.execute(request).await {
        Err(status) if status.code() == tonic::Code::OutOfRange => {
            printer.message(
                Severity::Error,
                messages::NOT_UNDERSTOOD.as_str(),
                "the command is larger than 4 MiB".into(),
            );
            return Ok(v1::Done { code: code::NOT_UNDERSTOOD, ..v1::Done::default() });
        }
        Err(status)
            if matches!(
                status.code(),
                tonic::Code::Unauthenticated | tonic::Code::ResourceExhausted
            ) =>
        {
            printer.message(
                Severity::Error,
                messages::NOT_AUTHORIZED.as_str(),
                format!("COMMAND NOT AUTHORIZED: {}", status.message()),
            );
            return Ok(v1::Done { code: code::FAILED, ..v1::Done::default() });
        }
        response => response.map_err(|_| anyhow!(LOST))?.into_inner(),
    };
    loop {
        match events.message().await.ok().flatten().context(LOST)?.event {
            Some(Event::Done(done)) => return Ok(done),
            Some(event) => printer.event(&event),
            None => {}
        }
    }
}

/// At the prompt, Ctrl-C ends a transfer and not the program.
async fn unless_interrupted<T>(
    is_prompt: bool,
    transfer: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    tokio::select! {
        done = transfer => done,
        _ = tokio::signal::ctrl_c(), if is_prompt => Err(anyhow!("it was interrupted")),
    }
}
