//! `arcd rebuild`: makes the control data sets of a stopped site anew.
//!
//! From the media they are built beside the old ones, which are moved aside only at the end and
//! never removed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arcd_storage::Id;
use arcd_storage::cds::{
    self, BACKUP_DIRECTORY, Changes, DATABASE_DIRECTORY, JOURNAL_DIRECTORY, LocalStore, Store,
    Table,
};
use arcd_storage::container::Purpose;
use arcd_storage::disk::{self, Disk};
use arcd_storage::medium::Placement;
use arcd_storage::tape::Urgency;

use crate::archive::ledger::{
    self, ActiveSms, BackupSet, CatalogEntry, Container, CycleStart, DataSetRecord, ExpiryGuard,
    GenerationGroup, Image, ImageKind, LastRebuild, Migration, Parent, RuleReach, State,
    StoredDefinition, Tx, Version, View, VolumeRecord, record_in,
};
use crate::archive::media::CopyReader;
use crate::archive::{images, markers};
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::rights::Caller;
use crate::foundation::site::{PARMLIB, Site};
use crate::functions::imaging::{self, Packed};
use crate::functions::salvage::UnrecordedSearch;
use crate::primary::dir::shown;
use crate::primary::os;
use crate::primary::scope::Scope;
use crate::programs::run::{self, Options};
use crate::programs::{move_cds, startup};
use crate::queue::hsm::Hsm;

const DIRECTORIES: [&str; 3] = [JOURNAL_DIRECTORY, BACKUP_DIRECTORY, DATABASE_DIRECTORY];
const WORKSHOP: &str = "cds-rebuild";
/// Where the `arcd.toml` and `parmlib/` of a backup on the media are left.
const OLD_FILES: &str = "from-backup";

/// What a rebuild has to say.
#[derive(Debug, Default)]
pub struct Rebuilt {
    /// What the operator should know of the result.
    pub notes: Vec<String>,
    /// What it could not read, or found amiss.
    pub warnings: Vec<String>,
}

/// # Errors
/// If the daemon is running, the site's files are invalid, or the new records cannot be written.
pub fn rebuild(options: Options, from_media: bool) -> anyhow::Result<Rebuilt> {
    let site = Site::load(&options.site)?;
    let (disk, _lock) = (Arc::clone(&options.disk), run::lock(&site.root)?);
    if site.description.plex.is_none() {
        return in_site(site, options, from_media, &[]);
    }
    // A plex has no journal.
    let database = move_cds::without_hosts(&site, &disk)?;
    anyhow::ensure!(
        from_media || !database.is_filled()?,
        "PostgreSQL has this site's control data sets; --from-media builds new ones all the same"
    );
    let mut outcome = in_site(Site::load(&options.site)?, options, true, &[])?;
    outcome.notes.extend(move_cds::upload(&site, &database, &disk)?);
    Ok(outcome)
}

/// An empty place in which to build control data sets.
pub(crate) fn workshop(root: &Path) -> PathBuf {
    let _ = std::fs::remove_dir_all(root.join(WORKSHOP));
    root.join(WORKSHOP)
}

/// On a volume that is lost, no marker can say which migration copies were in use. The newest of each name is
/// taken to be, unless a later backup has other data.
fn claim_copies(hsm: &Hsm, volser: &arcd_parmlib::names::Volser) -> Result<()> {
    for row in hsm.ledger.scan::<Migration>(&Name::root(volser).tree_key()).named() {
        let (name, Migration { copy, unclaimed, .. }) = row?;
        let saved = hsm
            .ledger
            .backup_set(&name)?
            .newest
            .map(|newest| newest.copy)
            .filter(|saved| saved.digest != copy.digest);
        let others = hsm.ledger.migrations(&name)?.into_iter().map(|other| other.copy).chain(saved);
        if unclaimed.is_some()
            && others.map(|other| other.order()).all(|order| order <= copy.order())
        {
            hsm.ledger
                .update(|tx| tx.change_migration(&name, copy.id(), |own| own.unclaimed = None))?;
        }
    }
    Ok(())
}

