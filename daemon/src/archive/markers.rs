//! Matches markers with their records: markers that were moved, copied, forged or removed.

use std::collections::BTreeSet;

use arcd_proto::v1::MigrationState;

use crate::archive::Archive;
use crate::archive::assessment::Measure;
use crate::archive::catalog::records;
use crate::archive::directories::{Directories, Place};
use crate::archive::ledger::{DataSetRecord, Migration, State, StoredCopy, View};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::{CopyId, Name};
use crate::foundation::rights::{Caller, READ};
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};

/// Whether a marker is one that arcd made, or a copy of it by its owner or root: nobody else can
/// make a link that belongs to the file's owner.
pub fn is_genuine(marker: &Found, copy: &StoredCopy) -> bool {
    marker.status.uid == copy.permissions.uid
}

/// Whether `caller` may read a copy whose name lies in or below the directory of `place`.
pub fn may_read(caller: &Caller, copy: &StoredCopy, place: &Place) -> bool {
    // The directories as they were matter if they may since have been replaced by open ones.
    let marked = |found: &Found| is_genuine(found, copy) && marker::of(found) == Some(copy.id());
    caller.may(READ, &copy.permissions)
        && caller.may_pass(&place.dir.guards)
        && (caller.uid == copy.permissions.uid
            || caller.may_pass(&copy.guards)
            || place.found.as_ref().is_some_and(marked))
}

/// Whether a second marker counts: whether whoever made it could have read the data anyway.
pub fn is_entitled(archive: &Archive, marker: &Found, home: &Name, copy: &StoredCopy) -> bool {
    is_genuine(marker, copy) || {
        let maker =
            Caller::of_user(marker.status.uid, marker.status.gid).authorised(&archive.config());
        Directories::new(archive).look_up(home).is_ok_and(|place| may_read(&maker, copy, &place))
    }
}

pub fn not_entitled() -> Failure {
    Cause::Denied.because(
        "it is a marker of a file that its owner may not read; if its owner was changed, \
             change it back with chown -h, and recall it first",
    )
}

/// The owners of the markers that are not where their copy is recorded.
pub fn strays(archive: &Archive) -> BTreeSet<(CopyId, u32)> {
    let (daemon, mut strays) = (Caller::daemon(), BTreeSet::new());
    for volume in archive.volumes().primary.values() {
        for step in Walk::new(&Scope::whole(volume, false), &daemon).links_only() {
            let Step::DataSet(found) = step else { continue };
            let elsewhere =
                |id: &CopyId| matches!(archive.ledger.migration(&found.name, *id), Ok(None));
            strays.extend(marker::of(&found).filter(elsewhere).map(|id| (id, found.status.uid)));
        }
    }
    strays
}

/// The record of a marker, and the name that it is under. A marker that has been moved takes its
/// record along first.
pub fn record_of(archive: &Archive, marker: &Found, id: CopyId) -> Result<(Name, Migration)> {
    if let Some(migration) = archive.ledger.migration(&marker.name, id)? {
        return Ok((marker.name.clone(), migration));
    }
    let unknown =
        "it is a marker of a copy that this site does not have: deleted, or another site's";
    let (home, migration) =
        archive.ledger.migration_by_id(id)?.ok_or_else(|| Cause::NoCopy.because(unknown))?;
    // An offline volume may still hold the first marker (invariant 4).
    let left = match Directories::new(archive).look_up(&home) {
        Ok(Place { found, .. }) if found.as_ref().and_then(marker::of) != Some(id) => {
            // The backups of a name that has expired stay with that name.
            Some(found.is_none() && migration.expired.is_none())
        }
        _ => None,
    };
    match left.filter(|_| migration.state == State::Migrated && is_genuine(marker, &migration.copy))
    {
        Some(vacant) => Ok(move_record(archive, id, marker, vacant)?.unwrap_or((home, migration))),
        None => Ok((home, migration)),
    }
}

/// Like [`record_of`], unless the marker is a forgery.
pub fn entitled_record(archive: &Archive, marker: &Found, id: CopyId) -> Result<(Name, Migration)> {
    let (home, migration) = record_of(archive, marker, id)?;
    if is_entitled(archive, marker, &home, &migration.copy) {
        Ok((home, migration))
    } else {
        Err(not_entitled())
    }
}

/// Makes `marker` the one marker of a migrated copy.
pub fn move_record(
    archive: &Archive,
    id: CopyId,
    marker: &Found,
    with_backups: bool,
) -> Result<Option<(Name, Migration)>> {
    archive.ledger.update(|tx| {
        let Some((home, old)) = tx.migration_by_id(id)? else { return Ok(None) };
        let mut new = old.clone();
        new.copy.guards.clone_from(&marker.dir.guards);
        (new.unclaimed, new.expired) = (None, None);
        new.renamed = (home != marker.name).then(|| archive.now()).or(old.renamed);
        if old.state != State::Migrated {
            (new.state, new.since) = (State::Migrated, old.copy.copied);
        }
        tx.remove_migration(&home, &old)?;
        tx.add_migration(&marker.name, &new)?;
        let identity = records::identity_of(id);
        let record =
            tx.get::<DataSetRecord>(&home.key())?.filter(|record| record.identity == identity);
        if with_backups {
            tx.rename(&home, &marker.name)?;
        }
        if home != marker.name {
            let unrecorded =
                DataSetRecord { identity, created: old.copy.copied, ..DataSetRecord::default() };
            let (record, measure) = (record.unwrap_or(unrecorded), Measure::of_copy(&old.copy));
            let record = records::moved(archive, (&home, &marker.name), measure, record)?;
            tx.put(&marker.name.key(), &record);
        }
        archive.dsn_of(&marker.name).map_or(Ok(()), |dsn| tx.catalog(&dsn, &marker.name.volser))?;
        Ok(Some((marker.name.clone(), new)))
    })
}

/// Lets the markers in a scope that have been moved there take their records along.
pub fn follow(archive: &Archive, scope: &Scope, caller: &Caller) {
    for step in Walk::new(scope, caller).links_only() {
        if let Step::DataSet(found) = step {
            // One that cannot be matched is reported by the functions that need its copy.
            let _ = marker::of(&found).map(|id| record_of(archive, &found, id));
        }
    }
}

/// The state of a record, given what is at its name.
pub fn state_of(migration: &Migration, place: Option<&Place>) -> MigrationState {
    match (migration.state, place.map(|place| &place.found)) {
        (State::Recalled | State::Discarded, _) => MigrationState::Recalled,

        (_, Some(Some(found))) if marker::of(found) == Some(migration.copy.id()) => {
            MigrationState::Migrated
        }
        _ if migration.unclaimed.is_some() => MigrationState::Unclaimed,
        _ if migration.expired.is_some() => MigrationState::Expired,
        (_, None) => MigrationState::Offline,
        (_, Some(None)) => MigrationState::Missing,
        (_, Some(Some(_))) => MigrationState::Superseded,
    }
}

pub fn not_migrated() -> Failure {
    Cause::Already.because("it is on its primary volume")
}
