//! The gRPC server. It only translates: what is asked for is done on blocking threads.

mod catalog;

mod convert;
mod interchange;
mod replicas;
mod snapshots;

use std::ops::ControlFlow;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arcd_parmlib::command::{self, Context, Word};
use arcd_parmlib::config::Function;
use arcd_parmlib::request::{DataSetListing, RequestFilter};
use arcd_parmlib::{messages, quote};
use arcd_proto::v1;
use arcd_proto::v1::hsm_server::HsmServer;
use tokio::net::UnixListener;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::{ReceiverStream, UnixListenerStream};
use tonic::{Request, Response, Status};

use self::convert::IntoWork;
use crate::background::monitor::volumes;
use crate::commands::visible_copies::Inventory;
use crate::commands::{Answer, Call, query};
use crate::foundation::failure::{Cause, Failure};
use crate::foundation::report::{Events, Report};
use crate::servers::access::{Admission, Connection, Frontend, Identity, Peer, Refusal};

const MAX_REQUEST_BYTES: usize = 4 << 20;
const MAX_STREAMS_PER_CONNECTION: u32 = 1024;
const EVENTS_BUFFERED: usize = 512;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);
const DEFAULT_PAGE_ROWS: usize = 1000;
const MAX_PAGE_ROWS: usize = 10_000;
/// Clients commonly refuse a message of more than 4 MiB.
const MAX_PAGE_BYTES: usize = 2 << 20;
const MOST_LOGGED_BYTES: usize = 1000;

type Stream = ReceiverStream<Result<v1::Event, Status>>;
type Reply<T> = Result<Response<T>, Status>;

/// The connections of the site's socket.
pub fn accept_local(
    frontend: Arc<Frontend>,
    listener: UnixListener,
) -> impl tokio_stream::Stream<Item = Connection> {
    let accepted = UnixListenerStream::new(listener).then(|stream| async {
        // A failed accept, as when descriptors run out, must not end the server or make it spin.
        if stream.is_err() {
            tokio::time::sleep(PROGRESS_INTERVAL).await;
        }
        stream
    });
    accepted.filter_map(move |stream| Connection::local(&frontend, stream.ok()?).ok())
}

/// Finds out who calls, before the body of the request is read.
fn identify(frontend: &Frontend, mut request: Request<()>) -> Result<Request<()>, Status> {
    let token = request
        .metadata()
        .get("authorization")
        .map(|value| value.as_bytes().strip_prefix(b"Bearer ").unwrap_or_default());
    let identity = match request.extensions().get::<Peer>() {
        Some(Peer::Local(identity)) => Ok(identity.clone()),
        Some(Peer::Remote(remote)) => frontend.admission.admit(frontend, remote, token, None),
        None => Err(Refusal::Unknown),
    };
    request.extensions_mut().insert(identity.map_err(|refusal| {
        Status::new(
            if refusal == Refusal::TooMany {
                tonic::Code::ResourceExhausted
            } else {
                tonic::Code::Unauthenticated
            },
            refusal.text(),
        )
    })?);
    Ok(request)
}

