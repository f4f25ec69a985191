//! Who is asking, and what they may do. The rules are in `docs/reference/rights.md`.

use arcd_parmlib::config::{Authority, Config};
use arcd_storage::container::Permissions;
use nix::unistd::{Uid as NixUid, User};
use rustix::process::{Gid, Uid, getegid, geteuid, getgroups};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use serde::{Deserialize, Serialize};

use crate::foundation::failure::{Cause, Failure, Result};

pub const READ: u32 = 4;
pub const WRITE: u32 = 2;
pub const SEARCH: u32 = 1;
pub const STICKY: u32 = 0o1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub login: String,
    /// Set if the request was made for this program, which has opened a file in a mount.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<String>,
    /// Set for an administrator. It is looked up for each request, and never stored.
    #[serde(skip)]
    pub authority: Option<Authority>,
}

pub fn denied(what: &str) -> Failure {
    Cause::Denied.because(format!("you may not {what}; ask its owner or an administrator"))
}

impl Caller {
    pub fn new(uid: u32, gid: u32, groups: Vec<u32>) -> Self {
        let user = User::from_uid(NixUid::from_raw(uid)).ok().flatten();
        let login = user.map_or_else(|| uid.to_string(), |user| user.name);
        Self { uid, gid, groups, login, program: None, authority: None }
    }

    /// The daemon's own user, who issues the commands of the member.
    pub fn daemon() -> Self {
        let caller = Self::new(geteuid().as_raw(), getegid().as_raw(), Vec::new());
        Self { authority: Some(Authority::Control), ..caller }
    }

    /// The user `uid` with the groups that they would have after logging in.
    pub fn of_user(uid: u32, gid: u32) -> Self {
        let groups = User::from_uid(NixUid::from_raw(uid)).ok().flatten().and_then(|user| {
            nix::unistd::getgrouplist(&std::ffi::CString::new(user.name).ok()?, user.gid).ok()
        });
        Self::new(uid, gid, groups.into_iter().flatten().map(nix::unistd::Gid::as_raw).collect())
    }

    #[must_use]
    pub fn authorised(self, config: &Config) -> Self {
        let granted = config.users.iter().filter(|(user, _)| self.is_called(user)).map(|(_, a)| *a);
        let authority =
            if self.is_daemon_or_root() { Some(Authority::Control) } else { granted.max() };
        Self { authority, ..self }
    }

    pub fn is_called(&self, user: &str) -> bool {
        self.login == user || user.parse() == Ok(self.uid)
    }

    fn is_daemon_or_root(&self) -> bool {
        self.uid == 0 || self.uid == geteuid().as_raw()
    }

    pub fn is_admin(&self) -> bool {
        self.authority.is_some()
    }

    pub fn in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    /// Whether the mode and ACL grant all of `wanted`, as the kernel would decide.
    pub fn may(&self, wanted: u32, file: &Permissions) -> bool {
        let grants = |bits: u32| bits & wanted == wanted;
        if self.is_admin() {
            return true;
        }
        if self.uid == file.uid {
            return grants(file.mode >> 6);
        }
        let (group_bits, other_bits) = ((file.mode >> 3) & 7, file.mode & 7);
        let Some(acl) = &file.acl else {
            return grants(if self.in_group(file.gid) { group_bits } else { other_bits });
        };
        // With an ACL, the group bits of the mode are its mask.
        let mut in_some_group = false;
        for (tag, bits, id) in acl_entries(acl) {
            match tag {
                ACL_USER if id == self.uid => return grants(bits & group_bits),
                ACL_OWNING_GROUP | ACL_GROUP
                    if self.in_group(if tag == ACL_GROUP { id } else { file.gid }) =>
                {
                    if grants(bits & group_bits) {
                        return true;
                    }
                    in_some_group = true;
                }
                _ => {}
            }
        }
        !in_some_group && grants(other_bits)
    }

