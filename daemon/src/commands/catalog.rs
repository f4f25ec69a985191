//! The commands of the catalog.

use arcd_parmlib::messages;
use arcd_parmlib::request::Catalog;
use arcd_proto::v1;
use arcd_storage::clock::Moment;

use super::Call;
use crate::archive::catalog;
use crate::archive::catalog::generations;
use crate::archive::ledger::GenerationGroup;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Row;
use crate::functions::data_sets::members::Member;
use crate::functions::data_sets::statistics::Statistics;
use crate::functions::data_sets::{entries, members};
use crate::functions::data_sets::{groups, rename, transfer};
use crate::functions::import;
use arcd_parmlib::names::{Dsn, Mask, Reference};
use arcd_parmlib::quote::printable;
use arcd_parmlib::request::Entries;

pub fn answer(call: Call<'_>, verb: &str, request: &Catalog) -> Result<()> {
    let Call { daemon, caller, report } = call;
    match request {
        Catalog::Allocate(reference, allocation) => {
            show(call, transfer::allocate(daemon, caller, reference, allocation)?);
        }
        Catalog::Rename(old, new) => show(call, rename::rename(daemon, caller, old, new)?),
        Catalog::Gdg(base, definition) => {
            rolled_off(call, &groups::define(daemon, caller, base, *definition)?);
        }
        Catalog::List(masks) => {
            if list(call, masks, None)?.is_empty() && !masks.is_empty() {
                report.note(
                    messages::ADVICE,
                    "no data set matches; NAME.** matches all that begin with NAME",
                );
            }
        }
        Catalog::ListEntries(entries) => list_entries(call, entries)?,
        Catalog::AllocateWith(reference, allocation, model, page) => {
            show(
                call,
                entries::allocate(daemon, caller, reference, allocation, (model.as_ref(), *page))?,
            );
        }
        Catalog::Describe(names, with_members) => {
            names.iter().try_for_each(|name| describe(call, name, *with_members))?;
        }
        Catalog::DefineGroup(base, definition) => {
            if generations::group(daemon, base)?.is_some() {
                return Err(
                    Cause::Exists.because(format!("{base} exists already; ALTER changes a group"))
                );
            }
            rolled_off(call, &groups::define(daemon, caller, base, Some(*definition))?);
        }
        Catalog::Alter(reference, alteration) => {
            rolled_off(call, &entries::alter(daemon, caller, reference, alteration)?);
        }
        Catalog::Delete(which, how) => {
            entries::delete(daemon, caller, which, *how, &mut |name, outcome| match outcome {
                Ok(()) => report.info(messages::CATALOG_NOTE, format!("{name} HAS BEEN DELETED")),
                Err(failure) => call.conclude(&format!("DELETE OF {name}"), Err(failure)),
            })?;
        }
        Catalog::Receive(request) => import::receive(daemon, caller, report, request)?
            .into_iter()
            .for_each(|set| show(call, set)),
        Catalog::Transmit(request) => import::transmit(daemon, caller, report, request)?,
        Catalog::Put(..) | Catalog::PutBlocks(..) | Catalog::Get(_) => {
            return Err(
                Cause::Unsupported.because("it moves data, so give it to hsend, or use its RPC")
            );
        }
    }
    Ok(report.info(messages::COMMAND_DONE, format!("{verb} COMMAND COMPLETED")))
}

fn rolled_off(call: Call<'_>, generations: &[Dsn]) {
    generations
        .iter()
        .for_each(|old| call.report.info(messages::CATALOG_NOTE, format!("{old} HAS ROLLED OFF")));
}

/// Lists groups and data sets, or with `only_groups` one of those kinds. Returns the names.
fn list(call: Call<'_>, masks: &[Mask], only_groups: Option<bool>) -> Result<Vec<String>> {
    let (Call { daemon, caller, report }, mut names) = (call, Vec::new());
    for why in catalog::volumes(daemon).iter().filter_map(|volume| volume.open().err()) {
        report.warning(messages::REPORT_GAP, format!("a volume is left out of this list: {why}"));
    }
    let is_meant = |base: &Dsn| {
        only_groups != Some(false)
            && (masks.is_empty() || masks.iter().any(|mask| mask.matches(base)))
    };
    for (base, GenerationGroup { limit, scratch, empty, .. }) in
        generations::groups_where(daemon, is_meant)?
    {
        let no = |flag| if flag { "" } else { "NO" };
        let row = Row::new("gdg").line(format!(
            "GDG={base} LIMIT={limit} {}SCRATCH {}EMPTY",
            no(scratch),
            no(empty)
        ));
        report.row(
            row.field("name", base.as_str())
                .field("limit", u32::from(limit))
                .field("scratch", scratch)
                .field("empty", empty),
        );
        names.push(base.to_string());
    }
    if only_groups != Some(true) {
        let all = catalog::list(daemon, caller, masks, "", usize::MAX)?;
        catalog::gaps(daemon, |_| true)
            .into_iter()
            .for_each(|gap| report.warning(messages::OFFLINE, gap));
        names.extend(all.iter().map(|set| set.name.clone()));
        all.into_iter().for_each(|data_set| show(call, data_set));
    }
    Ok(names)
}

