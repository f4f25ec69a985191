//! Requests that pass between hosts: the common recall queue, and what a host has left behind.
//!
//! A stored request belongs to the run that it names, for as long as that is running. Any other may
//! be claimed, in a transaction, and it ends when its record is removed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arcd_parmlib::config::{Config, Function};
use arcd_parmlib::request::{Destination, Work};
use arcd_storage::Id;
use arcd_storage::cds::postgres::{Membership, Standing};

use crate::archive::hosts::News;
use crate::archive::ledger::{Common, QueuedRequest, Record, State, View};
use crate::archive::{media, targets};
use crate::foundation::failure::Result;
use crate::foundation::rights::Caller;
use crate::queue::Lane;
use crate::queue::hsm::Hsm;
use crate::queue::job::Job;

/// How long a request is left to the host that has its tape mounted.
const AFFINITY_SECONDS: i64 = 5;
const MOST_AT_ONCE: usize = 1000;
/// How long a lost host's requests wait for its work to be settled, which may read large files or a tape.
/// After that they wait only for the locks that it still has.
const SETTLING_PATIENCE: Duration = Duration::from_secs(10);
/// How long a host that would only hold a request leaves it to the others.
const HOLDERS_DELAY: Duration = Duration::from_secs(2);

pub fn selects(config: &Config) -> bool {
    config.settings.common_queue().is_some()
        && config.holder(Function::Selection).is_none()
        && Lane::Recall.hold(config).is_none()
}

/// The place of a new request on the common queue, if it goes there.
pub fn placement(hsm: &Hsm, job: &Job) -> Option<Common> {
    let (config, Work::Recall(recall)) = (hsm.config(), &job.work) else { return None };
    let queue = hsm.membership().and(config.settings.common_queue())?;
    if job.is_bulk()
        || recall.destination != Destination::InPlace
        || config.holder(Function::Placement).is_some()
    {
        return None;
    }
    let name = targets::resolve(hsm, &recall.selection).next()?.ok()?.name;
    let migration = hsm
        .ledger
        .migrations(&name)
        .ok()?
        .into_iter()
        .rfind(|migration| migration.state == State::Migrated)?;
    let tape = media::tape_order(&hsm.ledger.container(migration.copy.container).ok()?);
    Some(Common {
        queue,
        tape: tape.and_then(|(id, _)| Some(hsm.media.library.tape(id)?.volser)),
        waited_for: job.waited_for,
    })
}

pub fn stored(hsm: &Hsm) -> Result<Vec<(u64, QueuedRequest)>> {
    hsm.ledger
        .scan(&[])
        .map(|row| {
            row.map(|(key, request)| {
                (key.as_array().copied().map_or(0, u64::from_be_bytes), request)
            })
        })
        .collect()
}

/// Since when each of some things has been seen.
#[derive(Default)]
struct Sightings<T>(BTreeMap<T, Instant>);

impl<T: Ord + Copy> Sightings<T> {
    /// Those of `present` that have been so at every call for `time`.
    fn lasting(&mut self, present: impl Iterator<Item = T>, time: Duration) -> Vec<T> {
        let since = |one| (one, self.0.get(&one).copied().unwrap_or_else(Instant::now));
        self.0 = present.map(since).collect();
        self.0.iter().filter(|(_, since)| since.elapsed() >= time).map(|(one, _)| *one).collect()
    }
}

fn is_held(config: &Config, request: &QueuedRequest) -> bool {
    serde_json::from_str::<(Caller, Work)>(&request.json)
        .is_ok_and(|(_, work)| Lane::doing(&work, false).hold(config).is_some())
}

#[derive(Default)]
pub struct Selector {
    /// The stored requests, and the commit as of which.
    all: Vec<(u64, QueuedRequest)>,
    commit: Option<u64>,
    lost: Sightings<Id>,
    held: Sightings<u64>,
}

