//! The console's questions to the daemon, and their answers.

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arcd_parmlib::names::Dsn;
use arcd_parmlib::quote::{printable, quoted};
use arcd_proto::v1;
use arcd_proto::v1::event::Event;
use arcd_proto::v1::field::Value;
use arcd_proto::v1::word::Word;
use tokio::sync::Mutex;

use crate::link::{Address, Client};

/// What a command prints beyond this many lines is dropped.
pub const MOST_LINES: usize = 20_000;
/// A daemon that takes longer to answer a poll counts as gone.
const POLL_PATIENCE: Duration = Duration::from_secs(20);

/// What is asked for again and again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Poll {
    Status,
    Requests,
    Log,
    Media,
    Hosts,
    Snapshots,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purpose {
    Poll(Poll),
    /// To fill the pager that has this number.
    Page(u64),
    /// To choose among the versions of a path.
    Versions(Vec<u8>),
    /// To list a directory of a snapshot.
    Entries(String, Vec<u8>),
    /// A change. It is cancelled if the console ends first.
    Action,
    /// A command that the user typed.
    Typed,
}

pub type Command = Vec<Word>;

#[derive(Clone, Debug, PartialEq)]
pub enum Ask {
    /// Commands to run one after the other.
    Run(Purpose, Vec<Command>),
    /// The number tells answers about an earlier listing from those about this one.
    Browse(u64, v1::BrowseRequest),
}

pub enum Answer {
    Output(Purpose, Result<Output, String>),
    Page(u64, u64, Result<v1::BrowseResponse, tonic::Status>),
}

#[derive(Default)]
pub struct Output {
    pub rows: Vec<Row>,
    pub lines: Vec<String>,
    /// The worst exit code.
    pub code: u32,
    pub totals: v1::Totals,
}

/// A record, whose text is safe to show.
#[derive(Clone, Debug)]
pub struct Row(pub v1::Record);

impl Row {
    fn value(&self, name: &str) -> Option<&Value> {
        self.0.fields.iter().find(|field| field.name == name)?.value.as_ref()
    }

    pub fn text(&self, name: &str) -> String {
        match self.value(name) {
            Some(Value::Text(text)) => printable(text.as_bytes()),
            Some(Value::Raw(name)) => quoted(name),
            Some(Value::Number(number)) => number.to_string(),
            Some(Value::Flag(_)) | None => String::new(),
        }
    }

    /// A path as it is.
    pub fn raw(&self, name: &str) -> Vec<u8> {
        if let Some(Value::Raw(bytes)) = self.value(name) { bytes.clone() } else { Vec::new() }
    }

    pub fn optional(&self, name: &str) -> Option<u64> {
        if let Some(&Value::Number(number)) = self.value(name) { Some(number) } else { None }
    }

    pub fn number(&self, name: &str) -> u64 {
        self.optional(name).unwrap_or(0)
    }

    pub fn is(&self, name: &str) -> bool {
        self.value(name) == Some(&Value::Flag(true))
    }
}

pub fn of_kind<'a>(rows: &'a [Row], kind: &'a str) -> impl Iterator<Item = &'a Row> + Clone {
    rows.iter().filter(move |row| row.0.kind == kind)
}

pub fn command(text: impl Into<String>) -> Command {
    vec![Word::Text(text.into().into_bytes())]
}

/// A command about paths, which go as they are and are never lexed.
pub fn about(verb: &str, paths: impl IntoIterator<Item = Vec<u8>>, operands: &str) -> Command {
    let mut words = command(verb);
    words.extend(paths.into_iter().map(Word::Path));
    words.extend(Some(operands).filter(|text| !text.is_empty()).into_iter().flat_map(command));
    words
}

struct Link {
    address: Address,
    prefix: Option<Dsn>,
    client: Mutex<Option<Client>>,
    deliver: Box<dyn Fn(Answer) + Send + Sync>,
}

pub struct Wire {
    runtime: tokio::runtime::Runtime,
    link: Arc<Link>,
}

impl Wire {
    pub fn new(
        address: Address,
        prefix: Option<Dsn>,
        deliver: impl Fn(Answer) + Send + Sync + 'static,
    ) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self {
            runtime,
            link: Arc::new(Link {
                address,
                prefix,
                client: Mutex::default(),
                deliver: Box::new(deliver),
            }),
        })
    }

    pub fn send(&self, ask: Ask) {
        let link = Arc::clone(&self.link);
        self.runtime.spawn(async move { (link.deliver)(link.answer(ask).await) });
    }
}

impl Link {
    async fn client(&self) -> Result<Client> {
        let mut client = self.client.lock().await;
        if let Some(client) = &*client {
            return Ok(client.clone());
        }
        Ok(client.insert(self.address.connect().await?).clone())
    }

    async fn answer(&self, ask: Ask) -> Answer {
        match ask {
            Ask::Run(purpose, commands) => {
                let patience =
                    if matches!(purpose, Purpose::Poll(_)) { POLL_PATIENCE } else { Duration::MAX };
                let output = tokio::time::timeout(patience, self.run(commands)).await;
                let output = output.context("the daemon does not answer").flatten();
                if output.is_err() {
                    self.client.lock().await.take();
                }
                Answer::Output(
                    purpose,
                    output.map_err(|error| printable(error.to_string().as_bytes())),
                )
            }
            Ask::Browse(number, request) => {
                let offset = request.offset;
                let page = match self.client().await {
                    Ok(mut client) => client.browse(request).await.map(tonic::Response::into_inner),
                    Err(error) => Err(tonic::Status::unavailable(error.to_string())),
                };
                Answer::Page(number, offset, page)
            }
        }
    }

    async fn run(&self, commands: Vec<Command>) -> Result<Output> {
        const GONE: &str = "the daemon went away";
        let (mut client, mut output) = (self.client().await?, Output::default());
        for words in commands {
            let request = v1::ExecuteRequest {
                words: words.into_iter().map(|word| v1::Word { word: Some(word) }).collect(),
                working_directory: std::env::current_dir()
                    .unwrap_or_default()
                    .into_os_string()
                    .into_vec(),
                prefix: self.prefix.as_ref().map(Dsn::to_string).unwrap_or_default(),
            };
            let refusal = |status: tonic::Status| match status.code() {
                tonic::Code::Unknown | tonic::Code::Unavailable => anyhow::anyhow!(GONE),
                _ => anyhow::anyhow!("{}", status.message()),
            };
            let mut events = client.execute(request).await.map_err(refusal)?.into_inner();
            if !output.lines.is_empty() {
                output.lines.push(String::new());
            }
            while !output.add(events.message().await.ok().flatten().context(GONE)?.event) {}
        }
        Ok(output)
    }
}

impl Output {
    /// Returns whether the command has ended.
    pub(super) fn add(&mut self, event: Option<Event>) -> bool {
        match event {
            Some(Event::Done(done)) => {
                (self.code, self.totals) =
                    (self.code.max(done.code), done.totals.unwrap_or_default());
                return true;
            }
            _ if self.lines.len().max(self.rows.len()) >= MOST_LINES => {}
            Some(Event::Message(v1::Message { id, text, .. })) => {
                self.lines.push(printable(format!("{id} {text}").as_bytes()));
            }
            Some(Event::Record(mut record)) => {
                self.lines.extend(record.lines.drain(..).map(|line| printable(line.as_bytes())));
                self.rows.push(Row(record));
            }
            Some(Event::Progress(_)) | None => {}
        }
        false
    }
}
