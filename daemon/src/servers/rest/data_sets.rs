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
use crate::functions::data_sets::{members, rename, transfer};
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

async fn json<T: serde::de::DeserializeOwned>(body: Body) -> Result<T, Refused> {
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
    fn allocation(&self, hsm: &Hsm, caller: &Caller) -> Result<Allocation, Refused> {
        let model = parsed(self.like.as_deref())?.map(|dsn| {
            if !catalog::is_visible(hsm, caller, &catalog::existing(hsm, &dsn)?) {
                return Err(rights::denied("read the model"));
            }
            catalog::describe(hsm, &dsn)
        });
        let model = model.transpose()?;
        let model = model.as_ref();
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
        let is_library = self
            .dsntype
            .as_deref()
            .is_some_and(|kind| ["LIBRARY", "PDS"].contains(&kind.to_ascii_uppercase().as_str()));
        let organisation = self
            .dsorg
            .as_deref()
            .map(|given| given.split('-').next().unwrap_or_default())
            .or(is_library.then_some("PO"));
        Ok(Allocation {
            classes: [
                parsed(self.dataclass.as_deref())?,
                parsed(self.storclass.as_deref())?,
                parsed(self.mgntclass.as_deref())?,
            ],
            organisation: parsed(organisation.or(model.map(|model| model.dsorg.as_str())))?,
            format: parsed(
                self.recfm
                    .as_deref()
                    .map(|format| format.trim_end_matches(['A', 'M']))
                    .or(model.map(|model| model.recfm.as_str())),
            )?,
            record_bytes: self.lrecl.or(model.map(|model| model.lrecl)).filter(|&bytes| bytes > 0),
            block_bytes: self
                .blksize
                .or(model.filter(|_| self.lrecl.is_none()).map(|model| model.blksize)),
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
            transfer::allocate(hsm, caller, &reference, &creation.allocation(hsm, caller)?)?;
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
                "arcd takes hmigrate, hrecall and hdelete of a data set, and rename of a data set or member",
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
