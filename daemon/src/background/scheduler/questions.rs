//! What the scheduler asks an operator under SETSYS REQUEST.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::messages::QUESTION;
use parking_lot::Mutex;

use crate::foundation::failure::{Cause, Result};

struct Question {
    number: u64,
    /// The date of the window, or the hour, that it is about.
    occasion: i64,
    answer: Option<bool>,
}

/// By the name of the function.
#[derive(Default)]
pub struct Questions {
    open: Mutex<BTreeMap<&'static str, Question>>,
    last_number: AtomicU64,
}

fn text(function: &str) -> String {
    format!("{function} IS ABOUT TO START")
}

impl Questions {
    /// Whether a function may start, once that has been answered. It is asked once for each occasion.
    pub fn ask(&self, function: &'static str, occasion: i64) -> Option<bool> {
        let mut open = self.open.lock();
        if open.get(function).is_none_or(|asked| asked.occasion != occasion) {
            let number = self.last_number.fetch_add(1, Relaxed) + 1;
            tracing::warn!(
                "{QUESTION} {}; REPLY {number} Y STARTS IT, AND REPLY {number} N SKIPS IT",
                text(function)
            );
            open.insert(function, Question { number, occasion, answer: None });
        }
        open.get(function)?.answer
    }

    /// Forgets a question that no longer matters.
    pub fn withdraw(&self, function: &str) {
        self.open.lock().retain(|own, question| *own != function || question.answer.is_some());
    }

    pub fn waiting(&self) -> Vec<(u64, String)> {
        self.open
            .lock()
            .iter()
            .filter(|(_, question)| question.answer.is_none())
            .map(|(function, question)| (question.number, text(function)))
            .collect()
    }

    /// Those that wait, and the tape library's requests for a mount, whose numbers are far higher.
    pub fn with_mounts(&self, library: &arcd_storage::tape::Library) -> Vec<(u64, String)> {
        [self.waiting(), library.questions()].concat()
    }

    pub fn reply(&self, number: u64, answer: bool) -> Result<()> {
        let mut open = self.open.lock();
        let question = open
            .values_mut()
            .find(|question| question.number == number && question.answer.is_none());
        question
            .ok_or_else(|| Cause::NotFound.because("no such question waits; see QUERY REPLIES"))?
            .answer = Some(answer);
        Ok(())
    }
}
