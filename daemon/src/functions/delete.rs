//! DELETE: removes markers, and then the copies that no other marker stands for.

use std::collections::{BTreeSet, HashMap, HashSet};

use arcd_parmlib::messages;
use arcd_parmlib::quote::quoted;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::Delete;
use arcd_proto::v1::{MigrationState, Severity};

use super::{remove_copies, scratch};
use crate::archive::catalog::records;
use crate::archive::directories::Directories;
use crate::archive::ledger::{DataSetRecord, State, Tx, View};
use crate::archive::markers;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::locks::Lock;
use crate::foundation::name::{CopyId, Name};
use crate::foundation::report::Mention;
use crate::foundation::rights;
use crate::functions::migrated::{self, Choice, Selected};
use crate::primary::{marker, source};
use crate::queue::activity::Activity;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

pub struct Deleter<'a> {
    hsm: &'a Hsm,
    batch: Vec<(Task<'a>, Selected, Lock<'a>)>,
    discarded: HashSet<CopyId>,
    /// Those of them whose caller is told if they stay after all.
    watched: Vec<(Task<'a>, Name, CopyId)>,
    /// Found when the first copy without a marker is met.
    strays: Option<BTreeSet<(CopyId, u32)>>,
    /// What to log of the copies that expire, and whether their newest versions are retired.
    expiring: HashMap<CopyId, (Activity<'static>, bool)>,
}

pub fn run<'a>(hsm: &'a Hsm, requests: impl Iterator<Item = (Task<'a>, &'a Delete)>) {
    let mut deleter = Deleter::new(hsm);
    for (task, request) in requests {
        let also = [
            MigrationState::Missing,
            MigrationState::Superseded,
            MigrationState::Unclaimed,
            MigrationState::Expired,
        ];
        let also = if request.missing { &also[..] } else { &[] };
        let choice = Choice { copy: request.copy.as_deref(), also, whole_if_gone: false };
        let resident = |name: &Name| {
            task.fail(
                name,
                &Cause::Already
                    .because("DELETE is for migrated data sets; remove this one with rm"),
            );
        };
        for scope in task.scopes(&request.selection) {
            migrated::select(
                task,
                &scope,
                choice,
                &mut |selected| deleter.take(task, request, selected),
                &resident,
            );
        }
    }
    deleter.finish();
}

pub fn selected(task: Task<'_>, request: &Delete, all: impl IntoIterator<Item = Selected>) {
    let mut deleter = Deleter::new(task.hsm);
    all.into_iter().for_each(|selected| deleter.take(task, request, selected));
    deleter.finish();
}

/// The name that the caller gave: that of the marker, if there is one.
fn given(selected: &Selected) -> &Name {
    selected.marker.as_ref().map_or(&selected.name, |marker| &marker.name)
}

fn check_rights(task: Task<'_>, selected: &Selected) -> Result<()> {
    let (caller, copy) = (task.caller(), &selected.migration.copy);
    let is_owner = caller.is_admin() || caller.uid == copy.permissions.uid;
    let allowed = match &selected.marker {
        Some(marker) => {
            let harmless = marker.name != selected.name || markers::is_genuine(marker, copy);
            caller.may_unlink(&marker.dir.permissions, marker.status.uid) && (harmless || is_owner)
        }
        None => {
            is_owner
                && caller.may_pass(&Directories::new(task.hsm).look_up(&selected.name)?.dir.guards)
        }
    };
    if allowed { Ok(()) } else { Err(rights::denied("delete it")) }
}

impl<'a> Deleter<'a> {
    pub fn new(hsm: &'a Hsm) -> Self {
        let (batch, discarded, watched, strays, expiring) = Default::default();
        Self { hsm, batch, discarded, watched, strays, expiring }
    }

    pub fn finish(mut self) {
        self.flush();
        self.retire();
    }