/// As in IDCAMS, what is not found is a warning.
fn list_entries(call: Call<'_>, entries: &Entries) -> Result<()> {
    let (mut masks, mut asked) = (entries.masks.clone(), entries.masks.clone());
    for reference in &entries.names {
        let name = catalog::full_name(call.daemon, reference)?;
        asked.extend(name.as_str().parse::<Mask>());
        masks.extend(name.as_str().parse::<Mask>());
        masks.extend(
            generations::group(call.daemon, &name)?
                .and_then(|_| format!("{name}.G%%%%V%%").parse::<Mask>().ok()),
        );
    }
    let names = list(call, &masks, entries.groups)?;
    for mask in asked.iter().filter(|mask| !names.iter().any(|name| mask.matches_text(name))) {
        call.report.warning(messages::NOTHING_DONE, format!("ENTRY {mask} NOT FOUND"));
    }
    Ok(())
}

fn describe(call: Call<'_>, reference: &Reference, with_members: bool) -> Result<()> {
    let (Call { daemon, caller, report }, dsn) =
        (call, catalog::full_name(call.daemon, reference)?);
    if !catalog::is_visible(daemon, caller, &catalog::existing(daemon, &dsn)?) {
        return Err(crate::foundation::rights::denied("read it"));
    }
    let mut all = if with_members || reference.member.is_some() {
        members::describe(daemon, caller, &dsn)?
    } else {
        Vec::new()
    };
    all.retain(|member| reference.member.as_ref().is_none_or(|only| only.as_str() == member.name));
    if all.is_empty() && reference.member.is_some() {
        return Err(Cause::NotFound.because(format!("there is no {reference}")));
    }
    show(call, catalog::describe(daemon, &dsn)?);
    let heading = Row::new("heading").line(
        "  MEMBER        BYTES VV.MM CREATED    CHANGED               LINES   INIT    MOD ID",
    );
    report.rows(
        (!all.is_empty()).then_some(heading).into_iter().chain(all.into_iter().map(member_row)),
    );
    Ok(())
}

fn member_row(Member { name, size_bytes, alias_of, statistics }: Member) -> Row {
    let shown = statistics.as_ref().map(|own| {
        let Statistics { version, level, created, changed, lines, first_lines, changed_lines, user } = own;
        format!(" {version:02}.{level:02} {created} {} {lines:7} {first_lines:6} {changed_lines:6} {user}", changed.strftime("%F %T"))
    });
    let alias = alias_of.as_ref().map(|main| format!(" ALIAS OF {main}"));
    let line = printable(
        format!(
            "  {name:8} {size_bytes:10}{}{}",
            shown.unwrap_or_default(),
            alias.unwrap_or_default()
        )
        .as_bytes(),
    );
    let (row, own) = (
        Row::new("member")
            .line(line)
            .field("name", name)
            .field("size_bytes", size_bytes)
            .field("alias_of", alias_of),
        statistics.as_ref(),
    );
    row.field("version", own.map(|own| own.version))
        .field("level", own.map(|own| own.level))
        .field("created", own.map(|own| own.created.to_string()))
        .field("changed", own.map(|own| own.changed.to_string()))
        .field("lines", own.map(|own| own.lines))
        .field("initial_lines", own.map(|own| own.first_lines))
        .field("modified_lines", own.map(|own| own.changed_lines))
        .field("user", own.map(|own| own.user.as_str()))
}

fn show(call: Call<'_>, set: v1::DataSet) {
    set.messages.iter().for_each(|text| call.report.info(messages::CATALOG_NOTE, text));
    let created = call.daemon.day(Moment(set.created_at));
    let given = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let shown = |text: &str| given(text).unwrap_or("*".into());
    let generation = match set.relative_generation {
        _ if set.rolled_off => " ROLLED-OFF".into(),
        relative => relative.map(|relative| format!(" GENERATION={relative}")).unwrap_or_default(),
    };
    let row = Row::new("data_set")
        .line(format!("DSN={} VOLSER={}{generation}", set.name, if set.migrated { "MIGRAT" } else { &set.volume }))
        .line(format!(
            "  DSORG={} RECFM={} LRECL={} BLKSIZE={} SIZE={} TRACKS={} USED={} CREATED={created} EXPIRES={}",
            set.dsorg, set.recfm, set.lrecl, set.blksize, set.size_bytes, set.allocated_tracks, set.used_tracks, shown(&set.expires)
        ))
        .line(format!(
            "  DATACLAS={} STORCLAS={} MGMTCLAS={} STORGRP={}{}{}",
            shown(&set.data_class), shown(&set.storage_class), shown(&set.management_class), shown(&set.storage_group), if set.dsntype == "LIBRARY" { " DSNTYPE=LIBRARY" } else { "" }, if set.code_page > 0 { format!(" CODEPAGE={:03}", set.code_page) } else { String::new() }
        ))
        .field("name", set.name)
        .field("volume", set.volume)
        .field("migrated", set.migrated)
        .field("dsorg", set.dsorg)
        .field("dsntype", set.dsntype).field("code_page", Some(set.code_page).filter(|&page| page > 0)).field("recfm", set.recfm)
        .field("lrecl", set.lrecl)
        .field("blksize", set.blksize)
        .field("size_bytes", set.size_bytes)
        .field("used_tracks", set.used_tracks)
        .field("allocated_tracks", set.allocated_tracks)
        .field("data_class", given(&set.data_class))
        .field("storage_class", given(&set.storage_class))
        .field("management_class", given(&set.management_class))
        .field("storage_group", given(&set.storage_group))
        .field("created", created.to_string())
        .field("expires", given(&set.expires))
        .field("newer_generations", set.relative_generation.map(i32::unsigned_abs))
        .field("rolled_off", set.rolled_off);
    call.report.row(row);
}
