//! The request queue: a lane for each kind of work, with its own hold and limit of tasks.
//!
//! Recalls have a lane to themselves, so they never wait behind migration or backup. Within a lane,
//! requests for single data sets go before bulk ones, and those with a waiting caller first.

pub mod activity;
pub mod hsm;
pub mod job;
mod lane;
pub mod recall_limits;
pub mod shared_requests;
pub mod signals;
pub mod statistics;
mod tasks;
mod views;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::config::Config;
use arcd_parmlib::messages::{self, REQUEST_ENDED};
use arcd_parmlib::request::Work;
use arcd_storage::clock::Moment;
use parking_lot::{Condvar, Mutex};

use crate::archive::ledger::{QueuedRequest, RequestCounter, View};
use crate::archive::media::pool::pool_for;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::queue::hsm::Hsm;
use crate::queue::job::{Interruption, Job};

pub use self::lane::Lane;
pub use self::views::{Load, Standing};

const MAX_REQUESTS: usize = 100_000;
const MAX_REQUESTS_PER_USER: usize = 25_000;

/// Sorts the waiting requests of a lane.
type Rank = (i64, bool, bool, u64);

fn rank(job: &Job) -> Rank {
    (job.memory.priority.load(Relaxed), job.is_bulk(), !job.waited_for, job.number)
}

#[derive(Default)]
struct LaneState {
    waiting: BTreeMap<Rank, Arc<Job>>,
    running: BTreeMap<u64, Arc<Job>>,
    tasks: usize,
}

#[derive(Default)]
struct State {
    lanes: BTreeMap<Lane, LaneState>,
    /// This host's requests that are on the common queue.
    parked: BTreeMap<u64, Arc<Job>>,
    /// The requests that have ended, and whose records could not be removed.
    unremoved: Vec<u64>,
    last_number: u64,
    per_user: BTreeMap<u32, usize>,
    /// What the requests that have ended have read or written, by function.
    moved_bytes: BTreeMap<&'static str, u64>,
    open: bool,
    stopping: bool,
}

/// Does the work of the requests that the queue starts.
pub trait Runner: Send + Sync {
    /// Does the work of `jobs`, which are one request or several of the same function.
    fn run(&self, hsm: &Arc<Hsm>, jobs: &[Arc<Job>]);

    /// Sees to the tapes that a task has written. It queues repairs only if `may_mend`.
    fn after_task(&self, hsm: &Arc<Hsm>, may_mend: bool) -> Result<()>;
}

pub struct Queue {
    runner: Box<dyn Runner>,
    state: Mutex<State>,
    task_ended: Condvar,
}

fn new_job(
    number: u64,
    caller: Caller,
    work: Work,
    submitted: Moment,
    waiting: Option<Arc<Report>>,
) -> Job {
    let waited_for = waiting.is_some();
    let report = waiting.unwrap_or_default();
    report.request.store(number, Relaxed);
    report.log_everything();
    let (resumed, interruption, cut_short, failed, attempt, started, unrecorded) =
        Default::default();
    let on_tape = matches!(work, Work::Protect(_)).into();
    Job {
        number,
        caller,
        work,
        waited_for,
        is_stored: (!waited_for).into(),
        is_placed: false.into(),
        submitted,
        report,
        resumed,
        interruption,
        cut_short,
        on_tape,
        failed,
        attempt,
        started,
        unrecorded,
        memory: crate::queue::job::Memory::default(),
    }
}

impl State {
    fn enqueue(&mut self, job: Arc<Job>) {
        job.report.queued.store(true, Relaxed);
        self.lanes.entry(Lane::of(&job)).or_default().waiting.insert(rank(&job), job);
    }

    /// Takes the waiting requests for which `wanted` gives a value.
    fn take<T>(&mut self, wanted: impl Fn(&Job) -> Option<T>) -> Vec<(Arc<Job>, T)> {
        let mut taken = Vec::new();
        let mut stays =
            |job: &Arc<Job>| wanted(job).map(|why| taken.push((Arc::clone(job), why))).is_none();
        self.lanes.values_mut().for_each(|lane| lane.waiting.retain(|_, job| stays(job)));
        self.parked.retain(|_, job| stays(job));
        taken
    }

