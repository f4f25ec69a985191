//! The service `Snapshots`.

mod convert;

use std::io::{self, Read, Write};
use std::sync::Arc;

use arcd_parmlib::names::Target;
use arcd_parmlib::quote::printable;
use arcd_proto::v1;
use tokio::runtime::Handle;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::convert::IntoWork;
use super::{Reply, Service, Stream};
use crate::archive::snapshots::{self, Sight};
use crate::commands::snapshots::looking;
use crate::commands::{Answer, Call, control};
use crate::foundation::failure::Result;
use crate::functions::data_sets::transfer::{PATIENCE, stalled};
use crate::functions::snapshots::{describe, expiry, export, stream};

const ROWS_BUFFERED: usize = 512;
const CHUNKS_BUFFERED: usize = 4;
const CHUNK_BYTES: usize = 256 << 10;

type Rows<T> = ReceiverStream<Result<T, Status>>;
type Sink<'a, T> = &'a dyn Fn(T) -> Result<()>;

fn valid<T>(converted: Result<T, String>) -> Result<T, Status> {
    converted.map_err(Status::invalid_argument)
}

impl Service {
    /// Answers with the messages that `work` sends, and then with its failure if it has one.
    fn rows<R: Send + 'static, T: Send + 'static>(
        &self,
        request: Request<R>,
        buffered: usize,
        work: impl FnOnce(Call<'_>, R, Sink<'_, T>) -> Result<(), Status> + Send + 'static,
    ) -> Response<Rows<T>> {
        let (rows, receiver) = tokio::sync::mpsc::channel(buffered);
        let faults = rows.clone();
        let sent = self.spawn(request, Arc::default(), move |call, message| {
            work(call, message, &|row| {
                Handle::current()
                    .block_on(rows.send_timeout(Ok(row), PATIENCE))
                    .map_err(|_| stalled())
            })
        });
        tokio::spawn(async move {
            if let Err(status) = sent.await.flatten() {
                let _ = faults.send(Err(status)).await;
            }
        });
        Response::new(ReceiverStream::new(receiver))
    }
}

/// Writes data as chunks.
struct Chunks<'a>(Sink<'a, v1::SnapshotChunk>);

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let data = &bytes[..bytes.len().min(CHUNK_BYTES)];
        (self.0)(v1::SnapshotChunk { data: data.into(), warning: String::new() })
            .map(|()| data.len())
            .map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn get(
    call: Call<'_>,
    request: &v1::GetSnapshotRequest,
    send: Sink<'_, v1::SnapshotChunk>,
) -> Result<(), Status> {
    let (daemon, target) = (
        call.daemon,
        valid(Target::parse(&request.name, None).map_err(|error| error.to_string()))?,
    );
    if matches!(target, Target::Mask(_)) {
        return Err(Status::invalid_argument("name one file or directory, not a mask"));
    }
    crate::archive::hosts::refresh(daemon)?;
    let config = daemon.config();
    crate::queue::Lane::Recover
        .hold(&config)
        .or_else(|| (!config.settings.backup_enabled()).then(crate::functions::backup_is_off))
        .map_or(Ok(()), Err)?;
    let name = snapshots::name_of(daemon, &target)?;
    let snapshot =
        snapshots::choose(daemon, call.caller, &name, &valid(convert::which(&request.snapshot))?)?;
    let (sight, mut out) = (
        Sight::new(daemon, call.caller, &snapshot),
        io::BufWriter::with_capacity(CHUNK_BYTES, Chunks(send)),
    );
    tracing::info!(
        user = call.caller.login,
        "GET {} SNAPSHOT({})",
        printable(&request.name),
        snapshot.id
    );
    if request.tar {
        export::tar(&sight, &name, &mut out, &mut |warning| {
            drop(send(v1::SnapshotChunk { data: Vec::new(), warning }));
        })?;
    } else {
        export::file(&sight, &name, &mut out)?;
    }
    Ok(out.flush().map_err(|_| stalled())?)
}

/// The data of a client's messages. It ends only where one of them says so.
struct Received {
    messages: Streaming<v1::BackupStreamRequest>,
    data: io::Cursor<Vec<u8>>,
    has_ended: bool,
}

impl Received {
    fn next(&mut self) -> Result<Option<v1::BackupStreamHeader>> {
        let next = Handle::current()
            .block_on(async { tokio::time::timeout(PATIENCE, self.messages.message()).await });
        let message = next.ok().and_then(Result::ok).flatten().ok_or_else(stalled)?;
        (self.data, self.has_ended) = (io::Cursor::new(message.data), message.end);
        Ok(message.header)
    }
}

impl Read for Received {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.data.position() == self.data.get_ref().len() as u64 && !self.has_ended {
            self.next().map_err(io::Error::other)?;
        }
        self.data.read(buffer)
    }
}

fn backup_stream(
    call: Call<'_>,
    messages: Streaming<v1::BackupStreamRequest>,
) -> Result<v1::BackupStreamResponse, Status> {
    let mut received = Received { messages, data: io::Cursor::default(), has_ended: false };
    let request = valid(convert::stream(received.next()?))?;
    tracing::info!(user = call.caller.login, "BACKDS {} STDIN", request.path);
    let (copy, snapshot) = stream::receive(call.daemon, call.caller, request, &mut received)?;
    Ok(v1::BackupStreamResponse {
        snapshot: Some(describe(call.daemon, call.caller, &snapshot)),
        size_bytes: copy.size,
        stored_bytes: copy.locator.stored_bytes,
    })
}