/// `lost` are the primary volumes that are known to be new and empty.
pub(super) fn in_site(
    site: Site,
    options: Options,
    from_media: bool,
    lost: &[arcd_parmlib::names::Volser],
) -> anyhow::Result<Rebuilt> {
    let (root, disk) = (site.root.clone(), Arc::clone(&options.disk));
    let mut outcome = Rebuilt::default();
    if !from_media {
        match replay(&root, &disk) {
            Ok(()) => return Ok(outcome.replayed("their last backup")),
            Err(fault) => {
                outcome.notes.push(format!("The backup and the journal do not suffice: {fault}."));
            }
        }
    }
    let workshop = workshop(&root);
    LocalStore::create(&workshop, Arc::clone(&disk))?;
    let store = Arc::new(LocalStore::open(&workshop, Arc::clone(&disk), u64::MAX)?);
    let (hsm, member) = startup::assemble(site, store, options)?;
    let strays = outcome.search(&hsm)?;
    let fetched = fetch_backup(&hsm, &workshop, &mut outcome)?;
    if let Some(path) = fetched.as_ref().filter(|_| !from_media && root.join("journal").is_dir())
        && replay_from(&root, &disk, path).is_ok()
    {
        let _ = [workshop, root.join(OLD_FILES)].map(std::fs::remove_dir_all);
        return Ok(Rebuilt::default().replayed("a backup that was found on the media"));
    }
    let mut backups = [LocalStore::backups(&root)?, fetched.into_iter().collect()].concat();
    backups.sort_by(|a, b| b.file_name().cmp(&a.file_name()));
    let backup = backups.into_iter().find(|path| cds::read_backup(path, &mut |_| Ok(())).is_ok());
    inherit(&hsm, backup.as_deref(), definitions)?;
    hsm.ledger.update(|tx| {
        Ok(hsm
            .volumes()
            .paths
            .keys()
            .for_each(|volser| tx.put(volser.as_str().as_bytes(), &VolumeRecord::default())))
    })?;
    startup::define(&hsm, member, |hsm, definition| {
        Ok(drop(hsm.change_config(|config| config.define(definition))))
    })?;
    outcome.warnings.extend(strays.take_all(&hsm));
    let order = hsm.ledger.sequence.next(hsm.now());
    hsm.ledger.update(|tx| {
        tx.witness(order);
        Ok(tx.put(&[], &LastRebuild(order)))
    })?;
    inherit(&hsm, backup.as_deref(), history)?;
    let has_read_all = outcome.warnings.is_empty();
    outcome.check_bases(&hsm)?;
    outcome.warnings.extend(crate::functions::snapshots::adopt::run(&hsm)?);
    outcome.check_holders(&hsm, has_read_all)?;
    backup.iter().try_for_each(|backup| outcome.check_against(&hsm, backup))?;
    lost.iter().try_for_each(|volser| claim_copies(&hsm, volser))?;
    outcome.sum_up(&hsm, backup.is_some())?;
    outcome.advise(&hsm)?;
    if let Err(failure) = crate::archive::ownership::claims::overtake(&hsm, false) {
        outcome.notes.push(format!("Give AUDIT ALL FIX once this is put right: {failure}."));
    }
    hsm.ledger.store().back_up()?;
    hsm.ledger.store().close()?;
    outcome.notes.extend(
        put_in_place(&root, &*disk)?
            .map(|old| format!("What was left of the old ones is in {}.", shown(&old))),
    );
    Ok(outcome)
}

fn replay(root: &Path, disk: &Arc<dyn Disk>) -> arcd_storage::Result<()> {
    let store = LocalStore::open(root, Arc::clone(disk), u64::MAX)?;
    store.restore().and_then(|()| store.close())
}

fn replay_from(root: &Path, disk: &Arc<dyn Disk>, backup: &Path) -> anyhow::Result<()> {
    let place = root.join(BACKUP_DIRECTORY).join(backup.file_name().unwrap_or_default());
    disk::create_private_directory(&root.join(BACKUP_DIRECTORY))?;
    std::fs::copy(backup, &place)?;
    Ok(replay(root, disk)?)
}

