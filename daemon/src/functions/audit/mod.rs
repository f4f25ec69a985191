//! AUDIT: compares the markers, the catalog, the control data sets and the media.
//!
//! Work goes on meanwhile, so whatever looks wrong is looked at again before it is reported. A mend
//! adds records or copies, and removes nothing but what is proved to have a sound twin.

mod media;
mod names;
mod records;
mod repair;
mod snapshots;

use std::cell::Cell;

use arcd_parmlib::messages;
use arcd_parmlib::quote::{printable, quoted};
use arcd_parmlib::recovery::Audit;
use arcd_proto::code;
use arcd_proto::v1::Severity;

use crate::archive::ledger::{LastAudit, View};
use crate::archive::ownership::{self, claims};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Row;
use crate::functions;
use crate::primary::Primary;
use crate::primary::scope::Scope;
use crate::queue::job::Task;

/// What is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    /// A marker has no record.
    NoRecord,
    /// A marker is not where or as its record says.
    MarkerAstray,
    /// A migrated data set has no marker.
    NoMarker,
    Leftover,
    Catalog,
    Index,
    Count,
    /// A container has no record, or not all of its copies have.
    Unrecorded,
    Offline,
    /// Data cannot be read.
    Damaged,
    /// They can, but only from an alternate or by way of the control data sets.
    Weakened,
}

struct Auditor<'a> {
    task: Task<'a>,
    request: &'a Audit,
    errors: Cell<u64>,
    warnings: Cell<u64>,
    mended: Cell<u64>,
    containers: Cell<u64>,
}

impl Fault {
    fn name(self) -> &'static str {
        match self {
            Self::NoRecord => "NO-RECORD",
            Self::MarkerAstray => "MARKER-ASTRAY",
            Self::NoMarker => "NO-MARKER",
            Self::Leftover => "LEFTOVER",
            Self::Catalog => "CATALOG",
            Self::Index => "INDEX",
            Self::Count => "COUNT",
            Self::Unrecorded => "UNRECORDED",
            Self::Offline => "OFFLINE",
            Self::Damaged => "DAMAGED",
            Self::Weakened => "WEAKENED",
        }
    }
}

pub fn run<'a>(task: Task<'a>, request: &'a Audit) -> Result<()> {
    let resumes = matches!(task.job.work, arcd_parmlib::request::Work::ResumeAudit(_));
    let (hsm, volumes) = (task.hsm, task.hsm.volumes());
    let (errors, warnings, mended, containers) = Default::default();
    let auditor = Auditor { task, request, errors, warnings, mended, containers };
    let (primaries, media): (Vec<_>, Vec<_>) = request
        .volumes
        .iter()
        .map(String::as_str)
        .partition(|name| volumes.primary.contains_key(*name));
    let is_known = |name: &str| {
        volumes.owned.contains_key(name)
            || hsm.media.library.find(name).is_some()
            || hsm.media.library.holds(name)
            || hsm.media.cloud(name).is_ok()
    };
    if let Some(unknown) = media.iter().find(|name| !is_known(name)) {
        return Err(
            Cause::NoVolume.because(format!("{unknown} is no volume, tape or cloud of this site"))
        );
    }
    if let (Some(primary), Some(medium)) = (primaries.first(), media.first()) {
        return Err(Cause::Unsupported.because(format!(
            "{primary} is a primary volume, and {medium} holds copies; audit each kind by itself"
        )));
    }
    let is_meant =
        |volume: &Primary| primaries.is_empty() || primaries.contains(&volume.volser.as_str());
    let mut scopes: Vec<_> = match request.selection.targets[..] {
        [] => volumes.primary.values().map(|volume| Scope::whole(volume, false)).collect(),
        _ => task.scopes(&request.selection).collect(),
    };
    scopes.retain(|scope| is_meant(&scope.volume));
    let by_names =
        (!request.selection.targets.is_empty() || !primaries.is_empty()).then_some(&scopes[..]);
    task.report().info(messages::AUDIT_STARTING, "AUDIT STARTING");
    // The media go before the names, since they may have the copies of markers that have no record.
    if by_names.is_none() && request.group.is_none() {
        auditor.strays(&media)?;
        if request.backup {
            auditor.unused_segments()?;
        }
        if media.is_empty() && request.migration && request.backup {
            auditor.catch_up();
        }
    }
    if by_names.is_none() && media.is_empty() && (request.names || !request.frames) {
        auditor.records()?;
        if request.backup {
            auditor.snapshots()?;
        }
    }
    let has_skipped = auditor.media(&media, by_names, resumes)?;
    if request.names && (by_names.is_some() || media.is_empty()) {
        scopes.iter().try_for_each(|scope| auditor.names(scope))?;
    }

    let is_of_all =
        !has_skipped && by_names.is_none() && media.is_empty() && request.group.is_none();
    if is_of_all
        && request.backup
        && auditor.fixes()
        && auditor.errors.get() + auditor.warnings.get() == 0
    {
        super::shared_data::drop_unneeded(hsm)?;
    }
    auditor.conclude(is_of_all)
}

