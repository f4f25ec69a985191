//! Lists of data sets and of members.

use arcd_parmlib::names::{Dsn, Mask, MemberName};
use arcd_proto::v1;
use arcd_storage::clock::Moment;
use axum::Json;
use axum::extract::Query;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Value, json};

use super::data_sets::Named;
use super::{Client, Refused, Reply, content, invalid, text_of};
use crate::archive::{Archive, catalog};
use crate::functions::data_sets::members::{self, Member};
use crate::functions::data_sets::transfer;

const DEFAULT_ITEMS: usize = 1000;
const MOST_ITEMS: usize = 100_000;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Parameters {
    dslevel: String,
    volser: String,
    start: String,
    pattern: String,
}

impl Parameters {
    fn of(query: Option<String>) -> Result<Self, Refused> {
        let uri: Uri = format!("/?{}", query.unwrap_or_default()).parse().map_err(invalid)?;
        let Query(mut given) = Query::<Self>::try_from_uri(&uri).map_err(invalid)?;
        given.start.make_ascii_uppercase();
        Ok(given)
    }
}

pub(super) fn most_items(headers: &HeaderMap) -> Result<usize, Refused> {
    match text_of(headers, "x-ibm-max-items").map_or(Ok(DEFAULT_ITEMS), str::parse) {
        Ok(0) => Ok(MOST_ITEMS),
        Ok(most) => Ok(most.min(MOST_ITEMS)),
        Err(_) => Err(invalid("X-IBM-Max-Items is a number")),
    }
}

/// The first `most` of `items`, which has one more if others follow.
pub(super) fn page(mut items: Vec<Value>, most: usize, warnings: &[String]) -> Response {
    let more = items.len() > most;
    items.truncate(most);
    let mut body =
        json!({"returnedRows": items.len(), "moreRows": more, "JSONversion": 1, "items": items});
    if !warnings.is_empty() {
        body["warnings"] = json!(warnings);
    }
    Json(body).into_response()
}

fn item(archive: &Archive, set: &v1::DataSet, attributes: &str) -> Value {
    let (volume, date) = (if set.migrated { "MIGRAT" } else { &set.volume }, |nanos| {
        archive.day(Moment(nanos)).to_string().replace('-', "/")
    });
    match attributes {
        "dsname" => json!({"dsname": set.name}),
        "vol" => json!({"dsname": set.name, "vol": volume}),
        _ if set.migrated => {
            json!({"dsname": set.name, "migr": "YES", "vol": volume, "vols": volume})
        }
        _ => json!({
            "dsname": set.name, "migr": "NO", "vol": volume, "vols": volume, "mvol": "N", "ovf": "NO", "dev": "3390",
            "dsorg": if set.dsntype == "LIBRARY" { "PO-E" } else { &set.dsorg }, "dsntp": set.dsntype, "recfm": set.recfm,
            "lrecl": set.lrecl.to_string(), "blksz": set.blksize.to_string(), "catnm": "ARCD.CATALOG",
            "cdate": date(set.created_at), "rdate": date(set.last_used_at),
            "edate": match set.expires.as_str() { "" => "***None***".into(), "NEVER" => "1999/12/31".into(), day => day.replace('-', "/") },
            "extx": "1", "spacu": "TRACKS", "sizex": set.allocated_tracks.to_string(),
            "used": (set.used_tracks * 100 / set.allocated_tracks.max(1)).to_string(),
        }),
    }
}

