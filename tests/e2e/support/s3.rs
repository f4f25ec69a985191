//! An S3 server in this process, on loopback, that counts requests and can be made to fail.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use hyper::body::Incoming;
use hyper::{Method, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use s3s::service::{S3Service, S3ServiceBuilder};

use super::Site;

pub const ACCESS_KEY: &str = "dummy-access-key";
pub const SECRET_KEY: &str = "dummy-secret-key";

/// What the server does with a request.
#[derive(Clone, Copy)]
pub enum Reaction {
    Serve,
    Unavailable,
    CutConnection,
    Hang,
    /// Carries it out, and drops the connection in place of the answer.
    LoseAnswer,
    /// Answers with this status and this code of S3's.
    Refuse(u16, &'static str),
    Answer(&'static str),
}

type Rule = Box<dyn FnMut(&str) -> Reaction + Send>;

#[derive(Default)]
pub struct Counts {
    pub puts: AtomicU64,
    pub gets: AtomicU64,
    pub bytes_sent: AtomicU64,
    /// It gets each request as its method, its URI, and its headers of a checksum or a token.
    rule: Mutex<Option<Rule>>,
}

pub struct S3 {
    _runtime: Runtime,
    root: tempfile::TempDir,
    pub endpoint: String,
    pub counts: Arc<Counts>,
}

type Runtime = tokio::runtime::Runtime;

async fn answer(
    service: S3Service,
    counts: Arc<Counts>,
    request: Request<Incoming>,
) -> Result<Response<s3s::Body>, String> {
    let mut line = format!("{} {}", request.method(), request.uri());
    for name in ["x-amz-checksum-sha256", "x-amz-security-token", "authorization"] {
        let value = request.headers().get(name).and_then(|value| value.to_str().ok());
        line.extend(
            value
                .filter(|value| !value.starts_with("AWS4"))
                .map(|value| format!(" {name}:{value}")),
        );
    }
    let reaction = counts.rule.lock().unwrap().as_mut().map_or(Reaction::Serve, |rule| rule(&line));
    match reaction {
        Reaction::Unavailable => {
            return Ok(Response::builder().status(503).body(s3s::Body::empty()).unwrap());
        }
        Reaction::CutConnection => return Err("cut".into()),
        Reaction::Hang => std::future::pending().await,
        Reaction::Refuse(status, code) => {
            // A client that is still sending would not see the answer.
            let _ = s3s::Body::from(request.into_body()).store_all_limited(usize::MAX).await;
            let body = format!("<Error><Code>{code}</Code></Error>");
            return Ok(Response::builder().status(status).body(body.into()).unwrap());
        }
        Reaction::Answer(body) => return Ok(Response::new(body.to_owned().into())),
        Reaction::Serve | Reaction::LoseAnswer => {}
    }
    let method = request.method().clone();
    let response = service.call(request.map(s3s::Body::from)).await.map_err(|_| "failed")?;
    if matches!(reaction, Reaction::LoseAnswer) {
        return Err("cut".into());
    }
    counts.puts.fetch_add((method == Method::PUT).into(), SeqCst);
    if method == Method::GET && line.contains(".arc") && !line.contains(".arcd-") {
        let length =
            response.headers().get("content-length").and_then(|n| n.to_str().ok()?.parse().ok());
        counts.gets.fetch_add(1, SeqCst);
        counts.bytes_sent.fetch_add(length.unwrap_or(0), SeqCst);
    }
    Ok(response)
}

impl S3 {
    /// Starts a server that has the bucket `bucket`.
    pub fn start() -> Self {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("bucket")).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        builder.set_auth(s3s::auth::SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
        let (service, counts) = (builder.build(), Arc::<Counts>::default());
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (endpoint, shared) =
            (format!("http://{}", listener.local_addr().unwrap()), Arc::clone(&counts));
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (service, counts) = (service.clone(), Arc::clone(&shared));
                let handler = hyper::service::service_fn(move |request| {
                    answer(service.clone(), Arc::clone(&counts), request)
                });
                let http = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                tokio::spawn(
                    async move { http.serve_connection(TokioIo::new(socket), handler).await },
                );
            }
        });
        Self { _runtime: runtime, root, endpoint, counts }
    }

    pub fn react(&self, rule: impl FnMut(&str) -> Reaction + Send + 'static) {
        *self.counts.rule.lock().unwrap() = Some(Box::new(rule));
    }

    pub fn bucket(&self) -> PathBuf {
        self.root.path().join("bucket")
    }

    fn files(&self) -> impl Iterator<Item = PathBuf> {
        walkdir::WalkDir::new(self.root.path())
            .into_iter()
            .flatten()
            .map(walkdir::DirEntry::into_path)
    }

    pub fn objects(&self) -> Vec<PathBuf> {
        self.files()
            .filter(|path| {
                path.starts_with(self.bucket()) && path.extension().is_some_and(|e| e == "arc")
            })
            .collect()
    }

    /// Whether it holds anything of a multipart upload that was neither completed nor aborted.
    pub fn has_unfinished_upload(&self) -> bool {
        self.files().any(|path| path.file_name().unwrap().to_string_lossy().starts_with(".upload"))
    }

    /// A running site with this server as the cloud S3, after any `other` endpoints.
    pub fn site(&self, other: &[&str], more: &str) -> Site {
        let (mut site, endpoints) = (Site::stopped(), [other, &[&self.endpoint]].concat());
        site.write("site/s3.credentials", format!("[default]\naws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}\n"));
        let cloud = format!(
            "[clouds.S3]\nurl = \"s3://bucket/site\"\nendpoints = {endpoints:?}\ncredentials = \"s3.credentials\"\nretries = 2\n{more}\n"
        );
        site.append("site/arcd.toml", &cloud);
        site.start();
        site
    }
}
