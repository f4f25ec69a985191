//! Downloads and uploads.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use arcd_parmlib::dataset::{Form, Layout};
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::request::{Allocation, Recall, Selection, Work};
use arcd_storage::container::Digest;
use axum::body::Body;
use axum::extract::{Path, RawQuery};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use flate2::Compression;
use flate2::write::GzEncoder;
use tokio::runtime::Handle;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;

use super::data_sets::Named;
use super::{Client, Refused, Reply, invalid, listing, text_of};
use crate::foundation::failure::Cause;
use crate::foundation::rights::Caller;
use crate::functions::data_sets::transfer::{self, PATIENCE};
use crate::primary::marker;
use crate::queue::hsm::Hsm;

/// A file of undefined format is most likely Linux text, so it is converted only on demand.
pub(super) fn form(headers: &HeaderMap, layout: Layout) -> Result<Form, Refused> {
    let given =
        text_of(headers, "x-ibm-data-type").unwrap_or("text").to_ascii_lowercase().replace(' ', "");
    match given.split_once(";fileencoding=").unwrap_or((&given, "")) {
        ("binary", _) => Ok(Form::Bytes),
        ("record", _) => Ok(Form::Records),
        ("text", "") if layout.format.is_undefined() => Ok(Form::Bytes),
        ("text", "") => Ok(Form::Text(CodePage::Own)),
        ("text", page) => code_page(page).map(Form::Text),
        _ => Err(invalid("X-IBM-Data-Type is text, binary or record")),
    }
}

/// A name such as `IBM-1047`.
pub(super) fn code_page(name: &str) -> Result<CodePage, Refused> {
    let page = name
        .trim_start_matches(|c: char| !c.is_ascii_digit())
        .parse()
        .ok()
        .and_then(CodePage::of_number);
    page.ok_or_else(|| invalid(format!("arcd converts the code pages {}", CodePage::KNOWN)))
}

fn record_range(headers: &HeaderMap, layout: Layout) -> Result<Option<Range<u64>>, Refused> {
    let Some(text) = text_of(headers, "x-ibm-record-range") else { return Ok(None) };
    let pair = |separator| {
        text.split_once(separator)
            .and_then(|(a, b)| a.parse::<u64>().ok().zip(b.parse::<u64>().ok()))
    };
    let range = pair('-')
        .map(|(first, last)| first..last.saturating_add(1))
        .or_else(|| pair(',').map(|(first, count)| first..first.saturating_add(count)));
    let range = range.filter(|_| !layout.format.is_undefined());
    range.map(Some).ok_or_else(|| {
        invalid("X-IBM-Record-Range is FIRST-LAST or FIRST,COUNT, for a data set that has records")
    })
}

/// Fails for a migrated data set if the client does not want to wait for its recall.
pub(super) fn check_recall(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    named: &Named,
    headers: &HeaderMap,
) -> Result<(), Refused> {
    let (found, choice) = (
        named.find(hsm, "Data set not found.")?,
        text_of(headers, "x-ibm-migrated-recall").unwrap_or("wait"),
    );
    let then = match choice.to_ascii_lowercase().as_str() {
        "wait" => return Ok(()),
        "nowait" | "error" if marker::of(&found).is_none() => return Ok(()),
        "nowait" => {
            let recall = Recall { selection: Selection::of(named.target()), ..Recall::default() };
            hsm.queue.submit(hsm, caller.clone(), Work::Recall(recall), None)?;
            "its recall has been requested, so try again"
        }
        "error" => "recall it first",
        _ => return Err(invalid("X-IBM-Migrated-Recall is wait, nowait or error")),
    };
    Err(Refused(
        StatusCode::INTERNAL_SERVER_ERROR,
        format!("{} is migrated; {then}", named.reference.name),
    ))
}

pub(super) fn etag(
    headers: &HeaderMap,
    opened: impl FnOnce() -> Result<Digest, Refused>,
) -> Result<Option<[(header::HeaderName, String); 1]>, Refused> {
    let wanted = text_of(headers, "x-ibm-return-etag")
        .is_some_and(|value| value.eq_ignore_ascii_case("true"));
    wanted.then(|| Ok([(header::ETAG, hex::encode_upper(opened()?.0))])).transpose()
}

/// Sends data in gzip, without compressing them. The Zowe CLI takes a body that is cut off for whole,
/// but not one that fails to unpack. So on a failure the body ends in good order, without gzip's trailer.
fn send_wrapped(
    read: impl FnOnce(&mut dyn FnMut(Vec<u8>) -> Sent) -> Sent,
    send: impl Fn(Vec<u8>) -> Sent,
) {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::none());
    let whole = read(&mut |bytes| {
        gzip.write_all(&bytes)?;
        send(std::mem::take(gzip.get_mut()))
    });
    let _ = whole.and_then(|()| send(gzip.finish()?));
}

type Sent = crate::foundation::failure::Result<()>;

