//! RECEIVE and TRANSMIT.

use super::catalog::{allocation, code_page};
use super::{Result, needs};
use crate::names::Reference;
use crate::operands::Operand;
use crate::request::{Catalog, Input, Receive, Transmit};

pub(super) fn receive(command: &Operand) -> Result<Catalog> {
    let input = command
        .path("FILE")
        .map(Input::File)
        .or_else(|| command.value("INDSNAME").map(Input::DataSet));
    let name = |keyword| {
        command
            .get(keyword)
            .map(|own| own.first().ok_or_else(|| needs(own, "the name of a whole data set")))
            .transpose()
    };
    Ok(Catalog::Receive(Box::new(Receive {
        files: command.list("FILENUMBER"),
        new_name: name("NEWNAME")?,
        prefix: name("PREFIX")?,
        display: command.has("DISPLAY"),
        allocation: allocation(command)?,
        code_page: command.get("CODEPAGE").map(code_page),
        ..Receive::new(input.ok_or_else(|| needs(command, "FILE(path) or INDSNAME(name)"))?)
    })))
}

pub(super) fn transmit(command: &Operand) -> Result<Catalog> {
    let (first, named): (Vec<Reference>, Vec<Reference>) =
        (command.all(), command.list("DATASETNAME"));
    let file = command.path("FILE").ok_or_else(|| needs(command, "FILE(path)"))?;
    // In TSO's form, the first operand is NODE.USER.
    let addressee = match &first[..] {
        [to] if !named.is_empty() => to
            .name
            .as_str()
            .rsplit('.')
            .collect::<Vec<_>>()
            .first_chunk()
            .map(|[user, node]| ((*node).into(), (*user).into())),
        _ => None,
    };
    let (data_sets, tape) =
        (if addressee.is_some() { named } else { [first, named].concat() }, command.value("TAPE"));
    if data_sets.is_empty() || (data_sets.len() > 1 && tape.is_none()) {
        return Err(needs(command, "one data set, or TAPE for several"));
    }
    Ok(Catalog::Transmit(Transmit {
        data_sets,
        file,
        tape,
        addressee,
        replace: command.has("REPLACE"),
    }))
}
