//! Recalls the files that programs open: within their limits, and only where there is room.

mod ahead;
mod room;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arcd_parmlib::config::Authority;
use arcd_parmlib::messages::{MOUNT_CALL_FAILED, RECALL_LIMIT};
use arcd_parmlib::names::{AbsPath, Target};
use arcd_parmlib::quote;
use arcd_parmlib::request::{Recall, Selection, Work};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::Result;
use super::migrated::SIGNAL_INTERVAL;
use super::process::Process;
use super::view::{Marked, Shown};
use crate::archive::directories::Directories;
use crate::foundation::failure::Cause;
use crate::foundation::name::Name;
use crate::foundation::report::Report;
use crate::foundation::rights::Caller;
use crate::primary::marker;
use crate::queue::recall_limits::{Amount, Program, Refusal};

#[derive(Default)]
pub(super) struct Recalls {
    /// The request that is recalling each name, and whether that is one of many.
    under_way: Mutex<HashMap<Name, (Weak<Report>, bool)>>,
    walkers: ahead::Walkers,
    room: room::Estimates,
}

impl Marked {
    /// A marker that has been recalled and has migrated again may have the same id.
    fn is_unchanged(&self) -> Result<bool> {
        let now = self.found.dir.look_up(self.found.leaf())?;
        Ok(now.is_some_and(|now| now.stamp() == self.found.status.stamp()))
    }
}

impl Shown {
    /// Waits until the marker has gone, or has moved. A recall goes on when its waiters are interrupted.
    pub fn recall(&self, process: &Process, marked: &Marked) -> Result<()> {
        if process.is_hurried {
            return Err(Errno::BUSY.into());
        }
        self.frozen.begin(&marked.found.dir);
        let recalled = self.share_or_recall(process, marked);
        self.frozen.end(&marked.found.dir);
        self.stall_if_handed_over();
        recalled
    }

    fn under_way(&self, name: &Name) -> Option<(Arc<Report>, bool)> {
        let (report, is_one_of_many) = self.recalls.under_way.lock().get(name).cloned()?;
        Some((
            report.upgrade().filter(|report| !report.ends_within(Duration::ZERO))?,
            is_one_of_many,
        ))
    }

    fn share_or_recall(&self, process: &Process, marked: &Marked) -> Result<()> {
        let name = &marked.found.name;
        if let Some((report, is_one_of_many)) = self.under_way(name) {
            wait(process, &report, || is_one_of_many && marked.is_unchanged() == Ok(false))?;
            // A request for many does not say why this one has stayed.
            if !is_one_of_many || !marked.is_unchanged()? {
                return self.outcome(marked, &report);
            }
        }
        let program = process.program();
        let caller = Caller { program: Some(program.name().into()), ..process.named() };
        let allowance = self.admit(marked, &caller, &program)?;
        let free_bytes = self.make_room(process, marked).inspect_err(|fault| {
            if fault.0 == Errno::NOSPC {
                let why =
                    Cause::NoRoom.because("its volume has no room for it, and none could be made");
                self.hsm.statistics.refused(&self.hsm, &caller, name, &why);
                tracing::error!(
                    "{MOUNT_CALL_FAILED} {} cannot be opened: {why}",
                    quote::quoted(&self.hsm.path_of(name))
                );
            }
        })?;
        let report = self.submit(&caller, std::slice::from_ref(name))?;
        wait(process, &report, || false)?;
        self.outcome(marked, &report)?;
        // What nobody has asked for takes at most half of the room that is left.
        let allowance = Amount { bytes: allowance.bytes.min(free_bytes / 2), ..allowance };
        Ok(self.fetch_ahead(marked, (&caller, &program), allowance))
    }

    fn admit(&self, marked: &Marked, caller: &Caller, program: &Program) -> Result<Amount> {
        let (hsm, limits) = (&self.hsm, &self.hsm.signals.recall_limits);
        let (errno, why) = match limits.admit(
            &hsm.site.description.recalls,
            (caller, program),
            marked.migration.copy.size,
            hsm.now(),
        ) {
            Ok(allowance) => return Ok(allowance),
            Err(Refusal::Listed) => (Errno::PERM, "[recalls] refuses this program".into()),
            Err(Refusal::Limited(entry)) => {
                let why = format!("the limit of recalls.{entry} is reached");
                if limits.note_limited(&caller.login, program.name(), hsm.now()) {
                    let text = format!(
                        "{}'s program {} gets no more recalls for now: {why}",
                        caller.login,
                        program.name()
                    );
                    tracing::warn!("{RECALL_LIMIT} {}", quote::printable(text.as_bytes()));
                }
                (Errno::DQUOT, why)
            }
        };
        hsm.statistics.refused(hsm, caller, &marked.found.name, &Cause::Denied.because(why));
        Err(errno.into())
    }

    /// Queues a recall, unless it is of one name that another program has just asked for.
    fn submit(&self, caller: &Caller, names: &[Name]) -> Result<Arc<Report>> {
        let (hsm, report, are_many) = (&self.hsm, Arc::<Report>::default(), names.len() > 1);
        let target = |name| {
            AbsPath::new(&hsm.path_of(name), None).map(Target::Path).map_err(|_| Errno::NAMETOOLONG)
        };
        // RECURSE makes it a bulk request, which gives way to those that programs wait for.
        let selection = Selection {
            targets: names.iter().map(target).collect::<rustix::io::Result<_>>()?,
            recurse: are_many,
            ..Selection::default()
        };
        let mut under_way = self.recalls.under_way.lock();
        let running = |(report, _): &(Weak<Report>, bool)| {
            report.upgrade().filter(|report| !report.ends_within(Duration::ZERO))
        };
        if let Some(shared) = under_way
            .get(&names[0])
            .filter(|(_, is_one_of_many)| !are_many && !is_one_of_many)
            .and_then(running)
        {
            return Ok(shared);
        }
        under_way.retain(|_, (report, _)| report.strong_count() > 0);
        // The right to open it has been checked, and need not be the right to read it.
        let caller = Caller { authority: Some(Authority::User), ..caller.clone() };
        hsm.queue.submit(
            hsm,
            caller,
            Work::Recall(Recall { selection, ..Recall::default() }),
            Some(Arc::clone(&report)),
        )?;
        under_way
            .extend(names.iter().map(|name| (name.clone(), (Arc::downgrade(&report), are_many))));
        Ok(report)
    }

    fn outcome(&self, marked: &Marked, report: &Report) -> Result<()> {
        let name = &marked.found.name;
        // Its directory may have been renamed while the request waited.
        let has_moved = || {
            Directories::new(&self.hsm)
                .look_up(name)
                .is_ok_and(|place| place.found.as_ref().and_then(marker::of).is_none())
        };
        if !marked.is_unchanged()? || has_moved() {
            return Ok(());
        }
        self.stall_if_handed_over();
        let why = report.fault().unwrap_or_else(|| "its recall left it migrated".into());
        tracing::error!(
            "{MOUNT_CALL_FAILED} {} cannot be opened: {why}",
            quote::quoted(&self.hsm.path_of(name))
        );
        Err(if report.cause() == Some(Cause::NoRoom) { Errno::NOSPC } else { Errno::IO }.into())
    }
}

/// Waits for the end of a request, or until it has done enough.
fn wait(process: &Process, report: &Report, suffices: impl Fn() -> bool) -> Result<()> {
    while !report.ends_within(SIGNAL_INTERVAL) && !suffices() {
        if process.is_interrupted() {
            return Err(Errno::INTR.into());
        }
    }
    Ok(())
}
