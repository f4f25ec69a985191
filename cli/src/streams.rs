//! The local half of GET from a snapshot, and of the backup of a stream.

use std::io::{IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arcd_parmlib::messages;
use arcd_parmlib::names::Target;
use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::request::{BackupStream, BackupTarget, Export, Which};
use arcd_proto::code;
use arcd_proto::v1::{self, Severity};
use tokio::sync::mpsc::Sender;

use crate::link::SnapshotClient;
use crate::output::Printer;
use crate::transfer::{CHUNK_BYTES, refusal, write_out};

/// How often the daemon is told that a silent command is still running.
const KEEP_ALIVE_EVERY: Duration = Duration::from_mins(1);

pub async fn get(mut client: SnapshotClient, export: &Export) -> Result<v1::Done> {
    ensure!(
        !export.tar || export.file.is_some() || !std::io::stdout().is_terminal(),
        "a tar archive is not for a terminal; send it to a file or a pipe"
    );
    let name = match &export.source {
        Target::Path(path) => path.as_path().as_os_str().as_bytes().into(),
        other => other.to_string().into_bytes(),
    };
    let snapshot = match &export.snapshot {
        Which::Id(id) => id.clone(),
        Which::Date(date) => date.to_string(),
        word => format!("{word:?}"),
    };
    let mut done = v1::Done::default();
    write_out(export.file.as_ref(), export.replace, async |output| {
        let request = v1::GetSnapshotRequest { name, snapshot, tar: export.tar };
        let mut chunks = client.get(request).await.map_err(|status| refusal(&status))?.into_inner();
        while let Some(chunk) = chunks.message().await.map_err(|status| refusal(&status))? {
            output.write_all(&chunk.data).context("cannot write the data")?;
            if !chunk.warning.is_empty() {
                eprintln!("{} {}", messages::SNAPSHOT_PARTIAL, printable(chunk.warning.as_bytes()));
                done.code = code::WARNING;
            }
        }
        Ok(())
    })
    .await?;
    Ok(done)
}

/// Sends all of `input`, and says that it has ended only if the command behind it has succeeded.
fn send_all(
    mut input: impl Read,
    child: Option<&mut Child>,
    sender: &Sender<v1::BackupStreamRequest>,
) -> Result<()> {
    loop {
        let mut data = Vec::new();
        if input
            .by_ref()
            .take(CHUNK_BYTES)
            .read_to_end(&mut data)
            .context("cannot read the data")?
            == 0
        {
            break;
        }
        if sender.blocking_send(v1::BackupStreamRequest { data, ..Default::default() }).is_err() {
            return Ok(());
        }
    }
    if let Some(status) = child.map(Child::wait).transpose()? {
        ensure!(status.success(), "the command ended with {status}, so no version is made");
    }
    Ok(drop(sender.blocking_send(v1::BackupStreamRequest { end: true, ..Default::default() })))
}

pub async fn back_up(
    mut client: SnapshotClient,
    stream: &BackupStream,
    printer: &mut Printer,
) -> Result<v1::Done> {
    let (medium, cloud) = match &stream.target {
        None => (v1::BackupMedium::Unspecified, String::new()),
        Some(BackupTarget::Dasd) => (v1::BackupMedium::Dasd, String::new()),
        Some(BackupTarget::Tape) => (v1::BackupMedium::Tape, String::new()),
        Some(BackupTarget::Cloud(cloud)) => (v1::BackupMedium::Cloud, cloud.to_string()),
    };
    let (path, tag) = (
        stream.path.as_path().as_os_str().as_bytes().into(),
        stream.tag.clone().unwrap_or_default(),
    );
    let header = Some(v1::BackupStreamHeader {
        path,
        medium: medium.into(),
        cloud,
        retain_days: stream.retain_days,
        tag,
    });
    let ((sender, receiver), (fault, faults)) =
        (tokio::sync::mpsc::channel(4), std::sync::mpsc::channel());
    sender.send(v1::BackupStreamRequest { header, ..Default::default() }).await?;
    let mut child = stream.command.as_deref().map(start).transpose()?;
    let weak = sender.downgrade();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(KEEP_ALIVE_EVERY).await;
            let Some(sender) = weak.upgrade() else { return };
            let _ = sender.try_send(v1::BackupStreamRequest::default());
        }
    });
    // Not joined: if the daemon refuses, it may be waiting for a terminal.
    std::thread::spawn(move || {
        let sent = match child.as_mut().and_then(|child| child.stdout.take()) {
            Some(output) => send_all(output, child.as_mut(), &sender),
            None => send_all(std::io::stdin(), None, &sender),
        };
        sent.map_err(|error| fault.send(error))
    });
    let answer = client.backup_stream(tokio_stream::wrappers::ReceiverStream::new(receiver)).await;
    let answer = answer
        .map_err(|status| faults.try_recv().unwrap_or_else(|_| refusal(&status)))?
        .into_inner();
    let (snapshot, size) = (answer.snapshot.unwrap_or_default(), answer.size_bytes);
    printer.message(
        Severity::Info,
        messages::SNAPSHOT_MADE.as_str(),
        format!("SNAPSHOT {} OF {}: {size} BYTE(S)", snapshot.id, quoted(&snapshot.path)),
    );
    if size == 0 {
        printer.message(
            Severity::Warning,
            messages::ADVICE.as_str(),
            "the stream was empty; did the program that writes it fail?".into(),
        );
    }
    let totals = v1::Totals {
        done: 1,
        bytes: size,
        stored_bytes: answer.stored_bytes,
        ..Default::default()
    };
    Ok(v1::Done {
        code: if size == 0 { code::WARNING } else { code::DONE },
        request: 0,
        totals: Some(totals),
    })
}

/// Starts a shell command. Where there is a shell that can, a pipeline fails if any part of it does.
fn start(command: &str) -> Result<Child> {
    let spawn = |shell: &str, options: &[&str]| {
        Command::new(shell).args(options).args(["-c", command]).stdout(Stdio::piped()).spawn()
    };
    spawn("bash", &["-o", "pipefail"]).or_else(|_| spawn("sh", &[])).context("cannot start a shell")
}