    /// Deletes a data set for its age. Its copy stays for GRACEDAYS.
    pub fn expire(
        &mut self,
        task: Task<'a>,
        selected: Selected,
        activity: Activity<'static>,
        retired: bool,
    ) {
        self.expiring.insert(selected.migration.copy.id(), (activity, retired));
        self.take(task, &Delete { purge: true, ..Delete::default() }, selected);
    }

    fn check_expired(&self, request: &Delete, selected: &Selected) -> Result<()> {
        let record: Option<DataSetRecord> = self.hsm.ledger.get(&selected.name.key())?;
        let is_own = |record: &DataSetRecord| {
            record.identity == records::identity_of(selected.migration.copy.id())
        };
        scratch::check_expired(
            self.hsm,
            record
                .filter(|record| is_own(record) && !request.purge)
                .and_then(|record| record.expiry),
        )
    }

    /// Refuses a copy without a marker that the caller may not know of, unless COPY names it.
    fn check_meant(&mut self, task: Task<'_>, request: &Delete, selected: &Selected) -> Result<()> {
        if selected.marker.is_some() || request.copy.is_some() {
            return Ok(());
        }
        let (id, owner) = (selected.migration.copy.id(), selected.migration.copy.permissions.uid);
        let refuse = |why: &str| {
            Err(Cause::NotEligible
                .because(format!("{why}; to delete its migrated data, name it with COPY({id})")))
        };
        if !request.missing && Directories::new(self.hsm).look_up(&selected.name)?.found.is_some() {
            return refuse("another file has taken its marker's place");
        }
        if !request.missing && task.is_resumed() {
            return refuse(
                "it has no marker, and before a restart this request may have deleted the copy that had",
            );
        }
        let strays = self.strays.get_or_insert_with(|| markers::strays(self.hsm));
        if strays.range((id, 0)..=(id, u32::MAX)).any(|(_, uid)| *uid != owner) {
            return refuse("it has a marker elsewhere, with another owner");
        }
        Ok(())
    }

    pub fn take(&mut self, task: Task<'a>, request: &Delete, selected: Selected) {
        if let Err(failure) = check_rights(task, &selected)
            .and_then(|()| {
                crate::archive::ownership::check_own_volume(self.hsm, &given(&selected).volser)
            })
            .and_then(|()| self.check_meant(task, request, &selected))
            .and_then(|()| self.check_expired(request, &selected))
        {
            return task.fail(given(&selected), &failure);
        }
        // A request that has waited must not take what has migrated since.
        if task.precedes(selected.migration.copy.copied) {
            return task.report().count_skipped();
        }
        let lock = self.hsm.locks.acquire(given(&selected), || self.flush());
        self.batch.push((task, selected, lock));
        // Each marker may hold its own directory open.
        if self.batch.len() >= (source::descriptor_limit() / 32).min(2000) {
            self.flush();
        }
    }

