//! Turns a client's credential into a user, and keeps any one client from using up the daemon.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arcd_parmlib::messages::CLIENT_REFUSED;
use nix::unistd::{Uid, User};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Remote;
use super::tokens::{Kind, Tokens};
use crate::background::Daemon;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::rights::Caller;

const MOST_CONNECTIONS_PER_USER: usize = 4096;
const MOST_CONNECTIONS_PER_ADDRESS: usize = 256;
const MOST_REMOTE_CONNECTIONS: usize = 4096;
/// Further calls of the same user wait.
const MOST_THREADS_PER_USER: usize = 64;
const MOST_REFUSALS_PER_MINUTE: u32 = 10;
const MOST_ADDRESSES_LOGGED_PER_MINUTE: usize = 100;

/// The group of a user id that has no account: one that it shares with nobody, if that can be.
fn own_group(uid: u32) -> u32 {
    const NO_GROUP: u32 = 65_534;
    if matches!(nix::unistd::Group::from_gid(uid.into()), Ok(None)) { uid } else { NO_GROUP }
}

#[derive(Clone)]
pub enum Identity {
    Process {
        uid: u32,
        gid: u32,
        groups: Vec<u32>,
    },
    /// The user of a credential.
    Account {
        uid: u32,
        user: String,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    Unknown,
    TooMany,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Client {
    User(u32),
    Address(IpAddr),
    AnyAddress,
}

type Counts = Arc<Mutex<HashMap<Client, usize>>>;

/// A daemon as its listeners see it: behind the limits on clients that they share.
pub struct Frontend {
    pub daemon: Arc<Daemon>,
    pub admission: Admission,
}

impl Frontend {
    pub fn new(daemon: &Arc<Daemon>) -> Self {
        Self { daemon: Arc::clone(daemon), admission: Admission::default() }
    }
}

impl std::ops::Deref for Frontend {
    type Target = Arc<Daemon>;

    fn deref(&self) -> &Self::Target {
        &self.daemon
    }
}

#[derive(Default)]
pub struct Admission {
    connections: Counts,
    threads: Mutex<HashMap<u32, Arc<Semaphore>>>,
    /// When this minute began, and each address's refusals in it.
    refusals: Mutex<(Option<std::time::Instant>, HashMap<IpAddr, u32>)>,
}

/// A connection's share of the limits.
pub struct Seat(Counts, Vec<Client>);

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.0.lock();
        for client in &self.1 {
            if let Some(count @ 2..) = counts.remove(client) {
                counts.insert(*client, count - 1);
            }
        }
    }
}

impl Refusal {
    pub fn text(self) -> &'static str {
        match self {
            Self::Unknown => {
                "no valid token or client certificate was given; `arcd token` makes one"
            }
            Self::TooMany => {
                "too many requests from this address have had no valid token or client certificate"
            }
        }
    }
}

impl Identity {
    fn uid(&self) -> u32 {
        let (Self::Process { uid, .. } | Self::Account { uid, .. }) = self;
        *uid
    }

    fn caller(self, frontend: &Frontend) -> Result<Caller> {
        let caller = match self {
            Self::Process { uid, gid, groups } => Caller::new(uid, gid, groups),
            Self::Account { uid, user } => {
                let account = User::from_uid(Uid::from_raw(uid)).ok().flatten();
                Some(Caller::of_user(
                    uid,
                    account.map_or_else(|| own_group(uid), |account| account.gid.as_raw()),
                ))
                .filter(|caller| caller.is_called(&user))
                .ok_or_else(|| {
                    Cause::Denied.because("the user of this credential no longer exists")
                })?
            }
        };
        Ok(caller.authorised(&frontend.config()))
    }
}

