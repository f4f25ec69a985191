//! Creates, renames, migrates, recalls and deletes a data set.

use std::sync::Arc;
use std::time::Duration;

use arcd_parmlib::dataset::Geometry;
use arcd_parmlib::names::{Reference, Target, Volser};
use arcd_parmlib::request::{Allocation, Delete, Migrate, Recall, Selection, Space, Work};
use axum::body::Body;
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use serde::Deserialize;

use super::{Client, Refused, Reply, content, invalid, text_of};
use crate::archive::catalog;
use crate::foundation::rights::{self, Caller};
use crate::functions::data_sets::{entries, groups, members, rename};
use crate::primary::walk::Found;
use crate::queue::hsm::Hsm;

const MAX_JSON_BYTES: usize = 64 << 10;
const JSON_PATIENCE: Duration = Duration::from_secs(30);

/// `[-(VOLSER)/]NAME[(MEMBER)]`.
pub(super) struct Named {
    volume: Option<Volser>,
    pub reference: Reference,
}

impl std::str::FromStr for Named {
    type Err = Refused;

    fn from_str(text: &str) -> Result<Self, Refused> {
        let (volume, name) = text.strip_prefix("-(").and_then(|rest| rest.split_once(")/")).unzip();
        Ok(Self {
            volume: volume.map(str::parse).transpose().map_err(invalid)?,
            reference: name.unwrap_or(text).parse().map_err(invalid)?,
        })
    }
}

impl Named {
    /// The data set. Clients look for the words of `missing`.
    pub fn find(&self, hsm: &Hsm, missing: &str) -> Result<Found, Refused> {
        let found = catalog::find(hsm, &catalog::full_name(hsm, &self.reference)?)?;
        let found = found
            .filter(|found| self.volume.as_ref().is_none_or(|volser| *volser == found.name.volser));
        found.ok_or_else(|| {
            Refused(StatusCode::NOT_FOUND, format!("{}: {missing}", self.reference.name))
        })
    }

    /// The whole data set, as a request names it.
    pub fn target(&self) -> Target {
        let Reference { name, generation, .. } = self.reference.clone();
        match generation {
            Some(relative) => Target::Generation(name, relative),
            None => Target::Name(name),
        }
    }
}

#[derive(Deserialize)]
struct Action {
    request: String,
    #[serde(default)]
    wait: bool,
    #[serde(default)]
    purge: bool,
    #[serde(default)]
    replace: bool,
    #[serde(rename = "from-dataset")]
    from: Option<From>,
}

#[derive(Deserialize)]
struct From {
    dsn: String,
    member: Option<String>,
}

/// Keys that mean nothing on Linux, such as `dirblk` and `unit`, are passed over: clients always send them.
#[derive(Deserialize)]
struct Creation {
    dsorg: Option<String>,
    dsntype: Option<String>,
    alcunit: Option<String>,
    avgblk: Option<u32>,
    primary: Option<u32>,
    secondary: Option<u32>,
    recfm: Option<String>,
    blksize: Option<u32>,
    lrecl: Option<u32>,
    volser: Option<String>,
    dataclass: Option<String>,
    storclass: Option<String>,
    mgntclass: Option<String>,
    like: Option<String>,
}

pub(super) async fn json<T: serde::de::DeserializeOwned>(body: Body) -> Result<T, Refused> {
    let bytes =
        tokio::time::timeout(JSON_PATIENCE, axum::body::to_bytes(body, MAX_JSON_BYTES)).await;
    let bytes =
        bytes.map_err(|_| Refused(StatusCode::REQUEST_TIMEOUT, "the request broke off".into()))?;
    serde_json::from_slice(
        &bytes
            .map_err(|_| Refused(StatusCode::PAYLOAD_TOO_LARGE, "JSON is at most 64 KiB".into()))?,
    )
    .map_err(invalid)
}

fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(
    text: Option<&str>,
) -> Result<Option<T>, Refused> {
    text.filter(|text| !text.is_empty())
        .map(|text| text.parse().map_err(|why| invalid(format!("{text}: {why}"))))
        .transpose()
}

impl Creation {
    fn allocation(&self) -> Result<Allocation, Refused> {
        let tracks = |amount: u32| match self
            .alcunit
            .as_deref()
            .unwrap_or("TRK")
            .to_ascii_uppercase()
            .as_str()
        {
            "TRK" => Ok(amount),
            "CYL" => Ok(amount.saturating_mul(15)),
            "BLK" => Ok(amount.div_ceil(
                Geometry::D3390
                    .blocks_per_track(self.avgblk.or(self.blksize).unwrap_or(1).min(32_760)),
            )),
            _ => Err(invalid("alcunit is TRK, CYL or BLK")),
        };
        let space = self.primary.filter(|&amount| amount > 0).map(|primary| {
            Ok::<_, Refused>(Space {
                primary_tracks: tracks(primary)?,
                secondary_tracks: tracks(self.secondary.unwrap_or(0))?,
            })
        });
        let organisation = match self.dsntype.as_deref().map(str::to_ascii_uppercase).as_deref() {
            Some("LIBRARY") => Some("PO-E"),
            Some("PDS") => Some("PO"),
            None | Some("" | "BASIC" | "LARGE" | "EXTPREF" | "EXTREQ") => self
                .dsorg
                .as_deref()
                .map(|given| given.trim_end_matches("-L").trim_end_matches("-l")),
            Some(_) => {
                return Err(invalid("dsntype is LIBRARY, PDS, BASIC, LARGE, EXTPREF or EXTREQ"));
            }
        };
        Ok(Allocation {
            classes: [
                parsed(self.dataclass.as_deref())?,
                parsed(self.storclass.as_deref())?,
                parsed(self.mgntclass.as_deref())?,
            ],
            organisation: parsed(organisation)?,
            format: parsed(self.recfm.as_deref())?,
            record_bytes: self.lrecl.filter(|&bytes| bytes > 0),
            block_bytes: self.blksize,
            space: space.transpose()?,
            volume: parsed(self.volser.as_deref())?,
            expiry: None,
        })
    }
}

