//! The commands of the catalog.

use super::{Result, named_selection, needs};
use crate::dataset::{Form, Geometry, Organisation};
use crate::encoding::CodePage;
use crate::names::{Reference, Target};
use crate::operands::Operand;
use crate::request::{Allocation, Catalog, Exchange, Expiry, Gdg, Request, Space, Transfer, Work};
use crate::value::Value;

fn reference(command: &Operand) -> Result<Reference> {
    if !command.values.is_empty() && command.peek("DATASETNAME").is_some() {
        return Err(needs(command, "one name, and has two"));
    }
    let given = command.get("DATASETNAME").and_then(Operand::first).or_else(|| command.first());
    given.ok_or_else(|| needs(command, "a data set name, or DATASETNAME(name)"))
}

pub(super) fn expiry(command: &Operand, name: &str) -> Option<Expiry> {
    Some(if let Value::Date(date) = command.get(name)?.values.first()? {
        Expiry::On(*date)
    } else {
        Expiry::Never
    })
}

/// SPACE in tracks of a 3390, whatever its unit.
fn space(command: &Operand) -> Option<Space> {
    let amounts = command.get("SPACE")?.all::<u32>();
    let block = command.value::<u32>("BLOCK").or_else(|| command.value("AVBLOCK"));
    let scale = command
        .get("AVGREC")
        .map(|unit| if unit.is("M") { 1 << 20 } else { 1 << (10 * u8::from(unit.is("K"))) });
    let factor = command.which(&[("CYLINDERS", 15), ("TRACKS", 1)]).unwrap_or(1);
    let tracks = |index: usize| {
        let amount = amounts.get(index).copied().unwrap_or(0);
        match (block, scale) {
            (_, Some(scale)) => (u64::from(amount)
                * scale
                * u64::from(block.or_else(|| command.value("LRECL")).unwrap_or(1)))
            .div_ceil(Geometry::D3390.track_bytes())
            .try_into()
            .unwrap_or(u32::MAX),
            (Some(block), None) => {
                amount.div_ceil(Geometry::D3390.blocks_per_track(block.min(32_760)))
            }
            (None, None) => amount.saturating_mul(factor),
        }
    };
    Some(Space { primary_tracks: tracks(0), secondary_tracks: tracks(1) })
}

fn organisation(command: &Operand) -> Result<Option<Organisation>> {
    let by_type = command.get("DSNTYPE").map(|kind| {
        [("LIBRARY", Organisation::Library), ("PDS", Organisation::Partitioned)]
            .into_iter()
            .find(|(word, _)| kind.is(word))
            .map_or(Organisation::Sequential, |(_, own)| own)
    });
    let by_directory =
        command.value::<u32>("DIR").filter(|&blocks| blocks > 0).map(|_| Organisation::Partitioned);
    let all: Vec<Organisation> =
        [by_type, command.value("DSORG"), by_directory].into_iter().flatten().collect();
    if all.iter().any(|own| own.has_members() != all[0].has_members()) {
        return Err(needs(command, "DSORG, DSNTYPE and DIR that agree"));
    }
    Ok(all.first().copied())
}

pub(super) fn allocation(command: &Operand) -> Result<Allocation> {
    // TSO takes its letters apart, and in any order.
    let format = command.get("RECFM").map(|given| {
        let mut letters: Vec<_> = given.all::<String>().concat().chars().collect();
        letters.sort_by_key(|letter| "UFVBSAM".find(*letter));
        String::from_iter(letters)
            .parse()
            .map_err(|_| needs(given, "F, V or U, and with that B, S, and A or M"))
    });
    Ok(Allocation {
        classes: ["DATACLAS", "STORCLAS", "MGMTCLAS"].map(|name| command.value(name)),
        organisation: organisation(command)?,
        format: format.transpose()?,
        record_bytes: command.value("LRECL").filter(|&bytes| bytes > 0),
        block_bytes: command.value("BLKSIZE"),
        space: space(command),
        volume: command.value("VOLUME"),
        expiry: expiry(command, "EXPDT").or_else(|| command.value("RETPD").map(Expiry::Days)),
    })
}

fn allocate(command: &Operand) -> Result<Catalog> {
    let (name, allocation) = (reference(command)?, allocation(command)?);
    let _ = (command.has("NEW"), command.has("CATALOG"));
    let like = command
        .get("LIKE")
        .map(|like| like.first().ok_or_else(|| needs(like, "the name of a whole data set")))
        .transpose()?;
    Ok(match (like, command.get("CODEPAGE").map(code_page)) {
        (None, None) => Catalog::Allocate(name, allocation),
        (like, page) => Catalog::AllocateWith(name, allocation, like, page),
    })
}

fn transfer(command: &Operand) -> Result<Transfer> {
    let file = command.path("FILE");
    let text = command.get("TEXT").map(code_page);
    Ok(Transfer { data_set: reference(command)?, file, text, replace: command.has("REPLACE") })
}

pub(super) fn request(command: &Operand) -> Result<Request> {
    Ok(Request::Catalog(match command.name() {
        "ALLOCATE" => allocate(command)?,
        "PUT" if command.peek("TEXT").is_none() && command.has("BDW") => {
            Catalog::PutBlocks(transfer(command)?, allocation(command)?)
        }
        "PUT" => Catalog::Put(transfer(command)?, allocation(command)?),
        "LISTDS" => Catalog::Describe(command.all(), command.has("MEMBERS")),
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

pub(super) fn code_page(operand: &Operand) -> CodePage {
    operand.first().and_then(CodePage::of_number).unwrap_or(CodePage::Own)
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
        retrieve: (command.name() == "DOWNLOAD").then(|| allocation(command)).transpose()?,
    }))
}