    fn running(&self) -> impl Iterator<Item = &Arc<Job>> {
        self.lanes.values().flat_map(|lane| lane.running.values())
    }
}

impl Queue {
    pub fn new(runner: impl Runner + 'static) -> Self {
        Self { runner: Box::new(runner), state: Mutex::default(), task_ended: Condvar::new() }
    }

    /// Queues again the NOWAIT requests that an earlier run did not finish.
    pub fn restore(&self, hsm: &Arc<Hsm>) -> Result<()> {
        self.state.lock().last_number = hsm.ledger.get(&[])?.map_or(0, |RequestCounter(last)| last);
        // The hosts of a plex claim them.
        let stored =
            if hsm.membership().is_some() { Vec::new() } else { shared_requests::stored(hsm)? };
        Ok(self.adopt(
            hsm,
            stored.into_iter().map(|(number, request)| (number, request, true)).collect(),
        ))
    }

    /// Queues stored requests, each with whether part of it may have been done.
    pub fn adopt(&self, hsm: &Arc<Hsm>, requests: Vec<(u64, QueuedRequest, bool)>) {
        let (config, mut state) = (hsm.config(), self.state.lock());
        for (number, stored, is_resumed) in requests {
            let job = if let Some(own) = state.parked.remove(&number) {
                own.is_placed.store(false, Relaxed);
                own
            } else {
                let parsed =
                    serde_json::from_str::<(Caller, _)>(&stored.json).inspect_err(|error| {
                        tracing::error!("request {number} cannot be read, and is left: {error}");
                    });
                let Ok((caller, work)) = parsed else { continue };
                *state.per_user.entry(caller.uid).or_default() += 1;
                Arc::new(new_job(number, caller.authorised(&config), work, stored.submitted, None))
            };
            job.resumed.store(is_resumed, Relaxed);
            job.on_tape
                .fetch_or(stored.common.is_some_and(|common| common.tape.is_some()), Relaxed);
            state.enqueue(job);
        }
        Self::dispatch(hsm, &mut state);
    }

    /// The numbers of this host's requests on the common queue.
    pub fn parked(&self) -> Vec<u64> {
        self.state
            .lock()
            .parked
            .values()
            .filter(|job| job.is_placed.load(Relaxed))
            .map(|job| job.number)
            .collect()
    }

    /// Ends a request that another host has taken from the common queue and ended. For a caller who
    /// waits it runs here too, and so either finds its data sets back or meets what kept them away.
    pub fn done_elsewhere(&self, hsm: &Arc<Hsm>, number: u64) {
        let mut state = self.state.lock();
        let Some(job) = state.parked.remove(&number) else { return };
        job.is_stored.store(false, Relaxed);
        job.is_placed.store(false, Relaxed);
        if job.waited_for {
            state.enqueue(job);
            Self::dispatch(hsm, &mut state);
        } else {
            drop(state);
            self.retire(hsm, &[job]);
        }
    }

    /// Lets requests run, now that the member has said who is authorised and what is held.
    pub fn open(&self, hsm: &Arc<Hsm>) {
        let mut state = self.state.lock();
        state.open = true;
        Self::dispatch(hsm, &mut state);
    }

