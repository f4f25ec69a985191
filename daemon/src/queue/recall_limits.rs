//! Counts what users and programs recall through the mounts, against the limits of `[recalls]`.
//! The counts are this host's own, and begin anew when it starts.

use std::collections::{BTreeMap, HashMap, VecDeque};

use arcd_storage::clock::Moment;
use parking_lot::Mutex;

use crate::foundation::rights::Caller;
use crate::foundation::site::recalls::{ANY, Limit, Recalls};

const WINDOW_MINUTES: i64 = 60;
/// Past this many accounts, those that were idle in the window are forgotten.
const MANY_ACCOUNTS: usize = 10_000;
/// The kernel keeps so much of a program's name.
const COMMAND_BYTES: usize = 15;

/// What a running program is called.
#[derive(Clone, Default)]
pub struct Program {
    /// The name of its executable file.
    pub file: String,
    /// The kernel's name for it, which for a script is the script's.
    pub command: String,
}

impl Program {
    pub fn name(&self) -> &str {
        [&self.file, &self.command]
            .into_iter()
            .find(|name| name.starts_with(&self.command) && !name.is_empty())
            .map_or("?", |name| name)
    }

    fn is_called(&self, name: &str) -> bool {
        name == self.file
            || name.as_bytes()[..name.len().min(COMMAND_BYTES)] == *self.command.as_bytes()
    }
}

/// So many files and bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Amount {
    pub files: u64,
    pub bytes: u64,
}

pub enum Refusal {
    Listed,
    /// With the entry of `[recalls]` whose limit has been reached.
    Limited(String),
}

/// A user, or a user's program.
type Account = (u32, Option<String>);

#[derive(Default)]
pub struct RecallLimits {
    /// What each has recalled, by the minute.
    spent: Mutex<HashMap<Account, VecDeque<(i64, Amount)>>>,
    /// The minute in which each login's program last met a limit.
    limited: Mutex<BTreeMap<(String, String), i64>>,
}

fn minute(now: Moment) -> i64 {
    now.seconds().div_euclid(60)
}

fn is_recent(then: i64, now: Moment) -> bool {
    (0..WINDOW_MINUTES).contains(&(minute(now) - then))
}

/// The accounts that a recall is charged to, each with its entry's name and its limit.
fn accounts<'a>(
    rules: &'a Recalls,
    caller: &Caller,
    program: &Program,
) -> impl Iterator<Item = (Account, String, &'a Limit)> {
    let entry = |table: &'a BTreeMap<String, Limit>, is_own: &dyn Fn(&str) -> bool| {
        table.iter().find(|(name, _)| is_own(name)).or_else(|| table.get_key_value(ANY))
    };
    let user = entry(&rules.users, &|name| caller.is_called(name))
        .map(|(name, limit)| ((caller.uid, None), format!("users.{name}"), limit));
    let program = entry(&rules.programs, &|name| program.is_called(name)).map(|(name, limit)| {
        let counted = if name == ANY { program.name() } else { name };
        ((caller.uid, Some(counted.into())), format!("programs.{name}"), limit)
    });
    user.into_iter().chain(program)
}

impl RecallLimits {
    /// Charges a recall, and returns what may follow it. One file may be larger than a whole limit.
    pub fn admit(
        &self,
        rules: &Recalls,
        (caller, program): (&Caller, &Program),
        bytes: u64,
        now: Moment,
    ) -> Result<Amount, Refusal> {
        if rules.refuse.iter().any(|name| name == ANY || program.is_called(name)) {
            return Err(Refusal::Listed);
        }
        let (mut spent, mut left) =
            (self.spent.lock(), Amount { files: u64::MAX, bytes: u64::MAX });
        for (account, entry, limit) in accounts(rules, caller, program) {
            let mut own = Amount {
                files: limit.files_per_hour.unwrap_or(u64::MAX),
                bytes: limit.bytes_per_hour.as_ref().map_or(u64::MAX, |size| size.bytes),
            };
            for (_, used) in
                spent.get(&account).into_iter().flatten().filter(|(then, _)| is_recent(*then, now))
            {
                (own.files, own.bytes) =
                    (own.files.saturating_sub(used.files), own.bytes.saturating_sub(used.bytes));
            }
            if own.files == 0 || own.bytes == 0 {
                return Err(Refusal::Limited(entry));
            }
            (left.files, left.bytes) =
                (left.files.min(own.files - 1), left.bytes.min(own.bytes.saturating_sub(bytes)));
        }
        Self::add(&mut spent, rules, (caller, program), Amount { files: 1, bytes }, now);
        Ok(left)
    }

    /// Charges what is fetched ahead.
    pub fn charge(&self, rules: &Recalls, who: (&Caller, &Program), amount: Amount, now: Moment) {
        Self::add(&mut self.spent.lock(), rules, who, amount, now);
    }

    fn add(
        spent: &mut HashMap<Account, VecDeque<(i64, Amount)>>,
        rules: &Recalls,
        (caller, program): (&Caller, &Program),
        amount: Amount,
        now: Moment,
    ) {
        if spent.len() >= MANY_ACCOUNTS {
            spent
                .retain(|_, minutes| minutes.back().is_some_and(|(then, _)| is_recent(*then, now)));
        }
        for (account, ..) in accounts(rules, caller, program) {
            let minutes = spent.entry(account).or_default();
            minutes.retain(|(then, _)| is_recent(*then, now));
            match minutes.back_mut().filter(|(then, _)| *then == minute(now)) {
                Some((_, sum)) => {
                    (sum.files, sum.bytes) =
                        (sum.files + amount.files, sum.bytes.saturating_add(amount.bytes));
                }
                None => minutes.push_back((minute(now), amount)),
            }
        }
    }

    /// Notes that a program has met a limit, and returns whether that is news.
    pub fn note_limited(&self, login: &str, program: &str, now: Moment) -> bool {
        let mut limited = self.limited.lock();
        limited.retain(|_, then| is_recent(*then, now));
        limited.len() < MANY_ACCOUNTS
            && limited.insert((login.into(), program.into()), minute(now)).is_none()
    }

    /// The logins and programs that have met a limit in the last hour.
    pub fn limited(&self, now: Moment) -> Vec<(String, String)> {
        self.limited
            .lock()
            .iter()
            .filter(|(_, then)| is_recent(**then, now))
            .map(|(who, _)| who.clone())
            .collect()
    }
}
