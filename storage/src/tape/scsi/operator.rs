//! Asks a person for a cartridge, where there is no changer to fetch it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::{Error, Result};

/// The daemon's other questions count from 1.
const FIRST_NUMBER: u64 = 100_001;
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A refusal answers further requests for that cartridge for as long as they follow so closely.
const REFUSAL_LASTS: Duration = Duration::from_secs(10);
const USUAL_PATIENCE: Duration = Duration::from_mins(15);

/// Puts a request to the user of a program that has no console. Returns whether it has been met.
pub type Attendant = Box<dyn Fn(&str) -> bool + Send + Sync>;

#[derive(Default)]
struct Board {
    asked: u64,
    /// The text of each, and any answer that has not been acted on.
    questions: BTreeMap<u64, (String, Option<bool>)>,
    refused: BTreeMap<String, Instant>,
    patience: Option<Duration>,
    is_closed: bool,
}

#[derive(Default)]
pub(super) struct Desk {
    board: Mutex<Board>,
    answered: Condvar,
    pub attendant: Mutex<Option<Attendant>>,
}

/// A request for one cartridge. Dropping it withdraws the question.
pub(super) struct Request<'a> {
    desk: &'a Desk,
    volser: &'a str,
    number: Option<u64>,
    since: Instant,
}

impl Desk {
    pub fn request<'a>(&'a self, volser: &'a str) -> Request<'a> {
        Request { desk: self, volser, number: None, since: Instant::now() }
    }

    pub fn waiting(&self) -> Vec<(u64, String)> {
        self.board
            .lock()
            .questions
            .iter()
            .map(|(number, (text, _))| (*number, text.clone()))
            .collect()
    }

    /// Returns whether there is such a question.
    pub fn reply(&self, number: u64, answer: bool) -> bool {
        let is_there = self
            .board
            .lock()
            .questions
            .get_mut(&number)
            .map(|(_, own)| *own = Some(answer))
            .is_some();
        self.answered.notify_all();
        is_there
    }

    pub fn set_patience(&self, patience: Duration) {
        self.board.lock().patience = Some(patience);
    }

    pub fn forget_refusals(&self) {
        self.board.lock().refused.clear();
    }

    /// Fails every request from now on.
    pub fn close(&self) {
        self.board.lock().is_closed = true;
        self.answered.notify_all();
    }
}

impl Request<'_> {
    fn unmet(&self, why: &str) -> Error {
        Error::Unavailable(format!("tape {} is not mounted: {why}", self.volser))
    }

    /// Fails if there is no use in asking.
    pub fn check(&self) -> Result<()> {
        let mut board = self.desk.board.lock();
        board.refused.retain(|_, when| when.elapsed() < REFUSAL_LASTS);
        if let Some(when) = board.refused.get_mut(self.volser) {
            *when = Instant::now();
            return Err(
                self.unmet("it has just been asked for in vain; mount it, and repeat the command")
            );
        }
        if board.is_closed { Err(self.unmet("arcd is stopping")) } else { Ok(()) }
    }

    /// Asks, and returns when the drive is worth another look.
    pub fn wait(&mut self, text: &str) -> Result<()> {
        let is_met = self.desk.attendant.lock().as_ref().map(|attendant| attendant(text));
        let mut board = self.desk.board.lock();
        let answer = is_met.or_else(|| {
            let number = *self.number.get_or_insert_with(|| {
                board.asked += 1;
                FIRST_NUMBER + board.asked - 1
            });
            let (old, _) = board.questions.entry(number).or_default();
            if old != text {
                tracing::warn!("ARC9120A {text}; REPLY {number} N GIVES UP");
                text.clone_into(old);
            }
            self.desk.answered.wait_for(&mut board, LOOK_EVERY);
            board.questions.get_mut(&number)?.1.take()
        });
        let patience = board.patience.unwrap_or(USUAL_PATIENCE);
        let why = match answer {
            Some(false) => "the operator has declined".into(),
            None if self.since.elapsed() >= patience => {
                format!("nobody has mounted it in {} minute(s)", patience.as_secs() / 60)
            }
            Some(true) => return Ok(self.since = Instant::now()),
            None => return Ok(()),
        };
        board.refused.insert(self.volser.into(), Instant::now());
        Err(self.unmet(&why))
    }
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        self.number.iter().for_each(|number| drop(self.desk.board.lock().questions.remove(number)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_nobody_meets_fails_and_is_not_made_again_at_once() {
        let desk = Desk::default();
        desk.set_patience(Duration::ZERO);
        let fault = desk.request("T1").wait("MOUNT T1").unwrap_err();
        assert!(fault.to_string().contains("nobody has mounted it") && desk.waiting().is_empty());
        assert!(desk.request("T1").check().is_err() && desk.request("T2").check().is_ok());
        desk.forget_refusals();
        assert!(desk.request("T1").check().is_ok());
    }
}