pub(super) async fn data_sets(client: Client, uri: Uri, headers: HeaderMap) -> Reply {
    let (given, most) = (Parameters::of(uri.query().map(Into::into))?, most_items(&headers)?);
    let mask: Mask = format!("{}.**", given.dslevel.trim_end_matches('.'))
        .parse()
        .map_err(|_| invalid("dslevel is the beginning of data set names, or a mask"))?;
    client
        .run(move |archive, caller| {
            // A client that is about to write asks so, and needs the attributes that a recall brings.
            let recalls = text_of(&headers, "x-ibm-migrated-recall")
                .is_some_and(|choice| choice.eq_ignore_ascii_case("wait"));
            if let Some(dsn) = given.dslevel.parse::<Dsn>().ok().filter(|_| recalls)
                && catalog::find(archive, &dsn)?
                    .is_some_and(|found| catalog::is_visible(archive, caller, &found))
            {
                transfer::resident(archive, caller, &dsn)?;
            }
            let attributes = text_of(&headers, "x-ibm-attributes")
                .unwrap_or("dsname")
                .split(',')
                .next()
                .unwrap_or_default()
                .to_ascii_lowercase();
            let on_volume = |volser: &str| {
                given.volser.is_empty() || volser.eq_ignore_ascii_case(&given.volser)
            };
            let wanted = |dsn: &Dsn, volser: &str| {
                dsn.as_str() >= given.start.as_str() && mask.matches(dsn) && on_volume(volser)
            };
            let (found, gaps) = (
                catalog::list_where(archive, caller, wanted, most + 1)?,
                catalog::gaps(archive, on_volume),
            );
            // Clients show no warning, and "nothing found" would mislead most.
            let groups = catalog::generations::groups_where(archive, |base| {
                given.volser.is_empty() && wanted(base, "")
            })?;
            if found.is_empty() && groups.is_empty() && !gaps.is_empty() {
                return Err(Refused(axum::http::StatusCode::SERVICE_UNAVAILABLE, gaps.join("; ")));
            }
            // As on z/OS, a generation data group has no volume and no attributes.
            let base = |(base, _): &(Dsn, _)| {
                if attributes == "dsname" {
                    json!({"dsname": base})
                } else {
                    json!({"dsname": base, "vol": "??????", "vols": "??????", "migr": "NO"})
                }
            };
            let mut items: Vec<_> = groups
                .iter()
                .map(base)
                .chain(found.iter().map(|set| item(archive, set, &attributes)))
                .collect();
            items.sort_by(|a, b| a["dsname"].as_str().cmp(&b["dsname"].as_str()));
            Ok(page(items, most, &gaps))
        })
        .await
}

fn member_item(member: &Member, is_full: bool) -> Value {
    let mut item = member.statistics.as_ref().filter(|_| is_full).map_or_else(|| json!({"member": member.name}), |own| json!({
        "member": member.name, "vers": own.version, "mod": own.level, "c4date": own.created.strftime("%Y/%m/%d").to_string(),
        "m4date": own.changed.strftime("%Y/%m/%d").to_string(), "mtime": own.changed.strftime("%H:%M").to_string(),
        "msec": own.changed.strftime("%S").to_string(), "cnorc": own.lines, "inorc": own.first_lines, "mnorc": own.changed_lines,
        "user": own.user, "sclm": "N",
    }));
    if let Some(main) = member.alias_of.as_ref().filter(|_| is_full) {
        item["alias-of"] = json!(main);
    }
    item
}

pub(super) async fn members(
    client: Client,
    named: Named,
    query: Option<String>,
    headers: HeaderMap,
) -> Reply {
    let (given, most) = (Parameters::of(query)?, most_items(&headers)?);
    let pattern: Mask = if given.pattern.is_empty() {
        Mask::all()
    } else {
        given.pattern.parse().map_err(invalid)?
    };
    client
        .run(move |archive, caller| {
            content::check_recall(archive, caller, &named, &headers)?;
            let mut all = members::describe(
                archive,
                caller,
                &catalog::full_name(archive, &named.reference)?,
            )?;
            all.retain(|Member { name, .. }| {
                name.parse::<MemberName>().is_ok_and(|own| own.as_str() == name)
                    && *name >= given.start
                    && pattern.matches_text(name)
            });
            let is_full = text_of(&headers, "x-ibm-attributes")
                .is_some_and(|wanted| wanted.to_ascii_lowercase().starts_with("base"));
            Ok(page(
                all.iter().take(most + 1).map(|member| member_item(member, is_full)).collect(),
                most,
                &[],
            ))
        })
        .await
}
