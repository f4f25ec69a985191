//! What others are told of the queue.

use std::collections::BTreeMap;
use std::sync::Arc;

use arcd_parmlib::request::{Automatic, Work};

use super::{Lane, LaneState, Queue};
use crate::queue::hsm::Hsm;
use crate::queue::job::Job;

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub moved_bytes: u64,
    pub running: u64,
    pub waiting: u64,
}

/// A request, and how many start before it; `None` if it is running.
pub type Standing = (Arc<Job>, Option<u32>);

impl Queue {
    /// The automatic work that is queued or running.
    pub fn automatic(&self) -> Vec<Automatic> {
        let state = self.state.lock();
        let lanes =
            [Lane::SpaceManagement, Lane::Interval, Lane::AutoBackup, Lane::AutoDump, Lane::Audit]
                .into_iter()
                .filter_map(|lane| state.lanes.get(&lane));
        let jobs = lanes.flat_map(|lane| lane.waiting.values().chain(lane.running.values()));
        jobs.filter_map(|job| {
            if let Work::Automatic(work) = &job.work { Some(work.clone()) } else { None }
        })
        .collect()
    }

    /// What each function has read or written since the start, and its running and waiting requests.
    pub fn load(&self) -> BTreeMap<&'static str, Load> {
        let (state, mut all) = (self.state.lock(), BTreeMap::<_, Load>::new());
        state
            .moved_bytes
            .iter()
            .for_each(|(function, bytes)| all.entry(*function).or_default().moved_bytes = *bytes);
        for (lane, job) in state.lanes.values().flat_map(|lane| {
            lane.running.values().chain(lane.waiting.values()).map(move |job| (lane, job))
        }) {
            let load = all.entry(job.function()).or_default();
            load.moved_bytes += job.report.moved_bytes().0;
            *if lane.running.contains_key(&job.number) {
                &mut load.running
            } else {
                &mut load.waiting
            } += 1;
        }
        all
    }

    /// Every request, by number.
    pub fn standings(&self) -> Vec<Standing> {
        let state = self.state.lock();
        let mut all: Vec<_> = state.running().map(|job| (Arc::clone(job), None)).collect();
        for lane in state.lanes.values() {
            all.extend(lane.waiting.values().cloned().zip((0..).map(Some)));
        }
        all.extend(state.parked.values().cloned().zip((0..).map(Some)));
        all.sort_unstable_by_key(|(job, _)| job.number);
        all
    }

    /// Whether a further request of this lane would start at once, and find a drive if it needs one.
    pub fn has_idle_task(&self, hsm: &Hsm, lane: Lane) -> bool {
        let config = hsm.config();
        let drives = if lane == Lane::TapeRecall {
            hsm.media.library.activity().drives.len()
        } else {
            usize::MAX
        };
        let is_idle = |state: &LaneState| {
            state.waiting.is_empty() && state.tasks < lane.limit(&config).min(drives)
        };
        lane.hold(&config).is_none() && self.state.lock().lanes.get(&lane).is_none_or(is_idle)
    }
}
