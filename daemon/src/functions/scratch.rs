//! Deletes data sets that are on their primary volume: by SCRATCH, by roll-off and by expiry.
//!
//! A data set is leased, checked, and given a hidden name before it is unlinked, so that neither an
//! open file nor one that has just taken its name is lost.

use std::sync::Arc;

use arcd_parmlib::request::{Delete, Selection};
use arcd_storage::container::Digest;
use arcd_storage::{Context, Id};
use rustix::fs::RenameFlags;

use super::delete;
use crate::archive::catalog::records;
use crate::archive::destroy::files::{self, Scratched};
use crate::archive::ledger::{Intent, Tx, Version, View};
use crate::archive::{assessment, markers, media};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::policy::Day;
use crate::foundation::rights;
use crate::functions::migrated::Selected;
use crate::primary::dir::{self, Dir};
use crate::primary::source::{self, Options, Source};
use crate::primary::walk::{Found, Step, Walk};
use crate::primary::{companions, file_system, marker};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

const MOST_UNSYNCED_DIRECTORIES: usize = 16;

/// What must be so of a data set's backups before it may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precondition {
    None,
    /// The newest version has its data.
    BackedUp,
    /// The same, and that version is then marked as retired.
    Retired,
    /// It has the data of this digest, which an aggregate holds.
    Equals(Digest),
}

pub struct Scratcher<'a> {
    task: Task<'a>,
    /// Each directory in which names have changed, with the intent that covers it.
    unsynced: Vec<(Arc<Dir>, Id)>,
    count: usize,
}

/// The newest version of a name, if it can be relied on: its frames are read and checked, since
/// the data set is about to go (invariant 1).
pub fn sound_backup(hsm: &Hsm, name: &Name) -> Option<Version> {
    let newest = hsm.ledger.backup_set(name).ok()?.newest.filter(|newest| !newest.unserialized)?;
    media::verify_whole(hsm, &newest.copy).ok()?;
    crate::archive::replicas::copying::secure_version(hsm, &newest.copy).ok().map(|()| newest)
}

/// Records that arcd has deleted a data set.
pub fn record_deletion(hsm: &Hsm, tx: &mut Tx<'_>, name: &Name, retired: bool) -> Result<()> {
    tx.remove::<crate::archive::ledger::DataSetRecord>(&name.key());
    tx.change_backups(name, |_, versions| {
        if let Some(newest) = versions.first_mut() {
            newest.deleted.get_or_insert(hsm.now());
            newest.retired = retired.then_some(true);
        }
    })
}

/// Fails if a data set's expiry date has not come.
pub fn check_expired(hsm: &Hsm, expiry: Option<Day>) -> Result<()> {
    match expiry.filter(|&day| day > hsm.day(hsm.now())) {
        Some(day) => Err(Cause::NotEligible
            .because(format!("its expiry date is {day}; add PURGE to delete it all the same"))),
        None => Ok(()),
    }
}

impl<'a> Scratcher<'a> {
    pub fn new(task: Task<'a>) -> Self {
        Self { task, unsynced: Vec::new(), count: 0 }
    }

    /// Deletes a data set, unless it has been used since it was found. Under DEBUG it only checks.
    pub fn scratch(&mut self, found: &Found, precondition: Precondition) -> Result<()> {
        let (hsm, dir, caller) = (self.task.hsm, &found.dir, self.task.caller());
        crate::archive::ownership::check_own_volume(hsm, &found.name.volser)?;
        // Whoever names a data set means it to go, and is stopped only where nothing at all is known of its users.
        if self.task.job.is_volume_level() || file_system::is_shared(dir) {
            hsm.volumes().primary(&found.name.volser)?.check_releasable(dir)?;
        }
        let _lock = hsm.locks.acquire(&found.name, || {});
        let source = Source::open(found, Options { members: true, leased: true })?;
        let (status, whole) = (source.parts[0].status, &source.entries[0].permissions);
        if !caller.may_unlink(&dir.permissions, status.uid)
            || source.entries[1..].iter().any(|member| {
                !caller.may_unlink(whole, member.permissions.uid)
                    || member.path.contains(&b'/') && !caller.is_admin()
            })
        {
            return Err(rights::denied("delete it"));
        }
        if self.task.job.is_volume_level()
            && source.parts[1..].iter().any(|member| member.dir.is_some())
        {
            return Err(
                Cause::Unsupported.because("it has subdirectories, whose use is not followed")
            );
        }
        if self.task.job.is_volume_level() {
            companions::check_alone(found)?;
        }
        if status.stamp() != found.status.stamp() {
            return Err(source::changed());
        }
        if precondition != Precondition::None {
            let saved = match precondition {
                Precondition::Equals(digest) => Some(digest),
                _ => sound_backup(hsm, &found.name).map(|version| version.copy.digest),
            };
            if saved.is_none() || saved != Some(source.digest()?) {
                return Err(Cause::NoCopy.because("it has no backup of its present data"));
            }
        }
        if self.task.is_debugging() {
            return Ok(());
        }
        let intent = self.intent_for(dir)?;
        self.count += 1;
        let hidden = marker::hidden_removal(intent, self.count, found.leaf());
        if !source.is_unchanged() {
            return Err(source::changed());
        }
        hsm.disk
            .rename(dir.at(found.leaf()), dir.at(&hidden), RenameFlags::empty())
            .doing(|| "delete it")?;
        let doomed = marker::hidden_fill(intent, self.count, None);
        let Scratched { outcome, tidied } =
            files::data_set(&*hsm.disk, found, &source, &hidden, &doomed);
        if let Err(failure) = tidied {
            tracing::warn!("a hidden file is left for the next start to settle: {failure}");
            self.unsynced.retain(|(_, own)| *own != intent);
        }
        outcome?;
        hsm.ledger.update(|tx| {
            record_deletion(hsm, tx, &found.name, precondition == Precondition::Retired)
        })
    }