pub(super) async fn create(client: Client, Path(name): Path<String>, body: Body) -> Reply {
    let (reference, creation): (Reference, Creation) =
        (name.parse().map_err(invalid)?, json(body).await?);
    client
        .run(move |hsm, caller| {
            tracing::info!(user = caller.login, "ALLOCATE {reference}");
            entries::allocate(
                hsm,
                caller,
                &reference,
                &creation.allocation()?,
                (parsed(creation.like.as_deref())?.as_ref(), None),
            )?;
            Ok(StatusCode::CREATED.into_response())
        })
        .await
}

pub(super) async fn put(
    client: Client,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let named: Named = name.parse()?;
    if !text_of(&headers, "content-type").is_some_and(|kind| kind.starts_with("application/json")) {
        return client
            .run(move |hsm, caller| content::upload(hsm, caller, &named, &headers, body))
            .await;
    }
    let action: Action = json(body).await?;
    client
        .run(move |hsm, caller| {
            act(hsm, caller, &named, &action).map(|()| StatusCode::OK.into_response())
        })
        .await
}

fn act(hsm: &Arc<Hsm>, caller: &Caller, named: &Named, action: &Action) -> Result<(), Refused> {
    let (selection, to) = (Selection::of(named.target()), &named.reference);
    let work = match (action.request.to_ascii_lowercase().as_str(), &action.from, &to.member) {
        ("hmigrate", _, None) => Work::Migrate(Migrate { selection, ..Migrate::default() }),
        ("hrecall", _, None) => Work::Recall(Recall { selection, ..Recall::default() }),
        ("hdelete", _, None) => {
            Work::Delete(Delete { selection, purge: action.purge, ..Delete::default() })
        }
        ("copy", Some(From { dsn, member }), _) => {
            let from = Reference {
                member: parsed(member.as_deref().filter(|member| *member != "*"))?,
                ..dsn.parse().map_err(invalid)?
            };
            tracing::info!(user = caller.login, "COPY {from} TO {to}");
            return Ok(entries::copy(hsm, caller, &from, to, action.replace)?);
        }
        ("rename", Some(From { dsn, member: None }), None) => {
            return Ok(
                rename::rename(hsm, caller, &dsn.parse().map_err(invalid)?, &to.name).map(drop)?
            );
        }
        ("rename", Some(From { dsn, member: Some(old) }), Some(new))
            if dsn.eq_ignore_ascii_case(to.name.as_str()) =>
        {
            return Ok(members::rename(
                hsm,
                caller,
                &to.name,
                &old.parse().map_err(invalid)?,
                Some(new),
            )?);
        }
        _ => {
            return Err(invalid(
                "arcd takes hmigrate, hrecall and hdelete of a data set, and rename and copy of a data set or member",
            ));
        }
    };
    if !catalog::is_visible(hsm, caller, &named.find(hsm, "Data set not cataloged")?) {
        return Err(rights::denied("use it").into());
    }
    tracing::info!(user = caller.login, "{} {to}", action.request.to_ascii_uppercase());
    Ok(if action.wait {
        hsm.queue.perform(hsm, caller, work)
    } else {
        hsm.queue.submit(hsm, caller.clone(), work, None).map(drop)
    }?)
}

pub(super) async fn delete(client: Client, Path(name): Path<String>) -> Reply {
    let named: Named = name.parse()?;
    client
        .run(move |hsm, caller| {
            if named.reference.generation.is_none()
                && catalog::generations::group(hsm, &named.reference.name)?.is_some()
            {
                groups::define(hsm, caller, &named.reference.name, None)?;
                return Ok(StatusCode::NO_CONTENT.into_response());
            }
            named.find(hsm, "Data set not cataloged")?;
            tracing::info!(user = caller.login, "SCRATCH {}", named.reference);
            match &named.reference.member {
                Some(member) => members::rename(hsm, caller, &named.reference.name, member, None),
                None => hsm.queue.perform(
                    hsm,
                    caller,
                    Work::Scratch { selection: Selection::of(named.target()), purge: false },
                ),
            }?;
            Ok(StatusCode::NO_CONTENT.into_response())
        })
        .await
}
