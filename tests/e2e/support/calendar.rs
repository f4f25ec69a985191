//! Moves a site's clock by days and times of day, and lets its windows run.

use std::fs::{File, FileTimes};
use std::time::{Duration, SystemTime};

use super::{Site, eventually};

const DAY: i64 = 86_400;

/// Backup at 01:00, and then both kinds of space management at 03:00.
pub const WINDOWS: &str = "SETSYS AUTOBACKUPSTART(0100 0200) AUTOEXPIREBV(Y) NOINTERVALMIGRATION\n\
                           SETSYS SECONDARYSPMGMTSTART(0300 0400) PRIMARYSPMGMTSTART(0300 0400)\n";

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed()
}

/// Counts days from tomorrow, so that day 0 is later than any real file time.
#[derive(Clone, Copy)]
pub struct Calendar(i64);

impl Calendar {
    pub fn new() -> Self {
        Self((now() / DAY + 1) * DAY)
    }

    pub fn set(self, site: &Site, day: i64, hour: i64) {
        site.set_clock(self.0 + day * DAY + hour * 3600 + 60);
    }

    pub fn date(self, day: i64) -> String {
        jiff::Timestamp::from_second(self.0 + day * DAY).unwrap().to_string()[..10].into()
    }

    fn start_of(self, day: i64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs((self.0 + day * DAY).cast_unsigned())
    }

    /// Reads a file, and leaves the trace that doing so on that day would.
    pub fn read(self, site: &Site, path: &str, day: i64) -> Vec<u8> {
        let contents = site.read(path);
        File::open(site.path(path))
            .unwrap()
            .set_times(FileTimes::new().set_accessed(self.start_of(day)))
            .unwrap();
        contents
    }

    pub fn write(self, site: &Site, path: &str, contents: impl AsRef<[u8]>, day: i64) {
        site.write(path, contents);
        let times =
            FileTimes::new().set_accessed(self.start_of(day)).set_modified(self.start_of(day));
        File::open(site.path(path)).unwrap().set_times(times).unwrap();
    }

    /// Runs the [`WINDOWS`] of a day, and leaves the clock at noon.
    pub fn night(self, site: &Site, day: i64) {
        for hour in [1, 3] {
            self.set(site, day, hour);
            site.run_windows();
        }
        self.set(site, day, 12);
    }
}

impl Site {
    /// A site whose member ends in `member`, at the start of day 0.
    pub fn with_policy(arguments: &str, member: &str, sms: &str) -> (Self, Calendar) {
        let (mut site, calendar) = (Self::stopped_with(arguments), Calendar::new());
        site.append("site/parmlib/ARCCMD00", member);
        site.write("site/parmlib/sms.toml", sms);
        calendar.set(&site, 0, 0);
        site.start();
        assert!(!site.log().contains("ERROR"), "{}", site.log());
        (site, calendar)
    }

    pub fn set_clock(&self, unix_seconds: i64) {
        self.shift_seconds(unix_seconds - now());
    }

    pub fn run_windows(&self) {
        let is_busy = |state: &String| state == "RUNNING" || state == "WAITING";
        eventually("the windows have run", || {
            !self.column("window", "state", "QUERY AUTOPROGRESS").iter().any(is_busy)
        });
    }

    pub fn activity(&self) -> String {
        let files =
            walkdir::WalkDir::new(self.path("site/log")).sort_by_file_name().into_iter().flatten();
        let logs = files.filter(|file| file.file_name().to_string_lossy().starts_with("activity-"));
        logs.map(|file| std::fs::read_to_string(file.path()).unwrap()).collect()
    }
}
