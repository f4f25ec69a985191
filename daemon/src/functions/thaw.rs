//! Lets a request wait while a provider restores its data from an archive class.
//!
//! A first attempt asks for all that it needs, and fails on none of it. The request then waits in a lane
//! of its own, and is run again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arcd_parmlib::messages;
use arcd_storage::clock::Moment;

use crate::queue::hsm::Hsm;
use crate::queue::job::Interruption;
use crate::queue::job::{Job, Task};

const TICK: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_mins(5);

/// Has a request that has met such data queued again.
pub fn put_off(hsm: &Hsm, job: &Job) {
    if !job.memory.needs_thaw.swap(false, Relaxed) {
        return;
    }
    let clouds = hsm.media.clouds();
    let hours = clouds
        .iter()
        .filter(|(_, cloud)| !cloud.thawing().is_empty())
        .filter_map(|(_, cloud)| cloud.keeping().hours_to_thaw())
        .max();
    let due =
        hsm.local(Moment::from_unix(hsm.now().seconds() + i64::from(hours.unwrap_or(0)) * 3600, 0));
    let text = format!(
        "some data lie in an archive class, and are being thawed; expect them by {}",
        due.strftime("%Y-%m-%d %H:%M")
    );
    job.report.note(messages::THAWING, text);
    job.memory.is_thawing.store(true, Relaxed);
    job.interrupt(Interruption::Thaw);
    job.cut_short.store(true, Relaxed);
}

/// Waits until all that is thawing now can be read. Returns false if the requests are interrupted first.
pub fn wait(hsm: &Arc<Hsm>, jobs: &[Arc<Job>]) -> bool {
    if !jobs.iter().any(|job| job.memory.is_thawing.load(Relaxed)) {
        return true;
    }
    let (clouds, mut pause) = (hsm.media.clouds(), TICK);
    let mut all: Vec<_> = clouds
        .iter()
        .flat_map(|(_, cloud)| cloud.thawing().into_iter().map(move |id| (cloud, id)))
        .collect();
    while !all.is_empty() {
        let due = Instant::now() + pause;
        while Instant::now() < due {
            if jobs.iter().any(|job| Task { hsm, job, action: None }.must_stop()) {
                jobs.iter().for_each(|job| job.cut_short.store(true, Relaxed));
                return false;
            }
            std::thread::sleep(TICK);
        }
        while all.pop_if(|(cloud, id)| cloud.has_thawed(*id)).is_some() {}
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    true
}