    /// Discards the copies first: if a crash then leaves a marker, the search restores its record.
    fn flush(&mut self) {
        let (hsm, mut batch) = (self.hsm, std::mem::take(&mut self.batch));
        batch.retain(|(task, selected, _)| {
            let id = selected.migration.copy.id();
            let recalled =
                selected.marker.as_ref().is_some_and(|found| marker::of(found) != Some(id));
            if recalled {
                task.pass_over(given(selected), selected.mention, &markers::not_migrated());
            }
            !recalled
        });
        let owns = |selected: &Selected| *given(selected) == selected.name;
        let grace_days = hsm.config().settings.grace_days();
        let committed = hsm.ledger.commit(|tx| {
            for selected in
                batch.iter().map(|(_, selected, _)| selected).filter(|selected| owns(selected))
            {
                let (name, id) = (&selected.name, selected.migration.copy.id());
                if grace_days > 0 && self.expiring.contains_key(&id) {
                    tx.change_migration(name, id, |migration| migration.expired = Some(hsm.now()))?;
                } else {
                    tx.set_state(name, id, State::Discarded, hsm.now())?;
                }
            }
            Ok(())
        });
        let found =
            batch.iter().filter_map(|(_, s, _)| Some((s.marker.as_ref()?, s.migration.copy.id())));
        let found: Vec<_> = found.filter(|_| committed.is_ok()).collect();
        let mut removed = migrated::remove(hsm, &found).into_iter();
        for (task, selected, _) in &batch {
            let (name, copy) = (given(selected), &selected.migration.copy);
            let removed = selected.marker.as_ref().and_then(|_| removed.next());
            if let Err(failure) = removed.unwrap_or_else(|| committed.clone()) {
                // The janitor's search finds a marker that stayed, and restores its record.
                hsm.cleanup.sweep_soon();
                task.fail(name, &failure);
                continue;
            }
            let mut counted =
                (Action::DeleteMigrated, hsm.days_since(selected.migration.last_used));
            let mut has_grace = false;
            if let Some((activity, retired)) = self.expiring.remove(&copy.id()) {
                has_grace = grace_days > 0;
                counted.0 = Action::Expire;
                task.log(name, Mention::Quiet, activity);
                let recorded =
                    hsm.ledger.update(|tx| record_expiry(hsm, tx, name, retired, grace_days));
                recorded.unwrap_or_else(|failure| {
                    tracing::warn!("the next backup notes a deletion: {failure}");
                });
            }
            task.counting(counted.0, counted.1).done(name, selected.mention, copy.size, 0);
            self.discarded.extend((owns(selected) && !has_grace).then(|| copy.id()));
            if !owns(selected) {
                say_kept(*task, name);
            } else if selected.mention == Mention::Named {
                self.watched.push((*task, name.clone(), copy.id()));
            }
        }
        drop(batch);
        if self.discarded.len() >= remove_copies::MOST_AT_ONCE {
            self.retire();
        }
    }

    fn retire(&mut self) {
        let (hsm, discarded) = (self.hsm, std::mem::take(&mut self.discarded));
        if discarded.len() <= self.watched.len() && hsm.cleanup.takes_searches() {
            return hsm.cleanup.sweep_soon();
        }
        let searched = remove_copies::copies(hsm, &discarded);
        if let Err(failure) = &searched {
            tracing::warn!("deleted copies are not removed yet: {failure}");
            hsm.cleanup.sweep_soon();
        }
        for (task, name, id) in self.watched.drain(..) {
            match searched.as_ref().map(|marked| marked.get(&id)) {
        Ok(None) => {}
        Ok(Some(None)) => say_kept(task, &name),
        // Only an administrator may learn of another user's directories.
        Ok(Some(Some(other))) => task.say(&name, Severity::Note, messages::COPY_STAYS, |name| {
            let place = if task.caller().is_admin() { quoted(&hsm.path_of(other)) } else { "elsewhere".into() };
            format!("the copy of {name} stays, since it has a further marker ({place}) that has another owner or is in a partitioned data set or a very deep directory")
        }),
        Err(failure) => task.say(&name, Severity::Note, messages::COPY_STAYS, |name| {
            format!("the copy of {name} stays until the volumes can be searched for other markers: {failure}")
        }),
    }
        }
    }
}

/// Records that a name has expired. During its grace it keeps its attributes, and a recall must not
/// find it due at once.
fn record_expiry(
    hsm: &Hsm,
    tx: &mut Tx<'_>,
    name: &Name,
    retired: bool,
    grace_days: u32,
) -> Result<()> {
    let record = tx.get::<DataSetRecord>(&name.key())?.filter(|_| grace_days > 0);
    scratch::record_deletion(hsm, tx, name, retired)?;
    if let Some(record) = record {
        let reclassed = Some(hsm.day(hsm.now()) + grace_days);
        tx.put(&name.key(), &DataSetRecord { expiry: None, reclassed, ..record });
    }
    Ok(())
}

fn say_kept(task: Task<'_>, name: &Name) {
    task.say(name, Severity::Note, messages::COPY_STAYS, |name| {
        format!("the copy of {name} stays, since another name has it too")
    });
}