pub async fn serve(
    frontend: Arc<Frontend>,
    connections: impl tokio_stream::Stream<Item = Connection>,
    shutdown: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<HsmServer<Service>>().await;
    reporter.set_serving::<v1::snapshots_server::SnapshotsServer<Service>>().await;
    reporter.set_serving::<v1::replicas_server::ReplicasServer<Service>>().await;
    reporter.set_serving::<v1::interchange_server::InterchangeServer<Service>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(arcd_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let shared = Arc::clone(&frontend);
    let server = tonic::transport::Server::builder()
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
        // By default one Put that waits fills the window of all the calls on its connection.
        .initial_connection_window_size(16 << 20)
        .layer(tonic::service::InterceptorLayer::new(move |request| identify(&shared, request)))
        .add_service(health)
        .add_service(v1::interchange_server::InterchangeServer::new(Service {
            frontend: Arc::clone(&frontend),
        }))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .add_service(v1::replicas_server::ReplicasServer::new(Service {
            frontend: Arc::clone(&frontend),
        }))
        .add_service(
            v1::snapshots_server::SnapshotsServer::new(Service { frontend: Arc::clone(&frontend) })
                .max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .add_service(
            HsmServer::new(Service { frontend }).max_decoding_message_size(MAX_REQUEST_BYTES),
        );
    Ok(server
        .serve_with_incoming_shutdown(connections.map(Ok::<_, std::io::Error>), shutdown)
        .await?)
}

struct Service {
    frontend: Arc<Frontend>,
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        match failure.cause {
            Cause::Denied => Self::permission_denied(failure.text),
            Cause::Exists => Self::already_exists(failure.text),
            Cause::NoRoom => Self::resource_exhausted(failure.text),
            Cause::NotFound => Self::not_found(failure.text),
            Cause::Held | Cause::Offline => Self::unavailable(failure.text),
            Cause::Io | Cause::Damaged => Self::internal(failure.text),
            _ => Self::invalid_argument(failure.text),
        }
    }
}

impl Service {
    /// Runs `work` for the caller of `request` on a thread that may block.
    fn spawn<R: Send + 'static, T: Send + 'static, W: FnOnce(Call<'_>, R) -> T + Send + 'static>(
        &self,
        request: Request<R>,
        report: Arc<Report>,
        work: W,
    ) -> impl Future<Output = Result<T, Status>> + use<R, T, W> {
        let (frontend, identity) =
            (Arc::clone(&self.frontend), request.extensions().get::<Identity>().cloned());
        async move {
            let identity =
                identity.ok_or_else(|| Status::unauthenticated("the caller is unknown"))?;
            Ok(Admission::run(frontend, identity, move |daemon, caller| {
                work(Call { daemon, caller, report: &report }, request.into_inner())
            })
            .await?)
        }
    }

    async fn unary<R: Send + 'static, T: Send + 'static>(
        &self,
        request: Request<R>,
        work: impl FnOnce(Call<'_>, R) -> Result<T, Status> + Send + 'static,
    ) -> Reply<T> {
        self.spawn(request, Arc::default(), work).await?.map(Response::new)
    }

    fn stream<R: Send + 'static>(
        &self,
        request: Request<R>,
        work: impl FnOnce(Call<'_>, R) -> Answer + Send + 'static,
    ) -> Response<Stream> {
        let (events, receiver) = tokio::sync::mpsc::channel(EVENTS_BUFFERED);
        let report = Arc::new(Report::to(events.clone()));
        let answer = self.spawn(request, Arc::clone(&report), work);
        let frontend = Arc::clone(&self.frontend);
        tokio::spawn(async move {
            match answer.await {
                Ok(Answer::Complete) => {}
                Ok(Answer::Pending) => follow(&frontend, &report, &events).await,
                Err(status) => return drop(events.send(Err(status)).await),
            }
            for event in report.closing() {
                let _ = events.send(Ok(event)).await;
            }
        });
        Response::new(ReceiverStream::new(receiver))
    }

    fn work<R: IntoWork + Send + 'static>(&self, request: Request<R>) -> Response<Stream> {
        self.stream(request, |call, message| match message.into_work() {
            Ok((work, wait)) => call.submit(work, wait),
            Err(text) => {
                call.report.not_understood(text);
                Answer::Complete
            }
        })
    }
}

/// Sends progress until a request ends, and cancels it if its caller goes away.
async fn follow(frontend: &Arc<Frontend>, report: &Report, events: &Events) {
    loop {
        tokio::select! {
            () = report.ended() => return,
            () = events.closed() => break,
            () = tokio::time::sleep(PROGRESS_INTERVAL) => {
                // Progress is the first thing to go without if the caller is slow.
                if events.capacity() > EVENTS_BUFFERED / 2 {
                    let _ = events.try_send(Ok(report.progress()));
                }
            }
        }
    }
    let (frontend, number) = (Arc::clone(frontend), report.request.load(Relaxed));
    tokio::task::spawn_blocking(move || {
        frontend.queue.cancel(&frontend, |job| job.number == number)
    });
}

pub(super) fn execute(call: Call<'_>, request: v1::ExecuteRequest) -> Answer {
    let word = |word: v1::Word| match word.word? {
        v1::word::Word::Text(text) => Some(Word::Text(text)),
        v1::word::Word::Path(path) => Some(Word::Path(path)),
    };
    let words: Vec<_> = request.words.into_iter().filter_map(word).collect();
    let prefix = match Some(request.prefix)
        .filter(|prefix| !prefix.is_empty())
        .map(|prefix| prefix.parse())
        .transpose()
    {
        Ok(prefix) => prefix,
        Err(error) => {
            call.report.not_understood(format!("the prefix {error}"));
            return Answer::Complete;
        }
    };
    let cwd = Some(std::ffi::OsString::from_vec(request.working_directory).into());
    let parsed = command::parse(&words, &Context { cwd, prefix });
    let only_reads = parsed.command.as_ref().is_some_and(|c| {
        [
            "BROWSE", "COMPARE", "EXPLAIN", "FIND", "HELP", "HLIST", "LISTCAT", "LISTDS", "HQUERY",
            "LIST", "LOG", "QUERY", "REPORT",
        ]
        .contains(&c.verb.name.as_str())
    });
    if !only_reads && call.daemon.config().holder(Function::Log).is_none() {
        let bytes =
            words.iter().flat_map(|(Word::Text(word) | Word::Path(word))| word.iter().chain(b" "));
        let text: Vec<u8> = bytes.copied().take(MOST_LOGGED_BYTES).collect();
        tracing::info!(user = call.caller.login, "{}", quote::printable(text.trim_ascii_end()));
    }
    parsed.diagnostics.iter().for_each(|diagnostic| call.report.diagnostic(diagnostic));
    let is_faulty = parsed
        .diagnostics
        .iter()
        .any(|one| one.severity == arcd_parmlib::diagnostic::Severity::Error);
    if is_faulty && parsed.command.is_some() {
        call.report.note(messages::ADVICE, "the other operands take effect");
    }
    parsed.command.map_or(Answer::Complete, |command| call.execute(command))
}

fn page_rows(asked: u32) -> usize {
    if asked == 0 { DEFAULT_PAGE_ROWS } else { (asked as usize).min(MAX_PAGE_ROWS) }
}

/// Gathers one page of a listing.
struct Page<T> {
    rows: Vec<T>,
    most_rows: usize,
    bytes: usize,
    last_key: Vec<u8>,
    more: bool,
}

impl<T> Page<T> {
    fn read(
        call: Call<'_>,
        request: v1::ListRequest,
        fill: impl FnOnce(&Inventory<'_>, &mut Self) -> Result<(), Failure>,
    ) -> Result<(Vec<T>, Vec<u8>), Status> {
        let selection = convert::selection(request.selection).map_err(Status::invalid_argument)?;
        let listing = DataSetListing {
            selection,
            include_recalled: request.include_recalled,
            ..Default::default()
        };
        let mut inventory = Inventory::new(call.daemon, call.caller, &listing)?;
        inventory.after = request.page_token;
        let mut page = Self {
            rows: Vec::new(),
            most_rows: page_rows(request.page_size),
            bytes: 0,
            last_key: Vec::new(),
            more: false,
        };
        fill(&inventory, &mut page)?;
        Ok((page.rows, if page.more { page.last_key } else { Vec::new() }))
    }

    fn add(&mut self, key: &[u8], rows: Vec<T>) -> ControlFlow<()> {
        /// A row's size, apart from its two names.
        const ROW_BYTES: usize = 400;
        self.more = self.rows.len() >= self.most_rows || self.bytes >= MAX_PAGE_BYTES;
        if self.more {
            return ControlFlow::Break(());
        }
        self.bytes += rows.len() * (2 * key.len() + ROW_BYTES);
        self.rows.extend(rows);
        self.last_key = key.to_vec();
        ControlFlow::Continue(())
    }
}

#[tonic::async_trait]
impl v1::hsm_server::Hsm for Service {
    type ExecuteStream = Stream;
    type MigrateStream = Stream;
    type RecallStream = Stream;
    type DeleteStream = Stream;
    type BackupStream = Stream;
    type RecoverStream = Stream;
    type DeleteVersionsStream = Stream;
    type AlterStream = Stream;
    type CancelStream = Stream;
    type ScratchStream = Stream;
    type GetStream = ReceiverStream<Result<v1::Chunk, Status>>;

    async fn allocate(&self, request: Request<v1::AllocateRequest>) -> Reply<v1::DataSet> {
        self.unary(request, catalog::allocate).await
    }

    async fn put(&self, request: Request<tonic::Streaming<v1::PutRequest>>) -> Reply<v1::DataSet> {
        self.unary(request, catalog::put).await
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Reply<Self::GetStream> {
        let (chunks, receiver) = tokio::sync::mpsc::channel(4);
        let faults = chunks.clone();
        let sent = self.spawn(request, Arc::default(), move |call, message| {
            catalog::get(call, &message, &chunks)
        });
        tokio::spawn(async move {
            // Without this the stream would end as if the data were complete.
            if let Err(status) = sent.await.flatten() {
                let _ = faults.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn rename(&self, request: Request<v1::RenameRequest>) -> Reply<v1::DataSet> {
        self.unary(request, |call, message| catalog::rename(call, &message)).await
    }

    async fn list_catalog(
        &self,
        request: Request<v1::ListCatalogRequest>,
    ) -> Reply<v1::ListCatalogResponse> {
        self.unary(request, |call, message| catalog::list(call, &message)).await
    }

    async fn scratch(&self, request: Request<v1::ScratchRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn execute(&self, request: Request<v1::ExecuteRequest>) -> Reply<Stream> {
        Ok(self.stream(request, execute))
    }

    async fn migrate(&self, request: Request<v1::MigrateRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn recall(&self, request: Request<v1::RecallRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn backup(&self, request: Request<v1::BackupRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn recover(&self, request: Request<v1::RecoverRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn delete_versions(&self, request: Request<v1::DeleteVersionsRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn alter(&self, request: Request<v1::AlterRequest>) -> Reply<Stream> {
        Ok(self.work(request))
    }

    async fn cancel(&self, request: Request<v1::CancelRequest>) -> Reply<Stream> {
        Ok(self.stream(request, |call, message| {
            call.cancel(&RequestFilter::Numbers(message.requests));
            Answer::Complete
        }))
    }

    async fn list_migrated(
        &self,
        request: Request<v1::ListRequest>,
    ) -> Reply<v1::ListMigratedResponse> {
        self.unary(request, |call, message| {
            let (data_sets, next_page_token) = Page::read(call, message, |inventory, page| {
                inventory.migrated(|key, row| page.add(key, vec![row]))
            })?;
            Ok(v1::ListMigratedResponse { data_sets, next_page_token })
        })
        .await
    }

    async fn list_versions(
        &self,
        request: Request<v1::ListRequest>,
    ) -> Reply<v1::ListVersionsResponse> {
        self.unary(request, |call, message| {
            let (versions, next_page_token) = Page::read(call, message, |inventory, page| {
                inventory.versions(|key, rows| page.add(key, rows.all))
            })?;
            Ok(v1::ListVersionsResponse { versions, next_page_token })
        })
        .await
    }

    async fn browse(&self, request: Request<v1::BrowseRequest>) -> Reply<v1::BrowseResponse> {
        self.unary(request, |call, message| {
            Ok(call.daemon.listings.page(
                call.daemon,
                call.caller,
                &message,
                page_rows(message.page_size).min(DEFAULT_PAGE_ROWS),
            )?)
        })
        .await
    }

    async fn list_requests(
        &self,
        request: Request<v1::ListRequestsRequest>,
    ) -> Reply<v1::ListRequestsResponse> {
        self.unary(request, |call, message| {
            let (visible, standings) =
                (call.requests(&RequestFilter::All), call.daemon.queue.standings());
            let later =
                standings.iter().filter(|(job, _)| job.number > message.after && visible(job));
            Ok(v1::ListRequestsResponse {
                requests: later
                    .take(page_rows(message.page_size))
                    .map(query::describe_request)
                    .collect(),
            })
        })
        .await
    }

    async fn list_volumes(
        &self,
        request: Request<v1::ListVolumesRequest>,
    ) -> Reply<v1::ListVolumesResponse> {
        self.unary(request, |call, message| {
            if !call.caller.is_admin() {
                return Err(Status::permission_denied("listing volumes is for administrators"));
            }
            let mut volumes = volumes::describe(call.daemon, |volser, _| {
                volser.as_str() > message.after.as_str()
            })?;
            volumes.truncate(page_rows(message.page_size));
            Ok(v1::ListVolumesResponse { volumes })
        })
        .await
    }
}
