//! The catalog: data sets by name, with what their files cannot say of them.
//!
//! The volumes decide what exists. A record only adds to a file, and follows it when another
//! program renames, replaces or removes it.

pub mod allocate;
pub mod generations;
pub mod parents;
pub mod placement;
pub mod records;

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::dataset::{Geometry, Layout};
use arcd_parmlib::names::{Dsn, Mask, Reference};
use arcd_proto::v1;
use arcd_storage::container::FileKind;

use crate::archive::assessment::{self, Assessment, Assessor};
use crate::archive::directories::Directories;
use crate::archive::ledger::{DataSetRecord, View};
use crate::archive::{Archive, markers, targets};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::Name;
use crate::foundation::policy::Generation;
use crate::foundation::rights::{self, Caller};
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{Primary, marker};

/// The volumes that hold data sets.
pub fn volumes(archive: &Archive) -> Vec<Arc<Primary>> {
    archive.volumes().primary.values().filter(|volume| volume.holds_data_sets).cloned().collect()
}

/// The full name of what a reference means, leaving its member aside.
pub fn full_name(archive: &Archive, reference: &Reference) -> Result<Dsn> {
    reference.generation.map_or_else(
        || Ok(reference.name.clone()),
        |relative| generations::resolve(archive, &reference.name, relative),
    )
}

/// The data set of a name, migrated or not.
pub fn find(archive: &Archive, dsn: &Dsn) -> Result<Option<Found>> {
    let volumes = volumes(archive);
    match targets::locate(archive, &volumes.iter().collect::<Vec<_>>(), dsn) {
        Err(failure) if failure.cause == Cause::NotFound => Ok(None),
        name => Ok(Directories::new(archive).look_up(&name?)?.found),
    }
}

pub fn existing(archive: &Archive, dsn: &Dsn) -> Result<Found> {
    find(archive, dsn)?
        .ok_or_else(|| Cause::NotFound.because(format!("there is no data set {dsn}")))
}

/// Keeps others from creating this name, on any volume, and fails if it is taken.
pub fn reserve<'h>(archive: &'h Archive, dsn: &Dsn) -> Result<Lock<'h>> {
    let first = volumes(archive).into_iter().next().ok_or_else(placement::no_catalog)?;
    let lock = archive
        .locks
        .acquire(&Name::root(&first.volser).child(format!(".arcd-{dsn}").as_bytes()), || {});
    check_free(archive, dsn).map(|()| lock)
}

/// Fails if another volume has a data set of the name that `to` is about to get.
pub fn check_only_one(archive: &Archive, to: &Name) -> Result<()> {
    let Some(dsn) = archive.dsn_of(to) else { return Ok(()) };
    let has_it = |volume: &Arc<Primary>| {
        volume.volser != to.volser
            && volume
                .open()
                .and_then(|root| root.look_up(&to.path))
                .is_ok_and(|status| status.is_some())
    };
    volumes(archive).into_iter().find(has_it).map_or(Ok(()), |other| {
        Err(Cause::Exists.because(format!("{dsn} is on {}, and one name is one data set; replace it there, SCRATCH it first, or give NEWNAME", other.volser)))
    })
}

pub fn check_free(archive: &Archive, dsn: &Dsn) -> Result<()> {
    match (find(archive, dsn)?, generations::group(archive, dsn)?) {
        (Some(found), _) => {
            Err(Cause::Exists.because(format!("{dsn} exists already, on {}", found.name.volser)))
        }
        (_, Some(_)) => {
            Err(Cause::Exists.because(format!("{dsn} is a generation data group; name {dsn}(+1)")))
        }
        (None, None) => Ok(()),
    }
}

/// Assesses a data set, migrated or not, and says whether it is partitioned.
pub fn assess<'s>(
    archive: &Archive,
    assessor: &'s Assessor<'_>,
    found: &Found,
) -> Result<(Assessment<'s>, bool)> {
    let Some(id) = marker::of(found) else {
        return Ok((assessor.resident(found)?, found.status.is(FileKind::Directory)));
    };
    let (home, migration) = markers::entitled_record(archive, found, id)?;
    Ok((assessor.migrated(&home, &migration)?, migration.copy.kind == FileKind::Directory))
}

