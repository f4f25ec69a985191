//! The process that makes a call.

use arcd_parmlib::config::Authority;
use nix::sched::{CloneFlags, unshare};
use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::process::umask;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use super::Result;
use crate::foundation::rights::{Acting, Caller};
use crate::queue::recall_limits::Program;

/// SIGHUP, SIGINT, SIGQUIT, SIGKILL and SIGTERM. Few programs expect `open` to fail for any other.
const ENDING_SIGNALS: u64 = 1 << 0 | 1 << 1 | 1 << 2 | 1 << 8 | 1 << 14;
/// Set in the number of a call that an earlier daemon had read.
const RESENT: u64 = 1 << 63;

#[derive(Clone)]
pub(super) struct Process {
    pub caller: Caller,
    pub thread: u32,
    /// The number of the call, which stays the same if it is sent again.
    pub call: u64,
    /// Whether an earlier daemon may have done it.
    pub is_resent: bool,
    /// Whether the kernel has checked its rights already.
    pub is_checked: bool,
    /// Whether it is on a thread that must not wait for a recall.
    pub is_hurried: bool,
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
        Self::checked(request).unchecked()
    }

    /// One whose call the kernel has allowed.
    pub fn checked(request: &fuser::Request) -> Self {
        let (uid, gid) =
            (request.uid().unwrap_or(u32::MAX - 1), request.gid().unwrap_or(u32::MAX - 1));
        let (groups, login, program) = Default::default();
        let (caller, number) = (
            Caller { uid, gid, groups, login, program, authority: Some(Authority::User) },
            request.unique().0,
        );
        Self {
            caller,
            thread: request.pid(),
            call: number & !RESENT,
            is_resent: number & RESENT != 0,
            is_checked: true,
            is_hurried: false,
        }
    }

    /// The same process, with no more rights than its ids give.
    pub fn unchecked(mut self) -> Self {
        if self.is_checked && self.caller.uid != 0 {
            let status = status(self.thread);
            self.caller.groups =
                field(&status, "Groups").split(' ').filter_map(|gid| gid.parse().ok()).collect();
            self.caller.authority = None;
        }
        Self { is_checked: false, ..self }
    }

    /// The daemon itself, as a program.
    pub fn own() -> Self {
        Self {
            caller: Caller::daemon(),
            thread: std::process::id(),
            call: 0,
            is_resent: false,
            is_checked: false,
            is_hurried: false,
        }
    }

    /// The caller with a login name, for requests and ACS routines.
    pub fn named(&self) -> Caller {
        let Caller { uid, gid, groups, authority, .. } = self.clone().unchecked().caller;
        Caller { authority, ..Caller::new(uid, gid, groups) }
    }

    pub fn program(&self) -> Program {
        let leader = field(&status(self.thread), "Tgid").parse().unwrap_or(self.thread);
        let path = std::fs::read_link(format!("/proc/{leader}/exe")).unwrap_or_default();
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        Program {
            file: file.trim_end_matches(" (deleted)").into(),
            command: field(&status(leader), "Name").into(),
        }
    }

    /// Makes system calls with its rights.
    pub fn act<T, E: Into<super::Fault>>(
        &self,
        work: impl FnOnce() -> std::result::Result<T, E>,
    ) -> Result<T> {
        let acting =
            if self.is_checked { Acting::Daemon } else { Acting::as_caller(&self.caller)? };
        acting.run(|| Ok(work()))?.map_err(Into::into)
    }

    /// Makes a file that belongs to it. A default ACL outranks its umask, so the kernel has to apply that.
    pub fn create<T>(&self, mask: u32, work: impl FnOnce() -> rustix::io::Result<T>) -> Result<T> {
        unshare(CloneFlags::CLONE_FS).map_err(|_| Errno::IO)?;
        let acting = if self.is_checked && (self.caller.uid, self.caller.gid) != (0, 0) {
            Acting::User(&self.caller)
        } else {
            Acting::as_caller(&self.caller)?
        };
        let as_owner = || {
            // It may have been allowed for its groups or its capabilities, which this thread lacks.
            if self.is_checked && self.caller.uid != 0 {
                let mut sets = capabilities(None)?;
                sets.effective = sets.permitted
                    & (CapabilitySet::DAC_OVERRIDE | CapabilitySet::FSETID | CapabilitySet::MKNOD);
                set_capabilities(None, sets)?;
            }
            work()
        };
        let own = umask(Mode::from_raw_mode(mask));
        let created = acting.run(|| Ok(as_owner()));
        umask(own);
        Ok(created??)
    }

    /// Whether it has been told to end. fuser does not pass on the kernel's interrupts.
    pub fn is_interrupted(&self) -> bool {
        let status = status(self.thread);
        let set = |name| u64::from_str_radix(field(&status, name), 16).unwrap_or(0);
        (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") & ENDING_SIGNALS != 0
    }
}
