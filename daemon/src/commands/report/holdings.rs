//! The reports that are made from the data sets as they now are.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use arcd_parmlib::messages;
use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::report::Grouping;
use arcd_parmlib::request::Selection;
use arcd_storage::medium::Placement;
use serde_json::{Value, json};

use super::heading;
use crate::archive::assessment::Assessment;
use crate::archive::catalog::records;
use crate::archive::inventory::{self, Entry};
use crate::archive::ledger::{BackupSet, Container, LastAudit, Lent, View};
use crate::archive::media;
use crate::archive::omissions::{self, Omission};
use crate::background::Daemon;
use crate::commands::Call;
use crate::foundation::failure::{Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Row;
use crate::foundation::rights::Caller;
use crate::foundation::sizes::size_text;
use crate::functions::versions;

/// Further groups are added together.
const MOST_GROUPS: usize = 100_000;
const TIERS: [&str; 5] = ["PRIMARY", "ML1", "ML2", "CLOUD", "BACKUP"];
/// The last day of each range of ages but the last.
const AGES: [u32; 7] = [7, 14, 30, 60, 120, 180, 365];

fn column(tier: &str) -> usize {
    TIERS.iter().position(|own| *own == tier).unwrap_or(0)
}

fn sizes(row: Row, bytes: &[u64]) -> (Row, String) {
    let text = bytes
        .iter()
        .map(|bytes| format!("{:>10}", size_text(*bytes)))
        .collect::<Vec<_>>()
        .join(" ");
    (
        TIERS.iter().zip(bytes).fold(row, |row, (tier, bytes)| {
            row.field(&format!("{}_bytes", tier.to_lowercase()), *bytes)
        }),
        text,
    )
}

/// Walks the volumes, and warns of what the report therefore lacks.
fn each(
    call: Call<'_>,
    selection: &Selection,
    take: impl FnMut(&Entry, &Assessment<'_>) -> bool,
) -> Result<()> {
    let left_out = |name: &Name, why: &Failure| {
        let path = quoted(&call.daemon.path_of(name));
        call.report
            .warning(messages::REPORT_GAP, format!("{path} is left out of this report: {why}"));
    };
    inventory::assess_each(call.daemon, selection, left_out, take)
}

pub fn age(call: Call<'_>, selection: &Selection) -> Result<()> {
    let mut ranges = [(0u64, [0u64; 4]); AGES.len() + 1];
    each(call, selection, |entry, assessed| {
        let idle = call.daemon.days_since(assessed.last_used);
        let (count, bytes) = &mut ranges[AGES.partition_point(|&last| last < idle)];
        *count += 1;
        bytes[column(entry.tier())] += assessed.measure.size;
        true
    })?;
    let rows = ranges.iter().enumerate().map(|(index, (count, bytes))| {
        let (first, last) =
            (index.checked_sub(1).map_or(0, |before| AGES[before] + 1), AGES.get(index).copied());
        let (row, text) = sizes(
            Row::new("age")
                .field("from_days", first)
                .field("to_days", last)
                .field("data_sets", *count),
            bytes,
        );
        row.line(format!(
            "{:>9} {count:9} {text}",
            last.map_or_else(|| format!("{first}+"), |last| format!("{first}-{last}"))
        ))
    });
    call.report.rows(
        std::iter::once(heading("IDLE DAYS DATA SETS    PRIMARY        ML1        ML2      CLOUD"))
            .chain(rows),
    );
    Ok(())
}

#[derive(Default)]
struct Group {
    count: u64,
    bytes: [u64; 5],
    cost: f64,
}

/// What so many bytes cost for a month: in a container, or else on a primary volume.
#[expect(clippy::cast_precision_loss, reason = "a cost is an estimate")]
fn cost(daemon: &Daemon, container: Option<&Container>, bytes: u64) -> f64 {
    let description = &daemon.site.description;
    let price = match container.map(|container| &container.placement) {
        None => description.costs.primary,
        Some(Placement::Dasd { .. }) => description.costs.disk,
        Some(Placement::Tape { .. }) => description.costs.tape,
        Some(Placement::Cloud { name }) => description
            .clouds
            .iter()
            .find(|(own, _)| own.as_str() == name)
            .and_then(|(_, cloud)| cloud.price_per_gb_month)
            .unwrap_or(0.0),
    };
    price * bytes as f64 / 1e9
}

/// The first qualifier of a data set, or the top directory of a file.
fn qualifier(daemon: &Daemon, name: &Name) -> String {
    let first =
        |separator| name.path.split(move |&byte| byte == separator).next().unwrap_or_default();
    match daemon.dsn_of(name) {
        Some(_) => quoted(first(b'.')),
        None => quoted(&daemon.path_of(
            &Name::root(&name.volser).child(if name.parent_path().is_empty() {
                b""
            } else {
                first(b'/')
            }),
        )),
    }
}

pub fn space(call: Call<'_>, selection: &Selection, grouping: Grouping) -> Result<()> {
    let (daemon, mut groups, mut owners) =
        (call.daemon, BTreeMap::<String, Group>::new(), HashMap::new());
    let mut add = |name: &Name,
                   class: &str,
                   owner: u32,
                   tier: &str,
                   container: Option<&Container>,
                   bytes: u64| {
        let key = match grouping {
            Grouping::Qualifier => qualifier(daemon, name),
            Grouping::Class => if class.is_empty() { "*NONE*" } else { class }.into(),
            Grouping::Tier => tier.into(),
            Grouping::Owner => String::clone(
                owners.entry(owner).or_insert_with(|| Caller::new(owner, 0, Vec::new()).login),
            ),
        };
        let key = if groups.len() < MOST_GROUPS || groups.contains_key(&key) {
            key
        } else {
            "*OTHERS*".into()
        };
        let group = groups.entry(key).or_default();
        group.count += u64::from(tier != "BACKUP" || grouping == Grouping::Tier);
        group.bytes[column(tier)] += bytes;
        group.cost += cost(daemon, container, bytes);
    };
    each(call, selection, |entry, assessed| {
        let (container, bytes) = entry
            .migrated
            .as_ref()
            .map_or((None, assessed.measure.allocated), |(migration, container)| {
                (Some(container), migration.copy.locator.stored_bytes)
            });
        add(
            &entry.found.name,
            &assessed.rules.classes[2],
            assessed.measure.owner,
            entry.tier(),
            container,
            bytes,
        );
        true
    })?;
    // The versions of deleted files cost too.
    for scope in inventory::scopes(daemon, selection)? {
        let mut container: Option<Container> = None;
        for row in daemon.ledger.scan::<BackupSet>(&scope.key_prefix()).named() {
            let (name, set) = row?;
            let versions = daemon.ledger.all_versions(&name, &set)?;
            for copy in set.copies(&versions).filter(|copy| {
                scope.covers(&name) && !versions::is_tree_directory(&scope, &name, copy)
            }) {
                container = container
                    .filter(|last| last.id() == copy.container)
                    .or_else(|| daemon.ledger.container(copy.container).ok());
                add(
                    &name,
                    set.class.as_deref().unwrap_or_default(),
                    copy.permissions.uid,
                    "BACKUP",
                    container.as_ref(),
                    copy.locator.stored_bytes,
                );
            }
        }
    }
    // What is left of deleted versions, for the sake of others, is no longer any name's.
    for lent in
        daemon.ledger.scan::<Lent>(&[]).values().take_while(|_| selection.targets.is_empty())
    {
        let Lent { name, copy, .. } = lent?;
        let container = daemon.ledger.container(copy.container).ok();
        add(
            &name,
            "",
            copy.permissions.uid,
            "BACKUP",
            container.as_ref(),
            copy.locator.stored_bytes,
        );
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, group)| Reverse(group.bytes.iter().sum::<u64>()));
    let rows = groups.into_iter().map(|(key, Group { count, bytes, cost })| {
        let (row, text) =
            sizes(Row::new("space").field("group", key.as_str()).field("data_sets", count), &bytes);
        row.field("cost_per_month", format!("{cost:.2}"))
            .line(format!("{count:9} {text} {cost:10.2} {key}"))
    });
    call.report.rows(
        std::iter::once(heading(
            "DATA SETS    PRIMARY        ML1        ML2      CLOUD     BACKUP COST/MONTH GROUP",
        ))
        .chain(rows),
    );
    Ok(())
}

pub fn unprotected(call: Call<'_>, selection: &Selection) -> Result<()> {
    let (daemon, mut count, mut bytes) = (call.daemon, 0u64, 0);
    call.report.row(heading("LEVEL         SIZE LAST BACKUP NAME"));
    each(call, selection, |entry, assessed| {
        entry.has_current_backup() || {
            let (label, size, last) = (
                daemon.label(&entry.found.name),
                assessed.measure.size,
                entry
                    .backups
                    .newest
                    .as_ref()
                    .map(|newest| daemon.day(newest.copy.copied).to_string()),
            );
            (count, bytes) = (count + 1, bytes + size);
            let row = Row::new("unprotected").line(format!(
                "{:7} {:>10} {:11} {}",
                entry.tier(),
                size_text(size),
                last.as_deref().unwrap_or("NEVER"),
                quoted(&label)
            ));
            call.report.row(
                row.field("name", &label[..])
                    .field("tier", entry.tier())
                    .field("size_bytes", size)
                    .field("last_backup", last),
            )
        }
    })?;
    let mut unreached = 0u64;
    inventory::omissions(daemon, selection, |name, Omission { kind, why }| {
        let (label, kind) =
            (daemon.label(name), if kind == omissions::Kind::Mount { "MOUNT" } else { "LINK" });
        let row = Row::new("unprotected").line(format!(
            "{kind:7} {:>10} {:11} {}",
            "",
            "NEVER",
            quoted(&label)
        ));
        let row = row.field("name", &label[..]).field("tier", kind).field("size_bytes", 0u64);
        call.report.row(row.field("last_backup", None::<String>).field("reason", why));
        unreached += 1;
    })?;
    if unreached > 0 {
        call.report.info(
            messages::REPORT_GAP,
            format!("{unreached} MOUNT(S) OR LINK(S) LEAD TO DATA THAT NO BACKUP COVERS"),
        );
    }
    let offline = daemon.volumes().owned.values().any(|volume| volume.check_online().is_err());
    if offline || daemon.ledger.get::<LastAudit>(&[])?.is_some_and(|last| last.errors > 0) {
        call.report.warning(messages::REPORT_GAP, "a volume is offline or the last audit left errors, and a version counts here even if it cannot be read; see QUERY HEALTH");
    }
    Ok(call.report.info(
        messages::REPORT_GAP,
        format!("{count} DATA SET(S), {}, HAVE NO CURRENT BACKUP", size_text(bytes)),
    ))
}

const COLUMNS: [&str; 19] = [
    "name",
    "volume",
    "tier",
    "on",
    "size_bytes",
    "stored_bytes",
    "owner",
    "created",
    "last_used",
    "migrated",
    "expires",
    "recfm",
    "lrecl",
    "data_class",
    "storage_class",
    "management_class",
    "versions",
    "last_backup",
    "backup_is_current",
];

fn inventory_of(
    daemon: &Daemon,
    entry: &Entry,
    assessed: &Assessment<'_>,
) -> [Value; COLUMNS.len()] {
    let (name, migrated, day) = (&entry.found.name, entry.migrated.as_ref(), |moment| {
        json!(daemon.day(moment).to_string())
    });
    let layout = records::of_data_set(daemon, name).ok().flatten().map(|record| record.layout());
    let [data, storage, management] = assessed
        .rules
        .classes
        .clone()
        .map(|class| json!(Some(class).filter(|class| !class.is_empty())));
    [
        json!(printable(&daemon.label(name))),
        json!(name.volser),
        json!(entry.tier()),
        json!(migrated.map(|(_, container)| media::place_of(daemon, container).1.join(","))),
        json!(assessed.measure.size),
        json!(migrated.map_or(assessed.measure.allocated, |(migration, _)| {
            migration.copy.locator.stored_bytes
        })),
        json!(assessed.measure.owner),
        json!(assessed.facts.created.text().filter(|_| assessed.recorded)),
        day(assessed.last_used),
        migrated.map_or(Value::Null, |(migration, _)| day(migration.since)),
        json!(assessed.schedule.expire.text()),
        json!(layout.map(|layout| layout.format.to_string())),
        json!(layout.map(|layout| layout.record_bytes)),
        data,
        storage,
        management,
        json!(entry.versions()),
        entry.backups.newest.as_ref().map_or(Value::Null, |newest| day(newest.copy.copied)),
        json!(entry.has_current_backup()),
    ]
}

fn csv_line(cells: impl Iterator<Item = String>) -> String {
    let mut writer = csv::Writer::from_writer(Vec::new());
    // A spreadsheet would take such a cell for a formula.
    let _ = writer.write_record(cells.map(|cell| {
        if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
    }));
    String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).trim_end_matches('\n').into()
}

/// Its lines are the whole output, so that they can go to a file as they are.
pub fn inventory(call: Call<'_>, selection: &Selection, csv: bool) -> Result<()> {
    call.report.rows(csv.then(|| heading(csv_line(COLUMNS.into_iter().map(Into::into)))));
    each(call, selection, |entry, assessed| {
        let values = inventory_of(call.daemon, entry, assessed);
        let text = |value: &Value| {
            value.as_str().map_or_else(
                || if value.is_null() { String::new() } else { value.to_string() },
                Into::into,
            )
        };
        let line = if csv {
            csv_line(values.iter().map(text))
        } else {
            Value::Object(COLUMNS.into_iter().map(Into::into).zip(values.clone()).collect())
                .to_string()
        };
        let field = |row: Row, (name, value): (&str, &Value)| match value {
            Value::Bool(flag) => row.field(name, *flag),
            Value::Number(number) => row.field(name, number.as_u64()),
            other => row.field(name, other.as_str()),
        };
        call.report
            .row(COLUMNS.into_iter().zip(&values).fold(Row::new("inventory").line(line), field))
    })
}