pub(super) async fn get(
    client: Client,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Reply {
    if let Some(name) = name.strip_suffix("/member") {
        return listing::members(client, name.parse()?, query, headers).await;
    }
    if query.is_some_and(|query| !query.is_empty()) {
        return Err(invalid("arcd does not search within a data set"));
    }
    let named: Named = name.parse()?;
    download(client, headers, move |hsm, caller, headers| {
        check_recall(hsm, caller, &named, headers)?;
        Ok(transfer::open(hsm, caller, &named.reference)?)
    })
    .await
}

/// Sends the data set or the file that `open` gives.
pub(super) async fn download(
    client: Client,
    headers: HeaderMap,
    open: impl FnOnce(&Arc<Hsm>, &Caller, &HeaderMap) -> Result<transfer::Opened, Refused>
    + Send
    + 'static,
) -> Reply {
    let ((head, begun), (chunks, body)) =
        (tokio::sync::oneshot::channel(), tokio::sync::mpsc::channel(4));
    let sent = tokio::spawn(client.run(move |hsm, caller| {
        let opened = open(hsm, caller, &headers)?;
        let (form, range) = (
            opened.settled(hsm, form(&headers, opened.layout)?),
            record_range(&headers, opened.layout)?,
        );
        // The status must tell of a fault before the body begins, so the data are read twice.
        let mut length = 0;
        opened.read(form, range.clone(), |bytes| Ok(length += bytes.len()))?;
        let wraps = text_of(&headers, "accept-encoding")
            .is_some_and(|all| all.split(',').any(|own| own.trim() == "gzip"));
        let framing = if wraps {
            (header::CONTENT_ENCODING, "gzip".into())
        } else {
            (header::CONTENT_LENGTH, length.to_string())
        };
        let _ = head.send((form, framing, etag(&headers, || Ok(opened.source.digest()?))?));

        let send = |bytes| {
            Handle::current()
                .block_on(chunks.send_timeout(Ok(bytes), PATIENCE))
                .map_err(|_| transfer::stalled())
        };
        let read = |send: &mut dyn FnMut(Vec<u8>) -> Sent| {
            opened.read(form, range, |mut bytes| {
                bytes.truncate(length);
                length -= bytes.len();
                send(bytes)
            })?;
            if length == 0 { Ok(()) } else { Err(crate::primary::source::changed()) }
        };
        if wraps {
            send_wrapped(read, send);
        } else if let Err(failure) = read(&mut |bytes| send(bytes)) {
            Handle::current().spawn(async move { chunks.send(Err(failure)).await });
        }
        Ok(())
    }));
    let Ok((form, framing, etag)) = begun.await else {
        return Err(sent
            .await
            .ok()
            .and_then(Result::err)
            .unwrap_or_else(|| Cause::Io.because("it could not be read").into()));
    };
    let kind = if matches!(form, Form::Text(_)) {
        "text/plain; charset=UTF-8"
    } else {
        "application/octet-stream"
    };
    Ok((
        [(header::CONTENT_TYPE, kind.into()), framing],
        etag,
        Body::from_stream(ReceiverStream::new(body)),
    )
        .into_response())
}

/// Gives the next bytes of a request's body, on a thread that may block.
pub(super) fn chunks_of(
    body: Body,
) -> impl FnMut() -> crate::foundation::failure::Result<Option<Vec<u8>>> {
    let mut body = body.into_data_stream();
    move || {
        let next =
            Handle::current().block_on(async { tokio::time::timeout(PATIENCE, body.next()).await });
        next.ok()
            .and_then(|next| next.transpose().ok())
            .map(|bytes| bytes.map(Into::into))
            .ok_or_else(transfer::stalled)
    }
}

pub(super) fn upload(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    named: &Named,
    headers: &HeaderMap,
    body: Body,
) -> Reply {
    check_recall(hsm, caller, named, headers)?;
    let data_set = &named.reference;
    let (found, record) =
        transfer::resident(hsm, caller, &crate::archive::catalog::full_name(hsm, data_set)?)?;
    let (dir, leaf) = transfer::file_of(&found, data_set)?;
    let is_new = dir.look_up(&leaf)?.is_none();
    let digest =
        |tag: &str| Digest(hex::FromHex::from_hex(tag.trim_matches('"')).unwrap_or_default());
    let expected = text_of(headers, "if-match").filter(|tag| *tag != "*").map(digest);
    let put = transfer::Put {
        data_set,
        allocation: &Allocation::default(),
        form: form(headers, record.layout())?,
        replace: true,
        expected,
        carried: None,
    };
    let written = transfer::put(hsm, caller, &put, &mut chunks_of(body));
    match written {
        Err(failure) if failure.cause == Cause::Changed && expected.is_some() => {
            Err(Refused(StatusCode::PRECONDITION_FAILED, failure.text))
        }
        Err(failure) => Err(failure.into()),
        Ok(_) => {
            let etag =
                etag(headers, || Ok(transfer::open(hsm, caller, data_set)?.source.digest()?))?;
            Ok((if is_new { StatusCode::CREATED } else { StatusCode::NO_CONTENT }, etag, ())
                .into_response())
        }
    }
}
