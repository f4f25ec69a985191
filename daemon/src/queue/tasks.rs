//! Gives waiting requests their tasks, and ends or requeues them afterwards.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::request::Work;

use super::{Lane, LaneState, Queue, State, rank, refusal, say_cancelled};
use crate::foundation::failure::Cause;
use crate::queue::hsm::Hsm;
use crate::queue::job::{Interruption, Job};

/// The most requests that one task takes together.
const MAX_GROUP: usize = 20_000;

/// Migration and backup give way to recalls for the processor too.
const BULK_NICENESS: i32 = 5;

/// Whether one task may do both requests, and so share syncs, searches and tape mounts.
fn go_together(first: &Job, other: &Job) -> bool {
    let alike = match (&first.work, &other.work) {
        (Work::Recall(_), Work::Recall(_)) | (Work::Delete(_), Work::Delete(_)) => true,
        (Work::Migrate(_), Work::Migrate(_)) => !first.waited_for,
        _ => false,
    };
    let priority = |job: &Job| job.memory.priority.load(Relaxed);
    alike
        && priority(first) == priority(other)
        && !first.is_bulk()
        && !other.is_bulk()
        && first.waited_for == other.waited_for
}

impl Queue {
    /// Starts as many requests as the limits allow.
    pub(super) fn dispatch(hsm: &Arc<Hsm>, state: &mut State) {
        let config = hsm.config();
        let lanes = state.lanes.iter_mut().filter(|(lane, _)| lane.hold(&config).is_none());
        for (&lane, LaneState { waiting, running, tasks }) in
            lanes.filter(|_| state.open && !state.stopping)
        {
            while *tasks < lane.limit(&config) {
                let is_free =
                    |_: &_, job: &mut Arc<Job>| super::lane::aggregate_hold(job, &config).is_none();
                let Some((_, first)) = waiting.extract_if(.., is_free).next() else { break };
                let mut group = vec![first];
                while let Some(next) = waiting.first_entry()
                    && group.len() < MAX_GROUP
                    && go_together(&group[0], next.get())
                {
                    group.push(next.remove());
                }
                let (hsm, jobs) = (Arc::clone(hsm), group.clone());
                let thread = std::thread::Builder::new().name(group[0].function().to_lowercase());
                if let Err(error) = thread.spawn(move || hsm.queue.run(&hsm, lane, jobs)) {
                    tracing::error!(%error, "cannot start a task");
                    waiting.extend(group.into_iter().map(|job| (rank(&job), job)));
                    break;
                }
                *tasks += 1;
                running.extend(group.into_iter().map(|job| (job.number, job)));
            }
            let urgent = matches!(lane, Lane::Recall | Lane::TapeRecall)
                && waiting.values().next().is_some_and(|job| !job.is_bulk());
            let bulk = running
                .values()
                .find(|job| urgent && job.is_bulk() && matches!(job.work, Work::Recall(_)));
            bulk.inspect(|job| job.interrupt(Interruption::Yield));
        }
    }

    /// The body of a task.
    fn run(&self, hsm: &Arc<Hsm>, lane: Lane, jobs: Vec<Arc<Job>>) {
        if !matches!(lane, Lane::Recall | Lane::Recover | Lane::TapeRecall | Lane::TapeRecover) {
            // On Linux this is the thread's alone, and passes to the threads that it starts.
            let _ = rustix::process::nice(BULK_NICENESS);
        }
        for job in &jobs {
            job.report.queued.store(false, Relaxed);
            job.started.store(hsm.now().0, Relaxed);
        }
        if catch_unwind(AssertUnwindSafe(|| self.runner.run(hsm, &jobs))).is_err() {
            let bug = Cause::Io.because("arcd met a bug of its own; its log has the details");
            jobs.iter().for_each(|job| job.fail_whole(&bug));
        }
        if let Err(failure) =
            self.runner.after_task(hsm, !matches!(lane, Lane::Recycle | Lane::TapeCopy))
        {
            tracing::warn!("the tapes that a task wrote are not seen to: {failure}");
        }
        let (unfinished, mut ended): (Vec<_>, Vec<_>) =
            jobs.into_iter().partition(|job| job.cut_short.load(Relaxed));
        ended.iter().for_each(|job| job.summarise());
        for job in unfinished {
            let mut state = self.state.lock();
            let interruption = job.interruption.lock().take();
            let cancelled = interruption == Some(Interruption::Cancel);
            job.on_tape.fetch_or(interruption == Some(Interruption::NeedsTape), Relaxed);
            let refusal = refusal(&job, &hsm.config(), state.stopping);
            if !cancelled && refusal.is_none() {
                job.cut_short.store(false, Relaxed);
                job.attempt.fetch_add(1, Relaxed);
                job.resumed.fetch_or(job.report.totals().done > 0, Relaxed);
                state.lanes.entry(lane).or_default().running.remove(&job.number);
                state.enqueue(job);
                continue;
            }
            drop(state);
            refusal
                .filter(|_| !cancelled)
                .map_or_else(|| say_cancelled(&job), |why| job.fail_whole(&why));
            job.summarise();
            ended.push(job);
        }
        self.retire(hsm, &ended);
        hsm.cleanup.after_work();
        hsm.replicas.wake();
        let mut state = self.state.lock();
        state.lanes.entry(lane).or_default().tasks -= 1;
        Self::dispatch(hsm, &mut state);
        self.task_ended.notify_all();
    }
}