impl Auditor<'_> {
    fn fixes(&self) -> bool {
        self.request.fix && !self.task.is_debugging()
    }

    /// Reports control data sets that are older than the media. It comes just after the search for
    /// containers that have no record, and they are current again if that has left nothing amiss.
    fn catch_up(&self) {
        let hsm = self.task.hsm;
        // A medium that does not answer has been reported by that search.
        claims::holders(hsm, true).iter().for_each(|holder| drop(claims::verify(hsm, holder)));
        let Err(behind) = ownership::check_current(hsm, &hsm.ledger) else { return };
        let is_taken_in = self.errors.get() + self.warnings.get() == 0;
        self.mendable(Fault::Unrecorded, b"MEDIA", &behind.text, || {
            if !is_taken_in {
                return Err(Cause::Damaged.because("not all that the media hold could be recorded"));
            }
            ownership::caught_up(hsm).map(|_| "they are current again".into())
        });
    }

    /// Reports a fault that `mend` can mend, and under FIX has it do so. It says what it did.
    fn mendable(
        &self,
        fault: Fault,
        subject: &[u8],
        text: &str,
        mend: impl FnOnce() -> Result<String>,
    ) {
        match self.fixes().then(mend) {
            None => self.report(fault, subject, text, None),
            Some(Ok(done)) => self.report(fault, subject, text, Some(done)),
            Some(Err(failure)) => {
                self.report(fault, subject, &format!("{text}; not mended: {failure}"), None);
            }
        }
    }

    fn report(&self, fault: Fault, subject: &[u8], text: &str, mended: Option<String>) {
        let (count, severity) = match (&mended, fault) {
            (Some(_), _) => (&self.mended, code::WARNING),
            (
                None,
                Fault::NoRecord | Fault::Index | Fault::Count | Fault::Offline | Fault::Damaged,
            ) => (&self.errors, code::FAILED),
            (None, _) => (&self.warnings, code::WARNING),
        };
        count.update(|count| count + 1);
        self.task.report().raise(severity);
        let (text, ending) = (
            printable(text.as_bytes()),
            mended.as_ref().map(|how| format!("; MENDED: {how}")).unwrap_or_default(),
        );
        let row = Row::new("finding").line(format!(
            "*ERR {} {}: {text}{ending}",
            fault.name(),
            quoted(subject)
        ));
        self.task.report().row(
            row.field("fault", fault.name())
                .field("name", subject)
                .field("text", text)
                .field("mended", mended),
        );
    }

    fn conclude(&self, is_of_all: bool) -> Result<()> {
        let (hsm, report) = (self.task.hsm, self.task.report());
        let [errors, warnings, mended, containers] =
            [&self.errors, &self.warnings, &self.mended, &self.containers].map(Cell::get);
        // An audit of a part can show errors, but not that there are none.
        if errors > 0 || (is_of_all && self.request.migration && self.request.backup) {
            // Only an audit that has read the frames can say that damage is gone.
            let earlier = hsm.ledger.get::<LastAudit>(&[])?.filter(|earlier| {
                earlier.read_frames && earlier.errors > 0 && !self.request.frames
            });
            let last = earlier.unwrap_or(LastAudit {
                ended: hsm.now(),
                errors,
                warnings,
                read_frames: self.request.frames,
            });
            hsm.ledger.update(|tx| Ok(tx.put(&[], &last)))?;
        }
        hsm.ledger.sync()?;
        functions::remove_unreferenced(hsm);
        let severity = if errors > 0 {
            Severity::Error
        } else if warnings + mended > 0 {
            Severity::Warning
        } else {
            Severity::Info
        };
        let verb = if self.request.frames { "READ" } else { "LOOKED FOR" };
        Ok(report.about(&[], severity, messages::AUDIT_ENDED, format!("AUDIT ENDING: {containers} CONTAINER(S) {verb}, {errors} ERROR(S), {warnings} WARNING(S), {mended} MENDED")))
    }
}