/// Answers a request that needs no queue, if it is understood.
fn at_once<T>(
    call: Call<'_>,
    verb: &str,
    request: Result<T, String>,
    work: impl FnOnce(T) -> Result<()>,
) -> Answer {
    match request {
        Ok(request) => call.conclude(
            verb,
            crate::archive::hosts::refresh(call.daemon).and_then(|()| work(request)),
        ),
        Err(text) => call.report.not_understood(text),
    }
    Answer::Complete
}

#[tonic::async_trait]
impl v1::snapshots_server::Snapshots for Service {
    type ListStream = Rows<v1::Snapshot>;
    type BrowseStream = Rows<v1::SnapshotEntry>;
    type CompareStream = Rows<v1::SnapshotChange>;
    type FindStream = Rows<v1::FoundFile>;
    type GetStream = Rows<v1::SnapshotChunk>;

    async fn list(&self, request: Request<v1::ListSnapshotsRequest>) -> Reply<Self::ListStream> {
        Ok(self.rows(request, ROWS_BUFFERED, |call, asked, send| {
            Ok(looking::list(call, &valid(convert::filter(&asked.path, asked.tag))?)?
                .into_iter()
                .try_for_each(send)?)
        }))
    }

    async fn sizes(&self, request: Request<v1::ListSnapshotsRequest>) -> Reply<v1::SnapshotSizes> {
        let sizes = self.spawn(request, Arc::default(), |call, asked| {
            Ok(looking::sizes(call, &valid(convert::filter(&asked.path, asked.tag))?)?)
        });
        sizes.await.flatten().map(Response::new)
    }

    async fn browse(
        &self,
        request: Request<v1::BrowseSnapshotRequest>,
    ) -> Reply<Self::BrowseStream> {
        Ok(self.rows(request, ROWS_BUFFERED, |call, asked, mut send| {
            let place = looking::locate(
                call,
                &valid(convert::path(&asked.path))?,
                &valid(convert::which(&asked.snapshot))?,
            )?;
            Ok(looking::browse(call, &place, asked.recurse, &mut send)?)
        }))
    }

    async fn compare(&self, request: Request<v1::CompareRequest>) -> Reply<Self::CompareStream> {
        Ok(self.rows(request, ROWS_BUFFERED, |call, asked, send| {
            let path = valid(convert::path(&asked.path))?;
            let locate = |which: &str| {
                Ok::<_, Status>(looking::locate(call, &path, &valid(convert::which(which))?)?)
            };
            let to = asked.with.as_deref().map(locate).transpose()?.map(|(_, own)| own);
            Ok(looking::compare(
                call,
                &locate(&asked.snapshot)?,
                to.as_ref(),
                &mut |(change, _)| send(change),
            )?)
        }))
    }

    async fn find(&self, request: Request<v1::FindRequest>) -> Reply<Self::FindStream> {
        Ok(self.rows(request, ROWS_BUFFERED, |call, asked, mut send| {
            Ok(looking::find(
                call,
                &asked.pattern,
                valid(convert::optional_path(&asked.path))?.as_ref(),
                &mut send,
            )?)
        }))
    }

    async fn get(&self, request: Request<v1::GetSnapshotRequest>) -> Reply<Self::GetStream> {
        Ok(self.rows(request, CHUNKS_BUFFERED, |call, asked, send| get(call, &asked, send)))
    }

    type BackupStream = Stream;
    type RecoverStream = Stream;
    type ChangeStream = Stream;
    type ExpireStream = Stream;
    type ScheduleStream = Stream;

    async fn backup(&self, request: Request<v1::BackupTreesRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn backup_stream(
        &self,
        request: Request<Streaming<v1::BackupStreamRequest>>,
    ) -> Reply<v1::BackupStreamResponse> {
        self.unary(request, backup_stream).await
    }

    async fn recover(&self, request: Request<v1::RecoverSnapshotRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn change(&self, request: Request<v1::ChangeSnapshotRequest>) -> Reply<Stream> {
        Ok(self.stream(request, |call, asked| {
            at_once(call, "SNAPSHOT", convert::change(&asked), |(id, action)| {
                tracing::info!(user = call.caller.login, "SNAPSHOT {id} {action:?}");
                expiry::change(call.daemon, call.caller, call.report, &id, action)
            })
        }))
    }

    async fn expire(&self, request: Request<v1::ExpireSnapshotsRequest>) -> Reply<Stream> {
        Ok(self.stream(request, |call, asked| match asked.into_work() {
            Ok((work, wait)) if call.caller.is_admin() => call.submit(work, wait),
            other => at_once(call, "EXPIREBV", other, |_| Ok(call.refuse("EXPIREBV"))),
        }))
    }

    async fn schedule(&self, request: Request<v1::ScheduleRequest>) -> Reply<Stream> {
        Ok(self.stream(request, |call, asked| {
            at_once(call, "SCHEDULE", convert::schedule(asked), |definition| {
                if call.caller.is_admin() {
                    control::define(call, &definition)
                } else {
                    Ok(call.refuse("SCHEDULE"))
                }
            })
        }))
    }
}