/// Writes the newest backup of the control data sets that the media have into `workshop`.
fn fetch_backup(hsm: &Hsm, workshop: &Path, outcome: &mut Rebuilt) -> Result<Option<PathBuf>> {
    let fetch = |image: &Image| {
        let (mut copy_reader, mut backup, mut is_whole) =
            (CopyReader::new(hsm, Urgency::Recall), None, true);
        let _ = std::fs::remove_dir_all(hsm.site.root.join(OLD_FILES));
        for part in
            hsm.ledger.parts(image.id)?.iter().filter(|part| part.header.purpose == Purpose::Image)
        {
            for Packed { name, copy, .. } in imaging::members(hsm, part)? {
                let directory = match str::from_utf8(name.parent_path()) {
                    Ok(BACKUP_DIRECTORY) => workshop.into(),
                    Ok(PARMLIB) => hsm.site.root.join(OLD_FILES).join(PARMLIB),
                    _ => hsm.site.root.join(OLD_FILES),
                };
                let path = directory.join(os(name.leaf()));
                let written = copy_reader.fetch(&copy).and_then(|(member, reader, locator)| {
                    disk::create_private_directory(&directory)?;
                    Ok(std::io::copy(
                        &mut reader.data(&member, &locator),
                        &mut disk::create_private(&path)?,
                    )?)
                });
                if directory == workshop {
                    backup = Some(written.map(|_| path));
                } else {
                    is_whole &= written.is_ok();
                }
            }
        }
        // Half a configuration must not be put in the place of a whole one.
        if !is_whole {
            let _ = std::fs::remove_dir_all(hsm.site.root.join(OLD_FILES));
        }
        backup.ok_or_else(|| Cause::Damaged.because("a part of it is missing"))?
    };
    let all = hsm.ledger.images(|image| image.kind == ImageKind::Control)?;
    Ok(all.iter().find_map(|image| {
        fetch(image)
            .map_err(|failure: Failure| {
                outcome.warnings.push(format!("{image} cannot be read: {failure}"));
            })
            .ok()
    }))
}