    fn intent_for(&mut self, dir: &Arc<Dir>) -> Result<Id> {
        if let Some((_, intent)) =
            self.unsynced.iter().find(|(own, _)| own.status.is_same_file(&dir.status))
        {
            return Ok(*intent);
        }
        if self.unsynced.len() >= MOST_UNSYNCED_DIRECTORIES {
            self.finish()?;
        }
        let (hsm, intent) = (self.task.hsm, Id::generate());
        hsm.ledger.commit(|tx| Ok(tx.put(&intent.0, &hsm.filling(std::iter::once(dir)))))?;
        self.unsynced.push((Arc::clone(dir), intent));
        Ok(intent)
    }

    /// Makes the deletions durable.
    pub fn finish(&mut self) -> Result<()> {
        let (hsm, unsynced) = (self.task.hsm, std::mem::take(&mut self.unsynced));
        if unsynced.is_empty() {
            return Ok(());
        }
        dir::sync(&*hsm.disk, unsynced.iter().map(|(dir, _)| dir), false)?;
        hsm.ledger
            .commit(|tx| Ok(unsynced.iter().for_each(|(_, intent)| tx.remove::<Intent>(&intent.0))))
    }
}

/// SCRATCH.
pub fn run<'a>(task: Task<'a>, selection: &'a Selection, purge: bool) -> Result<()> {
    let (hsm, request) = (task.hsm, Delete { purge, ..Delete::default() });
    let (mut scratcher, mut markers_found) = (Scratcher::new(task), Vec::new());
    for scope in task.scopes(selection) {
        if !scope.volume.holds_data_sets {
            task.fail(
                &scope.name,
                &Cause::Unsupported.because("SCRATCH is for data sets; use rm or HDELETE"),
            );
            continue;
        }
        for step in Walk::new(&scope, task.caller()).take_while(|_| !task.must_stop()) {
            let found = match step {
                Step::DataSet(found) => found,
                Step::Directory(..) => continue,
                Step::MountPoint(name, failure) | Step::Failed(name, failure) => {
                    task.fail(&name, &failure);
                    continue;
                }
            };
            let mention = scope.mention(&found.name);
            let mut scratch = || {
                if let Some(id) = marker::of(&found) {
                    let (name, migration) = markers::record_of(hsm, &found, id)?;
                    return Ok(markers_found.push(Selected {
                        name,
                        migration,
                        marker: Some(found.clone()),
                        mention,
                    }));
                }

                let is_newer = task.predates(&found.dir, found.leaf(), &found.status);
                if is_newer || !assessment::holds_data(&found) {
                    return Ok(task.pass_over(
                        &found.name,
                        mention,
                        &Cause::NotEligible.because("it is not the data set that was meant"),
                    ));
                }
                check_expired(
                    hsm,
                    records::of_file(hsm, &hsm.ledger, &found.name, &found.status)?
                        .expiry
                        .filter(|_| !purge),
                )?;
                scratcher
                    .scratch(&found, Precondition::None)
                    .map(|()| task.done(&found.name, mention, found.status.size, 0))
            };
            scratch().unwrap_or_else(|failure| task.fail(&found.name, &failure));
        }
    }
    delete::selected(task, &request, markers_found);
    scratcher.finish()
}
