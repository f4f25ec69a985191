//! The statements of IDCAMS.

use super::catalog::{code_page, expiry};
use super::{Result, needs};
use crate::names::{Mask, Reference};
use crate::operands::Operand;
use crate::request::{Alteration, Catalog, Deletion, Entries, Expiry, Gdg};

fn entries(command: &Operand, given: Vec<String>) -> Entries {
    let groups = command.which(&[("GENERATIONDATAGROUP", true), ("NONVSAM", false)]);
    let mut entries = Entries { groups, ..Entries::default() };
    for text in given {
        match text.parse::<Reference>() {
            Ok(name) => entries.names.push(name),
            Err(_) => entries.masks.extend(text.parse::<Mask>()),
        }
    }
    entries
}

pub(super) fn statement(command: &Operand) -> Result<Catalog> {
    Ok(match command.name() {
        "DEFINE" => {
            let group = command.get("GENERATIONDATAGROUP").ok_or_else(|| needs(command, "GDG"))?;
            let (Some(base), Some(limit)) = (group.value("NAME"), group.value("LIMIT")) else {
                return Err(needs(group, "NAME and LIMIT"));
            };
            let is_on = |name| group.pair(name) == Some(true);
            group.has("NOPURGE");
            Catalog::DefineGroup(
                base,
                Gdg { limit, scratch: is_on("SCRATCH"), empty: is_on("EMPTY") },
            )
        }
        "DELETE" => {
            let entries = entries(command, command.all());
            let is_wide = entries.masks.iter().any(|mask| {
                mask.as_str().contains("**")
                    || mask
                        .as_str()
                        .split('.')
                        .next()
                        .is_some_and(|first| first.contains(['*', '%']))
            });
            if command.pair("MASK") != Some(true) && is_wide {
                return Err(needs(command, "MASK, for ** or for a mask in the first qualifier"));
            }
            let _ = (command.has("SCRATCH"), command.has("NOERASE"));
            Catalog::Delete(
                entries,
                Deletion {
                    purge: command.pair("PURGE") == Some(true),
                    force: command.pair("FORCE") == Some(true),
                },
            )
        }
        "ALTER" => {
            let alteration = Alteration {
                new_name: command.value("NEWNAME"),
                classes: ["STORAGECLASS", "MANAGEMENTCLASS"].map(|name| command.value(name)),
                expiry: expiry(command, "TO").or_else(|| {
                    command
                        .value("FOR")
                        .map(|days| if days == 9999 { Expiry::Never } else { Expiry::Days(days) })
                }),
                drops_expiry: command.has("NULLIFY"),
                code_page: command.get("CCSID").map(code_page),
                limit: command.value("LIMIT"),
                scratch: command.pair("SCRATCH"),
                empty: command.pair("EMPTY"),
            };
            let name = command.first().filter(|_| alteration != Alteration::default());
            Catalog::Alter(
                name.ok_or_else(|| needs(command, "a name, and something to change"))?,
                alteration,
            )
        }
        _ => {
            let level = command.value::<String>("LEVEL").map(|level| format!("{level}.**"));
            command
                .which(&["ALL", "NAME", "VOLUME", "HISTORY", "ALLOCATION"].map(|name| (name, ())));
            Catalog::ListEntries(entries(
                command,
                command.list("ENTRIES").into_iter().chain(level).collect(),
            ))
        }
    })
}
