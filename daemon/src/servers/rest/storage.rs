//! The storage management routes, which show the SMS configuration in force.

use arcd_parmlib::acs::Stage;
use arcd_parmlib::names::Mask;
use arcd_parmlib::sms::{DataClass, ManagementClass, StorageGroup};
use axum::Json;
use axum::extract::{Path, Query};
use axum::http::{StatusCode, Uri};
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Client, Refused, Reply, invalid};
use crate::archive::Archive;
use crate::background::monitor::volumes;
use crate::foundation::rights::{self, Caller};

#[derive(Deserialize)]
struct Parameters {
    filter: Option<String>,
    offset: Option<usize>,
    limit: Option<usize>,
    #[serde(rename = "detail-data")]
    detail: Option<String>,
}

/// Numbers are given as text, and as no text if they are not set.
fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn days(value: Option<u32>) -> String {
    value.map_or("NOLIMIT".into(), |days| days.to_string())
}

fn word(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").to_uppercase()
}

fn data_class(name: &str, class: &DataClass) -> Value {
    json!({
        "dataClassName": name, "recfm": text(class.recfm), "recordLength": text(class.lrecl.map(|bytes| bytes.0)),
        "blockSize": text(class.blksize.map(|bytes| bytes.0)),
        "dsnType": text(class.dsorg.map(|dsorg| if dsorg.to_string() == "PO" { "PDS" } else { "BASIC" })),
        "primarySpaceAmount": text(class.primary_tracks.map(|tracks| tracks.0)), "secondarySpaceAmount": text(class.secondary_tracks.map(|tracks| tracks.0)),
        "spaceUnit": "TRACKS", "retpdAbsoluteDayOfYear": text(class.retention_days.map(|days| days.0)), "dataSetKeyLabelName": text(class.key_label.as_ref()),
    })
}

fn management_class(name: &str, class: &ManagementClass) -> Value {
    json!({
        "managementClassName": name, "expireAfterDaysNonUsage": days(class.expire_after_days_non_usage.0),
        "expireAfterDays": days(class.expire_after_days.0), "expireAfterDate": text(class.expire_after_date.map(|date| date.0)),
        "retentionLimit": days(class.retention_limit.0), "primaryDaysNonUsage": class.primary_days.0.to_string(),
        "level1DaysNonUsage": days(class.level1_days.0), "level2DaysNonUsage": days(class.level2_days.0), "cloudName": text(class.cloud.as_ref()),
        "commandOrAutoMigrate": word(class.migrate), "gdgElementsOnPrimary": text(class.gdg_elements_on_primary.map(|count| count.0)),
        "rolledOffGDSAction": text(class.rolled_off_action.map(word)), "backupFrequency": class.backup_frequency.0.to_string(),
        "versionsDataExists": class.versions_exists.0.to_string(), "versionsDataDeleted": class.versions_deleted.0.to_string(),
        "retainDaysOnlyBackup": days(class.retain_days_only.0), "retainDaysExtraBackups": days(class.retain_days_extra.0),
        "adminOrUserCommandBackup": word(class.command_backup), "autoBackup": class.auto_backup,
    })
}

fn storage_group(name: &str, group: &StorageGroup) -> Value {
    json!({
        "storageGroupName": name, "storageGroupType": "POOL", "volumes": group.volumes.iter().map(toml::Spanned::get_ref).collect::<Vec<_>>(),
        "numberOfVolumes": group.volumes.len().to_string(), "autoMigrate": word(group.auto_migrate), "autoBackup": group.auto_backup,
        "highThreshold": group.high_threshold.0.to_string(), "lowThreshold": group.low_threshold.0.to_string(),
        "guaranteedBackupFrequency": days(group.guaranteed_backup_frequency.0), "priority": group.priority.0.to_string(),
        "overflow": group.overflow, "status": word(group.status),
    })
}

