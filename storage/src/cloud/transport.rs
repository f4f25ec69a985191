//! The HTTP client beneath `object_store`. It differs from the library's own in three ways: its timeout
//! bounds a stall and not a whole transfer, it drops the keys on which the library would fail a whole
//! listing, and it can give a container's credential service a token that is in no file.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::{Either, select};
use http::HeaderValue;
use http::header::AUTHORIZATION;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, StreamBody};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpResponseBody, HttpService,
};
use object_store::path::Path;
use object_store::{ClientConfigKey, ClientOptions};
use parking_lot::Mutex;
use tokio::time::Instant;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A request's body is handed on in pieces this large, and each one that is taken counts as progress.
const PIECE_BYTES: usize = 64 << 10;
/// The elements of a listing that describe one object, each with the one that holds its name.
const ENTRIES: [(&str, &str); 2] = [("Contents", "Key"), ("Blob", "Name")];

#[derive(Clone, Debug)]
pub(super) struct Transport {
    pub stall: Duration,
    /// What stands in for an empty Authorization header.
    pub container_token: Option<HeaderValue>,
}

#[derive(Debug)]
struct Service {
    transport: Transport,
    client: reqwest::Client,
    allows_http: bool,
}

/// A request's body, which notes when the connection last took some of it.
struct Watched {
    body: HttpRequestBody,
    rest: Bytes,
    left_bytes: u64,
    progress: Arc<Mutex<Instant>>,
}

impl Body for Watched {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        *self.progress.lock() = Instant::now();
        while self.rest.is_empty() {
            match std::task::ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) => self.rest = frame.into_data().unwrap_or_default(),
                end => return Poll::Ready(end),
            }
        }
        let length = self.rest.len().min(PIECE_BYTES);
        self.left_bytes -= length as u64;
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.left_bytes == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left_bytes)
    }
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let builder =
            reqwest::Client::builder().user_agent(concat!("arcd/", env!("CARGO_PKG_VERSION")));
        let client = builder.http1_only().connect_timeout(CONNECT_TIMEOUT).build();
        let client = client.map_err(|error| object_store::Error::Generic {
            store: "HTTP",
            source: error.into(),
        })?;
        let allows_http = options
            .get_config_value(&ClientConfigKey::AllowHttp)
            .is_some_and(|value| value == "true");
        Ok(HttpClient::new(Service { transport: self.clone(), client, allows_http }))
    }
}

fn fault(error: reqwest::Error) -> HttpError {
    let kind = if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Request };
    HttpError::new(kind, error.without_url())
}

fn refusal(kind: HttpErrorKind, text: impl Into<String>) -> HttpError {
    HttpError::new(kind, std::io::Error::other(text.into()))
}

fn stalled(stall: Duration) -> HttpError {
    refusal(HttpErrorKind::Timeout, format!("timed out: nothing moved for {} s", stall.as_secs()))
}

impl Service {
    fn request(
        &self,
        request: HttpRequest,
        progress: &Arc<Mutex<Instant>>,
    ) -> Result<reqwest::Request, HttpError> {
        let (mut head, body) = request.into_parts();
        let is_local = matches!(head.uri.host(), Some("127.0.0.1" | "[::1]" | "localhost"));
        if head.uri.scheme_str() != Some("https") && !self.allows_http && !is_local {
            return Err(refusal(
                HttpErrorKind::Unknown,
                "credentials are not sent to another machine without TLS",
            ));
        }
        if head.headers.get(AUTHORIZATION).is_some_and(HeaderValue::is_empty) {
            head.headers.remove(AUTHORIZATION);
            head.headers
                .extend(self.transport.container_token.clone().map(|token| (AUTHORIZATION, token)));
        }
        let left_bytes = body.content_length() as u64;
        let body = reqwest::Body::wrap(Watched {
            body,
            rest: Bytes::new(),
            left_bytes,
            progress: Arc::clone(progress),
        });
        http::Request::from_parts(head, body).try_into().map_err(|error: reqwest::Error| {
            HttpError::new(HttpErrorKind::Unknown, error.without_url())
        })
    }
}

#[async_trait::async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (stall, progress) = (self.transport.stall, Arc::new(Mutex::new(Instant::now())));
        let mut parameters = request.uri().query().unwrap_or_default().split('&');
        let is_listing =
            parameters.any(|parameter| ["list-type=2", "comp=list"].contains(&parameter));
        let answer = self.client.execute(self.request(request, &progress)?);
        let watchdog = async {
            let deadline = || *progress.lock() + stall;
            while deadline() > Instant::now() {
                tokio::time::sleep_until(deadline()).await;
            }
        };
        let response = match select(std::pin::pin!(answer), std::pin::pin!(watchdog)).await {
            Either::Left((answer, _)) => http::Response::from(answer.map_err(fault)?),
            Either::Right(_) => return Err(stalled(stall)),
        };

        // Only the wait for the server counts, and not the time that the reader takes between frames.
        let (head, body) = response.into_parts();
        let frames = futures::stream::unfold(body, move |mut body: reqwest::Body| async move {
            let next = match tokio::time::timeout(stall, body.frame()).await {
                Ok(next) => next?.map_err(fault),
                Err(_) => Err(stalled(stall)),
            };
            Some((next, body))
        });
        let mut body = HttpResponseBody::new(StreamBody::new(frames.fuse()));
        if is_listing && head.status.is_success() {
            body = without_odd_keys(&String::from_utf8_lossy(&body.bytes().await?)).into();
        }
        Ok(HttpResponse::from_parts(head, body))
    }
}

/// Whether a key, as XML spells it, is one that `object_store` can name.
fn is_plain(key: &str) -> bool {
    let is_control = |reference: &str| {
        let digits = reference.split(';').next().unwrap_or_default();
        let code = digits
            .strip_prefix('x')
            .map_or_else(|| digits.parse(), |hex| u32::from_str_radix(hex, 16));
        code.ok().and_then(char::from_u32).is_none_or(char::is_control)
    };
    !key.split("&#").skip(1).any(is_control)
        && Path::parse(key).is_ok_and(|path| path.as_ref() == key)
}

/// A page of a listing without the objects that have such names as `a//b` or `folder/`.
fn without_odd_keys(page: &str) -> String {
    ENTRIES.iter().fold(page.to_owned(), |page, (entry, name)| {
        let (open, close) = (format!("<{entry}>"), format!("</{entry}>"));
        let mut pieces = page.split(&open);
        let mut kept = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let key =
                piece.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split_once('<'));
            match piece.split_once(&close).filter(|_| !key.is_some_and(|(key, _)| is_plain(key))) {
                Some((_, after)) => kept.push_str(after),
                None => kept.extend([&open, piece]),
            }
        }
        kept
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_listing_loses_only_the_keys_that_cannot_be_named() {
        let page = |keys: &[&str]| {
            let entries = keys
                .iter()
                .map(|key| format!("<Contents><Key>{key}</Key><Size>1</Size></Contents>"));
            format!("<List>{}<Next>token</Next></List>", entries.collect::<Vec<_>>().concat())
        };
        let all =
            ["a//b", "a/b", "/a", "folder/", "a/../b", "a&#x1;", "a&amp;b", "&#233;", "tab\there"];
        assert_eq!(super::without_odd_keys(&page(&all)), page(&["a/b", "a&amp;b", "&#233;"]));
    }
}
