//! The local half of PUT and GET. The client opens the file, so the daemon never does.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::request::{Allocation, Expiry, Transfer};
use arcd_proto::v1::{self};

use crate::link::Client;

pub const CHUNK_BYTES: u64 = 256 << 10;

fn code_page(text: Option<CodePage>) -> i32 {
    match text {
        None => v1::CodePage::Unspecified.into(),
        Some(CodePage::Cp037) => v1::CodePage::CodePage037.into(),
        Some(CodePage::Cp1047) => v1::CodePage::CodePage1047.into(),
        Some(page) => page.number().map_or(v1::CodePage::Own.into(), Into::into),
    }
}

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn message_of(allocation: &Allocation) -> v1::Allocation {
    use v1::allocation::Expiry as Given;
    let [data_class, storage_class, management_class] = allocation.classes.clone().map(text);
    v1::Allocation {
        data_class,
        storage_class,
        management_class,
        dsorg: text(allocation.organisation),
        recfm: text(allocation.format),
        lrecl: allocation.record_bytes,
        blksize: allocation.block_bytes,
        primary_tracks: allocation.space.map_or(0, |space| space.primary_tracks),
        secondary_tracks: allocation.space.map_or(0, |space| space.secondary_tracks),
        volume: text(allocation.volume.as_ref()),
        expiry: allocation.expiry.map(|expiry| match expiry {
            Expiry::On(date) => Given::Expires(date.to_string()),
            Expiry::Days(days) => Given::RetentionDays(days),
            Expiry::Never => Given::Expires("NEVER".into()),
        }),
    }
}

pub fn refusal(status: &tonic::Status) -> anyhow::Error {
    anyhow!("{}", status.message())
}

pub async fn put(
    mut client: Client,
    transfer: &Transfer,
    allocation: &Allocation,
    blocks: bool,
) -> Result<v1::DataSet> {
    let mut input: Box<dyn Read + Send> = match &transfer.file {
        Some(path) => {
            Box::new(File::open(path.as_path()).with_context(|| format!("cannot open {path}"))?)
        }
        None => Box::new(std::io::stdin()),
    };
    let (name, allocation) = (transfer.data_set.to_string(), Some(message_of(allocation)));
    let mut header = Some(v1::PutHeader {
        name,
        allocation,
        text: code_page(transfer.text),
        replace: transfer.replace,
        blocks,
    });
    let ((sender, receiver), (fault, faults)) =
        (tokio::sync::mpsc::channel(4), std::sync::mpsc::channel());
    // Not joined: if the daemon refuses, it may be waiting for a terminal.
    std::thread::spawn(move || {
        loop {
            let mut data = Vec::new();
            let most = if header.is_some() { 0 } else { CHUNK_BYTES };
            let end = match input.by_ref().take(most).read_to_end(&mut data) {
                Ok(length) => (length as u64) < most,
                Err(error) => return drop(fault.send(error)),
            };
            if sender.blocking_send(v1::PutRequest { header: header.take(), data, end }).is_err()
                || end
            {
                return;
            }
        }
    });
    let answer = client.put(tokio_stream::wrappers::ReceiverStream::new(receiver)).await;
    answer.map(tonic::Response::into_inner).map_err(|status| {
        faults
            .try_recv()
            .map_or_else(|_| refusal(&status), |error| anyhow!("cannot read the data: {error}"))
    })
}

pub async fn get(mut client: Client, transfer: &Transfer) -> Result<()> {
    let request =
        v1::GetRequest { name: transfer.data_set.to_string(), text: code_page(transfer.text) };
    write_out(transfer.file.as_ref(), transfer.replace, async |output| {
        let mut chunks = client.get(request).await.map_err(|status| refusal(&status))?.into_inner();
        while let Some(chunk) = chunks.message().await.map_err(|status| refusal(&status))? {
            output.write_all(&chunk.data).context("cannot write the data")?;
        }
        Ok(())
    })
    .await
}

/// Has `fill` write to a file, which gets its name only once it is whole, or else to standard output.
pub async fn write_out(
    file: Option<&arcd_parmlib::names::AbsPath>,
    replace: bool,
    fill: impl AsyncFnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let target = file.map(arcd_parmlib::names::AbsPath::as_path);
    let existing = target.and_then(|path| path.symlink_metadata().ok());
    if existing.as_ref().is_some_and(|old| !replace || !old.is_file()) {
        bail!("{} exists; REPLACE overwrites a regular file", text(file));
    }
    let draft = target.map(|path| {
        tempfile::Builder::new()
            .prefix(".hsend-get-")
            .tempfile_in(path.parent().unwrap_or(Path::new("/")))
    });
    let mut draft = draft.transpose().context("cannot create the file")?;
    let mut stdout = std::io::stdout();
    let output: &mut dyn Write = if let Some(draft) = &mut draft { draft } else { &mut stdout };
    fill(output).await?;
    output.flush().context("cannot write the data")?;
    let Some((draft, path)) = draft.zip(target) else { return Ok(()) };
    if let Some(old) = existing {
        let is_same_owner = fchown(&draft, Some(old.uid()), Some(old.gid())).is_ok();
        let mode = old.mode() & if is_same_owner { 0o7777 } else { 0o777 };
        draft.as_file().set_permissions(std::fs::Permissions::from_mode(mode))?;
    }
    draft.as_file().sync_all()?;
    if replace { draft.persist(path) } else { draft.persist_noclobber(path) }
        .map(drop)
        .context("cannot give the file its name")
}
