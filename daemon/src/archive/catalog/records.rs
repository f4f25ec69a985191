//! Keeps the catalog's records in step with the files that they describe.

use std::collections::HashMap;
use std::sync::Arc;

use arcd_parmlib::dataset::Layout;

use crate::archive::assessment::{self, Assessor, Measure};
use crate::archive::directories::Directories;
use crate::archive::ledger::{COMMIT_RECORDS, DataSetRecord, Migration, State, Tx, View};
use crate::archive::{Archive, markers};
use crate::foundation::failure::{Failure, Result};
use crate::foundation::name::{CopyId, Name};
use crate::foundation::rights::Caller;
use crate::primary::attributes::{Status, mix};
use crate::primary::scope::Scope;
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{Primary, marker};

/// A data set may grow by its secondary amount this many times.
const SECONDARY_EXTENTS: u64 = 15;

impl DataSetRecord {
    pub fn layout(&self) -> Layout {
        let layout = |(format, record_bytes, block_bytes): &(String, u32, u32)| {
            Layout::new(
                format.parse().ok(),
                Some(*record_bytes).filter(|&bytes| bytes > 0),
                Some(*block_bytes),
            )
            .ok()
        };
        self.layout.as_ref().and_then(layout).unwrap_or(Layout::UNDEFINED)
    }

    /// The tracks of the extents that hold `used` tracks.
    pub fn allocated_tracks(&self, used: u64) -> u64 {
        let (primary, secondary) = self.space.unwrap_or_default();
        u64::from(primary)
            + used.saturating_sub(primary.into()).next_multiple_of(secondary.max(1).into())
    }

    pub fn most_tracks(&self) -> Option<u64> {
        self.space.map(|(primary, secondary)| {
            u64::from(primary) + SECONDARY_EXTENTS * u64::from(secondary)
        })
    }
}

/// What a record knows a migrated data set by.
pub fn identity_of(id: CopyId) -> u64 {
    id.key().into_iter().fold(1, |hash, byte| mix(hash, byte.into()))
}

/// The record of a file that is seen for the first time. A data set that another program has
/// rewritten keeps its attributes, but its age begins anew, and no past date or roll-off can expire it.
pub fn succeeding(
    archive: &Archive,
    name: &Name,
    old: Option<DataSetRecord>,
    status: &Status,
) -> DataSetRecord {
    let (created, identity) = (archive.now(), status.identity());
    let new = DataSetRecord { identity, created, ..DataSetRecord::default() };
    match old.filter(|_| archive.dsn_of(name).is_some()) {
        // A volume that has been copied to another disk has all its files anew.
        Some(DataSetRecord {
            classes,
            layout,
            space,
            expiry,
            rolled_off,
            transitioned,
            is_library,
            code_page,
            ..
        }) => DataSetRecord {
            is_library,
            code_page,
            rolled_off,
            spared: rolled_off.then_some(true),
            transitioned,
            classes,
            layout,
            space,
            expiry: expiry.filter(|&day| day > archive.day(created)),
            ..new
        },
        None => new,
    }
}

/// The record of a resident file, which is a new one unless the catalog's is of this very file.
pub fn of_file(
    archive: &Archive,
    view: &impl View,
    name: &Name,
    status: &Status,
) -> Result<DataSetRecord> {
    Ok(match view.get::<DataSetRecord>(&name.key())? {
        Some(record) if record.identity == status.identity() => record,
        old => succeeding(archive, name, old, status),
    })
}

/// The record under a name, if that is a data set's.
pub fn of_data_set(archive: &Archive, name: &Name) -> Result<Option<DataSetRecord>> {
    archive.dsn_of(name).map_or(Ok(None), |_| archive.ledger.get(&name.key()))
}

/// Hands the record of a file, if it has one, to its migration copy.
pub fn migrated(
    archive: &Archive,
    tx: &mut Tx<'_>,
    name: &Name,
    status: &Status,
    id: CopyId,
) -> Result<()> {
    if tx.get::<DataSetRecord>(&name.key())?.is_some() {
        let record = of_file(archive, tx, name, status)?;
        tx.put(&name.key(), &DataSetRecord { identity: identity_of(id), ..record });
    }
    Ok(())
}

/// Hands the record of a migration copy back to a file. A recall counts as a use.
pub fn returned(
    archive: &Archive,
    tx: &mut Tx<'_>,
    name: &Name,
    status: &Status,
    id: CopyId,
) -> Result<()> {
    let mut record = match tx.get::<DataSetRecord>(&name.key())? {
        Some(record) if record.identity == identity_of(id) => {
            DataSetRecord { identity: status.identity(), ..record }
        }

        _ => of_file(archive, tx, name, status)?,
    };
    record.used = Some(archive.now());
    Ok(tx.put(&name.key(), &record))
}

/// The record of a data set under its new name. If other rules apply there, their clock starts today.
pub fn moved(
    archive: &Archive,
    (from, to): (&Name, &Name),
    measure: Measure,
    mut record: DataSetRecord,
) -> Result<DataSetRecord> {
    let (config, volumes) = (archive.config(), archive.volumes());
    // Without a class, its volume decides, and what its name ends in.
    let rules_at = |name: &Name| {
        let assessor = Assessor::new(archive, &config, volumes.primary(&name.volser)?);
        let assessed = assessor.assess(name, measure, Some(&record));
        Ok::<_, Failure>((assessed.rules.class_name(), assessed.schedule.expire))
    };
    if rules_at(from).ok() != Some(rules_at(to)?) {
        record.reclassed = Some(archive.day(archive.now()));
    }
    Ok(record)
}