/// Gives `take` the rows of an old backup.
fn inherit(
    hsm: &Hsm,
    backup: Option<&Path>,
    take: fn(&mut Tx<'_>, Table, &[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let mut outcome = Ok(());
    let mut apply = |changes: &Changes| {
        let mut rows =
            changes.iter().filter_map(|((table, key), value)| Some((*table, key, value.as_ref()?)));
        outcome = outcome.clone().and_then(|()| {
            hsm.ledger
                .update(|tx| rows.try_for_each(|(table, key, value)| take(tx, table, key, value)))
        });
        Ok(())
    };
    backup.map_or(Ok(()), |path| cds::read_backup(path, &mut apply))?;
    outcome
}

/// Takes over the records that refer to no copy.
#[expect(clippy::unnecessary_wraps, reason = "as `inherit` wants it")]
fn definitions(tx: &mut Tx<'_>, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
    macro_rules! keep {
        ($($kind:ty),*) => { $(if let Some((key, record)) = record_in::<$kind>(table, key, value) { tx.put(key, &record); })* };
    }
    keep!(
        StoredDefinition,
        CycleStart,
        ActiveSms,
        ExpiryGuard,
        GenerationGroup,
        CatalogEntry,
        DataSetRecord,
        Parent,
        RuleReach
    );
    Ok(())
}

/// Takes over what ALTERDS has set, a dump's later expiry, and that a file was deleted, if no later
/// version says otherwise.
fn history(tx: &mut Tx<'_>, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
    if let Some((key, old)) = record_in::<Image>(table, key, value)
        && let Some(image) = tx.get::<Image>(key)?
    {
        let expires = image.expires.zip(old.expires).map(|(one, other)| one.max(other));
        tx.put(key, &Image { expires, ..image });
    }
    let Some((name, old)) = record_in::<BackupSet>(table, key, value)
        .and_then(|(key, old)| Some((Name::from_key(key)?, old)))
    else {
        return Ok(());
    };
    let gone = old.newest.filter(|newest| newest.deleted.is_some());
    if gone.is_none() && old.keep.or(old.frequency_days).is_none() && !old.mount_point {
        return Ok(());
    }
    tx.change_backups(&name, |set, versions| {
        (set.keep, set.frequency_days, set.mount_point) =
            (old.keep, old.frequency_days, old.mount_point);
        if let Some((newest, gone)) = versions
            .first_mut()
            .zip(gone)
            .filter(|(newest, gone)| newest.copy.id() == gone.copy.id())
        {
            newest.deleted = gone.deleted;
        }
    })
}

/// Returns where the old ones went, if there were any.
pub(crate) fn set_aside(root: &Path, disk: &dyn Disk) -> anyhow::Result<Option<PathBuf>> {
    let aside = root.join(format!("cds-replaced-{}", Id::generate()));
    for name in DIRECTORIES
        .iter()
        .filter(|name| disk::list_directory(&root.join(name)).is_ok_and(|all| !all.is_empty()))
    {
        // A directory that is a link or a mount point stays where it is, and its contents move.
        move_contents(&root.join(name), &aside.join(name), disk)?;
    }
    disk.sync_directory(root)?;
    Ok(aside.exists().then_some(aside))
}

/// Puts those of the workshop in the place of the old ones, and returns as [`set_aside`] does.
pub(crate) fn put_in_place(root: &Path, disk: &dyn Disk) -> anyhow::Result<Option<PathBuf>> {
    let (workshop, aside) = (root.join(WORKSHOP), set_aside(root, disk)?);
    for name in DIRECTORIES {
        move_contents(&workshop.join(name), &root.join(name), disk)?;
    }
    disk.sync_directory(root)?;
    std::fs::remove_dir_all(&workshop)?;
    Ok(aside)
}

fn move_contents(from: &Path, to: &Path, disk: &dyn Disk) -> anyhow::Result<()> {
    disk::create_private_directory(to)?;
    for path in disk::list_directory(from)? {
        let place = to.join(path.file_name().unwrap_or_default());
        match std::fs::rename(&path, &place) {
            Err(error) if error.kind() != ErrorKind::CrossesDevices => return Err(error.into()),
            Err(_) if path.is_dir() => {
                move_contents(&path, &place, disk)
                    .and_then(|()| Ok(std::fs::remove_dir(&path)?))?;
            }
            Err(_) => std::fs::copy(&path, &place)
                .and_then(|_| File::open(&place)?.sync_all())
                .and_then(|()| std::fs::remove_file(&path))?,
            Ok(()) => {}
        }
    }
    Ok(disk.sync_directory(to)?)
}

impl Rebuilt {
    fn replayed(mut self, source: &str) -> Self {
        self.notes.push(format!("The control data sets are built anew from {source} and the journal. Once the daemon runs, AUDIT ALL compares them with the media."));
        self
    }

    /// Finds this site's containers, and records the images among them.
    fn search(&mut self, hsm: &Hsm) -> anyhow::Result<UnrecordedSearch> {
        hsm.media.library.set_attendant(super::attendant::on_terminal());
        if hsm.media.library.hardware().is_some_and(|real| !real.has_changer)
            && !std::io::IsTerminal::is_terminal(&std::io::stdin())
        {
            self.warnings.push(
                "only the tapes in the drives were read; on a terminal, arcd asks for the others"
                    .into(),
            );
        }
        let (mut strays, faults) = UnrecordedSearch::find(hsm, &|_, _| true);
        self.warnings.extend(faults.iter().map(|fault| {
            format!("not read: {fault}; once it can be, repeat this with --from-media")
        }));
        let others: BTreeSet<_> = strays
            .all
            .extract_if(.., |stray| {
                crate::archive::media::is_foreign_at(hsm, stray.header.site, &stray.placement)
            })
            .map(|stray| stray.header.site)
            .collect();
        for other in others {
            let text = format!(
                "some media were written by the site {other}, and are left alone; to take that site's place, use `arcd init --site-id {other}`"
            );
            anyhow::ensure!(
                !strays.all.is_empty(),
                "no medium holds anything of this site, {}, and nothing has been changed: {text}",
                hsm.site.id
            );
            self.warnings.push(text);
        }
        for image in strays.images(hsm) {
            match image.and_then(|image| Ok((strays.adopt_image(hsm, &image)?, image))) {
                Ok((0, _)) => {}
                Ok((missing, image)) => self
                    .warnings
                    .push(format!("{} lacks {missing} of its parts", images::dated(hsm, &image))),
                Err(failure) => {
                    self.warnings.push(format!("an image cannot be recorded: {failure}"));
                }
            }
        }
        for image in
            hsm.volumes().paths.keys().flat_map(|volser| imaging::tree::discover(hsm, volser))
        {
            hsm.ledger.update(|tx| Ok(tx.put_image(&image)))?;
        }
        Ok(strays)
    }

    /// With every medium read, a version that lacks a base of its own and that another builds on had been
    /// deleted. It is retained, and no longer listed. Any other that lacks one is lost.
    fn check_bases(&mut self, hsm: &Hsm) -> Result<()> {
        let has_read_all = self.warnings.is_empty();
        for row in hsm.ledger.scan::<BackupSet>(&[]).named() {
            let (name, set) = row?;
            let all = hsm.ledger.versions(&name, &set)?;
            let (broken, whole): (Vec<_>, Vec<_>) =
                all.iter().partition(|version| set.lacks_a_base(&all, &version.copy));
            let (mere, lost): (Vec<&Version>, Vec<_>) = broken.into_iter().partition(|version| {
                has_read_all && whole.iter().any(|other| other.copy.needs(version.copy.id()))
            });
            if !mere.is_empty() {
                hsm.ledger.update(|tx| {
                    tx.change_backups(&name, |_, versions| {
                        versions.retain(|version| !mere.contains(&version));
                    })
                })?;
            }
            self.warnings.extend(lost.iter().map(|version| {
                format!(
                    "version {} of {} has only what changed since a copy that was not found",
                    version.number,
                    arcd_parmlib::quote::quoted(&hsm.label(&name))
                )
            }));
        }
        Ok(())
    }

    /// Deals with the versions whose holders are gone or trimmed. One that had been deleted may still lie in a
    /// container beside others, and must not come back as damage. Any that may still be wanted is named.
    fn check_holders(&mut self, hsm: &Hsm, has_read_all: bool) -> Result<()> {
        let mut dropped = 0u64;
        for row in hsm.ledger.scan::<BackupSet>(&[]).named() {
            let (name, set) = row?;
            for (age, version) in hsm.ledger.versions(&name, &set)?.iter().enumerate() {
                if !ledger::lacks_a_holder(&hsm.ledger, &version.copy)? {
                    continue;
                }
                let id = version.copy.id();
                let was_deleted = has_read_all
                    && hsm.ledger.update(|tx| {
                        let is_listed = ledger::pages::listings(tx, &name)?
                            .iter()
                            .any(|(_, entry)| entry.saved().is_some_and(|own| own.copy == id));
                        let is_passed = tx
                            .trees_holding(&name)?
                            .iter()
                            .any(|tree| tree.changed > version.copy.order());
                        let is_whole = |id| {
                            tx.copy_by_id(Purpose::Backup, id).ok().flatten().is_some_and(
                                |(_, own)| {
                                    ledger::lacks_a_holder(tx, &own).is_ok_and(|lacks| !lacks)
                                },
                            )
                        };
                        let is_mere = ledger::borrowers_of(&hsm.ledger, id).flatten().any(is_whole);
                        let was_deleted = is_mere || (!is_listed && (age > 0 || is_passed));
                        if was_deleted {
                            crate::archive::destroy::snapshots::note_repair(hsm, tx, &name, id)?;
                            tx.change_backups(&name, |_, versions| {
                                versions.retain(|own| own.copy.id() != id);
                            })?;
                        }
                        Ok(was_deleted)
                    })?;
                dropped += u64::from(was_deleted);
                self.warnings.extend((!was_deleted).then(|| {
                format!("version {} of {} needs data of a copy that was not found; if it had been deleted, delete it again", version.number, arcd_parmlib::quote::quoted(&hsm.label(&name)))
            }));
            }
        }
        self.notes.extend((dropped > 0).then(|| format!("{dropped} version(s) whose shared data are gone are taken for deleted. If a container is only mislaid, put it back and repeat this.")));
        hsm.ledger
            .update(|tx| Ok((!has_read_all).then(|| tx.put(&[], &ledger::LoansInDoubt))))
            .map(drop)
    }

    /// Says what an old backup has as migrated and the media lack, since a missing tape leaves no other trace.
    fn check_against(&mut self, hsm: &Hsm, backup: &Path) -> Result<()> {
        let (mut by_container, mut on_disk) = (BTreeMap::new(), BTreeSet::new());
        cds::read_backup(backup, &mut |changes| {
            for ((table, key), value) in changes {
                let Some(value) = value else { continue };
                if let Some((key, old)) = record_in::<Migration>(*table, key, value)
                    && old.state == State::Migrated
                    && matches!(hsm.ledger.migration_by_id(old.copy.id()), Ok(None))
                {
                    by_container
                        .entry(old.copy.container)
                        .or_insert((0u64, Name::from_key(key)))
                        .0 += 1;
                }
                let container = record_in::<Container>(*table, key, value).map(|(_, old)| old);
                on_disk.extend(
                    container
                        .filter(|old| matches!(old.placement, Placement::Dasd { .. }))
                        .map(|old| old.id()),
                );
            }
            Ok(())
        })?;
        // A lost disk is recovered from its dump afterwards.
        by_container.retain(|id, _| !on_disk.contains(id));
        let lacking: u64 = by_container.values().map(|(count, _)| count).sum();
        Ok(self.warnings.extend(by_container.into_values().find_map(|(_, name)| name).map(|name| {
            let name = arcd_parmlib::quote::quoted(&hsm.label(&name));
            format!("{lacking} data set(s), such as {name}, were migrated at the last backup of the control data sets, and have no copy on these media; unless they have been recalled or deleted since, a tape or cloud is missing")
        })))
    }

    fn advise(&mut self, hsm: &Hsm) -> Result<()> {
        if !self.warnings.is_empty() {
            self.notes.push(
                "Once what the warnings name is put right, run this again with --from-media."
                    .into(),
            );
        }
        let old = hsm.site.root.join(OLD_FILES);
        if old.exists() {
            self.notes.push(format!(
                "The arcd.toml and parmlib/ of the last backup are in {}.",
                shown(&old)
            ));
        }
        if hsm.site.description.keys.default.is_none() && !hsm.ledger.key_uses()?.is_empty() {
            self.notes.push("Some copies are encrypted, but arcd.toml has no default key: new ones will not be, until it has.".into());
        }
        Ok(())
    }

    fn sum_up(&mut self, hsm: &Hsm, had_backup: bool) -> Result<()> {
        let count = || {
            hsm.ledger.scan::<Migration>(&[]).values().try_fold(
                [0u64; 3],
                |mut counts, migration| {
                    let Migration { state, unclaimed, .. } = migration?;
                    counts[if unclaimed.is_some() {
                        2
                    } else {
                        usize::from(state != State::Migrated)
                    }] += 1;
                    Ok::<_, Failure>(counts)
                },
            )
        };
        let mut counts = count()?;
        for volume in hsm.volumes().primary.values() {
            match volume.open() {
                Ok(_) if counts[2] > 0 => {
                    markers::follow(hsm, &Scope::whole(volume, false), &Caller::daemon());
                }
                Ok(_) => {}
                Err(offline) => self.warnings.push(format!("its markers were not seen: {offline}")),
            }
        }
        if counts[2] > 0 {
            counts = count()?;
        }
        let ([migrated, recalled, unclaimed], images) =
            (counts, hsm.ledger.images(|_| true)?.len());
        let versions = hsm
            .ledger
            .scan::<Container>(&[])
            .values()
            .flatten()
            .filter(|c| c.header.purpose == Purpose::Backup)
            .map(|c| u64::from(c.valid) - u64::from(c.unread.is_some()))
            .sum::<u64>();
        let versions = versions
            .saturating_sub(hsm.ledger.scan::<crate::archive::ledger::Segment>(&[]).count() as u64);
        let snapshots = crate::archive::snapshots::all(hsm, |_| true)?.len();
        self.notes.push(format!("The control data sets are built anew from the media: {migrated} migrated data set(s), {recalled} recalled, {versions} backup version(s), {snapshots} snapshot(s), {images} dump(s) and other image(s)."));
        if unclaimed > 0 {
            self.notes.push(format!("{unclaimed} migration copies have no marker, and may be out of date. They are kept, and LIST shows them as UNCLAIMED. RECALL takes one by its COPY id, and DELETE with MISSING removes them."));
        }
        let lost = if had_backup {
            "since the last backup of the control data sets"
        } else {
            "at any time"
        };
        self.notes.push(format!("What the media cannot tell:\n  - which files were deleted, and what DEFINE, ADDVOL, SETMIG, AUTH, ALTERDS, SCHEDULE and GDG set by command, {lost}\n  - which versions had been deleted or had rolled off; those still on the media are back\n  - the new names of versions whose file was renamed, and modes changed while a file was migrated\n  - the requests that were waiting; all tapes are now marked full"));
        Ok(())
    }
}
