//! The process that makes a call.

use arcd_parmlib::config::Authority;
use nix::sched::{CloneFlags, unshare};
use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::process::umask;

use super::Result;
use crate::foundation::rights::{Acting, Caller};

/// SIGHUP, SIGINT, SIGQUIT, SIGKILL and SIGTERM. Few programs expect `open` to fail for any other.
const ENDING_SIGNALS: u64 = 1 << 0 | 1 << 1 | 1 << 2 | 1 << 8 | 1 << 14;

pub(super) struct Process {
    pub caller: Caller,
    thread: u32,
}

fn status(thread: u32) -> String {
    // The kernel cuts a program's name short, even in the middle of a character.
    String::from_utf8_lossy(&std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default())
        .into()
}

fn field<'s>(status: &'s str, name: &str) -> &'s str {
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
        .unwrap_or_default()
        .trim()
}

impl Process {
    /// Neither AUTH nor being the daemon's user gives rights here: a program has those that it would have on the volume.
    pub fn of(request: &fuser::Request) -> Self {
        let (uid, gid, thread) = (
            request.uid().unwrap_or(u32::MAX - 1),
            request.gid().unwrap_or(u32::MAX - 1),
            request.pid(),
        );
        let is_privileged = uid == 0;
        let groups = if is_privileged {
            Vec::new()
        } else {
            field(&status(thread), "Groups").split(' ').filter_map(|gid| gid.parse().ok()).collect()
        };
        Self {
            caller: Caller {
                uid,
                gid,
                groups,
                login: String::new(),
                authority: is_privileged.then_some(Authority::User),
            },
            thread,
        }
    }

    /// The daemon itself, as a program.
    pub fn own() -> Self {
        Self { caller: Caller::daemon(), thread: std::process::id() }
    }

    /// The caller with a login name, for requests and ACS routines.
    pub fn named(&self) -> Caller {
        let Caller { uid, gid, authority, .. } = self.caller;
        Caller { authority, ..Caller::new(uid, gid, self.caller.groups.clone()) }
    }

    /// Makes system calls with its ids.
    pub fn act<T, E: Into<super::Fault>>(
        &self,
        work: impl FnOnce() -> std::result::Result<T, E>,
    ) -> Result<T> {
        Acting::as_caller(&self.caller)?.run(|| Ok(work()))?.map_err(Into::into)
    }

    /// The same under its umask, which a default ACL outranks, so the kernel has to apply it.
    pub fn create<T>(&self, mask: u32, work: impl FnOnce() -> rustix::io::Result<T>) -> Result<T> {
        unshare(CloneFlags::CLONE_FS).map_err(|_| Errno::IO)?;
        let own = umask(Mode::from_raw_mode(mask));
        let created = self.act(work);
        umask(own);
        created
    }

    /// Whether it has been told to end. fuser does not pass on the kernel's interrupts.
    pub fn is_interrupted(&self) -> bool {
        let status = status(self.thread);
        let set = |name| u64::from_str_radix(field(&status, name), 16).unwrap_or(0);
        (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") & ENDING_SIGNALS != 0
    }
}