    /// Accepts work. With `waiting`, its output goes there and is ended when it ends; without, the
    /// request is durable when this returns.
    pub fn submit(
        &self,
        hsm: &Arc<Hsm>,
        caller: Caller,
        work: Work,
        waiting: Option<Arc<Report>>,
    ) -> Result<u64> {
        // The hosts of a plex count together.
        let shared = hsm
            .membership()
            .map(|_| {
                hsm.ledger.update(|tx| {
                    let number = tx.get(&[])?.map_or(0, |RequestCounter(last)| last) + 1;
                    tx.put(&[], &RequestCounter(number));
                    Ok(number)
                })
            })
            .transpose()?;
        let own = self.admit(&caller)?;
        let number = shared.unwrap_or(own);
        let job = Arc::new(new_job(number, caller, work, hsm.now(), waiting));
        if let Some(request) = job.work.backup() {
            job.on_tape.store(pool_for(hsm, &hsm.config(), request).is_tape(), Relaxed);
        }
        let common = shared_requests::placement(hsm, &job)
            .filter(|_| refusal(&job, &hsm.config(), false).is_none());
        let is_common = common.is_some();
        if is_common || !job.waited_for {
            job.is_stored.store(true, Relaxed);
            // Parked first, since this host may select it as soon as it is stored.
            self.state.lock().parked.extend(is_common.then(|| (number, Arc::clone(&job))));
            let json = serde_json::to_string(&(&job.caller, &job.work)).unwrap_or_default();
            let stored = hsm.ledger.commit(|tx| {
                tx.put(
                    &number.to_be_bytes(),
                    &QueuedRequest {
                        json,
                        submitted: job.submitted,
                        run: (!is_common).then_some(hsm.run),
                        common,
                    },
                );
                let last = tx.get(&[])?.map_or(number, |RequestCounter(last)| last.max(number));
                tx.put(&[], &RequestCounter(last));
                Ok(())
            });
            stored.inspect_err(|_| {
                self.state.lock().parked.remove(&number);
                self.retire(hsm, std::slice::from_ref(&job));
            })?;
        }
        if is_common {
            job.report.queued.store(true, Relaxed);
            // Unless this host has selected it already.
            self.state.lock().parked.get(&number).inspect(|job| job.is_placed.store(true, Relaxed));
            return Ok(number);
        }
        let mut state = self.state.lock();
        if let Some(failure) = refusal(&job, &hsm.config(), state.stopping) {
            drop(state);
            job.fail_whole(&failure);
            self.retire(hsm, &[job]);
        } else {
            state.enqueue(job);
            Self::dispatch(hsm, &mut state);
        }
        Ok(number)
    }

    /// Has work done for a caller, and waits for it.
    pub fn perform(&self, hsm: &Arc<Hsm>, caller: &Caller, work: Work) -> Result<()> {
        let report = Arc::new(Report::default());
        self.submit(hsm, caller.clone(), work, Some(Arc::clone(&report)))?;
        while !report.ends_within(std::time::Duration::from_hours(1)) {}
        report
            .fault()
            .map_or(Ok(()), |fault| Err(report.cause().unwrap_or(Cause::Held).because(fault)))
    }

    fn admit(&self, caller: &Caller) -> Result<u64> {
        let mut state = self.state.lock();
        let total: usize = state.per_user.values().sum();
        let own = state.per_user.entry(caller.uid).or_default();
        if total >= MAX_REQUESTS || (*own >= MAX_REQUESTS_PER_USER && !caller.is_admin()) {
            let text = "the queue is full; wait, or name many data sets in one request";
            return Err(Cause::NoRoom.because(text));
        }
        *own += 1;
        state.last_number += 1;
        Ok(state.last_number)
    }

    /// Forgets requests that have ended.
    fn retire(&self, hsm: &Hsm, jobs: &[Arc<Job>]) {
        hsm.signals.refresh_mounts();
        for job in jobs.iter().filter(|job| job.is_placed.load(Relaxed)) {
            job.is_stored.store(false, Relaxed);
            // If this fails, or another host has it, it is done all the same.
            let _ = shared_requests::withdraw(hsm, job.number);
        }
        let stored = jobs.iter().filter(|job| job.is_stored.load(Relaxed));
        self.remove_records(hsm, stored.map(|job| job.number).collect());
        let mut state = self.state.lock();
        for job in jobs {
            *state.moved_bytes.entry(job.function()).or_default() += job.report.moved_bytes().0;
            state.per_user.entry(job.caller.uid).and_modify(|count| *count -= 1);
            state.lanes.values_mut().for_each(|lane| drop(lane.running.remove(&job.number)));
            job.report.end();
        }
    }

    /// Removes the records of requests that have ended: these, and those for which that has failed.
    pub fn remove_records(&self, hsm: &Hsm, mut numbers: Vec<u64>) {
        let is_retry = numbers.is_empty();
        numbers.append(&mut self.state.lock().unremoved);
        if numbers.is_empty() {
            return;
        }
        let removed = hsm.ledger.commit(|tx| {
            Ok(numbers.iter().for_each(|number| tx.remove::<QueuedRequest>(&number.to_be_bytes())))
        });
        if let Err(failure) = removed {
            if !is_retry {
                tracing::error!("a finished request will run again if arcd stops now: {failure}");
            }
            self.state.lock().unremoved.append(&mut numbers);
        } else if hsm.membership().is_some() {
            for number in numbers {
                tracing::info!(
                    "{REQUEST_ENDED} REQUEST {number:08} HAS ENDED ON HOST={}",
                    hsm.host
                );
            }
        }
    }