impl Admission {
    fn seat(&self, limits: &[(Client, usize)]) -> Option<Seat> {
        let mut counts = self.connections.lock();
        limits
            .iter()
            .all(|(client, most)| counts.get(client).is_none_or(|count| count < most))
            .then(|| {
                limits.iter().for_each(|(client, _)| *counts.entry(*client).or_default() += 1);
                Seat(
                    Arc::clone(&self.connections),
                    limits.iter().map(|(client, _)| *client).collect(),
                )
            })
    }

    pub(super) fn seat_user(&self, uid: u32) -> Option<Seat> {
        self.seat(&[(Client::User(uid), MOST_CONNECTIONS_PER_USER)])
    }

    pub(super) fn seat_address(&self, address: IpAddr) -> Option<Seat> {
        self.seat(&[
            (Client::Address(address), MOST_CONNECTIONS_PER_ADDRESS),
            (Client::AnyAddress, MOST_REMOTE_CONNECTIONS),
        ])
    }

    /// Counts a refusal, and logs the first few of a minute.
    pub(super) fn refuse(&self, address: IpAddr, why: &str) -> Refusal {
        let (began, counts) = &mut *self.refusals.lock();
        if began.is_none_or(|began| began.elapsed().as_secs() >= 60) {
            *began = Some(std::time::Instant::now());
            counts.clear();
        }
        if counts.len() >= MOST_ADDRESSES_LOGGED_PER_MINUTE && !counts.contains_key(&address) {
            return Refusal::TooMany;
        }
        let count = counts.entry(address).or_default();
        *count = count.saturating_add(1);
        if *count > MOST_REFUSALS_PER_MINUTE {
            return Refusal::TooMany;
        }
        let last = if *count == MOST_REFUSALS_PER_MINUTE {
            "; its further refusals in this minute are not logged"
        } else {
            ""
        };
        tracing::warn!(
            "{CLIENT_REFUSED} {address} is refused: {}{last}",
            arcd_parmlib::quote::printable(why.as_bytes())
        );
        Refusal::Unknown
    }

    /// The user of a token, who must be `claimed` if that is given, or else of the certificate.
    /// A valid credential passes however many others from its address have failed.
    pub fn admit(
        &self,
        frontend: &Frontend,
        remote: &Remote,
        token: Option<&[u8]>,
        claimed: Option<&str>,
    ) -> Result<Identity, Refusal> {
        let (kind, secret, why) = match (token, &remote.certificate) {
            (Some(token), _) => {
                (Kind::Token, token, "its token is unknown, revoked or another user's")
            }
            (None, Some(certificate)) => {
                (Kind::Certificate, &certificate[..], "its certificate is not registered")
            }
            (None, None) => return Err(self.refuse(remote.address, "it gave no credential")),
        };
        let found = Tokens::new(&frontend.site).find(kind, secret);
        let found = found.filter(|found| {
            claimed.is_none_or(|user| {
                user.eq_ignore_ascii_case(&found.user) || user.parse() == Ok(found.uid)
            })
        });
        let found = found.ok_or_else(|| self.refuse(remote.address, why))?;
        remote.known.store(true, Relaxed);
        Ok(Identity::Account { uid: found.uid, user: found.user })
    }

    /// Runs `work` on a thread that may block, once its user has one to spare.
    pub async fn run<T: Send + 'static>(
        frontend: Arc<Frontend>,
        identity: Identity,
        work: impl FnOnce(&Arc<Daemon>, &Caller) -> T + Send + 'static,
    ) -> Result<T> {
        let new = || Arc::new(Semaphore::new(MOST_THREADS_PER_USER));
        let threads =
            Arc::clone(frontend.admission.threads.lock().entry(identity.uid()).or_insert_with(new));
        let turn = threads.acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            crate::foundation::beneath::follow();
            let outcome = work(&frontend, &identity.caller(&frontend)?);
            frontend.signals.refresh_mounts();
            Ok(outcome)
        });
        done.await
            .map_err(|error| Cause::Io.because(format!("arcd met a bug of its own: {error}")))?
    }
}
