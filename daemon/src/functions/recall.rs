//! RECALL: brings migrated data sets back in place of their markers, or elsewhere.

use arcd_parmlib::messages;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::{Destination, Recall};
use arcd_proto::v1::{MigrationState, Severity};

use super::remove_copies;
use super::restore::{self, Origin, Placing, Target, Want};
use crate::archive::directories::{Directories, Place};
use crate::archive::ledger::State;
use crate::archive::markers;
use crate::foundation::failure::Result;
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::foundation::rights;
use crate::functions::migrated::{self, Choice, Selected};
use crate::primary::scope::Scope;
use crate::primary::{companions, marker};
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

pub fn run<'a>(hsm: &'a Hsm, requests: impl Iterator<Item = (Task<'a>, &'a Recall)>) {
    restore::run(hsm, |restorer| {
        for (task, request) in requests {
            let also = [MigrationState::Missing, MigrationState::Expired];
            let also = if request.missing { &also[..] } else { &[] };
            let choice = Choice { copy: request.copy.as_deref(), also, whole_if_gone: true };
            for scope in task.scopes(&request.selection) {
                let target = match Target::new(task, &scope, &request.destination) {
                    Ok(target) => target,
                    Err(failure) => {
                        task.fail(&scope.name, &failure);
                        continue;
                    }
                };
                let mut take = |mut selected: Selected| {
                    // What is fetched ahead for a program would fill the log.
                    if request.selection.recurse && task.caller().program.is_some() {
                        selected.mention = Mention::Quiet;
                    }
                    // A program's file has been moved or removed since it was asked for.
                    if selected.marker.is_none() && task.caller().program.is_some() {
                        return;
                    }
                    let name = selected.marker.as_ref().map_or(&selected.name, |m| &m.name).clone();
                    let wanted =
                        rerouted(task, request, &scope, &selected).and_then(|other| match other {
                            Some(volume) => want(
                                task,
                                &volume,
                                &Target::new(task, &scope, &volume)?,
                                &name,
                                selected,
                            ),
                            None => want(task, &request.destination, &target, &name, selected),
                        });
                    match wanted {
                        Ok(want) => restorer.add(want),
                        Err(failure) => task.fail(&name, &failure),
                    }
                };
                if request.destination == Destination::InPlace && request.copy.is_none() {
                    migrated_journals(hsm, &scope).into_iter().for_each(&mut take);
                }
                migrated::select(task, &scope, choice, &mut take, &|name| {
                    resident(task, name, Mention::Named);
                });
            }
        }
    });
    if hsm.config().settings.recalled_days() > 0 {
        return;
    }
    if hsm.cleanup.takes_searches() {
        hsm.cleanup.sweep_soon();
    } else if let Err(failure) = remove_copies::sweep(hsm) {
        tracing::warn!("recalled copies are not removed yet: {failure}");
    }
}

/// The migrated journals of a database that is named by itself, which is wrong without them.
fn migrated_journals(hsm: &Hsm, scope: &Scope) -> Vec<Selected> {
    let mut directories = Directories::new(hsm);
    let mut journal = |ending: &[u8]| {
        let name = Name { path: [&scope.name.path, ending].concat(), ..scope.name.clone() };
        let found = directories.look_up(&name).ok()?.found?;
        let (name, migration) = markers::record_of(hsm, &found, marker::of(&found)?).ok()?;
        Some(Selected { name, migration, marker: Some(found), mention: Mention::Listed })
    };
    let is_file = !scope.volume.holds_data_sets && !scope.name.path.is_empty();
    companions::JOURNALS.into_iter().filter(|_| is_file).filter_map(&mut journal).collect()
}

/// Reports a data set that has no marker any more. If it came back while this request was under
/// way, the request has shared that recall.
pub fn resident(task: Task<'_>, name: &Name, mention: Mention) {
    let since = task.job.submitted;
    let records = task.hsm.ledger.migrations(name).unwrap_or_default();
    match records.iter().find(|m| m.state == State::Recalled && m.since >= since) {
        // The request that did the work has the statistics record.
        Some(migration) => {
            task.counting(Action::Other, 0).done(name, mention, migration.copy.size, 0);
        }
        None => task.pass_over(name, mention, &markers::not_migrated()),
    }
}

/// The other volume that a data set goes to, if the policy names one and the caller may move it.
/// What is named by its path comes back to that path.
fn rerouted(
    task: Task<'_>,
    request: &Recall,
    scope: &Scope,
    selected: &Selected,
) -> Result<Option<Destination>> {
    let may_move = |marker: &crate::primary::walk::Found| {
        marker.name == selected.name
            && task.caller().may_unlink(&marker.dir.permissions, marker.status.uid)
            && task.caller().may(rights::WRITE, &selected.migration.copy.permissions)
    };
    if !scope.by_name
        || request.destination != Destination::InPlace
        || !selected.marker.as_ref().is_some_and(may_move)
    {
        return Ok(None);
    }
    let volser = crate::archive::catalog::placement::for_recall(
        task.hsm,
        &selected.name,
        &selected.migration,
        request.unmanaged,
    )?;
    Ok(volser.filter(|volser| *volser != selected.name.volser).map(Destination::Volume))
}

fn want<'a>(
    task: Task<'a>,
    destination: &Destination,
    target: &Target,
    name: &Name,
    selected: Selected,
) -> Result<Want<'a>> {
    let Selected { name: home, migration, marker, mention } = selected;
    let (hsm, caller, copy) = (task.hsm, task.caller(), migration.copy);
    let own_marker = marker.clone().filter(|marker| marker.name == home);
    if !caller.is_admin() {
        let place = match &own_marker {
            Some(marker) => Place { dir: marker.dir.clone(), found: Some(marker.clone()) },
            None => Directories::new(hsm).look_up(&home)?,
        };
        if !markers::may_read(caller, &copy, &place) {
            return Err(rights::denied("read it"));
        }
    }
    let to = target.place_of(name)?;
    let in_place = to.name().is_some_and(|to| to == *name);
    if let Some(second) = marker.as_ref().filter(|marker| in_place && marker.name != home)
        && !markers::is_entitled(hsm, second, &home, &copy)
    {
        return Err(markers::not_entitled());
    }
    let moves = matches!(destination, Destination::Volume(_)) && !in_place;
    if moves
        && !own_marker
            .as_ref()
            .map_or(caller.is_admin(), |m| caller.may_unlink(&m.dir.permissions, m.status.uid))
    {
        return Err(rights::denied("remove it from its volume"));
    }
    // Whoever may read a file may bring it back to its marker; anything else creates a name.
    let genuine = marker.as_ref().is_some_and(|marker| markers::is_genuine(marker, &copy));
    if in_place && marker.is_some() && !genuine && caller.is_admin() {
        task.say(name, Severity::Warning, messages::ATTRIBUTES_DIFFER, |name| {
            format!(
                "{name} gets back its recorded owner, {}, who is not its marker's",
                copy.permissions.uid
            )
        });
    }
    let as_caller = target.is_callers_choice() || !(caller.is_admin() || (in_place && genuine));
    let placing = if in_place && marker.is_some() { Placing::OverMarker } else { Placing::Create };
    let origin = match (in_place, moves) {
        (true, _) if home == *name => Origin::Recall,
        (_, true) if home == *name => Origin::RecallElsewhere,
        _ => Origin::Fetch,
    };
    Ok(Want {
        task,
        name: name.clone(),
        mention,
        copy,
        to,
        placing,
        as_caller,
        origin,
        cataloged: None,
        tree: None,
    })
}