    /// Acts on a change of holds or limits. Running work that is now held goes on if `finish_running`.
    pub fn reconsider(&self, hsm: &Arc<Hsm>, finish_running: bool) {
        let mut state = self.state.lock();
        let (config, stopping) = (hsm.config(), state.stopping);
        for job in state.running() {
            if stopping {
                job.interrupt(Interruption::Stop);
            } else if !finish_running && hold(job, &config).is_some() {
                job.interrupt(Interruption::Hold);
            }
        }
        let refused = state.take(|job| refusal(job, &config, stopping));
        Self::dispatch(hsm, &mut state);
        drop(state);
        for (job, failure) in refused {
            job.fail_whole(&failure);
            self.retire(hsm, &[job]);
        }
    }

    /// Puts the waiting requests that `chosen` picks before or after all others of their lanes. Returns how many.
    pub fn prioritise(&self, chosen: impl Fn(&Job) -> bool, go_first: bool) -> usize {
        let mut count = 0;
        for LaneState { waiting, .. } in self.state.lock().lanes.values_mut() {
            let edge = if go_first {
                waiting.keys().next().map(|first| first.0.min(0) - 1)
            } else {
                waiting.keys().next_back().map(|last| last.0.max(0) + 1)
            };
            let moved: Vec<_> = waiting.extract_if(.., |_, job| chosen(job)).collect();
            for (_, job) in moved {
                job.memory.priority.store(edge.unwrap_or(0), Relaxed);
                waiting.insert(rank(&job), job);
                count += 1;
            }
        }
        count
    }

    /// Cancels the requests that `chosen` picks, and returns them.
    pub fn cancel(&self, hsm: &Hsm, chosen: impl Fn(&Job) -> bool) -> Vec<Arc<Job>> {
        // One that a host has selected from the common queue is that host's to cancel.
        let mut withdrawn: Vec<_> = self
            .state
            .lock()
            .parked
            .values()
            .filter(|job| chosen(job))
            .map(|job| job.number)
            .collect();
        withdrawn.retain(|number| shared_requests::withdraw(hsm, *number).unwrap_or(false));
        let mut state = self.state.lock();
        let parked: Vec<_> = state.parked.keys().copied().collect();
        let is_ours = |job: &Job| {
            withdrawn.binary_search(&job.number).is_ok()
                || parked.binary_search(&job.number).is_err()
        };
        let mut jobs: Vec<_> = state
            .take(|job| (chosen(job) && is_ours(job)).then_some(()))
            .into_iter()
            .map(|(job, ())| job)
            .collect();
        let running: Vec<_> = state.running().filter(|job| chosen(job)).cloned().collect();
        running.iter().for_each(|job| job.interrupt(Interruption::Cancel));
        drop(state);
        jobs.iter().for_each(|job| say_cancelled(job));
        self.retire(hsm, &jobs);
        jobs.extend(running);
        jobs
    }

    /// Ends the running requests after the data sets in hand, and waits for that.
    pub fn stop(&self, hsm: &Arc<Hsm>) {
        self.state.lock().stopping = true;
        self.reconsider(hsm, false);
        let mut state = self.state.lock();
        while state.lanes.values().any(|lane| lane.tasks > 0) {
            self.task_ended.wait(&mut state);
        }
    }
}

/// Why a request cannot stay in the queue. One that nobody waits for always can.
fn refusal(job: &Job, config: &Config, stopping: bool) -> Option<Failure> {
    match (job.waited_for, stopping) {
        (false, _) => None,
        (true, true) => {
            Some(Cause::Held.because("arcd is stopping; repeat the command once it is back"))
        }
        (true, false) => hold(job, config),
    }
}

fn hold(job: &Job, config: &Config) -> Option<Failure> {
    Lane::of(job).hold(config).or_else(|| lane::aggregate_hold(job, config))
}

pub fn cancelled_text(job: &Job) -> String {
    format!("{} {} REQUEST {:08} WAS CANCELLED", job.subject(), job.function(), job.number)
}

fn say_cancelled(job: &Job) {
    job.report.error(messages::CANCELLED, cancelled_text(job));
}
