//! What there is: each data set of the primary volumes, with its copies.

mod listings;

use arcd_parmlib::request::Selection;
use arcd_storage::container::FileKind;

use crate::archive::assessment::{self, Assessment, Assessor};
use crate::archive::ledger::{BackupSet, Container, Migration, Version, View};
use crate::archive::omissions::Omission;
use crate::archive::{Archive, markers, targets};
use crate::foundation::failure::{Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::Caller;
use crate::primary::marker;
use crate::primary::scope::Scope;
use crate::primary::source::{Options, Source};
use crate::primary::walk::{Found, Step, Walk};

pub use self::listings::Listings;

/// A data set, resident or migrated.
pub struct Entry {
    pub found: Found,
    pub migrated: Option<(Migration, Container)>,
    pub backups: BackupSet,
}

impl Entry {
    /// `None` for what holds no data: a link, a device, or a marker that stands for nothing.
    pub fn of(archive: &Archive, found: Found) -> Result<Option<Self>> {
        let migration =
            marker::of(&found).and_then(|id| markers::entitled_record(archive, &found, id).ok());
        if migration.is_none() && !assessment::holds_data(&found) {
            return Ok(None);
        }
        let migrated = match migration {
            Some((home, migration)) => {
                // Its copy may be moving just now.
                let now = || {
                    archive.ledger.migration(&home, migration.copy.id()).and_then(|now| {
                        archive.ledger.container(
                            now.map_or(migration.copy.container, |now| now.copy.container),
                        )
                    })
                };
                let container =
                    archive.ledger.container(migration.copy.container).or_else(|_| now())?;
                Some((migration, container))
            }
            None => None,
        };
        Ok(Some(Self { backups: archive.ledger.backup_set(&found.name)?, found, migrated }))
    }

    pub fn tier(&self) -> &'static str {
        self.migrated.as_ref().map_or("PRIMARY", |(_, container)| container.tier.name())
    }

    pub fn versions(&self) -> u32 {
        self.backups.older + u32::from(self.backups.newest.is_some())
    }

    /// Whether its newest version has its present data, as far as can be told without reading them.
    pub fn has_current_backup(&self) -> bool {
        let (Some(Version { copy, stamp, .. }), status) =
            (&self.backups.newest, &self.found.status)
        else {
            return false;
        };
        match &self.migrated {
            Some((migration, _)) => migration.copy.digest == copy.digest,
            None if status.is(FileKind::Directory) => {
                Source::open(&self.found, Options { members: true, leased: false })
                    .is_ok_and(|now| arcd_storage::container::shape(&now.entries) == copy.shape)
            }
            None => {
                *stamp == Some(status.stamp())
                    || (status.size, status.modified) == (copy.size, copy.modified)
            }
        }
    }
}

/// The scopes of a selection; with no target, every volume that is online.
pub fn scopes(archive: &Archive, selection: &Selection) -> Result<Vec<Scope>> {
    if selection.targets.is_empty() {
        return Ok(archive
            .volumes()
            .primary
            .values()
            .filter(|volume| volume.open().is_ok())
            .map(|volume| Scope::whole(volume, false))
            .collect());
    }
    targets::resolve(archive, selection)
        .map(|scope| scope.map_err(|(target, why)| why.cause.because(format!("{target}: {why}"))))
        .collect()
}

/// Gives `each` every data set with what the policy makes of it, for as long as it returns true.
/// `left_out` is told of each volume and directory that cannot be read.
pub fn assess_each(
    archive: &Archive,
    selection: &Selection,
    left_out: impl Fn(&Name, &Failure),
    mut each: impl FnMut(&Entry, &Assessment<'_>) -> bool,
) -> Result<()> {
    let (config, daemon) = (archive.config(), Caller::daemon());
    for volume in archive.volumes().primary.values().filter(|_| selection.targets.is_empty()) {
        volume.open().err().inspect(|why| left_out(&Scope::whole(volume, false).name, why));
    }
    for scope in scopes(archive, selection)? {
        let assessor = Assessor::complete(archive, &config, &scope.volume, None)?;
        for step in Walk::new(&scope, &daemon) {
            let entry = match step {
                Step::DataSet(found) => Entry::of(archive, found)?,
                Step::Failed(name, why) if name == scope.name => return Err(why),
                Step::Failed(name, why) => {
                    left_out(&name, &why);
                    None
                }
                _ => None,
            };
            let Some(entry) = entry else { continue };
            let assessed = match &entry.migrated {
                Some((migration, _)) => assessor.migrated(&entry.found.name, migration),
                None => assessor.resident(&entry.found),
            };
            // One that cannot be measured has just gone.
            if assessed.is_ok_and(|assessed| !each(&entry, &assessed)) {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// Gives `each` the mounts and links of a selection behind which lie data that no backup reaches.
pub fn omissions(
    archive: &Archive,
    selection: &Selection,
    mut each: impl FnMut(&Name, Omission),
) -> Result<()> {
    let daemon = Caller::daemon();
    for scope in scopes(archive, selection)? {
        for step in Walk::new(&scope, &daemon).links_only() {
            if let Some(omission) = crate::archive::omissions::at(archive, &daemon, &scope, &step) {
                each(step.name(), omission);
            }
        }
    }
    Ok(())
}
