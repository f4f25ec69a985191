//! Authorises typed requests, and either answers them at once or hands them to the queue.

pub mod browsing;
pub mod catalog;
pub mod control;
mod explain;
mod fixcds;
mod images;
mod library;
mod list;
mod media;
pub mod plex;
mod progress;
pub mod query;
pub mod report;
mod schedules;
pub mod sms;
pub mod snapshots;
mod status;
mod unix_files;
pub mod visible_copies;
pub mod volumes;

use std::sync::Arc;

use arcd_parmlib::command::Command;
use arcd_parmlib::config::Authority;
use arcd_parmlib::names::Target;
use arcd_parmlib::request::{Request, RequestFilter, Work};
use arcd_parmlib::{help, messages};

use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::foundation::report::{Report, Row};
use crate::foundation::rights::Caller;
use crate::functions::outdataset::OutDataSet;
use crate::primary::scope::{self, Exclusions};
use crate::queue::cancelled_text;
use crate::queue::job::{Job, function_of};

/// Who asks, and where the answer goes.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub daemon: &'a Arc<Daemon>,
    pub caller: &'a Caller,
    pub report: &'a Arc<Report>,
}

/// Whether the answer is complete, or something else will end the report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    Complete,
    Pending,
}

impl Call<'_> {
    pub fn execute(self, command: Command) -> Answer {
        let (verb, wait) = (&command.verb.name, command.wait.unwrap_or(true));
        let needed = match verb.as_str() {
            _ if command.verb.traits.user => None,
            _ if matches!(
                command.request,
                Request::Snapshots(arcd_parmlib::request::SnapshotRequest::List(_), _)
            ) =>
            {
                None
            }
            "AUTH" => Some(Authority::Control),
            _ => Some(Authority::User),
        };
        if self.caller.authority < needed {
            self.refuse(verb);
            return Answer::Complete;
        }
        // If this fails, so does whatever needs the control data sets, and says why.
        let _ = crate::archive::hosts::refresh(self.daemon);
        let answered = match command.request {
            Request::Work(work) => return self.submit(work, wait),
            Request::Unix(work, how) => match unix_files::spelled_out(self, work, how) {
                Ok(work) => return self.submit(work, wait),
                Err(failure) => Err(failure),
            },
            Request::HoldAggregates { aggregates, holds, rest } => {
                match control::hold_aggregates(self, aggregates, holds) {
                    Ok(()) => return self.execute(Command { request: *rest, ..command }),
                    failed => failed,
                }
            }
            Request::Prioritise(filter, go_first) => {
                Ok(control::prioritise(self, &filter, go_first))
            }
            Request::DumpExpiry { pool, version, class, date } => images::change_expiry(
                self,
                pool.as_str(),
                version,
                class.as_ref().map(arcd_parmlib::names::ClassName::as_str),
                date,
            ),
            Request::Stop { promote } => return self.stop(wait, promote),
            Request::Host { host, reset, output } => {
                self.listing_to(output.as_ref(), || plex::list_host(self, &host, reset))
            }
            Request::Define(definitions) => {
                definitions.iter().try_for_each(|one| control::define(self, one))
            }
            Request::CreateKey(label) => control::create_key(self, &label),
            Request::DeleteKey(label) => crate::functions::keys::delete(self.daemon, &label)
                .map(|()| self.report.info(messages::COMMAND_DONE, "KEY COMMAND COMPLETED")),
            Request::Set(changes) => Ok(control::set(self, &changes)),
            Request::Hold { functions, finish_running } => {
                Ok(control::hold(self, &functions, finish_running))
            }
            Request::Release(functions) => control::release(self, &functions),
            Request::Catalog(request) => catalog::answer(self, verb, &request),
            Request::Explain(selection) => explain::answer(self, &selection),
            Request::Activate(activates) => sms::set(self, activates),
            Request::DeleteVolume(removal) => volumes::delete(self, &removal),
            Request::Cancel(filter) => Ok(self.cancel(&filter)),
            Request::Query(queries, output) => self.listing_to(output.as_ref(), || {
                queries.iter().try_for_each(|query| query::answer(self, query))
            }),
            Request::List(listing, output) => {
                self.listing_to(output.as_ref(), || list::answer(self, &listing))
            }
            Request::Repair(repair, output) => {
                self.listing_to(output.as_ref(), || fixcds::answer(self, &repair))
            }
            Request::Snapshots(request, output) => {
                self.listing_to(output.as_ref(), || snapshots::answer(self, &request))
            }
            Request::ReplayJournal => control::replay_journal(self),
            Request::Report(reporting, output) => {
                self.listing_to(output.as_ref(), || report::answer(self, &reporting))
            }
            Request::Library(request) => library::answer(self, &request),
            Request::SwapLog => control::swap_log(self),
            Request::Reply(number, answer) => control::reply(self, number, answer),
            Request::SwitchTapes => crate::functions::tapes::switch(self.daemon).map(|count| {
                self.report.info(
                    messages::COMMAND_DONE,
                    format!("HOLD COMMAND COMPLETED: {count} TAPE(S) MARKED FULL"),
                );
            }),
            Request::Log(text) => Ok(control::log(self, &text)),
            Request::Help(topic) => Ok(self.help(&topic)),
        };
        self.conclude(verb, answered);
        Answer::Complete
    }

    fn listing_to(self, output: Option<&Target>, list: impl FnOnce() -> Result<()>) -> Result<()> {
        let listing =
            output.map(|target| OutDataSet::open(self.daemon, self.caller, target)).transpose()?;
        self.report.listing_to(listing, list)?
    }

    pub fn conclude(self, verb: &str, answered: Result<()>) {
        if let Err(failure) = answered {
            let why = arcd_parmlib::quote::printable(failure.text.as_bytes());
            self.report.error(messages::COMMAND_FAILED, format!("{verb} FAILED: {why}"));
        }
    }

    pub fn refuse(self, verb: &str) {
        let own = arcd_parmlib::grammar::commands()
            .iter()
            .find(|c| c.name.strip_prefix('H') == Some(verb));
        let cure = own.map_or("ask an administrator for AUTH".into(), |own| {
            format!("use {} for your own data", own.name)
        });
        let login = &self.caller.login;
        self.report.error(
            messages::NOT_AUTHORIZED,
            format!(
                "COMMAND NOT AUTHORIZED FOR USER {login}: {verb} is for administrators; {cure}"
            ),
        );
    }

    pub fn submit(self, work: Work, wait: bool) -> Answer {
        if let Some(Err(text)) = work
            .selection()
            .map(|selection| Exclusions::new(&self.daemon.volumes(), &selection.exclude))
        {
            self.report.not_understood(text);
            return Answer::Complete;
        }
        let function = function_of(&work).0;
        let waiting = wait.then(|| Arc::clone(self.report));
        match self.daemon.queue.submit(self.daemon, self.caller.clone(), work, waiting) {
            Ok(_) if wait => return Answer::Pending,
            Ok(number) => {
                self.report.request.store(number, std::sync::atomic::Ordering::Relaxed);
                self.report.info(
                    messages::QUEUED,
                    format!("{function} REQUEST {number:08} SENT TO DFSMSHSM"),
                );
            }
            Err(failure) => self.conclude(function, Err(failure)),
        }
        Answer::Complete
    }

    fn stop(self, wait: bool, promote: bool) -> Answer {
        self.daemon.plex.gives_up_roles.store(promote, std::sync::atomic::Ordering::SeqCst);
        self.daemon.plex.stop();
        self.report.info(messages::STOPPING, "DFSMSHSM SHUTDOWN HAS BEEN REQUESTED");
        self.daemon.stoppers.lock().extend(wait.then(|| Arc::clone(self.report)));
        self.daemon.stop.notify_one();
        if wait { Answer::Pending } else { Answer::Complete }
    }

    fn help(self, topic: &[String]) {
        match help::help(topic) {
            Ok(lines) => drop(self.report.row(lines.into_iter().fold(Row::new("help"), Row::line))),
            Err(text) => self.report.not_understood(text),
        }
    }

    /// A test for the requests that `filter` means and that the caller may see.
    pub fn requests(self, filter: &RequestFilter) -> impl Fn(&Job) -> bool {
        let volumes = self.daemon.volumes();
        let place = move |target: &_| match target {
            Target::Path(path) => scope::name_of_path(&volumes, path.as_path()).ok(),
            _ => None,
        };
        move |job| {
            let own = job.caller.uid == self.caller.uid;
            (own || self.caller.is_admin())
                && match filter {
                    RequestFilter::All => true,
                    RequestFilter::Own => own,
                    RequestFilter::Numbers(numbers) => numbers.contains(&job.number),
                    RequestFilter::User(user) => job.caller.is_called(user),
                    RequestFilter::Naming(wanted) => wanted.iter().any(|wanted| {
                        use arcd_parmlib::names::Target::{Mask, Name};
                        job.targets().iter().any(|named| match (wanted, named) {
                            (Mask(mask), Name(name)) => mask.matches(name),
                            _ => {
                                wanted == named
                                    || place(wanted)
                                        .zip(place(named))
                                        .is_some_and(|(w, n)| w.contains(&n))
                            }
                        })
                    }),
                }
        }
    }

    pub fn cancel(self, filter: &RequestFilter) {
        let cancelled = self.daemon.queue.cancel(self.daemon, self.requests(filter));
        cancelled.iter().for_each(|job| self.report.info(messages::CANCELLED, cancelled_text(job)));
        let text = format!(
            "(H)CANCEL COMMAND COMPLETED, NUMBER OF REQUESTS CANCELLED={}",
            cancelled.len()
        );
        if cancelled.is_empty() {
            self.report.warning(messages::CANCEL_ENDED, text);
        } else {
            self.report.info(messages::CANCEL_ENDED, text);
        }
    }
}
