//! Keeps the containers that are being written to as many as the real drives can serve.
//!
//! A further one would begin a tape of its own, only to wait for the drive or to take it away.

use std::sync::Arc;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use super::{Library, Output};
use crate::{Context, Error, Result};

/// A writer waits for the others unless the drives have stood still for so long.
const STILL_PATIENCE: Duration = Duration::from_secs(30);
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// The thread that has begun a container, and the drives that it needs.
pub(super) type Writer = (ThreadId, usize);

/// One container's share of the drives.
pub(super) struct Admission(Arc<Library>, Writer);

impl Library {
    /// Waits until there are drives for a container. The simulated library admits all at once.
    pub(super) fn admit(self: &Arc<Self>, output: &Output) -> Result<Option<Admission>> {
        let Some(robot) = &self.robot else { return Ok(None) };
        self.disk.may_create().doing(|| "write a tape")?;
        robot.look_around()?;
        let own = (std::thread::current().id(), 1 + usize::from(output.duplex));
        let (mut shelves, began) = (self.shelves.lock(), Instant::now());
        loop {
            let online = robot.drives_online();
            if output.duplex && online < 2 {
                return Err(Error::Unavailable("DUPLEX needs two tape drives online; without it, TAPECOPY makes alternates with one".into()));
            }
            let others: usize = shelves
                .writers
                .iter()
                .filter(|(thread, _)| *thread != own.0)
                .map(|(_, drives)| drives)
                .sum();
            if others == 0
                || others + own.1 <= online
                || robot.still_for().min(began.elapsed()) >= STILL_PATIENCE
            {
                shelves.writers.push(own);
                return Ok(Some(Admission(Arc::clone(self), own)));
            }
            self.released.wait_for(&mut shelves, LOOK_AGAIN);
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        let writers = &mut self.0.shelves.lock().writers;
        writers.iter().position(|writer| *writer == self.1).map(|own| writers.swap_remove(own));
        self.0.released.notify_all();
    }
}
