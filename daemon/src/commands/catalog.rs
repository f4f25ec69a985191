//! The commands of the catalog.

use arcd_parmlib::messages;
use arcd_parmlib::request::Catalog;
use arcd_proto::v1;
use arcd_storage::clock::Moment;

use super::Call;
use crate::archive::catalog;
use crate::archive::ledger::GenerationGroup;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Row;
use crate::functions::data_sets::{groups, rename, transfer};

pub fn answer(call: Call<'_>, verb: &str, request: &Catalog) -> Result<()> {
    let Call { daemon, caller, report } = call;
    match request {
        Catalog::Allocate(reference, allocation) => {
            show(call, transfer::allocate(daemon, caller, reference, allocation)?);
        }
        Catalog::Rename(old, new) => show(call, rename::rename(daemon, caller, old, new)?),
        Catalog::Gdg(base, definition) => {
            for old in groups::define(daemon, caller, base, *definition)? {
                report.info(messages::CATALOG_NOTE, format!("{old} HAS ROLLED OFF"));
            }
        }
        Catalog::List(masks) => {
            for why in catalog::volumes(daemon).iter().filter_map(|volume| volume.open().err()) {
                report.warning(
                    messages::REPORT_GAP,
                    format!("a volume is left out of this list: {why}"),
                );
            }
            for row in daemon.ledger.scan::<GenerationGroup>(&[]) {
                let (key, GenerationGroup { limit, scratch, empty, .. }) = row?;
                let base = String::from_utf8_lossy(&key).into_owned();
                if masks.is_empty()
                    || base.parse().is_ok_and(|base| masks.iter().any(|mask| mask.matches(&base)))
                {
                    let no = |flag| if flag { "" } else { "NO" };
                    let row = Row::new("gdg").line(format!(
                        "GDG={base} LIMIT={limit} {}SCRATCH {}EMPTY",
                        no(scratch),
                        no(empty)
                    ));
                    report.row(
                        row.field("name", base)
                            .field("limit", u32::from(limit))
                            .field("scratch", scratch)
                            .field("empty", empty),
                    );
                }
            }
            let all = catalog::list(daemon, caller, masks, "", usize::MAX)?;
            catalog::gaps(daemon, |_| true)
                .into_iter()
                .for_each(|gap| report.warning(messages::OFFLINE, gap));
            if all.is_empty() && !masks.is_empty() {
                report.note(
                    messages::ADVICE,
                    "no data set matches; NAME.** matches all that begin with NAME",
                );
            }
            all.into_iter().for_each(|data_set| show(call, data_set));
        }
        Catalog::Put(..) | Catalog::Get(_) => {
            return Err(
                Cause::Unsupported.because("it moves data, so give it to hsend, or use its RPC")
            );
        }
    }
    Ok(report.info(messages::COMMAND_DONE, format!("{verb} COMMAND COMPLETED")))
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
            "  DATACLAS={} STORCLAS={} MGMTCLAS={} STORGRP={}",
            shown(&set.data_class), shown(&set.storage_class), shown(&set.management_class), shown(&set.storage_group)
        ))
        .field("name", set.name)
        .field("volume", set.volume)
        .field("migrated", set.migrated)
        .field("dsorg", set.dsorg)
        .field("recfm", set.recfm)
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
