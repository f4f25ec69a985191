//! The activity log: an ARC0734I line for each data set that volume-level work acts on, in a file
//! for each day.

use std::fs::File;
use std::io::Write;

use arcd_parmlib::messages::{self, ACTION};
use arcd_parmlib::quote;
use arcd_parmlib::settings::ActivityLevel;
use arcd_proto::v1::Severity;
use jiff::civil::Date;
use parking_lot::Mutex;

use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::foundation::site::Size;
use crate::queue::job::Task;

#[derive(Default)]
pub struct ActivityLog(Mutex<Option<(Date, File)>>);

#[derive(Clone, Copy, Default)]
pub struct Activity<'a> {
    pub action: &'a str,
    /// The level that it went to.
    pub to: Option<&'a str>,
    pub bytes: u64,
    pub age_days: u32,
    /// The return code and the reason.
    pub codes: (u16, u16),
}

impl Task<'_> {
    /// Logs an action, if this is volume-level work. Unless `mention` is quiet, the caller sees it too.
    pub fn log(self, name: &Name, mention: Mention, activity: Activity<'_>) {
        if !self.job.is_volume_level() {
            return;
        }
        let (hsm, Activity { action, to, bytes, age_days, codes: (rc, reason) }) =
            (self.hsm, activity);
        let (settings, label) = (&hsm.config().settings, hsm.label(name));
        let text = format!(
            "ACTION={action} FRVOL={} TOVOL={} TRACKS={:8} RC={rc:4}, REASON={reason:4}, AGE={age_days:4}, DSN={}{}",
            name.volser,
            to.unwrap_or("***"),
            bytes.div_ceil(Size::TRACK_BYTES),
            quote::quoted(&label),
            if settings.debug() { " (DEBUG)" } else { "" },
        );
        let logged = rc > 0
            || match settings.activity_level() {
                ActivityLevel::Full => true,
                ActivityLevel::Reduced => to.is_none(),
                ActivityLevel::ExceptionOnly => false,
            };
        if logged {
            let (now, mut open) = (hsm.local(hsm.now()), hsm.activity.0.lock());
            if open.as_ref().is_none_or(|(date, _)| *date != now.date()) {
                let path = hsm.site.home().join(format!("log/activity-{}.log", now.date()));
                *open = crate::foundation::logs::open_private(&path)
                    .ok()
                    .map(|file| (now.date(), file));
            }
            let line = format!("{} {ACTION} {text}\n", now.strftime("%H:%M:%S"));
            if open.as_mut().is_none_or(|(_, file)| file.write_all(line.as_bytes()).is_err())
                || settings.monitors_volumes()
            {
                tracing::info!("{ACTION} {text}");
            }
        }
        if mention > Mention::Quiet {
            self.report().about(&label, Severity::Info, messages::ACTION, text);
        }
    }

    /// Under SETSYS DEBUG, volume-level work only logs what it would do. Returns whether that is so.
    pub fn only_logs(self, name: &Name, activity: Activity<'_>) -> bool {
        let debugging = self.is_debugging();
        if debugging {
            self.log(name, Mention::Listed, activity);
            self.report().count_skipped();
        }
        debugging
    }

    pub fn is_debugging(self) -> bool {
        self.job.is_volume_level() && self.hsm.config().settings.debug()
    }
}
