//! The commands of the catalog.

use super::{Result, named_selection, needs};
use crate::dataset::Form;
use crate::encoding::CodePage;
use crate::names::{Reference, Target};
use crate::operands::Operand;
use crate::request::{Allocation, Catalog, Exchange, Expiry, Gdg, Request, Space, Transfer, Work};
use crate::value::Value;

fn reference(command: &Operand) -> Result<Reference> {
    let given = command.get("DATASETNAME").and_then(Operand::first).or_else(|| command.first());
    given.ok_or_else(|| needs(command, "a data set name, or DATASETNAME(name)"))
}

fn allocation(command: &Operand) -> Allocation {
    let space = command.get("SPACE").map(Operand::all::<u32>).map(|amounts| {
        let factor = command.which(&[("CYLINDERS", 15), ("TRACKS", 1)]).unwrap_or(1);
        let tracks =
            |index: usize| amounts.get(index).map_or(0, |amount| amount.saturating_mul(factor));
        Space { primary_tracks: tracks(0), secondary_tracks: tracks(1) }
    });
    let date = command.get("EXPDT").and_then(|date| date.values.first()).map(|value| match value {
        Value::Date(date) => Expiry::On(*date),
        _ => Expiry::Never,
    });
    Allocation {
        classes: ["DATACLAS", "STORCLAS", "MGMTCLAS"].map(|name| command.value(name)),
        organisation: command.value("DSORG"),
        format: command.value("RECFM"),
        record_bytes: command.value("LRECL"),
        block_bytes: command.value("BLKSIZE"),
        space,
        volume: command.value("VOLUME"),
        expiry: date.or_else(|| command.value("RETPD").map(Expiry::Days)),
    }
}

fn transfer(command: &Operand) -> Result<Transfer> {
    let file =
        command.get("FILE").and_then(|file| file.targets().pop()).and_then(|target| match target {
            Target::Path(path) => Some(path),
            _ => None,
        });
    let text = command.get("TEXT").map(code_page);
    Ok(Transfer { data_set: reference(command)?, file, text, replace: command.has("REPLACE") })
}

pub(super) fn request(command: &Operand) -> Result<Request> {
    Ok(Request::Catalog(match command.name() {
        "ALLOCATE" => Catalog::Allocate(reference(command)?, allocation(command)),
        "PUT" => Catalog::Put(transfer(command)?, allocation(command)),
        "GET" => Catalog::Get(transfer(command)?),
        "RENAME" => {
            let (Some(Target::Name(new)), Some(old)) = (command.targets().pop(), command.first())
            else {
                return Err(needs(command, "the old name and the new one"));
            };
            Catalog::Rename(old, new)
        }
        "SCRATCH" => {
            return Ok(Request::Work(Work::Scratch {
                selection: named_selection(command)?,
                purge: command.has("PURGE"),
            }));
        }
        "GDG" if command.has("DELETE") => {
            Catalog::Gdg(command.first().ok_or_else(|| needs(command, "a name"))?, None)
        }
        "GDG" => {
            let (Some(base), Some(limit)) = (command.first(), command.value("LIMIT")) else {
                return Err(needs(command, "a name, and LIMIT or DELETE"));
            };
            let (scratch, empty) =
                (command.pair("SCRATCH") == Some(true), command.pair("EMPTY") == Some(true));
            Catalog::Gdg(base, Some(Gdg { limit, scratch, empty }))
        }
        _ => {
            let mut masks = command.all();
            let level = command
                .value::<String>("LEVEL")
                .and_then(|level| format!("{}.**", level.trim_end_matches('.')).parse().ok());
            masks.extend(level);
            Catalog::List(masks)
        }
    }))
}

fn code_page(operand: &Operand) -> CodePage {
    if operand.is("37") { CodePage::Cp037 } else { CodePage::Cp1047 }
}

pub(super) fn exchange(command: &Operand) -> Result<Work> {
    let data_sets: Vec<Reference> = [command.all(), command.list("DATASETNAME")].concat();
    let Some(cloud) = command.value("CLOUD").filter(|_| !data_sets.is_empty()) else {
        return Err(needs(command, "a data set name and CLOUD"));
    };
    let object: String = command.value("OBJECT").unwrap_or_default();
    if data_sets.len() > 1 && !object.is_empty() && !object.ends_with('/') {
        return Err(needs(command, "an OBJECT that ends in /, for several data sets"));
    }
    let format = command
        .get("FORMAT")
        .map(|format| if format.is("RECORD") { Form::Records } else { Form::Bytes });
    Ok(Work::Exchange(Exchange {
        data_sets,
        cloud,
        object,
        form: format.or_else(|| command.get("CONVERT").map(code_page).map(Form::Text)),
        replace: command.has("REPLACE"),
        retrieve: (command.name() == "DOWNLOAD").then(|| allocation(command)),
    }))
}
