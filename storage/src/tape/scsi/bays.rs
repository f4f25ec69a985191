//! Who gets which real drive.
//!
//! A task holds a drive only for one read or write, so tasks cannot deadlock over drives. Between those it
//! keeps a claim. A mount takes a minute or more, so others honour a claim for much longer than they do in
//! the simulated library.

use std::collections::BTreeMap;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use super::alerts::Calls;
use crate::tape::Urgency;

/// How long a claim may lie idle before its tape is taken out for another.
const SWAP_PATIENCE: Duration = Duration::from_secs(30);
/// How long before another task may move the same tape.
const SHARE_PATIENCE: Duration = Duration::from_secs(2);
/// How long a tape stays for the next container of the task that has just used it.
const LINGER: Duration = Duration::from_secs(1);

/// An open cartridge, or a command.
#[derive(Clone, Copy)]
pub(super) struct User {
    pub id: u64,
    pub urgency: Urgency,
    /// Whether it only flushes, and so may come between another's reads or writes.
    pub is_brief: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub user: User,
    pub thread: ThreadId,
    /// Whether its user has more to do.
    pub is_open: bool,
}

pub(super) struct Offline {
    pub why: String,
    /// When the device could not be opened, if that is all. It is then tried again.
    pub closed_at: Option<Instant>,
}

/// What is known of a drive without asking it.
pub(super) struct Bay {
    /// The serial of its cartridge, which is empty if that has none.
    pub volser: Option<String>,
    /// The cartridge for which it has been taken.
    pub busy_with: Option<String>,
    pub claim: Option<Claim>,
    pub last_used: Instant,
    pub offline: Option<Offline>,
    pub alerts: BTreeMap<String, Calls>,
    pub model: Option<String>,
    /// Whether its cartridge has been read, and is blank.
    pub has_blank: bool,
}

impl Bay {
    pub fn new() -> Self {
        Self {
            volser: None,
            busy_with: None,
            claim: None,
            last_used: Instant::now(),
            offline: None,
            alerts: BTreeMap::new(),
            model: None,
            has_blank: false,
        }
    }

    pub fn has(&self, volser: &str) -> bool {
        self.offline.is_none() && self.volser.as_deref() == Some(volser)
    }

    /// The claim of another user, if it was made by this thread or is still open.
    pub fn rival(&self, user: User) -> Option<Claim> {
        self.claim.filter(|claim| claim.user.id != user.id && (claim.is_open || claim.is_mine()))
    }
}

impl Claim {
    fn is_mine(self) -> bool {
        self.thread == std::thread::current().id()
    }
}

/// The drive in which `user` can have a cartridge now. `takes_blank` says that any blank one will do.
pub(super) fn pick(bays: &[Bay], user: User, volser: &str, takes_blank: bool) -> Option<usize> {
    let online = || bays.iter().enumerate().filter(|(_, bay)| bay.offline.is_none());
    let open = |bay: &Bay, patience| {
        bay.claim.filter(|claim| {
            claim.is_open && claim.user.id != user.id && bay.last_used.elapsed() < patience
        })
    };
    if let Some((index, bay)) =
        online().find(|(_, bay)| bay.has(volser) || bay.busy_with.as_deref() == Some(volser))
    {
        let yields =
            |claim: Claim| user.is_brief || claim.is_mine() || claim.user.urgency < user.urgency;
        return (bay.busy_with.is_none() && open(bay, SHARE_PATIENCE).is_none_or(yields))
            .then_some(index);
    }
    // A thread that writes two tapes waits for a second drive for as long as one may come free.
    let may_come_free =
        online().any(|(_, bay)| open(bay, SWAP_PATIENCE).is_some_and(|claim| !claim.is_mine()));
    let is_free = |bay: &Bay| match (open(bay, SWAP_PATIENCE), bay.claim) {
        (Some(claim), _) => {
            claim.is_mine()
                && !(may_come_free
                    && claim.user.urgency == Urgency::Write
                    && user.urgency == Urgency::Write)
        }
        (None, Some(last)) => {
            last.is_mine() || user.urgency == Urgency::Recall || bay.last_used.elapsed() >= LINGER
        }
        (None, None) => true,
    };
    let free = online().filter(|(_, bay)| bay.busy_with.is_none() && is_free(bay));
    let cost = |bay: &Bay| {
        (
            open(bay, SWAP_PATIENCE).is_some(),
            !(takes_blank && bay.has_blank && bay.has("")),
            bay.volser.is_some(),
            bay.last_used,
        )
    };
    free.min_by_key(|(_, bay)| cost(bay)).map(|(index, _)| index)
}
