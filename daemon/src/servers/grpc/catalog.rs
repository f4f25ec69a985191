//! The RPCs of the catalog.

use arcd_parmlib::dataset::Form;
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::request::{Allocation, Expiry, Space};
use arcd_proto::v1;
use tokio::sync::mpsc::Sender;
use tonic::{Status, Streaming};

use crate::archive::catalog;
use crate::commands::Call;
use crate::functions::data_sets::rename;
use crate::functions::data_sets::transfer::{self, PATIENCE};

pub fn parse<T: std::str::FromStr<Err: std::fmt::Display>>(text: &str) -> Result<T, Status> {
    text.parse().map_err(|error| Status::invalid_argument(format!("{error}")))
}

pub fn optional<T: std::str::FromStr<Err: std::fmt::Display>>(
    text: &str,
) -> Result<Option<T>, Status> {
    (!text.is_empty()).then(|| parse(text)).transpose()
}

pub fn form(number: i32) -> Result<Form, Status> {
    Ok(
        match v1::CodePage::try_from(number)
            .map_err(|_| Status::invalid_argument("unknown code page"))?
        {
            v1::CodePage::Unspecified => Form::Bytes,
            v1::CodePage::CodePage037 => Form::Text(CodePage::Cp037),
            v1::CodePage::CodePage1047 => Form::Text(CodePage::Cp1047),
            // The others have their own numbers.
            _ => Form::Text(
                number.try_into().ok().and_then(CodePage::of_number).unwrap_or(CodePage::Own),
            ),
        },
    )
}

pub fn allocation(given: Option<v1::Allocation>) -> Result<Allocation, Status> {
    use v1::allocation::Expiry as Given;
    let given = given.unwrap_or_default();
    let v1::Allocation { primary_tracks, secondary_tracks, .. } = given;
    if primary_tracks == 0 && secondary_tracks > 0 {
        return Err(Status::invalid_argument("secondary_tracks needs primary_tracks"));
    }
    Ok(Allocation {
        classes: [
            optional(&given.data_class)?,
            optional(&given.storage_class)?,
            optional(&given.management_class)?,
        ],
        organisation: optional(&given.dsorg)?,
        format: optional(&given.recfm)?,
        record_bytes: given.lrecl,
        block_bytes: given.blksize,
        space: (primary_tracks > 0).then_some(Space { primary_tracks, secondary_tracks }),
        volume: optional(&given.volume)?,
        expiry: match given.expiry {
            None => None,
            Some(Given::RetentionDays(days)) => Some(Expiry::Days(days)),
            Some(Given::Expires(date)) if date == "NEVER" => Some(Expiry::Never),
            Some(Given::Expires(date)) => Some(Expiry::On(parse(&date)?)),
        },
    })
}

pub fn allocate(call: Call<'_>, request: v1::AllocateRequest) -> Result<v1::DataSet, Status> {
    Ok(transfer::allocate(
        call.daemon,
        call.caller,
        &parse(&request.name)?,
        &allocation(request.allocation)?,
    )?)
}

pub fn rename(call: Call<'_>, request: &v1::RenameRequest) -> Result<v1::DataSet, Status> {
    Ok(rename::rename(
        call.daemon,
        call.caller,
        &parse(&request.name)?,
        &parse(&request.new_name)?,
    )?)
}

pub fn list(
    call: Call<'_>,
    request: &v1::ListCatalogRequest,
) -> Result<v1::ListCatalogResponse, Status> {
    let (mask, most) = (optional(&request.mask)?, super::page_rows(request.page_size));
    Ok(v1::ListCatalogResponse {
        data_sets: catalog::list(call.daemon, call.caller, mask.as_slice(), &request.after, most)?,
    })
}

pub fn put(call: Call<'_>, mut messages: Streaming<v1::PutRequest>) -> Result<v1::DataSet, Status> {
    let mut receive = || {
        let next = tokio::runtime::Handle::current()
            .block_on(async { tokio::time::timeout(PATIENCE, messages.message()).await });
        next.ok().and_then(Result::ok).flatten().ok_or_else(transfer::stalled)
    };
    let mut first = receive()?;
    let header = first
        .header
        .take()
        .ok_or_else(|| Status::invalid_argument("the first message has no header"))?;
    let (mut first, mut ended) = (Some(first), false);
    let mut blocks = header.blocks.then(crate::functions::data_sets::blocks::Blocks::default);
    let mut input = || {
        if ended {
            return Ok(None);
        }
        let message = first.take().map_or_else(&mut receive, Ok)?;
        ended = message.end;
        blocks
            .as_mut()
            .map(|blocks| blocks.records(&message.data, message.end))
            .or(Some(Ok(message.data)))
            .transpose()
    };
    let request = transfer::Put {
        data_set: &parse(&header.name)?,
        allocation: &allocation(header.allocation)?,
        form: if header.blocks { Form::Records } else { form(header.text)? },
        carried: None,
        replace: header.replace,
        expected: None,
    };
    tracing::info!(user = call.caller.login, "PUT {}", request.data_set);
    Ok(transfer::put(call.daemon, call.caller, &request, &mut input)?)
}

pub fn get(
    call: Call<'_>,
    request: &v1::GetRequest,
    chunks: &Sender<Result<v1::Chunk, Status>>,
) -> Result<(), Status> {
    let send = |data| {
        tokio::runtime::Handle::current()
            .block_on(chunks.send_timeout(Ok(v1::Chunk { data }), PATIENCE))
            .map_err(|_| transfer::stalled())
    };
    let opened = transfer::open(call.daemon, call.caller, &parse(&request.name)?)?;
    Ok(opened.read(opened.settled(call.daemon, form(request.text)?), None, send)?)
}
