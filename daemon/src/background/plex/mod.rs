//! Several hosts on one PostgreSQL: what each does to keep in step with the others.

pub(crate) mod entry;
mod lost;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use arcd_parmlib::messages::{PLEX_TROUBLE, ROLE_GIVEN_BACK, ROLE_TAKEN};
use arcd_storage::cds::postgres::{BEAT, Membership, Peer, Standing};

use crate::archive::hosts::{News, Role, refresh};
use crate::background::Daemon;
use crate::foundation::failure::Result;
use crate::queue::shared_requests;

const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Plex {
    /// Set when this run is cut off, and the next can begin.
    pub rejoins: AtomicBool,
    /// Set by STOP PROMOTE.
    pub gives_up_roles: AtomicBool,
    stopping: AtomicBool,
}

impl Plex {
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// Keeps in step until it is stopped, or this run is cut off and the next can begin.
    pub fn run(&self, daemon: &Arc<Daemon>) {
        let Some(member) = daemon.membership() else { return };
        let (mut selector, mut last_second) =
            (shared_requests::Selector::default(), None::<Instant>);
        std::thread::scope(|threads| {
            // This may have to read large files, and the others wait for this host's news.
            threads.spawn(|| self.repeat(member, || lost::wind_up_all(daemon, member)));
            self.repeat(member, || {
                let is_second = last_second.is_none_or(|then| then.elapsed() >= SECOND);
                last_second = if is_second { Some(Instant::now()) } else { last_second };
                Self::step(daemon, member, is_second)?;
                selector.step(daemon, member)
            });
        });
        if let (Err(fault), false) = (member.check(), self.stopping.load(SeqCst)) {
            tracing::error!(
                "{PLEX_TROUBLE} {fault}; this host does nothing until it can join again"
            );
            self.sit_out(daemon);
        }
    }

    /// Takes a step at each beat, until this run is stopped or cut off.
    fn repeat(&self, member: &Membership, mut step: impl FnMut() -> Result<()>) {
        let mut last_failure = None;
        while !self.stopping.load(SeqCst) && member.check().is_ok() {
            let failure = step().err().map(|failure| failure.text);
            if let Some(why) = failure.as_ref().filter(|_| failure != last_failure) {
                tracing::warn!("this host is out of step with the plex: {why}");
            }
            last_failure = failure;
            std::thread::sleep(BEAT);
        }
    }

    fn sit_out(&self, daemon: &Arc<Daemon>) {
        daemon.queue.stop(daemon);
        while !self.stopping.load(SeqCst) {
            if entry::connect(&daemon.site, arcd_storage::Id::generate(), &daemon.disk).is_ok() {
                self.rejoins.store(true, SeqCst);
                return daemon.stop.notify_one();
            }
            std::thread::sleep(SECOND / 2);
        }
    }

    fn step(daemon: &Daemon, member: &Membership, is_second: bool) -> Result<()> {
        let (peers, mut news) = (member.peers(), daemon.hosts.news.lock().clone());
        if let Some(_landed) =
            daemon.media.landing.try_write_for(if is_second { BEAT } else { Duration::ZERO })
        {
            daemon.media.library.yield_idle();
            news.landings += u64::from(is_second);
        }
        if is_second {
            take_roles(daemon, member, &peers, &mut news.roles)?;
            // Other hosts fill them too. One that is offline is reported when it is used.
            daemon.volumes().owned.values().for_each(|volume| drop(volume.measure()));
        }
        let news =
            News { roles: news.roles, landings: news.landings, ..shared_requests::news(daemon) };
        member.tell(serde_json::to_string(&news).unwrap_or_default());
        *daemon.hosts.news.lock() = news;
        refresh(daemon)
    }
}

/// The roles are the primary host's. Another that may be promoted has them while that host is lost.
fn take_roles(
    daemon: &Daemon,
    member: &Membership,
    peers: &[Peer],
    held: &mut Vec<Role>,
) -> Result<()> {
    let Some(primary) = daemon.site.description.plex.as_ref().map(|plex| &plex.primary) else {
        return Ok(());
    };
    let is_vacant =
        !peers.iter().any(|peer| peer.host == primary.as_str() && peer.standing != Standing::Lost);
    for (role, promotes) in
        [Role::Primary, Role::Ssm].into_iter().zip(daemon.config().settings.promotes())
    {
        match (daemon.host == *primary || (is_vacant && promotes), held.contains(&role)) {
            (true, false) if member.try_lock(&role.key(), true)? => {
                held.push(role);
                held.sort_by_key(|role| *role as u8);
                tracing::info!(
                    "{ROLE_TAKEN} HOST={} HAS TAKEN THE {} ROLE",
                    daemon.host,
                    role.name()
                );
            }
            (false, true) => {
                held.retain(|own| *own != role);
                member.unlock(role.key());
                tracing::info!(
                    "{ROLE_GIVEN_BACK} HOST={} HAS GIVEN BACK THE {} ROLE",
                    daemon.host,
                    role.name()
                );
            }
            _ => {}
        }
    }
    Ok(())
}