    /// Whether each of these directories may be entered.
    pub fn may_pass(&self, guards: &[Permissions]) -> bool {
        guards.iter().all(|directory| self.may(SEARCH, directory))
    }

    /// Whether a file of `owner` may be removed from `directory`.
    pub fn may_unlink(&self, directory: &Permissions, owner: u32) -> bool {
        let protected = directory.mode & STICKY != 0 && ![owner, directory.uid].contains(&self.uid);
        self.is_admin() || (self.may(WRITE | SEARCH, directory) && !protected)
    }
}

// The tags of `system.posix_acl_access`, whose entries are in the order in which they are tried.
const ACL_OWNER: u16 = 0x01;
const ACL_USER: u16 = 0x02;
const ACL_OWNING_GROUP: u16 = 0x04;
const ACL_GROUP: u16 = 0x08;
const ACL_MASK: u16 = 0x10;
const ACL_OTHERS: u16 = 0x20;

fn acl_entries(acl: &[u8]) -> impl Iterator<Item = (u16, u32, u32)> {
    let entries = acl.get(4..).unwrap_or_default().as_chunks::<8>().0.iter();
    entries.map(|&[t0, t1, bits, _, id @ ..]| {
        (u16::from_le_bytes([t0, t1]), bits.into(), u32::from_le_bytes(id))
    })
}

/// Changes the mode, and the entries of the ACL that stand for it, as chmod does.
pub fn set_mode(file: &mut Permissions, mode: u32) {
    file.mode = mode;
    let entries = file
        .acl
        .as_mut()
        .and_then(|acl| acl.get_mut(4..))
        .unwrap_or_default()
        .as_chunks_mut::<8>()
        .0;
    for entry in entries {
        let shift = match u16::from_le_bytes([entry[0], entry[1]]) {
            ACL_OWNER => 6,
            ACL_MASK => 3,
            ACL_OTHERS => 0,
            _ => continue,
        };
        entry[2] = (mode >> shift & 7).to_le_bytes()[0];
    }
}

/// Whether anyone at all may enter a directory.
pub fn is_open_to_all(directory: &Permissions) -> bool {
    directory.mode & 0o111 == 0o111 && directory.acl.is_none()
}

/// Whose rights the kernel checks when a file is written.
#[derive(Clone, Copy)]
pub enum Acting<'a> {
    Daemon,
    User(&'a Caller),
}

impl<'a> Acting<'a> {
    pub fn as_caller(caller: &'a Caller) -> Result<Self> {
        if caller.is_daemon_or_root() {
            Ok(Self::Daemon)
        } else if geteuid().is_root() {
            Ok(Self::User(caller))
        } else {
            Err(Cause::Denied
                .because("arcd is not running as root, so it cannot write files as you"))
        }
    }

    /// Runs `work` on this thread with the user's ids and no privilege. It must not touch the
    /// site's own files, and must not nest.
    pub fn run<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let Self::User(user) = self else { return work() };
        let become_user = || {
            let restore = Restore { gid: getegid(), groups: getgroups()? };
            let groups: Vec<_> = user.groups.iter().map(|&gid| Gid::from_raw(gid)).collect();
            set_thread_groups(&groups)?;
            set_thread_res_gid(None, Gid::from_raw(user.gid), None)?;
            set_thread_res_uid(None, Uid::from_raw(user.uid), None).map(|()| restore)
        };
        let _restore = arcd_storage::Context::doing(become_user(), || "take on your user id")?;
        work()
    }
}

struct Restore {
    gid: Gid,
    groups: Vec<Gid>,
}

impl Drop for Restore {
    fn drop(&mut self) {
        let restored = set_thread_res_uid(None, Uid::ROOT, None)
            .and_then(|()| set_thread_res_gid(None, self.gid, None))
            .and_then(|()| set_thread_groups(&self.groups));
        if let Err(error) = restored {
            tracing::error!(%error, "cannot return to the daemon's own user id");
            std::process::abort();
        }
    }
}