/// Gives the record and the backups of a resident data set to its new name.
pub fn rename(
    archive: &Archive,
    tx: &mut Tx<'_>,
    from: &Name,
    to: &Name,
    measure: Measure,
) -> Result<()> {
    tx.rename(from, to)?;
    if let Some(record) = tx.get(&to.key())? {
        tx.put(&to.key(), &moved(archive, (from, to), measure, record)?);
    }
    Ok(())
}

/// Brings along the backups that a data set's name has on another volume, where nothing has that name any more.
pub fn gather_versions(archive: &Archive, tx: &mut Tx<'_>, to: &Name) -> Result<()> {
    for volume in super::volumes(archive).iter().filter(|volume| volume.volser != to.volser) {
        let old = Name { volser: volume.volser.clone(), path: to.path.clone() };
        let is_vacant =
            || Directories::new(archive).look_up(&old).is_ok_and(|place| place.found.is_none());
        // A migration copy whose marker is missing may still come back to that place.
        if tx.backup_set(&old)?.newest.is_some()
            && is_vacant()
            && !tx.all::<Migration>(&old.key())?.iter().any(Migration::is_current)
        {
            tx.remove::<DataSetRecord>(&old.key());
            tx.rename(&old, to)?;
        }
    }
    Ok(())
}

/// Gives each name a record of what is there now, or none if nothing is. Names that are being
/// worked on are left to a later call.
pub fn refresh(archive: &Archive, names: &[Name]) -> Result<()> {
    enum Now {
        File(Status),
        Migrated(CopyId),
        Gone,
    }
    for names in names.chunks(COMMIT_RECORDS) {
        let (mut directories, mut seen) = (Directories::new(archive), Vec::new());
        for name in names {
            let (Some(lock), Ok(place)) =
                (archive.locks.try_acquire(name), directories.look_up(name))
            else {
                continue;
            };
            let now = match place.found {
                Some(found) if assessment::holds_data(&found) => Now::File(found.status),
                found => {
                    let unmarked = || {
                        Some(
                            archive
                                .ledger
                                .migrations(name)
                                .ok()?
                                .into_iter()
                                .rfind(|m| m.state == State::Migrated)?
                                .copy
                                .id(),
                        )
                    };
                    found
                        .as_ref()
                        .and_then(marker::of)
                        .or_else(unmarked)
                        .map_or(Now::Gone, Now::Migrated)
                }
            };
            seen.push((name, now, lock));
        }
        archive.ledger.update(|tx| {
            for (name, now, _) in &seen {
                let key = name.key();
                match now {
                    Now::File(status) => {
                        let record = of_file(archive, tx, name, status)?;
                        tx.put(&key, &record);
                    }
                    Now::Migrated(id) => {
                        let identity = identity_of(*id);
                        if tx.get::<DataSetRecord>(&key)?.is_none_or(|old| old.identity != identity)
                        {
                            tx.put(
                                &key,
                                &DataSetRecord {
                                    created: archive.now(),
                                    identity,
                                    ..DataSetRecord::default()
                                },
                            );
                        }
                    }
                    Now::Gone => tx.remove::<DataSetRecord>(&key),
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// Takes note of the data sets that other programs have put on a volume, renamed or removed.
pub fn pick_up(archive: &Archive, volume: &Arc<Primary>) -> Result<()> {
    let (scope, daemon) = (Scope::whole(volume, false), Caller::daemon());
    volume.open()?;
    markers::follow(archive, &scope, &daemon);
    let records = archive.ledger.scan::<DataSetRecord>(&scope.key_prefix()).named();
    let mut unmatched: HashMap<_, _> = records
        .map(|row| row.map(|(name, record)| (name, record.identity)))
        .collect::<Result<_>>()?;
    let mut new = Vec::new();
    for step in Walk::new(&scope, &daemon) {
        let Step::DataSet(found) = step else { continue };
        let identity = marker::of(&found).map_or_else(|| found.status.identity(), identity_of);
        if unmatched.get(&found.name) == Some(&identity) {
            unmatched.remove(&found.name);
        } else if volume.dsn_of(&found.name).is_some() {
            new.push((found, identity));
        }
    }
    let former: HashMap<_, _> =
        unmatched.iter().map(|(name, identity)| (*identity, name)).collect();
    for (found @ Found { name, .. }, identity) in &new {
        if let Some(&old) = former.get(identity)
            && let Ok(measure) = Measure::of(found)
            && let Some(_locks) =
                archive.locks.try_acquire(old).zip(archive.locks.try_acquire(name))
        {
            archive.ledger.update(|tx| {
                rename(archive, tx, old, name, measure)?;
                tx.change_record(name, |record| record.rolled_off = false)
            })?;
        }
    }
    let names: std::collections::HashSet<_> =
        unmatched.into_keys().chain(new.into_iter().map(|(found, _)| found.name)).collect();
    refresh(archive, &Vec::from_iter(names))
}