fn describe_with(archive: &Archive, assessor: &Assessor<'_>, found: &Found) -> Result<v1::DataSet> {
    let (Assessment { rules, facts, measure, last_used, .. }, partitioned) =
        assess(archive, assessor, found)?;
    let record: Option<DataSetRecord> = archive.ledger.get(&found.name.key())?;
    let layout = record.as_ref().map_or(Layout::UNDEFINED, DataSetRecord::layout);
    let used_tracks = layout.tracks(geometry(assessor.book.config, &assessor.volume), measure.size);
    let [data_class, storage_class, management_class] = rules.classes;
    Ok(v1::DataSet {
        name: String::from_utf8_lossy(&found.name.path).into(),
        volume: found.name.volser.to_string(),
        migrated: marker::of(found).is_some(),
        dsorg: if partitioned { "PO" } else { "PS" }.into(),
        dsntype: match record.as_ref().and_then(|record| record.is_library) {
            _ if !partitioned => "BASIC",
            Some(true) => "LIBRARY",
            _ => "PDS",
        }
        .into(),
        code_page: record.as_ref().and_then(|record| record.code_page).unwrap_or(0).into(),
        recfm: layout.format.to_string(),
        lrecl: layout.record_bytes,
        blksize: layout.block_bytes,
        size_bytes: measure.size,
        used_tracks,
        allocated_tracks: record
            .as_ref()
            .map_or(used_tracks, |record| record.allocated_tracks(used_tracks)),
        data_class,
        storage_class,
        management_class,
        storage_group: assessor.book.group.map(|(name, _)| name.to_string()).unwrap_or_default(),
        created_at: record.map_or_else(|| archive.now(), |record| record.created).0,
        expires: facts.expiry_date.map(|day| day.to_string()).unwrap_or_default(),
        relative_generation: match facts.generation {
            Some(Generation::Active(newer)) => Some(-newer.cast_signed()),
            _ => None,
        },
        rolled_off: facts.generation == Some(Generation::RolledOff),
        messages: Vec::new(),
        last_used_at: last_used.0,
    })
}

pub fn describe(archive: &Archive, dsn: &Dsn) -> Result<v1::DataSet> {
    let (config, found) = (archive.config(), existing(archive, dsn)?);
    describe_with(
        archive,
        &Assessor::complete(
            archive,
            &config,
            archive.volumes().primary(&found.name.volser)?,
            None,
        )?,
        &found,
    )
}

/// The track layout of a volume: that of its UNIT in ADDVOL, or else of its capacity's model.
pub fn geometry(config: &arcd_parmlib::config::Config, volume: &Primary) -> Geometry {
    let unit =
        config.volumes.get(&volume.volser).and_then(|added| added.unit.as_ref()?.parse().ok());
    if unit == Some(Geometry::D3380) { Geometry::D3380 } else { volume.geometry }
}

/// Whether the caller owns a data set or may read it.
pub fn is_visible(archive: &Archive, caller: &Caller, found: &Found) -> bool {
    let permissions = || match marker::of(found) {
        Some(id) => Some(markers::entitled_record(archive, found, id).ok()?.1.copy.permissions),
        None => Some(found.status.permissions(found.dir.handle(found.leaf()).acl().ok()?)),
    };
    caller.is_admin()
        || (caller.may_pass(&found.dir.guards)
            && permissions()
                .is_some_and(|own| own.uid == caller.uid || caller.may(rights::READ, &own)))
}

/// Says which of the volumes for which `wanted` holds are offline, and so are left out of a listing.
pub fn gaps(archive: &Archive, wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let is_left_out =
        |volume: &Arc<Primary>| wanted(volume.volser.as_str()) && volume.open().is_err();
    let gap = |volume: Arc<Primary>| {
        format!("volume {} is offline, so its data sets are not listed", volume.volser)
    };
    volumes(archive).into_iter().filter(is_left_out).map(gap).collect()
}

/// The first `most` data sets after the name `after` that match a mask, or all if there is none.
pub fn list(
    archive: &Archive,
    caller: &Caller,
    masks: &[Mask],
    after: &str,
    most: usize,
) -> Result<Vec<v1::DataSet>> {
    list_where(
        archive,
        caller,
        |dsn, _| {
            dsn.as_str() > after && (masks.is_empty() || masks.iter().any(|mask| mask.matches(dsn)))
        },
        most,
    )
}

/// The first `most` data sets that the caller may see, and for whose name and volume `wanted` holds.
pub fn list_where(
    archive: &Archive,
    caller: &Caller,
    wanted: impl Fn(&Dsn, &str) -> bool,
    most: usize,
) -> Result<Vec<v1::DataSet>> {
    let (config, mut all) = (archive.config(), BTreeMap::new());

    let readable = |volume: &&Arc<Primary>| {
        volume.open().is_ok_and(|root| {
            caller.may(rights::READ, &root.permissions) && caller.may_pass(&root.guards)
        })
    };
    for volume in volumes(archive).iter().filter(readable) {
        records::pick_up(archive, volume)?;
        let assessor = Assessor::complete(archive, &config, volume, None)?;
        let mut taken = 0;
        for step in Walk::new(&Scope::whole(volume, false), caller) {
            if let Step::DataSet(found) = step
                && taken < most
                && (assessment::holds_data(&found) || marker::of(&found).is_some())
                && let Some(dsn) =
                    volume.dsn_of(&found.name).filter(|dsn| wanted(dsn, volume.volser.as_str()))
                && is_visible(archive, caller, &found)
                && let Ok(described) = describe_with(archive, &assessor, &found)
            {
                taken += 1;
                all.insert((dsn, volume.volser.clone()), described);
            }
        }
    }
    Ok(all.into_values().take(most).collect())
}
