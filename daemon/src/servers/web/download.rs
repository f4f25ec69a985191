//! Sends a file, or a directory as a tar archive, in a form that no browser renders.
//!
//! The answer never has a length, so it is whole only if its last chunk arrives. That chunk is sent once
//! all the data have been read and checked.

use std::io::{self, BufWriter, Write};

use arcd_parmlib::messages::WEB_DOWNLOAD_BROKEN;
use arcd_parmlib::names::AbsPath;
use arcd_parmlib::quote::printable;
use axum::body::Body;
use axum::http::{StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use maud::html;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;

use super::guard::Admitted;
use super::layout::{self, Page, Section};
use super::params::{bytes_of, encoded};
use super::parts::{self, Tone};
use super::visit::{Trouble, Visit};
use crate::commands::browsing::contents::{Contents, Edition};
use crate::foundation::name;
use crate::functions::data_sets::transfer::PATIENCE;

const CHUNK_BYTES: usize = 256 << 10;
const CHUNKS_BUFFERED: usize = 4;
const MOST_GAPS_NAMED: usize = 100;

/// An answer that begins with its first data, so that a failure before those still gets a page.
struct Transfer {
    file_name: String,
    head: Option<oneshot::Sender<Response>>,
    /// `None` in the channel marks the end.
    body: Option<mpsc::Sender<Option<Vec<u8>>>>,
}

impl Transfer {
    fn send(&mut self, chunk: Option<Vec<u8>>) -> io::Result<()> {
        if let Some(head) = self.head.take() {
            let (body, chunks) = mpsc::channel(CHUNKS_BUFFERED);
            // If the sender goes without marking the end, for whatever reason, the connection is cut.
            let cut = tokio_stream::once(Some(Err(io::Error::from(io::ErrorKind::UnexpectedEof))));
            let chunks = ReceiverStream::new(chunks)
                .map(|chunk: Option<Vec<u8>>| chunk.map(Ok))
                .chain(cut)
                .map_while(|chunk| chunk);
            let headers = [
                (header::CONTENT_TYPE, "application/octet-stream".into()),
                (
                    header::CONTENT_DISPOSITION,
                    format!("attachment; filename*=UTF-8''{}", encoded(self.file_name.as_bytes())),
                ),
                (
                    header::CONTENT_SECURITY_POLICY,
                    "default-src 'none'; frame-ancestors 'none'; sandbox allow-downloads".into(),
                ),
            ];
            drop(head.send((headers, Body::from_stream(chunks)).into_response()));
            self.body = Some(body);
        }
        let sent = self
            .body
            .as_ref()
            .map(|body| Handle::current().block_on(body.send_timeout(chunk, PATIENCE)));
        sent.and_then(Result::ok).ok_or_else(|| io::Error::other("the browser has stopped reading"))
    }

    fn answer(&mut self, page: Response) {
        self.head.take().map(|head| head.send(page));
    }
}

impl Write for Transfer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.send(Some(chunk.into())).map(|()| chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn gaps_page(visit: &Visit<'_>, count: u64, paths: &[Vec<u8>]) -> Response {
    let given = |name| visit.params.bytes(name).unwrap_or_default();
    let rest =
        super::params::Link::of("/download", given("path")).with("snapshot", given("snapshot"));
    let body = html! {
        h1 { "This archive would not be whole" }
        ({
            parts::notice(
                Tone::Warn,
                &format!(
                    "The snapshot has no data for {}. Their backup failed, or their versions have been deleted.",
                    parts::counted(count, "name"),
                ),
            )
        })
        section.card {
            ul.plain {
                @for path in paths {
                    li { (parts::name(path)) }
                }
                @if count > paths.len() as u64 {
                    li.quiet { "and more" }
                }
            }
        }
        p {
            a.button.primary href=(rest.with("gaps", count.to_string())) { "Download the rest" }
        }
    };
    Page::new("Download", Section::Files, body).render(Some(visit))
}

fn transfer(visit: &Visit<'_>, path: &AbsPath, out: &mut Transfer) -> Result<(), Trouble> {
    let (call, params) = (visit.call, visit.params);
    let (edition, source) = match (params.snapshot()?, params.parsed("version")?) {
        (Some(which), None) => (
            Edition::Snapshot(which),
            format!(" SNAPSHOT({})", params.text("snapshot").unwrap_or_default()),
        ),
        (None, Some(id)) => (Edition::Version(id), format!(" COPY({id})")),
        (None, None) => (Edition::Present, String::new()),
        _ => return Err(Trouble::invalid("name a snapshot or a version, and not both")),
    };
    let (contents, known_gaps) =
        (Contents::find(call, path, &edition)?, params.parsed("gaps")?.unwrap_or(0));
    let (gaps, paths) = contents.gaps(call, MOST_GAPS_NAMED)?;
    if gaps > known_gaps {
        return Ok(out.answer(gaps_page(visit, gaps, &paths)));
    }
    tracing::info!(user = call.caller.login, "GET {path}{source}");
    let ending = if matches!(contents, Contents::Tree(..)) { ".tar" } else { "" };
    out.file_name = printable(name::split(bytes_of(path)).1) + ending;
    let mut buffered = BufWriter::with_capacity(CHUNK_BYTES, &mut *out);
    let written = contents.write(call, known_gaps, &mut buffered);
    // Dropped, the buffer would send what it holds even after a failure.
    let rest = buffered.into_parts().1.unwrap_or_default();
    written?;
    out.write_all(&rest).and_then(|()| out.send(None)).map_err(Trouble::invalid)
}

pub async fn serve(version: Version, admitted: Admitted) -> Response {
    if version < Version::HTTP_11 {
        let text =
            "a download needs HTTP/1.1, since an older client cannot tell that it has broken off";
        return Trouble::new(StatusCode::HTTP_VERSION_NOT_SUPPORTED, text).into_response();
    }
    let (head, answer) = oneshot::channel();
    let work = tokio::spawn(admitted.run(|visit| {
        let mut out = Transfer { file_name: String::new(), head: Some(head), body: None };
        match visit.params.path().and_then(|path| transfer(visit, &path, &mut out)) {
            Ok(()) => {}
            Err(trouble) if out.head.is_some() => {
                out.answer(layout::trouble(Some(visit), &trouble));
            }
            Err(trouble) => tracing::warn!(
                user = visit.call.caller.login,
                "{WEB_DOWNLOAD_BROKEN} the download of {} has broken off: {}",
                out.file_name,
                printable(trouble.text.as_bytes())
            ),
        }
    }));
    if let Ok(response) = answer.await {
        return response;
    }
    let trouble = work.await.ok().and_then(Result::err);
    trouble
        .unwrap_or_else(|| Trouble::new(StatusCode::SERVICE_UNAVAILABLE, "the daemon is stopping"))
        .into_response()
}
