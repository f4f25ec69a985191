//! The threads, one a core, that compress, encrypt, check and expand frames for every task.

use std::sync::LazyLock;

use crossbeam_channel::{Receiver, Sender};

use crate::{Error, Result};

type Job = Box<dyn FnOnce() + Send>;

const MOST_THREADS: usize = 32;

static THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS));

static JOBS: LazyLock<Sender<Job>> = LazyLock::new(|| {
    // Unbounded, since each task bounds its own frames in flight by `depth`.
    let (sender, receiver) = crossbeam_channel::unbounded::<Job>();
    for _ in 0..*THREADS {
        let receiver = receiver.clone();
        let builder = std::thread::Builder::new().name("codec".into());
        // A job that panics fails its own promise, and must not cost the thread.
        let run = |job| drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(job)));
        let _ = builder.spawn(move || receiver.iter().for_each(run));
    }
    sender
});

/// How many frames a task keeps in flight to keep every thread busy.
pub(crate) fn depth() -> usize {
    2 * *THREADS + 2
}

pub(crate) struct Promise<T>(Receiver<Result<T>>);

pub(crate) fn submit<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Promise<T> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    // If nobody waits any longer, or no thread could start, the result is dropped.
    let _ = JOBS.send(Box::new(move || drop(sender.send(work()))));
    Promise(receiver)
}

impl<T> Promise<T> {
    pub fn is_ready(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn wait(self) -> Result<T> {
        self.0.recv().map_err(|_| {
            Error::Unavailable("a frame could not be processed; the log says why".into())
        })?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_costs_no_thread() {
        for _ in 0..*THREADS {
            assert!(submit::<()>(|| panic!("on purpose")).wait().is_err());
        }
        assert_eq!(submit(|| Ok(7)).wait().unwrap(), 7);
    }
}
