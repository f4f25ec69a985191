//! The drives of the library: which tape is where, who has it, and what that costs.
//!
//! A task holds a drive only for one read or write, so tasks cannot deadlock over drives. Between
//! those it keeps a claim, which others honour unless they are more urgent and want the same tape,
//! or the claim has lain idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const CLAIM_PATIENCE: Duration = Duration::from_millis(500);

/// Who wants a tape. A later one takes it away from an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Recycling, which gives way to the others.
    Recycle,
    /// Writing new copies.
    Write,
    /// A recall or a recovery, for which someone waits.
    Recall,
}

/// What the drives hold, and what they have done since the start.
#[derive(Clone, Debug, Default)]
pub struct Activity {
    /// The tapes that have been mounted.
    pub mounts: u64,
    /// The moves to another place on a tape.
    pub seeks: u64,
    /// The tapes that a more urgent task has taken from another.
    pub takeaways: u64,
    /// The tape in each drive.
    pub drives: Vec<Option<String>>,
}

#[derive(Clone, Copy)]
struct Claim {
    session: u64,
    thread: ThreadId,
    urgency: Urgency,
}

struct Drive {
    tape: Option<String>,
    busy: bool,
    claim: Option<Claim>,
    last_used: Instant,
    position: u64,
}

#[derive(Default)]
struct State {
    drives: Vec<Drive>,
    activity: Activity,
    /// The tapes for which a recall is waiting.
    wanted: Vec<String>,
    /// The tapes that a recall has taken, and from whom, since they were last asked for.
    taken: Vec<(String, Urgency)>,
}

pub(super) struct Drives {
    state: Mutex<State>,
    freed: Condvar,
    sessions: AtomicU64,
    mount_delay: Duration,
    seek_delay: Duration,
}

/// One task's use of one tape at a time.
pub(super) struct Session {
    drives: Arc<Drives>,
    id: u64,
    urgency: Urgency,
}

impl Drives {
    pub fn new(count: usize, mount_delay: Duration, seek_delay: Duration) -> Arc<Self> {
        let drive = |_| Drive {
            tape: None,
            busy: false,
            claim: None,
            last_used: Instant::now(),
            position: 0,
        };
        let state =
            Mutex::new(State { drives: (0..count).map(drive).collect(), ..State::default() });
        Arc::new(Self {
            state,
            freed: Condvar::new(),
            sessions: AtomicU64::new(0),
            mount_delay,
            seek_delay,
        })
    }

    pub fn session(self: &Arc<Self>, urgency: Urgency) -> Session {
        Session {
            drives: Arc::clone(self),
            id: self.sessions.fetch_add(1, Ordering::Relaxed),
            urgency,
        }
    }

    pub fn activity(&self) -> Activity {
        let state = self.state.lock();
        Activity {
            drives: state.drives.iter().map(|drive| drive.tape.clone()).collect(),
            ..state.activity.clone()
        }
    }

    pub fn takeaways(&self) -> Vec<(String, Urgency)> {
        std::mem::take(&mut self.state.lock().taken)
    }

    pub fn unload(&self, volser: &str) {
        let mut state = self.state.lock();
        state.drives.iter_mut().for_each(|drive| drop(drive.tape.take_if(|tape| tape == volser)));
    }
}

impl Session {
    /// Runs `work` with the tape mounted at `offset`; it ends at `end`.
    pub fn with<T>(&self, volser: &str, offset: u64, end: u64, work: impl FnOnce() -> T) -> T {
        /// Passing over the heads of a few blocks is no seek.
        const NEAR_BYTES: u64 = 64;
        let Drives { state, freed, mount_delay, seek_delay, .. } = &*self.drives;
        let mut locked = state.lock();
        let announced = self.urgency == Urgency::Recall;
        locked.wanted.extend(announced.then(|| volser.to_owned()));
        let index = loop {
            match self.pick(&locked, volser) {
                Some(index) => break index,
                None => drop(freed.wait_for(&mut locked, CLAIM_PATIENCE)),
            }
        };
        let State { drives, activity, wanted, taken } = &mut *locked;
        wanted
            .iter()
            .position(|tape| announced && tape == volser)
            .map(|own| wanted.swap_remove(own));
        drives.iter_mut().for_each(|drive| {
            drive.claim.take_if(|claim| claim.session == self.id);
        });
        let (drive, mut delay) = (&mut drives[index], Duration::ZERO);
        if drive.tape.as_deref() != Some(volser) {
            (drive.tape, drive.position) = (Some(volser.to_owned()), 0);
            activity.mounts += 1;
            delay += *mount_delay;
        } else if let Some(loser) =
            drive.claim.filter(|claim| announced && claim.urgency < self.urgency)
        {
            activity.takeaways += 1;
            let takeaway = (volser.to_owned(), loser.urgency);
            taken.extend(Some(takeaway.clone()).filter(|_| !taken.contains(&takeaway)));
        }
        if drive.position.abs_diff(offset) > NEAR_BYTES {
            activity.seeks += 1;
            delay += *seek_delay;
        }
        drive.claim = Some(Claim {
            session: self.id,
            thread: std::thread::current().id(),
            urgency: self.urgency,
        });
        drive.busy = true;
        drop(locked);

        std::thread::sleep(delay);
        let result = work();
        let drive = &mut state.lock().drives[index];
        (drive.busy, drive.position, drive.last_used) = (false, end, Instant::now());
        freed.notify_all();
        result
    }

    fn pick(&self, state: &State, volser: &str) -> Option<usize> {
        let yields = |drive: &Drive, claim: Claim| {
            claim.session == self.id
                || claim.thread == std::thread::current().id()
                || drive.last_used.elapsed() >= CLAIM_PATIENCE
        };
        if let Some(index) =
            state.drives.iter().position(|drive| drive.tape.as_deref() == Some(volser))
        {
            let drive = &state.drives[index];
            let outranked =
                self.urgency < Urgency::Recall && state.wanted.iter().any(|tape| tape == volser);
            let free = drive
                .claim
                .is_none_or(|claim| claim.urgency < self.urgency || yields(drive, claim));
            return (!drive.busy && free && !outranked).then_some(index);
        }
        let free = state
            .drives
            .iter()
            .enumerate()
            .filter(|(_, d)| !d.busy && d.claim.is_none_or(|c| yields(d, c)));
        let in_use = |drive: &Drive| drive.claim.is_some_and(|claim| claim.session != self.id);
        free.min_by_key(|(_, drive)| (in_use(drive), drive.tape.is_some(), drive.last_used))
            .map(|(index, _)| index)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.rest();
    }
}

impl Session {
    /// Gives up its claim.
    pub fn rest(&self) {
        let mut state = self.drives.state.lock();
        state.drives.iter_mut().for_each(|drive| {
            drive.claim.take_if(|claim| claim.session == self.id);
        });
        self.drives.freed.notify_all();
    }
}
