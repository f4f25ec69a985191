//! How a function reports on the request that it is doing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::messages::{self, MessageId};
use arcd_parmlib::quote;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::Selection;
use arcd_proto::v1::Severity;
use arcd_storage::clock::{Clock, Moment, SystemClock};
use arcd_storage::container::FileKind;

use super::{INTERRUPTED, Interruption, Job, function_of};
use crate::archive::targets;
use crate::foundation::failure::{Cause, Failure, Result};
use crate::foundation::name::Name;
use crate::foundation::report::{Mention, Report};
use crate::foundation::rights::Caller;
use crate::primary::attributes::Status;
use crate::primary::dir::Dir;
use crate::primary::scope::Scope;
use crate::primary::source::{Options, Source};
use crate::queue::hsm::Hsm;

/// A job as a function sees it.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub hsm: &'a Hsm,
    pub job: &'a Job,
    /// What its statistics record says, with the data set's age, if not the usual.
    pub action: Option<(Action, u32)>,
}

impl<'a> Task<'a> {
    pub fn caller(self) -> &'a Caller {
        &self.job.caller
    }

    pub fn report(self) -> &'a Report {
        &self.job.report
    }

    /// Whether the function should take no further data set. Ask only when there is one to take.
    pub fn must_stop(self) -> bool {
        let stop = self.job.interruption.lock().is_some();
        self.job.cut_short.fetch_or(stop, Relaxed);
        stop
    }

    /// Fails with what [`Self::fail`] keeps quiet about, if the function should stop.
    pub fn check(self) -> Result<(), Failure> {
        if self.must_stop() { Err(Cause::Held.because(INTERRUPTED)) } else { Ok(()) }
    }

    /// Whether this task may read tape. If not, the request stops here and is queued for one that may.
    pub fn may_read_tape(self) -> bool {
        let may = self.job.on_tape.load(Relaxed);
        if !may {
            self.job.interrupt(Interruption::NeedsTape);
            self.must_stop();
        }
        may
    }

    pub fn is_changing_to_tape(self) -> bool {
        *self.job.interruption.lock() == Some(Interruption::NeedsTape)
    }

    pub fn is_resumed(self) -> bool {
        self.job.resumed.load(Relaxed)
    }

    /// Whether a copy with this date was made after the request. One that is dated in the future was
    /// made under a wrong clock, and is not taken for later unless the request has been interrupted.
    pub fn precedes(self, made: Moment) -> bool {
        made > self.job.submitted && (self.is_resumed() || made <= self.hsm.now())
    }

    /// Whether a file or any member of it has changed since the request was made. Its caller cannot
    /// have meant to replace or delete that.
    pub fn predates(self, dir: &Arc<Dir>, leaf: &[u8], status: &Status) -> bool {
        let is_later = |status: &Status| {
            let changed = Moment::from(status.changed);
            (changed > self.job.memory.received && changed <= SystemClock.now())
                || (self.is_resumed() && changed > self.job.submitted)
        };
        let has_later_member = || {
            Source::open_at(dir, leaf, status, Options { members: true, leased: false })
                .is_ok_and(|source| source.parts.iter().any(|part| is_later(&part.status)))
        };
        is_later(status) || (status.is(FileKind::Directory) && has_later_member())
    }

    /// What the selection covers. A name that leads nowhere is reported and left out.
    pub fn scopes(self, selection: &'a Selection) -> impl Iterator<Item = Scope> + 'a {
        targets::resolve(self.hsm, selection).take_while(move |_| !self.must_stop()).filter_map(
            move |scope| {
                scope
                    .map_err(|(target, failure)| {
                        self.job.fail(&targets::raw(target), &target.to_string(), &failure);
                    })
                    .ok()
            },
        )
    }

    pub fn fail(self, name: &Name, failure: &Failure) {
        let label = self.hsm.label(name);
        if self.job.report_failure(&label, &quote::quoted(&label), failure) {
            self.record(name.volser.as_str(), &name.path, Err(failure));
        }
        let (function, family) = function_of(&self.job.work);
        let ((rc, reason, _), action) = (
            failure.cause.explain(family),
            if function == "BACKVOL" { "BACK-UP" } else { function },
        );
        if failure.text != INTERRUPTED {
            self.log(
                name,
                Mention::Quiet,
                crate::queue::activity::Activity {
                    action,
                    codes: (rc, reason),
                    ..Default::default()
                },
            );
        }
    }

    pub fn say(
        self,
        name: &Name,
        severity: Severity,
        id: MessageId,
        text: impl FnOnce(&str) -> String,
    ) {
        let label = self.hsm.label(name);
        self.report().about(&label, severity, id, text(&quote::quoted(&label)));
    }

    pub fn done(self, name: &Name, mention: Mention, bytes: u64, stored_bytes: u64) {
        self.report().count_done(bytes, stored_bytes);
        self.record(name.volser.as_str(), &name.path, Ok((bytes, stored_bytes)));
        // The last message of a request for one tree says the same.
        let is_repeated =
            mention == Mention::Named && self.job.is_bulk() && self.job.targets().len() == 1;
        if mention > Mention::Quiet && !is_repeated {
            let function = self.job.function();
            self.say(name, Severity::Info, messages::ENDED, |name| {
                format!("{name} {function} PROCESSING ENDED")
            });
        }
    }

    /// Counts a data set that is left alone, and says why with this severity.
    pub fn skip_with(self, name: &Name, severity: Severity, why: &Failure) {
        self.report().count_skipped();
        let label = self.hsm.label(name);
        self.job.explain(&label, severity, why, &format!("{} ", quote::quoted(&label)));
    }

    /// Leaves a data set alone, which is worth a message only if it was named by itself.
    pub fn pass_over(self, name: &Name, mention: Mention, why: &Failure) {
        match (mention, why.cause) {
            (Mention::Quiet | Mention::Listed, _) => self.report().count_skipped(),
            (_, Cause::Unchanged) => self.skip_with(name, Severity::Note, why),
            (_, Cause::Already) => self.skip_with(name, Severity::Warning, why),
            _ => self.fail(name, why),
        }
    }

    /// Reports a mount point that a walk did not enter.
    pub fn mount_point(self, name: &Name, mention: Mention, why: &Failure) {
        match mention {
            Mention::Named => self.fail(name, why),
            _ => self.skip_with(name, Severity::Note, why),
        }
    }
}