impl Selector {
    pub fn step(&mut self, hsm: &Arc<Hsm>, member: &Membership) -> Result<()> {
        hsm.queue.remove_records(hsm, Vec::new());
        let commit =
            member.last_changes()?.get(&(QueuedRequest::TABLE, QueuedRequest::TAG)).copied();
        if commit != self.commit {
            (self.all, self.commit) = (stored(hsm)?, commit);
        }
        let is_listed =
            |number: &u64| self.all.binary_search_by_key(number, |(own, _)| *own).is_ok();
        for number in hsm.queue.parked().into_iter().filter(|number| !is_listed(number)) {
            if hsm.ledger.get::<QueuedRequest>(&number.to_be_bytes())?.is_none() {
                hsm.queue.done_elsewhere(hsm, number);
            }
        }
        if self.all.is_empty() {
            return Ok(());
        }
        let (config, mut running) = (hsm.config(), member.running()?);
        let lost = member.peers().into_iter().filter(|peer| peer.standing == Standing::Lost);
        for run in self.lost.lasting(lost.map(|peer| peer.run), SETTLING_PATIENCE) {
            running.remove(&run);
        }
        let peers: Vec<_> = member
            .peers()
            .iter()
            .filter(|peer| peer.standing == Standing::Up && peer.run != hsm.run)
            .map(News::of)
            .collect();
        let (taken, free): (Vec<_>, Vec<_>) = self
            .all
            .iter()
            .partition(|(_, request)| request.run.is_some_and(|run| running.contains(&run)));
        let own_queue = config.settings.common_queue();
        let is_served = |common: &Common| {
            Some(&common.queue) == own_queue.as_ref()
                || peers.iter().any(|peer| peer.queue.as_ref() == Some(&common.queue))
        };
        let left =
            free.iter().filter(|(_, request)| !request.common.as_ref().is_some_and(is_served));
        let (held, ready): (Vec<&&(_, _)>, Vec<_>) = left
            .take(MOST_AT_ONCE)
            .partition(|(_, request)| !peers.is_empty() && is_held(&config, request));
        let mut due = self.held.lasting(held.iter().map(|(number, _)| *number), HOLDERS_DELAY);
        due.extend(ready.iter().map(|(number, _)| *number));
        claim(hsm, due, &self.all)?;
        if !selects(&config) {
            return Ok(());
        }

        let here: Vec<_> = hsm.media.library.activity().drives.into_iter().flatten().collect();
        let mut elsewhere: BTreeSet<_> =
            peers.iter().filter(|peer| peer.selects).flat_map(|peer| &peer.mounted).collect();
        elsewhere.extend(
            taken
                .iter()
                .filter(|(_, request)| request.run != Some(hsm.run))
                .filter_map(|(_, request)| request.common.as_ref()?.tape.as_ref()),
        );
        let now = hsm.now().seconds();
        for lane in [Lane::Recall, Lane::TapeRecall]
            .into_iter()
            .filter(|lane| hsm.queue.has_idle_task(hsm, *lane))
        {
            let offered = free.iter().filter_map(|(number, request)| {
                let common = request.common.as_ref().filter(|common| {
                    Some(&common.queue) == own_queue.as_ref()
                        && common.tape.is_some() == (lane == Lane::TapeRecall)
                })?;
                let is_here = common.tape.as_ref().is_some_and(|tape| here.contains(tape));
                let is_elsewhere =
                    !is_here && common.tape.as_ref().is_some_and(|tape| elsewhere.contains(tape));
                (!is_elsewhere || now - request.submitted.seconds() >= AFFINITY_SECONDS)
                    .then_some(((!common.waited_for, !is_here, is_elsewhere, *number), common))
            });
            let mut offered: Vec<_> = offered.collect();
            offered.sort_by_key(|(rank, _)| *rank);
            let with_first = offered.iter().filter(|(_, common)| common.tape == offered[0].1.tape);
            claim(
                hsm,
                with_first.map(|((.., number), _)| *number).take(MOST_AT_ONCE).collect(),
                &self.all,
            )?;
        }
        Ok(())
    }
}

/// Takes those of these requests that no other host has taken since they were `seen`.
fn claim(hsm: &Arc<Hsm>, numbers: Vec<u64>, seen: &[(u64, QueuedRequest)]) -> Result<()> {
    if numbers.is_empty() {
        return Ok(());
    }
    let owner_seen = |number: u64| {
        seen.binary_search_by_key(&number, |(own, _)| *own).ok().map(|at| seen[at].1.run)
    };
    let claimed = hsm.ledger.update(|tx| {
        let mut claimed = Vec::new();
        for number in numbers {
            let request = tx.get::<QueuedRequest>(&number.to_be_bytes())?;
            if let Some(request) = request.filter(|request| owner_seen(number) == Some(request.run))
            {
                let (is_resumed, request) =
                    (request.run.is_some(), QueuedRequest { run: Some(hsm.run), ..request });
                tx.put(&number.to_be_bytes(), &request);
                claimed.push((number, request, is_resumed));
            }
        }
        Ok(claimed)
    })?;
    Ok(hsm.queue.adopt(hsm, claimed))
}

/// Takes a request off the common queue, unless a host has selected it.
pub fn withdraw(hsm: &Hsm, number: u64) -> Result<bool> {
    hsm.ledger.update(|tx| {
        let is_free = tx
            .get::<QueuedRequest>(&number.to_be_bytes())?
            .is_some_and(|request| request.run.is_none());
        Ok(is_free.then(|| tx.remove::<QueuedRequest>(&number.to_be_bytes())).is_some())
    })
}

/// What this host would tell the others now, without its roles and its count.
pub fn news(hsm: &Hsm) -> News {
    let (config, load) = (hsm.config(), hsm.queue.load());
    News {
        version: env!("CARGO_PKG_VERSION").into(),
        plex: config.settings.plex_name(),
        queue: config.settings.common_queue(),
        selects: selects(&config),
        mounted: hsm.media.library.activity().drives.into_iter().flatten().collect(),
        running: load.values().map(|load| load.running).sum(),
        waiting: load.values().map(|load| load.waiting).sum(),
        ..News::default()
    }
}