/// The objects of a kind. The first field of each is its name.
fn objects(archive: &Archive, caller: &Caller, kind: &str) -> Result<Vec<Value>, Refused> {
    let sms = &archive.config().sms;
    let each = |stage, describe: &dyn Fn(&str) -> Option<Value>| {
        sms.names(stage).iter().filter_map(|name| describe(name.as_str())).collect()
    };
    Ok(match kind {
        "dataclasses" => each(Stage::Data, &|name| Some(data_class(name, sms.data_class(name)?))),
        "storageclasses" => each(Stage::Storage, &|name| {
            let class = sms.storage_class(name)?;
            Some(
                json!({"storageClassName": name, "graranttedSpace": class.guaranteed_space, "multitieredValueValidOnly": class.multi_tiered}),
            )
        }),
        "managementclasses" => each(Stage::Management, &|name| {
            Some(management_class(name, sms.management_class(name)?.1))
        }),
        "storagegroups" => each(Stage::Group, &|name| Some(storage_group(name, sms.group(name)?))),
        "acsroutines" => {
            let routines = Stage::ALL.into_iter().filter_map(|stage| sms.routines.get(stage));
            routines.map(|routine| json!({"acsRoutineType": routine.stage.name(), "sourceMember": routine.file})).collect()
        }
        "volumes" if !caller.is_admin() => return Err(rights::denied("list volumes").into()),
        "volumes" => {
            let primary = volumes::describe(archive, |volser, _| {
                archive.volumes().primary.contains_key(volser)
            })?;
            let volume = |volume: &arcd_proto::v1::Volume| {
                json!({
                    "volumeSerial": volume.volser, "storageGroupName": text(volume.volser.parse().ok().and_then(|volser| Some(sms.group_of(&volser)?.0))),
                    "status": if volume.online { "ONLINE" } else { "OFFLINE" },
                    "totalCapacity": (volume.capacity_bytes >> 20).to_string(), "freeSpace": (volume.free_bytes >> 20).to_string(),
                })
            };
            primary.iter().map(volume).collect()
        }
        _ => return Err(Refused(StatusCode::NOT_FOUND, "arcd has no such route".into())),
    })
}

fn name_of(object: &Value) -> &str {
    object.as_object().and_then(|fields| fields.values().next()?.as_str()).unwrap_or_default()
}

pub(super) async fn list(client: Client, Path(kind): Path<String>, uri: Uri) -> Reply {
    let Query(Parameters { filter, offset, limit, detail }) =
        Query::try_from_uri(&uri).map_err(invalid)?;
    if detail.is_some_and(|detail| !["Y", "N"].contains(&detail.to_ascii_uppercase().as_str()))
        || (filter.is_some() && offset.is_some())
    {
        return Err(invalid("detail-data is Y or N, and offset does not go with filter"));
    }
    let mask: Mask = filter.map_or(Ok(Mask::all()), |filter| filter.parse()).map_err(invalid)?;
    client.run(move |archive, caller| {
        if kind == "baseconfig" {
            let default = text(archive.config().sms.management_class("").map(|(name, _)| name.clone()));
            let base = json!({"defaultManagementClass": default, "defaultUnit": "3390", "bytesPerTrack": "56664", "tracksPerCylinder": "15", "systems": [archive.host]});
            return Ok(Json(base).into_response());
        }
        let mut all = objects(archive, caller, &kind)?;
        if offset.is_some_and(|offset| offset > 0 && offset >= all.len()) {
            return Err(invalid("offset is not below the number of objects"));
        }
        all.retain(|object| mask.matches_text(name_of(object)));
        let page: Vec<_> = all.into_iter().skip(offset.unwrap_or(0)).take(limit.filter(|&most| most > 0).unwrap_or(usize::MAX)).collect();
        Ok(Json(page).into_response())
    }).await
}

pub(super) async fn one(client: Client, Path((kind, name)): Path<(String, String)>) -> Reply {
    client
        .run(move |archive, caller| {
            let object = objects(archive, caller, &kind)?
                .into_iter()
                .find(|object| name_of(object).eq_ignore_ascii_case(&name));
            object
                .map(|object| Json(object).into_response())
                .ok_or_else(|| Refused(StatusCode::NOT_FOUND, format!("there is no {name}")))
        })
        .await
}
